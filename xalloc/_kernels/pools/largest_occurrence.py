"""The year's largest occurrence ``M``, and each risk's part of it.

Ties are shared fairly by giving each occurrence of size ``k`` a uniform rank ``v``. It is the
largest if no other is larger, or as large with a lower rank. The probability ``G(k, v)`` that none
is comes from the counts' generating functions, and an occurrence of a source is the largest
with the derivative of ``G`` by that source, integrated over ``v``. All terms are positive.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from itertools import islice
from operator import itemgetter

import numpy as np
from scipy import special

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.infinities import times
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.chunk import Chunk
from xalloc._kernels.pools.claim_rates import dense
from xalloc._kernels.pools.independent_risks import IndependentRisks
from xalloc._kernels.pools.largest_under_factor import FactorOccurrences, size_rates
from xalloc._kernels.pools.share_table import Claims

# Gauss's rule is within 1e-13 with so many nodes, while a size has at most so many occurrences.
RULES = ((1, 1e-6), (2, 1e-3), (4, 0.1), (8, 2.0))
# A count that is exceeded with this probability, in logs, bounds how many occurrences can tie.
RAREST_COUNT = -37.0
# Entries of a (row, node) table formed at once.
BLOCK = 2**18
# Entries of a (size, column) table that go through the claims in one pass.
COLUMN_BLOCK = 2**22
# Rows in one block, at most, since fixed sums are written out over all the sizes that they have.
BLOCK_ROWS = 512


@dataclass(frozen=True)
class Nodes:
    """Points ``(size, rank)``, with the weights that integrate over the rank."""

    size: Array
    rank: Array
    weight: Array

    @classmethod
    def over(cls, sizes: Array, crowd: Array) -> Nodes:
        """Place nodes for sizes that have up to ``crowd`` occurrences; many need panels that shrink to 0."""
        rule = np.searchsorted([most for _, most in RULES[:-1]], crowd)
        halvings = np.ceil(np.log2(np.maximum(crowd / RULES[-1][1], 1))).astype(int)
        found = [[sizes[:0], crowd[:0], crowd[:0]]]
        for kind in np.unique(kinds := rule + halvings):
            own = np.flatnonzero(kinds == kind)
            points, weights = special.roots_sh_legendre(RULES[rule[own[0]]][0])
            edges = np.append(0, 0.5 ** np.arange(halvings[own[0]], -1, -1))
            rank, weight = (edges[:-1] + np.outer(points, np.diff(edges))), np.outer(weights, np.diff(edges))
            found.append(
                [np.repeat(sizes[own], rank.size), *(np.tile(x.ravel(), len(own)) for x in (rank, weight))]
            )
        return cls(*map(np.concatenate, zip(*found, strict=True)))

    @classmethod
    def below(cls, sizes: Array) -> Nodes:
        """Place a node behind all the occurrences of each size."""
        return cls(sizes, np.ones(len(sizes)), np.ones(len(sizes)))

    def masses(self, table: Array, sizes: Array | None = None) -> tuple[Array, Array, Array]:
        """Return the mass ahead of each node, at its size and behind it.

        The table's last axis runs along the ``sizes``, or else along 0, 1, 2, ...
        """
        sizes = np.arange(table.shape[-1]) if sizes is None else sizes
        first, after = (np.searchsorted(sizes, self.size, side) for side in ("left", "right"))
        padded = np.pad(table, [(0, 0)] * (table.ndim - 1) + [(1, 1)])
        below, above = np.cumsum(padded, axis=-1), np.cumsum(padded[..., ::-1], axis=-1)[..., ::-1]
        at = padded[..., after] * (after > first)
        return above[..., after + 1] + self.rank * at, at, below[..., first] + (1 - self.rank) * at

    def probabilities(self, table: Array, sizes: Array | None = None) -> tuple[Array, Array]:
        """Return a pmf's probability at each node's size, and behind the node, from the nearer end."""
        ahead, at, behind = self.masses(table, sizes)
        return at, np.where(ahead < 0.5, 1 - ahead, behind)


#: ``log G``, and its derivative by what is given for each source.
NoneAhead = tuple[Array, dict[int, Array | float]]


def _sum(parts: Iterable[NoneAhead]) -> NoneAhead:
    logs, derivatives = zip(*parts, strict=True)
    return np.sum(logs, axis=0), {
        source: derivative for each in derivatives for source, derivative in each.items()
    }


def _mixture(states: Iterable[NoneAhead], log_weights: Array) -> NoneAhead:
    own, derivatives = zip(*states, strict=True)
    logs = np.array(own) + log_weights[:, None]
    whole = special.logsumexp(logs, axis=0)
    weighted = zip(np.nan_to_num(np.exp(logs - whole)), derivatives, strict=True)
    return whole, {
        source: times(p, derivative) for p, each in weighted for source, derivative in each.items()
    }


def none_ahead(model_plan: plan.Plan, given: Mapping[int, Array]) -> NoneAhead:
    """Return ``log G`` for the whole plan, and its derivative by what is ``given`` for each source.

    That is the source's own ``log G`` or, in a random sum, the probability that one draw is behind the
    node.
    """

    def source(part: plan.CompoundPoisson | plan.EachRisk) -> NoneAhead:
        return given[part.source], {part.source: 1.0}

    def random_sum(part: plan.RandomSum) -> NoneAhead:
        return part.count.log_pgf(given[part.source]), {part.source: part.count.dlog_pgf(given[part.source])}

    def joint_counts(part: plan.JointCounts) -> NoneAhead:
        probability = part.counts.pgf(z := [given[source] for source in part.sources])
        return np.log(probability), {
            s: part.counts.derivative(n).pgf(z) / probability for n, s in enumerate(part.sources)
        }

    return model_plan.evaluate(plan.Rules(source, random_sum, joint_counts, _sum, _mixture))


def crowd(model_plan: plan.Plan, each: Mapping[int, Array]) -> Array:
    """Bound how many occurrences of each size a year can have, from the same for one draw of each source."""
    rules = plan.Rules[Array](
        source=lambda part: each[part.source],
        random_sum=lambda part: each[part.source] * part.count.reach(RAREST_COUNT),
        joint_counts=lambda part: part.counts.claims.max(axis=0) @ np.array([each[n] for n in part.sources]),
        sum=partial(reduce, np.add),
        mixture=lambda states, _: reduce(np.maximum, states),
    )
    return model_plan.evaluate(rules)


def row_rates(chunk: Chunk, numbers: list[int]) -> list[Array]:
    """Return for some sources of rows the mean number of claims of each size, and a bound for `crowd`.

    A factor's first state stands for them all.
    """
    out = []
    for number in numbers:
        if number in chunk.sources.factors:
            out.append(size_rates(chunk.sources.factors[number]))
            continue
        source = chunk.sources.risks(number).alike[0]
        table, mean = source.curves.table, source.count.moments()[0] * source.members
        if not len(source):
            out.append(np.zeros((2, 1)))
            continue
        rates = source.curves.by_curve(mean) @ table
        most = source.count.reach(RAREST_COUNT).max() * dense(table.max(axis=0)).ravel()
        out.append(np.array([rates, np.where(rates > 0, rates + most, 0)]))
    return out


def _row_terms(source: IndependentRisks, nodes: Nodes) -> Iterator[tuple[slice, Array, Array]]:
    """Yield blocks of rows with their ``log G``, and how fast it falls with the rank, at each node."""
    curves = source.curves
    height = int(
        np.clip(BLOCK // max(len(nodes.size), 1 if curves.is_sparse else len(curves.lags)), 1, BLOCK_ROWS)
    )
    for first in range(0, len(source), height):
        part = slice(first, first + height)
        used, pick = np.unique(curves.by_row(np.arange(curves.table.shape[0]), part), return_inverse=True)
        table = curves.table[used]
        sizes = np.unique(table.indices) if curves.is_sparse else None
        at, behind = (
            x[pick] for x in nodes.probabilities(table if sizes is None else dense(table[:, sizes]), sizes)
        )
        count = source.count.map(itemgetter((part, None)))
        members = source.members[part, None]
        with np.errstate(all="ignore"):
            log, rate = times(members, count.log_pgf(behind)), times(members * at, count.dlog_pgf(behind))
        yield part, log, rate


def row_sums(chunk: Chunk, numbers: list[int], nodes: Nodes) -> Array:
    """Sum both of `_row_terms` over the rows of each of some sources."""
    out = np.zeros((len(numbers), 2, len(nodes.size)))
    for place, number in enumerate(numbers):
        if (factor := chunk.sources.factors.get(number)) is not None:
            out[place : place + len(factor)] = FactorOccurrences(factor, nodes.size, nodes.rank).sums()
        elif number in chunk.sources.single:
            for _, log, rate in _row_terms(chunk.sources.risks(number).alike[0], nodes):
                out[place] += [log.sum(axis=0), rate.sum(axis=0)]
    return out


@dataclass(frozen=True)
class SizeWeights:
    """Column ``c`` weights an occurrence by ``at[c]`` at ``size[c]``, and by ``above[c]`` beyond it."""

    size: Array
    at: Array
    above: Array

    def weights(self, sizes: Array) -> Iterator[Array]:
        for size, at, above in zip(self.size, self.at, self.above, strict=True):
            yield (sizes == size) * at + (sizes > size) * above


def _claim_sums(claims: Claims, probability: Array, size_weights: SizeWeights) -> Array:
    """Sum each row's claims, times the probability that one of that size is the largest, for each column."""
    factor = np.append(probability, 0)[np.minimum(claims.lags, len(probability))] * claims.factor
    columns = (np.atleast_2d(weight * factor).sum(axis=0) for weight in size_weights.weights(claims.lags))
    width = max(COLUMN_BLOCK // claims.basis.shape[1], 1)
    blocks = (np.column_stack(list(islice(columns, width))) for _ in range(0, len(size_weights.size), width))
    sums = np.hstack([claims.basis @ block for block in blocks])
    return (sums if claims.pick is None else sums[claims.pick]) * claims.weight[:, None]


def _row_losses(
    source: IndependentRisks, nodes: Nodes, probability: Array, size_weights: SizeWeights
) -> tuple[Array, Array]:
    merged, owners = source.alike
    weights = (
        np.transpose(list(size_weights.weights(nodes.size)))
        * (probability * nodes.weight * nodes.size)[:, None]
    )
    sums = np.zeros((len(merged), len(size_weights.size)))
    for part, _, rate in _row_terms(merged, nodes):
        sums[part] = np.where(probability > 0, rate, 0) @ weights
    return owners.risks, sums if owners.part is None else sums[owners.kind] * owners.part[:, None]


def allocate(
    chunk: Chunk,
    probabilities: Mapping[int, Array],
    nodes: Nodes,
    size_weights: SizeWeights,
    codes: Array | None,
    shape: tuple[int, int],
) -> Array:
    """Return ``E[X w(M)]`` for each risk's or group's part ``X`` of the largest occurrence.

    ``probabilities`` run along the sizes for a source of rates, and along the nodes for one of rows.
    """
    out = np.zeros(shape)
    for number, probability in probabilities.items():
        if (factor := chunk.sources.factors.get(number)) is not None:
            by_state = np.array([probabilities[number + n] for n in range(len(factor))])
            weights = (
                np.transpose(list(size_weights.weights(nodes.size))) * (nodes.weight * nodes.size)[:, None]
            )
            rows, sums = FactorOccurrences(factor, nodes.size, nodes.rank).losses(by_state, weights)
        elif (source := chunk.sources.single.get(number)) is None or not len(source.risks):
            continue
        elif isinstance(source, IndependentRisks):
            rows, sums = _row_losses(source, nodes, probability, size_weights)
        else:
            rows, sums = source.risks, _claim_sums(source.claims(False), probability, size_weights)
        np.add.at(out, rows if codes is None else codes[rows], sums)
    return out
