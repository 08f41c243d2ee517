"""Tables of count distributions that are known only by a formula, with a record of what they leave out."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from xalloc._kernels import Array
from xalloc._kernels.counts.count_table import TruncatedTable

# A table goes on until this much is left, in logs: about the least that a float holds in full.
DEPTH = -700.0
# The first length that is tried.
SHORTEST = 64
# A tail is extrapolated from two ranges of counts, the second this many times as far out as the first.
STRETCH = 1.1
# A distribution that seems to have ended has done so if it lacks less than this of its probability.
COMPLETE = 1e-6
# A tail that falls by under HEAVY, in logs, as the count doubles would never reach DEPTH. Its table ends once
# it has LONG counts and the mean square lacks only ENOUGH of itself.
HEAVY, LONG, ENOUGH = 12.0, 2**14, 1e-9
# A factor of a recursion that cancels to this part of its terms is meant to be 0.
ENDED = 1e-13

#: Given a length, the log probabilities of so many counts, as ``(distribution, count)``.
Formula = Callable[[int], Array]


def log_beyond(logs: Array, power: int = 0) -> Array:
    """Estimate ``log E[N**power; beyond the table]`` by extrapolating its end as a power law.

    ``logs`` has shape ``(distribution, count)``. If the last two ranges of counts sum to ``A`` and ``B``, the
    rest is the geometric series ``B**2 / (A - B)``. That is right for a power tail, and too much for a
    lighter one.
    """
    stop = logs.shape[1]
    width = max(int(stop * (1 - 1 / STRETCH)), 1)
    middle = stop - width
    first = max(middle - max(width * middle // stop, 1), 0)
    weighted = logs[:, first:] + special.xlogy(power, np.arange(first, stop))
    with np.errstate(all="ignore"):
        before, last = (special.logsumexp(x, axis=1) for x in np.split(weighted, [middle - first], axis=1))
        found = np.where(last < before, last - np.log(np.expm1(before - last)), np.inf)
    return np.where(last == -np.inf, -np.inf, found)


def underflows(logs: Array) -> Array:
    """Mark the distributions whose last positive terms are so small that later zeros may be underflow."""
    positive = logs > -np.inf
    last = logs.shape[1] - 1 - positive[:, ::-1].argmax(axis=1)
    rows = np.arange(len(logs))
    fall = np.minimum(logs[rows, last] - logs[rows, np.maximum(last - 1, 0)], 0)
    return ~positive[:, -1] & (logs[rows, last] + 2 * fall < DEPTH) & (logs[rows, last] > 1.1 * DEPTH)


def lost_square(logs: Array) -> Array:
    """Estimate the mean square beyond a table, as a part of that within it."""
    with np.errstate(all="ignore"):
        within = special.logsumexp(logs + 2 * np.log(np.arange(logs.shape[1])), axis=1)
        return np.nan_to_num(np.exp(log_beyond(logs, 2) - within), posinf=np.inf)


def _goes_on(logs: Array) -> Array:
    beyond, half = log_beyond(logs), logs.shape[1] // 2
    in_gap = (beyond == -np.inf) & (logs[:, half:] > DEPTH).any(axis=1)
    if logs.shape[1] < LONG:
        return in_gap | (beyond > DEPTH)
    with np.errstate(invalid="ignore"):
        heavy = log_beyond(logs[:, :half]) - beyond < HEAVY
    return in_gap | (beyond > DEPTH) & ~(heavy & (lost_square(logs) < ENOUGH))


def _until_negligible(formula: Formula, longest: int) -> Array:
    logs = formula(min(SHORTEST, longest))
    while logs.shape[1] < longest:
        lacking = np.exp(np.minimum(logs, 0)).sum(axis=1) < 1 - COMPLETE
        if not np.any(lacking | _goes_on(logs)):
            break
        logs = formula(min(2 * logs.shape[1], longest))
    return logs


def tabulated(formula: Formula, size: int | None, longest: int) -> TruncatedTable:
    """Tabulate ``size`` counts, or else as many as can matter, up to ``longest``."""
    logs = _until_negligible(formula, longest) if size is None else formula(size)
    beyond = np.where(underflows(logs), np.maximum(log_beyond(logs), DEPTH), log_beyond(logs))
    if size is not None or np.any(beyond > DEPTH):
        return TruncatedTable(logs, beyond)
    with np.errstate(invalid="ignore"):
        tails = np.logaddexp.accumulate(np.c_[logs, np.full(len(logs), -np.inf)][:, ::-1], axis=1)[:, ::-1]
    # A distribution that ends of itself is kept whole.
    stops = np.count_nonzero(tails > np.where(beyond > -np.inf, DEPTH, -np.inf)[:, None], axis=1)
    stops = stops.clip(2, logs.shape[1])
    kept = np.where(np.arange(logs.shape[1]) < stops[:, None], logs, -np.inf)[:, : stops.max()]
    return TruncatedTable(kept, np.logaddexp(tails[np.arange(len(logs)), stops], beyond))


def by_recursion(h1: Array, h2: Array, log_p0: Array) -> Array:
    """Unroll ``p[j, n] = (h1[j] + h2[j] / n) p[j + 1, n - 1]`` from ``p[j, 0]``, and return ``log p[0, n]``.

    This is the H family of Faroughi, Li and Ren (2024). All arguments have shape ``(distribution, j)``. A
    factor of 0 ends the distribution, as a binomial's does; a negative one before that end gives NaN.
    """
    out = log_p0.copy()
    inverse = 1 / np.arange(out.shape[1], 0, -1)
    for n in range(1, out.shape[1]):
        factors = h1[:, :n] + h2[:, :n] * inverse[-n:]
        out[:, n] += np.log(factors).sum(axis=1)
        if factors.min() < ENDED * np.abs(h1[:, :n]).max():
            ended = (np.abs(factors) <= ENDED * np.abs(h1[:, :n])).any(axis=1)
            out[ended, n] = -np.inf
    return out
