"""Year tables that have a column of losses for each line."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from xalloc._base.errors import listing, warn
from xalloc._io.columns import Column, objects
from xalloc._io.header_words import parsed, without_unit
from xalloc._io.other_columns import are_views
from xalloc._io.subtotals import EXACT, is_total, refuse_summary_labels
from xalloc._io.table_cells import Table

_KEYS = ("trial", "event", "weight")
_NO_LOSS = re.compile(
    r"\b(id|no|nr|number|code|count|claims|policies|premiums?|[gn][we]p|exposure|ratio|rate|inflation|cpi|date|day"
    r"|month|index|rank|seed|cumulative|average|mean|unnamed \d+)$"
)
# So many years show whether a column is a sum of others.
COMPARED = 200
_REMEDY = "Delete it, or for a table with one column of losses, pass columns={'your header': 'loss'}."


def is_wide(table: Table) -> bool:
    return "trial" in table and not {"risk", "loss", "rate", "amount", "mean"} & table.columns.keys()


def _subtotals(lines: dict[str, np.ndarray]) -> Iterator[str]:
    """Yield the columns that add up two or more of those just before or just after them."""
    names, first = list(lines), np.array([values[:COMPARED] for values in lines.values()])
    for n, name in enumerate(names):
        for others in (first[:n][::-1], first[n + 1 :]):
            same = np.isclose(others.cumsum(axis=0), first[n], rtol=EXACT, atol=0).all(axis=1)
            if np.count_nonzero(first[n]) > 2 and np.any(same & (others.any(axis=1).cumsum() > 1)):
                yield name


def _lines(table: Table) -> dict[str, np.ndarray]:
    """Read each line's losses. A column of totals is checked, and left out."""
    found = {}
    for name in (name for name in table.columns if name not in _KEYS):
        header = parsed(table.headers[name])
        if not table.has_numbers(name):
            warn(f"The column {table.headers[name]!r} holds no losses, so it is left out.", UserWarning)
            continue
        if _NO_LOSS.search(header.words) or header.first_of(("risk", "sample", "statistic")):
            raise ValueError(
                f"The column {table.headers[name]!r} does not look like a line's losses. {_REMEDY}"
            )
        table.require(name, remedy="Write 0 for a year without loss.")
        found[name] = table.numbers(name)
    totals = [name for name in found if is_total(parsed(table.headers[name]).words)] * (len(found) > 1)
    lines = {name: values for name, values in found.items() if name not in totals}
    for name in totals:
        size = np.abs(list(lines.values())).sum(axis=0)
        # Each figure may have been rounded to a whole unit.
        allowed = EXACT * size + len(lines) / 2 * 10.0 ** parsed(table.headers[name]).power
        off = np.abs(found[name] - sum(lines.values())) > allowed
        problem = "is not the sum of the other columns. Delete that column, or rename it if it is a line."
        table.refuse(off, name, problem)
    if are_views(headers := [table.headers[name] for name in lines]):
        raise ValueError(
            f"Some of the columns {listing(headers)} are views of the same losses, and must not be added. "
            "Pass a DataFrame with the years and the columns of one view."
        )
    for name in _subtotals(lines):
        raise ValueError(
            f"The column {table.headers[name]!r} is always the sum of the columns beside it. Delete it."
        )
    if not lines:
        raise ValueError(
            f"The table has no column of losses, only {listing(table.headers.values())}. Add one."
        )
    return lines


def as_long(table: Table) -> tuple[Table, int | None]:
    """Return a row for each year and line, and the number of years if every year has its row."""
    refuse_summary_labels(table, "trial")
    table = replace(table, numeric=[name for name in table.columns if name not in _KEYS], _read={})
    lines, years = _lines(table), table.labels("trial")
    if "event" not in table:
        again = np.ones(len(table), dtype=bool)
        again[np.unique(years.codes, return_index=True)[1]] = False
        remedy = "Give each year one row, or name the column of losses with columns={'your header': 'loss'}."
        table.refuse(again, "trial", f"is a duplicate, in a table with a column for each line. {remedy}")
    numbers = [int(label) for label in years.values if label.isdecimal()]
    whole = "event" not in table and (not numbers or max(numbers) - min(numbers) + 1 == len(table))
    names = objects(without_unit(table.headers[name]) for name in lines)
    columns = {
        n: Column(np.tile(c.codes, len(lines)), c.values) for n, c in table.columns.items() if n in _KEYS
    }
    columns |= {
        "risk": Column(np.repeat(np.arange(len(lines)), len(table)), names),
        "loss": Column.of(np.concatenate(list(lines.values()))),
    }
    headers = {name: table.headers[name] if name in _KEYS else name for name in columns}
    long = replace(table, columns=columns, headers=headers, rows=np.tile(table.rows, len(lines)), _read={})
    return replace(long, numeric=("loss",)), len(table) if whole else None
