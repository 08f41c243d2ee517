"""Labels, lattices, errors, progress and dask: the basics that the labelled layers share."""
