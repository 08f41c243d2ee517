"""Independent risks under an exponential tilt: their transforms, and their shares of given totals."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
import scipy.fft

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.frequency_subset import FrequencySubset, padded_sum
from xalloc._kernels.counts.count_family import Binomial, Family
from xalloc._kernels.pools.independent_risks import IndependentRisks, Owners
from xalloc._kernels.pools.odds_series import Amounts, Multiples, terms_needed
from xalloc._kernels.severities.curves import Curves, TiltedCurves
from xalloc._kernels.threads import in_slices, in_threads
from xalloc._kernels.tolerances import EPSILON

T = TypeVar("T")
# Entries of a table over risks, and over frequencies or amounts, that are formed at once.
BATCH = 2**18
# Long curves go at least so many at a time, if that is under MOST entries, to repay a matrix product.
FEWEST, MOST = 32, 2**21
# Points at the start of a curve whose spread is used to rule frequencies out.
HEAD = 256
# Fixed sums with odds under this, either way, are a short power series in those odds.
ODDS = 0.7
# The absolute error in the log of a generating function that is near 1.
ROUNDED_LOG = 4 * EPSILON


@dataclass(frozen=True)
class Tilted:
    """A source under a tilt: the log of its scale, and its mean.

    The log of its transform's size is at most ``-sum_j damping[j] (1 - Re z**j)``.
    """

    log_scale: float
    mean: float
    damping: Array

    def __add__(self, other: Tilted) -> Tilted:
        damping = padded_sum(self.damping, other.damping)
        return Tilted(self.log_scale + other.log_scale, self.mean + other.mean, damping)


@dataclass(frozen=True)
class Logs:
    """The log of a tilted source's transform, and how far its risks magnify an error in a claim's."""

    values: Array
    gain: Array | float = 1.0
    #: The further error of counts that have no closed form.
    cancellation: Array | float = 0.0

    def __add__(self, other: Logs) -> Logs:
        gain = np.maximum(self.gain, other.gain)
        return Logs(self.values + other.values, gain, self.cancellation + other.cancellation)


@dataclass(frozen=True)
class Wanted:
    """A request for each risk's shares of some ``totals``, each times its ``scale``.

    They are the inverse transform of ``leave_one_out`` times the derivative of the risk's log transform.
    """

    subset: FrequencySubset
    leave_one_out: Array
    totals: Array
    scale: Array
    #: With 2, the means of their squares instead, for which equal risks must be kept apart.
    order: int = 1


def gain_of(mean: Array | float, gaps: Array, logs: Array, dlog_pgf: Array) -> Array:
    """Return how far a count magnifies an error in its claim's transform, beside a Poisson count.

    The chord from the frequency 0 stands for the rounding of the count's own formula.
    """
    gain = np.maximum(np.abs(dlog_pgf), np.fmin(np.abs(logs) / np.abs(gaps), mean)) / np.where(mean, mean, 1)
    return np.where(np.isnan(gain), np.inf, gain)


def _down(parameter: Array) -> Array:
    return parameter[:, None]


class _Batch:
    """Some of the risks, tilted; ``count`` has them down its first axis."""

    def __init__(self, risks: IndependentRisks, index: Array, tilt: float) -> None:
        self.index, self.members = index, risks.members[index]
        self.curves = TiltedCurves(risks.curves, index, tilt)
        self.plain, self.scale = risks.count.map(lambda a: a[index]), self.curves.scale[self.curves.pick]
        self.count: Family = self.plain.tilted(self.scale) if tilt else self.plain

    def means(self) -> Array:
        return self.members * self.count.moments()[0] * self.curves.means()[self.curves.pick]

    def survey(self) -> Tilted:
        curves = self.curves
        rates = curves.summed(self.members * self.count.damping(curves.nothing()[curves.pick]))
        if isinstance(self.count, Binomial) and curves.dense is not None and self.count.p.max() > 0.5:
            rates = padded_sum(rates, self._spread(self.count, curves.dense))
        return Tilted(float(self.members @ self.plain.log_pgf(self.scale)), float(self.means().sum()), rates)

    def _spread(self, count: Binomial, table: Array) -> Array:
        """Return the rates of the differences between two positive losses, which damp a transform too."""
        weights = np.bincount(self.curves.pick, self.members * count.n * count.p**2, len(table))
        spectra = scipy.fft.rfft(table[:, 1 : HEAD + 1], 2 * HEAD) if table.shape[1] > 1 else table * 0
        gaps = scipy.fft.irfft(weights @ (spectra.real**2 + spectra.imag**2), 2 * HEAD)
        return np.maximum(gaps[:HEAD], 0)

    def logs(self, subset: FrequencySubset) -> Logs:
        count, mean = self.count.map(_down), self.count.moments()[0][:, None]
        # Without a parameter that adds up, each member repeats the rounding of its row's log.
        copied = 0.0 if count.additive else ROUNDED_LOG * float(np.linalg.norm(self.members))

        def evaluate(gaps: Array) -> tuple[Array, Array, Array]:
            logs, dlog_pgf = count.near_one(gaps)
            gain = gain_of(mean, gaps, logs, dlog_pgf).max(axis=0)
            lost = count.cancellation(gaps, logs)
            lost = np.dot(self.members, lost) if np.ndim(lost) else np.zeros(len(gain))
            return np.dot(self.members, logs), gain, lost + copied

        return Logs(*in_slices(evaluate, self.curves.less_one(subset)[self.curves.pick]))

    def shares(self, wanted: Wanted) -> Array:
        curves, subset = self.curves, wanted.subset
        if wanted.order == 2:
            first, second = self.derivatives(subset)
            return subset.at((second + first**2) * wanted.leave_one_out, wanted.totals)
        count, members = self.count.map(_down), self.members[:, None]
        (spectra,) = in_slices(
            lambda gaps: (count.dlog_pgf(1 + gaps) * members,), curves.less_one(subset)[curves.pick]
        )
        spectra = spectra * (curves.weighted(subset) * wanted.leave_one_out)[curves.pick]
        return subset.at(spectra, wanted.totals)

    def derivatives(self, subset: FrequencySubset) -> Array:
        """Return the first two derivatives of each row's log, by the log of ``z``."""
        curves, count = self.curves, self.count.map(_down)
        z, first, second = (
            each[curves.pick]
            for each in (1 + curves.less_one(subset), curves.weighted(subset), curves.weighted(subset, 2))
        )
        dlog_pgf = count.dlog_pgf(z)
        return (
            np.array([dlog_pgf * first, dlog_pgf * second + count.d2log_pgf(z) * first**2])
            * self.members[:, None]
        )


