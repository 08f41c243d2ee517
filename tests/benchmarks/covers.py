"""Reinsurance at real size: a net insurer, members with annual caps, and a catastrophe tower."""

import tempfile
from pathlib import Path

import harness
import numpy as np
import pandas as pd
from amounts import member_table
from reference import insurer

import xalloc


def net_insurer():
    """A layer on each claim of two lines and a catastrophe layer, beside the gross TVaR."""
    gross = insurer(xalloc, 1000)

    def net():
        per_risk = gross.alloc.net(2e6, 18e6, per="claim", risks=["property", "liability"])
        return per_risk.alloc.net(20e6, 230e6, per="event", share=0.9, risks="catastrophe")

    baseline = "the gross TVaR", harness.seconds(lambda: gross.alloc.tvar(0.99), 5)
    harness.report("the insurer's net pool", net, baseline, 5)
    harness.report("with its TVaR", lambda: net().alloc.tvar(0.99), baseline, 5)
    harness.report("with its price by line", lambda: net().alloc.price(xalloc.wang(0.3), 1.25e9), baseline, 5)


def capped_members(rows=50_000):
    """Each member has its own claims, terms and annual cap; a third have an annual deductible."""
    rng = np.random.default_rng(0)
    table = member_table(rows, rng)
    mean = table["mean"]
    table |= {
        "annual deductible": (mean * rng.uniform(0.1, 0.5, rows) * (rng.random(rows) < 1 / 3)).round(2),
        "annual cap": (mean * rng.uniform(4, 40, rows)).round(2),
    }
    total = round(0.8 * float(table["rate"] @ mean), 2)
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(table).to_csv(path := Path(folder, "members.csv"), index=False)
        name = f"{rows:,} members with annual caps, from CSV to bills"
        _, bills = harness.report(name, lambda: xalloc.read_pool(path).alloc.bills(total), repeats=1)
    print(f"  at the step {bills.attrs['step']:,g}")


def catastrophe_tower(events=30_000, accounts=2000, hit=30):
    """A made-up book with secondary uncertainty, whose three layers' costs go back to the accounts."""
    rng = np.random.default_rng(0)
    size, rows = np.minimum(1e5 * rng.pareto(0.9, events) + 1e4, 1e8), events * hit
    loss = np.repeat(size / hit, hit) * rng.lognormal(-0.5, 1, rows)
    risk = (np.repeat(rng.integers(accounts, size=events), hit) + np.arange(rows) % hit) % accounts
    table = {"event": np.arange(rows) // hit, "risk": risk, "rate": 6 / events, "loss": loss}
    book = xalloc.event_pool(pd.DataFrame(table | {"sd": 0.7 * loss, "exposure": 8 * loss}), step=10_000)
    attachments, limits = [5e6, 15e6, 40e6], [10e6, 25e6, 60e6]

    def prices():
        tower = book.alloc.ceded(attachments, limits, per="event")
        return tower.alloc.reinstatements(limits, [[1, 1], [1], [1]])

    baseline = "the gross TVaR", harness.seconds(lambda: book.alloc.tvar(0.995), 2)
    harness.report(
        "the TVaR net of a layer",
        lambda: book.alloc.net(5e6, 95e6, per="event").alloc.tvar(0.995),
        baseline,
        2,
    )
    harness.report(
        f"a tower's costs for {accounts:,} accounts and {events:,} uncertain events", prices, baseline, 2
    )


if __name__ == "__main__":
    harness.run(net_insurer, capped_members, catastrophe_tower)
