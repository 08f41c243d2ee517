"""Three moments against the exact rule, as in Figures 1 to 4 of Denuit and Robert (2021)."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import xalloc


def lattice(dist):
    return xalloc.discretize(dist, step=0.01, size=15_000, method="unbiased")


p, exponential = [0.5, 0.6, 0.7], lattice(stats.expon())
poisson = xalloc.pool(lattice(stats.gamma([1, 1.5, 2])), xalloc.Poisson([0.5, 1, 1.5]))
binomial = xalloc.pool(exponential, xalloc.Binomial(2, p))
lomax = xalloc.pool(lattice(stats.lomax(1, scale=2)), xalloc.Binomial(2, {2: 0.7}))
heavy = xalloc.concat([binomial.isel(risk=[0, 1]), lomax])
many = xalloc.pool(exponential, xalloc.Binomial(2, p), members=[1, 10, 10])
cases = {
    "1: compound Poisson": (poisson, 0.05, 10, "laguerre", 0),
    "2: compound binomial": (binomial, 0.05, 10, "laguerre", 0),
    "3: Lomax, tilt -0.15": (heavy, 0.05, 15, "laguerre", -0.15),
    # These series change sign near 10.3, and xalloc warns of the totals around that pole.
    "4: 21 members": (many, 5, 30, "hermite", 0),
}

figure, rows = plt.subplots(2, 4, figsize=(16, 8), layout="constrained")
for (amounts, parts), (name, (pool, first, last, basis, tilt)) in zip(rows.T, cases.items(), strict=True):
    totals = np.arange(20 * first, 20 * last + 1) / 20
    found = pool.alloc.compare_rules(totals, basis, tilt=tilt)
    for rule, style in (("exact", "k"), ("approximate", "r")):
        for risk, line in enumerate(("-", "--", ":")):
            # The paper draws one member of each type.
            share = found[rule].sel(risk=risk) / (pool["members"][risk] if "members" in pool else 1)
            amounts.plot(totals, share, style + line, label=f"{rule}, type {risk + 1}")
            parts.plot(totals, share / totals, style + line)
    amounts.set_title(f"Figure {name}")

    errors = {basis: found["error"]} | {
        other: pool.alloc.compare_rules(totals, other, tilt=tilt)["error"]
        for other in ("linear", "proportional")
    }
    for start in (first, 12 if pool is many else 1):
        largest = ", ".join(
            f"{rule} {error.sel(k=slice(start, last)).max():.3f}" for rule, error in errors.items()
        )
        print(f"Figure {name}, totals {start} to {last}, largest error: {largest}")

rows[0, 0].set_ylabel("Share of the loss")
rows[1, 0].set_ylabel("Part of the total")
rows[0, 0].legend()
figure.supxlabel("Total loss")
figure.savefig("approximations.png")
print("Saved approximations.png")
