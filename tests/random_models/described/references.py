"""The described model's figures, from lattices that are refined until they settle.

A figure is an array: the pool's own, and then each risk's part. Parts that are not known are NaN.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from random_models.described.lattice import DECIMALS, Lattice, Unsettled, geometric, integrals
from random_models.described.totals import RAMP, Ladder, combine

POOL_TOLERANCE, PART_TOLERANCE = 1e-3, 1e-2
# A reference has settled when doubling the points moves it by this fraction of the tolerance.
SETTLED = 0.2
FEWEST_POINTS = 2**10


class Impossible(Unsettled):
    """No finer lattice would give a reference."""


def errors(found, right):
    """The error of the pool's figure and the largest of a part, as multiples of their tolerances."""
    floor = 1e-9  # a figure of 0 may come with round-off
    scale = np.maximum(abs(right[1:]), abs(right[0]) / len(right[1:]) / 10)
    parts = abs(found - right)[1:] / (PART_TOLERANCE * scale + floor)
    return np.array([abs(found[0] - right[0]) / (POOL_TOLERANCE * abs(right[0]) + floor), parts.max()])


def _with_sum(parts):
    return np.append(parts.sum(), parts)


def _alone(ladder, value):
    return np.append(value, np.full(len(ladder.means), np.nan))


def mean(ladder):
    return _with_sum(ladder.means)


def tvar(ladder, level):
    return _with_sum((ladder.means - ladder.at_level(level).quantile(level)[1]) / (1 - level))


def cte(ladder, threshold):
    survival, below = ladder.at(threshold).read(threshold)
    if survival < 1e-6:
        raise Impossible("the threshold is hardly ever exceeded")
    return _with_sum((ladder.means - below) / survival)


def premium(ladder, g, assets):
    return _alone(ladder, ladder.integral(0, assets, g))


def quantile(ladder, level):
    rung = ladder.at_level(level)
    low, value, high = (rung.quantile(level + shift)[0] for shift in (-1e-10, 0, 1e-10))
    if high - low > 1e-5 * high:
        raise Impossible("the level is at the end of a point mass")
    return _alone(ladder, value)


def value_at_risk(ladder, level):
    figure = quantile(ladder, level)
    value, rung = figure[0], ladder.at_level(level)
    if value == 0:
        return np.zeros_like(figure)
    try:
        # The lattice spreads some of the density across a point mass, which moves the levels that it spans.
        below, above = np.interp(value + np.array([-2, 2]) * rung.step, rung.edges, rung.continuous_survival)
        if any(rung.quantile(level + shift)[0] != value for shift in (below - above, above - below)):
            _keep_clear(ladder, rung, value)
        return conditional_mean(ladder, value)
    except Unsettled:
        return figure


def _keep_clear(ladder, rung, total):
    """Refuse to read a density within a few steps of a point mass, where it jumps."""
    near = ladder.atoms.probabilities[abs(ladder.atoms.amounts - total) < 6 * rung.step].sum()
    if near > 1e-4 * abs(np.interp(total, rung.amounts, rung.cells[0])):
        raise Unsettled("the total is too near a point mass")


def conditional_mean(ladder, total):
    """A ratio of point masses if the total has one, and otherwise of densities.

    Near a limit the density jumps. So it is read from the pool without that limit, and then corrected.
    """
    atoms = ladder.atoms
    k = abs(atoms.amounts - total).argmin()
    if abs(atoms.amounts[k] - total) < 0.1**DECIMALS / 2 and atoms.amounts[k] and atoms.probabilities[k]:
        return _with_sum(atoms.moments[:, k] / atoms.probabilities[k])
    limits = [limit for part in ladder.parts for limit in part.limits if abs(total - limit) < 0.1 * limit]
    limit = min(limits, key=lambda limit: abs(total - limit), default=np.inf)
    smooth = ladder.lifted(limit) if limits else ladder
    rung = smooth.at(total)
    if not rung.step:
        raise Impossible("the total is impossible")
    _keep_clear(smooth, rung, total)
    density = np.array([np.interp(total, rung.amounts, row) for row in rung.cells]) / rung.step
    if total > limit:
        error = 20 / ladder.points * density[0]
        density += _density_past(ladder, limit, total - limit)
        if density[0] < error:
            raise Unsettled("the density past the limit is lost to cancellation")
    if density[0] * total < 1e-7:
        raise Impossible("the total is all but impossible")
    return _with_sum(total * density[1:] / density[1:].sum())


