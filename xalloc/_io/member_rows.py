"""The checked columns of a table that has a row for each member."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xalloc._base.errors import listing, warn
from xalloc._io.column_names import ADJUSTMENTS, amounts
from xalloc._io.columns import objects
from xalloc._io.header_words import parsed
from xalloc._io.subtotals import refuse_sums
from xalloc._io.table_cells import Table
from xalloc._kernels import Array
from xalloc._severity.payments import FAMILIES

#: The further columns that are found by the words of their headers.
MEMBER_COLUMNS = ("annual deductible", "annual cap", "deductible", "limit", "cv", *ADJUSTMENTS)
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
class Members:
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
    franchise: Array
    correlation: Array | None

    @property
    def paid(self) -> Array:
        return np.minimum(np.maximum(self.amount - self.deductible, 0), self.limit) * (
            self.amount > self.franchise
        )

    @cached_property
    def least_paid(self) -> Array:
        """Return the franchise as it acts on a continuous claim's payments; 0 where it has no effect."""
        least = np.maximum(self.franchise - self.deductible, 0)
        return least * (self.family != "") if least.any() else least

    @property
    def copies(self) -> Array:
        return np.ones(len(self.risks)) if self.members is None else self.members

    @property
    def annual(self) -> Array:
        """Mark the rows that have terms on the year."""
        return (self.annual_deductible > 0) | (self.annual_cap < np.inf)

    def folded(self) -> Members:
        """Turn the annual terms of members who have at most one claim into terms on that claim."""
        start = np.where(self.poisson, 0, self.annual_deductible)
        limit = np.minimum(np.maximum(self.limit - start, 0), np.where(self.poisson, np.inf, self.annual_cap))
        annual_cap = np.where(self.poisson, self.annual_cap, np.inf)
        claim = replace(self, deductible=self.deductible + start, limit=limit)
        return replace(claim, annual_deductible=self.annual_deductible - start, annual_cap=annual_cap)

    def shortened(self, steps: Array | float) -> Members:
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
        return 2.0 ** np.where(
            self.annual & (self.family != "") & (reach > 0) & (self.least_paid == 0),
            np.maximum(halvings, 0),
            0,
        )

    @property
    def claims(self) -> Array:
        return np.array([self.amount, self.cv, self.deductible, self.limit])


def _proportion(table: Table, name: str, default: float) -> Array:
    values = amounts(table, name, True, default, f"Write {default:g} for none.")
    table.refuse(values > 1, name, "is over 1. Write 45% or 0.45, or put (%) in the header.")
    if name in table and parsed(table.headers[name]).power and 0 < values.max() <= 0.01:
        warn(
            f"The column {table.headers[name]!r} is read in its header's unit, so none of it is over 1%. "
            "If its cells are fractions, take the unit out of the header.",
            UserWarning,
        )
    return values


def _lost(table: Table) -> Array:
    """Return the part of each amount that a default costs."""
    lost, recovered = _proportion(table, "loss given default", 1.0), _proportion(table, "recovery rate", 0.0)
    if "loss given default" not in table:
        return 1 - recovered
    problem = "is not 1 less the loss given default. Correct one of the two columns, or delete it."
    table.refuse((np.abs(lost + recovered - 1) > 0.01) & ("recovery rate" in table), "recovery rate", problem)
    return lost


def _correlation(table: Table, loans: Array) -> Array | None:
    if "asset correlation" not in table:
        return None
    values = _proportion(table, "asset correlation", 0.0)
    table.refuse(
        ~loans,
        "asset correlation",
        "applies only to a row for one obligor, with a probability and a fixed amount. Give every row those, "
        f"or keep the column as a label with columns={{{table.headers['asset correlation']!r}: 'label'}}.",
    )
    return values


def _for_time_on_cover(table: Table, rows: Members) -> Members:
    """Scale each member's claim intensity, which for a negative binomial count is itself uncertain."""
    if "time on cover" not in table:
        return rows
    time = amounts(table, "time on cover")
    with np.errstate(all="ignore"):
        some = np.where(time > 0, -np.expm1(time * np.log1p(-rows.count)), 0)
    count = np.where(rows.poisson, rows.count * time, some)
    variance = np.where(rows.poisson, count + (rows.variance - rows.count) * time**2, count * (1 - count))
    return replace(rows, count=count, variance=variance)


def _with_coinsurance(rows: Members, share: Array) -> Members:
    """A share of each payment is the payment on that share of the claim and of its terms."""
    scaled = {name: getattr(rows, name) * share for name in ("amount", "deductible", "franchise")}
    limit = np.multiply(rows.limit, share, out=np.zeros(len(share)), where=share > 0)
    return replace(rows, family=np.where(scaled["amount"] > 0, rows.family, ""), limit=limit, **scaled)


def checked_rows(table: Table, risks: Array) -> Members:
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
    claims = np.where(certain, "", family), amount * _lost(table), np.nan_to_num(cv), deductible, limit
    rows = Members(
        risks,
        poisson,
        count,
        variance,
        members if "members" in table else None,
        *claims,
        amounts(table, "annual deductible", True, 0.0, "Write 0 for none."),
        amounts(table, "annual cap", True, np.inf, "Write 'unlimited' for none."),
        amounts(table, "franchise", True, 0.0, "Write 0 for none."),
        _correlation(table, ~poisson & certain & (members == 1)),
    )
    rows = _for_time_on_cover(table, rows)
    if "coinsurance" in table:
        rows = _with_coinsurance(rows, _proportion(table, "coinsurance", 1.0))
    rows = rows.folded()
    table.refuse(
        (rows.least_paid > 0)
        & (rows.least_paid >= np.minimum(rows.limit, rows.annual_deductible + rows.annual_cap)),
        "franchise",
        "is so high that every claim above it is paid the most that the cover allows. Give that payment as "
        "the row's 'amount', with the rate of the claims above the franchise.",
    )
    return rows
