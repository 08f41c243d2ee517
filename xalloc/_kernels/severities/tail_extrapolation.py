"""Survival functions that stay right where the given ones turn to round-off or NaN.

A tail that fails is rebuilt from the density or, where there is none, extrapolated.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xalloc._kernels import Array
from xalloc._kernels.severities.adaptive_panels import Function, Intervals, at, gauss, refine
from xalloc._kernels.severities.survival_integrals import FAR, NUDGE, TINY, Distributions
from xalloc._kernels.tolerances import EPSILON

# Down to here even 1 - cdf keeps twelve digits, and from here the density takes over.
BODY = 1e-4
# Down to here it keeps five, and from here an extrapolation takes over.
LAST_READ = 1e-11
# No round-off of 1 is as small as this.
UNDER_ROUND_OFF = 1e-25
# The density's integral must match the survival function to this, or it is not the whole distribution's.
MATCH = 1e-9
# The two rules agree to this on a density, which far out has only about thirteen digits.
DENSITY_AGREES = 1e-11
# A density whose power drifts less than this as the amount doubles is a power law; or nearly one.
STEADY, NEARLY_STEADY = 1e-12, 0.01
# A bounded distribution is read up to this part of its end, where the amounts themselves lose digits.
NEAR_END = 1 - 1e-6
# A survival function that falls by less than this part of itself, over a long stretch, is level.
LEVEL = 1e-3
# What a distribution's own code may raise at amounts far beyond any that it was written for.
OUT_OF_RANGE = (ArithmeticError, ValueError)

_EIGHTHS = np.arange(1, 8)[:, None] / 8


def with_extrapolated_tail(
    distribution: Distributions, pdf: Function | None, wanted: Array, only_pdf: bool = False
) -> Distributions:
    """Give the ``wanted`` distributions survival functions that are accurate down to underflow."""
    if only_pdf and pdf is not None and (whole := _from_density_alone(distribution, pdf)) is not None:
        return whole
    # With no formula for the tail, a discrete distribution sums its terms and a density is integrated.
    # Neither is accurate far out.
    failing = wanted if distribution.discrete or only_pdf else wanted & ~_holds_to_underflow(distribution)
    if failing.any() and not (distribution.discrete or only_pdf):
        failing = failing & ~_ends_in_a_peak(distribution, failing)
    out = replace(distribution, sf=_cleaned(distribution), noise=EPSILON * failing)
    if failing.any() and pdf is not None:
        start = _crossings(distribution, failing, np.array([[BODY]]), 7)[0][0]
        start = np.where(failing & (start < FAR), start, np.nan)
        density = _Density.of(pdf, start, start * 2.0**-12, distribution.high)
        matches = np.abs(density.total - distribution.sf(np.nan_to_num(start)[None])[0]) <= MATCH
        matches &= np.isfinite(start)
        out = replace(out, sf=_spliced(out.sf, np.where(matches, start, np.inf), density.sf))
        failing = failing & ~matches
    return _extrapolated(distribution, out, failing) if failing.any() else out


def _holds_to_underflow(distribution: Distributions) -> Array:
    """Tell which survival functions fall to underflow, or to their end, without breaking down."""
    distributions = np.arange(len(distribution.high))
    low, high = (
        np.full(len(distributions), np.log(1e-30)),
        np.log(np.minimum(distribution.high * NEAR_END, FAR)),
    )
    try:
        last = distribution.sf(np.exp(high)[None])[0]
        holds = (last > 0) & ((last < UNDER_ROUND_OFF) | (distribution.high < FAR))
        for _ in range(8):
            if holds.all():
                break
            logs = np.vstack([low, low + (high - low) * _EIGHTHS, high])
            values = distribution.sf(np.exp(logs[1:-1]))
            holds |= ((values > 0) & (values <= TINY)).any(axis=0)
            above = np.cumprod(values > TINY, axis=0).sum(axis=0)
            low, high = logs[above, distributions], logs[above + 1, distributions]
    except OUT_OF_RANGE:
        return np.zeros(len(distributions), bool)
    return holds


def _ends_in_a_peak(distribution: Distributions, wanted: Array) -> Array:
    """Tell which survival functions stay level, clear of round-off, and then drop to 0.

    That is no failure but a remote and narrow peak, which an integral of the density would step over.
    """
    try:
        (last,), (after,) = _crossings(distribution, wanted, np.array([[TINY]]), 4)
        ended = wanted & (after < FAR)
        early, late, end = distribution.sf(np.where(ended, [0.5 * last, 0.7 * last, after], 0.0))
    except OUT_OF_RANGE:
        return np.zeros(len(wanted), bool)
    # One minus a probability moves in whole units of round-off; other formulas may stick near one unit.
    units = late * (2 / EPSILON)
    clear = (late > MATCH) | ((units % 1 > 0) & ((units < 0.01) | (units > 100)))
    return ended & clear & (late > 0) & (end == 0) & (np.abs(early - late) < LEVEL * late)


def _cleaned(distribution: Distributions) -> Function:
    """Read NaN as 0 where it comes after underflow."""
    ends: list[Array] = []

    def sf(x: Array) -> Array:
        values = distribution.sf(x)
        if values.min(initial=0) >= 0:
            return values
        if not ends:
            (before,), (after,) = _crossings(distribution, ~np.isnan(distribution.low), np.array([[TINY]]), 8)
            ends.append(np.where(distribution.sf(before[None])[0] < UNDER_ROUND_OFF, after, np.inf))
        return np.where(np.isnan(values) & (x >= ends[0]), 0.0, np.maximum(values, 0))

    return sf


def _crossings(distribution: Distributions, wanted: Array, levels: Array, rounds: int) -> tuple[Array, Array]:
    """Bracket the amounts at which the tails first stop being over each level; at FAR if they never do.

    The search goes outward and stops early, as a failing function may do anything further on.
    """
    shape, origin = (len(levels), len(wanted)), np.where(distribution.low > 0, distribution.low, 0.0)
    low, high = np.broadcast_to(origin, shape), np.where(wanted, FAR, origin) + np.zeros(shape)
    for powers in np.arange(-60, 332, 2.0).reshape(-1, 4):
        if (high < FAR).all():
            break
        x = np.where((high < FAR).all(axis=0), origin, origin + 2 ** powers[:, None])
        for amounts, values in zip(x, distribution.sf(x), strict=True):
            open_, over = high == FAR, values > levels
            low, high = np.where(open_ & over, amounts, low), np.where(open_ & ~over, amounts, high)
    never = high == FAR
    low, high = np.where(never, origin, low), np.where(never, origin, high)
    for _ in range(rounds):
        x = np.concatenate([low[None], low + (high - low) * _EIGHTHS[..., None], high[None]])
        values = distribution.sf(x[1:-1].reshape(-1, shape[1])).reshape(-1, *shape)
        over = np.cumprod(values > levels, axis=0).sum(axis=0, keepdims=True)
        low, high = np.take_along_axis(x, over, 0)[0], np.take_along_axis(x, over + 1, 0)[0]
    return np.where(never, FAR, low), np.where(never, FAR, high)


def _spliced(body: Function, start: Array, tail: Function) -> Function:
    """Use ``tail`` beyond each distribution's ``start``, and read neither function where it is not needed."""

    def sf(x: Array) -> Array:
        beyond = x > start
        out, some, all_ = np.zeros(beyond.shape), beyond.any(axis=1), beyond.all(axis=1)
        if not all_.all():
            out[~all_] = body(np.minimum(x[~all_], start))
        if some.any():
            out[some] = np.where(beyond[some], tail(np.where(beyond[some], x[some], np.inf)), out[some])
        return out

    return sf


