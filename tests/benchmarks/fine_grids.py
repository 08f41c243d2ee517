"""Long grids, beside real FFTs on both cores and on the shortest grid that is right to 1e-6."""

from functools import partial

import harness
import numpy as np
import pandas as pd
import reference
import scipy.fft
from scipy import stats

import xalloc
from xalloc._models.shared import described_severities

LEVEL = 0.99


def plain_tvar(lines, length):
    """Two transforms for each line, and the contributions as sums over the frequencies."""
    logs, slopes = 0.0, []
    for pmf, mean, dispersion in lines:
        claim, weighted = scipy.fft.rfft([pmf, pmf * np.arange(len(pmf))], length, workers=2)
        base = 1 + dispersion * (1 - claim)
        logs = logs + (np.log(base) * (-mean / dispersion) if dispersion else mean * (claim - 1))
        slopes.append(weighted * mean / base if dispersion else weighted * mean)
    spectrum = np.exp(logs)
    law = scipy.fft.irfft(spectrum, length)
    above = 1 - np.cumsum(law)
    quantile = int(np.argmax(above <= 1 - LEVEL))
    weight = 1.0 * (np.arange(length) > quantile)
    weight[quantile] = (1 - LEVEL - above[quantile]) / law[quantile]
    context = spectrum * scipy.fft.rfft(weight).conj() * (2 / length / (1 - LEVEL))
    context[0] /= 2
    return np.array([(slope @ context).real for slope in slopes])


def insurer_by_family():
    """Describe the same lines in two pools, with parameters that are labelled by line."""
    small = pd.DataFrame(reference.ATTRITIONAL, ["n", "contagion", "mean", "cv"]).T
    large = pd.DataFrame(reference.LARGE, ["n", "shape_", "threshold", "limit"]).T
    claims = stats.lognorm(np.sqrt(np.log1p(small.cv**2)), scale=small["mean"] / np.sqrt(1 + small.cv**2))
    counts = xalloc.NegativeBinomial(mean=small.n, variance=small.n * (1 + small.contagion**2 * small.n))
    rare = xalloc.pool(stats.pareto(large.shape_, scale=large.threshold), xalloc.Poisson(large.n))
    return xalloc.concat(
        [xalloc.pool(claims, counts).alloc.with_terms(limit=1e7), rare.alloc.with_terms(limit=large.limit)]
    )


def with_no_step(build):
    described_severities._kept.clear()  # so that each repeat discretizes the claims
    return build().alloc.tvar(LEVEL)


def insurer():
    pool, lines = reference.insurer(xalloc, 1000), []
    for _, law, limit, mean, variance in reference.insurer_lines():
        lines.append(
            (xalloc.discretize(law, 1000, method="unbiased", limit=limit).values, mean, variance / mean - 1)
        )
    exact = pool.alloc.tvar(LEVEL).values / 1000
    length = harness.shortest(1_500_000, lambda n: np.abs(plain_tvar(lines, n) / exact - 1).max())
    plain = (f"real FFTs on {length:,} points", harness.seconds(partial(plain_tvar, lines, length)))
    harness.report("Twelve lines, TVaR", partial(pool.alloc.tvar, LEVEL), plain, 5)
    harness.report(
        "The same from the distributions", lambda: reference.insurer(xalloc, 1000).alloc.tvar(LEVEL), plain
    )
    for name, build in {"family": insurer_by_family, "line": partial(reference.insurer, xalloc)}.items():
        found = harness.report(
            f"With no step, a pool for each {name}", partial(with_no_step, build), plain, 5
        )
        assert abs(found[1].sum() / (1000 * exact.sum()) - 1) < 1e-3
    for name, work in {
        "covariance": pool.alloc.covariance,
        "summary": pool.alloc.summary,
        "shares of one total": partial(pool.alloc.conditional_mean, at=1.3e9),
        "Wang's measure": partial(pool.alloc.distortion, xalloc.wang(0.5)),
        "Wang's price": partial(pool.alloc.price, xalloc.wang(0.5), 1.3e9),
        "Wang's price, lifted": partial(pool.alloc.price, xalloc.wang(0.5), 1.3e9, rule="lifted"),
        "calibration": partial(pool.alloc.calibrate, "wang", 1.3e9, cost_of_capital=0.1),
        "tail covariance": partial(pool.alloc.tail_covariance, 1.2e9),
        "the law at every total": pool.alloc.total,
    }.items():
        harness.report(f"Twelve lines, {name}", work, repeats=1)


def plain_law(pmf, mean, length):
    return scipy.fft.irfft(np.exp(mean * (scipy.fft.rfft(pmf, length, workers=2) - 1)), length, workers=2)


