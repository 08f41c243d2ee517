"""The law of the total on a grid, and ``E[X_i w(S)]`` for weights on that grid."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import pairwise
from operator import add

import numpy as np

from xalloc._base.dask import ByRisk
from xalloc._base.errors import warn
from xalloc._engine import cut_rule
from xalloc._engine.model import Groups, Model
from xalloc._engine.pieces import TRUSTED, Doubt, Piece
from xalloc._engine.sums import Summed
from xalloc._engine.transforms import Transformed
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.band import tails
from xalloc._kernels.arithmetic.series import ONE, ZERO, Series
from xalloc._kernels.laws.curves import times
from xalloc._kernels.pools.chunk import Request

# A running sum that misses a level by this much, relatively, has reached it.
REACHED = 1e-12
# The accuracy promised for measures of a computed pmf.
COMPUTED = 1e-7
# A part of a figure, for each risk, that needs no pass over the pool to be added.
NOTHING = 1e-13
# Totals whose probabilities are summed together before a quantile is sought among them.
BLOCK = 4096


@dataclass(frozen=True)
class Weight:
    """``w`` is ``scale`` times ``values`` from the position ``first`` on, and 0 on the rest of a law's grid.

    ``far`` is the value that goes with them for losses beyond a severity's grid. Errors are judged
    against the mean of ``w``, or against ``beside`` if it is only a small part of some figure. For a
    term of a sum or a difference, they are judged against that ``figure`` alone.
    """

    first: int
    values: Array
    far: float = 0.0
    scale: Series = ONE
    beside: float = 0.0
    figure: float = 0.0

    @property
    def scaled_far(self) -> float:
        return float((self.scale * self.far).values()[0])


class TotalLaw:
    """Pieces on consecutive runs of totals; ``closed`` if what lies beyond the last is negligible.

    The positions ``start`` to ``stop`` have the totals ``k``. Only on a lattice are the two the same.
    """

    def __init__(self, model: Model, pieces: Sequence[Piece], bounds: Sequence[int], closed: bool) -> None:
        self.model, self.closed, self.start, self.stop = model, closed, bounds[0], bounds[-1]
        self.runs = [(piece, a, b) for piece, (a, b) in zip(pieces, pairwise(bounds), strict=True) if a < b]

    @classmethod
    def by_sums(cls, model: Model, summed: Summed, closed: bool) -> TotalLaw:
        return cls(model, [summed], [0, summed.stop], closed)

    @property
    def k(self) -> Array:
        return np.arange(self.start, self.stop)

    @cached_property
    def pmf(self) -> Array:
        parts = [piece.pmf(first, stop) for piece, first, stop in self.runs]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    @cached_property
    def above(self) -> Array:
        """``P(S > k)``, from whichever end keeps its digits."""
        below = np.cumsum(self.pmf)
        return np.where((below < 0.5) | (not self.closed), np.maximum(1 - below, 0), tails(self.pmf))

    def exceeds(self, total: float) -> float:
        return float(self.above[min(int(total), self.stop - 1) - self.start]) if total >= self.start else 1.0

    def parts(self, weight: Weight) -> Iterator[tuple[Piece, int, Array]]:
        for piece, first, stop in self.runs:
            first, stop = max(first, weight.first), min(stop, weight.first + len(weight.values))
            if first < stop:
                yield piece, first, weight.values[first - weight.first : stop - weight.first]

    def chance(self, weight: Weight) -> Series:
        """Return the mean of a weight's values on the grid, without its scale."""
        return reduce(add, (piece.chance(*part) for piece, *part in self.parts(weight)), ZERO.sum())  # type: ignore[arg-type]

    def _error(self, weight: Weight, total: float | None, size: Series) -> Series:
        """Bound what the pieces' errors do to the shares of about some total, on the scale of ``chance``."""
        errors = [(piece, piece.error(first, values)) for piece, first, values in self.parts(weight)]
        if total is None:  # no shares are asked for
            return reduce(add, (error for _, error in errors), ZERO.sum())
        relative = float(
            (reduce(add, (error for _, error in errors), ZERO.sum()) * size.reciprocal()).values()[0]
        )
        return reduce(
            add, (error * piece.magnification(total, relative) for piece, error in errors), ZERO.sum()
        )

    def between(self, lower: float, upper: float = np.inf) -> Weight:
        """Return the weight that is 1 where ``lower < S <= upper``."""
        first = int(np.clip(np.floor(lower) + 1, self.start, self.stop))
        count = int(np.clip(np.floor(upper) + 1, first, self.stop)) - first
        return Weight(first, np.ones(count), float(upper == np.inf))

    def total_at(self, position: int) -> float:
        return position

    def totals(self, weight: Weight) -> Array:
        """Return the totals that a weight's values go with."""
        return np.arange(weight.first, weight.first + len(weight.values), dtype=float)

    def only(self, position: int) -> Weight:
        return self.between(position - 1, position)

    def onward(self, position: int) -> Weight:
        return self.between(position - 1)

    def given(self, weight: Weight) -> Weight | None:
        """Scale a weight to a mean of 1, unless it is 0 at every total that can occur."""
        whole = self.closed or not weight.far
        chance = self.chance(weight) if whole else Series.of(self.exceeds(weight.first - 1))
        if self.model.count_cut and not chance.mantissa[0] and weight.first >= self.stop:
            cut_rule.warn_of_counts(self.model, "Figures beyond the largest total are")
        # The largest total comes about in only one way, however rare it is.
        faint = self.model.underflowed and weight.first < self.model.largest
        if faint and chance.log()[0] < np.log(cut_rule.UNDER_FLOATS):
            cut_rule.warn_of_underflow("Figures that rest on the rarest totals are")
            return None
        return replace(weight, scale=chance.reciprocal()) if chance.mantissa[0] else None

    def quantile(self, level: float, exactly: bool = False) -> int:
        """Return the first position with ``P(S <= k) >= level``; ``exactly`` if no neighbour will do."""
        if level == 1:
            return int(self.model.largest)
        if level < 0.5:
            possible = self.runs[0][0].law(self.k).mantissa > 0
            reached = (np.cumsum(self.pmf) >= level * (1 - REACHED)) & possible
        else:
            # The level itself is rounded to 1e-16, which is not small beside every 1 - level.
            reached = self.above <= (1 - level) * (1 + REACHED) + np.finfo(float).eps / 4 * exactly
        return int(reached.argmax()) if reached.any() else self.stop

    def is_known(self, weight: Weight, settled: float) -> bool:
        """Say whether the tails beyond the severities' grids leave a weight's figures alone."""
        if self.rests_on_a_guess(weight):
            return False
        if settled <= self.model.edge:
            return True
        chance = self.chance(weight).log()[0] - np.log(weight.values.max(initial=1e-300))
        return cut_rule.harmless(self.model, settled, self.typical(weight), chance)

    def rests_on_a_guess(self, weight: Weight, order: int = 1) -> bool:
        if not self.model.cut.guessed * weight.far:
            return False
        total = max(weight.first, self.model.lumped_mean)
        return cut_rule.guess_matters(self.model, self.exceeds(weight.first - 1), total, order)

    def typical(self, weight: Weight) -> float:
        """Return the mean total under a weight."""
        totals = self.totals(weight)
        totals *= weight.values
        moment = self.chance(replace(weight, values=totals))
        return max(float((moment * self.chance(weight).reciprocal()).values()[0]), 0.0)

    def expect(self, weights: Sequence[Weight | None], groups: Groups, judged: bool = False) -> ByRisk:
        """Return ``E[X w(S)]`` in amounts, a column for each weight and NaN for None.

        ``judged`` says that the caller has weighed a computed pmf's error itself.
        """
        model = self.model
        # The figure of the whole pool is a sum over its law, and needs no pass over the risks.
        whole = groups.count == 1 and not model.chunks.lazy
        requests: list[list[Request]] = []
        factor, far, rough = np.full(len(weights), np.nan), np.zeros(len(weights)), []
        for n, weight in enumerate(weights):
            if weight is None:
                rough += [0.0] if model.error else []
                continue
            # Without the end of the law, a tail is the whole less the rest.
            complement = not self.closed and weight.far > 0
            own = self._rest(weight) if complement else weight
            chance = self.chance(own)
            size = Series.of(weight.far) + chance * -1.0 if complement else chance
            total = self.stop if complement else self.typical(own)
            judge = abs(size) + weight.scale.reciprocal() * weight.beside
            if weight.figure:
                total = np.clip(total, max(own.first, 1), own.first + len(own.values))
                judge = (weight.scale * total).reciprocal() * weight.figure
            sized = replace(own, values=own.values * (self.totals(own) / (total or 1))) if whole else own
            error = self._error(sized, None if whole else total, judge)
            if not error.log()[0] <= judge.log()[0] + np.log(TRUSTED * (50 if complement else 1)):
                raise Doubt
            support = size.values()[0] / max(weight.values.max(initial=1e-300), weight.far)
            if model.error > max(COMPUTED * support, 0) and not judged:
                rough.append(support)
                continue
            if model.count_cut and not weight.figure and self._rests_on_counts(weight, size):
                cut_rule.warn_of_counts(model, "Figures that rest on the rarest totals are")
                continue
            mean = self.chance(sized) * (total or 1) if whole else chance
            factor[n] = (mean * weight.scale).values()[0] * (-1 if complement else 1)
            if (
                complement
                or not model.cut.excess * weight.far * model.size <= NOTHING * size.values()[0] * total
            ):
                far[n] = weight.scaled_far
            if chance.mantissa[0] and not whole:
                place = slice(n, n + 1)
                requests += [
                    piece.weighted(first, values, chance.reciprocal(), place)
                    for piece, first, values in self.parts(own)
                ]
        if rough:
            warn(
                f"{len(rough)} figures rest on totals with probability {min(rough):.3g}, too little for the "
                "round-off or the grid of this computed pmf, so they are NaN. "
                "Use a lower level or a milder measure, or ask the pool itself."
            )
        shares = np.ones((1, 1)) if whole else model.allocate(requests, groups, len(weights))
        out = shares * (factor * model.step)
        if far.any():
            out = out + times(model.means(groups, "excess" if self.closed else "true"), far * model.step)
        return out

    def _rests_on_counts(self, weight: Weight, size: Series) -> bool:
        log_top = np.log(max(weight.values.max(initial=1e-300), weight.far))
        end = weight.first + len(weight.values)
        last = np.inf if weight.far or end >= self.stop else end - 1
        log_mean = (abs(size) + weight.scale.reciprocal() * weight.beside).log()[0]
        return cut_rule.counts_matter(self.model, last, log_mean - log_top, weight.scale.log()[0] + log_top)

    def _rest(self, weight: Weight) -> Weight:
        values = np.full(self.stop, weight.far)
        values[weight.first : weight.first + len(weight.values)] -= weight.values
        return Weight(0, np.maximum(values, 0))


