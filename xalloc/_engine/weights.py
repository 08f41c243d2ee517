"""``E[X_i w(S)]`` for a bank of weights, on a grid just long enough for them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from xalloc._base.errors import warn
from xalloc._engine.batch import Arguments, Batch
from xalloc._engine.model import TRUSTED, Groups, Model, Solution, short_grid
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.series import Series
from xalloc._kernels.laws.curves import times
from xalloc._kernels.pools.share_table import Columns

# A grid holds a tail when it leaves out under this part of the tail's probability.
HELD = np.log(1e-15)
# A tail at least this likely may be found as the mean less the rest, which keeps 9 digits.
LIKELY = 1e-4
# Claims of this many steps make that route worth several tries at the grid.
LONG_CLAIM = 4096
# A running sum that misses a level by this much, relatively, has reached it.
REACHED = 1e-12
# The accuracy promised for measures of a computed pmf.
COMPUTED = 1e-7
# What is unknown about losses beyond a severity's grid may move a figure by this much.
UNKNOWN = 1e-6


class _Doubt(Exception):
    """Transforms are not accurate enough for these weights."""


@dataclass(frozen=True)
class Weight:
    """``w`` on the totals of a grid, and its value on losses beyond a severity's grid."""

    values: Series
    far: float = 0.0


@dataclass
class Law:
    """The law of the total on a grid; ``closed`` if what lies beyond it is negligible."""

    solution: Solution
    closed: bool

    @cached_property
    def k(self) -> Array:
        return np.arange(self.solution.stop)

    @cached_property
    def pmf(self) -> Array:
        return self.solution.law.values()

    @cached_property
    def above(self) -> Array:
        """``P(S > k)``, from whichever end keeps its digits."""
        below = np.cumsum(self.pmf)
        tail = np.append(np.cumsum(self.pmf[:0:-1])[::-1], 0)
        return np.where((below < 0.5) | (not self.closed), np.maximum(1 - below, 0), tail)

    def chance(self, weight: Series) -> Series:
        return (self.solution.law * weight).sum()

    def given_above(self, threshold: float) -> Weight | None:
        """Return the weight that conditions on ``S > threshold``, if that can happen."""
        inside = Series.of(self.k > threshold)
        chance = (
            self.chance(inside)
            if self.closed
            else Series.of(self.above[int(threshold)] if threshold >= 0 else 1)
        )
        return (
            Weight(inside * chance.reciprocal(), chance.reciprocal().values()[0])
            if chance.mantissa[0]
            else None
        )

    def quantile(self, level: float) -> int:
        if level == 1:
            return int(self.solution.model.largest)
        if level < 0.5:
            reached = (np.cumsum(self.pmf) >= level * (1 - REACHED)) & (self.solution.law.mantissa > 0)
        else:
            # The level itself is rounded to 1e-16, which is not small beside every 1 - level.
            reached = self.above <= (1 - level) * (1 + REACHED) + np.finfo(float).eps / 4
        return int(reached.argmax()) if reached.any() else self.solution.stop

    def expect(self, weights: Sequence[Weight | None], groups: Groups, judged: bool = False) -> Any:
        """Return ``E[X w(S)]`` in amounts, a column for each weight and NaN for None.

        ``judged`` says that the caller has weighed a computed pmf's error itself.
        """
        solution, model = self.solution, self.solution.model
        last, requests = solution.stop - 1, []
        factor, far, rough = np.zeros(len(weights)), np.zeros(len(weights)), []
        for n, weight in enumerate(weights):
            if weight is None:
                factor[n] = np.nan
                rough += [0.0] if model.error else []
                continue
            values, far[n] = weight.values, weight.far
            if complement := not self.closed and weight.far > 0:
                values = Series.of(np.maximum(weight.far - values.values(), 0))
            chance = self.chance(values)
            size = Series.of(weight.far) + chance * -1.0 if complement else chance
            if (solution.doubt * values).sum().log()[0] > size.log()[0] + np.log(
                TRUSTED * (50 if complement else 1)
            ):
                raise _Doubt
            if (
                model.error
                and not judged
                and model.error * max(weight.values.values().max(), weight.far) > COMPUTED * size.values()[0]
            ):
                rough.append(size.values()[0] / max(weight.values.values().max(), weight.far))
                factor[n] = np.nan
            elif chance.mantissa[0]:
                factor[n] = chance.values()[0] * (-1 if complement else 1)
                columns = Columns(np.array([last]), chance.reciprocal(), np.zeros(1))
                requests.append(solution.request(columns, slice(n, n + 1), values[::-1].clip(0, last + 1)))
        if rough:
            warn(
                f"{len(rough)} figures rest on totals with probability {min(rough):.3g}, "
                "too little for the round-off "
                "or the grid of this computed pmf, so they are NaN. "
                "Use a lower level, or ask the pool itself."
            )
        out = model.allocate(requests, groups, len(weights)) * (factor * model.step)
        if far.any() and (not self.closed or model.edge < np.inf):
            rest = model.means(groups, "excess" if self.closed else "true")
            out = out + times(rest, far * model.step)
            if not model.chunks.lazy and np.isnan(rest).any():
                warn(
                    "The mean beyond this pmf's grid is not known, so these figures are NaN. "
                    "Use a larger size."
                )
        return out


