"""Cells that could be misread: quotes, formats, formulas, numerals and names that look like totals."""

import csv
import io
import re
import warnings
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xalloc
from xalloc._io import columns
from xalloc._io.delimited import Delimited


@pytest.fixture
def read(tmp_path):
    def read(text, step=100, **options):
        (tmp_path / "table.csv").write_bytes(text.encode())
        with warnings.catch_warnings():
            warnings.filterwarnings(options.pop("on_warning", "error"))
            return xalloc.read_pool(tmp_path / "table.csv", step, **options)

    return read


def workbook(path, column, cells):
    """Save two members, with these values and formats in one column."""
    book = openpyxl.Workbook()
    for row in (["risk", "rate", "amount"], ["a", 0.1, 500], ["b", 0.1, 500]):
        book.active.append(row)
    for row, (value, style) in enumerate(cells, 2):
        book.active[f"{column}{row}"], book.active[f"{column}{row}"].number_format = value, style
    book.save(path := path / "table.xlsx")
    return path


def test_cells_are_split_as_the_csv_module_does(monkeypatch):
    monkeypatch.setattr(Delimited, "_check_quotes", lambda *_: None)
    rng = np.random.default_rng(0)
    pieces = ["a", "1", ",", ",", '"', '"', " ", "\n", "\r\n", "\r", "é", "x" * 40]
    for _ in range(250):
        text = "h," * 19 + "h\n" + "".join(rng.choice(pieces[: rng.integers(8, 13)], rng.integers(20)))
        reader, expected, number = csv.reader(io.StringIO(text, newline=""), skipinitialspace=True), {}, 1
        for row in reader:
            expected |= {(number, n): cell.strip() for n, cell in enumerate(row) if cell.strip()}
            number = reader.line_num + 1
        body = Delimited(text.encode(), ",", "").below(0)
        found = {
            (number, n): column.cell(row)
            for n, column in enumerate(body.columns)
            for row, number in enumerate(body.numbers)
            if column.codes[row] >= 0
        }
        assert found == {key: cell for key, cell in expected.items() if key[0] > 1}, text


@pytest.mark.parametrize(
    "rows",
    [
        'b,1,100,"\nc,1,100,"\n',
        'b,1,100, " \r\nc,1,100,Chur\r\nd,1,100, " \r\n',
        'b,",100,Bern\nc,",100,Bern\n',
        '",1,100,Bern\n",1,100,Bern\n',
        'b,1,100,"\nc,1,100,"Chur, GR"\n',
        '"Big Joe,1,100,Bern\nPipe 5",1,100,Bern\n',
        'b,1,","\n',
        'b,1,100,"\n',
        'b,1,100,""""\n',
    ],
)
def test_stray_quotes_hide_no_row(read, rows):
    with pytest.raises(ValueError, match=r"Row 3.*(quote|ditto)"):
        read("risk,rate,amount,town\na,1,100,Bern\n" + rows)


def test_proper_quotes_are_read_and_rows_keep_their_numbers(read):
    text = 'risk,rate,amount,site\n5" pipe,1,100,"1 High St,\nLeeds, UK"\n"b ""2""","1","100",", "\n'
    pool = read(text)
    assert pool["risk"].values.tolist() == ['5" pipe', 'b "2"']
    assert pool["site"].values.tolist() == ["1 High St,\nLeeds, UK", ","]
    with pytest.raises(ValueError, match="Row 5, column 'rate': 'x' is not a number"):
        read(text + "c,x,100,\n")


