"""A made-up mutual of 50,000 members with annual caps: a CSV in, bills to the cent out."""

import numpy as np
import pandas as pd

import xalloc

random, n = np.random.default_rng(2), 50_000
claim = pd.Series({"builder": 6000, "farm": 5000, "garage": 4000, "office": 1500, "shop": 2500})
members = pd.DataFrame({"risk": [f"M{i:05}" for i in range(n)], "trade": random.choice(claim.index, n)})
members["rate"] = random.gamma(4, 0.05, n).round(3)
members["mean"] = (members.trade.map(claim) * random.lognormal(0, 0.3, n)).round()
members["cv"], members["deductible"], members["limit"] = 1.5, random.choice([250, 500, 1000], n), 50_000
members["annual cap"] = random.choice([25_000, 50_000, 100_000], n)
members.to_csv("mutual.csv", index=False)

pool = xalloc.read_pool("mutual.csv")
bills = pool.alloc.bills(33_456_789.12)
bills.alloc.write_table("mutual_bills.csv")
pool.alloc.plot.total().figure.savefig("mutual_total.png")

table = bills.to_dataframe().groupby("trade")["bill"].agg(members="size", billed="sum", largest="max")
print("A made-up mutual's bills", table.to_string(float_format="{:,.2f}".format), sep="\n")
print(f"{bills.size:,} bills, which add up to {float(bills.sum()):,.2f}, are in mutual_bills.csv")
