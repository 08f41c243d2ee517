"""Claims known only by a few moments, before and after they are put on a lattice.

A plan made with these in place of the claims' laws tells what the step does to any kind of pool.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xalloc._kernels import Array
from xalloc._kernels.laws.curves import Curves, Part
from xalloc._kernels.laws.terms import covered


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
class Outline(Curves):
    """Claims of size 1, whose moments are thus those of their number, with the ``facts`` beside them."""

    facts: Array = field(kw_only=True)

    @classmethod
    def of_facts(cls, facts: Facts) -> Outline:
        table = np.array(np.broadcast_arrays(*facts)).T
        rows = len(table)
        return cls(
            np.ones((rows, 1)), np.arange(rows), np.full(rows, np.inf), np.zeros((2, rows)), facts=table
        )

    def moments(self, part: Part) -> Array:
        return np.ones((2, len(self.by_row(self.edge))))


def _single(claims: Array, mean: Array, square: Array, added: Array, shift: Array | None = None) -> Outline:
    shift = np.zeros(len(mean)) if shift is None else shift
    return Outline.of_facts(Facts(claims, mean, square, added, square, added, shift))


def _split(size: Array) -> Array:
    return size % 1 * (1 - size % 1)


def of_sums(paid: Array) -> Outline:
    return _single(1.0 * (paid > 0), paid, paid**2, _split(paid))


def of_events(loss: Array | sparse.csr_array, total: Array, rate: Array, spread: Array | float) -> Outline:
    """Outline a year of events, in each of which a risk owns its part of one claim.

    ``spread`` is the variance of an event's total over its squared mean.
    """
    inverse = np.divide(1, total, out=np.zeros(len(total)), where=total > 0)
    # An uncertain total is split too, but what that adds is found from its law when the pool is made.
    added, wider, squares = rate * _split(total) * inverse * (spread == 0), rate * (1 + spread), loss * loss
    claims, mean, square, all_added = (loss @ w for w in (rate * inverse, rate, wider * total, added))
    own = squares @ wider, squares @ (added * inverse)
    return Outline.of_facts(Facts(claims, mean, square, all_added, *own, 0 * mean))


def of_tables(curves: Curves, added: Array, terms: Array | None) -> Outline:
    """Outline laws to whose variances the lattice has ``added``, after any terms."""
    if terms is None:
        mean, square = curves.moments("true")
        return _single(1.0 * (mean > 0), mean, np.maximum(square - added, mean**2), added)
    (deductible, limit, part), paid = terms, covered(curves, terms)
    row, length = curves.by_row(np.arange(len(curves.table))), len(curves.lags)

    def above(power: int, *amounts: Array) -> list[Array]:
        """Return ``E[C**power; C > x]`` for each of some amounts."""
        sums = np.cumsum((curves.table * curves.lags ** float(power))[:, ::-1], axis=1)[:, ::-1]
        places = (np.clip(np.floor(x) + 1, 0, length).astype(int) for x in amounts)
        return [np.where(j < length, sums[row, np.minimum(j, length - 1)], 0.0) for j in places]

    def bent(amount: Array) -> Array:
        """Estimate by how much the lattice's straight line overstates ``E[(C - amount)+]``."""
        amount = np.minimum(amount, length - 1)
        below, beyond = (curves.table[row, side(amount).astype(int)] for side in (np.floor, np.ceil))
        return _split(amount) * np.minimum(below, beyond)

    top = deductible + limit
    start, stop, positive, near = above(0, deductible, top, 0 * deductible, np.floor(deductible) - 1)
    first, second = (np.subtract(*above(power, deductible, top)) for power in (1, 2))
    inside = second - 2 * deductible * first + deductible**2 * (start - stop)
    unsplit = part**2 * (inside + stop * np.minimum(limit, length) ** 2)
    # Only the claims that end between the deductible and the limit pass their error on.
    passed = np.divide(start - stop, positive, out=np.zeros(len(row)), where=positive > 0)
    added = added * passed * part**2 + np.maximum(paid.moments("lumped")[1] - unsplit, 0)
    mean, square = paid.moments("true")
    shift = part * np.abs(bent(deductible) - bent(top))
    return _single(near * (mean > 0), mean, np.maximum(square - added, mean**2), added, shift)
