"""Event tables with secondary uncertainty."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from reference import beta_on_lattice
from scipy import sparse, stats

import xalloc
from xalloc._kernels.severities.beta_losses import BetaLosses, Payments, on_lattice
from xalloc._kernels.severities.layer_chains import Layers

HOMER_LI = pd.DataFrame(
    [(1, 0.1, 500, 500, 500, 10000), (2, 0.1, 300, 400, 800, 5000), (3, 0.5, 200, 300, 400, 4000)],
    columns=["event", "rate", "loss", "sd_independent", "sd_correlated", "exposure"],
).assign(risk="all")
RATE = np.array([0.2, 0.1, 0.3])
DENSE = {
    "loss": np.array([[10.0, 5.0], [0.0, 8.0], [2.5, 0.0]]),
    "sd_independent": np.array([[3.0, 4.0], [0.0, 2.0], [0.0, 0.0]]),
    "sd_correlated": np.array([[2.0, 1.0], [0.0, 3.0], [0.0, 0.0]]),
    "exposure": np.array([[40.0, 20.0], [0.0, 30.5], [9.0, 0.0]]),
}
#: The mean, deviation and exposure of each event's total.
TOTALS = [(15, 8, 60), (8, 5, 30.5), (2.5, 0, 9)]


def dense():
    return xalloc.event_pool(rate=RATE, step=1, **DENSE)


def rows():
    event, risk = np.nonzero(DENSE["loss"])
    columns = {name: values[event, risk] for name, values in DENSE.items()}
    return pd.DataFrame({"event": event, "risk": risk, "rate": RATE[event]} | columns)


def layered(mean, deviation, exposure, deductible, limit):
    ones = np.ones(len(mean))
    layers = Layers(np.array([[deductible, limit, ones, 0 * ones, ones]]))
    return on_lattice(Payments(BetaLosses(mean, deviation, exposure), layers, ones))


def chances(laws, size=200):
    found = [np.array(beta_on_lattice(*law), dtype=float) for law in laws]
    return np.array([np.pad(each, (0, size - len(each))) for each in found])


def year(rates):
    """Panjer's recursion for Poisson events with these rates by total."""
    out, k = np.zeros(len(rates)), np.arange(len(rates))
    out[0] = np.exp(-rates[1:].sum())
    for n in k[1:]:
        out[n] = (k * rates)[1 : n + 1] @ out[n - 1 :: -1] / n
    return out


def test_homer_and_li():
    pool = xalloc.event_pool(HOMER_LI)
    assert_allclose(pool.alloc.mean(), 180, rtol=1e-12)
    # The lattice adds a sixth of a squared step to the variance of each occurrence.
    assert_allclose(pool.alloc.covariance() ** 0.5, 734.847, atol=1e-3)
    no_beta = pool.sel(event=[2]).alloc.total(at=[0, 2500, 5000, 10000])
    assert_allclose(no_beta, stats.poisson(0.1 * 300 / 5000).pmf([0, 0.5, 1, 2]), rtol=1e-12)


@pytest.mark.parametrize(
    "law",
    [
        (20, 16, 180),
        (1e-4, 2e-4, 0.4),
        (0.01, 0.1, 150.3),  # infinite at 0
        (140, 25, 150.001),  # infinite at the exposure
        (70, 69, 140),  # at both
        (100, 100 / 3**0.5, 200),  # uniform
        (20.2, 0.9, 40),
        (3.95, 0.1, 9),
        (0.5, 0.45, 130),
        (60, 30, 70),  # no beta
        (30, 35, 250, 20, 100),
        (30, 35, 250, 0.1, 70.5),
        (30, 35, 90, 95, np.inf),
        (30, 10, 90, 0, 0.3),
        (60, 30, 70, 20, 30),
    ],
)
def test_every_cell_has_relative_accuracy(law):
    laws = layered(*np.array([[*law, 0, np.inf][:5]], dtype=float).T)
    exact = chances([law], 300)[0]
    by_mixing = laws.mix(sparse.csr_array([[1.0]]))[0]
    for found in (by_mixing, laws.expect(np.eye(laws.size))[0]):
        assert_allclose(np.pad(found, (0, 300 - laws.size))[1:], exact[1:], rtol=1e-10, atol=1e-295)


