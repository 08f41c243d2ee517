"""Convolution by forming the products themselves, which suits a short operand.

Sums of non-negative products are accurate as long as nothing underflows, so the work
here is to find scalings under which plain floats and BLAS can form them.
"""

from __future__ import annotations

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.series import ZERO, Series, finite, unpack

# Operands are scaled into 2**-HALF .. 2**HALF: their products are normal floats, and a
# sum of 2**60 of them cannot overflow.
HALF = 480
# Each dropped product is under 1, so a sum this many bits above their count is exact.
MARGIN = 55
# Side of the Toeplitz tiles: large enough for BLAS's full speed, small enough for cache.
TILE = 128
# Below this many products, giving each its own exponent beats searching for a tilt.
FEW_PRODUCTS, FEW_TERMS = 40_000, 8
# A product of an operand with this few of its coefficients in use costs as much as a dense one.
SPARSE = 16


def direct(x: Array, y: Array, start: int, stop: int) -> Array:
    """Return the entries ``[start, stop)`` of the convolution of two float vectors."""
    if len(x) < len(y):
        x, y = y, x
    count = stop - start
    # padded[i + len(y) - 1 - j] is x[start + i - j]
    first = start - len(y) + 1
    padded = np.zeros(count + len(y) - 1)
    low, high = max(first, 0), min(stop, len(x))
    if low >= high:
        return np.zeros(count)
    padded[low - first : high - first] = x[low:high]
    if len(y) > 32 and count > 1024 and np.count_nonzero(y) * SPARSE < len(y):
        out = np.zeros(count)
        for j in np.flatnonzero(y):
            out += y[j] * padded[len(y) - 1 - j :][:count]
        return out
    if len(y) < 12 or count < 16 * TILE:
        return np.correlate(padded, y[::-1].copy())
    return _tiled(padded, y[::-1], count, low - first, high - first)


