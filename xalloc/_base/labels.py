"""Arguments as labelled arrays, aligned by their labels."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xalloc._base.errors import listing

#: A scalar, an array along ``risk``, a Series, a mapping by label or a DataArray.
Values: TypeAlias = ArrayLike | pd.Series | Mapping[Any, Any] | xr.DataArray
Pool: TypeAlias = xr.Dataset | xr.DataArray


def labelled(name: str, value: Any, *dims: Hashable, numeric: bool = True) -> xr.DataArray:
    """Wrap a value; one with fewer axes than ``dims`` takes the last of them."""
    dims = dims or ("risk",)
    if isinstance(value, Mapping):
        value = pd.Series(value)
    if isinstance(value, (pd.Series, pd.DataFrame)) and value.ndim <= len(dims):
        axes = dict(zip(dims[-value.ndim :], value.axes, strict=True))
        if any(isinstance(index, pd.MultiIndex) for index in value.axes):
            raise TypeError(f"{name} has a MultiIndex. Give each {dims[-1]} one plain label.")
        value = xr.DataArray(value.to_numpy(), {d: index.to_numpy() for d, index in axes.items()}, list(axes))
    elif not isinstance(value, xr.DataArray):
        try:
            data = value if hasattr(value, "dask") else np.asarray(value)
        except ValueError:
            raise ValueError(
                f"The rows of {name} differ in length. Pad them with 0, or use concat."
            ) from None
        if data.ndim > len(dims):
            raise ValueError(
                f"{name} has {data.ndim} axes without names. Pass a DataArray with named dimensions."
            )
        value = xr.DataArray(data, dims=dims[len(dims) - data.ndim :])
    if not numeric or value.dtype == float:
        return value
    try:
        if value.dtype.kind not in "biufO":
            raise TypeError
        return value.astype(float, copy=False)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be real numbers, but holds {listing(np.ravel(value.values), 3)}."
        ) from None


def sweep(name: str, value: Any) -> xr.DataArray:
    """Label a term; a list of values makes a batch dimension of the term's name."""
    out = labelled(name, value, name if isinstance(value, (list, tuple, range, np.ndarray)) else "risk")
    return out.assign_coords({name: out.values}) if out.dims == (name,) and name not in out.coords else out


def require_unique(index: pd.Index, dim: Hashable) -> None:
    if not index.is_unique:
        raise ValueError(
            f"Duplicate {dim} labels: {listing(index[index.duplicated()].unique())}. Give each its own label."
        )


def aligned(arrays: Mapping[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    """Put arrays in the same order along each dimension, or say which labels differ."""
    indexes: dict[Hashable, tuple[str, pd.Index]] = {}
    sizes: dict[Hashable, tuple[str, int]] = {}
    out = {}
    for name, array in arrays.items():
        for dim, size in array.sizes.items():
            if dim in array.indexes:
                index = array.indexes[dim]
                require_unique(index, dim)
                owner, first = indexes.setdefault(dim, (name, index))
                if not first.equals(index):
                    only = [
                        (a, x.difference(y, sort=False))
                        for a, x, y in ((owner, first, index), (name, index, first))
                    ]
                    if found := [f"only {a} has {listing(labels)}" for a, labels in only if len(labels)]:
                        raise ValueError(
                            f"The {dim} labels of {owner} and {name} do not match: {'; '.join(found)}. "
                            "Select the same labels in both."
                        )
                    array = array.isel({dim: index.get_indexer(first)})
            owner, expected = sizes.setdefault(dim, (name, size))
            if size != expected:
                raise ValueError(
                    f"{owner} has {expected} values along {dim} and {name} has {size}. "
                    f"Give one for each {dim}."
                )
        out[name] = array
    return out


def assemble(arrays: Mapping[str, xr.DataArray]) -> xr.Dataset:
    """Make one Dataset of aligned arrays, with all of their coordinates."""
    arrays = aligned(arrays)
    coords: dict[Hashable, xr.Variable] = {}
    for array in arrays.values():
        for name, coord in array.coords.items():
            first = coords.setdefault(name, coord.variable)
            if first.ndim < coord.ndim:
                coords[name] = coord.variable
            elif (
                first.ndim
                and first.dims == coord.dims
                and name not in array.indexes
                and not first.equals(coord.variable)
            ):
                raise ValueError(
                    f"The arguments disagree on the coordinate {name!r}. Drop it from one of them."
                )
    variables = {name: xr.Variable(array.dims, array.data) for name, array in arrays.items()}
    return xr.Dataset(variables, {name: coord for name, coord in coords.items() if name not in arrays})


def coords_along(obj: Pool, dims: Iterable[Hashable]) -> dict[Hashable, xr.Variable]:
    """Pick the coordinates that have no dimension but these, scalars included."""
    dims = set(dims)
    return {name: coord.variable for name, coord in obj.coords.items() if set(coord.dims) <= dims}


def accuracy_of(*results: xr.DataArray) -> dict[str, float]:
    """Return the finest step and the largest estimated errors of the results that record any."""
    if not (found := [each.attrs for each in results if "part_error" in each.attrs]):
        return {}
    errors = {name: max(each[name] for each in found) for name in ("total_error", "part_error")}
    return {"step": min((each["step"] for each in found if each["step"]), default=0.0)} | errors


def result_table(call: str, variables: Mapping[str, tuple[xr.DataArray, str]], **settings: Any) -> xr.Dataset:
    """Gather results with their long names; a coordinate named like one of them is dropped."""
    named = {
        name: array.drop_vars(variables, errors="ignore").drop_attrs(deep=False).assign_attrs(long_name=text)
        for name, (array, text) in variables.items()
    }
    return xr.Dataset(named, attrs={"call": call} | {n: v for n, v in settings.items() if v is not None})
