"""Amounts and levels as people read them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

UNITS = {"tn": 1e12, "bn": 1e9, "m": 1e6, "k": 1e3}
# Enough digits for a round number, such as a tick or a step, and too few to show its round-off.
EXACT = 10


def amount(value: float, digits: int = 3) -> str:
    """Write 1,325,957,299 as 1.33bn."""
    if not np.isfinite(value):
        return "unknown" if np.isnan(value) else "infinite"
    value = float(f"{value:.{digits}g}") + 0.0  # first, so that 999,999 is 1m; and no -0
    for suffix, unit in UNITS.items():
        if unit <= abs(value) < 1000 * unit:
            return f"{value / unit:.{EXACT}g}{suffix}"
    return f"{value:.{EXACT}g}"


def distinct_amounts(values: Sequence[float]) -> list[str]:
    """Write amounts with the digits that it takes to tell them apart, up to six."""
    tries = [[amount(value, digits) for value in values] for digits in range(3, 7)]
    return next((texts for texts in tries if len(set(texts)) == len(texts)), tries[0])


def percent(part: float) -> str:
    return f"{round(100 * part, EXACT) + 0.0:.{EXACT}g}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
