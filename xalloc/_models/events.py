"""Pools from catastrophe event loss tables."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xalloc._base.checks import COARSE, Fault, rule_faults
from xalloc._base.errors import choice, listing, warn
from xalloc._base.labels import Values, aligned, labelled
from xalloc._base.lattice import (
    axis,
    check_step,
    positions,
    rounded,
)
from xalloc._base.variables import (
    AMOUNT,
    TRUTH,
    WHOLE,
    Field,
    Fields,
    Variables,
)
from xalloc._kernels import Array
from xalloc._kernels.laws.terms import payment
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.claim_rates import ClaimRates
from xalloc._kernels.pools.events import Events
from xalloc._kernels.pools.outcomes import FewOutcomes, beta_outcomes
from xalloc._models import outlines, uncertainty
from xalloc._models.claims import require_room
from xalloc._models.datasets import finish, in_floats, stamped
from xalloc._models.entries import ACCOUNT_ID, account_faults, entries, entries_by_risk, long_table
from xalloc._models.kind import (
    Kind,
    Sources,
    model_variables,
    one_of,
    other_dims,
)
from xalloc._models.spread import with_chosen_step
from xalloc._models.terms import TERMS, term_faults, term_layout, terms_of

_EVENTS = {
    "event_rate": Field("Poisson rate of the event", AMOUNT, ("event",)),
    "event_unbiased": Field("whether events keep each risk's mean on the lattice", TRUTH, ()),
}
_DENSE = {
    "event_loss": Field("loss of the risk in the event", AMOUNT, ("event", "risk"), ("event",), money=True)
}
_SPARSE = {
    "entry_loss": Field("loss of the entry", AMOUNT, ("entry",), ("entry",), money=True),
    "entry_event": Field("number of the entry's event", WHOLE, ("entry",), ("entry",), pointer=True),
    "entry_account": Field("number of the entry's risk", WHOLE, ("entry",), ("entry",), pointer=True),
    "event_id": Field("number of the event", WHOLE, ("event",), ("event",), pointer=True),
} | ACCOUNT_ID
_DENSE_UNCERTAINTY = uncertainty.fields("event", ("event", "risk"))
_SPARSE_UNCERTAINTY = uncertainty.fields("entry", ("entry",), ("entry",))
_ALL = _EVENTS | _DENSE | _SPARSE | _DENSE_UNCERTAINTY | _SPARSE_UNCERTAINTY


class EventTable(Kind):
    """The losses are an ``(event, risk)`` table, or entries that name their event and risk by number."""

    name = "an event pool"
    markers = ("event_rate", "event_loss", "entry_loss")
    fields = _ALL | TERMS
    has_census = True

    def layout(self, pool: Variables) -> Fields:
        losses = one_of(pool, "table of event losses", [_DENSE, _SPARSE])
        spread = _DENSE_UNCERTAINTY if losses is _DENSE else _SPARSE_UNCERTAINTY
        return {**_EVENTS, **losses, **(spread if spread.keys() & pool.named else {}), **term_layout(pool)}

    def faults(self, pool: Variables) -> Iterator[Fault]:
        yield from (*rule_faults(pool, _ALL), *term_faults(pool))
        yield from uncertainty.faults(pool, "event" if "event_loss" in pool else "entry")
        yield from account_faults(pool)

    def census(self, pool: Variables) -> dict[str, xr.Variable]:
        losses = pool.without("event_rate").named
        sizes = {d: n for v in losses.values() for d, n in v.sizes.items()}
        states = {str(d): sizes[d] for d in other_dims(losses)}
        each = (pool.isel(**dict(zip(states, index, strict=True))) for index in np.ndindex(*states.values()))
        found = [_sums(state) for state in each]
        return {
            f"event_{name}": xr.Variable(
                [*states, "event"], np.reshape([sums[name] for sums in found], (*states.values(), -1))
            )
            for name in found[0]
        }

    def plan(self, pool: Variables, sources: Sources) -> plan.Plan:
        total, rate = positions(pool.get("event_total", "event"), 1.0), pool.get("event_rate", "event")
        if pool.outline:
            year = outlines.of_events(_losses(pool), total, rate, _relative_variance(pool))
            return plan.Arriving(sources.add(ClaimRates(pool.risks, np.ones(len(pool.risks)), year)))
        require_room(total.max(initial=0), pool.step)
        events = Events(pool.risks, _losses(pool), total, rate, FewOutcomes.around(total))
        return plan.Arriving(sources.add(_uncertain(pool, events) if _is_uncertain(pool) else events))


def _is_uncertain(pool: Variables) -> bool:
    return "event_exposure" in pool or "entry_exposure" in pool


def _relative_variance(pool: Variables) -> Array | float:
    """Return the variance of each event's total before any terms, over its squared mean."""
    if not _is_uncertain(pool):
        return 0.0
    laws, _ = uncertainty.event_laws(lambda name: pool.get(f"event_{name}", "event"), False)
    return np.minimum(laws.deviation**2, laws.mean * laws.room) / np.where(laws.mean > 0, laws.mean**2, 1)


