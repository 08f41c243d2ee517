"""Lattices: their steps, their coordinates, and amounts as positions on them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xalloc._kernels import Array
from xalloc._kernels.tolerances import ON_LATTICE

#: What a pmf records about its outcomes beyond the last point: their probability, their
#: parts of the mean and of the mean square, and the least amount that they can have.
TAIL = ("tail_mass", "tail_mean", "tail_square", "tail_start")
#: The attribute that bounds the summed absolute error of a computed pmf's cells.
ERROR = "error_mass"
# A coordinate may be off by this fraction of a step, which admits one built by repeated addition.
EVEN = 1e-6

Dims = Hashable | Sequence[Hashable] | None


def check_step(step: Any, name: str = "step") -> float:
    if isinstance(step, bool) or np.ndim(step) or np.asarray(step).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be one number, the distance between lattice points, not {step!r}.")
    if not 0 < step < np.inf:
        raise ValueError(f"{name} must be positive and finite, not {step}.")
    return float(step)


def as_written(values: Array) -> Array:
    """Convert to float64 by decimal value, so that a float32 0.3 stays on a lattice of step 0.1."""
    narrow = values.dtype.kind == "f" and values.dtype.itemsize < 8
    return (values.astype(str) if narrow else values).astype(float, copy=False)


def amounts(positions: Any, step: float) -> Array:
    """Turn positions into amounts; dividing makes 3 steps of 0.1 the float that reads 0.3."""
    inverse = round(1 / step)
    if step < 1 and abs(inverse * step - 1) < 1e-15:
        return np.asarray(positions) / inverse
    return np.asarray(positions) * step


def axis(dim: Hashable, size: int, step: float, units: str | None = None) -> xr.Variable:
    attrs = {"long_name": "amount" if dim == "k" and units != "claims" else str(dim), "lattice": 1}
    return xr.Variable(dim, amounts(np.arange(size), step), attrs | ({"units": units} if units else {}))


def resized(pmf: xr.DataArray, dim: Hashable, size: int) -> xr.Variable:
    return axis(dim, size, step_of(pmf, dim), pmf[dim].attrs.get("units"))


def step_of(obj: xr.DataArray | xr.Dataset, dim: Hashable = "k") -> float:
    """Read the step from a coordinate, which must be ``0, h, 2h, ...``."""
    if dim not in obj.coords:
        return 1.0
    values = obj[dim].values
    remedy = "Its coordinate must hold the amounts 0, h, 2h, ...; fill gaps with reindex(..., fill_value=0)."
    if values.ndim != 1 or values.dtype.kind not in "iuf" or not len(values):
        raise ValueError(f"The grid along {dim!r} is not a row of amounts. {remedy}")
    if values[0] != 0:
        raise ValueError(f"The grid along {dim!r} starts at {values[0]:g}, not at 0. {remedy}")
    step = float(as_written(values[1:2])[0]) if len(values) > 1 else 1.0
    slack = EVEN * step + 4 * np.finfo(values.dtype if values.dtype.kind == "f" else float).eps * values
    uneven = ~(np.abs(values - step * np.arange(len(values))) <= slack)
    if not step > 0 or uneven.any():
        raise ValueError(
            f"The grid along {dim!r} is uneven, first at {values[max(uneven.argmax(), 1)]:g}. {remedy}"
        )
    return step


def positions(amount: Any, step: float) -> Array:
    """Return amounts in steps, as whole numbers where they lie on the lattice."""
    exact = np.asarray(amount, dtype=float) / step
    nearest = np.rint(exact)
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(exact - nearest) <= ON_LATTICE * np.maximum(np.abs(exact), 1), nearest, exact)


def rounded(amount: Any, step: float) -> Array:
    """Return the nearest position, halves upward."""
    return np.floor(positions(2 * np.asarray(amount, dtype=float), step) / 2 + 0.5)


def on_lattice(name: str, amount: Any, step: float) -> Array:
    """Return the positions of amounts that must lie on the lattice; infinity may."""
    found = positions(amount, step)
    if not np.all(found >= 0):
        raise ValueError(
            f"{name} must be an amount of at least 0, not {np.asarray(amount)[~(found >= 0)].flat[0]}."
        )
    if (off := found != np.floor(found)).any():
        first = found[off].flat[0]
        below, above = amounts([np.floor(first), np.ceil(first)], step)
        raise ValueError(
            f"{name} {first * step:,.12g} is off the lattice, whose step is {step:,.12g}. The nearest "
            f"points are {below:,.12g} and {above:,.12g}: use one of them, or a step that divides it."
        )
    return found


def lattice_dims(pmf: xr.DataArray, dims: Dims = None) -> list[Hashable]:
    """Name a pmf's lattice dimensions: those given, or else those known by name or attribute."""
    if dims is None:
        found = [dim for dim in pmf.dims if pmf[dim].attrs.get("lattice", dim in ("k", "retained", "excess"))]
        if not found:
            raise ValueError(
                f"None of the dimensions {pmf.dims} is known to hold amounts. "
                "Name the loss axis 'k', or list the lattice dimensions in dims=."
            )
        return found
    found = list(dims) if isinstance(dims, (list, tuple)) else [dims]
    if not found or len(set(found)) < len(found) or not set(found) <= set(pmf.dims):
        raise ValueError(f"dims={dims!r} must name distinct dimensions among {pmf.dims}.")
    return found


