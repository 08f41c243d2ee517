"""A value that a cut tail may have moved by over 1e-6 is refused, or is NaN with the size that it needs."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import xalloc as X


def test_remote_shares_give_the_size_that_they_need():
    laws = stats.lognorm([0.5, 0.3], scale=1000)
    for size, total in ((620, 100_000), (620, 140_000), (None, 400_000)):
        with pytest.warns(X.AccuracyWarning, match="size=") as caught:
            assert X.pool(X.discretize(laws, 100, size)).alloc.conditional_mean(at=total).isnull().all()
        needed = int(re.search(r"size=(\d+)", str(caught[0].message))[1])
        above = laws.sf((np.arange(needed)[:, None] + 0.5) * 100)
        first, second = -np.diff(above, axis=0, prepend=1).T
        chances = first[: total // 100 + 1] * second[total // 100 :: -1]
        found = X.pool(X.discretize(laws, 100, needed)).alloc.conditional_mean(at=total)
        assert_allclose(found[0], 100 * chances @ np.arange(len(chances)) / chances.sum(), rtol=1e-9)
    assert round(float(X.pool(X.discretize(laws, 100)).alloc.conditional_mean(at=100_000)[0])) == 98_933


@pytest.mark.parametrize(
    "law", [stats.gamma(2, scale=300), stats.lognorm(0.8, scale=300), stats.weibull_min(0.7, scale=300)]
)
@pytest.mark.parametrize(
    "count",
    [
        None,
        X.Bernoulli([0.1, 0.5]),
        X.Poisson([0.1, 3]),
        X.NegativeBinomial(mean=[400, 90], variance=[900, 200]),
    ],
)
def test_default_calls_are_quiet_and_whole(law, count):
    pool = X.pool(X.discretize(law, 50, method="unbiased"), count).alloc
    law_of_total = pool.total()
    assert abs(law_of_total.sum() - 1) < 1e-11
    assert_allclose(pool.conditional_mean().sum("risk", skipna=False), law_of_total.k, rtol=1e-9)
    figures = [pool.tvar(0.9999), pool.layer(500, 500), pool.tail_variance(500), pool.volatility().pooled]
    figures += [pool.distortion([X.wang(1), X.proportional_hazard(0.5)]), pool.stop_loss(500).premium]
    assert all(np.isfinite(figure).all() for figure in figures)


def test_a_distortion_that_weighs_a_faint_tail():
    pmf = X.discretize(stats.lomax(5, scale=4000), 50, method="unbiased")
    for power in (0.25, 0.2):
        with pytest.raises(ValueError, match=r"longer severity grid.*SciPy distribution itself"):
            pmf.alloc.distortion(X.proportional_hazard(power))
    described = X.pool(stats.lomax(5, scale=4000)).alloc
    assert_allclose(described.distortion(X.proportional_hazard(0.25)), 4000 / (5 * 0.25 - 1), rtol=1e-3)
    assert described.distortion(X.proportional_hazard(0.2)) == np.inf
    assert_allclose(pmf.alloc.distortion(X.proportional_hazard(0.8)), 4000 / 3, rtol=1e-4)


@pytest.mark.parametrize("route", ["total", "aggregate"])
def test_totals_that_a_faint_tail_has_moved_are_left_out_of_a_law(route):
    claim = X.discretize(stats.expon(), 0.1, 400)
    with pytest.warns(X.AccuracyWarning, match="size="):
        law = (
            X.pool(claim, X.Poisson(1)).alloc.total(size=2000)
            if route == "total"
            else claim.alloc.aggregate(X.Poisson(1), size=2000)
        )
    whole = X.pool(X.discretize(stats.expon(), 0.1, 2000), X.Poisson(1)).alloc
    known = law.notnull().values
    assert known[:400].all() and not known[-1]
    assert_allclose(law[known], whole.total(size=2000)[known], rtol=1e-6)
    assert_allclose(law.alloc.tvar(0.9), whole.tvar(0.9).sum(), rtol=1e-9)


def test_a_cut_that_cannot_matter_does_not_limit_the_totals():
    short, long = (
        X.pool(X.discretize(stats.lomax(4, scale=30), 1, size, "unbiased"), X.Poisson(1e4))
        for size in (20_000, 200_000)
    )
    assert short.tail_mass > 1e-12
    for call in (lambda a: a.tvar(0.99), lambda a: a.value_at_risk(0.99), lambda a: a.total(at=101_000)):
        assert_allclose(call(short.alloc), call(long.alloc), rtol=1e-6)


def test_a_faint_tail_counts_in_the_moments():
    pmf = X.discretize(stats.lomax(1.9, scale=1), 1e5, 1000, "unbiased")
    assert 0 < pmf.tail_mass < 1e-14
    assert (
        pmf.alloc.covariance()
        == X.pool(pmf).alloc.covariance()
        == X.pool(pmf).alloc.tail_variance(0)
        == np.inf
    )


@pytest.mark.parametrize("deductible", [0, 300])
def test_coinsurance_on_a_cut_severity_keeps_the_second_moment(deductible):
    law = stats.lomax(4, scale=3000)
    pmf = -np.diff(law.sf((np.arange(2_000_000) + 0.5) * 100), prepend=1)
    paid = 0.1 * np.maximum(np.arange(len(pmf)) - deductible / 100, 0)
    square = 100**2 * pmf @ (paid**2 + paid % 1 * (1 - paid % 1))
    pool = X.pool(X.discretize(law, 100, 100), X.Poisson(1)).alloc.with_terms(deductible, coinsurance=0.1)
    with pytest.warns(X.AccuracyWarning, match="The step 100 raises"):  # a tenth of a claim is about one step
        assert_allclose(pool.alloc.covariance(), square, rtol=1e-6)


def test_a_limit_beyond_the_grid():
    law = stats.lomax(3, scale=2000)
    pool = X.pool(X.discretize(law, 100, 100, "unbiased")).alloc.with_terms(limit=20_000)
    for each in (pool, pool.chunk()):
        with pytest.warns(X.AccuracyWarning, match="size"):
            assert each.alloc.mean().isnull().all()
    light = X.pool(X.discretize(stats.expon(scale=1000), 100, method="unbiased")).alloc.with_terms(limit=1e6)
    assert_allclose(light.alloc.mean(), integrate.quad(stats.expon(scale=1000).sf, 0, 1e5)[0], rtol=1e-9)


def test_a_deductible_beyond_the_grid_leaves_no_total_known():
    pool = X.pool(X.discretize(stats.lomax(3, scale=2000), 100, 20)).alloc.with_terms(deductible=3000)
    for call in (pool.alloc.total, lambda: pool.alloc.tvar(0.5)):
        with pytest.raises(ValueError, match="size="):
            call()


def test_a_band_of_a_rare_loss_is_judged_by_that_loss():
    pool = X.pool(X.discretize(stats.lomax(3, scale=10), 1, 40, "unbiased"), X.Poisson(1e-7))
    with pytest.raises(ValueError, match="size=165"):
        pool.alloc.band(upper=164)


def test_higher_moments_do_not_ignore_a_faint_tail():
    """A Lomax law of shape 6 has E[X**n] = 100**n / C(5, n), and no sixth moment."""
    claim = X.discretize(stats.lomax(6, scale=100), 1)
    assert claim["tail_mass"] < 1e-14
    for order in (4, 5, 6):
        with pytest.raises(ValueError, match="larger size"):
            claim.alloc.size_biased(order)
        with pytest.warns(X.AccuracyWarning, match="size"):
            assert claim.alloc.expect(claim.k**order).isnull()
    assert_allclose(claim.alloc.size_biased(2).alloc.mean(), 100, rtol=2e-4)
    assert_allclose(claim.alloc.expect(claim.k**2), 1000, rtol=2e-4)
    limited = X.discretize(stats.lomax(6, scale=100), 1, limit=500)
    assert_allclose(limited.alloc.size_biased(6), (w := limited.values * np.arange(501.0) ** 6) / w.sum())


def test_a_limit_beyond_the_grid_is_judged_against_the_figure():
    """What lies beyond 60 is nothing beside the mean, but not beside the tail above 50."""
    pool = X.pool(X.discretize(stats.expon(scale=3), 1, 60, "unbiased")).alloc.with_terms(limit=62)
    assert_allclose(pool.alloc.mean(), 3, rtol=1e-6)
    with pytest.raises(ValueError, match="size"):
        pool.alloc.cte(50)


def test_the_largest_loss_under_a_limit_beyond_the_grid_is_not_infinite():
    pool = X.pool(X.discretize(stats.expon(scale=100), 1, 4000), X.Bernoulli(0.5))
    assert np.isinf(pool.alloc.value_at_risk(1)).all()
    with pytest.warns(X.AccuracyWarning, match="level 1 is NaN"):
        assert pool.alloc.with_terms(limit=5000).alloc.value_at_risk(1).isnull().all()


@pytest.mark.parametrize(
    "count", [X.Poisson([1e-14, 1]), X.Poisson([1e-3, 1]), X.Binomial(100, [1e-14, 0.1])]
)
def test_an_annual_cap_that_only_underflow_hides_is_the_largest_loss(count):
    pool = X.pool(amount=[1, 2], frequency=count).alloc.ceded(0, 100, per="year")
    assert_allclose(pool.alloc.value_at_risk(1), [100, 100])
    with pytest.warns(X.AccuracyWarning, match="cannot be told from 0"):
        assert pool.alloc.cte(195).isnull().all()


def test_a_joint_tail_that_rests_on_a_layer_beyond_the_grid_is_refused():
    """The 1e-17 beyond the grid is nothing beside the layer's mean, but much of what exceeds 19."""
    pool = X.pool(X.discretize(stats.expon(), 0.125, 320), X.Bernoulli(1)).alloc.ceded(20, 30, per="claim")
    assert_allclose(pool.alloc.mtce(0.0625), 1.0625 + 0.125**2 / 12, rtol=1e-5)
    for call in (pool.alloc.mtce, pool.alloc.mtcov):
        with pytest.raises(ValueError, match="longer severity grid"):
            call(19)


