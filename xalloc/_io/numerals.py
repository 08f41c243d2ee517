"""Numbers as people type them.

Cells that differ only in their digits share a shape, such as ``$9,999.99``. The grammar reads
each shape once, and NumPy converts all of its cells.
"""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from numbers import Real

import numpy as np
import pandas as pd

from xalloc._io.columns import WIDEST, Column, distinct_bytes
from xalloc._kernels import Array

CURRENCY = (
    r"(?:[A-Z]{0,2}[$\xa2-\xa5\u20a0-\u20bf]|kr\.?|Fr\.|z\u0142|K\u010d"
    r"|USD|EUR|GBP|CHF|CAD|AUD|NZD|JPY|CNY|INR|SEK|NOK|DKK|PLN|CZK|ZAR|BRL|MXN)"
)
#: The power of ten that each sign stands for.
PARTS = {"%": -2, "\u2030": -3}
_NUMBER = re.compile(
    rf"(?P<sign>[-+]?) ?(?P<before>{CURRENCY})? ?(?P<inner>[-+]?)"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?[.,]?)(?P<power>[eE][-+]?\d{1,3})?"
    rf" ?(?P<part>[%\u2030]?) ?(?P<after>{CURRENCY})?"
)
_DIGITS = {
    point: re.compile(
        rf"(\d*|[1-9]\d{{0,2}}(?P<mark>[{other}' ])(\d{{2,3}}(?P=mark))*\d{{3}})([{point}]\d*)?"
    )
    for point, other in (".,", ",.")
}
_ACCOUNTING_ZERO = re.compile(rf"{CURRENCY} ?-|- ?{CURRENCY}")
_SIGN_OUTSIDE = re.compile(rf"^({CURRENCY}) ?\(")
_NINES = bytes.maketrans(b"012345678", b"9" * 9)
# Texts are read in batches that stay in the processor's cache.
BATCH = 2**16
# A float holds a whole number of this many digits exactly, so one division rounds it correctly.
EXACT_DIGITS = 15
_TENS = np.array([float(10**power) for power in range(EXACT_DIGITS + 1)])


@dataclass
class Readings:
    """Each value under each decimal mark, NaN where that mark cannot explain it, and its unit."""

    point: Array
    comma: Array
    unit: Array
    units: dict[str, int]

    def code(self, unit: str) -> int:
        return self.units.setdefault(unit, len(self.units))

    def marks(self) -> set[str]:
        """Return the decimal marks that some cell needs."""
        point, comma = np.isnan(self.point), np.isnan(self.comma)
        return {mark for mark, needed in ((".", comma & ~point), (",", point & ~comma)) if needed.any()}


@lru_cache(1024)
def _templates(shape: str) -> tuple[dict[str, str], int, str]:
    """Rewrite a shape as Python does under each mark that explains it; add its power of ten and unit."""
    text = " ".join(unicodedata.normalize("NFKC", shape).split())
    text = text.replace("\u2212", "-").replace("\u2019", "'").removeprefix("'")
    if _ACCOUNTING_ZERO.fullmatch(text):
        text = text.replace("-", "0")
    text = _SIGN_OUTSIDE.sub(r"(\1", text)
    bracketed = text.startswith("(") and text.endswith(")")
    if not (match := _NUMBER.fullmatch(text[1:-1] if bracketed else text)):
        return {}, 0, ""
    sign = "-" if bracketed or "-" in match["sign"] + match["inner"] else ""
    templates = {
        point: sign
        + re.sub(rf"[^\d{point}]", "", match["digits"]).replace(point, ".")
        + (match["power"] or "")
        for point, pattern in _DIGITS.items()
        if pattern.fullmatch(match["digits"])
    }
    unit = "%" if match["part"] else match["before"] or match["after"] or ""
    return templates, PARTS.get(match["part"], 0), unit


def _filled(template: str, power: int, shape: bytes, texts: Array) -> Array:
    """Put each text's digits into the template, and convert with one rounding."""
    have, slots = ([m.start() for m in re.finditer(rb"\d", each)] for each in (shape, template.encode()))
    if len(have) <= EXACT_DIGITS and "e" not in template.lower():
        whole = (_characters(texts)[:, have] - ord("0")) @ 10.0 ** np.arange(len(have))[::-1]
        return whole / (10 ** (len(template.partition(".")[2]) - power) * (-1 if "-" in template else 1))
    if not power and template.encode() == shape:
        return texts.astype(float)
    if power and "e" not in template.lower():
        template, power = f"{template}e{power}", 0
    out = np.full(len(texts), template.encode())
    _characters(out)[:, slots] = _characters(texts)[:, have]
    return out.astype(float) / 10**-power


