"""Small draws, and the Python source that states them."""

import numpy as np


def pick(rng, *options):
    return options[rng.integers(len(options))]


def log_uniform(rng, low, high, digits=3):
    return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.{digits}g}")


def array(values, dims, **coords):
    """A number, a list along ``risk``, or else a DataArray; a dimension named None has one entry."""
    values = np.asarray(values)[tuple(slice(None) if dim else 0 for dim in dims)]
    dims = [dim for dim in dims if dim]
    if dims in ([], ["risk"]) and not coords:
        return repr(values.tolist())
    labels = ", ".join(f"{name!r}: {value}" for name, value in coords.items())
    return f"xr.DataArray({values.tolist()}, dims={dims}" + (f", coords={{{labels}}})" if coords else ")")


def call(name, *arguments, **keywords):
    given = [
        *map(str, arguments),
        *(f"{key}={value}" for key, value in keywords.items() if value is not None),
    ]
    return f"xalloc.{name}({', '.join(given)})"
