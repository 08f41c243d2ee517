"""A made-up tower of three layers with reinstatements: its prices, and 100,000 years for a DFA model."""

from scipy import stats

import xalloc

claim = xalloc.discretize(stats.pareto(1.5, scale=1e6), step=10_000, method="unbiased", limit=20e6)
count = xalloc.NegativeBinomial(mean=6, variance=9)
attachments, limits, rates = [2.15e6, 5e6, 10e6], [2.85e6, 5e6, 10e6], [[1, 1, 1], [1, 0.5], [1]]

tower = xalloc.pool(claim, count).alloc.ceded(attachments, limits, per="claim")
prices = tower.alloc.reinstatements(limits, rates).squeeze("risk", drop=True)
prices.alloc.write_table("tower_prices.csv", report=True)

# Each drawn year has the same claims in all three layers, and pays reinstatements on the exact premiums.
_, large = claim.alloc.simulate_years(count, threshold=attachments[0], n=100_000, seed=6)
drawn = xalloc.scenario_pool(large).alloc.ceded(attachments, limits, per="claim")
years = drawn.alloc.reinstatements(limits, rates, premium=prices.premium, by_trial=True)
years.assign_coords(layer=[1, 2, 3]).round(2).alloc.write_table("tower_years.csv")

recoveries = years.recovery.rename(layer="risk").assign_coords(risk=["first", "second", "third"])
xalloc.scenario_pool(recoveries).alloc.plot.capital(0.99).figure.savefig("tower.png")
print("Pure prices of a made-up tower", prices.to_pandas().to_string(float_format="{:,.0f}".format), sep="\n")
print(f"{years.sizes['trial']:,} years of recoveries and reinstatement premiums are in tower_years.csv")
