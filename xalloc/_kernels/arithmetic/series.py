"""Power series whose coefficients may lie far outside the range of a float."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from xalloc._kernels import Array

LN2 = math.log(2)


def unpack(mantissa: Array, exponent: Array) -> Array:
    """Return ``mantissa * 2**exponent`` for whole exponents, capped well below overflow.

    The cap leaves room to multiply by a squared lag, so that no ``inf * 0`` can arise.
    """
    capped = np.minimum(np.maximum(exponent, -1200.0), 980.0)
    return np.ldexp(mantissa, capped.astype(np.int32))


def finite(exponent: Array | float) -> Array:
    """Replace the exponent of zero by 0, so that it can be subtracted."""
    return np.where(exponent == -np.inf, 0.0, exponent)


@dataclass(frozen=True, slots=True)
class Series:
    """Coefficients ``mantissa * 2**exponent`` at positions ``start, start + 1, ...``.

    Unlike a logarithm, the pair keeps all 53 bits however small the value is. Exponents
    are whole numbers held as floats, and zero has the exponent ``-inf``.
    """

    mantissa: Array
    exponent: Array
    start: int = 0

    @classmethod
    def of(cls, values: ArrayLike, start: int = 0, exponent: Array | float = 0.0) -> Series:
        mantissa, power = np.frexp(np.atleast_1d(np.asarray(values, dtype=float)))
        return cls(mantissa, np.where(mantissa == 0, -np.inf, power + exponent), start)

    @classmethod
    def exp(cls, logs: ArrayLike, start: int = 0) -> Series:
        logs = np.asarray(logs, dtype=float)
        power = finite(np.floor(logs / LN2))
        return cls.of(np.exp(logs - power * LN2), start, power)

    @classmethod
    def with_bits(cls, values: Array | float, bits: Array) -> Series:
        """Return ``values * 2**bits``, which applies or undoes a tilt. The bits need not be whole."""
        whole = np.floor(bits)
        return cls.of(values * np.exp2(bits - whole), 0, whole)

    def __len__(self) -> int:
        return len(self.mantissa)

    @property
    def stop(self) -> int:
        return self.start + len(self)

    @property
    def positions(self) -> Array:
        return np.arange(self.start, self.stop)

    def values(self) -> Array:
        if len(self) > 4096 and 4 * len(used := np.flatnonzero(self.exponent > -1100)) < len(self):
            out = np.zeros(len(self))  # ldexp is slow where it underflows
            out[used] = unpack(self.mantissa[used], self.exponent[used])
            return out
        return unpack(self.mantissa, self.exponent)

    def log(self) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self.mantissa) + self.exponent * LN2

    def heights(self, slope: float) -> Array:
        """Return the exponents under a tilt of so many bits a step, from the first position."""
        return self.exponent + slope * np.arange(len(self))

    def clip(self, start: int, stop: int) -> Series:
        """Keep the positions in ``[start, stop)``, less any zeros at either end."""
        low, high = max(start - self.start, 0), min(stop - self.start, len(self))
        if low < high and not (self.mantissa[low] and self.mantissa[high - 1]):
            used = np.flatnonzero(self.mantissa[low:high]) + low
            low, high = (int(used[0]), int(used[-1]) + 1) if len(used) else (0, 0)
        if low >= high:
            return ZERO
        return Series(self.mantissa[low:high], self.exponent[low:high], self.start + low)

    def window(self, start: int, stop: int) -> Series:
        """Give exactly the positions in ``[start, stop)``, padded with zeros."""
        if (start, stop) == (self.start, self.stop):
            return self
        mantissa, exponent = np.zeros(stop - start), np.full(stop - start, -np.inf)
        low, high = max(start, self.start), min(stop, self.stop)
        if low < high:
            source = slice(low - self.start, high - self.start)
            mantissa[low - start : high - start] = self.mantissa[source]
            exponent[low - start : high - start] = self.exponent[source]
        return Series(mantissa, exponent, start)

    def __getitem__(self, index: Array | slice) -> Series:
        """Pick stored coefficients; the result starts at position 0."""
        return Series(self.mantissa[index], self.exponent[index])

    def moved(self, start: int) -> Series:
        return Series(self.mantissa, self.exponent, start)

    def stretched(self, stride: int) -> Series:
        """Move the coefficient at each position ``j`` to ``stride * j``."""
        if stride == 1 or not len(self):
            return self
        out = ZERO.window(self.start * stride, (self.stop - 1) * stride + 1)
        out.mantissa[::stride], out.exponent[::stride] = self.mantissa, self.exponent
        return out

    def __add__(self, other: Series) -> Series:
        if not len(self) or not len(other):
            return self if len(self) else other
        start, stop = min(self.start, other.start), max(self.stop, other.stop)
        a, b = self.window(start, stop), other.window(start, stop)
        top = finite(np.maximum(a.exponent, b.exponent))
        total = unpack(a.mantissa, a.exponent - top) + unpack(b.mantissa, b.exponent - top)
        return Series.of(total, start, top)

    def __mul__(self, other: Series | Array | float) -> Series:
        """Multiply coefficient by coefficient; one coefficient alone is a scalar."""
        other = other if isinstance(other, Series) else Series.of(other)
        return Series.of(self.mantissa * other.mantissa, self.start, self.exponent + other.exponent)

    def __abs__(self) -> Series:
        return Series(np.abs(self.mantissa), self.exponent, self.start)

    def reciprocal(self) -> Series:
        """Invert each coefficient, leaving zeros as they are."""
        inverse = np.divide(1, self.mantissa, out=np.zeros(len(self)), where=self.mantissa != 0)
        return Series.of(inverse, self.start, -finite(self.exponent))

    def sum(self) -> Series:
        top = finite(self.exponent.max(initial=-np.inf))
        return Series.of(unpack(self.mantissa, self.exponent - top).sum(), 0, top)


ZERO = Series(np.zeros(0), np.zeros(0))
ONE = Series.of(1.0)
