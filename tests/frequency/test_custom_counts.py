"""Counts that users define, moment transforms, and the newer families at the ends of their ranges."""

from pathlib import Path

import mpmath
import numpy as np
import pytest
import reference as ref
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats

import xalloc
from xalloc._kernels.arithmetic.polynomials import log_polynomial, polynomial
from xalloc._kernels.counts.logarithmic import Logarithmic
from xalloc._kernels.counts.modified_counts import ZeroModified

N = np.arange(300)
CLAIM = [0.1, 0.4, 0.3, 0.2]


def geometric(p, **keywords):
    return xalloc.CustomCount(lambda n, p: np.log1p(-p) + n * np.log(p), {"p": p}, log=True, **keywords)


def consul(lam, theta):
    return np.log(lam) + (N - 1) * np.log(lam + N * theta) - lam - N * theta - special.gammaln(N + 1)


@pytest.mark.parametrize(
    ("count", "actuar"),
    [
        (xalloc.Logarithmic(0.8), [0.051807907, 0.21611650, 0.19967285, 0.17315194]),
        (xalloc.PoissonInverseGaussian(2.5, 2), [0.28390204, 0.11030002, 0.11455724, 0.11167928]),
    ],
)
def test_values_from_actuar(count, actuar):
    assert_allclose(xalloc.pool(CLAIM, count).alloc.total(size=4), actuar, atol=6e-9, rtol=0)


@pytest.mark.parametrize(
    ("mean", "shape", "n"),
    [(1e-9, 1e-20, 7), (1e-9, 1e5, 3), (1e8, 1, 40), (100, 1e-6, 900), (30, 1e30, 45), (2000, 1e7, 2100)],
)
def test_inverse_gaussian_keeps_its_digits(mean, shape, n):
    with mpmath.workdps(80):
        spread = 2 * mpmath.mpf(mean) ** 2 / shape
        before = mpmath.exp(shape * (1 - mpmath.sqrt(1 + spread)) / mean)
        term = before * mean / mpmath.sqrt(1 + spread)
        for j in range(2, n + 1):
            before, term = term, (spread * (j - 1.5) * term + mean**2 * before / (j - 1)) / (j + j * spread)
    count = xalloc.PoissonInverseGaussian(mean, shape)
    assert_allclose(count.pmf(n), float(term), rtol=1e-11)
    assert_allclose([count.mean(), count.variance()], [mean, mean + mean**3 / shape], rtol=1e-12)


@pytest.mark.parametrize("gap", [1e-3, 1e-9, 1e-14])
def test_counts_that_barely_have_a_mean(gap):
    p = 1 - gap
    assert_allclose(xalloc.Borel(p).mean(), 1 / (1 - p), rtol=1e-12)
    assert_allclose(xalloc.GeneralizedPoisson(2, p).variance(), 2 / (1 - p) ** 3, rtol=1e-9)
    assert_allclose(xalloc.Logarithmic(p).mean(), -p / (1 - p) / np.log1p(-p), rtol=1e-12)
    logs = [stats.logser.logpmf(N, p), np.append(-np.inf, consul(p, p)[:-1])]
    pool = xalloc.concat(xalloc.pool(CLAIM, count) for count in (xalloc.Logarithmic(p), xalloc.Borel(p)))
    law, shares = ref.independent([ref.log_compound(each, CLAIM, 25) for each in logs], 25)
    assert_allclose(pool.alloc.total(size=25, log=True), law, atol=1e-10)
    assert_allclose(pool.alloc.conditional_mean(size=25), shares, rtol=1e-9)


