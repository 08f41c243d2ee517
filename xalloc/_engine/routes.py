"""The one place that chooses a route: by its cost first, and then by its bound."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Literal

import numpy as np

from xalloc._base.errors import memory_budget
from xalloc._engine.graininess import Figure, judge_totals
from xalloc._engine.model import Model
from xalloc._engine.pieces import TRUSTED, Doubt, Piece
from xalloc._engine.sums import by_states, low_totals, summed
from xalloc._engine.transforms import Transformed
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.band import Band, tails
from xalloc._kernels.arithmetic.recurrence import NEAR
from xalloc._kernels.arithmetic.series import ZERO, Series
from xalloc._kernels.laws.large_claims import far_totals
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.chunk import Survey
from xalloc._kernels.pools.independent import FEW_RISKS

#: For tests: take this route wherever its bound allows, whatever it costs.
forced: ContextVar[Literal["sums", "transforms", "states"] | None] = ContextVar("forced", default=None)

# A window of single totals leaves out this much, in logs: 1e-11 of a total of probability 1e-10.
LEFT_OUT = np.log(1e-21)
# At first a factor's states are solved only down to this much, in logs, under the bound on a total's chance.
UNSEEN = -55.0
# A tail that only sets the size of a grid may err by this part.
TAIL_ERROR = 0.01
# Deviations of a bell-shaped law that one window covers.
WINDOW = 6.0
# A tilt centres a total if it is within this much, in logs, of the best one.
CENTRED = 0.5
# A second try at a window may cost this part of what the sums would.
RETRIED = 0.2
# Steeper tilts underflow within one block of a moment generating function.
STEEPEST = 4.0
# Working memory for each point of a circle, and the longest that is taken when the route is forced.
BYTES_PER_POINT, LONGEST_FORCED = 120, 2**22

# Costs are rough seconds on one core. Only their ratios matter, and no result depends on them.
# Under this cost, comparing the routes would take as long as the sums do.
QUICK = 0.01
# A task of a chunked pool; a source in a pass; a point of an FFT; a count's formula at one frequency.
TASK, SOURCE, POINT, FORMULA = 5e-3, 4e-4, 1.2e-8, 8e-8
# A column of shares by the states of a factor, and what each risk adds to that.
COLUMN, OBLIGOR = 5e-3, 5e-7


@dataclass(frozen=True)
class Work:
    """What is wanted of a model: its law, and so many columns of shares."""

    model: Model
    columns: int
    #: Whether the sums would need the exact tree, as De Pril's transform has failed.
    by_tree: bool = False

    def by_sums(self, stop: int) -> float:
        return sum(self._source_by_sums(source, stop) for source in self.model.sources)

    def _source_by_sums(self, source: Survey, stop: int) -> float:
        points = min(source.points, stop)
        recursion = SOURCE + stop * (2.5e-7 + 5e-10 * min(points, 4096))
        if source.rates is not None:
            sparse = not source.rates[1:NEAR].any() and np.count_nonzero(source.rates) < 64
            return SOURCE + stop * 4 * POINT if sparse else recursion
        if self.by_tree:
            return 2 * SOURCE + source.kinds * (SOURCE / 8 + stop * 4 * POINT)
        if source.risks < FEW_RISKS and source.series:
            return 2 * SOURCE + source.kinds * (SOURCE / 8 + stop * 10 * POINT)
        if source.risks < FEW_RISKS:
            return source.kinds * recursion * (4 if self.columns else 2)
        # De Pril's transform, three recursions, and a product for the table
        each = 4e-6 if source.series else 4 * POINT * min(8 * source.bulk, 4 * stop)
        each += self.columns * min(points, 400) * 2e-11
        return (
            10 * SOURCE + 3 * recursion + source.kinds * each + source.likely * SOURCE * (not source.series)
        )

    def by_transforms(self, length: int, bands: dict[int, Band] | None = None) -> float:
        """Cost one window; without its ``bands``, suppose that few frequencies count."""
        model, few = self.model, Band(length, np.arange(min(24, length // 2)))
        cost = 10 * SOURCE + length * POINT + 5 * TASK * len(model.chunks.items) * model.chunks.lazy
        for number, source in enumerate(model.sources):
            band = few if bands is None else bands.get(number, few)
            rows, points = max(source.kinds, 1), min(source.points, length)
            each = band.cost(rows, points) * POINT / 3 + rows * (len(band) * FORMULA + points * POINT / 10)
            if source.series and self.columns < 8:
                each = min(each, rows * 10 * FORMULA + length * POINT)
            elif source.rates is None and self.columns:
                each += band.cost(rows, self.columns) * POINT / 6
            cost += 3 * SOURCE + (SOURCE + each) * (2.5 if self.columns else 1)
        return cost


def window(work: Work, tilt: float, log_left_out: float, allowed: float) -> Transformed:
    """Solve one window, or raise ``Doubt`` if it would cost more than is allowed."""
    model = work.model
    allowed = {None: allowed, "sums": 0.0, "states": 0.0, "transforms": np.inf}[forced.get()]
    # One draw from a joint pmf's cells has nothing to transform.
    if allowed < work.by_transforms(2) or abs(tilt) > STEEPEST or isinstance(model.plan, plan.OneClaim):
        raise Doubt
    low, high = model.cumulants.span(tilt, log_left_out)
    high = int(min(high, model.largest + 1))
    longest = LONGEST_FORCED if forced.get() else memory_budget() / BYTES_PER_POINT
    if not 0 < high - low <= longest or work.by_transforms(high - low) > allowed:
        raise Doubt
    found = Transformed(model, tilt, (low, high), log_left_out)
    if work.by_transforms(found.band.length, found.bands) > allowed:
        raise Doubt
    found.solve()
    return found


def states_are_worth_trying(work: Work, stop: int) -> bool:
    if forced.get() or not work.model.factors:
        return forced.get() == "states" and bool(work.model.factors)
    return work.by_sums(stop) > QUICK + work.columns * (COLUMN + work.model.size * OBLIGOR)


def worth_trying(work: Work, stop: int) -> bool:
    return forced.get() == "transforms" or (
        forced.get() is None and work.by_sums(stop) > max(QUICK, work.by_transforms(2))
    )


def windows(work: Work, tilts: Sequence[float], log_left_out: float, stop: int) -> list[Transformed]:
    """Solve a window for each tilt, if together they cost less than sums below ``stop``."""
    allowed = work.by_sums(stop) / len(tilts)
    return [
        window(work, tilt, min(log_left_out, LEFT_OUT) if tilt else log_left_out, allowed) for tilt in tilts
    ]


def _windows_needed(model: Model, totals: Array) -> float:
    """Guess how many windows cover some totals, from how many deviations lie between their ends."""
    ends = [int(totals[0]), int(totals[-1])]
    above = [model.cumulants.log_above(total) for total in ends]
    deviations = np.sqrt(-2 * np.array(above)) - np.sqrt(-2 * model.cumulants.log_below(np.array(ends)))
    return min(1 + np.ptp(deviations) / WINDOW, len(totals))


def _left(piece: Piece, totals: Array, shares: bool) -> int:
    """Count the totals up to the last one that a piece leaves in doubt."""
    return int(np.flatnonzero(piece.doubtful(totals, shares)).max(initial=-1)) + 1


def _next_window(model: Model, totals: Array, shares: bool) -> tuple[Transformed, int]:
    """Solve a window for the last of some totals, and say how many it leaves."""
    top, whole = int(totals[-1]), Work(model, len(totals) * shares)
    # Where the claims' rates say it all, one matrix product makes the table from the law.
    if not worth_trying(whole, top + 1) or (
        whole.columns > 64 and not model.has_independent_risks and not forced.get()
    ):
        raise Doubt
    count = _windows_needed(model, totals)
    tilt = model.cumulants.tilt(top, downward=count > 1.5)
    # The window that holds a long tail may cost more than those of the other totals.
    part = max(1 / count, np.count_nonzero(totals > model.lumped_mean) / len(totals) * (tilt == 0))
    work, allowed = Work(model, int(np.ceil(whole.columns * part))), whole.by_sums(top + 1) * part
    found = window(work, tilt, LEFT_OUT, allowed)
    if (left := _left(found, totals, shares)) == len(totals):
        # The mildest tilt serves the most totals, but may fall just short of the last.
        if (centring := model.cumulants.tilt(top, milder=CENTRED)) == tilt:
            raise Doubt
        found = window(work, centring, LEFT_OUT, allowed * RETRIED)
        if (left := _left(found, totals, shares)) == len(totals):
            raise Doubt
    return found, left


def windows_at(model: Model, totals: Array) -> Iterator[tuple[Transformed, slice]]:
    """Cover rising totals with windows alone, or raise ``Doubt``."""
    count = len(totals)
    while count:
        found, left = _next_window(model, totals[:count], True)
        yield found, slice(left, count)
        count = left


def _by_factors(model: Model, stop: int) -> Iterator[Piece]:
    """Yield the solutions by a factor's states, the likeliest to serve first."""
    yield by_states(model, stop, model.log_bound(stop - 1) + UNSEEN)
    with suppress(Doubt):
        if stop <= model.lumped_mean + 1:
            yield low_totals(model, stop)
    yield by_states(model, stop)


