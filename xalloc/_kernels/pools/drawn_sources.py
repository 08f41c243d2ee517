"""Draws of each kind of source, added to a table of losses by trial and group."""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from operator import itemgetter

import numpy as np
from numpy.random import Generator
from scipy import sparse

from xalloc._kernels import Array
from xalloc._kernels.compound.described_years import DescribedYears
from xalloc._kernels.compound.drawing import BATCH, Inverter, Sums, one_by_one, within_panels
from xalloc._kernels.counts.count_family import NEVER_DRAWN, Binomial, Family
from xalloc._kernels.pools.claim_rates import dense
from xalloc._kernels.pools.event_source import Events
from xalloc._kernels.pools.independent_risks import IndependentRisks
from xalloc._kernels.pools.outcomes import FewOutcomes, SpreadOutcomes
from xalloc._kernels.severities.beta_losses import Payments
from xalloc._kernels.severities.curves import Curves
from xalloc._kernels.severities.described_claims import ContinuousClaims, DescribedClaims, FixedSums
from xalloc._kernels.severities.panel_densities import LEAF, WEIGHTS, Panels

# A row with MANY claims in a trial is drawn as one sum. If over CROWD rows have that many, the threshold
# rises to CROWDED claims.
MANY, CROWD, CROWDED = 4, 256, 64
# The cells of the longest distribution in the tables of sums, added over a source's rows.
TABLED = 2**23
# Single claims with a probability under this are drawn as a Poisson stream, not row by row.
RARE = 0.25
# So are those of many rows with other counts, if these stay under this.
LONGEST_COUNT = 128
# Of a busy row's described claims, so many in a trial are drawn one by one. The others are on so many points.
LARGEST_DRAWN, SUMMED_POINTS = 0.5, 2**12


@dataclass(frozen=True)
class Block:
    """A block of trials being drawn. ``losses`` is ``(trial, group)``, for those from ``first`` on."""

    rng: Generator
    losses: Array
    first: int

    def kept(self, trials: Array) -> Array | slice:
        inside = (trials >= self.first) & (trials < self.first + len(self.losses))
        return slice(None) if inside.all() else inside

    def add(self, trials: Array, groups: Array, losses: Array) -> None:
        kept = self.kept(trials)
        places = (trials - self.first) * self.losses.shape[1] + groups
        np.add.at(self.losses.reshape(-1), places[kept], losses[kept])


def _with_unknown(curves: Curves, chosen: Array) -> Array:
    """Return some curves with a last column for the claims beyond their grids.

    Such claims stand at the truncation point. After policy terms they may share that point, and the next,
    with known payments.
    """
    table = np.pad(dense(curves.table[chosen]), [(0, 0), (0, 2)])
    if len(truncated := np.flatnonzero(curves.truncation_point[chosen] < np.inf)):
        cells = (
            truncated[:, None],
            curves.truncation_point[chosen[truncated], None].astype(np.intp) + np.arange(2),
        )
        there = table[cells].sum(axis=1)
        beyond = np.minimum(curves.beyond[chosen[truncated]], there)
        table[cells] *= 1 - np.divide(beyond, there, out=np.zeros(len(truncated)), where=there > 0)[:, None]
        table[truncated, -1] = beyond
    return table


class Tables:
    """The tables made from severities, which the states of a mixture share."""

    def __init__(self) -> None:
        self._claims: list[tuple[Array, Inverter, Array | None]] = []
        self._sums: dict[tuple[bytes, int, int, float], Sums] = {}

    def claims(self, curves: Curves) -> tuple[Inverter, Array | None]:
        """Return what draws a column of each curve, and the columns' amounts if the curves are sparse."""
        for table, inverter, amounts in self._claims:
            if table is curves.table:
                return inverter, amounts
        weights, amounts = curves.table, None
        if (curves.truncation_point < np.inf).any():
            weights = _with_unknown(curves, np.arange(len(curves.truncation_point)))
        elif curves.is_sparse:
            counts = np.diff(weights.indptr)
            used = np.arange(counts.max(initial=1)) < counts[:, None]
            weights, amounts = np.zeros((2, *used.shape))
            weights[used], amounts[used] = curves.table.data, curves.table.indices
        self._claims.append((curves.table, inverter := Inverter(weights), amounts))
        return inverter, amounts

    def sums(self, pmf: Array, usual: float, longest: int, truncation_point: float = np.inf) -> Sums:
        usual = 2 ** int(np.ceil(np.log2(usual)))
        if (
            key := (hashlib.blake2b(pmf.tobytes()).digest(), usual, longest, truncation_point)
        ) not in self._sums:
            self._sums[key] = Sums(pmf, usual, longest, truncation_point)
        return self._sums[key]


