"""A file is marked with the lowest format version that holds it."""

from dataclasses import replace

import xarray as xr

import xalloc
from xalloc._models.shared.kind import all_fields


def version_of(obj, path):
    obj.alloc.to_netcdf(path)
    xr.testing.assert_identical(xalloc.open_netcdf(path), obj)
    with xr.open_dataset(path) as file:
        return file.attrs["xalloc_format_version"]


def test_only_a_newer_variable_raises_the_version(tmp_path, monkeypatch):
    monkeypatch.setitem(all_fields(), "members", replace(all_fields()["members"], since=2))
    plain = xalloc.pool(amount=[1], frequency=xalloc.Poisson({"a": 1}))
    newer = xalloc.pool(amount=[1], frequency=xalloc.Poisson({"b": 1}), members=3)
    found = [version_of(obj, tmp_path / "saved.nc") for obj in (plain, newer, xalloc.concat([plain, newer]))]
    assert found == [1, 2, 2]
    assert version_of(newer.alloc.summary(), tmp_path / "saved.nc") == 1


def test_attributes_never_change_the_values(tmp_path):
    attrs = {"scale_factor": 1000, "add_offset": 1.0, "missing_value": 2.0, "units": "days since 2000-01-01"}
    assert version_of(xr.DataArray([1.0, 2.0], dims="risk", attrs=attrs), tmp_path / "saved.nc") == 1
