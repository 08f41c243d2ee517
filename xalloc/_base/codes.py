"""Integer codes for the distinct values of a long column."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from xalloc._kernels import Array

# A sample of this many rows shows whether equal values come in runs, as a sorted table's years and events do.
SAMPLE = 2**12
# A hash table starts this small and grows: one sized for millions of rows misses the cache on every row.
FIRST_SIZE = 2**12


def hashed(values: Array) -> tuple[Array, Array]:
    if values.dtype.kind == "i" and len(values) and 0 <= values.min() <= values.max() < len(values):
        return _by_lookup(values)
    return pd.factorize(values, size_hint=FIRST_SIZE)


def _by_lookup(values: Array) -> tuple[Array, Array]:
    """Factorize small integers in order of first appearance, with no hash table."""
    first = np.full(int(values.max()) + 1, len(values))
    np.minimum.at(first, values, np.arange(len(values)))
    found = values[np.sort(first[first < len(values)])]
    first[found] = np.arange(len(found))
    return first.take(values), found


def factorized(values: Array, work: Callable[[Array], tuple[Array, Array]] = hashed) -> tuple[Array, Array]:
    """Factorize with ``work``, by default as pandas does, but look at each run of equal values only once."""
    sample = values[:SAMPLE]
    if values.dtype.kind not in "iuS" or 2 * np.count_nonzero(sample[1:] == sample[:-1]) <= len(sample):
        return work(values)
    first = np.flatnonzero(np.append(True, _changes(values)))
    codes, found = work(values[first])
    return np.repeat(codes, np.diff(first, append=len(values))), found


def of_column(column: pd.Series) -> tuple[Array, pd.Index]:
    """Factorize a column as ``pandas.factorize`` does, but more quickly for integers."""
    if not (isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu"):
        return pd.factorize(column)
    codes, labels = factorized(column.to_numpy())
    return codes, pd.Index(labels)


def _changes(values: Array) -> Array:
    if values.dtype.kind != "S" or values.itemsize % 8 or not values.flags.c_contiguous:
        return values[1:] != values[:-1]
    first, *others = values.view(np.uint64).reshape(len(values), -1).T
    out = first[1:] != first[:-1]
    for word in others:
        out |= word[1:] != word[:-1]
    return out
