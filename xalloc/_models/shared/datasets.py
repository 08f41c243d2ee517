"""Pools as Datasets: finishing a new one, and checking one that may have been edited."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xalloc._base.checks import fault, report
from xalloc._base.errors import listing, warn
from xalloc._base.labels import Pool, assemble, coords_along, require_unique
from xalloc._base.lattice import EVEN, as_written, axis, step_of
from xalloc._base.variables import Field, Variables, split_name
from xalloc._kernels.severities.payment_pieces import Discretization
from xalloc._models.shared.arithmetic import guarded, unguarded
from xalloc._models.shared.kind import (
    JOIN_REMEDY,
    Kind,
    batch_dims,
    field_of,
    kind_of,
    kinds_in,
    model_dims,
    model_variables,
    other_dims,
)
from xalloc._severity.tail_records import UNIT_REMEDY, known_part, require_records

#: Names that a user may give to terms, which xalloc takes only as arguments.
TERM_NAMES = ("deductible", "limit", "coinsurance", "franchise")
#: Marks a variable that had no 0 when its pool was made. `xarray.concat` keeps the mark on what it fills in.
NONZERO = "nonzero"
_EMPTY = "The pool is empty: it has no risks. Give it at least one, or check the selection."


def finish(arrays: Mapping[str, xr.DataArray], step: float | None = None, copy: bool = True) -> xr.Dataset:
    """Make a checked pool; one without a table keeps its step in a short ``k`` coordinate."""
    ds = assemble(arrays)
    if step is not None:
        ds = ds.assign_coords(k=axis("k", 2, step))
    if "risk" not in ds.indexes:
        single = "risk" in ds.coords
        ds = ds.assign_coords(
            risk=np.atleast_1d(ds["risk"].values) if single else pd.RangeIndex(ds.sizes.get("risk", 1))
        )
    return checked(described(ds, copy))


def described(ds: xr.Dataset, copy: bool = True) -> xr.Dataset:
    """Return a pool with long names, and a ``copy`` of its values that no other object shares."""
    ds = ds.copy()
    for name, variable in model_variables(ds).items():
        variable.attrs = {"long_name": field_of(name).long_name}
        if field_of(name).fragile and variable.chunks is None and variable.values.all():
            variable.attrs[NONZERO] = 1
        if copy and variable.chunks is None:
            variable.data = np.array(variable.data, order="C")
    return guarded(stamped(ds))


def stamped(ds: xr.Dataset) -> xr.Dataset:
    """Note the step on each amount, so that a later change to the unit of ``k`` alone is seen."""
    step = step_of(ds)
    for name, variable in model_variables(ds).items():
        if field_of(name).money:
            variable.attrs = variable.attrs | {"step": step}
    return ds


def in_floats(
    named: Mapping[str, xr.Variable], size: int, step: float, discretization: Discretization | None = None
) -> Variables:
    """Load a chunk's variables in float64, whichever narrower type a file or an edit gave them."""

    def widened(field: Field, variable: xr.Variable) -> xr.Variable:
        if field.pointer or variable.dtype == float:
            return variable
        values = variable.values
        return xr.Variable(variable.dims, as_written(values) if field.money else values.astype(float))

    return Variables(
        {n: widened(field_of(n), v) for n, v in named.items()},
        np.arange(size),
        step,
        discretization=discretization,
    )


def checked(ds: xr.Dataset) -> xr.Dataset:
    """Check a new pool; the values of a lazy one are checked inside its tasks."""
    check_layout(ds)
    named = model_variables(ds)
    if all(v.chunks is None for v in named.values()):
        pool = in_floats(named, ds.sizes["risk"], step_of(ds))
        report([each for each in kind_of(pool).faults(pool) if each.fatal], ds.coords)
    return ds


def check_layout(ds: xr.Dataset) -> None:
    """Check a pool's variables and dimensions against its kind, without reading a value."""
    whole = Variables(model_variables(ds), np.zeros(0, dtype=int), step_of(ds))
    for kind, pool in kinds_in(whole):
        _check_names(kind, pool)
    if not ds.sizes["risk"]:
        raise ValueError(_EMPTY)


def _warn_of_fills(ds: xr.Dataset) -> None:
    pool = Variables.of(model_variables(ds))
    remedy = "If a fill_value did that, use xalloc.concat. If it is meant, pass it to the pool's constructor."
    for name, variable in pool.named.items():
        if NONZERO in variable.attrs and variable.chunks is None and not variable.values.all():
            problem = f"Since the pool was made, its {name!r} has become 0"
            found = fault(pool, variable == 0, variable, problem, remedy)
            report([replace(each, fatal=False) for each in found], ds.coords)


