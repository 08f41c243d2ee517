"""Approximate rules, with the examples of Denuit and Robert (2021)."""

from pathlib import Path

import numpy as np
import pytest
import reference as ref
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats

import xalloc

AT = np.array([1.0, 2, 5, 8, 10])
GAMMAS, RATES = stats.gamma([1, 1.5, 2]), xalloc.Poisson([0.5, 1, 1.5])
P, MEMBERS = [0.5, 0.6, 0.7], np.array([1, 10, 10])
TWENTY_ONE = xalloc.moment_pool(stats.expon(), xalloc.Binomial(2, P), members=MEMBERS)
TO_10, TO_15 = np.arange(1, 201) / 20, np.arange(1, 301) / 20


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
    error = pool.alloc.compare_rules(TO_10)["error"]
    assert error.max() == error[0] < 0.075 and error.sel(k=slice(0.2, 10)).max() < 0.025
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
    pool, at = xalloc.moment_pool(stats.gamma(2), RATES, order=order), np.geomspace(1e-3, 3000, 400)
    for rule in ({}, {"basis": "hermite"}, {"reference": "shared"}):
        found = pool.alloc.approximate_conditional_mean(at, order=order, **rule)
        assert_allclose(found, np.outer([0.5, 1, 1.5], at) / 3, rtol=1e-9)


def binomial_closed_form(trials, p, at):
    """With unit exponential claims, n claims have a gamma total and share it equally."""
    counts = [stats.binom.pmf(range(n + 1), n, q) for n, q in zip(trials, p, strict=True)]
    law, parts = ref.independent([ref.log(c) for c in counts], sum(trials) + 1)
    n = np.arange(1, len(law))[:, None]
    density = np.exp(law[1:, None]) * stats.gamma.pdf(at, n)
    return at * (parts[:, 1:] @ (density / n)) / density.sum(axis=0)


def test_binomial_example():
    claim, counts = xalloc.discretize(stats.expon(), 0.01, method="unbiased"), xalloc.Binomial(2, P)
    assert_allclose(
        xalloc.pool(claim, counts).alloc.conditional_mean(at=AT),
        binomial_closed_form([2] * 3, P, AT),
        atol=1e-4,
    )
    found = xalloc.moment_pool(stats.expon(), counts).alloc.approximate_conditional_mean(TO_10)
    error = abs(found - binomial_closed_form([2] * 3, P, TO_10)).max("risk") / TO_10
    assert error.max() == error[0] < 0.075 and error.sel(k=slice(1, 10)).max() < 0.007


def test_hermite_example():
    assert_allclose(
        TWENTY_ONE.alloc.approximate_conditional_mean(7, "hermite") / 7, [0.036, 0.440, 0.524], atol=5e-4
    )
    # The series change sign at about 10.3, where the ratio has a pole.
    at = np.arange(100, 601) / 20
    near = (at >= 9.4) & (at <= 11)
    found = TWENTY_ONE.chunk(risk=2).alloc.approximate_conditional_mean(at[~near], "hermite")
    error = abs(found - binomial_closed_form(2 * MEMBERS, P, at[~near])).max("risk") / at[~near]
    assert error.max() < 0.04 and error.sel(k=slice(13, 30)).max() < 0.001
    for total in at[near]:
        with pytest.warns(xalloc.AccuracyWarning, match="series"):
            TWENTY_ONE.alloc.approximate_conditional_mean(total, "hermite")


def test_series_that_are_negative_and_far_apart_warn():
    with pytest.warns(xalloc.AccuracyWarning, match="do not agree, at 1 totals"):
        found = xalloc.moment_pool(GAMMAS, RATES).alloc.approximate_conditional_mean([5, 40])
    assert_allclose(found.sum("risk", skipna=False), [5, 40])


def discrete_reference(basis, mean, variance):
    if basis == "meixner" and variance > mean:
        return stats.nbinom(mean**2 / (variance - mean), mean / variance)
    if basis == "krawtchouk" and variance < mean:
        trials = np.ceil(mean**2 / (mean - variance))
        return stats.binom(trials, mean / trials)
    return stats.poisson(mean)


