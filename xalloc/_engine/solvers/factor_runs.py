"""A factor's part of the total, ``sum_s w_s P(S = k | s)``, from a short FFT for each run of states.

Each state matters only near its own mean, between the two ends that Chernoff's bound gives it. Neighbouring
states therefore share a short grid, on which few frequencies count. The states take the place of tilts, so
the error stays small beside the pmf wherever some state has its bulk.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from operator import mul
from typing import NamedTuple

import numpy as np
from scipy import special

from xalloc._base.errors import memory_budget
from xalloc._engine.cumulants import TILTS
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Groups
from xalloc._engine.pieces import Inaccurate
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.chernoff import upper_end
from xalloc._kernels.arithmetic.frequency_subset import FrequencySubset, fft_length, padded_sum
from xalloc._kernels.arithmetic.series import Series
from xalloc._kernels.pools import plan, tree
from xalloc._kernels.pools.chunk import Chunk
from xalloc._kernels.pools.factor_table import Run, Solved, column
from xalloc._kernels.pools.factor_terms import Derivatives
from xalloc._kernels.pools.share_table import Columns
from xalloc._kernels.tolerances import BOUND_OVERSTATES, EPSILON, ERROR_DEVIATIONS

# Each state's FFT grid and frequencies leave out between these parts of it, in logs: more if it is unlikely.
LOG_LEAST_LEFT_OUT, LOG_MOST_LEFT_OUT = np.log(1e-21), -4.0
# States that are less likely than this, in logs, are never solved: Chernoff's bound stands for them.
LOG_RAREST_STATE = np.log(1e-40)
# A run has at most so many states and entries, on an FFT grid at most so many times what any of them needs.
MOST_STATES, MOST_ENTRIES, STRETCH = 128, 2**22, 1.6
# Totals at which the bound on what lies off the FFT grids is found.
PROBES = 512
# Bytes for each frequency of each state: its transform, for a chunk and for the whole.
BYTES_PER_FREQUENCY = 48
# The error bound of a total at which every bound underflows.
FLOOR = 1e-300
# A total whose probability is lost in the noise gets this part of its error bound, so as not to pass for
# impossible.
NEGLIGIBLE_PART = 1e-6
# With more frequencies than this, a weight's own transform bounds its error far better than its norm.
WIDE = 256
# The downward tilts that are tried for low totals, and the states in a run under one.
DECAYS, TILTED_STATES = 2.0 ** np.arange(-12, 2.1, 0.125), 16
# Such a tilt leaves out this much, in logs, of the bound on the probability of those totals.
TILTED_LEFT_OUT = -50.0
# With a probability of a claim over this, a risk's tilted transform is a difference that may lose its digits.
LIKELIEST = 0.5


class _Noise(NamedTuple):
    """A run's errors by frequency and at each total, what it drops, and its largest mean of one risk."""

    errors: Array
    each: float
    dropped: float
    largest_mean: float
    #: The relative error of a state's transform at each frequency.
    roundings: Array

    def of_weight(self, run: Run, weights: Array) -> float:
        """Bound the error of a weight's mean: the transform's own, and that of inverting it."""
        subset, length = run.subset, np.sqrt(weights @ weights)
        norm = np.sqrt(subset.weights @ self.errors**2)
        found = norm * length
        if len(subset) > WIDE:
            own = subset.weights @ (self.errors * np.abs(subset.of(weights)))
            found = min(found, own + ERROR_DEVIATIONS * found / np.sqrt(subset.length))
        return min(self.each * weights.sum(), found + self.dropped * length)


