"""Prices by risk under limited liability with equal priority."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from scipy import linalg

from xalloc._base.dask import ByRisk
from xalloc._base.errors import choice, listing, warn
from xalloc._base.labels import Pool, Values, result_table
from xalloc._base.lattice import Dims
from xalloc._engine.api import (
    Arguments,
    Batch,
    GridSolution,
    Groups,
    Model,
    Prices,
    Quote,
    evaluate_prices,
    with_standard_error,
)
from xalloc._kernels import Array
from xalloc._measures.distortions import Asked, Distortions
from xalloc._measures.layer_pricing import LayerPricing, Term

#: The dimension of several amounts of assets, since a result has a variable called ``assets``.
DIM = "asset_level"
FIGURES = {
    "loss": "expected loss paid",
    "margin": "premium less loss",
    "premium": "distorted mean of the loss paid",
    "capital": "capital",
    "assets": "premium plus capital",
}
# From the loss, the premium and the capital to those figures.
COMBINED = np.array([[1.0, -1, 0, 0, 0], [0, 1, 1, 0, 1], [0, 0, 0, 1, 1]])


@dataclass
class _Column:
    """The terms of one price, what is added to its three figures, and any warning that goes with it."""

    terms: list[Term]
    added: Array
    warning: str = ""


def _column(solution: GridSolution, quote: Quote) -> _Column:
    layers = solution.layers(quote)
    pricing = LayerPricing(layers)
    has_premium, has_capital, warning = layers.verdict(lambda: pricing.capital_at_default)
    if quote.shared:
        return _Column(
            pricing.terms(has_capital), np.where([True, has_premium, has_capital], 0.0, np.nan), warning
        )
    premium = layers.premium if has_premium else np.nan
    return _Column([], np.array([layers.loss, premium, layers.wanted - premium]), warning)


def _figures(solution: GridSolution, columns: Sequence[_Column], groups: Groups) -> ByRisk:
    """Return the figures of each price in turn; a NaN stays in those that it belongs to."""
    added = [each.added[used != 0] @ used[used != 0] for each in columns for used in COMBINED.T]
    out = np.tile(added, (groups.count, 1))
    if not (weights := [term.weight for each in columns for term in each.terms]):
        return out
    parts = [np.reshape([term.parts for term in each.terms], (-1, 3)) @ COMBINED for each in columns]
    return solution.expect(weights, groups) @ linalg.block_diag(*parts) + out[0]


def _price(asked: Asked, lifted: bool, model: Model, groups: Groups, *chosen: Array) -> ByRisk:
    """Return a column for each of the figures of each price."""
    pairs = zip(asked.pick(*chosen[:2]), chosen[2].tolist(), strict=True)
    quotes = [Quote(g, assets, lifted, shared=groups.count > 1) for g, assets in pairs]

    def measure(solution: GridSolution) -> ByRisk:
        columns = [_column(solution, quote) for quote in quotes]
        out = _figures(solution, columns, groups)
        for message in dict.fromkeys(each.warning for each in columns if each.warning):
            warn(message)
        return out

    return evaluate_prices(model, Prices(quotes), measure, groups)


def check_assets(batch: Batch, arguments: Arguments, row: int) -> None:
    assets = np.concatenate([values[row] for values in arguments.values])
    if len(bad := assets[~((assets > 0) & (assets < np.inf))]):
        raise ValueError(
            f"assets must be a positive, finite amount; found {listing(np.unique(bad))}. "
            "For a premium without a limit on the assets, use distortion."
        )
    if batch.has_whole_amounts and len(levels := assets[assets < 1]):
        warn(
            f"assets={levels[0]:g} is an amount, and less than any loss. For assets at the level "
            f"{levels[0]:g}, pass value_at_risk({levels[0]:g}).sum('risk').",
            UserWarning,
        )


@with_standard_error
def price(
    pool: Pool,
    g: Distortions,
    assets: Values,
    *,
    rule: str = "linear",
    by: Hashable | None = None,
    dims: Dims = None,
) -> xr.Dataset:
    """Loss, margin, premium, capital and assets by risk, under limited liability with equal priority.

    With assets ``a``, risk ``i`` is paid ``X_i min(1, a / S)``. Its ``loss`` is the mean of that,
    and its ``premium`` the mean under the distorted distribution of ``S``. Each layer of the assets, hit
    with probability ``G``, holds the capital ``1 - g(G)``, which the risks share as they do its margin.

    Parameters
    ----------
    pool, by, dims
        As for `value_at_risk`.
    g : callable, or a list or dict of them
        As for `distortion`; `calibrate` finds one.
    assets : float, array or DataArray
        An amount, on the lattice or not. An array adds the dimension ``asset_level``.
    rule : {"linear", "lifted"}
        How the premium for the years with ``S > a`` is shared: by ``E[X_i / S | S > a]``, or by
        the same mean under the distorted distribution. The pool's figures are the same under both.

    Returns
    -------
    Dataset
        ``loss``, ``margin``, ``premium``, ``capital`` and ``assets`` along ``risk``, which sum to
        the pool's figures. A layer without margin shares its capital as it does its losses, and
        one above the largest possible total as that total does.

    References
    ----------
    Mildenhall and Major (2022).

    Examples
    --------
    >>> pool = xalloc.pool(amount=[10, 90], frequency=xalloc.Bernoulli([0.5, 0.25]))
    >>> table = pool.alloc.price(xalloc.proportional_hazard(0.5), assets=100)
    >>> table["premium"].values.round(2), table["assets"].values.round(2)
    (array([ 6.44, 45.  ]), array([10.04, 89.96]))
    """
    choice("rule", rule, ("linear", "lifted"))
    batch = Batch(pool, dims, by)
    asked = Asked.of(batch, g, DIM, assets=assets)
    check_assets(batch, asked.arguments, 2)
    coords = {DIM if name == "assets" else name: v for name, v in asked.arguments.coords.items()}
    arguments = Arguments(asked.arguments.values, asked.arguments.sizes | {"figure": len(FIGURES)}, coords)
    found = batch.measure(arguments, partial(_price, asked, rule == "lifted"), "price", "")
    variables = {name: (found.isel(figure=n), text) for n, (name, text) in enumerate(FIGURES.items())}
    return result_table("price", variables, rule=rule, by=by, **batch.settings)
