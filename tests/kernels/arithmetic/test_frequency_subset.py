"""Transforms at some frequencies, against the whole FFT."""

import numpy as np
import pytest

from xalloc._kernels.arithmetic.frequency_subset import FrequencySubset


@pytest.mark.parametrize("rows", [1, 500])
@pytest.mark.parametrize(
    "frequencies", [np.arange(40), np.arange(700), np.array([0, 3, 900, 20_480]), np.arange(20_481)]
)
@pytest.mark.parametrize("width", [5, 9001, 50_000])
def test_a_band_of_frequencies_is_part_of_the_whole_transform(frequencies, width, rows):
    length, values = 40_960, np.random.default_rng(1).random((2, width)) / width
    band, wrapped = FrequencySubset(length, frequencies, rows), np.arange(7, 7 + width) % length
    whole = np.fft.rfft([np.bincount(wrapped, row, length) for row in values])[:, frequencies]
    np.testing.assert_allclose(band.of(values, 7), whole, rtol=0, atol=2e-15)
    np.testing.assert_allclose(
        band.less_sum(values), band.of(values) - values.sum(axis=1)[:, None], rtol=0, atol=3e-15 * width
    )
    spectrum = np.zeros((2, length // 2 + 1), dtype=complex)
    spectrum[:, frequencies] = whole
    for positions in (np.arange(-9, width), np.arange(3, width, 11)):
        expected = np.fft.irfft(spectrum)[:, positions % length]
        np.testing.assert_allclose(
            band.at(whole, positions), expected, rtol=0, atol=1e-14 * abs(whole).sum() / length
        )


@pytest.mark.parametrize("length", [4096, 2**19 + 2**12])
def test_frequencies_are_dropped_only_by_a_bound(length):
    rates = np.zeros(1001)
    rates[[1, 250, 1000]] = 3, 400, 900  # round amounts put peaks at high frequencies
    logs = np.fft.rfft(rates, length).real - rates.sum()
    kept = FrequencySubset.where(rates, length, -45.0).frequencies
    assert np.isin(np.flatnonzero(logs > -44.9), kept).all()
    assert len(kept) < length / 8
