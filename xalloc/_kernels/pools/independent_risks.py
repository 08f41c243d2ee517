"""Independent risks with any claim count: by transform where it is sound, else in a tree."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from xalloc._kernels import Array
from xalloc._kernels.arithmetic.convolve import power
from xalloc._kernels.arithmetic.frequency_subset import padded_sum
from xalloc._kernels.arithmetic.infinities import times
from xalloc._kernels.arithmetic.panjer import reachable
from xalloc._kernels.arithmetic.series import ZERO, Series
from xalloc._kernels.compound.compound_sum import compound
from xalloc._kernels.costs import FEW_RISKS
from xalloc._kernels.counts.count_family import Binomial, Family
from xalloc._kernels.pools import de_pril
from xalloc._kernels.pools.share_table import Claims
from xalloc._kernels.pools.tree import Leaf, Node, independent_sum
from xalloc._kernels.pools.truncated_tails import TruncatedTails
from xalloc._kernels.progress_hook import track
from xalloc._kernels.severities.curves import Curves, Part

# Short rows are multiplied in plain floats, in blocks of at most so many rows and totals,
# whose smallest product has at most so many bits below 1.
BLOCK_ROWS, BLOCK_TOTALS, BLOCK_BITS = 32, 512, 1000
# Entries of a (row, tilt) table formed at once.
BATCH = 2**17


@dataclass(frozen=True)
class IndependentRisks:
    """Risk ``risks[i]`` is the sum of ``members[i]`` copies of a compound loss.

    Every parameter of ``count`` has the rows along its first axis.
    """

    risks: Array
    curves: Curves
    count: Family
    members: Array

    @classmethod
    def of(cls, risks: Array, curves: Curves, count: Family, members: Array) -> IndependentRisks:
        folded = count.times(members)
        if folded is None:
            return cls(risks, curves, count, members)
        return cls(risks, curves, folded, np.ones(len(risks)))

    def __len__(self) -> int:
        return len(self.risks)

    def __getitem__(self, index: Array) -> IndependentRisks:
        count = self.count.map(lambda a: a[index])
        return IndependentRisks(self.risks[index], self.curves[index], count, self.members[index])

    def count_of(self, row: int) -> Family:
        return self.count.map(lambda a: np.asarray(a[row]))

    @property
    def are_fixed_sums(self) -> bool:
        """Whether each row is a binomial number of claims of one amount, possibly off the lattice."""
        return self.curves.is_sparse and isinstance(self.count, Binomial)

    @cached_property
    def largest(self) -> Array:
        return times(times(self.count.largest(), self.members), self.curves.by_row(self.curves.largest))

    def truncated_tails(self) -> TruncatedTails:
        curves = self.curves
        if not (curves.truncation_point < np.inf).any():
            return TruncatedTails()
        leverage = self.count.leverage(curves.by_row(curves.nothing))
        return TruncatedTails.of(
            curves, self.risks, self.members * self.count.moments()[0], times(self.members, leverage)
        )

    def likely(self) -> int:
        """Count the binomial rows that are more likely to have a loss than not, which go to the tree."""
        if not isinstance(self.count, Binomial):
            return 0
        return int(np.count_nonzero(self.count.p * (1 - self.curves.by_row(self.curves.nothing)) > 0.5))

    def mean(self) -> float:
        return float(self.members * self.count.moments()[0] @ self.curves.moments("censored")[0])

    def cgf(self, tilts: Array) -> Array:
        """Return ``log E[exp(tilt * sum of the rows)]``."""
        rows = self.alike[0]
        mgf, out = rows.curves.mgf(tilts), np.zeros(len(tilts))
        # Far tilts overflow for some row, and then no other row needs them.
        live = np.isfinite(mgf[rows.curves.by_curve(rows.largest > 0) > 0]).all(axis=0)
        mgf, step = mgf[:, live], BATCH // len(tilts)
        for first in range(0, len(rows), step):
            part = slice(first, first + step)
            logs = rows.count.map(lambda a, part=part: a[part, None]).log_pgf(rows.curves.by_row(mgf, part))  # type: ignore[misc]
            members = rows.members[part]
            out[live] += members @ logs if members.all() else times(members[:, None], logs).sum(axis=0)
        return np.where(live & ~np.isnan(out), out, np.inf)

    def moments(self, part: Part) -> Array:
        """Return each row's mean and variance."""
        (mean, variance), (claim, square) = self.count.moments(), self.curves.moments(part)
        with np.errstate(invalid="ignore"):
            spread = np.where(square == np.inf, np.inf, np.maximum(square - claim**2, 0))
        own = times(mean, spread) + times(variance, claim**2)
        return times(self.members, np.array([times(mean, claim), own]))

    def pmf(self, row: int, stop: int) -> Series:
        one = compound(self.count_of(row), Series.of(self.curves.pmf(row, stop)), stop)
        return power(one, int(self.members[row]), stop)

    @cached_property
    def alike(self) -> tuple[IndependentRisks, Owners]:
        """Merge the rows that differ only in volume: they share any loss in that proportion."""
        alone = self, Owners(self.risks)
        if self.curves.pick is None or len(self) < 2:
            return alone
        size, unit = self.count.per_unit()
        size, kind = size * self.members, self.curves.pick
        for parameter in unit.arrays():
            if np.any(parameter != parameter[0]):
                # A table's row is compared whole, as bytes.
                rows = np.ascontiguousarray(parameter)
                keys = rows if rows.ndim == 1 else rows.view(f"V{rows[0].nbytes}").ravel()
                values, codes = np.unique(keys, return_inverse=True)
                kind = np.unique(kind, return_inverse=True)[1] * len(values) + codes
        _, first, kind = np.unique(kind, return_index=True, return_inverse=True)
        # Single claims go into blocks, which beats merging unless it saves many rows.
        if len(first) * (8 if isinstance(self.count, Binomial) else 1) >= len(self):
            return alone
        volume = np.bincount(kind, size)
        merged = IndependentRisks.of(first, self.curves[first], unit.map(lambda a: a[first]), volume)
        return merged, Owners(self.risks, kind, size / np.where(volume > 0, volume, 1)[kind])

    def solve(self, stop: int, tilt: float | None, merge: bool = True) -> SolvedRisks:
        """Find the distribution below ``stop``, trying De Pril transforms at ``tilt`` if given."""
        source, owners = self.alike if merge else (self, Owners(self.risks))
        return SolvedRisks(source, owners, stop, tilt)


