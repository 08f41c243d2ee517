"""The references of the random models are right, and the check notices what is not."""

import numpy as np
import pytest
from scipy import stats

import xalloc
from random_models import check
from random_models.algebra import Algebra
from random_models.copulas import claimant_chances
from random_models.counts import gamma_poisson_count, poisson_count
from random_models.grids import REAL, WIDE, Lines, Totals
from random_models.questions import Ask

pytestmark = pytest.mark.skipif(not WIDE, reason="the references need the range of an 80-bit long double")


def claim(algebra, risk, pmf):
    return algebra.outcomes(np.array(pmf, REAL), [risk], np.arange(len(pmf))[:, None])


def test_long_convolutions_keep_their_digits_over_many_orders_of_magnitude():
    rng = np.random.default_rng(0)
    a, b = rng.random((2, 3001)) * np.exp(-np.arange(3001, dtype=REAL) * [[0.2], [0.01]])
    exact = np.convolve(a, b)
    found = Totals(3000, np.inf).convolve(a, b)
    assert abs(found / np.append(exact[:3000], exact[3000:].sum()) - 1).max() < 1e-14


def test_poisson_counts_given_their_sum_are_binomial():
    algebra = Algebra(Totals(400, np.inf), np.eye(2), [0, 1])
    claims = claim(algebra, 0, [0.5, 0.5]), claim(algebra, 1, [0, 1])
    law = algebra.sum(map(algebra.random_sum, [poisson_count(2), poisson_count(3)], claims))
    k, pmf = np.arange(400), law[()][:-1]
    np.testing.assert_allclose(np.log(pmf), stats.poisson(4).logpmf(k), rtol=1e-13)
    np.testing.assert_allclose(law[0,][:-1] / pmf, k / 4, rtol=1e-13)
    np.testing.assert_allclose(law[0, 1][:-1] / pmf, k * (k - 1) * 3 / 16, rtol=1e-13)


@pytest.mark.parametrize("grid", [Totals(6, np.inf), Lines([5], np.inf)])
def test_the_last_cell_holds_the_whole_tail(grid):
    algebra = Algebra(grid, [[1]], [0])
    law = algebra.random_sum(gamma_poisson_count(9, REAL(1)), claim(algebra, 0, [0, 1]))
    # A geometric count has no memory: above 5 it is 6 and a new one, of mean 9 and variance 90.
    found = [law[key][-1] for key in [(), (0,), (0, 0)]]
    np.testing.assert_allclose(found, 0.9**6 * np.array([1, 15, 15**2 + 90]), rtol=1e-13)


def test_claimants_under_claytons_copula():
    np.testing.assert_allclose(claimant_chances("clayton", 1, [0.5], [2]), [1 / 3, 1 / 6, 1 / 3], rtol=1e-15)


@pytest.mark.parametrize(
    ("call", "cut", "counted"),
    [
        ("mean()", False, None),
        ("mean() * (1 + 3e-9)", False, "wrong values"),
        ("mean() * (1 + 3e-9)", True, None),
        ("mean() * (1 + 3e-6)", True, "wrong values"),
        ("mean() * inf", False, "wrong values"),
        ("mean() * np.nan", False, "NaN at a possible total"),
        ("mean() * np.nan", True, "NaN at a possible total"),
        ("tvar(2)", True, "exceptions"),
        ("total(size=-1)", False, "exceptions"),
        ("total(size=-1)", True, "legitimate refusals"),
    ],
)
def test_each_kind_of_fault_is_counted(call, cut, counted):
    report, pool = check.Report(0, "", ""), xalloc.pool(amount=[2], frequency=xalloc.Poisson(3))
    check.judge(report, pool, Ask(call, np.ravel, np.array([6.0]), np.array([6.0])), cut)
    assert [name for name in check.COUNTED[2:] if report.counts[name]] == [counted] * bool(counted)
