"""Pools of simulated trials, of which exactly one happens."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xalloc._base.checks import Fault, fault, rule_faults
from xalloc._base.errors import whole_number
from xalloc._base.labels import Values
from xalloc._base.lattice import positions
from xalloc._base.variables import (
    AMOUNT,
    NOT_NEGATIVE,
    PROBABILITY,
    WHOLE,
    Field,
    Fields,
    Variables,
    split_name,
)
from xalloc._kernels import Array
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.event_source import Events, SignedEvents
from xalloc._kernels.pools.trial_sums import Trials, TrialTotals, TrialWeights
from xalloc._models.shared import trial_tables
from xalloc._models.shared.datasets import finish
from xalloc._models.shared.event_entries import ACCOUNT_ID, account_faults, entries_by_risk
from xalloc._models.shared.event_sources import event_moments, events_on_lattice
from xalloc._models.shared.kind import Kind, Sources, one_of, other_dims
from xalloc._models.shared.stored_terms import TERMS, term_layout, terms_of

_TRIAL, _ROW = ("trial",), ("row",)
_TRIALS = {
    "trial_weight": Field("relative probability of the trial", AMOUNT, _TRIAL, optional=True, since=2),
    "trial_replicate": Field(
        "independent run to which the trial belongs", WHOLE, _TRIAL, optional=True, pointer=True, since=2
    ),
    "spread_lost": Field(
        "part of the risk's deviation that the trials lack", PROBABILITY, optional=True, since=2
    ),
}
_DENSE = {
    "trial_loss": Field(
        "loss of the risk in the trial", None, ("trial", "risk"), _TRIAL, money=True, since=2
    ),
    # Files store this long name, and it is compared when they are read, so its wording is fixed.
    "guessed_from": Field(
        "loss from which the risk's law is a guess", NOT_NEGATIVE, optional=True, money=True, since=2
    ),
}
_SPARSE = {
    "row_loss": Field("loss of the row", None, _ROW, _ROW, money=True, since=2),
    "row_trial": Field("number of the row's trial", WHOLE, _ROW, _ROW, pointer=True, since=2),
    "row_account": Field("number of the row's risk", WHOLE, _ROW, _ROW, pointer=True, since=2),
    "row_occurrence": Field(
        "number of the row's occurrence", WHOLE, _ROW, _ROW, optional=True, pointer=True, since=2
    ),
    "trial_id": Field("number of the trial", WHOLE, _TRIAL, _TRIAL, pointer=True, since=2),
} | ACCOUNT_ID
_ALL = _TRIALS | _DENSE | _SPARSE


_SIGNED = (
    "On a lattice, this call takes no trial in which a risk's loss is negative. Use tail_variance or tvar, "
    "ask the scenario pool alone, or add a constant to that risk's losses."
)


class Scenarios(Kind):
    """The losses are a ``(trial, risk)`` table, or rows that name their trial and risk by number.

    Rows are sorted by risk. Those of one event in one trial share an occurrence's number, which no
    other trial has. Alone, such a pool is opened by `trials_of`; `plan` is used when it is part of another.
    """

    name = "a scenario pool"
    markers = ("trial_loss", "row_loss")
    fields = _ALL | TERMS
    has_census = True

    def layout(self, pool: Variables) -> Fields:
        return {**_TRIALS, **one_of(pool, "table of trials", [_DENSE, _SPARSE]), **term_layout(pool)}

    def faults(self, pool: Variables) -> Iterator[Fault]:
        yield from (*_other_faults(pool), *_loss_faults(pool))

    def census(self, pool: Variables) -> dict[str, xr.Variable]:
        sizes = {d: n for v in pool.named.values() for d, n in v.sizes.items()}
        states = {str(d): sizes[d] for d in other_dims(pool.named)}
        each = (pool.isel(**dict(zip(states, index, strict=True))) for index in np.ndindex(*states.values()))
        found = [trials_of(state).totals() for state in each]
        return {
            f"trial_{name}": xr.Variable(
                [*states, "trial_number"],
                np.reshape([getattr(t, name) for t in found], (*states.values(), -1)),
            )
            for name in ("net", "gross")
        }

    def plan(self, pool: Variables, sources: Sources) -> plan.Plan:
        trials = trials_of(pool)
        totals = TrialTotals(pool["trial_net"].values, pool["trial_gross"].values)
        probability = (weights := trials.odds.weights(totals)) / weights.sum()
        total = positions(np.where(probability > 0, totals.cleared(), 0), 1.0)
        if total.min() < 0:
            raise ValueError(
                f"{np.count_nonzero(total < 0):,} trials have a negative total, down to "
                f"{total.min() * pool.step:,.12g}, so they cannot be joined to risks on a lattice. "
                "Add the premium back, so that the trials hold losses."
            )
        loss = trials.merged(None, 0)
        if pool.moments_only:
            return plan.OneClaim(sources.add(event_moments(pool, loss, total, probability)))
        kind = SignedEvents if (totals.gross > totals.net).any() else Events
        source = sources.add(
            replace(events_on_lattice(kind, pool, loss, total, probability), refusal=_SIGNED)
        )
        return plan.RandomSum(plan.ONCE, plan.OneClaim(source, float(probability @ np.maximum(1 - total, 0))))


def _other_faults(pool: Variables) -> Iterator[Fault]:
    """Check all but the losses."""
    # Whole numbers need only their sign checked, which is far quicker on millions of rows.
    valid = [
        n for n in _ALL if n in pool and pool[n].dtype.kind in "iu" and pool[n].values.min(initial=0) >= 0
    ]
    yield from (*rule_faults(pool.without(*valid), _ALL | TERMS), *account_faults(pool))
    if any(v.sizes.get("trial") == 0 for v in pool.named.values()):
        raise ValueError("The pool is empty: it has no trials. Give it at least one, or check the selection.")
    if "trial_weight" in pool:
        weights = pool["trial_weight"]
        most = weights.max([d for d in weights.dims if d == "trial"], skipna=False)
        yield from fault(pool, most == 0, most, "Every trial has the weight 0", "Give one a positive weight.")


def _loss_faults(pool: Variables) -> Iterator[Fault]:
    loss = pool["trial_loss" if "trial_loss" in pool else "row_loss"]
    with np.errstate(invalid="ignore"):
        if np.isfinite(np.einsum(loss.values, range(loss.ndim), [])):
            return
    bad = loss.copy(data=~np.isfinite(loss.values))
    yield from fault(pool, bad, loss, "A loss is NaN or infinite", "Give 0 for a trial without loss.")


def _paid(pool: Variables, loss: Array, rows: Array | tuple[slice, None]) -> Array:
    """Return losses in steps, after any terms; ``rows`` picks each one's risk."""
    loss, terms = loss if pool.step == 1 else loss / pool.step, terms_of(pool)
    return loss if terms is None else terms[rows](loss)


