"""The split of an amount between its neighbours."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from xalloc._kernels.arithmetic.splitting import added_variance, neighbours


def test_the_mean_is_kept_and_the_added_variance_known():
    amounts = np.array([0, 0.5, 3, 7.25])
    points, parts = neighbours(amounts)
    assert_array_equal(points, [[0, 0, 3, 7], [0, 1, 3, 8]])
    assert_allclose((points * parts).sum(axis=0), amounts)
    assert_allclose(added_variance(amounts), [0, 0.25, 0, 3 / 16])
