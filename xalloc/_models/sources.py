"""From the variables of a chunk of a pool to its outline and its sources."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from xalloc._base.checks import SUMS_TO_ONE
from xalloc._base.lattice import positions, rounded
from xalloc._base.variables import COPULAS, COUNTS, TERMS, Frame, split_name
from xalloc._kernels import Array
from xalloc._kernels.laws import frailty
from xalloc._kernels.laws.curves import Curves, Moments
from xalloc._kernels.laws.families import Binomial, Family, NegativeBinomial
from xalloc._kernels.laws.terms import covered, payment
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.chunk import Chunk, Source
from xalloc._kernels.pools.claim_rates import ClaimRates, Events
from xalloc._kernels.pools.independent import IndependentRisks

#: Variables whose sum over all risks shapes the outline, so that every chunk needs it first.
_SUMMED = ("claim_share", "factor_loading", "shock_hits")


def needs_census(names: Any) -> bool:
    return any(split_name(n)[1] in (*_SUMMED, "event_rate") or "copula_" in n for n in names)


def census(frame: Frame) -> dict[str, xr.Variable]:
    """Sum over a chunk's risks what the outline depends on; chunks' sums add up."""
    out = {}
    for name in _SUMMED:
        if name in frame:
            variable = frame[name].set_dims({"risk": len(frame.rows), **frame[name].sizes})
            out[f"{name}_total"] = variable.sum("risk", skipna=False)
    if any(f"copula_{name}" in frame for name in COPULAS):
        p = frame["bernoulli_p"].set_dims({"risk": len(frame.rows), **frame["bernoulli_p"].sizes})
        out["logit_total"] = xr.Variable("logit", frailty.histogram(p.values))
    if "event_rate" in frame:
        loss = frame["event_loss" if "event_loss" in frame else "entry_loss"]
        states = {
            str(d): n
            for v in (loss, *(frame[t] for t in TERMS if t in frame))
            for d, n in v.sizes.items()
            if d not in ("risk", "event", "entry")
        }
        each = [frame.isel(**dict(zip(states, index, strict=True))) for index in np.ndindex(*states.values())]
        totals = np.array([np.ones(len(frame.rows)) @ _event_losses(state) for state in each])
        out["event_total"] = xr.Variable([*states, "event"], totals.reshape(*states.values(), -1))
    if "part_index" in frame:
        for part in frame.parts():
            prefix = part.prefix.removeprefix(frame.prefix)
            for name, v in census(part).items():
                own = {d for w in frame.variables.values() for d in w.dims}
                dims = [
                    f"{prefix}{d}" if f"{prefix}{d}" in own or split_name(d)[1] == "logit" else d
                    for d in v.dims
                ]
                out[prefix + name] = xr.Variable(dims, v.data)
    return out


def open_chunk(frame: Frame) -> Chunk:
    sources: list[Source] = []
    return Chunk(_outline(frame, sources), sources, len(frame.rows))


def _add(sources: list[Source], source: Source) -> int:
    sources.append(source)
    return len(sources) - 1


def _terms(frame: Frame) -> Array:
    """Return each risk's deductible and limit in steps, and its coinsurance."""
    amounts = [positions(frame.get(name, "risk"), frame.step) for name in TERMS[:2]]
    return np.array([*amounts, frame.get(TERMS[2], "risk")])


