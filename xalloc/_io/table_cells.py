"""A table's cells as labels and numbers, with errors that name the row and column."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from xalloc._base.errors import listing, warn
from xalloc._io.columns import Column, header_name, squeezed
from xalloc._io.header_words import parsed
from xalloc._io.numerals import Readings, readings
from xalloc._kernels import Array

# A leading zero, more digits than a float keeps, or an e between digits marks a code.
_CODE = re.compile(r"\0(\+?0\d|\d{16}|\d+[eE]\d)")
_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?")


def _same_currency(first: str, second: str) -> bool:
    """A bare sign agrees with the same sign in any locale."""
    return first.partition(" (")[0] == second or second.partition(" (")[0] == first or first == second


@dataclass
class Table:
    """Tidy columns under lower-case names; ``rows`` holds each row's number in its source."""

    columns: dict[str, Column]
    headers: dict[str, str]
    rows: Array
    numeric: Collection[str]
    decimal: str | None
    plain: bool
    currency: str = ""
    #: Columns that a vendor's layout has no use for.
    unused: dict[str, Column] = field(default_factory=dict)
    _read: dict[str, Readings] = field(default_factory=dict)

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def __len__(self) -> int:
        return len(self.rows)

    def is_unmapped(self, name: str) -> bool:
        """Say whether a column still goes by its own header."""
        return squeezed(name) == squeezed(header_name(self.headers[name]))

    def place(self, row: int, name: str) -> str:
        """Name a cell and show it."""
        value = self.columns[name].cell(row)
        shown = (
            "the cell" if value is None else repr(value.item() if isinstance(value, np.generic) else value)
        )
        return f"Row {self.rows[row]}, column {self.headers[name]!r}: {shown}"

    def refuse(self, bad: Array, name: str, problem: str) -> None:
        """Raise an error about the first of some cells, if there are any."""
        if np.any(bad):
            rows = self.rows[bad]
            more = f" See also row {listing(rows[1:])}." if len(rows) > 1 else ""
            raise ValueError(f"{self.place(int(np.argmax(bad)), name)} {problem}{more}")

    def refuse_values(self, bad: Array, name: str, problem: str) -> None:
        """The same, given an item for each of the column's values."""
        if bad.any():
            self.refuse(self.columns[name].spread(bad, False), name, problem)

    def filled(self, name: str) -> Array:
        return self.columns[name].codes >= 0 if name in self else np.zeros(len(self), dtype=bool)

    def require(
        self, name: str, where: Array | bool = True, remedy: str = "Fill it in, or delete the row."
    ) -> None:
        self.refuse(~self.filled(name) & where, name, f"is empty. {remedy}")

    def _readings(self, name: str) -> Readings:
        if name not in self._read:
            self._read[name] = readings(self.columns[name])
        return self._read[name]

    def _settled(self, name: str) -> Array:
        """Choose between the two readings of each value."""
        found = self._readings(name)
        others = (self._readings(each).marks() for each in self.numeric if each in self)
        seen = {self.decimal} if self.decimal else found.marks() or set().union(*others)
        if len(seen) == 1:
            values = found.point if "." in seen else found.comma
        else:
            # With no evidence at all, 1.234 in a comma-separated file means what it says.
            sure = found.point <= found.comma if self.plain and not seen else found.point == found.comma
            values = np.where(sure, found.point, np.nan)
        self.refuse_values(
            np.isnan(values) & ~(np.isnan(found.point) & np.isnan(found.comma)),
            name,
            "is ambiguous, or does not use the same decimal mark as the other cells. "
            "Pass decimal='.' or decimal=','; or retype it.",
        )
        return values

    def _check_units(self, name: str, percent: bool) -> None:
        found = self._readings(name)
        for unit, code in found.units.items():
            if unit == "%" and not percent:
                problem = "is a percentage, but this column holds plain numbers or amounts. Retype it."
                self.refuse_values(found.unit == code, name, problem)
        money = {code: unit for unit, code in found.units.items() if unit not in ("", "%")}
        if name not in self.numeric:
            return
        for code in sorted(money, key=lambda code: np.argmax(found.unit == code)):
            if self.currency and not _same_currency(self.currency, money[code]):
                other = [n for n, unit in money.items() if not _same_currency(self.currency, unit)]
                problem = f"is not in {self.currency}, as other amounts are. Convert to one currency."
                self.refuse_values(np.isin(found.unit, other), name, problem)
            self.currency = max(self.currency, money[code], key=len)

    def _header_unit(self, name: str, percent: bool) -> Array | float:
        """Return what the header's unit multiplies each value by. A cell's own percent sign counts once."""
        header, found = parsed(self.headers[name]), self._readings(name)
        fits = not header.power or percent == (header.power < 0)
        if header.unknown or not fits or (header.period not in (None, 1) and name != "time on cover"):
            raise ValueError(
                f"The column {self.headers[name]!r} gives a unit that cannot be applied to the {name}. "
                "Convert it to plain numbers, for a whole year, and take the unit out of its header."
            )
        factor = 10.0**header.power * (header.length if name == "time on cover" else 1)
        return np.where(found.unit == found.units["%"], 1.0, factor) if "%" in found.units else factor

    def _as_typed(self, name: str, words: Mapping[str, float] | None, percent: bool) -> Array:
        values = self._settled(name)
        if words and (missing := np.isnan(values)).any():
            values = values.copy()
            values[missing] = [words.get(str(c).lower(), np.nan) for c in self.columns[name].items(missing)]
        self.refuse_values(np.isnan(values), name, "is not a number. Correct it; nothing is guessed.")
        self._check_units(name, percent)
        return values

    def numbers(self, name: str, words: Mapping[str, float] | None = None, percent: bool = False) -> Array:
        """Read a column as numbers in the unit that its header gives, NaN where it is empty.

        A cell such as ``1,234`` takes its decimal mark from the column's other cells, or
        else from the other columns', and is refused if they do not settle it.
        """
        values, factor = self._as_typed(name, words, percent), self._header_unit(name, percent)
        if np.any(factor != 1):  # dividing makes 45% the float that reads 0.45
            values = values / (1 / factor) if percent else values * factor
        return self.columns[name].spread(values, np.nan)

    def has_numbers(self, name: str) -> bool:
        found = self._readings(name)
        return not (np.isnan(found.point) & np.isnan(found.comma)).all()

    def labels(self, name: str) -> Column:
        return self.columns[name].labels

    def warn_of_twins(self, name: str) -> None:
        """Point out labels that differ only in case, width, spacing, or a final stop or .0."""
        labels = self.labels(name)
        whole = labels.joined
        folded = unicodedata.normalize("NFKC", whole).casefold()
        if any(hint in folded for hint in (".\0", ".0", "  ", "\t", "\n", "\r")):
            folded = re.sub(r"\s+", " ", re.sub(r"\.+0*\0", "\0", folded))
        if whole in (folded, folded.upper()):
            return
        keys = folded.split("\0")[:-1]
        if len(set(keys)) == len(keys):
            return
        seen: dict[str, int] = {}
        for code, key in enumerate(keys):
            if (twin := seen.setdefault(key, code)) != code:
                warn(
                    f"Row {self.rows[np.argmax(labels.codes == code)]}, column {self.headers[name]!r}: "
                    f"{labels.values[code]!r} is kept apart from {labels.values[twin]!r}. "
                    "If they are the same, spell them alike.",
                    UserWarning,
                )
                return

    def _typed(self, name: str) -> Array | None:
        """Return a column of truth values or of dates with that type; a DataFrame's text stays text."""
        labels = self.labels(name)
        if any(isinstance(cell, str) for cell in self.columns[name].values[:1].tolist()):
            return None
        if all(label.lower() in ("true", "false") for label in labels.values):
            truth = np.array([label.lower() == "true" for label in labels.values])
            return (
                labels.spread(truth, False) if labels.codes.min() >= 0 else labels.spread(1.0 * truth, np.nan)
            )
        if all(map(_DATE.fullmatch, labels.values)):
            with suppress(ValueError):
                dates = pd.to_datetime(labels.values, format="ISO8601").as_unit("ns")
                return labels.spread(dates.to_numpy(), np.datetime64("NaT", "ns"))
        return None

    def coordinate(self, name: str) -> Array:
        """Return a column as numbers, truth values or dates if every cell surely is one, and else as text."""
        labels = self.labels(name)
        if len(labels.values) and (typed := self._typed(name)) is not None:
            return typed
        if len(labels.values) and not _CODE.search("\0" + labels.joined):
            with suppress(ValueError):
                values = self.columns[name].spread(self._as_typed(name, None, True), np.nan)
                # Codes such as 1.1 and 1.10 must stay apart.
                if len(np.unique(values[labels.codes >= 0])) == len(labels.values):
                    whole = np.all((np.floor(values) == values) & (np.abs(values) < 2**53))
                    return values.astype(np.int64) if whole else values
        self.warn_of_twins(name)
        return labels.spread(labels.values, None)
