"""The De Pril (1989) transform by FFT: any risk written as a Poisson stream with signed rates.

With ``G`` a risk's generating function and ``c`` the coefficients of ``z G'(z) / G(z)``,
``E[X 1{S = k}] = sum_j c[j] P(S = k - j)``. The series converges only inside the nearest zero of ``G``, so
each row is tried on ``|z| = exp(tilt)``, at the tilt that the totals need. Rows whose coefficients do not
die away there are left to the exact tree.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
import scipy.fft
from scipy import sparse

from xalloc._kernels import Array
from xalloc._kernels.counts.count_family import Family
from xalloc._kernels.progress_hook import report
from xalloc._kernels.severities.curves import LARGEST_EXPONENT, Curves
from xalloc._kernels.threads import in_threads
from xalloc._kernels.tolerances import EPSILON

# A series has died away when its last eighth is this small beside its norm.
DIED_AWAY = 8 * EPSILON
# Frequencies, in 1024ths of the transform's spacing, at which the series is checked; and by
# how much the check's own round-off may exceed that of one coefficient.
BETWEEN, SUMMED_NOISE = np.array([391, 1024 + 749, 7 * 1024 + 227]), 32
# Claim sizes with this little of a row's tilted mean are below the transform's round-off.
NEGLIGIBLE_CLAIM = EPSILON / 64
# Untilting multiplies by exp(-tilt * j), which must stay far inside the range of a float.
LARGEST_UNTILT = 300.0
# Entries transformed at once (in cache) and kept at once (256 MB).
BATCH, KEPT = 2**18, 2**25


@dataclass(frozen=True)
class DePrilTransform:
    """Some rows, their coefficients from lag 0 on, and a bound on each tilted coefficient's error."""

    rows: Array
    coefficients: Any
    noise: Array


