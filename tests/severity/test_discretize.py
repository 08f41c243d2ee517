"""Loss laws on a lattice."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import xalloc

NEW_STYLE = pytest.mark.skipif(not hasattr(stats, "make_distribution"), reason="needs SciPy 1.15")


@pytest.mark.parametrize(("method", "offset"), [("rounding", 0.5), ("upper", 1), ("lower", 0)])
def test_both_tails_keep_their_digits(method, offset):
    dist = stats.gamma(200, scale=1)
    edges = (np.arange(1500) + offset) * 0.5
    expected = np.where(edges < 200, np.diff(dist.cdf(edges), prepend=0), -np.diff(dist.sf(edges), prepend=1))
    pmf = xalloc.discretize(dist, 0.5, 1500, method)
    assert_allclose(pmf, expected, rtol=1e-11)
    assert pmf[-1] < 1e-100 and pmf[20] < 1e-100


def test_unbiased_matches_limited_expected_values():
    shape, scale, x = 1.3, 3.0, np.arange(2002) * 2.0
    stop_loss = scale / (shape - 1) * (1 + x / scale) ** (1 - shape)
    pmf = xalloc.discretize(stats.lomax(shape, scale=scale), 2, 2000, "unbiased")
    assert_allclose(pmf[1:], np.diff(stop_loss, 2)[:-1] / 2, rtol=1e-7)
    assert_allclose(pmf.sum() + pmf["tail_mass"], 1, rtol=1e-14)
    assert_allclose(pmf @ pmf["k"] + pmf["tail_mean"], 10, rtol=1e-10)
    assert pmf["tail_square"] == np.inf


@pytest.mark.parametrize(
    "dist",
    [
        stats.gamma(0.2),
        stats.expon(scale=0.001),
        stats.uniform(0.3, 2.4),
        stats.pareto(9, scale=1.7),
        stats.poisson(5),
        stats.triang(0.3, 0, 7),
    ],
)
@pytest.mark.parametrize("step", [0.7, 3])
def test_unbiased_keeps_any_mean(dist, step):
    pmf = xalloc.discretize(dist, step, method="unbiased")
    assert_allclose([pmf.sum(), pmf @ pmf["k"]], [1, dist.mean()], rtol=1e-9)


@pytest.mark.parametrize("method", ["rounding", "unbiased", "upper", "lower"])
def test_atoms_on_the_lattice_stay(method):
    assert_allclose(
        xalloc.discretize(stats.poisson(5), 1, 40, method),
        stats.poisson.pmf(range(40), 5),
        rtol=1e-9,
        atol=1e-13,
    )
    limited = xalloc.discretize(stats.expon(scale=100), 0.1, method=method, limit=0.3 * 100)
    assert limited["k"][-1] == 30
    assert_allclose(limited[-1], np.exp(-0.3), rtol=2e-3)
    assert limited["tail_mass"] == 0


def test_labelled_parameters_and_batches():
    scale = pd.Series({"a": 100.0, "b": 300.0})
    pmf = xalloc.discretize(stats.gamma(2, scale=scale), 10, limit=xr.DataArray([200, 5000], dims="limit"))
    assert pmf.sizes == {"risk": 2, "limit": 2, "k": 501}
    assert_allclose(
        pmf.sel(risk="b").isel(limit=0)[[1, 20]],
        [np.diff(stats.gamma.cdf([5, 15], 2, scale=300))[0], stats.gamma.sf(195, 2, scale=300)],
    )


@NEW_STYLE
def test_new_style_random_variables():
    family = stats.make_distribution(stats.gamma)
    expected = np.diff(stats.gamma.cdf(np.arange(300) * 0.1 + 0.05, [[2], [3]]), prepend=0)
    assert_allclose(xalloc.discretize(family(a=np.array([2.0, 3])), 0.1, 300), expected, atol=1e-15)
    assert_allclose(
        xalloc.discretize(family, 0.1, 300, parameters={"a": [2.0, 3]}, chunks=1), expected, atol=1e-15
    )
    assert_allclose(xalloc.discretize(stats.Normal(mu=50, sigma=2), 1).alloc.mean(), 50)


def test_moments_beyond_the_grid():
    dist = stats.lognorm(1.5, scale=10)
    pmf = xalloc.discretize(dist, 0.5, 400)
    assert_allclose([pmf.alloc.mean(), pmf.alloc.covariance()], dist.stats(), rtol=1e-4)
    assert xalloc.discretize(stats.pareto(0.5), 1)["tail_mean"] == np.inf


def test_a_coarse_step_warns_by_name():
    with pytest.warns(xalloc.AccuracyWarning, match="over 1% for risk 'small'"):
        xalloc.discretize(stats.expon(scale=pd.Series({"small": 50, "large": 5000})), 100)
    with pytest.warns(xalloc.AccuracyWarning, match="over 1%"):
        xalloc.empirical([40, 140], 100)


def test_check_lattice():
    check = xalloc.check_lattice(stats.gamma(4, scale=250), 50, size=60, frequency=xalloc.Poisson(9))
    assert_allclose(check["exact"], [9000, np.sqrt(20 / 16 / 9), 120 / 20**1.5 / 3], rtol=1e-9)
    assert abs(check["error"]).max() < 1e-3
    assert_allclose(check["tail_mass"], stats.gamma.sf(2975, 4, scale=250))
    heavy = xalloc.check_lattice(stats.lomax(2.5, scale=[150, 300]))
    assert_allclose(heavy["exact"], [[100, np.sqrt(5), np.inf], [200, np.sqrt(5), np.inf]], rtol=1e-8)
    assert abs(heavy["error"].sel(statistic="mean")).max() < 1e-3


def test_empirical():
    assert_allclose(xalloc.empirical([0.15, 0.25, 10.05], 0.1, [1, 1, 2])[[2, 3, 101]], [0.25, 0.25, 0.5])
    assert_allclose(xalloc.empirical([25], 100, method="unbiased"), [0.75, 0.25])
    joint = xalloc.empirical(pd.DataFrame({"loss": [100, 200], "alae": [10, 0]}), {"loss": 100, "alae": 10})
    assert_allclose(joint, [[0, 0], [0, 0.5], [0.5, 0]])
    assert_allclose(joint.alloc.mean(), [150, 5])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: xalloc.discretize(stats.gamma(pd.Series({"a": 1, "b": -1})), 0.1),
            "invalid parameters.*risk 'b'",
        ),
        (lambda: xalloc.discretize(stats.norm(1), 0.1), "negative losses"),
        (lambda: xalloc.discretize(stats.expon(), 0), "positive"),
        (lambda: xalloc.discretize(stats.expon(), 0.1, method="nearest"), "'rounding'"),
        (lambda: xalloc.discretize(stats.expon(), 1e-9), "too fine"),
        (lambda: xalloc.empirical([1, np.nan, -1], 1), "row 1, 2"),
        (lambda: xalloc.empirical([], 1), "no losses"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_tails_that_scipy_computes_as_one_minus_the_cdf():
    pmf = xalloc.discretize(stats.fisk([0.9, 1.1, 1.5]), 1, 1000, "unbiased")
    assert_allclose(pmf.alloc.mean(), [np.inf, *stats.fisk([1.1, 1.5]).mean()], rtol=1e-4)
    assert np.isinf(pmf["tail_square"]).all()


def test_discrete_laws_and_a_grid_that_ends_early():
    assert_allclose(
        xalloc.discretize(stats.yulesimon(2.5), 1, 100), stats.yulesimon.pmf(range(100), 2.5), atol=1e-15
    )
    for dist in (stats.poisson(300), stats.gamma(10_000, scale=0.03)):
        assert_allclose(xalloc.discretize(dist, 1, 100).alloc.mean(), 300, rtol=1e-6)
