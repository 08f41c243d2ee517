"""The work on one chunk of risks. Everything that it returns is small, or is rows of a result."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import product
from operator import mul

import numpy as np
from scipy import sparse

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.frequency_subset import FrequencySubset, padded_sum
from xalloc._kernels.arithmetic.infinities import times
from xalloc._kernels.arithmetic.series import Series
from xalloc._kernels.counts.count_family import Binomial, Family
from xalloc._kernels.pools.claim_rates import ClaimRates, squared
from xalloc._kernels.pools.event_source import Events, MeanParts, SignedEvents
from xalloc._kernels.pools.factor import Factor
from xalloc._kernels.pools.factor_table import FactorTable, Run, Solved, Transforms, column
from xalloc._kernels.pools.factor_terms import Derivatives
from xalloc._kernels.pools.independent_risks import IndependentPmf, IndependentRisks, SolvedRisks
from xalloc._kernels.pools.plan import Draws, Plan
from xalloc._kernels.pools.share_table import LIFT, Claims, Columns, add_shares, series_row
from xalloc._kernels.pools.sources import Source, Sources
from xalloc._kernels.pools.tilted_risks import Logs, Tilted, TiltedRisks, Wanted
from xalloc._kernels.pools.truncated_tails import CountTruncation, TruncatedTails
from xalloc._kernels.progress_hook import track
from xalloc._kernels.severities.curves import LARGEST_EXPONENT, Part


@dataclass(frozen=True)
class Survey:
    """One source's summary: ``rates`` by claim size, or else the ``cgf`` of independent risks.

    The other fields estimate its cost. Its claims have up to ``points`` lattice points, and nearly all lie
    among the first ``bulk``. It has ``risks`` independent risks of ``kinds`` distinct kinds, whose log
    transforms may be a short ``series``. ``likely`` counts the binomial risks that are more likely to have
    a loss than not.
    """

    rates: Array | None
    cgf: Array | None
    largest: float
    mean: float
    tails: TruncatedTails
    points: int
    risks: int = 0
    kinds: int = 0
    series: bool = False
    bulk: int = 0
    likely: int = 0
    count_truncation: CountTruncation = field(default_factory=CountTruncation)
    underflowed: bool = False
    #: Whether they are fixed sums, which an FFT window takes as a series even off the lattice.
    fixed_sums: bool = False

    @classmethod
    def of(cls, source: Source, tilts: Array) -> Survey:
        if isinstance(source, IndependentRisks):
            curves = source.curves
            series = curves.atoms is not None and isinstance(source.count, Binomial)
            points = int(curves.by_row(curves.largest).max(initial=0)) + 1
            summary = source.cgf(tilts), source.largest.sum(), source.mean(), source.truncated_tails()
            alike = source.alike[0]
            more = curves.bulk, alike.likely(), CountTruncation.of(source.count, source.members)
            return cls(
                None,
                *summary,
                points,
                len(source),
                len(alike),
                series,
                *more,
                curves.underflowed,
                source.are_fixed_sums,
            )
        rates = source.rates()
        rates = rates[: len(rates) - int((rates[::-1] != 0).argmax()) if rates.any() else 1]
        return cls(
            rates,
            None,
            len(rates) - 1,
            float(rates @ np.arange(len(rates), dtype=float)) * 2.0**-LIFT,
            source.truncated_tails(),
            len(rates),
        )

    @classmethod
    def of_states(cls, factor: Factor, tilts: Array) -> list[Survey]:
        """Survey all of a factor's states at once. Their ``cgf`` is only a bound."""
        curves, points = factor.curves, int(factor.largest.max(initial=0)) + 1
        shape = points, len(factor.risks), factor.kinds, curves.atoms is not None, curves.bulk
        largest, means, bounds = factor.largest.sum(), factor.state_means, factor.cgf_bounds(tilts)
        # Over all the states, the claims beyond a cap have their unconditional probabilities.
        tails = TruncatedTails.of(curves, factor.risks, factor.p, np.full(len(factor.p), np.inf))
        first = cls(None, None, largest, 0.0, tails, *shape, underflowed=curves.underflowed)
        return [replace(first, cgf=cgf, mean=mean) for mean, cgf in zip(means, bounds, strict=True)]

    def __add__(self, other: Survey) -> Survey:
        common = self.mean + other.mean, self.tails + other.tails, max(self.points, other.points)
        if self.rates is not None and other.rates is not None:
            return Survey(
                padded_sum(self.rates, other.rates), None, max(self.largest, other.largest), *common
            )
        assert self.cgf is not None and other.cgf is not None
        shape = self.risks + other.risks, self.kinds + other.kinds, self.series and other.series
        more = (
            max(self.bulk, other.bulk),
            self.likely + other.likely,
            self.count_truncation + other.count_truncation,
        )
        flags = self.underflowed or other.underflowed, self.fixed_sums and other.fixed_sums
        return Survey(
            None, self.cgf + other.cgf, self.largest + other.largest, *common, *shape, *more, *flags
        )