class WindowedLaw(TotalLaw):
    """Each total is read from the window whose noise is least there. The errors are absolute."""

    def __init__(self, model: Model, windows: Sequence[Transformed]) -> None:
        windows = sorted(windows, key=lambda window: window.tilt)
        start, stop = min(w.low for w in windows), int(min(max(w.high for w in windows), model.largest + 1))
        probes = np.unique(np.linspace(start, stop, 1025).astype(int))
        best = np.argmin([window.log_noise(probes) for window in windows], axis=0)
        bounds = np.append(probes, stop)[
            np.searchsorted(np.maximum.accumulate(best), np.arange(len(windows)))
        ]
        super().__init__(model, windows, [*bounds.tolist(), stop], True)
        self.windows = [
            (w, a, b) for w, (a, b) in zip(windows, pairwise([*bounds.tolist(), stop]), strict=True) if a < b
        ]
        self._below = Series.exp(model.cumulants.log_below(start - 1) if start else -np.inf)
        self._beyond = Series.exp(-np.inf if stop > model.largest else model.log_bound(stop))

    @cached_property
    def above(self) -> Array:
        return tails(self.pmf)

    @cached_property
    def _above_blocks(self) -> Array:
        return tails(np.add.reduceat(self.pmf, np.arange(0, len(self.pmf), BLOCK)))

    def _above_in(self, block: int) -> Array:
        return self._above_blocks[block] + tails(self.pmf[block * BLOCK : (block + 1) * BLOCK])

    def exceeds(self, total: float) -> float:
        block, index = divmod(min(int(total), self.stop - 1) - self.start, BLOCK)
        return float(self._above_in(block)[index]) if total >= self.start else 1.0

    def _error(self, weight: Weight, total: float | None, size: Series) -> Series:
        error = super()._error(weight, total, size)
        if weight.first <= self.start:
            error += self._below * weight.values.max(initial=1)
        if weight.first + len(weight.values) >= self.stop:
            error += self._beyond * weight.values.max(initial=1)
        return error

    def given(self, weight: Weight) -> Weight | None:
        if not self.chance(weight).mantissa[0] > 0:
            raise Doubt
        return super().given(weight)

    def is_known(self, weight: Weight, settled: float) -> bool:
        if settled <= self.model.edge:
            return not self.rests_on_a_guess(weight)
        size = self.chance(weight)
        if size.mantissa[0] < 0 or not self._error(weight, self.stop, size).log()[0] < size.log()[0] - 1:
            raise Doubt
        return super().is_known(weight, settled)

    def quantile(self, level: float, exactly: bool = False) -> int:
        if level < 0.5:
            below = np.cumsum(self.pmf)
            index = min(int(np.argmax(below >= level)), len(below) - 1)
            margin, side = (
                np.abs(below[max(index - 1, 0) : index + 1] - level).min(),
                self.between(-1, self.start + index),
            )
        else:
            # Searching from the end keeps clear of the noise that a tilt leaves at low totals.
            block = int(np.flatnonzero(self._above_blocks > 1 - level).max(initial=-1)) + 1
            index = block * BLOCK + int(np.flatnonzero(self._above_in(block) > 1 - level).max(initial=-1)) + 1
            margin = min(abs(self.exceeds(self.start + index - n) - (1 - level)) for n in (0, 1))
            side = self.between(self.start + index - 1) if exactly else Weight(0, np.zeros(0))
        if exactly and not margin > self._error(side, self.stop, ONE).values()[0] + REACHED * min(
            level, 1 - level
        ):
            raise Doubt
        return self.start + min(index, len(self.pmf) - 1)

    def noise(self, probes: Array) -> tuple[Array, Array, Array]:
        """Bound the errors of ``pmf``, and of its sums from below and from above, at rising totals.

        The probes run from ``start`` to ``stop``. A value of ``pmf`` is bounded up to the next one.
        """
        single, norms = np.zeros(len(probes)), np.zeros(len(probes))
        ends = np.append(probes[1:], self.stop)
        for window, first, stop in self.windows:
            logs = np.maximum(*(window.log_noise(each.clip(first, stop)) for each in (probes, ends)))
            own = np.exp(logs.clip(max=0)) * ((ends > first) & (probes < stop))
            single, norms = np.maximum(single, own), np.maximum(norms, own * (window.norm / window.noise))
        with np.errstate(divide="ignore"):
            squares = 2 * np.log(norms) + np.log((ends - probes) * len(self.windows))
        below, above = (np.exp(np.logaddexp.accumulate(each) / 2) for each in (squares, squares[::-1]))
        return single, below + self._below.values()[0], above[::-1] + self._beyond.values()[0]