def _table(pool: Variables, function: Callable[..., Array], name: str) -> Array | sparse.csr_array:
    """Return ``function(amounts, terms)`` over ``(risk, event)``, for one variable's amounts in steps."""
    terms = terms_of(pool)
    if "event_loss" in pool:
        amounts = pool.get(f"event_{name}", "risk", "event") / pool.step
        return function(amounts, terms if terms is None else terms[..., None])
    own, counts = entries_by_risk(pool.get("entry_account", "entry"), pool.get("account_id", "risk"))
    events = pool.get("event_id", "event").astype(np.intp)
    column = pool.get("entry_event", "entry")[own]
    shape = (len(counts), int(max(column.max(initial=0), events.max(initial=0))) + 1)
    amounts = pool.get(f"entry_{name}", "entry")[own] / pool.step
    values = function(amounts, terms if terms is None else np.repeat(terms, counts, axis=1))
    table = sparse.csr_array((values, column, np.concatenate([[0], np.cumsum(counts)])), shape)
    return table if np.array_equal(events, np.arange(shape[1])) else table[:, events]


def _losses(pool: Variables) -> Array | sparse.csr_array:
    """Return the ``(risk, event)`` losses in steps, rounded unless the means are to be kept."""

    def placed(loss: Array, terms: Array | None) -> Array:
        paid = loss if terms is None else payment(loss, *terms)
        return paid if pool.get("event_unbiased") else rounded(paid, 1.0)

    return _table(pool, placed, "loss")


def _sums(pool: Variables) -> dict[str, Array]:
    total = {"total": np.ones(len(pool.risks)) @ _losses(pool)}
    return total | uncertainty.sums(pool, _table) if _is_uncertain(pool) else total


def _uncertain(pool: Variables, events: Events) -> Events:
    """Give events their beta laws, whose outcomes the risks share in proportion to their means."""
    has_terms = terms_of(pool) is not None
    laws, uncertain = uncertainty.event_laws(lambda name: pool.get(f"event_{name}", "event"), has_terms)
    outcomes, loss = beta_outcomes(laws), events.loss
    require_room(outcomes.laws.size, pool.step)
    if has_terms:
        # A layer acts on the outcomes of an uncertain loss, not on its mean.
        loss = _table(pool, lambda loss, terms: loss * terms[2], "loss") * uncertain + loss * ~uncertain
        loss = sparse.csr_array(loss) if sparse.issparse(loss) else loss
    return replace(events, loss=loss, whole=laws.mean, outcomes=outcomes)


def with_step(events: xr.Dataset, step: float) -> xr.Dataset:
    """Put an event pool, whose losses are stored as they were given, on another lattice."""
    return stamped(events.assign_coords(k=axis("k", 2, step)).copy())


