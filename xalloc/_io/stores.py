"""Access to NetCDF files that is safe among threads, and while a file is being replaced.

A file is open only during one read or write, under one lock. So there is never a handle to
close under a reader, and none that would stop Windows from replacing the file.
"""

from __future__ import annotations

import inspect
import mmap
import os
import platform
import secrets
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr
from xarray.backends import CachingFileManager, NetCDF4DataStore

from xalloc._base.dask import store_chunks
from xalloc._io.file_lock import lock_beside
from xalloc._io.replacing import replacing

if TYPE_CHECKING:
    import netCDF4

# There netCDF4 cannot find a path with a folder whose name is not ASCII:
# https://github.com/Unidata/netcdf4-python/issues/1482
ASCII_PATHS_ONLY = sys.platform == "win32"


class _Library:
    """A re-entrant lock on the C library, which is not thread-safe even between files."""

    def __init__(self) -> None:
        self._lock, self._depth = threading.RLock(), 0
        # Its stores' default lock keeps out the threads that use plain xarray.
        default = inspect.signature(NetCDF4DataStore).parameters["lock"].default
        self._shared = default if hasattr(default, "acquire") else threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            if not self._depth:
                self._shared.acquire()
            self._lock.acquire()
            self._depth += 1

    def __exit__(self, *error: object) -> None:
        self._depth -= 1
        if not self._depth:
            self._shared.release()
        self._lock.release()


_LIBRARY = _Library()


class _Visit:
    """A store's lock: it holds the library, and closes the file on the way out."""

    def __init__(self, manager: CachingFileManager) -> None:
        self._manager, self._depth = manager, 0

    def __reduce__(self) -> tuple[type, tuple[CachingFileManager]]:
        return _Visit, (self._manager,)

    def __enter__(self) -> None:
        _LIBRARY.__enter__()
        self._depth += 1

    def __exit__(self, *error: object) -> None:
        try:
            self._depth -= 1
            if not self._depth:
                self._manager.close()
        finally:
            _LIBRARY.__exit__()


@contextmanager
def _store(opener: Callable[..., netCDF4.Dataset], file: object, mode: str) -> Iterator[NetCDF4DataStore]:
    manager: Any = CachingFileManager(opener, file, mode=mode)
    with (visit := _Visit(manager)):
        yield NetCDF4DataStore(manager, mode=mode, lock=visit)


def _open(path: str, mode: Literal["r", "w", "a"]) -> netCDF4.Dataset:
    import netCDF4

    if mode == "r" and ASCII_PATHS_ONLY and not path.isascii():
        with open(path, "rb") as file:
            if not os.fstat(file.fileno()).st_size:
                raise OSError(0, "it is empty")
            return netCDF4.Dataset("mapped", memory=mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    return netCDF4.Dataset(path, mode)


class ReplacedError(OSError):
    """A file is no longer the one that was opened."""


@dataclass(frozen=True)
class _Version:
    """A file as it was when it was opened."""

    path: str
    size: int
    time: int
    number: int
    machine: str = field(default_factory=platform.node)

    @classmethod
    def of(cls, path: str) -> _Version:
        status = os.stat(path)
        return cls(path, status.st_size, status.st_mtime_ns, status.st_ino)

    def open(self, mode: Literal["r"]) -> netCDF4.Dataset:
        """Open the file, if it is this version both before and after."""
        self._check()
        file = _open(self.path, mode)
        try:
            self._check()
        except OSError:
            file.close()
            raise
        return file

    def _check(self) -> None:
        now = _Version.of(self.path)
        # Another machine may number a shared disk's files differently.
        renumbered = now.machine == self.machine and now.number != self.number
        if renumbered or (now.size, now.time) != (self.size, self.time):
            raise ReplacedError(f"{self.path} has changed since it was opened. Open it again.")


@contextmanager
def opened(path: Path, chunks: Any) -> Iterator[xr.Dataset]:
    """Hold a file open. Compute lazy values only afterwards; they come from this version, or fail."""
    with _LIBRARY, _store(_Version.open, _Version.of(str(path)), "r") as store:
        yield xr.open_dataset(store, engine="store", chunks=chunks, decode_timedelta=False)


@contextmanager
def _ascii_stand_in(draft: Path) -> Iterator[Path]:
    """Yield a path that netCDF4 can write; what is written there ends up in ``draft``."""
    if not ASCII_PATHS_ONLY or str(draft).isascii():
        yield draft
        return
    # The temporary folder is often under the user's name.
    for place in (tempfile.gettempdir(), os.environ.get("PUBLIC"), *draft.parents):
        if not place or not str(place).isascii():
            continue
        try:
            (folder := Path(place, f".xalloc-{secrets.token_hex(4)}")).mkdir(0o700)
        except OSError:
            continue
        try:
            yield folder / "partial.nc"
            shutil.copyfile(folder / "partial.nc", draft)
        finally:
            shutil.rmtree(folder, ignore_errors=True)
        return
    raise OSError(
        f"On Windows netCDF4 cannot write in {draft.parent}, whose name is not ASCII. "
        "Set the environment variable TMP to a folder such as C:\\Temp."
    )


class _Writer:
    """Takes xarray's values: writes those in memory, and keeps the lazy ones for later."""

    def __init__(self) -> None:
        self.lazy: list[tuple[Any, Any]] = []

    def add(self, source: Any, target: Any) -> None:
        if getattr(source, "chunks", None) is None:
            target[...] = source
        else:
            self.lazy.append((source, target))


def write(ds: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Replace a file by a dataset, whose lazy variables are computed outside the lock."""
    with replacing(path, _LIBRARY) as draft, _ascii_stand_in(draft) as name:
        with _store(_open, str(name), "w") as store:
            ds.dump_to_store(store, writer=(writer := _Writer()))
        if writer.lazy:
            sources, targets = zip(*writer.lazy, strict=True)
            with lock_beside(name) as lock:
                store_chunks(sources, targets, lock)
