"""Losses at return periods, for the year's total and for its largest occurrence."""

from __future__ import annotations

from collections.abc import Hashable

import xarray as xr

from xalloc._base.errors import choice, listing
from xalloc._base.labels import Pool, Values, accuracy_of, labelled, result_table
from xalloc._engine.api import (
    Batch,
    largest_occurrence,
    period_levels,
    require_occurrences,
    warn_beyond_trials,
    with_standard_error,
)
from xalloc._measures.risk_measures import tvar, value_at_risk

DIM = "return_period"
# Beyond this, 1 - 1 / T has too few digits of 1 / T.
LONGEST = 1e9

#: The losses and the TVaRs.
Curves = tuple[xr.DataArray, xr.DataArray]


def _periods(return_periods: Values) -> xr.DataArray:
    periods = labelled("return_periods", return_periods, DIM)
    if not periods.size or len(bad := periods.values[~((periods.values >= 1) & (periods.values <= LONGEST))]):
        raise ValueError(
            f"return_periods must be numbers of years from 1 to {LONGEST:,.0f}, such as 200 for the "
            f"probability 0.005; found {listing(bad) if periods.size else 'none'}."
        )
    return periods


def _aggregate(pool: Pool, periods: xr.DataArray, by: Hashable | None) -> Curves:
    above, level = period_levels(periods)
    loss, tail = (
        found if by == "level" else found.drop_vars("level")
        for found in (value_at_risk(pool, above, by=by), tvar(pool, level, by=by))
    )
    return loss, tail


def _occurrence(pool: Pool, periods: xr.DataArray, by: Hashable | None) -> Curves:
    require_occurrences(pool)
    batch = Batch(pool, None, by, largest=True)
    asked = batch.arguments(DIM, **{DIM: periods})
    found = batch.each(asked, lambda model, own: largest_occurrence(model, batch.groups, own))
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
    warn_beyond_trials(pool, float(periods.max()))
    what = "the year's total" if basis == "aggregate" else "the year's largest occurrence"
    variables = {"loss": (loss, f"loss in {what}"), "tvar": (tail, f"tail value at risk of {what}")}
    out = result_table(
        "exceedance",
        variables,
        basis=basis,
        by=by,
        **{"step": loss.attrs.get("step")} | accuracy_of(loss, tail),
    )
    return out.assign_coords({DIM: periods.variable})
