"""The one module that knows dask: work on chunks of risks, at once or as a graph."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
import scipy.fft
import xarray as xr
from dask.core import flatten
from dask.delayed import Delayed, delayed
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT

from ._kernels import Array


@contextmanager
def all_cores() -> Iterator[None]:
    """Let eager work use every core. The setting is per thread, so dask tasks keep one."""
    with scipy.fft.set_workers(CPU_COUNT):
        yield


def everywhere(work: Callable[..., object], *args: Any) -> None:
    """Run a function in this process, and in every worker of the active cluster."""
    work(*args)
    if "distributed" in sys.modules:
        with suppress(ValueError):  # there is no client
            sys.modules["distributed"].get_client().run(work, *args)


def _argument(value: Any) -> Delayed:
    """Make a value one node of the graph, without dask searching or hashing it."""
    return delayed(value, traverse=False, pure=False)


@dataclass(frozen=True)
class Each:
    """An argument with its own value for each chunk."""

    values: Sequence[Any]


def _variables(names: list[tuple[str, Any]], *blocks: Array) -> dict[str, xr.Variable]:
    return {name: xr.Variable(dims, block) for (name, dims), block in zip(names, blocks, strict=True)}


def _run(steps: Sequence[tuple[Callable[..., Any], int]], item: Any, *args: Any) -> Any:
    for work, count in steps:
        item, args = work(item, *args[:count]), args[count:]
    return item


@dataclass(frozen=True)
class _Pipeline:
    """Steps on one chunk, which become one task so that nothing between them is stored or moved."""

    steps: tuple[tuple[Callable[..., Any], int], ...]
    args: tuple[Delayed, ...]

    def then(self, work: Callable[..., Any], *args: Delayed) -> _Pipeline:
        return _Pipeline((*self.steps, (work, len(args))), self.args + args)

    def task(self) -> Delayed:
        name = getattr(self.steps[-1][0], "__name__", "chunk").strip("_")
        return delayed(_run, name=f"xalloc-{name}", pure=False)(_argument(self.steps), *self.args)


@dataclass(frozen=True)
class Chunks:
    """One item for each chunk of risks: the thing itself, or the pipeline that makes it."""

    items: Sequence[Any]
    bounds: Sequence[int]
    lazy: bool

    @classmethod
    def of(cls, variables: Mapping[str, xr.Variable], size: int, dim: str = "risk") -> Chunks:
        """Cut variables along ``dim`` only, as the largest chunked one is cut."""
        chunked = [v for v in variables.values() if v.chunks is not None]
        if not chunked:
            return cls([{n: xr.Variable(v.dims, v.values) for n, v in variables.items()}], [0, size], False)
        along = [v for v in chunked if dim in v.dims]
        lead = max(along, key=lambda v: (v.size, len(v.chunksizes[dim])), default=None)
        sizes = tuple(n for n in lead.chunksizes[dim] if n) if lead is not None else (size,)
        bounds = np.cumsum([0, *sizes]).tolist()
        arrays = {
            name: v.chunk({d: sizes if d == dim else -1 for d in v.dims}).data
            for name, v in variables.items()
            if v.chunks is not None
        }
        # Optimized one by one, variables with a common input would each compute it again.
        keys = {name: list(flatten(array.__dask_keys__())) for name, array in arrays.items()}
        graph = da.optimize(
            HighLevelGraph.merge(*(array.dask for array in arrays.values())), [*keys.values()]
        )
        layer = f"xalloc-input-{uuid4().hex}"
        graph = HighLevelGraph.from_collections(layer, graph)
        columns = []
        for name, variable in variables.items():
            if name in arrays:
                blocks = [Delayed(key, graph, layer=layer) for key in keys[name]]
            elif dim in variable.dims:
                blocks = [_argument(variable.isel({dim: slice(*pair)}).values) for pair in pairwise(bounds)]
            else:
                blocks = [_argument(variable.values)]
            columns.append(blocks if dim in variable.dims else blocks * len(sizes))
        start = _Pipeline((), (_argument([(name, v.dims) for name, v in variables.items()]),))
        return cls([start.then(_variables, *blocks) for blocks in zip(*columns, strict=True)], bounds, True)

    @property
    def sizes(self) -> list[int]:
        return np.diff(self.bounds).tolist()

    def cut(self, values: Array | None) -> Each:
        return Each([None if values is None else values[a:b] for a, b in pairwise(self.bounds)])

    def then(self, work: Callable[..., Any], *args: Any) -> Chunks:
        """Apply ``work(item, *args)`` to each chunk."""
        wrap: Callable[[Any], Any] = _argument if self.lazy else lambda value: value
        columns = [map(wrap, a.values) if isinstance(a, Each) else [wrap(a)] * len(self.items) for a in args]
        rows = zip(self.items, *columns, strict=True)
        if self.lazy:
            return Chunks([item.then(work, *own) for item, *own in rows], self.bounds, True)
        with all_cores():
            return Chunks([work(*row) for row in rows], self.bounds, False)

    def _tasks(self) -> list[Any]:
        return [item.task() if self.lazy else item for item in self.items]

    def gather(self) -> list[Any]:
        return list(dask.compute(*self._tasks()) if self.lazy else self.items)

    def combined(self, operation: Callable[[Any, Any], Any]) -> Any:
        """Reduce the items in pairs where they are, and fetch only the result."""
        items, call = self._tasks(), delayed(operation, pure=False) if self.lazy else operation
        while len(items) > 1:
            pairs = [items[n : n + 2] for n in range(0, len(items), 2)]
            items = [call(*pair) if len(pair) == 2 else pair[0] for pair in pairs]
        return items[0].compute() if self.lazy else items[0]

    def rows(self, columns: int, groups: int | None = None) -> Any:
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


def stack(arrays: Sequence[Any], shape: Sequence[int]) -> Any:
    """Stack equal arrays, lazy or not, and give the new axis the shape of a batch."""
    whole = arrays[0][None] if len(arrays) == 1 else np.stack(arrays)
    return whole.reshape((*shape, *arrays[0].shape))