def closed_law(model: Model, fast: bool, log_chance: float, least: float = 0) -> Law:
    """Solve on a grid that holds a tail of the given probability."""
    stop = max(model.reach(log_chance + HELD), int(min(least, model.largest))) + 1
    return Law(model.solve(stop, fast), True)


def _heavy(model: Model) -> bool:
    """Say whether claims or counts can be so large that a grid which holds the tail would be costly."""
    long = any(s.rates is not None and len(s.rates) > LONG_CLAIM for s in model.sources)
    return (
        model.edge < np.inf
        or long
        or model.reach(HELD) > 4 * LONG_CLAIM + 10 * model.reach(-0.01)
        or model.reach(-0.01) >= 2**60
    )


def law_above(model: Model, fast: bool, threshold: float, complement: bool = False) -> Law:
    """Solve on a grid that holds the tail above a threshold."""
    threshold = np.floor(max(threshold, 0))
    model.require_known(threshold, f"The threshold {threshold * model.step:,.12g}")
    if threshold >= model.largest:
        return Law(model.solve(int(model.largest) + 1, fast), True)
    guess = model.log_bound(threshold + 1) - 7
    if (
        complement
        and _heavy(model)
        and guess > np.log(LIKELY) - 7
        and model.reach(guess + HELD) > 2 * threshold
    ):
        law = Law(model.solve(int(threshold) + 1, fast), False)
        if law.above[int(threshold)] >= LIKELY:
            return law
    while True:
        law = closed_law(model, fast, guess, threshold + 1)
        found = float(law.chance(Series.of(law.k > threshold)).log()[0])
        if found >= guess or law.solution.stop > model.largest:
            return law
        guess = found - 1 if found > -np.inf else 2 * guess


def quantiles(model: Model, fast: bool, levels: Array) -> tuple[Law, list[int]]:
    """Solve far enough for some levels; a heavy tail needs no grid past the highest quantile."""
    tail = 1 - levels[levels < 1].max(initial=0)
    least = model.largest if levels.max() == 1 and model.largest < np.inf and model.edge == np.inf else 0
    stop = min(2 * model.reach(-0.01) + 16 if model.reach(-0.01) < 2**60 else 256, model.edge)
    law = None
    while (
        law is None
        and tail >= LIKELY
        and _heavy(model)
        and not least
        and 2 * stop < model.reach(np.log(tail) + HELD)
    ):
        law = Law(model.solve(int(stop), fast), False)
        if law.quantile(1 - tail) >= stop:
            law, stop = None, min(2 * stop, model.edge) if stop < model.edge else np.inf
    law = law or closed_law(model, fast, np.log(tail), least)
    found = [law.quantile(level) if level < 1 or least else -1 for level in levels]
    if max(found) >= model.edge:
        needed = max(max(found), extrapolated(law, tail))
        raise short_grid(model, 1.5 * needed, f"The level {levels.max():.15g}", "about")
    return law, found


def extrapolated(law: Law, chance: float) -> float:
    """Guess the total exceeded with some chance, from a power law through the grid's end."""
    edge = int(min(law.solution.model.edge, law.solution.stop))
    half, end = law.above[edge // 2], law.above[edge - 1]
    if not 0 < end < half < 0.5:
        return 2.0 * edge
    return float(edge * np.exp(min(max(np.log(end / chance), 0) / np.log2(half / end), 600)))


def deepest(model: Model, thresholds: Array) -> float:
    """Return the highest threshold that can be exceeded; one beyond a grid's edge is unknown."""
    return float(thresholds[(thresholds < model.largest) | (model.edge < np.inf)].max(initial=-1))


def _with_fallback(work: Callable[..., Any], groups: Groups, model: Model, *values: Array) -> Any:
    try:
        return work(model, True, groups, *values)
    except _Doubt:
        return work(model, False, groups, *values)


def measure(
    batch: Batch,
    arguments: Arguments,
    work: Callable[..., Any],
    name: str,
    long_name: str,
    rows: int = 1,
) -> xr.DataArray:
    found = batch.each(arguments, partial(_with_fallback, work, batch.groups))
    settings = {str(n): v.values for n, v in arguments.coords.items() if v.ndim <= 1 and v.dtype.kind == "f"}
    return batch.wrap(found, arguments.sizes, arguments.coords, name, long_name, rows=rows, **settings)
