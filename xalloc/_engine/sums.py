"""The route by sums of non-negative terms: every total from 0, through the tree of the plan."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import add

import numpy as np

from xalloc._base.errors import require_memory
from xalloc._engine.by_states import ByStates, LowTotals, SolvedFactor
from xalloc._engine.model import Model
from xalloc._engine.pieces import TRUSTED, Piece
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.band import padded_sum
from xalloc._kernels.arithmetic.series import ONE, ZERO, Series
from xalloc._kernels.pools import plan, tree
from xalloc._kernels.pools.chunk import Chunk, Request, Survey
from xalloc._kernels.pools.independent import FEW_RISKS, IndependentLaw
from xalloc._kernels.pools.share_table import LIFT, Columns

# Below this many risks times totals, the exact tree takes no longer than De Pril's transform.
SMALL_WORK = 50_000
# At up to so many totals, a pass over a factor's risks may show that their shares are sound.
FEW_TOTALS = 16
# Working memory for each total of a grid: several series of mantissas and exponents.
BYTES_PER_TOTAL = 200


@dataclass
class SourceLaws:
    """The sources' laws below ``stop``, as a plan asks for them."""

    sources: Sequence[Survey]
    chunks: Sequence[dict[int, IndependentLaw]]
    stop: int
    tilt: float
    factors: Mapping[int, SolvedFactor] = field(default_factory=dict)

    def whole_factor(self, first: int) -> tree.Node | None:
        return self.factors[first].leaf if first in self.factors else None

    def claim_rates(self, source: int) -> tuple[tree.Leaf, float]:
        rates = self.sources[source].rates
        assert rates is not None
        return tree.Leaf(source, Series.of(rates[: self.stop], 0, -LIFT)), float(rates[1:].sum()) * 2.0**-LIFT

    def independent(self, source: int) -> plan.Pieces:
        laws = [chunk[source] for chunk in self.chunks]
        nodes: list[tree.Node] = [
            tree.Leaf((source, n), law.law) for n, law in enumerate(laws) if law.law is not None
        ]
        if not (noise := sum(law.noise for law in laws)):
            return [], nodes
        leaf = tree.Leaf(source, Series.of(reduce(padded_sum, (law.rates for law in laws))))
        sizes = reduce(add, (law.sizes for law in laws))
        return [tree.Stream(1.0, leaf, math.fsum(law.mass for law in laws), noise, sizes)], nodes


def summed(model: Model, stop: int, de_pril: bool, order: int = 1) -> Summed:
    """Solve below ``stop``, or take the last solution if it will do."""
    known = model.memo.get("summed")
    if known and known.order == order and stop <= known.stop <= 2 * stop and (de_pril or known.tilt is None):
        return known
    require_memory(stop * BYTES_PER_TOTAL, f"A grid of {stop:,} totals", "Use a larger step.")
    many = sum(s.risks for s in model.sources if s.risks >= FEW_RISKS)
    tilt = model.cumulants.tilt(stop - 1) if de_pril and stop > 1 and many * stop > SMALL_WORK else None
    model.memo["summed"] = found = Summed(model, stop, tilt, order)
    return found


def by_states(model: Model, stop: int, log_least: float = -np.inf) -> Summed:
    """Solve below ``stop`` with each factor's likelier states taken together, or take the last solution."""
    known, least = model.memo.get("by_states", (None, 0.0))
    if known and stop <= known.stop and least <= log_least:
        return known
    require_memory(stop * BYTES_PER_TOTAL, f"A grid of {stop:,} totals", "Use a larger step.")
    factors = {each.first: ByStates(model, each, stop, log_least) for each in model.factors}
    model.memo["by_states"] = (found := _with_factors(model, stop, factors)), log_least
    return found


def low_totals(model: Model, stop: int) -> Summed:
    """Solve below ``stop`` with each factor's states under a downward tilt."""
    return _with_factors(model, stop, {each.first: LowTotals(model, each, stop) for each in model.factors})


