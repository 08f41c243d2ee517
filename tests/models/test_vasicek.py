"""The one-factor Gaussian credit model, and the route that takes a factor's states together."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from routing import taking
from scipy import integrate, special, stats

import xalloc as X
from xalloc._engine.solvers.convolution import Convolution, DePril
from xalloc._models.shared.step_variance import on_step

pytestmark = pytest.mark.filterwarnings("ignore:The step")


@pytest.fixture
def by_states(monkeypatch):
    """Force that route, and fail if a measure leaves it."""
    for solver in (DePril, Convolution):
        monkeypatch.setattr(solver, "piece", lambda *_: pytest.fail("The solvers by states were rejected."))
    with taking("states"):
        yield


def given(p, correlation, z):
    return special.ndtr((special.ndtri(p) + np.sqrt(correlation) * z) / np.sqrt(1 - correlation))


def plain(amount, p, correlation, spacing, reach=8.5):
    """Return the law and ``E[X_i w(S)]`` as a function of ``w``, from a whole FFT for each risk and state."""
    length = int(np.ceil(amount).sum()) + 1
    z, powers = np.arange(-reach, reach, spacing), np.exp(-2j * np.pi * np.arange(length) / length)
    whole, part = (each[:, None] for each in np.divmod(amount, 1))
    lower, upper = (powers[(whole + n).astype(int) * np.arange(length // 2 + 1) % length] for n in (0, 1))
    gap, biased = (
        (1 - part) * lower + part * upper - 1,
        (1 - part) * whole * lower + part * (whole + 1) * upper,
    )
    law = parts = 0
    for value, weight in zip(z, special.softmax(-(z**2) / 2), strict=True):
        chance = given(p, correlation, value)[:, None]
        total = weight * (trial := 1 + chance * gap).prod(axis=0)
        law, parts = law + total, parts + chance * total / trial
    return np.fft.irfft(law, length), np.fft.irfft(parts * biased, length)


@pytest.mark.parametrize(
    ("large", "figures"), [(20, [125, 4.35979, 152.5866, 5.0025]), (100, [170, 87.1240, 198.7981, 86.4194])]
)
def test_a_thousand_small_loans_and_a_large_one(large, figures):
    pool = X.vasicek([1] * 1000 + [large], 0.0033, 0.2)
    var, tvar = pool.alloc.value_at_risk(0.9999), pool.alloc.tvar(0.9999)
    assert_allclose([var.sum(), var[-1], tvar.sum(), tvar[-1]], figures, atol=5e-5)


@pytest.mark.parametrize(
    ("size", "p", "correlation"),
    [
        (1, 0.3, 0.99),
        (3, 1e-12, 0.5),
        (40, 0.5, 0.9999),
        (300, 0.02, 1e-3),
        (3000, 0.01, 0.2),
        (1000, 0.01, 0.99),
    ],
)
def test_every_number_of_defaults_has_its_integral(size, p, correlation):
    counts = np.unique(np.minimum([0, 1, 2, size // 50, size // 2, size - 1, size], size))

    def exact(count):
        def log(z):
            level = (special.ndtri(p) + np.sqrt(correlation) * z) / np.sqrt(1 - correlation)
            return count * special.log_ndtr(level) + (size - count) * special.log_ndtr(-level) - z**2 / 2

        grid = np.linspace(-60, 60, 24_001)
        live = grid[(logs := log(grid)) > logs.max() - 60]
        z = np.linspace(live[0] - 5e-3, live[-1] + 5e-3, 40_001)
        ways = np.log(np.arange(size - count + 1, size + 1) / np.arange(1, count + 1)).sum()
        return (
            ways
            + logs.max()
            + np.log(integrate.trapezoid(np.exp(log(z) - logs.max()), z) / np.sqrt(2 * np.pi))
        )

    found = X.vasicek(np.ones(size), p, correlation).alloc.total(at=counts, log=True)
    assert_allclose(found, [exact(count) for count in counts], rtol=0, atol=1e-9)


def books():
    rng = np.random.default_rng(0)
    p, small = 10 ** rng.uniform(-2, -1.2, 160), rng.uniform(0, 3, 160)
    return {
        "own chances": (small, p, 0.3, 0.09),
        "a curve of correlations": (small, p / 2 + 0.03, 0.2 + 0.02 * np.exp(-50 * p), 0.12),
        "nearly sure": (small, p * 10, 0.8, 0.03),
        "whole amounts": (2.0 * rng.integers(3, size=160), p * 5, rng.choice([0, 0.3, 0.7], 160), 0.05),
        "a large loan": (np.append(small[1:], 60.5), np.append([0, 1], p[2:]), 0.4, 0.08),
    }


@pytest.mark.parametrize("name", books())
def test_states_together_give_what_each_gives_alone(name, by_states):
    amount, p, correlation, spacing = books()[name]
    law, parts = plain(amount, p, correlation, spacing)
    pool = X.vasicek(amount, p, correlation, step=1)
    total = int(np.searchsorted(law.cumsum(), 0.99))
    tail = parts[:, total + 1 :].sum(axis=1) / law[total + 1 :].sum()
    assert_allclose(pool.alloc.value_at_risk(0.99), parts[:, total] / law[total], rtol=1e-9, atol=1e-11)
    assert_allclose(pool.chunk(risk=120).alloc.cte(total), tail, rtol=1e-9, atol=1e-11)
    assert_allclose(pool.alloc.mean(), amount * p, rtol=1e-12)


def test_a_large_book_has_its_moments_and_its_shares_add_up(by_states):
    rng, size = np.random.default_rng(0), 5000
    amount, p = rng.uniform(0, 3, size), 10 ** rng.uniform(-2, -1.4, size)
    correlation, sector = rng.uniform(0.2, 0.21, size), np.arange(size) % 3
    pool = X.vasicek(amount, p, correlation, step=1).assign_coords(sector=("risk", sector))
    z, weight = special.roots_hermitenorm(60)
    chances, weight = given(p, correlation, z[:, None]), weight / weight.sum()
    own = p * (amount**2 + amount % 1 * (1 - amount % 1)) - weight @ chances**2 * amount**2
    covariance = own + amount * ((weight * ((chances - p) @ amount)) @ chances)
    assert_allclose(pool.alloc.tail_variance(-1), covariance, rtol=1e-9, atol=1e-10 * covariance.mean())
    assert_allclose(
        pool.alloc.covariance(by="sector").sum("sector2"), np.bincount(sector, covariance), rtol=1e-9
    )


def binomial_mixture(count, size, p, correlation):
    z = np.arange(-14, 14, 0.01)
    chances = stats.binom.pmf(np.asarray(count)[..., None], size, given(p, correlation, z))
    return chances @ special.softmax(-(z**2) / 2)


def test_the_states_past_a_short_grid_leave_no_doubt(by_states):
    pool, counts = X.vasicek(np.ones(20_000), 0.05, 0.15), np.arange(1100, 1201)
    law = binomial_mixture(counts, 20_000, 0.05, 0.15)
    assert_allclose(pool.alloc.total(at=counts), law, rtol=1e-9)
    assert_allclose(pool.alloc.conditional_mean(at=1200), 0.06, rtol=1e-9)
    assert_allclose(pool.alloc.band(1099, 1200), counts @ law / 20_000, rtol=1e-9)


@pytest.mark.parametrize("correlation", [0.02, 0.15])
def test_totals_under_every_likely_state(correlation, by_states):
    """Tiny loans all split into losses of 0 and 1, so that every law is binomial in each state."""
    size, part, counts = 20_000, 0.75, np.array([0, 1, 2, 3, 10, 40, 100])
    pool = X.vasicek(np.append(np.full(size, part), 2), 0.04, correlation, step=1)
    z = np.arange(-30, 10, 0.01)
    p, weight = given(0.04, correlation, z), special.softmax(-(z**2) / 2)
    without, within = (stats.binom.pmf(counts[:, None] - n, size, part * p) for n in (0, 2))
    law = (without * (1 - p) + within * p) @ weight
    large = 2 * (within * p) @ weight / law
    assert_allclose(pool.alloc.total(at=counts), law, rtol=1e-9)
    found = pool.chunk(risk=15_000).alloc.conditional_mean(at=counts)[[0, -1]]
    assert_allclose(found, [(counts - large) / size, large], rtol=1e-9, atol=1e-9 / size)


def test_the_largest_default_is_that_of_every_set_of_defaults():
    amount, p = np.array([2, 2, 2, 1.25, 2.5, 4, 0, 3]), np.array([0.1, 0.1, 0.3, 1, 0.02, 0.01, 0.5, 0])
    z = np.arange(-9, 9, 0.05)
    chances, weight = given(p, 0.4, z[:, None]), special.softmax(-(z**2) / 2)
    whole, part = np.divmod(amount, 1)
    outcomes = [
        [(0, 1 - c), (int(w), c * (1 - u)), (int(w) + 1, c * u)][: 2 + bool(u)]
        for c, w, u in zip(chances.T, whole, part, strict=True)
    ]
    parts = np.zeros((len(p), 5))
    for year in product(*outcomes):
        sizes, each = map(np.array, zip(*year, strict=True))
        top = sizes == sizes.max()
        parts[top, sizes.max()] += each.prod(axis=0) @ weight / top.sum()
    law = parts.sum(axis=0)
    pool = X.vasicek(amount, p, 0.4, step=1)
    for each, period, size in [(pool, 1, 1), (pool.chunk(risk=3), 5, 2), (pool, 60, 3)]:
        found = each.alloc.exceedance(period, basis="occurrence")
        taken = 1.0 * (np.arange(5) > size)
        taken[size] = (1 / period - law @ taken) / law[size]
        assert_allclose(found["loss"], size * parts[:, size] / law[size], rtol=1e-9)
        assert_allclose(found["tvar"], period * parts @ (taken * np.arange(5)), rtol=1e-9)


def test_it_joins_other_pools_and_takes_a_batch(by_states):
    amount, p = np.arange(1.0, 31) / 4, np.linspace(0.01, 0.1, 30)
    correlation = xr.DataArray([0.1, 0.5], dims="case")
    motor = X.pool(amount=[1], frequency=X.Poisson(6))
    found = X.concat([X.vasicek(amount, p, correlation, step=1), motor]).alloc.cte(40)
    for case in range(2):
        law, parts = plain(amount, p, correlation.values[case], 0.08)
        beyond = stats.poisson.sf(40 - np.arange(len(law)), 6)
        assert_allclose(found.isel(case=case)[:30], parts @ beyond / (law @ beyond), rtol=1e-9)


def test_at_a_chosen_step_a_tiny_loan_stands_alone_as_it_is():
    amount, p = np.append(0.37, np.full(50, 1e6)), 0.02
    pool = X.vasicek(amount, p, 0.2).assign_coords(sector=("risk", np.minimum(np.arange(51), 1)))
    pool = on_step(pool, 1e6)  # as if it had been chosen, but quicker
    table = pool.alloc.summary(0.95)
    assert_allclose([table["sd"], table["standalone_tvar"]], np.outer([0.14, 0.4], amount))
    both = stats.multivariate_normal.cdf([special.ndtri(p)] * 2, cov=[[1, 0.2], [0.2, 1]], abseps=1e-12)
    sd = 1e6 * np.sqrt(50 * p + 50 * 49 * both - (50 * p) ** 2)
    assert_allclose(pool.alloc.summary(0.95, by="sector")["sd"][1], sd, rtol=1e-7)


def test_no_correlation_is_independence_and_one_obligor_stands_alone():
    pool = X.vasicek({"a": 10, "b": 30}, [0.1, 0.2], 0, step=10)
    assert_allclose(pool.alloc.total(), [0.72, 0.08, 0, 0.18, 0.02])
    table = X.vasicek({"a": 10, "b": 30}, [0.1, 0.2], 0.6, step=10).alloc.summary(0.85)
    assert_allclose([table["sd"], table["standalone_tvar"]], [[3, 12], [10 / 1.5, 30]])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([1, -2], 0.1, 0.2), "sum insured is negative"),
        (([1, 2], 0.1, 1), r"correlation.*\[0, 1\)"),
        (([1, 2], 0.1, [0.2, -0.1]), r"correlation.*\[0, 1\)"),
        (([1, 2], 0.1, np.nan), "correlation"),
        (([1, 2], 1.5, 0.2), r"\[0, 1\]"),
        (([1, 2.5], 0.1, 0.2, 1, None), "lattice|multiple"),
    ],
)
def test_bad_input_is_refused(arguments, words):
    with pytest.raises(ValueError, match=f"(?s){words}"):
        X.vasicek(*arguments)


def test_a_file_of_format_version_2_opens_whole():
    """This file is never regenerated. Two even chances coincide with 1/4 + asin(correlation) / 2 pi."""
    pool = X.open_netcdf(Path(__file__).parents[1] / "data" / "format_2_vasicek.nc")
    assert_allclose(pool.alloc.total(), [1 / 3, 1 / 6, 1 / 6, 1 / 3])
    assert_allclose(pool.alloc.mean().sel(risk="b"), 100)


def test_a_total_that_underflow_hides_is_not_called_impossible():
    pool = X.vasicek([1, 15], [2e-15, 0.885], 0.99, step=1)
    with pytest.warns(X.AccuracyWarning, match="cannot be told from 0"):
        assert np.isnan(pool.alloc.total(at=1, log=True))
    assert_allclose(pool.alloc.total(at=[15, 16]), [0.885, 2e-15], rtol=1e-9)
