"""Sums of claims, in any number of dimensions."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xalloc._base.checks import check_pmf
from xalloc._base.dask import all_cores
from xalloc._base.errors import choice, warn
from xalloc._base.labels import aligned
from xalloc._base.lattice import (
    ERROR,
    Dims,
    axis,
    resized,
    step_of,
    tail_mass,
    without_records,
)
from xalloc._base.variables import Variables
from xalloc._engine.api import by_recursion, compound_pmf, judge_sums, warn_if_unstable
from xalloc._frequency.families import Counts
from xalloc._frequency.frequency_base import Frequency, left_out, variables_of
from xalloc._frequency.stored_counts import COUNT_FIELDS, family_of
from xalloc._joint.joint_axes import Size, choose_axes, margins, require_grid
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.infinities import times
from xalloc._kernels.arithmetic.series import Series
from xalloc._kernels.counts.count_family import Family
from xalloc._kernels.joint import fourier
from xalloc._kernels.joint.fourier import Axis
from xalloc._kernels.joint.joint_random_sum import random_sum, workspace
from xalloc._kernels.tolerances import LOG_JOINT_LEFT_OUT, ROUND_OFF, TRUNCATION_TOLERANCE
from xalloc._severity.tail_records import (
    full_mean,
    opened,
    tail_moments,
    truncation_points,
    with_records,
    with_tail,
)


def _elements(
    names: list[str], axes: int, claims: Array, *parameters: Array
) -> tuple[tuple[int, ...], Iterator[tuple[Array, Family]]]:
    """Return a batch's shape, and each element's claim distribution and count."""
    tables = [len(COUNT_FIELDS[name].needs) for name in names]
    shape = np.broadcast_shapes(
        claims.shape[: claims.ndim - axes],
        *(p.shape[: p.ndim - t] for p, t in zip(parameters, tables, strict=True)),
    )

    def element(index: tuple[int, ...]) -> tuple[Array, Family]:
        variables = {
            name: xr.Variable(["count"] * table, np.broadcast_to(p, shape + p.shape[p.ndim - table :])[index])
            for name, p, table in zip(names, parameters, tables, strict=True)
        }
        claim = np.broadcast_to(claims, shape + claims.shape[claims.ndim - axes :])[index]
        return claim, family_of(Variables.of(variables))

    return shape, map(element, np.ndindex(shape))


def _each(
    work: Callable[[Array, Family], tuple[Array, ...]], names: list[str], axes: int, *arrays: Array
) -> tuple[Array, ...]:
    shape, elements = _elements(names, axes, *arrays)
    outs: list[Array] = []
    for index, element in zip(np.ndindex(shape), elements, strict=True):
        found = [np.asarray(each) for each in work(*element)]
        if not shape:
            return tuple(found)
        outs = outs or [np.empty(shape + each.shape) for each in found]
        for out, each in zip(outs, found, strict=True):
            out[index] = each
    return tuple(outs)


def _bounds(claim: Array, count: Family) -> tuple[Array, Array]:
    """Return each axis's cumulant generating function followed by its largest total, and the claim's mass."""
    rows = []
    for margin in margins(claim):
        with np.errstate(over="ignore"):
            cgf = count.log_pgf(np.exp(fourier.log_mgf(margin)))
        rows.append([*cgf, times(count.largest(), np.flatnonzero(margin).max(initial=0))])
    return np.array(rows), np.asarray(claim.sum() if claim.min() >= 0 else np.nan)


def _aggregate_pmf(axes: Sequence[Axis], method: str, claim: Array, count: Family) -> tuple[Array, Array]:
    if method == "fft":
        values, error = random_sum(claim, count, axes)
        return values, np.asarray(error)
    stop = axes[0].size
    if method == "auto":
        pmf = compound_pmf(count, claim, stop)
    else:
        pmf = by_recursion(count, Series.of(claim), stop)
    return pmf.window(0, stop).values(), np.asarray(0.0)


def _leverage(claim: Array, count: Family) -> tuple[Array, Array]:
    return np.array([count.moments()[0], count.leverage(claim[0])]), np.asarray(0.0)


def _known_totals(pmf: xr.DataArray, dim: Hashable, truncation_point: int, beyond: xr.DataArray) -> int:
    """Count the first totals of an exact pmf that a negligible truncation of the severity cannot affect.

    ``beyond`` holds the expected number of claims beyond ``truncation_point``, and the count's
    `Family.leverage` times the probability of such a claim.
    """
    values = pmf.transpose(..., dim).values
    count, leverage = np.moveaxis(
        beyond.broadcast_like(pmf.isel({dim: 0})).transpose(*pmf.isel({dim: 0}).dims, "_").values,
        -1,
        0,
    )[..., None]
    highest = np.maximum.accumulate(values[..., :-truncation_point], axis=-1)
    unknown = np.fmin(count * np.cumsum(values, axis=-1)[..., truncation_point:], times(leverage, highest))
    # Totals between those of a coarser lattice stay impossible, as far as a pmf can tell.
    gap = (values == 0) & (np.cumsum(values[..., ::-1], axis=-1)[..., ::-1] > 0)
    moved = (unknown > TRUNCATION_TOLERANCE * values[..., truncation_point:]) & ~gap[..., truncation_point:]
    moved = moved.reshape(-1, highest.shape[-1]).any(axis=0)
    return truncation_point + int(np.flatnonzero(moved).min(initial=len(moved)))


def _check_step(severity: xr.DataArray, dim: Hashable, frequency: Frequency) -> None:
    """Warn if discretizing the claims has changed the standard deviation of their sum."""
    step, claims = step_of(severity, dim), xr.DataArray(frequency.mean())
    mean, square = (full_mean(severity, [dim], dim, power) / step**power for power in (1, 2))
    added = claims * severity["variance_added"].reset_coords(drop=True)
    square = claims * square - added
    variance = square + (frequency.factorial_moment(2) - claims**2) * mean**2
    figures = [each.values.ravel() for each in xr.broadcast(variance, added, square, claims)]
    judge_sums(figures[0], figures[1], figures[2], figures[3], step)


def _with_negligible_tail(
    out: xr.DataArray, severity: xr.DataArray, frequency: Frequency, bounds: xr.DataArray, dim: Hashable
) -> xr.DataArray:
    """Bound the tail beyond an untruncated grid: Chernoff's bound, plus the claims beyond their own grid."""
    size, step = out.sizes[dim], step_of(out, dim)
    bounds = without_records(bounds.isel(_axis=0))
    logs = (bounds.isel(_tilt=slice(-1)) - xr.Variable("_tilt", fourier.TILTS * size)).min("_tilt")
    beyond = (bounds.isel(_tilt=-1) >= size) * np.exp(logs.clip(max=np.log(ROUND_OFF)))
    moments = [
        frequency.mean() * each + beyond * (size * step) ** n
        for n, each in enumerate(tail_moments(severity, dim))
    ]
    mass = moments[0].clip(max=ROUND_OFF)
    return with_records(out, size * step, [mass, *moments[1:]]) if mass.any() else out


