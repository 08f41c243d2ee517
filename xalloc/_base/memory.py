"""How much memory this process may use."""

from __future__ import annotations

import ctypes
import mmap
import os
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


def _lines(path: Path) -> list[str]:
    try:
        return os.fsdecode(path.read_bytes()).splitlines()
    except OSError:
        return []


def _group_folders(process: Path) -> Iterator[Path]:
    """Yield the folders of a process's memory cgroups, v1 and v2, and of all that enclose them."""
    groups = {}
    for line in _lines(process / "cgroup"):
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in _lines(process / "mountinfo"):
        mount, _, system = line.partition(" - ")
        if (own := groups.get(system.partition(" ")[0])) is None:
            continue
        root, point = (field.replace(r"\040", " ") for field in mount.split()[3:5])
        # A container mounts only its own branch of the tree.
        below = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()
        yield from (Path(point, folder) for folder in (below, *below.parents))


def _group_limits(process: Path) -> Iterator[int]:
    for folder in _group_folders(process):
        for name in ("memory.max", "memory.limit_in_bytes", "memory.stat"):
            for line in _lines(folder / name):
                # In v1 this statistic includes the limits of ancestor groups that are not mounted.
                if (text := line.removeprefix("hierarchical_memory_limit ")).isdigit():
                    yield int(text)


@cache
def machine_memory(process: Path = _PROCESS) -> float:
    """Return the bytes of physical memory, or a container's or a job's limit if that is lower."""
    if sys.platform == "win32":
        # MEMORYSTATUSEX is eight 64-bit words: its own length first, the total second.
        status = (ctypes.c_uint64 * 8)(64)
        ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.byref(status))
        return float(status[1])
    return float(min([mmap.PAGESIZE * os.sysconf("SC_PHYS_PAGES"), *_group_limits(process)]))


def _left_under_ulimit() -> Iterator[int]:
    """Yield what is left under ``ulimit -v`` and ``-d``, of which libraries and threads take much."""
    if sys.platform == "win32":
        return
    import resource

    for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            pages = sum(int(line.split()[field]) for line in _lines(_PROCESS / "statm"))
            yield max(limit - pages * mmap.PAGESIZE, 1)


def usable_memory() -> float:
    """Return the bytes that the tightest of this process's limits allows."""
    return float(min([machine_memory(), *_left_under_ulimit()]))
