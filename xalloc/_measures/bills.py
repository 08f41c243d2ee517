"""Shares of a total in whole units of money."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
import xarray as xr

from xalloc._base.errors import listing
from xalloc._base.labels import Pool, Values, accuracy_of, labelled
from xalloc._base.lattice import amounts, as_written, check_step, positions
from xalloc._kernels import Array
from xalloc._measures import risk_measures
from xalloc._measures.shares import conditional_mean
from xalloc._models.shared.datasets import as_dataset

# Remainders that differ by this part of their shares differ only by round-off, which depends on order.
TIED_REMAINDERS = 1e-12
# A total may miss a whole number of units by this part of itself, as a long sum of amounts in cents does,
SUMMED = 1e-12
# but never by more than this part of a unit.
STRAY = 0.05
# With more units than this, a float's round-off is over that part of one.
MOST_UNITS = 2.0**47


def _whole_units(total: Array, unit: float) -> Array:
    if (bad := ~((total >= 0) & (total < np.inf))).any():
        raise ValueError(f"The total must be finite and not negative; found {listing(total[bad])}.")
    units = np.rint(total / unit)
    if (units > MOST_UNITS).any():
        raise ValueError(f"A total of {total.max():,.15g} has too many units of {unit:g}. Use a larger unit.")
    if (off := np.abs(total / unit - units) > np.minimum(SUMMED * units, STRAY)).any():
        raise ValueError(
            f"The total {total[off].flat[0]:,.15g} is not a whole number of units of {unit:g}, "
            "so no bills can add up to it. Round it, or pass a smaller unit=."
        )
    return units


def _ranks(labels: pd.Index) -> Array:
    ordered = labels.astype(str) if labels.inferred_type.startswith("mixed") else labels
    return np.argsort(ordered.argsort())


def _largest_remainder(shares: Array, units: float, ranks: Array) -> Array:
    """Round shares, in units, down, and give the units left over to the largest remainders."""
    if not (size := math.fsum(np.abs(shares))):
        return np.zeros(len(shares))
    # A share's relative round-off could add up to whole units of a very large total.
    shares = shares + np.abs(shares) * ((units - math.fsum(shares)) / size)
    whole, remainder = np.divmod(shares, 1)
    if left := int(units - whole.sum()):
        last = np.argsort(-remainder)[left - 1]
        noise = TIED_REMAINDERS * (np.abs(shares) + abs(shares[last]) + units / len(shares))
        tied = (np.abs(remainder - remainder[last]) <= noise) & (remainder > 0)
        whole[np.lexsort((ranks, -np.where(tied, remainder[last], remainder)))[:left]] += 1
    return whole


def _in_band(ds: xr.Dataset, total: xr.DataArray, width: float) -> xr.DataArray:
    """Return ``total * E[X_i; band] / E[S; band]``, with the totals as ``k``."""
    upper = width * np.ceil(total.copy(data=positions(total.values, width)))
    means = (
        risk_measures.band(ds, upper - width, upper).drop_vars(["lower", "upper"], errors="ignore").compute()
    )
    whole = means.sum("risk", skipna=False)
    shares = (means / whole.where(whole > 0) * total).where(total > 0, 0.0)
    return shares.assign_coords(k=total).assign_attrs(accuracy_of(means) | {"band": width})


def bills(pool: Pool, total: Values, unit: float = 0.01, *, band: float | None = None) -> xr.DataArray:
    """Each participant's bill: ``E[X_i | S = total]`` in whole units that add up to the total.

    Each share is rounded down, and the units left over go to the largest remainders, so a
    bill is within one unit of its share. Equal remainders are taken in the order of their
    sorted labels, so the order and the chunks of the pool make no difference.

    Parameters
    ----------
    pool : Dataset or DataArray
    total : float, list or DataArray
        The amount to share, a whole number of units. It need not lie on the lattice.
    unit : float
        The smallest amount that can be billed.
    band : float, optional
        Group the totals into ``(0, band]``, ``(band, 2 band]`` and so on, and bill
        ``total * E[X_i; the total's band] / E[S; the total's band]``. This keeps every mean. It suits
        a pool of few fixed sums or events, whose exact total would reveal who claimed.

    Returns
    -------
    DataArray
        ``(risk)``, in memory; a list of totals adds the dimension ``total``.

    Examples
    --------
    >>> pool = xalloc.pool(amount=100, frequency=xalloc.Poisson({"Cy": 1, "Ann": 1, "Bo": 1}), step=100)
    >>> pool.alloc.bills(100).to_series().to_dict()
    {'Cy': 33.33, 'Ann': 33.34, 'Bo': 33.33}
    """
    if np.ndim(unit) or isinstance(unit, (bool, str)):
        raise TypeError(f"unit must be one number, such as 0.01 for cents, not {unit!r}.")
    ds, unit = as_dataset(pool), check_step(unit, "unit")
    asked = labelled("total", total, "total", numeric=False)
    asked = labelled("total", asked.copy(data=as_written(asked.values)) if asked.dtype.kind == "f" else asked)
    units = asked.copy(data=_whole_units(asked.values, unit))
    asked = units.copy(data=amounts(units.values, unit))
    if "total" in asked.dims and "total" not in asked.coords:
        asked = asked.assign_coords(total=asked.values)
    shares = (
        conditional_mean(ds, at=asked).compute()
        if band is None
        else _in_band(ds, asked, check_step(band, "band"))
    )
    at = shares["k"].reset_coords(drop=True)
    shares = shares.drop_vars("k")
    if (lost := shares.isnull().any("risk")).any():
        found = np.unique(at.broadcast_like(lost).transpose(*lost.dims).values[lost.values])
        raise ValueError(
            f"The pool cannot have a total of {listing(found)}, so it has no bills for it. Check the total "
            "and the amounts. With amounts that were rounded to a step, use method='unbiased' instead; or "
            "share over a band of totals that is wide enough to hold a possible one, with band=."
        )
    counts = xr.apply_ufunc(
        _largest_remainder,
        shares / unit,
        np.rint(at / unit),
        xr.Variable("risk", _ranks(ds.get_index("risk"))),
        input_core_dims=[["risk"], [], ["risk"]],
        output_core_dims=[["risk"]],
        vectorize=True,
    )
    out = shares.copy(data=amounts(counts.transpose(*shares.dims).values, unit)).rename("bill")
    settings = {"unit": unit} | ({} if asked.ndim else {"total": float(asked)})
    return out.assign_attrs(long_name="bill", call="bills", **settings)
