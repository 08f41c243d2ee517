"""Models at their real size, which only the fast routes can take."""

import numpy as np
import pandas as pd
import pytest
import reference as ref
from numpy.testing import assert_allclose
from routing import taking
from scipy import special, stats

import xalloc as X
from xalloc._engine.solvers.convolution import ConvolvedPiece
from xalloc._kernels import costs

INSURER = [607_102_559, 90_381_426, 30_076_551, 60_335_212, 60_544_471, 102_116_652, 24_037_930]
INSURER += [17_121_513, 25_437_187, 4_170_604, 8_167_925, 242_898_622]


@pytest.fixture(scope="module")
def insurer():
    return ref.insurer(X, 1000)


def test_the_twelve_line_insurer(insurer):
    for pool in (insurer, insurer.chunk(risk=5)):
        found = pool.alloc.tvar(0.99).compute()
        assert_allclose(found, INSURER, rtol=0, atol=0.51)
        assert_allclose(found.sum(), 1_272_390_651.81, rtol=0, atol=0.02)


def test_the_insurers_second_moments(insurer):
    variances = []
    for _, law, limit, mean, variance in ref.insurer_lines():
        pmf = X.discretize(law, 1000, method="unbiased", limit=limit)
        first, second = (float(pmf @ pmf.k**n) for n in (1, 2))
        variances.append(mean * second + (variance - mean) * first**2)
    assert_allclose(insurer.alloc.covariance(), np.diag(variances), rtol=1e-10)
    assert_allclose(insurer.alloc.tail_variance(0), variances, rtol=1e-7)
    assert_allclose(
        insurer.alloc.tail_covariance(1.2e9).sum("risk2"), insurer.alloc.tail_variance(1.2e9), rtol=1e-7
    )


@pytest.mark.parametrize(
    ("law", "claims", "step", "expected"),
    [
        (stats.lognorm(2), 0.1, 0.002, 105.363),
        (stats.lognorm(2), 100, 0.1, 5853.06),
        (stats.lognorm(2), 1000, 0.2, 21_149.4),
        (stats.lognorm(2), 1e5, 1, 822_351),
        (stats.lognorm(2), 1e6, 2, 7_597_500),
        (stats.lomax(1), 0.1, 0.002, 99.352),
        (stats.lomax(1), 100, 1, 101_050),
        (stats.lomax(1), 1000, 10, 1_012_812),
        (stats.lomax(1), 1e5, 1000, 101_741_800),
        (stats.lomax(1), 1e6, 10_000, 1_019_720_000),
    ],
)
def test_the_quantiles_of_luo_and_shevchenko(law, claims, step, expected):
    pool = X.pool(X.discretize(law, step, 2**18, "unbiased"), X.Poisson(claims))
    assert_allclose(pool.alloc.value_at_risk(0.999), expected, rtol=1e-4)


@pytest.mark.parametrize("law", [stats.lognorm(2), stats.lomax(1.5), stats.lomax(4, scale=9)])
@pytest.mark.parametrize(("mean", "dispersion"), [(100, 0), (3, 0), (20, 1.5)])
def test_every_total_of_a_heavy_tail_satisfies_panjers_recursion(law, mean, dispersion):
    size = 2**17
    claim = X.discretize(law, 0.5, size, "unbiased")
    count = X.NegativeBinomial(mean=mean, variance=mean * (1 + dispersion)) if dispersion else X.Poisson(mean)
    found, f = claim.alloc.aggregate(count, size=size).values, claim.values
    a, first = dispersion / (1 + dispersion), mean / (1 + dispersion)
    for k in np.unique([*np.geomspace(1, size - 1, 60), *np.linspace(1, size - 1, 60)]).astype(int):
        j = np.arange(1, k + 1)
        assert_allclose(
            found[k], (a * (k - j) + first * j) * f[j] @ found[k - j] / k / (1 - a * f[0]), rtol=2e-10
        )
    assert_allclose(found[0], count.pgf(f[0]), rtol=1e-10)


def test_a_million_claims_far_into_both_tails():
    totals = np.array([950_000, 999_000, 1_000_000, 1_004_000, 1_060_000])
    pool = X.pool(amount=1, frequency=X.Poisson([4e5, 6e5]))
    gap = totals / 1e6 - 1
    # Stirling's series, in a form that keeps its digits
    logs = -1e6 * ((1 + gap) * np.log1p(gap) - gap) - np.log(2 * np.pi * totals) / 2 - 1 / (12 * totals)
    assert_allclose(pool.alloc.total(at=totals, log=True), logs, rtol=0, atol=1e-9)
    assert_allclose(pool.alloc.conditional_mean(at=totals), np.outer([0.4, 0.6], totals), rtol=1e-9)


