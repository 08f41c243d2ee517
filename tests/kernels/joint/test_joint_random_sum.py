"""The short cuts of a joint aggregate keep its contract, against sums of non-negative terms."""

import mpmath as mp
import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import xalloc
from xalloc._kernels.joint import joint_random_sum


def chances(formula, stop):
    """SciPy's Poisson probabilities are off by more than the error under test."""
    with mp.workdps(30):
        return np.array([formula(mp.mpf(n)) for n in range(stop)], dtype=float)


def poisson(mean, stop=170):
    return chances(lambda n: mp.exp(-mean) * mean**n / mp.factorial(n), stop)


COUNTS = {
    "few": (xalloc.NegativeBinomial(n=2, p=0.5), chances(lambda n: (n + 1) / 2 ** (n + 2), 70)),
    "many": (xalloc.Poisson(70), poisson(70)),
    "two peaks": (xalloc.Poisson(60).zero_modified(0.875), np.append(0.875, poisson(60)[1:] / 8)),
    "bounded": (xalloc.Binomial(30, 0.75), chances(lambda n: mp.binomial(30, n) * 3**n / 4**30, 31)),
}
RNG = np.random.default_rng(0)
BELL = stats.binom.pmf(range(5), 4, 0.3)
CLAIMS = {
    "layers": np.array([[0.1, 0, 0, 0], [0.3, 0, 0, 0], [0.2, 0.2, 0.05, 0.15]]),
    "layers transposed": np.array([[0.1, 0.3, 0.2], [0, 0, 0.3], [0, 0, 0.1]]),
    "independent": np.outer([0.5, 0.2, 0.3], [0.6, 0, 0.4]),
    "dense": RNG.dirichlet(np.ones(9)).reshape(3, 3),
    "smooth": 0.7 * np.outer(BELL, BELL) + 0.3 * np.outer(BELL, BELL)[::-1, ::-1],
    "round amounts": np.array([[0.3, 0, 0, 0.1], [0.1, 0, 0, 0.2], [0, 1e-6, 0, 0.3 - 1e-6]]),
    "three lines": RNG.dirichlet(np.ones(8)).reshape(2, 2, 2),
}


def by_horner(pmf, claim, size):
    out = np.zeros((size,) * claim.ndim)
    for chance in pmf[::-1]:
        last, out = out, np.zeros_like(out)
        for cell in zip(*np.nonzero(claim), strict=True):
            out[tuple(slice(n, None) for n in cell)] += (
                claim[cell] * last[tuple(slice(size - n) for n in cell)]
            )
        out[(0,) * claim.ndim] += chance
    return out


@pytest.mark.parametrize("size", [24, 170])
@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize("claim", CLAIMS)
def test_cells_and_error_mass(claim, count, size, monkeypatch):
    monkeypatch.setattr(joint_random_sum, "SMALL_GRID", 0)
    (count, pmf), claim = COUNTS[count], CLAIMS[claim]
    dims, size = list("abc"[: claim.ndim]), size if claim.ndim == 2 else size // 4
    found = xr.DataArray(claim, dims=dims).alloc.aggregate(count, dims, size)
    error = np.abs(found.values - by_horner(pmf, claim, size))
    assert found.min() >= 0
    assert error.max() < 1e-13
    assert error.sum() < found.attrs["error_mass"] < 1e-10


def bell(points, stride=1):
    pmf = np.zeros((points - 1) * stride + 1)
    pmf[::stride] = special.comb(points - 1, np.arange(points)) / 2 ** (points - 1)
    return pmf


def product_law(pmf, first, second, size):
    """Given the number of claims, the sums of independent amounts are independent."""
    sums = [[np.eye(1, size)[0]], [np.eye(1, size)[0]]]
    for _ in pmf[1:]:
        for laws, amount in zip(sums, (first, second), strict=True):
            laws.append(np.convolve(laws[-1], amount)[:size])
    return np.transpose(sums[0]) * pmf @ np.array(sums[1])


@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize(("first", "second"), [(bell(17), bell(25)), (bell(9), bell(7, 3))])
def test_dropped_frequencies_spare_the_peaks_of_round_amounts(first, second, count, monkeypatch):
    monkeypatch.setattr(joint_random_sum, "MOST_LAYERS", 0)
    count, pmf = COUNTS[count]
    found = xr.DataArray(np.outer(first, second), dims=["a", "b"]).alloc.aggregate(count, ["a", "b"], 900)
    error = np.abs(found.values - product_law(pmf, first, second, 900))
    assert found.min() >= 0
    assert error.max() < 1e-13
    assert error.sum() < found.attrs["error_mass"] < 1e-11


def test_error_mass_covers_the_rounding_of_thousands_of_claims():
    claim = xr.DataArray([[0, 1 - 0.9], [0.9, 0]], dims=["a", "b"])
    found = claim.alloc.aggregate(xalloc.Poisson(2048), ["a", "b"], [2300, 400])
    exact = np.outer(poisson(mp.mpf(2048 * 0.9), 2300), poisson(mp.mpf(2048 * (1 - 0.9)), 400))
    assert np.abs(found.values - exact).sum() < found.attrs["error_mass"] < 1e-11
