"""The interface of a claim-count family, and Panjer's class: the negative binomial and the binomial.

``G(z) = E[z**N]`` is the generating function. Parameters are arrays that broadcast against the argument of
each method.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import ClassVar, Self

import numpy as np

from xalloc._kernels import Array
from xalloc._kernels.arithmetic import taylor
from xalloc._kernels.arithmetic.chernoff import upper_end
from xalloc._kernels.arithmetic.complex_logs import exp, log1p, log1p_parts, polar, scaled_log
from xalloc._kernels.arithmetic.saddle_point import exact_product, less, log_binomial, log_poisson

# Chernoff's bound holds at any of these points. Their spacing adds about 1% to the count that it gives.
CHERNOFF_POINTS = np.exp(2.0 ** np.arange(-44, 6.5, 0.25))
# A uniform draw cannot tell a probability this small, in logs, from 0.
NEVER_DRAWN = -40.0
# Probabilities that sampling by inversion holds at a time.
INVERSION_BLOCK = 2**18


@dataclass(frozen=True)
class Family(ABC):
    """A count distribution for each element of its parameter arrays."""

    #: The parameter that adds up when independent counts of the family are summed.
    additive: ClassVar[str | None] = None

    @abstractmethod
    def log_pmf(self, n: Array) -> Array:
        """Return ``log P(N = n)`` for whole ``n >= 0``."""

    @abstractmethod
    def log_pgf(self, z: Array) -> Array:
        """Return ``log E[z**N]``: infinite for a real ``z`` where the sum diverges."""

    @abstractmethod
    def dlog_pgf(self, z: Array) -> Array:
        """Return the derivative of ``log_pgf``."""

    @abstractmethod
    def expansion(self, x: Array | float, order: int) -> Array:
        """Return the Taylor coefficients of ``log_pgf`` around ``x`` in (0, 1]."""

    @abstractmethod
    def largest(self) -> Array:
        """Return the largest possible count."""

    @abstractmethod
    def tilted(self, x: Array) -> Family:
        """Return the distribution with probabilities in proportion to ``P(N = n) x**n``."""

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return by_inversion(self, rng.random(shape))

    def log_left_out(self) -> Array | float:
        """Return the log probability of the counts that truncation has removed."""
        return -np.inf

    def divisible(self) -> Array | bool:
        """Say whether the count is infinitely divisible, and so a Poisson number of clusters."""
        return False

    def damping(self, nothing: Array) -> Array:
        """Return a ``d`` with ``|pgf(u)| <= exp(-d (1 - Re u))``, for a claim's transform ``u``.

        ``nothing`` is the probability that the claim is 0. For a divisible count, ``d`` is the rate of
        clusters of one claim. Otherwise the probabilities ``a`` and ``b`` of two neighbouring counts give
        it, as ``|a + b u| <= a + b - a b (1 - Re u) / (a + b)``.
        """
        zero = np.zeros(np.shape(nothing))
        with np.errstate(all="ignore"):
            if np.all(self.divisible()):
                return self.dlog_pgf(zero)
            none, one, two = (np.exp(-self.log_pmf(zero + n)) for n in range(3))
            return np.where(self.divisible(), self.dlog_pgf(zero), 1 / (one + np.minimum(none, two)))

    def leverage(self, nothing: Array) -> Array:
        """Return an ``L`` with ``max_{j <= k} r(j) <= L max_{j <= k} P(S = j)`` for every ``k``.

        ``S`` is the compound sum of claims that are 0 with probability ``nothing``. ``r`` holds the
        coefficients of ``G'(claim(z))``: the mean count times the pmf of the other claims, given one claim.
        """
        with np.errstate(all="ignore"):
            return self.moments()[0] / np.where(self.divisible(), 1.0, self.pgf(nothing))

    def d2log_pgf(self, z: Array) -> Array:
        """Return the derivative of ``dlog_pgf``."""
        return 2 * self.expansion(z, 2)[2]

    def near_one(self, gap: Array) -> tuple[Array, Array]:
        """Return ``log_pgf`` and ``dlog_pgf`` at ``1 + gap``, corrected for the rounding of that sum."""
        z = 1 + gap
        slope = self.dlog_pgf(z)
        return self.log_pgf(z) + slope * (gap - (z - 1)), slope

    def cancellation(self, gap: Array, logs: Array) -> Array | float:
        """Bound the error in the ``logs`` of `near_one`, beyond that of a closed form."""
        return 0.0

    def pgf(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return exp(np.asarray(self.log_pgf(z)))

    def rise(self, z: Array) -> Array:
        """Return ``log_pgf(z) - log_pgf(0)``, which a closed form keeps from cancelling near 0."""
        return self.log_pgf(z) - self.log_pgf(np.asarray(0.0))

    def reach(self, log_p: float, copies: int = 1) -> Array:
        """Return a count that a sum of ``copies`` exceeds with probability under ``exp(log_p)``.

        This is Chernoff's bound, ``P(N >= n) <= G(z)**copies / z**n`` for ``z > 1``.
        """
        z = CHERNOFF_POINTS.reshape(-1, *[1] * np.ndim(self.log_pgf(np.asarray(1.0))))
        counts = upper_end(np.moveaxis(copies * self.log_pgf(z), 0, -1), np.log(CHERNOFF_POINTS), log_p)
        return np.fmin(np.floor(np.maximum(counts, 0)), copies * self.largest() if copies else 0)

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the variance."""
        _, mean, half = self.expansion(1.0, 2)
        return mean, np.maximum(mean + 2 * half, 0)

    def arrays(self) -> list[Array]:
        return [getattr(self, field.name) for field in fields(self)]

    def map(self, change: Callable[[Array], Array]) -> Self:
        """Apply one indexing operation to every parameter."""
        return type(self)(*[change(array) for array in self.arrays()])

    def per_unit(self) -> tuple[Array | float, Family]:
        """Write the count as a multiple of one whose additive parameter is 1."""
        if self.additive is None:
            return 1.0, self
        size = getattr(self, self.additive)
        return size, replace(self, **{self.additive: np.ones_like(size)})

    def times(self, multiple: Array | float) -> Family | None:
        """Return the sum of independent copies, where it is in the family."""
        if self.additive is None:
            return None
        return replace(self, **{self.additive: getattr(self, self.additive) * multiple})


