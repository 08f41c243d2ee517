"""Joint aggregates on a grid of 4,096 x 4,096, and sampling from one."""

import bisect
from functools import partial

import harness
import numpy as np
import scipy.fft
from scipy import stats

import xalloc

SIZE = 4096
# The baseline must be right to this, relative, in the likeliest cells that hold this probability.
RIGHT, BULK = 1e-6, 0.99
LENGTHS = sorted({scipy.fft.next_fast_len(n, real=True) for n in range(256, 2 * SIZE)})


def layers(scale, limit, retention):
    return xalloc.discretize(stats.lognorm(1, scale=scale), 1, limit=limit).alloc.split(retention)


def dense(scale, points):
    """A claim with mass in every cell: two gamma amounts, independent given a common state."""
    x = np.arange(points)
    states = [
        np.diff(stats.gamma(2, scale=scale * s).cdf(np.append(x, np.inf))) for s in np.linspace(0.4, 1.6, 25)
    ]
    like = layers(scale, 2 * points - 2, points - 1)
    return like.copy(data=np.mean([np.outer(each, each) for each in states], axis=0))


def negative_binomial(mean, variance):
    d = variance / mean - 1
    return xalloc.NegativeBinomial(mean=mean, variance=variance), lambda z: (1 + d - d * z) ** (-mean / d)


def poisson(mean):
    return xalloc.Poisson(mean), lambda z: np.exp(mean * (z - 1))


CASES = {
    "160 claims, two layers": (layers(15, 200, 18), *negative_binomial(160, 640)),
    "40 claims, two layers": (layers(45, 600, 66), *negative_binomial(40, 60)),
    "40 claims, dense": (dense(22, 256), *negative_binomial(40, 60)),
    "5 claims, two layers": (layers(100, 800, 230), *negative_binomial(5, 7.5)),
    "5 claims, dense": (dense(60, 768), *negative_binomial(5, 7.5)),
    "5 Poisson claims, two layers": (layers(110, 900, 290), *poisson(5)),
    "40 claims in a corner of the grid": (layers(15, 200, 30), *negative_binomial(40, 60)),
}


def plain(claim, pgf, shape):
    """Homer and Clark (2003), equation 1.8, with real transforms."""
    return scipy.fft.irfft2(pgf(scipy.fft.rfft2(claim, shape, workers=2)), shape, workers=2, overwrite_x=True)


def shortest(law):
    """Find the grid of fewest cells on which what wraps around leaves the bulk of a law right."""
    ordered = np.sort(law[law > 1e-12])[::-1]
    bulk = np.nonzero(law >= ordered[np.searchsorted(np.cumsum(ordered), BULK)])

    def is_right(axis, length):
        moved = [index + length * (n == axis) for n, index in enumerate(bulk)]
        inside = moved[axis] < law.shape[axis]
        wrapped = law[moved[0][inside], moved[1][inside]]
        return length > bulk[axis].max() and np.all(wrapped <= RIGHT * law[bulk][inside])

    return [LENGTHS[bisect.bisect(LENGTHS, False, key=partial(is_right, axis))] for axis in range(2)]


def compare(name, claim, count, pgf):
    whole = claim.alloc.aggregate(count).values
    shape = shortest(whole)
    baseline = (
        f"rfft2 on {shape[0]:,} x {shape[1]:,}",
        harness.seconds(lambda: plain(claim.values, pgf, shape)),
    )
    return harness.report(name, lambda: claim.alloc.aggregate(count, size=SIZE), baseline)[1]


if __name__ == "__main__":
    for name, case in CASES.items():
        year = compare(name, *case)
    cells = year.values.ravel() / year.values.sum()
    choice = (
        "Generator.choice",
        harness.seconds(lambda: np.random.default_rng(1).choice(len(cells), 10**7, p=cells), 1),
    )
    harness.report("Ten million trials", lambda: year.alloc.sample(10**7, seed=1), choice)
