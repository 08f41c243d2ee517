"""Secondary uncertainty: the deviations and exposures of event losses, and the laws that they give."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xalloc._base.checks import COARSE, Fault, fault
from xalloc._base.errors import listing, warn
from xalloc._base.lattice import positions
from xalloc._base.variables import AMOUNT, Field, Variables
from xalloc._kernels import Array
from xalloc._kernels.laws.beta_losses import BetaLosses
from xalloc._kernels.pools.outcomes import beta_outcomes
from xalloc._laws.resolution import step_that_does
from xalloc._models.terms import terms_of

DEVIATIONS = ("sd", "sd_independent", "sd_correlated")
#: The columns of a long table, and the keywords of ``event_pool``.
COLUMNS = (*DEVIATIONS, "exposure")
# Vendors keep losses in single precision, so a mean may exceed its exposure by this part.
SINGLE_PRECISION = 1e-6

_STORED = {
    "sd_independent": "independent standard deviation",
    "sd_correlated": "correlated standard deviation",
    "exposure": "largest possible amount",
}
_SD = "(?:loss)?(?:sd|std|stdev|stddev|sdev|sigma|deviation|standarddeviation|stddeviation)(?:loss)?"
_SPELLINGS = {
    "sd": _SD,
    "sd_independent": f"{_SD}(?:i|ind|indep|independent)|(?:ind|indep|independent){_SD}",
    "sd_correlated": f"{_SD}(?:c|cor|corr|correlated)|(?:cor|corr|correlated){_SD}",
    "exposure": "exposure|exp|expvalue|exposurevalue|maxloss",
}
_SPREAD = re.compile(r"(?<![a-z])(sd|sdev|std|sigma|cv|variance)(?![a-z])|std?.?dev|deviation")


def fields(prefix: str, dims: tuple[str, ...], needs: tuple[str, ...] = ()) -> dict[str, Field]:
    return {
        f"{prefix}_{name}": Field(f"{text} of the loss", AMOUNT, dims, needs, money=True, since=2)
        for name, text in _STORED.items()
    }


def column_of(header: object) -> str | None:
    """Return which of ``COLUMNS`` a header spells, if any."""
    letters = re.sub(r"[\s_.()-]", "", str(header).lower())
    return next((name for name, spelling in _SPELLINGS.items() if re.fullmatch(spelling, letters)), None)


def looks_like_deviation(header: object) -> bool:
    return column_of(header) in DEVIATIONS or bool(_SPREAD.search(str(header).lower()))


def usable(given: Mapping[str, object]) -> bool:
    """Say whether these of ``COLUMNS`` make a law, and warn or refuse if they would go unused."""
    deviations = [name for name in DEVIATIONS if name in given]
    if "sd" in given and len(deviations) > 1:
        raise ValueError(
            f"There are the standard deviations {listing(deviations)}. Give either 'sd', "
            "or its parts 'sd_independent' and 'sd_correlated'."
        )
    if deviations and "exposure" not in given:
        warn(
            f"The standard deviation ({listing(deviations)}) is not used, for want of an exposure: each "
            "event costs exactly its mean, which understates the tail. "
            "Give 'exposure', the largest loss that each row can have."
        )
    return bool(deviations) and "exposure" in given


def stored(loss: xr.DataArray, given: Mapping[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    """Return what a pool keeps. A loss whose exposure is 0 or NaN becomes certain, with a warning."""
    none, exposure = xr.DataArray(0.0), given["exposure"]
    out = {
        "sd_independent": given.get("sd_independent", none),
        "sd_correlated": given.get("sd_correlated", given.get("sd", none)),
    }
    lazy = any(each.chunks is not None for each in (loss, *given.values()))
    if lazy or not (missing := exposure.isnull() | (exposure == 0)).any():
        return out | {"exposure": exposure}
    if count := int(
        (missing & (loss > 0) & ((out["sd_independent"] > 0) | (out["sd_correlated"] > 0))).sum()
    ):
        warn(
            f"{count:,} of the standard deviations are not used, for want of an exposure: those losses are "
            "taken at their means, which understates the tail. Fill in the exposures that are 0 or missing."
        )
    return {name: sd.where(~missing, 0) for name, sd in out.items()} | {
        "exposure": exposure.where(~missing, loss)
    }


def faults(pool: Variables, prefix: str) -> Iterator[Fault]:
    if f"{prefix}_exposure" in pool:
        loss, exposure = pool[f"{prefix}_loss"], pool[f"{prefix}_exposure"]
        remedy = "An exposure is the largest possible loss, so it is at least the mean. Correct one of them."
        over = loss > exposure * (1 + SINGLE_PRECISION)
        yield from fault(pool, over, exposure, "The mean loss is above its exposure", remedy)
        rounds, remedy = pool["event_unbiased"] == 0, "Build the pool again with xalloc.event_pool."
        yield from fault(pool, rounds, pool["event_unbiased"], "Uncertain losses cannot be rounded", remedy)


#: Applies a function to the named variables and the terms, and returns a ``(risk, event)`` table.
Table = Callable[..., Any]


def sums(pool: Variables, table: Table) -> dict[str, Array]:
    """Add up over some risks what an event's law depends on, in steps."""

    def add(function: Callable[..., Array], name: str) -> Array:
        return np.ones(len(pool.risks)) @ table(pool, function, name)

    out = {
        "gross": add(lambda loss, _: loss, "loss"),
        "variance": add(lambda sd, _: sd**2, "sd_independent"),
        "deviation": add(lambda sd, _: sd, "sd_correlated"),
        "largest": add(lambda exposure, _: exposure, "exposure"),
    }
    if terms_of(pool) is None:
        return out

    def where_paid(value: Callable[..., Array | float]) -> Array:
        def masked(loss: Array, terms: Array) -> Array:
            with np.errstate(invalid="ignore"):
                return np.where(loss * terms[2] > 0, value(loss, *terms), 0)

        return add(masked, "loss")

    return out | {
        "insured": where_paid(lambda loss, deductible, limit, part: part * loss),
        "payers": where_paid(lambda *_: 1.0),
        "layers": where_paid(lambda loss, deductible, limit, part: (deductible > 0) | (limit < np.inf)),
        "attachment": where_paid(lambda loss, deductible, limit, part: part * deductible),
        "width": where_paid(lambda loss, deductible, limit, part: part * limit),
    }


