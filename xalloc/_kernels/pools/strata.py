"""A line's distribution as equally likely strata, and the order in which a copula assigns them to trials."""

from __future__ import annotations

import inspect
from threading import Lock

import numpy as np
from scipy import special
from scipy.stats import qmc

from xalloc._kernels import Array
from xalloc._kernels.threads import in_threads

# Sobol points are multiples of 2**-BITS, and may be 0.
BITS = 30
# A probability that is this close to the end of a stratum, relatively, is at that end.
AT_END = 1e-12

# SciPy loads its direction numbers on first use. Two threads that do so at once can spoil them for good.
_SOBOL = Lock()


def stratum_means(totals: Array, above: Array, count: int) -> Array:
    """Return the mean of each of ``count`` equally likely parts of a distribution, the largest first.

    ``above`` is the probability of exceeding each of the rising ``totals``. The gap after a total adds
    in full to the strata within that probability, and in part to the one in which the probability ends.
    """
    reach, gaps = np.clip(above[:-1], 0, 1) * count, np.diff(totals).astype(float)
    nearest = np.rint(reach)
    last, part = np.divmod(np.where(np.abs(reach - nearest) < AT_END * nearest, nearest, reach), 1)
    last = last.astype(np.intp)
    in_full = np.cumsum(np.bincount(last, gaps, count + 1)[:0:-1])[::-1]
    return totals[0] + in_full + np.bincount(last, gaps * part, count + 1)[:count]


def pareto_strata(shape: float, probability: float, count: int) -> Array:
    """Return each stratum's part of the mean of a generalized Pareto loss that has this probability.

    The largest fraction ``u`` of such losses holds ``(u**(1 - shape) - (1 - shape) u) / shape`` of the
    mean.
    """
    ends = np.minimum(np.arange(int(np.ceil(probability * count)) + 1) / (probability * count), 1)
    return np.diff((ends ** (1 - shape) - (1 - shape) * ends) / shape)


def _sobol(width: int, count: int, seed: np.random.SeedSequence) -> Array:
    # SciPy 1.15 renamed this argument.
    keyword = "rng" if "rng" in inspect.signature(qmc.Sobol).parameters else "seed"
    with _SOBOL:
        engine = qmc.Sobol(width, bits=BITS, **{keyword: np.random.default_rng(seed)})
    return engine.random_base2((count - 1).bit_length())[:count].T + 2.0 ** -(BITS + 1)


def copula_ranks(correlation: Array, df: float | None, runs: int, count: int, seed: int) -> Array:
    """Return each line's stratum in each trial of a Gaussian or t copula, with the runs end to end.

    Each run is its own scrambling. It gets one of every ``runs`` neighbouring strata, and together
    the runs use each stratum once.
    """
    values, vectors = np.linalg.eigh(correlation)
    # The first coordinates of Sobol points are the most even, so they drive the largest components.
    factor, length = (vectors * np.sqrt(values.clip(0)))[:, ::-1], count // runs
    scores = np.empty((len(factor), runs, length))

    def draw(run: int) -> None:
        points = _sobol(
            len(factor) + (df is not None), length, np.random.SeedSequence(seed, spawn_key=(run,))
        )
        scores[:, run] = factor @ special.ndtri(points[-len(factor) :])
        if df is not None:
            scores[:, run] /= np.sqrt(special.gammaincinv(df / 2, points[0]))

    list(in_threads(draw, range(runs)))
    return np.array(list(in_threads(_ranks, list(scores))))


def _ranks(scores: Array) -> Array:
    runs, length = scores.shape
    order = (np.argsort(scores, axis=1) + length * np.arange(runs)[:, None]).T
    order = np.take_along_axis(order, np.argsort(scores.ravel()[order], axis=1), axis=1)
    ranks = np.empty(scores.size, dtype=np.int32)
    ranks[order.ravel()] = np.arange(scores.size)[::-1]
    return ranks
