"""Files as programs write them by default."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import xalloc

MEMBERS = pd.DataFrame({"risk": ["a", "b"], "rate": [0.1, 0.2], "amount": [100, 300]})
YEARS = pd.DataFrame({"year": [1, 2], "loss": [10, 30]})


@pytest.mark.parametrize("suffix", ["", ".gz", ".bz2", ".xz", ".zip"])
def test_the_default_output_of_pandas(suffix, tmp_path):
    MEMBERS.to_csv(path := tmp_path / f"members.csv{suffix}")
    assert_allclose(xalloc.read_pool(path).alloc.mean().sel(risk=["a", "b"]), [10, 60])
    if suffix:
        path.write_bytes(path.read_bytes()[:-12])
        with pytest.raises(ValueError, match="damaged"):
            xalloc.read_pool(path)


def test_members_named_by_an_index_with_no_name(tmp_path):
    MEMBERS.set_index("risk").rename_axis(None).to_csv(tmp_path / "members.csv")
    assert_allclose(xalloc.read_pool(tmp_path / "members.csv").alloc.mean().sel(risk="b"), 60)


def test_the_default_output_of_r(tmp_path):
    lines = [
        '"","risk","rate","probability","amount","active"',
        '"1","NA",0.1,NA,1e+05,TRUE',
        '"2","b",NA,0.5,8,FALSE',
    ]
    (tmp_path / "members.csv").write_text("\n".join(lines))
    pool = xalloc.read_pool(tmp_path / "members.csv")
    assert pool.alloc.mean().where(pool.active, drop=True).to_series().round(6).to_dict() == {"NA": 10_000}


def test_truth_values_and_dates_keep_their_types(tmp_path):
    table = MEMBERS.assign(
        active=[True, False], since=pd.to_datetime(["2020-01-31", None]), code="2020-01-31"
    )
    xalloc.read_pool(table).alloc.to_netcdf(tmp_path / "pool.nc")
    pool = xalloc.open_netcdf(tmp_path / "pool.nc")
    assert pool.active.values.tolist() == [True, False] and pool.code.values[0] == "2020-01-31"
    np.testing.assert_array_equal(pool.since, table.since)


def test_a_folder_of_parquet_files_with_single_precision_weights(tmp_path):
    pytest.importorskip("pyarrow")
    for period in (1, 2):
        rows = {"Period": [period], "PeriodWeight": np.float32(1 / 3000), "EventId": 1, "MeanLoss": 4500.0}
        pd.DataFrame(rows).to_parquet(tmp_path / f"part.{period}.parquet")
    (tmp_path / "_SUCCESS").touch()
    assert_allclose(xalloc.read_pool(tmp_path).alloc.mean(), 3)


def test_two_sheets_of_years_need_a_choice(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "years.xlsx") as book:
        YEARS.to_excel(book, sheet_name="motor", index=False)
        YEARS.assign(loss=1).to_excel(book, sheet_name="home", index=False)
    with pytest.raises(ValueError, match="sheet="):
        xalloc.read_pool(path, trials=2)
    assert xalloc.read_pool(path, trials=2, sheet="home").alloc.mean() == 1


def test_a_gain_as_accountants_write_it():
    assert_allclose(
        xalloc.read_pool(YEARS.assign(loss=["$(1,200.50)", "$200.50"]), trials=2).alloc.mean(), -500
    )


def test_empty_deviations_in_a_moment_table():
    row = {"EventId": [1], "SummaryId": 1, "EventRate": 0.1, "MeanLoss": 100, "SDLoss": 80, "MaxLoss": 1000}
    pool = xalloc.read_pool(pd.DataFrame(row | {"SDLossInd": None, "SDLossCor": None}))
    assert_allclose(pool.alloc.covariance().item(), 0.1 * (100**2 + 80**2), rtol=1e-3)
