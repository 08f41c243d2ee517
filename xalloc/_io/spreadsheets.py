"""CSV and xlsx files as rows of cells, and results as such files."""

from __future__ import annotations

import codecs
import csv
import io
import os
import re
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from xalloc._base.errors import listing, optional, warn

#: A file's rows, each with the number that an editor or a spreadsheet shows for it.
Rows = Iterator[tuple[int, list[Any]]]
LARGEST_FILE, LARGEST_UNZIPPED, MOST_ROWS = 500e6, 2e9, 5_000_000
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Western text has no long runs of accented letters and no symbols inside words; other
# code pages read as Windows-1252 do.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{4}|[\xa1\xa2\xa4-\xa9\xab\xac\xaf\xb1-\xb3\xb6\xb8\xb9\xbb-\xbf\xd7\xf7][^\W\d]|[^\W\d][\xa1-\xa9\xac\xaf\xb1\xb6\xb8\xb9\xbc-\xbf\xd7\xf7]|\xc3[\x80-\xbf]"
)


def _too_large(path: Path, what: str) -> ValueError:
    return ValueError(
        f"{path.name} has {what}; the limits are {LARGEST_FILE / 1e6:,.0f} MB and {MOST_ROWS:,} rows. "
        "Read it in parts with dask and build the pool with xalloc.pool."
    )


def decoded(path: Path, encoding: str | None) -> str:
    raw = path.read_bytes()
    if raw.count(b"\n") > MOST_ROWS + 100:
        raise _too_large(path, "too many rows")
    name = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if name is None and 4 * raw[:200].count(0) > len(raw[:200]):
        name = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        return raw.decode(name or "utf-8").lstrip("\ufeff")
    except LookupError:
        raise ValueError(
            f"encoding={encoding!r} is not known. Use a Python codec's name, such as 'cp1250'."
        ) from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
    text = raw.decode("cp1252", "replace")
    if name or "\ufffd" in text or _NOT_WESTERN.search(text):
        raise ValueError(
            f"Row {line} of {path.name} is not {name or 'UTF-8 or Western European'} text. "
            "Save the file as UTF-8, or pass its code page, such as encoding='cp1250' or 'cp1251'."
        )
    if word := re.search(r"\w*[^\W\x00-\x7f]\w*", text):
        warn(
            f"{path.name} is not UTF-8, so it was read as Windows-1252, giving {word[0]!r}. "
            "If that is wrong, pass encoding=.",
            UserWarning,
        )
    return text


def _csv_rows(text: str, separator: str, name: str) -> Rows:
    reader, number = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True), 1
    try:
        for row in reader:
            if reader.line_num > number and text.count('"') % 2:
                raise csv.Error("a quote is never closed")
            yield number, row
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"Row {number} of {name} cannot be read: {error}. Check its quotes.") from error


class Shown(float):
    """A spreadsheet's number with the ``unit`` that its format shows: a percent or currency sign."""

    unit = ""


class Unsaved(str):
    """A formula for which the workbook holds no value."""


def _cell(cell: Any, typed: Any) -> Any:
    """Return a cell's value; a whole number shown with leading zeros is that text."""
    value = cell.value
    if value is None and typed.data_type == "f" and cell.data_type != "str":
        return Unsaved(typed.value)
    if type(value) not in (int, float) or cell.number_format == "General":
        return value
    if type(value) is int and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))
    if unit := re.search(r"[%$\xa3\xa5\u20ac]", cell.number_format.replace("[$", "[")):
        value = Shown(value)
        value.unit = unit[0]
    return value


def _sheet_rows(sheet: Any, typed: Any) -> Rows:
    """Yield a sheet's rows; ``typed`` is the same sheet with its formulas, if some lack values."""
    for each in (sheet, typed or sheet):
        each.reset_dimensions()  # some programs record a wrong extent, which would cut rows off
    formulas = typed.iter_rows() if typed else iter(())
    for number, row in enumerate(sheet.iter_rows(), 1):
        yield number, [_cell(*pair) for pair in zip(row, next(formulas, row), strict=False)]


def _sheets(path: Path, sheet: str | int | None) -> Iterator[tuple[str, Rows]]:
    openpyxl = optional("openpyxl", "excel")
    raw = path.read_bytes()
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if sum(part.file_size for part in archive.infolist()) > LARGEST_UNZIPPED:
                raise _too_large(path, f"over {LARGEST_UNZIPPED / 1e9:.0f} GB of contents")
            parts = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
            unsaved = any(re.search(rb"</f>(<v ?/>|<v></v>|</c>)", part) for part in parts)
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        typed = openpyxl.load_workbook(io.BytesIO(raw), read_only=True) if unsaved else None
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
    for each in chosen:
        yield each.title, _sheet_rows(each, typed and typed[each.title])


def readings(
    source: str | os.PathLike[str], sheet: str | int | None, encoding: str | None
) -> tuple[bool, list[tuple[str, Rows]]]:
    """Return whether a file is a workbook, and its rows for each sheet or each likely separator."""
    path = Path(source).expanduser()
    if (size := path.stat().st_size) > LARGEST_FILE:
        raise _too_large(path, f"{size / 1e6:,.0f} MB")
    with open(path, "rb") as file:
        start = file.read(4)
    if start == b"\xd0\xcf\x11\xe0":
        raise ValueError(
            f"{path.name} is an old or password-protected Excel file. Save it as plain xlsx or as CSV."
        )
    if start == b"PK\x03\x04":
        return True, list(_sheets(path, sheet))
    text = decoded(path, encoding).rstrip("\x1a")
    if "\0" in text:
        row = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"Row {row} of {path.name} holds a NUL character. The file is damaged, or is not text."
        )
    return False, [(separator, _csv_rows(text, separator, path.name)) for separator in ",;\t|"]


def limited(rows: Rows) -> list[tuple[int, list[Any]]]:
    found = list(islice(rows, MOST_ROWS + 1))
    if len(found) > MOST_ROWS:
        raise _too_large(Path("The table"), "too many rows")
    return found
