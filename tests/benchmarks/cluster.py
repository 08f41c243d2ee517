"""A million participants on two workers of 1 GB each. Writes an 8 GB table to a temporary folder."""

import tempfile
import threading
import warnings
from contextlib import contextmanager
from pathlib import Path

import dask.array as da
import harness
import numpy as np
import psutil
import reference
import xarray as xr
from distributed import Client, LocalCluster
from scipy import stats

import xalloc

CHUNK = 25_000


@contextmanager
def workers(count, memory="1GB"):
    options = {"host": "127.0.0.1", "processes": True, "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=count, memory_limit=memory, **options) as cluster, Client(cluster) as client:
        client.run(lambda: __import__("xalloc").__name__)
        yield client


def report(client, name, work, baseline=None, repeats=3):
    """Print the time, and the most memory that the client or any worker held."""
    processes = [psutil.Process(), *map(psutil.Process, client.run(lambda: psutil.Process().pid).values())]
    peaks, done = np.zeros(len(processes)), threading.Event()

    def watch():
        while not done.wait(0.02):
            np.maximum(peaks, [p.memory_info().rss / 1e6 for p in processes], out=peaks)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        elapsed = harness.seconds(work, repeats)
    finally:
        done.set()
        watcher.join()
    ratio = f"; {elapsed / baseline[1]:.2f} x the time of {baseline[0]}" if baseline else ""
    print(
        f"{name}: {elapsed:.2f} s, client {peaks[0]:.0f} MB, worker {peaks[1:].max():.0f} MB{ratio}",
        flush=True,
    )
    return elapsed


def book(count, chunk=CHUNK):
    """Each participant's severity is geometric on 128 points, with its own decay."""
    rng = da.random.default_rng(0)
    rate, decay = rng.exponential(0.1, count, chunks=chunk), rng.uniform(0.1, 0.3, count, chunks=chunk)
    weights = np.exp(-decay[:, None] * np.arange(128))
    return rate, xr.DataArray(weights / weights.sum(axis=1, keepdims=True), dims=("risk", "k"))


def generate():
    rate, severity = book(10**6)
    return da.compute(rate.sum(), severity.data.sum())


def bill(count, together=True):
    rate, severity = book(count)
    pool = xalloc.pool(severity, xalloc.Poisson(rate))
    lazy = xr.Dataset({"bills": pool.alloc.conditional_mean(at=count / 2), "capital": pool.alloc.tvar(0.995)})
    bills, capital = lazy.compute().values() if together else (each.compute() for each in lazy.values())
    assert abs(bills.sum() / (count / 2) - 1) < 1e-9 and capital.min() > 0


def stream(folder):
    rate, severity = book(1_000_000, 5000)
    table = xalloc.pool(severity, xalloc.Poisson(rate)).alloc.conditional_mean(at=slice(500_000, 501_023))
    table.alloc.to_netcdf(Path(folder, "table.nc"))


def heavy():
    shape, scale = reference.pareto_parameters(1000)
    pmf = xalloc.discretize(stats.lomax(shape, scale=scale), 1, 2**15, "unbiased", chunks=125)
    return pmf.persist()


def main():
    warnings.filterwarnings("error", "Sending large graph")
    with workers(2) as client, tempfile.TemporaryDirectory() as folder:
        plain = report(client, "Generate and sum the input", generate)
        tenth = report(client, "100,000: bills and TVaR", lambda: bill(10**5))
        whole = report(client, "1,000,000: bills and TVaR", lambda: bill(10**6), ("the input alone", plain))
        report(client, "The same, computed apart", lambda: bill(10**6, False), ("the input alone", plain))
        print(f"Ten times the participants took {whole / tenth:.1f} x the time")
        report(client, "1,000,000 x 1,024 table to NetCDF", lambda: stream(folder), repeats=1)
        with xalloc.open_netcdf(Path(folder, "table.nc"), chunks=5000) as table:
            error = float(abs(table.sum("risk") / table["k"] - 1).max())
            print(f"Read back {table.nbytes / 1e9:.1f} GB; its columns miss their totals by {error:.1e}")
    times = {}
    for count in (1, 2):
        with workers(count, "4GB") as client:
            pmf = heavy()
            pmf.sum().compute()
            times[count] = report(
                client,
                f"Pareto table on {count}",
                lambda pmf=pmf: pmf.alloc.conditional_mean().sum("risk").compute(),
            )
    print(f"Two workers are {times[1] / times[2]:.2f} x as fast as one")


if __name__ == "__main__":
    main()
