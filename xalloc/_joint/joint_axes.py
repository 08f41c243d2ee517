"""The choice of a joint distribution's grid."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from xalloc._base.errors import memory_budget, require_memory, whole_number
from xalloc._base.lattice import by_dim
from xalloc._kernels import Array
from xalloc._kernels.joint import fourier
from xalloc._kernels.joint.fourier import Axis
from xalloc._kernels.tolerances import LOG_JOINT_LEFT_OUT, ROUND_OFF

Size = int | Sequence[int] | Mapping[Hashable, int] | None


def margins(values: Array) -> list[Array]:
    return [values.sum(axis=tuple(m for m in range(values.ndim) if m != n)) for n in range(values.ndim)]


def choose_axes(
    dims: Sequence[Hashable],
    steps: Sequence[float],
    size: Size,
    cgfs: Sequence[Array],
    largest: Sequence[float],
    starts: Mapping[Hashable, float],
) -> tuple[list[Axis], dict[Hashable, float]]:
    """Choose each dimension's grid; also give the amounts at which some are truncated."""
    sizes, short = [], {}
    for dim, step, given, cgf, top in zip(
        dims, steps, by_dim("size", size, dims), cgfs, largest, strict=True
    ):
        whole, known = (
            min(fourier.reach(cgf, LOG_JOINT_LEFT_OUT), top + 1),
            np.rint(starts.get(dim, np.inf) / step),
        )
        points = max(min(whole, 2**40), 2) if known == np.inf else known
        points = int(points) if given is None else whole_number(f"size along {dim}", given)
        if points > known:
            raise ValueError(
                f"size {points:,} along {dim!r} needs a longer severity grid: its distribution is unknown "
                f"from {known * step:,.12g} on. Discretize with at least size={points}, or with a limit."
            )
        if known < np.inf or points < min(fourier.reach(cgf, np.log(ROUND_OFF)), top + 1):
            short[dim] = points * step
        sizes.append(points)
    return fourier.plan_axes(cgfs, sizes, largest), short


def require_grid(size: float, axes: Sequence[Axis], dims: Sequence[Hashable], steps: Sequence[float]) -> None:
    """Refuse a grid that will not fit, and name steps that would."""
    long = [n for n, each in enumerate(axes) if each.size * 8 >= max(a.size for a in axes)]
    factor = (1.2 * size / memory_budget()) ** (1 / len(long))
    factor = next(
        f for power in range(40) for f in (2 * 10**power, 5 * 10**power, 10 * 10**power) if f >= factor
    )
    coarser = ", ".join(f"{steps[n] * factor:,.12g} for {dims[n]!r}" for n in long)
    shape = " x ".join(f"{each.size:,}" for each in axes)
    require_memory(size, f"A grid of {shape} points", f"A step of {coarser} would fit; see .alloc.regrid.")
