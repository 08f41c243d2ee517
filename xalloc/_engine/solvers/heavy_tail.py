"""The solver for the far totals of one heavy-tailed compound sum, which no tilt lifts beside the bulk.

At a total that small claims cannot reach, ``P(S = k)`` is the inverse transform of
``G(small + large) - G(small)``, where ``G`` is the count's generating function. The bulk's round-off goes
with the second term.
"""

from __future__ import annotations

import numpy as np

from xalloc._engine.lattice_distribution import LatticeDistribution
from xalloc._engine.lattice_model import LatticeModel
from xalloc._engine.needs import Need, Totals
from xalloc._engine.pieces import Inaccurate, KnownPmf
from xalloc._engine.solvers.solver import LatticeSolver, Work
from xalloc._kernels import costs
from xalloc._kernels.arithmetic.series import Series
from xalloc._kernels.compound.large_claims import far_totals


class LargeClaims(LatticeSolver):
    name = "large_claims"

    def cost_of(self, work: Work, need: Need) -> float:
        long_claims = any(source.points >= work.stop for source in work.model.sources)
        if not isinstance(need, Totals) or need.order or not long_claims or work.model.factors:
            return np.inf
        return max(costs.QUICK, work.by_fft())

    def on_lattice(self, model: LatticeModel, need: Need) -> LatticeDistribution:
        assert isinstance(need, Totals)
        if not model.compound:
            raise Inaccurate("the total is not one compound sum")
        stop = int(need.totals[-1]) + 1
        far = far_totals(*model.compound, stop, model.tolerance)
        return LatticeDistribution.at_totals(
            model, KnownPmf(stop - len(far), Series.of(far), model.tolerance), need
        )
