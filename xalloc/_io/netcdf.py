"""Saving and opening pools and results."""

from __future__ import annotations

import json
import os
import re
import secrets
import warnings
from collections.abc import Hashable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xalloc._base.labels import Pool
from xalloc._base.variables import split_name
from xalloc._io import stores
from xalloc._models.shared import stored_pools
from xalloc._models.shared.kind import all_fields

# The newest format that can be opened. A file is marked with the lowest version that holds its content.
FORMAT_VERSION = 3
# Level 1 with shuffling gets nearly all of zlib's gain on floats, in a third of the time.
COMPRESSION = {"zlib": True, "complevel": 1, "shuffle": True}
# Computed floats hardly compress, and a cluster has one writer at a time. So a lazy result of more bytes than
# this is stored as it is.
LARGE_RESULT = 2**28
# A stored chunk holds at most this many values, so that reading a few risks stays cheap.
STORED_CHUNK = 2**16
# Attributes that say how to restore what NetCDF cannot hold.
_JSON, _MISSING, _PARTS, _ARRAY = "xalloc_json", "xalloc_missing", "xalloc_complex", "xalloc_array"
_NAME, _RENAMED, _DURATION = "xalloc_name", "xalloc_renamed", "xalloc_duration"
# Attributes by which a reader would change the values, or which it would take away.
_DECODED = ("scale_factor", "add_offset", "missing_value", "dtype", "coordinates", "calendar")


