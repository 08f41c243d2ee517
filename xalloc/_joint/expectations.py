"""Probabilities, conditional distributions and moments of joint pmfs."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from xalloc._base.errors import warn
from xalloc._base.labels import aligned
from xalloc._base.lattice import ERROR, Dims, step_of, tail_mass, without_records
from xalloc._joint.pmf_covers import one_of
from xalloc._kernels import Array
from xalloc._kernels.tolerances import COMPUTED_PMF_TOLERANCE, ROUND_OFF, TRUNCATION_TOLERANCE
from xalloc._severity.tail_records import full_mean, has_tail, opened, truncation_points

# Beyond a grid, values are taken to be at most this many times those at its end, on average.
GROWTH = 10.0
# A function is tried at these multiples of a grid's end. An array must be constant from this part of it on.
FAR, FLAT_FROM = np.geomspace(1, 1e12, 1000), 0.9


def _unless_inaccurate(
    figure: xr.DataArray, pmf: xr.DataArray, support: xr.DataArray, outside: Any = True, what: str = "figures"
) -> xr.DataArray:
    """Set to NaN the figures that rest on a probability, ``support``, too small for the pmf's error bound.

    ``outside`` says whether the outcomes that the cells leave out could be in the event.
    """
    error = pmf.attrs.get(ERROR, 0.0) + (tail_mass(pmf) * outside if has_tail(pmf) else 0.0)
    inaccurate = (support * COMPUTED_PMF_TOLERANCE < error).compute()
    if inaccurate.any():
        warn(
            f"{int(inaccurate.sum()):,} {what}, which rest on a probability of "
            f"{float(support.where(inaccurate).sum()):.3g} in all, "
            "are NaN: that is too little beside this pmf's round-off and the mass beyond its grid. "
            "Use a longer grid or a likelier event."
        )
    return figure.where(~inaccurate)


def _unless_truncated(
    figure: xr.DataArray, pmf: xr.DataArray, dim: Hashable, relative: xr.DataArray
) -> xr.DataArray:
    """Set to NaN the means that even a negligible tail may change.

    ``relative`` holds the absolute values divided by their mean.
    """
    moved = (GROWTH * tail_mass(pmf) * relative.isel({dim: -1}, drop=True) > TRUNCATION_TOLERANCE).compute()
    if moved.any():
        warn(
            f"{int(moved.sum()):,} figures are NaN: the values are so large at the grid's end that the mass "
            f"beyond it may move their mean. Use a size of well over {pmf.sizes[dim]}, or a limit."
        )
    return figure.where(~moved)


def _support(pmf: xr.DataArray, size: xr.DataArray, largest: xr.DataArray | float = 1.0) -> xr.DataArray:
    """Divide a mean by the largest value, to give a probability. With no truncation, a mean of 0 is kept."""
    return (size / largest).where((size > 0) | has_tail(pmf))


def given(pmf: xr.DataArray, dim: Hashable, *, dims: Dims = None) -> xr.DataArray:
    """The distribution of the other dimensions given one: ``P(y | x) = P(x, y) / P(x)``.

    Parameters
    ----------
    pmf, dims
        As for `cover`.
    dim : str
        The dimension to condition on, which becomes a batch.

    Returns
    -------
    DataArray
        NaN where ``x`` is impossible, and with a warning where it is too rare for an accurate result.

    References
    ----------
    Homer and Clark (2003), Table 4.4.

    Examples
    --------
    >>> xr.DataArray([0.4, 0.3, 0.3], dims="k").alloc.split(1).alloc.given("retained").values
    array([[1. , 0. ],
           [0.5, 0.5]])
    """
    pmf, lattice, dim = one_of(pmf, dim, dims)
    if len(lattice) < 2:
        raise ValueError(
            f"given needs a joint pmf, but {dim!r} is this one's only lattice dimension. "
            "Name them all in dims=."
        )
    values, starts = without_records(pmf), truncation_points(pmf, lattice)
    probability = values.sum([d for d in lattice if d != dim], skipna=False)
    outside = pmf[dim].reset_coords(drop=True) >= starts[dim] if list(starts) == [dim] else True
    out = _unless_inaccurate(
        values / probability.where(probability > 0),
        pmf,
        probability.where((probability > 0) | (has_tail(pmf) & outside)),
        outside,
        f"values of {dim}",
    ).transpose(*pmf.dims)
    out = out.assign_coords(
        {d: (d, pmf[d].values, pmf[d].attrs | {"lattice": int(d != dim)}) for d in lattice}
    )
    out.name, out.attrs = "pmf", {"long_name": f"probability given {dim}", "call": "given"}
    return out


def _event(pmf: xr.DataArray, lattice: list[Hashable], where: Any) -> tuple[xr.DataArray, xr.DataArray]:
    """Return a pmf's cells inside an event, and the event's probability."""
    values = without_records(pmf)
    if where is not None:
        event = where(pmf) if callable(where) else where
        if not isinstance(event, xr.DataArray) or event.dtype != bool:
            raise TypeError("The event must be a boolean DataArray, such as pmf.retained > 3e6.")
        values = values * aligned({"the pmf": values, "the event": without_records(event)})["the event"]
    return values, values.sum(lattice, skipna=False)


def _beyond_grid(pmf: xr.DataArray, dim: Hashable, values: Any) -> xr.DataArray:
    """Return the one value that a function or an event has beyond a univariate grid, or NaN if it has more.

    A callable is tried there. An array is taken to stay at a value to which it has changed, and has kept
    over the end of the grid.
    """
    if values is None:
        return xr.DataArray(1.0)
    own = without_records(values(pmf) if callable(values) else values)
    if dim not in own.dims:
        return own * 1.0
    own = aligned({"the pmf": without_records(pmf), "values": own})["values"] * 1.0
    last = own.isel({dim: -1}, drop=True)
    if callable(values):
        far = pmf.isel({dim: [-1] * len(FAR)})
        far = far.assign_coords({dim: (dim, (float(pmf[dim][-1]) + step_of(pmf, dim)) * FAR, pmf[dim].attrs)})
        with np.errstate(all="ignore"), suppress(ValueError):  # it may hold arrays on the pmf's own grid
            if (found := without_records(values(far)) * 1.0).sizes.get(dim) == len(FAR):
                return found.isel({dim: 0}, drop=True).where(
                    found.min([dim], skipna=False) == found.max([dim])
                )
    same, end = own == last, slice(int(FLAT_FROM * (own.sizes[dim] - 2)), None)
    return last.where(same.isel({dim: end}).all([dim]) & ~same.all([dim]))


def _tail_terms(
    pmf: xr.DataArray, lattice: list[Hashable], values: Any, where: Any
) -> tuple[xr.DataArray | float, xr.DataArray | float, xr.DataArray | bool]:
    """Return what a truncated tail adds to an event's probability and a mean, and where it is unknown."""
    if len(lattice) > 1 or not has_tail(pmf):
        return 0.0, 0.0, True
    mass = tail_mass(pmf) * _beyond_grid(pmf, lattice[0], where)
    mean = (mass * _beyond_grid(pmf, lattice[0], values)).where(mass != 0, 0.0)
    return mass.where(mean.notnull(), 0.0), mean.fillna(0.0), mean.isnull()


