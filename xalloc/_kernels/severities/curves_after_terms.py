"""Severity curves after deductibles, limits and other layers."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.infinities import times
from xalloc._kernels.severities.curves import Curves
from xalloc._kernels.severities.layer_chains import WHOLE, Layers, snapped
from xalloc._kernels.tolerances import ON_LATTICE, TRUNCATION_TOLERANCE

# A tail's moments may be this uncertain, as a part of the curve's, and still count as known.
TAIL_MOMENT_TOLERANCE = 1e-7
# Points past a grid over which the splitting of coinsured payments is followed.
FOLLOWED = 1000
# Entries of a table that are moved at once, to stay in cache.
BLOCK = 2**16


def distinct(kind: Array, columns: Iterable[Array]) -> tuple[Array, Array]:
    """Find the rows that differ in kind or in some column: the first of each, and each row's number."""
    for column in columns:
        if len(column) and np.any(column != column[0]):
            values, codes = np.unique(column, return_inverse=True)
            kind = np.unique(kind * len(values) + codes, return_inverse=True)[1]
    return np.unique(kind, return_index=True, return_inverse=True)[1:]


def fixed_sums(curves: Curves) -> Array:
    """Return the amount that each of some sparse curves stands for."""
    return curves.table @ curves.lags if curves.atoms is None else curves.atoms


def placed(probabilities: Array, paid: Array) -> Array:
    """Put each row's payments on the lattice; one between two points is split to keep its mean."""
    width = int(np.ceil(paid.max(initial=0))) + 1
    places, size = (
        width * np.arange(len(probabilities))[:, None] + paid.astype(np.intp),
        len(probabilities) * width,
    )
    part = paid - np.floor(paid)
    if not part.any():
        return np.bincount(places.ravel(), probabilities.ravel(), size).reshape(-1, width)
    out = np.bincount(places.ravel(), (probabilities * (1 - part)).ravel(), size)
    out[1:] += np.bincount(places.ravel(), (probabilities * part).ravel(), size)[:-1]
    return out.reshape(-1, width)


