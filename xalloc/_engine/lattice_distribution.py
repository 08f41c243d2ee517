"""A distribution on a lattice, made of the solvers' pieces, with what truncated tails add to its moments."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from itertools import pairwise
from operator import add, attrgetter
from typing import Self

import numpy as np

from xalloc._base.dask import ByRisk
from xalloc._base.errors import warn
from xalloc._engine import truncation
from xalloc._engine.distribution import Distribution, GridWeight
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Groups
from xalloc._engine.needs import Totals
from xalloc._engine.pieces import Inaccurate, Piece
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.frequency_subset import tails
from xalloc._kernels.arithmetic.infinities import times
from xalloc._kernels.arithmetic.series import ONE, ZERO, Series
from xalloc._kernels.pools.chunk import Request
from xalloc._kernels.pools.share_table import Columns
from xalloc._kernels.pools.truncated_tails import Truncation
from xalloc._kernels.tolerances import (
    COMPUTED_PMF_TOLERANCE,
    LEVEL_REACHED,
    NEGLIGIBLE_EXCESS,
    UNDER_FLOATS,
)


class LatticeDistribution(Distribution):
    """Pieces on consecutive runs of totals. A position is a total."""

    model: LatticeModel

    def __init__(
        self, model: LatticeModel, pieces: Sequence[Piece], bounds: Sequence[int], closed: bool
    ) -> None:
        self.model, self.closed, self.start, self.stop = model, closed, bounds[0], bounds[-1]
        self.runs = [(piece, a, b) for piece, (a, b) in zip(pieces, pairwise(bounds), strict=True) if a < b]

    @classmethod
    def at_totals(cls, model: LatticeModel, piece: Piece, need: Totals) -> Self:
        """Take a piece on the highest run of a need's totals that it serves."""
        totals, left = need.totals, piece.unresolved(model, need)
        if left == len(totals):
            raise Inaccurate(f"its error bound is too large at the total {totals[-1]:,}")
        return cls(model, [piece], [int(totals[left]), int(totals[-1]) + 1], False)

    @staticmethod
    def joined(model: LatticeModel, parts: Sequence[LatticeDistribution]) -> LatticeDistribution:
        """Join what `at_totals` gave for rising runs of totals."""
        runs = [run for part in parts for run in part.runs]
        bounds = [*(first for _, first, _ in runs), runs[-1][2] if runs else 0]
        return LatticeDistribution(model, [piece for piece, _, _ in runs], bounds, False)

    @property
    def is_exact(self) -> bool:
        return all(piece.is_exact for piece, _, _ in self.runs)

    def __str__(self) -> str:
        return f"the grid {self.start:,} to {self.stop - 1:,} at the step {self.model.step:,.12g}"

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

    def parts(self, weight: GridWeight) -> Iterator[tuple[Piece, int, Array]]:
        for piece, first, stop in self.runs:
            first, stop = max(first, weight.first), min(stop, weight.first + len(weight.values))
            if first < stop:
                yield piece, first, weight.values[first - weight.first : stop - weight.first]

    def mean_of(self, weight: GridWeight) -> Series:
        return reduce(add, (piece.mean_of(*part) for piece, *part in self.parts(weight)), ZERO.sum())  # type: ignore[arg-type]

    def _error(self, weight: GridWeight, total: float | None, size: Series) -> Series:
        """Bound what the pieces' errors do to the shares of about some total, as `mean_of` is scaled."""
        errors = [(piece, piece.error(first, values)) for piece, first, values in self.parts(weight)]
        if total is None:  # no shares are asked for
            return reduce(add, (error for _, error in errors), ZERO.sum())
        relative = float(
            (reduce(add, (error for _, error in errors), ZERO.sum()) * size.reciprocal()).values()[0]
        )
        return reduce(
            add, (error * piece.magnification(total, relative) for piece, error in errors), ZERO.sum()
        )

    def error(self, weight: GridWeight) -> Series:
        return self._error(weight, None, ONE)

    def between(self, lower: float, upper: float = np.inf, inclusive: bool = False) -> GridWeight:
        first = int(np.clip(np.floor(lower) + (not inclusive), self.start, self.stop))
        count = int(np.clip(np.floor(upper) + 1, first, self.stop)) - first
        return GridWeight(first, np.ones(count), float(upper == np.inf))

    def total_at(self, position: int) -> float:
        return position

    def totals(self, weight: GridWeight) -> Array:
        return np.arange(weight.first, weight.first + len(weight.values), dtype=float)

    def _open_tail(self, weight: GridWeight) -> Series:
        """Return the mean of a weight that is 1 past its first total, on a grid that ends before the tail."""
        above, first = self.exceeds(weight.first - 1), float(np.append(weight.values, 1)[0])
        return Series.of(above if first == 1 else above - (1 - first) * self.pmf[weight.first - self.start])

    def given(self, weight: GridWeight) -> GridWeight | None:
        whole = self.closed or not weight.far
        probability = self.mean_of(weight) if whole else self._open_tail(weight)
        if self.model.count_truncation and not probability.mantissa[0] and weight.first >= self.stop:
            truncation.warn_of_counts(self.model, "Figures beyond the largest total are")
        # The largest total comes about in only one way, however rare it is.
        negligible = self.model.underflowed and weight.first < self.model.largest
        if negligible and probability.log()[0] < np.log(UNDER_FLOATS):
            truncation.warn_of_underflow("Figures that rest on the rarest totals are")
            return None
        return replace(weight, scale=probability.reciprocal()) if probability.mantissa[0] else None

    def quantile(self, level: float, exactly: bool = False) -> int:
        if level == 1:
            return int(self.model.largest)
        if level >= 0.5:
            return self._upper_quantile(level, exactly)
        possible = self.runs[0][0].probabilities(self.k).mantissa > 0
        reached = (np.cumsum(self.pmf) >= level * (1 - LEVEL_REACHED)) & possible
        return int(reached.argmax()) if reached.any() else self.stop

    def typical(self, weight: GridWeight) -> float:
        return max(super().typical(weight), 0.0)

    def extrapolated(self, tail: Truncation, probability: float) -> float:
        """Guess the total exceeded with some probability, from a power law through the grid's end."""
        point = int(min(tail.truncation_point, self.stop))
        half, end = self.exceeds(point // 2), self.exceeds(point - 1)
        if not 0 < end < half < 0.5:
            return 2.0 * point
        return float(point * np.exp(min(max(np.log(end / probability), 0) / np.log2(half / end), 600)))

    def size_of(self, weight: GridWeight) -> tuple[float, float]:
        """Return a typical total under a weight, and the log of its mean as a part of its largest value."""
        if weight.far and not self.closed:
            return max(weight.first, self.model.censored_mean), float(self._open_tail(weight).log()[0])
        return self.typical(weight), self.mean_of(weight).log()[0] - np.log(weight.values.max(initial=1e-300))

    def moving_tail(self, weight: GridWeight, settled: float) -> Truncation | None:
        """Return a tail beyond a severity's grid that may move a weight's figures, if there is one."""
        if self.rests_on_a_guess(weight):
            return max(self.model.tails, key=attrgetter("guessed"))
        if settled <= self.model.truncation_point:
            return None
        return truncation.moving_weight(self.model, settled, *self.size_of(weight))

    def rests_on_a_guess(self, weight: GridWeight, order: int = 1) -> bool:
        if not self.model.truncation.guessed * weight.far:
            return False
        total = max(weight.first, self.model.censored_mean)
        return truncation.guess_matters(self.model, self.exceeds(weight.first - 1), total, order)

    def expect(self, weights: Sequence[GridWeight | None], groups: Groups) -> ByRisk:
        model = self.model
        # The figure of the whole pool is a sum over its distribution, and needs no pass over the risks.
        whole = groups.count == 1 and not model.chunks.lazy
        requests: list[list[Request]] = []
        factor, far, rough = np.full(len(weights), np.nan), np.zeros(len(weights)), []
        for n, weight in enumerate(weights):
            if weight is None:
                rough += [0.0] if model.error else []
                continue
            # Without the end of the distribution, a tail is the whole less the rest.
            complement = not self.closed and weight.far > 0
            own = self._rest(weight) if complement else weight
            probability = self.mean_of(own)
            size = Series.of(weight.far) + probability * -1.0 if complement else probability
            total = self.stop if complement else self.typical(own)
            judge = abs(size) + weight.scale.reciprocal() * weight.beside
            if weight.figure:
                total = np.clip(total, max(own.first, 1), own.first + len(own.values))
                judge = (weight.scale * total).reciprocal() * weight.figure
            sized = replace(own, values=own.values * (self.totals(own) / (total or 1))) if whole else own
            error = self._error(sized, None if whole else total, judge)
            if not error.log()[0] <= judge.log()[0] + np.log(model.tolerance * (50 if complement else 1)):
                raise Inaccurate(f"its error bound is too large for a weight from the total {own.first:,} on")
            support = size.values()[0] / max(weight.values.max(initial=1e-300), weight.far)
            if model.error > max(COMPUTED_PMF_TOLERANCE * support, 0) and not weight.judged:
                rough.append(support)
                continue
            if model.count_truncation and not weight.figure and self._rests_on_counts(weight, size):
                truncation.warn_of_counts(model, "Figures that rest on the rarest totals are")
                continue
            mean = self.mean_of(sized) * (total or 1) if whole else probability
            factor[n] = (mean * weight.scale).values()[0] * (-1 if complement else 1)
            if (
                complement
                or not model.truncation.excess * weight.far * model.size
                <= NEGLIGIBLE_EXCESS * size.values()[0] * total
            ):
                far[n] = weight.scaled_far
            if probability.mantissa[0] and not whole:
                place = slice(n, n + 1)
                requests += [
                    piece.weighted(first, values, probability.reciprocal(), place)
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

    def _rests_on_counts(self, weight: GridWeight, size: Series) -> bool:
        log_top = np.log(max(weight.values.max(initial=1e-300), weight.far))
        end = weight.first + len(weight.values)
        last = np.inf if weight.far or end >= self.stop else end - 1
        log_mean = (abs(size) + weight.scale.reciprocal() * weight.beside).log()[0]
        return truncation.counts_matter(self.model, last, log_mean - log_top, weight.scale.log()[0] + log_top)

    def _rest(self, weight: GridWeight) -> GridWeight:
        values = np.full(self.stop, weight.far)
        values[weight.first : weight.first + len(weight.values)] -= weight.values
        return GridWeight(0, np.maximum(values, 0))

    def covariances(self, weights: Sequence[GridWeight | None], groups: Groups) -> Array:
        mean, far = np.asarray(self.expect(weights, groups)), self._far_in_squares(weights)
        out = np.zeros((groups.count, groups.count, len(weights)))
        for piece, _, _ in self.runs:
            parts = {
                n: (first, values, weight.scale)
                for n, weight in enumerate(weights)
                if weight
                for own, first, values in self.parts(weight)
                if own is piece
            }
            if parts:
                out[..., list(parts)] += piece.products(self.model, list(parts.values()), groups)
        out *= self.model.step**2
        with np.errstate(invalid="ignore"):
            if far.any():
                out += np.asarray(truncation.products_beyond(self.model, groups, groups, far))
            out = (out + out.transpose(1, 0, 2)) / 2 - mean[:, None] * mean
        return (
            truncation.infinite_where(out, times(np.eye(groups.count)[..., None], mean), False)
            if far.any()
            else out
        )

    def covariances_with_total(self, weights: Sequence[GridWeight | None], groups: Groups) -> ByRisk:
        model, far = self.model, self._far_in_squares(weights)
        out, centres, mean = self._centred(weights, groups, weights if far.any() else [])
        if not far.any():
            return out
        with np.errstate(invalid="ignore"):
            own = times(model.means(groups, "excess"), far) * model.step
            out = out + truncation.products_beyond(model, groups, model.whole, far)[:, 0]
            out = out - (own * centres + times(mean, times(model.truncation.excess, far))) * model.step
            return truncation.infinite_where(out, mean, model.chunks.lazy)

    def _far_in_squares(self, weights: Sequence[GridWeight | None]) -> Array:
        """Return each weight on the losses beyond the grids, or zeros if they add nothing to a square."""
        model, far = self.model, np.array([each.scaled_far if each else 0.0 for each in weights])
        if any(each and each.first and self.rests_on_a_guess(each, 2) for each in weights):
            tail = max(model.tails, key=attrgetter("guessed_square"))
            raise truncation.short_grid(model, tail, 2 * tail.last, "A second moment this far out", "about")
        lacking = (
            model.truncation.square + 2 * max(self.stop, model.truncation.last) * model.truncation.excess
        )
        least = min((self.typical(each) for each in weights if each), default=0.0) if lacking else 0.0
        return 0 * far if times(lacking, far.max()) <= NEGLIGIBLE_EXCESS * (least / model.size) ** 2 else far

    def _on_runs(self, totals: Array) -> Iterator[tuple[Piece, slice]]:
        """Deal rising totals to the pieces. Those beyond the largest possible total need none."""
        possible = totals[: np.searchsorted(totals, int(min(self.model.largest, 2**61)), "right")]
        if len(possible) and not self.start <= possible[0] <= possible[-1] < self.stop:
            raise Inaccurate("its grid does not hold the totals asked for")
        for piece, first, stop in self.runs:
            if (run := slice(*np.searchsorted(totals, [first, stop]).tolist())).start < run.stop:
                yield piece, run

    def _joined(self, totals: Array, of: Callable[[Piece, Array], Series]) -> Series:
        runs = list(self._on_runs(totals))
        if len(runs) == 1 and runs[0][1] == slice(0, len(totals)):
            return of(runs[0][0], totals)
        out = ZERO.window(0, len(totals))
        for piece, run in runs:
            found = of(piece, totals[run])
            out.mantissa[run], out.exponent[run] = found.mantissa, found.exponent
        return out

    def require_digits(self, need: Totals) -> None:
        if any(
            piece.unresolved(self.model, replace(need, at=need.totals[run]))
            for piece, run in self._on_runs(need.totals)
        ):
            raise Inaccurate("its error bound is too large at a single total")

    def probabilities(self, totals: Array) -> Series:
        return self._joined(totals, lambda piece, own: piece.probabilities(own))

    def errors(self, totals: Array) -> Series:
        return self._joined(totals, lambda piece, own: piece.errors(own))

    def shares(self, totals: Array, groups: Groups) -> tuple[ByRisk, Series]:
        model, distribution = self.model, self.probabilities(totals)
        columns = Columns(totals, distribution.reciprocal() * model.step, totals / model.size * model.step)
        requests = [piece.request(columns[run], run) for piece, run in self._on_runs(totals)]
        return model.allocate(requests[::-1], groups, len(totals)), distribution

    def variances(self, totals: Array, groups: Groups, shares: ByRisk) -> ByRisk:
        tables = [piece.squares(self.model, totals[run], groups) for piece, run in self._on_runs(totals)]
        if impossible := len(totals) - sum(table.shape[1] for table in tables):
            tables.append(np.zeros((groups.count, impossible)))
        return np.maximum(np.concatenate(tables, axis=1) * self.model.step**2 - shares**2, 0)
