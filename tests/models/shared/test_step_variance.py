"""Amounts off the lattice, and the step that xalloc chooses for them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import integrate, stats

import xalloc as X

SUMS = np.array([59_487.82, 1_234.56, 1e-9])
RATES = np.array([0.2, 0.3, 0.5])
MODELS = {
    "pool": lambda **k: X.pool(frequency=X.Bernoulli(RATES), **k),
    "multinomial": lambda **k: X.multinomial(frequency=X.Binomial(4, 0.25), shares=RATES, **k),
    "shocks": lambda **k: X.common_shock(frequency=X.Poisson([0.2, 0.3]), hits=[[1, 0, 1], [0, 1, 1]], **k),
    "factors": lambda **k: X.gamma_mixture(loading=RATES, shape=2, **k),
    "copula": lambda **k: X.archimedean(p=RATES, family="amh", theta=0.5, **k),
    "credit": lambda method=None, **k: X.vasicek(p=RATES, correlation=0.1, method=method, **k),
}


def step_of(pool):
    return float(pool["k"][1])


def lives(amount, p=0.1, **options):
    return X.pool(amount=amount, frequency=X.Bernoulli(p), method="unbiased", **options)


@pytest.mark.parametrize("step", [None, 1000])
@pytest.mark.parametrize("name", MODELS)
def test_every_model_keeps_each_mean_however_small(name, step, tmp_path):
    pool = MODELS[name](amount=SUMS, step=step, method="unbiased")
    assert_allclose(pool.alloc.mean(), SUMS * RATES, rtol=1e-9)
    # With no step, even the least of the sums is a loss.
    nothing = (pool if step else MODELS[name](amount=np.ones(3), step=1)).alloc.total(at=0)
    assert_allclose(pool.alloc.cte(0) * (1 - nothing), SUMS * RATES, rtol=1e-8, atol=1e-6)
    used = pool.alloc.tvar(0.9).attrs["step"]
    assert used == step if step else used <= step_of(pool)
    pool.alloc.to_netcdf(tmp_path / "pool.nc")
    xr.testing.assert_identical(X.open_netcdf(tmp_path / "pool.nc"), pool)


@pytest.mark.parametrize("name", MODELS)
def test_amounts_are_refused_with_the_cause(name):
    with pytest.raises(ValueError, match=r"off the lattice.*method='unbiased'"):
        MODELS[name](amount=SUMS, step=1)
    for amount in (np.array([5, -1.5, 2]), xr.DataArray([5, -1.5, 2], dims="risk").chunk(risk=2)):
        with pytest.raises(ValueError, match=r"sum insured is negative.*risk 1"):
            MODELS[name](amount=amount, method="unbiased")
    with pytest.raises(ValueError, match="method='rounding' is not known"):
        MODELS[name](amount=SUMS, method="rounding")


def test_a_dependent_model_names_what_it_lacks():
    with pytest.raises(TypeError, match="needs 'shape'"):
        X.gamma_mixture(amount=[1, 2], loading=[1, 2])
    with pytest.raises(TypeError, match="exactly one of a severity or amount"):
        X.multinomial([0, 1], X.Poisson(1), [1.0], amount=[1])


def test_terms_act_on_the_exact_amount_before_it_is_split():
    pool = lives([10_250.0], 0.5, step=100).alloc.with_terms(deductible=30, limit=10_210.5, coinsurance=0.5)
    assert_allclose(pool.alloc.total(at=[0, 5100, 5200]), [0.5, 0.5 * 0.9475, 0.5 * 0.0525])
    assert_allclose(lives([250.0], 0.5, step=100).alloc.with_terms(deductible=249).alloc.mean(), 0.5)


def test_an_unbiased_severity_or_event_table_takes_any_terms():
    severity = X.discretize(stats.expon(scale=1000), 20, method="unbiased")
    exact = 1000 * (np.exp(-0.12345) - np.exp(-0.12345 - 2.00007))
    for pool in (X.pool(severity, X.Poisson(1)), severity.expand_dims("risk")):
        assert_allclose(pool.alloc.with_terms(123.45, 2000.07).alloc.mean(), exact, rtol=1e-4)
    events = X.event_pool([[1000.5]], [2], method="unbiased").alloc.with_terms(deductible=0.75)
    assert_allclose(events.alloc.mean(), 1999.5)
    with pytest.raises(ValueError, match="deductible is off the lattice"):
        X.pool(X.discretize(stats.expon(scale=1000), 20), X.Poisson(1)).alloc.with_terms(123.45)
    coarse = X.pool(X.discretize(stats.expon(scale=1000), 1000, method="unbiased"), X.Poisson(1))
    with pytest.warns(X.AccuracyWarning, match="between two lattice points may move the mean"):
        coarse.alloc.with_terms(500).alloc.mean()


def test_round_amounts_get_their_divisor():
    assert step_of(lives([25_000, 75_000, 10_000])) == 5000
    assert step_of(lives([0.25, 0.75])) == 0.25
    assert step_of(lives([0, 0])) == 1
    assert step_of(lives([25_000, 75_000]).alloc.with_terms(deductible=500)) == 500


@pytest.mark.parametrize("p", [1e-12, 0.01, 1])
def test_the_step_follows_the_unit_and_stays_coarse(p):
    amounts = np.random.default_rng(0).lognormal(10, 1, 200)
    step = step_of(lives(amounts, p))
    assert step_of(lives(amounts * 1000, p)) == pytest.approx(1000 * step)
    assert step > amounts.mean() / 10**5


def test_the_step_suits_every_model_of_a_batch_chunked_or_not():
    amount = xr.DataArray([[1e6 / 3, 2e6 / 7], [1e3 / 3, 2e3 / 7]], dims=["year", "risk"])
    assert step_of(lives(amount)) == step_of(lives(amount[1])) == step_of(lives(amount.chunk(risk=1)))
    assert step_of(lives(amount[0])) > step_of(lives(amount))


def test_pools_with_chosen_steps_join(tmp_path):
    large, small = {"a": 1e6 / 3, "b": 2e6 / 7}, {"c": 1e3 / 3}
    lives(small).alloc.to_netcdf(tmp_path / "small.nc")
    joined = X.concat([lives(large), X.open_netcdf(tmp_path / "small.nc")])
    assert step_of(joined) == step_of(lives(large | small))
    assert_allclose(joined.alloc.tvar(0.95), lives(large | small).alloc.tvar(0.95), rtol=1e-9)
    events = X.event_pool(pd.DataFrame({"event": [1], "risk": "e", "loss": 5e4 / 3}), 0.1, method="unbiased")
    table = X.pool([0, 0.5, 0.5], X.Poisson({"d": 1}), step=500)
    mixed = X.concat([lives(large), events, table])
    assert step_of(mixed) == 500
    assert_allclose(mixed.alloc.mean(), [1e5 / 3, 2e5 / 7, 5e3 / 3, 750])
    with pytest.raises(ValueError, match=r"different steps.*step=100"):
        X.concat([lives(large, step=100), table])


def test_a_table_of_members_needs_no_step():
    table = pd.DataFrame(
        {
            "risk": list("abcde"),
            "rate": [0.3, 0.2, 0.1, 0.4, 0.5],
            "mean": [8000.5, 2000.25, 4000, 6000, None],
            "amount": [None, None, None, None, 5948.78],
            "cv": [1, 0.5, 3**0.5, 1, None],
            "family": ["lognormal", "gamma", "pareto", "weibull", None],
            "deductible": [512.34, 0, 99.9, 1000.1, 48.78],
            "limit": [50_000.5, np.inf, 20_000.2, 30_000, np.inf],
        }
    )
    laws = [
        stats.lognorm(np.log(2) ** 0.5, scale=8000.5 / 2**0.5),
        stats.gamma(4, scale=2000.25 / 4),
        stats.lomax(3, scale=8000),
        stats.expon(scale=6000),
    ]
    layers = zip(laws, table.deductible, table.limit, strict=False)
    paid = [integrate.quad(law.sf, start, min(start + width, 1e5))[0] for law, start, width in layers]
    pool = X.read_pool(table)
    assert_allclose(pool.alloc.mean(), table.rate * [*paid, 5900], rtol=1e-8)
    finer = X.read_pool(table, step_of(pool) / 10, method="unbiased")
    assert_allclose(pool.alloc.tvar(0.99), finer.alloc.tvar(0.99), rtol=1e-3)
    assert step_of(pool) >= 20
    with pytest.raises(ValueError, match="method='rounding' needs a step"):
        X.read_pool(table, method="rounding")


def test_a_large_table_is_held_in_parts_by_limit():
    rng = np.random.default_rng(0)
    limit = np.append(rng.uniform(500, 5000, 299), 2e6)
    table = pd.DataFrame({"risk": range(300), "rate": 0.1, "mean": 1000, "cv": 1, "limit": limit})
    pool = X.read_pool(table.assign(family="gamma"), 100, method="unbiased")
    assert pool.nbytes < 1e6
    assert_allclose(pool.alloc.mean(), -100 * np.expm1(-limit / 1000), rtol=1e-9)


@pytest.mark.parametrize("uncertain", [False, True])
def test_a_table_of_events_needs_no_step(uncertain):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"event": np.arange(60) // 2, "risk": ["a", "b"] * 30, "rate": 0.02})
    table["loss"] = (rng.lognormal(13, 1, 60) * np.tile([1, 1e-4], 30)).round(2)
    table = table.assign(sd=table.loss / 2, exposure=4 * table.loss) if uncertain else table
    pool = X.read_pool(table)
    assert_allclose(pool.alloc.mean(), 0.02 * table.groupby("risk").loss.sum(), rtol=1e-9)
    finer = X.read_pool(table, step_of(pool) / 10, method="unbiased")
    assert_allclose(pool.alloc.tvar(0.99), finer.alloc.tvar(0.99), rtol=1e-3)
    assert step_of(pool) >= 1000


def test_credit_risk_plus():
    """Credit Suisse (1997), example 1A, which rounds each exposure up and lowers its rate to match."""
    exposure = np.array(
        """358475 1089819 1799710 1933116 2317327 2410929 2652184 2957685 3137989 3204044 4727724 4830517
        4912097 4928989 5042312 5320364 5435457 5517586 5764596 5847845 6466533 6480322 7727651 15410906
        20238895""".split(),  # noqa: SIM905
        dtype=float,
    )
    percent = [
        30,
        30,
        10,
        15,
        15,
        15,
        30,
        15,
        5,
        5,
        1.5,
        5,
        5,
        30,
        10,
        7.5,
        5,
        3,
        7.5,
        3,
        30,
        30,
        1.6,
        10,
        7.5,
    ]
    rate, step, levels = np.array(percent) / 100, 202_389, [0.95, 0.99, 0.999]
    banded = np.ceil(exposure / step) * step
    pool = X.gamma_mixture(amount=banded, loading=rate * exposure / banded, shape=4, step=step)
    assert_allclose(pool.alloc.mean().sum(), 14_221_863, atol=0.5, rtol=0)
    assert_allclose(pool.alloc.value_at_risk(levels).sum("risk"), [39_061_077, 55_454_586, 77_312_598])
    unrounded = X.gamma_mixture(amount=exposure, loading=rate, shape=4, method="unbiased")
    published = [38_908_486, 55_311_503, 77_133_478]
    with pytest.warns(X.AccuracyWarning, match="may move a risk's part by about"):
        assert_allclose(unrounded.alloc.value_at_risk(levels).sum("risk"), published, rtol=0.005)


@pytest.mark.parametrize("smallest", [[], [0.01, 12.5, 300]])
def test_a_tontine_credits_are_settled_at_the_chosen_step(data, smallest):
    rng, table = (
        np.random.default_rng(1),
        pd.read_csv(data / "life_table_austria_2020_22.csv", index_col="age"),
    )
    deaths = table.to_numpy()[rng.integers(60, 96, 10_000), rng.integers(2, size=10_000)]
    accounts = np.append(smallest, rng.lognormal(10.8, 0.9, 10_000 - len(smallest)).round(2))
    pool = lives(accounts, deaths)
    totals = accounts @ deaths + np.sqrt(accounts**2 @ (deaths * (1 - deaths))) * np.array([-3, 0, 3])
    finer, coarser = (lives(accounts, deaths, step=step_of(pool) * n) for n in (0.1, 10))
    credits = finer.alloc.conditional_mean(at=totals)
    assert_allclose(pool.alloc.conditional_mean(at=totals), credits, rtol=1e-3)
    assert abs(coarser.alloc.conditional_mean(at=totals) / credits - 1).max() > 1e-3


def test_a_file_of_format_version_2_opens_whole():
    """This file is never regenerated."""
    pool = X.open_netcdf(Path(__file__).parents[2] / "data" / "format_2_amounts.nc")
    assert_allclose(pool.alloc.mean(), [0.5 * (59_487.82 - 0.75), 2 * 0.04 * 999.25])
    with pytest.warns(X.AccuracyWarning, match="standard deviation of the total"):
        pool.sel(risk=["small"]).alloc.tvar(0.9)
