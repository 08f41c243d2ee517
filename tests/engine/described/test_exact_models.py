"""Few fixed sums have exact answers, however the sums are rounded."""

import numpy as np
from contract import members

import xalloc


def test_close_sums_keep_their_order_in_the_tail():
    p, amounts = np.array([0.05, 0.02, 0.01]), np.array([100_130.5, 99_870.25, 400_000])
    claimed = np.indices((2, 2, 2)).reshape(3, -1).T
    claimed = claimed[np.argsort(-claimed @ amounts)]
    worst = np.minimum(np.cumsum(np.where(claimed, p, 1 - p).prod(axis=1)), 0.05)
    found = members(probability=p, amount=amounts).alloc.tvar(0.95)
    np.testing.assert_allclose(found, np.diff(worst, prepend=0) @ claimed * amounts / 0.05, rtol=1e-9)
    assert found.attrs["step"] == found.attrs["part_error"] == 0


def test_a_total_that_one_pair_of_sums_makes():
    amounts = [100_000.10, 200_000.20, 149_900.55, 150_150.35]
    pool = xalloc.pool(amount=amounts, frequency=xalloc.Bernoulli(0.1), method="unbiased")
    np.testing.assert_allclose(pool.alloc.bills(300_000.30), [*amounts[:2], 0, 0], atol=1e-6)


def test_equal_sums_share_the_largest_occurrence_fairly():
    pool = members(probability=[0.6, 0.3, 0.1], amount=[100.25, 100.25, 7.123456])
    first = np.array([0.6 * (1 - 0.3 / 2), 0.3 * (1 - 0.6 / 2)])
    found = pool.alloc.exceedance(2, basis="occurrence")["loss"]
    np.testing.assert_allclose(found, [*(100.25 * first / first.sum()), 0], rtol=1e-9)
