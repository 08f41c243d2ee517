"""Risk measures and their Euler allocations: each is ``E[X_i w(S)]`` for some weight ``w``."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import nullcontext
from functools import partial

import numpy as np
import xarray as xr

from xalloc._base.dask import ByRisk
from xalloc._base.errors import listing, warn
from xalloc._base.labels import Pool, Values
from xalloc._base.lattice import Dims
from xalloc._engine.api import (
    Arguments,
    Batch,
    Groups,
    Levels,
    Model,
    Solution,
    Thresholds,
    Weight,
    WholeDistribution,
    collect_step_warnings,
    evaluate,
    with_standard_error,
)
from xalloc._kernels import Array
from xalloc._measures.distortions import Asked, Distortions


def _levels(batch: Batch, level: Values) -> Arguments:
    arguments = batch.arguments("level", level=level)
    levels = np.concatenate(arguments.values, axis=None)
    if len(bad := levels[(levels < 0) | (levels > 1)]):
        raise ValueError(
            f"level must be in [0, 1], such as 0.995 for 99.5%; found {listing(np.unique(bad))}."
        )
    return arguments


def _value_at_risk(model: Model, groups: Groups, levels: Array) -> ByRisk:
    def measure(solution: Solution) -> ByRisk:
        return solution.expect([solution.at_level(level) for level in levels], groups)

    return evaluate(model, Levels(levels, exact=True), measure)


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
    return batch.measure(
        _levels(batch, level), _value_at_risk, "value_at_risk", "contribution to value at risk"
    )


def _tvar(model: Model, groups: Groups, levels: Array) -> ByRisk:
    def measure(solution: Solution) -> ByRisk:
        return solution.expect([solution.above_level(level) for level in levels], groups)

    return evaluate(model, Levels(levels), measure)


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
    # At the level 0 this is the mean, which a wider distribution shares.
    with nullcontext() if np.any(levels.values) else collect_step_warnings():
        return batch.measure(levels, _tvar, "tvar", "contribution to tail value at risk")


def thresholds_of(batch: Batch, threshold: Values) -> Arguments:
    arguments = batch.arguments("threshold", threshold=threshold)
    values = np.concatenate(arguments.values, axis=None)
    levels = values[(values > 0) & (values < 1)]
    if batch.has_whole_amounts and len(levels):
        warn(
            f"The threshold {levels[0]:g} is an amount, and on this lattice it means any loss at all. "
            f"For the level {levels[0]:g}, use tvar, or pass the total's value_at_risk as the threshold.",
            UserWarning,
        )
    return arguments


def _cte(model: Model, groups: Groups, thresholds: Array) -> ByRisk:
    tails = [Weight(threshold, conditional=True) for threshold in thresholds]
    return evaluate(
        model, Thresholds(thresholds, constant=True), lambda solution: solution.expect(tails, groups)
    )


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
    return batch.measure(thresholds_of(batch, threshold), _cte, "cte", "E[X | S > threshold]")


def _band(model: Model, groups: Groups, lower: Array, upper: Array) -> ByRisk:
    bands = [Weight(a, b, name="The band to or from") for a, b in zip(lower, upper, strict=True)]
    return evaluate(model, Thresholds(lower, upper), lambda solution: solution.expect(bands, groups))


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
    return batch.measure(arguments, _band, "band", "E[X 1{lower < S <= upper}]")


def _payment(attachment: float, limit: float) -> Weight:
    """Return a layer's payment as a part of the total."""
    unlimited = limit == np.inf
    return Weight(
        attachment,
        np.inf if limit else attachment,
        lambda total: np.minimum(total - attachment, limit) / total,
        linear_from=attachment if unlimited else attachment + limit,
        limit=float(unlimited),
        name="The layer to or from",
    )


def layer_of(model: Model, groups: Groups, attachment: Array, limit: Array) -> ByRisk:
    layers = list(map(_payment, attachment, limit))
    return evaluate(model, Thresholds(attachment), lambda solution: solution.expect(layers, groups))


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
    return batch.measure(arguments, layer_of, "layer", "contribution to the layer's mean payment")


def _distortion(asked: Asked, model: Model, groups: Groups, *chosen: Array) -> ByRisk:
    functions = asked.pick(*chosen)

    def measure(solution: Solution) -> ByRisk:
        return solution.expect([solution.distorted(g) for g in functions], groups)

    return evaluate(model, WholeDistribution(distortions=functions), measure)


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
    return batch.measure(
        asked.arguments,
        partial(_distortion, asked),
        "distortion_measure",
        "contribution to the distorted mean",
    )
