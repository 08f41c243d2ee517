"""The moments of several lines, given that each exceeds its threshold."""

from __future__ import annotations

from functools import partial

import numpy as np

from xalloc._base.errors import require_memory, warn
from xalloc._base.lattice import positions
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
from xalloc._engine.truncation import counts_matter, guess_matters, harmless, short_grid, warn_of_counts
from xalloc._kernels import Array
from xalloc._kernels.joint.joint_tail import LOG_LEAST_FLOAT, Tail, joint_tail
from xalloc._kernels.joint.joint_tail_sums import CappedLines
from xalloc._kernels.joint.line_tails import KnownSums
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.trial_sums import covariances_given, weighted_sums
from xalloc._kernels.tolerances import TRUNCATION_TOLERANCE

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
    if model.truncation and not harmless(model, np.inf, largest, tail.log_probability):
        raise short_grid(model, 2 * max(model.truncation.last, s.max()), "This joint tail", "about")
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


def _past_truncation(model: LatticeModel, s: Array) -> float:
    """Return the highest threshold that may part losses which a grid cannot tell apart, or -1."""
    sources = (each for each in model.chunks.items[0].sources if hasattr(each, "curves"))
    truncated = ((s[each.risks], each.curves.by_row(each.curves.truncation_point)) for each in sources)
    return max(
        (own[own >= truncation_point].max(initial=-1) for own, truncation_point in truncated), default=-1
    )


def _vouched_tail(model: LatticeModel, s: Array, order: int) -> Tail | None:
    """Return the joint tail over thresholds in steps, or None if it has no moments that can be given."""
    short = _past_truncation(model, s)
    if short >= 0 and model.truncation.count > TRUNCATION_TOLERANCE:
        raise short_grid(model, short + 1, "A threshold")
    tail = None
    if s.sum() < min(model.largest, 2.0**61):
        require_memory(64 * s.max(), f"A threshold of {s.max():,.0f} steps", "Use a larger step.")
        tail = joint_tail(
            model.plan, model.chunks.items[0].sources, KnownSums(s), partial(_on_grid, model, s, order)
        )
    log_probability = -np.inf if tail is None else tail.log_probability
    if short >= 0 and not harmless(model, np.inf, max(s.clip(0).sum(), model.censored_mean), log_probability):
        raise short_grid(model, short + 1, "A threshold")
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
        raise short_grid(model, 2 * model.truncation.last, "This joint tail", "about")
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


def joint_tail_moments(model: Model, thresholds: Array, order: int) -> Array:
    """Return ``E[X_i | every X_j > s_j]``, or to the second order the covariance matrix given that."""
    if isinstance(model, TrialModel):
        return _of_trials(model, thresholds, order)
    assert isinstance(model, LatticeModel)
    return _of_model(model, thresholds, order)
