"""Joint severities, their aggregates, and the tables of Homer and Clark (2003)."""

import numpy as np
import pytest
import reference as ref
import xarray as xr
from numpy.testing import assert_allclose
from reference import Outcomes
from scipy import stats

import xalloc

STEP = 200_000
SEVERITY_2 = xr.DataArray([0, 0.378, 0.235, 0.146, 0.091, 0.15], {"k": np.arange(6) * STEP})
SEVERITY_4 = xr.DataArray([0, 0.438, 0.246, 0.138, 0.078, 0.1], {"k": np.arange(6) * STEP})
TABLE_3_3 = [
    [8.39, 1.47, 0.13, 0.01, 0, 0, 0],
    [27.98, 13.29, 3.16, 0.50, 0.06, 0.01, 0],
    [4.15, 3.21, 1.25, 0.32, 0.06, 0.01, 0],
    [3.07, 3.30, 1.77, 0.64, 0.17, 0.04, 0.01],
    [2.28, 3.13, 2.15, 0.99, 0.34, 0.09, 0.02],
    [3.37, 5.65, 4.73, 2.64, 1.11, 0.37, 0.10],
]


def assert_percent(found, expected, atol=0.0051):
    assert_allclose(100 * found.values[..., : np.shape(expected)[-1]], expected, atol=atol, rtol=0)


def test_stop_loss_case():
    year = SEVERITY_2.alloc.split(600_000, 400_000).alloc.aggregate(
        xalloc.NegativeBinomial(mean=5, variance=6)
    )
    assert_percent(
        year[[0, 6, 15]],
        [
            [1.05, 0, 0, 0, 0, 0, 0],
            [3.22, 1.27, 2.16, 0.26, 0.21, 0, 0],
            [0.29, 0.41, 0.89, 0.75, 0.82, 0.43, 0.29],
        ],
    )
    covers = year.alloc.cover("retained", 3_000_000)
    assert_percent(
        covers[:2],
        [[30.28, 12.45, 22.89, 8.07, 7.65, 2.04, 1.26], [0.20, 0.30, 0.66, 0.61, 0.70, 0.41, 0.29]],
    )
    assert_percent(covers.alloc.total(), [30.28, 12.64, 23.31, 9.02, 8.94])
    assert_allclose(covers.alloc.mean(), [123_529.26, 391_000], atol=0.005, rtol=0)
    assert_allclose(year.alloc.cover("retained", 3e6, 5e6).alloc.mean()[0], 123_519.25, atol=0.005, rtol=0)
    hit = covers["retained"] > 0
    assert_allclose(covers.alloc.probability(hit), 0.1508, atol=5e-5)
    assert_allclose(covers.alloc.mean(hit), [819_210, 830_334], atol=0.5, rtol=0)
    assert_allclose(covers.alloc.expect(covers["excess"], hit), 830_334, atol=0.5, rtol=0)


def test_loss_and_expense_case():
    claim = xalloc.joint_pmf(TABLE_3_3, {"loss": STEP, "alae": STEP}, normalize=True)
    year = claim.alloc.aggregate(xalloc.NegativeBinomial(mean=4, variance=8))
    assert_percent(
        year[[0, 5]], [[7.42, 0.23, 0.02, 0, 0, 0, 0], [1.11, 2.09, 1.98, 1.27, 0.62, 0.25, 0.08]], 0.02
    )
    capped = year.alloc.cover("loss", limit=2_000_000)
    assert_percent(capped[10], [0.31, 1.31, 2.88, 4.41, 5.28, 5.31, 4.73], 0.02)
    assert_percent(capped.alloc.total(), [7.42, 4.56, 4.47, 4.09, 3.99], 0.02)


def test_small_and_large_case():
    count = xalloc.NegativeBinomial(mean=10, variance=20)
    year = SEVERITY_4.alloc.split_large(1_000_000).alloc.aggregate(count)
    assert_percent(
        year[[0, 10, 25]],
        [[0.10, 0.05, 0.01, 0, 0], [2.02, 1.60, 0.68, 0.20, 0.05], [0.71, 0.81, 0.48, 0.20, 0.07]],
    )
    table_4_4 = [
        [59.87, 29.94, 8.23, 1.65, 0.27],
        [44.26, 35.09, 14.86, 4.47, 1.07],
        [30.88, 35.25, 21.12, 8.83, 2.90],
    ]
    with pytest.warns(xalloc.AccuracyWarning, match="values of small"):
        assert_percent(year.alloc.given("small")[[0, 10, 25]], table_4_4)
    assert_percent(SEVERITY_4.alloc.dfa_tables(count, 1_000_000)["conditional"][[0, 10, 25]], table_4_4)
    with pytest.raises(ValueError, match="different units"):
        year.alloc.total()