@dataclass(frozen=True)
class Owners:
    """The risks behind some rows: risk ``risks[i]`` holds ``part[i]`` of row ``kind[i]``."""

    risks: Array
    kind: Array | None = None
    part: Array | None = None

    @cached_property
    def _sorted(self) -> tuple[Array, Array]:
        assert self.kind is not None
        return np.argsort(self.kind, kind="stable"), np.concatenate([[0], np.cumsum(np.bincount(self.kind))])

    @cached_property
    def _distinct(self) -> bool:
        return bool(np.all(np.diff(self.risks) > 0))

    def __getitem__(self, index: Array) -> tuple[Array, Array, Array | None]:
        """Return the owners of some rows, their parts, and which of those rows each holds."""
        if self.part is None:
            return self.risks[index], np.ones(len(index)), None if self._distinct else np.arange(len(index))
        order, bounds = self._sorted
        count = bounds[index + 1] - bounds[index]
        pick = np.repeat(np.arange(len(index)), count)
        owner = order[(bounds[index] - np.cumsum(count) + count)[pick] + np.arange(len(pick))]
        return self.risks[owner], self.part[owner], pick


@dataclass
class IndependentPmf:
    """What the rest of the pool needs to know of some rows: see ``tree.Stream``."""

    pmf: Series | None = None
    rates: Array = field(default_factory=lambda: np.zeros(1))
    mass: float = 0.0
    noise: float = 0.0
    sizes: Series = ZERO


