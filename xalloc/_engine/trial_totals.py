"""The totals of a scenario pool, which are uneven and may each occur only once."""

from __future__ import annotations

import numpy as np

from xalloc._base.errors import warn
from xalloc._kernels import Array
from xalloc._kernels.pools.trial_sums import SortedTotals
from xalloc._kernels.tolerances import TIED_TOTALS

# Totals do not repeat if over this part of the trials with a loss have a total to themselves.
HARDLY = 0.9
USE_BAND = "Use band(lower, upper) for the mean losses over a range of totals"


def _some(totals: Array) -> str:
    return f"{totals[0]:,.12g}" + (f" (and {len(totals) - 1:,} others)" if len(totals) > 1 else "")


def _lone_part(totals: SortedTotals) -> float:
    """Return the part of the trials with a total other than 0 that share it with no other."""
    repeats = totals.repeats[totals.k != 0]
    return np.count_nonzero(repeats == 1) / max(repeats.sum(), 1)


def warn_unless_repeated(totals: SortedTotals, what: str, remedy: str) -> None:
    if _lone_part(totals) > HARDLY:
        warn(f"The trials' totals do not repeat, so E[X | S] is one trial's own loss, and {what}. {remedy}.")


def require_repeats(totals: SortedTotals, at: Array, chosen: bool) -> None:
    """Refuse or warn where a total has too few trials for a mean; ``chosen`` if the user named it."""
    found = totals.find(at)
    repeats = np.where(found < 0, 0, totals.repeats[found])
    if (repeats < 2).any() and _lone_part(totals) > HARDLY:
        raise ValueError(
            f"A figure given the total needs totals that repeat, and those of these trials do not: "
            f"at most one has the total {_some(at[repeats < 2])}. {USE_BAND}."
        )
    if chosen and not repeats.all():
        warn(f"No trial has the total {_some(at[repeats == 0])}, so it gets NaN. {USE_BAND}.")
    elif np.count_nonzero(repeats == 1) > repeats.sum() / 2:
        warn(f"One trial has the total {_some(at[repeats == 1])}, too few for a mean. {USE_BAND}.")


def all_totals(distributions: list[SortedTotals], within: slice) -> Array:
    if within.step is not None:
        raise ValueError(
            "A scenario pool's totals are uneven, so at= takes slice(lowest, highest) with no step."
        )
    totals = (
        distributions[0].k
        if len(distributions) == 1
        else np.unique(np.concatenate([distribution.k for distribution in distributions]))
    )
    if len(distributions) > 1:
        totals = totals[np.diff(totals, prepend=-np.inf) > TIED_TOTALS * np.abs(totals)]
    low, high = (
        -np.inf if within.start is None else within.start,
        np.inf if within.stop is None else within.stop,
    )
    totals = totals[
        (totals + TIED_TOTALS * np.abs(totals) >= low) & (totals - TIED_TOTALS * np.abs(totals) <= high)
    ]
    if not len(totals):
        raise ValueError(f"No trial has a total in at={within}. Give amounts, lowest first.")
    return totals
