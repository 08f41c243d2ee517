"""Pools from tables: members, event losses and claim listings."""

from __future__ import annotations

import difflib
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize, special, stats

from xalloc._base.errors import choice, listing, warn
from xalloc._base.lattice import check_step, positions
from xalloc._io.cells import Table, header_name, load
from xalloc._kernels import Array
from xalloc._kernels.laws.quadrature import OFFSETS
from xalloc._laws.counts import Bernoulli, Frequency, NegativeBinomial, Poisson
from xalloc._laws.discretize import default_size, discretize, parametric
from xalloc._models.events import event_pool
from xalloc._models.independent import pool
from xalloc._models.joined import concat
from xalloc._models.kind import all_fields, model_dims

NUMERIC = (
    "rate",
    "probability",
    "amount",
    "mean",
    "cv",
    "deductible",
    "limit",
    "members",
    "variance",
    "loss",
)
KNOWN = ("risk", "family", "event", *NUMERIC)
FAMILIES = ("lognormal", "gamma", "pareto", "weibull")
_SYNONYMS = {"count variance": "variance", "count_variance": "variance"}
_UNLIMITED = dict.fromkeys(("none", "unlimited", "no limit", "inf", "infinity"), np.inf)
_TOTALS = re.compile(
    r"(?i)\W*((grand|sub)[ -]?)?(totals?|sum|summe|gesamt(summe)?|totale|totaal|somme|suma|summa)\W*"
)
_SUM_WORD = re.compile(r"(?i)\b((sub|grand)?totals?|sum|summe|gesamt\w*|totale|totaal|somme|all|overall)\b")
# A sum typed under such a word may be rounded by this much.
ROUNDED = 0.02
_TERM_WORD = re.compile(r"limit|deductible|excess|coinsurance|retention")
# The default grid of an unlimited claim reaches the pool's mean plus this many standard deviations.
DEVIATIONS = 12
# A row equal to the sum of this many others, in two columns, is no coincidence.
SUMMED_ROWS = 4


def _roles(columns: Mapping[str, str] | None) -> Callable[[Any], str]:
    """Map headers to names; a pair may be written either way round."""
    pairs = [(header_name(a), header_name(b)) for a, b in (columns or {}).items()]
    renamed = {b: a for a, b in pairs if a in KNOWN and b not in KNOWN} | dict(pairs)
    return lambda cell: _SYNONYMS.get(name := renamed.get(header_name(cell), header_name(cell)), name)


def _amounts(
    table: Table,
    name: str,
    where: Array | bool = True,
    default: float = np.nan,
    remedy: str = "Fill it in, or delete the row.",
) -> Array:
    """Read a column of numbers that are not negative; it must be filled ``where`` it applies."""
    if name not in table:
        return np.full(len(table.cells), default)
    table.require(name, where, remedy)
    values = table.numbers(
        name, _UNLIMITED if name == "limit" else None, name in ("rate", "probability", "cv", "variance")
    )
    table.refuse(
        (values < 0) | ((values == np.inf) & (name != "limit")), name, "is negative or infinite. Correct it."
    )
    return values


def _identifiers(table: Table, name: str, as_given: bool) -> Array:
    table.require(name, remedy="Fill it in; if this is a totals row or a note, delete it.")
    labels = table.labels(name)
    totals = [label for label in set(labels) if _TOTALS.fullmatch(label)]
    table.refuse(
        pd.Index(labels).isin(totals), name, "marks a totals row. Delete that row, or rename the participant."
    )
    errors = [label for label in set(labels) if re.fullmatch(r"#(N/A|[A-Z/0]+[!?])", label)]
    table.refuse(pd.Index(labels).isin(errors), name, "is a spreadsheet's error value. Correct it.")
    table.warn_of_twins(name, labels)
    given = table.cells[name].infer_objects()
    return given.to_numpy() if as_given and given.dtype.kind in "iu" else labels


