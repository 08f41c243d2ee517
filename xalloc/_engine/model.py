"""What every model offers, whether it is on a lattice or is a set of trials."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from xalloc._base.dask import ByRisk, Each, PerChunk
from xalloc._base.lattice import amounts
from xalloc._kernels import Array
from xalloc._kernels.pools.truncated_tails import CountTruncation, Truncation
from xalloc._kernels.tolerances import SOLVER_TOLERANCE


@dataclass(frozen=True)
class Groups:
    """The group of each risk; with no ``codes``, each risk stands alone."""

    codes: Array | None
    count: int

    def each(self, size: int) -> Array:
        return np.arange(size) if self.codes is None else self.codes


class Model(ABC):
    """A pool for one element of a batch. Its totals and moments are in units of ``step``."""

    #: The largest possible total.
    largest: float
    #: The claims beyond their severities' grids, and the first total that one of them could reach.
    truncation, truncation_point = Truncation(), np.inf
    #: The bound on a solver's relative error under which its value is kept.
    tolerance = SOLVER_TOLERANCE
    #: The risks' labels, for messages.
    labels: Array | None = None
    #: The numbers of claims beyond the tables of the counts.
    count_truncation = CountTruncation()
    #: Whether some input had probabilities that are too small for floats.
    underflowed = False

    def __init__(self, chunks: PerChunk, step: float, error: float = 0.0) -> None:
        self.chunks, self.step = chunks, step
        #: A bound on the summed error of an input that was itself computed, as a joint pmf is.
        self.error = error
        self.size: int = chunks.bounds[-1]
        #: What the solvers have found so far.
        self.memo: dict[str, Any] = {}

    @abstractmethod
    def in_steps(self, amounts: ArrayLike) -> Array:
        """Convert amounts, and clear them of the round-off that would put them just off the lattice."""

    def nearest_total(self, amounts: ArrayLike) -> Array:
        """Convert amounts, and make each that is a possible total but for round-off exactly that total."""
        return self.in_steps(amounts)

    def in_amounts(self, totals: ArrayLike) -> Array:
        return amounts(totals, self.step)

    @abstractmethod
    def means(self, groups: Groups) -> ByRisk:
        """Return ``E[X]`` for each risk or group, as one column."""

    @abstractmethod
    def covariances(self, groups: Groups) -> Array:
        """Return the covariance matrix of the groups' losses."""

    @property
    def whole(self) -> Groups:
        return Groups(np.zeros(self.size, dtype=np.int8), 1)

    def by_risk(
        self, work: Callable[..., Array], args: Sequence[Any], groups: Groups, columns: int, *more: Any
    ) -> ByRisk:
        """Run ``work(chunk, *args, codes, shape, *more)`` and join its rows, lazily if chunked."""
        grouped = None if groups.codes is None else groups.count
        shapes = Each([(grouped or size, columns) for size in self.chunks.sizes])
        return self.chunks.then(work, *args, self.chunks.cut(groups.codes), shapes, *more).joined(
            columns, grouped
        )
