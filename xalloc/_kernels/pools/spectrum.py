"""A plan under an exponential tilt, evaluated only at the frequencies that a bound cannot rule out.

As in `tree`, a forward pass gives the total's transform, and a reverse pass each source's leave-one-out
transform. All transforms are those of tilted distributions, so they are 1 at the frequency 0.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import special

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.frequency_subset import (
    FrequencySubset,
    complex_exp,
    complex_expm1,
    padded_sum,
)
from xalloc._kernels.counts.count_family import Family
from xalloc._kernels.counts.count_table import UNDERFLOWN
from xalloc._kernels.counts.joint_count_table import NEGLIGIBLE_CELLS, JointTable
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.tilted_risks import Logs, Tilted, gain_of
from xalloc._kernels.severities.curves import LARGEST_EXPONENT
from xalloc._kernels.threads import in_slices
from xalloc._kernels.tolerances import EPSILON

#: A source's number, a frequency subset, and the source's leave-one-out transform there.
LeaveOneOuts = Iterator[tuple[int, FrequencySubset, Array]]


@dataclass(frozen=True)
class Pairing:
    """Products of the losses of ``count`` groups: of every pair or, if ``diagonal``, just the squares."""

    #: For each source, its groups' size-weighted transforms, at the frequencies of its reverse pass.
    firsts: Mapping[int, Array]
    count: int
    diagonal: bool

    def of(self, source: int) -> Array:
        return self.firsts.get(source, np.zeros((self.count, 0), dtype=complex))

    def outer(self, a: Array, b: Array, adjoint: Array) -> Array:
        return ((a * b) @ adjoint if self.diagonal else (a * adjoint) @ b.T).real


def _places(subset: FrequencySubset, damping: Array, least: float) -> Array:
    """Return the positions in a subset at which a transform with this damping may exceed ``exp(least)``."""
    own = FrequencySubset.where(damping, subset.length, least)
    kept = np.zeros(subset.length, dtype=bool)
    kept[own.frequencies] = True
    return np.flatnonzero(kept[subset.frequencies])


class Part(ABC):
    """A part of the total. After ``evaluate`` it has the ``logs`` of its transform and their ``error``."""

    tilted: Tilted
    subset: FrequencySubset
    logs: Array
    error: Array

    @abstractmethod
    def choose(self, subset: FrequencySubset, outside: Array, least: float) -> dict[int, FrequencySubset]:
        """Take a frequency subset, and return that of each source.

        ``outside`` is the damping by the rest of the total. Transforms under ``exp(least)`` are negligible.
        """

    @abstractmethod
    def evaluate(self, found: Mapping[int, Logs]) -> None: ...

    @abstractmethod
    def reverse_pass(self, others: Array, keep: Array) -> LeaveOneOuts:
        """Yield the leave-one-out transforms at the positions ``keep``, given the rest's transform."""

    @abstractmethod
    def pairs(self, adjoint: Array, keep: Array, pairing: Pairing) -> tuple[Array, Array]:
        """Return the derivative of ``logs`` by each group, and what pairs of claims add to the products.

        ``adjoint`` is the transform of the whole total times that of ``w``, weighted for an inverse.
        """

    def _rounding(self, mean: float, gain: Array | float = 1.0) -> Array:
        """Bound the error of logs that were formed as ``z - 1`` times a sum of this size."""
        return 2 * EPSILON * (np.maximum(gain, 1) + gain * mean * np.abs(self.subset.less_one))


class _Leaf(Part):
    source: int

    def choose(self, subset: FrequencySubset, outside: Array, least: float) -> dict[int, FrequencySubset]:
        self.subset = subset
        return {self.source: subset}

    def reverse_pass(self, others: Array, keep: Array) -> LeaveOneOuts:
        yield self.source, self.subset[keep], others * complex_exp(self.logs[keep])

    def pairs(self, adjoint: Array, keep: Array, pairing: Pairing) -> tuple[Array, Array]:
        first = pairing.of(self.source)
        return first, pairing.outer(first, first, adjoint)


