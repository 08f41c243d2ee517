"""What a solver on a lattice gives: the distribution on a run of totals, with bounds on its errors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from xalloc._base.dask import ByRisk
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Groups
from xalloc._engine.needs import Totals
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.series import Series
from xalloc._kernels.pools.chunk import Request
from xalloc._kernels.pools.share_table import Columns

#: A weight on a piece: its first total, its values from there on, and a factor for them all.
ScaledWeight = tuple[int, Array, Series]


class Inaccurate(ArithmeticError):
    """A solver cannot vouch for what was asked, or would take too long. The message says why."""


def count_unresolved(inaccurate: Array) -> int:
    """Count the rising totals up to the last one that is marked."""
    return int(np.flatnonzero(inaccurate).max(initial=-1)) + 1


class Piece(ABC):
    """Totals are whole steps and rise. Weights are floats on the totals from ``first`` on.

    A piece gives shares as requests, one for each chunk, so that one pass over the pool serves all pieces.
    """

    #: Whether it has no error but the last places of its floats.
    is_exact = False

    @abstractmethod
    def probabilities(self, totals: Array) -> Series:
        """Return ``P(S = k)``."""

    @abstractmethod
    def errors(self, totals: Array) -> Series:
        """Bound the absolute error of each of those."""

    @abstractmethod
    def unresolved(self, model: LatticeModel, need: Totals) -> int:
        """Count the need's totals up to the last one at which it would be missed."""

    def pmf(self, first: int, stop: int) -> Array:
        return self.probabilities(np.arange(first, stop)).values()

    def mean_of(self, first: int, weights: Array) -> Series:
        """Return ``E[w(S)]``."""
        return (self.probabilities(np.arange(first, first + len(weights))) * weights).sum()

    def error(self, first: int, weights: Array) -> Series:
        """Bound the error of that."""
        return (self.errors(np.arange(first, first + len(weights))) * weights).sum()

    def magnification(self, totals: Array | float, errors: Array | float) -> Array | float:
        """Return by how much relative errors of the distribution at some totals may grow in the shares."""
        return 1.0

    def request(self, columns: Columns, place: slice) -> list[Request]:
        """Ask for ``E[X_i 1{S = k}]`` times each column's scale, in the columns ``place`` of the result."""
        raise Inaccurate("it gives no shares")

    def weighted(self, first: int, weights: Array, scale: Series, place: slice) -> list[Request]:
        """Ask for ``E[X_i w(S)] * scale``."""
        raise Inaccurate("it gives no shares")

    def squares(self, model: LatticeModel, totals: Array, groups: Groups) -> ByRisk:
        """Return ``E[X_g**2 | S = k]``."""
        raise Inaccurate("it gives no second moments")

    def products(self, model: LatticeModel, weights: Sequence[ScaledWeight], groups: Groups) -> Array:
        """Return ``E[X_g X_h w(S)]``, with a last axis for the weights."""
        raise Inaccurate("it gives no second moments")


class KnownPmf(Piece):
    """Probabilities from the total ``first`` on, each within a ``relative_error``, and no shares."""

    def __init__(self, first: int, values: Series, relative_error: float = 0.0) -> None:
        self.first, self.values, self.relative_error = first, values, relative_error
        self.is_exact = not relative_error

    def probabilities(self, totals: Array) -> Series:
        run = len(totals) and totals[-1] - totals[0] == len(totals) - 1
        return self.values[
            slice(totals[0] - self.first, totals[-1] - self.first + 1) if run else totals - self.first
        ]

    def errors(self, totals: Array) -> Series:
        return self.probabilities(totals) * self.relative_error

    def unresolved(self, model: LatticeModel, need: Totals) -> int:
        return int(np.searchsorted(need.totals, self.first))
