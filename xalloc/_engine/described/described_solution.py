"""The solution for a described model. Each figure is found when it is asked for, on lattices of its own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from xalloc._base.dask import ByRisk
from xalloc._engine.described.described_model import DescribedModel
from xalloc._engine.described.described_quantiles import pilot, tail_values, values_at_risk
from xalloc._engine.described.described_shares import shares_at
from xalloc._engine.described.described_tails import under_weights
from xalloc._engine.described.exact_models import exact_model
from xalloc._engine.described.ladder import laddered
from xalloc._engine.described.refinement import refined
from xalloc._engine.described.whole_distribution import survival
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Groups
from xalloc._engine.needs import Levels, Need, Totals, WholeDistribution
from xalloc._engine.pricing.distortion_base import Distortion
from xalloc._engine.solution import AnyWeight, Bounded, GridSolution, Solution, Weight, on_grid
from xalloc._kernels import Array
from xalloc._kernels.severities.payment_pieces import Discretization


@dataclass(frozen=True)
class _Later:
    """A weight that depends on the distribution. ``find`` gives the figures of several of its kind."""

    find: Callable[[DescribedModel, Any, Groups], Array]
    value: float | Distortion


def _at_end(model: DescribedModel, groups: Groups) -> Array:
    """Return the parts of the largest total, which are infinite if there is none."""
    need = Levels(np.ones(1))

    def measure(solution: GridSolution) -> Array:
        return solution.expect([solution.at_level(1)], groups)

    if (largest := model.whole_claims.largest) == np.inf or model.moments.largest == np.inf:
        return np.asarray(on_grid(model.moments, need, measure))
    size = max(largest * model.moments.largest, model.table_step)
    return refined(
        model,
        size,
        model.first_step(size),
        lambda step, own: on_grid(model.lattice(step, Discretization()), need, measure)[:, own],
    )


def _at_levels(
    find: Callable[[DescribedModel, Array, Groups], Array],
    weight: Callable[[GridSolution, float], Weight],
    model: DescribedModel,
    values: list[float],
    groups: Groups,
) -> Array:
    levels, out = np.array(values), np.empty((groups.count, len(values)))
    if len(own := levels[levels < 1]) and (exact := exact_model(model, 0.0)) is not None:
        need = Levels(own, exact=find is values_at_risk)
        out[:, levels < 1] = on_grid(exact, need, lambda s: s.expect([weight(s, p) for p in own], groups))
    elif len(own):
        out[:, levels < 1] = find(model, own, groups)
    if (levels == 1).any():
        out[:, levels == 1] = _at_end(model, groups)
    return out


_values_at_risk = partial(_at_levels, values_at_risk, GridSolution.at_level)
_tail_values = partial(_at_levels, tail_values, GridSolution.above_level)


def _distorted_means(model: DescribedModel, functions: list[Distortion], groups: Groups) -> Array:
    def measure(lattice: LatticeModel, columns: Array) -> Array:
        own = [functions[n] for n in columns]
        return on_grid(
            lattice, WholeDistribution(distortions=own), lambda s: s.expect([*map(s.distorted, own)], groups)
        )

    endless = np.array([bool(g.mass) for g in functions]) & (model.whole_claims.largest == np.inf)
    out = np.empty((groups.count, len(functions)))
    if endless.any():
        out[:, endless] = _at_end(model, groups)
    if not endless.all():
        out[:, ~endless] = laddered(model, model.usual, measure, np.flatnonzero(~endless))
    return out


def _means(model: DescribedModel, weights: list[Weight], groups: Groups) -> Array:
    return under_weights(
        model, weights, lambda solution, own: solution.expect(own, groups), groups, constant=True
    )


class DescribedSolution(Solution):
    def __init__(self, model: DescribedModel, need: Need) -> None:
        self._model, self._need = model, need

    def _by_risk(self, table: ByRisk, groups: Groups) -> ByRisk:
        return self._model.chunks.as_result(table, groups.codes is not None)

    def pmf(self, at: ArrayLike | slice, log: bool = False) -> Bounded:
        """The probability of a single total depends on the step, which is then that of the pool's tables."""
        lattice = self._model.lattice(self._model.table_step, self._model.table_discretization())
        need = Totals(at if isinstance(at, slice) else np.atleast_1d(at), order=0)
        return on_grid(lattice, need, lambda solution: solution.pmf(need.at, log))

    def cdf(self, at: ArrayLike, upper: bool = False) -> Bounded:
        def above(solution: GridSolution, weights: Sequence[Weight]) -> Array:
            lower, step = np.array([each.lower for each in weights]), solution.step
            beyond, from_on = (solution.cdf(each, upper=True).value for each in (lower, lower - step))
            return (beyond + np.array([each.atom for each in weights]) * (from_on - beyond))[None]

        tails = [Weight(each, conditional=True) for each in np.atleast_1d(at).tolist()]
        found = under_weights(self._model, tails, above, self._model.whole, order=0)[0]
        return Bounded(found if upper else 1 - found, lambda: found * self._model.accuracy.total_error)

    def support(self) -> tuple[Array, Array]:
        model, need = self._model, self._need
        if isinstance(need, WholeDistribution):
            totals, above, _ = survival(model)
            return totals, -np.diff(above, prepend=1)
        assert isinstance(need, Levels)
        size = float(pilot(model, need.levels.max(keepdims=True))[0]) or model.usual
        step = model.first_step(size)
        totals, pmf = on_grid(model.censored(size, step, False), need, lambda solution: solution.support())
        known = totals < model.cap(size, step) * step
        return totals[known], pmf[known]

    def quantile(self, level: float) -> float:
        return float(_values_at_risk(self._model, [level], self._model.whole)[0, 0])

    def at_level(self, level: float) -> AnyWeight:
        return _Later(_values_at_risk, level)

    def above_level(self, level: float) -> AnyWeight:
        return _Later(_tail_values, level)

    def distorted(self, g: Distortion) -> AnyWeight:
        return _Later(_distorted_means, g)

    def expect(self, weights: Sequence[AnyWeight], groups: Groups, order: int = 1) -> ByRisk:
        if order == 2:
            return under_weights(self._model, weights, lambda s, own: s.expect(own, groups, 2), groups, 2)
        later = [_as_later(each) for each in weights]
        out = np.empty((groups.count, len(weights)))
        for find in dict.fromkeys(each.find for each in later):
            own = [n for n, each in enumerate(later) if each.find is find]
            out[:, own] = find(self._model, [later[n].value for n in own], groups)
        return self._by_risk(out, groups)

    def covariance_with_total(self, weights: Sequence[Weight], groups: Groups) -> ByRisk:
        found = under_weights(
            self._model, weights, lambda s, own: s.covariance_with_total(own, groups), groups
        )
        return self._by_risk(found, groups)

    def at(
        self, totals: ArrayLike | slice, groups: Groups, order: int = 1, conditional: bool = True
    ) -> ByRisk:
        assert conditional and not isinstance(totals, slice), "a table along k is on the pool's own lattice"
        found = shares_at(self._model, np.atleast_1d(np.asarray(totals, dtype=float)), groups, order)
        return self._by_risk(found, groups)


def _shares(model: DescribedModel, totals: list[float], groups: Groups) -> Array:
    return np.asarray(shares_at(model, np.array(totals), groups))


def _as_later(weight: Any) -> _Later:
    if isinstance(weight, _Later):
        return weight
    at_one_total = weight.lower == weight.upper and weight.atom
    return _Later(_shares, weight.lower) if at_one_total else _Later(_means, weight)
