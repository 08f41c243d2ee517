"""Five neighbours share a year's losses. Who pays what?"""

import xalloc

sum_insured = {"Bakery": 20_000, "Garage": 50_000, "Florist": 10_000, "Dentist": 30_000, "Cafe": 20_000}
claims_a_year = {"Bakery": 0.30, "Garage": 0.20, "Florist": 0.10, "Dentist": 0.05, "Cafe": 0.40}
pool = xalloc.pool(amount=sum_insured, frequency=xalloc.Poisson(claims_a_year), step=10_000)

bills = pool.alloc.conditional_mean(at=120_000)
print("Bills for a total loss of 120,000")
for name, bill in bills.to_series().items():
    print(f"  {name:<8} {bill:>10,.2f}")
print(f"  {'Sum':<8} {float(bills.sum()):>10,.2f}")
