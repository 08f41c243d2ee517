"""SciPy's two kinds of distribution, as the functions that the kernels read."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from xalloc._base.errors import warn
from xalloc._base.labels import Values, labelled
from xalloc._kernels import Array
from xalloc._kernels.severities.adaptive_panels import Function
from xalloc._kernels.severities.survival_integrals import Distributions
from xalloc._kernels.severities.tail_extrapolation import BODY, with_extrapolated_tail

# These families' formulas broadcast and are accurate from the start of the support to underflow. So they
# are called without SciPy's checks of each amount, which cost more than the formulas do.
DIRECT = tuple(
    type(getattr(stats, name)) for name in ("expon", "gamma", "lognorm", "lomax", "pareto", "weibull_min")
)
# An unbounded discrete distribution with no formula for its cdf is summed to this many terms.
LONGEST_SUM = 2**16
BY_LABEL = "Pass its class and parameters={...} to match them by label."


@dataclass(frozen=True)
class Given:
    """Distributions as SciPy computes them, and the limits to put on them."""

    distribution: Distributions
    limit: Array
    pdf: Function | None = None
    accurate_tail: bool = False
    only_pdf: bool = False

    def limited(self, extrapolate: bool = True) -> Distributions:
        distribution = self.distribution
        if extrapolate and not self.accurate_tail:
            # No extrapolation is needed for a bounded discrete distribution, which is short, or where
            # the limit comes before the survival function loses accuracy.
            wanted = ~np.isnan(distribution.low) & (self.limit > 0)
            if distribution.discrete:
                wanted &= np.isinf(np.minimum(distribution.high, self.limit))
            elif (limited := self.limit < distribution.high).any() and not self.only_pdf:
                wanted &= ~(limited & (distribution.sf(np.where(limited, self.limit, 0.0)[None])[0] > BODY))
            distribution = with_extrapolated_tail(distribution, self.pdf, wanted, self.only_pdf)
        return replace(distribution, high=np.minimum(distribution.high, self.limit))


def _distribution(
    cdf: Function, sf: Function, support: tuple[Array, Array], discrete: bool, limit: Array
) -> Distributions:
    zeros = np.zeros(len(limit))

    def across(function: Function) -> Function:
        """Give a column for each limit, even if all the limits share one distribution."""
        return lambda x: np.broadcast_to(function(x), (len(x), len(limit)))

    return Distributions(across(cdf), across(sf), support[0] + zeros, support[1] + zeros, discrete)


def _defines(family: stats.rv_continuous | stats.rv_discrete, *names: str) -> bool:
    """Tell whether a family has its own version of any of these methods."""
    base = stats.rv_discrete if isinstance(family, stats.rv_discrete) else stats.rv_continuous
    return any(getattr(getattr(family, name), "__func__", None) is not getattr(base, name) for name in names)


def _direct(family: stats.rv_continuous, formula: Callable[..., Array], named: dict[str, Array]) -> Function:
    shapes = [named[name] for name in (family.shapes or "").replace(",", " ").split()]
    loc, scale = named.get("loc", np.zeros(1)), named.get("scale", np.ones(1))

    def function(x: Array) -> Array:
        # In this order each distribution's amounts lie together, which makes the inner loops long.
        z = np.divide(np.subtract(x, loc, order="F") if loc.any() else x, scale, order="F")
        z = np.maximum(z, family.a, out=z)
        return formula(z if z.shape[1] > 1 or not shapes else _wide(z, len(shapes[0])), *shapes)

    return function


def _wide(column: Array, distributions: int) -> Array:
    return column if distributions == 1 else np.repeat(column.T, distributions, axis=0).T


def _summed(pmf: Function, origin: Array) -> Function:
    """Make a distribution function from one running sum, where SciPy would sum anew for each amount."""

    def cdf(x: Array) -> Array:
        terms = np.maximum(np.floor(x - origin) + 1, 0)
        known = terms <= LONGEST_SUM
        terms = np.where(known, terms, 0).astype(int)
        sums = np.cumsum(pmf(origin + np.arange(-1, terms.max())[:, None]), axis=0)
        return np.where(known, np.minimum(np.take_along_axis(sums, terms, 0), 1), np.nan)

    return cdf


def classic(
    family: Any, count: int, names: list[str], *values: Array, formula: Callable[..., Array] | None = None
) -> Given:
    """Wrap a family, given ``count`` positional parameters, the named ones and the limit.

    For one of `DIRECT`, a ``formula`` may replace SciPy's own for the survival function.
    """
    args, keywords, limit = values[:count], dict(zip(names, values[count:-1], strict=True)), values[-1]
    support, discrete = family.support(*args, **keywords), isinstance(family, stats.rv_discrete)
    if type(family) in DIRECT:
        order = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
        named = {n: np.atleast_1d(v) for n, v in (dict(zip(order, args, strict=False)) | keywords).items()}
        cdf, sf = _direct(family, family._cdf, named), _direct(family, formula or family._sf, named)
        return Given(_distribution(cdf, sf, support, False, limit), limit, accurate_tail=True)
    # Between the integers, some discrete families interpolate instead of staying flat.
    origin = np.where(np.isfinite(support[0]), support[0], 0)
    closed = _defines(family, "_cdf", "cdf", "_sf", "sf")

    def bound(method: Callable[..., Array]) -> Function:
        if discrete and not hasattr(family, "xk"):
            return lambda x: method(np.floor(x - origin) + origin, *args, **keywords)
        return lambda x: method(x, *args, **keywords)

    if discrete and not closed and np.isinf(np.minimum(support[1], limit)).all():
        cdf = _summed(lambda x: family.pmf(x, *args, **keywords), origin)
        return Given(_distribution(cdf, lambda x: 1 - cdf(x), support, True, limit), limit)
    distribution = _distribution(bound(family.cdf), bound(family.sf), support, discrete, limit)
    if discrete or not _defines(family, "_pdf", "pdf"):
        return Given(distribution, limit)
    return Given(distribution, limit, bound(family.pdf), only_pdf=not closed)


def whole(dist: Any, *values: Array) -> Given:
    """Wrap one of SciPy's new random variables, whose parameters cannot be sliced."""
    discrete = any(cls.__name__ == "DiscreteDistribution" for cls in type(dist).__mro__)
    snap = np.floor if discrete else np.asarray
    distribution = _distribution(
        lambda x: dist.cdf(snap(x)), lambda x: dist.ccdf(snap(x)), dist.support(), discrete, values[-1]
    )
    return Given(distribution, values[-1], None if discrete else getattr(dist, "pdf", None))


