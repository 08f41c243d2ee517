"""From a seed to a model and its exact law."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from random_models.algebra import Algebra
from random_models.grids import IN_DOUBLES, TRUSTED, WIDE, TooCostly, Totals
from random_models.pools import Facts, Plan, draw_pool
from random_models.source import log_uniform, pick

#: One seed in this many has a long grid.
LONG_EVERY = 40
#: The work allowed for a reference, in rough nanoseconds, on a short grid and on a long one.
BUDGET = {False: 6e8, True: 4e9}
#: Risks whose own figures are compared. All the others are compared through the sums of groups.
FOLLOWED = 8


@dataclass
class Case:
    """A model, and its reference in steps. Probes are the followed risks, and then the groups."""

    source: str
    plan: Plan
    law_of: object
    long: bool
    followed: np.ndarray
    groups: np.ndarray
    probes: np.ndarray
    paired: list
    law: dict

    @cached_property
    def pmf(self):
        """``P(S = k)``, with all the totals from `stop` on in the last cell."""
        return self.law[()]

    @cached_property
    def first(self):
        """``E[X_p; S = k]``, as ``(probe, k)``."""
        return np.array([self.moment(p) for p in range(len(self.probes))])

    def moment(self, *probes):
        return self.law.get(tuple(sorted(probes)), 0 * self.pmf)

    @cached_property
    def shares(self):
        return self.first / np.where(self.pmf > 0, self.pmf, np.nan)

    @cached_property
    def above(self):
        """``P(S > k)``."""
        return np.append(np.cumsum(self.pmf[:0:-1])[::-1], 0)

    @cached_property
    def trusted(self):
        """The possible totals that lie within the reference's range."""
        return np.flatnonzero(self.pmf[:-1] > TRUSTED)

    @cached_property
    def k(self):
        return np.arange(len(self.pmf))

    @property
    def stop(self):
        return len(self.pmf) - 1

    @cached_property
    def known(self):
        return self.plan.facts.known()

    @property
    def cut(self):
        return self.known < np.inf

    def whole(self, values):
        """Add the groups' values up to the pool's."""
        return values[len(self.followed) :].sum(axis=0)


def _plan(rng, long):
    step = pick(rng, 1, 1, 1, 100, 0.1, 0.25, 2500, 1e-3, 1e6 / 3)
    if long:
        n, length = int(rng.integers(1, 5)), int(log_uniform(rng, 1500, 12_000))
        claims = log_uniform(rng, 0.3, 300)
    else:
        n = int(pick(rng, 1, 2, 2, 2, 3, 3, 3, rng.integers(4, 9), rng.integers(4, 24), rng.integers(24, 65)))
        length = int(log_uniform(rng, 1.5, pick(rng, 8, 40, 120 if n < 9 else 20)))
        usual = log_uniform(rng, 0.05, 20)
        claims = pick(rng, *[usual] * 5, log_uniform(rng, 1e-15, 1e-2), log_uniform(rng, 20, 5000))
        length = length if claims < 100 else min(length, 3)
    return Plan(rng, range(n), step, claims / n, length, rng.random() < 0.25, Facts())


def _stop(plan, law_of, long):
    """Choose how many totals to compare, from the mean and the variance of the total."""
    algebra = Algebra(Totals(0, BUDGET[False]), np.ones((1, plan.n)), [0])
    law = law_of(algebra, 0)
    mean, square = (float(law.get(key, [0])[0]) for key in [(0,), (0, 0)])
    deviation = max(square - mean**2, 0) ** 0.5
    most = int(plan.rng.integers(20_000, 60_001)) if long else 9000 if mean > 300 else 1500
    if not mean or mean + 4 * deviation > most:
        raise TooCostly
    wanted = mean + plan.rng.uniform(12, 40) * deviation + plan.rng.uniform(4, 14) * algebra.largest_claim
    return most if long else int(min(wanted + 40, most))


def _case(rng, long):
    plan = _plan(rng, long)
    source, law_of = draw_pool(plan)
    groups = rng.permutation(np.arange(plan.n) < max(rng.integers(plan.n), 1)).astype(int)
    groups -= groups.min()
    source += f".assign_coords(group=('risk', {groups.tolist()}))"
    if rng.random() < 0.15:
        plan.facts.names.append("chunked")
        source += f".chunk(risk={int(rng.integers(-(-plan.n // 4), plan.n + 1))})"
    followed = np.sort(rng.permutation(plan.n)[:FOLLOWED])
    probes = np.vstack([np.eye(plan.n)[followed], groups == np.unique(groups)[:, None]])
    # Second moments are dear, so they are for a few risks or for the groups.
    paired = pick(rng, rng.permutation(len(followed))[:3], range(len(followed), len(probes)))
    paired = sorted(map(int, paired))[: 1 if long else None]
    law = law_of(Algebra(Totals(_stop(plan, law_of, long), BUDGET[long]), probes, paired), 0)
    assert abs(law[()].sum() - 1) < 1e-11, "The reference has lost mass."
    return Case(source, plan, law_of, long, followed, groups, probes, paired, law)


def draw_case(seed):
    """Return the first model of a seed whose reference is affordable; xalloc has no say in that."""
    for attempt in itertools.count():
        try:
            case = _case(np.random.default_rng([seed, attempt]), seed % LONG_EVERY == 0)
        except TooCostly:
            continue
        # Where long doubles are doubles, only a reference far from underflow can tell what is impossible.
        if WIDE or case.pmf.min(where=case.pmf > 0, initial=1) > IN_DOUBLES:
            return case
