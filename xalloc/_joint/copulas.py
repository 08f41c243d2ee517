"""Two margins joined by a copula."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import partial

import numpy as np
import xarray as xr
from scipy import special

from xalloc._base.errors import choice, require_memory
from xalloc._base.labels import Values, aligned, sweep
from xalloc._base.lattice import ERROR, resized, without_records
from xalloc._joint.joint_severities import one_amount
from xalloc._kernels import Array
from xalloc._kernels.tolerances import EPSILON
from xalloc._severity.tail_records import full_mean, truncation_points, with_tail


def _gaussian(u: Array, v: Array, rho: float) -> Array:
    """Owen's (1956) form of the bivariate normal distribution function."""
    if abs(rho) == 1:
        return np.minimum(u, v) if rho > 0 else np.maximum(u + v - 1, 0)
    h, k = (np.where(w == 0.5, 1e-30, special.ndtri(w)) for w in (u, v))
    root = np.sqrt(1 - rho**2)
    return (
        (u + v - (h * k < 0)) / 2
        - special.owens_t(h, (k / h - rho) / root)
        - special.owens_t(k, (h / k - rho) / root)
    )


def _clayton(u: Array, v: Array, theta: float) -> Array:
    low, high = np.minimum(u, v), np.maximum(u, v)
    return low * np.exp(
        -np.log1p(np.maximum(-((low / high) ** theta) * np.expm1(theta * np.log(high)), -1)) / theta
    )


def _gumbel(u: Array, v: Array, theta: float) -> Array:
    far, near = -np.log(np.minimum(u, v)), -np.log(np.maximum(u, v))
    return np.exp(-far * (1 + (near / far) ** theta) ** (1 / theta))


def _frank(u: Array, v: Array, theta: float) -> Array:
    if theta < -1:
        return u - _frank(u, 1 - v, -theta)
    if theta <= 1:
        return -np.log1p(np.expm1(-theta * u) * np.expm1(-theta * v) / np.expm1(-theta)) / theta
    low, high = np.minimum(u, v), np.maximum(u, v)
    return (
        low
        - np.log1p(
            np.expm1(-theta * low)
            * np.expm1(-theta * (1 - high))
            * np.exp(theta * (low - high))
            / -np.expm1(-theta)
        )
        / theta
    )


_COPULAS = {
    "gaussian": (_gaussian, -1, 1, "the correlation, in [-1, 1]"),
    "clayton": (_clayton, -1, np.inf, "at least -1"),
    "gumbel": (_gumbel, 1, np.inf, "at least 1"),
    "frank": (_frank, -np.inf, np.inf, "finite"),
}


def _rectangles(family: str, first: Array, second: Array, theta: float) -> Array:
    u, v = (np.concatenate([[0], np.cumsum(pmf)]).clip(0, 1) for pmf in (first, second))
    u = u[:, None]
    with np.errstate(all="ignore"):
        inner = _COPULAS[family][0](u, v, float(theta)) if theta else u * v
    cdf = np.where((u * v == 0) | (np.maximum(u, v) == 1), np.minimum(u, v), inner)
    return np.maximum(np.diff(np.diff(cdf, axis=0), axis=1), 0) * (np.outer(first, second) > 0)


def copula(margins: Mapping[Hashable, xr.DataArray], family: str, theta: Values) -> xr.DataArray:
    """Join two marginal distributions by a copula: ``P(X <= x, Y <= y) = C(F(x), G(y))``.

    Parameters
    ----------
    margins : mapping
        Two names, each with a one-dimensional pmf on its own step.
    family : {"gaussian", "clayton", "gumbel", "frank"}
    theta : float, list or DataArray
        Gaussian: the correlation, in [-1, 1]. Clayton: at least -1. Gumbel: at least 1. Frank: any number.

    Returns
    -------
    DataArray
        A joint pmf with those margins.

    Examples
    --------
    >>> coin = xr.DataArray([0.5, 0.5], dims="k")
    >>> xalloc.copula({"loss": coin, "alae": coin}, "gaussian", 0.5).values.round(4)
    array([[0.3333, 0.1667],
           [0.1667, 0.3333]])
    """
    choice("family", family, _COPULAS)
    if not isinstance(margins, Mapping) or len(margins) != 2:
        raise TypeError("margins must name two pmfs, such as {'loss': loss, 'alae': alae}.")
    parameter, (_, low, high, allowed) = sweep("theta", theta), _COPULAS[family]
    if not ((parameter >= low) & (parameter <= high) & np.isfinite(parameter)).all():
        raise ValueError(f"theta of the {family} copula must be {allowed}; found {parameter.values}.")
    lines = {
        name: pmf.rename({dim: name} if dim != name else {}).compute()
        for name, (pmf, dim) in zip(margins, map(one_amount, margins.values()), strict=True)
    }
    names, shape = list(lines), [pmf.sizes[name] for name, pmf in lines.items()]
    require_memory(
        64.0 * np.prod(shape, dtype=float),
        f"A grid of {shape[0]:,} x {shape[1]:,} points",
        "Use larger steps, or limits.",
    )
    out = xr.apply_ufunc(
        partial(_rectangles, family),
        *aligned({str(n): without_records(p) for n, p in lines.items()} | {"theta": parameter}).values(),
        input_core_dims=[names[:1], names[1:], []],
        output_core_dims=[names],
        vectorize=True,
        keep_attrs=True,
    )
    out = out.assign_coords(
        {name: resized(pmf, name, pmf.sizes[name]) for name, pmf in lines.items()}
    ).rename("pmf")
    # Each cell is a difference of values near 1, and clipping negative ones to 0 adds mass.
    out.attrs = {
        "long_name": "probability",
        "copula": family,
        ERROR: float(np.sqrt(np.prod(shape)) * EPSILON),
    }
    starts = {name: start for name, pmf in lines.items() for start in truncation_points(pmf, [name]).values()}
    if not starts:
        out.attrs[ERROR] += float(abs(out.sum(names) - 1).max())
    return with_tail(out, names, starts, {name: full_mean(pmf, [name], name) for name, pmf in lines.items()})
