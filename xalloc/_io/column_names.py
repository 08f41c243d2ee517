"""The names of columns, and the checks on them that every kind of table shares."""

from __future__ import annotations

import difflib
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from xalloc._base.errors import listing, warn
from xalloc._io.columns import Column, header_name
from xalloc._io.header_words import parsed
from xalloc._io.subtotals import refuse_total_labels
from xalloc._io.table_cells import Table
from xalloc._kernels import Array
from xalloc._models.shared.kind import all_fields, model_dims
from xalloc._models.shared.uncertainty import COLUMNS, looks_like_deviation

NUMERIC = (
    "rate",
    "probability",
    "amount",
    "mean",
    "cv",
    "deductible",
    "limit",
    "annual deductible",
    "annual cap",
    "members",
    "variance",
    "loss",
)
KNOWN = ("risk", "family", "event", *NUMERIC)
#: Further columns that change a member's claims. They are found by their words, and stay labels too.
ADJUSTMENTS = (
    "loss given default",
    "recovery rate",
    "asset correlation",
    "franchise",
    "coinsurance",
    "time on cover",
)
#: The columns that are not amounts, so that a cell or a header may give them in per cent.
PROPORTIONS = {"rate", "probability", "cv", "variance", "weight", "periodweight", *ADJUSTMENTS} - {
    "franchise"
}
_SYNONYMS = {
    "count variance": "variance",
    "count_variance": "variance",
    "annual_deductible": "annual deductible",
    "annual_cap": "annual cap",
}
# The rounding of rates matters if it may move the mean by this part. So many rows show their decimals.
ROUNDING, ROUNDING_SAMPLE = 0.01, 10_000
_UNLIMITED = dict.fromkeys(("none", "unlimited", "no limit", "inf", "infinity"), np.inf)
_TERM_WORD = re.compile(
    r"limit|deductible|excess|coinsurance|retention|franchise|attachment|stop[ _-]?loss"
    r"|(?<![a-z])(cap|aad|sir|co-?pay)(?![a-z])|^(our |quota |signed )?share( ?%)?$"
)
_MAY_MATTER = re.compile(
    r"\b(exposure|months|days|duration|sums? (insured|assured)|insured value|tiv|time on (cover|risk)"
    r"|lgd|loss given default|severity|recovery|rr|ead|pd|correlation|weight|prob|probability)\b"
    r"(?!.*\b(band|grade|group|class|code|type|bucket|date)$)"
)
_HEADCOUNT = re.compile(r"lives|head ?count|(number|no\.?|count|#) ?(of )?(members|lives|risks|policies)")
_ERROR_VALUE = re.compile(r"^#(N/A|[A-Z/0]+[!?])$")
_DITTOS = ('"', "''", "\u201c", "\u201d", "\u201e", "\u3003")
_DITTO = re.compile(f"^-?({'|'.join(_DITTOS)})-?$")


def roles(columns: Mapping[str, str] | None) -> Callable[[Any], str]:
    """Map headers to names; a pair may be written either way round."""
    pairs = [(header_name(a), header_name(b)) for a, b in (columns or {}).items()]
    renamed = {b: a for a, b in pairs if a in (*KNOWN, *COLUMNS, "trial") and b not in KNOWN} | dict(pairs)
    return lambda cell: _SYNONYMS.get(name := renamed.get(header_name(cell), header_name(cell)), name)


def renamed(table: Table, names: Mapping[str, str]) -> Table:
    columns = {names.get(name, name): column for name, column in table.columns.items()}
    headers = {names.get(name, name): header for name, header in table.headers.items() if name in table}
    return replace(table, columns=columns, headers=headers, _read={})


def without(table: Table, *names: str) -> Table:
    return replace(table, columns={n: v for n, v in table.columns.items() if n not in names})


def by_words(table: Table, *wanted: str) -> Table:
    """Give each of these names that the table lacks to the column whose header says the same in words."""
    found: dict[str, list[str]] = {}
    for name in table.columns:
        if name not in (*wanted, "risk") and (name not in KNOWN or name == "probability"):
            meant = parsed(table.headers[name]).first_of(wanted) if table.is_unmapped(name) else None
            if meant and meant not in table and (meant in ("trial", "event") or table.has_numbers(name)):
                found.setdefault(meant, []).append(name)
    for meant, names in found.items():
        if len(headers := [table.headers[name] for name in names]) > 1:
            raise ValueError(
                f"The columns {listing(headers)} could each be the {meant}. "
                f"Choose one, as in columns={{{headers[0]!r}: {meant!r}}}."
            )
    return renamed(table, {name: meant for meant, (name,) in found.items()}) if found else table


