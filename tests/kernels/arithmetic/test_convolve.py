"""Long convolutions keep the digits of every coefficient, whatever its size."""

import numpy as np
import pytest
from long_series import CHECKED, LOGS, SIZE, log_product

from xalloc._kernels.arithmetic.convolve import convolve
from xalloc._kernels.arithmetic.series import Series


@pytest.mark.parametrize(
    ("a", "b"), [*zip(LOGS, LOGS, strict=True), ("bell", "limited"), ("troughs", "heavy")]
)
def test_convolution(a, b):
    found = convolve(Series.exp(LOGS[a]), Series.exp(LOGS[b]), 0, SIZE).window(0, SIZE).log()
    expected = [log_product(LOGS[a], LOGS[b], k) for k in CHECKED]
    np.testing.assert_allclose(found[CHECKED], expected, rtol=0, atol=1e-10)
