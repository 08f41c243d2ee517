"""A model's plan: how its sources make up the total, with no data on single risks.

A source is a numbered set of rows that may be spread over many chunks. Each part of the plan knows its
generating function and its counts in terms of those of its sources.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Generic, Protocol, TypeVar

import numpy as np

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.infinities import times
from xalloc._kernels.arithmetic.series import Series
from xalloc._kernels.counts.count_family import Binomial, Family, NegativeBinomial
from xalloc._kernels.counts.joint_count_table import JointTable
from xalloc._kernels.pools import tree

Pieces = tuple[list[tree.Stream], list[tree.Node]]
#: For a source's number, the log of its generating function, at whatever points are in hand.
#: For claim rates that is the log of the sum over claims of rate times power.
Transforms = Callable[[int], Array]


#: A count that is always 1.
ONCE = Binomial(np.asarray(1.0), np.asarray(1.0), np.asarray(0.0))


class LeafPmfs(Protocol):
    """The sources' distributions below ``stop``."""

    stop: int
    tilt: float

    def claim_rates(self, source: int) -> tuple[tree.Leaf, float]:
        """Return the rates of each claim size, and their sum over all positive sizes."""

    def independent(self, source: int) -> Pieces: ...

    def whole_factor(self, first: int) -> tree.Node | None:
        """Return a factor's distribution over all its states, if that has been found at once."""


@dataclass(frozen=True)
class Draws:
    """How often each source is drawn: means, and covariances that leave out a draw's own term.

    ``Cov(X_i, X_l)`` is ``sum_s mean[s] own[s, i]`` if ``i == l``, plus the quadratic form of
    the sources' mean losses with ``sum_t coefficient[t] loading[t] loading[t]'``.
    """

    mean: dict[int, float]
    terms: list[tuple[float, dict[int, float]]]


T = TypeVar("T")
P = TypeVar("P", bound="Plan")


@dataclass(frozen=True)
class Rules(Generic[T]):
    """A quantity defined on every plan by a rule for each kind of part, for `Plan.evaluate` to apply."""

    #: One draw of a source: its Poisson claims, or a loss from each of its independent risks.
    source: Callable[[CompoundPoisson | EachRisk], T]
    random_sum: Callable[[RandomSum], T]
    joint_counts: Callable[[JointCounts], T]
    #: From the values of independent parts, which come one at a time so that a rule need not hold them all.
    sum: Callable[[Iterable[T]], T]
    #: From the values of the states, and the logs of their probabilities.
    mixture: Callable[[Iterable[T], Array], T]


class Plan:
    def pieces(self, pmfs: LeafPmfs) -> Pieces:
        """Return the Poisson streams and the other independent nodes of this part."""
        raise NotImplementedError

    def log_pgf(self, at: Transforms, at_one: Callable[[int], float]) -> Array:
        """Return the log generating function, given the sources' and their total rates."""
        raise NotImplementedError

    def largest(self, of: Callable[[int], float]) -> float:
        raise NotImplementedError

    def draws(self) -> Draws:
        raise NotImplementedError

    def walk(self) -> Iterator[Plan]:
        yield self

    def evaluate(self, rules: Rules[T]) -> T:
        raise NotImplementedError

    def find(self, kind: type[P]) -> list[P]:
        """List the parts of some kind, at any depth."""
        return [part for part in self.walk() if isinstance(part, kind)]

    @property
    def random_draws(self) -> list[OneClaim | EachRisk]:
        """The claims and the sets of risks of which a random number are drawn."""
        own = [part.part for part in self.find(RandomSum)]
        return own + [claim for part in self.find(JointCounts) for claim in part.claims]

    def node(self, pmfs: LeafPmfs) -> tree.Node:
        streams, nodes = self.pieces(pmfs)
        if streams:
            nodes = [tree.Arrivals(streams, pmfs.stop, pmfs.tilt), *nodes]
        return tree.independent_sum(nodes, pmfs.stop)


@dataclass(frozen=True)
class CompoundPoisson(Plan):
    """Claims that arrive as a Poisson process."""

    source: int

    def pieces(self, pmfs: LeafPmfs) -> Pieces:
        leaf, mass = pmfs.claim_rates(self.source)
        return [tree.Stream(1.0, leaf, mass)], []

    def evaluate(self, rules: Rules[T]) -> T:
        return rules.source(self)

    def log_pgf(self, at: Transforms, at_one: Callable[[int], float]) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(at(self.source)) - at_one(self.source)

    def largest(self, of: Callable[[int], float]) -> float:
        return np.inf if of(self.source) else 0.0

    def draws(self) -> Draws:
        return Draws({self.source: 1.0}, [])


