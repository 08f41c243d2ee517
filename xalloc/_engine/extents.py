"""For each need, how long a grid must be, and where on it the digits are wanted.

Lengths come from Chernoff's bound. As that may be loose, a solver that starts from 0 searches: it
tries a short grid, reads the tail's true probability from it, and lengthens it if need be.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from xalloc._engine.lattice_distribution import LatticeDistribution
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.needs import Levels, Need, Prices, Thresholds, WholeDistribution
from xalloc._engine.pricing.distortion_base import LEAST
from xalloc._engine.pricing.quotes import PlacedQuote, unseen_in_mean
from xalloc._kernels import Array
from xalloc._kernels.tolerances import LOG_TAIL_LEFT_OUT, TAIL_MARGIN

# A tail at least this likely may be found as the mean less the rest, or without a tilt.
LIKELY = 1e-4
# Claims of this many steps make that worth several tries at the grid.
LONG_CLAIM = 4096
# A window for one total of a tail leaves out this much less, in logs, than one for the whole tail.
SINGLE = -4.0

# In logs, between the tails on which the windows of a distorted distribution are centred.
LOG_BETWEEN_WINDOWS = 12.0

# In logs, how much less likely than Chernoff's bound a tail is first taken to be, from 0 and in a window.
LOOSE, LOOSE_WINDOW = 7.0, 3.0


class Below(Protocol):
    def __call__(self, stop: float, closed: bool, log_left_out: float = ...) -> LatticeDistribution:
        """Solve below ``stop``. Outcomes may be left out that are together as unlikely as is given."""


@dataclass(frozen=True)
class Extent:
    """A grid from 0 will be about ``stop`` long, and ``search`` finds it.

    FFT windows are centred on the ``anchors``, if there are any. They hold a tail of the probability
    ``exp(log_tail)``, and leave out ``exp(finer)`` times less than is usual.
    """

    stop: float
    search: Callable[[LatticeModel, Below], LatticeDistribution]
    log_tail: float
    anchors: Sequence[float]
    finer: float = 0.0


def log_held(model: LatticeModel, log_probability: float) -> float:
    """Return the log of the probability that a grid may leave out beside a tail of this one.

    What is left out counts with its size, against a figure that a rare loss makes tiny and
    that is shared among all the risks.
    """
    end = max(model.reach(log_probability + LOG_TAIL_LEFT_OUT), *(source.points for source in model.sources))
    return (
        log_probability
        + LOG_TAIL_LEFT_OUT
        + model.slack
        + np.log(np.clip(TAIL_MARGIN * model.censored_mean / (max(end, 1) * model.size), 1e-280, 1))
    )


def _heavy(model: LatticeModel) -> bool:
    """Say whether claims or counts can be so large that a grid which holds the tail would be costly."""
    long = any(s.rates is not None and len(s.rates) > LONG_CLAIM for s in model.sources)
    return (
        model.truncation.plain_truncation_point < np.inf
        or long
        or (not model.factors and model.reach(LOG_TAIL_LEFT_OUT) > 4 * LONG_CLAIM + 10 * model.reach(-0.01))
        or model.reach(-0.01) >= 2**60
    )


def _skips_states(model: LatticeModel, need: Need) -> bool:
    """Say whether rough probabilities will do, for which a factor's states past the grid need no solving."""
    return bool(model.factors and model.slack and not need.order)


def _closed_stop(model: LatticeModel, log_tail: float, least: float) -> int:
    return max(model.reach(log_held(model, log_tail)), int(min(least, model.largest))) + 1


def _closed(log_tail: float, least: float, model: LatticeModel, below: Below) -> LatticeDistribution:
    """Solve on a grid that reaches the total ``least``, and holds a tail of the given probability."""
    return below(_closed_stop(model, log_tail, least), True, log_held(model, log_tail))


def _holding(model: LatticeModel, log_tail: float, anchors: Sequence[float], least: float = 0) -> Extent:
    return Extent(_closed_stop(model, log_tail, least), partial(_closed, log_tail, least), log_tail, anchors)


def _holding_all(model: LatticeModel, log_tail: float, totals: Sequence[float] = ()) -> Extent:
    """Hold every tail down to one probability, and those above some totals."""
    anchors = [
        model.reach(log)
        for log in np.arange(-LOG_BETWEEN_WINDOWS, log_tail - LOG_BETWEEN_WINDOWS / 2, -LOG_BETWEEN_WINDOWS)
    ]
    return _holding(model, log_tail, [model.censored_mean, *anchors, *totals], max([-1.0, *totals]) + 1)


def _for_levels(model: LatticeModel, need: Levels) -> Extent:
    """A heavy tail needs no grid past the highest quantile, as its mean is the whole less the rest."""
    levels = need.levels[need.levels < 1]
    tail = 1 - levels.max(initial=0)
    to_the_end = (
        need.levels.max() == 1 and model.largest < np.inf and not (model.truncation or model.count_truncation)
    )
    least = model.largest if to_the_end else 0
    by_states = _skips_states(model, need)
    short, end = (
        tail >= LIKELY and (_heavy(model) or by_states) and not least,
        max(model.truncation.plain_truncation_point, 1),
    )

    def search(model: LatticeModel, below: Below) -> LatticeDistribution:
        stop = min(2 * model.reach(-0.01) + 16 if model.reach(-0.01) < 2**60 else 256, end)
        stop = min(model.reach(np.log(tail)) + 2, end) if by_states and short else stop
        while short and 2 * stop < model.reach(np.log(tail) + LOG_TAIL_LEFT_OUT):
            if (distribution := below(stop, False)).quantile(1 - tail) < stop:
                return distribution
            stop = min(2 * stop, end) if stop < end else 2 * stop
        return _closed(np.log(tail), least, model, below)

    anchors: list[float] = [model.reach(np.log1p(-level) - 1e-9) for level in levels] or [model.censored_mean]
    stop = max(model.reach(np.log(tail) + (0 if short else LOG_TAIL_LEFT_OUT)), least)
    return Extent(stop, search, np.log(tail), [] if least else anchors, SINGLE * need.exact)


