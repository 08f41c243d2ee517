"""The member of a family of distortions that gives a pool's premium."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize

from xalloc._base.errors import choice
from xalloc._base.labels import Pool, Values
from xalloc._base.lattice import Dims
from xalloc._engine.api import Batch, GridSolution, Model, Prices, Quote, QuotedLayers, evaluate_prices
from xalloc._kernels import Array
from xalloc._measures.distortions import FAMILIES, ConstantCost, Named, TailValue
from xalloc._measures.prices import DIM, check_assets

# A premium this close, relatively, to an end of its range is at that end.
AT_END = 1e-12
# Floats cannot tell heavier loadings apart.
HEAVIEST = 2.0**50
# Under vast assets, the distribution is solved as far as a mild loading sees, and if need be a heavy one.
SEEN = (1.0, 30.0)


def _out_of_range(family: type[Named], premium: float, loss: float, top: float, assets: float) -> ValueError:
    limit = "the assets" if top == assets else "the largest possible loss"
    costs = f"up to {(top - loss) / (assets - top):.6g}" if top < assets else "or more"
    return ValueError(
        f"No {family.family} distortion gives a premium of {premium:,.10g} with assets of {assets:,.12g}. "
        f"Premiums run from the expected loss, {loss:,.10g}, up to {limit}, {top:,.12g}; that is a cost of "
        f"capital of 0 {costs}. Ask for one in that range, or change the assets."
    )


def _loading(family: type[Named], layers: QuotedLayers, premium: float) -> float:
    """Return the loading at which the layers cost a premium, or infinity if none is enough."""

    def gap(amount: float) -> float:
        return layers.premium_under(family(family.loaded(amount))) - premium

    low, high = 0.0, 1.0
    while gap(high) < 0:
        if high > HEAVIEST:
            return np.inf
        low, high = high, 4 * high
    return 0.0 if gap(low) >= 0 else float(optimize.brentq(gap, low, high, xtol=1e-16, rtol=1e-14))


def _solved(family: type[Named], plain: QuotedLayers, premium_of: Callable[[float], float]) -> float | None:
    """Return the parameter that gives a premium, from the layers at no loading."""
    loss, top = plain.premium_range()
    premium = premium_of(loss)
    slack = AT_END * max(abs(top), abs(premium))
    if abs(premium - loss) <= AT_END * abs(loss):
        return family.loaded(0.0)
    if not loss < premium <= top + (slack if family is TailValue else -slack):
        raise _out_of_range(family, premium, loss, top, plain.wanted)
    if family is ConstantCost:
        return (premium - loss) / (top - premium)
    loading = _loading(family, plain, min(premium, top - slack))
    return family.loaded(loading) if loading < np.inf else None


def _tried(
    family: type[Named],
    quote: Quote,
    premium_of: Callable[[float], float],
    last: bool,
    solution: GridSolution,
) -> Array:
    """Return the parameter as a table, or NaN if it sees more of the tail than the quote's distortion."""
    parameter = _solved(family, solution.layers(quote, family(family.loaded(0.0))), premium_of)
    # A constant cost needs only the expected loss.
    if parameter is not None:
        fitted = family(family.loaded(0.0) if family is ConstantCost else parameter)
        if solution.layers(quote, fitted).has_premium():
            return np.array([[parameter]])
    if last:
        solution.pass_on("its round-off shows in the premium")
    return np.full((1, 1), np.nan)


def _parameter(family: type[Named], is_cost: bool, model: Model, assets: float, target: float) -> float:
    def premium_of(loss: float) -> float:
        return (loss + target * assets) / (1 + target) if is_cost else target

    for loading in (loadings := (0.0,) if family is ConstantCost else SEEN):
        quote = Quote(family(family.loaded(loading)), assets)
        measure = partial(_tried, family, quote, premium_of, loading == loadings[-1])
        if not np.isnan(
            found := np.asarray(evaluate_prices(model, Prices([quote]), measure, model.whole)).item()
        ):
            return found
    raise ValueError(
        f"This target needs a {family.family} distortion that weighs totals too rare to compute. "
        "Lower the assets, or ask for a premium nearer the expected loss."
    )


def _parameters(family: type[Named], is_cost: bool, model: Model, assets: Array, targets: Array) -> Array:
    pairs = zip(assets.tolist(), targets.tolist(), strict=True)
    return np.array([_parameter(family, is_cost, model, *pair) for pair in pairs])


def calibrate(
    pool: Pool,
    family: str,
    assets: Values,
    *,
    premium: Values | None = None,
    cost_of_capital: Values | None = None,
    dims: Dims = None,
) -> Named:
    """Find the distortion under which the pool's premium, with limited assets, meets a target.

    The premium is the integral of ``g(P(S > x))`` from 0 to the assets. It runs from the expected
    loss paid up to the assets, or to the largest possible total if that is less.

    Parameters
    ----------
    pool, dims
        As for `value_at_risk`.
    family : {"wang", "proportional_hazard", "dual_power", "tvar", "constant_cost"}
        The first three are the functions of those names. ``"tvar"`` is ``min(1, u / (1 - p))``,
        and ``"constant_cost"`` is ``(r + u) / (1 + r)`` for ``u > 0``.
    assets : float, array or DataArray
    premium, cost_of_capital : float, array or DataArray
        Give one. A cost ``r``, such as 0.1, means the premium ``(loss + r * assets) / (1 + r)``.

    Returns
    -------
    callable
        For `price` and `distortion`, with the attributes ``family`` and ``parameter``. With batch
        dimensions or arrays, the parameter is a DataArray, which those calls match by label.

    References
    ----------
    Mildenhall and Major (2022).

    Examples
    --------
    >>> pool = xalloc.pool(amount=[100], frequency=xalloc.Bernoulli(0.25))
    >>> g = pool.alloc.calibrate("proportional_hazard", assets=100, premium=50)
    >>> print(g.family, round(g.parameter, 9))
    proportional_hazard 0.5
    """
    choice("family", family, FAMILIES)
    if (premium is None) == (cost_of_capital is None):
        raise ValueError("Give exactly one target: premium=, or cost_of_capital= such as 0.1 for 10%.")
    is_cost, batch = premium is None, Batch(pool, dims)
    name, target = ("cost_of_capital", cost_of_capital) if is_cost else ("premium", premium)
    listed = isinstance(assets, (list, tuple, range, np.ndarray))
    arguments = batch.arguments(DIM if listed else name, assets=assets, **{name: target})
    check_assets(batch, arguments, 0)
    if is_cost and not all(np.all((each[1] >= 0) & (each[1] < np.inf)) for each in arguments.values):
        raise ValueError(f"cost_of_capital must be a rate of 0 or more, such as 0.1 for 10%; found {target}.")
    found = batch.each(arguments, partial(_parameters, FAMILIES[family], is_cost))
    coords = {DIM if n == "assets" else n: v for n, v in arguments.coords.items() if v.dims}
    batch.single = False
    table = batch.wrap(found, arguments.sizes, coords, "parameter", f"parameter of {family}", rows=0)
    return FAMILIES[family](table if table.ndim else float(table))
