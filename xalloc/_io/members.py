"""Pools from tables with a row for each member."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xalloc._base.errors import listing, whole_number
from xalloc._base.lattice import positions
from xalloc._io.cells import Table
from xalloc._io.columns import objects
from xalloc._io.fields import KNOWN, amounts, extras, first_rows, identifiers
from xalloc._io.totals import refuse_sums
from xalloc._kernels import Array
from xalloc._laws.count_families import Bernoulli, NegativeBinomial, Poisson
from xalloc._laws.discretize import default_size, tabulated
from xalloc._laws.frequency import Frequency
from xalloc._laws.payments import FAMILIES, payment_moments, payments
from xalloc._laws.resolution import Volumes, fine_enough, settled
from xalloc._models.independent import pool
from xalloc._models.joined import PADDING, concat
from xalloc._models.spread import on_step

# Curves of up to this many points are not worth a table of their own.
SHORT = 64
# The default grid of an unlimited claim reaches the pool's mean plus this many standard deviations.
DEVIATIONS = 12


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

    @property
    def paid(self) -> Array:
        return np.minimum(np.maximum(self.amount - self.deductible, 0), self.limit)

    @property
    def copies(self) -> Array:
        return np.ones(len(self.risks)) if self.members is None else self.members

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
    return _Members(risks, poisson, count, variance, members if "members" in table else None, *claims)


def _require_lattice(table: Table, rows: _Members, step: float) -> None:
    off, fixed = (rows.family == "") & (positions(rows.paid, step) % 1 != 0), table.filled("amount")
    for name, own in (("amount", fixed), ("mean", ~fixed)):
        table.refuse(
            off & own,
            name,
            f"gives a payment off the lattice, whose step is {step:,.12g}. "
            "Leave step out, or pass method='unbiased', which takes any amount.",
        )


def _chosen_step(rows: _Members) -> float:
    chance, mean, square = moments = np.array([rows.paid > 0, rows.paid, rows.paid**2])
    for family in FAMILIES:
        own = rows.family == family
        moments[:, own] = payment_moments(family, *rows.claims[:, own])
    variance = rows.copies @ (rows.count * np.maximum(square - mean**2, 0) + rows.variance * mean**2)
    needed = fine_enough(variance, Volumes(*(rows.copies * rows.count * np.array([chance, mean, square]))))
    return settled(needed, rows.paid if (rows.family == "").all() else None)


def _alike(rows: _Members, step: float) -> Iterable[Array]:
    """Group the rows by family and count; in a large table by limit too, as curves are padded to match."""
    lengths = np.where(rows.family == "", 1, np.maximum(rows.limit / step, SHORT))
    padded = len(lengths) * lengths.max(where=lengths < np.inf, initial=0) > PADDING
    keys = {
        "family": rows.family,
        "poisson": rows.poisson,
        "wider": rows.variance > rows.count,
        "length": np.ceil(np.log2(lengths)) if padded else 0,
    }
    return pd.DataFrame(keys).groupby(list(keys), sort=False).indices.values()  # type: ignore[return-value]


def _frequency(rows: _Members, own: Array) -> Frequency:
    count, variance = rows.count[own], rows.variance[own]
    if not rows.poisson[own[0]]:
        return Bernoulli(count)
    return NegativeBinomial(mean=count, variance=variance) if variance[0] > count[0] else Poisson(count)


def _member_pools(rows: _Members, step: float, size: int | None, method: str) -> Iterator[xr.Dataset]:
    """Yield a pool for each combination of count and severity that the table uses."""
    claim = np.minimum(rows.amount, rows.limit)
    squares = claim**2 * (rows.count * rows.cv**2 + np.maximum(rows.variance, rows.count))
    totals = (rows.copies * rows.count) @ claim + DEVIATIONS * np.sqrt(rows.copies @ squares)
    for own in _alike(rows, step):
        members = None if rows.members is None else rows.members[own]
        make = partial(pool, frequency=_frequency(rows, own), members=members)
        if family := rows.family[own[0]]:
            distinct, first, index = np.unique(
                rows.claims[:, own], axis=1, return_index=True, return_inverse=True
            )
            laws = payments(family, rows.risks[own][first], *distinct)
            points = size or default_size(laws, step, int(totals / step))
            curves = tabulated(laws, step, points, method)
            ds = make(curves.drop_vars("risk").rename(risk="curve"), curve=index.ravel())
        else:
            ds = make(amount=rows.paid[own], step=step, method=method if method == "unbiased" else None)
        yield ds.assign_coords(risk=rows.risks[own])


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
    used = _chosen_step(rows) if step is None else step
    if method != "unbiased":
        _require_lattice(table, rows, used)
    pools = list(_member_pools(rows, used, size, method))
    ds = pools[0] if len(pools) == 1 else concat(pools).sel(risk=risks)
    if step is None and (rows.family == "").all():
        ds = on_step(ds, used)
    return ds.assign_coords({name: ("risk", values) for name, values in coords.items()})