@pytest.mark.parametrize("style", ["{:f}", "${:,f}", "{:,f} €", "{:e}", "{:f}%", "{:e}‰"])
@pytest.mark.parametrize("decimal", ".,")
def test_numbers_are_rounded_once(read, style, decimal):
    rng = np.random.default_rng(1)
    exact = [
        Decimal(int(rng.integers(10 ** rng.integers(1, 19)))).scaleb(-int(rng.integers(20)))
        for _ in range(300)
    ]
    texts = [
        style.format(each).translate(str.maketrans(".,", ".," if decimal == "." else ",.")) for each in exact
    ]
    pool = read("risk;amount;rate\n" + "".join(f"r{n};100;{text}\n" for n, text in enumerate(texts)))
    expected = [float(each.scaleb({"%": -2, "‰": -3}.get(style[-1], 0))) for each in exact]
    # A power of ten beside a sign for parts takes a second rounding.
    assert_allclose(pool["poisson_mean"], expected, rtol=3e-16 if "‰" in style else 0)


def test_unusual_numerals(read):
    cells = ["\uff11\uff12", "\u0661\u0662", "$ -", "0" * 70 + "12", "1 200", "+12.", "'12"]
    pool = read("risk,amount,rate\n" + "".join(f"r{n},100,{cell}\n" for n, cell in enumerate(cells)))
    assert pool["poisson_mean"].values.tolist() == [12, 12, 0, 12, 1200, 12, 12]


def test_labels_stay_apart_when_their_hashes_collide(monkeypatch):
    monkeypatch.setattr(columns, "_MIXER", np.uint64(0))
    codes, found = columns.distinct_bytes(np.array([b"Building 1", b"Contents 1", b"Building 1"]))
    assert (codes.tolist(), found.tolist()) == ([0, 1, 0], [b"Building 1", b"Contents 1"])


@pytest.mark.parametrize("kind", ["csv", "plain", "category", "object", "nullable"])
def test_a_long_event_table(read, kind):
    rng, event = np.random.default_rng(2), np.arange(70_000) // 10
    table = pd.DataFrame(
        {
            "event": event,
            "rate": rng.random(7000)[event],
            "risk": np.array([f"Total Fitness {n}" for n in range(50)])[np.arange(70_000) % 50],
            "loss": rng.lognormal(8, 1, 70_000),
        }
    )
    expected = xalloc.event_pool(table, step=100, method="unbiased")
    if kind == "csv":
        found = read(table.to_csv(index=False), method="unbiased")
        expected["event"] = expected["event"].astype(str).astype(object)
    else:
        table = (
            table.convert_dtypes() if kind == "nullable" else table if kind == "plain" else table.astype(kind)
        )
        found = xalloc.read_pool(table, 100, method="unbiased")
    xr.testing.assert_equal(found, expected)


@pytest.mark.parametrize("name", ["All Saints", "Overall Cleaning", "Somme Valley"])
def test_a_name_is_not_a_totals_row(read, name):
    pool = read(f"risk,rate,amount\nSt Mary,0.1,1000\nSt John,0.1,1000\n{name},0.2,1000\n")
    assert_allclose(pool.alloc.mean(), [100, 100, 200])


@pytest.mark.parametrize(
    "row", ["All Saints,0.2,2000", "Total Fitness,0.2,1000", "Dim Sum,0.2,500", "Total North,0.1,2000"]
)
def test_a_name_that_may_be_a_totals_row_is_read_and_pointed_out(read, row):
    with pytest.warns(UserWarning, match="Row 4.*If it is a totals row"):
        pool = read(f"risk,rate,amount\nSt Mary,0.1,1000\nSt John,0.1,1000\n{row}\n", on_warning="always")
    assert pool.sizes["risk"] == 3


