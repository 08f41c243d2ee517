"""Independent shocks, each of which hits some of the risks."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xalloc._base.checks import Fault, fault, rule_faults
from xalloc._base.labels import Values, labelled
from xalloc._base.variables import TRUTH, Field, Fields, Variables, along
from xalloc._frequency.frequency_base import ZERO_FIELD, Frequency, variables_of
from xalloc._frequency.stored_counts import COUNT_FIELDS, FAMILIES, count_faults, family_of
from xalloc._kernels import Array
from xalloc._kernels.counts.count_family import Binomial
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.claim_rates import ClaimRates
from xalloc._kernels.pools.independent_risks import IndependentRisks
from xalloc._kernels.severities.curves import Curves
from xalloc._models.shared.claim_variables import (
    CLAIM_FIELDS,
    claim_faults,
    claim_layout,
    count_layout,
    curves_of,
    finished,
    require_given,
    size_variables,
)
from xalloc._models.shared.kind import Kind, Sources

_HITS = {"shock_hits": Field("mark that the shock hits the risk", TRUTH, ("shock", "risk"), ("shock",))}


class CommonShock(Kind):
    """With several count families, each shock has NaN in the parameters of the others."""

    name = "a common-shock pool"
    markers = ("shock_hits",)
    fields = CLAIM_FIELDS | COUNT_FIELDS | _HITS
    has_census = True

    def layout(self, pool: Variables) -> Fields:
        used = [family._fields for family in FAMILIES if pool.named.keys() & family._fields.keys()]
        counts = {name: field for fields in used or [count_layout(pool)] for name, field in fields.items()}
        return claim_layout(pool) | along(counts | ZERO_FIELD, "shock") | _HITS

    def faults(self, pool: Variables) -> Iterator[Fault]:
        yield from (*claim_faults(pool), *rule_faults(pool, _HITS))
        families = np.zeros(pool["shock_hits"].sizes.get("shock", 1))
        for shocks, own in _by_family(pool):
            families[shocks] += 1
            for each in count_faults(own):
                by_shock = each.dim == f"{pool.prefix}shock"
                yield replace(each, positions=shocks[each.positions]) if by_shock else each
        found = xr.Variable("shock", families)
        remedy = "Give each shock the parameters of one count, and NaN in those of other families."
        yield from fault(pool, found != 1, found, "The number of count families is not 1", remedy)

    def census(self, pool: Variables) -> dict[str, xr.Variable]:
        return {"hits_total": pool.by_risk("shock_hits").sum("risk", skipna=False)}

    def plan(self, pool: Variables, sources: Sources) -> plan.Plan:
        curves = curves_of(pool)
        return plan.Sum([part for _, own in _by_family(pool) for part in _one_family(own, curves, sources)])


def _by_family(pool: Variables) -> Iterator[tuple[Array, Variables]]:
    """Yield the shocks of each count family, zero-modified or not, and a pool that has only them."""

    def given(name: str) -> Array:
        known = pool[name].notnull() if name in pool else xr.Variable((), False)
        count = pool["shock_hits"].sizes.get("shock", 1)
        return np.broadcast_to(known.any([d for d in known.dims if d != "shock"]).values, count)

    modified = given("count_zero")
    for family in FAMILIES:
        others = [name for name in COUNT_FIELDS if name not in family._fields and name not in ZERO_FIELD]
        if (first := next(iter(family._fields))) in pool:
            for which, unused in ((modified, []), (~modified, ["count_zero"])):
                if len(shocks := np.flatnonzero(which & given(first))):
                    yield shocks, pool.without(*others, *unused).isel(shock=shocks)


def _one_family(pool: Variables, curves: Curves, sources: Sources) -> Iterator[plan.Plan]:
    hits, reach = pool.get("shock_hits", "shock", "risk") == 1, pool.get("hits_total", "shock")
    count = family_of(pool, "shock")
    # Shocks that hit one line each are independent risks, however many there are.
    shock, row = np.nonzero(hits & (reach[:, None] == 1))
    if "poisson_mean" in pool and "count_zero" not in pool:
        rate = np.bincount(row, pool.get("poisson_mean", "shock")[shock], len(pool.risks)).astype(float)
        yield plan.CompoundPoisson(sources.add(ClaimRates(pool.risks, rate, curves)))
    else:
        own = IndependentRisks.of(
            pool.risks[row], curves[row], count.map(lambda a: a[shock]), np.ones(len(row))
        )
        yield plan.EachRisk(sources.add(own))
    for n in np.flatnonzero(reach > 1):
        row = np.flatnonzero(hits[n])
        struck = IndependentRisks(pool.risks[row], curves[row], Binomial.once(len(row)), np.ones(len(row)))
        yield plan.RandomSum(
            count.map(partial(np.take, indices=n, axis=0)), plan.EachRisk(sources.add(struck))
        )


def _along_shock(frequency: Frequency) -> dict[str, xr.DataArray]:
    return {
        name: v.rename(risk="shock") if "risk" in v.dims else v for name, v in variables_of(frequency).items()
    }


def _each_shock(frequencies: Sequence[Frequency] | Mapping[Any, Frequency]) -> dict[str, xr.DataArray]:
    """Arrange counts of several families along ``shock``, with NaN where a parameter does not apply."""
    named = isinstance(frequencies, Mapping)
    found = [
        variables_of(each)
        for each in (frequencies.values() if isinstance(frequencies, Mapping) else frequencies)
    ]
    if any(set(v.dims) - {"count"} for each in found for v in each.values()):
        raise ValueError("In a list of counts, each is for one shock, so its parameters must be scalars.")
    out, length = {}, max((v.size for each in found for v in each.values()), default=1)
    for name in dict.fromkeys(name for each in found for name in each):
        field = COUNT_FIELDS[name]
        rows = np.full((len(found), length if field.needs else 1), np.nan)
        for row, each in zip(rows, found, strict=True):
            if name in each:
                row[: each[name].size], row[each[name].size :] = each[name].values, field.fill
        table = xr.DataArray(rows, {"shock": list(frequencies)} if named else {}, ["shock", "count"])
        out[name] = table if field.needs else table.isel(count=0)
    return out


def common_shock(
    severity: Values | None = None,
    frequency: Frequency | Sequence[Frequency] | Mapping[Any, Frequency] | None = None,
    hits: Values | None = None,
    *,
    curve: Values | None = None,
    amount: Values | None = None,
    step: float | None = None,
    method: str | None = None,
) -> xr.Dataset:
    """Independent shocks, each of which gives a claim to every risk that it hits.

    Risk ``i`` has ``N_i = sum_s hits[s, i] M_s`` claims, of independent sizes. A risk's own
    claims are a shock that hits it alone, and a hierarchy is a shock for each of its nodes.

    Parameters
    ----------
    severity, curve, amount, step, method
        As for `pool`.
    frequency : count distribution, or a list or dict of them
        The counts ``M_s``: one distribution with parameters along ``shock``, or one for each shock.
    hits : array, DataFrame or DataArray
        Boolean, ``(shock, risk)``.

    Returns
    -------
    Dataset
        A pool.

    References
    ----------
    Jiang and Ren (2022), section 4.2; Blier-Wong, Cossette and Marceau (2022), Example 5.1.

    Examples
    --------
    >>> pool = xalloc.common_shock([0, 1], xalloc.Poisson([1, 2]), [[True, True], [False, True]])
    >>> pool.alloc.conditional_mean(at=2).values.round(4)
    array([0.3333, 1.6667])
    """
    require_given("common_shock", frequency=frequency, hits=hits)
    assert frequency is not None
    sizes = size_variables(severity, amount, curve, step, method)
    count = _each_shock(frequency) if isinstance(frequency, (Sequence, Mapping)) else _along_shock(frequency)
    table = labelled("hits", hits, "shock", "risk")
    if "risk" not in table.dims:
        raise ValueError(f"hits needs the dimensions (shock, risk), but has {table.dims}.")
    table = table if "shock" in table.dims else table.expand_dims("shock")
    return finished(sizes | count | {"shock_hits": table}, step)