def test_members_of_the_h_family():
    lam = {"a": 5.0, "b": 900.0}
    own = xalloc.HFamily(lambda a, b: a * b / (a + b), lambda a, b: a**2 / (a + b), lambda a, b: -a, lam, 0.2)
    assert_allclose(own.pmf(N).sel(risk="a"), np.exp(consul(5, 0.2)), rtol=1e-11)
    assert_allclose(own.variance(), np.array([5, 900]) / 0.8**3, rtol=1e-10)
    # Panjer's class, in which a binomial's factors reach 0 and then turn negative
    binomial = xalloc.HFamily(
        lambda a, b, p: -p / (1 - p),
        lambda a, b, p: (a + 1) * p / (1 - p),
        lambda a, b, p: a * np.log1p(-p),
        a=12,
        b=0,
        parameters={"p": 0.3},
    )
    assert_allclose(binomial.pmf(N), stats.binom.pmf(N, 12, 0.3), rtol=1e-12)
    assert_allclose(xalloc.pool(amount=2, frequency=binomial).alloc.value_at_risk(1), 24)


def test_moment_transforms_stay_in_the_h_family():
    """Faroughi, Li and Ren's Corollaries 1 and 3, and equation 4."""
    others = xalloc.GeneralizedPoisson(5, 0.5).size_biased(shifted=True).pmf(N)
    next_level = xalloc.GeneralizedPoisson(5.5, 0.5).size_biased(shifted=True).pmf(N[:-1])
    assert_allclose(others[1:], (0.5 + 5.5 / N[1:]) * next_level, rtol=1e-11)
    biased = np.convolve(xalloc.Borel(0.5).size_biased().pmf(N), np.exp(consul(5, 0.5)))
    assert_allclose(others[:-1], biased[1 : len(N)], rtol=1e-11)
    clusters = xr.DataArray(xalloc.Borel(0.5).pmf(N), dims="k").alloc.aggregate(xalloc.Poisson(5), size=200)
    assert_allclose(clusters, np.exp(consul(5, 0.5))[:200], rtol=1e-10)


def test_moment_transforms_of_any_order():
    count, pmf = xalloc.NegativeBinomial(n={"a": 2, "b": 7}, p=0.5), stats.nbinom.pmf(N, [[2], [7]], 0.5)
    shifted = count.size_biased(2, factorial=True, shifted=True).pmf(N).sel(risk=["a", "b"])
    assert_allclose(shifted, stats.nbinom.pmf(N, [[4], [9]], 0.5), rtol=1e-11)
    assert_allclose(count.size_biased(3).pmf(N), N**3 * pmf / (pmf @ N**3)[:, None], rtol=1e-11)
    assert_allclose(count.size_biased().size_biased().pmf(N), count.size_biased(2).pmf(N), rtol=1e-11)
    assert_allclose(xalloc.Counts([0.5, 0.25, 0.25]).size_biased().pmf([0, 1, 2]), [0, 1 / 3, 2 / 3])
    with pytest.raises(ValueError, match="always under 2"):
        xalloc.Bernoulli(0.5).size_biased(2, factorial=True)
    with pytest.raises(ValueError, match="factorial=True"):
        count.size_biased(2, shifted=True)


def test_a_custom_count_serves_wherever_a_built_in_one_does(tmp_path):
    p = xr.DataArray([[0.3, 0.4], [0.2, 0.1]], {"year": [1, 2], "risk": ["a", "b"]})
    found = []
    for make in (geometric, lambda p: xalloc.NegativeBinomial(n=1, p=1 - p)):
        pools = [
            xalloc.pool(CLAIM, make(p).zero_modified(0.4), members=3),
            xalloc.pool(CLAIM, make(p * 0.5).zero_modified(0.1), members=2).assign_coords(risk=["c", "d"]),
            xalloc.multinomial(CLAIM, make(0.7), {"e": 0.3, "f": 0.7}),
            xalloc.common_shock(CLAIM, [make(0.2), xalloc.Counts([0.5, 0.5])], [[1, 1], [0, 1]]),
        ]
        pools[-1] = pools[-1].assign_coords(risk=["g", "h"])
        pool, one = xalloc.concat(pools), pools[0].isel(year=0)
        if make is geometric:
            one.alloc.to_netcdf(tmp_path / "pool.nc")
            one = xalloc.open_netcdf(tmp_path / "pool.nc", chunks={"risk": 1})
        year = xr.DataArray(CLAIM, dims="k").alloc.split(1).alloc.aggregate(make(p), size=20)
        found.append([pool.alloc.tvar(0.99), one.alloc.conditional_mean(at=200).compute(), year])
    for own, built_in in zip(*found, strict=True):
        assert_allclose(own, built_in.transpose(*own.dims), rtol=1e-9, atol=1e-14)


