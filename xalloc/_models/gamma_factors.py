"""Poisson rates that are driven by gamma factors."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from xalloc._base.checks import Fault, rule_faults
from xalloc._base.labels import Values, labelled
from xalloc._base.variables import AMOUNT, POSITIVE, Field, Fields, Variables
from xalloc._frequency.stored_counts import COUNT_FIELDS
from xalloc._kernels.counts.count_family import NegativeBinomial
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.claim_rates import ClaimRates
from xalloc._models.shared.claim_variables import (
    CLAIM_FIELDS,
    claim_faults,
    claim_layout,
    curves_of,
    finished,
    require_given,
    size_variables,
)
from xalloc._models.shared.kind import Kind, Sources

_FACTORS = {
    "factor_loading": Field("claim rate driven by the factor", AMOUNT, ("factor", "risk"), ("factor",)),
    "factor_shape": Field("gamma shape of the factor", POSITIVE, ("factor",)),
    "poisson_mean": COUNT_FIELDS["poisson_mean"],
}


class GammaFactors(Kind):
    name = "a gamma mixture"
    markers = ("factor_loading", "factor_shape")
    fields = CLAIM_FIELDS | _FACTORS
    has_census = True

    def layout(self, pool: Variables) -> Fields:
        return claim_layout(pool) | _FACTORS

    def faults(self, pool: Variables) -> Iterator[Fault]:
        yield from (*claim_faults(pool), *rule_faults(pool, _FACTORS))

    def census(self, pool: Variables) -> dict[str, xr.Variable]:
        return {"loading_total": pool.by_risk("factor_loading").sum("risk", skipna=False)}

    def plan(self, pool: Variables, sources: Sources) -> plan.Plan:
        """Each factor gives a negative binomial count that is split by the loadings."""
        curves = curves_of(pool)
        base = ClaimRates(pool.risks, pool.get("poisson_mean", "risk"), curves)
        parts: list[plan.Plan] = [plan.CompoundPoisson(sources.add(base))]
        totals, shapes = pool.get("loading_total", "factor"), pool.get("factor_shape", "factor")
        for loading, total, shape in zip(
            pool.get("factor_loading", "factor", "risk"), totals, shapes, strict=True
        ):
            if total > 0:
                claim = plan.OneClaim(sources.add(ClaimRates(pool.risks, loading / total, curves)))
                parts.append(
                    plan.RandomSum(NegativeBinomial(np.asarray(total), np.asarray(total / shape)), claim)
                )
        return plan.Sum(parts)


def gamma_mixture(
    severity: Values | None = None,
    loading: Values | None = None,
    shape: Values | None = None,
    base: Values = 0,
    *,
    curve: Values | None = None,
    amount: Values | None = None,
    step: float | None = None,
    method: str | None = None,
) -> xr.Dataset:
    """Poisson rates driven by gamma factors: ``rate_i = base_i + sum_f loading[f, i] G_f``.

    The factors ``G_f`` are independent, with mean 1 and variance ``1 / shape[f]``. With
    several of them this is CreditRisk+.

    Parameters
    ----------
    severity, curve, amount, step, method
        As for `pool`.
    loading : array, DataFrame or DataArray
        ``(risk)`` for one factor, or ``(factor, risk)``.
    shape : float, array or Series
        Positive; along ``factor``.
    base : float, array, Series or DataArray
        The rate that no factor drives.

    Returns
    -------
    Dataset
        A pool.

    References
    ----------
    Jiang and Ren (2022), section 4.3; Blier-Wong, Cossette and Marceau (2022), Example 5.2.

    Examples
    --------
    >>> pool = xalloc.gamma_mixture([0, 1], loading=[1, 2], shape=2)
    >>> pool.alloc.covariance().values.round(9)
    array([[1.5, 1. ],
           [1. , 4. ]])
    """
    require_given("gamma_mixture", loading=loading, shape=shape)
    sizes = size_variables(severity, amount, curve, step, method)
    if isinstance(loading, pd.DataFrame) and (
        loading.index.name == "risk" or loading.columns.name == "factor"
    ):
        loading = loading.T
    loadings, shapes = labelled("loading", loading, "factor", "risk"), labelled("shape", shape, "factor")
    if "risk" in shapes.dims:
        raise ValueError("shape belongs to the factors, so it runs along 'factor', not along 'risk'.")
    if "factor" not in loadings.dims:
        if shapes.sizes.get("factor", 1) > 1:
            raise ValueError("With several shapes, loading needs the dimensions (factor, risk).")
        loadings = loadings.expand_dims("factor")
    rates = {"factor_loading": loadings, "factor_shape": shapes, "poisson_mean": labelled("base", base)}
    return finished(sizes | rates, step)
