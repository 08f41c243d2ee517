"""What discretize records beyond the grid, against integrals of the density.

Set XALLOC_LONG=1 to try every scale, size and method, and each law by its cdf or pdf alone.
"""

import os
import warnings
from itertools import pairwise, product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.stats._distr_params import distcont

import xalloc

LONG = bool(os.environ.get("XALLOC_LONG"))
METHODS = {"rounding": 0.5, "unbiased": 0.5, "upper": 1.0, "lower": 0.0}
# Each value of these is a numerical integral, or a long sum.
SLOW = {"studentized_range", "kstwo", "ksone", "geninvgauss", "gausshyper", "recipinvgauss", "irwinhall"}
LAWS = [
    pytest.param(law, id=name)
    for name, shapes in distcont
    if (law := getattr(stats, name)(*shapes)).support()[0] >= 0 and (LONG or name not in SLOW)
]
# The first moment that is infinite at SciPy's example parameters.
DIVERGES = dict.fromkeys(["alpha", "foldcauchy", "halfcauchy", "kappa3", "levy"], 1)
DIVERGES |= dict.fromkeys(["dpareto_lognorm", "lomax"], 2)
NODES, WEIGHTS = special.roots_legendre(12)
TINY = 1e-290


def records(pmf):
    return np.array([pmf[name].values for name in ("tail_mass", "tail_mean", "tail_square")])


def from_density(law, step, size, method, cells=3000):
    """Integrate the density against the lattice amount that each loss goes to, and its square."""
    low, high = law.support()
    start = (size - 1 + (0 if method == "unbiased" else METHODS[method])) * step
    edges = start + step * np.arange(0, cells, 0.5)
    far = edges[-1] * 1.2 ** np.arange(1, 600)
    edges = np.unique(np.clip(np.concatenate([edges, far]), low, high))
    half = np.diff(edges)[:, None] / 2
    x = edges[:-1, None] + half * (NODES + 1)
    with np.errstate(all="ignore"):
        weight = np.nan_to_num(law.pdf(x)) * half * WEIGHTS
    j, part = np.divmod(x / step, 1)
    if method != "unbiased":
        j, part = np.floor(x / step + 1 - METHODS[method]), 0.0
    near = x < start + step * (cells - 0.5)
    # Further out, a loss is spread evenly over its cell.
    y, spread = x + (0.5 - METHODS[method]) * step, step**2 / (6 if method == "unbiased" else 12)
    terms = [
        np.where(near, (1 - part) * (j >= size) * (j * step) ** n + part * ((j + 1) * step) ** n, beyond)
        for n, beyond in enumerate([1.0, y, y**2 + spread])
    ]
    out = np.array([(weight * term).sum() for term in terms])
    first = DIVERGES.get(law.dist.name, 3)
    out[first:] = np.inf
    return out


def assert_possible(pmf):
    mass, mean, square = records(pmf)
    assert mass >= 0 and pmf.min() >= 0
    assert_allclose(pmf.sum() + mass, 1, rtol=1e-11)
    assert not mean < mass * pmf["tail_start"]
    assert not (mass and square < mean * (mean / mass))


def only(method, law):
    """Make a user's law that has one method of the given one."""
    body = {f"_{method}": lambda self, x: getattr(law, method)(x)}
    return type("Own", (stats.rv_continuous,), body)(a=law.support()[0], b=law.support()[1])


def cases(law, number):
    every = list(product([1e-3, 100, 1e7], [None, 30, 700], METHODS))
    for scale, size, method in every if LONG else every[number % 4 + 12 * (number % 3) :][:12:4]:
        scaled = law.dist(*law.args, scale=scale)
        yield scale, scaled.median() / 20, size, method


@pytest.mark.filterwarnings("ignore:The step moves the mean")
@pytest.mark.parametrize("law", LAWS)
def test_every_scipy_law_on_the_positive_axis(law):
    for scale, step, size, method in cases(law, len(law.dist.name)):
        scaled = law.dist(*law.args, scale=scale)
        pmf = xalloc.discretize(scaled, step, size, method)
        assert_possible(pmf)
        if np.isinf(law.support()[1]):
            expected = from_density(scaled, step, pmf.size, method)
            assert_allclose(records(pmf), expected, rtol=1e-7, atol=TINY * scale**2 + TINY)
        elif size is None:
            assert pmf["tail_mass"] <= 1e-26
        else:
            # The reference does not follow a density's kinks, or its pole at the end.
            whole = xalloc.discretize(scaled, step, None, method)[size:]
            assert_allclose(records(pmf), [whole @ whole["k"] ** n for n in range(3)], rtol=1e-5, atol=1e-20)
        if method == "unbiased" and law.dist.name not in DIVERGES:
            assert_allclose(pmf @ pmf["k"] + pmf["tail_mean"], scaled.mean(), rtol=1e-7)


