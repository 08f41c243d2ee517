"""Risk measures and their Euler allocations: each is ``E[X_i w(S)]`` for some weight ``w``."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import xarray as xr

from xalloc._answers.standard_errors import with_standard_error
from xalloc._base.dask import ByRisk
from xalloc._base.errors import listing, warn
from xalloc._base.labels import Pool, Values
from xalloc._base.lattice import Dims, positions
from xalloc._engine import coarseness
from xalloc._engine.batch import Arguments, Batch
from xalloc._engine.cut_rule import UNKNOWN, longer_grid, moved, short_grid
from xalloc._engine.model import Groups, Model
from xalloc._engine.total_law import COMPUTED, TotalLaw, Weight
from xalloc._engine.weights import (
    HELD,
    Route,
    by_sums,
    closed_law,
    extrapolated,
    law_above,
    law_at_levels,
    log_held,
    measure,
)
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.series import Series
from xalloc._kernels.laws.curves import times


def _levels(batch: Batch, level: Values) -> Arguments:
    arguments = batch.arguments("level", level=level)
    levels = np.concatenate(arguments.values, axis=None)
    if len(bad := levels[(levels < 0) | (levels > 1)]):
        raise ValueError(
            f"level must be in [0, 1], such as 0.995 for 99.5%; found {listing(np.unique(bad))}."
        )
    return arguments


def _quantiles(law: TotalLaw, levels: Array, exactly: bool) -> list[int]:
    """Return the totals at some levels, with -1 for the end of a law that has none."""
    endless = law.model.largest == np.inf or bool(law.model.cut or law.model.count_cut)
    return [-1 if level == 1 and endless else law.quantile(level, exactly) for level in levels]


def _level_too_high(law: TotalLaw, levels: Array, found: list[int]) -> ValueError:
    level = levels[levels < 1].max()
    return short_grid(
        law.model, 1.5 * max(*found, extrapolated(law, 1 - level)), f"The level {level:.15g}", "about"
    )


def _endless(law: TotalLaw) -> Weight | None:
    """Hold the place of a level that `_at_top` fills in; on a computed pmf, None would bring a warning."""
    return law.between(-1) if law.model.error else None


def _at_top(model: Model, groups: Groups, out: ByRisk, found: list[int]) -> ByRisk:
    """Fill in level 1 of an unbounded total: infinite for each risk that has any loss."""
    if min(found) >= 0:
        return out
    if model.largest < np.inf and model.cut and model.cut.capped and not model.count_cut:
        warn(longer_grid(model, 2 * model.cut.last, "The level 1 is NaN, as it", "about"))
        return np.where(np.array(found) < 0, np.nan, out)
    return np.where(np.array(found) < 0, times(model.means(groups), np.inf), out)


def value_at_risk_of(model: Model, route: Route, groups: Groups, levels: Array) -> ByRisk:
    law = law_at_levels(model, route, levels, single_totals=True)
    found, weights = _quantiles(law, levels, exactly=True), []
    for total, level in zip(found, levels, strict=True):
        if total < 0:
            weights.append(_endless(law))
            continue
        at = law.given(law.only(total))
        if total >= model.edge and (at is None or moved(model, np.array([total]), law.chance(at))[0]):
            raise _level_too_high(law, levels, found)
        weights.append(at if model.error <= COMPUTED * (1 - level) else None)
    # A lone quantile has no shares that the round-off in its one atom could spoil.
    return _at_top(model, groups, law.expect(weights, groups, judged=model.size == 1), found)


@with_standard_error
def value_at_risk(
    pool: Pool, level: Values, *, by: Hashable | None = None, dims: Dims = None
) -> xr.DataArray:
    """Value at risk, allocated: ``E[X_i | S = VaR]`` with ``VaR = min{s: P(S <= s) >= level}``.

    Parameters
    ----------
    pool : Dataset or DataArray
        A pool; a joint pmf, whose lattice dimensions are the risks; or a one-dimensional
        pmf, which gives the figure itself.
    level : float, array or DataArray
        In [0, 1]. An array adds the dimension ``level``.
    by : str, optional
        A coordinate along ``risk``: gives group sums.
    dims : sequence of str, optional
        The lattice dimensions of a joint pmf.

    Returns
    -------
    DataArray
        ``(risk)`` contributions, which sum to the pool's figure.

    Examples
    --------
    >>> print(float(xr.DataArray(np.full(10, 0.1), dims="k").alloc.value_at_risk(0.9).round(9)))
    8.0
    """
    batch = Batch(pool, dims, by)
    return measure(
        batch, _levels(batch, level), value_at_risk_of, "value_at_risk", "contribution to value at risk"
    )


def tvar_of(model: Model, route: Route, groups: Groups, levels: Array) -> ByRisk:
    law = law_at_levels(model, route, levels)
    found = _quantiles(law, levels, exactly=False)
    weights: list[Weight | None] = []
    for total, level in zip(found, levels, strict=True):
        if level == 1:
            weights.append(law.given(law.only(total)) if total >= 0 else _endless(law))
            continue
        weight = replace(law.onward(total), scale=Series.of(1 / (1 - level)))
        if level and (atom := law.pmf[total - law.start]) > 0:
            weight.values[0] = np.clip((1 - level - law.exceeds(law.total_at(total))) / atom, 0, 1)
        if not law.is_known(weight, total + 1 if level else 0):
            raise _level_too_high(law, levels, found)
        weights.append(weight)
    return _at_top(model, groups, law.expect(weights, groups), found)


@with_standard_error
def tvar(pool: Pool, level: Values, *, by: Hashable | None = None, dims: Dims = None) -> xr.DataArray:
    """Tail value at risk, allocated by Euler's rule, with the atom at the quantile split.

    ``(E[X_i 1{S > VaR}] + beta E[X_i 1{S = VaR}]) / (1 - level)``, where
    ``beta = (P(S <= VaR) - level) / P(S = VaR)``. Losses beyond a severity's grid count
    through their recorded mass and mean, so an infinite mean gives infinity.

    Parameters
    ----------
    pool, level, by, dims
        As for `value_at_risk`.

    Returns
    -------
    DataArray
        ``(risk)`` contributions, which sum to the pool's figure.

    References
    ----------
    Blier-Wong, Cossette and Marceau (2022), equation 5.

    Examples
    --------
    >>> print(float(xr.DataArray(np.full(5, 0.2), dims="k").alloc.tvar(0.75).round(9)))
    3.8
    """
    batch = Batch(pool, dims, by)
    levels = _levels(batch, level)
    # At the level 0 this is the mean, which a wider law shares.
    with nullcontext() if np.any(levels.values) else coarseness.held():
        return measure(batch, levels, tvar_of, "tvar", "contribution to tail value at risk")


def tails_above(
    model: Model, route: Route, thresholds: Array, complement: bool = False
) -> tuple[TotalLaw, list[Weight | None]]:
    """Return a law, and the weight that conditions on ``S > threshold`` wherever that can happen."""
    thresholds = positions(thresholds, model.step)
    law = law_above(model, route, thresholds, complement)
    tails = [law.between(t) for t in thresholds]
    for threshold, tail in zip(thresholds, tails, strict=True):
        require_known(law, tail, np.floor(threshold) + 1, f"The threshold {threshold * model.step:,.12g}")
    return law, [
        law.given(tail) if t < model.largest or model.count_cut else None
        for t, tail in zip(thresholds, tails, strict=True)
    ]


def require_known(law: TotalLaw, weight: Weight, settled: float, what: str) -> None:
    if not law.is_known(weight, settled):
        raise short_grid(law.model, settled, what)


def thresholds_of(batch: Batch, threshold: Values) -> Arguments:
    arguments = batch.arguments("threshold", threshold=threshold)
    values = np.concatenate(arguments.values, axis=None)
    levels = values[(values > 0) & (values < 1)]
    if batch.step % 1 == 0 and not batch.of_trials and len(levels):
        warn(
            f"The threshold {levels[0]:g} is an amount, and on this lattice it means any loss at all. "
            f"For the level {levels[0]:g}, use tvar, or pass the total's value_at_risk as the threshold.",
            UserWarning,
        )
    return arguments


def _cte(model: Model, route: Route, groups: Groups, thresholds: Array) -> ByRisk:
    law, tails = tails_above(model, route, thresholds, complement=True)
    return law.expect(tails, groups)


@with_standard_error
def cte(pool: Pool, threshold: Values, *, by: Hashable | None = None, dims: Dims = None) -> xr.DataArray:
    """Conditional tail expectation, allocated: ``E[X_i | S > threshold]``.

    Parameters
    ----------
    pool, by, dims
        As for `value_at_risk`.
    threshold : float, array or DataArray
        An amount, on the lattice or not. One that cannot be exceeded gives NaN.

    Returns
    -------
    DataArray
        ``(risk)`` contributions, which sum to the pool's figure.

    References
    ----------
    Faroughi, Li and Ren (2024), equation 21.

    Examples
    --------
    >>> xalloc.pool(amount=[1, 2], frequency=xalloc.Bernoulli(0.5)).alloc.cte(1).values
    array([0.5, 2. ])
    """
    batch = Batch(pool, dims, by)
    return measure(batch, thresholds_of(batch, threshold), _cte, "cte", "E[X | S > threshold]")


def _law_on_bands(model: Model, route: Route, lower: Array, upper: Array) -> TotalLaw:
    if route is Route.SORTED_TRIALS:
        return law_above(model, route, lower)
    top = np.floor(upper[upper < np.inf].max(initial=0))
    deepest = np.clip(lower.max(), 0, min(model.largest, 2.0**60))
    if not route.by_sums:
        anchors = np.minimum(np.maximum(lower, model.lumped_mean), upper).clip(0, min(model.largest, 2.0**60))
        return closed_law(model, route, model.log_bound(deepest + 1) - 3, anchors.tolist())
    if upper.max() == np.inf or top > model.reach(log_held(model, model.log_bound(deepest) + HELD)):
        return law_above(model, route, lower)
    return by_sums(model, route, min(top, model.largest) + 1, True)


def _band(model: Model, route: Route, groups: Groups, lower: Array, upper: Array) -> ByRisk:
    lower, upper = positions(lower, model.step), positions(upper, model.step)
    law = _law_on_bands(model, route, lower, upper)
    weights = [law.between(a, b) for a, b in zip(lower, upper, strict=True)]
    for weight, a, b in zip(weights, lower, upper, strict=True):
        end = np.floor(a if b == np.inf else b)
        if a < b:
            require_known(law, weight, end + 1, f"The band to or from {end * model.step:,.12g}")
    return law.expect(weights, groups)


@with_standard_error
def band(
    pool: Pool,
    lower: Values | None = None,
    upper: Values | None = None,
    *,
    by: Hashable | None = None,
    dims: Dims = None,
) -> xr.DataArray:
    """Mean loss on a band of totals: ``E[X_i 1{lower < S <= upper}]``.

    Parameters
    ----------
    pool, by, dims
        As for `value_at_risk`.
    lower, upper : float, array or DataArray, optional
        Amounts; None or infinity leaves that end open. Arrays add the dimension ``band``.

    Returns
    -------
    DataArray
        ``(risk)``. Bands that cover all totals sum to ``E[X_i]``.

    References
    ----------
    Blier-Wong, Cossette and Marceau (2022), equations 2 to 4.

    Examples
    --------
    >>> xalloc.pool(amount=[1, 2], frequency=xalloc.Bernoulli(0.5)).alloc.band(0, 2).values
    array([0.25, 0.5 ])
    """
    batch = Batch(pool, dims, by)
    arguments = batch.arguments(
        "band", lower=-np.inf if lower is None else lower, upper=np.inf if upper is None else upper
    )
    if any((low > high).any() for low, high in arguments.values):
        raise ValueError("lower must not exceed upper: the band holds the totals with lower < S <= upper.")
    return measure(batch, arguments, _band, "band", "E[X 1{lower < S <= upper}]")


def layer_of(model: Model, route: Route, groups: Groups, attachment: Array, limit: Array) -> ByRisk:
    attachment, limit = positions(attachment, model.step), positions(limit, model.step)
    law, weights = law_above(model, route, attachment), []
    for start, width in zip(attachment, limit, strict=True):
        tail = law.between(start)
        totals = law.totals(tail)
        weights.append(Weight(tail.first, np.minimum(totals - start, width) / totals, float(width == np.inf)))
        if width and not law.is_known(weights[-1], np.inf):
            _require_layer(law, start, width, groups.count)
    return law.expect(weights, groups)


def _require_layer(law: TotalLaw, start: float, width: float, groups: int) -> None:
    """Below the edge a layer's figure is exact, but a loss beyond it is shared as if it were at the edge."""
    model, top = law.model, np.ceil(start + width if width < np.inf else start + 1)
    if top > model.edge:
        raise short_grid(model, top, f"The layer to or from {top * model.step:,.12g}")
    k, edge = law.k, int(model.edge)
    others = law.pmf @ np.maximum(1 - edge / np.maximum(k, 1), 0)
    unknown, figure = (
        others * (start if width == np.inf else width),
        float(law.pmf @ np.clip(k - start, 0, width)),
    )
    if groups > 1 and unknown > UNKNOWN * (figure if width < np.inf else max(figure, model.cut.excess)):
        needed = edge * 1.5 * np.sqrt(unknown / (UNKNOWN * figure))
        raise short_grid(model, needed, "Sharing this layer in proportion to losses", "about")


@with_standard_error
def layer(
    pool: Pool,
    attachment: Values,
    limit: Values | None = None,
    *,
    by: Hashable | None = None,
    dims: Dims = None,
) -> xr.DataArray:
    """A stop-loss layer's mean payment, shared in proportion to losses.

    ``E[X_i / S * min((S - attachment)+, limit)]``.

    Parameters
    ----------
    pool, by, dims
        As for `value_at_risk`.
    attachment, limit : float, array or DataArray
        Amounts; no limit by default. Arrays add the dimension ``layer``.

    Returns
    -------
    DataArray
        ``(risk)`` contributions, which sum to the layer's pure premium.

    Examples
    --------
    >>> xalloc.pool(amount=[1, 3], frequency=xalloc.Bernoulli(0.5)).alloc.layer(3).values
    array([0.0625, 0.1875])
    """
    batch = Batch(pool, dims, by)
    arguments = batch.arguments("layer", attachment=attachment, limit=np.inf if limit is None else limit)
    if any((values < 0).any() for values in arguments.values):
        raise ValueError("attachment and limit must be amounts of at least 0; use limit=None for no limit.")
    return measure(batch, arguments, layer_of, "layer", "contribution to the layer's mean payment")
