"""Claims that are joined by an Archimedean copula."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr

from xalloc._base.checks import Fault, rule_faults
from xalloc._base.errors import choice
from xalloc._base.labels import Values, labelled
from xalloc._base.variables import Field, Fields, Rule, Variables
from xalloc._frequency.stored_counts import COUNT_FIELDS
from xalloc._kernels.counts.count_family import Binomial
from xalloc._kernels.factors import frailty
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.factor import Factor
from xalloc._kernels.pools.independent_risks import IndependentRisks
from xalloc._models.shared.claim_variables import (
    AMOUNTS,
    CLAIM_FIELDS,
    SEVERITY,
    claim_faults,
    claim_layout,
    curves_of,
    finished,
    size_variables,
)
from xalloc._models.shared.kind import Kind, Sources, one_of

_THETAS = {
    "amh": Rule(lambda x: (x >= 0) & (x < 1), "theta in [0, 1)"),
    "frank": Rule(lambda x: (x >= 0) & (x <= 200), "theta in [0, 200]"),
    "joe": Rule(lambda x: (x >= 1) & (x <= 15), "theta in [1, 15]"),
    "clayton": Rule(lambda x: (x >= 0) & (x <= 30), "theta in [0, 30]"),
    "gumbel": Rule(lambda x: (x == 1) | (x >= 1.0001) & (x <= 15), "theta in [1.0001, 15], or 1"),
}
_COPULAS = {
    f"copula_{name}": Field(f"parameter of the {name} copula", rule, ()) for name, rule in _THETAS.items()
}
_PROBABILITY = {"bernoulli_p": COUNT_FIELDS["bernoulli_p"]}


class Archimedean(Kind):
    name = "a pool under an Archimedean copula"
    markers = tuple(_COPULAS)
    fields = CLAIM_FIELDS | _PROBABILITY | _COPULAS
    has_census = True
    independent = True

    def layout(self, pool: Variables) -> Fields:
        copula = one_of(pool, "copula", [{name: field} for name, field in _COPULAS.items()])
        return claim_layout(pool, (AMOUNTS, SEVERITY)) | _PROBABILITY | dict(copula)

    def faults(self, pool: Variables) -> Iterator[Fault]:
        yield from (*claim_faults(pool), *rule_faults(pool, _PROBABILITY | _COPULAS))

    def census(self, pool: Variables) -> dict[str, xr.Variable]:
        p = pool.by_risk("bernoulli_p")
        counts = np.apply_along_axis(frailty.histogram, 0, p.values)
        return {"logit_total": xr.Variable(["logit", *p.dims[1:]], counts)}

    def plan(self, pool: Variables, sources: Sources) -> plan.Plan:
        """Given the copula's frailty, the risks are independent."""
        name = next(name for name in _COPULAS if name in pool)
        distribution = frailty.of(name.removeprefix("copula_"), float(pool.get(name)))
        try:
            log_weights, frailties = distribution.states(pool.get("logit_total", "logit"))
        except OverflowError as error:
            raise ValueError(
                f"With theta = {distribution.theta:g} and {error}, the copula's frailty spans more than "
                "floats can hold. Use a more moderate theta."
            ) from None
        p, curves = pool.get("bernoulli_p", "risk"), curves_of(pool)
        hazard = distribution.hazard(p)
        if "amount" in pool:
            return sources.add_factor(
                Factor(pool.risks, curves, p, hazard[None], frailty.Hazards(), frailties), log_weights
            )
        ones = np.ones(len(pool.risks))
        counts = (Binomial(ones, *frailty.claim_probability(value, hazard)) for value in frailties)
        states = [
            plan.EachRisk(sources.add(IndependentRisks(pool.risks, curves, count, ones))) for count in counts
        ]
        return plan.Mixture(states, log_weights)


def archimedean(
    amount: Values,
    p: Values,
    family: str,
    theta: Values,
    step: float | None = None,
    *,
    method: str | None = None,
) -> xr.Dataset:
    """Fixed sums whose claims follow an Archimedean copula: ``P(all of A claim) = C(p_A)``.

    Parameters
    ----------
    amount, step, method
        As for `pool`.
    p : float, array, Series or DataArray
        Each risk's probability of a claim.
    family : {"amh", "frank", "joe", "clayton", "gumbel"}
        "amh" is Ali-Mikhail-Haq.
    theta : float or DataArray
        In [0, 1), [0, 200], [1, 15], [0, 30] and [1, 15] in turn; the lowest is independence.

    Returns
    -------
    Dataset
        A pool.

    References
    ----------
    Blier-Wong, Cossette and Marceau (2022), section 5.3.

    Examples
    --------
    >>> xalloc.archimedean([1, 2], 0.5, "clayton", 1).alloc.total().values.round(4)
    array([0.3333, 0.1667, 0.1667, 0.3333])
    """
    name = str(family).lower()
    name = "amh" if "".join(filter(str.isalpha, name)) == "alimikhailhaq" else name
    choice("family", name, _THETAS)
    parameter = labelled("theta", theta, "theta")
    if "risk" in parameter.dims:
        raise ValueError("theta belongs to the copula, so it cannot vary along risk.")
    arrays = size_variables(None, amount, None, step, method)
    return finished(arrays | {"bernoulli_p": labelled("p", p), f"copula_{name}": parameter}, step)
