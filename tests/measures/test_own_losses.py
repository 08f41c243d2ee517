"""Trials of each risk's own loss, against the exact moments and law of every kind of pool."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from models.shared.test_datasets import every_kind
from models.test_models_with_dependence import jiang_ren
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import xalloc as X

pytestmark = pytest.mark.filterwarnings("ignore:The step .* raises the standard deviation")
# Standard errors by which no figure of these seeded samples may miss.
SURE = 4.5
CLAIM = X.discretize(stats.lognorm([0.5, 1, 1.5], scale=4), 1, limit=300)
EVENTS = {"loss": [[600, 0, 200], [50, 900, 0]], "rate": [0.3, 0.2], "step": 1}
UNCERTAIN = {"sd": [[500, 0, 100], [60, 400, 0]], "exposure": [[3000, 0, 900], [400, 2000, 0]]}


def more_kinds():
    """Counts that are too high to draw singly, covers, and the kinds that have no plain means."""
    lines, hits = X.pool(CLAIM, X.Poisson([300, 20, 1])), [[1, 1, 0], [0, 1, 1]]
    rate = xr.DataArray([[200, 2, 30], [20, 9, 30]], dims=["state", "risk"])
    return {
        "busy Poisson": lambda: lines,
        "busy counts": lambda: X.pool(CLAIM, X.NegativeBinomial(mean=[500, 9, 2], variance=[3000, 30, 3])),
        "busy multinomial": lambda: X.multinomial(CLAIM, X.Binomial(200, 0.5), [0.7, 0.28, 0.02]).isel(
            risk=[0, 2]
        ),
        "busy shocks": lambda: X.common_shock(
            CLAIM, X.NegativeBinomial(mean=[40, 1], variance=[90, 2]), hits
        ),
        "busy states": lambda: X.mixture(X.pool(CLAIM, X.Poisson(rate)), [0.4, 0.6]),
        "busy events": lambda: X.event_pool([[1.5, 2], [0, 30]], [500, 0.5], 1, method="unbiased"),
        "busy sums": lambda: X.pool(
            amount=[1.5, 7], frequency=X.Poisson([900, 0.1]), step=1, method="unbiased"
        ),
        "members": lambda: X.pool(CLAIM, X.Poisson(0.5).zero_modified(0.8), members=[500, 3, 0]),
        "custom count": lambda: X.pool(CLAIM, X.CustomCount(lambda n: stats.betabinom.pmf(n, 12, 2, 3))),
        "logarithmic": lambda: X.pool(CLAIM, X.Logarithmic([0.3, 0.9, 0.5])),
        "uncertain events": lambda: X.event_pool(**EVENTS, **UNCERTAIN),
        "faint cut": lambda: X.pool(
            X.discretize(stats.expon(scale=0.2), 1, 8, "unbiased"), X.Poisson([3, 200])
        ).alloc.with_terms(0, 9, 0.09),
        "net per claim": lambda: lines.alloc.net(5, 20, per="claim", share=0.6),
        "net per event": lambda: X.event_pool(**EVENTS, **UNCERTAIN).alloc.net(500, 700, per="event"),
        "ceded per year": lambda: lines.alloc.ceded(120, 60, per="year", risks=[1]),
        "gains": lambda: X.scenario_pool([[3.5, -1], [-2, 2], [4, 9]], [1, 2, 3]),
        "joined gains": lambda: X.concat(
            [X.scenario_pool([[3, -1], [-2, 2], [4, 9]]).assign_coords(risk=[7, 8]), lines]
        ),
    }


def assert_mean(values, exact):
    """Check the means down the first axis."""
    error = SURE * values.std(axis=0) / np.sqrt(len(values)) + 1e-9 * abs(exact)
    assert (abs(values.mean(axis=0) - exact) <= error).all(), (values.mean(axis=0), exact)


def assert_fits(pool, n=10_000):
    trials = pool.alloc.sample(n, seed=1, losses=True)
    loss, mean = trials["loss"].values, pool.alloc.mean().values
    assert_mean(loss, mean)
    assert_mean(np.einsum("ti,tj->tij", loss - mean, loss - mean), pool.alloc.covariance().values)
    assert_allclose(loss.sum(axis=1), trials["total"], atol=1e-7)
    edge = float(trials["total"].quantile(0.7, method="lower"))
    assert_mean(loss * (trials["total"].values <= edge)[:, None], pool.alloc.band(upper=edge).values)


@pytest.fixture(scope="module")
def kinds():
    return {name: pool for name, (pool, _) in every_kind().items()}


def test_every_kind(kinds):
    for name, pool in kinds.items():
        assert_fits(
            pool
            if name != "cut"
            else X.pool(X.discretize(stats.lomax(9, scale=80), 10, 200, "unbiased"), X.Poisson([1, 2]))
        )


@pytest.mark.parametrize("name", more_kinds())
def test_busy_and_covered_pools(name):
    assert_fits(more_kinds()[name]())


def test_the_share_of_a_total_that_one_trial_has():
    trials = more_kinds()["gains"]().alloc.sample(50, seed=1, losses=True)
    assert_allclose(trials["contribution"], trials["loss"])


def test_the_whole_law_of_a_sum_of_many_claims():
    # A Poisson number of Poisson claims; the reference adds over the count.
    pool = X.pool(stats.poisson.pmf(np.arange(40), 3), X.Poisson(2000))
    drawn = pool.alloc.sample(100_000, seed=2, losses=True)["total"].values
    counts, totals = np.arange(1700, 2300), np.arange(5500, 6500, 50)
    exact = stats.poisson.cdf(totals[:, None], 3 * counts) @ stats.poisson.pmf(counts, 2000)
    assert_mean(drawn[:, None] <= totals, exact)


def test_the_simulation_checks_of_jiang_and_ren():
    """Their Figure 2 sets a plain simulation beside the allocations, here given totals over 30."""
    exact = {
        "5.1": [[18.29303237, 17.64310201], [17.69360004, 8.69953193]],
        "5.2": [[23.76981790, 10.78399275], [12.32508618, 2.50289627]],
        "5.3": [[30.03257996, 4.32154010], [12.95691440, 0.64052101]],
    }
    for name, pool in jiang_ren().items():
        loss, (mean, variance) = pool.alloc.sample(100_000, seed=3, losses=True)["loss"].values, exact[name]
        tail = loss[loss.sum(axis=1) > 30] - mean
        assert_mean(tail + mean, np.array(mean))
        assert_mean(tail * tail.sum(axis=1, keepdims=True), np.array(variance))


@pytest.mark.parametrize("name", ["factors", "long", "trials"])
def test_the_same_trials_under_any_chunking(kinds, name):
    pool = kinds[name].assign_coords(zone=("risk", ["x", "y", "x"]))
    trials = pool.alloc.sample(3000, seed=4, losses=True).compute()
    for lazy in (
        pool.alloc.sample(3000, 4, losses=True, chunks=700),
        pool.chunk(risk=2).alloc.sample(3000, 4, losses=True),
    ):
        assert all(each.chunks for each in lazy.values())
        xr.testing.assert_identical(lazy.compute(), trials)
    assert_allclose(trials["contribution"].sum("risk"), trials["total"])
    assert_array_equal(pool.alloc.sample(301, seed=4, losses=True)["loss"], trials["loss"][:301])
    assert not pool.alloc.sample(3000, seed=5, losses=True)["loss"].equals(trials["loss"])
    grouped = pool.alloc.sample(3000, seed=4, losses=True, by="zone")
    assert_allclose(grouped["loss"], trials["loss"].groupby("zone").sum())


def test_tasks_that_cut_through_blocks(monkeypatch):
    pool = X.concat([X.event_pool(**EVENTS).assign_coords(risk=list("abc")), X.pool(CLAIM, X.Poisson(9))])
    trials = pool.alloc.sample(1000, seed=1, losses=True)
    monkeypatch.setattr("xalloc._measures.own_losses.TASK_CELLS", 1)
    with dask.config.set(scheduler="synchronous"):
        xr.testing.assert_identical(
            pool.alloc.sample(1000, seed=1, losses=True, chunks=170).compute(), trials
        )


def test_each_element_of_a_batch_has_its_own_trials(tmp_path):
    rate = xr.DataArray([[1, 1], [1, 1], [50, 0]], {"year": [1, 2, 3]}, ["year", "risk"])
    trials = X.pool(amount=[0.1, 0.3], frequency=X.Poisson(rate), step=0.1).alloc.sample(
        2000, 1, losses=True, chunks=900
    )
    trials.alloc.to_netcdf(tmp_path / "trials.nc")
    loss = xr.load_dataset(tmp_path / "trials.nc")["loss"]
    assert loss.dims == ("year", "trial", "risk") and not np.array_equal(loss[0], loss[1])
    assert_mean(loss.transpose("trial", ...).values, rate.values * [0.1, 0.3])


@pytest.mark.parametrize("claims", [0.5, 50])
def test_claims_beyond_a_grid(claims, monkeypatch):
    pool = X.pool(X.discretize(stats.lomax(3, scale=[2, 0.01]), 0.01, 2000, "unbiased"), X.Poisson(claims))
    with pytest.raises(ValueError, match=r"unknown size.*about size=\d+"):
        pool.alloc.sample(10_000, seed=1, losses=True)
    monkeypatch.setattr("xalloc._engine.samplers.BEYOND", np.inf)
    monkeypatch.setattr(
        "xalloc._measures.own_losses.shares_of_draws", lambda _, at, by: xr.concat([at, at], "risk")
    )
    with pytest.warns(X.AccuracyWarning, match="hold NaN"):
        trials = pool.alloc.sample(100_000, seed=1, losses=True)
    lost = trials["loss"].isnull().values
    assert_mean(lost[:, 0], -np.expm1(-claims * stats.lomax.sf(19.995, 3, scale=2)))
    assert_array_equal(
        [trials["total"].isnull(), trials["contribution"][:, 1].isnull()], [lost.any(axis=1)] * 2
    )


def test_what_has_no_losses_to_draw():
    pmf = xr.DataArray([0.5, 0.5], dims="k")
    with pytest.raises(ValueError, match="are for a pool"):
        pmf.alloc.sample(5, losses=True)
    with pytest.raises(ValueError, match="mean loss at each total"):
        X.pgf_pool(lambda z: np.exp(z[0] + z[1] - 2), 2, size=40).alloc.sample(5, losses=True)
    with pytest.raises(ValueError, match="chunks="):
        X.pool(amount=pd.Series([1, 2]), frequency=X.Poisson(1)).alloc.sample(10**12, losses=True)


@pytest.mark.parametrize("cap", [np.inf, 1500])
def test_many_overdispersed_members_with_and_without_a_cap(cap):
    table = pd.DataFrame({"risk": range(400), "rate": 0.3, "variance": 0.9, "mean": 1000, "cv": 1})
    pool = X.read_pool(table.assign(family="gamma", **{"annual cap": cap}))
    losses, counts = pool.alloc.sample(2000, seed=1, losses=True)["loss"].values, np.arange(1, 200)
    for amount in (0, 500, 1499):
        p = stats.nbinom.pmf(counts, 0.15, 1 / 3) @ stats.gamma.sf(amount, counts, scale=1000)
        assert abs((losses > amount).mean() - p) < 4 * np.sqrt(p / losses.size)
    assert losses.max() <= cap * (1 + 1e-12)
