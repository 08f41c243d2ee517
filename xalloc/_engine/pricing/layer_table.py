"""The layers of the total below some assets, each with its loss, margin and capital under a distortion."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from xalloc._engine.distribution import Distribution, GridWeight
from xalloc._engine.lattice_distribution import LatticeDistribution
from xalloc._engine.pricing.distortion_base import BLURRED, Distortion
from xalloc._engine.pricing.quotes import RAREST_LAYER
from xalloc._engine.pricing.survival_layers import DROPPED_TAIL, PROBES, SurvivalLayers
from xalloc._engine.router import pmf_at
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.smooth_evaluation import apply_smooth

# A layer whose margin is under this part of its probability has none but round-off.
IDLE = 1e-12
# Margin and capital are differences, so their errors are judged beside at least this part of the premium.
SLIVER = 1e-3


def _layers_beyond(distribution: Distribution, g: Distortion, assets: float, head: int) -> SurvivalLayers:
    """Go past the assets for as long as the distorted tail counts beside the margin of the last layer."""
    hit = float(np.clip(distribution.exceeds(assets), 0, 1))
    seen = float(g(np.array([hit]))[0])
    return SurvivalLayers.seen_by(
        distribution,
        g,
        distribution.model.tolerance * max(abs(seen - hit), SLIVER * seen) / distribution.model.size,
        head,
    )


class LayerTable:
    """The layers below some ``assets``, in amounts. The ``head`` is the totals that they pay in full.

    In a layer, ``load`` is ``g(G) - G`` and ``spare`` is ``1 - g(G)``: its margin and capital per unit.
    """

    def __init__(self, distribution: Distribution, g: Distortion, used: float, lifted: bool) -> None:
        self.distribution, self.g, self.lifted, self.step = distribution, g, lifted, distribution.model.step
        #: The assets in steps, and as an amount.
        self.used, self.assets = used, used * self.step
        self.head = head = distribution.between(used, used).first - distribution.start
        self.layers = layers = (
            _layers_beyond(distribution, g, used, head) if lifted else SurvivalLayers(distribution, head)
        )
        self._distorted = layers.distorted(g)
        self.middle = middle = min(layers.middle, head + 1)
        self.rarer, seen = layers.rarer[: head + 1], self._distorted[: head + 1]
        self.hit, self.spare, self.load = self.rarer.copy(), 1 - seen, seen - self.rarer
        self.hit[:middle], self.spare[:middle] = 1 - self.rarer[:middle], seen[:middle]
        self.load[:middle] *= -1
        self.totals = layers.totals[:head] * self.step
        self.ends = np.concatenate(
            [self.totals[:1].clip(max=0) if head else [0.0], self.totals, [self.assets]]
        )
        self.widths = np.diff(self.ends)
        #: The number of totals of 0 or less.
        self.gains = int(np.searchsorted(self.totals, 0, "right"))
        #: ``g(G)`` in the last layer: the distorted probability of a default.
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

    @property
    def probabilities(self) -> Array:
        """Those of the totals in the head."""
        return self.layers.pmf[: self.head]

    def totals_beyond(self) -> Array:
        """Return the totals after the head, at which the assets run out."""
        return (
            self.distribution.totals(
                GridWeight(self.distribution.start + self.head, self.distribution.pmf[self.head :])
            )
            * self.step
        )

    def weight(self, first: int, values: Array, figure: float) -> GridWeight:
        """Weigh the totals from the ``first`` on, for a term whose errors count against some figure."""
        return GridWeight(self.distribution.start + first, values, figure=figure / self.step, judged=True)

    @cached_property
    def capital_per_margin(self) -> tuple[Array, Array]:
        """Each layer's ``spare / load``, and whether it has no margin, so that this ratio is left at 0."""
        idle = np.abs(self.load) <= IDLE * self.rarer
        ratio = np.divide(self.spare, self.load, out=np.zeros(len(idle)), where=~idle)
        certain = np.flatnonzero(
            self.rarer[: self.middle] < (BLURRED if self.g.float_spacing else RAREST_LAYER)
        )
        ratio[certain], idle[certain] = sure_ratio(self.g), False
        self._settle_lowest(ratio, len(certain))
        idle[: self.gains] = False
        return ratio, idle

    def _margins_moved(self, first: Array, stop: Array) -> Array:
        """Bound the margin that some runs of layers, more often hit than not, move between the risks."""
        if self.lifted:
            most = 2 * np.abs(self.load).max() if self.middle <= self.head else 2.0
            return most * (self.ends[stop] - self.ends[first])
        inside = np.minimum(stop, self.head)
        return np.abs(self.ends[stop]) * np.where(inside < self.middle, self.rarer[inside], 1)

    def _settle_lowest(self, ratio: Array, certain: int) -> None:
        """Recompute the ratios of the lowest layers if the pmf's errors spoil them, or bound the harm."""
        distribution, g, layers, scale = self.distribution, self.g, self.layers, self.scale(self.capital)
        if g.error_bound:
            moved = self._margins_moved(np.array([0]), np.array([certain]))[0]
            self.unsure = g.error_bound * (1 + sure_ratio(g)) ** 2 * moved / scale
        if not isinstance(distribution, LatticeDistribution):
            return
        probes = layers.probes[layers.probes < self.middle]
        stops, error = np.append(probes[1:], self.middle), layers.low_errors()[: len(probes)]
        moved = self._margins_moved(probes, stops)
        if (unsure := ratio_errors(g, self.rarer[probes], error) @ moved / scale) <= layers.tolerance:
            return
        if distribution.model.error:
            self.unsure += unsure
            return
        count = int(stops[self.rarer[probes] * distribution.model.tolerance < error].max(initial=1))
        ratio[:count] = lowest_ratios(
            distribution,
            g,
            min(distribution.start, self.used),
            count,
            DROPPED_TAIL * distribution.model.tolerance * scale / self.step,
        )


