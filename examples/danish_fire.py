"""Allocate capital to the covers of the Danish fire losses, 1980 to 1990.

Usage: python danish_fire.py danish_fire_multi.csv (Copenhagen Reinsurance; in R's fitdistrplus)
"""

import sys

import pandas as pd

import xalloc

fires = pd.read_csv(sys.argv[1])[["Building", "Contents", "Profits"]]

# Each fire of the eleven years is an event that hits all three covers at once.
pool = xalloc.event_pool(fires, rate=1 / 11, step=0.1)

print(f"VaR at 99.5%: {pool.alloc.value_at_risk(0.995).sum():,.1f} million kroner")
print(pool.alloc.summary(0.995).to_pandas().round(2))