def _storable(attrs: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    """Keep the attributes that NetCDF holds faithfully, and put the rest in one as JSON."""
    plain: dict[Hashable, Any] = {}
    other = {}
    for name, value in attrs.items():
        native = isinstance(value, (str, float, np.number)) or (
            isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and value.ndim <= 1
        )
        decoded = name in _DECODED or str(name).startswith("_") or (name == "units" and "since" in str(value))
        if not decoded and (native or (type(value) is int and abs(value) < 2**63)):
            plain[str(name)] = value
        else:
            other[str(name)] = value
    if other:
        plain[_JSON] = json.dumps(other, default=lambda v: v.tolist() if hasattr(v, "tolist") else str(v))
    return plain


def _restored(attrs: dict[Any, Any]) -> dict[Any, Any]:
    attrs = dict(attrs)
    other = json.loads(attrs.pop(_JSON, "{}"))
    return attrs | other


def _for_file(name: Hashable, variable: xr.Variable) -> xr.Variable:
    """Return a variable with no inherited encoding, in a type that NetCDF has."""
    dims, attrs = variable.dims, _storable(variable.attrs)
    data: Any = (
        variable.data
        if variable.chunks is not None and variable.dtype.kind in "biufcm"
        else np.asarray(variable.values)
    )
    if getattr(variable.dtype, "tz", None) is not None:
        raise TypeError(f"NetCDF cannot hold the time zone of {name!r}. Convert it with .astype(str).")
    if data.dtype.kind == "m":
        data, attrs[_DURATION] = data.view(np.int64), str(data.dtype)
    elif data.dtype.kind == "c":
        dims, data, attrs[_PARTS] = (*dims, _PARTS), np.stack([data.real, data.imag], axis=-1), 1
    elif data.dtype.kind in "OT":
        values = pd.Series(data.ravel(), dtype=object)
        missing = values.isna()
        if pd.api.types.infer_dtype(values) in ("string", "empty"):
            if missing.any():
                attrs[_MISSING] = marker = f"<missing {secrets.token_hex(4)}>" if (values == "").any() else ""
                values = values.where(~missing, marker)
        elif (values := values.infer_objects()).to_numpy().dtype == object:
            raise TypeError(
                f"{name!r} holds values other than all numbers, all text or all timestamps, "
                "which NetCDF cannot. Convert it with .astype(str)."
            )
        data = values.to_numpy().reshape(data.shape)
    out = xr.Variable(dims, data, attrs)
    if out.ndim and out.size and data.dtype.kind in "biuf":
        shape = [sizes[0] or 1 for sizes in out.chunks] if out.chunks else list(out.shape)
        # Splitting the later axes first keeps each dask chunk to whole stored chunks.
        order = sorted(
            range(out.ndim), key=lambda n: (dims[n] == "risk") != bool(out.chunks), reverse=not out.chunks
        )
        for n in order:
            shape[n] = max(min(shape[n], STORED_CHUNK * shape[n] // int(np.prod(shape))), 1)
        computed = out.chunks and out.nbytes > LARGE_RESULT and split_name(name)[1] not in all_fields()
        out.encoding = ({} if computed and data.dtype.kind == "f" else COMPRESSION) | {
            "chunksizes": tuple(shape)
        }
    if data.dtype.kind == "f":
        out.encoding["_FillValue"] = None
    return out


def to_netcdf(obj: Pool, path: str | os.PathLike[str]) -> None:
    """Save a pool or a result: compressed, and whole or not at all.

    The data goes to a new file beside ``path``, which replaces it only when complete. A
    lazy result is computed and written a chunk at a time. Plain xarray opens the file too.

    Parameters
    ----------
    obj : Dataset or DataArray
    path : str or path

    Examples
    --------
    >>> xalloc.pool(amount=[1, 2], frequency=xalloc.Bernoulli(0.5)).alloc.to_netcdf("pool.nc")
    """
    attrs: dict[Hashable, Any] = {
        "xalloc_format_version": stored_pools.format_version(obj) if isinstance(obj, xr.Dataset) else 1,
        "xalloc_version": version("xalloc"),
    }
    if isinstance(obj, xr.DataArray):
        name: Hashable = "values" if obj.name is None or obj.name in obj.coords else str(obj.name)
        attrs |= {_ARRAY: name, _NAME: "" if obj.name is None else str(obj.name)}
        obj = obj.to_dataset(name=name)
    else:
        obj = stored_pools.for_file(obj)
    if stacked := [
        dim for dim, index in obj.indexes.items() if isinstance(index, pd.MultiIndex) and dim in obj.dims
    ]:
        raise TypeError(
            f"NetCDF cannot hold the MultiIndex along {stacked[0]!r}. "
            f"Call .reset_index({stacked[0]!r}) first."
        )
    # NetCDF forbids some names, and lists coordinates with spaces between them.
    unsafe = [n for n in dict.fromkeys([*obj.variables, *obj.dims]) if not re.fullmatch(r"\w[^\s/]*", str(n))]
    if renamed := {re.sub(r"\W", "_", f"{name}_{n}_"): name for n, name in enumerate(unsafe)}:
        obj, attrs[_RENAMED] = obj.rename({old: new for new, old in renamed.items()}), json.dumps(renamed)
    variables = {name: _for_file(name, variable) for name, variable in obj.variables.items()}
    for name in obj.data_vars:
        if "long_name" not in variables[name].attrs:
            variables[name].attrs |= {"long_name": str(name).replace("_", " "), "xalloc_unnamed": 1}
    ds = xr.Dataset(
        {n: variables[n] for n in obj.data_vars},
        {n: variables[n] for n in obj.coords},
        _storable(obj.attrs) | attrs,
    )
    try:
        stores.write(ds, path)
    except RuntimeError as error:
        if not str(error).startswith("NetCDF"):
            raise
        raise OSError(
            f"{path} could not be written ({error}), and any earlier file is unchanged. "
            "Check that the disk has room, and that a file being read is not damaged."
        ) from error


def _from_file(variable: xr.Variable) -> xr.Variable:
    attrs = _restored(variable.attrs)
    if attrs.pop("xalloc_unnamed", 0):
        del attrs["long_name"]
    if attrs.pop(_PARTS, 0):
        variable = variable[..., 0] + 1j * variable[..., 1]
    if duration := attrs.pop(_DURATION, None):
        variable = variable.copy(data=variable.data.view(duration))
    if (marker := attrs.pop(_MISSING, None)) is not None:
        variable = variable.copy(data=np.where(variable.values == marker, np.array(None), variable.values))
    return xr.Variable(variable.dims, variable.data, attrs)


def _check_version(found: object, source: Path) -> None:
    if not isinstance(found, (int, np.integer)):
        raise ValueError(
            f"{source} was not saved by xalloc: it has no format version. Open it with xarray.open_dataset."
        )
    if found > FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {found}, newer than this release's {FORMAT_VERSION}. "
            "Upgrade xalloc."
        )


def open_netcdf(path: str | os.PathLike[str], chunks: Any = None) -> Any:
    """Open a file that ``.alloc.to_netcdf`` saved, in this or any earlier release.

    Parameters
    ----------
    path : str or path
    chunks : int, mapping or "auto", optional
        Read lazily, inside dask tasks; a number is the chunk length along ``risk``. By
        default the data is loaded and the file closed.

    Returns
    -------
    Dataset or DataArray
        Whichever was saved.

    Examples
    --------
    >>> xalloc.empirical([1, 1], step=1).alloc.to_netcdf("pmf.nc")
    >>> xalloc.open_netcdf("pmf.nc").values
    array([0., 1.])
    """
    source = Path(path).expanduser().resolve()
    if not source.is_file():
        raise FileNotFoundError(f"There is no file {source}.")
    try:
        with warnings.catch_warnings():
            # Stored chunks are small, so splitting one costs little.
            warnings.filterwarnings("ignore", "The specified chunks separate")
            chunks = {"risk": chunks} if isinstance(chunks, int) else chunks
            with stores.opened(source, chunks) as ds:
                _check_version(ds.attrs.pop("xalloc_format_version", None), source)
                if chunks is None:
                    ds.load()
        variables = {name: _from_file(variable) for name, variable in ds.variables.items()}
    except (PermissionError, stores.ReplacedError):
        raise
    except (OSError, RuntimeError) as error:
        raise ValueError(
            f"{source} is truncated, damaged or not a NetCDF file ({getattr(error, 'strerror', error)}). "
            "Restore it or save it again."
        ) from error
    attrs = _restored(ds.attrs)
    attrs.pop("xalloc_version", None)
    renamed = json.loads(attrs.pop(_RENAMED, "{}"))
    out: Any = xr.Dataset(
        {n: variables[n] for n in ds.data_vars}, {n: variables[n] for n in ds.coords}, attrs
    )
    out = out.rename(renamed)
    return out[attrs[_ARRAY]].rename(attrs[_NAME] or None) if _ARRAY in attrs else stored_pools.from_file(out)
