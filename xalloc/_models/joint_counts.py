"""Lines whose claim counts have any joint distribution."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xalloc._base.checks import Fault, fault, rule_faults
from xalloc._base.errors import listing
from xalloc._base.labels import Values, coords_along, labelled
from xalloc._base.lattice import ERROR, without_records
from xalloc._base.variables import PROBABILITY, WHOLE, Field, Fields, Variables
from xalloc._kernels import Array
from xalloc._kernels.counts.joint_count_table import JointTable
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.claim_rates import ClaimRates
from xalloc._kernels.tolerances import SUMS_TO_ONE
from xalloc._models.shared.claim_variables import (
    CLAIM_FIELDS,
    claim_faults,
    claim_layout,
    curves_of,
    finished,
    require_given,
    size_variables,
)
from xalloc._models.shared.kind import Kind, Sources

CELL, LINE = "joint_cell", "joint_line"
_TABLE = {
    "joint_probability": Field(
        "probability of the lines' claim counts", PROBABILITY, (CELL,), (CELL,), since=2
    ),
    "joint_claims": Field("number of the line's claims", WHOLE, (CELL, LINE), (CELL, LINE), since=2),
    "joint_id": Field("number of the line", WHOLE, (LINE,), (LINE,), pointer=True, since=2),
    "joint_index": Field("number of the risk's line", pointer=True, since=2),
    "joint_error": Field("summed error of the joint pmf", PROBABILITY, (), optional=True, since=2),
}


class JointCounts(Kind):
    """The table does not run along ``risk``, so a selection keeps it whole and sums out the other lines."""

    name = "a pool with joint claim counts"
    markers = ("joint_probability",)
    fields = CLAIM_FIELDS | _TABLE
    has_census = True

    def layout(self, pool: Variables) -> Fields:
        return claim_layout(pool) | _TABLE

    def faults(self, pool: Variables) -> Iterator[Fault]:
        yield from (*claim_faults(pool), *rule_faults(pool, _TABLE))
        probabilities = pool["joint_probability"]
        total = probabilities.sum([CELL] if CELL in probabilities.dims else [], skipna=False)
        remedy = "Keep all of its cells, or divide it by its sum on purpose."
        yield from fault(
            pool, ~(abs(total - 1) <= SUMS_TO_ONE), total, "The counts' pmf does not sum to 1", remedy
        )
        lines = _owners(pool).sum(LINE)
        yield from fault(pool, lines != 1, lines, "The number of lines is not 1", "Select over risk only.")

    def census(self, pool: Variables) -> dict[str, xr.Variable]:
        return {"risks_on_line": _owners(pool).sum("risk")}

    def plan(self, pool: Variables, sources: Sources) -> plan.Plan:
        held = pool.get("risks_on_line", LINE)
        if held.max() > 1:
            raise ValueError(
                f"Several risks have one '{pool.prefix}joint_index', but a line has only one claim count. "
                "Build the pool again with xalloc.joint_counts, or join pools with xalloc.concat."
            )
        if not held.any():
            return plan.Sum([])
        curves, index, parts = curves_of(pool), pool.get("joint_index", "risk"), []
        for line in pool.get("joint_id", LINE)[held > 0]:
            row = np.flatnonzero(index == line)
            parts.append(
                plan.OneClaim(sources.add(ClaimRates(pool.risks[row], np.ones(len(row)), curves[row])))
            )
        claims, probabilities = (
            pool.get("joint_claims", CELL, LINE)[:, held > 0],
            pool.get("joint_probability", CELL),
        )
        return plan.JointCounts(
            JointTable.of(claims, probabilities), parts, float(pool.get("joint_error", default=0.0))
        )


def _owners(pool: Variables) -> xr.Variable:
    ids = pool["joint_id"]
    return pool.by_risk("joint_index") == (ids if LINE in ids.dims else ids.set_dims([LINE, *ids.dims]))


def _as_array(pmf: Values | pd.DataFrame) -> tuple[xr.DataArray, bool]:
    """Return a dense pmf, and whether its dimensions are named after the lines."""
    if isinstance(pmf, xr.DataArray):
        return labelled("pmf", pmf), True
    if isinstance(pmf, pd.DataFrame):
        named = None not in (names := [axis.name for axis in pmf.axes])
        return labelled("pmf", pmf, *(names if named else ["0", "1"])), named
    axes = labelled("pmf", pmf, *map(str, range(np.ndim(np.asarray(pmf, dtype=object)))))
    return axes, False


def _dense_cells(
    pmf: xr.DataArray, labels: Sequence[Hashable], dims: Sequence[Hashable] | None
) -> tuple[xr.DataArray, Array, list[Hashable]]:
    """Return the probabilities along ``joint_cell``, each cell's counts, and the lines' dimensions."""
    known = set(map(str, labels))
    lines = list(dims or [d for d in pmf.dims if str(d) in known] or pmf.dims)
    if not lines or not set(lines) <= set(pmf.dims) or "risk" in pmf.dims:
        raise ValueError(
            f"pmf needs a dimension for each line, named by its label, but has {pmf.dims}. "
            "For independent counts, use xalloc.pool with xalloc.Counts."
        )
    pmf = without_records(pmf).transpose(..., *lines).compute()
    batch = pmf.dims[: -len(lines)]
    used = np.asarray((pmf.values != 0).any(axis=tuple(range(len(batch)))))
    probabilities = xr.DataArray(pmf.values[..., used], coords_along(pmf, batch), [*batch, CELL])
    return (
        probabilities,
        np.transpose([pmf[d].values[own] for d, own in zip(lines, np.nonzero(used), strict=True)]),
        lines,
    )


def _table(
    pmf: Values | pd.DataFrame, labels: Sequence[Hashable], dims: Sequence[Hashable] | None
) -> dict[str, xr.DataArray]:
    if isinstance(pmf, pd.Series):
        if dims is not None:
            raise TypeError("dims= is for a DataArray. In a Series, each level of the index is a line.")
        probabilities, claims = labelled("pmf", pmf.to_numpy(), CELL), pmf.index.to_frame().to_numpy()
        lines, named = list(pmf.index.names), None not in pmf.index.names
    else:
        dense, named = _as_array(pmf)
        probabilities, claims, lines = _dense_cells(dense, labels if named else [], dims)
    numbers, by_name = np.arange(len(lines)), {str(label): label for label in labels}
    risks = {"risk": [by_name.get(str(line), line) for line in lines]} if named else {}
    if labels and named and set(risks["risk"]) != set(labels):
        raise ValueError(
            f"The pmf has the lines {listing(lines)}, but the claims' sizes are for {listing(labels)}. "
            "Name its dimensions after those, or pass its .values to match them in order."
        )
    error = pmf.attrs.get(ERROR) if isinstance(pmf, xr.DataArray) else None
    return {
        "joint_probability": probabilities,
        "joint_claims": labelled("The pmf's counts", claims, CELL, LINE),
        "joint_id": xr.DataArray(numbers, dims=LINE),
        "joint_index": xr.DataArray(numbers, risks, "risk"),
    } | ({"joint_error": xr.DataArray(float(error))} if error else {})


def joint_counts(
    severity: Values | None = None,
    pmf: Values | pd.DataFrame | None = None,
    *,
    dims: Sequence[Hashable] | None = None,
    curve: Values | None = None,
    amount: Values | None = None,
    step: float | None = None,
    method: str | None = None,
) -> xr.Dataset:
    """Lines whose claim counts have any joint pmf: ``X_i = C_i1 + ... + C_iN`` with ``N = N_i``.

    The claims' sizes are independent of each other and of the counts.

    Parameters
    ----------
    severity, curve, amount, step, method
        As for `pool`.
    pmf : DataArray, DataFrame, array or Series
        ``P(N_1 = n_1, N_2 = n_2, ...)``, with an axis for each line. Named axes are matched to the
        risks by label, and others in order; their coordinates are the counts, by default from 0.
        A Series has a level for each line, as ``DataFrame.value_counts(normalize=True)`` does.
    dims : sequence of str, optional
        The dimensions that are lines, if there are batch dimensions too and the sizes have no labels.

    Returns
    -------
    Dataset
        A pool.

    References
    ----------
    Jiang and Ren (2022), section 3.

    Examples
    --------
    >>> counts = xr.DataArray([[0.5, 0.25], [0, 0.25]], dims=("motor", "home"))
    >>> xalloc.joint_counts([0, 0.5, 0.5], counts).alloc.conditional_mean(at=2).values.round(4)
    array([0.3333, 1.6667])
    """
    require_given("joint_counts", pmf=pmf)
    assert pmf is not None
    sizes = size_variables(severity, amount, curve, step, method)
    labels = next((list(each.indexes["risk"]) for each in sizes.values() if "risk" in each.indexes), [])
    return finished(sizes | _table(pmf, labels, dims), step)
