"""Results as CSV and xlsx files."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xalloc._base.errors import optional
from xalloc._base.labels import Pool
from xalloc._base.lattice import is_record
from xalloc._base.variables import split_name
from xalloc._io.replacing import replacing
from xalloc._io.reports import Style, as_report, bill_decimals, summary_styles
from xalloc._models.shared.arithmetic import unguarded
from xalloc._models.shared.datasets import as_dataset
from xalloc._models.shared.kind import field_of, model_variables
from xalloc._models.shared.stored_terms import COVERS, TERMS

EXCEL_ROWS, CSV_ROWS = 2**20, 50_000_000
# A sum of bills is a whole number of units to within this part of itself.
HIDDEN_DIGITS = 1e-14
# The greatest width of a spreadsheet's column, in characters.
WIDEST = 60
# The dimension of each kind of long table, with that of its rows' groups; and that of a table with no labels.
_LONG, _ROW = {"row": "trial", "entry": "event"}, "_row"


def _decimals(variable: xr.DataArray, column: pd.Series) -> int | None:
    """Return the decimals of a column of bills: two, or those of a smaller unit. Other columns have none."""
    if variable.attrs.get("call") != "bills" or "unit" not in variable.attrs or column.dtype.kind != "f":
        return None
    decimals = bill_decimals(variable.attrs["unit"])
    # Arithmetic keeps attributes, and its results must not be rounded.
    return decimals if np.allclose(column, column.round(decimals), rtol=HIDDEN_DIGITS, atol=0) else None


def _width(column: pd.Series, style: Style | None) -> int:
    """Return the characters that a column needs: a spreadsheet shows a number that does not fit as ####."""
    texts = [f"-{column.abs().max():,.{style.decimals}f}"] if style else column.astype(str).fillna("")
    return min(max(map(len, [str(column.name), *texts])) + 3, WIDEST)


def _write_xlsx(
    table: pd.DataFrame, path: Path, styles: Mapping[Hashable, Style], totals: set[int] | None
) -> None:
    """Write a sheet. A report has the places of its ``totals``, which are bold like its headings."""
    openpyxl = optional("openpyxl", "excel")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("xalloc")

    def cell(value: Any) -> Any:
        if isinstance(value, float) and not np.isfinite(value):
            value = None if np.isnan(value) else str(value)
        if value is None or value is pd.NaT or value is pd.NA:
            return None
        # A spreadsheet keeps 15 digits and knows no time zones; anything else is written as text.
        dated = isinstance(value, date) and getattr(value, "tzinfo", None) is None
        if dated or isinstance(value, float) or (isinstance(value, int) and abs(value) < 10**15):
            return value
        value = str(value)
        text = openpyxl.cell.WriteOnlyCell(
            sheet, openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.sub("\ufffd", value)
        )
        text.data_type, text.quotePrefix = "s", value.startswith("=")
        return text

    def styled(value: object, style: Style | None, bold: bool) -> object:
        shown = cell(value)
        if not style and not bold:
            return shown
        if not isinstance(shown, openpyxl.cell.Cell):
            shown = openpyxl.cell.WriteOnlyCell(sheet, shown)
        if style:
            shown.number_format = style.excel
        if bold:
            shown.font = openpyxl.styles.Font(bold=True)
            shown.alignment = openpyxl.styles.Alignment(horizontal="right" if style else None)
        return shown

    own = [styles.get(name) for name in table.columns]
    for n, name in enumerate(table.columns if styles else []):
        sheet.column_dimensions[openpyxl.utils.get_column_letter(n + 1)].width = _width(table[name], own[n])
    sheet.append(
        [styled(str(name), style, totals is not None) for name, style in zip(table.columns, own, strict=True)]
    )
    for n, row in enumerate(table.itertuples(index=False)):
        bold = n in (totals or ())
        sheet.append([styled(value, style, bold) for value, style in zip(row, own, strict=True)])
    book.save(path)


def _inert(value: Any) -> Any:
    """Mark text that a spreadsheet would run as a formula."""
    return (
        f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value
    )


def _write_csv(table: pd.DataFrame, path: Path, styles: Mapping[Hashable, Style]) -> None:
    table = table.copy()
    for name in (name for name in table.columns if table[name].dtype.kind not in "biufM"):
        table[name] = pd.Series([*map(_inert, table[name])], table.index, dtype=object)
    for name, style in styles.items():
        table[name] = table[name].map(style.text, na_action="ignore")
    # A label is quoted only for the line breaks that the terminator holds, so it holds both.
    table.rename(columns=_inert).to_csv(path, index=False, encoding="utf-8-sig", lineterminator="\r\n")


def _plain(ds: xr.Dataset, keys: list[Hashable], kind: str) -> tuple[pd.DataFrame, dict[Hashable, Style]]:
    table = (ds if ds.dims else ds.expand_dims("_")).to_dataframe().reset_index()
    table = table[[*keys, *(name for name in ds.coords if name not in keys), *ds.data_vars]]
    if kind == ".xlsx" and ds.attrs.get("call") == "summary":
        return table, summary_styles(table)
    return table, {name: Style(n) for name in ds.data_vars if (n := _decimals(ds[name], table[name]))}


