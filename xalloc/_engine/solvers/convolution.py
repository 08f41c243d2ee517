"""The solvers by sums of non-negative terms, which find every total from 0 through the tree of the plan.

A pass up the tree convolves the sources' pmfs, by Panjer's (1981) recursion where claims are Poisson. A
reverse pass gives each source the distribution ``R`` of everything else, and then
``E[X_i 1{S = k}] = sum_j a_i(j) R(k - j)``, where ``a_i`` is the size-weighted pmf of the risk's claims.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from xalloc._base.dask import ByRisk
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Groups
from xalloc._engine.needs import Need, Totals
from xalloc._engine.pieces import Inaccurate, Piece, ScaledWeight, count_unresolved
from xalloc._engine.solvers.factor_runs import ByStates, SolvedFactor
from xalloc._engine.solvers.grouped_model import GroupedModel
from xalloc._engine.solvers.solver import GridSolver, Work
from xalloc._engine.solvers.source_pmfs import SourcePmfs
from xalloc._kernels import Array, costs
from xalloc._kernels.arithmetic.series import ONE, ZERO, Series
from xalloc._kernels.pools.chunk import Chunk, Request
from xalloc._kernels.pools.independent_risks import IndependentPmf
from xalloc._kernels.pools.share_table import Columns

# At up to so many totals, a pass over a factor's risks may show that their shares are sound.
FEW_TOTALS = 16


class ConvolvedPiece(Piece):
    """With a ``tilt``, many risks go through De Pril's transform, which leaves an ``error_bound``.

    So do the ``factors``, which have been solved already.
    """

    def __init__(
        self,
        model: LatticeModel,
        stop: int,
        tilt: float | None,
        order: int,
        factors: Mapping[int, SolvedFactor] | None = None,
    ) -> None:
        self.factors, self._tolerance = factors or {}, model.tolerance
        self.stop, self.tilt, self.order, self.chunks = stop, tilt, order, len(model.chunks.items)
        found: list[dict[int, IndependentPmf]] = [{}] * self.chunks
        if model.has_independent_risks:
            found = model.chunks.then(Chunk.pmfs, stop, tilt, order, list(self.factors)).gather()
        self.root = model.plan.node(SourcePmfs(model.sources, found, stop, tilt or 0.0, self.factors))
        self.whole, self.error_bound = self.root.pmf.window(0, stop), self.root.error_bound
        self.is_exact = not len(self.error_bound)
        self._seconds: tuple[Groups, ConvolvedPiece | GroupedModel] | None = None

    def probabilities(self, totals: Array) -> Series:
        return self.whole[totals]

    def errors(self, totals: Array) -> Series:
        return self.error_bound.window(0, self.stop)[totals]

    def _relative(self, error_bound: Series, totals: Array) -> Array:
        with np.errstate(invalid="ignore", over="ignore"):
            return np.exp(error_bound.window(0, self.stop)[totals].log() - self.whole[totals].log())

    def unresolved(self, model: LatticeModel, need: Totals) -> int:
        totals = need.totals
        if not len(self.error_bound):
            return 0
        errors = self._relative(self.error_bound, totals)
        if need.order and self.factors:
            with np.errstate(invalid="ignore", over="ignore"):
                errors *= self.magnification(totals, errors)
        left = count_unresolved(errors > need.tolerance)
        if need.order == 2 and need.groups and left < len(totals):
            second = self._relative(self._second(model, need.groups).error_bound, totals[left:])
            left += count_unresolved(second > need.tolerance)
        return left

    def magnification(self, totals: Array | float, errors: Array | float) -> Array | float:
        bounds = np.array([each.magnification(totals) for each in self.factors.values()])
        found = np.array(bounds.max(axis=0, initial=1.0))
        close = np.flatnonzero(
            (errors <= self._tolerance) & (errors > self._tolerance / found) & np.greater_equal(totals, 1)
        )
        if self._only_factor and len(close) <= FEW_TOTALS:
            found.flat[close] = [
                self._only_factor.found_magnification(int(k)) for k in np.ravel(totals)[close]
            ]
        return found

    @property
    def _only_factor(self) -> ByStates | None:
        whole = (each for each in self.factors.values() if each.leaf is self.root)
        return next((each for each in whole if isinstance(each, ByStates)), None)

    def request(self, columns: Columns, place: slice, leave_one_out: Series = ONE) -> list[Request]:
        """Run the reverse pass down to the sources, and hand the results to the chunks."""
        shared: dict[Hashable, Series] = {}
        own: list[dict[Hashable, Series]] = [{} for _ in range(self.chunks)]
        # A second moment pairs claims, whose summed lag may reach back to any total.
        start, stop = int(columns.totals[0]) if self.order == 1 else 0, int(columns.totals[-1]) + 1
        for key, found, _ in self.root.inside(leave_one_out, ZERO, ONE, ZERO, start, stop, {}):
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

    def mean_of(self, first: int, weights: Array) -> Series:
        return (self.whole[first : first + len(weights)] * weights).sum()

    def error(self, first: int, weights: Array) -> Series:
        if self._only_factor:
            return Series.of(self._only_factor.error(first, weights))
        return (
            (self.error_bound.window(first, first + len(weights)) * weights).sum()
            if len(self.error_bound)
            else ZERO.sum()
        )

    def weighted(self, first: int, weights: Array, scale: Series, place: slice) -> list[Request]:
        leave_one_out, columns = _reversed(first, weights, scale)
        return self.request(columns, place, leave_one_out)

    def _second(self, model: LatticeModel, groups: Groups) -> ConvolvedPiece | GroupedModel:
        """Solve again for squares: with equal risks kept apart, or with a row for each group."""
        if not self._seconds or self._seconds[0] is not groups:
            if model.stand_alone(groups):
                self._seconds = groups, ConvolvedPiece(model, self.stop, self.tilt, 2, self.factors)
            else:
                self._seconds = groups, GroupedModel(model, groups, self.stop, self.tilt, self.factors)
        return self._seconds[1]

    def squares(self, model: LatticeModel, totals: Array, groups: Groups) -> ByRisk:
        second = self._second(model, groups)
        columns = Columns(totals, second.whole[totals].reciprocal(), (totals / model.size) ** 2)
        if isinstance(second, GroupedModel):
            return second.products(ONE, columns, True)
        return model.allocate([second.request(columns, slice(0, len(totals)))], groups, len(totals), 2)

    def products(self, model: LatticeModel, weights: Sequence[ScaledWeight], groups: Groups) -> Array:
        second, out = GroupedModel(model, groups, self.stop, self.tilt, self.factors), []
        for first, values, scale in weights:
            error = (second.error_bound.window(first, first + len(values)) * values).sum() * scale
            if self.tilt is not None and not self.factors and not error.values()[0] <= self._tolerance:
                raise Inaccurate("De Pril's transform of some group is too inaccurate")
            out.append(second.products(*_reversed(first, values, scale), False)[..., 0])
        return np.stack(out, axis=-1)


def _reversed(first: int, weights: Array, scale: Series) -> tuple[Series, Columns]:
    """Write ``E[X w(S)]`` as one coefficient of the convolution with the reversed weight."""
    columns = Columns(np.array([first + len(weights) - 1]), scale, np.zeros(1))
    return Series.of(weights[::-1]).clip(0, len(weights)), columns


def de_pril_pays(risks: int, stop: int) -> bool:
    return stop > 1 and risks * stop > costs.SMALL_WORK


def _summed(model: LatticeModel, stop: int, de_pril: bool) -> ConvolvedPiece:
    """Solve below ``stop``, or take the last solution if it will do."""
    known = model.memo.get("summed")
    if known and stop <= known.stop <= 2 * stop and (de_pril or known.tilt is None):
        return known
    de_pril = de_pril and de_pril_pays(Work(model, stop, 0).many_risks, stop)
    model.memo["summed"] = found = ConvolvedPiece(
        model, stop, model.cumulants.tilt(stop - 1) if de_pril else None, 1
    )
    return found


class DePril(GridSolver):
    """Many independent risks as one Poisson stream with signed rates (De Pril, 1989).

    The transform is tuned to the largest total. Smaller ones that it leaves unresolved get a solution of
    their own if they are under half of that, and otherwise go on to the exact convolution.
    """

    name = "de_pril"

    def cost_of(self, work: Work, need: Need) -> float:
        return work.by_convolution() if de_pril_pays(work.many_risks, work.stop) else np.inf

    def piece(self, model: LatticeModel, stop: int, log_left_out: float | None) -> Piece:
        return _summed(model, stop, True)


class Convolution(GridSolver):
    """Every term is non-negative, so every total keeps its relative accuracy."""

    name, last_resort = "convolution", True

    def cost_of(self, work: Work, need: Need) -> float:
        return max(work.by_convolution(), work.by_convolution(de_pril_pays(work.many_risks, work.stop)))

    def piece(self, model: LatticeModel, stop: int, log_left_out: float | None) -> Piece:
        return _summed(model, stop, False)
