"""The work on one chunk of risks. Everything that it returns is small, or is rows of a result."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.series import Series
from xalloc._kernels.laws.curves import Part, times
from xalloc._kernels.pools.claim_rates import ClaimRates, padded_sum, squared
from xalloc._kernels.pools.events import Events
from xalloc._kernels.pools.independent import IndependentLaw, IndependentRisks, SolvedRisks
from xalloc._kernels.pools.plan import Draws, Plan
from xalloc._kernels.pools.share_table import Claims, Columns, add_shares, series_row
from xalloc._kernels.progress import track

Source = ClaimRates | Events | IndependentRisks


@dataclass(frozen=True)
class Survey:
    """One source's summary: ``rates`` by claim size, or the ``cgf`` of independent risks."""

    rates: Array | None
    cgf: Array | None
    largest: float
    edge: float
    rows: int

    def __add__(self, other: Survey) -> Survey:
        edge, rows = min(self.edge, other.edge), self.rows + other.rows
        if self.rates is None or other.rates is None:
            return Survey(None, np.add(self.cgf, other.cgf), self.largest + other.largest, edge, rows)  # type: ignore[arg-type]
        return Survey(padded_sum(self.rates, other.rates), None, max(self.largest, other.largest), edge, rows)


@dataclass(frozen=True)
class Request:
    """Some columns of a result, with the contexts of this chunk's sources.

    Contexts are keyed by a source's number, or by ``(number,)`` for the tree of its rows.
    """

    stop: int
    tilt: float | None
    contexts: dict[Hashable, Series]
    columns: Columns
    place: slice


@dataclass
class _Table:
    """A result being filled; ``touched`` holds the first columns of requests that have entries."""

    values: Array
    codes: Array | None
    touched: set[int] = field(default_factory=set)

    def add(self, claims: Claims, context: Series, request: Request, row: Series | None = None) -> None:
        """Add some claims' shares; with a ``row``, they are that one series times their weights."""
        claims = claims if self.codes is None else claims.grouped(self.codes)
        out = self.values[:, request.place]
        if row is None:
            add_shares(claims, context, request.columns, out, request.place.start not in self.touched)
        else:
            targets, inverse = np.unique(claims.rows, return_inverse=True)
            out[targets] += np.outer(
                np.bincount(inverse, claims.weight), series_row(row, context, request.columns)
            )
        self.touched.add(request.place.start)

    def add_tree(self, solved: SolvedRisks, source: int, requests: Sequence[Request], order: int) -> None:
        pulls = [solved.root.pull(r.contexts[(source,)], *r.columns.span) for r in requests]
        for leaf in track(solved.leaves, "shares"):
            claims, row = solved.leaf_claims(leaf, order)
            for request, pull in zip(requests, pulls, strict=True):
                self.add(claims, next(pull)[1], request, row)


