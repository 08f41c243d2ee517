"""The survival function of a year's largest occurrence, from the same description as its total."""

from dataclasses import dataclass

import numpy as np

from random_models.grids import REAL


@dataclass
class Part:
    total: object  # gives the law of its sum, which is needed only if the part is one occurrence
    above: np.ndarray  # P(some occurrence exceeds k), which keeps its digits when that is rare
    mass: float = 1.0  # a mixture's weights need not add up to 1


def _above(pmf):
    return np.append(np.cumsum(pmf[:0:-1])[::-1], 0) / pmf.sum()


def _log_below(part):
    with np.errstate(divide="ignore"):
        return np.log1p(-np.minimum(part.above, 1))


class Largest:
    """Stands in for an `Algebra`. What a random sum repeats is an occurrence, and so is a lone claim."""

    def __init__(self, algebra):
        self.algebra = algebra

    def _single(self, law):
        return Part(lambda: law, _above(law[()]))

    def nothing(self):
        return self._single(self.algebra.nothing())

    def outcomes(self, *arguments):
        return self._single(self.algebra.outcomes(*arguments))

    def mixture(self, weights, parts):
        parts = list(parts)
        masses = [weight * part.mass for weight, part in zip(weights, parts, strict=True)]
        above = sum(mass * part.above for mass, part in zip(masses, parts, strict=True)) / (sum(masses) or 1)
        return Part(
            lambda: self.algebra.mixture(weights, [part.total() for part in parts]), above, sum(masses)
        )

    def sum(self, parts):
        parts = [*parts, self.nothing()]
        above = -np.expm1(sum(map(_log_below, parts)))
        mass = np.prod([part.mass for part in parts])
        return Part(lambda: self.algebra.sum([part.total() for part in parts]), above, mass)

    def add(self, *parts):
        return self.sum(parts)

    def copies(self, part, count):
        return Part(None, -np.expm1(int(count) * _log_below(part)) if count else 0 * part.above)

    def random_sum(self, count, claim):
        stop = 64
        while count.block(0, stop)[1][0] > 1e-22:
            stop *= 2
        values, index = np.unique(_above(claim.total()[()]), return_inverse=True)
        self.algebra.grid.spend(5 * stop * len(values) + 2000 * stop)
        more = _above(count.block(0, stop)[0][0].astype(REAL))
        return Part(None, (values * np.polyval(more[::-1], 1 - values))[index])
