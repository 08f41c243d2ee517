"""A progress bar for long eager calls."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from xalloc._kernels.progress_hook import listener

WIDTH, SECONDS_BETWEEN = 40, 0.1


@contextmanager
def progress(out: TextIO | None = None) -> Iterator[None]:
    """Show each long stage of the eager calls inside the block as a bar.

    For chunked pools, use dask's own progress bars.

    Parameters
    ----------
    out : file, optional
        Where to draw; standard error by default.

    Examples
    --------
    >>> with xalloc.progress():
    ...     shares = xalloc.pool(amount=[1, 2], frequency=xalloc.Bernoulli(0.5)).alloc.conditional_mean()
    """
    stream, drawn = out or sys.stderr, ("", -SECONDS_BETWEEN)

    def draw(stage: str, fraction: float) -> None:
        nonlocal drawn
        line = f"\r[{'#' * int(WIDTH * fraction):<{WIDTH}}] {fraction:4.0%} {stage:<20}"
        if line != drawn[0] and (fraction >= 1 or time.monotonic() - drawn[1] >= SECONDS_BETWEEN):
            print(line, end="", file=stream, flush=True)
            drawn = line, time.monotonic()

    token = listener.set(draw)
    try:
        yield
    finally:
        listener.reset(token)
        if drawn[0]:
            print(file=stream)
