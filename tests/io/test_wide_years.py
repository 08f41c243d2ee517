"""Year tables with a column for each line."""

import pandas as pd
import pytest

import xalloc

WIDE = pd.DataFrame({"Year": [1, 2, 3, 4], "Motor": [10, 12, 9, 30], "Home ($000)": [0, 0.005, 0.04, 0.019]})


def means(source, **options):
    return xalloc.read_pool(source, **options).alloc.mean().to_series().round(9).to_dict()


@pytest.mark.parametrize("table", [WIDE, WIDE.assign(Total=[10, 17, 49, 49])])
def test_each_column_is_a_line(table, tmp_path):
    table.to_csv(tmp_path / "years.csv")
    assert means(table) == means(tmp_path / "years.csv") == {"Motor": 15.25, "Home": 16}
    assert means(table.assign(Weight=[0, 0, 0.5, 0.5])) == {"Motor": 19.5, "Home": 29.5}


def test_missing_years_need_their_number():
    with pytest.raises(ValueError, match="needs trials="):
        means(WIDE.drop(index=1))
    assert means(WIDE.drop(index=1), trials=4)["Motor"] == 12.25


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (WIDE.assign(Total=5000), "not the sum"),
        (WIDE.assign(Company=[10, 17, 49, 49], Life=1), "the sum of the columns beside it"),
        (WIDE.assign(**{"Life gross": 5, "Life net": 3}), "views of the same losses"),
        (WIDE.assign(Premium=50), "does not look like"),
        (WIDE.assign(Year=[1, 1, 2, 2]), "duplicate"),
        (WIDE.assign(Year=[1, 2, 3, "Average"]), "Delete that row"),
        (WIDE.assign(Motor=[1, 2, 3, "n/a"]), "not a number"),
    ],
)
def test_what_is_no_loss_is_refused(table, message):
    with pytest.raises(ValueError, match=message):
        means(table)


def test_a_column_of_remarks_is_left_out():
    with pytest.warns(UserWarning, match="'Remarks' holds no losses"):
        assert means(WIDE.assign(Remarks="checked")) == {"Motor": 15.25, "Home": 16}
