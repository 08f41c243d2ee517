"""Losses at return periods."""

from collections import defaultdict
from itertools import product

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import integrate, stats

import xalloc
from xalloc._kernels.pools import largest_occurrence

PERIODS = [1, 1.5, 4, 10, 60, 1e6]
SEVERITY = np.array([[0.1, 0.5, 0.3, 0.1], [0, 0.2, 0.8, 0]])
COUNTS = np.arange(400)


def claim(risk, pmf=None):
    """One claim, as its chances and the two risks' losses."""
    pmf = SEVERITY[risk] if pmf is None else pmf
    return [(p, tuple(k * np.eye(2)[risk])) for k, p in enumerate(pmf) if p]


def shock():
    return [(p * q, tuple(np.add(a, b))) for (p, a), (q, b) in product(claim(0), claim(1))]


def tops(count, outcomes):
    """The law of a stream's largest size and of how many reach it, with the mean losses of one of those."""
    out, sizes = {}, np.array([sum(loss) for _, loss in outcomes])
    chances, losses = (np.array(each) for each in zip(*outcomes, strict=True))
    out[0, 0] = count @ chances[sizes == 0].sum() ** COUNTS[: len(count)], np.zeros(2)
    for size in set(sizes) - {0}:
        at, under = chances[sizes == size].sum(), chances[sizes < size].sum()
        n = COUNTS[: len(count)]
        ties = stats.binom.pmf(n[:, None], n, at / (at + under)) @ (count * (at + under) ** n)
        mean = chances[sizes == size] @ losses[sizes == size] / at
        out |= {(size, m): (p, mean) for m, p in enumerate(ties) if m and p > 1e-25}
    return out


def exact(states, periods):
    """Enumerate the streams' largest occurrences; a state is a weight and independent streams."""
    law = defaultdict(lambda: np.zeros(3))
    for weight, streams in states:
        for each in product(*(tops(*stream).items() for stream in streams)):
            size = max(key[0] for key, _ in each)
            tied = [(key[1], mean) for key, (_, mean) in each if key[0] == size]
            mean = sum(m * mean for m, mean in tied) / max(sum(m for m, _ in tied), 1)
            law[size] += weight * np.prod([p for _, (p, _) in each]) * np.append(1, mean)
    rows = np.array([law[size] for size in sorted(law, reverse=True) if law[size][0] > 0])
    loss, tail = [], []
    for period in periods:
        n = len(rows) - 1 if period == 1 else np.argmax(np.cumsum(rows[:, 0]) >= 1 / period)
        loss.append(rows[n, 1:] / rows[n, 0])
        tail.append(period * (rows[:n, 1:].sum(axis=0) + (1 / period - rows[:n, 0].sum()) * loss[-1]))
    return np.transpose(loss), np.transpose(tail)


def poisson(mean):
    return stats.poisson(mean).pmf(COUNTS)


def negbin(n, p):
    return stats.nbinom(n, p).pmf(COUNTS)


def own(first, second):
    return [(1, [(first, claim(0)), (second, claim(1))])]


