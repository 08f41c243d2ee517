"""Correlation matrices, lined up with a pool's risks and checked."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xalloc._base.errors import listing
from xalloc._base.labels import Values, aligned, labelled
from xalloc._kernels import Array

DIMS = ("risk", "risk2")
# An entry may be off by this much, as one that was computed in single precision is.
SINGLE_PRECISION_ERROR = 2e-7


def _as_matrix(correlation: Values | pd.DataFrame, size: int, by: Hashable | None) -> xr.DataArray:
    if isinstance(correlation, Mapping):
        correlation = pd.DataFrame(correlation)
    matrix = labelled("correlation", correlation, *DIMS)
    if not matrix.ndim:
        return xr.DataArray(np.where(np.eye(size), 1, float(matrix)), dims=DIMS)
    own = next((pair for pair in (DIMS, (by, f"{by}2")) if set(pair) <= set(matrix.dims)), matrix.dims)
    if len(own) != 2:
        raise ValueError(
            f"correlation must be one number or a square matrix, but has the dimensions {matrix.dims}. "
            "Give a DataFrame with the risks on both axes; in a batch, name them 'risk' and 'risk2'."
        )
    matrix = matrix.reset_coords(drop=True)
    return matrix.rename({old: new for old, new in zip(own, DIMS, strict=True) if old != new})


def lined_up(correlation: Values | pd.DataFrame, labels: Array, by: Hashable | None) -> xr.DataArray:
    """Return checked matrices whose last two dimensions are in the order of the labels."""
    matrix = _as_matrix(correlation, len(labels), by)
    for dim, other in (DIMS, DIMS[::-1]):
        if dim not in matrix.indexes and other in matrix.indexes and matrix.sizes[dim] == matrix.sizes[other]:
            matrix = matrix.assign_coords({dim: matrix[other].values})
    own = xr.DataArray(np.broadcast_to(0, (len(labels),) * 2), dict.fromkeys(DIMS, labels), DIMS)
    matrix = aligned({"the pool": own, "the correlation": matrix})["the correlation"]
    matrix = matrix.transpose(..., *DIMS).compute()
    for one in matrix.values.reshape(-1, len(labels), len(labels)):
        _check(one, labels)
    return matrix.drop_vars(DIMS, errors="ignore")


def _entries(matrix: Array, labels: Array, places: Array, most: int = 6) -> str:
    shown = (f"({listing(labels[[i, j]])}) is {matrix[i, j]:.9g}" for i, j in places[:most])
    return ", ".join(shown) + (f" and {len(places) - most:,} more" if len(places) > most else "")


def _check(matrix: Array, labels: Array) -> None:
    def refuse(places: Array, problem: str, remedy: str) -> None:
        if len(places):
            raise ValueError(
                f"The correlation matrix {problem}: {_entries(matrix, labels, places)}. {remedy}."
            )

    refuse(
        np.argwhere(~(np.abs(matrix) <= 1 + SINGLE_PRECISION_ERROR)),
        "has entries outside [-1, 1]",
        "Fill in every entry, as a fraction",
    )
    refuse(
        np.argwhere(np.diag(np.diag(matrix) < 1 - SINGLE_PRECISION_ERROR)),
        "has a diagonal other than 1",
        "Put 1 there",
    )
    unequal = np.argwhere(np.triu(np.abs(matrix - matrix.T) > SINGLE_PRECISION_ERROR))
    refuse(np.hstack([unequal, unequal[:, ::-1]]).reshape(-1, 2), "is not symmetric", "Make each pair equal")
    if not _is_possible(matrix):
        problem = f"is not positive semi-definite (it has the eigenvalue {np.linalg.eigvalsh(matrix)[0]:.3g})"
        refuse(_conflict(matrix), f"{problem}, as these cannot all hold", "Move some of them towards 0")


def _is_possible(matrix: Array) -> bool:
    return bool(np.linalg.eigvalsh(matrix)[0] >= -SINGLE_PRECISION_ERROR * len(matrix))


def _conflict(matrix: Array) -> Array:
    """Find a few risks whose correlations are impossible by themselves, and list those, the worst first."""
    order = np.argsort(-np.abs(np.linalg.eigh(matrix)[1][:, 0]))
    sizes = (2**power for power in range(2, 32))
    kept = next(order[:n] for n in sizes if not _is_possible(matrix[np.ix_(order[:n], order[:n])]))
    for risk in kept[::-1]:
        rest = kept[kept != risk]
        kept = kept if _is_possible(matrix[np.ix_(rest, rest)]) else rest
    part = matrix[np.ix_(kept := np.sort(kept), kept)]
    direction, (i, j) = np.linalg.eigh(part)[1][:, 0], np.triu_indices(len(kept), 1)
    return np.c_[kept[i], kept[j]][np.argsort(direction[i] * direction[j] * part[i, j], kind="stable")]
