"""Every outcome of a pool of a few fixed sums or certain events, with its probability.

An outcome is a number of claims of each amount. Given the state of a mixture, those numbers are independent.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from xalloc._kernels import Array
from xalloc._kernels.counts.count_family import Family, NegativeBinomial
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.chunk import Chunk
from xalloc._kernels.pools.event_source import Events
from xalloc._kernels.pools.independent_risks import IndependentRisks
from xalloc._kernels.pools.largest_occurrence import RULES, Nodes
from xalloc._kernels.severities.described_claims import FixedSums
from xalloc._kernels.tolerances import TIED_TOTALS

# At most so many outcomes are listed, with so many probabilities over all the states, from so many amounts.
MOST_OUTCOMES, MOST_CELLS, MOST_AMOUNTS = 2**20, 2**24, 256
# Outcomes that are rarer than this are left out of a list that would be longer than FEW.
NEGLIGIBLE, FEW = 1e-18, 2**12
# Numbers of claims are followed until this is left, in logs.
LOG_LEFT_OUT = -60.0


class Listed(NamedTuple):
    """The losses as ``(risk, outcome)``, and the outcomes' probabilities."""

    loss: Array | sparse.csr_array
    probability: Array
    #: Whether the total has a largest value, and whether no outcome was left out for being rare.
    is_bounded: bool = True
    is_whole: bool = True


@dataclass(frozen=True)
class _Amounts:
    """Independent numbers of some amounts. ``loss`` is ``(risk, amount)``, and each state has a count."""

    loss: sparse.csr_array
    counts: list[Family]
    log_weights: Array

    @property
    def totals(self) -> Array:
        return np.ones(self.loss.shape[0]) @ self.loss


def _of_source(chunk: Chunk, part: plan.CompoundPoisson | plan.EachRisk) -> list[_Amounts] | None:
    source = chunk.sources[part.source]
    if not len(source.risks):
        return []
    if isinstance(source, Events):
        rows = sparse.csr_array((np.ones(len(source.risks)), (source.risks, np.arange(len(source.risks)))))
        rows.resize((chunk.size, len(source.risks)))
        count: Family = NegativeBinomial(source.rate, 0 * source.rate)
        certain = isinstance(source.described, FixedSums)
        return [_Amounts(sparse.csr_array(rows @ source.loss), [count], np.zeros(1))] if certain else None
    if not isinstance(claims := source.curves.described, FixedSums):
        return None
    if isinstance(source, IndependentRisks):
        if (source.members != 1).any():
            return None
        count = source.count
    else:
        count = NegativeBinomial(source.rate, 0 * source.rate)
    paid, size = source.curves.by_row(claims.paid), len(source.risks)
    return [
        _Amounts(
            sparse.csr_array((paid, (source.risks, np.arange(size))), (chunk.size, size)),
            [count],
            np.zeros(1),
        )
    ]


def _sum(parts: Iterable[list[_Amounts] | None]) -> list[_Amounts] | None:
    found: list[_Amounts] = []
    for part in parts:
        if part is None:
            return None
        found += part
    return found


def _mixture(states: Iterable[list[_Amounts] | None], log_weights: Array) -> list[_Amounts] | None:
    """Join states that differ only in their counts."""
    found: list[_Amounts] = []
    for state in states:
        if (
            state is None
            or len(state) != 1
            or len(state[0].counts) != 1
            or state[0].loss.shape[1] > MOST_AMOUNTS
        ):
            return None
        if found and (found[0].loss != state[0].loss).nnz:
            return None
        found += state
    return [replace(found[0], counts=[each.counts[0] for each in found], log_weights=log_weights)]


def _amounts(chunk: Chunk) -> list[_Amounts] | None:
    """Return the plan's independent parts, unless one has a shared count or a claim that is not fixed."""
    return chunk.plan.evaluate(
        plan.Rules(partial(_of_source, chunk), lambda _: None, lambda _: None, _sum, _mixture)
    )


def _count_pmfs(part: _Amounts, amount: int, most: float) -> Array | None:
    """Return the probabilities of 0, 1, 2, ... claims of an amount, as ``(number, state)``."""
    counts = [count.map(lambda a: np.asarray(a[amount])) for count in part.counts]
    top = max(float(each.largest()) for each in counts)
    top = (
        min(top, most)
        if min(top, most) < 2**8
        else min(most, max(float(c.reach(LOG_LEFT_OUT)) for c in counts))
    )
    if top > FEW:
        return None
    with np.errstate(divide="ignore"):
        return np.exp([each.log_pmf(np.arange(int(top) + 1)) for each in counts]).T


