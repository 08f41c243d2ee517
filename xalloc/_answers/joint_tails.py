"""The moments of several lines, given that each exceeds its threshold."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import partial, reduce

import numpy as np
import scipy.fft
import xarray as xr

from xalloc._answers.standard_errors import with_standard_error
from xalloc._base.errors import require_memory, warn
from xalloc._base.labels import Pool, Values, aligned, labelled
from xalloc._base.lattice import Dims, lattice_dims, positions, step_of
from xalloc._engine.batch import Batch, is_pool
from xalloc._engine.cumulants import MILDER
from xalloc._engine.cut_rule import UNKNOWN, counts_matter, harmless, short_grid, warn_of_counts
from xalloc._engine.model import Groups, Model
from xalloc._engine.total_law import COMPUTED
from xalloc._engine.trials import TrialModel
from xalloc._joint.expectations import pmf_moments
from xalloc._joint.lines import BYTES_PER_CELL, Lines
from xalloc._kernels import Array
from xalloc._kernels.joint import fourier
from xalloc._kernels.joint.fourier import Axis
from xalloc._kernels.joint.joint_tail import Tail, joint_tail
from xalloc._kernels.joint.line_tails import KnownSums
from xalloc._kernels.laws.curves import times
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.trials import covariances_given, weighted_sums
from xalloc._models.datasets import as_dataset

# Joint tails less likely than this, in logs, are beyond plain floats.
RAREST = -660.0
MOST_SWEEPS = 200
UNKNOWN_MOMENT = "A moment beyond a severity's grid is not known, so some figures are NaN. Use a larger size."
# A grid of so many cells is not worth shortening.
SMALL_GRID = 2**21
# A grid may leave out this much of a moment, in logs: a hundredth of the accuracy promised.
GRID_CUT = np.log(COMPUTED / 100)


def _on_grid(model: Model, thresholds: Array, order: int, outline: plan.Plan, risks: Array) -> Tail:
    """Find a joint tail by FFT, under the tilt that makes it the middle of the law."""
    why = (
        f"These {len(risks):,} lines share events, several factors or many shocks, "
        "so their joint tail needs a grid with a dimension for each"
    )
    remedy = "Select fewer lines, or use a larger step."
    s = thresholds[risks]
    require_memory(
        BYTES_PER_CELL * np.exp(min(np.log(2 * np.maximum(s, 0) + 8).sum(), 600)), f"{why}. That", remedy
    )
    if model.cut.plain_edge < np.inf:
        raise ValueError(
            f"{why}, and a severity has mass beyond its grid. Discretize with a limit or a larger size."
        )
    # Two cuts are made: of the lines' own laws, and of the tilted law at the grid's end. Each is
    # a first guess, made again deeper until its bound is negligible beside the moments found.
    log_p, left_out = model.log_bound(float(np.maximum(s, 0).sum())) * len(risks) - 100, fourier.LEFT_OUT
    while True:
        lines = Lines(model, outline, risks, log_p)
        tilts, scale, needed = _tilted_grid(lines, s, left_out)
        require_memory(BYTES_PER_CELL * float(np.prod(needed, dtype=float)), f"{why}. That", remedy)
        axes = [Axis(size, size) for n in needed for size in [scipy.fft.next_fast_len(int(n), real=True)]]
        spectrum, condition = lines.transform(axes, tilts, scale)
        law = scipy.fft.irfftn(spectrum, [each.length for each in axes])
        tail = _untilted(risks, law, condition, tilts, s, order)
        if tail is None:
            return Tail(risks, 2 * RAREST, np.full(len(s), np.nan), np.full((len(s),) * 2, np.nan))
        log_chance = tail.log_chance + scale - float(tilts @ s)
        allowed = GRID_CUT + np.log(tail.mean.min(where=tail.mean > 0, initial=1) / len(s))
        on_grid = allowed + tail.log_chance - order * np.log(max(needed))
        in_lines = allowed + log_chance - order * np.log(model.reach(log_p) + 1)
        if left_out <= on_grid and log_p <= in_lines:
            if model.cut and not harmless(model, np.inf, max(s.clip(0).sum(), model.lumped_mean), log_chance):
                raise short_grid(model, 2 * max(model.cut.last, s.max()), "This joint tail", "about")
            return replace(tail, log_chance=log_chance)
        log_p, left_out = min(log_p, in_lines - 3), min(left_out, on_grid - 3)


def _tilted_grid(lines: Lines, s: Array, left_out: float) -> tuple[Array, float, Array]:
    """Return tilts, the log of their scale, and the grid's sizes. A milder tilt shortens a large grid."""
    centring, found, least = _centring_tilts(lines, s), [], np.inf
    for tilts in np.outer([1, 0.9, 0.75, 0.5, 0], centring):
        scale = float(lines.cgf(tilts, 0, np.zeros(1))[0])
        if scale - tilts @ s > (least := min(least, scale - tilts @ s)) + MILDER:
            break
        cgfs = [lines.cgf(tilts, n) - scale for n in range(len(s))]
        sizes = np.maximum([fourier.reach(cgf, left_out) if cgf.any() else 1 for cgf in cgfs], s + 2)
        found.append((tilts, scale, sizes))
        if np.prod(sizes, dtype=float) < SMALL_GRID:
            break
    return found[-1]


