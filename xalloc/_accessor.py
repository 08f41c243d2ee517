"""The ``.alloc`` accessor: the public functions as methods, with no state of its own."""

from __future__ import annotations

from collections.abc import Callable
from types import MethodType
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

import xarray as xr

from xalloc._io import netcdf, writing
from xalloc._joint import (
    account_sums,
    aggregates,
    expectations,
    joint_severities,
    pmf_covers,
    pmf_transforms,
    pool_lines,
)
from xalloc._measures import (
    approximations,
    bills,
    calibration,
    capital_table,
    exceedance,
    multivariate_tails,
    pool_design,
    prices,
    risk_measures,
    sampling,
    shares,
    tail_moments,
    total_and_moments,
)
from xalloc._plots.charts import Plots
from xalloc._plots.description import describe
from xalloc._reinsurance import cover_calls, reinstatements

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

    total = _Method(total_and_moments.total)
    mean = _Method(total_and_moments.mean)
    covariance = _Method(total_and_moments.covariance)
    expected_allocation = _Method(shares.expected_allocation)
    conditional_mean = _Method(shares.conditional_mean)
    conditional_variance = _Method(shares.conditional_variance)
    bills = _Method(bills.bills)
    value_at_risk = _Method(risk_measures.value_at_risk)
    tvar = _Method(risk_measures.tvar)
    exceedance = _Method(exceedance.exceedance)
    cte = _Method(risk_measures.cte)
    band = _Method(risk_measures.band)
    layer = _Method(risk_measures.layer)
    distortion = _Method(risk_measures.distortion)
    price = _Method(prices.price)
    calibrate = _Method(calibration.calibrate)
    tail_variance = _Method(tail_moments.tail_variance)
    tail_covariance = _Method(tail_moments.tail_covariance)
    joint = _Method(pool_lines.joint)
    mtce = _Method(multivariate_tails.mtce)
    mtcov = _Method(multivariate_tails.mtcov)
    approximate_conditional_mean = _Method(approximations.approximate_conditional_mean)
    compare_rules = _Method(approximations.compare_rules)
    with_terms = _Method(cover_calls.with_terms)
    net = _Method(cover_calls.net)
    ceded = _Method(cover_calls.ceded)
    reinstatements = _Method(reinstatements.reinstatements)
    stop_loss = _Method(pool_design.stop_loss)
    falling_shares = _Method(pool_design.falling_shares)
    volatility = _Method(pool_design.volatility)
    contribution_law = _Method(pool_design.contribution_law)
    summary = _Method(capital_table.summary)
    sample = _Method(sampling.sample)
    to_netcdf = _Method(netcdf.to_netcdf)
    write_table = _Method(writing.write_table)

    # For pmfs only
    split = _Method(joint_severities.split)
    tower = _Method(joint_severities.tower)
    split_large = _Method(joint_severities.split_large)
    aggregate = _Method(aggregates.aggregate)
    convolve = _Method(account_sums.convolve)
    cover = _Method(pmf_covers.cover)
    regrid = _Method(pmf_covers.regrid)
    given = _Method(expectations.given)
    probability = _Method(expectations.probability)
    expect = _Method(expectations.expect)
    size_biased = _Method(pmf_transforms.size_biased)
    tilt = _Method(pmf_transforms.tilt)
    normalize = _Method(pmf_transforms.normalize)
    transform = _Method(pmf_transforms.transform)
    invert = _Method(pmf_transforms.invert)
    dfa_tables = _Method(sampling.dfa_tables)
    simulate_years = _Method(sampling.simulate_years)
