"""Loss laws on a lattice, from SciPy distributions."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from xalloc._base.checks import warn_if_coarse
from xalloc._base.dask import all_cores
from xalloc._base.errors import choice, listing, require_memory, whole_number
from xalloc._base.labels import Values, assemble, labelled
from xalloc._base.lattice import amounts, axis, check_step
from xalloc._kernels import Array
from xalloc._kernels.laws import quadrature
from xalloc._kernels.laws.curves import ROUND_OFF
from xalloc._kernels.laws.quadrature import OFFSETS, Distributions
from xalloc._kernels.threads import in_threads

# The default grid runs until this little is left, which is round-off even with 1e4 claims.
LEFT_OUT = 1e-16
# A tail that needs more points than LONGEST is cut: the more laws there are, the shorter.
LONGEST, CUT_SIZES, CUT_ENTRIES = 2**18, (2**15, 2**17), 2**24
# Entries evaluated at once.
BATCH = 2**17


@dataclass(frozen=True)
class Parametric:
    """Laws with labelled parameters: ``make`` takes them as flat arrays, the limit last."""

    make: Callable[..., Distributions]
    parameters: xr.Dataset

    def apply(self, work: Callable[..., Array], width: int, cost: int, *more: xr.DataArray) -> xr.DataArray:
        """Return ``work(law, *more)``, of shape ``(laws, width)``, along a last dimension ``_``."""
        return xr.apply_ufunc(
            partial(_in_batches, self.make, work, cost, len(more)),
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
    make: Callable[..., Distributions], work: Callable[..., Array], cost: int, more: int, *parameters: Array
) -> Array:
    shape = np.broadcast_shapes(*map(np.shape, parameters))
    flat = [np.broadcast_to(p, shape).ravel() for p in parameters]
    count = len(flat[0]) if getattr(make, "func", None) is _whole else max(BATCH // cost, 1)

    def batch(first: int) -> Array:
        with np.errstate(all="ignore"):
            part = [p[first : first + count] for p in flat]
            return work(make(*part[more:]), *part[:more])

    found: Iterator[Array] = in_threads(batch, range(0, len(flat[0]), count))
    out = None
    for first, values in zip(range(0, len(flat[0]), count), found, strict=True):
        out = np.empty((len(flat[0]), values.shape[1])) if out is None else out
        out[first : first + count] = values
    assert out is not None
    return out.reshape(*shape, -1)


def _law(
    cdf: Callable[..., Array], sf: Callable[..., Array], support: Any, discrete: bool, limit: Array
) -> Distributions:
    return Distributions(cdf, sf, support[0] + 0 * np.isnan(limit), np.minimum(support[1], limit), discrete)


def _classic(family: Any, count: int, names: list[str], *values: Array) -> Distributions:
    args, keywords = values[:count], dict(zip(names, values[count:-1], strict=True))
    support, discrete = family.support(*args, **keywords), isinstance(family, stats.rv_discrete)
    # Between the integers, some discrete families interpolate instead of staying flat.
    origin = np.where(np.isfinite(support[0]), support[0], 0)

    def snap(x: Array) -> Array:
        return np.floor(x - origin) + origin if discrete and not hasattr(family, "xk") else x

    return _law(
        lambda x: family.cdf(snap(x), *args, **keywords),
        lambda x: family.sf(snap(x), *args, **keywords),
        support,
        discrete,
        values[-1],
    )


def _whole(dist: Any, *values: Array) -> Distributions:
    """Wrap one of SciPy's new random variables, whose parameters cannot be sliced."""
    discrete = any(cls.__name__ == "DiscreteDistribution" for cls in type(dist).__mro__)
    snap = np.floor if discrete else np.asarray
    return _law(
        lambda x: dist.cdf(snap(x)), lambda x: dist.ccdf(snap(x)), dist.support(), discrete, values[-1]
    )


def _called(factory: Callable[..., Any], names: list[str], *values: Array) -> Distributions:
    dist = factory(**dict(zip(names, values[:-1], strict=True)))
    if hasattr(dist, "ccdf"):
        return _whole(dist, *values)
    return _classic(dist.dist, len(dist.args), list(dist.kwds), *dist.args, *dist.kwds.values(), values[-1])


def parametric(
    dist: Any, parameters: Mapping[str, Values] | None = None, limit: Values | None = None
) -> Parametric:
    """Take either kind of SciPy distribution apart into its family and labelled parameters."""
    given: dict[str, Any]
    if isinstance(dist, (stats.rv_continuous, stats.rv_discrete)) and (parameters or not dist.numargs):
        given, make = dict(parameters or {}), partial(_classic, dist, 0, list(parameters or {}))
    elif parameters is not None and callable(dist):
        given, make = dict(parameters), partial(_called, dist, list(parameters))
    elif hasattr(dist, "dist") and hasattr(dist, "kwds"):
        given = {f"parameter {n + 1}": value for n, value in enumerate(dist.args)} | dist.kwds
        make = partial(_classic, dist.dist, len(dist.args), list(dist.kwds))
    elif hasattr(dist, "ccdf") and not isinstance(dist, type):
        given, make = {"the distribution": np.zeros(np.shape(dist.ccdf(1.0)))}, partial(_whole, dist)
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
    return out


