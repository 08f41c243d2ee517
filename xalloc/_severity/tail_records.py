"""What a joint pmf records about outcomes that its cells leave out.

``tail_mass`` is their probability and ``tail_mean_<dim>`` their part of each mean. Each of
them is at least ``tail_start_<dim>`` along some dimension that has such a record. A pmf with
one lattice dimension drops the suffix.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from xalloc._base.checks import BLEND_REMEDY, SUMMED, Fault, check_pmf, fault, report
from xalloc._base.lattice import (
    ERROR,
    TAIL,
    Dims,
    as_written,
    common_step,
    lattice_dims,
    step_of,
    tail_mass,
    without_records,
)
from xalloc._base.variables import Variables
from xalloc._kernels.tolerances import ROUND_OFF, SUMS_TO_ONE

# A margin may lack this much probability, which then counts as its error.
ABSORBED = 1e-9
#: The long name of a pool's distribution. Its cells are exact, so its error is the mass beyond them.
POOL_TOTAL = "probability of the total, P(S = k)"


UNIT_REMEDY = (
    "A change to k leaves the other amounts in their old unit. To change the unit, build the pool again "
    "from amounts and a step in the new one, or divide the results."
)


def require_records(pmf: xr.DataArray, dims: Sequence[Hashable]) -> None:
    """Refuse a discretized distribution that lacks mass and has lost the record of it."""
    recorded = "tail_start" in pmf.coords or any(pmf[d].attrs.get("discretized") for d in dims)
    if not recorded or "tail_mass" in pmf.coords or ERROR in pmf.attrs or pmf.dtype.kind != "f":
        return
    if SUMMED < (lacking := float((1 - pmf.sum(list(dims))).max())) <= SUMS_TO_ONE:
        raise ValueError(
            f"The pmf does not sum to 1: it lacks {lacking:.3g}, and has lost its coordinate 'tail_mass' "
            f"(drop=True removes it). {BLEND_REMEDY}"
        )


def unit_faults(pool: Variables, table: xr.Variable, dim: Hashable = "k") -> list[Fault]:
    """Find the tails that do not start where their grids end, as after a change of unit."""
    if "tail_start" not in pool or "tail_mass" not in pool or not (pool["tail_mass"] > ROUND_OFF).any():
        return []
    start, size = pool["tail_start"] / pool.step, table.sizes[dim]
    bad = ~(start < size + 0.5)
    if (start < size - 0.5).any():  # a grid may have been padded with zeros
        zeros = (table.transpose(..., dim).values[..., ::-1] > 0).argmax(axis=-1)
        bad = bad | (start < size - 0.5 - xr.Variable([d for d in table.dims if d != dim], zeros))
    problem = "The 'tail_start' is not where the grid ends"
    return fault(pool, bad & (pool["tail_mass"] > ROUND_OFF), pool["tail_start"], problem, UNIT_REMEDY)


def _with_left_out(pmf: xr.DataArray) -> xr.DataArray:
    """Record the mass beyond the default grid of a pool's total as a negligible tail."""
    whole = pmf.attrs.get("long_name") == POOL_TOTAL and ERROR in pmf.attrs and "k" in pmf.dims
    if not whole or "tail_mass" in pmf.coords:
        return pmf
    return pmf.assign_coords(
        tail_mass=min(pmf.attrs[ERROR], ROUND_OFF), tail_start=pmf.sizes["k"] * step_of(pmf)
    )


def known_part(pmf: xr.DataArray) -> xr.DataArray:
    """Drop the totals at the end of a grid that a truncated tail has left as NaN; the records cover them."""
    pmf = _with_left_out(pmf)
    if "tail_start" not in pmf.coords or "k" not in pmf.dims or pmf["tail_start"].ndim or pmf.chunks:
        return pmf
    if not pmf.size or not pmf.isel(k=-1).isnull().any():
        return pmf
    return pmf.isel(k=slice(round(float(pmf["tail_start"]) / step_of(pmf))))


