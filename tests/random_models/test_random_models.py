"""Random models meet the accuracy contract."""

import pytest

from random_models.check import check_model
from random_models.grids import WIDE

pytestmark = pytest.mark.skipif(not WIDE, reason="the references need the range of an 80-bit long double")


def test_a_random_model_meets_the_contract(model_seed, request):
    report = check_model(model_seed, request.config.getoption("solver"))
    request.node.user_properties.append(("random model", dict(report.counts)))
    if report.faults:
        pytest.fail(str(report), pytrace=False)
