"""The variables in which a pool keeps its claims as they were described, and their curves on any lattice."""

from __future__ import annotations

import hashlib
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import replace
from threading import Lock

import numpy as np

from xalloc._base.checks import Fault, fault, rule_faults
from xalloc._base.errors import require_memory
from xalloc._base.variables import AMOUNT, NOT_NEGATIVE, POSITIVE, Field, Rule, Variables
from xalloc._kernels import Array
from xalloc._kernels.severities import claim_families
from xalloc._kernels.severities.curves import Curves
from xalloc._kernels.severities.curves_after_terms import distinct
from xalloc._kernels.severities.described_claims import ContinuousClaims, DescribedClaims
from xalloc._kernels.severities.layer_chains import Layers
from xalloc._kernels.severities.payment_pieces import Discretization
from xalloc._models.shared import claim_moments
from xalloc._models.shared.stored_terms import terms_of
from xalloc._severity.stored_distributions import BOUNDED, FAMILY_NAMES, PARETO, UNBOUNDED

_FAMILY = Rule(
    lambda x: np.isin(x, range(len(FAMILY_NAMES))), f"a whole number from 0 to {len(FAMILY_NAMES) - 1}"
)
_FINITE = Rule(np.isfinite, "finite")
_TABLE = ("risk", "node")
#: A claim is ``shift + scale * Z`` for a ``Z`` of the family, less the deductible and up to the limit.
DESCRIBED = {
    "severity_family": Field("number of the claims' family", _FAMILY, since=3),
    "severity_shape": Field("shape parameter of the claims", POSITIVE, since=3),
    "severity_scale": Field("scale parameter of the claims", POSITIVE, money=True, since=3),
    "severity_shift": Field("least amount of a claim", AMOUNT, money=True, since=3),
    "severity_deductible": Field("policy deductible", AMOUNT, optional=True, money=True, since=3),
    "severity_limit": Field("policy limit", NOT_NEGATIVE, optional=True, money=True, fragile=True, since=3),
    "severity_node": Field("node of the claims' table", _FINITE, _TABLE, optional=True, since=3),
    "severity_log_odds": Field("log odds of exceeding the node", _FINITE, _TABLE, optional=True, since=3),
}
_CLOSED_FORMS = [
    claim_families.Lognormal(),
    claim_families.Gamma(),
    claim_families.Pareto(),
    claim_families.Weibull(),
]
# The latest curves are kept for the next call, up to this many bytes and entries.
KEPT_BYTES, KEPT = 2**26, 32

_kept: OrderedDict[bytes, Curves] = OrderedDict()
_lock = Lock()


def described_faults(pool: Variables) -> Iterator[Fault]:
    yield from rule_faults(pool, DESCRIBED)
    if not {"severity_node", "severity_log_odds"} <= pool.named.keys():
        family, remedy = pool["severity_family"], "Keep all of a pool's variables, or build it again."
        yield from fault(pool, family >= UNBOUNDED, family, "The claims' family needs a table", remedy)


def _families(pool: Variables, codes: Array) -> tuple[list[claim_families.ClaimFamily], Array]:
    """Return the families with each distinct table as one of its own, and each risk's place among them."""
    if not len(rows := np.flatnonzero(codes >= UNBOUNDED)):
        return list(_CLOSED_FORMS), codes
    nodes, odds = (pool.get(f"severity_{name}", "risk", "node") for name in ("node", "log_odds"))
    first, index = np.unique(codes[rows], return_index=True, return_inverse=True)[1:]
    if "risk" in pool["severity_node"].dims + pool["severity_log_odds"].dims:
        keys = np.column_stack([codes[rows], nodes[rows], odds[rows]])
        keys = keys.view(f"V{keys[0].nbytes}").ravel()
        first, index = np.unique(keys, return_index=True, return_inverse=True)[1:]
    families, codes = list(_CLOSED_FORMS), codes.copy()
    for row in rows[first]:
        used = np.diff(nodes[row], prepend=-np.inf) > 0  # a short table repeats its last node
        families.append(claim_families.Tabulated(nodes[row, used], odds[row, used], codes[row] == BOUNDED))
    codes[rows] = len(_CLOSED_FORMS) + index
    return families, codes


def continuous_claims(pool: Variables) -> ContinuousClaims:
    """Return each risk's claim in steps, after its terms and its covers on each claim."""
    codes, shape = pool.get("severity_family", "risk").astype(np.intp), pool.get("severity_shape", "risk")
    scale, shift = (pool.get(f"severity_{name}", "risk") / pool.step for name in ("scale", "shift"))
    deductible = pool.get("severity_deductible", "risk", default=0.0) / pool.step
    limit = pool.get("severity_limit", "risk", default=np.inf) / pool.step
    policy, later = np.array([np.broadcast_arrays(deductible, limit, 1.0, 0.0, 1.0)]), terms_of(pool)
    layers = Layers(policy if later is None else np.concatenate([policy, later.terms]))
    # The stored Pareto claim starts at its shift, and the kernel's at its scale.
    return ContinuousClaims(*_families(pool, codes), shape, scale, shift - scale * (codes == PARETO), layers)


def _remembered(key: bytes, make: Callable[[], Curves]) -> Curves:
    """Reuse curves: the states of a mixture share them, and so do the calls on one pool."""
    with _lock:
        if key in _kept:
            _kept.move_to_end(key)
            return _kept[key]
    curves = make()
    with _lock:
        _kept[key] = curves
        while len(_kept) > KEPT or 8 * sum(each.table.size for each in _kept.values()) > KEPT_BYTES:
            _kept.popitem(last=False)
    return curves


def _on_lattice(claims: DescribedClaims, discretization: Discretization, step: float) -> Curves:
    if claims.is_continuous and not discretization.negligible:
        points = min(claims.largest(), discretization.cap)
        what = f"A table of {len(claims):,} claim sizes on {points:,.0f} steps of {step:,.12g}"
        require_memory(8.0 * len(claims) * points, what, "Give the claims limits, or use .chunk(risk=...).")
    return replace(claims.on_lattice(discretization), described=claims)


def described_curves(pool: Variables, each: DescribedClaims) -> Curves:
    """Put each risk's claim on the pool's lattice, or give only its moments if the pool asks for that."""
    columns = each.columns()
    first, pick = distinct(np.zeros(len(each), dtype=np.intp), columns)
    claims, discretization = each[first], pool.discretization or Discretization()
    if discretization.continuous_below == np.inf and claims.largest() <= discretization.cap:
        discretization = replace(discretization, cap=np.inf, keeps_tail=True)
    digest = hashlib.blake2b(repr((type(claims), discretization, pool.moments_only, len(first))).encode())
    for values in (*(column[first] for column in columns), *claims.tables()):
        digest.update(np.ascontiguousarray(values).data)

    def make() -> Curves:
        if pool.moments_only:
            return claim_moments.of_described(claims, discretization.cap)
        return _on_lattice(claims, discretization, pool.step)

    return replace(_remembered(digest.digest(), make), pick=pick)
