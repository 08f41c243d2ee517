"""The options of an approximate sharing rule, its results over a batch, and where they are not sound."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import TypedDict

import numpy as np
import xarray as xr

from xalloc._base.dask import ByRisk
from xalloc._base.errors import choice, listing, warn, whole_number
from xalloc._base.labels import Values
from xalloc._base.lattice import amounts, check_step, on_lattice, slice_positions
from xalloc._engine.batch import Arguments, Batch
from xalloc._engine.expanded_model import STRAIGHT, Expanded, Rule
from xalloc._kernels import Array
from xalloc._kernels.pools.orthogonal_polynomials import CONTINUOUS, DISCRETE, NEAREST
from xalloc._models.moment_pool import tilts_of

# Beyond this order the moments overflow.
HIGHEST_ORDER = 40
# Enough totals to find a fall in a smooth rule.
CENTRAL_TOTALS = 201
REMEDY = "Try a negative tilt=, another basis or order, or the exact rule."


class RuleOptions(TypedDict, total=False):
    basis: str
    order: int
    tilt: float
    reference: str


def checked_rule(batch: Batch, options: RuleOptions) -> Rule:
    """Check a rule's options, and give it the tilt under which the pool holds its moments."""
    if unknown := [name for name in options if name not in RuleOptions.__annotations__]:
        raise TypeError(
            f"{listing(unknown)} is not an argument here. "
            "The options of an approximate rule are basis, order, tilt and reference."
        )
    rule, own = Rule(**options), tilts_of(batch.variables)
    choice("basis", rule.basis, (*NEAREST, *STRAIGHT))
    choice("reference", rule.reference, ("own", "shared"))
    if (order := whole_number("order", rule.order, 0)) > HIGHEST_ORDER:
        raise ValueError(
            f"order must be at most {HIGHEST_ORDER}, beyond which the moments overflow; found {order}."
        )
    if len(own | ({rule.tilt} - {0})) > 1:
        raise ValueError(
            f"This pool holds moments under the tilt {listing(sorted(own))}. Give moment_pool the same tilt "
            "for every part as you use here."
        )
    tilt = own.pop() if own else rule.tilt
    if not (np.isfinite(tilt) and tilt <= 0):
        raise ValueError(f"tilt must be 0 or negative, not {tilt}.")
    return replace(rule, order=order, tilt=tilt)


def _listed(batch: Batch, at: slice) -> Array:
    if at.stop is None:
        raise ValueError("An approximate rule has no default grid, so give the slice an end.")
    # With no lattice, any step will do.
    step = check_step(at.step, "The step of at") if batch.moments_only and at.step else batch.step
    first, stride, size = slice_positions(at, step)
    return amounts(np.arange(first, size, stride), step)


def _warn_of(lost: Array, inaccurate: Array) -> None:
    if len(lost):
        warn(
            f"Some but not all of the series are negative at {len(lost):,} totals, or have no value there, "
            f"so their shares are NaN: {listing(np.unique(lost))}. {REMEDY}"
        )
    if len(inaccurate):
        warn(
            f"The series are near 0 or negative, and do not agree, at {len(inaccurate):,} totals, "
            f"whose shares may be far out: {listing(np.unique(inaccurate))}. {REMEDY}"
        )


def approximate_shares(
    batch: Batch, rule: Rule, at: Values | slice, only_sound: bool = False
) -> xr.DataArray:
    """Return the labelled shares, and warn of the unsound ones; ``only_sound`` makes all those NaN."""
    arguments = batch.arguments("k", at=_listed(batch, at) if isinstance(at, slice) else at)
    arguments.coords["k"] = arguments.coords.pop("at")
    if not all(np.all((v >= 0) & (v < np.inf)) for v in arguments.values):
        raise ValueError("at must be finite and not negative, as a pool's total loss is.")
    batch.require_room(6 * arguments.values[0].shape[1])
    tables, lost, inaccurate = [], [], []
    for index, (totals,) in zip(batch.indexes(), arguments.values, strict=True):
        steps = on_lattice("at", totals, batch.step) if rule.basis in DISCRETE else totals / batch.step
        found = Expanded(batch, index, rule).shares(steps)
        tables.append(found.table * np.where(found.inaccurate & only_sound, np.nan, batch.step))
        lost.append(totals[found.lost])
        inaccurate.append(totals[found.inaccurate])
    _warn_of(np.concatenate(lost), np.concatenate(inaccurate))
    names = "approximate_conditional_mean", "approximate share of the total"
    return batch.wrap(tables, arguments.sizes, arguments.coords, *names, **asdict(rule))


def _central_totals(batch: Batch, rule: Rule) -> Array:
    """Spread totals over the range in which the rule can be expected to hold."""
    ends = [
        Expanded(batch, index, replace(rule, basis="laguerre", order=2)).centre for index in batch.indexes()
    ]
    totals = np.linspace(np.min(ends), np.max(ends), CENTRAL_TOTALS)
    return amounts(np.unique(totals.round() if rule.basis in DISCRETE else totals), batch.step)


def approximate_stop_loss(batch: Batch, rule: Rule, arguments: Arguments) -> list[ByRisk]:
    """Return three columns for each attachment of each model, as the exact stop loss does."""
    if rule.basis not in CONTINUOUS:
        raise ValueError(
            f"A stop loss needs a density of the total, which basis={rule.basis!r} does not give. "
            "Use 'laguerre' or 'hermite'."
        )
    tables, unsound = [], set()
    for index, (attachments,) in zip(batch.indexes(), arguments.values, strict=True):
        model = Expanded(batch, index, rule)
        columns, error_bounds = zip(
            *(model.stop_loss(each / batch.step) for each in attachments), strict=True
        )
        tables.append(np.concatenate(columns, axis=1) * batch.step)
        unsound |= set(attachments[list(error_bounds)])
    if unsound:
        warn(
            f"The approximate rule is not sound at the attachment {listing(sorted(unsound))}: it lies over "
            "two deviations from the mean, or the series fail there, or a premium is negative. "
            f"Premiums may be far out. {REMEDY}"
        )
    return tables


def optional_rule(batch: Batch, options: RuleOptions) -> Rule | None:
    """Return the approximate rule, if one is asked for or the pool allows no other."""
    return checked_rule(batch, options) if options or batch.moments_only else None


def sound_shares(batch: Batch, rule: Rule, size: int | None, at: Values | slice | None) -> xr.DataArray:
    """Return the shares, NaN where they are not sound; by default at the totals near the mean."""
    if size is not None and at is not None:
        raise ValueError("Give size= for a grid from 0 or at= for some totals, not both.")
    if size is not None:
        at = amounts(np.arange(whole_number("size", size)), batch.step)
    return approximate_shares(
        batch, rule, _central_totals(batch, rule) if at is None else at, only_sound=True
    )
