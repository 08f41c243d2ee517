"""A source of events, each of which costs several risks at once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xalloc._kernels import Array
from xalloc._kernels.laws.curves import Part
from xalloc._kernels.pools.claim_rates import dense, summing_matrix
from xalloc._kernels.pools.share_table import LIFT, Claims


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
        merge = summing_matrix(events.ravel(), factor.ravel(), column.ravel(), (events.shape[1], len(lags)))
        return Claims(self.rows, ones, self.loss @ merge, lags, np.ones(len(lags)))

    def moments(self, part: Part) -> Array:
        first, second = ((self.rate * self.scale**n).sum(axis=0) for n in (1, 2))
        out = np.array([self.loss @ first, (self.loss * self.loss) @ second]) * (part != "excess")
        if self.excess is not None and part != "lumped":
            out += [self.excess, np.full(len(self.rows), np.nan)]
        return out

    def merged(self, codes: Array, groups: int) -> Events:
        count = len(self.rows)
        summing = summing_matrix(codes[self.rows], np.ones(count), np.arange(count), (groups, count))
        return replace(self, rows=np.arange(groups), loss=summing @ self.loss)

    def merged_rows(self, rows: Array) -> Events:
        return replace(self, rows=np.arange(len(rows)), loss=self.loss[rows])

    def __add__(self, other: Events) -> Events:
        return replace(self, loss=self.loss + other.loss)

    def weighted_by(self, row: int, wide: bool) -> tuple[Array, Claims]:
        loss = dense(self.loss[[row]])[0]
        return self._bin(loss), self.claims(wide, loss * self.scale)

    def atoms(self) -> tuple[Array, Array]:
        """List the events; a loss between two lattice points is split to keep its mean."""
        loss, rate = dense(self.loss).round(9), self.rate.sum(axis=0)
        for row in range(len(loss)):
            part = loss[row] % 1
            upper = loss[:, part > 0]
            upper[row] = np.ceil(upper[row])
            loss = np.concatenate([loss, upper], axis=1)
            loss[row] = np.floor(loss[row])
            rate = np.concatenate([rate * (1 - part), (rate * part)[part > 0]])
        return loss.astype(int), rate
