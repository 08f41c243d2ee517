"""Covers, changes of step and sums of joint pmfs."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial

import numpy as np
import xarray as xr
from scipy import sparse

from xalloc._base.errors import require_memory
from xalloc._base.labels import Values, aligned
from xalloc._base.lattice import (
    ERROR,
    Dims,
    axis,
    by_dim,
    check_step,
    lattice_dims,
    positions,
    resized,
    step_of,
    tail_mass,
    without_records,
)
from xalloc._joint.joint_severities import in_steps
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.splitting import neighbours
from xalloc._severity.tail_records import (
    addable_steps,
    cell_mean,
    full_mean,
    grid_end,
    has_negligible_tail,
    opened,
    record,
    tail_moments,
    truncation_points,
    with_records,
    with_tail,
)

# Points over which the variance that a new step adds is averaged: a multiple of most ratios of steps.
SPLIT_POINTS = 600


def one_of(
    pmf: xr.DataArray, dim: Hashable | None, dims: Dims
) -> tuple[xr.DataArray, list[Hashable], Hashable]:
    """Check a pmf for work along one dimension, which counts as a lattice even if not marked as one."""
    if isinstance(pmf, xr.DataArray) and dims is None and dim is not None:
        if dim not in pmf.dims:
            raise ValueError(f"{dim!r} is not among the pmf's dimensions {pmf.dims}.")
        dims = lattice_dims(pmf.assign_coords({dim: pmf[dim].assign_attrs(lattice=1)}))
    pmf, lattice = opened(pmf, dims)
    if dim is None and len(lattice) > 1:
        raise ValueError(f"Name one of the dimensions {lattice}.")
    return pmf, lattice, lattice[0] if dim is None else dim


def _moved(place: Callable[..., Array], size: int, values: Array, *terms: Array) -> Array:
    """Move probabilities along the last axis; between two points they are split to keep the mean."""
    shape = np.broadcast_shapes(values.shape[:-1], *map(np.shape, terms))
    values, terms = np.broadcast_to(values, (*shape, values.shape[-1])), tuple(np.broadcast_arrays(*terms))
    out, j = np.empty((*shape, size)), np.arange(values.shape[-1])
    varying = terms[0].shape if terms else ()
    for index in np.ndindex(varying):
        points, parts = neighbours(place(j, *(term[index] for term in terms)))
        entries = parts.ravel(), (np.tile(j, 2), points.ravel())
        part = (..., *(i if n > 1 else slice(None) for i, n in zip(index, varying, strict=True)), slice(None))
        rows = values[part]
        out[part] = (rows.reshape(-1, len(j)) @ sparse.csr_array(entries, (len(j), size))).reshape(
            *rows.shape[:-1], size
        )
    return out


def _along(
    pmf: xr.DataArray,
    dim: Hashable,
    place: Callable[..., Array],
    terms: Sequence[xr.DataArray],
    grid: xr.Variable,
) -> xr.DataArray:
    values = without_records(pmf).chunk({dim: -1}) if pmf.chunks else without_records(pmf)
    out = xr.apply_ufunc(
        partial(_moved, place, len(grid)),
        *aligned({str(n): a for n, a in enumerate([values, *terms])}).values(),
        input_core_dims=[[dim], *[[]] * len(terms)],
        output_core_dims=[["_"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"_": len(grid)}},
        keep_attrs=True,
    )
    out = (
        out.rename(_=dim)
        .transpose(..., *pmf.dims)
        .assign_coords({d: pmf[d].variable for d in pmf.indexes} | {dim: grid})
    )
    return out.rename(pmf.name).assign_attrs(pmf.attrs)


def _layer_of(j: Array, attachment: Array, limit: Array) -> Array:
    return np.clip(j - attachment, 0, limit)


def _less(moments: Sequence[xr.DataArray], amount: xr.DataArray) -> list[xr.DataArray]:
    """Return a tail's mass, mean and mean square after an amount is taken from each loss."""
    mass, mean, square = moments
    return [
        mass,
        mean - amount * mass,
        square - amount * (2 * mean.where(square < np.inf, 0) - amount * mass),
    ]


def _with_negligible_tail(
    out: xr.DataArray, pmf: xr.DataArray, dim: Hashable, low: xr.DataArray, width: xr.DataArray
) -> xr.DataArray:
    """Put a negligible tail at the cover's limit if that is on the grid; with no limit, keep its record."""
    step = step_of(pmf, dim)
    left = np.rint(grid_end(pmf, dim) / step) - low
    capped, (mass, *moments) = width < left, _less(tail_moments(pmf, dim), low * step)
    at_limit = xr.DataArray(np.arange(out.sizes[dim]), dims=[dim]) == width
    out = out.copy(data=(out + (mass * (at_limit & capped))).transpose(*out.dims).data)
    kept = (width == np.inf) & (left > 0)
    if lost := float(mass.where(~capped & ~kept, 0.0).max()):
        out.attrs[ERROR] = out.attrs.get(ERROR, 0.0) + lost
    return with_records(out, left.clip(1) * step, [mass.where(kept, 0.0), *moments]) if kept.any() else out


