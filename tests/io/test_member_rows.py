"""Columns that change a member's claims are applied, and those that only seem to are warned of."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import xalloc

LOANS = {"risk": ["a", "b"], "amount": [1200, 800], "probability": [0.02, 0.05]}
GAMMA = {"risk": ["a"], "rate": 1, "mean": 1000, "cv": 1, "family": "gamma"}


def read(table, *args, **options):
    return xalloc.read_pool(pd.DataFrame(table), *args, **options)


@pytest.mark.parametrize(
    "table",
    [
        LOANS | {"LGD": [0.45, 0.6]},
        LOANS | {"Downturn LGD (%)": [45, 60]},
        LOANS | {"loss_given_default": ["45%", "60%"]},
        LOANS | {"Recovery rate": [0.55, 0.4]},
        LOANS | {"RecoveryRate": [0.55, 0.4], "LGD": [0.45, 0.6]},
        {"Obligor": ["a", "b"], "EAD": [1200, 800], "PD": [0.02, 0.05], "LGD": [0.45, 0.6]},
        {"Loan ID": [7, 9], "EAD ($000)": [1.2, 0.8], "PD (bps)": [200, 500], "LGD %": [45, 60]},
    ],
)
def test_loss_given_default(table):
    assert_allclose(read(table).alloc.mean(), [10.8, 24])


def test_an_asset_correlation_makes_defaults_dependent():
    pool = read(LOANS | {"Asset correlation": 0.3})
    both = stats.multivariate_normal(cov=[[1, 0.3], [0.3, 1]]).cdf(special.ndtri([0.02, 0.05]))
    assert_allclose(pool.alloc.total(at=2000), both, rtol=1e-3)
    table = GAMMA | {"asset correlation": 0.3}
    with pytest.raises(ValueError, match="'asset correlation': 'label'"):
        read(table)
    assert_allclose(read(table, columns={"asset correlation": "label"}).alloc.mean(), 1000)


@pytest.mark.parametrize("step", [None, 1])
@pytest.mark.parametrize(
    ("terms", "paid"),
    [
        ({"franchise": 500}, lambda x: x * (x > 500)),
        ({"Coinsurance (%)": 80, "Policy limit": 2000}, lambda x: 0.8 * min(x, 2000)),
        (
            {"franchise": 500, "Deductible ($)": 200, "limit": 900, "coinsurance": 0.5},
            lambda x: 0.5 * min(x - 200, 900) * (x > 500),
        ),
        ({"franchise": 500, "annual cap": 50_000}, lambda x: x * (x > 500)),
    ],
)
def test_terms_on_each_claim(terms, paid, step):
    right = integrate.quad(lambda x: paid(x) * np.exp(-x / 1000) / 1000, 0, 4e4, points=[500, 1100, 2000])[0]
    assert_allclose(read(GAMMA | terms, step).alloc.mean(), right, rtol=1e-3 if step else 1e-5)


def test_a_franchise_on_fixed_sums_and_a_label_that_remains():
    pool = read(LOANS | {"franchise": 800})
    assert_allclose(pool.alloc.mean(), [24, 0])
    assert pool["franchise"].values.tolist() == [800, 800]


@pytest.mark.parametrize(
    "time", [{"time on cover": 0.5}, {"Time on cover (months)": 6}, {"Months on cover": 6}]
)
def test_time_on_cover_scales_the_intensity(time):
    table = {"risk": list("abc"), "rate": [2, 2, None], "variance": [2, 6, None], "amount": 10}
    pool = read(table | {"probability": [None, None, 0.19]} | time)
    assert_allclose(pool.alloc.mean(), [10, 10, 1])
    assert_allclose(np.diag(pool.alloc.covariance()), [100, 200, 9])


@pytest.mark.parametrize("header", ["exposure", "Months", "duration", "Sum insured", "LGD downturn"])
def test_a_column_that_may_matter_is_warned_of_until_it_is_named(header):
    table = LOANS | {header: [0.5, 0.25]}
    with pytest.warns(UserWarning, match="label only"):
        assert_allclose(read(table).alloc.mean(), [24, 40])
    with np.testing.assert_no_warnings():
        read(table, columns={header: f"my {header.lower()}"})


def test_two_columns_for_one_quantity_need_a_choice():
    table = LOANS | {"Downturn LGD": 0.5, "Average LGD": 0.25}
    with pytest.raises(ValueError, match="'Downturn LGD': 'loss given default'"):
        read(table)
    with pytest.warns(UserWarning, match="'Average LGD' is kept as a label"):
        assert_allclose(read(table, columns={"Downturn LGD": "loss given default"}).alloc.mean(), [12, 20])


def test_the_description_lists_the_columns():
    text = str(read({"Obligor": ["a"], "EAD": 5, "PD": 0.1, "LGD": 0.5, "limit": 2, "sector": "x"}).alloc)
    assert "Obligor as risk, EAD as amount, PD as probability, LGD as loss given default, limit\n" in text
    assert "sector" in text.partition("labels")[2]


def test_a_franchise_that_is_a_name_stays_a_label():
    with pytest.warns(UserWarning, match="label only"):
        assert_allclose(read(LOANS | {"Franchise": ["North", "South"]}).alloc.mean(), [24, 40])
