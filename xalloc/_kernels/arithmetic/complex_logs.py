"""Logarithms and exponentials of real or complex arrays, quick and with all their digits."""

import numpy as np

from xalloc._kernels import Array


def log1p_parts(x: Array, y: Array) -> tuple[Array, Array]:
    """Return the real and imaginary parts of ``log(1 + x + i y)``."""
    return 0.5 * np.log1p(x * (2 + x) + y * y), np.arctan2(y, 1 + x)


def log1p(z: Array) -> Array:
    """Return ``log(1 + z)``; NumPy's complex version is slow and loses digits near 0."""
    if not np.iscomplexobj(z):
        return np.log1p(z)
    x, y = z.real, z.imag
    out = np.empty_like(z)
    out.real, out.imag = log1p_parts(x, y)
    # The expansion of |1 + z|**2 cancels near z = -1, where a binomial's transform can be.
    if (near := x < -0.5).any():
        out.real[near] = np.log(np.abs(1 + z[near]))
    return out


def polar(log_size: Array, angle: Array) -> Array:
    """Return ``exp(log_size + i angle)`` from one tangent, which NumPy vectorizes, unlike sines."""
    half = np.tan(0.5 * angle)
    square = half * half
    size = np.exp(log_size) / (1 + square)
    out = np.empty(np.shape(size), dtype=complex)
    out.real, out.imag = size * (1 - square), 2 * size * half
    return out


def exp(z: Array) -> Array:
    return polar(z.real, z.imag) if np.iscomplexobj(z) else np.exp(z)


def scaled_log(factor: Array, log: Array) -> Array:
    """Multiply a logarithm by a real factor, with ``0 * log(0) = 0``."""
    if not np.iscomplexobj(log):
        return np.asarray(factor * log) if np.all(factor) else np.where(factor == 0, 0.0, factor * log)
    return scaled_log(factor, log.real) + 1j * (factor * log.imag)
