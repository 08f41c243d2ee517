"""Joint claim counts, a count of the user's own, and a pool from its generating function."""

import harness
import numpy as np
import pandas as pd
import scipy.fft
from numpy.polynomial.polynomial import polyval, polyvander
from scipy import stats

import xalloc

LEVEL = 0.99
SEVERITY = xalloc.discretize(stats.lognorm(1, scale=pd.Series({"a": 100, "b": 200})), 1, limit=10_000)


def plain_tvar(transform, length):
    """Take the TVaR's parts from ``transform(z)``: a generating function and its gradient."""
    claims = SEVERITY.values
    value, slopes = transform(scipy.fft.rfft(claims, length))
    law = scipy.fft.irfft(value, length)
    parts = scipy.fft.irfft(slopes * scipy.fft.rfft(claims * np.arange(claims.shape[1]), length), length)
    k = np.searchsorted(law.cumsum(), LEVEL)
    atom = (law[: k + 1].sum() - LEVEL) / law[k]
    return (parts[:, k + 1 :].sum(axis=1) + atom * parts[:, k]) / (1 - LEVEL)


def compare(name, pool, transform):
    exact = pool.alloc.tvar(LEVEL).values
    length = harness.shortest(int(exact.sum()), lambda n: abs(plain_tvar(transform, n) / exact - 1).max())
    plain = harness.seconds(lambda: plain_tvar(transform, length))
    harness.report(name, lambda: pool.alloc.tvar(LEVEL), ("the plain FFT", plain))


def joint():
    n = np.arange(150)
    total = n[:, None] + n
    pmf = stats.nbinom.pmf(total, 40, 0.4) * stats.binom.pmf(n, total, 0.5)
    pmf /= pmf.sum()

    def transform(z):
        first, second = polyvander(z, len(n) - 1)
        inner = first @ pmf
        slopes = [((first[:, :-1] @ (n[:, None] * pmf)[1:]) * second), (inner * n)[:, 1:] * second[:, :-1]]
        return (inner * second).sum(axis=1), np.array([each.sum(axis=1) for each in slopes])

    compare("TVaR of two lines with 150 x 150 counts", xalloc.joint_counts(SEVERITY, pmf), transform)


def custom():
    law, n = stats.betabinom(400, 5, 20), np.arange(401)
    pmf = law.pmf(n)

    def transform(z):
        values = polyval(z, pmf)
        return values.prod(axis=0), polyval(z, (n * pmf)[1:]) * values[::-1]

    count = xalloc.CustomCount(law.logpmf, log=True)
    compare("TVaR of two lines with beta-binomial counts", xalloc.pool(SEVERITY, count), transform)


def generating():
    rates, amounts = np.linspace(0.01, 0.5, 100), np.arange(100)[:, None] % 7 + 1
    harness.report(
        "A pool of 100 risks from its generating function",
        lambda: xalloc.pgf_pool(lambda z: (1 + rates @ (1 - z**amounts) / 20) ** -20, 100),
        repeats=1,
    )


if __name__ == "__main__":
    harness.run(joint, custom, generating)
