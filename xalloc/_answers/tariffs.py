"""Loss, premium and capital under limited liability, as sums of weights on the totals."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xalloc._answers.distortions import BLURRED, Distortion
from xalloc._answers.layers import DROPPED, RAREST, Layers
from xalloc._answers.sure_layers import IDLE, lowest_ratios, ratio_errors, sure_ratio
from xalloc._engine.pieces import TRUSTED
from xalloc._engine.total_law import TotalLaw, Weight
from xalloc._engine.trials import SortedLaw
from xalloc._kernels import Array

# Margin and capital are differences, so their errors are judged beside at least this part of the premium.
SLIVER = 1e-3


@dataclass(frozen=True)
class Term:
    """``E[X w(S)]`` counts so many times in the loss, the premium and the capital."""

    weight: Weight
    parts: tuple[float, float, float]


def _layers_beyond(law: TotalLaw, g: Distortion, assets: float, head: int) -> Layers:
    """Go past the assets for as long as the distorted tail counts beside the margin of the last layer."""
    hit = float(np.clip(law.exceeds(assets), 0, 1))
    seen = float(g(np.array([hit]))[0])
    return Layers.seen_by(law, g, TRUSTED * max(abs(seen - hit), SLIVER * seen) / law.model.size, head)


class Tariff:
    """The layers below some ``assets``, in steps. The ``head`` is the totals that they pay in full.

    In a layer, ``load`` is ``g(G) - G`` and ``spare`` is ``1 - g(G)``: its margin and capital per unit.
    """

    def __init__(self, law: TotalLaw, g: Distortion, assets: float, lifted: bool) -> None:
        self.law, self.g, self.assets, self.lifted = law, g, assets, lifted
        self.head = head = law.between(assets, assets).first - law.start
        self.layers = layers = _layers_beyond(law, g, assets, head) if lifted else Layers(law, head)
        self._distorted = layers.distorted(g)
        self.middle = middle = min(layers.middle, head + 1)
        self.rarer, seen = layers.rarer[: head + 1], self._distorted[: head + 1]
        self.hit, self.spare, self.load = self.rarer.copy(), 1 - seen, seen - self.rarer
        self.hit[:middle], self.spare[:middle] = 1 - self.rarer[:middle], seen[:middle]
        self.load[:middle] *= -1
        self.totals = layers.totals[:head]
        self.ends = np.concatenate([self.totals[:1].clip(max=0) if head else [0.0], self.totals, [assets]])
        self.widths = np.diff(self.ends)
        #: ``g(G)`` in the last layer: the distorted chance of a default.
        self.default = float(seen[-1] if middle <= head else 1 - seen[-1])
        self.premium = self._premium(seen)
        self.loss = float(self.ends[0] + self.widths @ self.hit)
        self.margin, self.capital = float(self.widths @ self.load), float(self.widths @ self.spare)
        #: A bound on the error in sharing the capital of the lowest layers, as a part of the capital.
        self.unsure = 0.0

    def _premium(self, seen: Array) -> float:
        lower, upper = slice(self.middle), slice(self.middle, self.head + 1)
        sure = self.ends[self.middle] - self.widths[lower] @ seen[lower]
        return float(sure + self.widths[upper] @ seen[upper])

    def premium_under(self, g: Distortion) -> float:
        return self._premium(self.layers.distorted(g))

    @cached_property
    def slopes(self) -> Array:
        return self.layers.slopes(self.g, self._distorted)

    def scale(self, figure: float) -> float:
        return max(abs(figure), SLIVER * abs(self.premium))

    def terms(self, shares_capital: bool) -> list[Term]:
        """Return the weights of all three figures; the capital's parts are 0 unless it is to be shared."""
        first, head = self.law.start, self.head
        own, on_loss, on_premium = self._capital if shares_capital else (np.zeros(0), 0.0, 0.0)
        terms = [
            *self._terms(first, np.ones(head), 1, 0, 0),
            *self._terms(first, self.slopes[:head], 0, 1, 0),
            *self._terms(first, np.maximum(own, 0), 0, 0, 1),
            *self._terms(first, np.maximum(-own, 0), 0, 0, -1),
        ]
        if not self.hit[-1] > 0:
            return terms
        paid = self.law.totals(Weight(first + head, self.law.pmf[head:]))
        np.divide(self.assets, paid, out=paid)
        if not self.lifted:
            return terms + self._terms(first + head, paid, 1, self.default / self.hit[-1], on_loss)
        distorted = self.slopes[head:] * paid[: self.layers.count - head]
        terms += self._terms(first + head, paid, 1, 0, on_loss)
        return terms + self._terms(first + head, distorted, 0, 1, on_premium)

    def _terms(self, first: int, values: Array, loss: float, premium: float, capital: float) -> list[Term]:
        """Trim a weight, and give it the figure against which its errors count the most."""
        used = values != 0
        if not used.any():
            return []
        start, stop = int(used.argmax()), len(used) - int(used[::-1].argmax())
        figures = [self.loss, self.premium, self.scale(self.margin), self.scale(self.capital)]
        parts = [loss, premium, premium - loss, capital]
        least = min(abs(figure / part) for figure, part in zip(figures, parts, strict=True) if part)
        return [Term(Weight(first + start, values[start:stop], figure=least), (loss, premium, capital))]

    @property
    def capital_at_default(self) -> float:
        """The size of the capital's weights on the years of default, beside those of the loss."""
        return abs(self._capital[1]) + abs(self._capital[2])

    @cached_property
    def _capital(self) -> tuple[Array, float, float]:
        """The capital's weights on the head, and its multiples of the loss and the premium beyond it."""
        idle = np.abs(self.load) <= IDLE * self.rarer
        ratio = np.divide(self.spare, self.load, out=np.zeros(len(idle)), where=~idle)
        certain = np.flatnonzero(self.rarer[: self.middle] < (BLURRED if self.g.grain else RAREST))
        ratio[certain], idle[certain] = sure_ratio(self.g), False
        gains = int(np.searchsorted(self.totals, 0, "right"))
        excess = self.slopes[: self.head] - 1
        self._settle_lowest(ratio, len(certain))
        own, beyond = (self._lifted if self.lifted else self._linear)(ratio, excess, gains)
        own[:gains] = self._below_zero(ratio, excess[:gains])
        idle[:gains] = False
        as_losses = self._as_losses(idle, own, gains) if idle.any() else 0.0
        return (own, as_losses - beyond, beyond) if self.lifted else (own, as_losses + beyond, 0.0)

    def _positive_widths(self, gains: int) -> Array:
        return np.diff(self.ends.clip(0)) if self.ends[0] < 0 else self.widths

    def _lifted(self, ratio: Array, excess: Array, gains: int) -> tuple[Array, float]:
        """A total adds its margin evenly over the layers below it."""
        summed = np.cumsum(ratio * self._positive_widths(gains))
        own = summed[:-1] * excess
        own[gains:] /= self.totals[gains:]
        return own, summed[-1] / self.assets

    def _linear(self, ratio: Array, excess: Array, gains: int) -> tuple[Array, float]:
        """Sum by parts the margin ``x (g(G) / G - 1) / k`` of a total ``k`` under lower assets ``x``."""
        loading = np.divide(self.load, self.hit, out=np.zeros(len(ratio)), where=self.hit > 0)
        summed = np.zeros(len(ratio))
        np.subtract(ratio[gains:-1], ratio[gains + 1 :], out=summed[gains + 1 :])
        summed[1:] *= self.totals
        summed *= loading
        np.cumsum(summed, out=summed)
        beyond = summed[-1] / self.assets + ratio[-1] * loading[-1]
        own = summed[:-1]
        own[gains:] /= self.totals[gains:]
        own += ratio[:-1] * excess
        return own, beyond

    def _below_zero(self, ratio: Array, excess: Array) -> Array:
        """Trials may have totals of 0 or less, which are paid whatever the assets. They form one layer."""
        if not self.ends[0] < 0:
            return ratio[0] * excess
        count = len(excess)
        widths = np.diff(self.ends[: count + 2].clip(max=0))
        capital, margin = widths @ self.spare[: count + 1], widths @ self.load[: count + 1]
        if abs(margin) > IDLE * capital:
            return capital / margin * excess
        return np.full(count, capital / (self.layers.pmf[:count] @ self.totals[:count]))

    def _as_losses(self, idle: Array, own: Array, gains: int) -> float:
        """Share the capital of layers without margin as their losses are, or else as the largest total."""
        per_loss = np.divide(self.spare, self.hit, out=np.zeros(len(idle)), where=idle & (self.hit > 0))
        summed = np.cumsum(per_loss * self._positive_widths(gains))
        own[gains:] += summed[gains:-1] / self.totals[gains:]
        if not self.hit[-1] > 0:
            own[-1] += self.widths[-1] / (self.layers.pmf[-1] * self.totals[-1])
        return float(summed[-1] / self.assets)

    def _margins_moved(self, first: Array, stop: Array) -> Array:
        """Bound the margin that some runs of layers, more often hit than not, move between the risks."""
        if self.lifted:
            most = 2 * np.abs(self.load).max() if self.middle <= self.head else 2.0
            return most * (self.ends[stop] - self.ends[first])
        inside = np.minimum(stop, self.head)
        return np.abs(self.ends[stop]) * np.where(inside < self.middle, self.rarer[inside], 1)

    def _settle_lowest(self, ratio: Array, certain: int) -> None:
        """Mend the ratios of the lowest layers if the law's errors spoil them, or else bound the harm."""
        law, g, layers, scale = self.law, self.g, self.layers, self.scale(self.capital)
        if g.doubt:
            moved = self._margins_moved(np.array([0]), np.array([certain]))[0]
            self.unsure = g.doubt * (1 + sure_ratio(g)) ** 2 * moved / scale
        if isinstance(law, SortedLaw):
            return
        probes = layers.probes[layers.probes < self.middle]
        stops, error = np.append(probes[1:], self.middle), layers.low_errors()[: len(probes)]
        moved = self._margins_moved(probes, stops)
        if (unsure := ratio_errors(g, self.rarer[probes], error) @ moved / scale) <= layers.tolerance:
            return
        if law.model.error:
            self.unsure += unsure
            return
        count = int(stops[self.rarer[probes] * TRUSTED < error].max(initial=1))
        ratio[:count] = lowest_ratios(law, g, min(law.start, self.assets), count, DROPPED * TRUSTED * scale)
