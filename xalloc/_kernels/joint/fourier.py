"""Joint distributions by multivariate FFT, on grids long enough that nothing wraps around."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.chernoff import upper_end
from xalloc._kernels.severities.curves import log_exponential_sum
from xalloc._kernels.threads import in_threads
from xalloc._kernels.tolerances import EPSILON, LOG_JOINT_LEFT_OUT

TILTS = 2.0 ** np.arange(-24, 6, 0.125)
# Damping may magnify round-off by this much in logs, over all axes together.
MAGNIFIED = np.log(300)
# Complex entries in a block that stays in cache from one transform to the next.
BLOCK = 2**16


def log_mgf(pmf: Array, tilts: Array = TILTS) -> Array:
    """Return the log of the sum of ``pmf[j] * exp(tilt * j)``; infinite where that is no use."""
    used = int(np.flatnonzero(pmf > 0).max(initial=0)) + 1
    logs = log_exponential_sum(np.fmax(pmf[:used], 0), tilts)
    return np.where(tilts * (used - 1) < 700, logs, np.inf)


def reach(cgf: Array, log_p: float, damping: float = 0.0) -> float:
    """Return a length beyond which the damped distribution has under ``exp(log_p)``.

    By Chernoff's bound that is ``min_t (K(t) - log_p) / (t + damping)``, with ``cgf`` giving ``K`` at
    ``TILTS``.
    """
    found = min(float(upper_end(cgf, TILTS + damping, log_p)), -log_p / damping if damping else np.inf)
    return float(np.ceil(max(found, 0))) + 1


@dataclass(frozen=True)
class Axis:
    """``size`` points come from a transform of ``length``, damped by ``exp(-damping * j)``.

    Where the distribution ends before the grid does, so does the transform, and the rest is 0.
    """

    size: int
    length: int
    damping: float = 0.0

    @property
    def kept(self) -> int:
        return min(self.size, self.length)

    def weights(self, count: int, position: int, axes: int, sign: int = -1) -> Array:
        return np.exp(sign * self.damping * np.arange(count)).reshape(-1, *[1] * (axes - 1 - position))


def plan_axes(cgfs: Sequence[Array], sizes: Sequence[int], largest: Sequence[float]) -> list[Axis]:
    """Pad each axis until nothing wraps, damping those for which that saves much length."""
    plain = [min(reach(cgf, LOG_JOINT_LEFT_OUT), top + 1) for cgf, top in zip(cgfs, largest, strict=True)]
    short = [length > 1.25 * size for length, size in zip(plain, sizes, strict=True)]
    out = []
    for cgf, size, length, damp in zip(cgfs, sizes, plain, short, strict=True):
        damping = MAGNIFIED / sum(short) / size if damp else 0.0
        damped = reach(cgf, LOG_JOINT_LEFT_OUT, damping)
        length, damping = (damped, damping) if damped < 0.8 * length else (length, 0.0)
        length = max(length, size) if damping else length
        out.append(Axis(size, scipy.fft.next_fast_len(int(min(length, 2**40)), real=True), damping))
    return out


def damped(values: Array, axes: Sequence[Axis], sign: int = -1) -> Array:
    for n, axis in enumerate(axes):
        if axis.damping:
            values = values * axis.weights(values.shape[n], n, len(axes), sign)
    return values


def corner(axes: Sequence[Axis]) -> tuple[slice, ...]:
    return tuple(slice(axis.kept) for axis in axes)


def leading_inverse(spectrum: Array, axes: Sequence[Axis], first: int = 0) -> Array:
    """Invert all but the last of ``axes``, which lie from position ``first`` on."""
    for n, axis in enumerate(axes[:-1], first):
        spectrum = scipy.fft.ifft(spectrum, axis=n, overwrite_x=True)[
            (slice(None),) * n + (slice(axis.kept),)
        ]
    return spectrum


def round_off(power: float, condition: float, cells: float) -> float:
    """Return the error of a cell, from the sum of squares of half a spectrum.

    Each entry of the spectrum is off by about ``condition`` units in its last place, and
    those errors spread evenly over the cells.
    """
    return float(EPSILON * (condition + 4) * np.sqrt(2 * power) / cells)


def cleared(values: Array, floor: float) -> float:
    """Set to 0 the values that are no more than round-off, and return the summed error of all."""
    noise = values <= floor
    lost = values[noise]
    values[noise] = 0
    return float(np.abs(lost, out=lost).sum() + floor * (values.size - len(lost)) / 4)


def invert(spectrum: Array, axes: Sequence[Axis], condition: float) -> tuple[Array, float]:
    """Invert a whole damped ``rfftn`` spectrum, which is used up; also return the summed error."""
    power = float(np.sum(np.abs(spectrum) ** 2))
    half = leading_inverse(spectrum, axes)
    out, error = last_inverse(half, np.arange(half.shape[-1]), axes, power, condition)
    return undamped(out, axes, error)


def last_inverse(
    half: Array,
    columns: Array,
    axes: Sequence[Axis],
    power: float,
    condition: float,
    onto: Array | None = None,
) -> tuple[Array, float]:
    """Finish an inversion from some columns of the spectrum, and clear the cells of round-off.

    The distribution is added to ``onto``, if that is given.
    """
    last, sizes = axes[-1], [axis.size for axis in axes] if onto is None else list(onto.shape)
    floor = round_off(power, condition, np.prod([axis.length for axis in axes], dtype=float))
    rows, height = half.reshape(-1, len(columns)), max(BLOCK // last.length, 1)
    # Each row of the distribution takes the place of its spectrum, where the two are about as long.
    reuse = (
        onto is None
        and rows.flags.c_contiguous
        and list(half.shape[:-1]) == sizes[:-1]
        and last.kept == last.size <= 2 * len(columns) <= 1.25 * last.size
    )
    pmf = np.zeros(sizes) if onto is None and not reuse else onto
    out = rows.view(float)[:, : last.size] if pmf is None else pmf.reshape(-1, sizes[-1])
    places = np.arange(len(out)).reshape(sizes[:-1])[corner(axes[:-1])].ravel()

    def block(first: int) -> float:
        part, index = rows[first : first + height], places[first : first + height]
        place = slice(index[0], index[-1] + 1) if index[-1] - index[0] < len(index) else index
        squares = 2 * np.einsum("ij,ij->i", *[np.ascontiguousarray(part).view(float)] * 2)
        # By Cauchy and Schwarz, no cell of these rows is over the floor.
        if not reuse and np.sqrt(2 * len(columns) * squares.max()) <= floor * last.length:
            return float(np.sqrt(squares).sum())
        if columns[-1] >= len(columns):
            part, packed = np.zeros((len(part), columns[-1] + 1), dtype=complex), part
            part[:, columns] = packed
        values = scipy.fft.irfft(part, last.length)[:, : last.kept]
        error = cleared(values, floor)
        if onto is not None:
            values += out[place, : last.kept]
        out[place, : last.kept] = values
        return error

    error = sum(in_threads(block, range(0, len(rows), height)))
    # Neighbouring low frequencies can be rounded alike, which scales the distribution instead of spreading.
    error += 2 * EPSILON * condition * min(np.sqrt(power), 1)
    return out.reshape(sizes), error


def undamped(pmf: Array, axes: Sequence[Axis], error: float) -> tuple[Array, float]:
    """Undo the damping in place, and add to the error what it magnifies and what wraps around."""
    for n, axis in enumerate(axes):
        if axis.damping:
            weights = axis.weights(axis.size, n, len(axes), 1)
            pmf *= weights
            error *= 2 * weights.mean()
    return pmf, float(error + len(axes) * np.exp(LOG_JOINT_LEFT_OUT))
