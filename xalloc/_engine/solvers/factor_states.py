"""The solvers for risks that are independent given one factor, as in `vasicek` and `archimedean`.

``P(S = k) = sum_s w_s P(S = k | s)`` over the factor's states. `factor_runs` finds that sum by short FFTs,
and it then enters the convolution with the rest of the pool as a single source.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.needs import Need, Totals
from xalloc._engine.pieces import Piece
from xalloc._engine.solvers.convolution import ConvolvedPiece, de_pril_pays
from xalloc._engine.solvers.factor_runs import ByStates, LowTotals, SolvedFactor
from xalloc._engine.solvers.solver import GridSolver, Work

# At first a factor's states are solved only down to this much, in logs, under the bound on a total's
# probability.
LOG_STATES_LEFT_OUT = -55.0


def _with_factors(model: LatticeModel, stop: int, factors: Mapping[int, SolvedFactor]) -> ConvolvedPiece:
    many = Work(model, stop, 0).many_risks
    many -= sum(len(f.parts) * model.sources[f.first].risks for f in model.factors)
    tilt = model.bounds.tilt(stop - 1) if de_pril_pays(many, stop) else None
    return ConvolvedPiece(model, stop, tilt, 1, factors)


def _by_states(model: LatticeModel, stop: int, log_least: float) -> ConvolvedPiece:
    """Solve the states that are likelier than ``exp(log_least)``, or take the last solution if it will do."""
    known, least = model.memo.get("by_states", (None, 0.0))
    if known and stop <= known.stop and least <= log_least:
        return known
    factors = {each.first: ByStates(model, each, stop, log_least) for each in model.factors}
    model.memo["by_states"] = (found := _with_factors(model, stop, factors)), log_least
    return found


class LikelyStates(GridSolver):
    """Only the states that are likely enough to matter beside what is asked."""

    name = "likely_states"

    def cost_of(self, work: Work, need: Need) -> float:
        return work.by_states() if work.model.factors else np.inf

    def piece(self, model: LatticeModel, stop: int, log_left_out: float | None) -> Piece:
        if log_left_out is None:
            return _by_states(model, stop, model.log_bound(stop - 1) + LOG_STATES_LEFT_OUT + model.slack)
        return _by_states(model, stop, log_left_out - np.log(len(model.sources)))


class TiltedStates(GridSolver):
    """All states under one downward tilt, for single totals below the mean."""

    name = "tilted_states"

    def cost_of(self, work: Work, need: Need) -> float:
        low = isinstance(need, Totals) and work.stop <= work.model.censored_mean + 1
        return work.by_states() if work.model.factors and low else np.inf

    def piece(self, model: LatticeModel, stop: int, log_left_out: float | None) -> Piece:
        return _with_factors(
            model, stop, {each.first: LowTotals(model, each, stop) for each in model.factors}
        )


class AllStates(GridSolver):
    """Every state, for single totals that are far rarer than Chernoff's bound says."""

    name = "all_states"

    def cost_of(self, work: Work, need: Need) -> float:
        return work.by_states() if work.model.factors and isinstance(need, Totals) else np.inf

    def piece(self, model: LatticeModel, stop: int, log_left_out: float | None) -> Piece:
        return _by_states(model, stop, -np.inf)
