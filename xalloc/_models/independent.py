"""Pools of independent risks, and the joining of pools."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xalloc._base.checks import checked
from xalloc._base.errors import listing
from xalloc._base.labels import Pool, Values, aligned, assemble, coords_along, labelled, require_unique
from xalloc._base.lattice import ON_LATTICE, amounts, axis, check_step, is_record, step_of, without_records
from xalloc._base.variables import batch_dims, describe, model_variables, split_name
from xalloc._engine.batch import as_dataset
from xalloc._laws.counts import Frequency, variables_of

# Rows of a joined pool that have no use for a table get zeros in it, up to this many entries.
PADDING = 2**22


def loss_variables(
    name: str, pmf: Any, curve: Any = None, step: float | None = None
) -> dict[str, xr.DataArray]:
    """Turn a pmf, with what it records of its tail, into variables of a pool."""
    if isinstance(pmf, xr.Dataset) and "pmf" in pmf:
        pmf = pmf["pmf"].assign_coords({n: v for n, v in pmf.data_vars.items() if is_record(n)})
    if hasattr(pmf, "cdf"):
        raise TypeError(
            f"The {name} must be a pmf on a lattice. Make one with xalloc.discretize(dist, step)."
        )
    table = labelled(name, pmf, "risk", "k")
    if "k" not in table.dims:
        raise ValueError(
            f"The {name} needs a dimension 'k' for the amounts, but has {table.dims}. Rename its loss axis."
        )
    if not table.sizes["k"]:
        raise ValueError(f"The {name} is empty along 'k'. Give the probabilities of 0, h, 2h, ...")
    if (
        step is not None
        and "k" in table.coords
        and not np.isclose(step_of(table), check_step(step), rtol=ON_LATTICE, atol=0)
    ):
        raise ValueError(
            f"step={step} differs from the {name}'s own step, {step_of(table):g}. Leave step out."
        )
    table = table.assign_coords(
        k=axis("k", table.sizes["k"], step_of(table) if step is None else check_step(step))
    )
    out = {}
    if curve is not None:
        table, out["curve_index"] = _by_curve(table, labelled("curve", curve, numeric=False))
    records = {str(n): v.reset_coords(drop=True) for n, v in table.coords.items() if is_record(n)}
    return {name: without_records(table)} | records | out


def _by_curve(table: xr.DataArray, labels: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Name the dimension of the curves ``curve``, and find each risk's position along it."""
    values = np.ravel(labels.values)
    if set(table.dims) == {"risk", "k"}:  # as from discretize with a parameter for each class
        table = table.rename(risk="curve" if labels.name is None else labels.name)
    dims = [d for d in table.dims if d not in ("k", "risk")]
    if len(dims) > 1:
        dims = [d for d in dims if d == labels.name] or [
            d for d in dims if table.get_index(d).isin(values[:1]).any()
        ]
    if len(dims) != 1 or "risk" in table.dims:
        raise ValueError(
            "With curve=, the severity needs one dimension of classes, such as (area, k), "
            f"but has {table.dims}. "
            "If there are batch dimensions too, give the labels the name of the classes' dimension."
        )
    dim = dims[0]
    require_unique(table.get_index(dim), dim)
    index = table.get_index(dim).get_indexer(values)
    if (index < 0).any():
        risks = np.broadcast_to(
            labels.get_index("risk") if labels.dims == ("risk",) else np.arange(len(index)), index.shape
        )
        raise ValueError(
            f"The severity has no curve for {dim} {listing(pd.unique(values[index < 0]))}, which risk "
            f"{listing(risks[index < 0])} use. Add those curves, or correct the labels."
        )
    found = labels.copy(data=index.reshape(labels.shape))
    if dim != "curve" and dim not in found.coords:
        found = found.assign_coords({dim: labels.variable})
    extra = [n for n, v in table.coords.items() if dim in v.dims and n != dim and not is_record(n)]
    return table.drop_vars(extra).rename({dim: "curve"} if dim != "curve" else {}), found


def amount_variables(amount: Values, step: float | None) -> tuple[dict[str, xr.DataArray], float]:
    return {"amount": labelled("amount", amount)}, 1.0 if step is None else check_step(step)


def finish(arrays: Mapping[str, xr.DataArray], step: float | None = None, size: int = 1) -> xr.Dataset:
    """Make a checked pool; one without a table keeps its step in a short ``k`` coordinate."""
    ds = assemble(arrays)
    if step is not None:
        ds = ds.assign_coords(k=axis("k", 2, step))
    if "risk" not in ds.indexes:
        single = "risk" in ds.coords
        ds = ds.assign_coords(
            risk=np.atleast_1d(ds["risk"].values) if single else pd.RangeIndex(ds.sizes.get("risk", size))
        )
    return checked(describe(ds), step_of(ds))