def _for_tails(
    model: LatticeModel, thresholds: Array, constant: bool = False, by_states: bool = False
) -> Extent:
    """Hold the tail above each threshold that can be exceeded."""
    if model.largest == 0:
        return Extent(1, lambda _, below: below(1, True), 0.0, [])
    # A grid that stops short of the distribution's end cannot show that nothing lies above the largest total.
    constant = constant and bool(np.all(thresholds < model.largest))
    thresholds = np.floor(thresholds[thresholds < model.largest].clip(0))
    highest = float(thresholds.max(initial=0))
    first_guess = model.log_bound(highest + 1) - LOOSE
    short = constant and first_guess > np.log(LIKELY) - LOOSE and (_heavy(model) or by_states)
    short = short and model.reach(first_guess + LOG_TAIL_LEFT_OUT) > 2 * highest

    def search(model: LatticeModel, below: Below) -> LatticeDistribution:
        if short and (distribution := below(highest + 1, False)).exceeds(highest) >= LIKELY:
            return distribution
        guess = first_guess
        while True:
            distribution = _closed(guess, highest + 1, model, below)
            found = float(distribution.mean_of(distribution.between(highest)).log()[0])
            if found >= guess or distribution.stop > model.largest:
                return distribution
            guess = found - 1 if found > -np.inf else 2 * guess

    anchors = np.maximum(thresholds, model.censored_mean).tolist() or [model.censored_mean]
    stop = highest + 1 if short else model.reach(first_guess + LOG_TAIL_LEFT_OUT)
    return Extent(stop, search, first_guess + LOOSE - LOOSE_WINDOW, anchors)


def _for_bands(model: LatticeModel, lower: Array, upper: Array) -> Extent:
    top, end = np.floor(upper[upper < np.inf].max(initial=0)), min(model.largest, 2.0**60)
    deepest = np.clip(lower.max(), 0, end)

    def search(model: LatticeModel, below: Below) -> LatticeDistribution:
        if upper.max() == np.inf or top > model.reach(
            log_held(model, model.log_bound(deepest) + LOG_TAIL_LEFT_OUT)
        ):
            return _for_tails(model, lower).search(model, below)
        return below(min(top, model.largest) + 1, True)

    anchors = np.minimum(np.maximum(lower, model.censored_mean), upper).clip(0, end).tolist()
    return replace(_holding(model, model.log_bound(deepest + 1) - LOOSE_WINDOW, anchors), search=search)


def _for_whole(model: LatticeModel, need: WholeDistribution) -> Extent:
    # Weight on the largest loss gives infinity if there is no largest, and needs no grid.
    seen = [g for g in need.distortions if not (g.mass and model.largest == np.inf)]
    if not seen:
        return _holding(model, np.log(need.rarest), [model.censored_mean])
    return _holding_all(
        model, np.log(max(min(unseen_in_mean(model, g) for g in seen), LEAST)) - LOG_TAIL_LEFT_OUT
    )


def _for_prices(model: LatticeModel, need: Prices) -> Extent:
    """Hold the tail above each quote's assets."""
    quotes = [PlacedQuote.of(model, quote) for quote in need.quotes]
    tops = [max(min(np.floor(quote.used), model.largest - 1), 0) for quote in quotes]
    floor, bound = np.log(LEAST), model.log_bound(max(tops) + 1)
    anchors = [max(top, model.censored_mean) for top in tops]

    def holding(model: LatticeModel, guess: float) -> Extent:
        return _holding_all(model, min(quote.log_depth(guess) for quote in quotes), anchors)

    def search(model: LatticeModel, below: Below) -> LatticeDistribution:
        guess = max(bound - LOOSE, floor)
        while True:
            distribution = holding(model, guess).search(model, below)
            if (
                distribution.stop > model.largest
                or guess <= floor
                or (found := distribution.exceeds(max(tops))) >= np.exp(guess)
            ):
                return distribution
            guess = max(np.log(found) - 1 if found else 2 * guess, floor)

    return replace(holding(model, max(bound - LOOSE_WINDOW, floor)), search=search)


def _extent(model: LatticeModel, need: Need) -> Extent:
    match need:
        case Levels():
            return _for_levels(model, need)
        case Thresholds(lower, None):
            return _for_tails(model, lower, need.constant, _skips_states(model, need))
        case Thresholds(lower, np.ndarray() as upper):
            return _for_bands(model, lower, upper)
        case WholeDistribution():
            return _for_whole(model, need)
        case Prices():
            return _for_prices(model, need)
    raise TypeError(f"No grid is known for {need!r}.")


def extent(model: LatticeModel, need: Need) -> Extent:
    """Size the grid for a need other than `Totals`, once for all the solvers."""
    if model.memo.get("extent", (None,))[0] is not need:
        model.memo["extent"] = need, _extent(model, need)
    return model.memo["extent"][1]
