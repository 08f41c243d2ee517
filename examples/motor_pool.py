"""Bill 67,856 real motor policies for the year's actual loss (de Jong and Heller, 2008).

Usage: python motor_pool.py car_policies.csv [bills.nc]
"""

import argparse

import pandas as pd

import xalloc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("policies", help="the dataCar table of R's insuranceData package, as CSV")
parser.add_argument("bills", nargs="?", default="bills.nc")
arguments = parser.parse_args()
policies = pd.read_csv(arguments.policies)

# Claim rates go by the driver's age, and claim sizes by area.
ages = policies.groupby("agecat")
rate = policies["exposure"] * ages["numclaims"].transform("sum") / ages["exposure"].transform("sum")
single = policies[policies["numclaims"] == 1]
severity = xalloc.empirical(single["claimcst0"], step=100, by=single["area"])
pool = xalloc.pool(severity, xalloc.Poisson(rate), curve=policies["area"])

bills = pool.alloc.conditional_mean(at=round(policies["claimcst0"].sum(), 2))
bills.alloc.to_netcdf(arguments.bills)
print(bills.groupby("area").sum().to_series().map("{:,.2f}".format).to_string())
print(f"{bills.size:,} bills, which add up to {float(bills.sum()):,.2f}, are in {arguments.bills}")
