"""Three methods for the transform of some fixed sums in a run of states, and for their shares.

A risk's log transform is ``log(1 + p g)``, where the *gap* ``g`` is its claim's transform less 1. In either
series each term is a function of the grade times one of the amount, so one matrix product serves all risks
and states. Derivatives are by ``log z``.

Probabilities and odds are ``(state, grade)``, ``held`` counts the risks by ``(grade, amount)``, and gaps
are ``(amount, frequency)``. An ``adjoint`` is ``(column, state, frequency)``: a risk's share in a column of
the result is ``Re sum adjoint p g' / (1 + p g)``, over states and frequencies.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.frequency_subset import FrequencySubset
from xalloc._kernels.pools.odds_series import Amounts, Multiples

# Smaller powers count as 0, before they become subnormal floats, whose products are slow.
SUBNORMAL_GUARD = 1e-100
# Complex entries of which several arrays stay in cache.
CACHED = 2**14
# A transform that is exactly 0 stands as this, which its own share then divides out.
NOT_ZERO = 1e-100j


def _flushed(powers: Array) -> Array:
    return powers * (np.abs(powers) > SUBNORMAL_GUARD)


class Derivatives(NamedTuple):
    """``E[X z**X] / E[z**X]`` and ``E[X**2 z**X] / E[z**X]``, for some sums ``X``."""

    first: Array
    second: Array

    @classmethod
    def of_nothing(cls, *shape: int) -> Derivatives:
        return cls(*np.zeros((2, *shape), dtype=complex))

    @classmethod
    def of_log(cls, first: Array, second: Array) -> Derivatives:
        """Convert the first two derivatives of a log transform, by the log of ``z``."""
        return cls(first, second + first * first)

    def times(self, other: Derivatives) -> Derivatives:
        """Add an independent sum, by the product rule."""
        return Derivatives(
            self.first + other.first, self.second + other.second + 2 * self.first * other.first
        )

    def include(self, place: tuple[int | slice, ...], other: Derivatives) -> None:
        """Add an independent sum to some of the entries, in place."""
        self.first[place], self.second[place] = Derivatives(self.first[place], self.second[place]).times(
            other
        )


@dataclass(frozen=True)
class PowerSeries:
    """``log(1 + p g) = sum_m (-1)**(m - 1) (p g)**m / m``, summed over the risks that are ``held``."""

    probability: Array
    held: Array
    gap: Array
    #: The derivative of ``gap``; its second derivative gives the shares of squared losses instead.
    dgap: Array
    #: The number of terms for each amount, in falling order.
    terms: Array

    def _powers(self, first: Array) -> Iterator[tuple[int, Array, Array]]:
        """Yield ``m``, ``(-1)**(m - 1) p**m``, and ``first g**(m - 1)`` for the amounts that need it."""
        probability, gap = _flushed(self.probability), first.copy()
        for power in range(1, self.terms[0] + 1):
            gap = gap[: np.count_nonzero(self.terms >= power)]
            yield power, probability, gap.view(float)
            probability = _flushed(probability * -self.probability)
            gap *= self.gap[: len(gap)]

    def logs(self) -> Array:
        out = np.zeros((len(self.probability), 2 * self.gap.shape[1]))
        for power, probability, gap in self._powers(self.gap):
            out += np.linalg.multi_dot([probability / power, self.held[:, : len(gap)], gap])
        return out.view(complex)

    def derivatives(self, held: Sequence[Array], d2gap: Array) -> list[Derivatives]:
        """Return the `Derivatives` of some groups, given the risks ``held`` by each."""
        out = np.zeros((len(held), len(self.probability), 4 * self.gap.shape[1]))
        # These are the first two derivatives of gap**power / power.
        probability, first, second = _flushed(self.probability), self.dgap, d2gap
        for power in range(1, self.terms[0] + 3):
            count = np.count_nonzero(self.terms + 2 >= power)
            first, second = first[:count], second[:count]
            both = np.hstack([first, second]).view(float)
            for own, sums in zip(held, out, strict=True):
                sums += np.linalg.multi_dot([probability, own[:, :count], both])
            probability = _flushed(probability * -self.probability)
            first, second = first * self.gap[:count], second * self.gap[:count] + first * self.dgap[:count]
        return [Derivatives.of_log(*np.hsplit(each.view(complex), 2)) for each in out]

    def shares(self, adjoint: Array) -> Array:
        """Return a risk's share for each column, grade and amount."""
        (states, grades), floats = self.probability.shape, adjoint.conj().view(float)
        out = np.zeros((self.held.shape[1], len(adjoint), grades))
        for _, probability, dgap in self._powers(self.dgap):
            if grades <= states:
                found = dgap @ (probability.T @ floats).reshape(-1, dgap.shape[1]).T
            else:
                found = (dgap @ floats.reshape(-1, dgap.shape[1]).T).reshape(-1, states) @ probability
            out[: len(dgap)] += found.reshape(len(dgap), -1, grades)
        return out.transpose(1, 2, 0)


