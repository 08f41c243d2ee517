"""The solver for a scenario pool, which sorts as many of its trials as are needed.

``E[X_i w(S)] = sum_t p_t x_it w(s_t)`` over the trials ``t``, so there is no lattice and no error.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from xalloc._base.dask import ByRisk
from xalloc._base.errors import warn
from xalloc._engine.distribution import Distribution, GridWeight
from xalloc._engine.model import Groups, Model
from xalloc._engine.needs import Levels, Need, Thresholds
from xalloc._engine.solvers.solver import Solver
from xalloc._engine.trial_model import TrialModel
from xalloc._kernels import Array, costs
from xalloc._kernels.arithmetic.frequency_subset import tails
from xalloc._kernels.arithmetic.series import Series
from xalloc._kernels.pools.trial_sums import SortedTotals, covariances_given, variances_given
from xalloc._kernels.tolerances import LEVEL_REACHED, TRUNCATION_TOLERANCE


class SortedTrials(Distribution):
    """The totals are uneven, and a position is an index into them."""

    model: TrialModel

    def __init__(self, model: TrialModel, totals: SortedTotals) -> None:
        self.model, self.start, self.stop = model, 0, len(totals.k)
        self._sorted, self._whole = totals, model.weight.sum()
        self.below = totals.mass_below / self._whole

    def __str__(self) -> str:
        return f"{len(self._sorted.order):,} of {len(self.model.weight):,} trials, and no step"

    @property
    def k(self) -> Array:
        return self._sorted.k

    @cached_property
    def pmf(self) -> Array:
        return self._sorted.mass / self._whole

    @cached_property
    def above(self) -> Array:
        return np.minimum(tails(self._sorted.mass) / self._whole, 1)

    def totals(self, weight: GridWeight) -> Array:
        return self.k[weight.first : weight.first + len(weight.values)].copy()

    def exceeds(self, total: float) -> float:
        return float(self._sorted.mass[self._sorted.count_to(total) :].sum() / self._whole)

    def total_at(self, position: int) -> float:
        return float(self.k[position])

    def mean_of(self, weight: GridWeight) -> Series:
        return Series.of(self.pmf[weight.first : weight.first + len(weight.values)] @ weight.values)

    def _on_trials(self, weights: Sequence[GridWeight | None]) -> sparse.csr_array:
        """Return a row for each weight, with its value in each trial times that trial's probability."""
        chosen, values = [], []
        for weight in weights:
            weight = weight or GridWeight(0, np.zeros(0))
            bounds = self._sorted.bounds[weight.first : weight.first + len(weight.values) + 1]
            chosen.append(self._sorted.order[bounds[0] : bounds[-1]])
            values.append(np.repeat(weight.values * weight.scale.values()[0], np.diff(bounds)))
        return self._rows(np.concatenate(chosen), np.concatenate(values), list(map(len, chosen)))

    def _given_each(self, positions: Array) -> sparse.csr_array:
        """Return a row for each position, with the trials' probabilities given it; none for -1."""
        counts = np.where(positions < 0, 0, self._sorted.repeats[positions])
        index = np.repeat(self._sorted.bounds[positions] - (np.cumsum(counts) - counts), counts) + np.arange(
            counts.sum()
        )
        return self._rows(self._sorted.order[index], np.repeat(1 / self.pmf[positions], counts), counts)

    def _rows(self, chosen: Array, values: Array, counts: Sequence[int] | Array) -> sparse.csr_array:
        values = values * self.model.weight[chosen] / self._whole
        return sparse.csr_array(
            (values, chosen, np.r_[0, np.cumsum(counts)]), (len(counts), len(self.model.weight))
        )

    def _error_bound(self, weight: GridWeight, guessed: Array) -> float:
        """Bound what guessed losses do to a figure, relatively. An even weight sees only their mean."""
        model = self.model
        least = self._sorted.count_to(model.totals.net[guessed > 0].min()) - 1
        padded = np.r_[np.zeros(weight.first + 1), weight.values, np.zeros(self.stop)]
        moved = np.ptp(padded[least + 1 : self.stop + 1]) * (guessed @ model.weight) / self._whole
        figure = self.mean_of(GridWeight(weight.first, weight.values * np.abs(self.totals(weight)))).values()[
            0
        ]
        return float(moved / max(figure, moved)) if moved else 0.0

    def _warn_if_guessed(self, weights: Sequence[GridWeight | None]) -> None:
        if (guessed := self.model.totals.guessed) is None or not guessed.any():
            return
        if (
            error_bound := max(
                (self._error_bound(weight, guessed) for weight in weights if weight), default=0
            )
        ) > TRUNCATION_TOLERANCE:
            warn(
                f"A line has losses beyond its severity's grid, of which only the mean is known. They may "
                f"move this figure by up to {error_bound:.1g} of itself. Discretize with a larger size or a "
                "limit, and correlate again."
            )

    def expect(self, weights: Sequence[GridWeight | None], groups: Groups) -> ByRisk:
        self._warn_if_guessed(weights)
        unknown = np.array([np.nan if weight is None else 0.0 for weight in weights])
        return self.model.expect(self._on_trials(weights), groups) + unknown

    def covariances(self, weights: Sequence[GridWeight | None], groups: Groups) -> Array:
        table, unknown = self.model.table(groups), np.full((groups.count,) * 2, np.nan)
        found = [covariances_given(table, self._on_trials([w])) if w else unknown for w in weights]
        return np.stack(found, axis=-1)

    def between(self, lower: float, upper: float = np.inf, inclusive: bool = False) -> GridWeight:
        first, stop = self._sorted.count_to(np.array([lower, upper])).tolist()
        return GridWeight(first - inclusive, np.ones(max(stop - first + inclusive, 0)))

    def error(self, weight: GridWeight) -> Series:
        return Series.of(0.0)

    def quantile(self, level: float, exactly: bool = False) -> int:
        if level >= 0.5:
            return self.stop - 1 if level == 1 else self._upper_quantile(level, exactly)
        below = (self._sorted.mass_below + np.cumsum(self._sorted.mass)) / self._whole
        return int(np.searchsorted(below, level * (1 - LEVEL_REACHED)))

    def probabilities(self, totals: Array) -> Series:
        found = self._sorted.find(totals)
        return Series.of(np.where(found < 0, 0.0, self.pmf[found]))

    def errors(self, totals: Array) -> Series:
        return Series.of(np.zeros(len(totals)))

    def shares(self, totals: Array, groups: Groups) -> tuple[ByRisk, Series]:
        given = self._given_each(self._sorted.find(totals))
        return self.model.expect(given, groups), self.probabilities(totals)

    def variances(self, totals: Array, groups: Groups, shares: ByRisk) -> ByRisk:
        given = self._given_each(self._sorted.find(totals))
        return self.model.of_rows(variances_given, [given], groups, len(totals))


def _tail(model: TrialModel, probability: float) -> SortedTrials:
    """Sort only as many trials as the quantile with this probability above it needs."""
    net = model.totals.net
    under = len(net) - int(probability * len(net)) - 3
    if under > len(net) / 2:
        floor = float(np.partition(net, under)[under])
        distribution = SortedTrials(model, SortedTotals(model.totals, model.weight, floor))
        if distribution.exceeds(-np.inf) > probability + 1 / len(net):
            return distribution
    return SortedTrials(model, model.sorted)


class Sorting(Solver[Distribution]):
    name, last_resort = "sorted_trials", True

    def cost(self, model: Model, need: Need) -> float:
        return costs.sorting(len(model.weight)) if isinstance(model, TrialModel) else np.inf

    def solve(self, model: Model, need: Need) -> SortedTrials:
        assert isinstance(model, TrialModel)
        if isinstance(need, Levels):
            return _tail(model, 1 - need.levels.min())
        if isinstance(need, Thresholds):
            return SortedTrials(model, SortedTotals(model.totals, model.weight, need.lower.min()))
        return SortedTrials(model, model.sorted)
