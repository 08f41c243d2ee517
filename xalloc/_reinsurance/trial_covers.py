"""Covers on simulated years, which are applied immediately."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from xalloc._kernels import Array
from xalloc._reinsurance.cover import Cover
from xalloc._reinsurance.pool_parts import Part
from xalloc._reinsurance.table_covers import (
    Cells,
    Rows,
    after_terms,
    numbers,
    on_each,
    on_sums,
    ratio,
    risk_positions,
)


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
