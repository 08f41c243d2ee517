"""Count families: how each is drawn about a mean, and its pmf from the textbook formula."""

from dataclasses import dataclass

import numpy as np

from random_models.grids import FLOOR, REAL, TooCostly
from random_models.source import array, call, log_uniform, pick

FAMILIES = []
# A table of a count ends where its terms are this part of the tail that is asked for.
NEGLIGIBLE = 1e-28


def family(draw):
    """Register ``draw(rng, mean)``, which returns a `Count`."""
    FAMILIES.append(draw)
    return draw


@dataclass
class Count:
    name: str
    parameters: dict
    log_pmf: object  # at the counts 0, 1, ..., up to a constant
    mean: float  # roughly, before any change at zero
    most: float = np.inf
    gapless: bool = True
    zero: float | None = None
    _weights = np.zeros((3, 0))

    def pmf(self, length):
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = self.log_pmf(np.arange(min(length, self.most + 1), dtype=REAL))
        pmf = np.exp(np.maximum(logs - logs[0 if self.zero is None else 1 :].max(), 2 * np.log(FLOOR)))
        pmf[logs == -np.inf] = 0
        if self.zero is None:
            pmf /= pmf.sum()
        else:
            pmf = np.append(REAL(self.zero), pmf[1:] / pmf[1:].sum() * (1 - REAL(self.zero)))
        pmf[(pmf > 0) & (pmf < FLOOR)] = FLOOR
        return np.append(pmf, np.zeros(length - len(pmf), REAL))

    def block(self, start, stop):
        """Return ``(n + r)! / n! P(N = n + r)`` for ``r`` to 2 and some ``n``, and its sums over the rest."""
        while not self._holds(stop):
            length = int(max(2 * self._weights.shape[1], 2 * stop + 200, 2 * self.mean + 200))
            if length > 300_000:
                raise TooCostly
            pmf, n = self.pmf(length + 2), np.arange(length)
            self._weights = np.array([pmf[:-2], (n + 1) * pmf[1:-1], (n + 1) * (n + 2) * pmf[2:]])
            self._rest = np.cumsum(self._weights[:, ::-1], axis=1)[:, ::-1]
        return self._weights[:, start:stop], self._rest[:, stop]

    def _holds(self, stop):
        length = self._weights.shape[1]
        if length <= stop or not self.gapless:
            return length > max(stop, 0 if self.gapless else self.most)
        return self._weights[0, -1] <= max(FLOOR, NEGLIGIBLE * self._rest[0, stop])


def _running(log_ratios):
    return np.append(REAL(0), np.cumsum(log_ratios))


def _log_gamma(x):
    """Stirling's series, 24 places on; SciPy has no long-double form."""
    y = x + 24
    series = sum(REAL(1) / c / y ** (2 * n + 1) for n, c in enumerate([12, -360, 1260, -1680, 1188]))
    shift = np.log((x[:, None] + np.arange(24)).prod(axis=1))
    return (y - 0.5) * np.log(y) - y + series - shift


def poisson_count(mean):
    def log_pmf(n):
        return _running(np.log(mean / n[1:]))

    return Count("Poisson", {"mean": float(mean)}, log_pmf, float(mean), np.inf if mean else 0)


def gamma_poisson_count(mean, shape, parameters=None):
    def log_pmf(n):
        return _running(np.log((shape + n[:-1]) / n[1:] * (REAL(mean) / (REAL(mean) + shape))))

    return Count("NegativeBinomial", parameters, log_pmf, float(mean), np.inf if mean else 0)


def binomial_count(trials, p, name, parameters):
    def log_pmf(n):
        if p == 1:
            return np.log((n == trials).astype(REAL))
        return _running(np.log((trials - n[:-1]) / n[1:] * (p / (1 - REAL(p)))))

    return Count(name, parameters, log_pmf, trials * p, trials if p else 0, gapless=p < 1)


