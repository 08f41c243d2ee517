"""Seeded trials from pmfs and pools, and input for dynamic financial analysis."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xalloc._base.checks import check_pmf
from xalloc._base.dask import generated, stack
from xalloc._base.errors import require_memory, warn, whole_number
from xalloc._base.labels import Pool, coords_along, result_table
from xalloc._base.lattice import Dims, positions, step_of, tail_mass, without_records
from xalloc._engine.api import BEYOND, Batch, distribution_to_draw, is_pool
from xalloc._frequency.frequency_base import Frequency, Seed
from xalloc._joint.aggregates import aggregate
from xalloc._joint.joint_severities import split_large
from xalloc._kernels import Array
from xalloc._measures.own_losses import sample_losses
from xalloc._measures.shares import shares_of_draws
from xalloc._measures.total_and_moments import total
from xalloc._severity.tail_records import known_part, opened

# Trials looked up at once; sorting so many first keeps a large table's search in cache.
BLOCK = 2**20


def entropy_of(seed: Seed) -> int:
    """Reduce any kind of seed to the number that is recorded with the trials."""
    if isinstance(seed, (int, np.integer)):
        return whole_number("seed", seed, 0)
    return int(np.random.default_rng(seed).integers(2**63))


@dataclass(frozen=True)
class _Stream:
    """Cells to draw from, their axes' amounts, the mass beyond them, and a seed's numbered stream."""

    cells: Array
    grids: list[Array]
    beyond: float
    entropy: int
    number: int


def _uniforms(stream: _Stream, start: int, stop: int) -> Array:
    """Return a stream's numbers ``[start, stop)``, which do not depend on how it is cut."""
    bits = np.random.PCG64(np.random.SeedSequence(stream.entropy, spawn_key=(stream.number,)))
    return np.random.Generator(bits.advance(start)).random(stop - start)


def _draw(stream: _Stream, start: int, stop: int) -> Array:
    """Return the amounts, a row for each dimension, of some trials; NaN beyond the grid."""
    values, grids = stream.cells, stream.grids
    cdf, out = np.cumsum(values, dtype=float), np.empty((len(grids), stop - start))
    for first in range(start, stop, BLOCK):
        u = _uniforms(stream, first, min(first + BLOCK, stop)) * (cdf[-1] + stream.beyond)
        order: Any = np.argsort(u) if len(cdf) > 2**14 else slice(None)
        cell = np.empty(len(u), dtype=np.intp)
        cell[order] = np.searchsorted(cdf, u[order], "right")
        block = out[:, first - start : first - start + len(u)]
        for row, grid, index in zip(
            block, grids, np.unravel_index(np.minimum(cell, len(cdf) - 1), values.shape), strict=True
        ):
            row[:] = grid[index]
        block[:, cell == len(cdf)] = np.nan
    return out


def _require_grid(trials: float, beyond: float) -> None:
    if trials * beyond > BEYOND:
        raise ValueError(
            f"Sampling needs a longer grid: {beyond:.3g} of the probability lies beyond it, "
            f"or {trials * beyond:.3g} "
            "of these trials. Discretize or aggregate with a larger size, or use a limit."
        )


def _sample_pmf(
    pmf: xr.DataArray, lattice: list[Hashable], n: int, entropy: int, chunks: int | None
) -> xr.Dataset:
    batch = {d: size for d, size in pmf.sizes.items() if d not in lattice}
    _require_grid(n, float(tail_mass(pmf).max()))
    if chunks is None:
        size = 16.0 * n * len(lattice) * np.prod(list(batch.values()))
        require_memory(size, f"A sample of {n:,} trials", "Pass chunks= for a lazy one.")
    found = []
    for stream, index in enumerate(np.ndindex(*batch.values())):
        one = pmf.isel(dict(zip(batch, index, strict=True))).transpose(*lattice).compute()
        check_pmf(one, lattice)
        shared = _Stream(one.values, [pmf[d].values for d in lattice], float(tail_mass(one)), entropy, stream)
        found.append(
            _draw(shared, 0, n) if chunks is None else generated(_draw, shared, n, chunks, len(lattice))
        )
    trials = stack(found, list(batch.values()))
    variables = {}
    for row, dim in enumerate(lattice):
        attrs = {
            name: value for name, value in pmf[dim].attrs.items() if name not in ("lattice", "discretized")
        }
        whole = attrs.get("units") == "claims" and not tail_mass(pmf).any()
        variables[dim] = (
            [*batch, "trial"],
            trials[..., row, :].astype(np.int64 if whole else float, copy=False),
            attrs,
        )
    return xr.Dataset(variables, coords_along(without_records(pmf), batch) | {"trial": range(n)})