def common_step(steps: Sequence[float]) -> tuple[float, list[int]]:
    """Find the largest step that divides all of them, and each one's multiple of it."""
    divisors = np.arange(1, 1001)[:, None]
    multiples = positions(np.asarray(steps) * divisors, min(steps))
    whole = np.flatnonzero((multiples == np.floor(multiples)).all(axis=1))
    if not len(whole):
        raise ValueError(
            f"The steps {', '.join(f'{s:g}' for s in steps)} have no common divisor, so their amounts "
            "cannot be added on a lattice. Discretize with steps that are multiples of one amount."
        )
    return min(steps) / float(whole[0] + 1), [int(m) for m in multiples[whole[0]]]


def by_dim(name: str, value: Any, dims: Sequence[Hashable]) -> list[Any]:
    """Spread one value, a mapping or a sequence over dimensions; one left out gets None."""
    if isinstance(value, pd.Series) and not isinstance(value.index, pd.RangeIndex):
        value = value.to_dict()
    if isinstance(value, Mapping):
        if unknown := [key for key in value if key not in dims]:
            raise ValueError(f"{name} names {unknown}, which is not among the dimensions {list(dims)}.")
        return [value.get(dim) for dim in dims]
    if np.ndim(value) == 0:
        return [value] * len(dims)
    if len(value) != len(dims):
        raise ValueError(
            f"{name} has {len(value)} values for the dimensions {list(dims)}. Give one for each."
        )
    return list(value)


def is_record(name: Hashable) -> bool:
    """Say whether a coordinate describes a pmf's tail or its rounding, and so is not a label."""
    return name in (*TAIL, "mean_moved", "variance_added") or str(name).startswith(
        ("tail_mean_", "tail_start_")
    )


def without_records(pmf: xr.DataArray) -> xr.DataArray:
    return pmf.drop_vars([name for name in pmf.coords if is_record(name)])


def tail_mass(pmf: xr.DataArray) -> xr.DataArray:
    return pmf.coords["tail_mass"].reset_coords(drop=True) if "tail_mass" in pmf.coords else xr.DataArray(0.0)


def slice_positions(at: slice, step: float) -> tuple[int, int, int | None]:
    """Return a range of amounts as its first position, its stride and the position after its last."""
    first = max(int(np.ceil(positions(at.start or 0, step))), 0)
    stride = 1 if at.step is None else max(int(on_lattice("The step of at", at.step, step)), 1)
    return first, stride, None if at.stop is None else int(np.floor(positions(at.stop, step))) + 1
