"""Long tables of event losses as entries, which keep a sparse table sparse."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xalloc._base.checks import Fault, fault
from xalloc._base.codes import of_column
from xalloc._base.errors import listing, warn
from xalloc._base.labels import Values, labelled
from xalloc._base.variables import WHOLE, Field, Variables
from xalloc._kernels import Array
from xalloc._models.shared import uncertainty
from xalloc._models.shared.datasets import TERM_NAMES
from xalloc._models.shared.kind import JOIN_REMEDY

ACCOUNT_ID = {"account_id": Field("number of the risk in the entries", WHOLE, pointer=True)}


def account_faults(pool: Variables) -> list[Fault]:
    if "account_id" not in pool:
        return []
    ids = pool.by_risk("account_id")
    again = pd.DataFrame(
        ids.values.reshape(len(pool.risks), ids.size // max(len(pool.risks), 1))
    ).duplicated()
    bad = xr.Variable("risk", again.to_numpy()).set_dims(dict(ids.sizes))
    return fault(pool, bad, ids, "The 'account_id' is also that of another risk", JOIN_REMEDY)


def entries_by_risk(owner: Array, accounts: Array) -> tuple[Array | slice, Array]:
    """Return the entries of these accounts in their order, and how many each has."""
    if np.any(owner[1:] < owner[:-1]):
        order = np.argsort(owner, kind="stable")
        entries, counts = entries_by_risk(owner[order], accounts)
        return order[entries], counts
    first = np.searchsorted(owner, accounts)
    counts = np.searchsorted(owner, accounts, "right") - first
    starts = np.cumsum(counts) - counts
    if counts.sum() == len(owner) and np.array_equal(first, starts):
        return slice(None), counts
    return np.repeat(first - starts, counts) + np.arange(counts.sum()), counts


def long_table(loss: sparse.sparray, given: Mapping[str, Values]) -> pd.DataFrame:
    """Turn a sparse ``(event, risk)`` matrix, and others of its shape, into a long table."""
    cells = sparse.coo_array(loss, copy=True)
    cells.sum_duplicates()
    columns = {"loss": cells.data}
    for name, value in given.items():
        if np.shape(value) != cells.shape:  # type: ignore[arg-type]
            raise ValueError(f"With a sparse loss, {name} must be a matrix of its shape, {cells.shape}.")
        columns[name] = np.ravel(sparse.csr_matrix(value)[cells.row, cells.col]) if cells.nnz else cells.data
    # Explicit zeros keep every event and risk, in order.
    first = np.arange(max(cells.shape))
    return pd.DataFrame(
        {"event": np.r_[first % cells.shape[0], cells.row], "risk": np.r_[first % cells.shape[1], cells.col]}
        | {name: np.r_[0.0 * first, values] for name, values in columns.items()}
    )


def _refuse_rows(table: pd.DataFrame, bad: Array, problem: str) -> None:
    if bad.any():
        found = listing(zip(table["event"][bad].tolist(), table["risk"][bad].tolist(), strict=True))
        raise ValueError(f"{problem}, for (event, risk) {found}. Correct those rows.")


def _uncertain_columns(table: pd.DataFrame, given: Mapping[str, Values]) -> dict[str, xr.DataArray]:
    """Find the deviations and exposure: as keyword values, columns that keywords name, or known headers."""
    named = {value for value in given.values() if isinstance(value, str)}
    if missing := named - set(table.columns):
        raise ValueError(f"The event table has no column {listing(missing)}; it has {listing(table, 20)}.")
    found = {name: table[value] if isinstance(value, str) else value for name, value in given.items()}
    for header in (header for header in table.columns if header not in named):
        name = uncertainty.column_of(header)
        if name == "exposure" and "exposure" in given:
            continue
        if name in found:
            raise ValueError(f"{name!r} is given twice, once as the column {header!r}. Drop one of the two.")
        if name:
            found[name] = table[header]
        elif uncertainty.looks_like_deviation(header):
            warn(f"The column {header!r} is not used. If it is the standard deviation, pass sd={header!r}.")
    if not uncertainty.usable(found):
        return {}
    rows = xr.DataArray(np.zeros(len(table)), dims="row")
    for name, value in found.items():
        if isinstance(value, pd.Series) and value.index.equals(table.index):
            found[name] = value.to_numpy(na_value=np.nan) if value.hasnans else value.to_numpy()
        elif isinstance(value, (pd.Series, Mapping, xr.DataArray)) or np.shape(value) not in ((), rows.shape):
            raise ValueError(f"With a long table, {name} is a column's name, or has a value for each row.")
    return {name: labelled(name, value, "row") + rows for name, value in found.items()}


def _uncertain_rows(table: pd.DataFrame, loss: Array, given: Mapping[str, Values]) -> dict[str, Array]:
    if not (found := _uncertain_columns(table, given)):
        return {}
    out = {
        name: each.values for name, each in uncertainty.stored(xr.DataArray(loss, dims="row"), found).items()
    }
    for name, values in out.items():
        out[name] = np.broadcast_to(values, loss.shape)
        problem = (
            f"The {'exposure' if name == 'exposure' else 'standard deviation'} is negative or not finite"
        )
        _refuse_rows(table, ~((out[name] >= 0) & (out[name] < np.inf)), problem)
    above = loss > out["exposure"] * (1 + uncertainty.SINGLE_PRECISION)
    _refuse_rows(table, above, "The mean loss is above its exposure, the largest possible loss")
    return out


def _rates(table: pd.DataFrame, rate: Values | None, event: Array, events: pd.Index) -> xr.DataArray:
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
    return rates


def _warn_of_unused(table: pd.DataFrame, rate: Values | None) -> None:
    if "rate" in table and rate is not None and not isinstance(rate, str):
        warn("The column 'rate' is not used, as rate= is given too. Drop one of the two.", UserWarning)
    if terms := [name for name in table.columns if str(name).strip().lower() in TERM_NAMES]:
        warn(
            f"The column {listing(terms)} is not used: the losses are taken as they are. "
            "Drop it, or apply terms with .alloc.with_terms.",
            UserWarning,
        )


def entries(
    table: pd.DataFrame, rate: Values | None, given: Mapping[str, Values]
) -> tuple[dict[str, xr.DataArray], sparse.csr_array]:
    """Turn a long table into entries sorted by risk; also give the losses as a sparse matrix."""
    if missing := [
        name for name in ("event", "risk", "loss", "rate")[: 3 + (rate is None)] if name not in table
    ]:
        raise ValueError(
            f"The event table has no column {listing(missing)}; it has {listing(table.columns, 20)}. "
            "Rename them."
        )
    if not len(table):
        raise ValueError("The pool is empty: the event table has no rows.")
    _warn_of_unused(table, rate)
    (event, events), (risk, risks) = of_column(table["event"]), of_column(table["risk"])
    loss = labelled("loss", table["loss"].to_numpy()).values
    bad = (event < 0) | (risk < 0) | ~((loss >= 0) & (loss < np.inf))
    _refuse_rows(table, bad, "A label is missing, or the loss is negative or NaN")

    def added(values: Array) -> sparse.csr_array:
        # Zeros stay, so every column gives the same entries.
        return sparse.csr_array((values, (risk, event)), shape=(len(risks), len(events)))

    matrix = added(loss)
    owner = np.repeat(np.arange(len(risks), dtype=np.int32), np.diff(matrix.indptr))
    arrays = {
        "event_id": xr.DataArray(np.arange(len(events)), {"event": np.asarray(events)}, "event"),
        "account_id": xr.DataArray(
            np.arange(len(risks), dtype=np.int32), {"risk": np.asarray(risks)}, "risk"
        ),
        "event_rate": _rates(table, rate, event, events),
    }
    columns = {"event": matrix.indices, "account": owner, "loss": matrix.data} | {
        name: np.sqrt(added(values**2).data) if name == "sd_independent" else added(values + 0).data
        for name, values in _uncertain_rows(table, loss, given).items()
    }
    return arrays | {
        f"entry_{n}": xr.DataArray(values, dims="entry") for n, values in columns.items()
    }, matrix