@dataclass(frozen=True)
class Request:
    """Some columns of a result, with the leave-one-out distributions of this chunk's sources.

    Those are keyed by a source's number, or by ``(number,)`` for the tree of its rows. Independent risks
    that are solved by transform have theirs in ``spectra`` instead. Each of the ``factors`` has just one,
    under the number of its first state.
    """

    stop: int
    tilt: float | None
    leave_one_outs: dict[Hashable, Series]
    columns: Columns
    place: slice
    spectra: dict[int, Wanted] = field(default_factory=dict)
    factors: dict[int, list[Solved]] = field(default_factory=dict)


@dataclass
class _Table:
    """A result being filled; ``touched`` holds the first columns of requests that have entries."""

    values: Array
    codes: Array | None
    touched: set[int] = field(default_factory=set)

    def add(self, claims: Claims, leave_one_out: Series, request: Request, row: Series | None = None) -> None:
        """Add some claims' shares; with a ``row``, they are that one series times their weights."""
        claims = claims if self.codes is None else claims.grouped(self.codes)
        out = self.values[:, request.place]
        if row is None:
            add_shares(claims, leave_one_out, request.columns, out, request.place.start not in self.touched)
        else:
            targets, inverse = np.unique(claims.risks, return_inverse=True)
            out[targets] += np.outer(
                np.bincount(inverse, claims.weight), series_row(row, leave_one_out, request.columns)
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

    def add_factor(self, table: FactorTable, first: int, request: Request, order: int) -> None:
        rows = table.factor.risks if self.codes is None else self.codes[table.factor.risks]
        out, solved, rest = (
            self.values[:, request.place],
            request.factors[first],
            request.leave_one_outs[first],
        )
        summing = sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (len(out), len(rows)))
        width = table.columns_at_once(solved)
        for block in (slice(n, n + width) for n in range(0, len(request.columns.totals), width)):
            totals, scale = request.columns.totals[block].tolist(), request.columns.scale[block]
            columns = [column(solved, rest * scale[n : n + 1], total) for n, total in enumerate(totals)]
            out[:, block] += summing @ table.shares(solved, columns, order)
        self.touched.add(request.place.start)

    def add_tree(self, solved: SolvedRisks, source: int, requests: Sequence[Request], order: int) -> None:
        reverse_passes = [
            solved.root.reverse_pass(r.leave_one_outs[(source,)], *r.columns.span) for r in requests
        ]
        for leaf in track(solved.leaves, "shares"):
            claims, row = solved.leaf_claims(leaf, order)
            for request, reverse_pass in zip(requests, reverse_passes, strict=True):
                self.add(claims, next(reverse_pass)[1], request, row)


