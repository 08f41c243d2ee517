"""Grids end on a bound that is relative to the figure, so rare losses and remote layers count."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from random_models.copulas import claimant_chances
from scipy import stats

import xalloc as X


def test_a_remote_stop_loss_premium_keeps_its_digits():
    attachment, k = 106_182, np.arange(106_182, 130_000)
    # Given the total, the number of large claims follows from the two Poisson laws.
    large = np.arange(6)[:, None]
    joint = stats.poisson.pmf(large, 1e-5) * stats.poisson.pmf(k - 5000 * large, 1e5)
    parts = np.array([((k - 5000 * large) * joint).sum(axis=0), (5000 * large * joint).sum(axis=0)])
    expected = parts.sum(axis=1) - parts[:, 0] / joint[:, 0].sum() * joint.sum()
    assert_allclose(expected, [1.3e-8, 2.50e-7], rtol=0.04)
    pool = X.pool(amount=[1, 5000], frequency=X.Poisson([1e5, 1e-5]))
    assert_allclose(pool.alloc.stop_loss(attachment).premium, expected, rtol=1e-6)


@pytest.mark.parametrize("count", [X.Bernoulli(1e-15), X.Poisson(1e-15), X.Poisson(1e-200)])
def test_a_very_rare_loss_has_all_its_measures(count):
    claim = np.r_[0, np.full(50, 0.02)]
    pool, chance = X.pool(claim, count), float(count.mean())
    assert_allclose(pool.alloc.tvar(0.7), 25.5 * chance / 0.3, rtol=1e-9)
    assert_allclose(pool.alloc.cte(-1), 25.5 * chance, rtol=1e-9)
    assert_allclose(pool.alloc.distortion(X.dual_power(3)), 3 * 25.5 * chance, rtol=1e-9)
    found = pool.alloc.volatility()
    assert_allclose([found.pooled, found.alone], np.sqrt(chance * claim @ np.arange(51) ** 2), rtol=1e-9)


def test_a_rare_loss_keeps_its_retained_part():
    found = X.pool(amount=[2], frequency=X.Bernoulli(1e-12)).alloc.stop_loss(1)
    assert_allclose([found.retained, found.premium], 1e-12, rtol=1e-9)


def test_a_band_with_no_lower_end():
    # Totals up to 3 are (a, b) claims with a + 2 b <= 3, each with chance exp(-2) / (a! b!).
    expected = np.exp(-2) * np.array([1 + 2 / 2 + 3 / 6 + 1, 2 + 2])
    assert_allclose(X.pool(amount=[1, 2], frequency=X.Poisson(1)).alloc.band(upper=3), expected)


def test_a_level_given_as_a_threshold_gets_a_hint():
    pmf = X.joint_pmf([0.5, 0.25, 0.25], {"k": 100})
    with pytest.warns(UserWarning, match="is an amount.*use tvar"):
        assert_allclose(pmf.alloc.cte(0.99), 150)


def test_tvar_at_the_last_level_that_a_float_holds():
    level, k = 1 - 1e-15, np.arange(20_000)
    count = stats.nbinom(1, 0.01)
    quantile = k[count.sf(k) <= 1 - level][0]
    expected = quantile + count.sf(k[quantile:]).sum() / (1 - level)
    assert_allclose(X.pool([0, 1], X.NegativeBinomial(n=1, p=0.01)).alloc.tvar(level), expected, rtol=1e-9)


def test_the_least_total_of_a_rare_pool():
    counts = [X.GeneralizedPoisson(8.58e-12, -1.186e-12), X.Poisson(5e-12), X.Counts([1 - 6e-11, 0, 6e-11])]
    pool = X.concat(
        [
            X.common_shock([0, 0.7, 0.3], counts, [[1]] * 3),
            X.pool(amount={"a": 36}, frequency=X.Bernoulli(3e-11)),
        ]
    )
    assert_allclose(pool.alloc.value_at_risk(0), 0)


def test_a_rare_joint_tail_under_two_factors():
    """Given that both lines have a claim, each almost surely has just one."""
    loading = np.array([[1e-15, 3e-15], [2e-15, 1e-15]])
    pool = X.gamma_mixture([[0, 0.5, 0.5], [0, 0.25, 0.75]], loading, [1, 1])
    assert_allclose(pool.alloc.mtce([0, 0]), [1.5, 1.75], rtol=1e-9)
    assert_allclose(pool.alloc.mtcov([0, 0]), np.diag([0.25, 0.1875]), rtol=1e-9, atol=1e-12)


def test_rare_claims_under_a_copula_near_independence():
    p, theta = np.array([1.31e-12, 5.24e-12]), 1.0141
    both = np.exp(-(((-np.log(p)) ** theta).sum() ** (1 / theta)))
    found = X.archimedean([1, 3], p, "gumbel", theta).alloc.total(at=[1, 3, 4])
    assert_allclose(found, [*(p - both), both], rtol=1e-9)


@pytest.mark.parametrize(("family", "theta"), [("gumbel", 1.144), ("clayton", 2), ("amh", 0.5)])
def test_claims_that_are_almost_sure_under_a_copula(family, theta):
    p = 1 - 2e-10
    neither = float(claimant_chances(family, theta, [p], [2])[0])
    found = X.archimedean([1, 2], p, family, theta).alloc.total(at=[0, 1])
    assert_allclose(found, [neither, 1 - p - neither], rtol=1e-9)


def test_a_rare_joint_tail_of_lines_that_move_together():
    """It takes three events, and a fourth is far less likely."""
    pool = X.event_pool([[1, 1, 1], [1, 2, 1]], [2e-13, 3e-13], step=1)
    assert_allclose(pool.alloc.mtce([0, 0, 2]), [3, 4.8, 3], rtol=1e-7)


def test_an_annual_cover_says_where_floats_end():
    pool = X.pool(amount=[3], frequency=X.Poisson(815)).alloc.ceded(0, 2, per="year")
    assert_allclose(pool.alloc.total(size=3), [0, 0, 1])
    with pytest.warns(X.AccuracyWarning, match="cannot be told from 0"):
        assert_allclose(pool.alloc.total(at=[0, 2], log=True), [np.nan, 0])
