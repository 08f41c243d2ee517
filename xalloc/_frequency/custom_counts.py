"""Claim counts that the user defines. A pool holds numbers only, so each becomes a table."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import ClassVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from xalloc._base.checks import Fault, fault
from xalloc._base.errors import listing, require_memory, warn, whole_number
from xalloc._base.labels import Values, assemble, labelled
from xalloc._base.variables import Field, Fields, Rule, Variables
from xalloc._frequency.frequency_base import Frequency
from xalloc._kernels import Array
from xalloc._kernels.counts import tabulating
from xalloc._kernels.counts.count_family import Family
from xalloc._kernels.counts.count_table import TruncatedTable
from xalloc._kernels.tolerances import SUMS_TO_ONE, TRUNCATION_TOLERANCE

# Without a size, a table has at most this many counts. The recursion's cost is their square.
LONGEST, LONGEST_RECURSION = 2**20, 2**15
# Working memory for each entry of a table.
BYTES_PER_ENTRY = 80

Function = Callable[..., ArrayLike]


class CustomCount(Frequency):
    """A count distribution of your own: ``P(N = n) = pmf(n, **parameters)``.

    It is held as a table of log probabilities, which goes on until under 1e-304 of the probability is left,
    and records that remainder. A result that the truncation may have moved by 1e-6 is NaN, with a warning.

    Parameters
    ----------
    pmf : callable
        Takes an array of whole numbers from 0, as floats, and the parameters as arrays that broadcast.
    parameters : mapping, optional
        Floats, arrays, Series or DataArrays by name, for a distribution that differs between risks.
    log : bool
        Whether ``pmf`` returns logarithms. A mean of over about 700 claims needs them.
    size : int, optional
        The number of counts in the table. Give it for a very heavy tail, for totals rarer than
        1e-298, or for a small peak far beyond the others.

    Examples
    --------
    >>> geometric = xalloc.CustomCount(lambda n, p: (1 - p) * p**n, {"p": {"Ann": 0.5, "Bo": 0.75}})
    >>> geometric.mean().values.round(9)
    array([1., 3.])
    """

    _fields: ClassVar[Fields] = {
        "count_log_pmf": Field(
            "log probability of the claim count", None, ("risk", "count"), ("count",), since=2, fill=-np.inf
        ),
        "count_log_tail": Field(
            "log probability of the counts beyond their table",
            Rule(lambda x: x <= np.log(SUMS_TO_ONE), "the log of at most 1e-9"),
            since=2,
        ),
    }

    @staticmethod
    def _kernel(*parameters: Array) -> Family:
        return TruncatedTable(*parameters)

    @staticmethod
    def _faults(pool: Variables) -> Iterator[Fault]:
        logs = pool["count_log_pmf"]
        total = logs.copy(data=np.exp(np.minimum(logs.values, 1))).sum("count", skipna=False)
        remedy = "Keep the whole table along 'count', or define the count again."
        yield from fault(pool, ~(abs(total - 1) <= SUMS_TO_ONE), total, "The count does not sum to 1", remedy)

    def __init__(
        self,
        pmf: Function,
        parameters: Mapping[str, Values] | None = None,
        *,
        log: bool = False,
        size: int | None = None,
    ) -> None:
        _require_functions(pmf=pmf)
        distributions, named = _distributions(parameters or {})

        def formula(stop: int) -> Array:
            values = _evaluated("pmf", pmf, (distributions.size, stop), np.arange(stop, dtype=float), **named)
            return values if log else np.log(values)

        super().__init__(**_tabulated(formula, distributions, size, LONGEST))
        _warn_of_underflow(self._parameters["count_log_pmf"].values)

    def __repr__(self) -> str:
        dims = ", ".join(str(d) for d in self._parameters.sizes if d != "count")
        zero = ", zero-modified" * ("count_zero" in self._parameters)
        return (
            f"{type(self).__name__}({self._parameters.sizes['count']:,} counts{dims and f', <{dims}>'}{zero})"
        )


class HFamily(CustomCount):
    """A count of Ambagaspitiya's H family: ``p_n(a, b) = (h1(a, b) + h2(a, b) / n) p_{n-1}(a + b, b)``.

    With ``b = 0`` this is Panjer's class. It is held as a table, like a `CustomCount`.

    Parameters
    ----------
    h1, h2, log_p0 : callable
        Functions of the arrays ``a`` and ``b``, and of any other parameters by name. The last is
        ``log P(N = 0)``, which the recursion needs far below the range of a float.
    a, b : float, array, Series or DataArray
    parameters, size
        As for `CustomCount`.

    References
    ----------
    Faroughi, Li and Ren (2024), Definition 1.

    Examples
    --------
    >>> h1, h2 = lambda a, b: a * b / (a + b), lambda a, b: a**2 / (a + b)
    >>> generalized_poisson = xalloc.HFamily(h1, h2, lambda a, b: -a, a=5, b=0.5)
    >>> print(round(generalized_poisson.variance(), 9))
    40.0
    """

    def __init__(
        self,
        h1: Function,
        h2: Function,
        log_p0: Function,
        a: Values,
        b: Values,
        parameters: Mapping[str, Values] | None = None,
        *,
        size: int | None = None,
    ) -> None:
        functions = {"h1": h1, "h2": h2, "log_p0": log_p0}
        _require_functions(**functions)
        if parameters and parameters.keys() & {"a", "b"}:
            raise TypeError("a and b are arguments of their own. Leave them out of parameters.")
        distributions, named = _distributions({"a": a, "b": b, **(parameters or {})})
        start, shift = named.pop("a"), named.pop("b")

        def formula(stop: int) -> Array:
            levels = start + shift * np.arange(stop)
            found = (_evaluated(n, f, levels.shape, levels, shift, **named) for n, f in functions.items())
            return tabulating.by_recursion(*found)

        Frequency.__init__(self, **_tabulated(formula, distributions, size, LONGEST_RECURSION))


def _require_functions(**functions: object) -> None:
    for name, function in functions.items():
        if not callable(function):
            raise TypeError(
                f"{name} must be a function, not {type(function).__name__}. Give a SciPy distribution's "
                ".logpmf with log=True, and a list of probabilities to xalloc.Counts."
            )


def _distributions(parameters: Mapping[str, Values]) -> tuple[xr.DataArray, dict[str, Array]]:
    """Return an array with the parameters' labels, and each parameter as a column over its elements."""
    given = assemble({name: labelled(name, value) for name, value in parameters.items()})
    if 0 in given.sizes.values() or "count" in given.dims:
        raise ValueError("The parameters must not be empty, nor have a dimension 'count'. Check them.")
    distributions = xr.DataArray(np.zeros(list(given.sizes.values())), given.coords, list(given.sizes))
    return distributions, {
        n: given[n].variable.set_dims(dict(distributions.sizes)).values.reshape(-1, 1) for n in parameters
    }


