"""Year-event tables: plain ones, Verisk's and Oasis's."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import xalloc

# Of ten years, the second has events of 30 and 25, and the fifth one of 40.
PLAIN = pd.DataFrame(
    {"trial": [2, 2, 2, 5], "event": [7, 7, 8, 9], "risk": list("abaa"), "loss": [10, 20, 25, 40]}
)
VERISK = PLAIN.set_axis(["YearID", "EventID", "ContractID", "GrossLoss"], axis=1)
MPLT = PLAIN.set_axis(["Period", "EventId", "SummaryId", "MeanLoss"], axis=1).assign(
    PeriodWeight=0.1, Year=1, SampleType=1, SDLoss=0.0
)
SPLT = MPLT.drop(columns=["SampleType", "SDLoss"]).rename(columns={"MeanLoss": "Loss"}).assign(SampleId=1)
BY_CONTRACT = {"columns": {"ContractID": "risk"}}


def curves(pool, periods=(10, 5, 2)):
    return [
        pool.alloc.exceedance(list(periods), basis=b).loss.sum("risk") for b in ("aggregate", "occurrence")
    ]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", [str.upper, str.lower])
@pytest.mark.parametrize(
    ("table", "options"),
    [
        (PLAIN, {"trials": 10}),
        (PLAIN.rename(columns={"trial": "Year", "event": "Event ID"}), {"trials": 10, "step": 7}),
        (PLAIN.assign(trial=list("xxxy"), weight=0.1), {"trials": 10}),
        (VERISK, {"trials": 10, **BY_CONTRACT}),
        (VERISK.assign(EventID=7, ModelCode=[21, 21, 27, 21]), {"trials": 10, **BY_CONTRACT}),
        (
            VERISK.assign(GroundUpLoss=99),
            {"trials": 10, "columns": {"ContractID": "risk", "GrossLoss": "loss"}},
        ),
        (MPLT, {}),
        (MPLT.assign(EventId=7), {"trials": 10}),
        (pd.concat([SPLT.assign(SampleId=-1), SPLT, SPLT.assign(SampleId=2)]), {"samples": 2}),
    ],
)
def test_each_layout_gives_the_same_years(table, options, case, tmp_path):
    table = table.rename(columns=case)
    table.to_csv(tmp_path / "years.csv", index=False)
    for source in (table, tmp_path / "years.csv"):
        pool = xalloc.read_pool(source, **options)
        assert_allclose(pool.alloc.mean(), [7.5, 2])
        assert_allclose(curves(pool), [[55, 40, 0], [40, 30, 0]])


def test_samples_without_loss_count_and_share_their_period_s_weight():
    pool = xalloc.read_pool(SPLT.assign(PeriodWeight=[0.4, 0.4, 0.4, 0.2]), trials=10, samples=4)
    assert_allclose(pool.alloc.total(), [0.85, 0.05, 0.1])


def test_years_and_trials_are_different_models():
    table = PLAIN.rename(columns={"trial": "year"})
    recurring, simulated = xalloc.read_pool(table, step=5, years=10), xalloc.read_pool(table, trials=10)
    assert_allclose(recurring.alloc.total(at=0), np.exp(-0.3))
    assert_allclose(simulated.alloc.total(at=0), 0.8)


def test_labels_negative_amounts_and_one_risk():
    pool = xalloc.read_pool(PLAIN.assign(loss=["(10)", "20", "25", "-40"], Zone=list("NSNN")), trials=10)
    assert_allclose(pool.alloc.mean(by="zone"), [-2.5, 2])
    with pytest.warns(UserWarning) as found:
        pool = xalloc.read_pool(VERISK, trials=10)
    assert "1 rows repeat" in str(found[0].message) and "'ContractID' varies" in str(found[1].message)
    assert_allclose(curves(pool), [[55, 40, 0], [40, 30, 0]])
    with pytest.warns(xalloc.AccuracyWarning, match="'SDLoss' is not used"):
        xalloc.read_pool(MPLT.assign(SampleType=2, SDLoss=5))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (VERISK, {}, "needs trials="),
        (VERISK, {"years": 10}, "give trials=10"),
        (VERISK.assign(GroundUpLoss=1), {"trials": 10}, "'GrossLoss', 'GroundUpLoss'.*Choose one"),
        (VERISK.assign(CatalogTypeCode=["STC", "STC", "STC", "RDS"]), {"trials": 10}, "'STC', 'RDS'"),
        (PLAIN.assign(perspcode=["GU", "GU", "GR", "GR"]), {"trials": 10}, "perspectives"),
        (PLAIN, {"trials": 1}, "2 distinct trials"),
        (PLAIN, {"trials": 10, "samples": 2}, "column 'SampleId'"),
        (PLAIN, {"trials": 10, "method": "unbiased"}, "no lattice"),
        (PLAIN.assign(trial=[2, 2, 2, None]), {"trials": 10}, "Row 3, column 'trial'.*empty"),
        (PLAIN.assign(trial=[2, 2, 2, "Total"]), {"trials": 10}, "totals row"),
        (PLAIN.assign(rate=0.1), {"trials": 10}, "no rate"),
        (PLAIN.drop(columns="trial"), {"trials": 10}, "columns 'trial' and 'loss'"),
        (MPLT.assign(PeriodWeight=0.000033), {}, "needs trials="),
        (SPLT, {}, "needs samples="),
        (SPLT, {"trials": 20, "samples": 2}, "not multiplied"),
        (SPLT.assign(SampleId=3), {"samples": 2}, "is over samples=2"),
        (SPLT.assign(SampleId=-1), {"samples": 2}, "only the statistics"),
    ],
)
def test_traps_are_named(table, options, message):
    with pytest.raises(ValueError, match=message):
        xalloc.read_pool(table, **options)


@pytest.mark.filterwarnings("ignore:The table gives each loss twice")
@pytest.mark.parametrize(("name", "calculation", "samples"), [("mplt", 1, None), ("splt", 2, 10)])
def test_oasis_own_exceedance_table(data, name, calculation, samples):
    pool = xalloc.read_pool(data / "piwind" / f"gul_S1_{name}.csv", trials=1000, samples=samples)
    table = pd.read_csv(data / "piwind" / "gul_S1_ept.csv").query(f"EPCalc == {calculation}")
    # Oasis interpolates where the period does not divide the number of trials.
    table = table[pool.sizes["trial"] % table["ReturnPeriod"] == 0]
    kinds = [(basis, figure) for basis in ("occurrence", "aggregate") for figure in ("loss", "tvar")]
    for number, (basis, figure) in enumerate(kinds, 1):
        rows = table[table["EPType"] == number]
        assert len(rows) >= 10
        found = pool.alloc.exceedance(rows["ReturnPeriod"].to_numpy(), basis=basis)[figure].sum("risk")
        assert_allclose(found, rows["Loss"], rtol=2e-6)  # its sums are in single precision
