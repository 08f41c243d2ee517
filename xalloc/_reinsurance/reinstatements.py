"""The price of a layer with an annual limit and paid reinstatements."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xalloc._base.errors import listing, warn
from xalloc._base.labels import Pool, Values, aligned, labelled, result_table
from xalloc._base.lattice import Dims
from xalloc._base.variables import AMOUNT, POSITIVE
from xalloc._engine.api import Batch
from xalloc._joint.expectations import pmf_reinstatements
from xalloc._measures.risk_measures import layer_of
from xalloc._reinsurance.cover import require
from xalloc._reinsurance.cover_calls import LAYER_LIMITS

DIM = "reinstatement"
#: The dimensions along which `ceded` lays a tower, and so along which lists of terms run.
TOWERS = ("layer", "attachment", "limit")


def _prices(rates: Values, layers: str) -> xr.DataArray:
    """Lay the rates along `DIM`. A layer with fewer than another has NaN for the rest."""
    if isinstance(rates, Sequence) and any(np.ndim(each) for each in rates):  # type: ignore[arg-type]
        rows = [labelled("rates", np.atleast_1d(each), DIM) for each in rates]  # type: ignore[arg-type]
        for row in rows:
            if row.size:
                require("rates", row, AMOUNT)
        longest = max(map(len, rows))
        return xr.concat([row.pad({DIM: (0, longest - len(row))}) for row in rows], layers)
    prices = labelled("rates", rates, layers, DIM).drop_vars(DIM, errors="ignore")
    if prices.size:
        require("rates", prices, AMOUNT)
    return prices if DIM in prices.dims else prices.expand_dims(DIM)


def _warn_of_other_limit(pool: Pool, limit: xr.DataArray) -> None:
    known = pool.encoding.get(LAYER_LIMITS, np.unique(limit))
    if others := [each for each in np.unique(limit).tolist() if not np.isclose(each, known).any()]:
        warn(
            f"The limit {listing(others)} is not the most that this layer pays for one loss, which with any "
            f"placed share is {listing(known)}. Pass that as the limit, unless the treaty says otherwise."
        )


def _allocated(batch: Batch, terms: dict[str, xr.DataArray], prices: xr.DataArray) -> xr.Dataset:
    """Share out each use of the limit, as a layer on the year's total, and the premiums with it."""
    limit, dim = terms["limit"], batch.by or "risk"
    bought = prices.notnull().pad({DIM: (1, 0)}, constant_values=True)
    start = terms["deductible"] + limit * xr.DataArray(np.arange(bought.sizes[DIM]), dims=DIM)
    asked = batch.arguments(DIM, limit_start=start, limit_width=limit * bought)
    used = batch.measure(asked, layer_of, "", "").drop_vars(["limit_start", "limit_width"]).compute()
    loss = used.sum(DIM, skipna=False)
    paid = (used.isel({DIM: slice(-1)}) * prices.fillna(0) / limit).sum(DIM, skipna=False)
    whole = loss.sum([dim], skipna=False)
    base = terms.get("premium", whole / (1 + paid.sum([dim], skipna=False)))
    premium, later = loss * (base / whole.where(whole != 0)).where(base != 0, 0), paid * base
    variables = {
        "expected_loss": (loss, "mean recovery"),
        "premium": (premium, "premium paid up front"),
        "expected_reinstatement": (later, "mean reinstatement premium"),
        "cost": (premium + later, "mean of all premiums"),
    }
    out = result_table("reinstatements", variables, by=batch.by, **batch.accuracy.settings)
    return out if "limit" in out.dims else out.assign_coords(limit=limit.variable)


def _of_trials(pool: Pool, terms: dict[str, xr.DataArray], prices: xr.DataArray) -> xr.Dataset:
    """Return each trial's recovery and reinstatement premiums, for all the risks together."""
    if not (batch := Batch(pool)).of_trials:
        raise ValueError("by_trial=True is for a scenario pool. Make one from simulate_years or sample.")
    totals = [model.totals.net for model in batch.trial_models()]
    labels: dict[Hashable, xr.Variable] = {"trial": batch.ds["trial"].variable}
    year = batch.wrap(totals, {"trial": len(totals[0])}, labels, "", "", rows=0)
    limit, bought = terms["limit"], prices.notnull().sum(DIM)
    used = (aligned({"the pool": year} | terms)["the pool"] - terms["deductible"]).clip(0)
    again = (used / limit - xr.DataArray(np.arange(prices.sizes[DIM]), dims=DIM)).clip(0, 1)
    base = terms["premium"] if "premium" in terms else _allocated(batch, terms, prices)["premium"].sum("risk")
    variables = {
        "recovery": (used.clip(max=(bought + 1) * limit), "recovery in the trial"),
        "reinstatement": (
            (again * prices).sum(DIM) * base.reset_coords(drop=True),
            "reinstatement premiums in the trial",
        ),
    }
    out = result_table("reinstatements", variables).transpose("trial", ...)
    weight = batch.variables.get("trial_weight")
    return out if weight is None else out.assign_coords(weight=weight / weight.sum("trial"))


