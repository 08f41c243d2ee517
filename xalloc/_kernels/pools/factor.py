"""Fixed sums that claim at most once, and are independent given one factor with many states.

A risk's probability of a claim is a smooth function of a point that describes it. So a few interpolation
nodes, the *grades*, stand for all the risks, and no table over states and risks is ever formed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.chebyshev_cells import Condensed, codes
from xalloc._kernels.counts.count_family import Binomial
from xalloc._kernels.pools.independent_risks import IndependentRisks
from xalloc._kernels.severities.curves import Curves
from xalloc._kernels.tolerances import ROUND_OFF

# Entries of a table over states and grades that are formed at once.
BATCH = 2**20
# A bound on a variance adds this part of its cell's largest, for the interpolation of tiny probabilities.
MARGIN = 1e-3
# Claims are classed by size for that bound, with so many classes in each doubling.
CLASSES = 4
# Only a class of so few claims may be bounded better by their number than by their variance.
FEW = 100
# Exponents are capped here, against overflow.
STEEPEST = 300.0


class Link(Protocol):
    """How the factor sets the probability of a claim."""

    def probabilities(self, points: Array, value: Array) -> tuple[Array, Array]:
        """Return the probabilities of a claim and of none; ``points`` is ``(coordinate, risk)``."""

    def grades(self, points: Array) -> Condensed:
        """Condense the points so that, in any state, the probabilities are interpolated to round-off."""


@dataclass(frozen=True)
class Factor:
    """Risk ``risks[i]`` is described by ``points[:, i]``. Its unconditional claim probability is ``p[i]``."""

    risks: Array
    curves: Curves
    p: Array
    points: Array
    link: Link
    #: The factor in each state.
    values: Array

    def __len__(self) -> int:
        return len(self.values)

    def select(self, rows: Array) -> Factor:
        points = self.points[:, rows]
        return replace(self, risks=self.risks[rows], curves=self.curves[rows], p=self.p[rows], points=points)

    def _risks(self, p: Array, q: Array) -> IndependentRisks:
        ones = np.ones(len(self.risks))
        return IndependentRisks(self.risks, self.curves, Binomial(ones, p, q), ones)

    def given(self, state: int) -> IndependentRisks:
        return self._risks(*self.link.probabilities(self.points, self.values[state]))

    def alone(self) -> IndependentRisks:
        """Return independent risks with the same marginal distributions."""
        return self._risks(self.p, 1 - self.p)

    @cached_property
    def grades(self) -> Condensed:
        return self.link.grades(self.points)

    def probabilities(self, states: Array | slice) -> tuple[Array, Array]:
        """Return the probabilities of a claim and of none, with states down and grades across."""
        return self.link.probabilities(self.grades.nodes, self.values[states, None])

    def _in_slices(self) -> Iterator[tuple[slice, Array, Array]]:
        size = max(BATCH // max(len(self.grades), 1), 1)
        for first in range(0, len(self), size):
            yield slice(first, first + size), *self.probabilities(slice(first, first + size))

    def over_states(self, weights: Array) -> tuple[Array, Array]:
        """Return each risk's sums of ``p`` and of ``p q`` over the states, for each column of weights."""
        sums = sum(
            np.hstack([p.T @ weights[part], (p * q).T @ weights[part]]) for part, p, q in self._in_slices()
        )
        first, second = np.hsplit(self.grades.at_points(np.asarray(sums)), 2)
        return first, second

    def _by_grade(self, values: Array, group: Array, groups: int) -> Array:
        rows = np.arange(len(values) + 1)
        return self.grades.gathered(
            sparse.csr_array((values, group.astype(np.intp), rows), (len(values), groups))
        )

    def in_states(self, table: Array) -> Array:
        """Sum a table's rows, one for each grade, times their probabilities in each state."""
        return np.concatenate([p @ table for _, p, _ in self._in_slices()])

    def means(self, claims: Array, group: Array, groups: int) -> Array:
        """Return each group's mean loss in each state, given each risk's mean claim."""
        return self.in_states(self._by_grade(claims, group, groups)).clip(0)

    def variances(self, moments: Array, group: Array, groups: int, margin: float = 0.0) -> Array:
        """Return each group's variance in each state, given each risk's mean claim and mean square."""
        mean, square = moments
        own, counted = (self._by_grade(each, group, groups) for each in ((square - mean**2).clip(0), mean**2))

        def raised(probability: Array) -> Array:
            return (
                probability + margin * self.grades.cell_max(probability)[:, self.grades.cell]
                if margin
                else probability
            )

        return np.concatenate(
            [raised(p) @ own + raised(p * q) @ counted for _, p, q in self._in_slices()]
        ).clip(0)

    @cached_property
    def largest(self) -> Array:
        return self.curves.by_row(self.curves.largest) * (self.p > 0)

    @property
    def kinds(self) -> int:
        """About how many of the risks differ."""
        most = len(self.grades) * self.curves.table.shape[0] if self.grades.exact.all() else len(self.risks)
        return min(most, len(self.risks))

    @cached_property
    def _classes(self) -> tuple[Array, Array, Array, Array]:
        """For claims classed by size: the largest, their number, and their mean and variance by state."""
        moments = self.curves.moments("censored")
        member, classes = codes(np.ceil(CLASSES * np.log2(self.largest.clip(1))))
        sizes = np.ones(len(member))
        np.maximum.at(sizes, classes, self.largest)
        means = self.means(moments[0], classes, len(sizes))
        return sizes, np.bincount(classes), means, self.variances(moments, classes, len(sizes), MARGIN)

    @property
    def state_means(self) -> Array:
        return self._classes[2].sum(axis=1)

    def cgf_bounds(self, tilts: Array) -> Array:
        """Bound each state's cumulant function ``K``, as ``(state, tilt)``, by a sum over classes of claims.

        For ``n`` claims of at most ``b``, whose sum has mean ``m`` and variance ``v``, Bennett (1962) gives
        ``K(t) <= m t + v (exp(|t| b) - 1 - |t| b) / b**2``. For a few claims, Jensen's inequality may do
        better: ``K(t) <= n log(1 + m (exp(t b) - 1) / (n b))``.
        """
        out = np.zeros((len(self), len(tilts)))
        for size, count, mean, variance in zip(*(each.T for each in self._classes), strict=True):
            steep = np.minimum(np.abs(tilts) * size, STEEPEST)
            bound = np.outer(mean, tilts) + np.outer(variance, (np.expm1(steep) - steep) / size**2)
            bound[:, steep == STEEPEST] = np.inf
            if count <= FEW:
                probability = (mean / (count * size)).clip(ROUND_OFF**2, 1)[:, None]
                rise = np.log(probability * np.exp(np.sign(tilts) * steep) + (1 - probability) + ROUND_OFF)
                bound = np.minimum(bound, count * (rise + np.maximum(tilts * size - steep, 0)))
            out += bound
        return out
