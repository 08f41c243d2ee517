"""Every solver's second moments, against sums over every outcome."""

import itertools
import logging

import numpy as np
import pytest
from numpy.testing import assert_allclose
from routing import taking
from scipy import signal, special, stats

import xalloc as X


def claim_pmf(amount):
    pmf = np.zeros(int(amount) + 2)
    pmf[-2:] = 1 - amount % 1, amount % 1
    return pmf


def group_pmfs(amount, p, group):
    """Convolve each group's fixed sums, one at a time."""
    out = [np.ones(1) for _ in range(group.max() + 1)]
    for size, chance, own in zip(amount, p, group, strict=True):
        pmf = claim_pmf(size) * chance
        pmf[0] += 1 - chance
        out[own] = np.convolve(out[own], pmf)
    return out


def moments(states):
    """Return ``E[X_g X_h 1{S = k}]`` for weighted states of independent groups; the last "group" is the
    constant 1.
    """
    count, out = len(states[0][1]), 0
    for weight, pmfs in states:
        table = np.zeros((count + 1, count + 1, sum(map(len, pmfs)) - count + 1))
        for g, h in itertools.combinations_with_replacement(range(count + 1), 2):
            product = np.ones(1)
            for n, pmf in enumerate(pmfs):
                product = np.convolve(product, pmf * np.arange(len(pmf)) ** ((n == g) + (n == h) + 0.0))
            table[g, h] = table[h, g] = product
        out = out + weight * table
    return out


def vasicek_states(amount, p, correlation, group, others=()):
    z = np.arange(-8.5, 8.5, 0.1)
    given = special.ndtr((special.ndtri(p) + np.sqrt(correlation) * z[:, None]) / np.sqrt(1 - correlation))
    states = [group_pmfs(amount, each, group) for each in given]
    if len(others):
        states = [
            [signal.convolve(a, b, method="direct") for a, b in zip(pmfs, others, strict=True)]
            for pmfs in states
        ]
    return list(zip(special.softmax(-(z**2) / 2), states, strict=True))


def check(pool, table, caplog, solvers, levels=(0.3, 0.9, 0.999)):
    """Compare both calls at some quantiles, and see that the named solvers served them."""
    pmf = table[-1, -1]
    for total in np.searchsorted(np.cumsum(pmf), levels):
        tail, point = table[..., total + 1 :].sum(axis=-1), table[..., total]
        tail, point = tail / tail[-1, -1], point / point[-1, -1]
        with caplog.at_level(logging.DEBUG, "xalloc"):
            covariance = pool.alloc.tail_covariance(total + 0.5, by="group")
            variance = pool.alloc.conditional_variance(at=total, by="group")
        expected = tail[:-1, :-1] - np.outer(tail[-1, :-1], tail[-1, :-1])
        assert_allclose(covariance, expected, rtol=0, atol=1e-9 * tail[:-1, :-1].max())
        expected = point.diagonal()[:-1] - point[-1, :-1] ** 2
        assert_allclose(variance, expected, rtol=0, atol=1e-9 * point[:-1, :-1].max())
    accepted = {message.split()[0] for message in caplog.messages if message.endswith("accepted")}
    assert accepted <= solvers


STATES = {"likely_states", "tilted_states", "all_states"}


@pytest.mark.filterwarnings("ignore:The step")
@pytest.mark.parametrize("chunks", [None, 50])
@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize(("grades", "correlation"), [([0.01, 0.04], 0.1), ([0.05, 0.5, 0.9], 0.3)])
def test_a_factor_by_its_states(grades, correlation, whole, chunks, caplog):
    rng = np.random.default_rng(0)
    amount = rng.choice([1, 2, 5] if whole else [1.25, 2, 4.5], 150)
    p, group = rng.choice(grades, 150), rng.integers(3, size=150)
    pool = X.vasicek(amount, p, correlation, step=1, method="unbiased").assign_coords(group=("risk", group))
    with taking("states"):
        table = moments(vasicek_states(amount, p, correlation, group))
        check(pool.chunk(risk=chunks) if chunks else pool, table, caplog, STATES)


@pytest.mark.filterwarnings("ignore:The step")
def test_each_loan_of_a_book(caplog):
    amount, p = np.r_[np.full(200, 1.5), 7.25, 12], np.r_[np.full(200, 0.05), 0.1, 0.7]
    table = moments(vasicek_states(amount, p, 0.2, np.r_[0, np.full(199, 1), 2, 3]))[..., [9, 30, 70]]
    expected = np.einsum("ggk->gk", table)[:-1] / table[-1, -1] - (table[-1, :-1] / table[-1, -1]) ** 2
    with taking("states"), caplog.at_level(logging.DEBUG, "xalloc"):
        found = X.vasicek(amount, p, 0.2, step=1, method="unbiased").alloc.conditional_variance(
            at=[9, 30, 70]
        )
    assert_allclose(found[[0, 200, 201]], expected[[0, 2, 3]], rtol=1e-8, atol=1e-10)
    assert {message.split()[0] for message in caplog.messages} <= STATES


def test_a_factor_beside_other_risks(caplog):
    rng = np.random.default_rng(1)
    amount, p, group = rng.integers(1, 5, 80), rng.choice([0.02, 0.1], 80), rng.integers(2, size=80)
    lines = X.pool(amount={"a": 2, "b": 3}, frequency=X.Poisson([1.0, 0.5]), step=1)
    book = X.vasicek(amount, p, 0.2, step=1).assign_coords(risk=list(map(str, range(80))))
    pool = X.concat([book, lines]).assign_coords(group=("risk", [*group, 0, 1]))
    others = [
        np.kron(stats.poisson.pmf(np.arange(25), mean), np.eye(size)[0]) for mean, size in ((1, 2), (0.5, 3))
    ]
    with taking("states"):
        check(pool, moments(vasicek_states(amount, p, 0.2, group, others)), caplog, STATES)


@pytest.mark.filterwarnings("ignore:The step")
@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize(
    ("forced", "solvers"),
    [("transforms", {"plain_fft", "tilted_fft"}), ("de_pril", {"de_pril"}), ("convolution", {"convolution"})],
)
def test_many_fixed_sums(forced, solvers, whole, caplog):
    rng = np.random.default_rng(2)
    amount = rng.integers(1, 30, 900) + (not whole) * rng.random(900)
    p, group = rng.uniform(0.01, 0.2, 900), rng.integers(3, size=900)
    p[:3] = 0.9 if forced == "transforms" else 0.1
    pool = X.pool(amount=amount, frequency=X.Bernoulli(p), step=1, method="unbiased")
    pmfs = [pmf[:2500] for pmf in group_pmfs(amount, p, group)]
    with taking(forced):
        check(pool.assign_coords(group=("risk", group)), moments([(1, pmfs)]), caplog, solvers)
