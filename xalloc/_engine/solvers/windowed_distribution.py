"""A distribution that is read from one or more FFT windows."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from xalloc._engine.distribution import GridWeight
from xalloc._engine.lattice_distribution import LatticeDistribution
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.pieces import Inaccurate
from xalloc._engine.solvers.window_piece import FFTWindow
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.frequency_subset import tails
from xalloc._kernels.arithmetic.series import ONE, Series
from xalloc._kernels.tolerances import LEVEL_REACHED

# Totals whose probabilities are summed together before a quantile is sought among them.
BLOCK = 4096


class WindowedDistribution(LatticeDistribution):
    """Each total is read from the window whose noise is least there. The errors are absolute."""

    noisy = True

    def __init__(self, model: LatticeModel, windows: Sequence[FFTWindow]) -> None:
        windows = sorted(windows, key=lambda window: window.tilt)
        start, stop = min(w.low for w in windows), int(min(max(w.high for w in windows), model.largest + 1))
        probes = np.unique(np.linspace(start, stop, 1025).astype(int))
        best = np.argmin([window.log_noise(probes) for window in windows], axis=0)
        bounds = np.append(probes, stop)[
            np.searchsorted(np.maximum.accumulate(best), np.arange(len(windows)))
        ]
        super().__init__(model, windows, [*bounds.tolist(), stop], True)
        self.windows = [
            (w, a, b) for w, (a, b) in zip(windows, pairwise([*bounds.tolist(), stop]), strict=True) if a < b
        ]
        self._below = Series.exp(model.cumulants.log_below(start - 1) if start else -np.inf)
        self._beyond = Series.exp(-np.inf if stop > model.largest else model.log_bound(stop))

    @cached_property
    def above(self) -> Array:
        return tails(self.pmf)

    @cached_property
    def _above_blocks(self) -> Array:
        return tails(np.add.reduceat(self.pmf, np.arange(0, len(self.pmf), BLOCK)))

    def _above_in(self, block: int) -> Array:
        return self._above_blocks[block] + tails(self.pmf[block * BLOCK : (block + 1) * BLOCK])

    def exceeds(self, total: float) -> float:
        block, index = divmod(min(int(total), self.stop - 1) - self.start, BLOCK)
        return float(self._above_in(block)[index]) if total >= self.start else 1.0

    def _error(self, weight: GridWeight, total: float | None, size: Series) -> Series:
        error = super()._error(weight, total, size)
        if weight.first <= self.start:
            error += self._below * weight.values.max(initial=1)
        if weight.first + len(weight.values) >= self.stop:
            error += self._beyond * weight.values.max(initial=1)
        return error

    def given(self, weight: GridWeight) -> GridWeight | None:
        if not self.mean_of(weight).mantissa[0] > 0:
            raise Inaccurate("a tail's probability is lost in its round-off")
        return super().given(weight)

    def size_of(self, weight: GridWeight) -> tuple[float, float]:
        size = self.mean_of(weight)
        if size.mantissa[0] < 0 or not self._error(weight, self.stop, size).log()[0] < size.log()[0] - 1:
            raise Inaccurate("its round-off hides how far a truncated tail matters")
        return super().size_of(weight)

    def quantile(self, level: float, exactly: bool = False) -> int:
        if level < 0.5:
            below = np.cumsum(self.pmf)
            index = min(int(np.argmax(below >= level)), len(below) - 1)
            margin, side = (
                np.abs(below[max(index - 1, 0) : index + 1] - level).min(),
                self.between(-1, self.start + index),
            )
        else:
            # Searching from the end keeps clear of the noise that a tilt leaves at low totals.
            block = int(np.flatnonzero(self._above_blocks > 1 - level).max(initial=-1)) + 1
            index = block * BLOCK + int(np.flatnonzero(self._above_in(block) > 1 - level).max(initial=-1)) + 1
            margin = min(abs(self.exceeds(self.start + index - n) - (1 - level)) for n in (0, 1))
            side = self.between(self.start + index - 1) if exactly else GridWeight(0, np.zeros(0))
        if exactly and not margin > self._error(side, self.stop, ONE).values()[0] + LEVEL_REACHED * min(
            level, 1 - level
        ):
            raise Inaccurate(f"its round-off could move the quantile at {level:.15g} by a step")
        return self.start + min(index, len(self.pmf) - 1)

    def noise(self, probes: Array) -> tuple[Array, Array, Array]:
        """Bound the errors of ``pmf``, and of its sums from below and from above, at rising totals.

        The probes run from ``start`` to ``stop``. A value of ``pmf`` is bounded up to the next one.
        """
        single, norms = np.zeros(len(probes)), np.zeros(len(probes))
        ends = np.append(probes[1:], self.stop)
        for window, first, stop in self.windows:
            logs = np.maximum(*(window.log_noise(each.clip(first, stop)) for each in (probes, ends)))
            own = np.exp(logs.clip(max=0)) * ((ends > first) & (probes < stop))
            single, norms = np.maximum(single, own), np.maximum(norms, own * (window.norm / window.noise))
        with np.errstate(divide="ignore"):
            squares = 2 * np.log(norms) + np.log((ends - probes) * len(self.windows))
        below, above = (np.exp(np.logaddexp.accumulate(each) / 2) for each in (squares, squares[::-1]))
        return single, below + self._below.values()[0], above[::-1] + self._beyond.values()[0]
