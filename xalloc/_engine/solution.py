"""What a measure receives. It speaks in amounts, whichever solver and kind of pool are behind it.

Here too truncated tails are dealt with: a figure that they leave alone is exact, and any other is refused
or is NaN with a warning.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from xalloc._base.dask import ByRisk
from xalloc._base.errors import warn
from xalloc._engine.distribution import Distribution, GridWeight
from xalloc._engine.lattice_distribution import LatticeDistribution
from xalloc._engine.model import Groups, Model
from xalloc._engine.needs import Levels, Need, Quote, Totals
from xalloc._engine.pieces import Inaccurate
from xalloc._engine.pricing.distorted_weight import distorted_weight
from xalloc._engine.pricing.distortion_base import Distortion
from xalloc._engine.pricing.quoted_layers import QuotedLayers
from xalloc._engine.pricing.quotes import PlacedQuote
from xalloc._engine.router import at_totals, pmf_at, solve
from xalloc._engine.single_totals import SingleTotals
from xalloc._engine.truncation import blamed, change_of_weight, likeliest_tail, longer_grid, moved, short_grid
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.infinities import times
from xalloc._kernels.arithmetic.series import Series
from xalloc._kernels.pools.truncated_tails import Truncation
from xalloc._kernels.tolerances import COMPUTED_PMF_TOLERANCE, TRUNCATION_TOLERANCE

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Weight:
    """``w(s) = scale * function(s)`` for ``lower < s <= upper``, and ``scale * atom`` at ``lower``.

    It is 0 elsewhere, and never negative. With no ``function``, that factor is 1.
    """

    lower: float = -np.inf
    upper: float = np.inf
    function: Callable[[Array], Array] | None = None
    _: KW_ONLY
    #: From this total on, ``s * function(s)`` is a straight line of the slope ``limit``.
    linear_from: float = np.inf
    limit: float = 0.0
    atom: float = 0.0
    scale: float = 1.0
    #: Whether it is scaled to a mean of 1, so as to give a conditional expectation. That of an impossible
    #: event is NaN.
    conditional: bool = False
    #: What a message calls its threshold.
    name: str = "The threshold"

    @classmethod
    def at(cls, total: float) -> Weight:
        """Condition on a total that `Solution.quantile` gave."""
        return cls(total, total, atom=1.0, conditional=True)


class Bounded:
    """Some values, and bounds on their absolute errors: 0 if they are exact but for their last places."""

    def __init__(self, value: Array, error: Callable[[], Array]) -> None:
        self.value, self._error = value, error

    @property
    def error(self) -> Array:
        return self._error()


def _scaled(table: ByRisk, factor: Array) -> ByRisk:
    """Multiply the columns of a fresh table, in place and only where that changes them."""
    changed = np.flatnonzero(factor != 1)
    if not len(changed):
        return table
    if not isinstance(table, np.ndarray):
        return table * factor
    table[:, changed[0] : changed[-1] + 1] *= factor[changed[0] : changed[-1] + 1]
    return table


#: A `Weight`, or what a solution's own methods gave for one. None has a figure of NaN.
AnyWeight: TypeAlias = Any


class Solution(ABC):
    """It answers what was in its need. Any method may raise `Inaccurate`, which `evaluate` catches."""

    @abstractmethod
    def pmf(self, at: ArrayLike | slice, log: bool = False) -> Bounded:
        """Return ``P(S = at)``, or its logarithm with the error of the probability itself."""

    @abstractmethod
    def cdf(self, at: ArrayLike, upper: bool = False) -> Bounded:
        """Return ``P(S <= at)``, or if ``upper`` ``P(S > at)``."""

    @abstractmethod
    def support(self) -> tuple[Array, Array]:
        """Return the totals that were solved and their probabilities, which may have absolute noise."""

    @abstractmethod
    def quantile(self, level: float) -> float:
        """Return ``min{s: P(S <= s) >= level}``. It is NaN if the round-off of a computed pmf hides it."""

    @abstractmethod
    def at_level(self, level: float) -> AnyWeight:
        """Return the weight that conditions on the total being that quantile."""

    @abstractmethod
    def above_level(self, level: float) -> AnyWeight:
        """Return the weight that conditions on the worst ``1 - level`` of the years.

        Of those at the quantile, it takes the part ``(P(S <= quantile) - level) / P(S = quantile)``.
        """

    @abstractmethod
    def distorted(self, g: Distortion) -> AnyWeight:
        """Return the weight ``(g(P(S >= s)) - g(P(S > s))) / P(S = s)``."""

    @abstractmethod
    def expect(self, weights: Sequence[AnyWeight], groups: Groups, order: int = 1) -> ByRisk:
        """Return ``E[X w(S)]``, with a column for each weight.

        To the second order it is ``Cov[X_g, X_h]`` under each conditional weight, along a last axis.
        """

    @abstractmethod
    def covariance_with_total(self, weights: Sequence[Weight], groups: Groups) -> ByRisk:
        """Return ``Cov[X, S]`` under each conditional weight, which needs only first moments."""

    @abstractmethod
    def at(
        self, totals: ArrayLike | slice, groups: Groups, order: int = 1, conditional: bool = True
    ) -> ByRisk:
        """Return ``E[X | S = total]``, or to the second order ``Var[X | S = total]``; NaN if impossible.

        Unless it is ``conditional``, it is ``E[X 1{S = total}]``.
        """


class GridSolution(Solution):
    """The solution on one lattice, or on one set of trials."""

    def __init__(self, distribution: Distribution, need: Need, asked: SingleTotals | None = None) -> None:
        self._distribution, self._model, self._need, self._asked = (
            distribution,
            distribution.model,
            need,
            asked,
        )

    @property
    def step(self) -> float:
        return self._model.step

    def _totals(self, at: ArrayLike | slice) -> SingleTotals:
        if self._asked and isinstance(self._need, Totals) and at is self._need.at:
            return self._asked
        asked = SingleTotals(
            self._model, at if isinstance(at, slice) else np.atleast_1d(np.asarray(at, dtype=float))
        )
        self._distribution.require_digits(Totals(asked.totals, self._model.tolerance))
        return asked

    def pmf(self, at: ArrayLike | slice, log: bool = False) -> Bounded:
        asked = self._totals(at)
        distribution = self._distribution.probabilities(asked.totals)
        values = (distribution.log() if log else distribution.values()) * asked.known(distribution, not log)
        return Bounded(
            asked.spread(values[None])[0],
            lambda: asked.spread(self._distribution.errors(asked.totals).values()[None])[0],
        )

    def cdf(self, at: ArrayLike, upper: bool = False) -> Bounded:
        distribution, totals = self._distribution, np.atleast_1d(self._model.in_steps(at)).tolist()

        def side(total: float) -> GridWeight:
            return (
                distribution.between(total)
                if upper and distribution.closed
                else distribution.between(-np.inf, total)
            )

        values = [
            distribution.exceeds(k)
            if upper
            else distribution.below + distribution.mean_of(side(k)).values()[0]
            for k in totals
        ]
        return Bounded(
            np.array(values), lambda: np.array([distribution.error(side(k)).values()[0] for k in totals])
        )

    def support(self) -> tuple[Array, Array]:
        return self._model.in_amounts(self._distribution.k), self._distribution.pmf

    def quantile(self, level: float) -> float:
        model, exact = self._model, isinstance(self._need, Levels) and self._need.exact
        if level == 1 and (model.largest == np.inf or model.truncation or model.count_truncation):
            return np.inf
        total = self._distribution.total_at(self._distribution.quantile(level, exact))
        return (
            np.nan
            if exact and model.error > COMPUTED_PMF_TOLERANCE * (1 - level)
            else float(model.in_amounts(total))
        )

    def at_level(self, level: float) -> Weight:
        return Weight.at(self.quantile(level))

    def above_level(self, level: float) -> Weight:
        if level in (0, 1):
            return Weight.at(self.quantile(1)) if level else Weight()
        distribution = self._distribution
        total = distribution.total_at(position := distribution.quantile(level))
        mass = distribution.pmf[position - distribution.start]
        part = float(np.clip((1 - level - distribution.exceeds(total)) / mass, 0, 1)) if mass > 0 else 1.0
        return Weight(float(self._model.in_amounts(total)), atom=part, scale=1 / (1 - level))

    def distorted(self, g: Distortion) -> Weight | GridWeight | None:
        if g.mass and self._model.largest == np.inf:
            return Weight.at(np.inf)
        return distorted_weight(self._distribution, g)

    def layers(self, quote: Quote, g: Distortion | None = None) -> QuotedLayers:
        """Return the layers of one of the need's quotes, under its own distortion or under ``g``."""
        placed = PlacedQuote.of(self._model, quote)
        return QuotedLayers(self._distribution, replace(placed, g=g) if g else placed)

    def pass_on(self, reason: str) -> None:
        """Leave the need to another solver, if one might keep more digits. Otherwise return."""
        if self._distribution.noisy:
            raise Inaccurate(reason)

    def expect(self, weights: Sequence[Weight | GridWeight | None], groups: Groups, order: int = 1) -> ByRisk:
        if order == 2:
            return self._distribution.covariances(self._placed(weights, groups), groups)
        endless = np.array([isinstance(w, Weight) and w.lower == np.inf and bool(w.atom) for w in weights])
        if not endless.any():
            return self._distribution.expect(self._placed(weights, groups), groups)
        at_end = self._at_end(groups)
        if endless.all():
            return np.concatenate([at_end] * len(weights), axis=1)
        others = self.expect([w for w, skipped in zip(weights, endless, strict=True) if not skipped], groups)
        return np.concatenate([at_end, others], axis=1)[:, np.cumsum(~endless) * ~endless]

    def covariance_with_total(self, weights: Sequence[Weight], groups: Groups) -> ByRisk:
        return self._distribution.covariances_with_total(self._placed(weights, groups), groups)

    def at(
        self, totals: ArrayLike | slice, groups: Groups, order: int = 1, conditional: bool = True
    ) -> ByRisk:
        asked = self._totals(totals)
        table, distribution = self._distribution.shares(asked.totals, groups)
        if order == 2:
            table = self._distribution.variances(asked.totals, groups, table)
        factor = (
            asked.defined(distribution)
            if conditional
            else distribution.values() * asked.known(distribution, in_floats=True)
        )
        return asked.spread(_scaled(table, factor))

    def _at_end(self, groups: Groups) -> ByRisk:
        """Return the shares at the end of a total that has none: infinite for each risk that has any loss."""
        model = self._model
        if (
            model.largest < np.inf
            and model.truncation
            and model.truncation.capped
            and not model.count_truncation
        ):
            warn(
                longer_grid(
                    model, model.truncation, 2 * model.truncation.last, "The level 1 is NaN, as it", "about"
                )
            )
            return np.full((groups.count, 1), np.nan)
        return times(model.means(groups), np.inf)

    def _placed(
        self, weights: Sequence[Weight | GridWeight | None], groups: Groups
    ) -> list[GridWeight | None]:
        return [
            self._on_grid(each, groups.count > 1) if isinstance(each, Weight) else each for each in weights
        ]

    def _on_grid(self, weight: Weight, shared: bool) -> GridWeight | None:
        if np.isnan(weight.lower):
            return None
        distribution, model, need = self._distribution, self._model, self._need
        lower, upper = model.in_steps([weight.lower, weight.upper]).tolist()
        found = distribution.between(lower, upper, bool(weight.atom))
        if weight.function:
            values = weight.function(model.in_amounts(distribution.totals(found)))
            found = replace(found, values=values, far=found.far * weight.limit)
        found.values[: bool(weight.atom)] = weight.atom
        if weight.atom and lower == upper:
            # A lone quantile has no shares that the round-off in its one atom could spoil.
            point = distribution.given(
                replace(found, judged=isinstance(need, Levels) and need.exact and model.size == 1)
            )
            if isinstance(distribution, LatticeDistribution) and lower >= model.truncation_point:
                self._require_point(distribution, point, int(lower))
            return point
        if isinstance(distribution, LatticeDistribution) and lower < upper:
            self._require_known(distribution, weight, found, lower if upper == np.inf else upper, shared)
        if weight.conditional:
            return distribution.given(found) if lower < model.largest or model.count_truncation else None
        return replace(found, scale=Series.of(weight.scale))

    def _require_point(self, distribution: LatticeDistribution, point: GridWeight | None, total: int) -> None:
        model = distribution.model
        if point is None or moved(model, np.array([total]), distribution.mean_of(point), pmf_at)[0]:
            what = f"The total {total * model.step:,.12g}"
            raise self._too_short(distribution, likeliest_tail(model, total), total + 1, what)

    def _require_known(
        self, distribution: LatticeDistribution, weight: Weight, found: GridWeight, end: float, shared: bool
    ) -> None:
        """Refuse a weight that truncated tails may move. With no function, it is constant after ``end``."""
        model = distribution.model
        if not (function := weight.function):
            if tail := distribution.moving_tail(found, np.floor(end) + 1):
                what = f"{weight.name} {end * model.step:,.12g}"
                raise self._too_short(distribution, tail, np.floor(end) + 1, what)
            return
        if not distribution.moving_tail(found, np.inf):
            return
        straight, lower = model.in_steps([weight.linear_from, weight.lower]).tolist()
        top = max(np.ceil(straight), np.floor(lower) + 1)
        total, log_probability = distribution.size_of(found)
        sized = replace(found, values=found.values * distribution.totals(found))
        figure = float(distribution.mean_of(sized).values()[0])

        def change(tail: Truncation) -> float:
            bound = np.inf if tail.guessed else change_of_weight(model, tail, np.inf, total, log_probability)
            if top > tail.truncation_point:
                return bound
            # The pool's own figure is now exact, but a loss beyond the truncation point is shared as if it
            # were at the truncation point.
            constant = abs(float(function(model.in_amounts([top]))[0]) - weight.limit) * top
            beyond = distribution.pmf @ np.maximum(
                1 - tail.truncation_point / np.maximum(distribution.k, 1), 0
            )
            whole = max(figure, model.truncation.excess if weight.limit else 0)
            return float(np.fmin(bound, constant * beyond / whole)) if shared and constant * beyond else 0.0

        if not (tail := blamed(model, change)):
            return
        if top > tail.truncation_point:
            raise short_grid(model, tail, top, f"{weight.name} {top * model.step:,.12g}")
        needed = tail.truncation_point * 1.5 * np.sqrt(change(tail) / TRUNCATION_TOLERANCE)
        raise short_grid(model, tail, needed, "Sharing this layer in proportion to losses", "about")

    def _too_short(
        self, distribution: LatticeDistribution, tail: Truncation, needed: float, what: str
    ) -> ValueError:
        if not isinstance(self._need, Levels):
            return short_grid(distribution.model, tail, needed, what)
        level = self._need.levels[self._need.levels < 1].max()
        needed = 1.5 * max(distribution.quantile(level), distribution.extrapolated(tail, 1 - level))
        return short_grid(distribution.model, tail, needed, f"The level {level:.15g}", "about")


def on_grid(model: Model, need: Need, measure: Callable[[GridSolution], Answer]) -> Answer:
    """Return a measure of a lattice or of trials, from the first solver that is accurate enough for it."""
    if isinstance(need, Totals):
        asked = SingleTotals(model, need.at)
        return measure(GridSolution(at_totals(model, replace(need, at=asked.totals)), need, asked))
    return solve(model, need.in_steps(model), lambda distribution: measure(GridSolution(distribution, need)))
