"""Piecewise Chebyshev interpolation: a few nodes stand for many points in sums of a smooth function."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from xalloc._kernels import Array

# A cell is interpolated only if it has so many times more distinct points than it would have nodes.
SAVING = 2
# Points lie on a curve if a polynomial of this degree misses none by more than a few roundings.
CURVE_DEGREE, ON_CURVE = 16, 1e-14
# Entries of a table over points and nodes that are formed at once.
BATCH = 2**18


def codes(*keys: Array) -> tuple[Array, Array]:
    """Number the distinct combinations of some keys, and return a position of each with the numbers."""
    combined = np.zeros(len(keys[0]), dtype=np.int64)
    for key in keys:
        if len(key) and np.any(key != key[0]):
            values, own = np.unique(key, return_inverse=True)
            combined = (
                np.unique(combined, return_inverse=True)[1] * len(values) + own if combined.any() else own
            )
    if len(combined) and combined.max() >= len(combined):
        combined = np.unique(combined, return_inverse=True)[1]
    used = np.bincount(combined) > 0
    numbers, member = (np.cumsum(used) - 1)[combined], np.zeros(used.sum(), dtype=np.intp)
    member[numbers] = np.arange(len(numbers))
    return member, numbers


@cache
def _lobatto(count: int) -> tuple[Array, Array]:
    """Return nodes in [0, 1], and the Chebyshev coefficients of their Lagrange polynomials."""
    nodes = chebyshev.chebpts2(count)
    return (nodes + 1) / 2, np.linalg.inv(chebyshev.chebvander(nodes, count - 1))


def _axis(values: Array, count: int) -> Array:
    """Return the nodes along one axis of a cell: the values themselves if they are few."""
    distinct = np.unique(values)
    if len(distinct) < count:
        return distinct
    return distinct[0] + (distinct[-1] - distinct[0]) * _lobatto(count)[0]


def _lagrange(values: Array, nodes: Array, count: int) -> Array:
    if len(nodes) < count:
        return 1.0 * (values[:, None] == nodes)
    scaled = 2 * (values - nodes[0]) / (nodes[-1] - nodes[0]) - 1
    return chebyshev.chebvander(scaled, count - 1) @ _lobatto(count)[1]


def _outer(a: Array, b: Array) -> Array:
    return (a[:, :, None] * b[:, None]).reshape(len(a), -1)


def _along_curve(points: Array, first: Array) -> Array | None:
    """Return the second coordinate at nodes of the first, if the one is a smooth function of the other."""
    curve, (_, rank, *_) = chebyshev.Chebyshev.fit(points[0], points[1], CURVE_DEGREE, full=True)
    on_it = rank > CURVE_DEGREE and np.abs(curve(points[0]) - points[1]).max() <= ON_CURVE
    return curve(first) if on_it and np.ptp(curve(first)) <= 2 * np.ptp(points[1]) else None


class _Cell(NamedTuple):
    """An interpolated cell's points, the nodes on each axis that it is interpolated along, and all nodes."""

    rows: Array
    axes: list[Array]
    nodes: Array

    @classmethod
    def of(cls, rows: Array, points: Array, counts: Sequence[int]) -> _Cell:
        axes = list(map(_axis, points, counts))
        crowded = len(axes) == 2 and all(len(axis) == count for axis, count in zip(axes, counts, strict=True))
        if crowded and len(rows) > 4 * CURVE_DEGREE and (second := _along_curve(points, axes[0])) is not None:
            return cls(rows, axes[:1], np.array([axes[0], second]))
        return cls(rows, axes, np.reshape(np.meshgrid(*axes, indexing="ij"), (len(axes), -1)))


