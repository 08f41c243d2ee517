"""NumPy kernels. They work in lattice positions and know neither xarray nor dask."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