def amounts(
    table: Table,
    name: str,
    where: Array | bool = True,
    default: float = np.nan,
    remedy: str = "Fill it in, or delete the row.",
) -> Array:
    """Read a column of numbers that are not negative; it must be filled ``where`` it applies."""
    if name not in table:
        return np.full(len(table), default)
    table.require(name, where, remedy)
    limits = name in ("limit", "annual cap")
    values = table.numbers(name, _UNLIMITED if limits else None, name in PROPORTIONS)
    table.refuse(
        (values < 0) | ((values == np.inf) & (not limits)), name, "is negative or infinite. Correct it."
    )
    return values


def _refuse_dittos(table: Table, name: str) -> None:
    labels = table.labels(name)
    found = labels.spread(labels.matching(_DITTO, _DITTOS), False)
    table.refuse(found, name, "is a ditto mark. Repeat the value that it stands for.")


def identifiers(table: Table, name: str, as_given: bool) -> Column:
    """Read a column of labels as distinct values: text, or with ``as_given`` integers if all are."""
    table.require(name, remedy="Fill it in; if this is a totals row or a note, delete it.")
    column = table.columns[name]
    given = column.values
    if as_given and given.dtype == object:
        given = pd.Series(given, dtype=object).infer_objects().to_numpy()
    if as_given and given.dtype.kind in "iu":
        codes, values = pd.factorize(given)
        return Column(codes[column.codes], values)
    refuse_total_labels(table, name)
    labels = column.labels
    errors = labels.spread(labels.matching(_ERROR_VALUE, "#"), False)
    table.refuse(errors, name, "is a spreadsheet's error value. Correct it.")
    _refuse_dittos(table, name)
    table.warn_of_twins(name)
    return labels


def warn_if_rounded(table: Table, name: str, values: Array, loss: Array) -> None:
    """Warn of unequal rates or weights that were printed to six decimals, if that may move the mean."""
    units = values[:ROUNDING_SAMPLE] * 1e6
    if np.abs(units - np.rint(units)).max() > 1e-3 or not (np.rint(values * 1e6) % 10).any():
        return
    units = np.rint(values * 1e6)
    # Equal values are taken to share their error, which is uniform over one unit.
    errors = np.bincount(pd.factorize(units)[0], np.abs(loss))
    if len(errors) > 1 and (moved := np.sqrt(errors @ errors / 12)) > ROUNDING * (
        mean := units @ np.abs(loss)
    ):
        warn(
            f"The column {table.headers[name]!r} has six decimals, and values as small as "
            f"{units[units > 0].min() / 1e6:.6f}. If they were rounded, the mean may be off by about "
            f"{moved / max(mean, moved):.0%}, and the tail by more. Export them with more digits."
        )


def first_rows(codes: Array) -> Array:
    """Return the first row of each code."""
    first = np.full(codes.max() + 1, len(codes))
    np.minimum.at(first, codes, np.arange(len(codes)))
    return first


def extras(table: Table, used: tuple[str, ...], unused_remedy: str) -> dict[str, Array]:
    """Read the columns that become coordinates, and warn of those that look as if they should do more."""
    out = {}
    for name in (name for name in table.columns if name not in used):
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
        elif looks_like_deviation(name):
            warn(
                f"The column {header!r} is kept as a label only, and spreads no claim. "
                "If it should, give a column 'cv', the standard deviation over the mean.",
                UserWarning,
            )
        elif _HEADCOUNT.fullmatch(name.replace("_", " ")):
            warn(
                f"The column {header!r} is kept as a label only. If a row stands for so many members, "
                "map it to 'members' with columns=.",
                UserWarning,
            )
        elif name in ("currency", "ccy") and len(found := pd.unique(table.coordinate(name))) > 1:
            warn(
                f"The column {header!r} is kept as a label only, so amounts in {listing(found)} are added up "
                "as they are. Convert them to one currency first.",
                UserWarning,
            )
        elif _TERM_WORD.search(name):
            warn(
                f"The column {header!r} is kept as a label only, and changes no claim. If it should, "
                "use .alloc.with_terms; or in a table of members, map it with columns= to 'deductible', "
                "'limit', 'franchise', 'annual deductible', 'annual cap', or 'coinsurance' if it is the "
                "part that the pool pays.",
                UserWarning,
            )
        elif table.is_unmapped(name) and _MAY_MATTER.search(parsed(header).words) and table.has_numbers(name):
            warn(
                f"The column {header!r} is kept as a label only, and changes no figure. {unused_remedy} "
                f"If it is a mere label, say so with columns={{{header!r}: 'my {name}'}}.",
                UserWarning,
            )
        _refuse_dittos(table, name)
        out[name] = table.coordinate(name)
    return out
