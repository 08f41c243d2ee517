"""A sweep of deductibles by the approximate rule, beside the exact one."""

import harness
import numpy as np
from scipy import stats

import xalloc


def sweep(count, totals, deductibles, rule):
    rng = np.random.default_rng(0)
    curves = xalloc.discretize(stats.gamma(2, scale=np.linspace(400, 900, 50)), 50, limit=10_000).rename(
        risk="kind"
    )
    pool = xalloc.pool(
        curves, xalloc.Poisson(rng.exponential(0.1, count)), curve=rng.integers(50, size=count)
    )
    pool = pool.alloc.with_terms(50 * np.arange(deductibles))
    at = pool.alloc.mean().sum("risk").expand_dims(total=totals) * np.linspace(0.98, 1.02, totals)[:, None]
    return lambda: getattr(pool.alloc, rule)(at=at)


if __name__ == "__main__":
    for shape in ((100_000, 10, 20), (50_000, 10, 20), (100_000, 5, 20), (100_000, 10, 10), (1000, 10, 20)):
        exact = ("the exact rule", harness.seconds(sweep(*shape, "conditional_mean"), 1))
        harness.report(
            "{:,} members, {} totals, {} deductibles".format(*shape),
            sweep(*shape, "approximate_conditional_mean"),
            exact,
            2,
        )
