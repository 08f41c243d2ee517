"""Terms, stop loss and other tools for designing a pool."""

import numpy as np
import pandas as pd
import pytest
import reference as ref
import xarray as xr
from numpy.testing import assert_allclose
from routing import taking
from scipy import stats

import xalloc


def test_terms_on_claims():
    claim, x = np.array([0.1, 0.2, 0.3, 0.1, 0.1, 0.2]), np.arange(6)
    pool = xalloc.pool(claim, xalloc.Poisson({"a": 1, "b": 2}), step=100)
    sweep = pool.alloc.with_terms(
        deductible=[0, 200], limit={"a": 100, "b": 300}, coinsurance=xr.DataArray([1, 0.7], dims="plan")
    )
    expected = [
        [
            [c * rate * claim @ np.clip(100 * x - d, 0, limit) for rate, limit in ((1, 100), (2, 300))]
            for c in (1, 0.7)
        ]
        for d in (0, 200)
    ]
    assert_allclose(sweep.alloc.mean().transpose("deductible", "plan", "risk"), expected)
    plain = xalloc.pool([[0.6, 0.4, 0, 0], [0.6, 0.1, 0.1, 0.2]], xalloc.Poisson([1, 2]), step=100)
    assert_allclose(
        sweep.sel(deductible=200).isel(plan=0).alloc.conditional_mean(size=30),
        plain.alloc.conditional_mean(size=30),
    )
    with pytest.raises(ValueError, match="deductible is off the lattice"):
        pool.alloc.with_terms(150)


def test_terms_on_other_pools():
    heavy = xalloc.pool(xalloc.discretize(stats.lomax(2, scale=10), 1, 200, "unbiased"), xalloc.Poisson(1))
    events = xalloc.event_pool(pd.DataFrame({"event": [1, 2], "risk": 7, "rate": 0.5, "loss": [3, 50]}))
    pool = xalloc.concat([heavy, events, xalloc.pool(amount={8: 12}, frequency=xalloc.Bernoulli(0.5))]).chunk(
        risk=2
    )
    assert_allclose(pool.alloc.with_terms(10).alloc.mean(), [5, 20, 1])
    limited = pool.alloc.with_terms(10, 20)
    assert_allclose(limited.alloc.expected_allocation().sum("k"), [2.5, 10, 1])
    smooth = xalloc.moment_pool(stats.lomax(2, scale=10), xalloc.Poisson([1]), deductible=[0, 10], limit=20)
    assert_allclose(smooth["severity_moment"].isel(moment=1), [20 / 3, 2.5])


def test_stop_loss_and_volatility():
    pool = xalloc.pool(amount=ref.TABLE_2["amount"], frequency=xalloc.Bernoulli(ref.TABLE_2["p"]))
    logs, shares = ref.rational([ref.fixed_sum(*row) for row in zip(*ref.TABLE_2.values(), strict=True)])
    law, shares, mean = np.exp(logs), np.nan_to_num(shares), np.multiply(*ref.TABLE_2.values())
    for candidate in (pool, pool.chunk(risk=4)):
        cover = candidate.alloc.stop_loss([2, 15], loading=0.2)
        retained, deposit = shares[:, np.minimum(range(34), 15)] @ law, shares[:, :16].max(axis=1)
        expected = [
            retained,
            1.2 * (mean - retained),
            deposit,
            deposit + 1.2 * (mean - retained),
            deposit - retained,
        ]
        assert_allclose(cover.sel(attachment=15).to_array(), expected, atol=1e-12)
        assert_allclose(cover["retained"].sel(attachment=2).sum(), law @ np.minimum(range(34), 2))
        spread = candidate.alloc.volatility()
        assert_allclose(spread["pooled"] ** 2, shares**2 @ law - mean**2)
        assert_allclose(spread["alone"] ** 2, mean * ref.TABLE_2["amount"] - mean**2)


def test_summary():
    pool = xalloc.pool(amount=1, frequency=xalloc.Poisson([1, 3, 4])).assign_coords(
        line=("risk", ["x", "x", "y"])
    )

    def tvar(mean):
        s = stats.poisson.ppf(0.99, mean)
        return s + np.maximum(np.arange(99) - s, 0) @ stats.poisson.pmf(range(99), mean) / 0.01

    assert_allclose(
        pool.alloc.summary(0.99, by="line").to_pandas().loc["x"],
        [4, 2, tvar(4), tvar(8) / 2, tvar(4) - tvar(8) / 2, tvar(8) / 2 - 4],
    )
    assert_allclose(pool.alloc.summary(0.99)["standalone_tvar"], [tvar(1), tvar(3), tvar(4)])