class SolvedFactor:
    """One factor's part of the total below ``stop``, as a ``leaf`` that is summed from runs of states."""

    def __init__(self, model: LatticeModel, factor: plan.OneFactor, stop: int) -> None:
        self.model, self.first, self._log_weights = model, factor.first, factor.log_weights
        self._stop = min(stop, int(model.sources[factor.first].largest) + 1)
        self.solved: list[Solved] = []
        self._noises: list[_Noise] = []

    def _solve(self, runs: list[Run], means: list[float], left_out: Array) -> None:
        """Solve runs whose frequencies leave out these parts of the states, in logs."""
        found = self.model.chunks.then(Chunk.factor_transforms, self.first, runs).gather()
        for run, mean, *chunks in zip(runs, means, *found, strict=True):
            subset, transforms = run.subset, reduce(mul, chunks)
            spectra = transforms.values * np.exp(self._log_weights[run.states, None])
            pmf = subset.run(spectra.sum(axis=0), run.low, min(subset.length, self._stop - run.low))
            sizes = np.abs(spectra).sum(axis=0)
            errors = sizes * (roundings := EPSILON * (4 + 2 * transforms.roundings))
            norm, dropped = (
                np.sqrt(subset.weights @ errors**2),
                sizes[0] * np.exp(left_out[run.states].min()),
            )
            # Beside the errors that add up at random, an FFT may leak a rounding of any atom but that at 0.
            random = ERROR_DEVIATIONS * norm / np.sqrt(subset.length) + EPSILON * pmf[
                int(run.low == 0) :
            ].max(initial=0)
            if not np.isfinite(random):
                raise Inaccurate("the transforms of the states overflow")
            self.solved.append(Solved(run, spectra, pmf * run.growth(run.low, len(pmf))))
            self._noises.append(
                _Noise(errors, min(subset.weights @ errors, random) + dropped, dropped, mean, roundings)
            )

    def _assemble(self, off: Array) -> None:
        pmf, weighted, error_bound = np.zeros(self._stop), np.zeros(self._stop), off.copy()
        for (run, _, values), noise in zip(self.solved, self._noises, strict=True):
            place = slice(run.low, run.low + len(values))
            pmf[place] += values
            error_bound[place] += (each := noise.each * run.growth(run.low, len(values)))
            weighted[place] += each * noise.largest_mean
        #: The largest mean of one risk, in the states whose noise counts at each total or a lower one.
        self._largest_mean = np.maximum.accumulate(weighted / error_bound)
        self.leaf = tree.Leaf(
            self.first, Series.of(raised := np.where(pmf > 0, pmf, error_bound * NEGLIGIBLE_PART))
        )
        self.leaf.error_bound, self._raised = Series.of(error_bound), raised - pmf

    def products(
        self, groups: Groups, rest: Series, columns: Columns, diagonal: bool, with_firsts: bool
    ) -> tuple[Array, list[Series]]:
        """Return the groups' products within this factor, as `GroupedModel.products` lays them out.

        Given a state the groups are independent, so each product's transform is the state's times two of
        its groups' `Derivatives`. ``with_firsts`` also returns each group's size-weighted pmf.
        """
        model, count, scale = self.model, groups.count, columns.scale
        weights = [
            column(self.solved, rest * scale[n : n + 1], k) for n, k in enumerate(columns.totals.tolist())
        ]
        out = np.zeros((count, *[count] * (not diagonal), len(weights)))
        errors, firsts = np.zeros((count, len(weights))), np.zeros((count, self._stop * with_firsts))
        squares = out if diagonal else np.einsum("iik->ik", out)
        for number, (first, second) in self._derivatives(groups, sorted(set().union(*weights))):
            run, spectra, pmf = self.solved[number]
            used = [n for n, each in enumerate(weights) if number in each]
            leave_one_outs, own = np.array([weights[n][number] for n in used]).T, second * spectra
            squares[:, used] += (own.sum(axis=1) @ leave_one_outs).real
            errors[:, used] += (np.abs(own).sum(axis=1) * self._noises[number].roundings) @ np.abs(
                leave_one_outs
            )
            for n in [] if diagonal else used:
                pairs = (first * (spectra * weights[n][number])).reshape(count, -1).conj().view(float)
                pairs = pairs @ first.reshape(count, -1).view(float).T
                out[..., n] += pairs - np.diag(pairs.diagonal())
            if with_firsts:
                found = run.subset.run((first * spectra).sum(axis=1), run.low, len(pmf))
                firsts[:, run.low : run.low + len(pmf)] += found * run.growth(run.low, len(pmf))
        floor = (columns.slack + (0 if diagonal else out.sum(axis=(0, 1)) / model.size**2)) + np.abs(squares)
        if not np.all(errors <= BOUND_OVERSTATES * model.tolerance * floor):
            raise Inaccurate("the round-off of the states shows in a second moment")
        return out, [Series.of(each).clip(1, self._stop) for each in firsts.clip(0)]

    def _derivatives(self, groups: Groups, numbers: Sequence[int]) -> Iterator[tuple[int, Derivatives]]:
        """Yield those of some runs, in as few passes over the chunks as memory allows."""
        chunks, codes = self.model.chunks, self.model.chunks.cut(groups.each(self.model.size))
        sizes = np.array([self.solved[number].spectra.size for number in numbers]) * groups.count
        if sizes.max(initial=0) * len(chunks.items) * 4 * BYTES_PER_FREQUENCY > memory_budget():
            raise Inaccurate(f"the transforms of {groups.count:,} groups would not fit in memory")
        passes = np.cumsum(sizes) // MOST_ENTRIES if chunks.lazy else np.arange(len(numbers))
        for own in (np.array(numbers)[passes == each].tolist() for each in np.unique(passes)):
            runs = [self.solved[number].run for number in own]
            found = chunks.then(Chunk.factor_derivatives, self.first, runs, codes, groups.count).gather()
            for number, *parts in zip(own, *found, strict=True):
                yield number, reduce(Derivatives.times, parts)

    def magnification(self, totals: Array | float) -> Array | float:
        """A share errs by a part of its risk's mean in a state, and may err by a part of ``total / n``."""
        largest = self._largest_mean[np.clip(totals, 0, self._stop - 1).astype(np.intp)]
        room = BOUND_OVERSTATES * np.where(np.asarray(totals) > 0, totals, np.inf) / self.model.size
        with np.errstate(over="ignore"):  # the shares of a total of 0 are not computed
            return (largest / room).clip(1, 1e300)


