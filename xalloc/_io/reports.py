"""How numbers are shown in a written table, and a result laid out for readers."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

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
    "tvar": "TVaR{level}",
    "value_at_risk": "VaR{level}",
    "cte": "Tail mean",
    "conditional_mean": "Share",
    "standard_error": "Standard error",
}
#: The calls whose results can be laid out as a report.
REPORTED = {"summary", "price", "reinstatements", "exceedance", "bills", "conditional_mean", "mean"}
REPORTED |= {"value_at_risk", "tvar", "cte", "band", "layer", "distortion_measure"}
RATIOS = ("return_on_capital", "rate_on_line")
#: The columns whose sum is no figure of the pool.
NOT_SUMMED = {"sd", "capital_standard_error", "standard_error", *RATIOS}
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


def bill_decimals(unit: float) -> int:
    return max(len(np.format_float_positional(unit).partition(".")[2]), 2)


def amount_styles(table: pd.DataFrame, names: Iterable[Hashable]) -> dict[Hashable, Style]:
    """Give all the amounts among some columns the same decimals: as money has, none or two at least."""
    names = [name for name in names if table[name].dtype.kind == "f"]
    ratios = [name for name in names if str(name).startswith(RATIOS)]
    amounts = [name for name in names if name not in ratios and not str(name).endswith("standard_error")]
    sizes = np.abs(table[amounts].to_numpy(float))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    decimals = max(DIGITS - 1 - int(np.floor(np.log10(np.median(sizes)))), 0) if len(sizes) else 0
    return {name: Style(1, True) if name in ratios else Style(decimals + (decimals == 1)) for name in names}


def summary_styles(table: pd.DataFrame) -> dict[Hashable, Style]:
    return amount_styles(
        table, (n for n in table.columns if str(n).removesuffix("_standard_error") in HEADINGS)
    )


def _totals(table: pd.DataFrame) -> dict[Hashable, object]:
    sums = {name: table[name].sum(skipna=False) for name in table.columns if name not in NOT_SUMMED}
    result = sums.get("expected_result", sums.get("margin"))
    if "return_on_capital" in table and result is not None and sums.get("capital"):
        sums["return_on_capital"] = result / sums["capital"]
    return sums


def _row_dim(ds: xr.Dataset, attrs: Mapping[Hashable, Any]) -> Hashable | None:
    """Return the dimension along which the figures add up, if the table has one."""
    row, dims = attrs.get("by", "risk"), list(ds.dims)
    if row in dims and (ds.sizes[row] > 1 or len(dims) == 1):
        return row
    if attrs["call"] == "bills" and len(dims) == 1 and dims != ["total"]:  # summed by group
        return dims[0]
    return "layer" if attrs["call"] == "reinstatements" and "layer" in dims else None


def _with_ratios(ds: xr.Dataset, call: str, row: Hashable | None) -> xr.Dataset:
    if call == "price" and {"margin", "capital"} <= ds.keys():
        return ds.assign(return_on_capital=ds["margin"] / ds["capital"].where(ds["capital"] != 0))
    if call == "reinstatements" and row == "layer" and "limit" in ds.coords and "premium" in ds:
        ds = ds.reset_coords("limit")[["limit", *ds.data_vars]]
        return ds.assign(rate_on_line=ds["premium"] / ds["limit"])
    return ds


def _laid_out(ds: xr.Dataset, keys: list[Hashable]) -> pd.DataFrame:
    """Return the keys, the labels that tell rows apart, and then the figures."""
    counted = {d: np.arange(1, ds.sizes[d] + 1) for d in ("layer",) if d in keys and d not in ds.coords}
    ds = ds.assign_coords(counted)
    table = ds.to_dataframe(keys).reset_index() if keys else ds.expand_dims("_").to_dataframe()
    errors = [name for name in ds.coords if str(name).endswith("standard_error")]
    labels = [name for name in ds.coords if name not in (*keys, *errors) and name in table]
    labels = [name for name in labels if table[name].nunique(dropna=False) > 1 or name == "distortion"]
    if "distortion" in table:
        table["distortion"] = table["distortion"].astype(str).str.replace(r"(\.\d{4})\d+", r"\1", regex=True)
    return table[[*keys, *labels, *ds.data_vars, *(name for name in errors if name in HEADINGS)]]


def _headings(ds: xr.Dataset, attrs: Mapping[Hashable, Any], table: pd.DataFrame) -> dict[Hashable, str]:
    level = ds.coords["level"].values if "level" in ds.coords else attrs.get("level")
    shown = f" {100 * float(level):.10g}%" if level is not None and not np.ndim(level) else ""
    known = HEADINGS
    if attrs["call"] == "exceedance":
        basis = "" if "basis" in ds.dims else {"aggregate": " (AEP)", "occurrence": " (OEP)"}[attrs["basis"]]
        known = known | {"loss": f"Loss{basis}", "tvar": f"TVaR{basis}"}
    words = {name: str(name).replace("_", " ") for name in table.columns}
    return {
        name: known[str(name)].format(level=shown) if name in known else word[:1].upper() + word[1:]
        for name, word in words.items()
    }


def _with_totals(
    table: pd.DataFrame, keys: list[Hashable], size: int, figures: list[Hashable]
) -> pd.DataFrame:
    """Put a row of totals under each run of ``size`` rows, along which the last of the keys runs."""
    rows: list[dict[Hashable, object]] = []
    for first in range(0, len(table), size):
        part = table.iloc[first : first + size]
        rows += part.to_dict("records")
        rows.append({name: rows[-1][name] for name in keys} | {keys[-1]: "Total"} | _totals(part[figures]))
    return pd.DataFrame(rows, columns=table.columns, dtype=object).astype(dict.fromkeys(figures, float))


def as_report(ds: xr.Dataset) -> tuple[pd.DataFrame, dict[Hashable, Style], set[int]]:
    """Lay out a result with headings in words. Return its styles too, and the places of its totals."""
    attrs = ds.attrs or next(iter(ds.data_vars.values())).attrs
    if (call := attrs.get("call")) not in REPORTED:
        raise ValueError(
            "report=True lays out bills, measures such as tvar, and the tables that summary, price, "
            "reinstatements or exceedance returns. Leave it out for other results."
        )
    if "expected_loss" in ds:  # the price of a pmf's layer comes with each outcome's figures
        ds = ds[[name for name in ds.data_vars if name not in ("recovery", "reinstatement")]]
    row = _row_dim(ds, attrs)
    ds = ds.squeeze([d for d in ("risk", attrs.get("by")) if d != row and ds.sizes.get(d) == 1])
    ds, keys = _with_ratios(ds, call, row), sorted(ds.dims, key=lambda dim: dim == row)
    table, totals = _laid_out(ds, keys), set()
    styles = amount_styles(
        table, (n for n in table if n in ds.data_vars or str(n).endswith("standard_error"))
    )
    if call == "bills":
        styles = dict.fromkeys(styles, Style(bill_decimals(attrs.get("unit", 0.01))))
    if row is not None:
        table = _with_totals(table, keys, size := ds.sizes[row], list(styles))
        totals = set(range(size, len(table), size + 1))
    for name in (name for name in keys if name != row and ds[name].dtype.kind == "f"):
        table[name] = pd.Series([int(x) if x % 1 == 0 else x for x in table[name]], table.index, dtype=object)
    words = _headings(ds, attrs, table)
    return table.rename(columns=words), {words[name]: style for name, style in styles.items()}, totals
