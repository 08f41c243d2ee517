"""Small and large losses for a DFA model (Homer and Clark, 2003, section 4)."""

import xarray as xr

import xalloc

claim = xr.DataArray([0, 0.438, 0.246, 0.138, 0.078, 0.100], {"k": range(0, 1_000_001, 200_000)})
count = xalloc.NegativeBinomial(mean=10, variance=20)

# A year with many small losses tends to have more large ones as well.
tables = claim.alloc.dfa_tables(count, threshold=1_000_000)
print("Percent chance of each number of large losses, given the small ones:")
print((100 * tables.conditional.sel(small=[0, 2e6, 5e6], large=slice(4))).to_pandas().round(2))

# So their amounts move together (equation 4.1), as they would not with a Poisson count.
amounts = claim.alloc.split_large(1_000_000, amounts=True).alloc.aggregate(count)
covariance = amounts.alloc.covariance().sel(risk="small", risk2="large")
print(f"Covariance of the small and the large losses: {covariance:.4g}")

# Simulate the small losses in bulk and the large ones singly, keeping that link.
years, large_losses = claim.alloc.simulate_years(count, threshold=1_000_000, n=100_000, seed=1)
print(f"Correlation of small and large: {xr.corr(years.small, years.large):.2f}")

years.alloc.to_netcdf("years.nc")
large_losses.alloc.write_table("large_losses.csv")