def _evaluated(name: str, function: Function, shape: tuple[int, ...], *args: Array, **named: Array) -> Array:
    try:
        values = np.asarray(function(*args, **named))
    except (TypeError, ValueError) as error:
        error.add_note(f"{name} is called with arrays. Use NumPy's functions in it, or np.vectorize.")
        raise
    if values.dtype.kind not in "biuf" or values.shape not in (
        (),
        shape[1:],
        (1, shape[1]),
        (shape[0], 1),
        shape,
    ):
        raise ValueError(
            f"{name} must return real numbers of the shape {shape}, not {values.dtype} of the shape "
            f"{values.shape}. Pass what differs between risks in parameters=."
        )
    return np.broadcast_to(values.astype(float), shape)


def _checked(formula: tabulating.Formula, distributions: int, stop: int) -> Array:
    require_memory(
        BYTES_PER_ENTRY * float(distributions) * stop,
        f"A table of {distributions:,} x {stop:,} counts",
        "Give a smaller size.",
    )
    with np.errstate(all="ignore"):
        logs = formula(stop)
    if (bad := ~(logs <= SUMS_TO_ONE)).any():
        raise ValueError(
            "The probability is negative, NaN or over 1 "
            f"at the counts {listing(np.flatnonzero(bad.any(axis=0)))}. "
            "Check the parameters. Return 0 for a count that cannot occur, and work in logs, with "
            "log=True, where powers or factorials overflow."
        )
    return logs


