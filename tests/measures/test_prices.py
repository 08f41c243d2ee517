"""Prices by risk, and distortions calibrated to a premium."""

import re

import numpy as np
import pytest
import reference as ref
import xarray as xr
from numpy.testing import assert_allclose
from random_models import pricing
from routing import taking
from scipy import special, stats

import xalloc as X
from xalloc._measures.distortions import FAMILIES

RULES = ["linear", "lifted"]
PARAMETERS = {"wang": 0.4, "proportional_hazard": 0.7, "dual_power": 2.5, "tvar": 0.4, "constant_cost": 0.1}
YEARS = np.array(
    [
        [15, 15, 5, 7, 13, 5, 15, 26, 17, 16],
        [7, 13, 20, 33, 20, 27, 16, 19, 8, 20],
        [0, 0, 11, 0, 7, 8, 9, 10, 40, 64],
    ]
)


def table(found):
    return found.to_dataarray().transpose(..., "variable").values


def assert_prices(found, exact, tolerance=1e-9):
    exact = exact.astype(float)
    allowed = tolerance * (abs(exact) + abs(exact.sum(axis=0)) / len(exact))
    assert (abs(table(found) - exact) <= allowed).all(), abs(table(found) - exact) / allowed


def of_trials(loss, g, assets, rule):
    totals, index = np.unique(loss.sum(axis=0), return_inverse=True)
    first = np.array([np.bincount(index, row) for row in loss]) / len(index)
    return pricing.prices(totals, np.bincount(index) / pricing.REAL(len(index)), first, g, assets, rule)


def of_poisson_lines(rates, sizes, stop, g, assets, rule):
    """Price lines with fixed claims, by Panjer's recursion in long doubles."""
    pmf, first = np.zeros(stop, pricing.REAL), np.zeros((len(rates), stop), pricing.REAL)
    pmf[0] = np.exp(-pricing.REAL(sum(rates)))
    for k in range(1, stop):
        first[:, k] = [
            rate * size * pmf[k - size] * (k >= size) for rate, size in zip(rates, sizes, strict=True)
        ]
        pmf[k] = first[:, k].sum() / k
    return pricing.prices(np.arange(stop), pmf, first, g, assets, rule)


@pytest.fixture(scope="module")
def two_lines():
    pmf = np.zeros((2, 91))
    pmf[0, [0, 9, 10]] = pmf[1, [0, 1, 90]] = 0.5, 0.25, 0.25
    return X.pool(pmf)


@pytest.fixture(params=["transforms", "sums"])
def route(request):
    with taking(request.param):
        yield


def test_the_two_lines_of_mildenhall_and_major(two_lines):
    for model in (two_lines, two_lines.chunk(risk=1), two_lines.alloc.joint()):
        found = model.alloc.price(np.sqrt, [100, 80], rule="lifted").transpose("asset_level", "risk")
        assert_allclose(found.loss, [[4.75, 22.75], [4.517045, 19.295455]], atol=5e-7)
        assert_allclose(found.premium, [[6.204849, 45.183836], [5.525984, 37.430721]], atol=5e-7)
        assert_allclose(found.capital, [[3.527444, 45.083871], [2.430500, 34.612795]], atol=5e-7)
        assert_allclose(found.assets.sum("risk"), found.asset_level)


def test_the_ten_years_of_mildenhall_and_major():
    years = X.scenario_pool(YEARS.T)
    for pool in (years.alloc, years.chunk(risk=2).alloc, X.concat([years]).alloc):
        hazard = pool.calibrate("proportional_hazard", 100, cost_of_capital=0.15)
        dual = pool.calibrate("dual_power", 100, cost_of_capital=0.15)
        assert_allclose([hazard.parameter, dual.parameter], [0.7204793, 1.5951515], atol=5e-8)
        assert_allclose(pool.price(hazard, 100).premium, [14.059544, 18.349411, 21.156263], atol=5e-7)
        assert_allclose(pool.distortion(dual), [14.126746, 19.116893, 20.321579], atol=5e-7)
        assert_allclose(
            pool.price(hazard, 65, rule="lifted").capital, [1.947189, -0.070344, 16.219694], atol=5e-7
        )


