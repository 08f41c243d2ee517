"""Joint severities: one claim as several amounts."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xalloc._base.checks import check_pmf
from xalloc._base.errors import listing, require_memory
from xalloc._base.labels import Values, aligned, sweep
from xalloc._base.lattice import (
    ERROR,
    EVEN,
    axis,
    check_step,
    on_lattice,
    positions,
    step_of,
    tail_mass,
    without_records,
)
from xalloc._kernels import Array
from xalloc._severity.tail_records import full_mean, grid_end, opened, truncation_points, with_tail


def _require_amounts(
    values: pd.DataFrame | pd.Series | xr.DataArray, steps: Mapping[Hashable, float]
) -> None:
    """Refuse a table whose labels disagree with the amounts that its cells' positions imply."""
    labels = [values.get_index(d) for d in values.dims] if isinstance(values, xr.DataArray) else values.axes
    for index, (dim, step) in zip(labels, steps.items(), strict=True):
        if index.dtype.kind not in "iuf" or np.array_equal(index, places := np.arange(len(index))):
            continue
        if not np.allclose(index, places * check_step(step), rtol=EVEN, atol=0):
            raise ValueError(
                f"The table's labels along {dim!r} are {listing(index)}, not 0, {step:g}, {2 * step:g}, ... "
                "Fill the gaps with reindex(..., fill_value=0), or pass its .values to go by position."
            )


def joint_pmf(
    values: ArrayLike,
    steps: Mapping[Hashable, float],
    *,
    units: Mapping[Hashable, str] | None = None,
    normalize: bool = False,
) -> xr.DataArray:
    """Label a matrix typed by hand: ``values[i, j] = P(first = i h_1, second = j h_2)``.

    Parameters
    ----------
    values : array
        Probabilities, with an axis for each step.
    steps : mapping
        Each dimension's name and step, in the order of the axes.
    units : mapping, optional
        Units of some dimensions, such as "claims". Those that differ are never added.
    normalize : bool
        Rescale to a sum of 1, as a table of rounded percentages needs.

    Returns
    -------
    DataArray
        A pmf.

    Examples
    --------
    >>> xalloc.joint_pmf([[0.5, 0], [0.25, 0.25]], {"loss": 1000, "alae": 100}).alloc.mean().values
    array([500.,  25.])
    """
    table = np.asarray(values, dtype=float)
    if not isinstance(steps, Mapping) or table.ndim != len(steps):
        raise ValueError(
            f"steps must map a name to a step for each of the {table.ndim} axes, "
            f"such as {{'loss': 1000, 'alae': 100}}."
        )
    if isinstance(values, pd.DataFrame | pd.Series | xr.DataArray):
        _require_amounts(values, steps)
    coords = {
        dim: axis(dim, n, check_step(step), (units or {}).get(dim))
        for (dim, step), n in zip(steps.items(), table.shape, strict=True)
    }
    out = xr.DataArray(
        table / table.sum() if normalize else table, coords, list(steps), "pmf", {"long_name": "probability"}
    )
    check_pmf(out, list(steps))
    return out


def one_amount(severity: xr.DataArray) -> tuple[xr.DataArray, Hashable]:
    severity, dims = opened(severity)
    if len(dims) > 1:
        raise ValueError(f"This call takes the pmf of one amount, but this one is joint over {dims}.")
    return severity, dims[0]


def _scatter(place: Callable[..., list[Array]], shape: Sequence[int], pmf: Array, *terms: Array) -> Array:
    """Move each element's probabilities to the cells that ``place`` gives their positions."""
    batch = np.broadcast_shapes(pmf.shape[:-1], *map(np.shape, terms))
    out = np.zeros((*batch, *shape))
    for index in np.ndindex(batch):
        cells = np.array(
            place(np.arange(pmf.shape[-1]), *(np.broadcast_to(t, batch)[index] for t in terms)), dtype=int
        )
        inside = (cells < np.array(shape)[:, None]).all(axis=0)
        np.add.at(
            out[index], tuple(cells[:, inside]), np.broadcast_to(pmf, (*batch, pmf.shape[-1]))[index][inside]
        )
    return out


