import os
from collections import Counter
from pathlib import Path

import matplotlib
import pytest
from routing import FAMILIES, NAMES

matplotlib.use("Agg")


def pytest_addoption(parser):
    group = parser.getgroup("random models")
    group.addoption("--models", type=int, default=44, help="how many random models to check")
    group.addoption("--first-seed", type=int, default=0, help="the seed of the first random model")
    group.addoption(
        "--solver",
        choices=["chosen", *FAMILIES, *NAMES],
        help="the solver to force; by default each family in turn",
    )


def pytest_configure(config):
    if config.getoption("numprocesses", None):  # each worker has one core
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_generate_tests(metafunc):
    if "model_seed" in metafunc.fixturenames:
        first, count = (metafunc.config.getoption(name) for name in ("first_seed", "models"))
        metafunc.parametrize("model_seed", range(first, first + count))


def pytest_terminal_summary(terminalreporter):
    counts = Counter()
    for reports in terminalreporter.stats.values():
        for report in reports:
            if getattr(report, "when", None) == "call":
                counts.update(dict(report.user_properties).get("random model", {}))
    if counts:
        terminalreporter.section("random models")
        for name, count in counts.items():
            terminalreporter.line(f"{name}: {count:,}")


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("XALLOC_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("XALLOC_DATA does not name the folder of real data sets")
    return Path(folder)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
