"""The shares at all totals, a block at a time, for figures that sum over a table too large to hold."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from xalloc._base.dask import ByRisk
from xalloc._engine.batch import Batch
from xalloc._engine.bulk import AGREED, NODES, Bulk, bulk_of
from xalloc._engine.extents import log_held
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Groups, Model
from xalloc._engine.needs import Totals
from xalloc._engine.router import at_totals, pmf_at
from xalloc._engine.single_totals import refuse_early
from xalloc._engine.trial_model import TrialModel
from xalloc._engine.trial_totals import warn_unless_repeated
from xalloc._engine.truncation import (
    blamed,
    likeliest_tail,
    moved,
    moved_by_counts,
    short_grid,
    warn_of_counts,
)
from xalloc._kernels import Array
from xalloc._kernels.pools.truncated_tails import Truncation
from xalloc._kernels.tolerances import ROUND_OFF, SOLVER_TOLERANCE, TAIL_MARGIN

# Entries of the table of shares that are held at once while it is scanned.
SCANNED = 2**24
# On a lattice that was given, every total is scanned if there are at most so many, or so many shares.
FEW_TOTALS, FEW_SHARES = 2**12, 2**22
# Falling shares are sought in a whole table of at most so many, in a described pool and on a given lattice.
LARGEST_TABLE, LARGEST_ON_LATTICE = 2**24, 2**29
# Shares are interpolated at more totals until their variance moves by under this part.
INTERPOLATED = 5e-3


def _large_bulk(model: Model, count: float) -> Bulk | None:
    """Return the bulk of a lattice model, unless the shares of so many totals are little work."""
    if not isinstance(model, LatticeModel) or model.count_truncation or model.error:
        return None
    given = model.tolerance == SOLVER_TOLERANCE
    return None if given and (count <= FEW_TOTALS or count * model.size <= FEW_SHARES) else bulk_of(model)


def scan_shares(model: Model, totals: Array, groups: Groups) -> Iterator[tuple[ByRisk, Array]]:
    """Yield ``E[X | S]`` at blocks of some possible, rising amounts, with their probabilities."""
    if not len(totals):
        return
    width = max(SCANNED // (max(model.chunks.sizes) if groups.codes is None else groups.count), 64)
    steps = model.in_steps(totals).astype(np.int64) if isinstance(model, LatticeModel) else totals
    solved = at_totals(model, Totals(steps))
    for first in range(0, len(steps), width):
        table, pmf = solved.shares(steps[first : first + width], groups)
        yield table, pmf.values()


class Retained(NamedTuple):
    """The possible ``totals`` up to the first that reaches the ``attachment``, or up to the largest."""

    attachment: float
    totals: Array
    probabilities: Array
    #: 1, or NaN if the shares of the last of those totals are not known.
    known: float = 1.0
    #: Whether the totals are only a sample of the likely ones, and so have no probabilities.
    sampled: bool = False


def _of_trials(model: TrialModel, attachment: float) -> Retained:
    found = model.sorted
    if not model.exhaustive:
        warn_unless_repeated(found, "each member's cap rests on two trials", "Use layer to share the cover")
    count, pmf = found.count_to(attachment), found.mass / model.weight.sum()
    if found.find(np.array(attachment)) < 0:
        return Retained(attachment, found.k[: count + 1], pmf[: count + 1])
    return Retained(attachment, np.append(found.k[: count - 1], attachment), pmf[:count])


def _on_lattice(model: LatticeModel, attachment: float) -> Retained:
    stop = int(np.ceil(attachment)) + 1
    while True:
        refuse_early(model, stop - 1)
        pmf = pmf_at(model, np.arange(stop))
        if len(totals := np.flatnonzero(pmf.mantissa)) and totals[-1] >= attachment:
            break
        stop = int(
            min(
                2 * stop,
                model.largest + 1,
                max(model.truncation_point, stop + 1) if stop <= model.truncation_point else np.inf,
            )
        )
    totals = totals[: np.searchsorted(totals, attachment) + 1]
    if moved(model, np.arange(totals[-1] + 1), pmf[: totals[-1] + 1], pmf_at).any():
        raise short_grid(
            model,
            likeliest_tail(model, totals[-1]),
            totals[-1] + 1,
            f"The attachment {attachment * model.step:,.12g}",
        )
    last, known = totals[-2:], 1.0
    if model.count_truncation and (
        last[-1] >= model.largest or moved_by_counts(model, last, pmf[last], False).any()
    ):
        warn_of_counts(model, "The largest payments and what follows from them are")
        known = np.nan
    return Retained(
        float(model.in_amounts(attachment)), model.in_amounts(totals), pmf[totals].values(), known
    )


def _sampled(model: LatticeModel, attachment: float) -> Retained | None:
    """Return enough totals to find the largest shares, if the attachment lies in a smooth bulk."""
    top = int(np.ceil(attachment))
    if top >= model.truncation_point or not (bulk := _large_bulk(model, top)) or top <= max(bulk.first, 1):
        return None
    stride = max(bulk.stride // 2, 1)
    if (bulk.stride == 1 and not bulk.first and not bulk.interpolable) or not pmf_at(
        model, near := np.array([top - 1, top])
    ).mantissa.all():
        return None
    totals = bulk.nodes(4 * NODES) if bulk.interpolable else bulk.totals(stride)
    totals = np.append(totals[totals < top - 1], near)
    return Retained(float(model.in_amounts(attachment)), model.in_amounts(totals), np.zeros(0), sampled=True)


def totals_up_to(model: Model, attachment: float) -> Retained:
    steps = float(model.in_steps(attachment))
    if isinstance(model, TrialModel):
        return _of_trials(model, min(steps, model.sorted.k[-1]))
    assert isinstance(model, LatticeModel)
    if model.truncation and steps > model.largest:
        raise short_grid(model, likeliest_tail(model), steps + 1, "An attachment")
    steps = min(steps, model.largest)
    return _sampled(model, steps) or _on_lattice(model, steps)


def shares_at_point_masses(model: Model, attachment: float, groups: Groups) -> Iterator[ByRisk]:
    """Yield the shares of a described model's point masses up to an amount, which its lattice blurs."""
    if lattice := model.memo.get("point_masses", lambda: None)():
        pmf = pmf_at(lattice, np.arange(int(lattice.in_steps(attachment)) + 1))
        for table, _ in scan_shares(lattice, lattice.in_amounts(np.flatnonzero(pmf.mantissa)), groups):
            yield table


