"""The accuracy contract for pools of independent risks."""

import numpy as np
import pandas as pd
import pytest
import reference as ref
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import xalloc


def fixed(amount, p, **options):
    return xalloc.pool(amount=amount, frequency=xalloc.Bernoulli(p), **options)


def fixed_logs(amount, p):
    return [ref.log(ref.fixed_sum(*row)) for row in zip(amount, p, strict=True)]


def test_table_2():
    pool = fixed(**ref.TABLE_2)
    ref.assert_contract(
        pool, *ref.rational([ref.fixed_sum(*row) for row in zip(*ref.TABLE_2.values(), strict=True)])
    )
    expected = [0.0464944649, 0, 5.3634686347, 0.1859778598, 0.2324723247, 4.1715867159]
    assert_allclose(pool.alloc.conditional_mean(at=10), expected, atol=1e-10)
    assert (pool.alloc.total().sel(k=[2, 31]) == 0).all()
    assert (pool.alloc.expected_allocation().sel(k=[2, 31]) == 0).all()


def test_table_4_where_the_paper_breaks_down():
    severity = [
        [0, 0.1, 0.2, 0.4, 0.3],
        [0, 0.15, 0.25, 0.3, 0.3],
        [0, 0.1, 0.2, 0.3, 0.4],
        [0, 0.15, 0.25, 0.3, 0.3],
    ]
    pool = xalloc.pool(severity, xalloc.Poisson([0.08, 0.08, 0.1, 0.1]))
    at = [10, 43, 63, 500]
    expected = [
        [2.2827990190, 2.0909385722, 3.0125891936, 2.6136732152],
        [9.3368344043, 8.8436735560, 13.7649000946, 11.0545919450],
        [13.6366926368, 12.9371515447, 20.2547163877, 16.1714394309],
        [105.8918330342, 102.1300336044, 164.3155913559, 127.6625420055],
    ]
    assert_allclose(pool.alloc.conditional_mean(at=at).T, expected, rtol=1e-9)
    assert_allclose(pool.alloc.conditional_mean(size=501).sel(k=at).T, expected, rtol=1e-9)
    assert_allclose(
        pool.alloc.total(at=at), [1.019061e-03, 4.555073e-17, 7.502594e-27, 1.159906e-316], rtol=1e-6
    )


def test_75_members():
    rng = np.random.default_rng(0)
    amount, p = [*ref.TABLE_2["amount"], *rng.integers(1, 11, 69)], [*ref.TABLE_2["p"], *rng.random(69)]
    ref.assert_contract(fixed(amount, p), *ref.independent(fixed_logs(amount, p), sum(amount) + 3))


def poisson_shares(rate, severity, size, rows):
    weights = rate[:, None] * severity * np.arange(severity.shape[1])
    law = ref.log_panjer(weights.sum(axis=0), rate @ severity[:, 1:].sum(axis=1), size)
    with np.errstate(invalid="ignore"):
        return law, np.exp([ref.log_convolve(law, ref.log(weights[i]), size) - law for i in rows])


def test_section_3_1_at_all_totals():
    rate, severity = ref.section_3_1()
    rows = [0, 1, int(rate.argmax()), int(rate.argmin()), 9999]
    ref.assert_contract(
        xalloc.pool(severity, xalloc.Poisson(rate)), *poisson_shares(rate, severity, 8192, rows), rows
    )


def test_2000_fixed_sums_to_both_ends():
    rng = np.random.default_rng(1)
    amount, p = rng.integers(1, 11, 2000), rng.random(2000)
    p[:6] = 0, 0.5, 1, 1e-12, 1 - 1e-12, 0.5
    rows = [0, 1, 2, 3, 4, 1999]
    size = amount.sum() + 2
    ref.assert_contract(fixed(amount, p), *ref.independent(fixed_logs(amount, p), size, rows), rows)


@pytest.mark.parametrize("seed", range(4))
def test_life_pool_with_a_few_odd_sums(seed):
    rng = np.random.default_rng(seed)
    amount = [*(10 * rng.choice([1, 2, 5], 14)), *rng.choice([3, 7, 11, 23], 3)]
    p = 10 ** rng.uniform(-9, -1, 17)
    ref.assert_contract(
        fixed(amount, p), *ref.rational([ref.fixed_sum(*row) for row in zip(amount, p, strict=True)])
    )


@pytest.mark.parametrize(("size", "odd"), [(3000, [7, 13, 101]), (3000, []), (9000, [1])])
def test_large_life_pool(size, odd):
    rng = np.random.default_rng(size)
    amount = [*odd, *(10 * rng.integers(1, 30, 1500))]
    p, rows = 10 ** rng.uniform(-3.5, -1.5, len(amount)), [0, 1, 2, 3, 700]
    ref.assert_contract(fixed(amount, p), *ref.independent(fixed_logs(amount, p), size, rows), rows)


