"""An xlsx workbook's sheets as grids of cells, each meaning what its format shows."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from xalloc._base.errors import listing, optional
from xalloc._io.columns import Body, Column, objects, tidy
from xalloc._io.numerals import CURRENCY, PARTS
from xalloc._io.table_bytes import MOST_ROWS, too_large

LARGEST_UNZIPPED = 2e9
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
# Programs that write formulas without working them out store 0, and ask for a calculation.
_UNCALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)|calcOnSave=["'](0|false)""")
_PIECE = re.compile(r'"[^"]*"|\[[^]]*]|[\\_*].|General|[eE][-+]|.', re.DOTALL)
_MULTIPLE = re.compile(
    r"(?i)(k|m|mm|mn|mio|mln|mrd|b|bn|bps?|tsd"
    r"|(thousand|million|billion|lakh|crore)s?|cr)\.?"
    r" ?(eur|usd|gbp|chf)?"
)
_THOUSANDS = re.compile(rf"[,.']?000s?|T{CURRENCY}")
# Several currencies share each of these signs, and only the locale tells them apart.
_SHARED_SIGNS = ("$", "kr", "kr.", "\xa5")


class Shown(float):
    """A spreadsheet's number with the ``unit`` that its format shows: a percent or currency sign."""

    unit = ""


class Unsaved:
    """A formula for which the workbook holds no value."""


@lru_cache(1024)
def _meaning(style: str) -> tuple[str, int, str]:
    """Return a format's unit, the power of ten of a sign that is mere text, and a word such as 'k'."""
    pieces = _PIECE.findall(style)
    pieces = pieces[: pieces.index(";")] if ";" in pieces else pieces
    if "%" in pieces:
        return "%", 0, ""
    # Brackets hold colours and locales, and _ and * are followed by padding.
    shown = [piece for piece in pieces if piece[0] not in "[_*" and piece not in (*"0#?.,()", "General")]
    text = "".join(piece[1:] if piece[0] == "\\" else piece.strip('"') for piece in shown).strip()
    if sign := next((sign for sign in PARTS if sign in text), None):
        return "%", PARTS[sign], ""
    if named := re.search(r"\[\$([^]-]+)(?:-([^]]*))?]", style):
        unit, locale = named[1].strip(), named[2] if named[1] in _SHARED_SIGNS else None
        unit += f" (locale {locale.upper().lstrip('0')})" if locale else ""
    else:
        unit = found[0] if (found := re.search(rf"{CURRENCY}|\b[A-Z]{{3}}\b", text)) else ""
    # After a comma that divides by 1,000, such a word only describes the display.
    word = text.replace(unit, "").strip()
    word = "k" if _THOUSANDS.fullmatch(text) or _THOUSANDS.fullmatch(word) else word
    scaled = re.search(r"[0#?],(?![0#?])", style)
    return unit, 0, word if _MULTIPLE.fullmatch(word) and not scaled else ""


def _value(cell: Any) -> Any:
    """Return a cell's value; a whole number shown with leading zeros is that text."""
    value = cell.value
    if type(value) not in (int, float) or (style := cell.number_format) == "General":
        return value
    if type(value) is int and re.fullmatch("00+", style):
        return str(value).zfill(len(style))
    unit, power, word = _meaning(style)
    if word:
        return f"{value}{word}"
    if unit:
        value = Shown(Decimal(repr(value)).scaleb(power))
        value.unit = unit
    return value


@dataclass
class Sheet:
    """``formulas`` is the same sheet as it was typed, if the workbook has any."""

    values: Any
    formulas: Any
    calculated: bool

    def _unsaved(self, cell: Any) -> bool:
        return cell.value is None and cell.data_type != "str" if self.calculated else not cell.value

    def _rows(self) -> Iterator[list[Any]]:
        for each in (self.values, self.formulas or self.values):
            each.reset_dimensions()  # some programs record a wrong extent, which would drop rows
        formulas = self.formulas.iter_rows() if self.formulas else iter(())
        for row in self.values.iter_rows():
            yield [
                Unsaved() if typed.data_type == "f" and self._unsaved(cell) else _value(cell)
                for cell, typed in zip(row, next(formulas, row), strict=False)
            ]

    def top(self, count: int) -> list[tuple[int, list[Any]]]:
        return list(enumerate(islice(self._rows(), count), 1))

    def below(self, position: int) -> Body:
        header, *rows = islice(self._rows(), position, position + MOST_ROWS + 2)
        if len(rows) > MOST_ROWS:
            raise too_large("The table", "too many rows")
        width, beyond = len(header), None
        for number, row in enumerate([header, *rows], position + 1):
            for n, cell in enumerate(row):
                if isinstance(cell, Unsaved):
                    name = header[n] if n < width and isinstance(header[n], str) else n + 1
                    raise ValueError(
                        f"Row {number}, column {name!r}: the formula has no saved value. "
                        "Open the workbook in a spreadsheet program, recalculate it and save it again."
                    )
                if n >= width and beyond is None and tidy(cell) is not None:
                    beyond = number, n, tidy(cell)
        columns = [Column.of(objects(row[n] if n < len(row) else None for row in rows)) for n in range(width)]
        return Body(np.arange(len(rows)) + position + 2, columns, beyond)


def sheets(raw: bytes, path: Path, sheet: str | int | None) -> dict[str, Sheet]:
    openpyxl = optional("openpyxl", "excel")
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if sum(part.file_size for part in archive.infolist()) > LARGEST_UNZIPPED:
                raise too_large(path.name, f"over {LARGEST_UNZIPPED / 1e9:.0f} GB of contents")
            parts = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
            formulas = any(map(_FORMULA.search, parts))
            settings = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
            calculated = not any(map(_UNCALCULATED.search, settings))
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        typed = openpyxl.load_workbook(io.BytesIO(raw), read_only=True) if formulas else None
    except (zipfile.BadZipFile, KeyError, OSError) as error:
        raise ValueError(
            f"{path.name} is damaged or is no xlsx workbook. Save it again as xlsx or CSV."
        ) from error
    chosen = [
        each
        for n, each in enumerate(book.worksheets)
        if (each.sheet_state == "visible" if sheet is None else sheet in (n, each.title))
    ]
    if not chosen:
        raise ValueError(
            f"{path.name} has no sheet {sheet!r}. Its sheets are {listing(book.sheetnames, 20)}."
        )
    return {each.title: Sheet(each, typed and typed[each.title], calculated) for each in chosen}
