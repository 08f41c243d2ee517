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
from xalloc._base.variables import NOT_NEGATIVE, Field, Fields, Variables, split_name
from xalloc._frequency.frequency_base import Frequency, variables_of
from xalloc._frequency.stored_counts import COUNT_FIELDS, count_faults
from xalloc._kernels import Array
from xalloc._kernels.pools import plan
from xalloc._kernels.severities.curves import Moments
from xalloc._kernels.severities.survival_integrals import Distributions
from xalloc._models.independent_pool import MEMBERS, Independent, independent_plan
from xalloc._models.shared.claim_variables import count_layout
from xalloc._models.shared.datasets import finish
from xalloc._models.shared.kind import Sources
from xalloc._severity.discretize import check_distributions, parametric

# A fixed sum's second moment may round to this fraction of its squared mean.
SQUARED_MEAN = 1 - 1e-12

_MOMENTS = {
    "severity_moment": Field(
        "E[C**n exp(tilt C)] for a claim C", NOT_NEGATIVE, ("risk", "moment"), ("moment",), money=True
    ),
    "moment_tilt": Field("tilt of the claim moments", dims=()),
    "severity_mean": Field("mean claim, without the tilt", NOT_NEGATIVE, optional=True, money=True, since=2),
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
        own = any("risk" in pool[name].dims for name in pool.named.keys() & _MOMENTS.keys())
        table = pool.get("severity_moment", "risk" if own else "curve", "moment")
        pick = None if own else np.zeros(len(pool.risks), dtype=int)
        untilted = np.full((2, len(table)), np.nan)
        if "severity_mean" in pool:
            untilted[0] = pool.get("severity_mean", "risk")[: len(table)]
        elif not pool.get("moment_tilt"):
            untilted[0] = table[:, 1]
        return independent_plan(pool, Moments(table, pick, np.zeros(0), untilted), sources)


def tilts_of(variables: Mapping[str, xr.Variable]) -> set[float]:
    """Return the tilts under which the parts of a pool hold their moments."""
    tilts = (v.values for name, v in variables.items() if split_name(name)[1] == "moment_tilt")
    return {float(tilt) for each in tilts for tilt in each.flat}


def _tilted_moments(order: int, tilt: float, distribution: Distributions, deductible: Array) -> Array:
    """Return ``E[C**n exp(tilt C)]`` for ``C = (X - deductible)+``, with a row for each distribution."""
    moved = Distributions(
        distribution.cdf,
        lambda x: distribution.sf(x + deductible),
        np.maximum(distribution.low - deductible, 0),
        np.maximum(distribution.high - deductible, 0),
        distribution.discrete,
    )
    return moved.raw_moments(order, tilt).T


def _of_distribution(
    severity: Any, order: int, tilt: float, deductible: Values, limit: Values | None
) -> dict[str, xr.DataArray]:
    start = sweep("deductible", deductible)
    if not ((start >= 0) & (start < np.inf)).all():
        raise ValueError("The deductible must be a finite amount of at least 0.")
    distributions = parametric(severity, limit=start + sweep("limit", np.inf if limit is None else limit))
    check_distributions(distributions)

    def moments(count: int, tilt: float) -> xr.DataArray:
        with all_cores():
            found = distributions.apply(partial(_tilted_moments, count, tilt), count + 1, 2000, start)
        return found.rename(_="moment")

    arrays = {"severity_moment": moments(max(whole_number("order", order, 0), 2) + 1, tilt)}
    # The mean does not follow from tilted moments, and a stop loss needs it.
    return arrays | ({"severity_mean": moments(1, 0.0).isel(moment=1, drop=True)} if tilt else {})


def _of_raw_moments(severity: Values) -> dict[str, xr.DataArray]:
    given = labelled("severity", severity, "risk", "moment")
    if "moment" not in given.dims:
        raise ValueError("The moments E[C], E[C**2], ... must run along a dimension 'moment'.")
    given = given.drop_vars("moment", errors="ignore")
    if given.sizes["moment"] > 1 and (given.isel(moment=1) < given.isel(moment=0) ** 2 * SQUARED_MEAN).any():
        raise ValueError(
            "A second moment is under the squared mean. Give raw moments E[C**n], not central ones."
        )
    return {"severity_moment": given.pad(moment=(1, 0), constant_values=1.0)}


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
    """A pool with no lattice, for tuning a scheme by the approximate rule.

    It holds ``E[C**n exp(tilt C)]`` for each risk's claim ``C``, and allows
    `approximate_conditional_mean`, `mean`, `stop_loss` and `falling_shares`.

    Parameters
    ----------
    severity : distribution, array or DataArray
        A SciPy distribution as for `discretize`; or raw moments ``E[C], E[C**2], ...`` along
        a last dimension ``moment``, one more of them than the order to be used.
    frequency : count distribution, optional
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
        arrays = _of_distribution(severity, order, tilt, deductible, limit)
    elif tilt or limit is not None or sweep("deductible", deductible).any():
        raise ValueError(
            "Moments alone cannot be tilted or given a deductible or limit. Pass the distribution instead."
        )
    else:
        arrays = _of_raw_moments(severity)
    arrays["moment_tilt"] = xr.DataArray(float(tilt))
    arrays |= {} if frequency is None else variables_of(frequency)
    return finish(arrays | ({} if members is None else {"members": labelled("members", members)}), 1.0)
