"""Pools from catastrophe event loss tables."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xalloc._base.checks import COARSE, Fault, fault, rule_faults
from xalloc._base.errors import choice, listing, warn
from xalloc._base.labels import Values, labelled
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
from xalloc._kernels.pools.events import Events
from xalloc._models.claims import require_room
from xalloc._models.datasets import finish, stamped
from xalloc._models.kind import (
    JOIN_REMEDY,
    Kind,
    Sources,
    one_of,
    other_dims,
)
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
    "account_id": Field("number of the risk in the entries", WHOLE, pointer=True),
}


class EventTable(Kind):
    """The losses are an ``(event, risk)`` table, or entries that name their event and risk by number."""

    name = "an event pool"
    markers = ("event_rate", "event_loss", "entry_loss")
    fields = _EVENTS | _DENSE | _SPARSE | TERMS
    has_census = True

    def layout(self, pool: Variables) -> Fields:
        return {**_EVENTS, **one_of(pool, "table of event losses", [_DENSE, _SPARSE]), **term_layout(pool)}

    def faults(self, pool: Variables) -> Iterator[Fault]:
        yield from (*rule_faults(pool, _EVENTS | _DENSE | _SPARSE), *term_faults(pool))
        if "account_id" in pool:
            ids = pool.by_risk("account_id")
            again = pd.DataFrame(
                ids.values.reshape(len(pool.risks), ids.size // max(len(pool.risks), 1))
            ).duplicated()
            problem = "The 'account_id' is also that of another risk"
            yield from fault(
                pool,
                xr.Variable("risk", again.to_numpy()).set_dims(dict(ids.sizes)),
                ids,
                problem,
                JOIN_REMEDY,
            )

    def census(self, pool: Variables) -> dict[str, xr.Variable]:
        losses = pool.without("event_rate").named
        sizes = {d: n for v in losses.values() for d, n in v.sizes.items()}
        states = {str(d): sizes[d] for d in other_dims(losses)}
        each = (pool.isel(**dict(zip(states, index, strict=True))) for index in np.ndindex(*states.values()))
        totals = np.array([np.ones(len(pool.risks)) @ _losses(state) for state in each])
        return {"event_total": xr.Variable([*states, "event"], totals.reshape(*states.values(), -1))}

    def plan(self, pool: Variables, sources: Sources) -> plan.Plan:
        total, rate = positions(pool.get("event_total", "event"), 1.0), pool.get("event_rate", "event")
        require_room(total.max(initial=0), pool.step)
        outcomes, rates, scale = total[None], rate[None], np.ones((1, len(rate)))
        if pool.get("event_unbiased"):
            # The event's total goes to one of its two neighbours, and all its losses scale with it.
            outcomes = np.array([np.floor(total), np.ceil(total)])
            rates, scale = (
                rate * np.array([1 - total % 1, total % 1]),
                outcomes / np.where(total > 0, total, 1),
            )
        return plan.Arriving(
            sources.add(Events(pool.risks, _losses(pool), outcomes.astype(np.intp), rates, scale))
        )


def _losses(pool: Variables) -> Array | sparse.csr_array:
    """Return the ``(risk, event)`` losses in steps, rounded unless the means are to be kept."""
    terms = terms_of(pool)

    def placed(loss: Array, own_terms: Array | None) -> Array:
        if own_terms is not None:
            loss = payment(loss / pool.step, *own_terms) * pool.step
        return loss / pool.step if pool.get("event_unbiased") else rounded(loss, pool.step)

    if "event_loss" in pool:
        return placed(pool.get("event_loss", "risk", "event"), None if terms is None else terms[..., None])
    entries, counts = _entries_by_risk(pool.get("entry_account", "entry"), pool.get("account_id", "risk"))
    events = pool.get("event_id", "event").astype(np.intp)
    column = pool.get("entry_event", "entry")[entries]
    shape = (len(counts), int(max(column.max(initial=0), events.max(initial=0))) + 1)
    values = placed(
        pool.get("entry_loss", "entry")[entries], None if terms is None else np.repeat(terms, counts, axis=1)
    )
    loss = sparse.csr_array((values, column, np.concatenate([[0], np.cumsum(counts)])), shape)
    return loss if np.array_equal(events, np.arange(shape[1])) else loss[:, events]


def _entries_by_risk(owner: Array, accounts: Array) -> tuple[Array | slice, Array]:
    """Return the entries of these accounts in their order, and how many each has."""
    if np.any(owner[1:] < owner[:-1]):
        order = np.argsort(owner, kind="stable")
        entries, counts = _entries_by_risk(owner[order], accounts)
        return order[entries], counts
    first = np.searchsorted(owner, accounts)
    counts = np.searchsorted(owner, accounts, "right") - first
    starts = np.cumsum(counts) - counts
    if counts.sum() == len(owner) and np.array_equal(first, starts):
        return slice(None), counts
    return np.repeat(first - starts, counts) + np.arange(counts.sum()), counts


def with_step(events: xr.Dataset, step: float) -> xr.Dataset:
    """Put an event pool, whose losses are stored as they were given, on another lattice."""
    return stamped(events.assign_coords(k=axis("k", 2, step)).copy())


def _entries(table: pd.DataFrame, rate: Values | None) -> tuple[dict[str, xr.DataArray], Any]:
    """Turn a long table into entries sorted by risk; also give them as a sparse matrix."""
    if missing := [
        name for name in ("event", "risk", "loss", "rate")[: 3 + (rate is None)] if name not in table
    ]:
        raise ValueError(
            f"The event table has no column {listing(missing)}; it has {listing(table.columns, 20)}. "
            "Rename them."
        )
    if not len(table):
        raise ValueError("The pool is empty: the event table has no rows.")
    (event, events), (risk, risks) = pd.factorize(table["event"]), pd.factorize(table["risk"])
    loss = labelled("loss", table["loss"].to_numpy()).values
    if len(bad := np.flatnonzero((event < 0) | (risk < 0) | ~((loss >= 0) & (loss < np.inf)))):
        found = listing(zip(table["event"].iloc[bad].tolist(), table["risk"].iloc[bad].tolist(), strict=True))
        raise ValueError(
            f"A label is missing, or the loss is negative or NaN, for (event, risk) {found}. "
            "Correct those rows."
        )
    if rate is None or (isinstance(rate, str) and rate in table):
        given = labelled("rate", table[rate or "rate"].to_numpy()).values
        rate = np.empty(len(events))
        rate[event] = given
        if len(bad := np.flatnonzero((rate[event] != given) & ~np.isnan(rate[event]))):
            raise ValueError(
                f"Event {listing(events[np.unique(event[bad])])} has conflicting rates. "
                "Give each event one rate in all its rows."
            )
    rates = labelled("rate", rate, "event")
    if "event" in rates.indexes and events.isin(rates.indexes["event"]).all():
        rates = rates.sel(event=np.asarray(events))  # events that hit nobody need no row
    matrix = sparse.csr_array((loss, (risk, event)), shape=(len(risks), len(events)))
    owner = np.repeat(np.arange(len(risks), dtype=np.int32), np.diff(matrix.indptr))
    arrays = {
        "event_id": xr.DataArray(np.arange(len(events)), {"event": np.asarray(events)}, "event"),
        "account_id": xr.DataArray(
            np.arange(len(risks), dtype=np.int32), {"risk": np.asarray(risks)}, "risk"
        ),
        "event_rate": rates,
    }
    entries = {"entry_event": matrix.indices, "entry_account": owner, "entry_loss": matrix.data}
    return arrays | {name: xr.DataArray(values, dims="entry") for name, values in entries.items()}, matrix


def event_pool(
    loss: Values | pd.DataFrame, rate: Values | None = None, step: float = 1, *, method: str = "rounding"
) -> xr.Dataset:
    """An event loss table: ``X_i = sum_e N_e loss[e, i]`` with ``N_e`` Poisson.

    Parameters
    ----------
    loss : array, DataArray or DataFrame
        ``(event, risk)``; or a long table with the columns ``event``, ``risk``, ``loss`` and
        ``rate``, which stays sparse. Rows for the same event and risk are added.
    rate : float, array, Series or DataArray, optional
        Each event's mean number of occurrences, unless the table has it.
    step : float
        The lattice's step.
    method : {"rounding", "unbiased"}
        "rounding" takes each loss to the nearest point, and warns if that moves a risk's
        mean by over 1%. "unbiased" splits each event's total between its two neighbouring
        points and shares it in the true proportions, which keeps every risk's mean.

    Returns
    -------
    Dataset
        A pool.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"event": [1, 1, 2], "risk": list("aba"), "loss": [990, 10, 500]})
    >>> xalloc.event_pool(table, [0.1, 0.2], step=100, method="unbiased").alloc.mean().values.round(9)
    array([199.,   1.])
    """
    choice("method", method, ("rounding", "unbiased"))
    step, matrix = check_step(step), None
    if sparse.issparse(loss):
        cells = sparse.coo_array(loss)
        # Explicit zeros keep every event and risk, in order.
        event, risk = (
            np.concatenate([np.arange(max(cells.shape)) % n, index])
            for n, index in zip(cells.shape, (cells.row, cells.col), strict=True)
        )
        loss = pd.DataFrame(
            {"event": event, "risk": risk, "loss": np.concatenate([np.zeros(max(cells.shape)), cells.data])}
        )
    if isinstance(loss, pd.DataFrame) and (rate is None or {"event", "loss"} <= set(loss.columns)):
        arrays, matrix = _entries(loss, rate)
    elif rate is None:
        raise TypeError(
            "event_pool needs the events' rates: pass rate=, or a long table with a 'rate' column."
        )
    else:
        arrays = {
            "event_loss": labelled("loss", loss, "event", "risk"),
            "event_rate": labelled("rate", rate, "event"),
        }
        if not {"event", "risk"} <= set(arrays["event_loss"].dims):
            raise ValueError(f"loss needs the dimensions (event, risk), but has {arrays['event_loss'].dims}.")
    if "risk" in arrays["event_rate"].dims:
        raise ValueError(
            "An event has one rate for all the risks that it hits, so rate cannot vary along risk."
        )
    ds = finish(arrays | {"event_unbiased": xr.DataArray(np.int8(method == "unbiased"))}, step)
    if method == "rounding" and not ds.chunks:
        _warn_if_moved(ds, matrix, step)
    return ds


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
            "Use a smaller step, or method='unbiased', which keeps every mean."
        )
