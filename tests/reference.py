"""Slow, direct calculations that share no code with xalloc."""

from collections import defaultdict
from fractions import Fraction
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.special import logsumexp

TABLE_2 = {"amount": [1, 3, 10, 4, 5, 10], "p": [0.8, 0.2, 0.3, 0.05, 0.15, 0.25]}


def log(values):
    with np.errstate(divide="ignore"):
        return np.log(np.asarray(values, dtype=float))


def log_convolve(a, b, size):
    """Convolve in logs, where nothing underflows."""
    if np.isfinite(a[:size]).sum() < np.isfinite(b[:size]).sum():
        a, b = b, a
    taps = np.flatnonzero(np.isfinite(b[:size]))
    terms = np.full((max(len(taps), 1), size), -np.inf)
    for row, j in zip(terms, taps, strict=False):
        part = a[: size - j]
        row[j : j + len(part)] = part + b[j]
    top = terms.max(axis=0)
    top = np.where(np.isfinite(top), top, 0)
    return top + log(np.exp(terms - top).sum(axis=0))


def log_compound(log_counts, severity, size):
    """Sum P(N = n) times the n-fold convolution, over all the counts given."""
    power, out = log([1.0]), np.full(size, -np.inf)
    for log_count in log_counts:
        out[: len(power)] = np.logaddexp(out[: len(power)], log_count + power)
        power = log_convolve(power, log(severity), size)
    return out


def log_panjer(weights, total_rate, size):
    """The compound Poisson law, from weights[j] = j times the rate of claims of size j."""
    out, logs = np.full(size, -np.inf), log(weights)
    out[0] = -total_rate
    for k in range(1, size):
        terms = logs[1 : k + 1] + out[k - 1 :: -1][: len(logs) - 1]
        top = terms.max()
        if top > -np.inf:
            out[k] = top + np.log(np.exp(terms - top).sum() / k)
    return out


def independent(log_pmfs, size, rows=None, order=1):
    """Return log P(S = k) and E[X_i**order | S = k] for the rows asked for."""
    rows = range(len(log_pmfs)) if rows is None else rows
    rest = log([1.0])
    for i, pmf in enumerate(log_pmfs):
        if i not in rows:
            rest = log_convolve(rest, pmf, size)
    before, after = [rest], [log([1.0])]
    for i, j in zip(rows, reversed(rows), strict=True):
        before.append(log_convolve(before[-1], log_pmfs[i], size))
        after.append(log_convolve(after[-1], log_pmfs[j], size))
    shares = []
    for n, i in enumerate(rows):
        weighted = log_pmfs[i] + order * log(np.arange(len(log_pmfs[i])))
        others = log_convolve(before[n], after[len(rows) - 1 - n], size)
        with np.errstate(invalid="ignore"):
            shares.append(np.exp(log_convolve(others, weighted, size) - before[-1]))
    return before[-1], np.array(shares)


def fixed_sum(amount, p):
    pmf = np.zeros(amount + 1)
    pmf[0] += 1 - p
    pmf[amount] += p
    return pmf


def rational(pmfs):
    """Return P(S = k) and the shares in exact arithmetic, rounded only at the end."""
    law, allocations = {0: Fraction(1)}, []

    def spread(series, pmf, power):
        out = defaultdict(Fraction)
        for x, p in enumerate(pmf):
            if p:
                for k, value in series.items():
                    out[k + x] += value * Fraction(p) * x**power
        return out

    for pmf in pmfs:
        allocations = [spread(each, pmf, 0) for each in allocations] + [spread(law, pmf, 1)]
        law = spread(law, pmf, 0)
    totals = range(max(law) + 1)
    shift = [law[k].denominator.bit_length() - law[k].numerator.bit_length() for k in totals]
    logs = log([law[k] * Fraction(2) ** shift[k] for k in totals]) - np.log(2) * np.array(shift)
    return logs, np.array(
        [[float(each[k] / law[k]) if law[k] else np.nan for k in totals] for each in allocations]
    )


def assert_contract(pool, log_law, shares, rows=slice(None)):
    """Check the accuracy contract at every total."""
    size, count = len(log_law), pool.sizes["risk"]
    table = pool.alloc.conditional_mean(size=size)
    k, table, possible = table["k"].values, table.values, np.isfinite(log_law)
    found = pool.alloc.total(size=size, log=True).values
    assert np.array_equal(np.isfinite(found), possible)
    np.testing.assert_allclose(found[possible], log_law[possible], rtol=0, atol=1e-9)
    assert np.isnan(table[:, ~possible]).all()
    shares = shares * (k[1] if size > 1 else 1)
    assert (np.abs(table[rows] - shares) <= 1e-9 * (shares + k / count))[:, possible].all()
    np.testing.assert_allclose(table.sum(axis=0)[possible], k[possible], rtol=1e-9)


