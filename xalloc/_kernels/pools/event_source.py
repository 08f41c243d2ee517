"""A source of events, each of which costs several risks at once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.splitting import neighbours
from xalloc._kernels.pools.claim_rates import dense, summing_matrix
from xalloc._kernels.pools.outcomes import FewOutcomes, Outcomes
from xalloc._kernels.pools.share_table import LIFT, Claims
from xalloc._kernels.pools.truncated_tails import TruncatedTails, Truncation
from xalloc._kernels.severities.curves import Part


@dataclass(frozen=True)
class Events:
    """Event ``e`` comes at ``rate[e]``, and has a total over the whole pool from ``outcomes``.

    Risk ``risks[i]`` bears the part ``loss[i, e] / whole[e]`` of it; ``loss`` is sparse or dense.
    An event whose parts change with its total can be given as several events.
    """

    risks: Array
    loss: Any
    whole: Array
    rate: Array
    outcomes: Outcomes
    #: As for ``Curves``: where one event stands for all outcomes beyond a grid, and the mean it lacks.
    start: float = np.inf
    excess: Array | None = None
    #: The error message for a quantity that these events do not determine. The caller words it for users.
    refusal: str = "These events have no such moment."
    #: If the outcomes are censored at ``start``: each event's probability of that, and the mean and the mean
    #: square that its total then lacks.
    censored: Array | None = None
    #: The `DescribedClaims` or `Payments` that the outcomes stand for, if there are any.
    described: Any = None

    def refuse(self) -> NoReturn:
        raise ValueError(self.refusal)

    @cached_property
    def _per_whole(self) -> Array:
        return np.divide(1, self.whole, out=np.zeros(len(self.whole)), where=self.whole > 0)

    @cached_property
    def weights(self) -> Array:
        """What turns a risk's ``loss`` into its part of the event's rate."""
        return self.rate * self._per_whole

    def rates(self) -> Array:
        # Each row brings its part of an event's rate, so the rates of separate chunks add up.
        out = self.outcomes.mix(np.ones(len(self.risks)) @ self.loss * 2.0**LIFT * self.weights)
        out[0] = 0
        return out

    def truncated_tails(self) -> TruncatedTails:
        if self.start == np.inf:
            return TruncatedTails()
        tail = Truncation(self.start, self.start, self.start, capped=False)
        if self.censored is None:  # only the least total of such outcomes is known
            excess = self.moments("excess")[0].sum()
            tail = replace(tail, count=1.0, most=1.0, leverage=np.inf, excess=excess, square=np.nan)
            return TruncatedTails.single(tail)
        # These rows bring their part of each event's rate.
        rates = np.ones(len(self.risks)) @ self.loss * self.weights
        count, mean, square = (self.censored @ rates).tolist()
        if not count:
            return TruncatedTails()
        density = float(np.max(self.censored[0] / np.maximum(self.outcomes.moments[0], 1e-300)))
        tail = replace(tail, count=count, most=count, leverage=count, density=density)
        return TruncatedTails.single(replace(tail, excess=mean, square=square - 2 * self.start * mean))

    def _total_moments(self, part: Part) -> Array:
        """Return the mean and the mean square of each event's total."""
        out = self.outcomes.moments * (part != "excess")
        return out if self.censored is None or part == "censored" else out + self.censored[1:]

    def claims(self, wide: bool) -> Claims:
        return self.outcomes.claims(self.risks, self.loss, self.weights, 1, wide)

    def squares(self) -> Claims:
        """Return the claims weighted by the squares of each row's losses."""
        return self.outcomes.claims(
            self.risks, self.loss * self.loss, self.weights * self._per_whole, 2, True
        )

    def moments(self, part: Part) -> Array:
        first, second = self._total_moments(part) * self.weights
        out = np.array([self.loss @ first, (self.loss * self.loss) @ (second * self._per_whole)])
        if self.excess is not None and part != "censored":
            out += [self.excess, np.full(len(self.risks), np.nan)]
        return out

    def merged(self, codes: Array, groups: int) -> Events:
        count = len(self.risks)
        summing = summing_matrix(codes[self.risks], np.ones(count), np.arange(count), (groups, count))
        return replace(self, risks=np.arange(groups), loss=summing @ self.loss)

    def products(self) -> Array:
        """Return the rate-weighted sum of the products of every two rows' losses."""
        weighted = (self.weighted_by(row, False)[1] for row in range(len(self.risks)))
        out = np.array([c.basis @ c.factor.reshape(-1, c.basis.shape[1]).sum(axis=0) for c in weighted])
        return out + self.products_lacking(self) if self.excess is None else out + np.nan

    def products_lacking(self, other: Events) -> Array:
        """Return what censoring takes from such sums, with another's rows of the same events across."""
        lacking = 0.0 if self.censored is None else self.censored[2]
        return dense((self.loss * (lacking * self.weights * self._per_whole)) @ other.loss.T)

    def merged_rows(self, rows: Array) -> Events:
        return replace(self, risks=np.arange(len(rows)), loss=self.loss[rows])

    def __add__(self, other: Events) -> Events:
        return replace(self, loss=self.loss + other.loss)

    def weighted_by(self, row: int, wide: bool) -> tuple[Array, Claims]:
        weights = dense(self.loss[[row]])[0] * self.weights
        rates = self.outcomes.mix(weights)
        claims = self.outcomes.claims(self.risks, self.loss, weights * self._per_whole, 2, wide)
        return rates * np.arange(len(rates)), claims

    def atoms(self) -> tuple[Array, Array]:
        """List the outcomes as the rows' losses on the lattice, and their rates."""
        loss = dense(self.loss)
        if isinstance(self.outcomes, FewOutcomes):
            # Starting from the true losses saves one rounding.
            return _on_lattice(loss, self.rate)
        event, total, probability = self.outcomes.listed()
        return _on_lattice((loss * self._per_whole)[:, event] * total, self.rate[event] * probability)