def _busy(expected: Array) -> Array:
    return np.flatnonzero(expected >= (MANY if np.count_nonzero(expected >= MANY) <= CROWD else CROWDED))


class Rows(ABC):
    """Kinds of claim. Those that are ``busy`` have so many in a trial that only their sum is drawn."""

    busy: Array

    @abstractmethod
    def add_each(self, block: Block, trials: Array, rows: Array) -> None:
        """Add one claim of a row to each trial."""

    @abstractmethod
    def add_many(self, block: Block, trials: Array, row: int, counts: Array) -> None: ...


class OwnClaims(Rows):
    """Each row is a claim from a curve, paid by one group."""

    def __init__(self, curves: Curves, groups: Array, expected: Array, tables: Tables) -> None:
        self.curves, self.groups, self.tables, self.busy = curves, groups, tables, _busy(expected)
        self.pick = curves.by_row(np.arange(curves.table.shape[0]))
        #: The column of a claim whose size is unknown.
        self.unknown = curves.table.shape[1] + 1
        self.sums = {
            row: tables.sums(
                _with_unknown(curves, self.pick[[row]])[0],
                expected[row],
                TABLED // len(self.busy),
                self.unknown,
            )
            for row in self.busy.tolist()
        }

    def add_each(self, block: Block, trials: Array, rows: Array) -> None:
        (inverter, amounts), pick = self.tables.claims(self.curves), self.pick[rows]
        sizes = inverter.draw(block.rng, len(rows), pick)
        sizes = sizes if amounts is None else amounts[pick, sizes]
        block.add(trials, self.groups[rows], np.where(sizes < self.unknown, sizes, np.nan))

    def add_many(self, block: Block, trials: Array, row: int, counts: Array) -> None:
        block.add(trials, self.groups[row], self.sums[row].draw(block.rng, counts))


