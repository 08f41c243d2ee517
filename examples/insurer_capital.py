"""A made-up insurer of twelve lines: capital by line, gross, net and correlated, and its return."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import xalloc

lines = pd.read_csv(Path(__file__).with_name("lines.csv"), index_col="line")
small, large = lines[lines.kind == "attritional"], lines[lines.kind == "large"]
lognormal = stats.lognorm(np.sqrt(np.log1p(small.cv**2)), scale=small["mean"] / np.sqrt(1 + small.cv**2))
claims = xalloc.discretize(lognormal, step=1000, method="unbiased", limit=small.limit)
count = xalloc.NegativeBinomial(mean=small.claims, variance=small.claims + (small.mixing * small.claims) ** 2)
pareto = stats.pareto(large["shape"], scale=large.threshold)
losses = xalloc.discretize(pareto, step=1000, method="unbiased", limit=large.limit)

gross = xalloc.concat([xalloc.pool(claims, count), xalloc.pool(losses, xalloc.Poisson(large.claims))])
net = gross.alloc.net({"property": 5e6, "liability": 5e6, "catastrophe": 30e6}, 250e6, per="claim")
correlated = xalloc.correlate(net, 0.25, trials=2**18)  # only this step simulates

table = correlated.alloc.summary(0.99, premium=lines["net premium"])
table.alloc.write_table("capital.csv", report=True)
correlated.alloc.plot.capital(0.99, less_mean=True).figure.savefig("capital.png")

views = {"gross": gross, "net": net, "net, correlated": correlated}
capital = pd.DataFrame({k: (v.alloc.tvar(0.99) - v.alloc.mean()).to_series() for k, v in views.items()})
shown = (capital / 1e6).assign(**{"return, %": 100 * table.return_on_capital.to_series()})
shown.loc["Total"] = [*capital.sum() / 1e6, 100 * float(table.expected_result.sum() / table.capital.sum())]
print("Capital of a made-up insurer: the 99% TVaR less the mean, in millions", shown.round(1), sep="\n")
