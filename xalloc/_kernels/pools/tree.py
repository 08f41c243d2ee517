"""How independent sources combine into the total, and the leave-one-out distribution of each.

A node holds the distribution of its part of the total, below a common ``stop``. Going down again,
``reverse_pass`` gives each leaf its leave-one-out distribution ``R``, so that
``E[X 1{S = k}] = sum_j a[j] R[k - j]`` with ``a`` the leaf's size-weighted distribution. Starting from a
reversed weight function instead of from 1, the same pass gives ``E[X w(S)]``.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add

import numpy as np

from xalloc._kernels.arithmetic.convolve import convolve
from xalloc._kernels.arithmetic.panjer import panjer, reachable
from xalloc._kernels.arithmetic.series import ONE, ZERO, Series
from xalloc._kernels.compound.compound_sum import compound
from xalloc._kernels.counts.count_family import Family
from xalloc._kernels.counts.joint_count_table import JointTable, Powers
from xalloc._kernels.tolerances import EPSILON

LeaveOneOuts = Iterator[tuple[Hashable, Series, Series]]
Changes = dict[Hashable, Series]
# A state that is this many bits less likely than each of a few totals is skipped.
IRRELEVANT, FEW_TOTALS = 100, 64


class Node:
    """A distribution, and an estimate of its error where a transform went into it.

    Two methods carry a second size-weighting, for products of losses. ``changes`` holds the size-weighted
    distributions of some leaves, and ``change`` gives the resulting derivative of a node's distribution.
    ``reverse_pass`` carries the derivative of each leave-one-out distribution as ``second``.
    """

    pmf: Series
    error_bound: Series = ZERO

    def change(self, changes: Changes) -> Series:
        """Return the derivative of the distribution, and record it for ``reverse_pass``."""
        if self not in changes:
            changes[self] = self._change(changes)
        return changes[self]

    def _change(self, changes: Changes) -> Series:
        raise NotImplementedError

    def _reverse_pass(
        self, leave_one_out: Series, second: Series, start: int, stop: int, changes: Changes
    ) -> LeaveOneOuts:
        raise NotImplementedError

    def reverse_pass(
        self,
        leave_one_out: Series,
        start: int,
        stop: int,
        second: Series = ZERO,
        changes: Changes | None = None,
    ) -> LeaveOneOuts:
        """Yield each leaf's key, leave-one-out distribution and its derivative, for ``[start, stop)``."""
        return self._reverse_pass(leave_one_out, second, start, stop, changes or {})

    def inside(
        self,
        leave_one_out: Series,
        second: Series,
        by: Series,
        by_change: Series,
        start: int,
        stop: int,
        changes: Changes,
    ) -> LeaveOneOuts:
        """Continue the reverse pass with ``leave_one_out`` convolved with ``by``, where that can matter."""
        low = start - self.pmf.stop + 1
        second = convolve(second, by, low, stop) + convolve(leave_one_out, by_change, low, stop)
        return self._reverse_pass(convolve(leave_one_out, by, low, stop), second, start, stop, changes)


class Leaf(Node):
    def __init__(self, key: Hashable, pmf: Series) -> None:
        self.key, self.pmf = key, pmf

    def _change(self, changes: Changes) -> Series:
        return changes.get(self.key, ZERO)

    def _reverse_pass(
        self, leave_one_out: Series, second: Series, start: int, stop: int, changes: Changes
    ) -> LeaveOneOuts:
        yield self.key, leave_one_out, second


class Pair(Node):
    """The sum of two independent parts."""

    def __init__(self, a: Node, b: Node, stop: int) -> None:
        self.a, self.b, self.stop = a, b, stop
        self.pmf = convolve(a.pmf, b.pmf, 0, stop)
        if len(a.error_bound) or len(b.error_bound):
            self.error_bound = convolve(a.error_bound, b.pmf + b.error_bound, 0, stop) + convolve(
                a.pmf, b.error_bound, 0, stop
            )

    def _change(self, changes: Changes) -> Series:
        left = convolve(self.a.change(changes), self.b.pmf, 0, self.stop)
        return left + convolve(self.a.pmf, self.b.change(changes), 0, self.stop)

    def _reverse_pass(
        self, leave_one_out: Series, second: Series, start: int, stop: int, changes: Changes
    ) -> LeaveOneOuts:
        for part, other in ((self.a, self.b), (self.b, self.a)):
            yield from part.inside(
                leave_one_out, second, other.pmf, changes.get(other, ZERO), start, stop, changes
            )


