"""Quantiles and tails of pools with no step, beside closed forms and lattices refined until they settled."""

import numpy as np
import pandas as pd
import pytest
import reference
from contract import assert_meets_contract, members
from scipy import stats

import xalloc


@pytest.mark.parametrize("level", [0.76, 0.9, 0.999, 1 - 1e-7])
def test_every_quantile_of_a_very_skewed_claim(level):
    sigma = np.log(401) ** 0.5
    right = stats.lognorm(sigma, scale=50_000 / 401**0.5).isf((1 - level) / 0.25)
    found = members(probability=0.25, mean=50_000, cv=20).alloc.value_at_risk(level)
    assert_meets_contract(found, right)
    assert 0 < found.attrs["step"] < right / 100 and found.attrs["total_error"] < 1e-3


def test_uncertain_events_of_very_different_sizes():
    table = {"rate": [2, 1, 0.01], "loss": [5e4, 2e5, 1e8], "sd": [4e4, 2e5, 1e8]}
    table |= {"event": [1, 2, 3], "risk": list("abc"), "exposure": [1e6, 5e6, 2e9]}
    pool = xalloc.read_pool(pd.DataFrame(table))
    assert_meets_contract(pool.alloc.value_at_risk(0.9).sum(), 728_400)
    assert_meets_contract(pool.alloc.exceedance(10, basis="occurrence")["loss"].sum(), 476_600)


def test_a_large_uncertain_event_needs_no_step():
    pool = xalloc.event_pool([[4e6]], [0.5], sd=9e6, exposure=2e8)
    np.testing.assert_allclose(pool.alloc.mean(), 2e6)
    common = 0.02 * 0.98 / 0.045**2 - 1
    right = stats.beta(0.02 * common, 0.98 * common, scale=2e8).isf(-np.log1p(-1 / 100) / 0.5)
    assert_meets_contract(pool.alloc.exceedance(100, basis="occurrence")["loss"], right)


def test_busy_lines_with_an_unlimited_tail():
    pool = members(rate=[1000, 100], mean=[3000, 30_000], cv=[2, 2.5], family=["gamma", "pareto"])
    assert_meets_contract(pool.alloc.tvar(0.99), [3_058_250, 6_612_100])
    assert pool.alloc.bills(8e6).sum() == pytest.approx(8e6, abs=0.005)


def test_the_twelve_line_insurer():
    assert_meets_contract(reference.insurer(xalloc).alloc.tvar(0.99).sum(), 1_272_390_651.81)


def test_a_quantile_among_several_point_masses():
    claims = xalloc.pool(stats.uniform(scale=[8030, 16_000]), xalloc.Poisson([0.278, 0.755]))
    loans = xalloc.vasicek([104_738.98, 90_437.06, 103_809.88], [0.146, 0.0886, 0.0254], 0.19)
    pool = xalloc.concat([claims.alloc.net(5800, 20_000, per="claim"), loans])
    assert_meets_contract(pool.alloc.value_at_risk(0.995), [2520.5, 6592.8, 102_363.3, 39_221.8, 61_143.1])
