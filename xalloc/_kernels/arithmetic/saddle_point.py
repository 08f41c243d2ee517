"""Log probabilities of counts in Loader's (2000) saddle-point form, in which no large terms cancel.

Each takes ``excess``, the count less its mean, as an argument: at a large volume its rounding
is the whole error, and only the caller can form it exactly.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special

from xalloc._kernels import Array

# From here on, the five terms of Stirling's series leave under 2e-16.
STIRLING_FROM = 16
STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188]
# Under this, 12 terms of the series of artanh leave round-off; over it, the plain form loses 2 bits.
SERIES_UNDER = 0.25
ARTANH = 1 / np.arange(3, 27, 2)


def exact_product(a: Array, b: Array) -> tuple[Array, Array]:
    """Return ``a * b`` and its rounding error, by Dekker's (1971) splitting."""

    def halves(x: Array) -> tuple[Array, Array]:
        mantissa, exponent = np.frexp(np.asarray(x, dtype=float))
        high = np.ldexp(np.rint(mantissa * 2.0**26), exponent - 26)
        return high, x - high

    (a1, a2), (b1, b2), product = halves(a), halves(b), 1.0 * a * b
    return product, (a1 * b1 - product + a1 * b2 + a2 * b1) + a2 * b2


def less(total: Array, *terms: Array) -> Array:
    """Subtract some terms, carrying the rounding of each step along."""
    error: Array | float = 0.0
    for term in terms:
        rest = total - term
        taken = total - rest
        total, error = rest, error + ((total - (rest + taken)) + (taken - term))
    return total + error


def stirling(x: Array) -> Array:
    """Return ``log(x!) - x log(x) + x``."""
    large, small = np.maximum(x, STIRLING_FROM), np.minimum(x, STIRLING_FROM)
    series = 0.5 * np.log(2 * np.pi * large) + polyval(large**-2.0, STIRLING) / large
    plain = special.gammaln(small + 1) - special.xlogy(small, small) + small
    return np.where(x < STIRLING_FROM, plain, series)


def _deviance(x: Array, mean: Array, excess: Array) -> Array:
    """Return ``x log(x / mean) - excess``."""
    v, ratio = excess / (x + mean), x / mean
    series = v * (excess + 2 * x * v * v * polyval(v * v, ARTANH))
    log = np.where((ratio > 0) & (ratio < np.inf), np.log(ratio), np.log(x) - np.log(mean))
    return np.where(x == 0, mean, np.where(np.abs(v) < SERIES_UNDER, series, x * log - excess))


def log_poisson(n: Array, mean: Array, excess: Array) -> Array:
    n = np.asarray(n, dtype=float)
    with np.errstate(all="ignore"):
        return -stirling(n) - _deviance(n, mean, excess)


def log_binomial(hits: Array, misses: Array, p: Array, q: Array, excess: Array) -> Array:
    """Return the log probability of so many hits and misses, which need not be whole."""
    hits, misses = np.asarray(hits, dtype=float), np.asarray(misses, dtype=float)
    with np.errstate(all="ignore"):
        trials = hits + misses
        ways = stirling(trials) - stirling(hits) - stirling(misses)
        logs = ways - _deviance(hits, trials * p, excess) - _deviance(misses, trials * q, -excess)
    return np.where(misses < 0, -np.inf, logs)
