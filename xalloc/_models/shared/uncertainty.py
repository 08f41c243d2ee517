"""Secondary uncertainty: the distributions of event losses, from their deviations and exposures."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import xarray as xr
from scipy import sparse

from xalloc._base.checks import Fault, fault
from xalloc._base.errors import listing, warn
from xalloc._base.lattice import positions
from xalloc._base.variables import AMOUNT, Field, Variables, along
from xalloc._kernels import Array
from xalloc._kernels.pools.outcomes import beta_outcomes
from xalloc._kernels.severities.beta_losses import BetaLosses, Payments
from xalloc._kernels.severities.layer_chains import Layer, Layers
from xalloc._kernels.severities.payment_pieces import Discretization
from xalloc._kernels.tolerances import DISCRETIZATION_TOLERANCE, ON_LATTICE
from xalloc._models.shared.stored_terms import COVERS, covers_of
from xalloc._severity.step_size import step_that_does

DEVIATIONS = ("sd", "sd_independent", "sd_correlated")
#: The columns of a long table, and the keywords of ``event_pool``.
COLUMNS = (*DEVIATIONS, "exposure")
# Vendors keep losses in single precision, so a mean may exceed its exposure by this fraction.
SINGLE_PRECISION = 1e-6

_STORED = {
    "sd_independent": "independent standard deviation",
    "sd_correlated": "correlated standard deviation",
    "exposure": "largest possible amount",
}
#: Once it has covers, an event keeps the distribution of its whole loss, whichever risks are selected. A risk
#: then bears ``loss / event_whole_mean`` of what the event's covers leave of that.
WHOLE_EVENT = {
    f"event_whole_{name}": Field(
        f"{text} of the event before covers", AMOUNT, ("event",), money=True, since=2
    )
    for name, text in {"mean": "mean", "sd": "standard deviation", "exposure": "largest loss"}.items()
} | along(COVERS, "event")
_OF = "(?:loss(?:es)?|total|tot|gross|net|event|of)*"
_SD = f"{_OF}(?:sd|std|sdev|sigma|deviation|(?:st|std|standard)dev(?:iation)?){_OF}"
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
    """Say whether these of ``COLUMNS`` make a distribution, and warn or refuse if they would go unused."""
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


def sums(table: Callable[[str], Array | sparse.csr_array]) -> dict[str, Array]:
    """Add up what an event's distribution depends on, from the named ``(risk, event)`` tables."""
    independent, correlated, exposure = map(table, _STORED)
    tables = {"variance": independent * independent, "deviation": correlated, "largest": exposure}
    return {name: np.ones(exposure.shape[0]) @ values for name, values in tables.items()}


def event_distributions(
    total: Callable[[str], Array], discretization: Discretization | None = None
) -> Payments:
    """Return the distribution of each event's total from the ``sums`` over all risks, in steps.

    Homer and Li (2017): means, exposures and correlated deviations add up, and independent
    deviations add in squares.
    """
    mean, deviation = total("total"), np.sqrt(total("variance")) + total("deviation")
    no_layers = Layers(np.zeros((0, len(Layer._fields), len(mean))))
    return Payments(
        beta_losses(mean, deviation, total("largest")), no_layers, np.ones(len(mean)), discretization
    )


def beta_losses(mean: Array, deviation: Array, exposure: Array) -> BetaLosses:
    uncertain = (deviation > 0) & (mean > 0)
    mean = np.where(uncertain, mean, positions(mean, 1.0))
    return BetaLosses(mean, deviation * uncertain, np.maximum(positions(exposure * uncertain, 1.0), mean))


def covered_distributions(pool: Variables) -> Payments:
    """Return the distribution of what each event costs the pool's risks after its covers."""
    whole = beta_losses(
        *(pool.get(f"event_whole_{n}", "event") / pool.step for n in ("mean", "sd", "exposure"))
    )
    scale = pool.get("event_total", "event") / np.where(whole.mean > 0, whole.mean, 1)
    return Payments(
        whole,
        Layers(covers_of(pool, "event")),
        np.where(abs(scale - 1) < ON_LATTICE, 1, scale),
        pool.discretization,
        pool.get("event_total_spread", "event", default=0.0),
    )


def warn_if_narrowed(losses: BetaLosses, rate: Array) -> None:
    """Warn if deviations that no loss within its exposure can have would add much to the year's."""
    given = rate @ (losses.mean**2 + losses.deviation**2)
    kept = rate @ (losses.mean**2 + np.minimum(losses.deviation**2, losses.mean * losses.room))
    if kept < (1 - DISCRETIZATION_TOLERANCE) ** 2 * given:
        warn(
            "Some events have a variance over mean * (exposure - mean), which no loss within its exposure "
            "can have. They are taken as 0 or the exposure, which lowers the total's standard deviation by "
            f"{1 - np.sqrt(kept / given):.1%}. Check their exposures and deviations."
        )


def warn_if_coarse(distributions: Payments, rate: Array, step: float) -> None:
    """Compare the year's standard deviation on the lattice with the true one."""
    losses = distributions.losses
    variance = np.minimum(losses.deviation**2, losses.mean * losses.room)
    true = rate @ (losses.mean**2 + variance)
    allowed = (1 + DISCRETIZATION_TOLERANCE) ** 2 * true
    # Splitting an amount between its neighbours adds at most this to its mean square.
    if true + rate @ np.minimum(losses.mean, 0.25) <= allowed:
        return
    if (found := rate @ beta_outcomes(distributions).moments[1]) > allowed:
        better = step_that_does(true * step**2, 0.0, rate.sum(), step)
        warn(
            f"The step {step:,.12g} raises the standard deviation of the total by "
            f"{np.sqrt(found / true) - 1:.1%}. Use step={better:.12g} or less."
        )
