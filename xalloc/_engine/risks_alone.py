"""Each risk or group as a pool of its own."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeVar, cast

import numpy as np
import xarray as xr

from xalloc._base.dask import ByRisk
from xalloc._base.lattice import step_of
from xalloc._base.variables import split_name
from xalloc._engine import discretization_error
from xalloc._engine.batch import Batch
from xalloc._engine.described.described_model import Accuracy, DescribedModel
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Groups
from xalloc._kernels import Array
from xalloc._kernels.pools.chunk import Chunk
from xalloc._kernels.pools.event_source import Events
from xalloc._kernels.pools.standalone_tvars import tvars_alone
from xalloc._kernels.severities.payment_pieces import Discretization
from xalloc._kernels.tolerances import TOTAL_TOLERANCE
from xalloc._models.shared.kind import field_of, model_variables
from xalloc._models.shared.step_variance import is_movable, on_step
from xalloc._models.shared.stored_terms import TERMS

# Steps to the largest event of accounts that are solved alone.
EVENT_STEPS = 2000
# The deviations of so many groups come from their covariances, which need no distribution.
FEW_GROUPS = 300
# In a described pool of more risks than this, they are solved alone together, on so many points in turn.
FEW_RISKS, POINTS_ALONE = 4, 2 ** np.arange(7, 15)
T = TypeVar("T")


def _finer(events: xr.Dataset) -> xr.Dataset:
    """Give some accounts of an unbiased event pool a step of their own: the pool's may dwarf them."""
    step, batch = step_of(events), Batch(events)
    with discretization_error.collect_step_warnings():
        largest = max(float(np.max(model.chunks.then(_largest_event).gather())) for model in batch.models())
    return on_step(events, step / max(EVENT_STEPS // largest, 1), chosen=False) if largest else events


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
    if ds.get("event_unbiased") and not batch.described:
        pools = map(_finer, pools)
    found = []
    coarse: dict[int, discretization_error.Coarse] = {}
    with discretization_error.collect_step_warnings() as notes:
        for row, one in enumerate(pools):
            found.append(work(one))
            coarse |= {row: min(notes, key=lambda note: note.better)} if notes else {}
            notes.clear()
    discretization_error.warn_of([*coarse.values()], by or "risk", batch.labels[[*coarse]])
    return found


def on_own_steps(pool: xr.Dataset) -> tuple[xr.Dataset, xr.Variable | float]:
    """Make each fixed sum one step, if xalloc chose a step that may dwarf it; return what that divided by."""
    named = model_variables(pool)
    money = [name for name in named if field_of(name).money or split_name(name)[1] in TERMS]
    if money != ["amount"] or set(named["amount"].dims) - {"risk"} or not is_movable(pool):
        return pool, 1.0
    step = step_of(pool)
    steps = named["amount"].copy(data=np.full(named["amount"].shape, step))
    return on_step(pool.assign(amount=steps), step), named["amount"].astype(float).compute() / step


def _all_alone(model: LatticeModel, level: float) -> Array:
    means, variances = model.means(Groups(None, model.size))[:, 0], model.variances()[:, 0]
    return model.chunks.then(tvars_alone, float(level), means, variances).gather()[0] * model.step


def _described_alone(ds: xr.Dataset, level: float, accuracy: Accuracy) -> Array:
    """Solve the risks of about one size together, on ever finer steps. NaN marks those that do not settle."""
    (whole,), out = Batch(ds).models(), np.full(ds.sizes["risk"], np.nan)
    assert isinstance(whole, DescribedModel)
    if not 0 < level < 1 or len(out) <= FEW_RISKS:
        return out
    if any(isinstance(source, Events) for source in whole.moments.chunks.items[0].sources.single.values()):
        return out
    means, variances = whole.means(Groups(None, whole.size))[:, 0], whole.variances()[:, 0]
    # No TVaR is above Markov's bound or Cantelli's, and no quantile above its TVaR.
    bound = np.fmin(means / (1 - level), means + np.sqrt(variances * level / (1 - level)))
    out[bound == 0], known = 0.0, (bound > 0) & (bound < np.inf)
    sizes = np.ceil(np.log2(bound, where=known, out=np.zeros(len(out))) / 2)
    for size in np.unique(sizes[known]).tolist():
        left, before = np.flatnonzero(known & (sizes == size)), None
        for points in POINTS_ALONE:
            (own,), step = Batch(ds.isel(risk=left)).models(), 4.0**size / points
            assert isinstance(own, DescribedModel)
            (chunk,) = own.lattice(step, Discretization(points + 1.0, False)).chunks.items
            found = step * tvars_alone(chunk, level, means[left] / step, variances[left] / step**2)
            error = np.abs(found / before - 1) if before is not None else np.full(len(left), np.inf)
            done = error <= TOTAL_TOLERANCE
            out[left[done]], left, before = found[done], left[~done], found[~done]
            if done.any():
                accuracy.add(step, part_error=float(error[done].max()))
            if not len(left):
                break
    return out


def standalone_tvars(batch: Batch, level: float) -> list[ByRisk] | None:
    """Return each model's TVaRs of its groups alone, if they come at once. NaN marks a risk that does not."""
    if batch.of_trials:
        return [model.tvars_alone(level, batch.groups) for model in batch.trial_models()]
    if batch.by is not None:
        return None
    if batch.described:
        return [
            _described_alone(batch.ds.isel(index).compute(), level, batch.accuracy)
            for index in batch.indexes()
        ]
    return [_all_alone(model, level) for model in Batch(batch.ds.compute()).lattice_models()]


def deviation_of(variance: Array) -> Array:
    """A loss that is certain may have a variance of round-off, of either sign."""
    return np.maximum(variance, 0) ** 0.5


def standalone_deviations(batch: Batch, judged: bool) -> list[ByRisk] | None:
    """Return each model's standard deviations of its groups, unless each must be solved alone.

    ``judged`` says that the caller does that anyway, and so will warn of a coarse step.
    """
    if batch.of_trials:
        return [model.variances(batch.groups) ** 0.5 for model in batch.trial_models()]
    if batch.by is None and batch.described:
        return [deviation_of(cast(DescribedModel, model).variances()) for model in batch.models()]
    if batch.by is None:
        with discretization_error.collect_step_warnings():
            found = [deviation_of(model.variances()) * model.step for model in batch.lattice_models()]
        batch.judge_risks()
        return found
    census = [kind.has_census for kind in batch.kinds]
    if batch.groups.count > FEW_GROUPS or not (census == [True] or (judged and not any(census))):
        return None
    with discretization_error.collect_step_warnings():
        found = [
            deviation_of(np.diag(model.covariances(batch.groups))) * model.step for model in batch.models()
        ]
    return found if census == [True] or np.isfinite(found).all() else None