def test_terms_by_group_and_ranges_of_totals():
    pool = xalloc.pool(amount=5, frequency=xalloc.Poisson([1, 2, 3])).assign_coords(
        line=("risk", list("xyx"))
    )
    covered = pool.alloc.with_terms(xr.DataArray([4, 1], {"line": ["y", "x"]}))
    assert_allclose(covered.alloc.mean(by="line"), [16, 2])
    assert covered.alloc.compare_rules(slice(10, 12), order=2)["k"].values.tolist() == [10, 11, 12]


def test_a_small_account_alone_gets_its_own_step():
    pool = xalloc.event_pool([[9_500_000, 1200]], 0.1, 100_000, method="unbiased")
    found = pool.alloc.summary(0.99, by="risk").sel(risk=1)
    alone = 1 + np.maximum(np.arange(30) - 1, 0) @ stats.poisson.pmf(range(30), 0.1) / 0.01
    assert_allclose([found["sd"], found["standalone_tvar"]], [1200 * 0.1**0.5, 1200 * alone], rtol=1e-3)


def test_the_law_of_a_contribution_says_what_it_leaves_out():
    shape = xr.DataArray([1.5, 2.5], dims="case")
    claim = xalloc.discretize(stats.lomax(shape, scale=5), 1, 60, "unbiased")
    pool = xalloc.pool(claim.expand_dims(risk=[0, 1]))
    with pytest.warns(xalloc.AccuracyWarning, match="leave out a probability of 0.04.*over 59"):
        law = pool.alloc.contribution_law([1])
    assert_allclose(law["tail_mass"], [1 - np.convolve(pmf, pmf)[:60].sum() for pmf in claim.values])
    assert_allclose(law["probability"].sum("outcome") + law["tail_mass"], 1)
    light = xalloc.pool(amount=1, frequency=xalloc.Poisson([1, 2]))
    assert light.alloc.contribution_law()["tail_mass"] < 1e-12
    with pytest.warns(xalloc.AccuracyWarning, match="leave out"):
        assert_allclose(light.alloc.contribution_law(size=5)["tail_mass"], stats.poisson.sf(4, 3))


def test_a_certain_loss_has_no_volatility():
    count = xalloc.Borel([1e-9, 0.222, 1e-9])
    pool = xalloc.pool(amount=[0.3, 0.2, 0.4], step=0.1, frequency=count).alloc.ceded(0.1, 0.1, per="year")
    with taking("transforms"):
        found = pool.assign_coords(group=("risk", [0, 1, 1])).alloc.volatility(by="group")
    assert_allclose(found[["alone", "pooled"]].to_array(), 0, atol=1e-7)


@pytest.mark.parametrize("attachment", [6000, 9000])
def test_a_stop_loss_that_the_total_cannot_pass_costs_nothing(attachment):
    pool = xalloc.pool(amount=[5000, 1000], frequency=xalloc.Bernoulli(0.5), step=1)
    years = xalloc.concat([xalloc.scenario_pool([[5000, 1000], [5000, 0], [0, 1000], [0, 0]])])
    for each in (
        pool,
        years,
        xalloc.multinomial(amount=[6000, 1], frequency=xalloc.Bernoulli(1), shares=[0.5, 0.5]),
    ):
        found = each.alloc.stop_loss(attachment)
        assert_allclose(found["premium"], 0, atol=1e-9)
        assert_allclose(found["retained"], each.alloc.mean())


def test_a_negative_premium_is_explained():
    pool = xalloc.pool(amount=[1, 20], frequency=xalloc.Poisson([20, 0.1]))
    with pytest.warns(UserWarning, match="premium of 0 is negative"):
        premium = pool.alloc.stop_loss(28).premium
    small, large = np.indices((200, 12))
    p, total = stats.poisson.pmf(small, 20) * stats.poisson.pmf(large, 0.1), small + 20 * large
    cap = np.average(small[total == 28], weights=p[total == 28])
    assert_allclose(premium[0], (p * (small - cap))[total > 28].sum())


def test_a_stop_loss_after_a_sweep_of_attachments():
    net = xalloc.event_pool([[60]], [0.5]).alloc.net([10, 20], per="event")
    counts = np.arange(30)
    right = stats.poisson.pmf(counts, 0.5) @ np.maximum(np.outer(counts, [10, 20]) - 20, 0)
    assert_allclose(net.alloc.stop_loss(20)["premium"].squeeze(), right)
