"""A distribution's probabilities on a lattice, and its moments beyond the last point."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage, special

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.infinities import times
from xalloc._kernels.severities.adaptive_panels import Intervals, at, refine, summed
from xalloc._kernels.severities.survival_integrals import AGREE, NUDGE, OFFSETS, TINY, Distributions, vouched
from xalloc._kernels.threads import in_threads

# Positions past the grid that are summed one by one before an integral takes over.
SUMMED_TAIL = 64
# Entries that a thread works on at once: they fit its cache.
BLOCK = 2**16
# Where the survival function is over this, the distribution function has a digit more.
NEAR_ONE = 0.9
# The shift of the mean is only compared with 1% and 0.1%.
ROUGHLY = 1e-5
# A lattice adds about 1/6 to a variance in squared steps, which is negligible beside a variance over this.
NARROW = 50
# The shift of the variance is only compared with 2%.
SPREAD = 1e-4
# Differences that miss quadrature by this much have been misled by a pattern as fine as the cells.
MISLED = 1e-11

# A cell's mean is the value at its middle plus these multiples of the even central differences.
_SERIES = (1, 1 / 24, -17 / 5760, 367 / 967680, -27859 / 464486400, 1295803 / 122624409600)
_REACH = len(_SERIES) - 1
_OFFSET = np.arange(-_REACH, _REACH + 1)
_TERMS = np.array(
    [c * (-1.0) ** (n + _OFFSET) * special.comb(2 * n, n + _OFFSET) for n, c in enumerate(_SERIES)]
)


def _cell_means(distribution: Distributions, step: float, start: int, stop: int, survival: bool) -> Array:
    """Average a function over cells: from one value a cell where the series' last term is negligible."""
    function, inner = distribution.sf if survival else distribution.cdf, slice(_REACH, -_REACH)
    middles = (np.arange(start - _REACH, stop + _REACH) + 0.5) * step
    values = np.ascontiguousarray(function(np.maximum(middles, 0)[:, None]).T)
    out, last = (ndimage.correlate1d(values, w)[:, inner] for w in (_TERMS.sum(axis=0), _TERMS[-1]))
    fits = np.abs(last, out=last) <= AGREE * out
    # The term also passes through 0, but not in two cells running.
    smooth = fits & (not distribution.discrete)
    smooth[:, 1:] &= fits[:, :-1]
    smooth[:, :-1] &= fits[:, 1:]
    # A monotone function that is the same on both sides is constant between.
    level = values[:, _REACH - 1 : -_REACH - 1] == values[:, _REACH + 1 : 1 - _REACH]
    np.copyto(out, values[:, inner], where=level)
    cells, reach = np.arange(start, stop), distribution.high[:, None] / step
    inside = cells < np.floor(reach)
    smooth[:, : max(_REACH - start, 0)] = False
    smooth &= inside & ~level
    level[:, : max(1 - start, 0)] = False
    beyond = cells >= reach * (1 - NUDGE)
    out[beyond] = 1.0 - survival

    def integrate(wanted: Array) -> None:
        which, cell = np.divmod(np.flatnonzero(wanted), len(cells))
        panels = Intervals(which, cells[cell] * step, (cells[cell] + 1) * step)
        out[which, cell] = distribution.integrals(panels, survival) / (panels.stop - panels.start)

    # The first smooth cell of each distribution is integrated too, as a check.
    sample = np.arange(len(out)), smooth.argmax(axis=1)
    expected, checked = out[sample], smooth[sample]
    smooth[sample] = False
    integrate(~(smooth | beyond | (level & inside)))
    misled = checked & (np.abs(out[sample] - expected) > MISLED * expected + 4 * distribution.noise + TINY)
    if misled.any():
        integrate(smooth & misled[:, None])
    return out