def _surely_too_many(part: _Amounts, most: float) -> bool:
    """Count just the outcomes with one claim each of ``k`` among the ``m`` smallest or likeliest amounts."""
    sizes = part.totals
    own = (sizes > 0) & (sizes <= most)
    logs = np.array([count.log_pgf(np.zeros(len(sizes))) for count in part.counts])
    some = (np.exp(part.log_weights) @ -np.expm1(logs))[own]
    with np.errstate(divide="ignore"):
        if most < np.inf:
            together = most / np.sort(sizes[own][some > 0])
        else:
            rarer = np.sort(np.minimum(some, 1 - some))[::-1]
            together = (np.log(NEGLIGIBLE) - np.log1p(-rarer).sum()) / np.log(rarer)
    m = np.arange(1, len(together) + 1)
    found = special.comb(m, np.floor(np.clip(together, 0, m / 2)))
    return bool(found.max(initial=0) > min(MOST_OUTCOMES, MOST_CELLS // len(part.counts)))


def listed_outcomes(chunk: Chunk, most: float = np.inf) -> Listed | None:
    """List the outcomes whose totals are at most an amount, or return None if there are too many."""
    if (parts := _amounts(chunk)) is None or not parts:
        return None
    most = most * (1 + 4 * TIED_TOTALS)
    if sum(np.count_nonzero((each.totals > 0) & (each.totals <= most)) for each in parts) > MOST_AMOUNTS:
        return None
    if any(_surely_too_many(part, most) for part in parts):
        return None
    totals, probability, steps, bounded, whole = np.zeros(1), np.ones(1), [], True, True
    for part in parts:
        by_state, sizes = probability[:, None] * np.exp(part.log_weights), part.totals
        for count, state in zip(part.counts, by_state.T, strict=True):  # larger amounts must not come
            state *= np.exp(count.log_pgf(np.zeros(len(sizes)))[sizes > most].sum())
        for amount in np.flatnonzero((sizes > 0) & (sizes <= most))[::-1].tolist():
            if (
                pmfs := _count_pmfs(part, amount, np.floor(most / sizes[amount]) if most < np.inf else most)
            ) is None:
                return None
            if len(totals) * len(pmfs) > MOST_CELLS:
                return None
            bounded &= all(np.ravel(count.largest())[amount] < np.inf for count in part.counts)
            sums, each = totals[:, None] + sizes[amount] * np.arange(len(pmfs)), by_state @ pmfs.T
            floor = NEGLIGIBLE if most == np.inf and each.size > FEW else 0.0
            whole &= not np.any((each > 0) & (each <= floor))
            outcome, number = np.nonzero((sums <= most) & (each > floor))
            if not 0 < len(outcome) <= min(MOST_OUTCOMES, MOST_CELLS // len(part.counts)):
                return None
            totals, by_state = sums[outcome, number], by_state[outcome] * pmfs[number]
            steps.append((part.loss[:, [amount]].tocoo(), outcome.astype(np.int32), number.astype(np.int16)))
        probability = by_state.sum(axis=1)
    if chunk.size * len(totals) > 2 * MOST_CELLS:
        return None
    loss, outcome = np.zeros((chunk.size, len(totals))), np.arange(len(totals))
    for column, earlier, number in reversed(steps):
        loss[column.row] += column.data[:, None] * number[outcome]
        outcome = earlier[outcome]
    return Listed(loss, probability, bounded, whole and bounded)


def largest_occurrences(chunk: Chunk) -> Listed | None:
    """List each amount with the probability that it comes and no larger one does, and last a year of none.

    Equal amounts share their probability by a uniform rank, as in `largest_occurrence`.
    """
    if not (parts := _amounts(chunk)) or any(len(part.counts) > 1 for part in parts):
        return None
    counts, totals = [part.counts[0] for part in parts], np.concatenate([part.totals for part in parts])
    hazards = np.concatenate([-part.counts[0].log_pgf(np.zeros(part.loss.shape[1])) for part in parts]) * (
        totals > 0
    )
    order = np.argsort(-totals, kind="stable")
    tie = np.cumsum(np.diff(totals[order], prepend=np.inf) < -TIED_TOTALS * totals[order]) - 1
    if not np.isfinite(hazards).all():
        return None
    together, tie_of = np.bincount(tie, hazards[order]), tie[np.argsort(order)]
    nodes = Nodes.over(np.zeros(1), np.array([max(together.max(initial=0), RULES[-1][1])]))
    probability = np.zeros(len(totals))
    for rank, weight in zip(nodes.rank, nodes.weight, strict=True):
        behind = [
            (count, np.full(len(part.totals), 1 - rank)) for count, part in zip(counts, parts, strict=True)
        ]
        logs = np.bincount(tie_of, np.concatenate([count.log_pgf(z) for count, z in behind]))
        probability += weight * np.exp(logs)[tie_of] * np.concatenate([c.dlog_pgf(z) for c, z in behind])
    probability *= np.exp(together - together.cumsum())[tie_of] * (totals > 0)
    loss = sparse.hstack([*(part.loss for part in parts), sparse.csr_array((chunk.size, 1))], "csr")
    return Listed(loss, np.append(probability, np.exp(-hazards.sum())))
