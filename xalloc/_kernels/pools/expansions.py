"""Shares from a few cumulants, by expansions in orthogonal polynomials.

``E[X_i exp(t S)] = D_i(t) E[exp(t S)]`` for a series ``D_i`` that needs only risk ``i``'s own
moments and a few shared series. So ``T_i``, the total with ``X_i`` size-biased, has the
cumulant function of ``S`` plus ``log D_i``, and the cost is linear in the number of risks.
The expansions are those of Denuit and Robert (2021).
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import special

from xalloc._kernels import Array
from xalloc._kernels.arithmetic import taylor
from xalloc._kernels.arithmetic.infinities import times
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.chunk import Chunk
from xalloc._kernels.pools.claim_rates import ClaimRates
from xalloc._kernels.pools.event_source import Events
from xalloc._kernels.pools.orthogonal_polynomials import DISCRETE, NEAREST, Reference
from xalloc._kernels.pools.sources import Source

# Integrals end where a reference distribution's tail is this small in logs, and take so many nodes. Both grow
# with the order. That leaves an error of about 1e-9 of the mean, far under the expansion's own.
TAIL_DEPTH, NODES = 24, 40
# Risks whose integrals are taken at once, to stay in cache.
BLOCK_RISKS = 2048
# Entries of a table over risks and totals that stay in cache, and the fewest risks that go together.
CACHED, FEWEST_RISKS = 2**16, 16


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


def _log_sum(series: Array) -> Array:
    """Return the log of the sum of the rows' exponentials."""
    # Taking out the mean first keeps large raw moments from cancelling.
    base = np.zeros(series.shape[1])
    base[:2] = special.logsumexp(series[:, 0]), special.softmax(series[:, 0]) @ series[:, 1]
    return base + taylor.log(taylor.exp((series - base).T).sum(axis=1))


def _joint_counts(part: plan.JointCounts, mgfs: Array) -> tuple[Array, dict[int, Array]]:
    """Mix the cells, in each of which the lines' numbers of claims are fixed."""
    logs = taylor.log(mgfs)
    series = part.counts.claims @ logs.T
    series[:, 0] += part.counts.logs
    total = _log_sum(series)
    factors = taylor.multiply(taylor.exp((series - total).T) @ part.counts.claims, taylor.exp(-logs))
    return total, dict(zip(part.sources, factors.T, strict=True))


#: A part's cumulant function as a series, and each of its sources' factor in ``D``.
PartSeries = tuple[Array, dict[int, Array]]


def _sum(parts: Iterable[PartSeries]) -> PartSeries:
    series, factors = zip(*parts, strict=True)
    return np.sum(series, axis=0), {source: factor for each in factors for source, factor in each.items()}


def _mixture(states: Iterable[PartSeries], log_weights: Array) -> PartSeries:
    own, factors = zip(*states, strict=True)
    series = np.array(own)
    series[:, 0] += log_weights
    total = _log_sum(series)
    scaled = (_scaled(taylor.exp(state - total), each) for state, each in zip(series, factors, strict=True))
    return total, {source: factor for each in scaled for source, factor in each.items()}


def cumulants(model_plan: plan.Plan, sums: Array, rates: Array) -> PartSeries:
    """Expand a plan, given each source's series and its total rate."""
    one = np.eye(1, sums.shape[1])[0]

    def source(part: plan.CompoundPoisson | plan.EachRisk) -> PartSeries:
        return sums[part.source] - rates[part.source] * one, {part.source: one}

    def random_sum(part: plan.RandomSum) -> PartSeries:
        mgf = sums[part.source] + part.nothing * one if part.of_claims else taylor.exp(sums[part.source])
        outer = part.count.expansion(mgf[0], len(mgf))
        dlog_pgf = taylor.compose(_derivative(outer), mgf)
        return taylor.compose(outer[:-1], mgf), {
            part.source: dlog_pgf if part.of_claims else taylor.multiply(dlog_pgf, mgf)
        }

    def joint_counts(part: plan.JointCounts) -> PartSeries:
        return _joint_counts(part, sums[part.sources].T)

    return model_plan.evaluate(plan.Rules(source, random_sum, joint_counts, _sum, _mixture))


