"""Losses at return periods, for the year's largest occurrence."""

from __future__ import annotations

from typing import TypeVar

import numpy as np
import xarray as xr

from xalloc._base.dask import ByRisk
from xalloc._base.errors import warn
from xalloc._base.labels import Pool
from xalloc._base.variables import split_name
from xalloc._engine.batch import is_pool
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Groups, Model
from xalloc._engine.needs import Levels
from xalloc._engine.occurrences import LargestOccurrence
from xalloc._engine.solution import Weight, evaluate
from xalloc._engine.trial_model import TrialModel
from xalloc._engine.truncation import harmless, short_grid
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.infinities import times
from xalloc._kernels.pools.largest_occurrence import SizeWeights
from xalloc._kernels.tolerances import EPSILON, TRUNCATION_TOLERANCE
from xalloc._models.scenarios import lacks_events
from xalloc._models.shared.datasets import as_dataset
from xalloc._models.shared.kind import model_variables

# A probability that misses 1 / T by this part of itself has reached it: 0.1 + 0.2 is 0.3.
PERIOD_REACHED = 1e-11
Periods = TypeVar("Periods", xr.DataArray, Array)


def period_levels(periods: Periods) -> tuple[Periods, Periods]:
    """Return the levels of the losses and of the TVaRs."""
    level = 1 - 1 / periods
    # The loss is the upper quantile, which is the lower one of a level just above.
    return (level + PERIOD_REACHED / periods + EPSILON) * (periods > 1), level


def warn_beyond_trials(pool: Pool, longest: float) -> None:
    if not isinstance(pool, xr.Dataset) or "trial" not in pool.dims or "part_index" in pool:
        return
    if "trial_weight" in pool:
        weights = pool["trial_weight"]
        years = float((weights.sum("trial") / weights.where(weights > 0).min("trial")).min())
    else:
        years = pool.sizes["trial"]
    if longest > years * (1 + PERIOD_REACHED):
        warn(
            f"The rarest trial has a return period of {years:,.6g} years, so longer periods all give the "
            "worst trial. Ask for shorter ones, or simulate more years."
        )


def has_occurrences(pool: Pool) -> bool:
    """Say whether a model has claims or events, and not only each risk's whole loss."""
    if not is_pool(pool):
        return False
    variables = model_variables(as_dataset(pool))
    named = [(split_name(name)[1], variable) for name, variable in variables.items()]
    whole = any(name == "pmf" or (name == "inuring_annual" and variable.any()) for name, variable in named)
    return not whole and not lacks_events(variables)


def require_occurrences(pool: Pool) -> None:
    if is_pool(pool) and lacks_events(model_variables(as_dataset(pool))):
        raise ValueError(
            "Trials have occurrences only if they come from a long table with the column 'event'. "
            "Give scenario_pool such a table, or use basis='aggregate'."
        )
    if not has_occurrences(pool):
        raise ValueError(
            "A pmf of the whole loss has no occurrences, nor has a risk after a cover per year. "
            "Use basis='aggregate', or build the pool from a "
            "severity and a frequency; xalloc.Bernoulli(1) makes a whole loss one occurrence."
        )


def _return_levels(distribution: LargestOccurrence, periods: Array) -> Array:
    """Return how many of the distribution's sizes are at most the loss at each period."""
    at_least = np.cumsum(distribution.pmf[::-1])
    found = len(at_least) - np.searchsorted(at_least, (1 - PERIOD_REACHED) / periods)
    if (periods == 1).any():
        found[periods == 1] = np.count_nonzero(distribution.log_under(distribution.sizes) == -np.inf)
    return found


def _beyond_grids(distribution: LargestOccurrence, periods: Array, loss: Array, atom: Array) -> None:
    """Refuse or warn where the unknown sizes of the claims beyond a severity's grid matter."""
    model = distribution.model
    for period, size, probability in zip(periods, loss, atom, strict=True):
        if size >= model.truncation_point and not (
            probability > 0 and harmless(model, np.inf, size, np.log(probability))
        ):
            raise short_grid(model, 2 * size, f"The return period {period:,.12g}")
    # Such a claim's excess is counted in full, though another claim beyond the grid may be larger.
    if not 0 < (excess := model.truncation.excess) < np.inf:
        return
    figure = (
        loss.max() / periods.max()
        + distribution.pmf @ np.maximum(distribution.sizes - loss.max(), 0)
        + excess
    )
    if (error := 2 * distribution.outdone(model.truncation_point) * excess) > TRUNCATION_TOLERANCE * figure:
        warn(
            f"A year may have two claims beyond a severity's grid, so the TVaR of its largest occurrence may "
            f"be too high by about {error / figure:.1g} of itself. Use a larger size, or a limit."
        )


def _of_trials(model: TrialModel, groups: Groups, periods: Array) -> ByRisk:
    """Each trial stands for its largest occurrence, so the figures are those of the total."""
    above, levels = period_levels(periods)
    loss = evaluate(
        model,
        Levels(above, exact=True),
        lambda s: s.expect([Weight.at(s.quantile(p)) for p in above], groups),
    )
    tail = evaluate(model, Levels(levels), lambda s: s.expect([s.above_level(p) for p in levels], groups))
    return np.hstack([loss, tail])


def largest_occurrence(model: Model, groups: Groups, periods: Array) -> ByRisk:
    """Return a column for the loss at each period, and then one for each TVaR."""
    if isinstance(model, TrialModel):
        return _of_trials(model, groups, periods)
    assert isinstance(model, LatticeModel)
    distribution = LargestOccurrence(model, 1 / periods.max(), 1 / periods.min())
    found = _return_levels(distribution, periods)
    loss, atom = np.append(0, distribution.sizes)[found], np.append(1, distribution.pmf)[found]
    beyond = np.append(np.cumsum(distribution.pmf[::-1])[::-1], 0)[found]
    if model.truncation:
        _beyond_grids(distribution, periods, loss, atom)
    if (negligible := atom < np.finfo(float).tiny).any():
        warn("The least possible loss is too unlikely to be allocated, so it is NaN. Use a period over 1.")
    atom = np.where(negligible, 1, atom)
    part = np.clip((1 / periods - beyond) / atom, 0, 1)
    size_weights = SizeWeights(np.tile(loss, 2), np.r_[1 / atom, part * periods], np.r_[0 * periods, periods])
    out = distribution.expect(size_weights, groups) + np.r_[np.where(negligible, np.nan, 0), 0 * periods]
    return (
        out + times(model.means(groups, "excess"), size_weights.above * model.step)
        if model.truncation
        else out
    )


def largest_losses(model: LatticeModel, periods: Array) -> Array:
    """Return the largest occurrence at each period with no shares, if no truncated tail matters."""
    distribution = LargestOccurrence(model, 1 / periods.max(), 1 / periods.min())
    return np.append(0, distribution.sizes)[_return_levels(distribution, periods)] * model.step
