"""Putting an amount ``x`` on the whole numbers so as to keep its mean (Gerber, 1982).

With ``f = x - floor(x)``, it goes to ``floor(x)`` with probability ``1 - f`` and to ``ceil(x)`` with ``f``.
"""

from __future__ import annotations

import numpy as np

from xalloc._kernels import Array


def neighbours(amounts: Array) -> tuple[Array, Array]:
    """Return the two points and their probabilities, each along a new first axis."""
    lower = np.floor(amounts)
    part = amounts - lower
    return np.array([lower, lower + (part > 0)]).astype(np.int64), np.array([1 - part, part])


def added_variance(amounts: Array) -> Array:
    """Return the variance that the split adds, ``f (1 - f)``."""
    part = amounts - np.floor(amounts)
    return part * (1 - part)
