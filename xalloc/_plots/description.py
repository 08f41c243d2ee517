"""What ``obj.alloc`` shows in a terminal or a notebook. It computes nothing lazy, and never fails."""

from __future__ import annotations

import html
import warnings
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from xalloc._base.errors import listing, silenced
from xalloc._base.labels import Pool
from xalloc._base.lattice import is_record, lattice_dims, step_of
from xalloc._base.variables import Variables, split_name
from xalloc._engine.api import is_pool
from xalloc._frequency.stored_counts import FAMILIES
from xalloc._kernels import Array
from xalloc._kernels.tolerances import ROUND_OFF
from xalloc._measures.total_and_moments import mean
from xalloc._models.joined import Joined
from xalloc._models.scenarios import Scenarios
from xalloc._models.shared.datasets import as_dataset, check_layout
from xalloc._models.shared.kind import batch_dims, kind_of, kinds_in, model_variables
from xalloc._models.shared.step_variance import CHOSEN, is_described
from xalloc._models.shared.stored_terms import TERMS
from xalloc._plots.number_formats import EXACT, amount, counted, percent
from xalloc._severity.stored_distributions import FAMILY_NAMES, UNBOUNDED

Rows = Iterator[tuple[str, str]]
# Parts that get a row each, and the characters of a row.
PARTS, WIDTH = 12, 300
# More parts of one kind than this share a row: `read_pool` makes such parts of capped members.
ALIKE_PARTS = 4
# The mean is shown if it takes about a second at most: this many stored values, and models of a batch.
QUICK_VALUES, QUICK_MODELS = 5e7, 20
# A cover per year needs each risk's annual distribution, which takes this many times as long.
ANNUAL_COST = 6
#: What an element of each of a model's own dimensions is called.
NOUNS = {
    "trial": "trial",
    "event": "event",
    "shock": "shock",
    "factor": "factor",
    "curve": "severity curve",
    "joint_cell": "combination",
}
#: What a variable says of a model by being there.
FEATURES = {
    "amount": "fixed sums",
    "members": "rows of several members",
    "event_exposure": "secondary uncertainty",
    "entry_exposure": "secondary uncertainty",
    "event_whole_mean": "secondary uncertainty",
    "trial_replicate": "simulated, with standard errors",
}
#: The results that run along ``k`` and are not probabilities.
NOT_PMFS = {"conditional_mean", "conditional_variance", "expected_allocation", "approximate_conditional_mean"}


@dataclass
class Description:
    title: str
    rows: list[tuple[str, str]] = field(default_factory=list)

    def text(self) -> str:
        width = max((len(name) for name, _ in self.rows), default=0)
        return "\n".join([self.title, *(f"  {name:{width}}  {value}" for name, value in self.rows)])

    def html(self) -> str:
        left = "style='text-align: left'"
        rows = "".join(
            f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(value)}</td></tr>"
            for name, value in self.rows
        )
        return f"<div><strong>{html.escape(self.title)}</strong><table>{rows}</table></div>"


def describe(obj: Pool) -> Description:
    """Say what can be said of a pool, a pmf or a result, and then what is wrong with it."""
    out = Description(f"xalloc: a {type(obj).__name__}")
    with silenced(), warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            title, rows = _recognized(obj)
            out.title = f"xalloc: {title}"
            for name, value in rows:
                out.rows += [(name, _shortened(value))] if value else []
        except Exception as error:  # a debugger or a notebook shows objects unasked, whatever their state
            out.rows.append(("problem", _shortened(str(error) or type(error).__name__)))
    return out


def _shortened(text: str) -> str:
    return text if len(text) <= WIDTH else f"{text[: WIDTH - 3]}..."


def _recognized(obj: Pool) -> tuple[str, Rows]:
    call = obj.attrs.get("call")
    if isinstance(obj, xr.DataArray) and _is_pmf(obj):
        if not is_pool(obj):
            return ("a joint pmf" if len(lattice_dims(obj)) > 1 else "a pmf"), _pmf_rows(obj)
        obj = obj.to_dataset(name="pmf")
    elif isinstance(obj, xr.DataArray) or call not in (None, "correlate") or not model_variables(obj):
        return (f"a result of {call}" if call else "not a pool or a pmf"), _result_rows(obj)
    return kind_of(Variables.of(model_variables(obj))).name, _pool_rows(obj)


def _is_pmf(array: xr.DataArray) -> bool:
    """Shares run along ``k`` too, so a result is known by the call that made it."""
    if array.name == "log_total" or array.attrs.get("call") in NOT_PMFS or array.dtype.kind == "c":
        return False
    try:
        return all(step_of(array, dim) for dim in lattice_dims(array))
    except ValueError:
        return False


def _some(labels: Array, most: int) -> str:
    """List a few labels, or all of them if that is not many more."""
    return listing(labels, most if len(labels) > 2 * most else 2 * most)


def _sizes(sizes: Mapping[Hashable, int]) -> str:
    return ", ".join(f"{dim} ({size:,})" for dim, size in sizes.items())