def _next_piece(model: Model, totals: Array, shares: bool) -> tuple[Piece, int]:
    """Solve by a factor's states or else by a window, and say how many of some totals that leaves."""
    stop = int(totals[-1]) + 1
    if states_are_worth_trying(Work(model, len(totals) * shares), stop):
        with suppress(Doubt):
            for found in _by_factors(model, stop):
                if (left := _left(found, totals, shares)) < len(totals):
                    return found, left
    return _next_window(model, totals, shares)


def pieces_at(model: Model, totals: Array, shares: bool, order: int = 1) -> Iterator[tuple[Piece, slice]]:
    """Cover rising totals with pieces, from the last total down; each is sound on its run of them."""
    judge_totals(model, Figure.QUANTILE if shares else Figure.PROBABILITY, totals)
    count = len(totals)
    with suppress(Doubt):
        while count and order == 1:
            piece, left = _next_piece(model, totals[:count], shares)
            yield piece, slice(left, count)
            count = left
    # De Pril's transform is tuned to the largest total. Smaller ones that it leaves in doubt get
    # a solution of their own, and the exact tree once that stops helping.
    de_pril = True
    while count:
        solution = summed(model, int(totals[count - 1]) + 1, de_pril, order)
        left = _left(solution, totals[:count], shares)
        if left < count:
            yield solution, slice(left, count)
        de_pril, count = left > 0 and 2 * totals[left - 1] < totals[count - 1], left


