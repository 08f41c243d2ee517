"""Capital for two dependent lines, as in Figures 2 to 4 of Jiang and Ren (2022)."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import xalloc

severity = xalloc.discretize(stats.poisson(pd.Series({"bodily injury": 5, "property damage": 1})), step=1)
models = {
    "One count, split": xalloc.multinomial(severity, xalloc.NegativeBinomial(n=10, p=0.5), [0.1, 0.9]),
    "Common shock": xalloc.common_shock(severity, xalloc.Poisson([0.5, 0.5, 5]), [[1, 1], [1, 0], [0, 1]]),
    "Gamma mixture": xalloc.gamma_mixture(severity, loading=[0.2, 0.4], shape=2, base=[1, 2]),
}
thresholds = np.arange(81)

figure, rows = plt.subplots(3, 4, figsize=(14, 9), sharex=True, layout="constrained")
for row, (name, pool) in zip(rows, models.items(), strict=True):
    measures = {"CTE": pool.alloc.cte(thresholds), "tail variance": pool.alloc.tail_variance(thresholds)}
    for column, (measure, capital) in enumerate(measures.items()):
        row[column].plot(thresholds, (capital / capital.sum("risk")).T, label=capital.risk.values)
        row[column].set(title=f"{name}: part of the {measure}", ylim=(0, 1))
        row[column + 2].plot(thresholds, capital.T)
        row[column + 2].set_title(f"Allocated {measure}")
rows[0, 0].legend()
figure.supxlabel("Threshold of the total")
figure.savefig("dependence.png")
print("Saved dependence.png")
