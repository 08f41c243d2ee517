"""Events with secondary uncertainty as lists of outcomes, one for each cell of their range.

An outcome stands at the mean of its cell, and cells end at every kink of the covers, so all means are kept.
On a lattice the cells are a step wide. In a pool that stands for its description they lie between quantiles,
and each outcome is spread evenly about its mean so as to keep its variance too.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr
from scipy import special

from xalloc._base.errors import require_memory
from xalloc._kernels import Array
from xalloc._kernels.severities.layer_chains import Layers
from xalloc._kernels.tolerances import ON_LATTICE
from xalloc._models.shared.stored_terms import LAYERS
from xalloc._models.shared.uncertainty import beta_losses
from xalloc._reinsurance.cover import elementwise, passed
from xalloc._reinsurance.pool_parts import Part
from xalloc._reinsurance.table_covers import Cells, Rows, ratio

# Working memory for each risk's loss in each outcome, and for the outcome itself.
BYTES_PER_LOSS, BYTES_PER_OUTCOME = 100, 400
# The cells' ends are evenly spaced between these normal scores. An event has as many as give LISTED losses in
# all, within these bounds: the errors of a large table's many events average out.
SCORES, CELLS, LISTED = (-4.0, 6.5), (24, 2**11), 2**22
# A cell is narrow if it spans under twice this part of its end.
NARROW = 2e-3
_WHOLE = ("event_whole_mean", "event_whole_sd", "event_whole_exposure")


def _batch(variables: Sequence[xr.Variable]) -> dict[Hashable, int]:
    return {d: n for v in variables for d, n in v.sizes.items() if d not in ("event", "entry", "risk")}


def _flat(variable: xr.Variable, batch: Mapping[Hashable, int], **cells: int) -> Array:
    """Return values with one axis for a whole batch, and one for the cells."""
    return variable.set_dims({**batch, **cells}).values.reshape(-1, int(np.prod(list(cells.values()))))


def _kinks(part: Part, cells: Cells, levels: list[xr.Variable], events: int) -> tuple[Array, Array]:
    """Return the events and whole losses at which the stored covers have kinks or pay the cells' levels."""
    chain = [term for cover in part.covers() for term in cover[: len(LAYERS)]]
    batch = _batch([*chain, *levels])
    shape = -1 if chain else 0, len(LAYERS), int(np.prod(list(batch.values()))), events
    terms = np.reshape([_flat(term, batch, event=events) for term in chain], shape)
    owner = cells.group if isinstance(cells, Rows) else xr.Variable("event", np.arange(events))
    own = {"entry": owner.size} if isinstance(cells, Rows) else {"event": events, "risk": cells.mine.size}
    kinks = Layers(terms).kinks()
    found = [(np.nonzero(kinks)[2], kinks[kinks > 0])]
    for level in (_flat(each, batch, **own) for each in levels):
        element, cell = np.nonzero((level > 0) & (level < np.inf))
        event = _flat(owner, {}, **own)[0, cell]
        found.append((event, Layers(terms[:, :, element, event]).needed(level[element, cell])))
    event, amount = map(np.concatenate, zip(*found, strict=True))
    return event, amount


def _steps(steps: Array) -> tuple[Array, Array]:
    """Return events, and the ends of their cells, for ranges of so many steps."""
    ends = np.arange(steps.sum()) - np.repeat(np.cumsum(steps) - steps, steps) + 1
    return np.repeat(np.arange(len(steps)), steps), ends


def _quantiles(whole: Array, listed: Array, count: int) -> tuple[Array, Array]:
    """Return events, and the ends of so many cells for each element of a batch."""
    events, ends, scores = [], [], np.linspace(*SCORES, count - 1)
    for losses in (beta_losses(*each[:, listed]) for each in whole):
        (a, b), beta = losses.shapes[..., None], losses.shapes[0] > 0
        parts = special.betaincinv(a[beta], b[beta], special.ndtr(scores))
        events += [np.repeat(np.flatnonzero(listed)[beta], len(scores)), np.flatnonzero(listed)]
        ends += [np.nan_to_num(parts * losses.exposure[beta, None]).ravel(), losses.exposure]
    return np.concatenate(events), np.concatenate(ends)


def _cells(event: Array, high: Array, kinks: tuple[Array, Array]) -> tuple[Array, Array, Array]:
    """Divide some events' ranges at their cells' ends and their kinks. Return the cells' events and ends."""
    last = np.zeros(max(event.max(), kinks[0].max(initial=0)) + 1)
    np.maximum.at(last, event, high)
    inside = kinks[1] < last[kinks[0]]
    event, high = np.r_[event, kinks[0][inside]], np.r_[high, kinks[1][inside]]
    order = np.lexsort((high, event))
    event, high = event[order], high[order]
    low = np.where(np.diff(event, prepend=-1) > 0, 0, np.roll(high, 1))
    wide = high - low > ON_LATTICE * high
    return event[wide], low[wide], high[wide]


def _spreads(whole: Array, event: Array, low: Array, high: Array, probability: Array, mean: Array) -> Array:
    """Return half the range of a uniform loss that has each cell's variance."""
    losses = beta_losses(*whole)
    out = np.where((losses.shapes[0, event] > 0) & (probability > 0), (high - low) / 2, 0)
    # In a narrow cell the density is even, and a variance would be lost in round-off.
    own = np.flatnonzero(out > NARROW * high)
    square = losses.part(event[own], low[own], np.minimum(high[own], losses.exposure[event[own]]), 2)
    out[own] = np.sqrt(3 * np.maximum(square / probability[own] - mean[own] ** 2, 0))
    return np.minimum(np.minimum(out, mean), high - low)


