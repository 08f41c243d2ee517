"""Figures that depend on the whole of an unlimited tail, beside closed forms."""

import numpy as np
import pytest
from contract import assert_meets_contract, members
from scipy import integrate, stats

import xalloc


def test_a_proportional_hazard_on_a_pareto_claim():
    pool = members(probability=0.2, mean=500_000, cv=5**0.5, family="pareto")
    right = 0.2**0.7 * 750_000 / (2.5 * 0.7 - 1)
    assert_meets_contract(pool.alloc.distortion(xalloc.proportional_hazard(0.7)), right)


def test_wangs_measure_of_a_lognormal_claim():
    right = 1e6 * np.exp(0.5 * np.log(17) ** 0.5)
    assert_meets_contract(members(probability=1, mean=1e6, cv=4).alloc.distortion(xalloc.wang(0.5)), right)


@pytest.mark.parametrize("shape", [0.8, 1.5, 2.25])
def test_a_layer_and_a_price_need_no_moment(shape):
    claim = stats.lomax(shape, scale=1e6)
    pool, hazard = xalloc.pool(claim, xalloc.Bernoulli(0.4)), xalloc.proportional_hazard(0.6)
    assert_meets_contract(pool.alloc.layer(2e7, 2e7), 0.4 * integrate.quad(claim.sf, 2e7, 4e7)[0])
    right = integrate.quad(lambda x: (0.4 * claim.sf(x)) ** 0.6, 0, 3e7)[0]
    assert_meets_contract(pool.alloc.price(hazard, 3e7)["premium"], right)


def test_two_unlimited_lines_have_a_volatility():
    pool = members(rate=[100, 5], mean=[1e4, 1e6], cv=[2, 3], family=["lognormal", "pareto"])
    assert_meets_contract(pool.alloc.volatility().to_array()[1], np.sqrt([100 * 1e8 * 5, 5 * 1e12 * 10]))


def test_an_infinite_moment_is_infinite():
    wild, tame = (xalloc.pool(stats.lomax(shape, scale=1000), xalloc.Poisson(2)) for shape in (0.9, 1.5))
    assert wild.alloc.mean() == wild.alloc.tvar(0.99) == np.inf
    assert tame.alloc.covariance() == tame.alloc.distortion(xalloc.proportional_hazard(0.5)) == np.inf
    assert np.isfinite(tame.alloc.tvar(0.99))


def test_samples_and_correlated_lines_reach_into_the_tail():
    claim = stats.lomax([2.5, 3.5], scale=1e5)
    pool = xalloc.pool(claim)
    years = pool.alloc.sample(20_000, seed=1, losses=True).to_array().sel(risk=0).values.ravel()
    assert stats.kstest(years[-20_000:], stats.lomax(2.5, scale=1e5).cdf).pvalue > 1e-3
    joined = xalloc.correlate(pool, 0.5, trials=2**14)
    assert_meets_contract(joined.alloc.mean(), claim.mean())


def test_a_bounded_function_of_an_unlimited_total():
    claim = stats.lomax(1.2, scale=1e6)
    total = xalloc.pool(claim).alloc.total()
    right = 0.35 - integrate.quad(claim.sf, 2.5e6, 1e7)[0] / 5e7
    assert_meets_contract(total.alloc.expect(lambda p: (0.4 - p.k / 5e7).clip(0.2, 0.35)), right)
