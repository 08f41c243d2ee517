"""What the unknown distribution beyond a severity's grid, or a count's table, may do to an answer.

A claim there stands as an atom at its truncation point. Answers are exact wherever that makes no
difference. Elsewhere the difference is bounded by the probability of such a claim, and must be small.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from xalloc._base.errors import listing, warn
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Groups, Model
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.infinities import times
from xalloc._kernels.arithmetic.series import Series
from xalloc._kernels.pools.truncated_tails import Truncation
from xalloc._kernels.tolerances import COMPUTED_PMF_TOLERANCE, EPSILON, TRUNCATION_TOLERANCE, UNDER_FLOATS

# A tail whose recorded variance is infinite is taken to be almost without a mean.
HEAVIEST = 0.99
# A change that is under this, in logs, is lost among the smallest floats.
LOG_UNDERFLOW = np.log(1e-290)
# A size beyond this is no advice.
MOST_POINTS = 2**24
# Totals that are tried as the least that can matter.
PROBES = 256


NO_SECOND_MOMENT = (
    "Some second moments have no value, as a mean is infinite or a tail is unknown, "
    "so they are NaN. Limit the losses, or use a larger size."
)

#: Solves a model for ``P(S = k)`` at rising totals.
Probabilities = Callable[[LatticeModel, Array], Series]


class ShortGrid(ValueError):
    """A figure depends on claims beyond a severity's grid."""


def _whose(model: Model, tail: Truncation) -> str:
    if model.labels is None or tail.risk is None:
        return "one"
    return f"that of risk {listing(model.labels[[tail.risk]])}"


def longer_grid(model: Model, tail: Truncation, needed: float, what: str, about: str = "at least") -> str:
    cause = (
        f"{what} needs a longer severity grid: {_whose(model, tail)} has mass beyond its last point, "
        f"{(tail.truncation_point - 1) * model.step:,.12g}, where its distribution is unknown."
    )
    described = "Or give xalloc.pool the SciPy distribution itself, with no step."
    if not needed < MOST_POINTS:
        return f"{cause} No size may be enough that fits in memory, so give the severity a limit. {described}"
    size = math.ceil(needed)
    return (
        f"{cause} Make it with {about} size={size} (amounts to {(size - 1) * model.step:,.12g}), "
        f"with a larger step, or with a limit. {described}"
    )


def short_grid(
    model: Model, tail: Truncation, needed: float, what: str, about: str = "at least"
) -> ShortGrid:
    return ShortGrid(longer_grid(model, tail, needed, what, about))


def likeliest_tail(model: LatticeModel, up_to: float = np.inf) -> Truncation:
    """Return the tail with the most claims, among those that start by a total."""
    return max(model.tails, key=lambda tail: (tail.truncation_point <= up_to, tail.count))


def blamed(model: LatticeModel, change: Callable[[Truncation], float]) -> Truncation | None:
    """Return the tail that may move a figure most, or None if together they leave it within the tolerance.

    ``change`` bounds what some claims beyond their grids do to the figure, as a part of it.
    """
    if not model.truncation or change(model.truncation) <= TRUNCATION_TOLERANCE:
        return None
    if len(model.tails) == 1:
        return model.truncation
    changes = np.array([change(tail) for tail in model.tails])
    return None if changes.sum() <= TRUNCATION_TOLERANCE else model.tails[int(changes.argmax())]


def concentration(model: LatticeModel, tail: Truncation, loss: Array | float, total: Array | float) -> Array:
    """Return how much a share may move, relatively, for each unit of relative probability of such a claim.

    The claim puts ``loss`` on one risk, whose share of ``total`` is otherwise in line with its mean.
    """
    mean = max(model.censored_mean, 1e-300)
    with np.errstate(over="ignore"):
        return max(tail.density * mean / tail.count, 1) * np.maximum(loss / np.clip(total, 1e-300, mean), 1)


def _log_probability(model: LatticeModel, tail: Truncation, totals: Array | float) -> Array:
    """Bound the log probability that there is such a claim, and a total of at most each of these."""
    below = model.cumulants.log_below
    with np.errstate(invalid="ignore"):
        return np.fmin(
            np.log(tail.most) + below(totals), np.log(tail.leverage) + below(totals - tail.truncation_point)
        )


