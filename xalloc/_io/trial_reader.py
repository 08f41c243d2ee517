"""Scenario pools from year-event tables."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from xalloc._base.errors import warn, whole_number
from xalloc._io.column_names import amounts, identifiers, warn_if_rounded, without
from xalloc._io.columns import Column, objects
from xalloc._io.event_reader import with_extras
from xalloc._io.header_words import parsed
from xalloc._io.numerals import EXACT_DIGITS, readings
from xalloc._io.subtotals import refuse_summary_labels, refuse_sums
from xalloc._io.table_cells import Table
from xalloc._io.vendors import some_rows
from xalloc._kernels import Array
from xalloc._models.scenarios import scenario_pool
from xalloc._models.shared.uncertainty import looks_like_deviation

# Oasis writes weights with six decimals, so one may be off by half of the last, and a little more as a float.
PRINTED = 5.1e-7
# Up to this many periods, such a weight has enough digits to tell their number.
TOLD_BY_WEIGHT = 10_000


def _categories(codes: Array, values: Array) -> pd.Categorical:
    if not (distinct := pd.Index(values)).is_unique:
        merged, found = pd.factorize(values)
        codes, distinct = merged[codes], pd.Index(found)
    return pd.Categorical.from_codes(codes, distinct, validate=False)


def _numbered(table: Table, name: str, as_given: bool) -> pd.Categorical:
    """Read labels as integers if all are digits, which is far quicker than as text, or else as text."""
    column = table.columns[name]
    texts = column.values
    filled = column.codes.min() >= 0 and texts.dtype.kind == "S"
    if filled and np.all(np.strings.isdigit(texts) & (np.strings.str_len(texts) <= EXACT_DIGITS)):
        return _categories(column.codes, readings(column).point.astype(np.int64))
    if texts.dtype.kind not in "iuf":
        refuse_summary_labels(table, name)
    labels = identifiers(table, name, as_given)
    digits = labels.values.dtype == object and all(
        text.isascii() and text.isdigit() and len(text) <= EXACT_DIGITS for text in labels.values
    )
    return _categories(labels.codes, labels.values.astype(np.int64) if digits else labels.values)


def _sampled_rows(table: Table, samples: int | None) -> Table:
    """Drop Oasis's statistics, and hold the samples to their number."""
    if "sampleid" not in table:
        if samples is not None:
            raise ValueError(
                "samples= is for a table with a column 'SampleId', and this has none. Leave it out."
            )
        return table
    table.require("sampleid")
    ids = table.numbers("sampleid")
    problem = (
        "is not a sample's number, which counts from 1, or a statistic's, which is negative. Correct it."
    )
    table.refuse((ids == 0) | (ids != np.floor(ids)), "sampleid", problem)
    if not (ids > 0).any():
        raise ValueError(
            "The table has no sample, only the statistics that negative ids mark. "
            "For the mean-damage curve, read the run's MPLT."
        )
    if samples is None:
        raise ValueError(
            "This table needs samples=, the number of samples in the run: those without loss have no row, "
            f"so there may be more than the {ids.max():,.0f} that it shows."
        )
    table.refuse(
        ids > whole_number("samples", samples), "sampleid", f"is over samples={samples}. Check both."
    )
    return table if ids.min() > 0 else some_rows(table, ids > 0)


def _periods(table: Table, trials: int | None) -> tuple[int | None, Array | None]:
    """Return the number of periods, and each row's probability unless all periods are equally likely."""
    if "periodweight" not in table:
        return trials, amounts(table, "weight") if "weight" in table else None
    weight = amounts(table, "periodweight")
    if weight.min() < weight.max() or not weight[0]:
        return trials, weight if weight.any() else None
    told = 1 / weight[0]
    if trials is None:
        single = table.columns["periodweight"].values.dtype == np.float32
        whole = abs(told - round(told)) < (told * np.finfo(np.float32).eps if single else 1e-6)
        return round(told) if told <= TOLD_BY_WEIGHT + 0.5 and whole else None, None
    if abs(weight[0] - 1 / trials) > PRINTED:
        raise ValueError(
            f"trials={trials:,} does not fit the {table.headers['periodweight']} of {weight[0]:g}, "
            f"which means about {told:,.0f} periods. Give their number, not multiplied by that of samples."
        )
    return trials, None


def _by_sample(rows: pd.DataFrame, ids: Array, periods: int, samples: int) -> pd.DataFrame:
    """Make each pair of a period and a sample a trial."""
    period, labels = rows["trial"].cat.codes.to_numpy(np.int64), rows["trial"].cat.categories
    if len(labels) > periods:
        raise ValueError(
            f"trials={periods:,}, but the table has {len(labels):,} distinct periods. Check both."
        )
    if labels.dtype.kind in "iu" and labels.min() >= 1:
        period = labels.to_numpy(np.int64)[period] - 1
    return rows.assign(trial=period * samples + ids.astype(np.int64))


