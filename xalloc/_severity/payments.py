"""Claims of a given mean and coefficient of variation, less a deductible and up to a limit."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from scipy import special, stats

from xalloc._kernels import Array
from xalloc._severity.discretize import Parametric
from xalloc._severity.scipy_distributions import Given, classic
from xalloc._severity.stored_distributions import FAMILY_NAMES

FAMILIES = {
    "lognormal": stats.lognorm,
    "gamma": stats.gamma,
    "pareto": stats.lomax,
    "weibull": stats.weibull_min,
}
# A Weibull shape is sought between these, by enough bisections of its logarithm for full precision.
WEIBULL_SHAPES, HALVINGS = (0.01, 1e7), 58
# From this gamma shape on, P(X > scale) is over 1%, so 1 - cdf keeps 14 digits.
LEAST_SHAPE = 0.05


def _weibull_shape(cv: Array) -> Array:
    """Solve for all the shapes at once, which SciPy's bracketing solvers do only from 1.15."""
    low, high = (np.full(len(cv), np.log(end)) for end in WEIBULL_SHAPES)
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        inverse = np.exp(-middle)
        wide = special.gammaln(1 + 2 * inverse) - 2 * special.gammaln(1 + inverse) > np.log1p(cv**2)
        low, high = np.where(wide, middle, low), np.where(wide, high, middle)
    return np.exp(low)


def shape_and_scale(family: str, mean: Array, cv: Array) -> tuple[Array, Array]:
    spread = 1 + cv**2
    if family == "lognormal":
        return np.sqrt(np.log1p(cv**2)), mean / np.sqrt(spread)
    if family == "gamma":
        return cv**-2.0, mean * cv**2
    if family == "pareto":
        return 2 * cv**2 / (spread - 2), mean * spread / (spread - 2)
    values, index = np.unique(cv, return_inverse=True)
    shape = _weibull_shape(values)[index]
    return shape, mean / special.gamma(1 + 1 / shape)


def described_claims(
    family: Array, mean: Array, cv: Array, deductible: Array, limit: Array
) -> dict[str, Array]:
    """Return the variables in which a pool keeps claims of these families, by name."""
    codes, shape, scale = np.zeros(len(mean), dtype=np.int8), np.empty(len(mean)), np.empty(len(mean))
    for name in FAMILIES:
        own = family == name
        codes[own], (shape[own], scale[own]) = (
            FAMILY_NAMES.index(name),
            shape_and_scale(name, mean[own], cv[own]),
        )
    found: dict[str, Array] = {"family": codes, "shape": shape, "scale": scale, "shift": 0 * mean}
    return {f"severity_{name}": v for name, v in (found | {"deductible": deductible, "limit": limit}).items()}


def _gamma_sf(x: Array, shape: Array) -> Array:
    """Return ``P(X > x)``. For ``x <= 1`` and small shapes, SciPy's takes 50 times as long as its cdf."""
    near = (x <= 1) & (shape >= LEAST_SHAPE) & (shape < 1)
    if not near.any():
        return special.gammaincc(shape, x)
    # Each function returns at once at 0, where the other one gives the value.
    return special.gammaincc(shape, np.where(near, 0, x)) - special.gammainc(shape, np.where(near, x, 0))


def _payments(family: str, shape: Array, scale: Array, deductible: Array, limit: Array) -> Given:
    formula = _gamma_sf if family == "gamma" else None
    given = classic(FAMILIES[family], 1, ["loc", "scale"], shape, -deductible, scale, limit, formula=formula)
    distribution = given.distribution
    return replace(
        given,
        distribution=replace(
            distribution, cdf=lambda x: distribution.cdf(x) * (x >= 0), low=np.zeros(len(limit))
        ),
    )


def payments(
    family: str, labels: Array, mean: Array, cv: Array, deductible: Array, limit: Array
) -> Parametric:
    """Return the distributions of ``min((C - deductible)+, limit)``, with ``labels`` for any warning."""
    shape, scale = shape_and_scale(family, mean, cv)
    columns = {"shape": shape, "scale": scale, "deductible": deductible, "limit": limit}
    parameters = xr.Dataset({name: ("risk", values) for name, values in columns.items()}, {"risk": labels})
    return Parametric(partial(_payments, family), parameters)
