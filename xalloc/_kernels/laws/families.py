"""Claim-count families: probabilities, generating functions and sampling.

Parameters are arrays that broadcast against the argument of each method.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from xalloc._kernels import Array
from xalloc._kernels.arithmetic import taylor
from xalloc._kernels.laws.saddle_point import exact_product, less, log_binomial, log_poisson

# Newton's method doubles its digits, so a step this small leaves only round-off.
NEWTON_STEP = 1e-9
NEWTON_LIMIT = 100
# Chernoff's bound holds at any of these points; they are spaced to lose about 1% of a reach.
CHERNOFF_POINTS = np.exp(2.0 ** np.arange(-44, 6.5, 0.25))
# A uniform draw cannot tell a probability this small, in logs, from 0.
NEVER_DRAWN = -40.0
# Probabilities that sampling by inversion holds at a time.
INVERSION_BLOCK = 2**18
# A generalized Poisson law that stops at a count m differs from Lambert's closed form by
# the other branches of W, which are under exp(-0.6 m) on the unit disc.
LONGEST_TABLE = 256


def _log1p_parts(x: Array, y: Array) -> tuple[Array, Array]:
    return 0.5 * np.log1p(x * (2 + x) + y * y), np.arctan2(y, 1 + x)


def _log1p(z: Array) -> Array:
    """Return ``log(1 + z)``; NumPy's complex version is slow and loses digits near 0."""
    if not np.iscomplexobj(z):
        return np.log1p(z)
    x, y = z.real, z.imag
    out = np.empty_like(z)
    out.real, out.imag = _log1p_parts(x, y)
    # The expansion of |1 + z|**2 cancels near z = -1, where a binomial's transform can be.
    if (near := x < -0.5).any():
        out.real[near] = np.log(np.abs(1 + z[near]))
    return out


def _polar(log_size: Array, angle: Array) -> Array:
    """Return ``exp(log_size + i angle)`` from one tangent, which NumPy vectorizes, unlike sines."""
    half = np.tan(0.5 * angle)
    square = half * half
    size = np.exp(log_size) / (1 + square)
    out = np.empty(np.shape(size), dtype=complex)
    out.real, out.imag = size * (1 - square), 2 * size * half
    return out


def _exp(z: Array) -> Array:
    return _polar(z.real, z.imag) if np.iscomplexobj(z) else np.exp(z)


def _scale(factor: Array, log: Array) -> Array:
    """Multiply a logarithm by a real factor, with ``0 * log(0) = 0``."""
    if not np.iscomplexobj(log):
        return np.asarray(factor * log) if np.all(factor) else np.where(factor == 0, 0.0, factor * log)
    return _scale(factor, log.real) + 1j * (factor * log.imag)


