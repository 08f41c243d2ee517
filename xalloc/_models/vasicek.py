"""Defaults that are driven by one normal factor."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from xalloc._base.checks import Fault, rule_faults
from xalloc._base.labels import Values, labelled
from xalloc._base.variables import Field, Fields, Rule, Variables
from xalloc._frequency.stored_counts import COUNT_FIELDS
from xalloc._kernels.factors import gaussian_factor
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.factor import Factor
from xalloc._models.shared.claim_variables import (
    AMOUNTS,
    CLAIM_FIELDS,
    claim_faults,
    claim_layout,
    curves_of,
    finished,
    size_variables,
)
from xalloc._models.shared.kind import Kind, Sources

# The number of states grows without limit as a correlation nears 1.
HIGHEST = 0.9999
_RANGE = Rule(lambda x: (x >= 0) & (x <= HIGHEST), f"in [0, 1), and at most {HIGHEST}")
_FIELDS = {
    "bernoulli_p": COUNT_FIELDS["bernoulli_p"],
    "asset_correlation": Field("asset correlation", _RANGE, since=2),
}


class Vasicek(Kind):
    name = "a pool under a Gaussian factor"
    markers = ("asset_correlation",)
    fields = CLAIM_FIELDS | _FIELDS
    has_census = True
    independent = True

    def layout(self, pool: Variables) -> Fields:
        return claim_layout(pool, (AMOUNTS,)) | _FIELDS

    def faults(self, pool: Variables) -> Iterator[Fault]:
        yield from (*claim_faults(pool), *rule_faults(pool, _FIELDS))

    def census(self, pool: Variables) -> dict[str, xr.Variable]:
        p, correlation = map(pool.by_risk, _FIELDS)
        count = np.vectorize(gaussian_factor.histogram, otypes=[np.intp], signature="(n),(n)->(m)")
        counts = xr.apply_ufunc(
            count, p, correlation, input_core_dims=[["risk"], ["risk"]], output_core_dims=[["obligor_bin"]]
        )
        return {"obligor_total": counts}

    def plan(self, pool: Variables, sources: Sources) -> plan.Plan:
        """Given the factor, the obligors are independent."""
        rough = pool.moments_only or bool(pool.discretization and pool.discretization.rough)
        log_weights, values = gaussian_factor.states(
            counts := pool.get("obligor_total", "obligor_bin"), rough
        )
        curves = replace(curves_of(pool), underflowed=gaussian_factor.may_underflow(counts))
        p, correlation = (pool.get(name, "risk") for name in _FIELDS)
        points, link = gaussian_factor.points(p, correlation), gaussian_factor.Gaussian(rough)
        return sources.add_factor(Factor(pool.risks, curves, p, points, link, values), log_weights)


def vasicek(
    amount: Values, p: Values, correlation: Values, step: float | None = None, method: str | None = "unbiased"
) -> xr.Dataset:
    """The one-factor Gaussian credit model.

    Obligor ``i`` loses its amount if ``sqrt(r_i) Z + sqrt(1 - r_i) e_i < Phi^-1(p_i)``, where ``Z`` and
    the ``e_i`` are independent standard normals. ``Z`` is integrated to the accuracy of every other result.

    Parameters
    ----------
    amount : float, array, Series or DataArray
        Each obligor's loss if it defaults: its exposure times its loss given default.
    p : float, array, Series or DataArray
        Its probability of default.
    correlation : float, array, Series or DataArray
        The asset correlation ``r``, from 0 to 0.9999, for all or for each. It is the square of the loading.
    step : float, optional
        Of a lattice to put the amounts on. By default each call chooses its own.
    method : {"unbiased", None}
        "unbiased" splits each amount between its two neighbours, keeping its mean. With None
        the amounts must be on the lattice.

    Returns
    -------
    Dataset
        A pool.

    References
    ----------
    Vasicek (2002).

    Examples
    --------
    >>> loans = xalloc.vasicek([1] * 1000 + [20], 0.0033, 0.2, step=1)
    >>> print(round(float(loans.alloc.value_at_risk(0.9999).sum()), 6))
    125.0
    """
    arrays = size_variables(None, amount, None, step, method)
    probabilities = {
        "bernoulli_p": labelled("p", p),
        "asset_correlation": labelled("correlation", correlation),
    }
    return finished(arrays | probabilities, step)
