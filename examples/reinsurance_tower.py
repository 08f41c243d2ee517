"""A made-up tower of three layers with reinstatements: its prices, and 100,000 years for a DFA model."""

import pandas as pd
from scipy import stats

import xalloc

claim = xalloc.discretize(stats.pareto(1.5, scale=1e6), step=500_000, method="unbiased", limit=20e6)
count = xalloc.NegativeBinomial(mean=6, variance=9)
terms = {"layer1": (3e6, [1, 1, 1]), "layer2": (5e6, [1, 0.5]), "layer3": (10e6, [1])}  # limit and rates

# The joint law of the layers' annual losses, so that each drawn year has the same claims in all three.
year = claim.alloc.tower([2e6, 5e6, 10e6, 20e6]).sum("retained").alloc.aggregate(count)
losses = year.alloc.sample(100_000, seed=6)

prices, years = {}, pd.DataFrame(index=losses.indexes["trial"])
for layer, (limit, rates) in terms.items():
    price = year.alloc.reinstatements(limit, rates, dim=layer)
    drawn = price.sel({layer: losses[layer]})
    years[f"{layer} recovery"], years[f"{layer} reinstatement"] = drawn.recovery, drawn.reinstatement
    prices[layer] = [limit, *map(float, [price.expected_loss, price.premium, price.expected_reinstatement])]
years.round(2).to_csv("tower_years.csv")

recoveries = xalloc.scenario_pool(years.filter(like="recovery"))
recoveries.alloc.plot.capital(0.99).figure.savefig("tower.png")
table = pd.DataFrame(prices, ["Limit", "Mean recovery", "Premium up front", "Mean reinstatement premium"])
print("Pure prices of a made-up tower, 18m xs 2m", table.to_string(float_format="{:,.0f}".format), sep="\n")
print(f"{len(years):,} years of recoveries and reinstatement premiums are in tower_years.csv")
