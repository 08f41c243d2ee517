"""Moments of several lines given that each exceeds its threshold, without a joint grid.

Given their claim counts the lines are independent, so each line needs only its tail moments
after 0, 1, 2, ... claims. What remains is a sum over the counts that the lines share.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from scipy import sparse, special

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.convolve import convolve
from xalloc._kernels.arithmetic.infinities import times
from xalloc._kernels.arithmetic.series import ONE, Series
from xalloc._kernels.counts.count_family import Family, NegativeBinomial
from xalloc._kernels.joint.line_tails import KnownSums, Line, count_pmf
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.claim_rates import ClaimRates
from xalloc._kernels.pools.event_source import Events
from xalloc._kernels.pools.sources import Source
from xalloc._kernels.tolerances import LOG_COUNTS_LEFT_OUT

# A first try holds for a joint tail this likely, in logs; a rarer one takes another.
USUAL = -10.0
# Plain floats hold no count that is less likely than this, in logs.
LOG_LEAST_FLOAT = -740.0
# Entries of a table over the counts of several shocks and over the lines.
LARGEST_TABLE = 3e7
# Shares that lack no more than this of 1 are taken to add up.
NO_SHARE = 1e-12
#: A count of claims, and the probability that one of them falls to each line.
Split = tuple[Family, dict[int, float]]

#: A part of a plan that draws on one source.
Simple = plan.CompoundPoisson | plan.EachRisk | plan.RandomSum


@dataclass(frozen=True)
class Tail:
    """The log probability of a joint tail, and the moments of some lines given it."""

    lines: Array
    log_probability: float
    mean: Array
    covariance: Array

    @classmethod
    def of(cls, lines: Array, log_weights: Array, first: Array, second: Array) -> Tail:
        """Mix cases in which the lines are independent, with these first two moments."""
        probability = float(special.logsumexp(log_weights) if len(log_weights) > 1 else log_weights[0])
        with np.errstate(invalid="ignore"):
            weights = np.exp(log_weights - probability)
            mean = times(first, weights).sum(axis=1)
            spread = times(first - mean[:, None], np.sqrt(weights))
            return cls(
                lines,
                probability,
                mean,
                spread @ spread.T + np.diag(times(second - first**2, weights).sum(axis=1)),
            )

    def __str__(self) -> str:
        return f"a grid with {len(self.lines):,} dimensions"


def _independent(tails: Sequence[Tail]) -> Tail:
    lines = np.concatenate([tail.lines for tail in tails])
    order, covariance, first = np.argsort(lines), np.zeros((len(lines), len(lines))), 0
    for tail in tails:
        block = slice(first, first := first + len(tail.lines))
        covariance[block, block] = tail.covariance
    mean = np.concatenate([tail.mean for tail in tails])
    return Tail(
        lines[order],
        sum(tail.log_probability for tail in tails),
        mean[order],
        covariance[np.ix_(order, order)],
    )


def _mixed(tails: Sequence[Tail], log_weights: Array) -> Tail:
    logs = log_weights + np.array([tail.log_probability for tail in tails])
    means = np.array([tail.mean for tail in tails]).T
    between = Tail.of(tails[0].lines, logs, means, means**2)
    with np.errstate(invalid="ignore"):
        within = sum(
            times(w, tail.covariance)
            for w, tail in zip(np.exp(logs - between.log_probability), tails, strict=True)
        )
    return Tail(between.lines, between.log_probability, between.mean, between.covariance + within)


def _by_shocks(
    lines: dict[int, Line], shocks: Sequence[tuple[Family, Array]], log_left_out: float
) -> Tail | None:
    """Sum over every combination of the shocks' counts, if there are few enough."""
    merged: dict[frozenset[int], Series] = {}  # shocks that hit the same lines are one
    for count, hit in shocks:
        pmf, before = count_pmf(count, log_left_out), merged.get(key := frozenset(hit.tolist()), ONE)
        merged[key] = convolve(pmf, before, 0, stop := pmf.stop + before.stop - 1).window(0, stop)
    pmfs = [pmf.log() for pmf in merged.values()]
    if np.prod([len(pmf) for pmf in pmfs], dtype=float) * len(lines) > LARGEST_TABLE:
        return None
    grids = [grid.ravel() for grid in np.indices([len(pmf) for pmf in pmfs])]
    logs = np.zeros(1) + sum(pmf[grid] for pmf, grid in zip(pmfs, grids, strict=True))
    none = np.zeros(len(logs), dtype=int)
    counts = (sum((n for n, hit in zip(grids, merged, strict=True) if risk in hit), none) for risk in lines)
    return _by_cells(lines, counts, logs, log_left_out)


