"""Vendors' event tables, and Parquet files."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import xalloc

# Homer and Li's table: the year has a mean of 180 and a standard deviation of 734.847.
ROWS = [(1, 0.1, 500, 500, 500, 10000), (2, 0.1, 300, 400, 800, 5000), (3, 0.5, 200, 300, 400, 4000)]
RMS = pd.DataFrame(ROWS, columns=["EVENTID", "RATE", "PERSPVALUE", "STDDEVI", "STDDEVC", "EXPVALUE"])
ELTR = pd.DataFrame(ROWS, columns=["id", "rate", "mean", "sdevi", "sdevc", "exp"])
SD = RMS["STDDEVI"] + RMS["STDDEVC"]
PLAIN = pd.DataFrame({"event": ELTR["id"], "rate": ELTR["rate"], "loss": ELTR["mean"]})
MELT = pd.DataFrame(
    {
        "EventId": RMS["EVENTID"],
        "SummaryId": 1,
        "SampleType": 2,
        "EventRate": RMS["RATE"],
        "ChanceOfLoss": 1.0,
        "MeanLoss": RMS["PERSPVALUE"],
        "SDLoss": SD,
        "MaxLoss": RMS["EXPVALUE"],
    }
)


def check(pool):
    assert pool.sizes["risk"] == 1
    assert_allclose(pool.alloc.mean(), 180, rtol=1e-12)
    assert_allclose(pool.alloc.covariance() ** 0.5, 734.847, atol=0.01)


@pytest.mark.parametrize("case", [str.upper, str.lower])
@pytest.mark.parametrize(
    "table",
    [
        RMS,
        RMS.assign(PERSPCODE="GR", ANLSID=7, PERIL=["wind", "wind", "quake"]),
        ELTR,
        ELTR.assign(sdev=SD),
        MELT,
        MELT.rename(columns=lambda header: re.sub("(?<=[a-z])(?=[A-Z])", "_", header)),
        PLAIN.assign(sd=SD, exposure=ELTR["exp"]),
        PLAIN.rename(columns={"loss": "mean"}).assign(**{"Std. Dev.": SD, "Max loss": ELTR["exp"]}),
    ],
)
def test_event_tables_are_known_by_their_headers(table, case, tmp_path):
    table.rename(columns=case).to_csv(tmp_path / "events.csv", index=False)
    check(xalloc.read_pool(tmp_path / "events.csv", 5))


def test_mapped_headers():
    table = PLAIN.assign(spread=SD, TIV=ELTR["exp"])
    check(xalloc.read_pool(table, 5, columns={"spread": "sd", "exposure": "TIV"}))
    check(xalloc.read_pool(RMS, 5, columns={"EVENTID": "event", "PERSPVALUE": "loss"}))
    accounts = pd.concat([RMS.assign(ID=7), RMS.assign(ID=9)])
    assert_allclose(xalloc.read_pool(accounts, 5, columns={"ID": "risk"}).alloc.mean(), [180, 180])


def test_melt_is_read_from_its_sampled_rows():
    table = pd.concat([MELT.assign(SampleType=1, MeanLoss=50, SDLoss=0), MELT]).sort_index()
    with pytest.warns(UserWarning, match=r"sampled rows \(SampleType 2\)"):
        check(xalloc.read_pool(table, 5))
    assert_allclose(xalloc.read_pool(table[table["SampleType"] == 1], 5).alloc.mean(), 35)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (pd.concat([RMS.assign(PERSPCODE="GU"), RMS.assign(PERSPCODE="GR")]), "perspectives 'GU', 'GR'"),
        (RMS.assign(PERSPCODE=["GU", "GR", "GR"]), "must not be added"),
        (pd.concat([RMS.assign(ID=7), RMS.assign(ID=9)]), "different accounts, name their column"),
        (RMS.drop(columns="RATE"), "needs 'event' and 'rate'"),
        (RMS.assign(EXPVALUE=400), "Row 0, column 'EXPVALUE': 400 is under the mean"),
        (RMS.assign(STDDEVI=[1, -1, 1]), "Row 1, column 'STDDEVI': -1 is negative"),
        (RMS.assign(sdevi=1), "'STDDEVI', 'sdevi' both give"),
        (RMS.assign(sd=1), "not the independent plus the correlated"),
        (RMS.assign(**{"spread std dev": 1}), "looks like the spread"),
        (MELT.assign(EventRate=[0.1, np.nan, 0.1]), "Row 1, column 'EventRate'.*no rate.*MPLT"),
        (MELT.assign(EventRate="nan"), "Row 0, column 'EventRate'.*no rate.*MPLT"),
        (MELT.assign(SampleType=3), "not a sample type"),
    ],
)
def test_traps_are_named(table, message):
    with pytest.raises(ValueError, match=message):
        xalloc.read_pool(table, 5)


@pytest.mark.parametrize("table", [RMS.drop(columns="EXPVALUE"), RMS.assign(EXPVALUE=[0, np.nan, 0])])
def test_a_deviation_is_never_a_label(table):
    with pytest.warns(xalloc.AccuracyWarning, match="for want of an exposure"):
        pool = xalloc.read_pool(table, 100)
    assert set(pool.coords) == {"event", "risk", "k"}
    assert_allclose(pool.alloc.covariance(), RMS["RATE"] @ RMS["PERSPVALUE"] ** 2)


def test_other_columns_stay_labels():
    with pytest.warns(UserWarning, match="'exposure' is kept as a label only"):
        pool = xalloc.read_pool(PLAIN.assign(risk="a", exposure=5), 100)
    assert pool["exposure"].values.tolist() == [5]
    with pytest.warns(UserWarning, match="'SD' is kept as a label only"):
        xalloc.read_pool(pd.DataFrame({"risk": ["a"], "rate": 1, "amount": 100, "SD": 30}), 100)


def test_piwind_moment_table(data):
    path = data / "piwind" / "gul_S1_melt.csv"
    with pytest.raises(ValueError, match=r"Row 2, column 'EventRate'.*no rate"):
        xalloc.read_pool(path, 1000)
    table = pd.read_csv(path).assign(EventRate=0.001)
    with pytest.warns(UserWarning, match="sampled rows"):
        pool = xalloc.read_pool(table, 1000)
    assert_allclose(pool.alloc.mean(), table.query("SampleType == 2")["MeanLoss"].sum() / 1000, rtol=1e-10)


def test_parquet(tmp_path):
    pytest.importorskip("pyarrow")
    RMS.set_index("EVENTID").assign(PERSPCODE=pd.Categorical(["GR"] * 3)).to_parquet(tmp_path / "events.pq")
    check(xalloc.read_pool(tmp_path / "events.pq", 5))
    (tmp_path / "cut.pq").write_bytes((tmp_path / "events.pq").read_bytes()[:-9])
    with pytest.raises(ValueError, match="damaged Parquet file"):
        xalloc.read_pool(tmp_path / "cut.pq", 5)


def test_parquet_without_an_engine(tmp_path, monkeypatch):
    def no_engine(source):
        raise ImportError("Unable to find a usable engine")

    monkeypatch.setattr(pd, "read_parquet", no_engine)
    (tmp_path / "events.parquet").write_bytes(b"PAR1")
    with pytest.raises(ImportError, match="pip install pyarrow"):
        xalloc.read_pool(tmp_path / "events.parquet", 5)
