"""One model over all its chunks: the law of the total, and weighted sums of each loss."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np
from scipy.special import logsumexp

from xalloc._base.dask import Each, PerChunk
from xalloc._base.errors import require_memory
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.convolve import convolve
from xalloc._kernels.arithmetic.series import LN2, ONE, ZERO, Series
from xalloc._kernels.laws.curves import LARGEST_EXPONENT, Part, times
from xalloc._kernels.pools import plan, tree
from xalloc._kernels.pools.chunk import Chunk, Request, Survey
from xalloc._kernels.pools.claim_rates import ClaimRates, padded_sum
from xalloc._kernels.pools.events import Events
from xalloc._kernels.pools.independent import FEW_RISKS, IndependentLaw
from xalloc._kernels.pools.share_table import LIFT, Columns, add_shares, series_row

#: Tilts, per step, at which every model's cumulant function is first found.
TILTS = 2.0 ** np.arange(-28, 7, 0.5)
# A value from transforms is kept if its estimated error is under this: a fifth of the contract.
TRUSTED = 2e-10
# A milder tilt, which shortens the transforms, may make a total this much less likely (in logs).
MILDER = 3.5
# Below this many rows times totals, the exact tree takes no longer than transforms.
SMALL_WORK = 50_000
# Working memory for each total of a grid: several series of mantissas and exponents.
BYTES_PER_TOTAL = 200


@dataclass(frozen=True)
class Groups:
    """The group of each risk; with no ``codes``, each risk stands alone."""

    codes: Array | None
    count: int


class Model:
    """A pool for one element of a batch, in lattice positions.

    ``edge`` is the first total that a severity's unknown tail could reach. ``error`` bounds
    the summed error of a law that was itself computed, as a joint pmf is.
    """

    def __init__(
        self,
        chunks: PerChunk,
        found: Sequence[tuple[plan.Plan, list[Survey]]],
        step: float,
        error: float = 0.0,
    ) -> None:
        self.chunks, self.step, self.error = chunks, step, error
        self.size: int = chunks.bounds[-1]
        self.plan = found[0][0]
        self.sources: list[Survey] = [reduce(add, each) for each in zip(*(s for _, s in found), strict=True)]
        self.draws = self.plan.draws()
        self.largest = self.plan.largest(lambda n: self.sources[n].largest)
        self.edge = min(
            (s.edge for n, s in enumerate(self.sources) if self.draws.mean[n] > 0), default=np.inf
        )
        self._tilts, self._cgf = np.zeros(1), np.zeros(1)
        self._first: dict[int, Array] | None = {
            n: s.cgf for n, s in enumerate(self.sources) if s.cgf is not None
        }
        self._solution: Solution | None = None

    def _learn(self, tilts: Array, rows: dict[int, Array] | None = None) -> None:
        """Add the cumulant function at more tilts to what is known of it."""
        if rows is None and any(s.rates is None for s in self.sources):
            found = self.chunks.then(Chunk.cgf, tilts).gather()
            rows = {n: reduce(add, (each[n] for each in found)) for n in found[0]}

        def at(n: int) -> Array:
            rates = self.sources[n].rates
            if rates is None:
                return (rows or {})[n]
            sizes, out = np.flatnonzero(rates), np.full(len(tilts), np.inf)
            live = tilts * (len(rates) - 1) < 2 * LARGEST_EXPONENT
            out[live] = (
                logsumexp(np.log(rates[sizes]) + tilts[live, None] * sizes, axis=1) if len(sizes) else -np.inf
            )
            return out - LIFT * LN2

        with np.errstate(all="ignore"):
            cgf = (
                self.plan.log_pgf(at, lambda n: float(np.sum(np.asarray(self.sources[n].rates))) * 2.0**-LIFT)
                + 0 * tilts
            )
        self._tilts, index = np.unique(np.concatenate([self._tilts, tilts]), return_index=True)
        self._cgf = np.concatenate([self._cgf, np.where(np.isnan(cgf), np.inf, cgf)])[index]

    def _minimize(self, objective: Callable[[Array, Array], Array], flat: float) -> tuple[Array, int]:
        """Search the tilts, more finely while the best one's neighbours are over ``flat`` worse."""
        if self._first is not None:
            self._learn(TILTS, self._first)
            self._first = None
        for attempt in range(4):
            with np.errstate(all="ignore"):
                values = objective(self._tilts, self._cgf)
            best = int(values.argmin())
            low, high = max(best - 1, 0), min(best + 1, len(values) - 1)
            if (
                attempt == 3
                or not np.isfinite(values[best])
                or max(values[low], values[high]) - values[best] <= flat
            ):
                break
            self._learn(np.linspace(self._tilts[low], self._tilts[high], 18)[1:-1])
        return values, best

    def reach(self, log_p: float) -> int:
        """Return a total that is exceeded with probability under ``exp(log_p)``, by Chernoff."""
        values, best = self._minimize(lambda t, cgf: np.where(t > 0, np.log((cgf - log_p) / t), np.inf), 1e3)
        return int(min(np.ceil(np.exp(values[best])), self.largest, 2.0**60))

    def log_bound(self, total: float) -> float:
        """Bound the log of the probability of ``total`` or more."""
        values, best = self._minimize(lambda t, cgf: np.where(t >= 0, cgf - t * total, np.inf), 1e300)
        return float(values[best])

    def tilt(self, total: int) -> float:
        """Find the mildest tilt under which ``total`` is about as likely as it can be."""
        if self.log_bound(total) == 0 and self._tilts[0] == 0:
            self._learn(-TILTS)
        values, best = self._minimize(lambda t, cgf: cgf - t * total, 2 * MILDER)
        near = self._tilts[values <= values[best] + MILDER]
        return float(near[np.abs(near).argmin()])

    def require_known(self, total: float, what: str) -> None:
        if total >= self.edge:
            raise short_grid(self, total + 1, what)

    def solve(self, stop: int, fast: bool = True, order: int = 1) -> Solution:
        """Return the law below ``stop``; ``fast`` allows transforms, whose error it then reports."""
        known = self._solution
        if known and known.order == order and stop <= known.stop <= 2 * stop and (fast or known.tilt is None):
            return known
        require_memory(stop * BYTES_PER_TOTAL, f"A grid of {stop:,} totals", "Use a larger step.")
        rows = [s.rows for s in self.sources if s.rows >= FEW_RISKS]
        tilt = self.tilt(stop - 1) if fast and stop > 1 and sum(rows) * stop > SMALL_WORK else None
        found: list[dict[int, IndependentLaw]] = [{}] * len(self.chunks.items)
        if any(s.rates is None for s in self.sources):
            found = self.chunks.then(Chunk.laws, stop, tilt, order).gather()
        self._solution = Solution(
            self, stop, tilt, order, self.plan.node(_Laws(self.sources, found, stop, tilt or 0.0))
        )
        return self._solution

    def _rows(
        self, work: Callable[..., Array], args: Sequence[Any], groups: Groups, columns: int, *more: Any
    ) -> Any:
        """Run ``work(chunk, *args, codes, shape, *more)`` and join its rows, lazily if chunked."""
        grouped = None if groups.codes is None else groups.count
        shapes = Each([(grouped or size, columns) for size in self.chunks.sizes])
        return self.chunks.then(work, *args, self.chunks.cut(groups.codes), shapes, *more).rows(
            columns, grouped
        )

    def allocate(
        self, requests: Sequence[list[Request]], groups: Groups, columns: int, order: int = 1
    ) -> Any:
        """Return a row for each risk or group, and the columns of all the requests."""
        by_chunk = Each([[each[n] for each in requests] for n in range(len(self.chunks.items))])
        return self._rows(Chunk.allocate, [by_chunk], groups, columns, order)

    @cached_property
    def _mean_draws(self) -> Array:
        return np.array([[self.draws.mean[n]] for n in range(len(self.sources))])

    def means(self, groups: Groups, part: Part = "true") -> Any:
        """Return ``E[X]`` for each risk or group, as one column."""
        return self._rows(Chunk.means, [part, self._mean_draws], groups, 1)

    def _source_means(self, part: Part, groups: Groups) -> Array:
        codes = np.arange(self.size) if groups.codes is None else groups.codes
        return reduce(
            add, self.chunks.then(Chunk.source_means, part, self.chunks.cut(codes), groups.count).gather()
        )

    @property
    def whole(self) -> Groups:
        return Groups(np.zeros(self.size, dtype=np.int8), 1)

    def mean(self, part: Part = "true") -> float:
        return float(times(self._mean_draws, self._source_means(part, self.whole)).sum())

    def products(self, groups: Groups, others: Groups, part: Part) -> Any:
        """Return ``E[X Y]`` with ``X`` over ``groups`` down and ``Y`` over ``others`` across.

        Products of two losses in one event are left out, so use only a difference of two
        parts, in which they cancel.
        """
        means = self._source_means(part, others)
        weights = np.zeros_like(means)
        with np.errstate(invalid="ignore"):
            for coefficient, loading in [*self.draws.terms, (1.0, self.draws.mean)]:
                index, values = list(loading), np.array(list(loading.values()))[:, None]
                weights[index] += times(coefficient * values, times(values, means[index]).sum(axis=0))
        own = self.chunks.cut(np.arange(self.size) if others.codes is None else others.codes)
        return self._rows(
            Chunk.means, [part, np.hstack([weights, self._mean_draws])], groups, others.count, own
        )

    def mean_square(self) -> float:
        """Return ``E[S**2]``; the rates by claim size supply what ``products`` leaves out."""
        out = float(np.asarray(self.products(self.whole, self.whole, "true"))[0, 0])
        own = reduce(add, self.chunks.then(Chunk.own_squares).gather())
        for n, source in enumerate(self.sources):
            if source.rates is not None:
                whole = source.rates @ np.arange(len(source.rates)) ** 2.0 * 2.0**-LIFT
                out += self.draws.mean[n] * (whole - own[n])
        return out

    def variances(self) -> Any:
        return self.chunks.then(Chunk.variances, self.draws).rows(1)

    def merged(self, groups: Groups, stop: int) -> GroupedModel:
        """Gather the model with one row for each group, for products of losses and joint laws."""
        codes = np.arange(self.size) if groups.codes is None else groups.codes
        found = self.chunks.then(Chunk.merged, self.chunks.cut(codes), groups.count, stop).gather()
        sources: list[Any] = []
        for each in zip(*found, strict=True):
            if isinstance(each[0], dict):
                laws: dict[int, Series] = {}
                for group, law in (item for chunk in each for item in chunk.items()):
                    laws[group] = convolve(laws.get(group, ONE), law, 0, stop)
                sources.append(laws)
            else:
                sources.append(reduce(add, each))
        return GroupedModel(self, sources, groups.count, stop)


