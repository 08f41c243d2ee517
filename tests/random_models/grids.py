"""Grids on which laws are convolved by sums of non-negative terms, in long double.

A grid's last cell holds everything from there on, so nothing is ever cut off.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

REAL = np.longdouble
WIDE = np.finfo(REAL).minexp < -16000
# What is positive is kept above this, so no product underflows and only the impossible is 0.
FLOOR = REAL(10) ** (-2400 if WIDE else -150)
# Above this, raising cells to the floor has changed no digit.
TRUSTED = FLOOR * (1e100 if WIDE else 1e30)
# Without that range, a model is used only if no total is less likely than this.
IN_DOUBLES = 1e-100
# Two numbers within this many binary orders of 1 have a product that a double holds.
BAND = 480
BLOCK = 128


class TooCostly(Exception):
    """The reference would take too long, so another model is drawn."""


def floored(values):
    values[(values < FLOOR) & (values > 0)] = FLOOR
    return values


class Grid:
    """Counts its work, in rough nanoseconds, so that what is too costly depends on the seed alone."""

    def __init__(self, size, budget):
        self.size, self.budget = size, budget

    def spend(self, work):
        self.budget -= work
        if self.budget < 0:
            raise TooCostly

    def zeros(self):
        return np.zeros(self.size, REAL)

    def unit(self):
        out = self.zeros()
        out[0] = 1
        return out


class Totals(Grid):
    """The totals ``0, ..., stop - 1``, and a cell for the rest."""

    def __init__(self, stop, budget):
        super().__init__(stop + 1, budget)

    def cells(self, losses, totals):
        return np.minimum(totals, self.size - 1)

    def convolve(self, a, b):
        stop, out = self.size - 1, self.zeros()
        self.spend(30_000 + 40 * stop)
        out[stop] = a @ np.cumsum(b[::-1])
        (few, a), (many, b) = sorted(((np.flatnonzero(x[:stop]), x) for x in (a, b)), key=lambda x: len(x[0]))
        if not len(few) or few[0] + many[0] >= stop:
            return floored(out)
        start = few[0] + many[0]
        a, b = a[few[0] : few[-1] + 1][: stop - start], b[many[0] : many[-1] + 1][: stop - start]
        target = out[start:stop]
        shifted, direct = len(few) * (3000 + 8 * len(b)), 4 * len(a) * len(b)
        if shifted < min(direct, 500_000 + direct // 40):
            self.spend(shifted)
            for lag in np.flatnonzero(a):
                _add(target[lag:], a[lag] * b)
        elif direct < 500_000:
            self.spend(direct)
            _add(target, np.convolve(a, b))
        else:
            self._by_bands(a, b, target)
        return floored(out)

    def _by_bands(self, a, b, target):
        """Sort the terms by magnitude, so that each pair of bands can be summed in doubles."""
        others = list(_bands(b))
        for first, x, scale in _bands(a):
            for second, y, other in others:
                if (room := len(target) - first - second) > 0:
                    self.spend(20_000 + min(len(x), room) * min(len(y), room) // 12 + 20 * (len(x) + len(y)))
                    _add(target[first + second :], _in_doubles(x[:room], y[:room], room) * (scale * other))


def _add(target, values):
    target[: len(values)] += values[: len(target)]


def _bands(values):
    band = np.where(values > 0, (60 - np.frexp(values)[1]) // BAND, -99)
    for n in np.unique(band[values > 0]):
        inside, scale = np.flatnonzero(band == n), np.ldexp(REAL(1), 60 - int(n) * BAND)
        span = slice(inside[0], inside[-1] + 1)
        yield inside[0], (np.where(band[span] == n, values[span], 0) / scale).astype(float), scale


def _in_doubles(a, b, room):
    """Convolve directly; long rows as products with Toeplitz blocks, which is several times as fast."""
    a, b = sorted((a, b), key=len)
    if len(a) < 8 * BLOCK:
        return np.convolve(a, b)[:room].astype(REAL)
    rows = np.pad(b, (0, -len(b) % BLOCK)).reshape(-1, BLOCK)
    lags = sliding_window_view(np.pad(a, (BLOCK - 1, 2 * BLOCK)), BLOCK)
    out = np.zeros((-(-min(room, len(a) + len(b)) // BLOCK), BLOCK))
    for n in range(min(len(a) // BLOCK + 2, len(out))):
        used = rows[: len(out) - n]
        out[n : n + len(used)] += used @ lags[n * BLOCK : (n + 1) * BLOCK][::-1].copy()
    return out.ravel()[:room].astype(REAL)


class Lines(Grid):
    """An axis for each risk, up to its threshold; the last cell is where all are exceeded."""

    def __init__(self, thresholds, budget):
        self.tops = np.maximum(np.floor(thresholds).astype(int) + 1, 0)
        super().__init__(int(np.prod(self.tops + 1)), budget)
        points = np.array(list(np.ndindex(*self.tops + 1)))
        sums = self.cells((points[:, None] + points).reshape(-1, len(self.tops)), None)
        self.order = np.argsort(sums, kind="stable")
        self.starts = np.searchsorted(sums[self.order], np.arange(self.size))

    def cells(self, losses, totals):
        return np.ravel_multi_index(np.minimum(np.rint(losses).astype(int), self.tops).T, self.tops + 1)

    def convolve(self, a, b):
        self.spend(20_000 + 15 * self.size**2)
        return floored(np.add.reduceat(np.outer(a, b).ravel()[self.order], self.starts))
