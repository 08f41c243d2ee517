"""Pools from tables: which kind a table is, and so which reader takes it."""

from __future__ import annotations

import os
from collections.abc import Mapping

import pandas as pd
import xarray as xr

from xalloc._base.errors import choice, listing
from xalloc._base.lattice import check_step
from xalloc._io.column_names import ADJUSTMENTS, KNOWN, by_words, renamed, roles, without
from xalloc._io.columns import header_name
from xalloc._io.event_reader import read_events
from xalloc._io.header_words import parsed
from xalloc._io.member_reader import read_members
from xalloc._io.member_rows import MEMBER_COLUMNS
from xalloc._io.other_columns import refuse_statistics
from xalloc._io.table_cells import Table
from xalloc._io.table_sources import ROW_LABELS, load, typed
from xalloc._io.trial_reader import read_trials
from xalloc._io.vendors import HEADERS, LAYOUTS, TRIAL_LAYOUTS, Layout, recognized
from xalloc._io.wide_years import as_long, is_wide
from xalloc._kernels.severities.survival_integrals import OFFSETS
from xalloc._models.shared.step_variance import on_step
from xalloc._models.shared.uncertainty import column_of


def _check_for_trials(years: float | None, for_lattice: bool) -> None:
    if years is not None:
        raise ValueError(
            f"This table holds simulated years, so give trials={years:g}. years= is for a listing of claims "
            "by risk, each of which then recurs on its own."
        )
    if for_lattice:
        raise ValueError(
            "Simulated years need no lattice, so size= and method= do not apply. Leave them out."
        )


def _has_losses(table: Table) -> bool:
    return "loss" in table and "amount" not in table and "mean" not in table


def _layout(table: Table, listed: bool) -> tuple[Table, Layout | None]:
    # With years=, a listing's column of years is a label.
    listed = listed and "loss" in table and "risk" in table
    other = listed or bool({"rate", "amount", "mean"} & table.columns.keys())
    return recognized(table, LAYOUTS if other else LAYOUTS + TRIAL_LAYOUTS)


def _with_identifiers(table: Table) -> Table:
    """Take for the members' identifiers the first column that is named like one and has no repeats."""
    for name in sorted(table.columns, key=ROW_LABELS.__eq__):
        named = name == ROW_LABELS or (table.is_unmapped(name) and parsed(table.headers[name]).names("risk"))
        if named and len(table.labels(name).values) == table.filled(name).sum():
            return renamed(table, {name: "risk"})
    return table


def _named_by_words(table: Table, listed: bool) -> Table:
    """Name the columns of a table that fits no layout as it stands."""
    if not (listed and "loss" in table):
        table = by_words(table, "rate") if "probability" not in table else table
    if "loss" not in table:
        table = by_words(table, "amount", "mean") if not {"amount", "mean"} & table.columns.keys() else table
    if {"amount", "mean"} & table.columns.keys():
        return table if "rate" in table else by_words(table, "probability")
    years = table if listed or "rate" in table else by_words(table, "trial")
    if "trial" in years and sum(parsed(header).names("loss") for header in table.headers.values()) == 0:
        return by_words(years, "event", "weight")
    return by_words(years, "loss", *(() if listed else ("event",)))


def _recognized(table: Table, listed: bool) -> tuple[Table, Layout | None]:
    """Return a table under the usual names: by a layout's own headers if they fit, or by their words."""
    table, layout = _layout(table, listed)
    if layout is None:
        table, layout = _layout(_named_by_words(table, listed), listed)
    if layout is None and {"amount", "mean"} & table.columns.keys():
        table = by_words(table if "risk" in table else _with_identifiers(table), *MEMBER_COLUMNS)
    elif layout in TRIAL_LAYOUTS and "periodweight" not in table:
        table = by_words(table, "weight")
    if ROW_LABELS in table and not all(label.isdecimal() for label in table.labels(ROW_LABELS).values):
        raise ValueError(
            f"Row {table.rows[0]}, column 1: {table.columns[ROW_LABELS].cell(0)!r} stands under no header. "
            "Name the column or clear it."
        )
    return without(table, ROW_LABELS), layout


def _with_source(pool: xr.Dataset, table: Table) -> xr.Dataset:
    """Note the columns that made the model, for the pool's description."""
    used = [
        name for name in table.columns if name not in pool.coords or name in (*KNOWN, "trial", *ADJUSTMENTS)
    ]
    pool.encoding["columns"] = ", ".join(
        table.headers[name] + ("" if table.is_unmapped(name) else f" as {name}")
        for name in used
        if name not in pool.encoding.get("left_out", ())
    )
    return pool


