"""The calls that take a pool or a pmf alike."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xalloc._base.errors import require_memory, whole_number
from xalloc._base.labels import Pool
from xalloc._base.lattice import Dims
from xalloc._engine.api import (
    At,
    Batch,
    Model,
    Totals,
    covariance_matrices,
    evaluate,
    is_pool,
    mean_losses,
    requested_totals,
    with_standard_error,
)
from xalloc._joint.expectations import pmf_moments
from xalloc._joint.pmf_covers import pmf_total
from xalloc._kernels import Array
from xalloc._measures.shares import checked_method
from xalloc._severity.tail_records import POOL_TOTAL


def _pool_total(batch: Batch, size: int | None, at: At, log: bool, method: str) -> xr.DataArray:
    asked = requested_totals(batch, size, at, table=False, method=method)

    def of(model: Model, totals: Array | slice) -> Array:
        return evaluate(
            model, Totals(totals, method=method, order=0), lambda solution: solution.pmf(totals, log).value
        )

    batch.single = False
    names = ("log_total", "log P(S = k)") if log else ("total", POOL_TOTAL)
    values = [of(model, totals) for model, totals in asked]
    out = batch.wrap(values, asked.columns.sizes, asked.columns.coords, *names, rows=0, size=size)
    return out if log or at is not None else asked.with_tail(out, size is None)


def total(
    obj: Pool,
    *,
    size: int | None = None,
    log: bool = False,
    at: At = None,
    dims: Dims = None,
    method: str = "auto",
) -> xr.DataArray:
    """The distribution of the total: ``P(S = k)``, for a pool or for the sum of a pmf's dimensions.

    Parameters
    ----------
    obj : Dataset or DataArray
        A pool, or a joint pmf whose steps have a common divisor.
    size : int, optional
        Number of totals from 0; it never changes a value. The default leaves out under
        1e-12 of the probability, or stops where a severity with mass beyond its grid does.
    log : bool
        Return natural logarithms, which for a pool are accurate below 1e-308 too.
    at : float, array or slice, optional
        Only these totals, or ``slice(lowest, highest)`` in amounts.
    dims : sequence of str, optional
        The dimensions of a joint pmf to add; its other lattice dimensions are summed out.
    method : {"auto", "recursion"}
        "recursion" checks a pool by a second method: Panjer's recursion or the H family's
        for each risk, one total at a time.

    Returns
    -------
    DataArray
        A pmf along ``k``, in memory for a pool. An impossible total has exactly 0.
        For a scenario pool, ``k`` holds the distinct totals of its trials.

    Examples
    --------
    >>> xalloc.pool(amount=[1, 3], frequency=xalloc.Bernoulli(0.5)).alloc.total().values
    array([0.25, 0.25, 0.  , 0.25, 0.25])
    """
    method = checked_method(method)
    if is_pool(obj, dims) or at is not None:
        return _pool_total(Batch(obj, dims), size, at, log, method)
    assert isinstance(obj, xr.DataArray)
    out = pmf_total(obj, dims, size if size is None else whole_number("size", size))
    with np.errstate(divide="ignore"):
        return out.copy(data=np.log(out.data)).rename("log_total") if log else out


def _only_for_pmfs(where: Any) -> None:
    if where is not None:
        raise ValueError(
            "where= is an event on a joint pmf. For a pool use cte, band or mtce, "
            "or make one with .alloc.joint."
        )


@with_standard_error
def mean(obj: Pool, where: Any = None, *, by: Hashable | None = None, dims: Dims = None) -> xr.DataArray:
    """Each risk's mean loss, ``E[X_i]``, or for a joint pmf ``E[X_i | where]``.

    Parameters
    ----------
    obj, dims
        A pool or a pmf, as for `value_at_risk`.
    where : DataArray or callable, optional
        An event on a pmf's coordinates, such as ``pmf.retained > 3e6``.
    by : str, optional
        A coordinate along a pool's ``risk``: gives group sums.

    Returns
    -------
    DataArray
        ``(risk)``, with any recorded mean beyond the grid.

    Examples
    --------
    >>> xalloc.pool(amount=[10, 20], frequency=xalloc.Poisson(0.5)).alloc.mean().values
    array([ 5., 10.])
    """
    if isinstance(obj, xr.DataArray) and not is_pool(obj, dims) and by is None:
        return pmf_moments(obj, dims, where, 1).rename("mean").assign_attrs(long_name="mean", call="mean")
    _only_for_pmfs(where)
    batch = Batch(obj, dims, by)
    return batch.wrap(mean_losses(batch), {}, {}, "mean", "mean loss")


@with_standard_error
def covariance(
    obj: Pool, where: Any = None, *, by: Hashable | None = None, dims: Dims = None
) -> xr.DataArray:
    """The covariance matrix, ``Cov[X_i, X_j]``, or for a joint pmf ``Cov[X_i, X_j | where]``.

    Parameters
    ----------
    obj, where, by, dims
        As for `mean`.

    Returns
    -------
    DataArray
        ``(risk, risk2)``; the variance for a one-dimensional pmf.

    Examples
    --------
    >>> xr.DataArray([0.5, 0, 0.5], dims="k").alloc.split(1).alloc.covariance().values
    array([[0.25, 0.25],
           [0.25, 0.25]])
    """
    if isinstance(obj, xr.DataArray) and not is_pool(obj, dims) and by is None:
        out = pmf_moments(obj, dims, where, 2)
    else:
        _only_for_pmfs(where)
        batch = Batch(obj, dims, by)
        count = batch.groups.count
        require_memory(
            32.0 * count**2, f"A matrix of {count:,} x {count:,} covariances", "Use by= for groups."
        )
        out = batch.wrap(covariance_matrices(batch), {}, {}, "", "", rows=2)
    return out.rename("covariance").assign_attrs(long_name="covariance", call="covariance")
