"""Checks of a model's numbers, made chunk by chunk and reported with the labels at fault."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xalloc._base.errors import listing, warn
from xalloc._base.lattice import positions, tail_mass
from xalloc._base.variables import COUNTS, LONG_NAMES, Frame, model_variables, split_name
from xalloc._kernels import Array

# Probabilities may miss 1 by this much: more would break the accuracy contract unseen.
SUMS_TO_ONE = 1e-9
# A lattice that moves a mean by more than this is too coarse to pass without a word.
COARSE = 0.01
COARSE_REMEDY = "Use a smaller step (see xalloc.suggest_step) or method='unbiased'."

Rule = tuple[Callable[[Any], Any], str]
_AMOUNT: Rule = (lambda x: (x >= 0) & (x < np.inf), "finite and not negative")
_PROBABILITY: Rule = (lambda x: (x >= 0) & (x <= 1), "in [0, 1]")
_WHOLE: Rule = (lambda x: (x >= 0) & (x < np.inf) & (x == np.floor(x)), "a whole number, 0 or more")
RULES: dict[str, Rule] = {
    **dict.fromkeys(["amount", "poisson_mean", "negbin_mean", "genpoisson_lam", "gennegbin_a"], _AMOUNT),
    **dict.fromkeys(["factor_loading", "event_rate", "event_loss", "entry_loss"], _AMOUNT),
    **dict.fromkeys(
        [
            "bernoulli_p",
            "binomial_p",
            "count_zero",
            "claim_share",
            "state_weight",
            "tail_mass",
            "claim_coinsurance",
        ],
        _PROBABILITY,
    ),
    "claim_deductible": _AMOUNT,
    **dict.fromkeys(["claim_limit", "severity_moment"], (lambda x: x >= 0, "0 or more")),
    **dict.fromkeys(["members", "binomial_n"], _WHOLE),
    "negbin_dispersion": (
        _AMOUNT[0],
        "finite and not negative: the variance at least the mean, or p in (0, 1]",
    ),
    "gennegbin_alpha": (lambda x: (x > 0) & (x < 1), "in (0, 1)"),
    "gennegbin_b": (lambda x: (x == 0) | (x >= 1), "0, or at least 1"),
    "factor_shape": (lambda x: (x > 0) & (x < np.inf), "positive and finite"),
    "shock_hits": (lambda x: (x == 0) | (x == 1), "True or False"),
    "copula_amh": (lambda x: (x >= 0) & (x < 1), "theta in [0, 1)"),
    "copula_frank": (lambda x: (x >= 0) & (x <= 200), "theta in [0, 200]"),
    "copula_clayton": (lambda x: (x >= 0) & (x <= 30), "theta in [0, 30]"),
    "copula_joe": (lambda x: (x >= 1) & (x <= 15), "theta in [1, 15]"),
    "copula_gumbel": (lambda x: (x == 1) | (x >= 1.0001) & (x <= 15), "theta in [1.0001, 15], or 1"),
}


@dataclass(frozen=True)
class Fault:
    """A problem, the positions along ``dim`` that have it, and one offending value."""

    problem: str
    remedy: str
    value: float
    dim: Hashable | None
    positions: Array
    fatal: bool = True


def _fault(frame: Frame, bad: xr.Variable, values: xr.Variable, problem: str, remedy: str) -> Iterator[Fault]:
    if not bad.values.any():
        return
    dim = "risk" if "risk" in bad.dims else next(iter(bad.dims), None)
    where = np.flatnonzero(bad.any([d for d in bad.dims if d != dim]).values)
    value = float(values.set_dims(dict(bad.sizes)).values[bad.values].flat[0])
    if dim == "risk":
        yield Fault(problem, remedy, value, dim, frame.rows[where])
    else:
        yield Fault(problem, remedy, value, dim and f"{frame.prefix}{dim}", where)


def _pmf_faults(
    frame: Frame, name: str, pmf: xr.Variable, dims: Sequence[Hashable], beyond: Any
) -> Iterator[Fault]:
    axes = pmf.get_axis_num(dims)
    rest = [d for d in pmf.dims if d not in dims]
    least = xr.Variable(rest, pmf.values.min(axis=axes, initial=0))
    if not (least.values >= 0).all():
        remedy = "Probabilities must be numbers in [0, 1]; fill padding with 0."
        yield from _fault(frame, ~(least >= 0), least, f"{name} has negative or NaN probabilities", remedy)
        return
    total = xr.Variable(rest, pmf.values.sum(axis=axes)) + beyond
    remedy = (
        "Keep the whole grid and any tail_mass coordinate (drop=True removes it), name a joint pmf's "
        "dimensions in dims=, or rescale on purpose with .alloc.normalize()."
    )
    yield from _fault(frame, ~(abs(total - 1) <= SUMS_TO_ONE), total, f"{name} does not sum to 1", remedy)


def _joint_faults(frame: Frame) -> Iterator[Fault]:
    """Check what involves two variables."""
    if "genpoisson_theta" in frame:
        lam, theta = frame["genpoisson_lam"], frame["genpoisson_theta"]
        bad = ~((theta < 1) & (theta >= -1) & (theta >= -lam / 4))
        yield from _fault(frame, bad, theta, "theta is out of range", "It must be in [max(-1, -lam / 4), 1).")
    if "gennegbin_a" in frame:
        a, b, alpha = (frame[f"gennegbin_{name}"] for name in ("a", "b", "alpha"))
        yield from _fault(
            frame, ~(alpha * b < 1), alpha * b, "alpha * b is out of range", "It must be under 1."
        )
        yield from _fault(
            frame, (b == 0) & (a % 1 != 0), a, "a is not whole", "With b = 0 it counts binomial trials."
        )
    for name in frame.variables.keys() & {"amount", "claim_deductible", "claim_limit"}:
        amount, name = frame[name], name.removeprefix("claim_")
        off = amount.copy(data=np.nan_to_num(positions(amount.values, frame.step), posinf=0) % 1 != 0)
        remedy = f"Round it to a multiple of {frame.step:,.12g}, or pass a step= that divides every amount."
        yield from _fault(frame, off, amount, f"The {name} is off the lattice", remedy)
    if "curve_index" in frame:
        index = frame["curve_index"]
        bad = ~((index >= 0) & (index < max(v.sizes.get("curve", 0) for v in frame.variables.values())))
        yield from _fault(
            frame, bad, index, "There is no severity curve", "Select over risk, not over curve."
        )
    if "state_weight" in frame:
        total = frame["state_weight"].sum()
        bad = ~(abs(total - 1) <= SUMS_TO_ONE)
        yield from _fault(
            frame, bad, total, "The weights of the states do not sum to 1", "Divide them by their sum."
        )


def faults(frame: Frame) -> list[Fault]:
    if "shock_hits" in frame and sum(name in frame for name in COUNTS) + ("count_zero" in frame) > 1:
        return _mixed_shock_faults(frame)
    found: list[Fault] = []
    for name, variable in frame.variables.items():
        if name in RULES:
            valid, allowed = RULES[name]
            problem = f"The {LONG_NAMES[name]} is negative, NaN or out of range"
            found += _fault(
                frame,
                variable.copy(data=~valid(variable.values)),
                variable,
                problem,
                f"It must be {allowed}.",
            )
        elif name in ("pmf", "severity"):
            if "k" not in variable.dims:
                raise ValueError(
                    f"The {name} has no dimension 'k'. Name its loss axis 'k', and keep it whole."
                )
            found += _pmf_faults(frame, f"The {name}", variable, ["k"], frame.variables.get("tail_mass", 0.0))
        elif name == "count_pmf":
            found += _pmf_faults(frame, "The count's pmf", variable, ["count"], 0.0)
        elif name == "mean_moved":
            coarse = _fault(
                frame, abs(variable) > COARSE, variable, "The step moves the mean by over 1%", COARSE_REMEDY
            )
            found += [replace(fault, fatal=False) for fault in coarse]
    found = [*found, *_joint_faults(frame)]
    if "count_zero" in frame and not found:
        dims = list(
            dict.fromkeys(
                str(d)
                for n, v in frame.variables.items()
                if n.startswith(_COUNT_PREFIXES)
                for d in v.dims
                if d != "count"
            )
        )
        never = xr.Variable(dims, frame.without("count_zero").family(*dims).largest() == 0)
        found += _fault(
            frame,
            never,
            frame["count_zero"],
            "The count to be zero-modified is always 0",
            "Give it a positive mean.",
        )
    if "part_index" in frame:
        for part in frame.parts():
            found += faults(part)
    return found


_COUNT_PREFIXES = tuple(name.split("_")[0] for name in COUNTS)


def _mixed_shock_faults(frame: Frame) -> list[Fault]:
    """Shocks of several families leave NaN in each other's parameters, checked when given."""
    return faults(frame.without("shock_hits", *(n for n in frame.variables if n.startswith(_COUNT_PREFIXES))))


