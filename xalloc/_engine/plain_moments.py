"""Means and covariances, which need no solver."""

from __future__ import annotations

import numpy as np

from xalloc._base.dask import ByRisk
from xalloc._base.errors import warn
from xalloc._engine import discretization_error, expanded_model
from xalloc._engine.batch import Batch
from xalloc._engine.truncation import NO_SECOND_MOMENT
from xalloc._kernels import Array


def mean_losses(batch: Batch) -> list[ByRisk]:
    """Return ``E[X]`` for each model, as one column."""
    with discretization_error.collect_step_warnings():  # a wider distribution has the same mean
        if batch.moments_only:
            return [expanded_model.means(batch, index) * batch.step for index in batch.indexes()]
        return [model.means(batch.groups) * model.step for model in batch.models()]


def covariance_matrices(batch: Batch) -> list[Array]:
    found = [model.covariances(batch.groups) * model.step**2 for model in batch.models()]
    if np.isnan(found).any():
        warn(NO_SECOND_MOMENT)
    return found