@pytest.mark.parametrize(
    "count", [xalloc.Poisson(10), xalloc.NegativeBinomial(mean=10, variance=20), xalloc.Binomial(20, 0.5)]
)
def test_covariance_formula_4_1(count):
    year = SEVERITY_4.alloc.split_large(1_000_000).alloc.aggregate(count)
    assert_allclose(
        year.alloc.covariance()[0, 1], 331_200 * 0.1 * (count.variance() - 10), rtol=1e-9, atol=1e-5
    )
    amounts = SEVERITY_4.alloc.split_large(1_000_000, amounts=True).alloc.aggregate(count)
    assert_allclose(amounts.alloc.covariance()[0, 1] / 1e6, 33_120 * (count.variance() - 10), atol=1e-4)


@pytest.mark.parametrize(
    "count",
    [
        xalloc.Poisson(3),
        xalloc.Binomial(4, 0.5),
        xalloc.GeneralizedPoisson(2, 0.2),
        xalloc.GeneralizedPoisson(3, -0.3),
        xalloc.GeneralizedNegativeBinomial(2, 1.5, 0.2),
        xalloc.Counts([0, 0.5, 0, 0.5]),
        xalloc.Poisson(2).zero_modified(0.3),
    ],
)
def test_three_dimensions_against_enumeration(count):
    claim = xr.DataArray([0.1, 0.4, 0.3, 0.2], dims="k").alloc.split(1)
    exact = Outcomes({(0, 0, 1): 0.1, (1, 0, 1): 0.4, (1, 1, 1): 0.3, (1, 2, 1): 0.2}).repeated(
        count.pmf(np.arange(30))
    )
    dense = np.zeros((30, 60, 30))
    dense[tuple(exact.losses.astype(int))] = exact.p
    for size in (None, {"retained": 3, "excess": 2, "k": 5}, {"retained": 25, "excess": 4}):
        year = claim.alloc.aggregate(count, size=size, count_dim="k")
        assert year.dims == ("retained", "excess", "k") and year.min() >= 0
        corner = tuple(slice(min(a, b)) for a, b in zip(year.shape, dense.shape, strict=True))
        assert_allclose(year.values[corner], dense[corner], atol=1e-13, rtol=0)
        assert_allclose(year.alloc.mean(), count.mean() * np.array([0.9, 0.7, 1]), rtol=1e-9)


def test_margins_are_one_dimensional_aggregates():
    claim = xalloc.discretize(stats.lognorm(1, scale=8), 1, limit=60).alloc.tower([10, 20, None])
    count = xalloc.NegativeBinomial(mean=0.5, variance=0.6)
    year = claim.alloc.regrid({"layer2": 4}).alloc.aggregate(count)
    for other in ("layer1", "retained"):
        margin = year.sum([other, "layer2"])
        assert_allclose(
            margin, claim.sum([other, "layer2"]).alloc.aggregate(count, size=margin.size), atol=1e-12
        )


def test_every_measure_on_a_joint_pmf():
    cells = np.random.default_rng(0).dirichlet(np.ones(24)).reshape(4, 3, 2)
    pmf = xalloc.joint_pmf(cells, {"a": 1, "b": 2, "c": 3})
    ref.assert_measures(pmf, Outcomes({(i, 2 * j, 3 * k): p for (i, j, k), p in np.ndenumerate(cells)}))
    uneven = xalloc.joint_pmf([[0, 0.5], [0.25, 0.25]], {"a": 0.2, "b": 0.3}).alloc.total()
    assert uneven.to_series().loc[lambda p: p > 0].to_dict() == {0.2: 0.25, 0.3: 0.5, 0.5: 0.25}


def test_measures_refuse_what_round_off_decides():
    year = SEVERITY_2.alloc.split(600_000).alloc.aggregate(xalloc.Poisson(5))
    exact = xalloc.pool(SEVERITY_2, xalloc.Poisson(5))
    assert_allclose(year.alloc.tvar(0.9999).sum(), exact.alloc.tvar(0.9999), rtol=1e-7)
    for call in (
        lambda: year.alloc.cte(2e7),
        lambda: year.alloc.mtce([1.4e7, 5e6]),
        lambda: year.alloc.tvar(1 - 1e-12),
    ):
        with pytest.warns(xalloc.AccuracyWarning):
            assert call().isnull().all()


