"""Seeded draws of each risk's own loss, which are the same under any chunking."""

from __future__ import annotations

from abc import ABC, abstractmethod
from itertools import pairwise

import numpy as np
from numpy.random import Generator

from xalloc._base.dask import ByRisk
from xalloc._base.errors import warn
from xalloc._base.lattice import amounts
from xalloc._engine.described.described_model import DescribedModel
from xalloc._engine.described.exact_models import exact_model
from xalloc._engine.described.whole_distribution import shares_in_ranges, survival
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Groups, Model
from xalloc._engine.needs import Totals, WholeDistribution
from xalloc._engine.solution import on_grid
from xalloc._engine.trial_model import TrialModel
from xalloc._engine.truncation import likeliest_tail, short_grid, tail_shape
from xalloc._kernels import Array
from xalloc._kernels.compound.drawing import Inverter
from xalloc._kernels.pools.claim_rates import dense
from xalloc._kernels.pools.drawn_sources import Block
from xalloc._kernels.pools.simulation import Simulation
from xalloc._kernels.severities.payment_pieces import Discretization
from xalloc._kernels.threads import in_threads
from xalloc._kernels.tolerances import ROUND_OFF

# Sampling is refused if this many trials are expected to fall beyond the grid.
BEYOND = 0.01
# In a survival curve, a point mass spans this part of its amount. Probabilities under NOISE are left out.
STEEP, NOISE = 1e-9, 1e-11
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
    def __init__(
        self, model: LatticeModel, groups: Groups, seed: tuple[int, int], on_lattice: bool = True
    ) -> None:
        super().__init__(model, groups, seed)
        self.step, (chunk,), self.on_lattice = model.step, model.chunks.items, on_lattice
        self.simulation = Simulation(chunk, groups.each(model.size), groups.count)
        # One trial makes the tables, so that threads and tasks do not each make them.
        self.fill(np.random.default_rng(0), 1, 0, np.empty((1, self.count + 1)))

    def fill(self, rng: Generator, length: int, first: int, out: Array) -> None:
        block = Block(rng, np.zeros((len(out), self.count)), first)
        self.simulation.add(block, np.arange(length))
        out[:, :-1] = amounts(block.losses, self.step)
        out[:, -1] = (
            amounts(np.rint(block.losses.sum(axis=1)), self.step)
            if self.on_lattice
            else out[:, :-1].sum(axis=1)
        )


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
    if isinstance(model, DescribedModel):
        # The claims are drawn from their own distributions, so this lattice only carries the plan.
        model.accuracy.add(0.0)
        unit = 2.0 ** np.ceil(np.log2(model.usual))
        return _OfPlan(model.lattice(unit, Discretization(1.0, False)), groups, seed, on_lattice=False)
    assert isinstance(model, LatticeModel)
    model.chunks.items[0].require_losses()
    if (expected := n * model.truncation.count) > BEYOND:
        tail = likeliest_tail(model)
        needed = 1.5 * tail.last * (expected / BEYOND) ** max(tail_shape(tail), 0.25)
        what = f"A sample of {n:,} trials, in which {expected:.2g} claims would be of unknown size,"
        raise short_grid(model, tail, needed, what, "about")
    return _OfPlan(model, groups, seed)


def distribution_to_draw(model: Model) -> tuple[Array, Array]:
    """Return the rising totals of a described model and their probabilities, which add up to 1."""
    assert isinstance(model, DescribedModel)
    if (exact := exact_model(model, 0.0)) is None:
        totals, above, _ = survival(model)
        return totals, -np.diff(above[:-1], prepend=1, append=0)
    totals, pmf = on_grid(exact, WholeDistribution(order=0), lambda solution: solution.support())
    return totals, np.where(pmf > ROUND_OFF * pmf.max(), pmf, 0)


def survival_curve(model: Model) -> tuple[float, Array, Array]:
    """Return a described model's probability of any loss, and given one, that of exceeding rising amounts."""
    assert isinstance(model, DescribedModel)
    some = -np.expm1(model.log_no_loss)
    if exact_model(model, 0.0) is not None:
        totals, pmf = distribution_to_draw(model)
        totals, pmf = (each[(totals > 0) & (pmf > 0)] for each in (totals, pmf))
        above = np.append(np.cumsum(pmf[::-1])[::-1], 0) / (pmf.sum() or 1)
        return some, np.outer(totals, 1 + np.array([-STEEP, STEEP])).ravel(), np.repeat(above, 2)[1:-1]
    totals, above, _ = survival(model)
    # The points above one stand for the amounts from half a step above it.
    amounts, above = (totals[:-1] + totals[1:]) / 2, above[:-1] / (some or 1)
    known = above > NOISE
    return some, np.append(amounts[0] * STEEP, amounts[known]), np.append(1, above[known])


def shares_of_drawn(model: Model, totals: Array, groups: Groups) -> ByRisk:
    """Return the shares of totals that were drawn from a described model, which are too many to refine."""
    assert isinstance(model, DescribedModel)
    distinct, index = np.unique(totals, return_inverse=True)
    if (exact := exact_model(model, float(distinct[-1]), distinct)) is None:
        return shares_in_ranges(model, distinct, groups)[:, index]
    return on_grid(exact, Totals(distinct), lambda solution: solution.at(distinct, groups))[:, index]