def read_pool(
    source: str | os.PathLike[str] | pd.DataFrame,
    step: float | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    size: int | None = None,
    method: str | None = None,
    years: float | None = None,
    trials: int | None = None,
    samples: int | None = None,
) -> xr.Dataset:
    """Read a pool from a DataFrame, or a CSV, xlsx or Parquet file.

    A table of members has the columns ``risk``; ``rate`` (Poisson) or ``probability``
    (Bernoulli); ``amount``, or ``mean`` and ``cv`` with an optional ``family``; and optionally
    ``deductible``, ``limit``, ``members`` and the count's ``variance``. Each claim pays
    ``min((C - deductible)+, limit)``. With ``annual deductible`` and ``annual cap``, a member's
    payments in a year are reduced in the same way. A ``franchise``, ``coinsurance``, ``time on cover`` and
    ``loss given default`` or ``recovery rate`` are applied too, and an ``asset correlation`` makes the pool
    that of `vasicek`. An event loss table has ``event``, ``rate``, ``risk``
    and ``loss``, and may have an ``exposure`` with ``sd``, or with ``sd_independent`` and
    ``sd_correlated``; those of RMS, eltr and Oasis are known by their own headers. A claim
    listing has ``risk`` and ``loss``. A year-event table has ``trial``, ``risk``, ``loss`` and perhaps
    ``event`` and ``weight``, or Verisk's or Oasis's headers, and gives a `scenario_pool`; so does
    a table of years with a column for each line. Other columns become coordinates. Headers are matched by
    their words, and a unit in one, such as ``%`` or ``$000``, is applied.

    Parameters
    ----------
    source : path or DataFrame
        Up to 500 MB and 5 million rows. A CSV file may be compressed, and Parquet files may be a folder.
    step : float, optional
        The step of a lattice to put the model on. By default the pool keeps the claims as they are
        described, and each call chooses its own step.
    columns : mapping, optional
        From your headers to these names, such as ``{"Policy no": "risk"}``.
    sheet : str or int, optional
        Needed only if several sheets hold a table.
    encoding : str, optional
        Needed only for a code page other than Windows-1252.
    decimal : {".", ","}, optional
        Needed only if no cell shows which mark is the decimal one.
    size, method
        As for `discretize`, or for `event_pool`. The method is "rounding" if a step is given and
        "unbiased" if not. Only "unbiased" takes fixed sums that are off the lattice.
    years : float, optional
        The length of a claim listing: each claim recurs at the rate ``1 / years``.
    trials : int, optional
        The number of years or periods behind a year-event table, with those that have no row.
        Exactly one of them happens. A step then matters only once the pool is joined to others.
    samples : int, optional
        The number of samples of each period in an Oasis SPLT. Each pair of them is a trial.

    Returns
    -------
    Dataset
        A pool.

    Examples
    --------
    >>> table = pd.DataFrame({"Risk": ["007", "NA"], "Rate": ["10%", "30%"], "Amount": "$1,000.00"})
    >>> xalloc.read_pool(table, step=1000).alloc.conditional_mean(at=4000).to_series().round(6).to_dict()
    {'007': 1000.0, 'NA': 3000.0}
    """
    source = typed(source)
    step, as_given = None if step is None else check_step(step), isinstance(source, pd.DataFrame)
    if not as_given and not isinstance(source, (str, os.PathLike)):
        raise TypeError(f"read_pool takes a path or a DataFrame, not {type(source).__name__}.")
    for_lattice = size is not None or method is not None
    method = ("unbiased" if step is None else "rounding") if method is None else method
    choice("method", method, OFFSETS)
    if step is None and method != "unbiased":
        raise ValueError(f"method={method!r} needs a step. xalloc chooses one only for method='unbiased'.")
    choice("decimal", decimal or ".", ".,")
    table = load(source, roles(columns), {*KNOWN, *HEADERS}, sheet, encoding, decimal)
    headers = set(map(header_name, table.headers.values()))
    if missing := [a for a, b in (columns or {}).items() if not {header_name(a), header_name(b)} & headers]:
        raise ValueError(
            f"columns= names {listing(missing)}, but the table's headers are "
            f"{listing(table.headers.values(), 20)}."
        )
    if not len(table):
        raise ValueError("The pool is empty: the table has a header but no rows.")
    table, layout = _recognized(table, years is not None)
    if layout in TRIAL_LAYOUTS or is_wide(table):
        _check_for_trials(years, for_lattice)
        long, count = as_long(table) if layout is None else (table, None)
        pool = read_trials(long, count if trials is None else trials, samples, as_given)
        return _with_source(pool if step is None else on_step(pool, step, chosen=False), table)
    if "loss" in table and (years is None or {"event", "eventid"} & table.columns.keys()):
        refuse_statistics(
            table, [name for name in table.columns if "rate" not in table or "risk" not in table]
        )
    if trials is not None or samples is not None:
        raise ValueError(
            "trials= and samples= are for a year-event table, with the columns 'trial' and 'loss', no rate "
            f"and no years=. This one has {listing(table.headers.values(), 20)}. Map yours with columns=."
        )
    if years is not None and "loss" not in table:
        raise ValueError(
            "years= is for a claim listing, which has a column 'loss'. Leave it out for members."
        )
    # Only a bare table of events can do without risks: any other column might be meant as them.
    bare = {name for name in table.columns if not column_of(name)} == {"event", "rate", "loss"}
    if "risk" not in table and not (bare or (layout and layout.one_risk)):
        raise ValueError(
            f"The table needs a column 'risk' of identifiers, but has {listing(table.headers.values(), 20)}. "
            f"Map yours with columns={{'your header': 'risk'}}."
        )
    if _has_losses(table):
        return _with_source(read_events(table, step, method, years, as_given), table)
    return _with_source(read_members(table, step, size, method, as_given), table)