def probability(pmf: xr.DataArray, event: Any, *, dims: Dims = None) -> xr.DataArray:
    """The probability of an event: the sum of the cells in it.

    Parameters
    ----------
    pmf, dims
        As for `cover`.
    event : DataArray or callable
        Boolean, built from the pmf's coordinates; or a function of the pmf that gives one.

    Returns
    -------
    DataArray

    Examples
    --------
    >>> pmf = xr.DataArray([0.5, 0.25, 0.25], dims="k").alloc.split(1)
    >>> print(float(pmf.alloc.probability(pmf.excess > 0)))
    0.25
    """
    pmf, lattice = opened(pmf, dims)
    mass, (beyond, _, unknown) = _event(pmf, lattice, event)[1], _tail_terms(pmf, lattice, None, event)
    return _unless_inaccurate(mass + beyond, pmf, _support(pmf, mass + beyond), unknown).rename("probability")


def expect(pmf: xr.DataArray, values: Any, where: Any = None, *, dims: Dims = None) -> xr.DataArray:
    """The expectation of any function of the amounts, given an event: ``E[values | where]``.

    The mass beyond a one-dimensional grid counts if the values are constant there, as those of a
    sliding-scale commission are. A callable is tried beyond the grid. An array counts as constant if it has
    changed, and then keeps one value over the last tenth of the grid. Otherwise that mass may make the result
    NaN, with a warning.

    Parameters
    ----------
    pmf, dims
        As for `cover`.
    values : DataArray or callable
        Built from the pmf's coordinates; or a function of the pmf that gives one.
    where : DataArray or callable, optional
        An event, as for `probability`. One that cannot occur gives NaN.

    Returns
    -------
    DataArray

    Examples
    --------
    >>> pmf = xr.DataArray([0.5, 0.25, 0.25], dims="k").alloc.split(1)
    >>> print(float(pmf.alloc.expect(pmf.excess, where=pmf.retained > 0)))
    0.5
    """
    pmf, lattice = opened(pmf, dims)
    amount = values(pmf) if callable(values) else values
    if not isinstance(amount, xr.DataArray):
        raise TypeError(
            "values must be a DataArray built from the pmf's coordinates, such as pmf.retained + pmf.excess."
        )
    cells, probability = _event(pmf, lattice, where)
    amount = aligned({"the pmf": cells, "values": without_records(amount)})["values"]
    mass, beyond, unknown = _tail_terms(pmf, lattice, values, where)
    probability, terms = probability + mass, (cells * amount).where(cells != 0, 0.0)
    figure = (terms.sum(lattice, skipna=False) + beyond) / probability.where(probability > 0)
    size = abs(terms).sum(lattice, skipna=False) + np.abs(beyond)
    largest = abs(amount).where(np.isfinite(amount)).max([d for d in lattice if d in amount.dims])
    if len(lattice) == 1 and not has_tail(pmf):
        figure = _unless_truncated(figure, pmf, lattice[0], abs(amount).where(cells != 0, 0.0) / size)
    support = np.fmin(probability, _support(pmf, size, largest))
    return _unless_inaccurate(figure, pmf, support, unknown).rename("expectation")  # type: ignore[arg-type]


