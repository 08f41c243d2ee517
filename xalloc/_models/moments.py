"""Pools that know only the moments of their claims."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xalloc._base.checks import Fault, rule_faults
from xalloc._base.dask import all_cores
from xalloc._base.errors import whole_number
from xalloc._base.labels import Values, labelled, sweep
from xalloc._base.variables import (
    NOT_NEGATIVE,
    Field,
    Fields,
    Variables,
    split_name,
)
from xalloc._kernels import Array
from xalloc._kernels.laws.curves import Moments
from xalloc._kernels.laws.quadrature import Distributions
from xalloc._kernels.pools import plan
from xalloc._laws.counts import COUNT_FIELDS, count_faults
from xalloc._laws.discretize import check_laws, parametric
from xalloc._laws.frequency import Frequency, variables_of
from xalloc._models.claims import (
    count_layout,
)
from xalloc._models.datasets import finish
from xalloc._models.independent import MEMBERS, Independent, independent_plan
from xalloc._models.kind import (
    Sources,
)

_MOMENTS = {
    "severity_moment": Field(
        "E[C**n exp(tilt C)] for a claim C", NOT_NEGATIVE, ("risk", "moment"), ("moment",), money=True
    ),
    "moment_tilt": Field("tilt of the claim moments", dims=()),
}


class MomentsOnly(Independent):
    name = "a pool of moments"
    markers = ("severity_moment", "moment_tilt")
    fields = _MOMENTS | COUNT_FIELDS | MEMBERS

    def layout(self, pool: Variables) -> Fields:
        counted = pool.named.keys() & COUNT_FIELDS.keys()
        return _MOMENTS | (count_layout(pool) if counted else {}) | MEMBERS

    def faults(self, pool: Variables) -> Iterator[Fault]:
        yield from (*rule_faults(pool, _MOMENTS | MEMBERS), *count_faults(pool))

    def plan(self, pool: Variables, sources: Sources) -> plan.Plan:
        own = "risk" in pool["severity_moment"].dims
        table = pool.get("severity_moment", "risk" if own else "curve", "moment")
        pick = None if own else np.zeros(len(pool.risks), dtype=int)
        return independent_plan(pool, Moments(table, pick, np.zeros(0), np.zeros((2, 0))), sources)


def tilts_of(variables: Mapping[str, xr.Variable]) -> set[float]:
    """Return the tilts under which the parts of a pool hold their moments."""
    tilts = (v.values for name, v in variables.items() if split_name(name)[1] == "moment_tilt")
    return {float(tilt) for each in tilts for tilt in each.flat}


def _tilted_moments(order: int, tilt: float, law: Distributions, deductible: Array) -> Array:
    """Return ``E[C**n exp(tilt C)]`` for ``C = (X - deductible)+``, with the laws down."""
    moved = Distributions(
        law.cdf,
        lambda x: law.sf(x + deductible),
        np.maximum(law.low - deductible, 0),
        np.maximum(law.high - deductible, 0),
        law.discrete,
    )
    return moved.raw_moments(order, tilt).T


def moment_pool(
    severity: Any,
    frequency: Frequency | None = None,
    *,
    order: int = 3,
    tilt: float = 0.0,
    deductible: Values = 0,
    limit: Values | None = None,
    members: Values | None = None,
) -> xr.Dataset:
    """A pool with no lattice, for `approximate_conditional_mean` alone.

    It holds ``E[C**n exp(tilt C)]`` for each risk's claim ``C``.

    Parameters
    ----------
    severity : distribution, array or DataArray
        A SciPy distribution as for `discretize`; or raw moments ``E[C], E[C**2], ...`` along
        a last dimension ``moment``, one more of them than the order to be used.
    frequency : count law, optional
        With none, the severity is that of the whole loss.
    order, tilt
        For a distribution: those of the approximation to be used.
    deductible, limit : float, list or DataArray
        For a distribution: each claim is ``min((X - deductible)+, limit)``. A list makes a batch.
    members
        As for `pool`.

    Returns
    -------
    Dataset

    Examples
    --------
    >>> pool = xalloc.moment_pool([1, 2, 6, 24], xalloc.Poisson([1, 3]))
    >>> pool.alloc.approximate_conditional_mean(at=6).values.round(9)
    array([1.5, 4.5])
    """
    if not np.isfinite(tilt) or tilt > 0:
        raise ValueError(f"tilt must be 0 or negative, not {tilt}.")
    if hasattr(severity, "cdf"):
        count, start = max(whole_number("order", order, 0), 2) + 1, sweep("deductible", deductible)
        if not ((start >= 0) & (start < np.inf)).all():
            raise ValueError("The deductible must be a finite amount of at least 0.")
        laws = parametric(severity, limit=start + sweep("limit", np.inf if limit is None else limit))
        check_laws(laws)
        with all_cores():
            moments = laws.apply(partial(_tilted_moments, count, tilt), count + 1, 2000, start).rename(
                _="moment"
            )
    elif tilt or limit is not None or sweep("deductible", deductible).any():
        raise ValueError(
            "Moments alone cannot be tilted or given a deductible or limit. Pass the distribution instead."
        )
    else:
        given = labelled("severity", severity, "risk", "moment")
        if "moment" not in given.dims:
            raise ValueError("The moments E[C], E[C**2], ... must run along a dimension 'moment'.")
        moments = given.drop_vars("moment", errors="ignore").pad(moment=(1, 0), constant_values=1.0)
        if (
            given.sizes["moment"] > 1
            and (given.isel(moment=1, drop=True) < given.isel(moment=0, drop=True) ** 2 * (1 - 1e-12)).any()
        ):
            raise ValueError(
                "A second moment is under the squared mean. Give raw moments E[C**n], not central ones."
            )
    arrays = {"severity_moment": moments, "moment_tilt": xr.DataArray(float(tilt))} | (
        {} if frequency is None else variables_of(frequency)
    )
    return finish(arrays | ({} if members is None else {"members": labelled("members", members)}), 1.0)
