"""Pools from catastrophe event loss tables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xalloc._base.checks import Fault, rule_faults
from xalloc._base.errors import choice, listing, warn
from xalloc._base.labels import Values, aligned, labelled
from xalloc._base.lattice import check_step, positions, rounded
from xalloc._base.variables import AMOUNT, TRUTH, WHOLE, Field, Fields, Variables
from xalloc._kernels import Array
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.event_source import Events
from xalloc._kernels.severities.beta_losses import Payments
from xalloc._kernels.severities.layer_chains import Layers
from xalloc._kernels.tolerances import DISCRETIZATION_TOLERANCE
from xalloc._models.shared import uncertainty
from xalloc._models.shared.claim_variables import LARGEST_IN_TABLE, LARGEST_ON_UNIT_STEP, needs_own_step
from xalloc._models.shared.datasets import finish, in_floats
from xalloc._models.shared.event_entries import (
    ACCOUNT_ID,
    account_faults,
    entries,
    entries_by_risk,
    long_table,
)
from xalloc._models.shared.event_sources import event_moments, events_on_lattice
from xalloc._models.shared.kind import Kind, Sources, model_variables, one_of, other_dims
from xalloc._models.shared.step_variance import with_chosen_step, with_default_step
from xalloc._models.shared.stored_terms import COVERS, TERMS, term_faults, term_layout, terms_of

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
_SPREADS = {
    f"{prefix}_spread": Field(
        "half the range of the listed loss", AMOUNT, dims, optional=True, money=True, since=3
    )
    for prefix, dims in (("event", ("event", "risk")), ("entry", ("entry",)))
}
_ALL = (
    _EVENTS | _DENSE | _SPARSE | _DENSE_UNCERTAINTY | _SPARSE_UNCERTAINTY | uncertainty.WHOLE_EVENT | _SPREADS
)


class EventTable(Kind):
    """The losses are an ``(event, risk)`` table, or entries that name their event and risk by number."""

    name = "an event pool"
    markers = ("event_rate", "event_loss", "entry_loss")
    fields = _ALL | TERMS | COVERS
    has_census = True

    def layout(self, pool: Variables) -> Fields:
        losses = one_of(pool, "table of event losses", [_DENSE, _SPARSE])
        spread = _DENSE_UNCERTAINTY if losses is _DENSE else _SPARSE_UNCERTAINTY
        listed = "event_spread" if losses is _DENSE else "entry_spread"
        covered = uncertainty.WHOLE_EVENT | {listed: _SPREADS[listed]}
        found = (each for each in (covered, spread) if each.keys() & pool.named)
        return {**_EVENTS, **losses, **next(found, term_layout(pool))}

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
        distributions, loss = _distributions(pool), _losses(pool)
        if pool.moments_only:
            return plan.CompoundPoisson(sources.add(event_moments(pool, loss, total, rate, distributions)))
        return plan.CompoundPoisson(
            sources.add(events_on_lattice(Events, pool, loss, total, rate, distributions))
        )


def _is_uncertain(pool: Variables) -> bool:
    return "event_exposure" in pool or "entry_exposure" in pool


def _distributions(pool: Variables) -> Payments | None:
    """Return the distributions of uncertain events, which the risks share in proportion to their losses."""
    if "event_whole_mean" in pool:
        return uncertainty.covered_distributions(pool)
    return (
        uncertainty.event_distributions(lambda n: pool.get(f"event_{n}", "event"), pool.discretization)
        if _is_uncertain(pool)
        else None
    )


def _table(
    pool: Variables, name: str, terms: Layers | None = None, rounding: bool = False
) -> Array | sparse.csr_array:
    """Return one variable's amounts over ``(risk, event)``, in steps and after any terms."""

    def placed(amounts: Array, layers: Layers | None) -> Array:
        paid = amounts / pool.step if layers is None else layers(amounts / pool.step)
        return rounded(paid, 1.0) if rounding else paid

    if "event_loss" in pool:
        return placed(pool.get(f"event_{name}", "risk", "event"), terms and terms[:, None])
    own, counts = entries_by_risk(pool.get("entry_account", "entry"), pool.get("account_id", "risk"))
    events = pool.get("event_id", "event").astype(np.intp)
    column = pool.get("entry_event", "entry")[own]
    shape = (len(counts), int(max(column.max(initial=0), events.max(initial=0))) + 1)
    terms = terms and terms[np.repeat(np.arange(len(counts)), counts)]
    values = placed(pool.get(f"entry_{name}", "entry")[own], terms)
    table = sparse.csr_array((values, column, np.concatenate([[0], np.cumsum(counts)])), shape)
    return table if np.array_equal(events, np.arange(shape[1])) else table[:, events]


