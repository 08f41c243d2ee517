"""Pools from tables with a row for each member."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xalloc._base.errors import listing, whole_number
from xalloc._base.lattice import positions, step_of
from xalloc._frequency.families import Bernoulli, NegativeBinomial, Poisson
from xalloc._frequency.frequency_base import Frequency, variables_of
from xalloc._io.column_names import KNOWN, amounts, extras, first_rows, identifiers
from xalloc._io.columns import objects
from xalloc._io.subtotals import refuse_sums
from xalloc._io.table_cells import Table
from xalloc._kernels import Array
from xalloc._models.independent_pool import pool
from xalloc._models.joined import PADDING, concat
from xalloc._models.shared.datasets import finish
from xalloc._models.shared.step_variance import on_step, with_chosen_step
from xalloc._models.shared.stored_terms import unbiased
from xalloc._reinsurance.annual_terms import with_annual_cover, with_annual_terms
from xalloc._severity.discretize import default_size, tabulated
from xalloc._severity.payments import FAMILIES, described_claims, payments

# In a table of more members than this, claims whose sizes differ by this factor are kept in separate parts.
MANY_MEMBERS, SIZE_CLASS = 500, 2
# Unless a limit ends it sooner, a claim reaches about so many times its size-biased mean.
REACH = 50
# Curves of up to this many points are not worth a table of their own.
SHORT = 64
# The default grid of an unlimited claim reaches the pool's mean plus this many standard deviations.
DEVIATIONS = 12
# A year's claims are added up on a lattice with ANNUAL_POINTS in a mean claim, so that the annual terms keep
# the mean within 0.5%; but with no more than MOST_POINTS up to the claim's limit.
ANNUAL_POINTS, MOST_POINTS = 8, 2**12


def _either(table: Table, first: str, second: str) -> Array:
    """Say which rows use the first of two columns, of which each row needs exactly one."""
    if first not in table and second not in table:
        raise ValueError(
            f"The table needs a column {first!r} or {second!r}, "
            f"but has {listing(table.headers.values(), 20)}. "
            f"Map yours with columns={{'your header': {first!r}}}."
        )
    a, b = table.filled(first), table.filled(second)
    table.require(first if first in table else second, ~a & ~b)
    table.refuse(
        a & b,
        second,
        f"stands beside a value for {first!r}. "
        "Give each row one of the two, or rename the other column with columns=.",
    )
    return a


@dataclass(frozen=True)
class _Members:
    """A table's checked columns. A claim with no ``family`` is the fixed ``amount``."""

    risks: Array
    poisson: Array
    count: Array
    variance: Array
    members: Array | None
    family: Array
    amount: Array
    cv: Array
    deductible: Array
    limit: Array
    annual_deductible: Array
    annual_cap: Array

    @property
    def paid(self) -> Array:
        return np.minimum(np.maximum(self.amount - self.deductible, 0), self.limit)

    @property
    def copies(self) -> Array:
        return np.ones(len(self.risks)) if self.members is None else self.members

    @property
    def annual(self) -> Array:
        """Mark the rows that have terms on the year."""
        return (self.annual_deductible > 0) | (self.annual_cap < np.inf)

    def folded(self) -> _Members:
        """Turn the annual terms of members who have at most one claim into terms on that claim."""
        start = np.where(self.poisson, 0, self.annual_deductible)
        limit = np.minimum(np.maximum(self.limit - start, 0), np.where(self.poisson, np.inf, self.annual_cap))
        annual_cap = np.where(self.poisson, self.annual_cap, np.inf)
        claim = replace(self, deductible=self.deductible + start, limit=limit)
        return replace(claim, annual_deductible=self.annual_deductible - start, annual_cap=annual_cap)

    def shortened(self, steps: Array | float) -> _Members:
        """Limit each claim just past the amount that exhausts the annual cap, which changes no payment."""
        enough = self.annual_deductible + self.annual_cap
        past = (np.floor(enough / steps) + 1) * steps
        return replace(self, limit=np.where((self.limit >= enough) & (self.family != ""), past, self.limit))

    def finer(self, step: float) -> Array:
        """Return the number of parts into which the step is divided while each member's year is added up."""
        reach = np.minimum(self.limit, self.annual_deductible + self.annual_cap)
        with np.errstate(all="ignore"):
            wanted = np.ceil(np.log2(ANNUAL_POINTS * step / np.minimum(self.amount, reach)))
            halvings = np.minimum(wanted, np.floor(np.log2(MOST_POINTS * step / reach)))
        return 2.0 ** np.where(self.annual & (self.family != "") & (reach > 0), np.maximum(halvings, 0), 0)

    @property
    def claims(self) -> Array:
        return np.array([self.amount, self.cv, self.deductible, self.limit])