def transform(
    curves: Curves, count: Family, rows: Array, stop: int, tilt: float
) -> Iterator[DePrilTransform]:
    """Transform those of the rows that allow it, in groups of bounded size."""
    attempt = partial(_attempt, curves, count, stop, tilt)
    # A few rows show how long a transform the rest are likely to need.
    pilot = attempt(0, rows[:: max(len(rows) // 6, 1)])
    sizes = np.repeat([size for size, _ in pilot], [len(part.rows) for _, part in pilot])
    if not len(sizes):
        return
    size = int(np.median(sizes))
    width = max(size, 64 if curves.atoms is not None else 2 * curves.table.shape[1])
    batch, group = max(BATCH // width, 4), max(KEPT // min(width, stop), 1)
    for first in range(0, len(rows), group):
        chosen, found = rows[first : first + group], []
        batches = [chosen[n : n + batch] for n in range(0, len(chosen), batch)]
        for done, parts in enumerate(in_threads(partial(attempt, size), batches), 1):
            report("transforms", min((first + done * batch) / len(rows), 1))
            found += [part for _, part in parts if len(part.rows)]
        # Rows are padded to one matrix, from which the longest split off if it grows too large.
        found.sort(key=lambda part: part.coefficients.shape[1])
        while found:
            entries = np.cumsum([len(p.rows) for p in found]) * [p.coefficients.shape[1] for p in found]
            fit = max(int(np.count_nonzero(entries <= KEPT)), 1)
            same, found = found[:fit], found[fit:]
            yield _stacked(same, curves, stop)


def _stacked(parts: list[DePrilTransform], curves: Curves, stop: int) -> DePrilTransform:
    rows = np.concatenate([part.rows for part in parts])
    noise = np.concatenate([part.noise for part in parts])
    place = np.argsort(np.argsort(rows))
    out = np.zeros((len(rows), max(part.coefficients.shape[1] for part in parts)))
    last = len(rows)
    while parts:
        values = parts.pop().coefficients
        out[place[last - len(values) : last], : values.shape[1]] = values
        last -= len(values)
    rows, noise = np.sort(rows), noise[np.argsort(rows)]
    if curves.atoms is None:
        return DePrilTransform(rows, out, noise)
    amount = curves.by_row(curves.atoms, rows)
    row, claims = np.nonzero(out * (np.arange(out.shape[1]) * amount[:, None] < stop))
    lags = claims * amount[row]
    entries = (out[row, claims] * amount[row], (row, lags))
    return DePrilTransform(
        rows, sparse.csr_array(entries, (len(rows), lags.max(initial=0) + 1)), noise * amount
    )


def _tilted_claims(curves: Curves, rows: Array, stop: int, tilt: float) -> tuple[Array, Array]:
    """Return the rows' tilted curves and the tilt of each; fixed sums count in claims."""
    if curves.atoms is not None:
        amount = curves.by_row(curves.atoms, rows)[:, None]
        tilts = np.where(amount < stop, tilt * amount, 0.0)
        claim = np.exp(np.minimum(tilts, LARGEST_EXPONENT)) * (amount < stop)
        return claim * (np.minimum(amount, 1) == np.arange(2)), tilts
    lags = curves.lags[:stop]
    table = curves.dense(rows, stop) * np.exp(np.minimum(tilt * lags, LARGEST_EXPONENT))
    weighted = table * lags
    seen = (weighted > NEGLIGIBLE_CLAIM * weighted.max(axis=1, keepdims=True)).any(axis=0)
    return table[:, : np.flatnonzero(seen).max(initial=0) + 1], np.full((len(rows), 1), tilt)


def _attempt(
    curves: Curves, count: Family, stop: int, tilt: float, size: int, rows: Array
) -> list[tuple[int, DePrilTransform]]:
    """Lengthen the transform for as long as that helps some of the rows."""
    table, tilts = _tilted_claims(curves, rows, stop, tilt)
    size = max(size, scipy.fft.next_fast_len(table.shape[1] * 5 // 4 + 30, real=True))
    longest = max(8 * stop, 2048) if curves.atoms is None else 512
    before, out = np.full(len(rows), np.inf), []
    while True:
        with np.errstate(all="ignore"):
            spectrum = scipy.fft.rfft(table * np.arange(table.shape[1]), size)
            family = count.map(partial(_column, rows))
            spectrum *= family.dlog_pgf(scipy.fft.rfft(table, size))
            series = scipy.fft.irfft(spectrum, size, overwrite_x=True)
            norm = np.sqrt(np.einsum("ij,ij->i", series, series))
            # Zeros inside ``|z| = exp(tilt)`` give negative powers and a constant, which land here too.
            noise = np.maximum(np.abs(series[:, size * 7 // 8 :]).max(axis=1), np.abs(series[:, 0]))
            # The check adds up the noise of every coefficient, and only what is beyond that counts.
            wrapped = _wrapped(series, table, family) - 8 * np.sqrt(size) * noise
            noise = np.maximum(noise, wrapped / SUMMED_NOISE)
            good = np.isfinite(norm) & (noise <= DIED_AWAY * norm)
        if good.any():
            floor = np.maximum(noise, EPSILON / 4 * norm)[good]
            keep = min(size * 7 // 8, stop)
            out.append((size, _untilted(rows[good], series[good, :keep], tilts[good], floor)))
        # A series that revives need not improve at each try, but it is already small.
        again = ~good & ((noise < before * 0.9) | (noise < 1e-4 * norm) & (noise > 1e-13 * norm))
        size = scipy.fft.next_fast_len(size * 3 // 2, real=True)
        if not again.any() or size > longest:
            return out
        rows, table, tilts, before = rows[again], table[again], tilts[again], noise[again]


@lru_cache(maxsize=4)
def _between(size: int) -> Array:
    """Return the powers of the points of ``BETWEEN``, with real and imaginary parts side by side."""
    # Whole turns are taken out exactly, so that long series keep their phases.
    turns = np.outer(np.arange(size), BETWEEN) % (size * 1024) / (size * 1024)
    return np.exp(2j * np.pi * turns).view(float)


def _wrapped(series: Array, table: Array, family: Family) -> Array:
    """Measure what has wrapped around, by checking the series between the transform's frequencies.

    Small last terms prove nothing by themselves: after a rare large claim the series dies away,
    and revives at each multiple of that claim.
    """
    points, length = _between(series.shape[1]), table.shape[1]
    claim = (table @ points[:length]).view(complex)
    exact = (table @ (points[:length] * np.arange(length)[:, None])).view(complex) * family.dlog_pgf(claim)
    return np.abs((series @ points).view(complex) - exact).max(axis=1)


def _column(rows: Array, parameter: Array) -> Array:
    return parameter[rows, None]


def _untilted(rows: Array, series: Array, tilts: Array, noise: Array) -> DePrilTransform:
    seen = np.abs(series) > 2 * noise[:, None]
    length = np.flatnonzero(seen.any(axis=0)).max(initial=0) + 1
    series, exponent = series[:, :length], -(tilts if np.ptp(tilts) else tilts[:1]) * np.arange(length)
    far = np.abs(exponent) > LARGEST_UNTILT
    series *= np.exp(np.where(far, -np.inf, exponent))
    series[:, 0] = 0
    if far.any():
        good = ~(seen[:, :length] & far).any(axis=1)
        rows, series, noise = rows[good], series[good], noise[good]
    return DePrilTransform(rows, series, 2 * noise)
