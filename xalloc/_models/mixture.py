"""Pools whose risks share a random state."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterator
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from scipy import special

from xalloc._base.checks import Fault, fault, rule_faults
from xalloc._base.errors import warn, whole_number
from xalloc._base.labels import Pool, Values, aligned, labelled
from xalloc._base.variables import PROBABILITY, Field, Fields, Variables, split_name
from xalloc._kernels import Array
from xalloc._kernels.factors import mixing_states
from xalloc._kernels.pools import plan
from xalloc._kernels.tolerances import SUMS_TO_ONE
from xalloc._models.shared.datasets import as_dataset, checked, described
from xalloc._models.shared.kind import Kind, Sources, batch_dims, kind_of, model_variables
from xalloc._models.shared.step_variance import is_movable, with_chosen_step

#: The attribute of a coordinate whose states stand for a continuous distribution.
CONTINUOUS = "continuous"
# A quantile is kept if SciPy gives back its probability within this factor, at this relative distance.
SLACK, NEAR = 2.0, 1e-9
# The states may miss this much of the distribution's mean, or of its standard deviation if that is more.
MISSED = 1e-3


class Mixture(Kind):
    """The dimensions of the weights are the states, and the other variables are any pool."""

    name = "a mixture"
    markers = ("state_weight",)
    fields: ClassVar[Fields] = {"state_weight": Field("probability of the state", PROBABILITY, ())}
    independent = True

    def inner(self, pool: Variables) -> list[Variables]:
        return [pool.without("state_weight", CONTINUOUS)]

    def faults(self, pool: Variables) -> Iterator[Fault]:
        yield from rule_faults(pool, self.fields)
        total, problem = pool["state_weight"].sum(skipna=False), "The weights of the states do not sum to 1"
        yield from fault(pool, ~(abs(total - 1) <= SUMS_TO_ONE), total, problem, "Divide them by their sum.")
        (inner,) = self.inner(pool)
        yield from kind_of(inner).faults(inner)

    def census(self, pool: Variables) -> dict[str, xr.Variable]:
        (inner,) = self.inner(pool)
        return kind_of(inner).census(inner)

    def plan(self, pool: Variables, sources: Sources) -> plan.Plan:
        weights, (inner,) = pool["state_weight"], self.inner(pool)
        possible = weights.values > 0
        indexes = (
            dict(zip(map(str, weights.dims), index, strict=True)) for index in np.argwhere(possible).tolist()
        )
        states = [kind_of(inner).plan(inner.isel(**index), sources) for index in indexes]
        logs = np.log(weights.values[possible])
        if CONTINUOUS not in pool:
            return plan.Mixture(states, logs)
        return plan.Continuous(states, logs, possible, weights.get_axis_num(pool[CONTINUOUS].dims))


def continuous_marks(ds: xr.Dataset) -> dict[str, xr.Variable]:
    """Tell each mixture in a pool, by the dimensions of a variable, which of its states are continuous."""
    out = {}
    for name, weights in model_variables(ds).items():
        prefix, rest = split_name(name)
        if rest == "state_weight" and (dims := [d for d in weights.dims if ds[d].attrs.get(CONTINUOUS)]):
            out[prefix + CONTINUOUS] = xr.Variable(dims, np.zeros([ds.sizes[d] for d in dims]))
    return out


def mixture(pool: Pool, weights: Values) -> xr.Dataset:
    """Make a batch dimension a random state: ``P(A) = sum_s weights[s] P(A | state s)``.

    Parameters
    ----------
    pool : Dataset or DataArray
        Any pool whose counts, severities or both vary along a dimension of states.
    weights : DataArray or array
        The probabilities of the states, along that dimension; see `states`. An array will
        do if the pool has just one batch dimension.

    Returns
    -------
    Dataset
        A pool in which all risks share the state.

    References
    ----------
    Jiang and Ren (2022), section 4.4; Denuit and Robert (2021), section 6.

    Examples
    --------
    >>> p = xr.DataArray([0.0, 1.0], dims="state")
    >>> pool = xalloc.pool(amount=[1, 2], frequency=xalloc.Bernoulli(p))
    >>> xalloc.mixture(pool, [0.75, 0.25]).alloc.total().values.round(9)
    array([0.75, 0.  , 0.  , 0.25])
    """
    ds = as_dataset(pool)
    batch = batch_dims(model_variables(ds))
    if not isinstance(weights, xr.DataArray) and len(batch) != 1:
        raise ValueError(
            f"The pool's batch dimensions are {batch}. "
            "Give the weights as a DataArray along the one of states."
        )
    given = labelled("weights", weights, *batch[:1])
    if not given.ndim or not set(given.dims) <= set(batch):
        raise ValueError(
            f"The weights run along {given.dims}, but the states must be batch dimensions of the pool: "
            f"{batch}."
        )
    own = xr.DataArray(
        np.zeros([ds.sizes[d] for d in given.dims]),
        {d: ds[d].variable for d in given.dims if d in ds.coords},
        given.dims,
    )
    marked = [d for d in given.dims if isinstance(weights, xr.DataArray) and weights[d].attrs.get(CONTINUOUS)]
    given = aligned({"the pool": own, "weights": given})["weights"].compute()
    combined = given.variable * ds["state_weight"].variable if "state_weight" in ds else given.variable
    ds = ds.assign_coords(
        {d: (ds if d in ds.coords else given)[d].assign_attrs({CONTINUOUS: 1}).variable for d in marked}
    )
    mixed = checked(described(ds.assign(state_weight=combined)))
    # Trials have no step until they are inside another model.
    return with_chosen_step(mixed) if "k" not in ds.coords and is_movable(ds) else mixed


def _quantiles(dist: Any, scores: Array) -> Array:
    """Return the quantiles at some normal scores, with NaN from SciPy's first inaccurate one outwards."""
    names = ("ppf", "cdf", "isf", "sf") if hasattr(dist, "isf") else ("icdf", "cdf", "iccdf", "ccdf")
    lower, below, upper, above = (getattr(dist, name) for name in names)
    out = np.full(len(scores), np.nan)
    for side, inverse, tail, sign in ((scores < 0, lower, below, -1), (scores >= 0, upper, above, 1)):
        index = np.flatnonzero(side)[::sign]
        probabilities = special.ndtr(-np.abs(scores[index]))
        values = inverse(probabilities)
        step = sign * (NEAR * np.abs(values) + np.finfo(float).tiny)
        accurate = (tail(values - step) >= probabilities / SLACK) & (
            tail(values + step) <= probabilities * SLACK
        )
        out[index] = np.where(np.logical_and.accumulate(accurate), values, np.nan)
    return out


