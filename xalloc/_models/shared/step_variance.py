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
from xalloc._kernels.severities.curves import Curves
from xalloc._kernels.severities.described_claims import Support
from xalloc._kernels.severities.payment_pieces import Discretization
from xalloc._kernels.tolerances import DISCRETIZATION_TOLERANCE
from xalloc._models.shared.claim_moments import ClaimMoments, Facts
from xalloc._models.shared.datasets import in_floats, stamped
from xalloc._models.shared.kind import Sources, batch_dims, field_of, kind_of, model_variables
from xalloc._severity.step_size import Volumes, fine_enough, settled

#: The attribute of ``k`` that says that xalloc chose the step, and so may choose again.
CHOSEN = "chosen"
#: The attribute of ``k`` that says that the pool stands for its description, and the step only for tables.
AS_DESCRIBED = "described"
# Amounts are measured in this step while one is chosen: it is so fine that no amount is mistaken for 0.
PROVISIONAL_STEP = 2.0**-20
# Every loss is a sum or a difference of these, unless a pool has other amounts too.
_TRIALS = ("trial_loss", "row_loss")
_KINKS = ("claim_deductible", "claim_limit", "inuring_attachment", "inuring_limit", "inuring_franchise")
_OUTCOMES = ("amount", "event_loss", "entry_loss", *_TRIALS, *_KINKS)
_SHARES = ("claim_coinsurance", "inuring_share")
# A cover with an amount of fewer steps may be thin enough to show what any step does to a claim.
THIN = 20
# The step 1 is too coarse even for tables if the pool needs one under this.
FINEST_UNIT = 0.01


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
        #: Where described claims lie, each with the expected number of claims from each curve.
        self.supports: list[tuple[Support, Array]] = []
        with np.errstate(invalid="ignore"):
            for number, source in self.sources.single.items():
                facts, counts = _per_draw(source)
                self._add_support(
                    getattr(source, "curves", None), self.draws.mean[number] * source.moments("true")[0]
                )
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

    def _add_support(self, curves: Curves | None, claims: Array) -> None:
        if isinstance(curves, ClaimMoments) and curves.support and len(claims):
            self.supports.append((curves.support, curves.by_curve(claims)))

    def _add_factor(self, numbers: range, factor: Factor) -> None:
        assert isinstance(factor.curves, ClaimMoments)
        facts = Facts(*factor.curves.by_row(factor.curves.facts).T)
        p, pq = (each[:, 0] for each in factor.over_states(np.array([[self.draws.mean[n]] for n in numbers])))
        self._add(factor.risks, np.array([*(p * np.array(facts)), (pq - p) * facts.mean**2]))
        self._add_support(factor.curves, p)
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


@dataclass(frozen=True)
class Summary:
    """What a step is chosen from: some risks' claims, in amounts and after any cap."""

    step: float
    spread: Spread
    volumes: Volumes
    #: Before the cap: the claims' point masses and the edges of their densities, over the expected numbers
    #: of each.
    breaks: Array
    #: The expected number of continuous payments.
    continuous: float
    #: For each chunk and each of its tables: the number of continuous curves, over the amount they reach.
    tables: tuple[Array, ...]
    #: As in `Support`.
    largest: float
    bulk: float
    tail_index: float
    ordinary: float

    @classmethod
    def of(cls, pool: Variables) -> Summary:
        found, step = ChunkMoments(pool), pool.step
        volumes = Volumes(found.facts.claims, found.facts.mean * step, found.facts.square * step**2)
        own = [(support, claims) for support, claims in found.supports if claims.any()]
        breaks = [
            [s.breaks.amount * step, s.breaks.probability * claims[s.breaks.owner]] for s, claims in own
        ]
        tables = {id(s): (np.count_nonzero(s.continuous), s.bulk * step) for s, _ in own}
        return cls(
            step,
            found.spread,
            volumes,
            np.hstack([np.zeros((2, 0)), *breaks]),
            sum(float(s.continuous @ claims) for s, claims in own),
            (np.reshape([*tables.values()], (-1, 2)).T,),
            max((s.largest for s, _ in own), default=0.0) * step,
            max((s.bulk for s, _ in own), default=0.0) * step,
            min((s.tail_index for s, _ in own), default=np.inf),
            max((s.ordinary for s, _ in own), default=0.0) * step,
        )

    def __add__(self, other: Summary) -> Summary:
        return Summary(
            self.step,
            self.spread + other.spread,
            Volumes(*map(np.concatenate, zip(self.volumes, other.volumes, strict=True))),
            np.hstack([self.breaks, other.breaks]),
            self.continuous + other.continuous,
            self.tables + other.tables,
            max(self.largest, other.largest),
            max(self.bulk, other.bulk),
            min(self.tail_index, other.tail_index),
            max(self.ordinary, other.ordinary),
        )

    @property
    def curves(self) -> int:
        """The most continuous curves in one chunk."""
        return int(max(counts.sum() for counts, _ in self.tables))

    def tabled(self, cap: float = np.inf) -> float:
        """Return the summed lengths of a chunk's curves, in amounts: its cells on a step of 1."""
        return float(max(counts @ np.minimum(reach, cap) for counts, reach in self.tables))

    @property
    def mean(self) -> float:
        return float(self.volumes.mean.sum())

    @property
    def deviation(self) -> float:
        return max(self.spread.variance, 0) ** 0.5 * self.step

    @cached_property
    def needed_step(self) -> float:
        return fine_enough(self.deviation**2, self.volumes)


