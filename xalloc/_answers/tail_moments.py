"""Variances and covariances in the tail of the total."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xalloc._answers.measures import tails_above, thresholds_of
from xalloc._answers.standard_errors import with_standard_error
from xalloc._base.dask import ByRisk
from xalloc._base.errors import require_memory, warn
from xalloc._base.labels import Pool, Values
from xalloc._base.lattice import Dims
from xalloc._engine.batch import Batch
from xalloc._engine.cut_rule import short_grid
from xalloc._engine.grouped import expected_products
from xalloc._engine.model import Groups, Model
from xalloc._engine.total_law import COMPUTED, NOTHING, TotalLaw, Weight
from xalloc._engine.trials import SortedLaw
from xalloc._engine.weights import Route, measure
from xalloc._kernels import Array
from xalloc._kernels.laws.curves import times

NO_SECOND_MOMENT = (
    "Some second moments have no value, as a mean is infinite or a tail is unknown, "
    "so they are NaN. Limit the losses, or use a larger size."
)


def _far(law: TotalLaw, tails: Sequence[Weight | None]) -> Array:
    """Return each weight on the losses beyond the grids, or zeros if they add nothing to a square."""
    model, far = law.model, np.array([tail.scaled_far if tail else 0.0 for tail in tails])
    if any(tail and tail.first and law.rests_on_a_guess(tail, 2) for tail in tails):
        raise short_grid(model, 2 * model.cut.last, "A second moment this far out", "about")
    lacking = model.cut.square + 2 * max(law.stop, model.cut.last) * model.cut.excess
    least = min((law.typical(tail) for tail in tails if tail), default=0.0) if lacking else 0.0
    return 0 * far if times(lacking, far.max()) <= NOTHING * (least / model.size) ** 2 else far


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
        warn(NO_SECOND_MOMENT)
    return out


def _tail_variance(model: Model, route: Route, groups: Groups, thresholds: Array) -> ByRisk:
    law, tails = tails_above(model, route, thresholds)
    far = _far(law, tails)
    excess = times(model.cut.excess, far)
    lumped = np.array([law.typical(tail) if tail else 0.0 for tail in tails])
    # Centring the total first leaves little to cancel.
    sides = [
        tail
        and replace(tail, values=np.maximum(sign * (law.totals(tail) - centre), 0), far=0.0, beside=centre)
        for sign in (1, -1)
        for tail, centre in zip(tails, lumped, strict=True)
    ]
    found, count = law.expect([*sides, *(tails if far.any() else [])], groups), len(tails)
    out, mean = (found[:, :count] - found[:, count : 2 * count]) * model.step, found[:, 2 * count :]
    if not far.any():
        return out
    with np.errstate(invalid="ignore"):
        own = times(model.means(groups, "excess"), far) * model.step
        out = (
            out
            + _unlumped(model, groups, model.whole, far)[:, 0]
            - (own * lumped + times(mean, excess)) * model.step
        )
        return _infinite_where(out, mean, model.chunks.lazy)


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
    return measure(batch, arguments, _tail_variance, "tail_variance", "Cov[X, S | S > threshold]")


def _tail_covariance(model: Model, route: Route, groups: Groups, thresholds: Array) -> Array:
    law, tails = tails_above(model, route, thresholds)
    if isinstance(law, SortedLaw):
        return law.covariances(tails, groups)
    mean, far = np.asarray(law.expect(tails, groups)), _far(law, tails)
    out = expected_products(law, tails, groups) * model.step**2
    with np.errstate(invalid="ignore"):
        if far.any():
            out += np.asarray(_unlumped(model, groups, groups, far))
        out = (out + out.transpose(1, 0, 2)) / 2 - mean[:, None] * mean
    return _infinite_where(out, times(np.eye(groups.count)[..., None], mean), False) if far.any() else out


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
    return measure(
        batch, arguments, _tail_covariance, "tail_covariance", "Cov[X_i, X_j | S > threshold]", rows=2
    )
