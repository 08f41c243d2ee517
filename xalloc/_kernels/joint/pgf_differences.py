"""Each risk's part of each total, from a joint generating function that can only be evaluated.

``E[X_i t**S]`` is the derivative of ``P(t, ..., t e**(i a), ..., t)`` by ``i a`` at ``a = 0`` (Blier-Wong,
Cossette and Marceau, 2022). In that angle the function has no frequency above the risk's largest loss, so a
long central difference finds it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft
from scipy import ndimage

from xalloc._kernels import Array
from xalloc._kernels.progress_hook import track
from xalloc._kernels.tolerances import EPSILON

# A difference over so many angles each side, this far apart times the largest loss, errs by under 1e-13.
SIDE, SPACING = 12, 0.6
# The first grid that is tried, and the last.
SHORTEST, LONGEST = 8, 2**20
# Probability beyond a grid that round-off would hide, and the most that may wrap around.
HIDDEN_MASS, WRAPPED = 2e-14, 1e-16
# Where the total's transform is under this for some frequencies each side, its derivatives count as 0.
NEGLIGIBLE_TRANSFORM, NEIGHBOURS = 1e-24, 3
# Values that are passed to the function at once.
BATCH = 2**18

#: Takes a value for each risk and point, and returns one for each point.
Function = Callable[[Array], Array]


@dataclass(frozen=True)
class _DampedGrid:
    """``length`` FFT points on ``|z| = exp(-damping)``, which give ``size`` coefficients."""

    size: int
    length: int
    damping: float

    @classmethod
    def holding(cls, size: int, beyond: float, longer: float) -> _DampedGrid:
        """Damp what lies ``beyond`` the grid, with an FFT so long that this magnifies round-off little."""
        length = scipy.fft.next_fast_len(int(size * longer * (8 if beyond else 4)), real=True)
        return cls(size, length, np.log(max(beyond, HIDDEN_MASS) / WRAPPED) / length)

    @cached_property
    def logs(self) -> Array:
        return -self.damping - 2j * np.pi * np.arange(self.length // 2 + 1) / self.length

    def inverse(self, values: Array) -> Array:
        return scipy.fft.irfft(values, self.length)[: self.size] * np.exp(self.damping * np.arange(self.size))


@dataclass(frozen=True)
class Parts:
    """``E[X_i / S; S = k]`` as ``(risk, total)``, with the probabilities of 0 and of a larger total."""

    table: Array
    nothing: float
    beyond: float
    error: float


@dataclass(frozen=True)
class JointPgf:
    function: Function
    risks: int

    def at(self, common: Array, risk: int | None = None, own: Array | None = None) -> Array:
        """Evaluate with one value for all the risks, but ``own`` for one of them."""
        out, width = np.empty(len(common), dtype=complex), max(BATCH // self.risks, 1)
        for first in range(0, len(common), width):
            part = slice(first, first + width)
            z = np.tile(common[part], (self.risks, 1))
            if own is not None:
                z[risk] = own[part]
            out[part] = self.function(z)
        return out

    def beyond(self, size: int, risk: int | None = None) -> float:
        """Estimate the probability that the total, or one risk's loss, is ``size`` or more."""
        grid = _DampedGrid(size, 2 * size, 2 / size)
        z = np.exp(grid.logs)
        values = self.at(z) if risk is None else self.at(np.ones_like(z), risk, z)
        lacking = abs(1 - grid.inverse(values).sum())
        return lacking if lacking > max(HIDDEN_MASS, 4 * EPSILON * size) else 0.0

    def reach(self, longest: int, risk: int | None = None) -> int:
        """Return the size of a grid that holds that distribution, if one under ``longest`` does."""
        size = SHORTEST
        while size < longest and self.beyond(size, risk):
            size *= 2
        return min(size, longest)

    def _derivative(self, logs: Array, risk: int, largest: int) -> Array:
        """Return ``E[X_i t**S]`` at ``t = exp(logs)``, by a central difference with ``m = SIDE``.

        ``f'(0)`` is about ``sum_n (-1)**(n + 1) C(2 m, m - n) (f(n h) - f(-n h)) / (n h C(2 m, m))``.
        """
        z, angle = np.exp(logs), SPACING / largest
        out = np.zeros(len(z), dtype=complex)
        for n in range(1, SIDE + 1):
            weight = (-1) ** (n + 1) * math.comb(2 * SIDE, SIDE - n) / (n * math.comb(2 * SIDE, SIDE))
            ahead, behind = (self.at(z, risk, np.exp(logs + side * n * angle)) for side in (1j, -1j))
            out += weight * (ahead - behind)
        return out / (1j * angle)

    def _allocations(self, grid: _DampedGrid, spectrum: Array) -> Array:
        """Return ``E[X_i 1{S = k}]``."""
        live = ndimage.maximum_filter1d(abs(spectrum), 2 * NEIGHBOURS + 1) > NEGLIGIBLE_TRANSFORM
        table, derivative = np.zeros((self.risks, grid.size)), np.zeros_like(spectrum)
        for risk in track(range(self.risks), "derivatives"):
            derivative[live] = self._derivative(grid.logs[live], risk, self.reach(grid.size, risk))
            table[risk] = grid.inverse(derivative)
        return table

    def parts(self, size: int) -> Parts:
        """Solve for ``size`` totals, and measure the error against the total's pmf from a second FFT grid."""
        beyond, totals = self.beyond(size), np.arange(size)
        grid, other = (_DampedGrid.holding(size, beyond, longer) for longer in (1, 1.25))
        spectrum = self.at(np.exp(grid.logs))
        pmf = grid.inverse(spectrum)
        # The rounding of the points moves each value by about the mean total in last places.
        noise = EPSILON * (4 + abs(pmf) @ totals) * np.linalg.norm(spectrum) * np.sqrt(2) / grid.length
        noise *= np.exp(grid.damping * totals)
        possible = pmf > noise
        table = np.maximum(self._allocations(grid, spectrum), 0) * possible / np.append(np.inf, totals[1:])
        found = np.append(pmf[0] * possible[0], table.sum(axis=0)[1:])
        error = (
            np.abs(found - other.inverse(self.at(np.exp(other.logs)))).sum() + noise @ possible + HIDDEN_MASS
        )
        stop = size if beyond else max(np.flatnonzero(possible).max(initial=0) + 1, 2)
        return Parts(table[:, :stop], found[0], max(1 - pmf.sum(), 0.0) if beyond else 0.0, float(error))
