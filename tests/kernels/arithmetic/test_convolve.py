"""Long convolutions keep the digits of every coefficient, whatever its size."""

import numpy as np
import pytest
from scipy import special, stats

from xalloc._kernels.arithmetic.convolve import convolve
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


def log_product(a, b, k):
    return special.logsumexp(a[: k + 1] + b[k::-1])


@pytest.mark.parametrize(
    ("a", "b"), [*zip(LOGS, LOGS, strict=True), ("bell", "limited"), ("troughs", "heavy")]
)
def test_convolution(a, b):
    found = convolve(Series.exp(LOGS[a]), Series.exp(LOGS[b]), 0, SIZE).window(0, SIZE).log()
    expected = [log_product(LOGS[a], LOGS[b], k) for k in CHECKED]
    np.testing.assert_allclose(found[CHECKED], expected, rtol=0, atol=1e-10)
