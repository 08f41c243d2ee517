"""The solvers that choose FFT windows: how many, under which tilts, and whether they repay their cost.

Shares do not change under an exponential tilt ``P(S = k) exp(t k) / E[exp(t S)]``, so a tilt can bring
the totals asked for to the middle of a window, where round-off is least.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xalloc._base.errors import memory_budget
from xalloc._engine.cumulants import MILDER
from xalloc._engine.extents import LIKELY, Extent, extent, log_held
from xalloc._engine.lattice_distribution import LatticeDistribution
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.needs import Need, Totals
from xalloc._engine.pieces import Inaccurate
from xalloc._engine.solvers.solver import LatticeSolver, Work
from xalloc._engine.solvers.window_piece import FFTWindow
from xalloc._engine.solvers.windowed_distribution import WindowedDistribution
from xalloc._kernels import Array, costs
from xalloc._kernels.pools import plan
from xalloc._kernels.tolerances import LOG_WINDOW_LEFT_OUT

# Deviations of a bell-shaped distribution that one window covers.
WINDOW_DEVIATIONS = 6.0
# A tilt centres a total if it is within this much, in logs, of the best one.
CENTRED = 0.5
# Steeper tilts underflow within one block of a moment generating function.
STEEPEST = 4.0
# Working memory for each point of an FFT grid, and the longest that is taken when the solver is forced.
BYTES_PER_POINT, LONGEST_FORCED = 120, 2**22

# With more columns than this, a table from claim rates is one matrix product, and a window saves nothing.
MANY_COLUMNS = 64


class _Windows(LatticeSolver):
    def cost_of(self, work: Work, need: Need) -> float:
        model = work.model
        # One draw from a joint pmf's cells has nothing to transform.
        if isinstance(model.plan, plan.OneClaim):
            return np.inf
        if not isinstance(need, Totals) and not extent(model, need).anchors:
            return np.inf
        cost = max(costs.QUICK, work.by_fft())
        if work.columns > MANY_COLUMNS and not model.has_independent_risks and not work.by_group:
            cost += work.by_convolution()
        # Under a factor, the cumulant function alone takes a pass for each state.
        return max(cost, min(work.by_states(), work.by_convolution())) if model.factors else cost

    def _window(self, work: Work, tilt: float, log_left_out: float, allowed: float) -> FFTWindow:
        """Solve one window, unless it would cost more than is allowed."""
        model, allowed = work.model, np.inf if self.is_forced else allowed

        def afford(cost: float) -> None:
            if cost > allowed:
                raise Inaccurate(
                    f"a window would cost {cost:.2g} s, and convolution leaves it {allowed:.2g} s"
                )

        afford(work.by_fft())
        if abs(tilt) > STEEPEST:
            raise Inaccurate(f"the tilt {tilt:.3g} is too steep")
        low, high = model.cumulants.span(tilt, log_left_out)
        high = int(min(high, model.largest + 1))
        if not 0 < high - low <= (LONGEST_FORCED if self.is_forced else memory_budget() / BYTES_PER_POINT):
            raise Inaccurate(f"a window from {low:,} to {high:,} is empty or would not fit in memory")
        afford(work.by_fft(high - low))
        found = FFTWindow(model, tilt, (low, high), log_left_out)
        afford(work.by_fft(found.subset.length, found.subsets))
        found.solve()
        return found

    def _joined(
        self, work: Work, wanted: Extent, tilts: Sequence[float], allowed: float
    ) -> WindowedDistribution:
        left_out = log_held(work.model, max(wanted.log_tail, np.log(LIKELY))) + wanted.finer
        windows = [
            self._window(
                work, tilt, min(left_out, LOG_WINDOW_LEFT_OUT) if tilt else left_out, allowed / len(tilts)
            )
            for tilt in tilts
        ]
        return WindowedDistribution(work.model, windows)


class PlainWindow(_Windows):
    """One window with no tilt, which serves the tails that are not rare."""

    name = "plain_fft"

    def cost_of(self, work: Work, need: Need) -> float:
        if isinstance(need, Totals) or extent(work.model, need).log_tail < np.log(LIKELY):
            return np.inf
        return super().cost_of(work, need)

    def on_lattice(self, model: LatticeModel, need: Need) -> LatticeDistribution:
        work = Work.of(model, need)
        return self._joined(work, extent(model, need), [0.0], work.by_convolution())


def _tilts(model: LatticeModel, wanted: Extent) -> list[float]:
    # Where the plain window has been tried, a mild tilt would be no better.
    milder = CENTRED if wanted.log_tail >= np.log(LIKELY) else MILDER
    return sorted({model.cumulants.tilt(total, milder=milder) for total in wanted.anchors})


class TiltedWindows(_Windows):
    """A window for each of a need's anchors, or one for the highest of some totals."""

    name = "tilted_fft"

    def on_lattice(self, model: LatticeModel, need: Need) -> LatticeDistribution:
        if isinstance(need, Totals):
            return self._at_totals(model if need.order else _shortened(model, int(need.totals[-1]) + 1), need)
        work, wanted = Work.of(model, need), extent(model, need)
        if (
            (tilts := _tilts(model, wanted)) == [0.0]
            and wanted.log_tail >= np.log(LIKELY)
            and not self.is_forced
        ):
            raise Inaccurate("no tilt would help")
        return self._joined(work, wanted, tilts, work.by_convolution())

    def _at_totals(self, model: LatticeModel, need: Totals) -> LatticeDistribution:
        totals, whole = need.totals, Work.of(model, need)
        top, count = int(totals[-1]), _windows_needed(model, totals)
        tilt = model.cumulants.tilt(top, downward=count > 1.5)
        # The window that holds a long tail may cost more than those of the other totals.
        part = max(1 / count, np.count_nonzero(totals > model.censored_mean) / len(totals) * (tilt == 0))
        work, allowed = (
            replace(whole, columns=int(np.ceil(whole.columns * part))),
            whole.by_convolution() * part,
        )
        window = self._window(work, tilt, LOG_WINDOW_LEFT_OUT, allowed)
        try:
            return LatticeDistribution.at_totals(model, window, need)
        except Inaccurate:
            # The mildest tilt serves the most totals, but may fall just short of the last.
            if (centring := model.cumulants.tilt(top, milder=CENTRED)) == tilt:
                raise
        window = self._window(work, centring, LOG_WINDOW_LEFT_OUT, allowed * costs.RETRIED)
        return LatticeDistribution.at_totals(model, window, need)


