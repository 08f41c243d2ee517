"""Warnings, errors and the wording that they share."""

from __future__ import annotations

import importlib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType
from typing import Any

import numpy as np

from xalloc._base.memory import usable_memory

# One array may take this fraction of the usable memory; the rest is for work space and other arrays.
MEMORY_SHARE = 0.6


class AccuracyWarning(UserWarning):
    """Some values are NaN because xalloc cannot compute them accurately, or a lattice is too coarse.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", xalloc.AccuracyWarning)
    ...     print(float(xalloc.empirical([100, 300], step=100).sum()))
    1.0
    """


class TooLargeError(ValueError, MemoryError):
    """A request that would not fit in memory, refused before anything is allocated."""


#: Messages that were held back, with their categories.
Held = list[tuple[str, type[Warning]]]
_silent: ContextVar[Held | None] = ContextVar("silent", default=None)


@contextmanager
def silenced() -> Iterator[Held]:
    """List xalloc's own warnings instead of issuing them, in this thread only."""
    token = _silent.set(held := Held())
    try:
        yield held
    finally:
        _silent.reset(token)


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Issue a warning that points at the caller's own line."""
    if (held := _silent.get()) is not None:
        held.append((message, category))
        return
    frame, level, package = sys._getframe(), 1, os.path.dirname(os.path.dirname(__file__)) + os.sep
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(labels: Iterable[Any], most: int = 5) -> str:
    """Write the first few labels, and how many more there are."""
    items = labels if isinstance(labels, np.ndarray) else list(labels)
    shown = [repr(item.item() if isinstance(item, np.generic) else item) for item in items[:most]]
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(shown) + more


def memory_budget() -> float:
    return MEMORY_SHARE * usable_memory()


def require_memory(size: float, what: str, remedy: str) -> None:
    if size > (budget := memory_budget()):
        raise TooLargeError(
            f"{what} needs {size / 1e9:,.1f} GB, and one array may take {budget / 1e9:,.1f} GB of the "
            f"{budget / MEMORY_SHARE / 1e9:,.1f} GB of memory that this process can use. {remedy}"
        )


def optional(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.split('.')[0]}, which comes with the '{extra}' extra. "
            f'In your checkout of xalloc, run: pip install ".[{extra}]"'
        ) from error


def choice(name: str, value: Any, allowed: Iterable[str]) -> None:
    allowed = list(allowed)
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name}={value!r} is not known. Use one of {listing(allowed, 20)}.")


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, (int, float, np.integer, np.floating)):
        raise TypeError(f"{name} must be a whole number, not {type(value).__name__}.")
    if not (value >= least and float(value).is_integer()):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)
