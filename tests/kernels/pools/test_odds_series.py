"""The series in the odds, against the logarithm that it stands for."""

import numpy as np
from numpy.testing import assert_allclose

from xalloc._kernels.pools.odds_series import Amounts, Multiples, terms_needed


def test_the_series_gives_the_log_transform_and_both_moments():
    whole, part, p, z = (
        np.array([3, 0, 5]),
        np.array([0, 0.4, 0.75]),
        np.array([0.3, 0.01, 0.1]),
        np.exp(0.7j),
    )
    odds = p / (1 - p)
    own = Multiples(Amounts(whole, part), terms_needed(odds))
    rates = -((-odds[own.owner]) ** own.copies) / own.copies * own.probability

    def by_claim(values):
        return [values[own.owner == n].sum() for n in range(3)]

    def claim(order):
        return (1 - part) * whole**order * z**whole + part * (whole + 1) ** order * z ** (whole + 1)

    transform = 1 - p + p * claim(0)
    assert_allclose(by_claim(rates * (z**own.lag - 1)), np.log(transform), rtol=1e-13)
    for order in (1, 2):
        assert_allclose(
            by_claim(rates * own.sums(order) * z**own.lag), p * claim(order) / transform, rtol=1e-13
        )
