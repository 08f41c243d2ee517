"""Quantiles of the described model, and the tails above them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from xalloc._base.errors import silenced
from xalloc._engine.described.described_model import DEVIATIONS, DescribedModel
from xalloc._engine.described.described_shares import plain_shares, shares_at
from xalloc._engine.described.point_masses import ALMOST_EQUAL, CLEAR, break_points, least_gap
from xalloc._engine.described.refinement import Judging, by_size, finest_step, first_steps, warn_of_error
from xalloc._engine.distribution import Distribution
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Groups
from xalloc._engine.needs import Levels, Thresholds
from xalloc._engine.router import solve
from xalloc._engine.solution import GridSolution, on_grid
from xalloc._engine.truncation import ShortGrid
from xalloc._kernels import Array
from xalloc._kernels.severities.payment_pieces import Discretization
from xalloc._kernels.tolerances import LEVEL_REACHED, TOTAL_TOLERANCE
from xalloc._severity.step_size import round_step

# A pilot lattice has so many points up to its cap. A quantile is known well enough from the second on.
PILOT_POINTS, RESOLVED = 256, 16
# A pilot's quantile is raised by this factor, and then serves as the size of the question.
PILOT_MARGIN = 1.1
# The search gives up on a quantile that is under this part of a usual total, and takes it for 0. For
# the least possible total it does so sooner, before a density underflows.
NOTHING, LEAST_TOTAL = 1e-13, 1e-3
# A quantile's first lattice has at least so many points below it, since it may be at a point mass.
QUANTILE_POINTS = 2**11
# A point mass may change a tail's parts if it is within NEAR of the quantile, and is over SEEN of the tail.
NEAR, SEEN = 0.15, 1e-3

REVEALED = (
    "Few combinations of the fixed sums or events come near the quantile, so its parts reveal who claimed. "
    "Allocate by .alloc.tvar or .alloc.band instead."
)

#: Finds the quantiles at some levels on a lattice.
Quantiles = Callable[[LatticeModel, Array], Array]


def _lattice_quantiles(lattice: LatticeModel, levels: Array) -> Array:
    need = Levels(levels, order=0)
    return solve(lattice, need, lambda found: np.array([found.quantile(p) for p in levels]) * lattice.step)


def pilot(model: DescribedModel, levels: Array, quantiles: Quantiles = _lattice_quantiles) -> Array:
    """Return amounts a little above the quantiles at levels under 1, or 0 where a quantile is 0."""
    claims = model.whole_claims
    out = np.where(claims.volumes.claims.sum() < (1 - levels) * (1 - LEVEL_REACHED), 0.0, np.nan)
    caps, raised = np.full(len(levels), 2 * model.usual), np.zeros(len(levels), dtype=bool)
    while len(left := np.flatnonzero(np.isnan(out))):
        own = left[caps[left] == (cap := float(caps[left[0]]))]
        with silenced():
            lattice = model.lattice(cap / PILOT_POINTS, Discretization(PILOT_POINTS, False))
            found = np.rint(quantiles(lattice, levels[own]) / lattice.step)
        over = (found >= PILOT_POINTS) & (cap < claims.largest)
        above = 2.0 ** np.ceil(np.log2(found + 1)) * lattice.step
        resolved = ~over & ((found >= RESOLVED) | raised[own])
        caps[own], raised[own] = np.maximum(2 * above, 8 * cap * over), over
        out[own] = np.where(resolved, PILOT_MARGIN * (found + 1) * lattice.step, np.nan)
        if len(low := own[(found == 0) & ~resolved]):
            none = np.exp(model.log_no_loss) >= levels[low] * (1 - LEVEL_REACHED)
            out[low[none & (model.log_no_loss > -np.inf)]] = 0.0
            out[low[cap < np.where(levels[low] > 0, NOTHING, LEAST_TOTAL) * model.usual]] = 0.0
    return out


def _sizes(model: DescribedModel, levels: Array) -> Array:
    """Do the same for the total. Where it is many times any claim, none is censored, and a guess will do."""
    claims = model.whole_claims
    if model.point_factor > 1 and claims.largest < claims.mean and levels.min(initial=1) >= 0.5:
        return claims.mean + claims.deviation * np.minimum(np.sqrt(levels / (1 - levels)), DEVIATIONS)
    return pilot(model, levels)


def with_longer_cap(work: Callable[[float], Array], size: float) -> Array:
    """Do some work for an amount, or for a larger one if the totals that it needs lie past the cap."""
    for doubling in range(8):
        try:
            return work(size * 2**doubling)
        except ShortGrid:
            continue
    return work(size * 2**8)


def _within_cell(distribution: Distribution, level: float) -> float:
    """Return a quantile in steps, with each point's probability spread evenly over the step around it."""
    point = distribution.quantile(level)
    mass = distribution.pmf[point - distribution.start]
    return (
        point
        + 0.5
        - float(np.clip((1 - level - distribution.exceeds(point)) / mass, 0, 1) if mass > 0 else 0.5)
    )


def _interpolated(model: DescribedModel, levels: Array, size: float, step: float, columns: Array) -> Array:
    def found(size: float) -> Array:
        lattice, own = model.censored(size, step, False), levels[columns]
        if step == model.divisor:
            out = _lattice_quantiles(lattice, own)
        else:
            out = step * solve(
                lattice, Levels(own, order=0), lambda d: np.array([_within_cell(d, p) for p in own])
            )
        if out.max() >= (cap := model.cap(size, step) - 1) * step and cap * step < model.whole_claims.largest:
            raise ShortGrid
        return np.maximum(out[None], 0)

    return with_longer_cap(found, size)


