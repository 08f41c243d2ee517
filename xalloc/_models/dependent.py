"""Pools of dependent risks."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from xalloc._base.checks import SUMS_TO_ONE, checked
from xalloc._base.errors import choice, whole_number
from xalloc._base.labels import Pool, Values, aligned, labelled
from xalloc._base.lattice import step_of
from xalloc._base.variables import COPULAS, batch_dims, describe, model_variables
from xalloc._engine.batch import as_dataset
from xalloc._laws.counts import Frequency, variables_of
from xalloc._models.independent import amount_variables, finish, loss_variables


def multinomial(
    severity: Values, frequency: Frequency, shares: Values, *, curve: Values | None = None
) -> xr.Dataset:
    """One claim count, split over the risks: given ``N``, the counts are ``Multinomial(N, shares)``.

    Parameters
    ----------
    severity, curve
        As for `pool`.
    frequency : count law
        The pool's number of claims, of any family.
    shares : array, Series or DataArray
        The probability that a claim falls to each risk; they sum to 1.

    Returns
    -------
    Dataset
        A pool.

    References
    ----------
    Jiang and Ren (2022), section 4.1.

    Examples
    --------
    >>> pool = xalloc.multinomial([0, 1], xalloc.NegativeBinomial(n=10, p=0.5), [0.25, 0.75])
    >>> pool.alloc.conditional_mean(at=8).values.round(9)
    array([2., 6.])
    """
    count, share = variables_of(frequency), labelled("shares", shares)
    if any("risk" in v.dims for v in count.values()) or "risk" not in share.dims:
        raise ValueError(
            "multinomial needs one count for the whole pool, with scalar parameters, "
            "and a share for each risk."
        )
    total = share.sum("risk", skipna=False).compute()
    if (off := abs(total - 1) > SUMS_TO_ONE).any():
        raise ValueError(
            f"The shares sum to {total.values[off.values].flat[0]:.12g}, not to 1. Divide them by their sum."
        )
    share = share / total.where(total > 0, 1.0)
    return finish(loss_variables("severity", severity, curve) | count | {"claim_share": share})


def _along_shock(frequency: Frequency) -> dict[str, xr.DataArray]:
    return {
        name: v.rename(risk="shock") if "risk" in v.dims else v for name, v in variables_of(frequency).items()
    }


def _each_shock(frequencies: Sequence[Frequency] | Mapping[Any, Frequency]) -> dict[str, xr.DataArray]:
    """Lay counts of several families along ``shock``, with NaN where a parameter does not apply."""
    named = isinstance(frequencies, Mapping)
    found = [
        variables_of(each)
        for each in (frequencies.values() if isinstance(frequencies, Mapping) else frequencies)
    ]
    if any(set(v.dims) - {"count"} for each in found for v in each.values()):
        raise ValueError("In a list of counts, each is for one shock, so its parameters must be scalars.")
    out = {}
    for name in dict.fromkeys(name for each in found for name in each):
        length = max(each[name].size for each in found if name in each)
        rows = np.array(
            [
                np.pad(each[name].values.ravel(), (0, length - each[name].size))
                if name in each
                else np.full(length, np.nan)
                for each in found
            ]
        )
        table = xr.DataArray(rows, {"shock": list(frequencies)} if named else {}, ["shock", "count"])
        out[name] = table if name == "count_pmf" else table.isel(count=0)
    return out


def common_shock(
    severity: Values,
    frequency: Frequency | Sequence[Frequency] | Mapping[Any, Frequency],
    hits: Values,
    *,
    curve: Values | None = None,
) -> xr.Dataset:
    """Independent shocks, each of which gives a claim to every risk that it hits.

    Risk ``i`` has ``N_i = sum_s hits[s, i] M_s`` claims, of independent sizes. A risk's own
    claims are a shock that hits it alone, and a hierarchy is a shock for each of its nodes.

    Parameters
    ----------
    severity, curve
        As for `pool`.
    frequency : count law, or a list or dict of them
        The counts ``M_s``: one law with parameters along ``shock``, or one for each shock.
    hits : array, DataFrame or DataArray
        Boolean, ``(shock, risk)``.

    Returns
    -------
    Dataset
        A pool.

    References
    ----------
    Jiang and Ren (2022), section 4.2; Blier-Wong, Cossette and Marceau (2022), Example 5.1.

    Examples
    --------
    >>> pool = xalloc.common_shock([0, 1], xalloc.Poisson([1, 2]), [[True, True], [False, True]])
    >>> pool.alloc.conditional_mean(at=2).values.round(4)
    array([0.3333, 1.6667])
    """
    count = _each_shock(frequency) if isinstance(frequency, (Sequence, Mapping)) else _along_shock(frequency)
    table = labelled("hits", hits, "shock", "risk")
    if "risk" not in table.dims:
        raise ValueError(f"hits needs the dimensions (shock, risk), but has {table.dims}.")
    table = table if "shock" in table.dims else table.expand_dims("shock")
    return finish(loss_variables("severity", severity, curve) | count | {"shock_hits": table})


def gamma_mixture(
    severity: Values, loading: Values, shape: Values, base: Values = 0, *, curve: Values | None = None
) -> xr.Dataset:
    """Poisson rates driven by gamma factors: ``rate_i = base_i + sum_f loading[f, i] G_f``.

    The factors ``G_f`` are independent, with mean 1 and variance ``1 / shape[f]``. With
    several of them this is CreditRisk+.

    Parameters
    ----------
    severity, curve
        As for `pool`.
    loading : array, DataFrame or DataArray
        ``(risk)`` for one factor, or ``(factor, risk)``.
    shape : float, array or Series
        Positive; along ``factor``.
    base : float, array, Series or DataArray
        The rate that no factor drives.

    Returns
    -------
    Dataset
        A pool.

    References
    ----------
    Jiang and Ren (2022), section 4.3; Blier-Wong, Cossette and Marceau (2022), Example 5.2.

    Examples
    --------
    >>> pool = xalloc.gamma_mixture([0, 1], loading=[1, 2], shape=2)
    >>> pool.alloc.covariance().values.round(9)
    array([[1.5, 1. ],
           [1. , 4. ]])
    """
    if isinstance(loading, pd.DataFrame) and (
        loading.index.name == "risk" or loading.columns.name == "factor"
    ):
        loading = loading.T
    loadings, shapes = labelled("loading", loading, "factor", "risk"), labelled("shape", shape, "factor")
    if "risk" in shapes.dims:
        raise ValueError("shape belongs to the factors, so it runs along 'factor', not along 'risk'.")
    if "factor" not in loadings.dims:
        if shapes.sizes.get("factor", 1) > 1:
            raise ValueError("With several shapes, loading needs the dimensions (factor, risk).")
        loadings = loadings.expand_dims("factor")
    rates = {"factor_loading": loadings, "factor_shape": shapes, "poisson_mean": labelled("base", base)}
    return finish(loss_variables("severity", severity, curve) | rates)


def mixture(pool: Pool, weights: Values) -> xr.Dataset:
    """Make a batch dimension a random state: ``P(A) = sum_s weights[s] P(A | state s)``.

    Parameters
    ----------
    pool : Dataset or DataArray
        Any pool whose counts, severities or both vary along a dimension of states.
    weights : DataArray or array
        The probabilities of the states, along that dimension; see `states`. An array will
        do if the pool has just one batch dimension.

    Returns
    -------
    Dataset
        A pool in which all risks share the state.

    References
    ----------
    Jiang and Ren (2022), section 4.4; Denuit and Robert (2021), section 6.

    Examples
    --------
    >>> p = xr.DataArray([0.0, 1.0], dims="state")
    >>> pool = xalloc.pool(amount=[1, 2], frequency=xalloc.Bernoulli(p))
    >>> xalloc.mixture(pool, [0.75, 0.25]).alloc.total().values.round(9)
    array([0.75, 0.  , 0.  , 0.25])
    """
    ds = as_dataset(pool)
    batch = batch_dims(model_variables(ds))
    if not isinstance(weights, xr.DataArray) and len(batch) != 1:
        raise ValueError(
            f"The pool's batch dimensions are {batch}. "
            "Give the weights as a DataArray along the one of states."
        )
    given = labelled("weights", weights, *batch[:1])
    if not given.ndim or not set(given.dims) <= set(batch):
        raise ValueError(
            f"The weights run along {given.dims}, but the states must be batch dimensions of the pool: "
            f"{batch}."
        )
    own = xr.DataArray(
        np.zeros([ds.sizes[d] for d in given.dims]),
        {d: ds[d].variable for d in given.dims if d in ds.coords},
        given.dims,
    )
    given = aligned({"the pool": own, "weights": given})["weights"].compute()
    combined = given.variable * ds["state_weight"].variable if "state_weight" in ds else given.variable
    return checked(describe(ds.copy().assign(state_weight=combined)), step_of(ds))


def states(dist: Any, n: int = 32, dim: Hashable = "state") -> xr.DataArray:
    """Turn a continuous mixing law into weighted states, for `mixture`.

    The states are ``F^-1(Phi(z))`` at the Gauss-Hermite nodes ``z``. They suit any smooth
    law; raise ``n`` until the results settle. Large pools need more.

    Parameters
    ----------
    dist : frozen distribution or random variable
    n : int
        Number of states, at most 350.
    dim : str
        Name of their dimension.

    Returns
    -------
    DataArray
        The weights, with the states' values as the coordinate.

    Examples
    --------
    >>> from scipy import stats
    >>> weights = xalloc.states(stats.gamma(4, scale=0.25))
    >>> print(round(float((weights * weights.state).sum()), 9))
    1.0
    """
    if whole_number("n", n) > 350:
        raise ValueError(f"n must be at most 350, where the outer weights underflow; found {n}.")
    if not hasattr(dist, "isf") and not hasattr(dist, "iccdf"):
        raise TypeError(f"dist must be a SciPy distribution with its parameters, not {type(dist).__name__}.")
    nodes, weights = special.roots_hermitenorm(int(n))
    lower, upper = (dist.ppf, dist.isf) if hasattr(dist, "isf") else (dist.icdf, dist.iccdf)
    values = np.where(nodes < 0, lower(special.ndtr(nodes)), upper(special.ndtr(-nodes)))
    if np.isnan(values[len(nodes) // 2]):
        raise ValueError(
            "The mixing distribution has invalid parameters. Check them against SciPy's documentation."
        )
    values, index = np.unique(values[known := np.isfinite(values)], return_inverse=True)
    weights = np.bincount(index, weights[known])
    return xr.DataArray(weights / weights.sum(), {dim: values}, [dim], "weight")


def archimedean(amount: Values, p: Values, family: str, theta: Values, step: float = 1) -> xr.Dataset:
    """Fixed sums whose claims follow an Archimedean copula: ``P(all of A claim) = C(p_A)``.

    Parameters
    ----------
    amount, step
        As for `pool`.
    p : float, array, Series or DataArray
        Each risk's probability of a claim.
    family : {"amh", "frank", "joe", "clayton", "gumbel"}
        "amh" is Ali-Mikhail-Haq.
    theta : float or DataArray
        In [0, 1), [0, 200], [1, 15], [0, 30] and [1, 15] in turn; the lowest is independence.

    Returns
    -------
    Dataset
        A pool.

    References
    ----------
    Blier-Wong, Cossette and Marceau (2022), section 5.3.

    Examples
    --------
    >>> xalloc.archimedean([1, 2], 0.5, "clayton", 1).alloc.total().values.round(4)
    array([0.3333, 0.1667, 0.1667, 0.3333])
    """
    name = str(family).lower()
    name = "amh" if "".join(filter(str.isalpha, name)) == "alimikhailhaq" else name
    choice("family", name, COPULAS)
    parameter = labelled("theta", theta, "theta")
    if "risk" in parameter.dims:
        raise ValueError("theta belongs to the copula, so it cannot vary along risk.")
    arrays, step = amount_variables(amount, step)
    return finish(arrays | {"bernoulli_p": labelled("p", p), f"copula_{name}": parameter}, step)
