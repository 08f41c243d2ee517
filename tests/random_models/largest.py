"""The distribution function of a year's largest occurrence, from the same description as its total."""

from dataclasses import dataclass

import numpy as np

from random_models.grids import REAL


@dataclass
class Part:
    total: object  # gives the law of its sum, which is needed only if the part is one occurrence
    below: np.ndarray  # P(no occurrence exceeds k)


class Largest:
    """Stands in for an `Algebra`. What a random sum repeats is an occurrence, and so is a lone claim."""

    def __init__(self, algebra):
        self.algebra = algebra

    def _single(self, law):
        return Part(lambda: law, np.cumsum(law[()]))

    def nothing(self):
        return self._single(self.algebra.nothing())

    def outcomes(self, *arguments):
        return self._single(self.algebra.outcomes(*arguments))

    def mixture(self, weights, parts):
        parts = list(parts)
        below = sum(weight * part.below for weight, part in zip(weights, parts, strict=True))
        return Part(lambda: self.algebra.mixture(weights, [part.total() for part in parts]), below)

    def sum(self, parts):
        parts = [*parts, self.nothing()]
        below = np.prod([part.below for part in parts], axis=0)
        return Part(lambda: self.algebra.sum([part.total() for part in parts]), below)

    def add(self, *parts):
        return self.sum(parts)

    def copies(self, part, count):
        return Part(None, part.below ** int(count))

    def random_sum(self, count, claim):
        stop = 64
        while count.block(0, stop)[1][0] > 1e-22:
            stop *= 2
        below = np.cumsum(claim.total()[()])
        values, index = np.unique(below / below[-1], return_inverse=True)
        self.algebra.grid.spend(5 * stop * len(values) + 2000 * stop)
        return Part(None, np.polyval(count.block(0, stop)[0][0, ::-1].astype(REAL), values)[index])
