"""A joint distribution of several lines' claim counts, given by its cells."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np
from scipy import special

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.complex_logs import exp, scaled_log
from xalloc._kernels.arithmetic.convolve import convolve, power
from xalloc._kernels.arithmetic.polynomials import powers
from xalloc._kernels.arithmetic.series import ONE, ZERO, Series, finite, unpack
from xalloc._kernels.threads import in_threads

# Terms of a transform that add up to under this part of its value at 1 are left out.
NEGLIGIBLE_CELLS = 1e-24
# Entries of a table over counts and points that are formed at once.
BATCH = 2**18
# A sum of scaled terms above this lost nothing to underflow.
SMALLEST = 1e-280


def _raised(z: Array, counts: Array) -> Array:
    """Return ``z**n`` for each of some counts, down the first axis."""
    if (top := int(counts.max(initial=0))) < 8 * len(counts):
        return powers(z, top + 1)[counts]
    return exp(scaled_log(counts[:, None], np.log(z)))


class Powers:
    """The distributions, below ``stop``, of the sums of any number of one line's claims."""

    def __init__(self, claim: Series, stop: int) -> None:
        self.claim, self.stop, self._known = claim, stop, {0: ONE}

    def __getitem__(self, count: int) -> Series:
        if count not in self._known:
            below = max(n for n in self._known if n < count)
            rest = power(self.claim, count - below, self.stop)
            self._known[count] = convolve(self._known[below], rest, 0, self.stop)
        return self._known[count]