def _as_rows(ds: xr.Dataset) -> xr.Dataset:
    """Turn a pool that is held as a long table back into that table, and leave anything else as it is."""
    names = {split_name(name)[1] for name in model_variables(ds)}
    if not (dim := next((dim for dim in _LONG if f"{dim}_loss" in names), None)):
        return ds
    group, own = _LONG[dim], [name for name in model_variables(ds) if name.startswith(f"{dim}_")]
    if not own or any(ds[name].dims != (dim,) for name in own) or names & {*TERMS, *COVERS}:
        raise ValueError(
            "A long table that is joined, swept or under stored terms has no single table of losses. "
            "Select one element of any batch, write a result such as .alloc.mean(), or use to_netcdf."
        )
    ds = as_dataset(ds)
    risk = pd.Index(ds["account_id"].values).get_indexer(ds[f"{dim}_account"].values)
    if not (ids := pd.Index(ds[f"{group}_id"].values)).is_unique:
        raise ValueError(f"The pool has a {group} twice, which a long table cannot show. Select each once.")
    place = ids.get_indexer(ds[f"{dim}_{group}"].values)
    kept = (risk >= 0) & (place >= 0)
    labels = ds[group].values if group in ds.coords else ids.to_numpy()
    columns = {group: labels[place[kept]], "risk": ds["risk"].values[risk[kept]]}
    if "row_occurrence" in ds:
        columns["event"] = ds["row_occurrence"].values[kept]
    for name in ("rate", "weight"):
        if f"{group}_{name}" in ds:
            values = np.broadcast_to(ds[f"{group}_{name}"], len(ids))
            columns[name] = (values / values.sum() if name == "weight" else values)[place[kept]]
    columns |= {n.partition("_")[2]: ds[n].values[kept] for n in own if field_of(n).money}
    return xr.Dataset({name: (_ROW, values) for name, values in columns.items()})


def write_table(obj: Pool, path: str | os.PathLike[str], *, report: bool = False) -> None:
    """Write bills, or any other result, as a table with a row for each value.

    `bills` get two decimals, or as many as their unit has; other numbers keep every digit. The
    file is replaced whole or not at all. A label that starts with ``=`` stays text: in
    CSV, where only an apostrophe can say so, it gets one, as do ``+``, ``-`` and ``@``.

    Parameters
    ----------
    obj : DataArray or Dataset
        A result; or a pool that was made from a long table of trials or events, which gives that table.
    path : str or path
        Ends in ``.csv`` (UTF-8, marked so that Excel reads it) or ``.xlsx`` (the ``excel`` extra).
    report : bool
        Write bills, a measure or a table of them for readers: headings in words, amounts rounded,
        returns in per cent, and a row of totals under the risks, for each element of any other dimension.
        A tower with one risk, or summed over them, has a row for each layer. Of a simulated table's
        standard errors it keeps that of the capital.

    Examples
    --------
    >>> pool = xalloc.pool(amount={"Ann": 1, "Bo": 2}, frequency=xalloc.Bernoulli(0.5))
    >>> pool.alloc.bills(2).alloc.write_table("bills.csv")
    >>> pd.read_csv("bills.csv").bill.tolist()
    [0.0, 2.0]
    """
    kind = Path(path).suffix.lower()
    if kind not in (".csv", ".xlsx"):
        raise ValueError(
            f"write_table writes .csv and .xlsx files, not {kind or 'one with no ending'}. "
            "For NetCDF use to_netcdf."
        )
    if not isinstance(obj, (xr.DataArray, xr.Dataset)):
        raise TypeError(
            f"write_table takes a result of xalloc, not {type(obj).__name__}. "
            "Write a DataFrame with its own .to_csv or .to_excel, or convert it with .to_xarray()."
        )
    ds: Any = _as_rows(unguarded(obj)) if isinstance(obj, xr.Dataset) else obj
    if isinstance(obj, xr.DataArray):
        ds = obj.to_dataset(name="value" if obj.name is None or obj.name in obj.coords else obj.name)
    stacked = [dim for dim in ds.dims if isinstance(ds.indexes.get(dim), pd.MultiIndex)]
    keys = [name for dim in ds.dims for name in (ds.indexes[dim].names if dim in stacked else [dim])]
    ds, keys = ds.reset_index(stacked), [key for key in keys if key != _ROW]
    rows = int(np.prod(list(ds.sizes.values()), dtype=float))
    if rows >= (most := EXCEL_ROWS if kind == ".xlsx" else CSV_ROWS):
        raise ValueError(
            f"The table would have {rows:,} rows, and {kind} takes under {most:,}. "
            "Select some, or use to_netcdf."
        )
    if report and not rows:
        raise ValueError("The result is empty, so there is nothing to report. Check the selection.")
    ds = ds.drop_vars([name for name in ds.coords if is_record(name)])
    table, styles, totals = as_report(ds) if report else (*_plain(ds, keys, kind), None)
    with replacing(path) as draft:
        if kind == ".xlsx":
            _write_xlsx(table, draft, styles, totals)
        else:
            _write_csv(table, draft, styles)
