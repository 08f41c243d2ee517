"""The capital table: returns on a premium, and the table as a report."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import xalloc as X

# Four equal years. The worst has losses of 8,000, 3,000 and 1,000, on means of 4,000, 2,000 and 1,000.
YEARS = pd.DataFrame({"c": [2, 2, 4, 8], "a": [1, 2, 2, 3], "b": [1, 1, 1, 1]}) * 1000.0
POOL = X.scenario_pool(YEARS).assign_coords(line=("risk", ["y", "x", "x"]))
PREMIUM = {"a": 2100, "b": 1050, "c": 4800}


@pytest.mark.parametrize(
    "premium",
    [PREMIUM, pd.Series(PREMIUM), pd.Series(PREMIUM).rename_axis("risk").to_xarray(), [4800, 2100, 1050]],
)
def test_premium_of_each_risk(premium):
    for pool in (POOL, POOL.chunk(risk=2)):
        table = pool.alloc.summary(0.75, premium=premium)
        assert_allclose([table.capital, table.expected_result], [[4000, 1000, 0], [800, 100, 50]], atol=1e-9)
        assert_allclose(table.return_on_capital, [0.2, 0.1, np.nan])
    assert_allclose(POOL.alloc.summary(0.75, by="line", premium=premium).return_on_capital, [0.15, 0.2])


@pytest.mark.parametrize(
    "premium", [{"y": 4800, "x": 3150}, [3150, 4800], xr.DataArray([3150, 4800], dims="line")]
)
def test_premium_of_each_group(premium):
    table = POOL.alloc.summary([0.75, 0.8], by="line", premium=premium)
    assert_allclose(table.return_on_capital.sel(line="y"), [0.2, 0.2])


def test_premiums_follow_a_batch():
    pool = X.pool(amount=2, frequency=X.Bernoulli({"a": 0.5})).alloc.with_terms([0, 1])
    premium = xr.DataArray([0.6, 1.5], {"deductible": [1, 0]})
    assert_allclose(pool.alloc.summary(0.5, premium=premium).return_on_capital.squeeze(), [0.5, 0.2])


@pytest.mark.parametrize(
    ("by", "premium", "message"),
    [
        (None, {"a": 1, "b": 1}, "only the pool has 'c'"),
        ("line", {"x": 1, "y": 1, "z": 1}, "only premium has 'z'"),
        (None, [1, 2], "3 values along risk"),
        (None, [1, np.nan, 2], "missing or infinite for 'a'"),
        (None, 5, "a value for each risk"),
        ("name", [1, 2, 3], "for the risks or for the groups"),
    ],
)
def test_bad_premiums(by, premium, message):
    with pytest.raises(ValueError, match=message):
        POOL.assign_coords(name=("risk", list("rqp"))).alloc.summary(by=by, premium=premium)


def test_a_line_of_few_large_claims_alone():
    """Its claims are of 1 or of 20,011 steps, so that its law is that of two Poisson counts."""
    claim = np.zeros(20_012)
    claim[[1, -1]] = 0.75, 0.25
    n = np.arange(40)
    totals = np.add.outer(20_011 * n, n).ravel()
    chance = np.outer(stats.poisson.pmf(n, 0.5), stats.poisson.pmf(n, 1.5)).ravel()
    var = totals[np.searchsorted(np.cumsum(chance), 0.995)]
    found = X.pool(claim, X.Poisson([2])).alloc.summary(0.995).standalone_tvar
    assert_allclose(found, var + np.maximum(totals - var, 0) @ chance / 0.005, rtol=1e-9)


def test_a_report(tmp_path):
    table = POOL.alloc.summary(0.75, by="line", premium=PREMIUM)
    table.alloc.write_table(tmp_path / "report.csv", report=True)
    head, *_, last = (tmp_path / "report.csv").read_text("utf-8-sig").splitlines()
    assert head.startswith("Line,Mean loss,Standard deviation,Stand-alone TVaR 75%,Allocated TVaR 75%,")
    assert last == "Total,7000,,12000,12000,0,5000,7950,950,19.0%"
    for report, rows in ((True, 4), (False, 3)):
        table.alloc.write_table(tmp_path / "report.xlsx", report=report)
        sheet = openpyxl.load_workbook(tmp_path / "report.xlsx").active
        assert (sheet.max_row, sheet["G3"].number_format, sheet["J3"].number_format) == (
            rows,
            "#,##0",
            "#,##0.0%",
        )
        assert_allclose([sheet["G3"].value, sheet["J3"].value], [4000, 0.2])


def reported(result, folder):
    result.alloc.write_table(folder / "report.xlsx", report=True)
    result.alloc.write_table(folder / "report.csv", report=True)
    return (folder / "report.csv").read_text("utf-8-sig").splitlines()


def test_reports_of_measures_curves_and_bills(tmp_path):
    coins = X.pool(amount={"a": 1000, "b": 3000}, frequency=X.Bernoulli(0.5), step=1000)
    assert reported(coins.alloc.tvar(0.5), tmp_path) == ["Risk,TVaR 50%", "a,500", "b,3000", "Total,3500"]
    assert reported(coins.alloc.tvar([0.5, 0.75]), tmp_path) == [
        *["Level,Risk,TVaR", "0.5,a,500", "0.5,b,3000", "0.5,Total,3500"],
        *["0.75,a,1000", "0.75,b,3000", "0.75,Total,4000"],
    ]
    curve = coins.alloc.exceedance([2.5, 10]).sum("risk", keep_attrs=True)
    assert reported(curve, tmp_path) == [
        "Return period,Loss (AEP),TVaR (AEP)",
        "2.5,3000,3625",
        "10,4000,4000",
    ]
    bills = coins.assign_coords(band=("risk", ["x", "y"])).alloc.bills(4000)
    by_band = bills.groupby("band").sum(keep_attrs=True)
    assert reported(by_band, tmp_path) == ["Band,Bill", "x,1000.00", "y,3000.00", "Total,4000.00"]
    with pytest.raises(ValueError, match="lays out bills"):
        reported(coins.alloc.covariance(), tmp_path)


def test_a_tower_has_a_row_for_each_layer(tmp_path):
    """Half of the years use each layer whole, so the premium is a third of the limit."""
    claim = X.pool(amount=[9000], frequency=X.Bernoulli(0.5), step=1000)
    tower = claim.alloc.ceded([0, 3000], [3000, 6000], per="claim").alloc.reinstatements([3000, 6000], [1])
    assert reported(tower, tmp_path) == [
        "Layer,Limit,Mean recovery,Premium,Mean reinstatement premium,Cost,Rate on line",
        *["1,3000,1500,1000,500,1500,33.3%", "2,6000,3000,2000,1000,3000,33.3%"],
        "Total,9000,4500,3000,1500,4500,",
    ]


def test_prices_as_reports(tmp_path):
    # The totals are 4,000, 5,000, 7,000 and 12,000, and a cost of 25% gives (7,000 + 3,000) / 1.25.
    g = POOL.alloc.calibrate("wang", 12_000, cost_of_capital=0.25)
    layer = X.pool(amount=[1000], frequency=X.Bernoulli(0.5)).alloc.reinstatements(1000, [1])
    for table, totals in (
        (POOL.alloc.price(g, 12_000), {"Mean loss paid": 7000, "Premium": 8000, "Assets": 12_000}),
        (layer, {"Mean recovery": 500, "Premium": 333.33, "Mean reinstatement premium": 166.67, "Cost": 500}),
    ):
        table.alloc.write_table(tmp_path / "report.csv", report=True)
        assert pd.read_csv(tmp_path / "report.csv", index_col=0).loc["Total", [*totals]].to_dict() == totals


def test_groups_from_a_series_of_text():
    pool = X.pool(amount=[1, 1, 2], frequency=X.Bernoulli(0.5))
    table = pool.assign_coords(line=("risk", pd.Series(["x", "x", "y"], dtype="string"))).alloc.summary(
        0.5, by="line"
    )
    assert_allclose(table.standalone_tvar, [1.5, 2])
