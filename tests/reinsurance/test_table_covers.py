"""Covers on event tables and on simulated years, and their prices."""

from itertools import pairwise, product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import xalloc as X

pytestmark = pytest.mark.filterwarnings("ignore:The step .* the standard deviation")
LOSS, RATE = np.array([[12.0, 5, 3], [0, 21, 0], [30, 0, 9], [1, 2, 1]]), np.array([0.2, 0.1, 0.05, 0.5])
SD, EXPOSURE = LOSS * [[0.5], [0.8], [0.4], [0]], 2.5 * LOSS
CHAINS = [
    [("net", 10.5, 12.25, "event", 0.8, None)],
    [
        ("net", 8, 9, "event", 1, None),
        ("net", 0, None, "year", 0.3, [1]),
        ("ceded", 3, 20, "event", 0.9, None),
    ],
    [("ceded", 6.2, 11, "event", 1, [0, 1]), ("net", 2, 3, "event", 0.5, None)],
    [("net", 7, None, "claim", 0.6, [0]), ("net", 15, 10, "event", 1, [0, 2])],
    [("net", 9, 4, "event", 1, None), ("ceded", 2, 8.5, "claim", 1, None)],
]


def passed(loss, covers):
    """Cover the risks' losses in each event."""
    for side, attachment, limit, per, share, risks in covers:
        own = loss * np.isin(range(loss.shape[-1]), risks or range(3))
        subject = own.sum(axis=-1, keepdims=True) if per == "event" else own
        paid = share * (subject - attachment).clip(0, limit) * own / np.where(subject > 0, subject, 1)
        loss = paid if side == "ceded" else loss - paid
    return loss


def apply(pool, covers):
    for side, attachment, limit, per, share, risks in covers:
        pool = getattr(pool.alloc, side)(attachment, limit, per=per, share=share, risks=risks)
    return pool


def events(form, uncertain=False):
    columns = {"loss": LOSS} | ({"sd": SD, "exposure": EXPOSURE} if uncertain else {})
    if form == "dense":
        return X.event_pool(**columns, rate=RATE, step=1)
    event, risk = np.nonzero(LOSS)
    table = pd.DataFrame({"event": event, "risk": risk} | {n: v[event, risk] for n, v in columns.items()})
    pool = X.event_pool(table, RATE, 1)
    return pool.chunk(risk=2) if form == "lazy" else pool


@pytest.mark.parametrize(("form", "covers"), [*product(["dense", "long"], CHAINS), ("lazy", CHAINS[3])])
def test_certain_events(form, covers):
    exact = X.event_pool([passed(row, covers) for row in LOSS], RATE, 1, method="unbiased")
    found = apply(events(form), covers)
    assert_allclose(found.alloc.expected_allocation(size=80), exact.alloc.expected_allocation(size=80), 1e-9)
    assert_allclose(found.sel(risk=[2, 0]).alloc.mean(), exact.alloc.mean()[[2, 0]], rtol=1e-12)


def outcomes(event, covers):
    """Return the chances and the covered losses at the middles of many equally likely cells."""
    mean, sd, exposure = (each[event].sum() for each in (LOSS, SD, EXPOSURE))
    if not sd:
        return np.ones(1), passed(LOSS[event], covers)[None]
    size = mean * (exposure - mean) / sd**2 - 1
    law = stats.beta(size * mean / exposure, size * (1 - mean / exposure), scale=exposure)
    edges = np.linspace(0, exposure, 801)
    middles = (edges[1:] + edges[:-1]) / 2
    return np.diff(law.cdf(edges)), passed(np.outer(middles / mean, LOSS[event]), covers)


