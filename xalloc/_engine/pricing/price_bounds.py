"""What a distribution's errors and its truncated tails may do to a price."""

from __future__ import annotations

import numpy as np

from xalloc._engine.lattice_distribution import LatticeDistribution
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.pricing.distortion_base import LEAST
from xalloc._engine.pricing.layer_table import LayerTable
from xalloc._engine.truncation import blamed, concentration, guessed_tail, short_grid
from xalloc._kernels.pools.truncated_tails import Truncation
from xalloc._kernels.tolerances import COMPUTED_PMF_TOLERANCE, TRUNCATION_TOLERANCE

# Totals at which the effect of a truncation is summed.
SAMPLES = 512


def premium_is_sound(table: LayerTable) -> bool:
    layers, g = table.layers, table.g
    if not isinstance(table.distribution, LatticeDistribution):
        return True
    error_bounds, place = layers.error_bounds(g), int(np.searchsorted(layers.probes, table.head))
    unsure = layers.summed(error_bounds, table.head) * table.step + error_bounds[place] * table.widths[-1]
    if table.lifted:
        unsure += error_bounds[place:].max() * table.assets
    figure = (
        table.premium if table.distribution.model.error else min(table.premium, table.scale(table.margin))
    )
    return bool(
        unsure <= layers.tolerance * figure
        and layers.blurred(g) * table.step <= COMPUTED_PMF_TOLERANCE * table.premium
    )


def capital_is_sound(table: LayerTable) -> bool:
    """However rare a layer is, it has its capital, so the probability of each must keep its digits."""
    layers, last = table.layers, table.head - (not table.hit[-1] > 0)
    upper = np.flatnonzero(layers.probes >= layers.middle)
    upper = upper[: np.searchsorted(layers.probes[upper], last) + 1] if last >= layers.middle else upper[:0]
    probabilities = layers.rarer[np.minimum(layers.probes[upper], last)]
    if table.lifted and table.default:
        beyond = layers.error_bounds(table.g)[np.searchsorted(layers.probes, last) :]
        if beyond.max() > layers.tolerance * table.default:
            return False
    return bool(np.all(layers.noise[1][upper] <= layers.tolerance * probabilities))


def moved_by_counts(table: LayerTable, assets: float) -> tuple[bool, bool]:
    """Say whether the years beyond a count's table may move the premium, and the shares of the capital."""
    model, g = table.distribution.model, table.g
    if not model.count_truncation:
        return False, False
    probability, hit = max(np.exp(model.count_truncation.log_probability), LEAST), table.hit.clip(0, 1)
    unknown = (g(np.minimum(hit + probability, 1)) - g(hit)) @ table.widths
    unknown += g(np.array([probability]))[0] * (
        assets if table.lifted else min(assets - table.assets, table.assets)
    )
    premium = bool(unknown > TRUNCATION_TOLERANCE * table.premium)
    return premium, premium or bool(probability * model.size > TRUNCATION_TOLERANCE * hit[-1])


def _truncated_years(distribution: LatticeDistribution, tail: Truncation) -> float:
    """Bound the probability of a claim beyond a grid."""
    model = distribution.model
    known = not distribution.noisy and tail.truncation_point < distribution.stop
    return min(
        tail.count,
        distribution.exceeds(tail.truncation_point - 1)
        if known
        else np.exp(model.log_bound(tail.truncation_point)),
    )


def _premium_moved(table: LayerTable, tail: Truncation, assets: float, probability: float) -> float:
    """Bound what such claims add to the premium of the layers between the truncation point and the assets."""
    distribution, layers = table.distribution, table.layers
    ends = np.append(
        np.linspace(tail.truncation_point, max(table.used, tail.truncation_point), SAMPLES),
        assets,
    )
    index = (ends[1:] - distribution.start + 1).clip(0, table.head).astype(np.intp)
    hit = np.array([layers.hit(n) for n in index]) * (ends[1:] <= table.used)
    return float((table.g(np.minimum(hit + probability, 1)) - table.g(hit)) @ np.diff(ends)) * table.step


