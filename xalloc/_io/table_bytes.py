"""A table's bytes: their limits, their kind and their encoding."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, Any

from xalloc._base.errors import listing, warn

LARGEST_FILE, MOST_ROWS = 500e6, 5_000_000
# Rows that may stand above the header.
PREAMBLE = 100
# A compressed file is unpacked so many bytes at a time.
BLOCK = 2**24
_PACKED: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Western text has no long runs of accented letters and no symbols inside words; other
# code pages read as Windows-1252 do.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{4}|[\xa1\xa2\xa4-\xa9\xab\xac\xaf\xb1-\xb3\xb6\xb8\xb9\xbb-\xbf\xd7\xf7][^\W\d]|[^\W\d][\xa1-\xa9\xac\xaf\xb1\xb6\xb8\xb9\xbc-\xbf\xd7\xf7]|\xc3[\x80-\xbf]"
)


def too_large(name: str, what: str) -> ValueError:
    return ValueError(
        f"{name} has {what}; the limits are {LARGEST_FILE / 1e6:,.0f} MB and {MOST_ROWS:,} rows. "
        "Read it in parts with dask and build the pool with xalloc.pool."
    )


def _packed_file(raw: bytes, path: Path) -> IO[bytes] | None:
    """Open the one file in a compressed stream or archive. A workbook is an archive, but is left alone."""
    for mark, opened in _PACKED.items():
        if re.match(mark, raw):
            return opened(io.BytesIO(raw))
    if not raw.startswith(b"PK\x03\x04") or path.suffix.lower().startswith(".xls"):
        return None
    archive = zipfile.ZipFile(io.BytesIO(raw))
    names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|(^|/)\.", name)]
    if "[Content_Types].xml" in names or "mimetype" in names:
        return None
    if len(names) != 1:
        raise ValueError(f"{path.name} holds the files {listing(names)}. Unzip it, and read one of them.")
    return archive.open(names[0])


def _unpacked(raw: bytes, path: Path) -> bytes:
    try:
        if (file := _packed_file(raw, path)) is None:
            return raw
        with file:
            raw = b"".join(islice(iter(partial(file.read, BLOCK), b""), int(LARGEST_FILE // BLOCK) + 1))
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path.name} is damaged or encrypted ({error}). Export it again.") from error
    if len(raw) > LARGEST_FILE:
        raise too_large(path.name, "too many bytes once it is unpacked")
    return raw


def contents(path: Path) -> bytes:
    if (size := path.stat().st_size) > LARGEST_FILE:
        raise too_large(path.name, f"{size / 1e6:,.0f} MB")
    raw = _unpacked(path.read_bytes(), path)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            f"{path.name} is an old or password-protected Excel file. Save it as plain xlsx or as CSV."
        )
    return raw


def _decoded(raw: bytes, path: Path, encoding: str | None) -> str:
    name = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if name is None and 4 * raw[:200].count(0) > len(raw[:200]):
        name = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        return raw.decode(name or "utf-8").lstrip("\ufeff")
    except LookupError:
        raise ValueError(
            f"encoding={encoding!r} is not known. Use a Python codec's name, such as 'cp1250'."
        ) from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
    text = raw.decode("cp1252", "replace")
    if name or "\ufffd" in text or _NOT_WESTERN.search(text):
        raise ValueError(
            f"Row {line} of {path.name} is not {name or 'UTF-8 or Western European'} text. "
            "Save the file as UTF-8, or pass its code page, such as encoding='cp1250' or 'cp1251'."
        )
    if word := re.search(r"\w*[^\W\x00-\x7f]\w*", text):
        warn(
            f"{path.name} is not UTF-8, so it was read as Windows-1252, giving {word[0]!r}. "
            "If that is wrong, pass encoding=.",
            UserWarning,
        )
    return text


def as_utf8(raw: bytes, path: Path, encoding: str | None) -> bytes:
    if (raw.count(b"\n") or raw.count(b"\r")) > MOST_ROWS + PREAMBLE:
        raise too_large(path.name, "too many rows")
    if encoding or b"\0" in raw or not raw.isascii():
        raw = _decoded(raw, path, encoding).encode()
    if b"\0" in raw:
        row = raw.count(b"\n", 0, raw.index(b"\0")) + 1
        raise ValueError(
            f"Row {row} of {path.name} holds a NUL character. The file is damaged, or is not text."
        )
    return raw.rstrip(b"\x1a")