@pytest.mark.parametrize(("number", "covers"), list(enumerate(CHAINS)))
def test_uncertain_events(number, covers):
    chances, losses = zip(*(outcomes(event, covers) for event in range(4)), strict=True)
    rates = np.concatenate([rate * each for rate, each in zip(RATE, chances, strict=True)])
    exact = X.event_pool(np.concatenate(losses), rates, 1, method="unbiased")
    means, tvars = exact.alloc.mean(), exact.alloc.tvar(0.99)
    for form in ("dense", "long") if number > 2 else [("dense", "long", "lazy")[number]]:
        found = apply(events(form, True), covers)
        assert_allclose(found.alloc.mean(), means, rtol=1e-4)
        assert_allclose(found.sel(risk=[2]).alloc.mean(), means[2], rtol=1e-4)
        # The last two chains list outcomes, a step apart.
        assert_allclose(found.alloc.tvar(0.99), tvars, rtol=1e-4 if number < 3 else 5e-3)


@pytest.mark.parametrize(
    ("per", "risks"), [("event", None), ("event", [0, 1]), ("claim", None), ("claim", [2])]
)
def test_the_two_sides_of_uncertain_events_add_up(per, risks):
    pool = events("long", True).alloc.net(4, 3, per="event", share=0.5)
    terms = {"attachment": [2.3, 14.1], "limit": 7.7, "share": 0.65, "per": per, "risks": risks}
    sides = pool.alloc.net(**terms).alloc.mean() + pool.alloc.ceded(**terms).alloc.mean()
    assert_allclose(sides, [pool.alloc.mean()] * 2, rtol=1e-9)


@pytest.mark.parametrize("shapes", [(0.4, 0.7), (2.5, 9), (40, 30)])
def test_every_total_of_a_net_event_has_relative_accuracy(shapes):
    law, covers = (
        stats.beta(*shapes, scale=90),
        [("net", 20.3, 17, "event", 0.75, None), ("net", 41, 9.5, "event", 1, None)],
    )
    pool = apply(X.event_pool([[law.mean()]], 1e-60, 1, sd=law.std(), exposure=90), covers)

    def paid(x):
        return passed(np.array([x]), covers)[0]

    def chance(k):
        ends = [
            optimize.brentq(lambda x, y=y: paid(x) - y, 0, 90) if y < paid(90) else 90
            for y in (k - 1, k, k + 1)
        ]
        edges = sorted({*ends, *(x for x in (20.3, 37.3) if ends[0] < x < ends[2])})
        hat = lambda x: max(1 - abs(paid(x) - k), 0) * law.pdf(x)  # noqa: E731
        return sum(integrate.quad(hat, a, b, epsabs=0, epsrel=1e-11)[0] for a, b in pairwise(edges))

    totals = [2, 20, 21, 25, 44, 66]
    assert_allclose(pool.alloc.total(at=totals) / 1e-60, [chance(k) for k in totals], rtol=1e-9)


def test_terms_come_before_rounding():
    pool = X.event_pool([[1000.3], [20]], 1, step=1).alloc.with_terms(coinsurance=0.5, franchise=1000)
    assert_allclose(pool.alloc.mean(), 500)


def test_a_franchise_on_an_uncertain_loss():
    pool = X.event_pool([[50]], 1, 1, sd=100 / 12**0.5, exposure=100).alloc.with_terms(
        franchise=30.5, limit=80
    )
    assert_allclose(pool.alloc.mean(), (80**2 - 30.5**2) / 200 + 16, rtol=1e-10)


def test_an_annual_cover_on_one_event_table_among_lines():
    cat = X.event_pool(pd.DataFrame({"cat": [10]}), 0.7)
    pool = X.concat([cat, X.pool(amount={"life": 4}, frequency=X.Bernoulli(0.5))]).alloc.net(
        15, 20, per="year"
    )
    n = np.arange(40)
    assert_allclose(pool.alloc.mean(), [stats.poisson(0.7).pmf(n) @ (10 * n - (10 * n - 15).clip(0, 20)), 2])
    with pytest.raises(ValueError, match=r"an event pool.*\.alloc\.layer"):
        events("dense").alloc.net(5, per="year")


