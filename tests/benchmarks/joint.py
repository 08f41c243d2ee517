"""A 4,096 x 4,096 negative binomial aggregate, and sampling from it."""

import harness
import numpy as np
from scipy import stats

import xalloc

SIZE = 4096
CLAIM = xalloc.discretize(stats.lognorm(1, scale=15), 1, limit=200).alloc.split(30)
COUNT = xalloc.NegativeBinomial(mean=40, variance=60)


def the_paper():
    """Homer and Clark (2003), equation 1.8."""
    return np.fft.ifft2((1.5 - 0.5 * np.fft.fft2(CLAIM.values, (SIZE, SIZE))) ** -80.0).real


if __name__ == "__main__":
    paper = ("numpy.fft.fft2", harness.seconds(the_paper))
    year = harness.report("Aggregate", lambda: CLAIM.alloc.aggregate(COUNT, size=SIZE), paper)[1]
    print(f"Largest difference: {np.abs(year.values - the_paper()).max():.1e}")
    cells = year.values.ravel() / year.values.sum()
    choice = (
        "Generator.choice",
        harness.seconds(lambda: np.random.default_rng(1).choice(len(cells), 10**7, p=cells), 1),
    )
    harness.report("Ten million trials", lambda: year.alloc.sample(10**7, seed=1), choice)
