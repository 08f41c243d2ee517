"""From a DataFrame or a file to a table: its sheet or separator, its header and its rows."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xalloc._base.errors import listing
from xalloc._io.column_names import NUMERIC
from xalloc._io.columns import Body, Column, Grid, squeezed, tidy
from xalloc._io.delimited import Delimited
from xalloc._io.header_words import parsed
from xalloc._io.table_bytes import LARGEST_FILE, MOST_ROWS, PREAMBLE, as_utf8, contents, too_large
from xalloc._io.table_cells import Table
from xalloc._io.workbooks import sheets

#: Gives a header cell its column's name.
Role = Callable[[Any], str]
#: The name of a first column under no header, in which pandas and R write the labels of the rows.
ROW_LABELS = "row labels"
# What a name counts for if it is known only by its words, and the length of the longest that is tried.
BY_WORDS, LONGEST_HEADER = 0.9, 80
_LETTERS = re.compile(r"[^\W\d]{2}")
_BY_WORDS = ("amount", "probability", "rate", "mean", "cv", "loss", "event", "trial", "risk")


class _Header(NamedTuple):
    score: float
    position: int
    number: int
    cells: list[Any]


def _header(grid: Grid, role: Role, known: Collection[str]) -> _Header:
    """Find the first row with the most known names. One that is known only by its words counts for less."""

    def score(row: list[Any]) -> float:
        texts = [cell for cell in row if isinstance(cell, str) and 0 < len(cell) <= LONGEST_HEADER]
        exact = {squeezed(role(cell)) for cell in row} & set(known)
        texts = [text for text in texts if _LETTERS.search(text)] if len(texts) > 1 else []
        worded = {parsed(text).first_of(_BY_WORDS) for text in texts if squeezed(role(text)) not in exact}
        years = any(parsed(role(text)).names("trial") for text in texts)
        # A column of years is enough, beside one for each line.
        return max(len(exact) + BY_WORDS * len(worded - {None}), 2 * BY_WORDS * years)

    rows = [_Header(score(row), position, n, row) for position, (n, row) in enumerate(grid.top(PREAMBLE))]
    return max(rows, key=lambda row: row.score, default=_Header(0, 0, 1, []))


def _frame_column(series: pd.Series) -> Column:
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iuf":
        return Column.of(series.to_numpy())
    # Factorizing mixed objects would take True for 1.
    if series.dtype == object and pd.api.types.infer_dtype(series) != "string":
        return Column.of(series.to_numpy())
    codes, values = series.factorize()
    numeric = values.dtype.kind in "iuf"
    return Column.of(np.array(values.tolist()) if numeric else values.to_numpy(dtype=object), codes)


def _without_na(column: Column, is_numeric: bool) -> Column:
    """Empty the cells in which R has written NA for a missing number."""
    if not is_numeric or column.values.dtype.kind != "S":
        return column
    return Column.of(np.where(column.values == b"NA", b"", column.values), column.codes)


def _named(header: _Header, body: Body, role: Role) -> tuple[dict[str, Column], dict[str, str], Any]:
    """Return the columns and their headers by name, and the numbers of the rows that are not empty."""
    names = [role(cell) for cell in header.cells]
    if (
        names[:1] in ([""], ["unnamed: 0"])
        and len(body.columns[0].values)
        and (body.columns[0].codes >= 0).all()
    ):
        names[0] = ROW_LABELS
        body.columns[1:] = map(_without_na, body.columns[1:], (name in NUMERIC for name in names[1:]))
    if twice := [name for name in dict.fromkeys(names) if name and names.count(name) > 1]:
        raise ValueError(
            f"Row {header.number}, the header, has more than one column {listing(twice)}. "
            "Rename or delete the extra one."
        )
    strays, used = [body.beyond] if body.beyond else [], np.zeros(len(body.numbers), dtype=bool)
    for n, (name, column) in enumerate(zip(names, body.columns, strict=True)):
        used |= column.codes >= 0
        if not name and len(column.values):
            row = int(np.argmax(column.codes >= 0))
            strays.append((int(body.numbers[row]), n, column.cell(row)))
    if strays:
        number, n, cell = min(strays)
        raise ValueError(
            f"Row {number}, column {n + 1}: {cell!r} stands under no header. Name the column or clear it; "
            "a number or label that holds the separator needs quotes."
        )
    rows = slice(None) if used.all() else used
    columns = {a: Column(b.codes[rows], b.values) for a, b in zip(names, body.columns, strict=True) if a}
    headers = {name: str(tidy(cell) or name) for name, cell in zip(names, header.cells, strict=True) if name}
    return columns, headers, body.numbers[rows]


def _parquet_folder(path: Path) -> Path:
    files = [each for each in path.rglob("*") if each.is_file() and each.name[0] not in "._"]
    if not files or not all(map(_is_parquet, files)):
        raise ValueError(
            f"{path} is a folder, but not one of Parquet files alone. Give the path of one table."
        )
    if (size := sum(each.stat().st_size for each in files)) > LARGEST_FILE:
        raise too_large(path.name, f"{size / 1e6:,.0f} MB")
    return path


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def typed(source: str | os.PathLike[str] | pd.DataFrame) -> str | os.PathLike[str] | pd.DataFrame:
    """Read a Parquet file or folder, whose columns have types as a DataFrame's do; leave any other source."""
    if not isinstance(source, (str, os.PathLike)):
        return source
    if not (path := Path(source).expanduser()).is_dir() and not (path.is_file() and _is_parquet(path)):
        return source
    parquet = _parquet_folder(path) if path.is_dir() else io.BytesIO(contents(path))
    try:
        frame = pd.read_parquet(parquet)
    except ImportError as error:
        raise ImportError(
            f"{path.name} is a Parquet file, which pandas reads with pyarrow or fastparquet. "
            "Run: pip install pyarrow; or save the table as CSV."
        ) from error
    except (ValueError, OSError) as error:
        raise ValueError(f"{path.name} is a damaged Parquet file ({error}). Export it again.") from error
    if len(frame) > MOST_ROWS:
        raise too_large(path.name, "too many rows")
    return frame