def test_coinsurance_of_a_steep_tail_of_unknown_shape_leaves_the_variance_open():
    """Half of an odd amount is split, and the records do not say how much of the tail is odd."""
    pool = X.pool(X.discretize(stats.zipf(5), 1, 4), X.Poisson(1)).alloc.with_terms(coinsurance=0.5)
    assert_allclose(pool.alloc.mean(), stats.zipf(5).mean() / 2)
    with pytest.warns(X.AccuracyWarning, match="second moments"):
        assert pool.alloc.tail_variance(-1).isnull().all()


def test_a_negligible_truncated_mass_on_one_line_blocks_nothing():
    heavy = X.pool(X.discretize(stats.pareto(1.6, scale=1e6), 50_000), X.Poisson({"heavy": 12}))
    steady = X.pool(X.discretize(stats.lognorm(0.05, scale=1e8), 50_000), X.Bernoulli({"steady": 1}))
    np.testing.assert_allclose(X.concat([heavy, steady]).alloc.tvar(0.995), [378.0e6, 100.4e6], rtol=5e-4)


def test_a_refusal_names_the_risk_whose_grid_is_short():
    short = X.pool(X.discretize(stats.lomax(1.5, scale=10), 1, 200), X.Poisson({"liability": 2}))
    whole = X.pool([0, 0.5, 0.5], X.Poisson({"motor": 3}))
    with pytest.raises(ValueError, match="liability"):
        X.concat([whole, short]).alloc.tvar(0.9999)
