"""The third route: a model of trials, which needs no lattice, and its law from sorting them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from operator import add

import numpy as np
from scipy import sparse

from xalloc._base.dask import ByRisk, PerChunk
from xalloc._base.errors import warn
from xalloc._engine.cut_rule import UNKNOWN
from xalloc._engine.model import Groups, Model
from xalloc._engine.total_law import REACHED, TotalLaw, Weight
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.band import tails
from xalloc._kernels.arithmetic.series import Series
from xalloc._kernels.laws.curves import Part
from xalloc._kernels.pools import trials
from xalloc._kernels.pools.cuts import Cut
from xalloc._kernels.pools.trials import TIED, Totals, Trials


def _of_rows(chunk: Trials, work: Callable[..., Array], *args: object) -> Array:
    return work(chunk.merged(None, 0), *args)


class TrialModel(Model):
    """A scenario pool for one element of a batch. Its step is 1, so its totals are amounts."""

    def __init__(self, chunks: PerChunk, totals: Totals, weight: Array) -> None:
        self.chunks, self.size, self.totals = chunks, chunks.bounds[-1], totals
        self.step, self.error, self.cut, self.edge = 1.0, 0.0, Cut(), np.inf
        self.weight, self.underflowed = weight, False
        #: The largest total as the law has it, where totals within round-off are one.
        self.largest = float(SortedLaw(self, np.inf).k[-1])

    @cached_property
    def law(self) -> SortedLaw:
        return SortedLaw(self, -np.inf)

    def law_of_tail(self, chance: float) -> SortedLaw:
        """Sort only as many trials as the quantile with this chance above it needs."""
        net = self.totals.net
        under = len(net) - int(chance * len(net)) - 3
        if under > len(net) / 2:
            law = SortedLaw(self, float(np.partition(net, under)[under]))
            if law.exceeds(-np.inf) > chance + 1 / len(net):
                return law
        return self.law

    def chances(self, chosen: Array | None = None) -> sparse.csr_array:
        """Return the trials' probabilities as one row, given that it is one of the ``chosen``."""
        weight = self.weight if chosen is None else self.weight * chosen
        return sparse.csr_array(weight[None] / (weight.sum() or 1))

    def expect(self, weights: sparse.csr_array, groups: Groups) -> ByRisk:
        """Return each group's losses summed over the trials, a column for each row of ``weights``."""
        return self.by_risk(Trials.expect, [weights], groups, weights.shape[0])

    def table(self, groups: Groups) -> trials.Table:
        """Gather the ``(group, trial)`` losses."""
        found = self.chunks.then(Trials.merged, self.chunks.cut(groups.codes), groups.count).gather()
        if len(found) == 1 or groups.codes is not None:
            return reduce(add, found)
        return sparse.vstack(found, "csr") if sparse.issparse(found[0]) else np.vstack(found)

    def of_rows(
        self, work: Callable[..., Array], args: Sequence[object], groups: Groups, columns: int
    ) -> ByRisk:
        """Return ``work(table, *args)``, which treats each row of a table of losses on its own."""
        if groups.codes is None:
            return self.chunks.then(_of_rows, work, *args).joined(columns)
        return work(self.table(groups), *args)

    def exceeding(self, thresholds: Array) -> Array:
        """Mark the trials in which every risk's loss is above its threshold."""
        counts = self.chunks.then(Trials.exceeding, self.chunks.cut(thresholds)).gather()
        return reduce(add, counts) == self.size

    def means(self, groups: Groups, part: Part = "true") -> ByRisk:
        return self.expect(self.chances(), groups)

    def variances(self, groups: Groups | None = None) -> ByRisk:
        return self.of_rows(trials.variances_given, [self.chances()], groups or Groups(None, self.size), 1)

    def covariances(self, groups: Groups) -> Array:
        return trials.covariances_given(self.table(groups), self.chances())

    def tvars_alone(self, level: float, groups: Groups) -> ByRisk:
        return self.of_rows(trials.tvars, [self.weight, level], groups, 1)


