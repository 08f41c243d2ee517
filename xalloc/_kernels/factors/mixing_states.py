"""States that stand for a continuous mixing distribution, placed by their normal scores."""

from __future__ import annotations

import numpy as np
from scipy import special

from xalloc._kernels import Array

# Up to so many states are Gauss-Hermite nodes, which give the best moments. More would mostly lie where the
# probability is negligible.
HERMITE = 32
# More are evenly spaced up to about the first of these scores, and end at the second: a probability of 1e-23.
EVEN, FARTHEST = 4.0, 10.0
_LENGTH = 2 * EVEN * np.arcsinh(FARTHEST / EVEN)


def scores(count: int) -> tuple[Array, Array]:
    """Return rising normal scores and their weights.

    Past ``HERMITE`` states, this is the trapezoid rule in ``s``, where ``score = EVEN sinh(s)``.
    """
    if count <= HERMITE:
        nodes, weights = special.roots_hermitenorm(count)
    else:
        even = np.linspace(-_LENGTH / 2, _LENGTH / 2, count) / EVEN
        nodes = EVEN * np.sinh(even)
        weights = np.cosh(even) * np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


def spacing(count: int, score: Array) -> Array:
    """Return how far apart more than ``HERMITE`` states are at some scores."""
    return _LENGTH / (count - 1) * np.hypot(1, score / EVEN)
