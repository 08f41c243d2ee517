"""Rows that add up other rows, which would count a loss twice."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from xalloc._base.errors import warn
from xalloc._io.table_cells import Table
from xalloc._kernels import Array

# A sum typed under a label such as "All members" may be rounded by this much.
ROUNDED = 0.02
# The sum of many such sums is this close.
ALL_ROUNDED = 1e-3
# A sum that only its numbers give away is this close.
EXACT = 1e-6
# A row equal to the sum of this many others, in two columns, is no coincidence.
SUMMED_ROWS = 4
_HINTS = ("tota", "sum", "gesamt", "somme", "all")
_TOTAL = r"((sub|grand)?totals?|sum|summe|gesamt\w*|totale|totaal)"
_ANY = rf"({_TOTAL}|somme|all|overall)"
_FILLER = (
    r"(\d+|of|for|the|us|them|our|above|other|combined|together|grand|sub|pool|portfolio|book|business"
    r"|(member|risk|account|participant|line|event|claim|row|site|location|region|peril|year|amount)s?"
    r"|polic(y|ies)|loss(es)?|class(es)?|insureds?)"
)
_BARE = re.compile(
    r"(?i)^\W*((grand|sub)[ -]?)?(totals?|sum|summe|gesamt(summe)?|totale|totaal|somme|suma|summa)\W*$"
)
_STATISTIC = re.compile(
    r"(?i)^\W*(\d+\W+)?((annual|overall|grand) )?(average|avg|mean|median|(std?|standard)\W*dev(iation)?"
    r"|[\d.]+\W*(th)?\W*(percentile|quantile))( annual)?( loss)?\W*$"
)
_STATISTIC_HINTS = ("av", "mean", "median", "dev", "tile")
# These may be the names of risks, but not of years or events.
_SUMMARY = re.compile(r"(?i)^\W*(aal|t?var\b.*|max(imum)?|min(imum)?|sd|expected( loss)?)\W*$")
_NUMBER = re.compile(r"[-+]?[\d.,' ]+([eE][-+]?\d+)?")
_WORDED = re.compile(rf"(?i)\b{_ANY}\b")
_STRONG = re.compile(rf"(?i)\b{_TOTAL}\b")
# "All members", "North total" and "Total for Bern" are not names; "All Saints" and "Total Fitness" may be.
_PHRASE = re.compile(
    rf"(?i)^\W*(({_ANY}|{_FILLER})\b\W*)+$|\b(?!sum\b){_TOTAL}\W*$"
    rf"|\b{_TOTAL}(\s*[:(]|\s+(of|for|-)\s)|\b(sub|grand)[ -]?total"
)


def is_total(label: str) -> bool:
    return bool(_STRONG.search(label) and _PHRASE.search(label))


def refuse_total_labels(table: Table, name: str) -> None:
    labels = table.labels(name)
    found = labels.spread(labels.matching(_BARE, _HINTS[:-1]), False)
    table.refuse(found, name, "marks a totals row. Delete that row, or rename the participant.")
    found = labels.spread(labels.matching(_STATISTIC, _STATISTIC_HINTS), False)
    table.refuse(found, name, "marks a statistic of other rows. Delete that row, or rename the participant.")


def refuse_summary_labels(table: Table, name: str) -> None:
    """Refuse years or events whose label is text among whole numbers, or is that of a summary."""
    labels = table.labels(name)
    text = np.array([not label.isdecimal() and not _NUMBER.fullmatch(label) for label in labels.values])
    if not text.any():
        return
    summary = labels.matching(_SUMMARY, ("aal", "var", "max", "min", "sd", "exp")) | labels.matching(
        _STATISTIC, _STATISTIC_HINTS
    )
    worded = labels.matching(_STRONG, _HINTS)
    summary[worded] |= np.array([is_total(label) for label in labels.values[worded]], dtype=bool)
    problem = "marks a totals row, or a statistic of other rows. Delete that row, or rename it."
    table.refuse(labels.spread(summary, False), name, problem)
    if 2 * (rows := labels.spread(text, False)).sum() <= len(table):
        table.refuse(
            rows,
            name,
            "is text among whole numbers, as a subtotal would be. Delete that row if it is one; "
            "if it is a loss of its own, give it a number.",
        )


def refuse_sums_by_label(table: Table, name: str, loss: Array) -> None:
    """Catch the rows under a label such as "Total", wherever they stand, if they add up all the others."""
    labels = table.labels(name)
    if not (suspect := labels.matching(_WORDED, _HINTS)).any():
        return
    suspect[suspect] = [bool(_PHRASE.search(label)) for label in labels.values[suspect]]
    sums = np.bincount(labels.codes + 1, loss, len(suspect) + 1)[1:] * suspect
    others = loss.sum() - sums.sum()
    # A grand total, one level of subtotals, or both.
    if np.any(np.abs(np.r_[sums, sums.sum(), sums.sum() / 2] - others) < ALL_ROUNDED * abs(others)):
        problem = "adds up other rows, so it is a totals row. Delete those rows."
        table.refuse(labels.spread(suspect, False), name, problem)


def _agreement(values: Array, worded: Array, tolerance: float) -> tuple[Array, Array]:
    """Return how many rows each worded row adds up in some column, and in every column.

    It may add up those since the worded row before it, or all that are not worded.
    """
    rows = np.flatnonzero(worded)
    own, running = values[:, rows], np.cumsum(np.where(worded, 0, values), axis=1)
    blocks = [
        (np.diff(running[:, rows], prepend=0), np.diff(rows, prepend=-1) - 1),
        (running[:, -1:], len(worded) - len(rows)),
    ]
    some = every = np.zeros(len(rows), dtype=int)
    for sums, count in blocks:
        close = np.abs(sums - own) < tolerance * own
        some = np.maximum(some, count * close.any(axis=0))
        every = np.maximum(every, count * (close.any(axis=0) & (close | (own == 0)).all(axis=0)))
    return some, every


def _worded_sums(table: Table, name: str, values: Array) -> tuple[Array, Array]:
    """Mark the rows that are surely sums, by their label and numbers, and those that possibly are."""
    labels, (sure, possible) = table.labels(name), np.zeros((2, len(table)), dtype=bool)
    suspect = labels.matching(_WORDED, _HINTS)
    if not suspect.any():
        return sure, possible
    worded = suspect[labels.codes]
    codes = (np.cumsum(suspect) - 1)[labels.codes[worded]]
    phrase, strong = (
        np.array([bool(pattern.search(label)) for label in labels.values[suspect]])[codes]
        for pattern in (_PHRASE, _STRONG)
    )

    def mostly(found: Array) -> Array:
        """Among the many rows of a real name, a few agree by chance."""
        return found & (2 * np.bincount(codes, found) > np.bincount(codes))[codes]

    some, every = _agreement(values, worded, ROUNDED)
    exact = _agreement(values, worded, EXACT)[1]
    sure[worded] = np.where(phrase, some > 1, mostly(exact >= np.where(strong, 2, SUMMED_ROWS)))
    possible[worded] = mostly((every > 1) | (some >= np.where(strong, 2, SUMMED_ROWS)))
    return sure, possible


def refuse_sums(table: Table, name: str, columns: Sequence[Array]) -> None:
    """Catch a row that adds up others, by a word in its label or by its numbers alone."""
    if len(columns) == 1 and not table.labels(name).matching(_WORDED, _HINTS).any():
        return
    values = np.fmax(columns, 0)
    found, possible = _worded_sums(table, name, values)
    if len(table) > SUMMED_ROWS:
        ends = values[:, [0, -1]]
        found[[0, -1]] |= (np.abs(values.sum(axis=1)[:, None] - 2 * ends) < EXACT * ends).sum(axis=0) >= 2
    table.refuse(
        found, name, "adds up other rows, so it is a totals row. Delete it; if it is none, rename or move it."
    )
    if possible.any():
        warn(
            f"{table.place(int(possible.argmax()), name)} is read like any other row, though it is close "
            "to the sum of others. If it is a totals row, delete it.",
            UserWarning,
        )
