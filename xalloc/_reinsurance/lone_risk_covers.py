"""An annual cover on one risk of a dependent model, where no other risk remains beside it."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xalloc._base.errors import listing
from xalloc._base.lattice import amounts, axis
from xalloc._engine.api import Batch, collect_step_warnings, survival_curve
from xalloc._kernels.compound.annual_losses import DEEP_ENOUGH
from xalloc._measures.total_and_moments import total
from xalloc._models.shared.claim_variables import loss_variables
from xalloc._models.shared.step_variance import on_step
from xalloc._reinsurance.cover import Cover
from xalloc._reinsurance.pool_parts import Part
from xalloc._reinsurance.uncertain_event_covers import fix_shares, is_uncertain
from xalloc._severity.stored_distributions import survival_table, tabulated_severity


def _total_pmf(ds: xr.Dataset) -> xr.DataArray:
    """Return the distribution of a pool's total, with a record of whatever it leaves out."""
    with collect_step_warnings():
        models = list(Batch(ds).lattice_models())
    if any(model.truncation for model in models):
        return total(ds)
    size = int(max(min(model.reach(np.log(DEEP_ENOUGH)), model.largest) for model in models)) + 2
    pmf = total(ds, size=size)
    if "tail_mass" in pmf.coords or all(model.largest < size for model in models):
        return pmf
    return pmf.assign_coords(tail_mass=DEEP_ENOUGH, tail_start=amounts(size, models[0].step))


def _as_one_claim(ds: xr.Dataset) -> dict[str, xr.Variable]:
    """Return the variables of a risk with at most one claim, whose size is a described pool's total."""
    batch = Batch(ds)
    some, *curves = zip(*map(survival_curve, batch.models()), strict=True)
    tables = [
        survival_table(*each) if len(each[0]) > 1 else np.eye(2)[::-1] for each in zip(*curves, strict=True)
    ]
    probability = xr.Variable(list(batch.sizes), np.reshape(some, tuple(batch.sizes.values())))
    return tabulated_severity(tables, batch.sizes) | {
        "bernoulli_p": probability,
        "claim_unbiased": xr.Variable((), np.int8(1)),
    }


def cover_alone(part: Part, cover: Cover) -> None:
    """Replace the part by the distribution of its one covered risk, and cover that."""
    own = np.flatnonzero(part.mine & cover.covered.values)
    if len(own) > 1 or (part.mine.sum() > 1 and not cover.ceded):
        raise ValueError(
            f"Risk {listing(part.labels[own])} is in {part.kind.name}, where its year depends on those of "
            "other risks, so a cover per='year' is not exact. It is on independent risks, on a "
            "xalloc.mixture of them, on one risk selected with .sel(risk=[...]), and on simulated years: "
            "xalloc.scenario_pool(pool.alloc.sample(n, seed, losses=True).loss). "
            "For a layer on the sum of the risks, use .alloc.layer or .alloc.reinstatements."
        )
    fix_shares(part)
    named = {name: v.isel(risk=own, missing_dims="ignore") for name, v in part.named.items()}
    size = max((v.sizes.get("k", 2) for v in named.values() if "k" in v.dims), default=2)
    alone = xr.Dataset(named, {"risk": part.labels[own], "k": axis("k", size, part.step)})
    if part.described:
        part.named = _as_one_claim(on_step(alone, part.step, described=True))
    else:
        pmf, continuous = _total_pmf(alone), "tail_start" in part or is_uncertain(part)
        part.named = {name: xr.Variable(v.dims, v.data) for name, v in loss_variables("pmf", pmf).items()}
        if not continuous:  # this record marks a distribution that has mass between its points
            part.drop("tail_start")
    part.append(cover.terms, annual=True)
