"""Shapes of severity, as weights on ``0, ..., length - 1``, and tables of them with or without a cut."""

import numpy as np
from scipy import stats

from random_models.source import array, log_uniform, pick

SHAPES = []


def shape(draw):
    """Register ``draw(rng, length)``, which returns weights."""
    SHAPES.append(draw)
    return draw


@shape
def rough(rng, length):
    return rng.random(length) * np.append(rng.random(length - 1) < 0.7, 1)


@shape
def trough(rng, length):
    """Small claims, and a remote peak after a gap or a floor."""
    weights = np.full(length, pick(rng, 0, 0, 1e-40, 1e-200), dtype=float)
    near = max(length // 8, 2)
    weights[:near] = rng.random(near)
    weights[-1] = log_uniform(rng, 1e-18, 0.1)
    return weights


@shape
def round_amounts(rng, length):
    """Multiples of one amount, alone or above a faint smooth law."""
    weights = np.exp(-np.arange(length) * rng.uniform(1, 10) / length)
    return weights * np.where(
        np.arange(length) % max(length // rng.integers(2, 20), 1), pick(rng, 0, 1e-6, 0.01), 1
    )


@shape
def sparse(rng, length):
    weights = np.zeros(length)
    weights[rng.integers(1, length, 3)] = rng.random(3) ** 4
    return weights


@shape
def light(rng, length):
    x = (np.arange(length) + 0.5) / length
    return x ** rng.uniform(0, 4) * np.exp(-log_uniform(rng, 10, 100) * x ** pick(rng, 1, 1, 2))


def _limited_or_not(rng, survival):
    return -np.diff(np.concatenate([[1], survival[:-1], [pick(rng, 0, survival[-1])]]))


@shape
def lognormal(rng, length):
    median = length / log_uniform(rng, 3, max(length / 5, 4))
    return _limited_or_not(
        rng, stats.norm.sf(np.log((np.arange(length) + 0.5) / median) / rng.uniform(0.4, 2))
    )


@shape
def pareto(rng, length):
    scale = length / log_uniform(rng, 3, max(length / 5, 4))
    return _limited_or_not(rng, (1 + (np.arange(length) + 0.5) / scale) ** -rng.uniform(0.8, 5))


def _whole(rng, length):
    weights = pick(rng, *SHAPES, lognormal, pareto)(rng, length)
    weights[0] = pick(rng, 0, 0, weights[0], weights[0], weights[1:].sum() * pick(rng, 1, 9, 999))
    return weights / weights.sum()


def _to_cut(rng, length, size, mass):
    """A law that falls steadily, to about ``mass`` beyond its first ``size`` points."""
    x = np.arange(length) / size
    fall = pick(rng, x, x**0.5, np.log1p(5 * x) / np.log(6), np.log1p(5 * x) ** 2 / np.log(6) ** 2)
    weights = mass**fall * np.append(pick(rng, 0, 1), np.ones(length - 1))
    return weights / weights.sum()


def draw_severities(rng, sizes, dims, length, step, cut):
    """Return the source of a table of pmfs, the uncut pmfs, and how many points the source holds."""
    rows, size = int(np.prod(sizes)), length
    if cut:
        length, mass = int(size * rng.uniform(1.3, 3)) + 1, log_uniform(rng, 1e-25, 1e-3)
        pmfs = [_to_cut(rng, length, size, mass ** rng.uniform(1, 1.3)) for _ in range(rows)]
    else:
        pmfs = [_whole(rng, max(int(length * rng.uniform(0.3, 1)), 2) if n else length) for n in range(rows)]
    pmfs = np.array([np.pad(pmf, (0, length - len(pmf))) for pmf in pmfs]).reshape(*sizes, length)
    coords = {"k": f"np.arange({size}) * {step}"}
    if "curve" in dims:
        coords["curve"] = list(range(sizes[-1]))
    if cut:
        for power, name in enumerate(["tail_mass", "tail_mean", "tail_square"]):
            beyond = pmfs[..., size:] @ (np.arange(size, length) * float(step)) ** power
            beyond = beyond[tuple(slice(None) if dim else 0 for dim in dims)]
            coords[name] = ([dim for dim in dims if dim], beyond.tolist())
        coords["tail_start"] = size * step
    return array(pmfs[..., :size], [*dims, "k"], **coords), pmfs, size