def change_of_weight(
    model: LatticeModel, tail: Truncation, settled: float, total: float, log_probability: float
) -> float:
    """Bound the change under a weight of at most 1 and mean ``exp(log_probability)``, near a ``total``.

    From ``settled`` on it is constant, so that a larger loss changes only its own mean.
    """
    if settled <= tail.truncation_point:
        return 0.0
    loss = np.fmin(settled, total + tail.last + tail.excess / tail.count)
    with np.errstate(over="ignore", invalid="ignore"):
        beside = np.log(concentration(model, tail, loss, total)) - log_probability
        change = np.exp(np.log(tail.count) + beside)
        if settled < np.inf and not change <= TRUNCATION_TOLERANCE / len(model.tails):
            change = np.fmin(change, np.exp(_log_probability(model, tail, settled - 1) + beside))
    return float(change)


def moving_weight(
    model: LatticeModel, settled: float, total: float, log_probability: float
) -> Truncation | None:
    """Return the tail that is to blame, if the figures under such a weight may have moved by too much."""
    return blamed(model, lambda tail: change_of_weight(model, tail, settled, total, log_probability))


def guess_matters(model: LatticeModel, probability: float, total: float, order: int = 1) -> bool:
    """Say whether the bound that stands for a layer's payment beyond a grid could move a tail's moment.

    The tail has this probability, and totals of about ``total``.
    """
    if not (guessed := (truncation := model.truncation).guessed):
        return False
    if order == 2:
        guessed = truncation.guessed_square + 2 * guessed * total
    return bool(guessed * model.size > TRUNCATION_TOLERANCE * probability * total**order)


def _highest(model: LatticeModel, totals: Array, floor: float, pmf_at: Probabilities) -> Array:
    """Return the highest log probability up to each of some rising totals, if that is over ``floor``."""
    probes = np.unique(np.linspace(0, totals[-1], PROBES).astype(np.intp))
    # A large pool's low totals are costly to solve, and cannot count.
    first = int(probes[model.cumulants.log_below(probes) < floor].max(initial=-1)) + 1
    logs = pmf_at(model, np.arange(first, totals[-1] + 1)).log() if first <= totals[-1] else np.zeros(0)
    return np.maximum.accumulate(np.append(floor, logs))[(totals - first + 1).clip(0)]


def _moved_by(
    model: LatticeModel, tail: Truncation, totals: Array, logs: Array, pmf_at: Probabilities
) -> Array:
    """Find the rising totals that a tail may move by more than some probabilities, which are in logs."""
    first = int(np.searchsorted(totals, int(min(tail.truncation_point, 2**62))))
    totals = totals[first:]
    allowed = logs[first:] - np.log(concentration(model, tail, totals, totals))
    index = np.flatnonzero(np.log(tail.count) > allowed)
    if len(index):
        index = index[_log_probability(model, tail, totals[index]) > allowed[index]]
    if len(index) and tail.leverage < np.inf:
        # Such a claim gives a total only if all the others give some total that is lower by the truncation
        # point.
        others = totals[index] - tail.truncation_point
        rest = np.minimum(others, model.reach(-50.0)).astype(np.intp)
        highest = _highest(model, rest, allowed[index].min() - np.log(tail.leverage) - 1, pmf_at)
        highest = np.where(rest < others, np.maximum(highest, -50.0), highest)
        index = index[np.log(tail.leverage) + highest > allowed[index]]
    return first + index


def moved(model: LatticeModel, totals: Array, pmf: Series, pmf_at: Probabilities) -> Array:
    """Mark the rising totals whose probabilities, or shares, may have moved by too much."""
    out = np.zeros(len(totals), dtype=bool)
    if not len(totals) or totals[-1] < model.truncation_point:
        return out
    logs = pmf.log() + np.log(TRUNCATION_TOLERANCE)
    own = _moved_by(model, model.truncation, totals, logs, pmf_at)
    if len(own) and (count := len(model.tails)) > 1:
        each = (
            _moved_by(model, tail, totals[own], logs[own] - np.log(count), pmf_at) for tail in model.tails
        )
        own = own[np.concatenate([*each])]
    out[own] = True
    return out


def tail_shape(truncation: Truncation) -> float:
    """Fit a generalized Pareto shape to the recorded moments of the claims beyond their grids."""
    spread = truncation.square / truncation.count / max(truncation.excess / truncation.count, 1.0) ** 2 - 1
    return max((1 - 1 / max(spread, 1)) / 2, 1e-3) if spread < np.inf else HEAVIEST