def reinstatements(
    pmf: Pool,
    limit: Values,
    rates: Values,
    *,
    dim: Hashable | None = None,
    deductible: Values = 0,
    premium: Values | None = None,
    by: Hashable | None = None,
    dims: Dims = None,
    by_trial: bool = False,
) -> xr.Dataset:
    """Price an excess layer whose limit is reinstated, in proportion to the amount used.

    With ``Z`` the year's losses to the layer after the deductible and ``K`` reinstatements, the
    layer pays ``min(Z, (K + 1) limit)``. Reinstatement ``n``, counted from 0, costs
    ``premium * rates[n] * min((Z - n limit)+, limit) / limit``.

    Parameters
    ----------
    pmf : Dataset or DataArray
        The pool that `ceded` gives for the layer; or an aggregate distribution, as for `cover`.
    limit : float
        The most that the layer pays for one loss: with a placed share, that share of its limit.
    rates : array
        Each reinstatement's price as a part of the premium: ``[1, 0.5]``, or ``[]`` for none.
    dim, dims : optional
        For a joint pmf: the dimension of the layer's losses, by default ``excess``; and as for `cover`.
    deductible : float
        An annual aggregate deductible.
    premium : float, optional
        The premium paid up front. By default the one at which all premiums equal the mean loss.
    by : str, optional
        A coordinate along a pool's ``risk``: gives group sums.
    by_trial : bool
        For a scenario pool: give instead each trial's ``recovery`` and ``reinstatement``, as DFA input.
        If the trials have weights, those are the coordinate ``weight``.

    Returns
    -------
    Dataset
        ``expected_loss``, ``premium`` and ``expected_reinstatement``. For a pool they run along
        ``risk``, with the two premiums' sum as ``cost``. Risks share each year's recovery and
        reinstatement premiums in proportion to their losses to the layer, and the first premium in
        proportion to their mean recoveries. For a pmf there are also, along ``dim``, the
        ``recovery`` and ``reinstatement`` of each outcome, for use in `expect`.

    Notes
    -----
    For a tower, give a pool lists with an item for each layer: of limits, deductibles or premiums,
    and of lists of rates.

    Examples
    --------
    >>> year = xr.DataArray([0.5, 0.25, 0.25], dims="k")
    >>> print(float(year.alloc.reinstatements(limit=1, rates=[1]).premium))
    0.5
    >>> storms = xalloc.event_pool([[60, 40], [300, 100]], [0.1, 0.01])
    >>> tower = storms.alloc.ceded([50, 200], [150, 200], per="event")
    >>> tower.alloc.reinstatements([150, 200], [[1, 1], [1]]).premium.sum("risk").values.round(2)
    array([6.23, 1.98])
    """
    layers = next((dim for dim in TOWERS if dim in getattr(pmf, "dims", ())), TOWERS[0])
    given = {"limit": limit, "deductible": deductible} | ({} if premium is None else {"premium": premium})
    terms, prices = (
        {name: labelled(name, value, layers) for name, value in given.items()},
        _prices(rates, layers),
    )
    for name, term in terms.items():
        require(name, term, POSITIVE if name == "limit" else AMOUNT)
    if any("risk" in term.dims for term in (*terms.values(), prices)):
        raise ValueError("The terms apply to the sum of the risks' losses, so they cannot vary along risk.")
    if isinstance(pmf, xr.Dataset) or by is not None or by_trial:
        if dim is not None:
            raise ValueError("dim= names a dimension of a joint pmf. Leave it out for a pool.")
        _warn_of_other_limit(pmf, terms["limit"])
        terms = aligned(terms | {"rates": prices})
        if by_trial and (by is not None or dims is not None):
            raise ValueError(
                "by_trial=True gives the figures of all the risks together. Leave out by= and dims=."
            )
        prices = terms.pop("rates")
        return _of_trials(pmf, terms, prices) if by_trial else _allocated(Batch(pmf, dims, by), terms, prices)
    if prices.ndim > 1 or any(term.ndim for term in terms.values()):
        raise TypeError(
            "For a pmf, limit, deductible and premium must each be one number. Call again for another, "
            "or price a tower from a pool with .alloc.ceded."
        )
    first = float(terms["premium"]) if "premium" in terms else None
    return pmf_reinstatements(
        pmf, float(terms["limit"]), prices.values, float(terms["deductible"]), first, dim, dims
    )
