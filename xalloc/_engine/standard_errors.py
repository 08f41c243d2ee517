"""The standard error of a measure, from the independent runs of a simulated pool."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from functools import reduce, wraps
from typing import ParamSpec, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xalloc._base.errors import listing, silenced, warn
from xalloc._base.variables import split_name
from xalloc._kernels import Array

P = ParamSpec("P")
R = TypeVar("R", xr.DataArray, xr.Dataset)
#: The figures whose parts are those at one total, which more runs make no steadier unless totals repeat.
AT_ONE_TOTAL = {("value_at_risk", None), ("exceedance", "loss")}
# Runs whose totals differ by this part of them have the same total.
SAME = 1e-9
#: The calls whose columns do not all add up to a figure of the pool.
NO_TOTALS = {"summary", "volatility"}
#: The calls that give second moments.
SECOND_MOMENTS = {"summary", "volatility", "covariance", "tail_variance", "tail_covariance", "mtcov"}

_within: ContextVar[bool] = ContextVar("within", default=False)


def _positions(chosen: Array) -> Array | slice:
    index = np.flatnonzero(chosen)
    return slice(index[0], index[-1] + 1) if index[-1] - index[0] == len(index) - 1 else index


def _runs(pool: object) -> Iterator[xr.Dataset]:
    """Yield a pool with the trials of each run, if it has several."""
    if not isinstance(pool, xr.Dataset):
        return
    marks = (v for name, v in pool.variables.items() if split_name(name)[1] == "trial_replicate")
    runs = {v.dims[0]: v.values for v in marks if v.ndim == 1}
    numbers = reduce(np.intersect1d, map(pd.unique, runs.values())) if runs else []
    for number in numbers if len(numbers) > 1 else []:
        yield pool.isel({dim: _positions(own == number) for dim, own in runs.items()})


def _warn_of_lost_spread(pool: xr.Dataset) -> None:
    marks = [v for name, v in pool.data_vars.items() if split_name(name)[1] == "spread_lost"]
    if not marks:
        return
    lost = reduce(lambda a, b: a.clip(min=b), marks).broadcast_like(pool["risk"])
    if (lost := lost.max([d for d in lost.dims if d != "risk"]).compute()).any():
        risks = listing(np.ravel(pool["risk"])[np.ravel(lost) > 0])
        warn(
            f"The trials lack up to {float(lost.max()):.0%} of the standard deviation that risk "
            f"{risks} had when it was correlated, so its variances may be "
            "too low; its TVaRs are not. Correlate over more trials, or limit its claims first."
        )


def _spread(runs: xr.Variable) -> tuple[xr.Variable, xr.Variable]:
    """Return the runs' standard deviation, and how many of them have a value."""
    count = runs.notnull().sum("_run")
    squares = ((runs - runs.sum("_run") / count.where(count > 0)) ** 2).sum("_run")
    return (squares / (count - 1).where(count > 1)) ** 0.5, count


def _errors(figures: list[xr.DataArray], rows: set[Hashable], at_one_total: bool) -> dict[str, xr.Variable]:
    runs = xr.Variable.concat([each.variable for each in figures], "_run")
    parts, count = _spread(runs)
    whole, known = _spread(sums := runs.sum([d for d in runs.dims if d in rows], skipna=False))
    if at_one_total and runs.size > sums.size:
        count = count.where(whole <= SAME * abs(sums).max("_run"), 1)
    parts, whole = parts / count**0.5, whole / known**0.5
    parts.attrs, whole.attrs = {"long_name": "standard error"}, {"long_name": "standard error of the sum"}
    return {"standard_error": parts, "total_standard_error": whole}


def _coordinates(call: str, found: list[R], by: Hashable | None) -> dict[str, xr.Variable]:
    rows: set[Hashable] = {"risk", "risk2"} if by is None else {by, f"{by}2"}
    if isinstance(found[0], xr.DataArray):
        return _errors(found, rows, (call, None) in AT_ONE_TOTAL)
    return {
        f"{name}_{kind}": error
        for name in found[0].data_vars
        for kind, error in _errors([each[name] for each in found], rows, (call, name) in AT_ONE_TOTAL).items()
        if kind == "standard_error" or call not in NO_TOTALS
    }


def with_standard_error(measure: Callable[P, R]) -> Callable[P, R]:
    """Make a measure, whose first argument is a pool, repeat itself on each of that pool's runs.

    The errors are coordinates, so they follow a selection and are dropped by a sum.
    """
    signature = inspect.signature(measure)
    first = next(iter(signature.parameters))

    @wraps(measure)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        if _within.get():
            return measure(*args, **kwargs)
        token = _within.set(True)
        try:
            out, given, found = measure(*args, **kwargs), signature.bind(*args, **kwargs), []
            if measure.__name__ in SECOND_MOMENTS and isinstance(given.arguments[first], xr.Dataset):
                _warn_of_lost_spread(given.arguments[first])
            with silenced():  # the whole pool has given each warning once
                for run in _runs(given.arguments[first]):
                    given.arguments[first] = run
                    found.append(measure(*given.args, **given.kwargs))
        finally:
            _within.reset(token)
        return (
            out.assign_coords(_coordinates(measure.__name__, found, given.arguments.get("by")))
            if found
            else out
        )

    return wrapped
