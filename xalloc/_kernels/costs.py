"""Estimates of running time, by which the router ranks the solvers and a kernel picks among its methods.

Only ratios matter, and no result depends on them: a poor estimate costs time and never accuracy. The
unit costs are timings on one core, rounded and then adjusted by hand until the benchmarks took their
quickest solvers; they are not a regression. ``tests/benchmarks/solver_costs.py`` prints each solver's
estimate beside its measured time, which shows what to adjust.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from xalloc._kernels import Array

# --- The solvers, in seconds

#: Under this cost, comparing the solvers would take as long as convolution does.
QUICK = 0.01
#: A task of a chunked pool; a source in a pass; a point of an FFT; a count's formula at one frequency.
TASK, SOURCE, POINT, FORMULA = 5e-3, 4e-4, 1.2e-8, 8e-8
#: A column of shares by the states of a factor, and what each risk adds to that.
COLUMN, OBLIGOR = 5e-3, 5e-7
#: With fewer independent risks than this, their exact convolution is as quick as De Pril's transform.
FEW_RISKS = 24
#: The same holds while the number of risks times the number of totals is under this.
SMALL_WORK = 50_000
#: A second try at an FFT window may cost this part of what convolution would.
RETRIED = 0.2
#: A joint tail by sums goes first if it is this quick, and is not tried if it is this slow.
QUICK_JOINT_SUMS, SLOWEST_JOINT_SUMS = 0.2, 300.0
#: A cell of a joint FFT; the start of a matrix product in the joint sums, and each multiplication in it.
JOINT_CELL, MATRIX_START, MULTIPLICATION = 2e-7, 8e-6, 2e-10

# --- The kernels, each in a unit of its own

#: A transform at some frequencies, in points of an FFT: a complex power, and a product in a matrix.
SUBSET_POWER, SUBSET_PRODUCT = 4.0, 0.012
#: A point of an FFT that is longer than this, and so leaves the cache, costs so many times as much.
CACHED_FFT, UNCACHED_POINT = 2**18, 2.0
#: A table of shares, beside 1 for each total of a convolution: each lag of a product, and of its matrix.
TABLE_PRODUCT, TABLE_MATRIX = 3e-5, 1.5e-3
#: A factor's risks, in nanoseconds: an entry of a complex table, of a matrix product, of a sparse one, of an
#: FFT.
NS_ENTRY, NS_PRODUCT, NS_SPARSE_ENTRY, NS_FFT_POINT = 2.0, 0.06, 1.5, 12.0
#: A joint aggregate, in entries of the whole spectrum: a cell of the grid for the sums of a few claims.
FEW_CLAIMS_CELL = 0.55


class SourceShape(Protocol):
    """What the cost of a source depends on; `Survey` explains each item."""

    @property
    def rates(self) -> Array | None: ...
    @property
    def points(self) -> int: ...
    @property
    def risks(self) -> int: ...
    @property
    def kinds(self) -> int: ...
    @property
    def series(self) -> bool: ...
    @property
    def fixed_sums(self) -> bool: ...
    @property
    def bulk(self) -> int: ...
    @property
    def likely(self) -> int: ...


def source_by_convolution(source: SourceShape, stop: int, columns: int, exact: bool) -> float:
    """Cost a source's pmf below ``stop`` and some shares; ``exact`` leaves out De Pril's transform."""
    points = min(source.points, stop)
    recursion = SOURCE + stop * (2.5e-7 + 5e-10 * min(points, 4096))
    if source.rates is not None:
        # A few large claims leave Panjer's recursion no short lags to solve.
        sparse = not source.rates[1:1024].any() and np.count_nonzero(source.rates) < 64
        return SOURCE + stop * 4 * POINT if sparse else recursion
    if exact:
        return 2 * SOURCE + source.kinds * (SOURCE / 8 + stop * 4 * POINT)
    if source.risks < FEW_RISKS and (source.series or source.fixed_sums):
        return 2 * SOURCE + source.kinds * (SOURCE / 8 + stop * 10 * POINT)
    if source.risks < FEW_RISKS:
        return source.kinds * recursion * (4 if columns else 2)
    # De Pril's transform, three recursions, and a product for the table
    each = 4e-6 if source.series else 4 * POINT * min(8 * source.bulk, 4 * stop)
    each += columns * min(points, 400) * 2e-11
    return 10 * SOURCE + 3 * recursion + source.kinds * each + source.likely * SOURCE * (not source.series)


def source_by_fft(
    source: SourceShape,
    length: int,
    frequencies: int,
    transform: Callable[[int, int], float],
    columns: int,
    groups: int,
) -> float:
    """Cost a source in one FFT window, with second moments for so many ``groups``.

    ``transform(rows, width)`` is the work of transforming a table at those frequencies, in points of an FFT.
    """
    rows, points = max(source.kinds, 1), min(source.points, length)
    each = transform(rows, points) * POINT / 3 + rows * (frequencies * FORMULA + points * POINT / 10)
    if (source.series or source.fixed_sums) and columns < 8:
        each = min(each, rows * (10 if source.series else 50) * FORMULA + length * POINT)
    elif source.rates is None and columns:
        each += transform(rows, columns) * POINT / 6
    if groups:
        each += transform(groups, points) * POINT / 3 + columns * (SOURCE + groups * frequencies * POINT) / 4
    return 3 * SOURCE + (SOURCE + each) * (2.5 if columns else 1)


def fft_window(length: int, tasks: int) -> float:
    """Cost what a window needs beside its sources, on a pool whose passes have so many dask tasks."""
    return 10 * SOURCE + length * POINT + 5 * TASK * tasks


def factor_states(risks: int, columns: int) -> float:
    return QUICK + columns * (COLUMN + risks * OBLIGOR)


def sorting(trials: int) -> float:
    return SOURCE + 10 * POINT * trials
