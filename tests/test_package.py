"""What importing xalloc does, and does not."""

import subprocess
import sys

import pytest
import xarray as xr

import xalloc


def test_import_is_light_and_changes_no_setting():
    script = """
import copy, sys, warnings
import dask.array, numpy as np, scipy.fft, scipy.stats, xarray as xr

def settings():
    numpy = np.geterr(), np.get_printoptions()
    return numpy, dict(xr.get_options()), copy.deepcopy(dask.config.config), warnings.filters[:]

before = settings()
import xalloc
xalloc.pool(amount=[1, 2], frequency=xalloc.Poisson(1)).alloc.tvar(0.9)
assert settings() == before
assert not {"matplotlib", "distributed", "openpyxl"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_missing_extra_gives_the_install_command(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    pmf = xr.DataArray([0.5, 0.5], dims="k")
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        pmf.alloc.plot.total()
    with pytest.raises(ImportError, match=r'pip install "\.\[excel\]"'):
        xalloc.write_table(pmf, tmp_path / "pmf.xlsx")
