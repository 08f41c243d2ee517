"""The moments of several lines, given that each exceeds its threshold."""

from __future__ import annotations

from collections.abc import Hashable
from functools import reduce

import numpy as np
import xarray as xr

from xalloc._base.errors import require_memory
from xalloc._base.labels import Pool, Values, aligned, labelled
from xalloc._base.lattice import Dims, lattice_dims, positions, step_of
from xalloc._engine.api import Batch, Model, is_pool, joint_tail_moments, with_standard_error
from xalloc._joint.expectations import pmf_moments
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.infinities import times
from xalloc._models.shared.datasets import as_dataset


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
        return np.stack([joint_tail_moments(model, s, order) for s in rows], axis=-1)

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
