"""What a law's errors and its cut tails may do to a price."""

from __future__ import annotations

import numpy as np

from xalloc._answers.distortions import LEAST
from xalloc._answers.tariffs import Tariff
from xalloc._engine.cut_rule import UNKNOWN, concentration, guessed_tail, short_grid
from xalloc._engine.total_law import COMPUTED, TotalLaw, WindowedLaw
from xalloc._engine.trials import SortedLaw

# Totals at which the effect of a cut is summed.
SAMPLES = 512


def premium_is_sound(tariff: Tariff) -> bool:
    layers, g = tariff.layers, tariff.g
    if isinstance(tariff.law, SortedLaw):
        return True
    doubts, place = layers.doubts(g), int(np.searchsorted(layers.probes, tariff.head))
    unsure = layers.summed(doubts, tariff.head) + doubts[place] * tariff.widths[-1]
    if tariff.lifted:
        unsure += doubts[place:].max() * tariff.assets
    figure = tariff.premium if tariff.law.model.error else min(tariff.premium, tariff.scale(tariff.margin))
    return bool(unsure <= layers.tolerance * figure and layers.blurred(g) <= COMPUTED * tariff.premium)


def capital_is_sound(tariff: Tariff) -> bool:
    """However rare a layer is, it has its capital, so the chance of each must keep its digits."""
    layers, last = tariff.layers, tariff.head - (not tariff.hit[-1] > 0)
    upper = np.flatnonzero(layers.probes >= layers.middle)
    upper = upper[: np.searchsorted(layers.probes[upper], last) + 1] if last >= layers.middle else upper[:0]
    chances = layers.rarer[np.minimum(layers.probes[upper], last)]
    if tariff.lifted and tariff.default:
        beyond = layers.doubts(tariff.g)[np.searchsorted(layers.probes, last) :]
        if beyond.max() > layers.tolerance * tariff.default:
            return False
    return bool(np.all(layers.noise[1][upper] <= layers.tolerance * chances))


def moved_by_counts(tariff: Tariff, assets: float) -> tuple[bool, bool]:
    """Say whether the years beyond a count's table may move the premium, and the shares of the capital."""
    model, g = tariff.law.model, tariff.g
    if not model.count_cut:
        return False, False
    chance, hit = max(np.exp(model.count_cut.chance), LEAST), tariff.hit.clip(0, 1)
    unknown = (g(np.minimum(hit + chance, 1)) - g(hit)) @ tariff.widths
    unknown += g(np.array([chance]))[0] * (
        assets if tariff.lifted else min(assets - tariff.assets, tariff.assets)
    )
    premium = bool(unknown > UNKNOWN * tariff.premium)
    return premium, premium or bool(chance * model.size > UNKNOWN * hit[-1])


def _cut_years(law: TotalLaw) -> float:
    """Bound the chance of a claim beyond a grid."""
    model = law.model
    known = not isinstance(law, WindowedLaw) and model.edge < law.stop
    return min(model.cut.count, law.exceeds(model.edge - 1) if known else np.exp(model.log_bound(model.edge)))


def _premium_moved(tariff: Tariff, assets: float, chance: float) -> float:
    """Bound what such claims add to the premium of the layers between the edge and the assets."""
    law, layers = tariff.law, tariff.layers
    ends = np.append(np.linspace(law.model.edge, max(tariff.assets, law.model.edge), SAMPLES), assets)
    index = (ends[1:] - law.start + 1).clip(0, tariff.head).astype(np.intp)
    hit = np.array([layers.hit(n) for n in index]) * (ends[1:] <= tariff.assets)
    return float((tariff.g(np.minimum(hit + chance, 1)) - tariff.g(hit)) @ np.diff(ends))


def _distorted_chance(tariff: Tariff, chance: float) -> float:
    """Estimate the weight that the lifted rule puts on the years with such a claim."""
    law, g = tariff.law, tariff.g
    most = max(float(g(np.array([chance]))[0]), chance)
    if (guess := guessed_tail(law.model, law.start, law.above)) is None:
        return most
    totals, known, more, _ = guess
    part = np.divide(more - known, more, out=np.zeros(len(more)), where=more > 0)
    part = np.maximum(part[1:], part[:-1]) * (totals[1:] >= law.model.edge)
    return min(most, max(float(np.abs(np.diff(g(more))) @ part), chance))


def _curved(tariff: Tariff, chance: float) -> float:
    """Return how far the distortion is from straight beyond the edge, where the years' order is unknown."""
    law = tariff.law
    near = max(law.exceeds(law.model.edge - 1), chance, 1e-290) * np.array([1, 1e-6])
    slopes = tariff.g(near := near.clip(max=1)) / near
    return float(np.ptp(slopes) / slopes.max()) if slopes.any() else 0.0


def _shares_moved(tariff: Tariff, assets: float, chance: float, shares_capital: bool) -> float:
    """Bound how far such claims move the shares, as a part of the premium or the capital.

    A larger claim takes more of the assets from the others, who have at most their part at the edge.
    """
    model, cut = tariff.law.model, tariff.law.model.cut
    rest = model.lumped_mean * max(cut.leverage / cut.count, 1)
    others = 1.0 if assets > cut.edge else 1 / (1 + cut.edge / rest)
    hit, distorted = float(tariff.hit[-1]), chance
    if tariff.lifted:
        distorted, others = _distorted_chance(tariff, chance), min(others + _curved(tariff, chance), 1)
    weighed = distorted if tariff.lifted else chance * tariff.default / max(hit, chance)
    moved = max(chance / tariff.loss, weighed / tariff.premium)
    if shares_capital:
        moved = max(moved, tariff.capital_at_default * distorted / tariff.scale(tariff.capital))
    moved *= others * min(assets, max(cut.last + cut.excess / cut.count + rest, tariff.assets))
    if shares_capital and assets > cut.edge:
        moved = max(moved, chance / (hit + chance))
    return float(moved * min(float(concentration(model, 0, 0)), model.size))


def require_grid(tariff: Tariff, assets: float, shared: bool, shares_capital: bool) -> None:
    """Refuse a price that the unknown tails may move. Assets below the edge leave the pool's own exact."""
    model = tariff.law.model
    if not model.cut or not (chance := _cut_years(tariff.law)):
        return
    what = f"A price with assets of {assets * model.step:,.12g}"
    if assets > model.edge and _premium_moved(tariff, assets, chance) > UNKNOWN * tariff.premium:
        raise short_grid(model, assets, what)
    if shared and not (moved := _shares_moved(tariff, assets, chance, shares_capital)) <= UNKNOWN:
        needed = max(1.5 * model.edge * np.sqrt(min(moved, 1) / UNKNOWN), assets)
        raise short_grid(model, needed, f"{what}, to be shared among the risks,", "about")
