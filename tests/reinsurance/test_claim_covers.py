"""Covers on pools of claims, against a list of every possible year."""

from collections import defaultdict
from itertools import product
from math import floor, prod

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import integrate, stats

import xalloc as X

pytestmark = pytest.mark.filterwarnings("ignore:The step .* the standard deviation")
CLAIMS = {"a": {2: 0.5, 7: 0.3, 11: 0.2}, "b": {0: 0.1, 4: 0.6, 9: 0.3}}
SEVERITY = xr.DataArray(
    [[law.get(k, 0.0) for k in range(12)] for law in CLAIMS.values()], {"risk": list(CLAIMS), "k": range(12)}
)
COUNTS = {"a": stats.binom(3, 0.4), "b": stats.binom(2, 0.7)}
POOL = X.pool(SEVERITY, X.Binomial({"a": 3, "b": 2}, {"a": 0.4, "b": 0.7}))


def passed(loss, covers, risk):
    for side, attachment, limit, _, share, risks in covers:
        paid = share * min(max(loss - attachment, 0), limit or np.inf) * (risk in (risks or risk))
        loss = paid if side == "ceded" else loss - paid
    return round(loss, 10)


def split(pairs):
    law = defaultdict(float)
    for amount, chance in pairs:
        law[floor(amount)] += chance * (1 - amount % 1)
        law[floor(amount) + 1] += chance * (amount % 1)
    return [(amount, chance) for amount, chance in law.items() if chance]


def year(risk, covers):
    claim = split(
        (passed(x, [c for c in covers if c[3] != "year"], risk), p) for x, p in CLAIMS[risk].items()
    )
    return split(
        (
            passed(sum(x for x, _ in claims), [c for c in covers if c[3] == "year"], risk),
            COUNTS[risk].pmf(n) * prod(p for _, p in claims),
        )
        for n in range(4)
        for claims in product(claim, repeat=n)
    )


def apply(pool, covers):
    for side, attachment, limit, per, share, risks in covers:
        pool = getattr(pool.alloc, side)(attachment, limit, per=per, share=share, risks=risks)
    return pool


CHAINS = [
    [("net", 3, 5, "claim", 1, None)],
    [("ceded", 3.3, 4.25, "claim", 0.85, ["a"])],
    [("net", 6.5, None, "event", 0.3, "b")],
    [("ceded", 5, 9, "year", 1, None)],
    [("net", 10.5, 7.25, "year", 0.9, ["a"])],
    [
        ("net", 0, None, "claim", 0.25, None),
        ("net", 2, 3, "claim", 1, "a"),
        ("ceded", 1, 5.5, "claim", 1, None),
    ],
    [
        ("net", 5, 4, "claim", 0.5, None),
        ("net", 8, 6, "year", 1, "a"),
        ("ceded", 2.5, None, "year", 0.7, None),
    ],
    [("net", 8, 6, "year", 1, "a"), ("ceded", 1, 6, "claim", 1, "b")],
]


@pytest.mark.parametrize("covers", CHAINS)
def test_chains_match_enumeration(covers):
    exact = np.zeros((3, 60))
    for (a, p), (b, q) in product(year("a", covers), year("b", covers)):
        exact[:, a + b] += p * q * np.array([1, a, b])
    pool = apply(POOL, covers)
    assert_allclose(pool.alloc.total(size=60), exact[0], rtol=1e-9)
    pool = pool.chunk(risk=1) if len(covers) > 2 else pool
    assert_allclose(pool.alloc.expected_allocation(size=60), exact[1:], rtol=1e-9, atol=1e-15)


def dependent_pools():
    state = xr.DataArray([0.2, 0.9], dims="state")
    return {
        "multinomial": X.multinomial(SEVERITY, X.NegativeBinomial(mean=2, variance=5), {"a": 0.3, "b": 0.7}),
        "factors": X.gamma_mixture(SEVERITY, {"a": 1, "b": 2}, 3),
        "shock": X.common_shock(SEVERITY, X.Poisson([1]), [[True, True]]),
        "copula": X.archimedean({"a": 7, "b": 9}, 0.3, "clayton", 2),
        "mixture": X.mixture(X.pool(SEVERITY, X.Poisson(state)), [0.5, 0.5]),
        "joined": X.concat(
            [POOL.sel(risk=["a"]), X.event_pool(pd.DataFrame({"b": [4, 9]}), [1, 2])]
        ).alloc.with_terms(1),
    }


