"""The last step of every allocation: ``E[X_i 1{S = k}] = sum_j a_i[j] R[k - j]``.

``a_i`` is a row of size-weighted claims, and ``R`` is their leave-one-out distribution.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from typing import Any

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.convolve import convolve
from xalloc._kernels.arithmetic.frequency_subset import FrequencySubset
from xalloc._kernels.arithmetic.series import Series, finite, unpack
from xalloc._kernels.costs import TABLE_MATRIX, TABLE_PRODUCT
from xalloc._kernels.progress_hook import report, track
from xalloc._kernels.severities.curves import LARGEST_EXPONENT
from xalloc._kernels.threads import in_threads
from xalloc._kernels.tolerances import DROPPED_LAGS_TOLERANCE, EPSILON, SHARE_FFT_TOLERANCE

# Row weights carry this power of two and leave-one-out distributions its inverse, so that a subnormal
# probability can meet a ratio beyond 1e308.
LIFT = 100
# Totals and entries in one block of the leave-one-out matrix, chosen to stay in cache.
BLOCK_TOTALS, BLOCK_ENTRIES = 1024, 2**22
# A smooth block is interpolated through one of these numbers of totals, if every entry is then within
# INTERPOLATED of its value, or if what is over that adds up to little beside the slack in any row.
NODES, INTERPOLATED = (20, 40), 2e-12


@dataclass(frozen=True)
class Claims:
    """Risk ``risks[i]`` has ``weight[i] * basis[pick[i], c] * factor[c]`` at ``lags[c]``.

    ``basis`` is dense or sparse. No ``pick`` means that the rows are distinct and each has
    its own row of the basis. ``signed`` rows come from a transform. Lags rise, except that
    for a few totals they may come in any order, and in several layers that are summed.
    """

    risks: Array
    weight: Array
    basis: Any
    lags: Array
    factor: Array
    pick: Array | None = None
    signed: bool = False

    def grouped(self, codes: Array) -> Claims:
        pick = np.arange(len(self.risks)) if self.pick is None else self.pick
        return replace(self, risks=codes[self.risks], pick=pick)

    def only(self, row: int) -> Claims:
        """Keep one row of claims that have no ``pick``."""
        index = np.flatnonzero(self.risks == row)
        return replace(self, risks=self.risks[index], weight=self.weight[index], basis=self.basis[index])


@dataclass(frozen=True)
class Columns:
    """The totals asked for, in rising order, and the number that multiplies each column.

    ``slack`` is the size against which a row's absolute error is judged; 0 asks for
    relative accuracy.
    """

    totals: Array
    scale: Series
    slack: Array

    @property
    def span(self) -> tuple[int, int]:
        return int(self.totals[0]), int(self.totals[-1]) + 1

    @property
    def wide(self) -> bool:
        """Whether there are enough totals to repay preparing the claims."""
        return len(self.totals) > 4

    def __getitem__(self, part: slice) -> Columns:
        return Columns(self.totals[part], self.scale[part], self.slack[part])


def add_shares(
    claims: Claims, leave_one_out: Series, columns: Columns, out: Array, fresh: bool = False
) -> None:
    """Add ``scale[k] * sum_j claims[i, j] leave_one_out[k - j]`` to ``out``, all zero if ``fresh``."""
    if not claims.lags.size:
        return
    if not len(leave_one_out) or not len(claims.risks):
        return
    rows, mix, claims = _merged(claims, columns.wide)
    first, last = int(columns.totals[0]), int(columns.totals[-1])
    if not columns.wide:
        matrix = _matrix(claims.lags.ravel(), leave_one_out, columns, -LIFT) * claims.factor.reshape(-1, 1)
        matrix = matrix.reshape(-1, claims.basis.shape[1], matrix.shape[1]).sum(axis=0)
        values = claims.basis @ matrix * (claims.weight * 2.0**LIFT)[:, None]
        _Target(out, rows, mix, fresh, claims.signed).add(slice(None), values)
        return
    size = _column_sizes(claims)
    used = (
        (size > 0) & (claims.lags <= last - leave_one_out.start) & (claims.lags > first - leave_one_out.stop)
    )
    if not used.any():
        return
    claims, size = _keep(claims, size, used)
    target = _Target(out, rows, mix, fresh, claims.signed)
    dense, long = len(columns.totals) * 2 > last - first, min(len(claims.lags), len(columns.totals))
    count = claims.basis.shape[0]
    # Scattered totals are convolved too, if the matrix would cost more than the whole range does.
    matrix_cost = TABLE_MATRIX * len(columns.totals) * len(claims.lags)
    if (dense or matrix_cost > count * (last - first + len(claims.lags))) and long >= 512 and count <= 48:
        _row_by_row(claims, leave_one_out, columns, target)
        return
    stop = len(columns.totals)
    if dense and long >= 4096:
        stop = _by_transform(claims, leave_one_out, columns, target)
    if stop and dense and long * (TABLE_PRODUCT + TABLE_MATRIX / count) > 1:
        _row_by_row(claims, leave_one_out, columns[:stop], target)
        return
    highest = cache(partial(_column_maxima, claims)) if target.mix is None else lambda: size
    width = min(max(BLOCK_ENTRIES // len(claims.lags), 32), BLOCK_TOTALS)
    blocks = [slice(k, min(k + width, stop)) for k in range(0, stop, width)]
    for block in track(blocks, "shares") if len(claims.risks) > 256 else blocks:
        _by_product(claims, size, highest, leave_one_out, columns[block], target, block)


@dataclass(frozen=True)
class _Target:
    """Where results go. Signed rows can come out a round-off below 0, and are clipped at 0."""

    out: Array
    rows: Array | slice
    mix: Any
    fresh: bool
    signed: bool

    def add(self, block: slice, values: Array) -> None:
        values = np.maximum(values, 0, out=values) if self.signed else values
        self.out[self.rows, block] += values if self.mix is None else self.mix @ values

    def add_product(self, block: slice, left: Array, right: Array, signed: bool | None = None) -> None:
        """Add ``left @ right``; ``signed`` says whether to clip it at 0, and defaults to the rows'."""
        positive = not (self.signed if signed is None else signed)
        mixed = self.mix is not None and positive and left.shape[1] <= NODES[-1]
        left = self.mix @ left if mixed else left
        if self.mix is not None and not mixed:
            replace(self, signed=not positive).add(block, left @ right)
        elif self.fresh and isinstance(self.rows, slice) and not sparse.issparse(left):
            view = np.matmul(left, right, out=self.out[self.rows, block])
            if not positive:
                np.maximum(view, 0, out=view)
        else:
            replace(self, mix=None, signed=not positive).add(block, left @ right)


