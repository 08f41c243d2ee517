"""Approximate rules and what-if tools, with the examples of Denuit and Robert (2021)."""

import numpy as np
import pandas as pd
import pytest
import reference as ref
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats

import xalloc

AT = np.array([1.0, 2, 5, 8, 10])
GAMMAS, RATES = stats.gamma([1, 1.5, 2]), xalloc.Poisson([0.5, 1, 1.5])


def test_compound_poisson_example():
    pool = xalloc.pool(xalloc.discretize(GAMMAS, 0.01, method="unbiased"), RATES)
    exact = [[0.2881, 0.6824, 1.0295], [0.5323, 1.5441, 2.9236], [0.8591, 2.8626, 6.2783]]
    assert_allclose(pool.alloc.conditional_mean(at=[2, 5, 10]).T, exact, atol=5e-5)
    assert_allclose(pool.alloc.compare_rules(AT)["error"], [0.023, 0.018, 0.001, 0.004, 0.003], atol=6e-4)
    assert_allclose(
        pool.alloc.compare_rules(AT, reference="shared")["error"],
        [0.040, 0.007, 0.008, 0.008, 0.011],
        atol=6e-4,
    )
    moments = special.poch([[1], [1.5], [2]], np.arange(1, 5))
    for source in (GAMMAS, moments):
        found = xalloc.moment_pool(source, RATES).alloc.approximate_conditional_mean(AT)
        assert_allclose(found, pool.alloc.approximate_conditional_mean(AT), atol=1e-4)
        assert_allclose(found.sum("risk"), AT)


def by_the_book(pmfs, at, basis, order, tilt):
    """Build each T_i by convolution, and project its law on the polynomials directly."""
    terms = []
    for i in range(len(pmfs[0][1])):
        biased = 0
        for weight, state in pmfs:
            law = np.ones(1)
            for j, pmf in enumerate(state):
                law = np.convolve(law, pmf * np.arange(len(pmf)) ** (i == j))
            biased = biased + weight * law
        x = np.arange(len(biased))
        biased = biased * np.exp(tilt * x)
        law = biased / biased.sum()
        mean, variance = law @ x, law @ x**2 - (law @ x) ** 2
        shape, scale, sd = mean**2 / variance, variance / mean, np.sqrt(variance)

        def p(n, y, shape=shape, scale=scale, mean=mean, sd=sd):
            if basis == "hermite":
                return special.eval_hermitenorm(n, (y - mean) / sd) / np.sqrt(special.factorial(n))
            return special.eval_genlaguerre(n, shape - 1, y / scale) / np.sqrt(
                special.binom(n + shape - 1, n)
            )

        density = (
            stats.norm.pdf(at, mean, sd) if basis == "hermite" else stats.gamma.pdf(at, shape, scale=scale)
        )
        terms.append(biased.sum() * density * sum(law @ p(n, x) * p(n, at) for n in range(order + 1)))
    return at * np.array(terms) / np.sum(terms, axis=0)


@pytest.mark.parametrize("basis", ["laguerre", "hermite"])
@pytest.mark.parametrize("order", [0, 3, 6])
@pytest.mark.parametrize("tilt", [0, -0.1])
def test_expansions_against_their_definition(basis, order, tilt):
    counts = [
        xalloc.Poisson(2),
        xalloc.GeneralizedPoisson(2, 0.1),
        xalloc.GeneralizedNegativeBinomial(9, 1.2, 0.1),
        xalloc.Binomial(5, 0.4).zero_modified(0.2),
    ]
    severities, at = np.random.default_rng(0).dirichlet(np.ones(4), 4), np.array([9.0, 12.5, 15])
    laws = [
        np.exp(ref.log_compound(ref.log(c.pmf(np.arange(70))), s, 150))
        for c, s in zip(counts, severities, strict=True)
    ]
    pool = xalloc.concat([xalloc.pool(s, c) for c, s in zip(counts, severities, strict=True)])
    expected = by_the_book([(1, laws)], at, basis, order, tilt)
    assert_allclose(
        pool.chunk(risk=3).alloc.approximate_conditional_mean(at, basis, order, tilt), expected, rtol=1e-8
    )

    states = [np.convolve(law, law)[:150] for law in laws[:2]] + laws[2:]
    mixed = xalloc.mixture(xalloc.pool(xr.DataArray([laws, states], dims=("state", "risk", "k"))), [0.8, 0.2])
    expected = by_the_book([(0.8, laws), (0.2, states)], at, basis, order, tilt)
    assert_allclose(mixed.alloc.approximate_conditional_mean(at, basis, order, tilt), expected, rtol=1e-8)


