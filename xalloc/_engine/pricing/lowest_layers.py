"""The capital for each unit of margin in the layers that are all but sure to be hit.

Such layers hold no capital in all, but they move some between the risks. Their ratio may near its
limit as slowly as a small power of the chance of a miss, so that chance is needed however small.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from xalloc._engine.lattice_distribution import LatticeDistribution
from xalloc._engine.pricing.distortion_base import Distortion
from xalloc._engine.pricing.survival_layers import PROBES
from xalloc._engine.router import law_at
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.smooth import apply_smooth

# A layer whose margin is under this part of its chance has none but round-off.
IDLE = 1e-12


def capital_per_margin(g: Distortion, log_below: Array) -> Array:
    """Return ``(1 - g(G)) / (g(G) - G)`` from the log of ``1 - G``, and 0 if there is no margin."""
    slope = np.minimum(g.dual_ratio(log_below), 1 / IDLE)
    return np.divide(slope, 1 - slope, out=np.zeros(slope.shape), where=np.abs(1 - slope) > 10 * IDLE)


def sure_ratio(g: Distortion) -> float:
    """Return the limit of that ratio, for a layer that is never missed."""
    return float(capital_per_margin(g, np.array([-np.inf]))[0])


def ratio_errors(g: Distortion, below: Array, error: Array) -> Array:
    with np.errstate(divide="ignore"):
        high, low = (capital_per_margin(g, np.log((below + each).clip(0))) for each in (error, -error))
    return np.abs(high - low)


def lowest_ratios(
    law: LatticeDistribution, g: Distortion, start: float, count: int, negligible: float
) -> Array:
    """Return the ratios of a lattice's first layers, from probabilities that keep their relative accuracy.

    The first layer ends at ``start``, and gets the mean of its ratios.
    """
    whole, limit = int(np.ceil(start)), sure_ratio(g)
    stop = whole + count - 1
    tried = np.linspace(0, stop, PROBES).round()
    gaps = np.abs(capital_per_margin(g, law.model.bounds.log_below(tried).clip(max=-1)) - limit)
    first, found = int(tried[gaps * stop <= negligible].max(initial=0)), np.full(stop, limit)
    if first < stop:
        logs = np.logaddexp.accumulate(law_at(law.model, np.arange(first, stop)).log())
        apply_smooth(partial(capital_per_margin, g), logs, found[first:])
    mean = found[:whole] @ np.minimum(start - np.arange(whole), 1) / start if whole else limit
    return np.append(mean, found[whole:])
