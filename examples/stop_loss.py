"""An excess layer and a stop loss on the same claims (Homer and Clark, 2003, section 2)."""

import xarray as xr

import xalloc

claim = xr.DataArray([0, 0.378, 0.235, 0.146, 0.091, 0.150], {"k": range(0, 1_000_001, 200_000)})

# The insured keeps 600,000 of each claim, and we pay the next 400,000.
year = claim.alloc.split(retention=600_000, limit=400_000).alloc.aggregate(
    xalloc.NegativeBinomial(mean=5, variance=6)
)

# We also pay what it keeps beyond 3,000,000 in a year. The paper's figures leave that unlimited.
covers = year.alloc.cover("retained", attachment=3_000_000).rename(retained="stop_loss")
hit = covers.stop_loss > 0
mean, when_hit = covers.alloc.mean(), covers.alloc.mean(where=hit)

print(
    f"The stop loss costs {mean.sel(risk='stop_loss'):,.0f} and is hit in "
    f"{covers.alloc.probability(hit):.2%} of years."
)
print(f"It then pays {when_hit.sel(risk='stop_loss'):,.0f} on average,")
print(f"and the layer {when_hit.sel(risk='excess'):,.0f} instead of {mean.sel(risk='excess'):,.0f}.")
print(f"The two together have a 99% TVaR of {covers.alloc.total().alloc.tvar(0.99):,.0f}.")
