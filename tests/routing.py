"""Make xalloc try some of its solvers first, whatever they cost."""

from contextlib import contextmanager

from xalloc._engine.router import JOINT_SOLVERS, SOLVERS
from xalloc._engine.solvers.solver import forced

NAMES = [solver.name for solver in SOLVERS + JOINT_SOLVERS]
FAMILIES = {
    "transforms": ["large_claims", "plain_fft", "tilted_fft", "joint_fft", "de_pril"],
    "sums": ["de_pril"],
    "states": ["likely_states", "tilted_states", "all_states", "de_pril"],
}


@contextmanager
def taking(name):
    """Force one solver, or a family of them. None leaves the choice to the router."""
    token = forced.set(name and FAMILIES.get(name, [name]))
    try:
        yield
    finally:
        forced.reset(token)
