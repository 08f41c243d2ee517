"""The far totals of a heavy-tailed compound distribution, from the years that have a large claim.

No tilt lifts such totals above the round-off that the bulk leaves in a transform. So the years with only
small claims, which almost never reach them, are taken out of the transform before it is inverted. With ``A``
and ``B`` the transforms of the small and the large claims, what remains is

    G(A + B) - G(A) = G(A) expm1(log G(A + B) - log G(A))
"""

from __future__ import annotations

import numpy as np

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.chernoff import upper_end
from xalloc._kernels.arithmetic.frequency_subset import (
    FrequencySubset,
    complex_exp,
    complex_expm1,
    fft_length,
    in_blocks,
)
from xalloc._kernels.counts.count_family import Family, NegativeBinomial
from xalloc._kernels.severities.adaptive_panels import gauss
from xalloc._kernels.threads import in_threads
from xalloc._kernels.tolerances import EPSILON, LOG_FAR_TOTALS_LEFT_OUT

# A claim is large from this part of the highest total on.
LARGE = 1 / 32
# The claims' probabilities may fall by this much in logs, between there and the end, after the tilt.
FALL = 9.0
# A frequency at which the small claims' transform is under this, in logs, is left out.
LOG_NEGLIGIBLE_FREQUENCY = np.log(1e-21)
# Two Gauss rules that agree this closely leave the longer one with only round-off.
AGREE = 1e-9
# Blocks of claim sizes for Chernoff's bound.
BLOCKS = 512
# Frequencies that are evaluated at once, in cache.
BATCH = 2**14


def _log_bounds(count: Family, claim: Array, tilts: Array, total: float) -> Array:
    """Return, for each tilt, a ``c`` with ``P(S = k) <= exp(c - tilt k)`` for every ``k`` from ``total`` on.

    Chernoff's bound on the other claims, in ``k P(S = k) = E[N C 1{S = k}]``, gives

        k P(S = k) <= max_j (j claim[j] exp(tilt j)) G'(E[exp(tilt C)]) exp(-tilt k)

    In each block of claim sizes, the exponential is bounded by its chord.
    """
    width = -(-len(claim) // BLOCKS)
    blocks, edges = in_blocks(claim, width), np.arange(0, len(claim) + width, width)
    mass, upper = (blocks @ np.column_stack([np.ones(width), np.arange(width) / width])).T
    rises = np.expm1(np.outer(tilts, edges).clip(max=600))
    z = 1 + rises[:, :-1] @ (mass - upper) + rises[:, 1:] @ upper
    one = ((1 + rises[:, 1:]) * (blocks.max(axis=1) * edges[1:])).max(axis=1)
    logs = count.log_pgf(z) + np.log(np.minimum(count.dlog_pgf(z) * one / total, 1))
    return np.where(np.isnan(logs), np.inf, logs)


def _growth(count: Family, z: Array, step: Array, nodes: int) -> Array:
    """Return ``log_pgf(z + step) - log_pgf(z)`` without subtracting, by Gauss's rule on ``dlog_pgf``."""
    if isinstance(count, NegativeBinomial) and not count.dispersion:
        return count.mean * step
    return (
        sum(weight * count.dlog_pgf(z + node * step) for node, weight in zip(*gauss(nodes), strict=True))
        * step
    )


def far_totals(count: Family, claim: Array, stop: int, trusted: float) -> Array:
    """Return the pmf at the last totals below ``stop``, as far back as it is accurate.

    ``trusted`` is the relative error allowed. The result is empty where the method does not apply.
    """
    large, nothing = int(stop * LARGE), np.zeros(0)
    if len(claim) < stop or not large:
        return nothing
    claim, mean = claim[:stop], float(count.moments()[0])
    near, end = claim[large : 2 * large].mean(), claim[stop - large :].mean()
    if not 1e-250 < mean * end < mean * near:
        return nothing
    tilt, log_floor = max(np.log(near / end) - FALL, 0) / stop, np.log(mean * end) + LOG_FAR_TOTALS_LEFT_OUT
    tilts = tilt + 2.0 ** np.arange(0, 16, 0.25) / stop
    with np.errstate(all="ignore"):
        first = max(
            float(upper_end(_log_bounds(count, claim[:large], tilts, large), tilts, log_floor)), large
        )
        if not first < stop / 2:
            return nothing
        # Whatever lies past the FFT grid wraps around, magnified by the tilt, onto the first totals.
        length = float(
            upper_end(_log_bounds(count, claim, tilts, stop) - tilts * first, tilts - tilt, log_floor)
        )
        if not length < 8 * stop:
            return nothing
        first, length = int(first) + 1, fft_length(max(int(length), stop))
        rise = np.exp(tilt * np.arange(stop)) if tilt else np.ones(1)
        values, noise = _with_a_large_claim(count, claim * rise if tilt else claim, large, length, first)
    inaccurate = np.flatnonzero(~(values * trusted > noise))
    return (values / rise[first:] if tilt else values)[inaccurate.max(initial=-1) + 1 :]


def _with_a_large_claim(
    count: Family, claim: Array, large: int, length: int, first: int
) -> tuple[Array, float]:
    """Return ``P(S = k, some claim is large)`` from ``k = first`` on, and a bound on its round-off."""
    small = claim[:large]
    scale, share = np.asarray(small.sum()), np.asarray(claim[large:].sum() / small.sum())
    log_scale, count = count.log_pgf(scale), count.tilted(scale)
    if not abs(_growth(count, np.ones(1), share, 2) / _growth(count, np.ones(1), share, 3) - 1) < AGREE:
        return np.zeros(len(claim) - first), np.inf
    small = small / scale
    claims, gain = float(count.moments()[0]), float(count.moments()[0] * (small @ np.arange(large)))
    subset = FrequencySubset.where(
        small * count.damping(np.asarray(small[0])), length, LOG_NEGLIGIBLE_FREQUENCY
    )
    others = np.concatenate([np.zeros(large), claim[large:]])
    gaps, steps = in_threads(lambda work: work(), [lambda: subset.less_sum(small), lambda: subset.of(others)])
    spectrum = np.empty(len(subset), dtype=complex)

    def evaluate(start: int) -> tuple[float, float]:
        part = slice(start, start + BATCH)
        logs = count.near_one(gaps[part])[0]
        rest, lost = complex_exp(logs + log_scale), count.cancellation(gaps[part], logs) / EPSILON
        spectrum[part] = rest * complex_expm1(_growth(count, 1 + gaps[part], steps[part] / scale, 3))
        errors = np.abs(spectrum[part]) * (8 + lost + 2 * gain * np.abs(subset.less_one[part]))
        return errors.sum(), (rest.real**2 + rest.imag**2).sum()

    errors, power = np.sum(list(in_threads(evaluate, range(0, len(subset), BATCH))), axis=0) * 2 / length
    # The transform of the large claims is off by a part of their Euclidean norm, at random.
    spread = np.sqrt(np.einsum("i,i", claim[large:], claim[large:]) * power / length) * claims / scale
    noise = EPSILON * (errors + 30 * spread) + np.exp(LOG_NEGLIGIBLE_FREQUENCY) * abs(spectrum[0])
    return subset.run(spectrum, first, len(claim) - first), float(noise)