def short_grid(model: Model, needed: float, what: str, about: str = "at least") -> ValueError:
    size = math.ceil(min(needed, 1e300))
    return ValueError(
        f"{what} needs a longer severity grid: one has mass beyond its last point, "
        f"{(model.edge - 1) * model.step:,.12g}, where its law is unknown. "
        f"Make it with {about} "
        f"size={size} (amounts to {(size - 1) * model.step:,.12g}), with a larger step, or with a limit."
    )


@dataclass
class _Laws:
    sources: Sequence[Survey]
    chunks: Sequence[dict[int, IndependentLaw]]
    stop: int
    tilt: float

    def claim_rates(self, source: int) -> tuple[tree.Leaf, float]:
        rates = self.sources[source].rates
        assert rates is not None
        return tree.Leaf(source, Series.of(rates[: self.stop], 0, -LIFT)), float(rates[1:].sum()) * 2.0**-LIFT

    def independent(self, source: int) -> plan.Pieces:
        laws = [chunk[source] for chunk in self.chunks]
        nodes: list[tree.Node] = [
            tree.Leaf((source, n), law.law) for n, law in enumerate(laws) if law.law is not None
        ]
        if not (noise := sum(law.noise for law in laws)):
            return [], nodes
        leaf = tree.Leaf(source, Series.of(reduce(padded_sum, (law.rates for law in laws))))
        sizes = reduce(add, (law.sizes for law in laws))
        return [tree.Stream(1.0, leaf, math.fsum(law.mass for law in laws), noise, sizes)], nodes