def _centring_tilts(lines: Lines, s: Array) -> Array:
    """Find a tilt for each line under which its threshold is the middle of its law."""
    tilts, grid = np.zeros(len(s)), np.concatenate([[0], fourier.TILTS[fourier.TILTS < 20]])
    for sweep in range(MOST_SWEEPS):
        before = tilts.copy()
        for n in range(len(s)):
            moves = np.concatenate([grid, -grid[grid < tilts[n]]]) if s[n] >= 0 else np.zeros(1)
            # Half steps keep the lines from crowding each other out of a shared factor's range.
            tilts[n] += 0.5 * moves[np.argmin(lines.cgf(tilts, n, moves) - moves * (s[n] + 1))]
        # Lines that move together hand a tilt from one to the other a little at a time.
        if sweep >= 7 and np.abs(tilts - before) @ (s.clip(0) + 1) < 0.1:
            break
    return tilts


def _untilted(risks: Array, law: Array, condition: float, tilts: Array, s: Array, order: int) -> Tail | None:
    """Take a tail's moments from a tilted law, unless its round-off would show in them.

    No entry of the transform is over 1, so a sum with weights ``w`` is off by about
    ``condition`` last places times the root mean square of ``w``. Cells of round-off stay,
    of either sign: clearing them would lose what a remote peak adds to a variance.
    """
    noise = np.finfo(float).eps * (condition + 4) / np.sqrt(law.size)
    law = law[tuple(slice(int(t) + 1, None) for t in s)]
    over = np.ogrid[tuple(slice(int(t >= 0), n + int(t >= 0)) for n, t in zip(law.shape, s, strict=True))]
    weights = [np.exp(-tilt * steps) for tilt, steps in zip(tilts, over, strict=True)]
    for weight in weights:
        law, noise = law * weight, noise * np.linalg.norm(weight)
    if not (chance := law.sum()) * COMPUTED > noise:
        return None
    for weight, steps in zip(weights, over, strict=True):
        typical = np.linalg.norm(weight * steps**order) / np.linalg.norm(weight)
        if (law * steps**order).sum() * COMPUTED < noise * typical:
            return None
    mean = np.array([(law * steps).sum() for steps in over]) / chance
    covariance = [
        [(law * ((a - x) * (b - y))).sum() for a, x in zip(over, mean, strict=True)]
        for b, y in zip(over, mean, strict=True)
    ]
    return Tail(risks, float(np.log(chance)), mean, np.array(covariance) / chance)


def _of_trials(model: TrialModel, thresholds: Array, order: int) -> Array:
    chances, table = model.chances(model.exceeding(thresholds)), model.table(Groups(None, model.size))
    if not chances.nnz:
        return np.full((model.size,) * order, np.nan)
    return weighted_sums(table, chances)[:, 0] if order == 1 else covariances_given(table, chances)


def _pool_tail(pool: Pool, thresholds: Values, order: int) -> xr.DataArray:
    ds = as_dataset(pool)
    count = ds.sizes["risk"]
    require_memory(40.0 * count**2, f"A joint tail of {count:,} lines", "Select fewer lines.")
    batch = Batch(ds.compute())
    given = aligned({"the pool": ds["risk"], "thresholds": labelled("thresholds", thresholds)})["thresholds"]
    given = given.broadcast_like(ds["risk"]).reset_coords(drop=True)
    arguments = batch.arguments(
        "_", thresholds=given.transpose(..., "risk").drop_vars("risk", errors="ignore").rename(risk="_")
    )
    sizes = {d: n for d, n in arguments.sizes.items() if d != "_"}

    def work(model: Model, values: Array) -> Array:
        if isinstance(model, TrialModel):
            return np.stack([_of_trials(model, s, order) for s in values.reshape(-1, count)], axis=-1)
        found = []
        for s in np.floor(positions(values, model.step)).clip(-1, 2.0**62).reshape(-1, count):
            chunk = model.chunks.items[0]
            # Past an edge, a threshold may part losses that the grid cannot tell apart.
            cut = [
                (s[each.risks], each.curves.by_row(each.curves.edge))
                for each in chunk.sources
                if hasattr(each, "curves")
            ]
            short = max((own[own >= edge].max(initial=-1) for own, edge in cut), default=-1)
            if short >= 0 and model.cut.count > UNKNOWN:
                raise short_grid(model, short + 1, "A threshold")
            never = s.sum() >= min(model.largest, 2.0**61)
            require_memory(
                0 if never else 64 * s.max(), f"A threshold of {s.max():,.0f} steps", "Use a larger step."
            )
            tail = (
                None
                if never
                else joint_tail(model.plan, chunk.sources, KnownSums(s), partial(_on_grid, model, s, order))
            )
            if short >= 0 and not harmless(
                model,
                np.inf,
                max(s.clip(0).sum(), model.lumped_mean),
                -np.inf if tail is None else tail.log_chance,
            ):
                raise short_grid(model, short + 1, "A threshold")
            log_chance = -np.inf if tail is None else tail.log_chance
            if counts_matter(model, np.inf, log_chance, -log_chance):
                warn_of_counts(model, "The moments of a joint tail are")
                tail = None
            if tail is None or not tail.log_chance > RAREST:
                if tail is not None:
                    warn(
                        "1 joint tail has probability 0, or too little to compute, so its moments are NaN. "
                        "Lower the thresholds."
                    )
                found.append(np.full((count,) * order, np.nan))
                continue
            if (
                np.isnan(tail.mean if order == 1 else tail.covariance.diagonal()) & ~np.isinf(tail.mean)
            ).any():
                warn(UNKNOWN_MOMENT)
            if order == 1:
                found.append((tail.mean + np.maximum(s, 0)) * model.step)
            else:
                found.append(np.where(np.diag(np.isinf(tail.mean)), np.inf, tail.covariance * model.step**2))
        return np.moveaxis(np.array(found), 0, -1)

    coords = {n: v for n, v in arguments.coords.items() if "_" not in v.dims}
    name = ("mtce", "mtcov")[order - 1]
    settings = {"thresholds": given.values} if given.ndim == 1 else {}
    return batch.wrap(batch.each(arguments, work), sizes, coords, name, name.upper(), rows=order, **settings)