@pytest.mark.parametrize("seed", range(8))
def test_random_pmfs_with_gaps(seed):
    rng = np.random.default_rng(seed)
    pmf = 10 ** rng.uniform(-(3, 30, 150, 300)[seed % 4], 0, (7, 14)) * (rng.random((7, 14)) < 0.3)
    pmf[np.arange(7), rng.integers(0, 14, 7)] = 1
    pmf /= pmf.sum(axis=1, keepdims=True)
    ref.assert_contract(xr.DataArray(pmf, dims=("risk", "k")), *ref.rational(pmf))


def test_troughs_deeper_than_a_float():
    amount, p = [1] * 99 + [100] * 40, [1e-7] * 99 + [0.3] * 40
    ref.assert_contract(fixed(amount, p), *ref.independent(fixed_logs(amount, p), 4100, [0, 120]), [0, 120])


@pytest.mark.parametrize("rate", [1e-5, 1.0, 3000.0])
def test_poisson_with_subnormal_probabilities_and_gaps(rate):
    severity = np.zeros((2, 900))
    severity[0] = stats.norm.pdf(np.arange(900), 400, 10)
    severity[1, [350, 899]] = 1, 1e-200
    severity /= severity.sum(axis=1, keepdims=True)
    rates = np.array([rate, 0.5])
    logs = ref.log(severity) + ref.log(rates)[:, None] + ref.log(np.arange(900))
    law = np.full(2500, -np.inf)
    law[0] = -rates.sum()
    for k in range(1, 2500):
        law[k] = ref.log_sum(ref.log_sum(logs)[1 : k + 1] + law[k - 1 :: -1][:899]) - np.log(k)
    with np.errstate(invalid="ignore"):
        shares = np.exp([ref.log_convolve(law, row, 2500) - law for row in logs])
    ref.assert_contract(xalloc.pool(severity, xalloc.Poisson(rates)), law, shares)


def test_inputs_that_have_tripped_other_software():
    pair = xalloc.pool([[0.1, 0.2, 0.3, 0.4], [0.4, 0.3, 0.2, 0.1]])
    assert_allclose(pair.alloc.total(size=4), [0.04, 0.11, 0.2, 0.3])
    assert np.array_equal(fixed(1, np.ones(100)).alloc.total(size=102), np.eye(102)[100])
    many = xalloc.pool([0, 1], xalloc.Poisson([5000])).alloc.total(log=True)
    assert_allclose(many, stats.poisson.logpmf(many["k"], 5000), atol=1e-9, rtol=0)


def test_default_grid_leaves_out_under_1e_12():
    for pool, sf in (
        (xalloc.pool([0, 1], xalloc.Poisson([20, 30])), stats.poisson(50).sf),
        (fixed(1, np.full(5000, 0.01)), stats.binom(5000, 0.01).sf),
        (xalloc.pool([0, 1], xalloc.NegativeBinomial(n=[0.1], p=0.01)), stats.nbinom(0.1, 0.01).sf),
    ):
        size = pool.alloc.total().size
        assert 1e-17 < sf(size - 1) < 1e-12
        assert pool.alloc.conditional_mean().sizes["k"] == size


def test_forms_of_a_pool_agree():
    curves = xr.DataArray([[0.1, 0.5, 0.4], [0, 0.2, 0.8]], {"area": ["A", "B"], "k": [0, 50, 100]})
    labels, rate = ["B", "A", "B"], np.array([0.5, 1.0, 2.0])
    own = curves.sel(area=labels).values
    law, shares = poisson_shares(rate * [1, 3, 2], own, 60, range(3))
    ref.assert_contract(
        xalloc.pool(curves, xalloc.Poisson(rate), curve=labels, members=[1, 3, 2]), law, shares
    )
    ref.assert_contract(xalloc.pool(own, xalloc.Poisson(rate * [1, 3, 2]), step=50), law, shares)


def test_members_are_repeated_rows():
    pmf, members = np.array([[0.5, 0, 0.5], [0.2, 0.7, 0.1], [0, 1, 0]]), [4, 3, 0]
    law, shares = ref.rational(np.repeat(pmf, members, axis=0))
    ref.assert_contract(
        xalloc.pool(pmf, members=members), law, np.array([shares[0] * 4, shares[4] * 3, 0 * shares[0]])
    )
    many = fixed([1, 1], 0.25, members=[300_000, 100_000])
    assert_allclose(many.alloc.conditional_mean(at=101_000), [75_750, 25_250], rtol=1e-10)
    assert_allclose(many.alloc.total(at=101_000), stats.binom.pmf(101_000, 400_000, 0.25), rtol=1e-9)


