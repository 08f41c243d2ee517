"""The distribution of a random sum, from sums of non-negative terms only."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from xalloc._kernels.arithmetic.convolve import convolve, power
from xalloc._kernels.arithmetic.panjer import panjer
from xalloc._kernels.arithmetic.series import ONE, ZERO, Series
from xalloc._kernels.compound.convolution_powers import CountSum, log_weights
from xalloc._kernels.compound.poisson_clusters import Clusters, levelled
from xalloc._kernels.counts.count_family import Binomial, Family, NegativeBinomial
from xalloc._kernels.counts.inverse_gaussian import PoissonInverseGaussian
from xalloc._kernels.counts.lagrangian import Borel, GeneralizedNegativeBinomial, GeneralizedPoisson
from xalloc._kernels.counts.logarithmic import Logarithmic
from xalloc._kernels.counts.modified_counts import ZeroModified

# The spacing of floats under 1, which limits the accuracy of 1 - P(C = 0) as the probability of a loss.
SPACING = 2.0**-53
# Under this probability of a loss, the sum of its terms has digits that the difference lacks.
RARE_LOSS = 0.01
# With a smaller probability of no loss, a count's ``rise`` may underflow.
RARE_NOTHING = 1e-100


@dataclass(frozen=True)
class _Claim:
    """A claim's distribution, and the probabilities that it is 0 and that it is not."""

    pmf: Series
    nothing: float
    loss: float

    @classmethod
    def of(cls, pmf: Series, stop: int) -> _Claim:
        nothing = float(pmf.window(0, 1).values()[0])
        loss = 1 - nothing
        if loss < RARE_LOSS and abs((summed := pmf.clip(1, pmf.stop).values().sum()) - loss) <= SPACING:
            loss = float(summed)
        return cls(pmf.clip(0, stop), nothing, loss)

    def log_no_loss(self, count: Family) -> float:
        """Return the log probability that no claim of a count is positive."""
        z, rounding = np.asarray(self.nothing), (1 - self.nothing) - self.loss
        return float(count.log_pgf(z) + (rounding * count.dlog_pgf(z) if rounding else 0))


