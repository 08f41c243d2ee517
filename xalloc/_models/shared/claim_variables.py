"""What most kinds of pool have in common: the distributions of each risk's claim sizes and claim count."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xalloc._base.checks import Fault, coarse_faults, fault, pmf_faults, rule_faults
from xalloc._base.errors import listing, require_memory
from xalloc._base.labels import Values, assemble, labelled, require_unique
from xalloc._base.lattice import axis, check_step, is_record, positions, step_of, without_records
from xalloc._base.variables import AMOUNT, PROBABILITY, WHOLE, Field, Fields, Variables, along
from xalloc._frequency.frequency_base import ZERO_FIELD
from xalloc._frequency.stored_counts import FAMILIES
from xalloc._kernels import Array
from xalloc._kernels.severities.curves import Curves
from xalloc._kernels.severities.curves_after_terms import covered
from xalloc._kernels.severities.described_claims import ContinuousClaims, FixedSums
from xalloc._kernels.severities.layer_chains import Layers
from xalloc._kernels.tolerances import DISCRETIZATION_TOLERANCE, ON_LATTICE
from xalloc._models.shared import claim_moments
from xalloc._models.shared.datasets import finish
from xalloc._models.shared.described_severities import (
    DESCRIBED,
    continuous_claims,
    described_curves,
    described_faults,
)
from xalloc._models.shared.kind import one_of
from xalloc._models.shared.step_variance import with_chosen_step, with_default_step
from xalloc._models.shared.stored_terms import (
    COVERS,
    TERMS,
    UNBIASED,
    cover_layout,
    covers_of,
    require_lattice,
    term_faults,
    term_layout,
    terms_of,
    unbiased,
)
from xalloc._severity.discretize import discretize
from xalloc._severity.step_size import divisor
from xalloc._severity.stored_distributions import described_severity, is_discrete, is_distribution
from xalloc._severity.tail_records import known_part, require_records, unit_faults

# Working memory for each step up to the largest claim.
BYTES_PER_STEP = 64
# With no step and no method, whole amounts of up to the first size are solved on the step 1, and any
# amounts of up to the second have their tables on it.
LARGEST_ON_UNIT_STEP, LARGEST_IN_TABLE = 2**20, 2**24
#: The mark of amounts that are split because the step 1 does not suit them, and not on request.
BY_DEFAULT = xr.DataArray(np.int8(1))

_EACH_CURVE = ("risk", "curve")
_RECORDS = {
    "tail_mass": Field("probability beyond the grid", PROBABILITY, _EACH_CURVE, optional=True),
    "tail_mean": Field("part of the mean beyond the grid", None, _EACH_CURVE, optional=True),
    "tail_square": Field("part of the mean square beyond the grid", None, _EACH_CURVE, optional=True),
    "tail_start": Field("first amount beyond the grid", None, _EACH_CURVE, optional=True),
    "mean_moved": Field("relative change of the mean by discretization", None, _EACH_CURVE, optional=True),
    "variance_added": Field(
        "change of the variance by discretization, in squared steps",
        None,
        _EACH_CURVE,
        optional=True,
        since=2,
    ),
}
_CLASSES = {
    "curve_index": Field("number of the risk's severity curve", pointer=True),
    "curve_id": Field("number of the curve", WHOLE, ("curve",), optional=True, pointer=True),
}
#: The ways to give a claim's size; a pool has one of them.
WHOLE_LOSS = {"pmf": Field("probability of the whole loss", None, (*_EACH_CURVE, "k"), ("k",))} | _RECORDS
SEVERITY = {"severity": Field("probability of a claim's size", None, (*_EACH_CURVE, "k"), ("k",))} | _RECORDS
AMOUNTS = {"amount": Field("sum insured", AMOUNT, money=True)}
CLAIM_FIELDS = WHOLE_LOSS | SEVERITY | AMOUNTS | DESCRIBED | _CLASSES | TERMS | COVERS | UNBIASED


def claim_layout(
    pool: Variables, ways: Sequence[Fields] = (SEVERITY, AMOUNTS, DESCRIBED)
) -> dict[str, Field]:
    """Return the variables that describe the sizes of a pool's claims."""
    fields = dict(one_of(pool, "distribution of the claims' sizes", ways))
    table = pool[next(iter(fields))]
    tabulated = "tail_mass" in fields
    if tabulated and ("curve" in table.dims or "curve_index" in pool):
        fields = along(fields, "curve") | _CLASSES
    elif tabulated:
        fields = along(fields, *(["risk"] if "risk" in table.dims else []))
    return fields | dict(term_layout(pool)) | dict(cover_layout(pool)) | UNBIASED


