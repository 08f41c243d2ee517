"""A model on a lattice, over all its chunks: what is known of it before any solver runs, and its moments."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from operator import add, methodcaller
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from xalloc._base.dask import ByRisk, Each, PerChunk
from xalloc._base.errors import warn
from xalloc._base.lattice import positions
from xalloc._engine.cumulants import TILTS, Cumulants
from xalloc._engine.model import Groups, Model
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.frequency_subset import padded_sum
from xalloc._kernels.arithmetic.infinities import times
from xalloc._kernels.arithmetic.series import LN2
from xalloc._kernels.counts.count_family import Family, NegativeBinomial
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.chunk import Chunk, Request, Survey
from xalloc._kernels.pools.claim_rates import ClaimRates
from xalloc._kernels.pools.share_table import LIFT
from xalloc._kernels.pools.truncated_tails import CountTruncation, TruncatedTails, Truncation
from xalloc._kernels.severities.curves import Curves, Part, log_exponential_sum
from xalloc._kernels.tolerances import ROUND_OFF, SOLVER_TOLERANCE

T = TypeVar("T")


class LatticeModel(Model):
    """A plan over sources of claims. It is ``independent`` if each risk has its sources to itself."""

    def __init__(
        self,
        chunks: PerChunk,
        found: Sequence[tuple[plan.Plan, list[Survey]]],
        step: float,
        error: float = 0.0,
        independent: bool = False,
    ) -> None:
        super().__init__(chunks, step, error)
        self.independent = independent
        self.plan = found[0][0]
        self.error += sum(
            part.error for part in self.plan.find(plan.OneClaim) + self.plan.find(plan.JointCounts)
        )
        surveys = (
            [replace(s, tails=s.tails.shifted(first)) if first and s.tails else s for s in own]
            for first, (_, own) in zip(chunks.bounds, found, strict=False)
        )
        self.sources: list[Survey] = [reduce(add, each) for each in zip(*surveys, strict=True)]
        self.draws = self.plan.draws()
        self.largest = self.plan.largest(lambda n: self.sources[n].largest)
        self.has_independent_risks = any(s.rates is None for s in self.sources)
        self.censored_mean = float(sum(self.draws.mean[n] * s.mean for n, s in enumerate(self.sources)))
        self.factors = self.plan.find(plan.OneFactor)
        #: The claims beyond the grids in several summaries, which ``truncation`` adds up.
        self.tails = list(self._truncated_tails())
        self.truncation = sum(self.tails, Truncation())
        self.truncation_point = self.truncation.truncation_point
        shared = [CountTruncation.of(part.count) for part in self.plan.find(plan.RandomSum)]
        self.count_truncation = sum(
            [*shared, *(source.count_truncation for source in self.sources)], CountTruncation()
        )
        self.underflowed = any(source.underflowed for source in self.sources)

    def in_steps(self, amounts: ArrayLike) -> Array:
        return positions(amounts, self.step)

    @property
    def slack(self) -> float:
        """How much more, in logs, a grid may leave out under a rough tolerance than under the contract's."""
        return 1.5 * float(np.log(self.tolerance / SOLVER_TOLERANCE))

    def stand_alone(self, groups: Groups) -> bool:
        """Say whether each group is one risk that shares no source of claims, given the state."""
        return self.independent and groups.codes is None

    @classmethod
    def of_compound(cls, count: Family, claim: Array, stop: int) -> LatticeModel:
        """Make a model that has a compound sum's pmf below ``stop``; the claim may lack some mass."""
        lacking = 1 - claim.sum()
        beyond = claim[stop:].sum() + (lacking if lacking > ROUND_OFF else 0)
        table = (
            np.concatenate([claim[:stop], np.zeros(max(stop - len(claim), 0)), [beyond]])
            if beyond
            else claim[:stop]
        )
        curves, risk = Curves.of(table[None], None, np.zeros(1), np.zeros((3, 1))), np.zeros(1, dtype=int)
        model_plan: plan.Plan = plan.RandomSum(count, plan.OneClaim(0))
        rate = np.ones(1)
        if isinstance(count, NegativeBinomial) and not count.dispersion:
            model_plan, rate = plan.CompoundPoisson(0), rate * count.mean
        chunk = Chunk(model_plan, [ClaimRates(risk, rate, curves)], 1)
        return cls(PerChunk([chunk], [0, 1], False), [chunk.survey(TILTS)], 1.0)

    def _truncated_tails(self) -> TruncatedTails:
        if not any(source.tails for source in self.sources):
            return TruncatedTails()
        most, leverage = dict.fromkeys(self.draws.mean, 1.0), dict.fromkeys(self.draws.mean, 1.0)
        for part in self.plan.find(plan.RandomSum):
            most[part.source] = float(part.count.moments()[0])
            leverage[part.source] = float(part.count.leverage(np.asarray(0.0)))
        for joint in self.plan.find(plan.JointCounts):
            most |= joint.draws().mean
            leverage |= dict.fromkeys(joint.sources, np.inf)
        drawn = (
            s.tails.each(methodcaller("drawn", self.draws.mean[n], most[n], leverage[n]))
            for n, s in enumerate(self.sources)
        )
        return sum(drawn, TruncatedTails())

    def summed_over_chunks(self, work: Callable[..., dict[int, T]], *args: object) -> dict[int, T]:
        """Run work that gives something for each source, and add that up over the chunks."""
        found = self.chunks.then(work, *args).gather()
        return {n: reduce(add, (each[n] for each in found)) for n in found[0]}

    def _cgf(self, tilts: Array, known: dict[int, Array] | None = None) -> Array:
        if known is None:
            known = self.summed_over_chunks(Chunk.cgf, tilts) if self.has_independent_risks else {}

        def at(n: int) -> Array:
            rates = self.sources[n].rates
            return known[n] if rates is None else log_exponential_sum(rates, tilts) - LIFT * LN2

        with np.errstate(all="ignore"):
            return (
                self.plan.log_pgf(at, lambda n: float(np.sum(np.asarray(self.sources[n].rates))) * 2.0**-LIFT)
                + 0 * tilts
            )

    def _surveyed(self) -> Array:
        return self._cgf(TILTS, {n: s.cgf for n, s in enumerate(self.sources) if s.cgf is not None})

    @cached_property
    def cumulants(self) -> Cumulants:
        first = self._cgf(TILTS) if self.factors else self._surveyed()
        # Through a proxy, so that a finished model is freed at once and not by the collector.
        return Cumulants(partial(LatticeModel._cgf, weakref.proxy(self)), first, self.largest)

    @cached_property
    def bounds(self) -> Cumulants:
        """A factor's cumulant function takes a pass for each state, so its surveys' bound stands in."""
        if not self.factors:
            return self.cumulants
        return Cumulants(lambda tilts: np.full(len(tilts), np.inf), self._surveyed(), self.largest)

    def reach(self, log_p: float) -> int:
        """Return a total that is exceeded with probability under ``exp(log_p)``, by Chernoff."""
        return int(self.bounds.reach(log_p))

    def log_bound(self, total: float) -> float:
        """Bound the log of the probability of ``total`` or more."""
        return self.bounds.log_above(total)

    @cached_property
    def compound(self) -> tuple[Family, Array] | None:
        """The count and the claim's distribution, if the total is one compound sum."""
        parts = [part for part in self.plan.walk() if type(part) is not plan.Sum]
        rates = [s.rates for s in self.sources if s.rates is not None]
        if all(isinstance(part, plan.CompoundPoisson) for part in parts):
            summed = reduce(padded_sum, rates)
            mean = np.asarray(summed.sum() * 2.0**-LIFT)
            return (NegativeBinomial(mean, np.asarray(0.0)), summed / summed.sum()) if mean else None
        match parts:
            case [plan.RandomSum(count), plan.OneClaim(_, nothing)]:
                return count, padded_sum(rates[0] * 2.0**-LIFT, np.array([nothing]))
            case [plan.EachRisk()] if self.size == 1:
                return self.chunks.then(Chunk.only_risk).gather()[0]
        return None

    def allocate(
        self, requests: Sequence[list[Request]], groups: Groups, columns: int, order: int = 1
    ) -> ByRisk:
        """Return a row for each risk or group, and the columns of all the requests."""
        by_chunk = Each([[each[n] for each in requests] for n in range(len(self.chunks.items))])
        return self.by_risk(Chunk.allocate, [by_chunk], groups, columns, order)

    @cached_property
    def _mean_draws(self) -> Array:
        return np.array([[self.draws.mean[n]] for n in range(len(self.sources))])

    def means(self, groups: Groups, part: Part = "true") -> ByRisk:
        """Return ``E[X]`` for each risk or group, as one column."""
        if part != "censored" and np.isnan(self.truncation.excess):
            warn(
                "A mean beyond a severity's or a pmf's grid is not known, so figures that need it are NaN. "
                f"Use a size of well over {self.truncation.last:.0f}, and one that reaches any limit or "
                "deductible."
            )
        return self.by_risk(Chunk.means, [part, self._mean_draws], groups, 1)

    def _source_means(self, part: Part, groups: Groups) -> Array:
        codes = groups.each(self.size)
        return reduce(
            add, self.chunks.then(Chunk.source_means, part, self.chunks.cut(codes), groups.count).gather()
        )

    def mean(self, part: Part = "true") -> float:
        return float(times(self._mean_draws, self._source_means(part, self.whole)).sum())

    def products(self, groups: Groups, others: Groups, part: Part) -> ByRisk:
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
        own = self.chunks.cut(others.each(self.size))
        out = self.by_risk(
            Chunk.means, [part, np.hstack([weights, self._mean_draws])], groups, others.count, own
        )
        if part == "censored" or not any(s.tails and s.rates is not None for s in self.sources):
            return out
        events = self.summed_over_chunks(Chunk.merged_events, own, others.count)
        return out + self.by_risk(Chunk.products_lacking, [events, self.draws.mean], groups, others.count)

    def draw_squares(self) -> Array:
        """Return the total's second moment in one draw of each source, as ``Draws`` counts it."""
        return self._with_whole_claims(reduce(add, self.chunks.then(Chunk.own_squares).gather()))

    def _with_whole_claims(self, squares: Array) -> Array:
        out = squares.copy()
        for n, source in enumerate(self.sources):
            if source.rates is not None:
                out[n] = source.rates @ np.arange(len(source.rates)) ** 2.0 * 2.0**-LIFT
        return out

    def mean_square(self) -> float:
        """Return ``E[S**2]``; the rates by claim size supply what ``products`` leaves out."""
        out = float(np.asarray(self.products(self.whole, self.whole, "true"))[0, 0])
        own = reduce(add, self.chunks.then(Chunk.own_squares).gather())
        return out + float(self._mean_draws[:, 0] @ (self._with_whole_claims(own) - own))

    def covariances(self, groups: Groups) -> Array:
        """Return the covariance matrix of the groups' losses."""
        codes, count = self.chunks.cut(groups.each(self.size)), groups.count
        means = self._source_means("true", groups)
        own = reduce(add, self.chunks.then(Chunk.own_variances, codes, count).gather())
        events = self.summed_over_chunks(Chunk.merged_events, codes, count)
        out = np.zeros((count, count))
        with np.errstate(invalid="ignore"):
            for number, draws in self.draws.mean.items():
                if number in events:
                    out += draws * events[number].products()
                else:
                    out[np.diag_indices(count)] += times(draws, own[number])
            for coefficient, loading in self.draws.terms:
                shared = sum((times(n, means[source]) for source, n in loading.items()), np.zeros(count))
                out += times(coefficient, times(shared[:, None], shared))
        mean = times(self._mean_draws, means).sum(axis=0)
        out[np.isinf(mean[:, None] + mean)] = np.nan
        out[np.diag(np.isinf(times(self._mean_draws, own).sum(axis=0)) | np.isinf(mean))] = np.inf
        return out

    def variances(self) -> ByRisk:
        return self.chunks.then(Chunk.variances, self.draws).joined(1)
