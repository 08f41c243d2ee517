"""Losses at return periods, for the year's total and for its largest occurrence."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import TypeVar

import numpy as np
import xarray as xr

from xalloc._answers.measures import tvar, tvar_of, value_at_risk, value_at_risk_of
from xalloc._answers.standard_errors import with_standard_error
from xalloc._base.dask import ByRisk
from xalloc._base.errors import choice, listing, warn
from xalloc._base.labels import Pool, Values, labelled, result_table
from xalloc._base.variables import split_name
from xalloc._engine.batch import Batch, is_pool
from xalloc._engine.cut_rule import UNKNOWN, harmless, short_grid
from xalloc._engine.model import Groups, Model
from xalloc._engine.occurrences import Largest
from xalloc._engine.trials import TrialModel
from xalloc._engine.weights import by_first_sound_route
from xalloc._kernels import Array
from xalloc._kernels.laws.curves import times
from xalloc._kernels.pools.largest import Cuts
from xalloc._models.datasets import as_dataset
from xalloc._models.kind import model_variables
from xalloc._models.scenarios import lacks_events

DIM = "return_period"
# A chance that misses 1 / T by this part of itself has reached it: 0.1 + 0.2 is 0.3.
TIED = 1e-11
# Beyond this, 1 - 1 / T has too few digits of 1 / T.
LONGEST = 1e9

Periods = TypeVar("Periods", xr.DataArray, Array)
#: The losses and the TVaRs.
Curves = tuple[xr.DataArray, xr.DataArray]


def _periods(return_periods: Values) -> xr.DataArray:
    periods = labelled("return_periods", return_periods, DIM)
    if not periods.size or len(bad := periods.values[~((periods.values >= 1) & (periods.values <= LONGEST))]):
        raise ValueError(
            f"return_periods must be numbers of years from 1 to {LONGEST:,.0f}, such as 200 for the chance "
            f"0.005; found {listing(bad) if periods.size else 'none'}."
        )
    return periods


def _levels(periods: Periods) -> tuple[Periods, Periods]:
    """Return the levels of the losses and of the TVaRs."""
    level = 1 - 1 / periods
    # The loss is the upper quantile, which is the lower one of a level just above.
    return (level + TIED / periods + np.finfo(float).eps) * (periods > 1), level


def _warn_beyond_trials(pool: Pool, longest: float) -> None:
    if not isinstance(pool, xr.Dataset) or "trial" not in pool.dims or "part_index" in pool:
        return
    if "trial_weight" in pool:
        weights = pool["trial_weight"]
        years = float((weights.sum("trial") / weights.where(weights > 0).min("trial")).min())
    else:
        years = pool.sizes["trial"]
    if longest > years * (1 + TIED):
        warn(
            f"The rarest trial has a return period of {years:,.6g} years, so longer periods all give the "
            "worst trial. Ask for shorter ones, or simulate more years."
        )


def _aggregate(pool: Pool, periods: xr.DataArray, by: Hashable | None) -> Curves:
    above, level = _levels(periods)
    loss, tail = (
        found if by == "level" else found.drop_vars("level")
        for found in (value_at_risk(pool, above, by=by), tvar(pool, level, by=by))
    )
    return loss, tail


def has_occurrences(pool: Pool) -> bool:
    """Say whether a model has claims or events, and not only each risk's whole loss."""
    if not is_pool(pool):
        return False
    variables = model_variables(as_dataset(pool))
    named = [(split_name(name)[1], variable) for name, variable in variables.items()]
    whole = any(name == "pmf" or (name == "inuring_annual" and variable.any()) for name, variable in named)
    return not whole and not lacks_events(variables)


def _return_levels(law: Largest, periods: Array) -> Array:
    """Return how many of the law's sizes are at most the loss at each period."""
    at_least = np.cumsum(law.pmf[::-1])
    found = len(at_least) - np.searchsorted(at_least, (1 - TIED) / periods)
    if (periods == 1).any():
        found[periods == 1] = np.count_nonzero(law.log_under(law.sizes) == -np.inf)
    return found


def _beyond_grids(law: Largest, periods: Array, loss: Array, atom: Array) -> None:
    """Refuse or warn where the unknown sizes of the claims beyond a severity's grid matter."""
    model = law.model
    for period, size, chance in zip(periods, loss, atom, strict=True):
        if size >= model.edge and not (chance > 0 and harmless(model, np.inf, size, np.log(chance))):
            raise short_grid(model, 2 * size, f"The return period {period:,.12g}")
    # Such a claim's excess is counted in full, though another claim past the edge may be larger.
    if not 0 < (excess := model.cut.excess) < np.inf:
        return
    figure = loss.max() / periods.max() + law.pmf @ np.maximum(law.sizes - loss.max(), 0) + excess
    if (error := 2 * law.outdone(model.edge) * excess) > UNKNOWN * figure:
        warn(
            f"A year may have two claims beyond a severity's grid, so the TVaR of its largest occurrence may "
            f"be too high by about {error / figure:.1g} of itself. Use a larger size, or a limit."
        )