def load(
    source: str | os.PathLike[str] | pd.DataFrame,
    role: Role,
    known: Collection[str],
    sheet: str | int | None,
    encoding: str | None,
    decimal: str | None,
) -> Table:
    """Read a DataFrame or a file; ``role`` gives each header its name, of which some are ``known``."""
    if isinstance(source, pd.DataFrame):
        if any(name is not None and name not in source.columns for name in source.index.names):
            source = source.reset_index()
        body = Body(np.arange(len(source)), [_frame_column(series) for _, series in source.items()])
        return Table(*_named(_Header(0, 0, 0, list(source.columns)), body, role), NUMERIC, decimal, True)
    raw = contents(path := Path(source).expanduser())
    grids: Mapping[str, Grid]
    if workbook := raw.startswith(b"PK\x03\x04"):
        grids = sheets(raw, path, sheet)
    else:
        raw = as_utf8(raw, path, encoding)
        grids = {separator: Delimited(raw, separator, path.name) for separator in ",;\t|"}
    found = {name: _header(grid, role, known) for name, grid in grids.items()}
    best = max(found, key=lambda name: (found[name].score, len(found[name].cells)))
    enough = max(min(found[best].score, 3), 2) * BY_WORDS
    if workbook and len(tables := [name for name in found if found[name].score >= enough]) > 1:
        raise ValueError(f"The sheets {listing(tables)} each hold a table. Choose one with sheet=.")
    if (header := found[best]).score < 2 * BY_WORDS:
        raise ValueError(
            f"No header row was found in {source}; row {header.number} reads "
            f"{listing([str(cell)[:80] for cell in header.cells if cell], 8) or 'nothing'}. "
            "It needs names such as risk, rate and amount: map yours with columns={'Policy no': 'risk', ...}."
            " For trials with a column for each risk, name the column of trials 'trial'."
        )
    body = grids[best].below(header.position)
    return Table(*_named(header, body, role), NUMERIC, decimal, best == ",")