@pytest.mark.parametrize("order", [1, 2, 3, 5, 12])
def test_semi_homogeneous_case_is_exact(order):
    pool = xalloc.moment_pool(stats.gamma(2), RATES, order=order)
    assert_allclose(
        pool.alloc.approximate_conditional_mean(AT[1:], order=order),
        np.outer([0.5, 1, 1.5], AT[1:]) / 3,
        rtol=1e-9,
    )


def binomial_closed_form(trials, p, at):
    """With unit exponential claims, n claims have a gamma total and share it equally."""
    counts = [stats.binom.pmf(range(n + 1), n, q) for n, q in zip(trials, p, strict=True)]
    law, parts = ref.independent([ref.log(c) for c in counts], sum(trials) + 1)
    n = np.arange(1, len(law))[:, None]
    density = np.exp(law[1:, None]) * stats.gamma.pdf(at, n)
    return at * (parts[:, 1:] @ (density / n)) / density.sum(axis=0)


def test_binomial_and_hermite_examples():
    p, claim = [0.5, 0.6, 0.7], xalloc.discretize(stats.expon(), 0.01, method="unbiased")
    exact = binomial_closed_form([2, 2, 2], p, AT)
    assert_allclose(xalloc.pool(claim, xalloc.Binomial(2, p)).alloc.conditional_mean(at=AT), exact, atol=1e-4)
    assert (
        abs(
            xalloc.moment_pool(stats.expon(), xalloc.Binomial(2, p)).alloc.approximate_conditional_mean(AT)
            / AT
            - exact / AT
        ).max()
        < 0.01
    )
    at, members = np.arange(16.0, 40), np.array([1, 10, 10])
    found = xalloc.moment_pool(
        stats.expon(), xalloc.Binomial(2, p), members=members
    ).alloc.approximate_conditional_mean(at, "hermite")
    assert_allclose(found, binomial_closed_form(2 * members, p, at), rtol=0.01)


def test_lomax_example():
    claims = [stats.expon(), stats.expon(), stats.lomax(1, scale=2)]
    counts, at = [xalloc.Binomial(2, p) for p in (0.5, 0.6, 0.7)], np.arange(1.0, 16)
    pool = xalloc.concat(
        xalloc.pool(xalloc.discretize(d, 0.05, 6000, "unbiased"), c)
        for d, c in zip(claims, counts, strict=True)
    )
    with pytest.raises(ValueError, match="tilt="):
        pool.alloc.approximate_conditional_mean(at)
    found = pool.alloc.compare_rules(at, tilt=-0.15)
    # The paper shows only a picture, in which the curves are close once the total is past 1.
    assert found["error"][1:].max() < 0.05
    smooth = xalloc.concat(xalloc.moment_pool(d, c, tilt=-0.15) for d, c in zip(claims, counts, strict=True))
    assert_allclose(
        smooth.alloc.approximate_conditional_mean(at, tilt=-0.15), found["approximate"], atol=2e-3
    )
    falling = pool.alloc.falling_shares(at=slice(0, 30))
    assert falling["falls"].values.tolist() == [True, True, False]
    assert 8 < falling["first"][0] < 15


def test_a_negative_series_gives_nan():
    with pytest.warns(xalloc.AccuracyWarning, match="negative at 1 totals"):
        found = xalloc.moment_pool(GAMMAS, xalloc.Poisson(3)).alloc.approximate_conditional_mean(
            [0, 15, 0.1], "hermite"
        )
    assert_allclose(found.sum("risk", skipna=False), [0, 15, np.nan])


def test_large_pools_keep_their_digits():
    pool = xalloc.pool(amount=[1, 2, 5], frequency=xalloc.Poisson([3e4, 2e4, 1e4]))
    found = pool.alloc.compare_rules([119_000, 121_500], order=8)
    assert found["error"].max() < 1e-9
    assert_allclose(pool.alloc.approximate_conditional_mean(60_000, "proportional"), [15_000, 20_000, 25_000])


def test_terms_on_claims():
    claim, x = np.array([0.1, 0.2, 0.3, 0.1, 0.1, 0.2]), np.arange(6)
    pool = xalloc.pool(claim, xalloc.Poisson({"a": 1, "b": 2}), step=100)
    sweep = pool.alloc.with_terms(
        deductible=[0, 200], limit={"a": 100, "b": 300}, coinsurance=xr.DataArray([1, 0.7], dims="plan")
    )
    expected = [
        [
            [c * rate * claim @ np.clip(100 * x - d, 0, limit) for rate, limit in ((1, 100), (2, 300))]
            for c in (1, 0.7)
        ]
        for d in (0, 200)
    ]
    assert_allclose(sweep.alloc.mean().transpose("deductible", "plan", "risk"), expected)
    plain = xalloc.pool([[0.6, 0.4, 0, 0], [0.6, 0.1, 0.1, 0.2]], xalloc.Poisson([1, 2]), step=100)
    assert_allclose(
        sweep.sel(deductible=200).isel(plan=0).alloc.conditional_mean(size=30),
        plain.alloc.conditional_mean(size=30),
    )
    with pytest.raises(ValueError, match="deductible is off the lattice"):
        pool.alloc.with_terms(150)


