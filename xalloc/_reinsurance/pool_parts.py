"""A pool as the parts that ``concat`` joined, each of which takes a cover in its own way."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from xalloc._base.lattice import axis, step_of
from xalloc._base.variables import Variables, split_name
from xalloc._kernels import Array
from xalloc._models.shared.datasets import described
from xalloc._models.shared.kind import Kind, all_fields, kinds_in, model_variables
from xalloc._models.shared.step_variance import is_described
from xalloc._models.shared.stored_terms import COVERS, LAYERS, TERMS

Named = dict[str, xr.Variable]


def _renamed(variable: xr.Variable, names: Mapping[Hashable, Hashable]) -> xr.Variable:
    if not names.keys() & set(variable.dims):
        return variable
    return xr.Variable([names.get(d, d) for d in variable.dims], variable.data)


@dataclass
class Part:
    """One part's variables, without their ``prefix`` and over all risks; ``mine`` marks its own risks."""

    named: Named
    prefix: str
    mine: Array
    labels: Array
    step: float
    #: Whether the pool stands for its description, so that the step is only that of its tables.
    described: bool
    #: For a dimension that it has changed, the old position of each element.
    moved: dict[str, Array] = field(default_factory=dict)

    def __contains__(self, name: str) -> bool:
        return name in self.named

    @property
    def kind(self) -> Kind:
        return [*kinds_in(Variables(self.named, np.zeros(0)))][-1][0]

    def take(self, dim: str, index: Array) -> None:
        self.named = {n: v.isel({dim: index}) if dim in v.dims else v for n, v in self.named.items()}
        self.moved[dim] = self.moved[dim][index] if dim in self.moved else index

    def load_rows(self) -> None:
        """Load a long table, which every chunk of risks holds whole in any case."""
        self.named = {name: v if name == "account_id" else v.compute() for name, v in self.named.items()}

    def drop(self, *names: str) -> None:
        self.named = {name: v for name, v in self.named.items() if name not in names}

    def covers(self) -> list[list[xr.Variable]]:
        """Return the stored covers in their order, each as its values of ``COVERS``."""
        if "inuring_order" not in self:
            return []
        order = np.argsort(np.atleast_1d(self.named["inuring_order"].values), kind="stable")
        return [[self.named[name].isel(inuring=n, missing_dims="ignore") for name in COVERS] for n in order]

    def append(self, layer: list[xr.Variable], annual: bool = False) -> None:
        """Store a cover after the others."""
        covers = [each[: len(LAYERS) + 1] for each in self.covers()]
        covers.append([*layer, xr.Variable((), np.int8(annual))])
        for name, column in zip(COVERS, zip(*covers, strict=True), strict=False):
            sizes = {d: n for v in column for d, n in v.sizes.items()}
            self.named[name] = xr.Variable(
                ["inuring", *sizes], np.stack([v.set_dims(sizes).data for v in column])
            )
        self.named["inuring_order"] = xr.Variable("inuring", np.arange(len(covers)))

    def in_pool(self) -> Named:
        names: dict[Hashable, Hashable] = {dim: self.prefix + dim for dim in _own_dims(self.named)}
        return {self.prefix + name: _renamed(v, names) for name, v in self.named.items()}


def _own_dims(named: Named) -> set[str]:
    return {dim for name in named for dim in all_fields()[name].dims} - {"risk"}


def _parts(outer: Part, groups: Mapping[str, Named]) -> Iterator[Part]:
    """Open the pool at a prefix; ``outer`` has only the terms that it inherits."""
    prefix, named = outer.prefix, groups[outer.prefix] | outer.named
    if "part_index" not in named:
        names: dict[Hashable, Hashable] = {prefix + dim: dim for dim in _own_dims(named)}
        yield replace(outer, named={n: _renamed(v, names) for n, v in named.items()}, moved={})
        return
    index, terms = named["part_index"].values, {name: named[name] for name in TERMS if name in named}
    for inner in groups:
        if inner.startswith(prefix) and (number := inner[len(prefix) + len("part") : -1]).isdigit():
            mine = outer.mine & (index == int(number))
            yield from _parts(replace(outer, named=terms, prefix=inner, mine=mine), groups)


def parts_of(ds: xr.Dataset) -> list[Part]:
    """Return the parts that are not joined themselves. Each has the terms of the pools that hold it."""
    groups: dict[str, Named] = {}
    for full, variable in model_variables(ds).items():
        prefix, name = split_name(full)
        groups.setdefault(prefix, {})[name] = variable
    whole = Part(
        {}, "", np.ones(ds.sizes["risk"], dtype=bool), ds["risk"].values, step_of(ds), is_described(ds)
    )
    return list(_parts(whole, groups))


def rejoined(ds: xr.Dataset, parts: list[Part]) -> xr.Dataset:
    """Return the pool that has these parts in place of its own."""
    prefixes = {part.prefix for part in parts}
    old = [n for n in model_variables(ds) if split_name(n)[0] in prefixes or split_name(n)[1] in TERMS]
    moved = {part.prefix + dim: index for part in parts for dim, index in part.moved.items()}
    rest = ds.drop_vars(old).isel(moved, missing_dims="ignore")
    variables = dict(rest.data_vars.variables) | {n: v for part in parts for n, v in part.in_pool().items()}
    coords = dict(rest.coords.variables)
    if "pmf" in variables and variables["pmf"].sizes["k"] != rest.sizes.get("k"):
        coords["k"] = axis("k", variables["pmf"].sizes["k"], step_of(ds))
    return described(xr.Dataset(variables, coords, ds.attrs), copy=False)
