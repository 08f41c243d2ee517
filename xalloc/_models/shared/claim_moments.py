"""Claims known only by a few moments, before and after they are put on a lattice.

A plan made with these in place of the claims' distributions tells what the step does to any kind of pool.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.splitting import added_variance
from xalloc._kernels.severities.curves import Curves, Part
from xalloc._kernels.severities.curves_after_terms import covered
from xalloc._kernels.severities.described_claims import DescribedClaims, Support
from xalloc._kernels.severities.layer_chains import Layers
from xalloc._kernels.severities.payment_pieces import Atoms

# An event that hardly ever reaches a layer can have a mean, in steps, so small that its inverse overflows.
NO_LOSS = 1e-150


class Facts(NamedTuple):
    """What is known of each row's claim, in steps. All are linear in the number of claims."""

    #: The probability that it is positive, or a bound on that.
    claims: Array
    mean: Array
    #: Its part of the mean square of what the pool pays, and what the lattice adds to that.
    square: Array
    added: Array
    #: The same for the risk's own payment, which is less where an event hits others too.
    own_square: Array
    own_added: Array
    #: About how far terms between two lattice points move the mean.
    shift: Array


@dataclass(frozen=True)
class ClaimMoments(Curves):
    """Claims of size 1, so that a sum's moments are those of its count; ``facts`` has the true moments."""

    facts: Array = field(kw_only=True)
    #: Where the payments lie, if the claims are kept as they were described.
    support: Support | None = field(kw_only=True, default=None)

    @classmethod
    def of_facts(cls, facts: Facts) -> ClaimMoments:
        table = np.array(np.broadcast_arrays(*facts)).T
        rows = len(table)
        return cls(
            np.ones((rows, 1)), np.arange(rows), np.full(rows, np.inf), np.zeros((2, rows)), facts=table
        )

    def moments(self, part: Part) -> Array:
        return np.ones((2, len(self.by_row(self.truncation_point))))


def _single(
    claims: Array, mean: Array, square: Array, added: Array, shift: Array | None = None
) -> ClaimMoments:
    shift = np.zeros(len(mean)) if shift is None else shift
    return ClaimMoments.of_facts(Facts(claims, mean, square, added, square, added, shift))


def of_sums(paid: Array) -> ClaimMoments:
    return _single(1.0 * (paid > 0), paid, paid**2, added_variance(paid))


def of_described(claims: DescribedClaims, cap: float) -> ClaimMoments:
    """Return the moments of claims that are capped. With no cap, those of infinite variance get one."""
    support, found = claims.support(), claims.moments(cap)
    if not np.isfinite(found).all():
        found = claims.moments(np.where(np.isfinite(found[2]), cap, support.bulk))
    some, mean, square = found
    added = np.minimum(some / 6, mean) if claims.is_continuous else added_variance(mean)
    return replace(_single(some, mean, square, added), support=support)


def with_events(moments: ClaimMoments, support: Support, rate: Array) -> ClaimMoments:
    """Add where the totals of events lie. The first row stands for them all, as it is drawn once a year."""
    if not (rows := len(moments.facts)):
        return moments
    owner, amount, probability = support.breaks
    breaks = Atoms(0 * owner, amount, probability * rate[owner])
    continuous = np.append(rate @ support.continuous, np.zeros(rows - 1))
    return replace(moments, support=support._replace(breaks=breaks, continuous=continuous))


def _squares(loss: Array | sparse.csr_array) -> Array | sparse.csr_array:
    """Square a table; SciPy's own calls would copy and check a sparse one's indices."""
    if isinstance(loss, sparse.csr_array):
        return sparse.csr_array((loss.data**2, loss.indices, loss.indptr), loss.shape)
    return loss**2


def of_events(
    loss: Array | sparse.csr_array,
    total: Array,
    rate: Array,
    spread: Array | float,
    added: Array | None = None,
) -> ClaimMoments:
    """Return the claim moments of a year of events, in each of which a risk owns its part of one claim.

    ``spread`` is the variance of an event's total over its squared mean. What the lattice has
    ``added`` to an uncertain total may be left out, if it was checked when the pool was made.
    """
    inverse = np.divide(1, total, out=np.zeros(len(total)), where=total > NO_LOSS)
    added = rate * inverse * (added_variance(total) * (spread == 0) if added is None else added)
    wider = rate * (1 + spread)
    claims, mean, square, all_added = (loss @ np.column_stack([rate * inverse, rate, wider * total, added])).T
    own, own_added = (_squares(loss) @ np.column_stack([wider, added * inverse])).T
    return ClaimMoments.of_facts(Facts(claims, mean, square, all_added, own, own_added, 0 * mean))


