"""Tables of trials, wide or long, as the variables of a scenario pool."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xalloc._base.codes import factorized, of_column
from xalloc._base.errors import listing, require_memory, warn
from xalloc._base.labels import Values, aligned, labelled, require_unique
from xalloc._kernels import Array

Arrays = dict[str, xr.DataArray]
# Probabilities that were written with six digits may sum to this much more than they should, relatively.
PRINTED = 1e-5
# With fewer rows, a column that counts them may well be losses.
MANY_ROWS = 500
# What a measure needs for each trial, with or without a loss.
BYTES_PER_TRIAL = 64
LONG = {"trial", "risk", "loss", "event", "weight"}
# Headers of a wide table that are seldom those of risks.
NO_RISKS = {"total", "sum", "year", "yearid", "period", "sim", "simulation", "iteration", "scenario", "event"}
NO_RISKS |= {"trial", "weights", "weight", "probability", "prob", "eventid", "unnamed: 0"}


def variables(
    loss: Values | pd.DataFrame | xr.Dataset, weights: Values | str | None, count: int | None
) -> Arrays:
    if isinstance(loss, xr.Dataset):
        return _long(_large_losses(loss), weights, loss.attrs["trials"] if count is None else count, first=0)
    if isinstance(loss, pd.DataFrame):
        require_unique(loss.columns, "column")
        if (long := _as_long(loss, weights)) is not None:
            return _long(long, weights, count)
        loss, weights = _wide(loss, weights)
    if isinstance(weights, str):
        raise ValueError(f"weights={weights!r} names a column, so loss must be a DataFrame.")
    arrays = _from_matrix(loss) if sparse.issparse(loss) else {"trial_loss": _dense(loss)}
    table = arrays["trial_loss" if "trial_loss" in arrays else "trial_id"]
    if count is not None and count != table.sizes["trial"]:
        raise ValueError(
            f"trials={count:,}, but the (trial, risk) table has {table.sizes['trial']:,} rows. Add rows "
            "of 0 for trials without loss, or give a long table with the columns trial, risk and loss."
        )
    if weights is not None:
        arrays["trial_weight"] = aligned({"loss": table, "weights": _weights(weights)})["weights"]
    return arrays


def _large_losses(ds: xr.Dataset) -> pd.DataFrame:
    """Turn the second table of `simulate_years` into one risk, with an event for each loss."""
    if ds.attrs.get("call") != "simulate_years" or "trials" not in ds.attrs:
        raise TypeError(
            "Of Datasets, scenario_pool takes only the large losses of simulate_years. "
            "Pass one variable, such as trials['loss']."
        )
    columns = {"trial": ds["trial"].values, "event": np.arange(ds.sizes["loss"]), "loss": ds["amount"].values}
    none = {"trial": [0], "event": [0], "loss": [0.0]}  # no claim may have been large
    return pd.DataFrame(columns if ds.sizes["loss"] else none).assign(risk="all")


def _as_long(table: pd.DataFrame, weights: Values | str | None) -> pd.DataFrame | None:
    """Return a long table with its keys as columns in lower case, or None for a wide one."""
    headers = [name for name in (*table.index.names, *table.columns) if name is not None]
    usual = {name: str(name).lower() for name in headers if str(name).lower() in LONG}
    # An index of trials alone is that of a wide table, which may have a risk called loss.
    keys = {usual.get(name) for name in (headers if table.index.nlevels > 1 else table.columns)}
    if "loss" not in keys or not keys & {"trial", "risk", "event"}:
        return None
    table = table.reset_index() if usual.keys() - set(table.columns) else table
    table = table.rename(
        columns={old: new for old, new in usual.items() if not (isinstance(weights, str) and old == weights)}
    )
    require_unique(table.columns, "column")
    return table


def _weights(weights: Values) -> xr.DataArray:
    found = labelled("weights", weights, "trial")
    if "trial" not in found.dims or "risk" in found.dims:
        raise ValueError(
            f"weights must run along trial and not along risk, but has the dimensions {found.dims}."
        )
    return found


def _counts_rows(column: pd.Series) -> bool:
    """Say whether a named column is 0, 1, 2, ... or 1, 2, 3, ..., as the trials' own numbers would be."""
    if (
        not isinstance(column.name, str)
        or column.dtype.kind not in "iuf"
        or len(column) < MANY_ROWS
        or column.hasnans
    ):
        return False
    return (
        column.iloc[0] in (0, 1)
        and column.iloc[-1] - column.iloc[0] == len(column) - 1
        and column.is_monotonic_increasing
    )