def _by_cells(lines: dict[int, Line], counts: Iterable[Array], logs: Array, log_left_out: float) -> Tail:
    """Sum over cells with these log probabilities, given each line's shared claims in each."""
    ratios = []
    for line, claims in zip(lines.values(), counts, strict=True):
        moments = line.moments(int(claims.max()), log_left_out)
        with np.errstate(divide="ignore"):
            logs = logs + np.log(moments[0])[claims]
        ratios.append((moments[1:] / np.where(moments[0] > 0, moments[0], 1))[:, claims])
    return Tail.of(np.array(list(lines)), logs, *np.swapaxes(ratios, 0, 1))


def _by_split(lines: dict[int, Line], count: Family, shares: dict[int, float], log_left_out: float) -> Tail:
    """Sum over a multinomial split, which is a product of series in ``share**n / n!``.

    The lines' counts have the probability ``P(N = n) n! prod_i share_i**n_i / n_i!``, with
    ``n = sum_i n_i``. Claims that fall to no line are one more factor.
    """
    pmf = count_pmf(count, log_left_out)
    n, stop = np.arange(len(pmf)), len(pmf)

    def series(share: float) -> Series:
        return Series.exp(special.xlogy(n, share) - special.gammaln(n + 1))

    moments = np.array([line.moments(stop - 1, log_left_out) for line in lines.values()])
    # Infinite where a line's moment is, NaN where it is unknown, and otherwise 0
    lacking = np.where(
        np.isinf(moments).any(axis=2), np.inf, np.where(np.isnan(moments).any(axis=2), np.nan, 0)
    )
    terms = [
        [series(shares[risk]) * np.nan_to_num(m, posinf=0) for m in each]
        for risk, each in zip(lines, moments, strict=True)
    ]
    after = [(pmf * Series.exp(special.gammaln(n + 1)))[::-1]]
    for term in terms[::-1]:
        after.insert(0, convolve(term[0], after[0], 0, stop))
    nothing = 1 - sum(shares.values())
    before = series(nothing if nothing > NO_SHARE else 0.0)

    def value(left: Series, right: Series) -> Series:
        return convolve(left, right, stop - 1, stop).sum()

    probability, size = value(before, after[0]), len(terms)
    weighted = [convolve(term[1], rest, 0, stop) for term, rest in zip(terms, after[1:], strict=True)]
    mean, second, scale = np.zeros(size), np.zeros((size, size)), probability.reciprocal()
    for i, term in enumerate(terms):
        mean[i] = (value(before, weighted[i]) * scale).values()[0]
        second[i, i] = (value(convolve(before, term[2], 0, stop), after[i + 1]) * scale).values()[0]
        running = convolve(before, term[1], 0, stop)
        for j in range(i + 1, size):
            second[i, j] = second[j, i] = (value(running, weighted[j]) * scale).values()[0]
            running = convolve(running, terms[j][0], 0, stop)
        before = convolve(before, term[0], 0, stop)
    mean, second = mean + lacking[:, 1], second + np.diag(lacking[:, 2])
    with np.errstate(invalid="ignore"):
        return Tail(np.array(list(lines)), float(probability.log()[0]), mean, second - np.outer(mean, mean))


def _by_splits(lines: dict[int, Line], splits: Sequence[Split], log_left_out: float) -> Tail | None:
    """Sum over the lines' counts from several splits that lose no claim, if there are few enough."""
    pmfs = [count_pmf(count, log_left_out).log() for count, _ in splits]
    products = (float(sum(map(len, pmfs))) * max(map(len, pmfs))) ** min(len(lines), 64)
    if products > LARGEST_TABLE or any(1 - sum(shares.values()) > NO_SHARE for _, shares in splits):
        return None
    joint = np.ones((1,) * len(lines))
    for pmf, (_, shares) in zip(pmfs, splits, strict=True):
        claims = np.indices([len(pmf) if shares.get(risk) else 1 for risk in lines])
        count = claims.sum(axis=0)
        logs = np.append(pmf, -np.inf)[np.minimum(count, len(pmf))] + special.gammaln(count + 1)
        for n, risk in zip(claims, lines, strict=True):
            logs += special.xlogy(n, shares.get(risk, 0)) - special.gammaln(n + 1)
        joint = scipy.signal.convolve(joint, np.exp(logs), method="direct")
    return _by_cells(lines, np.nonzero(joint), np.log(joint[joint > 0]), log_left_out)


def _joint_counts(part: plan.JointCounts, sources: Sequence[Source], known: KnownSums) -> Tail:
    own = (source for n in part.sources if isinstance(source := sources[n], ClaimRates))
    lines = {int(s.risks[0]): Line(known.of(int(s.risks[0]), s.curves, 0)) for s in own}
    return _by_cells(lines, part.counts.claims.T, part.counts.logs, LOG_LEAST_FLOAT)


def _touched(part: Simple, sources: Sequence[Source]) -> Array:
    """List the lines that a shared source of claims reaches."""
    source = sources[part.source]
    return source.risks[source.rate > 0] if isinstance(source, ClaimRates) else source.risks


