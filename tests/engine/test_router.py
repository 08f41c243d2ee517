"""The choice of solver, as the log shows it, and what a solution offers to a measure."""

import logging

import numpy as np
import pytest
from numpy.testing import assert_allclose
from routing import NAMES, taking
from scipy import stats

import xalloc as X
from xalloc._engine.api import Batch, Levels, Thresholds, Totals, Weight, WholeDistribution, evaluate


def logged(caplog, call):
    with caplog.at_level(logging.DEBUG, "xalloc"):
        call()
    return caplog.messages


def test_the_log_names_each_solver_with_its_grid_and_step(caplog):
    pool = X.pool(amount=[250, 500], frequency=X.Poisson([1, 2]), step=250)
    (message,) = logged(caplog, lambda: pool.alloc.tvar(0.99))
    assert message.startswith("convolution for the levels 0.99")
    assert "the grid 0 to" in message and "the step 250" in message and message.endswith("accepted")


def test_the_log_says_why_a_solver_was_rejected(caplog):
    pool = X.pool(amount=[2, 4], frequency=X.Poisson([10, 20]), step=1)
    with taking("tilted_fft"):
        rejected, accepted = logged(caplog, lambda: pool.alloc.total(at=101))
    assert rejected.startswith("tilted_fft") and "error bound is too large at the total 101" in rejected
    assert accepted.startswith("convolution")


def test_trials_and_joint_tails_go_through_the_same_loop(caplog):
    trials, events = (
        X.scenario_pool(np.arange(20.0).reshape(10, 2)),
        X.event_pool([[6, 4], [1, 5]], [0.5, 0.2]),
    )
    messages = logged(caplog, lambda: (trials.alloc.tvar(0.9), events.alloc.mtce([3, 3])))
    assert [message.split()[0] for message in messages] == ["sorted_trials", "joint_sums"]


def test_the_solvers_have_distinct_names():
    assert len(set(NAMES)) == len(NAMES)


def poisson_pools():
    """Two risks with 40 claims of 0.5 between them: on a lattice, and as weighted trials."""
    counts = np.indices((120, 120)).reshape(2, -1).T
    weights = stats.poisson.pmf(counts, [10, 30]).prod(axis=1)
    yield X.pool(amount=0.5, frequency=X.Poisson([10, 30]), step=0.5)
    yield X.scenario_pool(0.5 * counts, weights=weights)


@pytest.mark.parametrize("solver", [None, "plain_fft", "tilted_fft"])
@pytest.mark.parametrize("pool", list(poisson_pools()), ids=["lattice", "trials"])
def test_a_solution_speaks_in_amounts(pool, solver):
    batch, count, parts = Batch(pool), stats.poisson(40), np.array([[0.25], [0.75]])
    (model,), groups = batch.models(), batch.groups
    with taking(solver):
        assert (
            evaluate(model, Levels(np.array([0.9]), exact=True), lambda s: s.quantile(0.9))
            == count.ppf(0.9) / 2
        )
        pmf, below, above = evaluate(
            model, WholeDistribution(), lambda s: (s.pmf(21), s.cdf(21), s.cdf(21.2, True))
        )
        tail = evaluate(model, Thresholds(np.array([25.0])), lambda s: s.expect([Weight(25)], groups))
        at = np.array([22.5])
        variance = evaluate(model, Totals(at, order=2, groups=groups), lambda s: s.at(at, groups, order=2))
    for found, exact in ((pmf, count.pmf(42)), (below, count.cdf(42)), (above, count.sf(42))):
        assert abs(found.value[0] - exact) <= found.error[0] + 1e-13 * exact
        assert found.error[0] < 1e-12 and (solver or not found.error[0])
    assert_allclose(tail, parts * 20 * count.sf(49))
    assert_allclose(variance, [[45 * 0.25 * 0.75 / 4]] * 2)
