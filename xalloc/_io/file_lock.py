"""A lock among processes that the operating system frees when its holder dies.

A cluster's own lock stays taken for half a minute after the worker that holds it is killed.
"""

from __future__ import annotations

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

# Windows has no call that waits for a lock without end, so it is tried at this interval, in seconds.
RETRY = 0.01

# Some file systems lock for a whole process, so its threads take turns first.
_THREADS = threading.Lock()
_held: list[int] = []


def _lock(file: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        while True:
            with suppress(PermissionError):
                return msvcrt.locking(file, msvcrt.LK_NBLCK, 1)
            time.sleep(RETRY)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX)


@dataclass(frozen=True)
class FileLock:
    path: str

    def acquire(self) -> None:
        _THREADS.acquire()
        try:
            _held.append(os.open(self.path, os.O_RDWR))
            _lock(_held[0])
        except BaseException:
            self.release()
            raise

    def release(self) -> None:
        try:
            if _held:
                os.close(_held.pop())
        finally:
            _THREADS.release()


@contextmanager
def lock_beside(path: Path) -> Iterator[FileLock | None]:
    """Yield a lock for the writers of a file, or None on a file system that has no locks."""
    (own := path.with_name(f"{path.name}.lock")).touch()
    lock, works = FileLock(str(own)), False
    try:
        with suppress(OSError):
            lock.acquire()
            lock.release()
            works = True
        yield lock if works else None
    finally:
        with suppress(OSError):  # on Windows, a worker may still have it open after a failure
            own.unlink()
