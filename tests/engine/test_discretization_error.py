"""A step that changes the standard deviation of what is measured warns, and names one that does not."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import xalloc as X

SIZES = np.array([130.0, 470.0])


def sums(step):
    return {"amount": SIZES, "step": step, "method": "unbiased"}


def gamma(step, **options):
    return X.discretize(stats.gamma(4, scale=SIZES / 4), step, method="unbiased", **options)


STATE = xr.DataArray([0.5, 1.5], dims="state")
SQUARES = SIZES @ SIZES
#: Each pool, and its total's variance off the lattice.
POOLS = {
    "poisson": (lambda h: X.pool(frequency=X.Poisson(2), **sums(h)), 2 * SQUARES),
    "binomial": (lambda h: X.pool(frequency=X.Binomial(5, 0.2), members=3, **sums(h)), 2.4 * SQUARES),
    "factor": (lambda h: X.gamma_mixture(loading=[1, 1], shape=4, **sums(h)), SQUARES + 600**2 / 4),
    "split": (lambda h: X.multinomial(None, X.Binomial(2, 1), [0.5, 0.5], **sums(h)), 2 * 170**2),
    "shock": (lambda h: X.common_shock(None, X.Poisson([3]), [[1, 1]], **sums(h)), 3 * 600**2),
    "mixture": (
        lambda h: X.mixture(X.pool(frequency=X.Poisson(STATE), **sums(h)), [0.5, 0.5]),
        SQUARES + 600**2 / 4,
    ),
    "events": (lambda h: X.event_pool([[130, 470], [50, 0]], [1, 2], h, method="unbiased"), 600**2 + 5000),
    "terms": (lambda h: X.pool(frequency=X.Poisson(1), **sums(h)).alloc.with_terms(30, 400), 170_000),
    "discretized": (lambda h: X.pool(gamma(h), X.Poisson(2)), 2 * 1.25 * SQUARES),
    "lazy": (lambda h: X.pool(gamma(h, chunks=1), X.Poisson(2)), 2 * 1.25 * SQUARES),
    "blend": (lambda h: X.pool(X.blend(list(gamma(h)), [0.5, 0.5]), X.Poisson(2)), 1.25 * SQUARES),
    "whole losses": (gamma, SQUARES / 4),
    "empirical": (lambda h: X.pool(X.empirical(SIZES, h, method="unbiased"), X.Poisson(2)), SQUARES),
    "joined": (
        lambda h: X.concat([X.pool(gamma(h)), X.pool(frequency=X.Poisson(1), **sums(h))]),
        1.25 * SQUARES,
    ),
}


def sd(pool):
    law = pool.alloc.total()
    return float((law * law.k**2).sum() - (law * law.k).sum() ** 2) ** 0.5


@pytest.mark.parametrize("name", POOLS)
def test_the_warning_gives_the_change_and_a_step_that_does(name):
    make, variance = POOLS[name]
    with pytest.warns(X.AccuracyWarning, match="raises the standard deviation of the total") as caught:
        found = sd(make(1000))
    (message,) = (str(each.message) for each in caught)
    moved, better = map(float, re.search(r"by ([\d.]+)%. Use step=([\d.]+) ", message).groups())
    assert moved == pytest.approx(100 * (found / variance**0.5 - 1), abs=0.1)
    assert_allclose(sd(make(better)), variance**0.5, rtol=0.01)
    assert better >= 10


def test_the_threshold_is_one_percent():
    # Half way between two points, the mean square grows by a quarter of a squared step.
    X.pool(amount=[4.5], frequency=X.Poisson(1), step=1, method="unbiased").alloc.tvar(0.9)
    with pytest.warns(X.AccuracyWarning, match=r"by 1\.0%"):
        X.pool(amount=[3.5], frequency=X.Poisson(1), step=1, method="unbiased").alloc.tvar(0.9)


def test_rounding_can_narrow_a_law_and_keep_its_mean():
    for pmf in (X.empirical([960, 1040], 100), X.discretize(stats.uniform(960, 80), 100)):
        with pytest.warns(X.AccuracyWarning, match=r"lowers the standard deviation of the total by 100\.0%"):
            pmf.alloc.tvar(0.9)


def test_coinsurance_is_judged_too():
    pool = X.pool([0, 1], X.Poisson(1), step=100).alloc.with_terms(coinsurance=0.25)
    with pytest.warns(X.AccuracyWarning, match=r"by 100\.0%"):
        pool.alloc.tvar(0.9)


@pytest.mark.parametrize("chunks", [None, 1])
@pytest.mark.parametrize("fixed", [False, True])
def test_a_small_line_warns_only_where_it_stands_alone(fixed, chunks):
    sizes, counts = pd.Series({"large": 50_000.5, "pet": 300, "cat": 200}), X.Poisson(2)
    if fixed:
        pool = X.pool(amount=sizes, frequency=counts, step=2000, method="unbiased")
    else:
        pool = X.pool(X.discretize(stats.gamma(4, scale=sizes / 4), 2000, method="unbiased"), counts)
    pool = pool.assign_coords(line=("risk", ["fire", "small", "small"]))
    pool = pool.chunk(risk=chunks) if chunks else pool
    assert pool.alloc.tvar(0.99).sum() > pool.alloc.mean().sum()
    for call in (X.summary, X.volatility):
        for by, names in ((None, "risk 'pet', 'cat'"), ("line", "line 'small'")):
            with pytest.warns(X.AccuracyWarning, match=f"standard deviation of {names} alone") as caught:
                call(pool, by=by)
            assert len(caught) <= 2


def test_an_aggregate_judges_its_step():
    claim = X.discretize(stats.expon(scale=100), 200, method="unbiased")
    wider = np.sqrt(float(claim @ claim.k**2) / 2e4) - 1
    with pytest.warns(X.AccuracyWarning, match=f"raises the standard deviation of the total by {wider:.1%}"):
        claim.alloc.aggregate(X.Poisson([100, 3]))
