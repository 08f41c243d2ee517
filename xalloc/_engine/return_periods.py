"""Losses at return periods, for the year's largest occurrence."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import xarray as xr

from xalloc._base.dask import ByRisk
from xalloc._base.errors import warn
from xalloc._base.labels import Pool
from xalloc._base.variables import split_name
from xalloc._engine.batch import is_pool
from xalloc._engine.described.described_model import DescribedModel
from xalloc._engine.described.described_quantiles import QUANTILE_POINTS, pilot
from xalloc._engine.described.exact_models import as_occurrences
from xalloc._engine.described.ladder import FIRST_CELLS, laddered
from xalloc._engine.described.refinement import by_size, neighbours
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Groups, Model
from xalloc._engine.needs import Levels
from xalloc._engine.occurrences import LargestOccurrence
from xalloc._engine.solution import on_grid
from xalloc._engine.trial_model import TrialModel
from xalloc._engine.truncation import blamed, change_of_weight, short_grid
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.infinities import times
from xalloc._kernels.pools.largest_occurrence import SizeWeights
from xalloc._kernels.pools.truncated_tails import Truncation
from xalloc._kernels.severities.payment_pieces import Discretization
from xalloc._kernels.tolerances import EPSILON, TRUNCATION_TOLERANCE
from xalloc._models.scenarios import lacks_events
from xalloc._models.shared.datasets import as_dataset
from xalloc._models.shared.kind import model_variables
from xalloc._severity.step_size import round_step

# A probability that misses 1 / T by this part of itself has reached it: 0.1 + 0.2 is 0.3.
PERIOD_REACHED = 1e-11
# The first lattice for the TVaR of a described occurrence has so many points up to its quantile.
TAIL_POINTS = 128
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


def _change_of_loss(model: LatticeModel, size: float, log_probability: float, tail: Truncation) -> float:
    return (
        change_of_weight(model, tail, np.inf, size, log_probability) if size >= tail.truncation_point else 0
    )


def _beyond_grids(distribution: LargestOccurrence, periods: Array, loss: Array, atom: Array) -> None:
    """Refuse or warn where the unknown sizes of the claims beyond a severity's grid matter."""
    model = distribution.model
    for period, size, probability in zip(periods, loss, atom, strict=True):
        with np.errstate(divide="ignore"):
            change = partial(_change_of_loss, model, size, np.log(probability))
        if tail := blamed(model, change):
            raise short_grid(model, tail, 2 * size, f"The return period {period:,.12g}")
    # Such a claim's excess is counted in full, though another claim beyond the grid may be larger.
    if not 0 < (excess := model.truncation.excess) < np.inf:
        return
    figure = (
        loss.max() / periods.max()
        + distribution.pmf @ np.maximum(distribution.sizes - loss.max(), 0)
        + excess
    )
    error = sum(2 * distribution.outdone(tail.truncation_point) * tail.excess for tail in model.tails)
    if error > TRUNCATION_TOLERANCE * figure:
        warn(
            f"A year may have two claims beyond a severity's grid, so the TVaR of its largest occurrence may "
            f"be too high by about {error / figure:.1g} of itself. Use a larger size, or a limit."
        )


def _of_trials(model: TrialModel, groups: Groups, periods: Array) -> ByRisk:
    """Each trial stands for its largest occurrence, so the figures are those of the total."""
    above, levels = period_levels(periods)
    loss = on_grid(
        model,
        Levels(above, exact=True),
        lambda s: s.expect([s.at_level(p) for p in above], groups),
    )
    tail = on_grid(model, Levels(levels), lambda s: s.expect([s.above_level(p) for p in levels], groups))
    return np.hstack([loss, tail])


def _sizes_at(lattice: LatticeModel, levels: Array) -> Array:
    return largest_losses(lattice, 1 / (1 - levels))


def _first_step(model: DescribedModel, size: float) -> float:
    return round_step(max(size / QUANTILE_POINTS, model.whole_claims.tabled(size) / FIRST_CELLS))


def _apart(model: DescribedModel, groups: Groups, parts: Array, size: float, step: float) -> Array:
    """Return the parts of an occurrence again, without the density if it is mostly a point mass."""
    amounts, expected = model.whole_claims.breaks
    near = np.abs(amounts - parts.sum()) <= step
    if not model.is_continuous or not near.any():
        return parts
    amount, plain = (
        float(amounts[near][expected[near].argmax()]),
        Discretization(model.cap(size, step), False),
    )
    point, found = round(amount / step), []
    for each in (plain, replace(plain, continuous_below=max(point - 1.0, 0))):
        distribution = LargestOccurrence(model.lattice(step, each), 0.0, 1.0)
        found.append(distribution.pmf @ (distribution.sizes == point))
    if not found[1] > found[0] / 2:
        return parts
    weights = SizeWeights(np.array([point]), np.array([1 / found[1]]), np.zeros(1))
    return np.asarray(distribution.expect(weights, groups))[:, 0] * amount / (point * step)


def _as_described(model: DescribedModel, groups: Groups, periods: Array) -> ByRisk:
    if (exact := as_occurrences(model)) is not None:
        return _of_trials(exact, groups, periods)
    count, sizes = len(periods), pilot(model, 1 - 1 / periods, _sizes_at)
    out, own = np.zeros((groups.count, 2 * count)), np.flatnonzero(sizes)

    def losses(size: float, step: float, columns: Array) -> Array:
        found = largest_occurrence(model.censored(size, step, False), groups, periods[own][columns])
        return np.transpose(
            [_apart(model, groups, each, size, step) for each in np.asarray(found).T[: len(columns)]]
        )

    def tail_values(lattice: LatticeModel, columns: Array) -> Array:
        return np.asarray(largest_occurrence(lattice, groups, periods[columns]))[:, len(columns) :]

    if len(own):
        steps = np.array([_first_step(model, size) for size in sizes[own].tolist()])
        out[:, own] = by_size(model, sizes[own], losses, steps)
    sizes = np.where(sizes > 0, sizes, min(model.usual, model.whole_claims.bulk) or 1.0)
    for own in neighbours(sizes, sizes):
        size = float(sizes[own].min())
        out[:, count + own] = laddered(model, size, tail_values, own, step=round_step(size / TAIL_POINTS))
    return model.chunks.as_result(out, groups.codes is not None)


def largest_occurrence(model: Model, groups: Groups, periods: Array) -> ByRisk:
    """Return a column for the loss at each period, and then one for each TVaR."""
    if isinstance(model, TrialModel):
        return _of_trials(model, groups, periods)
    if isinstance(model, DescribedModel):
        return _as_described(model, groups, periods)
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


def largest_losses(model: Model, periods: Array) -> Array:
    """Return the largest occurrence at each period for a picture, if no truncated tail matters."""
    if isinstance(model, DescribedModel):
        size = float(pilot(model, 1 - 1 / periods.max(keepdims=True), _sizes_at)[0]) or model.usual
        model = model.censored(size, _first_step(model, size), False)
    assert isinstance(model, LatticeModel)
    distribution = LargestOccurrence(model, 1 / periods.max(), 1 / periods.min())
    return np.append(0, distribution.sizes)[_return_levels(distribution, periods)] * model.step