def opened(pmf: xr.DataArray, dims: Dims = None, check: bool = True) -> tuple[xr.DataArray, list[Hashable]]:
    """Check a pmf, give its lattice dimensions float coordinates, and name them."""
    if not isinstance(pmf, xr.DataArray):
        raise TypeError(
            f"This call takes a pmf (a DataArray), not a {type(pmf).__name__}. "
            "For a pool, try .alloc.total() first."
        )
    pmf = known_part(pmf)
    found = lattice_dims(pmf, dims)
    for dim in found:
        step_of(pmf, dim)
    pmf = margin(pmf, found)
    if check and pmf.chunks is None:
        # A conditional distribution is NaN throughout where its condition cannot occur.
        conditional = any(coord.attrs.get("lattice") == 0 for coord in pmf.coords.values())
        uniform = 1 / np.prod([pmf.sizes[d] for d in found])
        check_pmf(pmf.where(pmf.notnull().any(found), uniform) if conditional else pmf, found)
        require_records(pmf, found)
        if len(found) == 1:
            records = {str(name): v.variable for name, v in pmf.coords.items()}
            report(
                unit_faults(Variables.of(records, step_of(pmf, found[0])), pmf.variable, found[0]), pmf.coords
            )
    return pmf.assign_coords(
        {d: (d, as_written(pmf[d].values), pmf[d].attrs | {"lattice": 1}) for d in found}
    ), found


def has_tail(pmf: xr.DataArray) -> bool:
    return bool((tail_mass(pmf) > ROUND_OFF).any())


def has_negligible_tail(pmf: xr.DataArray, dims: Sequence[Hashable]) -> bool:
    """Say whether a univariate pmf has a tail of round-off size, which still affects far-tail measures."""
    return len(dims) == 1 and not has_tail(pmf) and bool(tail_mass(pmf).any())


def tail_moments(pmf: xr.DataArray, dim: Hashable) -> list[xr.DataArray]:
    """Return the mass, mean and mean square beyond a grid; NaN for those that are not recorded."""
    found = (record(pmf, name, dim) for name in ("tail_mean", "tail_square"))
    return [tail_mass(pmf), *(xr.DataArray(np.nan) if each is None else each for each in found)]


def with_records(
    pmf: xr.DataArray, start: xr.DataArray | float, moments: Sequence[xr.DataArray]
) -> xr.DataArray:
    """Record a tail from its own mass, mean and mean square; a difference would lose their digits."""
    mass, start = moments[0], xr.DataArray(start)
    least = (xr.where(mass > 0, np.maximum(each, mass * start**n), 0.0) for n, each in enumerate(moments))
    return pmf.assign_coords(
        {name: value.variable for name, value in zip(TAIL, [*least, start], strict=True)}
    )


def record(pmf: xr.DataArray, name: str, dim: Hashable) -> xr.DataArray | None:
    found = next((n for n in (f"{name}_{dim}", name) if n in pmf.coords), None)
    return None if found is None else pmf.coords[found].reset_coords(drop=True)


def truncation_points(pmf: xr.DataArray, dims: Sequence[Hashable]) -> dict[Hashable, float]:
    """Return, for each truncated dimension, the first amount at which cells lack mass."""
    if not has_tail(pmf):
        return {}
    starts = {
        dim: float(start.min()) for dim in dims if (start := record(pmf, "tail_start", dim)) is not None
    }
    return starts or {dim: pmf.sizes[dim] * step_of(pmf, dim) for dim in dims}


def cell_mean(pmf: xr.DataArray, dims: Sequence[Hashable], dim: Hashable, power: float = 1) -> xr.DataArray:
    line = without_records(pmf).sum([d for d in dims if d != dim], skipna=False)
    return (line * pmf[dim].variable ** power).sum([dim], skipna=False)


def full_mean(pmf: xr.DataArray, dims: Sequence[Hashable], dim: Hashable, power: int = 1) -> xr.DataArray:
    """Return a dimension's mean or mean square with its recorded tail; NaN if that is unknown."""
    beyond = tail_moments(pmf, dim)[power]
    # A tail of round-off size needs no record of its moments.
    beyond = beyond.where(beyond.notnull() | (tail_mass(pmf) > ROUND_OFF), 0.0)
    return cell_mean(pmf, dims, dim, power) + beyond.where(tail_mass(pmf) > 0, 0.0)


def grid_end(pmf: xr.DataArray, dim: Hashable) -> float:
    """Return the first amount along a dimension at which the cells may lack mass."""
    start = record(pmf, "tail_start", dim)
    return pmf.sizes[dim] * step_of(pmf, dim) if start is None else float(start.min())