def guessed_tail(
    truncation: Truncation, first: int, above: Array
) -> tuple[Array, Array, Array, float] | None:
    """Return some totals, ``P(S > k)`` there, what the tails may raise it to, and their shape.

    ``above`` is ``P(S > k)`` from ``first`` on. The claims beyond their grids are taken for a generalized
    Pareto distribution with their recorded mean and variance, which gives back a Pareto tail and an
    exponential one.
    """
    mean = max(truncation.excess / truncation.count, 1.0)
    if not np.isfinite(mean) or np.isnan(truncation.square):
        return None
    shape = tail_shape(truncation)
    totals = np.unique(np.floor(np.geomspace(1, 1e300, 8000)))

    def exceeded(amounts: Array) -> Array:
        found = above[(amounts - first).clip(0, len(above) - 1).astype(int)].clip(0, 1)
        return np.where(amounts < first, 1.0, found * (amounts < first + len(above)))

    half = np.maximum(totals - truncation.last, 0) / 2
    beyond = np.exp(-np.log1p(shape * half / (mean * (1 - shape))) / shape)
    known = exceeded(totals)
    return (
        totals,
        known,
        np.minimum(known + truncation.count * np.minimum(exceeded(half) + beyond, 1), 1),
        shape,
    )


def distorted_tail(
    model: LatticeModel, tail: Truncation, g: Callable[[Array], Array], first: int, above: Array
) -> float:
    """Estimate how far the tails may move a distorted mean, which no moment bounds."""
    if (guess := guessed_tail(tail, first, above)) is None:
        return np.inf
    totals, known, more, shape = guess
    gaps = np.abs(g(more) - g(known)) * (totals >= tail.truncation_point)
    # Where the estimate underflows, a sum that is still rising would have diverged.
    last = int(np.flatnonzero(more > 1e-290).max(initial=0))
    terms = gaps[:-1] * np.diff(totals)
    return (
        np.inf
        if terms[max(last - 1, 0)] > TRUNCATION_TOLERANCE * terms.sum() > 0 and shape > 0.01
        else float(terms.sum() * concentration(model, tail, 0, 0))
    )


def warn_of_underflow(what: str) -> None:
    warn(
        f"{what} NaN: with a cover per year or a correlation near 1, a probability under {UNDER_FLOATS:g} "
        "cannot be told from 0. Ask for likelier totals."
    )


def short_table(model: Model, what: str) -> str:
    power = model.count_truncation.log_probability / np.log(10)
    return (
        f"{what} NaN: a count's table leaves out a probability of about 1e{power:.0f}, "
        "which is not small enough beside theirs. Define the count with a larger size, and in logs."
    )


def warn_of_counts(model: Model, what: str) -> None:
    warn(short_table(model, what))


def moved_by_counts(model: LatticeModel, totals: Array, pmf: Series, in_floats: bool) -> Array:
    """Mark the totals that the counts beyond a table may have moved; ``in_floats`` if underflow hides that.

    More claims make no total smaller, so such years are no likelier than others to end at or below one.
    """
    probability = model.count_truncation.log_probability + np.log(model.size / TRUNCATION_TOLERANCE)
    if probability < (LOG_UNDERFLOW if in_floats else pmf.log().min()) or not model.count_truncation:
        return np.zeros(len(totals), dtype=bool)
    logs = np.maximum(pmf.log(), np.where(pmf.mantissa == 0, model.cumulants.log_beyond(totals), -np.inf))
    return logs < probability + model.cumulants.log_below(totals)


def counts_matter(model: LatticeModel, last: float, log_probability: float, log_scale: float) -> bool:
    """Judge a weight that is 0 after ``last``, by the logs of its mean over its top, and of that top."""
    if not model.count_truncation or model.count_truncation.weight + log_scale < LOG_UNDERFLOW:
        return False
    change = model.count_truncation.weight + (model.cumulants.log_below(last) if last < np.inf else 0)
    return bool(change > log_probability + np.log(TRUNCATION_TOLERANCE))


def products_beyond(model: LatticeModel, groups: Groups, others: Groups, far: Array) -> Any:
    """Return what the censored tail leaves out of ``E[X Y | tail]``, with a last axis for ``far``."""
    true, censored = (model.products(groups, others, part) for part in ("true", "censored"))
    if far.max() > 1 / (EPSILON / COMPUTED_PMF_TOLERANCE):
        tail = likeliest_tail(model)
        raise short_grid(model, tail, 2 * tail.truncation_point, "A second moment this far out", "about")
    return times((true - censored)[..., None] * model.step**2, far)


def infinite_where(out: Any, mean: Any, lazy: bool) -> Any:
    """An infinite mean makes its own variance infinite; covariances with it have no value."""
    out = np.where(np.isinf(mean), np.inf, out)
    if not lazy and (np.isnan(out) & ~np.isnan(mean)).any():
        warn(NO_SECOND_MOMENT)
    return out