def totals_needed(model: Model, stop: int, tail: float) -> int:
    """Count the totals, of those below ``stop``, that leave out at most this much of the law."""
    if states_are_worth_trying(Work(model, 0), stop):
        with suppress(Doubt):  # the totals that are left out need no digits of their own
            found = by_states(model, stop)
            size = int(np.count_nonzero(tails(found.pmf(0, stop)) > tail)) + 1
            if found.error(size, np.ones(stop - size)).values()[0] <= TAIL_ERROR * tail:
                return size
    return int(np.count_nonzero(tails(law_at(model, np.arange(stop)).values()) > tail)) + 1


def law_at(model: Model, totals: Array) -> Series:
    """Return ``P(S = k)`` for rising totals."""
    if len(totals) and totals[-1] < len(known := model.memo.get("law", ZERO)):
        return known[totals]
    law, count = (
        ZERO.window(0, len(totals)),
        int(np.searchsorted(totals, int(min(model.largest, 2**61)), "right")),
    )

    def store(run: slice, values: Series) -> None:
        law.mantissa[run], law.exponent[run] = values.mantissa, values.exponent

    while count and worth_trying(Work(model, 0), stop := int(totals[count - 1]) + 1) and model.compound:
        if not len(far := far_totals(*model.compound, stop, TRUSTED)):
            break
        run = slice(int(np.searchsorted(totals, stop - len(far))), count)
        store(run, Series.of(far if run.stop - run.start == len(far) else far[totals[run] - stop]))
        count = run.start
    stop, short = int(totals[count - 1]) + 1 if count else 0, model
    if count and worth_trying(Work(model, 0), stop) and model.compound and len(model.compound[1]) > 2 * stop:
        short = Model.of_compound(*model.compound, stop)  # longer claims would only lengthen the circles
    for piece, run in pieces_at(short, totals[:count], False):
        store(run, piece.law(totals[run]))
    if len(totals) and totals[-1] == len(totals) - 1:
        model.memo["law"] = law
    return law
