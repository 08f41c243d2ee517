"""The distribution of a model's largest occurrence in a year, and each risk's part of it."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from operator import add
from typing import cast

import numpy as np

from xalloc._base.dask import ByRisk
from xalloc._engine.cumulants import TILTS
from xalloc._engine.distribution import GridWeight
from xalloc._engine.lattice_distribution import LatticeDistribution
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Groups
from xalloc._engine.needs import WholeDistribution
from xalloc._engine.router import first_accurate
from xalloc._engine.solvers.convolution import Convolution
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.frequency_subset import padded_sum
from xalloc._kernels.arithmetic.infinities import times
from xalloc._kernels.pools import largest_occurrence, plan
from xalloc._kernels.pools.chunk import Chunk
from xalloc._kernels.pools.largest_occurrence import Nodes, SizeWeights
from xalloc._kernels.pools.share_table import LIFT

# The sizes that are kept have this much more probability than is asked for, against round-off in the search.
SEARCH_MARGIN = 1e-6
# Sizes that are tried as the least one needed, at growing distances from the largest.
PROBES = 64


def _one_source(chunk: Chunk, number: int) -> Chunk:
    return Chunk(plan.EachRisk(0), [chunk.sources[number]], chunk.size)


def _shock_distribution(model: LatticeModel, number: int, probability: float) -> LatticeDistribution:
    """Solve one shock, the sum of the claims that it causes, as a model of its own."""
    chunks = model.chunks.then(_one_source, number)
    shock = LatticeModel(chunks, chunks.then(Chunk.survey, TILTS).gather(), model.step)
    need = WholeDistribution(probability / max(model.draws.mean[number], 1))
    # The search for the largest occurrence needs the digits of every probability.
    return first_accurate(
        [Convolution()], shock, need, lambda distribution: cast(LatticeDistribution, distribution)
    )


class LargestOccurrence:
    """The largest occurrence ``M`` has the ``pmf`` at the positive ``sizes``.

    They go down far enough for a tail of the probability ``likeliest``, and up for one of ``rarest``.
    """

    def __init__(self, model: LatticeModel, rarest: float, likeliest: float) -> None:
        self.model = model
        if model.error:
            model.chunks.then(Chunk.require_losses).gather()
        drawn = model.plan.random_draws
        self._repeated = {part.source for part in drawn}
        self._shocks = {
            p.source: _shock_distribution(model, p.source, rarest)
            for p in drawn
            if isinstance(p, plan.EachRisk)
        }
        self._rates = {n: s.rates * 2.0**-LIFT for n, s in enumerate(model.sources) if s.rates is not None}
        self._rates |= {n: distribution.pmf for n, distribution in self._shocks.items()}
        for part in drawn:
            if isinstance(part, plan.OneClaim):
                self._rates[part.source][0] += part.nothing
        self._rows = [n for n in range(len(model.sources)) if n not in self._rates]
        of_rows = self._row_rates()
        self._per_draw, crowds = (self._rates | {n: each[m] for n, each in of_rows.items()} for m in (0, 1))
        sizes = np.flatnonzero(reduce(padded_sum, crowds.values())[1:]) + 1
        self.sizes = sizes[self._first_needed(sizes, likeliest) :]
        at_sizes = {n: np.append(each, 0)[np.minimum(self.sizes, len(each))] for n, each in crowds.items()}
        self._nodes = Nodes.over(self.sizes, largest_occurrence.crowd(model.plan, at_sizes))
        log, slopes, rates = self._at(self._nodes)
        self._probabilities = {n: times(np.exp(log), slope) for n, slope in slopes.items()}
        self.pmf = self._by_size(
            reduce(add, (times(self._probabilities[n], rate) for n, rate in rates.items()))
        )[self.sizes]

    def _row_rates(self) -> dict[int, Array]:
        first = {f.first + n: f.first for f in self.model.factors for n in range(len(f.parts))}
        asked = [n for n in self._rows if first.get(n, n) == n]
        found = self.model.chunks.then(largest_occurrence.row_rates, asked).gather() if asked else []
        rates = {n: reduce(padded_sum, each) for n, *each in zip(asked, *found, strict=True)}
        return {n: rates[first.get(n, n)] for n in self._rows}

    def _by_size(self, values: Array) -> Array:
        return np.bincount(self._nodes.size, values * self._nodes.weight, 1)

    def _at(self, nodes: Nodes) -> tuple[Array, Mapping[int, Array | float], dict[int, Array]]:
        """Return ``log G``, its derivative by each source, and each source's rate at the nodes' sizes."""
        given, rates = {}, {}
        for n, table in self._rates.items():
            if n in self._repeated:
                rates[n], given[n] = nodes.probabilities(table)
            else:
                ahead, rates[n], _ = nodes.masses(table)
                given[n] = -ahead
        if self._rows:
            sums = reduce(
                add, self.model.chunks.then(largest_occurrence.row_sums, self._rows, nodes).gather()
            )
            for n, (log, rate) in zip(self._rows, sums, strict=True):
                given[n], rates[n] = log, rate
        with np.errstate(all="ignore"):
            return (*largest_occurrence.none_ahead(self.model.plan, given), rates)

    def log_under(self, sizes: Array) -> Array:
        """Return ``log P(M < size)``."""
        return self._at(Nodes.below(sizes))[0]

    def outdone(self, size: float) -> float:
        """Bound the part of the occurrences of at least this size that are not their year's largest."""
        count = sum(self.model.draws.mean[n] * each[int(size) :].sum() for n, each in self._per_draw.items())
        return 1 - float(self.pmf[self.sizes >= size].sum() / count) if count else 0.0

    def _first_needed(self, sizes: Array, probability: float) -> int:
        if len(sizes) < (2 if self.model.factors else PROBES):
            return 0
        probes = np.unique(len(sizes) - np.geomspace(1, len(sizes), PROBES).round().astype(int))
        # Under a factor, a probe costs all the states of every risk above it, so the last are tried first.
        for some in probes[::-1, None] if self.model.factors else [probes]:
            if len(enough := some[-np.expm1(self.log_under(sizes[some])) >= probability + SEARCH_MARGIN]):
                return int(enough.max())
        return 0

    def expect(self, size_weights: SizeWeights, groups: Groups) -> ByRisk:
        """Return ``E[X w(M)]`` in amounts, for each part ``X`` of the largest occurrence and each weight."""
        model = self.model
        probabilities = {
            n: each if n in self._rows else self._by_size(each) for n, each in self._probabilities.items()
        }
        shocks = {n: probabilities.pop(n) for n in self._shocks}
        nodes = self._nodes if self._rows else Nodes.below(self.sizes[:0])
        out = (
            model.by_risk(
                largest_occurrence.allocate,
                [probabilities, nodes, size_weights],
                groups,
                len(size_weights.size),
            )
            * model.step
        )
        for n, distribution in self._shocks.items():
            probability = padded_sum(shocks[n], np.zeros(distribution.stop))[: distribution.stop]
            out = out + distribution.expect(
                [GridWeight(0, probability * each) for each in size_weights.weights(distribution.k)], groups
            )
        return out