def curves_of(frame: Frame) -> Curves:
    if TERMS[0] in frame:
        return covered(curves_of(frame.without(*TERMS)), _terms(frame))
    if "severity_moment" in frame:
        own = "risk" in frame["severity_moment"].dims
        table = frame.get("severity_moment", "risk" if own else "", "moment")
        return Moments(
            table, None if own else np.zeros(len(frame.rows), dtype=int), np.zeros(0), np.zeros((2, 0))
        )
    if "amount" in frame:
        return Curves.fixed(positions(frame.get("amount", "risk"), frame.step).astype(np.int64))
    name = "pmf" if "pmf" in frame else "severity"
    along = next((d for d in ("curve", "risk") if d in frame[name].dims), "")
    table = np.asarray(frame.get(name, along, "k"), dtype=float)
    pick = None if along == "risk" else frame.get("curve_index", "risk", default=0).astype(np.intp)
    start = np.rint(frame.get("tail_start", along, default=table.shape[1] * frame.step) / frame.step)
    mass = frame.get("tail_mass", along, default=0.0)
    mean, square = (frame.get(n, along, default=np.nan) for n in ("tail_mean", "tail_square"))
    return Curves.of(table, pick, start, np.array([mass, mean / frame.step, square / frame.step**2]))


def _outline(frame: Frame, sources: list[Source]) -> plan.Plan:
    if "state_weight" in frame:
        weights, states = zip(*frame.states(), strict=True)
        return plan.Mixture([_outline(state, sources) for state in states], np.log(weights))
    if "part_index" in frame:
        return plan.Sum([_outline(part, sources) for part in frame.parts()])
    if "event_rate" in frame:
        return plan.Arriving(_add(sources, _events(frame)))
    rows, curves = frame.rows, curves_of(frame)
    if "claim_share" in frame:
        # Risks that were selected away leave their claims as claims of 0.
        nothing = 1 - float(frame.get("claim_share_total"))
        source = _add(sources, ClaimRates(rows, frame.get("claim_share", "risk"), curves))
        return plan.Repeated(
            frame.family(), plan.OneClaim(source, nothing if nothing > SUMS_TO_ONE / 1e3 else 0.0)
        )
    if "factor_loading" in frame:
        return _factors(frame, curves, sources)
    if "shock_hits" in frame:
        return _shocks(frame, curves, sources)
    members = frame.get("members", "risk", default=1.0)
    for name in COPULAS:
        if f"copula_{name}" in frame:
            law = frailty.of(name, float(frame.get(f"copula_{name}")))
            log_weights, frailties = law.states(frame.get("logit_total", "logit"))
            hazard = law.hazard(frame.get("bernoulli_p", "risk"))
            ones = np.ones(len(rows))
            counts = [Binomial(ones, *frailty.claim_probability(value, hazard)) for value in frailties]
            return plan.Mixture(
                [plan.EachRisk(_add(sources, IndependentRisks(rows, curves, c, ones))) for c in counts],
                log_weights,
            )
    return _independent(rows, curves, frame.family("risk"), members, "poisson_mean" in frame, sources)


def _independent(
    rows: Array, curves: Curves, count: Family, members: Array, poisson: bool, sources: list[Source]
) -> plan.Plan:
    if poisson and isinstance(count, NegativeBinomial):
        return plan.Arriving(_add(sources, ClaimRates(rows, count.mean * members, curves)))
    return plan.EachRisk(_add(sources, IndependentRisks.of(rows, curves, count, members)))


def _factors(frame: Frame, curves: Curves, sources: list[Source]) -> plan.Plan:
    """Each gamma factor gives a negative binomial count that is split by the loadings."""
    parts: list[plan.Plan] = [
        plan.Arriving(_add(sources, ClaimRates(frame.rows, frame.get("poisson_mean", "risk"), curves)))
    ]
    totals, shapes = frame.get("factor_loading_total", "factor"), frame.get("factor_shape", "factor")
    for loading, total, shape in zip(
        frame.get("factor_loading", "factor", "risk"), totals, shapes, strict=True
    ):
        if total > 0:
            claim = plan.OneClaim(_add(sources, ClaimRates(frame.rows, loading / total, curves)))
            parts.append(plan.Repeated(NegativeBinomial(np.asarray(total), np.asarray(total / shape)), claim))
    return plan.Sum(parts)


