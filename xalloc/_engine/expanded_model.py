"""One model known by a few cumulants: its approximate shares, and what they say of a stop loss."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xalloc._base.dask import ByRisk, PerChunk
from xalloc._base.errors import warn
from xalloc._engine.batch import Batch
from xalloc._kernels import Array
from xalloc._kernels.arithmetic import taylor
from xalloc._kernels.pools import expansions, plan
from xalloc._kernels.pools.chunk import Chunk
from xalloc._kernels.pools.orthogonal_polynomials import DISCRETE, NEAREST
from xalloc._kernels.severities.curves import TooFewMoments

STRAIGHT = ("linear", "proportional")
# Under this value, where its first term is 1, a series has cancelled or gone negative. The ratio then
# magnifies any gap between the risks' series, and is sound only if they agree to within this part.
CANCELLED, AGREE = 0.25, 0.05
# A series converges only about a reference distribution that has over half of the variance.
WIDEST = 2.0
# Totals at which a share is tried in the search for its largest value.
TRIED = 64
# An expansion holds within so many deviations of the mean (Denuit and Robert, 2021, section 5.5.4).
CENTRAL = 2.0


@dataclass(frozen=True)
class Rule:
    """The options of an approximate rule; the tilt is per unit of amount."""

    basis: str = "laguerre"
    order: int = 3
    tilt: float = 0.0
    reference: str = "own"

    @property
    def moments(self) -> int:
        """How many moments of each claim it needs."""
        return {"proportional": 1, "linear": 2}.get(self.basis, max(self.order, 2) + 1)


class Shares(NamedTuple):
    """Shares in steps. They are NaN at the ``lost`` totals, and not sound at the ``inaccurate`` ones."""

    table: ByRisk
    lost: Array
    inaccurate: Array


def _column_sums(terms: tuple[Array, Array]) -> Array:
    """Return the largest log, the sums of the factors' powers 0 to 2 below it, and the signs found."""
    log, factor = terms
    top = log.max(axis=0)
    with np.errstate(all="ignore"):
        weight = np.exp(log - np.where(top == -np.inf, 0, top))
        sums = [(weight * factor**power).sum(axis=0) for power in range(3)]
    return np.array([top, *sums, (factor > 0).any(axis=0), (factor < 0).any(axis=0)])


def _grouped(values: Array, codes: Array | None, groups: int) -> Array:
    return (
        values if codes is None else np.array([np.bincount(codes, column, groups) for column in values.T]).T
    )


