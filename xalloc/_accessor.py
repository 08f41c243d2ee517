"""The ``.alloc`` accessor: the public functions as methods, with no state of its own."""

from __future__ import annotations

from collections.abc import Callable
from types import MethodType
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

import xarray as xr

from xalloc._covers import calls, reinstatements
from xalloc._io import netcdf, writing
from xalloc._joint import accounts, covers, expectations, lines, severities, sums, transforms
from xalloc._measures import (
    approximate,
    bills,
    calibration,
    design,
    distorted,
    exceedance,
    joint_tails,
    measures,
    prices,
    sampling,
    shares,
    standalone,
    tail_moments,
    totals,
)
from xalloc._plots.charts import Plots
from xalloc._plots.description import describe

P = ParamSpec("P")
R = TypeVar("R")


class _Method(Generic[P, R]):
    """Bind a function's first argument to the accessor's object, keeping its types and docstring."""

    def __init__(self, function: Callable[Concatenate[Any, P], R]) -> None:
        self.function, self.__doc__ = function, function.__doc__

    def __get__(self, accessor: Alloc | None, owner: type) -> Callable[P, R]:
        return self.function if accessor is None else MethodType(self.function, accessor._obj)  # type: ignore[return-value]


@xr.register_dataset_accessor("alloc")
@xr.register_dataarray_accessor("alloc")
class Alloc:
    """``obj.alloc.name(...)`` is ``xalloc.name(obj, ...)``."""

    def __init__(self, obj: xr.Dataset | xr.DataArray) -> None:
        self._obj = obj

    def __repr__(self) -> str:
        return describe(self._obj).text()

    def _repr_html_(self) -> str:
        return describe(self._obj).html()

    @property
    def plot(self) -> Plots:
        """Pictures, with the ``plot`` extra."""
        return Plots(self._obj)

    total = _Method(totals.total)
    mean = _Method(totals.mean)
    covariance = _Method(totals.covariance)
    expected_allocation = _Method(shares.expected_allocation)
    conditional_mean = _Method(shares.conditional_mean)
    conditional_variance = _Method(shares.conditional_variance)
    bills = _Method(bills.bills)
    value_at_risk = _Method(measures.value_at_risk)
    tvar = _Method(measures.tvar)
    exceedance = _Method(exceedance.exceedance)
    cte = _Method(measures.cte)
    band = _Method(measures.band)
    layer = _Method(measures.layer)
    distortion = _Method(distorted.distortion)
    price = _Method(prices.price)
    calibrate = _Method(calibration.calibrate)
    tail_variance = _Method(tail_moments.tail_variance)
    tail_covariance = _Method(tail_moments.tail_covariance)
    joint = _Method(lines.joint)
    mtce = _Method(joint_tails.mtce)
    mtcov = _Method(joint_tails.mtcov)
    approximate_conditional_mean = _Method(approximate.approximate_conditional_mean)
    compare_rules = _Method(approximate.compare_rules)
    with_terms = _Method(calls.with_terms)
    net = _Method(calls.net)
    ceded = _Method(calls.ceded)
    reinstatements = _Method(reinstatements.reinstatements)
    stop_loss = _Method(design.stop_loss)
    falling_shares = _Method(design.falling_shares)
    volatility = _Method(design.volatility)
    contribution_law = _Method(design.contribution_law)
    summary = _Method(standalone.summary)
    sample = _Method(sampling.sample)
    to_netcdf = _Method(netcdf.to_netcdf)
    write_table = _Method(writing.write_table)

    # For pmfs only
    split = _Method(severities.split)
    tower = _Method(severities.tower)
    split_large = _Method(severities.split_large)
    aggregate = _Method(sums.aggregate)
    convolve = _Method(accounts.convolve)
    cover = _Method(covers.cover)
    regrid = _Method(covers.regrid)
    given = _Method(expectations.given)
    probability = _Method(expectations.probability)
    expect = _Method(expectations.expect)
    size_biased = _Method(transforms.size_biased)
    tilt = _Method(transforms.tilt)
    normalize = _Method(transforms.normalize)
    transform = _Method(transforms.transform)
    invert = _Method(transforms.invert)
    dfa_tables = _Method(sampling.dfa_tables)
    simulate_years = _Method(sampling.simulate_years)
