"""Distortion risk measures and their Euler allocations."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial

import xarray as xr

from xalloc._base.dask import ByRisk
from xalloc._base.labels import Pool
from xalloc._base.lattice import Dims
from xalloc._engine.api import (
    Batch,
    Groups,
    Model,
    Solution,
    WholeDistribution,
    evaluate,
    with_standard_error,
)
from xalloc._kernels import Array
from xalloc._measures.distortions import Asked, Distortions


def _distortion(asked: Asked, model: Model, groups: Groups, *chosen: Array) -> ByRisk:
    functions = asked.pick(*chosen)

    def measure(solution: Solution) -> ByRisk:
        return solution.expect([solution.distorted(g) for g in functions], groups)

    return evaluate(model, WholeDistribution(distortions=functions), measure)


@with_standard_error
def distortion(pool: Pool, g: Distortions, *, by: Hashable | None = None, dims: Dims = None) -> xr.DataArray:
    """A distortion risk measure, allocated by Euler's rule.

    ``sum_k E[X_i | S = k] (g(P(S >= k)) - g(P(S > k)))``.

    Parameters
    ----------
    pool, by, dims
        As for `value_at_risk`.
    g : callable, or a list or dict of them
        Non-decreasing from ``g(0) = 0`` to ``g(1) = 1``, applied to survival probabilities.
        `wang`, `proportional_hazard` and `dual_power` make the usual ones, and `calibrate` fits
        one to a premium. Several add the dimension ``distortion``.

    Returns
    -------
    DataArray
        ``(risk)`` contributions, which sum to the pool's figure.

    Examples
    --------
    >>> pool = xalloc.pool(amount=[1, 2], frequency=xalloc.Bernoulli(0.5))
    >>> pool.alloc.distortion(xalloc.dual_power(2)).values
    array([0.625, 1.5  ])
    """
    batch = Batch(pool, dims, by)
    asked = Asked.of(batch, g)
    return batch.measure(
        asked.arguments,
        partial(_distortion, asked),
        "distortion_measure",
        "contribution to the distorted mean",
    )
