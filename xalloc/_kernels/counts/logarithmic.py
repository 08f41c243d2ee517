"""The logarithmic count distribution."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xalloc._kernels import Array
from xalloc._kernels.arithmetic import taylor
from xalloc._kernels.arithmetic.complex_logs import log1p, scaled_log
from xalloc._kernels.counts.count_family import Family
from xalloc._kernels.tolerances import EPSILON


@dataclass(frozen=True)
class Logarithmic(Family):
    """``P(N = n) = -p**n / (n log(q))`` for ``n >= 1``.

    ``q`` is ``1 - p``, stored separately to keep its digits.
    """

    p: Array
    q: Array

    def _rest(self, z: Array | float) -> Array:
        """Return ``1 - p z``."""
        return np.asarray(self.q + self.p * (1 - z))

    def _series(self, z: Array | float) -> Array:
        """Return the sum of ``(p z)**(n - 1) / n``."""
        w, rest = np.asarray(self.p * z), self._rest(z)
        with np.errstate(all="ignore"):
            log = np.log(rest if np.iscomplexobj(rest) else np.maximum(rest, 0))
            out = np.where(np.abs(w) < 0.5, log1p(-w), log) / -w
        return np.where(np.abs(w) < EPSILON, 1.0, np.where(w == np.inf, np.inf, out))

    @cached_property
    def _whole(self) -> Array:
        return self._series(1.0)

    def log_pmf(self, n: Array) -> Array:
        with np.errstate(all="ignore"):
            log_p = np.where(self.p < 0.5, np.log(self.p), np.log1p(-self.q))
            return np.where(n > 0, scaled_log(n - 1, log_p) - np.log(n * self._whole), -np.inf)

    def pgf(self, z: Array) -> Array:
        return z * self._series(z) / self._whole

    def log_pgf(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            gap = np.asarray(log1p(np.asarray(self.p / self.q * (1 - z))) / -(self.p * self._whole))
            return np.where(np.abs(gap) < 0.5, log1p(gap), np.log(self.pgf(z)))

    def dlog_pgf(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return 1 / (z * self._series(z) * self._rest(z))

    def expansion(self, x: Array | float, order: int) -> Array:
        first, ratio = self.dlog_pgf(np.asarray(x)), self.p / self._rest(x)
        relative = taylor.stack([1.0, *(first * ratio ** (n - 1) / n for n in range(1, order + 1))])
        return taylor.stack([self.log_pgf(np.asarray(x)), *taylor.log(relative)[1:]])

    def tilted(self, x: Array) -> Family:
        return Logarithmic(self.p * x, self._rest(x))

    def largest(self) -> Array:
        return np.where(self.p > 0, np.inf, 1.0)

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return np.asarray(rng.logseries(self.p, shape))