def totals_to_compare(batch: Batch) -> slice | None:
    """Return evenly spaced amounts over the bulk, if a pool's whole table of shares would be too large."""
    if batch.of_trials or batch.pmf is not None:
        return None
    models = [model for model in batch.lattice_models() if isinstance(model, LatticeModel)]
    most = LARGEST_TABLE if batch.described else LARGEST_ON_LATTICE
    if max(model.reach(np.log(ROUND_OFF)) for model in models) * batch.groups.count <= most:
        return None
    bulks = [bulk_of(model) for model in models]
    first, stop = min(bulk.first for bulk in bulks), max(bulk.stop for bulk in bulks)
    fitting = -(-(stop - first) * batch.groups.count // LARGEST_TABLE)
    stride = max(min(bulk.stride for bulk in bulks) // 4, fitting, 1)
    return slice(*(float(each) for each in models[0].in_amounts(np.array([first, stop - 1, stride]))))


def _squares(model: Model, totals: Array, groups: Groups) -> ByRisk:
    """Sum over some amounts the probability times the share's squared distance from its mean."""
    centre, found = model.means(groups) * model.step, np.zeros(groups.count)
    for table, pmf in scan_shares(model, totals, groups):
        found = found + np.where(pmf > 0, table - centre, 0) ** 2 @ pmf
    return found


def _over_bulk(model: LatticeModel, bulk: Bulk, groups: Groups) -> ByRisk:
    """Sum by the trapezoid rule, which converges very fast on a smooth bell, and halve it until it has."""
    stride = bulk.stride
    found = stride * _squares(model, model.in_amounts(bulk.totals(stride)), groups)
    while stride > 1:
        between = stride * _squares(model, model.in_amounts(bulk.totals(stride) + stride // 2), groups)
        found, between = np.asarray(np.stack([found, between]))
        settled = np.all(np.abs(found - between) <= AGREED * model.tolerance * (found + found.mean()))
        found, stride = (found + between) / 2, 1 if settled else stride // 2
    return found


def _interpolated(model: LatticeModel, bulk: Bulk, groups: Groups) -> Array | None:
    """Sum over shares joined by straight lines, with twice as many each time; None if they are rough.

    A pmf may be far from a bell, and need a short stride, while its shares are still smooth.
    """
    known, found = dict[int, Array](), list[Array]()
    centre, totals = np.asarray(model.means(groups) * model.step), bulk.totals(1)
    for intervals in (NODES, 2 * NODES, 4 * NODES, 8 * NODES):
        nodes = bulk.nodes(intervals)
        if len(nodes) < 2 or not bulk.pmf[nodes - bulk.first].all():
            return None
        new = np.setdiff1d(nodes, list(known))
        tables = [np.asarray(table).T for table, _ in scan_shares(model, model.in_amounts(new), groups)]
        known |= zip(new.tolist(), chain(*tables), strict=True)
        shares = np.array([known[node] for node in nodes.tolist()]) - centre.T
        left = np.searchsorted(nodes, totals).clip(1, len(nodes) - 1) - 1
        t = (totals - nodes[left]) / np.diff(nodes)[left]
        a, b, c = (
            np.bincount(left, bulk.pmf * w, len(nodes) - 1) for w in ((1 - t) ** 2, 2 * t * (1 - t), t**2)
        )
        found.append(a @ shares[:-1] ** 2 + b @ (shares[:-1] * shares[1:]) + c @ shares[1:] ** 2)
        if len(found) > 1 and np.all(
            np.abs(found[-1] - found[-2]) <= INTERPOLATED * (found[-1] + found[-1].mean())
        ):
            return found[-1]
    return None


def _all_squares(model: Model, groups: Groups) -> ByRisk:
    if isinstance(model, TrialModel):
        if not model.exhaustive:
            warn_unless_repeated(
                model.sorted, "pooling seems to remove nothing", "Use covariance or tail_variance"
            )
        return _squares(model, model.sorted.k, groups)
    assert isinstance(model, LatticeModel)
    end = max(model.reach(log_held(model, 0.0)), 1)
    if bulk := _large_bulk(model, end):
        found = _interpolated(model, bulk, groups) if bulk.interpolable else None
        return _over_bulk(model, bulk, groups) if found is None else found
    stop = model.reach(log_held(model, min(np.log(TAIL_MARGIN / end), 0))) + 1
    return _squares(model, model.in_amounts(np.flatnonzero(pmf_at(model, np.arange(stop)).mantissa)), groups)


def variance_of_shares(model: Model, groups: Groups) -> ByRisk:
    """Return ``Var[E[X | S]]`` as one column."""
    if isinstance(model, LatticeModel) and model.truncation:
        whole = model.mean_square()
        if whole == np.inf:
            infinite = np.isinf(model.variances()) if groups.codes is None else True
            return np.where(infinite, np.inf, np.nan) * np.ones((groups.count, 1))
        spread = 2 * (whole - model.mean() ** 2) / groups.count

        def change(tail: Truncation) -> float:
            """The square of such a claim may all fall to one risk, whose share varies little otherwise."""
            unseen = tail.square + 2 * tail.last * tail.excess + tail.count * tail.last**2
            return unseen / spread if spread > 0 else np.inf

        if tail := blamed(model, change):
            raise short_grid(model, tail, 4 * tail.last, "The standard deviation of the shares", "about")
    return _all_squares(model, groups)[:, None]
