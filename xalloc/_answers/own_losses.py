"""Seeded trials of each risk's own loss, which are the same under any chunking."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable
from functools import partial
from itertools import pairwise

import numpy as np
import xarray as xr
from numpy.random import Generator

from xalloc._answers.shares import conditional_mean
from xalloc._answers.trial_totals import at_totals
from xalloc._base.dask import ByRisk, all_cores, generated, looked_up
from xalloc._base.errors import require_memory, warn
from xalloc._base.labels import Pool, result_table
from xalloc._base.lattice import amounts
from xalloc._engine.batch import Batch
from xalloc._engine.cut_rule import short_grid, tail_shape
from xalloc._engine.model import Groups, Model
from xalloc._engine.trials import TrialModel
from xalloc._kernels import Array
from xalloc._kernels.laws.drawing import Inverter
from xalloc._kernels.pools.claim_rates import dense
from xalloc._kernels.pools.drawn_sources import Block
from xalloc._kernels.pools.simulation import Simulation
from xalloc._kernels.threads import in_threads

# Sampling is refused if this many trials are expected to fall beyond the grid.
BEYOND = 0.01
# Blocks of trials, each with its own stream, double in length from the first to the longest.
FIRST, LONGEST = 2**7, 2**15
# A block has at most so many losses of single risks. A task is lengthened to a block up to so many results.
BLOCK_CELLS, TASK_CELLS = 2**28, 2**24


class _Sampler(ABC):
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


class _OfPlan(_Sampler):
    def __init__(self, model: Model, groups: Groups, seed: tuple[int, int]) -> None:
        super().__init__(model, groups, seed)
        self.step, (chunk,) = model.step, model.chunks.items
        self.simulation = Simulation(chunk, groups.each(model.size), groups.count)
        # One trial makes the tables, so that threads and tasks do not each make them.
        self.fill(np.random.default_rng(0), 1, 0, np.empty((1, self.count + 1)))

    def fill(self, rng: Generator, length: int, first: int, out: Array) -> None:
        block = Block(rng, np.zeros((len(out), self.count)), first)
        self.simulation.add(block, np.arange(length), self.simulation.chunk.plan)
        out[:, :-1] = amounts(block.losses, self.step)
        out[:, -1] = amounts(np.rint(block.losses.sum(axis=1)), self.step)


class _OfTrials(_Sampler):
    def __init__(self, model: TrialModel, groups: Groups, seed: tuple[int, int]) -> None:
        super().__init__(model, groups, seed)
        table = model.table(groups).T
        self.table = table if isinstance(table, np.ndarray) else table.tocsr()
        self.totals, self.inverter = model.totals.cleared(), Inverter(model.weight)

    def fill(self, rng: Generator, length: int, first: int, out: Array) -> None:
        chosen = self.inverter.draw(rng, length)[first : first + len(out)]
        out[:, :-1], out[:, -1] = dense(self.table[chosen]), self.totals[chosen]


def _sampler(model: Model, groups: Groups, n: int, seed: tuple[int, int]) -> _Sampler:
    if isinstance(model, TrialModel):
        return _OfTrials(model, groups, seed)
    model.chunks.items[0].require_losses()
    if (expected := n * model.cut.count) > BEYOND:
        needed = 1.5 * model.cut.last * (expected / BEYOND) ** max(tail_shape(model.cut), 0.25)
        what = f"A sample of {n:,} trials, in which {expected:.2g} claims would be of unknown size,"
        raise short_grid(model, needed, what, "about")
    return _OfPlan(model, groups, seed)


def _shares_at(pool: Pool, by: Hashable | None, totals: Array) -> tuple[Array, Array]:
    """Return the distinct totals, and a table with their shares. NaN comes last in both."""
    batch, distinct = Batch(pool, None, by), np.unique(totals)
    known = xr.DataArray(distinct[~np.isnan(distinct)], dims="trial")
    if batch.of_trials:
        return distinct, at_totals(batch, None, known)[0][0].shares(batch.groups)
    table = (
        conditional_mean(pool, at=known, by=by).values if len(known) else np.zeros((batch.groups.count, 0))
    )
    return distinct, np.pad(table, [(0, 0), (0, 1)], constant_values=np.nan) if np.isnan(
        distinct[-1]
    ) else table


def _for_each_trial(table: tuple[Array, Array], totals: Array) -> Array:
    return table[1][:, np.searchsorted(table[0], totals)]


def _of_model(pool: Pool, by: Hashable | None, sampler: _Sampler, n: int, chunks: int | None) -> ByRisk:
    """Return the losses and the shares as ``(group, trial)``, and the totals."""
    if chunks is None:
        with all_cores():
            drawn = sampler.draw(0, n)
    else:
        length = max(chunks, min(sampler.longest, TASK_CELLS // sampler.count))
        drawn = generated(_Sampler.draw, sampler, n, length, sampler.count + 1).rechunk((-1, chunks))
    # The shares can cost far more than the losses, so they always wait until they are used.
    shares = looked_up(partial(_shares_at, pool, by), _for_each_trial, drawn[-1], sampler.count)
    return drawn[:-1], shares, drawn[-1]


def sample_losses(pool: Pool, n: int, entropy: int, by: Hashable | None, chunks: int | None) -> xr.Dataset:
    """Simulate a pool, which is held whole so that its chunks cannot change the trials."""
    if Batch(pool).lazy:
        pool, chunks = pool.compute(), chunks or max(TASK_CELLS // pool.sizes.get("risk", 1), 1)
    batch = Batch(pool, None, by)
    if chunks is None:
        cells = float(n) * batch.groups.count * np.prod(list(batch.sizes.values()))
        require_memory(16 * cells, f"A sample of {n:,} trials", "Pass chunks= for a lazy one, or by=.")
    found = []
    for number, index in enumerate(batch.indexes()):
        sampler = _sampler(batch.model(index), batch.groups, n, (entropy, number))
        found.append(_of_model(pool.isel(index), by, sampler, n, chunks))
    losses, shares, totals = (
        batch.wrap(each, {"trial": n}, {"trial": range(n)}, "", "", rows=rows).transpose(
            ..., "trial", *[by or "risk"] * rows
        )
        for each, rows in zip(zip(*found, strict=True), (1, 1, 0), strict=True)
    )
    variables = {
        "total": (totals, "total loss"),
        "contribution": (shares, "share of the total"),
        "loss": (losses, "own loss"),
    }
    return result_table("sample", variables, seed=entropy, by=by)
