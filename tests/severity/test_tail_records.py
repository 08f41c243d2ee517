"""A tail of mere round-off beyond a grid outlasts the operations on a pmf."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import xalloc as X

GAMMA = X.discretize(stats.gamma(2, scale=100), 10)
OPERATIONS = {
    "cover": lambda pmf: pmf.alloc.cover(attachment=100),
    "coarser": lambda pmf: pmf.alloc.regrid(200),
    "finer": lambda pmf: pmf.alloc.regrid(50),
    "tilt": lambda pmf: pmf.alloc.tilt(-1e-5),
    "size_biased": lambda pmf: pmf.alloc.size_biased(),
    "aggregate": lambda pmf: pmf.alloc.aggregate(X.Bernoulli(0.5)),
    "total": lambda pmf: X.pool(pmf, X.Poisson(1)).alloc.total(),
    "own total": lambda pmf: pmf.alloc.total(),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_a_remote_total_is_not_shared_as_if_the_law_ended(name):
    changed = OPERATIONS[name](X.discretize(stats.lognorm(0.5, scale=1000), 100))
    assert np.isinf(changed.alloc.value_at_risk(1))
    with pytest.warns(X.AccuracyWarning, match="longer severity grid"):
        pool = X.pool(changed, members=[1, 1])
        assert pool.alloc.conditional_mean(at=1.5 * float(changed.k[-1])).isnull().all()


def test_a_limit_on_the_grid_ends_the_tail():
    covered = GAMMA.alloc.cover(attachment=[100, 200], limit=[500, None])
    assert_allclose(covered.alloc.value_at_risk(1).transpose("limit", ...), [[500] * 2, [np.inf] * 2])
    assert GAMMA.alloc.split(100, 500).alloc.total().alloc.value_at_risk(1) == 600


def test_a_distortion_that_weighs_the_tail():
    lomax, g = X.discretize(stats.lomax(5, scale=4000), 1000, 2**12, "unbiased"), X.proportional_hazard(0.25)
    with pytest.raises(ValueError, match="longer severity grid"):
        lomax.alloc.cover(attachment=0).alloc.distortion(g)
    with pytest.warns(X.AccuracyWarning, match="too little"):
        assert np.isnan(lomax.alloc.split(1000).sum("retained", keep_attrs=True).alloc.distortion(g))


def test_two_tilts_are_as_one():
    assert_allclose(GAMMA.alloc.tilt(0.002).alloc.tilt(0.002).alloc.mean(), 2 / 0.006, rtol=2e-4)
    with pytest.raises(ValueError, match="longer grid"):
        GAMMA.alloc.tilt(0.005).alloc.tilt(0.006)


@pytest.mark.parametrize("step", [50, 200, 300])
def test_second_moments_outlast_a_cover_and_a_new_step(step):
    """Against a grid that holds the whole law."""
    cut, whole = (X.discretize(stats.gamma(2, scale=2000), 100, size) for size in (100, 2000))
    for change in (lambda pmf: pmf.alloc.cover(attachment=1000), lambda pmf: pmf.alloc.regrid(step)):
        assert_allclose(change(cut).alloc.mean(), change(whole).alloc.mean(), rtol=1e-9)
        assert_allclose(change(cut).alloc.covariance(), change(whole).alloc.covariance(), rtol=1e-6)


def test_an_unknown_deviation_comes_with_a_warning():
    severity = X.discretize(stats.gamma(2, scale=2000), 100, 400).drop_vars("tail_square")
    with pytest.warns(X.AccuracyWarning, match="second moments"):
        assert X.pool(severity, X.Poisson([1, 2])).alloc.summary(0.5)["sd"].isnull().all()


def test_labels_are_never_taken_for_positions_or_weights():
    table = pd.crosstab(pd.Series([100, 100, 200, 200]), pd.Series([0, 50, 50, 50]), normalize=True)
    with pytest.raises(ValueError, match="labels along 'loss' are 100, 200"):
        X.joint_pmf(table, {"loss": 100, "alae": 50})
    whole = X.joint_pmf(table.reindex([0, 100, 200], fill_value=0), {"loss": 100, "alae": 50})
    assert_allclose(whole.alloc.mean(), [150, 37.5])
    for weights in ({0: 0.9, 1: 0.1}, pd.DataFrame([[0.9, 0.1], [0.5, 0.5]])):
        with pytest.raises(ValueError, match="a list with one weight"):
            X.blend([GAMMA, GAMMA], weights)
    claims, steps = pd.DataFrame({"loss": [1000, 3000], "alae": [100, 500]}), {"alae": 100, "loss": 1000}
    assert_allclose(X.empirical(claims, pd.Series(steps)).alloc.mean(), [2000, 300])


def test_a_tilt_that_swamps_a_computed_law_warns():
    year = X.discretize(stats.lognorm([0.5, 0.8], scale=100), 10).alloc.aggregate(X.Poisson(3))
    with pytest.warns(X.AccuracyWarning, match="all error"):
        year.alloc.tilt(0.0003)


def test_laws_with_gaps_or_unknown_totals_can_be_used_again():
    finer = GAMMA.alloc.regrid(5).alloc.aggregate(X.Poisson(20))
    assert_allclose(finer.alloc.tvar(0.99), X.pool(GAMMA, X.Poisson(20)).alloc.tvar(0.99)[0], rtol=1e-9)
    with pytest.warns(X.AccuracyWarning, match="are NaN"):
        padded = GAMMA.alloc.aggregate(X.Poisson(3), size=3000)
    assert_allclose(X.pool(padded, X.Poisson(2)).alloc.mean(), 1200, rtol=1e-6)
