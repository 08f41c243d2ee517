"""The normal factor of a credit model (Vasicek, 2002), as finitely many states.

Given the factor ``z``, an obligor defaults with probability ``Phi(offset + slope z)``, where
``offset = Phi^-1(p) / sqrt(1 - rho)`` and ``slope = sqrt(rho / (1 - rho))``.

The probability of any one set of defaults is a single log-concave peak in ``z``. The trapezoid rule is exact
to round-off with a node or two in each width of such a peak, and stays so under a smooth change of variable.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.chebyshev_cells import Condensed

# Chunks report their obligors as counts in bins of the default threshold, and of the slope's log.
THRESHOLD_BIN, LOWEST_THRESHOLD, THRESHOLD_BINS = 0.05, -38.5, 940
SLOPE_BIN, LOWEST_SLOPE, SLOPE_BINS = 0.1, 1e-4, 140
# Nodes are this many peak widths apart, which leaves ``2 exp(-2 pi**2 / SPACING**2)`` of a normal peak.
SPACING = 0.75
# The onset of the first few defaults is as hard to integrate as the peak of so many more.
ONSET = 5.0
# The onset has been passed once the probability that any obligor has its rarer outcome is under this.
PASSED = 1e-9
# The spacing changes by at most this part from node to node, and is smoothed over so many nodes.
CHANGE, SMOOTHED = 0.08, 2.5
# Every peak is at least as steep as the factor's own density, which this far out has fallen by 1e-18.
FAR = 9.0
# Offsets this far apart bring a probability near underflow, which comes at 37 standard deviations.
APART = 30.0
# Cells of offsets and of slopes, and the nodes that interpolate a state's series in one to round-off.
CELLS, NODES = (0.8, 0.04), (22, 13)
# The same, and the spacing, where about six digits will do.
ROUGH_CELLS, ROUGH_NODES, ROUGH_SPACING = (0.8, 0.08), (11, 6), 1.1


@dataclass(frozen=True)
class Gaussian:
    """The link whose points are an offset and a slope."""

    rough: bool = False

    def probabilities(self, points: Array, value: Array) -> tuple[Array, Array]:
        level = points[0] + points[1] * value
        rarer = special.ndtr(-np.abs(level))
        return np.where(level < 0, rarer, 1 - rarer), np.where(level < 0, 1 - rarer, rarer)

    def grades(self, points: Array) -> Condensed:
        cells, nodes = (ROUGH_CELLS, ROUGH_NODES) if self.rough else (CELLS, NODES)
        return Condensed(points, [np.floor(x / cell) for x, cell in zip(points, cells, strict=True)], nodes)


def points(p: Array, correlation: Array) -> Array:
    """Return each obligor's offset and slope."""
    return np.array([special.ndtri(p), np.sqrt(correlation)]) / np.sqrt(1 - correlation)


def histogram(p: Array, correlation: Array) -> Array:
    """Count the obligors that the factor moves."""
    moved = (p > 0) & (p < 1) & (correlation > 0)
    slopes = points(p[moved], correlation[moved])[1]
    down = ((special.ndtri(p[moved]) - LOWEST_THRESHOLD) / THRESHOLD_BIN).astype(np.intp)
    across = (np.log(slopes / LOWEST_SLOPE).clip(0) / SLOPE_BIN).astype(np.intp)
    return np.bincount(down * SLOPE_BINS + across, minlength=THRESHOLD_BINS * SLOPE_BINS)


def _inverse_mills(level: Array) -> Array:
    """Return the inverse Mills ratio ``phi / Phi``, which is the derivative of ``log Phi``."""
    return np.sqrt(2 / np.pi) / special.erfcx(-np.maximum(np.minimum(level, 35.0), -1e8) / np.sqrt(2))


