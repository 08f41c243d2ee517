"""An aggregate limit on losses, with expenses on top (Homer and Clark, 2003, section 3 and Graph 3.1)."""

import matplotlib.pyplot as plt

import xalloc

percent = [  # losses down, allocated expenses across
    [8.39, 1.47, 0.13, 0.01, 0.00, 0.00, 0.00],
    [27.98, 13.29, 3.16, 0.50, 0.06, 0.01, 0.00],
    [4.15, 3.21, 1.25, 0.32, 0.06, 0.01, 0.00],
    [3.07, 3.30, 1.77, 0.64, 0.17, 0.04, 0.01],
    [2.28, 3.13, 2.15, 0.99, 0.34, 0.09, 0.02],
    [3.37, 5.65, 4.73, 2.64, 1.11, 0.37, 0.10],
]
claim = xalloc.joint_pmf(percent, {"loss": 200_000, "alae": 200_000}, normalize=True)
year = claim.alloc.aggregate(xalloc.NegativeBinomial(mean=4, variance=8))

# The policy pays at most 2,000,000 of loss in a year, and all of the expenses.
capped = year.alloc.cover("loss", limit=2_000_000)

figure, axes = plt.subplots(layout="constrained")
for name, law in {"Without the limit": year, "With it": capped}.items():
    cost = law.alloc.total()
    print(
        f"{name}: mean {cost.alloc.mean():,.0f}, over 3,000,000 in "
        f"{cost.alloc.probability(cost.k > 3e6):.1%} of years"
    )
    axes.step(cost.k / 1e6, cost.cumsum("k"), where="post", label=name)
axes.set(xlim=(0, 8), xlabel="Loss and expense in a year, millions", ylabel="Cumulative probability")
axes.legend()
figure.savefig("loss_and_expense.png")
