"""A random sum of any count, as the sum of ``P(N = n) claim**n`` between two bounds."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.convolve import convolve, power
from xalloc._kernels.arithmetic.panjer import reachable
from xalloc._kernels.arithmetic.series import ONE, ZERO, Series, finite, unpack
from xalloc._kernels.counts.count_family import CHERNOFF_POINTS, Family

# What is left out is this far, in logs, under each coefficient: it cannot change a float.
LOG_NEGLIGIBLE_REST = -40.0
# The most powers of the claim that are held at once.
LARGEST_GROUP = 128
# So few groups are quicker to sum than to bound.
FEW_GROUPS = 12
# The bound is compared with the distribution over this many ranges of totals.
STRETCHES = 256
# Under this, in logs, an argument of the generating function is no longer a normal float.
LOG_TINY = -700.0


def log_weights(count: Family, n: Array, derivative: int) -> Array:
    """Return the log coefficients of a derivative of the count's generating function."""
    return count.log_pmf(n + derivative) + np.log(special.poch(n + 1, derivative))


@dataclass(frozen=True)
class CountSum:
    """The series ``sum_n P(N = n) c(z)**n`` below ``stop``, or a derivative of it in ``c``.

    The claim's series is ``c = claim * exp(log_scale)``. The scale lets the first coefficient of ``claim`` be
    exactly 1, which has no rounding for a billion claims to magnify.
    """

    count: Family
    claim: Series
    log_scale: float
    stop: int
    derivative: int

    def pmf(self) -> Series:
        """Sum ``n`` counts in about ``2 sqrt(n)`` convolutions (Paterson and Stockmeyer, 1973)."""
        claim, stop = self.claim, self.stop
        last = float(self.count.largest()) - self.derivative
        if claim.start or not len(claim):
            last = min(last, (stop - 1) // claim.start if len(claim) else 0)
        expected = min(last, max(stop, float(self.count.moments()[0])))
        group = int(min(math.sqrt(expected) + 8, last + 1, LARGEST_GROUP))
        bounded = last > FEW_GROUPS * group
        powers = [ONE]
        for _ in range(group):
            powers.append(convolve(powers[-1], claim, 0, stop))
        leap = powers.pop()
        windows = [term.window(0, max(term.stop for term in powers)) for term in powers]
        mantissas = np.array([term.mantissa for term in windows])
        exponents = np.array([term.exponent for term in windows])
        out, lead, reached = ZERO, ONE, 0
        first = check = self._fewest() if bounded else 0
        begin = first
        while first <= last:
            n = np.arange(first, first + group)
            weights = Series.exp(log_weights(self.count, n, self.derivative) + n * self.log_scale)
            if weights.mantissa.any():
                jump = leap if first - reached == group else power(claim, first - reached, stop)
                lead, reached = convolve(lead, jump, 0, stop), first
                exponent = exponents + weights.exponent[:, None]
                top = finite(exponent.max(axis=0))
                inner = Series.of(weights.mantissa @ unpack(mantissas, exponent - top), 0, top)
                out += convolve(lead, inner, 0, stop)
            first += group
            if bounded and first > check:
                if self._settled(out, first):
                    break
                check = first + (first - begin) // 8
        return out

    @cached_property
    def _log_nothing(self) -> float:
        return float(self.claim.window(0, 1).log()[0]) + self.log_scale

    @cached_property
    def _cumulants(self) -> tuple[Array, Array]:
        """Return logs of points, dense near 1 and near the probability of no loss, and the log pgf there."""
        steps = np.concatenate([np.log(CHERNOFF_POINTS), -np.log(CHERNOFF_POINTS), [0]])
        logs = np.concatenate([steps, steps + self._log_nothing])
        points = np.exp(logs[logs > LOG_TINY])
        return np.log(points), np.nan_to_num(
            self.count.log_pgf(points), nan=np.inf, posinf=np.inf, neginf=np.inf
        )

    def _fewest(self) -> int:
        """Return a number of claims below which the sum is negligible.

        It is enough to bound that at a total of 0, as any other favours larger counts. There the counts up to
        ``n`` add at most ``G(x) (c(0) / x)**n``, for any ``x < c(0)``.
        """
        if self._log_nothing < LOG_TINY:
            return 0
        logs, cumulants = self._cumulants
        whole = float(self.count.log_pgf(np.exp(self._log_nothing)))
        lower = logs < self._log_nothing
        counts = (whole + LOG_NEGLIGIBLE_REST - cumulants[lower]) / (self._log_nothing - logs[lower])
        return int(max(counts.max(initial=0) - self.derivative, 0))

    @cached_property
    def _tilts(self) -> tuple[Array, Array]:
        """Return tilts towards small totals, and the log of the claim's mass under each."""
        tilts = np.append(0, -(2.0 ** np.arange(-math.log2(self.stop), 6, 0.5)))
        logs, sizes = abs(self.claim).log(), self.claim.positions
        return tilts, np.array([special.logsumexp(logs + tilt * sizes) for tilt in tilts]) + self.log_scale

    @cached_property
    def _possible(self) -> Array:
        sizes = self.claim.clip(1, self.stop)
        return reachable(sizes.positions[sizes.mantissa != 0], self.stop)

    def _settled(self, pmf: Series, n: int) -> bool:
        """Say whether Chernoff's bound on the terms from ``n`` on is negligible at every total.

        With ``M = E[exp(t C)]``, they add at most ``G(x) (M / x)**n exp(-t k)`` at ``k``, for any ``x >= M``.
        """
        (logs, cumulants), (tilts, masses) = self._cumulants, self._tilts
        claims = n + self.derivative
        # A derivative's factor grows by at most exp(derivative / claims) with each claim.
        valid = logs >= masses[:, None] + self.derivative / claims
        tails = np.where(valid, cumulants - claims * logs, np.inf).min(axis=1)
        tails += n * masses + self.derivative * math.log(claims)
        starts = np.arange(0, self.stop, -(-self.stop // STRETCHES))
        least = np.minimum.reduceat(
            np.where(self._possible, abs(pmf).window(0, self.stop).log(), np.inf), starts
        )
        ends = np.append(starts[1:], self.stop) - 1
        bound = (tails[:, None] - tilts[:, None] * ends).min(axis=0)
        # With no claim of 0, n claims cannot reach the first totals at all.
        return bool(np.all((bound <= least + LOG_NEGLIGIBLE_REST) | (ends < n * self.claim.start)))