class _Pieces:
    """The pieces between the kinks of each row's layers, for a table whose points are ``unit`` apart."""

    def __init__(self, table: Array, row: Array, layers: Layers, unit: Array | float = 1.0) -> None:
        self.table, self.row = table, row
        kinks, self.slope, self.intercept = layers.pieces()
        self.kinks = np.minimum(kinks / unit, table.shape[1] - 1)

    def sums(self, power: int) -> Array:
        """Return ``E[C**power]`` over each piece."""
        terms = self.table
        for _ in range(power):
            terms = terms * np.arange(terms.shape[1], dtype=float)
        # Sums between all the rows' kinks are far fewer than the points, unless the rows are many.
        starts, place = np.unique(self.kinks.astype(np.intp) + 1, return_inverse=True)
        between = np.add.reduceat(terms, starts[starts < terms.shape[1]], axis=1)
        above = np.column_stack([np.cumsum(between[:, ::-1], axis=1)[:, ::-1], np.zeros(len(terms))])
        return -np.diff(above[self.row, place.reshape(self.kinks.shape)], axis=0, append=0)

    def passed(self, sums: Array) -> Array:
        """Return the part of an error's variance that passes the layers, weighting the pieces by ``sums``."""
        return (self.slope**2 * sums).sum(axis=0) / np.maximum(sums.sum(axis=0), np.finfo(float).tiny)

    def shift(self, error_variance: Array | float = 0.0) -> Array:
        """Estimate how far the mean is from that of a smooth distribution, whose points stand for cells.

        ``error_variance`` is the variance of any further error in the points.
        """
        at, curvature, rise = self.kinks[1:], np.diff(self.slope, axis=0), np.diff(self.intercept, axis=0)
        below, beyond = (self.table[self.row, side(at).astype(np.intp)] for side in (np.floor, np.ceil))
        error = curvature * (added_variance(at) + error_variance / 2) + (curvature * at + rise) * (
            at % 1 - 0.5
        )
        inside = (at > 0) & (at < self.table.shape[1] - 1)
        return np.abs((error * np.minimum(below, beyond)).sum(axis=0, where=inside))


def of_tables(curves: Curves, added: Array, terms: Layers | None, smooth: bool) -> ClaimMoments:
    """Return the claim moments, after any terms, of pmfs to whose variances the lattice has ``added``.

    If they are ``smooth``, they stand for distributions that have mass between their points.
    """
    if terms is None:
        mean, square = curves.moments("true")
        return _single(1.0 * (mean > 0), mean, np.maximum(square - added, mean**2), added)
    paid, pieces = (
        covered(curves, terms),
        _Pieces(curves.table, curves.by_row(np.arange(len(curves.table))), terms),
    )
    probability, first, second = map(pieces.sums, range(3))
    slope, intercept = pieces.slope, pieces.intercept
    unsplit = (slope**2 * second + intercept * (2 * slope * first + intercept * probability)).sum(axis=0)
    added = added * pieces.passed(probability) + np.maximum(paid.moments("censored")[1] - unsplit, 0)
    mean, square = paid.moments("true")
    claims = probability.sum(axis=0, where=(slope > 0) | (intercept > 0))
    return _single(claims, mean, np.maximum(square - added, mean**2), added, pieces.shift() * smooth)


def of_years(table: Array, unit: Array, added: Array, layers: Layers, smooth: bool) -> Facts:
    """Return the moments of the payments on annual losses, whose points are ``unit`` apart."""
    paid = layers[:, None](unit[:, None] * np.arange(table.shape[1]))
    claims, mean, square, split = (
        np.einsum("ij,ij->i", table, x) for x in (paid > 0, paid, paid**2, added_variance(paid))
    )
    pieces = _Pieces(table, np.arange(len(table)), layers, unit)
    # Years with more claims carry more of the discretization error.
    shift, added = pieces.shift(added) * smooth, added * pieces.passed(pieces.sums(1))
    square, added = np.maximum(square - added, mean**2), added + split
    return Facts(claims, mean, square, added, square, added, shift)
