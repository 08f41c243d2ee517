"""Loss distributions on a lattice, from observed losses."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xalloc._base.checks import warn_if_coarse
from xalloc._base.errors import choice, listing, require_memory
from xalloc._base.labels import Values, aligned, labelled
from xalloc._base.lattice import axis, by_dim, check_step, positions, rounded
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.splitting import neighbours
from xalloc._kernels.severities.survival_integrals import OFFSETS


def placed(losses: Array, step: float, method: str) -> list[tuple[Array, Array | float]]:
    """Return the lattice positions to which losses go, with the fraction that goes to each."""
    exact = positions(losses, step)
    if method == "unbiased":
        return [(points * 1.0, parts) for points, parts in zip(*neighbours(exact), strict=True)]
    return [
        (
            rounded(losses, step)
            if method == "rounding"
            else np.floor(exact)
            if method == "upper"
            else np.ceil(exact),
            1.0,
        )
    ]


def _moments(sides: list[tuple[Array, Array | float]], codes: Array, weight: Array) -> tuple[Array, Array]:
    """Return each class's mean and variance."""
    mean = np.bincount(codes, weight * sum(x * part for x, part in sides))
    return mean, np.bincount(codes, weight * sum((x - mean[codes]) ** 2 * part for x, part in sides))


def _as_series(value: Values) -> Values:
    """Turn whatever has labels into a Series, and masked entries into missing ones."""
    if isinstance(value, np.ma.MaskedArray):
        return (
            np.where(np.ma.getmaskarray(value), np.array(None), value.data)
            if value.mask.any()
            else value.data
        )
    if isinstance(value, xr.DataArray) and value.ndim == 1 and value.dims[0] in value.indexes:
        return value.to_series()
    return pd.Series(value) if isinstance(value, Mapping) else value


def empirical(
    losses: Values | pd.DataFrame,
    step: float | Sequence[float] | Mapping[Hashable, float],
    weights: Values | None = None,
    *,
    method: str = "rounding",
    by: Values | None = None,
) -> xr.DataArray:
    """Put observed losses on a lattice: ``P(k)`` is the weighted fraction of them that goes to ``k``.

    Parameters
    ----------
    losses : array, Series or DataFrame
        Not negative. A DataFrame gives a joint pmf, with a dimension for each column.
    step : float, sequence or mapping
        One step, or one for each column. xalloc warns if it moves a mean by over 1%.
    weights : array or Series, optional
        The weight of each loss; equal by default.
    method : {"rounding", "unbiased", "upper", "lower"}
        To the nearest point with halves upward; split between the two neighbours so as to
        keep the mean; down; or up.
    by : array or Series, optional
        A class for each loss: gives one curve per class, for ``pool(curve=)``. The dimension
        takes the Series' name, or is ``curve``.

    Returns
    -------
    DataArray
        A pmf.

    Examples
    --------
    >>> xalloc.empirical([100, 290, 310, 300], step=100).values
    array([0.  , 0.25, 0.  , 0.75])
    """
    choice("method", method, OFFSETS)
    columns: dict[Any, Any] = {"k": losses}
    if isinstance(losses, pd.DataFrame):
        if not losses.columns.map(str).is_unique:
            raise ValueError(
                f"The columns {list(losses.columns)} repeat a name. Each becomes a dimension, so rename them."
            )
        columns = {str(name): losses[name] for name in losses}
    steps = [
        check_step(h, f"The step of {n!r}")
        for n, h in zip(columns, by_dim("step", step, list(columns)), strict=True)
    ]
    given = {f"losses in {name}": column for name, column in columns.items()} | {
        "weights": 1.0 if weights is None else weights,
        "by": 0 if by is None else by,
    }
    given = {name: _as_series(value) for name, value in given.items()}
    # Series with one index need no aligning, and may then repeat labels, as claim listings do.
    indexes = [v.index for v in given.values() if isinstance(v, pd.Series)]
    if all(index.equals(indexes[0]) for index in indexes):
        given = {name: np.asarray(value) for name, value in given.items()}
    arrays = aligned(
        {name: labelled(name, value, "loss", numeric=name != "by") for name, value in given.items()}
    )
    *values, weight, classes = np.broadcast_arrays(
        *(np.atleast_1d(array.values) for array in arrays.values())
    )
    for name, array in zip(arrays, [*values, weight], strict=False):
        if len(bad := np.flatnonzero(~((array >= 0) & (array < np.inf)))):
            where = listing(indexes[0][bad] if indexes else bad)
            raise ValueError(
                f"{name.removesuffix(' in k')} must be finite and not negative; see row {where}. "
                "Correct or drop them."
            )
    codes, labels = pd.factorize(classes, sort=True)
    if (codes < 0).any():
        raise ValueError(
            f"by is missing in row {listing(np.flatnonzero(codes < 0))}. Give each loss a class."
        )
    weight = weight / (weight.max(initial=0) or 1)
    totals = np.bincount(codes, weight)
    if not len(totals) or not totals.all():
        raise ValueError(
            "There are no losses with a positive weight"
            + (" in some class." if by is not None else ". Give at least one.")
        )
    corners = [placed(column, h, method) for column, h in zip(values, steps, strict=True)]
    shape = [len(labels), *(max(int(corner[-1][0].max()) + 1, 2) for corner in corners)]
    require_memory(
        8.0 * np.prod(shape, dtype=float),
        f"A grid of {' x '.join(f'{n:,}' for n in shape[1:])} points",
        "Use a larger step.",
    )
    pmf = np.zeros(shape)
    for corner in product(*corners):
        np.add.at(
            pmf,
            (codes, *(where.astype(np.intp) for where, _ in corner)),
            weight * math.prod(part for _, part in corner),
        )
    pmf /= totals.reshape(-1, *[1] * len(steps))
    group = str(getattr(by, "name", None) or "curve")
    moved, added = np.zeros((2, len(labels), len(steps)))
    for n, (column, h, sides) in enumerate(zip(values, steps, corners, strict=True)):
        exact, variance = _moments([(positions(column, h), 1.0)], codes, weight / totals[codes])
        lattice, lattice_variance = _moments(sides, codes, weight / totals[codes])
        np.divide(lattice - exact, exact, out=moved[:, n], where=exact > 0)
        added[:, n] = lattice_variance - variance
    shifts = xr.DataArray(moved, {group: np.asarray(labels), "column": list(columns)}, [group, "column"])
    warn_if_coarse(
        shifts.isel(({} if by is not None else {group: 0}) | ({} if len(steps) > 1 else {"column": 0}))
    )
    coords = {dim: axis(dim, size, h) for dim, size, h in zip(columns, shape[1:], steps, strict=True)}
    out = xr.DataArray(
        pmf,
        coords | {group: np.asarray(labels)},
        [group, *columns],
        "pmf",
        {"long_name": "probability", "method": method},
    )
    if list(columns) == ["k"]:
        out = out.assign_coords(variance_added=(group, added[:, 0]))
    return out if by is not None else out.isel({group: 0}).drop_vars(group)