def independent_sum(parts: Sequence[Node], stop: int) -> Node:
    if len(parts) <= 1:
        return parts[0] if parts else Leaf(None, ONE)
    half = len(parts) // 2
    return Pair(independent_sum(parts[:half], stop), independent_sum(parts[half:], stop), stop)


class Mix(Node):
    """One of several parts, chosen at random."""

    def __init__(self, parts: Sequence[tuple[Series, Node]]) -> None:
        self.parts = parts
        self.pmf = reduce(add, (part.pmf * weight for weight, part in parts))
        self.error_bound = reduce(add, (part.error_bound * weight for weight, part in parts))

    def _change(self, changes: Changes) -> Series:
        return reduce(add, (part.change(changes) * weight for weight, part in self.parts))

    def _reverse_pass(
        self, leave_one_out: Series, second: Series, start: int, stop: int, changes: Changes
    ) -> LeaveOneOuts:
        # For a few totals, most states of a large mixture have no part in the answer.
        few = stop - start <= FEW_TOTALS and not changes
        least = (
            convolve(leave_one_out, self.pmf, start, stop).window(start, stop).exponent - IRRELEVANT
            if few
            else 0
        )
        for weight, part in self.parts:
            if few and np.all(
                (convolve(leave_one_out, part.pmf, start, stop) * weight).window(start, stop).exponent
                <= least
            ):
                continue
            yield from part.inside(leave_one_out, second, weight, ZERO, start, stop, changes)


class RandomSum(Node):
    """A random number of independent copies of one part."""

    def __init__(self, count: Family, claim: Node, stop: int) -> None:
        self.count, self.claim, self.stop = count, claim, stop
        self.pmf = compound(count, claim.pmf, stop)
        if len(claim.error_bound):
            self.error_bound = convolve(self.others, claim.error_bound, 0, stop)

    @cached_property
    def others(self) -> Series:
        """One copy's leave-one-out series: the derivative of the count's pgf at the copy's pgf."""
        return compound(self.count, self.claim.pmf, self.stop, 1)

    @cached_property
    def others_of_two(self) -> Series:
        return compound(self.count, self.claim.pmf, self.stop, 2)

    def _change(self, changes: Changes) -> Series:
        return convolve(self.others, self.claim.change(changes), 0, self.stop)

    def _reverse_pass(
        self, leave_one_out: Series, second: Series, start: int, stop: int, changes: Changes
    ) -> LeaveOneOuts:
        change = changes.get(self.claim, ZERO)
        if len(change):
            change = convolve(self.others_of_two, change, 0, self.stop)
        return self.claim.inside(leave_one_out, second, self.others, change, start, stop, changes)


class JointSum(Node):
    """Independent copies of each of several claims, in numbers that have a joint distribution."""

    def __init__(self, counts: JointTable, claims: Sequence[Node], stop: int) -> None:
        self.counts, self.claims, self.stop = counts, claims, stop
        self._sums = [Powers(claim.pmf, stop) for claim in claims]
        self._others: dict[tuple[int, ...], Series] = {}
        self.pmf = self.others()

    def others(self, *lines: int) -> Series:
        """Return the leave-one-out series for one claim of each of these lines."""
        if (key := tuple(sorted(lines))) not in self._others:
            self._others[key] = self.counts.derivative(*key).compound(self._sums, self.stop)
        return self._others[key]

    def _change_of(self, changes: Changes, *lines: int) -> Series:
        changed = [
            (n, changes[claim]) for n, claim in enumerate(self.claims) if len(changes.get(claim, ZERO))
        ]
        return sum((convolve(self.others(n, *lines), each, 0, self.stop) for n, each in changed), ZERO)

    def _change(self, changes: Changes) -> Series:
        for claim in self.claims:
            claim.change(changes)
        return self._change_of(changes)

    def _reverse_pass(
        self, leave_one_out: Series, second: Series, start: int, stop: int, changes: Changes
    ) -> LeaveOneOuts:
        for n, claim in enumerate(self.claims):
            change = self._change_of(changes, n)
            yield from claim.inside(leave_one_out, second, self.others(n), change, start, stop, changes)


