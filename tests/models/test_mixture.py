"""States that stand for a continuous law. A gamma state on Poisson counts has an exact twin."""

import re

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import xalloc as X

GAMMA = stats.gamma(4, scale=0.25)


def mixed(claims, *n):
    weights = X.states(GAMMA, *n)
    rates = weights["state"] * xr.DataArray([0.25 * claims, 0.75 * claims], dims="risk")
    return X.mixture(X.pool(amount=1, frequency=X.Poisson(rates)), weights)


def exact(claims):
    return stats.nbinom(4, 4 / (4 + claims))


def test_the_default_serves_the_expected_shortfall_of_a_large_pool():
    law, k = exact(3000), np.arange(60_000)
    shortfall = law.ppf(0.999) + np.maximum(k - law.ppf(0.999), 0) @ law.pmf(k) / 0.001
    assert_allclose(mixed(3000).alloc.tvar(0.999).sum(), shortfall, rtol=1e-3)
    with pytest.warns(X.AccuracyWarning, match=r"32 states are too far apart.* about [12]\.?\d?%"):
        assert mixed(3000, 32).alloc.tvar(0.999).sum() < 0.99 * shortfall


@pytest.mark.parametrize(
    ("ask", "right"),
    [
        (lambda pool: pool.alloc.value_at_risk(0.99).sum(), exact(300).ppf(0.99)),
        (lambda pool: pool.alloc.total(at=600), exact(300).pmf(600)),
        (lambda pool: pool.alloc.cte(700).sum(), exact(300).expect(lb=701, conditional=True, maxcount=10**4)),
    ],
)
def test_the_number_of_states_that_is_advised_will_do(ask, right):
    with pytest.warns(X.AccuracyWarning, match="too far apart") as caught:
        ask(mixed(300, 24))
    (warning,) = caught
    assert_allclose(ask(mixed(300, int(re.search(r"n=(\d+)", str(warning.message))[1]))), right, rtol=1e-3)


def test_the_warning_outlasts_edits_and_spares_means_and_real_states(tmp_path):
    pool = mixed(300, 8)
    X.concat([pool, X.pool(amount=[1], frequency=X.Poisson(1))]).alloc.to_netcdf(tmp_path / "pool.nc")
    for edited in (pool.isel(risk=[1]).chunk(risk=1), X.open_netcdf(tmp_path / "pool.nc")):
        with pytest.warns(X.AccuracyWarning, match="8 states"):
            edited.alloc.tvar(0.9)
    assert_allclose(pool.alloc.mean(), [75, 225], rtol=1e-6)
    rates = xr.DataArray([10, 1000], dims="state")
    two = X.mixture(X.pool(amount=[1], frequency=X.Poisson(rates)), [0.5, 0.5])
    assert_allclose(two.alloc.tvar(0.5), 1000)


@pytest.mark.parametrize("n", [32, 100, 2000])
@pytest.mark.parametrize("law", [stats.invgauss(0.5, scale=2), stats.lognorm(2), stats.beta(0.5, 0.3)])
def test_states_reach_the_tails_and_no_further(law, n):
    weights = X.states(law, n)
    assert_allclose(
        [weights @ weights["state"] ** m for m in (1, 2)], [law.moment(1), law.moment(2)], rtol=1e-4
    )
    assert law.sf(weights["state"][-1] * (1 - 1e-9)) > 1e-25
    assert law.sf(weights["state"][-1]) < 1e-20


def test_a_tail_that_no_states_reach_warns():
    with pytest.warns(X.AccuracyWarning, match="mixing distribution 11"):
        X.states(stats.pareto(1.1))
