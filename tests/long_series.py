"""Long series of many shapes, as logarithms, and their products by the definition."""

import numpy as np
from scipy import special, stats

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
