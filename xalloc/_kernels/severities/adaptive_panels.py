"""Adaptive quadrature for many distributions at once, each with its own panels."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from xalloc._kernels import Array
from xalloc._kernels.tolerances import EPSILON

# After this many halvings a panel is as narrow as its ends' rounding.
MOST_HALVINGS = 48
# A distribution may have this many open panels, beyond four for each that it started with.
SPARE_PANELS = 2**14
# In a function known to be noisy, a relative gap under this that halving does not close is noise.
NOISE = 1e-7

#: Maps amounts of shape ``(n, 1)`` or ``(n, distributions)`` to values of shape ``(n, distributions)``.
Function = Callable[[Array], Array]


class Intervals(NamedTuple):
    """Intervals, each with the index of its distribution; they are sorted by that index."""

    distribution: Array
    start: Array
    stop: Array

    @classmethod
    def between(cls, edges: Array, wanted: Array | bool = True) -> Intervals:
        """Take the intervals between edges, which run down a column for each distribution."""
        distribution, row = np.nonzero(((edges[1:] > edges[:-1]) & wanted).T)
        return cls(distribution, edges[row, distribution], edges[row + 1, distribution])


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """Return Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@cache
def _rules(count: int) -> tuple[Array, Array]:
    """Return nodes, with weights for an integral and for its error.

    Gauss's rule ``G`` on ``n = count`` nodes is compared with Lobatto's rule ``L`` on ``n + 1``, which
    includes the ends so that no jump near one goes unseen. The error estimate is ``G - L``. The integral is
    ``((n + 1) G + n L) / (2 n + 1)``, in which their leading errors cancel.
    """
    polynomial = legendre.Legendre.basis(count)
    ends = np.concatenate([[-1], np.sort(polynomial.deriv().roots().real), [1]])
    lobatto, (nodes, weights) = 1 / (count * (count + 1) * polynomial(ends) ** 2), gauss(count)
    blend = np.concatenate([count * lobatto, (count + 1) * weights]) / (2 * count + 1)
    return np.concatenate([(ends + 1) / 2, nodes]), np.array([blend, np.concatenate([-lobatto, weights])])


def at(function: Function, distributions: int, distribution: Array, x: Array) -> Array:
    """Evaluate column ``i`` of ``x`` under ``distribution[i]``; those indices must be sorted."""
    if distributions == 1:
        return function(x.reshape(-1, 1)).reshape(x.shape)
    counts = np.bincount(distribution, minlength=distributions)
    width = counts.max()
    place = (
        np.arange(len(distribution))
        + (np.arange(distributions) * width - np.cumsum(counts) + counts)[distribution]
    )
    table = np.full((distributions * width, len(x)), x[0, 0])
    table[place] = x.T
    return function(table.reshape(distributions, -1).T).T.reshape(table.shape)[place].T


def refine(
    integrand: Callable[[Array, Array], Array],
    panels: Intervals,
    agree: float,
    order: int = 8,
    *,
    slack: Array | float = 0.0,
    noise: Array | float = 0.0,
    local: bool = False,
) -> Iterator[tuple[Array, Intervals, Array]]:
    """Halve panels until two rules agree; yield the original panels' indices, the pieces and integrals.

    ``integrand(distribution, x)`` has shape ``(integrals, nodes, panels)``. A piece may be off by ``agree``
    times its original panel's integral (its own if ``local``), plus that panel's ``slack``, plus that panel's
    ``noise`` for each unit of length.
    """
    (nodes, weights), (distribution, start, stop) = _rules(order), panels
    first, most = np.arange(len(distribution)), 4 * np.bincount(distribution) + SPARE_PANELS
    noise, allowed, before = np.broadcast_to(noise, distribution.shape), np.empty(0), np.empty(0)
    for depth in range(MOST_HALVINGS + 1):
        if not len(distribution):
            return
        width = stop - start
        x = (start[:, None] + width[:, None] * nodes).T
        # A jump on an edge belongs to neither side.
        inset = np.minimum(np.maximum(1e-14 * width, 2 * EPSILON * stop), width / 4)
        x[0], x[order] = start + inset, stop - inset
        value, gap = np.einsum("rn,inp->rip", weights, integrand(distribution, x)) * width
        gap, size = np.abs(gap), np.abs(value)
        if not depth:
            allowed = slack + (0.0 if local else agree) * size
        open_ = (gap > allowed[:, first] + agree * size + noise[first] * width).any(axis=0)
        open_ &= (width > 16 * EPSILON * stop) & (depth < MOST_HALVINGS)
        relative = np.divide(gap, size, out=np.zeros_like(gap), where=size > 0).max(axis=0)
        if depth:
            # A jump or a kink lies in one half; noise is in both.
            stuck = open_ & (noise[first] > 0) & (relative < NOISE) & (relative > before / 16)
            open_ &= ~np.repeat(stuck[::2] & stuck[1::2], 2)
        open_ &= (2 * np.bincount(distribution[open_], minlength=len(most)) <= most)[distribution]
        done = ~open_
        yield first[done], Intervals(distribution[done], start[done], stop[done]), value[:, done]
        distribution, first, start, stop, before = (
            np.repeat(a[open_], 2) for a in (distribution, first, start, stop, relative)
        )
        # Many distributions are singular at 0, which is reached sooner in longer strides.
        start[1::2] = stop[::2] = (start[::2] + stop[::2]) / np.where(start[::2] == 0, 4, 2)


def summed(pieces: Iterator[tuple[Array, Intervals, Array]], integrals: int, panels: int) -> Array:
    """Add up what `refine` yields, for each original panel."""
    out = np.zeros((integrals, panels))
    for first, _, values in pieces:
        for row, value in zip(out, values, strict=True):
            np.add.at(row, first, value)
    return out
