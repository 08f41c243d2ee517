"""Which frequencies of a random sum can be dropped, by a bound on what they add to the error.

With the terms of 0 to ``few - 1`` claims taken out, the generating function at ``z`` is no
larger than at ``|z|``, where it falls like ``|z|**few``. By Parseval and Cauchy and Schwarz,
the summed error of all cells is at most the root sum of squares of the entries dropped.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xalloc._kernels import Array
from xalloc._kernels.costs import FEW_CLAIMS_CELL
from xalloc._kernels.counts.count_family import Family
from xalloc._kernels.joint.fourier import Axis

# The summed error that dropping may add: under the round-off of any transform.
PRUNING_ERROR = 2e-16
# The sizes of the claim's transform at which the bound is taken, rounding up.
RADII = 2.0 ** np.arange(-40, 4, 0.125)
# Taking out more terms than this costs more than evaluating the generating function.
MOST_TERMS = 10


@dataclass(frozen=True)
class Pruning:
    """Keep these columns, and in them the entries where the claim's transform exceeds ``radius``."""

    few: int
    columns: Array
    radius: float = 0.0


def few_lengths(shape: Sequence[int], few: int) -> list[int]:
    """Return the grid that holds any sum of under ``few`` claims."""
    return [(few - 1) * (n - 1) + 1 for n in shape]


def prune(columns: Array, shape: Sequence[int], count: Family, axes: Sequence[Axis]) -> Pruning:
    """Choose the cheapest pruning, from a claim's shape and its transform along the last axis."""
    height = np.prod([axis.length for axis in axes[:-1]], dtype=float)
    sizes = np.abs(columns).reshape(len(columns), -1)
    largest = np.searchsorted(RADII, sizes.sum(axis=1))
    squares = height * np.einsum("ij,ij->i", sizes, sizes)
    logs, log_pgf = np.log(RADII), count.log_pgf(RADII)
    # Half the budget is for whole columns and half for single entries; each has a mirror image.
    budget = PRUNING_ERROR**2 / (4 * len(columns))
    best, least = Pruning(0, np.arange(len(columns))), height * len(columns)
    for few in range(1, MOST_TERMS + 1):
        bound = np.exp(few * logs + np.fmin.accumulate((log_pgf - few * logs)[::-1])[::-1].clip(max=300))
        live = np.flatnonzero((bound[largest] / RADII[largest]) ** 2 * squares > budget)
        own = np.prod(few_lengths(shape, few), dtype=float) * (few > 2)
        if len(live) and (cost := height * len(live) + FEW_CLAIMS_CELL * own) < least:
            radius = RADII.max(where=bound < np.sqrt(budget / height), initial=0)
            best, least = Pruning(few, live, float(radius)), cost
    return best
