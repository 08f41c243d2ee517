"""A payment as a piecewise linear function of a continuous loss, and the ways to put it on a lattice."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.infinities import times
from xalloc._kernels.severities.layer_chains import Layers, snapped
from xalloc._kernels.tolerances import ON_LATTICE

#: An interval that is narrower than this part of its end is taken to be uniform. Its partial moments would
#: lose more digits by cancellation than the slope of the density adds.
THIN = 1e-4
# Magnified payments reach this multiple of the position that is read, and are themselves again at twice that.
OVERSHOOT = 1.5
# The edge of a density is weighed by the probability within this part of it.
EDGE = 1e-3

#: ``E[X**power; low < X <= high]`` for some owners, lows, highs and a power.
PartialMoment = Callable[[Array, Array, Array, int], Array]


@dataclass(frozen=True)
class Discretization:
    """What is done to described claims as they go on a lattice. All amounts are in steps."""

    #: Larger claims are censored at this point, which changes the probability of no smaller total.
    cap: float = np.inf
    #: Whether their moments are recorded. If not, the cap is a limit like any other.
    keeps_tail: bool = True
    #: In a large table, each claim or year may be limited where its tail holds this part of its mean.
    negligible: float = 0.0
    #: ``(amount, position)``: the continuous payments near 0 are magnified, so the one becomes the other.
    magnified: tuple[float, float] | None = None
    #: The continuous payments above this go to the cap, which leaves only the years that have none.
    continuous_below: float = np.inf
    #: Whether about six digits will do, as the step itself costs more.
    rough: bool = False


class Atoms(NamedTuple):
    """Single amounts, each with its claim and its probability."""

    owner: Array
    amount: Array
    probability: Array

    def __add__(self, other: Atoms) -> Atoms:  # type: ignore[override]
        return Atoms(*map(np.concatenate, zip(self, other, strict=True)))

    def censored(self, cap: float, owners: int) -> tuple[Atoms, Array]:
        """Limit the amounts, and return each claim's probability, mean and mean square above the cap."""
        weights = self.probability * (self.amount > cap) * self.amount ** np.arange(3.0)[:, None]
        beyond = np.array([np.bincount(self.owner, each, owners) for each in weights])
        return self._replace(amount=np.minimum(self.amount, cap)), beyond


