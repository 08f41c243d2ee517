"""CSV text as a grid of cells.

The cells are found with NumPy, because the ``csv`` module makes an object of each one, and
``pandas.read_csv`` gives neither a row's line number nor a number as it was typed.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from xalloc._base.dask import all_cores
from xalloc._io.columns import WIDEST, Body, Column, distinct_bytes, objects, tidy
from xalloc._kernels import Array
from xalloc._kernels.threads import in_threads

# The header is sought in this many bytes.
HEAD = 2**19
# This many cells show whether a column repeats itself enough to be worth factorizing.
SAMPLE = 2**12
# Bytes are searched, and cells are extracted, in blocks that stay in the processor's cache.
BLOCK, CELLS = 2**18, 2**15
_FEED, _RETURN, _SPACE, _QUOTE = b'\n\r "'
_QUOTED = re.compile(r' *"((?:[^"]|"")*+)"?(.*)', re.DOTALL)


def _unquoted(raw: bytes) -> str:
    text = raw.decode(errors="replace")
    match = '"' in text and _QUOTED.fullmatch(text)
    return match[1].replace('""', '"') + match[2] if match else text


def _find(data: Array, test: Callable[[Array, Array], Array]) -> Array:
    """Return the places where a test of a byte and the next one holds, a block at a time."""
    blocks = ((start, data[start : start + BLOCK + 1]) for start in range(0, len(data), BLOCK))
    found = [np.flatnonzero(test(part[:-1], part[1:])).astype(np.int32) + start for start, part in blocks]
    return np.concatenate(found)


def _breaks(byte: Array, following: Array) -> Array:
    return (byte == _FEED) | ((byte == _RETURN) & (following != _FEED))


def _quoted_spans(data: Array, separator: int) -> tuple[Array, Array]:
    """Return where quotes open and close. One opens only at the start of a cell, so 5" stays text."""
    quotes = _find(data, lambda byte, _: byte == _QUOTE)
    runs = np.flatnonzero(np.diff(quotes, prepend=-2) > 1)
    # A doubled quote changes nothing, so only runs of odd length count.
    marks = quotes[runs[np.diff(runs, append=len(quotes)) % 2 == 1]]
    before = marks - 1
    spaced = np.flatnonzero(data[before] == _SPACE)
    while len(spaced):
        before[spaced] -= 1
        spaced = spaced[data[before[spaced]] == _SPACE]
    starts_cell = np.isin(data[before], (separator, _FEED, _RETURN))
    # After any other mark no quote is open; from there on, those that start cells take turns.
    order = np.arange(len(marks))
    opens = (order - np.maximum.accumulate(np.where(starts_cell, -1, order))) % 2 == 1
    return marks[opens], np.append(marks[1:], len(data))[opens]