def _divided(
    severity: xr.DataArray,
    dim: Hashable,
    place: Callable[..., list[Array]],
    terms: Sequence[xr.DataArray],
    coords: Mapping[Hashable, xr.Variable],
) -> xr.DataArray:
    """Map a claim to several amounts; its recorded tail goes where the first point past the grid would."""
    if clash := [d for d in coords if d != dim and (d in severity.dims or any(d in t.dims for t in terms))]:
        raise ValueError(f"The dimension {clash[0]!r} is already in use. Rename it first.")
    values = without_records(severity)
    if tail_mass(severity).any():
        values = values.pad({dim: (0, 1)}, constant_values=0).drop_vars([dim])
        values = values + tail_mass(severity) * xr.DataArray(
            np.arange(values.sizes[dim]) == round(grid_end(severity, dim) / step_of(severity, dim)),
            dims=[dim],
        )
    shape = [len(v) for v in coords.values()]
    copies = (
        np.prod(list({d: n for a in (values, *terms) for d, n in a.sizes.items() if d != dim}.values()))
        if values.chunks is None
        else 1
    )
    require_memory(
        8.0 * copies * np.prod(shape, dtype=float),
        f"A grid of {' x '.join(f'{n:,}' for n in shape)} points",
        "Use a larger step, or fewer layers.",
    )
    out = xr.apply_ufunc(
        partial(_scatter, place, shape),
        *aligned(
            {str(n): a for n, a in enumerate([values.chunk({dim: -1}) if values.chunks else values, *terms])}
        ).values(),
        input_core_dims=[[dim], *[[]] * len(terms)],
        output_core_dims=[[f"_{d}" for d in coords]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {f"_{d}": len(v) for d, v in coords.items()}},
        keep_attrs=True,
    )
    out = out.rename({f"_{d}": d for d in coords}).assign_coords(coords).rename("pmf")
    return out.assign_attrs(
        {"long_name": "probability"} | {n: v for n, v in severity.attrs.items() if n == ERROR}
    )


def _with_negligible_error(out: xr.DataArray, severity: xr.DataArray) -> xr.DataArray:
    """Add to the error bound the negligible tail that a joint grid has no cells for."""
    mass = float(tail_mass(severity).max())
    return out.assign_attrs({ERROR: out.attrs.get(ERROR, 0.0) + mass}) if mass else out


def _in_layers(j: Array, *tops: Any) -> list[Array]:
    return [np.clip(j - low, 0, high - low) for low, high in pairwise([0, *tops])]


def _layered(
    severity: xr.DataArray, dim: Hashable, tops: Sequence[xr.DataArray], names: Sequence[Hashable]
) -> xr.DataArray:
    """Split a claim into layers that end at the positions ``tops``."""
    step, starts = step_of(severity, dim), truncation_points(severity, [dim])
    end = round(starts[dim] / step) if starts else severity.sizes[dim] - 1
    if starts and (last := max(float(top.where(top < np.inf, 0).max()) for top in tops)) > end:
        raise ValueError(
            f"A layer ends at {last * step:,.12g}, which needs a longer severity grid: "
            "the distribution is unknown from "
            f"{end * step:,.12g} on. Discretize with at least size={last:.0f}."
        )
    widths = [
        np.minimum(high, end) - np.minimum(low, end) for low, high in pairwise([xr.DataArray(0), *tops])
    ]
    sizes = [max(int(width.max()) + 1, 2) for width in widths]
    if unlimited := bool(starts) and bool((tops[-1] == np.inf).any()):
        if not (tops[-1] == np.inf).all():
            raise ValueError(
                "With mass beyond the severity's grid, the limits must be all finite or all infinite. "
                "Split them apart."
            )
        sizes[-1] = max(int(widths[-1].min()), 1)
    units = severity[dim].attrs.get("units")
    out = _divided(
        severity,
        dim,
        _in_layers,
        tops,
        {name: axis(name, n, step, units) for name, n in zip(names, sizes, strict=True)},
    )
    if not unlimited:
        return _with_negligible_error(out, severity) if (tops[-1] > end).any() else out
    values, amount = without_records(severity), severity[dim].reset_coords(drop=True)
    means = {}
    for name, (low, high) in zip(names[:-1], pairwise([xr.DataArray(0), *tops]), strict=False):
        width = (high - low) * step
        means[name] = (values * np.minimum((amount - low * step).clip(0), width)).sum([dim]) + tail_mass(
            severity
        ) * width
    means[names[-1]] = full_mean(severity, [dim], dim) - sum(means.values())
    return with_tail(out, names, {names[-1]: sizes[-1] * step}, means)


def in_steps(name: str, value: Any, step: float) -> xr.DataArray:
    if isinstance(value, (list, tuple)):
        value = [np.inf if each is None else each for each in value]
    given = sweep(name, np.inf if value is None else value)
    return given.copy(data=on_lattice(f"The {name}", given.values, step))


def split(severity: xr.DataArray, retention: Values, limit: Values | None = None) -> xr.DataArray:
    """Split a claim at a retention: ``(min(X, retention), min((X - retention)+, limit))``.

    Parameters
    ----------
    severity : DataArray
        The pmf of a claim.
    retention, limit : float, list or DataArray
        Amounts on the lattice; no limit by default. A list makes a batch dimension.

    Returns
    -------
    DataArray
        A pmf over ``(retained, excess)``.

    References
    ----------
    Homer and Clark (2003), section 1.4.

    Examples
    --------
    >>> xr.DataArray([0.4, 0.3, 0.3], dims="k").alloc.split(1).values
    array([[0.4, 0. ],
           [0.3, 0.3]])
    """
    severity, dim = one_amount(severity)
    step = step_of(severity, dim)
    if retention is None or np.any(np.asarray(retention) == np.inf):
        raise ValueError("The retention must be a finite amount.")
    lower, width = aligned(
        {"retention": in_steps("retention", retention, step), "limit": in_steps("limit", limit, step)}
    ).values()
    return _layered(severity, dim, [lower, lower + width], ["retained", "excess"])


