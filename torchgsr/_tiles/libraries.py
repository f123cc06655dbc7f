"""Looking into other libraries' arrays, without importing those libraries."""

import sys
from typing import Any

import numpy as np


def is_sliceable(value: Any) -> bool:
    return all(hasattr(value, name) for name in ("shape", "dtype", "__getitem__"))


def is_of(value: Any, module: str, name: str) -> bool:
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def is_dask(array: Any) -> bool:
    return is_of(array, "dask.array", "Array")


def is_xarray(array: Any) -> bool:
    return is_of(array, "xarray", "DataArray")


def bare(array: Any) -> Any:
    """Without xarray's labels, and with indices that start at 0. Nothing is read."""
    if is_xarray(array):
        return array.variable if array.chunks is None else array.data
    return array.translate_to[0] if is_of(array, "tensorstore", "TensorStore") else array


def _inputs_of(array: Any) -> list[Any]:
    """The arrays that a Dask array's graph reads from."""
    nodes = []
    for layer in array.dask.layers.values():
        if hasattr(layer, "indices"):  # Blockwise, which may hold an array inline.
            nodes += [node for node, _ in layer.indices]
        elif layer.is_materialized():
            nodes += layer.values()
    return [value for node in nodes if is_sliceable(value := getattr(node, "value", node))]


def stored_arrays(array: Any) -> list[Any]:
    """The arrays under all that xarray, Dask and h5py wrap round them."""
    if is_xarray(array):
        return stored_arrays(array.variable._data)  # Its `data` would load a lazy one.
    if is_dask(array):
        return [stored for one in _inputs_of(array) for stored in stored_arrays(one)]
    if type(array).__module__.startswith(("xarray.", "h5py.")):
        if hasattr(array, "get_array"):
            return stored_arrays(array.get_array())
        for name in "array", "_dset":
            if (inner := getattr(array, name, None)) is not None:
                return stored_arrays(inner)
    return [bare(array)]


def first_value(array: Any) -> np.ndarray:
    """As an array of as many axes, in the form that slices have."""
    return np.asanyarray(array[(slice(0, 1),) * len(array.shape)])


def dtype_of(array: Any) -> np.dtype[Any]:
    """That of its slices. NIfTI and netCDF scale those, and `dtype` says only what is stored."""
    if not is_dask(array):
        return first_value(array).dtype
    # Dask copies such a `dtype`. Only the stored arrays are asked, so that nothing is computed.
    alike = (one for one in _inputs_of(array) if one.dtype == array.dtype)
    return np.result_type(array.dtype, *(dtype_of(one) for one in alike))