def shock_families(frame: Frame) -> list[tuple[Array, Family, bool]]:
    """List each count family of a common-shock pool: its shocks, their counts, and if Poisson."""
    out = []
    modified = ~np.isnan(frame.get("count_zero", "shock", default=np.nan))
    for name in COUNTS:
        if name in frame:
            first = frame.get(name, "shock", "count")[:, 0]
            for which in (modified, ~modified):
                if len(shocks := np.flatnonzero(which & ~np.isnan(first))):
                    out.append(
                        (shocks, frame.isel(shock=shocks).family("shock", name=name), name == "poisson_mean")
                    )
    return out


def _shocks(frame: Frame, curves: Curves, sources: list[Source]) -> plan.Plan:
    hits, reach = frame.get("shock_hits", "shock", "risk") == 1, frame.get("shock_hits_total", "shock")
    parts = []
    for shocks, count, poisson in shock_families(frame):
        # Shocks that hit one line each are independent risks, however many there are.
        shock, row = np.nonzero(hits[shocks] & (reach[shocks, None] == 1))
        own = count.map(lambda a, shock=shock: a[shock])  # type: ignore[misc]
        if poisson and isinstance(own, NegativeBinomial):
            row, own = (
                np.arange(len(frame.rows)),
                replace(own, mean=np.bincount(row, own.mean, len(frame.rows))),
            )
        parts.append(_independent(frame.rows[row], curves[row], own, np.ones(len(row)), poisson, sources))
        for n in np.flatnonzero(reach[shocks] > 1):
            row = np.flatnonzero(hits[shocks[n]])
            ones = np.ones(len(row))
            each = plan.EachRisk(
                _add(sources, IndependentRisks(frame.rows[row], curves[row], Binomial.once(len(row)), ones))
            )
            parts.append(plan.Repeated(count.map(lambda a, n=n: np.asarray(a[n])), each))  # type: ignore[misc]
    return plan.Sum(parts)


def _event_losses(frame: Frame) -> Any:
    """Return the ``(risk, event)`` losses in steps, rounded unless the means are to be kept."""

    def place(loss: Array, spread: Any) -> Array:
        if TERMS[0] in frame:
            loss = payment(loss / frame.step, *map(spread, _terms(frame))) * frame.step
        return loss / frame.step if frame.get("event_unbiased") else rounded(loss, frame.step)

    if "event_loss" in frame:
        return place(frame.get("event_loss", "risk", "event"), lambda term: term[:, None])
    accounts, owner = frame.get("account_id", "risk"), frame.get("entry_account", "entry")
    first, stop = np.searchsorted(owner, accounts), np.searchsorted(owner, accounts, "right")
    bounds = np.concatenate([[0], np.cumsum(stop - first)])
    entries: Any = slice(None)
    if bounds[-1] != len(owner) or np.any(first != bounds[:-1]):
        entries = np.repeat(first - bounds[:-1], stop - first) + np.arange(bounds[-1])
    events, column = frame.get("event_id", "event"), frame.get("entry_event", "entry")[entries]
    shape = (len(accounts), max(column.max(initial=0), events.max(initial=0)) + 1)
    values = place(frame.get("entry_loss", "entry")[entries], lambda term: np.repeat(term, stop - first))
    loss = sparse.csr_array((values, column, bounds), shape)
    return loss if np.array_equal(events, np.arange(shape[1])) else loss[:, events]


def _events(frame: Frame) -> Events:
    total, rate = positions(frame.get("event_total", "event"), 1.0), frame.get("event_rate", "event")
    if not frame.get("event_unbiased"):
        return Events(
            frame.rows, _event_losses(frame), total.astype(np.intp)[None], rate[None], np.ones((1, len(rate)))
        )
    # The event's total goes to one of its two neighbours, and all its losses scale with it.
    lattice = np.array([np.floor(total), np.ceil(total)])
    rates = rate * np.array([1 - total % 1, total % 1])
    return Events(
        frame.rows,
        _event_losses(frame),
        lattice.astype(np.intp),
        rates,
        lattice / np.where(total > 0, total, 1),
    )
