"""Random pools with no step answer for the model that was described, and so do their references."""

from collections import Counter
from functools import partial

import numpy as np
import pytest
from scipy import special

from random_models.described import references
from random_models.described.check import check_case
from random_models.described.parts import Bernoulli, Line, MixedPoisson
from random_models.described.questions import draw_case
from random_models.described.sizes import Claim, Fixed, from_moments

# These references cost more than those on a given lattice, so without --models there are fewer.
QUICK_MODELS = 12


def pytest_generate_tests(metafunc):
    if "described_seed" in metafunc.fixturenames:
        config = metafunc.config
        given = any(str(argument).startswith("--models") for argument in config.invocation_params.args)
        first, count = config.getoption("first_seed"), config.getoption("models") if given else QUICK_MODELS
        metafunc.parametrize("described_seed", range(first, first + count))


def test_a_described_model_meets_the_contract(described_seed, request):
    case = draw_case(described_seed)
    outcomes = check_case(case)
    counts = Counter(f"described models, {outcome.verdict}" for outcome in outcomes[1:])
    request.node.user_properties.append(("random model", dict(counts)))
    if faults := [str(outcome) for outcome in outcomes if outcome.fault]:
        again = f"For the pool: cd tests && python -m random_models.described --seeds {case.seed}"
        pytest.fail("\n".join([f"Seed {case.seed}: {case.kind}", *faults, again]), pytrace=False)


def line(count, family, mean, cv, **terms):
    return Line(count, Claim(from_moments(family, mean, cv), **terms))


def limited_members():
    return [
        line(MixedPoisson(0.06), "lognormal", 8000, 2, limit=25_000),
        line(MixedPoisson(0.1), "lognormal", 30_000, 1.5, limit=1e6),
    ]


def close_sums():
    return [Line(Bernoulli(p), Fixed(a)) for p, a in [(0.05, 100_130.5), (0.02, 99_870.25), (0.01, 400_000)]]


def busy_lines():
    return [line(MixedPoisson(1000), "gamma", 3000, 2), line(MixedPoisson(100), "pareto", 30_000, 2.5)]


KNOWN = {
    "skewed quantile": (
        lambda: [line(Bernoulli(0.25), "lognormal", 50_000, 20)],
        partial(references.value_at_risk, level=0.9),
        [4642.7],
    ),
    "under a limit": (limited_members, partial(references.conditional_mean, total=24_900), [3877, 21_023]),
    "over a limit": (limited_members, partial(references.conditional_mean, total=25_100), [979, 24_121]),
    "close sums": (close_sums, partial(references.tvar, level=0.95), [81_106, 2377, 80_000]),
    "busy lines": (busy_lines, partial(references.tvar, level=0.99), [3_058_250, 6_612_100]),
    "power tail": (
        lambda: [line(Bernoulli(0.2), "pareto", 500_000, 5**0.5)],
        partial(references.distortion, g=lambda u: u**0.7),
        [0.2**0.7 * 750_000 / (2.5 * 0.7 - 1)],
    ),
    "lognormal tail": (
        lambda: [line(Bernoulli(1), "lognormal", 1e6, 4)],
        partial(references.distortion, g=lambda u: special.ndtr(special.ndtri(u) + 0.5)),
        [1e6 * np.exp(0.5 * np.log(17) ** 0.5)],
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_a_reference_gives_a_known_figure(name):
    parts, figure, known = KNOWN[name]
    (reference,) = references.settle(parts(), [figure], most_points=2**16)
    assert references.errors(reference.figure, np.append(sum(known), known)).max() < references.SETTLED