def test_a_long_table_meets_the_contract_on_a_long_grid():
    severity = xalloc.discretize(stats.lognorm(1, scale=50), 1, limit=5000)
    table = xalloc.CustomCount(stats.nbinom(20, 0.04).logpmf, log=True)
    found = xalloc.pool(severity, table).alloc.total(size=120_000)
    exact = xalloc.pool(severity, xalloc.NegativeBinomial(n=20, p=0.04)).alloc.total(size=120_000)
    assert_allclose(found, exact, rtol=3e-10)


def test_a_large_volume_needs_logs():
    pool = xalloc.pool(amount=[1, 1], frequency=xalloc.CustomCount(stats.poisson(2000).logpmf, log=True))
    totals = [0, 3000, 4000, 5000]
    assert_allclose(pool.alloc.total(at=totals, log=True), stats.poisson.logpmf(totals, 4000), atol=1e-9)
    with pytest.warns(xalloc.AccuracyWarning, match="log=True"):
        xalloc.CustomCount(stats.poisson(2000).pmf)


def test_the_end_of_a_table_is_never_taken_for_the_end_of_the_law():
    pool = xalloc.pool(amount=1, frequency=geometric(0.5))
    assert_allclose(pool.alloc.total(size=2000), 0.5 ** np.arange(1, 2001), rtol=1e-10, atol=1e-300)
    assert_allclose(pool.alloc.cte(900), 902)
    assert np.isinf(pool.alloc.value_at_risk(1))
    for ask in (
        lambda: pool.alloc.total(at=1500, log=True),
        lambda: pool.alloc.conditional_mean(at=1500),
        lambda: pool.alloc.cte(1005),
        lambda: pool.alloc.cte(1500),
        lambda: pool.alloc.mtce(1005),
        lambda: pool.alloc.distortion(xalloc.proportional_hazard(0.01)),
    ):
        with pytest.warns(xalloc.AccuracyWarning, match="larger size"):
            assert ask().isnull().all()
    longer = xalloc.pool(amount=1, frequency=geometric(0.5, size=2000))
    assert_allclose(longer.alloc.total(at=1500, log=True), 1501 * np.log(0.5))