def test_faults_are_not_covered_up():
    pool = events("dense")
    pool["event_loss"][0, 0] = -1
    for each in (pool, pool.chunk(risk=1)):
        with pytest.raises(ValueError, match="negative"):
            each.alloc.ceded(5, per="claim")


YEARS = [[0, 1], [2], [3, 3, 0]]
ROWS = pd.DataFrame(
    [
        (t, n, r, x)
        for t, year in enumerate(YEARS)
        for n, e in enumerate(year)
        for r, x in enumerate(LOSS[e])
        if x
    ],
    columns=["trial", "event", "risk", "loss"],
)


@pytest.mark.parametrize("covers", CHAINS)
def test_year_event_tables(covers):
    pool = apply(X.scenario_pool(ROWS, trials=5), covers)
    years = np.array([sum(passed(LOSS[e], covers) for e in year) for year in YEARS])
    assert_allclose(
        pool.alloc.tvar(0.8), years[np.isclose(years.sum(axis=1), years.sum(axis=1).max())].mean(axis=0)
    )
    annual = [("net", 2.5, 6, "year", 0.9, [0, 1])]
    assert_allclose(apply(pool.chunk(risk=2), annual).alloc.mean(), sum(passed(y, annual) for y in years) / 5)


def test_annual_covers_on_trials_leave_gains_alone():
    pool = X.scenario_pool([[-5.0, 20], [30, 8]])
    assert_allclose(pool.alloc.net(10, 15, per="year").alloc.mean(), [5, 9])
    assert_allclose(pool.chunk(risk=1).alloc.ceded(10, 15, per="year").alloc.mean(), [7.5, 5])
    with pytest.raises(ValueError, match="column 'event'"):
        pool.alloc.net(10, per="event")


def test_reinstatements_are_allocated():
    """Each of the three larger events uses the whole of 10 xs 10, and the first year has two."""
    layer = X.scenario_pool(ROWS, trials=4).alloc.ceded(10, 10, per="event")
    years = np.array([[6, 12.5, 1.5], [300 / 39, 0, 90 / 39], [6, 2.5, 1.5]])
    parts = years / years.sum(axis=1, keepdims=True) / 4
    loss, used = np.array([18, 8, 8]) @ parts, 0.5 * np.array([1, 0.8, 0.8]) @ parts
    found = layer.alloc.reinstatements(10, [0.5], deductible=2)
    premium = loss.sum() / (1 + used.sum())
    assert_allclose(found.expected_loss, loss)
    assert_allclose(found.expected_reinstatement, premium * used)
    assert_allclose(found.premium, premium * loss / loss.sum())
    assert_allclose(found.cost.sum(), loss.sum())
    grouped = layer.assign_coords(zone=("risk", list("nns"))).alloc.reinstatements(
        10, [], premium=3, by="zone"
    )
    assert_allclose(grouped.cost.sum("zone"), 3)


def test_a_tower_is_priced_as_from_its_joint_grid():
    severity, count = (
        xr.DataArray([0, 0.4, 0.2, 0.1, 0.1, 0.1, 0.1], dims="k"),
        X.NegativeBinomial(mean=2, variance=3),
    )
    joint = severity.alloc.tower([2, 3, 6]).alloc.aggregate(count)
    tower = X.pool(severity, count).alloc.ceded([2, 3], [1, 3], per="claim")
    found = tower.alloc.reinstatements([1, 3], [[1, 0.5, 0], [1]]).sum("risk")
    for n, (limit, rates) in enumerate([(1, [1, 0.5, 0]), (3, [1])]):
        exact = joint.alloc.reinstatements(limit, rates, dim=f"layer{n + 1}")
        for name in ("expected_loss", "premium", "expected_reinstatement"):
            assert_allclose(found[name][n], exact[name], rtol=1e-7)
        alone = tower.isel(layer=n).alloc.total().alloc.reinstatements(limit, rates)
        assert_allclose(alone.premium, exact.premium, rtol=1e-7)