class _BinnedObligors:
    """The obligors of each bin, at its middle."""

    def __init__(self, counts: Array) -> None:
        down, across = np.divmod(np.flatnonzero(counts), SLOPE_BINS)
        self.counts, self.slopes = counts[counts > 0], LOWEST_SLOPE * np.exp((across + 0.5) * SLOPE_BIN)
        scale = np.hypot(1, self.slopes)
        self.offsets = (LOWEST_THRESHOLD + (down + 0.5) * THRESHOLD_BIN) * scale
        self.blur = THRESHOLD_BIN / 2 * scale

    def end(self, sign: int) -> float:
        """Return a factor value past the peak at which all obligors default, or none if ``sign`` is -1."""
        z = 1.0
        while (
            self.counts @ (self.slopes * _inverse_mills(sign * self.offsets + self.slopes * z - self.blur))
            > z
        ):
            z *= 1.05
        return sign * (z * np.exp(SLOPE_BIN) + FAR)

    def curvature(self, z: Array) -> Array:
        """Bound the curvature of the log probability of any set of defaults that peaks at each ``z``.

        An obligor with its rarer outcome adds up to its slope squared. It also adds about its slope to the
        gradient, which is 0 at a peak, so the gradients of the other obligors and of the factor's density
        limit how many such obligors there can be.
        """
        level, squares = self.offsets + np.outer(z, self.slopes), self.counts * self.slopes**2
        distance = np.maximum(np.abs(level) - self.blur, 0)
        expected = _inverse_mills(distance)
        gradients = [
            np.where(sign * level > 0, expected, distance + 1) @ (self.counts * self.slopes)
            for sign in (1, -1)
        ]
        held = np.minimum(gradients[0] + np.maximum(-z, 0), gradients[1] + np.maximum(z, 0))
        peaks = (expected * (expected + distance)) @ squares
        for side in (level > 0, level <= 0):
            peaks += np.minimum(held * (side * self.slopes / (distance + 0.8)).max(axis=1), side @ squares)
        onsets = np.where(expected * self.counts.sum() > PASSED, self.slopes**2 * (1 + distance**2), 0)
        return 1 + np.minimum(peaks, squares.sum()) + ONSET * onsets.max(axis=1)


def _smooth_rule(grid: Array, spacing: Array) -> tuple[Array, Array]:
    """Return nodes at most about ``spacing`` apart, and their weights, up to a common factor."""
    for sign in (1, -1):
        ramp = sign * CHANGE * grid
        spacing = np.minimum.accumulate((spacing - ramp)[::sign])[::sign] + ramp
    counted = np.append(0, np.cumsum(np.diff(grid) / np.minimum(spacing[1:], spacing[:-1])))
    rough = np.interp(np.linspace(0, counted[-1], int(counted[-1]) + 2), counted, grid)
    # The map from a node's number to its place is a sum of normal distribution functions, so it is entire.
    reach, finest = int(np.ceil(FAR * SMOOTHED)), np.diff(rough).argmin()
    steps, lags = np.pad(np.diff(rough), reach, "edge"), np.arange(-reach, reach + 1) / SMOOTHED
    weights = np.convolve(steps, np.exp(-(lags**2) / 2), "valid")
    gaps = np.convolve(steps, special.ndtr(lags + 1 / SMOOTHED) - special.ndtr(lags), "valid")
    # Counting from the finest gap keeps the smoothing from moving the nodes off the peaks that need them.
    places = np.concatenate([-np.cumsum(gaps[:finest][::-1])[::-1], [0], np.cumsum(gaps[finest:-1])])
    return rough[finest] + places, weights


def may_underflow(counts: Array) -> bool:
    """Say whether one obligor's probability may underflow in a state where another's is near 1/2."""
    return bool(counts.any() and np.ptp(_BinnedObligors(counts).offsets) > APART)


def states(counts: Array, rough: bool = False) -> tuple[Array, Array]:
    """Return log weights and values of the factor, for obligors with this ``histogram``."""
    if not counts.any():
        return np.zeros(1), np.zeros(1)
    obligors = _BinnedObligors(counts)
    low, high = obligors.end(-1), obligors.end(1)
    grid = np.linspace(low, high, int((high - low) * max(4 * obligors.slopes.max(), 2)))
    parts = np.array_split(grid, 1 + len(grid) * len(obligors.counts) // 2**18)
    widths = np.concatenate([*map(obligors.curvature, parts)]) ** -0.5
    values, weights = _smooth_rule(grid, (ROUGH_SPACING if rough else SPACING) * widths)
    logs = np.log(weights) - values**2 / 2
    return logs - special.logsumexp(logs), values
