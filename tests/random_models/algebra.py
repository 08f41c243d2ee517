"""Laws that carry their moments: sums, mixtures and random sums of them.

A *probe* is the summed loss of some risks. A law is a dict of arrays over a grid: ``()`` gives
``P(cell)``, ``(p,)`` gives ``E[X_p; cell]`` and ``(p, q)`` gives ``E[X_p X_q; cell]``. A missing key is 0.
"""

import math
from itertools import combinations_with_replacement

import numpy as np

from random_models.grids import FLOOR, REAL, floored

# A sum over counts ends when a bound on the rest is this part of every cell.
SETTLED = 1e-16


class Algebra:
    def __init__(self, grid, probes, paired=()):
        """``probes`` is a ``(probe, risk)`` matrix of 0 and 1; those ``paired`` get second moments."""
        self.grid, self.probes = grid, np.asarray(probes, dtype=float)
        self.pairs = list(combinations_with_replacement(sorted(paired), 2))
        self.largest_claim = 0

    def nothing(self):
        return {(): self.grid.unit()}

    def outcomes(self, chances, risks, losses):
        """The law that gives ``risks`` the row ``losses[n]``, in steps, with probability ``chances[n]``."""
        full = np.zeros((len(chances), self.probes.shape[1]))
        full[:, risks] = losses
        totals = np.rint(full.sum(axis=1)).astype(int)
        self.largest_claim = max(self.largest_claim, totals[chances > 0].max())
        cells, amounts = self.grid.cells(full, totals), self.probes @ full.T
        seen = np.flatnonzero(amounts.any(axis=1)).tolist()
        law = {}
        for key in [(), *((p,) for p in seen), *(pair for pair in self.pairs if set(pair) <= set(seen))]:
            law[key] = self.grid.zeros()
            np.add.at(law[key], cells, chances * amounts[list(key)].prod(axis=0))
        return law

    def mixture(self, weights, laws):
        out = {}
        for weight, law in zip(weights, laws, strict=True):
            for key, values in law.items():
                out[key] = out.get(key, 0) + max(weight, FLOOR if weight else 0) * values
        return {key: floored(values) for key, values in out.items()}

    def _products(self, terms):
        out = {}
        for key, a, b in terms:
            if a is not None and b is not None:
                out[key] = out.get(key, 0) + self.grid.convolve(a, b)
        return out

    def add(self, a, b):
        """The sum of two independent laws."""
        terms = [(key, values, b[()]) for key, values in a.items()]
        terms += [(key, values, a[()]) for key, values in b.items() if key]
        terms += [((p, q), x.get((p,)), y.get((q,))) for p, q in self.pairs for x, y in ((a, b), (b, a))]
        return self._products(terms)

    def sum(self, laws):
        # Laws that hold the same probes are added first, which leaves few terms in each product.
        laws = sorted(laws, key=lambda law: max((key for key in law if len(key) == 1), default=()))
        while len(laws) > 1:
            laws = [self.add(*laws[n : n + 2]) if laws[n + 1 :] else laws[n] for n in range(0, len(laws), 2)]
        return laws[0] if laws else self.nothing()

    def copies(self, law, count):
        if count == 1:
            return law
        half = self.copies(law, count // 2)
        return self.add(self.add(half, half), law) if count % 2 else self.add(half, half)

    def random_sum(self, count, claim):
        """By the chain rule, from the count's generating function and its derivatives at the claim."""
        pairs = [(p, q) for p, q in self.pairs if (p,) in claim and (q,) in claim]
        value, slope, *curve = self._power_sums(count, claim[()], 3 if pairs else 2)
        terms = [(key, values, slope) for key, values in claim.items() if key]
        terms += [((p, q), self.grid.convolve(claim[p,], claim[q,]), curve[0]) for p, q in pairs]
        return {(): value} | self._products(terms)

    def _power_sums(self, count, claim, orders):
        """Return ``sum_n (n + r)! / n! P(N = n + r) claim**n`` for each ``r``, by blocks of counts."""
        grid = self.grid
        reach = grid.size / max(float(claim @ np.arange(grid.size)), 1)
        width = math.isqrt(int(min(count.most + 1, 2 * count.mean + reach + 30)) * orders) + 1
        powers = [grid.unit(), claim]
        while len(powers) <= width:
            powers.append(grid.convolve(powers[-1], claim))
        stride, powers = powers.pop(), np.array(powers)
        used = np.flatnonzero(powers.any(axis=0))
        powers, reached = powers[:, used], grid.unit()
        sums, start = np.zeros((orders, grid.size), REAL), 0
        while True:
            weights, rest = count.block(start, start + width)
            grid.spend(100_000 + 4 * orders * powers.size)
            support, block = np.count_nonzero(sums), np.zeros_like(sums)
            block[:, used] = floored(weights[:orders] @ powers)
            for total, terms in zip(sums, block, strict=True):
                total += grid.convolve(reached, terms) if start and terms.any() else terms
            if not rest.any():
                return sums
            reached, start = grid.convolve(reached, stride), start + width
            # More claims only move mass up, so what is now at or below a cell bounds all that it can get.
            below = np.cumsum(np.append(reached[:-1], 0))
            whole = floored(sums + rest[:orders, None] * reached)
            settled = (rest[:orders, None] * below <= SETTLED * whole + 1e20 * FLOOR) | (whole == 0)
            no_new_cell = count.gapless and support == np.count_nonzero(whole)
            if not below[-1] or (no_new_cell and settled.all()):
                return whole
