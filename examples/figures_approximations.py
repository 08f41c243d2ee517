"""Three moments against the exact rule, as in Figures 1 to 4 of Denuit and Robert (2021)."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import xalloc


def lattice(dist):
    return xalloc.discretize(dist, step=0.01, size=15_000, method="unbiased")


p, exponential = [0.5, 0.6, 0.7], lattice(stats.expon())
binomial = xalloc.pool(exponential, xalloc.Binomial(2, p))
lomax = xalloc.pool(lattice(stats.lomax(1, scale=2)), xalloc.Binomial(2, {2: 0.7}))
cases = {
    "Compound Poisson": (
        xalloc.pool(lattice(stats.gamma([1, 1.5, 2])), xalloc.Poisson([0.5, 1, 1.5])),
        (1, 10),
        {},
    ),
    "Compound binomial": (binomial, (1, 10), {}),
    "Lomax, tilt -0.15": (xalloc.concat([binomial.isel(risk=[0, 1]), lomax]), (1, 15), {"tilt": -0.15}),
    "21 members, Hermite": (
        xalloc.pool(exponential, xalloc.Binomial(2, p), members=[1, 10, 10]),
        (14, 42),
        {"basis": "hermite"},
    ),
}

figure, rows = plt.subplots(2, 4, figsize=(16, 8), layout="constrained")
for column, (name, (pool, span, rule)) in zip(rows.T, cases.items(), strict=True):
    totals = np.arange(span[0], span[1] + 0.1, 0.25)
    pool.alloc.plot.approximation(totals, ax=column[0], **rule).set_title(name)
    pool.alloc.plot.approximation(totals, relative=True, ax=column[1], **rule)

    errors = [f"{rule.get('basis', 'laguerre')} {pool.alloc.compare_rules(totals, **rule).error.max():.4f}"]
    errors += [
        f"{basis} {pool.alloc.compare_rules(totals, basis, tilt=rule.get('tilt', 0)).error.max():.4f}"
        for basis in ("linear", "proportional")
    ]
    print(f"{name}, totals {span[0]} to {span[1]}, largest error: {', '.join(errors)}")

figure.savefig("approximations.png")
print("Saved approximations.png")
