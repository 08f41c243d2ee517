"""The families of claim counts, each with its parameters as variables of a pool."""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from xalloc._base.checks import Fault, fault, pmf_faults
from xalloc._base.labels import Values, aligned, labelled
from xalloc._base.lattice import step_of, without_records
from xalloc._base.variables import AMOUNT, POSITIVE, PROBABILITY, WHOLE, Field, Fields, Rule, Variables
from xalloc._frequency.frequency_base import Frequency
from xalloc._kernels import Array
from xalloc._kernels.counts import count_family, count_table, inverse_gaussian, lagrangian, logarithmic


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
    def _kernel(*parameters: Array) -> count_family.Family:
        (mean,) = parameters
        return count_family.NegativeBinomial(mean, np.broadcast_to(0.0, mean.shape))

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
    def _kernel(*parameters: Array) -> count_family.Family:
        (p,) = parameters
        return count_family.Binomial(np.broadcast_to(1.0, p.shape), p, 1 - p)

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
    def _kernel(*parameters: Array) -> count_family.Family:
        n, p = parameters
        return count_family.Binomial(n, p, 1 - p)

    def __init__(self, n: Values, p: Values) -> None:
        super().__init__(binomial_n=labelled("n", n), binomial_p=labelled("p", p))


class NegativeBinomial(Frequency):
    """Negative binomial counts: ``P(N = j) = C(n + j - 1, j) p**n (1 - p)**j``.

    Parameters
    ----------
    mean, variance : float, array, Series or DataArray
        The variance is at least the mean; if equal, the distribution is Poisson.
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
    def _kernel(*parameters: Array) -> count_family.Family:
        return count_family.NegativeBinomial(*parameters)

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
    theta the distribution stops at the last ``n`` with ``lam + n theta > 0`` and is rescaled to sum to 1.

    Parameters
    ----------
    lam, theta : float, array, Series or DataArray
        ``lam >= 0`` and ``max(-1, -lam / 4) <= theta < 1``. Theta 0 is the Poisson distribution.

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
    def _kernel(*parameters: Array) -> count_family.Family:
        return lagrangian.GeneralizedPoisson(*parameters)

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
        ``a``, the binomial distribution. ``b = 1`` is the negative binomial.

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
    def _kernel(*parameters: Array) -> count_family.Family:
        return lagrangian.GeneralizedNegativeBinomial(*parameters)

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


class Borel(Frequency):
    """One claim and all that follow from it: ``P(N = n) = (n theta)**(n - 1) exp(-n theta) / n!`` from 1 on.

    Each claim causes a Poisson number of others. A Poisson sum of such counts is generalized Poisson.

    Parameters
    ----------
    theta : float, array, Series or DataArray
        The mean number of claims that one causes, in [0, 1).

    References
    ----------
    Faroughi, Li and Ren (2024), section 2.3.

    Examples
    --------
    >>> print(xalloc.Borel(0.5).variance())
    4.0
    """

    _fields: ClassVar[Fields] = {
        "borel_theta": Field("Borel theta", Rule(lambda x: (x >= 0) & (x < 1), "in [0, 1)"), since=2)
    }

    @staticmethod
    def _kernel(*parameters: Array) -> count_family.Family:
        return lagrangian.Borel(*parameters)

    def __init__(self, theta: Values) -> None:
        super().__init__(borel_theta=labelled("theta", theta))


class Logarithmic(Frequency):
    """Logarithmic counts: ``P(N = n) = -p**n / (n log(1 - p))`` from 1 on.

    Parameters
    ----------
    p : float, array, Series or DataArray
        In [0, 1), as in ``scipy.stats.logser``. At 0 there is exactly one claim.

    Examples
    --------
    >>> print(round(xalloc.Logarithmic(0.8).mean(), 6))
    2.48534
    """

    _fields: ClassVar[Fields] = {
        "logarithmic_p": Field("logarithmic p", Rule(lambda x: (x >= 0) & (x < 1), "in [0, 1)"), since=2)
    }

    @staticmethod
    def _kernel(*parameters: Array) -> count_family.Family:
        (p,) = parameters
        return logarithmic.Logarithmic(p, 1 - p)

    def __init__(self, p: Values) -> None:
        super().__init__(logarithmic_p=labelled("p", p))


class PoissonInverseGaussian(Frequency):
    """Poisson counts with an inverse Gaussian mean, whose variance is ``mean + mean**3 / shape``.

    The generating function is ``exp(shape / mean * (1 - sqrt(1 + 2 mean**2 (1 - z) / shape)))``.

    Parameters
    ----------
    mean, shape : float, array, Series or DataArray
        Those of the inverse Gaussian distribution, as in R's actuar: ``mean >= 0`` and ``shape > 0``.

    Examples
    --------
    >>> print(xalloc.PoissonInverseGaussian(2, 4).variance())
    4.0
    """

    _fields: ClassVar[Fields] = {
        "invgauss_mean": Field("Poisson-inverse Gaussian mean", AMOUNT, since=2),
        "invgauss_shape": Field("Poisson-inverse Gaussian shape", POSITIVE, since=2),
    }

    @staticmethod
    def _kernel(*parameters: Array) -> count_family.Family:
        mean, shape = parameters
        return inverse_gaussian.PoissonInverseGaussian(mean, 2 * mean * (mean / shape))

    def __init__(self, mean: Values, shape: Values) -> None:
        super().__init__(invgauss_mean=labelled("mean", mean), invgauss_shape=labelled("shape", shape))


class Counts(Frequency):
    """Any count distribution: ``P(N = n) = pmf[n]``.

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
    def _kernel(*parameters: Array) -> count_family.Family:
        with np.errstate(divide="ignore"):
            return count_table.Table(np.log(parameters[0]))

    @staticmethod
    def _faults(pool: Variables) -> Iterator[Fault]:
        yield from pmf_faults(pool, "The count's pmf", pool["count_pmf"], ["count"])

    def __init__(self, pmf: Values) -> None:
        if callable(pmf) or hasattr(pmf, "cdf"):
            raise TypeError(
                "Counts takes a list of probabilities. Give a formula to xalloc.CustomCount(pmf)."
            )
        table = without_records(labelled("pmf", pmf, "risk", "count"))
        if not table.ndim:
            raise ValueError("Counts needs the probabilities of 0, 1, 2, ... claims, not one number.")
        dim = next((d for d in ("count", "k", "n") if d in table.dims), table.dims[-1])
        if step_of(table, dim) != 1:
            raise ValueError(f"The counts along {dim!r} must be 0, 1, 2, ...; fill gaps with 0.")
        super().__init__(
            count_pmf=table.drop_vars([dim], errors="ignore").rename({dim: "count"} if dim != "count" else {})
        )
