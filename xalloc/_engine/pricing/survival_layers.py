"""The layers between a distribution's totals, and the weights that a distortion puts on those totals."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from xalloc._engine.distribution import Distribution, GridWeight
from xalloc._engine.pieces import Inaccurate
from xalloc._engine.pricing.distortion_base import FLOAT_SPACING, LEAST, Distortion
from xalloc._engine.pricing.quotes import RAREST_LAYER
from xalloc._engine.solvers.windowed_distribution import BLOCK, WindowedDistribution
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.smooth_evaluation import apply_smooth
from xalloc._kernels.tolerances import COMPUTED_PMF_TOLERANCE

# By transform, a slope is taken over no less than so many errors of a probability, and this part of its sum.
CLEAR, NEGLIGIBLE_PART = 1e3, 1e-9
# The effect of a distribution's errors is summed over so many of its layers.
PROBES = 2048
# By transform, the tail is left out from where it is this part of the error that is allowed.
DROPPED_TAIL = 0.05


def reaches_top(distribution: Distribution) -> bool:
    """Say whether a grid ends at the largest possible total, with a probability that floats can hold."""
    return bool(
        distribution.total_at(distribution.stop - 1) >= distribution.model.largest
        and distribution.pmf[-1] >= RAREST_LAYER
    )


def _running_sums(pmf: Array, count: int) -> tuple[Array, int]:
    """Return the probabilities below the first totals and above the others, and the number of the first."""
    starts = np.arange(0, count, BLOCK)
    sums = np.add.reduceat(pmf[:count], starts).cumsum() if count else np.zeros(0)
    stop = min(BLOCK * (int(np.count_nonzero(sums < 0.5)) + 1), count)
    out = np.zeros(count + 1)
    np.cumsum(pmf[:stop], out=out[1 : stop + 1])
    middle = int(np.count_nonzero(out[: stop + 1] < 0.5))
    if middle <= count:
        upper = out[middle:]
        upper[:-1], upper[-1] = pmf[middle:count], pmf[count:].sum()
        np.cumsum(upper[::-1], out=upper[::-1])
    return np.maximum(out, 0, out=out), middle


class SurvivalLayers:
    """Layer ``j`` ends at the total number ``j``. After ``count`` totals, one more layer is left open.

    A layer is ``hit`` if the total is above it. So that both ends of the distribution keep their digits,
    ``rarer`` holds the probability of a miss for the first ``middle`` layers, and that of a hit for the
    others.
    """

    def __init__(self, distribution: Distribution, count: int) -> None:
        self.distribution, self.count, self.pmf = distribution, count, distribution.pmf[:count]
        self.rarer, self.middle = _running_sums(distribution.pmf, count)
        #: The relative error that the distribution may cause in a figure.
        self.tolerance = COMPUTED_PMF_TOLERANCE if distribution.model.error else distribution.model.tolerance

    @classmethod
    def seen_by(
        cls, distribution: Distribution, g: Distortion, allowed: float, least: int = 0
    ) -> SurvivalLayers:
        """Take at least so many totals, and go on while the distorted tail is over an error ``allowed``."""
        if not isinstance(distribution, WindowedDistribution):
            return cls(distribution, len(distribution.pmf))
        probes = np.arange(0, len(distribution.pmf), max(len(distribution.pmf) // PROBES, 1))
        above = (
            np.add.reduceat(distribution.pmf, probes)[::-1].cumsum()[::-1]
            + distribution.noise(distribution.start + probes)[2]
        )
        ends = probes[g(above.clip(0, 1)) <= DROPPED_TAIL * allowed]
        return cls(distribution, max(int(ends.min(initial=len(distribution.pmf))), least))

    @cached_property
    def totals(self) -> Array:
        return self.distribution.totals(GridWeight(self.distribution.start, self.pmf))

    def hit(self, layer: int) -> float:
        return float(1 - self.rarer[layer] if layer < self.middle else self.rarer[layer])

    def distorted(self, g: Distortion) -> Array:
        """Return ``rarer`` as the distortion sees it."""
        out = np.empty(self.count + 1)
        for function, side in ((g.dual, slice(self.middle)), (g, slice(self.middle, None))):
            apply_smooth(function, self.rarer[side], out[side])
        return out

    def _changes(self, g: Distortion, layers: Array, lower: Array, upper: Array) -> Array:
        """Return how the distorted probabilities of some rising layers differ between two ``rarer``."""
        middle = int(np.searchsorted(layers, self.middle))
        sides: list[tuple[Callable[[Array], Array], slice]] = [
            (g.dual, slice(middle)),
            (g, slice(middle, None)),
        ]
        return np.concatenate([np.maximum(f(upper[side]) - f(lower[side]), 0) for f, side in sides])

    def slopes(self, g: Distortion, distorted: Array) -> Array:
        """Return ``(g(P(S >= k)) - g(P(S > k))) / P(S = k)`` at the totals."""
        out, middle = np.diff(distorted), self.middle
        out[middle:] *= -1
        if middle <= self.count:
            out[middle - 1] = 1 - distorted[middle - 1] - distorted[middle]
        np.maximum(out, 0, out=out)
        if not self.distribution.noisy:
            return np.divide(out, self.pmf, out=np.zeros(self.count), where=self.pmf > 1e-305)
        mass = out.sum()
        negligible, least = self._negligible(g)
        with np.errstate(all="ignore"):
            out /= self.pmf
        out[negligible] = (
            self._changes(
                g, negligible, self.rarer[negligible], np.minimum(self.rarer[negligible] + least, 1)
            )
            / least
        )
        if not abs(out @ self.pmf - mass) <= self.distribution.model.tolerance:
            raise Inaccurate("its round-off shows in the slopes of the distortion")
        return out

    def _negligible(self, g: Distortion) -> tuple[Array, Array]:
        """Return the totals whose probabilities are too small for a slope, and the least that are not."""
        probes, (single, _) = self.probes, self.noise
        widths = np.diff(probes)
        rarer = np.maximum(self.rarer[probes[:-1]], self.rarer[probes[1:]])
        least = np.maximum(
            CLEAR * (single[:-1] + g.float_spacing * (probes[:-1] < self.middle)), NEGLIGIBLE_PART * rarer
        )
        least = least.clip(1e-300, 1e-3)
        negligible = np.flatnonzero(self.pmf < np.repeat(least, widths))
        return negligible, least[np.searchsorted(probes, negligible, "right") - 1]

    @cached_property
    def probes(self) -> Array:
        """Some layers, which include the first two and the last."""
        return np.union1d(
            np.arange(0, self.count, max(self.count // PROBES, 1)), [min(self.count, 1), self.count]
        )

    @cached_property
    def noise(self) -> tuple[Array, Array]:
        """At the probes, bounds on the error of one probability and of ``rarer``."""
        distribution, probes = self.distribution, self.probes
        if not isinstance(distribution, WindowedDistribution):
            return np.zeros(len(probes)), np.full(len(probes), distribution.model.error)
        beyond = np.linspace(self.count, len(distribution.pmf), PROBES // 8).astype(int)
        single, below, above = (
            each[: len(probes)] for each in distribution.noise(distribution.start + np.append(probes, beyond))
        )
        return single, np.where(probes < self.middle, below, above) + distribution.model.error

    def low_errors(self) -> Array:
        """Bound the errors in the probability of a miss, at the probes below the middle."""
        distribution, probes = self.distribution, self.probes[self.probes < self.middle]
        out = self.noise[1][: len(probes)] + RAREST_LAYER
        if not distribution.noisy:
            out += np.append(0, distribution.errors(distribution.k[: self.middle]).values().cumsum())[probes]
        out[0] *= distribution.start > 0  # nothing misses a layer that ends at 0
        return out

    def error_bounds(self, g: Distortion) -> Array:
        """Bound the errors of the distorted probabilities at the probes."""
        rarer, error = self.rarer[self.probes], self.noise[1]
        return self._changes(g, self.probes, (rarer - error).clip(0), (rarer + error).clip(max=1)) / 2

    def summed(self, values: Array, count: int) -> float:
        """Bound the sum over the first layers of a lattice of what is known at the probes."""
        widths = np.diff(np.minimum(self.probes, count))
        return float(np.maximum(values[1:], values[:-1]) @ widths)

    def blurred(self, g: Distortion) -> float:
        """Bound what the distortion adds on the first layers of a lattice, whose probabilities round to 1."""
        # A function that rises mostly beyond the last float under 1 is not followed there by its dual.
        distribution, least = (
            self.distribution,
            FLOAT_SPACING if g.float_spacing or g.dual(np.array([FLOAT_SPACING]))[0] > 0.5 else LEAST,
        )
        lost = int(np.count_nonzero(self.rarer[: self.middle] < least))
        if not distribution.noisy:
            possible = distribution.probabilities(np.arange(min(lost, distribution.stop))).mantissa > 0
            lost -= 1 + int(np.flatnonzero(possible).min(initial=lost - 1))
        return float(g.dual(np.array([least]))[0] * (distribution.start + lost))
