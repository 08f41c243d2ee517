"""Quadrature, damped Fourier transforms, and exact lists of point masses."""

from typing import NamedTuple

import numpy as np
from scipy import fft

# Probability that wraps round is damped by exp(-14), and round-off grows by at most exp(7).
DAMPING = 14
# Point masses whose amounts agree to this many decimals are one.
DECIMALS = 4
MOST_ATOMS = 2**15


class Unsettled(Exception):
    """The reference cannot be trusted on this lattice."""


def geometric(low, high, ratio=1.05):
    return np.geomspace(low, high, int(np.log(high / low) / np.log(ratio)) + 2)


def integrals(function, nodes):
    """The integral between each two neighbouring nodes, by the two-point Gauss rule."""
    middle, half = (nodes[1:] + nodes[:-1]) / 2, np.diff(nodes) / 2
    return half * (function(middle - half / 3**0.5) + function(middle + half / 3**0.5))


class Lattice:
    """``points`` amounts from 0 to just under ``top``. Probability beyond them is left out."""

    def __init__(self, top, points):
        self.top, self.points, self.step = top, points, top / points
        self.amounts = self.step * np.arange(points)
        self.damping = np.exp(-DAMPING / 2 * np.arange(points) / points)

    def transform(self, values):
        return fft.rfft(values * self.damping, 2 * self.points)

    def invert(self, transform):
        return fft.irfft(transform, 2 * self.points)[..., : self.points] / self.damping

    def split(self, amounts, probabilities):
        """Share point masses between their two neighbours, keeping their means."""
        inside = amounts < self.top
        below, fraction = np.divmod(amounts[inside] / self.step, 1)
        below, mass, size = below.astype(int), probabilities[inside], self.points + 2
        pmf = np.bincount(below, mass * (1 - fraction), size) + np.bincount(below + 1, mass * fraction, size)
        return pmf[: self.points].astype(float)

    def discretize(self, survival, nodes):
        """The mean-keeping pmf, less its whole mass at 0: that keeps the digits of a rare claim.

        ``nodes`` are the amounts at which the survival function bends, up to the last that it reaches.
        """
        edges = self.step * np.arange(self.points + 1)
        nodes = np.unique(np.concatenate([edges[edges < nodes[-1]], np.minimum(nodes, edges[-1])]))
        cells = np.searchsorted(edges, nodes[:-1], side="right") - 1
        average = np.bincount(cells, integrals(survival, nodes), self.points) / np.diff(edges)
        return -np.diff(average, prepend=0)


class Atoms(NamedTuple):
    """Point masses in rising order, with ``E[X_i; S = amount]`` along ``(risk, amount)``."""

    amounts: np.ndarray
    probabilities: np.ndarray
    moments: np.ndarray

    @classmethod
    def merged(cls, amounts, probabilities, moments):
        amounts, index = np.unique(np.round(amounts, DECIMALS), return_inverse=True)
        sums = np.array([np.bincount(index, row) for row in [probabilities, *moments]])
        return cls(amounts, sums[0], sums[1:])

    def plus(self, other):
        """The point masses of an independent sum. Only the most probable are kept."""
        joint = np.outer(self.probabilities, other.probabilities)
        least = np.partition(joint, -MOST_ATOMS, axis=None)[-MOST_ATOMS] if joint.size > MOST_ATOMS else 0
        kept = joint >= least
        if joint[~kept].sum() > 1e-9:
            raise Unsettled("too many point masses")
        i, j = np.nonzero(kept)
        moments = [*self.moments[:, i] * other.probabilities[j], *other.moments[:, j] * self.probabilities[i]]
        return Atoms.merged(self.amounts[i] + other.amounts[j], joint[kept], moments)