def _wide(table: pd.DataFrame, weights: Values | str | None) -> tuple[pd.DataFrame, Values | None]:
    """Take the trials' labels and weights out of the columns."""
    table = table.set_index("trial") if "trial" in table.columns else table
    if table.index.name is None and not table.index.is_unique:  # as after pandas.concat of several runs
        same = isinstance(weights, pd.Series) and weights.index.equals(table.index)
        table, weights = table.reset_index(drop=True), np.asarray(weights) if same else weights
    if isinstance(weights, str):
        _require_columns(table, [weights])
        table, weights = table.drop(columns=weights), table[weights]
    if odd := [n for n in table.columns if str(n).strip().lower() in NO_RISKS or _counts_rows(table[n])]:
        warn(
            f"The column {listing(odd)} is taken for a risk's losses. If it holds something else, drop it, "
            "make it the index, or name it in weights=.",
            UserWarning,
        )
    if text := [name for name, dtype in table.dtypes.items() if dtype.kind not in "biuf"]:
        table = table.astype(dict.fromkeys(text, object))
        for name in text:
            table[name] = labelled(f"The column {name!r}", table[name].to_numpy(na_value=np.nan)).values
    plain = all(isinstance(dtype, np.dtype) for dtype in table.dtypes)
    return table if plain else table.astype(float), weights


def _dense(loss: Values) -> xr.DataArray:
    if isinstance(loss, Mapping):
        loss = pd.DataFrame(loss)
    if isinstance(loss, pd.Series):
        loss = loss.to_frame()
    if isinstance(loss, pd.DataFrame) and isinstance(loss.index, pd.RangeIndex):
        # Trials with a RangeIndex need no array of labels, nor a search for duplicates.
        rows = labelled("loss", loss[:0], "trial", "risk")
        loss = xr.DataArray(
            loss.to_numpy(), {"trial": loss.index.rename("trial"), "risk": rows["risk"]}, rows.dims
        )
    found = labelled("loss", loss, "trial", *(["risk"] if np.ndim(loss) > 1 else []))  # type: ignore[arg-type]
    if "trial" not in found.dims or (found.ndim > 1 and "risk" not in found.dims):
        raise ValueError(f"loss needs the dimensions (trial, risk), but has {found.dims}. Rename them.")
    # Work is split by risk, and each risk needs all its trials.
    split = found.chunks is not None and len(found.chunksizes["trial"]) > 1 and "risk" in found.dims
    return found.chunk(trial=-1, risk="auto") if split else found


def _rows(table: sparse.csr_array, trial_of: Array | None) -> Arrays:
    """Store a table over risks and trials, or over risks and occurrences, as rows."""
    risks = np.arange(table.shape[0], dtype=np.int32)
    columns = {"loss": table.data, "account": np.repeat(risks, np.diff(table.indptr))}
    if trial_of is None:
        columns["trial"] = table.indices
    else:
        columns |= {"trial": trial_of[table.indices], "occurrence": table.indices}
    arrays = {f"row_{name}": xr.DataArray(values, dims="row") for name, values in columns.items()}
    return arrays | {"account_id": xr.DataArray(risks, dims="risk")}


def _from_matrix(loss: sparse.sparray | Array) -> Arrays:
    table = sparse.csr_array(sparse.coo_array(loss, dtype=float).T)
    return _rows(table, None) | {"trial_id": xr.DataArray(np.arange(table.shape[1]), dims="trial")}


def as_rows(named: Mapping[str, xr.Variable]) -> dict[str, xr.Variable]:
    """Rewrite a pool's dense table as rows, which other risks need not pad."""
    rows = _from_matrix(named["trial_loss"].transpose("trial", "risk").values)
    kept = {name: v for name, v in named.items() if name not in ("trial_loss", "guessed_from")}
    return kept | {name: array.variable for name, array in rows.items()}


def _require_columns(table: pd.DataFrame, names: list[str]) -> None:
    if missing := [name for name in names if name not in table.columns]:
        raise ValueError(
            f"The table has no column {listing(missing)}; it has {listing(table.columns, 20)}. Rename them."
        )