def chance(rng, p):
    """Return ``p``, or now and then a probability near 1."""
    if rng.random() < 0.1:
        return 1 - log_uniform(rng, 1e-15, 1e-2, digits=1)
    return p if p < 0.95 else round(rng.uniform(0.3, 0.95), 3)


@family
def poisson(rng, mean):
    return poisson_count(mean)


@family
def bernoulli(rng, mean):
    p = 1.0 if rng.random() < 0.03 else chance(rng, mean)
    return binomial_count(1, p, "Bernoulli", {"p": p})


@family
def binomial(rng, mean):
    trials = int(mean) + int(log_uniform(rng, 1, pick(rng, 4, 30, 1e6)))
    p = mean / trials if trials > 2 * mean + 5 else 1.0 if rng.random() < 0.05 else chance(rng, mean / trials)
    return binomial_count(trials, p, "Binomial", {"n": trials, "p": p})


@family
def negative_binomial(rng, mean):
    variance = mean * (1 + pick(rng, log_uniform(rng, 0.05, 10), log_uniform(rng, 1e-9, 3)))
    shape = REAL(mean) ** 2 / (REAL(variance) - mean)
    return gamma_poisson_count(mean, shape, {"mean": mean, "variance": variance})


@family
def negative_binomial_of_trials(rng, mean):
    p = min(1 / (1 + min(mean / log_uniform(rng, 0.02, 100), 20)), 1 - 1e-15)
    n = float(f"{mean * p / (1 - p):.3g}")
    return gamma_poisson_count(n * (1 - REAL(p)) / p, REAL(n), {"n": n, "p": p})


def _consul(lam, theta):
    def log_pmf(n):
        return (n - 1) * np.log(lam + n * theta) - n * theta - _log_gamma(n + 1)

    most = np.ceil(lam / -REAL(theta)) - 1 if theta < 0 else np.inf
    return Count("GeneralizedPoisson", {"lam": lam, "theta": theta}, log_pmf, lam / (1 - theta), float(most))


@family
def generalized_poisson(rng, mean):
    theta = pick(rng, round(rng.uniform(0, 0.6), 3), round(rng.uniform(0, 0.92), 3), 1e-9, 0.0)
    return _consul(float(f"{mean * (1 - theta):.3g}"), theta)


@family
def underdispersed_poisson(rng, mean):
    # Theta has all its digits, so that lam + n theta is never within round-off of 0.
    return _consul(mean, -min(1, mean / 4) * rng.uniform(0.02, 1))


@family
def generalized_negative_binomial(rng, mean):
    b = pick(rng, 1.0, 2.0, round(rng.uniform(1, 4), 2), round(rng.uniform(1, 1.5), 2), 0.0)
    if b == 0:
        a = int(mean) + int(rng.integers(1, 20))
        return binomial_count(a, mean / a, "GeneralizedNegativeBinomial", {"a": a, "b": b, "alpha": mean / a})
    alpha = float(f"{pick(rng, rng.uniform(0.05, 0.8), log_uniform(rng, 1e-5, 0.5)) / b:.3g}")
    a = float(f"{mean * (1 - alpha * b) / alpha:.3g}")

    def log_pmf(n):
        left = a + (REAL(b) - 1) * n
        ways = _log_gamma(left + n) - _log_gamma(n + 1) - _log_gamma(left + 1)
        return ways + n * np.log(REAL(alpha)) + left * np.log1p(-REAL(alpha))

    return Count("GeneralizedNegativeBinomial", {"a": a, "b": b, "alpha": alpha}, log_pmf, mean)


@family
def borel(rng, mean):
    theta = pick(rng, round(rng.uniform(0.01, 0.6), 3), round(rng.uniform(0.01, 0.9), 3), 1e-9)

    def log_pmf(n):
        return np.where(n > 0, (n - 1) * np.log(n * theta) - n * theta - _log_gamma(n + 1), -np.inf)

    return Count("Borel", {"theta": theta}, log_pmf, 1 / (1 - theta))


