"""A factor's risks, tabulated by grade and amount.

In each run of states, each cell of the table takes the cheapest of the methods in `factor_terms`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.chebyshev_cells import Condensed
from xalloc._kernels.arithmetic.complex_logs import log1p
from xalloc._kernels.arithmetic.frequency_subset import FrequencySubset, complex_exp
from xalloc._kernels.arithmetic.series import Series
from xalloc._kernels.costs import NS_ENTRY, NS_FFT_POINT, NS_PRODUCT, NS_SPARSE_ENTRY
from xalloc._kernels.pools.factor import Factor
from xalloc._kernels.pools.factor_terms import Derivatives, OddsSeries, OneByOne, PowerSeries
from xalloc._kernels.pools.odds_series import Amounts, terms_needed

# Nodes for the amounts between two lattice points. A cell with enough risks to need them damps the
# transform wherever so few would miss round-off.
AMOUNT_NODES = 14
# Either series is used where each term is at most this part of the one before.
RATIO = 0.5
# The log of a split claim's transform is interpolated only where ``|z - 1|`` is under this.
SMOOTH = 0.4
# Nearly certain claims are expanded in powers of ``q``, unless ``1 / transform - 1`` is over this.
LARGEST_GAP = 4.0
# The most entries of a table by grade and amount, and of one by amount and frequency.
LARGEST_FACTOR_TABLE, BATCH = 2**22, 2**18
# A run that adds under this part of what another does to a figure is skipped.
IRRELEVANT = 1e-20


class Run(NamedTuple):
    """Some states that share an FFT grid, which holds their totals from ``low`` on."""

    states: Array
    low: int
    subset: FrequencySubset
    #: A downward tilt: transforms are taken on ``|z| = exp(-decay)``.
    decay: float = 0.0

    def growth(self, first: int, count: int) -> Array | float:
        """Return what undoes that tilt at so many totals."""
        return np.exp(self.decay * np.arange(first, first + count)) if self.decay else 1.0


@dataclass(frozen=True)
class Transforms:
    """A run's transforms as ``(state, frequency)``, and by frequency the round-off scale of their logs."""

    values: Array
    roundings: Array

    @classmethod
    def of_nothing(cls, run: Run) -> Transforms:
        return cls(np.broadcast_to(1 + 0j, (len(run.states), len(run.subset))), np.zeros(len(run.subset)))

    def __mul__(self, other: Transforms) -> Transforms:
        return Transforms(self.values * other.values, self.roundings + other.roundings)


class Solved(NamedTuple):
    """A run's transforms, each times its state's probability, and their summed pmf from ``run.low`` on."""

    run: Run
    spectra: Array
    pmf: Array


def column(solved: Sequence[Solved], rest: Series, total: int) -> dict[int, Array]:
    """Return a weight by frequency for each run that contributes to a total.

    ``rest`` is the distribution of everything but the factor's risks. The weight is the conjugate transform
    of ``rest[total - k]`` over the run's totals ``k``, scaled for an inverse transform.
    """
    rest = rest.clip(rest.start, total)  # at a total of 0 the factor's risks have nothing
    near, parts = {}, {}
    for number, (run, _, pmf) in enumerate(solved):
        first, stop = max(run.low, total - rest.stop + 1), min(run.low + len(pmf), total - rest.start + 1)
        if first < stop:
            weight = rest.window(total - stop + 1, total - first + 1).values()[::-1]
            near[number] = run.subset, weight * run.growth(first, stop - first), first
            parts[number] = abs(weight @ pmf[first - run.low : stop - run.low]) * (run.low + len(pmf))
    return {
        number: subset.of(weight, first).conj() * subset.weights
        for number, (subset, weight, first) in near.items()
        if parts[number] > IRRELEVANT * max(parts.values())
    }


class _SeriesCells(NamedTuple):
    """A series for the pairs of a grade and one of the ``amounts`` that are ``taken``."""

    series: PowerSeries | OddsSeries
    amounts: Array
    taken: Array