class ByStates(SolvedFactor):
    """Each state has an FFT grid around its mean, and may lose ``exp(log_least)`` of the whole."""

    def __init__(self, model: LatticeModel, factor: plan.OneFactor, stop: int, log_least: float) -> None:
        surveys = model.sources[factor.first : factor.first + len(factor.parts)]
        super().__init__(model, factor, stop)
        largest = int(surveys[0].largest)
        self._rising = np.array([s.cgf for s in surveys])
        self._falling = model.summed_over_chunks(Chunk.factor_bounds, self.first, -TILTS)[self.first]
        self._left_out = np.clip(
            log_least - factor.log_weights,
            LOG_LEAST_LEFT_OUT + model.slack * (log_least > -np.inf),
            LOG_MOST_LEFT_OUT,
        )
        self._low = np.floor(-upper_end(self._falling, TILTS, self._left_out[:, None])).clip(0, largest)
        high = np.ceil(upper_end(self._rising, TILTS, self._left_out[:, None]))
        self._high = high.clip(self._low, largest) + 1
        self._wanted = (self._low < stop) & (factor.log_weights > max(log_least, LOG_RAREST_STATE))
        self._solve(*self._with_subsets(list(self._neighbours())), self._left_out)
        self._off = self._off_grids()
        self._assemble(self._off)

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

    def _with_subsets(self, groups: list[Array]) -> tuple[list[Run], list[float]]:
        """Choose each group's FFT grid and frequencies, and find its largest mean of one risk."""
        found = self.model.chunks.then(Chunk.factor_damping, self.first, groups).gather()
        runs, means, room = [], [], memory_budget() / BYTES_PER_FREQUENCY
        for states, *chunks in zip(groups, *found, strict=True):
            low, high = int(self._low[states].min()), int(self._high[states].max())
            if high - low > room:
                raise Inaccurate("the transforms of the states would not fit in memory")
            damping = reduce(padded_sum, (rates for rates, _ in chunks))
            runs.append(
                Run(
                    states,
                    low,
                    FrequencySubset.where(damping, fft_length(high - low), self._left_out[states].min()),
                )
            )
            means.append(max(mean for _, mean in chunks))
            room -= len(states) * len(runs[-1].subset)
        return runs, means

    def _off_grids(self) -> Array:
        """Bound the probability of each total off the states' FFT grids, and what wraps onto it."""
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
                bound[(starts + width > run.low) & (starts < run.low + run.subset.length)] = 0
            out += np.exp(np.minimum(bound, np.logaddexp.reduce(most[states])))
        self._lost = float(np.exp(most).sum())
        return np.repeat(out, width)[: self._stop]

    def error(self, first: int, weights: Array) -> float:
        """Bound the error of a weight's mean, if this factor is the whole pool."""
        place = slice(first, first + len(weights))
        weights = weights[: len(self._off[place])]
        out = (
            min(weights @ self._off[place], 2 * self._lost * weights.max(initial=0))
            + weights @ self._raised[place]
        )
        for (run, _, pmf), noise in zip(self.solved, self._noises, strict=True):
            own = weights[max(run.low - first, 0) : max(run.low + len(pmf) - first, 0)]
            out += noise.of_weight(run, own) if len(own) else 0
        return float(out)

    def found_magnification(self, total: int) -> float:
        """Find it from the shares at a total, as a share may err by a part of itself too. It costs a pass."""
        blame = np.zeros(len(self._log_weights))
        for (run, _, pmf), noise in zip(self.solved, self._noises, strict=True):
            if run.low <= total < run.low + len(pmf):
                blame[run.states] = noise.each * special.softmax(self._log_weights[run.states])
        given = self.leaf.pmf[total : total + 1].reciprocal()
        arguments = self.first, self.solved, given, total, blame / blame.sum(), total / self.model.size
        return max(
            1.0, max(self.model.chunks.then(Chunk.factor_excess, *arguments).gather()) / BOUND_OVERSTATES
        )


