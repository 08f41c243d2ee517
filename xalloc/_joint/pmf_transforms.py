"""Reweighted pmfs, and the labelled discrete Fourier transform."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.fft
import xarray as xr
from scipy import special

from xalloc._base.errors import require_memory, warn, whole_number
from xalloc._base.labels import Values, aligned, sweep
from xalloc._base.lattice import ERROR, Dims, axis, by_dim, step_of, tail_mass, without_records
from xalloc._joint.joint_axes import Size
from xalloc._kernels.tolerances import EPSILON, TRUNCATION_TOLERANCE
from xalloc._severity.tail_records import (
    cell_mean,
    grid_end,
    has_negligible_tail,
    has_tail,
    opened,
    part_beyond,
    record,
    tail_moments,
    truncation_points,
    with_records,
)

_SUFFIX = "_frequency"
_MOMENTS = ("tail_mass", "tail_mean", "tail_square")
# A tilt may drop the mass beyond a grid once it has shrunk to this.
DROPPED_MASS = 1e-10
# A tilted pmf whose error bound exceeds this may be meaningless. Measures check smaller errors themselves.
MAX_TILT_ERROR = 0.01
# A tilt is taken to multiply a tail's mean excess by at most this; under a steeper one it would diverge.
MAX_TAIL_GAIN = 100.0


def _reweighted(
    pmf: xr.DataArray,
    lattice: list[Hashable],
    weights: xr.DataArray,
    name: str,
    beyond: xr.DataArray | float = 0.0,
) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the cells times some weights, scaled to sum to 1 with ``beyond``; and the scale."""
    cells = without_records(pmf) * weights
    total = cells.sum(lattice, skipna=False) + beyond
    if pmf.chunks is None and not ((total > 0) & (total < np.inf)).all():
        raise ValueError(
            f"The {name} distribution does not exist: its total weight is "
            f"{float(total.where(~((total > 0) & (total < np.inf))).max()):g}. "
            "It must be positive and finite."
        )
    out = (
        (cells / total)
        .transpose(..., *pmf.dims)
        .assign_coords({d: pmf[d].variable for d in lattice})
        .rename("pmf")
    )
    out.attrs = {"long_name": f"{name} probability"}
    if ERROR in pmf.attrs:
        out.attrs[ERROR] = pmf.attrs[ERROR] * float((weights.max() / total).max())
    return out, total


def size_biased(
    pmf: xr.DataArray,
    order: float | Mapping[Hashable, float] = 1,
    *,
    factorial: bool = False,
    dims: Dims = None,
) -> xr.DataArray:
    """The moment transform ``x**order P(x) / E[X**order]``.

    Parameters
    ----------
    pmf : DataArray
    order : float or mapping
        For a joint pmf, the order along some dimensions, such as ``{"motor": 1, "home": 1}``.
    factorial : bool
        Weight by ``x (x - 1) ... (x - order + 1)`` instead, as for counts.
    dims : sequence of str, optional
        The lattice dimensions, if they are not known by name or made by xalloc.

    Returns
    -------
    DataArray
        A pmf.

    References
    ----------
    Faroughi, Li and Ren (2024), Definitions 2 and 3; Jiang and Ren (2022), Definition 2.2.

    Examples
    --------
    >>> xr.DataArray([0.5, 0.25, 0, 0.25], dims="k").alloc.size_biased().values
    array([0.  , 0.25, 0.  , 0.75])
    """
    pmf, lattice = opened(pmf, dims)
    if len(lattice) > 1 and not isinstance(order, Mapping):
        raise ValueError(
            f"For a joint pmf, give the order by dimension, such as order={{{lattice[0]!r}: 1}}."
        )
    weights, orders = xr.DataArray(1.0), [each or 0 for each in by_dim("order", order, lattice)]
    if bad := [power for power in orders if not 0 <= power < np.inf]:
        raise ValueError(f"order must be 0 or more, not {bad[0]}.")
    # A tail that is negligible in the distribution may not be so in the transform, or in its mean.
    tail_matters = has_tail(pmf) or (
        len(lattice) == 1 and (part_beyond(pmf, lattice[0], orders[0] + 1) > TRUNCATION_TOLERANCE).any()
    )
    for dim, power in zip(lattice, orders, strict=True):
        x = pmf[dim].values
        falling = (
            special.poch(np.maximum(x - whole_number("A factorial order", power, 0) + 1, 0), power)
            if factorial
            else None
        )
        weights = weights * xr.DataArray(
            (x if tail_matters else x / (x[-1] or 1)) ** power if falling is None else falling, dims=[dim]
        )
    if not tail_matters:
        out = _reweighted(pmf, lattice, weights, "size-biased")[0]
        return (
            _with_biased_tail(out, pmf, lattice[0], orders[0]) if has_negligible_tail(pmf, lattice) else out
        )
    known = _weighted_tail(pmf, lattice, orders[0], factorial)
    out, total = _reweighted(pmf, lattice, weights, "size-biased", known[0])
    records = {name: (moment / total).variable for name, moment in zip(_MOMENTS, known, strict=False)}
    return out.assign_coords(records | {"tail_start": grid_end(pmf, lattice[0])})


