"""Choosing a step, and checking what it does to a model."""

from __future__ import annotations

from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr

from xalloc._base.labels import Values, aligned, labelled
from xalloc._base.lattice import check_step, step_of
from xalloc._frequency.families import Bernoulli
from xalloc._frequency.frequency_base import Frequency, variables_of
from xalloc._kernels import Array
from xalloc._kernels.tolerances import DISCRETIZATION_TOLERANCE
from xalloc._models.shared.claim_variables import finished
from xalloc._models.shared.stored_terms import unbiased
from xalloc._severity.discretize import (
    check_distributions,
    discretize,
    lattice_table,
    parametric,
    warn_if_unknown,
)
from xalloc._severity.step_size import Volumes, fine_enough, round_steps
from xalloc._severity.stored_distributions import described_severity, is_discrete

# Round steps that are tried for rounding, from the pool's own down.
MOST_TRIED = 27


def _factorial_moments(frequency: Frequency, like: xr.DataArray, orders: int) -> list[xr.DataArray]:
    """Return the first factorial moments of the counts, in the order of the claims' labels."""
    variables_of(frequency)
    moments = (labelled("frequency", frequency.factorial_moment(n)) for n in range(1, orders + 1))
    return [aligned({"the distribution": like, "the frequency": m})["the frequency"] for m in moments]


def _cumulants(raw: Array, frequency: Frequency | None, like: xr.DataArray) -> tuple[xr.DataArray, ...]:
    """Return the mean, CV and skewness of a claim, or of a compound sum of claims."""
    m1, m2, m3 = (like.copy(data=raw[..., n]) for n in range(3))
    f1, f2, f3 = (1.0, 0.0, 0.0) if frequency is None else _factorial_moments(frequency, like, 3)
    with np.errstate(all="ignore"):
        mean, variance = f1 * m1, f1 * m2 + (f2 - f1**2) * m1**2
        third = f1 * m3 + 3 * (f2 - f1**2) * m1 * m2 + (f3 - 3 * f1 * f2 + 2 * f1**3) * m1**3
        return (
            mean,
            (variance**0.5 / mean).where(m2 != np.inf, np.inf),
            (third / variance**1.5).where(m3 != np.inf, np.inf),
        )


def check_lattice(
    dist: Any,
    step: float | None = None,
    size: int | None = None,
    method: str = "rounding",
    *,
    limit: Values | None = None,
    frequency: Frequency | None = None,
) -> xr.Dataset:
    """Compare a discretized model's mean, CV and skewness with the exact ones.

    The CV is ``sd / mean`` and the skewness ``E[(X - mean)**3] / sd**3``. The lattice's
    figures include what lies beyond the grid, so they show the error of the step alone.

    Parameters
    ----------
    dist, size, method, limit
        As for `discretize`.
    step : float, optional
        By default that of `suggest_step`.
    frequency : count distribution, optional
        Check the compound sum instead of one claim.

    Returns
    -------
    Dataset
        ``lattice``, ``exact`` and their relative ``error`` along ``statistic``; and
        ``tail_mass``, the probability that a claim lies beyond the grid.

    Examples
    --------
    >>> from scipy import stats
    >>> xalloc.check_lattice(stats.expon(scale=1000), step=100).exact.values.round(6)
    array([1000.,    1.,    2.])
    """
    step = suggest_step(dist, limit=limit, frequency=frequency) if step is None else check_step(step)
    if frequency is not None:
        variables_of(frequency)
    pmf, distributions = discretize(dist, step, size, method, limit=limit), parametric(dist, limit=limit)
    end = float(pmf["tail_start"])
    exact = distributions.apply(
        lambda distribution: (
            np.vstack([distribution.raw_moments(3)[1:], distribution.far_moments(end, 0.0, 3)[2:]]).T
        ),
        4,
        600,
    )
    warn_if_unknown(exact.isel(_=slice(3)))
    like = exact.isel(_=0, drop=True)
    beyond = [
        pmf["tail_mean"].values,
        pmf["tail_square"].values,
        pmf["tail_mass"].values * end**3 + exact.values[..., 3],
    ]
    lattice = pmf.values @ pmf["k"].values[:, None] ** np.arange(1, 4) + np.stack(beyond, axis=-1)
    statistic = xr.Variable("statistic", ["mean", "cv", "skewness"])
    found = [
        xr.concat(_cumulants(raw, frequency, like), statistic, coords="minimal", compat="override").transpose(
            ..., "statistic"
        )
        for raw in (lattice, exact.values)
    ]
    with np.errstate(all="ignore"):
        error = (found[0] / found[1] - 1).where(found[0] != found[1], 0.0)
    variables = {
        "lattice": found[0],
        "exact": found[1],
        "error": error,
        "tail_mass": pmf["tail_mass"].variable,
    }
    return xr.Dataset(variables, attrs={"step": step, "size": pmf.sizes["k"], "method": method})


def suggest_step(dist: Any, *, limit: Values | None = None, frequency: Frequency | None = None) -> float:
    """Suggest a round step for `discretize`: 1, 2 or 5 times a power of ten.

    It is the step that a pool of these claims chooses for its tables: the largest at which the unbiased
    method moves the total's standard deviation, and the shares of ordinary totals, by about 0.1% at most.
    It is made finer if the default method, rounding, would move a claim's mean by over 1% there.

    Parameters
    ----------
    dist, limit
        As for `discretize`.
    frequency : count distribution, optional
        The claim counts of the pool.

    Returns
    -------
    float

    Examples
    --------
    >>> from scipy import stats
    >>> xalloc.suggest_step(stats.gamma(2, scale=1500), frequency=xalloc.Poisson(100))
    100.0
    """
    distributions = parametric(dist, limit=limit)
    check_distributions(distributions)
    moments = distributions.apply(lambda each: each.raw_moments(2)[1:].T, 2, 1000).compute()
    if not (mean := moments.isel(_=0)).max() > 0:
        raise ValueError("The distribution is always 0, so any step will do.")
    count = Bernoulli(1) if frequency is None else frequency
    (claims,) = _factorial_moments(count, mean, 1)
    if is_discrete(dist):  # a pool keeps this on its own lattice, so the rule is applied to its moments
        volumes = Volumes(*(np.ravel(claims * each) for each in (mean > 0, mean, moments.isel(_=1))))
        chosen = min(fine_enough(float(volumes.square.sum()), volumes), float(mean.max()))
    else:
        limited = {"severity_limit": labelled("limit", np.inf if limit is None else limit)}
        variables = described_severity(dist) | limited | variables_of(count) | unbiased("unbiased")
        chosen = step_of(finished(variables, None))
    for step in islice(round_steps(chosen), MOST_TRIED):
        moved = distributions.apply(partial(lattice_table, step, 1024, "rounding"), 1029, 1024).isel(_=-1)
        if abs(moved).max() <= DISCRETIZATION_TOLERANCE:
            break
    return step