def event_laws(total: Callable[[str], Array], has_terms: bool) -> tuple[BetaLosses, Array]:
    """Return the law of each event's total from the ``sums`` over all risks, and which are uncertain.

    Homer and Li (2017): means, exposures and correlated deviations add up, and independent
    deviations add in squares.
    """
    gross, paid = total("gross"), positions(total("total"), 1.0)
    deviation = np.sqrt(total("variance")) + total("deviation")
    uncertain, exposure = (deviation > 0) & (gross > 0), np.maximum(total("largest"), gross)
    part, deductible, limit = np.ones(len(gross)), np.zeros(len(gross)), np.full(len(gross), np.inf)
    if has_terms:
        layered = uncertain & (total("layers") > 0)
        if shared := np.count_nonzero(layered & (total("payers") > 1)):
            raise ValueError(
                f"A deductible or a limit on each risk cannot apply to the {shared:,} events whose "
                "uncertain total several risks share. Use coinsurance alone, select one risk with "
                ".sel(risk=[...]), or take a table that is already net of these terms."
            )
        part = total("insured") / np.where(uncertain, gross, 1)
        deductible[layered] = positions(total("attachment")[layered], 1.0)
        limit[layered] = positions(total("width")[layered], 1.0)
    mean, exposure = (np.where(uncertain, part * each, paid) for each in (gross, exposure))
    exposure = np.maximum(positions(exposure, 1.0), mean)
    return BetaLosses(mean, np.where(uncertain, part * deviation, 0), exposure, deductible, limit), uncertain


def warn_if_coarse(losses: BetaLosses, rate: Array, step: float) -> None:
    """Compare the year's standard deviation on the lattice with the true one."""
    variance = np.minimum(losses.deviation**2, losses.mean * losses.room)
    true = rate @ (losses.mean**2 + variance)
    allowed = (1 + COARSE) ** 2 * true
    # Splitting an amount between its neighbours adds at most this to its mean square.
    if true + rate @ np.minimum(losses.mean, 0.25) <= allowed:
        return
    if (found := rate @ beta_outcomes(losses).moments[1]) > allowed:
        better = step_that_does(true * step**2, 0.0, rate.sum(), step)
        warn(
            f"The step {step:,.12g} raises the standard deviation of the total by "
            f"{np.sqrt(found / true) - 1:.1%}. Use step={better:.12g} or less."
        )
