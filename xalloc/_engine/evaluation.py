"""From a model and a need to a measure's answer, whether the model is on a lattice or as it was described."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from xalloc._base.dask import ByRisk
from xalloc._engine.described.described_model import DescribedModel
from xalloc._engine.described.described_quantiles import with_longer_cap
from xalloc._engine.described.described_solution import DescribedSolution
from xalloc._engine.described.exact_models import exact_model
from xalloc._engine.described.ladder import laddered
from xalloc._engine.described.point_masses import CLEAR, least_distance, point_mass_lattice, stretch
from xalloc._engine.described.refinement import BAND, FINER, Judging, finest_step, refined
from xalloc._engine.model import Groups, Model
from xalloc._engine.needs import Levels, Need, Prices, Thresholds, Totals
from xalloc._engine.solution import GridSolution, Solution, on_grid
from xalloc._kernels import Array
from xalloc._severity.step_size import WORTH, round_step

Answer = TypeVar("Answer")

# Assets of more than so many usual totals are as good as unlimited, when a step is chosen.
AMPLE = 16


def _size(model: DescribedModel, need: Need) -> float:
    """Return the largest amount at which a need must know the distribution."""
    match need:
        case Totals(np.ndarray() as amounts) | Thresholds(amounts):
            return float(amounts.max(where=amounts < np.inf, initial=0))
        case Prices(quotes):
            return max(quote.assets for quote in quotes)
    return 0.0


def evaluate(model: Model, need: Need, measure: Callable[[Solution], Answer]) -> Answer:
    """Return a measure of the first solution that is accurate enough for it.

    The measure may run more than once, so it should have no effect but its result until its last step.
    """
    if not isinstance(model, DescribedModel):
        return on_grid(model, need, measure)
    totals = need.at if isinstance(need, Totals) and isinstance(need.at, np.ndarray) else None
    ends = isinstance(need, Levels) and bool((need.levels == 1).any())
    if (exact := exact_model(model, np.inf if ends else _size(model, need), totals)) is not None:
        return on_grid(exact, need, measure)
    return measure(DescribedSolution(model, need))


def _columns(answer: ByRisk) -> Array:
    return np.asarray(answer, dtype=float)


def evaluate_prices(
    model: Model, need: Prices, measure: Callable[[GridSolution], ByRisk], groups: Groups
) -> ByRisk:
    """Do the same for a measure that reads layers, and returns a table with a row for each group."""
    if not isinstance(model, DescribedModel):
        return on_grid(model, need, measure)
    if (exact := exact_model(model, assets := _size(model, need))) is not None:
        return on_grid(exact, need, measure)
    size = min(min(quote.assets for quote in need.quotes), AMPLE * model.usual)
    if (
        groups.count == 1 and assets <= AMPLE * size
    ):  # no claim above the assets changes the pool's own figures
        return up_to(model, assets, lambda lattice: on_grid(lattice, need, measure), groups, keeps_tail=False)
    found = laddered(
        model,
        size,
        lambda lattice, columns: _columns(on_grid(lattice, need, measure))[:, columns],
        None,
        Judging(together=True),
        least=assets - model.summary(size).mean,
    )
    return model.chunks.as_result(found, groups.codes is not None)


def up_to(
    model: Model,
    amount: float,
    work: Callable[[Model], ByRisk],
    groups: Groups,
    keeps_tail: bool = True,
    summed: Array | bool = True,
) -> ByRisk:
    """Return a table from work that needs the distribution up to an amount, and only moments beyond it."""
    if not isinstance(model, DescribedModel):
        return work(model)
    if (exact := exact_model(model, amount)) is not None:
        return work(exact)
    size = amount or model.usual
    step, clear = model.first_step(size), least_distance(model, amount) / (WORTH * CLEAR / 4)
    step = round_step(clear) if 4 * finest_step(model, size) < clear < step else step

    def on_lattice(step: float, size: float) -> Array:
        lattice = model.censored(size, step, keeps_tail)
        lattice.memo["point_masses"] = partial(point_mass_lattice, model, size, step)
        return _columns(work(lattice))

    def on_step(step: float, columns: Array | slice) -> Array:
        return with_longer_cap(partial(on_lattice, step), size)[..., columns]

    remedy = FINER if model.is_continuous else BAND
    judging = Judging(summed, remedy=remedy, together=True, stretch=stretch(model, size, step))
    return model.chunks.as_result(
        refined(model, size, step, on_step, None, judging), groups.codes is not None
    )


def over_all(model: Model, work: Callable[[Model], ByRisk], groups: Groups) -> ByRisk:
    """Return a table from work that needs every total, and whose rows do not add up."""
    if not isinstance(model, DescribedModel):
        return work(model)
    if (exact := exact_model(model, 0.0)) is not None:
        return work(exact)
    judging = Judging(False, remedy=FINER if model.is_continuous else BAND)
    found = laddered(
        model, model.usual, lambda lattice, columns: _columns(work(lattice))[:, columns], None, judging
    )
    return model.chunks.as_result(found, groups.codes is not None)
