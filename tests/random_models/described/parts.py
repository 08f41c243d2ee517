"""The independent parts of a pool: a line of claims, an event table, and a book of fixed sums.

For its total ``T`` and its risks' losses ``X_i``, a part gives their ``means``, the ``atoms`` of ``T``, the
probability ``atomic`` of those, and on a lattice the ``transforms`` ``E[z^T]`` and ``E[X_i z^T]``.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from random_models.described.lattice import DAMPING, Atoms
from random_models.described.sizes import AnnualLoss, exceeds


@dataclass(frozen=True)
class Bernoulli:
    mean: float

    def pgf(self, u):
        """``E[(1 + u)^N]`` and its derivative."""
        return 1 + self.mean * u, self.mean

    def repeats(self, size):
        """The years in which every claim is a point mass: their totals and probabilities."""
        return np.append(0, size.amounts), np.append(1 - self.mean, self.mean * size.probabilities)


@dataclass(frozen=True)
class MixedPoisson:
    """Poisson, or negative binomial with the variance ``mean * (1 + excess)``."""

    mean: float
    excess: float = 0

    def pgf(self, u):
        """``E[(1 + u)^N]`` and its derivative."""
        log = -special.log1p(-self.excess * u) / self.excess if self.excess else u
        value = np.exp(self.mean * log)
        return value, self.mean * value / (1 - self.excess * u)

    def repeats(self, size):
        """As for `Bernoulli`, for a size with at most one point mass above 0."""
        thinning = size.probabilities[1:].sum() / (1 + self.excess * size.continuous)
        mean, excess = self.mean * thinning, self.excess * thinning
        count = stats.nbinom(mean / excess, 1 / (1 + excess)) if excess > 1e-12 else stats.poisson(mean)
        pmf = self.pgf(-size.continuous)[0] * count.pmf(np.arange(400))
        pmf = pmf[: np.flatnonzero(pmf > 1e-16).max(initial=0) + 1]
        return size.amounts[-1] * np.arange(len(pmf)), pmf


class Part:
    """What a part need not say for itself."""

    limits = ()  # amounts at which one claim or year makes a point mass
    countless = False  # whether it has too many point masses to list

    def resolved(self, points):
        """The part as it is known on lattices of so many points."""
        return self

    def lifted(self, limit):
        """The part without that limit, which is the same below it and smooth across it."""
        return self

    def large_claims(self, amounts):
        """Each risk's mean number of unlimited claims above the amounts."""
        return np.zeros((len(self.means), len(amounts)))

    def _only_zero(self):
        return Atoms(np.zeros(1), np.array([self.atomic]), np.zeros((len(self.means), 1)))


class Line(Part):
    """One risk with a random number of claims."""

    def __init__(self, count, size):
        self.count, self.size = count, size
        self.means = np.array([count.mean * size.mean])
        self.atomic = count.pgf(-size.continuous)[0]
        self.limits = (size.limit,) if size.limit < np.inf else ()

    def atoms(self):
        amounts, probabilities = self.count.repeats(self.size)
        return Atoms.merged(amounts, probabilities, [amounts * probabilities])

    def _claim(self, lattice, atomic=False):
        """A claim's pmf, less 1 at 0."""
        size = self.size
        pmf = lattice.split(size.amounts[1:], size.probabilities[1:])
        pmf[0] -= size.probabilities[1:].sum() + atomic * size.continuous
        return pmf if atomic or not size.continuous else pmf + lattice.discretize(size.survival, size.nodes)

    def transforms(self, lattice, atomic=False):
        claim = self._claim(lattice, atomic)
        value, derivative = self.count.pgf(lattice.transform(claim))
        return value, derivative * lattice.transform([lattice.amounts * claim])

    def lifted(self, limit):
        return Line(self.count, self.size.lifted()) if limit in self.limits else self

    def past(self, limit, lattice):
        """What the limit adds to the lifted part's transforms, for amounts from there to twice as much."""
        amounts = limit + lattice.amounts + lattice.step / 2
        change = -np.diff(exceeds(self.size, amounts) - exceeds(self.size.lifted(), amounts), prepend=0)
        value = self.count.pgf(lattice.transform(self._claim(lattice)))[1] * lattice.transform(change)
        return value, lattice.transform([(limit + lattice.amounts) * lattice.invert(value)])

    def large_claims(self, amounts):
        return self.count.mean * self.size.survival(amounts)[None]