def count_layout(pool: Variables) -> dict[str, Field]:
    """Return the variables of a pool's one count family."""
    return dict(one_of(pool, "count family", [family._fields for family in FAMILIES])) | ZERO_FIELD


def claim_faults(pool: Variables) -> Iterator[Fault]:
    yield from rule_faults(pool, _RECORDS | _CLASSES | AMOUNTS)
    yield from term_faults(pool)
    if "amount" in pool:
        yield from require_lattice(pool, "amount")
        return
    if "severity_family" in pool:
        yield from described_faults(pool)
        return
    name = "pmf" if "pmf" in pool else "severity"
    yield from pmf_faults(pool, f"The {name}", pool[name], ["k"], pool.named.get("tail_mass", 0.0))
    yield from unit_faults(pool, pool[name])
    if "mean_moved" in pool:
        yield from coarse_faults(pool, pool["mean_moved"])
    if "curve_index" in pool:
        index, ids = pool["curve_index"], _curve_ids(pool, pool[name])
        remedy = "Select over risk, or keep every curve that a risk uses."
        yield from fault(pool, _unmatched(index, ids), index, "There is no one severity curve", remedy)


def _curve_ids(pool: Variables, table: xr.Variable) -> xr.Variable:
    """Return the numbers by which risks name the curves; unlike positions, they survive a reordering."""
    count = table.sizes.get("curve", 1)
    ids = pool.named.get("curve_id", xr.Variable("curve", np.arange(count)))
    return ids.set_dims({"curve": count, **ids.sizes})


def _unmatched(index: xr.Variable, ids: xr.Variable) -> xr.Variable:
    if ids.ndim > 1:
        return (index == ids).sum("curve") != 1
    values, counts = np.unique(ids.values, return_counts=True)
    return index.copy(data=~np.isin(index.values, values[counts == 1]))


def require_room(largest: float, step: float) -> None:
    """Refuse a claim that lies more steps from 0 than memory can hold."""
    what = f"A claim of {largest * step:,.12g}, which is {largest:,.0f} steps of {step:,.12g},"
    require_memory(BYTES_PER_STEP * largest, what, "Use a larger step.")


def curves_of(pool: Variables) -> Curves:
    """Return the claims' sizes in steps, after any terms, for a kind that cannot have annual covers."""
    if len(covers_of(pool, annual=True)):
        raise ValueError(
            f"The pool's '{pool.prefix}inuring_annual' marks a cover on each year's loss, which only "
            "independent risks can carry. Apply covers with .alloc.net and .alloc.ceded."
        )
    return claim_curves(pool)


def described_claims(pool: Variables) -> ContinuousClaims | FixedSums | None:
    """Return each risk's claim after its terms and covers, unless the pool has it only on one lattice."""
    if "severity_family" in pool:
        return continuous_claims(pool)
    return FixedSums(paid_sums(pool)) if "amount" in pool and pool.discretization else None


def claim_curves(pool: Variables) -> Curves:
    """Return the claims' sizes in steps, after the terms and the covers on each claim."""
    if (claims := described_claims(pool)) is not None:
        return described_curves(pool, claims)
    if "amount" in pool:
        paid = paid_sums(pool)
        if pool.moments_only:
            return claim_moments.of_sums(paid)
        require_room(paid.max(initial=0), pool.step)
        return Curves.fixed(paid)
    name = "pmf" if "pmf" in pool else "severity"
    curves, terms = _tabulated(pool, name), terms_of(pool)
    if pool.moments_only:
        dim = "risk" if "risk" in pool[name].dims else "curve"
        added = pool.get("variance_added", dim, default=_default_variance_added(pool, terms))
        return claim_moments.of_tables(
            curves, curves.by_row(np.nan_to_num(added)), terms, is_discretized(pool)
        )
    return curves if terms is None else covered(curves, terms)


