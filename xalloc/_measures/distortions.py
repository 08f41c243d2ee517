"""Distortion functions: five families ready-made, and a check of any other."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeAlias

import numpy as np
import xarray as xr
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike
from scipy import special

from xalloc._base.errors import listing
from xalloc._base.labels import Values, aligned, labelled
from xalloc._engine.api import BLURRED, FLOAT_SPACING, LEAST, SLACK, Arguments, Batch, Distortion
from xalloc._kernels import Array

Function: TypeAlias = Callable[[Any], Any]
Distortions: TypeAlias = Function | Sequence[Function] | Mapping[Any, Function]
# Within this distance of 1, a function of the user's is continued by a polynomial if one fits it.
FITTED = 2.0**-10


@dataclass(frozen=True, repr=False)
class Named(Distortion):
    """A member of a ``family``. Calibrated on a batch, its ``parameter`` is a DataArray."""

    parameter: Any
    family: ClassVar[str]

    @staticmethod
    def loaded(amount: float) -> float:
        """Return the parameter for a loading that runs from 0, which gives the mean, to infinity."""
        return amount

    @property
    def name(self) -> str:
        return self.family if np.ndim(self.parameter) else f"{self.family}({self.parameter:.15g})"

    def __repr__(self) -> str:
        return f"{self.family} with\n{self.parameter!r}" if np.ndim(self.parameter) else self.name


class Wang(Named):
    family = "wang"

    def __call__(self, u: Any) -> Any:
        return special.ndtr(special.ndtri(u) + self.parameter)

    def dual(self, below: Array) -> Array:
        return special.ndtr(special.ndtri(below) - self.parameter)

    def dual_ratio(self, log_below: Array) -> Array:
        z, lam = special.ndtri_exp(np.maximum(log_below, -1 / LEAST)), self.parameter
        with np.errstate(over="ignore"):
            return (
                np.exp(lam * (z - lam / 2)) * special.erfcx((lam - z) / 2**0.5) / special.erfcx(-z / 2**0.5)
            )


def _one_less_power(u: Any, power: Any) -> Any:
    with np.errstate(divide="ignore"):
        return -np.expm1(np.log1p(-u) * power)


class ProportionalHazard(Named):
    family = "proportional_hazard"

    @staticmethod
    def loaded(amount: float) -> float:
        return 1 / (1 + amount)

    def __call__(self, u: Any) -> Any:
        return np.power(u, self.parameter)

    def dual(self, below: Array) -> Array:
        return _one_less_power(below, self.parameter)


class DualPower(Named):
    family = "dual_power"

    @staticmethod
    def loaded(amount: float) -> float:
        return 1 + amount

    def __call__(self, u: Any) -> Any:
        return _one_less_power(u, self.parameter)

    def dual(self, below: Array) -> Array:
        return np.power(below, self.parameter)

    def dual_ratio(self, log_below: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp((self.parameter - 1) * np.maximum(log_below, -1 / LEAST))


class TailValue(Named):
    family = "tvar"

    @staticmethod
    def loaded(amount: float) -> float:
        return amount / (1 + amount)

    def __call__(self, u: Any) -> Any:
        return np.minimum(u / (1 - self.parameter), 1)

    def dual(self, below: Array) -> Array:
        return np.maximum(below - self.parameter, 0) / (1 - self.parameter)


class ConstantCost(Named):
    family = "constant_cost"

    def __call__(self, u: Any) -> Any:
        return (u + self.parameter * np.sign(u)) / (1 + self.parameter)

    def dual(self, below: Array) -> Array:
        return below / (1 + self.parameter)


FAMILIES: dict[str, type[Named]] = {
    each.family: each for each in (Wang, ProportionalHazard, DualPower, TailValue, ConstantCost)
}


class Given(Distortion):
    """A function of the user's, which need not take arrays."""

    def __init__(self, function: Function) -> None:
        self.function = function
        values = self(np.linspace(0, 1, 1025))
        if not (max(abs(values[0]), abs(values[-1] - 1)) <= SLACK and np.all(np.diff(values) >= -SLACK)):
            raise ValueError(
                f"A distortion must rise from g(0) = 0 to g(1) = 1 and never fall; this one has "
                f"g(0) = {values[0]:g} and g(1) = {values[-1]:g}. It is applied to survival probabilities."
            )
        self.fit = self._fit_near_one()
        if self.fit is None:
            outer, inner = super().dual_ratio(np.log([16 * BLURRED, BLURRED]))
            self.float_spacing, self.error_bound = (
                FLOAT_SPACING,
                4 * abs(outer - inner) + FLOAT_SPACING / BLURRED,
            )

    def __call__(self, u: Array) -> Array:
        with np.errstate(divide="ignore"):
            try:
                return np.broadcast_to(np.asarray(self.function(u), dtype=float), u.shape)
            except (TypeError, ValueError):
                return np.array([self.function(x) for x in u.tolist()], dtype=float)

    def _fit_near_one(self) -> Polynomial | None:
        """Return the dual over its argument as a polynomial, if that is right to round-off."""
        nodes, checks = FITTED * np.arange(1, 9) / 2, FITTED * 0.5 ** np.arange(40)
        fit = Polynomial.fit(nodes, (1 - self(1 - nodes)) / nodes, 4)
        return (
            fit if np.abs(checks * fit(checks) - (1 - self(1 - checks))).max() <= 16 * FLOAT_SPACING else None
        )

    def dual(self, below: Array) -> Array:
        direct = np.maximum(1 - self(1 - below), 0)
        return (
            direct if self.fit is None else np.where(below < FITTED, below * self.fit(below).clip(0), direct)
        )

    def dual_ratio(self, log_below: Array) -> Array:
        return super().dual_ratio(np.maximum(log_below, np.log(BLURRED)) if self.float_spacing else log_below)


