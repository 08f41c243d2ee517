"""Claims as a user described them, on any lattice: continuous or fixed, and after their layers.

A payment in the cell from ``j`` to ``j + 1`` goes to ``j + 1`` with probability ``payment - j``, which keeps
its mean (Gerber, 1982). So a cell needs only its probability and its first partial moment.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.random import Generator

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.splitting import neighbours
from xalloc._kernels.severities.claim_families import ClaimFamily, Tabulated
from xalloc._kernels.severities.curves import Curves
from xalloc._kernels.severities.layer_chains import Layers
from xalloc._kernels.severities.payment_pieces import THIN, Atoms, Discretization, Pieces, excess_over
from xalloc._kernels.threads import in_threads

# Cells that are evaluated at once, to stay in cache.
BLOCK = 2**15
# A table with more cells than this may leave out each claim's negligible tail.
LARGE_TABLE = 2**22
#: The bulk of an unlimited claim ends where this probability is left.
BULK = 1e-3


class Support(NamedTuple):
    """Where some claims' payments lie, before any cap."""

    #: Their point masses, and the edges of their densities.
    breaks: Atoms
    #: Each claim's probability of a payment that is not a point mass.
    continuous: Array
    #: The largest payment; the same with unlimited claims only up to `BULK`; and the least tail index.
    largest: float
    bulk: float
    tail_index: float = np.inf
    #: If each is a year's loss, an amount past the ordinary years of all.
    ordinary: float = 0.0

    @classmethod
    def of_atoms(cls, atoms: Atoms, owners: int) -> Support:
        largest = float(atoms.amount.max(initial=0))
        return cls(atoms, np.zeros(owners), largest, largest)


