"""Panjer's (1981) recursion, in near-linear time and without underflow.

Short lags are solved a block of totals at a time. Longer ones come in segments that grow
fourfold: a stretch of totals as long as a segment's shortest lag needs only totals that are
already known, so what the segment adds to it is one convolution.
"""

from __future__ import annotations

import numpy as np
import scipy.fft
from scipy.linalg import toeplitz
from scipy.linalg.blas import dtrsv

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.convolve import convolve
from xalloc._kernels.arithmetic.direct_convolution import direct
from xalloc._kernels.arithmetic.series import ONE, ZERO, Series, finite, unpack
from xalloc._kernels.progress_hook import report

# Totals in one triangular solve. Longer blocks save Python calls but cost BLOCK**2.
BLOCK = 256
# A total within these bounds of the block's scale lost nothing to overflow or underflow.
SMALLEST, LARGEST = 2.0**-900, 2.0**960
# A block that yields fewer totals than this gives way to a run of single exact steps.
SHORT_BLOCK = 8
# Lags under this are solved in the blocks, and all of them if none is over four times as long.
NEAR = 1024
# Claim sizes that are followed one by one to the totals that they reach; the rest go by FFT.
FEW_SIZES = 24


def reachable(sizes: Array, stop: int) -> Array:
    """Mark the totals below ``stop`` that are sums of the given positive claim sizes."""
    found = np.zeros(stop, dtype=bool)
    found[0] = True
    sizes = sizes[sizes < stop]
    for _ in range(FEW_SIZES):
        if not len(sizes):
            return found
        shift = int(sizes[0])
        while shift < stop:
            found[shift:] |= found[:-shift].copy()
            shift *= 2
        sizes = sizes[~found[sizes]]
    found[sizes] = True
    length = scipy.fft.next_fast_len(2 * stop, real=True)
    while len(sizes):
        pairs = scipy.fft.irfft(scipy.fft.rfft(found * 1.0, length) ** 2, length)[:stop] > 0.5
        found, sizes = pairs, np.flatnonzero(pairs != found)
    return found