@pytest.mark.parametrize("family", PARAMETERS)
def test_each_family_meets_its_target(family):
    pool = X.scenario_pool(YEARS.T).alloc
    g = pool.calibrate(family, 100, cost_of_capital=0.15)
    assert repr(g) == f"{family}({g.parameter:.15g})" and g.family == family
    assert_allclose([pool.price(g, 100).premium.sum(), pool.distortion(g).sum()], 53.565217, atol=5e-7)
    for rule in RULES:
        for assets in (30, 55.5, 65, 100):
            exact = of_trials(YEARS, pricing.Family(family, g.parameter), assets, rule)
            assert_allclose(table(pool.price(g, assets, rule=rule)), exact.astype(float), atol=1e-11)
    assert_allclose(
        pool.calibrate(family, 65, premium=pool.price(g, 65).premium.sum()).parameter, g.parameter
    )


# From aggregate 2.1: the premiums and capitals of book.pricing_at(Distortion(...), a=900, allocation=rule),
# and the parameters of book.calibrate_distortions(0.1, a=900), with
#   book = build("""port Book
#       agg motor 20 claims 100 xs 0 sev 5 * lognorm 0.8 mixed gamma 0.25
#       agg fire 3 claims 400 xs 0 sev 40 * lomax 2.5 poisson
#       agg storm 0.2 claims 1000 xs 0 sev 150 * expon poisson""", bs=1, log2=14)
AGGREGATE = """
wang                linear 147.510998917  99.583300269 53.324804596 100.476446018 157.347008326 341.757441869
wang                lifted 147.489290835  99.554493450 53.375319497 136.308983241 173.826521225 289.445391750
proportional_hazard linear 143.860570855  97.174697402 59.480739376  71.557615465 139.199131454 388.727245442
proportional_hazard lifted 143.744908476  97.036891293 59.734207863 109.474177519 167.589047715 322.420767120
dual_power          linear 157.880280556 117.053198133 62.173470388 120.487619621 165.437359123 276.968072176
dual_power          lifted 157.880034108 117.052811133 62.174103837 134.551932575 165.956118754 262.384999593
tvar                linear 159.079810725 108.266354434 48.113296922 144.576441952 173.947930004 266.016165961
tvar                lifted 159.079810725 108.266354434 48.113296922 144.576441952 173.947930004 266.016165964
constant_cost       linear 137.605171535  85.871174980 80.929069845   0.094369807  81.697059626 513.803154195
"""
CALIBRATED = [0.425779857, 0.685042849, 1.832916038, 0.345266586, 0.1]


def test_a_compound_portfolio_as_aggregate_prices_it():
    lines = [
        (stats.lognorm(0.8, scale=5), 100, X.NegativeBinomial(mean={"motor": 20}, variance=45)),
        (stats.lomax(2.5, scale=40), 400, X.Poisson({"fire": 3})),
        (stats.expon(scale=150), 1000, X.Poisson({"storm": 0.2})),
    ]
    book = X.concat(X.pool(X.discretize(law, 1, limit=limit), count) for law, limit, count in lines).alloc
    for family, rule, *figures in map(str.split, AGGREGATE.strip().splitlines()):
        found = book.price(FAMILIES[family](PARAMETERS[family]), 900, rule=rule)
        assert_allclose(found.loss, [137.595734555, 77.701469017, 29.548754425], rtol=1e-10)
        assert_allclose([*found.premium, *found.capital], np.array(figures, float), rtol=1e-9, atol=1e-9)
    # Its search stops at about 1e-7.
    found = [book.calibrate(family, 900, cost_of_capital=0.1).parameter for family in PARAMETERS]
    assert_allclose(found, CALIBRATED, rtol=2e-7)


@pytest.mark.parametrize("rule", RULES)
def test_layers_that_are_almost_sure_or_almost_never_hit(rule, route):
    """No loss has the chance e^-900, and Wang's ratio of capital to margin counts all the way down."""
    rates, sizes = [800, 100], [1, 7]
    pool = X.pool(amount=sizes, frequency=X.Poisson(rates)).alloc
    for family, parameter, assets in (("wang", 0.1, 1700.5), ("dual_power", 1.02, 1400), ("wang", 1, 2600)):
        exact = of_poisson_lines(rates, sizes, 3600, pricing.Family(family, parameter), assets, rule)
        assert_prices(pool.price(FAMILIES[family](parameter), assets, rule=rule), exact)


