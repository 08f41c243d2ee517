"""Distortion functions: the usual ones ready-made, and a check of any other."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from xalloc._kernels import Array

Distortion: TypeAlias = Callable[[Any], Any]
Distortions: TypeAlias = Distortion | Sequence[Distortion] | Mapping[Any, Distortion]
# A function may miss its end values, or fall, by this much of round-off.
SLACK = 1e-12


@dataclass(frozen=True)
class _Named:
    name: str
    formula: Callable[[Any, float], Any]
    parameter: float

    def __call__(self, u: Any) -> Any:
        with np.errstate(divide="ignore"):
            return self.formula(u, self.parameter)


def _family(
    name: str, formula: Callable[[Any, float], Any], values: ArrayLike, least: float, allowed: str
) -> Any:
    parameters = np.asarray(values, dtype=float)
    if not np.all((parameters > least) & (parameters < np.inf)):
        raise ValueError(f"The parameter of {name} must be {allowed}; found {values!r}.")
    found = [_Named(f"{name}({p:.15g})", formula, p) for p in parameters.ravel().tolist()]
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
        For ``.alloc.distortion``.

    Examples
    --------
    >>> print(round(xalloc.wang(1)(0.5), 4))
    0.8413
    """
    return _family("wang", lambda u, lam: special.ndtr(special.ndtri(u) + lam), lam, -np.inf, "finite")


def proportional_hazard(r: ArrayLike) -> Any:
    """The proportional hazard distortion: ``g(u) = u**r``.

    Parameters
    ----------
    r : float or array
        Positive; under 1 it loads the tail. An array gives a list of functions.

    Returns
    -------
    callable
        For ``.alloc.distortion``.

    Examples
    --------
    >>> print(xalloc.proportional_hazard(0.5)(0.25))
    0.5
    """
    return _family("proportional_hazard", np.power, r, 0, "positive")


def dual_power(m: ArrayLike) -> Any:
    """The dual power distortion: ``g(u) = 1 - (1 - u)**m``, the worst of ``m`` years.

    Parameters
    ----------
    m : float or array
        Positive; over 1 it loads the tail. An array gives a list of functions.

    Returns
    -------
    callable
        For ``.alloc.distortion``.

    Examples
    --------
    >>> print(xalloc.dual_power(2)(0.5))
    0.75
    """
    return _family("dual_power", lambda u, m: -np.expm1(m * np.log1p(-u)), m, 0, "positive")


def named_distortions(g: Distortions) -> dict[Any, Distortion]:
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


def checked_distortion(g: Distortion) -> Callable[[Array], Array]:
    """Return ``g`` for arrays, after checking that it is a distortion."""

    def on_arrays(u: Array) -> Array:
        with np.errstate(divide="ignore"):
            try:
                return np.broadcast_to(np.asarray(g(u), dtype=float), u.shape)
            except (TypeError, ValueError):
                return np.array([g(x) for x in u.tolist()], dtype=float)

    values = on_arrays(np.linspace(0, 1, 1025))
    if not (abs(values[0]) <= SLACK and abs(values[-1] - 1) <= SLACK and np.all(np.diff(values) >= -SLACK)):
        raise ValueError(
            f"A distortion must rise from g(0) = 0 to g(1) = 1 and never fall; this one has "
            f"g(0) = {values[0]:g} and g(1) = {values[-1]:g}. It is applied to survival probabilities."
        )
    return on_arrays
