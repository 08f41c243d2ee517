"""Warnings that the states which stand for a continuous distribution are too far apart for a pool's size.

Given a state, the total is taken for normal. States whose means are a gap apart then leave a ripple in
the density, of the relative size ``2 exp(-2 (pi sd / gap)**2)``. A figure feels it less for each
integral that stands between it and the density. These are estimates.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum

import numpy as np
from scipy import special

from xalloc._base.errors import warn
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.needs import Levels, Need, Thresholds, Totals
from xalloc._kernels import Array
from xalloc._kernels.factors import mixing_states
from xalloc._kernels.pools import plan
from xalloc._kernels.tolerances import QUADRATURE_TOLERANCE

# Of many totals, only so many are judged, and only those with this much of the distribution on either side.
PROBES, SEEN = 64, 1e-4
# Harmonics of the ripple that are summed.
HARMONICS = np.arange(1.0, 41)
# The number of states that is advised aims this far under the limit, and is sought up to the second.
MARGIN, MOST = 0.5, 10**6


# A figure that weighs the whole distribution is judged as the tail means at these levels are.
USUAL_LEVELS = np.array([0.5, 0.9, 0.99])


class Figure(Enum):
    """What is asked for, by the number of integrals of the density in it."""

    PROBABILITY = 0
    QUANTILE = 1
    TAIL_MEAN = 2


@dataclass(frozen=True)
class _States:
    """The states of a mixture, with their gaps in the total and in normal scores along one dimension."""

    count: int
    weights: Array
    mean: Array
    sd: Array
    gap: Array
    score: Array
    spacing: Array

    def _standard(self, totals: Array) -> tuple[Array, Array]:
        width = np.maximum(np.maximum(self.sd, self.gap / 2), 0.5)
        return (totals[:, None] - self.mean) / width, width

    def below(self, totals: Array) -> Array:
        return special.ndtr(self._standard(totals)[0]) @ self.weights

    def quantiles(self, levels: Array) -> Array:
        grid = np.unique(self.mean + np.outer([-4, -2, 0, 2, 4], self.sd))
        grid = grid[:: len(grid) // 1024 + 1]
        return np.interp(levels, self.below(grid), grid)

    def moved(self, figure: Figure, totals: Array, count: int | None = None) -> float:
        """Estimate the largest relative change at some totals, with these states or with so many."""
        spacing = self.spacing if count is None else mixing_states.spacing(count, self.score)
        gap = self.gap * spacing / self.spacing
        with np.errstate(all="ignore"):
            waves = np.nan_to_num(np.exp(-2 * np.outer(np.pi * self.sd / gap, HARMONICS) ** 2))
        if figure is Figure.PROBABILITY:
            sizes = np.minimum(2 * waves.sum(axis=1), 1)
        elif figure is Figure.QUANTILE:
            sizes = gap * np.minimum(waves @ (1 / (np.pi * HARMONICS)), 0.5)
        else:
            sizes = gap**2 * (waves @ (0.5 / (np.pi * HARMONICS) ** 2))
        standard, width = self._standard(totals)
        parts = np.exp(-(standard**2) / 2) * (self.weights / width / np.sqrt(2 * np.pi))
        against = special.ndtr(-standard) @ self.weights if figure is Figure.TAIL_MEAN else parts.sum(axis=1)
        against = against * (np.maximum(totals, 1) if figure.value else 1)
        return float((parts @ sizes / against.clip(1e-300)).max(initial=0))

    def needed(self, figure: Figure, totals: Array) -> int:
        count = max(self.count, 2 * mixing_states.HERMITE)
        while count < MOST and self.moved(figure, totals, count) > MARGIN * QUADRATURE_TOLERANCE:
            count = count * 5 // 4
        return int(float(f"{count * 1.05:.2g}"))


def _continuous_states(model: LatticeModel, part: plan.Continuous) -> Iterator[_States]:
    means, squares = np.array([s.mean for s in model.sources]), model.draw_squares()

    def moments(of: plan.Plan) -> tuple[float, float]:
        draws = of.draws()
        mean, own = (sum(n * each[s] for s, n in draws.mean.items()) for each in (means, squares))
        return mean, own + sum(c * sum(n * means[s] for s, n in load.items()) ** 2 for c, load in draws.terms)

    # The rest of a joined pool smooths the ripple.
    table = np.zeros((3, *part.possible.shape))
    table[:, part.possible] = [np.exp(part.log_weights), *np.transpose([*map(moments, part.parts)])]
    rest = np.subtract(moments(model.plan), moments(part)) if type(model.plan) is plan.Sum else np.zeros(2)
    for axis in (axis for axis in part.axes if part.possible.shape[axis] > 1):
        weights, mean, variance = np.moveaxis(table, axis + 1, -1)
        own = weights.reshape(-1, weights.shape[-1]).sum(axis=0)
        lower, upper = np.cumsum(own) - own / 2, np.cumsum(own[::-1])[::-1] - own / 2
        score = special.ndtri(np.minimum(lower, upper).clip(1e-300)) * np.sign(upper - lower)
        sd, gap = np.sqrt(np.maximum(variance + rest[1], 0)), np.abs(np.gradient(mean, axis=-1))
        spacing = np.gradient(score).clip(1e-9)
        columns = np.broadcast_arrays(weights, mean + rest[0], sd, gap, score, spacing)
        yield _States(len(own), *(each.ravel() for each in columns))


def _unjudged_states(model: LatticeModel) -> list[_States]:
    """Return a model's continuous mixtures, but only once: a measure may ask several things of it."""
    if "judged" in model.memo:
        return []
    model.memo["judged"] = True
    return [g for part in model.plan.find(plan.Continuous) for g in _continuous_states(model, part)]


def _judge(states: _States, figure: Figure, totals: Array) -> None:
    if (moved := states.moved(figure, totals)) > QUADRATURE_TOLERANCE:
        what = "probabilities" if figure is Figure.PROBABILITY else "figures"
        percent = float(f"{100 * moved:.2g}")
        warn(
            f"The mixture's {states.count:,} states are too far apart for a pool of this size: they may move "
            f"these {what} by about {percent:g}%. Use states(dist, n={states.needed(figure, totals)})."
        )


def _judge_levels(model: LatticeModel, figure: Figure, levels: Array) -> None:
    for states in _unjudged_states(model):
        _judge(states, figure, states.quantiles(levels[(levels > 0) & (levels < 1)]))


def _judge_totals(model: LatticeModel, figure: Figure, totals: Array) -> None:
    for states in _unjudged_states(model):
        some = totals[(totals >= 0) & (totals < np.inf)]
        if len(some) > PROBES:
            usual = states.quantiles(special.ndtr(np.linspace(-1, 1, PROBES) * special.ndtri(SEEN)))
            some = usual.clip(some.min(), some.max())
        _judge(states, figure, some)


def judge_states(model: LatticeModel, need: Need) -> None:
    """Warn if the states of a mixture are too far apart for a need, which is in steps."""
    match need:
        case Levels(levels):
            _judge_levels(model, Figure.QUANTILE if need.exact else Figure.TAIL_MEAN, levels)
        case Thresholds(lower, None):
            _judge_totals(model, Figure.QUANTILE, lower)
        case Totals():
            _judge_totals(model, Figure.QUANTILE if need.order else Figure.PROBABILITY, need.totals)
        case _:
            _judge_levels(model, Figure.TAIL_MEAN, USUAL_LEVELS)