@pytest.mark.parametrize("rule", RULES)
def test_a_long_law_whose_distortion_is_interpolated(rule):
    sizes = np.arange(2000)
    claims = np.array([stats.nbinom.pmf(sizes, n, n / (n + mean)) for n, mean in ((1, 50), (4, 150))])
    claims /= claims.sum(axis=1, keepdims=True)
    rates, length = np.array([3000, 500]), 2**19
    spectra = np.fft.rfft(claims, length)
    law = np.exp(rates @ (spectra - spectra[:, :1]))
    first = np.fft.irfft(rates[:, None] * np.fft.rfft(claims * sizes, length) * law, length)
    pmf, kept = np.fft.irfft(law, length), slice(190_000, 265_000, 1)
    pool = X.pool(claims, X.Poisson(rates)).alloc
    # A kink is the hard case for interpolation, and it needs neither tail, which this reference lacks.
    found = pool.price(FAMILIES["tvar"](0.6), 230_000, rule=rule)
    pmf, first, totals = pmf[kept].clip(1e-30), first[:, kept], np.arange(length)[kept]
    exact = pricing.prices(
        totals, pmf / pmf.sum(), first / pmf.sum(), pricing.Family("tvar", 0.6), 230_000, rule
    )
    assert_prices(found, exact)
    above = 1 - np.cumsum(pmf / pmf.sum())
    assert_allclose(
        pool.distortion(X.dual_power(3)).sum(), 190_000 + (1 - (1 - above) ** 3).sum(), rtol=1e-10
    )


def test_the_twelve_line_insurer():
    pool = ref.insurer(X, 1000).alloc
    g = pool.calibrate("wang", 1.3e9, cost_of_capital=0.1)
    found = pool.price(g, 1.3e9)
    assert_allclose(found.loss, pool.layer(0, 1.3e9), rtol=1e-9)
    assert_allclose([found.assets.sum(), found.margin.sum() / found.capital.sum()], [1.3e9, 0.1], rtol=1e-9)


def test_many_lives_need_no_tree(monkeypatch):
    rng = np.random.default_rng(1)
    pool = X.pool(
        amount=rng.integers(1, 200, 20_000), frequency=X.Bernoulli(rng.uniform(0, 0.02, 20_000))
    ).alloc
    loss = pool.layer(0, 26_000)
    monkeypatch.setattr("xalloc._kernels.pools.independent_risks.SolvedRisks._block", None)
    found = pool.price(X.wang(0.3), 26_000)
    assert_allclose(found.loss, loss, rtol=1e-9)
    assert_allclose(found.assets.sum(), 26_000, rtol=1e-10)


@pytest.mark.parametrize("rule", RULES)
def test_many_trials(rule):
    loss = np.random.default_rng(1).lognormal(0, [[0.5], [1], [1.5]], (3, 40_000))
    found = X.scenario_pool(loss.T).alloc.price(X.wang(0.3), 50, rule=rule)
    assert_prices(found, of_trials(loss, pricing.Family("wang", 0.3), 50, rule))


@pytest.mark.parametrize("rule", RULES)
def test_trials_with_gains(rule):
    loss = np.array([[-5, 3, 4, 10], [1, -3, 2, 10]])
    found = X.scenario_pool(loss.T).alloc.price(np.sqrt, 20, rule=rule)
    chances = -np.diff(np.sqrt([1, 0.75, 0.5, 0.25, 0]))
    assert_allclose(found.premium, loss @ chances)
    assert_allclose(found.assets.sum(), 20)


@pytest.mark.parametrize("rule", RULES)
def test_capital_without_margin(two_lines, rule):
    pool = two_lines.alloc
    # Assets above the largest total, 10 + 90, are shared as it is.
    more = pool.price(np.sqrt, 150, rule=rule) - pool.price(np.sqrt, 100, rule=rule)
    assert_allclose(table(more), [[0, 0, 0, 5, 5], [0, 0, 0, 45, 45]], atol=1e-12)
    # Without a loading, the first layer's capital of 1/4 goes as its losses do.
    for g in (X.wang(0), lambda u: u, pool.calibrate("dual_power", 80, cost_of_capital=0)):
        found = pool.price(g, [1, 80], rule=rule)
        assert_allclose(found.capital[:, 0], pool.layer(0, 1) / 0.75 / 4)
        assert_allclose([found.assets.sum("risk"), found.margin.sum("risk")], [[1, 80], [0, 0]], atol=1e-12)


