"""Many smooth distributions on one lattice, held as polynomials on shared dyadic panels.

A distribution needs a few panels for each doubling of its range, where the lattice has a cell for each
step. Distributions are mixed on the panels, and only the mixture is spread over the cells. Every amount
goes to its two neighbouring points so as to keep its mean.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from xalloc._kernels import Array

#: A panel holds a density's values at these points of [-1, 1].
NODES, WEIGHTS = legendre.leggauss(24)
#: The narrowest panel that is kept as a polynomial; a narrower one has fewer cells than nodes.
LEAF = 32
# Cells of a mixture that are spread at once.
BLOCK_CELLS = 2**21


def _lagrange(points: Array) -> Array:
    """Return the Lagrange basis polynomials of ``NODES`` at some points, as ``(node, point)``."""
    at_nodes, at_points = (legendre.legvander(x, len(NODES) - 1).T for x in (NODES, points))
    return np.linalg.solve(at_nodes, at_points)


@cache
def _halving() -> Array:
    """Return the matrix from a panel's values to those of its two halves."""
    return _lagrange(np.concatenate([NODES - 1, NODES + 1]) / 2)


@cache
def to_cells(width: int) -> Array:
    """Return the matrix from a panel's values to the probabilities of its ``width + 1`` points.

    Point ``j`` gets the integral of the density times ``max(1 - |x - j|, 0)``, with ``x`` in steps.
    """
    part = (NODES + 1) / 2
    points = 2 * (np.arange(width)[:, None] + part).ravel() / width - 1
    weighted = _lagrange(points).reshape(len(NODES), width, len(NODES)) * WEIGHTS / 2
    return np.pad(weighted @ (1 - part), [(0, 0), (0, 1)]) + np.pad(weighted @ part, [(0, 0), (1, 0)])


@dataclass(frozen=True)
class Panels:
    """Distribution ``distribution[n]`` has the densities ``values[n]`` on panel ``place[n]``.

    ``distribution`` is sorted, and ``values`` has shape ``(panels, nodes)``.
    """

    distribution: Array
    place: Array
    values: Array

    def mix(self, weights: sparse.csr_array, places: int) -> Array:
        chosen = weights[:, self.distribution].tocoo()
        index = chosen.row.astype(np.intp) * places + self.place[chosen.col], chosen.col
        summing = sparse.coo_array((chosen.data, index), (weights.shape[0] * places, len(self.distribution)))
        return (summing @ self.values).reshape(weights.shape[0], places, len(NODES))

    def expect(self, values: Array, distributions: int) -> Array:
        starts = np.searchsorted(self.distribution, np.arange(distributions + 1))
        matrix = sparse.bsr_array((self.values[:, None], self.place, starts), (distributions, values[0].size))
        return matrix @ values.reshape(len(values), -1).T


@dataclass(frozen=True)
class PanelDensities:
    """A matrix of probabilities, ``(distribution, point)``, held as ``points`` plus polynomial panels.

    The panels in ``levels[n]`` are ``LEAF * 2**n`` steps wide.
    """

    points: sparse.csr_array
    levels: list[Panels]

    @property
    def size(self) -> int:
        return self.points.shape[1]

    def _places(self, level: int) -> int:
        return -(-self.size // (LEAF << level))

    def mix(self, weights: sparse.csr_array) -> Array:
        """Return ``weights @ probabilities``."""
        out, height = np.empty((weights.shape[0], self.size)), max(BLOCK_CELLS // self.size, 1)
        for first in range(0, len(out), height):
            block = weights[first : first + height]
            out[first : first + height] = (block @ self.points).toarray() + self._smooth(block)
        return out

    @property
    def cells(self) -> int:
        """About how many probabilities are not 0."""
        return self.points.nnz + sum(
            len(each.distribution) * (LEAF << n) for n, each in enumerate(self.levels)
        )

    def listed(self) -> tuple[Array, Array, Array]:
        """Write out the probabilities that are not 0, with their distributions and their points."""
        count, height, found = self.points.shape[0], max(BLOCK_CELLS // self.size, 1), []
        for first in range(0, count, height):
            probabilities = self.mix(
                sparse.eye_array(min(height, count - first), count, k=first, format="csr")
            )
            distribution, point = np.nonzero(probabilities)
            found.append((distribution + first, point, probabilities[distribution, point]))
        distribution, point, probability = map(np.concatenate, zip(*found, strict=True))
        return distribution, point, probability

    def _smooth(self, weights: sparse.csr_array) -> Array:
        rows = weights.shape[0]
        values = np.zeros((rows, self._places(len(self.levels)), len(NODES)))
        for level, panels in reversed(list(enumerate(self.levels))):
            places = self._places(level)
            values = (values @ _halving()).reshape(rows, -1, len(NODES))[:, :places]
            values += panels.mix(weights, places)
        cells = values @ to_cells(LEAF)
        cells[:, 1:, 0] += cells[:, :-1, LEAF]
        return cells[..., :LEAF].reshape(rows, -1)[:, : self.size]

    def expect(self, values: Array) -> Array:
        """Return ``probabilities @ values``."""
        out = self.points @ values
        padded = np.pad(values.T, [(0, 0), (0, self._places(0) * LEAF + 1 - self.size)])
        matrix = to_cells(LEAF).T
        above = padded[:, :-1].reshape(len(padded), -1, LEAF) @ matrix[:LEAF]
        above += padded[:, LEAF::LEAF, None] * matrix[LEAF]
        for panels in self.levels:
            out += panels.expect(above, len(out))
            above = np.pad(above, [(0, 0), (0, above.shape[1] % 2), (0, 0)])
            above = above.reshape(len(above), -1, 2 * len(NODES)) @ _halving().T
        return out