@pytest.mark.parametrize("basis", ["charlier", "krawtchouk", "meixner"])
@pytest.mark.parametrize("claim", [[0.1, 0.85, 0.05], [0.1, 0.4, 0.5]])
def test_discrete_reference_laws_against_gram_schmidt(basis, claim):
    counts, at, x = [xalloc.Binomial(12, 0.5), xalloc.Poisson(3)], np.array([8, 10, 13]), np.arange(120)
    laws = [np.exp(ref.log_compound(ref.log(c.pmf(np.arange(40))), claim, 121)) for c in counts]
    terms = []
    for own, other in (laws, laws[::-1]):
        biased = np.convolve(own * np.arange(121), other)[1:121]
        mean = biased @ x / biased.sum()
        root = discrete_reference(basis, mean, biased @ (x - mean) ** 2 / biased.sum()).pmf(x) ** 0.5
        powers = np.vander(x - mean, 6, increasing=True)
        polynomials = powers @ np.linalg.inv(np.linalg.qr(root[:, None] * powers)[1])
        terms.append((root**2 * (polynomials @ (biased @ polynomials)))[at - 1])
    pool = xalloc.concat(xalloc.pool(claim, count, step=50) for count in counts)
    found = pool.chunk(risk=1).alloc.approximate_conditional_mean(50 * at, basis, 5)
    assert_allclose(found, 50 * at * np.array(terms) / np.sum(terms, axis=0), rtol=1e-9)


def test_a_binomial_reference_is_exact_at_its_last_order_and_has_no_value_beyond():
    pool = xalloc.pool(amount=1, frequency=xalloc.Bernoulli([0.4, 0.4, 0.4]))
    assert_allclose(pool.alloc.approximate_conditional_mean([1, 3], "krawtchouk", 6), [[1 / 3, 1]] * 3)
    with pytest.warns(xalloc.AccuracyWarning, match="no value"):
        assert pool.alloc.approximate_conditional_mean(4, "krawtchouk").isnull().all()


def test_discrete_reference_laws_refuse_what_they_cannot_fit():
    pool = xalloc.pool(amount=[10, 20], frequency=xalloc.Poisson(5))
    with pytest.raises(ValueError, match="Use 'meixner'"):
        pool.alloc.approximate_conditional_mean(150, "charlier")
    with pytest.raises(ValueError, match="off the lattice"):
        pool.alloc.approximate_conditional_mean(150.5, "meixner")


def test_lomax_example():
    claims = [stats.expon(), stats.expon(), stats.lomax(1, scale=2)]
    counts, at = [xalloc.Binomial(2, p) for p in P], TO_15
    pool = xalloc.concat(
        xalloc.pool(xalloc.discretize(d, 0.05, 6000, "unbiased"), c)
        for d, c in zip(claims, counts, strict=True)
    )
    with pytest.raises(ValueError, match="tilt="):
        pool.alloc.approximate_conditional_mean(at)
    found = pool.alloc.compare_rules(at, tilt=-0.15)
    # The paper shows only a picture. Near 0 a gamma law cannot follow the densities.
    error = found["error"]
    assert error.max() == error[0] < 0.24 and error.sel(k=slice(1.5, 15)).max() < 0.05
    smooth = xalloc.concat(xalloc.moment_pool(d, c, tilt=-0.15) for d, c in zip(claims, counts, strict=True))
    assert_allclose(
        smooth.alloc.approximate_conditional_mean(at, tilt=-0.15), found["approximate"], atol=2e-3
    )
    falling = pool.alloc.falling_shares(at=slice(0, 30))
    assert falling["falls"].values.tolist() == [True, True, False]
    assert 8 < falling["first"][0] < 15
    for at in (None, slice(0, 15, 0.25)):
        approximate = smooth.alloc.falling_shares(at=at)
        assert approximate["falls"].values.tolist() == [True, True, False]
        assert_allclose(approximate["first"], falling["first"], atol=1)
    assert_allclose(smooth.alloc.mean(), [1, 1.2, np.inf])
    cover, exact = smooth.alloc.stop_loss(5), pool.alloc.stop_loss(5)
    assert_allclose(
        cover[["retained", "deposit"]].to_array(), exact[["retained", "deposit"]].to_array(), rtol=0.05
    )
    assert cover["premium"][2] == np.inf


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


def test_moments_under_different_tilts_do_not_mix():
    pool = xalloc.concat([xalloc.moment_pool(GAMMAS, RATES, tilt=tilt) for tilt in (0, -0.1)])
    with pytest.raises(ValueError, match="same tilt"):
        pool.alloc.approximate_conditional_mean(5)


