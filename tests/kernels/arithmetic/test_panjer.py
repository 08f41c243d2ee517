"""Panjer's recursion keeps the digits of every coefficient, whatever its size."""

import numpy as np
import pytest
from long_series import CHECKED, LOGS, SIZE, K, log_product
from scipy import special

from xalloc._kernels.arithmetic.panjer import panjer, reachable
from xalloc._kernels.arithmetic.series import Series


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