@dataclass(frozen=True)
class _Density:
    """Densities' integrals over panels on which they are smooth, and as a power beyond ``end``."""

    pdf: Function
    panels: Intervals
    #: The distribution and the start of each panel as one complex number, which sorts by both.
    keys: Array
    before: Array
    after: Array
    total: Array
    end: Array
    rest: Array
    index: Array

    @classmethod
    def of(cls, given: Function, start: Array, width: Array, high: Array) -> _Density:
        """Integrate from each ``start`` that is not NaN, over panels that double from ``width``."""

        def pdf(x: Array) -> Array:
            values = given(x)
            return np.where((values > 0) & (values < np.inf), values, 0.0)

        edges, end, rest, index = _integration_range(pdf, start, width, high)
        distributions, first = len(start), Intervals.between(np.minimum(edges, end))
        pieces = refine(
            lambda distribution, x: at(pdf, distributions, distribution, x)[None],
            first,
            DENSITY_AGREES,
            slack=TINY * DENSITY_AGREES,
            noise=TINY * DENSITY_AGREES * 1e-8,
            local=True,
        )
        found = [np.vstack([*panels, values]) for _, panels, values in pieces]
        # A first, empty panel for each distribution catches the amounts before its start.
        table = np.hstack(
            [
                np.vstack(
                    [np.arange(distributions), np.full((2, distributions), -1.0), np.zeros(distributions)]
                ),
                *found,
            ]
        )
        distribution, left, right, masses = table[:, np.lexsort(table[1::-1])]
        distribution = distribution.astype(int)
        parts = np.split(masses, np.cumsum(np.bincount(distribution))[:-1])
        before = np.concatenate([np.cumsum(np.r_[0, part[:-1]]) for part in parts])
        after = (
            np.concatenate([np.cumsum(np.r_[0, part[:0:-1]])[::-1] for part in parts]) + rest[distribution]
        )
        total = np.bincount(distribution, masses) + rest
        return cls(
            pdf,
            Intervals(distribution, left, right),
            distribution + 1j * left,
            before,
            after,
            total,
            end,
            rest,
            index,
        )

    def _within(self, x: Array, upward: bool) -> Array:
        """Return the integral above, or below, amounts up to each distribution's end."""
        x = np.fmax(np.minimum(x, self.end), -1.0)
        panel = np.searchsorted(self.keys, np.arange(len(self.end)) + 1j * x, "right") - 1
        x = np.minimum(x, self.panels.stop[panel])
        width = (self.panels.stop if upward else self.panels.start)[panel] - x
        out, rows = (self.after if upward else self.before)[panel], (width != 0).any(axis=1)
        if rows.any():
            x, width = x[rows], width[rows]
            heights = sum(weight * self.pdf(x + width * node) for node, weight in zip(*gauss(8), strict=True))
            out[rows] += heights * np.abs(width)
        return out

    def sf(self, x: Array) -> Array:
        return np.where(x >= self.end, self.rest * (x / self.end) ** -self.index, self._within(x, True))

    def cdf(self, x: Array) -> Array:
        return self._within(x, False) + np.where(
            x > self.end, self.rest - self.sf(np.maximum(x, self.end)), 0
        )