def test_assets_beyond_all_that_floats_can_see(route):
    pool = X.pool(amount=[1, 3], frequency=X.Poisson([2, 1])).alloc
    with pytest.warns(X.AccuracyWarning, match="capital cannot be shared"):
        found = pool.price(X.proportional_hazard(0.5), 1e12)
    assert_allclose([found.loss, found.premium], [[2, 3], pool.distortion(np.sqrt)], rtol=1e-9)
    assert found.capital.isnull().all()
    g = pool.calibrate("proportional_hazard", 1e12, premium=found.premium.sum())
    assert_allclose(g.parameter, 0.5, rtol=1e-9)
    with pytest.raises(ValueError, match="too rare"):
        pool.calibrate("proportional_hazard", 1e12, premium=1e6)
    with pytest.warns(X.AccuracyWarning, match="no losses"):
        assert not X.pool(amount=[1, 3], frequency=X.Poisson(0)).alloc.price(np.sqrt, 5).premium.any()


def test_a_function_of_the_users_near_one():
    pool = X.scenario_pool(YEARS.T).alloc
    exact = of_trials(YEARS, pricing.Family("proportional_hazard", 0.6), 65, "lifted")
    assert_prices(pool.price(lambda u: float(u) ** 0.6, 65, rule="lifted"), exact)
    exact = of_trials(YEARS, pricing.Family("wang", 0.5), 65, "lifted")
    with pytest.warns(X.AccuracyWarning, match="capitals may be off") as caught:
        found = pool.price(lambda u: special.ndtr(special.ndtri(u) + 0.5), 65, rule="lifted")
    stated = float(re.search(r"off by (\S+)", str(caught[0].message))[1])
    assert abs(found.capital.values - exact[:, 3]).max() < stated * exact[:, 3].sum()


def test_a_constant_cost_weighs_the_largest_loss():
    pool = X.pool(amount=[1, 3], frequency=X.Poisson([2, 1])).alloc
    g = pool.calibrate("constant_cost", 20, cost_of_capital=0.1)
    assert_allclose(g.parameter, 0.1)
    assert np.isinf(pool.distortion(g)).all()
    with pytest.raises(ValueError, match="rule='linear'"):
        pool.price(g, 20, rule="lifted")
    bounded = X.pool(amount=[1, 3], frequency=X.Binomial(5, 0.1)).alloc
    assert_allclose(bounded.distortion(g), (np.array([0.5, 1.5]) + 0.1 * np.array([5, 15])) / 1.1)


def test_limited_assets_need_no_grid_beyond_them():
    law = stats.lomax(0.8, scale=10)
    short, long = (X.pool(X.discretize(law, 1, size), X.Poisson(2)).alloc for size in (500, 2000))
    g = short.calibrate("wang", 500, cost_of_capital=0.1)
    assert_allclose(table(short.price(g, 500)), table(long.price(g, 500)), rtol=1e-9)
    assert_allclose(short.price(g, 500).premium, g(1 - long.total(size=500).values.cumsum()).sum(), rtol=1e-9)
    for call in (lambda: short.price(g, 600), lambda: short.calibrate("wang", 600, premium=300)):
        with pytest.raises(ValueError, match=r"longer severity grid.*size=600"):
            call()


@pytest.mark.parametrize("rule", RULES)
def test_the_grid_that_a_refusal_asks_for_is_enough(rule):
    def pool(**grid):
        return X.pool(X.discretize(stats.lomax([4, 5], scale=10), 1, **grid), X.Poisson(1)).alloc

    with pytest.raises(ValueError, match=r"shared among the risks.*size=(\d+)") as error:
        pool(size=100).price(X.wang(0.3), 40, rule=rule)
    size = int(re.search(r"size=(\d+)", str(error.value))[1])
    exact = table(pool(limit=3 * size).price(X.wang(0.3), 40, rule=rule))
    assert_prices(pool(size=size).price(X.wang(0.3), 40, rule=rule), exact, 1e-6)


def test_net_of_covers_and_correlated():
    claim = X.discretize(stats.gamma([2, 3], scale=4), 1, limit=60)
    net = X.pool(claim, X.Poisson([3, 2])).alloc.net(20, 30, per="claim")
    exact = net.alloc.price(X.wang(0.3), 120)
    found = X.correlate(net, np.eye(2), trials=2**14).alloc.price(X.wang(0.3), 120)
    assert (abs(found.premium - exact.premium) < 5 * found.premium_standard_error).all()
    assert (found.premium_standard_error < 0.05).all()


def test_a_count_whose_table_ends_too_soon():
    count = X.CustomCount(lambda n: stats.poisson.pmf(n, 3), size=26)
    own, known = (X.pool(amount=[1, 2], frequency=each).alloc for each in (count, X.Poisson(3)))
    assert_allclose(table(own.price(X.wang(0.3), 20)), table(known.price(X.wang(0.3), 20)), rtol=1e-9)
    with pytest.warns(X.AccuracyWarning, match="count's table"):
        found = own.price(X.wang(0.3), 70)
    assert found.capital.isnull().all()
    assert_allclose(found.premium, known.distortion(X.wang(0.3)), rtol=1e-9)


