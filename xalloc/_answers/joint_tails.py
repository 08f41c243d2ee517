"""The moments of several lines, given that each exceeds its threshold."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial, reduce

import numpy as np
import xarray as xr

from xalloc._answers.joint_grid import RAREST, on_grid
from xalloc._answers.standard_errors import with_standard_error
from xalloc._base.errors import require_memory, warn
from xalloc._base.labels import Pool, Values, aligned, labelled
from xalloc._base.lattice import Dims, lattice_dims, positions, step_of
from xalloc._engine.batch import Batch, is_pool
from xalloc._engine.cut_rule import (
    UNKNOWN,
    counts_matter,
    guess_matters,
    harmless,
    short_grid,
    warn_of_counts,
)
from xalloc._engine.model import Groups, Model
from xalloc._engine.trials import TrialModel
from xalloc._joint.expectations import pmf_moments
from xalloc._kernels import Array
from xalloc._kernels.joint.joint_tail import Tail, joint_tail
from xalloc._kernels.joint.line_tails import KnownSums
from xalloc._kernels.laws.curves import times
from xalloc._kernels.pools.trials import covariances_given, weighted_sums
from xalloc._models.datasets import as_dataset

TOO_RARE = (
    "1 joint tail has probability 0, or too little to compute, so its moments are NaN. Lower the thresholds."
)
UNKNOWN_MOMENT = "A moment beyond a severity's grid is not known, so some figures are NaN. Use a larger size."


def _of_trials(model: TrialModel, thresholds: Array, order: int) -> Array:
    chances, table = model.chances(model.exceeding(thresholds)), model.table(Groups(None, model.size))
    if not chances.nnz:
        return np.full((model.size,) * order, np.nan)
    return weighted_sums(table, chances)[:, 0] if order == 1 else covariances_given(table, chances)


def _past_an_edge(model: Model, s: Array) -> float:
    """Return the highest threshold that may part losses which a grid cannot tell apart, or -1."""
    sources = (each for each in model.chunks.items[0].sources if hasattr(each, "curves"))
    cut = ((s[each.risks], each.curves.by_row(each.curves.edge)) for each in sources)
    return max((own[own >= edge].max(initial=-1) for own, edge in cut), default=-1)


def _vouched_tail(model: Model, s: Array, order: int) -> Tail | None:
    """Return the joint tail over thresholds in steps, or None if it has no moments that can be given."""
    short = _past_an_edge(model, s)
    if short >= 0 and model.cut.count > UNKNOWN:
        raise short_grid(model, short + 1, "A threshold")
    tail = None
    if s.sum() < min(model.largest, 2.0**61):
        require_memory(64 * s.max(), f"A threshold of {s.max():,.0f} steps", "Use a larger step.")
        tail = joint_tail(
            model.plan, model.chunks.items[0].sources, KnownSums(s), partial(on_grid, model, s, order)
        )
    log_chance = -np.inf if tail is None else tail.log_chance
    if short >= 0 and not harmless(model, np.inf, max(s.clip(0).sum(), model.lumped_mean), log_chance):
        raise short_grid(model, short + 1, "A threshold")
    if counts_matter(model, np.inf, log_chance, -log_chance):
        warn_of_counts(model, "The moments of a joint tail are")
        return None
    if tail is None:
        return None
    if not log_chance > RAREST:
        warn(TOO_RARE)
        return None
    if s.max() >= 0 and guess_matters(model, np.exp(log_chance), np.nansum(tail.mean + s.clip(0)), order):
        raise short_grid(model, 2 * model.cut.last, "This joint tail", "about")
    return tail


def _of_model(model: Model, thresholds: Array, order: int) -> Array:
    s = np.floor(positions(thresholds, model.step)).clip(-1, 2.0**62)
    if (tail := _vouched_tail(model, s, order)) is None:
        return np.full((len(s),) * order, np.nan)
    if (np.isnan(tail.mean if order == 1 else tail.covariance.diagonal()) & ~np.isinf(tail.mean)).any():
        warn(UNKNOWN_MOMENT)
    if order == 1:
        return (tail.mean + np.maximum(s, 0)) * model.step
    return np.where(np.diag(np.isinf(tail.mean)), np.inf, tail.covariance * model.step**2)


def _pool_tail(pool: Pool, thresholds: Values, order: int) -> xr.DataArray:
    ds = as_dataset(pool)
    count = ds.sizes["risk"]
    require_memory(40.0 * count**2, f"A joint tail of {count:,} lines", "Select fewer lines.")
    batch = Batch(ds.compute())
    given = aligned({"the pool": ds["risk"], "thresholds": labelled("thresholds", thresholds)})["thresholds"]
    given = given.broadcast_like(ds["risk"]).reset_coords(drop=True)
    arguments = batch.arguments(
        "_", thresholds=given.transpose(..., "risk").drop_vars("risk", errors="ignore").rename(risk="_")
    )
    sizes = {d: n for d, n in arguments.sizes.items() if d != "_"}

    def work(model: Model, values: Array) -> Array:
        rows = values.reshape(-1, count)
        if isinstance(model, TrialModel):
            return np.stack([_of_trials(model, s, order) for s in rows], axis=-1)
        return np.stack([_of_model(model, s, order) for s in rows], axis=-1)

    coords = {n: v for n, v in arguments.coords.items() if "_" not in v.dims}
    name = ("mtce", "mtcov")[order - 1]
    settings = {"thresholds": given.values} if given.ndim == 1 else {}
    return batch.wrap(batch.each(arguments, work), sizes, coords, name, name.upper(), rows=order, **settings)


def _tail(obj: Pool, thresholds: Values, by: Hashable | None, dims: Dims, order: int) -> xr.DataArray:
    if isinstance(obj, xr.DataArray) and not is_pool(obj, dims):
        lattice = lattice_dims(obj, dims)
        labels = xr.DataArray(np.zeros(len(lattice)), {"risk": [str(d) for d in lattice]}, "risk")
        given = aligned({"the pmf": labels, "thresholds": labelled("thresholds", thresholds)})[
            "thresholds"
        ].broadcast_like(labels)
        above = [
            xr.DataArray(np.arange(obj.sizes[d]), dims=[d])
            > xr.apply_ufunc(positions, given.isel(risk=n, drop=True), step_of(obj, d))
            for n, d in enumerate(lattice)
        ]
        name = ("mtce", "mtcov")[order - 1]
        out = (
            pmf_moments(obj, dims, reduce(np.logical_and, above), order)
            .rename(name)
            .assign_attrs(long_name=name.upper(), call=name)
        )
    else:
        out = _pool_tail(obj, thresholds, order)
    if by is None:
        return out
    batch = Batch(obj, dims, by)
    groups, axes = batch.groups, ["risk", "risk2"][:order]
    member = np.eye(groups.count)[groups.codes]
    for dim, group in zip(axes, (by, f"{by}2"), strict=False):
        weights = xr.DataArray(member, {group: batch.labels}, [dim, group])
        out = xr.apply_ufunc(
            times,
            out.drop_vars([n for n, v in out.coords.items() if dim in v.dims]),
            weights,
            keep_attrs=True,
        ).sum(dim, skipna=False, keep_attrs=True)
    return out


@with_standard_error
def mtce(obj: Pool, thresholds: Values, *, by: Hashable | None = None, dims: Dims = None) -> xr.DataArray:
    """The multivariate tail conditional expectation: ``E[X_i | every X_j > s_j]``.

    Lines that are independent given a state, one gamma factor, one split count or a few
    shocks need no joint grid. Event tables and several factors do, so they suit a few lines.

    Parameters
    ----------
    obj : Dataset or DataArray
        A pool, which is loaded, or a joint pmf.
    thresholds : float, array, mapping or DataArray
        ``s``: an amount for each risk. One below all its losses puts no condition on its line.
    by : str, optional
        A coordinate along ``risk``: gives group sums.
    dims : sequence of str, optional
        The lattice dimensions of a joint pmf.

    Returns
    -------
    DataArray
        ``(risk)``; NaN if the thresholds cannot all be exceeded.

    References
    ----------
    Jiang and Ren (2022), equation 2.2.

    Examples
    --------
    >>> xalloc.multinomial([0, 1], xalloc.Binomial(3, 1), [0.5, 0.5]).alloc.mtce([0, 0]).values.round(9)
    array([1.5, 1.5])
    """
    return _tail(obj, thresholds, by, dims, 1)


@with_standard_error
def mtcov(obj: Pool, thresholds: Values, *, by: Hashable | None = None, dims: Dims = None) -> xr.DataArray:
    """The multivariate tail covariance: ``Cov[X_i, X_l | every X_j > s_j]``.

    Parameters
    ----------
    obj, thresholds, by, dims
        As for `mtce`.

    Returns
    -------
    DataArray
        ``(risk, risk2)``.

    References
    ----------
    Jiang and Ren (2022), equation 2.3.

    Examples
    --------
    >>> xalloc.multinomial([0, 1], xalloc.Binomial(3, 1), [0.5, 0.5]).alloc.mtcov([0, 0]).values.round(9)
    array([[ 0.25, -0.25],
           [-0.25,  0.25]])
    """
    return _tail(obj, thresholds, by, dims, 2)
