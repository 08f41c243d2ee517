"""The distribution of a pool's total: exact point masses, and a density on a ladder of lattices."""

from functools import reduce

import numpy as np

from random_models.described.lattice import Atoms, Lattice

# Each lattice reaches this many times as far as the one below.
RATIO = 4
# A lattice hands over to the next between these fractions of its top.
RAMP = (0.7, 0.9)
# The ladder ends where this probability is left, which is well above the round-off.
END = 1e-9


def combine(transforms):
    """``E[z^S]`` and every ``E[X_i z^S]`` in one array, from those of independent parts."""
    values = [value for value, _ in transforms]
    before, after = [1], [1]
    for first, last in zip(values, values[::-1], strict=True):
        before.append(before[-1] * first)
        after.append(after[-1] * last)
    rows = [
        row * before[i] * after[len(values) - 1 - i]
        for i, (_, moments) in enumerate(transforms)
        for row in moments
    ]
    return np.array(np.broadcast_arrays(before[-1], *rows))


class Rung:
    """The total up to the top of one lattice.

    ``cells`` holds the pmf of the continuous part, and then each risk's ``E[X_i; cell]``. Between ``knots``,
    ``survival`` and ``below``, which is ``E[X_i; S <= knot]``, are linear. A point mass is a repeated knot.
    """

    def __init__(self, ladder, top):
        lattice = Lattice(top, ladder.points if ladder.continuous else 8)
        self.step, self.amounts = lattice.step if ladder.continuous else 0, lattice.amounts
        self.cells = self._cells(ladder, lattice)
        self.edges = np.append(0, lattice.amounts + lattice.step / 2)
        sums = np.cumsum(np.pad(self.cells, ((0, 0), (1, 0))), axis=1)
        self.continuous_survival = ladder.continuous - sums[0]

        atoms = ladder.atoms
        inside = atoms.amounts[atoms.amounts < self.edges[-1]]
        knots = np.concatenate([self.edges, inside, inside])
        order = np.argsort(knots, kind="stable")
        passed = np.cumsum(order >= len(knots) - len(inside))
        self.knots = knots[order]
        above = np.append(np.cumsum(atoms.probabilities[::-1])[::-1], 0)
        self.survival = np.interp(self.knots, self.edges, self.continuous_survival) + above[passed]
        self.below = np.cumsum(np.pad(atoms.moments, ((0, 0), (1, 0))), axis=1)[:, passed]
        self.below += [np.interp(self.knots, self.edges, row) for row in sums[1:]]

    @staticmethod
    def _cells(ladder, lattice):
        if not ladder.continuous:
            return np.zeros((1 + len(ladder.means), lattice.points))
        transforms = combine([part.transforms(lattice) for part in ladder.parts])
        if len(ladder.atoms.amounts) > 1:
            transforms -= combine([part.transforms(lattice, atomic=True) for part in ladder.parts])
        else:
            transforms[0] -= 1 - ladder.continuous
        return lattice.invert(transforms)

    def read(self, amount):
        """``P(S > amount)`` and each ``E[X_i; S <= amount]``."""
        k = np.searchsorted(self.knots, amount, side="right") - 1
        return self._between(k, (amount - self.knots[k]) / (self.knots[k + 1] - self.knots[k]))[1:]

    def quantile(self, level):
        """The quantile, and each ``E[X_i]`` over the years ranked under the level."""
        k = np.argmax(self.survival <= 1 - level) - 1
        fraction = (self.survival[k] - 1 + level) / (self.survival[k] - self.survival[k + 1])
        return self._between(k, fraction)[::2]

    def _between(self, k, fraction):
        arrays = self.knots, self.survival, self.below.T
        return [values[k] + fraction * (values[k + 1] - values[k]) for values in arrays]


class Ladder:
    """Lattices of ``points`` points, each made when it is first needed. The one numbered 0 holds the mean."""

    def __init__(self, parts, points):
        self.parts, self.points = [part.resolved(points) for part in parts], points
        self.means = np.concatenate([part.means for part in self.parts])
        self.atoms = reduce(Atoms.plus, [part.atoms() for part in self.parts])
        self.continuous = 1 - np.prod([part.atomic for part in self.parts])
        # Not a round multiple, lest a lattice favour round amounts.
        self.base = 2.1357 * float(f"{self.means.sum():.2g}")
        self.rungs, self.lifts = {}, {}

    def top(self, number):
        return self.base * float(RATIO) ** number

    def rung(self, number):
        if number not in self.rungs:
            self.rungs[number] = Rung(self, self.top(number))
        return self.rungs[number]

    def number(self, amount):
        """The finest lattice that reaches an amount."""
        return int(np.ceil(np.log(amount / (RAMP[1] * self.base)) / np.log(RATIO)))

    def at(self, amount):
        return self.rung(self.number(amount))

    def at_level(self, level):
        """The finest lattice that reaches a quantile."""
        number = 0
        while self._left(number) > 1 - level:
            number += 1
        quantile = self.rung(number).quantile(level)[0]
        while quantile > 0 and number > max(self.number(quantile), -40):
            finer = max(self.number(quantile), number - 4)
            if self._left(finer) > 1 - level:
                return next(self.rung(k) for k in range(finer, number + 1) if self._left(k) <= 1 - level)
            number, quantile = finer, self.rung(finer).quantile(level)[0]
        return self.rung(number)

    def _left(self, number, fraction=RAMP[1]):
        """The probability beyond a fraction of a lattice's top."""
        rung = self.rung(number)
        return np.interp(fraction * self.top(number), rung.knots, rung.survival)

    def lifted(self, limit):
        if limit not in self.lifts:
            self.lifts[limit] = Ladder([part.lifted(limit) for part in self.parts], self.points)
        return self.lifts[limit]

    def weight(self, number, amounts):
        """How much of each amount belongs to this lattice or a finer one."""
        return np.interp(amounts / self.top(number), RAMP, [1, 0])

    def upwards(self, first):
        """The lattices' numbers from the first until the probability runs out."""
        yield first
        while self._left(first, RAMP[0]) > END:
            first += 1
            yield first

    def continuous_survival(self, amounts):
        """``P(S > amount)`` without the point masses, blended so that it has no jumps."""
        survival, done = np.zeros_like(amounts), np.zeros_like(amounts)
        if not len(amounts):
            return survival
        for number in self.upwards(min(self.number(amounts.max()), -1)):
            rung, weight = self.rung(number), self.weight(number, amounts)
            survival += (weight - done) * np.interp(amounts, rung.edges, rung.continuous_survival)
            done = weight
            if done.min() == 1:
                return survival
        return survival + (1 - done) * self.large_claims(amounts).sum(0)

    def large_claims(self, amounts):
        """Each risk's probability of taking the total so far by one claim, in an otherwise average year."""
        amounts = np.maximum(amounts - self.means.sum(), 0)
        return np.concatenate([part.large_claims(amounts) for part in self.parts])

    def integral(self, low, high, g=lambda u: u):
        """The integral of ``g(P(S > x))`` from ``low`` to ``high``."""
        last, value = self.number(high), 0
        for number in range(min(last, self.number(low) if low else 0), last + 1):
            rung, end = self.rung(number), min(high, RAMP[1] * self.top(number))
            knots = np.clip(rung.knots, low, end)
            survival = np.interp((knots[1:] + knots[:-1]) / 2, rung.knots, rung.survival)
            value, low = value + np.diff(knots) @ g(np.clip(survival, 0, 1)), end
        return value
