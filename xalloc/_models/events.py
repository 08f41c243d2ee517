"""Pools from catastrophe event loss tables."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xalloc._base.checks import COARSE
from xalloc._base.errors import choice, listing, warn
from xalloc._base.labels import Values, labelled
from xalloc._base.lattice import check_step, rounded
from xalloc._models.independent import finish


def _entries(table: pd.DataFrame, rate: Values | None) -> tuple[dict[str, xr.DataArray], Any]:
    """Turn a long table into entries sorted by risk; also give them as a sparse matrix."""
    if missing := [
        name for name in ("event", "risk", "loss", "rate")[: 3 + (rate is None)] if name not in table
    ]:
        raise ValueError(
            f"The event table has no column {listing(missing)}; it has {listing(table.columns, 20)}. "
            "Rename them."
        )
    if not len(table):
        raise ValueError("The pool is empty: the event table has no rows.")
    (event, events), (risk, risks) = pd.factorize(table["event"]), pd.factorize(table["risk"])
    loss = labelled("loss", table["loss"].to_numpy()).values
    if len(bad := np.flatnonzero((event < 0) | (risk < 0) | ~((loss >= 0) & (loss < np.inf)))):
        found = listing(zip(table["event"].iloc[bad].tolist(), table["risk"].iloc[bad].tolist(), strict=True))
        raise ValueError(
            f"A label is missing, or the loss is negative or NaN, for (event, risk) {found}. "
            "Correct those rows."
        )
    if rate is None or (isinstance(rate, str) and rate in table):
        given = labelled("rate", table[rate or "rate"].to_numpy()).values
        rate = np.empty(len(events))
        rate[event] = given
        if len(bad := np.flatnonzero((rate[event] != given) & ~np.isnan(rate[event]))):
            raise ValueError(
                f"Event {listing(events[np.unique(event[bad])])} has conflicting rates. "
                "Give each event one rate in all its rows."
            )
    rates = labelled("rate", rate, "event")
    if "event" in rates.indexes and events.isin(rates.indexes["event"]).all():
        rates = rates.sel(event=np.asarray(events))  # events that hit nobody need no row
    matrix = sparse.csr_array((loss, (risk, event)), shape=(len(risks), len(events)))
    owner = np.repeat(np.arange(len(risks), dtype=np.int32), np.diff(matrix.indptr))
    arrays = {
        "event_id": xr.DataArray(np.arange(len(events)), {"event": np.asarray(events)}, "event"),
        "account_id": xr.DataArray(
            np.arange(len(risks), dtype=np.int32), {"risk": np.asarray(risks)}, "risk"
        ),
        "event_rate": rates,
    }
    entries = {"entry_event": matrix.indices, "entry_account": owner, "entry_loss": matrix.data}
    return arrays | {name: xr.DataArray(values, dims="entry") for name, values in entries.items()}, matrix


def event_pool(
    loss: Values | pd.DataFrame, rate: Values | None = None, step: float = 1, *, method: str = "rounding"
) -> xr.Dataset:
    """An event loss table: ``X_i = sum_e N_e loss[e, i]`` with ``N_e`` Poisson.

    Parameters
    ----------
    loss : array, DataArray or DataFrame
        ``(event, risk)``; or a long table with the columns ``event``, ``risk``, ``loss`` and
        ``rate``, which stays sparse. Rows for the same event and risk are added.
    rate : float, array, Series or DataArray, optional
        Each event's mean number of occurrences, unless the table has it.
    step : float
        The lattice's step.
    method : {"rounding", "unbiased"}
        "rounding" takes each loss to the nearest point, and warns if that moves a risk's
        mean by over 1%. "unbiased" splits each event's total between its two neighbouring
        points and shares it in the true proportions, which keeps every risk's mean.

    Returns
    -------
    Dataset
        A pool.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"event": [1, 1, 2], "risk": list("aba"), "loss": [990, 10, 500]})
    >>> xalloc.event_pool(table, [0.1, 0.2], step=100, method="unbiased").alloc.mean().values.round(9)
    array([199.,   1.])
    """
    choice("method", method, ("rounding", "unbiased"))
    step, matrix = check_step(step), None
    if sparse.issparse(loss):
        cells = sparse.coo_array(loss)
        # Explicit zeros keep every event and risk, in order.
        event, risk = (
            np.concatenate([np.arange(max(cells.shape)) % n, index])
            for n, index in zip(cells.shape, (cells.row, cells.col), strict=True)
        )
        loss = pd.DataFrame(
            {"event": event, "risk": risk, "loss": np.concatenate([np.zeros(max(cells.shape)), cells.data])}
        )
    if isinstance(loss, pd.DataFrame) and (rate is None or {"event", "loss"} <= set(loss.columns)):
        arrays, matrix = _entries(loss, rate)
    elif rate is None:
        raise TypeError(
            "event_pool needs the events' rates: pass rate=, or a long table with a 'rate' column."
        )
    else:
        arrays = {
            "event_loss": labelled("loss", loss, "event", "risk"),
            "event_rate": labelled("rate", rate, "event"),
        }
        if not {"event", "risk"} <= set(arrays["event_loss"].dims):
            raise ValueError(f"loss needs the dimensions (event, risk), but has {arrays['event_loss'].dims}.")
    if "risk" in arrays["event_rate"].dims:
        raise ValueError(
            "An event has one rate for all the risks that it hits, so rate cannot vary along risk."
        )
    ds = finish(arrays | {"event_unbiased": xr.DataArray(np.int8(method == "unbiased"))}, step)
    if method == "rounding" and not ds.chunks:
        _warn_if_moved(ds, matrix, step)
    return ds


def _warn_if_moved(ds: xr.Dataset, matrix: Any, step: float) -> None:
    def mean(name: str) -> xr.Variable:
        return ds[name].variable.mean([d for d in ds[name].dims if d not in ("event", "risk")])

    rate = mean("event_rate").set_dims({"event": ds.sizes["event"]}).values
    if matrix is None:
        matrix = mean("event_loss").transpose("risk", "event").values
        lattice = rounded(matrix, step)
    else:
        lattice = sparse.csr_array((rounded(matrix.data, step), matrix.indices, matrix.indptr), matrix.shape)
    exact = matrix @ rate
    if (moved := np.abs(lattice @ rate * step - exact) > COARSE * exact).any():
        warn(
            f"Rounding to the step {step:,.12g} moves the mean by over 1% for risk "
            f"{listing(ds['risk'].values[moved])}. "
            "Use a smaller step, or method='unbiased', which keeps every mean."
        )
