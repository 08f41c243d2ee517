"""100,000 made-up loans in the one-factor Gaussian model: expected shortfall by obligor and sector."""

import numpy as np
import pandas as pd

import xalloc

random, n = np.random.default_rng(4), 100_000
correlation = pd.Series({"energy": 0.24, "industry": 0.18, "property": 0.22, "retail": 0.12, "trade": 0.15})
loans = pd.DataFrame(index=pd.Index([f"L{i:05}" for i in range(n)], name="risk"))
loans["sector"] = random.choice(correlation.index, n)
loans["loss"] = (0.45 * random.lognormal(12, 1.3, n)).round(2)  # exposure times loss given default
loans["pd"] = random.choice([0.0005, 0.002, 0.005, 0.01, 0.03, 0.08], n)

book = xalloc.vasicek(loans["loss"], loans["pd"], loans["sector"].map(correlation))
book = book.assign_coords(sector=("risk", loans["sector"].to_numpy()))
shortfall = book.alloc.tvar(0.999).rename("shortfall")
shortfall.sortby(-shortfall).alloc.write_table("shortfall.csv", report=True)
book.alloc.plot.capital(0.999, by="sector", less_mean=True).figure.savefig("sectors.png")

loans["expected loss"], loans["shortfall"] = book.alloc.mean().to_series(), shortfall.to_series()
sectors = loans.groupby("sector")[["expected loss", "shortfall"]].sum()
sectors.loc["Total"] = sectors.sum()
pd.options.display.float_format = "{:,.0f}".format
print("Expected shortfall at 99.9% of a made-up loan book", sectors, sep="\n")
print("\nThe obligors that add most", loans.drop(columns="pd").nlargest(5, "shortfall"), sep="\n")
