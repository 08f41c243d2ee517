"""Pools that are joined as independent parts."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xalloc._base.checks import Fault, fault
from xalloc._base.errors import listing, warn
from xalloc._base.labels import Pool, aligned, coords_along, require_unique
from xalloc._base.lattice import amounts, axis, is_record, step_of
from xalloc._base.variables import Field, Fields, Variables, split_name
from xalloc._kernels import Array
from xalloc._kernels.pools import plan
from xalloc._kernels.tolerances import ON_LATTICE
from xalloc._models.independent_pool import Independent
from xalloc._models.shared.datasets import as_dataset, described
from xalloc._models.shared.kind import Kind, Sources, batch_dims, field_of, kind_of, model_variables
from xalloc._models.shared.step_variance import (
    is_chosen,
    is_described,
    is_movable,
    on_step,
    unrounded,
    with_chosen_step,
)
from xalloc._models.shared.stored_terms import COVERS, TERMS, term_layout
from xalloc._models.shared.trial_tables import as_rows

# Rows of a joined pool that have no use for a table get zeros in it, up to this many entries.
PADDING = 2**22
# A part's curves are all as long as its longest, so a pool of more described claims than this stays apart.
MANY_CLAIMS = 32
_INDEX = {"part_index": Field("part of the pool that describes the risk", pointer=True)}


class Joined(Kind):
    """Part ``n`` keeps its variables and its own dimensions under names that start with ``partn_``."""

    name = "a joined pool"
    markers = ("part_index",)
    fields = _INDEX | TERMS
    independent = True

    def layout(self, pool: Variables) -> Fields:
        return _INDEX | dict(term_layout(pool))

    def inner(self, pool: Variables) -> list[Variables]:
        return list(_parts(pool).values())

    def faults(self, pool: Variables) -> Iterator[Fault]:
        index = pool["part_index"]
        if set(index.dims) - {"risk"}:
            raise ValueError(
                f"The pool's 'part_index' has the dimensions {index.dims}, but can run only along risk. "
                "Make the batch in each part, and then join them with xalloc.concat."
            )
        lost = index.copy(data=~np.isin(index.values, list(_parts(pool))))
        remedy = "Keep all of a pool's variables, or build it again."
        yield from fault(
            pool, lost, index, "The variables of the part that 'part_index' names are missing", remedy
        )
        for part in _own_risks(pool):
            yield from kind_of(part).faults(part)

    def census(self, pool: Variables) -> dict[str, xr.Variable]:
        out, dims = {}, {d for v in pool.named.values() for d in v.dims}
        for part in _own_risks(pool):
            prefix = part.prefix.removeprefix(pool.prefix)
            for name, v in kind_of(part).census(part).items():
                out[prefix + name] = xr.Variable(
                    [d if d in dims and f"{prefix}{d}" not in dims else f"{prefix}{d}" for d in v.dims],
                    v.data,
                )
        return out

    def plan(self, pool: Variables, sources: Sources) -> plan.Plan:
        return plan.Sum([kind_of(part).plan(part, sources) for part in _own_risks(pool)])


def _parts(pool: Variables) -> dict[int, Variables]:
    """Return each part by its number, with the pool's terms and still over all the risks."""
    named: dict[str, dict[str, xr.Variable]] = {}
    for name, v in pool.named.items():
        if split_name(name)[0]:
            head, _, rest = name.partition("_")
            part = v.to_base_variable()
            part.dims = tuple(str(d).removeprefix(f"{head}_") for d in v.dims)
            named.setdefault(head, {})[rest] = part
    terms = {name: pool[name] for name in TERMS if name in pool}
    if terms and (twice := [n for n in pool.named if split_name(n)[0] and split_name(n)[1] in terms]):
        raise ValueError(f"The pool has terms, and so has a part of it: {listing(twice)}. Apply them once.")
    return {
        int(head.removeprefix("part")): replace(
            pool, named=named[head] | terms, prefix=f"{pool.prefix}{head}_"
        )
        for head in sorted(named)
    }


def _own_risks(pool: Variables) -> Iterator[Variables]:
    """Yield each part over its own risks, even if this chunk has none of them."""
    index = pool.get("part_index", "risk")
    for number, part in _parts(pool).items():
        yield part.isel(risk=np.flatnonzero(index == number))


