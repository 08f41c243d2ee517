"""Pools from spreadsheets, and bills back to them."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import xalloc

CLEAN = "risk,rate,amount,region\n007,0.1,1000,Zürich\nNA,0.025,25000,Genève\nx,1.5,500,Zürich\n"


@pytest.fixture
def read(tmp_path):
    def read(text, written="utf-8", step=500, **options):
        (tmp_path / "members.csv").write_bytes(text.encode(written))
        return xalloc.read_pool(tmp_path / "members.csv", step, **options)

    return read


def assert_clean(pool):
    assert pool["risk"].values.tolist() == ["007", "NA", "x"]
    assert pool.alloc.mean().values.tolist() == [100, 625, 750]
    assert pool.alloc.mean(by="Region").to_series().to_dict() == {"Genève": 625, "Zürich": 850}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings(read, encoding):
    assert_clean(read(CLEAN, encoding))


def test_code_pages(read):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert_clean(read(CLEAN, "cp1252"))
    russian = "risk,rate,amount\n" + "Москва" + ",1,500\n"
    with pytest.raises(ValueError, match=r"Row 2.*encoding="):
        read(russian, "cp1251")
    with pytest.raises(ValueError, match="encoding="):
        read("risk,rate,amount\n感徴表キガ,1,500\n", "cp932")
    assert read(russian, "cp1251", encoding="cp1251")["risk"].item() == "Москва"


@pytest.mark.parametrize(
    "text",
    [
        "risk;rate;amount;region\r\n007;0,1;1.000;Zürich\r\nNA;0,025;25.000,00 €;Genève\r\nx;1,5;500;Zürich",
        "risk\trate\tamount\tregion\n007\t10%\t1'000\tZürich\nNA\t2.5 "
        "%\t25\u00a0000\tGenève\nx\t150%\t5e2\tZürich\n",
        'Members, 2026\n\n RISK , Rate,AMOUNT ,Region,\n007 ,.1,"$1,000",Zürich,\n,,,,\n'
        'NA,0.025,"$25,000.00",Genève,\n\nx,1.5,$500,Zürich,\n',
        "sep=;\n" + CLEAN.replace(",", ";"),
    ],
)
def test_files_as_people_save_them(read, text):
    assert_clean(read(text))


def test_workbooks_and_frames(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("Members")
    for row in (
        ["Our pool"],
        [],
        ["Policy", "Rate", "Amount", "Region"],
        [7, 0.1, 1000, "Zürich"],
        ["NA", "2.5%", 25000, "Genève"],
        ["x", 1.5, 500.0, "Zürich"],
    ):
        sheet.append(row)
    sheet["A4"].number_format = "000"
    book.save(tmp_path / "members.xlsx")
    for columns in ({"Policy": "risk"}, {"risk": "Policy"}):
        assert_clean(xalloc.read_pool(tmp_path / "members.xlsx", 500, columns=columns))
    frame = pd.DataFrame(
        {"rate": [0.1, 0.025, 1.5], "amount": [1000, 25000, 500], "region": ["Zürich", "Genève", "Zürich"]}
    )
    assert_clean(xalloc.read_pool(frame.set_axis(pd.Index(["007", "NA", "x"], name="risk")), 500))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('risk,rate,amount\na,1,"1,500"\n', "Row 2, column 'amount'.*ambiguous"),
        ("risk;rate;amount\na;1;1.500\n", "Row 2, column 'amount'.*ambiguous"),
        ("risk;rate;amount\na;0.5;500\nb;0,5;500\n", "column 'rate'.*decimal mark"),
        (CLEAN.replace("0.025", ""), "Row 3, column 'rate'.*empty"),
        (CLEAN.replace("0.025", "n/a"), "Row 3, column 'rate'.*not a number"),
        (CLEAN.replace("25000", "(25000)"), "Row 3, column 'amount'.*negative"),
        (CLEAN.replace("25000", "25001"), "Row 3, column 'amount'.*off the lattice"),
        (CLEAN.replace("25000", "25,000"), "Row 3, column 5.*no header"),
        (CLEAN.replace("1000", "$1000").replace("25000", "€25000"), "Row 3.*one currency"),
        (CLEAN.replace("x,", "007,"), "Row 4, column 'risk'.*duplicate of row 2"),
        (CLEAN + "Total,1.625,26500,\n", "Row 5, column 'risk'.*totals row"),
        (CLEAN + ",1.625,26500,\n", "Row 5, column 'risk'.*totals row"),
        (CLEAN + "y,1,500,Bern\nAll of us,2.625,27000,\n", "Row 6, column 'risk'.*totals row"),
        (CLEAN.replace("NA", '"NA'), "Row 3.*quote"),
        (CLEAN.replace("rate", "probability"), "Row 4, column 'probability'.*over 1"),
        (CLEAN.replace("region", "rate"), "more than one column 'rate'"),
        (CLEAN.replace("rate", "frequency"), "needs a column 'rate' or 'probability'"),
        ("risk,rate,amount\n", "empty"),
        ("", "No header"),
        (CLEAN.replace("NA", "N\0A"), "Row 3.*NUL"),
    ],
)
def test_nothing_is_misread(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_misspelt_term_is_pointed_out(read):
    with pytest.warns(UserWarning, match="If it is the deductible"):
        read("risk,rate,amount,Deductable\na,1,1000,500\n")


def test_labels_that_nearly_match_are_pointed_out(read):
    with pytest.warns(UserWarning, match="Row 4, column 'region': 'zürich.' is kept apart from 'Zürich'"):
        assert read(CLEAN[:-7] + "zürich.").alloc.mean(by="region").size == 3


def test_a_file_beyond_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(501_000_000)
    with pytest.raises(ValueError, match="500 MB"):
        xalloc.read_pool(tmp_path / "huge.csv", 1)


def test_every_column(read):
    pool = read(
        "risk,rate,probability,amount,mean,cv,family,deductible,limit,members,count variance,age\n"
        "a,2,,,100,0.5,Lognormal,0,unlimited,1,2,30\nb,,0.1,300,,,,100,150,4,,40\nc,1,,,100,0.5,gamma,25.5,200,1,3,30\n"
        "d,1,,,100,3,Pareto,0,none,1,1,50\ne,,0.5,,100,0.5,weibull,0,none,2,,50\n",
        step=1,
        size=3000,
        method="unbiased",
    )
    covered = stats.gamma(4, scale=25).expect(
        lambda x: np.clip(x - 25.5, 0, 200), ub=2000, points=[25.5, 225.5]
    )
    assert_allclose(pool.alloc.mean(), [200, 60, covered, 100, 100], rtol=1e-6)
    variance = np.diag(pool.alloc.covariance())[[0, 1, 3, 4]]
    assert_allclose(variance, [25_000, 4 * 0.09 * 150**2, 100_000, 2 * (6250 - 2500)], rtol=1e-4)
    assert pool["age"].values.tolist() == [30, 40, 30, 50, 50]


def test_event_tables_and_claim_listings(read):
    events = (
        "event;rate;risk;loss;peril;state\n1;0,1;a;1000;wind;FL\n1;0,1;b;500;wind;TX\n2;0,2;a;500;quake;FL\n"
    )
    pool = read(events)
    assert pool.alloc.mean(by="state").to_series().to_dict() == {"FL": 200, "TX": 50}
    assert pool["peril"].values.tolist() == ["wind", "quake"]
    with pytest.raises(ValueError, match=r"Row 3, column 'rate'.*conflicts"):
        read(events.replace("0,1;b", "0,3;b"))
    listing = "risk,loss\na,1000\na,500\nb,500\n"
    assert_allclose(read(listing, years=5).alloc.mean(), [300, 100])
    with pytest.raises(ValueError, match="years="):
        read(listing)


def test_written_labels_stay_text(tmp_path):
    bills = xr.DataArray([1.5, np.nan, -2], {"risk": ["=1+1", "007", "@x"]}, name="bill")
    bills.alloc.write_table(tmp_path / "bills.xlsx")
    rows = list(openpyxl.load_workbook(tmp_path / "bills.xlsx").active)
    assert [[cell.value for cell in row] for row in rows] == [
        ["risk", "bill"],
        ["=1+1", 1.5],
        ["007", None],
        ["@x", -2],
    ]
    assert rows[1][0].data_type == "s"
    bills.alloc.write_table(tmp_path / "bills.csv")
    assert (tmp_path / "bills.csv").read_text("utf-8-sig").split() == [
        "risk,bill",
        "'=1+1,1.5",
        "007,",
        "'@x,-2.0",
    ]


def test_a_known_header_can_be_set_aside(read):
    pool = read(
        "Policy,Risk,rate,amount,Members\na,fire,0.1,1000,4\n",
        columns={"Policy": "risk", "Risk": "peril", "Members": "size"},
    )
    assert pool.alloc.mean(by="peril").to_series().to_dict() == {"fire": 100}


def test_totals_under_other_names(read):
    for last in ("Total (3 members),0.54,26500,", "All members,1.63,500,"):
        with pytest.raises(ValueError, match=r"Row 5.*totals row"):
            read(CLEAN + last)
    with pytest.raises(ValueError, match=r"Row 4.*totals row"):
        read("risk,loss\na,500\nb,1000\nNorth total,1500\nc,500\n", years=1)
    assert read(CLEAN + "Total Fitness,0.2,500,Bern").sizes["risk"] == 4


@pytest.mark.parametrize(
    ("row", "style", "message"),
    [
        (["b", 0.1, 500], "0%", "column 'amount'.*percentage"),
        (["b", 0.1, 500], "[$€-407] #,##0", "one currency"),
        (["=A2", "=B2", "=C2"], "General", "no saved value"),
        (["#N/A", 0.1, 500], "General", "error value"),
    ],
)
def test_what_only_a_workbook_can_hide(tmp_path, row, style, message):
    book = openpyxl.Workbook()
    for each in (["risk", "rate", "amount"], ["a", 0.1, 500], row):
        book.active.append(each)
    book.active["C2"].number_format, book.active["C3"].number_format = '"$"#,##0', style
    book.save(tmp_path / "members.xlsx")
    with pytest.raises(ValueError, match=f"Row 3.*{message}"):
        xalloc.read_pool(tmp_path / "members.xlsx", 500)


def test_any_header_survives_what_comes_next(tmp_path):
    extra = {
        "Post code": "x",
        "Make/Model": "y",
        "% share": 1,
        "Premium": 2,
        "Level": 3,
        "Total": 4,
        "Family": "Day",
    }
    table = pd.DataFrame(
        {"risk": [12345678901234567, 7], "rate": 0.1, "amount": 100, "big": [True, False], **extra}
    )
    pool = xalloc.read_pool(table, 100).assign_coords(term=("risk", pd.to_timedelta([1, 2], "D")))
    for result in (
        pool,
        pool.alloc.stop_loss(100),
        pool.alloc.summary(),
        pool.alloc.sample(2),
        pool.alloc.mean(by="post code"),
    ):
        result.alloc.to_netcdf(tmp_path / "saved.nc")
        xr.testing.assert_identical(xalloc.open_netcdf(tmp_path / "saved.nc"), result)
    pool.alloc.mean().alloc.write_table(tmp_path / "means.xlsx")
    assert openpyxl.load_workbook(tmp_path / "means.xlsx").active["A2"].value == "12345678901234567"
    assert len(pool.assign_coords(big=("risk", [True, False])).alloc.plot.capital(by="big").patches) == 4


def test_unlimited_claims_get_a_grid_that_reaches_the_pools_tail():
    table = pd.DataFrame({"risk": range(4000), "rate": 0.4, "mean": 10_000, "cv": 1.5})
    assert_allclose(xalloc.read_pool(table, 100).alloc.conditional_mean(at=17e6), 4250)


@pytest.mark.parametrize("name", ["excess", "attachment", "stop loss", "credit limit"])
def test_a_column_named_like_a_cover_is_warned_of(name):
    table = pd.DataFrame({"risk": ["a", "b"], "rate": 1, "amount": [100, 200], name: 150})
    with pytest.warns(UserWarning, match="changes no claim"):
        xalloc.read_pool(table)


@pytest.mark.parametrize(
    ("header", "values", "message"),
    [
        ("Currency", ["USD", "JPY"], "one currency"),
        ("Number of members", [3, 4], "map it to 'members'"),
        ("SIR", [100, 200], "changes no claim"),
        ("Share", [0.5, 1], "changes no claim"),
    ],
)
def test_a_column_that_may_be_more_than_a_label(header, values, message):
    with pytest.warns(UserWarning, match=message):
        xalloc.read_pool(pd.DataFrame({"risk": ["a", "b"], "rate": 0.1, "amount": 1000, header: values}))


def test_a_listing_with_more_years_than_it_is_said_to_have():
    claims = pd.DataFrame({"risk": list("aab"), "loss": [100, 300, 200], "year": [2023, 2024, 2025]})
    with pytest.warns(UserWarning, match="claims of 3 years"):
        xalloc.read_pool(claims, years=2)