def exceedance(
    distribution: Distributions, step: float, size: int, method: str, survival: bool = True
) -> Array:
    """Return ``P(Y > j)`` for the lattice variable ``Y``, as ``(distribution, j)``.

    With ``h`` the step, that is the mean of ``sf`` over ``[j h, (j + 1) h]`` for the unbiased method, and
    otherwise ``sf`` at ``(j + OFFSETS[method]) h``. If ``survival`` is false, return ``P(Y <= j)``.
    """
    out = np.empty((len(distribution.high), size))
    used = int(min(np.nan_to_num(distribution.high.max() / step, nan=size) + 2, size))
    out[:, used:] = 1.0 - survival
    # Many distributions come in batches, which already have a thread each.
    length = max(BLOCK // len(out), 2**13)

    def fill(start: int) -> None:
        stop = min(start + length, used)
        with np.errstate(all="ignore"):
            if method == "unbiased":
                out[:, start:stop] = _cell_means(distribution, step, start, stop, survival)
            else:
                x = (np.arange(start, stop) + OFFSETS[method]) * step
                out[:, start:stop] = distribution.read(x, method != "lower", survival).T

    list(in_threads(fill, range(0, used, length)))
    return out


def _far_sums(distribution: Distributions, step: float, first: int, method: str) -> Array:
    """Return the sums of ``h G(j)`` and ``h**2 (2 j + 1) G(j)`` from ``first`` on, G being the exceedance."""
    start, reach = first * step, distribution.high / step
    if method == "unbiased":
        # Splitting an amount between its neighbours adds t (1 - t) h**2 to its square, 1/6 on average.
        out, limited = distribution.far_moments(start, 0.0, 2), np.isfinite(reach) & (reach > first)
        above, part = distribution.read(np.array([start]), False)[0], np.where(limited, reach % 1, 0.0)
        atom = limited * distribution.sf(np.where(limited, distribution.high * (1 - NUDGE), start)[None])[0]
        out[1] += (above - atom) * max(step**2 - distribution.discrete, 0) / 6 + atom * part * (
            1 - part
        ) * step**2
        return out
    offset, inclusive = OFFSETS[method], method != "lower"
    # The position after the last that the limit lets through.
    stop = np.maximum(np.floor(reach * (1 + NUDGE if inclusive else 1 - NUDGE) - offset) + 1, first)

    def terms(j: Array) -> Array:
        x = (j + offset) * step * (1 + distribution.discrete * (-NUDGE if inclusive else NUDGE))
        return step * distribution.sf(x) * np.array([np.ones_like(j), step * (2 * j + 1)])

    if distribution.discrete:
        # The line through the terms has small kinks for jumps, and its integral is the trapezoid rule.
        def line(x: Array) -> Array:
            j, part = np.divmod(x / step, 1)
            left, right = (distribution.read((j + n + offset) * step, inclusive) for n in (0, 1))
            return left + part * (right - left)

        joined = replace(distribution, sf=line, high=stop * step)
        first_term = step * distribution.read(np.array([(first + offset) * step]), inclusive)[0]
        ends = np.array([first_term / 2, first_term * step * (first + 1 / 6)])
        return joined.far_moments(start, -step / 2, 2) + ends

    def correction(boundary: Array) -> Array:
        """Return the Euler-Maclaurin terms for the midpoint rule, from differences across a boundary."""
        a, b, c, d = np.moveaxis(terms(boundary + np.arange(-2.0, 2)[:, None]), 1, 0)
        return (c - b) / 24 - 17 / 5760 * (d - 3 * c + 3 * b - a)

    shift, bounded = (offset - 0.5) * step, np.isfinite(stop)
    out = replace(distribution, high=stop * step + shift).far_moments(start + shift, shift, 2)
    out += correction(np.full(len(stop), first))
    return out - bounded * correction(np.where(bounded, stop, first)) if bounded.any() else out


def _records(
    distribution: Distributions, step: float, above: Array, size: int, end: float, method: str
) -> Array:
    """Return the mass, mean and mean square beyond a grid, from exceedances that run further."""
    mass, more = above[:, size - 1], above[:, size:]
    mass = np.where(mass < TINY, 0.0, mass)
    odd = 2.0 * np.arange(size, above.shape[1]) + 1
    sums = np.array([step * more.sum(axis=1), step**2 * (more * odd).sum(axis=1)])
    if (far := (more[:, -1] > 0) & (mass > 0)).any():
        found = _far_sums(distribution, step, above.shape[1], method)
        if distribution.other is not None:
            # The two extrapolations are compared from the origin, as cells may rest on them too.
            whole = distribution.raw_moments(2)[1:]
            other = _far_sums(replace(distribution, sf=distribution.other), step, above.shape[1], method)
            found = np.where(np.isnan(whole), np.nan, vouched(found, other, whole))
        sums += np.where(far, np.maximum(found, 0), 0.0)
    mean, square = np.where(mass == 0, 0.0, mass * np.array([[end], [end**2]]) + sums)
    # An infinite mean settles the square, and round-off must not leave a negative variance.
    square = np.where(np.isinf(mean), np.inf, np.maximum(square, times(mean, mean / mass)))
    return np.array([mass, mean, square])


def _mean_moved(distribution: Distributions, step: float, above: Array, beyond: Array) -> Array:
    """Return the relative change of each mean, given the part of it that the exceedances leave out."""
    distributions, size = above.shape
    edges = np.concatenate([[0], np.minimum(4.0 ** np.arange(size.bit_length() // 2 + 2), size)]) * step
    panels, lattice = Intervals.between(edges[:, None] + np.zeros(distributions)), step * above.sum(axis=1)
    # Far panels need only be small beside the whole mean.
    rough = replace(distribution, noise=distribution.noise + ROUGHLY * lattice / (size * step))
    change = lattice - np.bincount(
        panels.distribution, rough.integrals(panels, agree=ROUGHLY, order=4), distributions
    )
    return times(change, 1 / (lattice + np.where(np.isnan(beyond), 0.0, beyond) - change))


def _variance_added(distribution: Distributions, step: float, above: Array, method: str) -> Array:
    """Return the change of each variance, in squared steps, with losses capped at the grid's end."""
    (distributions, size), mean = above.shape, above.sum(axis=1)
    variance = above @ (2.0 * np.arange(size) + 1) - mean**2
    # Sheppard's correction suffices for a distribution that is spread over many cells.
    rough = np.minimum((1 + (method == "unbiased")) / 12, above[:, 0]) * (not distribution.discrete)
    if not (narrow := variance < NARROW).any():
        return rough
    # Moments about the lattice's mean lose nothing to cancellation, however far out that lies.
    centre, end = mean * step, np.minimum(distribution.high, size * step)
    reach = np.concatenate([[0], 4.0 ** np.arange(-3, size.bit_length() // 2 + 2)])[:, None] * step
    edges = np.clip(centre + np.concatenate([-reach[:0:-1], reach]), 0, np.maximum(end, centre))
    panels = Intervals.between(
        np.sort(np.vstack([edges, np.broadcast_to(end, distributions)]), axis=0), narrow
    )

    def integrand(which: Array, x: Array) -> Array:
        off = np.where(x < end[which], at(distribution.sf, distributions, which, x), 0.0) - (
            x < centre[which]
        )
        return np.array([off, 2 * off * (x - centre[which]) / step]) / step

    parts = summed(refine(integrand, panels, SPREAD, 4, slack=SPREAD**2), 2, len(panels.distribution))
    first, second = (np.bincount(panels.distribution, part, distributions) for part in parts)
    added = variance - np.maximum(second - first**2, 0)
    return np.where(narrow, np.where(np.abs(added) > SPREAD * variance, added, 0.0), rough)


def discretize(distribution: Distributions, step: float, size: int, end: float, method: str) -> Array:
    """Put the distributions on the lattice, as an array of shape ``(distributions, size + 5)``.

    A row holds the pmf; the mass, mean and mean square from ``end`` on; the change of the variance, in
    squared steps; and the relative change of the mean.
    """
    above = exceedance(distribution, step, size + SUMMED_TAIL, method)
    out = np.empty((len(above), size + 5))
    pmf, grid = out[:, :size], above[:, :size]
    pmf[:, 0] = 1 - grid[:, 0]
    np.subtract(grid[:, :-1], grid[:, 1:], out=pmf[:, 1:])
    # Each tail is differenced where its values are small.
    early = grid > NEAR_ONE
    if left := int(np.count_nonzero(early.any(axis=0))):
        enough = np.minimum(distribution.high, (np.count_nonzero(early[:, :left], axis=1) + 1) * step)
        below = exceedance(replace(distribution, high=enough), step, left, method, survival=False)
        np.copyto(pmf[:, :left], np.diff(below, prepend=0.0), where=early[:, :left])
    np.maximum(pmf, 0, out=pmf)
    mass, mean, _ = out[:, size:-2].T[:] = _records(distribution, step, above, size, end, method)
    out[:, -2] = _variance_added(distribution, step, grid, method)
    out[:, -1] = 0.0 if method == "unbiased" else _mean_moved(distribution, step, grid, mean - mass * end)
    return out