def blocks(rows: int, width: int) -> list[slice]:
    height = max(BLOCK // width, 1)
    return [slice(first, first + height) for first in range(0, rows, height)]


def _on_lattice(layers: Layers, stop: int) -> Array:
    """Apply one chain to ``0, 1, 2, ...``, a linear piece at a time."""
    kinks, slopes, intercepts = (each[:, 0] for each in layers.pieces())
    out, starts = np.arange(stop, dtype=float), np.minimum(np.floor(kinks) + 1, stop).astype(np.intp)
    for piece, slope, intercept in zip(np.split(out, starts)[1:], slopes, intercepts, strict=True):
        if slope % 1:
            piece[:] = snapped(slope * piece + intercept)
        else:
            piece *= slope
            piece += np.rint(intercept) if abs(intercept - np.rint(intercept)) < WHOLE else intercept
    # Round-off may put a point that is at a kink on either side of it.
    near = np.minimum(np.rint(kinks), stop - 1).astype(np.intp)
    out[near] = layers(near * 1.0)
    return out


def covered(curves: Curves, layers: Layers) -> Curves:
    """Apply each row's layers to its claims."""
    pick, source = None, np.arange(layers.terms.shape[2])
    if curves.pick is not None:
        first, pick = distinct(curves.pick, layers.columns)
        source, layers = curves.pick[first], layers[first]
    if curves.is_sparse:
        return Curves.fixed(layers(fixed_sums(curves)[source])[pick])
    largest, same = curves.largest[source], np.all(layers.terms == layers.terms[..., :1])
    out = np.zeros((len(source), int(np.ceil(layers(largest).max(initial=0))) + 1))
    shared = _on_lattice(layers[:1], len(curves.lags))[None] if same and len(source) else None
    for rows in blocks(len(source), len(curves.lags)):
        stop = largest[rows].max() + 1
        paid = layers[rows, None](curves.lags[:stop]) if shared is None else shared[:, :stop]
        block = placed(curves.table[rows if pick is None else source[rows], :stop], paid)[:, : out.shape[1]]
        out[rows, : block.shape[1]] = block
    truncation_point, mass = curves.truncation_point[source], curves.beyond[source]
    found = with_tails(out, pick, layers, truncation_point, mass, curves.excess[:, source])
    for n in np.flatnonzero((found.truncation_point < np.inf) & (layers.ending()[1] % 1 > 0)):
        # The tail is taken to be geometric, at its last cell's hazard rate. The rate that its mean implies
        # serves as a check.
        last = curves.table[source[n], max(int(truncation_point[n]) - 1, 0)]
        excess = curves.excess[0, source[n]]
        hazards = last / (last + mass[n]), mass[n] / (mass[n] + excess)
        added, other = (
            mass[n] * _splitting(truncation_point[n], each, layers[n : n + 1]) for each in hazards
        )
        square = out[n] @ np.arange(out.shape[1]) ** 2.0 + found.excess[1, n]
        found.excess[1, n] += np.nan if abs(added - other) > TRUNCATION_TOLERANCE * square else added
    return found


def with_tails(
    table: Array, pick: Array | None, layers: Layers, truncation_point: Array, mass: Array, lacking: Array
) -> Curves:
    """Make curves of payments, given the ``mass`` of losses that are censored at ``truncation_point``.

    ``lacking``, of shape ``(2, curves)``, holds the mean and mean square that the censoring removed.
    """
    paid_at_truncation = np.full(len(table), np.inf)
    excess, beyond = np.zeros((2, len(table))), np.zeros(len(table))
    truncated, guessed = np.flatnonzero(truncation_point < np.inf), False
    if len(truncated):
        # A tail is unknown only where the layers pass some of it on.
        _, slope, intercept = layers[truncated].ending()
        truncated = truncated[
            (slope > 0) | (layers[truncated](truncation_point[truncated]) < intercept * (1 - ON_LATTICE))
        ]
    if len(truncated):
        paid_at_truncation[truncated] = np.floor(layers[truncated](truncation_point[truncated]))
        beyond[truncated] = mass[truncated]
        known = (table @ np.arange(table.shape[1])[:, None] ** np.array([1.0, 2.0]))[truncated].T
        excess[:, truncated], linear = _excess(
            truncation_point[truncated], mass[truncated], lacking[:, truncated], layers[truncated], known
        )
        guessed = bool(np.any(~linear[0]))
    capped = bool(len(truncated)) and not layers[truncated].ending()[1].any()
    return Curves(table, pick, paid_at_truncation, excess, None, beyond, guessed=guessed, capped=capped)


def _excess(
    truncation_point: Array, mass: Array, lacking: Array, layers: Layers, known: Array
) -> tuple[Array, Array]:
    """Return the moments that are lacking after the layers, and whether they are exact.

    If the payment is ``slope x + intercept`` over the whole tail, lacking moments ``m1`` and ``m2`` become
    ``slope m1`` and ``slope**2 m2 + 2 slope intercept m1``. Where the tail's shape decides them, they are a
    bound if that is small, and otherwise NaN.
    """
    (mean, square), (last, slope, intercept) = lacking, layers.ending()
    powers, jumps = np.array([[1], [2]]), layers.jumps_from(truncation_point)
    with np.errstate(invalid="ignore"):
        shifted = np.where(square == np.inf, 0, times(2 * slope * intercept, mean))
        exact = times(slope**powers, lacking) + np.array([0 * truncation_point, shifted])
    most = times(layers.steepest() ** powers, lacking + jumps * mass * truncation_point**powers)
    most = np.where(slope > 0, most, np.fmin(most, mass * intercept**powers))
    linear = ((last <= truncation_point) & ~jumps) | (exact == np.inf)
    return np.where(linear, exact, np.where(most <= TAIL_MOMENT_TOLERANCE * known, most, np.nan)), linear


def _splitting(truncation_point: float, hazard: float, layers: Layers) -> float:
    """Return the variance that splitting adds to a payment beyond the grid, less what it adds to the atom."""
    part = layers(truncation_point + np.arange(FOLLOWED)) % 1
    variance, weights = part * (1 - part), hazard * (1 - hazard) ** np.arange(FOLLOWED)
    return float(weights @ variance + (1 - weights.sum()) * variance.mean() - variance[0])
