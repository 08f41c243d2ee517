"""A table's cells as labels and numbers, with errors that name the row and column."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from itertools import chain, islice
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from xalloc._base.errors import listing, warn
from xalloc._io.spreadsheets import Rows, Shown, Unsaved, limited, readings
from xalloc._kernels import Array

# Rows that may stand above the header.
PREAMBLE = 100
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u202a\u202c\xad"))
_CURRENCY = (
    r"(?:[A-Z]{0,2}[$\xa2-\xa5\u20a0-\u20bf]|kr\.?|Fr\.|z\u0142|K\u010d"
    r"|USD|EUR|GBP|CHF|CAD|AUD|NZD|JPY|CNY|INR|SEK|NOK|DKK|PLN|CZK|ZAR|BRL|MXN)"
)
_NUMBER = re.compile(
    rf"(?P<sign>[-+]?) ?(?P<before>{_CURRENCY})? ?(?P<inner>[-+]?)"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?[.,]?)(?P<power>[eE][-+]?\d{1,3})?"
    rf" ?(?P<part>[%\u2030]?) ?(?P<after>{_CURRENCY})?"
)
_DIGITS = {
    point: re.compile(
        rf"(\d*|[1-9]\d{{0,2}}(?P<mark>[{other}' ])(\d{{2,3}}(?P=mark))*\d{{3}})([{point}]\d*)?"
    )
    for point, other in (".,", ",.")
}


def tidy(value: Any) -> Any:
    """Trim text and drop what cannot be seen; an empty cell becomes None."""
    if not isinstance(value, str):
        return None if value is None or value is pd.NA or value != value else value
    return (
        value if value.isascii() else unicodedata.normalize("NFC", value.translate(_INVISIBLE))
    ).strip() or None


def header_name(value: Any) -> str:
    return " ".join(str(tidy(value) or "").lower().split())


def _readings(cell: Any) -> tuple[dict[str, float], str]:
    """Return a cell's value under each decimal mark that can explain it, and its unit."""
    if isinstance(cell, (Real, Decimal)) and not isinstance(cell, bool):
        return dict.fromkeys(".,", float(cell)), getattr(cell, "unit", "")
    text = (
        " ".join(unicodedata.normalize("NFKC", str(cell)).split())
        .replace("\u2212", "-")
        .replace("\u2019", "'")
        .removeprefix("'")
    )
    if re.fullmatch(rf"{_CURRENCY} ?-|- ?{_CURRENCY}", text):  # an accounting format's zero
        text = text.replace("-", "0")
    bracketed = text.startswith("(") and text.endswith(")")
    if not (match := _NUMBER.fullmatch(text[1:-1] if bracketed else text)):
        return {}, ""
    sign, out = "-" if bracketed or "-" in match["sign"] + match["inner"] else "", {}
    for point, pattern in _DIGITS.items():
        if pattern.fullmatch(match["digits"]):
            plain = re.sub(rf"[^\d{point}]", "", match["digits"]).replace(point, ".")
            out[point] = float(
                Decimal(sign + plain + (match["power"] or "")).scaleb({"": 0, "%": -2}.get(match["part"], -3))
            )
    return out, "%" if match["part"] else match["before"] or match["after"] or ""


