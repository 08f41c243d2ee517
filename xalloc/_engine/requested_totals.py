"""Which totals a call wants of each model: those that it names, or a default grid."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np
import xarray as xr

from xalloc._base.errors import listing, whole_number
from xalloc._base.labels import Values
from xalloc._base.lattice import ERROR, TAIL, amounts, axis, on_lattice, positions, slice_positions
from xalloc._engine.batch import Arguments, Batch
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Model
from xalloc._engine.needs import Totals
from xalloc._engine.router import at_totals, pmf_at
from xalloc._engine.solvers.solver import require_grid_memory
from xalloc._engine.trial_totals import all_totals, require_repeats
from xalloc._engine.truncation import LOG_UNDERFLOW, likeliest_tail, moved, moved_by_counts, short_grid
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.frequency_subset import tails
from xalloc._kernels.tolerances import ROUND_OFF

# The default grid leaves out so little that its distribution is a pmf to round-off, as any other is.
DEFAULT_GRID_LEFT_OUT = ROUND_OFF / 2
# A bounded pool gets its whole support by default if that is no longer than this.
SHORT_SUPPORT = 1024
# One minus a sum of computed probabilities is good to about this.
COMPLEMENT_ERROR = 1e-13
# With fewer claims than this expected beyond the severities' grids, a default grid may go past their ends.
FEW_TRUNCATED = 1e-9

# A tail that only sets the size of a grid may err by this part.
TAIL_ERROR = 0.01

At = Values | slice | None


def _totals_needed(model: LatticeModel, stop: int, tail: float) -> int:
    """Count the totals, of those below ``stop``, that leave out at most this much of the distribution."""
    totals = np.arange(stop)
    if model.factors:  # the totals that are left out need no digits of their own, which would be slow
        rough = at_totals(model, Totals(totals, np.inf, order=0))
        size = int(np.count_nonzero(tails(rough.probabilities(totals).values()) > tail)) + 1
        if rough.error(rough.between(size - 1)).values()[0] <= TAIL_ERROR * tail:
            return size
    return int(np.count_nonzero(tails(pmf_at(model, totals).values()) > tail)) + 1


def _known_end(model: LatticeModel) -> float:
    """Return the first total that is reached by more than a few claims beyond their severities' grids."""
    tails = sorted(model.tails, key=attrgetter("truncation_point"))
    many = np.cumsum([tail.count for tail in tails]) > FEW_TRUNCATED
    return tails[many.argmax()].truncation_point if many.any() else np.inf


def _whole_size(model: LatticeModel) -> int:
    """Return the size of a grid that holds the pmf, or that ends where a severity is truncated."""
    if max(model.truncation.plain_truncation_point, end := _known_end(model)) < np.inf:
        return int(end)
    if model.largest < SHORT_SUPPORT and not model.count_truncation:
        return int(model.largest) + 1
    stop = model.reach(np.log(DEFAULT_GRID_LEFT_OUT / 50)) + 1
    require_grid_memory(stop)
    return _totals_needed(model, stop, 0.9 * DEFAULT_GRID_LEFT_OUT)


def _known_size(model: LatticeModel, size: int) -> int:
    """Shorten a grid to the totals that no truncated tail may have moved."""
    if model.count_truncation.log_probability > LOG_UNDERFLOW:
        totals = np.arange(size)
        size = int(
            np.flatnonzero(moved_by_counts(model, totals, pmf_at(model, totals), True)).min(initial=size)
        )
    if (size := int(min(size, _known_end(model)))) <= model.truncation_point:
        return size
    totals = np.arange(size)
    return int(np.flatnonzero(moved(model, totals, pmf_at(model, totals), pmf_at)).min(initial=size))


def _beyond(model: LatticeModel, pmf: Array) -> Array:
    """Return the probability, mean and mean square, in steps, beyond a distribution's last total."""
    size, mass = len(pmf), 1 - pmf.sum()
    if not mass > COMPLEMENT_ERROR or (
        model.truncation.plain_truncation_point == np.inf and size > model.reach(np.log(ROUND_OFF))
    ):
        return np.zeros(3)
    k = np.arange(size, dtype=float)
    mean = max(model.mean() - k @ pmf, size * mass)
    if mean == np.inf:
        return np.array([mass, np.inf, np.inf])
    square = model.mean_square()
    return np.array([mass, mean, np.maximum(square - (k * k) @ pmf, mean**2 / mass)])