def test_sparse_claims():
    law = X.pool(amount=[1, 10_000], frequency=X.Poisson([1, 1e-3])).alloc.total(log=True)
    k, large = np.arange(law.size), np.arange(9)[:, None]
    expected = special.logsumexp(
        stats.poisson.logpmf(large, 1e-3) + stats.poisson.logpmf(k - 10_000 * large, 1), axis=0
    )
    assert_allclose(law, expected, rtol=0, atol=1e-9)
    events = X.event_pool([[489_183]], 0.01).alloc.total().values
    assert_allclose(events[::489_183], stats.poisson.pmf(np.arange(6), 0.01))
    assert np.count_nonzero(events) == 6


def small_pools():
    claim = X.discretize(stats.lognorm([0.5, 1, 0.7], scale=8), 1, limit=150)
    weights = X.states(stats.gamma(9, scale=1 / 9), 6).values
    state = X.Poisson(np.exp(X.states(stats.norm(), 6).state / 3).drop_vars("state"))
    return {
        "counts": X.concat(
            [X.pool(claim, X.GeneralizedPoisson(2, 0.3)), X.pool(claim, X.Binomial(4, 0.01), members=3)]
        ),
        "split": X.multinomial(claim, X.Counts([0.5, 0.2, 0, 0.3]), [0.2, 0.3, 0.5]),
        "shocks": X.common_shock(
            claim, [X.Bernoulli(0.3), X.Poisson(2), X.Binomial(2, 0.1)], [[1, 1, 0], [0, 1, 1], [1, 0, 0]]
        ),
        "factors": X.gamma_mixture(claim, [[1, 0, 2], [1, 1, 0]], [2, 5], 0.5),
        "states": X.mixture(X.pool(claim, state), weights),
        "cut": X.pool(X.discretize(stats.lomax([2, 3], scale=20), 1, 3000, "unbiased"), X.Poisson(2)),
    }


@pytest.mark.parametrize("name", small_pools())
def test_many_risks_alone_are_as_each_by_itself(name):
    pool = small_pools()[name]
    with taking("sums"):
        for level in (0.6, 0.995):
            expected = [float(pool.isel(risk=[n]).alloc.tvar(level)[0]) for n in range(pool.sizes["risk"])]
            assert_allclose(pool.alloc.summary(level).standalone_tvar, expected, rtol=1e-9)


def test_a_table_of_many_long_severities():
    rng = np.random.default_rng(0)
    claims = X.discretize(
        stats.lognorm(rng.uniform(0.8, 1.5, 600), scale=rng.uniform(2, 6, 600)),
        1,
        method="unbiased",
        limit=1000,
    )
    rates, size = rng.exponential(0.5, 600), 5000
    weighted = rates[:, None] * claims.values * claims.k.values
    logs = ref.log_panjer(weighted.sum(axis=0), rates @ (1 - claims.values[:, 0]), size)
    shares = [np.exp(ref.log_convolve(logs, ref.log(row), size) - logs) for row in weighted[:3]]
    ref.assert_contract(X.pool(claims, X.Poisson(rates)), logs, np.array(shares), slice(3))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_shock_to_many_lines_needs_few_of_the_pools_frequencies(lazy):
    rate, severity = ref.section_3_1(60)
    pool = X.common_shock(severity, X.Poisson([0.3, *rate]), [np.ones(60), *np.eye(60)])
    k = np.arange(2**13)
    claims, weighted = np.fft.rfft([severity, severity * k[:256]], len(k))
    shock = claims.prod(axis=0)
    spectrum = np.exp(0.3 * (shock - 1) + rate @ (claims - 1))
    law = np.fft.irfft(spectrum)[301:]
    parts = np.fft.irfft(spectrum * weighted * (rate[:, None] + 0.3 * shock / claims))[:, 301:] / law.sum()
    means = parts.sum(axis=1)
    with taking("transforms"):
        pool = pool.chunk(risk=25) if lazy else pool
        assert_allclose(pool.alloc.cte(300), means, rtol=1e-9)
        with_total = parts @ k[301:] - means * means.sum()
        assert_allclose(pool.alloc.tail_covariance(300).sum("risk2"), with_total, rtol=1e-7)


@pytest.mark.parametrize("lazy", [False, True])
def test_conditional_variances_on_a_long_grid(lazy):
    """Given their sum, Poisson counts are multinomial."""
    rates, total = np.array([1e6, 3e5, 2e5]), 1_504_000
    pool = X.pool(amount=1, frequency=X.Poisson(rates)).assign_coords(line=("risk", list("aab")))
    pool, part = pool.chunk(risk=2) if lazy else pool, rates / rates.sum()
    for by, p in ((None, part), ("line", np.array([1 - part[2], part[2]]))):
        found = pool.alloc.conditional_variance(at=total, by=by)
        assert_allclose(found, total * p * (1 - p), rtol=0, atol=1e-9 * total**2 / 9)
        assert_allclose(found, total * p * (1 - p), rtol=1e-5)


