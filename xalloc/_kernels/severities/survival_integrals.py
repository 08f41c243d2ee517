"""Loss distributions given by their distribution functions, and the integrals of those."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xalloc._kernels import Array
from xalloc._kernels.severities.adaptive_panels import Function, Intervals, at, refine, summed
from xalloc._kernels.tolerances import EPSILON, TRUNCATION_TOLERANCE

#: Where each method reads the survival function for position j: at j plus this many steps.
OFFSETS = {"rounding": 0.5, "unbiased": 0.5, "upper": 1.0, "lower": 0.0}
# Two quadrature rules that agree this closely have converged: in a cell, and in a moment.
AGREE, MOMENTS_AGREE = 1e-13, 1e-10
# A tail's power is measured to this, so a moment nearer to diverging counts as infinite.
SAME_POWER = 1e-4
# An amount is moved by this part of itself, so that an atom on a cell boundary falls on the proper side.
NUDGE = 1e-12
# No distribution is read beyond this amount, whose cube is still a float.
FAR = 1e100
# A probability under this is close to underflow, and counts as 0.
TINY = 1e-300
# Two estimates of a tail that err the same way can differ by this much less than their error.
CAUTION = 10


@dataclass(frozen=True)
class Distributions:
    """Several distributions at once, each of ``min(X, high)``; the functions are those of ``X``.

    ``noise`` is the absolute error of a survival function computed as ``1 - cdf``. Where the far
    tail is an extrapolation, ``guessed`` is set and ``other`` is a second one, to judge it by.
    """

    cdf: Function
    sf: Function
    low: Array
    high: Array
    discrete: bool
    noise: Array | float = 0.0
    guessed: Array | bool = False
    other: Function | None = None

    def read(self, amounts: Array, inclusive: bool, survival: bool = True) -> Array:
        """Return ``P(X >= x)`` if inclusive, else ``P(X > x)``; or one minus that."""
        x, nudge = amounts.reshape(len(amounts), -1), 1 - NUDGE if inclusive else 1 + NUDGE
        values = (self.sf if survival else self.cdf)(x * nudge if self.discrete else x)
        if x.max() * nudge <= self.high.min():
            return values
        return np.where(np.greater(x * nudge, self.high, order="F"), 1.0 - survival, values)

    def integrals(
        self, panels: Intervals, survival: bool = True, agree: float = AGREE, order: int = 6
    ) -> Array:
        """Integrate the survival or distribution function over each panel."""
        function, distributions = self.sf if survival else self.cdf, len(self.high)
        # Outside the support the function is constant, and clipping the panels to it removes its kinks.
        low, high = np.minimum(self.low, self.high)[panels.distribution], self.high[panels.distribution]
        start, stop = np.clip(panels.start, low, high), np.clip(panels.stop, low, high)
        ones = np.minimum(panels.stop, low) - panels.start
        out = np.maximum(ones if survival else panels.stop - np.maximum(panels.start, high), 0)
        inside = stop > start
        clipped = Intervals(panels.distribution[inside], start[inside], stop[inside])
        # Any distribution function may be computed as 1 - sf.
        noise = (
            np.broadcast_to(self.noise, distributions)[clipped.distribution]
            if survival
            else EPSILON * self._rounded(clipped)
        )
        pieces = refine(
            lambda distribution, x: at(function, distributions, distribution, x)[None],
            clipped,
            agree,
            order,
            slack=TINY * AGREE,
            noise=noise,
        )
        out[inside] += summed(pieces, 1, len(clipped.distribution))[0]
        return out

    def _rounded(self, panels: Intervals) -> Array:
        """Tell in which panels the distribution function is a whole multiple of the round-off of 1."""
        if not len(panels.distribution):
            return np.zeros(0)
        units = at(self.cdf, len(self.high), panels.distribution, panels.stop[None])[0] * (2 / EPSILON)
        return units == np.floor(units)

    def moments_between(self, edges: Array, shift: float, orders: int, tilt: float = 0.0) -> Array:
        """Integrate ``n (x - shift)**(n - 1) exp(tilt x) sf(x)`` across the edges, for n = 1, 2, ...

        ``edges`` has shape ``(edges, distributions)``, and the result ``(orders, distributions)``.
        """
        distributions, agree = len(self.high), MOMENTS_AGREE
        n = np.arange(1, orders + 1)[:, None, None]

        def integrand(distribution: Array, log: Array) -> Array:
            x = edges[0, distribution] * np.exp(log)
            terms = [at(self.sf, distributions, distribution, x) * x * (np.exp(tilt * x) if tilt else 1.0)]
            for _ in range(1, orders):
                terms.append(terms[-1] * (x - shift))
            return n * np.array(terms)

        # As the survival function falls, its values at the edges bound each panel's integral.
        heights, widths = self.sf(edges) * np.exp(tilt * edges), np.diff((edges - shift) ** n, axis=1)
        least = np.where(heights[1:] > 0, heights[1:] * widths, 0.0).sum(axis=1)
        matters = (heights[:-1] != 0) & ~(heights[:-1] * widths < AGREE * least[:, None]).all(axis=0)
        panels = Intervals.between(np.log(edges / edges[0]), matters)
        pieces = refine(
            integrand,
            panels,
            agree,
            slack=agree * least[:, panels.distribution] + TINY * AGREE,
            noise=TINY * (np.broadcast_to(self.noise, distributions) > 0)[panels.distribution],
        )
        return np.array(
            [
                np.bincount(panels.distribution, row, distributions)
                for row in summed(pieces, orders, len(panels.distribution))
            ]
        )

    def far_moments(self, start: Array | float, shift: float, orders: int) -> Array:
        """Integrate ``n (x - shift)**(n - 1) sf(x)`` from ``start`` on, for n = 1, 2, ...; NaN if unknown."""
        start, distributions = start + np.zeros(len(self.high)), np.arange(len(self.high))
        spans = np.concatenate([[0], 2.0 ** np.arange(-2, 10)])[:, None]
        edges = np.minimum(start * np.exp(spans), np.maximum(np.minimum(self.high, FAR), start))
        if (self.high < FAR).all():
            return self.moments_between(edges, shift, orders)
        # What lies beyond the last edge before underflow falls like a power, or has vanished.
        end = edges[np.maximum((self.sf(edges) > TINY).sum(axis=0) - 1, 0), distributions]
        stride = np.minimum(np.log(end / start) / 2, 4.0)
        heights = self.sf(end * np.exp(-stride * np.arange(3)[:, None]))
        index, before = np.log(heights[1:] / heights[:-1]) / stride
        steady = np.abs(index - before) < TRUNCATION_TOLERANCE * index
        power = (self.high >= FAR) & (stride > 0) & ((end >= FAR) | (steady & (stride == 4)))
        out = self.moments_between(np.where(power, np.minimum(edges, end), edges), shift, orders)
        n = np.arange(1, orders + 1)[:, None]
        rest, other = (
            np.where(i > n + SAME_POWER, n * np.exp(np.log(heights[0]) + n * np.log(end)) / (i - n), np.inf)
            for i in (index, before)
        )
        # A tail that is level, or still steepens, may yet have the moment.
        diverges = np.isinf(rest) & (index > SAME_POWER) & (index < before + CAUTION * SAME_POWER)
        known = diverges | (
            np.isfinite(rest) & (CAUTION * np.abs(rest - other) <= TRUNCATION_TOLERANCE * (out + rest))
        )
        return out + np.where(power, np.where(known, rest, np.nan), 0.0)

    def medians(self) -> Array:
        """Return a rough median of each distribution's positive values."""
        grid = 2 ** np.arange(-60, 80, 0.5)
        return grid[self.first_under(grid, self.read(grid[:1], False) / 2, False)[0].clip(max=len(grid) - 1)]

    def first_under(self, grid: Array, levels: Array, inclusive: bool) -> Array:
        """Return the first grid index at which each tail is at most each level; ``len(grid)`` if none is."""
        low = np.zeros((len(levels), len(self.high)), int)
        high = low + len(grid)
        while (open_ := low < high).any():
            middle = (low + high) // 2
            under = self.read(grid[middle.clip(max=len(grid) - 1)], inclusive) <= levels
            low, high = np.where(open_ & ~under, middle + 1, low), np.where(under, middle, high)
        return low

    def raw_moments(self, order: int, tilt: float = 0.0) -> Array:
        """Return ``E[X**n exp(tilt X)]`` for n = 0, 1, ..., as ``(order + 1, distributions)``.

        This is ``E[g(X)] = g(0) + integral of g'(x) sf(x)``, for ``g(x) = x**n exp(tilt x)``.
        """
        # Up to the first edge, a distribution that starts at 0 has no part in any moment.
        scale, low = self.medians(), np.minimum(self.low, self.high)
        edges = scale * np.concatenate([2.0 ** np.array([-60, -40, -20]), 4.0 ** np.arange(-5, 13)])[:, None]
        edges = np.maximum(np.clip(edges, low, self.high), TINY)
        count = order + bool(tilt)
        if tilt:
            edges = np.vstack([np.minimum(scale * 2.0**-60, edges[0]), edges])
        n = np.arange(1, count + 1)[:, None]
        parts = self.moments_between(edges, 0.0, count, tilt) + np.where(low >= edges[0], edges[0] ** n, 0.0)
        out = np.vstack([np.ones(len(scale)), parts[:order]])
        if tilt:
            return out + tilt * parts / n
        out[1:] += self.far_moments(edges[-1], 0.0, order)
        if self.other is None:
            return out
        return vouched(out, replace(self, sf=self.other, other=None).raw_moments(order), out)


def vouched(found: Array, other: Array, whole: Array) -> Array:
    """Keep the moments on which two extrapolations agree, relative to ``whole``; the others are NaN."""
    close = np.isfinite(found) & (CAUTION * np.abs(found - other) <= TRUNCATION_TOLERANCE * whole)
    return np.where(close | (found == other), found, np.nan)
