"""Every public call has an example, and it runs."""

import doctest
import inspect

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xalloc

PLOTS = type(xr.Dataset().alloc.plot)
PUBLIC = {name: getattr(xalloc, name) for name in xalloc.__all__} | {
    f"{owner.__name__}.{name}": method
    for owner in (xalloc.Frequency, PLOTS)
    for name, method in vars(owner).items()
    if not name.startswith("_")
}


@pytest.mark.parametrize("name", PUBLIC)
def test_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"xalloc": xalloc, "np": np, "pd": pd, "xr": xr}
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, 0)
    result = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test)
    assert result.attempted
    assert not result.failed


def test_each_method_is_a_public_function():
    accessor = xr.Dataset().alloc
    for name in dir(accessor):
        if not name.startswith("_") and name != "plot":
            assert getattr(accessor, name).__func__ is getattr(xalloc, name)
