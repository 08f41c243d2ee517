"""Approximate sharing rules from moments, and their errors against the exact rule."""

from __future__ import annotations

from collections.abc import Hashable

import xarray as xr

from xalloc._base.labels import Pool, Values, result_table
from xalloc._engine.api import Batch, approximate_shares, checked_rule
from xalloc._measures.shares import conditional_mean
from xalloc._models.shared.datasets import as_dataset


def approximate_conditional_mean(
    pool: Pool,
    at: Values | slice,
    basis: str = "laguerre",
    order: int = 3,
    tilt: float = 0.0,
    *,
    reference: str = "own",
    by: Hashable | None = None,
) -> xr.DataArray:
    """Approximate shares from moments: ``s E[X_i] f_i(s) / sum_j E[X_j] f_j(s)``.

    ``f_i`` expands the density of ``T_i``, the total with ``X_i`` size-biased, about a reference
    distribution. The shares add up to the total. Where the risks' series differ in sign they are NaN, with a
    warning. There is one too where the series are under a quarter of their first term, or negative,
    and differ by over 5%. No accuracy is promised: see `compare_rules`.

    Parameters
    ----------
    pool : Dataset or DataArray
        Any pool, or one from `moment_pool`.
    at : float, array, DataArray or slice
        Totals, in amounts.
    basis : {"laguerre", "hermite", "charlier", "krawtchouk", "meixner", "linear", "proportional"}
        The polynomials of a gamma, normal, Poisson, binomial or negative binomial distribution. The three
        discrete distributions count steps of the lattice from 1, and ``at`` must lie on it.
        The last two are ``E[X_i] + Cov[X_i, S] (s - E[S]) / Var[S]`` and ``s E[X_i] / E[S]``.
    order : int
        The number of moments of each ``T_i``, up to 40.
    tilt : float
        A negative Esscher parameter, per unit of amount, which heavy tails need. Every
        rule is then applied to the tilted pool, whose exact shares are the same.
    reference : {"own", "shared"}
        Match the reference distribution to each ``T_i``, or one distribution to the size-biased total.
    by : str, optional
        A coordinate along ``risk``: gives group sums.

    Returns
    -------
    DataArray
        ``(risk, k)``, or ``(risk)`` for one total.

    References
    ----------
    Denuit and Robert (2021), Propositions 3.1, 4.1 and 5.1, and section 6.

    Examples
    --------
    >>> pool = xalloc.pool([0, 0.5, 0.5], xalloc.Poisson([1, 3]))
    >>> pool.alloc.approximate_conditional_mean(at=6).values.round(9)
    array([1.5, 4.5])
    """
    batch = Batch(as_dataset(pool), by=by)
    rule = checked_rule(batch, {"basis": basis, "order": order, "tilt": tilt, "reference": reference})
    return approximate_shares(batch, rule, at)


def compare_rules(
    pool: Pool,
    at: Values | slice,
    basis: str = "laguerre",
    order: int = 3,
    tilt: float = 0.0,
    *,
    reference: str = "own",
    by: Hashable | None = None,
) -> xr.Dataset:
    """Set an approximate rule beside the exact one, to see where it can be trusted.

    Parameters
    ----------
    pool, at, basis, order, tilt, reference, by
        As for `approximate_conditional_mean`; the pool needs a lattice.

    Returns
    -------
    Dataset
        The ``exact`` and ``approximate`` shares, and for each total the ``error``:
        ``max_i |approximate_i - exact_i| / total``.

    Examples
    --------
    >>> pool = xalloc.pool(amount=[1, 2], frequency=xalloc.Poisson(5))
    >>> pool.alloc.compare_rules([10, 20], "proportional").error.values.round(2)
    array([0.07, 0.03])
    """
    approximate = approximate_conditional_mean(pool, at, basis, order, tilt, reference=reference, by=by)
    exact = conditional_mean(pool, at=at, by=by)
    error = abs(approximate - exact).max([by or "risk"], skipna=False) / exact["k"].where(exact["k"] > 0, 1)
    variables = {
        "exact": (exact, "share of the total"),
        "approximate": (approximate, "approximate share of the total"),
        "error": (error, "largest error as a part of the total"),
    }
    return result_table(
        "compare_rules", variables, basis=basis, order=order, tilt=tilt, reference=reference, by=by
    )
