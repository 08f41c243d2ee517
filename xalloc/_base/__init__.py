"""Labels, lattices, errors, progress and dask: what every other layer stands on."""
