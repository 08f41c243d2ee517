"""Figures over the totals between two thresholds, in the described model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from xalloc._engine.described.described_model import DescribedModel
from xalloc._engine.described.ladder import laddered
from xalloc._engine.described.point_masses import CLEAR, offsets, reading
from xalloc._engine.described.refinement import by_size, first_steps, neighbours
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Groups
from xalloc._engine.needs import Thresholds
from xalloc._engine.solution import GridSolution, Weight, on_grid
from xalloc._kernels import Array
from xalloc._kernels.severities.payment_pieces import Discretization
from xalloc._kernels.tolerances import ON_LATTICE

#: Reads a figure under some weights from a solution, with the weights along the last axis.
Read = Callable[[GridSolution, Sequence[Weight]], Array]


def _figures(lattice: LatticeModel, weights: Sequence[Weight], read: Read, need: Thresholds) -> Array:
    lower, upper = (np.array([getattr(each, end) for each in weights]) for end in ("lower", "upper"))
    need = replace(need, lower=lower, upper=upper if (upper < np.inf).any() else None)
    return np.asarray(on_grid(lattice, need, lambda solution: read(solution, weights)))


def _part_inside(lower: float, upper: float, step: float, totals: Array) -> Array:
    return ((np.minimum(totals + step / 2, upper) - np.maximum(totals - step / 2, lower)) / step).clip(0)


def _spread(weight: Weight, step: float) -> Weight:
    """Let a lattice point stand for the step around it, of which a threshold takes a part."""
    if weight.upper < np.inf:
        inside = partial(_part_inside, weight.lower, weight.upper, step)
        return replace(weight, lower=weight.lower - step, upper=weight.upper + step, function=inside)
    if weight.lower < 0:
        return weight
    point = np.floor(weight.lower / step + 0.5)
    return replace(weight, lower=point * step, atom=point + 0.5 - weight.lower / step)


def _tail_beside(
    model: DescribedModel, tail: Weight, point: float, size: float, step: float, figures: Callable[..., Array]
) -> Array:
    """Return the figure above a threshold that is a few steps from a point mass."""
    distance = (tail.lower - point) / step * (abs(tail.lower - point) > ON_LATTICE * point)
    found = [
        (weight, figures(model.lattice(step, Discretization(model.cap(size, step), magnified=magnified)),
                         [_spread(replace(tail, lower=point + offset * step), step)]))
        for offset, weight, magnified in offsets(distance)
    ]  # fmt: skip
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(found[0][1]), found[0][1], sum(weight * each for weight, each in found))


def _flat(model: DescribedModel, weights: Sequence[Weight], read: Read, need: Thresholds) -> Array:
    """Refine weights that are constant between their thresholds."""
    ends = np.array([[each.lower, each.upper] for each in weights])
    sizes = np.array([model.tail_size(lower) if upper == np.inf else upper for lower, upper in ends.tolist()])
    inner, steps, beside = (
        (ends > 0) & (ends < np.inf),
        first_steps(model, sizes),
        np.full(ends.shape, np.nan),
    )
    own = np.repeat(steps[:, None], 2, axis=1)
    own[inner], beside[inner], _ = reading(model, ends[inner], own[inner])
    figures = partial(_figures, read=read, need=need)

    def one(n: int, size: float, step: float) -> Array:
        """Take a band as the difference of two tails."""
        tails = [replace(weights[n], lower=end, upper=np.inf) for end in ends[n] if end < np.inf]
        found = [
            _tail_beside(model, tail, point, size, step, figures)
            if abs(tail.lower - point) < CLEAR * step
            else figures(model.censored(size, step), [_spread(tail, step)])
            for tail, point in zip(tails, beside[n], strict=False)
        ]
        return found[0] if len(found) == 1 else np.maximum(found[0] - found[1], 0)

    def work(size: float, step: float, columns: Array) -> Array:
        near = (np.abs(ends[columns] - beside[columns]) < CLEAR * step).any(axis=1)
        places, found = [np.flatnonzero(near)], [one(n, size, step) for n in columns[near]]
        for is_open in (True, False):
            if len(own := np.flatnonzero(~near & ((ends[columns, 1] == np.inf) == is_open))):
                chosen = [
                    weights[n] if step == model.divisor else _spread(weights[n], step) for n in columns[own]
                ]
                places.append(own)
                found.append(figures(model.censored(size, step, is_open), chosen))
        return np.concatenate(found, axis=-1)[..., np.argsort(np.concatenate(places))]

    return by_size(model, sizes, work, own.min(axis=1))


def _curved(model: DescribedModel, weights: Sequence[Weight], read: Read, need: Thresholds) -> Array:
    """Refine weights that are functions of the total, and so depend on the sizes of the largest claims."""

    def size_of(weight: Weight) -> float:
        return model.tail_size(max(weight.lower, min(model.usual, weight.upper, weight.linear_from)))

    def measure(lattice: LatticeModel, columns: Array) -> Array:
        return _figures(lattice, [weights[n] for n in columns], read, need)

    sizes = np.array([size_of(each) for each in weights])
    groups = list(neighbours(sizes, first_steps(model, sizes)))
    found = [laddered(model, float(sizes[own].min()), measure, own) for own in groups]
    return np.concatenate(found, axis=-1)[..., np.argsort(np.concatenate(groups))]


def _is_empty(weight: Weight) -> bool:
    return weight.upper <= max(weight.lower, 0) or weight.lower == np.inf


def _of_moments(model: DescribedModel, weights: Sequence[Weight], read: Read, need: Thresholds) -> Array:
    model.accuracy.add(0.0)
    none = Weight(-2 * model.tiny_step, -model.tiny_step)
    own = [replace(none, conditional=each.conditional) if _is_empty(each) else each for each in weights]
    return _figures(model.moments, own, read, need)


def under_weights(
    model: DescribedModel,
    weights: Sequence[Weight],
    read: Read,
    groups: Groups,
    order: int = 1,
    constant: bool = False,
) -> Array:
    """Return a figure under each weight, along a last axis. It is ``constant`` if it is a plain mean."""
    # A weight that is 1 on every loss, or on none, needs only the claims' moments.
    plain = [_is_empty(w) or (w.upper == np.inf and not w.function and w.lower <= 0) for w in weights]
    kinds, found = np.where(plain, 0, [1 + bool(each.function) for each in weights]), []
    for kind, find in enumerate((_of_moments, _flat, _curved)):
        if own := [each for each, its in zip(weights, kinds, strict=True) if its == kind]:
            need = Thresholds(np.zeros(0), order=order, groups=groups, constant=constant and kind < 2)
            found.append(find(model, own, read, need))
    return np.concatenate(found, axis=-1)[..., np.argsort(np.argsort(kinds, kind="stable"))]
