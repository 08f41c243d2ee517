"""Risk measures and their Euler allocations: each is ``E[X_i w(S)]`` for some weight ``w``."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from ._distortions import Distortions, checked_distortion, named_distortions
from ._errors import listing, require_memory, warn
from ._kernels import Array
from ._kernels.contract import Columns
from ._kernels.curves import times
from ._kernels.series import ZERO, Series
from ._labels import Pool, Values
from ._lattice import Dims, positions
from ._portfolio import Arguments, Portfolio
from ._solver import TRUSTED, Groups, Model, Solution, short_grid

# A grid holds a tail when it leaves out under this part of the tail's probability.
HELD = np.log(1e-15)
# A tail at least this likely may be found as the mean less the rest, which keeps 9 digits.
LIKELY = 1e-4
# A running sum that misses a level by this much, relatively, has reached it.
REACHED = 1e-12
# The accuracy promised for measures of a computed pmf.
COMPUTED = 1e-7
# What is unknown about losses beyond a severity's grid may move a figure by this much.
UNKNOWN = 1e-6


class _Doubt(Exception):
    """Transforms are not accurate enough for these weights."""


@dataclass(frozen=True)
class _Weight:
    """``w`` on the totals of a grid, and its value on losses beyond a severity's grid."""

    values: Series
    far: float = 0.0


@dataclass
class _Law:
    """The law of the total on a grid; ``closed`` if what lies beyond it is negligible."""

    solution: Solution
    closed: bool

    @cached_property
    def k(self) -> Array:
        return np.arange(self.solution.stop)

    @cached_property
    def pmf(self) -> Array:
        return self.solution.law.values()

    @cached_property
    def above(self) -> Array:
        """``P(S > k)``, from whichever end keeps its digits."""
        below = np.cumsum(self.pmf)
        tail = np.append(np.cumsum(self.pmf[:0:-1])[::-1], 0)
        return np.where((below < 0.5) | (not self.closed), np.maximum(1 - below, 0), tail)

    def chance(self, weight: Series) -> Series:
        return (self.solution.law * weight).sum()

    def given_above(self, threshold: float) -> _Weight | None:
        """Return the weight that conditions on ``S > threshold``, if that can happen."""
        inside = Series.of(self.k > threshold)
        chance = (
            self.chance(inside)
            if self.closed
            else Series.of(self.above[int(threshold)] if threshold >= 0 else 1)
        )
        return (
            _Weight(inside * chance.reciprocal(), chance.reciprocal().values()[0])
            if chance.mantissa[0]
            else None
        )

    def quantile(self, level: float) -> int:
        if level == 1:
            return int(self.solution.model.largest)
        if level < 0.5:
            reached = (np.cumsum(self.pmf) >= level * (1 - REACHED)) & (self.solution.law.mantissa > 0)
        else:
            # The level itself is rounded to 1e-16, which is not small beside every 1 - level.
            reached = self.above <= (1 - level) * (1 + REACHED) + np.finfo(float).eps / 4
        return int(reached.argmax()) if reached.any() else self.solution.stop

    def expect(self, weights: Sequence[_Weight | None], groups: Groups, judged: bool = False) -> Any:
        """Return ``E[X w(S)]`` in amounts, a column for each weight and NaN for None.

        ``judged`` says that the caller has weighed a computed pmf's error itself.
        """
        solution, model = self.solution, self.solution.model
        last, requests = solution.stop - 1, []
        factor, far, rough = np.zeros(len(weights)), np.zeros(len(weights)), []
        for n, weight in enumerate(weights):
            if weight is None:
                factor[n] = np.nan
                rough += [0.0] if model.error else []
                continue
            values, far[n] = weight.values, weight.far
            if complement := not self.closed and weight.far > 0:
                values = Series.of(np.maximum(weight.far - values.values(), 0))
            chance = self.chance(values)
            size = Series.of(weight.far) + chance * -1.0 if complement else chance
            if (solution.doubt * values).sum().log()[0] > size.log()[0] + np.log(
                TRUSTED * (50 if complement else 1)
            ):
                raise _Doubt
            if (
                model.error
                and not judged
                and model.error * max(weight.values.values().max(), weight.far) > COMPUTED * size.values()[0]
            ):
                rough.append(size.values()[0] / max(weight.values.values().max(), weight.far))
                factor[n] = np.nan
            elif chance.mantissa[0]:
                factor[n] = chance.values()[0] * (-1 if complement else 1)
                columns = Columns(np.array([last]), chance.reciprocal(), np.zeros(1))
                requests.append(solution.request(columns, slice(n, n + 1), values[::-1].clip(0, last + 1)))
        if rough:
            warn(
                f"{len(rough)} figures rest on totals with probability {min(rough):.3g}, too little for the round-off "
                "or the grid of this computed pmf, so they are NaN. Use a lower level, or ask the pool itself."
            )
        out = model.allocate(requests, groups, len(weights)) * factor
        if far.any() and (not self.closed or model.edge < np.inf):
            rest = model.means(groups, "excess" if self.closed else "true")
            out = out + times(rest, far)
            if not model.chunks.lazy and np.isnan(rest).any():
                warn(
                    "The mean beyond this pmf's grid is not known, so these figures are NaN. Use a larger size."
                )
        return out * model.step


