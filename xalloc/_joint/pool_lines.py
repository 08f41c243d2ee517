"""The joint pmf of a few lines of a pool."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xalloc._base.errors import listing
from xalloc._base.labels import Pool, coords_along
from xalloc._base.lattice import ERROR, axis
from xalloc._engine.api import BYTES_PER_CELL, Batch, JointTransform
from xalloc._joint.joint_axes import Size, choose_axes, require_grid
from xalloc._kernels.joint import fourier
from xalloc._models.shared.datasets import as_dataset
from xalloc._severity.tail_records import with_tail


def joint(pool: Pool, risks: Sequence[Any] | None = None, size: Size = None) -> xr.DataArray:
    """The joint pmf of a few lines, ``P(X_1 = x_1, X_2 = x_2, ...)``, by multivariate FFT.

    Parameters
    ----------
    pool : Dataset or DataArray
    risks : sequence, optional
        Their labels; all by default.
    size : int or mapping, optional
        As for `aggregate`.

    Returns
    -------
    DataArray
        A pmf with a dimension for each line, named by its label as a string. For its moment
        transforms, see `size_biased`.

    Examples
    --------
    >>> xalloc.archimedean({"a": 1, "b": 1}, 0.5, "clayton", 1).alloc.joint().values.round(4)
    array([[0.3333, 0.1667],
           [0.1667, 0.3333]])
    """
    ds = as_dataset(pool)
    if risks is not None:
        risks = [risks] if isinstance(risks, str) else list(risks)
        if unknown := [risk for risk in risks if risk not in ds.get_index("risk")]:
            raise ValueError(
                f"The pool has no risk {listing(unknown)}. Its labels are {listing(ds['risk'].values)}."
            )
        ds = ds.sel(risk=risks)
    if ds.sizes["risk"] > 16:
        raise ValueError(
            f"A joint grid over {ds.sizes['risk']:,} lines will not fit in memory. Choose a few with risks=."
        )
    batch = Batch(ds.compute())
    batch.require_lattice()
    models, count, step = list(batch.lattice_models()), batch.size, batch.step
    dims: list[Hashable] = [str(label) for label in ds["risk"].values]
    found = [JointTransform(model, model.plan, np.arange(count), -50.0) for model in models]
    cgfs = np.max([[lines.cgf(np.zeros(count), n) for n in range(count)] for lines in found], axis=0)
    alone = [list(Batch(batch.ds.isel(risk=[n])).lattice_models()) for n in range(count)]
    starts = {
        dim: point * step
        for dim, each in zip(dims, alone, strict=True)
        if (point := min(m.truncation.plain_truncation_point for m in each)) < np.inf
    }
    size = {str(name): n for name, n in size.items()} if isinstance(size, dict) else size
    axes, short = choose_axes(
        dims, [step] * count, size, cgfs, [max(m.largest for m in each) for each in alone], starts
    )
    require_grid(
        (BYTES_PER_CELL + 16.0 * len(models)) * np.prod([each.length for each in axes], dtype=float),
        axes,
        dims,
        [step] * count,
    )
    spectra = (lines.transform(axes, np.zeros(count)) for lines in found)
    values, errors = zip(*(fourier.invert(each, axes, condition) for each, condition in spectra), strict=True)
    coords = {n: v for n, v in coords_along(ds, batch.sizes).items() if v.ndim} | {
        d: axis(d, each.size, step) for d, each in zip(dims, axes, strict=True)
    }
    data = np.reshape(values, (*batch.sizes.values(), *values[0].shape))
    lacking = max(float(np.exp(model.count_truncation.log_probability)) for model in models)
    out = xr.DataArray(
        data,
        coords,
        [*batch.sizes, *dims],
        "pmf",
        {"long_name": "joint probability", "call": "joint", ERROR: max(errors) + lacking},
    )
    means = np.reshape(
        [model.means(batch.groups)[:, 0] * step for model in models], (*batch.sizes.values(), count)
    )
    return with_tail(
        out,
        dims,
        short,
        {dim: xr.DataArray(means[..., n], dims=list(batch.sizes)) for n, dim in enumerate(dims)},
    )
