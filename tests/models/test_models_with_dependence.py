"""Dependent risks."""

import itertools

import mpmath
import numpy as np
import pandas as pd
import pytest
import reference as ref
import xarray as xr
from numpy.testing import assert_allclose
from reference import Outcomes
from scipy import special, stats

import xalloc

PMFS = np.array([[0.2, 0.5, 0.3], [0, 0.9, 0.1], [0.5, 0.5, 0]])
CLAIMS = [Outcomes.single(pmf, n, 3) for n, pmf in enumerate(PMFS)]
N = np.arange(17)


def poisson(part, mean):
    return part.repeated(stats.poisson.pmf(N, mean))


def factor(loading, shape):
    total = sum(loading)
    return Outcomes.mix(np.divide(loading, total), CLAIMS).repeated(
        stats.nbinom.pmf(N, shape, shape / (shape + total))
    )


def multinomial():
    exact = Outcomes.mix([0.2, 0.3, 0.5], CLAIMS).repeated(stats.binom.pmf(range(8), 7, 0.6))
    return xalloc.multinomial(PMFS, xalloc.Binomial(7, 0.6), [0.2, 0.3, 0.5]), exact


def shocks():
    counts = {
        "all": xalloc.Binomial(2, 0.4),
        "two": xalloc.Poisson(0.3),
        "own": xalloc.Counts([0.5, 0.2, 0.3]),
        "more": xalloc.Poisson(0.2),
        "again": xalloc.Poisson(0.5).zero_truncated(),
    }
    a, b, c = CLAIMS
    exact = (
        (a + b + c).repeated([0.36, 0.48, 0.16])
        + poisson(b + c, 0.3)
        + a.repeated([0.5, 0.2, 0.3])
        + poisson(c, 0.2)
    )
    exact += a.repeated(stats.poisson.pmf(N, 0.5) * (N > 0) / -np.expm1(-0.5))
    return xalloc.common_shock(PMFS, counts, [[1, 1, 1], [0, 1, 1], [1, 0, 0], [0, 0, 1], [1, 0, 0]]), exact


def one_factor():
    return xalloc.gamma_mixture(PMFS, [0.3, 0.2, 0], 4, [0, 0.1, 0.4]), factor([0.3, 0.2, 0], 4) + poisson(
        CLAIMS[1], 0.1
    ) + poisson(CLAIMS[2], 0.4)


def two_factors():
    return xalloc.gamma_mixture(PMFS, [[0.3, 0.2, 0], [0, 0.2, 0.3]], [4, 6]), factor(
        [0.3, 0.2, 0], 4
    ) + factor([0, 0.2, 0.3], 6)


def mixture():
    severity = xr.DataArray([PMFS, PMFS[::-1]], dims=("state", "risk", "k"))
    pool = xalloc.pool(severity, xalloc.Binomial(3, xr.DataArray([0.2, 0.7], dims="state")))
    states = [
        [Outcomes.single(pmf, n, 3).repeated(stats.binom.pmf(range(4), 3, p)) for n, pmf in enumerate(pmfs)]
        for pmfs, p in ((PMFS, 0.2), (PMFS[::-1], 0.7))
    ]
    return xalloc.mixture(pool, [0.6, 0.4]), Outcomes.mix([0.6, 0.4], [a + b + c for a, b, c in states])


def events(long=False):
    loss, rate = np.array([[1, 2, 0], [0, 1, 1], [3, 0, 0], [0, 0, 0]]), [0.3, 0.4, 0.2, 5]
    exact = poisson(Outcomes({tuple(row): r / 0.9 for row, r in zip(loss[:3], rate, strict=False)}), 0.9)
    if long:
        event, risk = np.nonzero(loss)
        return xalloc.event_pool(
            pd.DataFrame(
                {"event": event, "risk": risk, "loss": loss[event, risk], "rate": np.take(rate, event)}
            )
        ), exact
    return xalloc.event_pool(loss, rate), exact