class DescribedRows(Rows):
    """The same for claims that are drawn from their own distributions, with no lattice.

    Only a busy row needs one, for the sum of all but its largest claims.
    """

    def __init__(self, curves: Curves, groups: Array, expected: Array) -> None:
        self.claims: DescribedClaims = curves.described
        self.groups, self.pick = groups, curves.by_row(np.arange(len(self.claims)))
        summable = isinstance(self.claims, (ContinuousClaims, FixedSums))
        self.busy = np.flatnonzero(expected >= (CROWDED if summable else np.inf))
        self.sums = {row: self._sums(row, expected[row]) for row in self.busy.tolist()}

    def _sums(self, row: int, expected: float) -> tuple[float, float, Sums] | None:
        if not isinstance(self.claims, ContinuousClaims):
            return None
        step, pmf = self.claims[self.pick[[row]]].split_at(large := LARGEST_DRAWN / expected, SUMMED_POINTS)
        return large, step, Sums(pmf, expected, TABLED // len(self.busy))

    def add_each(self, block: Block, trials: Array, rows: Array) -> None:
        block.add(trials, self.groups[rows], self.claims.draw(block.rng, self.pick[rows]))

    def add_many(self, block: Block, trials: Array, row: int, counts: Array) -> None:
        if not isinstance(self.claims, ContinuousClaims):
            block.add(trials, self.groups[row], counts * self.claims.draw(block.rng, self.pick[[row]]))
            return
        large, step, sums = self.sums[row]  # type: ignore[misc]
        singles = block.rng.binomial(counts, large)
        owners = np.repeat(np.arange(len(trials)), singles)
        drawn = self.claims.exceeded(
            np.full(len(owners), self.pick[row]), large * (1 - block.rng.random(len(owners)))
        )
        losses = step * sums.draw(block.rng, counts - singles) + np.bincount(owners, drawn, len(trials))
        block.add(trials, self.groups[row], losses)


def own_claims(curves: Curves, groups: Array, expected: Array, tables: Tables) -> OwnClaims | DescribedRows:
    if curves.described is None:
        return OwnClaims(curves, groups, expected, tables)
    return DescribedRows(curves, groups, expected)


class SharedClaims(Rows):
    """Each row is an outcome of an event, at the ``rate``: one total, or after those a panel of totals."""

    def __init__(self, events: Events, draws: float) -> None:
        self.described, outcomes = events.described, events.outcomes
        if self.described is not None:  # each event is one outcome, whose total is drawn with no lattice
            outcomes = FewOutcomes(events.whole[None], np.ones((1, len(events.whole))))
        self.levels: list[Panels] = (
            outcomes.distributions.levels if isinstance(outcomes, SpreadOutcomes) else []
        )
        if isinstance(outcomes, SpreadOutcomes):
            points = outcomes.distributions.points.tocoo()
            event, self.total, probability = points.row, points.col, points.data
        else:
            assert isinstance(outcomes, FewOutcomes)
            event, self.total, probability = outcomes.listed()
        masses = [each.values @ WEIGHTS * (LEAF << n) / 2 for n, each in enumerate(self.levels)]
        self.event = np.concatenate([event, *(each.distribution for each in self.levels)])
        self.rate = np.concatenate([probability, *masses]).clip(0) * events.rate[self.event]
        self.busy = _busy(draws * self.rate[: len(self.total)] * (not isinstance(self.described, Payments)))
        self.whole = events.whole
        self.loss = (
            events.loss.T.tocsr() if sparse.issparse(events.loss) else np.ascontiguousarray(events.loss.T)
        )

    def _totals(self, rng: Generator, rows: Array) -> Array:
        if self.described is not None:
            return self.described.draw(rng, rows)
        first, out = len(self.total), np.zeros(len(rows))
        out[rows < first] = self.total[rows[rows < first]]
        for level, panels in enumerate(self.levels):
            if len(chosen := np.flatnonzero((rows >= first) & (rows < first + len(panels.distribution)))):
                own = rows[chosen] - first
                amounts = (panels.place[own] + within_panels(rng, panels.values[own])) * (LEAF << level)
                out[chosen] = np.floor(amounts + rng.random(len(own)))
            first += len(panels.distribution)
        return out

    def _add(self, block: Block, trials: Array, rows: Array, counts: Array | float) -> None:
        events, kept = self.event[rows], block.kept(trials)
        # An event without a total may still have gains and losses that cancel.
        whole = self.whole[events]
        times = counts * np.divide(
            self._totals(block.rng, rows), whole, out=np.ones(len(rows)), where=whole > 0
        )
        hit, place = np.unique(trials[kept], return_inverse=True)
        order = np.argsort(place, kind="stable")
        starts = np.searchsorted(place[order], np.arange(len(hit) + 1))
        matrix = sparse.csr_array(
            (times[kept][order], events[kept][order], starts), (len(hit), len(self.whole))
        )
        if sparse.issparse(found := matrix @ self.loss):
            found = found.tocoo()
            block.add(hit[found.row], found.col, found.data)
        else:
            block.losses[hit - block.first] += found

    def add_each(self, block: Block, trials: Array, rows: Array) -> None:
        self._add(block, trials, rows, 1.0)

    def add_many(self, block: Block, trials: Array, row: int, counts: Array) -> None:
        self._add(block, trials, np.full(len(trials), row), counts)


class Stream:
    """Claims that arrive at the rows' rates or, if those are probabilities, fall on at most one row."""

    def __init__(self, rows: Rows, rates: Array) -> None:
        self.rows, quiet = rows, rates.copy()
        quiet[rows.busy] = 0
        self.quiet = Inverter(quiet) if quiet.any() else None
        #: The rates of the busy rows and of all the others, and each one's part of what is left by then.
        self.rates = np.append(rates[rows.busy], quiet.sum())
        left = np.cumsum(self.rates[::-1])[::-1] + max(1 - rates.sum(), 0)
        self.parts = np.divide(self.rates, left, out=np.zeros(len(left)), where=left > 0)

    def _add(self, block: Block, trials: Array, number: int, counts: Array) -> None:
        if number < len(self.rows.busy):
            self.rows.add_many(block, trials, int(self.rows.busy[number]), counts)
        elif self.quiet is not None:
            for owners in one_by_one(counts):
                self.rows.add_each(block, trials[owners], self.quiet.draw(block.rng, len(owners)))

    def arrive(self, block: Block, trials: Array) -> None:
        for number, rate in enumerate(self.rates):
            self._add(block, trials, number, block.rng.poisson(rate, len(trials)))

    def add(self, block: Block, trials: Array, copies: Array) -> None:
        for number, part in enumerate(self.parts):
            counts = block.rng.binomial(copies, part)
            self._add(block, trials, number, counts)
            copies = copies - counts


class EachRisk:
    """Rows with counts of their own, drawn ``draws`` times in a trial on average."""

    def __init__(self, risks: IndependentRisks, groups: Array, draws: float, tables: Tables) -> None:
        self.risks, count = risks, risks.count
        self.claims = own_claims(risks.curves, groups, draws * risks.members * count.moments()[0], tables)
        single, rare = risks.members == 1, np.zeros(len(risks), dtype=bool)
        self.is_sure = isinstance(count, Binomial) and bool(np.all(single & (count.n == 1) & (count.q == 0)))
        if isinstance(count, Binomial):
            rare = single & (count.n == 1) & (count.p < RARE)
            rare[self.claims.busy] = False
            self.hazards = -np.log1p(-np.where(rare, count.p, 0))
        #: The years under annual terms, if each row is one; and the counts given that they are not 0.
        self.years: DescribedYears | None = None
        self.positive: Inverter | None = None
        if len(risks) > CROWD and (self.is_sure or not isinstance(count, Binomial)):
            rare = self._mostly_without_claims(single)
        self.rare = Inverter(self.hazards) if rare.any() and self.hazards.any() else None
        self.members = {
            row: tables.sums(_count_pmf(risks.count_of(row)), risks.members[row], TABLED // len(risks))
            for row in np.flatnonzero(risks.members > CROWDED).tolist()
        }
        rare[self.claims.busy], rare[list(self.members)] = True, True
        self.quiet = np.flatnonzero(~rare & (risks.members > 0))

    def _mostly_without_claims(self, single: Array) -> Array:
        """Mark the rows that are best drawn only in the trials in which they claim, and prepare that."""
        count, curves = self.risks.count, self.risks.curves
        if self.is_sure:
            if not isinstance(curves.described, DescribedYears):
                return ~single
            self.years, pick = curves.described, self.claims.pick
            count = self.years.count.map(lambda a: a[pick])
        hazards, reach = -count.log_pgf(np.zeros(len(single))), count.reach(NEVER_DRAWN)
        rare = single & (hazards < 1) & (reach < LONGEST_COUNT)
        rare[self.claims.busy] = False
        self.hazards, numbers = (
            np.where(rare, hazards, 0),
            np.arange(1, int(reach.max(where=rare, initial=1)) + 1),
        )
        self.positive = Inverter(np.exp(count.map(itemgetter((slice(None), None))).log_pmf(numbers)))
        return rare

    def _add_given_some(self, block: Block, trials: Array, rows: Array) -> None:
        counts = None if self.positive is None else 1 + self.positive.draw(block.rng, len(rows), rows)
        if self.years is not None:
            losses = self.years.draw(block.rng, self.claims.pick[rows], counts)
            block.add(trials, self.claims.groups[rows], losses)
        else:
            self.claims.add_each(block, *(x if counts is None else x.repeat(counts) for x in (trials, rows)))

    def _counts(self, rng: Generator, rows: Array, copies: Array) -> Array:
        """Return the numbers of claims as ``(trial, row)``. Unless they are sure, there is one copy."""
        if self.is_sure:
            return np.repeat(copies[:, None], len(rows), axis=1)
        members = self.risks.members[rows].astype(np.intp)
        if rows[0] in self.members:
            return self.members[rows[0]].draw(rng, copies * members[0]).astype(np.int64)[:, None]
        each = np.repeat(rows, members)
        counts = self.risks.count.map(partial(np.take, indices=each, axis=0)).sample(
            rng, (len(copies), len(each))
        )
        return (
            counts
            if len(each) == len(rows)
            else np.add.reduceat(counts, np.cumsum(members) - members, axis=1)
        )

    def _add_rows(self, block: Block, trials: Array, rows: Array, copies: Array) -> None:
        counts = self._counts(block.rng, rows, copies)
        if rows[0] in self.claims.sums:
            self.claims.add_many(block, trials, int(rows[0]), counts[:, 0])
            return
        for owners in one_by_one(counts.ravel()):
            self.claims.add_each(block, trials[owners // len(rows)], rows[owners % len(rows)])

    def _add_rare(self, block: Block, trials: Array, rare: Inverter) -> None:
        """A row has a claim if a Poisson process of rate ``-log(1 - p)`` has any arrival."""
        rate, size = self.hazards.sum(), len(self.hazards)
        height = int(max(BATCH / max(rate, 1), 1))
        for first in range(0, len(trials), height):
            own = trials[first : first + height]
            places = np.repeat(np.arange(len(own)) * size, block.rng.poisson(rate, len(own)))
            places = np.sort(places + rare.draw(block.rng, len(places)))
            places = places[np.diff(places, prepend=-1) > 0]
            trial = places // size
            self._add_given_some(block, own[trial], places - trial * size)

    def add(self, block: Block, trials: Array, copies: Array) -> None:
        trials, copies = trials[copies > 0], copies[copies > 0]
        if not self.is_sure:
            trials, copies = np.repeat(trials, copies), np.ones(copies.sum(), dtype=np.int64)
        if not len(trials):
            return
        if self.rare is not None:
            self._add_rare(block, trials, self.rare)
        for row in sorted({*self.claims.sums, *self.members}):
            self._add_rows(block, trials, np.array([row]), copies)
        width = max(BATCH // len(trials), 1)
        for first in range(0, len(self.quiet), width):
            self._add_rows(block, trials, self.quiet[first : first + width], copies)


def _count_pmf(count: Family) -> Array:
    return np.exp(count.log_pmf(np.arange(int(count.reach(NEVER_DRAWN)) + 1)))
