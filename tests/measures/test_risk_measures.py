"""Risk measures and capital allocation."""

import numpy as np
import pytest
import reference as ref
import xarray as xr
from numpy.testing import assert_allclose
from reference import Outcomes
from scipy import special, stats

import xalloc

THRESHOLDS = np.arange(10, 101, 10)
SEVERITY = [[0, 0.7, 0.2, 0.1], [0, 0.3, 0.5, 0.2], [0, 0.3, 0.5, 0.2]]


def test_every_measure_against_enumeration():
    pmfs = [[0.2, 0.5, 0, 0.3], [0.6, 0.1, 0.3], [0.1, 0, 0, 0, 0.9]]
    lines = [Outcomes.single(pmf, n, 3) for n, pmf in enumerate(pmfs)]
    exact = (
        lines[0].repeated(stats.poisson.pmf(range(25), 0.7))
        + lines[1].repeated(stats.nbinom.pmf(range(30), 2, 0.8))
        + lines[2]
    )
    pools = [
        xalloc.pool(pmfs[0], xalloc.Poisson(0.7)),
        xalloc.pool(pmfs[1], xalloc.NegativeBinomial(n=2, p=0.8)),
        xalloc.pool(pmfs[2]),
    ]
    pool = xalloc.concat(pools)
    ref.assert_measures(pool, exact)
    ref.assert_measures(pool.chunk(risk=2), exact)
    grouped, member = pool.assign_coords(g=("risk", ["x", "y", "x"])).alloc, np.array([[1, 0, 1], [0, 1, 0]])
    assert_allclose(grouped.tvar(0.9, by="g"), member @ exact.tvar(0.9))
    assert_allclose(grouped.tail_covariance(5, by="g"), member @ exact.covariance(exact.total > 5) @ member.T)
    assert_allclose(
        grouped.conditional_variance(at=7, by="g"),
        np.diag(member @ exact.covariance(exact.total == 7) @ member.T),
    )


def test_table_2_capital():
    pool = xalloc.pool(amount=ref.TABLE_2["amount"], frequency=xalloc.Bernoulli(ref.TABLE_2["p"]))
    assert_allclose(pool.alloc.value_at_risk([0, 0.95, 1]).sum("risk"), [0, 21, 33])
    assert_allclose(pool.alloc.tvar(0.95), [0.8914, 0.936, 9.9475, 0.348, 1.185, 9.9325], atol=5e-5)
    assert_allclose(pool.alloc.tvar([0, 1]).T, [np.multiply(*ref.TABLE_2.values()), ref.TABLE_2["amount"]])
    assert_allclose(
        pool.alloc.band([-np.inf, 5, 20], [5, 20, np.inf]).sum("band"), np.multiply(*ref.TABLE_2.values())
    )
    assert pool.alloc.cte(33).isnull().all()


def test_atoms_at_the_quantile():
    assert_allclose(xr.DataArray(np.full(5, 0.2), dims="k").alloc.tvar(0.75), 3.8)
    uniform = xr.DataArray(np.full(10, 0.1), dims="k")
    assert_allclose(uniform.alloc.value_at_risk(np.arange(1, 10) / 10), np.arange(9))
    assert_allclose(uniform.alloc.tvar(0.9), 9)


def test_faroughi_tables_1_and_4():
    claim = xalloc.Poisson(5).zero_truncated().pmf(np.arange(60))
    tables = {
        xalloc.GeneralizedPoisson(5, 0.5): (
            [0.945, 0.836, 0.694, 0.548, 0.417, 0.308, 0.223, 0.159, 0.111, 0.078],
            [52.91, 57.73, 64.30, 72.00, 80.39, 89.25, 98.41, 107.79, 117.32, 126.95],
        ),
        xalloc.Poisson(10): (
            [0.997, 0.971, 0.878, 0.698, 0.470, 0.266, 0.127, 0.051, 0.018, 0.005],
            [50.46, 51.36, 54.00, 58.70, 65.08, 72.60, 80.87, 89.61, 98.68, 107.96],
        ),
    }
    for count, (above, cte) in tables.items():
        pool = xalloc.pool(claim, count)
        for method in ("auto", "recursion"):
            assert_allclose(
                1 - pool.alloc.total(size=101, method=method).cumsum()[THRESHOLDS], above, atol=1e-3
            )
        assert_allclose(pool.alloc.cte(THRESHOLDS)[0], cte, atol=0.0101, rtol=0)
    assert_allclose(
        xr.DataArray(claim, dims="k").alloc.aggregate(next(iter(tables))).alloc.cte(100),
        126.949588,
        atol=1e-6,
        rtol=0,
    )


