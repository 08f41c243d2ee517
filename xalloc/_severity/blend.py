"""Mixtures of severities that keep what each records of its tail."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xalloc._base.errors import listing
from xalloc._base.labels import Values, aligned, labelled
from xalloc._base.lattice import ERROR, TAIL, amounts, axis, step_of, tail_mass, without_records
from xalloc._kernels.arithmetic.infinities import times
from xalloc._kernels.tolerances import ON_LATTICE, SUMS_TO_ONE
from xalloc._severity.tail_records import opened, record, tail_moments

# A grid that leaves out no more than this beside a longer one is taken as complete.
NEGLIGIBLE_MASS = 1e-20


def _beyond(pmf: xr.DataArray, size: int, power: int) -> xr.DataArray:
    """Return ``E[X**power]`` over the outcomes past the first ``size`` points."""
    far = without_records(pmf).isel(k=slice(size, None))
    known = xr.where(tail_mass(pmf) > 0, tail_moments(pmf, "k")[power], 0.0)
    return (far * far["k"] ** power).sum("k", skipna=False) + known


def _known_points(pmf: xr.DataArray, weight: xr.DataArray) -> float:
    return pmf.sizes["k"] if (weight * tail_mass(pmf) > NEGLIGIBLE_MASS).any() else np.inf


def blend(pmfs: Sequence[xr.DataArray], weights: Sequence[Values]) -> xr.DataArray:
    """Mix severities: a claim is from distribution ``n`` with probability ``weights[n]``.

    ``P(k) = sum_n weights[n] P_n(k)``. Unlike plain arithmetic, this pads grids of different
    lengths and mixes the mass and moments beyond them too. The grid ends where the first of
    the distributions is truncated, unless that truncation leaves out under 1e-20.

    Parameters
    ----------
    pmfs : sequence of DataArray
        Along ``k``, with one step.
    weights : sequence
        One for each pmf, summing to 1. Each is a number, or varies along ``risk`` or a batch.

    Returns
    -------
    DataArray
        A pmf.

    Examples
    --------
    >>> small, large = xalloc.empirical([100], step=100), xalloc.empirical([300], step=100)
    >>> xalloc.blend([small, large], [0.75, 0.25]).values
    array([0.  , 0.75, 0.  , 0.25])
    """
    labelled_weights = isinstance(weights, Mapping | pd.DataFrame)  # whose items would be their labels
    if isinstance(pmfs, xr.DataArray) or labelled_weights or not len(pmfs) or len(weights) != len(pmfs):
        raise ValueError("blend takes a list of pmfs and a list with one weight for each.")
    distributions = [opened(pmf, ["k"])[0] for pmf in pmfs]
    steps = [step_of(pmf) for pmf in distributions]
    if not np.allclose(steps, steps[0], rtol=ON_LATTICE, atol=0):
        raise ValueError(f"The pmfs have the steps {listing(steps)}. Make them all on one step.")
    given = {f"pmf {n}": pmf.isel(k=0, drop=True) for n, pmf in enumerate(distributions)}
    given = aligned(given | {f"weight {n}": labelled("weights", w) for n, w in enumerate(weights)})
    ordered = list(given.values())
    distributions = [pmf.sel(like.indexes) for pmf, like in zip(distributions, ordered, strict=False)]
    parts = ordered[len(distributions) :]
    if not all((w >= 0).all() for w in parts) or not (abs(sum(parts[1:], parts[0]) - 1) <= SUMS_TO_ONE).all():
        raise ValueError("The weights must be at least 0 and sum to 1. Divide them by their sum.")
    size = int(min(max(pmf.sizes["k"] for pmf in distributions), *map(_known_points, distributions, parts)))
    grid = axis("k", size, steps[0])

    def mixed(values: Sequence[xr.DataArray]) -> xr.DataArray:
        terms = (xr.apply_ufunc(times, w, v, dask="allowed") for w, v in zip(parts, values, strict=True))
        return sum(terms, xr.DataArray(0.0))

    cells = [without_records(pmf).drop_vars("k").isel(k=slice(size)) for pmf in distributions]
    out = mixed([pmf.pad(k=(0, size - pmf.sizes["k"]), constant_values=0) for pmf in cells])
    records = {TAIL[n]: mixed([_beyond(pmf, size, n) for pmf in distributions]).variable for n in range(3)}
    added = [record(pmf, "variance_added", "k") for pmf in distributions]
    records["variance_added"] = mixed([xr.DataArray(0.0) if a is None else a for a in added]).variable
    out = out.transpose(..., "k").assign_coords(records | {"k": grid, "tail_start": amounts(size, steps[0])})
    errors = [pmf.attrs[ERROR] for pmf in distributions if ERROR in pmf.attrs]
    out.name, out.attrs = "pmf", {"long_name": "probability"} | ({ERROR: max(errors)} if errors else {})
    if all(pmf.attrs.get("method") == "unbiased" for pmf in pmfs):
        out.attrs["method"] = "unbiased"
    return out
