"""The totals at which the distribution has a point mass, or its density jumps, and how to read beside them.

A lattice spreads such a total over its neighbours, so a figure near one is read some steps away, on the
proper side, and extrapolated back. Just above one, the density also has the shape of the smallest claims,
which may be far finer than the step. So those claims are magnified in the same proportion as the distance.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from xalloc._engine.described.described_model import DescribedModel
from xalloc._engine.described.refinement import finest_step, neighbours, warn_of_error
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.router import pmf_at
from xalloc._kernels import Array
from xalloc._kernels.severities.payment_pieces import Discretization
from xalloc._kernels.tolerances import ON_LATTICE
from xalloc._severity.step_size import WORTH, round_step

#: A lattice is right from so many steps away from such a total.
CLEAR = 16
#: A point mass is read over so many steps on either side, as each of its claims is split.
SPREAD = 3
# Magnified claims keep the next such total out of the way only if it is so many steps off.
APART = 256
# Reading beside a total takes so many times the solutions, and a step of at most this part of the amount.
DEARER, FINE = 4, 2.0**-12
# The commonest amounts are combined with each other, and the likeliest of their sums are kept.
COMBINED, KEPT, RARE = 48, 2**12, 1e-14
# A total matters if its probability is over this part of that of a lattice point near it.
MATTERS = 1e-4
# With more continuous claims in a year than this, the years with none may be too rare to matter; with more
# than the second number, they are taken to be.
MANY_CLAIMS, COUNTLESS = 4, 1000
# The sums of more fixed amounts in a year than this lie so close together that they are like a density.
DENSE = 8

ALMOST_EQUAL = (
    "The total is one of several point masses that are almost equal. Use tvar, or bills(total, band=width)."
)


def _merged(amounts: Array, weights: Array) -> tuple[Array, Array]:
    """Sort amounts, and add the weights of those that are equal but for round-off."""
    order = np.argsort(amounts, kind="stable")
    first = np.flatnonzero(np.diff(amounts[order], prepend=-1.0) > ON_LATTICE * amounts[order])
    return amounts[order][first], np.add.reduceat(weights[order], first) if len(first) else weights


def _likeliest(amounts: Array, weights: Array, most: int) -> tuple[Array, Array]:
    kept = np.argsort(-weights, kind="stable")[: min(most, np.count_nonzero(weights > RARE))]
    return amounts[kept], weights[kept]


def break_points(model: DescribedModel, top: float) -> tuple[Array, Array]:
    """Return such totals up to an amount, each with a rough bound on its probability.

    They are the sums of the claims' own. Each of those is taken to come a Poisson number of times.
    """
    if model.whole_claims.continuous > COUNTLESS:
        return np.zeros(0), np.zeros(0)
    if model.memo.get("break_points", (0.0,))[0] >= top:
        return model.memo["break_points"][1]
    amounts, expected = model.whole_claims.breaks
    used = (amounts > 0) & (amounts <= top)
    amounts, expected = _likeliest(*_merged(amounts[used], expected[used]), KEPT)
    totals, weights = np.append(0, amounts[COMBINED:]), np.append(1, expected[COMBINED:])
    for amount, mean in zip(amounts[:COMBINED].tolist(), expected[:COMBINED].tolist(), strict=True):
        counts = np.arange(
            max(int(mean - 8 * mean**0.5), 0), min(top / amount, mean + 8 * mean**0.5 + 16) + 1
        )
        logs = special.xlogy(counts, mean) - special.gammaln(counts + 1)
        logs -= special.xlogy(int(mean), mean) - special.gammaln(int(mean) + 1)
        sums, both = np.add.outer(totals, counts * amount).ravel(), np.outer(weights, np.exp(logs)).ravel()
        kept = (sums <= top) & (both > RARE)
        totals, weights = _likeliest(*_merged(sums[kept], both[kept]), KEPT)
    if len(totals) and (claims := model.whole_claims.continuous) > MANY_CLAIMS:
        without = model.lattice(top / 8, Discretization(10.0, False, continuous_below=8 * FINE))
        weights = weights * min(float(pmf_at(without, np.arange(10)).values().sum()) * (1 + claims), 1)
    model.memo["break_points"] = top, _merged(*_likeliest(totals, weights, KEPT))
    return model.memo["break_points"][1]


def stretch(model: DescribedModel, top: float, step: float) -> float:
    """Return a factor near 1 on the round steps from about this one, so that a point mass is on each lattice.

    It is the one with the largest part of the mean, up to an amount. Splitting it would be an error of the
    first order in a figure that has a kink there.
    """
    common = 10.0 ** (math.floor(math.log10(step)) + 1)
    totals, weights = break_points(model, top) if model.is_continuous else np.zeros((2, 0))
    if not (means := weights * totals * (totals >= 2 * common)).any():
        return 1.0
    total = float(totals[means.argmax()])
    return total / (common * round(total / common))


def point_mass_lattice(model: DescribedModel, top: float, step: float) -> LatticeModel | None:
    """Return a lattice of just the years with no continuous claim, if any has a loss up to an amount."""
    if not model.is_continuous or not np.any((totals := break_points(model, top)[0])[totals <= top]):
        return None
    return model.lattice(step, Discretization(model.cap(top, step), False, continuous_below=0.0))


class Reading(NamedTuple):
    """How to read the lattice at some amounts."""

    #: The first step for each.
    steps: Array
    #: The total beside which each is read, or NaN.
    beside: Array
    #: Whether it lies among so many point masses that they can only be taken out together.
    crowded: Array


def _cell_probabilities(model: DescribedModel, amounts: Array, steps: Array) -> Array:
    """Return the probability of a step's width of totals near each amount, but not at a point mass."""
    out = np.empty(len(amounts))
    for own in neighbours(amounts, steps):
        step = float(steps[own].min())
        near = np.maximum(np.rint(amounts[own] / step) + np.array([[-CLEAR], [0], [CLEAR]]), 0).astype(
            np.int64
        )
        totals, index = np.unique(near, return_inverse=True)
        found = pmf_at(model.censored(float(amounts[own].max()), step, False), totals).values()[
            index.reshape(near.shape)
        ]
        out[own] = found.min(axis=0, where=found > 0, initial=1.0) * steps[own] / step
    return out


