"""The joint distribution of the sums over a random number of claims.

Its transform is ``P_N(C(z_1, ..., z_d))``, with ``P_N`` the count's pgf and ``C`` the claim's joint
transform (Homer and Clark, 2003).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.fft

from xalloc._kernels import Array
from xalloc._kernels.counts.count_family import Family
from xalloc._kernels.joint import fourier
from xalloc._kernels.joint.fourier import BLOCK, Axis
from xalloc._kernels.joint.pruning import PRUNING_ERROR, Pruning, few_lengths, prune
from xalloc._kernels.progress_hook import report
from xalloc._kernels.threads import in_threads
from xalloc._kernels.tolerances import EPSILON, LOG_JOINT_LEFT_OUT

# On a grid of fewer cells, looking for a shortcut takes longer than the transform.
SMALL_GRID = 2**16
# With more terms than this, a matrix product is slower than the transform.
MOST_LAYERS = 512
# A claim this close to a product, summed over its cells, differs from it only by rounding.
ROUNDING = 8 * EPSILON
# An entry of a spectrum this far under 1, in logs, is far under its round-off.
VANISHED = 100
# Rows in one matrix product. Fewer follow the distribution's support better, but on a busy machine
# each product waits for BLAS's threads.
ROWS = 512


def workspace(axes: Sequence[Axis]) -> float:
    """Return the bytes that ``random_sum`` needs at most."""
    sizes, kept, lengths = np.array([(axis.size, axis.kept, axis.length) for axis in axes], dtype=float).T
    return 8 * (sizes.prod() + kept[:-1].prod() * lengths[-1]) + 400 * lengths[:-1].prod()


def random_sum(claim: Array, count: Family, axes: Sequence[Axis]) -> tuple[Array, float]:
    """Return the inverse transform of the count's pgf of the claim's transform, and its summed error."""
    claim = claim[fourier.corner(axes)]
    if claim.ndim == 2 and axes[0].length * axes[1].length >= SMALL_GRID:
        if found := _by_layers(claim, count, axes):
            return found
        if found := _by_layers(claim.T, count, axes[::-1]):
            return found[0].T, found[1]
    return _by_transform(claim, count, axes)


def _by_layers(claim: Array, count: Family, axes: Sequence[Axis]) -> tuple[Array, float] | None:
    """Serve a claim whose second amount, if positive, is independent of the first, as in a split.

    Given the number of claims that reach the second amount, the two sums are independent. So
    the distribution is a matrix product over that number, and no transform has more than one long axis.
    """
    reaching, second = claim[:, 1:].sum(axis=1), claim[:, 1:].sum(axis=0)
    if not (probability := reaching.sum()):
        return None
    second = second / second.sum()
    used = np.flatnonzero(reaching)
    for rows in (used[[np.argmax(reaching[used])]], used):  # one row is enough to refuse most claims
        if (
            misfit := np.abs(claim[rows, 1:] - np.outer(reaching[rows], second)).sum()
        ) > ROUNDING * probability:
            return None
    with np.errstate(over="ignore"):
        terms = fourier.reach(
            count.log_pgf(claim[:, 0].sum() + probability * np.exp(fourier.TILTS)), LOG_JOINT_LEFT_OUT
        )
    if (terms := min(terms, float(count.largest()) + 1)) > min(MOST_LAYERS, axes[1].length):
        return None
    numbers = Axis(int(terms), scipy.fft.next_fast_len(int(terms), real=True))
    inner = [replace(axes[0], size=axes[0].kept), numbers]
    left, error = _by_transform(np.stack([claim[:, 0], reaching], axis=1), count, inner)
    right, errors = _powers(np.append(0, second), numbers.size, axes[1])
    error += left.sum(axis=0) @ errors + misfit * count.moments()[0] + np.exp(LOG_JOINT_LEFT_OUT)
    return _product(left, right, [axis.size for axis in axes]), float(error)


def _powers(pmf: Array, terms: int, axis: Axis) -> tuple[Array, Array]:
    """Return the distributions of the sums of 0, 1, 2, ... amounts, and the summed error of each."""
    spectra = np.ones((terms, axis.length // 2 + 1), dtype=complex)
    factor = scipy.fft.rfft(fourier.damped(pmf, [axis]), axis.length)
    # Where a power has become negligible it is left at 0, as subnormal numbers are slow.
    with np.errstate(divide="ignore"):
        decay = -np.log(np.abs(factor))
    for n in range(1, terms):
        spectra[n] = spectra[n - 1] * factor
        spectra[n, n * decay > VANISHED] = 0
    powers = np.einsum("ij,ij->i", *[spectra.view(float)] * 2)
    pmfs = scipy.fft.irfft(spectra, axis.length)[:, : axis.kept]
    errors = np.array(
        [fourier.cleared(row, fourier.round_off(powers[n], n, axis.length)) for n, row in enumerate(pmfs)]
    )
    if not axis.damping:
        return pmfs, errors
    weights = axis.weights(axis.kept, 0, 1, 1)
    return pmfs * weights, errors * 2 * weights.mean()


def _product(left: Array, right: Array, shape: Sequence[int]) -> Array:
    """Multiply two matrices into a corner of a grid, skipping what their zeros make 0."""
    out, filled = np.zeros(shape), right > 0
    starts = np.where(filled.any(axis=1), filled.argmax(axis=1), right.shape[1])
    stops = np.where(filled.any(axis=1), right.shape[1] - filled[:, ::-1].argmax(axis=1), 0)
    for first in range(0, len(left), ROWS):
        rows = left[first : first + ROWS]
        if len(used := np.flatnonzero(rows.any(axis=0))):
            terms, columns = slice(used[0], used[-1] + 1), slice(starts[used].min(), stops[used].max())
            np.matmul(rows[:, terms], right[terms, columns], out=out[first : first + len(rows), columns])
    return out


def _by_transform(claim: Array, count: Family, axes: Sequence[Axis]) -> tuple[Array, float]:
    """Invert the frequencies that matter, and add the sums of a few claims from a grid of their own."""
    claim = fourier.damped(claim, axes)
    columns = _columns(claim, axes)
    pruning = Pruning(0, np.arange(len(columns)))
    if np.prod([axis.length for axis in axes], dtype=float) >= 4 * SMALL_GRID:
        pruning = prune(columns, claim.shape, count, axes)
    few = np.exp(count.log_pmf(np.arange(pruning.few))) if pruning.few else np.zeros(0)
    pmf, error = _inverse(columns, count.pgf, few, pruning, axes, float(count.moments()[0]))
    del columns
    if len(few):
        error += _add_few_claims(pmf, claim, few, axes) + PRUNING_ERROR
    return fourier.undamped(pmf, axes, error)


def _columns(claim: Array, axes: Sequence[Axis]) -> Array:
    """Transform only the claim's own rows along the last axis, and put that axis first."""
    return np.moveaxis(scipy.fft.rfft(claim, axes[-1].length), -1, 0)