def _soundness(law: Distributions) -> Array:
    """Return, for each law, whether it is invalid and its probability of a negative loss."""
    negative = law.cdf(np.array([[-1e-300]]))[0] + np.where(np.isnan(law.low), np.nan, 0.0)
    return np.stack([np.isnan(negative) | ~(law.high >= 0), negative], axis=1)


def check_laws(laws: Parametric) -> None:
    found = laws.apply(_soundness, 2, 1)
    problems = {
        "has invalid parameters or a negative limit{}. Check them against SciPy's documentation": found.isel(
            _=0
        )
        > 0,
        "gives probability to negative losses{}. Truncate or shift it so that it starts at 0": found.isel(_=1)
        > ROUND_OFF,
    }
    for problem, bad in problems.items():
        if bad.any():
            dim = "risk" if "risk" in bad.dims else next(iter(bad.dims), None)
            which = bad.any([d for d in bad.dims if d != dim]).values
            where = "" if dim is None else f" for {dim} {listing(bad[dim].values[which])}"
            raise ValueError(f"The distribution {problem.format(where)}.")


def _needed(step: float, law: Distributions) -> Array:
    """Return, for each law, the points that hold all and half of it, and if it is bounded."""
    sizes = np.unique(np.ceil(2 ** np.arange(0, 40, 0.125)))
    above = law.read(sizes * step, True)
    held = [
        np.where((above <= left).any(axis=0), sizes[(above <= left).argmax(axis=0)], np.inf)
        for left in (LEFT_OUT, 0.5)
    ]
    bounded = np.ceil(law.high / step * (1 - quadrature.NUDGE))
    return np.stack([np.minimum(held[0], bounded) + 1, held[1], np.isfinite(bounded)], axis=1)


def default_size(laws: Parametric, step: float, least: int = 0) -> int:
    """Choose a grid that holds the laws; if one must be cut, make it ``least`` points or more."""
    found = laws.apply(partial(_needed, step), 3, 320).compute().values.reshape(-1, 3)
    whole, half = found[:, :2].max(axis=0)
    if whole <= max(LONGEST, least) or found[:, 2].all():
        return int(max(whole, 2))
    size = int(max(np.clip(CUT_ENTRIES // len(found), *CUT_SIZES), least))
    if half > size:
        raise ValueError(
            f"The step {step:g} is too fine: the median loss is about {half:,.0f} steps. "
            "Use a larger step, or give size=."
        )
    return size


def lattice_table(step: float, size: int, method: str, law: Distributions) -> Array:
    found = np.hstack(quadrature.discretize(law, step, size, method))
    # Only a lazy table gets here unchecked; as NaN it fails the pool's own check by name.
    invalid, negative = _soundness(law).T
    found[(invalid > 0) | (negative > ROUND_OFF)] = np.nan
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

    Parameters
    ----------
    dist : frozen distribution or random variable
        Array parameters run along ``risk``; Series and DataArrays keep their labels.
    step : float
        The distance ``h`` between points. One that moves a mean by over 1% warns.
    size : int, optional
        Number of points. The default holds all but 1e-16, or cuts a heavy tail at between
        32,768 and 131,072 points.
    method : {"rounding", "unbiased", "upper", "lower"}
        ``P(lattice > j h)`` is ``P(X >= (j + 1/2) h)``; the mean of ``P(X > x)`` over the
        cell, which keeps ``E[X]``; ``P(X >= (j + 1) h)``; or ``P(X > j h)``. As in R's actuar,
        "upper" bounds the distribution function from above, so it rounds losses down.
    limit : float, array, Series or DataArray, optional
        Discretize ``min(X, limit)``, which has an atom at the limit.
    parameters : mapping, optional
        Keywords for ``dist``, which is then a family such as ``stats.gamma``. Chunked
        parameters give a lazy result, discretized inside the tasks that use it.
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
    laws = parametric(dist, parameters, limit)
    whole = laws.make.func is _whole  # type: ignore[attr-defined]
    if whole and (chunks is not None or laws.lazy or laws.parameters["the limit "].ndim > 1):
        raise TypeError(
            "To discretize a new-style random variable lazily, pass its class and parameters={...}."
        )
    if not laws.lazy:
        check_laws(laws)
    size = None if size is None else whole_number("size", size)
    if size is None and not laws.lazy:
        size = default_size(laws, step)
    if chunks is not None:
        laws = Parametric(
            laws.make, laws.parameters.chunk(chunks if isinstance(chunks, Mapping) else {"risk": chunks})
        )
    size = size or default_size(laws, step)
    if not laws.lazy:
        count = int(np.prod(list(laws.parameters.sizes.values())))
        require_memory(
            8.0 * size * (count + 20),
            f"A table of {count:,} x {size:,} probabilities",
            "Use a larger step, a smaller size, a limit or chunks=.",
        )
    with all_cores():
        found = laws.apply(partial(lattice_table, step, size, method), size + 4, size)
    records = dict(
        zip(
            ("tail_mass", "tail_mean", "tail_square", "mean_moved"),
            (found.variable[..., size + n] for n in range(4)),
            strict=True,
        )
    )
    if not laws.lazy:
        warn_if_coarse(found.isel(_=0).copy(data=records.pop("mean_moved").values))
    pmf = (
        found.isel(_=slice(size))
        .rename(_="k")
        .assign_coords({"k": axis("k", size, step), "tail_start": amounts(size, step)} | records)
    )
    return pmf.rename("pmf").assign_attrs(long_name="probability", method=method)
