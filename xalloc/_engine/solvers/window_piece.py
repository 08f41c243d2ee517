"""One FFT window: the totals from ``low`` to ``high`` under an exponential tilt, with a bound on the error.

``P(S = k) = exp(K(t) - t k) q(k)``, where ``K`` is the cumulant function and ``q`` the inverse transform of
the tilted distribution. The grid holds all but ``left_out`` of ``q``, and only frequencies at which the
transform may be over ``left_out`` are evaluated. What remains is round-off: with errors ``e_f`` at the
frequencies, a mean ``sum_k w(k) q(k)`` errs by at most ``|e| |w| / sqrt(length)``, by Parseval and by Cauchy
and Schwarz.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np

from xalloc._base.dask import ByRisk
from xalloc._base.errors import memory_budget
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.model import Groups
from xalloc._engine.needs import Totals
from xalloc._engine.pieces import Inaccurate, Piece, ScaledWeight, count_unresolved
from xalloc._kernels import Array
from xalloc._kernels.arithmetic.frequency_subset import FrequencySubset, complex_exp, fft_length
from xalloc._kernels.arithmetic.series import Series
from xalloc._kernels.pools.chunk import Chunk, Request
from xalloc._kernels.pools.claim_rates import ClaimRates
from xalloc._kernels.pools.share_table import LIFT, Columns, tilted_transform
from xalloc._kernels.pools.spectrum import Pairing, tilted_plan
from xalloc._kernels.pools.tilted_risks import Tilted, Wanted
from xalloc._kernels.severities.curves import LARGEST_EXPONENT
from xalloc._kernels.tolerances import BOUND_OVERSTATES, EPSILON, ERROR_DEVIATIONS

# Working memory for each group at each frequency or claim size, for second moments.
BYTES_PER_PRODUCT = 100.0
# Second moments of more single risks than this are left in their chunks.
MANY_RISKS = 200


def by_risk(model: LatticeModel, groups: Groups) -> bool:
    """Say whether the groups are so many single risks that each chunk should find its own squares."""
    return groups.count > MANY_RISKS and model.stand_alone(groups)


def _decay(rate: float, count: int) -> Array:
    """Return ``exp(-rate * j)`` for at least so many ``j``, by a product, which is quicker."""
    block = math.isqrt(count) + 1
    lags = np.arange(block)
    return np.outer(np.exp(-rate * (block * lags)), np.exp(-rate * lags)).ravel()


class FFTWindow(Piece):
    """Making one chooses its frequencies, which shows what ``solve`` would cost."""

    def __init__(self, model: LatticeModel, tilt: float, span: tuple[int, int], log_left_out: float) -> None:
        # Under a bounded count, a tilt may be finite for the total though it overflows for one claim.
        if tilt * max(source.points - 1 for source in model.sources) > LARGEST_EXPONENT:
            raise Inaccurate("the tilt overflows for one claim")
        self.model, self.tilt, self.left_out = model, tilt, float(np.exp(log_left_out))
        self.low, length = span[0], fft_length(span[1] - span[0])
        self.high = self.low + length
        tilted = model.summed_over_chunks(Chunk.tilted, tilt) if model.has_independent_risks else {}
        sources: list[Array | Tilted] = [
            tilted[n] if s.rates is None else s.rates * 2.0**-LIFT for n, s in enumerate(model.sources)
        ]
        with np.errstate(all="ignore"):
            self.root = tilted_plan(model.plan, sources, tilt)
            own = self.root.tilted
            if not np.isfinite([own.log_scale, own.mean, own.damping.sum()]).all():
                raise Inaccurate("the tilted distribution overflows")
            self.subset = FrequencySubset.where(own.damping, length, log_left_out)
            self.subsets = self.root.choose(self.subset, np.zeros(1), log_left_out)
        self._of_risks = {n: subset for n, subset in self.subsets.items() if n in tilted}

    def solve(self) -> None:
        found = self.model.summed_over_chunks(Chunk.logs, self.tilt, self._of_risks) if self._of_risks else {}
        with np.errstate(all="ignore"):
            self.root.evaluate(found)
            spectrum = complex_exp(self.root.logs)
            errors = np.abs(spectrum) * (self.root.error + 2 * EPSILON)
        if not np.isfinite(errors).all():
            raise Inaccurate("its round-off has no bound")
        self.keep = np.flatnonzero(errors > EPSILON * self.left_out)
        self.spectrum, self.live = spectrum[self.keep], self.subset[self.keep]
        weights = self.subset.weights
        #: The Euclidean norm of the tilted distribution's errors, and a bound on each of them.
        self.norm = float(np.sqrt(weights @ errors**2)) + self.left_out
        random = ERROR_DEVIATIONS * self.norm / np.sqrt(self.subset.length) + 4 * EPSILON * (
            weights @ np.abs(spectrum)
        )
        self.noise = float(min(weights @ errors, random)) + 3 * self.left_out
        self._known, self._decay = (self.low, np.zeros(0)), np.zeros(0)
        self._squares = np.zeros(0, dtype=int), np.zeros((0, 0))

    @cached_property
    def _unit(self) -> Series:
        """What a tilted probability of 1 at ``low`` stands for."""
        return Series.exp(self.root.tilted.log_scale - self.tilt * self.low)

    def untilt(self, totals: Array) -> Series:
        return Series.exp(-self.tilt * (totals - self.low)) * self._unit if self.tilt else self._unit

    def log_noise(self, totals: Array) -> Array:
        return np.log(self.noise) + self.root.tilted.log_scale - self.tilt * totals

    def _run(self, first: int, stop: int) -> Array:
        """Return the tilted distribution on a run of totals, which is 0 off the FFT grid."""
        start, values = self._known
        if first < start or stop > start + len(values):
            low, high = max(first, self.low), min(stop, self.high)
            values = self.live.run(self.spectrum, low, high - low) if low < high else np.zeros(0)
            if len(values) < stop - first:
                before = min(low, stop) - first
                values = np.pad(values, (before, stop - first - before - len(values)))
            start, _ = self._known = first, values
        return values[first - start : stop - start]

    def _at(self, totals: Array) -> Array:
        first, stop = int(totals[0]), int(totals[-1]) + 1
        if stop - first == len(totals):
            return self._run(first, stop)
        inside, out = (totals >= self.low) & (totals < self.high), np.zeros(len(totals))
        if inside.any():
            out[inside] = self.live.at(self.spectrum, totals[inside])
        return out

    def probabilities(self, totals: Array) -> Series:
        return Series.of(self._at(totals)) * self.untilt(totals)

    def errors(self, totals: Array) -> Series:
        return Series.exp(self.log_noise(totals))

    def unresolved(self, model: LatticeModel, need: Totals) -> int:
        totals, shares = need.totals, bool(need.order)
        out, skipped = np.ones(len(totals), dtype=bool), int(np.searchsorted(totals, self.low))
        if skipped < len(totals):
            allowed = self._at(totals[skipped:]) * (need.tolerance / self.noise)
            if need.order == 2:  # a square errs by a part of the tilted one, which at a low total is larger
                allowed *= np.minimum(totals[skipped:] / max(self.root.tilted.mean, 1), 1) ** 2
            sound = (allowed > 1) & (totals[skipped:] >= shares)
            if shares:
                errors = need.tolerance / allowed[sound]
                sound[sound] = allowed[sound] > self.magnification(totals[skipped:][sound], errors)
            out[skipped:] = ~sound
        left = count_unresolved(out)
        if need.order == 2 and need.groups and left < len(totals) and not by_risk(model, need.groups):
            # Whether second moments keep their digits shows only once they are found.
            scales = self.probabilities(served := totals[left:]).reciprocal()
            weights = [(k, np.ones(1), scales[n : n + 1]) for n, k in enumerate(served.tolist())]
            self._squares = served, self._second_moments(weights, need.groups, True)
        return left

    @cached_property
    def _leave_one_outs(self) -> list[tuple[int, FrequencySubset, Array]]:
        with np.errstate(all="ignore"):
            return [
                each for each in self.root.reverse_pass(np.ones(len(self.keep)), self.keep) if len(each[1])
            ]

    @cached_property
    def _largest_mean(self) -> float:
        largest = reduce(np.maximum, self.model.chunks.then(Chunk.largest_means, self.tilt).gather())
        return float(sum(largest[n] * abs(leave_one_out[0]) for n, _, leave_one_out in self._leave_one_outs))

    def magnification(self, totals: Array | float, errors: Array | float) -> Array | float:
        """A share errs by a part of its risk's tilted mean, and may err by a part of ``total / n``."""
        room = BOUND_OVERSTATES * np.maximum(totals, 1e-290) / self.model.size
        if np.all(errors * self.root.tilted.mean <= self.model.tolerance * room):
            return 1.0
        with np.errstate(over="ignore"):
            return np.maximum(self._largest_mean / room, 1.0).clip(max=1e300)

    def _within(self, values: Array, subset: FrequencySubset) -> Array:
        """Pick a source's frequencies from values at all the live ones."""
        return (
            values
            if len(subset) == len(values)
            else values[np.searchsorted(self.live.frequencies, subset.frequencies)]
        )

    def _requests(
        self, columns: Columns, place: slice, weights: Array | None = None, order: int = 1
    ) -> list[Request]:
        """Hand each chunk its leave-one-out transforms, times the transform of some ``weights``."""
        totals = columns.totals
        spectra: dict[int, Wanted] = {}
        scale = (columns.scale * self.untilt(totals)).values()
        request = Request(
            int(totals[-1]) + 1 if order == 2 else 0,
            self.tilt,
            {},
            Columns(totals, columns.scale * self._unit, columns.slack),
            place,
            spectra,
        )
        for number, subset, leave_one_out in self._leave_one_outs:
            if weights is not None:
                leave_one_out = leave_one_out * self._within(weights, subset).conj()
            if (rates := self.model.sources[number].rates) is None:
                spectra[number] = Wanted(subset, leave_one_out, totals, scale, order)
                continue
            positions = np.arange(totals[0] - order * (len(rates) - 1), totals[-1] + 1)
            found = Series.of(np.maximum(subset.at(leave_one_out, positions), 0), int(positions[0]))
            request.leave_one_outs[number] = (
                found * Series.exp(-self.tilt * (positions - self.low)) if self.tilt else found
            )
        return [request] * len(self.model.chunks.items)

    def request(self, columns: Columns, place: slice) -> list[Request]:
        return self._requests(columns, place)

    def _tilted(self, first: int, weights: Array) -> tuple[Array, Series]:
        """Return weights for the tilted distribution, and the factor that was taken out of them."""
        if not self.tilt:
            return weights, self._unit
        if len(self._decay) < len(weights):
            self._decay = _decay(abs(self.tilt), len(weights))
        decay, origin = self._decay[: len(weights)], first if self.tilt > 0 else first + len(weights) - 1
        return weights * (decay if self.tilt > 0 else decay[::-1]), self.untilt(np.array([origin]))

    def pmf(self, first: int, stop: int) -> Array:
        values, unit = self._tilted(first, self._run(first, stop))
        return values * unit.values()

    def mean_of(self, first: int, weights: Array) -> Series:
        weights, unit = self._tilted(first, weights)
        return unit * float(np.einsum("i,i", self._run(first, first + len(weights)), weights))

    def error(self, first: int, weights: Array) -> Series:
        weights, unit = self._tilted(first, weights)
        bound = min(self.norm * np.sqrt(np.einsum("i,i", weights, weights)), self.noise * weights.sum())
        return unit * float(bound + 3 * self.left_out * weights.max())

    def _transform(self, first: int, weights: Array) -> tuple[Array, Array, Series]:
        """Return a weight's tilted transform, the total that it counts from, and its factor."""
        weights, unit = self._tilted(first, weights)
        # Off the FFT grid the distribution counts as 0, and a weight there would fall on other totals.
        skipped = max(self.low - first, 0)
        weights = weights[skipped : max(self.high - first, 0)]
        return self.live.of(weights) if len(weights) else 0 * self.spectrum, np.array([first + skipped]), unit

    def weighted(self, first: int, weights: Array, scale: Series, place: slice) -> list[Request]:
        spectrum, origin, unit = self._transform(first, weights)
        return self._requests(
            Columns(origin, scale * unit * self.untilt(origin).reciprocal(), np.zeros(1)), place, spectrum
        )

    def squares(self, model: LatticeModel, totals: Array, groups: Groups) -> ByRisk:
        if by_risk(model, groups):
            columns = Columns(totals, self.probabilities(totals).reciprocal(), (totals / model.size) ** 2)
            requests = self._requests(columns, slice(0, len(totals)), order=2)
            return model.allocate([requests], groups, len(totals), 2)
        known, squares = self._squares
        if len(squares) != groups.count or not np.isin(totals, known).all():
            raise Inaccurate("these second moments were not in the need")
        return squares[:, np.searchsorted(known, totals)]

    def products(self, model: LatticeModel, weights: Sequence[ScaledWeight], groups: Groups) -> Array:
        return self._second_moments(weights, groups, False)

    def _second_moments(self, weights: Sequence[ScaledWeight], groups: Groups, diagonal: bool) -> Array:
        """Return ``E[X_g X_h w(S)]`` with a last axis for the weights, or only its ``diagonal``."""
        model, count, codes = self.model, groups.count, groups.each(self.model.size)
        widths = (len(subset) + model.sources[number].points for number, subset, _ in self._leave_one_outs)
        if BYTES_PER_PRODUCT * count * sum(widths) > memory_budget():
            raise Inaccurate(f"the transforms of {count:,} groups would not fit in memory")
        chunk_codes, subsets = (
            model.chunks.cut(codes),
            {n: subset for n, subset, _ in self._leave_one_outs if n in self._of_risks},
        )
        rates = model.summed_over_chunks(Chunk.merged_rates, chunk_codes, count)
        risks = (
            model.summed_over_chunks(Chunk.derivatives, self.tilt, subsets, chunk_codes, count)
            if subsets
            else {}
        )
        firsts, own = {}, {}
        for number, subset, _ in self._leave_one_outs:
            if number in risks:
                firsts[number], own[number] = risks[number]
            else:
                firsts[number] = tilted_transform(rates[number].claims(True), self.tilt, subset, count)
                if diagonal or isinstance(rates[number], ClaimRates):
                    own[number] = tilted_transform(rates[number].squares(), self.tilt, subset, count)
        pairing, out = Pairing(firsts, count, diagonal), []
        for first, values, scale in weights:
            spectrum, origin, unit = self._transform(first, values)
            spectrum = (
                (spectrum * self.live.powers(origin)[0]).conj() * self.live.weights * (unit * scale).values()
            )
            with np.errstate(all="ignore"):
                found = self.root.pairs(self.spectrum * spectrum, self.keep, pairing)[1]
            squares, summed = found if diagonal else np.einsum("ii->i", found), np.zeros(count)
            # What remains is each claim's own square, and the products within an event.
            for number, subset, leave_one_out in self._leave_one_outs:
                leave_one_out = leave_one_out * self._within(spectrum, subset)
                if number in own:
                    squares += (own[number] @ leave_one_out).real
                    summed += np.abs(own[number]) @ np.abs(leave_one_out) if number in risks else 0
                    continue
                for group in range(count):
                    claims = rates[number].weighted_by(group, True)[1]
                    found[group] += (tilted_transform(claims, self.tilt, subset, count) @ leave_one_out).real
            # Near a zero of a risk's transform, the derivatives of its log are large and cancel.
            if not np.isfinite(found).all() or np.any(
                8 * EPSILON * summed > self.model.tolerance * (squares + found.sum() / model.size**2)
            ):
                raise Inaccurate("its second moments cancel")
            out.append(found)
        return np.stack(out, axis=-1)
