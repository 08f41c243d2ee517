"""Pools of fixed amounts that need no approximation, as those have a divisor or the outcomes are few."""

from __future__ import annotations

import math

import numpy as np

from xalloc._base.dask import PerChunk
from xalloc._base.lattice import positions
from xalloc._engine.described.described_model import DescribedModel
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Groups, Model
from xalloc._engine.needs import Totals
from xalloc._engine.solution import on_grid
from xalloc._engine.trial_model import TrialModel
from xalloc._kernels import Array
from xalloc._kernels.pools.listed_outcomes import MOST_AMOUNTS, Listed, largest_occurrences, listed_outcomes
from xalloc._kernels.pools.trial_sums import Trials, TrialWeights
from xalloc._kernels.severities.payment_pieces import Discretization

# A lattice on the divisor is taken if it has at most so many totals, or is at most so many times finer than
# the first step.
DIVISOR_POINTS, FINER = 2**16, 8
# A pool of more risks is not loaded to list its outcomes.
MOST_RISKS = 5000
# A list that leaves out the rarest outcomes serves the totals that are exceeded with this probability.
RAREST = 1e-11


def _on_divisor(model: DescribedModel, size: float) -> LatticeModel | None:
    """Return the lattice on which every claim lies, if that costs little for amounts up to this size."""
    if not (step := model.divisor):
        return None
    reach = max(size if size < np.inf else 0, model.usual, model.whole_claims.largest)
    if model.width(reach) > DIVISOR_POINTS * step and model.first_step(reach) > FINER * step:
        return None
    model.accuracy.add(step)
    return model.lattice(step, Discretization())


def _as_trials(model: DescribedModel, listed: Listed, unit: float) -> TrialModel:
    trials = Trials(listed.loss * unit, TrialWeights(listed.probability))
    chunks = PerChunk([trials], [0, model.size], False)
    found = TrialModel(
        chunks, trials.totals(), listed.probability / listed.probability.max(), exhaustive=True
    )
    found.largest = found.largest if listed.is_bounded else np.inf
    return found


def _unrounded(model: DescribedModel) -> LatticeModel:
    """Return the model in one chunk, on a step that no claim reaches. A power of two changes no digit."""
    step = 2.0 ** math.ceil(math.log2(4 * model.whole_claims.largest or 1))
    return model.in_memory.lattice(step, Discretization())


def _may_be_few(model: DescribedModel, totals: Array | None) -> bool:
    amounts = model.whole_claims.breaks[0]
    return len(np.unique(amounts[amounts <= (np.inf if totals is None else totals.max())])) <= MOST_AMOUNTS


def _as_outcomes(model: DescribedModel, size: float = 0.0, totals: Array | None = None) -> TrialModel | None:
    """List the outcomes, if they are few: all that matter up to an amount, or those up to some ``totals``."""
    if model.is_continuous or model.size > MOST_RISKS or not _may_be_few(model, totals):
        return None
    lattice = _unrounded(model)
    most = np.inf if totals is None else float(totals.max()) / lattice.step
    if model.memo.get("outcomes", (None,))[0] != most:
        model.memo["outcomes"] = most, listed_outcomes(lattice.chunks.items[0], most)
    if (listed := model.memo["outcomes"][1]) is None:
        return None
    found = _as_trials(model, listed, lattice.step)
    if (
        totals is None
        and not listed.is_whole
        and size
        and listed.probability @ (found.totals.net > size) < RAREST
    ):
        return None
    model.accuracy.add(0.0)
    return found


def exact_model(model: DescribedModel, size: float, totals: Array | None = None) -> Model | None:
    """Return a model that is the described one exactly, for amounts up to a size or for some totals."""
    between = totals is not None and model.divisor and np.any(positions(totals, model.divisor) % 1)
    if not between and (lattice := _on_divisor(model, size)) is not None:
        return lattice
    found = _as_outcomes(model, size, totals)
    return found if found and (totals is None or (found.sorted.find(totals) >= 0).all()) else None


def listed_shares(model: DescribedModel, totals: Array, groups: Groups, order: int) -> tuple[Array, Array]:
    """Mark the totals that are among a pool's few outcomes, and return their shares or variances."""
    if not (found := _as_outcomes(model, 0.0, totals)) or not (own := found.sorted.find(totals) >= 0).any():
        return np.zeros(len(totals), dtype=bool), np.zeros((groups.count, 0))
    need = Totals(totals[own], order=order, groups=groups)
    return own, np.asarray(on_grid(found, need, lambda solution: solution.at(need.at, groups, order)))


def as_occurrences(model: DescribedModel) -> TrialModel | None:
    """List each fixed amount with the probability that it is the year's largest occurrence."""
    if model.is_continuous or (model.chunks.lazy and model.size > MOST_RISKS):
        return None
    lattice = _unrounded(model)
    if (listed := largest_occurrences(lattice.chunks.items[0])) is None:
        return None
    model.accuracy.add(0.0)
    return _as_trials(model, listed, lattice.step)
