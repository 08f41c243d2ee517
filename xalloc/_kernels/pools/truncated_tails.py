"""A summary of the claims that lie beyond their severities' grids, and of the counts beyond their tables."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xalloc._kernels import Array
from xalloc._kernels.counts.count_family import Family
from xalloc._kernels.severities.curves import Curves, times
from xalloc._kernels.tolerances import ROUND_OFF


@dataclass(frozen=True)
class Cut:
    """Such a claim is at least its grid's edge, where it stands as an atom, and is otherwise unknown."""

    #: The first edge, the last, and the first beyond which there is more than round-off.
    edge: float = np.inf
    last: float = 0.0
    plain_edge: float = np.inf
    #: Their expected number; the same with every state of a mixture counted in full; and a
    #: multiple of it that allows for how one claim changes the law of the others.
    count: float = 0.0
    most: float = 0.0
    leverage: float = 0.0
    #: The highest ratio, over the risks, of the mass beyond a grid to the mean claim.
    density: float = 0.0
    #: Their expected sum, and sum of squares, over the edge.
    excess: float = 0.0
    square: float = 0.0
    #: The parts of the excess, and of the mean square that the atoms lack, that may be only bounds.
    guessed: float = 0.0
    guessed_square: float = 0.0
    #: Whether a layer puts an end to every such claim.
    capped: bool = True

    @classmethod
    def of(cls, curves: Curves, claims: Array, leverage: Array) -> Cut:
        """Summarize some risks with these expected numbers of claims."""
        cut = np.flatnonzero((curves.by_row(curves.edge) < np.inf) & (claims > 0))
        if not len(cut):
            return cls()
        edge, mass = (curves.by_row(values, cut) for values in (curves.edge, curves.beyond))
        excess, square = lacking = curves.moments("excess")[:, cut]
        guessed = np.nan_to_num(lacking, posinf=0) @ claims[cut] * curves.guessed
        with np.errstate(all="ignore"):
            square = np.where(square == np.inf, np.inf, square - 2 * edge * excess)
            density = (mass / np.maximum(curves.moments("lumped")[0, cut], mass)).max()
        count, plain_edge = float(claims[cut] @ mass), edge.min(where=mass > ROUND_OFF, initial=np.inf)
        return cls(
            edge.min(),
            edge.max(),
            plain_edge,
            count,
            count,
            float(leverage[cut] @ mass),
            density,
            float(claims[cut] @ excess),
            float(claims[cut] @ square),
            guessed[0],
            guessed[1],
            curves.capped,
        )

    @classmethod
    def from_edge(cls, edge: float, excess: float) -> Cut:
        """Stand for outcomes of which only the least total is known."""
        return cls(edge, edge, edge, 1.0, 1.0, np.inf, 0.0, excess, np.nan, capped=False)

    def __bool__(self) -> bool:
        return bool(self.edge < np.inf)

    def __add__(self, other: Cut) -> Cut:
        return Cut(
            min(self.edge, other.edge),
            max(self.last, other.last),
            min(self.plain_edge, other.plain_edge),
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

    def drawn(self, mean: float, most: float, leverage: float) -> Cut:
        """Return the cut of a source that is drawn so often."""
        if not self or not mean:
            return Cut()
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
class CountCut:
    """The years in which a count is beyond its table, which the model lacks.

    In logs: their ``chance``, and their ``weight``, which is that times how much larger such a count is.
    """

    chance: float = -np.inf
    weight: float = -np.inf

    @classmethod
    def of(cls, count: Family, copies: Array | float = 1.0) -> CountCut:
        if np.all((logs := count.log_left_out()) == -np.inf):
            return cls()
        with np.errstate(divide="ignore"):
            logs = np.ravel(logs + np.log(copies))
        # A tail with a variance has its mean within twice its start.
        larger = np.ravel(2 * count.largest() / np.maximum(count.moments()[0], np.finfo(float).eps))
        return cls(
            *(float(np.logaddexp.reduce(each)) for each in (logs, logs + np.log(np.maximum(larger, 1))))
        )

    def __bool__(self) -> bool:
        return self.chance > -np.inf

    def __add__(self, other: CountCut) -> CountCut:
        return CountCut(
            float(np.logaddexp(self.chance, other.chance)), float(np.logaddexp(self.weight, other.weight))
        )