def _in_order(codes: Array) -> bool:
    """Say whether codes already number their values in order of first appearance."""
    return bool(
        codes[0] == 0 and codes.min() == 0 and np.diff(np.maximum.accumulate(codes)).max(initial=0) <= 1
    )


def _codes(table: pd.DataFrame, name: str) -> tuple[Array, pd.Index]:
    column = table[name]
    if isinstance(column.dtype, pd.CategoricalDtype) and _in_order(codes := column.cat.codes.to_numpy()):
        return codes, pd.Index(np.asarray(column.cat.categories[: int(codes.max()) + 1]))
    codes, labels = of_column(column)
    if codes.min() < 0:
        raise ValueError(f"The {name} is missing in row {listing(table.index[codes < 0])}. Fill it in.")
    return codes, pd.Index(np.asarray(labels))


def _shared(values: Array, codes: Array, count: int) -> tuple[Array, Array]:
    """Return a value for each code, and the rows that have another."""
    one = np.empty(count, dtype=values.dtype)
    one[codes] = values
    return one, np.flatnonzero(one[codes] != values)


def _groupings(
    table: pd.DataFrame, names: list[Hashable], risk: Array, count: int
) -> dict[Hashable, xr.Variable]:
    """Make a coordinate of each further column that describes the risks."""
    out = {}
    for name in names:
        row, _ = _shared(np.arange(len(risk)), risk, count)
        if "risk" in table.columns and not len(_shared(pd.factorize(table[name])[0], risk, count)[1]):
            out[name] = xr.Variable("risk", np.asarray(table[name].iloc[row]))
    if unused := [name for name in names if name not in out]:
        raise ValueError(
            f"The column {listing(unused)} has no use: a long table has trial, risk, loss, event, weight and "
            "columns with one value for each risk. Drop it, or rename it to one of those."
        )
    return out


def _long(
    table: pd.DataFrame, weights: Values | str | None, count: int | None, first: int | None = None
) -> Arrays:
    """Store a long table. ``first`` is the number of the first trial, if that is known."""
    weights = "weight" if weights is None and "weight" in table.columns else weights
    used = ["trial", "loss", *([weights] if isinstance(weights, str) else [])]
    _require_columns(table, used)
    if not len(table):
        raise ValueError("The pool is empty: the table has no rows.")
    trial, present = _codes(table, "trial")
    risk, risks = _codes(table, "risk") if "risk" in table.columns else (np.zeros_like(trial), pd.Index([0]))
    loss = labelled(
        "loss", table["loss"].to_numpy(na_value=np.nan) if table["loss"].hasnans else table["loss"].to_numpy()
    )
    if not np.isfinite(loss.values).all():
        bad = table.index[~np.isfinite(loss.values)]
        raise ValueError(f"The loss is NaN or infinite in row {listing(bad)}. Correct or drop those rows.")
    given = _weight_column(table[weights], trial, present) if isinstance(weights, str) else weights
    arrays, place = _all_trials(present, None if given is None else _weights(given), count, first)
    column, trial_of = place[trial], None
    if "event" in table.columns:
        column, trial_of = _occurrences(column, *_codes(table, "event"))
    shape = len(risks), arrays["trial_id"].size if trial_of is None else len(trial_of)
    arrays |= _rows(sparse.csr_array((loss.values, (risk.astype(np.int32), column)), shape), trial_of)
    others = [name for name in table.columns if name not in (*used, "risk", "event")]
    coords = _groupings(table, others, risk, len(risks)) | {"risk": xr.Variable("risk", np.asarray(risks))}
    return arrays | {"account_id": arrays["account_id"].assign_coords(coords)}


