"""Severity curves, and which of them each row of a pool uses."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy import sparse
from scipy.special import factorial

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.frequency_subset import FrequencySubset, in_blocks
from xalloc._kernels.arithmetic.splitting import neighbours
from xalloc._kernels.tolerances import ROUND_OFF

# A moment is unknown once the atom that stands for a tail makes up this much of it.
CENSORED_MOMENT = 0.02
# exp() of more than this overflows once it is summed.
LARGEST_EXPONENT = 690.0
# Claims are left out where a negative tilt's factor is this far, in logs, under the least P(C = 0).
SHRUNK = 70.0
# Amounts in a block of a moment generating function, whose exponentials are found once.
BLOCK = 128

#: The moments of the true distribution, of the one with a censored tail, or their difference.
Part = Literal["true", "censored", "excess"]


@dataclass(frozen=True)
class Curves:
    """A table of pmfs on ``0, 1, 2, ...``, as ``(curve, amount)``.

    Row ``i`` of a pool uses curve ``pick[i]``; ``pick`` is None when each row has its own.

    Mass recorded beyond a curve's grid stands as one atom at ``truncation_point``, the first position past
    that grid. This changes no smaller total and makes every tail light. ``excess``, of shape ``(2, curves)``,
    holds the first and second moments that the atom lacks, and ``beyond`` its mass. Fixed sums have a sparse
    table; if all are on the lattice, ``atoms`` lists their sizes.
    """

    table: Any
    pick: Array | None
    truncation_point: Array
    excess: Array
    atoms: Array | None = None
    beyond: Array = field(default_factory=lambda: np.zeros(0))
    #: Whether the table was computed from a distribution with probabilities too small for floats.
    underflowed: bool = False
    #: Whether some ``excess`` is only a bound, as a layer ends beyond the grid.
    guessed: bool = False
    #: Whether a layer puts an end to every tail beyond a grid.
    capped: bool = False
    #: The `DescribedClaims` that the curves stand for, if there are any.
    described: Any = None

    @classmethod
    def of(cls, table: Array, pick: Array | None, start: Array, moments: Array) -> Curves:
        """Take the table with the mass, mean and mean square beyond each ``start``."""
        mass, excess = moments[0], np.zeros((2, len(table)))
        if (truncated := mass > 0).any():
            placed = np.where(truncated, start.clip(max=table.shape[1]), 0).astype(int)
            table = np.concatenate([table, np.zeros((len(table), 1))], axis=1)
            table[truncated, placed[truncated]] += mass[truncated]
            excess = moments[1:] - mass * placed.astype(float) ** np.array([[1], [2]])
            # A tail of mere round-off needs no record of its moments.
            unrecorded = (mass <= ROUND_OFF) & (np.isnan(excess) | (placed != start))
            excess, start = np.where(truncated & ~unrecorded, np.maximum(excess, 0), 0.0), placed
        return cls(table, pick, np.where(truncated, start, np.inf), excess, None, mass)

    @classmethod
    def fixed(cls, amounts: Array) -> Curves:
        """Take fixed sums; one between two points is split between them to keep its mean."""
        sums, pick = np.unique(amounts, return_inverse=True)
        return replace(cls.each_fixed(sums), pick=pick)

    @classmethod
    def each_fixed(cls, sums: Array) -> Curves:
        """Do the same, with a curve for each sum even if some are equal."""
        count, (places, parts) = len(sums), (each.T for each in neighbours(sums))
        shape = count, int(np.ceil(sums.max(initial=0))) + 1
        used = parts > 0
        table = sparse.csr_array(
            (parts[used], places[used], np.append(0, np.cumsum(used.sum(axis=1)))), shape
        )
        atoms = None if parts[:, 1].any() else places[:, 0].copy()
        return cls(
            table, np.arange(count), np.full(count, np.inf), np.zeros((2, count)), atoms, np.zeros(count)
        )

    @cached_property
    def is_sparse(self) -> bool:
        return sparse.issparse(self.table)

    def dense(self, rows: Array, stop: int) -> Array:
        """Return some rows' curves below ``stop``."""
        if self.is_sparse:
            return self.table[self.by_row(np.arange(self.table.shape[0]), rows)][:, :stop].toarray()
        if self.pick is None and len(rows) and np.array_equal(rows, np.arange(rows[0], rows[-1] + 1)):
            return self.table[rows[0] : rows[-1] + 1, :stop]
        return self.by_row(self.table[:, :stop], rows)

    @cached_property
    def nothing(self) -> Array:
        """Each curve's probability of a claim of 0."""
        return self.table[:, [0]].toarray()[:, 0] if self.is_sparse else self.table[:, 0]

    @cached_property
    def _least_nothing(self) -> float:
        return float(self.nothing.min(initial=1))

    @property
    def bulk(self) -> int:
        """Roughly how many points hold all but round-off of the curves, judging by a few of them."""
        if self.is_sparse:
            return self.table.shape[1]
        sample = self.table[:: max(len(self.table) // 16, 1)].sum(axis=0)
        return int(np.flatnonzero(sample > ROUND_OFF).max(initial=0)) + 1

    def useful_width(self, tilt: float) -> int:
        """Return how many points of the curves keep any weight under a tilt."""
        if tilt >= 0 or not (least := self._least_nothing):
            return self.table.shape[1]
        return int(min(self.table.shape[1], (SHRUNK - np.log(least)) / -tilt + 1))

    def __getitem__(self, rows: Array) -> Curves:
        """Select rows; the table stays whole unless each row has its own curve."""
        if self.pick is not None:
            return replace(self, pick=self.pick[rows])
        if len(rows) == len(self.table) and np.array_equal(rows, np.arange(len(rows))):
            return self
        truncation_point, excess = self.truncation_point[rows], self.excess[:, rows]
        return replace(
            self,
            table=self.table[rows],
            truncation_point=truncation_point,
            excess=excess,
            beyond=self.beyond[rows],
        )

    def by_row(self, values: Array, rows: Array | slice = slice(None)) -> Array:
        """Turn values along the curves into values along the rows."""
        return values[rows if self.pick is None else self.pick[rows]]

    def by_curve(self, weights: Array) -> Array:
        """Sum values along the rows into values along the curves."""
        if self.pick is None:
            return weights
        return np.bincount(self.pick, weights, self.table.shape[0])

    @cached_property
    def lags(self) -> Array:
        return np.arange(self.table.shape[1])

    @cached_property
    def largest(self) -> Array:
        """The largest claim of each curve."""
        if self.is_sparse:
            return self.table.indices[self.table.indptr[1:] - 1]
        out = np.full(len(self.table), self.table.shape[1] - 1)
        padded = np.flatnonzero(self.table[:, -1] == 0)
        out[padded] -= ((self.table if len(padded) == len(out) else self.table[padded])[:, ::-1] > 0).argmax(
            axis=1
        )
        return out

    def pmf(self, row: int, stop: int) -> Array:
        """Return one row's curve below ``stop``, up to its largest claim."""
        curve = row if self.pick is None else self.pick[row]
        largest = int(self.largest[curve])
        if not self.is_sparse:
            return self.table[curve, : min(largest + 1, stop)]
        out, entries = np.zeros(min(largest + 1, stop)), slice(*self.table.indptr[curve : curve + 2])
        sizes = self.table.indices[entries]
        out[sizes[sizes < stop]] = self.table.data[entries][sizes < stop]
        return out

    def mgf(self, tilts: Array) -> Array:
        """Return ``E[exp(tilt * claim)]`` with curves down and tilts across."""
        if self.is_sparse:
            powers = np.exp(np.minimum(np.outer(self.table.indices, tilts), LARGEST_EXPONENT))
            out = (
                powers
                if self.atoms is not None
                else np.add.reduceat(powers * self.table.data[:, None], self.table.indptr[:-1])
            )
        else:
            out = np.full((len(self.table), len(tilts)), np.inf)
            widths = np.array([self.useful_width(tilt) for tilt in tilts])
            useful, short = (
                tilts * self.largest.min(initial=self.table.shape[1]) <= LARGEST_EXPONENT,
                8 * widths < self.table.shape[1],
            )
            for part in (np.flatnonzero(useful & short), np.flatnonzero(useful & ~short)):
                out[:, part] = exponential_sums(self.table[:, : widths[part].max(initial=0)], tilts[part])
        return np.where(np.outer(self.largest, tilts) > LARGEST_EXPONENT, np.inf, out)

    def expansion(self, tilt: float, order: int) -> Array:
        """Return the Taylor series of each row's mgf about ``tilt``; infinite if truncation hides it."""
        n = np.arange(order + 1)
        powers = self.lags[:, None] ** (1.0 * n) / factorial(n) * np.exp(tilt * self.lags)[:, None]
        out = self.table @ powers
        truncated = np.flatnonzero(self.beyond > ROUND_OFF)
        if len(truncated):
            truncation_point = self.truncation_point[truncated].astype(int)
            hidden = (
                self.table[truncated, truncation_point] * powers[truncation_point, -1]
                > CENSORED_MOMENT * out[truncated, -1]
            )
            unbounded = ~np.isfinite(self.excess[min(order, 2) - 1, truncated]) if tilt == 0 else tilt > 0
            out[truncated[hidden | unbounded]] = np.inf
        return self.by_row(out).T

    @cached_property
    def _censored(self) -> Array:
        if self.is_sparse:
            terms = self.table.data[:, None] * self.table.indices[:, None] ** np.array([1.0, 2.0])
            return np.add.reduceat(terms, self.table.indptr[:-1])
        lags = self.lags.astype(float)
        return self.table @ np.column_stack([lags, lags * lags])

    def moments(self, part: Part) -> Array:
        """Return each row's mean claim and mean squared claim."""
        out = self.excess.T if part == "excess" else self._censored + (self.excess.T if part == "true" else 0)
        return self.by_row(out).T


def exponential_sums(table: Array, tilts: Array) -> Array:
    """Return ``sum_j table[i, j] exp(tilt j)``; exponents are kept within the range of floats."""

    def powers(lags: Array) -> Array:
        exponents = np.minimum(np.outer(lags, tilts), LARGEST_EXPONENT)
        return np.exp(np.maximum(exponents, -LARGEST_EXPONENT * 0.8))  # subnormal products are slow

    whole = table.shape[1] // BLOCK * BLOCK if 0 < len(table) <= 64 else 0
    out = table[:, whole:] @ powers(np.arange(whole, table.shape[1]))
    if whole:
        with np.errstate(over="ignore"):
            blocks = table[:, :whole].reshape(len(table), -1, BLOCK) @ powers(np.arange(BLOCK))
            out += np.einsum("iqt,qt->it", blocks, powers(np.arange(0, whole, BLOCK)))
    return out


def log_exponential_sum(rates: Array, tilts: Array) -> Array:
    """Return ``log(sum_j rates[j] exp(tilt j))``, or infinity at a tilt too steep to be of use."""
    sizes, out = np.flatnonzero(rates), np.full(len(tilts), np.inf)
    live = np.flatnonzero(tilts * (len(rates) - 1) < 2 * LARGEST_EXPONENT)
    if not len(sizes):
        return -out
    with np.errstate(divide="ignore"):
        if len(sizes) <= 16 * BLOCK:
            logs = np.log(rates[sizes, None])
        else:  # steep negative tilts, which would underflow within a block, are left infinite
            live, sizes = live[tilts[live] * BLOCK > -LARGEST_EXPONENT], np.arange(0, len(rates), BLOCK)
            logs = np.log(in_blocks(rates, BLOCK) @ np.exp(np.outer(np.arange(BLOCK), tilts[live])))
        logs = logs + np.outer(sizes, tilts[live])
        top = logs.max(axis=0)
        out[live] = top + np.log(np.exp(np.maximum(logs - top, -100)).sum(axis=0))
    return out


class TiltedCurves:
    """The curves of some rows, tilted and divided by their ``scale``; row ``i`` has curve ``pick[i]``."""

    def __init__(self, curves: Curves, rows: Array, tilt: float) -> None:
        first, self.pick = np.arange(len(rows)), np.arange(len(rows))
        if curves.pick is not None:
            _, first, self.pick = np.unique(curves.pick[rows], return_index=True, return_inverse=True)
        if curves.is_sparse:
            table, chosen = curves.table, curves.by_row(np.arange(curves.table.shape[0]), rows[first])
            counts = np.diff(table.indptr)[chosen]
            self.bounds: Array | None = np.append(0, np.cumsum(counts))
            entries = np.repeat(table.indptr[chosen] - self.bounds[:-1], counts) + np.arange(counts.sum())
            self.lags, self.values = table.indices[entries], table.data[entries]
        else:
            largest = int(curves.by_row(curves.largest, rows).max())
            self.values = curves.dense(rows[first], min(curves.useful_width(tilt), largest + 1))
            self.lags, self.bounds = np.arange(self.values.shape[1]), None
        if tilt:
            self.values = self.values * np.exp(np.minimum(tilt * self.lags, LARGEST_EXPONENT))
        self.scale = self._sums(self.values)
        if tilt:
            self.values /= (
                self.scale[:, None] if self.bounds is None else np.repeat(self.scale, np.diff(self.bounds))
            )
        else:
            # Many claims would raise the rounding of a sum of probabilities to a high power.
            self.scale = np.where(np.abs(self.scale - 1) < ROUND_OFF, 1.0, self.scale)

    @property
    def dense(self) -> Array | None:
        return self.values if self.bounds is None else None

    def _sums(self, values: Array) -> Array:
        return values.sum(axis=1) if self.bounds is None else np.add.reduceat(values, self.bounds[:-1])

    def means(self) -> Array:
        return (
            self.values @ self.lags.astype(float)
            if self.bounds is None
            else self._sums(self.values * self.lags)
        )

    def nothing(self) -> Array:
        return self.values[:, 0] if self.bounds is None else self._sums(self.values * (self.lags == 0))

    def summed(self, weights: Array) -> Array:
        """Return the sum of the rows' curves, each times its weight."""
        weights = np.bincount(self.pick, weights)
        if self.bounds is None:
            return weights @ self.values
        return np.bincount(self.lags, np.repeat(weights, np.diff(self.bounds)) * self.values)

    def less_one(self, subset: FrequencySubset) -> Array:
        """Return each curve's transform less 1."""
        if self.bounds is None:
            return subset.less_sum(self.values)
        return self._sums(subset.powers_less_one(self.lags) * self.values[:, None])

    def weighted(self, subset: FrequencySubset, power: int = 1) -> Array:
        """Return the transform of each curve times a power of the amount."""
        values = self.values * self.lags ** float(power)
        return (
            subset.of(values)
            if self.bounds is None
            else self._sums(subset.powers(self.lags) * values[:, None])
        )


class TooFewMoments(LookupError):
    """Its argument is the number of moments that the claims have."""


@dataclass(frozen=True)
class Moments(Curves):
    """Severities known only by ``E[C**n exp(tilt C)]``, which the table holds for n = 0, 1, ...

    No mass is on a lattice, so ``excess`` holds the whole untilted moments.
    """

    def moments(self, part: Part) -> Array:
        return self.by_row(self.excess.T).T

    def expansion(self, tilt: float, order: int) -> Array:
        if order >= self.table.shape[1]:
            raise TooFewMoments(self.table.shape[1] - 1)
        return self.by_row(self.table[:, : order + 1] / factorial(np.arange(order + 1))).T
