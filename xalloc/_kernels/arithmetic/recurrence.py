"""Panjer's recursion, solved a block of totals at a time and without underflow."""

from __future__ import annotations

import numpy as np
from scipy.linalg import toeplitz
from scipy.linalg.blas import dtrsv

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.convolve import direct
from xalloc._kernels.arithmetic.series import ONE, ZERO, Series, finite, unpack
from xalloc._kernels.progress import report

# Totals in one triangular solve. Longer blocks save Python calls but cost BLOCK**2.
BLOCK = 256
# A total within these bounds of the block's scale lost nothing to overflow or underflow.
SMALLEST, LARGEST = 2.0**-900, 2.0**960
# A block that yields fewer totals than this gives way to a run of single exact steps.
SHORT_BLOCK = 8


def reachable(sizes: Array, stop: int) -> Array:
    """Mark the totals below ``stop`` that are sums of the given positive claim sizes."""
    found = np.zeros(stop, dtype=bool)
    found[0] = True
    sizes = sizes[sizes < stop]
    while len(sizes):
        shift = int(sizes[0])
        while shift < stop:
            found[shift:] |= found[:-shift].copy()
            shift *= 2
        sizes = sizes[~found[sizes]]
    return found


def panjer(v: Series, stop: int, u: Series = ZERO) -> Series:
    """Solve ``k y[k] = sum_j (v[j] + (k - j) u[j]) y[k - j]`` from ``y[0] = 1``.

    Written this way, every term of the Poisson and negative binomial recursions is
    non-negative, which makes them stable.
    """
    v, u = v.clip(1, stop), u.clip(1, stop)
    if not len(v):
        return ONE
    possible = reachable(v.positions[v.mantissa != 0], stop)
    reach, width = max(v.stop, u.stop), min(BLOCK, stop)
    kernels = [s.window(0, reach) for s in (v, u) if len(s)]
    plain = [s.values() for s in kernels]
    heads = [toeplitz(np.zeros(width), -s.window(0, width).values()).T for s in kernels]
    smallest = SMALLEST * max(np.abs(plain[0]).max(), 1)
    y = ONE.window(0, stop + 1)
    k, run = 1, SHORT_BLOCK
    while k < stop:
        count = _block(y, k, plain, heads, possible[k : k + width], smallest)
        k += count
        if count >= SHORT_BLOCK:
            run = SHORT_BLOCK
        else:
            for total in k + np.flatnonzero(possible[k : k + run]):
                _step(y, int(total), kernels)
            k, run = k + run, min(2 * run, BLOCK)
        if stop > 100 * BLOCK:
            report("law of the total", min(k / stop, 1))
    return y.clip(0, stop)


def _block(
    y: Series, k: int, plain: list[Array], heads: list[Array], possible: Array, smallest: float
) -> int:
    """Solve for the totals from ``k`` on in plain floats, and keep those that are sound."""
    width, low = len(heads[0]), max(k - len(plain[0]) + 1, 0)
    top = finite(y.exponent[low:k].max())
    past = unpack(y.mantissa[low:k], y.exponent[low:k] - top)
    known = direct(past, plain[0], k - low, k - low + width)
    totals = np.arange(k, k + width, dtype=float)
    matrix = heads[0]
    if len(heads) > 1:
        known += direct(past * np.arange(low, k), plain[1], k - low, k - low + width)
        matrix = matrix + heads[1] * totals
    np.fill_diagonal(matrix, totals)
    values = dtrsv(matrix, known, lower=1)[: len(possible)]
    size = np.abs(values)
    with np.errstate(over="ignore"):
        floor = smallest * np.maximum(np.maximum.accumulate(size), 1)
    sound = (size < LARGEST) & ((size >= floor) | ~possible)
    count = len(sound) if sound.all() else int(sound.argmin())
    solved = Series.of(values[:count], k, top)
    y.mantissa[k : k + count], y.exponent[k : k + count] = solved.mantissa, solved.exponent
    return count


def _step(y: Series, k: int, kernels: list[Series]) -> None:
    """Compute one total with an exponent for every term."""
    count = min(k, len(kernels[0]) - 1)
    past = y[k - count : k][::-1]
    terms = kernels[0][1 : count + 1] * past
    if len(kernels) > 1:
        terms += kernels[1][1 : count + 1] * past * np.arange(k - 1.0, k - count - 1, -1)
    value = terms.sum() * (1 / k)
    y.mantissa[k], y.exponent[k] = value.mantissa[0], value.exponent[0]