@dataclass
class Table:
    """Tidy cells under lower-case names; the index holds each row's number in its source."""

    cells: pd.DataFrame
    headers: dict[str, str]
    numeric: Iterable[str]
    decimal: str | None
    plain: bool
    currency: str = ""

    def __contains__(self, name: str) -> bool:
        return name in self.cells

    def refuse(self, bad: Array, name: str, problem: str) -> None:
        """Raise an error about the first of some cells, if there are any."""
        if np.any(bad):
            rows = self.cells.index[bad]
            value = self.cells[name].iloc[int(np.argmax(bad))]
            more = f" See also row {listing(rows[1:].to_numpy())}." if len(rows) > 1 else ""
            shown = (
                "the cell"
                if value is None
                else repr(value.item() if isinstance(value, np.generic) else value)
            )
            raise ValueError(f"Row {rows[0]}, column {self.headers[name]!r}: {shown} {problem}{more}")

    def filled(self, name: str) -> Array:
        return self.cells[name].notna().to_numpy() if name in self else np.zeros(len(self.cells), dtype=bool)

    def require(
        self, name: str, where: Array | bool = True, remedy: str = "Fill it in, or delete the row."
    ) -> None:
        self.refuse(~self.filled(name) & where, name, f"is empty. {remedy}")

    def _parsed(self, name: str) -> tuple[Array, list[tuple[dict[str, float], str]]]:
        # True equals 1 and 10% equals 0.1, so a key holds the kind as well.
        keys = [
            (cell, getattr(cell, "unit", "")) if isinstance(cell, (bool, np.bool_, Shown)) else cell
            for cell in self.cells[name]
        ]
        codes, distinct = pd.factorize(pd.Series(keys, dtype=object))
        return codes, [_readings(key[0] if isinstance(key, tuple) else key) for key in distinct.tolist()]

    @cached_property
    def _model_columns(self) -> dict[str, tuple[Array, list[tuple[dict[str, float], str]]]]:
        return {name: self._parsed(name) for name in self.numeric if name in self}

    def numbers(self, name: str, words: Mapping[str, float] | None = None, percent: bool = False) -> Array:
        """Read a column as numbers, NaN where it is empty.

        A cell such as ``1,234`` takes its decimal mark from the column's other cells, or
        else from the other columns', and is refused if they do not settle it.
        """
        codes, found = self._model_columns.get(name) or self._parsed(name)

        def marks(columns: Iterable[list[tuple[dict[str, float], str]]]) -> set[str]:
            return {next(iter(values)) for each in columns for values, _ in each if len(values) == 1}

        seen = (
            {self.decimal}
            if self.decimal
            else marks([found]) or marks(each for _, each in self._model_columns.values())
        )
        point = next(iter(seen)) if len(seen) == 1 else ""
        values, unclear = np.full(len(found) + 1, np.nan), np.zeros(len(found) + 1, dtype=bool)
        for n, (options, _) in enumerate(found):
            # With no evidence at all, 1.234 in a comma-separated file means what it says.
            plain = len(options) == 2 and (
                options["."] == options[","] or (self.plain and not seen and options["."] < options[","])
            )
            values[n] = options["."] if plain else options.get(point, np.nan)
            unclear[n] = bool(options) and not plain and point not in options
        out = values[codes]
        self.refuse(
            unclear[codes],
            name,
            "is ambiguous, or does not use the same decimal mark as the other cells. "
            "Pass decimal='.' or decimal=','; or retype it.",
        )
        if words and (missing := np.isnan(out)).any():
            out[missing] = [
                words.get(str(cell).lower() if cell is not None else "", np.nan)
                for cell in self.cells[name][missing]
            ]
        self.refuse(
            np.isnan(out) & self.filled(name), name, "is not a number. Correct it; nothing is guessed."
        )
        units = np.array([unit for _, unit in found] + [""])[codes]
        self.refuse(
            (units == "%") & (not percent),
            name,
            "is a percentage, but this column holds plain numbers or amounts. Retype it.",
        )
        money = (units != "") & (units != "%")
        if name in self.numeric and money.any():
            self.currency = self.currency or units[money.argmax()]
            problem = f"is not in {self.currency}, as other amounts are. Convert to one currency."
            self.refuse(money & (units != self.currency), name, problem)
        return out

    def labels(self, name: str) -> Array:
        """Return a column as text, as typed; a spreadsheet's 7.0 is '7'."""
        cells = self.cells[name]
        return np.array(
            [
                cell
                if cell is None
                else str(int(cell))
                if isinstance(cell, float) and cell.is_integer()
                else str(cell)
                for cell in cells
            ],
            dtype=object,
        )

    def warn_of_twins(self, name: str, labels: Array) -> None:
        """Point out labels that differ only in case, width or a final stop; they stay apart."""
        seen: dict[str, str] = {}
        for row, label in pd.Series(labels, self.cells.index).dropna().drop_duplicates().items():
            twin = seen.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), label)
            if twin != label:
                warn(
                    f"Row {row}, column {self.headers[name]!r}: {label!r} is kept apart from {twin!r}. "
                    "If they are the same, spell them alike.",
                    UserWarning,
                )
                return

    def coordinate(self, name: str) -> Array:
        """Return a column as numbers if every cell surely is one, and else as text."""
        text = self.labels(name)
        if self.filled(name).any() and not any(
            re.match(r"\+?0\d|\d{16}|\d+[eE]\d", cell) for cell in set(text) if cell
        ):
            with suppress(ValueError):
                values = self.numbers(name, percent=True)
                # Codes such as 1.1 and 1.10 must stay apart.
                if len(np.unique(values)) == len(set(text)):
                    return (
                        values.astype(np.int64)
                        if np.all((values % 1 == 0) & (np.abs(values) < 2**53))
                        else values
                    )
        self.warn_of_twins(name, text)
        return text


