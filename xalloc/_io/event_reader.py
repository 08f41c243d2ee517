"""Pools from event loss tables and claim listings."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xalloc._base.errors import listing, warn
from xalloc._io.column_names import amounts, extras, first_rows, identifiers
from xalloc._io.columns import Column, objects
from xalloc._io.subtotals import refuse_sums
from xalloc._io.table_cells import Table
from xalloc._io.vendors import renamed
from xalloc._kernels import Array
from xalloc._models.event_table import event_pool
from xalloc._models.shared import uncertainty


def _with_uncertainty_named(table: Table) -> Table:
    """Give the deviations and the exposure their usual names. An exposure alone stays a label."""
    names = {name: found for name in table.columns if (found := uncertainty.column_of(name))}
    if "exposure" in table:
        names = {name: found for name, found in names.items() if found != "exposure" or name == found}
    for name in table.columns.keys() - names.keys():
        if uncertainty.looks_like_deviation(name):
            header = table.headers[name]
            raise ValueError(
                f"The column {header!r} looks like the spread of the losses. If it is their standard "
                f"deviation, pass columns={{{header!r}: 'sd'}}; if it is a label, give it another name there."
            )
    if not set(names.values()) & set(uncertainty.DEVIATIONS):
        return table
    for found in uncertainty.COLUMNS:
        if len(twice := [table.headers[name] for name in names if names[name] == found]) > 1:
            raise ValueError(f"The columns {listing(twice)} both give {found!r}. Delete one of them.")
    return replace(renamed(table, names), numeric=(*table.numeric, *uncertainty.COLUMNS))


def _uncertainty(table: Table, loss: Array) -> dict[str, Array]:
    found = {name: amounts(table, name) for name in uncertainty.DEVIATIONS if name in table}
    if len(found) == len(uncertainty.DEVIATIONS):
        parts = found["sd_independent"] + found["sd_correlated"]
        table.refuse(
            np.abs(found.pop("sd") - parts) > uncertainty.SINGLE_PRECISION * parts,
            "sd",
            "is not the independent plus the correlated deviation. Delete it, or those two.",
        )
    if found and "exposure" in table:
        exposure = found["exposure"] = amounts(table, "exposure", where=False)
        table.refuse(
            (exposure > 0) & (loss > exposure * (1 + uncertainty.SINGLE_PRECISION)),
            "exposure",
            "is under the mean loss, but an exposure is the largest possible loss. Correct one of them.",
        )
    return found


def _check_events(table: Table, event: Column, risk: Column, rate: Array) -> None:
    pairs = event.codes * len(risk.values) + risk.codes
    if not np.diff(np.sort(pairs)).all():
        table.refuse(
            pd.Index(pairs).duplicated(),
            "event",
            "is a duplicate: an earlier row has the same event and risk. Add the two up."
            if "risk" in table
            else "is a duplicate: an earlier row has the same event. If the rows are of different "
            "accounts, name their column with columns={'your header': 'risk'}.",
        )
    table.refuse(
        rate != rate[first_rows(event.codes)][event.codes],
        "rate",
        "conflicts with the rate in an earlier row of the same event. Give each event one rate.",
    )


def with_extras(ds: xr.Dataset, table: Table, keys: dict[str, Column], used: tuple[str, ...]) -> xr.Dataset:
    """Put each other column along the first of these dimensions that it follows."""
    for name, values in extras(table, ("event", "risk", "rate", "loss", *used)).items():
        codes = table.labels(name).codes
        for dim, key in keys.items():
            first = first_rows(key.codes)
            if (codes[first][key.codes] == codes).all():
                ds = ds.assign_coords({name: (dim, values[np.sort(first)])})
                break
        else:
            warn(
                f"The column {table.headers[name]!r} varies within "
                f"{'both a risk and an event' if 'event' in keys else 'a risk'}, so it is left out.",
                UserWarning,
            )
    return ds


def read_events(
    table: Table, step: float | None, method: str, years: float | None, as_given: bool
) -> xr.Dataset:
    if (
        ("rate" in table) == (years is not None)
        or ("rate" in table and "event" not in table)
        or not (years is None or 0 < years < np.inf)
    ):
        raise ValueError(
            "A table with a 'loss' column is an event loss table, which needs 'event' and 'rate' columns, "
            "or a claim listing, "
            "which has no 'rate' and needs years=, the positive number of years that it covers. "
            "For simulated years, name their column with columns={'your header': 'trial'} and give trials=."
        )
    table = _with_uncertainty_named(table)
    loss, rows = amounts(table, "loss"), np.arange(len(table))
    event = identifiers(table, "event", as_given) if "event" in table else Column(rows, rows)
    risk = identifiers(table, "risk", as_given) if "risk" in table else Column(0 * rows, objects(["all"]))
    rate = amounts(table, "rate") if years is None else np.full(len(table), 1 / years)
    keys = {"risk": risk, "event": event}
    for name, key in keys.items():
        if name in table and key.values.dtype == object:
            refuse_sums(table, name, [loss])
    if years is None:
        _check_events(table, event, risk, rate)
    elif "year" in table and (found := len(pd.unique(table.coordinate("year")))) > np.ceil(years) + (
        years % 1 > 0
    ):
        warn(
            f"The listing has claims of {found:,} years, but years={years:g} counts fewer, so each "
            "recurs too often. Count every year that it covers.",
            UserWarning,
        )
    long = {name: pd.Categorical.from_codes(key.codes, pd.Index(key.values)) for name, key in keys.items()}
    spread = _uncertainty(table, loss)
    frame = pd.DataFrame(long | spread | {"rate": rate, "loss": loss}, copy=False)
    used = (*uncertainty.DEVIATIONS, "exposure") if spread else ()
    return with_extras(event_pool(frame, step=step, method=method), table, keys, used)
