"""How much is the tail understated if loss and expense are taken as independent?

Usage: python real_loss_and_expense.py loss_alae.csv (1,500 claims; Frees and Valdez, 1998)
"""

import sys

import pandas as pd

import xalloc

claims = pd.read_csv(sys.argv[1])[["loss", "alae"]]
claim = xalloc.empirical(claims, step={"loss": 10_000, "alae": 5_000}, method="unbiased")
apart = claim.sum("alae") * claim.sum("loss")
count = xalloc.NegativeBinomial(mean=10, variance=15)

# The same claims drive both amounts, so even independent sizes leave the sums dependent.
years = {
    "as observed": claim.alloc.aggregate(count),
    "sizes independent": apart.alloc.aggregate(count),
    "sums independent": claim.sum("alae").alloc.aggregate(count) * claim.sum("loss").alloc.aggregate(count),
}
tvar = pd.Series({name: float(year.alloc.total().alloc.tvar(0.99)) for name, year in years.items()})
for name, value in tvar.items():
    print(f"99% TVaR with {name}: {value:,.0f} ({value / tvar.iloc[0] - 1:+.1%})")