def _with_new_tail(
    out: xr.DataArray, dim: Hashable, start: float, moments: list[xr.DataArray]
) -> xr.DataArray:
    """Add a tail, given relative to the cells' total mass, and scale the two to sum to 1."""
    scaled = out.copy(data=(out / (1 + moments[0])).transpose(*out.dims).data)
    return with_records(scaled, start, [each / (1 + moments[0]) for each in moments])


def _with_biased_tail(out: xr.DataArray, pmf: xr.DataArray, dim: Hashable, order: float) -> xr.DataArray:
    moments = [part_beyond(pmf, dim, order + n) * cell_mean(out, [dim], dim, n) for n in range(3)]
    return _with_new_tail(out, dim, grid_end(pmf, dim), moments)


def _with_tilted_tail(
    out: xr.DataArray, pmf: xr.DataArray, dim: Hashable, theta: xr.DataArray, tilted_mass: xr.DataArray
) -> xr.DataArray:
    """Treat the tail as exponential; ``tilted_mass`` is its mass after the tilt if all lay at its start."""
    (mass, mean, _), start = tail_moments(pmf, dim), grid_end(pmf, dim)
    excess = (mean / mass.where(mass > 0) - start).fillna(0).clip(0, start)
    gain = 1 / (1 - theta * excess).clip(1 / MAX_TAIL_GAIN)
    excess, mass = excess * gain, tilted_mass * gain
    return _with_new_tail(
        out, dim, start, [mass, mass * (start + excess), mass * ((start + excess) ** 2 + excess**2)]
    )


def _weighted_tail(
    pmf: xr.DataArray, lattice: list[Hashable], order: float, factorial: bool
) -> list[xr.DataArray]:
    """Return the moments beyond a grid from this order on, as far as they are known."""
    dim = lattice[0]
    known = [found for name in _MOMENTS if (found := record(pmf, name, dim)) is not None]
    if len(lattice) == 1 and order in range(len(known)) and not (factorial and order > 1):
        return known[int(order) :]
    if has_tail(pmf) or ((part := part_beyond(pmf, dim, order)) > TRUNCATION_TOLERANCE).any():
        raise ValueError(
            "This order needs a longer grid: the moment of the mass beyond it is not recorded, "
            "and may be infinite. Use a larger size or a limit."
        )
    return [part * cell_mean(pmf, lattice, dim, order)]


