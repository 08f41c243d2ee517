"""Arithmetic on a whole pool is right, or is refused at the next call."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import xalloc as X

ROWS = pd.DataFrame({"trial": [1, 2, 5], "event": [1, 2, 3], "risk": "a", "loss": [100.0, 300, 800]})
SUMS = X.pool(amount=[10, 30], frequency=X.Bernoulli(0.1), step=5)
POOLS = {
    "events": X.event_pool([[600, 400]], [0.1], step=10),
    "uncertain events": X.event_pool([[600]], [0.1], sd=100, exposure=5000),
    "fixed sums": SUMS,
    "terms": SUMS.alloc.with_terms(5),
    "described claims": X.pool(stats.gamma(2, scale=100), X.Poisson([1, 2])),
    "pmfs": X.pool([0, 0.5, 0.5], X.Poisson([1, 2])),
    "vasicek": X.vasicek([10, 20], 0.1, 0.2),
    "shocks": X.common_shock(amount=[1, 2], frequency=X.Poisson([1]), hits=[[1, 1]]),
    "joined": X.concat([SUMS, X.event_pool([[600]], [0.1], step=5)]),
    "long trials": X.scenario_pool(ROWS, trials=10),
    "wide trials": X.scenario_pool([[1.0, 2], [5, 9]]),
    "weighted trials": X.scenario_pool([[1.0, 2], [5, 9]], [0.25, 0.75]),
}
EDITS = {
    "inflated": lambda x: x * 1.05,
    "doubled": lambda x: x + x,
    "halved": lambda x: x / 2,
    "shifted": lambda x: x + 10,
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("name", POOLS)
def test_arithmetic_is_right_or_refused(name, edit, tmp_path):
    POOLS[name].alloc.to_netcdf(tmp_path / "pool.nc")
    for pool in (POOLS[name], X.open_netcdf(tmp_path / "pool.nc"), POOLS[name].chunk(risk=1)):
        right = name == "wide trials" or (name == "weighted trials" and edit != "shifted")
        if right or (name, edit) == ("long trials", "doubled"):
            assert_allclose(EDITS[edit](pool).alloc.mean(), EDITS[edit](pool.alloc.mean()))
        else:
            with pytest.raises(ValueError, match=r"arithmetic|sum to|sums to"):
                EDITS[edit](pool).alloc.mean().compute()


def test_gross_less_net_points_to_ceded(tmp_path):
    gross = POOLS["long trials"]
    spoilt = gross - gross.alloc.net(200, 400, per="event")
    for call in (spoilt.alloc.mean, lambda: spoilt.alloc.to_netcdf(tmp_path / "pool.nc")):
        with pytest.raises(ValueError, match=r"alloc\.ceded"):
            call()
    assert_allclose(gross.alloc.ceded(200, 400, per="event").alloc.mean(), 50)


def test_one_variable_may_still_be_edited_and_risks_masked():
    assert_allclose(SUMS.assign(bernoulli_p=SUMS.bernoulli_p * 2).alloc.mean(), [2, 6])
    assert_allclose(SUMS.where(SUMS.amount > 20, drop=True).alloc.mean(), [3])
    assert_allclose(SUMS.astype("float32").alloc.mean(), [1, 3], rtol=1e-6)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_masking_or_stacking_long_trials_points_to_a_selection():
    pool = POOLS["long trials"]
    for spread in (pool.where(pool.trial < 4, drop=True), xr.concat([pool, pool], "trial")):
        with pytest.raises(ValueError, match=r"\.sel"):
            spread.alloc.mean()
    assert_allclose(pool.sel(trial=pool.trial < 4).alloc.mean(), 400 / 3)


def test_a_selection_of_no_events_has_no_loss():
    assert not np.any(X.event_pool([[60, 1], [300, 2]], [0.5, 0.05]).isel(event=[]).alloc.summary()["mean"])