def test_groups_batches_and_laziness(tmp_path):
    rate = xr.DataArray([[1, 2, 3], [2, 1, 5]], {"year": [2030, 2031]}, ["year", "risk"])
    pool = X.pool(amount=[1, 4, 2], frequency=X.Poisson(rate)).assign_coords(unit=("risk", ["a", "b", "a"]))
    assets = pool.alloc.value_at_risk(0.99).sum("risk")
    g = pool.alloc.calibrate("wang", assets, cost_of_capital=[0.05, 0.1])
    assert g.parameter.dims == ("year", "cost_of_capital")
    found = pool.isel(year=[1, 0]).chunk(risk=2).alloc.price([g, X.wang(0.2)], assets, by="unit")
    assert found.capital.chunks
    found = found.compute()
    earned = (found.margin.sum("unit") / found.capital.sum("unit")).sel(distortion="wang")
    assert_allclose(earned, [[0.05, 0.1]] * 2)
    one = pool.sel(year=2031).alloc.price(X.wang(0.2), float(assets[1])).groupby("unit").sum()
    assert_allclose(table(found.sel(year=2031, distortion="wang(0.2)", cost_of_capital=0.1)), table(one))
    assert pool.alloc.distortion(g).sizes == {"year": 2, "risk": 3, "cost_of_capital": 2}
    assert_allclose(pool.alloc.total().alloc.price(g, assets).margin, found.margin[::-1, :, 0].sum("unit"))
    found.alloc.to_netcdf(tmp_path / "prices.nc")
    with xr.open_dataset(tmp_path / "prices.nc") as saved:
        assert_allclose(saved.capital, found.capital)


@pytest.mark.parametrize("family", PARAMETERS)
def test_a_premium_out_of_reach(two_lines, family):
    for assets, premium, message in (
        (80, 20, "23.8125, up to the assets, 80"),
        (80, 81, "23.8125, up to the assets, 80"),
        (200, 101, "27.5, up to the largest possible loss, 100; .* 0 up to 0.725"),
    ):
        with pytest.raises(ValueError, match=message):
            two_lines.alloc.calibrate(family, assets, premium=premium)
    g = two_lines.alloc.calibrate(family, 80, premium=79.999)
    assert_allclose(two_lines.alloc.price(g, 80).premium.sum(), 79.999, rtol=1e-12)


def test_bad_input(two_lines):
    pool = two_lines.alloc
    for message, call in {
        "positive, finite": lambda: pool.price(np.sqrt, [10, -1]),
        "use distortion": lambda: pool.price(np.sqrt, np.inf),
        "NaN": lambda: pool.price(np.sqrt, np.nan),
        "rule='natural'": lambda: pool.price(np.sqrt, 10, rule="natural"),
        "must rise": lambda: pool.price(np.cos, 10),
        "family='ph'": lambda: pool.calibrate("ph", 80, premium=30),
        "exactly one": lambda: pool.calibrate("wang", 80),
        "one target": lambda: pool.calibrate("wang", 80, premium=30, cost_of_capital=0.1),
        "rate of 0 or more": lambda: pool.calibrate("wang", 80, cost_of_capital=-1),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="must be a function"):
        pool.price("wang", 80)
    with pytest.warns(UserWarning, match="value_at_risk"):
        pool.price(np.sqrt, 0.995)


def test_a_calibrated_distortion_is_matched_by_label():
    def returns(table):
        return table["margin"].sum("risk") / table["capital"].sum("risk")

    pool = X.pool([0, 0.5, 0.3, 0.2], X.Poisson([5, 1]))
    g = pool.alloc.calibrate("wang", [20, 30], cost_of_capital=0.1)
    for assets in ([30, 20], [30], 30):
        table = pool.alloc.price(g, assets)
        assert_allclose(returns(table), 0.1)
        assert_allclose(table["assets"].sum("risk"), assets)
    with pytest.raises(ValueError, match=r"calibrated at the asset_level 20.0, 30.0, not at 25"):
        pool.alloc.price(g, 25)
    sweep = pool.alloc.with_terms(deductible=[0, 1])
    g = sweep.alloc.calibrate("wang", 20, cost_of_capital=0.1)
    assert float(returns(sweep.sel(deductible=1).alloc.price(g, 20))) == pytest.approx(0.1)
