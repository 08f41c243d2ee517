"""The pool of Blier-Wong, Cossette and Marceau (2022), section 3.1, and its variants."""

import harness
import numpy as np
import reference
import scipy.fft
from scipy import stats

import xalloc

SIZE = 8192


def algorithm_1(rate, severity):
    """The paper's method, batched, with one transform for the law of the total."""
    spectrum = np.exp(scipy.fft.rfft(rate @ severity, SIZE) - rate.sum())
    law = scipy.fft.irfft(spectrum, SIZE)
    weighted, out = severity * np.arange(severity.shape[1]) * rate[:, None], np.empty((len(rate), SIZE))
    for first in range(0, len(rate), 250):
        block = scipy.fft.rfft(weighted[first : first + 250], SIZE, workers=2)
        block *= spectrum
        with np.errstate(all="ignore"):
            np.divide(
                scipy.fft.irfft(block, SIZE, workers=2, overwrite_x=True), law, out=out[first : first + 250]
            )
    return out


def right(table):
    with np.errstate(all="ignore"):
        return np.count_nonzero(
            np.abs(np.asarray(table).sum(axis=0) - np.arange(SIZE)) <= 1e-9 * np.arange(SIZE)
        )


def table(severity, frequency=None):
    return xalloc.pool(severity, frequency).alloc.conditional_mean(size=SIZE)


def long_severities():
    """The law lies well within the 8,192 totals, so the paper's method needs no longer a grid."""
    rng = np.random.default_rng(0)
    laws = stats.lognorm(rng.uniform(0.8, 1.5, 10_000), scale=rng.uniform(1, 4, 10_000))
    rate, severity = rng.exponential(0.1, 10_000), xalloc.discretize(laws, 1, method="unbiased", limit=2047)
    paper = ("Algorithm 1", harness.seconds(lambda: algorithm_1(rate, severity.values), 5))
    pool = xalloc.pool(severity, xalloc.Poisson(rate))
    shares = harness.report(
        "Lognormal severities on 2,048 points", lambda: pool.alloc.conditional_mean(size=SIZE), paper, 5
    )[1]
    print(
        f"Totals whose shares add up: {right(shares):,}; by Algorithm 1: "
        f"{right(algorithm_1(rate, severity.values)):,}"
    )


def section_3_1():
    rate, severity = reference.section_3_1()
    paper = ("Algorithm 1", harness.seconds(lambda: algorithm_1(rate, severity), 5))
    elapsed, shares = harness.report(
        "Poisson, whole table", lambda: table(severity, xalloc.Poisson(rate)), paper, 5
    )
    print(
        f"Totals whose shares add up: {right(shares):,}; by Algorithm 1: "
        f"{right(algorithm_1(rate, severity)):,}"
    )

    whole = np.zeros_like(severity)
    whole[:, 0] = np.exp(-rate * (1 - severity[:, 0]))
    for k in range(1, 256):
        whole[:, k] = (
            rate
            / k
            * np.einsum("ij,j,ij->i", severity[:, 1 : k + 1], np.arange(1, k + 1), whole[:, k - 1 :: -1])
        )
    for name, work in {
        "Negative binomial": lambda: table(
            severity, xalloc.NegativeBinomial(mean=rate, variance=rate + rate**2 / 2)
        ),
        "Generalized Poisson": lambda: table(severity, xalloc.GeneralizedPoisson(0.9 * rate, 0.1)),
        "Whole-loss pmfs": lambda: table(whole),
    }.items():
        shares = harness.report(name, work, ("Poisson", elapsed))[1]
        assert right(shares) == SIZE

    for count in (10_000, 100_000):
        rate, severity = reference.section_3_1(count)
        pool = xalloc.pool(severity, xalloc.Poisson(rate)).assign_coords(zone=("risk", np.arange(count) % 10))
        rng = np.random.default_rng(0)
        life = xalloc.pool(
            amount=rng.integers(1, 200, count), frequency=xalloc.Bernoulli(rng.uniform(0, 0.01, count))
        )
        for name, work in {
            "at=": lambda pool=pool, count=count: pool.alloc.conditional_mean(at=0.45 * count),
            "by=": lambda pool=pool: pool.alloc.conditional_mean(by="zone"),
            "TVaR": lambda pool=pool: pool.alloc.tvar(0.995),
            "life pool, at=": lambda life=life, count=count: life.alloc.conditional_mean(at=0.55 * count),
        }.items():
            harness.report(f"{count:,} risks, {name}", work)


if __name__ == "__main__":
    harness.run(section_3_1, long_severities)