def _beside_point_mass(model: DescribedModel, level: float, point: float, step: float) -> float:
    """Return a quantile that is within a few steps of a point mass: below it, at it or above it."""
    cap, place, reach = model.cap(point, step), point / step, CLEAR // 2
    low, high = max(int(place) - reach, 0), int(place) + reach + 1

    def up_to(totals: Array, **removed: Any) -> Array:
        lattice, need = (
            model.lattice(step, Discretization(cap, False, **removed)),
            Thresholds(totals, order=0, constant=True),
        )
        return solve(lattice, need, lambda found: 1 - np.array([found.exceeds(k) for k in totals]))

    under, at_low, at_high = up_to(np.array([low - 1.0, low, high]))
    mass, density = float(np.ptp(up_to(np.array([low, high], float), continuous_below=0.0))), at_low - under
    below = at_low + density * (place - low - 0.5)
    if level < below and density > 0:
        return point - step * (below - level) / density
    over, rest = level * (1 - LEVEL_REACHED) - below - mass, at_high - below - mass
    return point + step * (high + 0.5 - place) * over / rest if over > 0 and rest > 0 else point


def _kept_apart(model: DescribedModel, level: float, quantile: float) -> float:
    """Place a quantile exactly, if a point mass lies within its error."""
    within = 2 * TOTAL_TOLERANCE * quantile
    # A point mass is read over some steps on either side, where there must be no other.
    read = within * (1 + CLEAR / 4)
    totals, weights = break_points(model, quantile + read)
    seen = (np.abs(totals - quantile) <= read) & (weights > SEEN**2 * min(level, 1 - level))
    if not (near := seen & (np.abs(totals - quantile) <= within)).any():
        return quantile
    gaps = np.diff(totals[seen])[near[seen][1:] | near[seen][:-1]]
    wanted = min(float(gaps.min(initial=np.inf)) / CLEAR, model.first_step(quantile), within / 4)
    step = round_step(max(wanted, finest_step(model, quantile)))
    if step > wanted and weights[near].max() > SEEN * min(level, 1 - level):
        warn_of_error(0.0, 1.0, step, ALMOST_EQUAL)
        return quantile
    quantile = float(_interpolated(model, np.array([level]), quantile, step, np.zeros(1, dtype=int))[0, 0])
    point = float(totals[near][np.abs(totals[near] - quantile).argmin()])
    close = abs(point - quantile) <= CLEAR / 4 * step
    return _beside_point_mass(model, level, point, step) if close else quantile


def _with_shares(
    model: DescribedModel, levels: Array, groups: Groups, size: float, step: float, columns: Array
) -> Array:
    """Share quantiles of fixed sums as the lattice point that each is nearest to, which can always occur."""
    totals = _interpolated(model, levels, size, step, columns)[0]
    lattice = model.censored(max(size, totals.max()), step, False)
    points = np.rint(np.nextafter(totals / step, 0)) * step
    return np.asarray(plain_shares(lattice, points, groups)) * np.divide(
        totals, points, out=0 * totals, where=points > 0
    )


def values_at_risk(model: DescribedModel, levels: Array, groups: Groups) -> Array:
    """Return the parts of ``min{s: P(S <= s) >= level}`` for levels under 1."""
    totals, out = _sizes(model, levels), np.zeros((groups.count, len(levels)))
    if not len(own := np.flatnonzero(totals)):
        return out
    sizes, levels = totals[own], levels[own]
    steps = np.minimum(first_steps(model, sizes), [round_step(q / QUANTILE_POINTS) for q in sizes])
    if not model.is_continuous and groups.count > 1:
        out[:, own] = by_size(
            model, sizes, partial(_with_shares, model, levels, groups), steps, Judging(remedy=REVEALED)
        )
        return out
    totals = by_size(model, sizes, partial(_interpolated, model, levels), steps)[0]
    if model.is_continuous:
        totals = np.array([_kept_apart(model, *each) for each in zip(levels, totals, strict=True)])
    out[:, own] = totals if groups.count == 1 else shares_at(model, totals, groups)
    return out


def tail_values(model: DescribedModel, levels: Array, groups: Groups) -> Array:
    """Return the parts of the TVaR at levels under 1."""
    sizes = np.zeros(len(levels))
    sizes[levels > 0] = _sizes(model, levels[levels > 0])
    out = np.empty((groups.count, len(levels)))
    if not sizes.all():  # then the tail holds every loss
        out[:, sizes == 0] = np.asarray(model.means(groups)) / (1 - levels[sizes == 0])
    if not len(own := np.flatnonzero(sizes)):
        return out

    def work(size: float, step: float, columns: Array) -> Array:
        def measure(solution: GridSolution) -> Array:
            return solution.expect([solution.above_level(level) for level in need.levels], groups)

        need = Levels(levels[own][columns])
        return with_longer_cap(lambda size: on_grid(model.censored(size, step), need, measure), size)

    steps = first_steps(model, sizes[own])
    for n, (size, level) in enumerate(zip(sizes[own].tolist(), levels[own].tolist(), strict=True)):
        # A lattice would mix up two point masses of which only the larger is in the tail.
        apart = least_gap(model, size, NEAR * size, SEEN * (1 - level)) / (CLEAR / 2)
        steps[n] = round_step(apart) if 4 * finest_step(model, size) < apart < steps[n] else steps[n]
    out[:, own] = by_size(model, sizes[own], work, steps)
    return out