def _tabulated(
    formula: tabulating.Formula,
    distributions: xr.DataArray,
    size: int | None,
    longest: int,
    log_lost: Array | float = -np.inf,
) -> dict[str, xr.DataArray]:
    """Return the variables of a formula's table, after checking that it holds a distribution."""
    size = None if size is None else whole_number("size", size, 2)
    table = tabulating.tabulated(lambda stop: _checked(formula, distributions.size, stop), size, longest)
    table = TruncatedTable(table.logs, np.logaddexp(table.log_tail, log_lost))
    total = np.exp(table.logs).sum(axis=1)
    _require_complete(table, total, distributions)
    early = table.log_tail > tabulating.DEPTH / 2
    if (lost := tabulating.lost_square(table.logs).max(where=early, initial=0)) > TRUNCATION_TOLERANCE:
        warn(
            f"The count's table ends at {table.logs.shape[1] - 1:,} claims, and so lacks about {lost:.2g} of "
            "the mean square. Variances, and perhaps means, are too low. Give a larger size."
        )
    # The distribution sums to 1, so what its table misses is round-off, which many members would magnify.
    logs = (table.logs - np.log(total)[:, None]).reshape(*distributions.shape, -1)
    return {
        "count_log_pmf": xr.DataArray(logs, distributions.coords, [*distributions.dims, "count"]),
        "count_log_tail": distributions.copy(data=table.log_tail.reshape(distributions.shape)),
    }


def _require_complete(table: TruncatedTable, total: Array, distributions: xr.DataArray) -> None:
    if (bad := (abs(total - 1) > SUMS_TO_ONE) | (table.log_tail > np.log(SUMS_TO_ONE))).any():
        labels = (
            distributions.copy(data=bad.reshape(distributions.shape)).to_series()
            if distributions.ndim
            else None
        )
        where = "" if labels is None else f" for {listing(labels.index[labels])}"
        raise ValueError(
            f"The probabilities of the counts 0 to {table.largest()[bad][0]:,.0f} sum to {total[bad][0]:.12g}"
            f"{where}. They must sum to 1 within 1e-9, and have ended. "
            "Check the formula, or give a larger size."
        )


def _warn_of_underflow(logs: Array) -> None:
    logs = logs.reshape(-1, logs.shape[-1])
    if (low := tabulating.underflows(logs[:, ::-1])).any():
        warn(
            f"The probabilities of under {(logs[low] > -np.inf).argmax(axis=1).max():,} claims underflow, so "
            "totals rarer than 1e-298 would seem impossible. Give logarithms, with log=True."
        )


def _moment(count: Frequency, order: int, factorial: bool) -> Array:
    if factorial:
        return np.asarray(count.factorial_moment(order))
    terms = (special.stirling2(order, n) * np.asarray(count.factorial_moment(n)) for n in range(order + 1))
    return np.asarray(sum(terms))


def size_biased(count: Frequency, order: int, factorial: bool, shifted: bool) -> CustomCount:
    """Tabulate a count's moment transform."""
    order, distributions = whole_number("order", order, 0), count._distributions()
    if shifted and order > 1 and not factorial:
        raise ValueError(
            "Only a factorial transform is at least its order. Pass factorial=True, or do not shift."
        )
    base = count._family(count._loaded(), *map(str, distributions.dims))
    base = base.map(lambda a: np.reshape(a, (distributions.size, 1, *np.shape(a)[distributions.ndim :])))
    if np.any(base.largest() < (least := order if factorial else min(order, 1))):
        raise ValueError(
            f"The count is always under {least}, so it has no such transform. Check its parameters."
        )
    log_moment = np.log(_moment(count, order, factorial)).reshape(-1, 1)

    def log_weight(n: Array) -> Array:
        return sum((np.log(np.maximum(n - j * factorial, 0)) for j in range(order)), -log_moment)

    def formula(stop: int) -> Array:
        n = np.arange(stop) + order * shifted
        return base.log_pmf(n) + log_weight(n)

    # What a table has already left out gains weight too.
    left_out = base.log_left_out() + log_weight(2 * np.minimum(base.largest(), LONGEST))
    out = CustomCount.__new__(CustomCount)
    Frequency.__init__(out, **_tabulated(formula, distributions, None, LONGEST, left_out.ravel()))
    return out


Frequency._moment_transform = size_biased
