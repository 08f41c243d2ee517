"""Compound distributions by the textbook recursions, one step at a time, to check the main solvers."""

from __future__ import annotations

import numpy as np

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.convolve import convolve
from xalloc._kernels.arithmetic.panjer import reachable
from xalloc._kernels.arithmetic.series import ONE, ZERO, Series
from xalloc._kernels.compound.compound_sum import compound
from xalloc._kernels.compound.convolution_powers import LOG_NEGLIGIBLE_REST
from xalloc._kernels.counts.count_family import Binomial, Family, NegativeBinomial
from xalloc._kernels.counts.count_table import Table
from xalloc._kernels.counts.inverse_gaussian import PoissonInverseGaussian
from xalloc._kernels.counts.lagrangian import Borel, GeneralizedNegativeBinomial, GeneralizedPoisson
from xalloc._kernels.counts.logarithmic import Logarithmic
from xalloc._kernels.counts.modified_counts import ZeroModified
from xalloc._kernels.tolerances import EPSILON, RECURSION_TOLERANCE


def recursion(count: Family, claim: Series, stop: int) -> tuple[Series, Series]:
    """Return a compound distribution below ``stop`` and a bound on its error."""
    claim = claim.clip(0, stop)
    if isinstance(count, ZeroModified):
        pmf, error = recursion(count.base, claim, stop)
        return compound(count, claim, 1) + pmf.clip(1, stop) * count.factor, error * count.factor
    if isinstance(count, GeneralizedNegativeBinomial) and count.b == 0:
        count = Binomial(count.a, count.alpha, 1 - count.alpha)
    if isinstance(count, NegativeBinomial):
        a = float(count.dispersion / (1 + count.dispersion))
        return _panjer(count, a, float(count.mean / (1 + count.dispersion)), claim, stop)
    if isinstance(count, Binomial):
        if count.q == 0 or count.n <= 1:  # plain convolution: the recursion has no start
            return compound(count, claim, stop), ZERO
        odds, last = float(count.p / count.q), int(count.n) * (claim.stop - 1)
        return _panjer(count, -odds, float(count.n) * odds, claim, min(stop, max(last, 0) + 1))
    if isinstance(count, GeneralizedNegativeBinomial) or (
        isinstance(count, GeneralizedPoisson) and count.theta >= 0
    ):
        return _h_family(count, claim, stop), ZERO
    return _by_parts(count, claim, stop), ZERO


def _by_parts(count: Family, claim: Series, stop: int) -> Series:
    """Solve a count that has no recursion of its own through those of the counts that it is made of."""
    if isinstance(count, Borel):
        return convolve(claim, _h_family(count.descendants, claim, stop), 0, stop)
    if isinstance(count, Logarithmic):
        odds = count.p / count.q
        rest = _integrated(NegativeBinomial(odds, odds), claim, stop)
        return compound(count, claim, 1) + rest * count.moments()[0]
    if isinstance(count, PoissonInverseGaussian):
        clusters = _integrated(NegativeBinomial(count.dispersion / 2, count.dispersion), claim, stop)
        return _panjer(count, 0.0, float(count.mean), claim.clip(0, 1) + clusters, stop)[0]
    if not isinstance(count, Table):
        raise NotImplementedError("no recursion is known for this count")
    pmf = ZERO
    for log in count.logs[::-1]:
        pmf = convolve(pmf, claim, 0, stop) + Series.exp(log).clip(0, 1)
    return pmf


def _integrated(count: Family, claim: Series, stop: int) -> Series:
    """Return the integral of the count's generating function, at the claim's, less its constant."""
    weighted = convolve(claim * claim.positions, recursion(count, claim, stop)[0], 1, stop)
    return weighted * (1 / weighted.positions)


