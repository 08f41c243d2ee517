"""Loss distributions on a lattice, from SciPy distributions."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from xalloc._base.checks import warn_if_coarse
from xalloc._base.dask import all_cores
from xalloc._base.errors import choice, listing, require_memory, warn, whole_number
from xalloc._base.labels import Values, assemble, labelled
from xalloc._base.lattice import amounts, axis, check_step
from xalloc._kernels import Array
from xalloc._kernels.severities import cell_probabilities
from xalloc._kernels.severities.survival_integrals import NUDGE, OFFSETS, Distributions
from xalloc._kernels.threads import in_threads
from xalloc._kernels.tolerances import SEVERITY_LEFT_OUT, SUMS_TO_ONE
from xalloc._severity.scipy_distributions import Given, called, classic, layout, whole

# The default grid goes on past SEVERITY_LEFT_OUT until REMOTE is left, which changes no total's probability
# of 1e-16 by a relative 1e-6. It grows to at most FURTHER times the length for that.
REMOTE, FURTHER = 1e-26, 4
# A tail that needs more points than LONGEST is truncated: the more distributions there are, the earlier.
LONGEST, TRUNCATED_SIZES, TRUNCATED_ENTRIES = 2**18, (2**15, 2**17), 2**24
# This much probability of a negative loss is round-off, and goes to 0.
NEGATIVE = 1e-14
# Entries evaluated at once.
BATCH = 2**18
TAIL_REMEDY = (
    "Give the distribution a survival function or density that is accurate far out, or give a limit."
)


@dataclass(frozen=True)
class Parametric:
    """Distributions with labelled parameters: ``make`` takes them as flat arrays, the limit last."""

    make: partial[Given]
    parameters: xr.Dataset

    def apply(
        self, work: Callable[..., Array], width: int, cost: int, *more: xr.DataArray, extrapolate: bool = True
    ) -> xr.DataArray:
        """Return ``work(distribution, *more)``, with its ``width`` columns along a last dimension ``_``."""
        return xr.apply_ufunc(
            partial(_in_batches, self.make, work, width, cost, len(more), extrapolate),
            *more,
            *self.parameters.data_vars.values(),
            output_core_dims=[["_"]],
            dask="parallelized",
            output_dtypes=[float],
            dask_gufunc_kwargs={"output_sizes": {"_": width}},
            keep_attrs=True,
        )

    @property
    def lazy(self) -> bool:
        return any(v.chunks is not None for v in self.parameters.data_vars.values())


def _in_batches(
    make: partial[Given],
    work: Callable[..., Array],
    width: int,
    cost: int,
    more: int,
    extrapolate: bool,
    *parameters: Array,
) -> Array:
    shape = np.broadcast_shapes(*map(np.shape, parameters))
    flat = [np.broadcast_to(p, shape).ravel() for p in parameters]
    total, count = len(flat[0]), max(BATCH // cost, 1)

    def batch(rows: Array | slice) -> Array:
        with np.errstate(all="ignore"):
            part = [p[rows] for p in flat]
            return work(make(*part[more:]).limited(extrapolate), *part[:more])

    if make.func is whole or total <= count:
        return batch(slice(None)).reshape(*shape, width)
    out = np.empty((total, width))

    def fill(rows: Array) -> None:
        out[rows] = batch(rows)

    # Distributions with similar limits go together, as a batch is evaluated up to its largest limit.
    list(in_threads(fill, np.array_split(np.argsort(flat[-1], kind="stable"), -(-total // count))))
    return out.reshape(*shape, width)


def parametric(
    dist: Any, parameters: Mapping[str, Values] | None = None, limit: Values | None = None
) -> Parametric:
    """Take either kind of SciPy distribution apart into its family and labelled parameters."""
    given: dict[str, Any]
    if isinstance(dist, (stats.rv_continuous, stats.rv_discrete)) and (parameters or not dist.numargs):
        given, make = dict(parameters or {}), partial(classic, dist, 0, list(parameters or {}))
    elif parameters is not None and callable(dist):
        given, make = dict(parameters), partial(called, dist, list(parameters))
    elif parameters and hasattr(dist, "cdf"):
        raise TypeError(
            f"The distribution already has its parameters, so it cannot take {listing(parameters)}. "
            "Pass the family, such as stats.gamma, with all of them in parameters=."
        )
    elif hasattr(dist, "dist") and hasattr(dist, "kwds"):
        given = {f"parameter {n + 1}": value for n, value in enumerate(dist.args)} | dist.kwds
        make = partial(classic, dist.dist, len(dist.args), list(dist.kwds))
    elif hasattr(dist, "ccdf") and not isinstance(dist, type):
        given, make = {"the distribution": layout(dist)}, partial(whole, dist)
    else:
        raise TypeError(
            f"dist must be a SciPy distribution with its parameters, such as stats.gamma(2, scale=500), "
            f"not {type(dist).__name__}. For observed losses, use xalloc.empirical."
        )
    arrays = {name: labelled(name, value) for name, value in given.items()}
    arrays["the limit"] = labelled("limit", np.inf if limit is None else limit)
    out = Parametric(make, assemble({f"{name} ": array for name, array in arrays.items()}))
    if 0 in out.parameters.sizes.values():
        raise ValueError("The distribution's parameters are empty. Give at least one value.")
    first = next(iter(arrays.values()))
    if make.func is whole and first.size > 1 and set(out.parameters.dims) != set(first.dims):
        raise TypeError(
            "A new-style random variable cannot be crossed with limits along another dimension. "
            "Pass its class and parameters={...}."
        )
    return out


def _validity(distribution: Distributions) -> Array:
    """Return, for each distribution, whether it is invalid and its probability of a negative loss."""
    negative = distribution.cdf(np.array([[-1e-300]]))[0] + np.where(np.isnan(distribution.low), np.nan, 0.0)
    return np.stack([np.isnan(negative) | ~(distribution.high >= 0), negative], axis=1)


def _which(bad: xr.DataArray) -> str:
    dim = "risk" if "risk" in bad.dims else next(iter(bad.dims), None)
    which = bad.any([d for d in bad.dims if d != dim]).values
    return "" if dim is None else f" for {dim} {listing(bad[dim].values[which])}"


def check_distributions(distributions: Parametric) -> None:
    found = distributions.apply(_validity, 2, 1, extrapolate=False)
    if (bad := found.isel(_=0) > 0).any():
        raise ValueError(
            f"The distribution has invalid parameters or a negative limit{_which(bad)}. "
            "Check them against SciPy's documentation."
        )
    if (bad := found.isel(_=1) > NEGATIVE).any():
        raise ValueError(
            f"The distribution gives probability to negative losses{_which(bad)}. "
            "Truncate or shift it so that it starts at 0."
        )


def warn_if_unknown(moments: xr.DataArray) -> None:
    """Warn of the moments that are NaN; the first, second and so on run along ``_``."""
    unknown = moments.isnull()
    if unknown.any():
        first = int(unknown.values.reshape(-1, unknown.sizes["_"]).any(axis=0).argmax())
        warn(
            f"The {('mean', 'mean square', 'third moment')[first]} is NaN{_which(unknown.any('_'))}: "
            f"it depends on a part of the tail that is not computed accurately. {TAIL_REMEDY}"
        )


def _check_table(found: xr.DataArray, size: int) -> None:
    """Refuse probabilities that do not sum to 1, and warn of unknown tail moments or a coarse step."""
    total = found.isel(_=0).copy(data=found.values[..., : size + 1].sum(axis=-1))
    if (bad := ~(abs(total - 1) <= SUMS_TO_ONE)).any():
        raise ValueError(
            f"The distribution function is NaN or falls somewhere on the grid{_which(bad)}. "
            "Correct it, or end the grid before that with size= or limit=."
        )
    warn_if_unknown(found.isel(_=slice(size + 1, size + 3)))
    warn_if_coarse(found.isel(_=-1))


def _sizes_needed(step: float, distribution: Distributions) -> Array:
    """Return three grid sizes for each distribution, and whether it is bounded.

    The grids leave out at most a half, `SEVERITY_LEFT_OUT` and `REMOTE` of the probability.
    """
    sizes = np.unique(np.ceil(2 ** np.arange(0, 40, 0.125)))
    # An extrapolated tail is better truncated and recorded than spread over cells.
    levels = np.array(
        np.broadcast_arrays(
            0.5,
            SEVERITY_LEFT_OUT,
            np.where(distribution.guessed, SEVERITY_LEFT_OUT, REMOTE),
            distribution.high,
        )
    )
    half, *held = np.append(sizes, np.inf)[distribution.first_under(sizes * step, levels[:3], True)]
    bounded = np.ceil(distribution.high / step * (1 - NUDGE))
    return np.stack([half, *np.minimum(held, bounded) + 1, np.isfinite(bounded)], axis=1)


def default_size(distributions: Parametric, step: float, least: int = 0) -> int:
    """Choose a grid size that holds the distributions, or is at least ``least`` if one must be truncated."""
    with all_cores():
        found = distributions.apply(partial(_sizes_needed, step), 4, 200).compute().values.reshape(-1, 4)
    half, enough, remote = found[:, :3].max(axis=0)
    if enough <= max(LONGEST, least) or found[:, 3].all():
        return int(max(enough, min(remote, FURTHER * enough, LONGEST, TRUNCATED_ENTRIES // len(found)), 2))
    size = int(max(np.clip(TRUNCATED_ENTRIES // len(found), *TRUNCATED_SIZES), least))
    if half > size:
        raise ValueError(
            f"The step {step:g} is too fine: the median loss is about {half:,.0f} steps. "
            "Use a larger step, or give size=."
        )
    return size


def lattice_table(step: float, size: int, method: str, distribution: Distributions) -> Array:
    found = cell_probabilities.discretize(distribution, step, size, float(amounts(size, step)), method)
    # Only a lazy table gets here unchecked; as NaN it fails the pool's own check by name.
    invalid, negative = _validity(distribution).T
    found[(invalid > 0) | (negative > NEGATIVE)] = np.nan
    return found


def discretize(
    dist: Any,
    step: float,
    size: int | None = None,
    method: str = "rounding",
    *,
    limit: Values | None = None,
    parameters: Mapping[str, Values] | None = None,
    chunks: int | Mapping[Hashable, int] | None = None,
) -> xr.DataArray:
    """Put a SciPy distribution on the lattice ``0, step, 2 step, ...``.

    Mass beyond the last point is neither dropped nor piled on it: the coordinates
    ``tail_mass``, ``tail_mean`` and ``tail_square`` record it, for the tail measures.
    Where the survival function turns to round-off, the density is integrated instead. With
    no density the tail is extrapolated, and a moment that depends on it is NaN, with a warning.

    Parameters
    ----------
    dist : frozen distribution or random variable
        Array parameters run along ``risk``; Series and DataArrays keep their labels.
        If SciPy has dropped a new-style variable's labels, xalloc warns: use ``parameters`` then.
    step : float
        The distance ``h`` between points. xalloc warns here if it moves a mean by over 1%, and
        later if it moves the standard deviation of what is being measured by that much.
    size : int, optional
        Number of points. The default holds all but 1e-16, and goes on towards 1e-26 for up
        to four times as many, within 262,144 points and 2**24 entries. A heavier tail is truncated
        at between 32,768 and 131,072 points.
    method : {"rounding", "unbiased", "upper", "lower"}
        ``P(lattice > j h)`` is ``P(X >= (j + 1/2) h)``; the mean of ``P(X > x)`` over the
        cell, which keeps ``E[X]``; ``P(X >= (j + 1) h)``; or ``P(X > j h)``. As in R's actuar,
        "upper" bounds the distribution function from above, so it rounds losses down.
    limit : float, array, Series or DataArray, optional
        Discretize ``min(X, limit)``, which has an atom at the limit.
    parameters : mapping, optional
        Keywords for ``dist``, which is then a family such as ``stats.gamma``, not a
        frozen distribution. Chunked parameters give a lazy result, which is discretized inside
        the tasks that use it.
    chunks : int or mapping, optional
        Chunk the parameters first, along ``risk`` if a number.

    Returns
    -------
    DataArray
        A pmf along ``k``, after the parameters' dimensions.

    Examples
    --------
    >>> from scipy import stats
    >>> xalloc.discretize(stats.uniform(0, 400), step=100, limit=300).values
    array([0.125, 0.25 , 0.25 , 0.375])
    """
    step = check_step(step)
    choice("method", method, OFFSETS)
    distributions = parametric(dist, parameters, limit)
    if distributions.make.func is whole and (
        chunks is not None or distributions.lazy or distributions.parameters["the limit "].ndim > 1
    ):
        raise TypeError(
            "To discretize a new-style random variable lazily, pass its class and parameters={...}."
        )
    if not distributions.lazy:
        check_distributions(distributions)
    size = None if size is None else whole_number("size", size)
    if size is None and not distributions.lazy:
        size = default_size(distributions, step)
    if chunks is not None:
        distributions = Parametric(
            distributions.make,
            distributions.parameters.chunk(chunks if isinstance(chunks, Mapping) else {"risk": chunks}),
        )
    return tabulated(distributions, step, size or default_size(distributions, step), method)


def tabulated(distributions: Parametric, step: float, size: int, method: str) -> xr.DataArray:
    """Put valid distributions on a lattice, and record their tails and their discretization error."""
    if not distributions.lazy:
        count = int(np.prod(list(distributions.parameters.sizes.values())))
        require_memory(
            8.0 * size * (count + 20),
            f"A table of {count:,} x {size:,} probabilities",
            "Use a larger step, a smaller size, a limit or chunks=.",
        )
    with all_cores():
        found = distributions.apply(partial(lattice_table, step, size, method), size + 5, size + 200)
    records = dict(
        zip(
            ("tail_mass", "tail_mean", "tail_square", "variance_added", "mean_moved"),
            (found.variable[..., size + n] for n in range(5)),
            strict=True,
        )
    )
    if not distributions.lazy:
        _check_table(found, size)
        del records["mean_moved"]
    pmf = (
        found.isel(_=slice(size))
        .rename(_="k")
        .assign_coords({"k": axis("k", size, step), "tail_start": amounts(size, step)} | records)
    )
    # Arithmetic can drop the records but keeps this mark, so their loss can be noticed.
    pmf["k"].attrs["discretized"] = 1
    return pmf.rename("pmf").assign_attrs(long_name="probability", method=method)
