"""Simulated years: a wide table in memory, a year-event table in a CSV file, and correlated lines."""

import tempfile
from functools import partial
from pathlib import Path

import harness
import numpy as np
import pandas as pd
import reference

import xalloc

LEVEL, PERIODS = 0.99, [2, 5, 10, 25, 50, 100, 200, 250, 500, 1000]


def wide():
    table = pd.DataFrame(np.random.default_rng(0).lognormal(size=(10**6, 50)))

    def by_pandas():
        worst = table.sum(axis=1).nlargest(round(len(table) * (1 - LEVEL)))
        return table.loc[worst.index].mean()

    name = (
        f"TVaR of a million trials by 50 lines ({table.to_numpy().nbytes / 1e6:.0f} MB), from the DataFrame"
    )
    baseline = ("sum, nlargest and mean in pandas", harness.seconds(by_pandas, 5))
    _, found = harness.report(name, lambda: xalloc.scenario_pool(table).alloc.tvar(LEVEL), baseline, 5)
    np.testing.assert_allclose(found, by_pandas(), rtol=1e-10)


def year_event_table(rng, events=500_000, hit=10, years=100_000, accounts=10_000):
    """Each event strikes a run of accounts."""
    first = rng.integers(accounts, size=(events, 1))
    return pd.DataFrame(
        {
            "YearID": np.sort(rng.integers(1, years + 1, events)).repeat(hit),
            "EventID": 270_000_000 + np.arange(events).repeat(hit),
            "ContractID": (first + np.arange(hit)).ravel() % accounts,
            "GrossLoss": (rng.lognormal(8, 1.5, events).repeat(hit) * rng.lognormal(size=events * hit)).round(
                2
            ),
        }
    )


def year_events():
    def curves():
        pool = xalloc.read_pool(path, columns={"ContractID": "risk"}, trials=100_000)
        return [pool.alloc.exceedance(PERIODS, basis=basis) for basis in ("aggregate", "occurrence")]

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "years.csv")
        year_event_table(np.random.default_rng(0)).to_csv(path, index=False)
        baseline = ("pandas.read_csv alone", harness.seconds(lambda: pd.read_csv(path)))
        harness.report("5 million rows and 10,000 accounts, from CSV to both curves", curves, baseline)


def correlated():
    lines = reference.insurer(xalloc, 1000)
    for name, df in (("Gaussian", None), ("t", 4)):
        work = partial(xalloc.correlate, lines, 0.25, df=df)
        _, pool = harness.report(f"Twelve lines at step 1,000 over 2^20 trials, {name} copula", work)
    harness.report("Their TVaR with its standard error", partial(pool.alloc.tvar, LEVEL))


if __name__ == "__main__":
    harness.run(wide, year_events, correlated)