class CostlyWindows(_Windows):
    """Windows that cost more than De Pril's transform, but less than the exact convolution of many risks."""

    name = "costly_fft"

    def cost_of(self, work: Work, need: Need) -> float:
        if isinstance(need, Totals) or not work.many_risks:
            return np.inf
        return max(super().cost_of(work, need), work.by_convolution())

    def on_lattice(self, model: LatticeModel, need: Need) -> LatticeDistribution:
        work, wanted = Work.of(model, need), extent(model, need)
        return self._joined(work, wanted, _tilts(model, wanted), work.by_convolution(exact=True))


def _shortened(model: LatticeModel, stop: int) -> LatticeModel:
    """Censor the claims of a compound sum at ``stop``, as longer ones would only lengthen the windows."""
    if not model.compound or len(model.compound[1]) <= 2 * stop:
        return model
    known, length = model.memo.get("shortened", (None, 0))
    if not stop <= length <= 2 * stop:
        model.memo["shortened"] = (known := LatticeModel.of_compound(*model.compound, stop)), stop
    return known


def _windows_needed(model: LatticeModel, totals: Array) -> float:
    """Guess how many windows cover some totals, from how many deviations lie between their ends."""
    ends = [int(totals[0]), int(totals[-1])]
    above = [model.cumulants.log_above(total) for total in ends]
    deviations = np.sqrt(-2 * np.array(above)) - np.sqrt(-2 * model.cumulants.log_below(np.array(ends)))
    return min(1 + np.ptp(deviations) / WINDOW_DEVIATIONS, len(totals))