class CompoundPoisson(_Leaf):
    """Claims at tilted ``rates``, with the log transform ``sum_j rates[j] (z**j - 1)``.

    The leave-one-out transform multiplies their size-weighted transform.
    """

    def __init__(self, source: int, rates: Array, tilt: float) -> None:
        self.source, self.rates = source, rates
        lags, rise = np.arange(len(rates), dtype=float), 0.0
        if tilt:
            exponents = np.minimum(tilt * lags, LARGEST_EXPONENT)
            self.rates, rise = rates * np.exp(exponents), float(rates @ np.expm1(exponents))
        self.tilted = Tilted(rise, float(self.rates @ lags), self.rates)

    def evaluate(self, found: Mapping[int, Logs]) -> None:
        self.logs, self.error = self.subset.less_sum(self.rates), self._rounding(self.tilted.mean)


class EachRisk(_Leaf):
    """Independent risks. The leave-one-out transform multiplies the derivative of each one's log."""

    def __init__(self, source: int, tilted: Tilted) -> None:
        self.source, self.tilted = source, tilted

    def evaluate(self, found: Mapping[int, Logs]) -> None:
        own = found[self.source]
        self.logs, self.error = own.values, self._rounding(self.tilted.mean, own.gain) + own.cancellation


class RandomSum(Part):
    """A random number of copies of one claim, which is 0 with probability ``nothing``, or of some risks."""

    def __init__(self, count: Family, inner: CompoundPoisson | EachRisk, nothing: float, tilt: float) -> None:
        self.inner, own = inner, inner.tilted
        single = isinstance(inner, CompoundPoisson)
        if isinstance(inner, CompoundPoisson):
            self.scale = float(inner.rates.sum() + nothing) if tilt else 1.0
            claim, zero = own.mean / self.scale, (inner.rates[0] + nothing) / self.scale
        else:
            self.scale, claim, zero = float(np.exp(own.log_scale)), own.mean, 0.0
        scale = np.asarray(self.scale)
        self.count = count.tilted(scale) if self.scale != 1 else count
        self.claims = float(self.count.moments()[0])
        damping = own.damping * (self.count.damping(np.asarray(zero)) / scale) if single else np.zeros(1)
        self.tilted = Tilted(float(count.log_pgf(scale)), self.claims * claim, damping)

    def choose(self, subset: FrequencySubset, outside: Array, least: float) -> dict[int, FrequencySubset]:
        self.subset, self.place = subset, np.arange(len(subset))
        if isinstance(self.inner, EachRisk):  # a copy of many risks has few frequencies of its own
            least -= np.log(max(self.claims, 1))
            self.place = _places(subset, self.inner.tilted.damping, least)
        return self.inner.choose(subset[self.place], outside, least)

    def evaluate(self, found: Mapping[int, Logs]) -> None:
        inner = self.inner
        inner.evaluate(found)
        if isinstance(inner, CompoundPoisson):
            gap, self.factor = inner.logs / self.scale, np.full(len(self.subset), 1 / self.scale)
        else:
            gap, self.factor = np.full(len(self.subset), -1 + 0j), np.zeros(len(self.subset), dtype=complex)
            gap[self.place], self.factor[self.place] = complex_expm1(inner.logs), np.exp(inner.logs)
        self.logs, self.dlog_pgf = in_slices(self.count.near_one, gap)
        self.gap, gain = gap, gain_of(self.claims, gap, self.logs, self.dlog_pgf)
        self.error = self._rounding(self.tilted.mean, gain) + self.count.cancellation(gap, self.logs)
        if isinstance(inner, EachRisk):
            own = np.abs(self.dlog_pgf * self.factor)[self.place]
            self.error[self.place] += own * (inner.error - 2 * EPSILON)

    def _own(self, keep: Array) -> Array | slice:
        """Find which of some positions of the subset the copied part has too."""
        return slice(None) if len(self.place) == len(self.subset) else np.isin(keep, self.place, kind="table")

    def reverse_pass(self, others: Array, keep: Array) -> LeaveOneOuts:
        own = self._own(keep)
        others, keep = others[own], keep[own]
        leave_one_out = others * complex_exp(self.logs[keep]) * (self.dlog_pgf * self.factor)[keep]
        yield self.inner.source, self.subset[keep], leave_one_out

    def pairs(self, adjoint: Array, keep: Array, pairing: Pairing) -> tuple[Array, Array]:
        own = self._own(keep)
        found = pairing.of(self.inner.source)
        first = np.zeros((len(found), len(keep)), dtype=complex)
        first[:, own] = found
        dlog_pgf, factor = self.dlog_pgf[keep], self.factor[keep]
        second = (dlog_pgf**2 + self.count.d2log_pgf(1 + self.gap[keep])) * factor**2
        if isinstance(self.inner, EachRisk):  # two claims of one copy
            second += dlog_pgf * factor
        return first * (dlog_pgf * factor), pairing.outer(first, first, adjoint * second)


