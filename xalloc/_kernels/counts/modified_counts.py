"""Count distributions made from another one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from xalloc._kernels import Array
from xalloc._kernels.arithmetic import taylor
from xalloc._kernels.arithmetic.complex_logs import exp
from xalloc._kernels.counts.count_family import Family

# A probability, in logs, that changes no float beside 1.
HARDLY_EVER = -40.0


@dataclass(frozen=True)
class ZeroModified(Family):
    """A base distribution whose probability of no claim is replaced by ``zero``.

    ``G(z) = zero + factor (B(z) - B(0))``, where ``B`` is the base distribution's generating function.
    """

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
        """The ratio of each positive count's probability to the base distribution's."""
        return (1 - self.zero) / -np.expm1(self._base_zero)

    def log_pmf(self, n: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.where(n == 0, np.log(self.zero), np.log(self.factor) + self.base.log_pmf(n))

    def pgf(self, z: Array) -> Array:
        if not np.iscomplexobj(z) and np.any(z < 0):
            return self.pgf(z + 0j)
        with np.errstate(all="ignore"):
            base, zero = self.base.pgf(z), np.exp(self._base_zero)
            # The plain difference cancels near z = 0, and for a base distribution that is almost surely 0.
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

    @property
    def _is_mixture(self) -> bool:
        """Whether the base distribution's own probability of 0 is negligible beside ``zero``."""
        return bool(np.all((self._base_zero > -np.inf) & (self.zero > np.exp(self._base_zero - HARDLY_EVER))))

    def near_one(self, gap: Array) -> tuple[Array, Array]:
        if not (np.iscomplexobj(gap) and self._is_mixture):
            return super().near_one(gap)
        logs, slope = self.base.near_one(gap)
        base = self.factor * exp(logs)
        value = self.zero + base
        return np.log(np.abs(value)) + 1j * np.angle(value), base * slope / value

    def dlog_pgf(self, z: Array) -> Array:
        if np.iscomplexobj(z) and self._is_mixture:
            base = self.factor * self.base.pgf(z)
            return base * self.base.dlog_pgf(z) / (self.zero + base)
        with np.errstate(all="ignore"):
            derivative = self.base.pgf(z) * self.base.dlog_pgf(z)
            if np.any(z == 0):  # where a base distribution that is never 0 has an infinite dlog_pgf
                derivative = np.where(z == 0, np.exp(self.base.log_pmf(np.asarray(1))), derivative)
            return self.factor * derivative / self.pgf(z)

    def expansion(self, x: Array | float, order: int) -> Array:
        rest = [self.factor * term for term in taylor.exp(self.base.expansion(x, order))[1:]]
        return taylor.stack(
            [self.log_pgf(np.asarray(x)), *taylor.log(taylor.stack([self.pgf(np.asarray(x)), *rest]))[1:]]
        )

    def tilted(self, x: Array) -> Family:
        with np.errstate(divide="ignore"):
            return ZeroModified(self.base.tilted(x), np.exp(np.log(self.zero) - self.log_pgf(x)).clip(max=1))

    def damping(self, nothing: Array) -> Array:
        """Improve the general bound where the base distribution is hardly ever 0.

        With ``d`` the base distribution's damping and ``x = 1 - Re u``,
        ``|G(u)| <= zero + B(0) + factor exp(-d x)``. The log of that is convex, so its chord over
        ``0 <= x <= 2`` is a bound too.
        """
        with np.errstate(all="ignore"):
            floor = np.logaddexp(np.log(self.zero), self._base_zero)
            chord = -np.logaddexp(floor, np.log(self.factor) - 2 * self.base.damping(nothing)) / 2
        return np.fmax(super().damping(nothing), np.where(self._base_zero < HARDLY_EVER, chord, 0))

    def largest(self) -> Array:
        return np.where(self.zero < 1, self.base.largest(), 0.0)