def tower(
    severity: xr.DataArray, tops: Sequence[float | None], names: Sequence[Hashable] | None = None
) -> xr.DataArray:
    """Split a claim into layers: layer ``n`` takes ``min(X, tops[n]) - min(X, tops[n - 1])``.

    Parameters
    ----------
    severity : DataArray
        The pmf of a claim.
    tops : sequence of float
        Where each layer ends, rising and on the lattice. The last may be None: no limit.
    names : sequence of str, optional
        The dimensions: by default ``retained``, ``layer1``, ``layer2``, ...

    Returns
    -------
    DataArray
        A joint pmf.

    Examples
    --------
    >>> xr.DataArray([0, 0.5, 0, 0.5], dims="k").alloc.tower([1, 2, None]).alloc.mean().values
    array([1. , 0.5, 0.5])
    """
    severity, dim = one_amount(severity)
    ends = [in_steps("layer's top", top, step_of(severity, dim)) for top in tops]
    names = ["retained", *(f"layer{n}" for n in range(1, len(ends)))] if names is None else list(names)
    if (
        len(ends) < 2
        or any((low >= high).any() for low, high in pairwise(ends))
        or len(set(names)) != len(ends)
    ):
        raise ValueError(
            "A tower needs two or more rising tops, such as [1e6, 2e6, 5e6], "
            "and a distinct name for each layer."
        )
    return _layered(severity, dim, ends, names)


def _small_or_large(j: Array, threshold: Array) -> list[Array]:
    return [j * (j < threshold), j >= threshold]


def _two_amounts(j: Array, threshold: Array) -> list[Array]:
    return [j * (j < threshold), j * (j >= threshold)]


def _small_and_large(severity: xr.DataArray, dim: Hashable, first: xr.DataArray, size: int) -> xr.DataArray:
    """Return the joint pmf of the small and large amounts; a recorded tail is all large."""
    step, units, starts = (
        step_of(severity, dim),
        severity[dim].attrs.get("units"),
        truncation_points(severity, [dim]),
    )
    points = round(starts[dim] / step) if starts else max(severity.sizes[dim], 2)
    sizes: dict[Hashable, int] = {"small": size, "large": points}
    coords = {name: axis(name, n, step, units) for name, n in sizes.items()}
    out = _divided(severity, dim, _two_amounts, [first], coords)
    if not starts:
        return _with_negligible_error(out, severity)
    small = (without_records(out) * out["small"]).sum(list(coords))
    means: dict[Hashable, xr.DataArray] = {"small": small, "large": full_mean(severity, [dim], dim) - small}
    return with_tail(out, list(coords), {"large": starts[dim]}, means)


def split_large(severity: xr.DataArray, threshold: Values, *, amounts: bool = False) -> xr.DataArray:
    """The joint pmf of small losses and the count of large ones: ``(X 1{X < t}, 1{X >= t})``.

    Parameters
    ----------
    severity : DataArray
        The pmf of a claim.
    threshold : float, list or DataArray
        ``t``: a loss of this amount or more is large.
    amounts : bool
        Give the amount of the large ones, ``X 1{X >= t}``, in place of their count.

    Returns
    -------
    DataArray
        A pmf over ``(small, large)``, an amount and by default a number of claims.

    References
    ----------
    Homer and Clark (2003), Table 4.2 and equation 4.1.

    Examples
    --------
    >>> xr.DataArray([0, 0.9, 0.1], dims="k").alloc.split_large(2).values
    array([[0. , 0.1],
           [0.9, 0. ]])
    """
    severity, dim = one_amount(severity)
    step, given = step_of(severity, dim), sweep("threshold", threshold)
    first = given.copy(data=np.ceil(positions(given.values, step)))
    if not (first > 0).all():
        raise ValueError(f"The threshold must be a positive amount, not {given.values}.")
    if first.max() * step > truncation_points(severity, [dim]).get(dim, np.inf) * (1 + 1e-12):
        raise ValueError(
            "The threshold needs a longer severity grid. "
            f"Discretize with at least size={float(first.max()):.0f}."
        )
    size = max(int(min(float(first.max()), severity.sizes[dim])), 2)
    if amounts:
        return _small_and_large(severity, dim, first, size)
    return _divided(
        severity,
        dim,
        _small_or_large,
        [first],
        {"small": axis("small", size, step), "large": axis("large", 2, 1.0, "claims")},
    )
