"""Pools from tables with a row for each member."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize, special, stats

from xalloc._base.errors import listing
from xalloc._base.lattice import positions
from xalloc._io.cells import Table
from xalloc._io.columns import objects
from xalloc._io.fields import KNOWN, amounts, extras, first_rows, identifiers
from xalloc._io.totals import refuse_sums
from xalloc._kernels import Array
from xalloc._laws.counts import Bernoulli, Frequency, NegativeBinomial, Poisson
from xalloc._laws.discretize import default_size, discretize, parametric
from xalloc._models.independent import pool
from xalloc._models.joined import concat

FAMILIES = ("lognormal", "gamma", "pareto", "weibull")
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


def _weibull_shape(cv: float) -> float:
    return optimize.brentq(
        lambda c: special.gammaln(1 + 2 / c) - 2 * special.gammaln(1 + 1 / c) - np.log1p(cv**2),
        0.01,
        1e7,
        xtol=1e-14,
    )


@dataclass
class _Payment:
    """A claim of a given mean and CV, less a deductible, in the form that ``discretize`` takes."""

    family: str
    mean: Array
    cv: Array
    deductible: Array

    def __post_init__(self) -> None:
        spread = 1 + self.cv**2
        if self.family == "lognormal":
            self.law, self.shape, self.scale = (
                stats.lognorm,
                np.sqrt(np.log(spread)),
                self.mean / np.sqrt(spread),
            )
        elif self.family == "gamma":
            self.law, self.shape, self.scale = stats.gamma, self.cv**-2.0, self.mean * self.cv**2
        elif self.family == "pareto":
            self.law, self.shape, self.scale = (
                stats.lomax,
                2 * self.cv**2 / (spread - 2),
                self.mean * spread / (spread - 2),
            )
        else:
            values, index = np.unique(self.cv, return_inverse=True)
            shape = np.array([_weibull_shape(cv) for cv in values])[index]
            self.law, self.shape, self.scale = (
                stats.weibull_min,
                shape,
                self.mean / special.gamma(1 + 1 / shape),
            )

    def support(self) -> tuple[Array, Array]:
        return 0 * self.mean, np.inf + self.mean

    def cdf(self, x: Array) -> Array:
        return self.law.cdf(x + self.deductible, self.shape, scale=self.scale) * (x >= 0)

    def ccdf(self, x: Array) -> Array:
        return self.law.sf(x + self.deductible, self.shape, scale=self.scale)


def _member_pools(
    table: Table, risks: Array, step: float, size: int | None, method: str
) -> Iterator[xr.Dataset]:
    """Yield a pool for each combination of count and severity that the table uses."""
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
            ~fixed & ~np.isin(family, FAMILIES), "family", f"is not known. Use one of {listing(FAMILIES)}."
        )
    amount, certain = np.where(fixed, n["amount"], n["mean"]), fixed | (cv == 0) | (n["mean"] == 0)
    table.refuse(
        ~certain & (family == "pareto") & (cv <= 1),
        "cv",
        "is too small: a Pareto (Lomax) claim has a CV over 1. Use another family.",
    )
    paid, family = np.minimum(np.maximum(amount - deductible, 0), limit), np.where(certain, "", family)
    for name, rows in (("amount", fixed), ("mean", certain & ~fixed)):
        table.refuse(
            rows & (positions(paid, step) % 1 != 0),
            name,
            f"gives a payment off the lattice. Round it, or use a step that divides it, not {step:,.12g}.",
        )
    count, claim = np.where(poisson, n["rate"], n["probability"]), np.minimum(amount, limit)
    squares = members * claim**2 * (count * np.nan_to_num(cv) ** 2 + np.fmax(variance, count))
    totals = (members * count) @ claim + DEVIATIONS * np.sqrt(squares.sum())
    kinds = pd.DataFrame(
        {"family": family, "count": np.where(poisson, np.where(variance > n["rate"], 2, 1), 0)}
    )
    for (name, kind), rows in kinds.groupby(["family", "count"], sort=False).indices.items():  # type: ignore[misc]
        frequency: Frequency = (
            Poisson(n["rate"][rows])
            if kind == 1
            else Bernoulli(n["probability"][rows])
            if kind == 0
            else NegativeBinomial(mean=n["rate"][rows], variance=variance[rows])
        )
        make = partial(pool, frequency=frequency, members=members[rows] if "members" in table else None)
        if not name:
            yield make(amount=paid[rows], step=step).assign_coords(risk=risks[rows])
            continue
        distinct, first, index = np.unique(
            np.array([amount, cv, deductible, limit])[:, rows], axis=1, return_index=True, return_inverse=True
        )
        # Each curve carries its first risk's label, so that a warning can name it.
        mean, spread, start, width = (pd.Series(values, risks[rows][first]) for values in distinct)
        claims = partial(_Payment, name)
        options: dict[str, Any] = {
            "limit": width,
            "parameters": {"mean": mean, "cv": spread, "deductible": start},
        }
        points = size or default_size(parametric(claims, **options), step, int(totals / step))
        curves = discretize(claims, step, points, method, **options)
        yield make(curves.drop_vars("risk").rename(risk="curve"), curve=index.ravel()).assign_coords(
            risk=risks[rows]
        )


def read_members(table: Table, step: float, size: int | None, method: str, as_given: bool) -> xr.Dataset:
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
    pools = list(_member_pools(table, risks, step, size, method))
    ds = pools[0] if len(pools) == 1 else concat(pools).sel(risk=risks)
    return ds.assign_coords({name: ("risk", values) for name, values in coords.items()})
