"""Premiums lined up with the rows of a capital table, and the returns that they give."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from xalloc._base.errors import listing
from xalloc._base.labels import Values, aligned, coords_along, labelled
from xalloc._engine.api import Batch

# A TVaR and a mean that differ by less than this part of the mean are equal, by the accuracy contract.
NO_CAPITAL = 1e-9


def _is_by_risk(batch: Batch, given: xr.DataArray) -> bool:
    """Say whether premiums with no name for their dimension are those of the risks, and not of the groups."""
    groups, risks = pd.Index(batch.labels), batch.ds.get_index("risk")
    if (index := given.indexes.get("risk")) is not None:
        fits = [len(index.symmetric_difference(labels, sort=False)) for labels in (risks, groups)]
        by_risk, unclear = fits[0] < fits[1], fits == [0, 0]
        unclear = unclear and not groups[batch.groups.each(batch.size)].equals(risks)
    else:
        by_risk = given.size == len(risks)
        unclear = (
            by_risk
            and len(groups) == len(risks)
            and any(batch.groups.each(batch.size) != np.arange(batch.size))
        )
    if unclear:
        raise ValueError(
            f"premium could be for the risks or for the groups of {batch.by!r}. "
            f"Give a DataArray along 'risk' or along {batch.by!r}."
        )
    return by_risk


def premiums(batch: Batch, premium: Values) -> xr.DataArray:
    """Return the premium of each risk or group; with groups, those of risks are added up."""
    row, given = batch.by or "risk", labelled("premium", premium).reset_coords(drop=True).compute()
    if (
        row != "risk"
        and given.ndim
        and not isinstance(premium, xr.DataArray)
        and not _is_by_risk(batch, given)
    ):
        given = given.rename(risk=row)
    dims = {row, "risk"} & set(given.dims)
    if not dims and len(batch.labels) == 1:
        given, dims = given.expand_dims([row]), {row}
    if len(dims) != 1:
        raise ValueError(
            f"premium needs a value for each {row}, but has the dimensions {given.dims}. "
            f"Give a mapping or a Series by label, or a DataArray along {row!r}."
        )
    (dim,) = dims
    labels = batch.labels if dim == row else batch.ds["risk"].values
    sizes = {dim: len(labels), **batch.sizes}
    coords = coords_along(batch.ds, batch.sizes) | {dim: labels}
    rows = xr.DataArray(np.broadcast_to(0, list(sizes.values())), coords, list(sizes))
    given = aligned({"the pool": rows, "premium": given})["premium"].transpose(dim, ...)
    if (bad := ~np.isfinite(given.values).reshape(len(labels), -1).all(axis=1)).any():
        raise ValueError(
            f"premium is missing or infinite for {listing(labels[bad])}. Give 0 if there is none."
        )
    values = np.zeros((len(batch.labels), *given.shape[1:]))
    np.add.at(values, np.arange(len(labels)) if dim == row else batch.groups.each(batch.size), given.values)
    coords = coords_along(given, given.dims[1:]) | {row: batch.labels}
    return xr.DataArray(values, coords, [row, *given.dims[1:]])


def returns(
    premium: xr.DataArray, mean: xr.DataArray, capital: xr.DataArray
) -> dict[str, tuple[xr.DataArray, str]]:
    result = -mean + premium
    held = capital.where(abs(capital) > NO_CAPITAL * abs(mean))
    return {
        "premium": (premium, "premium"),
        "expected_result": (result, "premium less the mean"),
        "return_on_capital": (result / held, "expected result over capital"),
    }
