"""Pools whose risks share a random state."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from scipy import special

from xalloc._base.checks import SUMS_TO_ONE, Fault, fault, rule_faults
from xalloc._base.errors import whole_number
from xalloc._base.labels import Pool, Values, aligned, labelled
from xalloc._base.variables import (
    PROBABILITY,
    Field,
    Fields,
    Variables,
)
from xalloc._kernels.pools import plan
from xalloc._models.datasets import as_dataset, checked, described
from xalloc._models.kind import (
    Kind,
    Sources,
    batch_dims,
    kind_of,
    model_variables,
)
from xalloc._models.spread import is_movable, with_chosen_step


class Mixture(Kind):
    """The dimensions of the weights are the states, and the other variables are any pool."""

    name = "a mixture"
    markers = ("state_weight",)
    fields: ClassVar[Fields] = {"state_weight": Field("probability of the state", PROBABILITY, ())}
    independent = True

    def inner(self, pool: Variables) -> list[Variables]:
        return [pool.without("state_weight")]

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
        return plan.Mixture(states, np.log(weights.values[possible]))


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
    given = aligned({"the pool": own, "weights": given})["weights"].compute()
    combined = given.variable * ds["state_weight"].variable if "state_weight" in ds else given.variable
    mixed = checked(described(ds.assign(state_weight=combined)))
    # Trials have no step until they are inside another model.
    return with_chosen_step(mixed) if "k" not in ds.coords and is_movable(ds) else mixed


def states(dist: Any, n: int = 32, dim: Hashable = "state") -> xr.DataArray:
    """Turn a continuous mixing law into weighted states, for `mixture`.

    The states are ``F^-1(Phi(z))`` at the Gauss-Hermite nodes ``z``. They suit any smooth
    law; raise ``n`` until the results settle. Large pools need more.

    Parameters
    ----------
    dist : frozen distribution or random variable
    n : int
        Number of states, at most 350.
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
    if whole_number("n", n) > 350:
        raise ValueError(f"n must be at most 350, where the outer weights underflow; found {n}.")
    if not hasattr(dist, "isf") and not hasattr(dist, "iccdf"):
        raise TypeError(f"dist must be a SciPy distribution with its parameters, not {type(dist).__name__}.")
    nodes, weights = special.roots_hermitenorm(int(n))
    lower, upper = (dist.ppf, dist.isf) if hasattr(dist, "isf") else (dist.icdf, dist.iccdf)
    values = np.where(nodes < 0, lower(special.ndtr(nodes)), upper(special.ndtr(-nodes)))
    if np.isnan(values[len(nodes) // 2]):
        raise ValueError(
            "The mixing distribution has invalid parameters. Check them against SciPy's documentation."
        )
    values, index = np.unique(values[known := np.isfinite(values)], return_inverse=True)
    weights = np.bincount(index, weights[known])
    return xr.DataArray(weights / weights.sum(), {dim: values}, [dim], "weight")
