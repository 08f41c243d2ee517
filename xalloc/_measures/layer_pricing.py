"""Loss, premium and capital under limited liability, as weights (Mildenhall and Major, 2022)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xalloc._engine.api import IDLE, GridWeight, QuotedLayers
from xalloc._kernels import Array


@dataclass(frozen=True)
class Term:
    """``E[X w(S)]`` counts so many times in the loss, the premium and the capital."""

    weight: GridWeight
    parts: tuple[float, float, float]


class LayerPricing:
    """Summed by parts, the figures of all the layers in a ``table`` become five or six weights."""

    def __init__(self, table: QuotedLayers) -> None:
        self.table = table

    def terms(self, shares_capital: bool) -> list[Term]:
        """Return the weights of all three figures; the capital's parts are 0 unless it is to be shared."""
        head = self.table.head
        own, on_loss, on_premium = self._capital if shares_capital else (np.zeros(0), 0.0, 0.0)
        terms = [
            *self._terms(0, np.ones(head), 1, 0, 0),
            *self._terms(0, self.table.slopes[:head], 0, 1, 0),
            *self._terms(0, np.maximum(own, 0), 0, 0, 1),
            *self._terms(0, np.maximum(-own, 0), 0, 0, -1),
        ]
        if not self.table.hit[-1] > 0:
            return terms
        paid = self.table.totals_beyond()
        np.divide(self.table.assets, paid, out=paid)
        if not self.table.lifted:
            return terms + self._terms(head, paid, 1, self.table.default / self.table.hit[-1], on_loss)
        distorted = self.table.slopes[head:] * paid[: len(self.table.slopes) - head]
        terms += self._terms(head, paid, 1, 0, on_loss)
        return terms + self._terms(head, distorted, 0, 1, on_premium)

    def _terms(self, first: int, values: Array, loss: float, premium: float, capital: float) -> list[Term]:
        """Trim a weight, and give it the figure against which its errors count the most."""
        used = values != 0
        if not used.any():
            return []
        start, stop = int(used.argmax()), len(used) - int(used[::-1].argmax())
        figures = [
            self.table.loss,
            self.table.premium,
            self.table.scale(self.table.margin),
            self.table.scale(self.table.capital),
        ]
        parts = [loss, premium, premium - loss, capital]
        least = min(abs(figure / part) for figure, part in zip(figures, parts, strict=True) if part)
        return [Term(self.table.weight(first + start, values[start:stop], least), (loss, premium, capital))]

    @property
    def capital_at_default(self) -> float:
        """The size of the capital's weights on the years of default, beside those of the loss."""
        return abs(self._capital[1]) + abs(self._capital[2])

    @cached_property
    def _capital(self) -> tuple[Array, float, float]:
        """The capital's weights on the head, and its multiples of the loss and the premium beyond it."""
        (ratio, idle), gains, excess = (
            self.table.capital_per_margin,
            self.table.gains,
            self.table.slopes[: self.table.head] - 1,
        )
        own, beyond = (self._lifted if self.table.lifted else self._linear)(ratio, excess, gains)
        own[:gains] = self._below_zero(ratio, excess[:gains])
        as_losses = self._as_losses(idle, own, gains) if idle.any() else 0.0
        return (own, as_losses - beyond, beyond) if self.table.lifted else (own, as_losses + beyond, 0.0)

    def _positive_widths(self, gains: int) -> Array:
        return np.diff(self.table.ends.clip(0)) if self.table.ends[0] < 0 else self.table.widths

    def _lifted(self, ratio: Array, excess: Array, gains: int) -> tuple[Array, float]:
        """A total adds its margin evenly over the layers below it."""
        summed = np.cumsum(ratio * self._positive_widths(gains))
        own = summed[:-1] * excess
        own[gains:] /= self.table.totals[gains:]
        return own, summed[-1] / self.table.assets

    def _linear(self, ratio: Array, excess: Array, gains: int) -> tuple[Array, float]:
        """Sum by parts the margin ``x (g(G) / G - 1) / k`` of a total ``k`` under lower assets ``x``."""
        loading = np.divide(
            self.table.load, self.table.hit, out=np.zeros(len(ratio)), where=self.table.hit > 0
        )
        summed = np.zeros(len(ratio))
        np.subtract(ratio[gains:-1], ratio[gains + 1 :], out=summed[gains + 1 :])
        summed[1:] *= self.table.totals
        summed *= loading
        np.cumsum(summed, out=summed)
        beyond = summed[-1] / self.table.assets + ratio[-1] * loading[-1]
        own = summed[:-1]
        own[gains:] /= self.table.totals[gains:]
        own += ratio[:-1] * excess
        return own, beyond

    def _below_zero(self, ratio: Array, excess: Array) -> Array:
        """Trials may have totals of 0 or less, which are paid whatever the assets. They form one layer."""
        if not self.table.ends[0] < 0:
            return ratio[0] * excess
        count = len(excess)
        widths = np.diff(self.table.ends[: count + 2].clip(max=0))
        capital, margin = widths @ self.table.spare[: count + 1], widths @ self.table.load[: count + 1]
        if abs(margin) > IDLE * capital:
            return capital / margin * excess
        return np.full(count, capital / (self.table.probabilities[:count] @ self.table.totals[:count]))

    def _as_losses(self, idle: Array, own: Array, gains: int) -> float:
        """Share the capital of layers without margin as their losses are, or else as the largest total."""
        per_loss = np.divide(
            self.table.spare, self.table.hit, out=np.zeros(len(idle)), where=idle & (self.table.hit > 0)
        )
        summed = np.cumsum(per_loss * self._positive_widths(gains))
        own[gains:] += summed[gains:-1] / self.table.totals[gains:]
        if not self.table.hit[-1] > 0:
            own[-1] += self.table.widths[-1] / (self.table.probabilities[-1] * self.table.totals[-1])
        return float(summed[-1] / self.table.assets)