def _with_factors(model: Model, stop: int, factors: Mapping[int, SolvedFactor]) -> Summed:
    many = sum(s.risks for s in model.sources if s.risks >= FEW_RISKS)
    many -= sum(len(f.parts) * model.sources[f.first].risks for f in model.factors)
    tilt = model.bounds.tilt(stop - 1) if stop > 1 and many * stop > SMALL_WORK else None
    return Summed(model, stop, tilt, 1, factors)


class Summed(Piece):
    """With a ``tilt``, many risks go through De Pril's transform on that circle, which leaves a ``doubt``.

    So do the ``factors``, which have been solved already.
    """

    def __init__(
        self,
        model: Model,
        stop: int,
        tilt: float | None,
        order: int,
        factors: Mapping[int, SolvedFactor] | None = None,
    ) -> None:
        self.factors = factors or {}
        self.stop, self.tilt, self.order, self.chunks = stop, tilt, order, len(model.chunks.items)
        found: list[dict[int, IndependentLaw]] = [{}] * self.chunks
        if model.has_independent_risks:
            found = model.chunks.then(Chunk.laws, stop, tilt, order, list(self.factors)).gather()
        self.root = model.plan.node(SourceLaws(model.sources, found, stop, tilt or 0.0, self.factors))
        self.whole, self.doubt = self.root.law.window(0, stop), self.root.doubt

    def law(self, totals: Array) -> Series:
        return self.whole[totals]

    def doubtful(self, totals: Array, shares: bool) -> Array:
        if not len(self.doubt):
            return np.zeros(len(totals), dtype=bool)
        with np.errstate(invalid="ignore", over="ignore"):
            errors = np.exp(self.doubt.window(0, self.stop)[totals].log() - self.whole[totals].log())
            if shares and self.factors:
                errors *= self.magnification(totals, errors)
        return errors > TRUSTED

    def magnification(self, totals: Array | float, errors: Array | float) -> Array | float:
        bounds = np.array([each.magnification(totals) for each in self.factors.values()])
        found = np.array(bounds.max(axis=0, initial=1.0))
        close = np.flatnonzero((errors <= TRUSTED) & (errors > TRUSTED / found) & np.greater_equal(totals, 1))
        if self._only_factor and len(close) <= FEW_TOTALS:
            found.flat[close] = [
                self._only_factor.found_magnification(int(k)) for k in np.ravel(totals)[close]
            ]
        return found

    @property
    def _only_factor(self) -> ByStates | None:
        whole = (each for each in self.factors.values() if each.leaf is self.root)
        return next((each for each in whole if isinstance(each, ByStates)), None)

    def request(self, columns: Columns, place: slice, context: Series = ONE) -> list[Request]:
        """Pull contexts down to the sources, and deal them to the chunks."""
        shared: dict[Hashable, Series] = {}
        own: list[dict[Hashable, Series]] = [{} for _ in range(self.chunks)]
        # A second moment pairs claims, whose summed lag may reach back to any total.
        start, stop = int(columns.totals[0]) if self.order == 1 else 0, int(columns.totals[-1]) + 1
        for key, found, _ in self.root.inside(context, ZERO, ONE, ZERO, start, stop, {}):
            # A copy, or the whole series behind a view would travel with every task.
            found = Series(found.mantissa.copy(), found.exponent.copy(), found.start)
            if isinstance(key, tuple):
                own[key[1]][key[:1]] = found
            else:
                shared[key] = found
        solved = {first: each.solved for first, each in self.factors.items()}
        return [Request(self.stop, self.tilt, shared | each, columns, place, {}, solved) for each in own]

    def pmf(self, first: int, stop: int) -> Array:
        return self.whole[first:stop].values()

    def chance(self, first: int, weights: Array) -> Series:
        return (self.whole[first : first + len(weights)] * weights).sum()

    def error(self, first: int, weights: Array) -> Series:
        if self._only_factor:
            return Series.of(self._only_factor.error(first, weights))
        return (
            (self.doubt.window(first, first + len(weights)) * weights).sum()
            if len(self.doubt)
            else ZERO.sum()
        )

    def weighted(self, first: int, weights: Array, scale: Series, place: slice) -> list[Request]:
        columns = Columns(np.array([first + len(weights) - 1]), scale, np.zeros(1))
        return self.request(columns, place, Series.of(weights[::-1]).clip(0, len(weights)))
