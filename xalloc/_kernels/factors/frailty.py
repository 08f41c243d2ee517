"""The frailties behind Archimedean copulas, as finitely many states.

Given the frailty ``T = t``, risks claim independently with probabilities ``exp(-t u)`` (Marshall and Olkin,
1988). A risk's hazard ``u`` is the copula's generator at its claim probability ``p``, so that
``E[exp(-T u)] = p``.

The probability of any one set of claimants is a single peak in ``log t``, so Gauss panels a few of its widths
across are accurate at every total, however rare.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy import special
from scipy.linalg import eigh_tridiagonal

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.chebyshev_cells import Condensed
from xalloc._kernels.arithmetic.infinities import times
from xalloc._kernels.severities.adaptive_panels import gauss
from xalloc._kernels.tolerances import FRAILTY_TOLERANCE

# Chunks report their claim probabilities as counts in these bins of the log-odds.
LOGITS = np.arange(-700, 40, 0.25)
# Nodes in a panel, and the peak widths that so many nodes integrate to 1e-12.
NODES, WIDTHS = 20, 9.0
# Logarithmic distance at which a term no longer matters beside the sum.
FAR = 40.0
# Where the frailty times all hazards is under this, one state at the mean serves (error: its square).
TINY = 1e-6
# In that merged state, a risk's probability of no claim has a relative error of about that product, so the
# state may hold only the first of these parts of it. The probability that two risks have no claim has a
# relative error of order 1, so the state may hold only the second part of that.
MERGED_STATE = 1e-5, 1e-11
# Cells of log hazards, and the nodes that interpolate a state's series in one to round-off.
HAZARD_CELL, HAZARD_NODES = 0.5, 20


def histogram(p: Array) -> Array:
    return np.histogram(special.logit(p[(p > 0) & (p < 1)]).clip(LOGITS[0]), LOGITS)[0]


def claim_probability(frailty: Array | float, hazard: Array) -> tuple[Array, Array]:
    """Return the probabilities of a claim and of none."""
    exponent = np.where(hazard == np.inf, np.inf, times(frailty, hazard))
    return np.exp(-exponent), -np.expm1(-exponent)


class Hazards:
    """The link whose points are hazards."""

    def probabilities(self, points: Array, value: Array) -> tuple[Array, Array]:
        return claim_probability(value, points[0])

    def grades(self, points: Array) -> Condensed:
        with np.errstate(divide="ignore"):
            return Condensed(points, [np.floor(np.log(points[0]) / HAZARD_CELL)], [HAZARD_NODES])


def _whole_numbers(first: float, count: float) -> tuple[Array, Array]:
    """Return the nodes and weights of a Gauss rule for a sum over ``count`` integers from ``first`` on.

    They come from the Jacobi matrix of the discrete Chebyshev polynomials (Golub and Welsch, 1969).
    """
    if count <= NODES:
        return first + np.arange(count), np.ones(int(count))
    n = np.arange(1.0, NODES)
    nodes, vectors = eigh_tridiagonal(np.zeros(NODES), n * np.sqrt((1 - (n / count) ** 2) / (16 * n**2 - 4)))
    return first + (count - 1) / 2 + count * nodes, count * vectors[0] ** 2


@dataclass(frozen=True)
class Frailty:
    """Independence: a frailty that is always 1. The subclasses are the copulas."""

    theta: float
    discrete = True
    #: The exponential rate at which the density finally falls; 0 if it falls as a power.
    decay = 0.0

    def _hazard(self, p: Array) -> Array:
        return -np.log(p)

    def log_density(self, x: Array) -> Array:
        """Return the log density of ``log t`` at ``x``, up to a constant."""
        raise NotImplementedError

    def lowest(self, total: float) -> float:
        """Return the ``log t`` at which the quadrature starts, for hazards that add up to ``total``."""
        return 0.0

    def shape(self, x: float) -> tuple[float, float]:
        """Return the density's upward slope in logs, and its curvature apart from ``decay``."""
        return 0.0, 0.0

    def hazard(self, p: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(p == 0, np.inf, np.where(p == 1, 0.0, self._hazard(p)))

    def states(self, counts: Array) -> tuple[Array, Array]:
        """Return log weights and frailties for claim probabilities with this ``histogram``."""
        return _kept_states(self, counts.astype(np.int64).tobytes())

    def _checked_states(self, counts: Array) -> tuple[Array, Array]:
        used = np.flatnonzero(counts)
        if type(self) is Frailty or not len(used):
            return np.zeros(1), np.ones(1)
        p = special.expit(np.array([LOGITS[used], LOGITS[used + 1]]).clip(max=36.5))
        (high, low), counts = self.hazard(p), counts[used]
        with np.errstate(all="ignore"):
            if 0 < low.min() <= high.max() < np.inf:
                logs, values = self._states(high @ counts, low, counts, p[1])
                found = special.logsumexp(logs - times(values, self.hazard(p).reshape(-1, 1)), axis=1)
                if np.all(np.abs(found - np.log(p.ravel())) < FRAILTY_TOLERANCE):
                    return logs, values
        raise OverflowError(f"claim probabilities from about {p.min():.2g} to {p.max():.12g}")

    def _states(self, total: float, low: Array, counts: Array, p: Array) -> tuple[Array, Array]:
        risks = counts.sum()
        # Beyond this log frailty, each risk's claim probability is negligible beside its unconditional one.
        silent = np.log(np.max((FAR + np.log(risks) - np.log(p)) / low))
        last = 700.0
        if self.decay:
            most = risks + self.shape(-np.inf)[0]
            last = np.log((most + 12 * np.sqrt(most) + 2 * FAR) / self.decay + 2)

        def width(x: float) -> float:
            t, (slope, curvature) = np.exp(x), self.shape(x)
            y = np.clip(t * low, 1e-300, 700)
            active = counts @ ((1 + y) * y / np.expm1(y)) + slope
            return WIDTHS / np.sqrt(2 * min(t * total, active) + t * self.decay + curvature + 5)

        edges = [self.lowest(total)]
        while (x := edges[-1]) < last:
            step = min(width(x), 0.9 if self.discrete and x < 28 else np.inf)
            while step > 1.3 * width(x + step):
                step /= 1.3
            edges.append(x + step)
        logs, values = self._nodes(edges)
        if not self.decay:  # the rest of a power tail
            logs = np.append(logs, self.log_density(np.array(edges[-1:])) + np.log(self.theta))
            values = np.append(values, np.inf)
        logs -= special.logsumexp(logs)
        tiny, never = values * total < TINY, values > np.exp(silent)
        spared, near = claim_probability(values, low.min())[1] / low.min(), np.where(tiny, values, 0)
        for power, part in enumerate(MERGED_STATE, 1):
            tiny &= np.cumsum(np.exp(logs) * near**power) < part * (np.exp(logs) @ spared**power)
        states = [*zip(logs[~tiny & ~never], values[~tiny & ~never], strict=True)]
        if tiny.any():
            states.append((special.logsumexp(logs[tiny]), special.softmax(logs[tiny]) @ values[tiny]))
        if never.any():
            states.append((special.logsumexp(logs[never]), np.inf))
        logs, values = np.array(states).T
        return logs[logs > -np.inf], values[logs > -np.inf]

    def _nodes(self, edges: list[float]) -> tuple[Array, Array]:
        points, weights = [], []
        for low, high in pairwise(edges):
            if self.discrete and low < 28:
                first = np.ceil(np.exp(low))
                t, weight = _whole_numbers(first, np.ceil(np.exp(high)) - first)
                points.append(np.log(t))
                weights.append(weight / t)
            else:
                points.append(low + (high - low) * gauss(NODES)[0])
                weights.append((high - low) * gauss(NODES)[1])
        x = np.concatenate(points)
        return self.log_density(x) + np.log(np.concatenate(weights)), np.exp(x)


@lru_cache(maxsize=32)
def _kept_states(frailty: Frailty, counts: bytes) -> tuple[Array, Array]:
    """Every pass over every chunk of a pool asks for the same states."""
    return frailty._checked_states(np.frombuffer(counts, np.int64))


class AliMikhailHaq(Frailty):
    """A geometric frailty: ``P(T = t) = (1 - theta) theta**(t - 1)``."""

    @property
    def decay(self) -> float:  # type: ignore[override]
        return -np.log(self.theta)

    def _hazard(self, p: Array) -> Array:
        return np.log1p((1 - self.theta) * (1 - p) / p)

    def log_density(self, x: Array) -> Array:
        return x - self.decay * np.exp(x)


class Frank(Frailty):
    """A logarithmic frailty: ``P(T = t) = (1 - exp(-theta))**t / (theta t)``."""

    @property
    def decay(self) -> float:  # type: ignore[override]
        return -np.log1p(-np.exp(-self.theta)) if self.theta > 1 else -np.log(-np.expm1(-self.theta))

    def _hazard(self, p: Array) -> Array:
        return np.log1p(np.expm1(-self.theta * (1 - p)) / -np.expm1(self.theta * p))

    def log_density(self, x: Array) -> Array:
        return -self.decay * np.exp(x)


class Joe(Frailty):
    """A Sibuya frailty: ``P(T = t)`` is in proportion to ``Gamma(t - 1 / theta) / t!``."""

    def _hazard(self, p: Array) -> Array:
        return np.log1p(1 / np.expm1(-self.theta * np.log1p(-p)))

    def log_density(self, x: Array) -> Array:
        alpha, t = 1 / self.theta, np.exp(np.minimum(x, FAR))
        # A difference of log-gammas loses digits for large t, where Stirling's series is exact.
        small = special.gammaln(t - alpha) - special.gammaln(t + 1) + x
        c = alpha * (alpha + 1)
        large = -alpha * x + c / (2 * t) + c * (2 * alpha + 1) / (12 * t**2) + c**2 / (12 * t**3)
        return np.where(t < 1000, small, large)


class Clayton(Frailty):
    """A gamma frailty of shape ``1 / theta`` and scale 1."""

    discrete, decay = False, 1.0

    def _hazard(self, p: Array) -> Array:
        return np.expm1(-self.theta * np.log(p))

    def log_density(self, x: Array) -> Array:
        gap = x + np.log(self.theta)
        return (gap - np.expm1(gap)) / self.theta

    def lowest(self, total: float) -> float:
        return -np.log(self.theta) - np.log1p(total) - FAR * self.theta - 10 * np.sqrt(self.theta)

    def shape(self, x: float) -> tuple[float, float]:
        return 1 / self.theta, 0.0


class Gumbel(Frailty):
    """A positive stable frailty: ``E[exp(-s T)] = exp(-s**(1 / theta))``.

    Its density is Zolotarev's integral or, far out, a series in ``t**(-1 / theta)``.
    """

    discrete = False

    def _hazard(self, p: Array) -> Array:
        return (-np.log(p)) ** self.theta

    def _log_kernel(self, angle: Array) -> Array:
        alpha = 1 / self.theta
        ratio = np.sin(alpha * angle) / np.sin(angle)
        return np.log(ratio) / (1 - alpha) + np.log(np.sin((1 - alpha) * angle) / np.sin(alpha * angle))

    def _log_steepness(self, x: Array | float) -> Array:
        return self._log_kernel(np.asarray(1e-9)) - x / (self.theta - 1)

    def lowest(self, total: float) -> float:
        peak = (1 - 1 / self.theta) * total ** (1 / self.theta)
        return float(
            self._log_steepness(0.0) - np.log(peak + 12 * np.sqrt(peak * self.theta) + FAR * self.theta)
        ) * (self.theta - 1)

    def shape(self, x: float) -> tuple[float, float]:
        log, power = float(self._log_steepness(x)), 1 / (self.theta - 1)
        return power * (1 + np.exp(log)), 4 * power**2 * (2 + np.exp(log)) / (1 + (min(log, 0) / 5) ** 2)

    def log_density(self, x: Array) -> Array:
        alpha, n = 1 / self.theta, np.arange(1, 60)
        out, far = np.empty(len(x)), x > self.theta
        terms = special.gamma(n * alpha + 1) / special.factorial(n) * np.sin(np.pi * n * (1 - alpha))
        out[far] = np.log(np.exp(-alpha * np.outer(x[far], n - 1)) @ terms) - alpha * x[far]
        table = np.pi * special.expit(np.linspace(-12, 30, 4000))
        kernel, fixed = (
            self._log_kernel(table),
            np.pi * np.concatenate([[0], special.expit(np.arange(-2.0, 20))]),
        )
        for i in np.flatnonzero(~far):
            shift = x[i] / (self.theta - 1)
            least = np.exp(self._log_steepness(x[i]))
            levels = np.log(least + np.concatenate([np.exp(np.arange(-FAR, 1, 2)), [2, 5, 10, 20, 45]]))
            edges = np.unique(np.concatenate([fixed, np.interp(levels + shift, kernel, table)]))[:, None]
            log_v = self._log_kernel(edges[:-1] + np.diff(edges, axis=0) * gauss(16)[0]) - shift
            out[i] = special.logsumexp(
                log_v - np.exp(log_v), b=np.diff(edges, axis=0) * gauss(16)[1]
            ) - np.log(self.theta - 1)
        return out


def of(name: str, theta: float) -> Frailty:
    family, independent = {
        "amh": (AliMikhailHaq, 0),
        "frank": (Frank, 0),
        "joe": (Joe, 1),
        "clayton": (Clayton, 0),
        "gumbel": (Gumbel, 1),
    }[name]
    return Frailty(theta) if theta == independent else family(theta)
