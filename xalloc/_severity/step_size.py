"""How fine a step a pool needs, from a few moments of its claims.

Splitting a claim between its neighbours keeps its mean and adds ``t (1 - t) h**2`` to its variance,
where ``t`` is its place in the cell. Everything here bounds the effect of that: see docs/numerics.md.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from xalloc._base.lattice import positions
from xalloc._kernels import Array
from xalloc._kernels.tolerances import CHOSEN_STEP_TOLERANCE, DISCRETIZATION_TOLERANCE

# A chosen step is judged at totals up to this many standard deviations from the mean.
REACH = 4
# A quantile is a lattice point, so a chosen step puts at least this many in a standard deviation.
POINTS = 200
# A total that is nearly certain is judged as if it had this fraction of the variance of Poisson counts.
CERTAIN = 1e-6
# A step that divides every amount has no discretization error, which is worth this many times as many points.
WORTH = 2.5
# Amounts are searched for a common divisor to this many decimals.
DECIMALS = 4


class Volumes(NamedTuple):
    """Each risk's mean number of positive claims, and the means of their sum and of the sum of squares."""

    claims: Array
    mean: Array
    square: Array


def round_steps(most: float) -> Iterator[float]:
    """Yield 1, 2 and 5 times the powers of ten, falling from ``most``."""
    for power in count(math.floor(math.log10(most)), -1):
        yield from (step for digit in (5, 2, 1) if (step := float(f"{digit}e{power}")) <= most)


def round_step(most: float) -> float:
    return next(round_steps(most))


def finer_step(step: float) -> float:
    return round_step(step / 1.5)


def coarser_step(step: float) -> float:
    return round_step(step * 2.75)


def _most_added(size: Array, step: float) -> Array:
    """Bound the variance that splitting adds to claims of a mean size; the bound is concave in it."""
    small = np.minimum(size, step / 2)
    return small * (step - small)


def divisor(amounts: Array) -> float:
    """Return the largest decimal step that divides all the finite amounts, or 0 if there is none."""
    units = positions(amounts[np.isfinite(amounts)], 10.0**-DECIMALS)
    if (units % 1).any() or units.max(initial=0) > 2**53 or units.any(where=units < 1):
        return 0.0
    return float(np.gcd.reduce(units.astype(np.int64), axis=None)) / 10**DECIMALS


def fine_enough(variance: float, volumes: Volumes) -> float:
    """Return the largest round step for a pool whose total has this variance; infinite if any will do.

    A total ``z`` deviations from its mean tilts each claim by ``exp(z C / sd)``. So a share moves by
    ``z / sd`` times the change in the size-biased mean of its claims, which is largest for small ones,
    and by the relative change of the pool's variance times its exponent, which is largest for large ones.
    """
    live = (volumes.mean > 0) & (volumes.claims > 0)
    if not live.any():
        return np.inf
    claims, mean, square = (each[live] for each in volumes)
    variance, size = max(variance, CERTAIN * square.sum()), mean / claims
    # Where claims are rare, the totals that matter are those of one claim.
    scale = max(variance**0.5, square.sum() / mean.sum())
    largest = min((square / mean).max() / scale, REACH)
    allowed = CHOSEN_STEP_TOLERANCE * variance / max(largest * (REACH + largest / 2), 0.5)

    def will_do(step: float) -> bool:
        added = _most_added(size, step)
        return bool(
            claims @ added <= allowed and (added / size).max() * REACH <= CHOSEN_STEP_TOLERANCE * scale
        )

    return next(filter(will_do, round_steps(scale / POINTS)))


def settled(needed: float, amounts: Array | None = None) -> float:
    """Return the step that is needed, or a common divisor of the amounts if that costs little more."""
    exact = 0.0 if amounts is None else divisor(amounts)
    if exact * WORTH >= needed or (exact and needed == np.inf):
        return exact
    return 1.0 if needed == np.inf else needed


def sd_moved(variance: Array, added: Array, square: Array) -> Array:
    """Return the relative change of a standard deviation; 0 where it is infinite or unknown."""
    with np.errstate(all="ignore"):
        moved = np.sqrt(np.maximum(1 + added / np.maximum(variance, CERTAIN * square), 0)) - 1
    return np.where(np.isnan(moved), 0.0, moved)


def step_that_does(variance: float, square: float, claims: float, step: float) -> float:
    """Return a round step at which splitting moves a standard deviation by under half the tolerance."""
    most = (
        2 * math.sqrt(DISCRETIZATION_TOLERANCE * max(variance, CERTAIN * square) / claims)
        if claims > 0
        else 0.0
    )
    return next(round_steps(min(most or step / 100, step / 2)))