class _Cells:
    """Where the cells and rows of UTF-8 text start and stop."""

    def __init__(self, text: bytes, separator: int) -> None:
        # Line feeds stand at both ends, with room to read a full width from the last cell.
        self.text, self.separator = b"".join((b"\n", text, b"\n", bytes(WIDEST + 8))), separator
        self.data = data = np.frombuffer(self.text, np.uint8)
        self.has_returns = b"\r" in text
        breaks = _breaks if self.has_returns else lambda byte, _: byte == _FEED
        self.bounds = _find(data, lambda byte, following: (byte == separator) | breaks(byte, following))
        # Row n's cells lie between bounds[rows[n]] and bounds[rows[n + 1]].
        self.rows = _find(np.append(data[self.bounds], data[0]), lambda byte, _: byte != separator)
        self.lines = self.bounds[self.rows]
        self.opens = self.closes = self.bounds[:0]
        if b'"' in text:
            self.opens, self.closes = _quoted_spans(data, separator)
            self._join_quoted()
        self.widths = np.diff(self.rows)
        self.numbers = np.arange(1, len(self.rows))
        if len(self.rows) < len(self.lines):
            self.numbers = np.searchsorted(self.lines, self.bounds[self.rows[:-1]]) + 1

    def _join_quoted(self) -> None:
        """Drop the bounds that stand between quotes."""
        first, last = (
            np.searchsorted(self.bounds[:-1], at.astype(np.int32)) for at in (self.opens, self.closes)
        )
        if (spanning := last > first).any():
            steps = np.zeros(len(self.bounds), np.int8)
            steps[first[spanning]] += 1
            steps[last[spanning]] -= 1
            self.bounds = self.bounds[np.cumsum(steps, dtype=np.int8) == 0]
            self.rows = np.flatnonzero(self.data[self.bounds] != self.separator)

    def row(self, n: int) -> list[str]:
        ends = self.bounds[self.rows[n] : self.rows[n + 1] + 1].tolist()
        cells = (self.text[a + 1 : b] for a, b in pairwise(ends))
        return [_unquoted(cell.removesuffix(b"\r")) for cell in cells]

    def _spans(self, cells: Array, present: Array) -> tuple[Array, Array]:
        """Return where some cells start, and their lengths."""
        start, stop = self.bounds.take(cells) + 1, self.bounds.take(cells + 1)
        if self.has_returns:
            stop -= (self.data.take(stop - 1) == _RETURN) & (stop > start)
        return start, (stop - start) * present

    def column(self, cells: Array, present: Array | bool = True) -> Column:
        parts = [slice(n, n + CELLS) for n in range(0, len(cells), CELLS)]
        spans = [self._spans(cells[part], np.broadcast_to(present, cells.shape)[part]) for part in parts]
        if (longest := max([1, *(int(length.max()) for _, length in spans)])) > WIDEST:
            pairs = (
                pair for start, length in spans for pair in zip(start.tolist(), length.tolist(), strict=True)
            )
            codes, values = pd.factorize(objects(self.text[a : a + length] for a, length in pairs))
            return Column.of(objects(map(_unquoted, values)), codes)
        width = -(-longest // 8) * 8
        windows = sliding_window_view(self.data, width).view(f"S{width}")[:, 0]
        masks = (np.tri(width + 1, width, -1, np.uint8) * np.uint8(255)).view(np.uint64)
        characters = np.empty((len(cells), width // 8), np.uint64)
        for part, (start, length) in zip(parts, spans, strict=True):
            words = windows[start].view(np.uint64).reshape(-1, width // 8)
            np.bitwise_and(words, masks.take(length, axis=0), out=characters[part])
        return _text_column(characters.view(windows.dtype)[:, 0])


def _is_clean(characters: Array) -> bool:
    """Say whether no cell has a space, a control character or a quote, which would need trimming."""
    blocks = (characters[n : n + CELLS] for n in range(0, len(characters), CELLS))
    # The padding of 0 wraps round to 255.
    return all((block - np.uint8(1)).min() >= _QUOTE for block in blocks)


def _text_column(texts: Array) -> Column:
    codes, sample = None, texts[:SAMPLE]
    if texts.itemsize == 8 or 2 * len(np.unique(sample)) <= len(sample):
        codes, texts = distinct_bytes(texts)
    characters = texts.view(np.uint8).reshape(len(texts), texts.itemsize)
    if characters.max(initial=0) > 127:
        return Column.of(objects(map(_unquoted, texts.tolist())), codes)
    if not _is_clean(characters):
        first, last = characters[:, 0], characters[np.arange(len(texts)), np.strings.str_len(texts) - 1]
        # NumPy 2.0.0's own strip loses a text of one character.
        rough = (first <= _SPACE) | (first == _QUOTE) | (last <= _SPACE)
        texts[rough] = [_unquoted(text).strip() for text in texts[rough].tolist()]
    return Column.of(texts, codes)


def _swallows_cells(cells: _Cells, start: int, stop: int, width: int) -> bool:
    """Say whether a pair of quotes is two strays, such as ditto marks, with others' cells between them."""
    row = int(np.searchsorted(cells.bounds, start)) - 1
    row = int(np.searchsorted(cells.rows, row, "right")) - 1
    separator, inner = bytes([cells.separator]), cells.text[start + 1 : stop]
    delimiters = (separator, b"\r", b"\n")
    broken = b"\n" in inner or b"\r" in inner
    if inner.strip(b" ").startswith(delimiters) and inner.strip(b" ").endswith(delimiters):
        return separator in inner and (broken or cells.widths[row] < width)
    if not broken:
        return False
    after = cells.text[stop : cells.bounds[np.searchsorted(cells.bounds, stop)]]
    if after.lstrip(b'"').strip():
        return True
    lines = cells.text[cells.bounds[cells.rows[row]] + 1 : cells.bounds[cells.rows[row + 1]]].splitlines()
    whole = [line.count(separator) >= width - 1 and bool(re.search(rb"\d", line)) for line in lines]
    return whole[0] and any(whole[1:])


@dataclass
class Delimited:
    text: bytes
    separator: str
    name: str

    def top(self, count: int) -> list[tuple[int, list[Any]]]:
        cells = _Cells(self.text[:HEAD], ord(self.separator))
        return [(number, cells.row(n)) for n, number in enumerate(cells.numbers[:count].tolist())]

    def below(self, position: int) -> Body:
        cells = _Cells(self.text, ord(self.separator))
        width = int(cells.widths[position])
        self._check_quotes(cells, width)
        first, widths = cells.rows[position + 1 : -1], cells.widths[position + 1 :]
        if len(widths) and widths[-1] == 1 and not tidy(cells.row(len(cells.widths) - 1)[0]):
            first, widths = first[:-1], widths[:-1]  # what follows the last line break
        ragged = (widths < width).any()

        def column(n: int) -> Column:
            return (
                cells.column(first + np.minimum(n, widths - 1), widths > n)
                if ragged
                else cells.column(first + n)
            )

        with all_cores():
            columns = list(
                in_threads(column, range(width)) if len(first) > CELLS else map(column, range(width))
            )
        body = Body(cells.numbers[position + 1 :][: len(first)], columns)
        if (widths > width).any():
            counts = np.maximum(widths - width, 0)
            row = np.repeat(np.arange(len(counts)), counts)
            place = width + np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
            extra = cells.column(first[row] + place)
            if len(extra.values):
                n = int(np.argmax(extra.codes >= 0))
                body.beyond = int(body.numbers[row[n]]), int(place[n]), extra.cell(n)
        return body

    def _check_quotes(self, cells: _Cells, width: int) -> None:
        opens, closes = cells.opens, cells.closes
        first, last = np.searchsorted(cells.lines, opens), np.searchsorted(cells.lines, closes)
        lone = np.isin(cells.data[opens + 1], (cells.separator, _SPACE))
        for n in np.flatnonzero((last > first) | lone).tolist():
            if closes[n] == len(cells.data):
                problem = "a quote is never closed. Check its quotes."
            elif _swallows_cells(cells, opens[n], closes[n], width):
                problem = (
                    f"a quote there pairs with one in row {last[n]}, and hides the cells between them. "
                    "Check its quotes; in place of a ditto mark, repeat the value."
                )
            else:
                continue
            raise ValueError(f"Row {first[n]} of {self.name} cannot be read: {problem}")