class SortedLaw(TotalLaw):
    """The distinct totals ``k`` from about ``floor`` on. They are uneven, and a position is an index.

    Totals that differ only by the round-off of their sums are one total.
    """

    model: TrialModel

    def __init__(self, model: TrialModel, floor: float) -> None:
        net, gross = model.totals.net, model.totals.gross
        top = net.max(where=model.weight > 0, initial=-np.inf)
        floor = min(floor, top) - 4 * TIED * gross.max()
        kept = np.flatnonzero((net >= floor) & (model.weight > 0))
        self._order = kept[np.argsort(net[kept])]
        totals, slack = net[self._order], TIED * gross[self._order]
        first = np.flatnonzero(np.r_[True, np.diff(totals) > np.maximum(slack[1:], slack[:-1])])
        self._bounds, self._whole = np.append(first, len(kept)), model.weight.sum()
        self._mass = np.add.reduceat(model.weight[self._order], first)
        self._slack = np.maximum.reduceat(slack, first)
        self._k = np.where(np.abs(totals[first]) > self._slack, totals[first], 0.0)
        self.model, self.closed, self.start, self.stop = model, True, 0, len(first)
        self._left_out = float(model.weight.sum(where=net < floor))

    @property
    def k(self) -> Array:
        return self._k

    @property
    def repeats(self) -> Array:
        """The number of trials that have each total."""
        return np.diff(self._bounds)

    @cached_property
    def pmf(self) -> Array:
        return self._mass / self._whole

    @cached_property
    def above(self) -> Array:
        return np.minimum(tails(self._mass) / self._whole, 1)

    def totals(self, weight: Weight) -> Array:
        return self.k[weight.first : weight.first + len(weight.values)].copy()

    def count_to(self, totals: Array | float) -> Array:
        """Count the distinct totals that are at most each of these."""
        return np.searchsorted(self._least, totals, "right")

    @cached_property
    def _least(self) -> Array:
        return np.maximum.accumulate(self.k - self._slack)

    def find(self, totals: Array) -> Array:
        """Return the positions of some amounts, and -1 for one that no trial has."""
        index = self.count_to(totals) - 1
        return np.where(totals <= self.k[index] + self._slack[index], index, -1)

    def snapped(self, amounts: Array) -> Array:
        """Replace each amount that is within round-off of a total by that total."""
        index = self.find(amounts)
        return np.where(index >= 0, self.k[index], amounts)

    def exceeds(self, total: float) -> float:
        return float(self._mass[self.count_to(total) :].sum() / self._whole)

    def between(self, lower: float, upper: float = np.inf) -> Weight:
        first, stop = self.count_to(np.array([lower, upper])).tolist()
        return Weight(first, np.ones(max(stop - first, 0)))

    def total_at(self, position: int) -> float:
        return float(self.k[position])

    def only(self, position: int) -> Weight:
        return Weight(position, np.ones(1))

    def onward(self, position: int) -> Weight:
        return Weight(position, np.ones(self.stop - position))

    def chance(self, weight: Weight) -> Series:
        return Series.of(self.pmf[weight.first : weight.first + len(weight.values)] @ weight.values)

    def quantile(self, level: float, exactly: bool = False) -> int:
        if level >= 0.5:
            return self.stop - 1 if level == 1 else super().quantile(level, exactly)
        below = (self._left_out + np.cumsum(self._mass)) / self._whole
        return int(np.searchsorted(below, level * (1 - REACHED)))

    def typical(self, weight: Weight) -> float:
        moment = self.chance(Weight(weight.first, weight.values * self.totals(weight)))
        return float((moment * self.chance(weight).reciprocal()).values()[0])

    def on_trials(self, weights: Sequence[Weight | None]) -> sparse.csr_array:
        """Return a row for each weight, with its value in each trial times that trial's probability."""
        chosen, values = [], []
        for weight in weights:
            weight = weight or Weight(0, np.zeros(0))
            bounds = self._bounds[weight.first : weight.first + len(weight.values) + 1]
            chosen.append(self._order[bounds[0] : bounds[-1]])
            values.append(np.repeat(weight.values * weight.scale.values()[0], np.diff(bounds)))
        return self._rows(np.concatenate(chosen), np.concatenate(values), list(map(len, chosen)))

    def given_each(self, positions: Array) -> sparse.csr_array:
        """Return a row for each position, with the trials' probabilities given it; none for -1."""
        counts = np.where(positions < 0, 0, self.repeats[positions])
        index = np.repeat(self._bounds[positions] - (np.cumsum(counts) - counts), counts) + np.arange(
            counts.sum()
        )
        return self._rows(self._order[index], np.repeat(1 / self.pmf[positions], counts), counts)

    def _rows(self, chosen: Array, values: Array, counts: Sequence[int] | Array) -> sparse.csr_array:
        values = values * self.model.weight[chosen] / self._whole
        return sparse.csr_array(
            (values, chosen, np.r_[0, np.cumsum(counts)]), (len(counts), len(self.model.weight))
        )

    def _doubt(self, weight: Weight, guessed: Array) -> float:
        """Bound what guessed losses do to a figure, relatively. An even weight sees only their mean."""
        model = self.model
        least = self.count_to(model.totals.net[guessed > 0].min()) - 1
        padded = np.r_[np.zeros(weight.first + 1), weight.values, np.zeros(self.stop)]
        moved = np.ptp(padded[least + 1 : self.stop + 1]) * (guessed @ model.weight) / self._whole
        figure = self.chance(Weight(weight.first, weight.values * np.abs(self.totals(weight)))).values()[0]
        return float(moved / max(figure, moved)) if moved else 0.0

    def _warn_if_guessed(self, weights: Sequence[Weight | None]) -> None:
        if (guessed := self.model.totals.guessed) is None or not guessed.any():
            return
        if (
            doubt := max((self._doubt(weight, guessed) for weight in weights if weight), default=0)
        ) > UNKNOWN:
            warn(
                f"A line has losses beyond its severity's grid, of which only the mean is known. They may "
                f"move this figure by up to {doubt:.1g} of itself. Discretize with a larger size or a limit, "
                "and correlate again."
            )

    def expect(self, weights: Sequence[Weight | None], groups: Groups, judged: bool = False) -> ByRisk:
        self._warn_if_guessed(weights)
        unknown = np.array([np.nan if weight is None else 0.0 for weight in weights])
        return self.model.expect(self.on_trials(weights), groups) + unknown

    def covariances(self, weights: Sequence[Weight | None], groups: Groups) -> Array:
        """Return the groups' covariances under each weight of mean 1, along a last axis."""
        table, unknown = self.model.table(groups), np.full((groups.count,) * 2, np.nan)
        found = [trials.covariances_given(table, self.on_trials([w])) if w else unknown for w in weights]
        return np.stack(found, axis=-1)