@pytest.mark.parametrize("name", dependent_pools())
@pytest.mark.parametrize("per", ["claim", "year"])
def test_the_two_sides_add_up_on_every_kind(name, per):
    pool, terms = dependent_pools()[name], {"attachment": 3.7, "limit": 4.1, "share": 0.65, "per": per}
    if per == "year" and name in ("multinomial", "factors", "shock"):
        with pytest.raises(ValueError, match=r"depends on those of other risks.*scenario_pool"):
            pool.alloc.net(**terms)
        alone = pool.sel(risk="a").alloc.total(size=400)
        exact = 0.65 * (alone * (alone.k - 3.7).clip(0, 4.1)).sum() + 0.65 * 4.1 * (1 - alone.sum())
        assert_allclose(pool.alloc.ceded(**terms, risks="a").alloc.mean(), [exact, 0], rtol=1e-9)
        pool = pool.sel(risk=["b"])
    ceded = pool.alloc.ceded(**terms).alloc.mean()
    assert (ceded > 0).all()
    assert_allclose(pool.alloc.net(**terms).alloc.mean() + ceded, pool.alloc.mean(), rtol=1e-10)


@pytest.mark.parametrize("members", [1, 20])
@pytest.mark.parametrize("spread", [1, 2.5])
def test_a_remote_cap_keeps_its_digits(members, spread):
    """Claims of one step make the year's loss the count itself."""
    rates, caps = np.linspace(0.3, 2, members), 40 - 2 * np.arange(members)
    count = X.NegativeBinomial(mean=rates, variance=spread * rates) if spread > 1 else X.Poisson(rates)
    law = stats.nbinom(rates / (spread - 1), 1 / spread) if spread > 1 else stats.poisson(rates)
    last = X.pool([0, 1], count).alloc.ceded(xr.DataArray(caps - 1.0, dims="risk"), 1, per="year")
    assert_allclose(last.alloc.mean(), law.sf(caps - 1), rtol=1e-10)


@pytest.mark.parametrize("spread", [1, 1.8])
def test_many_members_years_are_right_at_every_total(spread):
    """Only the first member has claims, so the pool's law is that of its year."""
    claim, rates = np.diff(stats.lognorm(0.5, scale=6).cdf(np.r_[0:41, np.inf])), np.r_[0.2, np.zeros(9)]
    count = X.NegativeBinomial(mean=rates, variance=spread * rates) if spread > 1 else X.Poisson(rates)
    chances = (stats.nbinom(0.25, 1 / 1.8) if spread > 1 else stats.poisson(0.2)).pmf(np.arange(120))
    year, power = np.zeros(120 * 41), np.ones(1)
    for chance in chances:
        year[: len(power)] += chance * power
        power = np.convolve(power, claim)
    caps = xr.DataArray(110.0 + np.arange(10), dims="risk")
    found = X.pool(claim, count).alloc.ceded(7, caps, per="year").alloc.total(size=111)
    assert_allclose(found, np.r_[year[:8].sum(), year[8:117], year[117:].sum()], rtol=1e-10)


def test_a_small_members_annual_terms_need_no_small_step():
    table = {
        "risk": list("abc"),
        "rate": [2, 2, None],
        "probability": [None, None, 0.5],
        "mean": [100, 1e5, 1e4],
    }
    terms = {"cv": 1, "family": "gamma", "annual deductible": [130, 0, 3000], "annual cap": [300, 1e6, 2e4]}
    pool = X.read_pool(pd.DataFrame(table | terms), 1000, method="unbiased")
    n = np.arange(1, 40)
    small = integrate.quad(lambda x: stats.poisson(2).pmf(n) @ stats.gamma(n, scale=100).sf(x), 130, 430)[0]
    assert_allclose(pool.alloc.mean()[0], small, rtol=5e-3)
    assert_allclose(pool.alloc.mean()[2], 5000 * (np.exp(-0.3) - np.exp(-2.3)), rtol=1e-9)
    with pytest.raises(ValueError, match="per claim or per event first"):
        pool.alloc.net(5000, per="claim")