OWN = ["lognorm", "gamma", "lomax", "levy", "weibull_min", "fisk", "expon", "invgauss"]
UNBOUNDED = [
    p for p in LAWS if np.isinf(p.values[0].support()[1]) and p.id not in SLOW and (LONG or p.id in OWN)
]


@pytest.mark.filterwarnings("ignore:The step moves the mean")
@pytest.mark.parametrize("law", UNBOUNDED)
def test_a_law_with_only_a_density(law):
    for scale, step, size, method in cases(law, 3):
        scaled = law.dist(*law.args, scale=scale)
        pmf = xalloc.discretize(only("pdf", scaled), step, size or 2000, method)
        assert_possible(pmf)
        expected = from_density(scaled, step, pmf.size, method)
        assert_allclose(records(pmf), expected, rtol=1e-7, atol=TINY * scale**2 + TINY)


@pytest.mark.parametrize("law", UNBOUNDED)
def test_a_law_with_only_a_cdf_is_right_or_says_so(law):
    for scale, step, size, method in cases(law, 3):
        scaled = law.dist(*law.args, scale=scale)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            pmf = xalloc.discretize(only("cdf", scaled), step, size, method)
        assert_possible(pmf)
        found, expected = records(pmf), from_density(scaled, step, pmf.size, method)
        known = ~np.isnan(found)
        assert known.all() != any("or give a limit" in str(w.message) for w in caught)
        assert found[0] > 0 or expected[0] < TINY
        inside = np.array([pmf @ pmf["k"] ** n for n in range(3)])
        assert_allclose((inside + found)[known], (inside + expected)[known], rtol=1e-6)


def test_a_survival_function_that_turns_to_round_off():
    assert_allclose(xalloc.discretize(stats.mielke(2, 3, scale=100), 10).alloc.mean(), 100, rtol=1e-6)
    pmf = xalloc.discretize(stats.mielke(4, 2, scale=100), 10, 4000)
    assert_allclose(xalloc.pool(pmf, xalloc.Poisson(2)).alloc.tvar(0.99).sum(), 4544.7414, rtol=2e-8)


def test_far_cells_come_from_the_density():
    shapes = np.array([[3.0], [8], [20]])
    pmf = xalloc.discretize(stats.fisk(shapes[:, 0], scale=50), 1, 5000)
    above = 1 / (1 + ((np.arange(5000) + 0.5) / 50) ** shapes)
    assert_allclose(pmf[:, 50:], -np.diff(above)[:, 49:], rtol=1e-9)
    assert_allclose(pmf["tail_mass"], above[:, -1], rtol=1e-10)


def test_a_survival_function_that_turns_to_nan():
    pmf = xalloc.discretize(stats.invgauss(1, scale=100), 1, 1000)
    assert_allclose(pmf.alloc.tvar(0.99), 643.29, atol=0.005)


class Exponentials(stats.rv_continuous):
    def _cdf(self, x):
        return 1 - 0.7 * np.exp(-x / 100) - 0.2 * np.exp(-x / 1000) - 0.1 * np.exp(-x / 10_000)


def test_a_mixture_given_by_its_cdf():
    pmf = xalloc.discretize(Exponentials(a=0), 10, 5000, "unbiased")
    assert_allclose([pmf.alloc.mean(), pmf.alloc.tvar(0.99)], [1270, 33_025.85], rtol=2e-7)
    far = xalloc.discretize(Exponentials(a=0), 10, 100_000, "unbiased")
    assert_allclose(far["tail_mass"], 0.1 * np.exp(-99.9995), rtol=0.01)


def test_a_moment_that_rests_on_an_extrapolation_is_unknown():
    own = only("cdf", stats.lognorm(2.5))
    with pytest.warns(xalloc.AccuracyWarning, match="is NaN.*or give a limit"):
        assert np.isnan(xalloc.discretize(own, 1, 100, "unbiased")["tail_square"])
    limited = xalloc.discretize(own, 1, 100, "unbiased", limit=1000)
    mean = np.exp(3.125) * stats.norm.cdf(np.log(1000) / 2.5 - 2.5) + 1000 * stats.lognorm.sf(1000, 2.5)
    assert_allclose(limited.alloc.mean(), mean, rtol=1e-9)


