"""Densities from cumulants, as a reference distribution times a series in its orthogonal polynomials.

The normal, gamma, Poisson, binomial and negative binomial distributions each have a variance ``V`` that is
quadratic in the mean (Morris, 1982). So one recurrence gives the polynomials of all five.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from xalloc._kernels import Array
from xalloc._kernels.arithmetic import taylor
from xalloc._kernels.counts.count_family import Binomial, NegativeBinomial

CONTINUOUS = ("laguerre", "hermite")
DISCRETE = ("charlier", "krawtchouk", "meixner")
# Round-off must not add a trial to a binomial distribution whose fitted number of them is whole.
WHOLE_TRIALS = 1 - 1e-9
# More trials than this make a Poisson distribution, for every purpose here.
MOST_TRIALS = 1e15
# From this shape on, two terms of Stirling's series are exact to 1e-13.
STIRLING = 100


@dataclass(frozen=True)
class Reference:
    """Distributions with ``V(mean + u) = variance + slope u + curvature u**2``, and their log density."""

    mean: Array
    variance: Array
    slope: Array
    curvature: Array
    log_density: Callable[[Array], Array]

    def _coefficients(self, cumulants: Array) -> Array:
        """Return the mean of each monic polynomial over ``k!``, in units of the deviation.

        Their generating function gives these from the cumulants, where raw moments would cancel.
        """
        sd, order = np.sqrt(self.variance), len(cumulants) - 1
        # The derivative of the natural parameter in the mean is 1 / V.
        inverse = [0 * sd, 1 + 0 * sd]
        for _ in range(order):
            inverse.append(-self.slope / sd * inverse[-1] - self.curvature * inverse[-2])
        n = np.arange(1, order + 1).reshape(-1, *[1] * sd.ndim)
        natural = taylor.stack([0.0, *(np.array(inverse)[1 : order + 1] / n)])
        own = taylor.stack([0.0, *(np.array(inverse)[:order] / n)])
        centred = taylor.stack([0.0, *((cumulants[1:] - self.mean * (n == 1)) / sd**n)])
        return taylor.exp(taylor.compose(centred, natural) - own)

    def series(self, cumulants: Array, x: Array) -> Array:
        """Return the factor that corrects this density at ``x``, from the cumulant series of some ``T``.

        It is ``sum_k E[P_k(T)] P_k(x) / (k! prod_{j < k} (1 + j curvature))``, where ``P_k`` is the monic
        orthogonal polynomial in ``(x - mean) / sd``.
        """
        sd = np.sqrt(self.variance)
        z, skew = (x - self.mean) / sd, self.slope / sd
        before, current, factor = np.zeros(1), np.ones(1), np.ones_like(z)
        for k, coefficient in enumerate(self._coefficients(cumulants)[1:]):
            # A binomial distribution of n trials has no polynomial past the nth.
            norm = np.where(1 + k * self.curvature > 1 - WHOLE_TRIALS, 1 + k * self.curvature, np.inf)
            before, current = current, ((z - k * skew) * current - k * before) / norm
            factor += coefficient * current
        return factor


def _normal(mean: Array, variance: Array) -> Reference:
    def log_density(x: Array) -> Array:
        return -0.5 * ((x - mean) ** 2 / variance + np.log(2 * np.pi * variance))

    return Reference(mean, variance, 0 * mean, 0 * mean, log_density)


def _gamma(mean: Array, variance: Array) -> Reference:
    shape = mean**2 / variance
    # Stirling's form of the density, so that large shapes keep their digits
    rest = np.where(
        shape > STIRLING,
        1 / (12 * shape) - 1 / (360 * shape**3) + 0.5 * np.log(2 * np.pi),
        special.gammaln(shape) - (shape - 0.5) * np.log(shape) + shape,
    )

    def log_density(x: Array) -> Array:
        log = np.log(x / mean)
        return shape * (log - (x / mean - 1)) - log - (rest + 0.5 * np.log(variance))

    return Reference(mean, variance, 2 * variance / mean, 1 / shape, log_density)


def _negative_binomial(mean: Array, variance: Array) -> Reference:
    dispersion = np.maximum(variance / mean - 1, 0)
    count = NegativeBinomial(mean, dispersion)
    return Reference(mean, mean * (1 + dispersion), 1 + 2 * dispersion, dispersion / mean, count.log_pmf)


def _poisson(mean: Array, variance: Array) -> Reference:
    return _negative_binomial(mean, mean)


def _binomial(mean: Array, variance: Array) -> Reference:
    trials = np.ceil(WHOLE_TRIALS * mean**2 / np.maximum(mean - variance, mean**2 / MOST_TRIALS))
    p = mean / trials
    return Reference(mean, mean * (1 - p), 1 - 2 * p, -1 / trials, Binomial(trials, p, 1 - p).log_pmf)


#: For each family of polynomials, the reference distribution that is nearest to a mean and a variance.
NEAREST = dict(
    zip(CONTINUOUS + DISCRETE, (_gamma, _normal, _poisson, _binomial, _negative_binomial), strict=True)
)