class AnnualLine(Line):
    """A line with an annual deductible and cap, whose year is one certain claim."""

    def __init__(self, line, deductible, cap, points=1024):
        super().__init__(Bernoulli(1), AnnualLoss(line, deductible, cap, points))
        self.line, self.deductible, self.cap = line, deductible, cap
        self.limits += tuple(limit for limit in line.limits if limit < cap and not deductible)

    def resolved(self, points):
        return (
            self if points == self.size.points else AnnualLine(self.line, self.deductible, self.cap, points)
        )

    def lifted(self, limit):
        if limit in self.limits and limit < self.cap:
            return AnnualLine(self.line.lifted(limit), 0, self.cap, self.size.points)
        return super().lifted(limit)

    def past(self, limit, lattice):
        return self.line.past(limit, lattice) if limit < self.cap else super().past(limit, lattice)

    def large_claims(self, amounts):
        return self.line.large_claims(amounts + self.deductible) * (self.cap == np.inf)


class Events(Part):
    """Poisson events with continuous sizes, which the risks share by ``shares[risk, event]``."""

    def __init__(self, rates, sizes, shares):
        self.rates, self.sizes, self.shares = rates, sizes, shares
        self.means = shares @ (rates * [size.mean for size in sizes])
        self.atomic = np.exp(-rates.sum())

    def atoms(self):
        return self._only_zero()

    def transforms(self, lattice, atomic=False):
        if atomic:
            return self.atomic, np.zeros((len(self.means), 1))
        pmfs = self.rates[:, None] * [lattice.discretize(size.survival, size.nodes) for size in self.sizes]
        value = np.exp(lattice.transform(pmfs.sum(0)))
        return value, value * lattice.transform(self.shares @ pmfs * lattice.amounts)


class Book(Part):
    """Fixed sums that are each lost at most once, independently given a Gaussian factor."""

    def __init__(self, amounts, p, correlation=0, points=1024):
        self.amounts, self.p, self.correlation = amounts, p, correlation
        self.means, self.countless = amounts * p, len(amounts) > 14
        # The trapezoid rule, which converges fastest for a Gaussian weight, is refined with the lattice.
        factor = np.linspace(-7.5, 5.5, 4 * int(np.log2(points))) if correlation else np.zeros(1)
        self.weights = special.softmax(-(factor**2) / 2)
        self.given = special.ndtr(
            (special.ndtri(p)[:, None] - correlation**0.5 * factor) / (1 - correlation) ** 0.5
        )
        self.atomic = np.prod(1 - self.given, axis=0) @ self.weights if self.countless else 1.0

    def resolved(self, points):
        return Book(self.amounts, self.p, self.correlation, points)

    def atoms(self):
        if self.countless:
            return self._only_zero()
        lost = (np.arange(2 ** len(self.p))[:, None] >> np.arange(len(self.p))) & 1
        probabilities = np.exp(lost @ np.log(self.given) + (1 - lost) @ np.log1p(-self.given)) @ self.weights
        return Atoms.merged(lost @ self.amounts, probabilities, (lost * self.amounts).T * probabilities)

    def transforms(self, lattice, atomic=False):
        if atomic and self.countless:
            return self.atomic, np.zeros((len(self.means), 1))
        below, fraction = np.divmod(self.amounts[:, None] / lattice.step, 1)
        size = 2 * lattice.points
        roots = np.exp(-2j * np.pi * np.arange(size) / size)
        scale = np.exp(-DAMPING * below / size) * (below < lattice.points)
        value = np.zeros(lattice.points + 1, complex)
        moments = np.zeros((len(self.p), len(value)), complex)
        blocks = moments.size // 2**13 + 1  # so that each fits in the processor's cache
        for j in np.array_split(np.arange(len(value)), blocks):
            split = 1 - fraction + fraction * roots[j] * np.exp(-DAMPING / size)
            loss = scale * roots[below.astype(int) * j % size] * split
            sums = np.zeros_like(loss)
            for weight, p in zip(self.weights, self.given.T[:, :, None], strict=True):
                factors = loss + (1 - p) / p
                joint = weight * np.prod(factors * p, axis=0)
                value[j] += joint
                sums += joint / factors
            moments[:, j] = self.amounts[:, None] * loss * sums
        return value, moments
