"""What the step does to a pool's standard deviations, and the step that a pool needs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xalloc._base.checks import Fault, report
from xalloc._base.lattice import axis, positions, step_of
from xalloc._base.variables import Variables, split_name
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.infinities import times
from xalloc._kernels.pools.factor import Factor
from xalloc._kernels.pools.plan import Draws
from xalloc._kernels.pools.sources import Source
from xalloc._kernels.tolerances import DISCRETIZATION_TOLERANCE
from xalloc._models.shared.claim_moments import ClaimMoments, Facts
from xalloc._models.shared.datasets import in_floats, stamped
from xalloc._models.shared.kind import Sources, batch_dims, field_of, kind_of, model_variables
from xalloc._severity.step_size import Volumes, fine_enough, settled

#: The attribute of ``k`` that says that xalloc chose the step, and so may choose again.
CHOSEN = "chosen"
# Amounts are measured in this step while one is chosen: it is so fine that no amount is mistaken for 0.
PROVISIONAL_STEP = 2.0**-20
# Every loss is a sum or a difference of these, unless a pool has other amounts too.
_TRIALS = ("trial_loss", "row_loss")
_KINKS = ("claim_deductible", "claim_limit", "inuring_attachment", "inuring_limit", "inuring_franchise")
_OUTCOMES = ("amount", "event_loss", "entry_loss", *_TRIALS, *_KINKS)
_SHARES = ("claim_coinsurance", "inuring_share")
# A cover with an amount of fewer steps may be thin enough to show what any step does to a claim.
THIN = 20


@dataclass(frozen=True)
class Spread:
    """The sums over some risks, in steps, from which the variance of their total follows."""

    draws: Draws
    #: The mean of one draw from each source.
    means: Array
    #: The draws' own variances, and then the sums of `Facts`' claims, square and added.
    sums: Array

    def __add__(self, other: Spread) -> Spread:
        return Spread(self.draws, self.means + other.means, self.sums + other.sums)

    @property
    def variance(self) -> float:
        return float(self.sums[0] + _between(self.draws, self.means))


def _between(draws: Draws, means: Array) -> Array:
    """Return the variance that comes from the numbers of draws, given each source's mean."""
    with np.errstate(invalid="ignore"):
        terms = (
            c * np.square(sum(times(n, means[s]) for s, n in loading.items())) for c, loading in draws.terms
        )
        return sum(terms, np.zeros(means.shape[1:]))


def _per_draw(source: Source) -> tuple[Facts, Array]:
    """Return the rows' facts for one draw, and what the spread of their counts adds to their squares."""
    first, second = source.moments("true")
    curves = getattr(source, "curves", None)
    if not isinstance(curves, ClaimMoments):  # it lies on the lattice as it was given
        return Facts(0 * first, first, second, 0 * first, second, 0 * first, 0 * first), 0 * first
    facts = Facts(*curves.by_row(curves.facts).T)
    return Facts(*times(first, np.array(facts))), times(second - first, facts.mean**2)


class ChunkMoments:
    """A chunk of a pool, for one element of its batch, as a plan over claim moments."""

    def __init__(self, pool: Variables, alone: bool = False) -> None:
        self._pool, self.sources, self.size = pool, Sources(alone=alone), len(pool.risks)
        self.draws = kind_of(pool).plan(replace(pool, moments_only=True), self.sources).draws()
        self._sums, self._means = np.zeros((len(Facts._fields) + 1, self.size)), np.zeros(len(self.sources))
        with np.errstate(invalid="ignore"):
            for number, source in self.sources.single.items():
                facts, counts = _per_draw(source)
                self._add(source.risks, times(self.draws.mean[number], np.array([*facts, counts])))
                self._means[number] = facts.mean.sum()
            for first, factor in self.sources.factors.items():
                self._add_factor(range(first, first + len(factor)), factor)
            #: Each risk's facts, summed over its claims of a year.
            self.facts = year = Facts(*self._sums[:-1])
            sums = np.sum([year.square + self._sums[-1], year.claims, year.square, year.added], axis=1)
        self.spread = Spread(self.draws, self._means, sums)

    def _add(self, risks: Array, values: Array) -> None:
        self._sums += [np.bincount(risks, each, self.size) for each in values]

    def _add_factor(self, numbers: range, factor: Factor) -> None:
        assert isinstance(factor.curves, ClaimMoments)
        facts = Facts(*factor.curves.by_row(factor.curves.facts).T)
        p, pq = (each[:, 0] for each in factor.over_states(np.array([[self.draws.mean[n]] for n in numbers])))
        self._add(factor.risks, np.array([*(p * np.array(facts)), (pq - p) * facts.mean**2]))
        self._means[numbers] = factor.means(facts.mean, np.zeros(len(p)), 1)[:, 0]

    @cached_property
    def variances(self) -> Array:
        """Each risk's variance before discretization."""
        if self.sources.factors:
            return ChunkMoments(self._pool, alone=True).variances
        means = np.array([np.bincount(s.risks, _per_draw(s)[0].mean, self.size) for s in self.sources])
        with np.errstate(invalid="ignore"):
            return self.facts.own_square + self._sums[-1] + _between(self.draws, means)

    def faults(self) -> list[Fault]:
        """Find the risks whose means may have been moved by terms that lie between two points."""
        if not len(
            where := np.flatnonzero(self.facts.shift > DISCRETIZATION_TOLERANCE * np.abs(self.facts.mean))
        ):
            return []
        problem = "A cover, or a deductible or limit between two lattice points may move the mean by over 1%"
        remedy = "Discretize the severity with a smaller step, ideally one that divides them."
        moved = self.facts.shift[where[0]] / self.facts.mean[where[0]]
        return [Fault(problem, remedy, float(moved), "risk", where, fatal=False)]


