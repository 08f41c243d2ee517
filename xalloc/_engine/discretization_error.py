"""Warnings that a step changes the standard deviation of what is measured."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from xalloc._base.errors import listing, warn
from xalloc._base.variables import Variables
from xalloc._kernels import Array
from xalloc._kernels.tolerances import DISCRETIZATION_TOLERANCE
from xalloc._models.shared.step_variance import ChunkMoments, Spread
from xalloc._severity.step_size import sd_moved, step_that_does


class Coarse(NamedTuple):
    """A relative change of a standard deviation, the step that made it, and one that would do."""

    moved: float
    step: float
    better: float


_held: ContextVar[list[Coarse] | None] = ContextVar("held", default=None)


@contextmanager
def collect_step_warnings() -> Iterator[list[Coarse]]:
    """List the totals that are too coarse instead of warning of each."""
    found: list[Coarse] = []
    token = _held.set(found)
    try:
        yield found
    finally:
        _held.reset(token)


def warn_of(found: Sequence[Coarse], dim: Hashable = None, labels: Sequence[object] | Array = ()) -> None:
    """Warn once of a pool's total, or of the labels along ``dim`` that stand alone."""
    if not found:
        return
    if (kept := _held.get()) is not None:
        kept.extend(found)
        return
    worst, better = max(found, key=lambda each: abs(each.moved)), min(each.better for each in found)
    what = "the total by" if dim is None else f"{dim} {listing(labels)} alone by up to"
    warn(
        f"The step {worst.step:,.12g} {'raises' if worst.moved > 0 else 'lowers'} the standard deviation of "
        f"{what} {abs(worst.moved):,.1%}. Use step={better:.12g} or less, with method='unbiased'."
    )


def _coarse(variance: Array, added: Array, square: Array, claims: Array, step: float) -> dict[int, Coarse]:
    moved = sd_moved(variance, added, square)
    return {
        n: Coarse(moved[n], step, step_that_does(variance[n] * step**2, square[n] * step**2, claims[n], step))
        for n in np.flatnonzero(np.abs(moved) > DISCRETIZATION_TOLERANCE).tolist()
    }


def judge_total(spread: Spread, step: float) -> None:
    claims, square, added = spread.sums[1:, None]
    judge_sums(np.array([spread.variance]), added, square, claims, step)


def judge_sums(variance: Array, added: Array, square: Array, claims: Array, step: float) -> None:
    """Judge compound sums by their variances off the lattice, what it adds, and their claims' squares."""
    warn_of([*_coarse(variance, added, square, claims, step).values()])


def coarse_risks(pool: Variables) -> dict[int, Coarse]:
    """Find the positions in a chunk of the risks whose own standard deviations are moved."""
    found = ChunkMoments(pool)
    facts = found.facts
    return _coarse(found.variances, facts.own_added, facts.own_square, facts.claims, pool.step)
