"""What a solver returns: the distribution of the total, and the risks' moments under weights on it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xalloc._base.dask import ByRisk
from xalloc._engine.model import Groups, Model
from xalloc._engine.needs import Totals
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.series import ONE, Series
from xalloc._kernels.tolerances import EPSILON, LEVEL_REACHED


@dataclass(frozen=True)
class GridWeight:
    """``w`` is ``scale`` times ``values`` from the position ``first`` on, and 0 on the rest of the grid.

    ``far`` is the value that goes with them for losses beyond a severity's grid. Errors are judged
    against the mean of ``w``, or against ``beside`` if it is only a small part of some figure. For a
    term of a sum or a difference, they are judged against that ``figure`` alone.
    """

    first: int
    values: Array
    far: float = 0.0
    scale: Series = ONE
    beside: float = 0.0
    figure: float = 0.0
    #: Whether its maker has already weighed the error of a pmf that was itself computed.
    judged: bool = False

    @property
    def scaled_far(self) -> float:
        return float((self.scale * self.far).values()[0])


class Distribution(ABC):
    """The positions ``start`` to ``stop`` hold the rising totals ``k``, which are in steps.

    Losses come back as amounts. A method raises `Inaccurate` if it cannot vouch for its result.
    """

    model: Model
    start: int
    stop: int
    #: Whether what lies beyond the last total is negligible.
    closed = True
    #: Whether errors are absolute, so that another solver may keep digits that this one has lost.
    noisy = False
    #: The probability of the totals that are left out below the first.
    below = 0.0

    @property
    @abstractmethod
    def k(self) -> Array: ...

    @cached_property
    @abstractmethod
    def pmf(self) -> Array: ...

    @cached_property
    @abstractmethod
    def above(self) -> Array:
        """``P(S > k)``."""

    @abstractmethod
    def exceeds(self, total: float) -> float:
        """Return ``P(S > total)``."""

    @abstractmethod
    def quantile(self, level: float, exactly: bool = False) -> int:
        """Return the first position with ``P(S <= k) >= level``; ``exactly`` if no neighbour will do."""

    @abstractmethod
    def total_at(self, position: int) -> float: ...

    @abstractmethod
    def totals(self, weight: GridWeight) -> Array:
        """Return the totals that a weight's values go with."""

    @abstractmethod
    def between(self, lower: float, upper: float = np.inf, inclusive: bool = False) -> GridWeight:
        """Return the weight that is 1 where ``lower < S <= upper``, and if ``inclusive`` at ``lower``."""

    @abstractmethod
    def mean_of(self, weight: GridWeight) -> Series:
        """Return the mean of a weight's values, without its scale."""

    @abstractmethod
    def error(self, weight: GridWeight) -> Series:
        """Bound the error of that."""

    def given(self, weight: GridWeight) -> GridWeight | None:
        """Scale a weight to a mean of 1, unless it is 0 at every total that can occur."""
        probability = self.mean_of(weight)
        return replace(weight, scale=probability.reciprocal()) if probability.mantissa[0] else None

    @abstractmethod
    def expect(self, weights: Sequence[GridWeight | None], groups: Groups) -> ByRisk:
        """Return ``E[X w(S)]``, with a column for each weight and NaN for None."""

    @abstractmethod
    def covariances(self, weights: Sequence[GridWeight | None], groups: Groups) -> Array:
        """Return ``Cov[X_g, X_h]`` under each weight of mean 1, along a last axis."""

    def covariances_with_total(self, weights: Sequence[GridWeight | None], groups: Groups) -> ByRisk:
        """Return ``Cov[X, S]`` under each weight of mean 1."""
        return self._centred(weights, groups)[0]

    def _centred(
        self, weights: Sequence[GridWeight | None], groups: Groups, more: Sequence[GridWeight | None] = ()
    ) -> tuple[ByRisk, Array, ByRisk]:
        """Return ``E[X (S - c) w(S)]``, the total's means ``c``, and `expect` of ``more`` weights."""
        centres, count = np.array([self.typical(each) if each else 0.0 for each in weights]), len(weights)
        # Centring the total first leaves little to cancel.
        sides = [
            each
            and replace(
                each,
                values=each.values * np.maximum(sign * (self.totals(each) - centre), 0),
                far=0.0,
                beside=centre,
            )
            for sign in (1, -1)
            for each, centre in zip(weights, centres, strict=True)
        ]
        found = self.expect([*sides, *more], groups)
        return (
            (found[:, :count] - found[:, count : 2 * count]) * self.model.step,
            centres,
            found[:, 2 * count :],
        )

    def typical(self, weight: GridWeight) -> float:
        """Return the mean total under a weight."""
        totals = self.totals(weight)
        totals *= weight.values
        moment = self.mean_of(replace(weight, values=totals))
        return float((moment * self.mean_of(weight).reciprocal()).values()[0])

    def require_digits(self, need: Totals) -> None:
        """Raise `Inaccurate` unless it serves some single totals that it was not solved for."""
        return

    @abstractmethod
    def probabilities(self, totals: Array) -> Series:
        """Return ``P(S = k)`` at some totals."""

    @abstractmethod
    def errors(self, totals: Array) -> Series:
        """Bound the error of each of those."""

    @abstractmethod
    def shares(self, totals: Array, groups: Groups) -> tuple[ByRisk, Series]:
        """Return ``E[X | S = k]``, which is 0 at an impossible total, and ``P(S = k)``."""

    @abstractmethod
    def variances(self, totals: Array, groups: Groups, shares: ByRisk) -> ByRisk:
        """Return ``Var[X | S = k]``, given those shares."""

    def _upper_quantile(self, level: float, exactly: bool) -> int:
        # The level itself is rounded to 1e-16, which is not small beside every 1 - level.
        reached = self.above <= (1 - level) * (1 + LEVEL_REACHED) + EPSILON / 4 * exactly
        return int(reached.argmax()) if reached.any() else self.stop