def _distorted_probability(table: LayerTable, tail: Truncation, probability: float) -> float:
    """Estimate the weight that the lifted rule puts on the years with such a claim."""
    distribution, g = table.distribution, table.g
    most = max(float(g(np.array([probability]))[0]), probability)
    if (guess := guessed_tail(tail, distribution.start, distribution.above)) is None:
        return most
    totals, known, more, _ = guess
    part = np.divide(more - known, more, out=np.zeros(len(more)), where=more > 0)
    part = np.maximum(part[1:], part[:-1]) * (totals[1:] >= tail.truncation_point)
    return min(most, max(float(np.abs(np.diff(g(more))) @ part), probability))


def _curved(table: LayerTable, tail: Truncation, probability: float) -> float:
    """Return how far the distortion is from straight among the years with a truncated claim."""
    distribution = table.distribution
    near = max(distribution.exceeds(tail.truncation_point - 1), probability, 1e-290) * np.array([1, 1e-6])
    slopes = table.g(near := near.clip(max=1)) / near
    return float(np.ptp(slopes) / slopes.max()) if slopes.any() else 0.0


def _shares_moved(
    table: LayerTable,
    model: LatticeModel,
    tail: Truncation,
    assets: float,
    probability: float,
    at_default: float | None,
) -> float:
    """Bound how far such claims move the shares, as a part of the premium or the capital.

    A larger claim takes more of the assets from the others, who have at most their part at the truncation
    point.
    """
    rest = model.censored_mean * max(tail.leverage / tail.count, 1)
    others = 1.0 if assets > tail.truncation_point else 1 / (1 + tail.truncation_point / rest)
    hit, distorted = float(table.hit[-1]), probability
    if table.lifted:
        distorted, others = (
            _distorted_probability(table, tail, probability),
            min(others + _curved(table, tail, probability), 1),
        )
    weighed = distorted if table.lifted else probability * table.default / max(hit, probability)
    moved = max(probability / table.loss, weighed / table.premium)
    if at_default is not None:
        moved = max(moved, at_default * distorted / table.scale(table.capital))
    moved *= others * min(assets, max(tail.last + tail.excess / tail.count + rest, table.used)) * table.step
    if at_default is not None and assets > tail.truncation_point:
        moved = max(moved, probability / (hit + probability))
    return float(moved * min(float(concentration(model, tail, 0, 0)), model.size))


def require_grid(table: LayerTable, assets: float, shared: bool, at_default: float | None = None) -> None:
    """Refuse a price that truncated tails may move. Assets below them leave the pool's own exact.

    The assets are in steps. If the capital is shared, ``at_default`` is the size of its weights on the years
    of default, beside those of the loss.
    """
    distribution = table.distribution
    if not isinstance(distribution, LatticeDistribution):
        return
    model = distribution.model

    def of_premium(tail: Truncation) -> float:
        if assets <= tail.truncation_point or not (probability := _truncated_years(distribution, tail)):
            return 0.0
        moved = _premium_moved(table, tail, assets, probability)
        return moved and (moved / table.premium if table.premium else np.inf)

    def of_shares(tail: Truncation) -> float:
        probability = _truncated_years(distribution, tail)
        return probability and _shares_moved(table, model, tail, assets, probability, at_default)

    what = f"A price with assets of {assets * model.step:,.12g}"
    if tail := blamed(model, of_premium):
        raise short_grid(model, tail, assets, what)
    if shared and (tail := blamed(model, of_shares)):
        needed = 1.5 * tail.truncation_point * np.sqrt(min(of_shares(tail), 1) / TRUNCATION_TOLERANCE)
        raise short_grid(model, tail, max(needed, assets), f"{what}, to be shared among the risks,", "about")
