import os
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")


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
