"""The law of a pool's total, and each participant's share of it."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xalloc._answers.trial_totals import AtTotals, tables_at
from xalloc._base.dask import ByRisk
from xalloc._base.errors import choice, listing, require_memory, warn, whole_number
from xalloc._base.labels import Pool, Values
from xalloc._base.lattice import ERROR, TAIL, Dims, amounts, axis, on_lattice, positions, slice_positions
from xalloc._engine import recursion
from xalloc._engine.batch import Arguments, Batch
from xalloc._engine.cut_rule import (
    UNDER_FLOATS,
    UNSEEN,
    longer_grid,
    moved,
    moved_by_counts,
    short_grid,
    warn_of_counts,
    warn_of_underflow,
)
from xalloc._engine.grouped import grouped, squares_by_windows
from xalloc._engine.model import Groups, Model
from xalloc._engine.routes import law_at, pieces_at, totals_needed
from xalloc._engine.sums import BYTES_PER_TOTAL
from xalloc._joint.sums import warn_if_unstable
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.series import ONE, ZERO, Series
from xalloc._kernels.laws.curves import ROUND_OFF
from xalloc._kernels.pools.share_table import Columns
from xalloc._laws.cut_tails import POOL_TOTAL

# The default grid leaves out so little that its law is a pmf to round-off, as any other is.
LEFT_OUT = ROUND_OFF / 2
# A bounded pool gets its whole support by default if that is no longer than this.
SHORT_SUPPORT = 1024
# One minus a sum of computed probabilities is good to about this.
COMPLEMENT_ERROR = 1e-13

# In logs, against the number of such claims: a total this rare is refused before it is solved.
FAR_RARER = -25.0
# With fewer claims than this expected beyond the severities' grids, a default grid may go past their ends.
FEW_CUT = 1e-9

At = Values | slice | None


def _whole_size(model: Model) -> int:
    """Return the size of a grid that holds the law, or that ends where a severity is plainly cut."""
    if model.cut.plain_edge < np.inf and model.cut.count > FEW_CUT:
        return int(model.edge)
    if model.largest < SHORT_SUPPORT and not model.count_cut:
        return int(model.largest) + 1
    stop = model.reach(np.log(LEFT_OUT / 50)) + 1
    require_memory(stop * BYTES_PER_TOTAL, f"A grid of {stop:,} totals", "Use a larger step.")
    return totals_needed(model, stop, 0.9 * LEFT_OUT)


def known_size(model: Model, size: int) -> int:
    """Shorten a grid to the totals that no cut tail may have moved."""
    if model.count_cut.chance > UNSEEN:
        totals = np.arange(size)
        size = int(
            np.flatnonzero(moved_by_counts(model, totals, law_at(model, totals), True)).min(initial=size)
        )
    if size <= model.edge:
        return size
    if model.cut.count > FEW_CUT:
        return int(model.edge)
    totals = np.arange(size)
    return int(np.flatnonzero(moved(model, totals, law_at(model, totals))).min(initial=size))


def moments_at(
    model: Model, totals: Array, groups: Groups, order: int = 1, unit: float = 1.0
) -> tuple[ByRisk, Series]:
    """Return ``E[X**order | S = k] * unit``, 0 at an impossible total, and ``P(S = k)``."""
    law, requests = ZERO.window(0, len(totals)), []
    for piece, run in pieces_at(model, totals[totals <= model.largest], True, order):
        found = piece.law(totals[run])
        law.mantissa[run], law.exponent[run] = found.mantissa, found.exponent
        columns = Columns(totals[run], found.reciprocal() * unit, (totals[run] / model.size) ** order * unit)
        requests.append(piece.request(columns, run))
    return model.allocate(requests, groups, len(totals), order), law


def _scaled(table: Any, factor: Array) -> Any:
    """Multiply the columns of a fresh table, in place and only where that changes them."""
    changed = np.flatnonzero(factor != 1)
    if not len(changed):
        return table
    if not isinstance(table, np.ndarray):
        return table * factor
    table[:, changed[0] : changed[-1] + 1] *= factor[changed[0] : changed[-1] + 1]
    return table


@dataclass(frozen=True)
class Asked:
    """The totals asked of one model, in steps and as given."""

    model: Model
    at: Array

    def __post_init__(self) -> None:
        # No work is spent on a total that is itself far rarer than a claim beyond a grid.
        model, top = self.model, self.at.max()
        if (
            np.ceil(top) >= model.cut.plain_edge
            and model.log_bound(top) < np.log(model.cut.count) + FAR_RARER
        ):
            raise self._short(top)

    def _short(self, top: float) -> ValueError:
        return short_grid(self.model, np.ceil(top) + 1, f"The total {top * self.model.step:,.12g}")

    @property
    def on_grid(self) -> bool:
        return self.at.dtype.kind == "i"

    @cached_property
    def totals(self) -> Array:
        """The lattice points next to them, rising."""
        if self.on_grid:
            return self.at
        return np.unique(np.concatenate([np.floor(self.at), np.ceil(self.at)])).astype(np.int64)

    def known(self, law: Series, in_floats: bool = False) -> Array:
        """Return 1 for each lattice point, and NaN with a warning where a cut tail may have moved it."""
        model, factor = self.model, np.ones(len(self.totals))
        if self.totals[-1] >= model.edge and len(lost := np.flatnonzero(moved(model, self.totals, law))):
            first, last = self.totals[lost[[0, -1]]]
            if last >= model.cut.plain_edge:
                raise self._short(self.at.max())
            what = f"{len(lost):,} totals from {first * model.step:,.12g} on are NaN. The last of them"
            warn(longer_grid(model, last + 1, what))
            factor[lost] = np.nan
        if model.count_cut and len(
            lost := np.flatnonzero(moved_by_counts(model, self.totals, law, in_floats))
        ):
            warn_of_counts(
                model, f"{len(lost):,} totals from {self.totals[lost[0]] * model.step:,.12g} on are"
            )
            factor[lost] = np.nan
        if not in_floats and model.underflowed:
            factor[self._under_floats(law)] = np.nan
        return factor

    def _under_floats(self, law: Series) -> Array:
        lost = (law.log() < np.log(UNDER_FLOATS)) & (self.totals <= self.model.largest)
        if lost.any():
            warn_of_underflow(f"{np.count_nonzero(lost):,} totals are")
        return lost

    def spread(self, table: Any) -> Any:
        """Go from columns at the lattice points to columns at the totals asked for."""
        totals = self.totals
        if self.on_grid or np.array_equal(totals, self.at):
            return table
        below, above = (np.searchsorted(totals, side(self.at)) for side in (np.floor, np.ceil))
        if np.array_equal(below, above):
            return table[:, below]
        return table[:, below] * (1 - self.at % 1) + table[:, above] * (self.at % 1)


def ask(
    pool: Batch, size: int | None, at: At, between: bool = False, table: bool = True
) -> tuple[list[Asked], Arguments]:
    """Work out which totals a call wants; ``between`` allows them off the lattice."""
    if size is not None and at is not None:
        raise ValueError("Give size= for a grid from 0 or at= for some totals, not both.")
    if at is not None and not isinstance(at, slice):
        arguments = pool.arguments("k", at=at)
        arguments.coords["k"] = arguments.coords.pop("at")
        wanted = [
            positions(v[0], pool.step) if between else on_lattice("at", v[0], pool.step)
            for v in arguments.values
        ]
        if bad := [x * pool.step for each in wanted for x in each[~((each >= 0) & (each < 2.0**60))]]:
            raise ValueError(
                f"at must be finite and not negative, as a pool's total loss is; found {listing(bad)}."
            )
        if table:
            pool.require_room(len(wanted[0]))
        return [Asked(model, each) for model, each in zip(pool.models(), wanted, strict=True)], arguments
    first, stride = 0, 1
    if size is not None:
        size = whole_number("size", size)
    if at is not None:
        first, stride, size = slice_positions(at, pool.step)
    models = list(pool.models())
    if size is None:
        if table:  # before any work: the law may take long on a grid that could never fit
            pool.require_room(
                (int(min(models[0].reach(-1.0) // 2, models[0].cut.plain_edge)) - first) // stride
            )
        size = max(map(_whole_size, models))
        size, cut = min((known_size(model, size), n) for n, model in enumerate(models))
        if not size:
            raise short_grid(models[cut], 2 * models[cut].cut.last + 2, "Even a total of 0", "well over")
    if size <= first:
        raise ValueError(
            f"at={at} holds no lattice point up to {(size - 1) * pool.step:,.12g}. "
            "Give amounts, lowest first."
        )
    if table:
        pool.require_room((size - first) // stride)
    require_memory(size * BYTES_PER_TOTAL, f"A grid of {size:,} totals", "Use a larger step.")
    grid = np.arange(first, size, stride)
    k = axis("k", size, pool.step)[first::stride]
    return [Asked(model, grid) for model in models], Arguments([], {"k": len(grid)}, {"k": k})


def _undefined(asked: Asked, law: Series, notes: list[Array]) -> Array:
    """Return 1 for each lattice point with a share and NaN for the others; note the surprises."""
    model, possible = asked.model, law.mantissa != 0
    rough = possible & (law.values() * 1e-7 < model.error) if model.error else np.zeros(len(law), dtype=bool)
    factor = np.where(possible & ~rough, 1.0, np.nan)
    lost = np.isnan(asked.spread(factor[None])[0]) & (asked.at != np.floor(asked.at))
    notes.append(np.array([np.count_nonzero(lost), np.count_nonzero(rough), law.values()[rough].sum()]))
    return factor * asked.known(law)


def _warn_of(notes: list[Array]) -> None:
    lost, rough, probability = np.sum(notes, axis=0)
    if rough:
        warn(
            f"{rough:,.0f} totals, with probability {probability:.3g}, "
            "are too rare for the round-off in this "
            "computed pmf, so their values are NaN. Ask the pool itself, which is exact at every total."
        )
    elif lost:
        warn(
            f"{lost:,.0f} totals (probability 0) lie next to a total that cannot occur, "
            "so their shares are NaN. "
            "Check the amount, or the sums insured and the step."
        )


def checked_method(method: str) -> str:
    method = "recursion" if method == "panjer" else method
    choice("method", method, ("auto", "recursion"))
    return method


def shares(asked: Sequence[Asked], groups: Groups, method: str = "auto") -> list[Any]:
    """Return ``E[X | S]`` in amounts, at the totals asked of each model."""
    out: list[Any] = []
    notes: list[Array] = []
    for each in asked:
        if method == "recursion":
            table, law = recursion.shares_at(each.model, each.totals, groups)
            warn_if_unstable(law.values())
        else:
            table, law = moments_at(each.model, each.totals, groups, unit=each.model.step)
        out.append(each.spread(_scaled(table, _undefined(each, law, notes))))
    _warn_of(notes)
    return out


def conditional_mean(
    pool: Pool,
    size: int | None = None,
    at: At = None,
    by: Hashable | None = None,
    *,
    dims: Dims = None,
    method: str = "auto",
) -> xr.DataArray:
    """Each participant's share of the pool's total loss: ``E[X_i | S = k]``.

    The shares of a total add up to it without any rescaling. An impossible total has NaN.
    A scenario pool has shares only at its trials' totals, which must repeat; otherwise use `band`.

    Parameters
    ----------
    pool : Dataset or DataArray
        A pool, or a joint pmf whose lattice dimensions are the risks.
    size : int, optional
        Number of totals from 0. The default leaves out under 1e-12 of the probability.
    at : float, array, DataArray or slice, optional
        One realised total, several, or ``slice(lowest, highest)`` in amounts. Between two
        lattice points the shares are interpolated, so they add up to the amount given.
    by : str, optional
        A coordinate along ``risk``: gives group sums, without a row for each participant.
    dims : sequence of str, optional
        The lattice dimensions of a joint pmf.
    method : {"auto", "recursion"}
        "recursion" checks independent risks and event tables by a second, slower route: each risk's
        law by Panjer's recursion or the H family's, size-biased and convolved with the others'.

    Returns
    -------
    DataArray
        ``(risk, k)``, or ``(risk)`` for one total. Lazy if the pool is chunked.

    References
    ----------
    Blier-Wong, Cossette and Marceau (2022), equation 1. Denuit and Robert (2021), section 5.4.

    Examples
    --------
    >>> pool = xalloc.pool(amount=[100, 100], frequency=xalloc.Poisson([1, 3]), step=100)
    >>> pool.alloc.conditional_mean(at=800).values
    array([200., 600.])
    """
    batch = Batch(pool, dims, by)
    if (method := checked_method(method)) == "auto" and batch.of_trials:
        tables, columns = tables_at(batch, size, at, AtTotals.shares)
    else:
        batch.require_lattice()
        asked, columns = ask(batch, size, at, between=True)
        tables = shares(asked, batch.groups, method)
    return batch.wrap(
        tables,
        columns.sizes,
        columns.coords,
        "conditional_mean",
        "share of the total, E[X | S = k]",
        size=size,
    )


def _allocations(batch: Batch, size: int | None, at: At) -> tuple[list[ByRisk], Arguments]:
    asked, columns = ask(batch, size, at)
    tables = []
    for each in asked:
        table, law = moments_at(each.model, each.totals, batch.groups, unit=batch.step)
        tables.append(each.spread(_scaled(table, law.values() * each.known(law, in_floats=True))))
    return tables, columns


def expected_allocation(
    pool: Pool, size: int | None = None, at: At = None, by: Hashable | None = None, *, dims: Dims = None
) -> xr.DataArray:
    """Each participant's mean loss on the event of a total: ``E[X_i 1{S = k}]``.

    Parameters
    ----------
    pool, size, at, by, dims
        As for `conditional_mean`, but totals must lie on the lattice.

    Returns
    -------
    DataArray
        ``(risk, k)``; 0 at an impossible total.

    References
    ----------
    Blier-Wong, Cossette and Marceau (2022), Definition 1.1.

    Examples
    --------
    >>> pool = xalloc.pool(amount=[1, 2], frequency=xalloc.Bernoulli(0.5))
    >>> pool.alloc.expected_allocation().values
    array([[0.  , 0.25, 0.  , 0.25],
           [0.  , 0.  , 0.5 , 0.5 ]])
    """
    batch = Batch(pool, dims, by)
    tables, columns = (
        tables_at(batch, size, at, AtTotals.allocations) if batch.of_trials else _allocations(batch, size, at)
    )
    return batch.wrap(
        tables,
        columns.sizes,
        columns.coords,
        "expected_allocation",
        "expected allocation, E[X 1{S = k}]",
        size=size,
    )


def _mean_squares(model: Model, totals: Array, groups: Groups, independent: bool) -> ByRisk:
    if (found := squares_by_windows(model, totals, groups)) is not None:
        return found
    if independent:
        return moments_at(model, totals, groups, 2)[0]
    within, back = np.unique(np.minimum(totals, model.largest).astype(np.int64), return_inverse=True)
    merged = grouped(model, groups, int(within[-1]) + 1)
    exact = merged.root.law.window(0, merged.stop)[within]
    wanted = Columns(within, exact.reciprocal(), (within / model.size) ** 2)
    return np.array([merged.products(g, ONE, wanted, True)[g] for g in range(groups.count)])[:, back]


def _variances(batch: Batch, size: int | None, at: At) -> tuple[list[ByRisk], Arguments]:
    asked, columns = ask(batch, size, at, between=True)
    groups, tables = batch.groups, []
    independent = batch.by is None and bool(batch.kinds) and all(kind.independent for kind in batch.kinds)
    notes: list[Array] = []
    for each in asked:
        model, totals = each.model, each.totals
        mean, law = moments_at(model, totals, groups)
        square = _mean_squares(model, totals, groups, independent)
        variance = np.maximum(square - mean**2, 0)
        tables.append(each.spread(variance * (batch.step**2 * _undefined(each, law, notes))))
    _warn_of(notes)
    return tables, columns


def conditional_variance(
    pool: Pool, size: int | None = None, at: At = None, by: Hashable | None = None, *, dims: Dims = None
) -> xr.DataArray:
    """The variance of each loss that sharing removes: ``Var[X_i | S = k]``.

    It is ``E[X_i**2 | S = k] - E[X_i | S = k]**2``, so its error is relative to the first term.

    Parameters
    ----------
    pool, size, at, dims
        As for `conditional_mean`.
    by : str, optional
        Gives the variance of each group's summed loss.

    Returns
    -------
    DataArray
        ``(risk, k)``; NaN at an impossible total.

    Examples
    --------
    >>> pool = xalloc.pool(amount=1, frequency=xalloc.Poisson([1, 3]))
    >>> pool.alloc.conditional_variance(at=8).values.round(9)
    array([1.5, 1.5])
    """
    batch = Batch(pool, dims, by)
    tables, columns = (
        tables_at(batch, size, at, AtTotals.variances) if batch.of_trials else _variances(batch, size, at)
    )
    return batch.wrap(
        tables, columns.sizes, columns.coords, "conditional_variance", "Var[X | S = k]", size=size
    )


def _beyond(model: Model, law: Array) -> Array:
    """Return the probability, mean and mean square, in steps, beyond a law's last total."""
    size, mass = len(law), 1 - law.sum()
    if not mass > COMPLEMENT_ERROR or (
        model.cut.plain_edge == np.inf and size > model.reach(np.log(ROUND_OFF))
    ):
        return np.zeros(3)
    k = np.arange(size, dtype=float)
    mean = max(model.mean() - k @ law, size * mass)
    if mean == np.inf:
        return np.array([mass, np.inf, np.inf])
    square = model.mean_square()
    return np.array([mass, mean, np.maximum(square - (k * k) @ law, mean**2 / mass)])


