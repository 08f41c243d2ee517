"""Each participant's share of a pool's total, and the variance about it."""

from __future__ import annotations

from collections.abc import Hashable
from itertools import starmap

import xarray as xr

from xalloc._base.dask import ByRisk
from xalloc._base.errors import choice
from xalloc._base.labels import Pool
from xalloc._base.lattice import Dims
from xalloc._engine.api import At, Batch, Model, Totals, evaluate, requested_totals, shares_of_drawn
from xalloc._kernels import Array

SHARE = "conditional_mean", "share of the total, E[X | S = k]"


def checked_method(method: str) -> str:
    method = "recursion" if method == "panjer" else method
    choice("method", method, ("auto", "recursion"))
    return method


def _table(
    batch: Batch,
    size: int | None,
    at: At,
    names: tuple[str, str],
    order: int = 1,
    conditional: bool = True,
    drawn: bool = False,
    method: str = "auto",
) -> xr.DataArray:
    """Return `Solution.at` for the totals that a call wants."""
    asked, groups = (
        requested_totals(batch, size, at, conditional=conditional, drawn=drawn, method=method),
        batch.groups,
    )

    def of(model: Model, totals: Array | slice) -> ByRisk:
        if drawn and batch.described and not isinstance(totals, slice):
            return shares_of_drawn(model, totals, groups)
        need = Totals(totals, method=method, order=order, groups=groups)
        return evaluate(model, need, lambda solution: solution.at(totals, groups, order, conditional))

    return batch.wrap(list(starmap(of, asked)), asked.columns.sizes, asked.columns.coords, *names, size=size)


def shares_of_draws(pool: Pool, totals: xr.DataArray, by: Hashable | None) -> xr.DataArray:
    """Return the shares of totals that were drawn from the pool, which need not repeat among trials."""
    return _table(Batch(pool, None, by), None, totals, SHARE, drawn=True)


def conditional_mean(
    pool: Pool,
    size: int | None = None,
    at: At = None,
    by: Hashable | None = None,
    *,
    dims: Dims = None,
    method: str = "auto",
) -> xr.DataArray:
    """Each participant's share of the pool's total loss: ``E[X_i | S = k]``.

    The shares of a total add up to it without any rescaling. An impossible total has NaN.
    A scenario pool has shares only at its trials' totals, which must repeat; otherwise use `band`.

    Parameters
    ----------
    pool : Dataset or DataArray
        A pool, or a joint pmf whose lattice dimensions are the risks.
    size : int, optional
        Number of totals from 0. The default leaves out under 1e-12 of the probability.
    at : float, array, DataArray or slice, optional
        One realised total, several, or ``slice(lowest, highest)`` in amounts. Between two
        lattice points the shares are interpolated, so they add up to the amount given.
    by : str, optional
        A coordinate along ``risk``: gives group sums, without a row for each participant.
    dims : sequence of str, optional
        The lattice dimensions of a joint pmf.
    method : {"auto", "recursion"}
        "recursion" checks independent risks and event tables by a second, slower method: each risk's
        distribution by Panjer's recursion or the H family's, size-biased and convolved with the others'.

    Returns
    -------
    DataArray
        ``(risk, k)``, or ``(risk)`` for one total. Lazy if the pool is chunked.

    References
    ----------
    Blier-Wong, Cossette and Marceau (2022), equation 1. Denuit and Robert (2021), section 5.4.

    Examples
    --------
    >>> pool = xalloc.pool(amount=[100, 100], frequency=xalloc.Poisson([1, 3]), step=100)
    >>> pool.alloc.conditional_mean(at=800).values
    array([200., 600.])
    """
    return _table(Batch(pool, dims, by), size, at, SHARE, method=checked_method(method))


def expected_allocation(
    pool: Pool, size: int | None = None, at: At = None, by: Hashable | None = None, *, dims: Dims = None
) -> xr.DataArray:
    """Each participant's mean loss on the event of a total: ``E[X_i 1{S = k}]``.

    Parameters
    ----------
    pool, size, at, by, dims
        As for `conditional_mean`, but totals must lie on the lattice.

    Returns
    -------
    DataArray
        ``(risk, k)``; 0 at an impossible total.

    References
    ----------
    Blier-Wong, Cossette and Marceau (2022), Definition 1.1.

    Examples
    --------
    >>> pool = xalloc.pool(amount=[1, 2], frequency=xalloc.Bernoulli(0.5))
    >>> pool.alloc.expected_allocation().values
    array([[0.  , 0.25, 0.  , 0.25],
           [0.  , 0.  , 0.5 , 0.5 ]])
    """
    names = "expected_allocation", "expected allocation, E[X 1{S = k}]"
    return _table(Batch(pool, dims, by), size, at, names, conditional=False)


def conditional_variance(
    pool: Pool, size: int | None = None, at: At = None, by: Hashable | None = None, *, dims: Dims = None
) -> xr.DataArray:
    """The variance of each loss that sharing removes: ``Var[X_i | S = k]``.

    It is ``E[X_i**2 | S = k] - E[X_i | S = k]**2``, so its error is relative to the first term.

    Parameters
    ----------
    pool, size, at, dims
        As for `conditional_mean`.
    by : str, optional
        Gives the variance of each group's summed loss.

    Returns
    -------
    DataArray
        ``(risk, k)``; NaN at an impossible total.

    Examples
    --------
    >>> pool = xalloc.pool(amount=1, frequency=xalloc.Poisson([1, 3]))
    >>> pool.alloc.conditional_variance(at=8).values.round(9)
    array([1.5, 1.5])
    """
    return _table(Batch(pool, dims, by), size, at, ("conditional_variance", "Var[X | S = k]"), order=2)
