"""The log transform of a fixed sum that is paid at most once, as a series in the odds of a claim.

With ``C(z)`` the claim's transform and ``r = p / q < 1``,
``log(q + p C) = sum_m (-1)**(m - 1) r**m (C**m - 1) / m``. So the risk is a Poisson stream, at signed rates,
of multiples of its claim (De Pril, 1986), and one FFT then serves any number of risks.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.frequency_subset import FrequencySubset
from xalloc._kernels.severities.curves import Curves

# A series stops where its terms have fallen by this much in logs. They fall geometrically.
SERIES_END = 41.0


def terms_needed(ratio: Array | float) -> Array:
    """Return the least ``m >= 1`` with ``ratio**m <= exp(-SERIES_END)``, for ratios under 1."""
    with np.errstate(divide="ignore"):
        return np.ceil(SERIES_END / -np.log(ratio)).astype(np.intp).clip(1)


class Amounts(NamedTuple):
    """Claims of ``whole`` steps, and of one more with the probability ``part``."""

    whole: Array
    part: Array

    @classmethod
    def of(cls, curves: Curves) -> Amounts:
        table = curves.table
        upper = np.where(np.diff(table.indptr) > 1, table.data[table.indptr[1:] - 1], 0.0)
        return cls(curves.by_row(table.indices[table.indptr[:-1]].astype(np.int64)), curves.by_row(upper))

    def at(self, index: Array) -> Amounts:
        return Amounts(self.whole[index], self.part[index])

    def transforms(self, subset: FrequencySubset, decay: float, *orders: int) -> list[Array]:
        """Return ``E[w**B] - 1``, and ``E[B**n w**B]`` for each order ``n``, at ``w = z exp(-decay)``.

        ``B`` is a claim, and each result is ``(claim, frequency)``.
        """
        sizes, pick = np.unique(self.whole, return_inverse=True)
        gap = subset.powers_less_one(sizes)[pick]
        power, whole, part = gap + 1, self.whole[:, None], self.part[:, None]
        step = part * (subset.less_one * np.exp(-decay) + np.expm1(-decay))
        if decay:
            gap, power = gap + power * np.expm1(-decay * whole), power * np.exp(-decay * whole)
        weighted = (power * ((1 - part) * whole**n + (whole + 1.0) ** n * (part + step)) for n in orders)
        return [gap + power * step, *weighted]


class Multiples:
    """The sums of 1 to ``terms[i]`` copies of each claim: a row for each sum, an entry for each outcome.

    The rows of ``m`` copies belong to the claims ``live[m - 1]``. Row ``n`` has the entries from
    ``bounds[n]`` on, each with its ``lag`` and ``probability``.
    """

    def __init__(self, amounts: Amounts, terms: Array) -> None:
        self._whole, self.live = amounts.whole, list[Array]()
        index, pmf, pmfs, lags = np.arange(len(terms)), np.ones((len(terms), 1)), [], []
        for power in range(1, int(terms.max(initial=1)) + 1):
            kept = terms[index] >= power
            index, pmf = index[kept], pmf[kept]
            whole, part = (each[:, None] for each in amounts.at(index))
            if part.any():
                pmf = np.hstack([pmf * (1 - part), 0 * part]) + np.hstack([0 * part, pmf * part])
            self.live.append(index)
            pmfs.append(pmf)
            lags.append((power * whole + np.arange(pmf.shape[1])).ravel())
        self._rows, self._sizes = [len(pmf) for pmf in pmfs], [pmf.size for pmf in pmfs]
        self.bounds = np.append(0, np.cumsum(np.repeat([pmf.shape[1] for pmf in pmfs], self._rows)))
        self.lag, self.probability = np.concatenate(lags), np.concatenate(pmfs, axis=None)

    @cached_property
    def owner(self) -> Array:
        """The claim of each entry."""
        return np.repeat(np.concatenate(self.live), np.diff(self.bounds))

    @cached_property
    def copies(self) -> Array:
        return np.repeat(np.arange(1, len(self.live) + 1), self._sizes)

    def sums(self, order: int) -> Array:
        """Return, for each entry, the sum of the first or second powers of the claims that make it up."""
        if order == 1:
            return self.lag
        whole = self._whole[self.owner] * 1.0
        return self.copies * whole**2 + (self.lag - self.copies * whole) * (2 * whole + 1)
