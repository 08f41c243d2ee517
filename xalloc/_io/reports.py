"""How numbers are shown in a written table, and a table of capital or prices laid out for readers."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

HEADINGS = {
    "mean": "Mean loss",
    "sd": "Standard deviation",
    "standalone_tvar": "Stand-alone TVaR{level}",
    "allocated_tvar": "Allocated TVaR{level}",
    "benefit": "Diversification benefit",
    "capital": "Capital",
    "premium": "Premium",
    "expected_result": "Expected result",
    "return_on_capital": "Return on capital",
    "capital_standard_error": "Standard error of capital",
    "loss": "Mean loss paid",
    "margin": "Margin",
    "assets": "Assets",
    "expected_loss": "Mean recovery",
    "expected_reinstatement": "Mean reinstatement premium",
    "cost": "Cost",
}
#: The calls whose results can be laid out as a report.
REPORTED = ("summary", "price", "reinstatements")
#: The columns whose sum is no figure of the pool.
NOT_SUMMED = {"sd", "return_on_capital", "capital_standard_error"}
# A typical amount in a table is shown to at least this many digits.
DIGITS = 4


class Style(NamedTuple):
    decimals: int
    percent: bool = False

    @property
    def excel(self) -> str:
        return "#,##0" + ("." + "0" * self.decimals) * bool(self.decimals) + "%" * self.percent

    def text(self, value: float) -> str:
        return f"{value:z.{self.decimals}{'%' if self.percent else 'f'}}"


def summary_styles(table: pd.DataFrame) -> dict[Hashable, Style]:
    """Give all the amounts of a summary the same decimals."""
    names = [n for n in table.columns if str(n).removesuffix("_standard_error") in HEADINGS]
    names = [name for name in names if table[name].dtype.kind == "f"]
    ratios = [name for name in names if name.startswith("return_on_capital")]
    sizes = np.abs(table[[n for n in names if n in HEADINGS and n not in ratios]].to_numpy(float))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    decimals = max(DIGITS - 1 - int(np.floor(np.log10(np.median(sizes)))), 0) if len(sizes) else 0
    return {name: Style(1, True) if name in ratios else Style(decimals) for name in names}


def _totals(table: pd.DataFrame) -> dict[Hashable, object]:
    sums = {name: table[name].sum(skipna=False) for name in HEADINGS.keys() - NOT_SUMMED if name in table}
    if "return_on_capital" in table and "expected_result" in sums and sums.get("capital"):
        sums["return_on_capital"] = sums["expected_result"] / sums["capital"]
    return {table.columns[0]: "Total", **sums}


def as_report(ds: xr.Dataset, table: pd.DataFrame) -> tuple[pd.DataFrame, dict[Hashable, Style]]:
    """Give a table of capital or prices a row of totals and headings in words."""
    row = ds.attrs.get("by", "risk")
    if ds.attrs.get("call") not in REPORTED or "recovery" in ds:
        raise ValueError(
            "report=True lays out the table that summary returns, or a pool's price or reinstatements. "
            "Leave it out for other results."
        )
    if list(ds.dims) != [row]:
        raise ValueError(
            f"A report has a row for each {row}, but this table has the dimensions {list(ds.dims)}. "
            "Choose one of each other dimension with .sel, or leave out report=True."
        )
    # The row of totals holds the assets already.
    table = table.drop(columns="asset_level", errors="ignore")
    errors = [name for name in ds.coords if str(name).endswith("_standard_error")]
    table = table[[*table.columns.drop(errors), *(name for name in errors if name in HEADINGS)]]
    styles = summary_styles(table)
    table = table.astype({name: object for name in table.columns if name not in styles})
    table = pd.DataFrame([*table.to_dict("records"), _totals(table[[row, *styles]])], dtype=object)
    table = table.astype(dict.fromkeys(styles, float))
    level = ds.coords["level"].values if "level" in ds.coords and row != "level" else ds.attrs.get("level")
    shown = f" {100 * float(level):.10g}%" if level is not None and not np.ndim(level) else ""
    headings = {name: HEADINGS[str(name)].format(level=shown) for name in styles}
    words = {name: headings.get(name, str(name).replace("_", " ").capitalize()) for name in table.columns}
    return table.rename(columns=words), {words[name]: style for name, style in styles.items()}
