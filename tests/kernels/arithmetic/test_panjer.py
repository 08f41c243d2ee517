"""Panjer's recursion keeps the digits of every coefficient, whatever its size."""

import numpy as np
import pytest
from scipy import special, stats

from xalloc._kernels.arithmetic.panjer import panjer, reachable
from xalloc._kernels.arithmetic.series import Series

SIZE = 30_000
K = np.arange(SIZE)
RNG = np.random.default_rng(0)
PARETO = stats.lomax.logpdf(K, 3, scale=5)
LOGS = {
    "heavy": PARETO,
    "lognormal": stats.lognorm.logpdf(K + 0.5, 0.5, scale=100),
    "limited": np.where(K < 8000, PARETO, np.where(K == 8000, stats.lomax.logsf(8000, 3, scale=5), -np.inf)),
    "bell": stats.poisson.logpmf(K, 10_000),
    "round amounts": PARETO - 30 * (K % 100 != 0),
    "only even": np.where(K % 2, -np.inf, PARETO),
    "rough": np.where(RNG.random(SIZE) < 0.05, 3 * RNG.normal(size=SIZE) - K / 1500, -np.inf),
    "troughs": -0.5 * (K % 7000) - K / 1000,
}
CHECKED = np.unique([*np.geomspace(1, SIZE - 1, 40), *RNG.integers(1, SIZE, 80), 8001, 16_001]).astype(int)


@pytest.mark.parametrize("name", LOGS)
@pytest.mark.parametrize("dispersed", [False, True])
def test_each_total_satisfies_the_recursion(name, dispersed):
    logs = np.where(K > 0, LOGS[name] - special.logsumexp(LOGS[name]), -np.inf)
    claim = Series.exp(logs)
    y = panjer(claim * K * 4.0, SIZE, claim * (0.5 * dispersed)).window(0, SIZE).log()
    with np.errstate(divide="ignore"):
        expected = [log_product(logs + np.log(4 * K + 0.5 * dispersed * abs(k - K)), y, k) for k in CHECKED]
    np.testing.assert_allclose(y[CHECKED] + np.log(CHECKED), expected, rtol=0, atol=1e-10)


def test_totals_that_many_large_claims_reach():
    claims = np.arange(1, 21)[:, None]
    expected = (K == 0) | ((claims * 1500 <= K) & (claims * 1600 >= K)).any(axis=0)
    assert np.array_equal(reachable(np.arange(1500, 1601), SIZE), expected)
