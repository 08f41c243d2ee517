"""``obj.alloc`` says what an object is, at once and whatever state it is in."""

import warnings
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import xalloc as X
from xalloc._plots.number_formats import amount

FILES = sorted(
    path for path in (Path(__file__).parents[1] / "data").glob("*.nc") if "result" not in path.name
)
LIVES = X.pool(amount={"Ann": 2e9, "<b>Bo</b>": 3e9}, frequency=X.Bernoulli(0.265), step=1e9)


def rows(obj):
    with warnings.catch_warnings(action="error"):
        title, *lines = repr(obj.alloc).splitlines()
    pairs = (line.strip().partition("  ") for line in lines)
    return {"title": title} | {name: value.strip() for name, _, value in pairs}


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (1_325_957_299, "1.33bn"),
        (100, "100"),
        (999_999, "1m"),
        (-61_250, "-61.2k"),
        (0.1 + 0.2, "0.3"),
        (-0.0, "0"),
    ],
)
def test_amounts(value, text):
    assert amount(value) == text


def test_a_pool():
    assert rows(LIVES.assign_coords(trade=("risk", ["a", "b"])).alloc.with_terms(limit=[1e9, 2e9])) == {
        "title": "xalloc: a pool of independent risks",
        "risks": "2: 'Ann', '<b>Bo</b>'",
        "labels": "trade",
        "model": "fixed sums",
        "counts": "Bernoulli",
        "terms": "limit 1bn to 2bn",
        "batch": "limit (2)",
        "step": "1bn",
        "mean": "530m to 1.06bn",
    }
    assert rows(LIVES.sel(risk="Ann"))["mean"] == "530m"


def test_labels_are_escaped():
    page = LIVES.alloc._repr_html_()
    assert "&lt;b&gt;Bo" in page and "<b>" not in page


def test_parts_covers_and_cut_tails():
    fires = X.pool(X.discretize(stats.expon(scale=10), 1, size=101), X.Poisson({"fire": 2}))
    lives = X.pool(amount={"life": 50}, frequency=X.Bernoulli(0.1)).alloc.net(10, 20, per="claim", share=0.5)
    found = rows(X.concat([fires, lives]))
    assert found["counts"] == "Poisson, Bernoulli"
    assert found["part 1"].startswith("'life'") and found["covers"] == "net of 50% of 20 xs 10 per claim"
    assert found["truncated tail"] == f"{np.exp(-10.05):.2g} of a claim's probability lies beyond 101"


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_every_kind_and_no_compute(path):
    pool = X.open_netcdf(path)
    eager, computes = rows(pool), []
    means = pool.alloc.mean().sum("risk")
    assert "problem" not in eager and eager["mean"].endswith(amount(float(means.max())))
    with dask.config.set(scheduler=lambda *args, **_: computes.append(args)):
        lazy = rows(pool.chunk())
        rows(pool.chunk().isel(risk=0))
    assert not computes and "problem" not in lazy and "lazy" in lazy["mean"]
    assert (lazy["title"], lazy["risks"]) == (eager["title"], eager["risks"])


def test_what_is_not_a_pool():
    pmf = xr.DataArray([0.5, 0, 0.5], dims="k")
    assert rows(pmf) == {"title": "xalloc: a pmf", "k": "3 points from 0 to 2, step 1", "mean": "1"}
    assert rows(pmf.alloc.split(1))["mean"] == "retained 0.5, excess 0.5"
    assert rows(LIVES.alloc.conditional_mean(at=[0, 2e9]))["title"] == "xalloc: a result of conditional_mean"
    assert rows(LIVES.alloc.summary())["title"] == "xalloc: a result of summary"
    assert rows(xr.Dataset()) == rows(xr.DataArray("text")) == {"title": "xalloc: not a pool or a pmf"}


@pytest.mark.parametrize(
    ("broken", "problem"),
    [
        (LIVES.drop_vars("bernoulli_p"), "no count family"),
        (LIVES.drop_vars("bernoulli_p").chunk(), "no count family"),
        (LIVES.assign(bernoulli_p=np.nan), "nan"),
        (LIVES.isel(risk=[]), "empty"),
        (LIVES.assign_coords(k=[1, 2]), "starts at 1"),
    ],
)
def test_a_broken_pool(broken, problem):
    assert problem in rows(broken)["problem"]


def test_capped_members_are_described_briefly():
    members = pd.DataFrame({"risk": range(40), "rate": 0.5, "mean": np.geomspace(10, 1e5, 40), "cv": 1})
    members["annual cap"] = 5 * members["mean"].round()
    assert rows(X.read_pool(members))["covers"] == "an annual cap of 50 to 500k"
    text = repr(X.read_pool(members, step=20, method="unbiased").alloc)
    assert "each a pool of independent risks" in text and "part 0" not in text and "xs 0" not in text


def test_a_layer_that_some_uncertain_events_cannot_reach():
    loss = np.array([[9e8], [1e7]])
    book = X.event_pool(loss, [0.01, 0.1], 1e6, sd=0.4 * loss, exposure=4 * loss)
    found = rows(book.alloc.ceded(250e6, 500e6, per="event"))
    assert found["covers"] == "ceded to 500m xs 250m per event" and "secondary" in found["model"]
