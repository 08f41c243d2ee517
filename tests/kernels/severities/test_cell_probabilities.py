"""The unbiased method's cells, and laws taken many at a time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import xalloc


def tents(law, step, points):
    """Integrate the density against the tent at each point."""
    nodes, weights = special.roots_legendre(20)
    t = (nodes + 1) / 2
    x = np.asarray(points)[:, None] * step
    return (law.pdf(x - t * step) + law.pdf(x + t * step)) @ ((1 - t) * weights) * step / 2


@pytest.mark.parametrize(
    ("law", "size"),
    [
        (stats.lognorm(2, scale=8), 2**17),
        (stats.gamma(200, scale=3), 2500),
        (stats.weibull_min(3, scale=400), 2500),
        (stats.expon(scale=2), 1000),
        (stats.pareto(1.5, scale=100), 3000),
    ],
)
def test_cells_keep_their_digits(law, size):
    points = np.unique(np.r_[20:1000, 1000:size:97, size // 2 - 8 : size // 2 + 8])
    assert_allclose(xalloc.discretize(law, 1, size, "unbiased")[points], tents(law, 1, points), rtol=2e-9)


def test_a_histogram_with_bins_as_wide_as_the_cells():
    heights = np.exp(-np.arange(2000) / 300)
    law = stats.rv_histogram((heights, np.arange(2001.0)), density=False)
    expected = np.convolve(heights / heights.sum(), [0.5, 0.5])
    assert_allclose(xalloc.discretize(law, 1, method="unbiased"), expected, rtol=1e-8)


def test_a_small_atom_in_a_smooth_law():
    class Spiked(stats.rv_continuous):
        def _sf(self, x):
            return (1 - 1e-6) * np.exp(-x / 500) + 1e-6 * (x < 700.25)

        def _cdf(self, x):
            return 1 - self._sf(x)

    expected = (1 - 1e-6) * tents(stats.expon(scale=500), 1, range(690, 710))
    expected[10:12] += [0.75e-6, 0.25e-6]
    assert_allclose(xalloc.discretize(Spiked(a=0), 1, 1000, "unbiased")[690:710], expected, rtol=1e-9)


def test_many_laws_each_with_its_own_limit():
    random = np.random.default_rng(0)
    s, scale, limit = (random.uniform(*ends, 1000) for ends in [(0.2, 2), (500, 5000), (50, 60_000)])
    pmf = xalloc.discretize(stats.lognorm(s, scale=scale), 100, method="unbiased", limit=limit)
    z = np.log(limit / scale) / s
    expected = scale * np.exp(s**2 / 2) * special.ndtr(z - s) + limit * special.ndtr(-z)
    assert_allclose(pmf @ pmf["k"], expected, rtol=1e-12)
    assert not pmf.values[pmf["k"].values >= limit[:, None] + 100].any()
