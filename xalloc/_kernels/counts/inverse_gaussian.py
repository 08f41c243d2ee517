"""Poisson counts whose mean has an inverse Gaussian distribution."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from xalloc._kernels import Array
from xalloc._kernels.arithmetic import taylor
from xalloc._kernels.arithmetic.saddle_point import log_poisson
from xalloc._kernels.counts.count_family import Family

# From this ``hypot(order, x)`` on, so many terms of Debye's series for Bessel's K err by under 1e-15.
DEBYE_FROM, DEBYE_TERMS = 50, 12


@cache
def _debye() -> list[Polynomial]:
    """Return Debye's polynomials ``u_k(p) / p**k``, by their recurrence (DLMF 10.41.9)."""
    p, terms = Polynomial([0, 1]), [Polynomial([1.0])]
    for _ in range(1, DEBYE_TERMS):
        terms.append(p**2 * (1 - p**2) * terms[-1].deriv() / 2 + ((1 - 5 * p**2) * terms[-1]).integ() / 8)
    return [Polynomial(term.coef[k:]) for k, term in enumerate(terms)]


def _log_peak(order: Array, x: Array) -> Array:
    """Return the log of the integral of ``exp(order u - x cosh u)`` over its integrand's maximum.

    The integral is twice Bessel's ``K``, which at half an odd ``order`` is a finite sum.
    """
    order, x = np.broadcast_arrays(order, x)
    curvature = np.hypot(order, x)
    series = sum(term(order / curvature) * (-1 / curvature) ** k for k, term in enumerate(_debye()))
    out = np.asarray(np.log(series * np.sqrt(2 * np.pi / curvature)))
    if (near := curvature < DEBYE_FROM).any():
        order, x, k = order[near], x[near], np.arange(DEBYE_FROM + 1)[:, None]
        ways = special.gammaln(order + 0.5 + k) - special.gammaln(np.maximum(order + 0.5 - k, 0))
        summed = special.logsumexp(ways - special.gammaln(k + 1) - k * np.log(2 * x), axis=0)
        top = order * np.arcsinh(order / x) - order**2 / (curvature[near] + x)
        out[near] = 0.5 * np.log(2 * np.pi / x) + summed - top
    return out


@dataclass(frozen=True)
class PoissonInverseGaussian(Family):
    """``log G(z) = (2 mean / dispersion) (1 - sqrt(1 + dispersion (1 - z)))``; see Willmot (1987).

    The variance is ``mean * (1 + dispersion / 2)``.
    """

    mean: Array
    dispersion: Array
    additive = "mean"

    def _root(self, z: Array | float) -> Array:
        with np.errstate(invalid="ignore"):
            return np.sqrt(1 + self.dispersion * (1 - z))

    def log_pmf(self, n: Array) -> Array:
        """Factor the mixing integral at its peak, in a form in which no large terms cancel."""
        mean, dispersion, order = self.mean, self.dispersion, np.maximum(n, 1) - 0.5
        with np.errstate(all="ignore"):
            x = 2 * mean * self._root(0.0) / dispersion
            peak = (np.hypot(order, x) + order) * dispersion / (2 * (1 + dispersion))
            ratio = (peak + mean) / (dispersion * peak)
            shift = (order - mean) / (1 + ratio)  # from the mean to the peak
            density = np.log(mean / np.sqrt(np.pi * dispersion * peak)) - shift**2 / (dispersion * peak)
            mixed = log_poisson(n, peak, 0.5 + shift * ratio) + density + _log_peak(order, x)
        logs = np.where((x > 0) & (x < np.inf), mixed, log_poisson(n, mean, n - mean))
        return np.where(n == 0, self.log_pgf(np.asarray(0.0)), logs)

    def log_pgf(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            out = 2 * self.mean * (z - 1) / (1 + self._root(z))
        if np.iscomplexobj(z):
            return out
        return np.where(self.mean == 0, 0.0, np.where(np.isnan(out) & (z > 1), np.inf, out))

    def rise(self, z: Array) -> Array:
        return 2 * self.mean * z / (self._root(0.0) + self._root(z))

    def dlog_pgf(self, z: Array) -> Array:
        with np.errstate(divide="ignore"):
            return self.mean / self._root(z)

    def expansion(self, x: Array | float, order: int) -> Array:
        first, ratio = self.dlog_pgf(np.asarray(x)), -self.dispersion / self._root(x) ** 2
        rest = [first * special.binom(-0.5, n - 1) * ratio ** (n - 1) / n for n in range(1, order + 1)]
        return taylor.stack([self.log_pgf(np.asarray(x)), *rest])

    def near_one(self, gap: Array) -> tuple[Array, Array]:
        root = np.sqrt(1 - self.dispersion * gap)
        return 2 * self.mean * gap / (1 + root), self.mean / root

    def tilted(self, x: Array) -> Family:
        root = self._root(x)
        return PoissonInverseGaussian(self.mean * x / root, self.dispersion * x / root**2)

    def divisible(self) -> Array | bool:
        return True

    def damping(self, nothing: Array) -> Array:
        """Take the chord of the concave ``-log G(Re u)``, as ``|G(u)| <= G(Re u)`` for a mixed Poisson."""
        return 2 * self.mean / (1 + self._root(2 * nothing - 1))

    def largest(self) -> Array:
        return np.where(self.mean > 0, np.inf, 0.0)

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Draw the mean as in Michael, Schucany and Haas (1976).

        NumPy's ``wald`` loses its digits to cancellation at a small shape.
        """
        half = rng.chisquare(1, shape) * self.dispersion / (4 * np.where(self.mean > 0, self.mean, 1))
        ratio = 1 + half + np.sqrt(half * (2 + half))
        factor = np.where(rng.random(shape) * (1 + ratio) < 1, ratio, 1 / ratio)
        return np.asarray(rng.poisson(self.mean * factor))
