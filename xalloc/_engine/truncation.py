"""What the unknown distribution beyond a severity's grid, or a count's table, may do to an answer.

A claim there stands as an atom at its truncation point. Answers are exact wherever that makes no
difference. Elsewhere the difference is bounded by the probability of such a claim, and must be small.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from xalloc._base.errors import warn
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
MOST_POINTS = 1e15
# Totals that are tried as the least that can matter.
PROBES = 256


NO_SECOND_MOMENT = (
    "Some second moments have no value, as a mean is infinite or a tail is unknown, "
    "so they are NaN. Limit the losses, or use a larger size."
)

#: Solves a model for ``P(S = k)`` at rising totals.
Probabilities = Callable[[LatticeModel, Array], Series]


def longer_grid(model: Model, needed: float, what: str, about: str = "at least") -> str:
    cause = (
        f"{what} needs a longer severity grid: one has mass beyond its last point, "
        f"{(model.truncation_point - 1) * model.step:,.12g}, where its distribution is unknown."
    )
    if not needed < MOST_POINTS:
        return f"{cause} No size may be enough, so give the severity a limit."
    size = math.ceil(needed)
    return (
        f"{cause} Make it with {about} "
        f"size={size} (amounts to {(size - 1) * model.step:,.12g}), with a larger step, or with a limit."
    )


def short_grid(model: Model, needed: float, what: str, about: str = "at least") -> ValueError:
    return ValueError(longer_grid(model, needed, what, about))


def concentration(model: LatticeModel, loss: Array | float, total: Array | float) -> Array:
    """Return how much a share may move, relatively, for each unit of relative probability of such a claim.

    The claim puts ``loss`` on one risk, whose share of ``total`` is otherwise in line with its mean.
    """
    mean = max(model.censored_mean, 1e-300)
    with np.errstate(over="ignore"):
        return max(model.truncation.density * mean / model.truncation.count, 1) * np.maximum(
            loss / np.clip(total, 1e-300, mean), 1
        )


def _log_probability(model: LatticeModel, totals: Array | float) -> Array:
    """Bound the log probability that there is such a claim, and a total of at most each of these."""
    truncation, below = model.truncation, model.cumulants.log_below
    with np.errstate(invalid="ignore"):
        return np.fmin(
            np.log(truncation.most) + below(totals),
            np.log(truncation.leverage) + below(totals - truncation.truncation_point),
        )


def harmless(model: LatticeModel, settled: float, total: float, log_probability: float) -> bool:
    """Judge a weight of at most 1 and mean ``exp(log_chance)``, on totals of about ``total``.

    From ``settled`` on it is constant, so that a larger loss changes only its own mean.
    """
    if settled <= model.truncation_point:
        return True
    loss = np.fmin(settled, total + model.truncation.last + model.truncation.excess / model.truncation.count)
    allowed = log_probability + np.log(TRUNCATION_TOLERANCE) - np.log(concentration(model, loss, total))
    return bool(
        np.log(model.truncation.count) <= allowed
        or (settled < np.inf and _log_probability(model, settled - 1) <= allowed)
    )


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


def moved(model: LatticeModel, totals: Array, pmf: Series, pmf_at: Probabilities) -> Array:
    """Mark the rising totals whose probabilities, or shares, may have moved by too much."""
    truncation, out = model.truncation, np.zeros(len(totals), dtype=bool)
    first = int(np.searchsorted(totals, int(min(truncation.truncation_point, 2**62))))
    if first == len(totals):
        return out
    allowed = (
        pmf[first:].log()
        + np.log(TRUNCATION_TOLERANCE)
        - np.log(concentration(model, totals[first:], totals[first:]))
    )
    index = np.flatnonzero(np.log(truncation.count) > allowed)
    if len(index):
        index = index[_log_probability(model, totals[first:][index]) > allowed[index]]
    if len(index) and truncation.leverage < np.inf:
        # Such a claim gives a total only if all the others give some total that is lower by the truncation
        # point.
        rest = np.minimum(totals[first:][index] - truncation.truncation_point, model.reach(-50.0)).astype(
            np.intp
        )
        highest = _highest(model, rest, allowed[index].min() - np.log(truncation.leverage) - 1, pmf_at)
        highest = np.where(
            rest < totals[first:][index] - truncation.truncation_point, np.maximum(highest, -50.0), highest
        )
        index = index[np.log(truncation.leverage) + highest > allowed[index]]
    out[first + index] = True
    return out


def tail_shape(truncation: Truncation) -> float:
    """Fit a generalized Pareto shape to the recorded moments of the claims beyond their grids."""
    spread = truncation.square / truncation.count / max(truncation.excess / truncation.count, 1.0) ** 2 - 1
    return max((1 - 1 / max(spread, 1)) / 2, 1e-3) if spread < np.inf else HEAVIEST


def guessed_tail(model: LatticeModel, first: int, above: Array) -> tuple[Array, Array, Array, float] | None:
    """Return some totals, ``P(S > k)`` there, what the tails may raise it to, and their shape.

    ``above`` is ``P(S > k)`` from ``first`` on. The claims beyond their grids are taken for a generalized
    Pareto distribution with their recorded mean and variance, which gives back a Pareto tail and an
    exponential one.
    """
    truncation = model.truncation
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


def distorted_tail(model: LatticeModel, g: Callable[[Array], Array], first: int, above: Array) -> float:
    """Estimate how far the tails may move a distorted mean, which no moment bounds."""
    if (guess := guessed_tail(model, first, above)) is None:
        return np.inf
    totals, known, more, shape = guess
    gaps = np.abs(g(more) - g(known)) * (totals >= model.truncation_point)
    # Where the estimate underflows, a sum that is still rising would have diverged.
    last = int(np.flatnonzero(more > 1e-290).max(initial=0))
    terms = gaps[:-1] * np.diff(totals)
    return (
        np.inf
        if terms[max(last - 1, 0)] > TRUNCATION_TOLERANCE * terms.sum() > 0 and shape > 0.01
        else float(terms.sum() * concentration(model, 0, 0))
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
        raise short_grid(model, 2 * model.truncation_point, "A second moment this far out", "about")
    return times((true - censored)[..., None] * model.step**2, far)


def infinite_where(out: Any, mean: Any, lazy: bool) -> Any:
    """An infinite mean makes its own variance infinite; covariances with it have no value."""
    out = np.where(np.isinf(mean), np.inf, out)
    if not lazy and (np.isnan(out) & ~np.isnan(mean)).any():
        warn(NO_SECOND_MOMENT)
    return out