def _square_matters(pmf: xr.DataArray, mean: xr.DataArray) -> bool:
    """Say whether a tail of little mass adds enough to the mean square to justify ``E[X^2] - E[X]^2``."""
    return "tail_square" in pmf.coords and bool((pmf["tail_square"] > ROUND_OFF * mean**2).any())


def pmf_moments(pmf: xr.DataArray, dims: Dims, where: Any, order: int) -> xr.DataArray:
    """Return the means, or the covariances, of a pmf's dimensions given an event."""
    pmf, lattice = opened(pmf, dims)
    if "risk" in pmf.dims and len(lattice) > 1:
        raise ValueError(
            "The result runs over the lattice dimensions as 'risk', "
            "so rename the pmf's own 'risk' dimension first."
        )
    cells, probability = _event(pmf, lattice, where)
    scale = 1 / probability.where(probability > 0)

    def moment(*factors: xr.DataArray) -> xr.DataArray:
        own = {d for factor in factors for d in factor.dims}
        return (
            xr.dot(
                cells.sum([d for d in lattice if d not in own], skipna=False),
                *factors,
                dim=[d for d in lattice if d in own],
            )
            * scale
        )

    def along(dim: str, rows: list[xr.DataArray]) -> xr.DataArray:
        labels = xr.Variable(dim, [str(d) for d in lattice])
        return (
            rows[0]
            if len(rows) == 1
            else xr.concat(rows, labels, coords="minimal", compat="override").transpose(..., dim)
        )

    amounts = [pmf[d].reset_coords(drop=True) for d in lattice]
    means = [moment(amount) for amount in amounts]
    if where is None and (
        order == 1 or (len(lattice) == 1 and (has_tail(pmf) or _square_matters(pmf, means[0])))
    ):
        found = along("risk", [full_mean(pmf, lattice, d) for d in lattice])
        if order == 2:
            square = full_mean(pmf, lattice, lattice[0], 2)
            found = (square - found.where(square < np.inf, 0.0) ** 2).clip(0)
        if pmf.chunks is None and has_tail(pmf) and found.isnull().any():
            warn("A moment beyond this pmf's grid is not known, so it is NaN. Use a longer grid.")
        if pmf.chunks is not None or ERROR not in pmf.attrs:
            return found
        support = along(
            "risk", [(m / float(a[-1] or 1)).where(m > 0) for m, a in zip(means, amounts, strict=True)]
        )
        return _unless_inaccurate(found, pmf, support.where(not has_tail(pmf), 1.0), False)
    if order == 1:
        return _unless_inaccurate(along("risk", means), pmf, probability)
    centred = [amount - mean for amount, mean in zip(amounts, means, strict=True)]
    return _unless_inaccurate(
        along("risk2", [along("risk", [moment(a, b) for a in centred]) for b in centred]), pmf, probability
    )


def pmf_reinstatements(
    pmf: xr.DataArray,
    limit: float,
    prices: Array,
    deductible: float,
    premium: float | None,
    dim: Hashable,
    dims: Dims,
) -> xr.Dataset:
    """Price a layer from the distribution of its year's losses, given each reinstatement's price."""
    dim = "excess" if dim is None and "excess" in pmf.dims else dim
    if dim is None and pmf.ndim == 1:
        dim = pmf.dims[0]
    pmf, _, dim = one_of(pmf, dim, dims)
    line, _ = opened(pmf, [dim])
    top = deductible + (len(prices) + 1) * limit
    if truncation_points(line, [dim]).get(dim, np.inf) < top:
        raise ValueError(
            f"The cover runs to {top:,.12g}, beyond the grid along {dim!r}. Aggregate with a larger size."
        )
    used = (line[dim].reset_coords(drop=True) - deductible).clip(0)
    recovery = used.clip(max=top - deductible)
    factor = sum((price * (used / limit - n).clip(0, 1) for n, price in enumerate(prices)), 0 * used)
    cells, beyond = without_records(line), tail_mass(line)
    loss = (cells * recovery).sum([dim]) + beyond * (top - deductible)
    loss = _unless_inaccurate(loss, line, _support(line, loss, top - deductible), False)
    paid = (cells * factor).sum([dim]) + beyond * prices.sum()
    base = loss / (1 + paid) if premium is None else xr.DataArray(float(premium))
    variables = {
        "expected_loss": loss,
        "premium": base,
        "expected_reinstatement": base * paid,
        "recovery": recovery,
        "reinstatement": base * factor,
    }
    return xr.Dataset(
        {name: v.drop_attrs(deep=False) for name, v in variables.items()},
        attrs={"call": "reinstatements", "limit": limit, "rates": prices.tolist(), "deductible": deductible},
    )
