"""The solvers for the joint tail of lines that share so much that each needs a dimension of a grid.

One sums non-negative terms on a grid that ends at the thresholds. The other inverts the joint transform under
the exponential tilt that centres the thresholds.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from xalloc._base.errors import TooLargeError, require_memory
from xalloc._engine.cumulants import MILDER
from xalloc._engine.joint_transform import BYTES_PER_CELL, JointTransform
from xalloc._engine.model import Model
from xalloc._engine.needs import Need
from xalloc._engine.pieces import Inaccurate
from xalloc._engine.solvers.solver import Solver
from xalloc._kernels import Array, costs
from xalloc._kernels.joint import fourier
from xalloc._kernels.joint.fourier import Axis
from xalloc._kernels.joint.joint_tail import Tail
from xalloc._kernels.joint.joint_tail_sums import CappedLines
from xalloc._kernels.tolerances import COMPUTED_PMF_TOLERANCE, EPSILON, LOG_JOINT_LEFT_OUT

# Joint tails less likely than this, in logs, are beyond plain floats.
LOG_RAREST_JOINT_TAIL = -660.0
MOST_SWEEPS = 200
# A grid of so many cells is not worth shortening.
SMALL_GRID = 2**21
# A grid may leave out this much of a moment, in logs: a hundredth of the accuracy promised.
LOG_GRID_LEFT_OUT = np.log(COMPUTED_PMF_TOLERANCE / 100)
REMEDY = "Select fewer lines, or use a larger step."


def why_on_grid(lines: int) -> str:
    return (
        f"These {lines:,} lines share events, several factors or many shocks, "
        "so their joint tail needs a grid with a dimension for each"
    )


def log_allowed(tail: Tail) -> float:
    """Return the log of the part of a tail's probability that may be left out, for each step of its size."""
    return LOG_GRID_LEFT_OUT + np.log(tail.mean.min(where=tail.mean > 0, initial=1) / len(tail.mean))


def _by_fft(lines: JointTransform, risks: Array, s: Array, order: int, seconds: float) -> Tail:
    """Invert the transform under the tilt that centres the thresholds, if that takes under ``seconds``."""
    left_out, what = LOG_JOINT_LEFT_OUT, f"{why_on_grid(len(s))}. That"
    require_memory(BYTES_PER_CELL * np.exp(min(np.log(2 * np.maximum(s, 0) + 8).sum(), 600)), what, REMEDY)
    while True:
        tilts, scale, sizes = _tilted_grid(lines, s, left_out)
        if costs.JOINT_CELL * (cells := float(np.prod(sizes, dtype=float))) > seconds:
            raise Inaccurate(f"its {cells:,.0f} cells would cost more than sums")
        require_memory(BYTES_PER_CELL * cells, what, REMEDY)
        axes = [Axis(size, size) for n in sizes for size in [scipy.fft.next_fast_len(int(n), real=True)]]
        spectrum, condition = lines.transform(axes, tilts, scale)
        pmf = scipy.fft.irfftn(spectrum, [each.length for each in axes])
        if (tail := _untilted(risks, pmf, condition, tilts, s, order)) is None:
            raise Inaccurate("its round-off shows in the moments")
        needed = log_allowed(tail) + tail.log_probability - order * np.log(max(sizes))
        if left_out <= needed:
            return replace(tail, log_probability=tail.log_probability + scale - float(tilts @ s))
        left_out = needed - 3


def _tilted_grid(lines: JointTransform, s: Array, left_out: float) -> tuple[Array, float, Array]:
    """Return tilts, the log of their scale, and the grid's sizes. A milder tilt shortens a large grid."""
    centring, found, least = _centring_tilts(lines, s), [], np.inf
    for tilts in np.outer([1, 0.9, 0.75, 0.5, 0], centring):
        scale = float(lines.cgf(tilts, 0, np.zeros(1))[0])
        if scale - tilts @ s > (least := min(least, scale - tilts @ s)) + MILDER:
            break
        cgfs = [lines.cgf(tilts, n) - scale for n in range(len(s))]
        sizes = np.maximum([fourier.reach(cgf, left_out) if cgf.any() else 1 for cgf in cgfs], s + 2)
        found.append((tilts, scale, sizes))
        if np.prod(sizes, dtype=float) < SMALL_GRID:
            break
    return found[-1]