@dataclass(frozen=True)
class OneClaim(Plan):
    """One claim, or with probability ``nothing`` a claim of 0.

    ``error`` bounds the summed error of a claim distribution that was itself computed.
    """

    source: int
    nothing: float = 0.0
    error: float = 0.0

    def pieces(self, pmfs: LeafPmfs) -> Pieces:
        leaf = pmfs.claim_rates(self.source)[0]
        leaf.pmf = (leaf.pmf + Series.of(self.nothing)).clip(0, pmfs.stop)
        return [], [leaf]

    def evaluate(self, rules: Rules[T]) -> T:
        return rules.random_sum(RandomSum(ONCE, self))

    def log_pgf(self, at: Transforms, at_one: Callable[[int], float]) -> Array:
        if not self.nothing:
            return at(self.source)
        with np.errstate(over="ignore", divide="ignore"):
            return np.log(np.exp(at(self.source)) + self.nothing)

    def largest(self, of: Callable[[int], float]) -> float:
        return of(self.source)

    def draws(self) -> Draws:
        return Draws({self.source: 1.0}, [(-1.0, {self.source: 1.0})])


@dataclass(frozen=True)
class EachRisk(Plan):
    """One loss from each of a source's independent rows."""

    source: int

    def pieces(self, pmfs: LeafPmfs) -> Pieces:
        return pmfs.independent(self.source)

    def evaluate(self, rules: Rules[T]) -> T:
        return rules.source(self)

    def log_pgf(self, at: Transforms, at_one: Callable[[int], float]) -> Array:
        return at(self.source)

    def largest(self, of: Callable[[int], float]) -> float:
        return of(self.source)

    def draws(self) -> Draws:
        return Draws({self.source: 1.0}, [])


@dataclass(frozen=True)
class RandomSum(Plan):
    """A random number of independent copies of a claim or of a set of rows."""

    count: Family
    part: OneClaim | EachRisk

    @property
    def source(self) -> int:
        return self.part.source

    @property
    def of_claims(self) -> bool:
        """Whether each copy is one claim, and not a loss from each of some risks."""
        return isinstance(self.part, OneClaim)

    @property
    def nothing(self) -> float:
        """The probability that a copy is 0, beyond what its source holds."""
        return self.part.nothing if isinstance(self.part, OneClaim) else 0.0

    def pieces(self, pmfs: LeafPmfs) -> Pieces:
        claim = self.part.node(pmfs)
        if isinstance(self.count, NegativeBinomial) and self.count.dispersion == 0:
            rate = float(self.count.mean)
            return [tree.Stream(rate, claim, rate * (1 - claim.pmf.window(0, 1).values()[0]))], []
        return [], [tree.RandomSum(self.count, claim, pmfs.stop)]

    def evaluate(self, rules: Rules[T]) -> T:
        return rules.random_sum(self)

    def log_pgf(self, at: Transforms, at_one: Callable[[int], float]) -> Array:
        with np.errstate(over="ignore"):
            return self.count.log_pgf(np.exp(self.part.log_pgf(at, at_one)))

    def largest(self, of: Callable[[int], float]) -> float:
        return float(times(self.count.largest(), self.part.largest(of)))

    def draws(self) -> Draws:
        mean, variance = map(float, self.count.moments())
        own = -mean if self.of_claims else 0.0
        return Draws({self.source: mean}, [(variance + own, {self.source: 1.0})])

    def walk(self) -> Iterator[Plan]:
        yield from (self, self.part)


