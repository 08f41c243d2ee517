"""What a model's cumulant function says of its total, by Chernoff's bound."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from xalloc._kernels import Array

#: Tilts, per step, at which every model's cumulant function is first found.
TILTS = 2.0 ** np.arange(-28, 7, 0.5)
# A milder tilt, which shortens the transforms, may make a total this much less likely (in logs).
MILDER = 3.5
# An FFT grid may be this much longer, in logs, than the best bound would allow.
LONGER = 0.3
# An FFT grid from 0 to here costs less than finding where the distribution starts.
SHORT_FFT = 2**13
# Tilts that differ by this part give much the same bound.
NEAR = 0.1
LARGEST_TOTAL = 2.0**60


class Cumulants:
    """The function is ``find``, which may cost a pass over a pool, so its values are kept."""

    def __init__(self, find: Callable[[Array], Array], first: Array, largest: float) -> None:
        self.largest = min(largest, LARGEST_TOTAL)
        self._find, self._tilts, self._values = find, np.zeros(1), np.zeros(1)
        self._keep(TILTS, first)

    def _keep(self, tilts: Array, values: Array) -> None:
        self._tilts, index = np.unique(np.concatenate([self._tilts, tilts]), return_index=True)
        # A value that has underflowed would make any total look impossible.
        self._values = np.concatenate([self._values, np.where(values > -np.inf, values, np.inf)])[index]

    def _learn(self, tilts: Array) -> None:
        self._keep(tilts, self._find(tilts))

    def _both_sides(self) -> None:
        if self._tilts[0] == 0:
            self._learn(-TILTS)

    def _minimize(self, objective: Callable[[Array, Array], Array], flat: float) -> tuple[Array, int]:
        """Search the tilts, more finely while one between them could be over ``flat`` better."""
        for attempt in range(4):
            with np.errstate(all="ignore"):
                values = objective(self._tilts, self._values)
            best = int(values.argmin())
            near = [max(best - 1, 0), min(best + 1, len(values) - 1)]
            if attempt == 3 or not np.isfinite(values[best]) or self._room(values, best, near) <= flat:
                break
            self._learn(np.linspace(self._tilts[near[0]], self._tilts[near[1]], 18)[1:-1])
        return values, best

    def _room(self, values: Array, best: int, near: list[int]) -> float:
        """Return how far a convex function could dip between the best tilt and its two neighbours."""
        rises, widths = values[near] - values[best], np.abs(self._tilts[near] - self._tilts[best])
        # Next to a tilt at which the function ends, a near miss is as good as a hit.
        counts = (widths > 0) & ((rises < np.inf) | (widths > NEAR * abs(self._tilts[best])))
        return float(np.max(rises[counts] * (widths.max() / widths[counts]), initial=0))

    def reach(self, log_p: float) -> float:
        """Return a total that is exceeded with probability under ``exp(log_p)``."""

        def log_total(t: Array, cgf: Array) -> Array:
            return np.where(t > 0, np.log(np.maximum(cgf - log_p, 1e-300) / t), np.inf)

        values, best = self._minimize(log_total, np.inf if self.largest < SHORT_FFT else 1e3)
        return min(np.ceil(np.exp(values[best])), self.largest)

    def log_above(self, total: float) -> float:
        """Bound the log of the probability of ``total`` or more."""
        values, best = self._minimize(lambda t, cgf: np.where(t >= 0, cgf - t * total, np.inf), np.inf)
        return float(values[best])

    def log_beyond(self, totals: Array) -> Array:
        """Give `log_above` for many totals, from the tilts in hand."""
        known = (self._tilts >= 0) & (self._values < np.inf)
        return np.where(totals > self.largest, -np.inf, self._bounds(known, totals))

    def _bounds(self, known: Array, totals: Array | float) -> Array:
        tilts, values = self._tilts[known], self._values[known]
        best = np.searchsorted(np.maximum.accumulate(np.diff(values) / np.diff(tilts)), totals)
        return np.minimum(values[best] - tilts[best] * totals, 0)

    def log_below(self, totals: Array | float) -> Array:
        """Bound the log of the probability of each total or less."""
        self._both_sides()
        known = (self._tilts <= 0) & (self._values < np.inf)
        return np.where(np.asarray(totals) < 0, -np.inf, self._bounds(known, totals))

    def tilt(self, total: float, downward: bool = False, milder: float = MILDER) -> float:
        """Find the mildest tilt under which ``total`` is about as likely as it can be.

        ``downward`` prefers, if one is needed, the tilt that serves the most totals below it.
        """
        if self.log_above(total) == 0:
            self._both_sides()
        values, best = self._minimize(lambda t, cgf: cgf - t * total, 2 * milder)
        near = self._tilts[values <= values[best] + milder]
        return float(near[0] if downward and near[-1] < 0 else near[np.abs(near).argmin()])

    def span(self, tilt: float, log_p: float) -> tuple[int, int]:
        """Return the totals below which, and from which on, the tilted pmf has under ``exp(log_p)``."""
        if not tilt and (high := self.reach(log_p)) < SHORT_FFT:
            return 0, int(high) + 1
        self._both_sides()
        own = self._values[np.searchsorted(self._tilts, tilt)]

        def ends(t: Array, cgf: Array) -> tuple[Array, Array]:
            end = (cgf - own - log_p) / (t - tilt)
            return np.where(t < tilt, end, -np.inf), np.where(t > tilt, end, np.inf)

        with np.errstate(all="ignore"):
            low = max(ends(self._tilts, self._values)[0].max(), 0)
            values, best = self._minimize(
                lambda t, cgf: np.log(np.maximum(ends(t, cgf)[1] - low, 1)), 1e3 if not tilt else LONGER
            )
            high = min(low + np.exp(values[best]), LARGEST_TOTAL)
            if (
                tilt
                and np.sort(widths := high - ends(self._tilts, self._values)[0].clip(0))[1]
                > (1 + LONGER) * widths.min()
            ):
                self._minimize(lambda t, cgf: np.log(np.maximum(high - ends(t, cgf)[0], 1)), LONGER)
            return int(max(ends(self._tilts, self._values)[0].max(), 0)), int(high) + 2
