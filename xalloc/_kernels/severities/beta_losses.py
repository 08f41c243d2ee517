"""Losses that are an exposure times a beta variable, under layers, put on the lattice.

The layers divide a loss's range into intervals on which the payment is linear. Each is halved until
its density is a polynomial on every panel, to relative accuracy. Only a cell at either end, where
the density may be infinite, needs the incomplete beta function.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy import sparse, special

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.saddle_point import stirling
from xalloc._kernels.arithmetic.splitting import added_variance, neighbours
from xalloc._kernels.severities.described_claims import Support
from xalloc._kernels.severities.layer_chains import Layers, snapped
from xalloc._kernels.severities.panel_densities import LEAF, NODES, WEIGHTS, PanelDensities, Panels, to_cells
from xalloc._kernels.severities.payment_pieces import Atoms, Discretization, Pieces
from xalloc._kernels.tolerances import ON_LATTICE

# A standard deviation under this part of the mean counts as 0: it adds 1e-12 to the mean square.
NEGLIGIBLE_DEVIATION = 1e-6
# The log of a density may change by this much over a panel, with its curvature counted at
# this weight. The polynomial is then within 1e-10 of the density at every point.
STEEPEST, CURVATURE = 10.0, 0.85
# Logs of the least density that is kept: down to underflow while the distributions' ranges add up to
# at most FEW_CELLS steps. For more, that would take up to seven times the panels and the grid.
LOG_LEAST_DENSITY, LOG_LOW_DENSITY, FEW_CELLS = -700.0, -100.0, 2**20
# Panels that are evaluated at once, to stay in cache.
BLOCK = 1024


@dataclass(frozen=True)
class BetaLosses:
    """Losses ``X`` for which ``X / exposure`` is beta; all amounts are in steps.

    The shapes match the moments: ``a + b = mean (exposure - mean) / deviation**2 - 1`` and
    ``a / (a + b) = mean / exposure``. Where the variance is too large for any beta, ``X`` is 0 or the
    exposure.
    """

    mean: Array
    deviation: Array
    exposure: Array

    @cached_property
    def room(self) -> Array:
        return self.exposure - self.mean

    @cached_property
    def certain(self) -> Array:
        return (self.deviation <= NEGLIGIBLE_DEVIATION * self.mean) | (self.mean == 0)

    @cached_property
    def shapes(self) -> Array:
        """The two shapes, which are 0 where there is no beta."""
        with np.errstate(all="ignore"):
            both = self.mean * self.room / self.deviation**2 - 1
            return np.where(~self.certain & (both > 0), both * [self.mean, self.room] / self.exposure, 0)

    def part(self, distribution: Array, low: Array, high: Array, power: int = 0) -> Array:
        """Return ``E[X**power; low < X <= high]`` for losses that have a beta, from the nearer tail.

        It is ``E[X**power]`` times the probability of that range under the shapes ``a + power`` and ``b``.
        """
        (a, b), exposure = self.shapes[:, distribution], self.exposure[distribution]
        if (flat := np.abs(a - 1) + np.abs(b - 1) < ON_LATTICE).any():  # many cells need no beta function
            out = (high ** (power + 1) - low ** (power + 1)) / ((power + 1) * exposure)
            out[~flat] = self.part(distribution[~flat], low[~flat], high[~flat], power)
            return out
        factor = exposure**power * special.poch(a, power) / special.poch(a + b, power)
        upper = low >= self.mean[distribution]
        low, high = np.where(upper, [exposure - high, exposure - low], [low, high]) / exposure
        shapes = np.where(upper, [b, a + power], [a + power, b])
        return factor * np.maximum(special.betainc(*shapes, high) - special.betainc(*shapes, low), 0)


@dataclass(frozen=True)
class Stretches(BetaLosses):
    """Intervals on which loss ``owner`` pays ``X - deductible``, from ``start`` to ``top``.

    ``end`` is the exposure, counted from the deductible.
    """

    owner: Array
    deductible: Array
    start: Array
    top: Array
    end: Array

    @cached_property
    def _at_mean(self) -> Array:
        a, b = self.shapes
        with np.errstate(all="ignore"):
            return stirling(a + b) - stirling(a) - stirling(b) + np.log((a + b) / self.exposure)

    @cached_property
    def mode(self) -> Array:
        """Where the density is highest, from the deductible; NaN if that is at both ends."""
        a, b = np.maximum(self.shapes - 1, 0)
        with np.errstate(invalid="ignore"):
            return self.exposure * a / (a + b) - self.deductible

    def log_density(self, distribution: Array, at: Array) -> Array:
        """Evaluate relative to the density at the mean, so that large shapes keep their digits."""
        mean, room, (a, b) = self.mean[distribution], self.room[distribution], self.shapes[:, distribution]
        loss = at + self.deductible[distribution]
        with np.errstate(all="ignore"):
            below = _log_ratio(loss / mean, (loss - mean) / mean)
            above = _log_ratio((self.end[distribution] - at) / room, (mean - loss) / room)
            return self._at_mean[distribution] + (a - 1) * below + (b - 1) * above

    def is_smooth(self, distribution: Array, middle: Array, half: Array | float) -> Array:
        """Say which panels are at least their own width from both ends, and not too steep."""
        (a, b), (u, v) = self.shapes[:, distribution] - 1, self._nearness(distribution, middle, half)
        change = 2 * np.abs(a * u - b * v) + 4 * CURVATURE * (np.abs(a) * u * u + np.abs(b) * v * v)
        return (np.maximum(u, v) <= 1 / 3) & (change <= STEEPEST)

    def _nearness(self, distribution: Array, middle: Array, half: Array | float) -> tuple[Array, Array]:
        return half / (middle + self.deductible[distribution]), half / (self.end[distribution] - middle)

    def densities(self, distribution: Array, middle: Array, half: Array | float) -> Array:
        """Return the density at the nodes of each panel."""
        (a, b), (u, v) = self.shapes[:, distribution, None] - 1, self._nearness(distribution, middle, half)
        centre = self.log_density(distribution, middle)[:, None]
        out = np.empty((len(distribution), len(NODES)))
        for first in range(0, len(distribution), BLOCK):
            n = slice(first, first + BLOCK)
            logs = a[n] * np.log1p(u[n, None] * NODES) + b[n] * np.log1p(v[n, None] * -NODES)
            np.exp(logs + centre[n], out=out[n])
        return out


def _log_ratio(ratio: Array, less_one: Array) -> Array:
    return np.where(ratio > 0.5, np.log1p(less_one), np.log(ratio))


@dataclass
class _Points:
    """Probabilities of single lattice points, as they are found."""

    found: list[tuple[Array, Array, Array]] = field(default_factory=list)

    def add(self, distribution: Array, first: Array, probabilities: Array) -> None:
        """Add a row of probabilities for each distribution, at the points from ``first`` on."""
        points = first.astype(np.intp)[:, None] + np.arange(probabilities.shape[1])
        self.found.append(
            (np.repeat(distribution, probabilities.shape[1]), points.ravel(), probabilities.ravel())
        )

    def add_amounts(self, distribution: Array, amount: Array, probability: Array | float) -> None:
        self.add(distribution, np.floor(amount), (probability * neighbours(amount)[1]).T)

    def matrix(self, distributions: int, least_size: int) -> sparse.csr_array:
        distribution, point, probability = (np.concatenate(each) for each in zip(*self.found, strict=True))
        kept = (probability > 0) & (point > 0)
        size = max(int(point.max(where=kept, initial=0)) + 1, least_size)
        return sparse.csr_array((probability[kept], (distribution[kept], point[kept])), (distributions, size))


class Payments:
    """Each loss after its layers and times its ``scale``, as atoms and intervals with a density.

    A certain loss with a ``spread`` is instead uniform over that much on either side of its payment.
    """

    def __init__(
        self,
        losses: BetaLosses,
        layers: Layers,
        scale: Array,
        discretization: Discretization | None = None,
        spread: Array | float = 0.0,
    ) -> None:
        self.uniform, self.shift = spread > NEGLIGIBLE_DEVIATION * scale * losses.mean, np.zeros(len(scale))
        if self.uniform.any():
            self.shift, scale = np.where(
                self.uniform, [scale * losses.mean - spread, 1 + 0 * scale], [self.shift, scale]
            )
            own = np.outer([1, 3**-0.5, 2], spread)
            losses = BetaLosses(
                *np.where(self.uniform, own, [losses.mean, losses.deviation, losses.exposure])
            )
        self.losses, self.layers, self.scale, self.discretization = losses, layers, scale, discretization
        pieces = Pieces.of(layers, np.zeros(len(scale)), losses.exposure * (losses.shapes[0] > 0))
        self._uncapped = self._pieces = pieces.paying(scale[pieces.owner], self.shift[pieces.owner])
        #: The probability, mean and mean square of each payment above the cap.
        self.beyond, self._sure = np.zeros((3, len(scale))), self._without_beta()
        if discretization and discretization.cap < np.inf:
            kept, above = self._pieces.prepared(discretization).split(discretization.cap)
            self._pieces = kept + above.paying(0.0, discretization.cap)
            self._sure, self.beyond = self._sure.censored(discretization.cap, len(scale))
            if discretization.keeps_tail:
                self.beyond = self.beyond + above.moments(losses.part, len(scale))

    def _without_beta(self) -> Atoms:
        losses = self.losses
        owner = np.flatnonzero((losses.shapes[0] == 0) & (losses.mean > 0))
        sure = np.where(losses.certain, losses.mean, losses.exposure)[owner]
        return Atoms(owner, snapped(self.layers[owner](sure) * self.scale[owner]), losses.mean[owner] / sure)

    def atoms(self) -> Atoms:
        """Return the payments of the losses with no beta, and those where a layer is flat."""
        return self._sure + self._pieces.atoms(self.losses.part)

    def stretches(self) -> Stretches:
        losses, rising = self.losses, self._pieces.rising
        rising = rising[~self.uniform[rising.owner]]
        mean, deviation, exposure = (
            rising.slope * each[rising.owner] for each in (losses.mean, losses.deviation, losses.exposure)
        )
        (start, top), end = rising.ends(), replace(rising, high=losses.exposure[rising.owner]).ends()[1]
        return Stretches(mean, deviation, exposure, rising.owner, -rising.intercept, start, top, end)

    def uniform_stretches(self) -> tuple[Array, Array, Array]:
        """Return the losses, the two ends and the probabilities of the intervals with a constant density."""
        own = self._pieces[self.uniform[self._pieces.owner] & (self._pieces.slope > 0)]
        return own.owner, own.ends(), (own.high - own.low) / self.losses.exposure[own.owner]

    def moments(self) -> Array:
        """Return each payment's mean and mean square, and about what the lattice adds to the latter."""
        count, (owner, amount, atom) = len(self.scale), self.atoms()
        probability, mean, square = self._pieces.rising.moments(self.losses.part, count)
        single = (np.bincount(owner, atom * x, count) for x in (amount, amount**2, added_variance(amount)))
        return np.array([mean, square, np.minimum(probability / 6, mean)]) + np.array([*single])

    def support(self) -> Support:
        pieces, rising, part = self._uncapped, self._uncapped.rising, self.losses.part
        # Uniform losses are the cells of a smooth density, so their edges are no jumps.
        breaks = self._without_beta() + pieces.atoms(part) + pieces[~self.uniform[pieces.owner]].edges(part)
        mass = np.bincount(rising.owner, part(rising.owner, rising.low, rising.high, 0), len(self.scale))
        largest = float(max(breaks.amount.max(initial=0), pieces.ends().max(initial=0)))
        return Support(breaks, mass, largest, largest)

    def draw(self, rng: Generator, rows: Array) -> Array:
        """Return one payment for each of some losses, with no lattice."""
        losses, (a, b) = self.losses, self.losses.shapes[:, rows]
        mean, exposure = losses.mean[rows], losses.exposure[rows]
        whole = rng.random(len(rows)) * exposure < mean
        part = np.where(a > 0, rng.beta(np.where(a > 0, a, 1), np.where(a > 0, b, 1)), whole)
        paid = self.layers[rows](np.where(losses.certain[rows], mean, part * exposure))
        return paid * self.scale[rows] + self.shift[rows]


