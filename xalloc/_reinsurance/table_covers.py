"""Covers on event tables and on trials, applied immediately: each loss becomes its net or ceded amount.

A risk thus keeps its recoveries when others are selected away.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xalloc._base.lattice import rounded
from xalloc._kernels import Array
from xalloc._models.shared.stored_terms import TERMS
from xalloc._reinsurance.cover import Cover, elementwise, passed
from xalloc._reinsurance.pool_parts import Part


@dataclass(frozen=True)
class Cells:
    """The cells of a table that runs along ``risk`` and a dimension of ``groups``, such as its events."""

    groups: str
    mine: xr.Variable

    def of_risk(self, values: xr.Variable) -> xr.Variable:
        return values

    def of_group(self, values: xr.Variable) -> xr.Variable:
        return values

    def sums(self, values: xr.Variable) -> xr.Variable:
        """Add up the cells of each group, in memory."""
        values = values if self.mine.all() and "risk" in values.dims else values.where(self.mine, 0)
        return values.sum("risk", skipna=False).compute()


@dataclass(frozen=True)
class Rows(Cells):
    """The rows of a long table, with the position of each one's ``risk`` and ``group``."""

    risk: xr.Variable
    group: xr.Variable
    count: int

    def of_risk(self, values: xr.Variable) -> xr.Variable:
        return values.isel(risk=self.risk) if "risk" in values.dims else values

    def of_group(self, values: xr.Variable) -> xr.Variable:
        return values.isel({self.groups: self.group}) if self.groups in values.dims else values

    def sums(self, values: xr.Variable) -> xr.Variable:
        rest = {d: n for d, n in values.sizes.items() if d not in self.group.dims}
        table, group = values.set_dims({**rest, **self.group.sizes}).values, self.group.values
        found = [np.bincount(group, table[index], self.count) for index in np.ndindex(*rest.values())]
        return xr.Variable(
            [*rest, self.groups], np.reshape(found, (*rest.values(), self.count)).astype(float)
        )


def numbers(part: Part, name: str) -> Array:
    """Return one of the variables by which rows name their risks and groups."""
    if part.named[name].ndim > 1:
        raise ValueError(
            f"The pool's '{part.prefix}{name}' varies over a batch. Cover each element by itself."
        )
    return np.atleast_1d(part.named[name].values)


def risk_positions(part: Part, name: str) -> Array:
    """Return the position of each row's risk, or -1 if that was selected away."""
    own = np.flatnonzero(part.mine)
    ids = np.broadcast_to(numbers(part, "account_id"), part.mine.shape)[own]
    return np.append(own, -1)[pd.Index(ids).get_indexer(numbers(part, name))]


def event_cells(part: Part) -> Cells:
    """Open an event table. Entries whose risk or event was selected away are dropped."""
    mine = xr.Variable("risk", part.mine)
    if "event_loss" in part:
        return Cells("event", mine)
    part.load_rows()
    if not (ids := pd.Index(numbers(part, "event_id"))).is_unique:
        raise ValueError("The pool has an event twice. Select it once, and double its rate.")
    risk, event = risk_positions(part, "entry_account"), ids.get_indexer(numbers(part, "entry_event"))
    if not (kept := (risk >= 0) & (event >= 0)).all():
        part.take("entry", np.flatnonzero(kept))
    return Rows("event", mine, xr.Variable("entry", risk[kept]), xr.Variable("entry", event[kept]), len(ids))


def after_terms(part: Part, cells: Cells, loss: xr.Variable) -> xr.Variable:
    """Apply the stored terms to the losses, and drop them."""
    if not TERMS.keys() & part.named.keys():
        return loss
    terms = [cells.of_risk(part.named[name]) for name in TERMS]
    part.drop(*TERMS)
    return passed(loss, [*terms, xr.Variable((), 0.0), xr.Variable((), 1)])


def ratio(part: xr.Variable, whole: xr.Variable, default: float = 0.0) -> xr.Variable:
    return elementwise(lambda a, b: np.where(b != 0, a / np.where(b != 0, b, 1), default), part, whole)


def on_each(cells: Cells, cover: Cover, loss: xr.Variable) -> xr.Variable:
    return passed(loss, map(cells.of_risk, cover.terms))


def on_sums(cells: Cells, cover: Cover, loss: xr.Variable) -> xr.Variable:
    """Apply a cover to each group's sum over the covered risks, and pass that back in proportion."""
    covered, outside = cells.of_risk(cover.covered), float(not cover.ceded)
    total = cells.sums(loss if cover.covered.all() else loss * covered)
    layer = [cover.attachment, cover.limit, cover.share, *cover.terms[3:]]
    factor = cells.of_group(ratio(passed(total, layer), total, outside))
    return loss * (factor if cover.covered.all() else factor.where(covered, outside))


def cover_events(part: Part, cover: Cover) -> None:
    """Cover events whose losses are certain. A pool that rounds does so after terms and before covers."""
    cells, name = event_cells(part), "event_loss" if "event_loss" in part else "entry_loss"
    loss, unbiased = after_terms(part, cells, part.named[name]), part.named["event_unbiased"]
    if cover.per == "terms":
        part.named[name] = on_each(cells, cover, loss)
        return
    if not unbiased.all():
        loss = loss.where(unbiased == 1, elementwise(rounded, loss, part.step) * part.step)
    loss = (on_sums if cover.per == "event" else on_each)(cells, cover, loss)
    part.named |= {name: loss, "event_unbiased": xr.Variable((), np.int8(1))}


def _rows(part: Part, by_event: bool) -> Rows:
    """Group a long table's rows by their occurrence, or else by their risk and trial."""
    part.load_rows()
    risk = risk_positions(part, "row_account")
    if (risk < 0).any():
        part.take("row", np.flatnonzero(risk >= 0))
        risk = risk[risk >= 0]
    group: Array = numbers(part, "row_occurrence" if by_event else "row_trial").astype(np.int64)
    if not by_event:
        group = pd.factorize(group * len(part.mine) + risk)[0]
    mine, count = xr.Variable("risk", part.mine), int(group.max(initial=0)) + 1
    return Rows("row_group", mine, xr.Variable("row", risk), xr.Variable("row", group), count)


def cover_trials(part: Part, cover: Cover) -> None:
    """Cover the trials. A risk's events share its net or ceded annual loss in proportion."""
    if cover.per in ("claim", "event") and "row_occurrence" not in part:
        raise ValueError(
            f"These trials hold each risk's loss in the year, so they cannot carry a cover "
            f"per='{cover.per}'. Use per='year'; or give xalloc.scenario_pool a long table with a column "
            "'event'; or cover the model before it is simulated or correlated."
        )
    name = "trial_loss" if "trial_loss" in part else "row_loss"
    dense = Cells("trial", xr.Variable("risk", part.mine))
    cells = dense if name == "trial_loss" else _rows(part, cover.per != "year" and "row_occurrence" in part)
    loss = after_terms(part, cells, part.named[name])
    if cover.per == "year" and "row_occurrence" in part:
        year = cells.of_group(cells.sums(loss))
        part.named[name] = loss * ratio(on_each(cells, cover, year), year, float(not cover.ceded))
    else:
        part.named[name] = (on_sums if cover.per == "event" else on_each)(cells, cover, loss)