@dataclass(frozen=True)
class JointCounts(Plan):
    """Claims of several lines, whose numbers have a joint distribution with a summed ``error``."""

    counts: JointTable
    claims: Sequence[OneClaim]
    error: float = 0.0

    @property
    def sources(self) -> list[int]:
        return [claim.source for claim in self.claims]

    def pieces(self, pmfs: LeafPmfs) -> Pieces:
        return [], [tree.JointSum(self.counts, [claim.node(pmfs) for claim in self.claims], pmfs.stop)]

    def evaluate(self, rules: Rules[T]) -> T:
        return rules.joint_counts(self)

    def log_pgf(self, at: Transforms, at_one: Callable[[int], float]) -> Array:
        return self.counts.log_pgf([at(source) for source in self.sources])

    def largest(self, of: Callable[[int], float]) -> float:
        return float(times(self.counts.claims, np.array([*map(of, self.sources)])).sum(axis=1).max())

    def draws(self) -> Draws:
        (mean, covariance), sources = self.counts.moments(), self.sources
        # The square of a pair's sum gives its product, and two squares that come off again.
        own = 2 * np.diag(covariance) - covariance.sum(axis=1) - mean
        pairs = [
            (float(covariance[i, j]), {sources[i]: 1.0, sources[j]: 1.0})
            for i, j in combinations(range(len(sources)), 2)
        ]
        alone = [(each, {source: 1.0}) for each, source in zip(own.tolist(), sources, strict=True)]
        return Draws(dict(zip(sources, mean.tolist(), strict=True)), pairs + alone)

    def walk(self) -> Iterator[Plan]:
        yield from (self, *self.claims)


@dataclass(frozen=True)
class Sum(Plan):
    parts: Sequence[Plan]

    def pieces(self, pmfs: LeafPmfs) -> Pieces:
        found = [part.pieces(pmfs) for part in self.parts]
        return [s for streams, _ in found for s in streams], [n for _, nodes in found for n in nodes]

    def evaluate(self, rules: Rules[T]) -> T:
        return rules.sum(part.evaluate(rules) for part in self.parts)

    def log_pgf(self, at: Transforms, at_one: Callable[[int], float]) -> Array:
        return np.asarray(sum(part.log_pgf(at, at_one) for part in self.parts))

    def largest(self, of: Callable[[int], float]) -> float:
        return sum(part.largest(of) for part in self.parts)

    def draws(self) -> Draws:
        found = [part.draws() for part in self.parts]
        return Draws({s: n for d in found for s, n in d.mean.items()}, [t for d in found for t in d.terms])

    def walk(self) -> Iterator[Plan]:
        yield self
        for part in self.parts:
            yield from part.walk()


@dataclass(frozen=True)
class Mixture(Sum):
    """One of the parts, chosen with the probabilities ``exp(log_weights)``."""

    log_weights: Array

    def pieces(self, pmfs: LeafPmfs) -> Pieces:
        states = zip(self.log_weights, self.parts, strict=True)
        return [], [tree.Mix([(Series.exp(log), part.node(pmfs)) for log, part in states])]

    def evaluate(self, rules: Rules[T]) -> T:
        return rules.mixture((part.evaluate(rules) for part in self.parts), self.log_weights)

    def log_pgf(self, at: Transforms, at_one: Callable[[int], float]) -> Array:
        out: Array | None = None
        for log, part in zip(self.log_weights, self.parts, strict=True):
            term = log + part.log_pgf(at, at_one)
            if out is None or not (np.iscomplexobj(term) or np.iscomplexobj(out)):
                out = term if out is None else np.logaddexp(out, term)
            else:
                top = np.maximum(out.real, term.real).clip(-1e300)
                with np.errstate(divide="ignore"):
                    out = top + np.log(np.exp(out - top) + np.exp(term - top))
        assert out is not None
        return out

    def largest(self, of: Callable[[int], float]) -> float:
        return max(part.largest(of) for part in self.parts)

    def draws(self) -> Draws:
        mean: dict[int, float] = {}
        terms = []
        for weight, part in zip(np.exp(self.log_weights), self.parts, strict=True):
            state = part.draws()
            mean |= {source: weight * n for source, n in state.mean.items()}
            terms += [(weight * c, loading) for c, loading in state.terms] + [(weight, state.mean)]
        return Draws(mean, [*terms, (-1.0, mean)])


@dataclass(frozen=True)
class OneFactor(Mixture):
    """The states of a factor, which are the sources from ``first`` on."""

    first: int

    def pieces(self, pmfs: LeafPmfs) -> Pieces:
        whole = pmfs.whole_factor(self.first)
        return super().pieces(pmfs) if whole is None else ([], [whole])


@dataclass(frozen=True)
class Continuous(Mixture):
    """A mixture over the ``possible`` cells of a table, which discretizes a density along ``axes``."""

    possible: Array
    axes: tuple[int, ...]