def report(found: Iterable[Fault], coords: Any) -> None:
    """Raise one error for all the faults, or warn if none is fatal."""
    merged: dict[tuple[str, Hashable | None], Fault] = {}
    for fault in found:
        first = merged.setdefault((fault.problem, fault.dim), fault)
        merged[fault.problem, fault.dim] = replace(
            first, positions=np.union1d(first.positions, fault.positions)
        )
    lines: dict[bool, list[str]] = {True: [], False: []}
    for fault in merged.values():
        where = ""
        if fault.dim is not None:
            labels = coords[fault.dim].values[fault.positions] if fault.dim in coords else fault.positions
            where = f" for {split_name(fault.dim)[1]} {listing(labels)}"
        lines[fault.fatal].append(f"{fault.problem}{where} (found {fault.value:.12g}). {fault.remedy}")
    if lines[True]:
        raise ValueError("\n".join(lines[True]))
    if lines[False]:
        warn("\n".join(lines[False]))


def checked(ds: xr.Dataset, step: float = 1.0) -> xr.Dataset:
    """Check a model now if it is in memory; a lazy one is checked inside its tasks."""
    if ds.sizes.get("risk") == 0:
        raise ValueError("The pool is empty: it has no risks. Give it at least one, or check the selection.")
    variables = model_variables(ds)
    if all(v.chunks is None for v in variables.values()):
        report(
            [f for f in faults(Frame(variables, np.arange(ds.sizes.get("risk", 1)), step)) if f.fatal],
            ds.coords,
        )
    return ds


def check_pmf(pmf: xr.DataArray, dims: Sequence[Hashable]) -> None:
    """Check an in-memory pmf over any lattice dimensions."""
    if pmf.dtype.kind not in "biuf":
        raise TypeError(
            f"A pmf holds real numbers, not {pmf.dtype}. For a transform, call .alloc.invert() first."
        )
    frame = Frame({}, np.arange(pmf.sizes.get("risk", 1)), 1.0)
    report(_pmf_faults(frame, "The pmf", pmf.variable, dims, tail_mass(pmf).variable), pmf.coords)


def warn_if_coarse(moved: xr.DataArray) -> None:
    frame = Frame({"mean_moved": moved.variable}, np.arange(moved.sizes.get("risk", 1)), 1.0)
    report(faults(frame), moved.coords)
