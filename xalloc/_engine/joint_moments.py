"""The moments of several lines, given that each exceeds its threshold."""

from __future__ import annotations

from functools import partial

import numpy as np

from xalloc._base.errors import require_memory, warn
from xalloc._base.lattice import positions
from xalloc._engine.described.described_model import DescribedModel
from xalloc._engine.described.exact_models import exact_model
from xalloc._engine.described.refinement import Judging, refined
from xalloc._engine.joint_transform import BYTES_PER_CELL, JointTransform
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Groups, Model
from xalloc._engine.pieces import Inaccurate
from xalloc._engine.router import JOINT_SOLVERS, first_accurate
from xalloc._engine.solvers.joint_grid import (
    LOG_RAREST_JOINT_TAIL,
    REMEDY,
    JointTail,
    log_allowed,
    why_on_grid,
)
from xalloc._engine.trial_model import TrialModel
from xalloc._engine.truncation import (
    change_of_weight,
    counts_matter,
    guess_matters,
    likeliest_tail,
    moving_weight,
    short_grid,
    warn_of_counts,
)
from xalloc._kernels import Array
from xalloc._kernels.joint.joint_tail import LOG_LEAST_FLOAT, Tail, joint_tail
from xalloc._kernels.joint.joint_tail_sums import CappedLines
from xalloc._kernels.joint.line_tails import KnownSums
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.event_source import Events
from xalloc._kernels.pools.trial_sums import covariances_given, weighted_sums
from xalloc._kernels.pools.truncated_tails import Truncation
from xalloc._kernels.severities.payment_pieces import Discretization
from xalloc._kernels.tolerances import TRUNCATION_TOLERANCE
from xalloc._severity.step_size import coarser_step, round_step

# A joint grid of up to so many described lines starts with about so many cells up to the thresholds, and its
# step is made at most so many times finer.
GRID_LINES, GRID_POINTS, GRID_REFINED = 4, 2**8, 12
# Shared events always need a grid that holds them whole. Up to the largest it has at most so many cells.
GRID_CELLS = 2**18

JOINT_REMEDY = "A finer joint grid would be too large. Select fewer lines, or limit their largest losses."
TOO_RARE = (
    "1 joint tail has probability 0, or too little to compute, so its moments are NaN. Lower the thresholds."
)
UNKNOWN_MOMENT = "A moment beyond a severity's grid is not known, so some figures are NaN. Use a larger size."


def _on_grid(model: LatticeModel, thresholds: Array, order: int, model_plan: plan.Sum, risks: Array) -> Tail:
    """Find a joint tail, lengthening the lines' pmfs until the rest is negligible beside it."""
    s, why = thresholds[risks], why_on_grid(len(risks))
    require_memory(BYTES_PER_CELL * np.exp(min(np.log(s + 4).sum(), 600)), f"{why}. That", REMEDY)
    if model.truncation.plain_truncation_point < np.inf:
        raise ValueError(
            f"{why}, and a severity has mass beyond its grid. Discretize with a limit or a larger size."
        )
    log_p = model.log_bound(float(np.maximum(s, 0).sum())) * len(risks) - 100
    while True:
        lines = JointTransform(model, model_plan, risks, log_p)
        sums = CappedLines(model_plan, lines.terms, s, order, max(log_p, LOG_LEAST_FLOAT))
        try:
            tail = first_accurate(
                JOINT_SOLVERS, model, JointTail(lines, sums, risks, s, order=order), lambda found: found
            )
        except Inaccurate:
            return Tail(
                risks, 2 * LOG_RAREST_JOINT_TAIL, np.full(len(s), np.nan), np.full((len(s),) * 2, np.nan)
            )
        needed = max(
            log_allowed(tail) + tail.log_probability - order * np.log(model.reach(log_p) + 1), LOG_LEAST_FLOAT
        )
        if log_p <= needed:
            break
        log_p = needed - 3
    largest = max(s.clip(0).sum(), model.censored_mean)
    if moving := moving_weight(model, np.inf, largest, tail.log_probability):
        raise short_grid(model, moving, 2 * max(moving.last, s.max()), "This joint tail", "about")
    return tail


def _of_trials(model: TrialModel, thresholds: Array, order: int) -> Array:
    probabilities, table = (
        model.probabilities(model.exceeding(thresholds)),
        model.table(Groups(None, model.size)),
    )
    if not probabilities.nnz:
        return np.full((model.size,) * order, np.nan)
    return (
        weighted_sums(table, probabilities)[:, 0] if order == 1 else covariances_given(table, probabilities)
    )


def _past_truncation(model: LatticeModel, s: Array) -> tuple[float, Truncation]:
    """Find the highest threshold that may part losses which a grid cannot tell apart, and those losses."""
    highest = -1.0
    for source in (each for each in model.chunks.items[0].sources if hasattr(each, "curves")):
        past = s[source.risks] >= source.curves.by_row(source.curves.truncation_point)
        highest = max(highest, s[source.risks].max(where=past, initial=-1))
    return highest, sum((tail for tail in model.tails if tail.truncation_point <= highest), Truncation())


