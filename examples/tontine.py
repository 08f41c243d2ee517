"""A made-up tontine of 10,000 members: the accounts of those who die are shared as mortality credits."""

import numpy as np
import pandas as pd

import xalloc

random, n = np.random.default_rng(5), 10_000
members = pd.DataFrame(index=pd.Index([f"T{i:04}" for i in range(n)], name="risk"))
members["age"], members["account"] = random.integers(65, 100, n), random.lognormal(11.5, 0.8, n).round(2)
members["cohort"] = [f"aged {age} to {age + 4}" for age in members.age // 5 * 5]
q = -np.expm1(-np.exp((members.age - 88) / 10) * np.expm1(1 / 10))  # Gompertz: mode 88, dispersion 10
members["released"] = members.account.where(random.random(n) < q, 0)

# Every member gets a credit, the estates of the dead too. That makes its mean q times the account.
pool = xalloc.pool(amount=members.account, frequency=xalloc.Bernoulli(q), method="unbiased")
pool = pool.assign_coords(cohort=("risk", members.cohort.to_numpy()))
credits = pool.alloc.bills(members.released.sum()).rename("credit")
credits.alloc.write_table("credits.csv")
pool.alloc.plot.shares(by="cohort").figure.savefig("credits.png")

table = members.assign(credit=credits.to_series()).groupby("cohort")[["account", "released", "credit"]].sum()
table.loc["Total"] = table.sum()
table["credit, %"] = 100 * table.credit / table.account
print("A made-up tontine's year", table.to_string(float_format="{:,.2f}".format), sep="\n")
