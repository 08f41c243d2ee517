"""A summary of the claims that lie beyond their severities' grids, and of the counts beyond their tables."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.infinities import times
from xalloc._kernels.counts.count_family import Family
from xalloc._kernels.severities.curves import Curves
from xalloc._kernels.tolerances import EPSILON, ROUND_OFF


@dataclass(frozen=True)
class Truncation:
    """Claims beyond a grid. Each stands as an atom at the truncation point, and is otherwise unknown."""

    #: The first truncation point, the last, and the first beyond which there is more than round-off.
    truncation_point: float = np.inf
    last: float = 0.0
    plain_truncation_point: float = np.inf
    #: Their expected number; the same with every state of a mixture counted in full; and a
    #: multiple of it that allows for how one claim changes the distribution of the others.
    count: float = 0.0
    most: float = 0.0
    leverage: float = 0.0
    #: The highest ratio, over the risks, of the mass beyond a grid to the mean claim.
    density: float = 0.0
    #: Their expected sum, and sum of squares, in excess of the truncation point.
    excess: float = 0.0
    square: float = 0.0
    #: The parts of the excess, and of the mean square that the atoms lack, that may be only bounds.
    guessed: float = 0.0
    guessed_square: float = 0.0
    #: Whether a layer puts an end to every such claim.
    capped: bool = True

    @classmethod
    def of(cls, curves: Curves, claims: Array, leverage: Array) -> Truncation:
        """Summarize some risks with these expected numbers of claims."""
        truncated = np.flatnonzero((curves.by_row(curves.truncation_point) < np.inf) & (claims > 0))
        if not len(truncated):
            return cls()
        truncation_point, mass = (
            curves.by_row(values, truncated) for values in (curves.truncation_point, curves.beyond)
        )
        excess, square = lacking = curves.moments("excess")[:, truncated]
        guessed = np.nan_to_num(lacking, posinf=0) @ claims[truncated] * curves.guessed
        with np.errstate(all="ignore"):
            square = np.where(square == np.inf, np.inf, square - 2 * truncation_point * excess)
            density = (mass / np.maximum(curves.moments("censored")[0, truncated], mass)).max()
        count, plain_truncation_point = (
            float(claims[truncated] @ mass),
            truncation_point.min(where=mass > ROUND_OFF, initial=np.inf),
        )
        return cls(
            truncation_point.min(),
            truncation_point.max(),
            plain_truncation_point,
            count,
            count,
            float(leverage[truncated] @ mass),
            density,
            float(claims[truncated] @ excess),
            float(claims[truncated] @ square),
            guessed[0],
            guessed[1],
            curves.capped,
        )

    @classmethod
    def from_point(cls, truncation_point: float, excess: float) -> Truncation:
        """Stand for outcomes of which only the least total is known."""
        return cls(
            truncation_point,
            truncation_point,
            truncation_point,
            1.0,
            1.0,
            np.inf,
            0.0,
            excess,
            np.nan,
            capped=False,
        )

    def __bool__(self) -> bool:
        return bool(self.truncation_point < np.inf)

    def __add__(self, other: Truncation) -> Truncation:
        return Truncation(
            min(self.truncation_point, other.truncation_point),
            max(self.last, other.last),
            min(self.plain_truncation_point, other.plain_truncation_point),
            self.count + other.count,
            self.most + other.most,
            self.leverage + other.leverage,
            max(self.density, other.density),
            self.excess + other.excess,
            self.square + other.square,
            self.guessed + other.guessed,
            self.guessed_square + other.guessed_square,
            self.capped and other.capped,
        )

    def drawn(self, mean: float, most: float, leverage: float) -> Truncation:
        """Return the summary for a source that is drawn so often."""
        if not self or not mean:
            return Truncation()
        return replace(
            self,
            count=self.count * mean,
            most=self.most * most,
            leverage=float(times(self.leverage, leverage)),
            excess=self.excess * mean,
            square=self.square * mean,
            guessed=self.guessed * mean,
            guessed_square=self.guessed_square * mean,
        )


@dataclass(frozen=True)
class CountTruncation:
    """The years in which a count is beyond its table, which the model lacks.

    ``log_probability`` is the log of their probability. ``weight`` adds to it the log of how many times
    larger than its mean such a count is.
    """

    log_probability: float = -np.inf
    weight: float = -np.inf

    @classmethod
    def of(cls, count: Family, copies: Array | float = 1.0) -> CountTruncation:
        if np.all((logs := count.log_left_out()) == -np.inf):
            return cls()
        with np.errstate(divide="ignore"):
            logs = np.ravel(logs + np.log(copies))
        # A tail with a variance has its mean within twice its start.
        larger = np.ravel(2 * count.largest() / np.maximum(count.moments()[0], EPSILON))
        return cls(
            *(float(np.logaddexp.reduce(each)) for each in (logs, logs + np.log(np.maximum(larger, 1))))
        )

    def __bool__(self) -> bool:
        return self.log_probability > -np.inf

    def __add__(self, other: CountTruncation) -> CountTruncation:
        return CountTruncation(
            float(np.logaddexp(self.log_probability, other.log_probability)),
            float(np.logaddexp(self.weight, other.weight)),
        )