def part_beyond(pmf: xr.DataArray, dim: Hashable, power: float) -> xr.DataArray:
    """Estimate the ratio of a moment's part beyond the grid to its part on the grid.

    The tail is taken to be Pareto, with the recorded mass and mean.
    """
    mass, end, mean = tail_mass(pmf), grid_end(pmf, dim), record(pmf, "tail_mean", dim)
    inverse_shape = xr.DataArray(0.0) if mean is None else (1 - end * mass / mean).fillna(0).clip(0)
    on_grid = (without_records(pmf) * (pmf[dim].variable / end) ** power).sum([dim], skipna=False)
    return (mass / (1 - power * inverse_shape).clip(0) / on_grid).where(mass > 0, 0.0)


def with_tail(
    pmf: xr.DataArray,
    dims: Sequence[Hashable],
    starts: Mapping[Hashable, float],
    means: Mapping[Hashable, xr.DataArray],
    square: xr.DataArray | None = None,
) -> xr.DataArray:
    """Record what the cells leave out, given the whole distribution's means."""
    pmf = without_records(pmf)
    if not starts:
        return pmf
    mass = (1 - pmf.sum(list(dims), skipna=False)).clip(0)
    records = {"tail_mass": mass}
    for dim in dims:
        suffix, least = ("", mass * starts[dim]) if len(dims) == 1 else (f"_{dim}", 0)
        records[f"tail_mean{suffix}"] = np.maximum(means[dim] - cell_mean(pmf, dims, dim), least)  # type: ignore[assignment]
        if dim in starts:
            records[f"tail_start{suffix}"] = xr.DataArray(starts[dim])
    if square is not None:
        records["tail_square"] = np.maximum(
            square - cell_mean(pmf, dims, dims[0], 2), mass * starts[dims[0]] ** 2
        )  # type: ignore[assignment]
    return pmf.assign_coords({name: value.variable for name, value in records.items()})


def margin(pmf: xr.DataArray, dims: Sequence[Hashable]) -> xr.DataArray:
    """Sum out the other dimensions that xalloc made, and update the records of any that are gone."""
    others = [
        d for d in pmf.dims if d not in dims and pmf[d].attrs.get("lattice", d in ("retained", "excess"))
    ]
    if others and float(abs(pmf.sum(list(dims)) + tail_mass(pmf) - 1).max()) > 1e-6:
        pmf = pmf.sum(others, skipna=False, keep_attrs=True)
    names = [str(n) for n in pmf.coords if str(n).startswith(("tail_start_", "tail_mean_"))]
    gone = [n for n in names if n.split("_", 2)[2] not in map(str, dims)]
    if any(n.startswith("tail_start_") for n in gone):
        # The missing mass may now lie anywhere, so it is an error in the cells.
        if (mass := float(tail_mass(pmf).max())) > ABSORBED:
            truncated = [n.removeprefix("tail_start_") for n in gone if n.startswith("tail_start_")]
            raise ValueError(
                f"The distribution of {list(dims)} alone is not known: "
                f"the grid along {truncated} leaves out {mass:.3g} of the probability. "
                "Give that dimension a larger size or a limit, or aggregate the margin by itself."
            )
        error = pmf.attrs.get(ERROR, 0.0) + 2 * mass
        return (without_records(pmf) / (1 - tail_mass(pmf))).assign_attrs(pmf.attrs | {ERROR: error})
    pmf = pmf.drop_vars(gone)
    return (
        pmf.rename({n: n.removesuffix(f"_{dims[0]}") for n in names if n not in gone})
        if len(dims) == 1 and names != gone
        else pmf
    )


def addable_steps(pmf: xr.DataArray, dims: Sequence[Hashable]) -> tuple[float, list[int]]:
    """Return the step of the dimensions' sum and each one's multiple of it."""
    units = {dim: pmf[dim].attrs.get("units") for dim in dims}
    if len(set(units.values()) - {None}) > 1 or ("claims" in units.values() and None in units.values()):
        shown = ", ".join(f"{dim} in {unit or 'amounts'}" for dim, unit in units.items())
        raise ValueError(
            f"Dimensions in different units cannot be added: {shown}. Name those to add in dims=."
        )
    return common_step([step_of(pmf, dim) for dim in dims])
