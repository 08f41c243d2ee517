"""Claim-count families: probabilities, generating functions and sampling.

Parameters are arrays that broadcast against the argument of each method.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special, stats

from xalloc._kernels import Array
from xalloc._kernels.arithmetic import taylor

# Newton's method doubles its digits, so a step this small leaves only round-off.
NEWTON_STEP = 1e-9
NEWTON_LIMIT = 100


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
        return np.where(factor == 0, 0.0, factor * log)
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

    def pgf(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return _exp(np.asarray(self.log_pgf(z)))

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
        with np.errstate(all="ignore"):
            size, p = self.mean / self.dispersion, 1 / (1 + self.dispersion)
            # betaln keeps its digits when the size is huge, where gammaln differences fail.
            ways = np.where(n > 0, -special.betaln(size, n) - np.log(n), 0.0)
            mixed = ways - size * np.log1p(self.dispersion) + special.xlogy(n, self.dispersion * p)
        plain = (self.dispersion == 0) | (self.mean == 0)
        return np.where(plain, stats.poisson.logpmf(n, self.mean), mixed)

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
        # SciPy's logpmf loses digits with many trials, where its pmf does not.
        pmf = stats.binom.pmf(n, self.n, self.p)
        return np.where(pmf > 1e-300, np.log(np.maximum(pmf, 1e-300)), stats.binom.logpmf(n, self.n, self.p))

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
            out = out * z + np.exp(log) * special.comb(n, derivative)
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

    def slope(self, z: Array) -> Array:
        return self._horner(z, 1) / self._horner(z)

    def expansion(self, x: Array | float, order: int) -> Array:
        return taylor.log(taylor.stack([self._horner(x, n) for n in range(order + 1)]))

    def largest(self) -> Array:
        return np.where(self.logs > -np.inf, np.arange(self.logs.shape[-1]), 0.0).max(axis=-1)

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return _by_inversion(self, rng.random(shape))


def _by_inversion(family: Family, mass: Array) -> Array:
    """Find the counts at which the probabilities add up to ``mass``."""
    out, largest, n = np.zeros(mass.shape, dtype=np.int64), family.largest(), 0
    while True:
        term = np.exp(family.log_pmf(np.asarray(n)))
        mass = mass - term
        # A term that underflows after the mode ends a sum that round-off kept short.
        going = (mass >= 0) & (n < largest)
        if n % 64 == 63:
            going &= (term > 0) | (n < family.moments()[0]) | np.isfinite(largest)
        if not going.any():
            return out
        mass = np.where(going, mass, -1.0)
        out += going
        n += 1


def _newton(step: Callable[..., Array], root: Array, *parameters: Array, limit: int = NEWTON_LIMIT) -> Array:
    """Repeat ``root -= step(root, *parameters)`` on the entries that have not settled."""
    change = step(root, *parameters)
    root, moving = np.asarray(root - change), np.abs(change) > NEWTON_STEP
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
            logs = np.log(lam / rate) + n * np.log(rate) - rate - special.gammaln(n + 1)
        return np.where(n == 0, -lam, np.where(rate > 0, logs, -np.inf))

    @cached_property
    def _truncated(self) -> tuple[Table, Array]:
        """Tabulate the laws with a negative theta; also give the log of their raw sums."""
        negative = self.theta < 0
        lam = np.where(negative, self.lam, 0.0)
        # Past this count even a Poisson tail, which is heavier, is under 1e-300.
        enough = np.max(lam + 40 * np.sqrt(lam) + 300)
        length = min(enough, np.max(np.where(negative, self.largest(), 0))) + 1
        logs = self._formula(np.arange(int(length)), lam[..., None], np.asarray(self.theta)[..., None])
        total = special.logsumexp(logs, axis=-1)
        return Table(logs - total[..., None]), total

    def _either(self, lagrangian: Callable[[Array], Array], table: Callable[[Table], Array]) -> Array:
        negative = self.theta < 0
        if np.all(negative) and np.size(negative):
            return table(self._truncated[0])
        out = lagrangian(np.maximum(self.theta, 0))
        return np.where(negative, table(self._truncated[0]), out) if np.any(negative) else out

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
        return root

    def log_pmf(self, n: Array) -> Array:
        logs = self._formula(n, self.lam, self.theta)
        return logs - self._truncated[1] if np.any(self.theta < 0) else logs

    def log_pgf(self, z: Array) -> Array:
        def table(law: Table) -> Array:
            out = law.log_pgf(z)
            if np.iscomplexobj(z):
                return out
            # Where the table is cut short and z > 2, the Poisson law gives an upper bound.
            cut = (self.largest() >= law.logs.shape[-1]) & (z > 2)
            return np.where(cut, self.lam * (z - 1) + 1, out)

        with np.errstate(all="ignore"):
            return self._either(lambda theta: _scale(self.lam, self._borel(z, theta) - 1), table)

    def pgf(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._either(
                lambda theta: _exp(np.asarray(self.lam * (self._borel(z, theta) - 1))),
                lambda law: law.pgf(z),
            )

    def slope(self, z: Array) -> Array:
        def lagrangian(theta: Array) -> Array:
            t = self._borel(z, theta)
            return self.lam * np.where(z == 0, np.exp(-theta), t / z) / (1 - theta * t)

        with np.errstate(all="ignore"):
            return self._either(lagrangian, lambda law: law.slope(z))

    def expansion(self, x: Array | float, order: int) -> Array:
        def lagrangian(theta: Array) -> Array:
            t = self._borel(np.asarray(x), theta)
            zeros = [0.0] * order
            line = taylor.stack([t, 1.0, *zeros])[: order + 1]
            decay = taylor.exp(taylor.stack([theta * (1 - t), -theta, *zeros])[: order + 1])
            inverse = taylor.revert(taylor.multiply(line, decay))
            return taylor.stack([self.lam * term for term in (t - 1, *inverse[1:])])

        return self._either(lagrangian, lambda law: law.expansion(x, order))

    def largest(self) -> Array:
        with np.errstate(all="ignore"):
            last = np.ceil(self.lam / -self.theta)
            last = np.where(self.lam + last * self.theta > 0, last, last - 1)
        return np.where(self.theta < 0, last, np.where(self.lam > 0, np.inf, 0.0))

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return self._either(
            lambda theta: _branching(
                np.asarray(rng.poisson(self.lam, shape)), lambda n: rng.poisson(n * theta)
            ),
            lambda law: law.sample(rng, shape),
        )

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

        def step(gap: Array, z: Array, b: Array, alpha: Array) -> Array:
            image = alpha * z * _exp(np.asarray(_scale(b, _log1p(np.asarray(gap)))))
            return (gap + alpha - image) / (1 - np.where(b == 0, 0, b * image / (1 + gap)))

        return np.where(beyond, np.inf, _newton(step, np.zeros_like(z) - alpha, z, b, alpha))

    def log_pmf(self, n: Array) -> Array:
        trials = self.a + self.b * n
        with np.errstate(all="ignore"):
            ways = -special.betaln(trials - n + 1, n + 1) - np.log1p(trials)
            logs = np.log(self.a / trials) + ways + n * np.log(self.alpha)
            logs = np.where(n == 0, 0.0, logs) + (trials - n) * np.log1p(-self.alpha)
        return np.where((n <= trials) & ((self.a > 0) | (n == 0)), logs, -np.inf)

    def log_pgf(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            if not np.iscomplexobj(z) and np.any(z < 0):
                return self.log_pgf(z + 0j)
            return _scale(self.a, _log1p(self._root(z)))

    def slope(self, z: Array) -> Array:
        u = 1 + self._root(z)
        lower = self.alpha * u ** (self.b - 1)
        return self.a * lower / (1 - self.b * z * lower)

    def expansion(self, x: Array | float, order: int) -> Array:
        u, zeros = 1 + self._root(np.asarray(x)), [0.0] * order
        log_u = taylor.log(taylor.stack([u, 1.0, *zeros])[: order + 1])
        line = taylor.stack([x * u**self.b, 1 / self.alpha, *zeros])[: order + 1]
        z = taylor.multiply(line, taylor.exp(taylor.stack([-self.b * term for term in log_u])))
        return taylor.stack([self.a * term for term in taylor.compose(log_u, taylor.revert(z))])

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
            # Near a base law that is almost surely 0, the plain difference would cancel.
            rare = special.expm1(self.base.log_pgf(z) - self._base_zero) * np.exp(self._base_zero)
            plain = self.base.pgf(z) - np.exp(self._base_zero)
            return self.zero + self.factor * np.where(self._base_zero > -0.1, rare, plain)

    def log_pgf(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            out = np.log(self.pgf(z))
            if np.iscomplexobj(out):
                return out
            bound = np.logaddexp(np.log(self.zero), np.log(self.factor) + self.base.log_pgf(z))
            return np.where(self.zero == 1, 0.0, np.where(out < np.inf, out, bound))

    def slope(self, z: Array) -> Array:
        return self.factor * self.base.pgf(z) * self.base.slope(z) / self.pgf(z)

    def expansion(self, x: Array | float, order: int) -> Array:
        rest = [self.factor * term for term in taylor.exp(self.base.expansion(x, order))[1:]]
        return taylor.log(taylor.stack([self.pgf(np.asarray(x)), *rest]))

    def largest(self) -> Array:
        return np.where(self.zero < 1, self.base.largest(), 0.0)

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return _by_inversion(self, rng.random(shape))
