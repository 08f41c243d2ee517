"""Severity curves, and which of them each row of a pool uses."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy import sparse
from scipy.special import factorial

from xalloc._kernels import Array

# Mass beyond a grid up to this is round-off: it is ignored and puts no limit on the totals.
ROUND_OFF = 1e-14
# A moment is unknown once the atom that stands for a tail makes up this much of it.
HIDDEN = 0.02
# exp() of more than this overflows once it is summed.
LARGEST_EXPONENT = 690.0

#: The moments of the true law, of the one with a lumped tail, or their difference.
Part = Literal["true", "lumped", "excess"]


@dataclass(frozen=True)
class Curves:
    """A table of pmfs on ``0, 1, 2, ...``; ``pick`` is None when each row has its own.

    Mass recorded beyond a curve's grid stands as one atom at ``edge``, the first position
    past that grid. This changes no smaller total and makes every tail light. ``excess``
    holds the first and second moments that the atom lacks. Fixed sums have a sparse table,
    and ``atoms`` lists their sizes.
    """

    table: Any
    pick: Array | None
    edge: Array
    excess: Array
    atoms: Array | None = None

    @classmethod
    def of(cls, table: Array, pick: Array | None, start: Array, moments: Array) -> Curves:
        """Take the table with the mass, mean and mean square beyond each ``start``."""
        real = moments[0] > ROUND_OFF
        excess = np.zeros((2, len(table)))
        if real.any():
            start = np.where(real, start, 0).astype(int)
            table = np.pad(table, [(0, 0), (0, max(start.max() + 1 - table.shape[1], 0))])
            table[real, start[real]] += moments[0, real]
            lumped = moments[0] * start.astype(float) ** np.array([[1], [2]])
            excess = np.where(real, moments[1:] - lumped, 0.0)
        return cls(table, pick, np.where(real, start, np.inf), excess)

    @classmethod
    def fixed(cls, amounts: Array) -> Curves:
        atoms, pick = np.unique(amounts, return_inverse=True)
        count = len(atoms)
        entries = (np.ones(count), atoms, np.arange(count + 1))
        table = sparse.csr_array(entries, shape=(count, int(atoms.max(initial=0)) + 1))
        return cls(table, pick, np.full(count, np.inf), np.zeros((2, count)), atoms)

    def __getitem__(self, rows: Array) -> Curves:
        """Select rows; the table stays whole unless each row has its own curve."""
        if self.pick is not None:
            return replace(self, pick=self.pick[rows])
        if len(rows) == len(self.table) and np.array_equal(rows, np.arange(len(rows))):
            return self
        return Curves(self.table[rows], None, self.edge[rows], self.excess[:, rows])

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
        if self.atoms is not None:
            return self.atoms
        return self.table.shape[1] - 1 - (self.table[:, ::-1] > 0).argmax(axis=1)

    def pmf(self, row: int, stop: int) -> Array:
        """Return one row's curve below ``stop``, up to its largest claim."""
        curve = row if self.pick is None else self.pick[row]
        largest = int(self.largest[curve])
        if self.atoms is None:
            return self.table[curve, : min(largest + 1, stop)]
        out = np.zeros(min(largest + 1, stop))
        out[largest:] = 1
        return out

    def mgf(self, tilts: Array) -> Array:
        """Return ``E[exp(tilt * claim)]`` with curves down and tilts across."""
        with np.errstate(over="ignore"):
            if self.atoms is not None:
                return np.exp(np.outer(self.atoms, tilts))
        powers = np.exp(np.minimum(np.outer(self.lags, tilts), LARGEST_EXPONENT))
        return np.where(np.outer(self.largest, tilts) > LARGEST_EXPONENT, np.inf, self.table @ powers)

    def expansion(self, tilt: float, order: int) -> Array:
        """Return the Taylor series of each row's mgf about ``tilt``; infinite if a tail hides it."""
        n = np.arange(order + 1)
        powers = self.lags[:, None] ** (1.0 * n) / factorial(n) * np.exp(tilt * self.lags)[:, None]
        out = self.table @ powers
        cut = np.flatnonzero(self.edge < np.inf)
        if len(cut):
            edge = self.edge[cut].astype(int)
            hidden = self.table[cut, edge] * powers[edge, -1] > HIDDEN * out[cut, -1]
            unbounded = ~np.isfinite(self.excess[min(order, 2) - 1, cut]) if tilt == 0 else tilt > 0
            out[cut[hidden | unbounded]] = np.inf
        return self.by_row(out).T

    def moments(self, part: Part) -> Array:
        """Return each row's mean claim and mean squared claim."""
        out = np.zeros((self.table.shape[0], 2)) if part == "lumped" else self.excess.T
        if part != "excess":
            out = out + self.table @ (self.lags[:, None] ** np.array([1.0, 2.0]))
        return self.by_row(out).T


@dataclass(frozen=True)
class Moments(Curves):
    """Severities known only by ``E[C**n exp(tilt C)]``, which the table holds for n = 0, 1, ..."""

    def expansion(self, tilt: float, order: int) -> Array:
        if order >= self.table.shape[1]:
            raise ValueError(
                f"This order needs {order} moments of each claim, "
                f"and the pool has {self.table.shape[1] - 1}. "
                "Give moment_pool more of them, or lower the order."
            )
        return self.by_row(self.table[:, : order + 1] / factorial(np.arange(order + 1))).T


def times(a: Any, b: Any) -> Array:
    """Multiply with ``0 * inf = 0``: a claim that cannot happen has no moments."""
    with np.errstate(invalid="ignore"):
        return np.where((a == 0) | (b == 0), 0.0, a * b)