class FactorTable:
    """A factor's risks, interpolated onto the nodes of a ``(grade, amount)`` table."""

    def __init__(self, factor: Factor) -> None:
        self.factor, self.grades = factor, factor.grades
        #: Each risk's own amount.
        self.own = Amounts.of(factor.curves)
        self.sizes = Condensed(
            self.own.part[None], [2 * self.own.whole + (self.own.part > 0)], [AMOUNT_NODES]
        )
        self.amounts = Amounts(self.own.whole[self.sizes.member][self.sizes.cell], self.sizes.nodes[0])
        self._by_group: tuple[Array, dict[int, Array]] = np.zeros(0), {}

    @classmethod
    def all_of(cls, factor: Factor) -> list[FactorTable]:
        """Tabulate the risks that can have a loss, split by amount if one table would be too large."""
        if not len(live := np.flatnonzero(factor.largest > 0)):
            return []
        table = cls(factor if len(live) == len(factor.risks) else factor.select(live))
        if len(table.grades) * len(table.sizes) <= LARGEST_FACTOR_TABLE:
            return [table]
        halves = np.array_split(np.argsort(table.own.whole + table.own.part), 2)
        return [each for half in halves for each in cls.all_of(table.factor.select(half))]

    @cached_property
    def _weights(self) -> sparse.csr_array:
        return self.sizes.weights()

    @cached_property
    def held(self) -> Array:
        """The number of risks at each grade and amount, which interpolation may make negative."""
        return self.grades.gathered(self._weights)

    @cached_property
    def counts(self) -> Array:
        """The number of risks in each cell of grades and of amounts."""
        shape = len(self.grades.starts), len(self.sizes.starts)
        cells = self.grades.cell_of * shape[1] + self.sizes.cell_of
        return np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)

    def damping(self, states: Array) -> Array:
        """Return rates by lag that damp the transform in each of some states, as `Tilted` defines them.

        For a claim with the transform ``C``, split between two points with the probabilities ``1 - f`` and
        ``f``, ``log |q + p C| <= -p q (1 - Re C) - p**2 f (1 - f) (1 - Re z)``.
        """
        (p, q), (whole, part) = self.factor.probabilities(states), self.amounts
        lags, pick = np.unique(np.concatenate([whole, whole + 1, [1]]), return_inverse=True)
        places = np.tile(np.arange(len(whole)), 2), pick[:-1]
        pmfs = sparse.csr_array((np.concatenate([1 - part, part]), places), (len(whole), len(lags)))
        rates = (p * q) @ self.held @ pmfs
        rates[:, pick[-1]] += p**2 @ (self.held @ (part * (1 - part)))
        return np.bincount(lags, rates.min(axis=0).clip(0))

    def means(self, weights: Array) -> Array:
        """Return each risk's mean over some weighted states."""
        return self.factor.over_states(weights[:, None])[0][:, 0] * np.add(*self.own)

    def largest_mean(self, states: Array) -> float:
        """Bound the mean of any one risk in some states."""
        probability = self.grades.cell_max(self.factor.probabilities(states)[0].max(axis=0))
        return float(
            (np.outer(probability, self.sizes.cell_max(np.add(*self.amounts))) * (self.counts > 0)).max()
        )

    def largest_probability(self, states: Array) -> float:
        return float(self.factor.probabilities(states)[0].max())

    def falling(self, decays: Array) -> Array:
        """Bound each state's cumulant function at downward tilts, as ``(state, decay)``.

        The bound is that of Poisson claims ``B_i``: ``K(-d) <= sum_i p_i (E[exp(-d B_i)] - 1)``.
        """
        whole, part = (each[:, None] for each in self.amounts)
        gaps = np.expm1(-decays * whole) + part * np.exp(-decays * whole) * np.expm1(-decays)
        return self.factor.in_states(self.held @ gaps)

    def transforms(self, run: Run) -> Transforms:
        methods, roundings = _RunMethods(self, run), np.zeros(len(run.subset))
        out = np.ones((len(run.states), len(run.subset)), dtype=complex)
        if methods.by_odds:
            assert isinstance(methods.by_odds.series, OddsSeries)
            logs, roundings = methods.by_odds.series.logs()
            out = complex_exp(logs)
        for place, part in methods.slices():
            out[:, place] *= part.transforms()
            roundings[place] += part.roundings()
        return Transforms(out, roundings)

    def columns_at_once(self, solved: Sequence[Solved]) -> int:
        largest = max(self.held.size, len(self.factor.risks), *(each.spectra.size for each in solved))
        return max(LARGEST_FACTOR_TABLE // largest, 1)

    def shares(self, solved: Sequence[Solved], columns: Sequence[dict[int, Array]], order: int = 1) -> Array:
        """Return each risk's share in each `column`; with ``order=2``, that of its squared loss."""
        at_nodes = np.zeros((len(columns), *self.held.shape))
        out = np.zeros((len(columns), len(self.factor.risks)))
        for number, (run, spectra, _) in enumerate(solved):
            if not (used := [n for n, each in enumerate(columns) if number in each]):
                continue
            span, nothing = slice(used[0], used[-1] + 1), np.zeros(len(run.subset))
            adjoint = spectra * np.array([each.get(number, nothing) for each in columns[span]])[:, None]
            methods = _RunMethods(self, run, order)
            if methods.by_odds:
                series, amounts, taken = methods.by_odds
                at_nodes[span, :, amounts] += taken * series.shares(adjoint)
            for place, part in methods.slices():
                part.add_shares(np.ascontiguousarray(adjoint[..., place]), at_nodes[span], out[span])
        return (self.grades.paired(at_nodes, self._weights) + out.T).clip(0)

    def held_by(self, codes: Array) -> dict[int, Array]:
        """Return `held` for each group that has a risk here."""
        known, held = self._by_group
        if not np.array_equal(codes, known):
            masks = {int(group): (codes == group)[:, None] for group in np.unique(codes)}
            held = {g: self.grades.gathered((self._weights * own).tocsr()) for g, own in masks.items()}
            self._by_group = codes, held
        return held

    def add_derivatives(self, run: Run, codes: Array, out: Derivatives) -> None:
        """Include each group's risks in a ``(group, state, frequency)`` table."""
        methods = _RunMethods(self, run, groups=len(np.unique(codes)))
        if methods.by_odds:
            (series, amounts, taken), held = methods.by_odds, self.held_by(codes)
            assert isinstance(series, OddsSeries)
            found = series.derivatives([each[:, amounts] * taken for each in held.values()])
            for group, own in zip(held, found, strict=True):
                out.include((group,), own)
        for place, part in methods.slices():
            for group, own in part.derivatives(codes):
                out.include((group, slice(None), place), own)


class _RunMethods:
    """The choice of methods for a table in one run.

    A whole cell takes one method, because only the sum over its interpolation nodes has a meaning.
    """

    def __init__(self, table: FactorTable, run: Run, order: int = 1, groups: int = 1) -> None:
        self.table, self.run, self.order, self.groups = table, run, order, groups
        self.p, self.q = table.factor.probabilities(run.states)
        self.most_p, self.most_q = (table.grades.cell_max(each.max(axis=0)) for each in (self.p, self.q))
        #: The cells of grades and amounts that the series in the odds leaves.
        self.left = table.counts > 0
        self.by_odds = self._by_odds()

    @cached_property
    def claims_left(self) -> Array:
        """The expected number of claims of each amount in the cells that are left, in the worst state."""
        taken = self.left[:, self.table.sizes.cell][self.table.grades.cell]
        return self.p[self.p.sum(axis=1).argmax()] @ (self.table.held * taken)

    def nodes_of(self, cells: Array) -> tuple[Array, Array]:
        """Return the amounts in some cells, and which pairs of a grade and such an amount those hold."""
        amounts = np.flatnonzero(np.take(cells.any(axis=0), self.table.sizes.cell))
        return amounts, cells[:, self.table.sizes.cell[amounts]][self.table.grades.cell]

    def costs(self, cells: Array, ratios: Array, frequencies: int) -> tuple[float, float]:
        """Return what some cells would cost by the power series, and one by one."""
        states, grades = self.p.shape
        terms = terms_needed((cells * ratios).max(axis=0)) * cells.any(axis=0)
        product = min(states * (grades + 2 * frequencies), 2 * grades * frequencies)
        series = terms[self.table.sizes.cell].sum() * (frequencies * NS_ENTRY + product * NS_PRODUCT)
        return self.groups * series, 2 * NS_ENTRY * states * frequencies * float(
            self.table.counts[cells].sum()
        )

    def _by_odds(self) -> _SeriesCells | None:
        table, subset = self.table, self.run.subset
        small = self.most_p <= RATIO / (1 + RATIO)
        cells, most = self.left & small[:, None], self.most_p * small
        if not cells.any():
            return None
        amounts, taken = self.nodes_of(cells)
        terms = terms_needed((cells * (most / (1 - most))[:, None]).max(axis=0))[table.sizes.cell[amounts]]
        entries = terms @ np.where(table.amounts.part.any(), terms / 2 + 1, np.ones(len(terms)))
        cost = self.groups * (
            entries * NS_SPARSE_ENTRY * (len(self.p) + 10) + len(self.p) * subset.length * NS_FFT_POINT
        )
        if cost > min(self.costs(cells, np.minimum(2 * most, RATIO)[:, None], len(subset))):
            return None
        self.left = self.left & ~cells
        odds = np.divide(self.p, self.q, out=np.zeros(self.p.shape), where=small[table.grades.cell])
        series = OddsSeries(
            odds,
            table.held[:, amounts] * taken,
            table.amounts.at(amounts),
            terms,
            subset,
            self.run.decay,
            self.order,
        )
        return _SeriesCells(series, amounts, taken)

    def slices(self) -> Iterator[tuple[slice, _Slice]]:
        """Yield what is left, at some frequencies at a time."""
        if self.left.any():
            subset, amounts = self.run.subset, self.nodes_of(self.left)[0]
            size = max(BATCH // len(amounts), 1)
            for place in (slice(first, first + size) for first in range(0, len(subset), size)):
                yield place, _Slice(self, amounts, FrequencySubset(subset.length, subset.frequencies[place]))


class _Slice:
    """The cells that the series in the odds leaves, at some of a run's frequencies.

    With ``C`` a claim's transform, ``hits`` expands ``log(1 + p (C - 1))`` in powers of ``p``. For likely
    claims, ``misses`` writes it as ``log C + log(1 + q (1 / C - 1))`` and expands in powers of ``q``. The
    remaining ``rows`` are multiplied in one by one.
    """

    def __init__(self, methods: _RunMethods, amounts: Array, subset: FrequencySubset) -> None:
        self.methods, self.table, self.amounts, self.subset = methods, methods.table, amounts, subset
        self.gap, self.dgap = self.table.amounts.at(amounts).transforms(
            subset, methods.run.decay, methods.order
        )
        self.left = methods.left
        self.hits = self._series(methods.p, methods.most_p, self.gap, self.dgap, True)
        likely = not methods.run.decay and (self.left.any(axis=1) & (methods.most_q < 0.9)).any()
        self.misses = self._misses() if likely else None
        self.rows = np.zeros(0, dtype=np.intp)
        if self.left.any():
            self.rows = np.flatnonzero(self.left[self.table.grades.cell_of, self.table.sizes.cell_of])

    def _misses(self) -> _SeriesCells | None:
        with np.errstate(all="ignore"):
            inverse = 1 / (1 + self.gap)
            gap, dgap = -self.gap * inverse, -self.dgap * inverse**2
        allowed = self.table.sizes.exact | (np.abs(self.subset.less_one).max() <= SMOOTH)
        return self._series(self.methods.q, self.methods.most_q, gap, dgap, allowed)

    def _series(
        self, probability: Array, most: Array, gap: Array, dgap: Array, allowed: Array | bool
    ) -> _SeriesCells | None:
        table, size = self.table, np.zeros(len(self.table.sizes))
        size[self.amounts] = np.nan_to_num(
            np.abs(gap).max(axis=1), nan=2 * LARGEST_GAP, posinf=2 * LARGEST_GAP
        )
        size = table.sizes.cell_max(size)
        ratios = np.outer(most, size)
        cells = self.left & (ratios <= RATIO) & (allowed & (size <= LARGEST_GAP))
        ratios[~cells] = 0
        if not cells.any() or np.greater(*self.methods.costs(cells, ratios, len(self.subset))):
            return None
        self.left = self.left & ~cells
        amounts, taken = self.methods.nodes_of(cells)
        terms = terms_needed(ratios.max(axis=0))[table.sizes.cell[amounts]]
        order = np.argsort(-terms, kind="stable")
        amounts, taken, own = amounts[order], taken[:, order], np.searchsorted(self.amounts, amounts[order])
        series = PowerSeries(probability, table.held[:, amounts] * taken, gap[own], dgap[own], terms[order])
        return _SeriesCells(series, amounts, taken)

    def _one_by_one(self) -> Iterator[tuple[Array, OneByOne]]:
        factor = self.table.factor
        values, size = factor.values[self.methods.run.states, None], max(BATCH // len(self.subset), 1)
        for rows in (self.rows[first : first + size] for first in range(0, len(self.rows), size)):
            p = factor.link.probabilities(factor.points[:, rows], values)[0]
            yield (
                rows,
                OneByOne(
                    p,
                    *self.table.own.at(rows).transforms(
                        self.subset, self.methods.run.decay, self.methods.order
                    ),
                ),
            )

    def _sure_logs(self, chosen: _SeriesCells) -> Array:
        """Return the sum of ``log C`` over the risks that are expanded in powers of ``q``."""
        whole, part = self.table.amounts.at(chosen.amounts)
        logs = log1p(part[:, None] * self.subset.less_one)
        return chosen.series.held.sum(axis=0) @ (logs + 1j * self.subset.angles(whole))

    def transforms(self) -> Array:
        logs = np.zeros((len(self.methods.p), len(self.subset)), dtype=complex)
        for chosen in filter(None, (self.hits, self.misses)):
            logs += chosen.series.logs()
        out = complex_exp(logs + self._sure_logs(self.misses) if self.misses else logs)
        for _, risks in self._one_by_one():
            out *= risks.transforms()
        return out

    def roundings(self) -> Array:
        """Return the size of what is summed in the logs. Factors of a product err independently."""
        claims = np.abs(self.methods.claims_left[self.amounts])
        return claims @ np.abs(self.gap) + len(self.rows) ** 0.5

    def derivatives(self, codes: Array) -> Iterator[tuple[int, Derivatives]]:
        """Yield groups, each with the derivatives of some of its risks."""
        decay = self.methods.run.decay
        d2gap = self.table.amounts.at(self.amounts).transforms(self.subset, decay, 2)[1]
        for chosen in filter(None, (self.hits, self.misses)):
            assert isinstance(chosen.series, PowerSeries)
            groups, own = self.table.held_by(codes), np.searchsorted(self.amounts, chosen.amounts)
            held = [each[:, chosen.amounts] * chosen.taken for each in groups.values()]
            if chosen is self.hits:
                yield from zip(groups, chosen.series.derivatives(held, d2gap[own]), strict=True)
                continue
            inverse = 1 / (1 + self.gap[own])
            first, second = self.dgap[own] * inverse, d2gap[own] * inverse
            yield from zip(
                groups, chosen.series.derivatives(held, (2 * first**2 - second) * inverse), strict=True
            )
            for group, each in zip(groups, held, strict=True):  # the derivatives of log C
                yield (
                    group,
                    Derivatives.of_log(each.sum(axis=0) @ first, each.sum(axis=0) @ (second - first**2)),
                )
        for rows, risks in self._one_by_one():
            d2gap = self.table.own.at(rows).transforms(self.subset, decay, 2)[1]
            for group in np.unique(codes[rows]).tolist():
                yield (
                    group,
                    reduce(Derivatives.times, risks.derivatives(d2gap, np.flatnonzero(codes[rows] == group))),
                )

    def add_shares(self, adjoint: Array, at_nodes: Array, by_risk: Array) -> None:
        for series, amounts, taken in filter(None, (self.hits, self.misses)):
            at_nodes[..., amounts] += taken * series.shares(adjoint)
        if self.misses:
            own = np.searchsorted(self.amounts, self.misses.amounts)
            sure = adjoint.sum(axis=1) @ (self.dgap[own] / (1 + self.gap[own])).T
            at_nodes[..., self.misses.amounts] += self.misses.taken * sure.real[:, None]
        for rows, risks in self._one_by_one():
            by_risk[:, rows] += risks.shares(adjoint)
