"""Random sums with second peaks, long grids, huge volumes and claims that are nearly always 0."""

import mpmath as mp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats

import xalloc
from xalloc._kernels.arithmetic.series import Series
from xalloc._kernels.compound import poisson_clusters
from xalloc._kernels.compound.compound_sum import compound
from xalloc._kernels.counts import count_table, lagrangian, modified_counts


def genpoisson(lam, theta, n):
    rate = lam + n * theta
    with np.errstate(all="ignore"):
        logs = np.where(rate > 0, np.log(lam / rate) + stats.poisson.logpmf(n, rate), -np.inf)
    return lagrangian.GeneralizedPoisson(np.float64(lam), np.float64(theta)), logs


def gennegbin(a, b, alpha, n):
    m = a + b * n
    ways = special.gammaln(m) - special.gammaln(n + 1) - special.gammaln(m - n + 1)
    logs = np.log(a) + ways + n * np.log(alpha) + (m - n) * np.log1p(-alpha)
    return lagrangian.GeneralizedNegativeBinomial(*map(np.float64, (a, b, alpha))), logs


def two_peaks(n):
    logs = np.where(n < 3, np.log(1 / 3), np.where(n == 1500, -60.0, -np.inf))
    return count_table.Table(logs), logs


def truncated(law):
    count, logs = law
    logs = np.append(-np.inf, logs[1:] - np.log(-np.expm1(logs[0])))
    return modified_counts.ZeroModified(count, np.float64(0)), logs


def log_sum(logs, claim, stop, derivative):
    """Horner's rule over every count, in logs."""
    n = np.arange(len(logs) - derivative)
    out = np.full(stop, -np.inf)
    for weight in (logs[derivative:] + np.log(special.poch(n + 1, derivative)))[::-1]:
        last, out = out, np.append(weight, np.full(stop - 1, -np.inf))
        for size, log in claim.items():
            out[size:] = np.logaddexp(out[size:], last[: stop - size] + log)
    return out


N = np.arange(1800)
COUNTS = {
    "gp": genpoisson(3, 0.6, N),
    "gp nearly poisson": genpoisson(900, 1e-120, N),
    "gp stopped": genpoisson(900, -0.2, N),
    "gp barely stopped": genpoisson(4, -1e-9, N),
    "gnb": gennegbin(2.5, 1.7, 0.3, N),
    "gnb of rare claims": gennegbin(40, 30, 1e-3, N),
    "two peaks": two_peaks(N),
    "truncated gp": truncated(genpoisson(800, 0.1, N)),
    "truncated table": truncated(two_peaks(N)),
}
CLAIMS = {
    "with zeros": {0: np.log(0.6), 1: np.log(0.1), 3: np.log(0.3)},
    "with gaps": {4: np.log(0.9), 7: np.log(0.1)},
    "with troughs": {0: -900.0, 1: -800.0, 5: 0.0},
}


def series(claim):
    return Series.exp([claim.get(size, -np.inf) for size in range(max(claim) + 1)])


@pytest.mark.parametrize("claim", CLAIMS)
@pytest.mark.parametrize("name", COUNTS)
def test_laws_and_derivatives_at_every_total(name, claim, monkeypatch):
    monkeypatch.setattr(poisson_clusters, "PLAIN_STEPS", 20)
    count, logs = COUNTS[name]
    for derivative in range(3):
        found = compound(count, series(CLAIMS[claim]), 150, derivative).window(0, 150).log()
        assert_allclose(found, log_sum(logs, CLAIMS[claim], 150, derivative), rtol=1e-14, atol=1e-10)


@pytest.mark.parametrize("name", ["gp", "gnb", "gnb of rare claims", "gp barely stopped"])
def test_a_long_grid(name):
    count, logs = COUNTS[name]
    found = compound(count, series(CLAIMS["with gaps"]), 5000).window(0, 5000).log()
    assert_allclose(found, log_sum(logs[:1251], CLAIMS["with gaps"], 5000, 0), rtol=1e-14, atol=1e-10)


