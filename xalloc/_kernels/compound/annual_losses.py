"""The distribution of each row's loss in a year, as far as layers on that loss need it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, special

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.chernoff import upper_end
from xalloc._kernels.arithmetic.complex_logs import log1p
from xalloc._kernels.arithmetic.infinities import times
from xalloc._kernels.arithmetic.series import Series
from xalloc._kernels.compound.compound_sum import compound
from xalloc._kernels.counts.count_family import Family, NegativeBinomial
from xalloc._kernels.severities.curves import Curves
from xalloc._kernels.tolerances import ANNUAL_CAP_TOLERANCE, EPSILON, ERROR_DEVIATIONS, TRUNCATION_TOLERANCE

# An unbounded distribution is truncated where this much is left: far out while the claims have at most
# FEW_CELLS points in all, and otherwise under the round-off of 1.
DEEP, DEEP_ENOUGH, FEW_CELLS = 1e-100, 1e-18, 2**13
# A distribution with a cap is not truncated before it, if the cap is within so many claims or points.
NEAR_CLAIMS, NEAR_POINTS = 8, 2**8
# Found by subtraction, the probability of reaching a cap errs by this part of the probability of any loss,
# for each claim.
DIFFERENCE = 1e-16
# A long pmf may be off by a fiftieth of the contract, so there the subtraction must leave this much.
VERY_LIKELY = 0.1
# Rows go through Panjer's recursion together if there are so many, with claims and counts up to these.
FEWEST, LONGEST, BUSIEST = 8, 2**12, 100.0
# In a rough table, each probability may err by this part. An FFT is quicker than a recursion for up to
# FEW_ROWS rows of over SHORT points, and lets WRAPPED of the probability beyond it wrap around.
ROUGH, FEW_ROWS, SHORT, WRAPPED = 1e-4, 200, 2**8, 1e-12
# Entries of the claims' table that go together, to stay in cache; and totals that are found at a time.
BLOCK, STRIDE = 2**18, 16
# Chernoff's bound holds at any of these tilts. Their spacing adds a few percent to the total that it gives.
TILTS = 2.0 ** np.arange(-30, 9, 0.25)
SMALLEST = np.finfo(float).tiny


class Years(NamedTuple):
    """The annual pmfs of some rows, as ``(row, loss)``.

    The last column holds the probability of that loss or more, or a bound on it.
    """

    rows: Array
    table: Array


def annual_pmfs(
    curves: Curves, count: Family, flat: Array, allowed: float = ANNUAL_CAP_TOLERANCE
) -> Iterator[Years]:
    """Yield the annual pmfs, in blocks of rows.

    A row's losses from ``flat`` on, which may be infinite, all pay the same. Their total probability is found
    within the relative error ``allowed``.
    """
    length = np.minimum(curves.by_row(curves.largest), flat).astype(np.intp)
    near = flat <= np.maximum(NEAR_CLAIMS * length, NEAR_POINTS)
    floor = np.where(near, SMALLEST, DEEP if length.sum() <= FEW_CELLS else DEEP_ENOUGH)
    together = np.zeros(len(flat), dtype=bool)
    if isinstance(count, NegativeBinomial):
        together = (length <= LONGEST) & (count.mean + count.dispersion <= BUSIEST)
        together &= together.sum() >= FEWEST
        for rows in _blocks(np.flatnonzero(together), length, flat):
            claims = _claims(curves, rows, max(length[rows].max(), 1))
            yield from _by_recursion(
                rows, _Recursion.of(count.map(itemgetter(rows)), claims), flat[rows], floor[rows], allowed
            )
    for row in np.flatnonzero(~together)[:, None]:
        own = count.map(itemgetter((row[0], ...)))
        yield Years(
            row,
            _one_pmf(own, _claims(curves, row, length[row[0]])[0], flat[row[0]], floor[row[0]], allowed)[
                None
            ],
        )


def rough_annual_pmfs(curves: Curves, count: Family, flat: Array, may_end: bool) -> Iterator[Years]:
    """Do the same to about `ROUGH`, which lets most long rows take one FFT.

    If a row ``may_end``, it does so where its upper tail is lost in the FFT's round-off.
    """
    left = np.ones(len(flat), dtype=bool)
    if isinstance(count, NegativeBinomial):
        long = flat > (LONGEST if len(flat) > FEW_ROWS else SHORT)
        for row in np.flatnonzero(long | (count.mean + count.dispersion > BUSIEST))[:, None]:
            claim = np.zeros(int(flat[row[0]]))
            own = curves.dense(row, curves.table.shape[1])[0, : len(claim)]
            claim[: len(own)] = own
            if (pmf := _by_fft(count.map(itemgetter((row[0], ...))), claim, may_end)) is not None:
                left[row] = False
                yield Years(row, pmf[None])
    if len(rows := np.flatnonzero(left)):
        others = replace(curves, pick=curves.by_row(np.arange(curves.table.shape[0]), rows))
        for some, table in annual_pmfs(others, count.map(itemgetter(rows)), flat[rows], TRUNCATION_TOLERANCE):
            yield Years(rows[some], table)


def _by_fft(count: NegativeBinomial, claim: Array, may_end: bool) -> Array | None:
    """Return one row of a `Years` table for claims below its end, unless round-off hides its upper part.

    The pmf is damped by ``exp(-theta k)``, so that only `WRAPPED` of what lies beyond the FFT's grid wraps
    around (Gruebel and Hermesmeier, 1999).
    """
    size, length = len(claim), fft.next_fast_len(3 * len(claim), True)
    damping, log_nothing = WRAPPED ** (np.arange(size) / length), float(count.log_pgf(np.asarray(claim[0])))
    positive = fft.rfft(np.append(0, claim[1:] * damping[1:]), length)
    # Leaving out the years with no loss keeps the digits of a rare claim.
    rise = count.mean * positive
    if count.dispersion:
        scale = count.dispersion / (1 + count.dispersion * (1 - claim[0]))
        rise = -count.mean / count.dispersion * log1p(-scale * positive)
    spectrum = (
        np.exp(log_nothing) * special.expm1(rise) if log_nothing > -BUSIEST else np.exp(rise + log_nothing)
    )
    pmf = fft.irfft(spectrum, length)[:size] / damping
    noise = ERROR_DEVIATIONS * EPSILON * (2 - log_nothing) * np.linalg.norm(spectrum) / length / damping
    rest = -np.expm1(log_nothing) - pmf[1:].sum()
    rest *= ROUGH * rest > np.linalg.norm(noise) + EPSILON * -np.expm1(log_nothing)
    stop = int(np.flatnonzero(pmf > noise).max(initial=0)) + 1 if may_end and not rest else size
    pmf, lost = pmf[:stop], (ROUGH * pmf < noise + WRAPPED * rest)[:stop]
    if may_end:  # then only the totals under the bulk need their own digits
        pmf, lost = np.maximum(pmf, 0), lost[: pmf.argmax()]
    if (first := int(np.flatnonzero(lost).max(initial=0)) + 1) == stop or not (rest or may_end):
        return None
    pmf[:first] = compound(count, Series.of(claim[:first]), first).window(0, first).values()
    return np.append(pmf, rest)


def _blocks(rows: Array, length: Array, flat: Array) -> Iterator[Array]:
    """Group rows whose claims are about as long, and whose recursions go about as far."""
    sizes = np.ceil(2 * np.log2(np.maximum(length[rows], STRIDE)))
    for size in np.unique(sizes):
        own = rows[sizes == size]
        own, height = own[np.argsort(flat[own], kind="stable")], BLOCK // int(2 ** (size / 2))
        yield from np.array_split(own, -(-len(own) // height))


def _claims(curves: Curves, rows: Array, last: int) -> Array:
    """Return the claim pmfs of some rows, censored at ``last``."""
    table = curves.dense(rows, curves.table.shape[1])
    return np.column_stack([table[:, :last], table[:, last:].sum(axis=1)])


@dataclass
class _Recursion:
    """The recursion of Panjer (1981), for many rows at once.

        k f(k) = sum_j (a(j) + (k - j) b(j)) f(k - j)

    For the claim pmf ``c`` and ``s = 1 + dispersion (1 - c(0))``, ``a(j) = mean j c(j) / s`` and
    ``b(j) = dispersion c(j) / s``. The tables' axes are the row, the block of lags or totals, the term (``a``
    and ``b``; Poisson counts have only ``a``) and the place in the block.
    """

    #: The weights of the lags within a block; from each earlier block, the last first; and of those or more.
    near: Array
    far: Array
    at_least: Array
    #: ``f(k)`` and ``k f(k)``, with room for more blocks; and the probability of any loss.
    pmfs: Array
    some: Array

    @classmethod
    def of(cls, count: NegativeBinomial, claims: Array) -> _Recursion:
        loss, (rows, size) = claims[:, 1:].sum(axis=1), claims.shape
        gap, blocks = count.dispersion * loss, -(-size // STRIDE)
        weights = np.zeros((rows, 2 if gap.any() else 1, (blocks + 1) * STRIDE))
        weights[:, -1, 1:size] = claims[:, 1:] * (count.dispersion / (1 + gap))[:, None]
        weights[:, 0, :size] = claims * np.arange(size) * (count.mean / (1 + gap))[:, None]
        far = sliding_window_view(weights, 2 * STRIDE, axis=2)[:, :, ::STRIDE][:, :, ::-1].swapaxes(1, 2)
        at_least = np.cumsum(weights[..., blocks * STRIDE : 0 : -1], axis=2).reshape(rows, -1, blocks, STRIDE)
        log_nothing = -count.mean * loss * np.divide(np.log1p(gap), gap, out=np.ones(rows), where=gap > 0)
        pmfs = np.zeros((rows, blocks, weights.shape[1], STRIDE))
        pmfs[:, 0, 0, 0] = np.exp(log_nothing)
        tables = weights[:, None, :, :STRIDE], far, at_least.swapaxes(1, 2)
        near, far, at_least = map(np.ascontiguousarray, tables)
        return cls(near, far, at_least, pmfs, -np.expm1(log_nothing))

    def __getitem__(self, rows: Array) -> _Recursion:
        return _Recursion(*(getattr(self, each.name)[rows] for each in fields(self)))

    def _recent(self, weights: Array, done: int) -> tuple[Array, Array]:
        """Return the blocks that the claims can reach back to, and their weights."""
        blocks, rows = min(done, weights.shape[1]), len(weights)
        recent, weights = self.pmfs[:, done - blocks : done], weights[:, -blocks:]
        return recent.reshape(rows, -1, STRIDE), weights.reshape(rows, -1, weights.shape[3])

    def _from_earlier(self, done: int) -> Array:
        """Return what earlier blocks give to each total of the next: the diagonals of one matrix product."""
        recent, weights = self._recent(self.far, done)
        pairs = (recent.swapaxes(1, 2) @ weights).reshape(len(recent), -1)
        return np.einsum(
            "rit->tr", pairs[:, STRIDE:].reshape(len(recent), STRIDE, -1)[..., :STRIDE], order="C"
        )

    def advance(self, done: int) -> None:
        """Find the block of totals that follows those done."""
        if done == self.pmfs.shape[1]:
            self.pmfs = np.concatenate([self.pmfs, np.zeros_like(self.pmfs)], axis=1)
        block, near = self.pmfs[:, done].T.copy(), self.near[:, 0].T.copy()
        earlier = self._from_earlier(done) if done else np.zeros((STRIDE, len(self.some)))
        for n in range(not done, STRIDE):
            block[n, -1] = weighted = earlier[n] + np.einsum("jtr,jtr->r", block[:n], near[n:0:-1])
            block[n, 0] = weighted / (done * STRIDE + n)
        self.pmfs[:, done] = block.T

    def bound(self, done: int) -> Array:
        """Bound the probability of the totals from ``K = done * STRIDE`` on.

        Summing the recursion over them gives ``P(S >= K) <= E / (K (1 - sum b) - sum a)``, where ``E`` is the
        sum of the terms that come from totals below ``K``.
        """
        whole = self.at_least[:, -1, :, -1]
        slack = done * STRIDE * (1 - whole[:, 1:].sum(axis=1)) - whole[:, 0]
        entering = np.einsum("rbt,rbt->r", *self._recent(self.at_least, done))
        return np.divide(entering, slack, out=np.ones(len(slack)), where=slack > 0)

    def pmf(self, done: int) -> Array:
        return self.pmfs[:, :done, 0].reshape(len(self.some), -1)


def _rest(recursion: _Recursion, done: int, flat: Array, floor: Array, allowed: float) -> Array:
    """Return the probability of the remaining totals, or a bound on it; NaN if more totals are needed."""
    pmf, some, bound = recursion.pmf(done)[:, 1:], recursion.some, recursion.bound(done)
    early, reached = np.arange(1, done * STRIDE) < flat[:, None], flat <= done * STRIDE
    below, beyond = pmf.sum(axis=1, where=early), pmf.sum(axis=1, where=~early)
    likely = reached & (
        some - below >= DIFFERENCE / allowed * some * (1 - np.log(recursion.pmfs[:, 0, 0, 0]))
    )
    settled = bound <= np.where(reached, allowed * beyond, floor)
    bound = np.where(~reached & (some > 0), np.maximum(bound, SMALLEST), bound)
    return np.where(likely, np.maximum(some - below - beyond, 0), np.where(settled, bound, np.nan))


def _by_recursion(
    rows: Array, recursion: _Recursion, flat: Array, floor: Array, allowed: float
) -> Iterator[Years]:
    """Yield rows as they are finished, looking at them again after a quarter more of the totals."""
    done, blocks = 0, int(min(np.median(flat) / STRIDE, 2 * recursion.far.shape[1])) + 1
    while len(rows):
        for block in range(done, blocks):
            recursion.advance(block)
        done, blocks = blocks, blocks + blocks // 4 + 1
        rest = _rest(recursion, done, flat, floor, allowed)
        if (finished := ~np.isnan(rest)).any():
            pmf, last = recursion.pmf(done)[finished], int(min(flat[finished].max(), done * STRIDE))
            yield Years(
                rows[finished], np.column_stack([pmf[:, :last], pmf[:, last:].sum(axis=1) + rest[finished]])
            )
            left = ~finished
            rows, recursion, flat, floor = rows[left], recursion[left], flat[left], floor[left]


def _one_pmf(count: Family, claim: Array, flat: float, floor: float, allowed: float) -> Array:
    """Return one row of a `Years` table, for any count, leaving out at most ``floor``."""

    def below(stop: float) -> Array:
        return compound(count, Series.of(claim), int(stop)).window(0, int(stop)).values()

    end = float(times(count.largest(), np.flatnonzero(claim)[-1])) + 1
    with np.errstate(all="ignore"):
        curve = Curves.of(claim[None], None, np.zeros(1), np.zeros((3, 1)))
        logs = count.log_pgf(curve.mgf(TILTS)[0])

    def reach(probability: float) -> float:
        return min(float(np.floor(upper_end(logs, TILTS, np.log(max(probability, SMALLEST))))) + 1, end)

    if (stop := reach(floor)) < min(flat, end):
        return np.append(below(stop), floor)
    pmf = below(min(flat, end))
    if flat >= end or 1 - pmf.sum() >= VERY_LIKELY * ANNUAL_CAP_TOLERANCE / allowed:
        return np.append(pmf, (1 - pmf.sum()) * (flat < end))
    # A difference would lose the digits of a small probability, so sum it; a guess at it says how far.
    probability, stop = max(1 - pmf.sum(), pmf[-1], floor) / 2, flat
    while (needed := max(reach(allowed * probability), flat + 1)) > stop:
        pmf, stop = below(needed), needed
        probability = pmf[int(flat) :].sum()
    return np.append(pmf, 0.0)
