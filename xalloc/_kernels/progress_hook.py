"""The hook through which long loops report how far they are."""

from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

listener: ContextVar[Callable[[str, float], None] | None] = ContextVar("listener", default=None)


def report(stage: str, fraction: float) -> None:
    if (callback := listener.get()) is not None:
        callback(stage, fraction)


def track(items: Sequence[T], stage: str) -> Iterator[T]:
    for done, item in enumerate(items, 1):
        yield item
        report(stage, done / len(items))
