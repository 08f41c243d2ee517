"""One line's moments above its threshold, for each number of claims that it shares with others."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import islice

import numpy as np

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.convolve import convolve, power
from xalloc._kernels.arithmetic.direct_convolution import direct
from xalloc._kernels.arithmetic.infinities import times
from xalloc._kernels.arithmetic.series import Series
from xalloc._kernels.counts.count_family import Family
from xalloc._kernels.severities.curves import Curves

# No table of counts that fits in memory is longer.
MOST_CLAIMS = 2.0**32


def count_pmf(count: Family, log_left_out: float, members: int = 1) -> Series:
    """Return the pmf of the sum ``N`` of ``members`` copies of a count.

    It leaves out a tail with ``E[N**2; tail] < exp(log_left_out)``.
    """
    # Chernoff's bound also holds with the weight N**2, taken where the tail starts.
    stop = int(count.reach(log_left_out - 1 - 2 * np.log(MOST_CLAIMS), members)) + 1
    n = np.arange(stop)
    pmf = Series.exp(count.log_pmf(n[n <= count.largest()]))
    pmf = (power(pmf, members, stop) if members != 1 else pmf).window(0, stop)
    tails = np.logaddexp.accumulate((pmf * n**2.0).log()[::-1])[::-1]
    return pmf[: np.flatnonzero(tails >= log_left_out - 1).max(initial=0) + 1]


class ClaimSums:
    """The tail moments of the sums of 0, 1, 2, ... claims, found only as far as they are asked for."""

    def __init__(self, pmf: Array, excess: Array, threshold: int) -> None:
        self._pmf, self._excess, self._threshold = pmf, excess, threshold
        self._sum_pmf = np.eye(1, threshold + 1)[0]
        self._table = np.array([[float(threshold < 0), 0.0, 0.0]])
        #: The claim's mean square, of which an infinite part is left out.
        self.square = pmf @ np.arange(len(pmf)) ** 2.0 + excess[np.isfinite(excess)].sum()

    @cached_property
    def _over(self) -> Array:
        """``E[(C - d)**r; C > d]`` as ``(r, d)``, by sums that never cancel."""
        above = np.append(np.cumsum(self._pmf[:0:-1])[::-1], 0)
        first = np.cumsum(above[::-1])[::-1]
        over = np.array([above, first, np.cumsum((2 * first - above)[::-1])[::-1]])
        mean, square = self._excess
        over[1] += mean
        over[2] += np.inf if square == np.inf else square - 2 * np.arange(len(above)) * mean
        return over

    def moments(self, stop: int) -> Array:
        """Return ``E[(X - max(s, 0))**r; X > s]`` as ``(r, claims)``, for r = 0, 1, 2."""
        if stop > len(self._table):
            self._table = np.array([*self._table, *islice(self._more(), stop - len(self._table))])
        return self._table[:stop].T

    def _more(self) -> Iterator[Array]:
        row, end = self._table[-1], self._threshold + 1
        claim, near = self._over[1:, 0], self._over[:, :end][:, ::-1]
        while True:
            p, m1, m2 = row
            (first, second), (product, _) = times(np.array([[p], [m1]]), claim)
            row = np.array([p, m1 + first, m2 + 2 * product + second])
            if self._sum_pmf.any():
                row += times(near, self._sum_pmf[end - near.shape[1] :]).sum(axis=1)
                self._sum_pmf = direct(self._sum_pmf, self._pmf[:end], 0, end)
            yield row


class KnownSums:
    """The `ClaimSums` of each line, which the states of a mixture share unless its severity changes."""

    def __init__(self, thresholds: Array) -> None:
        self.thresholds = thresholds
        self._last: dict[int, tuple[Array, ClaimSums]] = {}

    def of(self, risk: int, curves: Curves, row: int) -> ClaimSums:
        pmf, excess = (
            curves.pmf(row, curves.table.shape[1]),
            curves.by_row(curves.excess.T, np.array([row]))[0],
        )
        key = np.append(pmf, excess)
        if risk not in self._last or not np.array_equal(self._last[risk][0], key, equal_nan=True):
            self._last[risk] = key, ClaimSums(pmf, excess, int(self.thresholds[risk]))
        return self._last[risk][1]


@dataclass
class Line:
    """One line's claims, and the counts that it shares with no other line."""

    claims: ClaimSums
    own: list[tuple[Family, int]] = field(default_factory=list)

    def log_scale(self, shared: Sequence[Family]) -> float:
        """Bound the log of this line's moments over a truncated tail, per unit of the tail's ``E[N**2]``.

        By Minkowski's inequality, ``E[X**2; tail]`` is under that unit times
        ``E[C**2] (1 + sqrt(E[claims**2]))**2``. Of an infinite moment, nothing is lost.
        """
        counts, square = [*self.own, *((count, 1) for count in shared)], self.claims.square
        mean, variance = sum((n * np.array(count.moments()) for count, n in counts), np.zeros(2))
        return float(np.log(square) + 2 * np.log1p(np.sqrt(variance + mean**2))) if square * mean else -np.inf

    def moments(self, shared: int, log_left_out: float) -> Array:
        """Return the moments of `ClaimSums` for each number of shared claims, mixed over the line's own."""
        if not self.own:
            return self.claims.moments(shared + 1)
        counts = (count_pmf(count, log_left_out, members) for count, members in self.own)
        summed = reduce(lambda a, b: convolve(a, b, 0, a.stop + b.stop), counts)
        own = summed.window(0, summed.stop).values()
        windows = np.lib.stride_tricks.sliding_window_view(
            self.claims.moments(shared + len(own)), len(own), 1
        )
        return np.array([times(each, own).sum(axis=1) for each in windows])
