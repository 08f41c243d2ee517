"""Pools that are given no step, and the accuracy that is promised for them."""

import numpy as np
import pandas as pd

import xalloc


def members(**columns):
    table = pd.DataFrame({"risk": range(max(map(np.size, columns.values()))), **columns})
    return xalloc.read_pool(table)


def assert_meets_contract(parts, right):
    """The pool's figure is within 0.1%, and each part within 1%."""
    parts, right = np.ravel(parts), np.ravel(right).astype(float)
    np.testing.assert_allclose(parts.sum(), right.sum(), rtol=1e-3)
    np.testing.assert_allclose(parts, right, rtol=1e-2, atol=1e-4 * np.abs(right).mean())
