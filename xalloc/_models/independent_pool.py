"""Pools of independent risks."""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
import xarray as xr

from xalloc._base.checks import Fault, rule_faults
from xalloc._base.labels import Values, labelled
from xalloc._base.variables import WHOLE, Field, Fields, Variables
from xalloc._frequency.families import Bernoulli
from xalloc._frequency.frequency_base import Frequency, variables_of
from xalloc._frequency.stored_counts import COUNT_FIELDS, count_faults, family_of
from xalloc._kernels.counts.count_family import Binomial
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.claim_rates import ClaimRates
from xalloc._kernels.pools.independent_risks import IndependentRisks
from xalloc._kernels.severities.curves import Curves
from xalloc._kernels.severities.layer_chains import Layers
from xalloc._models.shared.annual_payments import annual_curves
from xalloc._models.shared.claim_variables import (
    AMOUNTS,
    CLAIM_FIELDS,
    SEVERITY,
    WHOLE_LOSS,
    claim_curves,
    claim_faults,
    claim_layout,
    count_layout,
    finished,
    size_variables,
)
from xalloc._models.shared.described_severities import DESCRIBED
from xalloc._models.shared.kind import Kind, Sources
from xalloc._models.shared.stored_terms import covers_of

MEMBERS = {"members": Field("number of members in the row", WHOLE, optional=True, fragile=True)}


class Independent(Kind):
    name = "a pool of independent risks"
    markers: ClassVar[tuple[str, ...]] = ("pmf", "severity", "amount", "severity_family")
    fields = CLAIM_FIELDS | COUNT_FIELDS | MEMBERS
    independent = True

    def layout(self, pool: Variables) -> Fields:
        claims = claim_layout(pool, (WHOLE_LOSS, SEVERITY, AMOUNTS, DESCRIBED))
        return claims | ({} if "pmf" in claims else count_layout(pool)) | MEMBERS

    def faults(self, pool: Variables) -> Iterator[Fault]:
        yield from (*claim_faults(pool), *count_faults(pool), *rule_faults(pool, MEMBERS))

    def plan(self, pool: Variables, sources: Sources) -> plan.Plan:
        if not len(annual := covers_of(pool, annual=True)):
            return independent_plan(pool, claim_curves(pool), sources)
        # Risks that no annual cover touches keep their claims, for which the solvers are quicker.
        layers = Layers(annual)
        touched = ~np.all([layer.is_idle() for layer in layers], axis=0)
        others, own = pool.isel(risk=np.flatnonzero(~touched)), pool.isel(risk=np.flatnonzero(touched))
        years, once = annual_curves(own, layers[touched]), Binomial.once(len(own.risks))
        covered = IndependentRisks.of(own.risks, years, once, own.get("members", "risk", default=1.0))
        return plan.Sum(
            [independent_plan(others, claim_curves(others), sources), plan.EachRisk(sources.add(covered))]
        )


def independent_plan(pool: Variables, curves: Curves, sources: Sources) -> plan.Plan:
    members = pool.get("members", "risk", default=1.0)
    if "poisson_mean" in pool and "count_zero" not in pool:
        return plan.CompoundPoisson(
            sources.add(ClaimRates(pool.risks, pool.get("poisson_mean", "risk") * members, curves))
        )
    return plan.EachRisk(
        sources.add(IndependentRisks.of(pool.risks, curves, family_of(pool, "risk"), members))
    )


def pool(
    severity: Values | xr.Dataset | None = None,
    frequency: Frequency | None = None,
    *,
    pmf: Values | None = None,
    curve: Values | None = None,
    amount: Values | None = None,
    step: float | None = None,
    method: str | None = None,
    members: Values | None = None,
) -> xr.Dataset:
    """Make a pool of independent risks, each with the loss ``X = C_1 + ... + C_N``.

    Parameters
    ----------
    severity : SciPy distribution, DataArray or array
        The distribution of a claim ``C``, whose parameters may be labelled by risk or by class. Or its pmf:
        ``(k)`` if shared, ``(risk, k)``, or one curve per class with ``curve``. With no frequency it is
        each participant's whole loss.
    frequency : count distribution, optional
        The number of claims ``N``, such as ``Poisson(mean)``.
    pmf : DataArray or array, optional
        Another name for a whole-loss pmf.
    curve : array, Series or DataArray, optional
        Each risk's class, as a label of the severity's other dimension.
    amount : float, array, Series or DataArray, optional
        A fixed sum paid on each claim, instead of a severity.
    step : float, optional
        The step of a lattice to put the model on. Without one, a continuous distribution or unbiased amounts
        are kept as they are, and each call chooses its own step. Other amounts, and pmfs without a ``k``
        coordinate, are then on the step 1.
    method : {"unbiased"}, optional
        Split each amount between its two neighbouring points so as to keep its mean. Without
        it, amounts, deductibles and limits must lie on the lattice.
    members : int, array, Series or DataArray, optional
        How many independent members a row stands for. Results are for the whole row.

    Returns
    -------
    Dataset
        A pool: select, chunk and save it as any Dataset, and ask ``.alloc`` for results.

    Examples
    --------
    >>> pool = xalloc.pool([0, 0.5, 0.5], xalloc.Poisson({"Ann": 0.1, "Bo": 0.3}), step=100)
    >>> pool.alloc.conditional_mean(at=400).to_series().round(6).to_dict()
    {'Ann': 100.0, 'Bo': 300.0}
    >>> lives = xalloc.pool(amount=[59_487.82, 12.5], frequency=xalloc.Bernoulli(0.5), method="unbiased")
    >>> lives.alloc.mean().values.round(6).tolist()
    [29743.91, 6.25]
    """
    if sum(given is not None for given in (severity, pmf, amount)) != 1:
        raise TypeError("Give exactly one of a severity, a whole-loss pmf or amount=.")
    if pmf is not None and frequency is not None:
        raise TypeError("pmf= is the whole loss, so it takes no frequency. Pass it as the severity.")
    if amount is not None and (frequency is None or curve is not None):
        raise TypeError("amount= needs a frequency, such as xalloc.Bernoulli(p), and takes no curve.")
    name = "pmf" if frequency is None else "severity"
    arrays = size_variables(pmf if severity is None else severity, amount, curve, step, method, name)
    if frequency is not None or "severity_family" in arrays:
        arrays |= variables_of(Bernoulli(1) if frequency is None else frequency)
    if members is not None:
        arrays["members"] = labelled("members", members)
    return finished(arrays, step)
