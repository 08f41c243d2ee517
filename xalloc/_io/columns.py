"""A column of tidy cells, held so that work on it is done once for each distinct cell, or by NumPy."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from xalloc._base.codes import factorized, hashed
from xalloc._kernels import Array

# Text of up to this many bytes is held in arrays of fixed width, which one long note would inflate.
WIDEST = 64
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_SPACES = re.compile("[\xa0\u2000-\u200a\u202f]")
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\u202a\u202c\xad]")


def tidy(value: Any) -> Any:
    """Trim text and drop what cannot be seen; an empty cell becomes None."""
    if not isinstance(value, str):
        return None if value is None or value is pd.NA or value != value else value
    if not value.isascii():
        value = unicodedata.normalize("NFC", _INVISIBLE.sub("", _SPACES.sub(" ", value)))
    return value.strip() or None


def header_name(value: Any) -> str:
    return " ".join(str(tidy(value) or "").lower().split())


def squeezed(name: str) -> str:
    """Write ``event id`` and ``event_id`` as ``eventid``."""
    return name.replace(" ", "").replace("_", "")


def objects(items: Iterable[Any]) -> Array:
    return np.fromiter(items, dtype=object)


def distinct_bytes(texts: Array) -> tuple[Array, Array]:
    return factorized(texts, _by_hashes)


def _by_hashes(texts: Array) -> tuple[Array, Array]:
    """Factorize bytes of a fixed width by their hashes, or as objects if two hashes collide."""
    padded = np.ascontiguousarray(texts, f"S{-(-texts.itemsize // 8) * 8}")
    words = padded.view(np.uint64).reshape(len(texts), padded.itemsize // 8)
    hashes = words[:, 0]
    for word in words.T[1:]:
        hashes = hashes * _MIXER
        hashes ^= hashes >> np.uint64(32)
        hashes += word
    codes, found = hashed(hashes)
    if words.shape[1] == 1:
        return codes, found.view(padded.dtype).astype(texts.dtype, copy=False)
    examples = np.empty(len(found), dtype=np.intp)
    examples[codes] = np.arange(len(codes))
    if np.array_equal(words[examples].take(codes, axis=0), words):
        return codes, texts[examples]
    codes, found = pd.factorize(texts.astype(object))
    return codes, found.astype(texts.dtype)


def _first_bytes(texts: Array) -> Array:
    return np.ascontiguousarray(texts).view(np.uint8)[:: texts.itemsize]


def _label(cell: Any) -> str:
    if isinstance(cell, datetime):
        return str(cell).removesuffix(" 00:00:00")
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


@dataclass
class Column:
    """Row ``n`` holds ``values[codes[n]]``, or nothing where the code is -1.

    The values are ASCII bytes, numbers or objects. All are in use, and they may repeat.
    """

    codes: Array
    values: Array

    @classmethod
    def of(cls, values: Array, codes: Array | None = None) -> Column:
        """Tidy some cells, or the values to which ``codes`` point."""
        if values.dtype.kind == "O":
            values = objects(map(tidy, values.tolist()))
        empty = _first_bytes(values) == 0 if values.dtype.kind == "S" else pd.isna(values)
        if not empty.any():
            return cls(np.arange(len(values)) if codes is None else codes, values)
        places = np.where(empty, -1, np.cumsum(~empty) - 1)
        return cls(places if codes is None else np.append(places, -1)[codes], values[~empty])

    def spread(self, values: Array, empty: Any) -> Array:
        """Turn an item for each value into one for each row."""
        if len(values) and self.codes.min() >= 0:
            return values.take(self.codes)
        return np.append(values, np.array([empty], values.dtype))[self.codes]

    def items(self, which: Array | slice = slice(None)) -> list[Any]:
        values = self.values[which]
        return (values.astype(str) if values.dtype.kind == "S" else values).tolist()

    def cell(self, row: int) -> Any:
        return None if self.codes[row] < 0 else self.items(self.codes[[row]])[0]

    @cached_property
    def labels(self) -> Column:
        """The cells as distinct texts, as typed; a spreadsheet's 7.0 is '7'."""
        if self.values.dtype.kind == "S":
            codes, found = distinct_bytes(self.values)
            return Column(self.spread(codes, -1), objects(map(bytes.decode, found.tolist())))
        codes, found = pd.factorize(objects(map(_label, self.items())))
        return Column(self.spread(codes, -1), found)

    @cached_property
    def joined(self) -> str:
        """The texts, each followed by NUL, so that one search covers all."""
        return "\0".join([*self.values.tolist(), ""])

    def matching(self, pattern: re.Pattern[str], hints: Sequence[str]) -> Array:
        """Say which texts hold a pattern; it is tried only where a lower-case hint occurs."""
        whole, found = self.joined.lower(), np.zeros(len(self.values), dtype=bool)
        for hint in (hint for hint in hints if hint in whole):
            tried = [n for n, text in enumerate(self.values.tolist()) if hint in text.lower()]
            found[tried] = [bool(pattern.search(text)) for text in self.values[tried]]
        return found


class Grid(Protocol):
    """The cells of a sheet or of a text, before any row is known to be the header."""

    def top(self, count: int) -> list[tuple[int, list[Any]]]:
        """Return the first rows, each with the number that an editor or a spreadsheet shows for it."""

    def below(self, position: int) -> Body:
        """Return the rows after the header, which is at this position in ``top``."""


@dataclass
class Body:
    """The rows under a header; ``beyond`` is the row, column and cell of the first one to its right."""

    numbers: Array
    columns: list[Column]
    beyond: tuple[int, int, Any] | None = None
