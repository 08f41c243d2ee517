"""What every solver provides, and the estimates by which those on a lattice are compared."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from xalloc._base.errors import require_memory
from xalloc._engine.distribution import Distribution
from xalloc._engine.extents import extent
from xalloc._engine.lattice_distribution import LatticeDistribution
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Model
from xalloc._engine.needs import Need, Totals
from xalloc._engine.pieces import Piece
from xalloc._kernels import costs
from xalloc._kernels.arithmetic.frequency_subset import FrequencySubset

#: The names of the solvers that tests want tried first, whatever they cost. Only last resorts follow them.
forced: ContextVar[Sequence[str] | None] = ContextVar("forced", default=None)

# Working memory for each total of a grid: several series of mantissas and exponents.
BYTES_PER_TOTAL = 200


Result = TypeVar("Result")


class Solver(ABC, Generic[Result]):
    """A numerical method. Its needs are in steps."""

    name: str
    #: Whether it stays among the solvers when others are forced, as nothing else may serve.
    last_resort = False

    @abstractmethod
    def cost(self, model: Model, need: Need) -> float:
        """Estimate the seconds that `solve` would take; infinity if it cannot serve."""

    @abstractmethod
    def solve(self, model: Model, need: Need) -> Result:
        """Raise `Inaccurate` to pass the need on to the next solver."""

    @property
    def is_forced(self) -> bool:
        return self.name in (forced.get() or ())


@dataclass(frozen=True)
class Work:
    """The size of a need: a grid, columns of shares, and the groups whose second moments are wanted."""

    model: LatticeModel
    stop: int
    columns: int
    groups: int = 0
    #: Whether second moments take a pass for each group, and not one for all.
    by_group: bool = False

    @classmethod
    def of(cls, model: LatticeModel, need: Need) -> Work:
        groups = need.groups.count if need.groups and need.order == 2 else 0
        if not isinstance(need, Totals):
            return cls(model, int(min(extent(model, need).stop, 2.0**50)), 1, groups, bool(groups))
        by_group = bool(need.groups and groups and not model.stand_alone(need.groups))
        return cls(model, int(need.totals[-1]) + 1, len(need.totals) * bool(need.order), groups, by_group)

    @property
    def passes(self) -> int:
        return 1 + (self.groups if self.by_group else bool(self.groups))

    @property
    def many_risks(self) -> int:
        """The number of risks in the sources that De Pril's transform would take."""
        return sum(each.risks for each in self.model.sources if each.risks >= costs.FEW_RISKS)

    def by_convolution(self, exact: bool = False) -> float:
        sources = self.model.sources
        return self.passes * sum(
            costs.source_by_convolution(s, self.stop, self.columns, exact) for s in sources
        )

    def by_states(self) -> float:
        return costs.factor_states(self.model.size, self.columns * self.passes)

    def by_fft(self, length: int = 2, subsets: Mapping[int, FrequencySubset] | None = None) -> float:
        """Cost one window; without its ``subsets``, suppose that few frequencies count."""
        chunks, few = self.model.chunks, FrequencySubset(length, np.arange(min(24, length // 2)))
        cost = costs.fft_window(length, len(chunks.items) * chunks.lazy)
        groups = self.groups if self.by_group else min(self.groups, 1)  # single risks need no table of pairs
        for number, source in enumerate(self.model.sources):
            subset = few if subsets is None else subsets.get(number, few)
            cost += costs.source_by_fft(source, length, len(subset), subset.cost, self.columns, groups)
        return cost


class LatticeSolver(Solver[Distribution]):
    """For `Totals`, it may serve only the highest of them: the router passes on the rest."""

    def cost(self, model: Model, need: Need) -> float:
        return self.cost_of(Work.of(model, need), need) if isinstance(model, LatticeModel) else np.inf

    def solve(self, model: Model, need: Need) -> LatticeDistribution:
        assert isinstance(model, LatticeModel)
        return self.on_lattice(model, need)

    @abstractmethod
    def cost_of(self, work: Work, need: Need) -> float: ...

    @abstractmethod
    def on_lattice(self, model: LatticeModel, need: Need) -> LatticeDistribution: ...


class GridSolver(LatticeSolver):
    """A solver that finds every total from 0 to the end of a grid. It then serves every kind of need."""

    @abstractmethod
    def piece(self, model: LatticeModel, stop: int, log_left_out: float | None) -> Piece:
        """Solve below ``stop``. It may leave out so much probability, in logs; None stands for `Totals`."""

    def on_lattice(self, model: LatticeModel, need: Need) -> LatticeDistribution:
        def checked(stop: int, log_left_out: float | None) -> Piece:
            require_grid_memory(stop)
            return self.piece(model, stop, log_left_out)

        def below(stop: float, closed: bool, log_left_out: float = -np.inf) -> LatticeDistribution:
            return LatticeDistribution(model, [checked(int(stop), log_left_out)], [0, int(stop)], closed)

        if isinstance(need, Totals):
            return LatticeDistribution.at_totals(model, checked(int(need.totals[-1]) + 1, None), need)
        return extent(model, need).search(model, below)


def require_grid_memory(stop: int) -> None:
    require_memory(stop * BYTES_PER_TOTAL, f"A grid of {stop:,} totals", "Use a larger step.")