def _tiled(padded: Array, taps: Array, count: int, low: int, high: int) -> Array:
    """Correlate by matrix products; ``padded`` is zero outside ``[low, high)``."""
    rows, tiles = -(-count // TILE), (len(taps) + TILE - 2) // TILE + 1
    signal = np.zeros((rows + tiles, TILE))
    signal.ravel()[: len(padded)] = padded
    spread = np.zeros((tiles + 1) * TILE)
    spread[TILE - 1 : TILE - 1 + len(taps)] = taps
    toeplitz = sliding_window_view(spread, TILE)
    out = np.zeros((rows, TILE))
    for d in range(tiles):
        top, bottom = max(low // TILE - d, 0), min((high - 1) // TILE + 1 - d, rows)
        if top < bottom:
            tile = toeplitz[d * TILE : (d + 1) * TILE][::-1].copy()
            out[top:bottom] += signal[top + d : bottom + d] @ tile.T
    return out.ravel()[:count]


def overlap(a: Series, b: Series, start: int, stop: int) -> tuple[Series, Series]:
    """Drop the coefficients that cannot reach a position in ``[start, stop)``."""
    a = a.clip(start - b.stop + 1, stop - b.start)
    return a, b.clip(start - a.stop + 1, stop - a.start)


def by_products(a: Series, b: Series, start: int, stop: int) -> Series:
    """Return the coefficients ``[start, stop)`` of the product of two series."""
    a, b = overlap(a, b, start, stop)
    shift = a.start + b.start
    start, stop = max(start, shift), min(stop, a.stop + b.stop - 1)
    if not len(a) or not len(b) or start >= stop:
        return ZERO
    if len(a) == 1 or len(b) == 1:
        return (a * b).moved(shift).clip(start, stop)
    if fits_floats(a) and fits_floats(b):
        top_a, top_b = a.exponent.max(), b.exponent.max()
        x = unpack(a.mantissa, a.exponent - (top_a - HALF))
        y = unpack(b.mantissa, b.exponent - (top_b - HALF))
        product = direct(x, y, start - shift, stop - shift)
        return Series.of(product, start, top_a + top_b - 2 * HALF)
    out = ZERO.window(start, stop)
    sparse, other = sorted((a, b), key=lambda s: int(np.count_nonzero(s.mantissa)))
    if np.count_nonzero(sparse.mantissa) <= FEW_TERMS:
        for j in np.flatnonzero(sparse.mantissa).tolist():
            out += (other.moved(other.start + sparse.start + j).clip(start, stop)) * sparse[j : j + 1]
    else:
        _fill(a, b, out, possible(a, b, start, stop))
    return out


def _span(a: Series) -> tuple[float, float]:
    return a.exponent.min(where=a.mantissa != 0, initial=np.inf), a.exponent.max()


def fits_floats(a: Series) -> bool:
    low, top = _span(a)
    return top - low <= 2 * HALF


def possible(a: Series, b: Series, start: int, stop: int) -> Array:
    """List the positions that some pair of non-zero coefficients reaches."""
    if a.mantissa.all() and b.mantissa.all():
        return np.arange(start, stop)
    size = scipy.fft.next_fast_len(len(a) + len(b), real=True)
    x, y = (scipy.fft.rfft((s.mantissa != 0).astype(float), size) for s in (a, b))
    shift = a.start + b.start
    pairs = scipy.fft.irfft(x * y, size)[start - shift : stop - shift]
    return start + np.flatnonzero(pairs > 0.5)


def _fill(a: Series, b: Series, out: Series, wanted: Array) -> None:
    """Compute the wanted positions, one window of an exponential tilt at a time."""
    pending = [wanted]
    while pending:
        todo = pending.pop()
        if not len(todo):
            continue
        x, y = overlap(a, b, int(todo[0]), int(todo[-1]) + 1)
        x, y = sorted((x, y), key=lambda s: int(np.count_nonzero(s.mantissa)))
        taps = int(np.count_nonzero(x.mantissa))
        if len(todo) * taps < FEW_PRODUCTS or min(taps, len(todo)) <= FEW_TERMS:
            _term_by_term(x, y, out, todo)
            continue
        middle = int(todo[len(todo) // 2])
        left = todo[~_tilted(x, y, out, todo, centring_tilt(x, y, middle))]
        # What is left lies to either side of the window, or in a trough too deep for the
        # tilt. Halving helps there too: a shorter range leaves out the operands' peaks.
        pending += [left[left < middle], left[left >= middle]]


def centring_tilt(a: Series, b: Series, position: int) -> float:
    """Find the slope, in bits a step, that puts the product's peak at ``position``.

    With ``e`` the exponents, it minimizes ``max_j (e_a[j] + s j) + max_j (e_b[j] + s j) - s position`` over
    ``s``.
    """
    peaks = [peaks_of(a), peaks_of(b)]
    steepest = sum(high - low for low, high in (_span(a), _span(b))) + 1
    # Spaced by sinh, the slopes are fine near 0 and reach the steepest that can be needed.
    unit = 1 / (len(a) + len(b))
    low, high = np.arcsinh(np.array([-steepest, steepest]) / unit)
    for _ in range(3):
        grid = np.linspace(low, high, 25)
        slopes = unit * np.sinh(grid)[:, None]
        height = sum((e + slopes * j).max(axis=1) for j, e in peaks)
        best = int(np.argmin(height - slopes[:, 0] * (position - a.start - b.start)))
        low, high = grid[max(best - 1, 0)], grid[min(best + 1, 24)]
    # With few bits in the slope, slope * position is exact.
    return round(float(slopes[best, 0]) * 2**22) / 2**22


def peaks_of(a: Series) -> tuple[Array, Array]:
    """Sample the upper envelope of the exponents at no more than about 256 positions."""
    width = -(-len(a) // 256)
    whole = len(a) // width * width
    best = a.exponent[:whole].reshape(-1, width).argmax(axis=1) + np.arange(0, whole, width)
    index = np.concatenate([[0, len(a) - 1], best])
    return index, a.exponent[index]


def _lifted(a: Series, slope: float) -> tuple[Array, int, float]:
    """Tilt and scale a series: its floats, their first position and the exponent taken out."""
    height = a.heights(slope)
    top = np.ceil(height.max()) - HALF
    kept = np.flatnonzero(height >= top - HALF)
    part = slice(kept[0], kept[-1] + 1)
    height = height[part] - top
    values = a.mantissa[part] * np.exp2(np.maximum(height, -HALF)) * (height >= -HALF)
    return values, a.start + int(kept[0]), top


def _tilted(a: Series, b: Series, out: Series, todo: Array, slope: float) -> Array:
    """Store the positions that one tilt gets right, and say which they are."""
    (x, x_start, x_top), (y, y_start, y_top) = _lifted(a, slope), _lifted(b, slope)
    index = todo - (x_start + y_start)
    done = (index >= 0) & (index < len(x) + len(y) - 1)
    if done.any():
        index = index[done]
        values = direct(x, y, int(index[0]), int(index[-1]) + 1)[index - index[0]]
        sound = np.abs(values) > 2.0**MARGIN * min(len(a), len(b))
        done[done] = sound
        height = x_top + y_top - slope * (todo[done] - a.start - b.start)
        store(out, todo[done], Series.with_bits(values[sound], height))
    return done


def _term_by_term(sparse: Series, other: Series, out: Series, todo: Array) -> None:
    """Sum the products with an exponent each: slow, but right in any trough."""
    taps = np.flatnonzero(sparse.mantissa)[:, None]
    other = other.window(int(todo[0]) - sparse.stop + 1, int(todo[-1]) - sparse.start + 1)
    index = todo - (sparse.start + other.start) - taps
    exponent = sparse.exponent[taps] + other.exponent[index]
    top = finite(exponent.max(axis=0))
    terms = unpack(sparse.mantissa[taps] * other.mantissa[index], exponent - top)
    store(out, todo, Series.of(terms.sum(axis=0), 0, top))


def store(out: Series, positions: Array, values: Series) -> None:
    out.mantissa[positions - out.start] = values.mantissa
    out.exponent[positions - out.start] = values.exponent
