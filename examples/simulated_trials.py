"""100,000 made-up trials of 20 lines, as from a capital model: allocation and price."""

import numpy as np
import pandas as pd

import xalloc

random, n = np.random.default_rng(7), 100_000
mean, spread = np.geomspace(200e6, 10e6, 20), random.uniform(0.1, 0.7, 20)
normal = 0.5 * random.normal(size=(n, 1)) + np.sqrt(0.75) * random.normal(size=(n, 20))
trials = pd.DataFrame(mean * np.exp(spread * normal - spread**2 / 2), columns=range(1, 21)).add_prefix(
    "line "
)

pool = xalloc.scenario_pool(trials)
pool.alloc.summary(0.99).alloc.write_table("allocation.csv", report=True)
pool.alloc.plot.capital(0.99, less_mean=True).figure.savefig("allocation.png")

# Hold assets for the 200-year loss, and find the premium that earns 10% on the capital.
assets = float(pool.alloc.value_at_risk(0.995).sum())
g = pool.alloc.calibrate("wang", assets, cost_of_capital=0.1)
prices = pool.alloc.price(g, assets)
prices.alloc.write_table("prices.csv", report=True)

table = prices.to_pandas()[["loss", "margin", "premium", "capital", "assets"]] / 1e6
table.loc["Total"] = table.sum()
table["return, %"] = 100 * table.margin / table.capital
print(
    f"Prices of made-up lines in millions, by Wang's transform at {g.parameter:.3f}", table.round(1), sep="\n"
)
