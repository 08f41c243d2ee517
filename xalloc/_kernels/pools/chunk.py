"""The work on one chunk of risks. Everything that it returns is small, or is rows of a result."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np
from scipy import sparse

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.band import Band, padded_sum
from xalloc._kernels.arithmetic.series import Series
from xalloc._kernels.laws.curves import LARGEST_EXPONENT, Part, times
from xalloc._kernels.laws.families import Binomial, Family
from xalloc._kernels.pools.claim_rates import ClaimRates, squared
from xalloc._kernels.pools.cuts import CountCut, Cut
from xalloc._kernels.pools.events import Events, MeanParts, SignedEvents
from xalloc._kernels.pools.independent import IndependentLaw, IndependentRisks, SolvedRisks
from xalloc._kernels.pools.plan import Draws, Plan
from xalloc._kernels.pools.share_table import LIFT, Claims, Columns, add_shares, series_row
from xalloc._kernels.pools.tilted_risks import Logs, Tilted, TiltedRisks, Wanted
from xalloc._kernels.progress import track

Source = ClaimRates | Events | IndependentRisks


@dataclass(frozen=True)
class Survey:
    """One source's summary: ``rates`` by claim size, or else the ``cgf`` of independent risks.

    The rest says what it costs: its claims have up to so many ``points``; and of its independent
    ``risks`` so many ``kinds`` differ, whose logs may be a short ``series``, and whose claims are
    nearly all among the first ``bulk`` points. So many are ``likely`` to have a loss, of a bounded count.
    """

    rates: Array | None
    cgf: Array | None
    largest: float
    mean: float
    cut: Cut
    points: int
    risks: int = 0
    kinds: int = 0
    series: bool = False
    bulk: int = 0
    likely: int = 0
    count_cut: CountCut = field(default_factory=CountCut)

    @classmethod
    def of(cls, source: Source, tilts: Array) -> Survey:
        if isinstance(source, IndependentRisks):
            curves = source.curves
            series = curves.atoms is not None and isinstance(source.count, Binomial)
            points = int(curves.by_row(curves.largest).max(initial=0)) + 1
            summary = source.cgf(tilts), source.largest.sum(), source.mean(), source.cut()
            alike = source.alike[0]
            more = curves.bulk, alike.likely(), CountCut.of(source.count, source.members)
            return cls(None, *summary, points, len(source), len(alike), series, *more)
        rates = source.rates()
        rates = rates[: len(rates) - int((rates[::-1] != 0).argmax()) if rates.any() else 1]
        cut = source.cut() if isinstance(source, ClaimRates) else Cut()
        if not isinstance(source, ClaimRates) and source.edge() < np.inf:
            cut = Cut.from_edge(source.edge(), source.moments("excess")[0].sum())
        return cls(
            rates,
            None,
            len(rates) - 1,
            float(rates @ np.arange(len(rates), dtype=float)) * 2.0**-LIFT,
            cut,
            len(rates),
        )

    def __add__(self, other: Survey) -> Survey:
        common = self.mean + other.mean, self.cut + other.cut, max(self.points, other.points)
        if self.rates is not None and other.rates is not None:
            return Survey(
                padded_sum(self.rates, other.rates), None, max(self.largest, other.largest), *common
            )
        assert self.cgf is not None and other.cgf is not None
        shape = self.risks + other.risks, self.kinds + other.kinds, self.series and other.series
        more = max(self.bulk, other.bulk), self.likely + other.likely, self.count_cut + other.count_cut
        return Survey(None, self.cgf + other.cgf, self.largest + other.largest, *common, *shape, *more)


@dataclass(frozen=True)
class Request:
    """Some columns of a result, with the contexts of this chunk's sources.

    Contexts are keyed by a source's number, or by ``(number,)`` for the tree of its rows.
    Independent risks that are answered by transform have theirs in ``spectra`` instead.
    """

    stop: int
    tilt: float | None
    contexts: dict[Hashable, Series]
    columns: Columns
    place: slice
    spectra: dict[int, Wanted] = field(default_factory=dict)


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
            targets, inverse = np.unique(claims.risks, return_inverse=True)
            out[targets] += np.outer(
                np.bincount(inverse, claims.weight), series_row(row, context, request.columns)
            )
        self.touched.add(request.place.start)

    def add_spectra(self, risks: TiltedRisks, wanted: Wanted, place: slice) -> None:
        for rows, values in risks.shares(wanted):
            rows = rows if self.codes is None else self.codes[rows]
            if np.all(np.diff(rows.astype(np.intp)) == 1):
                self.values[int(rows[0]) : int(rows[-1]) + 1, place] += values
            else:
                targets, inverse = np.unique(rows, return_inverse=True)
                summing = sparse.csr_array((np.ones(len(rows)), (inverse, np.arange(len(rows)))))
                self.values[targets, place] += summing @ values
        self.touched.add(place.start)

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
        return self.plan, [Survey.of(source, tilts) for source in self.sources]

    @cached_property
    def _independent(self) -> dict[int, IndependentRisks]:
        return {n: source for n, source in enumerate(self.sources) if isinstance(source, IndependentRisks)}

    def cgf(self, tilts: Array) -> dict[int, Array]:
        return {n: rows.cgf(tilts) for n, rows in self._independent.items()}

    def only_risk(self) -> tuple[Family, Array] | None:
        """Return the count and the claim's law, if the chunk is one compound loss."""
        risks = [(source, row) for source in self._independent.values() for row in range(len(source))]
        if len(risks) != 1 or (source := risks[0][0]).members[0] != 1:
            return None
        return source.count_of(0), source.curves.pmf(0, source.curves.table.shape[1])

    def tilted(self, tilt: float) -> dict[int, Tilted]:
        return {n: TiltedRisks(risks, tilt).survey() for n, risks in self._independent.items()}

    def logs(self, tilt: float, bands: dict[int, Band]) -> dict[int, Logs]:
        return {n: TiltedRisks(self._independent[n], tilt).logs(band) for n, band in bands.items()}

    def derivatives(self, tilt: float, bands: dict[int, Band], codes: Array, groups: int) -> dict[int, Array]:
        return {
            n: TiltedRisks(self._independent[n], tilt, merge=False).derivatives(band, codes, groups)
            for n, band in bands.items()
        }

    def merged_rates(self, codes: Array, groups: int) -> dict[int, ClaimRates | Events]:
        """Return the sources that are rates of claims, with one row for each group."""
        return {
            n: s.merged(codes, groups)
            for n, s in enumerate(self.sources)
            if not isinstance(s, IndependentRisks)
        }

    def largest_means(self, tilt: float) -> Array:
        """Return, for each source, the largest tilted mean of one risk in one draw."""
        out = np.zeros(len(self.sources))
        for n, source in enumerate(self.sources):
            if isinstance(source, IndependentRisks):
                out[n] = TiltedRisks(source, tilt).largest_mean()
            elif len(source.risks):
                claims = (
                    source.side(1, False)[0] if isinstance(source, SignedEvents) else source.claims(False)
                )
                weights = claims.factor * np.exp(np.minimum(tilt * claims.lags, LARGEST_EXPONENT))
                means = claims.basis @ weights.reshape(-1, claims.basis.shape[1]).sum(axis=0)
                out[n] = (claims.weight * (means if claims.pick is None else means[claims.pick])).max()
        return out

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
        return {n: self._solve(n, stop, tilt, order).summary for n in self._independent}

    def allocate(
        self, requests: Sequence[Request], codes: Array | None, shape: tuple[int, int], order: int
    ) -> Array:
        """Return ``E[X**order 1{S = k}] * scale`` for each risk, or summed by ``codes``."""
        table, gains = _Table(np.zeros(shape), codes), None
        for request in requests:
            for number, wanted in request.spectra.items():
                table.add_spectra(
                    TiltedRisks(self._independent[number], request.tilt or 0.0), wanted, request.place
                )
        for stop, tilt in dict.fromkeys((r.stop, r.tilt) for r in requests):
            asked = [r for r in requests if (r.stop, r.tilt) == (stop, tilt)]
            for number, source in enumerate(self.sources):
                streamed, pulled = ([r for r in asked if key in r.contexts] for key in (number, (number,)))
                if not streamed and not pulled:
                    continue
                if isinstance(source, IndependentRisks):
                    solved = self._solve(number, stop, tilt, order)
                    streams: Iterable[Claims] = solved.stream_claims() if streamed else []
                elif isinstance(source, SignedEvents):
                    wide, gains = (
                        any(r.columns.wide for r in streamed),
                        gains or _Table(np.zeros(shape), codes),
                    )
                    streams = source.side(1, wide)
                    for claims, request in product(source.side(-1, wide), streamed):
                        gains.add(claims, request.contexts[number], request)
                else:
                    streams = [source.claims(any(r.columns.wide for r in streamed))]
                for first in streams:
                    for claims in [first] if order == 1 else squared(first, stop):
                        for request in streamed:
                            table.add(claims, request.contexts[number], request)
                if pulled:
                    table.add_tree(solved, number, pulled, order)
        return table.values if gains is None else table.values - gains.values

    def source_means(self, part: Part, codes: Array, groups: int) -> Array:
        """Return each group's mean loss in one draw of each source."""
        return np.array([np.bincount(codes[s.risks], s.moments(part)[0], groups) for s in self.sources])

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
            rows = source.risks if codes is None else codes[source.risks]
            with np.errstate(invalid="ignore"):
                np.add.at(out, rows, times(mean[:, None], weight[: shape[1]]))
                if own is not None:
                    np.add.at(out, (rows, own[source.risks]), times(square, weight[-1]))
        return out

    def own_variances(self, codes: Array, groups: int) -> Array:
        """Return each group's second moment in one draw of each source, as ``Draws`` counts it."""
        return np.array([np.bincount(codes[s.risks], s.moments("true")[1], groups) for s in self.sources])

    def merged_events(self, codes: Array, groups: int) -> dict[int, Events]:
        return {n: s.merged(codes, groups) for n, s in enumerate(self.sources) if isinstance(s, Events)}

    def own_squares(self) -> Array:
        return np.array([source.moments("lumped")[1].sum() for source in self.sources])

    def require_losses(self) -> None:
        """Refuse sources that know only the means of their risks' losses."""
        for source in self.sources:
            if isinstance(source, MeanParts):
                source.refuse()

    def variances(self, draws: Draws) -> Array:
        """Return the variance of each risk's loss, as one column."""
        self.require_losses()
        out, means = np.zeros(self.size), []
        for number, source in enumerate(self.sources):
            mean, square = source.moments("true")
            out += np.bincount(source.risks, times(square, draws.mean[number]), self.size)
            means.append(np.bincount(source.risks, mean, self.size))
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
            own = codes[source.risks]
            out.append(
                {int(g): source[np.flatnonzero(own == g)].solve(stop, None).root.law for g in np.unique(own)}
            )
        return out
