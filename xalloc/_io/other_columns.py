"""Columns beside the losses that say that some rows must not be added to the others."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

from xalloc._base.errors import listing
from xalloc._io.header_words import parsed
from xalloc._io.subtotals import refuse_sums_by_label
from xalloc._io.table_cells import Table
from xalloc._kernels import Array

# Views of a loss, of which the first kind include the second.
_WHOLE_LOSS, _PART_OF_LOSS = (
    r"gross|ground up|gu|gul|incurred|ultimate",
    r"net|ceded|retained|insured|il|ri|gr|paid",
)
MOST_VIEWS = 8
_SAMPLED_YEARS = "Read a table of sampled years instead, such as Oasis's SPLT, with samples=."


def _several(table: Table, name: str) -> bool:
    return len(table.labels(name).values) > 1


def are_views(labels: Iterable[str]) -> bool:
    """Say whether some labels, such as "Motor gross" and "Motor net", differ only as views of one loss."""
    found: dict[str, list[bool]] = {}
    for words in (parsed(label).words for label in labels):
        if view := re.search(rf"\b(?:({_WHOLE_LOSS})|{_PART_OF_LOSS})\b", words):
            found.setdefault(words.replace(view[0], "").strip(), []).append(bool(view[1]))
    return any(any(whole) and len(whole) > 1 for whole in found.values())


def _one_of_them(table: Table, name: str, what: str) -> ValueError:
    header, found = table.headers[name], table.labels(name).values
    first = table.coordinate(name)[np.argmax(table.labels(name).codes == 0)]
    return ValueError(
        f"The column {header!r} holds {listing(found)}, which are {what} and must not be added. Pass a "
        f"DataFrame with the rows of one, such as table[table[{header!r}] == {np.asarray(first).item()!r}]."
    )


def refuse_statistics(table: Table, names: Iterable[str]) -> None:
    """Refuse rows that are quantiles of one loss, or its samples when they belong to no year."""
    for name in names:
        kind = parsed(table.headers[name]).first_of(("statistic", "sample"))
        if kind and table.is_unmapped(name) and _several(table, name):
            raise ValueError(
                f"The column {table.headers[name]!r} shows that the rows are {kind}s of the same losses, "
                f"which must not be added up. {_SAMPLED_YEARS} If it is a mere label, rename it with "
                f"columns={{{table.headers[name]!r}: 'label'}}."
            )


def refuse_unaddable(table: Table, name: str, loss: Array) -> None:
    """Check a column over whose values the rows of a risk would be added together."""
    refuse_sums_by_label(table, name, loss)
    labels = table.labels(name).values
    if len(labels) > MOST_VIEWS or not table.is_unmapped(name):
        return
    if are_views(labels):
        raise _one_of_them(table, name, "views of the same losses")
    if parsed(table.headers[name]).words in ("type", "sample type") and set(labels) == {"1", "2"}:
        raise _one_of_them(table, name, "the analytical and the sampled figures for the same losses")
