"""The distribution of the total and its shares, as far and as finely as a picture needs them."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xalloc._base.labels import Pool
from xalloc._engine.api import (
    LIKELY,
    Batch,
    Levels,
    Model,
    Solution,
    Totals,
    WholeDistribution,
    evaluate,
    is_pool,
)
from xalloc._kernels import Array
from xalloc._measures.total_and_moments import total
from xalloc._models.vasicek import Vasicek
from xalloc._plots.axes import CROWD, UNSEEN, single

# A transform's noise is under this part of the largest probability, so anything over it is a possible total.
NOISE = 1e-11
# Truncated tails cannot be seen if they are under this part of the rarest probability that is drawn.
INVISIBLE = 1e-3

# A share that is drawn may have this bound on its relative error.
DRAWN = 0.01


def _visible(solution: Solution) -> tuple[Array, Array]:
    totals, pmf = solution.support()
    possible = pmf > NOISE * pmf.max()
    return totals[possible], pmf[possible]


def whole_model(pool: Pool, rarest: float, largest: bool = False) -> Model | None:
    """Return a pool's one model, unless it is of trials or a truncated tail could show in a picture."""
    batch = Batch(pool, largest=largest)
    if not is_pool(pool) or batch.of_trials or batch.sizes:
        return None
    model = next(batch.models())
    return (
        model
        if model.truncation.count + np.exp(model.count_truncation.log_probability) < INVISIBLE * rarest
        else None
    )


def visible_pmf(pool: Pool, rarest: float) -> tuple[Array, Array]:
    """Return the possible totals and their probabilities, past the total that is exceeded this rarely.

    `total` is accurate even at the smallest probability, which takes many times as long as a measure needs.
    """
    if model := whole_model(pool, rarest):
        if rarest < LIKELY:  # the whole pmf, whose noise is far under any probability that is drawn
            return evaluate(model, WholeDistribution(LIKELY), _visible)
        return evaluate(model, Levels(np.array([0.5, 1 - max(rarest, 1.01 * LIKELY)])), _visible)
    pmf = single(total(pool), "k")
    return pmf["k"].values[pmf.values > 0], pmf.values[pmf.values > 0]


def _is_factor_book(pool: Pool) -> bool:
    """Say whether a pool has a factor and so many risks that a pass over each of its states is costly."""
    return pool.sizes.get("risk", 0) > CROWD and any(isinstance(kind, Vasicek) for kind in Batch(pool).kinds)


def shares_under_factor(pool: Pool, at: Array, by: Hashable | None) -> xr.DataArray | None:
    """Return the shares at some visible totals by a factor's states; None unless `_is_factor_book`.

    `conditional_mean` leaves that solver where it cannot guarantee nine digits; a picture needs only two.
    """
    batch = Batch(pool, by=by)
    if not _is_factor_book(pool) or not (model := whole_model(pool, UNSEEN)):
        return None
    table = evaluate(model, Totals(at, DRAWN), lambda solution: solution.at(at, batch.groups))
    return batch.wrap([table], {"k": len(at)}, {"k": at}, "", "")