def survey(chunk: Chunk, tilt: float, order: int) -> tuple[plan.Plan, Array, Array]:
    """Return the plan, each source's series, and the untilted rate of each set of claim rates."""
    chunk.require_losses()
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
    """Densities from ``order`` moments, given the ``series`` of the total's cumulant function.

    ``shared`` fixes the reference distribution's mean and variance.
    """

    basis: str
    order: int
    series: Array
    shared: tuple[float, float] | None

    def _fit(self, own: Array) -> tuple[Reference, Array]:
        """Return each risk's reference distribution and the series of its ``T``, as columns."""
        series = taylor.log(np.where(own[0] > 0, own, np.eye(len(own), 1))) + self.series[: len(own), None]
        mean, variance = (x + np.zeros(own.shape[1]) for x in self.shared or (series[1], 2 * series[2]))
        series[1] -= self._least
        reference = NEAREST[self.basis](mean[:, None] - self._least, variance[:, None])
        return reference, series[: self.order + 1, :, None]

    @property
    def _least(self) -> int:
        """A size-biased total is never 0, so a discrete reference distribution starts at one step."""
        return int(self.basis in DISCRETE)

    def terms(self, own: Array, totals: Array) -> tuple[Array, Array]:
        """Return ``E[X_i] f_i(total)`` as a logarithm and a polynomial factor, each ``(risk, total)``.

        ``f_i`` is the density of ``T_i``. The logarithm is NaN outside the reference distribution's
        support.
        """
        log, factor = np.empty((2, len(totals), own.shape[1])).swapaxes(1, 2)
        height = max(CACHED // max(len(totals), 1), FEWEST_RISKS)
        with np.errstate(all="ignore"):
            for rows in (slice(first, first + height) for first in range(0, own.shape[1], height)):
                log[rows], factor[rows] = self._terms(own[:, rows], totals)
        return log, factor

    def _terms(self, own: Array, totals: Array) -> tuple[Array, Array]:
        live, (reference, series) = own[0, :, None] > 0, self._fit(own)
        # With each total's values together, NumPy's loops run along the many risks.
        x = np.tile(totals - self._least, (len(live), 1)).astype(float, order="F")
        log = reference.log_density(x) + np.log(own[0, :, None])
        log = np.where(live, np.where(np.isfinite(log), log, np.nan), -np.inf)
        return log, np.where(live, reference.series(series, x), 0.0)

    def covered(self, own: Array, attachment: float, tilt: float) -> Array:
        """Return ``E[X_i w(S)]`` and ``E[X_i w(S) / S]`` as two columns, under the tilt.

        ``w`` is 1 above the attachment and ``1 - exp(-tilt S)`` below it.
        """
        blocks = np.array_split(own, -(-own.shape[1] // BLOCK_RISKS), axis=1)
        with np.errstate(all="ignore"):
            return np.concatenate([self._covered(block, attachment, tilt) for block in blocks])

    def _covered(self, own: Array, attachment: float, tilt: float) -> Array:
        reference, series = self._fit(own)
        depth = TAIL_DEPTH + 2 * self.order
        reach = np.sqrt(2 * depth * reference.variance)
        low, high = (
            np.maximum(reference.mean - reach, 0),
            reference.mean + reach + depth * reference.slope / 2,
        )
        middle, out = np.clip(attachment, low, high), np.zeros((own.shape[1], 2))
        for start, stop in [(middle, high), (low, middle)][: 1 + bool(tilt)]:
            x, widths = _nodes(start, stop, NODES + 2 * self.order)
            weight = np.where(x > attachment, 1, -np.expm1(-tilt * x))
            mass = times(widths, weight * np.exp(reference.log_density(x)) * reference.series(series, x))
            out += np.column_stack([mass.sum(axis=1), times(mass, 1 / x).sum(axis=1)])
        return times(own[0, :, None], out)


def _nodes(start: Array, stop: Array, count: int) -> tuple[Array, Array]:
    """Return Gauss's rule in the square root of the total, in which a gamma density is smoother at 0."""
    nodes, weights = special.roots_sh_legendre(count)
    width = np.sqrt(stop) - np.sqrt(start)
    root = np.sqrt(start) + width * nodes
    return root**2, 2 * root * width * weights
