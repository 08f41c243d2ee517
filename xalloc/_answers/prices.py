"""Prices by risk under limited liability with equal priority."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from scipy import linalg

from xalloc._answers.distortions import LEAST, Asked, Distortion, Distortions
from xalloc._answers.layers import RAREST, law_down_to, reaches_top, unseen, unseen_in_mean
from xalloc._answers.price_limits import capital_is_sound, moved_by_counts, premium_is_sound, require_grid
from xalloc._answers.standard_errors import with_standard_error
from xalloc._answers.tariffs import Tariff, Term
from xalloc._base.dask import ByRisk
from xalloc._base.errors import choice, listing, warn
from xalloc._base.labels import Pool, Values, result_table
from xalloc._base.lattice import Dims, positions
from xalloc._engine.batch import Arguments, Batch
from xalloc._engine.cut_rule import short_grid, short_table
from xalloc._engine.model import Groups, Model
from xalloc._engine.pieces import Doubt
from xalloc._engine.total_law import TotalLaw, WindowedLaw
from xalloc._engine.trials import TrialModel
from xalloc._engine.weights import HELD, Route, closed_law, measure
from xalloc._kernels import Array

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
# In logs, how much less likely than Chernoff's bound a tail is first taken to be, by sums and by transform.
LOOSE, LOOSE_WINDOW = 7.0, 3.0

NO_PREMIUM = (
    "The distortion weighs totals too rare to compute, or for the round-off of a computed pmf, "
    "so the premium is NaN. Use a milder one, lower assets, or rule='linear'."
)
NO_CAPITAL = (
    "The assets reach totals too rare to compute, or for the round-off of a computed pmf, "
    "so the capital cannot be shared and is NaN. Use lower assets, such as a value_at_risk."
)
UNSURE = (
    "The risks' capitals may be off by {:.1g} of their sum, as round-off hides how the distortion treats "
    "the layers that are almost sure to be hit. Use one of xalloc's own distortions, on the pool itself."
)
NO_LOSS = "The pool has no losses by which to share its capital, so that is NaN."


@dataclass(frozen=True)
class Quote:
    """One price to be found, in steps. No layer above ``used`` adds to it, unless by its capital."""

    g: Distortion
    assets: float
    used: float
    lifted: bool = False
    shares_capital: bool = False

    def without_capital(self, model: Model) -> Quote:
        """Lower the assets to where the distortion sees no more, or floats end."""
        used = min(self.assets, model.reach(np.log(unseen_in_mean(model, self.g) or RAREST)) + 1)
        return Quote(self.g, self.assets, used, self.lifted and used == self.assets)


def _quote(model: Model, route: Route, g: Distortion, assets: float, lifted: bool, shared: bool) -> Quote:
    quote = Quote(g, assets, assets, lifted and shared, shared and model.largest > 0)
    if quote.lifted and g.mass and (model.largest == np.inf or model.cut or model.count_cut):
        raise ValueError(
            "This distortion puts weight on the largest possible loss, and the pool has none, "
            "so the lifted rule cannot share it. Use rule='linear'."
        )
    if route is Route.SORTED_TRIALS:
        return quote
    rare = model.log_bound(min(assets, model.largest)) < np.log(RAREST)
    return quote if quote.shares_capital and not rare else quote.without_capital(model)


def _log_depth(quote: Quote, log_default: float) -> float:
    """Return the tail that a law must hold. The lifted rule weighs the totals beyond the assets too."""
    if not quote.lifted:
        return log_default
    seen = float(quote.g(np.exp([log_default]))[0])
    return min(log_default, np.log(max(unseen(quote.g, seen), LEAST)) - HELD)


def law_for(model: Model, route: Route, quotes: Sequence[Quote]) -> TotalLaw:
    """Solve on a grid that holds the tail above each quote's assets."""
    if route is Route.SORTED_TRIALS:
        return closed_law(model, route, 0.0)
    tops = [max(min(np.floor(quote.used), model.largest - 1), 0) for quote in quotes]
    floor, anchors = np.log(LEAST), [max(top, model.lumped_mean) for top in tops]
    guess = max(model.log_bound(max(tops) + 1) - (LOOSE if route.by_sums else LOOSE_WINDOW), floor)
    while True:
        law = law_down_to(model, route, min(_log_depth(quote, guess) for quote in quotes), anchors)
        if not route.by_sums or law.stop > model.largest or guess <= floor:
            return law
        if (found := law.exceeds(max(tops))) >= np.exp(guess):
            return law
        guess = max(np.log(found) - 1 if found else 2 * guess, floor)


def _held(law: TotalLaw, quote: Quote) -> float:
    """Lower a quote's assets to the layers whose chances floats can hold."""
    if law.exceeds(quote.used) >= RAREST or (quote.used >= law.model.largest and reaches_top(law)):
        return quote.used
    if not isinstance(law, WindowedLaw):
        return max(law.start + np.count_nonzero(law.above >= RAREST) - 0.5, min(quote.used, 0.5))
    if quote.shares_capital or quote.lifted:
        raise Doubt
    return quote.used