class DescribedClaims(ABC):
    """Some claims, whose payments are in steps."""

    #: Whether their curves are dense tables.
    is_continuous = True

    @abstractmethod
    def columns(self) -> list[Array]:
        """Return the values by which the claims differ."""

    def tables(self) -> list[Array]:
        """Return what else they depend on."""
        return []

    @abstractmethod
    def largest(self) -> float:
        """Return the largest payment."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def __getitem__(self, rows: Array) -> Self: ...

    @abstractmethod
    def moments(self, cap: Array | float) -> Array:
        """Return the probability of a payment, and the mean and mean square of ``min(payment, cap)``."""

    @abstractmethod
    def support(self) -> Support: ...

    @abstractmethod
    def on_lattice(self, discretization: Discretization) -> Curves:
        """Return a curve for each claim."""

    @abstractmethod
    def draw(self, rng: Generator, rows: Array) -> Array:
        """Return one payment for each of some claims, with no lattice."""


def censored_curves(curves: Curves, discretization: Discretization, beyond: Array) -> Curves:
    """Record on capped curves the probability, mean and mean square of the claims that were above the cap."""
    if not discretization.keeps_tail or not beyond[0].any():
        return curves
    point, excess = (
        np.where(beyond[0] > 0, discretization.cap, np.inf),
        excess_over(discretization.cap, beyond),
    )
    return replace(curves, truncation_point=point, excess=excess, beyond=beyond[0])


def plain_curves(table: Array) -> Curves:
    count = len(table)
    return Curves(
        table, np.arange(count), np.full(count, np.inf), np.zeros((2, count)), None, np.zeros(count)
    )


@dataclass(frozen=True)
class FixedSums(DescribedClaims):
    paid: Array
    is_continuous = False

    def columns(self) -> list[Array]:
        return [self.paid]

    def largest(self) -> float:
        return float(self.paid.max(initial=0))

    def __len__(self) -> int:
        return len(self.paid)

    def __getitem__(self, rows: Array) -> FixedSums:
        return FixedSums(self.paid[rows])

    @property
    def _atoms(self) -> Atoms:
        return Atoms(np.arange(len(self)), self.paid, np.ones(len(self)))

    def moments(self, cap: Array | float) -> Array:
        paid = np.minimum(self.paid, cap)
        return np.array([paid > 0, paid, paid**2])

    def support(self) -> Support:
        return Support.of_atoms(self._atoms, len(self))

    def on_lattice(self, discretization: Discretization) -> Curves:
        atoms, beyond = self._atoms.censored(discretization.cap, len(self))
        return censored_curves(Curves.each_fixed(atoms.amount), discretization, beyond)

    def draw(self, rng: Generator, rows: Array) -> Array:
        return self.paid[rows]


@dataclass(frozen=True)
class ContinuousClaims(DescribedClaims):
    """Claim ``i`` pays what its layers leave of ``shift[i] + scale[i] * Z``, for a ``Z`` of its family."""

    families: Sequence[ClaimFamily]
    family: Array
    shape: Array
    scale: Array
    shift: Array
    layers: Layers

    def __len__(self) -> int:
        return len(self.family)

    def __getitem__(self, rows: Array) -> ContinuousClaims:
        columns = (each[rows] for each in (self.family, self.shape, self.scale, self.shift))
        return ContinuousClaims(self.families, *columns, self.layers[rows])  # type: ignore[call-arg, arg-type]

    def columns(self) -> list[Array]:
        return [self.family, self.shape, self.scale, self.shift, *self.layers.columns]

    def tables(self) -> list[Array]:
        own = (each for each in self.families if isinstance(each, Tabulated))
        return [np.r_[each.nodes, each.log_odds, each.bounded] for each in own]

    def largest(self) -> float:
        return float(self.pieces.ends()[1].max(initial=0))

    def _by_family(self, rows: Array) -> Iterator[tuple[ClaimFamily, Array]]:
        """Yield each family that some claims have, and the places of those claims among them."""
        codes = self.family[rows]
        order = np.argsort(codes, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(rows) else []:
            yield self.families[codes[own[0]]], own

    def _part(self, rows: Array, low: Array, high: Array, power: int) -> Array:
        out, edges = np.empty(len(rows)), np.column_stack([low, high])
        with np.errstate(all="ignore"):
            for family, own in self._by_family(rows):
                out[own] = family.between(self.shape[rows[own], None], edges[own], power)[:, 0]
        return out

    def exceeded(self, rows: Array, probability: Array) -> Array:
        """Return the payments of the losses that are exceeded with some probabilities."""
        out = np.empty(len(rows))
        with np.errstate(all="ignore"):
            for family, own in self._by_family(rows):
                out[own] = family.exceeded(self.shape[rows[own]], probability[own])
            return self.layers[rows](self.shift[rows] + self.scale[rows] * out)

    @cached_property
    def pieces(self) -> Pieces:
        low, high = np.array([(each.low, each.high) for each in self.families])[self.family].T
        ends = (self.shift + self.scale * each for each in (low, high))
        pieces = Pieces.of(self.layers, *ends).standardized(self.shift, self.scale)
        return replace(pieces, low=np.maximum(pieces.low, low[pieces.owner]))

    def _limited(self, pieces: Pieces, cap: Array | float) -> tuple[Pieces, Pieces]:
        """Return the pieces with a limit for all claims or for each, and the parts that were above it."""
        cap = np.broadcast_to(cap, len(self))
        kept, above = pieces.split(cap[pieces.owner])
        return kept + above.paying(0.0, cap[above.owner]), above

    def moments(self, cap: Array | float) -> Array:
        pieces = self._limited(self.pieces, cap)[0]
        return pieces[(pieces.slope > 0) | (pieces.intercept > 0)].moments(self._part, len(self))

    def bulk(self) -> Array:
        """Return each claim's largest payment, or if it has none the end of its `BULK`."""
        pieces, out = self.pieces, np.zeros(len(self))
        np.maximum.at(out, pieces.owner, pieces.ends()[1])
        last = pieces[pieces.ends()[1] == np.inf]
        start = self._part(last.owner, last.low, last.high, 0)
        out[last.owner] = self.exceeded(last.owner, np.maximum(BULK * start, 1e-300))
        return out

    def support(self) -> Support:
        pieces, rising = self.pieces, self.pieces.rising
        mass = np.bincount(rising.owner, self._part(rising.owner, rising.low, rising.high, 0), len(self))
        unlimited = rising.owner[rising.high == np.inf]
        indexes = (
            family.tail_index(self.shape[unlimited[own]]).min() for family, own in self._by_family(unlimited)
        )
        breaks = pieces.atoms(self._part) + pieces.edges(self._part)
        return Support(breaks, mass, self.largest(), self.bulk().max(initial=0), min(indexes, default=np.inf))

    def _trimmed(self, pieces: Pieces, cap: float, negligible: float) -> Pieces:
        """Limit each claim where the rest is a negligible part of its mean, unless that is past the cap."""
        limit = np.maximum(self.exceeded(np.arange(len(self)), np.full(len(self), BULK)), 1)
        tail, allowed = pieces, negligible * self.moments(cap)[1]
        while len(tail.owner):
            tail = tail.split(limit[tail.owner])[1]
            longer = (tail.moments(self._part, len(self))[1] > allowed) & (limit < cap)
            limit, tail = np.where(longer, 1.5 * limit, limit), tail[longer[tail.owner]]
        return self._limited(pieces, np.where(limit < cap, np.ceil(limit), np.inf))[0]

    def _cells(self, family: ClaimFamily, pieces: Pieces) -> tuple[Array, Array]:
        """Return some rising pieces' first lattice points, and their probabilities from there on."""
        least, most = pieces.ends()[..., None]
        first = np.floor(least)
        points = first + np.arange(max(np.max(np.ceil(most) - first), 1) + 1)
        slope, intercept, shape = (
            pieces.slope[:, None],
            pieces.intercept[:, None],
            self.shape[pieces.owner, None],
        )
        with np.errstate(all="ignore"):
            edges = ((points - intercept) / slope).clip(pieces.low[:, None], pieces.high[:, None])
            edges[:, 0], edges[:, -1] = pieces.low, pieces.high
            mass, moment = (family.between(shape, edges, power) for power in (0, 1))
            low, high = edges[:, :-1], edges[:, 1:]
            mean = np.where(
                (low < high * (1 - THIN)) & (mass > 0), (moment / mass).clip(low, high), (low + high) / 2
            )
        upper = mass * (slope * mean + intercept - points[:, :-1]).clip(0, 1)
        out = np.zeros(points.shape)
        out[:, :-1] = mass - upper
        out[:, 1:] += upper
        return first[:, 0].astype(np.intp), out

    def _blocks(self, rising: Pieces) -> Iterator[tuple[ClaimFamily, Pieces]]:
        """Group pieces of one family and about one length."""
        least, most = rising.ends()
        lengths = np.ceil(most) - np.floor(least) + 2
        for family, own in self._by_family(rising.owner):
            own = own[np.argsort(-lengths[own], kind="stable")]
            while len(own):
                height = max(int(BLOCK // lengths[own[0]]), 1)
                yield family, rising[own[:height]]
                own = own[height:]

    def table(self, pieces: Pieces) -> Array:
        """Put bounded pieces on the lattice, as ``(claim, point)``."""
        width = int(np.ceil(pieces.ends()[1].max(initial=0))) + 1
        out, atoms = np.zeros(len(self) * width), pieces.atoms(self._part)
        points, parts = neighbours(atoms.amount)
        np.add.at(out, (atoms.owner * width + points).ravel(), (parts * atoms.probability).ravel())
        blocks = list(self._blocks(pieces.rising))
        for start in range(0, len(blocks), 64):  # so that few finished blocks wait in memory
            some = blocks[start : start + 64]
            for (_, own), (first, cells) in zip(
                some, in_threads(lambda b: self._cells(*b), some), strict=True
            ):
                if not np.ptp(first) and len(np.unique(own.owner)) == len(first):
                    cells = cells[:, : width - first[0]]
                    out.reshape(-1, width)[own.owner, first[0] : first[0] + cells.shape[1]] += cells
                    continue
                points = np.minimum(first[:, None] + np.arange(cells.shape[1]), width - 1)
                np.add.at(out, (own.owner[:, None] * width + points).ravel(), cells.ravel())
        return out.reshape(len(self), width)

    def on_lattice(self, discretization: Discretization) -> Curves:
        pieces, cap = self.pieces.prepared(discretization), discretization.cap
        if discretization.negligible and len(self) * min(cap, self.largest()) > LARGE_TABLE:
            pieces = self._trimmed(pieces, cap, discretization.negligible)
        pieces, above = self._limited(pieces, cap)
        curves = plain_curves(self.table(pieces))
        if not discretization.keeps_tail:
            return curves
        return censored_curves(curves, discretization, above.moments(self._part, len(self)))

    def in_units(self, unit: Array, cap: Array, discretization: Discretization) -> Curves:
        """Return curves that are each on a step of their own, and limited at a ``cap`` in that step."""
        pieces = self.pieces.prepared(replace(discretization, cap=float(np.max(cap * unit, initial=0))))
        return plain_curves(self.table(self._limited(pieces.paying(1 / unit[pieces.owner]), cap)[0]))

    def draw(self, rng: Generator, rows: Array) -> Array:
        loss, several = np.empty(len(rows)), len(self._family_codes) > 1
        with np.errstate(all="ignore"):
            for family, own in self._by_family(rows) if several else [(self.families[self.family[0]], ...)]:
                loss[own] = family.draw(rng, self.shape.take(rows[own]))
            loss *= self.scale.take(rows)
            loss += self.shift.take(rows) if self.shift.any() else 0.0
            return self.layers.of_rows(rows, loss)

    @cached_property
    def _family_codes(self) -> Array:
        return np.unique(self.family)

    def split_at(self, probability: float, points: int) -> tuple[float, Array]:
        """Return a step and the pmf on it of one claim, given that its loss is not among the largest."""
        (family, _), top = next(self._by_family(row := np.zeros(1, dtype=int))), np.array([probability])
        high = np.minimum(self.pieces.high, family.exceeded(self.shape, top))
        pieces = replace(self.pieces, high=high)[high > self.pieces.low]
        step = float(self.exceeded(row, top)[0]) / points or 1.0
        return step, self.table(pieces.paying(1 / step))[0] / (1 - probability)