def _centring_tilts(lines: JointTransform, s: Array) -> Array:
    """Find a tilt for each line under which its threshold is the middle of its distribution."""
    tilts, grid = np.zeros(len(s)), np.concatenate([[0], fourier.TILTS[fourier.TILTS < 20]])
    for sweep in range(MOST_SWEEPS):
        before = tilts.copy()
        for n in range(len(s)):
            moves = np.concatenate([grid, -grid[grid < tilts[n]]]) if s[n] >= 0 else np.zeros(1)
            # Half steps keep the lines from crowding each other out of a shared factor's range.
            tilts[n] += 0.5 * moves[np.argmin(lines.cgf(tilts, n, moves) - moves * (s[n] + 1))]
        # Lines that move together hand a tilt from one to the other a little at a time.
        if sweep >= 7 and np.abs(tilts - before) @ (s.clip(0) + 1) < 0.1:
            break
    return tilts


def _untilted(risks: Array, pmf: Array, condition: float, tilts: Array, s: Array, order: int) -> Tail | None:
    """Take a tail's moments from a tilted distribution, unless its round-off would show in them.

    No entry of the transform is over 1, so a sum with weights ``w`` is off by about
    ``condition`` last places times the root mean square of ``w``. Cells of round-off stay,
    of either sign: clearing them would lose what a remote peak adds to a variance.
    """
    noise = EPSILON * (condition + 4) / np.sqrt(pmf.size)
    pmf = pmf[tuple(slice(int(t) + 1, None) for t in s)]
    over = np.ogrid[tuple(slice(int(t >= 0), n + int(t >= 0)) for n, t in zip(pmf.shape, s, strict=True))]
    weights = [np.exp(-tilt * steps) for tilt, steps in zip(tilts, over, strict=True)]
    for weight in weights:
        pmf, noise = pmf * weight, noise * np.linalg.norm(weight)
    if not (probability := pmf.sum()) * COMPUTED_PMF_TOLERANCE > noise:
        return None
    for weight, steps in zip(weights, over, strict=True):
        typical = np.linalg.norm(weight * steps**order) / np.linalg.norm(weight)
        if (pmf * steps**order).sum() * COMPUTED_PMF_TOLERANCE < noise * typical:
            return None
    mean = np.array([(pmf * steps).sum() for steps in over]) / probability
    covariance = [
        [(pmf * ((a - x) * (b - y))).sum() for a, x in zip(over, mean, strict=True)]
        for b, y in zip(over, mean, strict=True)
    ]
    return Tail(risks, float(np.log(probability)), mean, np.array(covariance) / probability)


@dataclass(frozen=True, eq=False)
class JointTail(Need):
    """The moments of some ``risks``, given that each is above its threshold in steps."""

    lines: JointTransform
    sums: CappedLines
    risks: Array
    thresholds: Array

    def __str__(self) -> str:
        return f"the joint tail of {len(self.risks):,} lines"


class JointSums(Solver[Tail]):
    name, last_resort = "joint_sums", True

    def cost(self, model: Model, need: Need) -> float:
        assert isinstance(need, JointTail)
        return need.sums.seconds if need.sums.seconds <= costs.SLOWEST_JOINT_SUMS else np.inf

    def solve(self, model: Model, need: Need) -> Tail:
        assert isinstance(need, JointTail)
        return need.sums.tail(need.risks)


class JointFFT(Solver[Tail]):
    """Its cost shows only once its grid is chosen, so it is ranked as if that were small."""

    name, last_resort = "joint_fft", True

    def cost(self, model: Model, need: Need) -> float:
        return costs.QUICK_JOINT_SUMS

    def solve(self, model: Model, need: Need) -> Tail:
        assert isinstance(need, JointTail)
        seconds = max(JointSums().cost(model, need), costs.QUICK_JOINT_SUMS)
        try:
            return _by_fft(need.lines, need.risks, need.thresholds, need.order, seconds)
        except TooLargeError:
            if seconds == np.inf:
                raise
            raise Inaccurate("its grid would not fit in memory") from None