def _checked(table: Table, risks: Array) -> _Members:
    poisson, fixed = _either(table, "rate", "probability"), _either(table, "amount", "mean")
    if not fixed.all() and "cv" not in table:
        raise ValueError(
            "A 'mean' needs a column 'cv' beside it: the claim's standard deviation over its mean."
        )
    n = {name: amounts(table, name, False) for name in ("rate", "probability", "amount", "mean")}
    refuse_sums(table, "risk", list(n.values()))
    cv, variance = (
        amounts(table, "cv", ~fixed),
        amounts(table, "variance", poisson, remedy="Repeat the rate for a Poisson count."),
    )
    deductible = amounts(table, "deductible", True, 0.0, "Write 0 for none.")
    limit, members = (
        amounts(table, "limit", True, np.inf, "Write 'unlimited' for none."),
        amounts(table, "members", True, 1.0),
    )
    table.refuse(
        n["probability"] > 1,
        "probability",
        "is over 1. Write 5% or 0.05; for a mean number of claims, use a column 'rate'.",
    )
    table.refuse(
        members % 1 != 0, "members", "is not a whole number. Put part of a year's exposure into the rate."
    )
    table.refuse(
        variance < n["rate"],
        "variance",
        "is under the rate. The variance of a negative binomial count is at least its mean.",
    )
    table.refuse(
        ~poisson & (variance >= 0),
        "variance",
        "stands beside a probability, which fixes its own variance. Clear it.",
    )
    table.refuse(
        fixed & (cv > 0), "cv", "stands beside a fixed amount. Clear it, or give the amount as 'mean'."
    )
    family = objects(["lognormal"]).repeat(len(risks))
    if "family" in table and not fixed.all():
        table.require("family", ~fixed)
        names = table.labels("family")
        family = names.spread(objects(re.sub(r"[\W_]", "", name.lower()) for name in names.values), "")
        table.refuse(
            ~fixed & ~np.isin(family, list(FAMILIES)),
            "family",
            f"is not known. Use one of {listing(FAMILIES)}.",
        )
    amount, certain = np.where(fixed, n["amount"], n["mean"]), fixed | (cv == 0) | (n["mean"] == 0)
    table.refuse(
        ~certain & (family == "pareto") & (cv <= 1),
        "cv",
        "is too small: a Pareto (Lomax) claim has a CV over 1. Use another family.",
    )
    count = np.where(poisson, n["rate"], n["probability"])
    variance = np.where(poisson, np.fmax(variance, count), count * (1 - count))
    claims = np.where(certain, "", family), amount, np.nan_to_num(cv), deductible, limit
    annual = (
        amounts(table, "annual deductible", True, 0.0, "Write 0 for none."),
        amounts(table, "annual cap", True, np.inf, "Write 'unlimited' for none."),
    )
    return _Members(
        risks, poisson, count, variance, members if "members" in table else None, *claims, *annual
    ).folded()


def _require_lattice(table: Table, rows: _Members, step: float) -> None:
    off, fixed = (rows.family == "") & (positions(rows.paid, step) % 1 != 0), table.filled("amount")
    for name, own in (("amount", fixed), ("mean", ~fixed)):
        table.refuse(
            off & own,
            name,
            f"gives a payment off the lattice, whose step is {step:,.12g}. "
            "Leave step out, or pass method='unbiased', which takes any amount.",
        )


def _alike(rows: _Members, step: float, finer: Array) -> Iterable[Array]:
    """Group the rows by family and count; in a large table by limit too, as curves are padded to match."""
    lengths = np.where(rows.family == "", 1, np.maximum(rows.limit / step, SHORT))
    padded = len(lengths) * lengths.max(where=lengths < np.inf, initial=0) > PADDING
    many = len(lengths) * rows.annual_cap.max(where=rows.annual_cap < np.inf, initial=0) > PADDING * step
    keys = {
        "family": rows.family,
        "poisson": rows.poisson,
        "annual": rows.annual * (1 + (rows.limit < np.inf)),
        "finer": finer,
        "cap": np.ceil(np.log2(np.maximum(rows.annual_cap / step, SHORT))) if many else 0,
        "wider": rows.variance > rows.count,
        "length": np.ceil(np.log2(lengths)) if padded else 0,
    }
    return pd.DataFrame(keys).groupby(list(keys), sort=False).indices.values()  # type: ignore[return-value]


def _frequency(rows: _Members, own: Array) -> Frequency:
    count, variance = rows.count[own], rows.variance[own]
    if not rows.poisson[own[0]]:
        return Bernoulli(count)
    return NegativeBinomial(mean=count, variance=variance) if variance[0] > count[0] else Poisson(count)


def _severities(
    rows: _Members, own: Array, step: float, size: int | None, method: str, totals: float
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


def _member_pools(rows: _Members, step: float, size: int | None, method: str) -> Iterator[xr.Dataset]:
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
        if rows.annual[own[0]]:
            ds = with_annual_terms(ds, rows.annual_deductible[own], rows.annual_cap[own], step)
        yield ds.assign_coords(risk=rows.risks[own])


def _described_pools(rows: _Members) -> Iterator[xr.Dataset]:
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
        if rows.annual[own].any():
            ds = with_annual_cover(ds, rows.annual_deductible[own], rows.annual_cap[own])
        yield on_step(ds.assign_coords(risk=rows.risks[own]), 1.0)


def _as_described(rows: _Members) -> xr.Dataset:
    pools = list(_described_pools(rows))
    return with_chosen_step(pools[0]) if len(pools) == 1 else concat(pools).sel(risk=rows.risks)


def _on_lattice(table: Table, rows: _Members, step: float, size: int | None, method: str) -> xr.Dataset:
    if method != "unbiased":
        _require_lattice(table, rows, step)
    pools = list(_member_pools(rows, step, size, method))
    ds = pools[0] if len(pools) == 1 else concat(pools).sel(risk=rows.risks)
    if not rows.annual.any():
        return ds
    # Their years are tabulated, so the variables no longer show these.
    terms = [name for name in ("deductible", "limit", "annual deductible", "annual cap") if name in table]
    return ds.assign_attrs(terms=", ".join(terms))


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
    coords = extras(table, tuple(name for name in KNOWN if name not in unused))
    rows, size = _checked(table, risks), None if size is None else whole_number("size", size)
    if step is None and (size is None or (rows.family == "").all()):
        ds = _as_described(rows)
    else:
        ds = _on_lattice(table, rows, step or step_of(_as_described(rows)), size, method)
    return ds.assign_coords({name: ("risk", values) for name, values in coords.items()})