class SolvedRisks:
    def __init__(self, source: IndependentRisks, owners: Owners, stop: int, tilt: float | None) -> None:
        self.source, self.owners, self.stop, self.tilt = source, owners, stop, tilt
        self.summary = IndependentPmf()
        self._kept: list[de_pril.DePrilTransform] | None = None
        self._tried = np.zeros(0, dtype=int)
        left = source.largest > 0
        if tilt is not None and left.sum() >= FEW_RISKS:
            left[self._add_transforms(left)] = False
        self.blocks: list[tuple[Array, list[Array]]] = []
        self.leaves = [*self._leaves(np.flatnonzero(left))]
        self.root: Node = independent_sum(self.leaves, stop)
        self.summary.pmf = self.root.pmf if self.leaves else None

    def _add_transforms(self, wanted: Array) -> Array:
        """Put into the summary each row that has a transform, and list those rows."""
        source, curves, summary = self.source, self.source.curves, self.summary
        mass = -source.count.log_pgf(curves.by_row(curves.nothing))
        self._tried = np.flatnonzero(wanted & np.isfinite(mass) & ~_odd_sums(curves))
        tried = np.bincount(self._tried, minlength=len(source)) * 1.0
        summary.sizes = Series.of(curves.by_curve(tried) @ curves.table).clip(1, self.stop)
        done, entries = np.zeros(len(source), dtype=bool), 0
        kept: list[de_pril.DePrilTransform] = []
        for part in self._transforms():
            done[part.rows] = True
            weighted = source.members[part.rows] @ part.coefficients
            summary.rates = padded_sum(summary.rates, weighted / np.maximum(np.arange(len(weighted)), 1))
            summary.noise += max(float(source.members[part.rows] @ part.noise), 1e-300)
            entries += part.coefficients.size
            kept = [*kept, part] if entries <= de_pril.KEPT else []
        self._kept = kept if entries <= de_pril.KEPT else None
        summary.mass = float(np.sum(source.members[done] * mass[done]))
        return done

    def _transforms(self) -> Iterator[de_pril.DePrilTransform]:
        if self._kept is not None:
            yield from self._kept
        elif self.tilt is not None and len(self._tried):
            source, sizes = self.source, self.summary.sizes
            possible = reachable(sizes.positions[sizes.mantissa != 0], self.stop)
            for part in de_pril.transform(source.curves, source.count, self._tried, self.stop, self.tilt):
                if source.curves.atoms is None and not possible.all():
                    # Round-off at an impossible lag would bridge the troughs of the total's distribution.
                    part.coefficients[:, ~possible[: part.coefficients.shape[1]]] = 0
                yield part

    def _leaves(self, index: Array) -> Iterator[Leaf]:
        """Yield a leaf for each block of short rows and for each other row."""
        source, count = self.source, self.source.count
        index = index[np.argsort(source.largest[index], kind="stable")]
        lengths = np.minimum(source.largest, self.stop - 1)
        short = np.zeros(len(source), dtype=bool)
        if isinstance(count, Binomial):
            short = (count.n == 1) & (lengths < BLOCK_TOTALS)
        block: dict[int, Array] = {}
        length = bits = 0.0
        for row in track(index.tolist(), "distributions of the risks"):
            depth = np.inf
            if short[row] and isinstance(count, Binomial):
                curve, p, q = source.curves.pmf(row, self.stop), count.p[row], count.q[row]
                smallest = 1.0 if source.curves.atoms is not None else curve.min(where=curve > 0, initial=1)
                depth = -np.log2(max(smallest * p * (q or 1), 1e-320))
            if depth > BLOCK_BITS:
                yield Leaf(row, source.pmf(row, self.stop))
                continue
            length, bits = length + lengths[row], bits + depth
            if len(block) == BLOCK_ROWS or bits > BLOCK_BITS or min(length, self.stop) > BLOCK_TOTALS:
                yield self._block(block)
                block, length, bits = {}, lengths[row], depth
            block[row] = curve * p
            block[row][0] += q
        if block:
            yield self._block(block)

    def _block(self, block: dict[int, Array]) -> Leaf:
        self.blocks.append((np.array(list(block)), list(block.values())))
        return Leaf((len(self.blocks) - 1,), Series.of(self._products(list(block.values()))[-1]))

    def _products(self, pmfs: list[Array]) -> list[Array]:
        out = [np.ones(1)]
        for pmf in pmfs:
            out.append(np.convolve(out[-1], pmf)[: self.stop])
        return out

    def stream_claims(self) -> Iterator[Claims]:
        """Yield the claims of the transformed rows, which share one leave-one-out distribution."""
        for part in self._transforms():
            risks, weight, pick = self.owners[part.rows]
            members = self.source.members[part.rows]
            lags = np.arange(part.coefficients.shape[1])
            weight = weight * (members if pick is None else members[pick])
            yield Claims(risks, weight, part.coefficients, lags, np.ones(len(lags)), pick, True)

    def leaf_claims(self, leaf: Leaf, order: int) -> tuple[Claims, Series | None]:
        """Return a leaf's claims; a row that would underflow in floats comes as a series beside them."""
        if not isinstance(leaf.key, tuple):
            risks, weight, pick = self.owners[np.array([leaf.key])]
            claims = Claims(risks, weight, np.ones((1, 1)), np.zeros(1, dtype=int), np.ones(1), pick)
            return claims, leaf.pmf * leaf.pmf.positions ** float(order)
        index, pmfs = self.blocks[leaf.key[0]]
        before, after = self._products(pmfs), self._products(pmfs[::-1])[::-1]
        lags = np.arange(len(before[-1]))
        powers = lags ** float(order)
        basis = np.array(
            [
                np.convolve(np.convolve(before[n], pmf * powers[: len(pmf)]), after[n + 1])[: len(lags)]
                for n, pmf in enumerate(pmfs)
            ]
        )
        risks, weight, pick = self.owners[index]
        return Claims(risks, weight, basis, lags, np.ones(len(lags)), pick), None


def _odd_sums(curves: Curves) -> Array:
    """Mark the few fixed sums that miss a divisor common to the rest.

    They make totals impossible or very rare along the whole range, and only the exact tree
    gets such troughs right.
    """
    if curves.atoms is None:
        return np.zeros(1, dtype=bool)
    amounts = curves.by_row(curves.atoms)
    samples = np.random.default_rng(0).choice(amounts, (15, 10))
    divisors = np.gcd.reduce(samples, axis=1)
    for divisor in np.unique(divisors[divisors > 1])[::-1]:
        odd = amounts % divisor != 0
        if odd.mean() < 0.1:
            return odd
    return np.zeros(1, dtype=bool)
