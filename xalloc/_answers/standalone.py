"""Each risk as a pool of its own, and the capital table that compares it with its share."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from typing import TypeVar

import numpy as np
import xarray as xr

from xalloc._answers.measures import tvar
from xalloc._answers.premiums import premiums, returns
from xalloc._answers.standard_errors import with_standard_error
from xalloc._answers.tail_moments import NO_SECOND_MOMENT, tail_variance
from xalloc._answers.totals import mean
from xalloc._base.errors import warn
from xalloc._base.labels import Pool, Values, result_table
from xalloc._base.lattice import step_of
from xalloc._base.variables import split_name
from xalloc._engine import coarseness
from xalloc._engine.batch import Batch
from xalloc._engine.model import Groups, Model
from xalloc._kernels import Array
from xalloc._kernels.pools.alone import tvars_alone
from xalloc._kernels.pools.chunk import Chunk
from xalloc._kernels.pools.events import Events
from xalloc._models.datasets import as_dataset, as_one_group
from xalloc._models.events import with_step
from xalloc._models.kind import field_of, model_variables
from xalloc._models.spread import is_movable
from xalloc._models.terms import TERMS

# Steps to the largest event of accounts that are solved alone.
EVENT_STEPS = 2000
# The deviations of so many groups come from their covariances, which need no law.
FEW_GROUPS = 300
T = TypeVar("T")


def _finer(events: xr.Dataset) -> xr.Dataset:
    """Give some accounts of an unbiased event pool a step of their own: the pool's may dwarf them."""
    step, batch = step_of(events), Batch(events)
    with coarseness.held():
        largest = max(float(np.max(model.chunks.then(_largest_event).gather())) for model in batch.models())
    return with_step(events, step / max(EVENT_STEPS // largest, 1)) if largest else events


def _largest_event(chunk: Chunk) -> float:
    return max(
        (source.loss.sum(axis=0).max() for source in chunk.sources if isinstance(source, Events)),
        default=0,
    )


def each_alone(batch: Batch, work: Callable[[xr.Dataset], T]) -> list[T]:
    """Do some work on each risk, or each group, as a pool of its own."""
    groups, by = batch.groups, batch.by
    ds = batch.ds.compute() if by is None else batch.ds
    rows = (
        [[n] for n in range(groups.count)]
        if groups.codes is None
        else [np.flatnonzero(groups.codes == g) for g in range(groups.count)]
    )
    pools: Iterator[xr.Dataset] = (ds.isel(risk=index) for index in rows)
    if ds.get("event_unbiased"):
        pools = map(_finer, pools)
    found = []
    coarse: dict[int, coarseness.Coarse] = {}
    with coarseness.held() as notes:
        for row, one in enumerate(pools):
            found.append(work(one))
            coarse |= {row: min(notes, key=lambda note: note.better)} if notes else {}
            notes.clear()
    coarseness.warn_of([*coarse.values()], by or "risk", batch.labels[[*coarse]])
    return found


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


def on_own_steps(pool: xr.Dataset) -> tuple[xr.Dataset, xr.Variable | float]:
    """Make each fixed sum one step, if xalloc chose a step that may dwarf it; return what that divided by."""
    named = model_variables(pool)
    money = [name for name in named if field_of(name).money or split_name(name)[1] in TERMS]
    if money != ["amount"] or set(named["amount"].dims) - {"risk"} or not is_movable(pool):
        return pool, 1.0
    step = step_of(pool)
    steps = named["amount"].copy(data=np.full(named["amount"].shape, step))
    return pool.assign(amount=steps), named["amount"].astype(float).compute() / step


def _all_alone(model: Model, level: float) -> Array:
    means, variances = model.means(Groups(None, model.size))[:, 0], model.variances()[:, 0]
    return model.chunks.then(tvars_alone, float(level), means, variances).gather()[0] * model.step


def standalone_tvar(pool: Pool, level: float, by: Hashable | None) -> xr.DataArray:
    if not np.ndim(level) and (batch := Batch(as_dataset(pool), by=by)).of_trials:
        found = [model.tvars_alone(float(level), batch.groups) for model in batch.trial_models()]
        return (
            batch.wrap(found, {}, {}, "", "")
            .transpose(by or "risk", ...)
            .assign_coords({} if by == "level" else {"level": float(level)})
        )
    if by is not None or np.ndim(level):
        return _measured_alone(pool, by, tvar, level)
    batch = Batch(as_dataset(pool).compute())
    out = batch.wrap([_all_alone(model, level) for model in batch.models()], {}, {}, "", "")
    out = out.transpose("risk", ...).assign_coords(level=float(level))
    if len(left := np.flatnonzero(out.isnull().any(list(batch.sizes)))):
        rest = _measured_alone(batch.ds.isel(risk=left), None, tvar, level)
        out.values[left] = rest.transpose(*out.dims).values
    return out


def _root(variance: Array) -> Array:
    """A loss that is certain may have a variance of round-off, of either sign."""
    return np.maximum(variance, 0) ** 0.5


def deviation(pool: Pool, by: Hashable | None, judged: bool = False) -> xr.DataArray:
    """Return each risk's or group's own; ``judged`` says that the caller solves each group alone anyway."""
    batch = Batch(as_dataset(pool), by=by)
    if batch.of_trials:
        return batch.wrap(
            [model.variances(batch.groups) ** 0.5 for model in batch.trial_models()], {}, {}, "", ""
        )
    census = [kind.has_census for kind in batch.kinds]
    if (
        by is not None
        and (census == [True] or (judged and not any(census)))
        and batch.groups.count <= FEW_GROUPS
    ):
        with coarseness.held():
            found = [_root(np.diag(model.covariances(batch.groups))) * model.step for model in batch.models()]
        if census == [True] or np.isfinite(found).all():
            return batch.wrap(found, {}, {}, "", "")
    if by is not None:
        alone = _measured_alone(pool, by, tail_variance, -np.inf).drop_vars("threshold")
        return alone.copy(data=_root(alone.data))
    with coarseness.held():
        found = [_root(model.variances()) * model.step for model in batch.models()]
    batch.judge_risks()
    return batch.wrap(found, {}, {}, "", "")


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
    out = result_table("summary", variables, level=level, by=by)
    return out if np.ndim(level) or by == "level" else out.drop_vars("level")
