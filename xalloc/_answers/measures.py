"""Risk measures and their Euler allocations: each is ``E[X_i w(S)]`` for some weight ``w``."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xalloc._answers.distortions import Distortions, checked_distortion, named_distortions
from xalloc._base.errors import listing, warn
from xalloc._base.labels import Pool, Values
from xalloc._base.lattice import Dims, positions
from xalloc._engine.batch import Arguments, Batch
from xalloc._engine.model import Groups, Model, short_grid
from xalloc._engine.weights import (
    COMPUTED,
    HELD,
    UNKNOWN,
    Law,
    Weight,
    closed_law,
    deepest,
    extrapolated,
    law_above,
    measure,
    quantiles,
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


def _at_top(model: Model, groups: Groups, out: Any, found: list[int]) -> Any:
    """Fill in level 1 of an unbounded total: infinite for each risk that has any loss."""
    if min(found) >= 0:
        return out
    return np.where(np.array(found) < 0, times(model.means(groups), np.inf), out)


def _value_at_risk(model: Model, fast: bool, groups: Groups, levels: Array) -> Any:
    law, found = quantiles(model, fast, levels)
    weights = []
    for total, level in zip(found, levels, strict=True):
        at = Series.of(law.k == total)
        vouched = model.error <= COMPUTED * (1 - level)
        weights.append(Weight(at * law.chance(at).reciprocal()) if total >= 0 and vouched else None)
    # A lone quantile has no shares that the round-off in its one atom could spoil.
    return _at_top(model, groups, law.expect(weights, groups, judged=model.size == 1), found)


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
        batch, _levels(batch, level), _value_at_risk, "value_at_risk", "contribution to value at risk"
    )


def _tvar(model: Model, fast: bool, groups: Groups, levels: Array) -> Any:
    law, found = quantiles(model, fast, levels)
    weights: list[Weight | None] = []
    for total, level in zip(found, levels, strict=True):
        at = Series.of(law.k == total)
        atom = at * law.chance(at).reciprocal()
        if level == 1:
            weights.append(Weight(atom) if total >= 0 else None)
            continue
        part = min(max(1 - level - law.above[total], 0), law.pmf[total])
        values = (Series.of(law.k > total) + (atom * part if level else at)) * (1 / (1 - level))
        weights.append(Weight(values, 1 / (1 - level)))
    return _at_top(model, groups, law.expect(weights, groups), found)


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
    return measure(batch, _levels(batch, level), _tvar, "tvar", "contribution to tail value at risk")


def _cte(model: Model, fast: bool, groups: Groups, thresholds: Array) -> Any:
    thresholds = positions(thresholds, model.step)
    law = law_above(model, fast, deepest(model, thresholds), complement=True)
    return law.expect([law.given_above(t) if t < model.largest else None for t in thresholds], groups)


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
    return measure(
        batch, batch.arguments("threshold", threshold=threshold), _cte, "cte", "E[X | S > threshold]"
    )


def _band(model: Model, fast: bool, groups: Groups, lower: Array, upper: Array) -> Any:
    lower, upper = positions(lower, model.step), positions(upper, model.step)
    top = np.floor(upper[upper < np.inf].max(initial=0))
    model.require_known(top, f"The band up to {top * model.step:,.12g}")
    if upper.max() == np.inf or top > model.reach(
        model.log_bound(min(lower.max(), model.largest)) + 2 * HELD
    ):
        law = law_above(model, fast, deepest(model, lower))
    else:
        law = Law(model.solve(int(min(top, model.largest)) + 1, fast), True)
    pairs = zip(lower, upper, strict=True)
    return law.expect(
        [Weight(Series.of((law.k > a) & (law.k <= b)), float(b == np.inf)) for a, b in pairs], groups
    )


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


def _layer(model: Model, fast: bool, groups: Groups, attachment: Array, limit: Array) -> Any:
    attachment, limit = positions(attachment, model.step), positions(limit, model.step)
    top = np.ceil((attachment + limit)[limit < np.inf].max(initial=0))
    model.require_known(top - 1, f"The layer up to {top * model.step:,.12g}")
    law, weights = law_above(model, fast, deepest(model, attachment)), []
    for start, width in zip(attachment, limit, strict=True):
        payment = np.clip(law.k - start, 0, width)
        weights.append(Weight(Series.of(payment / np.maximum(law.k, 1)), float(width == np.inf)))
        if model.edge < np.inf and groups.count > 1:
            # The figure is exact, but a loss beyond the grid is shared as if it were at its edge.
            edge = int(model.edge)
            others = law.pmf[edge:] @ (1 - edge / law.k[edge:])
            unknown, figure = others * (start if width == np.inf else width), law.pmf @ payment
            if unknown > UNKNOWN * figure and (width < np.inf or unknown > UNKNOWN * model.mean("excess")):
                needed = edge * 1.5 * np.sqrt(unknown / (UNKNOWN * figure))
                raise short_grid(model, needed, "Sharing this layer in proportion to losses", "about")
    return law.expect(weights, groups)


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
    return measure(batch, arguments, _layer, "layer", "contribution to the layer's mean payment")


def _distortion(
    functions: Sequence[Callable[[Array], Array]], model: Model, fast: bool, groups: Groups, _: Array
) -> Any:
    # The grid must hold the tail as each function sees it.
    chances = 10.0 ** -np.arange(15.0, 301, 5)
    unseen = [g(chances) < np.exp(HELD + 2) for g in functions]
    chance = min(chances[seen.argmax()] if seen.any() else chances[-1] for seen in unseen)
    law = closed_law(model, fast, np.log(chance) - HELD)
    weights: list[Weight | None] = []
    for g, seen in zip(functions, unseen, strict=True):
        distorted = g(np.concatenate([[1.0], np.minimum.accumulate(law.above)]))
        masses, far = np.maximum(-np.diff(distorted), 0), 0.0
        if model.edge < np.inf and (beyond := law.above[int(model.edge) - 1]) > 0:
            # Only where g is straight does the mean beyond the grid settle what it adds.
            near = beyond * np.array([1, 1e-6])
            far, steep = g(near) / near
            unknown = times(
                abs(steep - far),
                model.mean("excess") + law.pmf[int(model.edge) :] @ (law.k[int(model.edge) :] - model.edge),
            )
            allowed = UNKNOWN * (masses @ law.k)
            if unknown > allowed and not (far > 0 and unknown == np.inf):
                needed = extrapolated(law, beyond * (allowed / unknown) ** 2)
                raise short_grid(
                    model, 1.5 * needed, "This distortion, which weighs the far tail heavily,", "about"
                )
        lost = model.error and g(np.array([model.error]))[0] > COMPUTED
        # Next to 1 a float cannot tell survival probabilities apart, which matters if g is steep there.
        blurred = (1 - g(np.array([1 - 2.0**-52]))[0]) * np.count_nonzero((law.above == 1) & (law.pmf > 0))
        if (
            lost
            or blurred > COMPUTED * (masses @ law.k)
            or (not seen.any() and law.solution.stop <= model.largest)
        ):
            if not model.error:
                warn("The distortion weighs totals too rare to compute, so it is NaN. Use a milder one.")
            weights.append(None)
        else:
            weights.append(Weight(law.solution.law.reciprocal() * masses, far))
    return law.expect(weights, groups, judged=True)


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
