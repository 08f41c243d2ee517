"""A costly function of a long array, from a few points of each block on which the result is smooth."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from xalloc._kernels import Array

# A polynomial with so many terms is fitted to so many points of a block. The spare points check it.
BLOCK, POINTS, TERMS = 512, 16, 10
# A fit may miss by this part of its least value, which is about the round-off of a running sum.
MISSED = 2e-14
# With fewer blocks than this there is no time to save.
FEWEST = 64


@cache
def _fitting() -> tuple[Array, Array]:
    """Return the points of a block, and the matrix from values there to the fit at every point."""
    points = np.rint((1 - np.cos(np.linspace(0, np.pi, POINTS))) * (BLOCK - 1) / 2).astype(np.intp)
    basis = chebyshev.chebvander(np.linspace(-1, 1, BLOCK), TERMS - 1)
    return points, np.ascontiguousarray((basis @ np.linalg.pinv(basis[points])).T)


def apply_smooth(function: Callable[[Array], Array], values: Array, out: Array) -> None:
    """Put ``function(values)`` into a contiguous ``out``. Both must rise or fall throughout."""
    count = len(values) // BLOCK if len(values) >= FEWEST * BLOCK else 0
    out[count * BLOCK :] = function(values[count * BLOCK :])
    if not count:
        return
    points, matrix = _fitting()
    blocks, fitted = (each[: count * BLOCK].reshape(count, BLOCK) for each in (values, out))
    known = function(blocks[:, points].ravel()).reshape(count, POINTS)
    # Fitting the change within a block keeps the round-off of the matrix out of its level.
    np.matmul(known - known[:, :1], matrix, out=fitted)
    fitted += known[:, :1]
    rough = np.abs(fitted[:, points] - known).max(axis=1) > MISSED * np.abs(known).min(axis=1)
    fitted[rough] = function(blocks[rough].ravel()).reshape(-1, BLOCK)
