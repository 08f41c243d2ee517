"""A pool as it was described, which gives a model on any lattice and chooses the first step to try."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from xalloc._base.dask import ByRisk, PerChunk
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Groups, Model
from xalloc._engine.router import pmf_at
from xalloc._kernels import Array
from xalloc._kernels.severities.payment_pieces import Discretization
from xalloc._kernels.tolerances import ROUGH_SOLVER_TOLERANCE, SOLVER_TOLERANCE
from xalloc._models.shared.step_variance import Summary
from xalloc._severity.step_size import divisor, round_step

# The first lattice has at least LEAST_POINTS up to the amount asked about, but at most MOST_AT_FIRST between
# the pool's mean and that amount.
LEAST_POINTS, MOST_AT_FIRST = 2**10, 2**13
# With so many claims in a year few frequencies count, so that a lattice may have so many times the points.
MANY_CLAIMS, MORE_POINTS = 100, 8
# So many pairs of a state and a risk cost as much as a whole pool with no factor.
STATE_RISKS = 500
# A cap lies this part past the amount asked about, and then this many steps more.
CAP_MARGIN, CAP_STEPS = 1.05, 128
# A lattice on which every claim is censored at once has this part of the pool's step, and adds no variance.
TINY_STEP = 2.0**-44
# The bulk of the total lies within so many standard deviations of its mean.
DEVIATIONS = 8
# Within so many standard deviations of the mean, a tail is taken to have at least this probability.
NEAR, LIKELY_TAIL = 3.5, 1e-4
# What a large table leaves out of each claim's mean, as a part of the probability of the years in question.
LEFT_OUT = 1e-4
# Lattices that a model keeps, since the steps of one call often come again, unless their tables
# may have so many cells.
KEPT, KEPT_CELLS = 3, 2**22
# A default table ends at the mean plus so many deviations. If it has few curves, it goes on to the most
# points, within the most cells.
TABLE_DEVIATIONS, TABLE_POINTS, TABLE_CELLS = 12, 2**17, 2**24


@dataclass
class Accuracy:
    """The finest step behind a result, and the largest estimated relative errors of its sums and parts."""

    step: float | None = None
    total_error: float = 0.0
    part_error: float = 0.0

    @property
    def settings(self) -> dict[str, float]:
        """What a result records; nothing if no step was chosen for it."""
        return {} if self.step is None else asdict(self)

    def add(self, step: float, total_error: float = 0.0, part_error: float = 0.0) -> None:
        self.step = min(self.step, step) if self.step and step else self.step or step
        self.total_error, self.part_error = (
            max(self.total_error, total_error),
            max(self.part_error, part_error),
        )


def _rounded_up(amount: float) -> float:
    """Round to one of two amounts in each doubling, so that neighbouring questions share their lattices."""
    return 2.0 ** (math.ceil(2 * math.log2(amount)) / 2) if amount < np.inf else amount


class DescribedModel(Model):
    """Its own unit is 1, so it speaks in amounts. ``table_step`` is that of the pool's tables along ``k``.

    ``opened`` makes the model on a step, and ``summarized`` sums up its claims under a cap in amounts, and
    ``loaded`` makes it again from a pool that is not lazy.
    """

    def __init__(
        self,
        chunks: PerChunk,
        table_step: float,
        opened: Callable[[float, Discretization], LatticeModel],
        summarized: Callable[[float], Summary],
        loaded: Callable[[], DescribedModel],
        accuracy: Accuracy,
    ) -> None:
        super().__init__(chunks, 1.0)
        self.table_step, self.accuracy, self._opened, self._summarized = (
            table_step,
            accuracy,
            opened,
            summarized,
        )
        self._loaded = loaded
        self._lattices: dict[tuple[float, Discretization], LatticeModel] = {}
        self._summaries: dict[float, Summary] = {}
        #: The claims with no cap, but for those of infinite variance.
        self.whole_claims = self._summaries[np.inf] = summarized(np.inf)

    @property
    def in_memory(self) -> DescribedModel:
        """The same model as one chunk."""
        return self._loaded() if self.chunks.lazy else self

    def in_steps(self, amounts: ArrayLike) -> Array:
        return np.asarray(amounts, dtype=float)

    def summary(self, size: float) -> Summary:
        """Sum up the claims as a question about an amount of this size sees them."""
        if (cap := _rounded_up(size)) >= self.whole_claims.largest:
            return self.whole_claims
        if cap not in self._summaries:
            self._summaries[cap] = self._summarized(cap)
        return self._summaries[cap]

    @property
    def is_continuous(self) -> bool:
        return self.whole_claims.continuous > 0

    @cached_property
    def point_factor(self) -> int:
        """How many times the usual number of points a lattice may have."""
        return MORE_POINTS if self.whole_claims.volumes.claims.sum() > MANY_CLAIMS else 1

    @property
    def point_cost(self) -> float:
        """What a point costs beside the usual. With few claims, a factor's states need every frequency."""
        work = len(self.whole_claims.spread.means) * min(self.size, MANY_CLAIMS)
        return 1 / MORE_POINTS if self.point_factor > 1 else max(work / STATE_RISKS, 1)

    @property
    def is_smooth(self) -> bool:
        """Whether a year has so many claims that a step mostly adds to the variance, with its square."""
        return self.whole_claims.continuous > MANY_CLAIMS

    @cached_property
    def divisor(self) -> float:
        """The coarsest step on which every claim lies, or 0 if there is none."""
        return 0.0 if self.is_continuous else divisor(self.whole_claims.breaks[0])

    @cached_property
    def usual(self) -> float:
        """The size of a total in a bad but ordinary year, for a question that names no amount."""
        claims = self.summary(self.whole_claims.bulk or self.table_step)
        one = float(claims.volumes.square.sum()) / claims.mean if claims.mean else self.table_step
        return claims.mean + 2 * claims.deviation + one

    def width(self, size: float) -> float:
        """Return about how wide a range of totals a question about an amount must solve."""
        claims = self.summary(size)
        return max(size - claims.mean, 0) + min(DEVIATIONS * claims.deviation, claims.mean)

    def tail_size(self, threshold: float) -> float:
        """Return the size of a question about the totals above an amount, which may be all but sure."""
        claims = self.summary(threshold) if threshold > 0 else self.whole_claims
        return self.usual if threshold <= max(claims.mean - DEVIATIONS * claims.deviation, 0) else threshold

    def first_step(self, size: float) -> float:
        """Apply the rule for a step to the claims capped at this amount, which must be resolved too."""
        claims, size = self.summary(size), _rounded_up(size)
        step = min(claims.needed_step, size / LEAST_POINTS)
        most = MOST_AT_FIRST * self.point_factor
        return round_step(max(step, (size - claims.mean) / most, self.width(size) / 2**20))

    def cap(self, size: float, step: float) -> float:
        """Return the position at which claims are censored for a question about this amount."""
        return float(math.ceil(CAP_MARGIN * _rounded_up(size) / step) + CAP_STEPS)

    def negligible(self, size: float) -> float:
        claims = self.summary(size)
        return (
            LEFT_OUT * LIKELY_TAIL * bool(self.is_continuous and size < claims.mean + NEAR * claims.deviation)
        )

    def lattice(self, step: float, discretization: Discretization) -> LatticeModel:
        if (found := self._lattices.pop((step, discretization), None)) is None:
            cells = self.whole_claims.tabled() / step
            kept = list(self._lattices.items())[1 - KEPT :] if cells < KEPT_CELLS else []
            self._lattices = dict(kept)
            found = self._opened(step, replace(discretization, rough=(rough := step != self.divisor)))
            found.tolerance = ROUGH_SOLVER_TOLERANCE if rough else SOLVER_TOLERANCE
        self._lattices[step, discretization] = found
        return found

    def censored(self, size: float, step: float, keeps_tail: bool = True) -> LatticeModel:
        """Return a lattice that is the described model's up to an amount."""
        if self.whole_claims.largest <= (cap := self.cap(size, step)) * step:
            cap, keeps_tail = np.inf, True
        return self.lattice(step, Discretization(cap, keeps_tail, self.negligible(size)))

    @property
    def tiny_step(self) -> float:
        return TINY_STEP * self.table_step

    @cached_property
    def moments(self) -> LatticeModel:
        """A lattice on which every positive claim is censored at once, and keeps its exact two moments."""
        return self._opened(self.tiny_step, Discretization(1.0, magnified=(0.0, 1.0)))

    @cached_property
    def log_no_loss(self) -> float:
        lattice = self._opened(self.tiny_step, Discretization(1.0, False, magnified=(0.0, 1.0)))
        return float(pmf_at(lattice, np.zeros(1, dtype=np.int64)).log()[0])

    def table_discretization(self, size: int | None = None) -> Discretization:
        """Return how claims go on the pool's own step, for a table of some totals or of all that matter."""
        claims, step = self.whole_claims, self.table_step
        if size is not None:
            return Discretization(size + 1.0)
        if claims.largest < np.inf:
            return Discretization()
        reach = max(claims.mean + TABLE_DEVIATIONS * claims.deviation, 0) / step
        room = min(TABLE_CELLS / max(claims.curves, 1), TABLE_POINTS)
        return Discretization(float(math.ceil(max(reach, room, min(claims.bulk / step + 1, 8 * room)))))

    def means(self, groups: Groups) -> ByRisk:
        self.accuracy.add(0.0)
        return self.moments.means(groups) * self.tiny_step

    def covariances(self, groups: Groups) -> Array:
        self.accuracy.add(0.0)
        return self.moments.covariances(groups) * self.tiny_step**2

    def variances(self) -> ByRisk:
        return self.moments.variances() * self.tiny_step**2
