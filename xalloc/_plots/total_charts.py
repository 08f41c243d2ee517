"""Pictures of the pool's total: its distribution, and its return periods."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from xalloc._base.labels import Pool
from xalloc._engine.api import Batch, has_occurrences, is_pool, largest_losses
from xalloc._kernels import Array
from xalloc._kernels.tolerances import LEVEL_REACHED
from xalloc._measures.exceedance import exceedance
from xalloc._measures.risk_measures import tvar, value_at_risk
from xalloc._models.shared.datasets import as_one_group
from xalloc._plots.axes import POINTS, UNSEEN, axes, finish, one_level, show_amounts, single
from xalloc._plots.chart_data import visible_pmf, whole_model
from xalloc._plots.number_formats import amount, distinct_amounts, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The return period at which the curves' values are written.
MARKED = 200
RETURN_PERIODS = np.union1d(np.geomspace(2, 1000, 40), MARKED)
# The most bars in a histogram, and the fewest for a handful of trials.
BARS, FEW_BARS = 120, 40
# The axis runs on to a total that is this many times rarer than the level marked.
RARER = 10
# The bounds on that total's probability; the lower keeps clear of a distribution's noise.
RAREST = 1e-8, 1e-3
# A bar that is this many times the next tallest is clipped.
TOWERING = 3
TAIL = "C3"


def _whole(pool: Pool) -> tuple[Pool, str | None]:
    return as_one_group(pool) if is_pool(pool) else (pool, None)


def _round_edges(low: float, high: float, most: float) -> Array:
    """Return the edges of bins of a round width that cover a range."""
    least = (high - low) / most
    widths = np.array([1, 2, 2.5, 5, 10]) * 10 ** np.floor(np.log10(least))
    width = widths[widths >= least * (1 - 1e-9)][0]
    return width * np.arange(np.floor(low / width), np.floor(high / width) + 2)


def _histogram(k: Array, pmf: Array, low: float, high: float, of_trials: bool) -> tuple[Array, Array]:
    """Return the edges and probabilities of bins that do not depend on the lattice."""
    if of_trials:
        edges = _round_edges(low, high, np.clip(len(k) ** 0.5, FEW_BARS, BARS))
        return edges, np.histogram(k, edges, weights=pmf)[0]
    # Each point is spread over its cell, or bins with a point more than their neighbours would stand out.
    edges, step = _round_edges(low, high, BARS), np.diff(k).min()
    ends, below = np.append(0, k + step / 2), np.cumsum(np.append(0, pmf))
    starts = np.maximum(ends[1:] - step, ends[:-1])
    x, y = np.column_stack([starts, ends[1:]]).ravel(), np.column_stack([below[:-1], below[1:]]).ravel()
    return edges, np.diff(np.interp(edges, x, y))


def _draw_bars(ax: Axes, k: Array, pmf: Array, span: tuple[float, float], var: float, of_trials: bool) -> str:
    """Draw the distribution between two totals, and return what the bars' heights are."""
    shown = (k >= span[0]) & (k <= span[1])
    gap = np.diff(k[shown]).min(initial=span[1] - span[0]) or max(abs(span[1]), 1) / 10
    if span[1] - span[0] <= BARS * gap:
        x, heights, width, label = k[shown], pmf[shown], 0.8 * gap, "Probability"
    else:
        edges, heights = _histogram(k, pmf, *span, of_trials)
        x, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
        label = f"Probability of each band of {amount(width)}"
    colors = np.where(x > var, TAIL, "#8db8dc").tolist()
    ax.bar(x, heights, width, color=colors, edgecolor=colors, linewidth=0.3)  # an edge hides the seams
    if len(x) > FEW_BARS and heights[0] > TOWERING * heights[1:].max() > 0:
        ax.set_ylim(0, 1.3 * heights[1:].max())  # years without claims would flatten all the rest
        label += f"\n(the first, {percent(float(f'{heights[0]:.3g}'))}, is cut off)"
    ax.yaxis.set_major_formatter(lambda y, _: percent(y))
    return label


def _draw_tail(ax: Axes, k: Array, pmf: Array, span: tuple[float, float], rarest: float) -> Axes:
    """Draw the probability of exceeding each total, on a logarithmic axis at the right."""
    x = np.linspace(*span, 4 * POINTS)
    above = 1 - np.append(0, np.cumsum(pmf))[np.searchsorted(k, x, "right")]
    right = ax.twinx()
    right.plot(x, above.clip(rarest / RARER), color=TAIL, label="Probability of exceeding")
    right.set(yscale="log", ylim=(rarest, 1.3))
    right.set_yticks(10.0 ** -np.arange(np.floor(-np.log10(rarest) + 1e-9) + 1))
    right.yaxis.set_major_formatter(lambda y, _: f"1 in {1 / y:,.0f}" if y < 1 else "1")
    right.yaxis.set_minor_formatter("")
    right.set_ylabel("Probability of exceeding", color=TAIL)
    right.tick_params("y", labelcolor=TAIL)
    right.spines["top"].set_visible(False)
    return right


