"""Three ways to the transform of some fixed sums in a run of states, and to their shares.

A risk's log transform is ``log(1 + p g)``, where ``g`` is its claim's transform less 1. In either series
each term is a function of the grade times one of the amount, so all risks and states take one product.
Tables have states down. A ``context`` is such that the real part of its product with the derivative of
a risk's log, summed over states and frequencies, is that risk's share. Its first axis runs along the
columns of a result.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.band import Band
from xalloc._kernels.laws.curves import Curves

# A series stops where its terms have fallen by this much in logs. They fall geometrically.
SERIES_END = 41.0
# Smaller powers count as 0, before they become subnormal floats, whose products are slow.
NOTHING = 1e-100
# Complex entries of which several arrays stay in cache.
CACHED = 2**14
# A transform that is exactly 0 stands as this, which its own share then divides out.
NOT_ZERO = 1e-100j


def terms_needed(ratio: Array | float) -> Array:
    with np.errstate(divide="ignore"):
        return np.ceil(SERIES_END / -np.log(ratio)).astype(np.intp).clip(1)


def _flushed(powers: Array) -> Array:
    return powers * (np.abs(powers) > NOTHING)


class Amounts(NamedTuple):
    """Claims of ``whole`` steps, and of one more with the chance ``part``."""

    whole: Array
    part: Array

    @classmethod
    def of(cls, curves: Curves) -> Amounts:
        table = curves.table
        upper = np.where(np.diff(table.indptr) > 1, table.data[table.indptr[1:] - 1], 0.0)
        return cls(curves.by_row(table.indices[table.indptr[:-1]].astype(np.int64)), curves.by_row(upper))

    def at(self, index: Array) -> Amounts:
        return Amounts(self.whole[index], self.part[index])

    def transforms(self, band: Band, decay: float) -> tuple[Array, Array]:
        """Return each claim's transform less 1, and its size-weighted transform, at ``z exp(-decay)``."""
        sizes, pick = np.unique(self.whole, return_inverse=True)
        gap = band.powers_less_one(sizes)[pick]
        power, whole, part = gap + 1, self.whole[:, None], self.part[:, None]
        step = part * (band.less_one * np.exp(-decay) + np.expm1(-decay))
        if decay:
            gap, power = gap + power * np.expm1(-decay * whole), power * np.exp(-decay * whole)
        return gap + power * step, power * (whole + part + (whole + 1) * step)


@dataclass(frozen=True)
class PowerSeries:
    """``log(1 + chance * gap)`` in powers of that product; ``held`` counts the risks by grade and amount."""

    chance: Array
    held: Array
    gap: Array
    #: The derivative of ``gap``.
    slope: Array
    #: The number for each amount, falling.
    terms: Array

    def _powers(self, first: Array) -> Iterator[tuple[int, Array, Array]]:
        """Yield the signed powers of the chances, and ``first`` times one less of the gaps that need it."""
        chance, gap = _flushed(self.chance), first.copy()
        for power in range(1, self.terms[0] + 1):
            gap = gap[: np.count_nonzero(self.terms >= power)]
            yield power, chance, gap.view(float)
            chance = _flushed(chance * -self.chance)
            gap *= self.gap[: len(gap)]

    def logs(self) -> Array:
        out = np.zeros((len(self.chance), 2 * self.gap.shape[1]))
        for power, chance, gap in self._powers(self.gap):
            out += np.linalg.multi_dot([chance / power, self.held[:, : len(gap)], gap])
        return out.view(complex)

    def shares(self, context: Array) -> Array:
        """Return a risk's share for each column, grade and amount."""
        (states, grades), floats = self.chance.shape, context.conj().view(float)
        out = np.zeros((self.held.shape[1], len(context), grades))
        for _, chance, slope in self._powers(self.slope):
            if grades <= states:
                found = slope @ (chance.T @ floats).reshape(-1, slope.shape[1]).T
            else:
                found = (slope @ floats.reshape(-1, slope.shape[1]).T).reshape(-1, states) @ chance
            out[: len(slope)] += found.reshape(len(slope), -1, grades)
        return out.transpose(1, 2, 0)