def _table(
    header: list[Any], number: int, rows: list[tuple[int, list[Any]]], role: Callable[[Any], str]
) -> tuple[pd.DataFrame, dict[str, str]]:
    names = [role(cell) for cell in header]
    if twice := [name for name in dict.fromkeys(names) if name and names.count(name) > 1]:
        raise ValueError(
            f"Row {number}, the header, has more than one column {listing(twice)}. "
            "Rename or delete the extra one."
        )
    used = [n for n, name in enumerate(names) if name]
    spare, kept = [n for n, name in enumerate(names) if not name], {}
    for row_number, row in rows:
        cells = [tidy(cell) for cell in row] + [None] * (len(names) - len(row))
        if stray := [n for n in chain(spare, range(len(names), len(cells))) if cells[n] is not None]:
            raise ValueError(
                f"Row {row_number}, column {stray[0] + 1}: {cells[stray[0]]!r} stands under no header. "
                "Name the column or clear it; "
                "a number or label that holds the separator needs quotes."
            )
        if unsaved := [n for n, cell in enumerate(row) if isinstance(cell, Unsaved)]:
            raise ValueError(
                f"Row {row_number}, column {header[unsaved[0]]!r}: the formula has no saved value. "
                "Open the workbook in a spreadsheet program and save it again."
            )
        if cells.count(None) < len(cells):
            kept[row_number] = [cells[n] for n in used]
    frame = pd.DataFrame(list(kept.values()), list(kept), [names[n] for n in used], dtype=object)
    return frame, {names[n]: str(tidy(header[n])) for n in used}


def _with_header(
    rows: Rows, role: Callable[[Any], str], known: Iterable[str]
) -> tuple[int, int, list[Any], Rows]:
    """Find the first row with the most known names; return their count, the row and the rest."""
    start = list(islice(rows, PREAMBLE))
    scores = [len({role(cell) for cell in row} & set(known)) for _, row in start]
    best = int(np.argmax(scores or [0]))
    return (scores[best], *start[best], chain(start[best + 1 :], rows)) if start else (0, 1, [], rows)


def load(
    source: Any,
    role: Callable[[Any], str],
    known: Iterable[str],
    numeric: Iterable[str],
    sheet: str | int | None,
    encoding: str | None,
    decimal: str | None,
) -> Table:
    """Read a DataFrame or a file; ``role`` gives each header its name, of which some are ``known``."""
    if isinstance(source, pd.DataFrame):
        frame = (
            source.reset_index()
            if any(name is not None and name not in source.columns for name in source.index.names)
            else source
        )
        rows = list(enumerate(frame.astype(object).to_numpy().tolist()))
        return Table(*_table(list(frame.columns), 0, rows, role), numeric, decimal, True)
    workbook, options = readings(source, sheet, encoding)
    found = {name: _with_header(rows, role, known) for name, rows in options}
    best = max(found, key=lambda name: (found[name][0], len(found[name][2])))
    if workbook and len(tables := [name for name in found if found[name][0] >= 3]) > 1:
        raise ValueError(f"The sheets {listing(tables)} each hold a table. Choose one with sheet=.")
    score, number, header, rest = found[best]
    if score < 2:
        raise ValueError(
            f"No header row was found in {source}; row {number} reads {listing(header, 8) or 'nothing'}. "
            "It needs names such as risk, rate and amount: map yours with columns={'Policy no': 'risk', ...}."
        )
    return Table(*_table(header, number, limited(rest), role), numeric, decimal, best == ",")