def _add_ends(losses: Stretches, points: _Points, distribution: Array, left: Array, right: Array) -> Array:
    """Add the cells that touch 0 or the exposure, and say which the others are."""
    first = (left == 0) & (losses.deductible[distribution] == 0)
    n = distribution[first]
    a, b = losses.shapes[:, n]
    mean = losses.mean[n] * special.betainc(a + 1, b, np.minimum(right[first] / losses.exposure[n], 1))
    points.add(losses.owner[n], np.ones(len(n)), mean[:, None])
    last = ~first & (right == losses.end[distribution])
    n, cell = distribution[last], np.floor(left[last])
    (a, b), part, width = losses.shapes[:, n], (right - left)[last] / losses.exposure[n], right[last] - cell
    probability, short = special.betainc(b, a, part), losses.room[n] * special.betainc(b + 1, a, part)
    points.add(
        losses.owner[n], cell, np.transpose([(1 - width) * probability + short, width * probability - short])
    )
    return ~(first | last)


def _add_narrow(losses: Stretches, points: _Points, distribution: Array, middle: Array, half: Array) -> None:
    """Add panels that lie within one cell, by Gauss's rule."""
    densities = losses.densities(distribution, middle, half)
    probability, lean = densities @ WEIGHTS * half, densities @ (WEIGHTS * NODES) * half**2
    part = middle % 1
    probabilities = np.transpose([(1 - part) * probability - lean, part * probability + lean])
    points.add(losses.owner[distribution], np.floor(middle), probabilities)