def _integration_range(
    pdf: Function, start: Array, width: Array, high: Array
) -> tuple[Array, Array, Array, Array]:
    """Return edges that double, how far to integrate, the mass beyond that and the power of its tail."""
    distributions = np.arange(len(start))
    count = int(np.log2(FAR / np.fmin.reduce(width, initial=1.0))) // 16 * 16 + 16
    edges = np.minimum(start + width * (2.0 ** np.arange(count)[:, None] - 1), np.minimum(high, FAR))
    edges, heights = np.nan_to_num(edges, nan=1.0), np.zeros(edges.shape)
    for first in range(0, count, 16):
        try:
            heights[first : first + 16] = pdf(edges[first : first + 16])
        except OUT_OF_RANGE:
            break
        if (heights.any(axis=0) & ~heights[first : first + 16].any(axis=0) | np.isnan(start)).all():
            break
    good = (heights > TINY) & (edges < np.minimum(high, FAR))
    last = np.maximum(count - 1 - good[::-1].argmax(axis=0), 2) * good.any(axis=0)
    powers = np.log(heights[:-1] / heights[1:]) / np.log(edges[1:] / edges[:-1]) - 1
    index = powers[last - 1, distributions]
    # A formula may overflow long before a power tail is spent, so that tail is carried on.
    power = (np.abs(index - powers[last - 2, distributions]) < NEARLY_STEADY * index) & (high >= FAR)
    drifts = ~(np.abs(powers - index) < STEADY * index) & (np.arange(count - 1)[:, None] < last)
    settled = np.minimum(count - 1 - drifts[::-1].argmax(axis=0), last - 1)
    chord = np.log(heights[settled, distributions] / heights[last, distributions]) / np.log(
        edges[last, distributions] / edges[settled, distributions]
    )
    index, row = np.where(power, chord - 1, 1.0), np.where(power, settled, np.minimum(last + 2, count - 1))
    end = edges[row, distributions]
    return edges, end, np.where(power, heights[row, distributions] * end / index, 0.0), index


