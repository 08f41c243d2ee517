"""Pools from a joint pmf of the lines' claim counts."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from reference import JIANG_REN
from routing import taking
from scipy import signal, stats

import xalloc

LINES = ["injury", "damage"]
SEVERITY = xalloc.discretize(stats.poisson(pd.Series([5, 1], LINES)), step=1)
FIRST, SECOND = np.ogrid[:50, :110]
SMALL = xr.DataArray([[0.4, 0.1, 0.0], [0.1, 0.2, 0.2]], dims=("a", "b"))


def split_counts():
    return stats.nbinom.pmf(FIRST + SECOND, 10, 0.5) * stats.binom.pmf(FIRST, FIRST + SECOND, 0.1)


def shock_counts():
    own = stats.poisson.pmf(FIRST, 0.5) * stats.poisson.pmf(SECOND, 5)
    return signal.convolve2d(own, np.diag(stats.poisson.pmf(np.arange(30), 0.5)))[:50, :60]


def mixed_counts():
    both = stats.nbinom.pmf(FIRST + SECOND, 2, 2 / 2.6) * stats.binom.pmf(FIRST, FIRST + SECOND, 1 / 3)
    own = stats.poisson.pmf(FIRST[:30], 1) * stats.poisson.pmf(SECOND[:, :30], 2)
    return signal.convolve2d(both[:, :50], own)[:50, :50]


@pytest.mark.parametrize(
    ("counts", "route", "section"),
    [(split_counts, "transforms", "5.1"), (shock_counts, "sums", "5.2"), (mixed_counts, None, "5.3")],
)
def test_the_models_of_jiang_and_ren(counts, route, section):
    pool = xalloc.joint_counts(SEVERITY, counts()).alloc
    with taking(route):
        found = [pool.cte(30), pool.tail_variance(30), pool.mtce([10, 10]), pool.mtcov([10, 10])[0]]
    assert_allclose(np.ravel(found), JIANG_REN[section][:8], atol=1e-8, rtol=0)


def test_it_agrees_with_the_model_that_has_those_counts():
    claims = xr.DataArray([[0.1, 0.5, 0, 0.4], [0, 0.7, 0.3, 0]], {"risk": LINES}, ("risk", "k"))
    n = FIRST[:7] + SECOND[:, :7]
    counts = stats.binom.pmf(n, 6, 0.6) * stats.binom.pmf(FIRST[:7], n, 0.3)
    # Matched by label, not by order
    given = xalloc.joint_counts(claims, xr.DataArray(counts.T, dims=LINES[::-1]))
    model = xalloc.multinomial(claims, xalloc.Binomial(6, 0.6), [0.3, 0.7])
    for ask in (
        lambda pool: pool.alloc.conditional_variance(),
        lambda pool: pool.alloc.covariance(),
        lambda pool: pool.alloc.joint(size=13),
        lambda pool: pool.alloc.summary(0.9).to_array(),
        lambda pool: pool.alloc.exceedance([2, 50], basis="occurrence").to_array(),
        lambda pool: pool.alloc.approximate_conditional_mean(at=[4, 6], tilt=-0.1),
        lambda pool: pool.alloc.with_terms(1).sel(risk=["damage"]).alloc.total(),
        lambda pool: pool.chunk(risk=1).alloc.tvar(0.95),
    ):
        assert_allclose(ask(given), ask(model), rtol=1e-9, atol=1e-13)


def test_every_form_of_pmf_gives_the_same_pool():
    frame = SMALL.to_pandas().rename_axis(index="a", columns="b")
    for pmf in (SMALL, SMALL.T, SMALL.values, SMALL.values.tolist(), frame, frame.stack().iloc[::-1]):
        pool = xalloc.joint_counts(amount={"a": 3, "b": 1}, pmf=pmf)
        assert_allclose(pool.alloc.total(), [0.4, 0.1, 0, 0.1, 0.2, 0.2])
    batch = xr.concat([SMALL, SMALL[::-1]], pd.Index([2025, 2026], name="year"))
    assert_allclose(xalloc.joint_counts([0, 1], batch, dims=["a", "b"]).alloc.mean(), [[0.5, 0.7]] * 2)


def test_observed_counts_of_many_lines_far_below_the_range_of_a_float():
    years = pd.DataFrame(np.random.default_rng(0).poisson(300, (10, 6)))
    pool = xalloc.joint_counts([0, 0.5, 0.5], years.value_counts(normalize=True))
    claims, totals = years.sum(axis=1).to_numpy(), np.array([[years.sum(axis=1).min()], [2700]])
    logs = stats.binom.logpmf(totals - claims, claims, 0.5)
    assert_allclose(pool.alloc.total(at=totals[0, 0], log=True), logs[0].max() - np.log(10))
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    shares = totals * (weights / claims) @ years.to_numpy() / weights.sum(axis=1, keepdims=True)
    assert_allclose(pool.alloc.conditional_mean(at=totals[:, 0]).T, shares, rtol=1e-9)


def test_a_computed_pmf_keeps_its_error():
    counts = xalloc.common_shock(
        amount=1, frequency=xalloc.Poisson([1, 2]), hits=[[1, 1], [0, 1]]
    ).alloc.joint()
    pool = xalloc.joint_counts([0, 1], counts)
    assert_allclose(pool.alloc.conditional_mean(at=2), [1 / 3, 5 / 3])
    with pytest.warns(xalloc.AccuracyWarning, match="computed pmf"):
        assert pool.alloc.cte(35).isnull().all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: xalloc.joint_counts([0, 1], SMALL * 2), "does not sum to 1"),
        (lambda: xalloc.joint_counts([0, 1], [[1.5, -0.5]]), "negative"),
        (lambda: xalloc.joint_counts([0, 1], SMALL.assign_coords(a=[0, 0.5])), "whole number"),
        (lambda: xalloc.joint_counts(SEVERITY, SMALL), "Name its dimensions"),
        (lambda: xalloc.joint_counts(SEVERITY, np.ones((1, 1, 1))), "one for each risk"),
        (lambda: xalloc.joint_counts([0, 1], 1.0), "a dimension for each line"),
        (lambda: xalloc.joint_counts([0, 1], SMALL).isel(joint_line=[0]).alloc.mean(), "over risk only"),
        (
            lambda: xalloc.joint_counts([0, 1], SMALL).assign(joint_index=0).alloc.mean(),
            "only one claim count",
        ),
        (lambda: xalloc.joint_counts([0, 1], SMALL).alloc.total(method="recursion"), "Leave it out"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_saved_pool_still_opens():
    pool = xalloc.open_netcdf(Path(__file__).parents[1] / "data" / "format_2_joint_counts.nc")
    assert_allclose(pool.alloc.total(), [0.4, 0.1, 0, 0.1, 0.2, 0.2])
    assert_allclose(pool.sel(risk="b").alloc.total(), [0.5, 0.3, 0.2])