def panjer(v: Series, stop: int, u: Series = ZERO) -> Series:
    """Solve ``k y[k] = sum_j (v[j] + (k - j) u[j]) y[k - j]`` from ``y[0] = 1``.

    For an ``(a, b, 0)`` count and a claim pmf ``f``, ``v[j] = (a + b) j f[j] / (1 - a f[0])`` and
    ``u[j] = a f[j] / (1 - a f[0])``. Written this way, every term of the Poisson and negative binomial
    recursions is non-negative, which makes them stable.
    """
    v, u = v.clip(1, stop), u.clip(1, stop)
    if not len(v):
        return ONE
    sizes = v.positions[v.mantissa != 0]
    if (stride := int(np.gcd.reduce(np.append(sizes, u.positions[u.mantissa != 0])))) > 1:
        short_v, short_u = (s[::stride].moved(s.start // stride) for s in (v * (1 / stride), u))
        return panjer(short_v, (stop - 1) // stride + 1, short_u).stretched(stride)
    recursion = _Recursion([s for s in (v, u) if len(s)], reachable(sizes, stop))
    for first in range(0, stop, recursion.stretch):
        recursion.add_segments(first)
        recursion.solve(max(first, 1), min(first + recursion.stretch, stop))
        if stop > 100 * BLOCK:
            report("distribution of the total", min((first + recursion.stretch) / stop, 1))
    return recursion.y.clip(0, stop)


class _Recursion:
    """The totals ``y`` so far; ``far`` holds what the long lags add to ``k y[k]``."""

    def __init__(self, kernels: list[Series], possible: Array) -> None:
        self.possible, stop = possible, len(possible)
        self.y, self.far = ONE.window(0, stop), ZERO
        self.stretch, reach = 8 * NEAR, max(s.stop for s in kernels)
        self.segments: list[tuple[int, list[Series]]] = []
        if reach > 4 * NEAR:
            self.stretch, self.far = NEAR, ZERO.window(0, stop)
            lags = NEAR * 4 ** np.arange(int(np.log2(reach / NEAR) / 2) + 1)
            segments = [(lag, [s.clip(lag, 4 * lag) for s in kernels]) for lag in lags.tolist()]
            self.segments = [(lag, each) for lag, each in segments if any(map(len, each))]
            kernels = [s.clip(1, NEAR) for s in kernels]
        reach, width = max(2, *(s.stop for s in kernels)), min(BLOCK, stop)
        self.near = [s.window(0, reach) for s in kernels]
        self.plain = [s.values() for s in self.near]
        self.heads = [toeplitz(np.zeros(width), -s.window(0, width).values()).T for s in self.near]
        self.smallest = SMALLEST * max(np.abs(self.plain[0]).max(), 1)
        self.has_near = any(map(len, kernels))

    def add_segments(self, first: int) -> None:
        """Add each segment whose next stretch of totals starts here."""
        for lag, kernels in self.segments:
            stop = min(first + lag, len(self.y))
            if first and not first % lag and self.possible[first:stop].any():
                past = self.y.clip(first - 4 * lag, first)
                found = convolve(past, kernels[0], first, stop)
                if len(kernels) > 1:
                    found += convolve(past * past.positions, kernels[1], first, stop)
                _put(self.far, (found + self.far.clip(first, stop)))

    def solve(self, k: int, stop: int) -> None:
        if not self.has_near:
            if len(known := self.far.clip(k, stop)):
                _put(self.y, known * (1 / known.positions))
            return
        run = SHORT_BLOCK
        while k < stop:
            count = self._block(k, self.possible[k : min(k + BLOCK, stop)])
            k += count
            if count >= SHORT_BLOCK:
                run = SHORT_BLOCK
            else:
                for total in k + np.flatnonzero(self.possible[k : min(k + run, stop)]):
                    self._step(int(total))
                k, run = k + run, min(2 * run, BLOCK)

    def _block(self, k: int, possible: Array) -> int:
        """Solve for the totals from ``k`` on in plain floats, and keep those that are sound."""
        if not possible.any():
            return len(possible)
        y, plain, heads = self.y, self.plain, self.heads
        width, low = len(heads[0]), max(k - len(plain[0]) + 1, 0)
        far = self.far[k : k + len(possible)]
        top = float(finite(max(y.exponent[low:k].max(), far.exponent[:1].max(initial=-np.inf))))
        past = unpack(y.mantissa[low:k], y.exponent[low:k] - top)
        known = direct(past, plain[0], k - low, k - low + width)
        known[: len(far)] += unpack(far.mantissa, far.exponent - top)
        totals = np.arange(k, k + width, dtype=float)
        matrix = heads[0]
        if len(heads) > 1:
            known += direct(past * np.arange(low, k), plain[1], k - low, k - low + width)
            matrix = matrix + heads[1] * totals
        np.fill_diagonal(matrix, totals)
        values = dtrsv(matrix, known, lower=1)[: len(possible)]
        size = np.abs(values)
        with np.errstate(over="ignore"):
            floor = self.smallest * np.maximum(np.maximum.accumulate(size), 1)
        sound = (size < LARGEST) & ((size >= floor) | ~possible)
        sound[: len(far)] &= far.exponent - top < np.log2(LARGEST)
        count = len(sound) if sound.all() else int(sound.argmin())
        _put(y, Series.of(values[:count], k, top))
        return count

    def _step(self, k: int) -> None:
        """Compute one total with an exponent for every term."""
        count = min(k, len(self.near[0]) - 1)
        past = self.y[k - count : k][::-1]
        terms = self.near[0][1 : count + 1] * past
        if len(self.near) > 1:
            terms += self.near[1][1 : count + 1] * past * np.arange(k - 1.0, k - count - 1, -1)
        _put(self.y, ((terms.sum() + self.far[k : k + 1]) * (1 / k)).moved(k))


def _put(into: Series, values: Series) -> None:
    """Overwrite some coefficients of a series that starts at 0."""
    place = slice(values.start, values.stop)
    into.mantissa[place], into.exponent[place] = values.mantissa, values.exponent
