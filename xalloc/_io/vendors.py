"""Catastrophe vendors' tables: known by their headers, and turned into tables with the usual names."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xalloc._base.errors import listing, warn
from xalloc._io.column_names import renamed, without
from xalloc._io.columns import Column, header_name, squeezed
from xalloc._io.table_cells import Table
from xalloc._kernels import Array

#: The words that programs write for a number that they do not have.
_MISSING = dict.fromkeys(("nan", "-nan", "na", "null", "none"), -np.inf)
ANALYTICAL, SAMPLED = 1, 2
_OASIS_UNUSED = ("chanceofloss", "footprintexposure", "meanimpactedexposure", "maximpactedexposure")
_VERISK_LOSSES = ("grossloss", "grounduploss", "retainedloss", "netofprecatloss", "postcatnetloss")


@dataclass(frozen=True)
class Layout:
    """A layout fits a table with all the headers of one of the ``marks``, squeezed and in lower case."""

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


def some_rows(table: Table, kept: Array) -> Table:
    def part(column: Column) -> Column:
        codes = column.codes[kept]
        used = np.bincount(codes + 1, minlength=len(column.values) + 1)[1:] > 0
        return Column(np.append(np.cumsum(used) - 1, -1)[codes], column.values[used])

    columns = {name: part(column) for name, column in table.columns.items()}
    unused = {name: Column(column.codes[kept], column.values) for name, column in table.unused.items()}
    return replace(table, columns=columns, unused=unused, rows=table.rows[kept], _read={})


def _of_one_type(table: Table, preferred: int, called: str, reason: str) -> Table:
    """Keep one of Oasis's two rows for each loss, the analytical or the sampled."""
    if "sampletype" not in table:
        return table
    types = table.numbers("sampletype")
    problem = f"is not a sample type. It must be {ANALYTICAL} (analytical) or {SAMPLED} (sampled)."
    table.refuse((types != ANALYTICAL) & (types != SAMPLED), "sampletype", problem)
    if (kept := types == preferred).any() and not kept.all():
        header = table.headers["sampletype"]
        warn(
            f"The table gives each loss twice. The {called} rows ({header} {preferred}) are read, as they "
            f"{reason}. To choose, pass a DataFrame with the rows of one {header}.",
            UserWarning,
        )
        table = some_rows(table, kept)
    return without(table, "sampletype")


def _moment_table(table: Table) -> Table:
    if "rate" in table:
        table.refuse(
            ~(table.numbers("rate", _MISSING, percent=True) > -np.inf),
            "rate",
            "gives the event no rate: Oasis writes NaN when the model has no file of event rates. "
            "Fill in each event's occurrences a year, or read the run's period table (MPLT or SPLT).",
        )
    return _of_one_type(table, SAMPLED, "sampled", "have the standard deviations")


def _period_moments(table: Table) -> Table:
    return _of_one_type(table, ANALYTICAL, "analytical", "give the mean-damage curve")


def _year_events(table: Table) -> Table:
    """Take Verisk's one column of losses, and keep apart the events of different models."""
    losses = [name for name in _VERISK_LOSSES if name in table]
    if "loss" not in table and len(losses) > 1:
        headers = [table.headers[name] for name in losses]
        raise ValueError(
            f"The table has the losses {listing(headers)}, which are views of the same events. "
            f"Choose one, as in columns={{{headers[0]!r}: 'loss'}}."
        )
    table = without(table, *losses) if "loss" in table else renamed(table, {losses[0]: "loss"})
    _refuse_several(table, "catalogtypecode", "the catalogues {}, whose years")
    if "modelcode" in table and "event" in table and len((model := table.labels("modelcode")).values) > 1:
        table.require("event")
        event = table.labels("event").codes * (len(model.values) + 1) + model.codes + 1
        table = replace(table, columns=table.columns | {"event": Column.of(event.astype(str).astype("S"))})
    return without(table, "modelcode")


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
        _OASIS_UNUSED,
    ),
    # Plain event tables
    Layout(({"eventid", "rate", "loss"},), {"eventid": "event"}, one_risk=False),
    Layout(({"event", "rate", "mean"},), {"mean": "loss"}, one_risk=False),
]
_PERIOD = {"period": "trial", "eventid": "event", "summaryid": "risk"}
_PERIOD_UNUSED = ("year", "month", "day", "hour", "minute", "impactedexposure", "maxloss", *_OASIS_UNUSED)
#: Tables of simulated years.
TRIAL_LAYOUTS = [
    # Oasis SPLT and MPLT
    Layout(
        ({"period", "sampleid", "loss"},),
        _PERIOD,
        checked=("periodweight", "sampleid"),
        unused=_PERIOD_UNUSED,
    ),
    Layout(
        ({"period", "meanloss"},),
        _PERIOD | {"meanloss": "loss"},
        _period_moments,
        ("periodweight", "sampletype"),
        _PERIOD_UNUSED,
    ),
    # Verisk
    Layout(
        tuple({"yearid", loss} for loss in ("loss", *_VERISK_LOSSES)),
        {"yearid": "trial", "eventid": "event"},
        _year_events,
        (*_VERISK_LOSSES, "modelcode", "catalogtypecode"),
    ),
    # Plain tables
    *(
        Layout(({name, "loss"},), {name: "trial", "eventid": "event"}, checked=("periodweight", "sampleid"))
        for name in ("trial", "period", "year")
    ),
]
#: What marks a row as a header, besides the usual names.
HEADERS = frozenset(header for each in (*LAYOUTS, *TRIAL_LAYOUTS) for mark in each.marks for header in mark)


def _refuse_several(table: Table, marker: str, what: str) -> None:
    for name, header in table.headers.items():
        if (
            name in table
            and squeezed(header_name(header)) == marker
            and len(found := table.labels(name).values) > 1
        ):
            raise ValueError(
                f"The column {header!r} holds {what.format(listing(found))} "
                "must not be added. Pass a DataFrame with the rows of one, such as "
                f"table[table[{header!r}] == {found[0]!r}]."
            )


def recognized(table: Table, layouts: Sequence[Layout]) -> tuple[Table, Layout | None]:
    """Return a table under the usual names, and the first layout that fits it."""
    _refuse_several(table, "perspcode", "the perspectives {}, which are views of the same losses and")
    headers = {squeezed(header_name(header)): name for name, header in table.headers.items()}
    plain = {name: squeezed(name) for name in table.columns}
    for layout in layouts:
        present = {*plain.values(), *(old for old, new in layout.names.items() if headers.get(old) == new)}
        if any(mark <= present for mark in layout.marks):
            usual = {header: header for header in (*layout.unused, *layout.checked)} | dict(layout.names)
            names: dict[str, str] = {}
            for name, header in plain.items():
                if header in usual and usual[header] not in (*table.columns, *names.values()):
                    names[name] = usual[header]
            table = renamed(table, names)
            unused = {name: column for name, column in table.columns.items() if name in layout.unused}
            return layout.prepare(without(replace(table, unused=unused), *unused)), layout
    return table, None