def _from_density_alone(distribution: Distributions, pdf: Function) -> Distributions | None:
    """Integrate distributions that have only a density; None unless all of their mass is found."""
    start = np.where(
        distribution.low >= 0, distribution.low, np.where(np.isnan(distribution.low), np.nan, 0.0)
    )
    density = _Density.of(pdf, start, np.maximum(start * EPSILON, 1e-60), distribution.high)
    if (np.abs(density.total - 1) > MATCH)[np.isfinite(start)].any():
        return None
    return replace(
        distribution, cdf=lambda x: density.cdf(x) / density.total, sf=lambda x: density.sf(x) / density.total
    )


def _extrapolated(given: Distributions, distribution: Distributions, failing: Array) -> Distributions:
    """Continue each failing tail as a generalized Pareto distribution, fitted in two ways.

    sf(y) = sf(start) (1 + shape (y - start) / scale)**(-1 / shape)
    """
    level, accurate = np.full(len(failing), LAST_READ), failing
    for depth in (LAST_READ, UNDER_ROUND_OFF):
        past = _crossings(given, accurate, np.array([[depth]]), 7)[1]
        # One minus a probability is a whole multiple of the round-off of 1.
        units = given.sf(np.where(past < FAR, past, 0.0))[0] * (2 / EPSILON)
        accurate = accurate & (past[0] < FAR) & (units > np.floor(np.abs(units)))
    if accurate.any():
        # It is not round-off, so it holds until shortly before it breaks down.
        least = given.sf(_crossings(given, accurate, np.array([[TINY]]), 7)[0])[0]
        level = np.where(accurate, np.clip(least * 1e5, TINY, UNDER_ROUND_OFF), level)
    x = _crossings(given, failing, level * 10.0 ** np.arange(6)[:, None], 12)[1]
    start = np.where(failing & (x[0] < FAR), x[0], np.inf)
    height = given.sf(np.where(np.isfinite(start), start, 0.0)[None])[0]
    height = np.where(np.isnan(height), np.nan, np.maximum(height, 0) if distribution.discrete else level)

    def fitted(far: Array, middle: Array, near: Array, gap: float) -> Function:
        """Fit three quantiles at levels 100 times apart, as in Pickands (1975).

        The shape is kept positive, so the lightest tail is exponential.
        """
        shape = np.log((far - middle) / (middle - near)) / np.log(100)
        shape = np.where(np.isfinite(shape) & (shape > NUDGE), shape, NUDGE)
        scale = shape * (far - middle) / -np.expm1(-shape * np.log(100)) * gap**shape + TINY

        def tail(y: Array) -> Array:
            beyond = np.floor(y - start + 1e-6) if distribution.discrete else y - start
            return np.where(
                y < distribution.high, height * np.exp(-np.log1p(shape * beyond / scale) / shape), 0.0
            )

        return _spliced(distribution.sf, start, tail)

    return replace(
        distribution,
        sf=fitted(x[0], x[2], x[4], 1.0),
        other=fitted(x[1], x[3], x[5], 10.0),
        guessed=failing & ~accurate,
    )
