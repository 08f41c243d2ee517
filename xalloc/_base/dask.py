"""The one module that knows dask: work on chunks of risks, at once or as a graph."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeAlias
from uuid import uuid4

import dask.array as da
import numpy as np
import scipy.fft
import xarray as xr
from dask.delayed import Delayed, delayed
from dask.system import CPU_COUNT
from dask.utils import get_scheduler_lock

from xalloc._kernels import Array

#: An array with a row for each risk or group, which is lazy if the pool is chunked.
ByRisk: TypeAlias = Any


@contextmanager
def all_cores() -> Iterator[None]:
    """Let eager work use every core. The setting is per thread, so dask tasks keep one."""
    with scipy.fft.set_workers(CPU_COUNT):
        yield


def store_chunks(sources: Sequence[da.Array], targets: Sequence[Any], lock: Any = None) -> None:
    """Compute arrays into their targets, with one writer at a time in a whole cluster."""
    da.store(list(sources), list(targets), lock=lock or get_scheduler_lock(sources[0]))


def _argument(value: Any) -> Delayed:
    """Make a value one node of the graph, without dask searching or hashing it."""
    return delayed(value, traverse=False, pure=False)


@dataclass(frozen=True)
class Each:
    """An argument with its own value for each chunk."""

    values: Sequence[Any]


def _variables(names: Sequence[tuple[str, Any]], *blocks: Array) -> dict[str, xr.Variable]:
    return {name: xr.Variable(dims, block) for (name, dims), block in zip(names, blocks, strict=True)}


def _boxed(item: Any) -> Array:
    box = np.empty(1, dtype=object)
    box[0] = item
    return box


def _node(value: Any) -> Any:
    """Make a value a node of the graph, unless it is too small to be worth the scheduler's time."""
    plain = value is None or callable(value) or isinstance(value, (int, float, str, tuple))
    return value if plain else _argument(value)


@dataclass(frozen=True)
class _Steps:
    """Functions applied in turn; each ``...`` among their arguments takes the next input."""

    calls: tuple[tuple[Callable[..., Any], tuple[Any, ...]], ...]

    def __call__(self, item: Any, *inputs: Any) -> Any:
        rest = iter(inputs)
        for work, args in self.calls:
            item = work(item, *(next(rest) if arg is ... else arg for arg in args))
        return item


@dataclass(frozen=True)
class _Pipeline:
    """Steps on one chunk, which become one task so that nothing between them is stored or moved."""

    steps: _Steps
    inputs: tuple[Any, ...]

    def then(self, work: Callable[..., Any], *args: Any) -> _Pipeline:
        call = work, tuple(... if isinstance(arg, Delayed) else arg for arg in args)
        inputs = (arg for arg in args if isinstance(arg, Delayed))
        return _Pipeline(_Steps((*self.steps.calls, call)), (*self.inputs, *inputs))

    def task(self) -> Delayed:
        return delayed(self.steps, name="xalloc", pure=False)(
            *self.inputs, dask_key_name=f"xalloc-{uuid4().hex}"
        )


