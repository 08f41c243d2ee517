"""The law of the total, as far and as finely as a picture needs it."""

from __future__ import annotations

import numpy as np

from xalloc._answers.totals import total
from xalloc._base.labels import Pool
from xalloc._base.lattice import amounts
from xalloc._engine.batch import Batch, is_pool
from xalloc._engine.model import Groups, Model
from xalloc._engine.weights import LIKELY, Route, by_first_sound_route, closed_law, law_at_levels
from xalloc._kernels import Array
from xalloc._plots.axes import single

# A transform's noise is under this part of the largest probability, so anything over it is a possible total.
NOISE = 1e-11
# Cut tails cannot be seen if they are under this part of the rarest chance that is drawn.
INVISIBLE = 1e-3


def _solved(model: Model, route: Route, _: Groups, rarest: Array) -> tuple[Array, Array]:
    if rarest[0] >= LIKELY:
        law = law_at_levels(model, route, np.array([0.5, 1 - max(rarest[0], 1.01 * LIKELY)]))
    else:  # the whole law, whose noise is far under any chance that is drawn
        law = closed_law(model, route, np.log(LIKELY), [model.lumped_mean])
    possible = np.flatnonzero(law.pmf > NOISE * law.pmf.max())
    return amounts(law.start + possible, model.step), law.pmf[possible]


def whole_model(pool: Pool, rarest: float, largest: bool = False) -> Model | None:
    """Return a pool's one model, if it is on a lattice and no cut tail could show in a picture."""
    batch = Batch(pool, largest=largest)
    if not is_pool(pool) or batch.of_trials or batch.sizes:
        return None
    model = batch.model({})
    return model if model.cut.count + np.exp(model.count_cut.chance) < INVISIBLE * rarest else None


def visible_law(pool: Pool, rarest: float) -> tuple[Array, Array]:
    """Return the possible totals and their probabilities, past the total that is exceeded this rarely.

    `total` keeps the digits of the least probability, which takes many times as long as a measure's law.
    """
    if model := whole_model(pool, rarest):
        return by_first_sound_route(_solved, model.whole, model, np.array([rarest]))
    law = single(total(pool), "k")
    return law["k"].values[law.values > 0], law.values[law.values > 0]