class _OddsSeries:
    """Fixed sums with binomial counts, as `odds_series` writes them.

    The log transform is ``sum(sure) log z + sum_e terms[e] (z**lags[e] - 1)``, and entry ``e`` belongs to
    the row ``owner[e]``. With odds over 1 the series counts the claims that do not happen, at negative
    lags, from the loss ``sure`` that all claims would make. That needs a whole amount.
    """

    def __init__(self, count: Binomial, amounts: Amounts, members: Array) -> None:
        flipped, trials, odds = count.p > count.q, count.n * members, _lesser_odds(count)
        multiples = Multiples(amounts, terms_needed(odds))
        self.owner, power = multiples.owner, multiples.copies
        logs = np.log(odds, out=np.zeros(len(odds)), where=odds > 0)
        self.terms = np.exp(logs[self.owner] * (power - 1)) * (trials * odds)[self.owner] / power
        self.terms *= (2 * (power & 1) - 1) * multiples.probability
        self.lags = (
            np.where(flipped[self.owner], -multiples.lag, multiples.lag) if flipped.any() else multiples.lag
        )
        self.sure = np.rint(trials * flipped) * amounts.whole
        self._multiples, self._whole = multiples, amounts.whole

    def logs(self, subset: FrequencySubset) -> Logs:
        out = 1j * subset.angles(np.asarray(self.sure.sum() % subset.length))
        for sign in (1, -1):
            if (side := sign * self.lags > 0).any():
                part = subset.less_sum(np.bincount(sign * self.lags[side] % subset.length, self.terms[side]))
                out = out + (part if sign > 0 else part.conj())
        # The terms alternate in sign, so their round-off goes by their sizes and not by the mean.
        sizes = self.terms * self.lags
        return Logs(out, max(np.abs(sizes).sum() / (abs(sizes.sum() + self.sure.sum()) or 1), 1.0))

    def shares(self, wanted: Wanted) -> Array:
        length, count = wanted.subset.length, len(self.sure)
        leave_one_out = wanted.subset.at(wanted.leave_one_out, np.arange(length))
        terms, sure = self.terms * self.lags, self.sure
        if wanted.order == 2:  # each row has one claim at most
            squares = np.where(self.lags < 0, self.lags * self._whole[self.owner], self._multiples.sums(2))
            terms, sure = self.terms * squares, sure * self._whole
        columns = [
            np.bincount(self.owner, terms * leave_one_out[(total - self.lags) % length], count)
            + sure * leave_one_out[total % length]
            for total in wanted.totals.tolist()
        ]
        return np.array(columns).T

    def derivatives(self, subset: FrequencySubset, codes: Array, groups: int) -> Array:
        """Return the first two derivatives of each group's log, by the log of ``z``."""
        out, own = np.zeros((2, groups, len(subset)), dtype=complex), codes[self.owner]
        for group in np.unique(codes).tolist():
            lags, terms = self.lags[own == group], self.terms[own == group]
            for order in (1, 2):
                out[order - 1, group] = subset.of(
                    np.bincount(lags % subset.length, terms * lags ** float(order), 1)
                )
        out[0] += np.bincount(codes, self.sure, groups)[:, None]
        return out


def _lesser_odds(count: Binomial) -> Array:
    return np.minimum(count.p, count.q) / np.maximum(count.p, count.q)