class Outcomes:
    """A joint law as a list of loss vectors, with every measure straight from its definition."""

    def __init__(self, law):
        self.losses = np.array(list(law), dtype=float).T
        self.p, self.total = np.array(list(law.values())), self.losses.sum(axis=0)
        self.law = dict(law)

    @classmethod
    def single(cls, pmf, line, lines):
        return cls({tuple(x * (n == line) for n in range(lines)): p for x, p in enumerate(pmf) if p})

    @classmethod
    def mix(cls, weights, parts):
        out = defaultdict(float)
        for weight, part in zip(weights, parts, strict=True):
            for x, p in part.law.items():
                out[x] += weight * p
        return cls({x: p for x, p in out.items() if p > 1e-40})

    def __add__(self, other):
        losses = (self.losses[:, :, None] + other.losses[:, None]).reshape(len(self.losses), -1).astype(int)
        shape = losses.max(axis=1) + 1
        cells = np.bincount(np.ravel_multi_index(tuple(losses), shape), np.outer(self.p, other.p).ravel())
        used = np.flatnonzero(cells > 1e-40)
        return Outcomes(dict(zip(zip(*np.unravel_index(used, shape), strict=True), cells[used], strict=True)))

    def repeated(self, counts):
        powers = [Outcomes({(0,) * len(self.losses): 1.0})]
        for _ in counts[1:]:
            powers.append(powers[-1] + self)
        return Outcomes.mix(counts, powers)

    def mean(self, event):
        return self.losses @ (self.p * event) / (self.p @ event)

    def covariance(self, event):
        centred = self.losses - self.mean(event)[:, None]
        return (centred * self.p * event) @ centred.T / (self.p @ event)

    def value_at_risk(self, level):
        return min(s for s in np.unique(self.total) if self.p[self.total <= s].sum() >= level)

    def tvar(self, level):
        s = self.value_at_risk(level)
        beta = (self.p[self.total <= s].sum() - level) / self.p[self.total == s].sum()
        return self.losses @ (self.p * ((self.total > s) + beta * (self.total == s))) / (1 - level)

    def distortion(self, g):
        tails = [
            (self.total == s, self.p[self.total >= s].sum(), self.p[self.total > s].sum())
            for s in np.unique(self.total)
        ]
        return sum(self.mean(at) * (g(min(a, 1)) - g(min(b, 1))) for at, a, b in tails)


def assert_measures(pool, exact, rtol=1e-9):
    """Check every measure of a pool or joint pmf on step 1 against enumeration."""

    def check(found, expected):
        np.testing.assert_allclose(
            found.values, expected, rtol=rtol, atol=rtol * 1e-2 * np.abs(expected).max() + 1e-12
        )

    alloc, total = pool.alloc, exact.total
    middle = exact.value_at_risk(0.71)
    check(alloc.total(size=int(middle) + 1), np.bincount(total.astype(int), exact.p)[: int(middle) + 1])
    check(alloc.mean(), exact.mean(total >= 0))
    check(alloc.covariance(), exact.covariance(total >= 0))
    check(alloc.conditional_mean(at=middle), exact.mean(total == middle))
    check(alloc.conditional_variance(at=middle), np.diag(exact.covariance(total == middle)))
    check(alloc.value_at_risk(0.71), exact.mean(total == middle))
    check(alloc.tvar([0.31, 0.987]), np.transpose([exact.tvar(0.31), exact.tvar(0.987)]))
    check(alloc.cte(middle - 0.5), exact.mean(total >= middle))
    check(alloc.band(1, middle + 1), exact.losses @ (exact.p * (total > 1) * (total <= middle + 1)))
    check(alloc.layer(1.5, 3), exact.losses @ (exact.p * np.clip(total - 1.5, 0, 3) / np.maximum(total, 1)))
    check(alloc.distortion(lambda u: 2 * u - u**2), exact.distortion(lambda u: 2 * u - u**2))
    covariance = exact.covariance(total >= middle)
    check(alloc.tail_covariance(middle - 1), covariance)
    check(alloc.tail_variance(middle - 1), covariance.sum(axis=1))
    thresholds = np.array([1, 0, -1, 0, -1, -1, -1, -1])[: len(exact.losses)]
    above = (exact.losses > thresholds[:, None]).all(axis=0)
    check(alloc.mtce(thresholds), exact.mean(above))
    check(alloc.mtcov(thresholds), exact.covariance(above))


def section_3_1(count=10_000, seed=1):
    """Rates and severities drawn as in Blier-Wong, Cossette and Marceau (2022), section 3.1."""
    from scipy import stats

    rng = np.random.default_rng(seed)
    rate, r, q = rng.exponential(0.1, count), rng.integers(1, 7, count), rng.uniform(0.4, 0.5, count)
    return rate, stats.nbinom.pmf(np.arange(256), r[:, None], q[:, None])


def pareto_parameters(count, seed=1):
    """Shapes and scales as in their section 3.2."""
    rng = np.random.default_rng(seed)
    shape, scale = rng.uniform(1.3, 1.9, count), rng.uniform(5, 15, count)
    shape[:3] = 1.3, 1.6, 1.9
    scale[:3] = 10 * (shape[:3] - 1)
    return shape, scale


