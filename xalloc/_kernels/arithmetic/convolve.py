"""Convolution that keeps the relative accuracy of every coefficient, in near-linear time.

An FFT's error is a small part of its largest terms, so it is of no use where a result is far
below them. The table of products is therefore split into tiles. Each is tilted to be as flat as
it can, and then is dropped if it cannot matter, transformed where its bound is small beside
the result, summed directly if it is thin, and otherwise split again.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter1d

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.direct_convolution import (
    SPARSE,
    by_products,
    centring_tilt,
    fits_floats,
    overlap,
    peaks_of,
    possible,
    store,
)
from xalloc._kernels.arithmetic.series import ONE, ZERO, Series
from xalloc._kernels.tolerances import EPSILON, TILE_TOLERANCE

# With an operand or a result no longer than this, BLAS beats transforms.
THIN = 6144
# The same for operands that span more than floats can, whose products cost far more.
THIN_DEEP = 1024
# Spikes, as at round amounts, form a comb. A coefficient this many bits under the largest of the COMB
# around it lies between its teeth.
BETWEEN_TEETH, COMB = 8, 1024
# A convolution by FFT is off by under this, times the Euclidean norms of its operands.
NOISE = 4 * EPSILON
# Products that sum to this many bits under a coefficient are left out.
NEGLIGIBLE_BITS = 56
# Positions at which a tile is searched for its largest products.
PROBES = 48


class _Tile(NamedTuple):
    """The products of ``x`` and ``y`` that are still to be added at the positions ``todo``."""

    x: Series
    y: Series
    todo: Array

    def cropped(self) -> _Tile:
        if not len(self.todo):
            return self
        x, y = overlap(self.x, self.y, int(self.todo[0]), int(self.todo[-1]) + 1)
        first, last = np.searchsorted(self.todo, [x.start + y.start, x.stop + y.stop - 1])
        return _Tile(x, y, self.todo[first : last if len(x) and len(y) else 0])

    def reached(self) -> _Tile:
        """Drop the positions on which no product lands, where noise would pass for a sum."""
        x, y, todo = tile = self.cropped()
        if not len(todo) or x.mantissa.all() or y.mantissa.all():
            return tile
        return _Tile(x, y, todo[np.isin(todo, possible(x, y, int(todo[0]), int(todo[-1]) + 1), kind="table")])

    @property
    def span(self) -> int:
        return int(self.todo[-1] - self.todo[0]) + 1

    def halves(self) -> list[_Tile]:
        """Split the longest side in two."""
        x, y = (self.x, self.y) if len(self.x) >= len(self.y) else (self.y, self.x)
        if self.span >= len(x) * 0.7:
            middle = np.searchsorted(self.todo, self.todo[0] + self.span // 2)
            return [_Tile(x, y, self.todo[:middle]), _Tile(x, y, self.todo[middle:])]
        middle = x.start + len(x) // 2
        return [_Tile(x.clip(x.start, middle), y, self.todo), _Tile(x.clip(middle, x.stop), y, self.todo)]


def _thin(a: Series, b: Series, span: int) -> bool:
    side = min(len(a), len(b), span)
    if side > THIN_DEEP:
        side = min(side, *(SPARSE * int(np.count_nonzero(s.mantissa)) for s in (a, b)))
    return side <= THIN_DEEP or (side <= THIN and fits_floats(a) and fits_floats(b))


def convolve(a: Series, b: Series, start: int, stop: int) -> Series:
    """Return the coefficients ``[start, stop)`` of the product of two series."""
    if min(len(a), len(b), stop - start) > THIN_DEEP:
        a, b = overlap(a, b, start, stop)
        start, stop = max(start, a.start + b.start), min(stop, a.stop + b.stop - 1)
    # Signed terms have no relative accuracy by which to judge a transform.
    if _thin(a, b, stop - start) or min(a.mantissa.min(), b.mantissa.min()) < 0:
        return by_products(a, b, start, stop)
    product, pending = _Product(start, stop), deque([_Tile(a, b, possible(a, b, start, stop))])
    while pending:
        if len((tile := pending.popleft().cropped()).todo):
            pending += product.add(tile)
    return product.sums


class _Product:
    """The ``sums`` so far, and in ``least`` a lower bound on the final ones, in bits."""

    def __init__(self, start: int, stop: int) -> None:
        self.start, self.sums = start, ZERO.window(start, stop)
        self.least = np.full(stop - start, -np.inf)

    def _raise(self, positions: Array, bits: Array) -> Array:
        index = positions - self.start
        self.least[index] = bits = np.maximum(self.least[index], bits)
        return bits

    def _accumulate(self, positions: Array, values: Series) -> None:
        earlier = self.sums[positions - self.start]
        values = earlier + values if earlier.mantissa.any() else values
        store(self.sums, positions, values)
        self._raise(positions, values.exponent - 1)

    def add(self, tile: _Tile) -> list[_Tile]:
        """Add what can be added of a tile, and return the tiles that are left of it."""
        x, y, todo = tile
        least = self._raise(todo, np.maximum(_one_product(x, y, todo), _one_product(y, x, todo)))
        slope = centring_tilt(x, y, int(todo[0]) + tile.span // 2)
        high_x, high_y = x.heights(slope), y.heights(slope)
        top_x, top_y, terms = high_x.max(), high_y.max(), np.log2(min(len(x), len(y)))
        # How far each coefficient may lie below the largest tilted product
        depth = top_x + top_y - least - slope * (todo - x.start - y.start)
        matters = depth + terms > -NEGLIGIBLE_BITS
        if not matters.any():
            return []
        below = depth.max() + terms + NEGLIGIBLE_BITS
        smaller = _Tile(
            _within(x, high_x > top_x - below), _within(y, high_y > top_y - below), todo[matters]
        ).cropped()
        if not len(smaller.todo):
            return []
        if _thin(smaller.x, smaller.y, smaller.span):
            first, stop = int(smaller.todo[0]), int(smaller.todo[-1]) + 1
            found = by_products(smaller.x, smaller.y, first, stop).window(first, stop)
            self._accumulate(smaller.todo, found[smaller.todo - first])
            return []
        hopeless = (depth - terms > np.log2(TILE_TOLERANCE / NOISE)) & (depth < np.inf)
        if np.count_nonzero(hopeless) > 0.6 * len(smaller.todo):
            return _combed(smaller, slope) or smaller.halves()
        return self._transform(smaller, slope)

    def _transform(self, tile: _Tile, slope: float) -> list[_Tile]:
        x, y, todo = tile
        (plain_x, top_x), (plain_y, top_y) = _tilted(x, slope), _tilted(y, slope)
        index = todo - x.start - y.start
        # What wraps around lands before the first position that is wanted.
        length = max(len(x) + len(y) - 1 - index[0], index[-1] + 1, len(x), len(y))
        length = scipy.fft.next_fast_len(int(length), real=True)
        spectrum = scipy.fft.rfft(plain_x, length) * scipy.fft.rfft(plain_y, length)
        values = np.maximum(scipy.fft.irfft(spectrum, length, overwrite_x=True)[index], 0)
        noise = NOISE * np.sqrt(np.einsum("i,i", plain_x, plain_x) * np.einsum("i,i", plain_y, plain_y))
        bits = top_x + top_y - slope * index
        with np.errstate(divide="ignore"):
            least = self._raise(todo, np.log2(np.maximum(values - noise, 0)) + bits)
        sound = least - bits >= np.log2(noise / TILE_TOLERANCE)
        self._accumulate(todo[sound], Series.with_bits(values[sound], bits[sound]))
        rest = _Tile(x, y, todo[~sound]).reached().todo
        if not len(rest):
            return []
        if np.count_nonzero(np.diff(sound)) * COMB > tile.span and (
            combs := _combed(_Tile(x, y, rest), slope)
        ):
            return combs
        gap = int(np.diff(rest, prepend=todo[0], append=todo[-1]).argmax())
        sides = [_Tile(x, y, side) for side in (rest[:gap], rest[gap:]) if len(side)]
        return [part for side in sides for part in (side.halves() if side.span > 0.6 * tile.span else [side])]


def _one_product(x: Series, y: Series, todo: Array) -> Array:
    """Bound each coefficient from below, in bits, by one product: the largest at the nearest probe."""
    peaks, heights = peaks_of(x)
    other = np.append(y.exponent, -np.inf)
    width, lags = -(-len(todo) // PROBES), todo - (x.start + y.start)
    probes = lags[np.minimum(np.arange(0, len(todo), width) + width // 2, len(todo) - 1)]
    best = (heights + other[(probes[:, None] - peaks).clip(-1, len(y))]).argmax(axis=1)
    peak, height = (np.repeat(values[best], width)[: len(todo)] for values in (peaks, heights))
    return height + other[(lags - peak).clip(-1, len(y))] - 2


def _combed(tile: _Tile, slope: float) -> list[_Tile]:
    """Separate an operand's spikes, such as round amounts, from the far smaller values between them."""
    for x, y in ((tile.x, tile.y), (tile.y, tile.x)):
        heights = x.heights(slope)
        teeth = heights > maximum_filter1d(heights, COMB) - BETWEEN_TEETH
        used = x.mantissa != 0
        jumps = np.diff(teeth[used]) & (np.abs(np.diff(heights[used])) > BETWEEN_TEETH / 2)
        if np.count_nonzero(jumps) * COMB > 4 * len(x):
            return [_Tile(part, y, tile.todo).reached() for part in (x * teeth, x * ~teeth)]
    return []


def _within(a: Series, kept: Array) -> Series:
    return a.clip(a.start + int(kept.argmax()), a.stop - int(kept[::-1].argmax()))


def _tilted(a: Series, slope: float) -> tuple[Array, float]:
    """Return a tilted series as floats of at most 1, and the exponent that was taken out."""
    heights = a.heights(slope)
    top = heights.max()
    return a.mantissa * np.exp2(np.maximum(heights - top, -200)), top


def power(a: Series, times: int, stop: int) -> Series:
    """Raise a series to a whole power, keeping the positions below ``stop``."""
    out = ONE
    for bit in f"{times:b}":
        out = convolve(out, out, 0, stop)
        if bit == "1":
            out = convolve(out, a, 0, stop)
    return out
