"""Count families, alone and in pools."""

import mpmath
import numpy as np
import pytest
import reference as ref
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import lambertw

import xalloc

N = np.arange(700)


def generalized_poisson(lam, theta):
    terms = [
        lam * mpmath.mpf(lam + n * theta) ** (n - 1) * mpmath.exp(-lam - n * theta) / mpmath.factorial(n)
        if lam + n * theta > 0
        else 0
        for n in N.tolist()
    ]
    return np.array([float(mpmath.log(term / (sum(terms) if theta < 0 and term else 1))) for term in terms])


def generalized_negative_binomial(a, b, alpha):
    def term(n, trials):
        return (
            a
            / trials
            * mpmath.binomial(trials, n)
            * mpmath.mpf(alpha) ** n
            * mpmath.mpf(1 - alpha) ** (trials - n)
        )

    return np.array([float(mpmath.log(term(n, a + b * n))) for n in N.tolist()])


def poisson_inverse_gaussian(mean, shape):
    """Willmot's recurrence."""
    spread = 2 * mpmath.mpf(mean) ** 2 / shape
    terms = [mpmath.exp(shape * (1 - mpmath.sqrt(1 + spread)) / mean)]
    terms.append(terms[0] * mean / mpmath.sqrt(1 + spread))
    for n in N[2:].tolist():
        terms.append((spread * (n - 1.5) * terms[-1] + mean**2 * terms[-2] / (n - 1)) / (n + n * spread))
    return np.array([float(mpmath.log(term)) for term in terms])


def modified(logs, p0):
    return np.concatenate([ref.log([p0]), logs[1:] + np.log1p(-p0) - np.log(-np.expm1(logs[0]))])


