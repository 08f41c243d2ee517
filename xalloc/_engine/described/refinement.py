"""Making the step finer until a figure no longer depends on it.

A figure is found on a step and on the next coarser one, which is 2 or 2.5 times as long. Its error falls at
least in proportion to the step, so their difference estimates that error from above.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xalloc._base.errors import Held, TooLargeError, silenced, warn
from xalloc._engine.described.described_model import DescribedModel
from xalloc._kernels import Array
from xalloc._kernels.tolerances import PART_FLOOR, PART_TOLERANCE, TOTAL_TOLERANCE
from xalloc._severity.step_size import WORTH, coarser_step, finer_step

logger = logging.getLogger("xalloc")

# As parts of the contract's error: a figure that moves less is accepted; one that moves more is warned of.
ACCEPTED, WARNED = 1 / 3, 2 / 3
# No step is taken that gives more totals than this, or more cells in the table of the claims.
MOST_POINTS, MOST_CELLS = 2**18, 2**25
# A figure whose change falls by less than SLOW has stalled, and then gets so many times fewer totals.
SLOW, STALLED_POINTS = 0.75, 8
# An error of the second order falls by at least this factor from one step to the next, and none is trusted to
# fall faster.
FASTEST = 4
# A pool of fixed sums is refined at most so many times.
MOST_FOR_SUMS = 4
# Amounts within this factor of each other share their lattices.
SHARED = 4
# Parts of both signs may cancel, so their sum is judged beside at least this much of their sizes.
CANCELLED = 0.01

FINER = (
    "Limit the largest claims, ask about a less remote amount, or give the pool a step= to fix its lattice."
)
BAND = (
    "Few combinations of the fixed sums or events come near that total, so it reveals who claimed. Share "
    "over a band of totals instead, with bills(total, band=width), or with .alloc.band or .alloc.tvar."
)

#: Finds some of a question's columns on a step. The columns run along the last axis.
Work = Callable[[float, Any], Array]


class Judging(NamedTuple):
    """How to judge the changes of some columns."""

    #: Whether each column's parts add up to a figure of the pool's.
    summed: Array | bool = True
    #: A size under which no change counts.
    floor: float = 0.0
    remedy: str = FINER
    #: Whether the columns must all come from one step, as they add up to each other.
    together: bool = False
    #: The finest step that the work can afford.
    finest: float = 0.0
    #: A factor on every round step, which puts a point mass on the lattices.
    stretch: float = 1.0


SUMMED = Judging()


def changes(new: Array, old: Array, judging: Judging = SUMMED) -> tuple[Array, Array]:
    """Return each column's relative change as the contract measures it: of its sum, and of each part."""
    new, old = (each.reshape(-1, each.shape[-1]) for each in (new, old))
    sizes, same = np.where(np.isfinite(new), np.abs(new), 0), (new == old) | (np.isnan(new) & np.isnan(old))
    with np.errstate(all="ignore"):
        moved = np.nan_to_num(np.where(same, 0, new - old), nan=np.inf, posinf=np.inf, neginf=-np.inf)
        parts = np.abs(moved) / np.maximum(np.maximum(sizes, PART_FLOOR * sizes.mean(axis=0)), judging.floor)
        whole = np.maximum(
            np.abs(np.sum(new, axis=0)), np.maximum(CANCELLED * sizes.sum(axis=0), judging.floor)
        )
        total = np.abs(moved.sum(axis=0)) / whole * judging.summed
    return np.where(np.isnan(total), 0, total), np.where(same, 0, parts)


def excess(total: Array, parts: Array) -> Array:
    """Return the changes of each column as a part of what the contract allows."""
    return np.maximum(total / TOTAL_TOLERANCE, parts.max(axis=0) / PART_TOLERANCE)


def warn_of_error(total: float, part: float, step: float, remedy: str) -> None:
    def about(error: float) -> str:
        return f"about {float(f'{100 * error:.2g}'):g}%" if error < 1 else "100% or more"

    sizes = [f"a risk's part by {about(part)}"] * (part > WARNED * PART_TOLERANCE)
    sizes += [f"the pool's figure by {about(total)}"] * (total > WARNED * TOTAL_TOLERANCE)
    moved = " and ".join(sizes)
    shown = float(f"{step:.3g}")
    warn(f"The result still depends on the step at {shown:,.12g}, which may move {moved}. {remedy}")


def finest_step(model: DescribedModel, size: float) -> float:
    claims = model.whole_claims
    return max(
        model.width(size) * model.point_cost / MOST_POINTS,
        claims.tabled(size) / MOST_CELLS,
    )


def _next_step(model: DescribedModel, step: float, finest: float, changes: list[float]) -> float:
    """Return a finer step, or 0 if none is worth its cost. ``changes`` are the largest of each round."""
    finer = finer_step(step)
    stalled = len(changes) > 1 and changes[-1] > max(min(changes[:-1]) * SLOW, WARNED)
    if model.is_continuous:
        return finer * (finer >= finest * (STALLED_POINTS if stalled else 1))
    # The totals of fixed sums may be isolated points, at which only a step that divides every sum will do.
    hopeless = stalled or len(changes) > MOST_FOR_SUMS
    if finer < WORTH * model.divisor or (hopeless and model.divisor >= finest / 4):
        return model.divisor * (model.divisor >= finest / 4)
    return finer * (finer >= finest and not hopeless)


class _Found(NamedTuple):
    """Some columns, their last step, their largest errors of a sum and of a part, and their warnings."""

    table: Array
    step: float
    errors: Array
    held: Held


