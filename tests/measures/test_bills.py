"""Bills in whole cents."""

from fractions import Fraction

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xalloc as X


def alike(rates):
    """With one sum insured, each share is exactly its part of the rate."""
    return X.pool(amount=100, frequency=X.Poisson(rates), step=100)


@pytest.mark.parametrize("total", [0, 0.01, 0.07, 100, 1234.56, 98_765.43])
def test_bills_follow_the_largest_remainders_in_any_order_or_chunks(total):
    rng = np.random.default_rng(0)
    weights = pd.Series(rng.integers(0, 5, 60), [f"m{n}" for n in rng.permutation(60)])
    cents = round(100 * total)
    shares = {name: Fraction(cents * int(weight), int(weights.sum())) for name, weight in weights.items()}
    expected = pd.Series({name: share // 1 for name, share in shares.items()})
    expected[sorted(shares, key=lambda name: (-(shares[name] % 1), name))[: cents - expected.sum()]] += 1
    pool = alike(weights / 10)
    for other in (
        pool,
        pool.isel(risk=rng.permutation(60)),
        pool.isel(risk=slice(None, None, -1)).chunk(risk=7),
    ):
        assert_array_equal(other.alloc.bills(total).sel(risk=weights.index), expected / 100)


def test_unrounded_accounts_are_billed_to_the_cent():
    rng = np.random.default_rng(0)
    accounts, deaths = rng.lognormal(10, 1, 500).round(2), rng.uniform(0.01, 0.2, 500)
    pool = X.pool(amount=accounts, frequency=X.Bernoulli(deaths), method="unbiased")
    bills = pool.alloc.bills(2_000_000.37)
    assert np.rint(100 * bills).sum() == 200_000_037
    assert abs(bills - pool.alloc.conditional_mean(at=2_000_000.37)).max() < 0.01
    assert_array_equal(
        pool.isel(risk=rng.permutation(500)).chunk(risk=200).alloc.bills(2_000_000.37).sortby("risk"), bills
    )
    assert bills.attrs.items() >= {"call": "bills", "unit": 0.01, "total": 2_000_000.37}.items()


def test_several_totals_batches_and_other_units():
    assert_array_equal(alike([1, 2]).alloc.bills([100, 200], unit=5).sel(total=200), [65, 135])
    pool = alike(xr.DataArray([[1, 2], [3, 1]], {"year": [1, 2]}, ["year", "risk"]))
    bills = pool.alloc.bills(xr.DataArray([50, 100], {"year": [2, 1]}), unit=1)
    assert_array_equal(bills.transpose("year", "risk"), [[33, 67], [38, 12]])
    assert_allclose(alike([1, 2]).alloc.bills(0.1 + 0.2), [0.1, 0.2])


@pytest.mark.parametrize(
    ("total", "unit", "message"),
    [
        (100.005, 0.01, "100.005 is not a whole number of units of 0.01"),
        (100, 3, "not a whole number of units of 3"),
        (-1, 0.01, "not negative"),
        (np.nan, 0.01, "finite"),
        (100, 0, "unit must be positive"),
        (1e15, 0.01, "too many units"),
        (200, 0.01, "cannot have a total of 200"),
    ],
)
def test_bad_totals_and_units_are_refused(total, unit, message):
    with pytest.raises(ValueError, match=message):
        X.pool(amount=[100, 300], frequency=X.Bernoulli(0.5), step=100).alloc.bills(total, unit)


def test_bills_are_written_as_money(tmp_path):
    bills = alike({"Ann": 1, "Bo": 3}).assign_coords(part=("risk", [0.125, 1])).alloc.bills(250)
    bills.alloc.write_table(path := tmp_path / "bills.csv")
    assert path.read_text("utf-8-sig").split() == ["risk,part,bill", "Ann,0.125,62.50", "Bo,1.0,187.50"]
    bills.copy(data=bills.values / 3).alloc.write_table(path)
    assert_allclose(pd.read_csv(path).bill, [62.5 / 3, 62.5])
    bills.alloc.write_table(tmp_path / "bills.xlsx")
    cell = openpyxl.load_workbook(tmp_path / "bills.xlsx").active["C2"]
    assert (cell.value, cell.number_format) == (62.5, "#,##0.00")