@dataclass(frozen=True)
class PerChunk:
    """One item for each chunk of risks: the thing itself, or the pipeline that makes it."""

    items: Sequence[Any]
    bounds: Sequence[int]
    lazy: bool

    @classmethod
    def of(cls, variables: Mapping[str, xr.Variable], size: int, dim: str = "risk") -> PerChunk:
        """Split variables along ``dim`` only, into the chunks of the largest chunked one."""
        chunked = [v for v in variables.values() if v.chunks is not None]
        if not chunked:
            return cls([{n: xr.Variable(v.dims, v.values) for n, v in variables.items()}], [0, size], False)
        along = [v for v in chunked if dim in v.dims]
        lead = max(along, key=lambda v: (v.size, len(v.chunksizes[dim])), default=None)
        sizes = tuple(n for n in lead.chunksizes[dim] if n) if lead is not None else (size,)
        bounds = np.cumsum([0, *sizes]).tolist()
        columns = []
        for variable in variables.values():
            if variable.chunks is not None:
                whole = variable.chunk({d: sizes if d == dim else -1 for d in variable.dims})
                # Optimized one by one, variables with a common input would each compute it again.
                blocks = list(whole.data.to_delayed(optimize_graph=False).ravel())
            elif dim in variable.dims:
                blocks = [_argument(variable.isel({dim: slice(*pair)}).values) for pair in pairwise(bounds)]
            else:
                blocks = [_argument(variable.values)]
            columns.append(blocks if dim in variable.dims else blocks * len(sizes))
        start = _Pipeline(_Steps(()), (tuple((name, v.dims) for name, v in variables.items()),))
        return cls([start.then(_variables, *blocks) for blocks in zip(*columns, strict=True)], bounds, True)

    @property
    def sizes(self) -> list[int]:
        return np.diff(self.bounds).tolist()

    def cut(self, values: Array | None) -> Each:
        return Each([None if values is None else values[a:b] for a, b in pairwise(self.bounds)])

    def then(self, work: Callable[..., Any], *args: Any) -> PerChunk:
        """Apply ``work(item, *args)`` to each chunk."""
        wrap: Callable[[Any], Any] = _node if self.lazy else lambda value: value
        columns = [map(wrap, a.values) if isinstance(a, Each) else [wrap(a)] * len(self.items) for a in args]
        rows = zip(self.items, *columns, strict=True)
        if self.lazy:
            return PerChunk([item.then(work, *own) for item, *own in rows], self.bounds, True)
        with all_cores():
            return PerChunk([work(*row) for row in rows], self.bounds, False)

    def _tasks(self) -> list[Any]:
        return [item.task() if self.lazy else item for item in self.items]

    def gather(self) -> list[Any]:
        if not self.lazy:
            return list(self.items)
        # As an array, the graph is fused in the same way as a lazy result's. A scheduler
        # objects when one pass follows another with different tasks under the same keys.
        boxes = [da.from_delayed(task, (1,), object) for task in self.then(_boxed)._tasks()]
        return list(da.concatenate(boxes).compute())

    def combined(self, operation: Callable[[Any, Any], Any]) -> Any:
        """Reduce the items in pairs where they are, and fetch only the result."""
        items, call = self._tasks(), delayed(operation, pure=False) if self.lazy else operation
        while len(items) > 1:
            pairs = [items[n : n + 2] for n in range(0, len(items), 2)]
            items = [call(*pair) if len(pair) == 2 else pair[0] for pair in pairs]
        return items[0].compute() if self.lazy else items[0]

    def as_result(self, table: Any, grouped: bool) -> Any:
        """Give a table that was found in memory the form that `joined` would: lazy if the pool is."""
        if not self.lazy or not isinstance(table, np.ndarray):
            return table
        return da.from_array(table, (-1 if grouped else tuple(self.sizes), *table.shape[1:]), name=False)

    def joined(self, columns: int, groups: int | None = None) -> Any:
        """Join items that are rows of a result, or add up items that are group sums."""
        if not self.lazy:
            return self.items[0]
        heights = self.sizes if groups is None else [groups] * len(self.items)
        blocks = [
            da.from_delayed(item, (n, columns), float) for item, n in zip(self._tasks(), heights, strict=True)
        ]
        return da.concatenate(blocks) if groups is None else da.stack(blocks).sum(axis=0)


def generated(work: Callable[..., Array], shared: Any, count: int, chunk: int, rows: int) -> Any:
    """Return a lazy ``(rows, count)`` array whose columns ``[a, b)`` are ``work(shared, a, b)``."""
    argument = _argument(shared)
    bounds = pairwise([*range(0, count, chunk), count])
    return da.concatenate(
        [da.from_delayed(delayed(work, pure=False)(argument, a, b), (rows, b - a), float) for a, b in bounds],
        axis=1,
    )


def looked_up(
    make: Callable[[Array], Any], look_up: Callable[[Any, Array], Array], keys: Any, rows: int
) -> Any:
    """Return a lazy ``(rows, key)`` array of ``look_up(table, keys)``, with one ``table = make(keys)``."""
    keys = keys if isinstance(keys, da.Array) else da.from_array(keys, -1, name=False)
    whole = keys.rechunk(-1).to_delayed(optimize_graph=False)[0]
    table = delayed(_called, pure=False)(_argument(make), whole)
    blocks = zip(keys.to_delayed(optimize_graph=False), keys.chunks[0], strict=True)
    return da.concatenate(
        [da.from_delayed(delayed(look_up, pure=False)(table, own), (rows, n), float) for own, n in blocks],
        axis=1,
    )


def _called(work: Callable[[Array], Any], values: Array) -> Any:
    return work(values)


def stack(arrays: Sequence[Any], shape: Sequence[int]) -> Any:
    """Stack equal arrays, lazy or not, and give the new axis the shape of a batch."""
    whole = arrays[0][None] if len(arrays) == 1 else np.stack(arrays)
    return whole.reshape((*shape, *arrays[0].shape))
