"""A made-up catastrophe book with secondary uncertainty: both curves, and a layer's cost by account."""

import numpy as np
import pandas as pd

import xalloc

# Each of 25,000 events hits 20 neighbours among 1,000 accounts.
random, n = np.random.default_rng(3), 25_000
event, account = np.repeat(range(n), 20), (random.integers(1000, size=(n, 1)) + np.arange(20)).ravel() % 1000
table = pd.DataFrame({"event": event, "rate": random.exponential(2 / n, n)[event], "risk": account})
table["exposure"] = random.lognormal(15.3, 1, 1000)[account]
table["loss"] = table.exposure * random.beta(0.4, 8, n)[event] * random.uniform(0.5, 1, len(table))
table["sd_independent"], table["sd_correlated"] = 0.6 * table.loss, 0.3 * table.loss

book = xalloc.read_pool(table)  # or the path of a vendor's event loss table
periods, curves = [10, 50, 100, 200, 250, 1000], pd.DataFrame()
for basis in ("occurrence", "aggregate"):
    curve = book.alloc.exceedance(periods, basis=basis).sum("risk", keep_attrs=True)
    curve.alloc.write_table(f"{basis}.csv", report=True)
    curves[basis] = curve.loss.to_series()
book.alloc.plot.exceedance().figure.savefig("exceedance.png")

layer = book.alloc.ceded(50e6, 100e6, per="event").alloc.reinstatements(100e6, rates=[1])
layer.alloc.write_table("layer_cost.csv", report=True)

pd.options.display.float_format = "{:,.0f}".format
print("A made-up book's loss at each return period", curves, sep="\n")
print(f"\n100m xs 50m, reinstated once at 100%, has a pure premium of {float(layer.premium.sum()):,.0f}.")
print("The accounts that bear most of it", layer.to_pandas().nlargest(5, "cost"), sep="\n")
