"""Unrounded amounts at the step that xalloc chooses: a tontine, a loan book and a table of members."""

import tempfile
from functools import partial
from pathlib import Path

import harness
import numpy as np
import pandas as pd
from scipy import special

import xalloc

CORRELATION, LEVEL = 0.2, 0.999


def tontine(members=10_000):
    """Accounts to the cent, at ages from 60 to 95 under Gompertz's law."""
    rng = np.random.default_rng(0)
    accounts = rng.lognormal(10.8, 0.9, members).round(2)
    deaths = 0.007 * np.exp(0.105 * rng.integers(36, size=members))
    total = round(float(accounts @ (rng.random(members) < deaths)), 2)

    def bills():
        pool = xalloc.pool(amount=accounts, frequency=xalloc.Bernoulli(deaths), method="unbiased")
        return pool.alloc.bills(total)

    return bills


def credit_risk_plus(obligors=100_000, sectors=5):
    """Exposures from 1e3 to 1e8, each with its own default rate, a fifth of which no sector drives."""
    rng = np.random.default_rng(0)
    exposure, rate = 10 ** rng.uniform(3, 8, obligors), 10 ** rng.uniform(-3.5, -1.2, obligors)
    loading = 0.8 * rate * (rng.integers(sectors, size=obligors) == np.arange(sectors)[:, None])

    def capital():
        shapes = np.linspace(1, 4, sectors)
        pool = xalloc.gamma_mixture(
            amount=exposure, loading=loading, shape=shapes, base=0.2 * rate, method="unbiased"
        )
        pool.alloc.value_at_risk(0.999)
        return pool.alloc.tvar(0.999)

    return capital


def loan_book(graded, obligors=100_000):
    """Exposures from 1e3 to 1e8, in six grades or each with its own default probability."""
    rng = np.random.default_rng(0)
    exposure, own = 10 ** rng.uniform(3, 8, obligors), 10 ** rng.uniform(-3.5, -1.2, obligors)
    return exposure, rng.choice([3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.06], obligors) if graded else own


def vasicek(exposure, p):
    pool = xalloc.vasicek(exposure, p, CORRELATION)
    pool.alloc.value_at_risk(LEVEL)
    return pool.alloc.tvar(LEVEL)


def simulated(exposure, p, years=100_000):
    """Draw a float32 for each obligor and year, and draw the worst years again for their contributions.

    Defaults are sought only under the year's highest chance, so few normal probabilities are evaluated.
    """
    chances, grade = np.unique(p, return_inverse=True)
    thresholds, factors = special.ndtri(chances), np.random.default_rng(0).standard_normal(years)
    uniform = np.empty(len(p), dtype=np.float32)

    def defaults(year):
        def chance(threshold):
            return special.ndtr((threshold + CORRELATION**0.5 * factors[year]) / (1 - CORRELATION) ** 0.5)

        np.random.Generator(np.random.SFC64(year)).random(out=uniform, dtype=np.float32)
        some = np.flatnonzero(uniform < np.float32(chance(thresholds[-1])))
        own = chance(thresholds)[grade[some]] if len(chances) < len(some) else chance(thresholds[grade[some]])
        return some[uniform[some] < own]

    totals = np.array([exposure[defaults(year)].sum() for year in range(years)])
    worst = np.argsort(totals)[-round(years * (1 - LEVEL)) :]
    return exposure * np.bincount(np.concatenate([*map(defaults, worst)]), minlength=len(p)) / len(worst)


def member_table(rows, rng):
    """Each member has its own mean, CV, deductible and limit."""
    mean = rng.lognormal(9, 0.6, rows).round(2)
    return {
        "risk": [f"M{n:06}" for n in range(rows)],
        "rate": rng.uniform(0.02, 0.3, rows).round(4),
        "mean": mean,
        "cv": rng.uniform(0.5, 2.5, rows).round(3),
        "deductible": (mean * rng.uniform(0.02, 0.2, rows)).round(2),
        "limit": (mean * rng.uniform(5, 30, rows)).round(2),
    }


def members(path, rows=50_000):
    table = member_table(rows, np.random.default_rng(0))
    pd.DataFrame(table).to_csv(path, index=False)
    total = round(0.85 * float(table["rate"] @ table["mean"]), 2)
    return lambda: xalloc.read_pool(path).alloc.bills(total)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name, work in {
            "bills for a tontine of 10,000": tontine(),
            "VaR and TVaR contributions of 100,000 obligors in five sectors": credit_risk_plus(),
            "50,000 members from CSV to bills": members(Path(folder, "members.csv")),
        }.items():
            _, result = harness.report(name, work, repeats=2)
            print(f"  at the step {result.attrs['step']:,g}")
    for name, graded in (("in six grades", True), ("with a probability each", False)):
        book = loan_book(graded)
        baseline = "simulating 100,000 years", harness.seconds(partial(simulated, *book), 1)
        harness.report(
            f"VaR and TVaR under vasicek, 100,000 obligors {name}", partial(vasicek, *book), baseline
        )