def _sample_weights(rows: pd.DataFrame, samples: int) -> pd.Series:
    """Share each period's probability among its samples, with those that have no row."""
    weights = rows["weight"].groupby((rows["trial"] - 1) // samples).agg(["min", "max"])
    if (weights["min"] < weights["max"]).any():
        raise ValueError("A period has conflicting weights. Give each period one weight in all its rows.")
    trials = weights.index.to_numpy()[:, None] * samples + np.arange(1, samples + 1)
    return pd.Series(np.repeat(weights["min"].to_numpy() / samples, samples), trials.ravel())


def _times(table: Table) -> dict[str, Column]:
    """Return the columns that say when an event struck."""
    own = {name: c for name, c in table.columns.items() if parsed(table.headers[name]).names("time")}
    return own | {name: column for name, column in table.unused.items() if parsed(name).names("time")}


def _with_repeats_apart(rows: pd.DataFrame, times: dict[str, Column], by_order: bool) -> pd.DataFrame:
    """Number the events so that one which strikes a risk twice in a trial is two occurrences.

    Its times tell them apart, and then with ``by_order`` the order of the rows.
    """

    def repeats() -> pd.Series:
        return rows.groupby(["trial", "event", "risk"], sort=False, observed=True).cumcount()

    def numbered(*keys: Array | pd.Series) -> pd.Series:
        return rows.groupby(["event", *keys], sort=False, observed=True).ngroup()

    twice = repeats().groupby([rows["trial"], rows["event"]], observed=True).transform("any").to_numpy()
    rows = rows.assign(event=numbered(*(each.labels.codes * twice for each in times.values())))
    return rows.assign(event=numbered(repeats())) if by_order else rows


def _without_deviations(table: Table) -> Table:
    names = [name for name in table.columns if looks_like_deviation(name)]
    for name in names:
        if np.nansum(table.numbers(name)):
            warn(
                f"The column {table.headers[name]!r} is not used: each event costs exactly its mean, which "
                "understates the tail. For secondary uncertainty, read sampled losses or an event table."
            )
    return without(table, *names)


def _rows(table: Table, as_given: bool) -> tuple[pd.DataFrame, Column]:
    """Return the long table that `scenario_pool` takes, and the risks."""
    table.require("loss")
    loss = table.numbers("loss")
    table.refuse(np.isinf(loss), "loss", "is infinite. Correct it.")
    risk = Column(np.zeros(len(table), dtype=np.intp), objects(["all"]))
    if "risk" in table:
        risk = identifiers(table, "risk", as_given)
        if risk.values.dtype == object:
            refuse_sums(table, "risk", [loss])
    labels = {name: _numbered(table, name, as_given) for name in ("trial", "event") if name in table}
    risks = _categories(risk.codes, risk.values)
    return pd.DataFrame(labels | {"risk": risks, "loss": loss}, copy=False), risk


def read_trials(table: Table, trials: int | None, samples: int | None, as_given: bool) -> xr.Dataset:
    table = _without_deviations(_sampled_rows(table, samples))
    rows, risk = _rows(table, as_given)
    count, weight = _periods(table, None if trials is None else whole_number("trials", trials))
    if count is None:
        raise ValueError(
            "A year-event table needs trials=, the number of years that were simulated: those without loss "
            f"have no row, so there may be more than the {rows['trial'].nunique():,} that it shows."
        )
    rows, weights = rows if weight is None else rows.assign(weight=weight), None
    if samples is not None:
        rows, count = _by_sample(rows, table.numbers("sampleid"), count, int(samples)), count * int(samples)
        if weight is not None:
            rows, weights = rows.drop(columns="weight"), _sample_weights(rows, int(samples))
    pool, times = scenario_pool(rows, weights, trials=count), _times(table) if "event" in table else {}
    used = ["trial", "weight", "periodweight", "sampleid"]
    if "event" in table and pool.sizes["row"] < len(rows) and (times or "periodweight" in table):
        pool = scenario_pool(_with_repeats_apart(rows, times, "periodweight" in table), weights, trials=count)
        used += times
    if "event" in table and pool.sizes["row"] < len(rows):
        warn(
            f"{len(rows) - pool.sizes['row']:,} rows repeat an earlier one's trial, event and risk, and "
            "are added to it. If they are other accounts, name that column with "
            "columns={'your header': 'risk'}; if the event struck again, add a column 'day' or 'sequence'.",
            UserWarning,
        )
    loss = rows["loss"].to_numpy()
    if weight is not None:
        warn_if_rounded(table, "weight" if "weight" in table else "periodweight", weight, loss)
    return with_extras(pool, table, {"risk": risk}, loss, tuple(used))
