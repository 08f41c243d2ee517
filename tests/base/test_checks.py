"""Errors name the risks at fault and the remedy."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xalloc

ONE = xalloc.Poisson(1)


def table(second_row, k=(0, 1, 2)):
    return xr.DataArray([[0.5, 0.25, 0.25], second_row], {"risk": ["ok", "bad"], "k": list(k)})


@pytest.mark.parametrize(
    ("pmf", "message"),
    [
        (table([-0.1, 0.6, 0.5]), "negative or NaN probabilities for risk 'bad'"),
        (table([np.nan, 0.5, 0.5]), "negative or NaN probabilities for risk 'bad'"),
        (table([0.3, 0.3, 0.3]), r"not sum to 1 for risk 'bad' \(found 0.9\).*normalize"),
        (table([0, 0, 1], k=(0, 1, 3)), "uneven, first at 3.*reindex"),
        (table([0, 0, 1], k=(1, 2, 3)), "starts at 1"),
        (table([0, 0, 1]).assign_coords(risk=["a", "a"]), "Duplicate risk labels: 'a'"),
        (table([0, 0, 1]).isel(risk=[]), "empty"),
    ],
)
@pytest.mark.parametrize("route", ["constructor", "as it stands", "chunked"])
def test_bad_pmf(pmf, message, route):
    with pytest.raises(ValueError, match=message):
        if route == "constructor":
            xalloc.pool(pmf)
        else:
            (pmf.chunk(risk=1) if route == "chunked" else pmf).alloc.conditional_mean()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"amount": {"a": 1, "b": -1}}, "negative.*risk 'b'"),
        ({"amount": {"a": 100, "b": 250}, "step": 100}, "off the lattice for risk 'b'.*step"),
        (
            {"amount": {"a": 1, "b": 1}, "members": {"a": 1, "c": 1}},
            "only amount has 'b'; only members has 'c'",
        ),
        ({"amount": [1, 2], "members": [1, 2, 3]}, "2 values along risk"),
        ({"amount": [1, 2], "members": [1, 0.5]}, "risk 1.*whole"),
        ({"amount": []}, "empty"),
        (
            {"severity": table([0, 0, 1]).rename(risk="area"), "curve": pd.Series({"p": "ok", "q": "Z"})},
            "area 'Z', which risk 'q'",
        ),
        ({"severity": table([0, 0, 1]), "step": 5}, "differs"),
    ],
)
def test_bad_pool(arguments, message):
    with pytest.raises(ValueError, match=message):
        xalloc.pool(frequency=ONE, **arguments)


def test_a_pool_is_checked_again_when_used():
    pool = xalloc.concat(
        [xalloc.pool(table([0, 0, 1]), ONE), xalloc.pool(amount={"life": 1}, frequency=xalloc.Bernoulli(0.5))]
    )
    pool["part0_severity"][1, 0] = 0.5
    with pytest.raises(ValueError, match="risk 'bad'"):
        pool.alloc.total()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: a.conditional_mean(at=-1), "not negative"),
        (lambda a: a.conditional_mean(at=np.nan), "NaN"),
        (lambda a: a.conditional_mean(size=0), "at least 1"),
        (lambda a: a.conditional_mean(size=5, at=2), "not both"),
        (lambda a: a.conditional_mean(by="zone"), "coordinate along risk"),
        (lambda a: a.expected_allocation(at=1.5), "nearest points are 1 and 2"),
        (lambda a: a.tvar(99.5), r"\[0, 1\].*0.995"),
        (lambda a: a.band(3, 1), "lower must not exceed"),
        (lambda a: a.layer(-1), "at least 0"),
        (lambda a: a.distortion(lambda u: 1 - u), "must rise"),
    ],
)
def test_bad_question(call, message):
    with pytest.raises(ValueError, match=message):
        call(table([0, 0, 1]).alloc)


def test_a_result_too_big_is_refused():
    pool = xalloc.pool(amount=np.full(1_000_000, 100), frequency=ONE)
    for size in (10_000_000, None):
        with pytest.raises(ValueError, match=r"GB.*at=.*by=.*\.chunk"):
            pool.alloc.conditional_mean(size=size)


def test_concat_needs_one_step_and_distinct_labels():
    first = xalloc.pool(amount={"a": 10}, frequency=ONE, step=10)
    with pytest.raises(ValueError, match="different steps"):
        xalloc.concat([first, xalloc.pool(amount={"b": 10}, frequency=ONE)])
    with pytest.raises(ValueError, match="Duplicate risk labels: 'a'"):
        xalloc.concat([first, first])


def test_wrong_kinds_of_argument():
    with pytest.raises(TypeError, match="count distribution"):
        xalloc.pool([0, 1], 0.1)
    with pytest.raises(TypeError, match="real numbers"):
        xalloc.pool(amount=["ten"], frequency=ONE)
    with pytest.raises(ValueError, match="not a pool"):
        xr.Dataset({"x": ("risk", [1])}).alloc.total()


def test_input_that_has_no_effect_is_named():
    table = pd.DataFrame({"event": [1], "rate": [0.1], "risk": ["a"], "loss": [10]})
    with pytest.warns(UserWarning, match="column 'rate' is not used"):
        xalloc.event_pool(table, rate=5)
    with pytest.warns(UserWarning, match="'Limit' is not used"):
        pool = xalloc.event_pool(table.assign(Limit=5))
    with pytest.warns(UserWarning, match="'deductible' has no effect"):
        pool.assign(deductible=("risk", [5])).alloc.mean()


def test_a_label_named_like_the_values_asked_for():
    pool = xalloc.pool([0, 1], xalloc.Poisson([1, 2])).assign_coords(level=("risk", ["gold", "silver"]))
    with pytest.raises(ValueError, match="both run along 'level'"):
        pool.alloc.tvar([0.9, 0.99], by="level")
    with pytest.raises(TypeError, match="loading must be one number"):
        pool.alloc.stop_loss(3, loading={0: 0.1, 1: 0.2})
