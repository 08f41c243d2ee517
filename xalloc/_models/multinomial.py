"""One claim count, split over the risks."""

from __future__ import annotations

from collections.abc import Iterator

import xarray as xr

from xalloc._base.checks import Fault, rule_faults
from xalloc._base.labels import Values, labelled
from xalloc._base.variables import PROBABILITY, Field, Fields, Variables, along
from xalloc._frequency.frequency_base import Frequency, variables_of
from xalloc._frequency.stored_counts import COUNT_FIELDS, count_faults, family_of
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.claim_rates import ClaimRates
from xalloc._kernels.tolerances import SUMS_TO_ONE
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

_SHARE = {"claim_share": Field("probability that a claim falls to the risk", PROBABILITY)}
# Shares that miss 1 by less than this were meant to add up to it.
ROUNDED = 1e-12


class Multinomial(Kind):
    name = "a multinomial pool"
    markers = ("claim_share",)
    fields = CLAIM_FIELDS | COUNT_FIELDS | _SHARE
    has_census = True

    def layout(self, pool: Variables) -> Fields:
        return claim_layout(pool) | along(count_layout(pool)) | _SHARE

    def faults(self, pool: Variables) -> Iterator[Fault]:
        yield from (*claim_faults(pool), *count_faults(pool), *rule_faults(pool, _SHARE))

    def census(self, pool: Variables) -> dict[str, xr.Variable]:
        return {"share_total": pool.by_risk("claim_share").sum("risk", skipna=False)}

    def plan(self, pool: Variables, sources: Sources) -> plan.Plan:
        # Risks that were selected away leave their claims as claims of 0.
        nothing = 1 - float(pool.get("share_total"))
        if nothing < -ROUNDED:
            raise ValueError(
                f"The pool's '{pool.prefix}claim_share' sums to {1 - nothing:.13g}, which is over 1. "
                "Build it again with xalloc.multinomial, or join pools with xalloc.concat."
            )
        source = sources.add(ClaimRates(pool.risks, pool.get("claim_share", "risk"), curves_of(pool)))
        return plan.RandomSum(family_of(pool), plan.OneClaim(source, nothing if nothing > ROUNDED else 0.0))


def multinomial(
    severity: Values | None = None,
    frequency: Frequency | None = None,
    shares: Values | None = None,
    *,
    curve: Values | None = None,
    amount: Values | None = None,
    step: float | None = None,
    method: str | None = None,
) -> xr.Dataset:
    """One claim count, split over the risks: given ``N``, the counts are ``Multinomial(N, shares)``.

    Parameters
    ----------
    severity, curve, amount, step, method
        As for `pool`.
    frequency : count distribution
        The pool's number of claims, of any family.
    shares : array, Series or DataArray
        The probability that a claim falls to each risk; they sum to 1.

    Returns
    -------
    Dataset
        A pool.

    References
    ----------
    Jiang and Ren (2022), section 4.1.

    Examples
    --------
    >>> pool = xalloc.multinomial([0, 1], xalloc.NegativeBinomial(n=10, p=0.5), [0.25, 0.75])
    >>> pool.alloc.conditional_mean(at=8).values.round(9)
    array([2., 6.])
    """
    require_given("multinomial", frequency=frequency, shares=shares)
    assert frequency is not None
    sizes = size_variables(severity, amount, curve, step, method)
    count, share = variables_of(frequency), labelled("shares", shares)
    if any("risk" in v.dims for v in count.values()) or "risk" not in share.dims:
        raise ValueError(
            "multinomial needs one count for the whole pool, with scalar parameters, "
            "and a share for each risk."
        )
    total = share.sum("risk", skipna=False).compute()
    if (off := abs(total - 1) > SUMS_TO_ONE).any():
        raise ValueError(
            f"The shares sum to {total.values[off.values].flat[0]:.12g}, not to 1. Divide them by their sum."
        )
    share = share / total.where(total > 0, 1.0)
    return finished(sizes | count | {"claim_share": share}, step)
