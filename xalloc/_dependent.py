"""Pools of dependent risks."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse, special

from ._checks import COARSE, SUMS_TO_ONE, checked
from ._counts import Frequency, variables_of
from ._errors import choice, listing, warn, whole_number
from ._labels import Pool, Values, aligned, labelled
from ._lattice import check_step, rounded, step_of
from ._layout import COPULAS, batch_dims, describe, model_variables
from ._pools import amount_variables, finish, loss_variables
from ._portfolio import as_dataset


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


def _entries(table: pd.DataFrame, rate: Values | None) -> tuple[dict[str, xr.DataArray], Any]:
    """Turn a long table into entries sorted by risk; also give them as a sparse matrix."""
    if missing := [
        name for name in ("event", "risk", "loss", "rate")[: 3 + (rate is None)] if name not in table
    ]:
        raise ValueError(
            f"The event table has no column {listing(missing)}; it has {listing(table.columns, 20)}. "
            "Rename them."
        )
    if not len(table):
        raise ValueError("The pool is empty: the event table has no rows.")
    (event, events), (risk, risks) = pd.factorize(table["event"]), pd.factorize(table["risk"])
    loss = labelled("loss", table["loss"].to_numpy()).values
    if len(bad := np.flatnonzero((event < 0) | (risk < 0) | ~((loss >= 0) & (loss < np.inf)))):
        found = listing(zip(table["event"].iloc[bad].tolist(), table["risk"].iloc[bad].tolist(), strict=True))
        raise ValueError(
            f"A label is missing, or the loss is negative or NaN, for (event, risk) {found}. "
            "Correct those rows."
        )
    if rate is None or (isinstance(rate, str) and rate in table):
        given = labelled("rate", table[rate or "rate"].to_numpy()).values
        rate = np.empty(len(events))
        rate[event] = given
        if len(bad := np.flatnonzero((rate[event] != given) & ~np.isnan(rate[event]))):
            raise ValueError(
                f"Event {listing(events[np.unique(event[bad])])} has conflicting rates. "
                "Give each event one rate in all its rows."
            )
    rates = labelled("rate", rate, "event")
    if "event" in rates.indexes and events.isin(rates.indexes["event"]).all():
        rates = rates.sel(event=np.asarray(events))  # events that hit nobody need no row
    matrix = sparse.csr_array((loss, (risk, event)), shape=(len(risks), len(events)))
    owner = np.repeat(np.arange(len(risks), dtype=np.int32), np.diff(matrix.indptr))
    arrays = {
        "event_id": xr.DataArray(np.arange(len(events)), {"event": np.asarray(events)}, "event"),
        "account_id": xr.DataArray(
            np.arange(len(risks), dtype=np.int32), {"risk": np.asarray(risks)}, "risk"
        ),
        "event_rate": rates,
    }
    entries = {"entry_event": matrix.indices, "entry_account": owner, "entry_loss": matrix.data}
    return arrays | {name: xr.DataArray(values, dims="entry") for name, values in entries.items()}, matrix


def event_pool(
    loss: Values | pd.DataFrame, rate: Values | None = None, step: float = 1, *, method: str = "rounding"
) -> xr.Dataset:
    """An event loss table: ``X_i = sum_e N_e loss[e, i]`` with ``N_e`` Poisson.

    Parameters
    ----------
    loss : array, DataArray or DataFrame
        ``(event, risk)``; or a long table with the columns ``event``, ``risk``, ``loss`` and
        ``rate``, which stays sparse. Rows for the same event and risk are added.
    rate : float, array, Series or DataArray, optional
        Each event's mean number of occurrences, unless the table has it.
    step : float
        The lattice's step.
    method : {"rounding", "unbiased"}
        "rounding" takes each loss to the nearest point, and warns if that moves a risk's
        mean by over 1%. "unbiased" splits each event's total between its two neighbouring
        points and shares it in the true proportions, which keeps every risk's mean.

    Returns
    -------
    Dataset
        A pool.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"event": [1, 1, 2], "risk": list("aba"), "loss": [990, 10, 500]})
    >>> xalloc.event_pool(table, [0.1, 0.2], step=100, method="unbiased").alloc.mean().values.round(9)
    array([199.,   1.])
    """
    choice("method", method, ("rounding", "unbiased"))
    step, matrix = check_step(step), None
    if sparse.issparse(loss):
        cells = sparse.coo_array(loss)
        # Explicit zeros keep every event and risk, in order.
        event, risk = (
            np.concatenate([np.arange(max(cells.shape)) % n, index])
            for n, index in zip(cells.shape, (cells.row, cells.col), strict=True)
        )
        loss = pd.DataFrame(
            {"event": event, "risk": risk, "loss": np.concatenate([np.zeros(max(cells.shape)), cells.data])}
        )
    if isinstance(loss, pd.DataFrame) and (rate is None or {"event", "loss"} <= set(loss.columns)):
        arrays, matrix = _entries(loss, rate)
    elif rate is None:
        raise TypeError(
            "event_pool needs the events' rates: pass rate=, or a long table with a 'rate' column."
        )
    else:
        arrays = {
            "event_loss": labelled("loss", loss, "event", "risk"),
            "event_rate": labelled("rate", rate, "event"),
        }
        if not {"event", "risk"} <= set(arrays["event_loss"].dims):
            raise ValueError(f"loss needs the dimensions (event, risk), but has {arrays['event_loss'].dims}.")
    if "risk" in arrays["event_rate"].dims:
        raise ValueError(
            "An event has one rate for all the risks that it hits, so rate cannot vary along risk."
        )
    ds = finish(arrays | {"event_unbiased": xr.DataArray(np.int8(method == "unbiased"))}, step)
    if method == "rounding" and not ds.chunks:
        _warn_if_moved(ds, matrix, step)
    return ds


def _warn_if_moved(ds: xr.Dataset, matrix: Any, step: float) -> None:
    def mean(name: str) -> xr.Variable:
        return ds[name].variable.mean([d for d in ds[name].dims if d not in ("event", "risk")])

    rate = mean("event_rate").set_dims({"event": ds.sizes["event"]}).values
    if matrix is None:
        matrix = mean("event_loss").transpose("risk", "event").values
        lattice = rounded(matrix, step)
    else:
        lattice = sparse.csr_array((rounded(matrix.data, step), matrix.indices, matrix.indptr), matrix.shape)
    exact = matrix @ rate
    if (moved := np.abs(lattice @ rate * step - exact) > COARSE * exact).any():
        warn(
            f"Rounding to the step {step:,.12g} moves the mean by over 1% for risk "
            f"{listing(ds['risk'].values[moved])}. "
            "Use a smaller step, or method='unbiased', which keeps every mean."
        )
