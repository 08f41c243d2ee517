"""Variances and covariances in the tail of the total."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xalloc._base.dask import ByRisk
from xalloc._base.errors import require_memory
from xalloc._base.labels import Pool, Values
from xalloc._base.lattice import Dims
from xalloc._engine.api import Batch, Groups, Model, Thresholds, Weight, evaluate, with_standard_error
from xalloc._kernels import Array
from xalloc._measures.risk_measures import thresholds_of


def _tail_variance(model: Model, groups: Groups, thresholds: Array) -> ByRisk:
    tails = [Weight(threshold, conditional=True) for threshold in thresholds]
    return evaluate(
        model, Thresholds(thresholds), lambda solution: solution.covariance_with_total(tails, groups)
    )


@with_standard_error
def tail_variance(
    pool: Pool, threshold: Values, *, by: Hashable | None = None, dims: Dims = None
) -> xr.DataArray:
    """Tail variance, allocated: ``Cov[X_i, S | S > threshold]``.

    Parameters
    ----------
    pool, threshold, by, dims
        As for `cte`. A negative threshold gives the plain covariance.

    Returns
    -------
    DataArray
        ``(risk)`` contributions, which sum to ``Var[S | S > threshold]``.

    References
    ----------
    Jiang and Ren (2022), equation 2.5.

    Examples
    --------
    >>> xalloc.pool(amount=[1, 2], frequency=xalloc.Bernoulli(0.5)).alloc.tail_variance(1).values
    array([0.25, 0.  ])
    """
    batch = Batch(pool, dims, by)
    arguments = thresholds_of(batch, threshold)
    return batch.measure(arguments, _tail_variance, "tail_variance", "Cov[X, S | S > threshold]")


def _tail_covariance(model: Model, groups: Groups, thresholds: Array) -> Array:
    tails = [Weight(threshold, conditional=True) for threshold in thresholds]
    need = Thresholds(thresholds, order=2, groups=groups)
    return evaluate(model, need, lambda solution: solution.expect(tails, groups, order=2))


@with_standard_error
def tail_covariance(
    pool: Pool, threshold: Values, *, by: Hashable | None = None, dims: Dims = None
) -> xr.DataArray:
    """The covariance matrix in the tail: ``Cov[X_i, X_j | S > threshold]``.

    Parameters
    ----------
    pool, threshold, dims
        As for `cte`. A negative threshold gives the plain covariance.
    by : str, optional
        Gives the covariances of the groups' summed losses. Use it on a large pool: the
        work grows with the square of the number of rows of the result.

    Returns
    -------
    DataArray
        ``(risk, risk2)``, in memory. Its rows sum to `tail_variance`.

    References
    ----------
    Jiang and Ren (2022), equation 2.6.

    Examples
    --------
    >>> xalloc.pool(amount=[1, 2], frequency=xalloc.Bernoulli(0.5)).alloc.tail_covariance(-1).values
    array([[0.25, 0.  ],
           [0.  , 1.  ]])
    """
    batch = Batch(pool, dims, by)
    arguments, count = thresholds_of(batch, threshold), batch.groups.count
    size = 32.0 * count**2 * np.size(arguments.values)
    require_memory(
        size,
        f"A matrix of {count:,} x {count:,} covariances",
        "Use by= for groups, or tail_variance for row sums.",
    )
    return batch.measure(
        arguments, _tail_covariance, "tail_covariance", "Cov[X_i, X_j | S > threshold]", rows=2
    )
