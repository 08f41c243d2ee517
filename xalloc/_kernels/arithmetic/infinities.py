"""Products in which an infinite moment meets a probability of 0."""

from __future__ import annotations

from typing import Any

import numpy as np

from xalloc._kernels import Array


def times(a: Any, b: Any) -> Array:
    """Multiply with ``0 * inf = 0``: a claim that cannot happen has no moments."""
    with np.errstate(invalid="ignore"):
        return np.where((a == 0) | (b == 0), 0.0, a * b)
