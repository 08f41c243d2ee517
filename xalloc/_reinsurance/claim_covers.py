"""Covers on pools of claims, which store them and apply them when they are used."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xalloc._base.errors import listing
from xalloc._kernels import Array
from xalloc._models.shared.stored_terms import LAYERS
from xalloc._reinsurance.cover import Cover
from xalloc._reinsurance.pool_parts import Part


def _annual_risks(part: Part) -> Array:
    """Mark the risks with an annual cover, whose single claims no longer determine what they pay."""
    out = np.zeros(len(part.mine), dtype=bool)
    for cover in part.covers():
        if cover[len(LAYERS)].any():
            acts = cover[2] > 0  # its share
            out |= acts.any([d for d in acts.dims if d != "risk"]).values
    return out & part.mine


def has_one_claim(part: Part) -> bool:
    """Say whether no risk can have two claims in a year."""
    return "pmf" in part or ("bernoulli_p" in part and "shock_hits" not in part)


def _require_single_claims(part: Part, cover: Cover) -> None:
    """Check that each occurrence is one claim, as far as the covered risks go."""
    if "pmf" in part:
        raise ValueError(
            "A pmf of the whole loss has no events. Use per='year', or build the pool from a severity and "
            "a frequency."
        )
    if "shock_hits" in part:
        hit = (part.named["shock_hits"] == 1) & cover.covered & xr.Variable("risk", part.mine)
        if (hit.sum("risk") > 1).any():
            raise ValueError(
                "A shock hits several of the covered risks, and a common-shock pool cannot carry a cover on "
                "the sum of their claims. Use per='claim', cover risks that share no shock, or describe the "
                "shocks with xalloc.event_pool or as a year-event table with xalloc.scenario_pool."
            )


def cover_claims(part: Part, cover: Cover) -> None:
    """Store a cover. One on a year's loss needs independent risks, unless it amounts to one on each claim."""
    nonlinear, after = cover.is_nonlinear(part.mine), _annual_risks(part) & cover.covered.values
    if nonlinear and cover.per == "event":
        _require_single_claims(part, cover)
    if cover.per != "year" and cover.is_nonlinear(after):
        raise ValueError(
            f"Risk {listing(part.labels[after])} already has a cover on its year's loss, after which its "
            "single claims are not known. Apply terms and covers per claim or per event first."
        )
    part.append(cover.terms, after.any() or (nonlinear and cover.per == "year" and not has_one_claim(part)))
