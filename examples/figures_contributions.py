"""The laws of contributions, as in Figures 2 to 4 of Blier-Wong, Cossette and Marceau (2022)."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import xalloc

rng = np.random.default_rng(1)
figure, (large, heavy, small) = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")

severity = stats.nbinom.pmf(
    np.arange(256), rng.integers(1, 7, (10_000, 1)), rng.uniform(0.4, 0.5, (10_000, 1))
)
xalloc.pool(severity, xalloc.Poisson(rng.exponential(0.1, 10_000))).alloc.plot.contributions(
    range(4), ax=large
)
large.set_title("10,000 compound Poisson risks")

shape = np.append([1.3, 1.6, 1.9], rng.uniform(1.3, 1.9, 97))
scale = np.append([3, 6, 9], rng.uniform(5, 15, 97))
pareto = xalloc.discretize(stats.lomax(shape, scale=scale), step=1, size=8192, method="unbiased")
pareto.alloc.plot.contributions([0, 1, 2], ax=heavy)
heavy.set(title="100 Pareto risks", xlim=(0, 30))

sums = xalloc.pool(amount=[1, 3, 10, 4, 5, 10], frequency=xalloc.Bernoulli([0.8, 0.2, 0.3, 0.05, 0.15, 0.25]))
sums.alloc.plot.contributions([0, 1, 2], ax=small)
small.set_title("Six fixed sums")

figure.savefig("contributions.png")
print("Saved contributions.png")
