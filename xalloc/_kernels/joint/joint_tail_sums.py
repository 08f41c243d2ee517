"""Joint tails by sums of non-negative terms, on a grid that ends at the thresholds.

Along each line's axis come the losses up to its threshold, and then the binomial moments ``C(m, r)`` of the
steps ``m`` by which a loss passes the next point. A claim acts on these by a non-negative matrix.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from xalloc._kernels import Array
from xalloc._kernels.costs import MATRIX_START, MULTIPLICATION
from xalloc._kernels.counts.count_family import NegativeBinomial
from xalloc._kernels.joint.joint_tail import Tail
from xalloc._kernels.joint.line_tails import count_pmf
from xalloc._kernels.pools import plan

# The most entries in a source's matrices, or in the grid.
LARGEST = 2**25
#: A claim is a sum of terms. Each gives some lines independent losses, with these weights for 0, 1, 2, ...
Term = dict[int, Array]


def _matrix(weights: Array, threshold: int, order: int) -> Array:
    """Return the matrix that adds a loss to one line."""
    near = threshold + 1
    over = [np.pad(weights, (0, max(near + 1 - len(weights), 0)))]
    for r in range(order + 1):
        sums = np.cumsum(over[-1][::-1])[::-1]
        over.append(np.append(sums[1:], 0) if r else sums)
    moments = np.array(over[1:])  # at (r, d), the sum of the weights times C(loss - d, r)
    out = linalg.toeplitz(np.append(over[0][:near], np.zeros(order + 1)), np.zeros(near + order + 1))
    out[near:, :near] = moments[:, near:0:-1]
    out[near:, near:] = np.tril(linalg.toeplitz(moments[:, 0]))
    return out


def _terms(kind: str, data: Any) -> list[Term]:
    if kind == "product":
        return [dict(enumerate(data))]
    if kind == "sum":
        return [{line: rates} for line, rates in enumerate(data)]
    loss, rate = data
    others, which = np.unique(loss[:-1].T, axis=0, return_inverse=True)
    groups = np.split(np.argsort(which.ravel()), np.cumsum(np.bincount(which.ravel()))[:-1])
    return [
        {line: np.bincount([size]) * 1.0 for line, size in enumerate(sizes) if size}
        | {len(sizes): np.bincount(loss[-1, events], rate[events])}
        for sizes, events in zip(others, groups, strict=False)
    ]


def total_rate(kind: str, data: Any) -> float:
    """Return the sum of a source's rates, over all its lines or events."""
    return float(data[1].sum() if kind == "events" else sum(rates.sum() for rates in data))


class CappedLines:
    """Some lines, from the sources that `JointTransform` lists.

    Counts are truncated where ``exp(log_left_out)`` is left.
    """

    def __init__(
        self,
        model_plan: plan.Sum,
        sources: Sequence[tuple[str, Any]],
        thresholds: Array,
        order: int,
        log_left_out: float,
    ) -> None:
        self.parts = model_plan.parts
        self.sources, self.order, self.log_left_out = sources, order, log_left_out
        self.thresholds = thresholds.astype(int).tolist()
        self.shape = [threshold + order + 2 for threshold in self.thresholds]

    def _repeats(self, part: plan.Plan) -> tuple[Any, int, float, float]:
        """Return a part's count, if it has one; its source; that source's scale; and the probability of 0."""
        if isinstance(part, plan.RandomSum):
            return part.count, part.source, 1.0, part.nothing
        assert isinstance(part, plan.CompoundPoisson | plan.EachRisk)
        if self.sources[part.source][0] == "product":
            return None, part.source, 1.0, 0.0
        rate = total_rate(*self.sources[part.source])
        return NegativeBinomial(np.asarray(rate), np.asarray(0.0)), part.source, rate or 1.0, 0.0

    @cached_property
    def seconds(self) -> float:
        """Estimate the time that `tail` takes; it is infinite if the matrices would crowd memory."""
        lines, sizes = len(self.shape), np.array(self.shape, dtype=float)
        total = 0.0
        for count, source, _, _ in map(self._repeats, self.parts):
            kind, data = self.sources[source]
            terms = (
                min(len(data[1]), np.prod(data[0][:-1].max(axis=1, initial=0) + 1.0))
                if kind == "events"
                else 1
            )
            if max(terms * (sizes @ sizes), sizes.prod()) > LARGEST:
                return np.inf
            claims = 1 if count is None else float(count.reach(self.log_left_out)) + 1
            total += (
                (claims + 10)
                * terms
                * (lines * MATRIX_START + MULTIPLICATION * sizes.prod() * (sizes + 10).sum())
            )
        return total

    def _matrices(self, source: int) -> list[dict[int, Array]]:
        return [
            {line: _matrix(weights, self.thresholds[line], self.order) for line, weights in term.items()}
            for term in _terms(*self.sources[source])
        ]

    def _with_claim(self, pmf: Array, terms: list[Term]) -> Array:
        out = np.zeros(pmf.shape)
        for term in terms:
            moved = pmf
            for line, matrix in term.items():
                moved = (moved.swapaxes(line, -1) @ matrix.T).swapaxes(line, -1)
            out += moved
        return out

    def _with_part(self, pmf: Array, part: plan.Plan) -> Array:
        count, source, scale, nothing = self._repeats(part)
        probabilities = (
            np.array([0.0, 1.0]) if count is None else count_pmf(count, self.log_left_out).values()
        )
        out, terms = probabilities[-1] * pmf, self._matrices(source)
        for probability in probabilities[-2::-1]:
            out = self._with_claim(out, terms) / scale + nothing * out + probability * pmf
        return out

    def tail(self, risks: Array) -> Tail:
        """Return the moments of ``X - max(thresholds, 0)``; to the first order, the covariance is NaN."""
        pmf = np.zeros(self.shape)
        pmf.flat[0] = 1
        for part in self.parts:
            pmf = self._with_part(pmf, part)
        corner, lines = pmf[tuple(slice(t + 1, None) for t in self.thresholds)], len(self.shape)
        if not (probability := corner.flat[0]):
            return Tail(risks, -np.inf, np.full(lines, np.nan), np.full((lines, lines), np.nan))
        unit = np.eye(lines, dtype=int)
        mean, covariance = corner[tuple(unit)] / probability, np.full((lines, lines), np.nan)
        if self.order == 2:
            products = corner[tuple(unit[:, None] + unit[:, :, None])] / probability
            covariance = products * (1 + unit) + np.diag(mean) - np.outer(mean, mean)
        return Tail(risks, float(np.log(probability)), mean + (np.array(self.thresholds) >= 0), covariance)
