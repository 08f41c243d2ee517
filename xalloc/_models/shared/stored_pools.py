"""Pools as files hold them: there a risk names its severity curve by position."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from xalloc._base.variables import split_name
from xalloc._kernels import Array
from xalloc._models.shared.arithmetic import guarded, unguarded
from xalloc._models.shared.datasets import stamped
from xalloc._models.shared.kind import field_of, model_variables
from xalloc._models.shared.step_variance import is_described


def _positions(index: Array, ids: Array) -> Array:
    """Find each risk's curve; one that is missing or repeated gets -1, which is refused on use."""
    if ids.size > ids.shape[-1]:
        same = index[..., None] == ids
        return np.where(same.sum(axis=-1) == 1, same.argmax(axis=-1), -1)
    once = np.flatnonzero(~pd.Index(ids.ravel()).duplicated(keep=False))
    return np.append(once, -1)[pd.Index(ids.ravel()[once]).get_indexer(index.ravel())].reshape(index.shape)


def _prefixes(ds: xr.Dataset, name: str) -> list[str]:
    return [prefix for prefix, rest in map(split_name, ds.variables) if rest == name]


def format_version(ds: xr.Dataset) -> int:
    """Return the lowest version of the file format that has all of a pool's variables and their meaning."""
    own = [name for name in model_variables(ds) if _is_a_pools(ds, name)]
    return max((field_of(name).since for name in own), default=1) if not (own and is_described(ds)) else 3


def _is_a_pools(ds: xr.Dataset, name: str) -> bool:
    """Tell a pool's variable, which an edit may have stripped of its long name, from a result's."""
    own = field_of(name).long_name
    return ds[name].attrs.get("long_name", own) == own


def for_file(ds: xr.Dataset) -> xr.Dataset:
    """Replace the curves' numbers, which only guard against reordering, by their positions."""
    ds = unguarded(ds)
    for prefix in set(_prefixes(ds, "curve_id")) & set(_prefixes(ds, "curve_index")):
        dim, index = f"{prefix}curve", ds[f"{prefix}curve_index"].variable
        ids = ds[f"{prefix}curve_id"].variable.compute()
        found = xr.apply_ufunc(
            _positions,
            index,
            ids if dim in ids.dims else ids.set_dims([*ids.dims, dim]),
            input_core_dims=[[], [dim]],
            dask="parallelized",
            output_dtypes=[np.intp],
            keep_attrs=True,
        )
        ds = ds.drop_vars(f"{prefix}curve_id").assign({f"{prefix}curve_index": found})
    return ds


def from_file(ds: xr.Dataset) -> xr.Dataset:
    """Give a pool the guards against edits that one has when it is built."""
    for prefix in _prefixes(ds, "curve_index"):
        ids, dim = np.arange(ds.sizes.get(f"{prefix}curve", 1)), f"{prefix}curve"
        attrs = {"long_name": field_of("curve_id").long_name}
        ds = ds.assign({f"{prefix}curve_id": (dim, ids, attrs) if dim in ds.dims else ((), 0, attrs)})
    # Only a pool's own variables have these long names: a result may have a column "amount" too.
    own = [
        name for name, v in model_variables(ds).items() if v.attrs == {"long_name": field_of(name).long_name}
    ]
    if any(ds[name].attrs.get("long_name") == field_of(name).long_name for name in model_variables(ds)):
        ds = guarded(ds)
    return stamped(ds) if any(field_of(name).money for name in own) and "k" in ds.dims else ds