def _density_past(ladder, limit, distance):
    """What a limit adds to the densities just past it. One risk reaches it, so a short lattice will do."""
    lattice = Lattice(2 * distance, min(ladder.points // 4, 1024))  # a finer step only adds round-off
    transforms = [part.transforms(lattice) for part in ladder.parts]
    change = sum(
        combine([*transforms[:i], part.past(limit, lattice), *transforms[i + 1 :]])
        for i, part in enumerate(ladder.parts)
        if limit in part.limits
    )
    return lattice.invert(change)[:, lattice.points // 2] / lattice.step


def _slopes(g, survival):
    """The slope of ``g`` over each interval of a falling survival function."""
    survival = np.clip(survival, 1e-14, 1)
    high = np.maximum(survival[:-1], survival[1:])
    low = np.minimum(np.minimum(survival[:-1], survival[1:]), high * (1 - 1e-7))
    return (g(high) - g(low)) / (high - low)


def _expect(ladder, weight, g, first):
    """``E[X_i weight(S) g'(P(S > s))]``, lattice by lattice, and then from single large claims."""
    parts = 0
    for number in ladder.upwards(first):
        rung = ladder.rung(number)
        totals = (rung.knots[1:] + rung.knots[:-1]) / 2
        ramp = ladder.weight(number, totals) - (number > first) * ladder.weight(number - 1, totals)
        parts += np.diff(rung.below) @ (ramp * weight(totals) * _slopes(g, rung.survival))

    start, end = np.array(RAMP) * ladder.top(number)
    knots = np.concatenate([np.linspace(start, end, 50)[:-1], geometric(end, 1e30 * end, 1.02)])
    totals, large = np.sqrt(knots[1:] * knots[:-1]), ladder.large_claims(knots)
    masses, survival = -np.diff(large), np.clip(large.sum(0), 0, 1)
    shares = (
        masses / np.maximum(masses.sum(0), 1e-300) * (totals - ladder.means.sum()) + ladder.means[:, None]
    )
    parts += shares @ ((1 - ladder.weight(number, totals)) * weight(totals) * -np.diff(g(survival)))
    mismatch = abs(g(np.clip(rung.read(start)[0], 0, 1)) - g(survival[0]))
    if mismatch * start * weight(start) > SETTLED * POOL_TOLERANCE * parts.sum():
        raise Unsettled("one large claim does not describe the far tail")
    return _with_sum(parts)


def distortion(ladder, g):
    return _expect(ladder, np.ones_like, g, 0)


def layer(ladder, attachment, limit):
    def paid(totals):
        return np.clip(totals - attachment, 0, limit) / np.maximum(totals, attachment)

    return _expect(ladder, paid, lambda u: u, ladder.number(attachment))


def occurrence(ladder, period, column):
    """The largest event's loss or TVaR, by quadrature: ``P(L <= x) = exp(-sum(rate * P(size > x)))``."""
    sizes = [size for part in ladder.parts for size in part.sizes]

    def rates(amounts):
        """Each risk's share of the rate of larger events."""
        return np.concatenate(
            [(p.shares * p.rates) @ [size.survival(amounts) for size in p.sizes] for p in ladder.parts]
        )

    def excess(log_amount):
        return rates(np.exp([log_amount])).sum() + np.log1p(-1 / period)

    top = max(size.nodes[-1] for size in sizes)
    loss = np.exp(optimize.brentq(excess, -200, np.log(top) + 1, xtol=1e-12)) if excess(-200) > 0 else 0
    if column == "loss":
        density = -np.diff(rates(loss * np.array([1 - 1e-6, 1 + 1e-6])))[:, 0]
        return _with_sum(loss * density / density.sum() if loss else density)
    nodes = [np.geomspace(max(loss, 1e-9 * top), top, ladder.points // 2), *(size.nodes for size in sizes)]
    nodes = np.unique(np.maximum(np.concatenate(nodes), loss))
    larger = rates(nodes)
    none_larger = integrals(lambda x: x * np.exp(-np.interp(x, nodes, larger.sum(0))), nodes) / np.diff(nodes)
    return _with_sum(period * -np.diff(larger) @ none_larger)


@dataclass
class Reference:
    """A figure, and its last changes as multiples of the tolerances; or else why there is none."""

    figure: np.ndarray | None = None
    changes: np.ndarray | None = None
    reason: str = ""


def settle(parts, figures, most_points):
    """Find a `Reference` for each function of a `Ladder`.

    Three lattices in a row must agree. If only the pool's figure does, the parts are NaN.
    """
    found = [[] for _ in figures]
    references = [Reference(reason="it did not settle") for _ in figures]
    pending, points = set(range(len(figures))), FEWEST_POINTS
    while pending and points <= most_points:
        ladder = Ladder(parts, points)
        for i in sorted(pending):
            try:
                found[i].append(figures[i](ladder))
            except Unsettled as reason:
                found[i], references[i] = [], Reference(reason=str(reason))
                if isinstance(reason, Impossible):
                    pending.remove(i)
            if len(found[i]) < 3:
                continue
            first, second, last = found[i][-3:]
            changes = np.maximum(errors(second, last), errors(first, second) / 3)
            if any(part.countless for part in parts):  # a lumpy total converges erratically
                changes *= 2
            if not changes[0] <= SETTLED:
                references[i] = Reference(reason="it did not settle")
            elif changes[1] <= SETTLED:
                references[i] = Reference(last, changes)
                pending.remove(i)
            else:
                references[i] = Reference(_alone(ladder, last[0]), changes)
                if figures[i].func in (premium, quantile):
                    pending.remove(i)
                else:
                    references[i].reason = "its parts did not settle"
        points *= 2
    return references
