"""Discrete Fourier transforms at some of an FFT grid's frequencies, for less than the whole FFT costs.

Low frequencies are smooth within a block of values, so a block acts as a few values at Chebyshev
nodes would. What is left goes through short FFTs or, for many rows, through one matrix product.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft

from xalloc._kernels import Array
from xalloc._kernels.costs import CACHED_FFT, SUBSET_POWER, SUBSET_PRODUCT, UNCACHED_POINT
from xalloc._kernels.threads import in_slices

# Shorter blocks save nothing, and the interpolation of longer ones leaves the cache.
BLOCKS = (1024, 512, 256, 128, 64, 32)
# Nodes are added until the first Chebyshev term that they miss is this small, in logs.
MISSED = np.log(2e-17)
# Points of the FFT grid on which frequencies are first ruled out, and the logs that this may cost.
COARSE_GRID, SLACK = 2**16, 4.0
# The most entries of a matrix of powers, and the most terms that a product sums: unlike an FFT's, its
# round-off grows with them.
LARGEST_MATRIX, MOST_TERMS = 2**21, 2**13


def fft_length(least: int) -> int:
    """Return a length that transforms quickly and divides into blocks."""
    unit = min(2 ** max(least.bit_length() - 7, 0), BLOCKS[0])
    return unit * scipy.fft.next_fast_len(-(-max(least, 2) // unit), real=True)


def tails(values: Array) -> Array:
    """Return the sums of what lies after each position along the last axis."""
    out = np.zeros(values.shape)
    np.cumsum(values[..., :0:-1], axis=-1, out=out[..., -2::-1])
    return out


def turned_less_one(angles: Array) -> Array:
    """Return ``exp(i angle) - 1`` from one tangent, which NumPy vectorizes, unlike sines."""
    half = np.tan(angles / 2)
    out = np.empty(half.shape, dtype=complex)
    out.imag = 2 * half / (1 + half * half)
    out.real = -half * out.imag
    return out


def complex_exp(z: Array) -> Array:
    return in_slices(lambda z: ((turned_less_one(z.imag) + 1) * np.exp(z.real),), z)[0]


def complex_expm1(z: Array) -> Array:
    rise = np.expm1(z.real)
    return turned_less_one(z.imag) * (1 + rise) + rise


def padded_sum(a: Array, b: Array) -> Array:
    """Add two arrays whose last axes may differ in length."""
    if a.shape[-1] < b.shape[-1]:
        a, b = b, a
    out = a.astype(np.result_type(a, b))
    out[..., : b.shape[-1]] += b
    return out


def folded(values: Array, length: int) -> Array:
    """Sum the last axis modulo ``length``, if it is longer."""
    if values.shape[-1] <= length:
        return values
    return in_blocks(values, length).sum(axis=-2)


def in_blocks(values: Array, block: int) -> Array:
    if missing := -values.shape[-1] % block:
        values = np.concatenate([values, np.zeros((*values.shape[:-1], missing))], axis=-1)
    return values.reshape(*values.shape[:-1], -1, block)


@lru_cache(maxsize=1024)
def _nodes_needed(turn: float) -> int:
    """Count the nodes for a wave that turns by this angle over half a block."""
    count = 2
    while turn and count * math.log(turn / 2) - math.lgamma(count + 1) > MISSED:
        count += 1
    return count


@cache
def _interpolation(block: int, count: int) -> tuple[Array, Array]:
    """Return Chebyshev nodes in a block, and their Lagrange polynomials at its points."""
    if block == 1:
        return np.zeros(1), np.ones((1, 1))
    nodes = (block - 1) / 2 + block / 2 * np.cos((np.arange(count) + 0.5) * np.pi / count)
    nodes = np.rint(nodes * 2**20) / 2**20 + 2.0**-21  # exact, and never a point of the block
    weights = 1 / np.prod((nodes[:, None] - nodes) * (4 / block) + np.eye(count), axis=1)
    terms = weights / (np.arange(block)[:, None] - nodes)
    return nodes, terms / terms.sum(axis=1, keepdims=True)


class _Method(NamedTuple):
    """Values go in blocks to so many nodes, and then through FFTs or a matrix."""

    cost: float
    block: int
    nodes: int
    by_fft: bool


@dataclass(frozen=True)
class FrequencySubset:
    """The points ``z = exp(-2 pi i f / length)`` for some rising ``f`` from 0 to ``length / 2``."""

    length: int
    frequencies: Array
    #: How many rows will be transformed in all, if they come in batches.
    rows: int = 1
    _matrices: dict[tuple[int, ...], Array] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def where(cls, rates: Array, length: int, least: float) -> FrequencySubset:
        """Keep each frequency at which ``-sum_j rates[j] (1 - Re z**j)`` may be over ``least``."""
        if 2 * rates[1:].sum() <= -least:
            return cls(length, np.arange(length // 2 + 1))
        if length > 4 * COARSE_GRID and len(found := _coarsely(rates, length, least)) * 32 < length:
            return cls(length, found)
        spectrum = scipy.fft.rfft(folded(rates, length), length).real
        return cls(length, np.flatnonzero(spectrum - spectrum[0] > least))

    def __len__(self) -> int:
        return len(self.frequencies)

    def __getitem__(self, index: Array) -> FrequencySubset:
        """Keep the frequencies at some rising positions."""
        return self if len(index) == len(self) else FrequencySubset(self.length, self.frequencies[index])

    @cached_property
    def weights(self) -> Array:
        """What each frequency counts for in an inverse transform, with its conjugate."""
        alone = (self.frequencies == 0) | (self.frequencies == self.length / 2)
        return np.where(alone, 1 / self.length, 2 / self.length)

    @cached_property
    def less_one(self) -> Array:
        """``z - 1``, with all its digits."""
        return in_slices(lambda f: (turned_less_one(f * (-2 * np.pi / self.length)),), self.frequencies)[0]

    def angles(self, lags: Array) -> Array:
        """Return the angles of ``z**lag``, lags down; whole turns are taken out exactly."""
        turns = (
            np.multiply.outer(np.asarray(lags, dtype=np.int64) % self.length, self.frequencies) % self.length
        )
        return np.where(2 * turns > self.length, turns - self.length, turns) * (-2 * np.pi / self.length)

    def powers_less_one(self, lags: Array) -> Array:
        return turned_less_one(self.angles(lags))

    def powers(self, lags: Array) -> Array:
        return self.powers_less_one(lags) + 1

    @cached_property
    def _blocks(self) -> list[tuple[int, int]]:
        """The lengths of block that have far fewer nodes than points, each with its nodes."""
        angle = 2 * np.pi * int(self.frequencies.max(initial=0)) / self.length
        found = [(block, _nodes_needed(angle * block / 2)) for block in BLOCKS if angle * block < 128]
        return [(1, 1), *((block, nodes) for block, nodes in found if 1.5 * nodes < block and nodes < 100)]

    def _method(self, rows: int, width: int) -> _Method:
        rows, top, methods = max(rows, self.rows), int(self.frequencies.max(initial=0)), []
        for block, nodes in self._blocks:
            blocks, gather = -(-width // block), (block > 1) * width * (0.1 + nodes * SUBSET_PRODUCT / 2)
            if (entries := blocks * nodes * len(self)) <= LARGEST_MATRIX and blocks * nodes <= MOST_TERMS:
                methods.append(
                    _Method(
                        entries * (SUBSET_POWER + SUBSET_PRODUCT * rows) + rows * gather, block, nodes, False
                    )
                )
            if block == 1 or (not self.length % block and 2 * block * (top + 1) <= self.length):
                turning = (block > 1) * nodes * len(self) * (SUBSET_POWER + rows)
                points = (
                    nodes * self.length / block * (1 if self.length <= CACHED_FFT * block else UNCACHED_POINT)
                )
                methods.append(_Method(rows * (points + gather) + turning, block, nodes, True))
        return min(methods)

    def cost(self, rows: int, width: int) -> float:
        """Return the work of transforming some rows, in points of an FFT."""
        return self._method(rows, width).cost

    def _powers_at_nodes(self, method: _Method, blocks: int) -> Array:
        """Return ``z`` to the power of each node of so many blocks, with the nodes down."""
        key = method.block, method.nodes, blocks
        if key not in self._matrices:
            nodes = _interpolation(method.block, method.nodes)[0]
            out = turned_less_one(np.outer(nodes * (-2 * np.pi / self.length), self.frequencies)) + 1
            if blocks > 1:
                out = (self.powers(np.arange(blocks) * method.block)[:, None] * out).reshape(
                    blocks * len(nodes), -1
                )
            self._matrices[key] = out
        return self._matrices[key]

    def of(self, values: Array, first: int = 0) -> Array:
        """Return ``sum_j values[..., j] z**(first + j)`` for real values."""
        out = self._transform(folded(values, self.length), False)
        return out * self.powers(np.asarray(first)) if first % self.length else out

    def less_sum(self, values: Array) -> Array:
        """Return ``sum_j values[..., j] (z**j - 1)``, which subtracting would leave with few digits.

        It is formed as ``(z - 1) sum_j z**j sum_{i > j} values[..., i]``.
        """
        return self._transform(folded(values, self.length), True) * self.less_one

    def _transform(self, values: Array, of_tails: bool) -> Array:
        width = values.shape[-1]
        method = self._method(values.size // max(width, 1), width)
        if method.block > 1:
            values = _gathered(values, method, of_tails)
        else:
            values = (tails(values) if of_tails else values)[..., None]
        if not method.by_fft:
            powers = self._powers_at_nodes(method, values.shape[-2])
            return (values.reshape(*values.shape[:-2], -1) @ powers.view(float)).view(complex)
        spectra = scipy.fft.rfft(values.swapaxes(-1, -2), self.length // method.block)
        spectra = spectra[..., : len(self)] if self._lowest else spectra[..., self.frequencies]
        if method.block == 1:
            return spectra[..., 0, :]
        return np.einsum("...nf,nf->...f", spectra, self._powers_at_nodes(method, 1))

    @property
    def _lowest(self) -> bool:
        return bool(len(self) and self.frequencies[-1] == len(self) - 1)

    def at(self, spectrum: Array, positions: Array) -> Array:
        """Return the inverse transform at some rising positions."""
        first, count = int(positions[0]), int(positions[-1] - positions[0]) + 1
        if len(positions) == count <= self.length:
            return self.run(spectrum, first, count)
        rows, count = spectrum.size // max(len(self), 1), min(count, self.length)
        if len(positions) * len(self) * (SUBSET_POWER + SUBSET_PRODUCT * rows) <= self.cost(rows, count):
            return (
                np.ascontiguousarray(spectrum * self.weights).view(float)
                @ self.powers(positions).view(float).T
            )
        return self.run(spectrum, first, count)[..., (positions - first) % self.length]

    def run(self, spectrum: Array, first: int, count: int) -> Array:
        """Return the inverse transform at ``count`` positions, at most ``length``, from ``first`` on."""
        if not len(self):
            return np.zeros((*spectrum.shape[:-1], count))
        method = self._method(spectrum.size // len(self), count)
        blocks, skipped = -(-count // method.block), 0
        if method.by_fft and method.block == 1 and 0 <= first <= self.length - count:
            skipped = first
        elif first:
            spectrum = spectrum * self.powers(np.asarray(-first))
        if method.by_fft:
            values = self._inverse_ffts(spectrum, method)[..., skipped : skipped + blocks].swapaxes(-1, -2)
        else:
            weighted = np.ascontiguousarray(spectrum * self.weights).view(float)
            values = weighted @ self._powers_at_nodes(method, blocks).view(float).T
        if method.block > 1:
            values = values.reshape(-1, method.nodes) @ _interpolation(method.block, method.nodes)[1].T
        return values.reshape(*spectrum.shape[:-1], -1)[..., :count]

    def _inverse_ffts(self, spectrum: Array, method: _Method) -> Array:
        spectra, length = spectrum[..., None, :], self.length // method.block
        if method.block > 1:
            spectra = spectra * (self._powers_at_nodes(method, 1).conj() / method.block)
        if not self._lowest:
            whole = np.zeros((*spectra.shape[:-1], length // 2 + 1), dtype=complex)
            whole[..., self.frequencies] = spectra
            spectra = whole
        return scipy.fft.irfft(spectra, length)


def _gathered(values: Array, method: _Method, of_tails: bool) -> Array:
    """Move values, or their ``tails``, to the nodes of their blocks."""
    block, matrix = method.block, _interpolation(method.block, method.nodes)[1]
    if of_tails:  # within a block the tails are one more product, and beyond it a constant
        sums = np.cumsum(matrix, axis=0)
        matrix = np.column_stack([sums - matrix, np.ones(block)])
    whole = values.shape[-1] // block * block
    out = values[..., :whole].reshape(*values.shape[:-1], whole // block, block) @ matrix
    if whole < values.shape[-1]:
        out = np.concatenate([out, values[..., None, whole:] @ matrix[: values.shape[-1] - whole]], axis=-2)
    return out[..., :-1] + tails(out[..., -1])[..., None] * sums[-1] if of_tails else out


def _coarsely(rates: Array, length: int, least: float) -> Array:
    """Find the frequencies for `FrequencySubset.where` from a coarse FFT grid.

    Between two angles ``h`` apart, the sum exceeds the larger of its two values by at most
    ``h**2 sum_j rates[j] j**2 / 8``. Leaving out large claims only raises the sum, so those that add too
    much curvature are left out.
    """
    head = rates[:COARSE_GRID]
    curvature = np.cumsum(head * np.arange(len(head)) ** 2.0) * (2 * np.pi / COARSE_GRID) ** 2 / 8
    head = head[: np.searchsorted(curvature, SLACK, "right")]
    spectrum = scipy.fft.rfft(head, COARSE_GRID).real
    highest = np.maximum(spectrum[1:], spectrum[:-1]) - spectrum[0] + curvature[len(head) - 1]
    cells = np.flatnonzero(highest > least)
    first, stop = (-(-end * length // COARSE_GRID) for end in (cells, cells + 1))
    counts = stop + (cells == COARSE_GRID // 2 - 1) * (1 - length % 2) - first
    return np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
