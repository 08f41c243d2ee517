"""Sources that are rates of claims, each paid by one risk or, in an event, by several.

All claims of such a source have the same context, so its rows need no tree.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.products import direct
from xalloc._kernels.laws.curves import Curves, Part, times
from xalloc._kernels.pools.share_table import LIFT, Claims


def _summing(rows: Array, weights: Array, columns: Array, shape: tuple[int, int]) -> Any:
    return sparse.csr_array((weights, (rows, columns)), shape=shape)


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def padded_sum(a: Array, b: Array) -> Array:
    """Add two arrays whose last axes may differ in length."""
    if a.shape[-1] < b.shape[-1]:
        a, b = b, a
    out = a.copy()
    out[..., : b.shape[-1]] += b
    return out


@dataclass(frozen=True)
class ClaimRates:
    """Risk ``rows[i]`` has claims from its curve at ``rate[i]``."""

    rows: Array
    rate: Array
    curves: Curves

    def rates(self) -> Array:
        """Return the rate of claims of each size, times ``2**LIFT`` against underflow."""
        return self.curves.by_curve(self.rate * 2.0**LIFT) @ self.curves.table

    def edge(self) -> float:
        return self.curves.by_row(self.curves.edge).min(where=self.rate > 0, initial=np.inf)

    def claims(self, wide: bool) -> Claims:
        curves = self.curves
        return Claims(self.rows, self.rate, curves.table, curves.lags, curves.lags * 1.0, curves.pick)

    def moments(self, part: Part) -> Array:
        """Return each row's part of the mean and of the mean square of one draw."""
        return times(self.rate, self.curves.moments(part))

    def merged(self, codes: Array, groups: int) -> ClaimRates:
        """Return the same source with one row for each group."""
        table = self.curves.table
        pick = self.curves.by_row(np.arange(table.shape[0]))
        return _own_curves(
            _dense(_summing(codes[self.rows], self.rate, pick, (groups, table.shape[0])) @ table)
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


@dataclass(frozen=True)
class Events:
    """Events that cost risk ``rows[i]`` the amount ``loss[i, e]``, sparse or dense.

    Event ``e`` has one or more outcomes ``o``. Each comes at ``rate[o, e]``, scales every
    loss by ``scale[o, e]`` and then adds up, over the whole pool, to ``total[o, e]``.
    """

    rows: Array
    loss: Any
    total: Array
    rate: Array
    scale: Array
    #: As for ``Curves``: where one event stands for all outcomes beyond a grid, and the mean it lacks.
    start: float = np.inf
    excess: Array | None = None

    def _bin(self, loss: Array) -> Array:
        weights = self.rate * self.scale * loss
        return np.bincount(self.total.ravel(), weights.ravel(), minlength=1)

    def rates(self) -> Array:
        # Each row's part of an event's loss is its part of the event's rate, which makes
        # the rates of separate chunks add up.
        out = self._bin(np.ones(len(self.rows)) @ self.loss * 2.0**LIFT)
        out[1:] /= np.arange(1, len(out))
        return out

    def edge(self) -> float:
        return self.start

    def claims(self, wide: bool, weight: Array | float = 1.0) -> Claims:
        ones, factor = np.ones(len(self.rows)), self.rate * self.scale * weight
        if not wide:
            return Claims(self.rows, ones, self.loss, self.total, factor)
        lags, column = np.unique(self.total, return_inverse=True)
        events = np.broadcast_to(np.arange(self.total.shape[1]), self.total.shape)
        merge = _summing(events.ravel(), factor.ravel(), column.ravel(), (events.shape[1], len(lags)))
        return Claims(self.rows, ones, self.loss @ merge, lags, np.ones(len(lags)))

    def moments(self, part: Part) -> Array:
        first, second = ((self.rate * self.scale**n).sum(axis=0) for n in (1, 2))
        out = np.array([self.loss @ first, (self.loss * self.loss) @ second]) * (part != "excess")
        if self.excess is not None and part != "lumped":
            out += [self.excess, np.full(len(self.rows), np.nan)]
        return out

    def merged(self, codes: Array, groups: int) -> Events:
        count = len(self.rows)
        summing = _summing(codes[self.rows], np.ones(count), np.arange(count), (groups, count))
        return replace(self, rows=np.arange(groups), loss=summing @ self.loss)

    def merged_rows(self, rows: Array) -> Events:
        return replace(self, rows=np.arange(len(rows)), loss=self.loss[rows])

    def __add__(self, other: Events) -> Events:
        return replace(self, loss=self.loss + other.loss)

    def weighted_by(self, row: int, wide: bool) -> tuple[Array, Claims]:
        loss = _dense(self.loss[[row]])[0]
        return self._bin(loss), self.claims(wide, loss * self.scale)

    def atoms(self) -> tuple[Array, Array]:
        """List the events; a loss between two lattice points is split to keep its mean."""
        loss, rate = _dense(self.loss).round(9), self.rate.sum(axis=0)
        for row in range(len(loss)):
            part = loss[row] % 1
            upper = loss[:, part > 0]
            upper[row] = np.ceil(upper[row])
            loss = np.concatenate([loss, upper], axis=1)
            loss[row] = np.floor(loss[row])
            rate = np.concatenate([rate * (1 - part), (rate * part)[part > 0]])
        return loss.astype(int), rate


def squared(claims: Claims, stop: int) -> Iterator[Claims]:
    """Turn a Poisson source's claims for ``E[X 1{S = k}]`` into those for ``E[X**2 1{S = k}]``.

    The square of a sum of claims is their squares plus the products of every pair.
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
        pairs = _summing(row[left], value[left] * value[right], column, (len(count), len(lags)))
    else:
        lags = np.arange(min(2 * len(claims.lags) - 1, stop))
        pairs = np.array([direct(row, row, 0, len(lags)) for row in claims.basis * claims.factor])
    if len(lags):
        yield replace(claims, weight=claims.weight**2, basis=pairs, lags=lags, factor=np.ones(len(lags)))
