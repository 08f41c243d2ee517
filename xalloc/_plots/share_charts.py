"""Pictures of who pays what: shares against the total, their distributions, and approximate rules."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xalloc._base.labels import Pool
from xalloc._engine.api import At, Batch
from xalloc._kernels import Array
from xalloc._kernels.tolerances import TRUNCATION_TOLERANCE
from xalloc._measures.approximations import compare_rules
from xalloc._measures.pool_design import chosen_risks, distributions_of_shares, shares_of
from xalloc._measures.risk_measures import band
from xalloc._measures.shares import conditional_mean
from xalloc._measures.total_and_moments import mean
from xalloc._models.shared.datasets import as_dataset
from xalloc._plots.axes import (
    CROWD,
    NAMED,
    POINTS,
    UNSEEN,
    axes,
    finish,
    legend_beside,
    show_amounts,
    single,
    text,
)
from xalloc._plots.chart_data import shares_under_factor, visible_pmf
from xalloc._plots.number_formats import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Risks that are drawn where each has two curves or a staircase, and lines that colour alone tells apart.
FEW, PLAIN = 8, 3
# Trials are averaged in at most this many bands of totals, each with about this many trials or more.
BANDS, TRIALS_IN_BAND = 40, 100
# Where gains offset losses, parts of a total under this much of the largest would swamp the picture.
NEAR_ZERO = 0.05
MARKERS, DASHES = "os^Dv<P>X*hpd", ("-", "--", ":")


def _totals(pool: Pool, count: int = POINTS) -> Array:
    """Choose possible totals across the bulk of the distribution."""
    k, pmf = visible_pmf(pool, UNSEEN)
    first, last = np.searchsorted(np.cumsum(pmf), [UNSEEN, 1 - UNSEEN]).clip(max=len(k) - 1)
    k = k[0 if k[first] < k[last] / 4 else first : last + 1]
    return k[np.unique(np.linspace(0, len(k) - 1, count).astype(int))]


def _band_ends(k: Array) -> Array:
    """Bin sorted totals evenly, merging bands with few trials; return each band's last position."""
    least = min(TRIALS_IN_BAND, max(len(k) // BANDS, 1))
    ends = [-1]
    for end in np.searchsorted(k, np.linspace(k[0], k[-1 - least // 2], BANDS + 1)[1:], "right") - 1:
        if end - ends[-1] >= least and len(k) - 1 - end >= least:
            ends.append(int(end))
    return np.array([*ends[1:], len(k) - 1])


def _banded(pool: Pool, risks: Sequence[Hashable] | None, by: Hashable | None) -> xr.DataArray:
    """Return mean losses over bands of totals, at each band's mean total: trials seldom repeat a total."""
    k, pmf = visible_pmf(pool, UNSEEN)
    ends = _band_ends(k)
    starts, edges = np.append(0, ends[:-1] + 1), (k[ends[:-1]] + k[ends[:-1] + 1]) / 2
    probability = np.add.reduceat(pmf, starts)
    table = (
        band(pool, np.append(-np.inf, edges), np.append(edges, np.inf), by=by).transpose(..., "band")
        / probability
    )
    table = table.reset_coords(drop=True).drop_vars("band", errors="ignore").rename(band="k")
    table = table.assign_coords(k=np.add.reduceat(pmf * k, starts) / probability)
    return table if risks is None else table.isel(risk=chosen_risks(as_dataset(pool), risks))


def _shares(pool: Pool, risks: Sequence[Hashable] | None, by: Hashable | None, at: At) -> xr.DataArray:
    if at is None and Batch(pool).of_trials:
        return _banded(pool, risks, by)
    crowded = pool.sizes.get("risk", 0) > CROWD
    if at is None:
        at = _totals(pool, POINTS // 10 if crowded else POINTS)
        if (table := shares_under_factor(pool, at, by)) is not None:
            return table if risks is None else table.isel(risk=chosen_risks(as_dataset(pool), risks))
    return conditional_mean(pool, at=at, by=by) if risks is None else shares_of(pool, risks, at=at)


def _draw_lines(ax: Axes, k: Array, values: Array, labels: Array, title: str | None) -> None:
    """Give each line its own colour, dashes and marker together, and list them as they end."""
    last = np.flatnonzero(np.isfinite(values).any(axis=0)).max(initial=0)
    order = np.argsort(-values[:, last], kind="stable")
    for label, row, n in zip(labels, values, np.argsort(order), strict=True):
        marker = MARKERS[n % len(MARKERS)] if len(values) > PLAIN else "." if len(k) <= 60 else None
        gap = max(len(k) // 6, 1) if len(values) > PLAIN else 1
        ax.plot(
            k,
            row,
            DASHES[n // 10 % len(DASHES)],
            color=f"C{n % 10}",
            marker=marker,
            markersize=5,
            markevery=(n * max(gap // 7, 1) % gap, gap),
            label=text(label),
        )
    legend_beside(ax, order, title)


def _draw_percentiles(ax: Axes, k: Array, values: Array) -> None:
    levels = np.percentile(values, [0, 5, 25, 50, 75, 95, 100], axis=0)
    names = {f"All {len(values):,}": "#dbe9f6", "Middle 90%": "#a6c8e6", "Middle 50%": "#5f9fd1"}
    for n, (name, color) in enumerate(names.items()):
        ax.fill_between(k, levels[n], levels[-1 - n], color=color, linewidth=0, label=name)
    ax.plot(k, levels[3], color="0.1", label="Median")
    if np.nanmax(levels[-1]) > 5 * np.nanmax(levels[3]) > 0 and not (values < 0).any():
        ax.set_yscale("log")
        ax.set_ylim(bottom=np.nanmedian(levels[1]) / 5 or None)
        ax.yaxis.set_minor_formatter("")
    legend_beside(ax)


def _finish_shares(ax: Axes, title: str, relative: bool) -> Axes:
    if relative:
        ax.yaxis.set_major_formatter(lambda y, _: percent(y))
    else:
        show_amounts(ax.yaxis)
    return finish(ax, title, "Total loss", "Part of the total" if relative else "Share of the loss")


def draw_shares(
    pool: Pool, relative: bool, risks: Sequence[Hashable] | None, by: Hashable | None, at: At, ax: Axes | None
) -> Axes:
    if risks is not None and by is not None:
        raise ValueError("Give risks= for a line for each of some risks, or by= for groups, but not both.")
    table = _shares(pool, risks, by, at)
    table = table if "k" in table.dims else table.expand_dims("k", -1)
    dim = by or "risk"
    table, k, ax = single(table, dim, "k"), table["k"].values, axes(ax)
    least = NEAR_ZERO * k.max() if (table < 0).any() else 0
    values = table.values / np.where(k > max(least, 0), k, np.nan) if relative else table.values
    if len(values) <= NAMED or risks is not None:
        _draw_lines(ax, k, values, table[dim].values, None if by is None else text(by))
    else:
        _draw_percentiles(ax, k, values)
    if ax.get_yscale() == "linear" and not (values < 0).any():
        ax.update_datalim([(k[0], 0)])  # so that the margin above is a part of the whole height
        ax.autoscale(axis="y")
        ax.set_ylim(bottom=0)
    return _finish_shares(ax, f"Each {text(dim)}'s share of the total loss", relative)


def draw_approximation(
    pool: Pool, at: At, relative: bool, by: Hashable | None, rule: Mapping[str, Any], ax: Axes | None
) -> Axes:
    found, dim = compare_rules(pool, _totals(pool) if at is None else at, by=by, **rule), by or "risk"
    k, ax = found["k"].values, axes(ax)
    scale = np.where(k > 0, k, np.nan) if relative else 1
    exact, approximate = (single(found[name], dim, "k") for name in ("exact", "approximate"))
    for n, row in enumerate(np.sort(np.argsort(-mean(pool, by=by).values)[:FEW])):
        ax.plot(k, exact.values[row] / scale, color=f"C{n}", label=text(exact[dim].values[row]))
        ax.plot(k, approximate.values[row] / scale, color=f"C{n}", linestyle="--")
    ax.plot([], [], color="0.3", linestyle="--", label=f"{found.attrs['basis'].capitalize()} approximation")
    ax.legend(edgecolor="none", fontsize="small")
    return _finish_shares(ax, "Exact and approximate shares", relative)


def draw_contributions(pool: Pool, risks: Sequence[Hashable] | None, ax: Axes | None) -> Axes:
    risks = as_dataset(pool)["risk"].values[:FEW].tolist() if risks is None else risks
    found = distributions_of_shares(pool, risks, None)[0]
    values, cdf, ax = (
        single(found["contribution"], "risk", "outcome"),
        found["cdf"].values,
        axes(ax),
    )
    for label, x, y in zip(found["risk"].values, values.values, cdf, strict=True):
        shown = slice(max(np.searchsorted(y, UNSEEN) - 1, 0), np.searchsorted(y, 1 - 10 * UNSEEN) + 1)
        ax.step(np.append(x[shown][0], x[shown]), np.append(0, y[shown]), where="post", label=text(label))
    ax.legend(edgecolor="none", fontsize="small", loc="lower right")
    mass = float(found["tail_mass"].max())
    note = f" (years beyond the grid, {mass:.2g} of all, are left out)" if mass > TRUNCATION_TOLERANCE else ""
    return finish(ax, "What each risk may pay", f"Contribution{note}", "Probability of paying no more")
