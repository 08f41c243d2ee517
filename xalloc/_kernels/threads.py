"""Threads for NumPy work: as many as ``scipy.fft.set_workers`` allows, so one in a dask task."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import scipy.fft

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