def aggregate(
    severity: xr.DataArray,
    frequency: Frequency,
    dims: Dims = None,
    size: Size = None,
    count_dim: Hashable | None = None,
    *,
    method: str = "auto",
) -> xr.DataArray:
    """The joint distribution of the sums over ``N`` claims: ``IFFT(pgf(FFT(severity)))``.

    Nothing wraps around, so the cells of a short grid equal the first cells of a longer one.

    Parameters
    ----------
    severity : DataArray
        The pmf of one claim, over one or more lattice dimensions. Others are batches, and
        chunks along them give a lazy result.
    frequency : count distribution
    dims : sequence of str, optional
        The lattice dimensions, if they are not known by name or made by xalloc.
    size : int or mapping, optional
        Points along each dimension. The default leaves out under 1e-14 of the probability.
    count_dim : str, optional
        Add the number of claims as a dimension of this name.
    method : {"auto", "fft", "recursion"}
        "auto" is exact at every total in one dimension, and the FFT in more. "recursion" is
        Panjer's, or the H family's for generalized counts: a slow check in one dimension.

    Returns
    -------
    DataArray
        A pmf. By FFT, each cell is within 1e-13.

    References
    ----------
    Homer and Clark (2003), equation 1.8; Faroughi, Li and Ren (2024), equations 6 and 7.

    Examples
    --------
    >>> claim = xr.DataArray([0, 0.5, 0.5], dims="k")
    >>> claim.alloc.split(1).alloc.aggregate(xalloc.Binomial(2, 1)).values.round(9)
    array([[0.  , 0.  , 0.  ],
           [0.  , 0.  , 0.  ],
           [0.25, 0.5 , 0.25]])
    """
    method = "recursion" if method == "panjer" else method
    choice("method", method, ("auto", "fft", "recursion"))
    if method == "recursion" and isinstance(frequency, Counts):
        raise ValueError("A count that is only a table has no recursion. Leave method out.")
    severity, lattice = opened(severity, dims)
    arrays = aligned({"the severity": severity} | variables_of(frequency))
    severity = arrays.pop("the severity")
    starts = truncation_points(severity, lattice)
    if count_dim is not None:
        if count_dim in severity.dims:
            raise ValueError(
                f"count_dim={count_dim!r} is already a dimension of the severity. "
                "Choose another name, such as 'n'."
            )
        ones = xr.DataArray([0.0, 1.0], {count_dim: axis(count_dim, 2, 1.0, "claims")}, [count_dim])
        severity, lattice = severity * ones, [*lattice, count_dim]
    if len(lattice) > 1 and method == "recursion":
        raise ValueError("method='recursion' is for one dimension. Use it on each margin, or leave it out.")
    method = "fft" if len(lattice) > 1 else method
    steps = [step_of(severity, dim) for dim in lattice]

    def apply(work: Callable[..., Any], sizes: dict[Hashable, int]) -> tuple[xr.DataArray, xr.DataArray]:
        with all_cores():
            return xr.apply_ufunc(
                partial(_each, work, list(arrays), len(lattice)),
                without_records(severity),
                *arrays.values(),
                input_core_dims=[lattice, *(COUNT_FIELDS[name].needs for name in arrays)],
                output_core_dims=[list(sizes), []],
                exclude_dims=set(lattice),
                dask="parallelized",
                output_dtypes=[float, float],
                dask_gufunc_kwargs={"output_sizes": sizes},
                keep_attrs=True,
            )

    severity = severity.chunk(dict.fromkeys(lattice, -1)) if severity.chunks else severity
    bounds, mass = apply(_bounds, {"_axis": len(lattice), "_tilt": len(fourier.TILTS) + 1})
    found = xr.Dataset({"bounds": bounds, "mass": mass}).compute()
    check_pmf(found["mass"].expand_dims("_").assign_coords(tail_mass=tail_mass(severity).compute()), ["_"])
    worst = (
        np.nan_to_num(found["bounds"].values, nan=np.inf, posinf=np.inf)
        .reshape(-1, *bounds.shape[-2:])
        .max(axis=0)
    )
    if len(lattice) == 1 and "variance_added" in severity.coords:
        _check_step(severity, lattice[0], frequency)
    axes, short = choose_axes(lattice, steps, size, worst[:, :-1], worst[:, -1], starts)
    held = int(np.prod([sizes[0] for sizes in mass.chunks] if mass.chunks else mass.shape)) * bool(mass.ndim)
    cells = np.prod([each.size for each in axes], dtype=float)
    require_grid(
        (workspace(axes) if method == "fft" else 200 * cells) + 8 * cells * held, axes, lattice, steps
    )
    temporary: dict[Hashable, int] = {f"_{dim}": each.size for dim, each in zip(lattice, axes, strict=True)}
    out, error = apply(partial(_aggregate_pmf, axes, method), temporary)
    out = out.rename(dict(zip(temporary, lattice, strict=True)))
    first, truncation_point = lattice[0], severity.sizes[lattice[0]]
    known = whole = out.sizes[first]
    if method == "auto" and whole > truncation_point and not out.chunks and tail_mass(severity).any():
        known = _known_totals(
            out, first, truncation_point, apply(_leverage, {"_": 2})[0] * tail_mass(severity)
        )
    if known < whole:
        out, short = out.isel({first: slice(known)}), {first: known * steps[0]}
    out = out.assign_coords({dim: resized(severity, dim, out.sizes[dim]) for dim in lattice})
    if method == "recursion":
        warn_if_unstable((out := out.compute()).values)
    out.name, out.attrs = (
        "pmf",
        {
            "long_name": "probability of the aggregate",
            "call": "aggregate",
            "frequency": repr(frequency),
            "method": method,
        },
    )
    # A lazy result cannot measure its round-off yet, so it gets the upper end of the usual range.
    exact = method == "auto" and not out.chunks
    inherited = severity.attrs.get(ERROR, 0.0) * float(np.max(frequency.mean())) + left_out(frequency)
    out.attrs[ERROR] = (
        inherited
        + (ROUND_OFF if size else np.exp(LOG_JOINT_LEFT_OUT))
        * (not exact and not np.all(worst[:, -1] < [each.size for each in axes]))
        + (1e-12 * (method == "fft") if error.chunks else float(error.max()))
    )
    if not short:
        return _with_negligible_tail(out, severity, frequency, found["bounds"], first) if exact else out
    means = {
        dim: frequency.mean() * (1.0 if dim == count_dim else full_mean(severity, lattice, dim))
        for dim in lattice
    }
    square = None
    if len(lattice) == 1:
        claim, second = (full_mean(severity, lattice, first, power) for power in (1, 2))
        square = frequency.mean() * second + frequency.factorial_moment(2) * claim**2
    out = with_tail(out, lattice, short, means, square)
    if known == whole or size is None:
        return out
    warn(
        f"{whole - known:,} totals from {known * steps[0]:,.12g} on are NaN: the mass beyond the severity's "
        f"grid may have moved them. Discretize with size={whole}, or aggregate with size={known}."
    )
    return out.pad({first: (0, whole - known)}, keep_attrs=True).assign_coords(
        {first: resized(severity, first, whole)}
    )