class LowTotals(SolvedFactor):
    """The totals under the bulk of every likely state, which one downward tilt of all the states lifts."""

    def __init__(self, model: LatticeModel, factor: plan.OneFactor, stop: int) -> None:
        super().__init__(model, factor, stop)
        decay, bounds = self._best_decay()
        least = special.logsumexp(bounds) + TILTED_LEFT_OUT
        # What wraps around has decayed over a whole FFT grid, and the probability of the last total is the
        # measure.
        length = max(int(-(least + decay * (self._stop - 1)) / decay) + 1, self._stop)
        wanted = bounds > least - np.log(len(bounds))
        entries = length * np.count_nonzero(wanted)
        too_long = length * TILTED_STATES > MOST_ENTRIES or entries * BYTES_PER_FREQUENCY > memory_budget()
        if too_long or least < np.log(FLOOR):
            raise Inaccurate("the low totals are too rare, or their grid too long")
        subset = FrequencySubset.where(np.zeros(1), fft_length(length), -np.inf)
        groups = np.array_split(np.flatnonzero(wanted), -(-np.count_nonzero(wanted) // TILTED_STATES))
        runs = [Run(states, 0, subset, decay) for states in groups]
        self._solve(runs, self._largest_means(groups, decay), np.full(len(bounds), -np.inf))
        unsolved = (np.exp(bounds[~wanted]).sum() + FLOOR) * np.exp(decay * np.arange(self._stop))
        self._assemble(unsolved + np.exp(-decay * subset.length))

    def _best_decay(self) -> tuple[float, Array]:
        """Return the tilt that best bounds the last total, and each state's tilted mass in logs, at most."""
        falling = self.model.summed_over_chunks(Chunk.factor_falling, self.first, DECAYS)[self.first]
        bounds = self._log_weights[:, None] + falling
        best = int(np.argmin(special.logsumexp(bounds, axis=0) + DECAYS * (self._stop - 1)))
        return float(DECAYS[best]), bounds[:, best]

    def _largest_means(self, groups: list[Array], decay: float) -> list[float]:
        """Bound one risk's tilted mean in each group, as no ``c exp(-decay c)`` is over ``1 / (e decay)``."""
        probabilities = np.max(
            self.model.chunks.then(Chunk.factor_probabilities, self.first, groups).gather(), axis=0
        )
        if probabilities.max() > LIKELIEST:
            raise Inaccurate("some claims are too likely for a downward tilt")
        size = min(self.model.sources[self.first].points, 1 / (math.e * decay))
        # This bound can be close, so it gives back what `magnification` allows for a loose one.
        return list(BOUND_OVERSTATES * probabilities / (1 - probabilities) * size)
