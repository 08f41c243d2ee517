"""The joint tail of lines that share so much that each needs a dimension of a grid."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.fft

from xalloc._base.errors import TooLargeError, require_memory
from xalloc._engine.cumulants import MILDER
from xalloc._engine.cut_rule import harmless, short_grid
from xalloc._engine.model import Model
from xalloc._engine.routes import forced
from xalloc._engine.total_law import COMPUTED
from xalloc._joint.lines import BYTES_PER_CELL, Lines
from xalloc._kernels import Array
from xalloc._kernels.joint import fourier
from xalloc._kernels.joint.capped_tail import CappedLines
from xalloc._kernels.joint.fourier import Axis
from xalloc._kernels.joint.joint_tail import DEEPEST, Tail
from xalloc._kernels.pools import plan

# Joint tails less likely than this, in logs, are beyond plain floats.
RAREST = -660.0
MOST_SWEEPS = 200
# A grid of so many cells is not worth shortening.
SMALL_GRID = 2**21
# A grid may leave out this much of a moment, in logs: a hundredth of the accuracy promised.
GRID_CUT = np.log(COMPUTED / 100)
# Rough seconds: sums this quick go first, and sums this slow are the last resort; an FFT's cell.
QUICK, SLOWEST, CELL = 0.2, 300.0, 2e-7
REMEDY = "Select fewer lines, or use a larger step."


def _why(lines: int) -> str:
    return (
        f"These {lines:,} lines share events, several factors or many shocks, "
        "so their joint tail needs a grid with a dimension for each"
    )


def _allowed(tail: Tail) -> float:
    """Return the log of the part of a tail's probability that may be left out, for each step of its size."""
    return GRID_CUT + np.log(tail.mean.min(where=tail.mean > 0, initial=1) / len(tail.mean))


def on_grid(model: Model, thresholds: Array, order: int, outline: plan.Sum, risks: Array) -> Tail:
    """Find a joint tail, cutting the lines' laws ever deeper until the rest is negligible beside it."""
    s, why = thresholds[risks], _why(len(risks))
    require_memory(BYTES_PER_CELL * np.exp(min(np.log(s + 4).sum(), 600)), f"{why}. That", REMEDY)
    if model.cut.plain_edge < np.inf:
        raise ValueError(
            f"{why}, and a severity has mass beyond its grid. Discretize with a limit or a larger size."
        )
    log_p = model.log_bound(float(np.maximum(s, 0).sum())) * len(risks) - 100
    while True:
        lines = Lines(model, outline, risks, log_p)
        sums = CappedLines(outline, lines.terms, s, order, max(log_p, DEEPEST))
        tail = _by_best_method(lines, sums, risks, s, order)
        if tail is None:
            return Tail(risks, 2 * RAREST, np.full(len(s), np.nan), np.full((len(s),) * 2, np.nan))
        needed = max(_allowed(tail) + tail.log_chance - order * np.log(model.reach(log_p) + 1), DEEPEST)
        if log_p <= needed:
            break
        log_p = needed - 3
    largest = max(s.clip(0).sum(), model.lumped_mean)
    if model.cut and not harmless(model, np.inf, largest, tail.log_chance):
        raise short_grid(model, 2 * max(model.cut.last, s.max()), "This joint tail", "about")
    return tail


def _by_best_method(lines: Lines, sums: CappedLines, risks: Array, s: Array, order: int) -> Tail | None:
    if sums.seconds < QUICK and forced.get() != "transforms":
        return sums.tail(risks)
    if sums.seconds > SLOWEST:
        return _by_fft(lines, risks, s, order, np.inf)
    with suppress(TooLargeError):
        if tail := _by_fft(lines, risks, s, order, max(sums.seconds, QUICK)):
            return tail
    return sums.tail(risks)


def _by_fft(lines: Lines, risks: Array, s: Array, order: int, seconds: float) -> Tail | None:
    """Invert the law under the tilt that centres the thresholds, unless that is too slow or is not sound."""
    left_out, what = fourier.LEFT_OUT, f"{_why(len(s))}. That"
    require_memory(BYTES_PER_CELL * np.exp(min(np.log(2 * np.maximum(s, 0) + 8).sum(), 600)), what, REMEDY)
    while True:
        tilts, scale, sizes = _tilted_grid(lines, s, left_out)
        if CELL * (cells := float(np.prod(sizes, dtype=float))) > seconds:
            return None
        require_memory(BYTES_PER_CELL * cells, what, REMEDY)
        axes = [Axis(size, size) for n in sizes for size in [scipy.fft.next_fast_len(int(n), real=True)]]
        spectrum, condition = lines.transform(axes, tilts, scale)
        law = scipy.fft.irfftn(spectrum, [each.length for each in axes])
        if (tail := _untilted(risks, law, condition, tilts, s, order)) is None:
            return None
        needed = _allowed(tail) + tail.log_chance - order * np.log(max(sizes))
        if left_out <= needed:
            return replace(tail, log_chance=tail.log_chance + scale - float(tilts @ s))
        left_out = needed - 3


def _tilted_grid(lines: Lines, s: Array, left_out: float) -> tuple[Array, float, Array]:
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


def _centring_tilts(lines: Lines, s: Array) -> Array:
    """Find a tilt for each line under which its threshold is the middle of its law."""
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


def _untilted(risks: Array, law: Array, condition: float, tilts: Array, s: Array, order: int) -> Tail | None:
    """Take a tail's moments from a tilted law, unless its round-off would show in them.

    No entry of the transform is over 1, so a sum with weights ``w`` is off by about
    ``condition`` last places times the root mean square of ``w``. Cells of round-off stay,
    of either sign: clearing them would lose what a remote peak adds to a variance.
    """
    noise = np.finfo(float).eps * (condition + 4) / np.sqrt(law.size)
    law = law[tuple(slice(int(t) + 1, None) for t in s)]
    over = np.ogrid[tuple(slice(int(t >= 0), n + int(t >= 0)) for n, t in zip(law.shape, s, strict=True))]
    weights = [np.exp(-tilt * steps) for tilt, steps in zip(tilts, over, strict=True)]
    for weight in weights:
        law, noise = law * weight, noise * np.linalg.norm(weight)
    if not (chance := law.sum()) * COMPUTED > noise:
        return None
    for weight, steps in zip(weights, over, strict=True):
        typical = np.linalg.norm(weight * steps**order) / np.linalg.norm(weight)
        if (law * steps**order).sum() * COMPUTED < noise * typical:
            return None
    mean = np.array([(law * steps).sum() for steps in over]) / chance
    covariance = [
        [(law * ((a - x) * (b - y))).sum() for a, x in zip(over, mean, strict=True)]
        for b, y in zip(over, mean, strict=True)
    ]
    return Tail(risks, float(np.log(chance)), mean, np.array(covariance) / chance)
