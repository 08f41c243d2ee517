"""Saving beside readers, permissions and awkward paths."""

import csv
import os
import stat
import subprocess
import sys
import tempfile

import dask.array as da
import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import xalloc
from xalloc._io import stores

BILLS = xr.DataArray([1.0, 2.0, 3.0], {"risk": ["a", "b", "c"]}, name="bill")
SAVERS = [("a.nc", xalloc.to_netcdf), ("a.csv", xalloc.write_table), ("a.xlsx", xalloc.write_table)]
posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")


@pytest.mark.parametrize(("name", "save"), SAVERS)
def test_a_read_only_file_is_not_replaced(tmp_path, name, save):
    (path := tmp_path / name).write_text("signed off")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        save(BILLS, path)
    assert path.read_text() == "signed off"
    assert list(tmp_path.iterdir()) == [path]


@posix
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664])
@pytest.mark.parametrize(("name", "save"), SAVERS)
def test_a_partial_file_is_never_wider_than_its_target(tmp_path, monkeypatch, name, save, mode):
    (path := tmp_path / name).touch()
    path.chmod(mode)
    os.utime(path, (0, 0))
    seen = []
    monkeypatch.setattr(os, "fsync", lambda file: seen.append(stat.S_IMODE(os.fstat(file).st_mode)))
    save(BILLS, path)
    assert seen == [0o600]
    assert stat.S_IMODE(path.stat().st_mode) == mode
    assert path.stat().st_mtime > 0


@posix
def test_a_new_file_has_the_usual_mode_and_a_pipe_stays(tmp_path):
    (tmp_path / "usual").touch()
    BILLS.alloc.to_netcdf(tmp_path / "new.nc")
    assert (tmp_path / "new.nc").stat().st_mode == (tmp_path / "usual").stat().st_mode
    os.mkfifo(tmp_path / "pipe.csv")
    with pytest.raises(OSError, match="pipe"):
        BILLS.alloc.write_table(tmp_path / "pipe.csv")


def test_lazy_values_never_come_from_a_newer_file(tmp_path):
    BILLS.alloc.to_netcdf(path := tmp_path / "bills.nc")
    lazy = xalloc.open_netcdf(path, chunks=1)
    assert lazy[0].values == 1
    (2 * BILLS).alloc.to_netcdf(path)
    with pytest.raises(OSError, match="has changed since it was opened"):
        lazy.compute()
    assert xalloc.open_netcdf(path, chunks=1).values.tolist() == [2, 4, 6]


def test_threads_read_one_version_while_others_save(tmp_path):
    script = """
import sys
from concurrent.futures import ThreadPoolExecutor
import numpy as np, xarray as xr, xalloc

def save(n):
    table = xr.DataArray(np.full((8, 5000), float(n)), {"risk": list("abcdefgh")}, ("risk", "k"))
    (table.chunk(risk=2) if n % 2 else table).alloc.to_netcdf(sys.argv[1])

def read():
    while not all(each.done() for each in saves):
        try:
            assert np.ptp(xalloc.open_netcdf(sys.argv[1], chunks=1).values) == 0
        except OSError as error:
            assert "has changed" in str(error)

save(0)
with ThreadPoolExecutor(2) as writers, ThreadPoolExecutor(2) as readers:
    saves = [writers.submit(save, n) for n in range(20)]
    for each in [readers.submit(read), readers.submit(read), *saves]:
        each.result()
"""
    done = subprocess.run([sys.executable, "-c", script, tmp_path / "a.nc"], capture_output=True, timeout=120)
    assert done.returncode == 0, done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="needs the list of open files")
def test_no_file_stays_open(tmp_path):
    def held():
        return [f.name for f in os.scandir("/proc/self/fd") if str(tmp_path) in os.path.realpath(f)]

    BILLS.chunk(1).alloc.to_netcdf(path := tmp_path / "bills.nc")
    lazy = xalloc.open_netcdf(path, chunks=1)
    assert lazy.sum() == 6
    assert not held()
    failing = xr.DataArray(da.ones(4, chunks=2).map_blocks(lambda block: 1 // 0, meta=np.ones(0)), dims="k")
    with pytest.raises(ZeroDivisionError):
        failing.alloc.to_netcdf(path)
    assert not held()


@pytest.mark.parametrize("chunks", [None, 1])
def test_folders_that_netcdf4_cannot_find_on_windows(tmp_path, monkeypatch, chunks):
    real = netCDF4.Dataset

    class AsOnWindows:
        def __new__(cls, name, *args, **options):
            assert name.isascii()
            return real(name, *args, **options)

    (folder := tmp_path / "Zoë" / "保険").mkdir(parents=True)
    monkeypatch.setattr(netCDF4, "Dataset", AsOnWindows)
    monkeypatch.setattr(stores, "ASCII_PATHS_ONLY", True)
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    (BILLS.chunk(1) if chunks else BILLS).alloc.to_netcdf(path := folder / "é.nc")
    xr.testing.assert_identical(xalloc.open_netcdf(path, chunks).compute(), BILLS)
    assert {each.name for each in tmp_path.rglob("*")} == {"Zoë", "保険", "é.nc"}
    for n, contents in enumerate((path.read_bytes()[:-2000], b"")):
        (folder / f"{n}.nc").write_bytes(contents)
        with pytest.raises(ValueError, match="truncated"):
            xalloc.open_netcdf(folder / f"{n}.nc", chunks)


def written(obj, path):
    obj.alloc.write_table(path)
    if path.suffix == ".xlsx":
        return [[str(cell.value) for cell in row] for row in openpyxl.load_workbook(path).active]
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
def test_a_multiindex_is_written_as_its_levels(tmp_path, name):
    index = pd.MultiIndex.from_tuples([("fire", 1), ("motor", 2)], names=["line", "zone"])
    bills = xr.DataArray([[1.5], [2.5]], dims=("risk", "k"), name="bill")
    bills = bills.assign_coords(xr.Coordinates.from_pandas_multiindex(index, "risk")).assign_coords(k=[7])
    assert written(bills, tmp_path / name) == [
        ["line", "zone", "k", "bill"],
        ["fire", "1", "7", "1.5"],
        ["motor", "2", "7", "2.5"],
    ]
    header, row = written(bills.isel(risk=1), tmp_path / name)
    assert dict(zip(header, row, strict=True)).items() >= {"line": "motor", "bill": "2.5"}.items()


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
def test_line_breaks_stay_inside_their_labels(tmp_path, name):
    labels = ["a\rb", "c\nd", 'e\r\n"f",']
    rows = written(BILLS.assign_coords(risk=labels), tmp_path / name)
    assert [row[0].splitlines() for row in rows[1:]] == [label.splitlines() for label in labels]