@dataclass(frozen=True)
class Requested:
    """Each model with its totals, as `Totals` takes them, and the labels of those."""

    batch: Batch
    models: Sequence[Model]
    at: Sequence[Array | slice]
    columns: Arguments

    def __iter__(self) -> Iterator[tuple[Model, Array | slice]]:
        return zip(self.models, self.at, strict=True)

    def with_tail(self, out: xr.DataArray, by_default: bool) -> xr.DataArray:
        """Record on the pmfs of the totals from 0 what they leave out; the size was chosen ``by_default``."""
        batch, models = self.batch, [model for model in self.models if isinstance(model, LatticeModel)]
        if not models:
            return out
        values = out.values.reshape(len(models), -1)
        known = int(min(np.flatnonzero(np.isnan(pmf)).min(initial=len(pmf)) for pmf in values))
        if any(known <= model.largest or model.count_truncation for model in models):
            whole = by_default and all(
                known >= _whole_size(each) and each.truncation.count <= FEW_TRUNCATED for each in models
            )
            out.attrs[ERROR] = DEFAULT_GRID_LEFT_OUT if whole else COMPLEMENT_ERROR
            out.attrs[ERROR] += max(float(np.exp(model.count_truncation.log_probability)) for model in models)
        beyond = np.array([_beyond(model, pmf[:known]) for model, pmf in zip(models, values, strict=True)])
        if not beyond.any() and known == out.sizes["k"]:
            return out
        beyond = (beyond * batch.step ** np.arange(3.0)).T.reshape(3, *batch.sizes.values())
        records = {name: (list(batch.sizes), each) for name, each in zip(TAIL, beyond, strict=False)}
        return out.assign_coords(records | {"tail_start": amounts(known, batch.step)})


def _named(batch: Batch, at: Values) -> Arguments:
    columns = batch.arguments("k", at=at)
    columns.coords["k"] = columns.coords.pop("at")
    return columns


def _of_trials(batch: Batch, size: int | None, at: At, table: bool, repeated: bool) -> Requested:
    """By default, a call wants all the totals that any trial has."""
    if size is not None:
        raise ValueError(
            "size= counts lattice points, which a scenario pool lacks. Use at=slice(None, highest)."
        )
    models = list(batch.trial_models())
    if at is None or isinstance(at, slice):
        totals = all_totals([model.sorted for model in models], at or slice(None))
        k = xr.Variable("k", totals, {"long_name": "amount"})
        columns = Arguments([totals[None]] * len(models), {"k": len(totals)}, {"k": k})
    else:
        columns = _named(batch, at)
    wanted = [values[0] for values in columns.values]
    for model, own in zip(models, wanted, strict=True) if repeated else []:
        require_repeats(model.sorted, own, at is not None and not isinstance(at, slice))
    if table:
        batch.require_room(len(wanted[0]))
    return Requested(batch, models, wanted, columns)


def _listed(batch: Batch, at: Values, table: bool, between: bool, as_described: bool) -> Requested:
    columns = _named(batch, at)
    wanted = [values[0] for values in columns.values]
    steps = [
        positions(each, batch.step) if between else on_lattice("at", each, batch.step) for each in wanted
    ]
    if bad := [x * batch.step for each in steps for x in each[~((each >= 0) & (each < 2.0**60))]]:
        raise ValueError(
            f"at must be finite and not negative, as a pool's total loss is; found {listing(bad)}."
        )
    if table:
        batch.require_room(len(wanted[0]))
    size = int(max(each.max() for each in steps)) + 2
    return Requested(
        batch, list(batch.models() if as_described else batch.lattice_models(size)), wanted, columns
    )


def _on_grid(batch: Batch, size: int | None, at: slice | None, table: bool) -> Requested:
    first, stride = 0, 1
    if size is not None:
        size = whole_number("size", size)
    if at is not None:
        first, stride, size = slice_positions(at, batch.step)
    models = list(batch.lattice_models(size))
    if size is None:
        if table:  # before any work: the distribution may take long on a grid that could never fit
            batch.require_room(
                (int(min(models[0].reach(-1.0) // 2, models[0].truncation.plain_truncation_point)) - first)
                // stride
            )
        size = max(map(_whole_size, models))
        size, shortest = min((_known_size(model, size), n) for n, model in enumerate(models))
        if not size:
            tail = likeliest_tail(models[shortest], 0)
            raise short_grid(models[shortest], tail, 2 * tail.last + 2, "Even a total of 0", "well over")
    if size <= first:
        raise ValueError(
            f"at={at} holds no lattice point up to {(size - 1) * batch.step:,.12g}. Give amounts, lowest "
            "first."
        )
    if table:
        batch.require_room((size - first) // stride)
    require_grid_memory(size)
    k = axis("k", size, batch.step)[first::stride]
    grid = slice(*amounts([first, size - 1, stride], batch.step).tolist())
    return Requested(batch, models, [grid] * len(models), Arguments([], {"k": len(k)}, {"k": k}))


def requested_totals(
    batch: Batch,
    size: int | None,
    at: At,
    *,
    table: bool = True,
    conditional: bool = False,
    drawn: bool = False,
    method: str = "auto",
) -> Requested:
    """Work out the totals of a call that gives a ``table`` over the risks, or else only probabilities.

    A ``conditional`` figure is interpolated between lattice points. Among trials it needs totals that repeat,
    unless they were ``drawn`` from the pool itself. All other figures are on the pool's own step.
    """
    if batch.of_trials and method == "auto":
        return _of_trials(batch, size, at, table, conditional and not drawn)
    batch.require_lattice()
    if size is not None and at is not None:
        raise ValueError("Give size= for a grid from 0 or at= for some totals, not both.")
    if at is None or isinstance(at, slice):
        return _on_grid(batch, size, at, table)
    return _listed(batch, at, table, conditional, conditional and method == "auto")
