"""What described claims pay in a year, after layers on the year's loss.

Each row's claims are added up on a step of its own, so a small member needs no finer lattice for the pool.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.random import Generator
from scipy import special

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.infinities import times
from xalloc._kernels.compound.annual_losses import FEW_ROWS, Years, annual_pmfs, rough_annual_pmfs
from xalloc._kernels.counts.count_family import Family
from xalloc._kernels.severities.curves import Curves
from xalloc._kernels.severities.curves_after_terms import placed
from xalloc._kernels.severities.described_claims import (
    ContinuousClaims,
    DescribedClaims,
    FixedSums,
    Support,
    censored_curves,
    plain_curves,
)
from xalloc._kernels.severities.layer_chains import Layers
from xalloc._kernels.severities.payment_pieces import Atoms, Discretization
from xalloc._kernels.tolerances import TRUNCATION_TOLERANCE

# A row's step puts at least this many points in the root mean square of a claim: for many rows, and for few.
POINTS_IN_CLAIM, POINTS_IF_FEW = 8, 32
# It is made no finer than gives FINE points in all, and is coarser than the pool's to keep within LONGEST.
FINE, LONGEST = 2**14, 2**16
# It is coarser too if an annual deductible would need so many times the points that the payment has.
FAR_PAST_CAP = 256
# A kink of the layers within NEAR_KINK of a row's steps from 0 gets its own lattice: for few rows, and many.
NEAR_KINK, KINK_POINTS = (32, 8), (256, 32)
# So many claims of one amount are followed in the list of a year's point masses.
MULTIPLES = 8
# With more continuous claims than this, a year has no small loss, and magnifying them would only move it.
BUSY = 8
# Rows whose claims are tabulated at once.
BLOCK = 4096


def _capped_means(table: Array, unit: Array, cap: Array) -> Array:
    return np.einsum("ij,ij->i", table, np.minimum(unit[:, None] * np.arange(table.shape[1]), cap[:, None]))


def _add_to_mean(pmfs: Array, payment: Array, added: Array) -> None:
    """Change each row's mean by moving probability between the two points around a payment."""
    if pmfs.shape[1] > 1:
        rows, point = np.arange(len(pmfs)), np.minimum(payment.astype(np.intp), pmfs.shape[1] - 2)
        moved = np.clip(added, -pmfs[rows, point + 1], pmfs[rows, point])
        pmfs[rows, point] -= moved
        pmfs[rows, point + 1] += moved