FAMILIES = {
    "poisson": (xalloc.Poisson(2.5), stats.poisson.logpmf(N, 2.5)),
    "bernoulli": (xalloc.Bernoulli(0.5), stats.bernoulli.logpmf(N, 0.5)),
    "binomial": (xalloc.Binomial(30, 0.9), stats.binom.logpmf(N, 30, 0.9)),
    "certain": (xalloc.Binomial(3, 1), stats.binom.logpmf(N, 3, 1)),
    "negbin": (xalloc.NegativeBinomial(n=0.4, p=0.3), stats.nbinom.logpmf(N, 0.4, 0.3)),
    "negbin by moments": (xalloc.NegativeBinomial(mean=5, variance=6), stats.nbinom.logpmf(N, 25, 5 / 6)),
    "negbin as poisson": (xalloc.NegativeBinomial(mean=2, variance=2), stats.poisson.logpmf(N, 2)),
    "gp": (xalloc.GeneralizedPoisson(2, 0.4), generalized_poisson(2, 0.4)),
    "gp as poisson": (xalloc.GeneralizedPoisson(2, 0), stats.poisson.logpmf(N, 2)),
    "gp truncated": (xalloc.GeneralizedPoisson(3, -0.7), generalized_poisson(3, -0.7)),
    "gp barely truncated": (xalloc.GeneralizedPoisson(3, -0.001), generalized_poisson(3, -0.001)),
    "gnb": (xalloc.GeneralizedNegativeBinomial(2.5, 1.7, 0.2), generalized_negative_binomial(2.5, 1.7, 0.2)),
    "gnb as binomial": (xalloc.GeneralizedNegativeBinomial(6, 0, 0.7), stats.binom.logpmf(N, 6, 0.7)),
    "gnb as negbin": (xalloc.GeneralizedNegativeBinomial(3, 1, 0.4), stats.nbinom.logpmf(N, 3, 0.6)),
    "table": (xalloc.Counts([0, 0.3, 0, 0.7]), ref.log(np.pad([0, 0.3, 0, 0.7], (0, len(N) - 4)))),
    "borel": (xalloc.Borel(0.4), np.append(-np.inf, generalized_poisson(0.4, 0.4)[:-1])),
    "borel as one claim": (xalloc.Borel(0), ref.log(N == 1)),
    "logarithmic": (xalloc.Logarithmic(0.8), stats.logser.logpmf(N, 0.8)),
    "logarithmic as one claim": (xalloc.Logarithmic(0), ref.log(N == 1)),
    "inverse gaussian": (xalloc.PoissonInverseGaussian(2.5, 4), poisson_inverse_gaussian(2.5, 4)),
    "custom": (xalloc.CustomCount(stats.nbinom(3, 0.4).pmf), stats.nbinom.logpmf(N, 3, 0.4)),
    "modified logarithmic": (
        xalloc.Logarithmic(0.6).zero_modified(0.3),
        modified(stats.logser.logpmf(N, 0.6), 0.3),
    ),
    "truncated": (xalloc.Poisson(1e-7).zero_truncated(), modified(stats.poisson.logpmf(N, 1e-7), 0)),
    "modified": (
        xalloc.NegativeBinomial(n=2, p=0.5).zero_modified(0.6),
        modified(stats.nbinom.logpmf(N, 2, 0.5), 0.6),
    ),
    "modified gp": (
        xalloc.GeneralizedPoisson(2, 0.3).zero_modified(0.01),
        modified(generalized_poisson(2, 0.3), 0.01),
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_law(name):
    count, logs = FAMILIES[name]
    pmf = np.exp(logs)
    assert_allclose(count.pmf(N[:200]), pmf[:200], rtol=1e-10, atol=1e-300)
    assert count.pmf([-1, 0.5]).tolist() == [0, 0]
    for z in (np.array([0, 0.3, 1, -1, -0.4]), np.exp(1j * np.arange(7))):
        assert_allclose(count.pgf(z), np.polynomial.polynomial.polyval(z, pmf), atol=1e-13)
    falling = np.cumprod(N - np.arange(4.0)[:, None], axis=0) @ pmf
    assert_allclose([count.factorial_moment(r) for r in range(5)], [1, *falling], rtol=1e-9, atol=1e-11)
    assert_allclose(
        [count.mean(), count.variance()], [falling[0], pmf @ (N - falling[0]) ** 2], rtol=1e-9, atol=1e-12
    )
    drawn = count.sample(20_000, seed=1)
    assert np.abs(np.cumsum(np.bincount(drawn, minlength=len(N)) / 20_000 - pmf)).max() < 0.014


def test_generalized_poisson_pgf_is_lamberts():
    z = np.exp(1j * np.linspace(0, np.pi, 50))
    for theta in (0.01, 0.5, 0.999):
        expected = np.exp(-5 / theta * (lambertw(-theta * np.exp(-theta) * z) + theta))
        assert_allclose(xalloc.GeneralizedPoisson(5, theta).pgf(z), expected, rtol=1e-9)


def test_parameters_along_risk():
    count = xalloc.GeneralizedPoisson({"a": 3, "b": 2}, {"b": 0.4, "a": -0.7})
    expected = np.exp([FAMILIES[name][1][:9] for name in ("gp truncated", "gp")])
    assert_allclose(count.pmf(np.arange(9)).sel(risk=["a", "b"]), expected)
    assert count.sample(5, seed=0).sizes == {"risk": 2, "trial": 5}
    assert count.pgf(1.0).dims == ("risk",)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("severity", [[0.3, 0.4, 0, 0.3], [0, 0, 0.9, 0, 0.1]])
def test_compound_law_by_every_route(name, severity):
    count, logs = FAMILIES[name]
    exact, claim = np.exp(ref.log_compound(logs[:300], severity, 40)), xr.DataArray(severity, dims="k")
    assert_allclose(claim.alloc.aggregate(count, size=40), exact, rtol=1e-10)
    assert_allclose(claim.alloc.aggregate(count, size=40, method="fft"), exact, atol=1e-13, rtol=0)
    if name in ("table", "gp truncated", "gp barely truncated"):
        with pytest.raises(ValueError, match="no recursion"):
            claim.alloc.aggregate(count, size=40, method="recursion")
    elif "binomial" not in name:
        assert_allclose(claim.alloc.aggregate(count, size=40, method="recursion"), exact, rtol=1e-9)


def test_unstable_binomial_recursion_says_so():
    claim = xr.DataArray([0, 0.5, 0.2, 0.3], dims="k")
    with pytest.warns(xalloc.AccuracyWarning, match="unstable"):
        found = claim.alloc.aggregate(xalloc.Binomial(100, 0.9), size=301, method="recursion").values
    exact = np.exp(ref.log_compound(stats.binom.logpmf(N[:101], 100, 0.9), claim.values, 301))
    assert 20 < np.isfinite(found).sum() < 301
    assert_allclose(found[np.isfinite(found)], exact[np.isfinite(found)], rtol=1e-9)


def test_all_families_in_one_pool():
    rng = np.random.default_rng(3)
    severities = [rng.dirichlet(np.ones(n)) for n in rng.integers(3, 7, len(FAMILIES))]
    pool = xalloc.concat(
        xalloc.pool(severity, count).assign_coords(risk=[name])
        for severity, (name, (count, _)) in zip(severities, FAMILIES.items(), strict=True)
    )
    laws = [
        ref.log_compound(logs, severity, 450)
        for severity, (_, logs) in zip(severities, FAMILIES.values(), strict=True)
    ]
    ref.assert_contract(pool, *ref.independent(laws, 450))
    some = ["gnb", "modified", "poisson"]
    chosen = [laws[list(FAMILIES).index(name)] for name in some]
    law, shares = ref.independent(chosen, 100)
    assert_allclose(pool.sel(risk=some).alloc.total(size=100, method="recursion"), np.exp(law), rtol=1e-9)
    variance = ref.independent(chosen, 100, order=2)[1] - shares**2
    assert_allclose(pool.sel(risk=some).alloc.conditional_variance(size=100), variance, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(
    "name", ["negbin", "gp", "gnb", "bernoulli", "binomial", "modified", "table", "whole"]
)
@pytest.mark.parametrize("shared", [False, True])
def test_many_rows_go_through_transforms(name, shared):
    """Rows are a few kinds in unequal numbers, so that the reference needs only powers."""
    rng, size, copies = np.random.default_rng(5), 420, [1, 63, 128]
    count, logs = FAMILIES.get(name, (None, None))
    if name in ("bernoulli", "binomial"):
        count, logs = (
            xalloc.Binomial(1 + (name == "binomial"), 0.1),
            stats.binom.logpmf(N[:3], 1 + (name == "binomial"), 0.1),
        )
    kinds = rng.dirichlet([30, 3, 2, 1, 1], 3)
    laws = [
        ref.log(kind)
        if count is None
        else ref.log_compound(logs[: 4 if name == "table" else None], kind, size)
        for kind in kinds
    ]
    powers = []
    for law, times in zip(laws, copies, strict=True):
        power = law
        for bit in f"{times:b}"[1:]:
            power = ref.log_convolve(power, power, size)
            power = ref.log_convolve(power, law, size) if bit == "1" else power
        powers.append(power)
    law, shares = ref.independent(powers, size)
    labels = np.repeat(range(3), copies)
    pool = (
        xalloc.pool(xr.DataArray(kinds, dims=("kind", "k")), count, curve=labels)
        if shared
        else xalloc.pool(kinds[labels], count)
    )
    ref.assert_contract(pool, law, shares / np.array(copies)[:, None], [0, 1, 100])
    variance = ref.independent(powers, size, order=2)[1][0] - shares[0] ** 2
    assert_allclose(pool.alloc.conditional_variance(at=slice(100, 300))[0], variance[100:301], rtol=1e-7)


def test_theorem_4_2():
    """For counts in the (a, b, 0) class, E[X 1{S = k}] = (a + b) sum_j a**j P(S = k - 1 - j)."""
    counts = {
        xalloc.Poisson(2): (0, 2),
        xalloc.NegativeBinomial(n=3, p=0.6): (0.4, 0.8),
        xalloc.Binomial(5, 0.2): (-0.25, 1.5),
    }
    pool = xalloc.concat([xalloc.pool(amount=1, frequency=count) for count in counts])
    law = stats.poisson.pmf(N[:25], 2)
    for other in (stats.nbinom.pmf(N[:25], 3, 0.6), stats.binom.pmf(N[:25], 5, 0.2)):
        law = np.convolve(law, other)[:25]
    expected = [(a + b) * np.convolve(np.append(0, float(a) ** N[:24]), law)[:25] for a, b in counts.values()]
    assert_allclose(pool.alloc.expected_allocation(size=25), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: xalloc.Poisson({"a": 1, "b": -1}), "risk 'b'.*not negative"),
        (lambda: xalloc.Bernoulli(1.5), r"in \[0, 1\]"),
        (lambda: xalloc.Binomial(2.5, 0.5), "whole number"),
        (lambda: xalloc.NegativeBinomial(mean=2, variance=1), "variance at least the mean"),
        (lambda: xalloc.NegativeBinomial(n=2, p=0), r"p in \(0, 1\]"),
        (lambda: xalloc.GeneralizedPoisson(1, -0.5), "lam / 4"),
        (lambda: xalloc.GeneralizedPoisson(1, 1), "theta"),
        (lambda: xalloc.GeneralizedNegativeBinomial(1, 3, 0.5), "under 1"),
        (lambda: xalloc.Counts([0.5, 0.4]), "sum to 1"),
        (lambda: xalloc.Poisson(0).zero_truncated(), "always 0"),
    ],
)
def test_parameters_out_of_range(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_negative_binomial_takes_one_pair_of_keywords():
    with pytest.raises(TypeError, match="either mean="):
        xalloc.NegativeBinomial(mean=1, p=0.5)


@pytest.mark.parametrize(
    ("count", "summed", "large", "chance"),
    [
        (xalloc.NegativeBinomial(n=5, p=0.9), stats.nbinom(500, 0.9), 50, 1e-3),
        (xalloc.NegativeBinomial(n=20, p=0.9), stats.nbinom(2000, 0.9), 200, 1e-2),
        (xalloc.Binomial(5, 0.1), stats.binom(500, 0.1), 50, 1e-3),
    ],
)
def test_a_rare_large_claim_does_not_wrap_around(count, summed, large, chance):
    severity, size = np.bincount([1, large], [1 - chance, chance]), 2000
    law = ref.log_compound(summed.logpmf(np.arange(size)), severity, size)
    shares = np.tile(np.arange(size) / 100, (100, 1))
    ref.assert_contract(xalloc.pool(np.tile(severity, (100, 1)), count), law, shares)


def test_transformed_rows_on_a_coarser_lattice_keep_the_troughs():
    rng = np.random.default_rng(0)
    pmf = np.zeros((82, 21))
    pmf[:80, 5::5] = rng.dirichlet(np.ones(4), 80) * 0.1
    pmf[80:, 1] = 1e-100
    pmf[:, 0] = 1 - pmf.sum(axis=1)
    pool = xalloc.concat([xalloc.pool(pmf[:80]), xalloc.pool(pmf[80:])])
    ref.assert_contract(pool, *ref.independent(ref.log(pmf), 700, [0, 81]), [0, 81])


def test_a_billion_trials():
    expected = [
        float(
            mpmath.binomial(10**9, k) * mpmath.mpf(2e-9) ** k * mpmath.exp((10**9 - k) * mpmath.log1p(-2e-9))
        )
        for k in range(9)
    ]
    assert_allclose(xalloc.Binomial(10**9, 2e-9).pmf(range(9)), expected, rtol=1e-10)
    assert_allclose(
        xalloc.pool(amount=1, frequency=xalloc.Bernoulli(2e-9), members=10**9).alloc.total(size=9),
        expected,
        rtol=1e-10,
    )


def test_the_median_of_a_count_with_an_endless_tail():
    count = xalloc.GeneralizedPoisson(1, 0.9999)
    expected = np.searchsorted(np.cumsum(np.exp(generalized_poisson(1, 0.9999))), 0.8)
    assert_allclose(xalloc.pool(amount=1, frequency=count).alloc.value_at_risk(0.8), expected)
