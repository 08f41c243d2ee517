"""Random models meet the accuracy contract."""

import pytest

from random_models.check import check_model
from random_models.grids import WIDE
from xalloc._engine.routes import forced

pytestmark = pytest.mark.skipif(not WIDE, reason="the references need the range of an 80-bit long double")


@pytest.fixture
def route(model_seed, request):
    """Force the route that was asked for, or each in turn."""
    name = request.config.getoption("route") or ("chosen", "transforms", "sums")[model_seed % 3]
    token = forced.set(None if name == "chosen" else name)
    yield name
    forced.reset(token)


def test_a_random_model_meets_the_contract(model_seed, route, request):
    report = check_model(model_seed)
    request.node.user_properties.append(("random model", dict(report.counts)))
    if report.faults:
        pytest.fail(f"Route: {route}. {report}", pytrace=False)