def _described_totals(batch: Batch, n: int, entropy: int) -> xr.DataArray:
    found = [
        _draw(_Stream(pmf, [totals], 0.0, entropy, number), 0, n)
        for number, (totals, pmf) in enumerate(map(distribution_to_draw, batch.models()))
    ]
    return batch.wrap(found, {"trial": n}, {"trial": range(n)}, "", "", rows=0)


def _sample_pool(pool: Pool, n: int, entropy: int, by: Hashable | None) -> tuple[xr.DataArray, xr.DataArray]:
    if (batch := Batch(pool)).described:
        totals = _described_totals(batch, n, entropy)
    else:
        totals = _sample_pmf(known_part(total(pool)), ["k"], n, entropy, None)["k"]
    if totals.isnull().any():
        raise ValueError(
            "A trial fell beyond a severity's grid. Discretize with a larger size or with a limit."
        )
    return totals, shares_of_draws(pool, totals, by)


def sample(
    obj: Pool,
    n: int,
    seed: Seed = None,
    *,
    losses: bool = False,
    by: Hashable | None = None,
    chunks: int | None = None,
    dims: Dims = None,
) -> xr.Dataset:
    """Draw independent trials of a pmf, of a pool's total, or of each risk's own loss.

    The same seed gives the same trials under any chunking, and more trials extend fewer.
    Each element of a batch has its own stream.

    Parameters
    ----------
    obj : Dataset or DataArray
        A pmf or a pool.
    n : int
        Number of trials.
    seed : int or Generator, optional
        The number used is recorded in the attribute ``seed``.
    losses : bool
        For a pool, simulate the model instead of drawing its total, and add each risk's ``loss``.
        The ``contribution`` is then lazy, and the seed gives other trials than without it.
        If over 0.01 claims are expected
        beyond a severity's grid, the call is refused; one that occurs anyway is NaN, with a warning.
    by : str, optional
        A coordinate along a pool's ``risk``: gives group sums.
    chunks : int, optional
        Draw lazily, in chunks of this many trials. A chunked pool is lazy too.
    dims : sequence of str, optional
        The lattice dimensions of a joint pmf.

    Returns
    -------
    Dataset
        Along ``trial``. For a pmf, a variable for each lattice dimension. For a pool, the
        ``total`` and each participant's ``contribution``, ``E[X_i | S = total]``; and on request
        the ``loss`` over ``(trial, risk)``, which adds up to the total too.

    Examples
    --------
    >>> trials = xalloc.pool(amount=1, frequency=xalloc.Poisson([1, 3])).alloc.sample(5, seed=1)
    >>> bool(np.allclose(trials.contribution.sum("risk"), trials.total))
    True
    >>> pool = xalloc.pool(amount=[10, 25], frequency=xalloc.Bernoulli([1, 0]))
    >>> pool.alloc.sample(2, seed=1, losses=True)["loss"].values
    array([[10.,  0.],
           [10.,  0.]])
    """
    n, entropy = whole_number("n", n), entropy_of(seed)
    chunks = None if chunks is None else whole_number("chunks", chunks)
    if isinstance(obj, xr.DataArray) and not is_pool(obj, dims):
        if losses or by is not None:
            raise ValueError(
                "losses= and by= are for a pool. A pmf's trials hold each loss already, so leave them out."
            )
        return _sample_pmf(*opened(obj, dims), n, entropy, chunks).assign_attrs(call="sample", seed=entropy)
    if dims is not None:
        raise ValueError("dims= names the lattice dimensions of a joint pmf. Leave it out for a pool.")
    if obj.sizes.get("layer", 1) > 1:
        warn(
            "Each 'layer' is drawn by itself, so a trial's layers come from different years and must not be "
            "added. For a tower's years, sample severity.alloc.tower(tops).alloc.aggregate(count)."
        )
    if losses:
        return sample_losses(obj, n, entropy, by, chunks)
    totals, shares = _sample_pool(obj, n, entropy, by)
    shares = shares.drop_vars("k").transpose(..., "trial", by or "risk")
    variables = {"total": (totals, "total loss"), "contribution": (shares, "share of the total")}
    out = result_table("sample", variables, seed=entropy, by=by)
    return out if chunks is None else out.chunk(trial=chunks)


class Years(NamedTuple):
    """The two tables of `simulate_years`."""

    years: xr.Dataset
    large_losses: xr.Dataset