def _signature(ds: xr.Dataset, number: int) -> Hashable:
    """Return a key that is equal for pools whose rows can simply be stacked."""
    variables = model_variables(ds)
    if not isinstance(kind_of(Variables.of(variables)), Independent) or variables.keys() & {
        "curve_index",
        "severity_node",
        *COVERS,
    }:
        return number
    table = next((v for v in variables.values() if "k" in v.dims), None)
    if table is not None and "risk" not in table.dims and ds.sizes["risk"] > 1:
        return number
    if "severity_family" in variables and ds.sizes["risk"] > MANY_CLAIMS:
        return number
    # Tables within a factor of four in length are padded to match.
    length = 0 if table is None else ds.sizes["k"].bit_length() // 2
    tilt = variables["moment_tilt"].values.item() if "moment_tilt" in variables else None
    return (
        tilt,
        ds.sizes.get("moment"),
        frozenset((name, frozenset(v.dims) - {"risk"}) for name, v in variables.items()),
        length,
    )


def _stacked(pools: list[xr.Dataset]) -> dict[str, xr.Variable]:
    found = [model_variables(ds) for ds in pools]
    if len(pools) == 1:
        return found[0]
    out = {}
    for ds, variables in zip(pools, found, strict=True):
        if "tail_mass" in variables:
            variables.setdefault("tail_start", xr.Variable((), amounts(ds.sizes["k"], step_of(ds))))
    for name, first in found[0].items():
        if name == "moment_tilt":
            out[name] = first
            continue
        longest = {d: max(each[name].sizes[d] for each in found) for d in ("k", "count") if d in first.dims}
        dims = ["risk", *(d for d in first.dims if d != "risk")]
        rows = []
        for ds, each in zip(pools, found, strict=True):
            v = each[name]
            v = (
                v.pad(
                    {d: (0, n - v.sizes[d]) for d, n in longest.items()}, constant_values=field_of(name).fill
                )
                if longest
                else v
            )
            rows.append(v.set_dims({"risk": ds.sizes["risk"], **v.sizes}).transpose(*dims))
        out[name] = xr.Variable.concat(rows, "risk")
    return out


def _as_part(
    variables: dict[str, xr.Variable], number: int, rows: Array, size: int
) -> dict[str, xr.Variable]:
    """Give a pool's variables their own names and a place among all ``size`` risks."""
    table = next((name for name in ("pmf", "severity") if name in variables), "")
    if (
        table
        and "risk" in variables[table].dims
        and variables[table].chunks is None
        and variables[table].size * (size / len(rows) - 1) > PADDING
    ):
        # Mostly padding: keep the rows as curves instead.
        own = {
            name: xr.Variable(["curve" if d == "risk" else d for d in v.dims], v.data)
            for name, v in variables.items()
            if name == table or is_record(name)
        }
        variables = (
            variables
            | own
            | {
                "curve_index": xr.Variable("risk", np.arange(len(rows))),
                "curve_id": xr.Variable("curve", np.arange(len(rows))),
            }
        )
    if (trials := variables.get("trial_loss")) is not None and set(trials.dims) == {"trial", "risk"}:
        padded = trials.chunks is None and size > 2 * len(rows) and trials.size * size / len(rows) > PADDING
        variables = as_rows(variables) if padded else variables
    prefix, shared, out = f"part{number}_", {"risk", *batch_dims(variables)}, {}
    place = np.full(size, len(rows))
    place[rows] = np.arange(len(rows))
    for name, v in variables.items():
        if "risk" in v.dims:
            if rows[-1] - rows[0] == len(rows) - 1:
                v = v.pad(risk=(int(rows[0]), int(size - 1 - rows[-1])), constant_values=0)
            else:
                v = v.pad(risk=(0, 1), constant_values=0).isel(risk=place)
        out[prefix + name] = xr.Variable([d if d in shared else f"{prefix}{d}" for d in v.dims], v.data)
    return out


def _risk_coords(pools: list[xr.Dataset]) -> dict[Hashable, Any]:
    """Join the labels and coordinates along ``risk``; default labels 0, 1, 2, ... are renumbered in turn."""
    indexes = [ds.get_index("risk") for ds in pools]
    counted = all(index.equals(pd.RangeIndex(len(index))) for index in indexes)
    labels = pd.RangeIndex(sum(map(len, indexes))) if counted else indexes[0].append(indexes[1:])
    if labels.inferred_type.startswith("mixed"):
        labels = labels.astype(str)
    require_unique(labels, "risk")
    out: dict[Hashable, Any] = {"risk": labels.to_numpy()}
    own = [
        {n: v for n, v in ds.variables.items() if set(v.dims) <= {"risk"} and n not in model_variables(ds)}
        for ds in pools
    ]
    for name in dict.fromkeys(n for each in own for n in each if n != "risk"):
        given = [each[name] for each in own if name in each]
        if len(given) == len(own) and all(not v.ndim and v.equals(given[0]) for v in given):
            out[name] = given[0]
            continue
        missing = np.array(None if given[0].dtype.kind in "OUS" else np.nan)
        columns = [
            np.broadcast_to(each[name].values if name in each else missing, len(index))
            for each, index in zip(own, indexes, strict=True)
        ]
        out[name] = ("risk", np.concatenate(columns))
    return out


