"""The layers of one quote, and which of its figures the engine can vouch for."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xalloc._engine.distribution import Distribution
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.pieces import Inaccurate
from xalloc._engine.pricing.layer_table import LayerTable
from xalloc._engine.pricing.price_bounds import (
    capital_is_sound,
    moved_by_counts,
    premium_is_sound,
    require_grid,
)
from xalloc._engine.pricing.quotes import RAREST_LAYER, PlacedQuote
from xalloc._engine.pricing.survival_layers import reaches_top
from xalloc._engine.truncation import short_grid, short_table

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


class Verdict(NamedTuple):
    """Whether the premium and the shares of the capital are known, and what to tell the user."""

    has_premium: bool
    has_capital: bool
    warning: str


def _held(distribution: Distribution, quote: PlacedQuote) -> float:
    """Lower a quote's assets to the layers whose probabilities floats can hold."""
    if distribution.exceeds(quote.used) >= RAREST_LAYER or (
        quote.used >= distribution.model.largest and reaches_top(distribution)
    ):
        return quote.used
    if not distribution.noisy:
        return max(
            distribution.start + np.count_nonzero(distribution.above >= RAREST_LAYER) - 0.5,
            min(quote.used, 0.5),
        )
    if quote.shares_capital or quote.lifted:
        raise Inaccurate("the assets lie beyond the totals that it resolves")
    return quote.used


class QuotedLayers(LayerTable):
    """The layers that floats can hold, of those below the ``wanted`` assets."""

    def __init__(self, distribution: Distribution, quote: PlacedQuote) -> None:
        super().__init__(distribution, quote.g, _held(distribution, quote), quote.lifted)
        self._quote, self.wanted = quote, quote.assets * self.step

    def _hold_the_premium(self) -> bool:
        """Say whether the layers that are left out add nothing to the premium."""
        model, quote, g, used = self.distribution.model, self._quote, self.g, self.used
        left, probability = max(min(quote.assets, model.largest) - used, 0), RAREST_LAYER
        if left and used == quote.used and isinstance(model, LatticeModel):
            probability = np.exp(model.log_bound(used))
        # A tail falls at least geometrically, and so does any distortion of it that has no jump.
        width = (left if g.mass else min(left, used + 1)) + used * (
            quote.lifted and not reaches_top(self.distribution)
        )
        return bool(
            g(np.array([probability]))[0] * width * self.step <= self.layers.tolerance * abs(self.premium)
        )

    def premium_range(self) -> tuple[float, float]:
        """Return the least and the largest premium that any loading gives."""
        model, assets = self.distribution.model, self._quote.assets
        require_grid(self, assets, False)
        return self.loss, (
            assets if model.truncation or model.count_truncation else min(assets, model.largest)
        ) * self.step

    def has_premium(self) -> bool:
        """Say whether the pool's own premium is known."""
        if not (self._hold_the_premium() and premium_is_sound(self)) or moved_by_counts(self, self.wanted)[0]:
            return False
        require_grid(self, self._quote.assets, False)
        return True

    def verdict(self, capital_at_default: Callable[[], float]) -> Verdict:
        """Judge a price, given the size of its capital's weights on the years of default."""
        model, quote = self.distribution.model, self._quote
        has_premium = self._hold_the_premium() and premium_is_sound(self)
        wanted = quote.shares_capital and self.used == quote.assets
        has_capital = has_premium and wanted and capital_is_sound(self)
        if self.distribution.noisy and not (has_premium and has_capital == wanted):
            raise Inaccurate("its round-off shows in the premium or the capital")
        at_default = capital_at_default() if has_capital else None
        require_grid(self, quote.assets, quote.shared, at_default)
        if quote.shared and not wanted and model.truncation_point < quote.assets <= model.largest:
            raise short_grid(model, model.truncation, quote.assets + 1, "The capital under these assets")
        lost_premium, lost_capital = moved_by_counts(self, self.wanted)
        has_premium, has_capital = has_premium and not lost_premium, has_capital and not lost_capital
        if lost_premium or (lost_capital and quote.shared):
            warning = short_table(model, "Prices that rest on the rarest totals are")
        elif not quote.shared:
            warning = "" if has_premium else NO_PREMIUM
        elif not has_capital:
            warning = NO_LOSS if model.largest <= 0 else NO_CAPITAL if has_premium else NO_PREMIUM
        else:
            warning = UNSURE.format(self.unsure) if self.unsure > self.layers.tolerance else ""
        return Verdict(has_premium, has_capital, warning)
