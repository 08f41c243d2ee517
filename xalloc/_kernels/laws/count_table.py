"""A count law given by its probabilities."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from xalloc._kernels import Array
from xalloc._kernels.arithmetic import taylor
from xalloc._kernels.arithmetic.logs import log1p
from xalloc._kernels.laws.families import Family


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
        out = np.zeros(np.broadcast_shapes(np.shape(z), self.logs.shape[:-1]), np.result_type(z, float))
        for n in reversed(range(derivative, self.logs.shape[-1])):
            out *= z
            out += np.exp(self.logs[..., n]) * float(math.comb(n, derivative))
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
            return log1p(np.asarray(z * Table(self.logs[..., 1:]).pgf(z) / np.exp(self.logs[..., 0])))

    def slope(self, z: Array) -> Array:
        return self._horner(z, 1) / self._horner(z)

    def expansion(self, x: Array | float, order: int) -> Array:
        return taylor.log(taylor.stack([self._horner(x, n) for n in range(order + 1)]))

    def tilted(self, x: Array) -> Table:
        logs = self.logs + np.arange(self.logs.shape[-1]) * np.log(x)[..., None]
        return Table(logs - special.logsumexp(logs, axis=-1, keepdims=True))

    def largest(self) -> Array:
        return np.where(self.logs > -np.inf, np.arange(self.logs.shape[-1]), 0.0).max(axis=-1)
