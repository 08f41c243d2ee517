"""Random models meet the accuracy contract."""

import pytest

from random_models.check import check_model


def test_a_random_model_meets_the_contract(model_seed, request):
    report = check_model(model_seed, request.config.getoption("solver"))
    request.node.user_properties.append(("random model", dict(report.counts)))
    if report.faults:
        pytest.fail(str(report), pytrace=False)