def draw_total(pool: Pool, level: float, ax: Axes | None) -> Axes:
    one_level(level)
    whole, by = _whole(pool)
    marks = [
        float(single(f(whole, level, by=by), by or "risk").sum(skipna=False)) for f in (value_at_risk, tvar)
    ]
    rarest = float(np.clip((1 - level) / RARER, *RAREST))
    k, pmf = visible_pmf(pool, rarest)
    ends = np.searchsorted(np.cumsum(pmf), [UNSEEN, 1 - rarest]).clip(max=len(k) - 1)
    low, high = k[ends]
    high = max([high, *(mark for mark in marks if mark <= k[-1])])
    span, ax = (0 if 0 < low < high / 4 else low, high), axes(ax)
    label = _draw_bars(ax, k, pmf, span, marks[0], Batch(pool).of_trials)
    for name, value, shown, style in zip(
        ("VaR", "TVaR"), marks, distinct_amounts(marks), ("--", "-"), strict=True
    ):
        at = value if np.isfinite(value) else np.nan
        ax.axvline(at, color="0.15", linestyle=style, linewidth=1, label=f"{name} {percent(level)}: {shown}")
    right = _draw_tail(ax, k, pmf, span, rarest)
    return finish(ax, "The total loss and its tail", "Total loss", label, [*ax.lines, *right.lines])


def _curve(pool: Pool, periods: Array, basis: str) -> Array:
    whole, by = _whole(pool)
    loss = exceedance(whole, periods, basis=basis, by=by)["loss"]
    loss = loss.sum([dim for dim in (by, "risk") if dim in loss.dims], skipna=False)
    return single(loss, "return_period").values


def _usual_curve(pool: Pool, periods: Array, basis: str) -> Array:
    """Read a curve from its distribution, as a picture needs neither its shares nor its TVaRs."""
    if basis == "occurrence":
        model = whole_model(pool, 1 / periods[-1], largest=True)
        return largest_losses(model, periods) if model else _curve(pool, periods, basis)
    k, pmf = visible_pmf(pool, 1 / periods[-1])
    found = np.searchsorted(np.cumsum(pmf), 1 - 1 / periods + LEVEL_REACHED)
    return k[found] if found[-1] < len(k) else _curve(pool, periods, basis)


def _mark(ax: Axes, losses: list[float]) -> None:
    """Write the first curve's value above it, and the second's below."""
    for loss, (x, y, side) in zip(losses, [(-6, 4, "right"), (6, -12, "left")], strict=False):
        ax.scatter(MARKED, loss, 12, "0.2", zorder=3)
        label = f"1 in {MARKED}: {amount(loss)}"
        ax.annotate(label, (MARKED, loss), (x, y), textcoords="offset points", ha=side, fontsize="small")


def draw_exceedance(pool: Pool, return_periods: Sequence[float] | None, ax: Axes | None) -> Axes:
    find = _usual_curve if return_periods is None else _curve
    periods = RETURN_PERIODS if return_periods is None else np.unique(return_periods)
    curves = {"Year's total (AEP)": find(pool, periods, "aggregate")}
    if has_occurrences(pool):
        curves["Largest occurrence (OEP)"] = find(pool, periods, "occurrence")
    ax = axes(ax)
    for (name, curve), style in zip(curves.items(), ("-", "--"), strict=False):
        ax.plot(periods, curve, style, marker="o" if len(periods) < 10 else None, label=name)
    if return_periods is None:
        _mark(ax, [curve[np.searchsorted(periods, MARKED)] for curve in curves.values()])
    finish(ax, "Loss by return period", "Return period in years", "Loss")
    ax.legend(edgecolor="none", fontsize="small")
    ax.set(xscale="log", ylim=(0 if min(c.min() for c in curves.values()) >= 0 else None, None))
    ticks = np.outer(10 ** np.arange(10), [1, 2, 5] if periods[-1] <= 1e4 else [1]).ravel()
    ax.set_xticks(ticks[(ticks >= periods[0]) & (ticks <= periods[-1])])
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.xaxis.set_minor_formatter("")
    show_amounts(ax.yaxis)
    ax.grid(color="0.92")
    return ax
