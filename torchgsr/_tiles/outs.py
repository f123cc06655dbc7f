"""Checks on the array that is passed as `out`."""

import os
from itertools import product
from typing import Any

import numpy as np
import torch

from .._identity import identity
from .libraries import bare, is_of, is_sliceable, is_xarray, stored_arrays


def checked_out(out: Any, image: Any, sigma: Any) -> Any:
    """The array to write to, with the axes of `image`."""
    if not (is_sliceable(out) and hasattr(out, "__setitem__")) or isinstance(out, torch.Tensor):
        raise TypeError(f"out must be an array that can be written to, got {type(out).__name__}")
    if is_xarray(out) and is_xarray(image) and set(out.dims) == set(image.dims):
        out = _in_order_of(image, out)
    if tuple(out.shape) != tuple(image.shape):
        raise ValueError(
            f"out has shape {tuple(out.shape)}, but the input has {tuple(image.shape)}"
        )
    for name, array in {"the input": image, "sigma": sigma}.items():
        if is_sliceable(array) and _shares_storage(array, out):
            raise ValueError(
                f"out is {name}, whose values later tiles still need; pass another array"
            )
    return bare(out)


def _in_order_of(image: Any, out: Any) -> Any:
    if out.dims == image.dims:
        return out
    if not _is_in_memory(out):  # Its transpose would be a copy.
        raise ValueError(f"out has the axes {out.dims}, but the input has {image.dims}")
    return out.transpose(*image.dims)


def _is_in_memory(labelled: Any) -> bool:
    return bool(labelled.variable._in_memory)  # xarray has no public way to ask.


def _shares_storage(array: Any, out: Any) -> bool:
    for one, other in product(_storage(array), _storage(out)):
        are_in_memory = isinstance(one, np.ndarray) and isinstance(other, np.ndarray)
        if are_in_memory and np.may_share_memory(one, other):
            return True
        (place, own), (other_place, others) = _place(one), _place(other)
        if place == other_place and own.start < others.stop and others.start < own.stop:
            return True
    return False


def _storage(array: Any) -> list[Any]:
    if is_xarray(array) and _is_in_memory(array):
        return [array.data]
    stored = stored_arrays(bare(array))
    if is_xarray(array) and "source" in array.encoding:  # The store that xarray opened.
        stored.append(os.path.join(array.encoding["source"], str(array.name)))
    return stored


def _place(array: Any) -> tuple[Any, range]:
    """What all handles on one stored array have in common, and for a plain file its bytes there."""
    whole = range(2**63)
    if isinstance(array, str):
        return identity(array) or array, whole
    if (mapped := _memory_map_under(array)) is not None:
        low, high = np.lib.array_utils.byte_bounds(array)
        start = mapped.offset + low - mapped.ctypes.data
        return identity(mapped.filename) or mapped.filename, range(start, start + high - low)
    if is_of(array, "zarr", "Array"):
        root = getattr(array.store, "root", None) or getattr(array.store, "path", None)
        return (root and identity(os.path.join(root, array.path))) or str(array.store_path), whole
    if is_of(array, "h5py", "Dataset"):
        return array.id, whole
    if is_of(array, "tensorstore", "TensorStore") and array.kvstore is not None:
        is_local = array.kvstore.url.startswith("file:")
        return (is_local and identity(array.kvstore.path)) or id(array), whole
    path = getattr(array, "file_like", None)  # Of nibabel's arrays.
    return (isinstance(path, str) and identity(path)) or id(array), whole


def _memory_map_under(array: Any) -> Any:
    """The whole map of a file that `array` is a view of, or `None`."""
    while isinstance(array, np.ndarray) and isinstance(array.base, np.ndarray):
        array = array.base
    return array if isinstance(array, np.memmap) and array.filename else None