def trials_of(pool: Variables) -> Trials:
    """Open a chunk's trials. In a sparse table, a trial that was selected away has the weight 0."""
    weight = pool.get("trial_weight", "trial", default=1.0)
    if "trial_loss" in pool:
        return Trials(
            _paid(pool, pool.get("trial_loss", "risk", "trial"), np.s_[:, None]), TrialWeights(weight)
        )
    own, counts = entries_by_risk(pool.get("row_account", "row"), pool.get("account_id", "risk"))
    trial = _numbers(pool, "row_trial")
    weight = np.bincount(pool.get("trial_id", "trial").astype(np.intp), weight, trial.max(initial=0) + 1)
    risk = np.repeat(np.arange(len(counts)), counts if term_layout(pool) else 0)
    starts = np.r_[0, np.cumsum(counts)].astype(np.int32 if len(trial) < 2**31 else np.int64)
    loss = _paid(pool, pool.get("row_loss", "row")[own], risk)
    if not pool.largest:
        return Trials(
            sparse.csr_array((loss, trial[own], starts), (len(counts), len(weight))), TrialWeights(weight)
        )
    occurrence = _numbers(pool, "row_occurrence")
    trial_of = np.zeros(occurrence.max(initial=-1) + 1, dtype=trial.dtype)
    trial_of[occurrence] = trial
    table = sparse.csr_array((loss, occurrence[own], starts), (len(counts), len(trial_of) + 1))
    return Trials(table, TrialWeights(weight, trial_of))


def _numbers(pool: Variables, name: str) -> Array:
    values = pool.get(name, "row")
    return values if values.dtype.kind == "i" else values.astype(np.intp)


def opened_trials(pool: Variables) -> tuple[list[Fault], Trials | None, TrialTotals | None]:
    """Check and open a chunk that stands alone. Finite totals imply finite losses, which saves a pass."""
    if faults := [*_other_faults(pool), *(_loss_faults(pool) if term_layout(pool) else [])]:
        return faults, None, None
    totals = (trials := trials_of(pool)).totals()
    if "guessed_from" in pool:
        beyond = np.maximum(trials.loss - pool.get("guessed_from", "risk")[:, None], 0)
        totals = replace(totals, guessed=beyond.sum(axis=0))
    return [] if np.isfinite(totals.net).all() else list(_loss_faults(pool)), trials, totals


def lacks_events(variables: Mapping[str, xr.Variable]) -> bool:
    """Say whether a pool has trials whose occurrences are not known."""
    names = (split_name(name) for name in variables)
    return any(name in Scenarios.markers and f"{part}row_occurrence" not in variables for part, name in names)


def scenario_pool(
    loss: Values | pd.DataFrame | xr.Dataset,
    weights: Values | str | None = None,
    *,
    trials: int | None = None,
) -> xr.Dataset:
    """Simulated years: exactly one trial ``t`` happens, and then ``X_i = loss[t, i]``.

    The pool needs no step. Its measures are those from sorting the trials by their totals, and
    trials with the same total share a quantile in proportion to their probabilities.

    Parameters
    ----------
    loss : array, DataArray, DataFrame or sparse matrix
        ``(trial, risk)``; or a long table with the columns ``trial``, ``risk``, ``loss``, and
        ``event`` if known, which stays sparse. Rows for the same trial, event and risk are
        added. Amounts may be negative. A table of floats is not copied, so leave it unchanged.
        The large losses of `simulate_years` make one risk, with an event for each.
    weights : array, Series, DataArray or str, optional
        The trials' probabilities, or numbers in proportion to them; or the column that has them.
        If trials are absent from both a long table and its weights, they take what these lack of 1.
    trials : int, optional
        The number of trials, with those that have no loss and so no row. A long table needs it.

    Returns
    -------
    Dataset
        A pool. Selecting along ``trial`` gives the pool given that one of those happens.

    Examples
    --------
    >>> import pandas as pd
    >>> years = pd.DataFrame({"motor": [10, 12, 9, 30], "home": [-2, 5, 40, 19]})
    >>> xalloc.scenario_pool(years).alloc.tvar(0.75).values
    array([19.5, 29.5])
    >>> rows = pd.DataFrame({"trial": [3, 3, 7], "risk": list("aba"), "loss": [50, 20, 30]})
    >>> xalloc.scenario_pool(rows, trials=10).alloc.mean().values
    array([8., 2.])
    """
    count = None if trials is None else whole_number("trials", trials)
    return finish(trial_tables.variables(loss, weights, count), copy=False)
