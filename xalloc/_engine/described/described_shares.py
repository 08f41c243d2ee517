"""Shares, and variances about them, at single totals of the described model."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from xalloc._base.dask import ByRisk
from xalloc._base.errors import silenced
from xalloc._engine.described.described_model import DescribedModel
from xalloc._engine.described.exact_models import listed_shares
from xalloc._engine.described.point_masses import CLEAR, SPREAD, Reading, offsets, reading
from xalloc._engine.described.refinement import (
    BAND,
    FINER,
    Judging,
    by_size,
    first_steps,
    neighbours,
    refined,
)
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Groups
from xalloc._engine.needs import Totals
from xalloc._engine.router import at_totals
from xalloc._engine.solution import on_grid
from xalloc._kernels import Array
from xalloc._kernels.severities.payment_pieces import OVERSHOOT, Discretization
from xalloc._kernels.tolerances import ON_LATTICE, ROUGH_SOLVER_TOLERANCE

# A table of more entries than this takes its steps from so many of its totals, and stays lazy if the pool is.
LARGE_TABLE, PROBES = 2**22, 4
# A variance is judged beside at least the square of this part of the total.
LEAST_DEVIATION = 1e-2
# What is left of a probability after a subtraction is round-off, if it is under this part of it.
CANCELLED = 1e-7
# A sum over several totals and lattices may err by this part.
ROUGH_SUM = 1e-4
# The density is left out beside a point mass, if it can bring no more than this part of its probability.
OUTWEIGHED = 1e-4


class _Years(NamedTuple):
    """Some years, by the log of their probability and their moments given that: ``(order, group)``."""

    log: float
    moments: Array
    #: The log of a bound on the error of that probability.
    error: float = -np.inf


def _mixed(parts: list[_Years], weights: Array) -> _Years:
    """Add up sets of years, each of which counts with a weight that may be negative."""
    logs = np.array([each.log for each in parts])
    if (top := logs.max()) == -np.inf:
        return parts[0]
    weights = weights * np.exp(logs - top)
    if not weights.sum() > CANCELLED * weights.max():
        return _Years(-np.inf, parts[0].moments * np.nan)
    moments = sum(w * each.moments for w, each in zip(weights, parts, strict=True) if w) / weights.sum()
    return _Years(float(top + np.log(weights.sum())), np.asarray(moments))


def _years_at(
    lattice: LatticeModel, totals: Array, weights: Array, groups: Groups, order: int, rough: bool
) -> _Years:
    """Return the years that have one of some totals, in steps. If ``rough``, they may have no digits."""
    totals, weights = totals[totals >= 0].astype(np.int64), weights[totals >= 0]
    need = Totals(totals, order=order, groups=groups)
    distribution = at_totals(lattice, replace(need, tolerance=np.inf) if rough else need)
    shares, pmf = distribution.shares(totals, groups)
    moments = [shares] + ([distribution.variances(totals, groups, shares) + shares**2] if order == 2 else [])
    table = np.where(pmf.mantissa > 0, np.array([np.asarray(each) for each in moments]), np.nan)
    found = _mixed([_Years(log, table[..., n]) for n, log in enumerate(pmf.log().tolist())], weights)
    return found._replace(error=float(distribution.errors(totals).sum().log()[0])) if rough else found


def _summed(
    terms: dict[LatticeModel, float], totals: Array, weights: Array, groups: Groups, order: int
) -> _Years:
    """Add up the years at some totals on several lattices, each with its weight.

    Only the sum needs its digits. Many totals beside a point mass are impossible, which a factor's solvers
    are very slow to prove.
    """
    for rough in (True, False) if any(lattice.factors for lattice in terms) else (False,):
        found = [_years_at(lattice, totals, weights, groups, order, rough) for lattice in terms]
        years = _mixed(found, np.array([*terms.values()]))
        errors = [each.error + np.log(abs(w)) for each, w in zip(found, terms.values(), strict=True)]
        each_sound = all(each.error <= each.log + np.log(ROUGH_SOLVER_TOLERANCE) for each in found)
        if each_sound or max(errors) <= years.log + np.log(ROUGH_SUM):
            break
    return years


def _at_position(
    model: DescribedModel,
    terms: dict[Discretization, float],
    position: float,
    step: float,
    groups: Groups,
    order: int,
) -> _Years:
    """Add up the years at a position on several lattices, each with its weight."""
    lattices = {model.lattice(step, each): weight for each, weight in terms.items() if weight}
    part, totals = position % 1, np.floor(position) + np.arange(2)
    return _summed(lattices, totals, np.array([1 - part, part]), groups, order)


def _density(
    model: DescribedModel, total: float, point: float, crowded: bool, step: float, groups: Groups, order: int
) -> _Years:
    """Return the years with a total and some continuous claim.

    It may be a few steps from a ``point`` mass or a jump of the density, and ``crowded`` by many more.
    """
    plain, place = Discretization(model.cap(total, step), False), point / step
    masses = replace(plain, continuous_below=0.0)
    if not abs(total - point) < CLEAR * step:
        return _at_position(model, {plain: 1.0, masses: -1.0}, total / step, step, groups, order)
    distance = (total - point) / step if abs(total - point) > ON_LATTICE * total else -ON_LATTICE * place
    found = []
    for offset, weight, magnified in offsets(distance):
        # Magnifying thins out the density of the years whose continuous claims are all that small.
        own, thinned = replace(plain, magnified=magnified), offset / distance if magnified else 1.0
        terms = {
            own: 1.0,
            replace(own, continuous_below=OVERSHOOT * offset): thinned - 1,
            masses: -thinned * crowded,
        }
        years = _at_position(model, terms, place + offset, step, groups, order)
        found.append(_Years(years.log, years.moments * weight))
    return _Years(found[0].log, np.maximum(found[0].moments + found[1].moments, 0))


def _point_mass(model: DescribedModel, total: float, step: float, groups: Groups, order: int) -> _Years:
    """Return the years whose claims are all point masses, and that the lattice puts near a total."""
    lattice = model.lattice(step, Discretization(model.cap(total, step), False, continuous_below=0.0))
    totals = np.rint(total / step) + np.arange(-SPREAD, SPREAD + 1)
    return _summed({lattice: 1.0}, totals, np.ones(len(totals)), groups, order)


def _near_point_mass(
    model: DescribedModel, total: float, point: float, crowded: bool, step: float, groups: Groups, order: int
) -> Array:
    arguments = step, groups, order
    # An amount stands for those that floats cannot tell from it, and they have some density too.
    width, is_at = ON_LATTICE * total / step, abs(total - point) <= ON_LATTICE * total
    if not is_at or not (years := _point_mass(model, total, *arguments)).log > np.log(width / OUTWEIGHED):
        near = _density(model, total, point, crowded, *arguments)
        years = _mixed([years, near], np.array([1, width])) if is_at else near
    if order == 2:
        return np.maximum(years.moments[1] - years.moments[0] ** 2, 0)
    return years.moments[0] * (total / years.moments[0].sum())


def plain_shares(lattice: LatticeModel, totals: Array, groups: Groups, order: int = 1) -> ByRisk:
    need = Totals(totals, order=order, groups=groups)
    return on_grid(lattice, need, lambda solution: solution.at(totals, groups, order))


def _columns(
    model: DescribedModel,
    totals: Array,
    how: Reading,
    groups: Groups,
    order: int,
    size: float,
    step: float,
    columns: Array,
) -> Array:
    out, own = np.empty((groups.count, len(columns))), totals[columns]
    near = (np.abs(own - how.beside[columns]) < CLEAR * step) | how.crowded[columns]
    if not near.all():
        out[:, ~near] = plain_shares(model.censored(size, step, False), own[~near], groups, order)
    for place, n in zip(np.flatnonzero(near), columns[near], strict=True):
        out[:, place] = _near_point_mass(model, totals[n], how.beside[n], how.crowded[n], step, groups, order)
    return out


def _large_table(
    model: DescribedModel, totals: Array, how: Reading, judging: Judging, groups: Groups, order: int
) -> ByRisk:
    """Find the steps from a few totals, and solve the others just once."""
    near = ~np.isnan(how.beside) | how.crowded
    work, places, found = partial(_columns, model, totals, how, groups, order), [np.flatnonzero(near)], []
    if near.any():
        found.append(
            by_size(model, totals[near], lambda s, h, c: work(s, h, places[0][c]), how.steps[near], judging)
        )
    for own in (np.flatnonzero(~near)[each] for each in neighbours(totals[~near], how.steps[~near])):
        size = float(totals[own].max())
        steps: list[float] = []

        def probed(step: float, columns: Array, size: float = size, steps: list[float] = steps) -> Array:
            steps.append(step)
            return work(size, step, columns)

        probes = own[np.unique(np.linspace(0, len(own) - 1, PROBES).astype(int))]
        refined(model, size, float(how.steps[own].min()), probed, probes, judging)
        places.append(own)
        found.append(plain_shares(model.censored(size, min(steps), False), totals[own], groups, order))
    return np.concatenate(found, axis=1)[:, np.argsort(np.concatenate(places))]


def shares_at(model: DescribedModel, totals: Array, groups: Groups, order: int = 1) -> ByRisk:
    """Return ``E[X | S = total]``, or to the second order the variance given that."""
    # A total that is not among the outcomes may be one of them rounded, so it is read from the lattices.
    listed, exact = listed_shares(model, totals, groups, order)
    places = [np.flatnonzero(each) for each in (listed, ~listed & (totals <= 0), ~listed & (totals > 0))]
    found: list[ByRisk] = [exact] if listed.any() else []
    if len(places[1]):
        with silenced():  # a total of 0 needs no step, but it may be impossible
            zero = np.asarray(plain_shares(model.moments, np.zeros(1), groups, order))
        found.append(np.repeat(zero, len(places[1]), axis=1))
    if len(own := totals[places[2]]):
        how = reading(model, own, first_steps(model, own))
        floor = (LEAST_DEVIATION * own.min()) ** 2 / groups.count if order == 2 else 0.0
        judging = Judging(False, floor, FINER if model.is_continuous and not how.crowded.any() else BAND)
        if groups.count * len(own) > LARGE_TABLE:
            found.append(_large_table(model, own, how, judging, groups, order))
        else:
            found.append(
                by_size(model, own, partial(_columns, model, own, how, groups, order), how.steps, judging)
            )
    if len(found) == 1:
        return found[0]
    return np.concatenate(found, axis=1)[:, np.argsort(np.concatenate(places))]
