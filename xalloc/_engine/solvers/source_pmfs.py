"""The sources' distributions, as the leaves of a plan's convolution tree."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import add

from xalloc._engine.solvers.factor_runs import SolvedFactor
from xalloc._kernels.arithmetic.frequency_subset import padded_sum
from xalloc._kernels.arithmetic.series import Series
from xalloc._kernels.pools import plan, tree
from xalloc._kernels.pools.chunk import Survey
from xalloc._kernels.pools.independent_risks import IndependentPmf
from xalloc._kernels.pools.share_table import LIFT


@dataclass
class SourcePmfs:
    """The sources' distributions below ``stop``, as a plan asks for them."""

    sources: Sequence[Survey]
    chunks: Sequence[dict[int, IndependentPmf]]
    stop: int
    tilt: float
    factors: Mapping[int, SolvedFactor] = field(default_factory=dict)

    def whole_factor(self, first: int) -> tree.Node | None:
        return self.factors[first].leaf if first in self.factors else None

    def claim_rates(self, source: int) -> tuple[tree.Leaf, float]:
        rates = self.sources[source].rates
        assert rates is not None
        return tree.Leaf(source, Series.of(rates[: self.stop], 0, -LIFT)), float(rates[1:].sum()) * 2.0**-LIFT

    def independent(self, source: int) -> plan.Pieces:
        pmfs = [chunk[source] for chunk in self.chunks]
        nodes: list[tree.Node] = [
            tree.Leaf((source, n), pmf.pmf) for n, pmf in enumerate(pmfs) if pmf.pmf is not None
        ]
        if not (noise := sum(pmf.noise for pmf in pmfs)):
            return [], nodes
        leaf = tree.Leaf(source, Series.of(reduce(padded_sum, (pmf.rates for pmf in pmfs))))
        sizes = reduce(add, (pmf.sizes for pmf in pmfs))
        return [tree.Stream(1.0, leaf, math.fsum(pmf.mass for pmf in pmfs), noise, sizes)], nodes