@dataclass(frozen=True)
class JointTable:
    """The generating function ``sum_i exp(logs[i]) prod_l z[l]**claims[i, l]``.

    ``claims`` has shape ``(cells, lines)`` and distinct rows; ``logs`` has shape ``(cells,)``.
    """

    claims: Array
    logs: Array

    @classmethod
    def of(cls, claims: Array, probabilities: Array) -> JointTable:
        """Merge equal rows, which arise when lines are selected, and drop those of probability 0."""
        claims, probabilities = claims[probabilities > 0].astype(np.int64), probabilities[probabilities > 0]
        distinct, row = _distinct_rows(claims)
        return cls(distinct, np.log(np.bincount(row, probabilities)))

    def derivative(self, *lines: int) -> JointTable:
        """Return the coefficients of the generating function's partial derivative in these lines."""
        claims, logs = self.claims, self.logs
        for line in lines:
            some = claims[:, line] > 0
            claims, logs = claims[some], logs[some] + np.log(claims[some, line])
            claims[:, line] -= 1
        return JointTable(claims, logs)

    def moments(self) -> tuple[Array, Array]:
        """Return the counts' means and covariances."""
        probabilities = np.exp(self.logs)
        mean = probabilities @ self.claims
        return mean, (self.claims - mean).T * probabilities @ (self.claims - mean)

    def _tilted_logs(self, log_z: Sequence[Array]) -> Array:
        terms = (scaled_log(n, log[..., None]) for n, log in zip(self.claims.T, log_z, strict=True))
        return sum(terms, self.logs)

    def tilted(self, log_z: Array) -> tuple[JointTable, float]:
        """Return the distribution in proportion to ``P(n) z**n``, and the log pgf at ``z``."""
        logs = self._tilted_logs([np.asarray(each) for each in log_z])
        scale = float(special.logsumexp(logs))
        return JointTable(self.claims, logs - scale), scale

    def log_pgf(self, log_z: Sequence[Array]) -> Array:
        """Evaluate at the logs of a value for each line. At complex ones, the error is absolute."""
        with np.errstate(all="ignore"):
            if not any(map(np.iscomplexobj, log_z)):
                return special.logsumexp(self._tilted_logs(np.broadcast_arrays(*log_z)), axis=-1)
            radii = finite(np.array([np.max(np.real(each)) for each in log_z]))
            inside, scale = self.tilted(radii)
            return scale + np.log(
                inside.pgf([np.exp(each - r) for each, r in zip(log_z, radii, strict=True)])
            )

    @cached_property
    def _matrix(self) -> tuple[int, Array, Array, Array]:
        """Lay the probabilities out as a matrix, with the line that has the most distinct counts across.

        Return that line, the other lines' distinct rows, that line's counts, and the matrix.
        """
        last = int(np.argmax([len(np.unique(column)) for column in self.claims.T]))
        heads, row = _distinct_rows(np.delete(self.claims, last, axis=1))
        counts, column = np.unique(self.claims[:, last], return_inverse=True)
        probabilities = np.zeros((len(heads), len(counts)))
        probabilities[row, column] = np.exp(self.logs)
        return last, heads, counts, probabilities

    def pgf(self, z: Sequence[Array]) -> Array:
        """Evaluate on the unit disc, by matrix products."""
        points = np.array(np.broadcast_arrays(*z))
        flat, out = points.reshape(len(z), -1), np.zeros(points[0].size, dtype=points.dtype)
        if len(self.logs):
            probabilities = self._matrix[-1]
            width, masses = (
                max(BATCH // sum(probabilities.shape), 16),
                (probabilities.sum(axis=1), probabilities.sum(axis=0)),
            )

            def evaluate(first: int) -> None:
                with np.errstate(all="ignore"):
                    out[first : first + width] = self._pgf(flat[:, first : first + width], *masses)

            list(in_threads(evaluate, range(0, len(out), width)))
        return out.reshape(points.shape[1:])

    def _pgf(self, z: Array, row_mass: Array, column_mass: Array) -> Array:
        """Evaluate at ``z``, of shape ``(lines, points)``, skipping the counts whose terms are negligible.

        At most frequencies of a transform, that is most of the counts.
        """
        last, heads, counts, probabilities = self._matrix
        radii, least = np.abs(z).max(axis=1), NEGLIGIBLE_CELLS * row_mass.sum() / sum(probabilities.shape)
        rows = ~(row_mass * (np.delete(radii, last) ** heads).prod(axis=1) < least)
        columns = ~(column_mass * radii[last] ** counts < least)
        terms = (probabilities[rows][:, columns] @ _raised(z[last], counts[columns]).view(float)).view(
            z.dtype
        )
        for own, each in zip(np.delete(z, last, axis=0), heads[rows].T, strict=True):
            terms *= _raised(own, each)
        return terms.sum(axis=0)

    def compound(self, sums: Sequence[Powers], stop: int) -> Series:
        """Return the generating function at the claims' series, from non-negative terms only."""
        if not len(self.logs):
            return ZERO
        last, heads, counts, probabilities = self._matrix
        pmfs = zip(
            heads.tolist(), _mixed([sums[last][n] for n in counts.tolist()], probabilities), strict=True
        )
        return _nested(pmfs, [each for n, each in enumerate(sums) if n != last], 0, stop)


def _distinct_rows(table: Array) -> tuple[Array, Array]:
    """Return the distinct rows in rising order, and each row's place among them."""
    code = np.zeros(len(table), dtype=np.int64)
    for column in table.T:
        code = np.unique(code * (column.max() + 1) + column, return_inverse=True)[1]
    return table[np.unique(code, return_index=True)[1]], code


def _mixed(pmfs: Sequence[Series], weights: Array) -> Iterator[Series]:
    """Yield the mixture of the pmfs under each row of weights.

    The sums are in plain floats. Totals that may have underflowed are redone with their own exponents.
    """
    windows = [pmf.window(0, max(each.stop for each in pmfs)) for pmf in pmfs]
    mantissas, exponents = (
        np.array([getattr(w, name) for w in windows]) for name in ("mantissa", "exponent")
    )
    top = finite(exponents.max(axis=0))
    scaled, possible = unpack(mantissas, exponents - top), mantissas.any(axis=0)
    for block in np.array_split(weights, -(-len(weights) // 32)):
        for row, values in zip(block, block @ scaled, strict=True):
            pmf, low = Series.of(values, 0, top), np.flatnonzero((values < SMALLEST) & possible)
            used, own = np.ix_(row > 0, low), Series.of(row[row > 0])
            sizes = exponents[used] + own.exponent[:, None]
            peak = finite(sizes.max(axis=0, initial=-np.inf))
            exact = Series.of(own.mantissa @ unpack(mantissas[used], sizes - peak), 0, peak)
            pmf.mantissa[low], pmf.exponent[low] = exact.mantissa, exact.exponent
            yield pmf.clip(0, pmf.stop)


def _nested(pmfs: Iterator[tuple[list[int], Series]], sums: Sequence[Powers], line: int, stop: int) -> Series:
    """Convolve each pmf with its claims from ``line`` on, and add up the results.

    Consecutive pmfs with the same count in a line share one convolution.
    """
    if line == len(sums):
        return next(pmfs)[1]
    out = ZERO
    for count, alike in groupby(pmfs, lambda each: each[0][line]):
        out += convolve(sums[line][count], _nested(alike, sums, line + 1, stop), 0, stop)
    return out
