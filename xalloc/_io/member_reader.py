"""Pools from tables with a row for each member."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xalloc._base.errors import whole_number
from xalloc._base.lattice import positions, step_of
from xalloc._frequency.families import Bernoulli, NegativeBinomial, Poisson
from xalloc._frequency.frequency_base import Frequency, variables_of
from xalloc._io.column_names import ADJUSTMENTS, KNOWN, extras, first_rows, identifiers, without
from xalloc._io.columns import header_name
from xalloc._io.member_rows import MOST_POINTS, Members, checked_rows
from xalloc._io.table_cells import Table
from xalloc._kernels import Array
from xalloc._models.independent_pool import pool
from xalloc._models.joined import PADDING, concat
from xalloc._models.shared.datasets import finish
from xalloc._models.shared.kind import all_fields
from xalloc._models.shared.step_variance import on_step, with_chosen_step
from xalloc._models.shared.stored_terms import unbiased
from xalloc._models.vasicek import vasicek
from xalloc._reinsurance.annual_terms import with_annual_cover, with_annual_terms
from xalloc._reinsurance.cover_calls import with_terms
from xalloc._severity.discretize import default_size, tabulated
from xalloc._severity.payments import described_claims, payments

# In a table of more members than this, claims whose sizes differ by this factor are kept in separate parts.
MANY_MEMBERS, SIZE_CLASS = 500, 2
# Unless a limit ends it sooner, a claim reaches about so many times its size-biased mean.
REACH = 50
# Curves of up to this many points are not worth a table of their own.
SHORT = 64
# The default grid of an unlimited claim reaches the pool's mean plus this many standard deviations.
DEVIATIONS = 12


def _require_lattice(table: Table, rows: Members, step: float) -> None:
    off, fixed = (rows.family == "") & (positions(rows.paid, step) % 1 != 0), table.filled("amount")
    for name, own in (("amount", fixed), ("mean", ~fixed)):
        table.refuse(
            off & own,
            name,
            f"gives a payment off the lattice, whose step is {step:,.12g}. "
            "Leave step out, or pass method='unbiased', which takes any amount.",
        )


def _alike(rows: Members, step: float, finer: Array) -> Iterable[Array]:
    """Group the rows by family and count; in a large table by limit too, as curves are padded to match."""
    lengths = np.where(rows.family == "", 1, np.maximum(rows.limit / step, SHORT))
    padded = len(lengths) * lengths.max(where=lengths < np.inf, initial=0) > PADDING
    many = len(lengths) * rows.annual_cap.max(where=rows.annual_cap < np.inf, initial=0) > PADDING * step
    keys = {
        "family": rows.family,
        "poisson": rows.poisson,
        "annual": rows.annual * (1 + (rows.limit < np.inf)),
        "finer": finer,
        "franchise": rows.least_paid > 0,
        "cap": np.ceil(np.log2(np.maximum(rows.annual_cap / step, SHORT))) if many else 0,
        "wider": rows.variance > rows.count,
        "length": np.ceil(np.log2(lengths)) if padded else 0,
    }
    return pd.DataFrame(keys).groupby(list(keys), sort=False).indices.values()  # type: ignore[return-value]


def _frequency(rows: Members, own: Array) -> Frequency:
    count, variance = rows.count[own], rows.variance[own]
    if not rows.poisson[own[0]]:
        return Bernoulli(count)
    return NegativeBinomial(mean=count, variance=variance) if variance[0] > count[0] else Poisson(count)


def _severities(
    rows: Members, own: Array, step: float, size: int | None, method: str, totals: float
) -> tuple[xr.DataArray, Array]:
    """Tabulate the distinct claims of some rows, and say which each row has."""
    distinct, first, index = np.unique(rows.claims[:, own], axis=1, return_index=True, return_inverse=True)
    distributions = payments(rows.family[own[0]], rows.risks[own][first], *distinct)
    if rows.annual[own[0]] and (whole := rows.limit[own].max() / step) <= 4 * MOST_POINTS:
        size = int(whole) + 2
    curves = tabulated(
        distributions, step, size or default_size(distributions, step, int(totals / step)), method
    )
    return curves.drop_vars("risk").rename(risk="curve"), index.ravel()


def _with_franchise(ds: xr.Dataset, franchise: Array) -> xr.Dataset:
    return with_terms(ds, franchise=xr.DataArray(franchise, dims="risk")) if franchise.any() else ds


def _member_pools(rows: Members, step: float, size: int | None, method: str) -> Iterator[xr.Dataset]:
    """Yield a pool for each combination of count and severity that the table uses."""
    finer = rows.finer(step)
    rows = rows.shortened(step / finer)
    claim = np.minimum(rows.amount, rows.limit)
    squares = claim**2 * (rows.count * rows.cv**2 + np.maximum(rows.variance, rows.count))
    totals = (rows.copies * rows.count) @ claim + DEVIATIONS * np.sqrt(rows.copies @ squares)
    for own in _alike(rows, step, finer):
        members = None if rows.members is None else rows.members[own]
        make = partial(pool, frequency=_frequency(rows, own), members=members)
        if rows.family[own[0]]:
            parts = finer[own[0]]
            curves, index = _severities(
                rows, own, step / parts, size, "unbiased" if parts > 1 else method, totals
            )
            ds = make(curves, curve=index)
        else:
            ds = make(amount=rows.paid[own], step=step, method=method if method == "unbiased" else None)
        ds = _with_franchise(ds, rows.least_paid[own])
        if rows.annual[own[0]]:
            ds = with_annual_terms(ds, rows.annual_deductible[own], rows.annual_cap[own], step)
        yield ds.assign_coords(risk=rows.risks[own])


def _described_pools(rows: Members) -> Iterator[xr.Dataset]:
    """Yield a pool for each kind of count, whose claims are kept as the table describes them."""
    fixed = rows.family == ""
    reach = np.minimum(rows.limit, rows.annual_deductible + rows.annual_cap)
    reach = np.minimum(reach, REACH * rows.amount * (1 + rows.cv**2))
    # A table of curves is as wide as its longest, so in a large pool those of other sizes go apart.
    size = np.floor(np.log(np.maximum(reach, 1e-300)) / np.log(SIZE_CLASS)) * (len(fixed) > MANY_MEMBERS)
    keys = {
        "fixed": fixed,
        "poisson": rows.poisson,
        "wider": rows.variance > rows.count,
        "size": size * ~fixed,
    }
    for own in pd.DataFrame(keys).groupby(list(keys), sort=False).indices.values():
        claims = (
            {"amount": rows.paid[own]}
            if fixed[own[0]]
            else described_claims(rows.family[own], *rows.claims[:, own])
        )
        claims |= {} if rows.members is None else {"members": rows.members[own]}
        arrays = {name: xr.DataArray(values, dims="risk") for name, values in claims.items()}
        ds = finish(arrays | variables_of(_frequency(rows, own)) | unbiased("unbiased"), 1.0)
        ds = _with_franchise(ds, rows.least_paid[own])
        if rows.annual[own].any():
            ds = with_annual_cover(ds, rows.annual_deductible[own], rows.annual_cap[own])
        yield on_step(ds.assign_coords(risk=rows.risks[own]), 1.0)


def _as_described(rows: Members) -> xr.Dataset:
    pools = list(_described_pools(rows))
    return with_chosen_step(pools[0]) if len(pools) == 1 else concat(pools).sel(risk=rows.risks)


def _on_lattice(table: Table, rows: Members, step: float, size: int | None, method: str) -> xr.Dataset:
    if method != "unbiased":
        _require_lattice(table, rows, step)
    pools = list(_member_pools(rows, step, size, method))
    ds = pools[0] if len(pools) == 1 else concat(pools).sel(risk=rows.risks)
    if not rows.annual.any():
        return ds
    # Their years are tabulated, so the variables no longer show these.
    terms = [name for name in ("deductible", "limit", "annual deductible", "annual cap") if name in table]
    return ds.assign_attrs(terms=", ".join(terms))


def _loans(table: Table, rows: Members, correlation: Array, step: float | None, method: str) -> xr.Dataset:
    if step is not None and method != "unbiased":
        _require_lattice(table, rows, step)
    amount = xr.DataArray(rows.paid, {"risk": rows.risks}, "risk")
    return vasicek(amount, rows.count, correlation, step, method if method == "unbiased" else None)


def read_members(
    table: Table, step: float | None, size: int | None, method: str, as_given: bool
) -> xr.Dataset:
    labels = identifiers(table, "risk", as_given)
    if len(labels.values) < len(table):
        first = first_rows(labels.codes)[labels.codes]
        again = first < np.arange(len(table))
        table.refuse(
            again,
            "risk",
            f"is a duplicate of row {table.rows[first[again.argmax()]]}. "
            "Give each participant one row, or use 'members'.",
        )
    risks = labels.values[labels.codes]
    unused = ("event", "loss") if table.filled("mean").any() else ("event", "loss", "family")
    remedy = (
        "Map it with columns= if it is the 'time on cover' in years, the 'limit' or another known column."
    )
    applied = [name for name in ADJUSTMENTS if name in table and table.has_numbers(name)]
    coords = extras(table, (*(name for name in KNOWN if name not in unused), *applied), remedy)
    table = without(table, *(name for name in ADJUSTMENTS if name not in applied))
    for name in applied:
        if (label := header_name(table.headers[name])) not in (*all_fields(), *KNOWN):
            coords[label] = table.coordinate(name)
    rows, size = checked_rows(table, risks), None if size is None else whole_number("size", size)
    if rows.correlation is not None:
        ds = _loans(table, rows, rows.correlation, step, method)
    elif step is None and (size is None or (rows.family == "").all()):
        ds = _as_described(rows)
    else:
        ds = _on_lattice(table, rows, step or step_of(_as_described(rows)), size, method)
    return ds.assign_coords({name: ("risk", values) for name, values in coords.items()})
