"""The whole distribution of a described model, on a ladder of lattices that each serve a range of totals."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from xalloc._base.dask import ByRisk
from xalloc._base.errors import silenced
from xalloc._engine.described.described_model import DEVIATIONS, DescribedModel
from xalloc._engine.described.described_quantiles import pilot
from xalloc._engine.described.described_shares import plain_shares
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Groups
from xalloc._engine.needs import WholeDistribution
from xalloc._engine.router import solve
from xalloc._kernels import Array
from xalloc._kernels.severities.payment_pieces import Discretization
from xalloc._severity.step_size import round_step

# A range of totals has so many points, and the next starts so many of its own steps past the pool's mean.
POINTS, CLEAR = 2**13, 2**9
# The ladder ends where this probability is left, or after so many ranges.
RAREST, MOST_RANGES = 1e-13, 60
# The shares of drawn totals in a book of so many risks are found at so many of those totals.
MANY_RISKS, NODES = 1000, 64


class Range(NamedTuple):
    """The totals from ``start`` to below ``stop``, and the lattice that serves them."""

    start: float
    stop: float
    step: float
    discretization: Discretization


def ranges(model: DescribedModel) -> Iterator[Range]:
    """Yield ranges without end, unless one lattice holds all the claims."""
    claims = model.summary(model.usual)
    some = -math.expm1(-float(model.whole_claims.volumes.claims.sum()))
    with silenced():
        size = float(pilot(model, np.array([1 - some / 2]))[0]) or model.usual
    start, step = 0.0, model.first_step(size)
    centre = model.summary(POINTS * step + size)
    stop = step * math.ceil(max(POINTS, (centre.mean + 2 * DEVIATIONS * centre.deviation) / step))
    while model.whole_claims.largest > stop:
        yield Range(
            start,
            stop,
            step,
            Discretization(round(stop / step) + 2.0, False, model.negligible(min(stop, size))),
        )
        # The coarser step must not spread the bulk of the total into its range.
        mean = min(model.summary(stop).mean, claims.mean + model.whole_claims.mean)
        wanted = min((stop - mean) / CLEAR, (stop - mean) ** 2 / (CLEAR * mean))
        start, step = stop, max(round_step(wanted), step)
        stop = step * math.ceil(start / step + POINTS)
    yield Range(start, np.inf, step, Discretization())


def survival(model: DescribedModel) -> tuple[Array, Array, LatticeModel]:
    """Return rising totals and the probabilities of exceeding them, and the last lattice that was needed."""
    totals, above = [], []
    for _, own in zip(range(MOST_RANGES), ranges(model), strict=False):
        lattice = model.lattice(own.step, own.discretization)
        k, found = solve(lattice, WholeDistribution(order=0), lambda d: (d.k, d.above))
        amounts, last = lattice.in_amounts(k), found[k * own.step < own.stop].min(initial=1) < RAREST
        inside = (amounts >= own.start) & (last | (amounts < own.stop))
        totals.append(amounts[inside])
        above.append(found[inside])
        model.accuracy.add(own.step)
        if last:
            break
    return np.concatenate(totals), np.minimum.accumulate(np.concatenate(above).clip(0, 1)), lattice


def _shares(lattice: LatticeModel, totals: Array, groups: Groups) -> ByRisk:
    """Under a factor each total costs a pass over the risks, so a large book's shares are interpolated."""
    if not lattice.factors or lattice.size < MANY_RISKS or len(totals) <= 2 * NODES:
        return plain_shares(lattice, totals, groups)
    ranks = special.ndtr(np.linspace(-1, 1, NODES) * -special.ndtri(0.5 / len(totals))) * len(totals)
    nodes = totals[np.unique(np.r_[0, ranks.astype(np.intp), len(totals) - 1])]
    table, left = plain_shares(lattice, nodes, groups), np.searchsorted(nodes, totals).clip(1) - 1
    part = (totals - nodes[left]) / np.diff(nodes)[left]
    return table[:, left] * (1 - part) + table[:, left + 1] * part


def shares_in_ranges(model: DescribedModel, totals: Array, groups: Groups) -> ByRisk:
    """Return the shares of very many totals, each from the lattice on which `survival` has it."""
    places, found = [], []
    for own in ranges(model):
        if len(inside := np.flatnonzero((totals >= own.start) & (totals < own.stop))):
            places.append(inside)
            found.append(_shares(model.lattice(own.step, own.discretization), totals[inside], groups))
            model.accuracy.add(own.step)
        if own.stop > totals.max():
            break
    return (
        found[0] if len(found) == 1 else np.concatenate(found, axis=1)[:, np.argsort(np.concatenate(places))]
    )
