"""What every distortion function provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from xalloc._kernels import Array

# A function may miss its end values, or fall, by this much of round-off.
SLACK = 1e-12
# The least probability at which a distortion is evaluated, and the spacing of floats under 1.
LEAST, FLOAT_SPACING = 1e-300, 2.0**-53
# Within this distance of 1, the slope of one that no polynomial fits is lost in round-off.
BLURRED = 2.0**-30


class Distortion(ABC):
    """A function ``g`` of survival probabilities. Its ``dual`` keeps the digits that floats lose near 1."""

    #: The error that the dual makes in its argument, and a guess at that of `dual_ratio` near 0.
    float_spacing, error_bound = 0.0, 0.0

    @abstractmethod
    def __call__(self, u: Any) -> Any: ...

    @abstractmethod
    def dual(self, below: Array) -> Array:
        """Return ``1 - g(1 - below)``."""

    def dual_ratio(self, log_below: Array) -> Array:
        """Return the dual over its argument, or the limit of that at 0."""
        below = np.maximum(np.exp(log_below), LEAST)
        return self.dual(below) / below

    @cached_property
    def mass(self) -> float:
        """The weight on the largest possible loss, however rare: the jump of ``g`` at 0."""
        near, nearer = self(np.array([LEAST**0.5, LEAST]))
        return float(nearer) if SLACK < nearer == near else 0.0