@dataclass(frozen=True)
class Pieces:
    """Claim ``owner`` pays ``slope * X + intercept`` if its loss ``X`` is in ``(low, high]``."""

    owner: Array
    low: Array
    high: Array
    slope: Array
    intercept: Array

    @classmethod
    def of(cls, layers: Layers, low: Array, high: Array) -> Pieces:
        """Divide each loss's range at the kinks of its layers."""
        kinks = np.sort(layers.kinks(), axis=0)
        edges = np.vstack([np.maximum(np.where(kinks < high * (1 - ON_LATTICE), kinks, high), low), high]).T
        owner, piece = np.nonzero(edges[:, 1:] * (1 - ON_LATTICE) > edges[:, :-1])
        low, high = edges[owner, piece], edges[owner, piece + 1]
        inside = np.where(high < np.inf, (low + high) / 2, 2 * low + 1)
        return cls(owner, low, high, *layers[owner].line(inside))

    def _columns(self) -> tuple[Array, ...]:
        return self.owner, self.low, self.high, self.slope, self.intercept

    def __getitem__(self, index: Array) -> Pieces:
        return Pieces(*(each[index] for each in self._columns()))

    def __add__(self, other: Pieces) -> Pieces:
        return Pieces(*map(np.concatenate, zip(self._columns(), other._columns(), strict=True)))

    @property
    def rising(self) -> Pieces:
        return self[self.slope > 0]

    @property
    def flat(self) -> Pieces:
        return self[self.slope == 0]

    def ends(self) -> Array:
        """Return the least and the largest payment of each piece."""
        paid = times(self.slope, np.array([self.low, self.high])) + self.intercept
        with np.errstate(invalid="ignore"):
            return snapped(np.where(paid > ON_LATTICE * np.abs(self.intercept), paid, 0))

    def paying(self, factor: Array | float, added: Array | float = 0.0) -> Pieces:
        """Multiply each piece's payment, and then add to it."""
        return replace(self, slope=self.slope * factor, intercept=self.intercept * factor + added)

    def standardized(self, shift: Array, scale: Array) -> Pieces:
        """Make the pieces functions of ``(X - shift) / scale``, given those of each claim."""
        shift, scale = shift[self.owner], scale[self.owner]
        low, high = ((each - shift) / scale for each in (self.low, self.high))
        return Pieces(self.owner, low, high, self.slope * scale, self.intercept + self.slope * shift)

    def split(self, payment: Array | float) -> tuple[Pieces, Pieces]:
        """Return the parts that pay at most an amount, which may be each piece's own, and the others."""
        with np.errstate(all="ignore"):
            at = np.clip((payment - self.intercept) / self.slope, self.low, self.high)
        least, most = self.ends()
        at = np.where(most <= payment, self.high, np.where(least >= payment, self.low, at))
        return replace(self, high=at)[at > self.low], replace(self, low=at)[at < self.high]

    def _magnified(self, amount: float, position: float) -> Pieces:
        near, far = self.rising.split(end := 2 * OVERSHOOT * position)
        first, second = near.split(start := OVERSHOOT * amount)
        squeezed = end / 2 / (end - start)
        rest = self.flat + far + second.paying(squeezed, end * (1 - squeezed))
        return rest + first.paying(position / amount) if amount else rest

    def prepared(self, discretization: Discretization) -> Pieces:
        """Magnify and remove the continuous payments, as a discretization asks."""
        pieces = self._magnified(*discretization.magnified) if discretization.magnified else self
        if discretization.continuous_below == np.inf:
            return pieces
        kept, removed = pieces.rising.split(discretization.continuous_below)
        return pieces.flat + kept + removed.paying(0.0, discretization.cap)

    def moments(self, part: PartialMoment, owners: int) -> Array:
        """Return each claim's probability, mean and mean square over these pieces."""
        probability = part(self.owner, self.low, self.high, 0)
        least, most = self.ends()
        with np.errstate(all="ignore"):
            out = times(probability, np.array([(least + most) / 2, (least**2 + least * most + most**2) / 3]))
            wide = np.flatnonzero((self.slope > 0) & (self.low < self.high * (1 - THIN)))
            own, mass = self[wide], probability[wide]
            first, second = (part(own.owner, own.low, own.high, n) * own.slope**n for n in (1, 2))
            mean = np.maximum(first + own.intercept * mass, 0)
            square = np.where(second < np.inf, second + own.intercept * (first + mean), np.inf)
        out[:, wide] = mean, np.maximum(square, 0)
        return np.array([np.bincount(self.owner, each, owners) for each in (probability, *out)])

    def atoms(self, part: PartialMoment) -> Atoms:
        """Return the point masses, which are the flat pieces."""
        flat = self.flat
        return Atoms(flat.owner, flat.ends()[0], part(flat.owner, flat.low, flat.high, 0))

    def edges(self, part: PartialMoment) -> Atoms:
        """Return the payments at which a density starts or ends, with the probability next to them."""
        own = self.rising
        least, most = own.ends()
        first, last = own[least > 0], own[most < np.inf]
        least, most = least[least > 0], most[most < np.inf]
        above = np.minimum(first.low + EDGE * least / first.slope, first.high)
        below = np.maximum(last.high - EDGE * most / last.slope, last.low)
        starts = Atoms(first.owner, least, part(first.owner, first.low, above, 0))
        return starts + Atoms(last.owner, most, part(last.owner, below, last.high, 0))


def excess_over(cap: float, beyond: Array) -> Array:
    """Turn the probability, mean and mean square above a cap into the two moments that censoring removes."""
    return np.maximum(beyond[1:] - times(beyond[0], cap ** np.array([[1.0], [2.0]])), 0)
