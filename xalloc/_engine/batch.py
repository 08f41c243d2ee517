"""A labelled pool or joint pmf as a batch of models, and their answers as labelled arrays."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xalloc._base import checks
from xalloc._base.dask import ByRisk, Each, PerChunk, stack
from xalloc._base.errors import listing, require_memory
from xalloc._base.labels import Pool, aligned, coords_along, labelled
from xalloc._base.lattice import ERROR, Dims, as_written, is_record, lattice_dims, step_of
from xalloc._base.variables import Variables, split_name
from xalloc._engine import discretization_error
from xalloc._engine.cumulants import TILTS
from xalloc._engine.described.described_model import Accuracy, DescribedModel
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Groups, Model
from xalloc._engine.trial_model import TrialModel
from xalloc._kernels import Array
from xalloc._kernels.pools.chunk import Chunk
from xalloc._kernels.pools.trial_sums import Trials, TrialTotals, TrialWeights
from xalloc._kernels.severities.payment_pieces import Discretization
from xalloc._models.joint_pmf_cells import cells_chunk
from xalloc._models.mixture import continuous_marks
from xalloc._models.moment_pool import MomentsOnly
from xalloc._models.scenarios import Scenarios, opened_trials
from xalloc._models.shared.datasets import as_dataset, in_floats
from xalloc._models.shared.kind import batch_dims, kind_of, kinds_in, model_variables, open_chunk
from xalloc._models.shared.step_variance import ChunkMoments, Spread, Summary, is_described, may_be_moved
from xalloc._severity.tail_records import addable_steps, margin


def is_pool(obj: Pool, dims: Dims = None) -> bool:
    """Tell a pool from a pmf: a DataArray is a pool if it is ``(risk, k)``, batches aside."""
    if isinstance(obj, xr.Dataset):
        return True
    if not isinstance(obj, xr.DataArray):
        raise TypeError(f"Expected a pool or a pmf (a Dataset or DataArray), not {type(obj).__name__}.")
    return dims is None and "risk" in obj.dims and lattice_dims(obj) == ["k"]


def _count(pool: Variables) -> tuple[list[checks.Fault], dict[str, xr.Variable] | None]:
    faults = list(kind_of(pool).faults(pool))
    return faults, None if any(f.fatal for f in faults) else kind_of(pool).census(pool)


def _as_largest(pool: Variables) -> Variables:
    return replace(pool, largest=True)


def _with_census(pool: Variables, totals: dict[str, xr.Variable]) -> Variables:
    return replace(pool, named=pool.named | totals)


#: A chunk's faults; and unless one is fatal, the chunk, and its spread if the step may have changed that.
Opened = tuple[list[checks.Fault], Chunk | None, Spread | None]


def _open(pool: Variables, check: bool, judge: bool) -> Opened:
    faults = list(kind_of(pool).faults(pool)) if check else []
    if any(f.fatal for f in faults):
        return faults, None, None
    if not judge:
        return faults, open_chunk(pool), None
    chunk_moments = ChunkMoments(pool)
    return faults + chunk_moments.faults(), open_chunk(pool), chunk_moments.spread


def _summarized(pool: Variables, check: bool) -> tuple[list[checks.Fault], Summary | None]:
    faults = list(kind_of(pool).faults(pool)) if check else []
    return faults, None if any(f.fatal for f in faults) else Summary.of(pool)


def _first(opened: Opened, work: Callable[..., Any], *args: Any) -> tuple[list[checks.Fault], Any]:
    return opened[0], (opened[1] and work(opened[1], *args), opened[2])


OpenedTrials = tuple[list[checks.Fault], Trials | None, TrialTotals | None]


def _chunk(opened: Opened | OpenedTrials) -> Chunk | Trials | None:
    return opened[1]


def _trial_totals(
    opened: OpenedTrials,
) -> tuple[list[checks.Fault], tuple[TrialTotals | None, TrialWeights | None]]:
    faults, trials, totals = opened
    return faults, (totals, None if trials is None else trials.odds)


@dataclass(frozen=True)
class Arguments:
    """Levels or thresholds: for each model a ``(name, column)`` table, and the columns' labels."""

    values: list[Array]
    sizes: dict[Hashable, int]
    coords: dict[Hashable, Any]


