"""The law of a random sum, from sums of non-negative terms only."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.convolve import convolve, power
from xalloc._kernels.arithmetic.recurrence import panjer
from xalloc._kernels.arithmetic.series import ONE, ZERO, Series, finite, unpack
from xalloc._kernels.laws.families import Binomial, Family, NegativeBinomial, Table, ZeroModified

# Terms this many bits under the sum so far cannot change a float.
NEGLIGIBLE_BITS = 64


def compound(count: Family, claim: Series, stop: int, derivative: int = 0) -> Series:
    """Return the series ``G(claim(z))`` below ``stop``, or that of a derivative of ``G``.

    ``G`` is the generating function of one count, so its parameters are scalars.
    """
    claim = claim.clip(0, stop)
    if count.largest() < derivative:
        return ZERO
    if count.largest() == 0:
        return ONE
    stride = int(np.gcd.reduce(claim.positions[claim.mantissa != 0]))
    if stride > 1:
        short = claim[::stride].moved(claim.start // stride)
        return compound(count, short, (stop - 1) // stride + 1, derivative).stretched(stride)
    if isinstance(count, NegativeBinomial):
        return _negative_binomial(float(count.mean), float(count.dispersion), claim, stop, derivative)
    if isinstance(count, Binomial):
        return _binomial(count, claim, stop, derivative)
    if isinstance(count, ZeroModified):
        scaled = compound(count.base, claim, stop, derivative) * count.factor
        if derivative:
            return scaled
        # Subtracting the base law's P(N = 0) would cancel, so this one term is summed.
        return _by_terms(count, claim.clip(0, 1), 1, 0) + scaled.clip(1, stop)
    return _by_terms(count, claim, stop, derivative)


def _binomial(count: Binomial, claim: Series, stop: int, derivative: int) -> Series:
    trials, p = int(count.n) - derivative, float(count.p)
    trial, factor = Series.of(count.q) + claim * p, math.perm(int(count.n), derivative) * p**derivative
    gap = p * (1 - claim.window(0, 1).values()[0])
    if gap > 0.5:
        return power(trial, trials, stop) * factor
    # A billion trials would raise the rounding of a first term near 1 to that power.
    unit = ONE + trial.clip(1, stop) * (1 / (1 - gap))
    return power(unit, trials, stop) * (Series.exp(trials * math.log1p(-gap)) * factor)


def _negative_binomial(mean: float, dispersion: float, claim: Series, stop: int, derivative: int) -> Series:
    factor = math.prod(mean + n * dispersion for n in range(derivative))
    mean += derivative * dispersion
    nothing = claim.window(0, 1).values()
    scale = 1 + dispersion * (1 - nothing[0])
    shape = panjer(claim * claim.positions * (mean / scale), stop, claim * (dispersion / scale))
    first = NegativeBinomial(np.asarray(mean), np.asarray(dispersion)).log_pgf(nothing)
    return shape * (Series.exp(first) * factor)


def _by_terms(count: Family, claim: Series, stop: int, derivative: int) -> Series:
    """Sum ``P(N = n) claim**n`` in groups, which takes about ``3 sqrt(n)`` convolutions."""

    def log_weights(n: Array) -> Array:
        return count.log_pmf(n + derivative) + np.log(special.poch(n + 1, derivative))

    if len(claim) == 1 and claim.start == 1:
        n = np.arange(int(min(stop, float(count.largest()) + 1)))
        return Series.exp(log_weights(n) + n * claim.log())
    last = float(count.largest()) - derivative
    mean, variance = count.moments()
    bulk = float(mean + np.sqrt(variance))
    group = int(min(math.sqrt(max(stop, bulk)) + 8, last + 1, 128))
    powers = [ONE]
    for _ in range(group):
        powers.append(convolve(powers[-1], claim, 0, stop))
    leap = powers.pop()
    windows = [term.window(0, max(term.stop for term in powers)) for term in powers]
    mantissas = np.array([term.mantissa for term in windows])
    exponents = np.array([term.exponent for term in windows])
    tabulated = isinstance(count.base if isinstance(count, ZeroModified) else count, Table)
    out, lead, first = ZERO, ONE, 0
    while first <= last and len(lead):
        weights = Series.exp(log_weights(np.arange(first, first + group)))
        exponent = exponents + weights.exponent[:, None]
        top = finite(exponent.max(axis=0))
        inner = Series.of(weights.mantissa @ unpack(mantissas, exponent - top), 0, top)
        term = convolve(lead, inner, 0, stop)
        out += term
        first += group
        # A table may have gaps and second peaks, so only the other laws can end early.
        if first > bulk and not tabulated and _settled(out, term):
            break
        lead = convolve(lead, leap, 0, stop)
    return out


def _settled(total: Series, term: Series) -> bool:
    known = total.window(term.start, term.stop).exponent
    return bool(np.all(term.exponent <= known - NEGLIGIBLE_BITS))