def copula_law(family, theta, amount, p):
    """Inclusion and exclusion on the copula itself, with enough digits to survive it."""
    with mpmath.workdps(150):
        t, exp, log = mpmath.mpf(theta), mpmath.exp, mpmath.log
        generator, inverse = {
            "amh": (lambda u: log((1 - t) / u + t), lambda s: (1 - t) / (exp(s) - t)),
            "frank": (
                lambda u: -log((exp(-t * u) - 1) / (exp(-t) - 1)),
                lambda s: -log(1 + exp(-s) * (exp(-t) - 1)) / t,
            ),
            "joe": (lambda u: -log(1 - (1 - u) ** t), lambda s: 1 - (1 - exp(-s)) ** (1 / t)),
            "clayton": (lambda u: u**-t - 1, lambda s: (1 + s) ** (-1 / t)),
            "gumbel": (lambda u: (-log(u)) ** t, lambda s: exp(-(s ** (1 / t)))),
        }[family]
        hazard, sets = [generator(mpmath.mpf(x)) for x in p], list(itertools.product([0, 1], repeat=len(p)))
        law = {
            s: inverse(sum(h for h, bit in zip(hazard, s, strict=True) if bit) + mpmath.mpf(0)) for s in sets
        }
        for n in range(len(p)):
            law = {s: law[s] if s[n] else law[s] - law[(*s[:n], 1, *s[n + 1 :])] for s in sets}
        return Outcomes({tuple(np.multiply(s, amount)): float(value) for s, value in law.items()})


def archimedean():
    return xalloc.archimedean([2, 1, 4], [0.6, 0.3, 0.2], "amh", 0.5), copula_law(
        "amh", 0.5, [2, 1, 4], [0.6, 0.3, 0.2]
    )


MODELS = {
    f.__name__: f for f in (multinomial, shocks, one_factor, two_factors, mixture, events, archimedean)
} | {"long events": lambda: events(True)}


@pytest.mark.parametrize("name", MODELS)
def test_against_enumeration(name, tmp_path):
    pool, exact = MODELS[name]()
    ref.assert_measures(pool, exact, 1e-8)
    joint, dense = pool.alloc.joint([0, 1]).values, np.zeros((99, 99))
    np.add.at(dense, tuple(exact.losses[:2].astype(int)), exact.p)
    assert_allclose(joint, dense[: joint.shape[0], : joint.shape[1]], atol=1e-13)
    assert_allclose(pool.alloc.volatility()["alone"] ** 2, np.diag(exact.covariance(exact.total >= 0)))
    linear = exact.covariance(exact.total >= 0).sum(axis=1)
    expected = exact.mean(exact.total >= 0) + linear / linear.sum() * (4 - exact.p @ exact.total)
    assert_allclose(pool.alloc.approximate_conditional_mean(4, "linear"), expected)

    # Selected, joined to an independent risk, saved, and read back in chunks
    joined = xalloc.concat(
        [pool.isel(risk=[2, 0]), xalloc.pool(amount={9: 2}, frequency=xalloc.Bernoulli(0.3))]
    )
    joined.alloc.to_netcdf(tmp_path / "pool.nc")
    law = {}
    for (a, _, c), p in exact.law.items():
        law[c, a, 0] = law.get((c, a, 0), 0) + p
    expected = Outcomes(law) + Outcomes.single([0.7, 0, 0.3], 2, 3)
    with xalloc.open_netcdf(tmp_path / "pool.nc", chunks=1) as lazy:
        assert_allclose(lazy.alloc.tvar(0.9), expected.tvar(0.9), rtol=1e-9)
        assert_allclose(
            lazy.alloc.mtce([0, 0, -1]), expected.mean((expected.losses[:2] > 0).all(axis=0)), rtol=1e-8
        )


