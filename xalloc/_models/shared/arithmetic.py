"""Noticing arithmetic on a whole pool, which changes its rates and row numbers as well as its amounts.

xarray applies an operator to every variable of a Dataset. So a pool carries one more, of a known value. It is
not saved in files, and the engine never sees it.
"""

from __future__ import annotations

import numpy as np
import xarray as xr

from xalloc._models.shared.kind import field_of, model_variables
from xalloc._models.shared.stored_terms import TERMS

GUARD = "arithmetic_guard"
# Exact in single precision, and changed by any sum, product or power.
KNOWN = 91 / 128


def _known_value(ds: xr.Dataset) -> float | None:
    """Return the guard's value, or None for a pool whose own checks show any arithmetic that is wrong."""
    if "trial_loss" in ds and not TERMS.keys() & ds.keys():
        # Tables of trials may be added and scaled, which keeps their weights in proportion.
        return 0.0 if "trial_weight" in ds else None
    return None if "pmf" in ds or "severity" in ds else KNOWN


def guarded(ds: xr.Dataset) -> xr.Dataset:
    if (value := _known_value(ds)) is None or GUARD in ds:
        return ds
    return ds.assign({GUARD: ((), value, {"long_name": "constant that shows arithmetic on the whole pool"})})


def _is_multiple(ds: xr.Dataset, factor: float) -> bool:
    """Say whether a long table of trials was multiplied by a whole number, which only renumbers its rows."""
    if "row_loss" not in ds or TERMS.keys() & ds.keys() or factor < 1 or factor % 1:
        return False
    return not any((v % factor).any() for name, v in model_variables(ds).items() if field_of(name).pointer)


def unguarded(ds: xr.Dataset) -> xr.Dataset:
    """Refuse a pool that arithmetic has spoilt, and return any other without its guard."""
    if GUARD not in ds:
        return ds
    guard, known, ds = ds.variables[GUARD], _known_value(ds), ds.drop_vars(GUARD)
    if known is None or guard.chunks is not None:
        return ds
    # Joining and masking leave NaN where they fill in.
    found = np.unique(guard.values[~np.isnan(guard.values)])
    if np.allclose(found, known, rtol=1e-6, atol=0) or (
        len(found) == 1 and _is_multiple(ds, found[0] / KNOWN)
    ):
        return ds
    raise ValueError(
        "This pool is the result of arithmetic, which has changed its rates, probabilities or row numbers "
        "along with its amounts. To scale the claims, build the pool again from scaled amounts. For the "
        "difference between gross and net, call .alloc.ceded with the arguments of .alloc.net; "
        "to add independent pools, xalloc.concat."
    )
