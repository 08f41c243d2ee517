"""Pools from event loss tables and claim listings."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xalloc._base.errors import listing, warn
from xalloc._io.column_names import (
    amounts,
    extras,
    first_rows,
    identifiers,
    renamed,
    warn_if_rounded,
    without,
)
from xalloc._io.columns import Column, objects
from xalloc._io.header_words import parsed
from xalloc._io.other_columns import refuse_statistics, refuse_unaddable
from xalloc._io.subtotals import refuse_summary_labels, refuse_sums
from xalloc._io.table_cells import Table
from xalloc._kernels import Array
from xalloc._models.event_table import event_pool
from xalloc._models.shared import uncertainty


def _with_uncertainty_named(table: Table) -> Table:
    """Give the deviations and the exposure their usual names. An exposure alone stays a label."""
    words = {
        name: parsed(table.headers[name]).words if table.is_unmapped(name) else name for name in table.columns
    }
    names = {name: found for name in table.columns if (found := uncertainty.column_of(words[name]))}
    table = without(table, *(n for n in names if names[n] != "exposure" and not table.filled(n).any()))
    names = {name: found for name, found in names.items() if name in table}
    if "exposure" in table:
        names = {name: found for name, found in names.items() if found != "exposure" or name == found}
    for name in table.columns.keys() - names.keys():
        if uncertainty.looks_like_deviation(words[name]):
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


def with_extras(
    ds: xr.Dataset, table: Table, keys: dict[str, Column], loss: Array, used: tuple[str, ...]
) -> xr.Dataset:
    """Put each other column along the first of these dimensions that it follows."""
    remedy = (
        "An exposure acts only beside a standard deviation, 'sd'; apply anything else to the rates or losses."
        if "event" in keys
        else "Map the years' probabilities to 'weight' with columns=; apply anything else to the losses."
    )
    left_out = []
    for name, values in extras(table, ("event", "risk", "rate", "loss", *used), remedy).items():
        codes = table.labels(name).codes
        for dim, key in keys.items():
            first = first_rows(key.codes)
            if (codes[first][key.codes] == codes).all():
                ds = ds.assign_coords({name: (dim, values[np.sort(first)])})
                break
        else:
            refuse_statistics(table, [name])
            refuse_unaddable(table, name, loss)
            left_out.append(name)
            warn(
                f"The column {table.headers[name]!r} varies within "
                f"{'both a risk and an event' if 'event' in keys else 'a risk'}, so it is left out, "
                "and the rows of all its values are added together. If some are not losses of their own, "
                "delete those rows.",
                UserWarning,
            )
    ds.encoding["left_out"] = left_out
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
    if "event" in table and table.columns["event"].values.dtype.kind not in "iuf":
        refuse_summary_labels(table, "event")
    event = identifiers(table, "event", as_given) if "event" in table else Column(rows, rows)
    risk = identifiers(table, "risk", as_given) if "risk" in table else Column(0 * rows, objects(["all"]))
    rate = amounts(table, "rate") if years is None else np.full(len(table), 1 / years)
    keys = {"risk": risk, "event": event}
    for name, key in keys.items():
        if name in table and key.values.dtype == object:
            refuse_sums(table, name, [loss])
    if years is None:
        _check_events(table, event, risk, rate)
        warn_if_rounded(table, "rate", rate, loss)
    elif "year" in table and (found := len(pd.unique(table.coordinate("year")))) > np.ceil(years) + (
        years % 1 > 0
    ):
        warn(
            f"The listing has claims of {found:,} years, but years={years:g} counts fewer, so each "
            "recurs too often. Count every year that it covers.",
            UserWarning,
        )
    for name in table.columns.keys() - keys.keys():
        if years is not None and table.columns[name].values.dtype.kind in "OS" and name != "loss":
            codes = table.labels(name).codes
            if (codes[first_rows(risk.codes)][risk.codes] != codes).any():
                refuse_unaddable(table, name, loss)
            if parsed(table.headers[name]).names("trial"):
                refuse_summary_labels(table, name)
    long = {name: pd.Categorical.from_codes(key.codes, pd.Index(key.values)) for name, key in keys.items()}
    spread = _uncertainty(table, loss)
    frame = pd.DataFrame(long | spread | {"rate": rate, "loss": loss}, copy=False)
    used = (*uncertainty.DEVIATIONS, "exposure") if spread else ()
    return with_extras(event_pool(frame, step=step, method=method), table, keys, loss, used)