@dataclass(frozen=True)
class Family(ABC):
    """A count law for each element of its parameter arrays."""

    #: The parameter that adds up when independent counts of the family are summed.
    additive: ClassVar[str | None] = None

    @abstractmethod
    def log_pmf(self, n: Array) -> Array:
        """Return ``log P(N = n)`` for whole ``n >= 0``."""

    @abstractmethod
    def log_pgf(self, z: Array) -> Array:
        """Return ``log E[z**N]``: infinite for a real ``z`` where the sum diverges."""

    @abstractmethod
    def slope(self, z: Array) -> Array:
        """Return the derivative of ``log_pgf``."""

    @abstractmethod
    def expansion(self, x: Array | float, order: int) -> Array:
        """Return the Taylor coefficients of ``log_pgf`` around ``x`` in (0, 1]."""

    @abstractmethod
    def largest(self) -> Array:
        """Return the largest possible count."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array: ...

    @abstractmethod
    def tilted(self, x: Array) -> Family:
        """Return the law with probabilities in proportion to ``P(N = n) x**n``."""

    def divisible(self) -> Array | bool:
        """Say whether the count is a Poisson number of clusters."""
        return False

    def damping(self, nothing: Array) -> Array:
        """Return a ``d`` with ``|pgf(u)| <= exp(-d (1 - Re u))``, for a claim's transform ``u``.

        ``nothing`` is the chance that the claim is 0. Clusters of one claim give a bound.
        """
        with np.errstate(all="ignore"):
            return np.where(self.divisible(), self.slope(np.zeros(np.shape(nothing))), 0.0)

    def leverage(self, nothing: Array) -> Array:
        """Bound the mean count, times the highest chance of a sum given one claim, over that without it."""
        with np.errstate(all="ignore"):
            return self.moments()[0] / np.where(self.divisible(), 1.0, self.pgf(nothing))

    def bend(self, z: Array) -> Array:
        """Return the derivative of ``slope``."""
        return 2 * self.expansion(z, 2)[2]

    def near_one(self, gap: Array) -> tuple[Array, Array]:
        """Return ``log_pgf`` and ``slope`` at ``1 + gap``, making up for the rounding of that sum."""
        z = 1 + gap
        slope = self.slope(z)
        return self.log_pgf(z) + slope * (gap - (z - 1)), slope

    def pgf(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return _exp(np.asarray(self.log_pgf(z)))

    def rise(self, z: Array) -> Array:
        """Return ``log_pgf(z) - log_pgf(0)``, which a closed form keeps from cancelling near 0."""
        return self.log_pgf(z) - self.log_pgf(np.asarray(0.0))

    def reach(self, log_p: float, copies: int = 1) -> Array:
        """Return what a sum of copies exceeds with probability under ``exp(log_p)``, by Chernoff."""
        z = CHERNOFF_POINTS.reshape(-1, *[1] * np.ndim(self.log_pgf(np.asarray(1.0))))
        counts = np.fmin.reduce((copies * self.log_pgf(z) - log_p) / np.log(z), axis=0)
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
    """Variance ``mean * (1 + dispersion)``; a dispersion of 0 is the Poisson law."""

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
            mixed = _scale(-self.mean / self.dispersion, _log1p(-ratio))
            near = np.where(self.dispersion == 0, self.mean * z, mixed)
            return np.where(np.abs(ratio) < 0.5, near, super().rise(z))

    def log_pgf(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            poisson = self.dispersion == 0
            if np.all(poisson):
                return _scale(self.mean + self.dispersion, z - 1)
            gap = np.asarray(self.dispersion * (1 - z))
            if np.iscomplexobj(gap):
                out = _log1p(gap) * (-self.mean / self.dispersion)
            else:
                out = _scale(-self.mean / self.dispersion, np.log1p(np.maximum(gap, -1)))
            return np.where(poisson, _scale(self.mean, z - 1), out) if np.any(poisson) else out

    def pgf(self, z: Array) -> Array:
        if not np.iscomplexobj(z) or not np.all(self.dispersion):
            return super().pgf(z)
        # The bulk of a joint aggregate's time: real arrays throughout halve it.
        size, angle = _log1p_parts(self.dispersion * (1 - z.real), self.dispersion * z.imag)
        return _polar(size * (-self.mean / self.dispersion), angle * (self.mean / self.dispersion))

    def slope(self, z: Array) -> Array:
        return self.mean / (1 + self.dispersion - self.dispersion * z)

    def expansion(self, x: Array | float, order: int) -> Array:
        ratio = self.dispersion / (1 + self.dispersion * (1 - x))
        first = self.slope(np.asarray(x))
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
    """``q`` is ``1 - p``, kept apart because a frailty can make it far smaller than 1e-16."""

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
            return _scale(self.n, _log1p(np.asarray(z * (self.p / self.q))))

    def log_pgf(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            if not np.iscomplexobj(z) and np.any(z < 0):
                return self.log_pgf(z + 0j)
            gap = np.asarray(_scale(self.p, z - 1))
            log = _log1p(gap)
            if not np.iscomplexobj(z) and np.any(gap < -0.5):
                log = np.where(gap < -0.5, np.log(self.q + self.p * z), log)
            return _scale(self.n, log)

    def slope(self, z: Array) -> Array:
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
            return self.slope(nothing)

    def near_one(self, gap: Array) -> tuple[Array, Array]:
        # Both from one trial's transform, so that they cancel exactly where it is nearly 0.
        trial = np.asarray(self.p * gap)
        return self.n * _log1p(trial), self.n * self.p / (1 + trial)

    def largest(self) -> Array:
        return np.where(self.p > 0, self.n, 0.0)

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return np.asarray(rng.binomial(np.asarray(self.n).astype(np.int64), self.p, shape))


@dataclass(frozen=True)
class Table(Family):
    """Any law on ``0, 1, 2, ...``; the counts run along the last axis of ``logs``."""

    logs: Array

    def _terms(self) -> list[tuple[int, Array]]:
        return list(enumerate(np.moveaxis(self.logs, -1, 0)))

    def log_pmf(self, n: Array) -> Array:
        shape = np.broadcast_shapes(self.logs.shape[:-1], np.shape(n))
        last = self.logs.shape[-1] - 1
        logs = np.broadcast_to(self.logs, (*shape, last + 1))
        index = np.broadcast_to(np.minimum(n, last), shape).astype(int)[..., None]
        return np.where(n <= last, np.take_along_axis(logs, index, -1)[..., 0], -np.inf)

    def _horner(self, z: Array | float, derivative: int = 0) -> Array:
        out: Any = 0.0 * z
        for n, log in self._terms()[derivative:][::-1]:
            out = out * z + np.exp(log) * float(math.comb(n, derivative))
        return out

    def pgf(self, z: Array) -> Array:
        return self._horner(z)

    def log_pgf(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            if np.iscomplexobj(z):
                return np.log(self._horner(z))
            out, log_z = self.logs[..., 0] + np.zeros(np.shape(z)), np.log(z)
            for n, log in self._terms()[1:]:
                out = np.logaddexp(out, np.where(log > -np.inf, log + n * log_z, log))
            return out

    def rise(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return _log1p(np.asarray(z * Table(self.logs[..., 1:]).pgf(z) / np.exp(self.logs[..., 0])))

    def slope(self, z: Array) -> Array:
        return self._horner(z, 1) / self._horner(z)

    def expansion(self, x: Array | float, order: int) -> Array:
        return taylor.log(taylor.stack([self._horner(x, n) for n in range(order + 1)]))

    def tilted(self, x: Array) -> Table:
        logs = self.logs + np.arange(self.logs.shape[-1]) * np.log(x)[..., None]
        return Table(logs - special.logsumexp(logs, axis=-1, keepdims=True))

    def largest(self) -> Array:
        return np.where(self.logs > -np.inf, np.arange(self.logs.shape[-1]), 0.0).max(axis=-1)

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return _by_inversion(self, rng.random(shape))


def _by_inversion(family: Family, mass: Array) -> Array:
    """Find the counts at which the probabilities add up to ``mass``."""
    shape = np.shape(family.log_pmf(np.asarray(0)))
    laws = int(np.prod(shape))
    law, wanted = np.broadcast_to(np.arange(laws).reshape(shape), mass.shape).ravel(), mass.ravel()
    out, todo = np.zeros(mass.size, dtype=np.int64), np.arange(mass.size)
    below, last = np.zeros(laws), np.broadcast_to(family.largest(), shape).ravel()
    first, bits = 0, 3
    while len(todo):
        n = np.arange(first, first + 2**bits).reshape(-1, *[1] * len(shape))
        cdf = below + np.cumsum(np.exp(family.log_pmf(n)).reshape(len(n), laws), axis=0)
        inside = wanted[todo] < cdf[-1, law[todo]]
        found, todo = todo[inside], todo[~inside]
        index, column, target = np.zeros(len(found), dtype=np.int64), law[found], wanted[found]
        for bit in range(bits)[::-1]:
            index += (cdf[index + 2**bit - 1, column] <= target) * 2**bit
        out[found], first = first + index, first + len(n)
        # Round-off can keep a sum short of a draw. Only a bound tells that from a trough.
        if np.isinf(last[law[todo][cdf[-1, law[todo]] == below[law[todo]]]]).any():
            last = np.where(np.isinf(last), np.broadcast_to(family.reach(NEVER_DRAWN), shape).ravel(), last)
        ended = last[law[todo]] < first
        out[todo[ended]], todo = last[law[todo[ended]]], todo[~ended]
        below, bits = cdf[-1], bits + (2 * cdf.size <= INVERSION_BLOCK)
    return out.reshape(mass.shape)


def _newton(step: Callable[..., Array], root: Array, *parameters: Array, limit: int = NEWTON_LIMIT) -> Array:
    """Repeat ``root -= step(root, *parameters)`` on the entries that have not settled."""
    change = step(root, *parameters)
    root, moving = np.asarray(root - change), np.abs(change) > NEWTON_STEP * np.maximum(np.abs(root), 1)
    if limit and moving.any():
        rest = (np.broadcast_to(each, root.shape)[moving] for each in parameters)
        root[moving] = _newton(step, root[moving], *rest, limit=limit - 1)
    return root


def _branching(first: Array, offspring: Callable[[Array], Array]) -> Array:
    """Count a whole family tree: Lagrangian counts are such totals."""
    total = generation = np.asarray(first)
    while generation.any():
        generation = np.asarray(offspring(generation))
        total = total + generation
    return total


@dataclass(frozen=True)
class GeneralizedPoisson(Family):
    """Consul's law; for ``theta < 0`` it stops where ``lam + n theta`` reaches 0."""

    lam: Array
    theta: Array

    def _formula(self, n: Array, lam: Array, theta: Array) -> Array:
        rate = lam + n * theta
        with np.errstate(all="ignore"):
            logs = np.log(lam / rate) + log_poisson(n, rate, less(n, lam, *exact_product(n, theta)))
        return np.where(n == 0, -lam, np.where(rate > 0, logs, -np.inf))

    @cached_property
    def _short(self) -> Array:
        """Mark the laws that stop too soon for the closed form."""
        return (self.theta < 0) & (self.largest() < LONGEST_TABLE)

    @cached_property
    def _truncated(self) -> tuple[Table, Array]:
        """Tabulate the short laws whole; also give the log of their raw sums."""
        lam, last = np.where(self._short, self.lam, 0.0), np.max(np.where(self._short, self.largest(), 0))
        logs = self._formula(np.arange(int(last) + 1), lam[..., None], np.asarray(self.theta)[..., None])
        total = special.logsumexp(logs, axis=-1)
        return Table(logs - total[..., None]), total

    def _either(self, lagrangian: Callable[[Array], Array], table: Callable[[Table], Array]) -> Array:
        if np.all(self._short) and np.size(self._short):
            return table(self._truncated[0])
        out = lagrangian(np.where(self._short, 0.0, self.theta))
        return np.where(self._short, table(self._truncated[0]), out) if np.any(self._short) else out

    @staticmethod
    def _borel(z: Array, theta: Array) -> Array:
        """Solve ``t = z exp(theta (t - 1))``: ``t = -W(-theta exp(-theta) z) / theta``.

        Newton's method from the series of Lambert's W is many times quicker than
        ``scipy.special.lambertw`` and also serves ``theta = 0``.
        """
        scaled = np.asarray(z * np.exp(-theta))
        x = theta * scaled
        beyond = np.abs(x) >= np.exp(-1)
        if beyond.any():
            scaled, x = np.where(beyond, 0, scaled), np.where(beyond, 0, x)

        def step(t: Array, scaled: Array, theta: Array) -> Array:
            image = scaled * _exp(np.asarray(theta * t))
            return (t - image) / (1 - theta * image)

        # The [2/2] Pade approximant of -W(-x) / x
        guess = scaled * (60 - x * (114 - 17 * x)) / (60 - x * (174 - 101 * x))
        root = _newton(step, guess, scaled, theta)
        root[beyond] = np.inf
        if (stopping := beyond & (theta < 0)).any():
            z, theta = (np.broadcast_to(each, root.shape)[stopping] for each in (z, theta))
            far = np.where(np.isinf(z), np.inf, special.lambertw(-theta * np.exp(-theta) * z) / -theta)
            root[stopping] = far if np.iscomplexobj(root) else far.real
        return root

    def _gap(self, z: Array, theta: Array) -> Array:
        """Return ``t - 1``; one more of Newton's steps gives it all its digits near ``z = 1``."""
        gap = self._borel(z, theta) - 1
        step = (gap - (z - 1) - z * special.expm1(theta * gap)) / (1 - theta - theta * gap)
        return np.where(np.abs(gap) < 0.5, gap - step, gap)

    def log_pmf(self, n: Array) -> Array:
        logs = self._formula(n, self.lam, self.theta)
        return logs - self._truncated[1] if np.any(self._short) else logs

    def log_pgf(self, z: Array) -> Array:
        def lagrangian(theta: Array) -> Array:
            gap = self._gap(z, theta)
            if np.iscomplexobj(z) or not np.any(theta < 0):
                return _scale(self.lam, gap)
            # Long after the pgf overflows, the other branches of W count. This keeps it an upper bound.
            branches = 2 / np.expm1(2 * np.pi**2 * self.lam / -theta / (3 - theta * (1 + gap)) ** 2)
            return _scale(self.lam, gap) + np.where(theta < 0, np.log1p(branches), 0)

        with np.errstate(all="ignore"):
            return self._either(lagrangian, lambda law: law.log_pgf(z))

    def rise(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._either(lambda theta: self.lam * self._borel(z, theta), lambda law: law.rise(z))

    def pgf(self, z: Array) -> Array:
        def lagrangian(theta: Array) -> Array:
            gap = self._borel(z, theta) - 1 if np.iscomplexobj(z) else self._gap(z, theta)
            return _exp(np.asarray(self.lam * gap))

        if not np.iscomplexobj(z) and np.any(z < 0) and np.any(self.theta < 0):
            return self.pgf(z + 0j).real
        with np.errstate(all="ignore"):
            return self._either(lagrangian, lambda law: law.pgf(z))

    def slope(self, z: Array) -> Array:
        def lagrangian(theta: Array) -> Array:
            t = self._borel(z, theta)
            return self.lam * np.where(z == 0, np.exp(-theta), t / z) / (1 - theta * t)

        with np.errstate(all="ignore"):
            return self._either(lagrangian, lambda law: law.slope(z))

    def expansion(self, x: Array | float, order: int) -> Array:
        def lagrangian(theta: Array) -> Array:
            gap = self._gap(np.asarray(x), theta)
            t, zeros = x * np.exp(theta * gap), [0.0] * order
            line = taylor.stack([t, 1.0, *zeros])[: order + 1]
            decay = taylor.exp(taylor.stack([-theta * gap, -theta, *zeros])[: order + 1])
            inverse = taylor.revert(taylor.multiply(line, decay))
            return taylor.stack([self.lam * term for term in (gap, *inverse[1:])])

        return self._either(lagrangian, lambda law: law.expansion(x, order))

    def tilted(self, x: Array) -> Family:
        t = self._borel(x, self.theta)
        return GeneralizedPoisson(self.lam * t, self.theta * t)

    def divisible(self) -> Array | bool:
        return self.theta >= 0

    def largest(self) -> Array:
        with np.errstate(all="ignore"):
            last = np.ceil(self.lam / -self.theta)
            last = np.where(self.lam + last * self.theta > 0, last, last - 1)
        return np.where(self.theta < 0, last, np.where(self.lam > 0, np.inf, 0.0))

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        if np.any(self.theta < 0):
            return _by_inversion(self, rng.random(shape))
        return _branching(np.asarray(rng.poisson(self.lam, shape)), lambda n: rng.poisson(n * self.theta))

    def per_unit(self) -> tuple[Array | float, Family]:
        if np.any(self.theta < 0):
            return 1.0, self
        return self.lam, replace(self, lam=np.ones_like(self.lam))

    def times(self, multiple: Array | float) -> Family | None:
        return None if np.any(self.theta < 0) else replace(self, lam=self.lam * multiple)


@dataclass(frozen=True)
class GeneralizedNegativeBinomial(Family):
    """Jain and Consul's law: ``u**a`` with ``u = 1 - alpha + alpha z u**b``."""

    a: Array
    b: Array
    alpha: Array
    additive = "a"

    def _root(self, z: Array) -> Array:
        """Return ``u - 1``, which keeps its digits when alpha is small."""
        b, alpha = self.b, self.alpha
        with np.errstate(all="ignore"):
            # The solution turns back where u = b (1 - alpha) / (b - 1).
            turn = b * (1 - alpha) / (b - 1)
            radius = np.where(b > 1, turn ** (1 - b), 1.0) / (alpha * b)
        beyond = np.abs(z) >= radius
        z = np.where(beyond, 0, z)

        def step(w: Array, z: Array, b: Array, alpha: Array) -> Array:
            """Take Newton's step for ``w = (u - 1) / alpha = z u**b - 1``."""
            log = np.asarray(_scale(b, _log1p(np.asarray(alpha * w))))
            image = z * _exp(log)
            target = z - 1 + z * special.expm1(log)
            return (w - target) / (1 - np.where(b == 0, 0, alpha * b * image / (1 + alpha * w)))

        w = _newton(step, np.zeros_like(z) - 1.0, z, b, alpha)
        w = w - step(w, z, b, alpha)  # a small w needs one more step for all its digits
        return np.where(beyond, np.inf, alpha * w)

    def log_pmf(self, n: Array) -> Array:
        a, b, alpha = self.a, self.b, self.alpha
        high, low = exact_product(b, n)
        excess = less(n, *exact_product(alpha, a), *exact_product(alpha, high), alpha * low)
        with np.errstate(all="ignore"):
            logs = log_binomial(n, a + (b - 1) * n, alpha, 1 - alpha, excess) - np.log1p(high / a)
        return np.where(a > 0, logs, np.where(n == 0, 0.0, -np.inf))

    def rise(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            power = _exp(np.asarray(_scale(self.b, _log1p(self._root(z)))))
            return _scale(self.a, _log1p(np.asarray(z * power * (self.alpha / (1 - self.alpha)))))

    def log_pgf(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            if not np.iscomplexobj(z) and np.any(z < 0):
                return self.log_pgf(z + 0j)
            return _scale(self.a, _log1p(self._root(z)))

    def slope(self, z: Array) -> Array:
        lower = self.alpha * np.exp(_scale(self.b - 1, _log1p(self._root(z))))
        return self.a * lower / (1 - self.b * z * lower)

    def expansion(self, x: Array | float, order: int) -> Array:
        gap, zeros = self._root(np.asarray(x)), [0.0] * order
        log_u = taylor.log(taylor.stack([1 + gap, 1.0, *zeros])[: order + 1])
        log_u[0] = np.log1p(gap)
        line = taylor.stack([x * np.exp(self.b * log_u[0]), 1 / self.alpha, *zeros])[: order + 1]
        z = taylor.multiply(line, taylor.exp(taylor.stack([-self.b * term for term in log_u])))
        return taylor.stack([self.a * term for term in taylor.compose(log_u, taylor.revert(z))])

    def tilted(self, x: Array) -> Family:
        return replace(self, alpha=self.alpha * x * np.exp(_scale(self.b - 1, _log1p(self._root(x)))))

    def divisible(self) -> Array | bool:
        return self.b >= 1

    def largest(self) -> Array:
        return np.where((self.b == 0) | (self.a == 0), self.a, np.inf)

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        # With a fractional a or b there is no tree of binomials to draw.
        return _by_inversion(self, rng.random(shape))


@dataclass(frozen=True)
class ZeroModified(Family):
    """A base law whose probability of no claim is replaced by ``zero``."""

    base: Family
    zero: Array

    def arrays(self) -> list[Array]:
        return [*self.base.arrays(), self.zero]

    def map(self, change: Callable[[Array], Array]) -> Self:
        return type(self)(self.base.map(change), change(self.zero))

    @cached_property
    def _base_zero(self) -> Array:
        return self.base.log_pgf(np.asarray(0.0))

    @cached_property
    def factor(self) -> Array:
        """The ratio of each positive count's probability to the base law's."""
        return (1 - self.zero) / -np.expm1(self._base_zero)

    def log_pmf(self, n: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.where(n == 0, np.log(self.zero), np.log(self.factor) + self.base.log_pmf(n))

    def pgf(self, z: Array) -> Array:
        if not np.iscomplexobj(z) and np.any(z < 0):
            return self.pgf(z + 0j)
        with np.errstate(all="ignore"):
            base, zero = self.base.pgf(z), np.exp(self._base_zero)
            # The plain difference cancels near z = 0, and for a base law that is almost surely 0.
            close = np.abs(base - zero) < 0.1 * zero
            if not np.any(close & (self.factor * zero > 1 if np.iscomplexobj(z) else True)):
                return self.zero + self.factor * (base - zero)
            rare = special.expm1(self.base.rise(z)) * zero
            return self.zero + self.factor * np.where(close, rare, base - zero)

    def log_pgf(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            if np.iscomplexobj(z) or np.any(z < 0):
                return np.log(self.pgf(z))
            base = self.base.log_pgf(z)
            rise = base - self._base_zero
            some = base + np.log(-np.expm1(-np.where(rise < 1, self.base.rise(z), rise)))
            out = np.logaddexp(np.log(self.zero), np.where(base > -np.inf, np.log(self.factor) + some, base))
            gap = self.factor * np.expm1(base)
            return np.where(self.zero == 1, 0.0, np.where(np.abs(gap) < 0.5, np.log1p(gap), out))

    def slope(self, z: Array) -> Array:
        return self.factor * self.base.pgf(z) * self.base.slope(z) / self.pgf(z)

    def expansion(self, x: Array | float, order: int) -> Array:
        rest = [self.factor * term for term in taylor.exp(self.base.expansion(x, order))[1:]]
        return taylor.stack(
            [self.log_pgf(np.asarray(x)), *taylor.log(taylor.stack([self.pgf(np.asarray(x)), *rest]))[1:]]
        )

    def tilted(self, x: Array) -> Family:
        with np.errstate(divide="ignore"):
            return ZeroModified(self.base.tilted(x), np.exp(np.log(self.zero) - self.log_pgf(x)).clip(max=1))

    def largest(self) -> Array:
        return np.where(self.zero < 1, self.base.largest(), 0.0)

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return _by_inversion(self, rng.random(shape))