@dataclass(frozen=True)
class NegativeBinomial(Family):
    """``G(z) = (1 + dispersion (1 - z))**(-mean / dispersion)``.

    The variance is ``mean * (1 + dispersion)``. A dispersion of 0 is the Poisson distribution.
    """

    mean: Array
    dispersion: Array
    additive = "mean"

    def log_pmf(self, n: Array) -> Array:
        poisson = log_poisson(n, self.mean + 0 * self.dispersion, n - self.mean)
        if not np.any(self.dispersion):
            return poisson
        with np.errstate(all="ignore"):
            size, q = self.mean / self.dispersion, 1 / (1 + self.dispersion)
            mixed = log_binomial(n, size, self.dispersion * q, q, (n - self.mean) * q) - np.log1p(n / size)
        return np.where((size > 0) & (size < np.inf), mixed, poisson)

    def rise(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            ratio = np.asarray(z * (self.dispersion / (1 + self.dispersion)))
            mixed = scaled_log(-self.mean / self.dispersion, log1p(-ratio))
            near = np.where(self.dispersion == 0, self.mean * z, mixed)
            return np.where(np.abs(ratio) < 0.5, near, super().rise(z))

    def log_pgf(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            poisson = self.dispersion == 0
            if np.all(poisson):
                return scaled_log(self.mean + self.dispersion, z - 1)
            gap = np.asarray(self.dispersion * (1 - z))
            if np.iscomplexobj(gap):
                out = log1p(gap) * (-self.mean / self.dispersion)
            else:
                out = scaled_log(-self.mean / self.dispersion, np.log1p(np.maximum(gap, -1)))
            return np.where(poisson, scaled_log(self.mean, z - 1), out) if np.any(poisson) else out

    def pgf(self, z: Array) -> Array:
        if not np.iscomplexobj(z) or not np.all(self.dispersion):
            return super().pgf(z)
        # The bulk of a joint aggregate's time: real arrays throughout halve it.
        size, angle = log1p_parts(self.dispersion * (1 - z.real), self.dispersion * z.imag)
        return polar(size * (-self.mean / self.dispersion), angle * (self.mean / self.dispersion))

    def dlog_pgf(self, z: Array) -> Array:
        return self.mean / (1 + self.dispersion - self.dispersion * z)

    def expansion(self, x: Array | float, order: int) -> Array:
        ratio = self.dispersion / (1 + self.dispersion * (1 - x))
        first = self.dlog_pgf(np.asarray(x))
        rest = [first * ratio ** (n - 1) / n for n in range(1, order + 1)]
        return taylor.stack([self.log_pgf(np.asarray(x)), *rest])

    def tilted(self, x: Array) -> Family:
        factor = x / (1 + self.dispersion * (1 - x))
        return NegativeBinomial(self.mean * factor, self.dispersion * factor)

    def divisible(self) -> Array | bool:
        return True

    def near_one(self, gap: Array) -> tuple[Array, Array]:
        if not np.any(self.dispersion):
            return self.mean * gap, np.broadcast_to(
                self.mean, np.broadcast_shapes(self.mean.shape, gap.shape)
            )
        return super().near_one(gap)

    def damping(self, nothing: Array) -> Array:
        """Take the chord of ``log(1 + dispersion * (1 - Re u))``, which is concave."""
        longest = np.maximum(2 * self.dispersion * (1 - nothing), 1e-300)
        return self.mean * np.log1p(longest) / longest

    def largest(self) -> Array:
        return np.where(self.mean > 0, np.inf, 0.0)

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        mixed = self.dispersion > 0
        gamma = rng.gamma(self.mean / np.where(mixed, self.dispersion, 1), self.dispersion, shape)
        return np.asarray(rng.poisson(np.where(mixed, gamma, self.mean)))


@dataclass(frozen=True)
class Binomial(Family):
    """``G(z) = (q + p z)**n``.

    ``q`` is ``1 - p``, stored separately because a frailty can make it far smaller than 1e-16.
    """

    n: Array
    p: Array
    q: Array
    additive = "n"

    @classmethod
    def once(cls, rows: int) -> Binomial:
        """Return exactly one claim for each row."""
        return cls(np.ones(rows), np.ones(rows), np.zeros(rows))

    def log_pmf(self, n: Array) -> Array:
        # Only the smaller of p and q is sure to be exact.
        hits, misses = (
            less(n, *exact_product(self.n, self.p)),
            less(self.n - n, *exact_product(self.n, self.q)),
        )
        return log_binomial(n, self.n - n, self.p, self.q, np.where(self.p < 0.5, hits, -misses))

    def rise(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return scaled_log(self.n, log1p(np.asarray(z * (self.p / self.q))))

    def log_pgf(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            if not np.iscomplexobj(z) and np.any(z < 0):
                return self.log_pgf(z + 0j)
            gap = np.asarray(scaled_log(self.p, z - 1))
            log = log1p(gap)
            if not np.iscomplexobj(z) and np.any(gap < -0.5):
                log = np.where(gap < -0.5, np.log(self.q + self.p * z), log)
            return scaled_log(self.n, log)

    def dlog_pgf(self, z: Array) -> Array:
        return self.n * self.p / (self.q + self.p * z)

    def expansion(self, x: Array | float, order: int) -> Array:
        ratio = self.p / (self.q + self.p * x)
        rest = [-self.n * (-ratio) ** n / n for n in range(1, order + 1)]
        return taylor.stack([self.log_pgf(np.asarray(x)), *rest])

    def tilted(self, x: Array) -> Binomial:
        total = self.q + self.p * x
        return Binomial(self.n, self.p * x / total, self.q / total)

    def damping(self, nothing: Array) -> Array:
        return self.n * self.p * (self.q + self.p * nothing)

    def leverage(self, nothing: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.dlog_pgf(nothing)

    def near_one(self, gap: Array) -> tuple[Array, Array]:
        # Both from one trial's transform, so that they cancel exactly where it is nearly 0.
        trial = np.asarray(self.p * gap)
        return self.n * log1p(trial), self.n * self.p / (1 + trial)

    def largest(self) -> Array:
        return np.where(self.p > 0, self.n, 0.0)

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return np.asarray(rng.binomial(np.asarray(self.n).astype(np.int64), self.p, shape))


def by_inversion(family: Family, mass: Array) -> Array:
    """Return the least count whose distribution function exceeds each uniform draw in ``mass``."""
    shape = np.shape(family.log_pmf(np.asarray(0)))
    distributions = int(np.prod(shape))
    which, wanted = np.broadcast_to(np.arange(distributions).reshape(shape), mass.shape).ravel(), mass.ravel()
    out, todo = np.zeros(mass.size, dtype=np.int64), np.arange(mass.size)
    below, last = np.zeros(distributions), np.broadcast_to(family.largest(), shape).ravel()
    first, bits = 0, 3
    while len(todo):
        n = np.arange(first, first + 2**bits).reshape(-1, *[1] * len(shape))
        cdf = below + np.cumsum(np.exp(family.log_pmf(n)).reshape(len(n), distributions), axis=0)
        inside = wanted[todo] < cdf[-1, which[todo]]
        found, todo = todo[inside], todo[~inside]
        index, column, target = np.zeros(len(found), dtype=np.int64), which[found], wanted[found]
        for bit in range(bits)[::-1]:
            index += (cdf[index + 2**bit - 1, column] <= target) * 2**bit
        out[found], first = first + index, first + len(n)
        # Round-off can keep a sum short of a draw. Only a bound tells that from a trough.
        if np.isinf(last[which[todo][cdf[-1, which[todo]] == below[which[todo]]]]).any():
            last = np.where(np.isinf(last), np.broadcast_to(family.reach(NEVER_DRAWN), shape).ravel(), last)
        ended = last[which[todo]] < first
        out[todo[ended]], todo = last[which[todo[ended]]], todo[~ended]
        below, bits = cdf[-1], bits + (2 * cdf.size <= INVERSION_BLOCK)
    return out.reshape(mass.shape)
