"""How far into a tail a distortion makes a measure or a price look."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Model
from xalloc._engine.needs import Quote
from xalloc._engine.pricing.distortion_base import LEAST, Distortion
from xalloc._kernels.tolerances import LOG_TAIL_LEFT_OUT, TAIL_MARGIN

# Probabilities at which a distortion is asked whether it still sees the tail.
TRIED_PROBABILITIES = 10.0 ** -np.arange(15.0, 301, 5)
# A layer must be this likely, or the weights that share it would overflow.
RAREST_LAYER = 1e-280


def unseen(g: Distortion, beside: float) -> float:
    """Return a probability that a distortion makes negligible beside a distorted one, or else 0."""
    return float(
        TRIED_PROBABILITIES[g(TRIED_PROBABILITIES) < np.exp(LOG_TAIL_LEFT_OUT + 2) * beside].max(initial=0)
    )


def least_weight(model: LatticeModel, g: Distortion) -> float:
    """Guess from below the distorted mean, as a part of the end of the grid."""
    any_loss = min(
        model.censored_mean / max(model.reach(LOG_TAIL_LEFT_OUT), *(s.points for s in model.sources)), 1
    )
    return float(g(np.array([any_loss]))[0])


def unseen_in_mean(model: LatticeModel, g: Distortion) -> float:
    return unseen(g, min(TAIL_MARGIN * least_weight(model, g) or 1, 1))


@dataclass(frozen=True)
class PlacedQuote:
    """A quote in steps. No layer above ``used`` adds to it, unless by its capital."""

    g: Distortion
    assets: float
    used: float
    lifted: bool
    shared: bool
    shares_capital: bool

    @classmethod
    def of(cls, model: Model, quote: Quote) -> PlacedQuote:
        g, lifted, shares_capital = quote.g, quote.lifted and quote.shared, quote.shared and model.largest > 0
        if lifted and g.mass and (model.largest == np.inf or model.truncation or model.count_truncation):
            raise ValueError(
                "This distortion puts weight on the largest possible loss, and the pool has none, "
                "so the lifted rule cannot share it. Use rule='linear'."
            )
        nearest = float(model.nearest_total(quote.assets))
        used = assets = nearest if nearest > 0 else quote.assets / model.step
        if isinstance(model, LatticeModel) and (
            not shares_capital or model.log_bound(min(assets, model.largest)) < np.log(RAREST_LAYER)
        ):
            # The assets are lowered to where the distortion sees no more, or floats end.
            used = min(assets, model.reach(np.log(unseen_in_mean(model, g) or RAREST_LAYER)) + 1)
            lifted, shares_capital = lifted and used == assets, False
        return cls(g, assets, used, lifted, quote.shared, shares_capital)

    def log_depth(self, log_default: float) -> float:
        """Return the tail that a grid must hold. The lifted rule weighs the totals beyond the assets."""
        if not self.lifted:
            return log_default
        seen = float(self.g(np.exp([log_default]))[0])
        return min(log_default, np.log(max(unseen(self.g, seen), LEAST)) - LOG_TAIL_LEFT_OUT)
