"""Trials of each risk's own loss, beside drawing every claim."""

from functools import partial

import harness
import numpy as np
import reference

import xalloc


def claim_by_claim(trials):
    rng, loss = np.random.default_rng(1), []
    for _, law, limit, mean, variance in reference.insurer_lines():
        mixing = (
            rng.gamma(mean**2 / (variance - mean), variance / mean - 1, trials) if variance > mean else mean
        )
        counts = rng.poisson(mixing, trials)
        claims = np.minimum(law.rvs(size=counts.sum(), random_state=rng), limit)
        loss.append(np.bincount(np.repeat(np.arange(trials), counts), claims, trials))
    return loss


def insurer():
    pool, trials = reference.insurer(xalloc, 1000), 10**6
    plain = (
        "each claim, scaled up from 50 trials",
        harness.seconds(lambda: claim_by_claim(50), 1) * trials / 50,
    )

    draw = partial(pool.alloc.sample, trials, seed=1, losses=True)
    harness.report("A million trials of twelve lines' losses", draw, plain, 1)
    harness.report("The same with their shares", lambda: draw().compute(), None, 1)


def loans():
    rng = np.random.default_rng(0)
    pool = xalloc.vasicek(rng.integers(1, 20, 10_000), rng.uniform(0.001, 0.02, 10_000), 0.2, step=1)
    pool = pool.assign_coords(sector=("risk", rng.integers(20, size=10_000)))

    draw = partial(pool.alloc.sample, 100_000, seed=1, losses=True, by="sector")
    harness.report("100,000 trials of 10,000 loans, by sector", draw, None, 1)


if __name__ == "__main__":
    harness.run(insurer, loans)