def test_a_deductible_with_no_cap_leaves_no_end():
    rates = np.linspace(0.3, 2, 12)
    pool = X.pool([0, 1], X.Poisson(rates), members=2).alloc.ceded(1, per="year")
    assert_allclose(pool.alloc.mean(), 2 * (rates - 1 + np.exp(-rates)), rtol=1e-12)
    assert_allclose(pool.alloc.total(at=0), np.prod(stats.poisson(rates).cdf(1) ** 2), rtol=1e-10)
    assert np.isinf(pool.alloc.value_at_risk(1)).all()


def test_annual_covers_act_on_the_exact_total_of_fixed_sums():
    pool = X.pool(amount=[1234.56], frequency=X.Poisson(3), method="unbiased").alloc.net(
        2000, 1777.7, per="year"
    )
    n = np.arange(60)
    exact = stats.poisson(3).pmf(n) @ (1234.56 * n - (1234.56 * n - 2000).clip(0, 1777.7))
    assert_allclose(pool.alloc.mean(), exact, rtol=1e-12)


def test_recorded_tails_pass_through():
    law = stats.lomax(3, scale=2000)
    pool = X.pool(X.discretize(law, 100, 200, "unbiased"), X.Poisson(2))
    layer = 0.8 * 2 * integrate.quad(law.sf, 3000, 8000)[0]
    assert_allclose(pool.alloc.ceded(3000, 5000, per="claim", share=0.8).alloc.mean(), layer, rtol=1e-9)
    net = pool.alloc.net(3000, 5000, per="claim")
    assert_allclose(net.alloc.mean(), 2000 - layer / 0.8, rtol=1e-9)
    square = sum(
        integrate.quad(lambda x, d=d: 2 * (x - d) * law.sf(x), a, b)[0]
        for d, a, b in [(0, 0, 3000), (5000, 8000, np.inf)]
    )
    assert_allclose(net.alloc.covariance(), 2 * square, rtol=1e-3)
    sides = [side(4000, 6000, per="year").alloc.mean() for side in (pool.alloc.net, pool.alloc.ceded)]
    assert_allclose(sum(sides), 2000, rtol=1e-10)
    with pytest.warns(X.AccuracyWarning, match="not known"):
        assert pool.alloc.ceded(30_000, 5000, per="claim").alloc.mean().isnull()
    endless = X.pool(X.discretize(stats.lomax(0.8), 1, 200, "unbiased"), X.Poisson(1))
    assert np.isinf(endless.alloc.net(500, 100, per="claim").alloc.mean())


@pytest.mark.filterwarnings("error")
def test_the_step_is_judged_on_what_passes():
    pool = X.pool(X.discretize(stats.expon(scale=1000), 100, method="unbiased"), X.Poisson(1))
    assert pool.alloc.net(2345.6, 1000, per="claim").alloc.tvar(0.9) > 0
    for per in ("claim", "year"):
        with pytest.warns(X.AccuracyWarning, match="raises the standard deviation"):
            pool.alloc.ceded(500, 200, per=per, share=0.2).alloc.tvar(0.9)
    with pytest.warns(X.AccuracyWarning, match="may move the mean"):
        pool.alloc.with_terms(franchise=1000).alloc.mean()
    small = X.pool(X.discretize(stats.expon(scale=20), 100, method="unbiased"), X.Poisson(1))
    with pytest.warns(X.AccuracyWarning, match="may move the mean"):
        small.alloc.ceded(100, per="year").alloc.mean()


def test_franchises_and_terms_for_some_risks():
    claims = {"a": 1.2, "b": 1.4}
    assert_allclose(POOL.alloc.with_terms(franchise=7).alloc.mean(), [1.2 * 2.2, 1.4 * 2.7])
    assert_allclose(POOL.alloc.with_terms(4, 8, franchise=True).alloc.mean(), [1.2 * 3.7, 1.4 * 2.4])
    some = POOL.alloc.with_terms({"b": 4}, coinsurance={"a": 0.5}).alloc.mean()
    assert_allclose(some, [claims["a"] * 5.3 / 2, claims["b"] * 1.5])
    after = POOL.alloc.net(5, per="claim").alloc.with_terms(2, franchise={"b": 4}).alloc.mean()
    assert_allclose(after, [1.2 * 1.5, 1.4 * 0.9])
    with pytest.raises(ValueError, match="deductible names 'c'"):
        POOL.alloc.with_terms({"c": 1})