def log_sum(logs):
    return logsumexp(logs, axis=0)


@cache
def beta_on_lattice(mean, deviation, exposure, deductible=0, limit=np.inf):
    """The pmf of a layer of a scaled beta, from second differences of its stop-loss premium."""
    import mpmath as mp

    with mp.workdps(60):
        m, s, top, d = (mp.mpf(float(x)) for x in (mean, deviation, exposure, deductible))
        if abs(top - mp.nint(top)) < 1e-11:
            m, top = (mp.nint(top) if m == top else m), mp.nint(top)
        both = m * (top - m) / s**2 - 1 if s else mp.inf

        def below(x):
            """``E[(x - X)+]`` under the mean and ``E[(X - x)+]`` above it, whichever is small."""
            if x <= 0 or x >= top or not s:
                return mp.mpf(0)
            if both <= 0:
                return x * (1 - m / top) if x < m else (top - x) * m / top
            near, y = (m, x) if x < m else (top - m, top - x)
            a, b = both * near / top, both * (1 - near / top)
            chance, part = (mp.betainc(a + n, b, 0, y / top, regularized=True) for n in (0, 1))
            return y * chance - near * part

        width = min(max(top - d, 0), mp.mpf(float(limit)))
        width = mp.nint(width) if abs(width - mp.nint(width)) < 1e-11 else width
        edges = [d + min(k, width) for k in range(int(mp.ceil(width)) + 2)]
        # P(Y > y) over each cell, as a part from a sure loss of the mean and a small remainder
        sure = [mp.mpf(1)] + [max(m - a, 0) - max(m - b, 0) for a, b in pairwise(edges)]
        sure = [mp.nint(x) if abs(x - mp.nint(x)) < 1e-50 else x for x in sure]
        rest = [0] + [a - b for a, b in pairwise(map(below, edges))]
        pmf = [(a - b) + (x - y) for (a, b), (x, y) in zip(pairwise(sure), pairwise(rest), strict=True)]
        return [p if both > 0 or p > 1e-50 else mp.mpf(0) for p in pmf]


# Claims, the CV of the mixing variable, and a claim's mean and CV; then claims, shape, threshold and limit.
ATTRITIONAL = {
    "motor damage": (200_000, 0.04, 3000, 2),
    "home": (30_000, 0.06, 3000, 3),
    "travel": (10_000, 0.08, 3000, 2.5),
    "small business": (12_000, 0.08, 5000, 4),
    "employers' liability": (6000, 0.10, 10_000, 4),
    "motor injury": (5000, 0.12, 20_000, 5),
    "pet": (8000, 0.07, 3000, 2),
}
LARGE = {
    "property": (15, 1.8, 5e5, 25e6),
    "liability": (8, 1.5, 1e6, 50e6),
    "marine": (5, 2.5, 5e5, 5e6),
    "directors": (4, 2.0, 1e6, 20e6),
    "catastrophe": (1.5, 1.5, 5e6, 300e6),
}


def insurer_lines():
    """Yield each line of a made-up insurer: its name, claim law, limit, and its count's mean and variance."""
    from scipy import stats

    for name, (n, c, mean, cv) in ATTRITIONAL.items():
        law = stats.lognorm(np.sqrt(np.log1p(cv**2)), scale=mean / np.sqrt(1 + cv**2))
        yield name, law, 1e7, n, n * (1 + c**2 * n)
    for name, (n, shape, threshold, limit) in LARGE.items():
        yield name, stats.pareto(shape, scale=threshold), limit, n, n


def insurer(xalloc, step=None):
    """Describe that insurer to xalloc, on a lattice or with no step."""

    def line(name, claim, limit, n, variance):
        mean = {name: n}
        count = (
            xalloc.Poisson(mean) if n == variance else xalloc.NegativeBinomial(mean=mean, variance=variance)
        )
        if step is None:
            return xalloc.pool(claim, count).alloc.with_terms(limit=limit)
        return xalloc.pool(xalloc.discretize(claim, step, method="unbiased", limit=limit), count)

    return xalloc.concat(line(*each) for each in insurer_lines())


#: Jiang and Ren's sections: two lines' CTE and tail variance over 30; their MTCE and MTCOV over 10.
JIANG_REN = {
    "5.1": [18.29303237, 17.64310201, 17.69360004, 8.69953193, 15.70164568, 15.27893511,
            22.48279652, 1.25792643, 16.40815658],
    "5.2": [23.76981790, 10.78399275, 12.32508618, 2.50289627, 15.53627105, 12.83658152,
            20.25895786, 0.35422500, 4.34020440],
    "5.3": [30.03257996, 4.32154010, 12.95691440, 0.64052101, 15.69078848, 11.96623297,
            21.91776711, 0.04732537, 1.78885341],
}  # fmt: skip