@dataclass
class Solution:
    model: Model
    stop: int
    tilt: float | None
    order: int
    root: tree.Node
    law: Series = field(init=False)
    doubt: Series = field(init=False)

    def __post_init__(self) -> None:
        self.law, self.doubt = self.root.law.window(0, self.stop), self.root.doubt.window(0, self.stop)

    def doubtful(self, totals: Array) -> Array:
        return self.doubt[totals].log() > self.law[totals].log() + np.log(TRUSTED)

    def request(self, columns: Columns, place: slice, context: Series = ONE) -> list[Request]:
        """Pull contexts down to the sources, and deal them to the chunks."""
        shared: dict[Hashable, Series] = {}
        own: list[dict[Hashable, Series]] = [{} for _ in self.model.chunks.items]
        # A second moment pairs claims, whose summed lag may reach back to any total.
        start, stop = int(columns.totals[0]) if self.order == 1 else 0, int(columns.totals[-1]) + 1
        for key, found, _ in self.root.inside(context, ZERO, ONE, ZERO, start, stop, {}):
            # A copy, or the whole series behind a view would travel with every task.
            found = Series(found.mantissa.copy(), found.exponent.copy(), found.start)
            if isinstance(key, tuple):
                own[key[1]][key[:1]] = found
            else:
                shared[key] = found
        return [Request(self.stop, self.tilt, shared | each, columns, place) for each in own]


@dataclass
class GroupedModel:
    """A model held whole, each source with one row for each of ``count`` groups."""

    model: Model
    sources: list[ClaimRates | Events | dict[int, Series]]
    count: int
    stop: int
    tilt: float = 0.0

    def claim_rates(self, source: int) -> tuple[tree.Leaf, float]:
        return _Laws(self.model.sources, [], self.stop, 0.0).claim_rates(source)

    def independent(self, source: int) -> plan.Pieces:
        laws = self.sources[source]
        assert isinstance(laws, dict)
        return [], [tree.Leaf((source, group), law) for group, law in laws.items()]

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
