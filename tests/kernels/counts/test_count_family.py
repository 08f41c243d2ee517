"""Counts keep their digits at any volume, against mpmath."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import xalloc
from xalloc._kernels.counts import count_family, lagrangian, modified_counts


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(70):
        yield


def log_choose(m, n):
    return mp.loggamma(m + 1) - mp.loggamma(n + 1) - mp.loggamma(m - n + 1)


def negbin(n, mean, d):
    if not d:
        return n * mp.log(mean) - mean - mp.loggamma(n + 1)
    return log_choose(mean / d + n - 1, n) + n * mp.log(d) - (mean / d + n) * mp.log1p(d)


def binomial(n, m, p, _):
    return log_choose(m, n) + n * mp.log(p) + (m - n) * mp.log1p(-p)


def genpoisson(n, lam, theta):
    return mp.log(lam) + (n - 1) * mp.log(lam + n * theta) - lam - n * theta - mp.loggamma(n + 1)


def gennegbin(n, a, b, alpha):
    return mp.log(a / (a + b * n)) + binomial(n, a + b * n, alpha, None)


def genpoisson_pgf(z, lam, theta):
    return -lam * (mp.lambertw(-theta * mp.exp(-theta) * z) / theta + 1)


def gennegbin_pgf(z, a, b, alpha):
    return a * mp.log(mp.findroot(lambda u: 1 - alpha + alpha * z * u**b - u, 1 - alpha, solver="newton"))


KINDS = {
    count_family.NegativeBinomial: (
        negbin,
        lambda z, mean, d: -mean / d * mp.log1p(d * (1 - z)) if d else mean * (z - 1),
        lambda v: [(v, 0), (v, 1e-13), (v, 0.3), (v, 700)],
    ),
    count_family.Binomial: (
        binomial,
        lambda z, m, p, _: m * mp.log1p(p * (z - 1)),
        lambda v: [(np.ceil(v) + 3, p, 1 - p) for p in (1e-9, 0.3, 1 - 1e-7)],
    ),
    lagrangian.GeneralizedPoisson: (
        genpoisson,
        genpoisson_pgf,
        lambda v: [(v, 0.1), (v, 0.97), (v + 300, -0.9), (v, -1e-11)],
    ),
    lagrangian.GeneralizedNegativeBinomial: (
        gennegbin,
        gennegbin_pgf,
        lambda v: [(v, 1.5, 1e-5), (v, 1.1, 0.8), (v, 3e8, 1e-9), (v, 1, 0.4)],
    ),
}
CASES = [
    (kind, parameters)
    for kind, (_, _, some) in KINDS.items()
    for volume in (1e-7, 2.3, 41.7, 3e6, 1.234e13)
    for parameters in some(volume)
]


@pytest.mark.parametrize(("kind", "parameters"), CASES)
def test_log_pmf_and_log_pgf(kind, parameters):
    count, exact = kind(*map(np.float64, parameters)), [mp.mpf(float(x)) for x in parameters]
    log_pmf, log_pgf, _ = KINDS[kind]
    mean, variance = count.moments()
    n = np.append(np.rint(mean + np.sqrt(variance) * np.array([-25, -3, 0, 1, 8, 25])), [0, 1, 2, 16])
    n = n.clip(0, np.floor(count.largest() * (0.9 if kind is lagrangian.GeneralizedPoisson else 1)))
    assert_allclose(count.log_pmf(n), [float(log_pmf(mp.mpf(x), *exact)) for x in n], rtol=3e-15, atol=1e-12)
    z = np.array([1e-30, 0.4, 1 - 1e-6, 1 - 1e-13, 1])
    logs = [log_pgf(mp.mpf(x), *exact) for x in z]
    assert_allclose(count.log_pgf(z), np.array(logs, dtype=float), rtol=1e-13, atol=1e-15)
    assert_allclose(count.expansion(z, 1)[0], np.array(logs, dtype=float), rtol=1e-13, atol=1e-15)
    nothing = mp.exp(log_pmf(mp.mpf(0), *exact))
    for zero in (0.0, 1 - 1e-9):
        expected = [mp.log(zero + (1 - zero) * (mp.exp(log) - nothing) / (1 - nothing)) for log in logs]
        found = modified_counts.ZeroModified(count, np.float64(zero)).log_pgf(z)
        assert_allclose(found, np.array(expected, dtype=float), rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize(("lam", "theta"), [(255.5, -1), (257, -1), (1000, -0.3), (3, -0.01)])
def test_a_stopped_generalized_poisson_is_its_finite_sum(lam, theta):
    count = lagrangian.GeneralizedPoisson(np.float64(lam), np.float64(theta))
    terms = [mp.exp(genpoisson(n, lam, mp.mpf(theta))) for n in range(int(count.largest()) + 1)]

    def pgf(z):
        return mp.fsum(term * z**n for n, term in enumerate(terms)) / mp.fsum(terms)

    z = np.array([0, 0.2, 1, 1.9, 200, 1e12, 1e200])
    expected = np.array([mp.log(pgf(mp.mpf(x))) for x in z], dtype=float)
    assert_allclose(count.log_pgf(z[:5]), expected[:5], rtol=1e-13, atol=1e-13)
    assert np.all(count.log_pgf(z[5:]) >= expected[5:] * (1 - 1e-14))
    z = np.exp(1j * np.array([0.01, 0.1, 1, np.pi]))
    assert_allclose(count.pgf(z), [complex(pgf(mp.mpc(x))) for x in z], rtol=0, atol=1e-13)


def test_sampling_crosses_a_trough():
    drawn = xalloc.Poisson([5000, 3]).zero_modified(0.99).sample(100_000, seed=0).values[0]
    assert abs(np.mean(drawn > 0) - 0.01) < 1.5e-3
    assert abs(drawn[drawn > 0].mean() - 5000) < 10


def test_a_draw_past_the_rounded_sum_ends_in_the_far_tail():
    count = modified_counts.ZeroModified(
        count_family.NegativeBinomial(np.float64(3), np.float64(0)), np.float64(0.5)
    )
    assert 22 < count_family.by_inversion(count, np.array([1 + 1e-15]))[0] < 35


@pytest.mark.parametrize("terms", [8, 21, 200])
def test_a_rare_count_that_stops_keeps_its_digits_when_modified(terms):
    """With a rate of 1e-11, a count that is not 0 is 1, to eleven digits."""
    count = xalloc.GeneralizedPoisson(1e-11, -1e-11 / (terms - 0.5)).zero_modified(0.6)
    z = np.array([0.0, 0.3, 0.9, 1.3])
    assert_allclose([float(count.pgf(each)) for each in z], 0.6 + 0.4 * z, rtol=1e-10)
    pool = xalloc.common_shock([0.25, 0.75], count, [[1, 1]])
    assert_allclose(pool.alloc.band(), 0.3, rtol=1e-9)
    assert_allclose(pool.alloc.total(size=3), [0.625, 0.15, 0.225], rtol=1e-9)


def test_a_rare_table_beside_one_that_is_never_zero():
    pool = xalloc.pool(amount=1, frequency=xalloc.Counts([[0, 0.5, 0.5], [1 - 1e-12, 1e-12, 0]]))
    assert_allclose(pool.alloc.total(at=[1, 3]), [0.5, 0.5e-12], rtol=1e-9)
