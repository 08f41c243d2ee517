"""The distribution of each event's total on the lattice, in whichever form is cheapest to hold."""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.splitting import neighbours
from xalloc._kernels.pools.claim_rates import summing_matrix
from xalloc._kernels.pools.share_table import Claims
from xalloc._kernels.severities.beta_losses import Payments, on_lattice
from xalloc._kernels.severities.panel_densities import PanelDensities


class Outcomes(ABC):
    """The probabilities ``c[e, k]`` that event ``e`` has the total ``k``. Those of 0 may be left out."""

    @abstractmethod
    def mix(self, weights: Array) -> Array:
        """Return ``sum_e weights[e] c[e, k]`` for ``k = 0, 1, ...``."""

    @abstractmethod
    def expect(self, function: Callable[[Array], Array]) -> Array:
        """Return ``sum_k c[e, k] function(k)[n]`` as ``(n, e)``; the function puts ``n`` in front."""

    @abstractmethod
    def claims(self, rows: Array, loss: Any, weights: Array, power: int, wide: bool) -> Claims:
        """Return the claims ``k**power sum_e loss[i, e] weights[e] c[e, k]``."""

    @abstractmethod
    def listed(self) -> tuple[Array, Array, Array]:
        """Return the outcomes as their events, totals and probabilities."""

    @cached_property
    def moments(self) -> Array:
        """Each event's mean and mean square."""
        return self.expect(lambda k: np.array([k, k**2.0]))


@dataclass(frozen=True)
class FewOutcomes(Outcomes):
    """Outcome ``o`` of event ``e`` has the total ``total[o, e]``, with ``probability[o, e]``."""

    total: Array
    probability: Array

    @classmethod
    def around(cls, amounts: Array) -> FewOutcomes:
        """Put each event's one amount on its two neighbours, keeping its mean."""
        total, probability = neighbours(amounts)
        return cls(total, probability) if probability[1].any() else cls(total[:1], probability[:1])

    def mix(self, weights: Array) -> Array:
        return np.bincount(self.total.ravel(), (self.probability * weights).ravel(), minlength=1)

    def expect(self, function: Callable[[Array], Array]) -> Array:
        return (function(self.total) * self.probability).sum(axis=1)

    def claims(self, rows: Array, loss: Any, weights: Array, power: int, wide: bool) -> Claims:
        ones, factor = np.ones(len(rows)), self.probability * weights * self.total ** float(power)
        if not wide:
            return Claims(rows, ones, loss, self.total, factor)
        lags, column = np.unique(self.total, return_inverse=True)
        merge = summing_matrix(self._events, factor.ravel(), column.ravel(), (len(weights), len(lags)))
        return Claims(rows, ones, loss @ merge, lags, np.ones(len(lags)))

    @property
    def _events(self) -> Array:
        return np.tile(np.arange(self.total.shape[1]), len(self.total))

    def listed(self) -> tuple[Array, Array, Array]:
        return self._events, self.total.ravel(), self.probability.ravel()


@dataclass(frozen=True)
class _Mixtures:
    """Stands for the matrix ``weights @ probabilities``, which a few totals do not need written out."""

    weights: sparse.csr_array
    distributions: PanelDensities
    # Makes NumPy leave ``array @ self`` to this class.
    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.weights.shape[0], self.distributions.size

    def __getitem__(self, rows: Array) -> _Mixtures:
        return _Mixtures(self.weights[rows], self.distributions)

    def __matmul__(self, values: Array) -> Array:
        out = self.weights @ self.distributions.expect(values.reshape(len(values), -1))
        return out.reshape(self.shape[:1] + values.shape[1:])

    def __rmatmul__(self, left: Array) -> Array:
        out = self.distributions.mix(sparse.csr_array(np.atleast_2d(left) @ self.weights))
        return out.reshape(left.shape[:-1] + self.shape[1:])


@dataclass(frozen=True)
class SpreadOutcomes(Outcomes):
    """Each event's total may fall on any point of a range."""

    distributions: PanelDensities

    def mix(self, weights: Array) -> Array:
        return self.distributions.mix(sparse.csr_array(weights[None]))[0]

    def expect(self, function: Callable[[Array], Array]) -> Array:
        return self.distributions.expect(function(np.arange(self.distributions.size)).T).T

    def claims(self, rows: Array, loss: Any, weights: Array, power: int, wide: bool) -> Claims:
        mixed, lags = sparse.csr_array(loss * weights), np.arange(self.distributions.size)
        basis = self.distributions.mix(mixed) if wide else _Mixtures(mixed, self.distributions)
        return Claims(rows, np.ones(len(rows)), basis, lags, lags ** float(power))

    def listed(self) -> tuple[Array, Array, Array]:
        return self.distributions.listed()


_IN_USE: WeakValueDictionary[bytes, SpreadOutcomes] = WeakValueDictionary()


def beta_outcomes(payments: Payments) -> SpreadOutcomes:
    """Put payments on the lattice, once for all the states and chunks that hold them at one time."""
    given = np.vstack([*astuple(payments.losses), payments.layers.columns, payments.scale, payments.shift])
    key = hashlib.blake2b(repr((given.shape, payments.discretization)).encode() + given.tobytes()).digest()
    found = _IN_USE.get(key)
    return _IN_USE.setdefault(key, SpreadOutcomes(on_lattice(payments))) if found is None else found
