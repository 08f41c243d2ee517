"""Chernoff's bound, against the normal distribution's closed form."""

import numpy as np
from numpy.testing import assert_allclose

from xalloc._kernels.arithmetic.chernoff import upper_end


def test_both_ends_of_two_normal_distributions():
    tilts, mean, sd = np.geomspace(0.01, 100, 4000), np.array([[3], [50]]), np.array([[1], [4]])
    above, below = (sign * mean * tilts + (sd * tilts) ** 2 / 2 for sign in (1, -1))
    above[:, -1] = np.nan
    assert_allclose(upper_end(above, tilts, -18), [9, 74], rtol=1e-5)
    assert_allclose(-upper_end(below, tilts, -18), [-3, 26], rtol=1e-5)