def called(factory: Callable[..., Any], names: list[str], *values: Array) -> Given:
    """Wrap what a function makes of the named parameters."""
    dist = factory(**dict(zip(names, values[:-1], strict=True)))
    if hasattr(dist, "ccdf"):
        return whole(dist, *values)
    return classic(dist.dist, len(dist.args), list(dist.kwds), *dist.args, *dist.kwds.values(), values[-1])


def _parameters(dist: object) -> Iterator[list[Values]]:
    """Yield the parameters of a random variable and of those that it transforms; no public call does."""
    if hasattr(dist, "_original_parameters"):
        yield list(dist._original_parameters.values())
    if hasattr(dist, "_dist"):
        yield from _parameters(dist._dist)


def layout(dist: Any) -> xr.DataArray:
    """Return zeros in the shape of a new-style random variable, with its parameters' labels."""
    zeros = np.zeros(np.shape(dist.ccdf(1.0)))
    layers = list(_parameters(dist))
    given = [
        labelled("A parameter", value)
        for layer in layers
        for value in layer
        if isinstance(value, (pd.Series, pd.DataFrame, xr.DataArray)) and value.ndim
    ]
    if not given:
        # SciPy keeps the parameters as they were given only when it has to broadcast them.
        if zeros.size > 1 and any(
            {np.asarray(v).shape for v in layer} == {zeros.shape} for layer in layers or [[zeros]]
        ):
            warn(
                f"This random variable keeps no labels, so its distributions go by position. {BY_LABEL}",
                UserWarning,
            )
        return labelled("the distribution", zeros)
    found = [xr.zeros_like(array).reset_coords(drop=True) for array in given]
    if zeros.shape != found[0].shape or not all(array.equals(found[0]) for array in found):
        raise ValueError(
            "The random variable's parameters differ in their labels or their order, and SciPy has "
            f"matched them by position. {BY_LABEL}"
        )
    return given[0].copy(data=zeros)
