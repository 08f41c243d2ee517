"""Claim sizes, with their point masses kept apart from their densities.

A size has ``amounts`` and ``probabilities`` (its point masses, of which the first is at 0), ``continuous``
(the probability of the rest), ``survival`` (that of the rest alone), ``nodes`` for quadrature, a ``mean``
and a ``limit`` (the amount at which the density gives way to a point mass).
"""

import numpy as np
from scipy import optimize, special, stats

from random_models.described.lattice import geometric, integrals
from random_models.described.totals import Ladder

FAR = 1e60


def from_moments(family, mean, cv):
    """The SciPy distribution of a member table's row."""
    if family == "lognormal":
        return stats.lognorm(np.log1p(cv**2) ** 0.5, scale=mean / (1 + cv**2) ** 0.5)
    if family == "gamma":
        return stats.gamma(cv**-2, scale=mean * cv**2)
    if family == "pareto":
        shape = 2 * cv**2 / (cv**2 - 1)
        return stats.lomax(shape, scale=mean * (shape - 1))
    power = optimize.brentq(
        lambda t: special.gammaln(1 + 2 * t) - 2 * special.gammaln(1 + t) - np.log1p(cv**2), 1e-3, 50
    )
    return stats.weibull_min(1 / power, scale=mean / special.gamma(1 + power))


class Beta:
    """An event's loss. SciPy's own survival function for it is many times slower."""

    def __init__(self, mean, deviation, exposure):
        spread = mean * (exposure - mean) / deviation**2 - 1
        self.a, self.b, self.exposure = spread * mean / exposure, spread * (1 - mean / exposure), exposure

    def sf(self, amounts):
        return 1 - special.betainc(self.a, self.b, np.minimum(amounts / self.exposure, 1))

    def isf(self, probabilities):
        return self.exposure * special.betaincinv(self.a, self.b, 1 - probabilities)

    def support(self):
        return 0, self.exposure


def exceeds(size, amounts):
    """``P(size > amount)``, with the point masses."""
    above = np.append(np.cumsum(size.probabilities[::-1])[::-1], 0)
    return size.survival(amounts) + above[np.searchsorted(size.amounts, amounts, side="right")]


class Fixed:
    """A fixed sum."""

    continuous, nodes = 0.0, np.zeros(1)

    def __init__(self, amount):
        self.mean = self.limit = amount
        self.amounts, self.probabilities = np.array([0, amount]), np.array([0.0, 1.0])

    def survival(self, amounts):
        return np.zeros_like(amounts)

    def lifted(self):
        return Fixed(1000 * self.limit)


class Claim:
    """Pays ``share * min((Z - deductible)+, limit)``, and then all of ``Z`` above ``resumes``.

    The last is a claim net of a layer that runs out.
    """

    def __init__(self, distribution, deductible=0, limit=np.inf, share=1, resumes=np.inf):
        self.distribution, self.deductible, self.share, self.resumes = (
            distribution,
            deductible,
            share,
            resumes,
        )
        self.limit = share * limit
        paid, limited, resumed = self._sf(np.array([deductible, deductible + limit, resumes], float))
        self.at_limit, self.resumed = limited - resumed, resumed
        self.continuous = paid - self.at_limit
        self.amounts = np.array([0, self.limit] if self.at_limit else [0.0])
        self.probabilities = np.array([1 - paid, self.at_limit][: len(self.amounts)])
        self.nodes = self._nodes(limit)
        self.mean = integrals(self.survival, self.nodes).sum() + self.amounts @ self.probabilities

    def _sf(self, amounts):
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.distribution.sf(amounts))

    def _nodes(self, limit):
        """Quantiles follow a narrow density, and a geometric series a wide one."""
        quantiles = self.distribution.isf(special.ndtr(np.linspace(-5.5, 5.5, 111)))
        sizes = np.concatenate([geometric(1e-12, FAR), quantiles, self.distribution.support()])
        sizes = np.sort(np.minimum(sizes, FAR))
        sizes = sizes[: np.count_nonzero(self._sf(sizes) > 1e-200) + 1]
        payments = self.share * np.clip(sizes - self.deductible, 0, limit)
        return np.unique(np.append(payments + np.maximum(sizes - self.resumes, 0), [0, self.amounts[-1]]))

    def survival(self, amounts):
        below = amounts < self.limit
        if below.all():
            return self._sf(self.deductible + amounts / self.share) - self.at_limit
        sizes = np.where(below, self.deductible + amounts / self.share, self.resumes + amounts - self.limit)
        return self._sf(sizes) - self.at_limit * below

    def lifted(self):
        """The same claim with no limit."""
        return Claim(self.distribution, self.deductible, share=self.share)


class AnnualLoss:
    """``min((W - deductible)+, cap)``, where ``W`` is the sum of a line's claims in a year."""

    def __init__(self, line, deductible, cap, points):
        self.line, self.deductible, self.limit, self.points = line, deductible, cap, points
        self.ladder = ladder = Ladder([line], points)
        paid = ladder.continuous_survival(np.array([deductible]))[0] if deductible else ladder.continuous
        self.capped = ladder.continuous_survival(np.array([deductible + cap]))[0] if cap < np.inf else 0
        self.continuous = paid - self.capped
        amounts = [0, *np.clip(ladder.atoms.amounts - deductible, 0, cap), cap if self.capped else 0]
        self.amounts, index = np.unique(amounts, return_inverse=True)
        masses = [ladder.continuous - paid, *ladder.atoms.probabilities, self.capped]
        self.probabilities = np.bincount(index, masses)
        self.nodes = np.append(0, geometric(1e-9, min(cap, FAR)))
        if cap < np.inf:
            self.mean = ladder.integral(deductible, deductible + cap)
        else:
            self.mean = ladder.means[0] - (ladder.integral(0, deductible) if deductible else 0)

    def survival(self, amounts):
        below, survival = amounts < self.limit, np.zeros_like(amounts)
        survival[below] = self.ladder.continuous_survival(self.deductible + amounts[below]) - self.capped
        return survival

    def lifted(self):
        """The same loss with no cap, nor a claim limit that equals it."""
        line = self.line if self.deductible else self.line.lifted(self.limit)
        return AnnualLoss(line, self.deductible, np.inf, self.points)