def tilt(pmf: xr.DataArray, h: Values | Mapping[Hashable, Values], *, dims: Dims = None) -> xr.DataArray:
    """The Esscher transform ``exp(h x) P(x) / E[exp(h X)]``.

    Parameters
    ----------
    pmf, dims
        As for `size_biased`.
    h : float, list, DataArray or mapping
        Per unit of amount; a mapping gives each dimension its own.

    Returns
    -------
    DataArray
        A pmf.

    References
    ----------
    Denuit and Robert (2021), section 4.1.

    Examples
    --------
    >>> xr.DataArray([0.5, 0.5], dims="k").alloc.tilt(np.log(3)).values.round(9)
    array([0.25, 0.75])
    """
    pmf, lattice = opened(pmf, dims)
    given = by_dim("h", h, lattice) if isinstance(h, Mapping) else [h] * len(lattice)
    thetas = {
        d: aligned({"the pmf": pmf, "h": sweep("h", 0 if each is None else each)})["h"]
        for d, each in zip(lattice, given, strict=True)
    }
    if not all(np.isfinite(theta).all() for theta in thetas.values()):
        raise ValueError(f"h must be finite, not {h}.")
    if all(not theta.ndim and theta == 0 for theta in thetas.values()):
        return pmf
    with np.errstate(divide="ignore"):
        logs: Any = np.log(without_records(pmf)) + sum(
            theta * pmf[d].reset_coords(drop=True) for d, theta in thetas.items()
        )
    top = logs.max(lattice)
    out, total = _reweighted(np.exp(logs - top).drop_attrs(deep=False), lattice, xr.DataArray(1.0), "tilted")
    log_scale = -top - np.log(total)
    # Even a tail of round-off matters once a tilt has magnified it.
    ends = {d: pmf.sizes[d] * step_of(pmf, d) for d in lattice if "tail_mass" in pmf.coords}
    # A computed pmf's negligible tail is only a bound, which joins the error bound if a tilt magnifies it.
    bounded, tilted_mass = ERROR in pmf.attrs and has_negligible_tail(pmf, lattice), xr.DataArray(0.0)
    for dim, start in (truncation_points(pmf, lattice) or ends).items():
        tilted_mass = tail_mass(pmf) * np.exp((thetas[dim] * start + log_scale).clip(max=700))
        rising = has_tail(pmf) and any((theta > 0).any() for theta in thetas.values())
        if rising or ((tilted_mass > DROPPED_MASS).any() and not bounded):
            raise ValueError(
                "This tilt needs a longer grid: it leaves weight on the mass beyond it. "
                "Use a more negative h, a larger size or a limit."
            )
    if ERROR in pmf.attrs:
        steepest = sum(theta.clip(0) * float(pmf[d][-1]) for d, theta in thetas.items())
        out.attrs[ERROR] = pmf.attrs[ERROR] * float(np.exp((steepest + log_scale).clip(max=700)).max())
    out = out.transpose(..., *pmf.dims).assign_coords({d: pmf[d].variable for d in lattice})
    if (tilted_mass > DROPPED_MASS).any():
        out.attrs[ERROR] += float(tilted_mass.max())
    elif len(lattice) == 1 and tail_mass(pmf).any() and not out.chunks:
        out = _with_tilted_tail(out, pmf, lattice[0], thetas[lattice[0]], tilted_mass)
    if out.attrs.get(ERROR, 0.0) > MAX_TILT_ERROR:
        warn(
            "This tilt magnifies the round-off of a computed pmf, or the mass beyond it, so far that the "
            "result may be all error. Use a milder one, or tilt the severity before it is aggregated."
        )
    return out


def normalize(pmf: xr.DataArray, *, dims: Dims = None) -> xr.DataArray:
    """Rescale to a sum of 1, dropping any mass beyond the grid: ``P(x) / sum(P)``.

    Parameters
    ----------
    pmf, dims
        As for `size_biased`; any weights that are not negative.

    Returns
    -------
    DataArray
        A pmf.

    Examples
    --------
    >>> xr.DataArray([1, 3], dims="k").alloc.normalize().values
    array([0.25, 0.75])
    """
    pmf, lattice = opened(pmf, dims, check=False)
    out = _reweighted(pmf, lattice, xr.DataArray(1.0), "normalized")[0]
    if pmf.chunks is None and (pmf < 0).any():
        raise ValueError(
            "The weights have negative values, which no rescaling makes a pmf. Correct them first."
        )
    return out


