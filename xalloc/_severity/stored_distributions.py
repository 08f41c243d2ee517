"""A SciPy distribution as the few numbers that a pool keeps of it.

The usual families are kept by their parameters. Any other is kept as a table of its distribution function,
so that a pool is only numbers, and opens anywhere without running code from a file.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import interpolate, special, stats

from xalloc._base.errors import require_memory
from xalloc._kernels import Array
from xalloc._kernels.severities.claim_families import from_line
from xalloc._kernels.severities.survival_integrals import FAR, TINY, Distributions
from xalloc._severity.discretize import TAIL_REMEDY, Parametric, check_distributions, parametric
from xalloc._severity.scipy_distributions import classic, whole

#: The families by the numbers that files store for them. The last two are tables.
FAMILY_NAMES = ("lognormal", "gamma", "pareto", "weibull", "unbounded table", "bounded table")
LOGNORMAL, GAMMA, PARETO, WEIBULL, UNBOUNDED, BOUNDED = range(len(FAMILY_NAMES))
_BY_TYPE = {
    type(stats.lognorm): LOGNORMAL,
    type(stats.gamma): GAMMA,
    type(stats.expon): GAMMA,
    type(stats.lomax): PARETO,
    type(stats.pareto): PARETO,
    type(stats.weibull_min): WEIBULL,
}
# A table's panels are halved until a cubic finds their middles within this, in log odds, or they are this
# narrow. The allowance grows with the log odds, as do the errors of the functions that are read.
CLOSE, NARROWEST, MOST_NODES = 2e-7, 1e-9, 2**12
# A lower tail is followed down to this probability, and a bounded claim as near to its ends as this logit.
LEAST_BELOW, NEAREST = 1e-30, 30.0
# In a computed table, these log odds stand for certainty, and the nodes are thinned to about this distance.
SURE, APART = 60.0, 0.02


def is_distribution(value: object) -> bool:
    return hasattr(value, "cdf") and not isinstance(value, (xr.DataArray, xr.Dataset))


def is_discrete(dist: Any) -> bool:
    if isinstance(getattr(dist, "dist", None), stats.rv_continuous):
        return False
    distributions = parametric(dist)
    first = (np.ravel(v.values)[:1] for v in xr.broadcast(*distributions.parameters.data_vars.values()))
    return distributions.make(
        *(first if distributions.make.func is not whole else [np.full(1, np.inf)])
    ).distribution.discrete


def _named(distributions: Parametric) -> dict[str, xr.DataArray]:
    """Return a classic family's parameters by SciPy's names."""
    family, count, keywords = distributions.make.args
    order = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    values = list(distributions.parameters.data_vars.values())
    given = dict(zip([*order[:count], *keywords], values, strict=False))
    return {"loc": xr.DataArray(0.0), "scale": xr.DataArray(1.0)} | given


def _log_odds(distribution: Distributions, column: int, amounts: Array) -> Array:
    above, below = (np.array(f(amounts[:, None])[:, column]) for f in (distribution.sf, distribution.cdf))
    # Each function is read only in the tail where it has its digits.
    below, above = np.where(above < 0.5, 1 - above, below), np.where(above < 0.5, above, 1 - below)
    return np.where(above > TINY, np.log(above), -np.inf) - np.where(
        below > LEAST_BELOW, np.log(below), -np.inf
    )


def _table(distribution: Distributions, column: int) -> tuple[float, float, Array]:
    """Return one distribution's scale and least amount, and its nodes with the log odds at them."""
    low, high = max(float(distribution.low[column]), 0.0), float(distribution.high[column])
    bounded = high < np.inf
    scale = high - low if bounded else 1.0
    nearest = np.log(low) - NEAREST if low else -np.log(FAR)
    nodes = np.linspace(-NEAREST, NEAREST, 31) if bounded else np.linspace(nearest, np.log(FAR), 116)

    def read(at: Array) -> Array:
        return _log_odds(distribution, column, low + scale * from_line(at, bounded))

    odds, unsure = read(nodes), np.ones(len(nodes) - 1, dtype=bool)
    while len(nodes) < MOST_NODES:
        known = np.isfinite(odds)
        # Between a probability of 0 and one that is known, the search ends once the latter is negligible.
        ends = np.abs(np.where(known, odds, 0))
        open_end = (known[:-1] != known[1:]) & (ends[:-1] + ends[1:] < -np.log(LEAST_BELOW) / 2)
        wanted = np.where(known[:-1] & known[1:], unsure, open_end | ((odds[:-1] > 0) & (odds[1:] < 0)))
        if not len(panel := np.flatnonzero(wanted & (np.diff(nodes) > NARROWEST))):
            break
        found = read(middle := (nodes[panel] + nodes[panel + 1]) / 2)
        guess = (
            interpolate.PchipInterpolator(nodes[known], odds[known])(middle) if known.sum() > 1 else np.nan
        )
        unsure[:] = False
        unsure[panel] = ~(np.abs(found - guess) <= CLOSE * np.exp(np.minimum(np.abs(found) / 3, 9)))
        nodes, odds = np.insert(nodes, panel + 1, middle), np.insert(odds, panel + 1, found)
        unsure = np.insert(unsure, panel + 1, unsure[panel])
    known = np.isfinite(odds)
    if known.sum() < 2 or np.any(
        np.diff(odds[known]) > 1e-6 * (1 + np.exp(np.abs(odds[known][1:]).clip(max=30)))
    ):
        raise ValueError(f"The distribution function is NaN or falls somewhere. {TAIL_REMEDY}")
    return scale, low, np.array([nodes[known], np.minimum.accumulate(odds[known])])


