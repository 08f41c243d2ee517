"""Pools from a joint generating function."""

from pathlib import Path

import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy import special, stats

import xalloc

AMOUNTS, CHANCES = (np.array(column)[:, None] for column in ref.TABLE_2.values())


def shocks(z):
    return np.exp(z[0] * z[1] - 1 + 2 * (z[1] - 1))


def test_table_2_of_blier_wong_et_al():
    pool = xalloc.pgf_pool(lambda z: (1 - CHANCES + CHANCES * z**AMOUNTS).prod(axis=0), 6)
    shares = [0.0464944649, 0, 5.3634686347, 0.1859778598, 0.2324723247, 4.1715867159]
    assert_allclose(pool.alloc.conditional_mean(at=10), shares, atol=1e-9)
    assert_allclose(pool.alloc.tvar(0.95), [0.8914, 0.936, 9.9475, 0.348, 1.185, 9.9325], atol=5e-5)
    assert pool.alloc.total(at=[2, 31]).values.tolist() == [0, 0]


def test_model_5_3_of_jiang_and_ren(tmp_path):
    def pgf(z):
        first, second = np.expm1(5 * (z[0] - 1)), np.expm1(z[1] - 1)
        return np.exp(first + 2 * second) / (1 - 0.1 * first - 0.2 * second) ** 2

    xalloc.pgf_pool(pgf, ["injury", "damage"], step=10).alloc.to_netcdf(tmp_path / "pool.nc")
    pool = xalloc.open_netcdf(tmp_path / "pool.nc", chunks={"risk": 1}).isel(risk=[1, 0])
    assert_allclose(pool.alloc.cte(300), [43.2154010, 300.3257996], rtol=1e-8)
    assert_allclose(pool.compute().alloc.tail_variance(300), [64.052101, 1295.691440], rtol=1e-7)


def test_the_stated_error_holds_for_many_risks():
    rates = np.linspace(0.01, 30, 25)
    pool = xalloc.pgf_pool(lambda z: (1 + rates @ (1 - z) / 50) ** -50, len(rates))
    k = pool["k"].values
    law = stats.nbinom.pmf(k, 50, 50 / (50 + rates.sum()))
    exact = np.outer(rates / rates.sum(), law * (k > 0))
    assert np.abs(pool["pgf_part"] - exact).sum() < pool["pgf_error"] < 1e-11
    assert_allclose(pool.alloc.conditional_mean(at=400), 400 * rates / rates.sum(), rtol=1e-8)
    with pytest.warns(xalloc.AccuracyWarning, match="round-off"):
        assert pool.alloc.conditional_mean(at=750).isnull().all()


def test_a_tail_without_a_mean():
    """Sibuya's law, split evenly between two risks."""
    pool = xalloc.pgf_pool(lambda z: 1 - np.sqrt(1 - z.mean(axis=0)), 2, size=100)
    assert_allclose(pool.alloc.total(size=100)[1:], abs(special.binom(0.5, np.arange(1, 100))), atol=1e-13)
    assert_allclose(pool.alloc.conditional_mean(at=30), [15, 15])
    with pytest.warns(xalloc.AccuracyWarning, match="not known"):
        assert pool.alloc.tvar(0.5).isnull().all()
    with pytest.raises(ValueError, match="size="):
        pool.alloc.conditional_mean(at=100)


def test_it_joins_other_pools():
    joined = xalloc.concat([xalloc.pgf_pool(shocks, 2), xalloc.pool(amount=2, frequency=xalloc.Poisson(1))])
    model = xalloc.common_shock(
        amount=[1, 1, 2],
        frequency=xalloc.Poisson([1, 2, 1]),
        hits=np.eye(3) + np.eye(3, k=1) * [[1], [0], [0]],
    )
    assert_allclose(joined.alloc.tvar(0.99), model.alloc.tvar(0.99), rtol=1e-9)


@pytest.mark.parametrize(
    "ask",
    [
        lambda pool: pool.isel(risk=[0]).alloc.mean(),
        lambda pool: pool.isel(k=slice(5)).alloc.mean(),
        lambda pool: pool.alloc.summary(0.9),
        lambda pool: pool.alloc.covariance(),
        lambda pool: pool.alloc.tail_covariance(3),
        lambda pool: pool.alloc.conditional_variance(at=3),
        lambda pool: pool.alloc.mtce([1, 1]),
        lambda pool: pool.alloc.joint(),
        lambda pool: pool.alloc.approximate_conditional_mean(at=3),
        lambda pool: pool.alloc.exceedance(10, basis="occurrence"),
    ],
)
def test_what_needs_more_than_means_is_refused(ask):
    with pytest.raises(ValueError, match="from pgf_pool"):
        ask(xalloc.pgf_pool(shocks, 2))


@pytest.mark.parametrize(
    ("pgf", "message"),
    [
        (lambda z: z, "one value for each column"),
        (lambda z: z[0] / 2, "must be 1"),
        (lambda z: 2 * z[0] - 1, "over 1 in size"),
        (lambda z: (1 - z[0] ** 3) / (3 - 3 * z[0]), "NaN"),
        (lambda z: z[0] ** 1.5, "whole numbers"),
        (lambda z: np.exp(z[0].real - 1), "whole numbers"),
    ],
)
def test_what_is_no_generating_function_is_refused(pgf, message):
    with pytest.raises(ValueError, match=message):
        xalloc.pgf_pool(pgf, 2, size=50)


def test_a_saved_pool_still_opens():
    pool = xalloc.open_netcdf(Path(__file__).parents[1] / "data" / "format_2_pgf.nc")
    assert_allclose(pool.alloc.conditional_mean(at=2), [1 / 3, 5 / 3])
