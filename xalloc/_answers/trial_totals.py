"""Figures at single totals of a scenario pool, whose totals are uneven and may each occur only once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xalloc._base.dask import ByRisk
from xalloc._base.errors import warn
from xalloc._base.labels import Values
from xalloc._engine.batch import Arguments, Batch
from xalloc._engine.model import Groups
from xalloc._engine.trials import SortedLaw
from xalloc._kernels import Array
from xalloc._kernels.pools.trials import TIED, variances_given

# Totals do not repeat if over this part of the trials with a loss have a total to themselves.
HARDLY = 0.9
USE_BAND = "Use band(lower, upper) for the mean losses over a range of totals"


def _some(totals: Array) -> str:
    return f"{totals[0]:,.12g}" + (f" (and {len(totals) - 1:,} others)" if len(totals) > 1 else "")


def _lone_part(law: SortedLaw) -> float:
    """Return the part of the trials with a total other than 0 that share it with no other."""
    repeats = law.repeats[law.k != 0]
    return np.count_nonzero(repeats == 1) / max(repeats.sum(), 1)


def warn_unless_repeated(law: SortedLaw, what: str, remedy: str) -> None:
    if _lone_part(law) > HARDLY:
        warn(f"The trials' totals do not repeat, so E[X | S] is one trial's own loss, and {what}. {remedy}.")


@dataclass(frozen=True)
class AtTotals:
    """Some amounts ``at``, and their ``positions`` in a law: -1 where no trial has that total."""

    law: SortedLaw
    at: Array
    positions: Array

    @property
    def chances(self) -> Array:
        return np.where(self.positions < 0, 0.0, self.law.pmf[self.positions])

    def _means(self, groups: Groups) -> ByRisk:
        return self.law.model.expect(self.law.given_each(self.positions), groups)

    def allocations(self, groups: Groups) -> ByRisk:
        return self._means(groups) * self.chances

    def shares(self, groups: Groups) -> ByRisk:
        return self._means(groups) + np.where(self.positions < 0, np.nan, 0)

    def variances(self, groups: Groups) -> ByRisk:
        found = self.law.model.of_rows(
            variances_given, [self.law.given_each(self.positions)], groups, len(self.at)
        )
        return found + np.where(self.positions < 0, np.nan, 0)

    def require_repeats(self, chosen: bool) -> None:
        """Refuse or warn where a total has too few trials for a mean; ``chosen`` if the user named it."""
        repeats = np.where(self.positions < 0, 0, self.law.repeats[self.positions])
        if (repeats < 2).any() and _lone_part(self.law) > HARDLY:
            raise ValueError(
                f"A figure given the total needs totals that repeat, and those of these trials do not: "
                f"at most one has the total {_some(self.at[repeats < 2])}. {USE_BAND}."
            )
        if chosen and not repeats.all():
            warn(f"No trial has the total {_some(self.at[repeats == 0])}, so it gets NaN. {USE_BAND}.")
        elif np.count_nonzero(repeats == 1) > repeats.sum() / 2:
            warn(f"One trial has the total {_some(self.at[repeats == 1])}, too few for a mean. {USE_BAND}.")


def _all_totals(laws: list[SortedLaw], within: slice) -> Array:
    if within.step is not None:
        raise ValueError(
            "A scenario pool's totals are uneven, so at= takes slice(lowest, highest) with no step."
        )
    totals = laws[0].k if len(laws) == 1 else np.unique(np.concatenate([law.k for law in laws]))
    if len(laws) > 1:
        totals = totals[np.diff(totals, prepend=-np.inf) > TIED * np.abs(totals)]
    low, high = (
        -np.inf if within.start is None else within.start,
        np.inf if within.stop is None else within.stop,
    )
    totals = totals[(totals + TIED * np.abs(totals) >= low) & (totals - TIED * np.abs(totals) <= high)]
    if not len(totals):
        raise ValueError(f"No trial has a total in at={within}. Give amounts, lowest first.")
    return totals


def at_totals(batch: Batch, size: int | None, at: Values | slice | None) -> tuple[list[AtTotals], Arguments]:
    """Work out which totals a call wants: by default all that any trial has."""
    if size is not None:
        raise ValueError(
            "size= counts lattice points, which a scenario pool lacks. Use at=slice(None, highest)."
        )
    laws = [model.law for model in batch.trial_models()]
    if at is None or isinstance(at, slice):
        totals = _all_totals(laws, at or slice(None))
        k = xr.Variable("k", totals, {"long_name": "amount"})
        columns = Arguments([totals[None]] * len(laws), {"k": len(totals)}, {"k": k})
    else:
        columns = batch.arguments("k", at=at)
        columns.coords["k"] = columns.coords.pop("at")
    return [AtTotals(law, v[0], law.find(v[0])) for law, v in zip(laws, columns.values, strict=True)], columns


def tables_at(
    batch: Batch, size: int | None, at: Values | slice | None, figure: Callable[[AtTotals, Groups], ByRisk]
) -> tuple[list[ByRisk], Arguments]:
    """Return a ``(risk, k)`` table for each model, and the labels of its columns."""
    asked, columns = at_totals(batch, size, at)
    for each in asked if figure is not AtTotals.allocations else []:
        each.require_repeats(at is not None and not isinstance(at, slice))
    batch.require_room(len(asked[0].at))
    return [figure(each, batch.groups) for each in asked], columns


def trial_total(batch: Batch, size: int | None, at: Values | slice | None, log: bool) -> xr.DataArray:
    asked, columns = at_totals(batch, size, at)
    with np.errstate(divide="ignore"):
        values = [np.log(each.chances) if log else each.chances for each in asked]
    names = ("log_total", "log P(S = k)") if log else ("total", "probability of the total, P(S = k)")
    return batch.wrap(values, columns.sizes, columns.coords, *names, rows=0)
