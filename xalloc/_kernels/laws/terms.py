"""Deductibles, limits and coinsurance on severity curves."""

from __future__ import annotations

import numpy as np

from xalloc._kernels import Array
from xalloc._kernels.laws.curves import Curves, times

# A payment this close to a lattice point is on it: 0.7 * 10 is 7.
WHOLE = 1e-9
# A tail's moments may be this uncertain, as a part of the curve's, and still count as known.
UNKNOWN = 1e-7
# Points past a grid over which the splitting of coinsured payments is followed.
FOLLOWED = 1000


def payment(loss: Array, deductible: Array, limit: Array, coinsurance: Array) -> Array:
    paid = coinsurance * np.minimum(np.maximum(loss - deductible, 0), limit)
    nearest = np.rint(paid)
    return np.where(np.abs(paid - nearest) < WHOLE, nearest, paid)


def covered(curves: Curves, terms: Array) -> Curves:
    """Apply each row's terms; a payment between two points is split to keep its mean."""
    pick, source = None, np.arange(terms.shape[1])
    if curves.pick is not None:
        kind = curves.pick
        for term in terms:
            if len(term) and np.any(term != term[0]):
                values, codes = np.unique(term, return_inverse=True)
                kind = np.unique(kind * len(values) + codes, return_inverse=True)[1]
        _, first, pick = np.unique(kind, return_index=True, return_inverse=True)
        source, terms = curves.pick[first], terms[:, first]
    if curves.is_sparse:
        sums = curves.table @ curves.lags if curves.atoms is None else curves.atoms
        return Curves.fixed(payment(sums[source], *terms)[pick])
    table = curves.table if pick is None else curves.table[source]
    same = len(source) and np.all(terms == terms[:, :1])
    paid = payment(curves.lags, *(terms[:, :1] if same else terms)[..., None])
    width = int(np.ceil(paid.max(initial=0))) + 1
    rows, size = width * np.arange(len(table))[:, None], len(table) * width
    if np.any(part := paid % 1):
        out = np.bincount((rows + np.floor(paid).astype(int)).ravel(), (table * (1 - part)).ravel(), size)
        out += np.bincount((rows + np.ceil(paid).astype(int)).ravel(), (table * part).ravel(), size)
    else:
        out = np.bincount((rows + paid.astype(int)).ravel(), table.ravel(), size)
    out = out.reshape(len(table), width)
    edge, mass = curves.edge[source], curves.beyond[source]
    # A tail is unknown only where the terms pass some of it on.
    cut = np.flatnonzero((edge < terms[0] + terms[1]) & (terms[2] > 0))
    paid_edge, excess, beyond = np.full(len(out), np.inf), np.zeros((2, len(out))), np.zeros(len(out))
    if len(cut):
        paid_edge[cut], beyond[cut] = np.floor(payment(edge[cut], *terms[:, cut])), mass[cut]
        last = table[cut, np.maximum(edge[cut].astype(int) - 1, 0)]
        known = (out @ np.arange(width)[:, None] ** np.array([1.0, 2.0]))[cut].T
        excess[:, cut] = _excess(edge[cut], mass[cut], curves.excess[:, source[cut]], terms[:, cut], known)
        excess[1, cut] += mass[cut] * _splitting(edge[cut], last / (last + mass[cut]), terms[:, cut])
    return Curves(out, pick, paid_edge, excess, None, beyond)


def _excess(edge: Array, mass: Array, lacking: Array, terms: Array, known: Array) -> Array:
    """Return the moments that the atom lacks after the terms; NaN where the tail's shape decides them."""
    (mean, square), (deductible, limit, coinsurance) = lacking, terms
    start = np.minimum(deductible, edge)
    with np.errstate(invalid="ignore"):
        square = np.where(square == np.inf, np.inf, square - 2 * times(start, mean))
    # These are exact without a limit, if the deductible is on the grid, and are otherwise upper bounds.
    most = np.fmin(np.array([mean, square]), mass * np.array([limit, limit**2]))
    most = np.where(limit == np.inf, np.array([mean, square]), most) * np.array([coinsurance, coinsurance**2])
    return np.where(((limit == np.inf) & (edge >= deductible)) | (most <= UNKNOWN * known), most, np.nan)


def _splitting(edge: Array, hazard: Array, terms: Array) -> Array:
    """Return the variance that splitting adds to a payment beyond the grid, less what it adds to the atom."""
    out = np.zeros(len(edge))
    for n in np.flatnonzero(terms[2] % 1):
        part = payment(edge[n] + np.arange(FOLLOWED), terms[0, n], np.asarray(np.inf), terms[2, n]) % 1
        variance, weights = part * (1 - part), hazard[n] * (1 - hazard[n]) ** np.arange(FOLLOWED)
        out[n] = weights @ variance + (1 - weights.sum()) * variance.mean() - variance[0]
    return out
