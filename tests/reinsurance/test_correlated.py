"""Lines joined by a copula, against closed forms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import xalloc as X

NAMES, MEANS, SD = list("abc"), np.array([800.0, 1000, 600]), np.array([100.0, 60, 70])
MATRIX = pd.DataFrame([[1, 0.5, -0.2], [0.5, 1, 0.3], [-0.2, 0.3, 1]], NAMES, NAMES)
COINS = X.pool(amount={"a": 1, "b": 2}, frequency=X.Bernoulli(0.5))


@pytest.fixture(scope="module")
def lines():
    cdf = stats.norm.cdf(np.arange(-0.5, 2000), MEANS[:, None], SD[:, None])
    return X.pool(xr.DataArray(np.diff(cdf), {"risk": NAMES, "zone": ("risk", list("xyx"))}, ["risk", "k"]))


@pytest.fixture(scope="module")
def normal(lines):
    return X.correlate(lines, MATRIX.loc[["c", "a", "b"], ["b", "c", "a"]], trials=2**15)


def normal_tvar(level, kept=slice(None)):
    covariance = (MATRIX.to_numpy() * np.outer(SD, SD))[kept, kept]
    shortfall = stats.norm.pdf(stats.norm.ppf(level)) / (1 - level)
    return MEANS[kept] + covariance.sum(axis=1) / covariance.sum() ** 0.5 * shortfall


def test_normal_lines_match_the_closed_form_within_the_error(normal, tmp_path):
    normal.alloc.to_netcdf(tmp_path / "pool.nc")
    pool = X.open_netcdf(tmp_path / "pool.nc")
    expected = np.transpose([normal_tvar(0.9), normal_tvar(0.99)])
    found = pool.alloc.tvar([0.9, 0.99])
    assert (abs(found - expected) < 3 * found.standard_error).all() and (found.standard_error < 2.5).all()
    assert (abs(found.sum("risk") - expected.sum(axis=0)) < 3 * found.total_standard_error).all()
    two = pool.sel(risk=["a", "b"]).alloc.tvar(0.99)
    assert (abs(two - normal_tvar(0.99, slice(2))) < 3 * two.standard_error).all()
    zones = pool.alloc.tvar(0.99, by="zone")
    assert (abs(zones - [expected[[0, 2], 1].sum(), expected[1, 1]]) < 3 * zones.standard_error).all()
    zones.alloc.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_identical(X.open_netcdf(tmp_path / "result.nc"), zones)


def test_errors_are_as_large_as_reported(lines):
    found = [X.correlate(lines, MATRIX, trials=2**12, seed=seed).alloc.exceedance(20) for seed in range(5)]
    tvar, z = normal_tvar(0.95), stats.norm.ppf(0.95)
    for name, exact in (("tvar", tvar), ("loss", MEANS + (tvar - MEANS) * z * 0.05 / stats.norm.pdf(z))):
        scores = np.array([(each[name] - exact) / each[f"{name}_standard_error"] for each in found])
        assert 0.5 < np.mean(scores**2) ** 0.5 < 1.6


def test_tables_and_lazy_pools_have_errors_too():
    pool = X.correlate(COINS, 0.5, trials=160).isel(trial=slice(30))
    runs = pool.trial_loss.values.reshape(2, 3, 10).mean(axis=2)
    assert_allclose(pool.chunk(risk=1).alloc.mean().standard_error, runs.std(axis=1, ddof=1) / 3**0.5)
    assert_allclose(pool.alloc.summary(0.5).mean_standard_error, runs.std(axis=1, ddof=1) / 3**0.5)
    other = X.pool(amount={"c": 1}, frequency=X.Poisson(1))
    assert_allclose(
        X.concat([pool, other]).alloc.mean().standard_error[:2], runs.std(axis=1, ddof=1) / 3**0.5
    )
    assert "standard_error" not in X.scenario_pool(pool.trial_loss).alloc.mean().coords


def test_a_t_copula_and_a_batch_of_matrices():
    rho = xr.DataArray([-1, 0, 0.5, 1], dims="rho")
    matrices = xr.where(xr.DataArray(np.eye(2, dtype=bool), dims=["risk", "risk2"]), 1, rho)
    both = X.correlate(COINS, matrices, trials=2**12).alloc.total(at=3)
    assert_allclose(both, 0.25 + np.arcsin(rho) / (2 * np.pi), atol=2e-3)
    rare = X.pool(amount=[1, 2], frequency=X.Bernoulli(xr.DataArray([0.05, 0.5], dims="view")))
    corner = stats.multivariate_t(shape=[[1, 0.3], [0.3, 1]], df=3, seed=0).cdf([stats.t.ppf(0.05, 3)] * 2)
    found = X.correlate(rare, 0.3, df=3, trials=2**15).alloc.total(at=3)
    assert_allclose(found, [corner, 0.25 + np.arcsin(0.3) / (2 * np.pi)], atol=6e-4)


def test_groups_keep_their_own_dependence():
    events = X.event_pool([[10, 30, 0], [0, 0, 20]], [0.5, 2], 10).assign_coords(zone=("risk", list("xxy")))
    pool = X.correlate(events, pd.DataFrame(np.ones((2, 2)), ["y", "x"], ["y", "x"]), by="zone", trials=1000)
    counts = stats.poisson([0.5, 2])
    var = counts.ppf(0.9)
    tvar = (
        var
        + (np.maximum(np.arange(40)[:, None] - var, 0) * counts.pmf(np.arange(40)[:, None])).sum(axis=0) / 0.1
    )
    assert_allclose(pool.alloc.tvar(0.9, by="zone"), tvar * [40, 20])


def test_heavy_and_cut_margins_keep_their_means_and_tails():
    # Beyond the grid lie 0.1% of the probability and 15% of the mean.
    heavy = X.discretize(stats.lomax(1.5, scale=10), 1, 1000, "unbiased").expand_dims(risk=["heavy"])
    pool = X.correlate(X.concat([X.pool(heavy), COINS.sel(risk=["a"])]), 0.3, trials=10_000)
    assert_allclose(pool.alloc.mean(), [20, 0.5], rtol=1e-8)
    assert_allclose(pool.sel(risk="heavy").alloc.tvar(0.99), 30 * 0.01 ** (-2 / 3) - 10, rtol=1e-5)
    with pytest.warns(X.AccuracyWarning, match="only the mean is known"):
        pool.alloc.tvar(0.9995)
    endless = X.discretize(stats.lomax(0.5), 1, 100).expand_dims(risk=["endless"])
    with pytest.raises(ValueError, match="mean of 'endless' is infinite"):
        X.correlate(X.pool(endless), 0, trials=16)


def test_trials_can_be_joined_anew():
    pool = X.correlate(X.scenario_pool(np.array([[-1.5, 4], [2, 0]])), 1, trials=16)
    assert_allclose(pool.alloc.total().k, [-1.5, 6])


def edited(**entries):
    out = MATRIX.copy()
    for (row, column), value in entries.items():
        out.loc[row, column] = value
    return out


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        (edited(ab=0.4), {}, r"not symmetric: \('a', 'b'\) is 0.4, \('b', 'a'\) is 0.5"),
        (edited(ac=-0.9, ca=-0.9), {}, r"not positive semi-definite.*\('a', 'c'\) is -0.9"),
        (edited(bb=0.9), {}, r"diagonal other than 1: \('b', 'b'\)"),
        (edited(bc=np.nan, cb=30), {}, r"\('b', 'c'\) is nan, \('c', 'b'\) is 30"),
        (MATRIX.rename(columns={"c": "d"}), {}, "only the pool has 'c'; only the correlation has 'd'"),
        (np.eye(2), {}, "3 values along risk"),
        ([0.1, 0.2, 0.3], {}, "square matrix"),
        (-0.9, {}, "not positive semi-definite"),
        (MATRIX, {"trials": 1001}, "multiple of 16"),
        (MATRIX, {"df": 0}, "df must be"),
    ],
)
def test_bad_arguments_are_refused(lines, matrix, options, message):
    with pytest.raises(ValueError, match=message):
        X.correlate(lines, matrix, **options)


def test_only_the_entries_in_conflict_are_named():
    matrix = np.eye(9)
    matrix[[2, 2, 5], [5, 7, 7]] = matrix[[5, 7, 7], [2, 2, 5]] = [0.9, 0.8, -0.5]
    with pytest.raises(ValueError, match=r"hold: \(2, 5\) is 0.9, \(2, 7\) is 0.8, \(5, 7\) is -0.5\. "):
        X.correlate(X.pool(amount=np.ones(9), frequency=X.Poisson(1)), matrix)


def test_released_file_opens():
    pool = X.open_netcdf(Path(__file__).parents[1] / "data" / "format_2_correlated.nc")
    assert_allclose((found := pool.alloc.mean()), [20, 0.5], rtol=1e-8)
    assert found.standard_error[0] > 0
    with pytest.warns(X.AccuracyWarning, match="only the mean is known"):
        pool.alloc.tvar(0.99)


def test_an_account_keeps_its_share_of_an_uncertain_event():
    """The event's beta has a mean of 1,000 and a deviation of 250, and account b has a tenth of it."""
    rows = {
        "event": 1,
        "rate": 0.1,
        "risk": ["a", "b"],
        "loss": [900, 100],
        "sd": [50, 200],
        "exposure": 2000,
    }
    book = X.event_pool(pd.DataFrame(rows), step=2)
    variance = 0.1 * (100**2 + 25**2)
    found = X.correlate(book, 0.0, trials=2**14).alloc.covariance().sel(risk="b", risk2="b")
    assert_allclose(found, variance, rtol=2e-3)
    year = book.alloc.ceded(0, 3000, per="year", risks="b").alloc.covariance().sel(risk="b", risk2="b")
    assert_allclose(year, variance, rtol=2e-3)


def test_second_moments_warn_of_the_spread_that_the_trials_lack():
    """The loss of 1,000 shares its stratum with 15 times as much chance of a loss of 0."""
    chances = {"rare": 2.0**-14, "usual": 0.5}
    lines = X.pool(amount={"rare": 1000, "usual": 1}, frequency=X.Bernoulli(chances))
    joined = X.correlate(lines, 0.3, trials=2**10)
    assert_allclose(joined.alloc.mean(), [1000 * 2.0**-14, 0.5])
    for pool in (joined, joined.sel(risk="rare"), X.concat([joined, COINS])):
        with pytest.warns(X.AccuracyWarning, match="lack up to 75% .* risk 'rare' had"):
            pool.alloc.covariance()
    assert_allclose(joined.sel(risk=["usual"]).alloc.covariance(), 0.25)


def test_format_2_keeps_the_lost_spread():
    pool = X.open_netcdf(Path(__file__).parents[1] / "data" / "format_2_spread.nc")
    assert_allclose(pool["spread_lost"], [0.75, 0], rtol=1e-3)
    assert_allclose(pool.alloc.mean(), [1000 * 2.0**-14, 0.5])
