"""Distortion risk measures and their Euler allocations."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import partial

import numpy as np
import xarray as xr

from xalloc._answers.distortions import Distortions, checked_distortion, named_distortions
from xalloc._answers.standard_errors import with_standard_error
from xalloc._base.dask import ByRisk
from xalloc._base.errors import warn
from xalloc._base.labels import Pool
from xalloc._base.lattice import Dims
from xalloc._engine.batch import Arguments, Batch
from xalloc._engine.cut_rule import UNKNOWN, distorted_tail, short_grid, warn_of_counts
from xalloc._engine.model import Groups, Model
from xalloc._engine.pieces import TRUSTED, Doubt
from xalloc._engine.total_law import COMPUTED, TotalLaw, Weight, WindowedLaw
from xalloc._engine.trials import SortedLaw
from xalloc._engine.weights import (
    HELD,
    SPARE,
    Route,
    closed_law,
    extrapolated,
    measure,
)
from xalloc._kernels import Array
from xalloc._kernels.laws.curves import times

Function = Callable[[Array], Array]
# Chances at which a distortion is asked whether it still sees the tail.
CHANCES = 10.0 ** -np.arange(15.0, 301, 5)
# In logs, between the tails on which the windows of a distorted law are centred.
WINDOW = 12.0
# By transform, a distortion's slope is taken over no less than this many errors of a probability.
CLEAR = 1e3


def _unseen(model: Model, g: Function) -> float:
    """Return a chance beyond which a distortion adds nothing, or 0 if there is none."""
    any_loss = min(model.lumped_mean / max(model.reach(HELD), *(s.points for s in model.sources)), 1)
    small = np.exp(HELD + 2) * min(SPARE * g(np.array([any_loss]))[0] or 1, 1)
    return float(CHANCES[g(CHANCES) < small].max(initial=0))


def distorted_law(model: Model, route: Route, functions: Sequence[Function]) -> TotalLaw:
    """Solve on a grid that holds the tail as each function sees it."""
    if route is Route.SORTED_TRIALS:
        return closed_law(model, route, 0.0)
    log_chance = np.log(max(min(_unseen(model, g) for g in functions), CHANCES[-1])) - HELD
    anchors = [
        model.lumped_mean,
        *(model.reach(log) for log in np.arange(-WINDOW, log_chance - WINDOW / 2, -WINDOW)),
    ]
    return closed_law(model, route, log_chance, anchors)


def slopes(law: TotalLaw, g: Function) -> Array:
    """Return ``(g(P(S >= k)) - g(P(S > k))) / P(S = k)`` on the law's grid."""
    if not isinstance(law, WindowedLaw):
        masses = np.maximum(-np.diff(g(np.concatenate([[1.0], np.minimum.accumulate(law.above)]))), 0)
        return np.divide(masses, law.pmf, out=np.zeros(len(masses)), where=law.pmf > 1e-305)
    single, summed = law.noise()
    above = law.above.clip(0, 1)
    seen = g(np.concatenate([[min(above[0] + max(law.pmf[0], 0), 1)], above]))
    least = np.maximum(CLEAR * single, 1e-9 * above).clip(1e-300, 1)
    found = np.maximum(-np.diff(seen), 0) / np.maximum(law.pmf, least)
    faint = np.flatnonzero(law.pmf < least)
    lower = np.minimum(above[faint], 1 - least[faint])
    upper = np.minimum(lower + least[faint], 1)
    found[faint] = np.maximum(g(upper) - g(lower), 0) / (upper - lower)
    sampled = slice(None, None, max(len(above) // 4096, 1))
    bounds = [g((above[sampled] + sign * summed[sampled]).clip(0, 1)) for sign in (1, -1)]
    unsure = (bounds[0] - bounds[1]).mean() * len(above) / 2
    if not (unsure <= TRUSTED * (law.start + seen[1:].sum()) and abs(found @ law.pmf - 1) <= TRUSTED):
        raise Doubt
    return found


def _far_slope(law: TotalLaw, g: Function, figure: float) -> float:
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


def _log_distorted(g: Function, log_chance: float) -> float:
    with np.errstate(divide="ignore"):
        return float(np.log(g(np.exp([max(log_chance, np.log(np.finfo(float).tiny))]))[0]))


def distorted_weight(law: TotalLaw, g: Function) -> Weight | None:
    """Return a distortion as a weight on the totals, or None with a warning if floats cannot follow it."""
    model, values = law.model, slopes(law, g)
    if isinstance(law, SortedLaw):
        return Weight(law.start, values)
    figure = float((values * law.pmf) @ law.k)
    far = _far_slope(law, g, figure)
    # Next to 1 a float cannot tell survival probabilities apart, which matters if g is steep there.
    blurred = (1 - g(np.array([1 - 2.0**-52]))[0]) * (
        law.start + np.count_nonzero((law.above >= 1) & (law.pmf > 0))
    )
    if model.error and g(np.array([model.error]))[0] > COMPUTED:
        return None
    if (cut := model.count_cut) and _log_distorted(g, cut.chance) + cut.weight - cut.chance > np.log(UNKNOWN):
        warn_of_counts(model, "Figures under this distortion are")
        return None
    if blurred > COMPUTED * figure or (not _unseen(model, g) and law.stop <= model.largest):
        if isinstance(law, WindowedLaw):
            raise Doubt
        if not model.error:
            warn("The distortion weighs totals too rare to compute, so it is NaN. Use a milder one.")
        return None
    return Weight(law.start, values, far)


def _distortion(
    functions: Sequence[Function], model: Model, route: Route, groups: Groups, _: Array
) -> ByRisk:
    law = distorted_law(model, route, functions)
    return law.expect([distorted_weight(law, g) for g in functions], groups, judged=True)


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
        `wang`, `proportional_hazard` and `dual_power` make the usual ones. Several add the
        dimension ``distortion``.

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
    batch, named = Batch(pool, dims, by), named_distortions(g)
    functions = [checked_distortion(each) for each in named.values()]
    labels = xr.Variable((), next(iter(named))) if callable(g) else xr.Variable("distortion", list(named))
    count = int(np.prod(list(batch.sizes.values())))
    arguments = Arguments([np.zeros((1, 1))] * count, dict(labels.sizes), {"distortion": labels})
    return measure(
        batch,
        arguments,
        partial(_distortion, functions),
        "distortion_measure",
        "contribution to the distorted mean",
    )
