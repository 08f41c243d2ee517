"""Headers are matched by their words, and their units are applied or refused."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import xalloc


def mean(table, **options):
    return xalloc.read_pool(pd.DataFrame(table), **options).alloc.mean()


@pytest.mark.parametrize("mapped", [False, True])
@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("rate (%)", 10),
        ("Rate %", "10%"),
        ("rate_pct", 10),
        ("Rate (per 1,000)", 100),
        ("Rate per year", 0.1),
    ],
)
def test_a_rate_in_parts(header, cell, mapped):
    columns = {header: "rate"} if mapped else None
    assert_allclose(mean({"risk": ["A"], header: cell, "amount": 1000}, columns=columns), 100)


@pytest.mark.parametrize("mapped", [False, True])
@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ("loss ($000)", 1e3),
        ("Loss [EUR '000]", 1e3),
        ("Gross loss in thousands", 1e3),
        ("Loss \xa3m", 1e6),
        ("loss_usd_bn", 1e9),
        ("Losses", 1),
        ("gross loss", 1),
    ],
)
def test_a_loss_in_multiples(header, unit, mapped):
    columns = {header: "loss"} if mapped else None
    assert_allclose(mean({"Year": [1, 2], header: [3, 5]}, trials=4, columns=columns), 2 * unit)


@pytest.mark.parametrize(
    "table",
    [
        {"rate (per month)": 0.1, "amount": 10},
        {"rate": 0.1, "amount (%)": 10},
        {"rate (000)": 0.1, "amount": 10},
        {"rate": 0.1, "amount (100s of euros, 100)": 10},
    ],
)
def test_a_unit_that_does_not_fit_is_refused(table):
    columns = {header: header.partition(" ")[0] for header in table}
    with pytest.raises(ValueError, match="unit"):
        mean({"risk": ["A"]} | table, columns=columns)


@pytest.mark.parametrize("header", ["StandardDev", "TotalSD", "GrossSD", "SDLossTotal", "Std dev (USD)"])
def test_a_deviation_by_its_words(header):
    table = {"EventId": [1], "risk": "a", "Rate": 0.1, "Loss": 100, header: 80, "ExpValue": 1000}
    pool = xalloc.read_pool(pd.DataFrame(table))
    assert_allclose(pool.alloc.covariance().item(), 0.1 * (100**2 + 80**2), rtol=1e-3)


def test_an_exposure_with_no_deviation_is_warned_of():
    with pytest.warns(UserWarning, match="only beside a standard deviation"):
        assert_allclose(mean({"event": [1], "risk": "a", "rate": 0.1, "loss": 100, "exposure": 1000}), 10)


@pytest.mark.parametrize(
    "weight", [{"prob": [0.9, 0.1]}, {"Probability": [0.9, 0.1]}, {"weight": ["90%", "10%"]}]
)
def test_the_weights_of_years(weight):
    assert_allclose(
        mean({"year": [1, 2], "risk": ["A", "B"], "loss": [100, 200]} | weight, trials=2), [90, 20]
    )


def test_periods_with_weights():
    assert_allclose(
        mean({"PeriodId": [1, 2], "EventId": 7, "Loss": [10, 20], "Weight": [0.1, 0.2]}, trials=5), 5
    )
