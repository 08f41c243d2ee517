"""The joint generating function and the joint law of a few lines of a pool."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy.fft
import xarray as xr

from xalloc._base.checks import COARSE
from xalloc._base.errors import listing, require_memory, warn
from xalloc._base.labels import Pool, coords_along
from xalloc._base.lattice import ERROR, axis
from xalloc._engine.batch import Batch
from xalloc._engine.grouped import grouped
from xalloc._engine.model import Groups, Model
from xalloc._joint.grids import Size, choose_axes, require_grid
from xalloc._kernels import Array
from xalloc._kernels.joint import fourier
from xalloc._kernels.joint.capped_tail import total_rate
from xalloc._kernels.joint.fourier import Axis
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.claim_rates import ClaimRates
from xalloc._kernels.pools.outcomes import SpreadOutcomes
from xalloc._laws.cut_tails import with_tail
from xalloc._models.datasets import as_dataset

# Bytes for each cell of a grid on which a pool's transform is evaluated.
BYTES_PER_CELL = 64
# The same for each outcome of an event, which is weighted at 16 tilts at a time.
BYTES_PER_OUTCOME = 400


class Lines:
    """The joint generating function of some lines of a model that is held whole."""

    def __init__(self, model: Model, outline: plan.Plan, lines: Array, log_p: float) -> None:
        self.outline, self.count = outline, len(lines)
        self.terms: list[Any] = []
        for source in grouped(model, Groups(None, model.size), model.reach(log_p) + 1).sources:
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
                if isinstance(events.outcomes, SpreadOutcomes):
                    require_memory(
                        BYTES_PER_OUTCOME * events.outcomes.laws.cells * 2.0 ** len(lines),
                        "Listing every outcome of the uncertain events for a joint grid",
                        "Use a larger step, or select fewer lines or events.",
                    )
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

        with np.errstate(all="ignore"):
            return self.outline.log_pgf(at, lambda source: total_rate(*self.terms[source]))

    def cgf(self, base: Array, line: int, steps: Array = fourier.TILTS) -> Array:
        """Return the cumulant function along one line's tilt, from ``base``."""
        found = [
            self._log_pgf([tilt + part * (n == line) for n, tilt in enumerate(base)], None) + 0 * part
            for part in np.array_split(steps, -(-len(steps) // 16))
        ]
        return np.nan_to_num(np.concatenate(found), nan=np.inf, posinf=np.inf)

    def transform(self, axes: Sequence[Axis], tilts: Array, log_scale: float = 0.0) -> tuple[Array, float]:
        """Return the tilted law's transform over ``exp(log_scale)``, and its error in last places."""
        lengths = [each.length for each in axes]
        logs = self._log_pgf([tilt - each.damping for tilt, each in zip(tilts, axes, strict=True)], lengths)
        # The transform's sensitivity to rounding is about the number of claims.
        claims = self.cgf(tilts, 0, np.zeros(1))[0] - self._log_pgf(list(np.full(self.count, -700.0)), None)
        with np.errstate(all="ignore"):
            spectrum = np.nan_to_num(np.exp(logs - log_scale)) * np.ones(
                (*lengths[:-1], lengths[-1] // 2 + 1)
            )
        return spectrum, float(np.clip(np.nan_to_num(claims), 0, sum(lengths))) + abs(log_scale)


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
    models, count, step = list(batch.models()), batch.size, batch.step
    dims: list[Hashable] = [str(label) for label in ds["risk"].values]
    found = [Lines(model, model.plan, np.arange(count), -50.0) for model in models]
    cgfs = np.max([[lines.cgf(np.zeros(count), n) for n in range(count)] for lines in found], axis=0)
    alone = [list(Batch(batch.ds.isel(risk=[n])).models()) for n in range(count)]
    starts = {
        dim: edge * step
        for dim, each in zip(dims, alone, strict=True)
        if (edge := min(m.cut.plain_edge for m in each)) < np.inf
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
    lacking = max(float(np.exp(model.count_cut.chance)) for model in models)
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
