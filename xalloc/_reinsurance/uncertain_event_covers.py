"""Covers on events with secondary uncertainty.

Each loss is a fixed fraction of its event's total. A cover that keeps those proportions becomes a layer on
the total. One that does not needs the event's outcomes listed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xalloc._models.shared.stored_terms import LAYERS
from xalloc._models.shared.uncertainty import WHOLE_EVENT
from xalloc._reinsurance.cover import Cover, elementwise, passed
from xalloc._reinsurance.listed_events import list_outcomes
from xalloc._reinsurance.pool_parts import Part, parts_of, rejoined
from xalloc._reinsurance.table_covers import Cells, event_cells, ratio


def is_uncertain(part: Part) -> bool:
    return any(name in part for name in ("event_exposure", "entry_exposure", "event_whole_mean"))


def _keep_whole_distributions(part: Part, prefix: str) -> None:
    """Replace the risks' deviations and exposures by those of each event."""
    cells, names = (
        event_cells(part),
        [f"{prefix}_{n}" for n in ("sd_independent", "sd_correlated", "exposure")],
    )
    independent, correlated, exposure = (part.named[name].astype(float) for name in names)
    deviation = cells.sums(independent**2) ** 0.5 + cells.sums(correlated)
    whole = cells.sums(part.named[f"{prefix}_loss"].astype(float)), deviation, cells.sums(exposure)
    part.drop(*names)
    part.named |= dict(zip(WHOLE_EVENT, whole, strict=False))


@dataclass(frozen=True)
class _Effect:
    """What a cover does to each cell: the payment is ``nonlinear``, or else its ``loss`` is scaled.

    ``layer`` holds its terms as they would be on the event's whole loss.
    """

    loss: xr.Variable
    nonlinear: xr.Variable
    layer: list[xr.Variable]

    @classmethod
    def of(cls, part: Part, cells: Cells, cover: Cover, loss: xr.Variable) -> _Effect:
        mean, deviation, most = (part.named[f"event_whole_{n}"] for n in ("mean", "sd", "exposure"))
        most = most.where((deviation > 0) & (most > mean), mean)
        for earlier in part.covers():
            most = passed(most, earlier[: len(LAYERS)])
        subject = loss
        if cover.per == "event":
            subject = cells.of_group(cells.sums(loss * cells.of_risk(cover.covered)))
        attachment, limit, share, franchise, ceded = map(cells.of_risk, cover.terms)
        scale, most = ratio(cells.of_group(mean), subject, 1.0), cells.of_group(most)
        scale = scale.where(scale > 0, 1.0)
        layer = [attachment * scale, limit * scale, share, franchise * scale, ceded]
        start = layer[0].where(attachment > franchise, layer[3])
        nonlinear = (start < most) & ((start > 0) | (layer[1] < most)) & (share > 0) & (limit > 0)
        nonlinear = nonlinear & (loss > 0) & cells.of_group(deviation > 0)
        return cls(loss.where(nonlinear, loss * ratio(passed(most, layer), most)), nonlinear, layer)

    def uneven(self, cells: Cells, cover: Cover) -> xr.Variable:
        """Mark the events in which the risks' proportions would change with the outcome."""
        nonlinear, payers = cells.sums(self.nonlinear), cells.sums(self.loss > 0)
        return (nonlinear > 0) & (payers > (nonlinear if cover.per == "event" else 1))

    def on_wholes(self, cells: Cells, ceded: bool) -> list[xr.Variable]:
        """Return each event's layer: the one that its nonlinear cells share, or one that does nothing."""
        count, neutral = cells.sums(self.nonlinear), (0.0, np.inf, float(ceded), 0.0)
        sums = (cells.sums(term.where(self.nonlinear, 0)) for term in self.layer)
        return [*(ratio(total, count, x) for x, total in zip(neutral, sums, strict=False)), self.layer[-1]]


def fix_shares(part: Part) -> None:
    """Let each risk keep its share of its events' distributions, even when the others are selected away."""
    if is_uncertain(part) and "event_whole_mean" not in part:
        layer = [xr.Variable((), value) for value in (0.0, np.inf, 1.0, 0.0)]
        everyone = xr.Variable("risk", np.ones(len(part.mine), dtype=bool))
        cover_uncertain(part, Cover(layer[0], layer[1], layer[2], layer[3], True, "terms", everyone))


def with_fixed_shares(ds: xr.Dataset) -> xr.Dataset:
    parts = parts_of(ds)
    if not any(map(is_uncertain, parts)):
        return ds
    for part in parts:
        fix_shares(part)
    return rejoined(ds, parts)


def cover_uncertain(part: Part, cover: Cover) -> None:
    prefix = "event" if "event_loss" in part else "entry"
    if "event_whole_mean" not in part:
        _keep_whole_distributions(part, prefix)
    cells, name = event_cells(part), f"{prefix}_loss"
    effect = _Effect.of(part, cells, cover, part.named[name])
    if (uneven := effect.uneven(cells, cover)).any():
        if any(v.chunks is not None for v in part.named.values()):
            # The list is made for all the risks at once, and each chunk would solve all its outcomes again.
            part.named = {name: v.compute() for name, v in part.named.items()}
            cover_uncertain(part, cover)
            return
        attachment, limit, _, franchise, _ = effect.layer
        kinks = [each.where(effect.nonlinear, 0) for each in (attachment, attachment + limit, franchise)]
        list_outcomes(part, cells, uneven, kinks)
        cells = event_cells(part)
        effect = _Effect.of(part, cells, cover, part.named[name])
    if (spread := part.named.get(f"{prefix}_spread")) is not None:
        high, low = (
            _Effect.of(part, cells, cover, part.named[name] + side * spread).loss for side in (1, -1)
        )
        # A cover per event may lower one risk's loss as the event's rises; their sum keeps its spread.
        spread = elementwise(np.clip, (high - low) / 2, 0.0, effect.loss)
        kept = ratio(cells.sums(high - low) / 2, cells.sums(spread))
        part.named[f"{prefix}_spread"] = spread * cells.of_group(elementwise(np.clip, kept, 0.0, 1.0))
    part.named[name] = effect.loss
    part.append(effect.on_wholes(cells, cover.ceded))