def _largest(groups: Groups, model: Model, periods: Array) -> ByRisk:
    """Return a column for the loss at each period, and then one for each TVaR."""
    if isinstance(model, TrialModel):
        figures = zip((value_at_risk_of, tvar_of), _levels(periods), strict=True)
        return np.hstack([by_first_sound_route(work, groups, model, levels) for work, levels in figures])
    law = Largest(model, 1 / periods.max(), 1 / periods.min())
    found = _return_levels(law, periods)
    loss, atom = np.append(0, law.sizes)[found], np.append(1, law.pmf)[found]
    beyond = np.append(np.cumsum(law.pmf[::-1])[::-1], 0)[found]
    if model.cut:
        _beyond_grids(law, periods, loss, atom)
    if (faint := atom < np.finfo(float).tiny).any():
        warn("The least possible loss is too unlikely to be allocated, so it is NaN. Use a period over 1.")
    atom = np.where(faint, 1, atom)
    part = np.clip((1 / periods - beyond) / atom, 0, 1)
    cuts = Cuts(np.tile(loss, 2), np.r_[1 / atom, part * periods], np.r_[0 * periods, periods])
    out = law.expect(cuts, groups) + np.r_[np.where(faint, np.nan, 0), 0 * periods]
    return out + times(model.means(groups, "excess"), cuts.above * model.step) if model.cut else out


def largest_losses(model: Model, periods: Array) -> Array:
    """Return the largest occurrence at each period with no shares, if no cut tail matters."""
    law = Largest(model, 1 / periods.max(), 1 / periods.min())
    return np.append(0, law.sizes)[_return_levels(law, periods)] * model.step


def _occurrence(pool: Pool, periods: xr.DataArray, by: Hashable | None) -> Curves:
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
    batch = Batch(pool, None, by, largest=True)
    asked = batch.arguments(DIM, **{DIM: periods})
    found = batch.each(asked, partial(_largest, batch.groups))
    count = found[0].shape[1] // 2
    loss, tail = (
        batch.wrap([each[:, half] for each in found], asked.sizes, asked.coords, "", "")
        for half in (slice(count), slice(count, None))
    )
    return loss, tail


@with_standard_error
def exceedance(
    pool: Pool, return_periods: Values, *, basis: str = "aggregate", by: Hashable | None = None
) -> xr.Dataset:
    """The loss and the TVaR at return periods, allocated to the risks.

    The loss at ``T`` years is the largest ``x`` with ``P(L >= x) >= 1 / T``, and a risk's part
    of it is ``E[X_i | L = x]``. The TVaR is the mean over the worst ``1 / T`` of the years.
    Where ``P(L >= x)`` is exactly ``1 / T``, the loss is above the value at risk at ``1 - 1 / T``.

    Parameters
    ----------
    pool : Dataset or DataArray
    return_periods : float, array or DataArray
        Years, at least 1. An array adds the dimension ``return_period``.
    basis : {"aggregate", "occurrence"}
        ``L`` is the year's total (AEP), or its largest occurrence (OEP): an event, a shock
        with all the claims that it causes, or else a claim. ``X_i`` is the risk's loss in that
        occurrence, and equally large occurrences are equally likely to be the one.
    by : str, optional
        A coordinate along ``risk``: gives group sums.

    Returns
    -------
    Dataset
        ``loss`` and ``tvar`` over ``(risk, return_period)``, which sum to the pool's figures.

    Examples
    --------
    >>> events = xalloc.event_pool([[60, 40], [0, 500]], [0.1, 0.01])
    >>> events.alloc.exceedance([20, 200], basis="occurrence")["loss"].values.round(9)
    array([[ 60.,   0.],
           [ 40., 500.]])
    """
    choice("basis", basis, ("aggregate", "occurrence"))
    periods = _periods(return_periods)
    loss, tail = (_aggregate if basis == "aggregate" else _occurrence)(pool, periods, by)
    _warn_beyond_trials(pool, float(periods.max()))
    what = "the year's total" if basis == "aggregate" else "the year's largest occurrence"
    variables = {"loss": (loss, f"loss in {what}"), "tvar": (tail, f"tail value at risk of {what}")}
    out = result_table("exceedance", variables, basis=basis, by=by, step=loss.attrs.get("step"))
    return out.assign_coords({DIM: periods.variable})