def test_laws_of_every_shape_keep_their_moments():
    rng = np.random.default_rng(0)
    mean = 10 ** rng.uniform(-3, 4, 3000)
    deviation, exposure = mean * 10 ** rng.uniform(-7, 1, 3000), mean * (1 + 10 ** rng.uniform(-4, 2, 3000))
    laws = layered(mean, deviation, exposure, 0 * mean, mean + np.inf)
    first, second = laws.expect(np.arange(laws.size)[:, None] ** [1.0, 2.0]).T
    assert_allclose(first, mean, rtol=1e-9)
    square = mean**2 + np.minimum(deviation**2, mean * (exposure - mean))
    assert np.all((second > square * (1 - 1e-9)) & (second < square * (1 + 1e-9) + 0.25))


def as_sparse():
    return xalloc.event_pool(rate=RATE, step=1, **{name: sparse.csr_array(x) for name, x in DENSE.items()})


def named_columns():
    table = rows().rename(columns={"sd_independent": "own", "sd_correlated": "STDDEVC", "exposure": "TIV"})
    return xalloc.event_pool(table, step=1, sd_independent="own", exposure=table["TIV"])


def in_two_rows():
    half = rows()
    half[["loss", "sd_correlated", "exposure"]] /= 2
    half["sd_independent"] /= 2**0.5
    return xalloc.event_pool(pd.concat([half, half]), step=1)


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize(
    "make", [dense, lambda: xalloc.event_pool(rows(), step=1), as_sparse, named_columns, in_two_rows]
)
def test_accounts_share_one_beta(make, chunked):
    pool = make().chunk(risk=1) if chunked else make()
    rates, k = RATE[:, None] * chances(TOTALS), np.arange(200)
    law, parts = year(rates.sum(axis=0)), DENSE["loss"].T / DENSE["loss"].sum(axis=1)
    shares = np.array([np.convolve(row * k, law)[:200] for row in parts @ rates]) / law
    assert_allclose(pool.alloc.total(size=200), law, rtol=1e-9)
    assert_allclose(pool.alloc.conditional_mean(size=200), shares, rtol=1e-9)
    assert_allclose(pool.alloc.conditional_mean(at=70), shares[:, 70], rtol=1e-9)
    assert_allclose(pool.alloc.mean(), RATE @ DENSE["loss"], rtol=1e-12)
    assert_allclose(pool.alloc.covariance(), parts * (rates @ k**2) @ parts.T, rtol=1e-9)


def test_a_selected_account_has_its_own_beta():
    law = year(RATE[:2] @ chances([(5, 5, 20), (8, 5, 30.5)]))
    for pool in (dense(), xalloc.event_pool(rows())):
        assert_allclose(pool.sel(risk=[1]).alloc.total(size=200), law, rtol=1e-9)


def test_one_deviation_counts_as_correlated():
    pool = xalloc.event_pool([[10, 5]], [0.2], sd=[[5, 3]], exposure=[[40, 20]])
    assert_allclose(pool.alloc.total(size=200), year(0.2 * chances(TOTALS[:1])[0]), rtol=1e-9)


@pytest.mark.filterwarnings("ignore:The step 1 raises the standard deviation")
def test_terms_act_on_the_outcomes():
    covered = dense().sel(risk=[1]).alloc.with_terms(deductible=9, limit=15, coinsurance=0.5)
    layers = [(2.5, 2.5, 10, 4.5, 7.5), (4, 2.5, 15.25, 4.5, 7.5)]
    assert_allclose(covered.alloc.total(size=200), year(RATE[:2] @ chances(layers)), rtol=1e-9)
    shared = dense().alloc.with_terms(coinsurance={0: 0.5, 1: 1})
    assert_allclose(shared.alloc.mean(), RATE @ DENSE["loss"] * [0.5, 1], rtol=1e-12)


