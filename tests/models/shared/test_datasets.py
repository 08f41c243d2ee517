"""A pool that was edited with xarray's own calls is right, or is refused."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import xalloc as X

LABELS = ["a", "b", "c"]
CLASSES = xr.DataArray([[0, 1, 0, 0], [0, 0, 0, 1]], {"area": ["urban", "rural"], "k": np.arange(4) * 10.0})
TABLE = pd.DataFrame({"event": [1, 1, 2, 2], "risk": list("abac"), "loss": [20, 20, 10, 10], "rate": 1.0})


def each(*values):
    return dict(zip(LABELS, values, strict=True))


def by_class(frequency):
    return X.pool(CLASSES.rename(area="risk"), frequency, curve=each("urban", "rural", "urban"))


@cache
def every_kind():
    """Return a pool of each kind with its means, worked by hand. Tests share them, so edit only copies."""
    claim = xr.DataArray([0, 0.5, 0.5], {"k": [0.0, 10, 20]})
    rates, amounts = X.Poisson(each(1, 2, 3)), each(10, 20, 30)
    state = xr.DataArray([[1, 2, 3], [3, 4, 5]], {"state": ["calm", "wild"], "risk": LABELS})
    hits = pd.DataFrame([[1, 1, 0], [0, 1, 1]], ["storm", "flood"], LABELS)
    shocks = {"storm": X.Bernoulli(0.5), "flood": X.Poisson(2)}
    loading = pd.DataFrame([[1, 0, 1], [0, 2, 1]], ["north", "south"], LABELS)
    years = pd.DataFrame(each([0, 1, 1, 2], [0, 0, 1, 1], [1, 1, 2, 4]))
    joined = [
        X.pool(xr.DataArray([[0, 1], [0.5, 0.5]], {"risk": ["a", "b"], "k": [0, 10]}), X.Poisson(1)),
        X.pool(amount={"c": 30}, frequency=X.Bernoulli(0.5), step=10),
    ]
    chain = X.pool(amount=amounts, frequency=rates, step=10).alloc.net(20, per="claim")
    chain = chain.alloc.net(0, 10, per="claim", share={"a": 0.5, "b": 1, "c": 1})
    means = pd.DataFrame([[10, 20, 30]] * 2, columns=LABELS)
    uniform = X.event_pool(means, 0.48, 1, sd=means / 3**0.5, exposure=2 * means)
    return {
        "shared": (X.pool(claim, rates, members=each(1, 2, 1)), [15, 60, 45]),
        "classes": (by_class(rates), [10, 60, 30]),
        "amounts": (X.pool(amount=amounts, frequency=X.Binomial(2, 0.5), step=10), [10, 20, 30]),
        "terms": (X.pool(amount=amounts, frequency=rates, step=10).alloc.with_terms(10), [0, 20, 60]),
        "covers": (chain.alloc.net(0, 10, per="year", risks="b"), [5, 20 + 10 * np.exp(-2) - 10, 30]),
        "covered events": (uniform.alloc.net(60, per="event").alloc.ceded(30, per="event"), [3, 6, 9]),
        "cut": (X.pool(X.discretize(stats.lomax(3, scale=20), 10, 60, "unbiased"), rates), [10, 20, 30]),
        "multinomial": (X.multinomial(claim, X.Poisson(4), each(0.25, 0.25, 0.5)), [15, 15, 30]),
        "joint counts": (X.joint_counts(claim, years.value_counts(normalize=True)), [15, 7.5, 30]),
        "own count": (X.pool(claim, X.Bernoulli(each(0.1, 0.2, 0.4)).size_biased(0)), [1.5, 3, 6]),
        "shocks": (X.common_shock(claim, shocks, hits), [7.5, 37.5, 30]),
        "factors": (X.gamma_mixture(claim, loading, {"north": 2, "south": 3}), [15, 30, 30]),
        "mixture": (X.mixture(X.pool(claim, X.Poisson(state)), [0.75, 0.25]), [22.5, 37.5, 52.5]),
        "copula": (X.archimedean(amounts, each(0.1, 0.2, 0.3), "amh", 0.5, 10), [1, 4, 9]),
        "credit": (X.vasicek(amounts, each(0.1, 0.2, 0.3), each(0.1, 0, 0.3), 10), [1, 4, 9]),
        "dense": (X.event_pool(hits * 10, {"storm": 1, "flood": 2}, 10), [10, 30, 20]),
        "long": (X.event_pool(TABLE, step=10), [30, 20, 10]),
        "trials": (X.scenario_pool(hits * 10, [1, 3]), [2.5, 10, 7.5]),
        "years": (X.read_pool(TABLE.rename(columns={"rate": "trial"}), 10, trials=2), [15, 10, 5]),
        "joined": (X.concat(joined), [10, 5, 15]),
    }


def harmless(pool, rng):
    """Make an edit that leaves the law of every remaining risk as it was."""
    dim = rng.choice([d for d in pool.dims if str(d).split("_")[-1] not in ("k", "count")])
    names = [n for n, v in pool.data_vars.items() if v.dims == (dim,)]
    edits = [
        lambda: pool.isel({dim: rng.permutation(pool.sizes[dim])}),
        lambda: pool.sortby(rng.choice(names), ascending=False) if names else pool.sortby(dim),
        lambda: pool.sel(risk=rng.choice(pool["risk"].values, max(pool.sizes["risk"] - 1, 1), replace=False)),
        lambda: pool.transpose(*rng.permutation(list(pool.dims))),
        lambda: pool.chunk({dim: 1}),
        lambda: pool.assign_coords(zone=("risk", rng.integers(3, size=pool.sizes["risk"]))),
        lambda: pool.roll({dim: 1}, roll_coords=True),
    ]
    return edits[rng.integers(len(edits))]()


@pytest.mark.filterwarnings("ignore:The step 10 raises the standard deviation")
@pytest.mark.parametrize("name", every_kind())
def test_selections_and_reorderings_change_no_risk(name, tmp_path):
    rng, (whole, means) = np.random.default_rng(list(name.encode())), every_kind()[name]
    for trial in range(4):
        pool = whole
        for _ in range(4):
            pool = harmless(pool.compute(), rng)
        if not trial:
            pool.alloc.to_netcdf(tmp_path / "pool.nc")
            pool = X.open_netcdf(tmp_path / "pool.nc")
        risks = pool["risk"].values
        assert_allclose(pool.alloc.mean(), pd.Series(means, LABELS)[risks], rtol=1e-8)
        assert_allclose(pool.alloc.tvar(0.9), whole.sel(risk=risks).alloc.tvar(0.9), rtol=1e-9)
    if name != "cut":  # whose grid is too short to share a default
        priced = [each.alloc.price(X.dual_power(2), 15) for each in (pool, whole.sel(risk=risks))]
        assert_allclose(*(each["assets"] for each in priced), rtol=1e-8)
    for label, mean in zip(LABELS, means, strict=True):
        assert_allclose(whole.sel(risk=label).alloc.mean(), [mean], rtol=1e-8)


@pytest.mark.parametrize("name", every_kind())
def test_other_edits_are_right_or_refused(name):
    pool, means = every_kind()[name]
    other = pool.assign_coords(risk=["d", "e", "f"])
    options = {"join": "outer", "coords": "different", "compat": "equals", "fill_value": 0}
    # What is left without these is a sound pool of another law.
    sound = {"members", "claim_share", "state_weight", "trial_weight"}
    edits = [(pool.drop_vars(n), 1) for n in pool.data_vars if n not in sound and n != "tail_mean"]
    edits += [(pool.rename({d: "other"}), 1) for d in pool.dims if d not in ("risk", "state")]
    edits += [(pool.assign_coords(k=pool.k * unit), unit) for unit in (1e-3, 10) if "k" in pool.dims]
    edits += [(pool.where(pool.risk != "z"), 1), (xr.concat([pool, other], "risk", "all", **options), 1)]
    for edited, unit in edits:
        try:
            found = edited.alloc.mean().sel(risk=LABELS)
        except ValueError as error:
            assert error.args[0].count(". ") >= 1, "an error gives the cause and then the remedy"
        else:
            assert_allclose(found, np.multiply(means, unit), rtol=1e-8)


@pytest.mark.parametrize("name", every_kind())
@pytest.mark.parametrize("extra", ["amount", "members", "negbin_mean", "factor_shape", "event_rate"])
def test_a_variable_that_does_not_apply_is_named(name, extra):
    pool = every_kind()[name][0]
    takes_members = name in ("classes", "amounts", "terms", "covers", "cut", "mixture", "own count")
    if extra not in pool and not (extra == "members" and takes_members):
        with pytest.raises(ValueError, match=extra):
            pool.assign_coords({extra: ("risk", [10, 20, 30])}).alloc.mean()


def test_curves_are_matched_whatever_their_order():
    pool = by_class(X.Poisson(1))
    for edited in (pool.sortby("curve"), pool.sel(curve=["rural", "urban"])):
        assert_allclose(edited.alloc.mean(), [10, 30, 10])
    assert_allclose(pool.sel(risk=["b"], curve="rural").alloc.mean(), [30])
    options = {"data_vars": "all", "join": "outer"}
    assert_allclose(
        xr.concat([pool, pool.sortby("curve")], "year", **options).alloc.mean(), [[10, 30, 10]] * 2
    )
    with pytest.raises(ValueError, match="no one severity curve for risk 'a', 'c'"):
        pool.sel(curve=["rural"]).alloc.mean()


@pytest.mark.parametrize("name", ["amounts", "terms", "cut", "copula", "dense", "long", "joined"])
def test_a_new_unit_for_k_alone_is_refused(name):
    pool = every_kind()[name][0]
    for factor in (1e-3, 0.5, 10):
        with pytest.raises(ValueError, match="To change the unit"):
            pool.assign_coords(k=pool.k * factor).alloc.tvar(0.9)


def test_a_new_unit_is_refused_on_a_cut_pmf_and_on_an_old_file():
    pmf = X.discretize(stats.lomax(3, scale=2000), 100, 500)
    old = X.open_netcdf(Path(__file__).parents[2] / "data" / "format_1_pool.nc")
    for call in (pmf.assign_coords(k=pmf.k / 1000).alloc.mean, old.assign_coords(k=old.k / 2).alloc.mean):
        with pytest.raises(ValueError, match="To change the unit"):
            call()


def test_pools_that_xarray_joined_are_refused():
    poisson, life = (
        X.pool(amount={"a": 1}, frequency=X.Poisson(1)),
        X.pool(amount={"b": 1}, frequency=X.Bernoulli(1)),
    )
    with pytest.raises(ValueError, match=r"'poisson_mean', 'bernoulli_p'.*xalloc\.concat"):
        xr.concat([poisson, life], "risk", data_vars="all", fill_value=0).alloc.mean()
    split = every_kind()["multinomial"][0]
    merged = xr.merge([split, split.assign_coords(risk=list("def"))], join="outer", compat="no_conflicts")
    for pool in (merged, split.assign(claim_share=split.claim_share * 1.1)):
        with pytest.raises(ValueError, match="'claim_share' sums to"):
            pool.alloc.total()


@pytest.mark.parametrize("rates", [np.array([1.0, 2.0]), {"a": 1.0, "b": 2.0}, pd.Series([1.0, 2.0])])
def test_a_pool_owns_its_values(rates):
    count = X.Poisson(rates)
    one, other = X.pool(amount=1, frequency=count), X.pool(amount=1, frequency=count)
    derived = [other, one.alloc.with_terms(0), X.concat([one])]
    one["poisson_mean"] *= 2
    assert_allclose(one.alloc.mean(), [2, 4])
    for found in (*(pool.alloc.mean() for pool in derived), count.mean(), pd.Series(rates)):
        assert_allclose(found, [1, 2])


@pytest.mark.parametrize("size", [20_000, 30_000])
def test_blended_severities_keep_their_tails(size):
    light = X.discretize(stats.lomax(6, scale=10), 1, size, "unbiased")
    heavy = X.discretize(stats.lomax(1.9, scale=0.2), 1, 20_000, "unbiased")
    assert 0 < heavy.tail_mass < 1e-9
    for call in (lambda pmf: pmf.alloc.covariance(), lambda pmf: X.pool(pmf, X.Poisson(1))):
        with pytest.raises(ValueError, match=r"xalloc\.blend"):
            call(0.3 * light + 0.7 * heavy)
    both = X.blend([light, heavy], [0.3, 0.7])
    assert both.alloc.covariance() == np.inf
    assert_allclose(both.alloc.mean(), 0.3 * 2 + 0.7 * 0.2 / 0.9, rtol=1e-8)


def test_blend_pads_whole_laws_and_takes_weights_by_risk():
    small, large = X.empirical([1], 1), X.empirical([3], 1)
    both = X.blend([small, large], [{"a": 0.5, "b": 1}, {"b": 0, "a": 0.5}])
    assert_allclose(both.sel(risk=["a", "b"]), [[0, 0.5, 0, 0.5], [0, 1, 0, 0]])
    with pytest.raises(ValueError, match="sum to 1"):
        X.blend([small, large], [0.5, 0.6])


def test_narrow_types_are_read_as_float64():
    pmf = xr.DataArray(np.full(8, 0.125), {"k": (np.arange(8) / 10).astype(np.float32)})
    assert_allclose(pmf.alloc.cte(0.3), 0.55)
    assert_allclose(pmf.alloc.cte(np.array([0.3, 0.6], np.float32)), [0.55, 0.7])
    pool = X.pool(amount=[1], frequency=X.Binomial([300], 0.5), members=[300])
    narrow = pool.assign({name: pool[name].astype(np.int16) for name in ("binomial_n", "members")})
    assert_allclose(narrow.alloc.mean(), [45_000])


def test_a_pool_without_risk_warns():
    pool = X.pool(amount=[1, 2], frequency=X.Poisson(1))
    with pytest.warns(X.AccuracyWarning, match="no dimension 'risk'.*'member'"):
        pool.rename(risk="member").alloc.tvar(0.95)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_allclose(pool.alloc.with_terms([0, 1]).isel(risk=1).alloc.mean(), [[2], [1]])


def test_a_count_that_a_pool_cannot_read_is_refused():
    class Own(X.Frequency):
        def pmf(self, n):
            return stats.poisson.pmf(n, 5)

    class Changed(X.Poisson):
        pmf = Own.pmf

    for make in (X.Frequency, Own, lambda: Changed(1)):
        with pytest.raises(TypeError, match=r"xalloc\.Counts"):
            X.pool(amount=1, frequency=make())


@pytest.mark.parametrize(
    "call",
    [
        lambda: X.pool(amount=[1000], frequency=X.Poisson(1), step=1e-9).alloc.total(),
        lambda: X.pool(amount=10**12, frequency=X.Bernoulli(0.5), step=1).alloc.tvar(0.9),
        lambda: X.event_pool([[1000.0]], 1, 1e-9).alloc.total(),
        lambda: X.archimedean([10**12], 0.5, "clayton", 1, step=1).alloc.total(),
        lambda: X.Poisson(1).sample(10**12),
    ],
)
def test_sizes_beyond_memory_get_the_usual_refusal(call):
    with pytest.raises(ValueError, match=r"needs [\d,.]+ GB"):
        call()


@pytest.mark.parametrize(
    "changed",
    [
        X.pool([0, 0.5, 0.5], X.Poisson(1)).alloc.with_terms(deductible=1),
        X.pool([0, 0.5, 0.5], X.Poisson(1), members=3),
        X.pool([0, 0.5, 0.5], X.Poisson(1).zero_modified(0.3)),
    ],
)
def test_a_filled_in_zero_does_not_pass_for_a_parameter(changed):
    pools = [
        X.pool([0, 0.5, 0.5], X.Poisson(1)).assign_coords(risk=["plain"]),
        changed.assign_coords(risk=["b"]),
    ]
    for order in (pools, pools[::-1]):
        with pytest.warns(X.AccuracyWarning, match=r"has become 0 for risk 'plain'.*xalloc\.concat"):
            xr.concat(order, "risk", data_vars="all", fill_value=0).alloc.mean()
    assert_allclose(X.pool([0, 1], X.Poisson(1), members=[2, 0]).alloc.mean(), [2, 0])
