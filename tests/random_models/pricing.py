"""Prices from a table of ``E[X_i; S = k]``, a layer at a time, as Mildenhall and Major define them."""

from dataclasses import dataclass

import numpy as np
from scipy import special

REAL = np.longdouble


def _wang(u, lam):
    return np.exp(REAL(special.log_ndtr(special.ndtri_exp(np.log(u).astype(float)) + lam)))


@dataclass
class Family:
    name: str
    parameter: float

    def __call__(self, u):
        u, x = np.minimum(REAL(u), 1), self.parameter
        with np.errstate(divide="ignore"):
            return {
                "wang": lambda: _wang(u, x),
                "proportional_hazard": lambda: u**x,
                "dual_power": lambda: -np.expm1(x * np.log1p(-u)),
                "tvar": lambda: np.minimum(u / (1 - REAL(x)), 1),
                "constant_cost": lambda: (u > 0) * (x + u) / (1 + REAL(x)),
            }[self.name]()

    def spare(self, below):
        """Return ``1 - g(1 - below)``, with all its digits."""
        below, x = np.minimum(below, 1), self.parameter
        with np.errstate(divide="ignore"):
            return {
                "wang": lambda: _wang(below, -x),
                "proportional_hazard": lambda: -np.expm1(x * np.log1p(-below)),
                "dual_power": lambda: below**x,
                "tvar": lambda: np.maximum(below - x, 0) / (1 - REAL(x)),
                "constant_cost": lambda: below / (1 + REAL(x)),
            }[self.name]()

    def sure_ratio(self):
        """Return the limit of the capital per margin, ``g'(1) / (1 - g'(1))``."""
        x = self.parameter
        slope = {"proportional_hazard": x, "constant_cost": 1 / (1 + x)}.get(self.name, 0)
        return slope / (1 - slope)


def _from(values):
    return np.concatenate([np.cumsum(values[..., ::-1], axis=-1)[..., ::-1], 0 * values[..., :1]], axis=-1)


def prices(totals, pmf, first, g, assets, rule):
    """Return each row's loss, margin, premium, capital and assets. No layer may be without margin."""
    totals, first, pmf = (REAL(each[..., pmf > 0]) for each in (totals, first, pmf))
    hit, missed = _from(pmf), np.append(0, np.cumsum(pmf))
    low = missed < 0.5
    spare = np.where(low, g.spare(missed), 1 - g(hit))
    seen, load = np.where(low, 1 - spare, g(hit)), np.where(low, missed - spare, g(hit) - hit)
    distorted = first / pmf * np.where(low[1:], np.diff(spare), -np.diff(seen))
    share, distorted_share = (_from(each / np.where(totals > 0, totals, 1)) for each in (first, distorted))

    if rule == "linear":
        distorted_share = share * seen / np.where(hit > 0, hit, 1)
    paid = int(np.searchsorted(totals, assets, "right"))
    layers, bottom, top = np.arange(paid + 1), np.append(0, totals[:paid]), np.append(totals[:paid], assets)
    # Under the assets x, the totals beyond them bring a margin of x times this.
    beyond = distorted_share - share
    added = top * beyond[:, np.minimum(layers + 1, paid)] - bottom * beyond[:, layers]
    added[:, :paid] += (distorted - first)[:, :paid]
    ratios = spare[layers[1:]] / np.where(top > bottom, load[layers], 1)[1:]
    capital = added @ np.append(g.sure_ratio(), ratios)
    loss = first[:, :paid].sum(axis=1) + assets * share[:, paid]
    premium = distorted[:, :paid].sum(axis=1) + assets * distorted_share[:, paid]
    return np.transpose([loss, premium - loss, premium, capital, premium + capital])