def _vouched_tail(model: LatticeModel, s: Array, order: int) -> Tail | None:
    """Return the joint tail over thresholds in steps, or None if it has no moments that can be given."""
    short, past = _past_truncation(model, s)
    if past.count > TRUNCATION_TOLERANCE:
        raise short_grid(model, likeliest_tail(model, short), short + 1, "A threshold")
    tail = None
    if s.sum() < min(model.largest, 2.0**61):
        require_memory(64 * s.max(), f"A threshold of {s.max():,.0f} steps", "Use a larger step.")
        tail = joint_tail(
            model.plan, model.chunks.items[0].sources, KnownSums(s), partial(_on_grid, model, s, order)
        )
    log_probability = -np.inf if tail is None else tail.log_probability
    size = max(s.clip(0).sum(), model.censored_mean)
    if past and not change_of_weight(model, past, np.inf, size, log_probability) <= TRUNCATION_TOLERANCE:
        raise short_grid(model, likeliest_tail(model, short), short + 1, "A threshold")
    if counts_matter(model, np.inf, log_probability, -log_probability):
        warn_of_counts(model, "The moments of a joint tail are")
        return None
    if tail is None:
        return None
    if not log_probability > LOG_RAREST_JOINT_TAIL:
        warn(TOO_RARE)
        return None
    if s.max() >= 0 and guess_matters(
        model, np.exp(log_probability), np.nansum(tail.mean + s.clip(0)), order
    ):
        raise short_grid(model, model.truncation, 2 * model.truncation.last, "This joint tail", "about")
    return tail


def _of_model(model: LatticeModel, thresholds: Array, order: int) -> Array:
    s = np.floor(positions(thresholds, model.step)).clip(-1, 2.0**62)
    if (tail := _vouched_tail(model, s, order)) is None:
        return np.full((len(s),) * order, np.nan)
    if (np.isnan(tail.mean if order == 1 else tail.covariance.diagonal()) & ~np.isinf(tail.mean)).any():
        warn(UNKNOWN_MOMENT)
    if order == 1:
        return (tail.mean + np.maximum(s, 0)) * model.step
    return np.where(np.diag(np.isinf(tail.mean)), np.inf, tail.covariance * model.step**2)


def _as_described(model: DescribedModel, thresholds: Array, order: int) -> Array:
    if (exact := exact_model(model, float(thresholds.clip(0).sum()))) is not None:
        return joint_tail_moments(exact, thresholds, order)
    size, claims = (
        float(thresholds.max()) if 0 < thresholds.max() < np.inf else model.usual,
        model.whole_claims,
    )
    step, moved = model.first_step(size), np.flatnonzero((thresholds > 0) & (thresholds < np.inf))
    # Lines that are dependent may need a joint grid, which can have only a few points along each.
    coarse = not model.moments.independent and len(thresholds) <= GRID_LINES and model.is_continuous
    finest, dims = 0.0, max(len(thresholds), 2)
    if coarse:
        step = max(step, round_step(size / GRID_POINTS ** (1 / dims)))
        finest = step / GRID_REFINED
    if coarse and any(isinstance(each, Events) for each in model.moments.chunks.items[0].sources):
        finest = max(
            finest, max(claims.largest * (claims.largest < np.inf), model.usual) / GRID_CELLS ** (1 / dims)
        )
        step = max(step, coarser_step(round_step(finest)))
    spread = coarse and not np.isin(thresholds[moved], claims.breaks[0]).any()

    def work(step: float, _: object) -> Array:
        lattice = model.censored(size, step)
        if coarse and claims.largest < np.inf:  # a joint grid cannot take a censored tail
            lattice = model.lattice(step, Discretization())
        if not spread:
            return _of_model(lattice, thresholds, order)[..., None]
        # The points above k stand for the losses above k + 1/2, so each threshold lies between two of those.
        places = np.maximum(thresholds[moved] / step - 0.5, 0)
        below = thresholds.copy()
        below[moved] = np.floor(places) * step
        first = _of_model(lattice, below, order)
        others = (_of_model(lattice, below + step * (np.arange(len(below)) == n), order) for n in moved)
        with np.errstate(invalid="ignore"):
            change = sum(part * (each - first) for part, each in zip(places % 1, others, strict=True))
        return np.where(np.isinf(first), first, first + change)[..., None]

    return refined(model, size, step, work, judging=Judging(False, remedy=JOINT_REMEDY, finest=finest))[
        ..., 0
    ]


def joint_tail_moments(model: Model, thresholds: Array, order: int) -> Array:
    """Return ``E[X_i | every X_j > s_j]``, or to the second order the covariance matrix given that."""
    if isinstance(model, TrialModel):
        return _of_trials(model, thresholds, order)
    if isinstance(model, DescribedModel):
        return _as_described(model, thresholds, order)
    assert isinstance(model, LatticeModel)
    return _of_model(model, thresholds, order)
