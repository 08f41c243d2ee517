"""Shares of single totals in pools with no step, and beside their point masses."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from contract import assert_meets_contract, members
from scipy import stats

import xalloc


def test_gamma_losses_of_one_scale_share_by_their_shapes():
    pool = xalloc.pool(stats.gamma([0.5, 2, 40], scale=1234.5))
    for total in (30_000.25, 52_000, 120_000):
        assert_meets_contract(pool.alloc.conditional_mean(at=total), total * np.array([0.5, 2, 40]) / 42.5)


def test_an_ordinary_year_beside_a_very_skewed_member():
    pool = members(probability=[0.5, 0.2, 0.15], mean=[1500, 9000, 80_000], cv=[0.8, 1.2, 8])
    assert_meets_contract(pool.alloc.bills(6000), [1390.6, 3466.4, 1142.9])


@pytest.mark.parametrize(("total", "first"), [(24_900, 3877), (25_000, 25_000), (25_100, 979)])
def test_bills_at_and_beside_a_limit(total, first):
    pool = members(rate=[0.06, 0.1], mean=[8000, 30_000], cv=[2, 1.5], limit=[25_000, 1e6])
    assert_meets_contract(pool.alloc.bills(total), [first, total - first])


@pytest.mark.parametrize("total", [9_999.5, 10_001.5])
def test_a_bill_one_unit_from_a_fixed_sum(total):
    claim, amount = stats.expon(scale=8000), 10_000.5
    life = xalloc.pool(amount={"life": amount}, frequency=xalloc.Bernoulli(0.1), method="unbiased")
    pool = xalloc.concat([life, xalloc.pool(claim, xalloc.Bernoulli({"shop": 0.3}))])
    died, lived = 0.1 * claim.pdf(total - amount), 0.9 * claim.pdf(total)
    right = amount * died / (died + lived)
    assert_meets_contract(pool.alloc.bills(total), [right, total - right])


def test_the_bakery_just_over_its_neighbours_limit():
    pool = xalloc.read_pool(Path(__file__).parents[3] / "examples" / "members.csv")
    assert_meets_contract(pool.alloc.bills(50_040).sel(risk="Bakery"), 7300.5)


def test_a_total_that_reveals_its_events_warns_and_a_band_does_not(data):
    events = pd.read_csv(data / "us_hurricane_elt.csv")
    towns = np.random.default_rng(0).dirichlet([0.1] * 40, len(events))
    pool = xalloc.event_pool(20 * events.Loss.values[:, None] * towns, events.Rate.values, method="unbiased")
    with pytest.warns(xalloc.AccuracyWarning, match=r"by about \d+%.*band="):
        pool.alloc.bills(2e7)
    assert pool.alloc.bills(2e7, band=1e7).sum() == pytest.approx(2e7, abs=0.005)


def test_bills_over_a_band_follow_the_bands_means():
    pool = xalloc.pool(amount=[100.5, 120.25], frequency=xalloc.Bernoulli([0.1, 0.3]), method="unbiased")
    alone = np.array([0.1 * 0.7 * 100.5, 0.9 * 0.3 * 120.25])
    np.testing.assert_allclose(pool.alloc.bills(100.5, band=150), 100.5 * alone / alone.sum(), atol=0.01)
