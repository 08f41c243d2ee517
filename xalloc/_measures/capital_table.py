"""Each risk as a pool of its own, and the capital table that compares it with its share."""

from __future__ import annotations

from collections.abc import Callable, Hashable

import numpy as np
import xarray as xr

from xalloc._base.errors import warn
from xalloc._base.labels import Pool, Values, accuracy_of, result_table
from xalloc._engine.api import (
    NO_SECOND_MOMENT,
    Batch,
    deviation_of,
    each_alone,
    on_own_steps,
    standalone_deviations,
    standalone_tvars,
    with_standard_error,
)
from xalloc._measures.premiums import premiums, returns
from xalloc._measures.risk_measures import tvar
from xalloc._measures.tail_moments import tail_variance
from xalloc._measures.total_and_moments import mean
from xalloc._models.shared.datasets import as_dataset, as_one_group


def _of_whole(pool: Pool, measure: Callable[..., xr.DataArray], value: Values) -> xr.DataArray:
    together, by = as_one_group(pool)
    return measure(together, value, by=by).sum(by, skipna=False).compute()


def _measured_alone(
    pool: Pool, by: Hashable | None, measure: Callable[..., xr.DataArray], value: Values
) -> xr.DataArray:
    batch = Batch(as_dataset(pool), by=by)
    found = each_alone(batch, lambda one: _of_whole(one, measure, value))
    found = [each.drop_vars([by or "risk"], errors="ignore") for each in found]
    out = xr.concat(found, by or "risk", coords="minimal", compat="override")
    return out.assign_coords({by or "risk": batch.labels if by else batch.ds["risk"].variable})


def standalone_tvar(pool: Pool, level: float, by: Hashable | None) -> xr.DataArray:
    batch = Batch(as_dataset(pool), by=by)
    if np.ndim(level) or (found := standalone_tvars(batch, float(level))) is None:
        return _measured_alone(pool, by, tvar, level)
    out = batch.wrap(found, {}, {}, "", "").transpose(by or "risk", ...)
    out = out.assign_coords({} if by == "level" else {"level": float(level)})
    if not out.chunks and len(left := np.flatnonzero(out.isnull().any(list(batch.sizes)))):
        rest = _measured_alone(batch.ds.isel(risk=left), None, tvar, level)
        out.values[left] = rest.transpose(*out.dims).values
    return out


def deviation(pool: Pool, by: Hashable | None, judged: bool = False) -> xr.DataArray:
    """Return each risk's or group's own; ``judged`` says that the caller solves each group alone anyway."""
    batch = Batch(as_dataset(pool), by=by)
    if (found := standalone_deviations(batch, judged)) is not None:
        return batch.wrap(found, {}, {}, "", "")
    alone = _measured_alone(pool, by, tail_variance, -np.inf).drop_vars("threshold")
    return alone.copy(data=deviation_of(alone.data))


@with_standard_error
def summary(
    pool: Pool, level: float = 0.995, *, by: Hashable | None = None, premium: Values | None = None
) -> xr.Dataset:
    """A capital table: what each risk needs alone, and what it needs in the pool.

    The benefit is ``TVaR[X_i]`` less the risk's contribution to ``TVaR[S]``, and the capital is that
    contribution less ``E[X_i]``. The expected result is ``premium - E[X_i]``, and the return on capital
    is that over the capital: NaN where there is no capital, and of the other sign for a hedge, whose
    capital is negative.

    Parameters
    ----------
    pool : Dataset or DataArray
    level : float
        The level of the TVaR.
    by : str, optional
        A coordinate along ``risk``. Use it on a large event pool, whose accounts are
        solved one by one.
    premium : mapping, Series, DataArray or list, optional
        Net of expenses, for each risk or each group. With ``by``, those of risks are added up;
        a list for groups follows their sorted labels.

    Returns
    -------
    Dataset
        ``mean``, ``sd``, ``standalone_tvar``, ``allocated_tvar``, ``benefit`` and ``capital``; with a
        premium also ``premium``, ``expected_result`` and ``return_on_capital``. Call ``.to_pandas()``
        for a DataFrame, or `write_table` with ``report=True`` for a table to hand on.

    Examples
    --------
    >>> pool = xalloc.pool(amount=[1, 1], frequency=xalloc.Bernoulli(0.5))
    >>> table = pool.alloc.summary(0.5, premium=[0.55, 0.6])
    >>> table.benefit.values, table.return_on_capital.values.round(9)
    (array([0.25, 0.25]), array([0.2, 0.4]))
    """
    pool = as_dataset(pool)
    pool = pool if by == "level" else pool.drop_vars("level", errors="ignore")
    charged = None if premium is None else premiums(Batch(pool, by=by), premium)
    allocated, means = tvar(pool, level, by=by), mean(pool, by=by)
    capital = allocated - means
    each, unit = on_own_steps(pool) if by is None else (pool, 1.0)
    alone = (standalone_tvar(each, level, by) * unit).transpose(*allocated.dims)
    sd = deviation(each, by, judged=True) * unit
    if not sd.chunks and (sd.isnull() & np.isfinite(means)).any():
        warn(NO_SECOND_MOMENT)
    variables = {
        "mean": (means, "mean loss"),
        "sd": (sd, "standard deviation"),
        "standalone_tvar": (alone, "tail value at risk alone"),
        "allocated_tvar": (allocated, "contribution to the pool's tail value at risk"),
        "benefit": (alone - allocated, "diversification benefit"),
        "capital": (capital, "allocated tail value at risk less the mean"),
    }
    if charged is not None:
        variables |= returns(charged, means, capital)
    out = result_table("summary", variables, level=level, by=by, **accuracy_of(allocated))
    return out if np.ndim(level) or by == "level" else out.drop_vars("level")
