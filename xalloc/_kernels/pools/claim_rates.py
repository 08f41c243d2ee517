"""Sources that are rates of claims, each paid by one risk.

All claims of such a source have the same leave-one-out distribution, so its rows need no tree.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.direct_convolution import direct
from xalloc._kernels.arithmetic.frequency_subset import padded_sum
from xalloc._kernels.arithmetic.infinities import times
from xalloc._kernels.pools.share_table import LIFT, Claims
from xalloc._kernels.pools.truncated_tails import TruncatedTails
from xalloc._kernels.severities.curves import Curves, Part


def summing_matrix(rows: Array, weights: Array, columns: Array, shape: tuple[int, int]) -> Any:
    return sparse.csr_array((weights, (rows, columns)), shape=shape)


def dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


@dataclass(frozen=True)
class ClaimRates:
    """Risk ``risks[i]`` has claims from its curve at ``rate[i]``."""

    risks: Array
    rate: Array
    curves: Curves

    def rates(self) -> Array:
        """Return the rate of claims of each size, times ``2**LIFT`` against underflow."""
        return self.curves.by_curve(self.rate * 2.0**LIFT) @ self.curves.table

    def truncated_tails(self) -> TruncatedTails:
        return TruncatedTails.of(self.curves, self.risks, self.rate, self.rate)

    def claims(self, wide: bool) -> Claims:
        curves = self.curves
        return Claims(self.risks, self.rate, curves.table, curves.lags, curves.lags * 1.0, curves.pick)

    def squares(self) -> Claims:
        """Return the claims weighted by the squares of their sizes."""
        claims = self.claims(True)
        return replace(claims, factor=claims.factor * claims.lags)

    def moments(self, part: Part) -> Array:
        """Return each row's part of the mean and of the mean square of one draw."""
        return times(self.rate, self.curves.moments(part))

    def merged(self, codes: Array, groups: int) -> ClaimRates:
        """Return the same source with one row for each group."""
        table = self.curves.table
        pick = self.curves.by_row(np.arange(table.shape[0]))
        return _own_curves(
            dense(summing_matrix(codes[self.risks], self.rate, pick, (groups, table.shape[0])) @ table)
        )

    def __add__(self, other: ClaimRates) -> ClaimRates:
        return _own_curves(padded_sum(self.curves.table, other.curves.table))

    def weighted_by(self, row: int, wide: bool) -> tuple[Array, Claims]:
        """Weight a merged source by one row's loss: give its rates and its claims."""
        rates, lags = self.curves.table[row], self.curves.lags
        return rates * lags, Claims(np.array([row]), np.ones(1), rates[None], lags, lags**2.0)


def _own_curves(table: Array) -> ClaimRates:
    count = len(table)
    curves = Curves(table, None, np.full(count, np.inf), np.zeros((2, count)))
    return ClaimRates(np.arange(count), np.ones(count), curves)


def squared(claims: Claims, stop: int) -> Iterator[Claims]:
    """Turn a Poisson source's claims for ``E[X 1{S = k}]`` into those for ``E[X**2 1{S = k}]``.

    The square of a sum of claims is their squares plus the products of every pair. So the size-weighted
    rates ``a[j]`` become ``j a[j]`` plus the convolution of ``a`` with itself.
    """
    yield replace(claims, factor=claims.factor * claims.lags)
    if sparse.issparse(claims.basis):
        single = sparse.csr_array(claims.basis)
        count = np.diff(single.indptr)
        row = np.repeat(np.arange(len(count)), count)
        left = np.repeat(np.arange(single.nnz), count[row])
        starts = np.cumsum(count[row]) - count[row]
        right = single.indptr[row[left]] + np.arange(len(left)) - starts[left]
        size, value = claims.lags[single.indices], single.data * claims.factor[single.indices]
        lags, column = np.unique(size[left] + size[right], return_inverse=True)
        pairs = summing_matrix(row[left], value[left] * value[right], column, (len(count), len(lags)))
    else:
        lags = np.arange(min(2 * len(claims.lags) - 1, stop))
        pairs = np.array([direct(row, row, 0, len(lags)) for row in claims.basis * claims.factor])
    if len(lags):
        yield replace(claims, weight=claims.weight**2, basis=pairs, lags=lags, factor=np.ones(len(lags)))
