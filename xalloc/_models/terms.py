"""Deductibles, limits and coinsurance, which any kind of pool with a lattice can carry."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr

from xalloc._base.checks import Fault, fault, rule_faults
from xalloc._base.errors import listing
from xalloc._base.labels import Pool, Values, aligned, coords_along, sweep
from xalloc._base.lattice import (
    positions,
)
from xalloc._base.variables import (
    AMOUNT,
    NOT_NEGATIVE,
    PROBABILITY,
    Field,
    Fields,
    Variables,
    split_name,
)
from xalloc._kernels import Array
from xalloc._models.datasets import as_dataset, checked, described
from xalloc._models.kind import (
    model_variables,
)
from xalloc._models.spread import rechosen

TERMS = {
    "claim_deductible": Field("deductible on each claim", AMOUNT, money=True),
    "claim_limit": Field("limit on each claim after the deductible", NOT_NEGATIVE, money=True),
    "claim_coinsurance": Field("part of each covered claim that the pool pays", PROBABILITY),
}
UNBIASED = {
    "claim_unbiased": Field(
        "whether a claim off the lattice is split to keep its mean", optional=True, since=2
    )
}


def term_layout(pool: Variables) -> Fields:
    """A pool has all of the terms or none."""
    return TERMS if pool.named.keys() & TERMS.keys() else {}


def unbiased(method: object) -> dict[str, xr.DataArray]:
    """Return the variable that marks claims as split between lattice points, if they are."""
    return {"claim_unbiased": xr.DataArray(np.int8(1))} if method == "unbiased" else {}


def require_lattice(pool: Variables, name: str) -> list[Fault]:
    """Find the amounts that lie between two points of the lattice, and may not."""
    amount = pool[name]
    off = amount.copy(data=np.nan_to_num(positions(amount.values, pool.step), posinf=0) % 1 != 0)
    for mark in pool.named.keys() & {"claim_unbiased", "event_unbiased"}:
        off = off & (pool[mark] != 1)
    remedy = (
        f"Build the pool with method='unbiased', which takes any amount; or use a step= that divides "
        f"every amount, as {pool.step:,.12g} does not."
    )
    return fault(pool, off, amount, f"The {name.removeprefix('claim_')} is off the lattice", remedy)


def term_faults(pool: Variables) -> Iterator[Fault]:
    if term_layout(pool):
        yield from rule_faults(pool, TERMS)
        yield from require_lattice(pool, "claim_deductible")
        yield from require_lattice(pool, "claim_limit")


def terms_of(pool: Variables) -> Array | None:
    """Return each risk's deductible and limit in steps, and its coinsurance."""
    if not term_layout(pool):
        return None
    deductible, limit, coinsurance = (pool.get(name, "risk") for name in TERMS)
    return np.array([positions(deductible, pool.step), positions(limit, pool.step), coinsurance])


def _for_each_risk(term: xr.DataArray, ds: xr.Dataset) -> xr.DataArray:
    """Spread a term that runs along one of the pool's groupings over the risks."""
    for dim in [d for d in term.dims if d in ds.coords and ds[d].dims == ("risk",) and d != "risk"]:
        index = term.get_index(dim).get_indexer(ds[dim].values)
        if (index < 0).any():
            raise ValueError(
                f"The terms have no value for {dim} {listing(set(ds[dim].values[index < 0]))}. Add one."
            )
        term = term.drop_vars([dim], errors="ignore").isel({dim: xr.Variable("risk", index)})
    return term


def with_terms(
    pool: Pool, deductible: Values = 0, limit: Values | None = None, coinsurance: Values = 1
) -> xr.Dataset:
    """Put terms on each claim: the pool pays ``coinsurance * min((C - deductible)+, limit)``.

    Parameters
    ----------
    pool : Dataset or DataArray
        Any pool with a lattice. A whole loss counts as one claim, as does a risk's loss in an event.
    deductible, limit, coinsurance : float, list, Series or DataArray
        A list makes a batch dimension of the term's name, so a sweep is one call. A Series,
        a dict or a DataArray along ``risk`` gives each risk its own, and one along a coordinate
        of the risks each group. The amounts must lie on the lattice, unless the pool or its
        severity was made with ``method="unbiased"``. A payment between two points is split to
        keep its mean.

    Returns
    -------
    Dataset
        A pool. The terms are stored, and applied when it is used. A step that xalloc chose for
        fixed sums or events is made finer if the terms need that.

    Examples
    --------
    >>> pool = xalloc.pool(amount=[300], frequency=xalloc.Poisson(1), step=100)
    >>> pool.alloc.with_terms(deductible=[0, 100, 200]).alloc.mean().values.ravel()
    array([300., 200., 100.])
    """
    ds = as_dataset(pool)
    if isinstance(pool, xr.DataArray):
        ds = ds.assign(unbiased(pool.attrs.get("method")))
    names = {split_name(name)[1] for name in model_variables(ds)}
    if names & TERMS.keys():
        raise ValueError("This pool already has terms. Apply them once, to the pool without them.")
    if "severity_moment" in names:
        raise ValueError("A pool of moments has no lattice. Give the deductible and limit to moment_pool.")
    given = {
        "deductible": deductible,
        "limit": np.inf if limit is None else limit,
        "coinsurance": coinsurance,
    }
    terms = {f"claim_{name}": sweep(name, value) for name, value in given.items()}
    terms = {name: _for_each_risk(term, ds) for name, term in terms.items()}
    shared = [d for d in ds.dims if any(d in term.dims for term in terms.values())]
    own = xr.DataArray(
        np.broadcast_to(0, [ds.sizes[d] for d in shared]),
        {d: ds[d].variable for d in shared if d in ds.coords},
        shared,
    )
    terms = aligned({"the pool": own} | terms)
    del terms["the pool"]
    coords = {
        n: v
        for term in terms.values()
        for n, v in coords_along(term, term.dims).items()
        if n not in ds.variables or v.dims == (n,)
    }
    ds = (
        ds.copy()
        .drop_vars([n for n in coords if n in ds.variables and n not in shared])
        .assign_coords({n: v for n, v in coords.items() if n not in shared})
    )
    ds = ds.assign({name: (term.dims, term.data) for name, term in terms.items()})
    return rechosen(checked(described(ds)))
