"""The picture of a two-dimensional pmf."""

from __future__ import annotations

from typing import TYPE_CHECKING

import xarray as xr

from xalloc._base.errors import optional
from xalloc._base.labels import Pool
from xalloc._base.lattice import Dims
from xalloc._plots.axes import POINTS, UNSEEN, axes, bulk, finish, show_amounts, single, text
from xalloc._severity.tail_records import opened

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _draw_margins(ax: Axes, across: xr.DataArray, up: xr.DataArray) -> None:
    top, side = ax.inset_axes((0, 1.02, 1, 0.18), sharex=ax), ax.inset_axes((1.02, 0, 0.12, 1), sharey=ax)
    limits = ax.get_xlim(), ax.get_ylim()
    top.fill_between(across[across.dims[0]], across, step="mid", color="0.6", linewidth=0)
    side.fill_betweenx(up[up.dims[0]], up, step="mid", color="0.6", linewidth=0)
    for inset, set_limits, margin in ((top, top.set_ylim, across), (side, side.set_xlim, up)):
        inset.set_axis_off()
        # An atom at 0 is clipped where it would flatten the rest.
        set_limits(0, 1.05 * min(float(margin.max()), 3 * float(margin[len(margin) > 1 :].max())))
    ax.set(xlim=limits[0], ylim=limits[1])


def draw_joint(obj: Pool, dims: Dims, ax: Axes | None) -> Axes:
    pmf, lattice = opened(obj, dims)  # type: ignore[arg-type]
    if len(lattice) != 2:
        raise ValueError(f"This picture needs two lattice dimensions, not {lattice}. Choose them with dims=.")
    pmf = single(pmf, *lattice).transpose(*lattice).reset_coords(drop=True)
    margins = [pmf.sum([other]) for other in lattice[::-1]]
    margins = [margin[bulk(margin.values, UNSEEN * 10)] for margin in margins]
    blocks = {d: -(-len(margin) // (POINTS // 2)) for d, margin in zip(lattice, margins, strict=True)}
    shown = pmf.sel({d: margin[d] for d, margin in zip(lattice, margins, strict=True)})
    cells, ax = shown.coarsen(blocks, boundary="trim").sum(), axes(ax)  # type: ignore[attr-defined]
    peak = float(cells.max())
    mesh = ax.pcolormesh(
        cells[lattice[0]],
        cells[lattice[1]],
        cells.where(cells > peak * UNSEEN).T,
        norm=optional("matplotlib.colors", "plot").LogNorm(peak * UNSEEN, peak),
        cmap="Blues",
        shading="nearest",
    )
    _draw_margins(ax, *margins)
    ax.figure.colorbar(mesh, cax=ax.inset_axes((1.17, 0, 0.025, 1)), label="Probability")
    show_amounts(ax.yaxis)
    return finish(ax, "", text(lattice[0]), text(lattice[1]))
