"""What every claim-count distribution with labelled parameters can do."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from xalloc._base.checks import Fault, fault, report, rule_faults
from xalloc._base.errors import require_memory, warn, whole_number
from xalloc._base.labels import Values, aligned, assemble, coords_along, labelled
from xalloc._base.variables import PROBABILITY, Field, Fields, Variables
from xalloc._kernels import Array
from xalloc._kernels.arithmetic import taylor
from xalloc._kernels.counts import count_family, count_table, modified_counts
from xalloc._kernels.tolerances import TRUNCATION_TOLERANCE

Seed = int | np.random.Generator | np.random.SeedSequence | None
# In a moment or pgf, the counts beyond a table are taken to weigh at most this many times the first of them.
HEAVIER = 100.0
# A factorial moment under this fraction of mean**order has lost digits to cancellation. It is then summed
# directly, over at most LONGEST_SUM counts.
CANCELLED, LONGEST_SUM = 1e-4, 1000


ZERO_FIELD = {
    "count_zero": Field("modified probability of no claim", PROBABILITY, optional=True, fragile=True)
}
# Working memory for each count that is drawn.
BYTES_PER_DRAW = 48


class Frequency:
    """A distribution of the number of claims: the base of the count families.

    With scalar parameters the methods return NumPy values. With parameters along ``risk``
    or other dimensions, or given a DataArray, they return DataArrays.

    Examples
    --------
    >>> isinstance(xalloc.Poisson(2), xalloc.Frequency)
    True
    """

    #: The family's parameters as variables of a pool. The first one marks a pool as having this family.
    _fields: ClassVar[Fields] = {}

    @staticmethod
    def _kernel(*parameters: Array) -> count_family.Family:
        """Return the family's formulas, given its parameters in the order of ``_fields``."""
        raise NotImplementedError

    @staticmethod
    def _faults(pool: Variables) -> Iterator[Fault]:
        """Check the conditions that the rules for single parameters cannot express."""
        yield from ()

    @classmethod
    def _family(cls, pool: Variables, *dims: str) -> count_family.Family:
        """Return the count that a pool's variables describe, with its parameters along ``dims``."""
        base = cls._kernel(*(pool.get(name, *dims, *field.needs) for name, field in cls._fields.items()))
        if "count_zero" not in pool:
            return base
        zero = pool.get("count_zero", *dims)
        return (
            base.with_zero(zero)
            if isinstance(base, count_table.Table)
            else modified_counts.ZeroModified(base, zero)
        )

    @classmethod
    def _all_faults(cls, pool: Variables) -> list[Fault]:
        found = [*rule_faults(pool, {**cls._fields, **ZERO_FIELD}), *cls._faults(pool)]
        if found or "count_zero" not in pool:
            return found
        dims = list(dict.fromkeys(str(d) for name in cls._fields for d in pool[name].dims if d != "count"))
        never = xr.Variable(dims, cls._family(pool.without("count_zero"), *dims).largest() == 0)
        never = never & pool["count_zero"].notnull()
        return fault(
            pool,
            never,
            pool["count_zero"],
            "The count to be zero-modified is always 0",
            "Give it a positive mean.",
        )

    #: Tabulates a moment transform. `custom_counts`, which builds on this class, supplies it.
    _moment_transform: ClassVar[Callable[[Frequency, int, bool, bool], Frequency]]

    def __init__(self, **parameters: xr.DataArray) -> None:
        if not parameters.keys() & self._fields.keys():
            raise TypeError(_NO_FAMILY.format(type(self).__name__))
        self._parameters = assemble(parameters).copy(deep=True)
        if self._parameters.sizes.get("risk") == 0:
            raise ValueError("The count's parameters are empty. Give them for at least one risk.")
        if not self._parameters.chunks:
            report(self._all_faults(self._loaded()), self._parameters.coords)

    def _loaded(self) -> Variables:
        return Variables.of(
            {str(name): v.variable.compute() for name, v in self._parameters.data_vars.items()}
        )

    def _distributions(self) -> xr.DataArray:
        """Return a labelled array with an element for each distribution."""
        sizes = {d: n for d, n in self._parameters.sizes.items() if d != "count"}
        return xr.DataArray(
            np.zeros(list(sizes.values())), coords_along(self._parameters, sizes), list(sizes)
        )

    def __repr__(self) -> str:
        shown = [
            f"{str(name).split('_')[1]}={v.item():g}"
            if not v.ndim and v.chunks is None
            else f"{str(name).split('_')[1]}=<{', '.join(map(str, v.dims))}>"
            for name, v in self._parameters.data_vars.items()
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _apply(self, method: Callable[[count_family.Family, Array], Array], x: Any, dim: str) -> Any:
        """Evaluate with the parameters' axes first and the argument's after them."""
        dims = [str(d) for d in self._parameters.sizes if d != "count"]
        family = self._family(self._loaded(), *dims)
        if not dims and not isinstance(x, xr.DataArray):
            return np.asarray(method(family, np.asarray(x)))[()]
        if not isinstance(x, xr.DataArray):
            x = labelled(dim, x, dim, numeric=False)
            x = x.assign_coords({dim: x.values}) if x.ndim else x
        own, x = xr.broadcast(*aligned({"the count": self._distributions(), dim: x}).values())
        index = (slice(None),) * len(dims) + (None,) * (own.ndim - len(dims))
        values = method(family.map(lambda a: np.asarray(a)[index]), x.values)
        return xr.DataArray(np.broadcast_to(values, own.shape).copy(), {**x.coords, **own.coords}, own.dims)

    def pmf(self, n: Any) -> Any:
        """Return ``P(N = n)``, which is 0 unless ``n`` is whole and not negative.

        Examples
        --------
        >>> xalloc.Binomial(2, 0.5).pmf([0, 1, 2]).round(9)
        array([0.25, 0.5 , 0.25])
        """

        def method(family: count_family.Family, n: Array) -> Array:
            valid = (n >= 0) & (n == np.floor(n)) & (n < np.inf)
            return np.exp(family.log_pmf(np.where(valid, n, 0))) * valid

        return self._apply(method, n, "count")

    def pgf(self, z: Any) -> Any:
        """Return the generating function ``E[z**N]``, for real or complex ``z``.

        Examples
        --------
        >>> print(xalloc.Binomial(2, 0.5).pgf(0.0))
        0.25
        """

        def method(family: count_family.Family, z: Array) -> Array:
            values = family.pgf(z * 1.0)
            if np.any(np.abs(z) > 1):
                values = _unless_truncated(family, values, lambda n: n * np.log(np.maximum(np.abs(z), 1)))
            return values if np.iscomplexobj(z) else np.real(values)

        return self._apply(method, z, "z")

    def factorial_moment(self, order: int) -> Any:
        """Return ``E[N (N - 1) ... (N - order + 1)]``.

        Examples
        --------
        >>> print(xalloc.Poisson(3).factorial_moment(2))
        9.0
        """
        order = whole_number("order", order, 0)

        def method(family: count_family.Family, _: Array) -> Array:
            series = taylor.exp(family.expansion(1.0, order))
            values = (series * taylor.factorials(series))[order] * (family.largest() >= order)
            values = _uncancelled(family, values, order)
            # A table that lacks some of its first two moments has said so when it was made.
            return _unless_truncated(family, values, lambda n: order * np.log(n)) if order > 2 else values

        return self._apply(method, 0, "order")

    def mean(self) -> Any:
        """Return ``E[N]``.

        Examples
        --------
        >>> print(round(xalloc.NegativeBinomial(n=10, p=0.2).mean(), 9))
        40.0
        """
        return self._apply(lambda family, _: family.moments()[0], 0, "order")

    def variance(self) -> Any:
        """Return ``Var[N]``.

        Examples
        --------
        >>> print(xalloc.Bernoulli(0.5).variance())
        0.25
        """
        return self._apply(lambda family, _: family.moments()[1], 0, "order")

    def sample(self, n: int, seed: Seed = None) -> Any:
        """Draw ``n`` counts, along ``trial`` if the parameters have dimensions.

        Examples
        --------
        >>> xalloc.Bernoulli(1).sample(3, seed=0)
        array([1, 1, 1])
        """
        n, distributions = (
            whole_number("n", n, 0),
            np.prod([m for d, m in self._parameters.sizes.items() if d != "count"]),
        )
        require_memory(
            BYTES_PER_DRAW * float(distributions) * n, f"A sample of {n:,} counts", "Draw it in parts."
        )
        rng, trials = np.random.default_rng(seed), np.arange(n)
        return self._apply(lambda family, x: family.sample(rng, x.shape), trials, "trial")

    def zero_modified(self, p0: Values) -> Self:
        """Set ``P(N = 0) = p0``, and scale the other probabilities to sum to ``1 - p0``.

        Examples
        --------
        >>> print(round(xalloc.Poisson(2).zero_modified(0.5).pmf(0), 9))
        0.5
        """
        out = copy.copy(self)
        Frequency.__init__(out, **(variables_of(self) | {"count_zero": labelled("p0", p0)}))
        return out

    def zero_truncated(self) -> Self:
        """Return the distribution of ``N`` given ``N > 0``.

        Examples
        --------
        >>> print(round(xalloc.Bernoulli(0.1).zero_truncated().mean(), 9))
        1.0
        """
        return self.zero_modified(0.0)

    def size_biased(self, order: int = 1, *, factorial: bool = False, shifted: bool = False) -> Frequency:
        """Return the moment transform ``n**order P(N = n) / E[N**order]``, as a `CustomCount`.

        Parameters
        ----------
        order : int
        factorial : bool
            Weight by ``n (n - 1) ... (n - order + 1)`` instead.
        shifted : bool
            Subtract ``order``. Of order 1, that is the number of other claims seen by a given claim.

        References
        ----------
        Faroughi, Li and Ren (2024), Definition 2 and Theorems 1 and 2.

        Examples
        --------
        >>> print(round(xalloc.Poisson(2).size_biased().mean(), 9))
        3.0
        """
        return Frequency._moment_transform(self, order, factorial, shifted)


def _unless_truncated(
    family: count_family.Family, values: Array, log_weight: Callable[[Array], Array]
) -> Array:
    """Set ``E[w(N)]``, for an increasing ``w``, to NaN where the counts beyond a table may add too much."""
    if np.all((left_out := family.log_left_out()) == -np.inf):
        return values
    with np.errstate(divide="ignore", invalid="ignore"):
        beyond = left_out + log_weight(family.largest() + 1.0) + np.log(HEAVIER)
        lost = beyond > np.log(TRUNCATION_TOLERANCE * np.abs(values))
    if np.any(lost):
        warn("Some values are NaN, as they depend on counts beyond the table. Give the count a larger size.")
    return np.where(lost, np.nan, values)


def _uncancelled(family: count_family.Family, moments: Array, order: int) -> Array:
    """Sum directly the factorial moments of counts that hardly ever reach the order, whose series cancel."""
    lost = (moments < CANCELLED * family.moments()[0] ** order) & (family.largest() >= order)
    if not np.any(lost) or (last := np.where(lost, family.reach(-740.0), 0).max()) > LONGEST_SUM:
        return moments
    terms = (math.perm(n, order) * np.exp(family.log_pmf(np.asarray(n))) for n in range(order, int(last) + 1))
    return np.where(lost, sum(terms), moments)


_NO_FAMILY = (
    "{} is not one of xalloc's count families, so a pool cannot use its methods. "
    "Give its formula to xalloc.CustomCount(pmf), or a list of its probabilities to xalloc.Counts(pmf)."
)


def variables_of(frequency: Frequency) -> dict[str, xr.DataArray]:
    if not isinstance(frequency, Frequency):
        raise TypeError(
            f"frequency must be a count distribution such as xalloc.Poisson(mean) or xalloc.Bernoulli(p), "
            f"not {type(frequency).__name__}."
        )
    own = type(frequency)
    if not hasattr(frequency, "_parameters") or own.pmf is not Frequency.pmf or own.pgf is not Frequency.pgf:
        raise TypeError(_NO_FAMILY.format(own.__name__))
    return {str(name): array for name, array in frequency._parameters.data_vars.items()}


def left_out(frequency: Frequency) -> float:
    """Return the most probability that a count's table leaves out."""
    family = frequency._family(frequency._loaded(), *map(str, frequency._distributions().dims))
    return float(np.exp(np.max(family.log_left_out())))
