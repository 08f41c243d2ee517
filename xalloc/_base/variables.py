"""The variables of a pool's Dataset, and a view of them for one chunk of risks.

These names are the file format too: see docs/files.md before changing one.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xalloc._kernels import Array
from xalloc._kernels.laws import families

COPULAS = ("amh", "frank", "joe", "clayton", "gumbel")
LONG_NAMES = {
    "pmf": "probability of the whole loss",
    "severity": "probability of a claim's size",
    "curve_index": "position of the risk's severity curve",
    "amount": "sum insured",
    "severity_moment": "E[C**n exp(tilt C)] for a claim C",
    "moment_tilt": "tilt of the claim moments",
    "claim_deductible": "deductible on each claim",
    "claim_limit": "limit on each claim after the deductible",
    "claim_coinsurance": "part of each covered claim that the pool pays",
    "members": "number of members in the row",
    "tail_mass": "probability beyond the grid",
    "tail_mean": "part of the mean beyond the grid",
    "tail_square": "part of the mean square beyond the grid",
    "tail_start": "first amount beyond the grid",
    "mean_moved": "relative change of the mean by discretization",
    "poisson_mean": "Poisson mean",
    "bernoulli_p": "probability of a claim",
    "binomial_n": "binomial trials",
    "binomial_p": "binomial probability",
    "negbin_mean": "negative binomial mean",
    "negbin_dispersion": "negative binomial variance over mean, less 1",
    "genpoisson_lam": "generalized Poisson lambda",
    "genpoisson_theta": "generalized Poisson theta",
    "gennegbin_a": "generalized negative binomial a",
    "gennegbin_b": "generalized negative binomial b",
    "gennegbin_alpha": "generalized negative binomial alpha",
    "count_pmf": "probability of the claim count",
    "count_zero": "modified probability of no claim",
    "claim_share": "probability that a claim falls to the risk",
    "factor_loading": "claim rate driven by the factor",
    "factor_shape": "gamma shape of the factor",
    "shock_hits": "mark that the shock hits the risk",
    "state_weight": "probability of the state",
    "event_rate": "Poisson rate of the event",
    "event_id": "number of the event",
    "event_loss": "loss of the risk in the event",
    "event_unbiased": "whether events keep each risk's mean on the lattice",
    "account_id": "number of the risk in the entries",
    "entry_event": "number of the entry's event",
    "entry_account": "number of the entry's risk",
    "entry_loss": "loss of the entry",
    "part_index": "part of the pool that describes the risk",
} | {f"copula_{name}": f"parameter of the {name} copula" for name in COPULAS}
#: Dimensions that describe a model. Any other is a state of a mixture or a batch.
STRUCTURE = {"risk", "k", "curve", "count", "factor", "shock", "event", "entry", "moment"}
TERMS = ("claim_deductible", "claim_limit", "claim_coinsurance")
#: The first variable of each count family.
COUNTS = (
    "poisson_mean",
    "bernoulli_p",
    "binomial_n",
    "negbin_mean",
    "genpoisson_lam",
    "gennegbin_a",
    "count_pmf",
)
_PARTS = re.compile(r"^(part\d+_)*")


def split_name(name: Hashable) -> tuple[str, str]:
    """Split a name into the prefix that ``concat`` gave it and the rest."""
    rest = _PARTS.sub("", str(name))
    return str(name)[: len(str(name)) - len(rest)], rest


def model_variables(ds: xr.Dataset) -> dict[str, xr.Variable]:
    return {str(name): v for name, v in ds.variables.items() if split_name(name)[1] in LONG_NAMES}


def batch_dims(variables: Mapping[str, xr.Variable]) -> list[Hashable]:
    states = {d for name, v in variables.items() if split_name(name)[1] == "state_weight" for d in v.dims}
    dims = dict.fromkeys(d for v in variables.values() for d in v.dims)
    return [d for d in dims if split_name(d)[1] not in STRUCTURE and d not in states]


def describe(ds: xr.Dataset) -> xr.Dataset:
    for name, variable in model_variables(ds).items():
        variable.attrs = {"long_name": LONG_NAMES[split_name(name)[1]]}
    return ds


@dataclass(frozen=True)
class Frame:
    """In-memory variables for the risks at positions ``rows`` of a chunk.

    Inside a part of a joined pool, ``prefix`` is what has been taken off the names.
    """

    variables: dict[str, xr.Variable]
    rows: Array
    step: float
    prefix: str = ""

    def __contains__(self, name: str) -> bool:
        return name in self.variables

    def __getitem__(self, name: str) -> xr.Variable:
        return self.variables[name]

    def get(self, name: str, *dims: str, default: float | None = None) -> Array:
        """Return a variable with exactly these axes; it is repeated along ``risk`` if need be."""
        variable = xr.Variable((), default) if default is not None and name not in self else self[name]
        if not set(variable.dims) <= set(dims):
            raise ValueError(
                f"The pool's {name!r} has the dimensions {variable.dims}, which it cannot have. "
                "Select risks with .sel or .isel: .where spreads every variable over them."
            )
        data = variable.values.transpose([variable.dims.index(d) for d in dims if d in variable.dims])
        if data.ndim == len(dims):
            return data
        sizes = {d: n for v in self.variables.values() for d, n in v.sizes.items()} | {"risk": len(self.rows)}
        data = np.expand_dims(data, [n for n, d in enumerate(dims) if d not in variable.dims])
        return np.broadcast_to(data, [sizes.get(d, 1) for d in dims])

    def isel(self, **index: int | Array) -> Frame:
        variables = {
            name: v.isel(index, missing_dims="ignore") if index.keys() & set(v.dims) else v
            for name, v in self.variables.items()
        }
        return replace(self, variables=variables, rows=self.rows[index.get("risk", slice(None))])

    def states(self) -> Iterator[tuple[float, Frame]]:
        """Yield the weight and the pool of each state of a mixture that can occur."""
        weights = self["state_weight"]
        rest = self.without("state_weight")
        for index in np.ndindex(weights.shape):
            if weights.values[index] > 0:
                yield (
                    float(weights.values[index]),
                    rest.isel(**dict(zip(map(str, weights.dims), index, strict=True))),
                )

    def without(self, *names: str) -> Frame:
        return replace(self, variables={n: v for n, v in self.variables.items() if n not in names})

    def parts(self) -> Iterator[Frame]:
        """Yield the independent parts of a joined pool, those with no risk in this chunk too."""
        index = self.get("part_index", "risk")
        for head in sorted({name.split("_")[0] for name in self.variables if split_name(name)[0]}):
            prefix = head + "_"
            variables = {
                name.removeprefix(prefix): xr.Variable([str(d).removeprefix(prefix) for d in v.dims], v.data)
                for name, v in self.variables.items()
                if name.startswith(prefix)
            }
            variables |= {name: self[name] for name in TERMS if name in self}
            part = Frame(variables, self.rows, self.step, self.prefix + prefix)
            yield part.isel(risk=np.flatnonzero(index == int(head.removeprefix("part"))))

    def count_name(self) -> str | None:
        return next((name for name in COUNTS if name in self), None)

    def family(self, *dims: str, name: str | None = None) -> families.Family:
        """Return the claim count with parameters along ``dims``; with none, exactly one claim."""

        def get(name: str, default: float | None = None) -> Array:
            return self.get(name, *dims, default=default)

        base: families.Family
        match name or self.count_name():
            case "poisson_mean":
                base = families.NegativeBinomial(get("poisson_mean"), get("", 0.0))
            case "negbin_mean":
                base = families.NegativeBinomial(get("negbin_mean"), get("negbin_dispersion"))
            case "binomial_n":
                base = families.Binomial(get("binomial_n"), get("binomial_p"), 1 - get("binomial_p"))
            case "genpoisson_lam":
                base = families.GeneralizedPoisson(get("genpoisson_lam"), get("genpoisson_theta"))
            case "gennegbin_a":
                base = families.GeneralizedNegativeBinomial(
                    get("gennegbin_a"), get("gennegbin_b"), get("gennegbin_alpha")
                )
            case "count_pmf":
                with np.errstate(divide="ignore"):
                    base = families.Table(np.log(self.get("count_pmf", *dims, "count")))
            case _:
                base = families.Binomial(get("", 1.0), get("bernoulli_p", 1.0), 1 - get("bernoulli_p", 1.0))
        if "count_zero" not in self or (np.isnan(zero := get("count_zero")).all() and zero.size):
            return base
        return families.ZeroModified(base, zero)