def is_discretized(pool: Variables) -> bool:
    """Say whether a pool's tables stand for distributions that have mass between their points."""
    return "amount" not in pool and ("tail_start" in pool or "claim_unbiased" in pool)


def _default_variance_added(pool: Variables, terms: Layers | None) -> float:
    """Return the variance that a step adds to a smooth distribution, for pools that do not record it.

    There it matters only in a thin layer.
    """
    if terms is None or not cover_layout(pool) or "tail_start" not in pool:
        return 0.0
    return 1 / 6 if "claim_unbiased" in pool else 1 / 12


def paid_sums(pool: Variables) -> Array:
    """Return the fixed sums in steps, after any terms. Round-off is removed, but no sum is rounded to 0."""
    sums, terms = pool.get("amount", "risk") / pool.step, terms_of(pool)
    sums = np.where(sums > 0.5, positions(sums, 1.0), sums)
    return sums if terms is None else terms(sums)


def _tabulated(pool: Variables, name: str) -> Curves:
    dim = "risk" if "risk" in pool[name].dims else "curve"
    table, pick = pool.get(name, dim, "k"), None
    if dim == "curve":
        ids = _curve_ids(pool, pool[name]).values
        order = np.argsort(ids)
        pick = order[np.searchsorted(ids, pool.get("curve_index", "risk", default=0), sorter=order)]
    start = np.rint(pool.get("tail_start", dim, default=table.shape[1] * pool.step) / pool.step)
    mass = pool.get("tail_mass", dim, default=0.0)
    mean, square = (pool.get(n, dim, default=np.nan) for n in ("tail_mean", "tail_square"))
    return Curves.of(table, pick, start, np.array([mass, mean / pool.step, square / pool.step**2]))


def _discretized(dist: Any, step: float | None, method: str | None) -> xr.DataArray:
    """Put a SciPy distribution on the step that was given. A discrete one has a lattice of its own."""
    if step is not None:
        return discretize(dist, step, method=method or "rounding")
    offsets = np.ravel(dist.support()[0])
    values = getattr(getattr(dist, "dist", dist), "xk", np.arange(2.0))
    if not (own := divisor(np.r_[offsets, values - values[0]])):
        raise ValueError("This discrete distribution is on no decimal lattice. Give a step=, such as step=1.")
    return discretize(dist, own)


def _described(dist: Any, curve: Values | None) -> dict[str, xr.DataArray]:
    """Keep a continuous distribution; with ``curve``, each risk has the parameters of its class."""
    if curve is None:
        return described_severity(dist)
    found = assemble(described_severity(dist))
    classes = found.drop_dims("node", errors="ignore")
    like = xr.broadcast(*classes.data_vars.values())[0]
    positions = xr.zeros_like(like).expand_dims(k=1, axis=-1)
    table, index = _by_curve(positions, labelled("curve", curve, numeric=False))
    dim = positions.dims[table.dims.index("curve")]
    found = found.drop_vars([name for name, v in found.coords.items() if dim in v.dims]).rename(
        {dim: "curve"}
    )
    return {str(name): v for name, v in found.isel(curve=index).data_vars.items()}


