"""What write_table makes of long pools, and of things that it cannot write."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import xalloc as X

ROWS = pd.DataFrame({"event": [1, 2, 2], "risk": list("aab"), "loss": [100.0, 300, 800]})


@pytest.mark.parametrize(
    ("table", "options", "mean"),
    [
        (ROWS.assign(trial=[1, 5, 5]), {"trials": 10}, 80),
        (ROWS.assign(trial=[1, 5, 5], weight=[0.1, 0.5, 0.5]), {"trials": 10}, 400),
        (ROWS.assign(rate=[0.1, 0.2, 0.2], sd=50, exposure=5000), {}, 160),
    ],
)
def test_a_long_pool_is_written_as_its_table(table, options, mean, tmp_path):
    pool, path = X.read_pool(table, **options), tmp_path / "table.csv"
    pool.alloc.write_table(path)
    assert pd.read_csv(path)["loss"].tolist() == [100, 300, 800]
    pool.sel(risk=["b"]).alloc.write_table(path)
    assert_allclose(X.read_pool(path, **options).alloc.mean(), mean)


def test_what_cannot_be_written_is_named(tmp_path):
    with pytest.raises(TypeError, match="to_xarray"):
        X.write_table(ROWS, tmp_path / "table.csv")
    X.write_table(ROWS.to_xarray(), tmp_path / "table.csv")
    assert pd.read_csv(tmp_path / "table.csv")["loss"].sum() == 1200
    with pytest.raises(ValueError, match="empty"):
        X.event_pool([[60]], [0.5]).alloc.tvar(0.9).isel(risk=[]).alloc.write_table(
            tmp_path / "x.csv", report=True
        )
