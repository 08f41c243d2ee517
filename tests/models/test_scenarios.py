"""Scenario pools against sums over their trials, in exact ties and with pandas."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import sparse

import xalloc as X

RISKS, ZONES, COUNT = list("abcd"), ["north", "south", "north", "east"], 60
# Mildenhall and Major (2022): ten equally likely years.
TEN = pd.DataFrame(
    {
        "A": [15, 15, 5, 7, 13, 5, 15, 26, 17, 16],
        "B": [7, 13, 20, 33, 20, 27, 16, 19, 8, 20],
        "C": [0, 0, 11, 0, 7, 8, 9, 10, 40, 64],
    }
)


def close(found, expected):
    assert_allclose(found, expected, rtol=1e-10, atol=1e-11)


class Years:
    """Whole numbers of tenths, so that this reference sees ties exactly and the pool does not."""

    def __init__(self, form, weighted, lowest):
        rng = np.random.default_rng([len(form), weighted, -lowest])
        tenths = rng.integers(lowest, 6, (COUNT, 4)) * (
            rng.random((COUNT, 4)) < (0.15 if form == "thin" else 0.6)
        )
        tenths[0] = 1
        self.x, self.s = tenths / 10, tenths.sum(axis=1) / 10
        weights = rng.integers(0, 4, COUNT) if weighted else None
        self.p = np.full(COUNT, 1 / COUNT) if weights is None else weights / weights.sum()
        table = pd.DataFrame(self.x, pd.RangeIndex(1, COUNT + 1, name="trial"), pd.Index(RISKS, name="risk"))
        if form in ("long", "thin", "long chunks"):
            table = table.stack().rename("loss").reset_index().query("loss != 0")
            weights = None if weights is None else pd.Series(weights, range(1, COUNT + 1))
        elif form == "array":
            table = xr.DataArray(np.ascontiguousarray(self.x), {"risk": RISKS}, ["trial", "risk"])
        pool = X.scenario_pool(table, weights, trials=COUNT).assign_coords(zone=("risk", ZONES))
        self.pool = pool.chunk(risk=3) if "chunks" in form else pool

    def mean(self, w, x=None):
        return (self.p * w) @ (self.x if x is None else x)

    def given(self, event, x=None):
        return self.mean(event, x) / (self.p @ event)

    def covariance(self, event):
        return np.cov(self.x.T, aweights=self.p * event, ddof=0)

    def distorted(self, g, s=None):
        s = self.s if s is None else s
        at_least, above, at = (
            (self.p * f(s, s[:, None])).sum(axis=1) for f in (np.greater_equal, np.greater, np.equal)
        )
        return (g(at_least.clip(0, 1)) - g(above.clip(0, 1))) / np.where(at > 0, at, 1)

    def tail(self, level, s=None):
        return self.distorted(lambda u: np.minimum(u / (1 - level), 1), s)

    def quantile(self, level):
        return min(s for s in self.s[self.p > 0] if self.p @ (self.s <= s) >= level - 1e-13)


FORMS = [
    ("frame", 0, 0),
    ("array", 1, -4),
    ("long", 1, -4),
    ("thin", 0, -2),
    ("chunks", 0, -4),
    ("long chunks", 1, 0),
]


@pytest.fixture(scope="module", params=FORMS, ids=str)
def years(request):
    return Years(*request.param)


def test_measures_are_those_of_the_sorted_trials(years):
    alloc, s, levels = years.pool.alloc, years.s, [0, 0.1, 0.5, 0.75, 0.9, 0.99]
    close(alloc.mean(), years.mean(1))
    close(alloc.tvar(levels).T, [years.mean(years.tail(level)) for level in levels])
    close(alloc.tvar(0.9), years.mean(years.tail(0.9)))
    close(alloc.value_at_risk([*levels, 1]).T, [years.given(s == years.quantile(q)) for q in [*levels, 1]])
    close(alloc.value_at_risk(0.9), years.given(s == years.quantile(0.9)))
    close(alloc.cte([-0.3, 0, 0.3]).T, [years.given(s > t) for t in (-0.3, 0, 0.3)])
    close(
        alloc.band([-np.inf, -0.1, 0.3], [0, 0.3, 0.65]).T,
        [years.mean((s > a) & (s <= b)) for a, b in ((-9, 0), (-0.1, 0.3), (0.3, 0.65))],
    )
    close(alloc.layer(0.2, 0.4), years.mean(np.clip(s - 0.2, 0, 0.4) / np.where(s > 0, s, 1)))
    close(alloc.distortion(X.proportional_hazard(0.5)), years.mean(years.distorted(np.sqrt)))
    assert alloc.cte(99).isnull().all()


def test_second_moments_and_joint_tails(years):
    alloc, tail = years.pool.alloc, years.s > 0.2
    close(alloc.covariance(), years.covariance(1))
    close(alloc.tail_covariance(0.2), years.covariance(tail))
    close(alloc.tail_variance([-np.inf, 0.2]).T, [years.covariance(e).sum(axis=1) for e in (1, tail)])
    limits = [0.05, -np.inf, -0.15, -9]
    event = (years.x > limits).all(axis=1)
    close(alloc.mtce(limits), years.given(event))
    close(alloc.mtcov(limits), years.covariance(event))


@pytest.mark.parametrize("by", [None, "zone"])
def test_capital_table(years, by):
    x = years.x if by is None else pd.DataFrame(years.x.T).groupby(ZONES).sum().to_numpy().T.round(9)
    table = years.pool.alloc.summary(0.8, by=by)
    close(table.sd, np.cov(x.T, aweights=years.p, ddof=0).diagonal() ** 0.5)
    close(table.standalone_tvar, [years.mean(years.tail(0.8, own), own) for own in x.T])
    close(table.allocated_tvar, years.mean(years.tail(0.8), x))


def test_figures_at_each_total(years):
    alloc, totals = years.pool.alloc, np.unique(years.s[years.p > 0])
    events = years.s == totals[:, None]
    close(alloc.total().k, totals)
    close(alloc.total(), events @ years.p)
    shares = np.array([years.given(e) for e in events])
    close(alloc.conditional_mean().T, shares)
    close(alloc.expected_allocation(at=[0.3, 0.31]).T, [years.mean(years.s == 0.3), np.zeros(4)])
    close(alloc.conditional_variance().T, [years.covariance(e).diagonal() for e in events])
    close(alloc.volatility().pooled, (events @ years.p @ (shares - years.mean(1)) ** 2) ** 0.5)
    law = alloc.contribution_law()
    close((law.contribution * law.probability).sum("outcome"), years.mean(1))
    for attachment in (0.3, 0.35):
        capped = np.array([np.interp(np.minimum(totals, attachment), totals, own) for own in shares.T])
        cover = alloc.stop_loss(attachment)
        close(cover.retained, capped @ (events @ years.p))
        close(cover.retained + cover.premium, years.mean(1))
        close(cover.deposit, capped.max(axis=1))


def test_selection_terms_and_files(years, tmp_path):
    years.pool.alloc.to_netcdf(tmp_path / "pool.nc")
    pool = X.open_netcdf(tmp_path / "pool.nc")
    s = (years.x[:, 2] + years.x[:, 0]).round(9)
    close(pool.sel(risk=["c", "a"]).alloc.tvar(0.8), years.mean(years.tail(0.8, s))[[2, 0]])
    close(pool.sel(risk="b").alloc.mean(), years.mean(1)[1:2])
    close(pool.isel(trial=slice(0, None, 2)).alloc.mean(), years.given(np.arange(COUNT) % 2 == 0))
    close(
        pool.alloc.with_terms(0.1, 0.25, 0.5).alloc.mean(),
        years.mean(1, 0.5 * np.clip(years.x - 0.1, 0, 0.25)),
    )


def test_samples_follow_the_law():
    drawn = X.scenario_pool(TEN - 20.5).alloc.sample(20_000, seed=1)
    close(drawn.contribution.sum("risk"), drawn.total)
    assert abs((drawn.total == -21.5).mean() - 0.4) < 0.015
    close(drawn.contribution[np.argmax(drawn.total.values == -21.5)], np.array([10, 24, 6]) - 20.5)


def test_published_premiums():
    pool = X.scenario_pool(TEN)
    assert_allclose(
        pool.alloc.distortion(X.dual_power(1.5951515)), [14.126746, 19.116893, 20.321579], atol=2e-6
    )
    close(pool.alloc.bills(40), [10, 24, 6])


def test_a_large_mean_leaves_the_variances_alone():
    pool = X.scenario_pool(TEN + 1e9)
    assert_allclose(pool.alloc.covariance(), TEN.cov(ddof=0), rtol=1e-7)
    assert_allclose(pool.alloc.summary().sd, TEN.std(ddof=0), rtol=1e-7)


def test_batches_and_sparse_matrices():
    loss = xr.DataArray(TEN.to_numpy(), dims=["trial", "risk"]) * xr.DataArray([1, -0.5], dims="view")
    weights = xr.DataArray([np.ones(10), np.arange(10) < 5], dims=["prior", "trial"])
    found = X.scenario_pool(loss.chunk(trial=4), weights).alloc.tvar(0.8)
    assert found.chunks
    close(found.isel(view=0).transpose("prior", "risk"), [[16.5, 14, 52], [10, 26.5, 3.5]])
    close(found.isel(view=1, prior=0), [-7.5, -5, 0])
    assert X.scenario_pool(loss).alloc.sample(3, seed=0).contribution.dims == ("view", "trial", "risk")
    close(X.scenario_pool(sparse.csr_array(TEN.to_numpy())).alloc.tvar(0.8), [16.5, 14, 52])


def test_trial_stays_free_as_a_batch_of_other_pools():
    rate = xr.DataArray([1.0, 2.0], dims="trial")
    other = X.pool(amount=[3], frequency=X.Poisson(rate))
    close(other.alloc.mean().squeeze(), [3, 6])


def test_totals_that_do_not_repeat_point_to_band():
    pool = X.scenario_pool(np.random.default_rng(0).random((200, 2)))
    for call in (pool.alloc.conditional_mean, pool.alloc.falling_shares, lambda: pool.alloc.bills(1)):
        with pytest.raises(ValueError, match=r"totals that repeat.*band"):
            call()
    for call in (pool.alloc.volatility, lambda: pool.alloc.stop_loss(1)):
        with pytest.warns(X.AccuracyWarning, match="do not repeat"):
            call()
    with pytest.warns(X.AccuracyWarning, match=r"No trial has the total 41.*band"):
        assert X.scenario_pool(TEN).alloc.conditional_mean(at=41).isnull().all()
    with pytest.warns(X.AccuracyWarning, match=r"One trial has the total 100.*band"):
        close(X.scenario_pool(TEN).alloc.conditional_mean(at=100), [16, 20, 64])


ROWS = pd.DataFrame(
    {
        "trial": [2, 2, 2, 2, 5, 5, 7],
        "event": [1, 1, 4, 4, 1, 3, 9],
        "risk": list("abababb"),
        "loss": [10.0, 20, 25, 5, 40, 8, 6],
    }
)


def test_largest_occurrences_share_ties():
    found = X.scenario_pool(ROWS, trials=10).alloc.exceedance([10, 5, 2.5], basis="occurrence")
    close(found.loss.T, [[40, 0], [17.5, 12.5], [0, 0]])
    close(found.tvar.T, [[40, 0], [28.75, 6.25], [57.5 / 4, 18.5 / 4]])
    close(X.scenario_pool(ROWS, trials=10).sel(risk=["a"]).alloc.exceedance(5, basis="occurrence").loss, [25])
    close(X.scenario_pool(ROWS, trials=10).alloc.exceedance([10, 5]).loss.T, [[35, 25], [40, 8]])


def test_a_long_table_may_have_capitals_or_keys_in_its_index():
    for table in (ROWS.rename(columns=str.title), ROWS.set_index(["trial", "risk"]), ROWS.set_index("trial")):
        close(X.scenario_pool(table, trials=10).alloc.mean(), [7.5, 3.9])


def test_absent_trials_take_the_rest_of_the_probability():
    rows = ROWS.assign(weight=ROWS.trial / 100, zone=ROWS.risk.str.upper())
    close(X.scenario_pool(rows, trials=10).alloc.mean(by="zone"), [0.7 + 2, 0.5 + 0.4 + 0.42])
    close(X.scenario_pool(ROWS.assign(trial=ROWS.trial.astype(str)), trials=4).alloc.mean(), [18.75, 9.75])
    close(X.scenario_pool(ROWS.drop(columns="risk"), np.arange(7) == 6).alloc.mean(), [6])


@pytest.mark.parametrize(
    ("arguments", "trials", "message"),
    [
        ([ROWS], None, "needs trials="),
        ([ROWS], 2, "3 distinct trials"),
        ([ROWS.assign(loss=np.nan)], 9, "NaN or infinite in row 0"),
        ([ROWS.assign(risk=None)], 9, "risk is missing"),
        ([ROWS.drop(columns="trial")], 9, "no column 'trial'"),
        ([ROWS.assign(sd=ROWS.loss)], 9, "'sd' has no use"),
        ([ROWS.assign(weight=ROWS.loss)], 9, "conflicting weights"),
        ([ROWS.assign(weight=1)], 9, "leaves no probability"),
        ([ROWS, np.ones(9)], 9, "Series indexed by trial"),
        ([ROWS, {2: 0.1, 5: 0.1}], 9, "none for trial 7"),
        ([TEN], 12, "has 10 rows"),
        ([TEN.where(TEN < 60)], None, "NaN or infinite for risk 'C'"),
        ([TEN.assign(D="x")], None, "'D' must be real numbers"),
        ([TEN, -np.ones(10)], None, "negative"),
        ([TEN, np.zeros(10)], None, "weight 0"),
        ([TEN, np.ones(9)], None, "10 values along trial"),
        ([TEN[:0]], None, "no trials"),
        (
            [xr.DataArray(TEN.to_numpy(), dims=["year", "line"])],
            None,
            r"needs the dimensions \(trial, risk\)",
        ),
    ],
)
def test_bad_tables_are_refused(arguments, trials, message):
    with pytest.raises((TypeError, ValueError), match=message):
        X.scenario_pool(*arguments, trials=trials)


def test_what_trials_cannot_do_names_the_remedy():
    pool = X.scenario_pool(TEN)
    for call in (pool.alloc.joint, lambda: pool.alloc.approximate_conditional_mean(40)):
        with pytest.raises(ValueError, match=r"concat\(\[pool\]\)"):
            call()
    with pytest.raises(ValueError, match="column 'event'"):
        pool.alloc.exceedance(5, basis="occurrence")
    with pytest.raises(ValueError, match="NaN or infinite for risk 'C'"):
        pool.where(pool.trial_loss < 60).alloc.tvar(0.5)
    with pytest.warns(UserWarning, match="'Total' is taken for a risk"):
        X.scenario_pool(TEN.assign(Total=TEN.sum(axis=1)))


def test_pictures_show_gains_too():
    plot = X.scenario_pool(pd.concat([TEN, TEN]) - 20).alloc.plot
    bars = plot.total().patches
    close(sum(bar.get_height() for bar in bars), 1)
    assert bars[0].get_x() < -37 and plot.exceedance([2, 10]).get_ylim()[0] < -20
    assert plot.shares().get_ylim()[0] < -20


def test_released_file_opens():
    pool = X.open_netcdf(Path(__file__).parents[1] / "data" / "format_2_trials.nc")
    close(pool.alloc.mean(), [2.7, 1.32])
    close(pool.alloc.exceedance(20, basis="occurrence").loss, [40, 0])


def test_a_column_that_numbers_the_trials_warns():
    table = pd.DataFrame({"Sim No": np.arange(1, 1001), "motor": 5.0})
    with pytest.warns(UserWarning, match="'Sim No' is taken for a risk"):
        X.scenario_pool(table)


@pytest.mark.parametrize("rate", [1, 0.01])
def test_simulated_years_keep_their_numbers(rate):
    claim = xr.DataArray([0, 0.5, 0.5], {"k": [0, 20, 40]})
    for seed in range(6):
        _, large = claim.alloc.simulate_years(X.Poisson(rate), threshold=20, n=10, seed=seed)
        years = X.scenario_pool(large).alloc.reinstatements(1000, [], premium=1, by_trial=True)["recovery"]
        assert years.trial.values.tolist() == list(range(10))
        assert_allclose(years, np.bincount(large["trial"].values.astype(int), large["amount"], 10))


def test_what_cannot_fit_in_memory_is_refused_at_once():
    with pytest.raises(ValueError, match="Check trials="):
        X.scenario_pool(pd.DataFrame({"trial": [1], "loss": 1.0}), trials=10**12)
    with pytest.raises(ValueError, match="fewer covers"):
        X.scenario_pool(np.ones((10**6, 2))).alloc.net(list(range(10**5)), per="year")
    with pytest.raises(ValueError, match="by="):
        X.correlate(X.pool(amount=np.ones(10**6), frequency=X.Poisson(1)), 0.3)
