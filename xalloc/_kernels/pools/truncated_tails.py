"""A summary of the claims that lie beyond their severities' grids, and of the counts beyond their tables."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.infinities import times
from xalloc._kernels.counts.count_family import Family
from xalloc._kernels.severities.curves import Curves
from xalloc._kernels.tolerances import EPSILON, ROUND_OFF

# Tails share a summary if their numbers of claims are within so many powers of ten, or are all under RAREST.
DECADES, RAREST = 2, 1e-40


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
    #: The position of a risk whose grid ends first, unless the claims are events that the risks share.
    risk: int | None = None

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
            self.risk if self.truncation_point <= other.truncation_point else other.risk,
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


def _summary(curves: Curves, risks: Array, rows: Array, claims: Array, leverage: Array) -> Truncation:
    point, mass = (curves.by_row(values, rows) for values in (curves.truncation_point, curves.beyond))
    excess, square = lacking = curves.moments("excess")[:, rows]
    guessed = np.nan_to_num(lacking, posinf=0) @ claims[rows] * curves.guessed
    with np.errstate(all="ignore"):
        square = np.where(square == np.inf, np.inf, square - 2 * point * excess)
        density = (mass / np.maximum(curves.moments("censored")[0, rows], mass)).max()
    return Truncation(
        point.min(),
        point.max(),
        point.min(where=mass > ROUND_OFF, initial=np.inf),
        count := float(claims[rows] @ mass),
        count,
        float(leverage[rows] @ mass),
        density,
        float(claims[rows] @ excess),
        float(claims[rows] @ square),
        guessed[0],
        guessed[1],
        curves.capped,
        int(risks[rows[point.argmin()]]),
    )


def _magnitude(count: Array | float) -> Array:
    return np.floor(np.log10(np.maximum(count, RAREST)) / DECADES).astype(int)


@dataclass(frozen=True)
class TruncatedTails:
    """Summaries by the order of magnitude of a risk's number of such claims.

    One summary would pair the first truncation point, whose tail may be negligible, with all the mass.
    """

    by_magnitude: Mapping[int, Truncation] = field(default_factory=dict)

    @classmethod
    def of(cls, curves: Curves, risks: Array, claims: Array, leverage: Array) -> TruncatedTails:
        """Summarize some risks with these expected numbers of claims."""
        rows = np.flatnonzero((curves.by_row(curves.truncation_point) < np.inf) & (claims > 0))
        if not len(rows):
            return cls()
        sizes = _magnitude(claims[rows] * curves.by_row(curves.beyond, rows))
        return cls(
            {
                n: _summary(curves, risks, rows[sizes == n], claims, leverage)
                for n in np.unique(sizes).tolist()
            }
        )

    @classmethod
    def single(cls, tail: Truncation) -> TruncatedTails:
        return cls({int(_magnitude(tail.count)): tail})

    def __bool__(self) -> bool:
        return bool(self.by_magnitude)

    def __iter__(self) -> Iterator[Truncation]:
        return iter(self.by_magnitude.values())

    def __add__(self, other: TruncatedTails) -> TruncatedTails:
        own, theirs = self.by_magnitude, other.by_magnitude
        return TruncatedTails({**own, **theirs} | {n: own[n] + theirs[n] for n in own.keys() & theirs})

    def each(self, change: Callable[[Truncation], Truncation]) -> TruncatedTails:
        changed = {n: change(tail) for n, tail in self.by_magnitude.items()}
        return TruncatedTails({n: tail for n, tail in changed.items() if tail})

    def shifted(self, first: int) -> TruncatedTails:
        """Count the risks' positions from the start of the pool, in which their chunk starts at ``first``."""
        return self.each(lambda tail: tail if tail.risk is None else replace(tail, risk=tail.risk + first))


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