def _polynomial(coefficients: Array, z: Array) -> Array:
    """Horner's rule in place, which is three times as quick as NumPy's ``polyval``."""
    out = np.full_like(z, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        out *= z
        out += coefficient
    return out


def _add_few_claims(pmf: Array, claim: Array, probabilities: Array, axes: Sequence[Axis]) -> float:
    """Add the terms with under ``len(probabilities)`` claims to ``pmf``, and return their summed error."""
    if len(probabilities) <= 2:
        pmf[(0,) * claim.ndim] += probabilities[0]
        pmf[tuple(map(slice, claim.shape))] += claim * probabilities[1:].sum()
        return 0.0
    own = [
        Axis(min(length, axis.kept), scipy.fft.next_fast_len(length, real=True))
        for length, axis in zip(few_lengths(claim.shape, len(probabilities)), axes, strict=True)
    ]
    columns, pgf = _columns(claim, own), partial(_polynomial, probabilities)
    return _inverse(
        columns, pgf, np.zeros(0), Pruning(0, np.arange(len(columns))), own, len(probabilities), pmf
    )[1]


def _inverse(
    columns: Array,
    pgf: Callable[[Array], Array],
    few: Array,
    pruning: Pruning,
    axes: Sequence[Axis],
    condition: float,
    onto: Array | None = None,
) -> tuple[Array, float]:
    """Invert ``pgf`` less its first terms ``few``, a block of columns at a time.

    So no full complex grid ever exists.
    """
    half = np.empty((*(axis.kept for axis in axes[:-1]), len(pruning.columns)), dtype=complex)
    width = max(BLOCK // int(np.prod([axis.length for axis in axes[:-1]])), 16 if len(axes) == 2 else 4)

    def evaluate(z: Array) -> tuple[Array, float]:
        values = np.ascontiguousarray(pgf(z))
        power = float(np.einsum("i,i", *[values.view(float).ravel()] * 2))
        return (values - _polynomial(few, z) if len(few) else values), power

    def block(first: int) -> float:
        values = columns[pruning.columns[first : first + width]]
        for n, axis in enumerate(axes[:-1], 1):
            values = scipy.fft.fft(values, axis.length, n)
        if pruning.radius:
            live = np.abs(values) > pruning.radius
            found, power = evaluate(values[live])
            values[...] = 0
            values[live] = found
        else:
            values, power = evaluate(values)
        half[..., first : first + width] = np.moveaxis(fourier.leading_inverse(values, axes, 1), 0, -1)
        return power

    power, starts = 0.0, range(0, len(pruning.columns), width)
    for done, part in enumerate(in_threads(block, starts), 1):
        power += part
        report("joint distribution", done / len(starts))
    return fourier.last_inverse(half, pruning.columns, axes, power, condition, onto)