def reading(model: DescribedModel, amounts: Array, steps: Array) -> Reading:
    """Find the positive amounts that are near such a total. A finer step may take them clear of it."""
    out = Reading(steps.copy(), np.full(len(amounts), np.nan), np.zeros(len(amounts), dtype=bool))
    if not model.is_continuous or not len(amounts):
        return out
    totals, weights = break_points(model, float(np.max(amounts + APART * steps)))
    lows, highs = (np.searchsorted(totals, amounts + side * WORTH * CLEAR * steps) for side in (-1, 1))
    if not len(near := np.flatnonzero(highs > lows)):
        return out
    is_dense = model.whole_claims.breaks[1] @ (model.whole_claims.breaks[0] > 0) > DENSE
    for n, cell in zip(near, _cell_probabilities(model, amounts[near], steps[near]), strict=True):
        amount, step, gaps = float(amounts[n]), float(steps[n]), np.abs(totals - amounts[n])
        matter = np.flatnonzero(weights * step > MATTERS * cell * np.clip(gaps, ON_LATTICE * amount, step))
        first, second = np.append(np.sort(gaps[matter])[:2], [np.inf, np.inf])[:2]
        clear, apart = first / (WORTH * CLEAR), min(second / APART, FINE * amount, step)
        least = min(4 * finest_step(model, amount), step)
        nearest = totals[matter[gaps[matter].argmin()]] if len(matter) else np.nan
        if first <= ON_LATTICE * amount and (second / APART >= least or not is_dense):
            # A point mass is read over several steps, which must hold no other.
            alone = second / (WORTH * 2 * SPREAD)
            out.steps[n], out.beside[n] = round_step(min(max(alone, least / 4), step)), nearest
            if alone * WORTH < out.steps[n]:
                warn_of_error(0.0, 1.0, out.steps[n], ALMOST_EQUAL)
        elif clear >= max(apart / DEARER, least):
            out.steps[n] = round_step(min(clear, step))
        elif apart >= least or second / APART >= least:
            out.steps[n], out.beside[n] = round_step(max(apart, least)), nearest
        elif not is_dense:
            out.steps[n], out.beside[n], out.crowded[n] = round_step(min(2 * least, step)), nearest, True
    return out


def offsets(distance: float) -> Iterator[tuple[float, float, tuple[float, float] | None]]:
    """Yield the places, weights and magnifications that give a figure so many steps from such a total."""
    near = CLEAR if distance >= 0 else -CLEAR
    for offset, weight in ((near, 2 - distance / near), (2 * near, distance / near - 1)):
        yield offset, weight, (distance, offset) if distance >= 0 else None


def least_gap(model: DescribedModel, amount: float, within: float, probability: float) -> float:
    """Return the least distance between two such totals near an amount, of those that are so likely."""
    if not model.is_continuous:
        return np.inf
    totals, weights = break_points(model, amount + within)
    return float(
        np.diff(totals[(np.abs(totals - amount) <= within) & (weights > probability)]).min(initial=np.inf)
    )


def least_distance(model: DescribedModel, amount: float) -> float:
    """Return the distance from an amount to the nearest other such total that matters there."""
    if not model.is_continuous or not amount:
        return np.inf
    steps = np.array([model.first_step(amount)])
    how = reading(model, np.array([amount]), steps)
    gap = abs(amount - how.beside[0])
    return float(
        gap
        if gap > ON_LATTICE * amount
        else WORTH * CLEAR * how.steps[0]
        if how.steps[0] < steps[0]
        else np.inf
    )
