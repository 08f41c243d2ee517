"""Joint laws by multivariate FFT, on grids long enough that nothing wraps around."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from xalloc._kernels import Array
from xalloc._kernels.progress import report
from xalloc._kernels.threads import in_threads

TILTS = 2.0 ** np.arange(-24, 6, 0.125)
# The probability that may lie past a default grid, or wrap around, along each axis.
LEFT_OUT = np.log(1e-15)
# Damping may magnify round-off by this much in logs, over all axes together.
MAGNIFIED = np.log(300)
# Complex entries in a block that stays in cache from one transform to the next.
BLOCK = 2**16
# Entries of a spectrum under this are taken as 0; their effect on a cell is smaller still.
NOTHING = 1e-20


def log_mgf(pmf: Array, tilts: Array = TILTS) -> Array:
    """Return the log of the sum of ``pmf[j] * exp(tilt * j)``; infinite where that is no use."""
    used, out = np.flatnonzero(pmf > 0), np.full(len(tilts), np.inf)
    if not len(used):
        return -out
    for n in np.flatnonzero(tilts * used[-1] < 700):
        out[n] = np.log(pmf[used] @ np.exp(tilts[n] * used))
    return out


def reach(cgf: Array, log_p: float, damping: float = 0.0) -> float:
    """Return Chernoff's bound, from the cumulant function at ``TILTS``, on a length that holds the law."""
    with np.errstate(invalid="ignore"):
        found = np.nanmin(
            np.append((cgf - log_p) / (TILTS + damping), -log_p / damping if damping else np.inf)
        )
    return float(np.ceil(max(found, 0))) + 1


@dataclass(frozen=True)
class Axis:
    """``size`` points are kept from a transform of ``length``, damped by ``exp(-damping * j)``."""

    size: int
    length: int
    damping: float = 0.0

    def weights(self, count: int, position: int, axes: int, sign: int = -1) -> Array:
        return np.exp(sign * self.damping * np.arange(count)).reshape(-1, *[1] * (axes - 1 - position))


def plan_axes(cgfs: Sequence[Array], sizes: Sequence[int], largest: Sequence[float]) -> list[Axis]:
    """Pad each axis until nothing wraps, damping those for which that saves much length."""
    plain = [min(reach(cgf, LEFT_OUT), top + 1) for cgf, top in zip(cgfs, largest, strict=True)]
    short = [length > 1.25 * size for length, size in zip(plain, sizes, strict=True)]
    out = []
    for cgf, size, length, damp in zip(cgfs, sizes, plain, short, strict=True):
        damping = MAGNIFIED / sum(short) / size if damp else 0.0
        damped = reach(cgf, LEFT_OUT, damping)
        length, damping = (damped, damping) if damped < 0.8 * length else (length, 0.0)
        out.append(
            Axis(size, scipy.fft.next_fast_len(int(min(max(length, size), 2**40)), real=True), damping)
        )
    return out


def damped(values: Array, axes: Sequence[Axis], sign: int = -1) -> Array:
    for n, axis in enumerate(axes):
        if axis.damping:
            values = values * axis.weights(values.shape[n], n, len(axes), sign)
    return values


def workspace(axes: Sequence[Axis]) -> float:
    """Return the bytes that ``random_sum`` needs."""
    rows = np.prod([axis.size for axis in axes[:-1]], dtype=float)
    return 8 * rows * (axes[-1].size + axes[-1].length) + 400 * np.prod(
        [axis.length for axis in axes[:-1]], dtype=float
    )


def random_sum(
    claim: Array, pgf: Callable[[Array], Array], axes: Sequence[Axis], condition: float
) -> tuple[Array, float]:
    """Return the inverse transform of ``pgf`` of the claim's transform, and its summed error.

    Only the claim's own rows are transformed along the last axis. The other axes and the
    pgf are then done a block of columns at a time, so no full complex grid ever exists.
    """
    claim = damped(claim[tuple(slice(axis.size) for axis in axes)], axes)
    columns = np.moveaxis(scipy.fft.rfft(claim, axes[-1].length), -1, 0)
    half = np.empty((*(axis.size for axis in axes[:-1]), len(columns)), dtype=complex)
    width = max(BLOCK // int(np.prod([axis.length for axis in axes[:-1]])), 4)
    # No pgf is larger at z than at |z|, so with many claims most entries need no evaluating.
    radii = np.linspace(0, 1, 65)
    radius = radii.max(where=pgf(radii) < NOTHING, initial=0)

    def block(first: int) -> float:
        values = columns[first : first + width]
        for n, axis in enumerate(axes[:-1], 1):
            values = scipy.fft.fft(values, axis.length, n)
        if radius:
            live, transformed = values.real**2 + values.imag**2 > radius**2, values
            if not live.any():
                half[..., first : first + width] = 0
                return 0.0
            values = np.zeros_like(transformed)
            values[live] = pgf(transformed[live])
        else:
            values = pgf(values)
        power = float(np.einsum("i,i", *[np.ascontiguousarray(values).view(float).ravel()] * 2))
        for n, axis in enumerate(axes[:-1], 1):
            values = scipy.fft.ifft(values, axis=n, overwrite_x=True)[
                (slice(None),) * n + (slice(axis.size),)
            ]
        half[..., first : first + width] = np.moveaxis(values, 0, -1)
        return power

    power, starts = 0.0, range(0, len(columns), width)
    for done, part in enumerate(in_threads(block, starts), 1):
        power += part
        report("joint law", done / len(starts))
    return _last_axis(half, axes, power, condition)


def invert(spectrum: Array, axes: Sequence[Axis], condition: float) -> tuple[Array, float]:
    """Invert a whole damped ``rfftn`` spectrum; also return the summed error."""
    power = float(np.sum(np.abs(spectrum) ** 2))
    for n, axis in enumerate(axes[:-1]):
        spectrum = scipy.fft.ifft(spectrum, axis=n)[(slice(None),) * n + (slice(axis.size),)]
    return _last_axis(spectrum, axes, power, condition)


def _last_axis(half: Array, axes: Sequence[Axis], power: float, condition: float) -> tuple[Array, float]:
    """Finish an inversion, and clear the cells that hold only round-off.

    Each entry of the spectrum is off by about ``condition`` units in its last place, and
    those errors spread evenly over the cells.
    """
    cells = np.prod([axis.length for axis in axes], dtype=float)
    floor = np.finfo(float).eps * (condition + 4) * np.sqrt(2 * power) / cells
    rows = half.reshape(-1, half.shape[-1])
    size, height = axes[-1].size, max(BLOCK // half.shape[-1], 1)
    # Each row of the law takes the place of its spectrum, unless that is much longer.
    reuse = rows.flags.c_contiguous and axes[-1].length <= 1.25 * size
    out = rows.view(float)[:, :size] if reuse else np.empty((len(rows), size))

    def block(first: int) -> float:
        values = scipy.fft.irfft(rows[first : first + height], axes[-1].length)[:, :size]
        kept = values > floor
        cleared = np.abs(values, out=values).sum(where=~kept)
        np.multiply(values, kept, out=out[first : first + height])
        return cleared + np.count_nonzero(kept) * floor / 4

    error = sum(in_threads(block, range(0, len(rows), height)))
    out = out.reshape([axis.size for axis in axes])
    for n, axis in enumerate(axes):
        if axis.damping:
            weights = axis.weights(axis.size, n, len(axes), 1)
            out *= weights
            error *= 2 * weights.mean()
    return out, float(error + len(axes) * np.exp(LEFT_OUT))
