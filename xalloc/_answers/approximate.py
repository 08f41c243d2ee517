"""Approximate sharing rules from moments, and their errors against the exact rule."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from xalloc._answers.shares import conditional_mean
from xalloc._base.errors import choice, listing, warn, whole_number
from xalloc._base.labels import Pool, Values, result_table
from xalloc._base.lattice import amounts, slice_positions
from xalloc._engine.batch import Batch
from xalloc._kernels import Array
from xalloc._kernels.arithmetic import taylor
from xalloc._kernels.pools import expansions
from xalloc._models.datasets import as_dataset
from xalloc._models.moments import tilts_of


def _column_sums(terms: tuple[Array, Array]) -> tuple[Array, Any]:
    log, factor = terms
    with np.errstate(all="ignore"):
        return special.logsumexp(log + np.log(factor), axis=0), (~(factor >= 0) | np.isnan(log)).any(axis=0)


def _grouped(values: Array, codes: Array | None, groups: int) -> Array:
    return (
        values if codes is None else np.array([np.bincount(codes, column, groups) for column in values.T]).T
    )


def _scaled(terms: tuple[Array, Array], log_scale: Array, codes: Array | None, groups: int) -> Array:
    with np.errstate(all="ignore"):
        return _grouped(np.exp(terms[0] + log_scale) * terms[1], codes, groups)


def _straight(own: Array, coefficients: Array, codes: Array | None, groups: int) -> Array:
    return _grouped(own[: len(coefficients)].T @ coefficients, codes, groups)


def _approximate(
    batch: Batch,
    index: Mapping[Hashable, int],
    totals: Array,
    basis: str,
    order: int,
    tilt: float,
    reference: str,
) -> tuple[Any, int]:
    """Return one model's shares in steps, and the number of totals that have none."""
    needed = {"proportional": 1, "linear": 2}.get(basis, max(order, 2) + 1)
    chunks, found = batch.opened(index, expansions.survey, tilt, needed)
    with np.errstate(all="ignore"):
        sums, rates = (np.sum([each[n] for each in found], axis=0) for n in (1, 2))
        series, factors = expansions.cumulants(found[0][0], sums, rates)
    if not np.isfinite(series).all():
        raise ValueError(
            f"This rule needs {needed} moments of each claim, "
            "and one is infinite or has over 2% of its size beyond a severity's grid. "
            "Pass a negative tilt=, such as minus one over ten mean claims, or limit the claims."
        )
    own, groups = chunks.then(expansions.weighted, tilt, needed, factors), batch.groups
    ending = chunks.cut(groups.codes), groups.count
    height = None if groups.codes is None else groups.count
    if basis in ("linear", "proportional"):
        with np.errstate(all="ignore"):
            slope = np.nan_to_num((totals - series[1]) / (2 * series[-1]), posinf=0, neginf=0)
            coefficients = np.array(
                [totals / series[1]] if basis == "proportional" else [np.ones(len(totals)), slope]
            )
        return own.then(_straight, coefficients, *ending).joined(len(totals), height), 0
    shared = None
    if reference == "shared":
        # The size-biased total is the mixture of all the T_i.
        biased = series[:3] + taylor.log(series[1:4] * np.arange(1, 4))
        shared = (biased[1], 2 * biased[2])
    terms = own.then(
        expansions.Expansion(basis, order, np.where(totals > 0, totals, series[1]), series, shared).terms
    )
    logs, negative = zip(*terms.then(_column_sums).gather(), strict=True)
    bad = (np.any(negative, axis=0) | ~(np.max(logs, axis=0) > -np.inf)) & (totals > 0)
    with np.errstate(all="ignore"):
        log_scale = np.where(
            bad, np.nan, np.where(totals > 0, np.log(totals) - special.logsumexp(logs, axis=0), -np.inf)
        )
    return terms.then(_scaled, log_scale, *ending).joined(len(totals), height), int(bad.sum())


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

    ``f_i`` expands the density of ``T_i``, the total with ``X_i`` size-biased, about a gamma
    or normal law. The shares add up to the total. Where a series goes negative they are NaN,
    with a warning. No accuracy is promised: see `compare_rules`.

    Parameters
    ----------
    pool : Dataset or DataArray
        Any pool, or one from `moment_pool`.
    at : float, array, DataArray or slice
        Totals, in amounts.
    basis : {"laguerre", "hermite", "linear", "proportional"}
        The last two are ``E[X_i] + Cov[X_i, S] (s - E[S]) / Var[S]`` and ``s E[X_i] / E[S]``.
    order : int
        The number of moments of each ``T_i``, up to 40.
    tilt : float
        A negative Esscher parameter, per unit of amount, which heavy tails need. Every
        rule is then applied to the tilted pool, whose exact shares are the same.
    reference : {"own", "shared"}
        Match the gamma or normal law to each ``T_i``, or one law to the size-biased total.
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
    choice("basis", basis, ("laguerre", "hermite", "linear", "proportional"))
    choice("reference", reference, ("own", "shared"))
    if (order := whole_number("order", order, 0)) > 40:
        raise ValueError(f"order must be at most 40, beyond which the moments overflow; found {order}.")
    batch = Batch(as_dataset(pool), by=by)
    own = tilts_of(batch.variables)
    if len(own | ({tilt} - {0})) > 1:
        raise ValueError(
            f"This pool holds moments under the tilt {listing(sorted(own))}. Give moment_pool the same tilt "
            "for every part as you use here."
        )
    tilt = own.pop() if own else tilt
    if isinstance(at, slice):
        if at.stop is None:
            raise ValueError("An approximate rule has no default grid, so give the slice an end.")
        first, stride, size = slice_positions(at, batch.step)
        at = amounts(np.arange(first, size, stride), batch.step)
    if not (np.isfinite(tilt) and tilt <= 0):
        raise ValueError(f"tilt must be 0 or negative, not {tilt}.")
    arguments = batch.arguments("k", at=at)
    arguments.coords["k"] = arguments.coords.pop("at")
    if not all(np.all((v >= 0) & (v < np.inf)) for v in arguments.values):
        raise ValueError("at must be finite and not negative, as a pool's total loss is.")
    batch.require_room(6 * arguments.values[0].shape[1])
    found = [
        _approximate(batch, index, values[0] / batch.step, basis, order, tilt * batch.step, reference)
        for index, values in zip(batch.indexes(), arguments.values, strict=True)
    ]
    if lost := sum(count for _, count in found):
        warn(
            f"The truncated series is negative at {lost:,} totals, whose shares are NaN; "
            "they lie where the approximation "
            "leaves no probability. Try a negative tilt=, another order, or the exact conditional_mean."
        )
    settings: dict[str, Any] = {"basis": basis, "order": order, "tilt": tilt, "reference": reference}
    tables = [table * batch.step for table, _ in found]
    return batch.wrap(
        tables,
        arguments.sizes,
        arguments.coords,
        "approximate_conditional_mean",
        "approximate share of the total",
        **settings,
    )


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
