"""Figures that sum or search over all the totals of a pool too large to scan."""

import numpy as np
import pytest
from contract import assert_meets_contract
from numpy.testing import assert_allclose
from scipy import special, stats

import xalloc

RATES, SIZES = np.linspace(0.5, 1.5, 1200), np.tile([1, 3, 40], 400)


@pytest.fixture(scope="module")
def by_panjer():
    """Return the totals, their probabilities, and the shares of a rate of 1 at each size."""
    rates, logs = np.bincount(SIZES, RATES), np.full(40 + 30_000, -np.inf)
    logs[40], sizes = -rates.sum(), np.array([1, 3, 40])
    for k in range(1, 30_000):
        logs[40 + k] = np.logaddexp.reduce(logs[40 + k - sizes] + np.log(sizes * rates[sizes] / k))
    shares = np.array([size * np.exp(logs[40 - size : -size] - logs[40:]) for size in sizes])
    return np.arange(30_000), np.exp(logs[40:]), shares


def test_a_long_lattice_keeps_its_digits(by_panjer):
    (totals, pmf, shares), pool = by_panjer, xalloc.pool(amount=SIZES, frequency=xalloc.Poisson(RATES))
    pooled = np.sqrt((shares - SIZES[:3, None]) ** 2 @ pmf)
    assert_allclose(pool.alloc.volatility()["pooled"], RATES * np.tile(pooled, 400), rtol=1e-8)
    cover, retained = pool.alloc.stop_loss(19_000), shares[:, np.minimum(totals, 19_000)] @ pmf
    assert_allclose(cover["retained"], RATES * np.tile(retained, 400), rtol=1e-9)
    assert_allclose(cover["deposit"], RATES * np.tile(shares[:, 19_000], 400), rtol=1e-9)


def test_falling_shares_of_a_large_pool_are_sought_in_its_bulk():
    small = xalloc.pool(stats.expon(scale=1000), xalloc.Poisson([0.5] * 2000))
    large = xalloc.pool(amount=[500_000], frequency=xalloc.Bernoulli(0.01))
    found = xalloc.concat([small, large]).alloc.falling_shares()
    assert found["falls"].values.tolist() == [True] * 2000 + [False]
    # The small members' shares fall where a large claim becomes the likelier cause of the total.
    assert 1e6 < found["first"][0] < found["last"][0] < 1.5e6 and found.k[0] > 5e5


def test_many_gamma_claims_with_no_step():
    rates, counts = np.linspace(0.1, 0.5, 2000), np.arange(1, 1500)
    pool, part = xalloc.pool(stats.gamma(0.5, scale=1000), xalloc.Poisson(rates)), rates / rates.sum()
    assert_meets_contract(pool.alloc.volatility()["pooled"], part * np.sqrt(600 * 0.75e6))
    above = [special.gammaincc(counts / 2 + n, 370) for n in (0, 1)]
    ceded = 1000 * stats.poisson.pmf(counts, 600) @ (counts / 2 * above[1] - 370 * above[0])
    cover = pool.alloc.stop_loss(370_000)
    assert_meets_contract(cover["premium"], part * ceded)
    assert_meets_contract(cover["deposit"], part * 370_000)


def test_a_loan_book_far_from_a_bell():
    amount = np.random.default_rng(0).uniform(900, 1100, 1500)
    book, z = xalloc.vasicek(amount, 0.02, 0.2), np.linspace(-8, 8, 4001)
    p = special.ndtr((special.ndtri(0.02) + 0.2**0.5 * z) / 0.8**0.5)
    both = np.average(p**2, weights=stats.norm.pdf(z))
    variance = (both - 0.02**2) * amount.sum() ** 2 + (0.02 - both) * amount @ amount
    halves = book.assign_coords(half=("risk", np.arange(1500) % 2))
    parts = np.array([amount[::2].sum(), amount[1::2].sum()]) / amount.sum()
    assert_allclose(halves.alloc.volatility(by="half")["pooled"], parts * variance**0.5, rtol=5e-3)
    years = halves.alloc.sample(5000, seed=1, by="half")
    assert_allclose(years["contribution"].sum("half"), years["total"], rtol=1e-5)
    assert_allclose(years["contribution"].mean("trial"), parts * years["total"].mean().item(), rtol=5e-3)