class Chunk:
    """The sources of ``size`` risks, and the plan that combines them.

    ``reopen`` makes a chunk in which each risk has the same marginal distribution, but there is no factor.
    """

    def __init__(
        self,
        plan: Plan,
        sources: Sources | Sequence[Source],
        size: int,
        reopen: Callable[[], Chunk] | None = None,
    ) -> None:
        self.plan, self.size, self._reopen = plan, size, reopen
        self.sources = sources if isinstance(sources, Sources) else Sources(sources)
        self._solved: dict[tuple[int, float | None, int], dict[int, SolvedRisks]] = {}

    @property
    def alone(self) -> Chunk:
        return self._reopen() if self._reopen and self.sources.factors else self

    def survey(self, tilts: Array) -> tuple[Plan, list[Survey]]:
        found = {n: Survey.of(source, tilts) for n, source in self.sources.single.items()}
        for first, factor in self.sources.factors.items():
            found |= enumerate(Survey.of_states(factor, tilts), first)
        return self.plan, [found[n] for n in range(len(found))]

    @cached_property
    def _factor_tables(self) -> dict[int, list[FactorTable]]:
        return {first: FactorTable.all_of(factor) for first, factor in self.sources.factors.items()}

    def factor_bounds(self, first: int, tilts: Array) -> dict[int, Array]:
        return {first: self.sources.factors[first].cgf_bounds(tilts)}

    def factor_falling(self, first: int, decays: Array) -> dict[int, Array]:
        nothing = np.zeros((len(self.sources.factors[first]), len(decays)))
        return {first: sum((table.falling(decays) for table in self._factor_tables[first]), nothing)}

    def factor_probabilities(self, first: int, groups: Sequence[Array]) -> list[float]:
        """Return the largest probability of a claim in each group of a factor's states."""
        return [
            max((table.largest_probability(states) for table in self._factor_tables[first]), default=0.0)
            for states in groups
        ]

    def factor_damping(self, first: int, groups: Sequence[Array]) -> list[tuple[Array, float]]:
        """Return, for each group of a factor's states, their least damping and the largest mean of a risk."""
        tables = self._factor_tables[first]
        return [
            (
                reduce(padded_sum, (table.damping(states) for table in tables), np.zeros(1)),
                max((table.largest_mean(states) for table in tables), default=0.0),
            )
            for states in groups
        ]

    def factor_transforms(self, first: int, runs: Sequence[Run]) -> list[Transforms]:
        return [
            reduce(
                mul,
                (table.transforms(run) for table in self._factor_tables[first]),
                Transforms.of_nothing(run),
            )
            for run in track(runs, "states")
        ]

    def factor_derivatives(
        self, first: int, runs: Sequence[Run], codes: Array, groups: int
    ) -> list[Derivatives]:
        out = [Derivatives.of_nothing(groups, len(run.states), len(run.subset)) for run in runs]
        for table, (run, found) in product(self._factor_tables[first], zip(runs, out, strict=True)):
            table.add_derivatives(run, codes[table.factor.risks], found)
        return out

    def factor_excess(
        self, first: int, solved: Sequence[Solved], given: Series, total: int, weights: Array, floor: float
    ) -> float:
        """Return the most by which a risk's mean, over weighted states, exceeds its share plus a floor."""
        columns = [column(solved, given, total)]
        return max(
            (
                float(np.max(table.means(weights) / (table.shares(solved, columns)[:, 0] + floor)))
                for table in self._factor_tables[first]
            ),
            default=0.0,
        )

    def cgf(self, tilts: Array) -> dict[int, Array]:
        return {n: rows.cgf(tilts) for n, rows in self.sources.independent()}

    def only_risk(self) -> tuple[Family, Array] | None:
        """Return the count and the claim's distribution, if the chunk is one compound loss."""
        risks = [(source, row) for _, source in self.sources.independent() for row in range(len(source))]
        if len(risks) != 1 or (source := risks[0][0]).members[0] != 1:
            return None
        return source.count_of(0), source.curves.pmf(0, source.curves.table.shape[1])

    def tilted(self, tilt: float) -> dict[int, Tilted]:
        return {n: TiltedRisks(risks, tilt).survey() for n, risks in self.sources.independent()}

    def logs(self, tilt: float, subsets: dict[int, FrequencySubset]) -> dict[int, Logs]:
        return {n: TiltedRisks(self.sources.risks(n), tilt).logs(subset) for n, subset in subsets.items()}

    def derivatives(
        self, tilt: float, subsets: dict[int, FrequencySubset], codes: Array, groups: int
    ) -> dict[int, Array]:
        return {
            n: TiltedRisks(self.sources.risks(n), tilt, merge=False).derivatives(subset, codes, groups)
            for n, subset in subsets.items()
        }

    def merged_rates(self, codes: Array, groups: int) -> dict[int, ClaimRates | Events]:
        """Return the sources that are rates of claims, with one row for each group."""
        return {
            n: s.merged(codes, groups)
            for n, s in self.sources.single.items()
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
        key = stop, tilt, order
        if key not in self._solved:
            # A table may need more solutions for its first totals; older ones are no longer needed.
            self._solved = dict(list(self._solved.items())[-2:]) | {key: {}}
        if number not in self._solved[key]:
            self._solved[key][number] = self.sources.risks(number).solve(stop, tilt, merge=order == 1)
        return self._solved[key][number]

    def pmfs(
        self, stop: int, tilt: float | None, order: int, skipped: Sequence[int] = ()
    ) -> dict[int, IndependentPmf]:
        return {n: self._solve(n, stop, tilt, order).summary for n, _ in self.sources.independent(skipped)}

    def allocate(
        self, requests: Sequence[Request], codes: Array | None, shape: tuple[int, int], order: int
    ) -> Array:
        """Return ``E[X**order 1{S = k}] * scale`` for each risk, or summed by ``codes``."""
        table, gains = _Table(np.zeros(shape), codes), None
        for request in requests:
            for number, wanted in request.spectra.items():
                risks = TiltedRisks(self.sources.risks(number), request.tilt or 0.0, merge=order == 1)
                table.add_spectra(risks, wanted, request.place)
            for number in request.factors.keys() & request.leave_one_outs.keys():
                for factor_table in self._factor_tables[number]:
                    table.add_factor(factor_table, number, request, order)
        for stop, tilt in dict.fromkeys((r.stop, r.tilt) for r in requests):
            asked = [r for r in requests if (r.stop, r.tilt) == (stop, tilt)]
            for number in range(len(self.sources)):
                streamed, in_tree = (
                    [r for r in asked if key in r.leave_one_outs] for key in (number, (number,))
                )
                streamed = [r for r in streamed if number not in r.factors]
                if not streamed and not in_tree:
                    continue
                source = self.sources[number]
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
                        gains.add(claims, request.leave_one_outs[number], request)
                else:
                    streams = [source.claims(any(r.columns.wide for r in streamed))]
                for first in streams:
                    for claims in [first] if order == 1 else squared(first, stop):
                        for request in streamed:
                            table.add(claims, request.leave_one_outs[number], request)
                if in_tree:
                    table.add_tree(solved, number, in_tree, order)
        return table.values if gains is None else table.values - gains.values

    def source_means(self, part: Part, codes: Array, groups: int) -> Array:
        """Return each group's mean loss in one draw of each source."""
        return self._by_group(part, 0, codes, groups)

    def _by_group(self, part: Part, moment: int, codes: Array, groups: int) -> Array:
        out = np.zeros((len(self.sources), groups))
        for number, source in self.sources.single.items():
            out[number] = np.bincount(codes[source.risks], source.moments(part)[moment], groups)
        for first, factor in self.sources.factors.items():
            claims, own = factor.curves.moments(part), codes[factor.risks]
            found = factor.variances(claims, own, groups) if moment else factor.means(claims[0], own, groups)
            out[first : first + len(factor)] = found
        return out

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
        for number, source in self.sources.single.items():
            (mean, square), weight = source.moments(part), weights[number]
            if own is not None and isinstance(source, Events) and source.censored is not None:
                square = source.moments("censored")[1]  # the rest is in `products_lacking`
            rows = source.risks if codes is None else codes[source.risks]
            with np.errstate(invalid="ignore"):
                np.add.at(out, rows, times(mean[:, None], weight[: shape[1]]))
                if own is not None:
                    np.add.at(out, (rows, own[source.risks]), times(square, weight[-1]))
        for first, factor in self.sources.factors.items():
            mean, square = factor.curves.moments(part)
            p, pq = factor.over_states(weights[first : first + len(factor)])
            rows = factor.risks if codes is None else codes[factor.risks]
            np.add.at(out, rows, times(mean[:, None], p[:, : shape[1]]))
            if own is not None:
                np.add.at(out, (rows, own[factor.risks]), p[:, -1] * (square - mean**2) + pq[:, -1] * mean**2)
        return out

    def products_lacking(
        self, others: dict[int, Events], draws: dict[int, float], codes: Array | None, shape: tuple[int, int]
    ) -> Array:
        """Return what censoring takes from the products of the rows' and ``others``' losses in an event."""
        own = self.merged_events(np.arange(self.size) if codes is None else codes, shape[0])
        return sum((draws[n] * own[n].products_lacking(each) for n, each in others.items()), np.zeros(shape))

    def own_variances(self, codes: Array, groups: int) -> Array:
        """Return each group's second moment in one draw of each source, as ``Draws`` counts it."""
        return self._by_group("true", 1, codes, groups)

    def merged_events(self, codes: Array, groups: int) -> dict[int, Events]:
        return {n: s.merged(codes, groups) for n, s in self.sources.single.items() if isinstance(s, Events)}

    def own_squares(self) -> Array:
        return self._by_group("censored", 1, np.zeros(self.size, dtype=np.intp), 1)[:, 0]

    def require_losses(self) -> None:
        """Refuse sources that know only the means of their risks' losses."""
        for source in self.sources.single.values():
            if isinstance(source, MeanParts):
                source.refuse()

    def variances(self, draws: Draws) -> Array:
        """Return the variance of each risk's loss, as one column."""
        self.require_losses()
        if (alone := self.alone) is not self:
            return alone.variances(alone.plan.draws())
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

    def merged(
        self, codes: Array, groups: int, stop: int, tilt: float | None, skipped: Sequence[int]
    ) -> dict[int, ClaimRates | Events | dict[int, IndependentPmf]]:
        """Return the sources with one row for each group, except the states of the ``skipped`` factors."""
        out: dict[int, ClaimRates | Events | dict[int, IndependentPmf]] = dict(
            self.merged_rates(codes, groups)
        )
        for number, source in self.sources.independent(skipped):
            own = codes[source.risks]
            out[number] = {
                int(g): source[np.flatnonzero(own == g)].solve(stop, tilt).summary for g in np.unique(own)
            }
        return dict(sorted(out.items()))