@dataclass(frozen=True)
class DescribedYears(DescribedClaims):
    """Row ``i`` pays what its layers leave of the sum of its claims, and counts as one claim."""

    claims: ContinuousClaims | FixedSums
    count: Family
    layers: Layers

    def __len__(self) -> int:
        return len(self.claims)

    def __getitem__(self, rows: Array) -> DescribedYears:
        return DescribedYears(self.claims[rows], self.count.map(lambda a: a[rows]), self.layers[rows])

    def columns(self) -> list[Array]:
        counts = (column for each in self.count.arrays() for column in each.reshape(len(self), -1).T)
        return [*self.claims.columns(), *counts, *self.layers.columns]

    def tables(self) -> list[Array]:
        return [*self.claims.tables(), np.frombuffer(type(self.count).__name__.encode(), np.uint8)]

    def largest(self) -> float:
        return float(self._paid(times(self.count.largest(), self.claims.largest())).max(initial=0))

    def _enough(self, cap: Array | float) -> Array:
        """Return the loss from which the payment, once capped, stays the same."""
        last, slope, _ = self.layers.ending()
        return np.minimum(self.layers.needed(cap + 0 * last), np.where(slope > 0, np.inf, last))

    def _sum_moments(self, cap: Array | float) -> Array:
        """Return the expected number of claims, and the mean and mean square of their sum, each capped."""
        (mean, variance), (some, first, second) = self.count.moments(), self.claims.moments(cap)
        pairs = np.maximum(variance + mean * (mean - 1), 0)
        return np.array([mean * some, times(mean, first), times(mean, second) + times(pairs, first**2)])

    def moments(self, cap: Array | float) -> Array:
        """Bound the moments from above, which will do to choose a step."""
        claims, mean, square = self._sum_moments(enough := self._enough(cap))
        top = np.minimum(self._paid(enough), cap)
        mean = np.minimum(mean, top)
        # With no limit on the year, each of its claims is split on the pool's own step.
        split = np.where(self._enough(np.inf) < np.inf, np.minimum(claims, 1), claims)
        return np.array([split * (top > 0), mean, np.minimum(square, times(mean, top))])

    def _paid(self, loss: Array) -> Array:
        """Return each row's payment on a loss that may be infinite."""
        _, slope, intercept = self.layers.ending()
        finite = loss < np.inf
        return np.where(
            finite, self.layers(np.where(finite, loss, 0)), np.where(slope > 0, np.inf, intercept)
        )

    def support(self) -> Support:
        claims, (expected, mean, _) = self.claims.support(), self._sum_moments(self._enough(np.inf))
        kinks, (owner, amount, probability) = self.layers.kinks(), claims.breaks
        kink, row = np.nonzero(kinks)
        markov = np.minimum(np.minimum(expected[row], mean[row] / kinks[kink, row]), 1)
        breaks, counts = Atoms(row, self.layers[row](kinks[kink, row]), markov), self.count.moments()[0]
        # Such a year has no other claim, but for one that smooths a point mass into the edge of a density.
        alone = self.count.pgf(1 - claims.continuous) * (1 + counts * claims.continuous)
        for n in range(1, MULTIPLES + 1):
            weight = np.minimum((counts[owner] * probability) ** n / special.factorial(n), 1) * alone[owner]
            breaks += Atoms(owner, self.layers[owner](n * amount), weight)
        largest, ordinary = self.largest(), 2 * float(np.max(mean, where=mean < np.inf, initial=0))
        bulk, index = (
            (largest, np.inf) if largest < np.inf else (max(claims.bulk, ordinary), claims.tail_index)
        )
        return Support(breaks, np.minimum(counts * claims.continuous, 1), largest, bulk, index, ordinary)

    def _wanted_unit(self, enough: Array) -> Array:
        some, _, square = self.claims.moments(enough)
        typical = np.sqrt(np.divide(square, some, out=np.zeros(len(some)), where=some > 0))
        return typical / (POINTS_IF_FEW if len(self) <= FEW_ROWS else POINTS_IN_CLAIM)

    def _years(self, unit: Array, enough: Array, discretization: Discretization) -> Iterator[Years]:
        """Yield the pmfs of the sums, in each row's unit. Each ends just past the loss that is enough."""
        flat = np.floor(enough / unit) + 1
        if isinstance(self.claims, FixedSums):
            curves = Curves.of(
                np.eye(2), (self.claims.paid > 0).astype(np.intp), np.zeros(2), np.zeros((3, 2))
            )
            yield from annual_pmfs(curves, self.count, flat, TRUNCATION_TOLERANCE)
            return
        order, busy = np.argsort(flat, kind="stable"), np.zeros(len(self), dtype=bool)
        if discretization.magnified:
            busy = self.count.moments()[0] * self.claims.support().continuous > BUSY
        below = 0.0 if discretization.continuous_below < np.inf else np.inf
        plain = replace(discretization, magnified=None, continuous_below=below)
        for own, how in ((order[~busy[order]], discretization), (order[busy[order]], plain)):
            for rows in (own[first : first + BLOCK] for first in range(0, len(own), BLOCK)):
                curves = self.claims[rows].in_units(unit[rows], flat[rows], how)
                for some, table in rough_annual_pmfs(
                    curves, self[rows].count, flat[rows], bool(how.negligible)
                ):
                    yield Years(rows[some], table)

    @cached_property
    def _bends(self) -> tuple[Array, Array]:
        """The kinks after which the payment rises, along a first axis, and the change of slope at each."""
        kinks, slopes, _ = self.layers.pieces()
        rising = np.maximum.accumulate(slopes[::-1] > 0)[::-1]
        # Equal kinks have no interval between them, so the last of them takes their whole change.
        for n in range(1, len(kinks) - 1):
            slopes[n] = np.where(kinks[n + 1] == kinks[n], slopes[n - 1], slopes[n])
        return kinks[1:], (np.diff(slopes, axis=0) * rising[1:] * (kinks[1:] > 0))

    def _lacking(self, rows: Array, unit: Array, table: Array, cap: float) -> Iterator[tuple[Array, Array]]:
        """Yield the payments at the kinks near 0, each with the mean that some rows' lattices lose there.

        A kink ``d`` adds ``(Y - d)+ = Y - min(Y, d)`` times its change of slope. Any lattice keeps the mean
        of ``Y``, but only a fine one keeps that of ``min(Y, d)``, and that need reach only to ``d``.
        """
        many = len(self) > FEW_ROWS
        for kink, change in zip(*(each[:, rows] for each in self._bends), strict=True):
            paid, lacking = self.layers[rows](kink), np.zeros(len(rows))
            own = np.flatnonzero((change != 0) & (kink < NEAR_KINK[many] * unit) & (paid < cap - 1))
            if not len(own) or isinstance(self.claims, FixedSums):
                continue
            lacking[own] = _capped_means(table[own], unit[own], kink[own])
            finer = kink[own] / KINK_POINTS[many]
            for some, fine in self[rows[own]]._years(finer, kink[own], Discretization()):
                lacking[own[some]] -= _capped_means(fine, finer[some], kink[own[some]])
            yield paid, change * lacking

    def _true_moments(self) -> Array:
        """Return the payments' means and mean squares. Past the last kink they are linear in the loss."""
        last, slope, intercept = self.layers.ending()
        if isinstance(self.claims, FixedSums):
            unit = np.where(self.claims.paid > 0, self.claims.paid, 1)
        else:
            unit = np.maximum(self._wanted_unit(last) / 4, last / LONGEST)
            unit = np.where(last > 0, last / np.ceil(last / np.where(unit > 0, unit, 1)).clip(1), 1)
        out, capped = np.zeros((2, 2, len(self)))
        for rows, table in self._years(unit, last, Discretization()):
            loss = unit[rows, None] * np.arange(table.shape[1])
            for found, values in ((out, self.layers[rows, None](loss)), (capped, loss)):
                found[:, rows] = [np.einsum("ij,ij->i", table, values**n) for n in (1, 2)]
            out[0, rows] += sum(lacking for _, lacking in self._lacking(rows, unit[rows], table, np.inf))
        mean, square = np.maximum(self._sum_moments(np.inf)[1:] - capped, 0)
        with np.errstate(invalid="ignore"):
            square = np.where(square < np.inf, slope * square + 2 * intercept * mean, np.inf)
        return out + times(slope, np.array([mean, square]))

    def _payments(self, discretization: Discretization) -> Iterator[tuple[Array, Array]]:
        """Yield some rows, and the pmfs of their capped payments on the pool's lattice."""
        cap, enough = discretization.cap, self._enough(discretization.cap)
        if isinstance(self.claims, FixedSums):
            unit = np.where(self.claims.paid > 0, self.claims.paid, 1)
        else:
            # A step that divides the pool's leaves no ripple in the density. It is the same under any cap,
            # so that its error cancels between the lattices of a ladder.
            whole = self._enough(np.inf)
            unit = np.maximum(self._wanted_unit(np.minimum(whole, FINE)), whole / FINE).clip(2.0**-60, 1)
            most = max(min(LONGEST, FAR_PAST_CAP * cap), 2 * min(cap, self.largest()))
            unit = 2.0 ** np.floor(np.log2(np.maximum(unit, enough / most)))
        all_claims = replace(discretization, continuous_below=np.inf)
        removed = discretization != all_claims and isinstance(self.claims, ContinuousClaims)
        for rows, table in self._years(unit, enough, all_claims):
            loss = unit[rows, None] * np.arange(table.shape[1])
            paid = np.minimum(self.layers[rows, None](loss), cap)
            if removed:
                # A year that pays a point mass stays, whatever claims it has.
                kept = np.zeros(table.shape)
                for some, part in self[rows]._years(unit[rows], enough[rows], discretization):
                    width = min(part.shape[1] - 1, table.shape[1])
                    kept[some, :width] = part[:, :width]
                kept = np.where(self.layers[rows, None].line(loss)[0] > 0, np.minimum(kept, table), table)
                table = np.column_stack([kept, (table - kept).sum(axis=1)])
                paid = np.column_stack([paid, np.full(len(rows), cap)])
            pmfs = placed(table, paid)
            if not removed and not discretization.magnified:
                for payment, lacking in self._lacking(rows, unit[rows], table, cap):
                    _add_to_mean(pmfs, payment, lacking)
            yield rows, pmfs

    def on_lattice(self, discretization: Discretization) -> Curves:
        blocks = list(self._payments(discretization))
        table = np.zeros((len(self), max(block.shape[1] for _, block in blocks)))
        while blocks:
            rows, block = blocks.pop()
            table[rows, : block.shape[1]] = block
        cap, beyond = discretization.cap, np.zeros((3, len(self)))
        if discretization.keeps_tail and table.shape[1] > cap:
            rows = np.flatnonzero((table[:, -1] > 0) & (self._paid(np.full(len(self), np.inf)) > cap))
            below = table[rows, :-1] @ np.arange(cap)[:, None] ** np.array([1.0, 2.0])
            if len(rows):
                beyond[:, rows] = table[rows, -1], *(self[rows]._true_moments() - below.T)
        return censored_curves(plain_curves(table), discretization, beyond)

    def draw(self, rng: Generator, rows: Array, counts: Array | None = None) -> Array:
        """Draw the years of some rows, whose numbers of claims may have been drawn already."""
        if counts is None:
            counts = self.count.map(partial(np.take, indices=rows, axis=0)).sample(rng, (len(rows),))
        year = np.repeat(np.arange(len(rows)), counts)
        return self.layers.of_rows(rows, np.bincount(year, self.claims.draw(rng, rows[year]), len(rows)))
