"""1,000 Pareto risks at 32,768 totals (Blier-Wong, Cossette and Marceau, 2022, section 3.2)."""

import harness
import numpy as np
import reference
import scipy.fft
from scipy import stats

import xalloc

SIZE, GRID = 2**15, 2**20


def pareto_pmfs():
    shape, scale = reference.pareto_parameters(1000)
    return xalloc.discretize(stats.lomax(shape, scale=scale), 1, SIZE, "unbiased")


def the_paper(pmf):
    """Two passes in batches, as all the transforms together would take 8 GB."""
    blocks, spectrum, out = [slice(n, n + 20) for n in range(0, len(pmf), 20)], 1.0, np.empty_like(pmf)
    for block in blocks:
        spectrum = spectrum * scipy.fft.rfft(pmf[block], GRID, workers=2).prod(axis=0)
    law = scipy.fft.irfft(spectrum)[:SIZE]
    for block in blocks:
        terms = scipy.fft.rfft(pmf[block] * np.arange(SIZE), GRID, workers=2)
        terms *= spectrum
        terms /= scipy.fft.rfft(pmf[block], GRID, workers=2)
        with np.errstate(all="ignore"):
            out[block] = scipy.fft.irfft(terms, workers=2, overwrite_x=True)[:, :SIZE] / law
    return out


if __name__ == "__main__":
    pmf = pareto_pmfs()
    paper = ("the paper's method", harness.seconds(lambda: the_paper(pmf.values), 1))
    harness.report("Whole table", pmf.alloc.conditional_mean, paper, 2)
    harness.report("TVaR at 0.9", lambda: pmf.alloc.tvar(0.9), repeats=2)