@pytest.mark.parametrize("row", ["Total North,0.2,2000", "All risks,0.2,100", "Total for Bern,0.1,2000"])
def test_subtotals_are_refused(read, row):
    with pytest.raises(ValueError, match=r"Row 4.*totals row"):
        read(f"risk,rate,amount\na,0.1,1000\nb,0.1,1000\n{row}\nc,1,100\n")


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("[$CHF-807] #,##0", "#,##0 [$€-407]"),
        ('#,##0 "CHF"', '#,##0 "EUR"'),
        ("[$USD] 0", r"\H\K\D\ 0"),
        ("[$$-409]0", "[$$-1009]0"),
        ("[$R$-416] 0", "$0"),
        ("0 [$zł-415]", "0 [$Kč-405]"),
    ],
)
def test_formats_in_two_currencies_are_refused(tmp_path, first, second):
    with pytest.raises(ValueError, match=r"Row 3.*one currency"):
        xalloc.read_pool(workbook(tmp_path, "C", [(500, first), (500, second)]), 500)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("[$CHF-807] #,##0", '"CHF" 0;[Red]-0'),
        ("[$$-409]0", '_("$"* #,##0_)'),
        ("0 [$€-407]", "[$€-2] 0"),
        ("[$-409]0_%", "0 _€"),
        ('0.0,"k"', "0.00E+00"),
    ],
)
def test_formats_that_agree_are_read(tmp_path, first, second):
    pool = xalloc.read_pool(workbook(tmp_path, "C", [(500, first), (500, second)]), 500)
    assert_allclose(pool.alloc.mean(), [50, 50])


@pytest.mark.parametrize(
    ("value", "style"), [(5, '0.0"%"'), (5, r"0\%"), (5.0, 'General" %"'), (50, "0‰"), (0.05, "0.0%")]
)
def test_a_rate_is_what_its_format_shows(tmp_path, value, style):
    assert xalloc.read_pool(workbook(tmp_path, "B", [(value, style)]), 500)["poisson_mean"][0] == 0.05


@pytest.mark.parametrize("style", ['$0"k"', '0" T€"', '0 "TEUR"', '0",000"', '0 "lakh"', '0" Mio. EUR"'])
def test_an_amount_shown_in_thousands_is_refused(tmp_path, style):
    with pytest.raises(ValueError, match=r"Row 2.*'500.+' is not a number"):
        xalloc.read_pool(workbook(tmp_path, "C", [(500, style)]), 500)


@pytest.mark.parametrize(
    ("formula", "settings", "mean"),
    [
        ("<f>C2*2</f><v>0</v>", 'fullCalcOnLoad="1"', None),  # as XlsxWriter saves it
        ("<f>C2*2</f><v>0</v>", 'calcMode="manual" calcOnSave="0"', None),
        ('<f t="shared" si="0"/>', "", None),
        ("<f>C2*2</f><v>1000</v>", 'fullCalcOnLoad="1"', 100),
        ("<f>C2*0</f><v>0</v>", "", 0),
    ],
)
def test_only_a_calculated_formula_is_read(tmp_path, formula, settings, mean):
    with zipfile.ZipFile(path := workbook(tmp_path, "C", [(500, "0"), ("=C2*2", "0")])) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            text = re.sub("<f>.*?(?=</c>)", formula, text)
            archive.writestr(name, re.sub("<calcPr[^>]*>", f'<calcPr calcId="124519" {settings}/>', text))
    if mean is None:
        with pytest.raises(ValueError, match=r"Row 3, column 'amount'.*no saved value"):
            xalloc.read_pool(path, 500)
    else:
        assert_allclose(xalloc.read_pool(path, 500).alloc.mean(), [50, mean])


def test_a_no_break_space_is_a_space(read):
    assert read("risk,loss\nSt Mary,100\nSt\xa0Mary,200\n", years=1)["risk"].values.tolist() == ["St Mary"]


@pytest.mark.parametrize(("first", "second"), [("7", "7.0"), ("a b", "a  b"), ("A B", "A\tB"), ("AB", "Ab")])
def test_one_account_typed_in_two_ways_is_pointed_out(read, first, second):
    with pytest.warns(UserWarning, match="Row 3.*kept apart"):
        read(f"risk,loss\n{first},100\n{second},200\n", years=1, on_warning="always")


def test_a_date_is_the_same_label_in_every_source():
    table = pd.DataFrame({"risk": ["a"], "rate": 1, "amount": 1, "since": pd.Timestamp("2021-03-14")})
    assert xalloc.read_pool(table, 1)["since"] == np.datetime64("2021-03-14")