def test_a_tail_that_falls_as_a_power():
    pool = xalloc.pool(amount=1, frequency=xalloc.CustomCount(stats.zipf(6).pmf))
    assert_allclose(pool.alloc.cte(10), special.zeta(5, 11) / special.zeta(6, 11), rtol=1e-9)
    with pytest.warns(xalloc.AccuracyWarning, match="larger size"):
        assert pool.alloc.cte(5000).isnull()
    with pytest.warns(xalloc.AccuracyWarning, match="of the mean square"):
        xalloc.CustomCount(stats.zipf(4).pmf, size=5000)
    with pytest.raises(ValueError, match="larger size"):
        xalloc.CustomCount(stats.zipf(2).pmf, size=5000)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: xalloc.CustomCount(stats.poisson(2)), TypeError, "logpmf"),
        (lambda: xalloc.Counts(stats.poisson(2).pmf), TypeError, "CustomCount"),
        (lambda: xalloc.CustomCount(lambda n: 0.5**n), ValueError, "sum to 2"),
        (lambda: xalloc.CustomCount(lambda n: 0.5), ValueError, "sum to"),
        (lambda: geometric({"a": 0.5, "b": 1.5}), ValueError, "negative, NaN or over 1"),
        (lambda: xalloc.CustomCount(stats.poisson([[1], [2]]).pmf), ValueError, "parameters="),
        (lambda: xalloc.Logarithmic(1), ValueError, r"in \[0, 1\)"),
        (lambda: xalloc.Borel(-0.1), ValueError, r"in \[0, 1\)"),
        (lambda: xalloc.PoissonInverseGaussian(1, 0), ValueError, "positive"),
        (
            lambda: xalloc.pool(CLAIM, geometric(0.5)).isel(count=slice(9)).alloc.mean(),
            ValueError,
            "whole table",
        ),
    ],
)
def test_bad_input(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_saved_counts_still_open():
    pool = xalloc.open_netcdf(Path(__file__).parents[1] / "data" / "format_2_counts.nc")
    assert_allclose(pool.alloc.mean(), [2, 0.8 / 0.2 / np.log(5), 2.5, 1 / 99])
    assert_allclose(pool.sel(risk=[2]).alloc.total(at=0), np.exp(0.8 * (1 - np.sqrt(7.25))))


def test_long_polynomials_hold_at_any_radius():
    rng = np.random.default_rng(0)
    logs = np.where(
        rng.random((3, 1, 200)) < 0.2, -np.inf, -rng.exponential([[[1]], [[30]], [[900]]], (3, 1, 200))
    )
    z = np.exp([-700, -90, -4, -0.1, 0, 0.01, 3, 20, 600])
    exact = special.logsumexp(logs + np.log(z)[:, None] * np.arange(200), axis=-1)
    assert_allclose(log_polynomial(logs, z), exact, rtol=1e-13, atol=1e-13)
    assert_allclose(log_polynomial(logs, [0, np.inf]), np.c_[logs[:, 0, 0], np.full(3, np.inf)])
    points = rng.random((3, 50)) * np.exp(7j * rng.random((3, 50)))
    expected = (np.exp(logs) * points[..., None] ** np.arange(200)).sum(axis=-1)
    assert_allclose(polynomial(logs, points), expected, atol=1e-13)


@pytest.mark.parametrize("zero", [0.0, 0.3, 0.99])
def test_damping_bounds_the_transform_of_a_count_without_clusters(zero):
    u = np.exp(1j * np.linspace(0, np.pi, 60)) * np.linspace(0.02, 1, 20)[:, None]
    count = ZeroModified(Logarithmic(np.asarray(0.7), np.asarray(0.3)), np.asarray(zero))
    exact = zero + (1 - zero) * np.log(1 - 0.7 * u) / np.log(0.3)
    assert (damping := count.damping(np.asarray(0.0))) > 0
    assert np.all(abs(exact) <= np.exp(-damping * (1 - u.real)) + 1e-15)


def test_high_moments_and_the_pgf_do_not_ignore_the_end_of_a_table():
    halving = xalloc.CustomCount(lambda n: 0.5 ** (n + 1))
    assert_allclose([halving.pgf(1.5), halving.factorial_moment(4)], [2, 24])
    power = xalloc.CustomCount(lambda n: stats.zipf.pmf(n, 4.5))
    for figure in (lambda: halving.pgf(1.99), lambda: power.factorial_moment(3)):
        with pytest.warns(xalloc.AccuracyWarning, match="beyond the table"):
            assert np.isnan(figure())


@pytest.mark.parametrize("p", [1e-3, 1e-8])
def test_the_factorial_moments_of_a_count_that_is_nearly_always_1(p):
    count = xalloc.Logarithmic(p)
    exact = [special.factorial(n - 1) * (p / (1 - p)) ** n / -np.log1p(-p) for n in (2, 3, 4)]
    assert_allclose([count.factorial_moment(n) for n in (2, 3, 4)], exact, rtol=1e-9)
    assert_allclose(count.size_biased(2, factorial=True).mean(), 2 + exact[1] / exact[0], rtol=1e-9)


def test_a_deposit_beyond_the_table_is_not_its_last_total():
    pool = xalloc.pool(amount=[1], frequency=xalloc.CustomCount(lambda n: (1 - 1e-20) * 1e-20**n))
    assert_allclose(pool.alloc.stop_loss(3)["deposit"], 3)
    with pytest.warns(xalloc.AccuracyWarning, match="count's table"):
        assert pool.alloc.stop_loss(40)["deposit"].isnull().all()