def _closed(model: Model, fast: bool, log_chance: float, least: float = 0) -> _Law:
    """Solve on a grid that holds a tail of the given probability."""
    stop = max(model.reach(log_chance + HELD), int(min(least, model.largest))) + 1
    return _Law(model.solve(stop, fast), True)


def _above(model: Model, fast: bool, threshold: float, complement: bool = False) -> _Law:
    """Solve on a grid that holds the tail above a threshold."""
    threshold = np.floor(max(threshold, 0))
    model.require_known(threshold, f"The threshold {threshold * model.step:,.12g}")
    if threshold >= model.largest:
        return _Law(model.solve(int(model.largest) + 1, fast), True)
    guess = model.log_bound(threshold + 1) - 7
    if complement and guess > np.log(LIKELY) - 7 and model.reach(guess + HELD) > 2 * threshold:
        law = _Law(model.solve(int(threshold) + 1, fast), False)
        if law.above[int(threshold)] >= LIKELY:
            return law
    while True:
        law = _closed(model, fast, guess, threshold + 1)
        found = float(law.chance(Series.of(law.k > threshold)).log()[0])
        if found >= guess or law.solution.stop > model.largest:
            return law
        guess = found - 1 if found > -np.inf else 2 * guess


def _quantiles(model: Model, fast: bool, levels: Array) -> tuple[_Law, list[int]]:
    """Solve far enough for some levels; a heavy tail needs no grid past the highest quantile."""
    tail = 1 - levels[levels < 1].max(initial=0)
    least = model.largest if levels.max() == 1 and model.largest < np.inf and model.edge == np.inf else 0
    stop = min(2 * model.reach(-0.01) + 16, model.edge)
    law = None
    while law is None and tail >= LIKELY and not least and 2 * stop < model.reach(np.log(tail) + HELD):
        law = _Law(model.solve(int(stop), fast), False)
        if law.quantile(1 - tail) >= stop:
            law, stop = None, min(2 * stop, model.edge) if stop < model.edge else np.inf
    law = law or _closed(model, fast, np.log(tail), least)
    found = [law.quantile(level) if level < 1 or least else -1 for level in levels]
    if max(found) >= model.edge:
        needed = max(max(found), _extrapolated(law, tail))
        raise short_grid(model, 1.5 * needed, f"The level {levels.max():.15g}", "about")
    return law, found