@dataclass(frozen=True)
class OddsSeries:
    """The log in powers of the odds: Poisson claims of several times the amount, at signed rates.

    One FFT for each state then serves all frequencies. ``terms`` is the number for each amount.
    """

    odds: Array
    held: Array
    amounts: Amounts
    terms: Array
    band: Band
    decay: float

    @cached_property
    def _multiples(self) -> tuple[list[Array], sparse.csr_array, Array]:
        """The amounts in each term; the laws of their multiples on the circle; and each entry's lag."""
        live, laws, lags = [], [], []
        index, law = np.arange(len(self.terms)), np.ones((len(self.terms), 1))
        for power in range(1, int(self.terms.max()) + 1):
            kept = self.terms[index] >= power
            index, law = index[kept], law[kept]
            whole, part = (each[:, None] for each in self.amounts.at(index))
            if part.any():
                law = np.hstack([law * (1 - part), 0 * part]) + np.hstack([0 * part, law * part])
            live.append(index)
            laws.append(law)
            lags.append((power * whole + np.arange(law.shape[1])).ravel())
        bounds = np.append(0, np.cumsum(np.repeat([law.shape[1] for law in laws], list(map(len, laws)))))
        lag = np.concatenate(lags)
        shape = len(bounds) - 1, min(int(lag.max()) + 1, self.band.length)
        return live, sparse.csr_array((np.concatenate(laws, axis=None), lag % shape[1], bounds), shape), lag

    def _laws(self, factor: Array) -> sparse.csr_array:
        """Return the laws of the multiples, times a factor for each entry."""
        laws = self._multiples[1]
        return sparse.csr_array((laws.data * factor, laws.indices, laws.indptr), laws.shape)

    @cached_property
    def _size_weighted(self) -> sparse.csr_array:
        lag = self._multiples[2]
        return self._laws(lag * np.exp(-self.decay * lag))

    def _powers(self) -> Iterator[tuple[Array, Array]]:
        odds = _flushed(self.odds)
        for power, index in enumerate(self._multiples[0], 1):
            yield index, odds / power
            odds = _flushed(odds * -self.odds)

    def logs(self) -> tuple[Array, Array]:
        """Return the logs, and at each frequency the size of what was summed for them."""
        counts = np.hstack([odds @ self.held[:, index] for index, odds in self._powers()])
        laws, lag = self._multiples[1:]
        lost = np.zeros((len(counts), 1))
        if self.decay:
            laws = self._laws(np.exp(-self.decay * lag))
            lost = counts @ (self._laws(-np.expm1(-self.decay * lag)) @ np.ones((laws.shape[1], 1)))
        band, rates = self.band, np.ascontiguousarray(counts @ laws)
        rates[:, 0] = 0
        largest = np.abs(rates).max(axis=0)
        turned = largest @ np.arange(len(largest)) * np.abs(band.less_one)
        out = band.of(rates) - rates.sum(axis=1, keepdims=True)
        low = np.flatnonzero(turned < largest.sum())
        out[:, low] = band[low].less_sum(rates) if len(low) else 0
        return out - lost, np.minimum(turned, largest.sum()) + lost.max()

    def shares(self, context: Array) -> Array:
        return np.array([self._column(each) for each in context])

    def _column(self, context: Array) -> Array:
        laws = self._size_weighted
        found = laws @ self.band.run(context.conj() / self.band.weights, 0, laws.shape[1]).T
        out, first = np.zeros(self.held.shape[::-1]), 0
        for index, odds in self._powers():
            out[index] += found[first : first + len(index)] @ odds
            first += len(index)
        return out.T


@dataclass(frozen=True)
class OneByOne:
    """Risks that are evaluated in each state at each frequency."""

    p: Array
    gap: Array
    slope: Array

    def _trials(self) -> Iterator[tuple[int, slice, Array]]:
        size = math.ceil(CACHED / self.gap.shape[1])
        for rows in (slice(first, first + size) for first in range(0, len(self.gap), size)):
            gap = self.gap[rows].view(float)
            for state, p in enumerate(self.p[:, rows, None]):
                trial = (gap * p).view(complex)
                trial += 1 + NOT_ZERO
                yield state, rows, trial

    def transforms(self) -> Array:
        out = np.ones((len(self.p), self.gap.shape[1]), dtype=complex)
        for state, _, trial in self._trials():
            out[state] *= trial.prod(axis=0)
        return out

    def shares(self, context: Array) -> Array:
        out = np.zeros((len(context), len(self.gap)))
        for state, rows, trial in self._trials():
            slopes = np.divide(self.slope[rows], trial, out=trial)
            out[:, rows] += self.p[state, rows] * (context[:, state] @ slopes.T).real
        return out