def cover(
    pmf: xr.DataArray,
    dim: Hashable | None = None,
    attachment: Values = 0,
    limit: Values | None = None,
    *,
    dims: Dims = None,
) -> xr.DataArray:
    """Apply an aggregate deductible and limit along one dimension: ``min((x - attachment)+, limit)``.

    Parameters
    ----------
    pmf : DataArray
    dim : str
        The dimension to cover; optional if there is only one.
    attachment, limit : float, list or DataArray
        Amounts on the lattice; no limit by default. A list makes a batch dimension.
    dims : sequence of str, optional
        All the lattice dimensions, if they are not known by name or made by xalloc.

    Returns
    -------
    DataArray
        The pmf with that dimension now the cover's payment.

    References
    ----------
    Homer and Clark (2003), Tables 2.5 and 3.5.

    Examples
    --------
    >>> xr.DataArray([0.25] * 4, dims="k").alloc.cover("k", attachment=1, limit=1).values
    array([0.5, 0.5])
    """
    pmf, lattice, dim = one_of(pmf, dim, dims)
    step, starts = step_of(pmf, dim), truncation_points(pmf, lattice)
    low, width = aligned(
        {"attachment": in_steps("attachment", attachment, step), "limit": in_steps("limit", limit, step)}
    ).values()
    end = round(starts[dim] / step) if dim in starts else pmf.sizes[dim] - 1
    if dim in starts and low.max() >= end + (len(lattice) == 1 and bool((width == 0).all())):
        raise ValueError(
            f"The attachment lies beyond the grid along {dim!r}, where the distribution is unknown. "
            f"Use a size of over {float(low.max()):.0f}."
        )
    top = np.minimum((end - low).clip(0), width)
    out = _along(pmf, dim, _layer_of, [low, width], resized(pmf, dim, max(int(top.max()) + 1, 2)))
    if has_negligible_tail(pmf, lattice):
        return _with_negligible_tail(out, pmf, dim, low, width)
    if not starts:
        return out
    mass, beyond, capped = tail_mass(pmf), record(pmf, "tail_mean", dim), low + width <= end
    if len(lattice) == 1 and capped.all():
        return (
            (out + mass * (xr.DataArray(np.arange(out.sizes[dim]), dims=[dim]) == width))
            .rename(pmf.name)
            .assign_attrs(pmf.attrs)
        )
    # The payment on the outcomes left out is known only if no other dimension is truncated.
    paid = xr.where(
        capped,
        mass * top * step,
        xr.where(width == np.inf, (np.nan if beyond is None else beyond) - mass * low * step, np.nan),
    )
    means = {d: full_mean(pmf, lattice, d) for d in lattice}
    means[dim] = (out * out[dim].variable).sum(lattice) + (paid if list(starts) == [dim] else np.nan)
    square = None
    if len(lattice) == 1:
        unlimited = _less(tail_moments(pmf, dim), low * step)[2].where(width == np.inf)
        square = cell_mean(out, lattice, dim, 2) + xr.where(capped, mass * (top * step) ** 2, unlimited)
        out = out.isel({dim: slice(int(top.min()))})
    if dim in starts:
        starts[dim] = float(top.min()) * step
    return with_tail(out, lattice, starts, means, square)


def _split_tail(pmf: xr.DataArray, dim: Hashable, new: float) -> list[xr.DataArray]:
    """Return a tail's moments on another step, assuming geometric decay from the last cell."""
    (mass, mean, square), step = tail_moments(pmf, dim), step_of(pmf, dim)
    ahead, last = xr.Variable("_", np.arange(SPLIT_POINTS)), without_records(pmf).isel({dim: -1}, drop=True)
    part = ahead.copy(data=positions(grid_end(pmf, dim) + step * ahead.values, new) % 1)
    weights = (mass / (last + mass)).fillna(1) ** ahead
    return [mass, mean, square + mass * new**2 * (weights * part * (1 - part)).sum("_") / weights.sum("_")]