def test_truncating_a_large_count_at_zero_changes_nothing():
    pool = X.pool(amount=[1, 1], frequency=X.Poisson([1.5e6, 5e5]).zero_truncated())
    tail = stats.poisson(2e6).sf([2_002_999, 2_003_000])
    assert_allclose(pool.alloc.cte(2_003_000), np.array([1.5e6, 5e5]) * tail[0] / tail[1], rtol=1e-9)


def test_members_repeat_the_rounding_of_a_modified_count():
    """At so low a rate, a count that is not 0 is 1, so the total is binomial."""
    count = X.GeneralizedPoisson(1.22e-15, -2.93e-16).zero_modified(1e-12)
    pool, k = X.pool([0.936, 0.064], count, members=2177), np.arange(300)
    with taking("transforms"):
        found = pool.alloc.total(size=300, log=True)
    assert_allclose(found, stats.binom.logpmf(k, 2177, 0.064 * (1 - 1e-12)), rtol=0, atol=2e-10)


def test_totals_that_a_kept_solution_leaves_in_doubt_go_to_the_tree(monkeypatch):
    """A solution is kept for grids of half its length, so asking again may give the same doubts."""
    monkeypatch.setattr(costs, "SMALL_WORK", 0)
    monkeypatch.setattr(
        ConvolvedPiece, "unresolved", lambda self, _, need: np.sum(need.totals < 30) * (self.tilt is not None)
    )
    pool = X.pool(amount=1, frequency=X.Bernoulli(np.full(80, 0.25)))
    with taking("sums"):
        assert_allclose(pool.alloc.total(size=60), stats.binom.pmf(np.arange(60), 80, 0.25), rtol=1e-9)


@pytest.mark.parametrize("rare", [2.9e-7, 1e-3, 0.1])
def test_a_tail_of_one_total_has_no_variance(rare):
    """Below its mean the tail has only impossible totals, whose round-off may be negative."""
    trials = X.scenario_pool([[2.0, 3.0], [2.0, 1.0], [0.0, 0.0]], [0.31, 0.69 - rare, rare])
    pool = X.concat([trials, X.pool(amount={"none": 1}, frequency=X.Poisson(0))])
    with taking("transforms"):
        assert_allclose(pool.alloc.tail_variance(3), 0, atol=1e-9)


def test_second_moments_near_a_zero_of_a_transform():
    """The second risk is 0 or 1 with even chances, so its transform vanishes at half a turn."""
    pool = X.pool([[0, 0.97, 0.03], [0.5, 0.5, 0]], X.Bernoulli([0.05, 0.02]).zero_modified(1e-12))
    with taking("transforms"):
        assert_allclose(pool.alloc.tail_covariance(0), np.diag([0.97 * 0.03, 0.25]), atol=1e-9)


def test_the_top_of_a_bounded_count_of_long_claims():
    """Near the largest total, the few steps that are lacking fall to the 20 claims in any way."""
    counts, short = pd.Series({(12, 8): 0.5, (1, 0): 0.5}), np.arange(200)
    pool = X.joint_counts(np.full(2001, 1 / 2001), counts)
    with taking("transforms"):
        found = pool.alloc.total(at=40_000 - short[::-1], log=True)[::-1]
    assert_allclose(found, np.log(0.5 * special.comb(short + 19, 19)) - 20 * np.log(2001), atol=1e-9, rtol=0)


def test_variances_at_totals_far_under_a_windows_centre():
    # Every claim is one step, so given the total each risk's loss is binomial.
    pool = X.multinomial([0, 1], X.NegativeBinomial(n=6.35, p=0.065), [0.2, 0.8])
    with taking("tilted_fft"):
        found = pool.alloc.conditional_variance(size=1200, by="risk")
    k = np.arange(1200)
    assert np.all(np.abs(found.values - 0.16 * k) <= 1e-9 * k**2)


@pytest.mark.parametrize("p", [0.1, 0.9])
@pytest.mark.parametrize("family", ["poisson", "negative binomial", "bernoulli"])
def test_variances_of_many_single_risks(family, p):
    n, claims = 5000, round(5000 * p * 1.02)
    count, given = {
        "poisson": (X.Poisson([p] * n), stats.binom(claims, 1 / n)),
        "negative binomial": (
            X.NegativeBinomial(mean=[p] * n, variance=2 * p),
            stats.betabinom(claims, p, (n - 1) * p),
        ),
        "bernoulli": (X.Bernoulli([p] * n), stats.bernoulli(claims / n)),
    }[family]
    with taking("tilted_fft"):
        found = X.pool(amount=3, frequency=count).alloc.conditional_variance(at=3 * claims)
    assert_allclose(found, 9 * given.var(), rtol=1e-9)
