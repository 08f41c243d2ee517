"""Beside the aggregate package (2.1, Python 3.12 or later), which you must install yourself."""

import warnings

import harness
import numpy as np
import reference
import xarray as xr
from aggregate import Aggregate, Distortion, Portfolio, build
from scipy import stats

import xalloc


def portfolio():
    rate, severity = (values[:1000] for values in reference.section_3_1())
    common = {"sev_name": "dhistogram", "sev_xs": np.arange(256), "freq_name": "poisson"}
    lines = [Aggregate(f"R{n}", exp_en=rate[n], sev_ps=severity[n], **common) for n in range(1000)]
    theirs = Portfolio("Pool", lines)
    update = ("Portfolio.update", harness.seconds(lambda: theirs.update(log2=13, bs=1), 1))
    ours = harness.report(
        "1,000 risks",
        lambda: xalloc.pool(severity, xalloc.Poisson(rate)).alloc.conditional_mean(size=8192),
        update,
    )[1]
    print(f"First share of 450: {float(ours[0, 450]):.9f} and {theirs.density_df['exeqa_R0'][450]:.9f}")


def quantile():
    program = "agg Book 100 claims sev lognorm 2 poisson"
    theirs = (
        "build",
        harness.seconds(lambda: build(program, bs=1 / 8, log2=18, normalize=False).q(0.999), 5),
    )

    def ours():
        claim = xalloc.discretize(stats.lognorm(2), 1 / 8, 2**18)
        return float(xalloc.pool(claim, xalloc.Poisson(100)).alloc.value_at_risk(0.999).sum())

    found = harness.report("From lognorm(2) to the VaR", ours, theirs, 5)[1]
    print(f"VaR at 0.999: {found} and {build(program, bs=1 / 8, log2=18, normalize=False).q(0.999)}")


def bivariate():
    theirs = build(
        "agg Layer 20 claims 200 xs 0 sev 15 * lognorm 1 occurrence net of 170 xs 30 mixed gamma 0.1",
        bs=1,
        log2=13,
    )
    joint = (
        "occ_bivariate",
        harness.seconds(lambda: theirs.occ_bivariate(bs=1, log2_x=11, log2_y=11, total_log2=22)),
    )
    claim = xr.DataArray(theirs.sev_density_gross[:201], dims="k")
    count = xalloc.NegativeBinomial(mean=20, variance=24)
    harness.report("2,048 x 2,048", lambda: claim.alloc.split(30).alloc.aggregate(count, size=2048), joint)


def prices():
    """From the model to the table, for 100 lognormal lines with mixed counts on 2**16 totals."""
    rng, assets = np.random.default_rng(0), 20_000
    claims, sigma, scale = (rng.uniform(*ends, 100).round(2) for ends in ((2, 10), (0.5, 1.2), (10, 25)))
    limit, mixing = 1000, 0.2
    lines = (
        f"agg L{n} {claims[n]} claims {limit} xs 0 sev {scale[n]} * lognorm {sigma[n]} mixed gamma {mixing}"
        for n in range(100)
    )
    program, tables = "port Book " + " ".join(lines), []

    def theirs():
        book = build(program, bs=1, log2=16)
        tables.append(book.pricing_at(Distortion("wang", lam=0.3), a=assets))

    def ours():
        claim = xalloc.discretize(stats.lognorm(sigma, scale=scale), 1, limit=limit)
        count = xalloc.NegativeBinomial(mean=claims, variance=claims * (1 + mixing**2 * claims))
        return xalloc.pool(claim, count).alloc.price(xalloc.wang(0.3), assets)

    found = harness.report("100 lines priced", ours, ("pricing_at", harness.seconds(theirs, 1)), 5)[1]
    for name, column in {"premium": "P", "capital": "Q"}.items():
        print(f"First {name}: {float(found[name][0]):.9f} and {tables[0][column].iloc[0]:.9f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    harness.run(portfolio, quantile, bivariate, prices)
