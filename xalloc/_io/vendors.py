"""Catastrophe vendors' tables: known by their headers, and turned into tables with the usual names."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from xalloc._base.errors import listing, warn
from xalloc._io.cells import Table
from xalloc._io.columns import Column, header_name, squeezed
from xalloc._kernels import Array

#: The words that programs write for a number that they do not have.
_MISSING = dict.fromkeys(("nan", "-nan", "na", "null", "none"), -np.inf)
ANALYTICAL, SAMPLED = 1, 2


@dataclass(frozen=True)
class Layout:
    """It fits a table with all the headers of one of the ``marks``, squeezed and in lower case."""

    marks: tuple[set[str], ...]
    #: From its headers to the usual names. One that ``columns=`` has mapped is left alone.
    names: Mapping[str, str]
    #: Avoids or refuses the layout's traps, once the columns are renamed.
    prepare: Callable[[Table], Table] = lambda table: table
    #: The other columns that ``prepare`` reads.
    checked: tuple[str, ...] = ()
    #: Its statistics that are no part of a model.
    unused: tuple[str, ...] = ()
    #: Whether it is one risk if it has no column of them, whichever other columns it has.
    one_risk: bool = True


def renamed(table: Table, names: Mapping[str, str]) -> Table:
    columns = {names.get(name, name): column for name, column in table.columns.items()}
    headers = {names.get(name, name): header for name, header in table.headers.items()}
    return replace(table, columns=columns, headers=headers, _read={})


def without(table: Table, *names: str) -> Table:
    return replace(table, columns={n: v for n, v in table.columns.items() if n not in names})


def some_rows(table: Table, kept: Array) -> Table:
    def part(column: Column) -> Column:
        codes = column.codes[kept]
        used = np.bincount(codes + 1, minlength=len(column.values) + 1)[1:] > 0
        return Column(np.append(np.cumsum(used) - 1, -1)[codes], column.values[used])

    columns = {name: part(column) for name, column in table.columns.items()}
    return replace(table, columns=columns, rows=table.rows[kept], _read={})


def sample_types(table: Table) -> Array:
    """Read Oasis's column that tells analytical rows from sampled ones."""
    types = table.numbers("sampletype")
    problem = f"is not a sample type. It must be {ANALYTICAL} (analytical) or {SAMPLED} (sampled)."
    table.refuse((types != ANALYTICAL) & (types != SAMPLED), "sampletype", problem)
    return types


def _moment_table(table: Table) -> Table:
    if "rate" in table:
        table.refuse(
            ~(table.numbers("rate", _MISSING, percent=True) > -np.inf),
            "rate",
            "gives the event no rate: Oasis writes NaN when the model has no file of event rates. "
            "Fill in each event's occurrences a year, or read the run's period table (MPLT or SPLT).",
        )
    if "sampletype" not in table:
        return table
    sampled = sample_types(table) == SAMPLED
    if sampled.any() and not sampled.all():
        header = table.headers["sampletype"]
        warn(
            f"The table gives each loss twice. The sampled rows ({header} {SAMPLED}) are read, as they have "
            f"the standard deviations. To choose, pass a DataFrame with the rows of one {header}.",
            UserWarning,
        )
        table = some_rows(table, sampled)
    return without(table, "sampletype")


#: The first that fits is taken. Deviations and exposures are known in any event table.
LAYOUTS = [
    # Moody's RMS
    Layout(({"eventid", "perspvalue"},), {"eventid": "event", "perspvalue": "loss"}),
    # R's eltr
    Layout(({"id", "mean", "sdevi"}, {"id", "mean", "sdevc"}), {"id": "event", "mean": "loss"}),
    # Oasis MELT
    Layout(
        ({"eventid", "eventrate", "meanloss"},),
        {"eventid": "event", "summaryid": "risk", "eventrate": "rate", "meanloss": "loss"},
        _moment_table,
        ("sampletype",),
        ("chanceofloss", "footprintexposure", "meanimpactedexposure", "maximpactedexposure"),
    ),
    # Plain event tables
    Layout(({"eventid", "rate", "loss"},), {"eventid": "event"}, one_risk=False),
    Layout(({"event", "rate", "mean"},), {"mean": "loss"}, one_risk=False),
]
#: What marks a row as a header, besides the usual names.
HEADERS = frozenset(header for layout in LAYOUTS for mark in layout.marks for header in mark)


def _refuse_perspectives(table: Table) -> None:
    for name, header in table.headers.items():
        if squeezed(header_name(header)) == "perspcode" and len(found := table.labels(name).values) > 1:
            raise ValueError(
                f"The column {header!r} holds the perspectives {listing(found)}, which are views of the same "
                "losses and must not be added. Pass a DataFrame with the rows of one, such as "
                f"table[table[{header!r}] == {found[0]!r}]."
            )


def recognized(table: Table) -> tuple[Table, bool]:
    """Return a table under the usual names, and whether it may do without a column of risks."""
    _refuse_perspectives(table)
    headers = {squeezed(header_name(header)): name for name, header in table.headers.items()}
    plain = {name: squeezed(name) for name in table.columns}
    for layout in LAYOUTS:
        present = {*plain.values(), *(old for old, new in layout.names.items() if headers.get(old) == new)}
        if any(mark <= present for mark in layout.marks):
            usual = {header: header for header in (*layout.unused, *layout.checked)} | dict(layout.names)
            names: dict[str, str] = {}
            for name, header in plain.items():
                if header in usual and usual[header] not in (*table.columns, *names.values()):
                    names[name] = usual[header]
            return layout.prepare(without(renamed(table, names), *layout.unused)), layout.one_risk
    return table, False
