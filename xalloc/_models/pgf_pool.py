"""Pools that are given by the joint generating function of their losses."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import ClassVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xalloc._base.checks import Fault, rule_faults
from xalloc._base.errors import require_memory, whole_number
from xalloc._base.lattice import axis, check_step
from xalloc._base.variables import PROBABILITY, WHOLE, Field, Fields, Variables
from xalloc._kernels import Array
from xalloc._kernels.joint.pgf_differences import LONGEST, JointPgf
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.event_source import MeanParts
from xalloc._kernels.pools.outcomes import FewOutcomes
from xalloc._kernels.tolerances import SUMS_TO_ONE
from xalloc._models.shared.datasets import finish
from xalloc._models.shared.kind import Kind, Sources

# With a larger summed error than this, no measure would be given.
MAX_ERROR = 1e-7
# Working memory for each total, beside the table.
BYTES_PER_TOTAL = 700


_ONLY_MEANS = (
    "A pool from pgf_pool knows each risk's mean loss at each total, not its spread or its claims, "
    "which this call needs. Use tvar or tail_variance, or build the model with another call."
)


class Generated(Kind):
    """It holds each risk's mean part of each total, and not the risks' joint distribution."""

    name = "a pool from a generating function"
    markers = ("pgf_part",)
    fields: ClassVar[Fields] = {
        "pgf_part": Field(
            "risk's part of the total's probability", PROBABILITY, ("risk", "k"), ("k",), since=2
        ),
        "pgf_zero": Field("probability of no loss", PROBABILITY, (), since=2),
        "pgf_beyond": Field("probability of a total beyond the grid", PROBABILITY, (), since=2),
        # Files store this long name, and it is compared when they are read, so its wording is fixed.
        "pgf_error": Field("summed error of the total's law", PROBABILITY, (), since=2),
        "pgf_risks": Field("number of the function's risks", WHOLE, (), since=2),
    }
    has_census = True

    def faults(self, pool: Variables) -> Iterator[Fault]:
        yield from rule_faults(pool, self.fields)

    def census(self, pool: Variables) -> dict[str, xr.Variable]:
        held = pool.by_risk("pgf_part").sum(["risk", "k"])
        return {"risks_held": xr.Variable((), len(pool.risks)), "probability_held": held}

    def plan(self, pool: Variables, sources: Sources) -> plan.Plan:
        zero, beyond, error, count = (
            float(pool.get(f"pgf_{n}")) for n in ("zero", "beyond", "error", "risks")
        )
        if not pool.get("risks_held"):
            return plan.Sum([])
        whole = abs(pool.get("probability_held") + zero + beyond - 1) <= 2 * error + SUMS_TO_ONE
        if pool.get("risks_held") != count or not whole:
            raise ValueError(
                "A pool from pgf_pool knows only how all its risks share their total, so it must stay whole. "
                "For some risks alone, call pgf_pool again with z = 1 for the others."
            )
        parts, start, excess = pool.get("pgf_part", "risk", "k"), np.inf, None
        if beyond:
            parts, start = np.c_[parts, np.full(len(parts), beyond / count)], parts.shape[1]
            excess = np.full(len(parts), np.nan)
        totals = np.arange(parts.shape[1])
        outcomes = FewOutcomes.around(totals)
        source = MeanParts(
            pool.risks, parts * totals, totals, np.ones(len(totals)), outcomes, start, excess, _ONLY_MEANS
        )
        return plan.OneClaim(sources.add(source), zero, error)


def _evaluated(pgf: Callable[[Array], ArrayLike], z: Array) -> Array:
    with np.errstate(all="ignore"):
        values = np.asarray(pgf(z))
    if values.shape != z.shape[1:]:
        raise ValueError(
            f"pgf returned the shape {values.shape} for z of the shape {z.shape}. It takes a row for each "
            "risk, and returns one value for each column."
        )
    if not np.all(np.abs(values) <= 1 + SUMS_TO_ONE):
        raise ValueError(
            "pgf is NaN or over 1 in size on the unit disc, which no generating function is. "
            "Check the formula, and that it holds at z = 1 and for complex z."
        )
    return values


def pgf_pool(
    pgf: Callable[[Array], ArrayLike],
    risks: int | Sequence[Hashable],
    *,
    step: float = 1,
    size: int | None = None,
) -> xr.Dataset:
    """Make a pool from the joint generating function ``P(z) = E[z_1**X_1 z_2**X_2 ...]`` of its losses.

    The sum of ``E[X_i 1{S = k}] t**k`` is ``z_i dP / dz_i`` at ``z = (t, ..., t)``.
    The pool has every share and measure of the total, but no distribution of a risk alone or of a selection.
    As for a joint pmf, ``pgf_error`` is the summed error, and an event under 1e7 times as likely gives NaN.

    Parameters
    ----------
    pgf : callable
        Takes a complex array ``(risk, point)`` on the unit disc, and returns a value for each point.
        The losses are in whole steps.
    risks : int or sequence
        Their number, or their labels.
    step : float
        The amount of one step.
    size : int, optional
        Number of totals from 0. The default holds the whole distribution; for a heavy tail, give a size.

    Returns
    -------
    Dataset
        A pool.

    References
    ----------
    Blier-Wong, Cossette and Marceau (2022), Theorem 2.3.

    Examples
    --------
    >>> pool = xalloc.pgf_pool(lambda z: np.exp(z[0] * z[1] - 1 + 2 * (z[1] - 1)), ["a", "b"])
    >>> pool.alloc.conditional_mean(at=2).values.round(4)
    array([0.3333, 1.6667])
    """
    if not callable(pgf):
        raise TypeError(f"pgf must be a function of an array (risk, point), not {type(pgf).__name__}.")
    labels = {"risk": list(risks)} if np.ndim(risks) else {}  # type: ignore[arg-type]
    count, step = whole_number("risks", len(labels["risk"]) if labels else risks), check_step(step)
    joint = JointPgf(partial(_evaluated, pgf), count)
    if abs((one := joint.at(np.ones(2, dtype=complex))[0]) - 1) > SUMS_TO_ONE:
        raise ValueError(f"pgf is {one.real:.12g} where every z is 1, and must be 1. Check the formula.")
    if size is None and (size := joint.reach(2 * LONGEST)) > LONGEST:
        raise ValueError(
            f"The total's distribution has not ended at {LONGEST:,} steps. Give a size, or use a larger "
            "step; and check that every power of z is a whole number."
        )
    size = whole_number("size", size, 2)
    what = f"A table of {count:,} x {size:,} shares"
    require_memory(size * (BYTES_PER_TOTAL + 32.0 * count), what, "Use a larger step.")
    found = joint.parts(size)
    if found.error > MAX_ERROR:
        raise ValueError(
            f"pgf's coefficients are negative or inconsistent, by {found.error:.2g} in all. "
            "Check that it is a generating function of whole numbers, with no abs, real part or branch cut."
        )
    parts = xr.DataArray(found.table, labels | {"k": axis("k", found.table.shape[1], step)}, ["risk", "k"])
    scalars = {"zero": min(found.nothing, 1), "beyond": found.beyond, "error": found.error, "risks": count}
    return finish({"pgf_part": parts.clip(max=1)} | {f"pgf_{n}": xr.DataArray(x) for n, x in scalars.items()})
