"""The joint generating function of a few lines of a model."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy.fft

from xalloc._base.errors import require_memory, warn
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Groups
from xalloc._engine.solvers.grouped_model import grouped_sources
from xalloc._kernels import Array
from xalloc._kernels.joint import fourier
from xalloc._kernels.joint.fourier import Axis
from xalloc._kernels.joint.joint_tail_sums import total_rate
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.claim_rates import ClaimRates
from xalloc._kernels.pools.outcomes import SpreadOutcomes
from xalloc._kernels.tolerances import DISCRETIZATION_TOLERANCE

# Bytes for each cell of a grid on which a pool's transform is evaluated.
BYTES_PER_CELL = 64
# The same for each outcome of an event, which is weighted at 16 tilts at a time.
BYTES_PER_OUTCOME = 400


class JointTransform:
    """The joint generating function of some lines of a model that is held whole."""

    def __init__(self, model: LatticeModel, model_plan: plan.Plan, lines: Array, log_p: float) -> None:
        self.model_plan, self.count = model_plan, len(lines)
        self.terms: list[Any] = []
        for source in grouped_sources(model, Groups(None, model.size), model.reach(log_p) + 1).values():
            if isinstance(source, dict):
                distributions = [
                    source[line].pmf.window(0, source[line].pmf.stop).values()
                    if line in source
                    else np.ones(1)
                    for line in lines
                ]
                self.terms.append(("product", distributions))
            elif isinstance(source, ClaimRates):
                self.terms.append(("sum", list(source.curves.table[lines])))
            else:
                events = source.merged_rows(lines)
                if isinstance(events.outcomes, SpreadOutcomes):
                    require_memory(
                        BYTES_PER_OUTCOME * events.outcomes.distributions.cells * 2.0 ** len(lines),
                        "Listing every outcome of the uncertain events for a joint grid",
                        "Use a larger step, or select fewer lines or events.",
                    )
                loss, rate = events.atoms()
                if np.any(loss**2.0 @ rate > (1 + DISCRETIZATION_TOLERANCE) * events.moments("true")[1]):
                    warn(
                        "A joint grid rounds each line's event losses by itself, "
                        "and this step then raises a line's "
                        "variance by over 1%. Select the lines from a pool with a smaller step."
                    )
                self.terms.append(("events", (loss, rate)))

    def _log_pgf(self, tilts: Sequence[Array], lengths: Sequence[int] | None) -> Array:
        """Evaluate at real tilts, or at one tilt for each line over a grid of frequencies."""

        def line(n: int, pmf: Array) -> Array:
            used = np.flatnonzero(pmf)
            if lengths is None:
                return np.exp(np.multiply.outer(tilts[n], used) + np.log(pmf[used])).sum(axis=-1)
            folded = np.bincount(used % lengths[n], np.exp(tilts[n] * used + np.log(pmf[used])), lengths[n])
            spectrum = (scipy.fft.rfft if n == self.count - 1 else scipy.fft.fft)(folded)
            return spectrum.reshape(-1, *[1] * (self.count - 1 - n))

        def at(source: int) -> Array:
            kind, data = self.terms[source]
            if kind == "product":
                return np.log(reduce(np.multiply, (line(n, pmf) for n, pmf in enumerate(data))))
            if kind == "sum":
                return np.log(sum(line(n, pmf) for n, pmf in enumerate(data)))
            loss, rate = data
            weights = rate * np.exp(
                sum(np.multiply.outer(tilt, row) for tilt, row in zip(tilts, loss, strict=True))
            )
            if lengths is None:
                return np.log(np.nansum(weights, axis=-1))
            cells = np.ravel_multi_index(tuple(loss), tuple(lengths), mode="wrap")
            return np.log(
                scipy.fft.rfftn(np.bincount(cells, weights, int(np.prod(lengths))).reshape(lengths))
            )

        with np.errstate(all="ignore"):
            return self.model_plan.log_pgf(at, lambda source: total_rate(*self.terms[source]))

    def cgf(self, base: Array, line: int, steps: Array = fourier.TILTS) -> Array:
        """Return the cumulant function along one line's tilt, from ``base``."""
        found = [
            self._log_pgf([tilt + part * (n == line) for n, tilt in enumerate(base)], None) + 0 * part
            for part in np.array_split(steps, -(-len(steps) // 16))
        ]
        return np.nan_to_num(np.concatenate(found), nan=np.inf, posinf=np.inf)

    def transform(self, axes: Sequence[Axis], tilts: Array, log_scale: float = 0.0) -> tuple[Array, float]:
        """Return the tilted transform over ``exp(log_scale)``, and its error in last places."""
        lengths = [each.length for each in axes]
        logs = self._log_pgf([tilt - each.damping for tilt, each in zip(tilts, axes, strict=True)], lengths)
        # The transform's sensitivity to rounding is about the number of claims.
        claims = self.cgf(tilts, 0, np.zeros(1))[0] - self._log_pgf(list(np.full(self.count, -700.0)), None)
        with np.errstate(all="ignore"):
            spectrum = np.nan_to_num(np.exp(logs - log_scale)) * np.ones(
                (*lengths[:-1], lengths[-1] // 2 + 1)
            )
        return spectrum, float(np.clip(np.nan_to_num(claims), 0, sum(lengths))) + abs(log_scale)
