"""Distortion risk measures and their Euler allocations."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np
import xarray as xr

from xalloc._answers.distortions import LEAST, Asked, Distortion, Distortions
from xalloc._answers.layers import Layers, law_down_to, least_weight, reaches_top, unseen_in_mean
from xalloc._answers.standard_errors import with_standard_error
from xalloc._base.dask import ByRisk
from xalloc._base.errors import warn
from xalloc._base.labels import Pool
from xalloc._base.lattice import Dims
from xalloc._engine.batch import Batch
from xalloc._engine.cut_rule import UNKNOWN, distorted_tail, short_grid, warn_of_counts
from xalloc._engine.model import Groups, Model
from xalloc._engine.pieces import TRUSTED, Doubt
from xalloc._engine.total_law import COMPUTED, TotalLaw, Weight, WindowedLaw
from xalloc._engine.trials import SortedLaw
from xalloc._engine.weights import HELD, Route, closed_law, extrapolated, measure
from xalloc._kernels import Array
from xalloc._kernels.laws.curves import times


def _law(model: Model, route: Route, functions: Sequence[Distortion]) -> TotalLaw:
    """Solve on a grid that holds the tail as each function sees it."""
    if route is Route.SORTED_TRIALS or not functions:
        return closed_law(model, route, 0.0)
    return law_down_to(
        model, route, np.log(max(min(unseen_in_mean(model, g) for g in functions), LEAST)) - HELD
    )


def _far_slope(law: TotalLaw, g: Distortion, figure: float) -> float:
    """Weigh the mean beyond the grids, which settles what they add only where g is straight."""
    model, allowed = law.model, UNKNOWN * figure
    if not model.cut or distorted_tail(model, g, law.start, law.above) <= allowed:
        return 0.0
    if isinstance(law, WindowedLaw) and model.edge >= law.stop:
        raise Doubt
    beyond = max(law.exceeds(model.edge - 1), min(model.cut.count, 1) * 1e-3, 1e-290)
    near = beyond * np.array([1, 1e-6])
    far, steep = g(near) / near
    unknown = times(abs(steep - far), model.cut.excess + law.pmf @ np.maximum(law.k - model.edge, 0))
    if not unknown <= allowed and not (far > 0 and unknown == np.inf):
        needed = extrapolated(law, max(float(beyond) * float(np.nan_to_num(allowed / unknown)) ** 2, 1e-300))
        raise short_grid(model, 1.5 * needed, "This distortion, which weighs the far tail heavily,", "about")
    return float(far)


def _log_distorted(g: Distortion, log_chance: float) -> float:
    with np.errstate(divide="ignore"):
        return float(np.log(g(np.exp([max(log_chance, np.log(np.finfo(float).tiny))]))[0]))


def _weight(law: TotalLaw, g: Distortion) -> Weight | None:
    """Return a distortion as a weight on the totals, or None with a warning if floats cannot follow it."""
    model, windowed = law.model, isinstance(law, WindowedLaw)
    layers = Layers.seen_by(law, g, TRUSTED * least_weight(model, g) / model.size if windowed else 0.0)
    values = layers.slopes(g, layers.distorted(g))
    if isinstance(law, SortedLaw):
        return Weight(law.start, values)
    figure = float(np.einsum("i,i,i", values, layers.pmf, layers.totals))
    if windowed and not layers.summed(layers.doubts(g), layers.count) <= layers.tolerance * figure:
        raise Doubt
    far = _far_slope(law, g, figure)
    if model.error and g(np.array([model.error]))[0] > COMPUTED:
        return None
    if (cut := model.count_cut) and _log_distorted(g, cut.chance) + cut.weight - cut.chance > np.log(UNKNOWN):
        warn_of_counts(model, "Figures under this distortion are")
        return None
    if layers.blurred(g) > COMPUTED * figure or not (unseen_in_mean(model, g) or reaches_top(law)):
        if windowed:
            raise Doubt
        if not model.error:
            warn("The distortion weighs totals too rare to compute, so it is NaN. Use a milder one.")
        return None
    return Weight(law.start, values, far)


def _distortion(asked: Asked, model: Model, route: Route, groups: Groups, *chosen: Array) -> ByRisk:
    functions = asked.pick(*chosen)
    # As for a TVaR at the level 1, weight on the largest loss gives infinity if there is no largest.
    endless = [bool(g.mass) and model.largest == np.inf for g in functions]
    law = _law(model, route, [g for g, infinite in zip(functions, endless, strict=True) if not infinite])
    weights = [
        Weight(law.start, np.zeros(0)) if infinite else _weight(law, g)
        for g, infinite in zip(functions, endless, strict=True)
    ]
    out = law.expect(weights, groups, judged=True)
    return np.where(endless, times(model.means(groups), np.inf), out) if any(endless) else out


@with_standard_error
def distortion(pool: Pool, g: Distortions, *, by: Hashable | None = None, dims: Dims = None) -> xr.DataArray:
    """A distortion risk measure, allocated by Euler's rule.

    ``sum_k E[X_i | S = k] (g(P(S >= k)) - g(P(S > k)))``.

    Parameters
    ----------
    pool, by, dims
        As for `value_at_risk`.
    g : callable, or a list or dict of them
        Non-decreasing from ``g(0) = 0`` to ``g(1) = 1``, applied to survival probabilities.
        `wang`, `proportional_hazard` and `dual_power` make the usual ones, and `calibrate` fits
        one to a premium. Several add the dimension ``distortion``.

    Returns
    -------
    DataArray
        ``(risk)`` contributions, which sum to the pool's figure.

    Examples
    --------
    >>> pool = xalloc.pool(amount=[1, 2], frequency=xalloc.Bernoulli(0.5))
    >>> pool.alloc.distortion(xalloc.dual_power(2)).values
    array([0.625, 1.5  ])
    """
    batch = Batch(pool, dims, by)
    asked = Asked.of(batch, g)
    return measure(
        batch,
        asked.arguments,
        partial(_distortion, asked),
        "distortion_measure",
        "contribution to the distorted mean",
    )