def _large_severity(severity: xr.DataArray, threshold: float) -> xr.DataArray:
    severity, (dim, *_) = opened(severity)
    if severity.ndim > 1 or np.ndim(threshold):
        raise ValueError(
            f"This call takes one severity and one threshold, not a batch over {severity.dims}. Select one."
        )
    large = without_records(severity).compute() * (
        np.arange(severity.size) >= positions(threshold, step_of(severity, dim))
    )
    probability = float(large.sum() + tail_mass(severity))
    if not probability:
        raise ValueError(
            f"No loss reaches the threshold {threshold:,.12g}. "
            "Lower it, or use .alloc.aggregate and .alloc.sample."
        )
    return (
        (large / probability)
        .assign_coords(tail_mass=float(tail_mass(severity)) / probability)
        .rename({dim: "k"} if dim != "k" else {})
    )


def dfa_tables(severity: xr.DataArray, frequency: Frequency, threshold: float) -> xr.Dataset:
    """The tables with which another simulator can keep small and large losses dependent.

    Parameters
    ----------
    severity : DataArray
        The pmf of a claim.
    frequency : count distribution
    threshold : float
        A loss of this amount or more is large.

    Returns
    -------
    Dataset
        ``marginal(small)``, the distribution of a year's small losses; ``conditional(small, large)``,
        that of the number of large ones given them; and ``severity(k)``, that of a large
        loss. The product of the first two is within 1e-13 of the joint distribution. Rows that
        cannot occur are left out.

    References
    ----------
    Homer and Clark (2003), Tables 4.3 and 4.4.

    Examples
    --------
    >>> tables = xr.DataArray([0, 0.5, 0.5], dims="k").alloc.dfa_tables(xalloc.Binomial(2, 1), 2)
    >>> tables.marginal.values.round(9)
    array([0.25, 0.5 , 0.25])
    """
    large = _large_severity(severity, threshold)
    joint = aggregate(split_large(severity.compute(), threshold), frequency)
    if joint.ndim > 2:
        raise ValueError("This call takes one count distribution, with scalar parameters.")
    marginal = joint.sum("large")
    marginal = marginal.isel(small=marginal.values > 0)
    tables = {
        "marginal": (marginal, "probability of the year's small losses"),
        "conditional": (
            joint.sel(small=marginal["small"]) / marginal,
            "probability of the number of large losses, given the small",
        ),
        "severity": (large, "probability of a large loss's size"),
    }
    return result_table("dfa_tables", tables, frequency=repr(frequency), threshold=threshold)


def simulate_years(
    severity: xr.DataArray, frequency: Frequency, threshold: float, n: int, seed: Seed = None
) -> Years:
    """Simulate years without drawing each small loss.

    A year's small losses come from their aggregate distribution, the number of large losses from its
    distribution given them, and each large loss from the severity above the threshold.

    Parameters
    ----------
    severity, frequency, threshold
        As for `dfa_tables`.
    n, seed
        As for `sample`.

    Returns
    -------
    years : Dataset
        Along ``trial``: ``small``, ``large_count``, ``large`` and ``total``.
    large_losses : Dataset
        Along ``loss``: its ``trial`` and ``amount``.

    References
    ----------
    Homer and Clark (2003), section 4.

    Examples
    --------
    >>> claim = xr.DataArray([0, 0.9, 0, 0.1], dims="k")
    >>> years, large = claim.alloc.simulate_years(xalloc.Poisson(5), threshold=3, n=100, seed=1)
    >>> bool(years.large.sum() == large.amount.sum())
    True
    """
    n, entropy, tables = whole_number("n", n), entropy_of(seed), dfa_tables(severity, frequency, threshold)
    joint, beyond = (tables["marginal"] * tables["conditional"]).values, float(tables["tail_mass"])
    expected = n * float(joint.sum(axis=0) @ tables["large"].values)
    require_memory(
        64.0 * (n + expected),
        f"A table of {n:,} years and {expected:,.0f} large losses",
        "Raise the threshold, or simulate in parts.",
    )
    _require_grid(expected, beyond)
    # One uniform picks a row by the marginal distribution and, by what is left of it, a cell of that row.
    small, count = _draw(
        _Stream(joint, [tables["small"].values, tables["large"].values], 0.0, entropy, 0), 0, n
    )
    trial = np.repeat(np.arange(n), count.astype(np.int64))
    amount = _draw(
        _Stream(tables["severity"].values, [tables["k"].values], beyond, entropy, 1), 0, len(trial)
    )[0]
    large, attrs = np.bincount(trial, amount, n), tables.attrs | {"call": "simulate_years", "seed": entropy}
    columns = {"small": small, "large_count": count.astype(np.int64), "large": large, "total": small + large}
    return Years(
        xr.Dataset({name: ("trial", values) for name, values in columns.items()}, {"trial": range(n)}, attrs),
        xr.Dataset({"trial": ("loss", trial), "amount": ("loss", amount)}, attrs=attrs | {"trials": n}),
    )