def _merged(claims: Claims, wide: bool) -> tuple[Array | slice, Any, Claims]:
    """Sum rows that have one target, before the product or after it, whichever is less work."""
    rows, mix = claims.risks, None
    if claims.pick is not None:
        rows, inverse = np.unique(rows, return_inverse=True)
        shape = (len(rows), claims.basis.shape[0])
        mix = sparse.csr_array((claims.weight, (inverse, claims.pick)), shape=shape)
        if shape[0] <= shape[1] and wide:
            lifted = (mix * 2.0**LIFT) @ claims.basis
            claims, mix = replace(claims, basis=lifted, weight=np.full(shape[0], 2.0**-LIFT)), None
        else:
            claims = replace(claims, weight=np.asarray(mix.sum(axis=0)))
            mix.data /= np.where(claims.weight > 0, claims.weight, 1)[mix.indices]
    if rows[-1] - rows[0] == len(rows) - 1 and np.all(np.diff(rows) == 1):
        return slice(int(rows[0]), int(rows[-1]) + 1), mix, claims
    return rows, mix, claims


def _column_sizes(claims: Claims) -> Array:
    """Bound each column's entries, lifted like the weights."""
    weight = claims.weight * 2.0**LIFT
    if not claims.signed or sparse.issparse(claims.basis):
        return weight @ (abs(claims.basis) if claims.signed else claims.basis) * claims.factor
    step = max(2**16 // claims.basis.shape[1], 1)
    parts = (slice(n, n + step) for n in range(0, len(weight), step))
    return sum(weight[part] @ np.abs(claims.basis[part]) for part in parts) * claims.factor


def _keep(claims: Claims, size: Array, used: Array) -> tuple[Claims, Array]:
    """Drop the columns that cannot matter, by a view where that drops most of them."""
    index = np.flatnonzero(used)
    basis = claims.basis
    part: Any = slice(index[0], index[-1] + 1)
    if sparse.issparse(basis) or 2 * len(index) < index[-1] - index[0]:
        part = index
    basis = sparse.csc_array(basis)[:, part] if sparse.issparse(basis) else basis[:, part]
    if sparse.issparse(basis) and (20 * basis.nnz > np.prod(basis.shape) or basis.shape[0] <= 48):
        basis = basis.toarray()
    return replace(claims, basis=basis, lags=claims.lags[part], factor=claims.factor[part]), size[part]


def _matrix(lags: Array, leave_one_out: Series, columns: Columns, lift: int) -> Array:
    """Return ``leave_one_out[k - j] * scale[k] * 2**lift`` with lags down and totals across."""
    totals, scale = columns.totals, columns.scale
    first, last, longest = int(totals[0]), int(totals[-1]), int(lags.max())
    part = leave_one_out.window(first - longest, last - int(lags.min()) + 1)

    def spread(vector: Array) -> Array:
        if last - first + 1 == len(totals) > 4:
            return sliding_window_view(vector, len(totals))[longest - lags]
        return vector[(longest - lags)[:, None] + (totals - first)]

    top = finite(part.exponent.max())
    # While no column needs lifting past 2**500, what underflows here is under 2**-500.
    if top + scale.exponent.max() + lift < 500:
        matrix = spread(unpack(part.mantissa, part.exponent - top + 400))
        matrix *= unpack(scale.mantissa, scale.exponent + (top + lift - 400))
        return matrix
    return unpack(spread(part.mantissa) * scale.mantissa, spread(part.exponent) + (scale.exponent + lift))


def _by_product(
    claims: Claims,
    size: Array,
    highest: Callable[[], Array],
    leave_one_out: Series,
    columns: Columns,
    target: _Target,
    block: slice,
) -> None:
    """Fill a block of totals by one matrix product over the lags that matter there.

    ``size`` bounds the sum of each column of the claims, and ``highest`` gives its largest entry.
    """
    first, last = int(columns.totals[0]), int(columns.totals[-1])
    low, high = np.searchsorted(claims.lags, [first - leave_one_out.stop + 1, last - leave_one_out.start + 1])
    live = columns.scale.mantissa != 0
    if low >= high or not live.any():
        return
    allowed = DROPPED_LAGS_TOLERANCE * columns.slack[live].min()
    near = leave_one_out.clip(first - int(claims.lags[high - 1]), last - int(claims.lags[low]) + 1)
    bound = near.exponent.max(initial=-np.inf) + columns.scale.exponent.max() - LIFT
    if unpack(np.asarray(1.0), bound) <= allowed / max(size[low:high].sum(), 1e-300):
        return
    matrix = _matrix(claims.lags[low:high], leave_one_out, columns, -LIFT)
    with np.errstate(over="ignore"):
        worth = size[low:high] * matrix.max(axis=1)
        head = int(np.searchsorted(np.cumsum(worth), allowed / 2, "right"))
        tail = len(worth) - int(np.searchsorted(np.cumsum(worth[::-1]), allowed / 2, "right"))
    if head >= tail:
        return
    part = slice(low + head, low + tail)
    matrix = matrix[head:tail]
    basis, weight = claims.basis[:, part], claims.weight[:, None] * 2.0**LIFT
    if len(weight) > 256 and min(len(matrix), matrix.shape[1] // 4) > 2 * NODES[0]:
        slack = SHARE_FFT_TOLERANCE * np.where(live, columns.slack, np.inf)
        if found := _interpolation(matrix, columns.totals, lambda: highest()[part], slack):
            nodes, lagrange, relative = found
            at_nodes = basis @ (matrix[:, nodes] * claims.factor[part, None]) * weight
            target.add_product(block, at_nodes, lagrange, signed=not (relative and at_nodes.min() > 0))
            return
        # Half as many totals may be smooth enough.
        if matrix.shape[1] > 16 * NODES[0] and matrix.shape[1] == last - first + 1:
            middle = matrix.shape[1] // 2
            for half in (slice(0, middle), slice(middle, matrix.shape[1])):
                place = slice(block.start + half.start, block.start + half.stop)
                _by_product(claims, size, highest, leave_one_out, columns[half], target, place)
            return
    matrix *= claims.factor[part, None]
    if basis.shape[1] < matrix.shape[1]:
        target.add_product(block, basis * weight, matrix)
    else:
        target.add(block, basis @ matrix * weight)


def _interpolation(
    matrix: Array, totals: Array, highest: Callable[[], Array], slack: Array
) -> tuple[Array, Array, bool] | None:
    """Find a few columns from which a polynomial in the total gives back all of them.

    Also say whether it gives back every entry, and not only their sum in each row.
    """
    x = (2 * totals - totals[0] - totals[-1]) / (totals[-1] - totals[0])
    for count in NODES:
        nodes = np.unique(
            np.rint((1 - np.cos(np.linspace(0, np.pi, count))) / 2 * (len(totals) - 1)).astype(int)
        )
        if 2 * count > len(matrix) or len(nodes) < count:
            break
        chebyshev = np.polynomial.chebyshev.chebvander(x, count - 1).T
        lagrange = np.linalg.solve(chebyshev[:, nodes], chebyshev)
        for rows in (slice(None, None, 16), slice(None)):  # a few lags may already show that it fails
            with np.errstate(over="ignore", invalid="ignore"):
                errors = matrix[rows, nodes] @ lagrange
                errors -= matrix[rows]
                over = np.abs(errors, out=errors) - INTERPOLATED * matrix[rows]
                relative = bool(over.max() <= 0)
                if not (relative or np.all(highest()[rows] @ np.maximum(over, 0, out=over) <= slack)):
                    break
        else:
            return nodes, lagrange, relative
    return None


def _column_maxima(claims: Claims) -> Array:
    """Return each column's largest entry, lifted like the weights."""
    weight = claims.weight[:, None] * 2.0**LIFT
    if sparse.issparse(claims.basis):
        return abs(claims.basis * weight).max(axis=0).toarray().ravel() * claims.factor
    step = max(2**16 // claims.basis.shape[1], 1)
    parts = (np.abs(claims.basis[n : n + step] * weight[n : n + step]) for n in range(0, len(weight), step))
    return reduce(np.maximum, (part.max(axis=0) for part in parts)) * claims.factor


def _spread(claims: Claims, rows: slice) -> Array:
    """Return some rows as dense lifted vectors that start at the first lag."""
    basis = claims.basis[rows]
    basis = basis.toarray() if sparse.issparse(basis) else basis
    values = basis * (claims.weight[rows, None] * 2.0**LIFT) * claims.factor
    span = claims.lags[-1] - claims.lags[0] + 1
    if span == len(claims.lags):
        return values
    out = np.zeros((len(values), span))
    out[:, claims.lags - claims.lags[0]] = values
    return out


def tilted_transform(claims: Claims, tilt: float, subset: FrequencySubset, count: int) -> Array:
    """Transform claims that are prepared for many totals and have no ``pick``, into ``count`` rows."""
    out = np.zeros((count, len(subset)), dtype=complex)
    if len(claims.lags):
        claims = replace(
            claims, factor=claims.factor * np.exp(np.minimum(tilt * claims.lags, LARGEST_EXPONENT))
        )
        step = max(BLOCK_ENTRIES // int(claims.lags[-1] + 1), 1)
        for first in range(0, len(claims.risks), step):
            part = slice(first, first + step)
            out[claims.risks[part]] = subset.of(_spread(claims, part), int(claims.lags[0])) * 2.0**-LIFT
    return out


def series_row(row: Series, leave_one_out: Series, columns: Columns) -> Array:
    """Return one row whose entries need an exponent each."""
    first, stop = columns.span
    product = convolve(row, leave_one_out, first, stop).window(first, stop)
    return (product[columns.totals - first] * columns.scale).values()


def _row_by_row(claims: Claims, leave_one_out: Series, columns: Columns, target: _Target) -> None:
    """Convolve each of some long rows, which is less work than writing out the matrix."""
    rows = (_spread(claims, slice(n, n + 1))[0] for n in range(claims.basis.shape[0]))
    values = np.array(
        [series_row(Series.of(row, int(claims.lags[0]), -LIFT), leave_one_out, columns) for row in rows]
    )
    for k in range(0, values.shape[1], BLOCK_TOTALS):
        block = slice(k, min(k + BLOCK_TOTALS, values.shape[1]))
        target.add(block, values[:, block])


def _by_transform(claims: Claims, leave_one_out: Series, columns: Columns, target: _Target) -> int:
    """Fill the last totals by FFT, as far back as its round-off allows; say how many are left."""
    count, last = len(columns.totals), int(columns.totals[-1])
    if target.mix is not None or sparse.issparse(claims.basis):
        return count
    leave_one_out = leave_one_out.clip(0, last + 1)
    top = leave_one_out.exponent.max()
    plain = unpack(leave_one_out.mantissa, leave_one_out.exponent - top)
    squares = np.einsum("ij,ij,j->i", claims.basis, claims.basis, claims.factor**2)
    error = 2 * EPSILON * np.linalg.norm(plain) * (np.sqrt(squares) * claims.weight).max()
    scale = unpack(columns.scale.mantissa, columns.scale.exponent + top)
    unsound = np.flatnonzero(error * scale > SHARE_FFT_TOLERANCE * columns.slack)
    left = int(unsound[-1]) + 1 if len(unsound) else 0
    if count - left < 2048:
        return count
    index = columns.totals[left:] - leave_one_out.start - claims.lags[0]
    length = len(plain) + int(claims.lags[-1] - claims.lags[0])
    inside = (index >= 0) & (index < length)
    # Wrap-around may land on the totals that are not taken from here.
    size = scipy.fft.next_fast_len(
        max(length - max(int(index[0]), 0), int(index[-1]) + 1, len(plain), length - len(plain) + 1),
        real=True,
    )
    spectrum = scipy.fft.rfft(plain, size)
    rows = np.arange(len(target.out))[target.rows]
    scale = scale[left:] * inside * 2.0**-LIFT

    def block(first: int) -> None:
        part = slice(first, first + 8)
        product = scipy.fft.rfft(_spread(claims, part), size)
        product *= spectrum
        values = scipy.fft.irfft(product, size, overwrite_x=True).take(index, axis=1, mode="clip")
        values *= scale
        target.out[rows[part], left:] += np.maximum(values, 0, out=values)

    starts = range(0, len(rows), 8)
    for done, _ in enumerate(in_threads(block, starts), 1):
        report("shares", done / len(starts))
    return left
