"""A distortion as a weight on the totals: ``(g(P(S >= k)) - g(P(S > k))) / P(S = k)``."""

from __future__ import annotations

from functools import partial

import numpy as np

from xalloc._base.errors import warn
from xalloc._engine.distribution import Distribution, GridWeight
from xalloc._engine.lattice_distribution import LatticeDistribution
from xalloc._engine.pieces import Inaccurate
from xalloc._engine.pricing.distortion_base import Distortion
from xalloc._engine.pricing.quotes import least_weight, unseen_in_mean
from xalloc._engine.pricing.survival_layers import SurvivalLayers, reaches_top
from xalloc._engine.truncation import distorted_tail, short_grid, warn_of_counts
from xalloc._kernels.arithmetic.infinities import times
from xalloc._kernels.pools.truncated_tails import Truncation
from xalloc._kernels.tolerances import COMPUTED_PMF_TOLERANCE, TRUNCATION_TOLERANCE


def _far_slope(distribution: LatticeDistribution, g: Distortion, figure: float) -> float:
    """Weigh the mean beyond the grids, which settles what they add only where g is straight."""
    model, allowed, far = distribution.model, TRUNCATION_TOLERANCE * figure, 0.0
    if not model.truncation:
        return far
    guessed = partial(distorted_tail, model, g=g, first=distribution.start, above=distribution.above)
    if guessed(model.truncation) <= allowed:
        return far
    moves = [(tail, guessed(tail)) for tail in model.tails]
    little = allowed / (2 * len(moves))
    if not (tail := sum((each for each, move in moves if not move <= little), Truncation())):
        return far
    if distribution.noisy and tail.truncation_point >= distribution.stop:
        raise Inaccurate("its window ends before the truncated claims")
    beyond = max(distribution.exceeds(tail.truncation_point - 1), min(tail.count, 1) * 1e-3, 1e-290)
    near = beyond * np.array([1, 1e-6])
    far, steep = g(near) / near
    excess = tail.excess + distribution.pmf @ np.maximum(distribution.k - tail.truncation_point, 0)
    unknown = times(abs(steep - far), excess) + sum(move for _, move in moves if move <= little)
    if not unknown <= allowed and not (far > 0 and unknown == np.inf):
        rarest = max(float(beyond) * float(np.nan_to_num(allowed / unknown)) ** 2, 1e-300)
        what = "This distortion, which weighs the far tail heavily,"
        raise short_grid(model, tail, 1.5 * distribution.extrapolated(tail, rarest), what, "about")
    return float(far)


def _log_distorted(g: Distortion, log_probability: float) -> float:
    with np.errstate(divide="ignore"):
        return float(np.log(g(np.exp([max(log_probability, np.log(np.finfo(float).tiny))]))[0]))


def distorted_weight(distribution: Distribution, g: Distortion) -> GridWeight | None:
    """Return a distortion as a weight on the totals, or None with a warning if floats cannot follow it."""
    if not isinstance(distribution, LatticeDistribution):
        layers = SurvivalLayers(distribution, len(distribution.pmf))
        return GridWeight(distribution.start, layers.slopes(g, layers.distorted(g)))
    model, windowed = distribution.model, distribution.noisy
    layers = SurvivalLayers.seen_by(
        distribution, g, model.tolerance * least_weight(model, g) / model.size if windowed else 0.0
    )
    values = layers.slopes(g, layers.distorted(g))
    figure = float(np.einsum("i,i,i", values, layers.pmf, layers.totals))
    if windowed and not layers.summed(layers.error_bounds(g), layers.count) <= layers.tolerance * figure:
        raise Inaccurate("its round-off shows in the distorted tail")
    far = _far_slope(distribution, g, figure)
    if model.error and g(np.array([model.error]))[0] > COMPUTED_PMF_TOLERANCE:
        return None
    if (truncation := model.count_truncation) and _log_distorted(
        g, truncation.log_probability
    ) + truncation.weight - truncation.log_probability > np.log(TRUNCATION_TOLERANCE):
        warn_of_counts(model, "Figures under this distortion are")
        return None
    if layers.blurred(g) > COMPUTED_PMF_TOLERANCE * figure or not (
        unseen_in_mean(model, g) or reaches_top(distribution)
    ):
        if windowed:
            raise Inaccurate("the distortion weighs totals that it does not resolve")
        if not model.error:
            warn("The distortion weighs totals too rare to compute, so it is NaN. Use a milder one.")
        return None
    return GridWeight(distribution.start, values, far, judged=True)
