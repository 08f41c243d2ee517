"""Deductibles, limits and coinsurance on severity curves."""

from __future__ import annotations

import numpy as np

from xalloc._kernels import Array
from xalloc._kernels.laws.curves import Curves, times

# A payment this close to a lattice point is on it: 0.7 * 10 is 7.
WHOLE = 1e-9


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
    deductible, limit, coinsurance = terms
    if curves.atoms is None:
        table = curves.table if pick is None else curves.table[source]
        same = len(source) and np.all(terms == terms[:, :1])
        paid = payment(curves.lags, *(terms[:, :1] if same else terms)[..., None])
    else:
        table, paid = np.ones((len(source), 1)), payment(curves.atoms[source], *terms)[:, None]
        if not np.any(paid % 1):
            return Curves.fixed(paid[pick, 0].astype(np.int64))
    width = int(np.ceil(paid.max(initial=0))) + 1
    rows, size = width * np.arange(len(table))[:, None], len(table) * width
    if np.any(part := paid % 1):
        out = np.bincount((rows + np.floor(paid).astype(int)).ravel(), (table * (1 - part)).ravel(), size)
        out += np.bincount((rows + np.ceil(paid).astype(int)).ravel(), (table * part).ravel(), size)
    else:
        out = np.bincount((rows + paid.astype(int)).ravel(), table.ravel(), size)
    edge, (mean, square) = curves.edge[source], curves.excess[:, source]
    # A tail is unknown only where the terms pass some of it on.
    unknown = (edge < deductible + limit) & (coinsurance > 0)
    with np.errstate(invalid="ignore"):
        square = np.where(square == np.inf, np.inf, square - 2 * times(deductible, mean))
    excess = np.where(
        (limit == np.inf) & (edge >= deductible),
        times(np.array([coinsurance, coinsurance**2]), np.array([mean, square])),
        np.nan,
    )
    edge = np.where(unknown, np.floor(payment(np.where(unknown, edge, 0), *terms)), np.inf)
    return Curves(out.reshape(len(table), width), pick, edge, np.where(unknown, excess, 0.0))