def _result_rows(obj: Pool) -> Rows:
    yield (
        "holds",
        listing(obj.data_vars, 12) if isinstance(obj, xr.Dataset) else str(obj.attrs.get("long_name", "")),
    )
    yield "dimensions", _sizes(obj.sizes)


def _pmf_rows(pmf: xr.DataArray) -> Rows:
    dims = lattice_dims(pmf)
    for dim in dims:
        step = step_of(pmf, dim)
        last = amount(step * (pmf.sizes[dim] - 1))
        yield str(dim), f"{counted(pmf.sizes[dim], 'point')} from 0 to {last}, step {amount(step, EXACT)}"
    yield "batch", _sizes({dim: size for dim, size in pmf.sizes.items() if dim not in dims})
    if (mass := pmf.coords.get("tail_mass")) is not None:
        yield "truncated tail", _beyond(mass.variable, None, "the probability")
    if _is_lazy(pmf):
        yield "mean", "not computed, as the pmf is lazy"
    elif pmf.size <= QUICK_VALUES:
        means = mean(pmf)
        each = {d: means.sel(risk=str(d)) for d in dims} if len(dims) > 1 else {"": means}
        yield "mean", ", ".join(f"{dim} {_span(own.values)}".strip() for dim, own in each.items())


def _is_lazy(obj: Pool) -> bool:
    arrays = [obj] if isinstance(obj, xr.DataArray) else obj.data_vars.values()
    return any(array.chunks is not None for array in (*arrays, *obj.coords.values()))


def _span(values: Array) -> str:
    return " to ".join(dict.fromkeys([amount(values.min()), amount(values.max())]))


def _pool_rows(ds: xr.Dataset) -> Rows:
    named = model_variables(ds)
    pool, sizes = Variables.of(named), {dim: ds.sizes[dim] for dim in batch_dims(named)}
    pools = [inner for _, inner in kinds_in(pool)]
    labels = ds.get_index("risk") if "risk" in ds.dims else None
    yield "risks", "1" if labels is None else f"{len(labels):,}: {_some(labels.to_numpy(), 5)}"
    groups = [n for n, v in ds.coords.items() if v.dims == ("risk",) and n not in named and not is_record(n)]
    yield "columns used", ds.encoding.get("columns", "")
    yield "labels", ", ".join(str(name) for name in groups if name != "risk")
    yield "model", _model(pool)
    yield "counts", ", ".join(dict.fromkeys(filter(None, map(_count, pools))))
    yield from _part_rows(pool, ds)
    yield "terms", "; ".join(dict.fromkeys(filter(None, map(_terms, pools))))
    yield "read with", ds.attrs.get("terms", "")
    yield "covers", "; ".join(dict.fromkeys(cover for inner in pools for cover in _covers(inner)))
    yield "batch", _sizes(sizes)
    if not isinstance(kind_of(pool), Scenarios):
        chosen = ", chosen by xalloc" if "k" in ds.coords and ds["k"].attrs.get(CHOSEN) else ""
        tables = " for tables along k; each other result gets its own" if is_described(ds) else ""
        yield "step", amount(step_of(ds), EXACT) + chosen + tables
    yield (
        "truncated tail",
        "; ".join(dict.fromkeys(tail for inner in pools for tail in _truncated_tails(inner))),
    )
    yield "mean", _mean(ds, int(np.prod(list(sizes.values()))))


def _mean(ds: xr.Dataset, models: int) -> str:
    named = model_variables(ds)
    if any(v.chunks is not None for v in named.values()):
        check_layout(ds if "risk" in ds.dims else ds.assign_coords(risk=[0]))
        return "not computed, as the pool is lazy"
    annual = {split_name(n)[0] for n, v in named.items() if split_name(n)[1] == "inuring_annual" and v.any()}
    work = sum(v.size * (ANNUAL_COST if split_name(n)[0] in annual else 1) for n, v in named.items())
    if models > QUICK_MODELS or work > QUICK_VALUES:
        return "not computed, as the pool is large; call .alloc.mean()"
    # Without the runs' numbers, no time goes on standard errors.
    ds = as_dataset(ds.drop_vars([name for name in named if split_name(name)[1] == "trial_replicate"]))
    return _span(mean(ds).sum("risk", skipna=False).values)


def _model(pool: Variables) -> str:
    """Describe a pool's own make-up; that of a mixture includes the pool that it mixes."""
    kind = kind_of(pool)
    if isinstance(kind, Joined):
        return ""
    if inner := kind.inner(pool):
        states = counted(pool["state_weight"].size, "state") if "state_weight" in pool else ""
        return ", ".join(filter(None, [states, f"each {kind_of(inner[0]).name}", _model(inner[0])]))
    sizes = {dim: size for v in pool.named.values() for dim, size in v.sizes.items()}
    found = [counted(sizes[dim], noun) for dim, noun in NOUNS.items() if dim in sizes]
    found += [f"{name.removeprefix('copula_')} copula" for name in pool.named if name.startswith("copula_")]
    if (codes := _known(pool, "severity_family")) is not None:
        names = (FAMILY_NAMES[n] if n < UNBOUNDED else "other" for n in np.unique(codes).astype(int))
        found.append(f"{' or '.join(dict.fromkeys(names))} claims")
    return ", ".join(found + [text for name, text in FEATURES.items() if name in pool])