@family
def logarithmic(rng, mean):
    p = pick(rng, round(rng.uniform(0.01, 0.97), 3), log_uniform(rng, 1e-12, 0.5))

    def log_pmf(n):
        return np.where(n > 0, n * np.log(REAL(p)) - np.log(n), -np.inf)

    return Count("Logarithmic", {"p": p}, log_pmf, -p / (1 - p) / np.log1p(-p))


@family
def poisson_inverse_gaussian(rng, mean):
    shape = float(f"{mean**2 / pick(rng, log_uniform(rng, 0.05, 8), log_uniform(rng, 1e-9, 3)):.3g}")

    def log_pmf(n):
        """Willmot's recurrence, in the ratios of neighbouring probabilities."""
        spread = 2 * REAL(mean) ** 2 / shape
        ratios = [mean / np.sqrt(1 + spread)]
        for j in n[2:]:
            ratios.append(
                (spread * (1 - 1.5 / j) + REAL(mean) ** 2 / (j * (j - 1) * ratios[-1])) / (1 + spread)
            )
        return _running(np.log(ratios))

    return Count("PoissonInverseGaussian", {"mean": mean, "shape": shape}, log_pmf, mean)


@family
def tabulated(rng, mean):
    """A few small counts, with gaps, and often a second peak far beyond them."""
    pmf = np.zeros(int(min(2 * mean, 300)) + int(rng.integers(2, 6)))
    pmf[1:] = rng.random(len(pmf) - 1) * (rng.random(len(pmf) - 1) < 0.7)
    pmf[-1] += 0.01
    pmf[0] = pmf.sum() * pick(rng, 0, 1 / mean, 1 / mean, 1 / mean) if mean > 0.2 else pmf.sum() / mean
    if rng.random() < 0.6:
        peak = pmf[1:].sum() * log_uniform(rng, 1e-25, 0.1) * rng.random(rng.integers(1, 4))
        pmf = np.concatenate([pmf, np.zeros(rng.integers(3, 50)), peak])
    pmf /= pmf.sum()

    def log_pmf(n):
        return np.log(pmf[: len(n)].astype(REAL))

    return Count("Counts", {"pmf": pmf}, log_pmf, pmf @ np.arange(len(pmf)), len(pmf) - 1, gapless=False)


@family
def of_the_users_own(rng, mean):
    """A Poisson-Lindley law: a geometric count, or the sum of two."""
    p = float(f"{min(mean, 30) / (2 + min(mean, 30)):.3g}")

    def log_pmf(n):
        return np.log(2 + n) + n * np.log(REAL(p))

    return Count("CustomCount", {"p": p}, log_pmf, p * (3 - p) / (1 - p) / (2 - p))


def _source(name, parameters):
    if name != "CustomCount":
        return call(name, **parameters)
    formula = "lambda n, p: np.log((2 + n) * (1 - p) ** 2 / (2 - p)) + n * np.log(p)"
    return call(name, formula, f"{{'p': {parameters['p']}}}", log=True)


def draw_counts(rng, means, dims):
    """Return the source of one count law with parameters along ``dims``, and its `Count` for each mean."""
    draw = poisson if rng.random() < 0.15 else pick(rng, *FAMILIES)
    counts = [draw(rng, float(f"{mean:.3g}")) for mean in np.ravel(means)]

    def along(values):
        if not np.ndim(values[0]):
            return array(np.reshape(values, np.shape(means)), dims)
        table = np.array([np.pad(v, (0, max(map(len, values)) - len(v))) for v in values])
        return array(table.reshape(*np.shape(means), -1), [*dims, "count"])

    parameters = {name: along([c.parameters[name] for c in counts]) for name in counts[0].parameters}
    source, change = _source(counts[0].name, parameters), rng.random()
    if change < 0.22:
        for count in counts:
            count.zero = 0.0 if change < 0.07 else chance(rng, pick(rng, 0.2, 0.8, 0.999, 1e-12))
        zeros = along([c.zero for c in counts])
        source += ".zero_truncated()" if change < 0.07 else f".zero_modified({zeros})"
    return source, np.reshape(np.array(counts), np.shape(means))
