"""Long polynomials at many points, in blocks of terms that BLAS multiplies.

Coefficients run along the last axis, and their other axes broadcast against the points.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.series import finite

# Up to this many terms, Horner's rule is as quick.
SHORT = 16
# Last terms that are all this small, in logs, beside the largest one cannot change a float.
LOG_NEGLIGIBLE_TERM = -50.0
# The powers within a block span at most this much in logs, so a coefficient that underflows cannot matter.
SPAN = 320.0
# No finite, positive float is this far from 1, in logs.
FARTHEST = 750.0
# Entries of a table of powers that stay in cache.
BATCH = 2**16

Work = Callable[[Array, Array], Array]


def _by_polynomial(work: Work, terms: Array, z: Array) -> Array:
    """Run ``work`` on ``(polynomial, term)`` and ``(polynomial, point)`` tables."""
    shape = np.broadcast_shapes(terms.shape[:-1], z.shape)
    own = (1,) * (len(shape) - terms.ndim + 1) + terms.shape[:-1]
    order = sorted(range(len(shape)), key=lambda axis: own[axis] == 1)
    points = np.broadcast_to(z, shape).transpose(order)
    if not points.size:
        return np.zeros(shape, dtype=z.dtype)
    out = work(terms.reshape(-1, terms.shape[-1]), points.reshape(math.prod(own), -1))
    return out.reshape(points.shape).transpose(np.argsort(order))


def _blocks(terms: Array, width: int, fill: float) -> Array:
    padded = np.pad(terms, [(0, 0), (0, -terms.shape[1] % width)], constant_values=fill)
    return padded.reshape(len(terms), -1, width)


def _horner(terms: Array, z: Array) -> Array:
    out = np.zeros(np.broadcast_shapes(terms.shape[:-1], z.shape), dtype=z.dtype)
    for term in np.moveaxis(terms, -1, 0)[::-1]:
        out *= z
        out += term
    return out


def _leading(logs: Array, log_radius: Array) -> Array:
    """Drop the last terms where they are negligible at each polynomial's radius, and so within it."""
    sizes = logs + np.arange(logs.shape[1]) * log_radius.clip(-FARTHEST, FARTHEST)[:, None]
    used = (sizes > sizes.max(axis=1, keepdims=True) + LOG_NEGLIGIBLE_TERM).any(axis=0)
    return logs[:, : np.flatnonzero(used).max(initial=0) + 1]


def _values(logs: Array, z: Array) -> Array:
    terms = np.exp(_leading(logs, np.log(np.fmax.reduce(np.abs(z), axis=1, initial=0))))
    if terms.shape[1] <= SHORT:
        return _horner(terms[:, None], z)
    width = 2 * math.isqrt(terms.shape[1])
    blocks, out = _blocks(terms, width, 0.0), np.empty_like(z)
    across = min(z.shape[1], 4 * BATCH // width)
    down = max(BATCH // (width * across), 1)
    for row, column in np.ndindex(-(-len(z) // down), -(-z.shape[1] // across)):
        part = slice(row * down, (row + 1) * down), slice(column * across, (column + 1) * across)
        table = powers(z[part], width + 1).transpose(1, 0, 2)
        sums = (blocks[part[0]] @ table[:, :-1].view(float)).view(z.dtype)
        out[part] = _horner(sums.transpose(0, 2, 1), table[:, -1])
    return out


def powers(z: Array, count: int) -> Array:
    """Return ``z**0, z**1, ...`` along a new first axis."""
    out = np.ones((count, *z.shape), dtype=z.dtype)
    known = 1
    while known < count:
        more = min(known, count - known)
        np.multiply(out[:more], out[known - 1] * z, out=out[known : known + more])
        known += more
    return out


def polynomial(logs: Array, z: Array | float) -> Array:
    """Return the sum of ``exp(logs[n]) z**n``, for real or complex ``z``."""
    z = np.asarray(z, dtype=np.result_type(z, float))
    with np.errstate(all="ignore"):
        return _horner(np.exp(logs), z) if logs.shape[-1] <= SHORT else _by_polynomial(_values, logs, z)


def _log_sums(logs: Array, log_z: Array, width: int) -> Array:
    logs = _leading(logs, np.fmax.reduce(log_z, axis=1, initial=-np.inf))
    blocks, out = _blocks(logs, width, -np.inf), np.empty_like(log_z)
    tops, starts = blocks.max(axis=2, keepdims=True), width * np.arange(blocks.shape[1])[:, None]
    terms, across = np.exp(blocks - finite(tops)), max(16 * BATCH // (tops.size + len(logs) * width), 1)
    for first in range(0, log_z.shape[1], across):
        part = log_z[:, None, first : first + across]
        sums, scales = terms @ np.exp(np.arange(width)[:, None] * part), tops + starts * part
        top = finite(scales.max(axis=1))
        out[:, first : first + across] = top + np.log((sums * np.exp(scales - top[:, None])).sum(axis=1))
    return out


def _log_values(logs: Array, log_z: Array) -> Array:
    steepest = np.abs(np.where(np.isfinite(log_z), log_z, 0)).max(axis=0)
    widest = min(2 * math.isqrt(logs.shape[1]), 64)
    widths = np.minimum(4 ** np.floor(np.log2(1 + SPAN / steepest) / 2), widest).astype(int)
    out = np.empty_like(log_z)
    for width in np.unique(widths).tolist():
        out[:, widths == width] = _log_sums(logs, log_z[:, widths == width], width)
    endless = np.where((logs[:, 1:] > -np.inf).any(axis=1), np.inf, logs[:, 0])
    return np.where(log_z == np.inf, endless[:, None], np.where(log_z == -np.inf, logs[:, :1], out))


def log_polynomial(logs: Array, z: Array | float) -> Array:
    """Return the log of that sum for ``z >= 0``, however far it is outside the range of a float."""
    with np.errstate(all="ignore"):
        log_z = np.log(np.asarray(z, dtype=float))
        if logs.shape[-1] > SHORT:
            return _by_polynomial(_log_values, logs, log_z)
        out = logs[..., 0] + np.zeros(log_z.shape)
        for n, log in enumerate(np.moveaxis(logs, -1, 0)[1:], 1):
            out = np.logaddexp(out, np.where(log > -np.inf, log + n * log_z, log))
        return out
