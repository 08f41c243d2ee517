"""The picture of each risk's capital, alone and in the pool."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xalloc._base.labels import Pool
from xalloc._engine.api import Batch, on_own_steps
from xalloc._kernels import Array
from xalloc._measures.capital_table import standalone_tvar
from xalloc._measures.risk_measures import tvar
from xalloc._measures.total_and_moments import mean
from xalloc._models.shared.datasets import as_dataset
from xalloc._plots.axes import NAMED, axes, finish, one_level, single, text
from xalloc._plots.number_formats import amount, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _alone(ds: xr.Dataset, level: float, by: Hashable | None, rows: Array) -> Array:
    """Return the stand-alone TVaRs of some risks or groups, with no work on the others."""
    batch, dim = Batch(ds, by=by), by or "risk"
    chosen = np.isin(batch.groups.each(batch.size), rows)
    some = ds if chosen.all() else ds.isel(risk=chosen)
    some, unit = on_own_steps(some) if by is None else (some, 1.0)
    alone = single(standalone_tvar(some, level, by) * unit, dim)
    return alone.values[alone.get_index(dim).get_indexer(batch.labels[rows])]


def _draw_bars(ax: Axes, offset: float, values: Array, color: str, label: str) -> None:
    widths = np.where(np.isfinite(values), values, 0)
    bars = ax.barh(np.arange(len(values)) + offset, widths, 0.4, color=color, label=label)
    ax.bar_label(bars, [amount(value) for value in values], padding=3, fontsize="x-small", color="0.2")


def draw_capital(pool: Pool, level: float, by: Hashable | None, less_mean: bool, ax: Axes | None) -> Axes:
    one_level(level)
    ds, dim = as_dataset(pool), by or "risk"
    found = single(tvar(ds, level, by=by), dim)
    means = mean(ds, by=by).values if less_mean else np.zeros(len(found))
    with np.errstate(invalid="ignore"):  # an infinite mean leaves the capital unknown
        allocated = found.values - means
        rows = np.sort(np.argsort(-np.abs(allocated), kind="stable")[:NAMED])
        rows = rows[np.argsort(-allocated[rows], kind="stable")]
        alone = _alone(ds, level, by, rows) - means[rows]
    ax = axes(ax, max(1.5 + 0.32 * len(rows), 3))
    _draw_bars(ax, -0.2, alone, "0.75", "Stand-alone")
    _draw_bars(ax, 0.2, allocated[rows], "C0", "Allocated in the pool")
    ax.set_yticks(np.arange(len(rows)), [text(name) for name in found[dim].values[rows]])
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.margins(x=0.1)
    measure, whole = f"TVaR {percent(level)}", amount(allocated.sum())
    title = f"{'Capital' if less_mean else measure} by {text(dim)}: {whole} in all"
    which = f"Largest {NAMED} of {len(found):,}" if len(found) > NAMED else ""
    return finish(ax, title, f"{measure} less the mean" if less_mean else measure, which, ax.containers)