def _warn_of_missed_mean(dist: Any, values: Array, weights: Array) -> None:
    mean, found = float(dist.mean()), weights @ values
    scale = max(abs(found), np.sqrt(weights @ (values - found) ** 2) * (values[0] < 0))
    if abs(found - mean) > MISSED * scale:
        warn(
            f"The states have the mean {found:.6g}, and the mixing distribution {mean:.6g}. Use a larger n; "
            "or, if its tail is too heavy for any states to reach, truncate the distribution."
        )


def states(dist: Any, n: int = 160, dim: Hashable = "state") -> xr.DataArray:
    """Turn a continuous mixing distribution into weighted states, for `mixture`.

    The states are ``F^-1(Phi(z))`` at normal scores ``z`` from -10 to 10; up to 32 of them are at the
    Gauss-Hermite nodes. Larger pools need more: a figure that the states may move by over 0.1% comes
    with a warning that says how many.

    Parameters
    ----------
    dist : frozen distribution or random variable
    n : int
        Number of states. Fewer come back if some are equal, or too far out for SciPy's quantiles.
    dim : str
        Name of their dimension.

    Returns
    -------
    DataArray
        The weights, with the states' values as the coordinate.

    Examples
    --------
    >>> from scipy import stats
    >>> weights = xalloc.states(stats.gamma(4, scale=0.25))
    >>> print(round(float((weights * weights.state).sum()), 9))
    1.0
    """
    scores, weights = mixing_states.scores(whole_number("n", n))
    if not hasattr(dist, "isf") and not hasattr(dist, "iccdf"):
        raise TypeError(f"dist must be a SciPy distribution with its parameters, not {type(dist).__name__}.")
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # from SciPy, about quantiles that are then left out
        values = _quantiles(dist, scores)
    if np.isnan(values[len(scores) // 2]):
        raise ValueError(
            "The mixing distribution has invalid parameters. Check them against SciPy's documentation."
        )
    values, index = np.unique(values[known := np.isfinite(values)], return_inverse=True)
    weights = np.bincount(index, weights[known]) / weights[known].sum()
    if len(scores) >= mixing_states.HERMITE:
        _warn_of_missed_mean(dist, values, weights)
    return xr.DataArray(weights, {dim: (dim, values, {CONTINUOUS: 1})}, [dim], "weight")