def _on_one_step(pools: list[xr.Dataset]) -> tuple[list[xr.Dataset], float]:
    """Move the pools whose steps xalloc chose to the step of the others, which must agree."""
    sized = [ds for ds in pools if ds.sizes.get("k", 2) > 1]
    held = [ds for ds in sized if not is_movable(ds)] or sized[:1]
    steps = [step_of(ds) for ds in held] or [1.0]
    if not np.allclose(steps, steps[0], rtol=ON_LATTICE, atol=0):
        raise ValueError(
            f"The pools have different steps: {listing(dict.fromkeys(steps))}. "
            f"Build them all on one step, such as step={min(steps):.12g}."
        )
    return [on_step(ds, steps[0]) if is_movable(ds) else ds for ds in pools], steps[0]


def concat(pools: Iterable[Pool]) -> xr.Dataset:
    """Join pools that are independent of each other: ``S = S_1 + S_2 + ...``.

    Parameters
    ----------
    pools : iterable of pools
        Of any count families, support lengths and dependence, with one step and distinct
        labels. If every pool's labels are just 0, 1, 2, ..., the risks are renumbered. Pools that were given
        no step always join, and the whole stands for their descriptions. Beside a pool that has a step or a
        pmf, they go on its lattice.

    Returns
    -------
    Dataset
        A pool with the risks in the order given.

    Examples
    --------
    >>> life = xalloc.pool(amount={"life": 2}, frequency=xalloc.Bernoulli(0.5))
    >>> motor = xalloc.pool([0, 1], xalloc.Poisson({"motor": 1}))
    >>> xalloc.concat([life, motor]).alloc.conditional_mean(at=2).values.round(4)
    array([1.3333, 0.6667])
    """
    if isinstance(pools, (xr.Dataset, xr.DataArray)):
        raise TypeError("concat takes a list of pools, such as xalloc.concat([a, b]).")
    given = [as_dataset(each) for each in pools]
    if not given:
        raise ValueError("The pool is empty: concat needs at least one pool.")
    if any("guessed_from" in ds for ds in given):
        warn(
            "A correlated line has losses beyond its severity's grid, of which only the mean is known, and "
            "the joined pool takes their spread for exact. Discretize with a larger size or a limit."
        )
    if any(map(is_described, given)):
        given = [ds if is_movable(ds) else unrounded(ds) for ds in given]
    movable, chosen = all(map(is_movable, given)), any(map(is_chosen, given))
    given, step = _on_one_step(given)
    batches = aligned(
        {
            f"pool {n}": xr.DataArray(
                np.zeros([ds.sizes[d] for d in dims]),
                {d: ds[d].variable for d in dims if d in ds.coords},
                dims,
            )
            for n, ds in enumerate(given)
            for dims in [batch_dims(model_variables(ds))]
        }
    )
    given = [
        ds.sel(batch.indexes) if batch.indexes else ds
        for ds, batch in zip(given, batches.values(), strict=True)
    ]
    coords = {
        n: v
        for ds, b in zip(given, batches.values(), strict=True)
        for n, v in coords_along(ds, b.dims).items()
        if v.ndim and not is_record(n)
    }
    coords |= _risk_coords(given) | {"k": axis("k", 2, step)}
    bounds = np.cumsum([0] + [ds.sizes["risk"] for ds in given])
    parts: dict[Hashable, list[int]] = {}
    for n, ds in enumerate(given):
        parts.setdefault(_signature(ds, n), []).append(n)
    index = np.zeros(bounds[-1], dtype=np.int32)
    variables: dict[str, xr.Variable] = {}
    for number, members in enumerate(parts.values()):
        rows = np.concatenate([np.arange(bounds[n], bounds[n + 1]) for n in members])
        index[rows] = number
        variables |= _as_part(_stacked([given[n] for n in members]), number, rows, len(index))
        first = given[members[0]]
        own = {d for v in variables.values() for d in v.dims}
        coords |= {
            name: xr.Variable(name, first[d].values, first[d].attrs)
            for d in first.indexes
            if (name := f"part{number}_{d}") in own and split_name(d)[1] not in ("k", "count")
        }
    joined = described(xr.Dataset(variables | {"part_index": ("risk", index)}, coords))
    if movable and chosen:
        return with_chosen_step(joined)
    return on_step(joined, step, chosen=False, described=True) if movable else joined