def test_against_simulation():
    rng, years = np.random.default_rng(0), 200_000
    loading, shape = np.array([[1, 2, 0.5], [0.5, 0, 2]]), np.array([2.0, 0.7])
    rates = rng.gamma(shape, 1 / shape, (years, 2)) @ loading + 0.3
    losses = sum(x * rng.poisson(rates * PMFS[:, x]) for x in (1, 2))
    pool = xalloc.gamma_mixture(PMFS, loading, shape, 0.3)
    assert_allclose(pool.alloc.cte(12), losses[losses.sum(axis=1) > 12].mean(axis=0), rtol=0.02)
    assert_allclose(
        pool.alloc.sample(years, seed=1)["contribution"].mean("trial"), losses.mean(axis=0), rtol=0.02
    )


def jiang_ren():
    severity = stats.poisson.pmf(np.arange(50), [[5], [1]])
    return {
        "5.1": xalloc.multinomial(severity, xalloc.NegativeBinomial(n=10, p=0.5), [0.1, 0.9]),
        "5.2": xalloc.common_shock(severity, xalloc.Poisson([0.5, 0.5, 5]), [[1, 1], [1, 0], [0, 1]]),
        "5.3": xalloc.gamma_mixture(severity, [0.2, 0.4], 2, [1, 2]),
    }


