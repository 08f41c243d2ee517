"""Continuous claim sizes with a scale of 1, by their partial moments ``E[Z**n; a < Z <= b]``.

The closed forms are those of Klugman, Panjer and Willmot (2012), appendix A. Each is a difference of a
distribution function, taken in the tail in which that is small.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy import interpolate, special

from xalloc._kernels import Array
from xalloc._kernels.severities.survival_integrals import SAME_POWER

# A table's panels are divided until neither of its coordinates changes by more than this across one.
PANEL = 0.5
_NODES, _WEIGHTS = special.roots_sh_legendre(3)


def _differences(tails: Array, upper: Array, whole: Array | float = 1.0) -> Array:
    """Return the parts between rising edges, from the part beyond each: above it if ``upper``, else below."""
    signed = np.where(upper, -tails, tails)
    return np.maximum(np.diff(signed) + np.where(upper[:, 1:] != upper[:, :-1], whole, 0.0), 0)


def _gamma_between(shape: Array, edges: Array) -> Array:
    upper = edges > np.maximum(shape, 1.1)  # under 1.1, SciPy's upper function is 50 times as slow
    # Each function returns at once at 0, where the other one gives the value.
    above, below = np.where(upper, edges, np.inf), np.where(upper, 0, edges)
    return _differences(special.gammaincc(shape, above) + special.gammainc(shape, below), upper)


class ClaimFamily(ABC):
    """Shapes are a column, and ``edges`` has a rising row for each of them."""

    low, high = 0.0, np.inf

    @abstractmethod
    def between(self, shape: Array, edges: Array, power: int) -> Array:
        """Return ``E[Z**power]`` over each interval between two edges."""

    @abstractmethod
    def exceeded(self, shape: Array, probability: Array) -> Array:
        """Return the amounts that are exceeded with some probabilities."""

    def draw(self, rng: Generator, shape: Array) -> Array:
        return self.exceeded(shape, 1 - rng.random(len(shape)))

    def tail_index(self, shape: Array) -> Array:
        """Return the order from which moments are infinite."""
        return np.full(shape.shape, np.inf)


class Lognormal(ClaimFamily):
    def between(self, shape: Array, edges: Array, power: int) -> Array:
        score = np.log(edges) / shape - power * shape
        return np.exp((power * shape) ** 2 / 2) * _differences(special.ndtr(-np.abs(score)), score > 0)

    def exceeded(self, shape: Array, probability: Array) -> Array:
        return np.exp(-shape * special.ndtri(probability))

    def draw(self, rng: Generator, shape: Array) -> Array:
        return np.exp(shape * rng.standard_normal(len(shape)))


class Gamma(ClaimFamily):
    def between(self, shape: Array, edges: Array, power: int) -> Array:
        return special.poch(shape, power) * _gamma_between(shape + power, edges)

    def exceeded(self, shape: Array, probability: Array) -> Array:
        return special.gammainccinv(shape, probability)

    def draw(self, rng: Generator, shape: Array) -> Array:
        return rng.standard_gamma(shape)


class Weibull(ClaimFamily):
    def between(self, shape: Array, edges: Array, power: int) -> Array:
        hazard = edges**shape
        if power:
            return special.gamma(1 + power / shape) * _gamma_between(1 + power / shape, hazard)
        return np.nan_to_num(np.exp(-hazard[:, :-1]) * -np.expm1(-np.diff(hazard)))

    def exceeded(self, shape: Array, probability: Array) -> Array:
        return (-np.log(probability)) ** (1 / shape)


class Pareto(ClaimFamily):
    """``P(Z > z) = z**-shape`` from 1 on."""

    low = 1.0

    def between(self, shape: Array, edges: Array, power: int) -> Array:
        logs, rise = np.log(np.maximum(edges, 1)), power - shape
        widths = np.nan_to_num(np.diff(logs), posinf=np.inf)
        integral = np.where(rise == 0, widths, np.expm1(rise * widths) / rise)
        return np.where(widths > 0, shape * np.exp(rise * logs[:, :-1]) * integral, 0.0)

    def exceeded(self, shape: Array, probability: Array) -> Array:
        return probability ** (-1 / shape)

    def tail_index(self, shape: Array) -> Array:
        return shape


def from_line(nodes: Array, bounded: bool) -> Array:
    """Map the whole line to a table's amounts, which are in ``(0, 1)`` if it is bounded."""
    return special.expit(nodes) if bounded else np.exp(nodes)