def test_heavy_tail_in_an_unlimited_layer():
    claim = xalloc.discretize(stats.lomax(1.5, scale=4), 1, 300, "unbiased")
    year = claim.alloc.split(5).alloc.aggregate(xalloc.Poisson(2))
    assert_allclose(year.alloc.mean().sum(), 16, rtol=1e-8)
    assert_allclose(
        year.alloc.tvar(0.99).sum(), xalloc.pool(claim, xalloc.Poisson(2)).alloc.tvar(0.99), rtol=1e-7
    )
    limited = claim.alloc.split(5, 20)
    assert_allclose(limited.sum(), 1)
    assert_allclose(limited.alloc.mean().sum(), 8 * (1 - (1 + 25 / 4) ** -0.5))
    assert_allclose(claim.alloc.cover("k", 5, 20).alloc.mean(), limited.alloc.mean()[1])
    assert_allclose(claim.alloc.cover("k", 5).alloc.mean(), 8 * (1 + 5 / 4) ** -0.5)


def test_batches_of_retentions_and_accounts():
    sweep = SEVERITY_2.alloc.split([200_000, 600_000]).alloc.aggregate(xalloc.Poisson(5))
    assert_allclose(sweep.alloc.mean(), [[1_000_000, 1_400_000], [2_009_000, 391_000]])
    assert_allclose(
        sweep.alloc.cover("excess", limit=[0, 1e8]).alloc.mean().sel(risk="excess").transpose("limit", ...),
        [[0, 0], [1.4e6, 391_000]],
    )
    claim = SEVERITY_2.alloc.split(600_000)
    accounts = claim.expand_dims(risk=3).chunk(risk=2).alloc.aggregate(xalloc.Poisson([1, 2, 2]))
    assert accounts.chunks[0] == (2, 1)
    expected = sweep.sel(retention=600_000)[:30, :20]
    assert_allclose(accounts.alloc.convolve()[:30, :20], expected, atol=1e-13)
    assert_allclose(
        xalloc.convolve([claim.alloc.aggregate(xalloc.Poisson(rate)) for rate in (1, 4)])[:30, :20],
        expected,
        atol=1e-13,
    )


@pytest.mark.parametrize(
    ("family", "theta", "cdf"),
    [
        (
            "gaussian",
            -0.6,
            lambda u, v: stats.multivariate_normal(cov=[[1, -0.6], [-0.6, 1]]).cdf(stats.norm.ppf([u, v])),
        ),
        ("clayton", 2, lambda u, v: (u**-2 + v**-2 - 1) ** -0.5),
        ("clayton", -0.5, lambda u, v: max(u**0.5 + v**0.5 - 1, 0) ** 2),
        ("gumbel", 1.5, lambda u, v: np.exp(-(((-np.log(u)) ** 1.5 + (-np.log(v)) ** 1.5) ** (1 / 1.5)))),
        *(
            (
                "frank",
                t,
                lambda u, v, t=t: -np.log(1 + np.expm1(-t * u) * np.expm1(-t * v) / np.expm1(-t)) / t,
            )
            for t in (-4, 0.5, 6)
        ),
    ],
)
def test_copulas(family, theta, cdf):
    loss, alae = (
        xr.DataArray([0.2, 0.3, 0.4, 0.1], {"k": [0, 10, 20, 30]}),
        xr.DataArray([0.5, 0, 0.2, 0.3], dims="k"),
    )
    pmf = xalloc.copula({"loss": loss, "alae": alae}, family, theta)
    expected = [[cdf(u, v) for v in (0.5, 0.5, 0.7)] for u in (0.2, 0.5, 0.9)]
    assert_allclose(pmf.cumsum("loss").cumsum("alae")[:3, :3], expected, atol=1e-7)
    assert_allclose(pmf.sum("alae"), loss)
    assert_allclose(pmf.sum("loss"), alae)


def test_reinstatements():
    year = SEVERITY_2.alloc.split(600_000, 400_000).alloc.aggregate(xalloc.Poisson(5))
    law, z = np.exp(ref.log_panjer([0, 5 * 0.091, 2 * 5 * 0.15], 5 * 0.241, 80)), np.arange(80) * STEP
    loss, used = law @ np.minimum(z, 1.2e6), law @ (np.clip(z, 0, 4e5) + 0.5 * np.clip(z - 4e5, 0, 4e5)) / 4e5
    found = year.alloc.reinstatements(400_000, [1, 0.5])
    assert_allclose([found["expected_loss"], found["premium"]], [loss, loss / (1 + used)])
    assert_allclose(year.alloc.expect(found["reinstatement"]), found["expected_reinstatement"])