def _fourier(
    work: Callable[..., Any],
    obj: xr.DataArray,
    old: Sequence[Hashable],
    new: Mapping[Hashable, xr.Variable],
    dtype: type,
) -> xr.DataArray:
    sizes = {name: len(grid) for name, grid in new.items()}
    out = xr.apply_ufunc(
        partial(work, s=list(sizes.values()), axes=range(-len(old), 0)),
        obj.chunk(dict.fromkeys(old, -1)) if obj.chunks else obj,
        input_core_dims=[old],
        output_core_dims=[list(new)],
        dask="parallelized",
        output_dtypes=[dtype],
        dask_gufunc_kwargs={"output_sizes": sizes},
        keep_attrs=True,
    )
    return out.assign_coords(new)


def transform(pmf: xr.DataArray, size: Size = None, *, dims: Dims = None) -> xr.DataArray:
    """The labelled discrete Fourier transform: ``sum_x P(x) exp(-2 pi i f x)``.

    Each lattice dimension ``d`` becomes ``d_frequency``, in cycles per unit of amount from
    0 up. Products of transforms wrap around as any DFT does, so pad with ``size``.

    Parameters
    ----------
    pmf, dims
        As for `size_biased`.
    size : int or mapping, optional
        Points along each dimension, at least the pmf's own.

    Returns
    -------
    DataArray
        Complex.

    Examples
    --------
    >>> coin = xr.DataArray([0.5, 0.5], dims="k")
    >>> (coin.alloc.transform(4) ** 2).alloc.invert().values.round(9)
    array([0.25, 0.5 , 0.25, 0.  ])
    """
    pmf, lattice = opened(pmf, dims, check=False)
    new: dict[Hashable, xr.Variable] = {}
    for dim, given in zip(lattice, by_dim("size", size, lattice), strict=True):
        points = (
            max(pmf.sizes[dim], 2)
            if given is None
            else whole_number(f"size along {dim}", given, max(pmf.sizes[dim], 2))
        )
        require_memory(
            16.0 * points * pmf.size / pmf.sizes[dim] * (pmf.chunks is None),
            f"A transform of {points:,} points",
            "Use a smaller size.",
        )
        attrs = {"long_name": f"cycles per unit of {dim}"} | {
            f"lattice_{n}": v for n, v in pmf[dim].attrs.items() if n == "units"
        }
        new[f"{dim}{_SUFFIX}"] = xr.Variable(
            f"{dim}{_SUFFIX}", np.arange(points) / (points * step_of(pmf, dim)), attrs
        )
    values = pmf if has_tail(pmf) else without_records(pmf)
    return (
        _fourier(scipy.fft.fftn, values.astype(float), lattice, new, complex)
        .rename("transform")
        .assign_attrs(long_name="discrete Fourier transform")
    )


def invert(transformed: xr.DataArray) -> xr.DataArray:
    """Undo `transform`: ``P(x) = mean_f T(f) exp(2 pi i f x)``.

    Parameters
    ----------
    transformed : DataArray
        With dimensions named ``d_frequency``.

    Returns
    -------
    DataArray
        Real, to about 1e-16 absolute; round-off below 0 is set to 0.

    Examples
    --------
    >>> xr.DataArray([0.25, 0.75], dims="k").alloc.transform().alloc.invert().values
    array([0.25, 0.75])
    """
    old = [
        d for d in getattr(transformed, "dims", ()) if str(d).endswith(_SUFFIX) and d in transformed.coords
    ]
    if not old or not isinstance(transformed, xr.DataArray):
        raise ValueError(
            "invert takes a DataArray from .alloc.transform(), with dimensions such as 'k_frequency'."
        )
    new: dict[Hashable, xr.Variable] = {}
    for dim in old:
        name, size = str(dim).removesuffix(_SUFFIX), transformed.sizes[dim]
        new[name] = axis(
            name,
            size,
            float(f"{1 / (size * step_of(transformed, dim)):.14g}"),
            transformed[dim].attrs.get("lattice_units"),
        )
    out = _fourier(scipy.fft.ifftn, transformed, old, new, complex).real
    error = EPSILON * float(np.prod([len(grid) for grid in new.values()])) ** 0.5
    return (
        out.where((out > 0) | (out < -1e-13), 0.0)
        .rename("pmf")
        .assign_attrs({"long_name": "probability", ERROR: error})
    )
