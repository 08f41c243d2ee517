"""Terms, covers, joins, selections, chunks and files all keep a pool's description."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from contract import assert_meets_contract
from scipy import integrate, stats

import xalloc

DATA = Path(__file__).parents[2] / "data"
SMALL, LARGE = stats.lognorm(1.5, scale=3.7), stats.fisk(2.5, scale=4.2e8)


def lone(claim, name):
    return xalloc.pool(claim, xalloc.Bernoulli({name: 0.5}))


def joined():
    return xalloc.concat([lone(SMALL, "small"), lone(LARGE, "large")])


def test_pools_of_any_sizes_join_and_come_apart():
    for name, claim in {"small": SMALL, "large": LARGE}.items():
        assert_meets_contract(joined().sel(risk=[name]).alloc.value_at_risk(0.9), claim.isf(0.2))


def test_chunks_give_the_same_figures():
    pool = xalloc.pool(stats.gamma([0.5, 2, 40], scale=1234.5)).chunk(risk=1)
    assert_meets_contract(pool.alloc.conditional_mean(at=60_000), 60_000 * np.array([0.5, 2, 40]) / 42.5)


def test_terms_and_covers_act_on_the_claim_itself():
    pool = lone(SMALL, "a").alloc.with_terms(0.123, 45.6)
    assert_meets_contract(pool.alloc.value_at_risk(0.7), SMALL.isf(0.6) - 0.123)
    for per in ("claim", "year"):
        ceded = pool.alloc.ceded(10.01, 0.05, per=per)
        assert_meets_contract(ceded.alloc.mean(), 0.5 * integrate.quad(SMALL.sf, 10.133, 10.183)[0])


def test_an_annual_cover_on_many_claims():
    pool = xalloc.pool(stats.expon(scale=100), xalloc.Poisson(5)).alloc.ceded(600.5, 300, per="year")
    counts = np.arange(1, 60)

    def above(amount):
        return stats.poisson.pmf(counts, 5) @ stats.gamma.sf(amount, counts, scale=100)

    assert_meets_contract(pool.alloc.mean(), integrate.quad(above, 600.5, 900.5)[0])


@pytest.mark.parametrize(
    "build",
    [
        lambda claim: xalloc.multinomial(claim, xalloc.Bernoulli(0.5), [0.25, 0.75]),
        lambda claim: xalloc.common_shock(claim, xalloc.Bernoulli([0.5]), [[1, 0]]),
    ],
)
def test_dependent_models_take_a_distribution(build):
    assert_meets_contract(build(SMALL).alloc.value_at_risk(0.9).sum(), SMALL.isf(0.2))


def test_a_step_or_a_pmf_still_fixes_the_lattice():
    coin = xalloc.pool(xr.DataArray([0.25, 0.5, 0.25], {"k": [0, 10, 20]}), xalloc.Bernoulli({"coin": 1}))
    assert coin.alloc.value_at_risk(0.6) == 10
    assert xalloc.concat([coin, lone(stats.expon(scale=300), "a")]).alloc.value_at_risk(0.9).sum() % 10 < 1e-6


def test_tables_keep_a_regular_grid():
    total = xalloc.pool(stats.gamma(2, scale=1500), xalloc.Poisson(100)).alloc.total()
    step = xalloc.suggest_step(stats.gamma(2, scale=1500), frequency=xalloc.Poisson(100))
    np.testing.assert_allclose(np.diff(total.k), step)


def test_format_3_keeps_claims(tmp_path):
    joined().alloc.to_netcdf(tmp_path / "saved.nc")
    for path in (tmp_path / "saved.nc", DATA / "format_3_claims.nc"):
        assert xr.load_dataset(path).attrs["xalloc_format_version"] == 3
        pool = xalloc.open_netcdf(path)
        for name, claim in {"small": SMALL, "large": LARGE}.items():
            assert_meets_contract(pool.sel(risk=[name]).alloc.value_at_risk(0.9), claim.isf(0.2))


def test_format_3_keeps_a_member_table():
    pool = xalloc.open_netcdf(DATA / "format_3_members.nc")
    assert_meets_contract(pool.alloc.bills(24_900), [3877, 21_023])


def test_an_older_file_stays_on_its_lattice():
    pool = xalloc.open_netcdf(DATA / "format_2_amounts.nc")
    assert pool.alloc.tvar(0.9).attrs["step"] == pool.k[1]
    assert "total_error" not in pool.alloc.tvar(0.9).attrs


def test_a_table_with_a_step_is_saved_for_earlier_releases(tmp_path):
    table = pd.DataFrame({"risk": ["a"], "rate": 1, "mean": 1000, "cv": 1, "limit": 5000})
    xalloc.read_pool(table, step=10).alloc.to_netcdf(tmp_path / "saved.nc")
    assert xr.load_dataset(tmp_path / "saved.nc").attrs["xalloc_format_version"] < 3