@dataclass(frozen=True, eq=False)
class Tabulated(ClaimFamily):
    """Any other distribution, by ``log(P(Z > z) / P(Z <= z))`` at some ``nodes``.

    The nodes are ``log z``, or the logit of ``z`` if it is ``bounded`` by 1. In these coordinates both tails
    are nearly straight. A monotone cubic joins the nodes (Fritsch and Butland, 1984), and past the last an
    unbounded tail goes on as a power.
    """

    nodes: Array
    log_odds: Array
    bounded: bool

    @property
    def high(self) -> float:  # type: ignore[override]
        return 1.0 if self.bounded else np.inf

    @cached_property
    def _curve(self) -> interpolate.PchipInterpolator:
        return interpolate.PchipInterpolator(self.nodes, self.log_odds)

    @cached_property
    def _panels(self) -> Array:
        counts = np.ceil(np.maximum(np.diff(self.nodes), -np.diff(self.log_odds)) / PANEL)
        return np.interp(np.arange(counts.sum() + 1), np.append(0, counts.cumsum()), self.nodes)

    @cached_property
    def _index(self) -> float:
        slope = (self.log_odds[-2] - self.log_odds[-1]) / (self.nodes[-1] - self.nodes[-2])
        whole = round(slope)
        return np.inf if self.bounded else float(whole if abs(slope - whole) < SAME_POWER else slope)

    def _integral(self, start: Array, stop: Array, power: int) -> Array:
        at = start[..., None] + (stop - start)[..., None] * _NODES
        odds = self._curve(at)
        logs = power * (special.log_expit(at) if self.bounded else at) - np.abs(odds)
        density = -self._curve(at, 1) * np.exp(logs) / (1 + np.exp(-np.abs(odds))) ** 2
        # The rule's own error in the panel's probability, which is known, is taken out.
        mass = (-self._curve(at, 1) * special.expit(odds) * special.expit(-odds)) @ _WEIGHTS
        first, last = self._curve(start), self._curve(stop)
        known = special.expit(first) * special.expit(-last) * -np.expm1(last - first)
        return known * np.divide(density @ _WEIGHTS, mass, out=np.zeros(mass.shape), where=mass > 0)

    @cached_property
    def _cumulative(self) -> dict[int, tuple[Array, Array]]:
        """For each power, the moment below each end of a panel, and the moment above it."""
        out = {}
        for power in (1, 2):
            parts = self._integral(self._panels[:-1], self._panels[1:], power)
            last = special.expit(self.log_odds[-1]) * from_line(self.nodes[-1], self.bounded) ** power
            rest = last / (1 - power / self._index) if self._index > power else np.inf
            out[power] = np.append(0, parts.cumsum()), np.append(parts[::-1].cumsum()[::-1], 0) + rest
        return out

    def between(self, shape: Array, edges: Array, power: int) -> Array:
        at = (special.logit(edges.clip(0, 1)) if self.bounded else np.log(edges)).clip(*self._panels[[0, -1]])
        odds, inside = self._curve(at), (edges > 0) & (edges < self.high)
        upper = (edges >= self.high) | (inside & (odds < 0))
        if not power:
            return _differences(special.expit(-np.abs(odds)) * inside, upper)
        below, above = self._cumulative[power]
        panel = np.searchsorted(self._panels, at, "right") - 1
        into = self._integral(self._panels[panel], at, power)
        upper = upper if above[0] < np.inf else edges == np.inf
        tails = np.where(inside, np.where(upper, above[panel] - into, below[panel] + into), 0.0)
        return _differences(tails, upper, above[0])

    @cached_property
    def _inverse(self) -> Callable[[Array], Array]:
        nodes = np.interp(
            np.arange(0, len(self._panels) - 1, 1 / 16), np.arange(len(self._panels)), self._panels
        )
        odds = -self._curve(nodes)
        return lambda log_odds: np.interp(-log_odds, odds, nodes)

    def exceeded(self, shape: Array, probability: Array) -> Array:
        return from_line(self._inverse(special.logit(probability + 0 * shape)), self.bounded)

    def tail_index(self, shape: Array) -> Array:
        return np.full(shape.shape, self._index)