def _check_names(kind: Kind, pool: Variables) -> None:
    layout = kind.layout(pool)
    marked = f"With {listing(pool.prefix + n for n in kind.markers if n in pool)} this is {kind.name}"
    passed_on = {inner.prefix + name for inner in kind.inner(pool) for name in inner.named}
    if extra := [n for n in pool.named if n not in layout and pool.prefix + n not in passed_on]:
        raise ValueError(
            f"{marked}, to which {listing(pool.prefix + n for n in extra)} does not apply. "
            f"Drop it, or build the pool again. {JOIN_REMEDY}"
        )
    if missing := [name for name, field in layout.items() if not field.optional and name not in pool]:
        raise ValueError(
            f"{marked}, but it has {listing((pool.prefix + n for n in pool.named), 20)} "
            f"and lacks {listing(pool.prefix + n for n in missing)}. "
            "Keep all of a pool's variables, and give a label a name of its own."
        )
    dims = {*model_dims(), *(dim for field in layout.values() for dim in field.needs)}
    for name in layout.keys() & pool.named.keys():
        _check_variable(pool.prefix + name, layout[name], pool[name], pool.step, dims)


def _check_variable(name: str, field: Field, variable: xr.Variable, step: float, dims: set[str]) -> None:
    if variable.dtype.kind not in "biuf":
        raise ValueError(
            f"The pool's {name!r} must hold numbers ({field.long_name}). Give a label a name of its own."
        )
    own = [d for d in variable.dims if split_name(d)[1] in dims or d in field.dims]
    if not set(own) <= set(field.dims):
        raise ValueError(
            f"The pool's {name!r} has the dimensions {variable.dims}, which it cannot have. "
            "Select with .sel or .isel, join independent pools with xalloc.concat, and join runs of trials "
            "before they are made a pool: .where and xarray's concat give every variable their dimension."
        )
    for dim in field.needs:
        # One event or shock may be picked by its label, but one that was renamed would pass for a batch.
        if dim not in own and (dim in ("k", "count", "moment") or other_dims({name: variable})):
            raise ValueError(
                f"The pool's {name!r} has no dimension {dim!r}. "
                "Keep that name, and select from it with a list."
            )
    if field.money and abs(variable.attrs.get("step", step) / step - 1) > EVEN:
        raise ValueError(
            f"The pool's {name!r} was made for a step of {variable.attrs['step']:,.12g}, "
            f"but k now has the step {step:,.12g}. {UNIT_REMEDY}"
        )


def _with_one_risk(ds: xr.Dataset) -> xr.Dataset:
    """Give ``risk`` back to a pool from which one label was selected, and drop the parts that it left."""
    prefix = ""
    while f"{prefix}part_index" in ds and not ds[f"{prefix}part_index"].ndim:
        kept = f"{prefix}part{int(ds[f'{prefix}part_index'].compute())}_"
        others = [n for n in ds.variables if str(n).startswith(prefix) and split_name(n)[0] != prefix]
        ds, prefix = ds.drop_vars([n for n in others if not str(n).startswith(kept)]), kept
    label = {name: v.set_dims("risk") for name, v in coords_along(ds, ()).items() if name == "risk"}
    return ds.drop_vars(label).assign_coords(label or {"risk": [0]})


def _with_plain_labels(ds: xr.Dataset) -> xr.Dataset:
    """Unwrap labels given as ``("risk", series)``: xarray may keep pandas' text, and then cannot index it."""
    wrapped = {
        name: xr.Variable(v.dims, v.values, v.attrs)
        for name, v in ds.coords.variables.items()
        if name not in ds.xindexes and isinstance(v.dtype, pd.StringDtype)
    }
    return ds.assign_coords(wrapped) if wrapped else ds


def as_dataset(pool: Pool) -> xr.Dataset:
    """Return a pool as a Dataset that has ``risk`` and fits its kind, or say why it is not a pool."""
    if isinstance(pool, xr.DataArray):
        if "k" not in pool.dims:
            raise ValueError(
                f"This call takes a pool, such as a pmf over (risk, k), not one over {pool.dims}."
            )
        require_records(pool, ["k"])
        ds = known_part(pool).to_dataset(name="pmf")
    elif isinstance(pool, xr.Dataset):
        ds = unguarded(pool)
    else:
        raise TypeError(f"Expected a pool, such as xalloc.pool makes, not {type(pool).__name__}.")
    unnamed = isinstance(pool, xr.Dataset) and "risk" not in ds.dims and "risk" not in ds.coords
    ds = _with_plain_labels(ds if "risk" in ds.dims else _with_one_risk(ds))
    check_layout(ds)
    _warn_of_fills(ds)
    if "risk" in ds.indexes:
        require_unique(ds.indexes["risk"], "risk")
    if idle := [name for name in ds.data_vars if name in (*TERM_NAMES, "member", "rate", "frequency")]:
        warn(
            f"The variable {listing(idle)} has no effect on the pool. Apply terms with .alloc.with_terms, "
            "and give counts and members to xalloc.pool. Add a mere label with .assign_coords.",
            UserWarning,
        )
    if unnamed and (batch := batch_dims(model_variables(ds))):
        warn(
            f"This pool has no dimension 'risk', so each element of {listing(batch)} stands alone. "
            "If those are its participants, rename that dimension to 'risk'."
        )
    return ds


def as_one_group(pool: Pool) -> tuple[xr.Dataset, str]:
    """Return a pool and a ``by`` that makes it one group, which is quicker than a result for each risk."""
    ds = as_dataset(pool)
    return ds.assign_coords(_whole=("risk", np.zeros(ds.sizes["risk"], dtype=np.int8))), "_whole"