def tariff_for(law: TotalLaw, quote: Quote) -> tuple[Tariff, bool]:
    """Return the layers that floats can hold, and whether they are all that the premium needs."""
    model, g, used = law.model, quote.g, _held(law, quote)
    tariff, left = Tariff(law, g, used, quote.lifted), max(min(quote.assets, model.largest) - used, 0)
    chance = np.exp(model.log_bound(used)) if left and used == quote.used else RAREST
    # A tail falls at least geometrically, and so does any distortion of it that has no jump.
    width = (left if g.mass else min(left, used + 1)) + used * (quote.lifted and not reaches_top(law))
    return tariff, bool(g(np.array([chance]))[0] * width <= tariff.layers.tolerance * abs(tariff.premium))


@dataclass
class _Column:
    """The terms of one price, what is added to its three figures, and any warning that goes with it."""

    terms: list[Term]
    added: Array
    warning: str = ""


def _whole_pool(tariff: Tariff, assets: float, has_premium: bool) -> _Column:
    premium = tariff.premium if has_premium else np.nan
    return _Column([], np.array([tariff.loss, premium, assets - premium]), "" if has_premium else NO_PREMIUM)


def _by_risk(tariff: Tariff, has_premium: bool, has_capital: bool) -> _Column:
    terms, warning = tariff.terms(has_capital), ""
    if not has_capital:
        warning = NO_LOSS if tariff.law.model.largest <= 0 else NO_CAPITAL if has_premium else NO_PREMIUM
    elif tariff.unsure > tariff.layers.tolerance:
        warning = UNSURE.format(tariff.unsure)
    return _Column(terms, np.where([True, has_premium, has_capital], 0.0, np.nan), warning)


def _column(law: TotalLaw, quote: Quote, shared: bool) -> _Column:
    tariff, held = tariff_for(law, quote)
    has_premium = held and premium_is_sound(tariff)
    wanted = quote.shares_capital and tariff.assets == quote.assets
    has_capital = has_premium and wanted and capital_is_sound(tariff)
    if isinstance(law, WindowedLaw) and not (has_premium and has_capital == wanted):
        raise Doubt
    require_grid(tariff, quote.assets, shared, has_capital)
    if shared and not wanted and law.model.edge < quote.assets <= law.model.largest:
        raise short_grid(law.model, quote.assets + 1, "The capital under these assets")
    lost_premium, lost_capital = moved_by_counts(tariff, quote.assets)
    has_premium, has_capital = has_premium and not lost_premium, has_capital and not lost_capital
    out = (
        _by_risk(tariff, has_premium, has_capital)
        if shared
        else _whole_pool(tariff, quote.assets, has_premium)
    )
    if lost_premium or (lost_capital and shared):
        out.warning = short_table(law.model, "Prices that rest on the rarest totals are")
    return out


def _figures(law: TotalLaw, columns: Sequence[_Column], groups: Groups) -> ByRisk:
    """Return the figures of each price in turn; a NaN stays in those that it belongs to."""
    added = [each.added[used != 0] @ used[used != 0] for each in columns for used in COMBINED.T]
    out = np.tile(np.array(added) * law.model.step, (groups.count, 1))
    if not (weights := [term.weight for each in columns for term in each.terms]):
        return out
    parts = [np.reshape([term.parts for term in each.terms], (-1, 3)) @ COMBINED for each in columns]
    return law.expect(weights, groups, judged=True) @ linalg.block_diag(*parts) + out[0]


def _price(asked: Asked, lifted: bool, model: Model, route: Route, groups: Groups, *chosen: Array) -> ByRisk:
    """Return a column for each of the figures of each price."""
    shared, amounts = groups.count > 1, in_steps(chosen[2], model, route)
    quotes = [
        _quote(model, route, g, assets, lifted, shared)
        for g, assets in zip(asked.pick(*chosen[:2]), amounts.tolist(), strict=True)
    ]
    law = law_for(model, route, quotes)
    columns = [_column(law, quote, shared) for quote in quotes]
    out = _figures(law, columns, groups)
    for message in dict.fromkeys(each.warning for each in columns if each.warning):
        warn(message)
    return out


def in_steps(assets: Array, model: Model, route: Route) -> Array:
    if isinstance(model, TrialModel):
        found = model.law.snapped(assets)
        return np.where(found > 0, found, assets)
    found = positions(assets, model.step)
    return np.where(found > 0, found, assets / model.step)


def check_assets(batch: Batch, arguments: Arguments, row: int) -> None:
    assets = np.concatenate([values[row] for values in arguments.values])
    if len(bad := assets[~((assets > 0) & (assets < np.inf))]):
        raise ValueError(
            f"assets must be a positive, finite amount; found {listing(np.unique(bad))}. "
            "For a premium without a limit on the assets, use distortion."
        )
    if batch.step % 1 == 0 and not batch.of_trials and len(levels := assets[assets < 1]):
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
    and its ``premium`` the mean under the distorted law of ``S``. Each layer of the assets, hit
    with chance ``G``, holds the capital ``1 - g(G)``, which the risks share as they do its margin.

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
        the same mean under the distorted law. The pool's figures are the same under both.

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
    found = measure(batch, arguments, partial(_price, asked, rule == "lifted"), "price", "")
    variables = {name: (found.isel(figure=n), text) for n, (name, text) in enumerate(FIGURES.items())}
    return result_table("price", variables, rule=rule, by=by, step=found.attrs.get("step"))