class Batch:
    """A pool, or a pmf whose lattice dimensions stand as its risks."""

    def __init__(
        self, obj: Pool, dims: Dims = None, by: Hashable | None = None, largest: bool = False
    ) -> None:
        #: Whether a trial stands for its largest occurrence, and not for its total.
        self.largest = largest
        self.pmf: xr.DataArray | None = None
        self.by, self.single = by, False
        self.error = 0.0
        if not is_pool(obj, dims):
            assert isinstance(obj, xr.DataArray)
            dims = lattice_dims(obj, dims)
            obj = self._from_pmf(margin(obj, dims), dims)
        elif dims is not None:
            raise ValueError("dims= names the lattice dimensions of a joint pmf. Leave it out for a pool.")
        if self.pmf is None:
            self.ds = as_dataset(obj)
            self.step, self.variables = step_of(self.ds), model_variables(self.ds)
            self.sizes = {dim: self.ds.sizes[dim] for dim in batch_dims(self.variables)}
        self.kinds = [kind for kind, _ in kinds_in(Variables.of(self.variables))] if self.variables else []
        #: Whether the pool is only trials, which are sorted and need no lattice.
        self.of_trials = bool(self.kinds) and isinstance(self.kinds[0], Scenarios)
        self.step = 1.0 if self.of_trials else self.step
        if 0 in self.sizes.values():
            raise ValueError(f"A batch dimension is empty: the sizes are {self.sizes}. Check the selection.")
        self.lazy = any(v.chunks is not None for v in self.variables.values())
        #: Whether the pool stands for its description, so that each question gets lattices of its own.
        self.described = not self.of_trials and not self.moments_only and is_described(self.ds)
        self.accuracy = Accuracy()

    def _from_pmf(self, pmf: xr.DataArray, dims: list[Hashable]) -> Pool:
        self.error = float(pmf.attrs.get(ERROR, 0.0))
        if "risk" in pmf.dims and len(dims) > 1:
            raise ValueError(
                "A joint pmf's lattice dimensions are its risks, so it cannot have a 'risk' dimension too. "
                "Add the accounts with .alloc.convolve('risk'), or rename that dimension to keep them apart."
            )
        if len(dims) == 1:
            self.single = "risk" not in pmf.dims
            rest = pmf.drop_vars([n for n in ("risk", "k") if n in pmf.coords and n not in pmf.dims])
            return rest.rename({dims[0]: "k"} if dims != ["k"] else {})
        self.pmf, self.dims = pmf.compute(), dims
        checks.check_pmf(self.pmf, dims)
        self.step, self.strides = addable_steps(pmf, dims)
        self.sizes = {dim: size for dim, size in pmf.sizes.items() if dim not in dims}
        self.ds = xr.Dataset(coords=coords_along(pmf, self.sizes) | {"risk": [str(dim) for dim in dims]})
        self.variables = {}
        return self.ds

    @property
    def size(self) -> int:
        return self.ds.sizes["risk"]

    @property
    def moments_only(self) -> bool:
        return any(isinstance(kind, MomentsOnly) for kind in self.kinds)

    @property
    def has_whole_amounts(self) -> bool:
        """Whether every total is a whole number, so that an amount under 1 is probably meant as a level."""
        return (self.step >= 1 if self.described else self.step % 1 == 0) and not self.of_trials

    def indexes(self) -> Iterator[dict[Hashable, int]]:
        for index in np.ndindex(*self.sizes.values()):
            yield dict(zip(self.sizes, index, strict=True))

    def loaded(
        self,
        index: Mapping[Hashable, int],
        step: float | None = None,
        discretization: Discretization | None = None,
    ) -> PerChunk:
        chosen = {name: v.isel(index, missing_dims="ignore") for name, v in self.variables.items()}
        chunks = PerChunk.of(chosen, self.size)
        chunks = chunks.then(in_floats, Each(chunks.sizes), step or self.step, discretization)
        return chunks.then(_as_largest) if self.largest else chunks

    def results(self, chunks: PerChunk) -> list[Any]:
        """Gather pairs of faults and a result, and raise the faults under the pool's labels."""
        faults, found = zip(*chunks.gather(), strict=True)
        placed = [
            replace(fault, positions=fault.positions + (first if fault.dim == "risk" else 0))
            for first, each in zip(chunks.bounds, faults, strict=False)
            for fault in each
        ]
        checks.report(placed, self.ds.coords)
        return list(found)

    def counted(self, loaded: PerChunk) -> PerChunk:
        """Check the chunks, and give each the sums over all risks that its model needs."""
        found = self.results(loaded.then(_count))
        return loaded.then(
            _with_census, {name: reduce(add, (each[name] for each in found)) for name in found[0]}
        )

    def model(self, index: Mapping[Hashable, int]) -> Model:
        if self.described:
            return self._described_model(index)
        return self._trial_model(index) if self.of_trials else self._lattice_model(index)

    def _described_model(self, index: Mapping[Hashable, int]) -> DescribedModel:
        def opened(step: float, discretization: Discretization) -> LatticeModel:
            chunks = self._whole(index, step, discretization).then(open_chunk)
            surveys = chunks.then(Chunk.survey, TILTS).gather()
            return LatticeModel(chunks, surveys, step, independent=self._independent)

        def summarized(cap: float) -> Summary:
            whole = self._whole(index, self.step, Discretization(cap / self.step, False))
            return reduce(add, self.results(whole.then(_summarized, cap == np.inf and not self._has_census)))

        def in_memory() -> DescribedModel:
            batch = Batch(self.ds.compute(), by=self.by, largest=self.largest)
            batch.accuracy = self.accuracy
            return batch._described_model(index)

        return DescribedModel(self.loaded(index), self.step, opened, summarized, in_memory, self.accuracy)

    @property
    def _independent(self) -> bool:
        return all(kind.independent for kind in self.kinds)

    @property
    def _has_census(self) -> bool:
        return any(kind.has_census for kind in self.kinds)

    def _on_own_step(self, index: Mapping[Hashable, int], size: int | None) -> Discretization | None:
        """Return how any claims that are kept as they were described go on the pool's lattice."""
        if not any(split_name(name)[1] == "severity_family" for name in self.variables):
            return None
        return self._described_model(index).table_discretization(size)

    def _lattice_model(self, index: Mapping[Hashable, int], size: int | None = None) -> LatticeModel:
        if self.pmf is not None:
            chunks = PerChunk(
                [cells_chunk(self.pmf.isel(index), self.dims, self.strides, self.step)], [0, self.size], False
            )
            return LatticeModel(chunks, chunks.then(Chunk.survey, TILTS).gather(), self.step, self.error)
        if self.moments_only:
            raise ValueError(
                "This pool knows only the moments of its claims, "
                "so it allows only approximate_conditional_mean, mean, stop_loss and falling_shares. "
                "For exact results, build it with xalloc.pool and xalloc.discretize."
            )
        opened = self.opened(index, Chunk.survey, TILTS, size=size)
        model = LatticeModel(*opened, self.step, self.error, self._independent)
        model.labels = None if self.single else self.ds["risk"].values
        return model

    def _trial_model(self, index: Mapping[Hashable, int]) -> TrialModel:
        opened = self.loaded(index).then(opened_trials)
        parts, odds = zip(*self.results(opened.then(_trial_totals)), strict=True)
        totals = reduce(add, parts)
        return TrialModel(opened.then(_chunk), totals, odds[0].weights(totals))

    def trial_models(self) -> Iterator[TrialModel]:
        return map(self._trial_model, self.indexes())

    def opened(
        self, index: Mapping[Hashable, int], first: Callable[..., Any], *args: Any, size: int | None = None
    ) -> tuple[PerChunk, list[Any]]:
        """Open the chunks, and do the ``first`` work on them in the pass that checks them."""
        self.require_lattice()
        whole = self._whole(index, self.step, self._on_own_step(index, size))
        opened = whole.then(_open, not self._has_census, self._judged)
        found, spreads = zip(*self.results(opened.then(_first, first, *args)), strict=True)
        if self._judged:
            discretization_error.judge_total(reduce(add, spreads), self.step)
        return opened.then(_chunk), list(found)

    def require_lattice(self) -> None:
        if self.of_trials:
            raise ValueError(
                "This call needs a lattice, which a scenario pool lacks. Use band, tvar or covariance, "
                "or put the trials on a lattice with xalloc.concat([pool])."
            )

    def _whole(
        self,
        index: Mapping[Hashable, int],
        step: float | None = None,
        discretization: Discretization | None = None,
    ) -> PerChunk:
        loaded = self.loaded(index, step, discretization)
        if marks := continuous_marks(self.ds):
            loaded = loaded.then(_with_census, marks)
        return self.counted(loaded) if self._has_census else loaded

    @cached_property
    def _judged(self) -> bool:
        return not self.of_trials and not self.described and may_be_moved(self.variables, self.step)

    def judge_risks(self) -> None:
        """Warn of the risks whose own standard deviations the step changes."""
        found, places = [], set()
        for chunks in map(self._whole, self.indexes() if self._judged else []):
            for first, own in zip(
                chunks.bounds, chunks.then(discretization_error.coarse_risks).gather(), strict=False
            ):
                found += own.values()
                places |= {first + n for n in own}
        discretization_error.warn_of(found, "risk", self.ds["risk"].values[sorted(places)])

    def models(self) -> Iterator[Model]:
        return map(self.model, self.indexes())

    def lattice_models(self, size: int | None = None) -> Iterator[LatticeModel]:
        """Yield the models on the pool's own step. With a ``size``, only so many totals need be right."""
        return (self._lattice_model(index, size) for index in self.indexes())

    @property
    def settings(self) -> dict[str, float]:
        """What a result records of its lattice: the finest step that was used, and any estimated errors."""
        return self.accuracy.settings or ({} if self.of_trials else {"step": self.step})

    @cached_property
    def _grouping(self) -> tuple[Groups, Hashable, dict[Hashable, Any]]:
        if self.by is None:
            coords = coords_along(self.ds, ["risk", *self.sizes])
            coords = {n: v for n, v in coords.items() if "risk" in v.dims and not is_record(n)}
            return Groups(None, self.size), "risk", coords
        known = [n for n, v in self.ds.variables.items() if v.dims == ("risk",) and n not in self.variables]
        # read_pool gives its headers in lower case.
        name = self.by if not isinstance(self.by, str) or self.by in known else self.by.lower()
        if not isinstance(name, Hashable) or name not in known:
            raise ValueError(
                f"by={self.by!r} must name a coordinate along risk; "
                f"this pool has {listing(known, 20) or 'none'}. "
                "Add one with .assign_coords(name=('risk', values))."
            )
        codes, labels = pd.factorize(self.ds[name].values, sort=True)
        if (codes < 0).any():
            missing = listing(self.ds["risk"].values[codes < 0])
            raise ValueError(
                f"{self.by!r} is missing for risk {missing}. Fill it, so that no loss is left out."
            )
        return (
            Groups(codes.astype(np.min_scalar_type(len(labels))), len(labels)),
            self.by,
            {self.by: np.asarray(labels)},
        )

    @property
    def groups(self) -> Groups:
        return self._grouping[0]

    @property
    def labels(self) -> Array:
        """The labels of the groups, or else of the risks."""
        return self.ds["risk"].values if self.by is None else self._grouping[2][self.by]

    def require_room(self, columns: int) -> None:
        """Refuse a result that will not fit, or of which one chunk will not."""
        rows, copies = self.groups.count, int(np.prod(list(self.sizes.values())))
        remedy = "Ask for some totals with at=, group sums with by=, or a lazy result with .chunk(risk=...)."
        if self.lazy:
            if self.by is None:
                rows = max(self.loaded(next(self.indexes())).sizes)
            require_memory(8.0 * rows * columns, f"One chunk of {rows:,} x {columns:,} values", remedy)
        else:
            # A batch is computed a model at a time and then stacked.
            what = f"A result of {rows * copies:,} x {columns:,} values"
            require_memory(8.0 * rows * columns * (2 * copies if copies > 1 else 1), what, remedy)

    def arguments(self, dim: str, **values: Any) -> Arguments:
        """Line up some arguments; a list makes the dimension ``dim``, a DataArray brings its own."""
        given = {name: labelled(name, value, dim, numeric=False) for name, value in values.items()}
        given = {
            name: labelled(name, v.copy(data=as_written(v.values)) if v.dtype.kind == "f" else v, dim)
            for name, v in given.items()
        }
        for name, array in given.items():
            if not array.size or array.isnull().any():
                raise ValueError(f"{name} is empty or NaN. Give one number or several.")
            if "risk" in array.dims:
                raise ValueError(f"{name} applies to the pool's total, so it cannot vary along risk.")
        batch = xr.DataArray(
            np.broadcast_to(0, list(self.sizes.values())), coords_along(self.ds, self.sizes), list(self.sizes)
        )
        given = aligned({"the pool": batch} | given)
        del given["the pool"]
        sizes = {d: n for array in given.values() for d, n in array.sizes.items() if d not in self.sizes}
        coords = {n: v for array in given.values() for n, v in coords_along(array, sizes).items() if v.ndim}
        coords |= {
            name: array.variable for name, array in given.items() if name not in coords or array.ndim == 1
        }
        coords = {name: v for name, v in coords.items() if v.ndim or name not in self.sizes}
        table = np.array([array.variable.set_dims(self.sizes | sizes).values for array in given.values()])
        table = table.reshape(len(given), *(math.prod(each.values()) for each in (self.sizes, sizes)))
        return Arguments(list(table.transpose(1, 0, 2)), sizes, coords)

    def wrap(
        self,
        arrays: Sequence[Any],
        sizes: Mapping[Hashable, int],
        coords: Mapping[Hashable, Any],
        name: str,
        long_name: str,
        *,
        rows: int = 1,
        **settings: Any,
    ) -> xr.DataArray:
        """Label one array for each model: ``rows`` axes over the risks, then the ``sizes``."""
        groups, dim, labels = self._grouping
        dims = [dim, f"{dim}2"][:rows]
        if rows and dim in sizes:
            raise ValueError(
                f"The groups and the values asked for would both run along {dim!r}. "
                f"Rename the pool's coordinate, as in .rename({{{dim!r}: 'group'}})."
            )
        own: dict[Hashable, Any] = {
            n: v
            for n, v in coords_along(self.ds, self.sizes).items()
            if not is_record(n) and split_name(n)[1] != "k"
        }
        own |= labels if rows else {}
        if rows == 2 and dim in labels:
            own[dims[1]] = np.asarray(labels[dim])
        if self.by is not None and rows:
            own[dim] = labels[dim]
        shape = [groups.count] * rows + list(sizes.values())
        data = stack([array.reshape(shape) for array in arrays], list(self.sizes.values()))
        settings = {**self.settings, "by": self.by, **settings}
        attrs = {"long_name": long_name, "call": name} | {k: v for k, v in settings.items() if v is not None}
        out = xr.DataArray(
            data,
            own | {n: v for n, v in coords.items() if n != dim or not rows},
            [*self.sizes, *dims, *sizes],
            name,
            attrs,
        )
        return out.isel(dict.fromkeys(dims, 0), drop=True) if self.single else out

    def each(self, arguments: Arguments, work: Callable[..., Any]) -> list[Any]:
        return [work(model, *values) for model, values in zip(self.models(), arguments.values, strict=True)]

    def measure(
        self, arguments: Arguments, work: Callable[..., ByRisk], name: str, long_name: str, rows: int = 1
    ) -> xr.DataArray:
        """Label ``work(model, groups, *values)``, which gets a row of values for each argument."""
        groups = self.groups
        found = self.each(arguments, lambda model, *values: work(model, groups, *values))
        settings = {
            str(n): v.values for n, v in arguments.coords.items() if v.ndim <= 1 and v.dtype.kind == "f"
        }
        return self.wrap(found, arguments.sizes, arguments.coords, name, long_name, rows=rows, **settings)
