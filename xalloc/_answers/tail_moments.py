"""Variances and covariances in the tail of the total."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xalloc._base.errors import require_memory, warn
from xalloc._base.labels import Pool, Values
from xalloc._base.lattice import Dims, positions
from xalloc._engine.batch import Batch
from xalloc._engine.model import Groups, Model, short_grid
from xalloc._engine.weights import COMPUTED, Weight, deepest, law_above, measure
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.series import ZERO, Series
from xalloc._kernels.laws.curves import times
from xalloc._kernels.pools.share_table import Columns


def _unlumped(model: Model, groups: Groups, others: Groups, far: Array) -> Any:
    """Return what the lumped tail leaves out of ``E[X Y | tail]``, with a last axis for ``far``."""
    true, lumped = (model.products(groups, others, part) for part in ("true", "lumped"))
    if far.max() > 1 / (np.finfo(float).eps / COMPUTED):
        raise short_grid(model, 2 * model.edge, "A second moment this far out", "about")
    return times((true - lumped)[..., None] * model.step**2, far)


def _infinite_where(out: Any, mean: Any, lazy: bool) -> Any:
    """An infinite mean makes its own variance infinite; covariances with it have no value."""
    out = np.where(np.isinf(mean), np.inf, out)
    if not lazy and (np.isnan(out) & ~np.isnan(mean)).any():
        warn(
            "Some second moments have no value, as a mean is infinite or a tail is unknown, "
            "so they are NaN. Limit the losses."
        )
    return out


def _tail_variance(model: Model, fast: bool, groups: Groups, thresholds: Array) -> Any:
    thresholds = positions(thresholds, model.step)
    law = law_above(model, fast, deepest(model, thresholds))
    tails = [law.given_above(t) if t < model.largest else None for t in thresholds]
    far = np.array([tail.far if tail else 0.0 for tail in tails])
    excess = times(model.mean("excess"), far) if model.edge < np.inf else 0 * far
    lumped = np.array([law.chance(tail.values * law.k).values()[0] if tail else 0.0 for tail in tails])
    # Centring the total first leaves little to cancel.
    sides = [
        tail and Weight(tail.values * np.maximum(sign * (law.k - centre), 0))
        for sign in (1, -1)
        for tail, centre in zip(tails, lumped, strict=True)
    ]
    found, count = law.expect([*sides, *tails], groups), len(tails)
    out, mean = (found[:, :count] - found[:, count : 2 * count]) * model.step, found[:, 2 * count :]
    if model.edge == np.inf:
        return out
    with np.errstate(invalid="ignore"):
        own = times(model.means(groups, "excess"), far) * model.step
        out = (
            out
            + _unlumped(model, groups, model.whole, far)[:, 0]
            - (own * lumped + times(mean, excess)) * model.step
        )
        return _infinite_where(out, mean, model.chunks.lazy)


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
    arguments = batch.arguments("threshold", threshold=threshold)
    return measure(batch, arguments, _tail_variance, "tail_variance", "Cov[X, S | S > threshold]")


def _tail_covariance(model: Model, fast: bool, groups: Groups, thresholds: Array) -> Array:
    thresholds = positions(thresholds, model.step)
    law = law_above(model, fast, deepest(model, thresholds))
    tails = [law.given_above(t) if t < model.largest else None for t in thresholds]
    mean = np.asarray(law.expect(tails, groups))
    merged = model.merged(groups, law.solution.stop)
    columns = Columns(np.array([merged.stop - 1]), Series.of(model.step**2), np.zeros(1))
    out = np.zeros((groups.count, groups.count, len(tails)))
    for n, tail in enumerate(tails):
        context = tail.values[::-1].clip(0, merged.stop) if tail else ZERO
        for group in range(groups.count):
            out[group, :, n] = merged.products(group, context, columns, False)[:, 0]
    with np.errstate(invalid="ignore"):
        if model.edge < np.inf:
            out += np.asarray(
                _unlumped(model, groups, groups, np.array([t.far if t else 0.0 for t in tails]))
            )
        out = (out + out.transpose(1, 0, 2)) / 2 - mean[:, None] * mean
    return (
        _infinite_where(out, times(np.eye(groups.count)[..., None], mean), False)
        if model.edge < np.inf
        else out
    )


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
    arguments, count = batch.arguments("threshold", threshold=threshold), batch.groups.count
    size = 32.0 * count**2 * np.size(arguments.values)
    require_memory(
        size,
        f"A matrix of {count:,} x {count:,} covariances",
        "Use by= for groups, or tail_variance for row sums.",
    )
    return measure(
        batch, arguments, _tail_covariance, "tail_covariance", "Cov[X_i, X_j | S > threshold]", rows=2
    )
