"""Every argument is used, by its labels, or refused."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import xalloc

NEW_STYLE = pytest.mark.skipif(not hasattr(stats, "make_distribution"), reason="needs SciPy 1.15")
TOPS = pd.Series({"x": 10.0, "y": 40.0})


def test_a_frozen_law_takes_no_more_parameters():
    with pytest.raises(TypeError, match=r"cannot take 'scale'.*Pass the family"):
        xalloc.discretize(stats.gamma(2), 1, parameters={"scale": [5, 10]})
    pmf = xalloc.discretize(stats.gamma, 1, method="unbiased", parameters={"a": 2, "scale": [5, 10]})
    assert_allclose(pmf.alloc.mean(), [10, 20])
    with pytest.raises(TypeError, match="scael"):
        xalloc.discretize(stats.gamma, 1, parameters={"a": 2, "scael": 5})


@NEW_STYLE
def test_a_random_variable_keeps_its_labels():
    pmf = xalloc.discretize(stats.Uniform(a=0, b=TOPS), 1, limit=pd.Series({"y": 20, "x": 100}))
    assert_allclose(pmf.alloc.mean().sel(risk=["x", "y"]), [5, 15])
    assert list(xalloc.discretize(2 * stats.Uniform(a=0, b=TOPS), 1)["risk"]) == ["x", "y"]
    areas = xr.DataArray([10.0, 40], {"area": ["x", "y"]})
    assert_allclose(xalloc.discretize(stats.Uniform(a=0, b=areas), 1).alloc.mean().sel(area="y"), 20)


@NEW_STYLE
def test_what_a_random_variable_cannot_do_is_refused():
    bottoms = pd.Series({"y": 2.0, "x": 0.0})
    with pytest.warns(UserWarning, match="by position.*parameters="):
        xalloc.discretize(stats.Uniform(a=bottoms, b=TOPS), 1)
    pmf = xalloc.discretize(stats.Uniform, 1, parameters={"a": bottoms, "b": TOPS})
    assert_allclose(pmf.alloc.mean().sel(risk=["x", "y"]), [5, 21])
    with pytest.raises(TypeError, match="cannot take 'b'"):
        xalloc.discretize(stats.Uniform(a=0, b=1), 1, parameters={"b": TOPS})
    with pytest.raises(TypeError, match="another dimension"):
        xalloc.discretize(stats.Uniform(a=0, b=TOPS), 1, limit=xr.DataArray([5, 6], dims="limit"))


@pytest.mark.parametrize("call", [xalloc.check_lattice, xalloc.suggest_step])
def test_counts_must_have_the_risks_of_the_claims(call):
    with pytest.raises(ValueError, match="only the frequency has 'z'"):
        call(stats.expon(scale=TOPS), frequency=xalloc.Poisson({"x": 1, "z": 2}))
    with pytest.raises(TypeError, match="frequency"):
        call(stats.expon(scale=TOPS), frequency=3)


def test_counts_are_matched_by_label():
    check = xalloc.check_lattice(stats.expon(scale=TOPS), frequency=xalloc.Poisson({"y": 1, "x": 2}))
    assert_allclose(check["exact"].sel(statistic="mean", risk=["x", "y"]), [20, 40])


@pytest.mark.parametrize("wrap", [dict, pd.Series, lambda d: pd.Series(d).rename_axis("claim").to_xarray()])
def test_observed_losses_are_matched_by_label(wrap):
    assert_allclose(xalloc.empirical(wrap({"a": 1, "b": 2}), 1, wrap({"b": 3, "a": 1})), [0, 0.25, 0.75])


def test_a_masked_loss_is_missing():
    with pytest.raises(ValueError, match="row 1"):
        xalloc.empirical(np.ma.masked_greater([1.0, 999.0], 100), 1)
