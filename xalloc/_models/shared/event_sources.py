"""Events and trials as a source of claims, on the pool's lattice or by their moments."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeAlias, TypeVar

import numpy as np
from scipy import sparse

from xalloc._base.variables import Variables
from xalloc._kernels import Array
from xalloc._kernels.pools.claim_rates import ClaimRates
from xalloc._kernels.pools.event_source import Events
from xalloc._kernels.pools.outcomes import FewOutcomes, beta_outcomes
from xalloc._kernels.severities.beta_losses import Payments
from xalloc._kernels.severities.described_claims import FixedSums
from xalloc._kernels.severities.payment_pieces import Atoms, excess_over
from xalloc._models.shared import claim_moments
from xalloc._models.shared.claim_variables import require_room

Loss: TypeAlias = Array | sparse.csr_array
E = TypeVar("E", bound=Events)


def _scaled(loss: Loss, mean: Array, total: Array) -> Loss:
    """Give the events' totals other means, in the same proportions."""
    scaled = loss * (mean / np.where(total > 0, total, 1))
    return sparse.csr_array(scaled) if sparse.issparse(scaled) else scaled


def event_moments(
    pool: Variables, loss: Loss, total: Array, rate: Array, payments: Payments | None = None
) -> ClaimRates:
    """Return a source whose one claim for each risk has the moments of its year."""
    cap = pool.discretization.cap if pool.discretization else np.inf
    if payments is None:
        mean = np.minimum(total, cap)
        year = claim_moments.of_events(_scaled(loss, mean, total) if cap < np.inf else loss, mean, rate, 0.0)
    elif cap == np.inf and not len(payments.layers.terms):
        whole = payments.losses
        variance = np.minimum(whole.deviation**2, whole.mean * whole.room)
        year = claim_moments.of_events(loss, total, rate, variance / np.where(total > 0, total**2, 1))
    else:
        mean, square, added = payments.moments()
        spread = np.divide(square, mean**2, out=np.ones(len(mean)), where=mean**2 > 0) - 1
        year = claim_moments.of_events(_scaled(loss, mean, total), mean, rate, spread, added)
    if pool.discretization:
        year = claim_moments.with_events(year, (payments or FixedSums(total * (rate > 0))).support(), rate)
    return ClaimRates(pool.risks, np.ones(len(pool.risks)), year)


def events_on_lattice(
    kind: type[E], pool: Variables, loss: Loss, total: Array, rate: Array, payments: Payments | None = None
) -> E:
    """Return events whose totals are on the lattice, and are censored if the pool has a cap."""
    discretization = pool.discretization
    cap = discretization.cap if discretization else np.inf
    if payments is None:
        atoms, beyond = Atoms(np.arange(len(total)), total, np.ones(len(total))).censored(cap, len(total))
        require_room(atoms.amount.max(initial=0), pool.step)
        events = kind(pool.risks, loss, total, rate, FewOutcomes.around(atoms.amount))
    else:
        outcomes, beyond = beta_outcomes(payments), payments.beyond
        require_room(outcomes.distributions.size, pool.step)
        events = kind(pool.risks, loss, total, rate, outcomes)
    if discretization is None:
        return events
    events = replace(events, described=payments or FixedSums(total))
    if not discretization.keeps_tail or not beyond[0].any():
        return events
    return replace(events, start=cap, censored=np.vstack([beyond[0], excess_over(cap, beyond)]))
