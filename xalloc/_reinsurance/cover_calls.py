"""Terms, and the two sides of a layer of reinsurance."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import count

import numpy as np
import xarray as xr

from xalloc._base.errors import choice, require_memory
from xalloc._base.labels import Pool, Values
from xalloc._base.variables import AMOUNT, NOT_NEGATIVE, PROBABILITY, split_name
from xalloc._engine.api import Batch
from xalloc._models.event_table import EventTable
from xalloc._models.independent_pool import Independent
from xalloc._models.scenarios import Scenarios
from xalloc._models.shared.datasets import as_dataset, checked, described
from xalloc._models.shared.kind import model_variables
from xalloc._models.shared.step_variance import rechosen
from xalloc._models.shared.stored_terms import TERMS, unbiased
from xalloc._reinsurance.claim_covers import cover_claims, has_one_claim
from xalloc._reinsurance.cover import Cover, Per, Risks, covered_risks, lined_up, require, term_of
from xalloc._reinsurance.lone_risk_covers import cover_alone
from xalloc._reinsurance.pool_parts import Part, parts_of, rejoined
from xalloc._reinsurance.table_covers import cover_events, cover_trials
from xalloc._reinsurance.uncertain_event_covers import cover_uncertain, is_uncertain

_RULES = (AMOUNT, NOT_NEGATIVE, PROBABILITY, AMOUNT)
# Applying a cover holds so many copies of the losses.
COPIES = 2
#: Where a ceded pool's encoding notes the most that its layers pay for one loss.
LAYER_LIMITS = "layer_limits"
_DEFAULTS = (0.0, np.inf, 1.0, 0.0)
# A pool with one of these takes terms as a further cover.
_COVERED = {"inuring_order", "event_exposure", "entry_exposure"}


def _opened(pool: Pool) -> tuple[xr.Dataset, set[str]]:
    """Return a pool that has a lattice, and the names of its variables in whichever part."""
    ds = as_dataset(pool)
    if isinstance(pool, xr.DataArray):
        ds = ds.assign(unbiased(pool.attrs.get("method")))
    names = {split_name(name)[1] for name in model_variables(ds)}
    if "severity_moment" in names:
        raise ValueError("A pool of moments has no lattice. Give the deductible and limit to moment_pool.")
    return ds, names


def _check_values(ds: xr.Dataset) -> None:
    """Check a pool whose losses are about to be replaced, which would hide their faults."""
    if not ds.chunks:
        checked(ds)
        return
    batch = Batch(ds)
    for index in batch.indexes():
        batch.counted(batch.loaded(index))


def _require_room(ds: xr.Dataset, cover: Cover) -> None:
    """Refuse a sweep of covers if its tables of losses, which are made at once, would not fit in memory."""
    swept = {dim: size for term in cover.terms for dim, size in term.sizes.items() if dim != "risk"}
    tables = [v for name, v in model_variables(ds).items() if name.endswith("_loss") and v.chunks is None]
    require_memory(
        COPIES * 8.0 * sum(math.prod((swept | dict(v.sizes)).values()) for v in tables),
        f"Covering the losses in {math.prod(swept.values()):,} ways",
        "Apply fewer covers at a time, or first chunk a dense table with .chunk(risk=1).",
    )


def _cover_part(part: Part, cover: Cover) -> None:
    kind = part.kind
    if cover.per != "terms" and not cover.is_nonlinear(part.mine) and "row_occurrence" not in part:
        cover = cover.on("quota")  # a quota share is the same on any basis
    if isinstance(kind, Scenarios):
        cover_trials(part, cover)
    elif cover.per == "year" and not (isinstance(kind, Independent) or has_one_claim(part)):
        cover_alone(part, cover)
    elif isinstance(kind, EventTable):
        (cover_uncertain if is_uncertain(part) else cover_events)(part, cover)
    else:
        cover_claims(part, cover)


def _covered(ds: xr.Dataset, cover: Cover) -> xr.Dataset:
    parts = parts_of(ds)
    touched = [part for part in parts if (part.mine & (cover.covered.values | cover.ceded)).any()]
    if any(isinstance(part.kind, (EventTable, Scenarios)) for part in touched):
        _check_values(ds)
        _require_room(ds, cover)
    for part in touched:
        _cover_part(part, cover)
    return rechosen(rejoined(ds, parts))


def _checked_terms(ds: xr.Dataset, terms: Mapping[str, xr.DataArray]) -> tuple[xr.Dataset, list[xr.Variable]]:
    terms = {name: term.compute() for name, term in terms.items()}
    for (name, term), rule in zip(terms.items(), _RULES, strict=False):
        require(name, term, rule)
    return lined_up(ds, terms)


def with_terms(
    pool: Pool,
    deductible: Values = 0,
    limit: Values | None = None,
    coinsurance: Values = 1,
    *,
    franchise: Values | bool | None = None,
) -> xr.Dataset:
    """Put terms on each claim: the pool pays ``coinsurance * min((C - deductible)+, limit)``.

    Parameters
    ----------
    pool : Dataset or DataArray
        Any pool with a lattice. A whole loss counts as one claim, as does a risk's loss in an event.
    deductible, limit, coinsurance : float, list, dict, Series or DataArray
        A list makes a batch dimension of the term's name, so a sweep is one call. A Series or a
        DataArray along ``risk`` gives each risk its own, and one along a coordinate of the risks
        each group. A dict may name only some risks; the others are free of that term.
        The amounts must lie on the lattice, unless the pool or its severity was made with
        ``method="unbiased"``. A payment between two points is split to keep its mean.
    franchise : float, list, dict, Series, DataArray or True, optional
        A claim of at most this amount pays nothing, and nothing is taken off a larger one.
        True makes ``deductible`` such a franchise.

    Returns
    -------
    Dataset
        A pool. A step that xalloc chose for fixed sums or events is made finer if the terms need that.

    Examples
    --------
    >>> pool = xalloc.pool(amount={"Ann": 300, "Bo": 100}, frequency=xalloc.Poisson(1), step=100)
    >>> pool.alloc.with_terms(deductible=[0, 100, 200]).alloc.mean().sel(risk="Ann").values
    array([300., 200., 100.])
    >>> pool.alloc.with_terms(limit={"Ann": 200}, franchise=100).alloc.mean().values
    array([200.,   0.])
    """
    ds, names = _opened(pool)
    if names & TERMS.keys():
        raise ValueError("This pool already has terms. Apply them once, to the pool without them.")
    given = {"deductible": deductible, "limit": limit, "coinsurance": coinsurance, "franchise": franchise}
    everyone, terms = np.ones(ds.sizes["risk"], dtype=bool), {}
    for (name, value), default in zip(given.items(), _DEFAULTS, strict=True):
        terms[name] = term_of(name, value, ds, everyone & (not isinstance(value, Mapping)), default)
    if franchise is True or franchise is np.True_:
        if not terms["deductible"].any():
            raise ValueError("franchise=True needs a deductible. Give one, or the franchise as an amount.")
        terms |= {"deductible": xr.DataArray(0.0), "franchise": terms["deductible"]}
    if names & _COVERED or terms["franchise"].ndim or terms["franchise"] != 0:
        ds, layer = _checked_terms(ds, terms)
        return _covered(ds, Cover(*layer, True, "terms", xr.Variable("risk", everyone)))  # type: ignore[call-arg, arg-type]
    ds, layer = lined_up(ds, terms)
    return rechosen(checked(described(ds.assign(dict(zip(TERMS, layer, strict=False))))))


def _swept(terms: dict[str, xr.DataArray], lists: list[str], ds: xr.Dataset) -> dict[str, xr.DataArray]:
    """Give lists a new dimension: several go together along ``layer``, and one alone keeps its name."""
    if not lists:
        return terms
    name = lists[0] if len(lists) == 1 else "layer"
    dim = next(dim for n in count(1) if (dim := f"{name}{n if n > 1 else ''}") not in ds.dims)
    if len(lists) == 1:
        return terms | {name: terms[name].rename({name: dim})}
    return terms | {name: xr.DataArray(terms[name].values, dims=dim) for name in lists}


def _side(pool: Pool, given: dict[str, Values | None], per: Per, risks: Risks, ceded: bool) -> xr.Dataset:
    choice("per", per, ("claim", "event", "year"))
    ds, _ = _opened(pool)
    covered = covered_risks(ds, risks, given.values())
    pairs = zip(given.items(), _DEFAULTS, strict=False)
    terms = {name: term_of(name, value, ds, covered, default) for (name, value), default in pairs}
    lists = [n for n, term in terms.items() if term.dims == (n,) and not isinstance(given[n], xr.DataArray)]
    ds, (attachment, limit, share) = _checked_terms(ds, _swept(terms, lists, ds))
    if per == "event" and any("risk" in term.dims for term in (attachment, limit, share)):
        raise ValueError(
            "A cover per event has one attachment, limit and share for all its risks. Name those in risks=, "
            "or use per='claim' for a layer on each risk's own loss in an event."
        )
    none = xr.Variable((), 0.0)
    out = _covered(ds, Cover(attachment, limit, share, none, ceded, per, xr.Variable("risk", covered)))
    if ceded and per != "year" and np.isfinite(limit.values).all():
        out.encoding[LAYER_LIMITS] = np.unique((limit * share).values)
    return out


def net(
    pool: Pool,
    attachment: Values,
    limit: Values | None = None,
    *,
    per: Per,
    share: Values = 1,
    risks: Risks = None,
) -> xr.Dataset:
    """The pool net of a layer: each loss ``L`` becomes ``L - share * min((L - attachment)+, limit)``.

    Covers chain in the order in which they inure. For every risk, the means of `net` and `ceded`
    add up to that of the pool.

    Parameters
    ----------
    pool : Dataset or DataArray
    attachment, limit, share : float, list, dict, Series or DataArray
        Any amounts, on the lattice or not, and the part that is placed; no limit by default.
        A list makes a batch dimension of its name; several lists go together along ``layer``.
        A name that the pool already has gets a number, as in ``attachment2``.
        Per claim and per year, each risk or group may have its own, as in `with_terms`.
    per : {"claim", "event", "year"}
        ``L`` is each claim, or a risk's loss in an event; an event's total over the covered
        risks, who share the result in proportion to their losses; or each risk's own loss in
        the year, and each member's in a row of ``members``. Where risks share no events,
        a claim is an event.
    risks : label, list or boolean DataArray, optional
        The covered risks. By default those that a dict of terms names, or else all.

    Returns
    -------
    Dataset
        A pool with the same risks. Each keeps its recoveries when others are selected away.
        A model that cannot carry the cover exactly is refused, and the error names one that can.

    Examples
    --------
    >>> storms = xalloc.event_pool([[60, 40], [300, 100]], [0.1, 0.01])
    >>> storms.alloc.net(200, 100, per="event").alloc.mean().values.round(9)
    array([8.25, 4.75])
    >>> storms.alloc.net(50, per="claim", share=0.8, risks=[0]).alloc.mean().values.round(9)
    array([6.2, 5. ])
    """
    return _side(pool, {"attachment": attachment, "limit": limit, "share": share}, per, risks, False)


def ceded(
    pool: Pool,
    attachment: Values,
    limit: Values | None = None,
    *,
    per: Per,
    share: Values = 1,
    risks: Risks = None,
) -> xr.Dataset:
    """What a layer pays: each loss ``L`` becomes ``share * min((L - attachment)+, limit)``.

    Parameters
    ----------
    pool, attachment, limit, per, share, risks
        As for `net`. With ``per="year"``, these are a member's annual deductible and cap.

    Returns
    -------
    Dataset
        A pool with the same risks, of which those that are not covered have no loss. For an annual
        limit on their sum, and its price, pass it to `reinstatements`.

    Examples
    --------
    >>> members = xalloc.pool(amount={"Ann": 100, "Bo": 300}, frequency=xalloc.Binomial(2, 0.5), step=50)
    >>> members.alloc.ceded(50, 400, per="year").alloc.mean().values.round(9)
    array([ 62.5, 225. ])
    """
    return _side(pool, {"attachment": attachment, "limit": limit, "share": share}, per, risks, True)