@pytest.mark.parametrize("tilt", [0, -0.2])
def test_means_of_a_moment_pool(tilt):
    pool = xalloc.moment_pool(
        stats.expon(scale=2), xalloc.Binomial(2, P), members=MEMBERS, deductible=[0, 1], tilt=tilt
    ).assign_coords(line=("risk", list("xyx")))
    expected = np.outer([2, 2 * np.exp(-0.5)], [15, 12])
    for each in (pool, pool.chunk(risk=2)):
        assert_allclose(each.alloc.mean(by="line").transpose("deductible", "line"), expected)
    joined = xalloc.concat(
        [xalloc.moment_pool([3, 10], xalloc.Poisson(2)), xalloc.pool(amount=4, frequency=RATES)]
    )
    assert_allclose(joined.alloc.mean(), [6, 2, 4, 6])


def test_format_2(tmp_path):
    pool = xalloc.moment_pool(GAMMAS, RATES, tilt=-0.1)
    pool.alloc.to_netcdf(tmp_path / "saved.nc")
    for path in (tmp_path / "saved.nc", Path(__file__).parents[1] / "data" / "format_2_moments.nc"):
        assert xr.load_dataset(path).attrs["xalloc_format_version"] == 2
        assert_allclose(xalloc.open_netcdf(path, 2).alloc.mean(), [0.5, 1.5, 3])
    with pytest.warns(xalloc.AccuracyWarning, match="mean is not known"):
        assert pool.drop_vars("severity_mean").alloc.mean().isnull().all()


@pytest.mark.parametrize("tilt", [0, -0.05])
def test_stop_loss_where_the_expansion_is_exact(tilt):
    """Gamma losses with one scale have gamma ``T_i``, and shares in proportion to their shapes."""
    shape, attachment = np.array([0.5, 2, 4]), np.array([0, 3, 13, 20])
    pool = xalloc.moment_pool(stats.gamma(shape, scale=2), tilt=tilt)
    ceded = 13 * stats.gamma.sf(attachment / 2, 7.5) - attachment * stats.gamma.sf(attachment / 2, 6.5)
    for each in (pool, pool.chunk(risk=2)):
        cover = each.alloc.stop_loss(attachment, loading=0.1)[["retained", "premium", "deposit"]].to_array()
        expected = [np.outer(shape / 6.5, whole) for whole in (13 - ceded, 1.1 * ceded, attachment)]
        assert_allclose(cover, expected, atol=1e-7)


@pytest.mark.parametrize(
    ("claims", "counts", "rule", "attachment"),
    [
        (GAMMAS, RATES, {}, [3, 5, 8, 12]),
        (stats.expon(), xalloc.Binomial(2 * MEMBERS, P), {"basis": "hermite"}, [15, 25, 35]),
    ],
)
def test_stop_loss_from_moments_beside_the_exact_one(claims, counts, rule, attachment):
    line = {"line": ("risk", list("xyx"))}
    pool = xalloc.pool(xalloc.discretize(claims, 0.05, method="unbiased"), counts).assign_coords(line)
    exact = pool.alloc.stop_loss(attachment, by="line")
    for each in (xalloc.moment_pool(claims, counts).assign_coords(line), pool):
        found = each.alloc.stop_loss(attachment, by="line", order=3, **rule)
        assert (abs(found - exact) / pool.alloc.mean(by="line")).to_array().max() < 0.025


def test_an_approximate_stop_loss_says_where_it_is_not_sound():
    with pytest.warns(xalloc.AccuracyWarning, match="attachment 5.0, 10.0, 50.0:"):
        TWENTY_ONE.alloc.stop_loss([5, 10, 25, 50], basis="hermite")
    with pytest.raises(ValueError, match="needs a density"):
        TWENTY_ONE.alloc.stop_loss(25, basis="linear")
    with pytest.raises(TypeError, match="'loadng' is not an argument"):
        TWENTY_ONE.alloc.stop_loss(25, loadng=0.1)


def test_a_pole_is_not_taken_for_a_fall():
    with pytest.warns(xalloc.AccuracyWarning, match="series"):
        found = TWENTY_ONE.alloc.falling_shares(at=slice(5, 30, 0.5), basis="hermite")
    assert not found["falls"].any()
