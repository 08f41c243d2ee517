"""The total's distribution as equally likely strata, which keep its mean."""

from __future__ import annotations

from functools import partial

import numpy as np

from xalloc._engine.distribution import Distribution
from xalloc._engine.lattice_distribution import LatticeDistribution
from xalloc._engine.model import Model
from xalloc._engine.needs import WholeDistribution
from xalloc._engine.pieces import Inaccurate
from xalloc._engine.router import solve
from xalloc._engine.truncation import tail_shape
from xalloc._kernels import Array
from xalloc._kernels.pools.strata import pareto_strata, stratum_means
from xalloc._kernels.tolerances import DISCRETIZATION_TOLERANCE, SOLVER_TOLERANCE
from xalloc._severity.step_size import CERTAIN


def _with_cut_claims(strata: Array, law: LatticeDistribution) -> float:
    """Add what lies beyond the severities' grids, and return the loss from which its spread is a guess."""
    model, cut = law.model, law.model.cut
    chance = max(min(cut.count, law.exceeds(model.edge - 1)), 1 / len(strata))
    parts = pareto_strata(tail_shape(cut), chance, len(strata))
    strata[: len(parts)] += parts * cut.excess * len(strata)
    return model.edge if len(parts) > 1 else np.inf


def _spread_lost(strata: Array, law: Distribution) -> float:
    """Return the part of a law's standard deviation that lies within its strata, if that matters."""
    cut, mean = law.model.cut, strata.mean()
    beyond = cut.square + 2 * cut.excess * max(cut.last - mean, 0)
    variance = np.nan_to_num(law.pmf @ (law.k - mean) ** 2 + beyond, nan=np.inf, posinf=np.inf)
    lost = 1 - strata.std() / variance**0.5 if variance > CERTAIN * mean**2 else 0.0
    return float(lost) if lost > DISCRETIZATION_TOLERANCE else 0.0


def _strata(count: int, law: Distribution) -> Array:
    model, strata, guessed = law.model, stratum_means(law.k, law.above, count), np.inf
    if isinstance(law, LatticeDistribution):
        if not (
            law.is_exact
            or abs(strata.mean() - law.model.lumped_mean) <= SOLVER_TOLERANCE * law.model.lumped_mean
        ):
            raise Inaccurate("its strata miss the mean")
        if not np.isfinite(model.cut.excess):
            return np.full(count + 2, np.nan)
        guessed = _with_cut_claims(strata, law) if model.cut else np.inf
    return np.append(np.append(strata, guessed) * model.step, _spread_lost(strata, law))


def stratified(model: Model, count: int) -> Array:
    """Return the strata in amounts, then the amount from which they are a guess, and the spread that they
    lose.
    """
    return solve(model, WholeDistribution(), partial(_strata, count))
