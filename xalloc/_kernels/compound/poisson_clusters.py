"""Random sums whose claims come in Poisson clusters, by Newton's method on a power series.

With ``f`` the claim's series, generalized Poisson and generalized negative binomial sums are
``exp(size x)``, where ``h = rate f exp(shift x)`` and ``x`` is ``h - 1`` for the first and
``log(1 - rate) - log(1 - h)`` for the second. Past the constant, every term is non-negative.
Each of Newton's steps doubles the number of known coefficients (Brent and Kung, 1978).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from xalloc._kernels.arithmetic.convolve import convolve
from xalloc._kernels.arithmetic.panjer import panjer
from xalloc._kernels.arithmetic.series import ONE, ZERO, Series

# Up to this many coefficients, a loop in plain floats beats the calls of Newton's steps.
PLAIN_STEPS = 512
# A product of three factors above this cannot underflow.
PLAIN_FLOOR = 1e-100
# A series that falls by this many bits would send Panjer's recursion to its slow single steps.
STEEP = 600


def _tilted(x: Series, slope: float) -> Series:
    return x * Series.with_bits(1.0, slope * x.positions)


def levelled(v: Series, stop: int, u: Series = ZERO) -> Series:
    """Run Panjer's recursion under a tilt that takes out a light tail's geometric decay."""
    v = v.clip(1, stop)
    half = len(v) // 2
    if not half or v.stop < stop / 4 or v.exponent.max() - v.exponent[half:].max() < STEEP / 2:
        return panjer(v, stop, u)
    # With few bits in the slope, slope * position is exact.
    slope = np.floor(np.min((v.exponent.max() - v.exponent[half:]) / v.positions[half:]) * 2**20) / 2**20
    return _tilted(panjer(_tilted(v, slope), stop, _tilted(u, slope)), -slope)


def _exp(x: Series, factor: float, stop: int) -> Series:
    """Return ``exp(factor x)`` for a series with no constant."""
    return levelled(x * (x.positions * factor), stop)


def _renewal(h: Series, factor: float, stop: int) -> Series:
    """Return ``1 / (1 - factor h)``."""
    scale = 1 / (1 - factor * h.window(0, 1).values()[0])
    u = h.clip(1, stop) * (factor * scale)
    return levelled(u * u.positions, stop, u) * scale


@dataclass(frozen=True)
class Clusters:
    """The parameters of the module's equations.

    ``constant`` is the constant term of ``x``. ``curvature`` is 1 where ``x`` is a logarithm, and otherwise
    0.
    """

    size: float
    shift: float
    rate: float
    curvature: int
    constant: float

    def pmf(self, claim: Series, stop: int, derivative: int) -> Series:
        """Return ``exp(size x)`` below ``stop``, or its first or second derivative in ``f``."""
        first = claim * (self.rate * math.exp(self.shift * self.constant))
        x, size = self._solve(first, stop), self.size + derivative * self.shift
        out = _exp(x, size, stop) * Series.exp(size * self.constant)
        if not derivative:
            return out
        h = convolve(first, _exp(x, self.shift, stop), 0, stop)
        w = _renewal(h, self.shift + self.curvature, stop)
        for _ in range(derivative):
            out = convolve(out, w, 0, stop) * self.rate
        if derivative == 2:
            out = convolve(out, ONE * (self.size + self.shift + self.curvature) + w * self.shift, 0, stop)
        return out * self.size

    def _solve(self, first: Series, stop: int) -> Series:
        """Return ``x`` less its constant, where ``h = first exp(shift x)`` for that part of ``x``."""
        x, known = self._begin(first, min(stop, PLAIN_STEPS))
        while known < stop:
            # Halving down from the end leaves no short last step of full cost.
            target = stop
            while target > 2 * known:
                target = -(-target // 2)
            x, known = x + self._extend(first, x, known, target), target
        return x

    def _begin(self, first: Series, stop: int) -> tuple[Series, int]:
        """Find coefficients one at a time until one nears underflow; also say how many."""
        head = first.window(0, stop)
        negligible = (head.mantissa != 0) & (abs(head).log() < math.log(PLAIN_FLOOR))
        stop = int(np.flatnonzero(negligible).min(initial=stop)) if self.shift > PLAIN_FLOOR else 1
        f = head.values()
        # slopes[k] is k x[k]; growth, which is exp(shift x), and h are stored backwards.
        slopes, growth, h = np.zeros((3, len(f)))
        growth[-1], start, shift = 1.0, float(f[0]), self.shift
        pivot = 1 - (shift + self.curvature) * start
        for k in range(1, stop):
            past, earlier = slopes[1 : k + 1], growth[-k:]
            partial = shift * float(past.dot(earlier)) / k
            direct = float(f[1 : k + 1].dot(earlier)) + start * partial
            x = (direct + float(past.dot(h[-k:])) / k if self.curvature else direct) / pivot
            if 0 < x < PLAIN_FLOOR:
                stop = k
                break
            slopes[k], growth[-k - 1], h[-k - 1] = k * x, partial + shift * x, direct + start * shift * x
        return Series.of(slopes[1:stop] / np.arange(1, stop), 1).clip(1, stop), max(stop, 1)

    def _extend(self, first: Series, x: Series, known: int, stop: int) -> Series:
        """Take Newton's step, whose residual is the next coefficients of the equation's right side."""
        h = convolve(first, _exp(x, self.shift, stop), 0, stop)
        residual = h.clip(known, stop)
        if self.curvature:
            slopes = convolve(h * h.positions, _renewal(h, 1.0, stop), known, stop)
            residual = slopes * (1 / slopes.positions)
        if not len(residual):
            return ZERO
        total = self.shift + self.curvature
        gain = _renewal(h, total, stop - known) * (self.shift / total) + ONE * (self.curvature / total)
        return convolve(residual, gain, known, stop)
