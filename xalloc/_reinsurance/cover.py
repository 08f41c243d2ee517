"""One cover, from a call's arguments."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from xalloc._base.errors import listing
from xalloc._base.labels import Values, aligned, coords_along, labelled, sweep
from xalloc._base.variables import Rule
from xalloc._kernels import Array
from xalloc._kernels.severities.layer_chains import Layer

Per = Literal["claim", "event", "year"]
#: Policy terms and quota shares act on a claim, or on whatever a pool has in its place.
Basis = Per | Literal["terms", "quota"]
Risks = Hashable | Iterable[Hashable] | None


def elementwise(function: Callable[..., Array], *arguments: xr.Variable | float) -> xr.Variable:
    """Apply a NumPy function across named dimensions, lazily if an argument is lazy."""
    return xr.apply_ufunc(function, *arguments, dask="parallelized", output_dtypes=[float], keep_attrs=False)


def _passed(loss: Array, *terms: Array) -> Array:
    return Layer(*terms)(loss)


@dataclass(frozen=True)
class Cover:
    """The fields of a `Layer` in amounts, what it acts on, and a mask of the ``covered`` risks."""

    attachment: xr.Variable
    limit: xr.Variable
    share: xr.Variable
    franchise: xr.Variable
    ceded: bool
    per: Basis
    covered: xr.Variable

    @property
    def terms(self) -> list[xr.Variable]:
        """Each risk's layer; one that is not covered cedes a share of 0."""
        share = self.share if self.covered.all() else self.share * self.covered
        return [self.attachment, self.limit, share, self.franchise, xr.Variable((), np.int8(self.ceded))]

    def is_nonlinear(self, risks: Array) -> bool:
        """Say whether it is more than a quota share on some of these risks."""
        if not (own := self.covered.values & risks).any():
            return False
        terms = (self.attachment, 0), (self.limit, np.inf), (self.franchise, 0)
        return any((v.isel(risk=own, missing_dims="ignore").values != neutral).any() for v, neutral in terms)

    def on(self, per: Basis) -> Cover:
        return replace(self, per=per)


def passed(loss: xr.Variable, terms: Iterable[xr.Variable]) -> xr.Variable:
    """Return what a layer passes on of each loss."""
    return elementwise(_passed, loss, *terms)


def covered_risks(ds: xr.Dataset, risks: Risks, terms: Iterable[Values | None]) -> Array:
    """Mark the risks that are named; by default those in the terms that are mappings, or else all."""
    labels = ds.get_index("risk")
    if risks is None:
        named = [label for term in terms if isinstance(term, Mapping) for label in term]
        return labels.isin(named) if named else np.ones(len(labels), dtype=bool)
    if isinstance(risks, pd.Series) and risks.dtype == bool:
        risks = labelled("risks", risks, numeric=False)
    if isinstance(risks, xr.DataArray) and risks.dtype == bool:
        risks = aligned({"the pool": ds["risk"], "risks": risks})["risks"]
    if isinstance(risks, Iterable) and not isinstance(risks, (str, bytes)):
        given = pd.Index(np.atleast_1d(risks) if isinstance(risks, (xr.DataArray, np.ndarray)) else [*risks])
    else:
        given = pd.Index([risks])
    if given.dtype == bool and len(given) == len(labels) and labels.dtype != bool:
        given = labels[given]
    if not len(given):
        raise ValueError("risks= names no risk. Name at least one, or leave it out to cover all.")
    _require_known("risks=", given, labels)
    return labels.isin(given)


def _require_known(name: str, given: pd.Index, labels: pd.Index) -> None:
    if len(unknown := given[~given.isin(labels)]):
        raise ValueError(
            f"{name} names {listing(unknown)}, but the pool's risks are {listing(labels)}. "
            "Correct the labels; for a group of risks, mark them, as in risks=pool.line == 'motor'."
        )


def _for_each_risk(term: xr.DataArray, ds: xr.Dataset, needed: Array, default: float) -> xr.DataArray:
    """Spread a term that runs along one of the pool's groupings over the risks."""
    for dim in [d for d in term.dims if d in ds.coords and ds[d].dims == ("risk",) and d != "risk"]:
        index = term.get_index(dim).get_indexer(ds[dim].values)
        if (missing := (index < 0) & needed).any():
            raise ValueError(
                f"The terms have no value for {dim} {listing(set(ds[dim].values[missing]))}. Add one."
            )
        term = term.drop_vars([dim], errors="ignore").isel({dim: xr.Variable("risk", index)})
        term = term if needed.all() else term.where(xr.Variable("risk", index >= 0), default)
    return term


def term_of(name: str, value: Values | None, ds: xr.Dataset, needed: Array, default: float) -> xr.DataArray:
    """Label a term. It must have a value for each ``needed`` risk, and the others get the default."""
    term = sweep(name, default if value is None else value)
    if "risk" in term.indexes and (isinstance(value, Mapping) or not needed.all()):
        labels, given = ds.get_index("risk"), term.get_index("risk")
        _require_known(name, given, labels)
        if len(missing := labels[needed & ~labels.isin(given)]):
            raise ValueError(f"{name} has no value for the covered risk {listing(missing)}. Add one.")
        term = term.reindex(risk=labels, fill_value=default)
    return _for_each_risk(term, ds, needed, default)


def require(name: str, term: xr.DataArray, rule: Rule) -> None:
    if not term.size:
        raise ValueError(f"{name} is empty. Give one number or several.")
    if len(bad := term.values[~rule.valid(term.values)]):
        raise ValueError(f"{name} must be {rule.allowed}; found {listing(np.unique(bad))}.")


def lined_up(ds: xr.Dataset, terms: Mapping[str, xr.DataArray]) -> tuple[xr.Dataset, list[xr.Variable]]:
    """Put terms in the pool's order, and give the pool the labels of their new batch dimensions."""
    shared = [d for d in ds.dims if any(d in term.dims for term in terms.values())]
    zeros = np.broadcast_to(0, [ds.sizes[d] for d in shared])
    own = xr.DataArray(zeros, {d: ds[d].variable for d in shared if d in ds.coords}, shared)
    _, *found = aligned({"the pool": own, **terms}).values()
    coords = {
        name: v
        for term in found
        for name, v in coords_along(term, term.dims).items()
        if (name not in ds.variables or v.dims == (name,)) and name not in shared
    }
    ds = (
        ds.drop_vars([name for name in coords if name in ds.variables]).assign_coords(coords)
        if coords
        else ds
    )
    return ds, [xr.Variable(term.dims, term.data) for term in found]
