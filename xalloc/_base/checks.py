"""Faults in a model's numbers, found chunk by chunk and reported with the labels at fault."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xalloc._base.errors import listing, warn
from xalloc._base.lattice import tail_mass
from xalloc._base.variables import TRUTH, Fields, Variables, split_name
from xalloc._kernels import Array
from xalloc._kernels.tolerances import DISCRETIZATION_TOLERANCE, SUMS_TO_ONE

# A sum of probabilities that xalloc made misses 1 by no more than this.
SUMMED = 1e-12
# A recorded mass beyond a grid may differ from what the cells lack by this relative error.
RECORDED = 1e-3
COARSE_REMEDY = (
    "Use a smaller step (see xalloc.suggest_step). method='unbiased' keeps the mean, "
    "but at a coarse step it widens the distribution."
)
BLEND_REMEDY = "Arithmetic on pmfs loses what they record of their tails: mix them with xalloc.blend."


@dataclass(frozen=True)
class Fault:
    """A problem, the positions along ``dim`` that have it, and one offending value."""

    problem: str
    remedy: str
    value: float
    dim: Hashable | None
    positions: Array
    fatal: bool = True


def fault(pool: Variables, bad: xr.Variable, values: xr.Variable, problem: str, remedy: str) -> list[Fault]:
    """Return a fault if any of ``bad`` is true."""
    if not bad.values.any():
        return []
    dim = "risk" if "risk" in bad.dims else next(iter(bad.dims), None)
    where = np.flatnonzero(bad.any([d for d in bad.dims if d != dim]).values)
    value = float(values.set_dims(dict(bad.sizes)).values[bad.values].flat[0])
    if dim == "risk":
        return [Fault(problem, remedy, value, dim, pool.risks[where])]
    return [Fault(problem, remedy, value, dim and f"{pool.prefix}{dim}", where)]


def rule_faults(pool: Variables, fields: Fields) -> Iterator[Fault]:
    """Check each variable against the rule in its declaration."""
    for name, field in fields.items():
        if name in pool and field.rule and not np.all(valid := field.rule.valid(pool[name].values)):
            bad = pool[name].copy(data=~valid)
            subject = f"variable {name!r}" if field.rule is TRUTH else field.long_name
            problem = f"The {subject} is negative, NaN or out of range"
            yield from fault(pool, bad, pool[name], problem, f"It must be {field.rule.allowed}.")


def pmf_faults(
    pool: Variables, name: str, pmf: xr.Variable, dims: Sequence[Hashable], beyond: xr.Variable | float = 0.0
) -> list[Fault]:
    """Check probabilities over ``dims``, with ``beyond`` as the mass past their grid."""
    axes = pmf.get_axis_num(dims)
    rest = [d for d in pmf.dims if d not in dims]
    least = xr.Variable(rest, pmf.values.min(axis=axes, initial=0))
    if not (least.values >= 0).all():
        remedy = "Probabilities must be numbers in [0, 1]; fill padding with 0."
        return fault(pool, ~(least >= 0), least, f"{name} has negative or NaN probabilities", remedy)
    total = xr.Variable(rest, pmf.values.sum(axis=axes, dtype=float)) + beyond
    remedy = (
        "Keep the whole grid and any tail_mass coordinate (drop=True removes it), name a joint pmf's "
        f"dimensions in dims=, or rescale on purpose with .alloc.normalize(). {BLEND_REMEDY}"
    )
    miss = abs(total - 1)
    # A small tail can hold much of a moment, so its record must fit the cells more closely.
    misfit = (miss > RECORDED * beyond + SUMMED) & (beyond > SUMMED)
    return fault(pool, ~(miss <= SUMS_TO_ONE) | misfit, total, f"{name} does not sum to 1", remedy)


def coarse_faults(pool: Variables, moved: xr.Variable) -> list[Fault]:
    found = fault(
        pool,
        abs(moved) > DISCRETIZATION_TOLERANCE,
        moved,
        "The step moves the mean by over 1%",
        COARSE_REMEDY,
    )
    return [replace(each, fatal=False) for each in found]


def report(found: Iterable[Fault], coords: Mapping[Hashable, xr.DataArray]) -> None:
    """Raise one error for all the faults, or warn if none is fatal."""
    merged: dict[tuple[str, Hashable | None], Fault] = {}
    for each in found:
        first = merged.setdefault((each.problem, each.dim), each)
        merged[each.problem, each.dim] = replace(first, positions=np.union1d(first.positions, each.positions))
    lines: dict[bool, list[str]] = {True: [], False: []}
    for each in merged.values():
        where = ""
        if each.dim is not None:
            labels = coords[each.dim].values[each.positions] if each.dim in coords else each.positions
            where = f" for {split_name(each.dim)[1]} {listing(labels)}"
        lines[each.fatal].append(f"{each.problem}{where} (found {each.value:.12g}). {each.remedy}")
    if lines[True]:
        raise ValueError("\n".join(lines[True]))
    if lines[False]:
        warn("\n".join(lines[False]))


def check_pmf(pmf: xr.DataArray, dims: Sequence[Hashable]) -> None:
    """Check an in-memory pmf over any lattice dimensions."""
    if pmf.dtype.kind not in "biuf":
        raise TypeError(
            f"A pmf holds real numbers, not {pmf.dtype}. For a transform, call .alloc.invert() first."
        )
    risks = Variables.of({"pmf": pmf.variable})
    report(pmf_faults(risks, "The pmf", pmf.variable, dims, tail_mass(pmf).variable), pmf.coords)


def warn_if_coarse(moved: xr.DataArray) -> None:
    report(coarse_faults(Variables.of({"moved": moved.variable}), moved.variable), moved.coords)
