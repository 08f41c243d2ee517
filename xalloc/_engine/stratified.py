"""The total's distribution as equally likely strata, which keep its mean."""

from __future__ import annotations

from functools import partial

import numpy as np

from xalloc._engine.described.described_model import DescribedModel
from xalloc._engine.described.exact_models import exact_model
from xalloc._engine.described.whole_distribution import survival
from xalloc._engine.distribution import Distribution
from xalloc._engine.lattice_distribution import LatticeDistribution
from xalloc._engine.model import Model
from xalloc._engine.needs import WholeDistribution
from xalloc._engine.pieces import Inaccurate
from xalloc._engine.router import solve
from xalloc._engine.truncation import tail_shape
from xalloc._kernels import Array
from xalloc._kernels.pools.strata import pareto_strata, stratum_means
from xalloc._kernels.tolerances import DISCRETIZATION_TOLERANCE
from xalloc._severity.step_size import CERTAIN


def _with_truncated_claims(strata: Array, distribution: LatticeDistribution) -> float:
    """Add what lies beyond the severities' grids, and return the loss from which its spread is a guess."""
    guessed = np.inf
    for tail in distribution.model.tails:
        probability = max(min(tail.count, distribution.exceeds(tail.truncation_point - 1)), 1 / len(strata))
        parts = pareto_strata(tail_shape(tail), probability, len(strata))
        strata[: len(parts)] += parts * tail.excess * len(strata)
        guessed = min(guessed, tail.truncation_point) if len(parts) > 1 else guessed
    return guessed


def _spread_lost(strata: Array, distribution: Distribution) -> float:
    """Return the part of a distribution's standard deviation that lies within its strata, if that matters."""
    truncation, mean = distribution.model.truncation, strata.mean()
    beyond = truncation.square + 2 * truncation.excess * max(truncation.last - mean, 0)
    variance = np.nan_to_num(
        distribution.pmf @ (distribution.k - mean) ** 2 + beyond, nan=np.inf, posinf=np.inf
    )
    lost = 1 - strata.std() / variance**0.5 if variance > CERTAIN * mean**2 else 0.0
    return float(lost) if lost > DISCRETIZATION_TOLERANCE else 0.0


def _strata(count: int, distribution: Distribution) -> Array:
    model, strata, guessed = (
        distribution.model,
        stratum_means(distribution.k, distribution.above, count),
        np.inf,
    )
    if isinstance(distribution, LatticeDistribution):
        if not (
            distribution.is_exact
            or abs(strata.mean() - distribution.model.censored_mean)
            <= model.tolerance * distribution.model.censored_mean
        ):
            raise Inaccurate("its strata miss the mean")
        if not np.isfinite(model.truncation.excess):
            return np.full(count + 2, np.nan)
        guessed = _with_truncated_claims(strata, distribution)
    return np.append(np.append(strata, guessed) * model.step, _spread_lost(strata, distribution))


def _as_described(model: DescribedModel, count: int) -> Array:
    mean, variance = float(model.means(model.whole)[0, 0]), float(model.covariances(model.whole)[0, 0])
    if not np.isfinite(mean):
        return np.full(count + 2, np.nan)
    totals, above, last = survival(model)
    strata, beyond = stratum_means(totals, above, count), max(mean - last.mean() * last.step, 0)
    # Where two lattices meet, the mean moves by a small part of itself.
    strata *= (mean - beyond) / (strata.mean() or 1)
    strata[0] += beyond * count
    lost = 1 - strata.std() / variance**0.5 if variance > CERTAIN * mean**2 else 0.0
    return np.append(strata, [np.inf, lost if lost > DISCRETIZATION_TOLERANCE else 0.0])


def stratified(model: Model, count: int) -> Array:
    """Return the strata in amounts, the amount from which they are a guess, and the spread lost."""
    if isinstance(model, DescribedModel):
        exact = exact_model(model, 0.0)
        return _as_described(model, count) if exact is None else stratified(exact, count)
    return solve(model, WholeDistribution(), partial(_strata, count))