def test_a_saved_pool_with_covers_opens():
    """Sums of 100 and a uniform loss, net of half of 40 xs 30; the sums are then capped at 100 a year."""
    pool = X.open_netcdf(Path(__file__).parents[1] / "data" / "format_2_covers.nc")
    capped = 80 * np.exp(-1) + 100 * (1 - 2 * np.exp(-1))
    assert_allclose(pool.alloc.mean(), [capped, 0.1 * (50 - 0.5 * 20)], rtol=1e-10)


def test_events_that_hardly_reach_a_layer():
    # The chances of reaching the layer run down through the smallest floats.
    mean = np.r_[400, np.geomspace(0.5, 10, 300)]
    events = X.event_pool(mean[:, None], rate=0.1, sd=0.5 * mean[:, None], exposure=1000)
    a = 4 * (1 - mean / 1000) - mean / 1000
    law = stats.beta(a, a * (1000 / mean - 1), scale=1000)
    expected = 0.1 * integrate.quad(lambda x: law.sf(x).sum(), 500, 800)[0]
    assert_allclose(events.alloc.ceded(500, 300, per="event").alloc.mean().sum(), expected, rtol=1e-7)


def test_a_sample_of_a_tower_says_that_its_layers_are_apart():
    tower = X.event_pool([[30]], [1.0]).alloc.ceded([10, 20], [10, 10], per="event")
    with pytest.warns(X.AccuracyWarning, match="different years"):
        tower.alloc.sample(10, seed=1)


def test_each_trials_recovery_and_reinstatement_premium():
    """Two layers, 10 xs 10 reinstated at 100% and 50%, and 20 xs 20 with no reinstatement."""
    table = pd.DataFrame(
        {"trial": [0, 0, 0, 0, 2], "event": range(5), "risk": "a", "loss": [25, 50, 14, 35, 15]}
    )
    tower = X.scenario_pool(table, trials=3).alloc.ceded([10, 20], [10, 20], per="claim")
    found = tower.alloc.reinstatements([10, 20], [[1, 0.5], []], premium=[4, 7], by_trial=True).sortby(
        "trial"
    )
    assert_allclose(found["recovery"].sel(trial=[0, 2]), [[30, 20], [5, 0]])
    assert_allclose(found["reinstatement"].sel(trial=[0, 2]), [[6, 0], [2, 0]])
    fair = tower.alloc.reinstatements([10, 20], [[1, 0.5], []], by_trial=True)
    assert fair.sizes["trial"] == 3
    assert_allclose(fair["reinstatement"].sum("trial"), [35 / 5 * 2, 0])
    weighted = X.scenario_pool([[5], [0]], [1, 3]).alloc.reinstatements(10, [1], by_trial=True)
    assert_allclose(weighted["weight"], [0.25, 0.75])
    with pytest.raises(ValueError, match="for a scenario pool"):
        X.pool([0, 1], X.Poisson(1)).alloc.reinstatements(1, [1], by_trial=True)


def test_reinstatements_warn_of_a_limit_that_is_not_the_layers():
    layer = X.event_pool([[300]], [0.05]).alloc.ceded(40, 40, per="event", share=0.95)
    with pytest.warns(X.AccuracyWarning, match="placed share is 38"):
        layer.alloc.reinstatements(20, [1])
    assert_allclose(layer.alloc.reinstatements(38, []).premium, -38 * np.expm1(-0.05))


def test_a_cover_per_claim_on_chunked_uncertain_events():
    events = X.event_pool([[600, 400]], [0.1], sd=100, exposure=5000).chunk(risk=1)
    whole = stats.beta(0.1 * 224, 0.9 * 224, scale=10_000)  # a mean of 1,000 and a deviation of 200
    right = [0.1 * whole.expect(lambda x, part=part: min(part * x, 500)) for part in (0.6, 0.4)]
    assert_allclose(events.alloc.net(500, per="claim").alloc.mean(), right, rtol=1e-4)
