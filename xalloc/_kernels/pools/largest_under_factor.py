"""A factor's part in the year's largest occurrence, in all its states at once.

At one size, only the few fixed sums next to it depend on the rank. Larger ones just must not claim.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.chebyshev_cells import codes
from xalloc._kernels.arithmetic.infinities import times
from xalloc._kernels.pools.factor import Factor
from xalloc._kernels.pools.odds_series import Amounts
from xalloc._kernels.tolerances import EPSILON

# Entries of a table over states, rows and nodes that are formed at once.
BATCH = 2**18


def size_rates(factor: Factor) -> Array:
    """Return the mean number of claims of each size over all states, and the most that any can have."""
    whole, part = Amounts.of(factor.curves)
    sizes, rates = np.concatenate([whole, whole + 1]), np.concatenate([1 - part, part]) * np.tile(factor.p, 2)
    return np.array([np.bincount(sizes, rates, 1), np.bincount(sizes, rates > 0, 1)])


def _log_complement(probability: Array, complement: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(complement, out=np.log1p(-probability), where=probability > 0.5)


class FactorOccurrences:
    """The risks that can reach the least of some nodes' sizes, with one row for each distinct kind."""

    def __init__(self, factor: Factor, size: Array, rank: Array) -> None:
        self.factor, self.size, self.rank = factor, size, rank
        amounts = Amounts.of(factor.curves)
        self.live = np.flatnonzero(factor.largest >= size.min(initial=np.iinfo(size.dtype).max))
        member, self.row = codes(*amounts.at(self.live), *factor.points[:, self.live])
        self.amounts, self.points = amounts.at(self.live[member]), factor.points[:, self.live[member]]
        self.members = np.bincount(self.row).astype(float)

    def _probabilities(self, rows: Array, nodes: int) -> Iterator[tuple[Array, Array, Array]]:
        """Yield some rows at a time, with their probabilities of a claim and of none; states run down."""
        height = max(BATCH // (len(self.factor) * nodes), 1)
        for part in (rows[first : first + height] for first in range(0, len(rows), height)):
            yield part, *self.factor.link.probabilities(self.points[:, part], self.factor.values[:, None])

    def _next_to(self, size: int) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Yield rows that may have this size, its nodes, and by state ``log G`` and ``-d log G / dv``."""
        (whole, part), nodes = self.amounts, np.flatnonzero(self.size == size)
        at = np.where(whole == size, 1 - part, part * (whole + 1 == size))
        above, below, rank = part * (whole == size), (1 - part) * (whole < size), self.rank[nodes]
        for rows, p, q in self._probabilities(np.flatnonzero(at), len(nodes)):
            ahead = above[rows, None] + np.outer(at[rows], rank)
            behind = q[..., None] + p[..., None] * (below[rows, None] + np.outer(at[rows], 1 - rank))
            # Where the probability of being behind nearly underflows, so does all that the rate multiplies.
            kept = behind > np.finfo(float).tiny / EPSILON
            rate = np.divide((p * at[rows])[..., None], behind, out=np.zeros(behind.shape), where=kept)
            yield rows, nodes, _log_complement(p[..., None] * ahead, behind), rate

    def sums(self) -> Array:
        """Return for each state ``log G`` at each node, and how fast it falls with the rank."""
        out, whole = np.zeros((len(self.factor), 2, len(self.size))), self.amounts.whole
        larger, last = np.zeros(len(self.factor)), np.inf
        for size in np.unique(self.size)[::-1].tolist():
            for rows, p, q in self._probabilities(np.flatnonzero((whole > size) & (whole <= last)), 1):
                larger += (_log_complement(p, q) * self.members[rows]).sum(axis=1)
            out[:, 0, self.size == size], last = larger[:, None], size
            for rows, nodes, *terms in self._next_to(size):
                out[..., nodes] += np.einsum("tsrn,r->stn", terms, self.members[rows])
        return out

    def losses(self, probabilities: Array, weights: Array) -> tuple[Array, Array]:
        """Return some risks and their weighted parts of the largest occurrence, as ``(risk, column)``.

        ``probabilities`` is ``(state, node)`` and ``weights`` is ``(node, column)``.
        """
        out = np.zeros((len(self.members), weights.shape[1]))
        for size in np.unique(self.size).tolist():
            for rows, nodes, _, rate in self._next_to(size):
                out[rows] += times(probabilities[:, None, nodes], rate).sum(axis=0) @ weights[nodes]
        return self.factor.risks[self.live], out[self.row]
