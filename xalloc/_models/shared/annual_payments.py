"""What independent risks pay in a year, after covers on each one's annual loss."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from xalloc._base.errors import require_memory
from xalloc._base.variables import Variables
from xalloc._frequency.stored_counts import family_of
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.infinities import times
from xalloc._kernels.arithmetic.splitting import added_variance
from xalloc._kernels.compound.annual_losses import SMALLEST, Years, annual_pmfs
from xalloc._kernels.compound.described_years import DescribedYears
from xalloc._kernels.severities.curves import Curves
from xalloc._kernels.severities.curves_after_terms import distinct, placed, with_tails
from xalloc._kernels.severities.layer_chains import Layers
from xalloc._kernels.tolerances import ANNUAL_CAP_TOLERANCE
from xalloc._models.shared import claim_moments
from xalloc._models.shared.claim_variables import (
    claim_curves,
    described_claims,
    is_discretized,
    paid_sums,
    require_room,
)
from xalloc._models.shared.described_severities import described_curves

# This relative error in the probability of reaching a cap is too small to affect the check of a step.
ROUGH = 1e-4
# A distribution with a probability as small as this may have lost others to underflow.
LEAST_PROBABILITY = 1e-290


class _Rows:
    """The risks that differ in their claims, counts or covers; risk ``i`` is like row ``pick[i]``.

    Fixed sums are counted in their own ``unit``, so that a cover acts on their exact total.
    """

    def __init__(self, pool: Variables, layers: Layers) -> None:
        size, count = len(pool.risks), family_of(pool, "risk")
        if "amount" in pool:
            unit = paid_sums(pool)
            curves = Curves.of(np.eye(2), (unit > 0).astype(np.intp), np.zeros(2), np.zeros((3, 2)))
        else:
            unit, curves = np.ones(size), claim_curves(replace(pool, moments_only=False))
        parameters = [column for each in count.arrays() for column in each.reshape(size, -1).T]
        kind = curves.by_row(np.arange(len(curves.table)))
        first, self.pick = distinct(kind, [unit, *parameters, *layers.columns])
        self.first, self.curves, self.layers = first, curves[first], layers[first]
        self.unit, self.count = np.where(unit > 0, unit, 1)[first], count.map(lambda a: a[first])
        last, slope, _ = self.layers.ending()
        #: A point past the last kink, from which the payment is constant.
        self.flat = np.where(slope > 0, np.inf, np.floor(last / self.unit) + 1)

    def distributions(self, allowed: float) -> Iterator[Years]:
        return annual_pmfs(self.curves, self.count, self.flat, allowed)

    def tails(self) -> tuple[Array, Array, Array]:
        """For years with a claim past the grid, return the truncation point, mass and missing moments."""
        curves, (claims, variance) = self.curves, self.count.moments()
        (mean, square), censored = curves.moments("excess"), curves.moments("censored")[0]
        pairs = np.maximum(variance + claims * (claims - 1), 0)
        lacking = [times(claims, mean), times(claims, square) + times(pairs, mean * (2 * censored + mean))]
        mass = np.minimum(claims * curves.by_row(curves.beyond), 1)
        return np.where(mass > 0, curves.by_row(curves.truncation_point), np.inf), mass, np.array(lacking)


def annual_curves(pool: Variables, layers: Layers) -> Curves:
    """Return the distribution of what each member pays in a year, as if that were one claim."""
    if not len(pool.risks):
        return Curves.fixed(np.zeros(0))
    if (claims := described_claims(pool)) is not None:
        return described_curves(pool, DescribedYears(claims, family_of(pool, "risk"), layers))
    return _annual_moments(pool, _Rows(pool, layers)) if pool.moments_only else paid_years(pool, layers)[0]


def paid_years(
    pool: Variables, layers: Layers, allowed: float = ANNUAL_CAP_TOLERANCE
) -> tuple[Curves, Array]:
    """Return the annual payments' distributions on the lattice, and the variance that splitting added."""
    rows = _Rows(pool, layers)
    means = rows.count.moments()[0] * rows.curves.moments("censored")[0]
    require_room(float(np.max(np.minimum(means, rows.flat) * np.maximum(rows.unit, 1))), pool.step)
    (truncation_point, mass, lacking), found, added = rows.tails(), [], np.zeros(len(rows.unit))
    nothing = rows.count.log_pgf(rows.curves.by_row(rows.curves.nothing))
    underflowed = bool(np.any((nothing < np.log(LEAST_PROBABILITY)) & (nothing > -np.inf)))
    tops = np.minimum(times(rows.count.largest(), rows.curves.by_row(rows.curves.largest)), rows.flat)
    for own, table in rows.distributions(allowed):
        points, lost = rows.unit[own, None] * np.arange(table.shape[1]), _underflows_early(table, tops[own])
        table[lost, -1], points[lost, -1] = (
            np.maximum(table[lost, -1], SMALLEST),
            (rows.unit * tops)[own][lost],
        )
        truncated = (table[:, -1] > 0) & (table.shape[1] <= rows.flat[own]) & ~lost
        underflowed |= bool(table.min(where=table > 0, initial=1) < LEAST_PROBABILITY)
        paid = rows.layers[own, None](points)
        found.append((own, placed(table, paid)))
        added[own] = np.einsum("ij,ij->i", table, added_variance(paid))
        truncation_point[own], mass[own] = (
            np.minimum(truncation_point[own], np.where(truncated, points[:, -1], np.inf)),
            mass[own] + truncated * table[:, -1],
        )
    curves = with_tails(
        _one_table(found, len(truncation_point)), rows.pick, rows.layers, truncation_point, mass, lacking
    )
    return replace(curves, underflowed=underflowed), added


def _underflows_early(table: Array, tops: Array) -> Array:
    """Mark the distributions that underflow before their largest loss or cap.

    The caller puts a tiny probability at that point, to stand for the rest.
    """
    last = table.shape[1] - 1 - (table[:, ::-1] > 0).argmax(axis=1)
    return (tops < np.inf) & (last < tops) & (table[:, -1] < LEAST_PROBABILITY)


def _one_table(blocks: list[tuple[Array, Array]], rows: int) -> Array:
    width = max(block.shape[1] for _, block in blocks)
    what = f"The annual distributions of {rows:,} risks on {width:,} points"
    require_memory(8.0 * rows * width, what, "Use a larger step, or .chunk(risk=...).")
    out = np.zeros((rows, width))
    while blocks:
        own, block = blocks.pop()
        out[own, : block.shape[1]] = block
    return out


def _annual_moments(pool: Variables, rows: _Rows) -> Curves:
    facts, added = np.zeros((len(claim_moments.Facts._fields), len(rows.unit))), np.zeros(len(rows.unit))
    if "amount" not in pool:
        claims = claim_curves(pool)
        assert isinstance(claims, claim_moments.ClaimMoments)
        added = rows.count.moments()[0] * claim_moments.Facts(*claims.facts.T).added[rows.first]
    for own, table in rows.distributions(ROUGH):
        facts[:, own] = claim_moments.of_years(
            table, rows.unit[own], added[own], rows.layers[own], is_discretized(pool)
        )
    return claim_moments.ClaimMoments.of_facts(claim_moments.Facts(*facts[:, rows.pick]))
