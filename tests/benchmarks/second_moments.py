"""Second moments of four groups beside a TVaR, on 2,000 risks of every kind of pool."""

import sys
import warnings
from functools import partial

import harness
import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import xalloc as X

RISKS, LEVEL = 2000, 0.99


def claims(rng, count=RISKS):
    sizes = stats.lognorm(1, scale=rng.choice([2000, 3000, 5000, 8000], count))
    return X.discretize(sizes, 250, method="unbiased", limit=100_000)


def rates(rng, count=RISKS):
    return rng.gamma(4, 0.05, count)


def loans(rng, count=RISKS):
    return (0.45 * rng.lognormal(12, 1.3, count)).round(2), rng.choice(
        [0.002, 0.005, 0.01, 0.03, 0.08], count
    )


def event_table(rng, events=5000, hit=20):
    event = np.repeat(np.arange(events), hit)
    risk = (rng.integers(RISKS, size=(events, 1)) + np.arange(hit)).ravel() % RISKS
    table = pd.DataFrame({"event": event, "rate": rng.exponential(2 / events, events)[event], "risk": risk})
    table["exposure"] = rng.lognormal(12, 1, RISKS)[risk]
    return table.assign(
        loss=table.exposure * rng.beta(0.8, 8, events)[event] * rng.uniform(0.5, 1, len(table))
    )


def poisson(rng):
    return X.pool(claims(rng), X.Poisson(rates(rng)))


def negative_binomial(rng):
    mean = rates(rng)
    return X.pool(claims(rng), X.NegativeBinomial(mean=mean, variance=mean * rng.uniform(1.1, 2, RISKS)))


def fixed_sums(rng):
    amount, p = loans(rng)
    return X.pool(amount=amount, frequency=X.Bernoulli(p), method="unbiased")


def whole_losses(rng):
    pmf = claims(rng).values * (p := rng.uniform(0.05, 0.4, (RISKS, 1)))
    pmf[:, :1] += 1 - p
    return X.pool(pmf)


def multinomial(rng):
    own = rates(rng)
    return X.multinomial(
        claims(rng), X.NegativeBinomial(mean=own.sum(), variance=3 * own.sum()), own / own.sum()
    )


def common_shock(rng):
    """Each risk has claims of its own, and eight shocks each hit 40 of them."""
    hits = np.vstack([np.eye(RISKS), rng.random((8, RISKS)) < 0.02])
    return X.common_shock(claims(rng), X.Poisson([*rates(rng), *rng.uniform(0.5, 3, 8)]), hits)


def gamma_mixture(rng):
    amount, p = loans(rng)
    loading = xr.DataArray(p * rng.dirichlet([0.3] * 8, RISKS).T, dims=("factor", "risk"))
    return X.gamma_mixture(amount=amount, loading=loading, shape=rng.uniform(0.7, 2, 8), method="unbiased")


def mixture(rng):
    weights = X.states(stats.gamma(20, scale=0.05))
    return X.mixture(
        X.pool(claims(rng), X.Poisson(xr.DataArray(rates(rng), dims="risk") * weights["state"])), weights
    )


def archimedean(rng):
    return X.archimedean(*loans(rng), "clayton", 0.3, method="unbiased")


def vasicek(rng):
    amount, p = loans(rng)
    return X.vasicek(amount, p, 0.24 + 0.12 * np.expm1(-50 * p))


def events(rng):
    return X.read_pool(event_table(rng).drop(columns="exposure"))


def uncertain_events(rng):
    table = event_table(rng)
    return X.event_pool(table.assign(sd=0.6 * table.loss), step=2000)


def joined(rng):
    amount, p = loans(rng, RISKS // 2)
    book = X.vasicek(amount / 10, p, 0.15, step=250, method="unbiased")
    members = X.pool(claims(rng, RISKS // 2), X.Poisson(rates(rng, RISKS // 2)))
    return X.concat([book, members.assign_coords(risk=members["risk"] + RISKS // 2)])


def trials(rng):
    return X.scenario_pool(rng.poisson(0.2 * rng.gamma(20, 0.05, (20_000, 1)), (20_000, RISKS)) * 1000.0)


KINDS = [poisson, negative_binomial, fixed_sums, whole_losses, multinomial, common_shock, gamma_mixture]
KINDS += [mixture, archimedean, vasicek, events, uncertain_events, joined, trials]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Pool | `tvar` | `tail_covariance` | `conditional_variance(at=)` |\n|---|---|---|---|")
    for kind in (each for each in KINDS if each.__name__ in sys.argv[1:] or not sys.argv[1:]):
        rng = np.random.default_rng(0)
        pool = kind(rng)
        pool = pool.assign_coords(group=("risk", rng.integers(4, size=RISKS))).alloc
        high = round(float(pool.value_at_risk(LEVEL).sum()), 3)
        calls = (
            partial(pool.tvar, LEVEL),
            partial(pool.tail_covariance, high),
            partial(pool.conditional_variance, at=high),
        )
        tvar, *others = (harness.seconds(partial(call, by="group")) for call in calls)
        ratios = " | ".join(f"{each / tvar:.1f}" for each in others)
        print(f"| {kind.__name__.replace('_', ' ')} | {tvar:.3f} s | {ratios} |", flush=True)
