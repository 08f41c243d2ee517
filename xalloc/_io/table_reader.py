"""Pools from tables: which kind a table is, and so which reader takes it."""

from __future__ import annotations

import os
from collections.abc import Mapping

import pandas as pd
import xarray as xr

from xalloc._base.errors import choice, listing
from xalloc._base.lattice import check_step
from xalloc._io.column_names import KNOWN, NUMERIC, roles
from xalloc._io.columns import header_name
from xalloc._io.event_reader import read_events
from xalloc._io.member_reader import read_members
from xalloc._io.table_sources import load, typed
from xalloc._io.trial_reader import read_trials
from xalloc._io.vendors import HEADERS, LAYOUTS, TRIAL_LAYOUTS, recognized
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
    payments in a year are reduced in the same way. An event loss table has ``event``, ``rate``, ``risk``
    and ``loss``, and may have an ``exposure`` with ``sd``, or with ``sd_independent`` and
    ``sd_correlated``; those of RMS, eltr and Oasis are known by their own headers. A claim
    listing has ``risk`` and ``loss``. A year-event table has ``trial``, ``risk``, ``loss`` and perhaps
    ``event`` and ``weight``, or Verisk's or Oasis's headers, and gives a `scenario_pool`.
    Other columns become coordinates.

    Parameters
    ----------
    source : path or DataFrame
        Up to 500 MB and 5 million rows.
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
    table = load(source, roles(columns), {*KNOWN, *HEADERS}, NUMERIC, sheet, encoding, decimal)
    headers = set(map(header_name, table.headers.values()))
    if missing := [a for a, b in (columns or {}).items() if not {header_name(a), header_name(b)} & headers]:
        raise ValueError(
            f"columns= names {listing(missing)}, but the table's headers are "
            f"{listing(table.headers.values(), 20)}."
        )
    if not len(table):
        raise ValueError("The pool is empty: the table has a header but no rows.")
    # With years=, a listing's column of years is a label.
    listed = years is not None and "loss" in table and "risk" in table
    other = listed or bool({"rate", "amount", "mean"} & table.columns.keys())
    table, layout = recognized(table, LAYOUTS if other else LAYOUTS + TRIAL_LAYOUTS)
    if layout in TRIAL_LAYOUTS:
        _check_for_trials(years, for_lattice)
        pool = read_trials(table, trials, samples, as_given)
        return pool if step is None else on_step(pool, step, chosen=False)
    if trials is not None or samples is not None:
        raise ValueError(
            "trials= and samples= are for a year-event table, with the columns 'trial' and 'loss', no rate "
            f"and no years=. This one has {listing(table.headers.values(), 20)}. Map yours with columns=, "
            "or give a table with a column for each risk to xalloc.scenario_pool."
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
    if "loss" in table and "amount" not in table and "mean" not in table:
        return read_events(table, step, method, years, as_given)
    return read_members(table, step, size, method, as_given)