class TiltedRisks:
    def __init__(self, risks: IndependentRisks, tilt: float, merge: bool = True) -> None:
        (self.source, self.owners), self.tilt = risks.alike if merge else (risks, Owners(risks.risks)), tilt
        self.live = np.flatnonzero(self.source.largest > 0)
        if (pick := self.source.curves.pick) is not None:  # a batch then has few curves
            self.live = self.live[np.argsort(pick[self.live], kind="stable")]

    def _each(self, index: Array, width: int, work: Callable[[_Batch], T]) -> Iterator[T]:
        def one(first: int) -> T:
            with np.errstate(all="ignore"):
                return work(_Batch(self.source, index[first : first + size], self.tilt))

        curves: Curves = self.source.curves
        width = max(width, 4 if curves.is_sparse else curves.useful_width(self.tilt))
        size = max(BATCH // width, min(FEWEST, MOST // width), 1)
        return in_threads(one, range(0, len(index), size))

    def _for_all(self, subset: FrequencySubset) -> FrequencySubset:
        return replace(subset, rows=min(len(self.live), self.source.curves.table.shape[0]))

    def survey(self) -> Tilted:
        return sum(self._each(self.live, 1, _Batch.survey), Tilted(0.0, 0.0, np.zeros(1)))

    def largest_mean(self) -> float:
        """Return the largest tilted mean of one risk."""

        def largest(batch: _Batch) -> float:
            _, part, pick = self.owners[batch.index]
            return float((batch.means() if pick is None else batch.means()[pick] * part).max())

        return max(self._each(self.live, 1, largest), default=0.0)

    def _split(self, subset: FrequencySubset, passes: int = 1) -> tuple[Array, Array, _OddsSeries | None]:
        """Return the rows to evaluate at each frequency, the rows to expand in the odds, and their series.

        The series will be read ``passes`` times, each of which may take an FFT.
        """
        count, curves, live = self.source.count, self.source.curves, self.live
        if (
            not self.source.are_fixed_sums
            or len(live) * len(subset) <= subset.length
            or 4 * passes >= len(subset)
        ):
            return live, live[:0], None
        assert isinstance(count, Binomial)
        whole, part = Amounts.of(curves).at(live)
        with np.errstate(all="ignore"):
            rise = 1 + part * np.expm1(self.tilt)
            count = count.map(lambda a: a[live]).tilted(np.exp(self.tilt * whole) * rise)
            odds, part = _lesser_odds(count), np.where(part > 0, part * np.exp(self.tilt) / rise, 0)
        quick = odds <= ODDS
        if part.any():  # a claim that is split between two points has a binomial distribution in each term
            terms = terms_needed(np.where(quick, odds, 0))
            quick &= (part == 0) | ((count.p <= count.q) & (passes * terms**2 < len(subset)))
        if not quick.any():
            return live, live[:0], None
        series = _OddsSeries(
            count.map(lambda a: a[quick]), Amounts(whole, part).at(quick), self.source.members[live[quick]]
        )
        return live[~quick], live[quick], series

    def logs(self, subset: FrequencySubset) -> Logs:
        direct, _, series = self._split(subset)
        start = Logs(np.zeros(len(subset), dtype=complex), 0.0) if series is None else series.logs(subset)
        return sum(self._each(direct, len(subset), partial(_Batch.logs, subset=self._for_all(subset))), start)

    def derivatives(self, subset: FrequencySubset, codes: Array, groups: int) -> Array:
        """Return the first two derivatives of each group's log. The risks must not have been merged."""
        out = np.zeros((2, groups, len(subset)), dtype=complex)
        direct, rest, series = (
            self._split(subset)
            if groups * subset.length < len(self.live) * len(subset)
            else (self.live, None, None)
        )
        if series is not None:
            out += series.derivatives(subset, codes[self.source.risks[rest]], groups)
        for index, values in self._each(
            direct, len(subset), lambda batch: (batch.index, batch.derivatives(subset))
        ):
            np.add.at(out.swapaxes(0, 1), codes[self.source.risks[index]], values.swapaxes(0, 1))
        return out

    def shares(self, wanted: Wanted) -> Iterator[tuple[Array, Array]]:
        """Yield some risks at a time, with a row for each."""
        subset, count = wanted.subset, len(wanted.totals)
        single = isinstance(own := self.source.count, Binomial) and np.all(own.n * self.source.members == 1)
        direct, rest, series = self._split(subset, count if wanted.order == 1 or single else len(subset))

        batched = replace(wanted, subset=self._for_all(subset))

        def to_owners(index: Array, values: Array) -> tuple[Array, Array]:
            values *= wanted.scale
            np.maximum(values, 0, out=values)
            rows, part, pick = self.owners[index]
            return rows, values if pick is None else values[pick] * part[:, None]

        if series is not None:
            yield to_owners(rest, series.shares(wanted))
        yield from self._each(
            direct, max(len(subset), count), lambda b: to_owners(b.index, b.shares(batched))
        )
