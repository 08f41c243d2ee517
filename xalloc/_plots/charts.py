"""Pictures of pools and pmfs; matplotlib is imported only when one is drawn."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xalloc._answers.approximate import compare_rules
from xalloc._answers.design import contribution_law, shares_of
from xalloc._answers.exceedance import exceedance, has_occurrences
from xalloc._answers.measures import tvar, value_at_risk
from xalloc._answers.shares import conditional_mean
from xalloc._answers.standalone import standalone_tvar
from xalloc._answers.totals import mean, total
from xalloc._base.errors import optional
from xalloc._base.labels import Pool, Values
from xalloc._base.lattice import Dims, step_of
from xalloc._engine.batch import Batch, is_pool
from xalloc._kernels import Array
from xalloc._laws.cut_tails import opened
from xalloc._models.datasets import as_dataset

# Lines or bars that can be told apart, and points that a picture can show along one axis.
LINES, BARS, POINTS = 8, 20, 400
# The tail left out at each end of an axis.
UNSEEN = 1e-4
RETURN_PERIODS = np.geomspace(2, 1000, 40)


def _axes(ax: Any) -> Any:
    return (
        optional("matplotlib.pyplot", "plot").subplots(figsize=(7.5, 4.5), layout="constrained")[1]
        if ax is None
        else ax
    )


def _text(label: Any) -> str:
    """Keep matplotlib from reading a label as mathematics or as a hidden entry."""
    return str(label).replace("$", r"\$").replace("_", " ", str(label).startswith("_"))


def _amounts(axis: Any) -> None:
    axis.set_major_formatter(
        lambda x, _: f"{x / 1e6:,.10g}M" if max(abs(axis.get_view_interval())) >= 1e6 and x else f"{x:,.10g}"
    )


def _finish(ax: Any, x: str, y: str, legend: bool = True, filled: bool = False) -> Any:
    ax.set(xlabel=x, ylabel=y)
    _amounts(ax.xaxis)
    ax.locator_params("x", nbins=5)
    ax.spines[["top", "right"]].set_visible(False)
    if filled:  # no corner is free, so the legend goes above
        ax.legend(frameon=False, fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), ncols=4)
    elif legend:
        ax.legend(edgecolor="none", fontsize="small")
    return ax


def _single(result: xr.DataArray, *dims: Hashable) -> xr.DataArray:
    if extra := [d for d in result.dims if d not in dims]:
        raise ValueError(
            f"A picture shows one model, but this one has the batch dimensions {extra}. "
            "Choose one with .sel or .isel."
        )
    return result.compute()


def _bulk(pmf: Array, unseen: float = UNSEEN) -> slice:
    """Return the positions that hold all but the far tails, from 0 if that is near."""
    first, last = np.searchsorted(np.cumsum(pmf), [unseen, 1 - unseen]).clip(max=len(pmf) - 1)
    return slice(0 if first < last / 4 else int(first), int(last) + 1)


def _binned(totals: Array, chances: Array) -> tuple[Array, Array, float]:
    """Gather uneven totals into a histogram: the bins' middles, their probabilities and their width."""
    pmf, edges = np.histogram(totals, int(np.clip(len(totals) ** 0.5, 40, POINTS // 2)), weights=chances)
    return (edges[1:] + edges[:-1]) / 2, pmf, float(edges[1] - edges[0])


class Plots:
    """``obj.alloc.plot``: each method draws on ``ax``, or on a new figure, and returns the axes."""

    def __init__(self, obj: Pool) -> None:
        self._obj = obj

    def __call__(self, ax: Any = None) -> Any:
        """Draw the total's law, or a joint law if this is one."""
        joint = isinstance(self._obj, xr.DataArray) and not is_pool(self._obj) and self._obj.ndim == 2
        return self.joint(ax=ax) if joint else self.total(ax=ax)

    def _totals(self, count: int = POINTS) -> Array:
        """Choose possible totals across the bulk of the law."""
        law = _single(total(self._obj), "k")
        law = law[_bulk(law.values)]
        k = law["k"].values[law.values > 0]
        return k[np.unique(np.linspace(0, len(k) - 1, count).astype(int))]

    def total(self, level: float = 0.995, *, ax: Any = None) -> Any:
        """Draw ``P(S = k)``, or a histogram of trials, with the value at risk and TVaR at ``level`` marked.

        Examples
        --------
        >>> ax = xalloc.pool([0, 0.5, 0.5], xalloc.Poisson([2, 3])).alloc.plot.total(0.99)
        """
        if np.ndim(level):
            raise TypeError("The picture marks one level, so give one number.")
        law = _single(total(self._obj), "k")
        marks = {
            name: float(f(self._obj, level).sum(skipna=False))
            for name, f in (("VaR", value_at_risk), ("TVaR", tvar))
        }
        shown, of_trials = _bulk(law.values, min(UNSEEN * 10, (1 - level) / 5)), Batch(self._obj).of_trials
        k, pmf, ax, label = law["k"].values[shown], law.values[shown], _axes(ax), "Probability"
        k, pmf, step = _binned(k, pmf) if of_trials else (k, pmf, step_of(law))
        if len(k) <= 80:
            ax.bar(k, pmf, 0.8 * step, color=np.where(k > marks["VaR"], "C3", "C0"))
        else:
            ax.fill_between(k, pmf, step="mid", color="C0", alpha=0.6, linewidth=0)
            ax.fill_between(k, pmf, where=k >= marks["VaR"], step="mid", color="C3", linewidth=0)
            if pmf[0] > 3 * pmf[1:].max():  # a year without claims would flatten all the rest
                ax.set_ylim(0, 1.2 * pmf[1:].max())
                label += f" (cut off at 0, which has {pmf[0]:.3g})"
        for (name, value), style in zip(marks.items(), ("--", "-"), strict=True):
            text = f"{name} {100 * level:g}%: {value:,.{0 if value >= 1000 else 2}f}"
            ax.axvline(
                value if np.isfinite(value) else np.nan,
                color="0.15",
                linestyle=style,
                linewidth=1,
                label=text,
            )
        return _finish(ax, "Total loss", label)

    def exceedance(self, return_periods: Sequence[float] | None = None, *, ax: Any = None) -> Any:
        """Draw the year's total and its largest occurrence against the return period.

        The periods run from 2 to 1,000 years unless given. A pool without occurrences has one curve.

        Examples
        --------
        >>> ax = xalloc.event_pool([[50], [900]], [1, 0.05], sd=40, exposure=1000).alloc.plot.exceedance()
        """
        periods = np.unique(RETURN_PERIODS if return_periods is None else return_periods)
        whole, by = self._obj, None
        if is_pool(whole):
            whole, by = as_dataset(whole), "whole"
            whole = whole.assign_coords(whole=("risk", np.zeros(whole.sizes["risk"], dtype=np.int8)))
        names = {"aggregate": "Year's total (AEP)", "occurrence": "Largest occurrence (OEP)"}
        curves = {}
        for basis in list(names)[: 1 + has_occurrences(whole)]:
            loss = exceedance(whole, periods, basis=basis, by=by)["loss"]
            loss = loss.sum([dim for dim in ("whole", "risk") if dim in loss.dims], skipna=False)
            curves[names[basis]] = _single(loss, "return_period")
        ax = _axes(ax)
        for (name, curve), style in zip(curves.items(), ("-", "--"), strict=False):
            ax.plot(periods, curve, style, marker="o" if len(periods) < 10 else None, label=name)
        _finish(ax, "Return period in years", "Loss")
        ax.set(xscale="log", ylim=(0 if min(c.min() for c in curves.values()) >= 0 else None, None))
        ticks = np.outer(10 ** np.arange(10), [1, 2, 5] if periods[-1] <= 1e4 else [1]).ravel()
        ax.set_xticks(ticks[(ticks >= periods[0]) & (ticks <= periods[-1])])
        ax.xaxis.set_major_formatter("{x:,.0f}")
        ax.xaxis.set_minor_formatter("")
        _amounts(ax.yaxis)
        ax.grid(color="0.92")
        return ax

    def shares(
        self,
        relative: bool = False,
        *,
        risks: Sequence[Any] | None = None,
        by: Hashable | None = None,
        at: Values | slice | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw ``E[X_i | S = k]`` against the total, or as a part of it if ``relative``.

        A few risks, those in ``risks`` or the groups of ``by`` get a line each. More are drawn
        as bands of percentiles over the participants. ``at`` chooses the totals.

        Examples
        --------
        >>> ax = xalloc.pool(amount=[1, 2, 5], frequency=xalloc.Poisson(3)).alloc.plot.shares(relative=True)
        """
        crowded = by is None and risks is None and self._obj.sizes.get("risk", 0) > 10_000
        at = self._totals(POINTS // 10 if crowded else POINTS) if at is None else at
        table = (
            conditional_mean(self._obj, at=at, by=by) if risks is None else shares_of(self._obj, risks, at=at)
        )
        dim = table.dims[-2]
        table, k, ax = _single(table, dim, "k"), table["k"].values, _axes(ax)
        values = table.values / np.where(k > 0, k, np.nan) if relative else table.values
        if len(values) <= LINES or risks is not None:
            for label, row in zip(table[dim].values, values, strict=True):
                ax.plot(k, row, label=_text(label), marker="." if len(k) <= 60 else None)
        else:
            levels = np.percentile(values, [0, 5, 25, 50, 75, 95, 100], axis=0)
            for n, name in enumerate((f"All {len(values):,}", "Middle 90%", "Middle 50%")):
                ax.fill_between(
                    k,
                    levels[n],
                    levels[-1 - n],
                    color=("#dbe9f6", "#a6c8e6", "#5f9fd1")[n],
                    linewidth=0,
                    label=name,
                )
            ax.plot(k, levels[3], color="0.1", label="Median")
            if np.nanmax(levels[-1]) > 5 * np.nanmax(levels[3]) > 0 and not (values < 0).any():
                ax.set_yscale("log")
                ax.set_ylim(bottom=np.nanmedian(levels[1]) / 5 or None)
        if ax.get_yscale() == "linear" and not (values < 0).any():
            ax.set_ylim(bottom=0)
        if relative:
            ax.yaxis.set_major_formatter(lambda y, _: f"{100 * y:.4g}%")
        else:
            _amounts(ax.yaxis)
        return _finish(
            ax,
            "Total loss",
            "Part of the total" if relative else "Share of the loss",
            filled=bool(ax.collections),
        )

    def capital(self, level: float = 0.995, *, by: Hashable | None = None, ax: Any = None) -> Any:
        """Draw each group's contribution to the TVaR beside its TVaR alone; the largest 20 if more.

        Examples
        --------
        >>> ax = xalloc.pool(amount=[1, 2, 5], frequency=xalloc.Poisson(3)).alloc.plot.capital()
        """
        ds, dim = as_dataset(self._obj), by or "risk"
        allocated = _single(tvar(ds, level, by=by), dim)
        largest = np.argsort(-allocated.values, kind="stable")[:BARS]
        shown, codes = allocated[largest], Batch(ds, by=by).groups.codes
        rest = ds.isel(risk=np.sort(largest) if codes is None else np.isin(codes, largest))
        alone = _single(standalone_tvar(rest, level, by), dim)
        alone = alone[alone.get_index(dim).get_indexer(shown.get_index(dim))]
        ax, rows = _axes(ax), np.arange(len(shown))
        for offset, values, color, label in (
            (-0.2, alone, "0.75", "Stand-alone"),
            (0.2, shown, "C0", "Allocated in the pool"),
        ):
            ax.barh(rows + offset, np.where(np.isfinite(values), values, 0), 0.4, color=color, label=label)
        names = [
            _text(name) + (" (infinite)" if np.isinf(value) else "")
            for name, value in zip(shown[dim].values, alone.values, strict=True)
        ]
        ax.set_yticks(rows, names)
        ax.set_ylim(len(shown) - 0.4, -0.6)
        return _finish(
            ax,
            f"TVaR {100 * level:g}%",
            f"Largest {BARS} of {len(allocated):,}" if len(allocated) > BARS else "",
            filled=True,
        )

    def joint(self, *, dims: Dims = None, ax: Any = None) -> Any:
        """Draw a two-dimensional pmf on a logarithmic colour scale, with its margins.

        Examples
        --------
        >>> claim = xr.DataArray([0, 0.6, 0.3, 0.1], dims="k")
        >>> ax = claim.alloc.split(1).alloc.aggregate(xalloc.Poisson(5)).alloc.plot.joint()
        """
        pmf, lattice = opened(self._obj, dims)  # type: ignore[arg-type]
        if len(lattice) != 2:
            raise ValueError(
                f"This picture needs two lattice dimensions, not {lattice}. Choose them with dims=."
            )
        pmf = _single(pmf, *lattice).transpose(*lattice).reset_coords(drop=True)
        margins = [pmf.sum([other]) for other in lattice[::-1]]
        margins = [margin[_bulk(margin.values, UNSEEN * 10)] for margin in margins]
        blocks = {d: -(-len(margin) // (POINTS // 2)) for d, margin in zip(lattice, margins, strict=True)}
        cells: Any = pmf.sel({d: margin[d] for d, margin in zip(lattice, margins, strict=True)}).coarsen(
            blocks, boundary="trim"
        )
        cells, ax = cells.sum(), _axes(ax)
        peak = float(cells.max())
        norm = optional("matplotlib.colors", "plot").LogNorm(peak * UNSEEN, peak)
        mesh = ax.pcolormesh(
            cells[lattice[0]],
            cells[lattice[1]],
            cells.where(cells > peak * UNSEEN).T,
            norm=norm,
            cmap="Blues",
            shading="nearest",
        )
        top, side = ax.inset_axes((0, 1.02, 1, 0.18), sharex=ax), ax.inset_axes((1.02, 0, 0.12, 1), sharey=ax)
        limits = ax.get_xlim(), ax.get_ylim()
        top.fill_between(margins[0][lattice[0]], margins[0], step="mid", color="0.6", linewidth=0)
        side.fill_betweenx(margins[1][lattice[1]], margins[1], step="mid", color="0.6", linewidth=0)
        for inset, set_limits, margin in zip(
            (top, side), (top.set_ylim, side.set_xlim), margins, strict=True
        ):
            inset.set_axis_off()
            # An atom at 0 is cut off where it would flatten the rest.
            set_limits(0, 1.05 * min(float(margin.max()), 3 * float(margin[len(margin) > 1 :].max())))
        ax.set(xlim=limits[0], ylim=limits[1])
        ax.figure.colorbar(mesh, cax=ax.inset_axes((1.17, 0, 0.025, 1)), label="Probability")
        _amounts(ax.yaxis)
        return _finish(ax, _text(lattice[0]), _text(lattice[1]), legend=False)

    def approximation(
        self,
        at: Values | slice | None = None,
        *,
        relative: bool = False,
        by: Hashable | None = None,
        ax: Any = None,
        **rule: Any,
    ) -> Any:
        """Draw an approximate rule against the exact one, for the largest few risks.

        ``rule`` holds options of `approximate_conditional_mean`, such as ``order`` and ``tilt``.

        Examples
        --------
        >>> pool = xalloc.pool(amount=[1, 2, 5], frequency=xalloc.Poisson(3))
        >>> ax = pool.alloc.plot.approximation(np.arange(10, 40), basis="linear")
        """
        dim, ax = by or "risk", _axes(ax)
        found = compare_rules(self._obj, self._totals() if at is None else at, by=by, **rule)
        k = found["k"].values
        scale = np.where(k > 0, k, np.nan) if relative else 1
        exact, approximate = (_single(found[name], dim, "k") for name in ("exact", "approximate"))
        for n, row in enumerate(np.sort(np.argsort(-mean(self._obj, by=by).values)[:LINES])):
            ax.plot(k, exact.values[row] / scale, color=f"C{n}", label=_text(exact[dim].values[row]))
            ax.plot(k, approximate.values[row] / scale, color=f"C{n}", linestyle="--")
        ax.plot(
            [], [], color="0.3", linestyle="--", label=f"{found.attrs['basis'].capitalize()} approximation"
        )
        return _finish(ax, "Total loss", "Part of the total" if relative else "Share of the loss")

    def contributions(self, risks: Sequence[Any] | None = None, *, ax: Any = None) -> Any:
        """Draw the distribution function of ``E[X_i | S]`` for some risks, by default the first few.

        Examples
        --------
        >>> ax = xalloc.pool(amount=[1, 2, 5], frequency=xalloc.Poisson(3)).alloc.plot.contributions()
        """
        law = contribution_law(
            self._obj, as_dataset(self._obj)["risk"].values[:LINES].tolist() if risks is None else risks
        )
        values, cdf, ax = _single(law["contribution"], "risk", "outcome"), law["cdf"].values, _axes(ax)
        for label, x, y in zip(law["risk"].values, values.values, cdf, strict=True):
            shown = slice(max(np.searchsorted(y, UNSEEN) - 1, 0), np.searchsorted(y, 1 - 10 * UNSEEN) + 1)
            ax.step(
                np.append(x[shown][0], x[shown]), np.append(0, y[shown]), where="post", label=_text(label)
            )
        return _finish(ax, "Contribution", "Probability of paying no more")
