"""For each kind of question, a law of the total on a grid that is just long enough for it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from enum import Enum, auto
from functools import partial
from typing import TypeVar

import numpy as np
import xarray as xr

from xalloc._base.dask import ByRisk
from xalloc._engine import routes
from xalloc._engine.batch import Arguments, Batch
from xalloc._engine.cumulants import MILDER
from xalloc._engine.graininess import Figure, judge_levels, judge_totals
from xalloc._engine.model import Groups, Model
from xalloc._engine.pieces import Doubt
from xalloc._engine.routes import CENTRED
from xalloc._engine.sums import by_states, summed
from xalloc._engine.total_law import TotalLaw, WindowedLaw
from xalloc._engine.trials import SortedLaw, TrialModel
from xalloc._kernels import Array
from xalloc._kernels.pools.independent import FEW_RISKS

# A grid holds a tail when it leaves out under this part of the tail's probability.
HELD = np.log(1e-15)
# That leaves this much to spare, for a figure that is small beside the grid's end.
SPARE = 1e3
# A tail at least this likely may be found as the mean less the rest, or without a tilt.
LIKELY = 1e-4
# Claims of this many steps make that route worth several tries at the grid.
LONG_CLAIM = 4096
# A window for one total of a tail leaves out this much less, in logs, than one for the whole tail.
SINGLE = -4.0
# A figure that weighs the whole law is judged as the tail means at these levels are.
USUAL_LEVELS = np.array([0.5, 0.9, 0.99])


T = TypeVar("T")


class Route(Enum):
    """The ways to a law for a measure, which are tried in this order until one is sound."""

    BY_STATES = auto()
    PLAIN_WINDOW = auto()
    TILTED_WINDOWS = auto()
    DE_PRIL = auto()
    #: Windows that cost more than De Pril's transform, but less than the exact tree of many risks.
    DEAR_WINDOWS = auto()
    EXACT_SUMS = auto()
    #: The only way for a model of trials, and for no other.
    SORTED_TRIALS = auto()

    @property
    def by_sums(self) -> bool:
        return self in (Route.BY_STATES, Route.DE_PRIL, Route.EXACT_SUMS)


def log_held(model: Model, log_chance: float) -> float:
    """Return the log of the probability that a grid may leave out beside a tail of this one.

    What is left out counts with its size, against a figure that a rare loss makes tiny and
    that is shared among all the risks.
    """
    end = max(model.reach(log_chance + HELD), *(source.points for source in model.sources))
    return (
        log_chance + HELD + np.log(np.clip(SPARE * model.lumped_mean / (max(end, 1) * model.size), 1e-280, 1))
    )


def by_sums(model: Model, route: Route, stop: float, closed: bool, log_held: float = -np.inf) -> TotalLaw:
    """Solve below ``stop``. States may be left out that are together less likely than ``exp(log_held)``."""
    if not route.by_sums:
        raise Doubt
    if route is Route.BY_STATES:
        if not routes.states_are_worth_trying(routes.Work(model, 1), int(stop)):
            raise Doubt
        return TotalLaw.by_sums(
            model, by_states(model, int(stop), log_held - np.log(len(model.sources))), closed
        )
    return TotalLaw.by_sums(model, summed(model, int(stop), route is Route.DE_PRIL), closed)


def by_windows(
    model: Model, route: Route, log_chance: float, anchors: Sequence[float], stop: float, finer: float = 0.0
) -> TotalLaw:
    """Solve without a tilt, or with one for each of some totals, unless sums below ``stop`` cost less."""
    stop = int(min(stop, 2.0**50))
    plain, dear = route is Route.PLAIN_WINDOW, route is Route.DEAR_WINDOWS
    work = routes.Work(model, 1, by_tree=dear)
    if dear and not any(source.risks >= FEW_RISKS for source in model.sources):
        raise Doubt
    if (plain and log_chance < np.log(LIKELY)) or not routes.worth_trying(work, stop):
        raise Doubt
    # Where the plain window has been tried, a mild tilt would be no better.
    milder = CENTRED if log_chance >= np.log(LIKELY) else MILDER
    tilts = [0.0] if plain else sorted({model.cumulants.tilt(total, milder=milder) for total in anchors})
    if route is Route.TILTED_WINDOWS and tilts == [0.0] and milder == CENTRED:
        raise Doubt
    left_out = log_held(model, max(log_chance, np.log(LIKELY))) + finer
    return WindowedLaw(model, routes.windows(work, tilts, left_out, stop))


def closed_law(
    model: Model, route: Route, log_chance: float, anchors: Sequence[float] = (), least: float = 0
) -> TotalLaw:
    """Solve on a grid that holds a tail of the given probability."""
    if isinstance(model, TrialModel):
        return model.law
    judge_levels(model, Figure.TAIL_MEAN, USUAL_LEVELS)
    held = log_held(model, log_chance)
    stop = max(model.reach(held), int(min(least, model.largest))) + 1
    return (
        by_sums(model, route, stop, True, held)
        if route.by_sums
        else by_windows(model, route, log_chance, anchors, stop)
    )


def _heavy(model: Model) -> bool:
    """Say whether claims or counts can be so large that a grid which holds the tail would be costly."""
    long = any(s.rates is not None and len(s.rates) > LONG_CLAIM for s in model.sources)
    return (
        model.cut.plain_edge < np.inf
        or long
        or (not model.factors and model.reach(HELD) > 4 * LONG_CLAIM + 10 * model.reach(-0.01))
        or model.reach(-0.01) >= 2**60
    )


def law_above(model: Model, route: Route, thresholds: Array, complement: bool = False) -> TotalLaw:
    """Solve on a grid that holds the tail above each threshold that can be exceeded."""
    if isinstance(model, TrialModel):
        return SortedLaw(model, thresholds.min())
    judge_totals(model, Figure.QUANTILE, thresholds)
    # A grid that stops short of the law's end cannot show that nothing lies above the largest total.
    complement = complement and bool(np.all(thresholds < model.largest))
    thresholds = np.floor(thresholds[thresholds < model.largest].clip(0))
    threshold = float(thresholds.max(initial=0))
    if model.largest == 0:
        return by_sums(model, route, 1, True)
    guess = model.log_bound(threshold + 1) - 7
    short = complement and threshold < model.edge and guess > np.log(LIKELY) - 7 and _heavy(model)
    short = short and model.reach(guess + HELD) > 2 * threshold
    if not route.by_sums:
        anchors = np.maximum(thresholds, model.lumped_mean).tolist() or [model.lumped_mean]
        return by_windows(
            model, route, guess + 4, anchors, threshold + 1 if short else model.reach(guess + HELD)
        )
    if short and (law := by_sums(model, route, threshold + 1, False)).exceeds(threshold) >= LIKELY:
        return law
    while True:
        law = closed_law(model, route, guess, least=threshold + 1)
        found = float(law.chance(law.between(threshold)).log()[0])
        if found >= guess or law.stop > model.largest:
            return law
        guess = found - 1 if found > -np.inf else 2 * guess


def law_at_levels(model: Model, route: Route, levels: Array, single_totals: bool = False) -> TotalLaw:
    """Solve far enough for some levels; by sums, a heavy tail needs no grid past the highest quantile."""
    if isinstance(model, TrialModel):
        return model.law_of_tail(1 - levels.min())
    judge_levels(model, Figure.QUANTILE if single_totals else Figure.TAIL_MEAN, levels)
    tail = 1 - levels[levels < 1].max(initial=0)
    least = (
        model.largest
        if levels.max() == 1 and model.largest < np.inf and not (model.cut or model.count_cut)
        else 0
    )
    stop = min(2 * model.reach(-0.01) + 16 if model.reach(-0.01) < 2**60 else 256, max(model.edge, 1))
    short = tail >= LIKELY and _heavy(model) and not least
    if not route.by_sums:
        if least:
            raise Doubt
        anchors: list[float] = [model.reach(np.log1p(-level) - 1e-9) for level in levels[levels < 1]] or [
            model.lumped_mean
        ]
        return by_windows(
            model,
            route,
            np.log(tail),
            anchors,
            model.reach(np.log(tail) + (0 if short else HELD)),
            SINGLE * single_totals,
        )
    while short and 2 * stop < model.reach(np.log(tail) + HELD):
        law = by_sums(model, route, stop, False)
        if law.quantile(1 - tail) < min(stop, model.edge):
            return law
        stop = min(2 * stop, model.edge) if stop < model.edge else np.inf
    return closed_law(model, route, np.log(tail), least=least)


def extrapolated(law: TotalLaw, chance: float) -> float:
    """Guess the total exceeded with some chance, from a power law through the grid's end."""
    edge = int(min(law.model.edge, law.stop))
    half, end = law.exceeds(edge // 2), law.exceeds(edge - 1)
    if not 0 < end < half < 0.5:
        return 2.0 * edge
    return float(edge * np.exp(min(max(np.log(end / chance), 0) / np.log2(half / end), 600)))


#: Takes a model, a route, the groups and a row of values for each argument; raises ``Doubt`` to pass.
Measure = Callable[..., ByRisk]


def by_first_sound_route(work: Callable[..., T], groups: Groups, model: Model, *values: Array) -> T:
    if isinstance(model, TrialModel):
        return work(model, Route.SORTED_TRIALS, groups, *values)
    first = [Route.BY_STATES] if model.factors else []
    for route in (*first, Route.PLAIN_WINDOW, Route.TILTED_WINDOWS, Route.DE_PRIL, Route.DEAR_WINDOWS):
        with suppress(Doubt):
            return work(model, route, groups, *values)
    return work(model, Route.EXACT_SUMS, groups, *values)


def measure(
    batch: Batch, arguments: Arguments, work: Measure, name: str, long_name: str, rows: int = 1
) -> xr.DataArray:
    found = batch.each(arguments, partial(by_first_sound_route, work, batch.groups))
    settings = {str(n): v.values for n, v in arguments.coords.items() if v.ndim <= 1 and v.dtype.kind == "f"}
    return batch.wrap(found, arguments.sizes, arguments.coords, name, long_name, rows=rows, **settings)
