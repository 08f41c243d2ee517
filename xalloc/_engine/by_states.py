"""The route for a factor with many states: each state matters only near its own mean.

Neighbouring states share a short circle, on which few frequencies count. The states take the place of
tilts, so the error stays small beside the law wherever some state has its bulk.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from operator import mul
from typing import NamedTuple

import numpy as np
from scipy import special

from xalloc._base.errors import memory_budget
from xalloc._engine.cumulants import TILTS
from xalloc._engine.model import Model
from xalloc._engine.pieces import Doubt
from xalloc._engine.transforms import DEVIATIONS, OVERSTATED
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.band import Band, circle_length, padded_sum
from xalloc._kernels.arithmetic.series import Series
from xalloc._kernels.pools import plan, tree
from xalloc._kernels.pools.chunk import Chunk
from xalloc._kernels.pools.factor_book import Run, Solved
from xalloc._kernels.pools.spectrum import EPSILON

# Each state's circle and frequencies leave out between these parts of it, in logs: more if it is unlikely.
LEFT_OUT, MOST_LEFT_OUT = np.log(1e-21), -4.0
# States that are less likely than this, in logs, are never solved: Chernoff's bound stands for them.
RAREST = np.log(1e-40)
# A run has at most so many states and entries, on a circle at most so many times what any of them needs.
MOST_STATES, MOST_ENTRIES, STRETCH = 128, 2**22, 1.6
# Totals at which the bound on what lies off the circles is found.
PROBES = 512
# Bytes for each frequency of each state: its transform, for a chunk and for the whole.
BYTES_PER_FREQUENCY = 48
# The doubt of a total at which every bound underflows.
FLOOR = 1e-300
# A total whose chance is lost in the noise gets this part of its doubt, so as not to pass for impossible.
FAINT = 1e-6
# With more frequencies than this, a weight's own transform bounds its error far better than its norm.
WIDE = 256


class _Noise(NamedTuple):
    """A run's errors by frequency and at each total, what it drops, and its largest mean of one risk."""

    errors: Array
    each: float
    dropped: float
    largest_mean: float

    def of_weight(self, run: Run, weights: Array) -> float:
        """Bound the error of a weight's mean: the transform's own, and that of inverting it."""
        band, length = run.band, np.sqrt(weights @ weights)
        norm = np.sqrt(band.weights @ self.errors**2)
        found = norm * length
        if len(band) > WIDE:
            own = band.weights @ (self.errors * np.abs(band.of(weights)))
            found = min(found, own + DEVIATIONS * found / np.sqrt(band.length))
        return min(self.each * weights.sum(), found + self.dropped * length)


