"""A continuous law's probabilities on a lattice, from its distribution function."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from xalloc._kernels import Array
from xalloc._kernels.laws.curves import ROUND_OFF, times

#: Where each method reads the survival function for position j: at j plus this many steps.
OFFSETS = {"rounding": 0.5, "unbiased": 0.5, "upper": 1.0, "lower": 0.0}
# Two quadrature rules that agree this closely have converged.
AGREE = 1e-13
# Positions past the grid that are summed one by one before an integral takes over.
SUMMED_TAIL = 128
# A tail's power is measured to this, so a moment nearer to diverging counts as infinite.
SAME_POWER = 1e-4
# Atoms that lie on a cell's edge are seen from this far to its proper side, relatively.
NUDGE = 1e-12


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """Return Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@cache
def _lobatto(count: int) -> tuple[Array, Array]:
    """Return a rule that also looks at the ends, so that no jump near one goes unseen."""
    polynomial = legendre.Legendre.basis(count - 1)
    nodes = np.concatenate([[-1], np.sort(polynomial.deriv().roots().real), [1]])
    return np.clip((nodes + 1) / 2, 1e-14, 1 - 1e-14), 1 / (count * (count - 1) * polynomial(nodes) ** 2)


@dataclass(frozen=True)
class Distributions:
    """Several laws at once: functions take amounts down a column and give a law across."""

    cdf: Callable[[Array], Array]
    sf: Callable[[Array], Array]
    low: Array
    high: Array
    discrete: bool

    def read(self, amounts: Array, inclusive: bool, survival: bool = True) -> Array:
        """Return ``P(X >= x)`` if inclusive, else ``P(X > x)``; or one minus that."""
        x = amounts[:, None]
        nudged = x * (1 - NUDGE if inclusive else 1 + NUDGE)
        values = (self.sf if survival else self.cdf)(nudged if self.discrete else x)
        return np.where(nudged > self.high, 1.0 - survival, values)

    def integrals(self, edges: Array, survival: bool = True, agree: float = AGREE) -> Array:
        """Integrate the survival or distribution function between consecutive edges."""
        function = self.sf if survival else self.cdf
        # Outside the support the function is constant, and cutting there removes its kinks.
        cut = np.clip(edges[:, None], np.minimum(self.low, self.high), self.high)
        start, width = cut[:-1], np.diff(cut, axis=0)
        ones = (
            np.minimum(edges[:, None], np.minimum(self.low, self.high))
            if survival
            else np.maximum(edges[:, None], np.minimum(self.high, edges[-1]))
        )
        cell, first, part = np.arange(len(width)), np.zeros(len(width)), np.ones(len(width))

        def rule(nodes: Array, weights: Array) -> Array:
            found = (
                w * function(start[cell] + width[cell] * (first + part * x)[:, None])
                for x, w in zip(nodes, weights, strict=True)
            )
            return sum(found) * width[cell] * part[:, None]

        out, scale = np.diff(ones, axis=0) + 0 * width, None
        for depth in range(48):
            order = 8 if depth else 3
            value, other = rule(*gauss(order)), rule(*_lobatto(order + 1))
            scale = value + other if scale is None else scale
            # A function computed as one minus another is noisy in absolute terms.
            noise = np.finfo(float).eps * width[cell] * part[:, None] * (depth > 0)
            open_ = (np.abs(value - other) > agree * scale[cell] + noise).any(axis=1)
            open_ &= depth < 47 and len(cell) < 4 * len(width) + 2**14
            np.add.at(out, cell[~open_], value[~open_])
            if not open_.any():
                break
            cell, first, part = cell[open_], first[open_], part[open_]
            if depth:
                cell, first, part = (
                    np.tile(cell, 2),
                    np.concatenate([first, first + part / 2]),
                    np.tile(part / 2, 2),
                )
        return out

    def exceedance(self, step: float, start: int, stop: int, method: str, survival: bool = True) -> Array:
        """Return the probability that the lattice variable exceeds each position."""
        if method == "unbiased":
            return self.integrals(np.arange(start, stop + 1) * step, survival) / step
        return self.read((np.arange(start, stop) + OFFSETS[method]) * step, method != "lower", survival)

    def _with_power_tail(self, edges: Array) -> Distributions:
        """Continue a power tail whose survival function, taken as ``1 - cdf``, drops to 0 at 1e-16."""
        above = self.read(edges, False)
        last = np.maximum((above > 1e-11).sum(axis=0) - 1, 2)
        x, (a, b, c) = edges[last], (above[last - n, np.arange(len(last))] for n in (2, 1, 0))
        with np.errstate(all="ignore"):
            before = np.log(a / b) / np.log(edges[last - 1] / edges[last - 2])
            index = np.log(b / c) / np.log(x / edges[last - 1])
        steady = (np.abs(index - before) < 1e-3 * index) & (c > 1e-11)
        lost = steady & ~((above > 0) & (above < 1e-17)).any(axis=0) & (above[-1] == 0)
        if not lost.any():
            return self
        return replace(self, sf=lambda y: np.where(lost & (y > x), c * (y / x) ** -index, self.sf(y)))

    def far_moments(self, start: float, shift: float, orders: int) -> Array:
        """Integrate ``n (x - shift)**(n - 1) sf(x)`` from ``start`` on, for n = 1, 2, ..."""
        edges = start * np.exp(
            np.concatenate([[0], 2.0 ** np.arange(-7, 0), np.arange(1, 24), np.arange(24, 130, 6)])
        )
        law = self._with_power_tail(edges)
        n = np.arange(1, orders + 1)[:, None]

        def integrand(log: Array) -> Array:
            x = start * np.exp(log)
            return times(law.sf(x[:, 0])[:, None], x * n * (x - shift) ** (n - 1.0))

        ends = np.log(np.maximum(self.high, start) / start)
        out = _by_order(integrand, orders, np.log(edges / start), ends, 1e-6 if self.discrete else 1e-10)
        # What is left falls like a power, or has vanished.
        near, far = law.read(edges[-2:], False)
        with np.errstate(all="ignore"):
            index = np.log(near / far) / np.log(edges[-1] / edges[-2])
            rest = np.where(index > n + SAME_POWER, n * far * edges[-1] ** n / (index - n), np.inf)
        return out + np.where(far > 0, rest, 0.0)

    def medians(self) -> Array:
        """Return a rough median of each law's positive values."""
        grid = 2 ** np.arange(-60, 80, 0.5)
        above = self.read(grid, False)
        return grid[(above <= above[0] / 2).argmax(axis=0)]

    def raw_moments(self, order: int, tilt: float = 0.0) -> Array:
        """Return ``E[X**n exp(tilt X)]`` for n = 0, 1, ..., from integrals of the survival function."""
        scale = self.medians()
        edges = np.concatenate([[0], 4.0 ** np.arange(-5, 13)])
        count = order + bool(tilt)
        n = np.arange(count)[:, None]

        def integrand(y: Array) -> Array:
            x = y * scale
            return times(self.sf(x[:, 0])[:, None] * scale, x**n * np.exp(tilt * x))

        parts = _by_order(integrand, count, edges, self.high / scale, 1e-10)
        powers = np.arange(order + 1)[:, None]
        out = powers * np.array([0 * scale, *parts[:order]]) + (powers == 0)
        if tilt:
            return out + tilt * np.array(parts)
        unit = Distributions(
            self.cdf, lambda y: self.sf(y * scale), 0 * scale, self.high / scale, self.discrete
        )
        out[1:] += unit.far_moments(edges[-1], 0.0, order) * scale ** powers[1:]
        return out


