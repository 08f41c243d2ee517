"""A second route, to check the others: each risk's law by its textbook recursion, and convolutions."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from xalloc._base.dask import ByRisk, Each
from xalloc._base.errors import require_memory
from xalloc._engine.model import Groups, Model
from xalloc._engine.sums import BYTES_PER_TOTAL
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.convolve import power
from xalloc._kernels.arithmetic.series import ONE, Series
from xalloc._kernels.laws import textbook
from xalloc._kernels.laws.families import NegativeBinomial
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.chunk import Chunk, Request
from xalloc._kernels.pools.independent import IndependentRisks
from xalloc._kernels.pools.share_table import LIFT, Columns, series_row
from xalloc._kernels.pools.tree import Leaf, independent_sum


@dataclass(frozen=True)
class _Rows:
    """A chunk's independent risks, each with its law, as far as all the recursions were stable."""

    chunk: Chunk
    risks: list[int]
    laws: list[Series]
    stop: int

    @classmethod
    def of(cls, chunk: Chunk, stop: int) -> _Rows:
        risks, laws = [], []
        for source in chunk.sources:
            if not isinstance(source, IndependentRisks):
                continue
            for row, risk in enumerate(source.risks):
                claim = Series.of(source.curves.pmf(row, stop))
                one = textbook.sound(*textbook.recursion(source.count_of(row), claim, stop), stop)
                # A total that the recursion lost spoils every later total of the pool.
                stop = int(np.flatnonzero(np.isnan(one.mantissa)).min(initial=stop))
                risks.append(risk)
                laws.append(power(one.clip(0, stop), int(source.members[row]), stop))
        return cls(chunk, risks, laws, stop)

    def law(self) -> Series:
        return independent_sum(_leaves(self.laws), self.stop).law.window(0, self.stop)

    def allocate(
        self, request: Request, others: Series, codes: Array | None, shape: tuple[int, int]
    ) -> Array:
        """Return the shares, given the law of everything but these rows."""
        table, columns = self.chunk.allocate([request], codes, shape, 1), request.columns
        root = independent_sum(_leaves(self.laws), request.stop)
        for row, context, _ in root.pull(others, *columns.span):
            if isinstance(row, int):
                risk, law = self.risks[row], self.laws[row]
                shares = series_row(law * law.positions, context, columns)
                table[risk if codes is None else codes[risk], request.place] += shares
        table[:, request.place.stop :] = np.nan
        return table


def _leaves(laws: list[Series]) -> list[Leaf]:
    return [Leaf(number, law.clip(0, law.stop)) for number, law in enumerate(laws)]


class _Solution:
    """The law below ``known``, from a part for each chunk's rows and then for each Poisson source."""

    def __init__(self, model: Model, stop: int) -> None:
        if not all(type(part) in (plan.Sum, plan.Arriving, plan.EachRisk) for part in model.plan.walk()):
            raise ValueError(
                "method='recursion' is for pools of independent risks and event tables. Leave it out."
            )
        require_memory(stop * BYTES_PER_TOTAL, f"A grid of {stop:,} totals", "Use a larger step.")
        self.rows = model.chunks.then(_Rows.of, stop)
        parts = self.rows.then(_Rows.law).gather()
        self.known = min(map(len, parts))
        for source in model.sources:
            if source.rates is not None and (rate := source.rates.sum()):
                poisson = NegativeBinomial(np.asarray(rate * 2.0**-LIFT), np.asarray(0.0))
                parts.append(textbook.recursion(poisson, Series.of(source.rates / rate), self.known)[0])
        self.root = independent_sum(_leaves(parts), self.known)

    def law(self, totals: Array) -> Series:
        law = self.root.law.window(0, int(totals[-1]) + 1)[totals]
        return Series(np.where(totals < self.known, law.mantissa, np.nan), law.exponent)


def law_at(model: Model, totals: Array) -> Series:
    """Return ``P(S = k)``: NaN from the first total at which a recursion has lost its digits."""
    return _Solution(model, int(totals[-1]) + 1).law(totals)


def shares_at(model: Model, totals: Array, groups: Groups) -> tuple[ByRisk, Series]:
    """Return ``E[X | S = k]`` in amounts, and ``P(S = k)``; both are NaN where ``law_at`` is."""
    found = _Solution(model, int(totals[-1]) + 1)
    law, count = found.law(totals), int(np.searchsorted(totals, found.known))
    sound = totals[:count] if count else np.zeros(1, dtype=int)
    columns = Columns(sound, found.law(sound).reciprocal() * model.step, sound / model.size * model.step)
    # A size-biased compound Poisson sum is the sum itself and one size-biased claim.
    contexts: dict[Hashable, Series] = {
        n: found.root.law for n, source in enumerate(model.sources) if source.rates is not None
    }
    request = Request(found.known, None, contexts if count else {}, columns, slice(0, count))
    others = [context for _, context, _ in found.root.pull(ONE, *columns.span)]
    rows, grouped = found.rows, None if groups.codes is None else groups.count
    shapes = Each([(grouped or size, len(totals)) for size in rows.sizes])
    tables = rows.then(
        _Rows.allocate, request, Each(others[: len(rows.items)]), rows.cut(groups.codes), shapes
    )
    return tables.joined(len(totals), grouped), law
