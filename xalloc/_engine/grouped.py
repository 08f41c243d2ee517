"""A model with one row for each group, for products of losses and for joint laws."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np

from xalloc._engine.model import Groups, Model
from xalloc._engine.pieces import Doubt
from xalloc._engine.routes import windows_at
from xalloc._engine.sums import SourceLaws
from xalloc._engine.total_law import TotalLaw, Weight, WindowedLaw
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.convolve import convolve
from xalloc._kernels.arithmetic.series import ONE, ZERO, Series
from xalloc._kernels.pools import plan, tree
from xalloc._kernels.pools.chunk import Chunk
from xalloc._kernels.pools.claim_rates import ClaimRates
from xalloc._kernels.pools.events import Events
from xalloc._kernels.pools.share_table import Columns, add_shares, series_row

# Windows find every product of two groups at each total, which is worth it for this many.
MOST_PRODUCTS = 40_000


def grouped(model: Model, groups: Groups, stop: int) -> GroupedModel:
    """Gather the model with one row for each group, for products of losses and joint laws."""
    codes = groups.each(model.size)
    found = model.chunks.then(Chunk.merged, model.chunks.cut(codes), groups.count, stop).gather()
    sources: list[Any] = []
    for each in zip(*found, strict=True):
        if isinstance(each[0], dict):
            laws: dict[int, Series] = {}
            for group, law in (item for chunk in each for item in chunk.items()):
                laws[group] = convolve(laws.get(group, ONE), law, 0, stop)
            sources.append(laws)
        else:
            sources.append(reduce(add, each))
    return GroupedModel(model, sources, groups.count, stop)


@dataclass
class GroupedModel:
    """A model held whole, each source with one row for each of ``count`` groups."""

    model: Model
    sources: list[ClaimRates | Events | dict[int, Series]]
    count: int
    stop: int
    tilt: float = 0.0

    def claim_rates(self, source: int) -> tuple[tree.Leaf, float]:
        return SourceLaws(self.model.sources, [], self.stop, 0.0).claim_rates(source)

    def independent(self, source: int) -> plan.Pieces:
        laws = self.sources[source]
        assert isinstance(laws, dict)
        return [], [tree.Leaf((source, group), law) for group, law in laws.items()]

    def whole_factor(self, first: int) -> None:
        return None

    @cached_property
    def root(self) -> tree.Node:
        return self.model.plan.node(self)

    def products(self, group: int, context: Series, columns: Columns, only_own: bool) -> Array:
        """Return ``E[X_group X_h 1{S = k}]``, times the context, for every group ``h``."""
        changes: tree.Changes = {}
        weighted = {}
        for number, source in enumerate(self.sources):
            if not isinstance(source, dict):
                rates, weighted[number] = source.weighted_by(group, columns.wide)
                changes[number] = Series.of(rates).clip(0, self.stop)
            elif group in source:
                changes[number, group] = source[group] * source[group].positions
        self.root.change(changes)
        out = np.zeros((self.count, len(columns.totals)))
        start, stop = columns.span
        for key, first, second in self.root.pull(context, start, stop, ZERO, changes):
            if isinstance(key, tuple) and (key[1] == group or not only_own):
                law = self.sources[key[0]][key[1]]  # type: ignore[index]
                out[key[1]] += series_row(law * law.positions, second, columns)
                if key[1] == group:
                    out[group] += series_row(law * law.positions**2.0, first, columns)
            elif isinstance(key, int):
                claims = self.sources[key].claims(columns.wide)  # type: ignore[union-attr]
                for part, series in ((claims, second), (weighted[key], first)):
                    add_shares(part.only(group) if only_own else part, series, columns, out)
        return out


def squares_by_windows(model: Model, totals: Array, groups: Groups) -> Array | None:
    """Return ``E[X_g**2 | S = k]`` at a few rising totals, if windows serve them all."""
    if max(groups.count, 25) ** 2 * len(totals) > MOST_PRODUCTS or totals[-1] > model.largest:
        return None
    out = np.zeros((groups.count, len(totals)))
    with suppress(Doubt):
        for window, run in windows_at(model, totals):
            scales = window.law(totals[run]).reciprocal()
            weights = [(k, np.ones(1), scales[n : n + 1]) for n, k in enumerate(totals[run].tolist())]
            out[:, run] = np.diagonal(window.products(groups, weights)).T
        return out
    return None


def expected_products(law: TotalLaw, weights: Sequence[Weight | None], groups: Groups) -> Array:
    """Return ``E[X_g X_h w(S)]`` in steps, with a last axis for the weights."""
    out = np.zeros((groups.count, groups.count, len(weights)))
    if isinstance(law, WindowedLaw):
        for window, _, _ in law.windows:
            parts = [
                (n, first, values, w.scale)
                for n, w in enumerate(weights)
                if w
                for piece, first, values in law.parts(w)
                if piece is window
            ]
            if parts:
                out[..., [part[0] for part in parts]] += window.products(groups, [part[1:] for part in parts])
        return out
    whole = grouped(law.model, groups, law.stop)
    for n, weight in enumerate(weights):
        if weight is not None:
            columns = Columns(np.array([weight.first + len(weight.values) - 1]), weight.scale, np.zeros(1))
            context = Series.of(weight.values[::-1]).clip(0, len(weight.values))
            for group in range(groups.count):
                out[group, :, n] = whole.products(group, context, columns, False)[:, 0]
    return out