def _tail(obj: Pool, thresholds: Values, by: Hashable | None, dims: Dims, order: int) -> xr.DataArray:
    if isinstance(obj, xr.DataArray) and not is_pool(obj, dims):
        lattice = lattice_dims(obj, dims)
        labels = xr.DataArray(np.zeros(len(lattice)), {"risk": [str(d) for d in lattice]}, "risk")
        given = aligned({"the pmf": labels, "thresholds": labelled("thresholds", thresholds)})[
            "thresholds"
        ].broadcast_like(labels)
        above = [
            xr.DataArray(np.arange(obj.sizes[d]), dims=[d])
            > xr.apply_ufunc(positions, given.isel(risk=n, drop=True), step_of(obj, d))
            for n, d in enumerate(lattice)
        ]
        name = ("mtce", "mtcov")[order - 1]
        out = (
            pmf_moments(obj, dims, reduce(np.logical_and, above), order)
            .rename(name)
            .assign_attrs(long_name=name.upper(), call=name)
        )
    else:
        out = _pool_tail(obj, thresholds, order)
    if by is None:
        return out
    batch = Batch(obj, dims, by)
    groups, axes = batch.groups, ["risk", "risk2"][:order]
    member = np.eye(groups.count)[groups.codes]
    for dim, group in zip(axes, (by, f"{by}2"), strict=False):
        weights = xr.DataArray(member, {group: batch.labels}, [dim, group])
        out = xr.apply_ufunc(
            times,
            out.drop_vars([n for n, v in out.coords.items() if dim in v.dims]),
            weights,
            keep_attrs=True,
        ).sum(dim, skipna=False, keep_attrs=True)
    return out


@with_standard_error
def mtce(obj: Pool, thresholds: Values, *, by: Hashable | None = None, dims: Dims = None) -> xr.DataArray:
    """The multivariate tail conditional expectation: ``E[X_i | every X_j > s_j]``.

    Lines that are independent given a state, one gamma factor, one split count or a few
    shocks need no joint grid. Event tables and several factors do, so they suit a few lines.

    Parameters
    ----------
    obj : Dataset or DataArray
        A pool, which is loaded, or a joint pmf.
    thresholds : float, array, mapping or DataArray
        ``s``: an amount for each risk. One below all its losses puts no condition on its line.
    by : str, optional
        A coordinate along ``risk``: gives group sums.
    dims : sequence of str, optional
        The lattice dimensions of a joint pmf.

    Returns
    -------
    DataArray
        ``(risk)``; NaN if the thresholds cannot all be exceeded.

    References
    ----------
    Jiang and Ren (2022), equation 2.2.

    Examples
    --------
    >>> xalloc.multinomial([0, 1], xalloc.Binomial(3, 1), [0.5, 0.5]).alloc.mtce([0, 0]).values.round(9)
    array([1.5, 1.5])
    """
    return _tail(obj, thresholds, by, dims, 1)


@with_standard_error
def mtcov(obj: Pool, thresholds: Values, *, by: Hashable | None = None, dims: Dims = None) -> xr.DataArray:
    """The multivariate tail covariance: ``Cov[X_i, X_l | every X_j > s_j]``.

    Parameters
    ----------
    obj, thresholds, by, dims
        As for `mtce`.

    Returns
    -------
    DataArray
        ``(risk, risk2)``.

    References
    ----------
    Jiang and Ren (2022), equation 2.3.

    Examples
    --------
    >>> xalloc.multinomial([0, 1], xalloc.Binomial(3, 1), [0.5, 0.5]).alloc.mtcov([0, 0]).values.round(9)
    array([[ 0.25, -0.25],
           [-0.25,  0.25]])
    """
    return _tail(obj, thresholds, by, dims, 2)
