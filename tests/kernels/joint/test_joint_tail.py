"""Joint tails whose moments come from a remote or a rare part of a count."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import xalloc

N = np.arange(700)


def given_both_over(law, threshold):
    x = np.indices(law.shape)[:, threshold + 1 :, threshold + 1 :].reshape(2, -1)
    weights = law[threshold + 1 :, threshold + 1 :].ravel()
    return np.average(x, axis=1, weights=weights), np.cov(x, aweights=weights, ddof=0)


@pytest.mark.parametrize("zero", [0.999, 1 - 1e-12])
def test_a_shock_with_a_second_peak(zero):
    shared = np.where(N == 0, zero, (1 - zero) * stats.poisson.pmf(N, 300))
    own = stats.poisson.pmf(N[:, None] - N, 1)
    mean, covariance = given_both_over(own * shared @ own.T, 3)
    counts = [xalloc.Poisson(300).zero_modified(zero), xalloc.Poisson(1), xalloc.Poisson(1)]
    pool = xalloc.common_shock([[0, 1], [0, 1]], counts, [[1, 1], [1, 0], [0, 1]])
    assert_allclose(pool.alloc.mtce([3, 3]), mean, rtol=1e-9)
    assert_allclose(pool.alloc.mtcov([3, 3]), covariance, rtol=1e-8)


def test_a_split_count_with_a_second_peak():
    total = np.where(N == 0, 0.999, 0.001 * stats.poisson.pmf(N, 300))
    n = N[:350, None] + N[:350]
    mean, covariance = given_both_over(total[n] * stats.binom.pmf(N[:350, None], n, 0.4), 3)
    pool = xalloc.multinomial([0, 1], xalloc.Poisson(300).zero_modified(0.999), [0.4, 0.6])
    assert_allclose(pool.alloc.mtce([3, 3]), mean, rtol=1e-9)
    assert_allclose(pool.alloc.mtcov([3, 3]), covariance, rtol=1e-8, atol=1e-7)


@pytest.mark.parametrize("rate", [1e-12, 1e-40])
def test_a_rare_line_with_no_condition(rate):
    pool = xalloc.pool([0, 0, 1], xalloc.Poisson([1, rate]))
    assert_allclose(pool.alloc.mtce([0, -1]), [2 / (1 - np.exp(-1)), 2 * rate], rtol=1e-9)
    assert_allclose(pool.alloc.mtcov([0, -1])[1, 1], 4 * rate, rtol=1e-9)


def rare_event(rate, loss=3000):
    losses = pd.DataFrame({"a": [1, loss], "b": [1, 0], "c": 0}, index=["usual", "rare"])
    return xalloc.event_pool(losses, pd.Series([1, rate], losses.index))


@pytest.mark.parametrize("rate", [1e-3, 1e-7, 1e-10, 1e-13, 1e-17])
def test_a_remote_event_on_a_grid(rate):
    mean, pool = 1 / (1 - np.exp(-1)), rare_event(rate)
    assert_allclose(pool.alloc.mtce([0, 0, -1]), [mean + 3000 * rate, mean, 0], rtol=1e-7)
    assert_allclose(pool.alloc.mtcov([0, 0, -1])[0, 0], 2 * mean - mean**2 + 9e6 * rate, rtol=1e-7)


def test_a_variance_that_an_fft_would_lose_in_round_off():
    mean = 1 / (1 - np.exp(-1))
    found = rare_event(1e-17, 30_000).alloc.mtcov([0, 0, -1])[0, 0]
    assert_allclose(found, 2 * mean - mean**2 + 9e8 * 1e-17, rtol=1e-9)


@pytest.mark.parametrize("rate", [1e-9, 1e-30])
def test_a_threshold_that_only_several_rare_events_pass(rate):
    """Line b needs three of the rare events, each of which also gives line a 5."""
    pool = xalloc.event_pool([[1, 0], [5, 1]], [2, rate], step=1)
    rare, usual = np.arange(3, 9), np.arange(60)
    chances = stats.poisson.pmf(rare, rate)[:, None] * stats.poisson.pmf(usual, 2)
    x = np.array(np.broadcast_arrays(5 * rare[:, None] + usual, rare[:, None])).reshape(2, -1)
    weights = chances.ravel() * (x[0] > 17)
    assert_allclose(pool.alloc.mtce([17, 2]), np.average(x, axis=1, weights=weights), rtol=1e-9)
    assert_allclose(pool.alloc.mtcov([17, 2]), np.cov(x, aweights=weights, ddof=0), atol=1e-9)


def test_shocks_that_hit_the_same_lines_need_no_grid():
    """Each line has every shock's claims, and their count is negative binomial."""
    count = xalloc.NegativeBinomial(n=[0.5, 1, 0.25, 0.25], p=0.02)
    pool, n = (
        xalloc.common_shock(amount=[2, 3, 3], frequency=count, hits=np.ones((4, 3))),
        np.arange(51, 5000),
    )
    pmf = stats.nbinom.pmf(n, 2, 0.02)
    assert_allclose(pool.alloc.mtce([100, 0, 30]), np.array([2, 3, 3]) * (pmf @ n / pmf.sum()), rtol=1e-9)


def test_an_unknown_moment_of_a_joint_tail_warns():
    claim = xalloc.discretize(stats.expon(scale=5.6), 1, 96, "unbiased")
    pool = xalloc.pool(claim, xalloc.Poisson([1, 2])).alloc.net(48, 186, per="claim", share=0.85)
    with pytest.warns(xalloc.AccuracyWarning, match="larger size"):
        assert pool.alloc.mtcov([0, 0]).isnull().any()


def test_an_unknown_mean_under_a_factor_is_not_infinite():
    claim = xalloc.discretize(stats.expon(scale=7), 1, 91, "unbiased")
    pool = xalloc.gamma_mixture(claim, [1.8, 1.5], 1.5, [0.8, 1.7]).alloc.with_terms(39, {0: 9, 1: 136})
    with pytest.warns(xalloc.AccuracyWarning, match="larger size"):
        assert pool.alloc.mtce([0, 0]).isnull().values.tolist() == [False, True]
