"""What either route gives: the law on a run of totals, and the requests for shares there."""

from __future__ import annotations

from abc import ABC, abstractmethod

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.series import Series
from xalloc._kernels.pools.chunk import Request
from xalloc._kernels.pools.share_table import Columns

# A value from transforms is kept if the bound on its error is under this: a fifth of the contract.
TRUSTED = 2e-10


class Doubt(Exception):
    """A route is not accurate enough for what was asked, or would take too long."""


class Piece(ABC):
    """Weights are floats on the totals from ``first`` on. Requests come one for each chunk."""

    @abstractmethod
    def law(self, totals: Array) -> Series:
        """Return ``P(S = k)`` for rising totals."""

    @abstractmethod
    def doubtful(self, totals: Array, shares: bool) -> Array:
        """Mark the totals whose probabilities, or whose shares too, may miss the contract."""

    @abstractmethod
    def request(self, columns: Columns, place: slice) -> list[Request]:
        """Ask for ``E[X_i 1{S = k}]`` times each column's scale."""

    @abstractmethod
    def pmf(self, first: int, stop: int) -> Array: ...

    @abstractmethod
    def chance(self, first: int, weights: Array) -> Series:
        """Return ``E[w(S)]``."""

    @abstractmethod
    def error(self, first: int, weights: Array) -> Series:
        """Bound the error of ``chance``."""

    def magnification(self, totals: Array | float, errors: Array | float) -> Array | float:
        """Return by how much relative errors of the law at some totals may grow in the shares."""
        return 1.0

    @abstractmethod
    def weighted(self, first: int, weights: Array, scale: Series, place: slice) -> list[Request]:
        """Ask for ``E[X_i w(S)] * scale``."""