def test_terms_on_other_pools():
    heavy = xalloc.pool(xalloc.discretize(stats.lomax(2, scale=10), 1, 200, "unbiased"), xalloc.Poisson(1))
    events = xalloc.event_pool(pd.DataFrame({"event": [1, 2], "risk": 7, "rate": 0.5, "loss": [3, 50]}))
    pool = xalloc.concat([heavy, events, xalloc.pool(amount={8: 12}, frequency=xalloc.Bernoulli(0.5))]).chunk(
        risk=2
    )
    assert_allclose(pool.alloc.with_terms(10).alloc.mean(), [5, 20, 1])
    limited = pool.alloc.with_terms(10, 20)
    assert_allclose(limited.alloc.expected_allocation().sum("k"), [2.5, 10, 1])
    smooth = xalloc.moment_pool(stats.lomax(2, scale=10), xalloc.Poisson([1]), deductible=[0, 10], limit=20)
    assert_allclose(smooth["severity_moment"].isel(moment=1), [20 / 3, 2.5])


def test_stop_loss_and_volatility():
    pool = xalloc.pool(amount=ref.TABLE_2["amount"], frequency=xalloc.Bernoulli(ref.TABLE_2["p"]))
    logs, shares = ref.rational([ref.fixed_sum(*row) for row in zip(*ref.TABLE_2.values(), strict=True)])
    law, shares, mean = np.exp(logs), np.nan_to_num(shares), np.multiply(*ref.TABLE_2.values())
    for candidate in (pool, pool.chunk(risk=4)):
        cover = candidate.alloc.stop_loss([2, 15], loading=0.2)
        retained, deposit = shares[:, np.minimum(range(34), 15)] @ law, shares[:, :16].max(axis=1)
        expected = [
            retained,
            1.2 * (mean - retained),
            deposit,
            deposit + 1.2 * (mean - retained),
            deposit - retained,
        ]
        assert_allclose(cover.sel(attachment=15).to_array(), expected, atol=1e-12)
        assert_allclose(cover["retained"].sel(attachment=2).sum(), law @ np.minimum(range(34), 2))
        spread = candidate.alloc.volatility()
        assert_allclose(spread["pooled"] ** 2, shares**2 @ law - mean**2)
        assert_allclose(spread["alone"] ** 2, mean * ref.TABLE_2["amount"] - mean**2)


def test_summary():
    pool = xalloc.pool(amount=1, frequency=xalloc.Poisson([1, 3, 4])).assign_coords(
        line=("risk", ["x", "x", "y"])
    )

    def tvar(mean):
        s = stats.poisson.ppf(0.99, mean)
        return s + np.maximum(np.arange(99) - s, 0) @ stats.poisson.pmf(range(99), mean) / 0.01

    assert_allclose(
        pool.alloc.summary(0.99, by="line").to_pandas().loc["x"],
        [4, 2, tvar(4), tvar(8) / 2, tvar(4) - tvar(8) / 2],
    )
    assert_allclose(pool.alloc.summary(0.99)["standalone_tvar"], [tvar(1), tvar(3), tvar(4)])


def test_terms_by_group_and_ranges_of_totals():
    pool = xalloc.pool(amount=5, frequency=xalloc.Poisson([1, 2, 3])).assign_coords(
        line=("risk", list("xyx"))
    )
    covered = pool.alloc.with_terms(xr.DataArray([4, 1], {"line": ["y", "x"]}))
    assert_allclose(covered.alloc.mean(by="line"), [16, 2])
    assert covered.alloc.compare_rules(slice(10, 12), order=2)["k"].values.tolist() == [10, 11, 12]


def test_moments_under_different_tilts_do_not_mix():
    pool = xalloc.concat([xalloc.moment_pool(GAMMAS, RATES, tilt=tilt) for tilt in (0, -0.1)])
    with pytest.raises(ValueError, match="same tilt"):
        pool.alloc.approximate_conditional_mean(5)


def test_a_small_account_alone_gets_its_own_step():
    pool = xalloc.event_pool([[9_500_000, 1200]], 0.1, 100_000, method="unbiased")
    found = pool.alloc.summary(0.99, by="risk").sel(risk=1)
    alone = 1 + np.maximum(np.arange(30) - 1, 0) @ stats.poisson.pmf(range(30), 0.1) / 0.01
    assert_allclose([found["sd"], found["standalone_tvar"]], [1200 * 0.1**0.5, 1200 * alone], rtol=1e-3)
