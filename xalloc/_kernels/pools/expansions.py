"""Shares from a few cumulants, by expansions in orthogonal polynomials.

``E[X_i exp(t S)] = D_i(t) E[exp(t S)]`` for a series ``D_i`` that needs only risk ``i``'s own
moments and a few shared series. So ``T_i``, the total with ``X_i`` size-biased, has the
cumulant function of ``S`` plus ``log D_i``, and the cost is linear in the number of risks.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from xalloc._kernels import Array
from xalloc._kernels.arithmetic import taylor
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.chunk import Chunk, Source
from xalloc._kernels.pools.claim_rates import ClaimRates
from xalloc._kernels.pools.events import Events


def _derivative(series: Array) -> Array:
    return series[1:] * np.arange(1, len(series)).reshape(-1, *[1] * (series.ndim - 1))


def row_series(source: Source, tilt: float, order: int) -> tuple[Array, Array]:
    """Return a source's summed series, and the derivative of each row's part of it.

    For claim rates that is the rate times the claim's mgf; for rows, the cumulant function.
    """
    if isinstance(source, Events):
        terms = source.outcomes.expect(
            lambda k: np.array(
                [np.exp(tilt * k) * k ** (n + 1.0) / special.factorial(n) for n in range(order)]
            )
        )
        rows = (source.loss @ (terms * source.weights).T).T
        return np.concatenate([[0], rows.sum(axis=1) / np.arange(1, order + 1)]), rows
    mgf = source.curves.expansion(tilt, order)
    if isinstance(source, ClaimRates):
        rows = np.where(source.rate > 0, mgf * source.rate, 0)
        if not np.isfinite(rows).all():
            return np.full(order + 1, np.nan), rows[1:]
    else:
        rows = np.where(
            source.count.largest() > 0,
            taylor.compose(source.count.expansion(mgf[0], order), mgf) * source.members,
            0,
        )
    return rows.sum(axis=1), _derivative(rows)


def _scaled(series: Array, factors: dict[int, Array]) -> dict[int, Array]:
    return {source: taylor.multiply(series, factor) for source, factor in factors.items()}


def cumulants(part: plan.Plan, sums: Array, rates: Array) -> tuple[Array, dict[int, Array]]:
    """Return a part's cumulant function as a series, and each source's factor in ``D``."""
    if isinstance(part, (plan.Arriving, plan.EachRisk)):
        series = sums[part.source].copy()
        series[0] -= rates[part.source]
        return series, {part.source: np.eye(1, len(series))[0]}
    if isinstance(part, plan.Repeated):
        inner = sums[part.part.source]
        one = np.eye(1, len(inner))[0]
        mgf = inner + part.part.nothing * one if isinstance(part.part, plan.OneClaim) else taylor.exp(inner)
        outer = part.count.expansion(mgf[0], len(mgf))
        slope = taylor.compose(_derivative(outer), mgf)
        return taylor.compose(outer[:-1], mgf), {
            part.part.source: slope if isinstance(part.part, plan.OneClaim) else taylor.multiply(slope, mgf)
        }
    assert isinstance(part, plan.Sum)
    found = [cumulants(each, sums, rates) for each in part.parts]
    series = np.array([each for each, _ in found])
    if not isinstance(part, plan.Mixture):
        return series.sum(axis=0), {source: factor for _, each in found for source, factor in each.items()}
    series[:, 0] += part.log_weights
    # Taking out the mean first keeps large raw moments from cancelling.
    base = np.zeros(series.shape[1])
    base[:2] = special.logsumexp(series[:, 0]), special.softmax(series[:, 0]) @ series[:, 1]
    total = base + taylor.log(taylor.exp((series - base).T).sum(axis=1))
    factors = [_scaled(taylor.exp(own - total), each) for own, (_, each) in zip(series, found, strict=True)]
    return total, {source: factor for each in factors for source, factor in each.items()}


def survey(chunk: Chunk, tilt: float, order: int) -> tuple[plan.Plan, Array, Array]:
    """Return the outline, each source's series, and the untilted rate of each set of claim rates."""
    with np.errstate(all="ignore"):
        sums = np.array([row_series(source, tilt, order)[0] for source in chunk.sources])
    rates = [source.rate.sum() if isinstance(source, ClaimRates) else 0.0 for source in chunk.sources]
    for n, source in enumerate(chunk.sources):
        if isinstance(source, Events) and tilt:
            tilted = source.outcomes.expect(lambda k: np.expm1(tilt * k)[None])[0]
            sums[n, 0] = (source.loss @ (tilted * source.weights)).sum()
    return chunk.plan, sums, np.array(rates)


