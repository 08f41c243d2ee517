"""The terms and the covers that a pool stores, to be applied when it is used."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr

from xalloc._base.checks import Fault, fault, rule_faults
from xalloc._base.lattice import positions
from xalloc._base.variables import AMOUNT, NOT_NEGATIVE, PROBABILITY, TRUTH, WHOLE, Field, Fields, Variables
from xalloc._kernels import Array
from xalloc._kernels.severities.layer_chains import Layers

TERMS = {
    "claim_deductible": Field("deductible on each claim", AMOUNT, money=True),
    "claim_limit": Field("limit on each claim after the deductible", NOT_NEGATIVE, money=True),
    "claim_coinsurance": Field("part of each covered claim that the pool pays", PROBABILITY, fragile=True),
}
UNBIASED = {
    "claim_unbiased": Field(
        "whether a claim off the lattice is split to keep its mean", optional=True, since=2
    )
}
_EACH = ("inuring", "risk")
#: The fields of a `Layer`, for each cover; they act after the terms.
LAYERS = {
    "inuring_attachment": Field("attachment of the cover", AMOUNT, _EACH, money=True, since=2),
    "inuring_limit": Field("limit of the cover", NOT_NEGATIVE, _EACH, money=True, since=2),
    "inuring_share": Field("placed share of the cover", PROBABILITY, _EACH, since=2),
    "inuring_franchise": Field("loss that the cover needs exceeded", AMOUNT, _EACH, money=True, since=2),
    "inuring_ceded": Field("mark that the ceded side passes on", TRUTH, ("inuring",), since=2),
}
COVERS = LAYERS | {
    "inuring_annual": Field("mark that the cover is on a year's loss", TRUTH, ("inuring",), since=2),
    "inuring_order": Field("place of the cover in the order", WHOLE, ("inuring",), ("inuring",), since=2),
}


def term_layout(pool: Variables) -> Fields:
    """A pool has all of the terms or none."""
    return TERMS if pool.named.keys() & TERMS.keys() else {}


def cover_layout(pool: Variables) -> Fields:
    return COVERS if pool.named.keys() & COVERS.keys() else {}


def unbiased(method: object) -> dict[str, xr.DataArray]:
    """Return the variable that marks claims as split between lattice points, if they are."""
    return {"claim_unbiased": xr.DataArray(np.int8(1))} if method == "unbiased" else {}


def require_lattice(pool: Variables, name: str) -> list[Fault]:
    """Find the amounts that lie between two points of the lattice, and may not."""
    amount = pool[name]
    off = amount.copy(data=np.nan_to_num(positions(amount.values, pool.step), posinf=0) % 1 != 0)
    for mark in pool.named.keys() & {"claim_unbiased", "event_unbiased"}:
        off = off & (pool[mark] != 1)
    remedy = (
        f"Build the pool with method='unbiased', which takes any amount; or use a step= that divides "
        f"every amount, as {pool.step:,.12g} does not."
    )
    return fault(pool, off, amount, f"The {name.removeprefix('claim_')} is off the lattice", remedy)


def term_faults(pool: Variables) -> Iterator[Fault]:
    yield from rule_faults(pool, COVERS)
    if term_layout(pool):
        yield from rule_faults(pool, TERMS)
        yield from require_lattice(pool, "claim_deductible")
        yield from require_lattice(pool, "claim_limit")


def covers_of(pool: Variables, dim: str = "risk", annual: bool = False) -> Array:
    """Return the terms of the covers on each claim, or on each year, in order and in steps."""
    if not cover_layout(pool):
        return np.zeros((0, len(LAYERS), 0))
    order = np.argsort(pool.get("inuring_order", "inuring"), kind="stable")
    order = order[pool.get("inuring_annual", "inuring")[order] == annual]
    terms = [(field, pool.get(name, "inuring", dim)[order]) for name, field in LAYERS.items()]
    return np.stack([positions(x, pool.step) if field.money else x for field, x in terms], axis=1)


def terms_of(pool: Variables) -> Layers | None:
    """Return the terms and covers that act on each risk's claims, in order."""
    found = [covers] if len(covers := covers_of(pool)) else []
    if term_layout(pool):
        deductible, limit, share = (pool.get(name, "risk") for name in TERMS)
        amounts = positions([deductible, limit], pool.step)
        found.insert(0, np.array([[*amounts, share, np.zeros(len(share)), np.ones(len(share))]]))
    return Layers(np.concatenate(found)) if found else None
