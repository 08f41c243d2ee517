"""What all the pictures share; matplotlib is imported only when one is drawn."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xalloc._base.errors import optional
from xalloc._kernels import Array
from xalloc._plots.number_formats import EXACT, amount

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.container import Container

# Risks or groups that a picture can name, and points that it can show along one axis.
NAMED, POINTS = 20, 400
# Over this many risks, a picture does less work on each.
CROWD = 10_000
# The tail left out at each end of an axis.
UNSEEN = 1e-4
# Characters of a label; a longer one would squeeze the picture.
LONGEST_LABEL = 40


def axes(ax: Axes | None, height: float = 4.5) -> Axes:
    if ax is not None:
        return ax
    return optional("matplotlib.pyplot", "plot").subplots(figsize=(8, height), layout="constrained")[1]


def text(label: object) -> str:
    """Keep matplotlib from reading a label as mathematics or as a hidden entry."""
    shown = str(label)
    if len(shown) > LONGEST_LABEL:
        shown = f"{shown[: LONGEST_LABEL - 11]}…{shown[-10:]}"
    return shown.replace("$", r"\$").replace("_", " ", shown.startswith("_"))


def show_amounts(axis: Axis) -> None:
    axis.set_major_formatter(lambda x, _: amount(x, EXACT))


def finish(ax: Axes, title: str, x: str, y: str, legend_above: Sequence[Artist | Container] = ()) -> Axes:
    ax.set(xlabel=x, ylabel=y)
    # With a legend above the axes, the title goes above that.
    ax.set_title(title, fontweight="bold", fontsize="medium", pad=26 if legend_above else None)
    if legend_above:
        ax.legend(
            handles=legend_above,
            frameon=False,
            fontsize="small",
            ncols=3,
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
        )
    show_amounts(ax.xaxis)
    ax.locator_params("x", nbins=7, steps=[1, 2, 2.5, 5, 10])
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend_beside(ax: Axes, order: Array | None = None, title: str | None = None) -> None:
    """Put the legend where it hides nothing, with its entries in some order."""
    entries = list(zip(*ax.get_legend_handles_labels(), strict=True))
    handles, labels = zip(*(entries if order is None else [entries[n] for n in order]), strict=True)
    ax.legend(
        handles,
        labels,
        title=title,
        frameon=False,
        fontsize="small",
        handlelength=3,
        labelspacing=0.4,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        alignment="left",
    )


def single(result: xr.DataArray, *dims: Hashable) -> xr.DataArray:
    if extra := [d for d in result.dims if d not in dims]:
        raise ValueError(
            f"A picture shows one model, but this one has the batch dimensions {extra}. "
            "Choose one with .sel or .isel."
        )
    return result.compute()


def one_level(level: float) -> None:
    if np.ndim(level):
        raise TypeError("The picture marks one level, so give one number.")


def bulk(pmf: Array, unseen: float = UNSEEN) -> slice:
    """Return the positions that hold all but the far tails, from 0 if that is near."""
    first, last = np.searchsorted(np.cumsum(pmf), [unseen, 1 - unseen]).clip(max=len(pmf) - 1)
    return slice(0 if first < last / 4 else int(first), int(last) + 1)