def test_joint_law_and_approximation():
    pool = xalloc.event_pool([[10, 0], [0, 8]], RATE[:2], 1, sd=5, exposure=[[40, 0], [0, 30.5]])
    first, second = (
        year(rate * law) for rate, law in zip(RATE[:2], chances([(10, 5, 40), TOTALS[1]]), strict=True)
    )
    assert_allclose(pool.alloc.joint(size=30), np.outer(first[:30], second[:30]), atol=1e-13)
    above = [law[11:] @ np.arange(11, 200) / law[11:].sum() for law in (first, second)]
    assert_allclose(pool.alloc.mtce([10, 10]), above, rtol=1e-7)
    busy = pool.assign(event_rate=pool["event_rate"] * 200)
    shares = busy.alloc.approximate_conditional_mean(at=600)
    assert_allclose(shares, busy.alloc.conditional_mean(at=600), rtol=2e-3)


@pytest.mark.parametrize("exposure", [None, np.nan, 0])
def test_a_deviation_without_an_exposure_warns(exposure):
    table = rows().drop(columns="exposure")
    with pytest.warns(xalloc.AccuracyWarning, match="for want of an exposure"):
        pool = xalloc.event_pool(table, step=0.5, exposure=exposure)
    plain = xalloc.event_pool(DENSE["loss"], RATE, step=0.5)
    assert_allclose(pool.alloc.total(size=99), plain.alloc.total(size=99), rtol=1e-12)


def test_unused_spread_and_coarse_step_warn():
    with pytest.warns(xalloc.AccuracyWarning, match="'loss cv' is not used"):
        xalloc.event_pool(rows()[["event", "risk", "rate", "loss"]].assign(**{"loss cv": 1}), step=0.5)
    with pytest.warns(xalloc.AccuracyWarning, match="raises the standard deviation"):
        pool = xalloc.event_pool(rows(), step=100)
    assert_allclose(pool.alloc.mean(), RATE @ DENSE["loss"], rtol=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: xalloc.event_pool(rows().assign(sd=1)), "either 'sd', or its parts"),
        (lambda: xalloc.event_pool(rows().assign(sdevi=1)), "given twice"),
        (lambda: xalloc.event_pool(rows().assign(exposure=6)), r"above its exposure.*\(0, 0\), \(1, 1\)"),
        (lambda: xalloc.event_pool(rows().assign(sd_correlated=np.nan)), "deviation is negative or not"),
        (lambda: xalloc.event_pool(rows(), exposure="TIV"), "no column 'TIV'"),
        (lambda: xalloc.event_pool(rows(), exposure=[50, 50]), "a value for each row"),
        (lambda: xalloc.event_pool([[5]], [1], sd=1, exposure=4), "above its exposure"),
        (lambda: xalloc.event_pool([[5]], [1], sd=-1, exposure=9), "deviation of the loss is negative"),
        (lambda: xalloc.event_pool([[5]], [1], exposure=9), "only with a standard deviation"),
        (lambda: dense().drop_vars("event_exposure").alloc.mean(), "lacks 'event_exposure'"),
        (lambda: dense().assign(event_unbiased=0).alloc.mean(), "cannot be rounded"),
        (lambda: xalloc.event_pool([[1]], [1], 1, sd=1e7, exposure=1e15).alloc.mean(), "larger step"),
    ],
)
def test_bad_uncertainty_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def saved():
    return xalloc.concat(
        [dense(), xalloc.event_pool(rows().assign(risk=lambda table: table["risk"] + 2), step=1)]
    )


def test_format_2(tmp_path):
    saved().alloc.to_netcdf(tmp_path / "saved.nc")
    for path in (tmp_path / "saved.nc", Path(__file__).parents[1] / "data" / "format_2_uncertainty.nc"):
        with xr.open_dataset(path) as plain:
            assert plain.attrs["xalloc_format_version"] == 2
        with xalloc.open_netcdf(path, 3) as back:
            assert_allclose(back.alloc.total(size=200), year(2 * RATE @ chances(TOTALS)), rtol=1e-9)