def event_pool(
    loss: Values | pd.DataFrame,
    rate: Values | None = None,
    step: float | None = None,
    *,
    method: str = "rounding",
    sd: Values | None = None,
    sd_independent: Values | None = None,
    sd_correlated: Values | None = None,
    exposure: Values | None = None,
) -> xr.Dataset:
    """An event loss table: ``X_i = sum_e N_e loss[e, i]`` with ``N_e`` Poisson.

    With deviations and exposures, ``loss`` is a mean. Each occurrence then costs the event's
    summed exposure times a beta variable, whose standard deviation is
    ``sqrt(sum_i sd_independent**2) + sum_i sd_correlated``, and the risks share that in
    proportion to their means. If no beta is so wide, it costs 0 or the whole exposure.

    Parameters
    ----------
    loss : array, DataArray or DataFrame
        ``(event, risk)``; or a long table with the columns ``event``, ``risk``, ``loss`` and
        ``rate``, which stays sparse. Rows for the same event and risk are added.
    rate : float, array, Series or DataArray, optional
        Each event's mean number of occurrences, unless the table has it.
    step : float, optional
        The lattice's step. By default xalloc chooses it for "unbiased", and it is 1 otherwise.
    method : {"rounding", "unbiased"}
        "rounding" takes each loss to the nearest point, and warns if that moves a risk's
        mean by over 1%. "unbiased" splits each event's total between its two neighbouring
        points and shares it in the true proportions, which keeps every risk's mean.
        A table with deviations is always treated in that way.
    sd, sd_independent, sd_correlated : array, DataArray or str, optional
        The standard deviation of each loss, which counts as correlated, or its two parts.
        A long table may have them as columns, under these names or the names given here.
    exposure : array, DataArray or str, optional
        The largest amount that each loss can have. Without it a deviation is not used, with a warning.

    Returns
    -------
    Dataset
        A pool.

    References
    ----------
    Homer and Li (2017).

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"event": [1, 1, 2], "risk": list("aba"), "loss": [990, 10, 500]})
    >>> xalloc.event_pool(table, [0.1, 0.2], step=100, method="unbiased").alloc.mean().values.round(9)
    array([199.,   1.])
    >>> uniform = xalloc.event_pool([[50]], [0.1], sd=100 / 12**0.5, exposure=100)
    >>> uniform.alloc.value_at_risk(0.99).values.round(6)
    array([92.])
    """
    choice("method", method, ("rounding", "unbiased"))
    chosen = step is None and method == "unbiased"
    step, matrix = 1.0 if step is None else check_step(step), None
    keywords = zip(uncertainty.COLUMNS, (sd, sd_independent, sd_correlated, exposure), strict=True)
    given = {name: value for name, value in keywords if value is not None}
    if sparse.issparse(loss):
        loss, given = long_table(loss, given), {}
    if isinstance(loss, pd.DataFrame) and (rate is None or {"event", "loss"} <= set(loss.columns)):
        arrays, matrix = entries(loss, rate, given)
    elif rate is None:
        raise TypeError(
            "event_pool needs the events' rates: pass rate=, or a long table with a 'rate' column."
        )
    else:
        arrays = _dense_table(loss, given) | {"event_rate": labelled("rate", rate, "event")}
    uncertain = "event_exposure" in arrays or "entry_exposure" in arrays
    if exposure is not None and not uncertain:
        raise ValueError("An exposure is of use only with a standard deviation. Give sd= too, or neither.")
    if "risk" in arrays["event_rate"].dims:
        raise ValueError(
            "An event has one rate for all the risks that it hits, so rate cannot vary along risk."
        )
    ds = finish(arrays | {"event_unbiased": xr.DataArray(np.int8(uncertain or method == "unbiased"))}, step)
    if chosen:
        return with_chosen_step(ds)
    if uncertain and not ds.chunks:
        _warn_if_widened(ds, step)
    elif method == "rounding" and not ds.chunks:
        _warn_if_moved(ds, matrix, step)
    return ds


def _dense_table(loss: Values, given: Mapping[str, Values]) -> dict[str, xr.DataArray]:
    arrays = {"loss": labelled("loss", loss, "event", "risk")}
    if not {"event", "risk"} <= set(arrays["loss"].dims):
        raise ValueError(f"loss needs the dimensions (event, risk), but has {arrays['loss'].dims}.")
    if uncertainty.usable(given):
        # A row of values goes with the events if there is only one risk.
        dims = ("risk", "event") if arrays["loss"].sizes["risk"] == 1 else ("event", "risk")
        found = aligned(
            arrays
            | {
                name: labelled(name, value, *(dims if np.ndim(value) == 1 else ("event", "risk")))  # type: ignore[arg-type]
                for name, value in given.items()
            }
        )
        arrays |= uncertainty.stored(found.pop("loss"), found)
    return {f"event_{name}": array for name, array in arrays.items()}


def _warn_if_widened(ds: xr.Dataset, step: float) -> None:
    named = model_variables(ds)
    pool = in_floats(named, ds.sizes["risk"], step)
    pool = pool.isel(**dict.fromkeys(map(str, other_dims(named)), 0))
    laws, _ = uncertainty.event_laws(_sums(pool).__getitem__, False)
    uncertainty.warn_if_coarse(laws, pool.get("event_rate", "event"), step)


def _warn_if_moved(ds: xr.Dataset, matrix: Any, step: float) -> None:
    def mean(name: str) -> xr.Variable:
        return ds[name].variable.mean([d for d in ds[name].dims if d not in ("event", "risk")])

    rate = mean("event_rate").set_dims({"event": ds.sizes["event"]}).values
    if matrix is None:
        matrix = mean("event_loss").transpose("risk", "event").values
        lattice = rounded(matrix, step)
    else:
        lattice = sparse.csr_array((rounded(matrix.data, step), matrix.indices, matrix.indptr), matrix.shape)
    exact = matrix @ rate
    if (moved := np.abs(lattice @ rate * step - exact) > COARSE * exact).any():
        warn(
            f"Rounding to the step {step:,.12g} moves the mean by over 1% for risk "
            f"{listing(ds['risk'].values[moved])}. "
            "Use a smaller step, or method='unbiased' with no step, so that xalloc chooses one."
        )
