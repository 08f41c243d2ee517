"""The shares at all totals, a block at a time, for figures that sum over a table too large to hold."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xalloc._base.dask import ByRisk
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
from xalloc._kernels.tolerances import TAIL_MARGIN

# Entries of the table of shares that are held at once while it is scanned.
SCANNED = 2**24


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


def totals_up_to(model: Model, attachment: float) -> Retained:
    steps = float(model.in_steps(attachment))
    if isinstance(model, TrialModel):
        return _of_trials(model, min(steps, model.sorted.k[-1]))
    assert isinstance(model, LatticeModel)
    if model.truncation and steps > model.largest:
        raise short_grid(model, likeliest_tail(model), steps + 1, "An attachment")
    return _on_lattice(model, min(steps, model.largest))


def shares_at_point_masses(model: Model, attachment: float, groups: Groups) -> Iterator[ByRisk]:
    """Yield the shares of a described model's point masses up to an amount, which its lattice blurs."""
    if lattice := model.memo.get("point_masses", lambda: None)():
        pmf = pmf_at(lattice, np.arange(int(lattice.in_steps(attachment)) + 1))
        for table, _ in scan_shares(lattice, lattice.in_amounts(np.flatnonzero(pmf.mantissa)), groups):
            yield table


def _totals_with_weight(model: Model) -> Array:
    if isinstance(model, TrialModel):
        if not model.exhaustive:
            warn_unless_repeated(
                model.sorted, "pooling seems to remove nothing", "Use covariance or tail_variance"
            )
        return model.sorted.k
    assert isinstance(model, LatticeModel)
    end = max(model.reach(log_held(model, 0.0)), 1)
    stop = model.reach(log_held(model, min(np.log(TAIL_MARGIN / end), 0))) + 1
    return model.in_amounts(np.flatnonzero(pmf_at(model, np.arange(stop)).mantissa))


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
    centre, variance = model.means(groups) * model.step, np.zeros(groups.count)
    for table, pmf in scan_shares(model, _totals_with_weight(model), groups):
        variance = variance + (table - centre) ** 2 @ pmf
    return variance[:, None]
