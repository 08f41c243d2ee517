"""Several lines at once: their joint law, and their moments in a joint tail."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.fft
import xarray as xr

from xalloc._base.checks import COARSE
from xalloc._base.errors import listing, require_memory, warn
from xalloc._base.labels import Pool, Values, aligned, coords_along, labelled
from xalloc._base.lattice import ERROR, Dims, axis, lattice_dims, positions, step_of
from xalloc._engine.batch import Batch, as_dataset, is_pool
from xalloc._engine.model import Groups, Model
from xalloc._engine.weights import COMPUTED
from xalloc._joint.expectations import pmf_moments
from xalloc._joint.sums import Size, choose_axes, require_grid
from xalloc._kernels import Array
from xalloc._kernels.joint import fourier
from xalloc._kernels.joint.fourier import Axis
from xalloc._kernels.joint.joint_tail import Tail, joint_tail
from xalloc._kernels.laws.curves import times
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.claim_rates import ClaimRates
from xalloc._laws.cut_tails import with_tail

# Bytes for each cell of a grid on which a pool's transform is evaluated.
BYTES_PER_CELL = 64
# Joint tails less likely than this, in logs, are beyond plain floats.
RAREST = -660.0


class _Lines:
    """The joint generating function of some lines of a model that is held whole."""

    def __init__(self, model: Model, outline: plan.Plan, lines: Array, log_p: float) -> None:
        self.outline, self.count = outline, len(lines)
        self.terms: list[Any] = []
        for source in model.merged(Groups(None, model.size), model.reach(log_p) + 1).sources:
            if isinstance(source, dict):
                laws = [
                    source[line].window(0, source[line].stop).values() if line in source else np.ones(1)
                    for line in lines
                ]
                self.terms.append(("product", laws))
            elif isinstance(source, ClaimRates):
                self.terms.append(("sum", list(source.curves.table[lines])))
            else:
                events = source.merged_rows(lines)
                loss, rate = events.atoms()
                if np.any(loss**2.0 @ rate > (1 + COARSE) * events.moments("true")[1]):
                    warn(
                        "A joint grid rounds each line's event losses by itself, "
                        "and this step then raises a line's "
                        "variance by over 1%. Select the lines from a pool with a smaller step."
                    )
                self.terms.append(("events", (loss, rate)))

    def _log_pgf(self, tilts: Sequence[Array], lengths: Sequence[int] | None) -> Array:
        """Evaluate at real tilts, or at one tilt for each line over a grid of frequencies."""

        def line(n: int, pmf: Array) -> Array:
            used = np.flatnonzero(pmf)
            if lengths is None:
                return np.exp(np.multiply.outer(tilts[n], used) + np.log(pmf[used])).sum(axis=-1)
            folded = np.bincount(used % lengths[n], np.exp(tilts[n] * used + np.log(pmf[used])), lengths[n])
            spectrum = (scipy.fft.rfft if n == self.count - 1 else scipy.fft.fft)(folded)
            return spectrum.reshape(-1, *[1] * (self.count - 1 - n))

        def at(source: int) -> Array:
            kind, data = self.terms[source]
            if kind == "product":
                return np.log(reduce(np.multiply, (line(n, pmf) for n, pmf in enumerate(data))))
            if kind == "sum":
                return np.log(sum(line(n, pmf) for n, pmf in enumerate(data)))
            loss, rate = data
            weights = rate * np.exp(
                sum(np.multiply.outer(tilt, row) for tilt, row in zip(tilts, loss, strict=True))
            )
            if lengths is None:
                return np.log(np.nansum(weights, axis=-1))
            cells = np.ravel_multi_index(tuple(loss), tuple(lengths), mode="wrap")
            return np.log(
                scipy.fft.rfftn(np.bincount(cells, weights, int(np.prod(lengths))).reshape(lengths))
            )

        def at_one(source: int) -> float:
            kind, data = self.terms[source]
            return float(data[1].sum() if kind == "events" else sum(pmf.sum() for pmf in data))

        with np.errstate(all="ignore"):
            return self.outline.log_pgf(at, at_one)

    def cgf(self, base: Array, line: int, steps: Array = fourier.TILTS) -> Array:
        """Return the cumulant function along one line's tilt, from ``base``."""
        found = [
            self._log_pgf([tilt + part * (n == line) for n, tilt in enumerate(base)], None) + 0 * part
            for part in np.array_split(steps, -(-len(steps) // 16))
        ]
        return np.nan_to_num(np.concatenate(found), nan=np.inf, posinf=np.inf)

    def law(self, axes: Sequence[Axis], tilts: Array, log_scale: float = 0.0) -> tuple[Array, float]:
        """Return the tilted law, divided by ``exp(log_scale)``, and its summed error."""
        lengths = [each.length for each in axes]
        logs = self._log_pgf([tilt - each.damping for tilt, each in zip(tilts, axes, strict=True)], lengths)
        # The transform's sensitivity to rounding is about the number of claims.
        claims = self.cgf(tilts, 0, np.zeros(1))[0] - self._log_pgf(list(np.full(self.count, -700.0)), None)
        with np.errstate(all="ignore"):
            spectrum = np.nan_to_num(np.exp(logs - log_scale)) * np.ones(
                (*lengths[:-1], lengths[-1] // 2 + 1)
            )
        return fourier.invert(
            spectrum, axes, float(np.clip(np.nan_to_num(claims), 0, sum(lengths))) + abs(log_scale)
        )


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
    models, count, step = list(batch.models()), batch.size, batch.step
    dims: list[Hashable] = [str(label) for label in ds["risk"].values]
    found = [_Lines(model, model.plan, np.arange(count), -50.0) for model in models]
    cgfs = np.max([[lines.cgf(np.zeros(count), n) for n in range(count)] for lines in found], axis=0)
    alone = [list(Batch(batch.ds.isel(risk=[n])).models()) for n in range(count)]
    starts = {
        dim: edge * step
        for dim, each in zip(dims, alone, strict=True)
        if (edge := min(m.edge for m in each)) < np.inf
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
    values, errors = zip(*(lines.law(axes, np.zeros(count)) for lines in found), strict=True)
    coords = {n: v for n, v in coords_along(ds, batch.sizes).items() if v.ndim} | {
        d: axis(d, each.size, step) for d, each in zip(dims, axes, strict=True)
    }
    data = np.reshape(values, (*batch.sizes.values(), *values[0].shape))
    out = xr.DataArray(
        data,
        coords,
        [*batch.sizes, *dims],
        "pmf",
        {"long_name": "joint probability", "call": "joint", ERROR: max(errors)},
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


def _on_grid(model: Model, thresholds: Array, outline: plan.Plan, risks: Array) -> Tail:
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
    if model.edge < np.inf:
        raise ValueError(
            f"{why}, and a severity has mass beyond its grid. Discretize with a limit or a larger size."
        )
    lines = _Lines(model, outline, risks, model.log_bound(float(np.maximum(s, 0).sum())) * len(risks) - 100)
    tilts, grid = np.zeros(len(risks)), np.concatenate([[0], fourier.TILTS[fourier.TILTS < 20]])
    for _ in range(8):
        for n in range(len(risks)):
            moves = np.concatenate([grid, -grid[grid < tilts[n]]]) if s[n] >= 0 else np.zeros(1)
            # Half steps keep the lines from crowding each other out of a shared factor's range.
            tilts[n] += 0.5 * moves[np.argmin(lines.cgf(tilts, n, moves) - moves * (s[n] + 1))]
    scale = float(lines.cgf(tilts, 0, np.zeros(1))[0])
    needed = [
        max(fourier.reach(lines.cgf(tilts, n) - scale, fourier.LEFT_OUT), s[n] + 2) for n in range(len(risks))
    ]
    require_memory(BYTES_PER_CELL * np.prod(needed), f"{why}. That", remedy)
    axes = [Axis(length, length) for n in needed for length in [scipy.fft.next_fast_len(int(n), real=True)]]
    law, error = lines.law(axes, tilts, scale)
    law = law[tuple(slice(int(t) + 1, None) for t in s)]
    over = np.ogrid[tuple(slice(1, n + 1) for n in law.shape)]
    noise = error / np.prod([each.length for each in axes], dtype=float)
    for tilt, steps in zip(tilts, over, strict=True):
        law, noise = law * np.exp(-tilt * steps), noise * np.exp(-tilt * steps).sum()
    if not (chance := law.sum()) * COMPUTED > noise:
        return Tail(risks, 2 * RAREST, np.full(len(risks), np.nan), np.full((len(risks),) * 2, np.nan))
    mean = np.array([(law * steps).sum() for steps in over]) / chance
    covariance = [
        [(law * ((a - x) * (b - y))).sum() for a, x in zip(over, mean, strict=True)]
        for b, y in zip(over, mean, strict=True)
    ]
    return Tail(risks, float(np.log(chance) + scale - tilts @ s), mean, np.array(covariance) / chance)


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
        found = []
        for s in np.floor(positions(values, model.step)).clip(-1, 2.0**62).reshape(-1, count):
            chunk = model.chunks.items[0]
            for source in chunk.sources:
                if hasattr(source, "curves") and len(source.rows):
                    short = s[source.rows] >= source.curves.by_row(source.curves.edge)
                    model.require_known(s[source.rows][short].max(initial=-1), "A threshold")
            never = s.sum() >= min(model.largest, 2.0**61)
            require_memory(
                0 if never else 64 * s.max(), f"A threshold of {s.max():,.0f} steps", "Use a larger step."
            )
            tail = None if never else joint_tail(model.plan, chunk.sources, s, partial(_on_grid, model, s))
            if tail is None or not tail.log_chance > RAREST:
                if tail is not None:
                    warn(
                        "1 joint tail has probability 0, or too little to compute, so its moments are NaN. "
                        "Lower the thresholds."
                    )
                found.append(np.full((count,) * order, np.nan))
            elif order == 1:
                found.append((tail.mean + s) * model.step)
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


def mtce(obj: Pool, thresholds: Values, *, by: Hashable | None = None, dims: Dims = None) -> xr.DataArray:
    """The multivariate tail conditional expectation: ``E[X_i | every X_j > s_j]``.

    Lines that are independent given a state, one gamma factor, one split count or a few
    shocks need no joint grid. Event tables and several factors do, so they suit a few lines.

    Parameters
    ----------
    obj : Dataset or DataArray
        A pool, which is loaded, or a joint pmf.
    thresholds : float, array, mapping or DataArray
        ``s``: an amount for each risk. A negative one puts no condition on its line.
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
