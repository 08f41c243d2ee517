"""Chernoff's (1952) bound: ``P(S >= s) <= exp(K(t) - t s)`` for every ``t > 0``.

``K`` is the cumulant function. The bound holds at any tilt, so the best of a fixed grid of tilts is a bound
too. Tilts run along the last axis.
"""

from __future__ import annotations

import numpy as np

from xalloc._kernels import Array


def upper_end(cgf: Array, tilts: Array, log_p: Array | float) -> Array:
    """Return ``min_t (K(t) - log_p) / t``, an amount that is exceeded with probability under ``exp(log_p)``.

    A NaN in ``K`` counts as infinite. For a lower end, give ``K(-t)`` and negate the result.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        return np.fmin.reduce((cgf - log_p) / tilts, axis=-1, initial=np.inf)