def test_ways_to_name_risks_and_layers():
    pool = POOL.assign_coords(line=("risk", ["motor", "home"]))
    exact = [1.2 * (0.3 * 2 + 0.2 * 6), 0]
    by_line = xr.DataArray([5], {"line": ["motor"]})
    for attachment, risks in [
        ({"a": 5}, None),
        (5, pool.line == "motor"),
        (5, [True, False]),
        (by_line, "a"),
    ]:
        assert_allclose(pool.alloc.ceded(attachment, per="claim", risks=risks).alloc.mean(), exact)
    sweep = pool.alloc.ceded([0, 5], per="claim").alloc.mean()
    assert_allclose(sweep.sel(attachment=5, risk="a"), exact[0])
    twice = pool.alloc.ceded([0, 2], per="claim").alloc.ceded([3, 0], per="claim").alloc.mean()
    assert_allclose(twice.sel(attachment=2, attachment2=3, risk="a"), exact[0])
    free = pool.alloc.ceded(5, [1, 6], per="claim").alloc.reinstatements([1, 6], [[], [0, 0, 0, 0]])
    assert_allclose(free.premium.sel(limit=6, risk="a"), exact[0])
    tower = pool.alloc.ceded([0, 3, 8], [3, 5, 100], per="year").alloc.mean()
    assert_allclose(tower.sum("layer"), pool.alloc.mean())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: a.net(1, per="risk"), "per"),
        (lambda a: a.net(-1, per="claim"), "attachment must be finite and not negative"),
        (lambda a: a.net(1, np.nan, per="claim"), "limit must be 0 or more"),
        (lambda a: a.net(1, per="claim", share=80), r"share must be in \[0, 1\]"),
        (lambda a: a.net([], per="claim"), "attachment is empty"),
        (lambda a: a.net(1, per="claim", risks=["a", "z"]), "risks= names 'z'"),
        (lambda a: a.net(1, per="claim", risks=[]), "names no risk"),
        (lambda a: a.net({"a": 1}, {"b": 2}, per="claim"), "no value for the covered risk"),
        (lambda a: a.net({"a": 1}, per="claim", risks=["a", "b"]), "'b'"),
        (lambda a: a.net({"a": 1, "b": 2}, per="event"), "one attachment"),
        (lambda a: a.net(9, per="year").alloc.net(1, per="claim"), "per claim or per event first"),
        (lambda a: a.net(9, per="year").alloc.exceedance(10, basis="occurrence"), "cover per year"),
        (lambda a: X.pool(SEVERITY).alloc.net(1, per="event"), "no events"),
        (lambda a: dependent_pools()["shock"].alloc.net(1, per="event"), "event_pool"),
        (lambda a: X.moment_pool([1, 2]).alloc.net(1, per="claim"), "no lattice"),
    ],
)
def test_refusals_name_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call(POOL.alloc)


def test_members_annual_terms_are_read():
    table = pd.DataFrame(
        {
            "risk": list("abcd"),
            "rate": [2, 2, 1, 1],
            "amount": [100, 100, None, None],
            "mean": [None, None, 1000, 1000],
            "cv": [None, None, 1, 1],
            "family": [None, None, "gamma", "gamma"],
            "Annual deductible": [150, 0, 500, 0],
            "annual_cap": [120, "unlimited", 2000, "unlimited"],
        }
    )
    n, counts = np.arange(1, 40), stats.poisson([[2], [1]]).pmf(np.arange(1, 40))
    fixed = counts[0] @ (100 * n - 150).clip(0, 120)
    smooth = integrate.quad(lambda x: counts[1] @ stats.gamma(n, scale=1000).sf(x), 500, 2500)[0]
    assert_allclose(X.read_pool(table).alloc.mean(), [fixed, 200, smooth, 1000], rtol=1e-4)
    with pytest.raises(ValueError, match="Write 'unlimited' for none"):
        X.read_pool(table.assign(annual_cap=[1, None, 1, 1]))