@dataclass(frozen=True)
class Stream:
    """Poisson arrivals: claims of each size come at ``rate`` times the distribution of ``claim``.

    ``mass`` is the rate of all positive sizes, those past the grid too. A stream taken from
    a transform has signed rates, and ``noise * exp(-tilt * j) / j`` bounds their error;
    ``sizes`` then lists the claim sizes that its risks can really have.
    """

    rate: float
    claim: Node
    mass: float
    noise: float = 0.0
    sizes: Series = ZERO


class Arrivals(Node):
    """The sum of Poisson streams, which takes one recursion however many they are."""

    def __init__(self, streams: Sequence[Stream], stop: int, tilt: float) -> None:
        self.streams, self.stop = streams, stop
        rates = reduce(add, (s.claim.pmf.clip(1, stop) * s.rate for s in streams))
        weighted = rates * rates.positions
        first = Series.exp(-sum(s.mass for s in streams))
        if noise := sum(s.noise for s in streams):
            self._solve_signed(weighted, first, noise, tilt)
        else:
            self.pmf = panjer(weighted, stop) * first
        for stream in streams:
            self.error_bound += convolve(self.pmf, stream.claim.error_bound * stream.rate, 0, stop)

    def _solve_signed(self, weighted: Series, first: Series, noise: float, tilt: float) -> None:
        """Run the recursion where it may be unstable, and measure how far it can be trusted."""
        stop = self.stop
        sizes = reduce(add, (s.sizes if s.noise else s.claim.pmf for s in self.streams)).clip(1, stop)
        possible = reachable(sizes.positions[sizes.mantissa != 0], stop)
        weighted = weighted * possible[weighted.positions]
        pmf = (panjer(weighted, stop) * first).window(0, stop)
        # Cancellation shows as a gap to a second run whose input is perturbed by its own error.
        rng = np.random.default_rng(0)
        jitter = Series.exp(np.log(noise) - tilt * weighted.positions, weighted.start)
        jitter = (jitter * 0.25 + abs(weighted) * EPSILON) * possible[weighted.positions]
        perturbed = panjer(weighted + jitter * rng.choice([-1.0, 1.0], len(jitter)), stop) * first
        gap = abs(pmf + perturbed * -1.0)
        # Neighbours share the larger gap, in case the two runs cross at some total.
        gap += (gap[2:] + gap[1:-1]).moved(0) * np.exp(tilt)
        # In a trough, the truncated end of each row's series counts as well.
        k = np.arange(stop)
        below = np.logaddexp.accumulate(abs(pmf).log() + tilt * k)[:-1] - tilt * k[1:]
        truncated = Series.exp(below + np.log(noise / k[1:]), 1)
        self.error_bound = (gap + truncated).window(0, stop) * possible
        self.pmf = pmf * (pmf.mantissa > 0) + self.error_bound * (pmf.mantissa <= 0)

    def _change(self, changes: Changes) -> Series:
        rates = reduce(add, (s.claim.change(changes) * s.rate for s in self.streams))
        return convolve(self.pmf, rates, 0, self.stop)

    def _reverse_pass(
        self, leave_one_out: Series, second: Series, start: int, stop: int, changes: Changes
    ) -> LeaveOneOuts:
        # Given one arrival, the others keep their distribution, so one convolution serves all streams.
        low = start - max(s.claim.pmf.stop for s in self.streams) + 1
        second = convolve(second, self.pmf, low, stop) + convolve(
            leave_one_out, changes.get(self, ZERO), low, stop
        )
        leave_one_out = convolve(leave_one_out, self.pmf, low, stop)
        for stream in self.streams:
            yield from stream.claim.inside(
                leave_one_out, second, Series.of(stream.rate), ZERO, start, stop, changes
            )