def _family(family: type[Named], values: ArrayLike, least: float, allowed: str) -> Any:
    parameters = np.asarray(values, dtype=float)
    if not np.all((parameters > least) & (parameters < np.inf)):
        raise ValueError(f"The parameter of {family.family} must be {allowed}; found {values!r}.")
    found = [family(p) for p in parameters.ravel().tolist()]
    return found if parameters.ndim else found[0]


def wang(lam: ArrayLike) -> Any:
    """Wang's distortion: ``g(u) = Phi(Phi^-1(u) + lam)``.

    Parameters
    ----------
    lam : float or array
        The price of risk; 0 gives the mean. An array gives a list of functions.

    Returns
    -------
    callable
        For ``.alloc.distortion`` and ``.alloc.price``.

    Examples
    --------
    >>> print(round(xalloc.wang(1)(0.5), 4))
    0.8413
    """
    return _family(Wang, lam, -np.inf, "finite")


def proportional_hazard(r: ArrayLike) -> Any:
    """The proportional hazard distortion: ``g(u) = u**r``.

    Parameters
    ----------
    r : float or array
        Positive; under 1 it loads the tail. An array gives a list of functions.

    Returns
    -------
    callable
        For ``.alloc.distortion`` and ``.alloc.price``.

    Examples
    --------
    >>> print(xalloc.proportional_hazard(0.5)(0.25))
    0.5
    """
    return _family(ProportionalHazard, r, 0, "positive")


def dual_power(m: ArrayLike) -> Any:
    """The dual power distortion: ``g(u) = 1 - (1 - u)**m``, the worst of ``m`` years.

    Parameters
    ----------
    m : float or array
        Positive; over 1 it loads the tail. An array gives a list of functions.

    Returns
    -------
    callable
        For ``.alloc.distortion`` and ``.alloc.price``.

    Examples
    --------
    >>> print(xalloc.dual_power(2)(0.5))
    0.75
    """
    return _family(DualPower, m, 0, "positive")


def _by_name(g: Distortions) -> dict[Any, Function]:
    if isinstance(g, Mapping):
        named = dict(g)
    else:
        functions: list[Any] = list(g) if isinstance(g, (list, tuple)) else [g]
        names = [getattr(each, "name", getattr(each, "__name__", "distortion")) for each in functions]
        named = dict(
            zip(names if len(set(names)) == len(names) else range(len(names)), functions, strict=True)
        )
    if not named or not all(map(callable, named.values())):
        raise TypeError(
            "g must be a function on [0, 1], such as xalloc.wang(0.5), or a list or dict of them."
        )
    return named


def _stacked(parameters: Sequence[float | xr.DataArray]) -> xr.DataArray:
    if not any(map(np.ndim, parameters)):
        return xr.DataArray(np.array(parameters), dims="distortion")
    lined_up = aligned({f"distortion {n}": xr.DataArray(each) for n, each in enumerate(parameters)})
    return xr.concat(xr.broadcast(*lined_up.values()), "distortion", coords="minimal", compat="override")


def _matched(
    parameters: xr.DataArray, batch: Batch, dim: str, values: Mapping[str, Values]
) -> tuple[xr.DataArray, Mapping[str, Values]]:
    """Take calibrated parameters at the labels that a pool was selected at, and at the assets given."""
    wanted = {name: v.values for name, v in batch.ds.coords.items() if not v.ndim}
    assets = values.get("assets")
    if dim in parameters.indexes and assets is not None and not isinstance(assets, xr.DataArray):
        assets = labelled("assets", assets, dim)
        wanted[dim] = assets.values
        values = {"assets": assets.assign_coords({dim: assets.values})} if assets.ndim else values
    for name in wanted.keys() & parameters.indexes.keys() - {"distortion"}:
        if not np.isin(wanted[name], known := parameters.indexes[name]).all():
            raise ValueError(
                f"The distortion was calibrated at the {name} {listing(known)}, not at "
                f"{listing(np.ravel(wanted[name]))}. Calibrate it there, or at one value alone."
            )
        parameters = parameters.sel({name: wanted[name]}, drop=True)
    return parameters, values


@dataclass(frozen=True)
class Asked:
    """Distortions lined up with a batch. The first two rows of each model's arguments go to `pick`."""

    functions: list[Distortion]
    arguments: Arguments

    @classmethod
    def of(cls, batch: Batch, g: Distortions, dim: str = "distortion", **values: Values) -> Asked:
        """Line up ``g`` and other values, of which a list makes the dimension ``dim``."""
        named = _by_name(g)
        functions: list[Distortion] = [
            each if isinstance(each, Named) else Given(each) for each in named.values()
        ]
        labels = xr.Variable("distortion", list(named))
        which = xr.DataArray(np.arange(len(functions)), {"distortion": labels}, "distortion")
        stacked = _stacked([each.parameter if isinstance(each, Named) else 0.0 for each in functions])
        if callable(g):
            which, stacked, labels = which[0], stacked[0], labels[0]
        stacked, others = _matched(stacked, batch, dim, values)
        found = batch.arguments(dim, g=which, **{"the calibrated g": stacked}, **others)
        coords: dict[Hashable, Any] = {
            n: v for n, v in found.coords.items() if n not in ("g", "the calibrated g")
        }
        return cls(functions, replace(found, coords=coords | {"distortion": labels}))

    def pick(self, which: Array, parameters: Array) -> list[Distortion]:
        """Return the distortion for each column of one model."""
        chosen = [self.functions[int(n)] for n in which]
        return [
            type(g)(parameter) if isinstance(g, Named) else g
            for g, parameter in zip(chosen, parameters.tolist(), strict=True)
        ]