def pool_total(
    batch: Batch, size: int | None, at: At, log: bool, law_of: Callable[[Model, Array], Series]
) -> xr.DataArray:
    asked, columns = ask(batch, size, at, table=False)
    laws = [law_of(each.model, each.totals) for each in asked]
    values = [
        (law.log() if log else law.values()) * each.known(law, not log)
        for each, law in zip(asked, laws, strict=True)
    ]
    values = [each.spread(law[None])[0] for each, law in zip(asked, values, strict=True)]
    batch.single = False
    name, long_name = ("log_total", "log P(S = k)") if log else ("total", POOL_TOTAL)
    out = batch.wrap(values, columns.sizes, columns.coords, name, long_name, rows=0, size=size)
    if log or at is not None:
        return out
    known = int(min(np.flatnonzero(np.isnan(law)).min(initial=len(law)) for law in values))
    if any(known <= each.model.largest or each.model.count_cut for each in asked):
        whole = size is None and all(
            known >= _whole_size(each.model) and each.model.cut.count <= FEW_CUT for each in asked
        )
        out.attrs[ERROR] = LEFT_OUT if whole else COMPLEMENT_ERROR
        out.attrs[ERROR] += max(float(np.exp(each.model.count_cut.chance)) for each in asked)
    beyond = np.array([_beyond(each.model, law[:known]) for each, law in zip(asked, values, strict=True)])
    if beyond.any() or known < out.sizes["k"]:
        beyond = (beyond * batch.step ** np.arange(3.0)).T.reshape(3, *batch.sizes.values())
        records = {name: (list(batch.sizes), each) for name, each in zip(TAIL, beyond, strict=False)}
        out = out.assign_coords(records | {"tail_start": amounts(known, batch.step)})
    return out
