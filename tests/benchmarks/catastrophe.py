"""Hurricanes with secondary uncertainty (from the folder in XALLOC_DATA)."""

import os
from functools import partial
from pathlib import Path

import harness
import numpy as np
import pandas as pd
from scipy import stats

import xalloc

STEP, LEVEL = 5000, 0.995


def by_scipy(table):
    """Return the rate of each total, from the beta distribution function on each event's grid."""
    out = np.zeros(int(table["exposure"].max() / STEP) + 2)
    for rate, mean, sd, exposure in table[["rate", "loss", "sd", "exposure"]].to_numpy():
        both, edges = mean * (exposure - mean) / sd**2 - 1, np.arange(int(exposure / STEP) + 2) + 0.5
        cdf = stats.beta.cdf(edges * STEP / exposure, both * mean / exposure, both * (1 - mean / exposure))
        out[: len(edges)] += rate * np.diff(cdf, prepend=0)
    return out


def over_accounts(table, rng):
    """Spread each event over a run of 20 of 1,000 accounts, in random parts."""
    rows = table.loc[table.index.repeat(20)].reset_index(drop=True)
    rows["risk"] = (rng.integers(1000, size=(len(table), 1)) + np.arange(20)).ravel() % 1000
    rows[["loss", "sd", "exposure"]] *= rng.dirichlet(np.ones(20), len(table)).reshape(-1, 1)
    return rows


def tvar(table):
    return xalloc.event_pool(table, step=STEP).alloc.tvar(LEVEL)


if __name__ == "__main__":
    events, rng = (
        pd.read_csv(Path(os.environ["XALLOC_DATA"], "us_hurricane_elt.csv")),
        np.random.default_rng(0),
    )
    table = events.set_axis(["event", "rate", "loss"], axis=1).astype(float).assign(risk=0)
    alike = table.assign(sd=0.8 * table["loss"], exposure=9 * table["loss"])
    cv, multiple = rng.uniform(0.2, 1.8, len(table)), rng.uniform(4.5, 13.5, len(table))
    varied = table.assign(sd=cv * table["loss"], exposure=multiple * table["loss"])
    for name, each in (("one shape", alike), ("32,060 shapes", varied)):
        baseline = ("scipy.stats.beta.cdf alone", harness.seconds(partial(by_scipy, each), 1))
        harness.report(f"Hurricanes of {name}, TVaR", partial(tvar, each), baseline)
    harness.report("The same over 1,000 accounts", partial(tvar, over_accounts(varied, rng)), baseline)
