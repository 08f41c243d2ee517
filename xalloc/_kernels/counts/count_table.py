"""A count distribution given by its probabilities."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from xalloc._kernels import Array
from xalloc._kernels.arithmetic import taylor
from xalloc._kernels.arithmetic.complex_logs import log1p
from xalloc._kernels.arithmetic.polynomials import log_polynomial, polynomial
from xalloc._kernels.counts.count_family import Family
from xalloc._kernels.tolerances import EPSILON

# A transform that underflows is raised to this, which changes no sum and has a finite logarithm.
UNDERFLOWN = 1e-280
# With the log of P(N = 0) above this, the generating function's log is so small that a sum loses its digits.
RARE = -1e-3


@dataclass(frozen=True)
class Table(Family):
    """Any distribution on ``0, 1, 2, ...``; the counts run along the last axis of ``logs``."""

    logs: Array

    def log_pmf(self, n: Array) -> Array:
        shape = np.broadcast_shapes(self.logs.shape[:-1], np.shape(n))
        last = self.logs.shape[-1] - 1
        logs = np.broadcast_to(self.logs, (*shape, last + 1))
        index = np.broadcast_to(np.minimum(n, last), shape).astype(int)[..., None]
        return np.where(n <= last, np.take_along_axis(logs, index, -1)[..., 0], -np.inf)

    def _derived(self, order: int) -> Array:
        """Return the log coefficients of the generating function's Taylor coefficient of this order."""
        if order >= self.logs.shape[-1]:
            return np.full((*self.logs.shape[:-1], 1), -np.inf)
        ways = special.binom(np.arange(order, self.logs.shape[-1]), order)
        return self.logs[..., order:] + np.log(ways) if order else self.logs

    def pgf(self, z: Array) -> Array:
        return polynomial(self.logs, z)

    def _transform(self, z: Array) -> Array:
        value = self.pgf(z)
        return np.where(np.abs(value) < UNDERFLOWN, UNDERFLOWN, value)

    def log_pgf(self, z: Array) -> Array:
        if np.iscomplexobj(z):
            return np.log(self._transform(z))
        out, none = log_polynomial(self.logs, z), self.logs[..., 0]
        if not np.any(none > RARE) or self.logs.shape[-1] == 1:
            return out
        with np.errstate(invalid="ignore"):  # in the rows that are never 0
            return np.where((none > RARE) & (np.abs(out) < 1), none + self.rise(z), out)

    def rise(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return log1p(np.asarray(z * polynomial(self.logs[..., 1:], z) / np.exp(self.logs[..., 0])))

    def dlog_pgf(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            if np.iscomplexobj(z):
                return polynomial(self._derived(1), z) / self.pgf(z)
            return np.exp(log_polynomial(self._derived(1), z) - self.log_pgf(z))

    def near_one(self, gap: Array) -> tuple[Array, Array]:
        value = self._transform(z := 1 + gap)
        slope = polynomial(self._derived(1), z) / value
        return np.log(value) + slope * (gap - (z - 1)), slope

    def cancellation(self, gap: Array, logs: Array) -> Array | float:
        """Bound the round-off of the polynomial, whose terms may cancel and each have a rounded power."""
        sizes = polynomial(self.logs + np.log1p(np.arange(self.logs.shape[-1]) / 2), np.abs(1 + gap))
        return EPSILON * sizes * np.exp(-logs.real)

    def d2log_pgf(self, z: Array) -> Array:
        first, half = (polynomial(self._derived(n), z) / self._transform(z) for n in (1, 2))
        return 2 * half - first**2

    def expansion(self, x: Array | float, order: int) -> Array:
        return taylor.log(taylor.stack([polynomial(self._derived(n), x) for n in range(order + 1)]))

    def tilted(self, x: Array) -> Table:
        logs = self.logs + np.arange(self.logs.shape[-1]) * np.log(x)[..., None]
        return Table(logs - special.logsumexp(logs, axis=-1, keepdims=True))

    def largest(self) -> Array:
        return np.where(self.logs > -np.inf, np.arange(self.logs.shape[-1]), 0.0).max(axis=-1)

    def with_zero(self, zero: Array) -> Table:
        """Replace the probability of no claim."""
        with np.errstate(divide="ignore"):
            logs = self.logs + self._log_factor(zero)[..., None]
            logs[..., 0] = np.log(zero)
        return Table(logs)

    def _log_factor(self, zero: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log1p(-zero) - special.logsumexp(self.logs[..., 1:], axis=-1)


@dataclass(frozen=True)
class TruncatedTable(Table):
    """The first counts of a longer distribution, which has probability ``exp(log_tail)`` beyond them."""

    log_tail: Array

    def log_left_out(self) -> Array | float:
        return self.log_tail

    def with_zero(self, zero: Array) -> Table:
        return TruncatedTable(super().with_zero(zero).logs, self.log_tail + self._log_factor(zero))
