"""Trials whose totals differ only by round-off, against sums in whole cents."""

import numpy as np
import pandas as pd
import pytest

import xalloc


@pytest.mark.parametrize("seed", range(8))
def test_capped_trials_in_cents(seed):
    rng = np.random.default_rng(seed)
    trial, cents = rng.integers(0, 40, 120), rng.integers(1, 12_000, 120)
    rows = pd.DataFrame({"trial": trial, "event": range(120), "risk": "a", "loss": cents / 100})
    pool = xalloc.scenario_pool(rows, trials=40).alloc.ceded(100, 80, per="year")
    total = (np.bincount(trial, cents, 40) - 10_000).clip(0, 8_000) / 100
    widths, hit = np.diff(np.sort(total), prepend=0), np.arange(40, 0, -1) / 40
    g, premium = xalloc.proportional_hazard(0.5), widths @ hit**0.5
    assert pool.alloc.distortion(g).sum() == pytest.approx(premium)
    for assets in (80 - 1e-14, 80, 80 + 1e-14, 95):
        found = pool.alloc.price(g, assets).sum("risk")
        expected = [total.mean(), premium, assets - premium]
        assert [found[name].item() for name in ("loss", "premium", "capital")] == pytest.approx(expected)
    pool.alloc.calibrate("wang", 80, cost_of_capital=0.1)


@pytest.mark.parametrize("assets", [0.3, 0.1 + 0.2, 1])
def test_capital_is_shared_at_a_near_tie(assets):
    table = pd.DataFrame({"a": [0, 5, 10, 30], "b": [0, 5, 20, 0]})
    found = xalloc.scenario_pool(table / 100).alloc.price(xalloc.wang(0.3), assets)
    whole = xalloc.scenario_pool(table).alloc.price(xalloc.wang(0.3), round(100 * assets))
    np.testing.assert_allclose(found["loss"], table.mean() / 100)
    np.testing.assert_allclose(found["capital"], whole["capital"] / 100, equal_nan=False)


def test_a_return_period_beyond_the_trials_warns():
    pool = xalloc.scenario_pool([[1.0], [2.0], [5.0]])
    assert pool.alloc.exceedance(3)["loss"].item() == 5
    with pytest.warns(xalloc.AccuracyWarning, match="return period of 3 years"):
        pool.alloc.exceedance(100)
