"""What a measure can ask of the engine. It gives amounts, which the solvers receive in steps.

The ``order`` is 0 for probabilities alone, 1 for each risk's mean too, and 2 for second moments of the
``groups``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from xalloc._engine.model import Groups, Model
from xalloc._engine.pricing.distortion_base import Distortion
from xalloc._kernels import Array
from xalloc._kernels.tolerances import SOLVER_TOLERANCE


def _range(values: Array) -> str:
    return f"{values.min():,.12g}" + (f" to {values.max():,.12g}" if values.size > 1 else "")


@dataclass(frozen=True, eq=False, kw_only=True)
class Need:
    order: int = 1
    groups: Groups | None = None

    def in_steps(self, model: Model) -> Self:
        return self


@dataclass(frozen=True, eq=False)
class Levels(Need):
    """The quantiles at some levels and the tails above them; ``exact`` if a quantile is the figure."""

    levels: Array
    exact: bool = False

    def __str__(self) -> str:
        return f"the levels {_range(self.levels)}"


@dataclass(frozen=True, eq=False)
class Thresholds(Need):
    """The totals above each ``lower`` amount, up to ``upper`` if that is given.

    If the weights are ``constant`` there, a solver may find a heavy tail as the mean less the rest.
    """

    lower: Array
    upper: Array | None = None
    constant: bool = False

    def in_steps(self, model: Model) -> Self:
        upper = None if self.upper is None else model.in_steps(self.upper)
        return replace(self, lower=model.in_steps(self.lower), upper=upper)

    def __str__(self) -> str:
        return f"the totals above {_range(self.lower)}"


@dataclass(frozen=True, eq=False)
class Totals(Need):
    """Single totals, which are some amounts or ``slice(lowest, highest, gap)``.

    Each is found to a relative ``tolerance``, or to the model's own if that is wider.
    ``method="recursion"`` asks for the textbook recursions, as a check on the other solvers.
    """

    at: Array | slice
    tolerance: float = SOLVER_TOLERANCE
    method: str = "auto"

    @property
    def totals(self) -> Array:
        """Once in steps: the totals to be solved, which on a lattice are whole and rising."""
        assert not isinstance(self.at, slice)
        return self.at

    def __str__(self) -> str:
        return f"{len(self.totals):,} totals, {_range(self.totals[[0, -1]])}"


@dataclass(frozen=True, eq=False)
class WholeDistribution(Need):
    """Every total, down to a tail of probability ``rarest``, and as far as the ``distortions`` see."""

    rarest: float = 1.0
    distortions: Sequence[Distortion] = ()

    def __str__(self) -> str:
        return "the whole distribution"


@dataclass(frozen=True)
class Quote:
    """One price: its distortion and assets, whether the lifted rule applies, and whether risks share it."""

    g: Distortion
    assets: float
    lifted: bool = False
    shared: bool = False


@dataclass(frozen=True, eq=False)
class Prices(Need):
    """The layers below the assets of some quotes."""

    quotes: Sequence[Quote]

    def __str__(self) -> str:
        return f"{len(self.quotes):,} prices"
