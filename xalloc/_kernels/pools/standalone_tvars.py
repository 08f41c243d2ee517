"""The TVaR of each risk by itself, for many risks at once.

``TVaR = v + (E[X] - sum_{k < v} P(X > k)) / (1 - level)`` needs the distribution only up to its quantile
``v``. That comes from one FFT for each risk, damped so that what lies beyond cannot wrap around.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial, reduce

import numpy as np
import scipy.fft

from xalloc._kernels import Array
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.chunk import Chunk
from xalloc._kernels.pools.claim_rates import ClaimRates
from xalloc._kernels.pools.independent_risks import IndependentRisks
from xalloc._kernels.threads import in_threads
from xalloc._kernels.tolerances import EPSILON, SOLVER_TOLERANCE

# The FFT is so many times as long as the grid, and wrap-around is damped by this much in logs.
PADDING, DAMPED = 4, 29.0
# The first grid and the last. A risk that needs more is worth a model of its own.
SHORTEST, LONGEST = 32, 2**13
# But not one of a few large claims, whose model would need the whole recursion up to its quantile.
# It is known by a coefficient of variation over this, and may go on to this grid.
WIDE, LONGEST_IF_WIDE = 0.2, 2**21
# Entries transformed at once.
BATCH = 2**17


class _OwnTransforms:
    """Some risks' generating functions on a damped FFT grid, each as if it were alone in the pool."""

    def __init__(self, sources: Sequence[ClaimRates | IndependentRisks], risks: Array, stop: int) -> None:
        self.sources, self.risks, self.stop = sources, risks, stop
        self.damping = np.exp(-DAMPED / (PADDING * stop) * np.arange(stop))
        #: Each risk's first amount that a truncated tail could reach, and its expected number of claims.
        self.truncation_point, self.claims = np.full(len(risks), np.inf), np.zeros(len(risks))
        self._transforms: dict[tuple[int, bytes], Array] = {}

    def _claims(self, source: ClaimRates | IndependentRisks) -> tuple[Array, Array, Array]:
        """Return a source's rows among these risks, their places, and their claims' transforms."""
        rows = np.flatnonzero(np.isin(source.risks, self.risks, kind="table"))
        place, curves = np.searchsorted(self.risks, source.risks[rows]), source.curves
        key = id(curves), rows.tobytes()  # the states of a mixture may share their curves
        if key not in self._transforms:
            table = curves.dense(rows, self.stop)
            self._transforms[key] = scipy.fft.rfft(
                table * self.damping[: table.shape[1]], PADDING * self.stop
            )
            np.minimum.at(self.truncation_point, place, curves.by_row(curves.truncation_point, rows))
        return rows, place, self._transforms[key]

    def _own(self, number: int) -> Array:
        """Return ``rate * (claim - 1)`` for claim rates, and the log transform for independent risks."""
        source = self.sources[number]
        rows, place, claim = self._claims(source)
        if isinstance(source, ClaimRates):
            values, claims = source.rate[rows, None] * (claim - 1), source.rate[rows]
        else:
            count, members = source.count.map(lambda a: a[rows, None]), source.members[rows, None]
            values, claims = members * count.log_pgf(claim), (members * count.moments()[0])[:, 0]
        if len(place) == len(self.risks) and np.all(np.diff(place) == 1):
            self.claims = np.maximum(self.claims, claims)
            return values
        out = np.zeros((len(self.risks), claim.shape[1]), dtype=complex)
        np.add.at(out, place, values)
        np.maximum.at(self.claims, place, claims)
        return out

    def _random_sum(self, part: plan.RandomSum) -> Array:
        inner = self._own(part.source)
        return part.count.near_one(inner if part.of_claims else np.expm1(inner))[0]

    def _joint_counts(self, part: plan.JointCounts) -> Array:
        z = [1 + self._own(source) for source in part.sources]
        self.claims = np.maximum(self.claims, part.counts.moments()[0].sum())
        return np.log(part.counts.pgf(z))

    def logs(self, model_plan: plan.Plan) -> Array:
        def mixture(states: Iterable[Array], log_weights: Array) -> Array:
            return np.log(sum(np.exp(log + state) for log, state in zip(log_weights, states, strict=True)))

        def source(part: plan.CompoundPoisson | plan.EachRisk) -> Array:
            return self._own(part.source)

        return model_plan.evaluate(
            plan.Rules(source, self._random_sum, self._joint_counts, partial(reduce, np.add), mixture)
        )


def _below(
    model_plan: plan.Plan,
    sources: Sequence[ClaimRates | IndependentRisks],
    means: Array,
    level: float,
    stop: int,
    risks: Array,
) -> tuple[Array, Array]:
    """Return the TVaRs that are sound, with NaN for the others; and whether each quantile was reached."""
    fft_grid = _OwnTransforms(sources, risks, stop)
    with np.errstate(all="ignore"):
        pmf = scipy.fft.irfft(np.exp(fft_grid.logs(model_plan)))[:, :stop] / fft_grid.damping
    over = 1 - np.cumsum(pmf, axis=1) - (1 - level)
    quantile, reached = (over <= 0).argmax(axis=1), (over <= 0).any(axis=1)
    found = (means[risks] - np.where(np.arange(stop) < quantile[:, None], over, 0).sum(axis=1)) / (1 - level)
    # Each probability's round-off, as the damping magnifies it, counts by its distance from the quantile.
    noise = EPSILON * (4 + fft_grid.claims) * (1 + (DAMPED / PADDING) ** -1.5 / fft_grid.damping[quantile])
    error = quantile * (noise + np.exp(-DAMPED) * (1 - level)) / (1 - level)
    sound = reached & (quantile < fft_grid.truncation_point) & ~(error > SOLVER_TOLERANCE * found)
    return np.where(sound, found, np.nan), reached


def tvars_alone(chunk: Chunk, level: float, means: Array, variances: Array) -> Array:
    """Return each risk's own TVaR in steps, or NaN where it needs a model of its own."""
    chunk, out = chunk.alone, np.full(chunk.size, np.nan)
    sources = [source for source in chunk.sources if isinstance(source, (ClaimRates, IndependentRisks))]
    if len(sources) < len(chunk.sources) or not 0 < level < 1:
        return out
    # A first guess at each quantile saves trying the grids that are far too short.
    guess = np.nan_to_num(means + 3 * np.sqrt(np.minimum(variances, 100 * means**2)), posinf=0)
    longest = np.where(variances > (WIDE * means) ** 2, LONGEST_IF_WIDE, LONGEST)
    pending, stop = guess < longest, SHORTEST
    while (pending := pending & (stop <= longest)).any():
        now, size = np.flatnonzero(pending & (guess < stop)), max(BATCH // (PADDING * stop), 1)
        batches = [now[first : first + size] for first in range(0, len(now), size)]
        found = in_threads(partial(_below, chunk.plan, sources, means, level, stop), batches)
        for risks, (values, reached) in zip(batches, found, strict=True):
            out[risks], pending[risks] = values, ~reached
        stop *= 2
    return out
