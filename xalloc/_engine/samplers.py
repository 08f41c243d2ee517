"""Seeded draws of each risk's own loss, which are the same under any chunking."""

from __future__ import annotations

from abc import ABC, abstractmethod
from itertools import pairwise

import numpy as np
from numpy.random import Generator

from xalloc._base.errors import warn
from xalloc._base.lattice import amounts
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Groups, Model
from xalloc._engine.trial_model import TrialModel
from xalloc._engine.truncation import short_grid, tail_shape
from xalloc._kernels import Array
from xalloc._kernels.compound.drawing import Inverter
from xalloc._kernels.pools.claim_rates import dense
from xalloc._kernels.pools.drawn_sources import Block
from xalloc._kernels.pools.simulation import Simulation
from xalloc._kernels.threads import in_threads

# Sampling is refused if this many trials are expected to fall beyond the grid.
BEYOND = 0.01
# Blocks of trials, each with its own stream, double in length from the first to the longest.
FIRST, LONGEST = 2**7, 2**15
# A block has at most so many losses of single risks.
BLOCK_CELLS = 2**28


class Sampler(ABC):
    """Draws ``(trial, group)`` losses in amounts, and in a last column their totals."""

    def __init__(self, model: Model, groups: Groups, seed: tuple[int, int]) -> None:
        self.count, self.seed = groups.count, seed
        self.longest = int(np.clip(2 ** (BLOCK_CELLS // model.size).bit_length() // 2, FIRST, LONGEST))

    @abstractmethod
    def fill(self, rng: Generator, length: int, first: int, out: Array) -> None:
        """Draw a block of some length, and keep as many trials from ``first`` on as ``out`` holds."""

    def _blocks(self, start: int, stop: int) -> list[tuple[int, int]]:
        short = [0, *(2**n for n in range(FIRST.bit_length() - 1, self.longest.bit_length() - 1))]
        ends = [
            *short,
            *range(max(start // self.longest, 1) * self.longest, stop + self.longest, self.longest),
        ]
        return [(a, b) for a, b in pairwise(ends) if a < stop and b > start]

    def draw(self, start: int, stop: int) -> Array:
        out = np.empty((stop - start, self.count + 1))

        def one(ends: tuple[int, int]) -> None:
            (first, last), (entropy, number) = ends, self.seed
            rng = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(number, first)))
            self.fill(rng, last - first, max(start - first, 0), out[max(first - start, 0) : last - start])

        list(in_threads(one, self._blocks(start, stop)))
        if lost := np.count_nonzero(np.isnan(out[:, -1])):
            warn(
                f"{lost:,} trials drew a claim beyond a severity's grid, whose size is unknown, so they "
                "hold NaN. Discretize with a larger size or with a limit."
            )
        return out.T


class _OfPlan(Sampler):
    def __init__(self, model: LatticeModel, groups: Groups, seed: tuple[int, int]) -> None:
        super().__init__(model, groups, seed)
        self.step, (chunk,) = model.step, model.chunks.items
        self.simulation = Simulation(chunk, groups.each(model.size), groups.count)
        # One trial makes the tables, so that threads and tasks do not each make them.
        self.fill(np.random.default_rng(0), 1, 0, np.empty((1, self.count + 1)))

    def fill(self, rng: Generator, length: int, first: int, out: Array) -> None:
        block = Block(rng, np.zeros((len(out), self.count)), first)
        self.simulation.add(block, np.arange(length))
        out[:, :-1] = amounts(block.losses, self.step)
        out[:, -1] = amounts(np.rint(block.losses.sum(axis=1)), self.step)


class _OfTrials(Sampler):
    def __init__(self, model: TrialModel, groups: Groups, seed: tuple[int, int]) -> None:
        super().__init__(model, groups, seed)
        table = model.table(groups).T
        self.table = table if isinstance(table, np.ndarray) else table.tocsr()
        self.totals, self.inverter = model.totals.cleared(), Inverter(model.weight)

    def fill(self, rng: Generator, length: int, first: int, out: Array) -> None:
        chosen = self.inverter.draw(rng, length)[first : first + len(out)]
        out[:, :-1], out[:, -1] = dense(self.table[chosen]), self.totals[chosen]


def sampler_of(model: Model, groups: Groups, n: int, seed: tuple[int, int]) -> Sampler:
    if isinstance(model, TrialModel):
        return _OfTrials(model, groups, seed)
    assert isinstance(model, LatticeModel)
    model.chunks.items[0].require_losses()
    if (expected := n * model.truncation.count) > BEYOND:
        needed = 1.5 * model.truncation.last * (expected / BEYOND) ** max(tail_shape(model.truncation), 0.25)
        what = f"A sample of {n:,} trials, in which {expected:.2g} claims would be of unknown size,"
        raise short_grid(model, needed, what, "about")
    return _OfPlan(model, groups, seed)