@pytest.mark.parametrize(
    ("count", "alpha", "cte", "beta", "law"),
    [
        (
            xalloc.GeneralizedPoisson([5, 7.5, 7.5], [0.5, 0.5, 0.625]),
            [
                [174, 174, 174, 173, 171, 168, 163, 158, 152, 146],
                [354, 354, 354, 353, 352, 348, 344, 338, 330, 322],
            ],
            [80.50, 80.57, 81.13, 82.92, 86.45, 91.66, 98.20, 105.72, 113.93, 122.63],
            [
                [272, 245, 230, 218, 208, 199, 190, 182, 173, 165],
                [382, 390, 391, 388, 385, 380, 374, 366, 358, 349],
            ],
            [9.8e-6, 2.9e-4, 1.9e-3, 5.7e-3, 1.0e-2, 1.4e-2, 1.5e-2, 1.4e-2, 1.2e-2, 8.85e-3],
        ),
        (
            xalloc.Poisson([10, 15, 20]),
            [
                [174, 174, 174, 174, 174, 173, 172, 170, 168, 166],
                [354, 354, 354, 354, 354, 354, 355, 356, 357, 357],
            ],
            [80.50, 80.50, 80.50, 80.51, 80.72, 81.96, 85.36, 91.08, 98.45, 106.80],
            [
                [271, 232, 212, 199, 191, 184, 179, 174, 171, 168],
                [312, 329, 338, 343, 347, 350, 352, 354, 355, 357],
            ],
            [6.6e-13, 4.4e-9, 1.6e-6, 9.4e-5, 1.5e-3, 9.0e-3, 2.4e-2, 3.1e-2, 2.2e-2, 9.6e-3],
        ),
    ],
)
def test_faroughi_tables_6_to_9(count, alpha, cte, beta, law):
    pool = xalloc.pool(SEVERITY, count)
    capital = pool.alloc.cte(THRESHOLDS)
    assert_allclose(capital.sum("risk"), cte, atol=0.0101, rtol=0)
    assert_allclose(1000 * (capital / capital.sum("risk"))[:2], alpha, atol=1, rtol=0)
    assert_allclose(1000 * pool.alloc.conditional_mean(at=THRESHOLDS)[:2] / THRESHOLDS, beta, atol=1, rtol=0)
    assert_allclose(pool.alloc.total(at=THRESHOLDS), law, rtol=0.05)


def test_tails_too_rare_for_a_float():
    pool, k = xalloc.pool(amount=1, frequency=xalloc.Poisson([1, 3])), np.arange(401, 500)
    weights = np.exp(stats.poisson.logpmf(k, 4) - stats.poisson.logpmf(401, 4))
    mean = weights @ k / weights.sum()
    assert_allclose(pool.alloc.cte(400), [mean / 4, mean * 0.75], rtol=1e-11)
    assert_allclose(pool.alloc.tail_variance(400).sum(), weights @ (k - mean) ** 2 / weights.sum(), rtol=1e-8)


def test_ready_made_distortions():
    pool, above = xalloc.pool(amount=1, frequency=xalloc.Poisson([1, 3])), stats.poisson.sf(np.arange(200), 4)
    found = pool.alloc.distortion(
        [*xalloc.wang([0, 0.8]), xalloc.proportional_hazard(0.1), xalloc.dual_power(3)]
    )
    expected = [
        4,
        stats.norm.cdf(stats.norm.ppf(above) + 0.8).sum(),
        (above**0.1).sum(),
        (1 - (1 - above) ** 3).sum(),
    ]
    assert_allclose(found.sel(risk=1), 0.75 * np.array(expected), rtol=1e-9)
    assert found["distortion"].values[1] == "wang(0.8)"
    assert_allclose(pool.alloc.distortion(lambda u: min(u / 0.05, 1)), pool.alloc.tvar(0.95))


def pareto(count, size):
    shape, scale = ref.pareto_parameters(count)
    return xalloc.discretize(stats.lomax(shape, scale=scale), 1, size, "unbiased")


