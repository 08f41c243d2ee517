"""Trials of a model, drawn by walking its plan."""

from __future__ import annotations

import numpy as np

from xalloc._kernels import Array
from xalloc._kernels.laws.drawing import Inverter
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.chunk import Chunk
from xalloc._kernels.pools.drawn_sources import Block, EachRisk, OwnClaims, Rows, SharedClaims, Stream, Tables
from xalloc._kernels.pools.events import Events
from xalloc._kernels.pools.independent import IndependentRisks

# Sources are kept ready to draw from while they have no more rows than this in all.
KEPT = 2**22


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
            rows: Rows = OwnClaims(source.curves, self.codes[source.risks], draws * source.rate, self._tables)
            found = Stream(rows, source.rate)
        if self._rows < KEPT:
            self._ready[number], self._rows = found, self._rows + len(source.risks)
        return found

    def add(self, block: Block, trials: Array, part: plan.Plan) -> None:
        """Add to some trials one draw each of a part of the plan."""
        rng = block.rng
        match part:
            case plan.Arriving(number):
                stream = self._source(number, 1.0)
                assert isinstance(stream, Stream)
                stream.arrive(block, trials)
            case plan.OneClaim(number) | plan.EachRisk(number):
                self._source(number, 1.0).add(block, trials, np.ones(len(trials), dtype=np.int64))
            case plan.Repeated(count, inner):
                copies = count.sample(rng, trials.shape)
                self._source(inner.source, float(count.moments()[0])).add(block, trials, copies)
            case plan.Together(counts):
                cells = counts.claims[Inverter(np.exp(counts.logs)).draw(rng, len(trials))]
                for number, mean, copies in zip(part.sources, counts.moments()[0], cells.T, strict=True):
                    self._source(number, mean).add(block, trials, copies)
            case plan.Mixture(states, log_weights):
                chosen = Inverter(np.exp(log_weights)).draw(rng, len(trials))
                for state in np.unique(chosen).tolist():
                    self.add(block, trials[chosen == state], states[state])
            case plan.Sum(parts):
                for each in parts:
                    self.add(block, trials, each)
            case _:
                raise NotImplementedError(type(part).__name__)
