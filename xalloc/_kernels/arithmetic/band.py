"""Discrete Fourier transforms at some of a circle's frequencies, for less than the whole FFT costs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import scipy.fft

from xalloc._kernels import Array

# Within a block a low frequency turns by under half a circle, and so many nodes then give it to 1e-17.
NODES = 19
# Shorter blocks save nothing, and the interpolation of longer ones leaves the cache.
BLOCKS = (1024, 512, 256, 128, 64, 32)
# Points of the circle on which frequencies are first ruled out, and the logs that this may cost.
COARSE, SLACK = 2**16, 4.0
# What a power and a product in a matrix cost, beside one point of an FFT.
POWER_COST, PRODUCT_COST = 6.0, 0.02


def circle_length(least: int) -> int:
    """Return a length that transforms quickly and divides into blocks."""
    unit = min(2 ** max(least.bit_length() - 7, 0), BLOCKS[0])
    return unit * scipy.fft.next_fast_len(-(-max(least, 2) // unit), real=True)


def tails(values: Array) -> Array:
    """Return the sums of what lies after each position along the last axis."""
    out = np.zeros(values.shape)
    np.cumsum(values[..., :0:-1], axis=-1, out=out[..., -2::-1])
    return out


def padded_sum(a: Array, b: Array) -> Array:
    """Add two arrays whose last axes may differ in length."""
    if a.shape[-1] < b.shape[-1]:
        a, b = b, a
    out = a.copy()
    out[..., : b.shape[-1]] += b
    return out


def folded(values: Array, length: int) -> Array:
    """Wrap the last axis around a circle, if it is longer."""
    if values.shape[-1] <= length:
        return values
    return in_blocks(values, length).sum(axis=-2)


def in_blocks(values: Array, block: int) -> Array:
    if missing := -values.shape[-1] % block:
        values = np.concatenate([values, np.zeros((*values.shape[:-1], missing))], axis=-1)
    return values.reshape(*values.shape[:-1], -1, block)


@cache
def _interpolation(block: int) -> tuple[Array, Array]:
    """Return Chebyshev nodes in a block, and their Lagrange polynomials at its points."""
    angles = (np.arange(NODES) + 0.5) * np.pi / NODES
    nodes = (block - 1) / 2 + block / 2 * np.cos(angles)
    nodes = np.rint(nodes * 2**20) / 2**20 + 2.0**-21  # exact, and never a point of the block
    weights = 1 / np.prod((nodes[:, None] - nodes) / block + np.eye(NODES), axis=1)
    terms = weights / (np.arange(block)[:, None] - nodes)
    return nodes, terms / terms.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class Band:
    """The points ``z = exp(-2 pi i f / length)`` for some rising ``f`` from 0 to ``length / 2``."""

    length: int
    frequencies: Array

    @classmethod
    def where(cls, rates: Array, length: int, least: float) -> Band:
        """Keep each frequency at which ``-sum_j rates[j] (1 - Re z**j)`` may be over ``least``."""
        if 2 * rates[1:].sum() <= -least:
            return cls(length, np.arange(length // 2 + 1))
        if length > 4 * COARSE and len(found := _coarsely(rates, length, least)) * 32 < length:
            return cls(length, found)
        spectrum = scipy.fft.rfft(folded(rates, length), length).real
        return cls(length, np.flatnonzero(spectrum - spectrum[0] > least))

    def __len__(self) -> int:
        return len(self.frequencies)

    def __getitem__(self, index: Array) -> Band:
        return Band(self.length, self.frequencies[index])

    @cached_property
    def weights(self) -> Array:
        """What each frequency counts for in an inverse transform, with its conjugate."""
        return np.where(2 * self.frequencies % self.length, 2.0, 1.0) / self.length

    @cached_property
    def less_one(self) -> Array:
        """``z - 1``, with all its digits."""
        return self.powers_less_one(np.ones(1, dtype=int))[0]

    def angles(self, lags: Array) -> Array:
        """Return the angles of ``z**lag``, lags down; whole turns are taken out exactly."""
        turns = (
            np.multiply.outer(np.asarray(lags, dtype=np.int64) % self.length, self.frequencies) % self.length
        )
        return np.where(2 * turns > self.length, turns - self.length, turns) * (-2 * np.pi / self.length)

    def powers_less_one(self, lags: Array) -> Array:
        half = np.tan(self.angles(lags) / 2)  # NumPy vectorizes tangents, unlike sines
        out = np.empty(half.shape, dtype=complex)
        out.imag = 2 * half / (1 + half * half)
        out.real = -half * out.imag
        return out

    def powers(self, lags: Array) -> Array:
        return self.powers_less_one(lags) + 1

    @cached_property
    def _block(self) -> int:
        """The longest block within which every frequency is smooth, or 0."""
        top = int(self.frequencies.max(initial=0))
        return next((b for b in BLOCKS if not self.length % b and 2 * b * (top + 1) <= self.length), 0)

    @cached_property
    def _at_nodes(self) -> Array:
        return np.exp(
            np.outer(_interpolation(self._block)[0], self.frequencies) * (-2j * np.pi / self.length)
        )

    def _fft_cost(self, width: int) -> float:
        if not self._block:
            return self.length
        return NODES * (self.length / self._block + len(self)) + width / 4

    def cost(self, rows: int, width: int) -> float:
        """Return the work of transforming some rows, in points of an FFT."""
        return min(width * len(self) * (POWER_COST + PRODUCT_COST * rows), rows * self._fft_cost(width))

    def _direct(self, rows: int, width: int) -> bool:
        return self.cost(rows, width) < rows * self._fft_cost(width)

    def of(self, values: Array, first: int = 0) -> Array:
        """Return ``sum_j values[..., j] z**(first + j)`` for real values."""
        values = folded(values, self.length)
        width = values.shape[-1]
        if self._direct(values.size // max(width, 1), width):
            return (values @ self.powers(first + np.arange(width)).view(float)).view(complex)
        if self._block:
            at_nodes = in_blocks(values, self._block) @ _interpolation(self._block)[1]
            spectra = scipy.fft.rfft(at_nodes.swapaxes(-1, -2), self.length // self._block)
            out = np.einsum("...nf,nf->...f", self._chosen(spectra), self._at_nodes)
        else:
            out = self._chosen(scipy.fft.rfft(values, self.length))
        return out * self.powers(np.asarray(first)) if first % self.length else out

    def _chosen(self, spectrum: Array) -> Array:
        lowest = not len(self) or self.frequencies[-1] == len(self) - 1
        return spectrum[..., : len(self)] if lowest else spectrum[..., self.frequencies]

    def less_sum(self, values: Array) -> Array:
        """Return ``sum_j values[..., j] (z**j - 1)``, which subtracting would leave with few digits."""
        return self.of(tails(values)) * self.less_one

    def at(self, spectrum: Array, positions: Array) -> Array:
        """Return the inverse transform at some rising positions."""
        first, count = int(positions[0]), int(positions[-1] - positions[0]) + 1
        rows = spectrum.size // max(len(self), 1)
        if len(positions) * len(self) * (POWER_COST + PRODUCT_COST * rows) <= rows * self._fft_cost(count):
            weighted = np.ascontiguousarray(spectrum * self.weights)
            return weighted.view(float) @ self.powers(positions).view(float).T
        values = self._back(spectrum * self.powers(np.asarray(-first)), min(count, self.length))
        return (
            values
            if len(positions) == count <= self.length
            else values[..., (positions - first) % self.length]
        )

    def _back(self, spectrum: Array, count: int) -> Array:
        block = self._block or 1
        if self._block:
            spectrum = spectrum[..., None, :] * (self._at_nodes.conj() / block)
        whole = np.zeros((*spectrum.shape[:-1], self.length // block // 2 + 1), dtype=complex)
        whole[..., self.frequencies] = spectrum
        values = scipy.fft.irfft(whole, self.length // block, overwrite_x=True)[..., : -(-count // block)]
        if self._block:
            values = values.swapaxes(-1, -2) @ _interpolation(block)[1].T
            values = values.reshape(*values.shape[:-2], -1)
        return values[..., :count]


def _coarsely(rates: Array, length: int, least: float) -> Array:
    """Bound the sum between the points of a coarse circle, by its curvature.

    Leaving out long claims only raises the sum, so those that bend it too much are left out.
    """
    head = rates[:COARSE]
    bend = np.cumsum(head * np.arange(len(head)) ** 2.0) * (2 * np.pi / COARSE) ** 2 / 8
    head = head[: np.searchsorted(bend, SLACK, "right")]
    spectrum = scipy.fft.rfft(head, COARSE).real
    highest = np.maximum(spectrum[1:], spectrum[:-1]) - spectrum[0] + bend[len(head) - 1]
    cells = np.flatnonzero(highest > least)
    first, stop = (-(-edge * length // COARSE) for edge in (cells, cells + 1))
    counts = stop + (cells == COARSE // 2 - 1) * (1 - length % 2) - first
    return np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