def _characters(texts: Array) -> Array:
    return texts.view(np.uint8).reshape(len(texts), texts.itemsize)


def _shapes(texts: Array) -> tuple[Array, Array]:
    """Turn digits into nines; a first digit of 0 stays, as no group of thousands starts with it."""
    shapes = np.frombuffer(bytearray(texts).translate(_NINES), texts.dtype)
    rows, first = np.arange(len(texts)), np.strings.find(shapes, b"9")
    zero = _characters(texts)[rows, first] == ord("0")
    _characters(shapes)[rows[zero], first[zero]] = ord("0")
    return distinct_bytes(shapes)


def _plain(texts: Array) -> tuple[Array, Array, Array]:
    """Mark the texts of only digits and at most one point, as programs write them, and read those.

    Under a decimal comma the point can only mark thousands, as in 1.234.
    """
    whole, (digits, decimals, points) = np.zeros(len(texts)), np.zeros((3, len(texts)), np.uint8)
    for column in _characters(texts).T[: EXACT_DIGITS + 1]:
        if not (column := column.copy()).any():
            break
        digit = column - np.uint8(ord("0"))
        is_digit = (digit < 10).view(np.uint8)
        whole *= is_digit * np.uint8(9) + np.uint8(1)
        whole += digit * is_digit
        digits += is_digit
        decimals += is_digit * points
        points += column == ord(".")
    plain = (
        (digits + points == np.strings.str_len(texts))
        & (points < 2)
        & (digits > 0)
        & (digits <= EXACT_DIGITS)
    )
    grouped = (decimals == 3) & (digits > 3) & (digits < 7) & (_characters(texts)[:, 0] != ord("0"))
    return plain, whole / _TENS.take(decimals, mode="clip"), np.where(grouped | (points == 0), whole, np.nan)


def _read_texts(texts: Array, places: Array, out: Readings) -> None:
    """Read UTF-8 texts, whose digits are ASCII, into these places."""
    for start in range(0, len(texts), BATCH):
        batch, at = texts[start : start + BATCH], places[start : start + BATCH]
        plain, out.point[at], out.comma[at] = _plain(batch)
        if plain.all():
            continue
        batch, at = batch[~plain], at[~plain]
        out.point[at] = out.comma[at] = np.nan
        codes, shapes = _shapes(batch)
        for code, rows in pd.Series(codes).groupby(codes).indices.items():
            shape = bytes(shapes[code])
            templates, power, unit = _templates(shape.decode())
            own, where = batch.take(rows), at[rows]
            found = {each: _filled(each, power, shape, own) for each in set(templates.values())}
            for mark, template in templates.items():
                (out.point if mark == "." else out.comma)[where] = found[template]
            out.unit[where] = out.code(unit)


def _encoded(cell: object) -> bytes:
    text = str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
        text = re.sub(r"[^\D0-9]", lambda digit: str(int(digit[0])), text)
    return text.encode(errors="replace").replace(b"\0", b"?")


def _read_objects(cells: list[object], out: Readings) -> None:
    groups: dict[bool, dict[int, bytes]] = {False: {}, True: {}}
    for n, cell in enumerate(cells):
        if not isinstance(cell, (str, bool)) and isinstance(cell, (float, Real, Decimal)):
            out.point[n] = out.comma[n] = float(cell)
            out.unit[n] = out.code(getattr(cell, "unit", ""))
        else:
            text = _encoded(cell)
            groups[len(text) > WIDEST][n] = text
    _read_texts(np.array(list(groups[False].values()), "S"), np.array(list(groups[False])), out)
    for n, text in groups[True].items():
        _read_texts(np.array([text]), np.array([n]), out)


def readings(column: Column) -> Readings:
    values, count = column.values, len(column.values)
    out = Readings(np.full(count, np.nan), np.full(count, np.nan), np.zeros(count, np.int32), {"": 0})
    with np.errstate(over="ignore"):
        if values.dtype.kind == "S":
            _read_texts(values, np.arange(count), out)
        elif values.dtype.kind == "O":
            _read_objects(values.tolist(), out)
        else:
            out.point = out.comma = values.astype(float)
    return out
