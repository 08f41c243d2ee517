"""The work on one chunk of risks. Everything that it returns is small, or is rows of a result."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from . import Array
from .contract import Claims, Columns, contract, series_row
from .curves import Part, times
from .marks import Marks, Scenarios, padded_sum, squared
from .plan import Draws, Plan
from .progress import track
from .rows import Rows, RowsLaw, SolvedRows
from .series import Series

Source = Marks | Scenarios | Rows


@dataclass(frozen=True)
class Survey:
    """One source's summary: ``rates`` by claim size for marks, ``cgf`` for rows."""

    rates: Array | None
    cgf: Array | None
    largest: float
    edge: float
    rows: int

    def __add__(self, other: Survey) -> Survey:
        edge, rows = min(self.edge, other.edge), self.rows + other.rows
        if self.rates is None or other.rates is None:
            return Survey(None, np.add(self.cgf, other.cgf), self.largest + other.largest, edge, rows)  # type: ignore[arg-type]
        return Survey(padded_sum(self.rates, other.rates), None, max(self.largest, other.largest), edge, rows)


@dataclass(frozen=True)
class Request:
    """Some columns of a result, with the contexts of this chunk's sources.

    Contexts are keyed by a source's number, or by ``(number,)`` for the tree of its rows.
    """

    stop: int
    tilt: float | None
    contexts: dict[Hashable, Series]
    columns: Columns
    place: slice


class Chunk:
    def __init__(self, plan: Plan, sources: Sequence[Source], size: int) -> None:
        self.plan, self.sources, self.size = plan, sources, size
        self._solved: dict[tuple[int, float | None, int], dict[int, SolvedRows]] = {}

    def survey(self, tilts: Array) -> tuple[Plan, list[Survey]]:
        out = []
        for source in self.sources:
            if isinstance(source, Rows):
                out.append(Survey(None, source.cgf(tilts), source.largest.sum(), source.edge(), len(source)))
            else:
                rates = source.rates()
                rates = rates[: np.flatnonzero(rates).max(initial=0) + 1]
                out.append(Survey(rates, None, len(rates) - 1, source.edge(), 0))
        return self.plan, out

    def _rows(self) -> dict[int, Rows]:
        return {n: source for n, source in enumerate(self.sources) if isinstance(source, Rows)}

    def cgf(self, tilts: Array) -> dict[int, Array]:
        return {n: rows.cgf(tilts) for n, rows in self._rows().items()}

    def _solve(self, stop: int, tilt: float | None, order: int) -> dict[int, SolvedRows]:
        key = (stop, tilt, order)
        if key not in self._solved:
            # A table may need a second solution for its first totals; older ones are spent.
            self._solved = dict(list(self._solved.items())[-2:])
            self._solved[key] = {
                n: rows.solve(stop, tilt, merge=order == 1) for n, rows in self._rows().items()
            }
        return self._solved[key]

    def laws(self, stop: int, tilt: float | None, order: int) -> dict[int, RowsLaw]:
        return {n: solved.summary for n, solved in self._solve(stop, tilt, order).items()}

    def allocate(
        self, requests: Sequence[Request], codes: Array | None, shape: tuple[int, int], order: int
    ) -> Array:
        """Return ``E[X**order 1{S = k}] * scale`` for each risk, or summed by ``codes``."""
        out = np.zeros(shape)
        touched: set[int] = set()
        signed = False

        def add(claims: Claims, context: Series, n: int) -> None:
            request = requests[n]
            claims = claims if codes is None else claims.grouped(codes)
            contract(claims, context, request.columns, out[:, request.place], n not in touched)
            touched.add(n)

        for stop, tilt in dict.fromkeys((r.stop, r.tilt) for r in requests):
            asked = [(n, r) for n, r in enumerate(requests) if (r.stop, r.tilt) == (stop, tilt)]
            wide = any(r.columns.wide for _, r in asked)
            solved = self._solve(stop, tilt, order)
            for number, source in enumerate(self.sources):
                streams = (
                    solved[number].stream_claims() if isinstance(source, Rows) else [source.claims(wide)]
                )
                for first in streams:
                    signed |= first.signed
                    for claims in [first] if order == 1 else squared(first, stop):
                        for n, request in asked:
                            add(claims, request.contexts[number], n)
            for number, rows in solved.items():
                pulls = [
                    rows.root.pull(
                        r.contexts[(number,)], int(r.columns.totals[0]), int(r.columns.totals[-1]) + 1
                    )
                    for _, r in asked
                    if rows.leaves
                ]
                for leaf in track(rows.leaves, "shares"):
                    claims, row = rows.leaf_claims(leaf, order)
                    for (n, request), pull in zip(asked, pulls, strict=True):
                        context = next(pull)[1]
                        if row is None:
                            add(claims, context, n)
                            continue
                        targets, inverse = np.unique(
                            claims.rows if codes is None else codes[claims.rows], return_inverse=True
                        )
                        values = series_row(row, context, request.columns)
                        out[targets, request.place] += np.bincount(inverse, claims.weight)[:, None] * values
                        touched.add(n)
        return np.maximum(out, 0, out=out) if signed else out

    def source_means(self, part: Part, codes: Array, groups: int) -> Array:
        """Return each group's mean loss in one draw of each source."""
        return np.array([np.bincount(codes[s.rows], s.moments(part)[0], groups) for s in self.sources])

    def means(
        self,
        part: Part,
        weights: Array,
        codes: Array | None,
        shape: tuple[int, int],
        own: Array | None = None,
    ) -> Array:
        """Sum the rows' means over the sources, with a column for each column of ``weights``.

        Where ``own`` gives each risk's column, its own second moments are added there, times
        the last column of ``weights``.
        """
        out = np.zeros(shape)
        for source, weight in zip(self.sources, weights, strict=True):
            mean, square = source.moments(part)
            rows = source.rows if codes is None else codes[source.rows]
            with np.errstate(invalid="ignore"):
                np.add.at(out, rows, times(mean[:, None], weight[: shape[1]]))
                if own is not None:
                    np.add.at(out, (rows, own[source.rows]), times(square, weight[-1]))
        return out

    def own_squares(self) -> Array:
        return np.array([source.moments("lumped")[1].sum() for source in self.sources])

    def variances(self, draws: Draws) -> Array:
        """Return the variance of each risk's loss, as one column."""
        out, means = np.zeros(self.size), []
        for number, source in enumerate(self.sources):
            mean, square = source.moments("true")
            out += np.bincount(source.rows, times(square, draws.mean[number]), self.size)
            means.append(np.bincount(source.rows, mean, self.size))
        infinite = out == np.inf
        with np.errstate(invalid="ignore"):
            for coefficient, loading in draws.terms:
                out += coefficient * np.square(sum(times(n, means[s]) for s, n in loading.items()))
        return np.where(infinite, np.inf, np.maximum(out, 0))[:, None]

    def merged(self, codes: Array, groups: int, stop: int) -> list[Marks | Scenarios | dict[int, Series]]:
        """Return the sources with one row for each group."""
        out: list[Marks | Scenarios | dict[int, Series]] = []
        for source in self.sources:
            if not isinstance(source, Rows):
                out.append(source.merged(codes, groups))
                continue
            own = codes[source.rows]
            out.append(
                {int(g): source[np.flatnonzero(own == g)].solve(stop, None).root.law for g in np.unique(own)}
            )
        return out