class ByStates:
    """One factor's part of the total, below ``stop``. Each state may lose ``exp(log_least)`` of the whole."""

    def __init__(self, model: Model, factor: plan.OneFactor, stop: int, log_least: float) -> None:
        surveys = model.sources[factor.first : factor.first + len(factor.parts)]
        self.model, self.first, self._log_weights = model, factor.first, factor.log_weights
        largest = int(surveys[0].largest)
        self._stop = min(stop, largest + 1)
        self._rising = np.array([s.cgf for s in surveys])
        self._falling = model.summed_over_chunks(Chunk.factor_bounds, self.first, -TILTS)[self.first]
        self._left_out = np.clip(log_least - factor.log_weights, LEFT_OUT, MOST_LEFT_OUT)
        self._low = np.floor(((self._left_out[:, None] - self._falling) / TILTS).max(axis=1)).clip(0, largest)
        high = np.ceil(((self._rising - self._left_out[:, None]) / TILTS).min(axis=1))
        self._high = high.clip(self._low, largest) + 1
        self._wanted = (self._low < stop) & (factor.log_weights > max(log_least, RAREST))
        self.solved: list[Solved] = []
        self._noises: list[_Noise] = []
        self._solve(*self._with_bands(list(self._neighbours())))
        self._off = self._off_circles()
        self._assemble()

    def _neighbours(self) -> Iterator[Array]:
        run: list[int] = []
        low, high, narrowest = np.inf, 0.0, np.inf
        for state in np.flatnonzero(self._wanted).tolist():
            own = float(self._low[state]), float(self._high[state])
            low, high, narrowest = min(low, own[0]), max(high, own[1]), min(narrowest, own[1] - own[0])
            full = len(run) >= min(MOST_STATES, MOST_ENTRIES / (high - low))
            if run and (full or high - low > STRETCH * narrowest):
                yield np.array(run)
                run, (low, high), narrowest = [], own, own[1] - own[0]
            run.append(state)
        if run:
            yield np.array(run)

    def _with_bands(self, groups: list[Array]) -> tuple[list[Run], list[float]]:
        """Choose each group's circle and frequencies, and find its largest mean of one risk."""
        found = self.model.chunks.then(Chunk.factor_damping, self.first, groups).gather()
        runs, means, room = [], [], memory_budget() / BYTES_PER_FREQUENCY
        for states, *chunks in zip(groups, *found, strict=True):
            low, high = int(self._low[states].min()), int(self._high[states].max())
            if high - low > room:
                raise Doubt
            damping = reduce(padded_sum, (rates for rates, _ in chunks))
            runs.append(
                Run(states, low, Band.where(damping, circle_length(high - low), self._left_out[states].min()))
            )
            means.append(max(mean for _, mean in chunks))
            room -= len(states) * len(runs[-1].band)
        return runs, means

    def _solve(self, runs: list[Run], means: list[float]) -> None:
        found = self.model.chunks.then(Chunk.factor_transforms, self.first, runs).gather()
        for run, mean, *chunks in zip(runs, means, *found, strict=True):
            band, transforms = run.band, reduce(mul, chunks)
            spectra = transforms.values * np.exp(self._log_weights[run.states, None])
            law = band.run(spectra.sum(axis=0), run.low, min(band.length, self._stop - run.low))
            sizes = np.abs(spectra).sum(axis=0)
            errors = EPSILON * sizes * (4 + 2 * transforms.roundings)
            norm, dropped = (
                np.sqrt(band.weights @ errors**2),
                sizes[0] * np.exp(self._left_out[run.states].min()),
            )
            # Beside the errors that add up at random, an FFT may leak a rounding of any atom but that at 0.
            random = DEVIATIONS * norm / np.sqrt(band.length) + EPSILON * law[int(run.low == 0) :].max(
                initial=0
            )
            if not np.isfinite(random):
                raise Doubt
            self.solved.append(Solved(run, spectra, law))
            self._noises.append(_Noise(errors, min(band.weights @ errors, random) + dropped, dropped, mean))

    def _off_circles(self) -> Array:
        """Bound the chance of each total off the states' circles, and what wraps onto it."""
        width = -(-self._stop // PROBES)
        starts, parts = np.arange(0, self._stop, width), [each.run.states for each in self.solved]
        # No one tilt bounds both the states that lie past the grid and the rare ones that do not.
        for side in (self._low < self._stop, self._low >= self._stop):
            unsolved = np.flatnonzero(side & ~self._wanted)
            parts += [unsolved[n : n + MOST_STATES] for n in range(0, len(unsolved), MOST_STATES)]
        most = self._log_weights + np.where(self._wanted, self._left_out + np.log(2), 0)
        out = np.full(len(starts), FLOOR)
        for number, states in enumerate(parts):
            logs = self._log_weights[states, None]
            rising, falling = (
                np.logaddexp.reduce(logs + each[states]) for each in (self._rising, self._falling)
            )
            above = (rising - np.outer(starts, TILTS)).min(axis=1)
            below = (falling + np.outer(starts + width - 1, TILTS)).min(axis=1)
            bound = np.minimum(above, below)
            if number < len(self.solved):
                run = self.solved[number].run
                bound[(starts + width > run.low) & (starts < run.low + run.band.length)] = 0
            out += np.exp(np.minimum(bound, np.logaddexp.reduce(most[states])))
        self._lost = float(np.exp(most).sum())
        return np.repeat(out, width)[: self._stop]

    def _assemble(self) -> None:
        law, weighted, doubt = np.zeros(self._stop), np.zeros(self._stop), self._off.copy()
        for (run, _, values), noise in zip(self.solved, self._noises, strict=True):
            place = slice(run.low, run.low + len(values))
            law[place] += values
            doubt[place] += noise.each
            weighted[place] += noise.each * noise.largest_mean
        #: The largest mean of one risk, in the states whose noise counts at each total or a lower one.
        self._largest_mean = np.maximum.accumulate(weighted / doubt)
        self.leaf = tree.Leaf(self.first, Series.of(raised := np.where(law > 0, law, doubt * FAINT)))
        self.leaf.doubt, self._raised = Series.of(doubt), raised - law

    def error(self, first: int, weights: Array) -> float:
        """Bound the error of a weight's mean, if this factor is the whole pool."""
        place = slice(first, first + len(weights))
        weights = weights[: len(self._off[place])]
        out = (
            min(weights @ self._off[place], 2 * self._lost * weights.max(initial=0))
            + weights @ self._raised[place]
        )
        for (run, _, law), noise in zip(self.solved, self._noises, strict=True):
            own = weights[max(run.low - first, 0) : max(run.low + len(law) - first, 0)]
            out += noise.of_weight(run, own) if len(own) else 0
        return float(out)

    def magnification(self, totals: Array | float) -> Array | float:
        """A share errs by a part of its risk's mean in a state, and may err by a part of ``total / n``."""
        largest = self._largest_mean[np.clip(totals, 0, self._stop - 1).astype(np.intp)]
        room = OVERSTATED * np.where(np.asarray(totals) > 0, totals, np.inf) / self.model.size
        with np.errstate(over="ignore"):  # the shares of a total of 0 are not computed
            return (largest / room).clip(1, 1e300)

    def found_magnification(self, total: int) -> float:
        """Find it from the shares at a total, as a share may err by a part of itself too. It costs a pass."""
        blame = np.zeros(len(self._log_weights))
        for (run, _, law), noise in zip(self.solved, self._noises, strict=True):
            if run.low <= total < run.low + len(law):
                blame[run.states] = noise.each * special.softmax(self._log_weights[run.states])
        given = self.leaf.law[total : total + 1].reciprocal()
        arguments = self.first, self.solved, given, total, blame / blame.sum(), total / self.model.size
        return max(1.0, max(self.model.chunks.then(Chunk.factor_excess, *arguments).gather()) / OVERSTATED)
