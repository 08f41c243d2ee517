"""A pool keeps any continuous SciPy distribution, by its parameters or as a table."""

import numpy as np
import pandas as pd
import pytest
from contract import assert_meets_contract
from scipy import integrate, stats

import xalloc

CLAIMS = {
    "lognormal": stats.lognorm(2, loc=50, scale=900),
    "gamma": stats.gamma(0.3, scale=5e4),
    "exponential": stats.expon(100, 2000),
    "lomax": stats.lomax(1.7, scale=3e5),
    "pareto": stats.pareto(2.2, scale=1e6),
    "weibull": stats.weibull_min(0.5, scale=0.02),
    "burr": stats.burr12(1.5, 2, scale=7000),
    "inverse gaussian": stats.invgauss(3, scale=800),
    "beta": stats.beta(0.6, 2.5, scale=1e5),
    "uniform": stats.uniform(250, 1000),
}


@pytest.mark.parametrize("name", CLAIMS)
def test_a_claim_keeps_its_mean_quantile_and_tail(name):
    claim = CLAIMS[name]
    pool, quantile = xalloc.pool(claim), claim.isf(0.01)
    np.testing.assert_allclose(pool.alloc.mean(), claim.mean(), rtol=1e-5)
    assert_meets_contract(pool.alloc.value_at_risk(0.99), quantile)
    assert_meets_contract(pool.alloc.tvar(0.99), integrate.quad(claim.isf, 0, 0.01)[0] / 0.01)


def test_parameters_are_matched_by_label():
    shape, scale = pd.Series({"a": 2.0, "b": 3.0}), pd.Series({"a": 10.0, "b": 1000.0})
    pool = xalloc.pool(stats.gamma(shape, scale=scale), xalloc.Poisson({"b": 2, "a": 1}))
    np.testing.assert_allclose(pool.alloc.mean().sel(risk=["a", "b"]), [20, 6000])


def test_a_claim_that_may_be_negative_is_refused():
    with pytest.raises(ValueError, match="negative"):
        xalloc.pool(stats.norm(1, 1), xalloc.Poisson(1))