def _occurrences(trial: Array, event: Array, events: pd.Index) -> tuple[Array, Array]:
    """Number each row's pair of a trial and an event, and give each number's trial."""
    trial_of, clashing = _shared(trial, event, len(events))
    if not len(clashing):  # as in Verisk's tables, each event has one trial
        return event.astype(np.int32), trial_of
    codes, pairs = factorized(trial.astype(np.int64) * len(events) + event)
    return codes.astype(np.int32), (pairs // len(events)).astype(np.int32)


def _weight_column(column: pd.Series, trial: Array, present: pd.Index) -> pd.Series:
    values = labelled("weights", column.to_numpy()).values
    weights, clashing = _shared(values, trial, len(present))
    if len(clashing) and not np.isnan(weights).any():
        raise ValueError(
            f"Trial {listing(present[np.unique(trial[clashing])])} has conflicting weights. "
            "Give each trial one weight in all its rows."
        )
    return pd.Series(weights, present)


def _all_trials(
    present: pd.Index, weights: xr.DataArray | None, count: int | None, first: int | None
) -> tuple[Arrays, Array]:
    """Give every trial a number and any weight, and find the numbers of those that have rows."""
    known = present
    if weights is not None and "trial" in weights.indexes:
        require_unique(known := weights.indexes["trial"], "trial")
        if len(missing := present.difference(known, sort=False)):
            raise ValueError(f"The weights have none for trial {listing(missing)}. Add them.")
    if count is None and weights is not None and (known is present or len(known) > len(present)):
        count = weights.sizes["trial"]
    labels = _labels(known, _checked_count(count, len(known)), first)
    place = np.arange(len(known)) if labels is None else labels.get_indexer(known)
    coords = {} if labels is None else {"trial": labels}
    arrays = {"trial_id": xr.DataArray(np.arange(count or 0, dtype=np.int32), coords, "trial")}
    if weights is not None and known is present:
        arrays["trial_weight"] = _by_position(weights, present, arrays["trial_id"])
    elif weights is not None:
        arrays["trial_weight"] = _with_absent(weights, place, arrays["trial_id"].size)
    return arrays, place[known.get_indexer(present)].astype(np.int32)


def _checked_count(count: int | None, known: int) -> int:
    if count is None:
        raise TypeError(
            f"A long table needs trials=, the number of trials that were run: those without loss have no "
            f"row, so there may be more than the {known:,} that it shows."
        )
    if count < known:
        raise ValueError(f"trials={count:,}, but the table has {known:,} distinct trials. Check both.")
    remedy = "Check trials=; or count all those without loss as one, and give each trial a weight."
    require_memory(BYTES_PER_TRIAL * count, f"A pool of {count:,} trials", remedy)
    return count


def _labels(known: pd.Index, count: int, first: int | None) -> pd.Index | None:
    """Label all the trials, if the absent ones' labels can be inferred."""
    whole = known.dtype.kind in "iu" or (known.dtype.kind == "f" and not (known.to_numpy() % 1).any())
    first = int(whole and known.min() > 0) if first is None else first
    if whole and known.min() >= 0 and known.max() < count + first:
        return pd.RangeIndex(first, first + count)
    if len(known) == count:
        return known
    if whole and known.max() - known.min() >= count:
        warn(
            f"The trials are numbered from {known.min():,.0f} to {known.max():,.0f}, which is more than "
            f"trials={count:,}. Check that it counts the trials without loss too."
        )
    return None


def _by_position(weights: xr.DataArray, present: pd.Index, trials: xr.DataArray) -> xr.DataArray:
    """Accept weights without labels only where it is clear which trial each belongs to."""
    labels = trials.get_index("trial")
    counted = "trial" in trials.indexes and isinstance(labels, pd.RangeIndex)
    if not (counted and (present.min() == 0 or present.max() == len(labels))):
        raise ValueError(
            "It is not clear which trial each weight belongs to. Give a Series indexed by trial."
        )
    return aligned({"the table": trials, "weights": weights})["weights"]


def _with_absent(weights: xr.DataArray, place: Array, count: int) -> xr.DataArray:
    """Put weights in their places, and share what they lack of 1 among the other trials."""
    given = weights.drop_vars([n for n, v in weights.coords.items() if "trial" in v.dims]).transpose(
        ..., "trial"
    )
    rest = 1 - given.values.sum(axis=-1, keepdims=True)
    if count > len(place) and (rest < -PRINTED).any():
        raise ValueError(
            f"The weights sum to {1 - rest.min():.6g}, which leaves no probability for the "
            f"{count - len(place):,} trials without loss. Give probabilities, or a weight for every trial."
        )
    values = np.repeat(np.maximum(rest, 0) / max(count - len(place), 1), count, axis=-1)
    values[..., place] = given.values
    return xr.DataArray(values, given.coords, given.dims)
