"""Subtotals, averages, quantiles and other views of a loss are never added to it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import xalloc

YEARS = pd.DataFrame({"year": [2019, 2019, 2020, 2020], "loss": [100, 50, 200, 10]})
EVENTS = pd.DataFrame({"event": [1, 2, 3], "rate": [0.1, 0.2, 0.3], "loss": [100, 50, 200]})


@pytest.mark.parametrize("label", ["2019 Total", "Average", "AAL", "Std dev", "see note"])
@pytest.mark.parametrize(("table", "options"), [(YEARS, {"trials": 10}), (EVENTS, {})])
def test_text_among_numbered_years_or_events(table, options, label, tmp_path):
    footer = table.iloc[:1].assign(**{table.columns[0]: label})
    pd.concat([table, footer]).to_csv(tmp_path / "table.csv", index=False)
    for source in (tmp_path / "table.csv", pd.concat([table, footer])):
        with pytest.raises(ValueError, match=f"'{label}'.*Delete that row"):
            xalloc.read_pool(source, **options)


@pytest.mark.parametrize("column", ["risk", "line"])
def test_a_total_line_within_each_year(column):
    totals = pd.DataFrame({"year": [2019, 2020], "loss": [150, 210], column: "Total"})
    table = pd.concat([totals, YEARS.assign(**{column: list("abab")})])
    with pytest.raises(ValueError, match="totals row"):
        xalloc.read_pool(table, trials=10)


def test_total_losses_that_add_up_nothing_are_data():
    table = YEARS.assign(damage=["Total", "Partial", "Partial", "Partial"])
    with pytest.warns(UserWarning, match="'damage' .* added together"):
        assert_allclose(xalloc.read_pool(table, trials=10).alloc.mean(), 36)


def test_an_average_member_is_refused():
    table = pd.DataFrame({"risk": ["a", "b", "Average"], "rate": [1, 3, 2], "amount": [10, 20, 15]})
    with pytest.raises(ValueError, match="statistic of other rows"):
        xalloc.read_pool(table)


@pytest.mark.filterwarnings("ignore:.*rows repeat")
@pytest.mark.parametrize(
    ("table", "options"),
    [
        ({"Period": 1, "PeriodWeight": 0.1, "Quantile": [0.25, 0.5, 0.75]}, {}),
        ({"SummaryId": 1, "SampleId": [1, 2, 3]}, {}),
        ({"risk": 1, "SampleId": [1, 2, 3]}, {"years": 10}),
    ],
)
def test_quantiles_and_samples_of_one_loss(table, options):
    with pytest.raises(ValueError, match="SPLT"):
        xalloc.read_pool(pd.DataFrame(table | {"EventId": 1, "Loss": [50, 100, 150]}), **options)


@pytest.mark.filterwarnings("ignore:.*rows repeat")
@pytest.mark.parametrize(("header", "views"), [("basis", ["Gross", "Net"]), ("type", [1, 2])])
def test_two_views_of_one_loss(header, views):
    table = pd.DataFrame({"period_no": 1, "event_id": 1, "mean": [100, 60], header: views})
    options = {"trials": 10, "columns": {"period_no": "trial", "mean": "loss"}}
    with pytest.raises(ValueError, match="must not be added") as refusal:
        xalloc.read_pool(table, **options)
    advised = eval(str(refusal.value).partition("such as ")[2].rstrip("."), {"table": table})
    assert_allclose(xalloc.read_pool(advised, **options).alloc.mean(), 10)


@pytest.mark.parametrize(
    "when", [{"day": [10, 200]}, {"Seq no": [1, 2]}, {"Date": ["2020-01-05", "2020-09-01"]}]
)
def test_an_event_that_strikes_twice(when):
    pool = xalloc.read_pool(pd.DataFrame({"year": 1, "event": 7, "loss": [60, 60]} | when), trials=4)
    assert_allclose(pool.alloc.mean(), 30)
    assert pool.alloc.ceded(70, per="event").alloc.mean() == 0


def test_occurrences_are_paired_by_their_days():
    rows = {"Period": 1, "PeriodWeight": 0.25, "EventId": 7, "SummaryId": [1, 1, 2], "Day": [1, 9, 9]}
    pool = xalloc.read_pool(pd.DataFrame(rows | {"MeanLoss": [60, 20, 30]}))
    assert pool.alloc.ceded(60, per="event").alloc.mean().sum() == 0


def test_rates_that_were_rounded_to_six_decimals():
    with pytest.warns(xalloc.AccuracyWarning, match="six decimals"):
        xalloc.read_pool(EVENTS.assign(rate=[0.000004, 0.000011, 0.000002]))
    with np.testing.assert_no_warnings():
        xalloc.read_pool(EVENTS.assign(rate=[0.000004, 0.010001, 0.020002]))


def test_deviations_that_no_loss_can_have():
    with pytest.warns(xalloc.AccuracyWarning, match=r"by 36\.8%"):  # 1 - sqrt(100 * 200 / (100**2 + 200**2))
        xalloc.event_pool([[100]], [0.1], sd=200, exposure=200)


def test_gross_and_net_rows_in_a_listing():
    table = pd.DataFrame({"risk": "a", "loss": [100, 60], "basis": ["Gross", "Net"]})
    with pytest.raises(ValueError, match="views of the same losses"):
        xalloc.read_pool(table, years=2)
    assert_allclose(
        xalloc.read_pool(table.assign(basis="Net", Sample=[True, False]), years=2).alloc.mean(), 80
    )