STATE = xr.DataArray([[0.1, 0.2], [2, 0.5]], dims=["state", "risk"])
TRUNCATED = np.append(0, poisson(0.7)[1:] / -np.expm1(-0.7))
SPLIT = [(0.3 * p, x) for p, x in claim(0)] + [(0.7 * p, x) for p, x in claim(1)]
MODELS = {
    "poisson": (lambda: xalloc.pool(SEVERITY, xalloc.Poisson([0.2, 1])), own(poisson(0.2), poisson(1))),
    "crowded": (
        lambda: xalloc.pool(SEVERITY, xalloc.Binomial([2, 200], [0.05, 0.5])),
        own(stats.binom(2, 0.05).pmf(COUNTS), stats.binom(200, 0.5).pmf(COUNTS)),
    ),
    "negative binomial": (
        lambda: xalloc.pool(SEVERITY, xalloc.NegativeBinomial(n=[0.1, 0.02], p=[0.5, 0.1]), members=[3, 1]),
        own(negbin(0.3, 0.5), negbin(0.02, 0.1)),
    ),
    "never free of claims": (
        lambda: xalloc.pool(SEVERITY, xalloc.Poisson(0.7).zero_truncated()),
        own(TRUNCATED, TRUNCATED),
    ),
    "fixed sums": (
        lambda: xalloc.pool(amount=[2, 2], frequency=xalloc.Bernoulli([1, 0.3])),
        [(1, [(np.array([0, 1]), claim(0, [0, 0, 1])), (np.array([0.7, 0.3]), claim(1, [0, 0, 1]))])],
    ),
    "multinomial": (
        lambda: xalloc.multinomial(SEVERITY, xalloc.NegativeBinomial(n=2, p=0.6), [0.3, 0.7]),
        [(1, [(negbin(2, 0.6), SPLIT)])],
    ),
    "shocks": (
        lambda: xalloc.common_shock(
            SEVERITY, [xalloc.NegativeBinomial(n=1, p=0.8), xalloc.Poisson(1)], [[1, 1], [1, 0]]
        ),
        [(1, [(negbin(1, 0.8), shock()), (poisson(1), claim(0))])],
    ),
    "mixture": (
        lambda: xalloc.mixture(xalloc.pool(SEVERITY, xalloc.Poisson(STATE)), [0.9, 0.1]),
        [(w, own(*map(poisson, rates))[0][1]) for w, rates in zip([0.9, 0.1], STATE.values, strict=True)],
    ),
    "events": (
        lambda: xalloc.event_pool([[1, 2], [3, 0], [1, 1]], [0.1, 0.3, 0.6]),
        [(1, [(poisson(1), [(0.1, (1, 2)), (0.3, (3, 0)), (0.6, (1, 1))])])],
    ),
    "joined": (
        lambda: xalloc.concat(
            [xalloc.event_pool([[2], [1]], [0.5, 0.5]), xalloc.pool(SEVERITY[1:], xalloc.Bernoulli(0.4))]
        ),
        [(1, [(poisson(1), claim(0, [0, 0.5, 0.5])), (np.array([0.6, 0.4]), claim(1))])],
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_largest_occurrence_against_enumeration(name):
    make, states = MODELS[name]
    periods = PERIODS[name == "crowded" :]
    loss, tail = exact(states, periods)
    for pool in (make(), make().chunk(risk=1)):
        found = pool.alloc.exceedance(periods, basis="occurrence")
        assert (found["tvar"].chunks is None) == (not pool.chunks)
        assert_allclose(found["loss"], loss, rtol=1e-10, atol=1e-14)
        assert_allclose(found["tvar"], tail, rtol=1e-10, atol=1e-14)


def test_the_loss_is_the_upper_quantile():
    ten = xalloc.pool([np.full(10, 0.1)], xalloc.Bernoulli(1))
    for basis in ("aggregate", "occurrence"):
        found = ten.alloc.exceedance([1, 2, 4, 5, 10, 20], basis=basis).sum("risk")
        assert_allclose(found["loss"], [0, 5, 7, 8, 9, 9])
        assert_allclose(found["tvar"], [4.5, 7, 8.2, 8.5, 9, 9])


def test_groups_batches_and_one_period():
    pool = xalloc.pool(amount=[1, 2, 2], frequency=xalloc.Poisson([1, 0.1, 0.3]))
    pool = pool.assign_coords(line=("risk", list("aab"))).alloc.with_terms(deductible=[0, 2])
    for basis in ("aggregate", "occurrence"):
        found = pool.alloc.exceedance(10, basis=basis, by="line")
        assert found["loss"].dims == ("deductible", "line") and set(found.coords) == {
            *found.dims,
            "return_period",
        }
        assert_allclose(found["tvar"].sel(deductible=2), 0)
    assert_allclose(found["loss"], [[0.5, 1.5], [0, 0]])
    nothing = pool.sel(deductible=2).alloc.exceedance([1, 10], basis="occurrence")
    assert_allclose(nothing.to_array(), 0)


def test_homer_and_li():
    table = {"sd": [1000, 1200, 700], "exposure": [10000, 5000, 4000]}
    pool = xalloc.event_pool([[500], [300], [200]], [0.1, 0.1, 0.5], step=0.25, **table)
    assert_allclose(pool.alloc.exceedance(100, basis="occurrence")["loss"], 3968.09, atol=0.25)


def test_hurricanes(data):
    pool = xalloc.read_pool(data / "us_hurricane_elt.csv", 1000, method="unbiased")
    assert_allclose(pool.alloc.exceedance(100, basis="occurrence")["loss"], 16_144_279, atol=1000)


def test_a_cut_tail_counts_through_its_mean():
    claims = stats.lomax(2.5, scale=10)
    pool = xalloc.pool(xalloc.discretize(claims, 0.1, 20_000, method="unbiased"), xalloc.Poisson(2))
    loss = claims.isf(-np.log1p(-0.01) / 2)
    tail = loss + 100 * integrate.quad(lambda x: -np.expm1(-2 * claims.sf(x)), loss, np.inf)[0]
    found = pool.alloc.exceedance(100, basis="occurrence")
    assert_allclose(found["loss"], loss, atol=0.1)
    assert_allclose(found["tvar"], tail, rtol=1e-5)
    with pytest.raises(ValueError, match="needs a longer severity grid"):
        pool.alloc.exceedance(1e7, basis="occurrence")
    short = xalloc.pool(xalloc.discretize(claims, 1, 200, method="unbiased"), xalloc.Poisson(2))
    with pytest.warns(xalloc.AccuracyWarning, match="two claims beyond"):
        short.alloc.exceedance(100, basis="occurrence")


def test_whole_losses_have_only_a_total():
    pool = xalloc.pool([[0.5, 0.5], [0.5, 0.5]])
    assert_allclose(pool.alloc.exceedance(4)["loss"], [1, 1])
    assert_allclose(pool.alloc.total().alloc.exceedance(4)["loss"], 2)
    assert len(pool.alloc.plot.exceedance().lines) == 1
    with pytest.raises(ValueError, match=r"no occurrences.*basis='aggregate'"):
        xalloc.concat([pool, xalloc.event_pool([[1]], [1])]).alloc.exceedance(4, basis="occurrence")


@pytest.mark.parametrize("periods", [0.995, [], [10, np.nan], np.inf, pd.Series([-1])])
def test_bad_periods(periods):
    with pytest.raises(ValueError, match="numbers of years from 1"):
        xalloc.event_pool([[1]], [1]).alloc.exceedance(periods)


def test_the_picture_has_both_curves():
    total, largest = xalloc.event_pool([[3, 4]], [1]).alloc.plot.exceedance([2, 10, 100]).lines
    assert_allclose(total.get_ydata(), 7 * stats.poisson(1).isf([0.5, 0.1, 0.01]))
    assert_allclose(largest.get_ydata(), 7)


def test_many_periods_go_through_the_claims_in_blocks(monkeypatch):
    monkeypatch.setattr(largest_occurrence, "COLUMN_BLOCK", 7)
    periods, large = np.geomspace(10, 1000, 40), -np.expm1(-0.01)
    events = xalloc.event_pool([[60, 40], [0, 500]], [0.1, 0.01])
    part = np.minimum(large * periods, 1)
    found = events.alloc.exceedance(periods, basis="occurrence")["tvar"]
    assert_allclose(found, np.outer([60, 40], 1 - part) + np.outer([0, 500], part), rtol=1e-9, atol=1e-9)


def test_a_factor_under_which_a_default_is_all_but_sure():
    """The largest amount is the year's largest occurrence whenever it is lost."""
    pool = xalloc.vasicek([1, 2, 12], [0.0197, 0.0419, 0.099], 0.99, step=1)
    found = pool.alloc.exceedance([10_000, 20], basis="occurrence")
    assert_allclose(found["tvar"].transpose("risk", ...), [[0, 0], [0, 0], [12, 12]], atol=1e-9)