def _extrapolated(law: _Law, chance: float) -> float:
    """Guess the total exceeded with some chance, from a power law through the grid's end."""
    edge = int(min(law.solution.model.edge, law.solution.stop))
    half, end = law.above[edge // 2], law.above[edge - 1]
    if not 0 < end < half < 0.5:
        return 2.0 * edge
    return float(edge * np.exp(min(max(np.log(end / chance), 0) / np.log2(half / end), 600)))


def _with_fallback(work: Callable[..., Any], groups: Groups, model: Model, *values: Array) -> Any:
    try:
        return work(model, True, groups, *values)
    except _Doubt:
        return work(model, False, groups, *values)


def _measure(
    portfolio: Portfolio,
    arguments: Arguments,
    work: Callable[..., Any],
    name: str,
    long_name: str,
    rows: int = 1,
) -> xr.DataArray:
    found = portfolio.each(arguments, partial(_with_fallback, work, portfolio.groups))
    settings = {str(n): v.values for n, v in arguments.coords.items() if v.ndim <= 1 and v.dtype.kind == "f"}
    return portfolio.wrap(found, arguments.sizes, arguments.coords, name, long_name, rows=rows, **settings)


def _levels(portfolio: Portfolio, level: Values) -> Arguments:
    arguments = portfolio.arguments("level", level=level)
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
    law, found = _quantiles(model, fast, levels)
    weights = []
    for total, level in zip(found, levels, strict=True):
        at = Series.of(law.k == total)
        vouched = model.error <= COMPUTED * (1 - level)
        weights.append(_Weight(at * law.chance(at).reciprocal()) if total >= 0 and vouched else None)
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
    portfolio = Portfolio(pool, dims, by)
    return _measure(
        portfolio, _levels(portfolio, level), _value_at_risk, "value_at_risk", "contribution to value at risk"
    )


def _tvar(model: Model, fast: bool, groups: Groups, levels: Array) -> Any:
    law, found = _quantiles(model, fast, levels)
    weights: list[_Weight | None] = []
    for total, level in zip(found, levels, strict=True):
        at = Series.of(law.k == total)
        atom = at * law.chance(at).reciprocal()
        if level == 1:
            weights.append(_Weight(atom) if total >= 0 else None)
            continue
        part = min(max(1 - level - law.above[total], 0), law.pmf[total])
        values = (Series.of(law.k > total) + (atom * part if level else at)) * (1 / (1 - level))
        weights.append(_Weight(values, 1 / (1 - level)))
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
    portfolio = Portfolio(pool, dims, by)
    return _measure(portfolio, _levels(portfolio, level), _tvar, "tvar", "contribution to tail value at risk")


def _deepest(model: Model, thresholds: Array) -> float:
    """Return the highest threshold that can be exceeded; one beyond a grid's edge is unknown."""
    return float(thresholds[(thresholds < model.largest) | (model.edge < np.inf)].max(initial=-1))


def _cte(model: Model, fast: bool, groups: Groups, thresholds: Array) -> Any:
    thresholds = positions(thresholds, model.step)
    law = _above(model, fast, _deepest(model, thresholds), complement=True)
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
    portfolio = Portfolio(pool, dims, by)
    return _measure(
        portfolio, portfolio.arguments("threshold", threshold=threshold), _cte, "cte", "E[X | S > threshold]"
    )


def _band(model: Model, fast: bool, groups: Groups, lower: Array, upper: Array) -> Any:
    lower, upper = positions(lower, model.step), positions(upper, model.step)
    top = np.floor(upper[upper < np.inf].max(initial=0))
    model.require_known(top, f"The band up to {top * model.step:,.12g}")
    if upper.max() == np.inf or top > model.reach(
        model.log_bound(min(lower.max(), model.largest)) + 2 * HELD
    ):
        law = _above(model, fast, _deepest(model, lower))
    else:
        law = _Law(model.solve(int(min(top, model.largest)) + 1, fast), True)
    pairs = zip(lower, upper, strict=True)
    return law.expect(
        [_Weight(Series.of((law.k > a) & (law.k <= b)), float(b == np.inf)) for a, b in pairs], groups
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
    portfolio = Portfolio(pool, dims, by)
    arguments = portfolio.arguments(
        "band", lower=-np.inf if lower is None else lower, upper=np.inf if upper is None else upper
    )
    if any((low > high).any() for low, high in arguments.values):
        raise ValueError("lower must not exceed upper: the band holds the totals with lower < S <= upper.")
    return _measure(portfolio, arguments, _band, "band", "E[X 1{lower < S <= upper}]")


def _layer(model: Model, fast: bool, groups: Groups, attachment: Array, limit: Array) -> Any:
    attachment, limit = positions(attachment, model.step), positions(limit, model.step)
    top = np.ceil((attachment + limit)[limit < np.inf].max(initial=0))
    model.require_known(top - 1, f"The layer up to {top * model.step:,.12g}")
    law, weights = _above(model, fast, _deepest(model, attachment)), []
    for start, width in zip(attachment, limit, strict=True):
        payment = np.clip(law.k - start, 0, width)
        weights.append(_Weight(Series.of(payment / np.maximum(law.k, 1)), float(width == np.inf)))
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
    portfolio = Portfolio(pool, dims, by)
    arguments = portfolio.arguments("layer", attachment=attachment, limit=np.inf if limit is None else limit)
    if any((values < 0).any() for values in arguments.values):
        raise ValueError("attachment and limit must be amounts of at least 0; use limit=None for no limit.")
    return _measure(portfolio, arguments, _layer, "layer", "contribution to the layer's mean payment")


def _distortion(
    functions: Sequence[Callable[[Array], Array]], model: Model, fast: bool, groups: Groups, _: Array
) -> Any:
    # The grid must hold the tail as each function sees it.
    chances = 10.0 ** -np.arange(15.0, 301, 5)
    unseen = [g(chances) < np.exp(HELD + 2) for g in functions]
    chance = min(chances[seen.argmax()] if seen.any() else chances[-1] for seen in unseen)
    law = _closed(model, fast, np.log(chance) - HELD)
    weights: list[_Weight | None] = []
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
                needed = _extrapolated(law, beyond * (allowed / unknown) ** 2)
                raise short_grid(
                    model, 1.5 * needed, "This distortion, which weighs the far tail heavily,", "about"
                )
        lost = model.error and g(np.array([model.error]))[0] > COMPUTED
        if lost or (not seen.any() and law.solution.stop <= model.largest):
            if not model.error:
                warn("The distortion weighs totals too rare to compute, so it is NaN. Use a milder one.")
            weights.append(None)
        else:
            weights.append(_Weight(law.solution.law.reciprocal() * masses, far))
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
    portfolio, named = Portfolio(pool, dims, by), named_distortions(g)
    functions = [checked_distortion(each) for each in named.values()]
    labels = xr.Variable((), next(iter(named))) if callable(g) else xr.Variable("distortion", list(named))
    count = int(np.prod(list(portfolio.batch.values())))
    arguments = Arguments([np.zeros((1, 1))] * count, dict(labels.sizes), {"distortion": labels})
    return _measure(
        portfolio,
        arguments,
        partial(_distortion, functions),
        "distortion_measure",
        "contribution to the distorted mean",
    )


def _unlumped(model: Model, groups: Groups, others: Groups, far: Array) -> Any:
    """Return what the lumped tail leaves out of ``E[X Y | tail]``, with a last axis for ``far``."""
    true, lumped = (model.products(groups, others, part) for part in ("true", "lumped"))
    if far.max() > 1 / (np.finfo(float).eps / COMPUTED):
        raise short_grid(model, 2 * model.edge, "A second moment this far out", "about")
    return times((true - lumped)[..., None] * model.step**2, far)


def _infinite_where(out: Any, mean: Any, lazy: bool) -> Any:
    """An infinite mean makes its own variance infinite; covariances with it have no value."""
    out = np.where(np.isinf(mean), np.inf, out)
    if not lazy and (np.isnan(out) & ~np.isnan(mean)).any():
        warn(
            "Some second moments have no value, as a mean is infinite or a tail is unknown, so they are NaN. Limit the losses."
        )
    return out


def _tail_variance(model: Model, fast: bool, groups: Groups, thresholds: Array) -> Any:
    thresholds = positions(thresholds, model.step)
    law = _above(model, fast, _deepest(model, thresholds))
    tails = [law.given_above(t) if t < model.largest else None for t in thresholds]
    far = np.array([tail.far if tail else 0.0 for tail in tails])
    excess = times(model.mean("excess"), far) if model.edge < np.inf else 0 * far
    lumped = np.array([law.chance(tail.values * law.k).values()[0] if tail else 0.0 for tail in tails])
    # Centring the total first leaves little to cancel.
    sides = [
        tail and _Weight(tail.values * np.maximum(sign * (law.k - centre), 0))
        for sign in (1, -1)
        for tail, centre in zip(tails, lumped, strict=True)
    ]
    found, count = law.expect([*sides, *tails], groups), len(tails)
    out, mean = (found[:, :count] - found[:, count : 2 * count]) * model.step, found[:, 2 * count :]
    if model.edge == np.inf:
        return out
    with np.errstate(invalid="ignore"):
        own = times(model.means(groups, "excess"), far) * model.step
        out = (
            out
            + _unlumped(model, groups, model.whole, far)[:, 0]
            - (own * lumped + times(mean, excess)) * model.step
        )
        return _infinite_where(out, mean, model.chunks.lazy)


def tail_variance(
    pool: Pool, threshold: Values, *, by: Hashable | None = None, dims: Dims = None
) -> xr.DataArray:
    """Tail variance, allocated: ``Cov[X_i, S | S > threshold]``.

    Parameters
    ----------
    pool, threshold, by, dims
        As for `cte`. A negative threshold gives the plain covariance.

    Returns
    -------
    DataArray
        ``(risk)`` contributions, which sum to ``Var[S | S > threshold]``.

    References
    ----------
    Jiang and Ren (2022), equation 2.5.

    Examples
    --------
    >>> xalloc.pool(amount=[1, 2], frequency=xalloc.Bernoulli(0.5)).alloc.tail_variance(1).values
    array([0.25, 0.  ])
    """
    portfolio = Portfolio(pool, dims, by)
    arguments = portfolio.arguments("threshold", threshold=threshold)
    return _measure(portfolio, arguments, _tail_variance, "tail_variance", "Cov[X, S | S > threshold]")


def _tail_covariance(model: Model, fast: bool, groups: Groups, thresholds: Array) -> Array:
    thresholds = positions(thresholds, model.step)
    law = _above(model, fast, _deepest(model, thresholds))
    tails = [law.given_above(t) if t < model.largest else None for t in thresholds]
    mean = np.asarray(law.expect(tails, groups))
    merged = model.merged(groups, law.solution.stop)
    columns = Columns(np.array([merged.stop - 1]), Series.of(model.step**2), np.zeros(1))
    out = np.zeros((groups.count, groups.count, len(tails)))
    for n, tail in enumerate(tails):
        context = tail.values[::-1].clip(0, merged.stop) if tail else ZERO
        for group in range(groups.count):
            out[group, :, n] = merged.products(group, context, columns, False)[:, 0]
    with np.errstate(invalid="ignore"):
        if model.edge < np.inf:
            out += np.asarray(
                _unlumped(model, groups, groups, np.array([t.far if t else 0.0 for t in tails]))
            )
        out = (out + out.transpose(1, 0, 2)) / 2 - mean[:, None] * mean
    return (
        _infinite_where(out, times(np.eye(groups.count)[..., None], mean), False)
        if model.edge < np.inf
        else out
    )


def tail_covariance(
    pool: Pool, threshold: Values, *, by: Hashable | None = None, dims: Dims = None
) -> xr.DataArray:
    """The covariance matrix in the tail: ``Cov[X_i, X_j | S > threshold]``.

    Parameters
    ----------
    pool, threshold, dims
        As for `cte`. A negative threshold gives the plain covariance.
    by : str, optional
        Gives the covariances of the groups' summed losses. Use it on a large pool: the
        work grows with the square of the number of rows of the result.

    Returns
    -------
    DataArray
        ``(risk, risk2)``, in memory. Its rows sum to `tail_variance`.

    References
    ----------
    Jiang and Ren (2022), equation 2.6.

    Examples
    --------
    >>> xalloc.pool(amount=[1, 2], frequency=xalloc.Bernoulli(0.5)).alloc.tail_covariance(-1).values
    array([[0.25, 0.  ],
           [0.  , 1.  ]])
    """
    portfolio = Portfolio(pool, dims, by)
    arguments, count = portfolio.arguments("threshold", threshold=threshold), portfolio.groups.count
    size = 32.0 * count**2 * np.size(arguments.values)
    require_memory(
        size,
        f"A matrix of {count:,} x {count:,} covariances",
        "Use by= for groups, or tail_variance for row sums.",
    )
    return _measure(
        portfolio, arguments, _tail_covariance, "tail_covariance", "Cov[X_i, X_j | S > threshold]", rows=2
    )
