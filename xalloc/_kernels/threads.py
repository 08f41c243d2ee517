"""Threads for NumPy work: as many as ``scipy.fft.set_workers`` allows, so one in a dask task."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import scipy.fft

from xalloc._kernels import Array

# Complex entries of which several arrays stay in cache.
CACHED = 2**13

T = TypeVar("T")
R = TypeVar("R")


def in_threads(work: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    # Once it has freed a block this large, glibc keeps smaller ones instead of handing them
    # back to the system, whose page faults would double the time of work done in batches.
    np.empty(2**21)
    workers = min(scipy.fft.get_workers(), len(items))
    if workers <= 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(workers) as executor:
        yield from executor.map(work, items)


def in_slices(work: Callable[[Array], tuple[Array, ...]], values: Array) -> tuple[Array, ...]:
    """Apply an elementwise function along a long last axis, a slice that stays in cache at a time."""
    width = max(CACHED // max(values.size // max(values.shape[-1], 1), 1), CACHED // 8)
    if values.shape[-1] <= 2 * width:
        return work(values)
    state, outs = (
        np.geterr(),
        [np.empty((*each.shape[:-1], values.shape[-1]), each.dtype) for each in work(values[..., :1])],
    )

    def one(first: int) -> None:
        with np.errstate(**state):
            for out, each in zip(outs, work(values[..., first : first + width]), strict=True):
                out[..., first : first + width] = each

    starts = range(0, values.shape[-1], width)
    list(in_threads(one, starts))
    return tuple(outs)
