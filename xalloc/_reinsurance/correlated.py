"""Lines that are joined by a copula, which is the one model that xalloc simulates."""

from __future__ import annotations

import math
from collections.abc import Hashable
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xalloc._base.dask import all_cores
from xalloc._base.errors import listing, require_memory, whole_number
from xalloc._base.labels import Pool, Values, aligned, coords_along
from xalloc._base.lattice import is_record
from xalloc._engine.api import Batch, each_alone, stratified
from xalloc._frequency.frequency_base import Seed
from xalloc._kernels import Array
from xalloc._kernels.pools.strata import copula_ranks
from xalloc._measures.sampling import entropy_of
from xalloc._models.shared.datasets import as_dataset, finish
from xalloc._reinsurance.correlations import DIMS, lined_up
from xalloc._reinsurance.uncertain_event_covers import with_fixed_shares

# Independent scramblings: the first of these that divides the trials. With more, each would be less uniform.
RUNS = (16, 20, 10)
# With fewer degrees of freedom, the t copula's divisor underflows.
LEAST_DF = 0.1
# Bytes for each loss: its score, rank, stratum and place in the result.
BYTES_PER_LOSS = 32


def _margin(count: int, line: xr.Dataset) -> Array:
    batch = Batch(line)
    found = [stratified(model, count) for model in batch.models()]
    return np.reshape(found, (*batch.sizes.values(), -1))


def _margins(batch: Batch, count: int) -> tuple[xr.DataArray, dict[str, xr.DataArray]]:
    """Return each line's strata, and the variables that record what the strata leave out."""
    coords = {n: v for n, v in coords_along(batch.ds, batch.sizes).items() if v.ndim and not is_record(n)}
    found = xr.DataArray(
        np.array(each_alone(batch, partial(_margin, count))), coords, ["risk", *batch.sizes, "trial"]
    )
    guessed, spread = found.isel(trial=-2), found.isel(trial=-1)
    if (lost := guessed.isnull().any(list(batch.sizes)).values).any():
        raise ValueError(
            f"The mean of {listing(batch.labels[lost])} is infinite or unknown, which no trials can keep. "
            "Give the claims a limit, or the severity a larger size."
        )
    records = {"guessed_from": guessed} if np.isfinite(guessed).any() else {}
    return found.isel(trial=slice(count)), records | ({"spread_lost": spread} if spread.any() else {})


def _by_rank(strata: Array, ranks: Array) -> Array:
    strata, ranks = np.broadcast_arrays(strata, ranks)
    out = np.empty(strata.shape)
    for index in np.ndindex(strata.shape[:-1]):
        strata[index].take(ranks[index], out=out[index], mode="clip")
    return out


def _runs(trials: int) -> int:
    if not (runs := next((n for n in RUNS if trials % n == 0), 0)):
        raise ValueError(
            f"trials must be a multiple of 16 or of 10, to make equal runs; found {trials:,}. "
            f"A power of two is best, such as {2 ** max(trials.bit_length(), 10):,}."
        )
    return runs


def _degrees(df: float | None) -> float | None:
    if df is not None and (np.ndim(df) or isinstance(df, (bool, str)) or not df >= LEAST_DF):
        raise ValueError(
            f"df must be one number of at least {LEAST_DF}, or None for a Gaussian copula; found {df!r}."
        )
    return None if df is None or df == np.inf else float(df)


def _line_coords(batch: Batch) -> dict[Hashable, xr.Variable]:
    if batch.by is not None:
        return dict.fromkeys(("risk", batch.by), xr.Variable("risk", batch.labels))
    own = {n: v for n, v in batch.ds.variables.items() if v.dims == ("risk",) and n not in batch.variables}
    return {n: v for n, v in own.items() if not is_record(n)}


def correlate(
    pool: Pool,
    correlation: Values | pd.DataFrame,
    *,
    df: float | None = None,
    trials: int = 2**20,
    seed: Seed = 0,
    by: Hashable | None = None,
) -> xr.Dataset:
    """Join a pool's risks by a Gaussian or t copula: ``X_i = F_i^-1(U_i)``. This call simulates.

    Each risk's exact distribution is divided into ``trials`` equally likely strata, whose means are assigned
    to the trials in the order of scrambled Sobol points of the copula. So each risk keeps its
    mean, and its own TVaR at every multiple of ``1 / trials``. Any dependence between the risks
    is replaced. Measures of the result carry a ``standard_error`` from 16 independent scramblings.

    Parameters
    ----------
    pool : Dataset or DataArray
        Any pool whose risks have finite means.
    correlation : DataFrame, DataArray, array or float
        The copula's matrix, labelled by risk or by group; or one number for every pair. The
        losses' own linear correlations are as a rule somewhat nearer to 0.
    df : float, optional
        The degrees of freedom of a t copula, under which large losses come together more often.
    trials : int
        Best a power of two. Another multiple of 10 may give 10 or 20 scramblings.
    seed : int or Generator
    by : str, optional
        A coordinate along ``risk``: joins the groups' totals, which become the risks.

    Returns
    -------
    Dataset
        A scenario pool, in memory.

    Examples
    --------
    >>> lines = xalloc.pool(amount=10, frequency=xalloc.Poisson({"home": 2, "motor": 5}), step=10)
    >>> joined = xalloc.correlate(lines, 0.5, trials=2**14)
    >>> joined.alloc.mean().values.round(9)
    array([20., 50.])
    >>> bool((joined.alloc.tvar(0.9).standard_error < 0.5).all())
    True
    """
    batch = Batch(with_fixed_shares(as_dataset(pool)), by=by)
    trials, df = whole_number("trials", trials), _degrees(df)
    sizes = dict(correlation.sizes) if isinstance(correlation, xr.DataArray) and correlation.ndim > 2 else {}
    models = math.prod(n for d, n in (batch.sizes | sizes).items() if d not in (*DIMS, by, f"{by}2"))
    what = f"A table of {trials:,} trials by {models * len(batch.labels):,.0f} lines"
    require_memory(
        BYTES_PER_LOSS * trials * models * len(batch.labels), what, "Use by= for groups, or fewer trials."
    )
    matrices, runs, entropy = lined_up(correlation, batch.labels, by), _runs(trials), entropy_of(seed)
    strata, records = _margins(batch, trials)
    with all_cores():
        ranks = xr.apply_ufunc(
            lambda matrix: copula_ranks(matrix, df, runs, trials, entropy),
            matrices,
            input_core_dims=[DIMS],
            output_core_dims=[["risk", "trial"]],
            vectorize=True,
        )
    both = aligned({"the pool": strata, "the correlation": ranks}).values()
    loss = xr.apply_ufunc(_by_rank, *both, input_core_dims=[["trial"]] * 2, output_core_dims=[["trial"]])
    arrays = {
        "trial_loss": loss.assign_coords(_line_coords(batch)),
        "trial_replicate": xr.DataArray(np.arange(runs, dtype=np.int8).repeat(trials // runs), dims="trial"),
    }
    settings = {"call": "correlate", "seed": entropy} | ({} if df is None else {"df": df})
    return finish(arrays | records, copy=False).assign_attrs(settings)