def sound(pmf: Series, error: Series, stop: int) -> Series:
    """Set to NaN the totals at which a recursion's error bound exceeds ``RECURSION_TOLERANCE``."""
    pmf, error = pmf.window(0, stop), error.window(0, stop)
    return Series(
        np.where(error.log() > abs(pmf).log() + np.log(RECURSION_TOLERANCE), np.nan, pmf.mantissa),
        pmf.exponent,
    )


def _panjer(count: Family, a: float, first: float, claim: Series, stop: int) -> tuple[Series, Series]:
    """Run the recursion of Panjer (1981) on the claim pmf ``c``; ``first`` is ``a + b``.

    f(k) = sum_{j >= 1} (a + b j / k) c(j) f(k - j) / (1 - a c(0))
    """
    nothing = claim.window(0, 1).values()
    sizes, scale = claim.window(1, max(claim.stop, 2)), 1 / (1 - a * nothing[0])
    # A binomial's terms cancel; the same recursion on their absolute values bounds the error.
    runs = [Series.exp(count.log_pgf(nothing)).window(0, stop) for _ in range(1 + (a < 0))]
    for k in range(1, stop):
        j = np.arange(1, min(k, len(sizes)) + 1)
        weights = (a * (k - j) + first * j) * (scale / k)
        for run, weight in zip(runs, (weights, np.abs(weights)), strict=False):
            value = (sizes[: len(j)] * run[k - j] * weight).sum()
            run.mantissa[k], run.exponent[k] = value.mantissa[0], value.exponent[0]
    return runs[0], runs[-1] * (EPSILON * (np.arange(stop) + 1) * (a < 0))


def _h_family(count: GeneralizedPoisson | GeneralizedNegativeBinomial, claim: Series, stop: int) -> Series:
    """Run equation 7 of Faroughi, Li and Ren (2024), which goes from the parameter ``a + b`` to ``a``.

        f_a(k) = sum_{j >= 0} (h1(a) + h2(a) j / k) c(j) f_{a + b}(k - j)

    Each level is one claim. Claims of 0 make the levels endless, so they are truncated where it makes no
    difference whether the next level's probabilities are all 0 or all 1.
    """
    if not count.largest():
        return ONE
    if claim.start or not len(claim):
        return _descend(count, claim, stop, stop // max(claim.start, 1), ZERO)[0]
    depth, ones = 2 * stop + 64, Series.of(np.ones(stop))
    while True:
        pmf, error = (each.window(0, stop) for each in _descend(count, claim, stop, depth, ones))
        possible = reachable(np.flatnonzero(claim.mantissa)[1:], stop)
        if np.all(error.log() <= pmf.log() + LOG_NEGLIGIBLE_REST, where=possible):
            return pmf
        depth *= 2


def _descend(
    count: GeneralizedPoisson | GeneralizedNegativeBinomial,
    claim: Series,
    stop: int,
    depth: int,
    error: Series,
) -> tuple[Series, Series]:
    """Run down from a level, carrying along the error of the one above it."""
    nothing, k, pmf = claim.window(0, 1).values(), np.arange(1, stop), ZERO

    def lower(above: Series, h1: Array, h2: Array) -> Series:
        weighted = convolve(claim * claim.positions, above, 1, stop).window(1, stop) * (h2 / k)
        return convolve(claim, above, 1, stop) * h1 + weighted

    for level in range(depth, -1, -1):
        shifted: Family
        if isinstance(count, GeneralizedPoisson):
            a, b = count.lam + level * count.theta, count.theta
            shifted, h1, h2 = GeneralizedPoisson(a, b), b, a
        else:
            a, b, odds = count.a + level * count.b, count.b, count.alpha / (1 - count.alpha)
            shifted, h1, h2 = GeneralizedNegativeBinomial(a, b, count.alpha), (b - 1) * odds, (a + 1) * odds
        h1, h2 = h1 * a / (a + b), h2 * a / (a + b)
        pmf = Series.exp(shifted.log_pgf(nothing)) + lower(pmf, h1, h2)
        error = lower(error, h1, h2) if len(error) else error
    return pmf, error
