"""Some risks' losses in each of a set of trials, of which exactly one happens."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from xalloc._kernels import Array
from xalloc._kernels.pools.claim_rates import dense, summing_matrix
from xalloc._kernels.threads import in_threads
from xalloc._kernels.tolerances import TIED_TOTALS

Table: TypeAlias = Array | sparse.csr_array
# Cells that are worked on at once, so that they stay in cache.
BLOCK = 2**19
# A table with over this part of its cells filled is multiplied as a dense one.
FILLED = 0.2


@dataclass(frozen=True)
class TrialTotals:
    """Each trial's total, and the sum of its amounts' sizes, to which its round-off is relative."""

    net: Array
    gross: Array
    #: The part of it that lies beyond the severities' grids, if it was simulated from truncated ones.
    guessed: Array | None = None

    def __add__(self, other: TrialTotals) -> TrialTotals:
        guessed = None if self.guessed is None or other.guessed is None else self.guessed + other.guessed
        return TrialTotals(self.net + other.net, self.gross + other.gross, guessed)

    def cleared(self) -> Array:
        """Return the totals, with 0 where amounts cancel but for round-off."""
        return np.where(np.abs(self.net) > TIED_TOTALS * self.gross, self.net, 0.0)


@dataclass(frozen=True)
class TrialWeights:
    """The trials' probabilities, in proportion to ``weight``.

    With ``trial_of``, the columns of a table are occurrences in those trials, and a last one of no loss.
    """

    weight: Array
    trial_of: Array | None = None

    def weights(self, totals: TrialTotals) -> Array:
        """Weigh each column. A trial stands for its largest occurrence, and equal ones share its weight."""
        weight = self.weight / self.weight.max()  # equal weights become ones, whose sums are exact
        if (trial := self.trial_of) is None:
            return weight
        size, slack, most = totals.net[:-1], TIED_TOTALS * totals.gross[:-1], np.zeros(len(self.weight))
        np.maximum.at(most, trial, size)
        is_largest = (size > slack) & (size + slack >= most[trial])
        ties = np.bincount(trial[is_largest], minlength=len(most))
        return np.append(is_largest * (weight / np.maximum(ties, 1))[trial], weight[ties == 0].sum())


@dataclass(frozen=True)
class Trials:
    """``loss`` is ``(risk, trial)``. A sparse one may have several entries in a cell, which add up."""

    loss: Table
    odds: TrialWeights

    def totals(self) -> TrialTotals:
        if isinstance(self.loss, np.ndarray):
            return _dense_totals(self.loss)
        ones, loss = np.ones(self.loss.shape[0]), self.loss
        net = ones @ loss
        return TrialTotals(
            net, ones @ _with_values(loss, np.abs(loss.data)) if loss.data.min(initial=0) < 0 else net
        )

    def merged(self, codes: Array | None, groups: int) -> Table:
        """Return a row for each group, or else for each risk, with one entry for each trial."""
        size = self.loss.shape[0]
        if codes is None and isinstance(self.loss, np.ndarray):
            return self.loss
        rows, count = (np.arange(size), size) if codes is None else (codes, groups)
        if isinstance(self.loss, np.ndarray) and count <= 64:
            return np.equal.outer(np.arange(count), rows).astype(float) @ self.loss
        return summing_matrix(rows, np.ones(size), np.arange(size), (count, size)) @ self.loss

    def expect(self, weights: sparse.csr_array, codes: Array | None, shape: tuple[int, int]) -> Array:
        """Return the sum of the losses under each row of ``weights``, by risk or by group."""
        if codes is not None and shape[0] * weights.shape[1] < len(codes) * shape[1]:
            return weighted_sums(self.merged(codes, shape[0]), weights)
        out = weighted_sums(self.loss, weights)
        return out if codes is None else replace(self, loss=out).merged(codes, shape[0])

    def exceeding(self, thresholds: Array) -> Array:
        """Count in each trial the risks whose losses are above their thresholds."""
        table = self.merged(None, 0)
        if isinstance(table, np.ndarray):
            return np.count_nonzero(table > thresholds[:, None], axis=0)
        own = np.repeat(thresholds, np.diff(table.indptr))
        change = 1.0 * (table.data > own) - (own < 0)
        return np.count_nonzero(thresholds < 0) + np.bincount(table.indices, change, table.shape[1])


def _with_values(table: sparse.csr_array, values: Array) -> sparse.csr_array:
    return sparse.csr_array((values, table.indices, table.indptr), table.shape)


def _dense_totals(loss: Array) -> TrialTotals:
    risks, count = loss.shape
    net, owed, ones = np.empty(count), np.zeros(count), np.ones(risks)
    width = max(BLOCK // max(risks, 1), 64)

    def add_up(part: slice) -> bool:
        with np.errstate(invalid="ignore"):
            net[part] = ones @ loss[:, part]
            if signed := bool(loss[:, part].min(initial=0) < 0):
                owed[part] = 2 * (ones @ np.minimum(loss[:, part], 0))
        return signed

    signed = list(in_threads(add_up, [slice(n, n + width) for n in range(0, count, width)]))
    with np.errstate(invalid="ignore"):
        return TrialTotals(net, net - owed if any(signed) else net)


def _filled(matrix: sparse.csr_array) -> bool:
    return bool(matrix.nnz > FILLED * matrix.shape[0] * matrix.shape[1])


def _narrow(matrix: sparse.csr_array, like: sparse.csr_array) -> sparse.csr_array:
    """Match a long table's type of index, or else SciPy widens all of that table's at each product."""
    kind = like.indices.dtype if matrix.nnz < 2**31 else np.int64
    return sparse.csr_array(
        (matrix.data, matrix.indices.astype(kind), matrix.indptr.astype(kind)), matrix.shape
    )


def weighted_sums(table: Table, weights: sparse.csr_array) -> Array:
    """Return ``table @ weights.T``, without a copy of a dense table."""
    if _filled(weights):
        return table @ weights.toarray().T
    if not isinstance(table, np.ndarray):
        return (table @ _narrow(weights.T.tocsr(), table)).toarray()
    if table.T.flags.c_contiguous:
        return (weights @ table.T).T
    height = max(BLOCK // table.shape[1], 1)
    return np.vstack([(weights @ table[n : n + height].T).T for n in range(0, len(table), height)])


def variances_given(table: Table, probabilities: sparse.csr_array) -> Array:
    """Return each row's variance under each row of ``probabilities``, which sum to 1 or are empty."""
    out, given = np.zeros((table.shape[0], probabilities.shape[0])), np.diff(probabilities.indptr)
    column = np.repeat(np.arange(len(given)), given)
    # Each stored probability gets a column of its own, which is centred on its row's mean.
    own = sparse.csr_array(
        (probabilities.data, np.arange(probabilities.nnz), probabilities.indptr),
        (len(given), probabilities.nnz),
    )
    height = (
        table.shape[0] if not isinstance(table, np.ndarray) else max(BLOCK // max(probabilities.nnz, 1), 1)
    )
    for first in range(0, table.shape[0], height):
        block = table[first : first + height][:, probabilities.indices]
        out[first : first + height] = _centred_squares(block, own, column)
    return out


def _centred_squares(block: Table, probabilities: sparse.csr_array, column: Array) -> Array:
    mean = weighted_sums(block, probabilities)
    if isinstance(block, np.ndarray):
        return weighted_sums((block - mean[:, column]) ** 2, probabilities)

    def summed(values: Array, weights: sparse.csr_array) -> Array:
        return weighted_sums(_with_values(block, values), weights)

    rows, ones = np.repeat(np.arange(block.shape[0]), np.diff(block.indptr)), np.ones(block.nnz)
    has_gaps = summed(ones, probabilities.sign()) < np.diff(probabilities.indptr)
    without_loss = has_gaps * np.maximum(1 - summed(ones, probabilities), 0)
    return (
        summed((block.data - mean[rows, column[block.indices]]) ** 2, probabilities) + without_loss * mean**2
    )


def covariances_given(table: Table, probabilities: sparse.csr_array) -> Array:
    """Return the rows' covariance matrix under one row of ``probabilities``."""
    mean = weighted_sums(table, probabilities)
    if not isinstance(table, np.ndarray) and not _filled(table):
        kept = table[:, probabilities.indices]
        out = dense((kept * probabilities.data) @ kept.T) - mean * mean.T
        np.fill_diagonal(out, variances_given(table, probabilities)[:, 0])
        return (out + out.T) / 2
    out, width = np.zeros((len(mean), len(mean))), max(BLOCK // len(mean), 256)
    for first in range(0, probabilities.nnz, width):
        part = slice(first, first + width)
        block = (dense(table[:, probabilities.indices[part]]) - mean) * np.sqrt(probabilities.data[part])
        out += block @ block.T
    return out


def tvars(table: Table, weight: Array, level: float) -> Array:
    """Return each row's own tail value at risk, as one column."""
    probability, out = weight / weight.sum(), np.zeros((table.shape[0], 1))
    equal, possible = weight.min() == weight.max(), np.count_nonzero(weight)
    for row in range(len(out)):
        if not isinstance(table, np.ndarray):
            part = slice(*table.indptr[row : row + 2])
            loss, own = table.data[part], probability[table.indices[part]]
            if np.count_nonzero(own) < possible:
                loss, own = np.append(loss, 0), np.append(own, max(1 - own.sum(), np.finfo(float).tiny))
        elif equal:
            under = max(int(level * len(weight)) - 1, 0)
            loss, own = np.partition(table[row], under)[under:], probability[under:]
        else:
            loss, own = table[row], probability
        out[row] = _tvar(loss[own > 0], own[own > 0], 1 - level)
    return out


def _tvar(loss: Array, probability: Array, tail: float) -> float:
    if not tail:
        return float(loss.max())
    order = np.argsort(-loss)
    probability = probability[order]
    return float(loss[order] @ np.clip(tail - (np.cumsum(probability) - probability), 0, probability) / tail)


class SortedTotals:
    """The distinct totals ``k`` of some weighted trials, from about ``floor`` on, and the ``mass`` of each.

    Totals that differ only by the round-off of their sums are one total. The trials that have ``k[n]``
    are ``order[bounds[n] : bounds[n + 1]]``.
    """

    def __init__(self, totals: TrialTotals, weight: Array, floor: float) -> None:
        net, gross = totals.net, totals.gross
        top = net.max(where=weight > 0, initial=-np.inf)
        floor = min(floor, top) - 4 * TIED_TOTALS * gross.max()
        kept = np.flatnonzero((net >= floor) & (weight > 0))
        self.order = kept[np.argsort(net[kept])]
        rising, slack = net[self.order], TIED_TOTALS * gross[self.order]
        first = np.flatnonzero(np.r_[True, np.diff(rising) > np.maximum(slack[1:], slack[:-1])])
        self.bounds, self.mass = np.append(first, len(kept)), np.add.reduceat(weight[self.order], first)
        self._slack = np.maximum.reduceat(slack, first)
        self.k = np.where(np.abs(rising[first]) > self._slack, rising[first], 0.0)
        self.mass_below = float(weight.sum(where=net < floor))

    @property
    def repeats(self) -> Array:
        """The number of trials that have each total."""
        return np.diff(self.bounds)

    def count_to(self, totals: Array | float) -> Array:
        """Count the distinct totals that are at most each of these."""
        return np.searchsorted(self._least, totals, "right")

    @cached_property
    def _least(self) -> Array:
        return np.maximum.accumulate(self.k - self._slack)

    def find(self, totals: Array) -> Array:
        """Return the positions of some amounts, and -1 for one that no trial has."""
        index = self.count_to(totals) - 1
        return np.where(totals <= self.k[index] + self._slack[index], index, -1)

    def snapped(self, amounts: Array) -> Array:
        """Replace each amount that is within round-off of a total by that total."""
        index = self.find(amounts)
        return np.where(index >= 0, self.k[index], amounts)