class Chunk:
    def __init__(self, plan: Plan, sources: Sequence[Source], size: int) -> None:
        self.plan, self.sources, self.size = plan, sources, size
        self._solved: dict[tuple[int, float | None, int], dict[int, SolvedRisks]] = {}

    def survey(self, tilts: Array) -> tuple[Plan, list[Survey]]:
        out = []
        for source in self.sources:
            if isinstance(source, IndependentRisks):
                out.append(Survey(None, source.cgf(tilts), source.largest.sum(), source.edge(), len(source)))
            else:
                rates = source.rates()
                rates = rates[: np.flatnonzero(rates).max(initial=0) + 1]
                out.append(Survey(rates, None, len(rates) - 1, source.edge(), 0))
        return self.plan, out

    def _rows(self) -> dict[int, IndependentRisks]:
        return {n: source for n, source in enumerate(self.sources) if isinstance(source, IndependentRisks)}

    def cgf(self, tilts: Array) -> dict[int, Array]:
        return {n: rows.cgf(tilts) for n, rows in self._rows().items()}

    def _solve(self, number: int, stop: int, tilt: float | None, order: int) -> SolvedRisks:
        key, rows = (stop, tilt, order), self.sources[number]
        assert isinstance(rows, IndependentRisks)
        if key not in self._solved:
            # A table may need more solutions for its first totals; older ones are spent.
            self._solved = dict(list(self._solved.items())[-2:]) | {key: {}}
        if number not in self._solved[key]:
            self._solved[key][number] = rows.solve(stop, tilt, merge=order == 1)
        return self._solved[key][number]

    def laws(self, stop: int, tilt: float | None, order: int) -> dict[int, IndependentLaw]:
        return {n: self._solve(n, stop, tilt, order).summary for n in self._rows()}

    def allocate(
        self, requests: Sequence[Request], codes: Array | None, shape: tuple[int, int], order: int
    ) -> Array:
        """Return ``E[X**order 1{S = k}] * scale`` for each risk, or summed by ``codes``."""
        table = _Table(np.zeros(shape), codes)
        for stop, tilt in dict.fromkeys((r.stop, r.tilt) for r in requests):
            asked = [r for r in requests if (r.stop, r.tilt) == (stop, tilt)]
            for number, source in enumerate(self.sources):
                streamed, pulled = ([r for r in asked if key in r.contexts] for key in (number, (number,)))
                if not streamed and not pulled:
                    continue
                if isinstance(source, IndependentRisks):
                    solved = self._solve(number, stop, tilt, order)
                    streams: Iterable[Claims] = solved.stream_claims() if streamed else []
                else:
                    streams = [source.claims(any(r.columns.wide for r in streamed))]
                for first in streams:
                    for claims in [first] if order == 1 else squared(first, stop):
                        for request in streamed:
                            table.add(claims, request.contexts[number], request)
                if pulled:
                    table.add_tree(solved, number, pulled, order)
        return table.values

    def source_means(self, part: Part, codes: Array, groups: int) -> Array:
        """Return each group's mean loss in one draw of each source."""
        return np.array([np.bincount(codes[s.rows], s.moments(part)[0], groups) for s in self.sources])

    def means(
        self,
        part: Part,
        weights: Array,
        codes: Array | None,
        shape: tuple[int, int],
        own: Array | None = None,
    ) -> Array:
        """Sum the rows' means over the sources, with a column for each column of ``weights``.

        Where ``own`` gives each risk's column, its own second moments are added there, times
        the last column of ``weights``.
        """
        out = np.zeros(shape)
        for source, weight in zip(self.sources, weights, strict=True):
            mean, square = source.moments(part)
            rows = source.rows if codes is None else codes[source.rows]
            with np.errstate(invalid="ignore"):
                np.add.at(out, rows, times(mean[:, None], weight[: shape[1]]))
                if own is not None:
                    np.add.at(out, (rows, own[source.rows]), times(square, weight[-1]))
        return out

    def own_squares(self) -> Array:
        return np.array([source.moments("lumped")[1].sum() for source in self.sources])

    def variances(self, draws: Draws) -> Array:
        """Return the variance of each risk's loss, as one column."""
        out, means = np.zeros(self.size), []
        for number, source in enumerate(self.sources):
            mean, square = source.moments("true")
            out += np.bincount(source.rows, times(square, draws.mean[number]), self.size)
            means.append(np.bincount(source.rows, mean, self.size))
        infinite = out == np.inf
        with np.errstate(invalid="ignore"):
            for coefficient, loading in draws.terms:
                out += coefficient * np.square(sum(times(n, means[s]) for s, n in loading.items()))
        return np.where(infinite, np.inf, np.maximum(out, 0))[:, None]

    def merged(self, codes: Array, groups: int, stop: int) -> list[ClaimRates | Events | dict[int, Series]]:
        """Return the sources with one row for each group."""
        out: list[ClaimRates | Events | dict[int, Series]] = []
        for source in self.sources:
            if not isinstance(source, IndependentRisks):
                out.append(source.merged(codes, groups))
                continue
            own = codes[source.rows]
            out.append(
                {int(g): source[np.flatnonzero(own == g)].solve(stop, None).root.law for g in np.unique(own)}
            )
        return out
