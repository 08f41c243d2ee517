"""Seeded trials of each risk's own loss, which are the same under any chunking."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial

import numpy as np
import xarray as xr

from xalloc._base.dask import ByRisk, all_cores, generated, looked_up
from xalloc._base.errors import require_memory
from xalloc._base.labels import Pool, result_table
from xalloc._engine.api import Batch, Sampler, sampler_of
from xalloc._kernels import Array
from xalloc._measures.shares import shares_of_draws

# A task is lengthened to a whole block of trials, up to so many results.
TASK_CELLS = 2**24


def _shares_at(pool: Pool, by: Hashable | None, totals: Array) -> tuple[Array, Array]:
    """Return the distinct totals, and a table with their shares. NaN comes last in both."""
    distinct = np.unique(totals)
    known = xr.DataArray(distinct[~np.isnan(distinct)], dims="trial")
    table = (
        shares_of_draws(pool, known, by).values
        if len(known)
        else np.zeros((Batch(pool, by=by).groups.count, 0))
    )
    return distinct, np.pad(table, [(0, 0), (0, len(distinct) - len(known))], constant_values=np.nan)


def _for_each_trial(table: tuple[Array, Array], totals: Array) -> Array:
    return table[1][:, np.searchsorted(table[0], totals)]


def _of_model(pool: Pool, by: Hashable | None, sampler: Sampler, n: int, chunks: int | None) -> ByRisk:
    """Return the losses and the shares as ``(group, trial)``, and the totals."""
    if chunks is None:
        with all_cores():
            drawn = sampler.draw(0, n)
    else:
        length = max(chunks, min(sampler.longest, TASK_CELLS // sampler.count))
        drawn = generated(Sampler.draw, sampler, n, length, sampler.count + 1).rechunk((-1, chunks))
    # The shares can cost far more than the losses, so they always wait until they are used.
    shares = looked_up(partial(_shares_at, pool, by), _for_each_trial, drawn[-1], sampler.count)
    return drawn[:-1], shares, drawn[-1]


def sample_losses(pool: Pool, n: int, entropy: int, by: Hashable | None, chunks: int | None) -> xr.Dataset:
    """Simulate a pool, which is held whole so that its chunks cannot change the trials."""
    if Batch(pool).lazy:
        pool, chunks = pool.compute(), chunks or max(TASK_CELLS // pool.sizes.get("risk", 1), 1)
    batch = Batch(pool, None, by)
    if chunks is None:
        cells = float(n) * batch.groups.count * np.prod(list(batch.sizes.values()))
        require_memory(16 * cells, f"A sample of {n:,} trials", "Pass chunks= for a lazy one, or by=.")
    found = []
    for number, index in enumerate(batch.indexes()):
        sampler = sampler_of(batch.model(index), batch.groups, n, (entropy, number))
        found.append(_of_model(pool.isel(index), by, sampler, n, chunks))
    losses, shares, totals = (
        batch.wrap(each, {"trial": n}, {"trial": range(n)}, "", "", rows=rows).transpose(
            ..., "trial", *[by or "risk"] * rows
        )
        for each, rows in zip(zip(*found, strict=True), (1, 1, 0), strict=True)
    )
    variables = {
        "total": (totals, "total loss"),
        "contribution": (shares, "share of the total"),
        "loss": (losses, "own loss"),
    }
    return result_table("sample", variables, seed=entropy, by=by)
