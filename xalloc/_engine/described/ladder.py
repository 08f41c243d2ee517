"""Figures that depend on the whole of an unlimited tail, from a ladder of ever coarser lattices.

With ``F(h, c)`` the figure on the step ``h`` when every claim is limited to ``c``,

    F = F(h_0, c_0) + sum_n [F(h_n, c_n) - F(h_n, c_(n-1))].

Each term is the effect of the claims between two limits, on a step that suits those claims. What that step
does to the smaller claims is the same in both figures, and cancels, as in multilevel Monte Carlo (Giles,
2008). Under a power tail the terms form a geometric series, which is summed or is seen to diverge.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from xalloc._base.errors import silenced
from xalloc._engine.described.described_model import DescribedModel
from xalloc._engine.described.point_masses import stretch
from xalloc._engine.described.refinement import SUMMED, Judging, changes, refined
from xalloc._engine.lattice_model import LatticeModel
from xalloc._kernels import Array
from xalloc._kernels.severities.payment_pieces import Discretization
from xalloc._kernels.tolerances import TOTAL_TOLERANCE

# Each limit is so many times the last, which is so many points of the new step. All round steps divide those.
RATIO, POINTS = 8, 160
# The first limit is within these numbers of first steps, and gives a table of about so many cells.
FIRST_POINTS, FIRST_CELLS = (320, 5120), 2**22
# An estimate of the whole series is kept once a further term moves it by under this part of itself.
SETTLED = TOTAL_TOLERANCE / 20
# Terms that do not fall, in ratios that differ by less than STEADY, diverge. So do any that rise to the end.
STEADY, MOST_RUNGS = 1e-3, 60

# Whole claims go on one lattice if that makes its table at most so many times as large.
FEW_LONG = 4
# On the first lattice, a tail may be left out if it holds this part of a claim's mean.
NEGLIGIBLE_TAIL = 1e-12

Measure = Callable[[LatticeModel, Array], Array]


def _series(model: DescribedModel, first: Array, term: Callable[[float], Array], limit: float) -> Array:
    """Add to a figure the terms from a first limit on, and the geometric rest of them."""
    claims, total, estimate = model.whole_claims, first.copy(), first.copy()
    last, last_ratio, open_ = np.full(first.shape, np.nan), np.full(first.shape, np.nan), np.isfinite(first)
    for rung in range(MOST_RUNGS):
        if limit >= claims.largest or not open_.any():
            break
        new, limit = np.nan_to_num(term(limit)), RATIO * limit
        total += new
        with np.errstate(all="ignore"):
            ratio = new / last
            falling = (ratio > 0) & (ratio < 1 - STEADY) & (claims.largest == np.inf)
            better = np.where(open_, total + np.where(falling, new * ratio / (1 - ratio), 0), estimate)
        if limit >= RATIO * claims.bulk:
            # The first term alone cannot show how slowly a power tail falls.
            small = changes(better, estimate)[1].reshape(first.shape) <= SETTLED
            rising = ratio >= 1 - STEADY
            steady = (np.abs(ratio - last_ratio) < STEADY * ratio) | (rung == MOST_RUNGS - 1)
            noise = np.abs(new) <= SETTLED**2 * np.abs(total).max(axis=0)
            infinite = open_ & rising & steady & ~noise & (claims.tail_index < np.inf)
            better = np.where(infinite, np.copysign(np.inf, new), better)
            known = noise | (claims.tail_index == np.inf) | (~rising & ~np.isnan(last))
            open_ &= ~(infinite | (small & known))
        estimate, last, last_ratio = better, new, ratio
    return estimate


def _on_ladder(
    model: DescribedModel, measure: Measure, first_step: float, limit: float, step: float, columns: Array
) -> Array:
    def figure(step: float, limit: float, negligible: float = 0.0) -> Array:
        cap = round(limit / step) if limit < model.whole_claims.largest else np.inf
        return np.asarray(measure(model.lattice(step, Discretization(cap, False, negligible)), columns))

    def term(limit: float) -> Array:
        own = limit / round(POINTS * first_step / step)
        with silenced():
            return figure(own, RATIO * limit) - figure(own, limit)

    return _series(model, figure(step, limit, NEGLIGIBLE_TAIL), term, limit)


def first_limit(model: DescribedModel, step: float) -> float:
    points = np.clip(FIRST_CELLS / max(model.whole_claims.curves, 1), *FIRST_POINTS)
    return 10 * step * 2.0 ** math.floor(math.log2(points / 10))


def laddered(
    model: DescribedModel,
    size: float,
    measure: Measure,
    columns: Array | None = None,
    judging: Judging = SUMMED,
    *,
    least: float = 0.0,
    step: float | None = None,
) -> Array:
    """Refine a measure's columns. Its lattices have limited claims: to at least ``least``, if cheap."""
    step = step or model.first_step(size)
    # A limit on a whole year must leave the ordinary ones alone, as coarser steps would blur them.
    limit, least = first_limit(model, step), max(least, model.whole_claims.ordinary / 2)
    while (
        limit < min(2 * least, model.whole_claims.largest)
        and limit * model.whole_claims.curves < FIRST_CELLS * step
        and limit < 2**6 * FIRST_POINTS[1] * step
    ):
        limit *= 2
    claims = model.whole_claims
    # One lattice may be less work than a further rung, as when only a few of many claims are long.
    few_long = claims.tabled() <= FEW_LONG * claims.tabled(limit) and claims.largest <= claims.mean
    if claims.largest <= RATIO * limit or few_long:
        limit = max(limit, claims.largest)
    factor = stretch(model, max(RATIO * size, least), step)
    if limit < model.whole_claims.largest:
        limit *= factor
    work, judging = (
        partial(_on_ladder, model, measure, step * factor, limit),
        judging._replace(stretch=factor),
    )
    return refined(model, max(size, min(limit, model.whole_claims.largest)), step, work, columns, judging)
