"""NetCDF files."""

import os
import subprocess
import sys
from pathlib import Path

import dask.array as da
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xalloc

POOL = xalloc.pool([[0, 0.5, 0.5], [0.2, 0.8, 0]], xalloc.Poisson({"007": 1.0, "Zoë": 2.0}), step=0.1)
POOL = POOL.assign_coords(
    zone=("risk", np.array(["n", None], dtype=object)),
    new=("risk", [True, False]),
    since=("risk", pd.to_datetime(["2020", "2021"])),
)
POOL.attrs = {"audited": True, "owner": None, "limits": {"a": [1, 2]}}


@pytest.mark.parametrize(
    "make",
    [
        lambda: POOL,
        lambda: POOL.alloc.conditional_mean(),
        lambda: POOL.alloc.conditional_mean(at=0.25, by="new"),
        lambda: POOL.alloc.tvar([0.9, 0.99]),
        lambda: POOL.alloc.total(size=3),
        lambda: POOL.alloc.sample(4, seed=1),
        lambda: POOL.alloc.falling_shares(),
        lambda: POOL.alloc.mtcov([0, 0]),
        lambda: POOL["severity"].alloc.transform(8),
        lambda: xr.DataArray([0.5, 0.5], dims="k"),
        lambda: xalloc.joint_pmf([[0, 1.0]], {"a": 1, "b": 2}),
    ],
)
@pytest.mark.parametrize("chunks", [None, 1])
def test_round_trip(make, chunks, tmp_path):
    obj, path = make(), tmp_path / "saved.nc"
    obj.alloc.to_netcdf(path)
    with xalloc.open_netcdf(path, chunks) as back:
        xr.testing.assert_identical(back.compute(), obj)
    with xr.open_dataset(path) as plain:
        assert plain.attrs["xalloc_format_version"] == 1
        assert all(
            "long_name" in v.attrs and (v.encoding["zlib"] or not v.ndim) for v in plain.data_vars.values()
        )


def test_results_carry_their_settings():
    assert (
        POOL.alloc.tvar(0.9, by="new").attrs.items()
        >= {"call": "tvar", "level": 0.9, "by": "new", "step": 0.1}.items()
    )


def test_saving_over_the_file_being_read(tmp_path):
    path = tmp_path / "pool.nc"
    POOL.alloc.to_netcdf(path)
    xalloc.open_netcdf(path, chunks=1).alloc.conditional_mean(size=9).alloc.to_netcdf(path)
    assert_allclose(xalloc.open_netcdf(path), POOL.alloc.conditional_mean(size=9))


def test_saving_over_an_open_file_under_the_rules_of_windows(tmp_path, monkeypatch):
    path, replace = tmp_path / "pool.nc", os.replace
    POOL.alloc.to_netcdf(path)

    def strict(source, target):
        if any(str(target) in key[1] for key in xr.backends.file_manager.FILE_CACHE):
            raise PermissionError("in use")
        replace(source, target)

    monkeypatch.setattr(os, "replace", strict)
    lazy = xalloc.open_netcdf(path, chunks=1)
    lazy.alloc.mean().alloc.to_netcdf(path)
    assert_allclose(xalloc.open_netcdf(path), [0.15, 0.16])


def test_a_file_replaced_by_another_process_is_read_afresh(tmp_path):
    path, newer = tmp_path / "pool.nc", tmp_path / "newer.nc"
    POOL.alloc.to_netcdf(path)
    POOL.alloc.mean().alloc.to_netcdf(newer)
    with xalloc.open_netcdf(path, chunks=1):
        try:
            os.replace(newer, path)
        except PermissionError:
            pytest.skip("Windows does not replace a file that is open")
        assert_allclose(xalloc.open_netcdf(path), [0.15, 0.16])


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "pool.nc"
    POOL.alloc.to_netcdf(path)
    failing = xr.DataArray(da.ones(4, chunks=2).map_blocks(lambda block: 1 // 0, meta=np.ones(0)), dims="k")
    with pytest.raises(ZeroDivisionError):
        failing.alloc.to_netcdf(path)
    xr.testing.assert_identical(xalloc.open_netcdf(path), POOL)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    "accident",
    [
        "data = data.map_blocks(lambda block: os._exit(9), meta=np.ones(0))",
        pytest.param(
            "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))",
            marks=pytest.mark.skipif(sys.platform == "win32", reason="Windows has no file size limit to set"),
        ),
    ],
    ids=["killed", "out of space"],
)
def test_a_writer_that_dies_leaves_the_old_file(accident, tmp_path):
    path = tmp_path / "pool.nc"
    POOL.alloc.to_netcdf(path)
    script = [
        "import os, sys, dask.array as da, numpy as np, xarray as xr, xalloc",
        "data = da.random.default_rng(0).random(100_000, chunks=10_000)",
        accident,
        "xr.DataArray(data, dims='k').alloc.to_netcdf(sys.argv[1])",
    ]
    done = subprocess.run([sys.executable, "-c", "\n".join(script), path], capture_output=True, text=True)
    assert done.returncode == 9 or "disk" in done.stderr
    xr.testing.assert_identical(xalloc.open_netcdf(path), POOL)


def test_files_that_cannot_be_opened(tmp_path):
    path = tmp_path / "pool.nc"
    POOL.alloc.to_netcdf(path)
    whole = path.read_bytes()
    with netCDF4.Dataset(path, "a") as file:
        file.xalloc_format_version = 99
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        xalloc.open_netcdf(path)
    for contents in (whole[: len(whole) // 2], whole[:-10], b"", b"risk,rate"):
        path.write_bytes(contents)
        with pytest.raises(ValueError, match="truncated, damaged or not a NetCDF"):
            xalloc.open_netcdf(path)
    xr.Dataset({"x": 1}).to_netcdf(path)
    with pytest.raises(ValueError, match="not saved by xalloc"):
        xalloc.open_netcdf(path)


def test_files_of_format_version_1_open_whole():
    """These two files are never regenerated. The pool has one part of every kind."""
    folder = Path(__file__).parents[1] / "data"
    pool = xalloc.open_netcdf(folder / "format_1_pool.nc")
    means = {
        "whole": 15,
        "poisson": 90,
        "life": 2,
        "binomial": 30,
        "negbin": 30,
        "gp": 30,
        "gnb": 22.5,
        "table": 11.25,
        "heavy": 100,
        "terms": 5,
        "split 1": 7.5,
        "split 2": 22.5,
        "shock 1": 22.5,
        "shock 2": 7.5,
        "factor": 45,
        "mixed": 37.5,
        "copula 1": 1,
        "copula 2": 6,
        "dense": 1.2,
        "sparse": 2.5,
    }
    assert pool["risk"].values.tolist() == list(means)
    assert_allclose(pool.alloc.mean(), list(means.values()), rtol=1e-8)
    assert_allclose(pool.sel(risk=["copula 1", "copula 2"]).alloc.total(at=30), 1 / (10 + 1 / 0.3 - 1))
    assert pool["post code"].fillna("missing").values.tolist() == ["missing", *["007"] * 19]
    assert pool.attrs == {"audited": True}
    spectrum = xalloc.open_netcdf(folder / "format_1_result.nc")
    assert_allclose(spectrum, [1, -0.5 - 0.5j, 0, -0.5 + 0.5j], atol=1e-15)
    assert spectrum.alloc.invert()["k"].values.tolist() == [0, 10, 20, 30]
