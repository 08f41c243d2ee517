"""Chunked pools, on threads and on a cluster."""

import io
import os

import dask
import dask.array as da
import numpy as np
import pytest
import reference as ref
import xarray as xr
from dask.diagnostics import ProgressBar
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from scipy import stats

import xalloc


def pools(count=120):
    rate, severity = ref.section_3_1(count)
    rng = np.random.default_rng(0)
    life = xalloc.pool(amount=rng.integers(1, 9, count), frequency=xalloc.Bernoulli(rng.random(count) ** 3))
    return {
        "poisson": xalloc.pool(severity, xalloc.Poisson(rate)),
        "negbin": xalloc.pool(severity, xalloc.NegativeBinomial(mean=rate, variance=1.2 * rate)),
        "life": life,
        "joined": xalloc.concat(
            [life.isel(risk=slice(70)), xalloc.pool(severity[70:], xalloc.Poisson(rate[70:]))]
        ),
        "multinomial": xalloc.multinomial(severity, xalloc.Binomial(30, 0.5), rate / rate.sum()),
        "factors": xalloc.gamma_mixture(severity, rng.random((2, count)) * rate, [3, 8], rate),
        "shocks": xalloc.common_shock(
            severity, xalloc.Poisson([0.1, 0.3, 1]), rng.random((3, count)) < [[0.4], [0.1], [0.02]]
        ),
        "events": xalloc.event_pool(rng.exponential(1, (30, count)), 0.1, 2, method="unbiased"),
        "copula": xalloc.archimedean(life["amount"], life["bernoulli_p"], "amh", 0.1),
    }


def uneven(count, seed):
    cuts = np.sort(np.random.default_rng(seed).choice(np.arange(1, count), 3, replace=False))
    return tuple(np.diff([0, *cuts, count]).tolist())


CALLS = [
    lambda a: a.conditional_mean(size=500),
    lambda a: a.conditional_mean(at=[60, 90], by="zone"),
    lambda a: a.tvar([0.9, 0.999]),
    lambda a: a.tail_variance(100),
    lambda a: a.approximate_conditional_mean(100, order=2),
]


@pytest.mark.parametrize("name", pools(80))
def test_uneven_chunks_agree_with_eager(name):
    pool = pools()[name].assign_coords(zone=("risk", np.arange(120) % 3))
    for seed, call in enumerate(CALLS):
        chunks = uneven(120, seed)
        lazy = call(pool.chunk({dim: chunks if dim == "risk" else 100 for dim in pool.dims}).alloc)
        assert "risk" not in lazy.dims or lazy.chunksizes["risk"] == chunks
        assert lazy.chunks is not None
        assert_allclose(lazy, call(pool.alloc), rtol=1e-9, atol=1e-9)


def test_chunks_along_a_batch():
    pool = xalloc.pool(
        amount=1, frequency=xalloc.Poisson(xr.DataArray([[1, 3], [2, 2]], dims=("year", "risk")))
    ).chunk(year=1)
    assert_allclose(pool.alloc.conditional_mean(at=8), [[2, 6], [4, 4]])


def test_a_poisson_pool_is_read_once_at_the_call_and_once_for_the_result():
    seen = []

    def watch(block):
        seen.append(len(block))
        return block

    rate = da.ones(100, chunks=25).map_blocks(watch, meta=np.ones(0))
    with dask.config.set(scheduler="synchronous"):
        pool = xalloc.pool(
            xalloc.discretize(stats.gamma, 0.1, 500, parameters={"a": rate + 1}), xalloc.Poisson(0.1)
        )
        assert not seen
        bills = pool.alloc.conditional_mean(at=30)
        assert seen == [25] * 4
        assert_allclose(bills, 0.3)
        assert seen == [25] * 8


def test_progress_bars():
    out = io.StringIO()
    with ProgressBar(out=out):
        pools()["poisson"].chunk(risk=50).alloc.tvar(0.9).compute()
    assert "100% Completed" in out.getvalue()
    out = io.StringIO()
    with xalloc.progress(out):
        pools(300)["poisson"].alloc.conditional_mean()
    assert "100% shares" in out.getvalue()


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            host="127.0.0.1", processes=True, dashboard_address=None, n_workers=2, threads_per_worker=1
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize("name", ["poisson", "joined", "shocks", "events"])
def test_cluster_from_file_to_file(client, name, tmp_path):
    pool, path = pools()[name], tmp_path / "pool.nc"
    pool.alloc.to_netcdf(path)
    lazy = xalloc.open_netcdf(path, chunks={"risk": 50})
    assert_allclose(lazy.alloc.tvar(0.99), pool.alloc.tvar(0.99), rtol=1e-9)
    lazy.alloc.conditional_mean(at=slice(50, 150)).alloc.to_netcdf(path)
    assert_allclose(
        xalloc.open_netcdf(path), pool.alloc.conditional_mean(at=slice(50, 150)), rtol=1e-9, atol=1e-10
    )


def test_faults_and_warnings_reach_the_client(client):
    scale = xr.DataArray([50.0, 50, 0.5, -1], {"risk": list("abcd")}).chunk(risk=1)
    pool = xalloc.pool(
        xalloc.discretize(stats.expon, 1, 2000, parameters={"scale": scale}), xalloc.Poisson(1)
    )
    with pytest.raises(ValueError, match="risk 'd'"):
        pool.alloc.total()
    with pytest.warns(xalloc.AccuracyWarning, match="risk 'c'"):
        pool.isel(risk=slice(3)).alloc.total()


def test_a_worker_killed_in_mid_run(client, tmp_path):
    marker = tmp_path / "killed"

    def die_once(block, block_id=None):
        if block_id == (2,) and not marker.exists():
            marker.touch()
            os._exit(1)
        return block

    rate = np.arange(1.0, 9)
    pool = xalloc.pool(
        amount=1, frequency=xalloc.Poisson(da.from_array(rate, 2).map_blocks(die_once, meta=rate[:0]))
    )
    assert_allclose(pool.alloc.conditional_mean(at=72), 2 * rate)
    marker.unlink()
    client.wait_for_workers(2)
    marker.touch()
    bills = pool.alloc.conditional_mean(at=72)
    marker.unlink()
    bills.alloc.to_netcdf(tmp_path / "bills.nc")
    assert marker.exists()
    assert_allclose(xalloc.open_netcdf(tmp_path / "bills.nc"), 2 * rate)
