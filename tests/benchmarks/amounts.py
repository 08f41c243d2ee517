"""Unrounded amounts at the step that xalloc chooses: a tontine, a loan book and a table of members."""

import tempfile
from pathlib import Path

import harness
import numpy as np
import pandas as pd

import xalloc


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


def members(path, rows=50_000):
    """Each member has its own mean, CV, deductible and limit."""
    rng = np.random.default_rng(0)
    mean = rng.lognormal(9, 0.6, rows).round(2)
    table = {
        "risk": [f"M{n:06}" for n in range(rows)],
        "rate": rng.uniform(0.02, 0.3, rows).round(4),
        "mean": mean,
        "cv": rng.uniform(0.5, 2.5, rows).round(3),
        "deductible": (mean * rng.uniform(0.02, 0.2, rows)).round(2),
        "limit": (mean * rng.uniform(5, 30, rows)).round(2),
    }
    pd.DataFrame(table).to_csv(path, index=False)
    total = round(0.85 * float(table["rate"] @ mean), 2)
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
