"""Timing and memory for the benchmarks. Run each as ``python tests/benchmarks/NAME.py``."""

import sys
import time
import tracemalloc
from pathlib import Path

import scipy.fft

sys.path.insert(0, str(Path(__file__).parents[1]))


def seconds(work, repeats=3):
    """Return the best time of a few runs."""
    best = float("inf")
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        best = min(best, time.perf_counter() - start)
    return best


def traced(work):
    """Return the result, and the peak of memory allocated on the way in MB."""
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def report(name, work, baseline=None, repeats=3):
    """Print a call's time and peak memory, and its speed beside a baseline's ``(name, seconds)``."""
    elapsed, (result, peak) = seconds(work, repeats), traced(work)
    line = f"{name}: {elapsed:.3f} s, peak {peak:,.0f} MB"
    if getattr(result, "nbytes", 0) > 2e7:
        line += f" ({peak * 1e6 / result.nbytes:.2f} x the result)"
    if baseline:
        ratio = baseline[1] / elapsed
        speed = f"{ratio:.1f} x as fast as" if ratio >= 1 else f"{1 / ratio:.1f} x the time of"
        line += f"; {speed} {baseline[0]} ({baseline[1]:.3f} s)"
    print(line, flush=True)
    return elapsed, result


def shortest(length, error):
    """Lengthen a grid by about 5% at a time, through quick lengths, until its error is under 1e-6."""
    while error(length := scipy.fft.next_fast_len(length, real=True)) > 1e-6:
        length = length * 21 // 20
    return length


def run(*benchmarks):
    """Run those that the command line names, or all."""
    for benchmark in benchmarks:
        if benchmark.__name__ in sys.argv[1:] or not sys.argv[1:]:
            benchmark()