def _by_order(
    integrand: Callable[[Array], Array], orders: int, edges: Array, ends: Array, agree: float
) -> Array:
    """Integrate values over (point, order, law) across ``edges``, up to each law's end."""

    def flat(x: Array) -> Array:
        """Set the orders side by side as further laws, so that they share each evaluation."""
        return integrand(x[:, None, : len(ends)]).reshape(len(x), -1)

    stacked = Distributions(flat, flat, np.zeros(orders * len(ends)), np.tile(ends, orders), False)
    return stacked.integrals(edges, agree=agree).sum(axis=0).reshape(orders, len(ends))


def discretize(law: Distributions, step: float, size: int, method: str) -> tuple[Array, Array]:
    """Return pmfs with the laws down, and for each: mass, mean and square beyond, and the mean's shift."""
    above = law.exceedance(step, 0, size, method)
    pmf = -np.diff(above, axis=0, prepend=1.0)
    # Each side of the median is differenced where its values are small.
    left = int(np.count_nonzero((above > 0.5).any(axis=1)))
    if left:
        below = law.exceedance(step, 0, left, method, survival=False)
        pmf[:left] = np.where(above[:left] > 0.5, np.diff(below, axis=0, prepend=0.0), pmf[:left])
    mass, end = above[-1], size * step
    mean, square = mass * end, mass * end**2
    if (mass > ROUND_OFF).any():
        more = law.exceedance(step, size, size + SUMMED_TAIL, method)
        shift = (OFFSETS[method] - 0.5) * step
        far = law.far_moments((size + SUMMED_TAIL) * step + shift, shift, 2)
        mean = mean + step * more.sum(axis=0) + far[0]
        square = square + step**2 * (2.0 * np.arange(size, size + SUMMED_TAIL) + 1) @ more + far[1]
    moved = np.zeros(len(mass))
    if method != "unbiased":
        edges = (
            np.unique(np.concatenate([[0], np.minimum(4.0 ** np.arange(size.bit_length() // 2 + 2), size)]))
            * step
        )
        change = step * above.sum(axis=0) - law.integrals(edges, agree=1e-4).sum(axis=0)
        with np.errstate(all="ignore"):
            moved = times(change, 1 / (step * above.sum(axis=0) + mean - mass * end - change))
    return np.maximum(pmf.T, 0), np.array([mass, mean, square, moved]).T