def pool(
    severity: Values | xr.Dataset | None = None,
    frequency: Frequency | None = None,
    *,
    pmf: Values | None = None,
    curve: Values | None = None,
    amount: Values | None = None,
    step: float | None = None,
    members: Values | None = None,
) -> xr.Dataset:
    """Make a pool of independent risks, each with the loss ``X = C_1 + ... + C_N``.

    Parameters
    ----------
    severity : DataArray or array
        The pmf of a claim ``C``: ``(k)`` if shared, ``(risk, k)``, or one curve a class with
        ``curve``. With no frequency it is the pmf of each participant's whole loss.
    frequency : count law, optional
        The number of claims ``N``, such as ``Poisson(mean)``.
    pmf : DataArray or array, optional
        Another name for a whole-loss pmf.
    curve : array, Series or DataArray, optional
        Each risk's class, as a label of the severity's other dimension.
    amount : float, array, Series or DataArray, optional
        A fixed sum paid on each claim, instead of a severity. It must lie on the lattice.
    step : float, optional
        The lattice's step, for amounts and for pmfs without a ``k`` coordinate; 1 by default.
    members : int, array, Series or DataArray, optional
        How many independent members a row stands for. Results are for the whole row.

    Returns
    -------
    Dataset
        A pool: select, chunk and save it as any Dataset, and ask ``.alloc`` for results.

    Examples
    --------
    >>> pool = xalloc.pool([0, 0.5, 0.5], xalloc.Poisson({"Ann": 0.1, "Bo": 0.3}), step=100)
    >>> pool.alloc.conditional_mean(at=400).to_series().round(6).to_dict()
    {'Ann': 100.0, 'Bo': 300.0}
    """
    if sum(given is not None for given in (severity, pmf, amount)) != 1:
        raise TypeError("Give exactly one of a severity, a whole-loss pmf or amount=.")
    if pmf is not None and frequency is not None:
        raise TypeError("pmf= is the whole loss, so it takes no frequency. Pass it as the severity.")
    own_step = None
    if amount is None:
        arrays = loss_variables(
            "pmf" if frequency is None else "severity", pmf if severity is None else severity, curve, step
        )
    elif frequency is None or curve is not None:
        raise TypeError("amount= needs a frequency, such as xalloc.Bernoulli(p), and takes no curve.")
    else:
        arrays, own_step = amount_variables(amount, step)
    if frequency is not None:
        arrays |= variables_of(frequency)
    if members is not None:
        arrays["members"] = labelled("members", members)
    return finish(arrays, own_step)


def _plain(ds: xr.Dataset) -> bool:
    """Say whether a pool's rows are independent and need nothing but their own values."""
    dependent = (
        "claim_share",
        "factor_loading",
        "shock_hits",
        "state_weight",
        "event_rate",
        "part_index",
        "curve_index",
    )
    return not any(name in dependent or name.startswith("copula_") for name in model_variables(ds))


def _signature(ds: xr.Dataset, number: int) -> Hashable:
    """Return a key that is equal for pools whose rows can simply be stacked."""
    if not _plain(ds):
        return number
    variables = model_variables(ds)
    table = next((v for v in variables.values() if "k" in v.dims), None)
    if table is not None and "risk" not in table.dims and ds.sizes["risk"] > 1:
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
                v.pad({d: (0, n - v.sizes[d]) for d, n in longest.items()}, constant_values=0)
                if longest
                else v
            )
            rows.append(v.set_dims({"risk": ds.sizes["risk"], **v.sizes}).transpose(*dims))
        out[name] = xr.Variable.concat(rows, "risk")
    return out


def _as_part(
    variables: dict[str, xr.Variable], number: int, rows: np.ndarray, size: int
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
        variables = variables | own | {"curve_index": xr.Variable("risk", np.arange(len(rows)))}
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
    """Join the labels and coordinates along ``risk``; pools that only count their risks are counted on."""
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


def concat(pools: Iterable[Pool]) -> xr.Dataset:
    """Join pools that are independent of each other: ``S = S_1 + S_2 + ...``.

    Parameters
    ----------
    pools : iterable of pools
        Of any count families, support lengths and dependence, with one step and distinct
        labels. Pools whose labels are all just 0, 1, 2, ... are numbered on.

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
    steps = [step_of(ds) for ds in given if ds.sizes.get("k", 2) > 1] or [1.0]
    if not np.allclose(steps, steps[0], rtol=ON_LATTICE, atol=0):
        raise ValueError(
            f"The pools have different steps: {listing(dict.fromkeys(steps))}. Build them all on one step."
        )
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
    coords |= _risk_coords(given) | {"k": axis("k", 2, steps[0])}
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
            name: xr.Variable(name, first[d].values)
            for d in first.indexes
            if (name := f"part{number}_{d}") in own and split_name(d)[1] not in ("k", "count")
        }
    return describe(xr.Dataset(variables | {"part_index": ("risk", index)}, coords))