def compound(count: Family, claim: Series, stop: int, derivative: int = 0) -> Series:
    """Return the series ``G(claim(z))`` below ``stop``, or that of a derivative of ``G``.

    ``G`` is the generating function of one count, so its parameters are scalars. Pass the
    claim's distribution whole where it is known: a claim that is nearly always 0 then keeps its digits.
    """
    if count.largest() < derivative:
        return ZERO
    if count.largest() == 0:
        return ONE
    whole = _Claim.of(claim, stop)
    claim = whole.pmf
    stride = max(int(np.gcd.reduce(claim.positions[claim.mantissa != 0])), 1)
    short = replace(whole, pmf=claim[::stride].moved(claim.start // stride))
    return _by_family(_plainest(count), short, (stop - 1) // stride + 1, derivative).stretched(stride)


def _plainest(count: Family) -> Family:
    """Replace a generalized count by the plain one that it equals, if there is one."""
    if isinstance(count, GeneralizedPoisson) and count.theta == 0:
        return NegativeBinomial(count.lam, count.theta)
    if isinstance(count, Borel) and count.theta == 0:
        return Binomial(np.asarray(1.0), np.asarray(1.0), count.theta)
    if isinstance(count, GeneralizedNegativeBinomial) and count.b == 0:
        return Binomial(count.a, count.alpha, 1 - count.alpha)
    if isinstance(count, GeneralizedNegativeBinomial) and count.b == 1:
        odds = count.alpha / (1 - count.alpha)
        return NegativeBinomial(count.a * odds, odds)
    return count


def _by_family(count: Family, claim: _Claim, stop: int, derivative: int) -> Series:
    if isinstance(count, Binomial):
        return _binomial(count, claim, stop, derivative)
    if len(claim.pmf) == 1 and claim.pmf.start == 1:
        n = np.arange(int(min(stop, float(count.largest()) + 1)))
        return Series.exp(log_weights(count, n, derivative) + n * claim.pmf.log())
    if isinstance(count, NegativeBinomial):
        return _negative_binomial(float(count.mean), float(count.dispersion), claim, stop, derivative)
    if isinstance(count, Logarithmic):
        return _logarithmic(count, claim, stop, derivative)
    if isinstance(count, PoissonInverseGaussian):
        return _inverse_gaussian(count, claim, stop, derivative)
    if isinstance(count, Borel):
        return _borel(count, claim, stop, derivative)
    if isinstance(count, ZeroModified):
        return _zero_modified(count, claim, stop, derivative)
    if derivative <= 2 and (clusters := _clusters(count, claim)):
        return clusters.pmf(claim.pmf, stop, derivative)
    return _by_counts(count, claim, stop, derivative)


def _binomial(count: Binomial, claim: _Claim, stop: int, derivative: int) -> Series:
    """Raise one trial's series, ``q + p claim(z)``, to a power, as Panjer's recursion would cancel."""
    trials, p = int(count.n) - derivative, float(count.p)
    trial, factor = Series.of(count.q) + claim.pmf * p, math.perm(int(count.n), derivative) * p**derivative
    gap = p * claim.loss
    if gap > 0.5:
        return power(trial, trials, stop) * factor
    # A billion trials would raise the rounding of a first term near 1 to that power.
    unit = ONE + trial.clip(1, stop) * (1 / (1 - gap))
    return power(unit, trials, stop) * (Series.exp(trials * math.log1p(-gap)) * factor)


def _negative_binomial(mean: float, dispersion: float, claim: _Claim, stop: int, derivative: int) -> Series:
    """Run the recursion of Panjer (1981) on the claim pmf ``c``, in a form with non-negative terms.

        k f(k) = sum_{j >= 1} (mean j + dispersion (k - j)) c(j) f(k - j) / (1 + dispersion (1 - c(0)))

    A derivative of ``G`` is a multiple of the ``G`` whose mean is larger by ``dispersion``.
    """
    factor = math.prod(mean + n * dispersion for n in range(derivative))
    mean += derivative * dispersion
    pmf, scale = claim.pmf, 1 + dispersion * claim.loss
    shape = panjer(pmf * pmf.positions * (mean / scale), stop, pmf * (dispersion / scale))
    gap = dispersion * claim.loss
    first = -mean * claim.loss * (math.log1p(gap) / gap if gap else 1)
    return shape * (Series.exp(first) * factor)


def _logarithmic(count: Logarithmic, claim: _Claim, stop: int, derivative: int) -> Series:
    """Integrate the generating function's derivative, which is a geometric count's times the mean."""
    odds, pmf = float(count.p / count.q), claim.pmf
    mean = count.dlog_pgf(np.asarray(1.0))
    dpgf = _negative_binomial(odds, odds, claim, stop, max(derivative - 1, 0)) * mean
    if derivative:
        return dpgf
    weighted = convolve(pmf * pmf.positions, dpgf, 1, stop)
    if claim.nothing > RARE_NOTHING:
        first = Series.exp(claim.log_no_loss(count))
    else:
        first = pmf.clip(0, 1) * np.exp(count.log_pmf(np.asarray(1)))
    return first + weighted * (1 / weighted.positions)


def _inverse_gaussian(count: PoissonInverseGaussian, claim: _Claim, stop: int, derivative: int) -> Series:
    """Solve ``G' = G dlog_pgf``, where ``dlog_pgf`` is a negative binomial's pgf times the mean."""
    dispersion, pmf = float(count.dispersion), claim.pmf
    dlog_pgfs = [
        _negative_binomial(dispersion / 2, dispersion, claim, stop, n) * count.mean
        for n in range(max(derivative, 1))
    ]
    rates = convolve(pmf * pmf.positions, dlog_pgfs[0], 1, stop)
    found = [levelled(rates, stop) * Series.exp(count.near_one(np.asarray(-claim.loss))[0])]
    for n in range(derivative):
        terms = (convolve(dlog_pgfs[j], found[n - j], 0, stop) * float(math.comb(n, j)) for j in range(n + 1))
        found.append(sum(terms, ZERO))
    return found[derivative]


def _borel(count: Borel, claim: _Claim, stop: int, derivative: int) -> Series:
    out = convolve(claim.pmf, _by_family(count.descendants, claim, stop, derivative), 0, stop)
    if derivative:
        out += _by_family(count.descendants, claim, stop, derivative - 1) * float(derivative)
    return out


def _zero_modified(count: ZeroModified, claim: _Claim, stop: int, derivative: int) -> Series:
    scaled = _by_family(_plainest(count.base), claim, stop, derivative) * count.factor
    if derivative:
        return scaled
    if claim.nothing > RARE_NOTHING:
        # Subtracting the base distribution's P(N = 0) would cancel.
        some = -np.expm1(-count.base.rise(np.asarray(claim.nothing)))
        first = Series.of(count.zero) + scaled.window(0, 1) * some
    else:
        first = _by_counts(count, replace(claim, pmf=claim.pmf.clip(0, 1)), 1, 0)
    return first + scaled.clip(1, stop)


def _clusters(count: Family, claim: _Claim) -> Clusters | None:
    if isinstance(count, GeneralizedPoisson) and count.theta > 0:
        return Clusters(float(count.lam), float(count.theta), 1.0, 0, claim.log_no_loss(count.per_unit()[1]))
    if isinstance(count, GeneralizedNegativeBinomial):
        constant = claim.log_no_loss(count.per_unit()[1])
        return Clusters(float(count.a), float(count.b) - 1, float(count.alpha), 1, constant)
    return None


def _by_counts(count: Family, claim: _Claim, stop: int, derivative: int) -> Series:
    if claim.loss > 0.5:
        return CountSum(count, claim.pmf, 0.0, stop, derivative).pmf()
    unit = ONE + claim.pmf.clip(1, stop) * (1 / claim.nothing)
    return CountSum(count, unit, math.log1p(-claim.loss), stop, derivative).pmf()