def _count(pool: Variables) -> str:
    names = [family.__name__ for family in FAMILIES if next(iter(family._fields)) in pool]
    return ("zero-modified " if names and "count_zero" in pool else "") + " or ".join(names)


def _part_rows(pool: Variables, ds: xr.Dataset) -> Rows:
    joined = next((inner for kind, inner in kinds_in(pool) if isinstance(kind, Joined)), None)
    if joined is None:
        return
    parts, index = kind_of(joined).inner(joined), _known(joined, "part_index")
    numbered = {int(p.prefix.removeprefix(joined.prefix).removeprefix("part").rstrip("_")): p for p in parts}
    if len(parts) > ALIKE_PARTS and len(names := {kind_of(part).name for part in parts}) == 1:
        yield "parts", f"{len(parts):,}, each {names.pop()}"
        return
    for number, part in sorted(numbered.items())[:PARTS]:
        facts = ", ".join(filter(None, [kind_of(part).name, _count(part), _model(part)]))
        if index is None or index.ndim != 1:
            yield f"part {number}", facts
        elif len(own := ds["risk"].values[index == number]):
            yield f"part {number}", f"{_some(own, 2)}: {facts}"
    yield "", f"and {counted(len(parts) - PARTS, 'more part')}" if len(parts) > PARTS else ""


def _known(pool: Variables, name: str) -> Array | None:
    """Return a variable's values, unless they would have to be computed."""
    return pool[name].values if name in pool and pool[name].chunks is None else None


def _terms(pool: Variables) -> str:
    found = []
    policy = {"severity_deductible": 0, "severity_limit": np.inf}
    for name, neutral in (policy | dict(zip(TERMS, (0, np.inf, 1), strict=True))).items():
        word, values = name.partition("_")[2], _known(pool, name)
        if values is None:
            found += [word] if name in pool else []
        elif (values != neutral).any():
            found.append(f"{word} {_span(values)}".replace("infinite", "none"))
    return ", ".join(found)


def _covers(pool: Variables) -> Iterator[str]:
    if "inuring_order" not in pool:
        return
    names = [f"inuring_{name}" for name in ("order", "annual", "ceded", "attachment", "limit", "share")]
    if any(_known(pool, name) is None for name in names):
        yield counted(pool["inuring_order"].size, "cover")
        return
    order = pool["inuring_order"]
    for n in np.argsort(order.values) if order.ndim == 1 else [0]:
        own = (pool[name].isel(inuring=n, missing_dims="ignore").values for name in names[1:])
        annual, ceded, attachment, limit, share = np.broadcast_arrays(*own)
        passes_all = (ceded != 0) & (attachment == 0) & (limit == np.inf) & (share == 1)
        if not (acts := (share > 0) & (limit > 0) & ~passes_all).any():
            continue
        layer = f"{_span(limit[acts]).replace('infinite', 'unlimited')} xs {_span(attachment[acts])}"
        placed = " to ".join(dict.fromkeys(percent(round(f(share[acts]), 4)) for f in (np.min, np.max)))
        if annual.all() and ceded.all() and placed == "100%" and not attachment[acts].any():
            yield f"an annual cap of {_span(limit[acts])}"
            continue
        per = "year" if annual.all() else "event" if "event_rate" in pool else "claim"
        yield (
            f"{'ceded to' if ceded.all() else 'net of'} {'' if placed == '100%' else placed + ' of '}"
            f"{layer} per {per}"
        )


def _beyond(mass: xr.Variable, start: Array | None, what: str) -> str:
    if mass.chunks is not None:
        return "not looked at, as its record is lazy"
    if not (truncated := mass.values > ROUND_OFF).any():
        return ""
    first = (
        "the grid"
        if start is None
        else amount(np.min(start[truncated] if start.shape == truncated.shape else start))
    )
    most = f"{'up to ' if truncated.sum() > 1 else ''}{mass.values[truncated].max():.2g}"
    return f"{most} of {what} lies beyond {first}"


def _truncated_tails(pool: Variables) -> Iterator[str]:
    found = []
    if "tail_mass" in pool:
        what = "a risk's probability" if "pmf" in pool else "a claim's probability"
        found.append(_beyond(pool["tail_mass"], _known(pool, "tail_start"), what))
    if "pgf_beyond" in pool:
        found.append(_beyond(pool["pgf_beyond"], None, "the total's probability"))
    if (logs := _known(pool, "count_log_tail")) is not None:
        found.append(_beyond(pool["count_log_tail"].copy(data=np.exp(logs)), None, "a count's probability"))
    if (starts := _known(pool, "guessed_from")) is not None and np.isfinite(starts).any():
        found.append(f"a risk's losses beyond {amount(starts.min())} are a guess")
    return filter(None, found)