def test_at_by_and_size_choose_from_one_table():
    rate, severity = ref.section_3_1(300)
    pool = xalloc.pool(severity, xalloc.Poisson(rate), step=0.1).assign_coords(
        zone=("risk", list("bca") * 100)
    )
    table = poisson_shares(rate, severity, 400, range(300))[1] * 0.1
    assert_allclose(pool.alloc.conditional_mean(at=0.3), table[:, 3], rtol=1e-10)
    assert_allclose(pool.alloc.conditional_mean(at=[30, 1.2, 30]), table[:, [300, 12, 300]], rtol=1e-10)
    assert_allclose(
        pool.alloc.conditional_mean(at=12.34), 0.6 * table[:, 123] + 0.4 * table[:, 124], rtol=1e-10
    )
    assert_allclose(pool.alloc.conditional_mean(at=slice(9.95, 20)), table[:, 100:201], rtol=1e-10)
    grouped = pool.alloc.conditional_mean(size=400, by="zone")
    assert grouped["zone"].values.tolist() == ["a", "b", "c"]
    assert_allclose(grouped.sel(zone="b"), table[::3].sum(axis=0), rtol=1e-10)
    assert pool.alloc.conditional_mean(at=5)["zone"].dims == ("risk",)
    assert pool.alloc.total(size=5)["k"].values.tolist() == [0, 0.1, 0.2, 0.3, 0.4]


def test_between_possible_and_impossible_totals():
    pool = fixed(**ref.TABLE_2)
    assert pool.alloc.conditional_mean(at=[2, 1e9]).isnull().all()
    with pytest.warns(xalloc.AccuracyWarning, match="cannot occur"):
        assert pool.alloc.conditional_mean(at=1.5).isnull().all()


def test_batches_broadcast():
    rate = xr.DataArray([[1, 3], [2, 2]], {"year": [2025, 2026], "risk": ["a", "b"]})
    severity = xr.DataArray([[0, 1, 0], [0, 0, 1]], dims=("scenario", "k"))
    pool = xalloc.pool(severity, xalloc.Poisson(rate))
    shares = pool.alloc.conditional_mean(at=8).transpose("scenario", "year", "risk")
    assert_allclose(shares, [[[2, 6], [4, 4]]] * 2)
    losses = xr.DataArray([4, 8], {"year": [2026, 2025]})
    assert_allclose(pool.isel(scenario=0).alloc.conditional_mean(at=losses), [[2, 6], [2, 2]])
    assert_allclose(
        pool.sel(risk="a", year=2026).isel(scenario=0).alloc.total(size=3), stats.poisson.pmf(range(3), 2)
    )


def test_series_line_up_by_label():
    pool = xalloc.pool(
        amount=pd.Series({"a": 1, "b": 2}), frequency=xalloc.Poisson(pd.Series({"b": 3.0, "a": 5.0}))
    )
    assert pool.alloc.mean().to_series().to_dict() == {"a": 5, "b": 6}


def test_mass_beyond_the_grid_limits_the_totals():
    short, long = (
        xalloc.discretize(stats.lomax(1.5, scale=[5, 10]), 1, size, "unbiased") for size in (50, 400)
    )
    pool = xalloc.pool(short, xalloc.Poisson(2))
    assert pool.alloc.total().size == 50
    expected = xalloc.pool(long, xalloc.Poisson(2)).alloc.conditional_mean(size=50)
    assert_allclose(pool.alloc.conditional_mean(), expected, rtol=1e-10)
    with pytest.raises(ValueError, match=r"longer severity grid.*size=61"):
        pool.alloc.conditional_mean(at=60)


def test_motor_pool(data):
    policies = pd.read_csv(data / "car_policies.csv")
    by_age = policies.groupby("agecat")
    rate = policies["exposure"] * by_age["numclaims"].transform("sum") / by_age["exposure"].transform("sum")
    single = policies[policies["numclaims"] == 1]
    curves = xalloc.empirical(single["claimcst0"], 100, by=single["area"])
    pool = xalloc.pool(curves, xalloc.Poisson(rate), curve=policies["area"])
    at = [5_000_000, 9_314_600, 13_000_000]
    assert_allclose(pool.alloc.total(at=at), [2.881205e-96, 8.187930e-05, 3.930418e-29], rtol=1e-6)
    assert_allclose(
        pool.alloc.conditional_mean(at=at)[0], [52.61759081, 99.64782169, 132.68819910], rtol=1e-9
    )
    expected = [
        [1_158_045.3099, 2_073_085.6628, 3_098_688.7955],
        [310_851.6487, 751_585.0537, 1_349_977.3584],
    ]
    assert_allclose(pool.alloc.conditional_mean(at=at, by="area").sel(area=["A", "F"]), expected, rtol=1e-9)
    assert_allclose(pool.alloc.value_at_risk(0.995).sum(), 10_365_700, rtol=1e-11)
    capital = pool.alloc.tvar(0.995, by="area")
    assert_allclose(
        [capital.sum(), *capital.sel(area=["A", "F"])],
        [10_461_362.50, 2_357_921.01, 919_868.45],
        atol=0.006,
        rtol=0,
    )
