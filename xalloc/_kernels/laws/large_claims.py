"""The far totals of a heavy-tailed compound law, from the years that have a large claim.

No tilt lifts such totals beside the bulk, whose round-off hides them in a transform. So the years
with only small claims, which cannot reach them, are taken out of the transform before it is inverted.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.band import Band, circle_length
from xalloc._kernels.laws.families import Family
from xalloc._kernels.laws.panels import gauss

EPSILON = np.finfo(float).eps
# A claim is large from this part of the highest total on.
LARGE = 1 / 32
# The claims' probabilities may fall by this much in logs, between there and the end, after the tilt.
FALL = 7.0
# What is left out or wraps around, as a part of the smallest total's probability, in logs.
LEFT_OUT = np.log(1e-13)
# Two Gauss rules that agree this closely leave the longer one with only round-off.
AGREE = 1e-9
# Blocks of claim sizes for Chernoff's bound.
BLOCKS = 512


def _cgf(count: Family, claim: Array, tilts: Array) -> Array:
    """Bound the cumulant function of the compound law, by a chord of the exponential in each block."""
    width = -(-len(claim) // BLOCKS)
    starts = np.arange(0, len(claim), width)
    mass = np.add.reduceat(claim, starts)
    upper = (np.add.reduceat(claim * np.arange(len(claim)), starts) - starts * mass) / width
    rises = np.expm1(np.outer(tilts, np.append(starts, starts[-1] + width)).clip(max=600))
    logs = count.log_pgf(1 + rises[:, :-1] @ (mass - upper) + rises[:, 1:] @ upper)
    return np.where(np.isnan(logs), np.inf, logs)


def _growth(count: Family, z: Array, step: Array, nodes: int) -> Array:
    """Return ``log_pgf(z + step) - log_pgf(z)`` without subtracting."""
    return (
        sum(weight * count.slope(z + node * step) for node, weight in zip(*gauss(nodes), strict=True)) * step
    )


def far_totals(count: Family, claim: Array, stop: int, trusted: float) -> Array:
    """Return the law at as many of the last totals below ``stop`` as are within ``trusted``, if any."""
    large, nothing = int(stop * LARGE), np.zeros(0)
    if len(claim) < stop or not large:
        return nothing
    claim, mean = claim[:stop], float(count.moments()[0])
    near, end = claim[large : 2 * large].mean(), claim[stop - large :].mean()
    if not 1e-250 < mean * end < mean * near:
        return nothing
    tilt, log_floor = max(np.log(near / end) - FALL, 0) / stop, np.log(mean * end) + LEFT_OUT
    tilts = tilt + 2.0 ** np.arange(0, 16, 0.25) / stop
    with np.errstate(all="ignore"):
        first = np.min((_cgf(count, claim[:large], tilts) - log_floor) / tilts)
        if not first < stop / 2:
            return nothing
        # Whatever lies past the circle's end comes back, magnified by the tilt, among the first totals.
        length = np.min((_cgf(count, claim, tilts) - tilts * first - log_floor) / (tilts - tilt))
        if not length < 8 * stop:
            return nothing
        first, length = int(first) + 1, circle_length(max(int(length), stop))
        rise = np.exp(tilt * np.arange(stop)) if tilt else np.ones(1)
        values, noise = _with_a_large_claim(count, claim * rise if tilt else claim, large, length, first)
    unsound = np.flatnonzero(~(values * trusted > noise))
    return (values / rise[first:] if tilt else values)[unsound.max(initial=-1) + 1 :]


def _with_a_large_claim(
    count: Family, claim: Array, large: int, length: int, first: int
) -> tuple[Array, float]:
    """Return the law of such years from ``first`` on, and a bound on its round-off."""
    small = claim[:large]
    scale, share = np.asarray(small.sum()), np.asarray(claim[large:].sum() / small.sum())
    log_scale, count = count.log_pgf(scale), count.tilted(scale)
    if not abs(_growth(count, np.ones(1), share, 2) / _growth(count, np.ones(1), share, 3) - 1) < AGREE:
        return np.zeros(len(claim) - first), np.inf
    small = small / scale
    band = Band.where(small * count.damping(np.asarray(small[0])), length, np.log(EPSILON / length / 100))
    gap = band.less_sum(small)
    growth = _growth(count, 1 + gap, band.of(claim[large:], large) / scale, 3)
    rest = np.exp(count.near_one(gap)[0] + log_scale)
    spectrum = rest * special.expm1(growth)
    mean = float(count.moments()[0] * (small @ np.arange(large)))
    errors = np.abs(spectrum) * (8 + 2 * mean * np.abs(band.less_one))
    # The transform of the large claims is off by a part of their Euclidean norm, at random.
    spread = np.sqrt(claim[large:] @ claim[large:] * (band.weights @ np.abs(rest) ** 2) / length)
    noise = EPSILON * (band.weights @ errors + 30 * spread * float(count.moments()[0]) / scale)
    return band.at(spectrum, np.arange(first, len(claim))), float(noise)