def test_refusals():
    with pytest.raises(ValueError, match="nearest points are 400,000 and 600,000"):
        SEVERITY_2.alloc.split(500_000)
    claim = xalloc.joint_pmf(np.full((100, 100), 1e-4), {"a": 10, "b": 10})
    with pytest.raises(ValueError, match=r"GB.*A step of [\d,]+ for 'a'"):
        claim.alloc.aggregate(xalloc.Poisson(50_000))
    with pytest.raises(ValueError, match="at least 1"):
        xalloc.copula({"a": SEVERITY_2, "b": SEVERITY_2}, "gumbel", 0.5)


def test_samples_follow_the_law_under_any_chunking():
    pmf = xalloc.joint_pmf([[0.1, 0, 0.2], [0.3, 0.4, 0]], {"a": 10, "b": 5})
    trials = pmf.alloc.sample(100_000, seed=7)
    assert_allclose(xalloc.empirical(trials.to_dataframe(), [10, 5]), pmf, atol=0.006)
    xr.testing.assert_identical(pmf.alloc.sample(100_000, seed=7, chunks=33_333).compute(), trials)
    assert not pmf.alloc.sample(100_000, seed=8).equals(trials)
    pool = xalloc.pool(amount=1, frequency=xalloc.Poisson([1, 3, 4]))
    drawn = pool.alloc.sample(5000, seed=1)
    assert_allclose(drawn["contribution"], np.outer(drawn["total"], [1, 3, 4]) / 8)
    assert_allclose([drawn["total"].mean(), drawn["total"].var()], 8, rtol=0.06)
    xr.testing.assert_allclose(pool.chunk(risk=2).alloc.sample(5000, seed=1).compute(), drawn)


def test_simulated_years_keep_the_dependence():
    years, large = SEVERITY_4.alloc.simulate_years(
        xalloc.NegativeBinomial(mean=10, variance=20), 800_000, 200_000, seed=3
    )
    small, big = 268_800, 162_400
    assert_allclose([years["small"].mean(), years["large"].mean()], [10 * small, 10 * big], rtol=0.01)
    assert_allclose(np.cov(years["small"], years["large"])[0, 1], 10 * small * big, rtol=0.04)
    assert set(large["amount"].values) == {800_000, 1_000_000}
    assert np.array_equal(np.bincount(large["trial"], minlength=200_000), years["large_count"])


def test_a_margin_of_a_grid_cut_short_is_refused():
    year = SEVERITY_2.alloc.split(600_000).alloc.aggregate(xalloc.Poisson(5), size={"excess": 4})
    with pytest.raises(ValueError, match=r"grid along \['excess'\] leaves out"):
        year.alloc.total(dims=["retained"])


def test_weight_on_cells_of_round_off_gives_nan():
    year = SEVERITY_2.alloc.split(600_000).alloc.aggregate(xalloc.NegativeBinomial(mean=5, variance=6))
    for call in (
        lambda: year.alloc.expect(np.exp(year["retained"] / 400_000)),
        lambda: year.alloc.tilt({"retained": 1 / 300_000}).alloc.mean()[0],
        lambda: year.alloc.cover("retained", 15_000_000).alloc.mean()[0],
    ):
        with pytest.warns(xalloc.AccuracyWarning):
            assert call().isnull()
    assert year.alloc.cover("excess", limit=STEP).alloc.probability(lambda p: p["excess"] > STEP) == 0


def test_conditional_laws_are_a_batch():
    pmf = xalloc.joint_pmf([[0.1, 0.3], [0, 0], [0.3, 0.3]], {"retained": 1, "excess": 10})
    assert_allclose(pmf.alloc.given("retained").alloc.mean(), [7.5, np.nan, 5])


def test_amounts_of_small_and_large_losses():
    """Homer and Clark's equation 4.1, for a batch of thresholds and for a tail beyond the grid."""
    claim = xr.DataArray([0.1, 0.4, 0.3, 0.2], {"k": [0, 10, 20, 30]})
    year = claim.alloc.split_large([20, 25], amounts=True).alloc.aggregate(xalloc.Binomial(8, 0.5))
    assert_allclose(year.alloc.covariance().sel(risk="small", risk2="large"), [4 * 12 * -2, 10 * 6 * -2])
    cut = xalloc.discretize(stats.geom(0.5), 1, size=12).alloc.split_large(3, amounts=True)
    assert_allclose(cut.alloc.aggregate(xalloc.Poisson(3)).alloc.mean(), [3, 3])
