"""Lagrangian counts: the Borel, generalized Poisson and generalized negative binomial distributions.

Each is the total progeny of a branching process, so its generating function solves an implicit equation.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from xalloc._kernels import Array
from xalloc._kernels.arithmetic import taylor
from xalloc._kernels.arithmetic.complex_logs import exp, log1p, scaled_log
from xalloc._kernels.arithmetic.saddle_point import exact_product, less, log_binomial, log_poisson
from xalloc._kernels.counts.count_family import Family, by_inversion
from xalloc._kernels.counts.count_table import Table

# Newton's method doubles its digits, so a step this small leaves only round-off.
NEWTON_STEP = 1e-9
NEWTON_LIMIT = 100
# With theta and z this close to 1, the rounding of Lambert's argument hides how far its branch point is.
CRITICAL = 0.01
# A generalized Poisson distribution that stops at a count m differs from Lambert's closed form by
# the other branches of W, which are under exp(-0.6 m) on the unit disc.
LONGEST_TABLE = 256


def _newton(step: Callable[..., Array], root: Array, *parameters: Array, limit: int = NEWTON_LIMIT) -> Array:
    """Repeat ``root -= step(root, *parameters)`` on the entries that have not converged."""
    change = step(root, *parameters)
    root, moving = np.asarray(root - change), np.abs(change) > NEWTON_STEP * np.maximum(np.abs(root), 1)
    if limit and moving.any():
        rest = (np.broadcast_to(each, root.shape)[moving] for each in parameters)
        root[moving] = _newton(step, root[moving], *rest, limit=limit - 1)
    return root


def _near_critical(z: Array, theta: Array) -> Array:
    """Solve ``log(1 + gap) - theta gap = log(z)``, from the root of its quadratic part."""
    log_z, rest = log1p(z - 1), 1 - theta
    beyond = log_z.real >= -rest - np.log(theta)
    log_z = np.where(beyond, 0, log_z)

    def step(gap: Array, log_z: Array, rest: Array) -> Array:
        return (rest * gap - (gap - log1p(gap)) - log_z) / (rest - gap / (1 + gap))

    square = rest**2 - 2 * log_z
    guess = 2 * log_z / (rest + np.sqrt(square if np.iscomplexobj(z) else np.maximum(square, 0)))
    return np.where(beyond & (z != 1), np.inf, _newton(step, guess, log_z, rest))


def _branching(first: Array, offspring: Callable[[Array], Array]) -> Array:
    """Simulate the total progeny of a branching process whose first generation is ``first``."""
    total = generation = np.asarray(first)
    while generation.any():
        generation = np.asarray(offspring(generation))
        total = total + generation
    return total


@dataclass(frozen=True)
class GeneralizedPoisson(Family):
    """``P(N = n) = lam (lam + n theta)**(n - 1) exp(-lam - n theta) / n!`` (Consul and Jain, 1973).

    ``G(z) = exp(lam (t - 1))``, where ``t = z exp(theta (t - 1))``. For ``theta < 0`` the distribution stops
    where ``lam + n theta`` reaches 0, and is renormalized.
    """

    lam: Array
    theta: Array

    def _formula(self, n: Array, lam: Array, theta: Array) -> Array:
        rate = lam + n * theta
        with np.errstate(all="ignore"):
            logs = np.log(lam / rate) + log_poisson(n, rate, less(n, lam, *exact_product(n, theta)))
        return np.where(n == 0, -lam, np.where(rate > 0, logs, -np.inf))

    @cached_property
    def _short(self) -> Array:
        """Mark the distributions that stop too soon for the closed form."""
        return (self.theta < 0) & (self.largest() < LONGEST_TABLE)

    @cached_property
    def _truncated(self) -> tuple[Table, Array]:
        """Tabulate the short distributions whole; also return the logs of their unnormalized sums."""
        lam, last = np.where(self._short, self.lam, 0.0), np.max(np.where(self._short, self.largest(), 0))
        logs = self._formula(np.arange(int(last) + 1), lam[..., None], np.asarray(self.theta)[..., None])
        total = np.logaddexp.reduce(logs, axis=-1)  # before SciPy 1.15, logsumexp loses a sum near 1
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
            image = scaled * exp(np.asarray(theta * t))
            return (t - image) / (1 - theta * image)

        # The [2/2] Pade approximant of -W(-x) / x
        guess = scaled * (60 - x * (114 - 17 * x)) / (60 - x * (174 - 101 * x))
        root = _newton(step, guess, scaled, theta)
        root[beyond] = np.inf
        if (stopping := beyond & (theta < 0)).any():
            x, b = (np.broadcast_to(each, root.shape)[stopping] for each in (z, theta))
            far = np.where(np.isinf(x), np.inf, special.lambertw(-b * np.exp(-b) * x) / -b)
            root[stopping] = far if np.iscomplexobj(root) else far.real
        if np.any(theta > 1 - CRITICAL):
            near = (theta > 1 - CRITICAL) & (np.abs(z - 1) < CRITICAL)
            root[near] = 1 + _near_critical(*(np.broadcast_to(each, root.shape)[near] for each in (z, theta)))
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
                return scaled_log(self.lam, gap)
            # Long after the pgf overflows, the other branches of W count. This keeps it an upper bound.
            branches = 2 / np.expm1(2 * np.pi**2 * self.lam / -theta / (3 - theta * (1 + gap)) ** 2)
            return scaled_log(self.lam, gap) + np.where(theta < 0, np.log1p(branches), 0)

        with np.errstate(all="ignore"):
            return self._either(lagrangian, lambda pmf: pmf.log_pgf(z))

    def rise(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._either(lambda theta: self.lam * self._borel(z, theta), lambda pmf: pmf.rise(z))

    def pgf(self, z: Array) -> Array:
        def lagrangian(theta: Array) -> Array:
            gap = self._borel(z, theta) - 1 if np.iscomplexobj(z) else self._gap(z, theta)
            return exp(np.asarray(self.lam * gap))

        if not np.iscomplexobj(z) and np.any(z < 0) and np.any(self.theta < 0):
            return self.pgf(z + 0j).real
        with np.errstate(all="ignore"):
            return self._either(lagrangian, lambda pmf: pmf.pgf(z))

    def dlog_pgf(self, z: Array) -> Array:
        def lagrangian(theta: Array) -> Array:
            t = self._borel(z, theta)
            return self.lam * np.where(z == 0, np.exp(-theta), t / z) / (1 - theta * t)

        with np.errstate(all="ignore"):
            return self._either(lagrangian, lambda pmf: pmf.dlog_pgf(z))

    def expansion(self, x: Array | float, order: int) -> Array:
        def lagrangian(theta: Array) -> Array:
            gap = self._gap(np.asarray(x), theta)
            t, zeros = x * np.exp(theta * gap), [0.0] * order
            line = taylor.stack([t, 1.0, *zeros])[: order + 1]
            decay = taylor.exp(taylor.stack([-theta * gap, -theta, *zeros])[: order + 1])
            inverse = taylor.revert(taylor.multiply(line, decay))
            return taylor.stack([self.lam * term for term in (gap, *inverse[1:])])

        return self._either(lagrangian, lambda pmf: pmf.expansion(x, order))

    def tilted(self, x: Array) -> GeneralizedPoisson:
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
            return by_inversion(self, rng.random(shape))
        return _branching(np.asarray(rng.poisson(self.lam, shape)), lambda n: rng.poisson(n * self.theta))

    def per_unit(self) -> tuple[Array | float, Family]:
        if np.any(self.theta < 0):
            return 1.0, self
        return self.lam, replace(self, lam=np.ones_like(self.lam))

    def times(self, multiple: Array | float) -> Family | None:
        return None if np.any(self.theta < 0) else replace(self, lam=self.lam * multiple)


@dataclass(frozen=True)
class Borel(Family):
    """``P(N = n) = (n theta)**(n - 1) exp(-n theta) / n!`` for ``n >= 1``.

    That is one claim and the generalized Poisson count of its descendants.
    """

    theta: Array

    @cached_property
    def descendants(self) -> GeneralizedPoisson:
        return GeneralizedPoisson(self.theta, self.theta)

    def log_pmf(self, n: Array) -> Array:
        return np.where(n > 0, self.descendants.log_pmf(np.maximum(n, 1) - 1), -np.inf)

    def pgf(self, z: Array) -> Array:
        return z * np.where(self.theta == 0, 1.0, self.descendants.pgf(z))

    def log_pgf(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.log(z) + self.descendants.log_pgf(z)

    def dlog_pgf(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return 1 / z + self.descendants.dlog_pgf(z)

    def expansion(self, x: Array | float, order: int) -> Array:
        first = taylor.log(taylor.stack([x, 1.0, *[0.0] * order])[: order + 1])
        return taylor.stack([a + b for a, b in zip(first, self.descendants.expansion(x, order), strict=True)])

    def tilted(self, x: Array) -> Family:
        return Borel(self.descendants.tilted(x).theta)

    def damping(self, nothing: Array) -> Array:
        return self.descendants.damping(nothing)

    def largest(self) -> Array:
        return 1 + self.descendants.largest()

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return 1 + self.descendants.sample(rng, shape)


@dataclass(frozen=True)
class GeneralizedNegativeBinomial(Family):
    """``G(z) = u**a``, where ``u = 1 - alpha + alpha z u**b`` (Jain and Consul, 1971).

    ``P(N = n) = a / (a + b n) binom(a + b n, n) alpha**n (1 - alpha)**(a + b n - n)``.
    """

    a: Array
    b: Array
    alpha: Array
    additive = "a"

    def _root(self, z: Array) -> Array:
        """Return ``u - 1``, which keeps its digits when alpha is small."""
        b, alpha = self.b, self.alpha
        with np.errstate(all="ignore"):
            # The solution has its branch point where u = b (1 - alpha) / (b - 1).
            turn = b * (1 - alpha) / (b - 1)
            radius = np.where(b > 1, turn ** (1 - b), 1.0) / (alpha * b)
        beyond = np.abs(z) >= radius
        z = np.where(beyond, 0, z)

        def step(w: Array, z: Array, b: Array, alpha: Array) -> Array:
            """Take Newton's step for ``w = (u - 1) / alpha = z u**b - 1``."""
            log = np.asarray(scaled_log(b, log1p(np.asarray(alpha * w))))
            image = z * exp(log)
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
            power = exp(np.asarray(scaled_log(self.b, log1p(self._root(z)))))
            return scaled_log(self.a, log1p(np.asarray(z * power * (self.alpha / (1 - self.alpha)))))

    def log_pgf(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            if not np.iscomplexobj(z) and np.any(z < 0):
                return self.log_pgf(z + 0j)
            return scaled_log(self.a, log1p(self._root(z)))

    def dlog_pgf(self, z: Array) -> Array:
        lower = self.alpha * np.exp(scaled_log(self.b - 1, log1p(self._root(z))))
        return self.a * lower / (1 - self.b * z * lower)

    def expansion(self, x: Array | float, order: int) -> Array:
        gap, zeros = self._root(np.asarray(x)), [0.0] * order
        log_u = taylor.log(taylor.stack([1 + gap, 1.0, *zeros])[: order + 1])
        log_u[0] = np.log1p(gap)
        line = taylor.stack([x * np.exp(self.b * log_u[0]), 1 / self.alpha, *zeros])[: order + 1]
        z = taylor.multiply(line, taylor.exp(taylor.stack([-self.b * term for term in log_u])))
        return taylor.stack([self.a * term for term in taylor.compose(log_u, taylor.revert(z))])

    def tilted(self, x: Array) -> Family:
        return replace(self, alpha=self.alpha * x * np.exp(scaled_log(self.b - 1, log1p(self._root(x)))))

    def divisible(self) -> Array | bool:
        return self.b >= 1

    def largest(self) -> Array:
        return np.where((self.b == 0) | (self.a == 0), self.a, np.inf)
