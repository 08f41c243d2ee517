"""Deductibles, limits and coinsurance on a pool."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xalloc._base.checks import checked
from xalloc._base.errors import listing
from xalloc._base.labels import Pool, Values, aligned, coords_along, sweep
from xalloc._base.lattice import step_of
from xalloc._base.variables import TERMS, describe, model_variables, split_name
from xalloc._engine.batch import as_dataset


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
        of the risks each group. The amounts must lie on
        the lattice; a coinsured payment between two points is split to keep its mean.

    Returns
    -------
    Dataset
        A pool. The terms are stored, and applied when it is used.

    Examples
    --------
    >>> pool = xalloc.pool(amount=[300], frequency=xalloc.Poisson(1), step=100)
    >>> pool.alloc.with_terms(deductible=[0, 100, 200]).alloc.mean().values.ravel()
    array([300., 200., 100.])
    """
    ds = as_dataset(pool)
    if found := [
        name
        for name in map(lambda n: split_name(n)[1], model_variables(ds))
        if name in (TERMS[0], "severity_moment")
    ]:
        raise ValueError(
            "This pool already has terms. Apply them once, to the pool without them."
            if TERMS[0] in found
            else "A pool of moments has no lattice. Give the deductible and limit to moment_pool."
        )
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
    return checked(
        describe(ds.assign({name: (term.dims, term.data) for name, term in terms.items()})), step_of(ds)
    )
