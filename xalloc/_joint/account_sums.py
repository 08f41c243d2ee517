"""Sums of independent accounts, in any number of dimensions."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import partial, reduce

import numpy as np
import scipy.fft
import xarray as xr

from xalloc._base.checks import check_pmf
from xalloc._base.dask import PerChunk, all_cores
from xalloc._base.labels import coords_along
from xalloc._base.lattice import ERROR, Dims, resized, step_of, without_records
from xalloc._joint.joint_axes import Size, choose_axes, margins, require_grid
from xalloc._kernels import Array
from xalloc._kernels.joint import fourier
from xalloc._kernels.joint.fourier import Axis
from xalloc._kernels.tolerances import ON_LATTICE
from xalloc._severity.tail_records import full_mean, opened, truncation_points, with_tail


def _account_margins(
    dim: str, lattice: Sequence[Hashable], variables: dict[str, xr.Variable]
) -> tuple[Array, Array, Array]:
    values = variables["pmf"].transpose(dim, *lattice).values
    found = [margins(account) for account in values]
    cgfs = np.sum([[fourier.log_mgf(margin) for margin in each] for each in found], axis=0)
    tops = np.sum([[np.flatnonzero(margin).max(initial=0) for margin in each] for each in found], axis=0)
    return cgfs, tops, np.array([account.sum() if account.min() >= 0 else np.nan for account in values])


def _account_product(
    dim: str, lattice: Sequence[Hashable], axes: Sequence[Axis], variables: dict[str, xr.Variable]
) -> Array:
    corner, lengths = fourier.corner(axes), [each.length for each in axes]
    accounts = variables["pmf"].transpose(dim, *lattice).values
    return reduce(np.multiply, (scipy.fft.rfftn(fourier.damped(a[corner], axes), lengths) for a in accounts))


def _stacked(pmfs: Sequence[xr.DataArray], dims: Dims) -> xr.DataArray:
    """Stack pmfs, whose grids may differ in length, along ``risk``."""
    if not len(pmfs):
        raise ValueError("convolve needs at least one pmf.")
    found = [opened(pmf, dims) for pmf in pmfs]
    first, lattice = found[0]
    steps = [step_of(first, d) for d in lattice]
    for pmf, own in found:
        if set(own) != set(lattice) or not np.allclose(
            [step_of(pmf, d) for d in lattice], steps, rtol=ON_LATTICE, atol=0
        ):
            raise ValueError(
                f"The pmfs must share their lattice dimensions {lattice} and their steps; see .alloc.regrid."
            )
    grid = {d: resized(first, d, max(pmf.sizes[d] for pmf, _ in found)) for d in lattice}
    padded = [
        without_records(pmf)
        .pad({d: (0, len(grid[d]) - pmf.sizes[d]) for d in lattice}, constant_values=0)
        .assign_coords(grid)
        for pmf, _ in found
    ]
    out = xr.concat(padded, "risk", coords="minimal", compat="override", join="exact")
    starts = {
        d: min(known)
        for d in lattice
        if (known := [c[d] for pmf, _ in found if d in (c := truncation_points(pmf, lattice))])
    }
    means = {
        d: xr.concat(
            [full_mean(pmf, lattice, d) for pmf, _ in found], "risk", coords="minimal", compat="override"
        )
        for d in lattice
        if starts
    }
    return with_tail(out, lattice, starts, means).assign_attrs(
        {ERROR: max(pmf.attrs.get(ERROR, 0.0) for pmf, _ in found)}
    )


def convolve(
    pmfs: xr.DataArray | Sequence[xr.DataArray], dim: str = "risk", *, dims: Dims = None, size: Size = None
) -> xr.DataArray:
    """Add independent accounts into a book: ``IFFT(product of their FFTs)``.

    Parameters
    ----------
    pmfs : DataArray or list of DataArray
        Joint pmfs along ``dim``, which may be chunked, or a list of them with equal steps.
    dim : str
        The dimension of the accounts.
    dims, size
        As for `aggregate`.

    Returns
    -------
    DataArray
        The joint pmf of the sums, in memory.

    Examples
    --------
    >>> accounts = xr.DataArray([[0.5, 0.5], [0.5, 0.5]], dims=("risk", "excess"))
    >>> accounts.alloc.convolve().values.round(9)
    array([0.25, 0.5 , 0.25])
    """
    if not isinstance(pmfs, xr.DataArray):
        pmfs, dim = _stacked(list(pmfs), dims), "risk"
    pmf, lattice = opened(pmfs, dims)
    if dim not in pmf.dims or dim in lattice:
        raise ValueError(f"dim={dim!r} must be the dimension of the accounts; the pmf has {pmf.dims}.")
    batch = {d: n for d, n in pmf.sizes.items() if d != dim and d not in lattice}
    indexes = [dict(zip(batch, index, strict=True)) for index in np.ndindex(*batch.values())]
    books = [PerChunk.of({"pmf": pmf.variable.isel(index)}, pmf.sizes[dim], dim) for index in indexes]
    cgfs, tops = [], []
    for index, book in zip(indexes, books, strict=True):
        cgf, top, mass = zip(*book.then(partial(_account_margins, dim, lattice)).gather(), strict=True)
        masses = xr.DataArray(np.concatenate(mass)[:, None], coords_along(pmf.isel(index), [dim]), [dim, "_"])
        check_pmf(masses.compute(), ["_"])
        cgfs.append(np.sum(cgf, axis=0))
        tops.append(np.sum(top, axis=0))
    steps = [step_of(pmf, d) for d in lattice]
    axes, short = choose_axes(
        lattice, steps, size, np.max(cgfs, axis=0), np.max(tops, axis=0), truncation_points(pmf, lattice)
    )
    copies = 4 + len(books) + len(books[0].items)
    require_grid(8.0 * copies * np.prod([each.length for each in axes], dtype=float), axes, lattice, steps)
    with all_cores():
        spectra = (
            book.then(partial(_account_product, dim, lattice, axes)).combined(np.multiply) for book in books
        )
        values, errors = zip(
            *(fourier.invert(spectrum, axes, pmf.sizes[dim]) for spectrum in spectra), strict=True
        )
    coords = coords_along(without_records(pmf), batch) | {
        d: resized(pmf, d, each.size) for d, each in zip(lattice, axes, strict=True)
    }
    attrs = {
        "long_name": "probability of the book's sums",
        "call": "convolve",
        ERROR: max(errors) + pmf.sizes[dim] * pmf.attrs.get(ERROR, 0.0),
    }
    out = xr.DataArray(
        np.reshape(values, (*batch.values(), *values[0].shape)), coords, [*batch, *lattice], "pmf", attrs
    )
    return with_tail(
        out,
        lattice,
        short,
        {d: full_mean(pmf, lattice, d).sum(dim, skipna=False).compute() for d in lattice if short},
    )
