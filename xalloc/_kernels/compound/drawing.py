"""Random draws from distributions on the lattice: one claim, or the sum of any number of claims."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.polynomial import legendre
from numpy.random import Generator

from xalloc._kernels import Array
from xalloc._kernels.severities.panel_densities import NODES
from xalloc._kernels.tolerances import EPSILON

# The guide table has up to so many entries for each cell, and about so many in all.
FINER, GUIDE = 4, 2**18
# A sum's claims beyond the body of their distribution, so many on average, are drawn one by one.
SINGLED_OUT = 0.1
# In a pmf convolved with itself by FFT, a cell under this part of the highest is round-off.
NOISE = 8 * EPSILON
# Claims that are drawn at once.
BATCH = 2**18
# Between so many points of a panel, a density exceeds the highest of them by less than this factor.
ENVELOPE_POINTS, OVERSHOOT = 33, 1.05


class Inverter:
    """Draws a column from a row of ``weights``, in proportion to its entry, by inversion.

    A guide table (Chen and Asau, 1974) saves most of the search.
    """

    def __init__(self, weights: Array) -> None:
        cdf = np.cumsum(np.atleast_2d(weights), axis=1, dtype=float)
        cdf /= np.where(cdf[:, -1:] > 0, cdf[:, -1:], 1)
        rows, self.width = cdf.shape
        self.parts = 2 ** int(min(FINER * self.width, max(GUIDE // rows, self.width // 16, 1))).bit_length()
        places = np.ceil(cdf * self.parts).astype(np.intp) + (self.parts + 1) * np.arange(rows)[:, None]
        #: For each row and each ``j``, the first place in ``cdf`` that is above ``j / parts``.
        self.guide = np.bincount(places.ravel(), minlength=rows * (self.parts + 1)).cumsum()
        self.cdf = cdf.ravel()

    def draw(self, rng: Generator, count: int, rows: Array | None = None) -> Array:
        u = rng.random(count)
        part = (u * self.parts).astype(np.intp)
        if rows is not None:
            part += rows * (self.parts + 1)
        found = self.guide.take(part)
        if len(late := np.flatnonzero(self.cdf.take(found) <= u)):
            found[late] = self._search(u[late], found[late] + 1, self.guide.take(part[late] + 1))
        return found if rows is None else found - rows * self.width

    def _search(self, u: Array, low: Array, high: Array) -> Array:
        if len(self.cdf) == self.width:
            return np.searchsorted(self.cdf, u, "right")
        while (open_ := low < high).any():
            middle = (low + high) // 2
            under = open_ & (self.cdf.take(middle, mode="clip") <= u)
            low, high = np.where(under, middle + 1, low), np.where(under, high, middle)
        return low


@dataclass(frozen=True)
class _ClaimPmf:
    """A pmf on the points from ``first`` on."""

    first: int
    pmf: Array

    @classmethod
    def trimmed(cls, first: int, pmf: Array) -> _ClaimPmf:
        start, last = np.flatnonzero(pmf)[[0, -1]].tolist()
        return cls(first + start, pmf[start : last + 1] / pmf.sum())

    def doubled(self) -> _ClaimPmf:
        length = scipy.fft.next_fast_len(2 * len(self.pmf) - 1, real=True)
        pmf = scipy.fft.irfft(scipy.fft.rfft(self.pmf, length) ** 2, length)
        return _ClaimPmf.trimmed(2 * self.first, np.where(pmf > NOISE * pmf.max(), pmf, 0))


class Sums:
    """Draws the sum of ``n`` claims from the pmfs of 1, 2, 4, ... claims, by the binary digits of ``n``.

    ``usual`` is a typical ``n``, and no pmf is doubled beyond ``longest`` points. The rarest claims are drawn
    singly, which keeps those pmfs short and their round-off out of the tail. A claim at or past
    ``truncation_point`` is of unknown size, and makes its sum NaN.
    """

    def __init__(self, pmf: Array, usual: float, longest: int, truncation_point: float = np.inf) -> None:
        above = np.cumsum(pmf[::-1])[::-1] / pmf.sum()
        self.split = int(min(float(np.count_nonzero(above * usual > SINGLED_OUT)), truncation_point))
        self.truncation_point = truncation_point
        self.rare = float(above[self.split]) if self.split < len(pmf) else 0.0
        self.tail = Inverter(pmf[self.split :]) if self.rare else None
        pmfs = [_ClaimPmf.trimmed(0, pmf[: self.split])]
        while 2 ** len(pmfs) <= 2 * usual and 2 * len(pmfs[-1].pmf) <= longest:
            pmfs.append(pmfs[-1].doubled())
        self.powers = [(each.first, Inverter(each.pmf)) for each in pmfs]

    def draw(self, rng: Generator, counts: Array) -> Array:
        rare = rng.binomial(counts, self.rare) if self.rare else 0
        counts, out, top = counts - rare, np.zeros(len(counts)), len(self.powers) - 1
        for digit, (first, pmf) in enumerate(self.powers[:top]):
            chosen = np.flatnonzero(np.bitwise_and(counts, 2**digit) != 0)
            out[chosen] += pmf.draw(rng, len(chosen)) + first
        first, pmf = self.powers[top]
        for owners in one_by_one(counts // 2**top):
            out += np.bincount(owners, pmf.draw(rng, len(owners)) + first, len(out))
        if self.tail is not None:
            for owners in one_by_one(np.asarray(rare)):
                sizes = self.tail.draw(rng, len(owners)) + self.split
                out += np.bincount(owners, np.where(sizes < self.truncation_point, sizes, np.nan), len(out))
        return out


def one_by_one(counts: Array) -> Iterator[Array]:
    """Yield each position as often as its count, in batches that bound the memory."""
    ends = np.cumsum(counts)
    for first in range(0, int(ends[-1]) if len(ends) else 0, BATCH):
        start, last = np.searchsorted(ends, [first, min(first + BATCH, ends[-1]) - 1], "right")
        own = np.diff(ends[start : last + 1].clip(max=first + BATCH), prepend=first)
        yield np.repeat(np.arange(start, last + 1), own)


def within_panels(rng: Generator, values: Array) -> Array:
    """Draw a point of [0, 1] from each density, given at a panel's nodes, by rejection."""
    series = np.linalg.solve(legendre.legvander(NODES, len(NODES) - 1), values.T)
    top = OVERSHOOT * (legendre.legvander(np.linspace(-1, 1, ENVELOPE_POINTS), len(NODES) - 1) @ series).max(
        axis=0
    )
    out, todo = np.empty(len(values)), np.arange(len(values))
    while len(todo):
        out[todo] = rng.uniform(-1, 1, len(todo))
        todo = todo[
            rng.random(len(todo)) * top[todo] > legendre.legval(out[todo], series[:, todo], tensor=False)
        ]
    return (out + 1) / 2
