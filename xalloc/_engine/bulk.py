"""The totals that matter in a sum over all of them, and how few may stand for the rest."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.needs import WholeDistribution
from xalloc._engine.router import solve
from xalloc._kernels import Array

# As parts of the solvers' tolerance: what the bulk leaves out, and how far two sums over it may differ.
LEFT_OUT, AGREED = 1e-3, 100
# A smooth distribution is sampled at no fewer totals than this.
LEAST_SAMPLED = 16
# With large claims, shares are interpolated only if no total is likelier than this. That is at first over so
# many intervals, up to this normal score.
LIKELIEST, NODES, SCORE = 2e-3, 12, 4.5


class Bulk(NamedTuple):
    """The totals, in steps, that hold all but a negligible part of the probability and of the variance.

    The pmf is so smooth that a sum over every ``stride``-th total stands for one over all of them.
    """

    first: int
    stop: int
    stride: int
    pmf: Array
    #: The mean of the parts of the probability and of the variance that lie up to each total.
    passed: Array
    #: Whether the shares may be interpolated: rough ones will do, and no single claim stands out.
    interpolable: bool

    def totals(self, stride: int) -> Array:
        return np.arange(self.first, self.stop, stride)

    def nodes(self, intervals: int) -> Array:
        """Return totals that are closest where most of that lies. Doubling keeps the earlier ones."""
        inner = np.searchsorted(self.passed, special.ndtr(np.linspace(-SCORE, SCORE, intervals + 1)))
        return self.first + np.unique(inner.clip(0, len(self.pmf) - 1))


def bulk_of(model: LatticeModel) -> Bulk:
    k, pmf = solve(model, WholeDistribution(order=0), lambda found: (found.k, found.pmf.clip(0)))
    squares, left_out = pmf * (k - k @ pmf) ** 2, LEFT_OUT * model.tolerance
    weight = pmf + squares / (squares.sum() or 1)
    held = np.flatnonzero((np.cumsum(weight) > left_out) & (np.cumsum(weight[::-1])[::-1] > left_out))
    pmf, stride = pmf[held[0] : held[-1] + 1], 1
    while 2 * stride * LEAST_SAMPLED <= len(pmf):
        sums = np.pad(pmf, (0, -len(pmf) % (2 * stride))).reshape(-1, 2 * stride).sum(axis=0)
        if np.ptp(sums) > AGREED * model.tolerance * sums.mean():
            break
        stride *= 2
    small_claims = max(source.points for source in model.sources) ** 2 < squares.sum()
    interpolable = bool(
        model.slack and (small_claims or pmf.max() < LIKELIEST) and len(pmf) > 4 * NODES * stride
    )
    passed = np.cumsum(weight[held[0] : held[-1] + 1]) / weight.sum()
    return Bulk(int(k[held[0]]), int(k[held[-1]]) + 1, stride, pmf, passed, interpolable)
