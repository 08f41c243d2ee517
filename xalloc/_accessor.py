"""The ``.alloc`` accessor: the public functions as methods, with no state of its own."""

from __future__ import annotations

from collections.abc import Callable
from types import MethodType
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

import xarray as xr

from . import (
    _aggregate,
    _approximate,
    _design,
    _expectations,
    _generic,
    _joint,
    _lines,
    _measures,
    _netcdf,
    _sampling,
    _second_order,
    _severities,
    _shares,
    _spreadsheets,
    _standalone,
    _terms,
    _transforms,
)
from ._plots import Plots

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

    @property
    def plot(self) -> Plots:
        """Pictures, with the ``plot`` extra."""
        return Plots(self._obj)

    total = _Method(_generic.total)
    mean = _Method(_generic.mean)
    covariance = _Method(_generic.covariance)
    expected_allocation = _Method(_shares.expected_allocation)
    conditional_mean = _Method(_shares.conditional_mean)
    conditional_variance = _Method(_shares.conditional_variance)
    value_at_risk = _Method(_measures.value_at_risk)
    tvar = _Method(_measures.tvar)
    cte = _Method(_measures.cte)
    band = _Method(_measures.band)
    layer = _Method(_measures.layer)
    distortion = _Method(_measures.distortion)
    tail_variance = _Method(_second_order.tail_variance)
    tail_covariance = _Method(_second_order.tail_covariance)
    joint = _Method(_lines.joint)
    mtce = _Method(_lines.mtce)
    mtcov = _Method(_lines.mtcov)
    approximate_conditional_mean = _Method(_approximate.approximate_conditional_mean)
    compare_rules = _Method(_approximate.compare_rules)
    with_terms = _Method(_terms.with_terms)
    stop_loss = _Method(_design.stop_loss)
    falling_shares = _Method(_design.falling_shares)
    volatility = _Method(_design.volatility)
    contribution_law = _Method(_design.contribution_law)
    summary = _Method(_standalone.summary)
    sample = _Method(_sampling.sample)
    to_netcdf = _Method(_netcdf.to_netcdf)
    write_table = _Method(_spreadsheets.write_table)

    # For pmfs only
    split = _Method(_severities.split)
    tower = _Method(_severities.tower)
    split_large = _Method(_severities.split_large)
    aggregate = _Method(_aggregate.aggregate)
    convolve = _Method(_aggregate.convolve)
    cover = _Method(_joint.cover)
    regrid = _Method(_joint.regrid)
    given = _Method(_expectations.given)
    probability = _Method(_expectations.probability)
    expect = _Method(_expectations.expect)
    reinstatements = _Method(_expectations.reinstatements)
    size_biased = _Method(_transforms.size_biased)
    tilt = _Method(_transforms.tilt)
    normalize = _Method(_transforms.normalize)
    transform = _Method(_transforms.transform)
    invert = _Method(_transforms.invert)
    dfa_tables = _Method(_sampling.dfa_tables)
    simulate_years = _Method(_sampling.simulate_years)