def loss_variables(
    name: str,
    pmf: Values | xr.Dataset | None,
    curve: Values | None = None,
    step: float | None = None,
    method: str | None = None,
) -> dict[str, xr.DataArray]:
    """Turn a pmf, with what it records of its tail, into variables of a pool."""
    if isinstance(pmf, xr.Dataset) and "pmf" in pmf:
        pmf = pmf["pmf"].assign_coords({n: v for n, v in pmf.data_vars.items() if is_record(n)})
    if is_distribution(pmf):
        pmf = _discretized(pmf, step, method)
    table = labelled(name, pmf, "risk", "k")
    if "k" not in table.dims:
        raise ValueError(
            f"The {name} needs a dimension 'k' for the amounts, but has {table.dims}. Rename its loss axis."
        )
    require_records(table := known_part(table), ["k"])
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
    out = unbiased(table.attrs.get("method"))
    if "variance_added" in table.coords and _is_fine(table):
        table = table.drop_vars("variance_added")
    if curve is not None:
        table, out["curve_index"] = _by_curve(table, labelled("curve", curve, numeric=False))
        out["curve_id"] = xr.DataArray(np.arange(table.sizes["curve"]), dims="curve")
    records = {str(n): v.reset_coords(drop=True) for n, v in table.coords.items() if is_record(n)}
    return {name: without_records(table)} | records | out


def _is_fine(table: xr.DataArray) -> bool:
    """Say whether the step moves no claim's standard deviation enough to move that of any sum of them."""
    added = table["variance_added"].variable
    if table.chunks is not None or added.chunks is not None or not set(added.dims) <= set(table.dims):
        return False
    cells = table.variable.transpose(..., "k")
    moments = cells.values @ np.arange(table.sizes["k"], dtype=float)[:, None] ** np.arange(1, 3)
    variance = xr.Variable(cells.dims[:-1], np.maximum(moments[..., 1] - moments[..., 0] ** 2, 0))
    return bool((abs(added) <= DISCRETIZATION_TOLERANCE * variance).all())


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


def size_variables(
    severity: Values | xr.Dataset | None,
    amount: Values | None,
    curve: Values | None,
    step: float | None,
    method: str | None,
    name: str = "severity",
) -> dict[str, xr.DataArray]:
    """Turn a constructor's arguments for the sizes of the claims into variables."""
    if method is not None and not (isinstance(method, str) and method == "unbiased"):
        raise ValueError(
            f"method={method!r} is not known here. Use 'unbiased', or none for amounts on the lattice."
        )
    if (severity is None) == (amount is None):
        raise TypeError("Give exactly one of a severity or amount=.")
    if is_distribution(severity) and step is None and not is_discrete(severity):
        return _described(severity, curve) | unbiased("unbiased")
    if amount is None:
        return loss_variables(name, severity, curve, step, method) | unbiased(method)
    if curve is not None:
        raise TypeError("amount= takes no curve. Give each risk its own amount.")
    sums = labelled("amount", amount)
    return (
        {"amount": sums}
        | unbiased(method)
        | ({"claim_unbiased": BY_DEFAULT} if method is None and step is None and needs_own_step(sums) else {})
    )


def needs_own_step(amounts: xr.DataArray) -> bool:
    """Say whether the step 1, the default for whole amounts, would round these or be far too fine."""
    if amounts.chunks is not None:
        return False
    values = amounts.values[np.isfinite(amounts.values)]
    return bool(np.any(positions(values, 1.0) % 1) or values.max(initial=0) > LARGEST_ON_UNIT_STEP)


def finished(arrays: Mapping[str, xr.DataArray], step: float | None) -> xr.Dataset:
    """Make a checked pool. Unless it holds a table, it goes on ``step``: by default a chosen one, or 1."""
    if "amount" not in arrays and "severity_family" not in arrays:
        return finish(arrays)
    ds = finish(arrays, 1.0 if step is None else check_step(step))
    if step is not None or "claim_unbiased" not in arrays:
        return ds
    whole = arrays["claim_unbiased"] is BY_DEFAULT and not np.any(positions(arrays["amount"].values, 1.0) % 1)
    return with_default_step(ds, LARGEST_IN_TABLE) if whole else with_chosen_step(ds)


def require_given(call: str, **arguments: object) -> None:
    """Refuse a call that lacks arguments which follow an optional severity, and so have defaults."""
    if missing := [name for name, value in arguments.items() if value is None]:
        raise TypeError(f"{call} needs {listing(missing)}. With amount=, pass the other arguments by name.")