def _add_uniform(points: _Points, owner: Array, ends: Array, probability: Array) -> None:
    """Add intervals with a constant density: the part of one in each cell goes to that cell's middle."""
    first, width = np.floor(ends[0]), ends[1] - ends[0]
    counts = np.maximum(np.ceil(ends[1]) - first, 1).astype(np.intp)
    own = np.repeat(np.arange(len(owner)), counts)
    cell = first[own] + np.arange(len(own)) - np.repeat(np.cumsum(counts) - counts, counts)
    low, high = np.maximum(cell, ends[0, own]), np.minimum(cell + 1, ends[1, own])
    part = np.divide(high - low, width[own], out=np.ones(len(own)), where=width[own] > 0)
    points.add_amounts(owner[own], (low + high) / 2, probability[own] * part)


def on_lattice(payments: Payments) -> PanelDensities:
    """Return each payment's probabilities of the positive points. An amount goes to its two neighbours."""
    losses, (owner, amount, probability) = payments.stretches(), payments.atoms()
    distribution = np.arange(len(losses.owner))
    floor = LOG_LEAST_DENSITY if np.sum(losses.top - losses.start) <= FEW_CELLS else LOG_LOW_DENSITY
    points, levels, size = _Points(), [], 1
    points.add_amounts(owner, amount, np.where(probability > np.exp(floor), probability, 0))
    _add_uniform(points, *payments.uniform_stretches())
    corner, width = np.zeros(len(distribution)), 2.0 ** np.ceil(np.log2(losses.top.max(initial=LEAF)))
    while len(distribution) or width >= LEAF:
        left = np.maximum(corner, losses.start[distribution])
        right = np.minimum(corner + width, losses.top[distribution])
        peak = losses.log_density(distribution, np.clip(losses.mode[distribution], left, right))
        live = (left < right) & ~(peak < floor)
        if width == 1:
            live[live] = _add_ends(losses, points, distribution[live], left[live], right[live])
        distribution, corner, left, right = distribution[live], corner[live], left[live], right[live]
        half = (right - left) / 2
        done = losses.is_smooth(distribution, left + half, half) & ((width <= 1) | (2 * half == width))
        owner = losses.owner[distribution[done]]
        panels = distribution[done], (left + half)[done], half[done]
        if width >= LEAF:
            levels.append(Panels(owner, (left[done] / width).astype(np.intp), losses.densities(*panels)))
            size = max(size, int(right.max(where=done, initial=0)) + 1)
        elif width > 1:
            points.add(owner, left[done], losses.densities(*panels) @ to_cells(int(width)))
        else:
            _add_narrow(losses, points, *panels)
        width /= 2
        distribution, corner = np.repeat(distribution[~done], 2), (corner[~done, None] + [0, width]).ravel()
    return PanelDensities(points.matrix(len(payments.scale), size), levels[::-1])
