"""The chances of sets of claimants under a copula: by inclusion and exclusion, or a very fine quadrature."""

import mpmath as mp
import numpy as np
from scipy import special

from random_models.grids import FLOOR, REAL, TooCostly

#: Each family's range of theta, its generator and the generator's inverse.
COPULAS = {
    "amh": (0, 0.999, lambda u, a: mp.log((1 - a * (1 - u)) / u), lambda t, a: (1 - a) / (mp.exp(t) - a)),
    "frank": (
        0,
        200,
        lambda u, a: -mp.log(mp.expm1(-a * u) / mp.expm1(-a)),
        lambda t, a: -mp.log(1 + mp.exp(-t) * mp.expm1(-a)) / a,
    ),
    "joe": (1, 15, lambda u, a: -mp.log(1 - (1 - u) ** a), lambda t, a: 1 - (1 - mp.exp(-t)) ** (1 / a)),
    "clayton": (0, 30, lambda u, a: u**-a - 1, lambda t, a: (1 + t) ** (-1 / a)),
    "gumbel": (1, 15, lambda u, a: (-mp.log(u)) ** a, lambda t, a: mp.exp(-(t ** (1 / a)))),
}


def claimant_chances(name, theta, chances, sizes):
    """Return the chance that just a given ``j[c]`` of the ``sizes[c]`` risks of each class claim."""
    *_, generator, inverse = COPULAS[name]
    for digits in (250, 700, 2000):
        with mp.workdps(digits):
            levels = [generator(mp.mpf(p), mp.mpf(theta)) for p in chances]
            table = np.empty(np.add(sizes, 1), dtype=object)
            for claimants in np.ndindex(table.shape):
                table[claimants] = inverse(mp.fdot(claimants, levels), mp.mpf(theta))
            for axis, size in enumerate(sizes):
                rows = np.moveaxis(table, axis, 0)
                for done in range(size):
                    rows[: size - done] = rows[: size - done] - rows[1 : size - done + 1]
            # The generators lose up to 180 digits at the ends of their ranges, and the differences 20.
            if table.min() > mp.mpf(10) ** (220 - digits):
                return np.reshape([max(_real(x), FLOOR) for x in table.flat], table.shape)
    raise TooCostly


def default_chances(correlations, chances, sizes):
    """The same under a Gaussian factor, with a correlation for each class."""
    z = np.arange(-60, 60, 0.25 / np.sqrt(1 + sum(sizes) * max(correlations) / (1 - max(correlations))))
    levels = [
        (special.ndtri(p) - np.sqrt(r) * z) / np.sqrt(1 - r)
        for p, r in zip(chances, correlations, strict=True)
    ]
    logs = [(special.log_ndtr(level).clip(-1e200), special.log_ndtr(-level).clip(-1e200)) for level in levels]
    density, table = special.log_softmax(-(z**2) / 2), np.empty(np.add(sizes, 1), dtype=REAL)
    for claimants in np.ndindex(table.shape):
        terms = sum(j * yes + (n - j) * no for j, n, (yes, no) in zip(claimants, sizes, logs, strict=True))
        log = special.logsumexp(density + terms)
        table[claimants] = max(np.exp(REAL(log)), FLOOR) if log > -1e199 else 0
    return table


def _real(x):
    mantissa, exponent = mp.frexp(x)
    return np.ldexp(REAL(float(mantissa)), exponent)