@pytest.mark.parametrize(("name", "expected"), ref.JIANG_REN.items())
def test_jiang_and_ren(name, expected):
    pool = jiang_ren()[name]
    for model in (pool, pool.alloc.joint()):
        alloc = model.alloc
        found = [
            alloc.cte(30),
            alloc.tail_variance(30),
            alloc.mtce([10, 10]),
            alloc.mtcov([10, 10]).values.ravel()[[0, 1, 3]],
        ]
        assert_allclose(np.concatenate(found), expected, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("model", ["multinomial", "factors", "shock", "events", "mixture"])
def test_joint_tail_near_1e_12(model):
    """With claims of size 1 the joint law of two lines is a short formula."""
    a, b = np.ogrid[:160, :160]
    split = stats.nbinom.pmf(a + b, 3, 0.6) * stats.binom.pmf(a, a + b, 0.3)
    shared = sum(
        stats.poisson.pmf(m, 0.5) * stats.poisson.pmf(a - m, 1) * stats.poisson.pmf(b - m, 2)
        for m in range(60)
    )
    second = stats.nbinom.pmf(a + b, 2, 0.8) * stats.binom.pmf(a, a + b, 0.8)
    rates = xr.DataArray([[1, 2], [2, 3]], dims=("state", "risk"))
    pool, law, thresholds = {
        "multinomial": (
            xalloc.multinomial([0, 1], xalloc.NegativeBinomial(n=3, p=0.6), [0.3, 0.7]),
            split,
            [12, 20],
        ),
        "factors": (
            xalloc.gamma_mixture([0, 1], [[0.6, 1.4], [0.4, 0.1]], [3, 2]),
            sum(
                second[i, j] * np.pad(split, [(i, 0), (j, 0)])[:160, :160]
                for i in range(50)
                for j in range(30)
            ),
            [13, 20],
        ),
        "shock": (
            xalloc.common_shock([0, 1], xalloc.Poisson([0.5, 1, 2]), [[1, 1], [1, 0], [0, 1]]),
            shared,
            [12, 14],
        ),
        "events": (xalloc.event_pool([[1, 1], [1, 0], [0, 1]], [0.5, 1, 2]), shared, [12, 14]),
        "mixture": (
            xalloc.mixture(xalloc.pool([0, 1], xalloc.Poisson(rates)), [0.9, 0.1]),
            sum(
                w * stats.poisson.pmf(a, x) * stats.poisson.pmf(b, y)
                for w, (x, y) in zip([0.9, 0.1], rates.values, strict=True)
            ),
            [11, 13],
        ),
    }[model]
    exact = Outcomes(dict(np.ndenumerate(law)))
    above = (exact.losses > np.array(thresholds)[:, None]).all(axis=0)
    assert 1e-14 < exact.p @ above < 1e-10
    assert_allclose(pool.alloc.mtce(thresholds), exact.mean(above), rtol=1e-9)
    assert_allclose(pool.alloc.mtcov(thresholds), exact.covariance(above), rtol=1e-7)


def test_example_5_1():
    leaves = np.arange(8)
    hits = [leaves // width == node for width in (8, 4, 2, 1) for node in range(8 // width)]
    rate = np.random.default_rng(0).uniform(0.1, 0.5, 15)
    pool, sizes = xalloc.common_shock([0, 1], xalloc.Poisson(rate), hits), np.sum(hits, axis=1)
    law = ref.log_panjer(np.bincount(sizes, rate * sizes), rate.sum(), 1500)
    shares = np.exp(
        [
            ref.log_convolve(law, ref.log(np.bincount(sizes, rate * hit)), 1500) - law
            for hit in np.transpose(hits)
        ]
    )
    ref.assert_contract(pool, law, shares)


def test_example_5_2():
    rate, r, common, size, j = np.array([2.0, 3.0]), np.array([4.0, 2.5]), 1.5, 1500, np.arange(1500)
    pool = xalloc.gamma_mixture(
        [0, 1], [rate * common / r, *np.diag(rate * (1 - common / r))], [common, *(r - common)]
    )
    zeta, law = [*(rate / r), (rate / r).sum()], ref.log([1])
    for n, z in zip([*(r - common), common], zeta, strict=True):
        law = ref.log_convolve(law, stats.nbinom.logpmf(j, n, 1 / (1 + z)), size)
    geometric = [stats.geom.logpmf(j, 1 / (1 + z)) for z in zeta]
    kernel = np.log(rate[0]) + np.logaddexp(
        np.log(1 - common / r[0]) + geometric[0], np.log(common / r[0]) + geometric[2]
    )
    ref.assert_contract(pool, law, np.exp(ref.log_convolve(law, kernel, size) - law)[None], [0])


def test_example_5_3():
    pool = xalloc.archimedean(ref.TABLE_2["amount"], ref.TABLE_2["p"], "amh", 0.5)
    assert_allclose(pool.alloc.total(at=10), 0.0351934606, atol=1e-10)
    assert_allclose(
        pool.alloc.conditional_mean(at=10),
        [0.0696451126, 0, 5.4587264994, 0.2785804505, 0.3482255632, 3.8448223742],
        atol=1e-9,
        rtol=0,
    )


@pytest.mark.parametrize(
    ("family", "theta"),
    [
        ("amh", 0.01),
        ("amh", 0.999),
        ("frank", 0.01),
        ("frank", 40),
        ("joe", 1.01),
        ("joe", 8),
        ("clayton", 0.001),
        ("clayton", 2),
        ("clayton", 15),
        ("gumbel", 1.001),
        ("gumbel", 1.3),
        ("gumbel", 2),
        ("gumbel", 10),
    ],
)
def test_archimedean_at_every_total(family, theta):
    amount, p = [1, 2, 4, 8, 3, 7], [0.999, 0.6, 0.3, 0.05, 0.01, 1e-5]
    exact, totals = copula_law(family, theta, amount, p), np.arange(26)
    law = np.bincount(exact.total.astype(int), exact.p)
    ref.assert_contract(
        xalloc.archimedean(amount, p, family, theta),
        np.log(law),
        np.transpose([exact.mean(exact.total == k) for k in totals]),
    )


def test_many_identical_risks_under_a_copula():
    count, theta, p = 200, 2, 0.05
    with mpmath.workdps(200):
        hazard = mpmath.mpf(p) ** -theta - 1
        everyone = [(1 + m * hazard) ** (-1 / mpmath.mpf(theta)) for m in range(count + 1)]
        law = [
            mpmath.binomial(count, k)
            * sum((-1) ** j * mpmath.binomial(count - k, j) * everyone[k + j] for j in range(count - k + 1))
            for k in range(count + 1)
        ]
    shares = np.tile(np.arange(count + 1) / count, (count, 1))
    ref.assert_contract(
        xalloc.archimedean(1, np.full(count, p), "clayton", theta), np.log(np.array(law, dtype=float)), shares
    )


def test_states_of_a_continuous_law():
    weights = xalloc.states(stats.gamma(3, scale=1 / 3), 60)
    pool = xalloc.mixture(
        xalloc.pool(amount=1, frequency=xalloc.Poisson(weights["state"] * xr.DataArray([1, 2], dims="risk"))),
        weights,
    )
    assert_allclose(pool.alloc.total(size=25), stats.nbinom.pmf(range(25), 3, 0.5), rtol=1e-6)


def test_moment_transform_of_a_joint_law():
    joint = jiang_ren()["5.1"].assign_coords(risk=["bi", "pd"]).alloc.joint()
    biased = joint.alloc.size_biased({"bi": 1})
    assert_allclose(biased.alloc.mean().sel(risk="pd"), special.poch(10, 2) * 0.09 * 5 / 5)


def test_events_can_keep_small_risks():
    table = pd.DataFrame(
        {
            "event": [1, 1, 2, 2, 3],
            "rate": [0.1, 0.1, 0.2, 0.2, 0.4],
            "risk": list("abacc"),
            "loss": [9930, 12, 5040, 30, 20],
        }
    )
    with pytest.warns(xalloc.AccuracyWarning, match="'b', 'c'.*unbiased"):
        xalloc.event_pool(table, step=100)
    pool = xalloc.event_pool(table, step=100, method="unbiased")
    assert_allclose(pool.alloc.expected_allocation().sum("k"), [2001, 1.2, 14])
    assert_allclose(pool.alloc.conditional_mean(at=10_000).sum(), 10_000)
    assert_allclose(pool.sel(risk=["b", "c"]).alloc.tvar(0), [1.2, 14])


def test_danish_fire(data):
    fires = pd.read_csv(data / "danish_fire_multi.csv")[["Building", "Contents", "Profits"]]
    pool = xalloc.event_pool(fires, 1 / 11, 0.1)
    assert_allclose(pool.alloc.value_at_risk(0.995).sum(), 1131.3)
    assert_allclose(pool.alloc.tvar(0.995), [581.312543, 493.231186, 140.419238], atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: xalloc.multinomial(PMFS, xalloc.Poisson(1), [0.2, 0.2, 0.2]), "shares sum to 0.6"),
        (
            lambda: xalloc.mixture(
                xalloc.pool([0, 1], xalloc.Poisson(xr.DataArray([1, 2], dims="s"))), [0.5, 0.6]
            ),
            "weights.*1.1",
        ),
        (lambda: xalloc.archimedean([1], 0.5, "gumbel", 0.5), r"gumbel.*theta in \[1"),
        (
            lambda: xalloc.event_pool(
                pd.DataFrame({"event": "x", "risk": [1, 2], "rate": [1, 2], "loss": 1})
            ),
            "'x' has conflicting rates",
        ),
        (lambda: xalloc.event_pool(np.ones((3, 12)), 1).alloc.mtce(50), "need.* a grid.*GB"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_joint_grid_too_coarse_for_a_small_account_warns():
    with pytest.warns(xalloc.AccuracyWarning, match="smaller step"):
        xalloc.event_pool([[990, 10]], 0.1, 100, method="unbiased").alloc.mtce([0, 0])


def test_the_few_who_have_no_claim_where_one_is_all_but_sure():
    """Inclusion and exclusion under Clayton's copula, for 0 to 4 of 8 risks without a claim."""
    p, theta = 0.99999993, 0.246
    with mpmath.workdps(80):
        hazard = mpmath.mpf(p) ** -theta - 1
        all_of = [(1 + n * hazard) ** (-1 / mpmath.mpf(theta)) for n in range(9)]
        terms = [
            [(-1) ** j * mpmath.binomial(m, j) * all_of[8 - m + j] for j in range(m + 1)] for m in range(5)
        ]
        expected = [float(mpmath.binomial(8, m) * sum(row)) for m, row in enumerate(terms)]
    found = xalloc.archimedean([1] * 8, p, "clayton", theta).alloc.total(at=[8, 7, 6, 5, 4])
    assert_allclose(found, expected, rtol=1e-9)