def _losses(pool: Variables) -> Array | sparse.csr_array:
    """Return the ``(risk, event)`` losses in steps, rounded unless the means are to be kept."""
    return _table(pool, "loss", terms_of(pool) if term_layout(pool) else None, not pool.get("event_unbiased"))


def _sums(pool: Variables) -> dict[str, Array]:
    total = {"total": np.ones(len(pool.risks)) @ _losses(pool)}
    if _SPREADS.keys() & pool.named:
        total["total_spread"] = np.ones(len(pool.risks)) @ _table(pool, "spread")
    return total | uncertainty.sums(partial(_table, pool)) if _is_uncertain(pool) else total


def event_pool(
    loss: Values | pd.DataFrame,
    rate: Values | None = None,
    step: float | None = None,
    *,
    method: str | None = None,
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
        The step of a lattice to put the losses on. By default the pool stands for the losses as they are
        given, and each call chooses its own step; but small whole losses that are certain are on the step 1.
    method : {"rounding", "unbiased"}, optional
        "rounding", the default with a step, takes each loss to the nearest point, and warns if that moves a
        risk's mean by over 1%. "unbiased" splits each event's total between its two neighbouring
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
    >>> uniform.alloc.value_at_risk(0.99).values.round(2)
    array([91.98])
    """
    choice("method", "rounding" if method is None else method, ("rounding", "unbiased"))
    chosen, step, matrix = step is None, 1.0 if step is None else check_step(step), None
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
    losses = arrays["event_loss" if "event_loss" in arrays else "entry_loss"]
    split = uncertain or method == "unbiased" or (chosen and method is None and needs_own_step(losses))
    ds = finish(arrays | {"event_unbiased": xr.DataArray(np.int8(split))}, step)
    if uncertain and not ds.chunks:
        _judge_uncertainty(ds, None if chosen else step)
    if chosen and method == "unbiased":
        return with_chosen_step(ds)
    if chosen and split:
        return with_default_step(ds, LARGEST_ON_UNIT_STEP if uncertain else LARGEST_IN_TABLE)
    if not split and not ds.chunks:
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


def _judge_uncertainty(ds: xr.Dataset, step: float | None) -> None:
    named = model_variables(ds)
    pool = in_floats(named, ds.sizes["risk"], step or 1.0)
    pool = pool.isel(**dict.fromkeys(map(str, other_dims(named)), 0))
    distributions, rate = (
        uncertainty.event_distributions(_sums(pool).__getitem__),
        pool.get("event_rate", "event"),
    )
    uncertainty.warn_if_narrowed(distributions.losses, rate)
    if step is not None:
        uncertainty.warn_if_coarse(distributions, rate, step)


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
    if (moved := np.abs(lattice @ rate * step - exact) > DISCRETIZATION_TOLERANCE * exact).any():
        warn(
            f"Rounding to the step {step:,.12g} moves the mean by over 1% for risk "
            f"{listing(ds['risk'].values[moved])}. "
            "Use a smaller step, or method='unbiased' with no step, so that xalloc chooses one."
        )
