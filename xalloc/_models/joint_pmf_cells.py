"""A joint pmf as a model, whose lattice dimensions are its risks."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xalloc._base.lattice import tail_mass
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.chunk import Chunk
from xalloc._kernels.pools.event_source import Events
from xalloc._kernels.pools.outcomes import FewOutcomes
from xalloc._kernels.tolerances import ROUND_OFF
from xalloc._severity.tail_records import truncation_points


def cells_chunk(pmf: xr.DataArray, dims: list[Hashable], strides: list[int], step: float) -> Chunk:
    """Treat a joint pmf as one draw from its cells."""
    values = pmf.transpose(*dims).values
    index = np.nonzero(values)
    loss, rate = np.array(index, dtype=float) * np.array(strides)[:, None], values[index].astype(float)
    total, start, excess = loss.sum(axis=0).astype(np.intp), np.inf, None
    if (mass := float(tail_mass(pmf))) > ROUND_OFF:
        start = np.rint(min(truncation_points(pmf, dims).values()) / step)
        means = np.array([float(pmf.coords.get(f"tail_mean_{dim}", np.nan)) for dim in dims]) / step
        split = (
            means / means.sum()
            if np.isfinite(means).all() and means.sum() > 0
            else np.full(len(dims), 1 / len(dims))
        )
        loss, rate, total = np.c_[loss, start * split], np.append(rate, mass), np.append(total, int(start))
        excess = means - mass * start * split
    cells = Events(np.arange(len(dims)), loss, total, rate, FewOutcomes.around(total), start, excess)
    return Chunk(plan.OneClaim(0, float(values.flat[0])), [cells], len(dims))
