"""The claim count that a pool's variables describe."""

from __future__ import annotations

from xalloc._base.checks import Fault
from xalloc._base.variables import Variables
from xalloc._frequency.custom_counts import CustomCount
from xalloc._frequency.families import (
    Bernoulli,
    Binomial,
    Borel,
    Counts,
    GeneralizedNegativeBinomial,
    GeneralizedPoisson,
    Logarithmic,
    NegativeBinomial,
    Poisson,
    PoissonInverseGaussian,
)
from xalloc._frequency.frequency_base import ZERO_FIELD, Frequency
from xalloc._kernels.counts import count_family

FAMILIES: list[type[Frequency]] = [
    Poisson,
    Bernoulli,
    Binomial,
    NegativeBinomial,
    GeneralizedPoisson,
    GeneralizedNegativeBinomial,
    Borel,
    Logarithmic,
    PoissonInverseGaussian,
    Counts,
    CustomCount,
]
COUNT_FIELDS = {name: field for family in FAMILIES for name, field in family._fields.items()} | ZERO_FIELD


def _declared(pool: Variables) -> type[Frequency] | None:
    return next((family for family in FAMILIES if next(iter(family._fields)) in pool), None)


def family_of(pool: Variables, *dims: str) -> count_family.Family:
    """Return a pool's claim count with its parameters along ``dims``; with none, exactly one claim."""
    if (family := _declared(pool)) is None:
        return Bernoulli._kernel(pool.get("", *dims, default=1.0))
    return family._family(pool, *dims)


def count_faults(pool: Variables) -> list[Fault]:
    return [] if (family := _declared(pool)) is None else family._all_faults(pool)