def _outcomes(whole: Array, event: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Return the probability of each cell and the mean in it, given the events' moments and exposures."""
    losses = beta_losses(*whole)
    sure = np.where(losses.certain, losses.mean, losses.exposure)[event]
    probability = np.divide(
        losses.mean[event], sure, out=np.zeros(len(sure)), where=(low < sure) & (sure <= high)
    )
    beta = losses.shapes[0, event] > 0
    start, stop = np.minimum([low[beta], high[beta]], losses.exposure[event[beta]])
    probability[beta] = losses.part(event[beta], start, stop)
    sure[beta] = losses.part(event[beta], start, stop, 1) / np.where(
        probability[beta] > 0, probability[beta], 1
    )
    return probability, np.clip(sure, low, high)


def _require_room(counts: Array, payers: Array, part: Part) -> None:
    require_memory(
        float(counts @ (BYTES_PER_OUTCOME + BYTES_PER_LOSS * payers)),
        f"This cover changes the risks' proportions in {np.count_nonzero(counts):,} uncertain events, "
        f"and listing their outcomes" + ("" if part.described else f" at the step {part.step:,.12g}"),
        ("Cover fewer risks or events at a time. " if part.described else "Use a larger step. ")
        + "A cover per event on all the risks, and the ceded side of one on some, need no list.",
    )


def _repeat_events(part: Part, cells: Cells, index: Array) -> None:
    """Make a table of the events at some rising positions."""
    if isinstance(cells, Rows):
        count = np.bincount(index, minlength=cells.count)
        each, first = count[cells.group.values], (np.cumsum(count) - count)[cells.group.values]
        part.take("entry", np.repeat(np.arange(len(each)), each))
        event = np.repeat(first - np.cumsum(each) + each, each) + np.arange(each.sum())
        part.named["entry_event"] = xr.Variable("entry", event)
    part.take("event", index)
    if isinstance(cells, Rows):
        part.named["event_id"] = xr.Variable("event", np.arange(len(index)))


def _make_certain(part: Part, listed: xr.Variable, amount: xr.Variable, spread: xr.Variable | None) -> None:
    """Give the listed events these whole losses, and take their covers into the risks' losses."""
    named, prefix = part.named, "event" if "event_loss" in part else "entry"

    def of_risks(amount: xr.Variable, others: float) -> xr.Variable:
        for cover in part.covers():
            amount = passed(amount, cover[: len(LAYERS)])
        factor = ratio(amount, named["event_whole_mean"]).where(listed, others)
        return named[f"{prefix}_loss"] * (
            factor if prefix == "event" else factor.isel(event=named["entry_event"])
        )

    loss = of_risks(amount, 1.0)
    if spread is not None:
        own = elementwise(np.minimum, (of_risks(amount + spread, 0) - of_risks(amount - spread, 0)) / 2, loss)
        named[f"{prefix}_spread"] = own + named.get(f"{prefix}_spread", 0)
    named |= {f"{prefix}_loss": loss, "event_whole_sd": named["event_whole_sd"].where(~listed, 0.0)}
    if "inuring_ceded" in part:
        neutral = zip(LAYERS, (0.0, np.inf, named["inuring_ceded"], 0.0), strict=False)
        named |= {name: named[name].where(~listed, value) for name, value in neutral}


def list_outcomes(part: Part, cells: Cells, uneven: xr.Variable, levels: list[xr.Variable]) -> None:
    """Replace the ``uneven`` events by their outcomes. A new cover has kinks at the cells' ``levels``."""
    events = next((v.sizes["event"] for v in part.named.values() if "event" in v.dims), 1)
    batch = _batch([part.named[name] for name in _WHOLE])
    whole = np.stack([_flat(part.named[name], batch, event=events) for name in _WHOLE], axis=1) / part.step
    listed = np.asarray(_flat(uneven, _batch([uneven]), event=events).any(axis=0))
    payers = np.full(events, cells.mine.size)
    if isinstance(cells, Rows):
        payers = np.bincount(cells.group.values, minlength=events)
    event, kink = _kinks(part, cells, levels, events)
    if part.described:
        count = int(np.clip(LISTED / (listed @ payers * len(whole)), *CELLS))
        _require_room(listed * (count * len(whole) + np.bincount(event, minlength=events)), payers, part)
        ends = _quantiles(whole, listed, count)
    else:
        _require_room(
            steps := np.where(listed, np.floor(whole[:, ::2].max(axis=(0, 1))) + 1, 0), payers, part
        )
        ends = _steps(steps.astype(np.intp))
    event, low, high = _cells(*ends, (event, kink / part.step))
    probability, amount = np.stack([_outcomes(each, event, low, high) for each in whole], axis=1)
    possible, others = probability.any(axis=0), np.flatnonzero(~listed)
    order = np.argsort(index := np.r_[event[possible], others], kind="stable")

    def along_events(values: Array) -> xr.Variable:
        values = np.pad(values[:, possible], [(0, 0), (0, len(others))], constant_values=1.0)[:, order]
        return xr.Variable([*batch, "event"], values.reshape(*batch.values(), -1))

    _repeat_events(part, cells, index[order])
    part.named["event_rate"] = part.named["event_rate"] * along_events(probability)
    spread = None
    if part.described:
        each = zip(whole, probability, amount, strict=True)
        spread = along_events(np.array([_spreads(w, event, low, high, p, x) for w, p, x in each])) * part.step
    _make_certain(part, xr.Variable("event", listed[index[order]]), along_events(amount) * part.step, spread)
