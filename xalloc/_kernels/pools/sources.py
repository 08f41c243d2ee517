"""The sources of a chunk, which a plan names by their positions."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from xalloc._kernels import Array
from xalloc._kernels.pools import plan
from xalloc._kernels.pools.claim_rates import ClaimRates
from xalloc._kernels.pools.event_source import Events
from xalloc._kernels.pools.factor import Factor
from xalloc._kernels.pools.independent_risks import IndependentRisks

Source = ClaimRates | Events | IndependentRisks
# A factor's states are kept once made if they have no more rows than this in all.
KEPT = 2**21


class Sources:
    """Each state of a factor is a source too, but is made only if something asks for it.

    With ``alone``, only each risk's own distribution matters, so a factor adds independent risks.
    """

    def __init__(self, sources: Iterable[Source] = (), alone: bool = False) -> None:
        #: The sources that are not states, and the factors by the numbers of their first states.
        self.single: dict[int, Source] = dict(enumerate(sources))
        self.factors: dict[int, Factor] = {}
        self._alone, self._states = alone, dict[int, IndependentRisks]()

    def __len__(self) -> int:
        return len(self.single) + sum(map(len, self.factors.values()))

    def __getitem__(self, number: int) -> Source:
        return self.single[number] if number in self.single else self._state(number)

    def __iter__(self) -> Iterator[Source]:
        return map(self.__getitem__, range(len(self)))

    def _state(self, number: int) -> IndependentRisks:
        if number in self._states:
            return self._states[number]
        first = max(n for n in self.factors if n <= number)
        factor = self.factors[first]
        state = factor.given(number - first)
        if len(factor) * len(state) <= KEPT:
            self._states[number] = state
        return state

    def risks(self, number: int) -> IndependentRisks:
        source = self[number]
        assert isinstance(source, IndependentRisks)
        return source

    def independent(self, skipped: Iterable[int] = ()) -> Iterator[tuple[int, IndependentRisks]]:
        """Yield the sources that are independent risks, except the states of the ``skipped`` factors."""
        yield from ((n, each) for n, each in self.single.items() if isinstance(each, IndependentRisks))
        for first in sorted(self.factors.keys() - skipped):
            yield from ((n, self._state(n)) for n in range(first, first + len(self.factors[first])))

    def add(self, source: Source) -> int:
        number = len(self)
        self.single[number] = source
        return number

    def add_factor(self, factor: Factor, log_weights: Array) -> plan.Plan:
        if self._alone or len(factor) == 1:
            return plan.EachRisk(self.add(factor.alone()))
        first = len(self)
        self.factors[first] = factor
        return plan.OneFactor([plan.EachRisk(first + n) for n in range(len(factor))], log_weights, first)