def may_be_moved(variables: Mapping[str, xr.Variable], step: float) -> bool:
    """Say, without computing a lazy variable, whether the lattice may have changed a variance."""

    def moves(prefix: str, name: str, variable: xr.Variable) -> bool:
        if name == "claim_unbiased":
            return f"{prefix}amount" in variables
        if name not in ("event_unbiased", *_SHARES, *_KINKS):
            return name in ("variance_added", *_TRIALS)
        if variable.chunks is not None:
            return True
        if name == "event_unbiased":
            return bool(variable.values.any())
        values = variable.values if name in _SHARES else positions(variable.values, step)
        if name.startswith("inuring") and name in _KINKS:
            jumps = name == "inuring_franchise" and values.any()
            if jumps or np.any((values > 0) & (values < THIN)):
                return True
        return bool(np.any(values != np.floor(values)))

    return any(moves(*split_name(name), variable) for name, variable in variables.items())


def is_movable(ds: xr.Dataset) -> bool:
    """Say whether xalloc chose the pool's step and the pool can go to another, as it holds no table."""
    tables = any(split_name(d)[1] == "k" for v in model_variables(ds).values() for d in v.dims)
    if "k" not in ds.coords:
        return any(name in ds for name in _TRIALS)
    return bool(ds["k"].attrs.get(CHOSEN)) and not tables


def on_step(ds: xr.Dataset, step: float, chosen: bool = True) -> xr.Dataset:
    """Put a pool whose amounts are stored as they were given on another lattice."""
    k = axis("k", 2, step)
    k.attrs |= {CHOSEN: 1} if chosen else {}
    return stamped(ds.assign_coords(k=k).copy())


def _models(whole: Variables) -> Iterator[Variables]:
    sizes = {str(d): n for v in whole.named.values() for d, n in v.sizes.items()}
    dims = list(map(str, batch_dims(whole.named)))
    for index in np.ndindex(*(sizes[d] for d in dims)):
        pool = whole.isel(**dict(zip(dims, index, strict=True)))
        yield replace(pool, named=pool.named | kind_of(pool).census(pool))


def _needed(pool: Variables) -> float:
    found = ChunkMoments(pool)
    volumes = Volumes(found.facts.claims, found.facts.mean * pool.step, found.facts.square * pool.step**2)
    return fine_enough(found.spread.variance * pool.step**2, volumes)


def _exact_amounts(whole: Variables) -> Array | None:
    """Return the amounts whose common divisor, as a step, would leave the pool as it is, if any."""
    named = [(split_name(name)[1], variable.values) for name, variable in whole.named.items()]
    money = [(name, values) for name, values in named if field_of(name).money]
    in_part = any(name in _SHARES and (values % 1).any() for name, values in named)
    if in_part or any(name not in _OUTCOMES for name, _ in money):
        return None
    return np.concatenate([np.abs(values).ravel() for _, values in money])


def with_chosen_step(ds: xr.Dataset, most: float = np.inf) -> xr.Dataset:
    """Give a checked pool of amounts the coarsest step that is fine enough for every model in its batch.

    Any kind can use this, if its plan takes the claims from ``curves_of``.
    """
    loaded = {name: xr.Variable(v.dims, v.values) for name, v in model_variables(ds).items()}
    whole = in_floats(loaded, ds.sizes["risk"], PROVISIONAL_STEP)
    if ds.chunks:  # its values have not been checked yet
        report([each for each in kind_of(whole).faults(whole) if each.fatal], ds.coords)
    step = settled(min(map(_needed, _models(whole)), default=np.inf), _exact_amounts(whole))
    return on_step(ds, min(step, most))


def rechosen(ds: xr.Dataset) -> xr.Dataset:
    """Make a chosen step finer, if a change to the pool calls for that."""
    return with_chosen_step(ds, step_of(ds)) if is_movable(ds) and "k" in ds.coords else ds