def _ratio_at(g: Distortion, log_below: Array) -> Array:
    """Return ``(1 - g(G)) / (g(G) - G)`` from the log of ``1 - G``, and 0 if there is no margin.

    Layers that are all but sure to be hit hold no capital in all, but they move some between the risks. Their
    ratio may near its limit as slowly as a small power of ``1 - G``, so that probability is needed however
    small it is.
    """
    slope = np.minimum(g.dual_ratio(log_below), 1 / IDLE)
    return np.divide(slope, 1 - slope, out=np.zeros(slope.shape), where=np.abs(1 - slope) > 10 * IDLE)


def sure_ratio(g: Distortion) -> float:
    """Return the limit of that ratio, for a layer that is never missed."""
    return float(_ratio_at(g, np.array([-np.inf]))[0])


def ratio_errors(g: Distortion, below: Array, error: Array) -> Array:
    with np.errstate(divide="ignore"):
        high, low = (_ratio_at(g, np.log((below + each).clip(0))) for each in (error, -error))
    return np.abs(high - low)


def lowest_ratios(
    distribution: LatticeDistribution, g: Distortion, start: float, count: int, negligible: float
) -> Array:
    """Return the ratios of a lattice's first layers, from probabilities that keep their relative accuracy.

    The first layer ends at ``start``, and gets the mean of its ratios.
    """
    whole, limit = int(np.ceil(start)), sure_ratio(g)
    stop = whole + count - 1
    tried = np.linspace(0, stop, PROBES).round()
    gaps = np.abs(_ratio_at(g, distribution.model.bounds.log_below(tried).clip(max=-1)) - limit)
    first, found = int(tried[gaps * stop <= negligible].max(initial=0)), np.full(stop, limit)
    if first < stop:
        logs = np.logaddexp.accumulate(pmf_at(distribution.model, np.arange(first, stop)).log())
        apply_smooth(partial(_ratio_at, g), logs, found[first:])
    mean = found[:whole] @ np.minimum(start - np.arange(whole), 1) / start if whole else limit
    return np.append(mean, found[whole:])
