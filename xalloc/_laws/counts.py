"""Claim-count laws with labelled parameters."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from xalloc._base.checks import Fault, fault, pmf_faults, report, rule_faults
from xalloc._base.errors import require_memory, whole_number
from xalloc._base.labels import Values, aligned, assemble, coords_along, labelled
from xalloc._base.lattice import step_of, without_records
from xalloc._base.variables import AMOUNT, PROBABILITY, WHOLE, Field, Fields, Rule, Variables
from xalloc._kernels import Array
from xalloc._kernels.arithmetic import taylor
from xalloc._kernels.laws import families

Seed = int | np.random.Generator | np.random.SeedSequence | None


ZERO_FIELD = {"count_zero": Field("modified probability of no claim", PROBABILITY, optional=True)}
# Working memory for each count that is drawn.
BYTES_PER_DRAW = 48


class Frequency:
    """A law of the number of claims: the base of the count families.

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
    def _kernel(*parameters: Array) -> families.Family:
        """Return the family's formulas, given its parameters in the order of ``_fields``."""
        raise NotImplementedError

    @staticmethod
    def _faults(pool: Variables) -> Iterator[Fault]:
        """Check what the rule of no single parameter can."""
        yield from ()

    def __init__(self, **parameters: xr.DataArray) -> None:
        if not parameters.keys() & COUNT_FIELDS.keys():
            raise TypeError(_NO_FAMILY.format(type(self).__name__))
        self._parameters = assemble(parameters).copy(deep=True)
        if self._parameters.sizes.get("risk") == 0:
            raise ValueError("The count's parameters are empty. Give them for at least one risk.")
        if not self._parameters.chunks:
            report(count_faults(self._loaded()), self._parameters.coords)

    def _loaded(self) -> Variables:
        return Variables.of(
            {str(name): v.variable.compute() for name, v in self._parameters.data_vars.items()}
        )

    def __repr__(self) -> str:
        shown = [
            f"{str(name).split('_')[1]}={v.item():g}"
            if not v.ndim and v.chunks is None
            else f"{str(name).split('_')[1]}=<{', '.join(map(str, v.dims))}>"
            for name, v in self._parameters.data_vars.items()
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _apply(self, method: Callable[[families.Family, Array], Array], x: Any, dim: str) -> Any:
        """Evaluate with the parameters' axes first and the argument's after them."""
        dims = [str(d) for d in self._parameters.sizes if d != "count"]
        family = family_of(self._loaded(), *dims)
        if not dims and not isinstance(x, xr.DataArray):
            return np.asarray(method(family, np.asarray(x)))[()]
        if not isinstance(x, xr.DataArray):
            x = labelled(dim, x, dim, numeric=False)
            x = x.assign_coords({dim: x.values}) if x.ndim else x
        sizes = {d: self._parameters.sizes[d] for d in dims}
        own = xr.DataArray(np.zeros(list(sizes.values())), coords_along(self._parameters, dims), dims)
        own, x = xr.broadcast(*aligned({"the count": own, dim: x}).values())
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

        def method(family: families.Family, n: Array) -> Array:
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

        def method(family: families.Family, z: Array) -> Array:
            values = family.pgf(z * 1.0)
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

        def method(family: families.Family, _: Array) -> Array:
            series = taylor.exp(family.expansion(1.0, order))
            return (series * taylor.factorials(series))[order] * (family.largest() >= order)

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
        n, laws = (
            whole_number("n", n, 0),
            np.prod([m for d, m in self._parameters.sizes.items() if d != "count"]),
        )
        require_memory(BYTES_PER_DRAW * float(laws) * n, f"A sample of {n:,} counts", "Draw it in parts.")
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
        """Return the law of ``N`` given ``N > 0``.

        Examples
        --------
        >>> print(round(xalloc.Bernoulli(0.1).zero_truncated().mean(), 9))
        1.0
        """
        return self.zero_modified(0.0)


_NO_FAMILY = (
    "{} is no count family of xalloc's, so a pool cannot use its methods. "
    "Tabulate its probabilities with xalloc.Counts(pmf)."
)


def variables_of(frequency: Frequency) -> dict[str, xr.DataArray]:
    if not isinstance(frequency, Frequency):
        raise TypeError(
            f"frequency must be a count law such as xalloc.Poisson(mean) or xalloc.Bernoulli(p), "
            f"not {type(frequency).__name__}."
        )
    own = type(frequency)
    if not hasattr(frequency, "_parameters") or own.pmf is not Frequency.pmf or own.pgf is not Frequency.pgf:
        raise TypeError(_NO_FAMILY.format(own.__name__))
    return {str(name): array for name, array in frequency._parameters.data_vars.items()}


class Poisson(Frequency):
    """Poisson counts: ``P(N = n) = exp(-mean) mean**n / n!``.

    Parameters
    ----------
    mean : float, array, Series or DataArray
        Not negative. An array runs along ``risk``.

    Examples
    --------
    >>> print(xalloc.Poisson(2).variance())
    2.0
    """

    _fields: ClassVar[Fields] = {"poisson_mean": Field("Poisson mean", AMOUNT)}

    @staticmethod
    def _kernel(*parameters: Array) -> families.Family:
        (mean,) = parameters
        return families.NegativeBinomial(mean, np.broadcast_to(0.0, mean.shape))

    def __init__(self, mean: Values) -> None:
        super().__init__(poisson_mean=labelled("mean", mean))


class Bernoulli(Frequency):
    """At most one claim: ``P(N = 1) = p``.

    Parameters
    ----------
    p : float, array, Series or DataArray
        In [0, 1].

    Examples
    --------
    >>> xalloc.Bernoulli([0.1, 0.2]).mean().values
    array([0.1, 0.2])
    """

    _fields: ClassVar[Fields] = {"bernoulli_p": Field("probability of a claim", PROBABILITY)}

    @staticmethod
    def _kernel(*parameters: Array) -> families.Family:
        (p,) = parameters
        return families.Binomial(np.broadcast_to(1.0, p.shape), p, 1 - p)

    def __init__(self, p: Values) -> None:
        super().__init__(bernoulli_p=labelled("p", p))


class Binomial(Frequency):
    """Binomial counts: ``P(N = j) = C(n, j) p**j (1 - p)**(n - j)``.

    Parameters
    ----------
    n, p : float, array, Series or DataArray
        A whole number of trials, and a probability anywhere in [0, 1].

    Examples
    --------
    >>> print(xalloc.Binomial(10, 0.5).mean())
    5.0
    """

    _fields: ClassVar[Fields] = {
        "binomial_n": Field("binomial trials", WHOLE),
        "binomial_p": Field("binomial probability", PROBABILITY),
    }

    @staticmethod
    def _kernel(*parameters: Array) -> families.Family:
        n, p = parameters
        return families.Binomial(n, p, 1 - p)

    def __init__(self, n: Values, p: Values) -> None:
        super().__init__(binomial_n=labelled("n", n), binomial_p=labelled("p", p))


class NegativeBinomial(Frequency):
    """Negative binomial counts: ``P(N = j) = C(n + j - 1, j) p**n (1 - p)**j``.

    Parameters
    ----------
    mean, variance : float, array, Series or DataArray
        The variance is at least the mean; if equal, the law is Poisson.
    n, p : float, array, Series or DataArray
        Instead, as in ``scipy.stats.nbinom``: the mean is ``n (1 - p) / p``.

    Examples
    --------
    >>> print(xalloc.NegativeBinomial(mean=4, variance=8).pmf(0))
    0.0625
    """

    _fields: ClassVar[Fields] = {
        "negbin_mean": Field("negative binomial mean", AMOUNT),
        "negbin_dispersion": Field(
            "negative binomial variance over mean, less 1",
            Rule(AMOUNT.valid, "finite and not negative: the variance at least the mean, or p in (0, 1]"),
        ),
    }

    @staticmethod
    def _kernel(*parameters: Array) -> families.Family:
        return families.NegativeBinomial(*parameters)

    def __init__(
        self,
        *,
        mean: Values | None = None,
        variance: Values | None = None,
        n: Values | None = None,
        p: Values | None = None,
    ) -> None:
        given = {
            k: v for k, v in {"mean": mean, "variance": variance, "n": n, "p": p}.items() if v is not None
        }
        if list(given) not in (["mean", "variance"], ["n", "p"]):
            raise TypeError("NegativeBinomial takes either mean= and variance=, or n= and p= as in SciPy.")
        a, b = aligned({name: labelled(name, value) for name, value in given.items()}).values()
        with np.errstate(all="ignore"):
            if "mean" in given:
                super().__init__(negbin_mean=a, negbin_dispersion=((b - a) / a).where(a != b, 0.0))
            else:
                super().__init__(negbin_mean=(a * (1 - b) / b).where(a >= 0), negbin_dispersion=(1 - b) / b)


class GeneralizedPoisson(Frequency):
    """Consul's counts: ``P(N = n) = lam (lam + n theta)**(n - 1) exp(-lam - n theta) / n!``.

    The mean is ``lam / (1 - theta)``, and the generating function is
    ``exp(-lam (W(-theta exp(-theta) z) + theta) / theta)`` with Lambert's W. For a negative
    theta the law stops at the last ``n`` with ``lam + n theta > 0`` and is rescaled to sum to 1.

    Parameters
    ----------
    lam, theta : float, array, Series or DataArray
        ``lam >= 0`` and ``max(-1, -lam / 4) <= theta < 1``. Theta 0 is the Poisson law.

    References
    ----------
    Faroughi, Li and Ren (2024), sections 1 and 2.

    Examples
    --------
    >>> print(round(xalloc.GeneralizedPoisson(5, 0.5).variance(), 9))
    40.0
    """

    _fields: ClassVar[Fields] = {
        "genpoisson_lam": Field("generalized Poisson lambda", AMOUNT),
        "genpoisson_theta": Field("generalized Poisson theta"),
    }

    @staticmethod
    def _kernel(*parameters: Array) -> families.Family:
        return families.GeneralizedPoisson(*parameters)

    @staticmethod
    def _faults(pool: Variables) -> Iterator[Fault]:
        lam, theta = pool["genpoisson_lam"], pool["genpoisson_theta"]
        bad = ~((theta < 1) & (theta >= -1) & (theta >= -lam / 4))
        yield from fault(pool, bad, theta, "theta is out of range", "It must be in [max(-1, -lam / 4), 1).")

    def __init__(self, lam: Values, theta: Values) -> None:
        super().__init__(genpoisson_lam=labelled("lam", lam), genpoisson_theta=labelled("theta", theta))


class GeneralizedNegativeBinomial(Frequency):
    """Counts with ``P(N = n) = a / m C(m, n) alpha**n (1 - alpha)**(m - n)``, ``m = a + b n``.

    Parameters
    ----------
    a, b, alpha : float, array, Series or DataArray
        ``a >= 0``, ``0 < alpha < 1`` and ``1 <= b < 1 / alpha``; or ``b = 0`` with a whole
        ``a``, the binomial law. ``b = 1`` is the negative binomial.

    References
    ----------
    Faroughi, Li and Ren (2024), section 1.

    Examples
    --------
    >>> print(round(xalloc.GeneralizedNegativeBinomial(3, 2, 0.25).mean(), 9))
    1.5
    """

    _fields: ClassVar[Fields] = {
        "gennegbin_a": Field("generalized negative binomial a", AMOUNT),
        "gennegbin_b": Field(
            "generalized negative binomial b", Rule(lambda x: (x == 0) | (x >= 1), "0, or at least 1")
        ),
        "gennegbin_alpha": Field(
            "generalized negative binomial alpha", Rule(lambda x: (x > 0) & (x < 1), "in (0, 1)")
        ),
    }

    @staticmethod
    def _kernel(*parameters: Array) -> families.Family:
        return families.GeneralizedNegativeBinomial(*parameters)

    @staticmethod
    def _faults(pool: Variables) -> Iterator[Fault]:
        a, b, alpha = (pool[f"gennegbin_{name}"] for name in ("a", "b", "alpha"))
        yield from fault(
            pool, ~(alpha * b < 1), alpha * b, "alpha * b is out of range", "It must be under 1."
        )
        yield from fault(
            pool, (b == 0) & (a % 1 != 0), a, "a is not whole", "With b = 0 it counts binomial trials."
        )

    def __init__(self, a: Values, b: Values, alpha: Values) -> None:
        given = {"a": a, "b": b, "alpha": alpha}
        super().__init__(**{f"gennegbin_{name}": labelled(name, value) for name, value in given.items()})


class Counts(Frequency):
    """Any count law: ``P(N = n) = pmf[n]``.

    Parameters
    ----------
    pmf : array or DataArray
        ``(count)`` or ``(risk, count)``, from a count of 0. In a DataArray the counts run
        along ``count``, ``k`` or ``n``, or else along the last dimension.

    Examples
    --------
    >>> print(xalloc.Counts([0.5, 0, 0.5]).mean())
    1.0
    """

    _fields: ClassVar[Fields] = {
        "count_pmf": Field("probability of the claim count", None, ("risk", "count"), ("count",))
    }

    @staticmethod
    def _kernel(*parameters: Array) -> families.Family:
        with np.errstate(divide="ignore"):
            return families.Table(np.log(parameters[0]))

    @staticmethod
    def _faults(pool: Variables) -> Iterator[Fault]:
        yield from pmf_faults(pool, "The count's pmf", pool["count_pmf"], ["count"])

    def __init__(self, pmf: Values) -> None:
        table = without_records(labelled("pmf", pmf, "risk", "count"))
        if not table.ndim:
            raise ValueError("Counts needs the probabilities of 0, 1, 2, ... claims, not one number.")
        dim = next((d for d in ("count", "k", "n") if d in table.dims), table.dims[-1])
        if step_of(table, dim) != 1:
            raise ValueError(f"The counts along {dim!r} must be 0, 1, 2, ...; fill gaps with 0.")
        super().__init__(
            count_pmf=table.drop_vars([dim], errors="ignore").rename({dim: "count"} if dim != "count" else {})
        )


FAMILIES: list[type[Frequency]] = [
    Poisson,
    Bernoulli,
    Binomial,
    NegativeBinomial,
    GeneralizedPoisson,
    GeneralizedNegativeBinomial,
    Counts,
]
COUNT_FIELDS = {name: field for family in FAMILIES for name, field in family._fields.items()} | ZERO_FIELD


def _declared(pool: Variables) -> type[Frequency] | None:
    return next((family for family in FAMILIES if next(iter(family._fields)) in pool), None)


def family_of(pool: Variables, *dims: str) -> families.Family:
    """Return a pool's claim count with its parameters along ``dims``; with none, exactly one claim."""
    if (family := _declared(pool)) is None:
        return Bernoulli._kernel(pool.get("", *dims, default=1.0))
    base = family._kernel(*(pool.get(name, *dims, *field.needs) for name, field in family._fields.items()))
    return families.ZeroModified(base, pool.get("count_zero", *dims)) if "count_zero" in pool else base


def count_faults(pool: Variables) -> list[Fault]:
    if (family := _declared(pool)) is None:
        return []
    found = [*rule_faults(pool, {**family._fields, **ZERO_FIELD}), *family._faults(pool)]
    if found or "count_zero" not in pool:
        return found
    dims = list(dict.fromkeys(str(d) for name in family._fields for d in pool[name].dims if d != "count"))
    never = xr.Variable(dims, family_of(pool.without("count_zero"), *dims).largest() == 0)
    never = never & pool["count_zero"].notnull()
    return fault(
        pool,
        never,
        pool["count_zero"],
        "The count to be zero-modified is always 0",
        "Give it a positive mean.",
    )
