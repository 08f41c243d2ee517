"""What every kind of pool declares, and the one function that tells the kinds apart."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cache, partial
from typing import ClassVar

import xarray as xr

from xalloc._base.checks import Fault
from xalloc._base.errors import listing
from xalloc._base.variables import Field, Fields, Variables, split_name
from xalloc._kernels.pools.chunk import Chunk
from xalloc._kernels.pools.plan import Plan
from xalloc._kernels.pools.sources import Sources as Sources

JOIN_REMEDY = "Join different pools with xalloc.concat, and give a label a name of its own."


class Kind(ABC):
    """A kind of pool: its variables, their rules, and how they become a plan."""

    #: Finishes "this is ..." in messages.
    name: ClassVar[str]
    #: The variables that identify this kind: see `KINDS`.
    markers: ClassVar[tuple[str, ...]]
    #: Every variable that such a pool can have.
    fields: ClassVar[Fields]
    #: Whether ``census`` returns anything, which costs a chunked pool a further pass.
    has_census: ClassVar[bool] = False
    #: Whether each risk has a source of claims to itself, given the state if there is one.
    independent: ClassVar[bool] = False

    def layout(self, pool: Variables) -> Fields:
        """Return the variables that this pool must or may have, judging by names alone."""
        return self.fields

    def inner(self, pool: Variables) -> list[Variables]:
        """Return the pools inside this one, without reading any value."""
        return []

    @abstractmethod
    def faults(self, pool: Variables) -> Iterator[Fault]:
        """Check the values of a chunk, which may still have batch dimensions."""

    def census(self, pool: Variables) -> dict[str, xr.Variable]:
        """Sum over a chunk's risks what the plan depends on. ``plan`` finds the sums over all chunks."""
        return {}

    @abstractmethod
    def plan(self, pool: Variables, sources: Sources) -> Plan:
        """Add the chunk's sources, and return a plan that is the same for every chunk."""


#: A Dataset is of the first of these kinds that has a marker in it. ``xalloc._models`` fills the list.
KINDS: list[Kind] = []


def kind_of(pool: Variables) -> Kind:
    """Decide which kind of pool some variables describe."""
    for kind in KINDS:
        if any(marker in pool for marker in kind.markers):
            return kind
    found = listing(pool.prefix + name for name in pool.named)
    raise ValueError(
        f"This Dataset is not a pool: it has {found or 'no variable of one'}, and no "
        f"'{pool.prefix}pmf', '{pool.prefix}severity' or '{pool.prefix}amount'. Make one with xalloc.pool."
    )


def kinds_in(pool: Variables) -> Iterator[tuple[Kind, Variables]]:
    """Yield a pool with its kind, and then every pool inside it."""
    yield (kind := kind_of(pool)), pool
    for inner in kind.inner(pool):
        yield from kinds_in(inner)


def open_chunk(pool: Variables, alone: bool = False) -> Chunk:
    sources = Sources(alone=alone)
    return Chunk(kind_of(pool).plan(pool, sources), sources, len(pool.risks), partial(open_chunk, pool, True))


def one_of(pool: Variables, what: str, groups: Sequence[Fields]) -> Fields:
    """Of several alternative groups of variables, return the one whose first variable the pool has."""
    firsts = [next(iter(group)) for group in groups]
    found = [n for n, name in enumerate(firsts) if name in pool]
    if len(found) > 1:
        raise ValueError(
            f"The pool has {listing(pool.prefix + firsts[n] for n in found)}, "
            f"but can have only one {what}. {JOIN_REMEDY}"
        )
    if not found:
        raise ValueError(
            f"The pool has {listing((pool.prefix + n for n in pool.named), 20)}, but no {what}: "
            f"it needs one of {listing((pool.prefix + n for n in firsts), 20)}. "
            "Keep all of a pool's variables, or build it again."
        )
    return groups[found[0]]


@cache
def all_fields() -> dict[str, Field]:
    return {name: field for kind in KINDS for name, field in kind.fields.items()}


@cache
def model_dims() -> frozenset[str]:
    """Return the dimensions that describe any model which has them.

    Dimensions from later file versions do so only beside their own variables: elsewhere they may be batches.
    """
    return frozenset(dim for field in all_fields().values() if field.since == 1 for dim in field.dims)


def field_of(name: Hashable) -> Field:
    return all_fields()[split_name(name)[1]]


def model_variables(ds: xr.Dataset) -> dict[str, xr.Variable]:
    return {str(name): v for name, v in ds.variables.items() if split_name(name)[1] in all_fields()}


def other_dims(variables: Mapping[str, xr.Variable]) -> list[Hashable]:
    dims = dict.fromkeys(d for v in variables.values() for d in v.dims)
    known = (split_name(name) for name in variables if split_name(name)[1] in all_fields())
    own = {prefix + dim for prefix, name in known for dim in field_of(name).dims}
    return [d for d in dims if split_name(d)[1] not in model_dims() and d not in own]


def batch_dims(variables: Mapping[str, xr.Variable]) -> list[Hashable]:
    states = {d for name, v in variables.items() if split_name(name)[1] == "state_weight" for d in v.dims}
    return [d for d in other_dims(variables) if d not in states]
