"""Pictures show the right numbers, on the axes given."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference as ref
import xarray as xr
from numpy.testing import assert_allclose

import xalloc

POOL = xalloc.pool(amount=1, frequency=xalloc.Poisson({"_a": 1, "$b$": 3})).assign_coords(
    line=("risk", ["x", "y"])
)


def test_total_marks_the_measures():
    ax = plt.subplots()[1]
    assert xr.DataArray(np.full(5, 0.2), dims="k").alloc.plot.total(0.75, ax=ax) is ax
    assert_allclose([line.get_xdata()[0] for line in ax.lines], [3, 3.8])


def test_shares_of_few_and_of_many():
    ax = POOL.alloc.plot.shares(relative=True)
    assert_allclose([line.get_ydata()[-1] for line in ax.lines], [0.25, 0.75])
    assert len(ax.get_legend().get_texts()) == 2
    rate, severity = ref.section_3_1()
    ax = xalloc.pool(severity, xalloc.Poisson(rate)).alloc.plot.shares()
    assert (len(ax.lines), len(ax.collections)) == (1, 3)


def test_capital_beside_stand_alone():
    pool = xalloc.pool(amount=[1, 1], frequency=xalloc.Bernoulli(0.5))
    assert_allclose([bar.get_width() for bar in pool.alloc.plot.capital(0.5).patches], [1, 1, 0.75, 0.75])
    assert [label.get_text() for label in POOL.alloc.plot.capital(by="line").get_yticklabels()] == ["y", "x"]


def test_joint_law_and_approximation():
    ax = xalloc.joint_pmf([[0.1, 0.2], [0.3, 0.4]], {"loss": 1, "alae": 2}).alloc.plot()
    assert_allclose(ax.collections[0].get_array(), [[0.1, 0.3], [0.2, 0.4]])
    exact, approximate = POOL.alloc.plot.approximation([4, 8], basis="linear").lines[:2]
    assert_allclose([exact.get_ydata(), approximate.get_ydata()], [[1, 2], [1, 2]])


def test_a_batch_must_be_chosen():
    with pytest.raises(ValueError, match="deductible"):
        POOL.alloc.with_terms([0, 1]).alloc.plot.total()
