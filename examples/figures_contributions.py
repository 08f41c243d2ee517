"""The laws of contributions, as in Figures 2 to 4 of Blier-Wong, Cossette and Marceau (2022).

Usage: python figures_contributions.py [step] (of the Pareto risks; the paper's is 1, and more is quicker)
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import xalloc

step = int(sys.argv[1]) if len(sys.argv) > 1 else 1
rng = np.random.default_rng(1)

# Figure 2: the densities for the eight contracts of Table 1, in a pool of 10,000.
rate, r, q = rng.exponential(0.1, 10_000), rng.integers(1, 7, 10_000), rng.uniform(0.4, 0.5, 10_000)
rate[:8] = 0.161152, 0.031859, 0.027368, 0.238748, 0.115137, 0.470203, 0.146247, 0.011747
q[:8] = 0.489756, 0.423367, 0.455898, 0.451500, 0.486834, 0.440405, 0.440082, 0.481335
r[:8] = 2, 6, 1, 4, 6, 5, 3, 1
pool = xalloc.pool(stats.nbinom.pmf(np.arange(128), r[:, None], q[:, None]), xalloc.Poisson(rate))
laws, means = pool.alloc.contribution_law(range(8)), pool.alloc.mean()

figure, axes = plt.subplots(2, 4, figsize=(14, 6), layout="constrained")
for risk, ax in enumerate(axes.flat):
    law = laws.sel(risk=risk)
    law = law.isel(outcome=law.probability > 1e-7)
    ax.plot(law.contribution, law.probability / np.gradient(law.contribution))
    ax.axvline(means[risk], color="green")
    ax.set_title(f"Contract {risk + 1}")
    ax.locator_params("x", nbins=4)
figure.supxlabel("Contribution, with the mean loss in green")
figure.supylabel("Density")
figure.savefig("contributions_large.png")

# Figure 3: three Pareto risks alone, and in pools of 3, 100 and 1,000.
shape = np.append([1.3, 1.6, 1.9], rng.uniform(1.3, 1.9, 997))
scale = np.append([3, 6, 9], rng.uniform(5, 15, 997))
pareto = xalloc.discretize(stats.lomax(shape, scale=scale), step, size=2**15 // step, method="unbiased")

figure, axes = plt.subplots(1, 3, figsize=(14, 4), sharey=True, layout="constrained")
for risk, ax in enumerate(axes):
    ax.step(pareto.k[:31], pareto[risk, :31].cumsum(), "r", where="post", label="alone")
    ax.axvline(10, color="green", label="mean")
    ax.set(title=f"Shape {shape[risk]}", xlim=(0, 30), ylim=(0, 1))
for count, style in {3: "k--", 100: "k:", 1000: "k-."}.items():
    # Some totals lie beyond the grid, and xalloc warns of their probability.
    laws = pareto.isel(risk=slice(count)).alloc.contribution_law(range(3))
    print(f"With {count:,} Pareto risks, the curves leave out a probability of {laws.tail_mass:.2g}")
    for x, cdf, ax in zip(laws.contribution, laws.cdf, axes, strict=True):
        ax.step(x, cdf, style, where="post", label=f"{count:,} risks")
axes[0].legend()
figure.supxlabel("Contribution")
figure.supylabel("Probability of paying no more")
figure.savefig("contributions_heavy.png")

# Figure 4: three of the six fixed sums of Table 2, and the sum of all six shares.
pool = xalloc.pool(amount=[1, 3, 10, 4, 5, 10], frequency=xalloc.Bernoulli([0.8, 0.2, 0.3, 0.05, 0.15, 0.25]))
shares, laws, total = pool.alloc.conditional_mean(), pool.alloc.contribution_law(range(3)), pool.alloc.total()
rows = {f"Risk {n + 1}": (shares[n], laws.contribution[n], laws.probability[n]) for n in range(3)}
rows["All six"] = shares.sum("risk", skipna=False), total.k, total

figure, axes = plt.subplots(4, 3, figsize=(12, 10), layout="constrained")
for (left, middle, right), (name, (share, x, pmf)) in zip(axes, rows.items(), strict=True):
    left.plot(share.k, share, ".-", drawstyle="steps-mid")
    left.set(ylabel=name, xlabel="Total loss")
    middle.stem(x, pmf, basefmt="none")
    right.step(np.append(0, x), np.append(0, pmf.cumsum()), where="post")
    middle.set_xlabel("Contribution")
    right.set_xlabel("Contribution")
for ax, title in zip(axes[0], ("Share", "Probability", "Probability of paying no more"), strict=True):
    ax.set_title(title)
figure.savefig("contributions_small.png")
print("Saved contributions_large.png, contributions_heavy.png and contributions_small.png")
