"""Reading large tables, beside ``pandas.read_csv``. An argument sets the number of rows."""

import sys
import tempfile
from functools import partial
from pathlib import Path

import harness
import numpy as np
import pandas as pd

import xalloc

HITS = 20


def events(rows, decimals):
    """Each event hits a run of 20 of the 1,000 accounts, in random parts."""
    rng, count = np.random.default_rng(0), rows // HITS
    event = np.repeat(np.arange(count), HITS)
    loss = rng.lognormal(13, 1.5, count)[event] * rng.dirichlet(np.ones(HITS), count).ravel()
    return pd.DataFrame(
        {
            "event": event,
            "rate": rng.uniform(1e-6, 1e-4, count).round(9)[event],
            "risk": (rng.integers(1000, size=(count, 1)) + np.arange(HITS)).ravel() % 1000,
            "loss": loss.round(decimals),
        }
    )


def members(rows):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "risk": [f"P{n:07}" for n in range(rows)],
            "probability": rng.uniform(0.001, 0.05, rows).round(5),
            "amount": 20_000 * rng.integers(1, 50, rows),
            "region": rng.choice(["North", "South", "East", "West"], rows),
        }
    )


if __name__ == "__main__":
    rows = int(sys.argv[1]) if sys.argv[1:] else 641_200
    read = partial(xalloc.read_pool, step=20_000, method="unbiased")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for kind, make in (
            ("events, to 17 digits", partial(events, decimals=17)),
            ("events, in cents", partial(events, decimals=2)),
            ("members", members),
        ):
            (table := make(rows)).to_csv(path, index=False)
            baseline = "pandas.read_csv", harness.seconds(partial(pd.read_csv, path))
            for name, source in (("CSV", path), ("a DataFrame", table)):
                harness.report(f"{rows:,} rows of {kind}, from {name}", partial(read, source), baseline)
