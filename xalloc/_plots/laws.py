"""The law of the total and its shares, as far and as finely as a picture needs them."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xalloc._answers.totals import total
from xalloc._base.labels import Pool
from xalloc._base.lattice import amounts, positions
from xalloc._engine.batch import Batch, is_pool
from xalloc._engine.model import Groups, Model
from xalloc._engine.pieces import Doubt
from xalloc._engine.sums import by_states
from xalloc._engine.weights import LIKELY, Route, by_first_sound_route, closed_law, law_at_levels
from xalloc._kernels import Array
from xalloc._kernels.pools.share_table import Columns
from xalloc._models.vasicek import Vasicek
from xalloc._plots.axes import CROWD, UNSEEN, single

# A transform's noise is under this part of the largest probability, so anything over it is a possible total.
NOISE = 1e-11
# Cut tails cannot be seen if they are under this part of the rarest chance that is drawn.
INVISIBLE = 1e-3
# A factor's states may lose this much, in logs, which is far under the chance of any total that is drawn.
LOG_UNSOLVED = np.log(1e-21)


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


def _is_factor_book(pool: Pool) -> bool:
    """Say whether a pool has a factor and so many risks that a pass over each of its states is dear."""
    return pool.sizes.get("risk", 0) > CROWD and any(isinstance(kind, Vasicek) for kind in Batch(pool).kinds)


def shares_under_factor(pool: Pool, at: Array, by: Hashable | None) -> xr.DataArray | None:
    """Return the shares at some visible totals by a factor's states, or None if it is no such book.

    `conditional_mean` leaves this route where it cannot vouch for nine digits, and a picture needs three.
    """
    batch = Batch(pool, by=by)
    if not _is_factor_book(pool) or not (model := whole_model(pool, UNSEEN)):
        return None
    totals = positions(at, model.step).astype(np.intp)
    try:
        piece = by_states(model, int(totals[-1]) + 1, LOG_UNSOLVED)
    except Doubt:
        return None
    columns = Columns(totals, piece.law(totals).reciprocal() * model.step, totals / model.size * model.step)
    table = model.allocate([piece.request(columns, slice(0, len(at)))], batch.groups, len(at))
    return batch.wrap([table], {"k": len(at)}, {"k": at}, "", "")
