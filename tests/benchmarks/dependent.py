"""Dependent lines, joint tails, and a hurricane event table (from the folder in XALLOC_DATA)."""

import os
from functools import partial
from pathlib import Path

import harness
import numpy as np
import pandas as pd
import reference
from scipy import sparse, stats

import xalloc

YEARS, LEVEL = 1_000_000, 0.995


def models(count, volume):
    rate, severity = reference.section_3_1(count)
    rate = volume * (rate + 0.05)
    weights = xalloc.states(stats.gamma(5, scale=0.2))
    lines = xalloc.pool(severity, xalloc.Poisson(rate))["poisson_mean"]
    return {
        "multinomial": xalloc.multinomial(
            severity, xalloc.NegativeBinomial(mean=rate.sum(), variance=3 * rate.sum()), rate / rate.sum()
        ),
        "common shock": xalloc.common_shock(
            severity, xalloc.Poisson([0.2, *rate]), [np.ones(count), *np.eye(count)]
        ),
        "gamma factor": xalloc.gamma_mixture(severity, rate / 2, 5, rate / 2),
        "mixture": xalloc.mixture(xalloc.pool(severity, xalloc.Poisson(lines * weights["state"])), weights),
    }


def simulate(table, only_the_tail=False):
    """Draw every year's events, and split each year among the accounts, or only the worst years."""
    rng = np.random.default_rng(1)
    loss = sparse.csr_array((table["loss"], (table["event"], table["risk"])))
    rate = np.zeros(loss.shape[0])
    rate[table["event"]] = table["rate"]
    event = np.repeat(np.arange(len(rate)), rng.poisson(rate * YEARS))
    year, tail = rng.integers(YEARS, size=len(event)), round(YEARS * (1 - LEVEL))
    if not only_the_tail:
        years = sparse.csr_array((np.ones(len(event)), (year, event)), (YEARS, len(rate))) @ loss
        return years[np.argpartition(years.sum(axis=1), -tail)[-tail:]].sum(axis=0) / tail
    worst = np.zeros(YEARS, dtype=bool)
    worst[np.argpartition(np.bincount(year, loss.sum(axis=1)[event], YEARS), -tail)[-tail:]] = True
    return np.bincount(event[worst[year]], minlength=len(rate)) @ loss / tail


def hurricanes(path):
    """Each event hits a run of 20 of the 1,000 accounts, in random parts."""
    events, rng = pd.read_csv(path), np.random.default_rng(0)
    event = np.repeat(np.arange(len(events)), 20)
    risk = (rng.integers(1000, size=(len(events), 1)) + np.arange(20)).ravel() % 1000
    loss = events["Loss"].values[event] * rng.dirichlet(np.ones(20), len(events)).ravel()
    table = pd.DataFrame({"event": event, "rate": events["Rate"].values[event], "risk": risk, "loss": loss})

    def exact(step):
        return xalloc.event_pool(table, step=step, method="unbiased").alloc.tvar(LEVEL)

    for name, only_the_tail in (("a year loss table", False), ("splitting only the worst years", True)):
        simulation = (name, harness.seconds(partial(simulate, table, only_the_tail)))
        found = harness.report("Hurricanes", lambda: exact(20_000), simulation, 9)[1].sortby("risk").values
    fine = exact(1000).sortby("risk").values
    for name, values in (("step 20,000", found), ("simulation", simulate(table, True))):
        errors = np.abs(values / fine - 1)
        print(
            f"Error of {name} beside step 1,000: median {np.median(errors):.1e}, largest {errors.max():.1e}"
        )


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    copula = xalloc.archimedean(rng.integers(1, 11, 1000), rng.uniform(0.001, 0.05, 1000), "clayton", 0.5)
    for name, pool in (models(1000, 1) | {"Clayton copula": copula}).items():
        harness.report(f"1,000 lines, {name}, TVaR", partial(pool.alloc.tvar, LEVEL), repeats=1)
    for name, pool in models(10, 30).items():
        thresholds = 2 * pool.alloc.mean()
        harness.report(
            f"10 lines, {name}, MTCE and MTCOV",
            lambda p=pool, s=thresholds: (p.alloc.mtce(s), p.alloc.mtcov(s)),
            repeats=1,
        )
    hurricanes(Path(os.environ["XALLOC_DATA"], "us_hurricane_elt.csv"))
