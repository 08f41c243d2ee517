"""Totals that a user names, as the lattice points next to them, and which of those have a figure."""

from __future__ import annotations

from typing import Any

import numpy as np

from xalloc._base.errors import warn
from xalloc._base.lattice import slice_positions
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Model
from xalloc._engine.router import pmf_at
from xalloc._engine.truncation import (
    likeliest_tail,
    longer_grid,
    moved,
    moved_by_counts,
    short_grid,
    warn_of_counts,
    warn_of_underflow,
)
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.series import Series
from xalloc._kernels.tolerances import COMPUTED_PMF_TOLERANCE, UNDER_FLOATS

# In logs, against the number of such claims: a total this rare is refused before it is solved.
FAR_RARER = -25.0


def refuse_early(model: Model, top: float) -> None:
    """Spend no work on a total, in steps, that is itself far rarer than a claim beyond a grid."""
    if not isinstance(model, LatticeModel) or np.ceil(top) < model.truncation.plain_truncation_point:
        return
    if model.log_bound(top) < np.log(likeliest_tail(model, np.ceil(top)).count) + FAR_RARER:
        raise _short(model, top)


def _short(model: LatticeModel, top: float) -> ValueError:
    return short_grid(
        model, likeliest_tail(model, np.ceil(top)), np.ceil(top) + 1, f"The total {top * model.step:,.12g}"
    )


class SingleTotals:
    """The totals ``at`` in steps, and the ``totals`` that are solved for them."""

    def __init__(self, model: Model, at: Array | slice) -> None:
        self.model = model
        if isinstance(at, slice):
            first, stride, stop = slice_positions(at, model.step)
            self.at = self.totals = np.arange(first, stop, stride)
        else:
            self.at = self.totals = model.in_steps(at)
            if isinstance(model, LatticeModel):
                self.totals = np.unique(np.concatenate([np.floor(self.at), np.ceil(self.at)])).astype(
                    np.int64
                )
        refuse_early(model, self.at.max())

    def known(self, pmf: Series, in_floats: bool = False) -> Array:
        """Return 1 for each lattice point, and NaN with a warning where truncation may have moved it."""
        model, factor = self.model, np.ones(len(self.totals))
        if not isinstance(model, LatticeModel):
            return factor
        if self.totals[-1] >= model.truncation_point and len(
            lost := np.flatnonzero(moved(model, self.totals, pmf, pmf_at))
        ):
            first, last = self.totals[lost[[0, -1]]]
            if last >= model.truncation.plain_truncation_point:
                raise _short(model, self.at.max())
            what = f"{len(lost):,} totals from {first * model.step:,.12g} on are NaN. The last of them"
            warn(longer_grid(model, likeliest_tail(model, last), last + 1, what))
            factor[lost] = np.nan
        if model.count_truncation and len(
            lost := np.flatnonzero(moved_by_counts(model, self.totals, pmf, in_floats))
        ):
            warn_of_counts(
                model, f"{len(lost):,} totals from {self.totals[lost[0]] * model.step:,.12g} on are"
            )
            factor[lost] = np.nan
        if not in_floats and model.underflowed:
            factor[self._under_floats(pmf)] = np.nan
        return factor

    def _under_floats(self, pmf: Series) -> Array:
        lost = (pmf.log() < np.log(UNDER_FLOATS)) & (self.totals <= self.model.largest)
        if lost.any():
            warn_of_underflow(f"{np.count_nonzero(lost):,} totals are")
        return lost

    def spread(self, table: Any) -> Any:
        """Go from columns at the lattice points to columns at the totals asked for."""
        totals = self.totals
        if totals is self.at or np.array_equal(totals, self.at):
            return table
        below, above = (np.searchsorted(totals, side(self.at)) for side in (np.floor, np.ceil))
        if np.array_equal(below, above):
            return table[:, below]
        return table[:, below] * (1 - self.at % 1) + table[:, above] * (self.at % 1)

    def defined(self, pmf: Series) -> Array:
        """Return 1 for each lattice point with a share and NaN for the others, and warn of the surprises."""
        model, possible = self.model, pmf.mantissa != 0
        rough = (
            possible & (pmf.values() * COMPUTED_PMF_TOLERANCE < model.error)
            if model.error
            else np.zeros(len(pmf), dtype=bool)
        )
        factor = np.where(possible & ~rough, 1.0, np.nan)
        known = self.known(pmf)
        if rough.any():
            warn(
                f"{np.count_nonzero(rough):,} totals, with probability {pmf.values()[rough].sum():.3g}, are "
                "too rare for the round-off in this computed pmf, so their values are NaN. Ask the pool "
                "itself, which is exact at every total."
            )
        elif (
            self.totals is not self.at
            and (lost := np.isnan(self.spread(factor[None])[0]) & (self.at % 1 > 0)).any()
        ):
            warn(
                f"{np.count_nonzero(lost):,} totals (probability 0) lie next to a total that cannot occur, "
                "so their shares are NaN. Check the amount, or the sums insured and the step."
            )
        return factor * known