def heavy_law():
    size = 2**20
    for name, law, step, mean in (
        ("lognorm(2)", stats.lognorm(2), 0.1, 100),
        ("lomax(1.5)", stats.lomax(1.5), 0.1, 10),
    ):
        claim = xalloc.discretize(law, step, size, "unbiased")
        pool = xalloc.pool(claim, xalloc.Poisson(mean))
        exact = pool.alloc.total().values
        bulk = np.flatnonzero(exact > 1e-3 * exact.max())

        def error(n, claim=claim, mean=mean, exact=exact, bulk=bulk):
            return np.abs(plain_law(claim.values, mean, n)[bulk] / exact[bulk] - 1).max()

        length = harness.shortest(size, error)
        plain = (
            f"real FFTs on {length:,} points",
            harness.seconds(partial(plain_law, claim.values, mean, length), 5),
        )
        harness.report(f"All 2^20 totals, {name}, {mean} claims", pool.alloc.total, plain, 5)


def scaling():
    """Ten times the grid, for each count family and each dependent model."""
    times = {}
    for step in (0.2, 0.02):
        claim = xalloc.discretize(stats.lognorm([1.0, 1.5], scale=20), step, method="unbiased", limit=2000)
        weights = xalloc.states(stats.gamma(9, scale=1 / 9), 8)
        counts = {
            "Poisson": xalloc.Poisson(20),
            "negative binomial": xalloc.NegativeBinomial(mean=20, variance=50),
            "binomial": xalloc.Binomial(50, 0.4),
            "generalized Poisson": xalloc.GeneralizedPoisson(14, 0.3),
            "generalized negative binomial": xalloc.GeneralizedNegativeBinomial(80, 2, 0.15),
            "zero-modified": xalloc.Poisson(20).zero_modified(0.1),
            "tabulated": xalloc.Counts(np.full(40, 1 / 40)),
        }
        pools = {name: xalloc.pool(claim, count) for name, count in counts.items()} | {
            "multinomial": xalloc.multinomial(claim, counts["negative binomial"], [0.5, 0.5]),
            "common shock": xalloc.common_shock(claim, xalloc.Poisson([5, 15]), [[1, 1], [1, 0]]),
            "gamma factor": xalloc.gamma_mixture(claim, [10, 10], 9, 10),
            "mixture": xalloc.mixture(xalloc.pool(claim, xalloc.Poisson(20 * weights.state)), weights),
        }
        for name, pool in pools.items():
            calls = (
                partial(pool.alloc.tvar, LEVEL),
                partial(pool.alloc.conditional_mean, at=4000),
                pool.alloc.total,
            )
            times.setdefault(name, []).append([harness.seconds(call, 1) for call in calls])
    for name, (short, long) in times.items():
        shown = (
            f"{what} {b:.2f} s ({b / a:.1f} x)"
            for what, a, b in zip(("TVaR", "at=", "total"), short, long, strict=True)
        )
        print(f"Ten times the grid, {name}: {', '.join(shown)}", flush=True)


def quantiles():
    for name, law, steps in (
        ("lognorm(2)", stats.lognorm(2), (0.002, 0.1, 0.2, 1, 2)),
        ("lomax(1)", stats.lomax(1), (0.002, 1, 10, 1000, 10_000)),
    ):
        for mean, step in zip((0.1, 100, 1000, 1e5, 1e6), steps, strict=True):

            def work(law=law, step=step, mean=mean):
                claim = xalloc.discretize(law, step, 2**18, "unbiased")
                return float(xalloc.pool(claim, xalloc.Poisson(mean)).alloc.value_at_risk(0.999).sum())

            harness.report(f"VaR of {mean:g} claims of {name}, {work():,.3f}", work, repeats=1)


def cliffs():
    rng = np.random.default_rng(0)
    claims = xalloc.discretize(stats.lognorm(1, scale=rng.uniform(500, 2000, 5000)), 100, limit=50_000)
    for name, work in {
        "Sums of 1 and 10,000": xalloc.pool(
            amount=[1, 10_000], frequency=xalloc.Poisson([1, 1e-3])
        ).alloc.total,
        "One event of 489,183 steps": xalloc.event_pool([[489_183]], 0.01).alloc.total,
        "Summary of 5,000 members": xalloc.pool(
            claims, xalloc.Poisson(rng.uniform(0.05, 0.5, 5000))
        ).alloc.summary,
    }.items():
        harness.report(name, work, repeats=1)


if __name__ == "__main__":
    harness.run(insurer, heavy_law, scaling, quantiles, cliffs)
