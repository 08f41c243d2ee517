"""Trials that are joined to other risks on a lattice, against a list of all the outcomes."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xalloc as X

# The second trial of the signed table has a total of 0.
PLAIN = pd.DataFrame({"a": [0, 30, 10, 50, 0], "b": [0, 0, 20, 40, 70]})
SIGNED = pd.DataFrame({"a": [0, 30, -10, 50, -60], "b": [0, -30, 20, 40, 70]})
WEIGHTS = np.array([0.3, 0.1, 0.2, 0.25, 0.15])
OTHER = X.pool(amount={"c": 20, "d": 50}, frequency=X.Bernoulli(0.25), step=10)


def outcomes(table):
    """List each trial with each outcome of the other risks."""
    claims = np.array(list(itertools.product([0, 1], repeat=2)))
    x = np.c_[table.to_numpy().repeat(4, axis=0), np.tile(claims * [20, 50], (len(table), 1))]
    return x, np.outer(WEIGHTS, np.where(claims, 0.25, 0.75).prod(axis=1)).ravel()


@pytest.mark.parametrize(
    ("table", "form"), [(PLAIN, "wide"), (PLAIN, "long"), (SIGNED, "wide"), (SIGNED, "chunked")]
)
def test_joined_trials_match_enumeration(table, form, tmp_path):
    rows = table.rename_axis(index="trial", columns="risk").stack().rename("loss").reset_index()
    trials = X.scenario_pool(table if form == "wide" else rows.query("loss != 0"), pd.Series(WEIGHTS))
    X.concat([trials, OTHER]).alloc.to_netcdf(tmp_path / "pool.nc")
    pool = X.open_netcdf(tmp_path / "pool.nc")
    pool = pool.chunk(risk=(1, 3)) if form == "chunked" else pool
    x, p = outcomes(table)
    s, totals = x.sum(axis=1), np.arange(0, 170, 10)
    assert_allclose(pool.alloc.mean(), p @ x)
    assert_allclose(pool.alloc.expected_allocation().T, (s == totals[:, None]) * p @ x, atol=1e-13)
    assert_allclose(pool.alloc.band(-1, 20), (s <= 20) * p @ x)
    assert_allclose(pool.alloc.cte(60), np.average(x, 0, p * (s > 60)))
    assert_allclose(pool.alloc.covariance(), np.cov(x.T, aweights=p, ddof=0), atol=1e-10)
    tail = np.cov(x.T, aweights=p * (s > 10), ddof=0)
    assert_allclose(pool.alloc.tail_variance(10), tail.sum(axis=1))
    if table is PLAIN:
        assert_allclose(pool.alloc.tail_covariance(10), tail, atol=1e-10)
        assert_allclose(
            pool.alloc.mtce([10, 10, -1, 0]), np.average(x, 0, p * (x > [10, 10, -1, 0]).all(axis=1))
        )
    else:
        with pytest.raises(ValueError, match="loss is negative"):
            pool.alloc.tail_covariance(10)


def test_bills_may_be_refunds():
    pool = X.concat([X.scenario_pool(SIGNED, WEIGHTS), OTHER])
    assert_allclose(pool.alloc.bills([0, 10]).T, [[7.5, -7.5, 0, 0], [-31.43, 41.43, 0, 0]])


def test_amounts_off_the_lattice_keep_their_means_and_get_a_step():
    rng = np.random.default_rng(0)
    first, second = (pd.DataFrame(rng.gamma(2, 500, (200, 2)), columns=list(names)) for names in ("ab", "cd"))
    pool = X.concat([X.scenario_pool(first), X.scenario_pool(second)])
    assert_allclose(pool.alloc.mean(), [*first.mean(), *second.mean()])
    totals = np.sort(np.add.outer(first.sum(axis=1).to_numpy(), second.sum(axis=1).to_numpy()).ravel())
    assert_allclose(pool.alloc.tvar(0.9).sum(), totals[-4000:].mean(), rtol=2e-3)
    with pytest.warns(X.AccuracyWarning, match="raises the standard deviation"):
        X.concat(
            [X.scenario_pool(first), X.pool(amount={"e": 0}, frequency=X.Poisson(1), step=5000)]
        ).alloc.tvar(0.9)


def test_many_other_risks_do_not_pad_the_trials():
    others = X.pool(amount=np.full(5000, 10), frequency=X.Poisson(1e-3), step=10)
    pool = X.concat([X.scenario_pool(np.tile(PLAIN, (400, 1))), others])
    assert pool.nbytes < 1e6
    assert_allclose(pool.alloc.mean()[:3], [18, 26, 0.01])


def test_a_negative_total_cannot_be_joined():
    with pytest.raises(ValueError, match="1 trials have a negative total, down to -5"):
        X.concat([X.scenario_pool(pd.DataFrame({"a": [-5, 20]})), OTHER]).alloc.tvar(0.5)


def test_largest_occurrence_among_trials_and_claims():
    rows = pd.DataFrame(
        {"trial": [1, 1, 1, 2], "event": [1, 1, 2, 3], "risk": list("abab"), "loss": [30, 30, 40, 30]}
    )
    found = X.concat([X.scenario_pool(rows, trials=4), OTHER]).alloc.exceedance(
        [5, 2.5, 2], basis="occurrence"
    )
    # The largest is 60 with the chance 1/4, 50 with 3/16, 30 with 3/16 and 20 with 3/32.
    assert_allclose(found.loss.T, [[30, 30, 0, 0], [0, 0, 0, 50], [0, 30, 0, 0]], atol=1e-12)
    assert_allclose(found.tvar[:, 1], np.array([7.5, 7.5, 0, 7.5]) / 0.4, atol=1e-12)


def test_a_mixture_of_trials():
    loss = xr.DataArray(PLAIN.to_numpy() / 100, dims=["trial", "risk"]) * xr.DataArray([1, 2], dims="view")
    assert_allclose(X.mixture(X.scenario_pool(loss), [0.5, 0.5]).alloc.tvar(0.8), [0.5, 1.1])
