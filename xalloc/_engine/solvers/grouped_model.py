"""Second moments by convolution, from a model with one row for each group.

``E[X_g X_h 1{S = k}]`` is a mixed second derivative of the joint generating function. Weighting group ``g``'s
sources by their losses and carrying that derivative through the tree's reverse pass gives all ``h`` at once.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import add

import numpy as np

from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Groups
from xalloc._engine.solvers.factor_runs import SolvedFactor
from xalloc._engine.solvers.source_pmfs import SourcePmfs
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.series import ZERO, Series
from xalloc._kernels.pools import plan, tree
from xalloc._kernels.pools.chunk import Chunk
from xalloc._kernels.pools.claim_rates import ClaimRates
from xalloc._kernels.pools.event_source import Events
from xalloc._kernels.pools.share_table import Columns, add_shares, series_row

GroupedSource = ClaimRates | Events | dict[int, tree.Leaf]


def grouped_sources(
    model: LatticeModel, groups: Groups, stop: int, tilt: float | None = None, skipped: Sequence[int] = ()
) -> dict[int, GroupedSource]:
    """Gather the sources with a row or a leaf for each group, but for the states of some factors."""
    codes = model.chunks.cut(groups.each(model.size))
    found = model.chunks.then(Chunk.merged, codes, groups.count, stop, tilt, skipped).gather()
    out: dict[int, GroupedSource] = {}
    for number in found[0]:
        chunks = [each[number] for each in found]
        if not isinstance(chunks[0], dict):
            out[number] = reduce(add, chunks)
            continue
        out[number] = leaves = dict[int, tree.Leaf]()
        for group in sorted({group for chunk in chunks for group in chunk}):
            own = [{number: chunk[group]} for chunk in chunks if group in chunk]
            node = plan.EachRisk(number).node(SourcePmfs(model.sources, own, stop, tilt or 0.0))
            leaves[group] = tree.Leaf((number, group), node.pmf.clip(0, stop))
            leaves[group].error_bound = node.error_bound
    return out


class GroupedModel:
    """A model held whole below ``stop``; the ``tilt`` and the ``factors`` are those of a `ConvolvedPiece`."""

    def __init__(
        self,
        model: LatticeModel,
        groups: Groups,
        stop: int,
        tilt: float | None,
        factors: Mapping[int, SolvedFactor],
    ) -> None:
        self.groups, self.stop, self.tilt, self._factors = groups, stop, tilt or 0.0, factors
        self._rates = SourcePmfs(model.sources, [], stop, 0.0, factors)
        self.sources = grouped_sources(model, groups, stop, tilt, list(factors))
        self.root = model.plan.node(self)
        self.whole, self.error_bound = self.root.pmf.window(0, stop), self.root.error_bound

    def claim_rates(self, source: int) -> tuple[tree.Leaf, float]:
        return self._rates.claim_rates(source)

    def independent(self, source: int) -> plan.Pieces:
        leaves = self.sources[source]
        assert isinstance(leaves, dict)
        return [], list(leaves.values())

    def whole_factor(self, first: int) -> tree.Node | None:
        return self._rates.whole_factor(first)

    def products(self, leave_one_out: Series, columns: Columns, diagonal: bool) -> Array:
        """Convolve ``E[X_g X_h 1{S = k}]`` with a series; return ``(g, h, k)``, or its ``diagonal``."""
        count, firsts = self.groups.count, {}
        out = np.zeros((count, *[count] * (not diagonal), len(columns.totals)))
        alone = not self.sources and len(self._factors) == 1
        for key, rest, _ in self.root.reverse_pass(leave_one_out, *columns.span) if self._factors else []:
            if isinstance(key, int) and key in self._factors:
                own, firsts[key] = self._factors[key].products(
                    self.groups, rest, columns, diagonal, not alone
                )
                out += own
        for group in range(0 if alone else count):
            found = self._with_group(group, leave_one_out, columns, diagonal, firsts)
            out[group] += found[group] if diagonal else found
        return out

    def _with_group(
        self,
        group: int,
        leave_one_out: Series,
        columns: Columns,
        only_own: bool,
        factors: Mapping[int, list[Series]],
    ) -> Array:
        """Return one group's products with every group, apart from those within a factor.

        ``factors`` holds, for each factor, the groups' size-weighted pmfs.
        """
        changes: tree.Changes = {first: each[group] for first, each in factors.items()}
        weighted = {}
        for number, source in self.sources.items():
            if not isinstance(source, dict):
                rates, weighted[number] = source.weighted_by(group, columns.wide)
                changes[number] = Series.of(rates).clip(0, self.stop)
            elif group in source:
                changes[number, group] = source[group].pmf * source[group].pmf.positions
        self.root.change(changes)
        out = np.zeros((self.groups.count, len(columns.totals)))
        for key, first, second in self.root.reverse_pass(leave_one_out, *columns.span, ZERO, changes):
            if isinstance(key, tuple) and (key[1] == group or not only_own):
                pmf = self.sources[key[0]][key[1]].pmf  # type: ignore[index]
                out[key[1]] += series_row(pmf * pmf.positions, second, columns)
                if key[1] == group:
                    out[group] += series_row(pmf * pmf.positions**2.0, first, columns)
            elif isinstance(key, int) and key in factors:
                for other in [group] if only_own else range(len(out)):
                    out[other] += series_row(factors[key][other], second, columns)
            elif isinstance(key, int) and key in weighted:
                claims = self.sources[key].claims(columns.wide)  # type: ignore[union-attr]
                for part, series in ((claims, second), (weighted[key], first)):
                    add_shares(part.only(group) if only_own else part, series, columns, out)
        return out