def _scaled(terms: tuple[Array, Array], log_scale: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.where(log_scale == -np.inf, 0, np.exp(terms[0] + log_scale) * np.abs(terms[1]))


def _straight(own: Array, coefficients: Array) -> Array:
    return own[: len(coefficients)].T @ coefficients


def _plan_of(chunk: Chunk) -> plan.Plan:
    return chunk.plan


def _means(chunk: Chunk) -> Array:
    draws = chunk.plan.draws().mean
    return chunk.means("true", np.array([[draws[n]] for n in range(len(draws))]), None, (chunk.size, 1))


def _joined(batch: Batch, rows: PerChunk, columns: int) -> ByRisk:
    codes, count = batch.groups.codes, batch.groups.count
    return rows.then(_grouped, rows.cut(codes), count).joined(columns, None if codes is None else count)


def means(batch: Batch, index: Mapping[Hashable, int]) -> ByRisk:
    """Return the exact ``E[X]`` in steps, as one column, of a pool that may have no lattice."""
    rows = batch.opened(index, _plan_of)[0].then(_means)
    if np.isnan(rows.then(np.sum).gather()).any():
        warn(
            "A claim's mean is not known, so figures that need it are NaN. "
            "Make the pool again with moment_pool, and with a limit if its tail is heavy."
        )
    return _joined(batch, rows, 1)


class Expanded:
    """A pool for one element of a batch, in steps and under its rule's tilt."""

    def __init__(self, batch: Batch, index: Mapping[Hashable, int], rule: Rule) -> None:
        self.batch, self.index, self.rule, self.tilt = batch, index, rule, rule.tilt * batch.step
        try:
            chunks, found = batch.opened(index, expansions.survey, self.tilt, rule.moments)
        except TooFewMoments as error:
            raise ValueError(
                f"This order needs {rule.moments} moments of each claim, and the pool has {error}. "
                "Give moment_pool more of them, or lower the order."
            ) from None
        with np.errstate(all="ignore"):
            sums, rates = (np.sum([each[n] for each in found], axis=0) for n in (1, 2))
            self.series, factors = expansions.cumulants(found[0][0], sums, rates)
        if not np.isfinite(self.series).all():
            raise ValueError(
                f"This rule needs {rule.moments} moments of each claim, "
                "and one is infinite or has over 2% of its size beyond a severity's grid. "
                "Pass a negative tilt=, such as minus one over ten mean claims, or limit the claims."
            )
        self.own = chunks.then(expansions.weighted, self.tilt, rule.moments, factors)
        if rule.basis in DISCRETE:
            self._require_convergence()

    @property
    def biased(self) -> tuple[float, float]:
        """The mean and the variance of the size-biased total, which is the mixture of all the ``T_i``."""
        with np.errstate(all="ignore"):
            series = self.series[:3] + taylor.log(self.series[1:4] * np.arange(1, 4))
        return series[1], 2 * series[2]

    @property
    def centre(self) -> tuple[float, float]:
        """The least and the largest total at which the rule can be expected to hold.

        The largest goes by the size-biased total, which lies well above ``S`` where losses are rare.
        """
        mean, variance = np.maximum(np.nan_to_num(self.biased), 0)
        least = self.series[1] - CENTRAL * max(2 * self.series[2], 0) ** 0.5
        return max(least, 0), mean + CENTRAL * variance**0.5

    def _require_convergence(self) -> None:
        mean, variance = map(np.asarray, self.biased)
        with np.errstate(all="ignore"):
            ratio = variance / NEAREST[self.rule.basis](mean - 1, variance).variance
        if ratio > WIDEST:
            raise ValueError(
                f"The total has {ratio:,.3g} times the variance that basis={self.rule.basis!r} can match, "
                "so the series would diverge. Use 'meixner' or 'laguerre'."
            )

    @property
    def _expansion(self) -> expansions.Expansion:
        shared = self.biased if self.rule.reference == "shared" else None
        return expansions.Expansion(self.rule.basis, self.rule.order, self.series, shared)

    def shares(self, totals: Array) -> Shares:
        if self.rule.basis in STRAIGHT:
            sound = np.zeros(len(totals), dtype=bool)
            rows = self.own.then(_straight, self._line(totals))
            return Shares(_joined(self.batch, rows, len(totals)), sound, sound)
        terms = self.own.then(self._expansion.terms, np.maximum(totals, totals == 0))
        log_sum, lost, inaccurate = _judged(np.stack(terms.then(_column_sums).gather(), axis=1))
        with np.errstate(all="ignore"):
            log_scale = np.where(totals > 0, np.where(lost, np.nan, np.log(totals) - log_sum), -np.inf)
        table = _joined(self.batch, terms.then(_scaled, log_scale), len(totals))
        return Shares(table, lost & (totals > 0), inaccurate & (totals > 0))

    def _line(self, totals: Array) -> Array:
        mean, variance = self.series[1], 2 * self.series[-1]
        with np.errstate(all="ignore"):
            if self.rule.basis == "proportional":
                return np.array([totals / mean])
            return np.array(
                [np.ones(len(totals)), np.nan_to_num((totals - mean) / variance, posinf=0, neginf=0)]
            )

    def stop_loss(self, attachment: float) -> tuple[ByRisk, bool]:
        """Return the mean and the largest of ``h(min(S, attachment))``, the mean rest, and if unsound.

        ``E[X_i] f_i(s)`` is ``h_i(s)`` times the density of ``S``, so the means need no ratio.
        """
        covered = self.own.then(self._expansion.covered, attachment, self.tilt)
        summed, scale = np.sum(covered.then(np.sum, 0).gather(), axis=0), np.exp(self.series[0])
        probability = scale * summed[1] - np.expm1(self.series[0])
        above = scale * _joined(self.batch, covered, 2)[:, 0]
        tilted = scale * _joined(self.batch, self.own.then(_straight, np.ones((1, 1))), 1)[:, 0]
        mean = means(self.batch, self.index)[:, 0] if self.tilt else tilted
        low, high = self.centre
        table, lost, inaccurate = self.shares(
            np.append(np.linspace(0, min(attachment, 2 * high), TRIED), attachment)
        )
        cap, largest = table[:, -1], table[:, np.flatnonzero(~(lost | inaccurate))].max(axis=1)
        largest = np.maximum(largest, cap)
        # A series need not hold a probability of just 1, which shows at the lowest attachments.
        retained = np.clip(tilted - above + probability * cap, 0, largest)
        columns = np.stack([retained, largest, mean - retained], axis=1)
        remote = attachment > high or 0 < attachment < low
        return columns, bool(lost[-1] or inaccurate[-1] or remote or (retained > mean).any())


def _judged(found: Array) -> tuple[Array, Array, Array]:
    """Add the chunks' column sums: give the denominator's log size, and the lost and doubtful totals."""
    top, sums, mixed = found[0].max(axis=0), found[1:4], found[4].any(axis=0) & found[5].any(axis=0)
    with np.errstate(all="ignore"):
        weight, first, second = (sums * np.exp(found[0] - top)).sum(axis=1)
        log_sum = top + np.log(np.abs(first))
        lost = mixed | ~np.isfinite(log_sum)
        apart = second * weight > (1 + AGREE**2) * first**2
        return log_sum, lost, ~lost & apart & (first < CANCELLED * weight)