def test_a_cdf_that_fails_on_the_grid_is_refused():
    class Broken(stats.rv_continuous):
        def _cdf(self, x):
            return np.where(x < 3, -np.expm1(-x), np.nan)

    with pytest.raises(ValueError, match="NaN or falls"):
        xalloc.discretize(Broken(a=0), 0.1, 100)


@pytest.mark.parametrize("method", ["rounding", "upper", "lower"])
def test_slow_tails_are_summed_as_on_the_lattice(method):
    pmf = xalloc.discretize(stats.lomax(1.1, scale=500), 100, 50, method)
    first = 5 + METHODS[method]
    expected = 5000 * (5 / (49 + first)) ** 1.1 + 100 * 5**1.1 * special.zeta(1.1, 50 + first)
    assert_allclose(pmf["tail_mean"], expected, rtol=1e-10)


@pytest.mark.filterwarnings("ignore:The step moves the mean")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "law",
    [stats.lomax(1.5, scale=100), stats.fisk(4, scale=30), stats.nbinom(2, 0.01)],
    ids=lambda d: d.dist.name,
)
def test_a_limit_beyond_the_grid(law, method):
    limits = [20, 55.5, 113.2, 114, 115.7, 300, 999.3]
    whole = xalloc.discretize(law, 1, 1002, method, limit=limits)[:, 50:]
    pmf = xalloc.discretize(law, 1, 50, method, limit=limits)
    assert_allclose(records(pmf), [whole @ whole["k"] ** n for n in range(3)], rtol=1e-6)


@pytest.mark.parametrize("size", [10, 400, 4000, 6800])
def test_records_keep_their_digits_however_small_the_mass(size):
    ratio, mass = np.exp(-0.1), np.exp(-0.1 * (size - 0.5))
    excess = ratio / (1 - ratio)
    expected = [1, size + excess, (size + excess) ** 2 + excess / (1 - ratio)]
    assert_allclose(records(xalloc.discretize(stats.expon(scale=10), 1, size)) / mass, expected, rtol=1e-9)


def test_an_infinite_moment_shows_under_any_mass():
    pmf = xalloc.discretize(stats.lomax([1.9, 2, 2.1], scale=1e-12), 1, 1000, "unbiased")
    assert (pmf["tail_mass"] < 1e-26).all()
    assert np.isinf(pmf["tail_square"]).values.tolist() == [True, True, False]


def test_the_default_size_goes_on_where_that_is_cheap():
    masses = [xalloc.discretize(stats.lognorm(s, scale=1000), 100)["tail_mass"] for s in (0.3, 0.5, 0.8)]
    assert all(0 < a <= b for a, b in pairwise(masses[1:])) and 1e-32 < masses[0] <= 1e-26
    assert masses[1] <= 1e-26 < masses[2] < 1e-20
    assert xalloc.discretize(stats.lomax(4, scale=10), 1, method="unbiased").size == 2**18


@pytest.mark.parametrize("scale", [1e-3, 100, 1e7])
def test_nothing_lies_beyond_a_law_that_ends_on_the_lattice(scale):
    law = stats.arcsine(scale=scale)
    assert xalloc.discretize(law, law.median() / 20, method="unbiased")["tail_mass"] == 0


def test_a_discrete_law_with_only_a_pmf():
    mean = special.zeta(5) / special.zeta(6)
    assert_allclose(xalloc.discretize(stats.zipf(6), 1, 40).alloc.mean(), mean, rtol=1e-9)
    with pytest.warns(xalloc.AccuracyWarning, match="mean is NaN"):
        xalloc.discretize(stats.zipf(2.5), 1, 40)


@pytest.mark.parametrize("width", [1e-8, 1e-5, 0.04])
@pytest.mark.parametrize("weight", [1e-12, 3e-9, 0.25])
def test_a_remote_and_narrow_peak_is_in_the_mean(width, weight):
    class Peaked(stats.rv_continuous):
        def _sf(self, x):
            return (1 - weight) * np.exp(-x / 10) + weight * peak.sf(x)

        def _cdf(self, x):
            return 1 - self._sf(x)

        def _pdf(self, x):
            return (1 - weight) * np.exp(-x / 10) / 10 + weight * peak.pdf(x)

    peak = stats.uniform(3e8 * (1 - width), 6e8 * width)
    found = xalloc.discretize(Peaked(a=0)(), 1, 200, method="unbiased").alloc.mean()
    assert_allclose(found, 10 * (1 - weight) + 3e8 * weight, rtol=1e-8)
