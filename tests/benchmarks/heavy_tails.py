"""1,000 Pareto risks at 32,768 totals (Blier-Wong, Cossette and Marceau, 2022, section 3.2)."""

import harness
import numpy as np
import reference
import scipy.fft
from scipy import stats

import xalloc

SIZE, GRID = 2**15, 2**17


def pareto_pmfs():
    shape, scale = reference.pareto_parameters(1000)
    return xalloc.discretize(stats.lomax(shape, scale=scale), 1, SIZE, "unbiased")


def the_paper(pmf):
    """Two transforms of each risk and one back, in batches; the first are kept, in 1 GB."""
    blocks, out = [slice(n, n + 10) for n in range(0, len(pmf), 10)], np.empty_like(pmf)
    spectra = [scipy.fft.rfft(pmf[block], GRID, workers=2) for block in blocks]
    spectrum = np.prod([each.prod(axis=0) for each in spectra], axis=0)
    law = scipy.fft.irfft(spectrum)[:SIZE]
    for block, each in zip(blocks, spectra, strict=True):
        terms = scipy.fft.rfft(pmf[block] * np.arange(SIZE), GRID, workers=2)
        terms *= spectrum
        terms /= each
        with np.errstate(all="ignore"):
            out[block] = scipy.fft.irfft(terms, workers=2, overwrite_x=True)[:, :SIZE] / law
    return out


if __name__ == "__main__":
    pmf = pareto_pmfs()
    paper = (f"the paper's method on {GRID:,} points", harness.seconds(lambda: the_paper(pmf.values)))
    harness.report("Whole table", pmf.alloc.conditional_mean, paper)
    harness.report("TVaR at 0.9", lambda: pmf.alloc.tvar(0.9), repeats=2)
