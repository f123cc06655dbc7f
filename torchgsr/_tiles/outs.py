"""Checks on the array that is passed as `out`."""

import os
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import torch

from .._identity import identity
from .._inputs.axis_names import kinds_of_axes, names_of_axes
from .libraries import bare, dtype_of, is_of, is_sliceable, stored_arrays
from .source import Source


def as_destination(out: Any, image: Any, source: Source, sigma: Any) -> Source:
    """`out`, seen as the `source` of `image` is."""
    if not (is_sliceable(out) and hasattr(out, "__setitem__")) or isinstance(out, torch.Tensor):
        raise TypeError(f"out must be an array that can be written to, got {type(out).__name__}")
    order = _order_by_name(out, image)
    if tuple(out.shape) != tuple(image.shape[axis] for axis in order):
        raise ValueError(
            f"out has shape {tuple(out.shape)}, but the input has {tuple(image.shape)}"
        )
    for name, array in {"the input": image, "sigma": sigma}.items():
        if is_sliceable(array) and _shares_storage(array, out):
            raise ValueError(
                f"out is {name}, whose values later tiles still need; pass another array"
            )
    axes = "".join(source.axes[axis] for axis in order)
    return replace(source, array=bare(out), axes=axes, dtype=dtype_of(bare(out)))


def _order_by_name(out: Any, image: Any) -> list[int]:
    """For each axis of `out`, the axis of `image` that goes there."""
    for read in names_of_axes, kinds_of_axes:
        own, given = list(read(out)), list(read(image))
        if set(own) == set(given) and len(set(own)) == len(own) == len(image.shape):
            return [given.index(name) for name in own]
    return list(range(len(image.shape)))


def _shares_storage(array: Any, out: Any) -> bool:
    for one, other in product(stored_arrays(array), stored_arrays(out)):
        are_in_memory = isinstance(one, np.ndarray) and isinstance(other, np.ndarray)
        if are_in_memory and np.may_share_memory(one, other):
            return True
        (place, own), (other_place, others) = _place(one), _place(other)
        if place == other_place and own.start < others.stop and others.start < own.stop:
            return True
    return False


def _place(array: Any) -> tuple[Any, range]:
    """What all handles on one stored array have in common, and for a plain file its bytes there."""
    whole = range(2**63)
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
