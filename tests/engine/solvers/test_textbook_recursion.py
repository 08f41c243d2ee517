"""Shares by each risk's own recursion (Denuit and Robert, 2021, section 5.4)."""

import numpy as np
import pytest
import reference as ref
import xarray as xr
from numpy.testing import assert_allclose

import xalloc

CLAIM = [0.1, 0.4, 0.3, 0.2]


def test_every_family_against_direct_sums():
    counts = [
        xalloc.Poisson(2),
        xalloc.NegativeBinomial(n=3, p=0.6),
        xalloc.Binomial(20, 0.1),
        xalloc.NegativeBinomial(n=2, p=0.7).zero_modified(0.5),
        xalloc.Bernoulli(0.3),
    ]
    laws = [ref.log_compound(ref.log(count.pmf(np.arange(80))), CLAIM, 25) for count in counts]
    exact = 10 * ref.independent(laws, 25)[1]
    pool = xalloc.concat(xalloc.pool(CLAIM, count, step=10) for count in counts)
    pool = pool.assign_coords(line=("risk", list("xyxyy")))
    for each in (pool, pool.chunk(risk=2)):
        assert_allclose(each.alloc.conditional_mean(25, method="recursion"), exact, rtol=1e-9)
        found = each.alloc.conditional_mean(at=[200, 35], by="line", method="recursion")
        columns = np.column_stack([exact[:, 20], exact[:, 3:5].mean(axis=1)])
        assert_allclose(found, [columns[[0, 2]].sum(axis=0), columns[[1, 3, 4]].sum(axis=0)], rtol=1e-9)


def test_impossible_totals_and_members():
    pool = xalloc.pool(amount=ref.TABLE_2["amount"], frequency=xalloc.Bernoulli(ref.TABLE_2["p"]))
    exact = ref.rational([ref.fixed_sum(*row) for row in zip(*ref.TABLE_2.values(), strict=True)])[1]
    assert_allclose(pool.alloc.conditional_mean(method="recursion"), exact, rtol=1e-9)
    assert pool.alloc.conditional_mean(at=40, method="recursion").isnull().all()
    alike = xalloc.pool(CLAIM, members=[1, 3])
    assert_allclose(alike.alloc.conditional_mean(at=8, method="recursion"), [2, 6])


def test_events_in_a_batch_and_far_in_the_tail():
    events = xalloc.event_pool([[1, 3]], xr.DataArray([[0.5], [2]], dims=("year", "event")))
    found = events.alloc.conditional_mean(at=2000, method="recursion")
    assert_allclose(found, [[500, 1500]] * 2, rtol=1e-9)


def test_an_unstable_binomial_recursion_gives_nan():
    pool = xalloc.pool(CLAIM, xalloc.Binomial([50, 100], 0.9))
    with pytest.warns(xalloc.AccuracyWarning, match="unstable"):
        found = pool.alloc.conditional_mean(at=[5, 250], method="recursion")
    assert_allclose(found, [[5 / 3, np.nan], [10 / 3, np.nan]], rtol=1e-9)
    with pytest.warns(xalloc.AccuracyWarning, match="unstable"):
        assert pool.alloc.conditional_mean(at=250, method="recursion").isnull().all()


def test_dependent_risks_are_refused():
    joint = xalloc.joint_pmf([[0.1, 0.2], [0.3, 0.4]], {"loss": 1, "alae": 1})
    for model in (xalloc.multinomial(CLAIM, xalloc.Binomial(3, 0.5), [0.4, 0.6]), joint):
        for call in (model.alloc.conditional_mean, model.alloc.total):
            with pytest.raises(ValueError, match="independent risks"):
                call(at=2, method="recursion")