def joint_tail(
    model_plan: plan.Plan,
    sources: Sequence[Source],
    known: KnownSums,
    on_grid: Callable[[plan.Sum, Array], Tail],
) -> Tail:
    """Return the moments of ``X - max(thresholds, 0)``; ``on_grid`` serves lines that share too much."""

    def joined(parts: Iterable[Simple | Tail]) -> Tail:
        return _of_independent_parts(list(parts), sources, known, on_grid)

    rules = plan.Rules[list[Simple | Tail]](
        source=lambda part: [part],
        random_sum=lambda part: [part],
        joint_counts=lambda part: [_joint_counts(part, sources, known)],
        sum=lambda parts: [each for part in parts for each in part],
        mixture=lambda states, log_weights: [_mixed(list(map(joined, states)), log_weights)],
    )
    return joined(model_plan.evaluate(rules))


def _of_independent_parts(
    parts: Sequence[Simple | Tail],
    sources: Sequence[Source],
    known: KnownSums,
    on_grid: Callable[[plan.Sum, Array], Tail],
) -> Tail:
    """Join the tails that are known with those of the lines that the other parts reach."""
    tails, lines = [part for part in parts if isinstance(part, Tail)], dict[int, Line]()
    owned: list[Simple] = []
    shared: list[Simple] = []
    for part in (part for part in parts[::-1] if not isinstance(part, Tail)):
        source = sources[part.source]
        (shared if isinstance(part, plan.RandomSum) or isinstance(source, Events) else owned).append(part)
        if isinstance(source, Events):
            continue
        for row, risk in enumerate(source.risks.tolist()):
            line = lines.setdefault(risk, Line(known.of(risk, source.curves, row)))
            if isinstance(part, plan.RandomSum):
                continue
            if isinstance(source, ClaimRates):
                line.own.append((NegativeBinomial(np.asarray(source.rate[row]), np.asarray(0.0)), 1))
            else:
                line.own.append((source.count_of(row), int(source.members[row])))
    reached = [_touched(part, sources) for part in shared]
    links = sparse.lil_array((len(shared), len(known.thresholds)))
    for n, rows in enumerate(reached):
        links[n, rows] = 1
    labels = sparse.csgraph.connected_components(links.T @ links, directed=False)[1]
    present = np.unique(np.concatenate([np.array(list(lines), dtype=int), *reached]))
    for label in np.unique(labels[present]):
        risks = np.flatnonzero(labels == label)
        links_here = [
            (part, rows)
            for part, rows in zip(shared, reached, strict=True)
            if len(rows) and labels[rows[0]] == label
        ]
        found = _linked({risk: lines[risk] for risk in risks.tolist() if risk in lines}, links_here, sources)
        tails.append(found or on_grid(plan.Sum([*owned, *(part for part, _ in links_here)]), risks))
    return _independent(tails) if tails else Tail(present, 0.0, np.zeros(0), np.zeros((0, 0)))


def _split(part: plan.RandomSum, sources: Sequence[Source]) -> Split:
    source = sources[part.source]
    assert isinstance(source, ClaimRates)
    return part.count, dict(zip(source.risks.tolist(), source.rate, strict=True))


def _linked(
    lines: dict[int, Line], links: Sequence[tuple[Simple, Array]], sources: Sequence[Source]
) -> Tail | None:
    """Solve lines that share only split counts or only shocks, lengthening the counts' tables as needed."""
    counts = [(part, rows) for part, rows in links if isinstance(part, plan.RandomSum)]
    splits = [part for part, _ in counts if part.of_claims]
    of_events = any(isinstance(sources[part.source], Events) for part in splits)
    if len(counts) < len(links) or 0 < len(splits) < len(links) or of_events:
        return None
    scales = np.array(
        [
            line.log_scale([part.count for part, rows in counts if risk in rows])
            for risk, line in lines.items()
        ]
    )
    # Every count's tail adds to the error.
    allowed = LOG_COUNTS_LEFT_OUT - np.log(
        max(len(counts) + sum(len(line.own) for line in lines.values()), 1)
    )
    log_left_out = allowed + USUAL - scales.max(initial=0)
    while True:
        if len(splits) == 1:
            found: Tail | None = _by_split(lines, *_split(splits[0], sources), log_left_out)
        elif splits:
            found = _by_splits(lines, [_split(part, sources) for part in splits], log_left_out)
        else:
            found = _by_shocks(lines, [(part.count, rows) for part, rows in counts], log_left_out)
        if found is None:
            return None
        # Losses are whole steps, so a line's mean is the smaller of its two moments.
        with np.errstate(divide="ignore", invalid="ignore"):
            margins = np.where(scales > -np.inf, np.log(found.mean) - scales, 0)
        needed = max(allowed + found.log_probability + np.fmin.reduce(margins, initial=0), LOG_LEAST_FLOAT)
        if log_left_out <= needed:
            return found
        log_left_out = max(needed - 1, 3 * log_left_out)
