"""How a model's variables are declared, and a view of their values for one chunk of risks.

Their names are the file format too: see docs/files.md before changing one.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xalloc._kernels import Array
from xalloc._kernels.severities.payment_pieces import Discretization

_PARTS = re.compile(r"^(part\d+_)*")


class Rule(NamedTuple):
    """Which values are valid, and the words that finish "It must be ..."."""

    valid: Callable[[Array], Array]
    allowed: str


def _is_whole(x: Array) -> Array:
    return x >= 0 if x.dtype.kind in "iu" else (x >= 0) & (x < np.inf) & (x == np.floor(x))


AMOUNT = Rule(lambda x: (x >= 0) & (x < np.inf), "finite and not negative")
NOT_NEGATIVE = Rule(lambda x: x >= 0, "0 or more")
POSITIVE = Rule(lambda x: (x > 0) & (x < np.inf), "positive and finite")
PROBABILITY = Rule(lambda x: (x >= 0) & (x <= 1), "in [0, 1]")
WHOLE = Rule(_is_whole, "a whole number, 0 or more")
TRUTH = Rule(lambda x: (x == 0) | (x == 1), "True or False")


@dataclass(frozen=True)
class Field:
    """The declaration of one variable of a model."""

    long_name: str
    rule: Rule | None = None
    #: The model's dimensions that it may have. It may have any batch dimensions besides.
    dims: tuple[str, ...] = ("risk",)
    #: Those of them that it must have.
    needs: tuple[str, ...] = ()
    optional: bool = False
    #: Whether it is in the unit of the lattice, and so becomes invalid if that unit changes.
    money: bool = False
    #: Whether it holds indices of the rows of another variable.
    pointer: bool = False
    #: Whether a 0 differs from its absence, so that filling it in for the risks of another pool changes them.
    fragile: bool = False
    #: The first version of the file format that has it.
    since: int = 1
    #: What pads it along ``k`` or ``count``.
    fill: float = 0.0


Fields = Mapping[str, Field]


def along(fields: Fields, *dims: str) -> dict[str, Field]:
    """Let variables that run along ``risk`` run along these dimensions instead."""
    return {
        name: replace(field, dims=(*dims, *(d for d in field.dims if d != "risk")))
        for name, field in fields.items()
    }


def split_name(name: Hashable) -> tuple[str, str]:
    """Split a name into the prefix that ``concat`` gave it and the rest."""
    rest = _PARTS.sub("", str(name))
    return str(name)[: len(str(name)) - len(rest)], rest


@dataclass(frozen=True)
class Variables:
    """A model's variables for the risks at the positions ``risks`` of a chunk.

    Inside a part of a joined pool, ``prefix`` is what has been removed from the names. With
    ``moments_only``, a plan needs only the moments of the claims, and no lattice. With ``largest``,
    each trial is reduced to its largest occurrence.
    """

    named: dict[str, xr.Variable]
    risks: Array
    step: float = 1.0
    prefix: str = ""
    moments_only: bool = False
    largest: bool = False
    #: How claims that are kept as they were described go on the lattice.
    discretization: Discretization | None = None

    @classmethod
    def of(cls, named: Mapping[str, xr.Variable], step: float = 1.0) -> Variables:
        """Wrap the variables of a whole pool, as one chunk."""
        size = next((v.sizes["risk"] for v in named.values() if "risk" in v.dims), 1)
        return cls(dict(named), np.arange(size), step)

    def __contains__(self, name: str) -> bool:
        return name in self.named

    def __getitem__(self, name: str) -> xr.Variable:
        return self.named[name]

    def get(self, name: str, *dims: str, default: float | None = None) -> Array:
        """Return a variable with exactly these axes, repeated along those that it lacks."""
        variable = xr.Variable((), default) if default is not None and name not in self else self[name]
        data = variable.values.transpose([variable.dims.index(d) for d in dims if d in variable.dims])
        if data.ndim == len(dims):
            return data
        sizes = {d: n for v in self.named.values() for d, n in v.sizes.items()} | {"risk": len(self.risks)}
        data = np.expand_dims(data, [n for n, d in enumerate(dims) if d not in variable.dims])
        return np.broadcast_to(data, [sizes.get(d, 1) for d in dims])

    def by_risk(self, name: str) -> xr.Variable:
        """Return a variable with ``risk`` first, whatever else it runs along."""
        return self[name].set_dims({"risk": len(self.risks), **self[name].sizes})

    def isel(self, **index: int | Array) -> Variables:
        named = {
            name: v.isel(index, missing_dims="ignore") if index.keys() & set(v.dims) else v
            for name, v in self.named.items()
        }
        return replace(self, named=named, risks=self.risks[index.get("risk", slice(None))])

    def without(self, *names: str) -> Variables:
        return replace(self, named={n: v for n, v in self.named.items() if n not in names})
