"""Annual deductibles and caps for a table of members."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xalloc._base.lattice import axis, positions, step_of
from xalloc._frequency.stored_counts import family_of
from xalloc._kernels import Array
from xalloc._kernels.severities.layer_chains import Layers
from xalloc._kernels.tolerances import TRUNCATION_TOLERANCE
from xalloc._models.independent_pool import pool
from xalloc._models.shared.annual_payments import paid_years
from xalloc._models.shared.datasets import in_floats
from xalloc._models.shared.kind import model_variables
from xalloc._reinsurance.cover_calls import ceded
from xalloc._reinsurance.pool_parts import parts_of, rejoined

# The variance that discretization adds to a continuous claim, in squared steps, where none is recorded.
DEFAULT_VARIANCE_ADDED = 1 / 6


def with_annual_cover(members: xr.Dataset, deductible: Array | float, cap: Array | float) -> xr.Dataset:
    """Store annual terms on independent members, to be applied when the pool is used."""
    (part,), terms = parts_of(members), (deductible, cap, 1.0, 0.0, np.int8(1))
    part.append([xr.Variable(["risk"][: np.ndim(value)], value) for value in terms], annual=True)
    return rejoined(members, [part])


def with_annual_terms(claims: xr.Dataset, deductible: Array, cap: Array, step: float) -> xr.Dataset:
    """Return members with their annual terms, on a ``step`` that is a multiple of their claims' own.

    Limited claims are added up once, here, into the distribution of each member's year.
    """
    own, ones = step_of(claims), np.ones(len(cap))
    if "amount" in claims or "inuring_order" in claims or claims["tail_mass"].any():
        return ceded(
            claims, xr.DataArray(deductible, dims="risk"), xr.DataArray(cap, dims="risk"), per="year"
        )
    named = in_floats(model_variables(claims), len(cap), own)
    layers = Layers(np.array([[*positions([deductible, cap], own), ones * own / step, 0 * ones, ones]]))
    curves, added = paid_years(named, layers, TRUNCATION_TOLERANCE)
    assert curves.pick is not None
    each = named.get("variance_added", "curve", default=DEFAULT_VARIANCE_ADDED)[claims["curve_index"].values]
    from_claims = np.zeros(len(added))
    from_claims[curves.pick] = family_of(named, "risk").moments()[0] * each * (own / step) ** 2
    table = np.pad(curves.table, [(0, 0), (0, 1)]) if curves.table.shape[1] < 2 else curves.table
    records = {
        "tail_mass": curves.beyond,
        "tail_start": np.minimum(curves.truncation_point, table.shape[1]) * step,
        "variance_added": added + from_claims,
    }
    coords = {name: xr.Variable("curve", values) for name, values in records.items()}
    distributions = xr.DataArray(table, coords | {"k": axis("k", table.shape[1], step)}, ["curve", "k"])
    years = pool(distributions, curve=curves.pick, members=claims.get("members"))
    # A cover that passes everything marks these as annual losses, so that none is taken for a claim.
    return with_annual_cover(years, 0.0, np.inf)
