"""Pools from event loss tables and claim listings."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from xalloc._base.errors import warn
from xalloc._io.cells import Table
from xalloc._io.columns import Column, objects
from xalloc._io.fields import amounts, extras, first_rows, identifiers
from xalloc._io.totals import refuse_sums
from xalloc._kernels import Array
from xalloc._models.events import event_pool


def _check_events(table: Table, event: Column, risk: Column, rate: Array) -> None:
    pairs = event.codes * len(risk.values) + risk.codes
    if not np.diff(np.sort(pairs)).all():
        table.refuse(
            pd.Index(pairs).duplicated(),
            "event",
            "is a duplicate: an earlier row has the same event and risk. Add the two up.",
        )
    table.refuse(
        rate != rate[first_rows(event.codes)][event.codes],
        "rate",
        "conflicts with the rate in an earlier row of the same event. Give each event one rate.",
    )


def _with_extras(ds: xr.Dataset, table: Table, keys: dict[str, Column]) -> xr.Dataset:
    """Put each other column along the first of these dimensions that it follows."""
    for name, values in extras(table, ("event", "risk", "rate", "loss")).items():
        codes = table.labels(name).codes
        for dim, key in keys.items():
            first = first_rows(key.codes)
            if (codes[first][key.codes] == codes).all():
                ds = ds.assign_coords({name: (dim, values[np.sort(first)])})
                break
        else:
            warn(
                f"The column {table.headers[name]!r} varies within both a risk and an event, "
                "so it is left out.",
                UserWarning,
            )
    return ds


def read_events(table: Table, step: float, method: str, years: float | None, as_given: bool) -> xr.Dataset:
    if (
        ("rate" in table) == (years is not None)
        or ("rate" in table and "event" not in table)
        or not (years is None or 0 < years < np.inf)
    ):
        raise ValueError(
            "A table with a 'loss' column is an event loss table, which needs 'event' and 'rate' columns, "
            "or a claim listing, "
            "which has no 'rate' and needs years=, the positive number of years that it covers."
        )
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
    long = {name: pd.Categorical.from_codes(key.codes, pd.Index(key.values)) for name, key in keys.items()}
    ds = event_pool(pd.DataFrame(long | {"rate": rate, "loss": loss}, copy=False), step=step, method=method)
    return _with_extras(ds, table, keys)