def regrid(pmf: xr.DataArray, step: float | Mapping[Hashable, float], *, dims: Dims = None) -> xr.DataArray:
    """Move a pmf to other steps, keeping its means.

    An amount ``(n + f) h`` goes to ``n h`` with probability ``1 - f``, and else to ``(n + 1) h``.

    Parameters
    ----------
    pmf, dims
        As for `cover`.
    step : float or mapping
        The new step of every dimension except counts; a mapping sets it for the dimensions that it names.

    Returns
    -------
    DataArray

    Examples
    --------
    >>> xr.DataArray([0, 0.5, 0.5], dims="k").alloc.regrid(2).values
    array([0.25, 0.75])
    """
    pmf, lattice = opened(pmf, dims)
    out, starts, square = pmf, truncation_points(pmf, lattice), None
    for dim, given in zip(lattice, by_dim("step", step, lattice), strict=True):
        if given is not None and (isinstance(step, Mapping) or pmf[dim].attrs.get("units") != "claims"):
            new = check_step(given)
            target = positions(pmf[dim].values, new)
            require_memory(
                8.0 * out.size / out.sizes[dim] * target[-1],
                f"A grid of {target[-1]:,.0f} points along {dim!r}",
                "Use a larger step.",
            )
            grid = axis(dim, max(int(np.ceil(target[-1])) + 1, 2), new, pmf[dim].attrs.get("units"))
            out = _along(out, dim, target.__getitem__, [], grid)
            if dim in starts:
                known = int(positions(starts[dim], new))
                square = (
                    cell_mean(out, [dim], dim, 2) + _split_tail(pmf, dim, new)[2]
                    if len(lattice) == 1
                    else None
                )
                out = out.pad({dim: (0, max(known - len(grid), 0))}, constant_values=0, keep_attrs=True)
                grid = axis(dim, known, new, pmf[dim].attrs.get("units"))
                out, starts[dim] = out.isel({dim: slice(known)}).assign_coords({dim: grid}), known * new
            elif has_negligible_tail(pmf, lattice):
                return with_records(out, len(grid) * new, _split_tail(pmf, dim, new))
    return with_tail(out, lattice, starts, {d: full_mean(pmf, lattice, d) for d in lattice if starts}, square)


def _diagonals(strides: Sequence[int], size: int, values: Array) -> Array:
    """Add up the cells with equal sums, one axis at a time."""
    for n in range(len(strides) - 1, 0, -1):
        first, second = strides[n - 1], strides[n] if n == len(strides) - 1 else 1
        if values.shape[-2] > values.shape[-1]:
            values, first, second = values.swapaxes(-1, -2), second, first
        span = (values.shape[-1] - 1) * second + 1
        out = np.zeros((*values.shape[:-2], (values.shape[-2] - 1) * first + span))
        for row in range(values.shape[-2]):
            out[..., row * first : row * first + span : second] += values[..., row, :]
        values = out
    return values[..., :size]


def pmf_total(pmf: xr.DataArray, dims: Dims, size: int | None) -> xr.DataArray:
    """Return the distribution of the sum of a pmf's dimensions."""
    pmf, lattice = opened(pmf, dims)
    step, strides = addable_steps(pmf, lattice)
    starts = truncation_points(pmf, lattice)
    whole = sum((pmf.sizes[d] - 1) * stride for d, stride in zip(lattice, strides, strict=True)) + 1
    known = min(whole, round(min(starts.values()) / step)) if starts else whole
    if starts and size is not None and size > known:
        raise ValueError(
            f"size={size} needs a longer grid: this pmf is truncated at {known * step:,.12g}. "
            "Give it a larger size."
        )
    require_memory(
        8.0 * max(whole, size or 0),
        f"A grid of {max(whole, size or 0):,} totals",
        "Use steps with a larger common divisor.",
    )
    values = without_records(pmf).chunk(dict.fromkeys(lattice, -1)) if pmf.chunks else without_records(pmf)
    length = min(known, size or known)
    out = xr.apply_ufunc(
        partial(_diagonals, strides, length),
        values,
        input_core_dims=[lattice],
        output_core_dims=[["_"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"_": length}},
        keep_attrs=True,
    )
    out = (
        out.pad(_=(0, (size or length) - length), constant_values=0)
        .drop_vars("k", errors="ignore")
        .rename(_="k")
    )
    out = out.assign_coords(k=axis("k", out.sizes["k"], step, pmf[lattice[0]].attrs.get("units"))).rename(
        "total"
    )
    out.attrs = {"long_name": "probability of the total", "call": "total"} | {
        n: v for n, v in pmf.attrs.items() if n == ERROR
    }
    if not starts and length == whole:
        negligible = has_negligible_tail(pmf, lattice)
        return (
            with_records(out, grid_end(pmf, lattice[0]), tail_moments(pmf, lattice[0])) if negligible else out
        )
    return with_tail(
        out,
        ["k"],
        {"k": length * step},
        {"k": sum((full_mean(pmf, lattice, d) for d in lattice), xr.DataArray(0.0))},
    )
