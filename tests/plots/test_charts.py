"""Pictures show the right numbers, on the axes given."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference as ref
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import xalloc

POOL = xalloc.pool(amount=1, frequency=xalloc.Poisson({"_a": 1, "$b$": 3})).assign_coords(
    line=("risk", ["x", "y"])
)


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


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


def test_the_total_does_not_depend_on_the_step():
    for step in (0.02, 0.03):
        claim = xalloc.discretize(stats.expon(), step, method="unbiased", limit=30)
        ax = xalloc.pool(claim, xalloc.Binomial([20], 1)).alloc.plot.total()
        starts, law = np.array([bar.get_x() for bar in ax.patches]), stats.gamma(20)
        assert ax.get_ylabel() == "Probability of each band of 0.5"
        heights = [bar.get_height() for bar in ax.patches]
        assert_allclose(heights, law.cdf(starts + 0.5) - law.cdf(starts), atol=2e-5)
        x, chance = ax.figure.axes[1].lines[0].get_data()
        assert_allclose(chance, law.sf(x), rtol=0.01)


@pytest.mark.parametrize("loss", [0, 5e9])
def test_a_certain_total(loss):
    ax = xalloc.pool(amount=[loss], frequency=xalloc.Bernoulli(1), step=1e9).alloc.plot.total()
    assert_allclose([(bar.get_center()[0], bar.get_height()) for bar in ax.patches], [(loss, 1)])


def test_twenty_lines_are_named_and_differ():
    ax = xalloc.pool(amount=1, frequency=xalloc.Poisson(np.arange(1, 21) / 10)).alloc.plot.shares()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [str(n) for n in range(19, -1, -1)]
    assert len({(line.get_marker(), line.get_linestyle()) for line in ax.lines}) == 20


def test_shares_of_trials_that_never_repeat():
    totals = np.random.default_rng(0).normal(size=5000)
    pool = xalloc.scenario_pool(np.outer(totals, [1.25, -0.25]))
    for line, part in zip(pool.alloc.plot.shares(risks=[1, 0]).lines, (-0.25, 1.25), strict=True):
        assert_allclose(line.get_ydata(), part * line.get_xdata(), atol=1e-12)
        assert len(line.get_xdata()) > 10


def test_capital_less_the_mean():
    pool = xalloc.pool(amount=[2e9, 2e9], frequency=xalloc.Bernoulli(0.5), step=1e9)
    ax = pool.alloc.plot.capital(0.5, less_mean=True)
    assert [text.get_text() for text in ax.texts] == ["1bn", "1bn", "500m", "500m"]
    assert ax.get_title() == "Capital by risk: 1bn in all"


def test_the_usual_return_periods():
    periods, losses = POOL.alloc.plot.exceedance().lines[0].get_data()
    assert_allclose(losses, stats.poisson.isf(1 / periods, 4))
    largest = xalloc.event_pool([[3], [8]], [2, 0.01]).alloc.plot.exceedance().lines[1]
    assert_allclose(largest.get_ydata(), np.where(1 / periods > -np.expm1(-0.01), 3, 8))


def test_shares_of_a_large_book_under_a_factor():
    """Obligors that are all alike share any total equally."""
    book = xalloc.vasicek(np.ones(12_000), 0.01, 0.1, step=1).assign_coords(
        big=("risk", np.arange(12_000) >= 3000)
    )
    for line, part in zip(book.alloc.plot.shares(by="big").lines, (0.25, 0.75), strict=True):
        assert_allclose(line.get_ydata(), part * line.get_xdata(), rtol=1e-6)


def test_contributions_say_what_a_heavy_tail_leaves_out():
    claim = xalloc.discretize(stats.lomax(1, scale=10), 1, 90, "unbiased")
    label = xalloc.pool(claim).alloc.plot.contributions().get_xlabel()
    assert "0.1 of all, are left out" in label
