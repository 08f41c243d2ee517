"""The one place that chooses a solver: the cheapest that turns out to be accurate enough.

The logger ``xalloc`` reports each attempt at the level DEBUG.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import TypeVar

import numpy as np

from xalloc._engine.distribution import Distribution
from xalloc._engine.lattice_distribution import LatticeDistribution
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Model
from xalloc._engine.needs import Need, Totals
from xalloc._engine.pieces import Inaccurate, KnownPmf
from xalloc._engine.quadrature_error import judge_states
from xalloc._engine.solvers.convolution import Convolution, DePril
from xalloc._engine.solvers.factor_states import AllStates, LikelyStates, TiltedStates
from xalloc._engine.solvers.fft_windows import CostlyWindows, PlainWindow, TiltedWindows
from xalloc._engine.solvers.heavy_tail import LargeClaims
from xalloc._engine.solvers.joint_grid import JointFFT, JointSums
from xalloc._engine.solvers.solver import Solver, forced
from xalloc._engine.solvers.sorted_trials import Sorting
from xalloc._engine.solvers.textbook_recursion import TextbookRecursion
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.series import ZERO, Series
from xalloc._kernels.counts.count_family import Family
from xalloc._kernels.joint.joint_tail import Tail

logger = logging.getLogger("xalloc")

#: Solvers of equal cost are tried in this order.
SOLVERS: list[Solver[Distribution]] = [
    TextbookRecursion(),
    Sorting(),
    LikelyStates(),
    TiltedStates(),
    AllStates(),
    LargeClaims(),
    PlainWindow(),
    TiltedWindows(),
    DePril(),
    CostlyWindows(),
    Convolution(),
]

JOINT_SOLVERS: list[Solver[Tail]] = [JointSums(), JointFFT()]

Found = TypeVar("Found")
Answer = TypeVar("Answer")


def _ranked(solvers: Sequence[Solver[Found]], model: Model, need: Need) -> list[tuple[float, Solver[Found]]]:
    wanted = forced.get()
    allowed = [each for each in solvers if wanted is None or each.is_forced or each.last_resort]
    able = [(cost, each) for each in allowed if (cost := each.cost(model, need)) < np.inf]
    if wanted is None:
        return sorted(able, key=itemgetter(0))
    return sorted(able, key=lambda pair: (pair[0] > -np.inf, not pair[1].is_forced))


def first_accurate(
    solvers: Sequence[Solver[Found]], model: Model, need: Need, use: Callable[[Found], Answer]
) -> Answer:
    """Use each solver's result in turn, until neither the solver nor that use raises `Inaccurate`."""
    reasons = []
    for cost, solver in _ranked(solvers, model, need):
        found: Found | str = "no grid"
        try:
            answer = use(found := solver.solve(model, need))
        except Inaccurate as reason:
            reasons.append(f"{solver.name}: {reason}")
            outcome = f"rejected, as {reason}"
        else:
            outcome = ""
        if logger.isEnabledFor(logging.DEBUG):
            grid = f"no grid yet at the step {model.step:,.12g}" if isinstance(found, str) else found
            logger.debug(
                "%s for %s, to order %d (estimate %.2g s), on %s: %s",
                *(solver.name, need, need.order, max(cost, 0), str(grid), outcome or "accepted"),
            )
        if not outcome:
            return answer
    raise Inaccurate(f"No solver could vouch for {need}. " + "; ".join(reasons))


def solve(model: Model, need: Need, use: Callable[[Distribution], Answer]) -> Answer:
    """Use the distribution of the total for a need, in steps, that one solver must serve whole."""
    if isinstance(model, LatticeModel):
        judge_states(model, need)
    return first_accurate(SOLVERS, model, need, use)


def _runs(model: LatticeModel, need: Totals) -> Iterator[LatticeDistribution]:
    """Solve the highest totals that one solver serves, then the highest of the rest, and so on."""
    judge_states(model, need)
    count = len(need.totals)
    while count:
        found = first_accurate(SOLVERS, model, replace(need, at=need.totals[:count]), lambda found: found)
        assert isinstance(found, LatticeDistribution)
        count = int(np.searchsorted(need.totals, found.start))
        yield found


def _known_pmf(model: LatticeModel, need: Totals) -> KnownPmf:
    """Solve a range of totals, and keep only their probabilities. Those from 0 on serve later needs too."""
    first, stop = int(need.totals[0]), int(need.totals[-1]) + 1
    pmf, exact = ZERO.window(0, stop - first), True
    for found in _runs(model, need):
        own, place = found.probabilities(found.k), slice(found.start - first, found.stop - first)
        pmf.mantissa[place], pmf.exponent[place], exact = own.mantissa, own.exponent, exact and found.is_exact
    known = KnownPmf(first, pmf, 0.0 if exact else need.tolerance)
    if not first:
        model.memo["pmf"] = known
    return known


def at_totals(model: Model, need: Totals) -> Distribution:
    """Solve for single totals in steps. On a lattice, several solvers may each serve a run of them."""
    if not isinstance(model, LatticeModel):
        return solve(model, need, lambda found: found)
    totals = need.totals[: np.searchsorted(need.totals, int(min(model.largest, 2**61)), "right")]
    need = replace(need, at=totals, tolerance=max(need.tolerance, model.tolerance))
    if len(totals) and not need.order and need.method == "auto" and need.tolerance == model.tolerance:
        known = model.memo.get("pmf")
        if not known or totals[-1] >= len(known.values):
            known = _known_pmf(model, need) if totals[-1] - totals[0] == len(totals) - 1 else None
        if known:
            return LatticeDistribution(model, [known], [known.first, known.first + len(known.values)], False)
    parts = list(_runs(model, need))[::-1]
    return (
        parts[0] if len(parts) == 1 and parts[0].model is model else LatticeDistribution.joined(model, parts)
    )


def pmf_at(model: LatticeModel, totals: Array) -> Series:
    """Return ``P(S = k)`` for rising totals in steps."""
    return at_totals(model, Totals(totals, order=0)).probabilities(totals)


def compound_pmf(count: Family, claim: Array, stop: int) -> Series:
    """Return the pmf of one compound sum below ``stop``."""
    return pmf_at(LatticeModel.of_compound(count, claim, stop), np.arange(stop))
