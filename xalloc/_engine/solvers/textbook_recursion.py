"""A slow solver to check the others: each risk's pmf by its textbook recursion, and then convolutions.

The recursions are Panjer's (1981) and the H family's. Shares come from size-biasing one risk at a time:
``E[X_i 1{S = k}] = sum_j j P(X_i = j) P(S - X_i = k - j)`` (Denuit and Robert, 2021, section 5.4).
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from xalloc._base.dask import ByRisk, Each
from xalloc._base.errors import warn
from xalloc._engine.lattice_distribution import LatticeDistribution
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Groups
from xalloc._engine.needs import Need, Totals
from xalloc._engine.pieces import KnownPmf
from xalloc._engine.solvers.solver import LatticeSolver, Work, require_grid_memory
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.convolve import power
from xalloc._kernels.arithmetic.series import ONE, Series
from xalloc._kernels.compound import textbook
from xalloc._kernels.counts.count_family import Family, NegativeBinomial
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.chunk import Chunk, Request
from xalloc._kernels.pools.independent_risks import IndependentRisks
from xalloc._kernels.pools.share_table import LIFT, Columns, series_row
from xalloc._kernels.pools.tree import Leaf, independent_sum


def by_recursion(count: Family, claim: Series, stop: int) -> Series:
    """Return a compound sum's pmf below ``stop``, with NaN where its recursion is unstable."""
    try:
        return textbook.sound(*textbook.recursion(count, claim, stop), stop)
    except NotImplementedError:
        raise ValueError(
            "A generalized Poisson count with theta < 0 has no recursion. Leave method out."
        ) from None


@dataclass(frozen=True)
class _Rows:
    """A chunk's independent risks, each with its distribution, as far as all the recursions were stable."""

    chunk: Chunk
    risks: list[int]
    distributions: list[Series]
    stop: int

    @classmethod
    def of(cls, chunk: Chunk, stop: int) -> _Rows:
        risks, pmfs = [], []
        for source in chunk.sources:
            if not isinstance(source, IndependentRisks):
                continue
            for row, risk in enumerate(source.risks):
                claim = Series.of(source.curves.pmf(row, stop))
                one = by_recursion(source.count_of(row), claim, stop)
                # A total that the recursion lost spoils every later total of the pool.
                stop = int(np.flatnonzero(np.isnan(one.mantissa)).min(initial=stop))
                risks.append(risk)
                pmfs.append(power(one.clip(0, stop), int(source.members[row]), stop))
        return cls(chunk, risks, pmfs, stop)

    def pmf(self) -> Series:
        return independent_sum(_leaves(self.distributions), self.stop).pmf.window(0, self.stop)

    def allocate(
        self, request: Request, others: Series, codes: Array | None, shape: tuple[int, int]
    ) -> Array:
        """Return the shares, given the distribution of everything but these rows."""
        table, columns = self.chunk.allocate([request], codes, shape, 1), request.columns
        root = independent_sum(_leaves(self.distributions), request.stop)
        for row, leave_one_out, _ in root.reverse_pass(others, *columns.span):
            if isinstance(row, int):
                risk, pmf = self.risks[row], self.distributions[row]
                shares = series_row(pmf * pmf.positions, leave_one_out, columns)
                table[risk if codes is None else codes[risk], request.place] += shares
        table[:, request.place.stop :] = np.nan
        return table


def _leaves(pmfs: list[Series]) -> list[Leaf]:
    return [Leaf(number, pmf.clip(0, pmf.stop)) for number, pmf in enumerate(pmfs)]


class _Recursions:
    """The pmf below ``known``, from a part for each chunk's rows and then for each Poisson source."""

    def __init__(self, model: LatticeModel, stop: int) -> None:
        if not all(
            type(part) in (plan.Sum, plan.CompoundPoisson, plan.EachRisk) for part in model.plan.walk()
        ):
            raise ValueError(
                "method='recursion' is for pools of independent risks and event tables. Leave it out."
            )
        require_grid_memory(stop)
        self.rows = model.chunks.then(_Rows.of, stop)
        parts = self.rows.then(_Rows.pmf).gather()
        self.known = min(map(len, parts))
        for source in model.sources:
            if source.rates is not None and (rate := source.rates.sum()):
                poisson = NegativeBinomial(np.asarray(rate * 2.0**-LIFT), np.asarray(0.0))
                parts.append(textbook.recursion(poisson, Series.of(source.rates / rate), self.known)[0])
        self.root = independent_sum(_leaves(parts), self.known)

    def pmf(self, totals: Array) -> Series:
        pmf = self.root.pmf.window(0, int(totals[-1]) + 1)[totals]
        return Series(np.where(totals < self.known, pmf.mantissa, np.nan), pmf.exponent)


def warn_if_unstable(values: Array) -> None:
    if lost := np.count_nonzero(np.isnan(values)):
        held = max(1 - np.nansum(values, axis=-1).min(), 0)
        warn(
            f"Panjer's recursion is unstable for this binomial count at {lost:,} totals, with probability "
            f"at most {held:.3g}, so they are NaN. Leave method out: the default is exact there."
        )


class _ByRecursion(LatticeDistribution):
    """Probabilities and shares are NaN from the first total at which a recursion has lost its digits."""

    def __init__(self, model: LatticeModel, totals: Array) -> None:
        self._found = _Recursions(model, stop := int(totals[-1]) + 1)
        super().__init__(model, [KnownPmf(0, self._found.pmf(np.arange(stop)))], [0, stop], False)
        warn_if_unstable(self.probabilities(totals).values())

    def shares(self, totals: Array, groups: Groups) -> tuple[ByRisk, Series]:
        model, found = self.model, self._found
        pmf, count = self.probabilities(totals), int(np.searchsorted(totals, found.known))
        sound = totals[:count] if count else np.zeros(1, dtype=int)
        columns = Columns(sound, found.pmf(sound).reciprocal() * model.step, sound / model.size * model.step)
        # A size-biased compound Poisson sum is the sum itself and one size-biased claim.
        leave_one_outs: dict[Hashable, Series] = {
            n: found.root.pmf for n, source in enumerate(model.sources) if source.rates is not None
        }
        request = Request(found.known, None, leave_one_outs if count else {}, columns, slice(0, count))
        others = [leave_one_out for _, leave_one_out, _ in found.root.reverse_pass(ONE, *columns.span)]
        rows, grouped = found.rows, None if groups.codes is None else groups.count
        shapes = Each([(grouped or size, len(totals)) for size in rows.sizes])
        tables = rows.then(
            _Rows.allocate, request, Each(others[: len(rows.items)]), rows.cut(groups.codes), shapes
        )
        return tables.joined(len(totals), grouped), pmf


class TextbookRecursion(LatticeSolver):
    name, last_resort = "recursion", True

    def cost_of(self, work: Work, need: Need) -> float:
        """It runs only on request, and then before any other."""
        return -np.inf if isinstance(need, Totals) and need.method == "recursion" else np.inf

    def on_lattice(self, model: LatticeModel, need: Need) -> LatticeDistribution:
        assert isinstance(need, Totals)
        return _ByRecursion(model, need.totals)