def _refuse_sums(table: Table, name: str, columns: Sequence[Array]) -> None:
    """Catch a row that adds up others, by a word in its label or by its numbers alone."""
    values, count = np.nan_to_num(columns), len(table.cells)
    labels = pd.Series(table.labels(name))
    worded = labels.isin([label for label in set(labels) if _SUM_WORD.search(label)]).to_numpy()
    found, first = np.zeros(count, dtype=bool), 0
    for row in np.flatnonzero(worded).tolist():
        blocks = [block for block in (values[:, first:row], values[:, ~worded]) if block.shape[1] > 1]
        found[row] = any(
            np.any(np.abs(b.sum(axis=1) - values[:, row]) < ROUNDED * values[:, row]) for b in blocks
        )
        first = row + 1
    if count > SUMMED_ROWS:
        ends = values[:, [0, -1]]
        found[[0, -1]] |= (np.abs(values.sum(axis=1)[:, None] - 2 * ends) < 1e-6 * ends).sum(axis=0) >= 2
    table.refuse(found, name, "adds up other rows, so it is a totals row. Delete it.")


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
    n = {name: _amounts(table, name, False) for name in ("rate", "probability", "amount", "mean")}
    _refuse_sums(table, "risk", list(n.values()))
    cv, variance = (
        _amounts(table, "cv", ~fixed),
        _amounts(table, "variance", poisson, remedy="Repeat the rate for a Poisson count."),
    )
    deductible = _amounts(table, "deductible", True, 0.0, "Write 0 for none.")
    limit, members = (
        _amounts(table, "limit", True, np.inf, "Write 'unlimited' for none."),
        _amounts(table, "members", True, 1.0),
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
    family = np.full(len(risks), "lognormal", dtype=object)
    if "family" in table and not fixed.all():
        table.require("family", ~fixed)
        family = np.array(
            [re.sub(r"[\W_]", "", str(name).lower()) for name in table.cells["family"]], dtype=object
        )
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


def _extras(table: Table, used: tuple[str, ...]) -> dict[str, Array]:
    """Read the columns that become coordinates."""
    out = {}
    for name in (name for name in table.cells if name not in used):
        header = table.headers[name]
        if (name in KNOWN and name != "family") or name in model_dims() or name in all_fields():
            raise ValueError(
                f"The column {header!r} has no meaning in this kind of table, and its name is taken. "
                f"Rename it with columns={{{header!r}: 'my {name}'}}."
            )
        unused = [known for known in used if known not in table]
        if close := difflib.get_close_matches(re.sub(r"\s*[(\[].*", "", name), unused, 1, 0.85):
            warn(
                f"The column {header!r} is kept as a label only. "
                f"If it is the {close[0]}, pass columns={{{header!r}: {close[0]!r}}}.",
                UserWarning,
            )
        elif _TERM_WORD.search(name):
            warn(
                f"The column {header!r} is kept as a label only, and changes no claim. If it should, "
                "map it to 'deductible' or 'limit' with columns=, or use .alloc.with_terms.",
                UserWarning,
            )
        out[name] = table.coordinate(name)
    return out


def _events(table: Table, step: float, method: str, years: float | None, as_given: bool) -> xr.Dataset:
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
    loss = _amounts(table, "loss")
    long = pd.DataFrame(
        {
            "event": _identifiers(table, "event", as_given) if "event" in table else np.arange(len(loss)),
            "risk": _identifiers(table, "risk", as_given) if "risk" in table else "all",
            "rate": _amounts(table, "rate") if years is None else 1 / years,
            "loss": loss,
        }
    )
    for name in {"event", "risk"} & set(table.cells):
        _refuse_sums(table, name, [loss])
    if years is None:
        table.refuse(
            long.duplicated(["event", "risk"]).to_numpy(),
            "event",
            "is a duplicate: an earlier row has the same event and risk. Add the two up.",
        )
        first = long.groupby("event")["rate"].transform("first")
        table.refuse(
            (long["rate"] != first).to_numpy(),
            "rate",
            "conflicts with the rate in an earlier row of the same event. Give each event one rate.",
        )
    ds = event_pool(long, step=step, method=method)
    for name, values in _extras(table, ("event", "risk", "rate", "loss")).items():
        codes = pd.Series(pd.factorize(values)[0])
        dim = next(
            (d for d in ("risk", "event") if (codes.groupby(long[d]).transform("first") == codes).all()), None
        )
        if dim is None:
            warn(
                f"The column {table.headers[name]!r} varies within both a risk and an event, "
                "so it is left out.",
                UserWarning,
            )
        else:
            ds = ds.assign_coords({name: (dim, values[~long[dim].duplicated().to_numpy()])})
    return ds


def read_pool(
    source: str | os.PathLike[str] | pd.DataFrame,
    step: float,
    *,
    columns: Mapping[str, str] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    size: int | None = None,
    method: str = "rounding",
    years: float | None = None,
) -> xr.Dataset:
    """Read a pool from a DataFrame, a CSV file or an xlsx file.

    A table of members has the columns ``risk``; ``rate`` (Poisson) or ``probability``
    (Bernoulli); ``amount``, or ``mean`` and ``cv`` with an optional ``family``; and optionally
    ``deductible``, ``limit``, ``members`` and the count's ``variance``. Each claim pays
    ``min((C - deductible)+, limit)``. An event loss table has ``event``, ``rate``, ``risk`` and
    ``loss``, and a claim listing ``risk`` and ``loss``. Other columns become coordinates.

    Parameters
    ----------
    source : path or DataFrame
        Up to 500 MB and 5 million rows.
    step : float
        The lattice's step.
    columns : mapping, optional
        From your headers to these names, such as ``{"Policy no": "risk"}``.
    sheet : str or int, optional
        Needed only if several sheets hold a table.
    encoding : str, optional
        Needed only for a code page other than Windows-1252.
    decimal : {".", ","}, optional
        Needed only if no cell shows which mark is the decimal one.
    size, method
        As for `discretize`, or for `event_pool`.
    years : float, optional
        The length of a claim listing: each claim recurs at the rate ``1 / years``.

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
    step, as_given = check_step(step), isinstance(source, pd.DataFrame)
    if not as_given and not isinstance(source, (str, os.PathLike)):
        raise TypeError(f"read_pool takes a path or a DataFrame, not {type(source).__name__}.")
    choice("method", method, OFFSETS)
    choice("decimal", decimal or ".", ".,")
    role = _roles(columns)
    table = load(source, role, KNOWN, NUMERIC, sheet, encoding, decimal)
    headers = set(map(header_name, table.headers.values()))
    if missing := [a for a, b in (columns or {}).items() if not {header_name(a), header_name(b)} & headers]:
        raise ValueError(
            f"columns= names {listing(missing)}, but the table's headers are "
            f"{listing(table.headers.values(), 20)}."
        )
    if table.cells.empty:
        raise ValueError("The pool is empty: the table has a header but no rows.")
    if years is not None and "loss" not in table:
        raise ValueError(
            "years= is for a claim listing, which has a column 'loss'. Leave it out for members."
        )
    # Only a bare table of events can do without risks: any other column might be meant as them.
    if "risk" not in table and set(table.cells) != {"event", "rate", "loss"}:
        raise ValueError(
            f"The table needs a column 'risk' of identifiers, but has {listing(table.headers.values(), 20)}. "
            f"Map yours with columns={{'your header': 'risk'}}."
        )
    if "loss" in table and "amount" not in table and "mean" not in table:
        return _events(table, step, method, years, as_given)
    risks = _identifiers(table, "risk", as_given)
    if (again := pd.Index(risks).duplicated()).any():
        first = table.cells.index[np.argmax(risks == risks[again.argmax()])]
        table.refuse(
            again, "risk", f"is a duplicate of row {first}. Give each participant one row, or use 'members'."
        )
    unused = ("event", "loss") if table.filled("mean").any() else ("event", "loss", "family")
    extras = _extras(table, tuple(name for name in KNOWN if name not in unused))
    pools = list(_member_pools(table, risks, step, size, method))
    ds = pools[0] if len(pools) == 1 else concat(pools).sel(risk=risks)
    return ds.assign_coords({name: ("risk", values) for name, values in extras.items()})