class JointCounts(Part):
    """Claims of several lines, whose numbers have a joint distribution."""

    def __init__(self, counts: JointTable, claims: Sequence[CompoundPoisson], tilt: float) -> None:
        self.claims = claims
        self.scales = np.array([claim.rates.sum() if tilt else 1.0 for claim in claims])
        self.counts, log_scale = counts.tilted(np.log(self.scales))
        self.means = np.array([claim.tilted.mean for claim in claims]) / self.scales
        self.tilted = Tilted(log_scale, float(self.counts.moments()[0] @ self.means), np.zeros(1))

    def choose(self, subset: FrequencySubset, outside: Array, least: float) -> dict[int, FrequencySubset]:
        self.subset = subset
        return {n: each for claim in self.claims for n, each in claim.choose(subset, outside, least).items()}

    def evaluate(self, found: Mapping[int, Logs]) -> None:
        for claim in self.claims:
            claim.evaluate(found)
        self.z = [1 + claim.logs / scale for claim, scale in zip(self.claims, self.scales, strict=True)]
        value = self.counts.pgf(self.z)
        self.value = np.where(np.abs(value) < UNDERFLOWN, UNDERFLOWN, value)
        self.derivatives = [self.counts.derivative(n).pgf(self.z) for n in range(len(self.z))]
        # The terms may cancel, and each has the rounding of its powers.
        rounded = JointTable(
            self.counts.claims, self.counts.logs + np.log1p(self.counts.claims.sum(axis=1) / 2)
        )
        error = EPSILON * rounded.pgf([np.abs(z) for z in self.z]) + NEGLIGIBLE_CELLS
        for derivative, mean in zip(self.derivatives, self.means, strict=True):
            error += np.abs(derivative) * self._rounding(mean)
        self.logs, self.error = np.log(self.value), error / np.abs(self.value)

    def reverse_pass(self, others: Array, keep: Array) -> LeaveOneOuts:
        for claim, derivative, scale in zip(self.claims, self.derivatives, self.scales, strict=True):
            yield claim.source, self.subset[keep], others * derivative[keep] / scale

    def pairs(self, adjoint: Array, keep: Array, pairing: Pairing) -> tuple[Array, Array]:
        own = [pairing.of(c.source) / s for c, s in zip(self.claims, self.scales, strict=True)]
        z, value, out = [each[keep] for each in self.z], self.value[keep], np.zeros(())
        for i, j in combinations_with_replacement(range(len(own)), 2):
            both = pairing.outer(own[i], own[j], adjoint / value * self.counts.derivative(i, j).pgf(z))
            out = out + (both if i == j else both + both.T)
        return np.sum(
            [a * (b[keep] / value) for a, b in zip(own, self.derivatives, strict=True)], axis=0
        ), out


class Sum(Part):
    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts = parts
        self.tilted = sum((part.tilted for part in parts), Tilted(0.0, 0.0, np.zeros(1)))

    def choose(self, subset: FrequencySubset, outside: Array, least: float) -> dict[int, FrequencySubset]:
        self.subset = subset
        # Only a mixture uses the damping, and it has none of its own.
        outside = padded_sum(outside, self.tilted.damping)
        return {n: each for part in self.parts for n, each in part.choose(subset, outside, least).items()}

    def evaluate(self, found: Mapping[int, Logs]) -> None:
        self.logs, self.error = np.zeros(len(self.subset), dtype=complex), np.zeros(len(self.subset))
        for part in self.parts:
            part.evaluate(found)
            self.logs += part.logs
            self.error += part.error

    def reverse_pass(self, others: Array, keep: Array) -> LeaveOneOuts:
        for part in self.parts:
            yield from part.reverse_pass(
                others * complex_exp(self.logs[keep] - part.logs[keep]) if len(self.parts) > 1 else others,
                keep,
            )

    def pairs(self, adjoint: Array, keep: Array, pairing: Pairing) -> tuple[Array, Array]:
        first, out = self.parts[0].pairs(adjoint, keep, pairing)
        for part in self.parts[1:]:
            own, within = part.pairs(adjoint, keep, pairing)
            between = pairing.outer(first, own, adjoint)
            first, out = first + own, out + within + between + between.T
        return first, out