class Condensed:
    """``f(points[:, i])`` is a weighted sum of ``f`` at the ``nodes`` of that point's cell.

    Points with equal ``keys`` share a cell, which has up to ``counts`` nodes along the axes. In a cell
    that is ``exact`` the nodes are the distinct points. ``points`` and ``nodes`` have a row for each axis.
    """

    def __init__(self, points: Array, keys: Sequence[Array], counts: Sequence[int]) -> None:
        self._points, self._counts = points, counts
        #: A point of each cell, and the cell of each point.
        self.member, self.cell_of = codes(*keys)
        distinct, kind = codes(self.cell_of, *points)
        kinds = np.bincount(self.cell_of[distinct], minlength=len(self.member))
        self._cells = dict(self._crowded(kinds))
        self.exact = ~np.isin(np.arange(len(kinds)), list(self._cells))
        sizes = kinds.copy()
        sizes[~self.exact] = [cell.nodes.shape[1] for cell in self._cells.values()]
        #: The first node of each cell, and the cell of each node.
        self.starts, self.cell = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
        self._own = np.flatnonzero(self.exact[self.cell_of])
        self._node = kind[self._own] + (self.starts - np.cumsum(kinds) + kinds)[self.cell_of[self._own]]
        self.nodes = np.zeros((len(points), len(self.cell)))
        self.nodes[:, self._node] = points[:, self._own]
        for number, cell in self._cells.items():
            self.nodes[:, self.starts[number] : self.starts[number] + sizes[number]] = cell.nodes

    def __len__(self) -> int:
        return len(self.cell)

    def _crowded(self, kinds: Array) -> Iterator[tuple[int, _Cell]]:
        """Yield the cells that are worth interpolating."""
        crowded = np.flatnonzero(kinds > SAVING * min(self._counts))
        if len(crowded):
            order, ends = np.argsort(self.cell_of), np.append(0, np.cumsum(np.bincount(self.cell_of)))
        for cell in crowded.tolist():
            rows = order[ends[cell] : ends[cell + 1]]
            found = _Cell.of(rows, self._points[:, rows], self._counts)
            if kinds[cell] > SAVING * found.nodes.shape[1]:
                yield cell, found

    def _interpolated(self) -> Iterator[tuple[Array, slice, Array]]:
        """Yield some points at a time, with their nodes and weights."""
        for cell, (rows, axes, nodes) in self._cells.items():
            size = nodes.shape[1]
            for part in np.array_split(rows, 1 + len(rows) * size // BATCH):
                weights = reduce(_outer, map(_lagrange, self._points[:, part], axes, self._counts))
                yield part, slice(self.starts[cell], self.starts[cell] + size), weights

    def _exact_weights(self) -> sparse.csr_array:
        shape = len(self.cell_of), len(self)
        return sparse.csr_array((np.ones(len(self._own)), (self._own, self._node)), shape)

    def weights(self) -> sparse.csr_array:
        """Return the weights, with the points down and the nodes across."""
        sizes = np.where(self.exact, 1, np.diff(self.starts, append=len(self)))[self.cell_of]
        bounds = np.append(0, np.cumsum(sizes))
        values = np.ones(bounds[-1])
        nodes = np.arange(bounds[-1]) + np.repeat(self.starts[self.cell_of] - bounds[:-1], sizes)
        nodes[bounds[self._own]] = self._node
        for rows, _, weights in self._interpolated():
            values[bounds[rows, None] + np.arange(weights.shape[1])] = weights
        return sparse.csr_array((values, nodes, bounds), (len(sizes), len(self)))

    def gathered(self, values: sparse.csr_array) -> Array:
        """Move a table with a row for each point to the nodes."""
        out = (self._exact_weights().T @ values).toarray()
        for rows, nodes, weights in self._interpolated():
            out[nodes] += (values[rows].T @ weights).T
        return out

    def at_points(self, values: Array) -> Array:
        """Interpolate a table with a row for each node."""
        out = np.empty((len(self.cell_of), values.shape[1]))
        out[self._own] = values[self._node]
        for rows, nodes, weights in self._interpolated():
            out[rows] = weights @ values[nodes]
        return out

    def paired(self, values: Array, across: sparse.csr_array) -> Array:
        """Interpolate some such tables, and sum each point's row with its own weights ``across``."""
        out, own = np.empty((len(self.cell_of), len(values))), across[self._own]
        places = own.indices + np.repeat(self._node * values.shape[2], np.diff(own.indptr))
        pairs = sparse.csr_array((own.data, places, own.indptr), (len(self._own), values[0].size))
        out[self._own] = pairs @ values.reshape(len(values), -1).T
        for rows, nodes, weights in self._interpolated():
            own = across[rows]
            for column, table in enumerate(values):
                out[rows, column] = np.einsum("ij,ij->i", own @ table[nodes].T, weights)
        return out

    def cell_max(self, values: Array) -> Array:
        """Reduce values along the nodes, on the last axis, to each cell's largest."""
        return np.maximum.reduceat(values, self.starts, axis=-1)