class SignedEvents(Events):
    """Events in which a risk may gain, though no total is negative; at a total of 0, gains and losses cancel.

    Solvers take only non-negative claims. So a share is that of the losses less that of the gains, and
    allocations of products of losses are refused.
    """

    @cached_property
    def _cancelling(self) -> Array:
        return self.rate * (self.whole == 0)

    def side(self, sign: int, wide: bool) -> list[Claims]:
        """Return the losses as claims, or for a ``sign`` of -1 the gains."""
        part = (abs(self.loss) + sign * self.loss) / 2
        at_zero = (part @ self._cancelling)[:, None]
        return [
            self.outcomes.claims(self.risks, part, self.weights, 1, wide),
            Claims(self.risks, np.ones(len(self.risks)), at_zero, np.zeros(1, dtype=np.intp), np.ones(1)),
        ]

    def moments(self, part: Part) -> Array:
        at_zero = np.array([self.loss @ self._cancelling, (self.loss * self.loss) @ self._cancelling])
        return super().moments(part) + at_zero * (part != "excess")

    def products(self) -> Array:
        weights = self._total_moments("true")[1] * self.weights * self._per_whole + self._cancelling
        return dense((self.loss * weights) @ self.loss.T)

    def claims(self, wide: bool) -> Claims:
        self.refuse()

    def weighted_by(self, row: int, wide: bool) -> tuple[Array, Claims]:
        self.refuse()

    def atoms(self) -> tuple[Array, Array]:
        self.refuse()


class MeanParts(Events):
    """An event for each total, of which only each risk's mean part is known."""

    def products(self) -> Array:
        self.refuse()

    def squares(self) -> Claims:
        self.refuse()

    def weighted_by(self, row: int, wide: bool) -> tuple[Array, Claims]:
        self.refuse()

    def atoms(self) -> tuple[Array, Array]:
        self.refuse()


def _on_lattice(loss: Array, rate: Array) -> tuple[Array, Array]:
    """Split each row's loss between its two neighbours, to keep its mean."""
    loss = loss.round(9)
    for row in range(len(loss)):
        points, parts = neighbours(loss[row])
        split = parts[1] > 0
        loss = np.concatenate([loss, loss[:, split]], axis=1)
        loss[row], rate = np.r_[points[0], points[1, split]], np.r_[rate * parts[0], (rate * parts[1])[split]]
    return loss.astype(int), rate