def weighted(chunk: Chunk, tilt: float, order: int, factors: dict[int, Array]) -> Array:
    """Return each risk's series ``D``, which has one term fewer than the cumulant function."""
    out = np.zeros((order, chunk.size))
    for number, source in enumerate(chunk.sources):
        with np.errstate(all="ignore"):
            rows = taylor.multiply(row_series(source, tilt, order)[1], factors[number])
        out += [np.bincount(source.risks, term, chunk.size) for term in rows]
    return out


@dataclass(frozen=True)
class Expansion:
    """Densities at ``totals`` from ``order`` moments; ``shared`` fixes the reference's mean and variance."""

    basis: str
    order: int
    totals: Array
    series: Array
    shared: tuple[float, float] | None

    def terms(self, own: Array) -> tuple[Array, Array]:
        """Return ``E[X_i] f_i(total)`` as a logarithm and a polynomial factor."""
        live = own[0] > 0
        series = taylor.log(np.where(live, own, np.eye(len(own), 1))) + self.series[: len(own), None]
        mean, variance = self.shared or (series[1], 2 * series[2])
        mean, variance = (np.broadcast_to(x, live.shape)[:, None] for x in (mean, variance))
        with np.errstate(all="ignore"):
            log, factor = (self._laguerre if self.basis == "laguerre" else self._hermite)(
                series[: self.order + 1, :, None], mean, variance
            )
            return np.where(live[:, None], log + np.log(own[0])[:, None], -np.inf), np.where(
                live[:, None], factor, 0.0
            )

    def _laguerre(self, series: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        shape, scale = mean**2 / variance, variance / mean
        x, n = self.totals / scale, np.arange(1, self.order + 1)[:, None, None]
        # The polynomials' generating function gives their means from the cumulants in
        # excess of the gamma's, where raw moments would cancel.
        excess = np.concatenate([0 * series[:1], series[1:] / scale**n - shape / n])
        means = taylor.exp(taylor.compose(excess, -np.ones(len(series))))
        before, current, norm, factor = 0.0, 1.0, 1.0, np.ones_like(x)
        for k in range(1, self.order + 1):
            before, current = current, ((2 * k - 2 + shape - x) * current - (k - 2 + shape) * before) / k
            norm = norm * (k - 1 + shape) / k
            factor += means[k] / norm * current
        # Stirling's form of the gamma density, so that large shapes keep their digits
        stirling = np.where(
            shape > 100,
            1 / (12 * shape) - 1 / (360 * shape**3),
            special.gammaln(shape) - (shape - 0.5) * np.log(shape) + shape - 0.5 * np.log(2 * np.pi),
        )
        gap = self.totals / mean - 1
        return shape * (np.log1p(gap) - gap) + (0.5 * np.log(shape) - stirling), factor

    def _hermite(self, series: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        sd = np.sqrt(variance)
        excess = series - np.array([series[0], mean, variance / 2, *[0 * mean] * self.order])[: len(series)]
        means, z = taylor.exp(excess / sd ** np.arange(len(series))[:, None, None]), (self.totals - mean) / sd
        before, current, factor = 0.0, 1.0, np.ones_like(z)
        for k in range(1, self.order + 1):
            before, current = current, z * current - (k - 1) * before
            factor += means[k] * current
        return -0.5 * z * z - np.log(sd), factor