@dataclass(frozen=True)
class OddsSeries:
    """The log transform as the series of `odds_series`: Poisson multiples of the amounts, at signed rates.

    One FFT for each state then serves all frequencies. ``terms`` is the number of terms for each amount.
    """

    odds: Array
    held: Array
    amounts: Amounts
    terms: Array
    subset: FrequencySubset
    decay: float
    #: The power of a risk's loss in its shares.
    order: int = 1

    @cached_property
    def _multiples(self) -> Multiples:
        return Multiples(self.amounts, self.terms)

    def _distributions(self, factor: Array | float) -> sparse.csr_array:
        """Return the distributions of the multiples on the FFT grid, times a factor for each entry."""
        own = self._multiples
        shape = len(own.bounds) - 1, min(int(own.lag.max()) + 1, self.subset.length)
        return sparse.csr_array((own.probability * factor, own.lag % shape[1], own.bounds), shape)

    @cached_property
    def _size_weighted(self) -> sparse.csr_array:
        return self._distributions(
            self._multiples.sums(self.order) * np.exp(-self.decay * self._multiples.lag)
        )

    def _powers(self) -> Iterator[tuple[Array, Array]]:
        odds = _flushed(self.odds)
        for power, index in enumerate(self._multiples.live, 1):
            yield index, odds / power
            odds = _flushed(odds * -self.odds)

    def logs(self) -> tuple[Array, Array]:
        """Return the logs, and at each frequency the size of what was summed for them."""
        counts = np.hstack([odds @ self.held[:, index] for index, odds in self._powers()])
        lag, lost = self._multiples.lag, np.zeros((len(counts), 1))
        pmfs = self._distributions(np.exp(-self.decay * lag) if self.decay else 1.0)
        if self.decay:
            lost = counts @ (self._distributions(-np.expm1(-self.decay * lag)) @ np.ones((pmfs.shape[1], 1)))
        subset, rates = self.subset, np.ascontiguousarray(counts @ pmfs)
        rates[:, 0] = 0
        largest = np.abs(rates).max(axis=0)
        turned = largest @ np.arange(len(largest)) * np.abs(subset.less_one)
        out = subset.of(rates) - rates.sum(axis=1, keepdims=True)
        low = np.flatnonzero(turned < largest.sum())
        out[:, low] = subset[low].less_sum(rates) if len(low) else 0
        return out - lost, np.minimum(turned, largest.sum()) + lost.max()

    def derivatives(self, held: Sequence[Array]) -> Iterator[Derivatives]:
        """Yield the `Derivatives` of some groups, given the risks ``held`` by each.

        With signed rates ``c[j]``, the log's derivative of order ``n`` is ``sum_j j**n c[j] z**j``.
        """
        lag, powers = self._multiples.lag, list(self._powers())
        pmfs = [self._distributions(lag**n * np.exp(-self.decay * lag)) for n in (1.0, 2.0)]
        for own in held:
            counts = np.hstack([odds @ own[:, index] for index, odds in powers])
            yield Derivatives.of_log(*(self.subset.of(np.ascontiguousarray(counts @ each)) for each in pmfs))

    def shares(self, adjoint: Array) -> Array:
        return np.array([self._column(each) for each in adjoint])

    def _column(self, adjoint: Array) -> Array:
        pmfs = self._size_weighted
        found = pmfs @ self.subset.run(adjoint.conj() / self.subset.weights, 0, pmfs.shape[1]).T
        out, first = np.zeros(self.held.shape[::-1]), 0
        for index, odds in self._powers():
            out[index] += found[first : first + len(index)] @ odds
            first += len(index)
        return out.T


@dataclass(frozen=True)
class OneByOne:
    """The product of ``1 + p g``, risk by risk. ``p`` is ``(state, risk)``, ``gap`` ``(risk, frequency)``."""

    p: Array
    gap: Array
    dgap: Array

    def _risk_transforms(self) -> Iterator[tuple[int, slice, Array]]:
        size = math.ceil(CACHED / self.gap.shape[1])
        for rows in (slice(first, first + size) for first in range(0, len(self.gap), size)):
            gap = self.gap[rows].view(float)
            for state, p in enumerate(self.p[:, rows, None]):
                transform = (gap * p).view(complex)
                transform += 1 + NOT_ZERO
                yield state, rows, transform

    def transforms(self) -> Array:
        out = np.ones((len(self.p), self.gap.shape[1]), dtype=complex)
        for state, _, transform in self._risk_transforms():
            out[state] *= transform.prod(axis=0)
        return out

    def derivatives(self, d2gap: Array, rows: Array) -> Iterator[Derivatives]:
        """Yield the `Derivatives` of the sum of some ``rows``, a few rows at a time."""
        size = math.ceil(CACHED / (len(self.p) * self.gap.shape[1]))
        for own in (rows[first : first + size] for first in range(0, len(rows), size)):
            p = self.p.T[own, :, None]
            ratio = p / (p * self.gap[own, None] + (1 + NOT_ZERO))
            first, second = ratio * self.dgap[own, None], (ratio * d2gap[own, None]).sum(axis=0)
            # Pairs are summed as such: a square less its diagonal would cancel near a zero of a transform.
            running = np.cumsum(first, axis=0)
            yield Derivatives(running[-1], second + 2 * (first[1:] * running[:-1]).sum(axis=0))

    def shares(self, adjoint: Array) -> Array:
        out = np.zeros((len(adjoint), len(self.gap)))
        for state, rows, transform in self._risk_transforms():
            ratios = np.divide(self.dgap[rows], transform, out=transform)
            out[:, rows] += self.p[state, rows] * (adjoint[:, state] @ ratios.T).real
        return out