def test_no_loss_from_the_second_peak_of_a_zero_modified_count():
    pool = xalloc.pool([[0.999, 0.001]], xalloc.Poisson(1000).zero_modified(0.8))
    assert_allclose(pool.alloc.total(at=0), 0.8 + 0.2 / np.e, rtol=1e-12)


def test_generalized_counts_of_a_large_volume():
    with mp.workdps(40):
        a, alpha, m = mp.mpf(9e7), mp.mpf(1e-5), mp.mpf(9e7 + 1.5 * 890)
        expected = a / m * mp.binomial(m, 890) * alpha**890 * (1 - alpha) ** (m - 890)
        pool = xalloc.pool(
            amount=[1], frequency=xalloc.GeneralizedNegativeBinomial(1e4, 1.5, 1e-5), members=9000
        )
        assert_allclose(pool.alloc.total(at=890), float(expected), rtol=1e-10)
        n = 3_334_000
        rate = 3e6 + n * mp.mpf(0.1)
        expected = 3e6 * rate ** (n - 1) * mp.exp(-rate) / mp.factorial(n)
        pool = xalloc.pool(amount=[1], frequency=xalloc.GeneralizedPoisson(3e6, 0.1))
        assert_allclose(pool.alloc.total(at=n), float(expected), rtol=1e-10)


def lambert(lam, theta):
    return lambda z: mp.exp(-lam * (mp.lambertw(-theta * mp.exp(-theta) * z).real / theta + 1))


def quadratic(a, alpha):
    """The generalized negative binomial's generating function at b = 2."""
    return lambda z: ((1 - mp.sqrt(1 - 4 * mp.mpf(alpha) * (1 - mp.mpf(alpha)) * z)) / (2 * alpha * z)) ** a


@pytest.mark.parametrize(
    ("count", "pgf", "loss"),
    [
        (xalloc.Poisson(3e12), lambda z: mp.exp(3e12 * (z - 1)), 1e-12),
        (xalloc.Poisson(3e12).zero_modified(0.25), lambda z: 0.25 + 0.75 * mp.exp(3e12 * (z - 1)), 1e-12),
        (xalloc.Binomial(10**13, 0.25), lambda z: (0.75 + 0.25 * z) ** 10**13, 1e-12),
        (xalloc.NegativeBinomial(n=3, p=2.0**-40), lambda z: (2**40 - (2**40 - 1) * z) ** -3, 1e-12),
        (xalloc.GeneralizedPoisson(3e12, 0.7), lambert(3e12, 0.7), 1e-12),
        (xalloc.GeneralizedPoisson(3e7, -0.5), lambert(3e7, -0.5), 1e-7),
        (xalloc.GeneralizedNegativeBinomial(3e12, 2, 0.3), quadratic(3e12, 0.3), 1e-12),
    ],
)
def test_huge_counts_of_claims_that_are_nearly_always_zero(count, pgf, loss):
    with mp.workdps(60):
        expected = mp.taylor(lambda z: pgf(1 + loss * ((z + z * z) / 2 - 1)), 0, 7)
    found = xr.DataArray([1 - loss, loss / 2, loss / 2], dims="k").alloc.aggregate(count, size=8)
    assert_allclose(found, np.array(expected, dtype=float), rtol=1e-11)


def test_the_h_family_recursion_goes_as_deep_as_claims_of_zero_need():
    claim = xr.DataArray([0.99, 0.01], dims="k")
    with mp.workdps(40):
        expected = mp.taylor(lambda z: lambert(2, 0.9)(0.99 + 0.01 * z), 0, 4)
    found = claim.alloc.aggregate(xalloc.GeneralizedPoisson(2, 0.9), size=5, method="recursion")
    assert_allclose(found, np.array(expected, dtype=float), rtol=1e-11)