def may_be_moved(variables: Mapping[str, xr.Variable], step: float) -> bool:
    """Say, without computing a lazy variable, whether the lattice may have changed a variance."""

    def moves(prefix: str, name: str, variable: xr.Variable) -> bool:
        if name == "claim_unbiased":
            return f"{prefix}amount" in variables
        if name not in ("event_unbiased", *_SHARES, *_KINKS):
            return name in ("variance_added", "severity_family", *_TRIALS)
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


def _has_table(ds: xr.Dataset) -> bool:
    return any(split_name(d)[1] == "k" for v in model_variables(ds).values() for d in v.dims)


def is_movable(ds: xr.Dataset) -> bool:
    """Say whether the pool can go to another step, as it was given none and it holds no table."""
    if "k" not in ds.coords:
        return any(name in ds for name in _TRIALS)
    return any(ds["k"].attrs.get(mark) for mark in (CHOSEN, AS_DESCRIBED)) and not _has_table(ds)


def is_chosen(ds: xr.Dataset) -> bool:
    return is_movable(ds) and ("k" not in ds.coords or bool(ds["k"].attrs.get(CHOSEN)))


def is_described(ds: xr.Dataset) -> bool:
    """Say whether a pool stands for the model that was described, on whichever lattice a question needs."""
    return "k" in ds.coords and bool(ds["k"].attrs.get(AS_DESCRIBED)) and is_movable(ds)


def on_step(ds: xr.Dataset, step: float, chosen: bool = True, described: bool = False) -> xr.Dataset:
    """Put a pool whose amounts are stored as they were given on another lattice."""
    k = axis("k", 2, step)
    k.attrs |= {name: 1 for name, marked in ((CHOSEN, chosen), (AS_DESCRIBED, described)) if marked}
    return stamped(ds.assign_coords(k=k))


def _models(whole: Variables) -> Iterator[Variables]:
    sizes = {str(d): n for v in whole.named.values() for d, n in v.sizes.items()}
    dims = list(map(str, batch_dims(whole.named)))
    for index in np.ndindex(*(sizes[d] for d in dims)):
        pool = whole.isel(**dict(zip(dims, index, strict=True)))
        yield replace(pool, named=pool.named | kind_of(pool).census(pool))


def _exact_amounts(whole: Variables) -> Array | None:
    """Return the amounts whose common divisor, as a step, would leave the pool as it is, if any."""
    named = [(split_name(name)[1], variable.values) for name, variable in whole.named.items()]
    money = [(name, values) for name, values in named if field_of(name).money]
    in_part = any(name in _SHARES and (values % 1).any() for name, values in named)
    if in_part or any(name not in _OUTCOMES for name, _ in money):
        return None
    return np.concatenate([np.abs(values).ravel() for _, values in money])


def _loaded(ds: xr.Dataset, step: float) -> Variables:
    loaded = {name: xr.Variable(v.dims, v.values) for name, v in model_variables(ds).items()}
    return in_floats(loaded, ds.sizes["risk"], step, Discretization())


def with_chosen_step(ds: xr.Dataset, most: float = np.inf) -> xr.Dataset:
    """Give a checked pool of amounts the coarsest step that is fine enough for every model in its batch.

    Unless every amount lies on that lattice, the pool then stands for its description. Any kind can use this,
    if its plan takes the claims from ``curves_of``.
    """
    whole = _loaded(ds, PROVISIONAL_STEP)
    if ds.chunks:  # its values have not been checked yet
        report([each for each in kind_of(whole).faults(whole) if each.fatal], ds.coords)
    needed, amounts = (Summary.of(each).needed_step for each in _models(whole)), _exact_amounts(whole)
    step = min(settled(min(needed, default=np.inf), amounts), most)
    exact = amounts is not None and not np.any(positions(amounts[amounts < np.inf], step) % 1)
    return on_step(ds, step, described=not exact)


def with_default_step(ds: xr.Dataset, largest: float) -> xr.Dataset:
    """Let a pool stand for its description. Its tables keep the step 1 if no claim is over ``largest``."""
    chosen = with_chosen_step(ds)
    whole = _loaded(ds, 1.0)
    if step_of(chosen) < FINEST_UNIT or max(Summary.of(each).largest for each in _models(whole)) > largest:
        return chosen
    return on_step(ds, 1.0, chosen=False, described=True)


def unrounded(ds: xr.Dataset) -> xr.Dataset:
    """Let whole amounts on the default step 1 go on any lattice; return any other pool as it is."""
    if step_of(ds) != 1 or _has_table(ds) or ds.chunks:
        return ds
    amounts = _exact_amounts(Variables.of(model_variables(ds)))
    if amounts is None or np.any(amounts[amounts < np.inf] % 1):
        return ds
    marks = {"amount": "claim_unbiased", "event_unbiased": "event_unbiased"}
    names = [prefix + marks[name] for prefix, name in map(split_name, ds.data_vars) if name in marks]
    return on_step(ds.assign(dict.fromkeys(names, np.int8(1))), 1.0, chosen=False, described=True)


def rechosen(ds: xr.Dataset) -> xr.Dataset:
    """Make a chosen step finer, if a change to the pool calls for that."""
    return with_chosen_step(ds, step_of(ds)) if is_chosen(ds) and "k" in ds.coords else ds