class Mixture(Part):
    """States that the tilt leaves too unlikely are dropped. Each of the others has its own frequencies."""

    def __init__(self, states: Sequence[Part], log_weights: Array) -> None:
        logs = log_weights + np.array([state.tilted.log_scale for state in states])
        scale = float(special.logsumexp(logs))
        self.states, self.log_weights = states, logs - scale
        mean = np.exp(self.log_weights) @ [state.tilted.mean for state in states]
        self.tilted = Tilted(scale, float(mean), np.zeros(1))

    def choose(self, subset: FrequencySubset, outside: Array, least: float) -> dict[int, FrequencySubset]:
        self.subset, least = subset, least - np.log(len(self.states))
        subsets: dict[int, FrequencySubset] = {}
        self.live: list[tuple[float, Part, Array]] = []
        for log, state in zip(self.log_weights.tolist(), self.states, strict=True):
            if log > least:
                place = _places(subset, padded_sum(outside, state.tilted.damping), least - log)
                subsets |= state.choose(subset[place], outside, least - log)
                self.live.append((log, state, place))
        return subsets

    def evaluate(self, found: Mapping[int, Logs]) -> None:
        total, error = np.zeros(len(self.subset), dtype=complex), np.zeros(len(self.subset))
        for log, state, place in self.live:
            state.evaluate(found)
            total[place] += (term := complex_exp(log + state.logs))
            error[place] += np.abs(term) * (state.error - log * EPSILON)
        total[total == 0] = 1e-300
        self.logs, self.error = np.log(total), error / np.abs(total)

    def reverse_pass(self, others: Array, keep: Array) -> LeaveOneOuts:
        for log, state, place in self.live:
            _, outer, inner = np.intersect1d(keep, place, assume_unique=True, return_indices=True)
            yield from state.reverse_pass(others[outer] * np.exp(log), inner)

    def pairs(self, adjoint: Array, keep: Array, pairing: Pairing) -> tuple[Array, Array]:
        found = []
        for log, state, place in self.live:
            _, outer, inner = np.intersect1d(keep, place, assume_unique=True, return_indices=True)
            part = complex_exp(log + state.logs[inner] - self.logs[keep[outer]])
            found.append((outer, part, *state.pairs(adjoint[outer] * part, inner, pairing)))
        first = np.zeros((len(found[0][2]), len(keep)), dtype=complex)
        for outer, part, own, _ in found:
            first[:, outer] += own * part
        return first, np.sum([within for *_, within in found], axis=0)


def tilted_plan(model_plan: plan.Plan, sources: Sequence[Array | Tilted], tilt: float) -> Part:
    """Tilt a plan, given the rates by claim size or the summary of each source."""

    def leaf(number: int) -> CompoundPoisson | EachRisk:
        source = sources[number]
        return (
            EachRisk(number, source) if isinstance(source, Tilted) else CompoundPoisson(number, source, tilt)
        )

    def joint_counts(part: plan.JointCounts) -> Part:
        return JointCounts(
            part.counts, [CompoundPoisson(n, np.asarray(sources[n]), tilt) for n in part.sources], tilt
        )

    rules = plan.Rules[Part](
        source=lambda part: leaf(part.source),
        random_sum=lambda part: RandomSum(part.count, leaf(part.source), part.nothing, tilt),
        joint_counts=joint_counts,
        sum=lambda parts: Sum(list(parts)),
        mixture=lambda states, log_weights: Mixture(list(states), log_weights),
    )
    return model_plan.evaluate(rules)