def head(a, b, size, width=256):
    """The first terms of a convolution, by direct sums in blocks that BLAS multiplies."""
    count = -(-size // width)
    a, b = (np.pad(each[:size], (0, count * width - len(each[:size]))) for each in (a, b))
    a, b, out = a.reshape(count, width), np.r_[np.zeros(width), b], np.zeros((count, width))
    lags = width + np.arange(width) - np.arange(width)[:, None]
    for shift in range(count):
        out[shift:] += a[: count - shift] @ b[shift * width + lags]
    return out.ravel()[:size]


def plain_shares(pmf, rows):
    """Direct convolution, which is accurate for as long as nothing underflows."""
    size, rest = pmf.shape[1], np.ones(1)
    for row in pmf[rows:]:
        rest = head(rest, row, size)
    out = []
    for i in range(rows):
        others = rest
        for j in set(range(rows)) - {i}:
            others = head(others, pmf[j], size)
        out.append(head(others, pmf[i] * np.arange(size), size))
    law = head(others, pmf[rows - 1], size)
    return np.log(law), np.array(out) / law


@pytest.mark.parametrize(("count", "size"), [(3, 32768), (100, 32768)])
def test_pareto_pools_at_all_totals(count, size):
    pmf = pareto(count, size)
    ref.assert_contract(pmf, *plain_shares(pmf.values, 3), slice(3))


def test_1000_pareto_risks():
    """Ten kinds of risk, each given as 100 rows, so that the reference needs few convolutions."""
    kinds, size = pareto(10, 32768), 32768
    pool = kinds.isel(risk=np.arange(1000) % 10)
    table, law = pool.alloc.conditional_mean().values, pool.alloc.total(log=True).values
    assert_allclose(table.sum(axis=0), np.arange(size), rtol=1e-9)
    # The left tail underflows, so each stretch of totals is checked under its own tilt.
    for start, stop, tilt in (
        (0, 60, 3),
        (60, 400, 1.3),
        (400, 1500, 0.4),
        (1500, 4000, 0.1),
        (4000, size, 0),
    ):
        tilted = kinds.values[:, :stop] * np.exp(-tilt * np.arange(stop))
        scale = tilted.sum(axis=1)
        tilted /= scale[:, None]
        others = np.ones(1)
        for row in tilted[1:]:
            others = head(others, row, stop)
        block = power = head(others, tilted[0], stop)
        for bit in f"{99:b}"[1:]:
            power = head(power, power, stop)
            power = head(power, block, stop) if bit == "1" else power
        total, k = head(power, block, stop)[start:], np.arange(start, stop)
        first = head(head(power, others, stop), tilted[0] * np.arange(stop), stop)[start:] / total
        assert_allclose(
            law[start:stop], np.log(total) + tilt * k + 100 * np.log(scale).sum(), atol=1e-9, rtol=0
        )
        assert (abs(table[0, start:stop] - first) <= 1e-9 * (first + k / 1000)).all()


@pytest.mark.parametrize("count", [None, xalloc.Poisson(2), xalloc.NegativeBinomial(mean=1, variance=3)])
def test_measures_count_what_lies_beyond_the_grid(count):
    dist = stats.lognorm([0.8, 1.0], scale=[6, 3])
    short, whole = (
        xalloc.pool(xalloc.discretize(dist, 1, size, "unbiased"), count).alloc for size in (200, 12_000)
    )
    for name, value in (
        ("tvar", [0.9, 0.995]),
        ("cte", [50, 199]),
        ("band", 100),
        ("tail_variance", 100),
        ("tail_covariance", 100),
    ):
        assert_allclose(getattr(short, name)(value), getattr(whole, name)(value), rtol=1e-6, err_msg=name)
    assert_allclose(short.distortion(xalloc.dual_power(2)), whole.distortion(xalloc.dual_power(2)), rtol=1e-6)
    assert_allclose(short.mtcov([20, 30]), whole.mtcov([20, 30]), rtol=1e-6, atol=1e-9)
    assert_allclose(short.total().alloc.layer(2, 100), whole.layer(2, 100).sum(), rtol=1e-9)
    longer = xalloc.pool(xalloc.discretize(dist, 1, 1000, "unbiased"), count).alloc
    assert_allclose(longer.layer(2, [100, np.inf]), whole.layer(2, [100, np.inf]), rtol=1e-6)
    assert_allclose(short.total(size=100).alloc.tail_variance(30), whole.tail_variance(30).sum(), rtol=1e-6)
    for call in (
        lambda: short.tvar(1 - 1e-7),
        lambda: short.cte(200),
        lambda: short.layer(2, 100),
        lambda: short.distortion(xalloc.proportional_hazard(0.5)),
    ):
        with pytest.raises(ValueError, match=r"longer severity grid.*size=\d+"):
            call()


def test_infinite_moments_give_infinity():
    pool = xalloc.pool(xalloc.discretize(stats.lomax([0.5, 1.5, 4], scale=10), 1, 2000, "unbiased"))
    assert_allclose(pool.isel(risk=[0]).alloc.value_at_risk(0.9), 990, atol=1)
    assert np.isinf(pool.alloc.tvar(0.9)).values.tolist() == [True, False, False]
    assert np.isinf(pool.isel(risk=[1, 2]).alloc.tail_variance(50)).values.tolist() == [True, False]
    assert pool.alloc.total().alloc.tvar(0.9) == np.inf
    with pytest.raises(ValueError, match=r"about size=(\d+)") as error:
        pool.isel(risk=[0]).alloc.value_at_risk(0.99)
    assert int(error.value.args[0].split("size=")[1].split()[0]) > 99_990


def test_levels_and_batches():
    pool = xalloc.pool(amount=[1, 1], frequency=xalloc.Poisson(xr.DataArray([1.0, 5.0], dims="year")))
    levels = [0.5, 0.99, 1 - 1e-12]
    found = pool.alloc.value_at_risk(levels)
    assert found.dims == ("year", "risk", "level")
    assert_allclose(found.sum("risk"), stats.poisson.ppf(levels, [[2], [10]]))
    assert np.isinf(pool.alloc.tvar(1)).all()
    thresholds = xr.DataArray([2, 10], dims="year")
    assert_allclose(
        pool.alloc.cte(thresholds).sum("risk"),
        [m * stats.poisson.sf(m - 1, m) / stats.poisson.sf(m, m) for m in (2, 10)],
    )


def test_law_of_a_contribution():
    pool = xalloc.pool(amount=ref.TABLE_2["amount"], frequency=xalloc.Bernoulli(ref.TABLE_2["p"]))
    logs, shares = ref.rational([ref.fixed_sum(*row) for row in zip(*ref.TABLE_2.values(), strict=True)])
    law = pool.alloc.contribution_law([2]).sel(risk=2)
    assert_allclose(
        law["cdf"], [np.exp(logs)[shares[2] <= x * (1 + 1e-9)].sum() for x in law["contribution"].values]
    )
    assert_allclose((law["contribution"] * law["probability"]).sum(), 3)


def test_reweighted_pmfs():
    k = np.arange(80)
    poisson = xr.DataArray(stats.poisson.pmf(k, 3), dims="k")
    assert_allclose(poisson.alloc.size_biased(), stats.poisson.pmf(k - 1, 3), atol=1e-15)
    assert_allclose(poisson.alloc.size_biased(2, factorial=True), stats.poisson.pmf(k - 2, 3), atol=1e-15)
    assert_allclose(poisson.alloc.size_biased(2), k**2 * poisson / 12, atol=1e-15)
    assert_allclose(poisson.alloc.tilt([0.5, -400])[0], stats.poisson.pmf(k, 3 * np.exp(0.5)), atol=1e-15)
    assert_allclose((poisson * 7).alloc.normalize(), poisson)
    heavy = xalloc.discretize(stats.lomax(3, scale=20), 0.25, 800, "unbiased")
    assert_allclose(heavy.alloc.size_biased().alloc.mean(), 40, rtol=1e-3)
    with pytest.raises(ValueError, match="longer grid"):
        heavy.alloc.tilt(0.01)


def test_transform_and_back():
    pmf = xalloc.joint_pmf([[0.1, 0.2], [0.3, 0.4]], {"loss": 0.1, "alae": 250})
    spectrum = pmf.alloc.transform({"loss": 3, "alae": 4})
    assert_allclose(spectrum, np.fft.fft2(pmf, (3, 4)))
    back = (spectrum**2).alloc.invert()
    assert back["loss"].values.tolist() == [0, 0.1, 0.2]
    assert_allclose(back.alloc.mean(), [0.14, 300])


def test_a_distortion_that_weighs_the_lowest_totals():
    missed = special.ndtr(
        special.ndtri_exp(np.logaddexp.accumulate(stats.poisson.logpmf(range(1100), 1000))) + 8
    )
    found = xalloc.pool(amount=1, frequency=xalloc.Poisson(1000)).alloc.distortion(xalloc.wang(-8))
    assert_allclose(found, (1 - missed).sum(), rtol=1e-9)


def test_weights_that_floats_cannot_follow_are_refused():
    with pytest.warns(xalloc.AccuracyWarning, match="too rare"):
        assert (
            xalloc.pool(amount=1, frequency=xalloc.Poisson(1000)).alloc.distortion(xalloc.wang(-10)).isnull()
        )
    with pytest.raises(ValueError, match="longer grid"):
        xalloc.discretize(stats.expon(), 0.1).alloc.tilt(0.9)