def _reported(model: DescribedModel, found: Sequence[_Found], remedy: str) -> Array:
    """Record the errors of some columns, give each kind of warning once, and join the columns."""
    kinds = {re.sub(r"[\d,.]+", "", text): (text, category) for each in found for text, category in each.held}
    for text, category in kinds.values():
        warn(text, category)
    errors = np.array([each.errors for each in found]).T
    total, part = errors.max(axis=1).tolist()
    model.accuracy.add(min(each.step for each in found), total, part)
    if (over := excess(errors[0], errors[1:])).max() > WARNED:
        warn_of_error(total, part, found[int(over.argmax())].step, remedy)
    return np.concatenate([each.table for each in found], axis=-1)


def refined(
    model: DescribedModel,
    size: float,
    step: float,
    work: Work,
    columns: Array | None = None,
    judging: Judging = SUMMED,
) -> Array:
    """Return some columns, or all, each from the first step at which it has settled.

    They ask about amounts up to ``size``.
    """
    return _reported(model, [_settled(model, size, step, work, columns, judging)], judging.remedy)


def _limit(coarse: Array, fine: Array, coarse_step: float, fine_step: float) -> Array:
    """Take out an error that goes with the step's square, after Richardson, but keep each figure's sign."""
    with np.errstate(invalid="ignore"):
        limit = fine + (fine - coarse) / ((coarse_step / fine_step) ** 2 - 1)
        return np.where(limit * fine > 0, limit, fine)


def _settled(
    model: DescribedModel, size: float, step: float, work: Work, columns: Array | None, judging: Judging
) -> _Found:
    def solved(step: float, columns: Array | slice) -> tuple[Array, Held]:
        with silenced() as held:
            return np.array(work(step * judging.stretch, columns), dtype=float), held

    first = slice(None) if columns is None else columns
    before, (out, held) = solved(coarser_step(step), first)[0], solved(step, first)
    columns = np.arange(out.shape[-1]) if columns is None else columns
    finest = max(finest_step(model, size), judging.finest)
    errors, left, history = np.zeros((2, len(columns))), np.arange(len(columns)), list[float]()
    # Among isolated totals two steps may agree by chance, so there a figure that has moved must settle twice.
    settled_before = np.ones(len(columns), dtype=bool)
    steps, older = [coarser_step(step), step], None
    while True:
        summed = np.broadcast_to(judging.summed, len(columns))[left]
        total, parts = changes(out[..., left], before, judging._replace(summed=summed))
        errors[:, left] = (total, parts.max(axis=0)) * np.array(step != model.divisor)
        moved = excess(errors[0, left], errors[1:, left])
        settled, history = moved <= ACCEPTED, [*history, float(moved.max())]
        logger.debug("at the step %.12g, %d of %d figures have settled", step, settled.sum(), len(left))
        done = settled & (settled_before[left] | model.is_continuous | (step == model.divisor))
        if model.is_smooth and not done.all():
            older = solved(coarser_step(steps[0]), columns[left])[0] if older is None else older
            steps = [coarser_step(steps[0]), *steps][-3:]
            limit = _limit(before, out[..., left], *steps[1:])
            total, parts = changes(limit, _limit(older, before, *steps[:2]), judging._replace(summed=summed))
            if (excess(total, parts) <= ACCEPTED).all():
                out[..., left], errors[:, left], left = limit, (total, parts.max(axis=0)), left[:0]
                break
        going = ~(done & (done.all() or not judging.together))
        settled_before[left], left, older = settled, left[going], before[..., going]
        if not len(left) or not (finer := _next_step(model, step, finest, history)):
            break
        before = out[..., left]
        try:
            (out[..., left], held), step = solved(finer, columns[left]), finer
            steps.append(step)
        except TooLargeError:
            break
    if model.is_continuous and len(left) and len(history) > 1:
        # Where the changes have been falling geometrically, the error is the sum of those still to come.
        errors[:, left] /= max(min(FASTEST, history[-2] / max(history[-1], ACCEPTED)) - 1, 1)
    return _Found(out, step * judging.stretch, errors.max(axis=1), held)


def neighbours(sizes: Array, steps: Array) -> Iterator[Array]:
    """Group the columns that can share their lattices."""
    left = np.argsort(sizes, kind="stable")
    while len(left):
        ratio = steps[left] / steps[left[0]]
        near = (sizes[left] <= SHARED * sizes[left[0]]) & (ratio <= 2 * SHARED) & (ratio >= 1 / WORTH)
        yield left[near]
        left = left[~near]


def first_steps(model: DescribedModel, sizes: Array) -> Array:
    _, first, index = np.unique(np.ceil(2 * np.log2(sizes)), return_index=True, return_inverse=True)
    return np.array([model.first_step(size) for size in sizes[first].tolist()])[index]


def by_size(
    model: DescribedModel,
    sizes: Array,
    work: Callable[[float, float, Array], Array],
    steps: Array | None = None,
    judging: Judging = SUMMED,
) -> Array:
    """Refine columns that ask about amounts of these sizes. ``work`` takes its columns' largest size."""
    steps = first_steps(model, sizes) if steps is None else steps
    groups, found = list(neighbours(sizes, steps)), []
    for own in groups:
        size, step = float(sizes[own].max()), float(steps[own].min())
        found.append(_settled(model, size, step, partial(work, size), own, judging))
    return _reported(model, found, judging.remedy)[..., np.argsort(np.concatenate(groups))]
