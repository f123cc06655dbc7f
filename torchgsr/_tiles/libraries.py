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


def stored_arrays(array: Any) -> list[Any]:
    """Those that a Dask array reads from. Any other array is its own."""
    if not is_dask(array):
        return [array]
    layers = (layer for layer in array.dask.layers.values() if layer.is_materialized())
    nodes = (getattr(node, "value", node) for layer in layers for node in layer.values())
    return [node for node in nodes if is_sliceable(node)]


def first_value(array: Any) -> np.ndarray:
    """As an array of as many axes, in the form that slices have."""
    return np.asanyarray(array[(slice(0, 1),) * len(array.shape)])


def dtype_of(array: Any) -> np.dtype[Any]:
    """That of its slices. NIfTI and netCDF scale those, and `dtype` says only what is stored."""
    if not is_dask(array):
        return first_value(array).dtype
    # Dask copies such a `dtype`. Only the stored arrays are asked, so that nothing is computed.
    alike = (one for one in stored_arrays(array) if one.dtype == array.dtype)
    return np.result_type(array.dtype, *(dtype_of(one) for one in alike))
