"""Trials of a model, drawn by walking its plan."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from xalloc._kernels import Array
from xalloc._kernels.compound.drawing import Inverter
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.chunk import Chunk
from xalloc._kernels.pools.drawn_sources import (
    Block,
    EachRisk,
    Rows,
    SharedClaims,
    Stream,
    Tables,
    own_claims,
)
from xalloc._kernels.pools.event_source import Events
from xalloc._kernels.pools.independent_risks import IndependentRisks

# Sources are kept ready to draw from while they have no more rows than this in all.
KEPT = 2**22


#: Adds one draw of a part of the plan to each of some trials.
Draw = Callable[[Block, Array], None]


def _each(parts: Sequence[Draw], block: Block, trials: Array) -> None:
    for draw in parts:
        draw(block, trials)


def _one_of(states: Sequence[Draw], log_weights: Array, block: Block, trials: Array) -> None:
    chosen = Inverter(np.exp(log_weights)).draw(block.rng, len(trials))
    for state in np.unique(chosen).tolist():
        states[state](block, trials[chosen == state])


class Simulation:
    """A whole pool as one chunk, whose risks belong to ``count`` groups by their ``codes``."""

    def __init__(self, chunk: Chunk, codes: Array, count: int) -> None:
        chunk.require_losses()
        self.chunk, self.codes, self.count = chunk, codes.astype(np.intp), count
        self._tables, self._ready, self._rows = Tables(), dict[int, Stream | EachRisk](), 0

    def _source(self, number: int, draws: float) -> Stream | EachRisk:
        """Prepare a source that a trial draws about so often, if it draws it at all."""
        if number in self._ready:
            return self._ready[number]
        source = self.chunk.sources[number]
        found: Stream | EachRisk
        if isinstance(source, IndependentRisks):
            found = EachRisk(source, self.codes[source.risks], draws, self._tables)
        elif isinstance(source, Events):
            shared = SharedClaims(source.merged(self.codes, self.count), draws)
            found = Stream(shared, shared.rate)
        else:
            rows: Rows = own_claims(
                source.curves, self.codes[source.risks], draws * source.rate, self._tables
            )
            found = Stream(rows, source.rate)
        if self._rows < KEPT:
            self._ready[number], self._rows = found, self._rows + len(source.risks)
        return found

    def _once(self, part: plan.CompoundPoisson | plan.EachRisk, block: Block, trials: Array) -> None:
        if isinstance(source := self._source(part.source, 1.0), Stream):
            source.arrive(block, trials)
        else:
            source.add(block, trials, np.ones(len(trials), dtype=np.int64))

    def _random_sum(self, part: plan.RandomSum, block: Block, trials: Array) -> None:
        copies = part.count.sample(block.rng, trials.shape)
        self._source(part.source, float(part.count.moments()[0])).add(block, trials, copies)

    def _joint_counts(self, part: plan.JointCounts, block: Block, trials: Array) -> None:
        cells = part.counts.claims[Inverter(np.exp(part.counts.logs)).draw(block.rng, len(trials))]
        for number, mean, copies in zip(part.sources, part.counts.moments()[0], cells.T, strict=True):
            self._source(number, mean).add(block, trials, copies)

    def add(self, block: Block, trials: Array) -> None:
        """Add one draw of the whole plan to each of some trials."""
        rules = plan.Rules[Draw](
            source=lambda part: partial(self._once, part),
            random_sum=lambda part: partial(self._random_sum, part),
            joint_counts=lambda part: partial(self._joint_counts, part),
            sum=lambda parts: partial(_each, list(parts)),
            mixture=lambda states, log_weights: partial(_one_of, list(states), log_weights),
        )
        self.chunk.plan.evaluate(rules)(block, trials)