def _padded(tables: Sequence[Array]) -> Array:
    width = max(table.shape[1] for table in tables)
    return np.array([np.pad(table, [(0, 0), (0, width - table.shape[1])], "edge") for table in tables])


def _tables(distributions: Parametric, parameters: list[xr.DataArray]) -> dict[str, xr.DataArray]:
    """Tabulate each distinct distribution, given the arguments of its maker."""
    like, *others = xr.broadcast(*parameters)
    flat = np.array([each.transpose(*like.dims).values.ravel() for each in (like, *others)])
    with np.errstate(all="ignore"):
        if distributions.make.func is whole:
            every, index = distributions.make(*flat).limited(), np.arange(like.size)
            given = [(every, n) for n in range(like.size)]
        else:
            distinct, index = np.unique(flat, axis=1, return_inverse=True)
            given = [(distributions.make(*each[:, None]).limited(), 0) for each in distinct.T]
        scale, low, tables = zip(*(_table(*each) for each in given), strict=True)
    width = max(table.shape[1] for table in tables)
    require_memory(
        16.0 * width * like.size,
        f"Tabulating {like.size:,} distributions",
        "Give them one shape and their own scales, or use xalloc.discretize.",
    )
    padded = _padded(tables)
    family = [BOUNDED if each.high[n] < np.inf else UNBOUNDED for each, n in given]

    def spread(values: Any) -> xr.DataArray:
        values = np.asarray(values)[index.ravel()]
        dims = [*like.dims, "node"][: like.ndim + values.ndim - 1]
        return xr.DataArray(values.reshape(like.shape + values.shape[1:]), like.coords, dims)

    found = {
        "family": np.array(family, dtype=np.int8),
        "scale": scale,
        "shift": low,
        "node": padded[:, 0],
        "log_odds": padded[:, 1],
    }
    return {name: spread(values) for name, values in found.items()} | {"shape": xr.DataArray(1.0)}


def survival_table(amounts: Array, above: Array) -> Array:
    """Return the nodes and log odds of a positive loss, from ``P(loss > amount)`` at many rising amounts."""
    with np.errstate(divide="ignore"):
        table = np.array([np.log(amounts), special.logit(above.clip(0, 1)).clip(-SURE, SURE)])
    table = table[:, (np.diff(table[0], prepend=-np.inf) > 0) & (amounts > 0)]
    # A node is kept on each side of every so much length along the curve.
    length = np.floor(np.cumsum(np.abs(np.diff(table)).sum(axis=0)) / APART)
    ends = np.flatnonzero(np.diff(length, prepend=-1))
    return (
        table[:, np.unique(np.r_[ends, ends + 1, table.shape[1] - 1])] if len(length) > MOST_NODES else table
    )


def tabulated_severity(tables: Sequence[Array], sizes: Mapping[Hashable, int]) -> dict[str, xr.Variable]:
    """Return the variables for one `survival_table` in each element of a batch."""
    nodes, odds = _padded(tables).transpose(1, 0, 2).reshape(2, *sizes.values(), -1)
    found = {"family": np.int8(UNBOUNDED), "shape": 1.0, "scale": 1.0, "shift": 0.0}
    out = {f"severity_{name}": xr.Variable((), value) for name, value in found.items()}
    dims = [*sizes, "node"]
    return out | {"severity_node": xr.Variable(dims, nodes), "severity_log_odds": xr.Variable(dims, odds)}


def described_severity(dist: Any) -> dict[str, xr.DataArray]:
    """Return the variables that stand for a continuous SciPy distribution in a pool."""
    distributions = parametric(dist)
    if distributions.lazy:
        distributions = replace(distributions, parameters=distributions.parameters.compute())
    check_distributions(distributions)
    if distributions.make.func is not classic:
        found = _tables(distributions, list(distributions.parameters.data_vars.values()))
        return {f"severity_{name}": value for name, value in found.items()}
    named, family = _named(distributions), distributions.make.args[0]
    loc, scale = named.pop("loc"), named.pop("scale")
    if type(family) in _BY_TYPE:
        found = {"family": xr.DataArray(np.int8(_BY_TYPE[type(family)])), "scale": scale}
        found |= {"shape": next(iter(named.values()), xr.DataArray(1.0))}
        found |= {"shift": loc + scale if type(family) is type(stats.pareto) else loc}
    else:
        # One table serves every location and scale, unless a location is needed to keep the claims positive.
        own = (
            {"loc": loc / scale}
            if (loc != 0).any() and np.any(family.support(*named.values())[0] < 0)
            else {}
        )
        standard = parametric(family, named | own | {"scale": 1.0})
        found = _tables(standard, list(standard.parameters.data_vars.values()))
        found |= {"scale": found["scale"] * scale, "shift": found["shift"] * scale + (0.0 if own else loc)}
    return {f"severity_{name}": value for name, value in (found | {"shift": found["shift"].clip(0)}).items()}
