"""A scenario pool as a model, which needs no lattice."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from operator import add

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from xalloc._base.dask import ByRisk, PerChunk
from xalloc._engine.model import Groups, Model
from xalloc._kernels import Array
from xalloc._kernels.pools.trial_sums import (
    SortedTotals,
    Table,
    Trials,
    TrialTotals,
    covariances_given,
    tvars,
    variances_given,
)


def _of_rows(chunk: Trials, work: Callable[..., Array], *args: object) -> Array:
    return work(chunk.merged(None, 0), *args)


class TrialModel(Model):
    """Trials with some ``totals``, and probabilities in proportion to ``weight``. Its step is 1.

    They are ``exhaustive`` if they are every outcome of a model, and not a sample of it.
    """

    def __init__(
        self, chunks: PerChunk, totals: TrialTotals, weight: Array, exhaustive: bool = False
    ) -> None:
        super().__init__(chunks, 1.0)
        self.totals, self.weight, self.exhaustive = totals, weight, exhaustive
        self.largest = float(SortedTotals(totals, weight, np.inf).k[-1])

    def in_steps(self, amounts: ArrayLike) -> Array:
        return np.asarray(amounts, dtype=float)

    def nearest_total(self, amounts: ArrayLike) -> Array:
        return self.sorted.snapped(self.in_steps(amounts))

    @cached_property
    def sorted(self) -> SortedTotals:
        return SortedTotals(self.totals, self.weight, -np.inf)

    def probabilities(self, chosen: Array | None = None) -> sparse.csr_array:
        """Return the trials' probabilities as one row, given that it is one of the ``chosen``."""
        weight = self.weight if chosen is None else self.weight * chosen
        return sparse.csr_array(weight[None] / (weight.sum() or 1))

    def expect(self, weights: sparse.csr_array, groups: Groups) -> ByRisk:
        """Return each group's losses summed over the trials, a column for each row of ``weights``."""
        return self.by_risk(Trials.expect, [weights], groups, weights.shape[0])

    def table(self, groups: Groups) -> Table:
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

    def means(self, groups: Groups) -> ByRisk:
        return self.expect(self.probabilities(), groups)

    def variances(self, groups: Groups) -> ByRisk:
        return self.of_rows(variances_given, [self.probabilities()], groups, 1)

    def covariances(self, groups: Groups) -> Array:
        return covariances_given(self.table(groups), self.probabilities())

    def tvars_alone(self, level: float, groups: Groups) -> ByRisk:
        return self.of_rows(tvars, [self.weight, level], groups, 1)
